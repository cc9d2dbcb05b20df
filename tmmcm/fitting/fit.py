"""The public entry points for fitting a map and judging it."""

from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tmmcm.checks import MAX_STORED_VALUES, require_dimension
from tmmcm.cores import QuietBlas
from tmmcm.fitting.adaptive import fit_stack
from tmmcm.fitting.triangular import identity_map, refit, split
from tmmcm.fitting.whitening import fit_whitening, has_full_rank
from tmmcm.maps.base import Map, log_normal
from tmmcm.maps.terms import Terms


def _is_traced(*arrays: Array) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def _checked(samples: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array]:
    """Points as columns, and weights that sum to the number of points they are worth."""
    points = jnp.asarray(samples, float)
    if points.ndim != 2 or points.shape[0] <= points.shape[1]:
        raise ValueError(
            "`samples` must have shape (count, dimension), with more points than dimensions, "
            f"but has shape {points.shape}."
        )
    require_dimension("samples", points.shape[1])
    shares = jnp.ones(len(points)) if weights is None else jnp.asarray(weights, float)
    if shares.shape != points.shape[:1]:
        raise ValueError(f"`weights` must have shape {points.shape[:1]}, but has {shares.shape}.")
    valid = jnp.all(jnp.isfinite(shares) & (shares >= 0)) & jnp.any(shares > 0)
    if not _is_traced(valid) and not valid:
        raise ValueError("`weights` must be finite, none negative and not all zero.")
    points = jnp.where(shares[:, None] > 0, points, 0)
    if not _is_traced(points) and not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise ValueError(f"Row {row} of `samples` is not finite. Drop it, or give it weight 0.")
    shares /= jnp.max(shares)
    return points.T, shares * jnp.sum(shares) / jnp.sum(shares**2)


def fit_map(
    samples: ArrayLike,
    *,
    degree: int = 3,
    weights: ArrayLike | None = None,
    basis: str = "hermite",
    terms: Terms = "total",
    regularization: float = 1e-4,
    initial_map: Map | None = None,
) -> Map:
    """The triangular map that takes `samples`, of shape (count, dimension), closest to N(0, I).

    Args:
        degree: the highest degree of a term.
        weights: one for each sample; only their ratios matter.
        basis: "hermite", "legendre", "monomial", or "rbf" (linear plus radial functions).
        terms: "total", "no-mixed" or "diagonal"; a union with a degree for each, such as
            `{"total": 2, "diagonal": 5}`; or "adaptive", which chooses the order of the variables
            and a few terms from the data, and ignores the other options but `weights`.
        regularization: the pull of the coefficients towards a plain whitening.
        initial_map: an earlier fit to start from. It sets the terms. Under jit, where nothing
            can raise, a fit that fails returns it (or the identity).
    """
    points, counts = _checked(samples, weights)
    if not _is_traced(regularization) and not regularization >= 0:  # type: ignore[arg-type]
        raise ValueError(f"`regularization` must be 0 or more, but got {regularization}.")
    full_rank = has_full_rank(fit_whitening(points, counts))
    if not _is_traced(full_rank) and not full_rank:
        raise ValueError(
            "`samples` do not vary in every direction: a coordinate is constant or a linear "
            "function of others, or too few points carry weight. Drop it, or use float64."
        )
    if terms == "adaptive":
        if _is_traced(points):
            with jax.default_matmul_precision("highest"):
                return fit_stack(jnp.zeros(2, jnp.uint32), points, counts)
        columns, key = np.ascontiguousarray(points, float), np.zeros(2, np.uint32)
        with closing(QuietBlas()), np.errstate(all="ignore"):
            return jax.device_put(fit_stack(key, columns, np.asarray(counts, float)))

    start = initial_map or identity_map(len(points), degree, basis, terms)
    if start.dimension != len(points):
        raise ValueError(f"`initial_map` has dimension {start.dimension}, not {len(points)}.")
    if split(start)[1].coefficients.shape[1] * len(counts) > MAX_STORED_VALUES:
        raise ValueError("The fit would not fit in memory. Thin `samples`, or lower `degree`.")
    transport, info = refit(start, points, counts, regularization)
    if not _is_traced(info.succeeded) and not info.succeeded:
        raise ValueError(
            "The fit did not converge: `samples` hold too few distinct points for so many "
            "terms. Lower `degree`, or raise `regularization`."
        )
    return transport


def map_variance(transport: Map, samples: ArrayLike, logdensities: ArrayLike) -> Array:
    """The paper's sigma_M^2: 0 for an exact map, and about twice the KL divergence when small.

    `samples`, of shape (count, dimension), follow the target; `logdensities` are its values there.
    """
    references, log_dets = jax.vmap(transport.forward)(jnp.asarray(samples))
    if jnp.shape(logdensities) != log_dets.shape:
        raise ValueError(
            f"`logdensities` must have shape {log_dets.shape}, but has {jnp.shape(logdensities)}."
        )
    return jnp.var(jnp.asarray(logdensities) - log_normal(references.T) - log_dets)
