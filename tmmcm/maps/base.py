"""What every map is, and how maps combine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tmmcm.arrays import FUSED_UP_TO, namespace, sum_rows
from tmmcm.types import AnyArray, LogDensity


class Map(ABC):
    """A bijection from the target space to the reference space, as an immutable pytree.

    Subclasses work on (dimension, count) arrays, one point to a column: with the batch on the
    last axis, picking out a coordinate is a contiguous read and every loop vectorises. The maps
    of the default sampler also take NumPy arrays, as `tmmcm.arrays` describes.
    """

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The length of a point."""

    @abstractmethod
    def _forward(self, points: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def _inverse(self, references: Array) -> tuple[Array, Array]: ...

    def forward(self, point: ArrayLike) -> tuple[Array, Array]:
        """The image of one point in reference space, and log |det d reference / d point|."""
        reference, log_det = self._forward(self._as_column(point, "point"))
        return reference[:, 0], log_det[0]

    def inverse(self, reference: ArrayLike) -> tuple[Array, Array]:
        """The point that maps to `reference`, and log |det d point / d reference|."""
        point, log_det = self._inverse(self._as_column(reference, "reference"))
        return point[:, 0], log_det[0]

    def _as_column(self, vector: ArrayLike, name: str) -> Array:
        array = jnp.asarray(vector, float)
        if array.shape != (self.dimension,):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but this map takes one vector of shape "
                f"({self.dimension},). For a batch, use jax.vmap."
            )
        return array[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Composition(Map):
    """`maps[0]` first, on the way to reference space."""

    maps: tuple[Map, ...]

    @property
    def dimension(self) -> int:
        return self.maps[0].dimension

    def _forward(self, points: Array) -> tuple[Array, Array]:
        total = namespace(points).zeros_like(points[0])
        for transport in self.maps:
            points, log_det = transport._forward(points)
            total = total + log_det
        return points, total

    def _inverse(self, references: Array) -> tuple[Array, Array]:
        total = namespace(references).zeros_like(references[0])
        for transport in reversed(self.maps):
            references, log_det = transport._inverse(references)
            total = total + log_det
        return references, total


def compose(*maps: Map) -> Map:
    """The map whose `forward` applies `maps` from left to right."""
    dimensions = [transport.dimension for transport in maps]
    if len(set(dimensions)) != 1:
        raise ValueError(f"`compose` needs maps of one dimension, but got dimensions {dimensions}.")
    return Composition(maps)


def pullback(logdensity_fn: LogDensity, transport: Map) -> LogDensity:
    """The log density of `transport.forward(x)` when the vector x follows `logdensity_fn`."""

    def logdensity(reference: Array) -> Array:
        point, log_det = transport.inverse(reference)
        return logdensity_fn(point) + log_det

    return logdensity


def log_normal(references: Array) -> Array:
    """The standard normal log density of a vector, or of each column."""
    return -0.5 * jnp.sum(references**2 + jnp.log(2 * jnp.pi), axis=0)


def matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """A product at full precision: accelerators round float32 products by default, and a map
    whose two directions round differently is no longer a bijection."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    if min(left.ndim, right.ndim) > 1 and 0 < left.shape[-1] <= FUSED_UP_TO:
        return sum_rows(jnp.moveaxis(left[..., None] * right[..., None, :, :], -2, 0))
    return jnp.matmul(left, right, precision="highest")
