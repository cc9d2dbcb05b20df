"""What each measurement is a measurement of, and how likely it is."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import petab.v1 as petab
import sympy
from numpy.typing import NDArray
from petab.v1.math import sympify_petab

from tmmcm.types import HostArray

_LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": np.log(10)}


class Noise(NamedTuple):
    """One entry for each row of the measurement table."""

    measured: HostArray
    log_of_base: HostArray  # 0 where the noise is on the linear scale.
    is_laplace: NDArray[np.bool_]

    def log_likelihood(self, predictions: HostArray) -> float:
        """`predictions` has the simulated values in one row, and the noise scales in another."""
        (simulated, scale), is_log = predictions, self.log_of_base > 0
        with np.errstate(all="ignore"):
            log_ratio = np.log(simulated / self.measured) / self.log_of_base
            z = np.where(is_log, log_ratio, simulated - self.measured) / scale
            misfit = np.where(self.is_laplace, abs(z) + np.log(2), (z**2 + np.log(2 * np.pi)) / 2)
            width = scale * np.where(is_log, self.measured * self.log_of_base, 1)
            return float(-np.sum(misfit + np.log(width)))


def read_noise(problem: petab.Problem) -> Noise:
    rows = problem.observable_df.loc[problem.measurement_df.observableId].to_dict("records")
    return Noise(
        problem.measurement_df.measurement.to_numpy(float),
        np.array([_LOG_OF_BASE.get(row.get(petab.OBSERVABLE_TRANSFORMATION), 0) for row in rows]),
        np.array([row.get(petab.NOISE_DISTRIBUTION) == petab.LAPLACE for row in rows]),
    )


def read_formulas(problem: petab.Problem) -> pd.DataFrame:
    """The `condition`, `time`, `value` and noise `scale` of each measurement. The last two are
    SymPy expressions in the model's and the parameter table's names, with no placeholders."""

    @cache
    def formulas(name: str, *overrides: tuple[Any, ...]) -> tuple[sympy.Expr, ...]:
        known = {
            sympify_petab(f"{kind}Parameter{number}_{name}"): sympify_petab(given)
            for kind, values in zip(("observable", "noise"), overrides, strict=True)
            for number, given in enumerate(values, 1)
        }
        observable = problem.observable_df.loc[name]
        texts = observable.observableFormula, observable.noiseFormula
        return tuple(sympify_petab(text).subs(known) for text in texts)

    def describe(row: dict[str, Any]) -> tuple[Any, ...]:
        cells = row.get(petab.OBSERVABLE_PARAMETERS), row.get(petab.NOISE_PARAMETERS)
        overrides = [tuple(petab.split_parameter_replacement_list(cell)) for cell in cells]
        where = row[petab.SIMULATION_CONDITION_ID], float(row[petab.TIME])
        return *where, *formulas(row[petab.OBSERVABLE_ID], *overrides)

    rows = map(describe, problem.measurement_df.to_dict("records"))
    return pd.DataFrame(rows, columns=["condition", "time", "value", "scale"])
