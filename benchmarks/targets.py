"""Every benchmark problem by name, with the number of evaluations that it is judged at."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import tmmcm
from benchmarks import petab as collection
from benchmarks import posteriordb as database
from benchmarks import shapes
from tmmcm import problems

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
    "rosenbrock-10": 100_000,
    "funnel-10": 100_000,
    "two-modes-8": 200_000,
    "maple": 200_000,
    "bananas-20": 200_000,
    "bananas-50": 500_000,
    "bananas-100": 1_000_000,
}
NAMES = tuple(BUDGETS)

_SHAPES = {
    "rosenbrock": shapes.rosenbrock,
    "funnel": shapes.funnel,
    "bananas": shapes.bananas,
    "two-modes": shapes.two_modes,
    "shell": shapes.shell,
    "skewed": shapes.skewed,
    "products": shapes.products,
}
DEFAULT_BUDGET_PER_PARAMETER = 10_000


@dataclass(frozen=True, eq=False)
class Target(problems.Problem):
    """A problem to benchmark. `report` turns draws into what the reference describes."""

    reference: problems.Reference | None
    budget: int
    report: Callable[[np.ndarray], np.ndarray] = np.asarray
    multimodal: bool = False
    # A black box's own function of (point, dimension) arrays; it has no gradient.
    host_fn: Callable[[np.ndarray], np.ndarray] | None = None


def _calibration(name: str, checkout: str | Path | None) -> Target:
    if checkout is None:
        raise ValueError(f"{name} needs the path of a checkout of the PEtab collection.")
    from benchmarks.petab import compiled  # SymPy and libSBML are slow to import.

    model = compiled.load(collection.find(name, checkout))
    return Target(
        name=name,
        logdensity_fn=tmmcm.black_box(model.log_likelihood, vectorized=True),
        initial_position=model.start,
        bounds=model.bounds,
        parameter_names=model.parameter_names,
        reference=collection.reference(name),
        budget=DEFAULT_BUDGET_PER_PARAMETER * len(model.start),
        host_fn=model.log_likelihood,
    )


@cache  # The same function objects every time, so that compiled code is reused.
def load(
    name: str, posteriordb: str | Path | None = None, petab: str | Path | None = None
) -> Target:
    """One of `NAMES`, a calibration problem, or a shape in another dimension, as in bananas-36."""
    family, _, dimension = name.rpartition("-")
    group = 3 if family == "products" else 2
    if name in collection.FOLDERS:
        return _calibration(name, petab)
    if name in problems.NAMES:
        problem = problems.load(name)
    elif name in database.POSTERIORS:
        if posteriordb is None:
            raise ValueError(f"{name} needs the path of a posteriordb checkout.")
        problem = database.load(name, posteriordb)
    elif family in _SHAPES and dimension.isdigit() and int(dimension) in range(group, 10**6, group):
        problem = _SHAPES[family](int(dimension))
    else:
        raise ValueError(f"Unknown problem {name!r}; choose from {', '.join(NAMES)}.")
    reports = {"eight-schools": database.school_effects}
    return Target(
        **vars(problem),
        budget=BUDGETS.get(name, DEFAULT_BUDGET_PER_PARAMETER * len(problem.initial_position)),
        report=shapes.unrotate if family == "skewed" else reports.get(name, np.asarray),
        multimodal=family == "two-modes",
    )
