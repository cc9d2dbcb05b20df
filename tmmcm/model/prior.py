"""A prior given as a pytree of distributions: its support, its density and its draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tmmcm.model.bounds import Bounds
from tmmcm.model.distributions import Distribution, as_distribution, is_distribution
from tmmcm.positions import Indices, Layout
from tmmcm.types import HostArray, PyTree

_LEAST_MASS = 1e-12  # Within the bounds. Below it, a difference of two CDFs has no digits left.


class Factor(NamedTuple):
    distribution: Distribution
    places: Indices  # In the flat vector of all parameters.
    counts: NDArray[np.bool_]  # Which of its log density's terms: those of fixed parameters do not.
    levels: tuple[HostArray, HostArray] | None  # The CDF at the bounds, if they cut it.


class Prior(NamedTuple):
    """Normalised within `bounds`. Points are rows of all parameters."""

    factors: tuple[Factor, ...]
    bounds: Bounds
    log_mass: float  # That the distributions have within `bounds`.

    @property
    def is_traceable(self) -> bool:
        return all(factor.distribution.traced for factor in self.factors)

    def log_density(self, rows: HostArray) -> HostArray:
        total = np.full(len(rows), -self.log_mass)
        for distribution, places, counts, _ in self.factors:
            terms = np.where(counts, distribution.log_density(rows[:, places]), 0)
            total += terms.reshape(len(rows), -1).sum(axis=1)
        return total

    def traced(self, point: Array) -> Array:
        """`log_density` of one point, from JAX. SciPy's is a callback, and has no gradient."""
        if self.is_traceable:
            terms = [
                jnp.where(counts, distribution.traced(point[places]), 0).sum()  # type: ignore[misc]
                for distribution, places, counts, _ in self.factors
            ]
            return jnp.asarray(sum(terms) - self.log_mass, point.dtype)

        def on_host(points: Any) -> HostArray:
            rows = np.asarray(points, float).reshape(-1, points.shape[-1])
            return self.log_density(rows).reshape(points.shape[:-1]).astype(points.dtype)

        result = jax.ShapeDtypeStruct((), point.dtype)
        return jax.pure_callback(on_host, result, point, vmap_method="broadcast_all")

    def draw(self, rng: np.random.Generator, count: int) -> HostArray:
        rows = np.tile(self.bounds.lower, (count, 1))
        for distribution, places, _, levels in self.factors:
            shape = (count, *places.shape)
            if levels is None:
                rows[:, places] = distribution.draw(rng, shape)
            else:
                rows[:, places] = distribution.quantile(rng.uniform(*levels, shape))  # type: ignore[misc]
        return np.clip(rows, *self.bounds)


def position_like(prior: PyTree) -> PyTree:
    """A list of scalar distributions becomes a list of numbers, and so one array."""

    def zeros(node: Any) -> Any:
        shape = as_distribution(node).shape if is_distribution(node) else np.shape(node)
        return np.zeros(shape) if shape else 0.0

    return jax.tree.map(zeros, prior, is_leaf=is_distribution)


def _levels(
    distribution: Distribution, bounds: Bounds, is_free: NDArray[np.bool_], name: str
) -> tuple[HostArray, HostArray] | None:
    is_cut = (bounds.lower > distribution.lower) | (bounds.upper < distribution.upper)
    if not (is_cut & (is_free | distribution.is_joint)).any() or not is_free.any():
        return None
    try:
        if distribution.is_joint or not distribution.cdf or not distribution.quantile:
            raise NotImplementedError
        low, high = (np.asarray(distribution.cdf(side), float) for side in bounds)
        low = np.where(is_free & (bounds.lower > distribution.lower), low, 0)
        high = np.where(is_free & (bounds.upper < distribution.upper), high, 1)
        distribution.quantile((low + high) / 2)
    except (NotImplementedError, ImportError) as error:
        raise ValueError(
            f"`bounds` cut the `prior` of {name}, whose mass within them is unknown. Give it no "
            "bounds, or a truncated distribution."
        ) from error
    if not np.all(high - low > _LEAST_MASS):
        raise ValueError(f"The `prior` of {name} has no mass within its `bounds`.")
    return low, high


def _entries(prior: PyTree, layout: Layout, names: Sequence[str]) -> list[tuple[Any, Indices]]:
    def is_entry(node: Any, _: Any) -> bool:
        return is_distribution(node) or isinstance(node, int | float | np.number)

    try:
        entries = layout.match(prior, names, is_entry)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`prior` must hold a SciPy or NumPyro distribution, or a number that fixes it, for "
            f"each part of the position, but {error}."
        ) from error
    return [(as_distribution(x) if is_distribution(x) else x, places) for x, places in entries]


def read_prior(prior: PyTree, layout: Layout, names: Sequence[str], bounds: Bounds) -> Prior:
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    factors, log_mass, is_covered = [], 0.0, lower == upper
    for entry, places in _entries(prior, layout, names):
        is_covered[places], name = True, names[int(places.flat[0])]
        is_number = not isinstance(entry, Distribution)
        shape = () if is_number else entry.shape
        if shape != places.shape[max(places.ndim - len(shape), 0) :]:
            raise ValueError(
                f"The `prior` of {name} has shape {shape}, but the position has {places.shape}."
            )
        lower[places] = np.maximum(lower[places], entry if is_number else entry.lower)
        upper[places] = np.minimum(upper[places], entry if is_number else entry.upper)
        is_free = np.asarray(bounds.lower[places] < bounds.upper[places])
        if np.any(lower[places] > upper[places]):
            raise ValueError(f"The `prior` of {name} has no mass within its `bounds`.")
        if is_number or not is_free.any():
            continue
        levels = _levels(entry, Bounds(lower[places], upper[places]), is_free, name)
        log_mass += 0 if levels is None else float(np.log(levels[1] - levels[0]).sum())
        factors.append(
            Factor(entry, places, is_free[..., 0] if entry.is_joint else is_free, levels)
        )
    for index in np.flatnonzero(~is_covered).tolist():
        raise ValueError(f"`prior` has no distribution for {names[index]}. Give it one, or fix it.")
    return Prior(tuple(factors), Bounds(lower, upper), log_mass)
