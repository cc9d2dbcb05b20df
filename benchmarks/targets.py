"""Every benchmark problem by name, with the number of evaluations that it is judged at."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

import tmmcm
from benchmarks import made_up, shapes, wide_box
from benchmarks import petab as collection
from benchmarks import posteriordb as database
from benchmarks.markdown import Row
from tmmcm import problems

DEFAULT_BUDGET_PER_PARAMETER = 10_000
# The budgets of the efficiency table. Other problems are judged at the default.
BUDGETS = {
    "bod": 20_000,
    "bod-ridge": 20_000,
    "bod-marske": 20_000,
    "predator-prey": 100_000,
    "lynx-hare": 100_000,
    "eight-schools": 50_000,
    "garch": 50_000,
    "gp-regr": 50_000,
    "kilpisjarvi": 50_000,
    "darcy": 100_000,
    "rosenbrock-10": 100_000,
    "funnel-10": 100_000,
    "two-modes-8": 200_000,
    "scattered-4": 40_000,
    "scattered-8": 80_000,
    "peak-8": 80_000,
    "side-peak-8": 80_000,
    "plain-10": 100_000,
    "plain-14": 140_000,
    "maple": 200_000,
    "bananas-20": 200_000,
    "ridges-20": 200_000,
    "skewed-40": 400_000,
    "bananas-50": 500_000,
    "products-60": 600_000,
    "bananas-100": 1_000_000,
}
# What the user of a costly model could pay for.
SMALL_BUDGETS = {"bod": 800, "lynx-hare": 2_500, "predator-prey": 5_000, "boehm": 5_000}
CALIBRATIONS = tuple(collection.FOLDERS)
MADE_UP = tuple(made_up.MODELS)
WIDE_BOX = "wide-box"
NAMES = (*BUDGETS, "shell-10", *CALIBRATIONS, *MADE_UP, WIDE_BOX)

_SHAPES = {
    "rosenbrock": shapes.rosenbrock,
    "funnel": shapes.funnel,
    "bananas": shapes.bananas,
    "two-modes": shapes.two_modes,
    "scattered": shapes.scattered,
    "peak": shapes.peak,
    "side-peak": partial(shapes.peak, offset=0.3),
    "ridges": shapes.ridges,
    "plain": shapes.plain,
    "shell": shapes.shell,
    "skewed": shapes.skewed,
    "products": shapes.products,
}


@dataclass(frozen=True, eq=False)
class Target(problems.Problem):
    """A problem to benchmark. `report` turns draws into what the reference describes."""

    reference: problems.Reference | None
    budget: int
    report: Callable[[np.ndarray], np.ndarray] = np.asarray
    # A black box's own function of (point, dimension) arrays; it has no gradient.
    host_fn: Callable[[np.ndarray], np.ndarray] | None = None
    # More figures to keep of a run, from its draws and their weights.
    describe: Callable[[np.ndarray, np.ndarray | None], Row] | None = None

    @property
    def default_budget(self) -> int:
        """What `sample` spends when it is given no budget."""
        return DEFAULT_BUDGET_PER_PARAMETER * len(self.initial_position)


def is_known(name: str) -> bool:
    family, _, dimension = name.rpartition("-")
    group = 3 if family == "products" else 2
    is_shape = family in _SHAPES and dimension.isdigit()
    return name in NAMES or (is_shape and int(dimension) in range(group, 10**6, group))


def has_reference(name: str) -> bool:
    if name in CALIBRATIONS:
        return collection.reference(name) is not None
    return name not in (*MADE_UP, WIDE_BOX)


def missing_checkout(
    name: str, posteriordb: str | Path | None, petab: str | Path | None
) -> str | None:
    """Why the problem cannot be loaded from these paths, or None."""
    if name in database.POSTERIORS and posteriordb is None:
        return f"{name} needs --posteriordb, the path of a posteriordb checkout."
    if name in CALIBRATIONS and petab is None:
        return f"{name} needs --petab, the path of a checkout of the PEtab benchmark collection."
    return None


def _calibration(name: str, checkout: str | Path | None) -> Target:
    from benchmarks.petab import compiled, synthetic  # SymPy and libSBML are slow to import.

    is_published = name in CALIBRATIONS
    model = compiled.load(collection.find(name, checkout)) if is_published else synthetic.load(name)
    return Target(
        name=name,
        logdensity_fn=tmmcm.black_box(model.log_likelihood, vectorized=True),
        initial_position=model.start,
        bounds=model.bounds,
        parameter_names=model.parameter_names,
        reference=collection.reference(name) if is_published else None,
        budget=DEFAULT_BUDGET_PER_PARAMETER * len(model.start),
        host_fn=model.log_likelihood,
    )


@cache  # The same function objects every time, so that compiled code is reused.
def load(
    name: str, posteriordb: str | Path | None = None, petab: str | Path | None = None
) -> Target:
    """One of `NAMES`, or a shape in another dimension, such as bananas-36."""
    if not is_known(name):
        raise ValueError(f"Unknown problem {name!r}; choose from {', '.join(NAMES)}.")
    if reason := missing_checkout(name, posteriordb, petab):
        raise ValueError(reason)
    if name in (*CALIBRATIONS, *MADE_UP):
        return _calibration(name, petab)
    if name == WIDE_BOX:
        return replace(
            load("predator-prey"),
            name=name,
            bounds=(np.full(8, wide_box.LOWER), np.full(8, wide_box.UPPER)),
            reference=None,
            budget=wide_box.BUDGET,
            describe=wide_box.describe,
        )
    family, _, dimension = name.rpartition("-")
    if name in problems.NAMES:
        problem = problems.load(name)
    elif name in database.POSTERIORS:
        problem = database.load(name, posteriordb)
    else:
        problem = _SHAPES[family](int(dimension))
    reports = {"eight-schools": database.school_effects}
    return Target(
        **vars(problem),
        budget=BUDGETS.get(name, DEFAULT_BUDGET_PER_PARAMETER * len(problem.initial_position)),
        report=shapes.unrotate if family == "skewed" else reports.get(name, np.asarray),
    )
