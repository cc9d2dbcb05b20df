"""Read and check a `pypesto.Problem` before it is sampled."""

from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from typing import Any

import numpy as np
from pypesto import AmiciObjective, Problem
from pypesto.C import FVAL, MODE_FUN
from pypesto.objective.roadrunner import RoadRunnerObjective

from tmmcm.interop.starts import Quantiles, audit_points, find_start, move_inside
from tmmcm.types import HostArray

_OVERSHOOT = 1e-8  # Optimisers may end this far past a bound.


def _parts(objective: Any) -> list[Any]:
    """The terms of a sum of objectives."""
    terms = getattr(objective, "_objectives", None)
    return [part for term in terms for part in _parts(term)] if terms else [objective]


def _uniform(problem: Problem) -> Quantiles:
    """Over the box, with a short stretch in place of an unbounded side."""
    lower = np.where(np.isfinite(problem.lb), problem.lb, np.minimum(problem.ub, 1) - 2)
    upper = np.where(np.isfinite(problem.ub), problem.ub, lower + 2)
    return lambda levels: lower + levels * (upper - lower)


def _guesses(problem: Problem, x0: Any) -> HostArray:
    """(count, free parameter): from `x0`, or else the problem's first guess or its centre."""
    if x0 is None:
        x0 = problem.x_guesses[0] if len(problem.x_guesses) else np.full(problem.dim, np.nan)
    guesses = np.atleast_2d(np.asarray(x0, float))
    if guesses.ndim != 2 or guesses.shape[1] not in (problem.dim, problem.dim_full):
        raise ValueError(f"`x0` has shape {np.shape(x0)}, but {problem.dim} parameters are free.")
    if guesses.shape[1] != problem.dim:
        guesses = guesses[:, problem.x_free_indices]
    outside = (guesses < problem.lb - _OVERSHOOT) | (guesses > problem.ub + _OVERSHOOT)
    if outside.any():
        name = problem.x_names[problem.x_free_indices[outside.any(axis=0).argmax()]]
        raise ValueError(f"`x0` is outside the bounds of {name}. Give it on the parameter's scale.")
    return move_inside(guesses, (problem.lb, problem.ub), _uniform(problem))


def _require_sendable(objective: AmiciObjective) -> None:
    try:
        objective.__getstate__()
    except (AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"pyPESTO cannot send this AMICI objective to another process: {error.args[-1]} "
            "Leave out `executor`; or install HDF5's headers (libhdf5-dev), build AMICI again with "
            "pip install --force-reinstall --no-deps --no-cache-dir amici, and import the problem "
            "again."
        ) from error


def check_executor(problem: Problem, executor: Any) -> None:
    if executor is None:
        return
    threads = ThreadPoolExecutor, ThreadPool
    is_threads = isinstance(executor, threads) or executor in threads
    for part in _parts(problem.objective):
        if is_threads and isinstance(part, RoadRunnerObjective | AmiciObjective):
            raise ValueError(
                "Threads would overwrite each other's parameters in this objective's one "
                "simulator. Use a ProcessPoolExecutor."
            )
        if isinstance(part, AmiciObjective):
            _require_sendable(part)


def _missing_jacobians(problem: Problem) -> tuple[str, ...]:
    names = [
        problem.x_names[prior["index"]]
        for part in _parts(problem.objective)
        for prior in getattr(part, "prior_list", ())
        if prior["index"] in problem.x_free_indices
        and prior.get("scale", "lin") != "lin"
        and not prior.get("type", "").startswith("parameterScale")
    ]
    note = (
        f"The priors of {', '.join(names)} hold on the linear scale, but these parameters are "
        "sampled on a log scale, and pyPESTO's objective has no Jacobian for that. As with its own "
        "samplers, each of these priors is in effect divided by its parameter. To avoid that, use "
        "a parameterScale prior or the linear scale."
    )
    return (note,) if names else ()


def _dropped_priors(problem: Problem) -> tuple[str, ...]:
    """The PEtab importer takes every parameterScaleUniform prior to span the bounds."""
    rows: dict[str, Any] = {}
    for part in _parts(problem.objective):
        tables = getattr(getattr(part, "amici_object_builder", part), "petab_problem", None)
        if (table := getattr(tables, "parameter_df", None)) is not None:
            rows |= table.to_dict("index")
    names = []
    for index, lower, upper in zip(problem.x_free_indices, problem.lb, problem.ub, strict=True):
        row = rows.get(problem.x_names[index], {})
        ends = row.get("objectivePriorParameters")
        if str(row.get("objectivePriorType")) == "parameterScaleUniform" and ";" in str(ends):
            first, last = map(float, ends.split(";"))
            if first > lower + _OVERSHOOT or last < upper - _OVERSHOOT:
                names.append(problem.x_names[index])
    note = (
        f"pyPESTO's importer dropped the parameterScaleUniform priors of {', '.join(names)}, which "
        "are narrower than the bounds. Set lowerBound and upperBound to the ends of each."
    )
    return (note,) if names else ()


def prior_notes(problem: Problem) -> tuple[str, ...]:
    """Where the objective's priors are not what the user will take them to be."""
    return *_missing_jacobians(problem), *_dropped_priors(problem)


def _audit_roadrunner(objective: RoadRunnerObjective, points: list[HostArray]) -> None:
    from tmmcm.interop.petab.audit import find_disagreement
    from tmmcm.interop.petab.limits import require_supported, unsupported
    from tmmcm.interop.petab.priors import rescale

    tables = objective.petab_problem
    scales = tables.parameter_df.parameterScale

    def log_likelihood(parameters: HostArray) -> float:
        point = np.array([rescale(x, "lin", s) for x, s in zip(parameters, scales, strict=True)])
        with np.errstate(all="ignore"):
            return -objective.call_unprocessed(point, (0,), MODE_FUN, return_dict=True)[FVAL]

    require_supported(tables)
    linear = [
        np.array([rescale(x, s, "lin") for x, s in zip(point, scales, strict=True)])
        for point in points
    ]
    if cause := find_disagreement(tables, log_likelihood, linear, objective.solver_options):
        raise unsupported(f"{cause} `python -m tmmcm problem.yaml` avoids most such faults.")


def checked_starts(problem: Problem, x0: Any) -> HostArray:
    """(count, free parameter), at which the objective is finite. An objective that the RoadRunner
    importer got wrong is refused first, since that may be why it is not."""
    guesses, uniform = _guesses(problem, x0), _uniform(problem)
    for part in _parts(problem.objective):
        if isinstance(part, RoadRunnerObjective):
            points = audit_points(guesses[0], uniform)
            _audit_roadrunner(part, [problem.get_full_vector(point) for point in points])
    return np.array([find_start(lambda x: -problem.objective(x), g, uniform) for g in guesses])
