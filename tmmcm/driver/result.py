"""What `sample` returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.diagnostics import diagnose
from tmmcm.interop.to_arviz import to_arviz
from tmmcm.maps.base import Map
from tmmcm.types import HostArray, PyTree

_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One entry for each parameter; `quantiles` maps a level to such an array. Print it."""

    names: tuple[str, ...]
    mean: HostArray
    sd: HostArray
    quantiles: dict[float, HostArray]
    ess_bulk: HostArray
    ess_tail: HostArray
    rhat: HostArray
    converged: bool
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        # Enough digits to show the spread of a parameter that is far from zero.
        with np.errstate(all="ignore"):
            digits = np.clip(np.nan_to_num(np.log10(np.abs(self.mean) / self.sd)) + 3, 4, 12)

        def located(values: HostArray) -> list[str]:
            return [f"{value:.{int(n)}g}" for value, n in zip(values, digits, strict=True)]

        columns = {
            "": self.names,
            "mean": located(self.mean),
            "sd": [f"{value:.3g}" for value in self.sd],
            **{f"{level:.0%}": located(values) for level, values in self.quantiles.items()},
            "ess_bulk": [f"{value:.0f}" for value in self.ess_bulk],
            "ess_tail": [f"{value:.0f}" for value in self.ess_tail],
            "r_hat": [f"{value:.3f}" for value in self.rhat],
        }
        cells = [[title, *values] for title, values in columns.items()]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        rows = ["  ".join(row) for row in zip(*padded, strict=True)]
        return "\n".join(
            [*rows, "Converged." if self.converged else "NOT CONVERGED.", *self.warnings]
        )


@dataclass(frozen=True, eq=False)
class Result:
    """The draws of a run, without its warm-up, as NumPy arrays.

    Attributes:
        samples: a pytree like the position, with leaves of shape (chain, draw, ...).
        logdensity, is_accepted: (chain, draw).
        map: takes the flattened position, within its bounds, to a roughly standard normal.
        converged: false if any check failed; `warnings` says which.
        log_evidence, log_evidence_error: the log integral of the density, and its standard error.
        num_evaluations: of the density and of its gradient, warm-up included.
        num_invalid: proposals rejected for NaN, +inf or a failure of the model.
        model_seconds: wall time spent waiting for the model, with its compilation. For any kernel
            but "mixture", a JAX model is compiled into the steps, whose whole time then counts.
        kernel: the one that made the draws.
    """

    samples: PyTree = field(repr=False)
    logdensity: HostArray = field(repr=False)
    is_accepted: NDArray[np.bool_] = field(repr=False)
    map: Map = field(repr=False)
    parameter_names: tuple[str, ...]
    converged: bool
    warnings: tuple[str, ...]
    log_evidence: float
    log_evidence_error: float
    num_evaluations: int
    num_invalid: int
    model_seconds: float
    kernel: str

    def flat_samples(self) -> HostArray:
        """(chain, draw, parameter), in the order of `parameter_names` and of `map`."""
        leaves = jax.tree.leaves(self.samples)
        shapes = [(*leaf.shape[:2], int(np.prod(leaf.shape[2:]))) for leaf in leaves]
        return np.concatenate(list(map(np.reshape, leaves, shapes)), axis=-1)

    def summary(self) -> Summary:
        flat = self.flat_samples()
        rows = flat.reshape(-1, flat.shape[-1]).astype(float)
        bulk, tail, rhat = np.array([diagnose(draws) for draws in np.moveaxis(flat, -1, 0)]).T
        quantiles = dict(zip(_LEVELS, np.quantile(rows, _LEVELS, axis=0), strict=True))
        moments = rows.mean(axis=0), rows.std(axis=0, ddof=1)
        verdict = self.converged, self.warnings
        return Summary(self.parameter_names, *moments, quantiles, bulk, tail, rhat, *verdict)

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x."""
        statistics = {"lp": self.logdensity, "accepted": self.is_accepted}
        return to_arviz(self.samples, self.parameter_names, statistics)
