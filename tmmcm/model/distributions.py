"""One view of SciPy's and NumPyro's distributions. Neither library is imported for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from tmmcm.types import HostArray

_BLOCK = 256  # Rows. NumPyro's densities are compiled for this one size.
_JOINT_IN_SCIPY = ("multivariate_normal_frozen", "multivariate_t_frozen")


class Distribution(NamedTuple):
    """Over a box. The functions take and give arrays with a first axis of points."""

    shape: tuple[int, ...]
    lower: Any
    upper: Any
    log_density: Callable[[HostArray], HostArray]  # Of each entry, unless `is_joint`.
    draw: Callable[[np.random.Generator, tuple[int, ...]], HostArray]  # Takes the whole shape.
    is_joint: bool = False  # Its last axis is one vector.
    cdf: Callable[[HostArray], Any] | None = None
    quantile: Callable[[HostArray], Any] | None = None
    traced: Callable[[Array], Array] | None = None  # `log_density` of one point, in JAX.


def is_distribution(node: Any) -> bool:
    return any(hasattr(node, method) for method in ("logpdf", "logpmf", "log_prob"))


def _unusable(given: Any, reason: str) -> ValueError:
    name = getattr(getattr(given, "dist", None), "name", type(given).__name__)
    return ValueError(f"`prior` cannot use {name}: {reason}.")


def _from_scipy(given: Any) -> Distribution:
    if type(given).__name__ in _JOINT_IN_SCIPY:
        return Distribution(
            (given.dim,),
            -np.inf,
            np.inf,
            lambda x: np.reshape(given.logpdf(x), x.shape[:-1]),
            lambda rng, shape: np.reshape(given.rvs(shape[:-1], random_state=rng), shape),
            is_joint=True,
        )
    is_discrete = any("Discrete" in kind.__name__ for kind in type(given).__mro__)
    if is_discrete or not hasattr(getattr(given, "dist", given), "logpdf"):
        raise _unusable(given, "parameters must be continuous")
    if not hasattr(given, "support"):
        raise _unusable(given, "its support must be a box. Put priors on free coordinates instead")
    if getattr(given, "numargs", 0):
        raise _unusable(given, "call it with its parameters, as in scipy.stats.gamma(2)")
    lower, upper = given.support()
    if np.isnan(lower).any():
        raise _unusable(given, "its parameters are not valid")
    is_circular = getattr(getattr(given, "dist", None), "name", None) == "vonmises"
    if is_circular:
        lower, upper = given.ppf(0.5) - np.pi, given.ppf(0.5) + np.pi  # SciPy repeats it for ever.
    quantile = given.ppf if hasattr(given, "ppf") else given.icdf

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> HostArray:
        if not hasattr(given, "rvs"):
            return quantile(rng.uniform(size=shape))
        drawn = given.rvs(size=shape, random_state=rng)
        return lower + (drawn - lower) % (2 * np.pi) if is_circular else drawn

    return Distribution(
        np.shape(lower), lower, upper, given.logpdf, draw, cdf=given.cdf, quantile=quantile
    )


@jax.jit
def _log_prob(distribution: Any, rows: Array) -> Array:
    return distribution.log_prob(rows)


def _from_numpyro(given: Any) -> Distribution:
    while type(given).__name__ == "Independent":
        given = given.base_dist
    support = given.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.is_discrete:
        raise _unusable(given, "parameters must be continuous")
    if support.event_dim or len(given.event_shape) > 1:
        raise _unusable(given, "its support must be a box. Put priors on free coordinates instead")

    def log_density(rows: HostArray) -> HostArray:
        padded = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK, *rows.shape[1:]))
        return np.concatenate([_log_prob(given, block) for block in padded])[: len(rows)]

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> HostArray:
        batch = shape[: len(shape) - len(given.event_shape)]
        return np.asarray(given.expand(batch).sample(jax.random.key(rng.integers(2**31))))

    return Distribution(
        tuple(given.shape()),
        np.asarray(getattr(support, "lower_bound", -np.inf), float),
        np.asarray(getattr(support, "upper_bound", np.inf), float),
        log_density,
        draw,
        bool(given.event_shape),
        given.cdf,
        given.icdf,
        given.log_prob,
    )


def as_distribution(given: Any) -> Distribution:
    if isinstance(given, type):
        raise ValueError(f"`prior` holds the class {given.__name__}. Call it with its parameters.")
    if hasattr(given, "log_prob") and not hasattr(getattr(given, "support", None), "event_dim"):
        raise _unusable(given, "it takes SciPy's and NumPyro's distributions")
    return _from_numpyro(given) if hasattr(given, "log_prob") else _from_scipy(given)
