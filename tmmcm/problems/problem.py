"""What an example problem consists of, and how its stored figures are read."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

QUANTILE_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Reference:
    """Known marginals of a posterior.

    `quantiles` has one row for each of `levels` and one column for each parameter. `log_integral`
    is the log of the integral of exp(log density) within the bounds, where it is known. `ess` is
    the effective size of the sample behind the figures; it is infinite where they are exact.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    log_integral: float | None
    method: str
    ess: float = float("inf")
    levels: tuple[float, ...] = QUANTILE_LEVELS


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior over flat vectors: `logdensity_fn` within `bounds = (lower, upper)`.

    `coarse_logdensity_fn`, if there is one, is a cheaper approximation of the same density.
    """

    name: str
    logdensity_fn: Callable[[Array], Array]
    initial_position: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    parameter_names: tuple[str, ...]
    reference: Reference
    coarse_logdensity_fn: Callable[[Array], Array] | None = field(default=None, kw_only=True)

    def bounded_logdensity_fn(self, position: Array) -> Array:
        """The log density, and -inf outside the bounds: for samplers that take no bounds."""
        lower, upper = map(constant, self.bounds)
        inside = jnp.all((position > lower) & (position < upper))
        # The model sees only valid points: an invalid one can stall a whole batch of ODE solves.
        logdensity = self.logdensity_fn(
            jnp.where(inside, position, constant(self.initial_position))
        )
        return jnp.where(inside, logdensity, -jnp.inf)


def constant(values: np.ndarray) -> Array:
    """`values` in the precision now in force.

    JAX remembers how it first converted a NumPy array, so one that has been traced in float64
    breaks a later trace in float32. It has no such memory of a fresh copy.
    """
    return jnp.asarray(values.copy())


def read_data(stem: str) -> dict[str, Any]:
    """The contents of data/`stem`.json."""
    return json.loads((resources.files("tmmcm.problems") / "data" / f"{stem}.json").read_text())


def parse_reference(figures: dict[str, Any]) -> Reference:
    """A `Reference` from its stored form, whose quantiles are named q01, q05 and so on."""
    return Reference(
        mean=np.array(figures["mean"]),
        sd=np.array(figures["sd"]),
        quantiles=np.array([figures[f"q{round(100 * level):02d}"] for level in QUANTILE_LEVELS]),
        log_integral=figures.get("log_integral"),
        method=figures["method"],
        ess=figures.get("ess", float("inf")),
    )
