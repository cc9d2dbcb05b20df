"""Check a log likelihood against simulations that share nothing with the importer.

The importer changes one compiled model between calls, and not every change takes effect. Here the
values are written into the SBML, and each condition is compiled afresh: slow, but plainly right.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import libsbml
import numpy as np
import pandas as pd
import petab.v1 as petab
import roadrunner
import sympy

from tmmcm.interop.petab.likelihood import read_formulas, read_noise
from tmmcm.interop.petab.simulator import assign_initially
from tmmcm.types import HostArray

_TOLERANCE = 0.05  # In the log likelihood; less would not show in a posterior.
_ROUNDING = 1e-6  # Relative, for points that fit very badly.
_SOLVER_ERRORS = 10  # Differences within so many times the solver's own error prove nothing.
_TIGHTENING = 100  # Of the tolerances, in the run that measures that error.
_FEWEST_STEPS = 1000  # In the run that must not step over a short pulse of input.


def _model_at(problem: petab.Problem, values: Mapping[str, float]) -> roadrunner.RoadRunner:
    document = problem.model.sbml_document.clone()
    for name, value in values.items():
        if problem.model.has_entity_with_id(name):
            assign_initially(document.getModel(), name, repr(float(value)))
    return roadrunner.RoadRunner(libsbml.writeSBMLToString(document))


def _selection(model: libsbml.Model, name: str) -> str:
    species = model.getSpecies(name)
    return f"[{name}]" if species and not species.getHasOnlySubstanceUnits() else name


def _predict(
    problem: petab.Problem,
    rows: pd.DataFrame,
    parameters: Mapping[str, float],
    solver: Mapping[str, Any],
) -> HostArray:
    """(run, value or scale, row) for one condition. The runs use the options of `solver`, then
    tighter tolerances, then short steps as well."""
    settings = problem.condition_df.loc[rows.condition.iloc[0]]
    settings = settings.drop(petab.CONDITION_NAME, errors="ignore").dropna()
    values = {**parameters, **{name: parameters.get(to, to) for name, to in settings.items()}}
    formulas = sympy.Tuple(*rows.value, *rows.scale)
    outputs = sorted({"time", *map(str, formulas.free_symbols)} - parameters.keys())
    outputs = [name for name in outputs if name == "time" or problem.model.has_entity_with_id(name)]
    selections = [_selection(problem.model.sbml_model, name) for name in outputs]
    symbols = sorted(formulas.free_symbols, key=str)
    evaluate = sympy.lambdify(symbols, list(formulas), "numpy", dummify=True)
    times = np.unique([0, *rows.time, rows.time.max() or 1])

    usual = {name: value for name, value in solver.items() if name != "integrator"}
    tight = usual | {name: usual[name] / _TIGHTENING for name in usual if "tolerance" in name}
    runs = []
    for options in (usual, tight, tight | {"maximum_time_step": times[-1] / _FEWEST_STEPS}):
        model = _model_at(problem, values)
        model.setIntegrator(solver["integrator"])
        for name, value in options.items():
            model.getIntegrator().setValue(name, value)
        table = np.asarray(model.simulate(times=list(times), selections=selections))
        known = values | dict(zip(outputs, table.T, strict=True))
        with np.errstate(all="ignore"):
            courses = evaluate(*(np.full(times.shape, known[str(s)], float) for s in symbols))
        moments = np.tile(np.searchsorted(times, rows.time), 2)
        runs.append(
            np.array(np.broadcast_arrays(times, *courses))[1:][range(len(moments)), moments]
        )
    return np.reshape(runs, (len(runs), 2, len(rows)))


def find_disagreement(
    problem: petab.Problem,
    log_likelihood: Callable[[HostArray], float],
    points: Sequence[HostArray],
    solver: Mapping[str, Any],
) -> str | None:
    """Why `log_likelihood` cannot be trusted, or None. A point holds every parameter of the
    table, on the linear scale. `solver` has the options that `log_likelihood` integrates with."""
    formulas, noise = read_formulas(problem), read_noise(problem)
    groups = [rows for _, rows in formulas.groupby("condition")]
    order, failure, num_agreed = np.argsort(pd.concat(groups).index), "it is not finite", 0
    for point in points:
        parameters = dict(zip(problem.parameter_df.index, point, strict=True))
        try:
            runs = np.dstack([_predict(problem, rows, parameters, solver) for rows in groups])
        except RuntimeError as error:
            failure = str(error)
            continue
        usual, tight, expected = (noise.log_likelihood(run[:, order]) for run in runs)
        if not np.isfinite([usual, tight, expected]).all():
            continue
        allowed = _TOLERANCE + _ROUNDING * abs(expected) + _SOLVER_ERRORS * abs(usual - tight)
        try:
            found = log_likelihood(point)
        except RuntimeError:  # A solver that gives up is counted and reported by the run itself.
            continue
        if not abs(found - expected) <= allowed:
            shown = ", ".join(f"{name}={value:.6g}" for name, value in parameters.items())
            return (
                f"Its log likelihood is {found:.8g} where a fresh simulation of the SBML model "
                f"gives {expected:.8g}, at {shown}."
            )
        num_agreed += 1
    return None if num_agreed else f"No log likelihood could be checked, because {failure}."
