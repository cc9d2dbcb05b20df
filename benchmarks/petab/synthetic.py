"""A made-up model as a PEtab problem, with data simulated from its true parameters."""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import solve_ivp
from sympy import Symbol

from benchmarks import made_up
from benchmarks.petab import compiled, sbml
from benchmarks.petab.sbml import parse


def simulate(model: made_up.Model, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (dose, time, observable) predictions, and each observable's noise level, by SciPy."""
    given, times = dict(zip(map(Symbol, model.parameters), values, strict=True)), list(model.times)
    arguments = [sbml.TIME, list(map(Symbol, model.states))]
    initial, rates = zip(*model.states.values(), strict=True)
    formulas, noises, _ = zip(*model.observables, strict=True)

    def at(dose: float, texts: tuple[str, ...]) -> list[sympy.Expr]:
        return [parse(text).subs(given | {Symbol("dose"): dose}) for text in texts]

    def experiment(dose: float) -> np.ndarray:
        slope, observe = (sympy.lambdify(arguments, at(dose, texts)) for texts in (rates, formulas))
        start = np.array(at(dose, initial), float)
        path = solve_ivp(slope, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-12)
        return np.transpose(observe(path.t, path.y))

    return np.stack(list(map(experiment, model.doses))), np.array(at(0, noises), float)


def measurements(name: str) -> np.ndarray:
    """(dose, time, observable), the same on every call."""
    model = made_up.MODELS[name]
    exact, noises = simulate(model, np.array([entry.truth for entry in model.parameters.values()]))
    errors = noises * np.random.default_rng(zlib.crc32(name.encode())).normal(size=exact.shape)
    is_relative = [observable.is_relative for observable in model.observables]
    return np.where(is_relative, exact * np.exp(errors * is_relative), exact + errors)


def _model_and_tables(name: str) -> tuple:
    model = made_up.MODELS[name]
    initial, rates = (
        {Symbol(state): parse(pair[side]) for state, pair in model.states.items()}
        for side in (0, 1)
    )
    ode = sbml.Model(rates | {sbml.TIME: sympy.Integer(1)}, {}, initial | {Symbol("dose"): 0})
    conditions = pd.DataFrame({"conditionId": range(len(model.doses)), "dose": model.doses})
    observables = pd.DataFrame(
        {
            "observableId": f"seen_{index}",
            "observableFormula": formula,
            "noiseFormula": noise,
            "observableTransformation": "log" if is_relative else "lin",
        }
        for index, (formula, noise, is_relative) in enumerate(model.observables)
    )
    rows = pd.MultiIndex.from_product(
        [conditions.conditionId, model.times, observables.observableId],
        names=["simulationConditionId", "time", "observableId"],
    )
    data = rows.to_frame(index=False).assign(measurement=measurements(name).ravel())
    return ode, conditions, observables, data


def load(name: str) -> compiled.Calibration:
    """Its start is the true parameters."""
    table = pd.DataFrame(
        {
            "parameterId": parameter,
            "parameterScale": "log10",
            "lowerBound": 10.0**lower,
            "upperBound": 10.0**upper,
            "nominalValue": truth,
            "estimate": 1,
        }
        for parameter, (truth, lower, upper) in made_up.MODELS[name].parameters.items()
    )
    return compiled.build(name, [Path(made_up.__file__)], table, lambda: _model_and_tables(name))
