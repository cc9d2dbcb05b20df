"""A row of the parameter table as a distribution on the parameter's own scale."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

_LOG_OF_BASE = {"log": 1.0, "log10": np.log(10)}
# The family of each type, and the scale on which it holds; None for the parameter's own.
_TYPES = {
    "uniform": (stats.uniform, "lin"),
    "normal": (stats.norm, "lin"),
    "laplace": (stats.laplace, "lin"),
    "logNormal": (stats.norm, "log"),
    "logLaplace": (stats.laplace, "log"),
    "parameterScaleUniform": (stats.uniform, None),
    "parameterScaleNormal": (stats.norm, None),
    "parameterScaleLaplace": (stats.laplace, None),
}


def rescale(value: Any, source: str, target: str) -> Any:
    """From one of "lin", "log" and "log10" to another."""
    if source == target:
        return value
    linear = value if source == "lin" else np.exp(value * _LOG_OF_BASE[source])
    with np.errstate(divide="ignore"):
        return linear if target == "lin" else np.log(np.maximum(linear, 0)) / _LOG_OF_BASE[target]


def _log_slope(linear: float, scale: str) -> float:
    """The log derivative of the value on `scale` by the `linear` value."""
    return 0.0 if scale == "lin" else -np.log(linear * _LOG_OF_BASE[scale])


class Prior(NamedTuple):
    """`law`, which holds on `law_scale`, cut to bounds on the parameter's `scale`."""

    law: Any
    law_scale: str
    scale: str
    lower: float
    upper: float
    mass_below: float
    mass: float

    def log_density(self, value: float) -> float:
        if self.law.dist.name == "uniform" and self.law_scale == self.scale:
            return -np.log(self.upper - self.lower)  # The usual case, for which SciPy is slow.
        linear = rescale(value, self.scale, "lin")
        log_jacobian = _log_slope(linear, self.law_scale) - _log_slope(linear, self.scale)
        log_law = self.law.logpdf(rescale(value, self.scale, self.law_scale))
        return log_law + log_jacobian - np.log(self.mass)

    def quantile(self, level: Any) -> Any:
        value = self.law.ppf(self.mass_below + level * self.mass)
        return rescale(value, self.law_scale, self.scale)


def read_prior(name: str, row: Mapping[str, Any]) -> Prior:
    kind, numbers = row.get("objectivePriorType"), row.get("objectivePriorParameters")
    if pd.isna(kind):
        kind = "parameterScaleUniform"
    (family, law_scale), scale = _TYPES[str(kind)], row["parameterScale"]
    law_scale = law_scale or scale
    bounds = rescale(np.array([row["lowerBound"], row["upperBound"]], float), "lin", law_scale)
    if not pd.isna(numbers):
        first, second = map(float, str(numbers).split(";"))
    elif family is stats.uniform:
        first, second = bounds
    else:
        raise ValueError(f"The {kind} prior of {name} needs objectivePriorParameters, such as 0;1.")
    if family is stats.uniform:
        bounds = np.array([max(first, bounds[0]), min(second, bounds[1])])
        if not np.isfinite(bounds).all():
            raise ValueError(f"{name} has a uniform prior, so its bounds must be finite.")
        first, second = bounds[0], bounds[1] - bounds[0]
    law = family(first, second)
    below, above = law.cdf(bounds) if second > 0 else (0, 0)
    if not above > below:
        raise ValueError(
            f"The {kind} prior of {name} has no mass between its bounds. Check its "
            "objectivePriorParameters, or fix the parameter with estimate 0."
        )
    lower, upper = rescale(bounds, law_scale, scale)
    return Prior(law, law_scale, scale, lower, upper, below, above - below)
