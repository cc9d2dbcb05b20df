"""The affine map, which whitens."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.arrays import namespace
from tmmcm.maps.base import Map, matmul
from tmmcm.types import AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Affine(Map):
    """reference = whiten @ (point - centre). The inverse matrix is kept, not solved for."""

    centre: Array
    whiten: Array
    colour: Array
    log_det: Array

    @staticmethod
    def identity(dimension: int) -> "Affine":
        eye = jnp.eye(dimension)
        return Affine(jnp.zeros(dimension), eye, eye, jnp.zeros(()))

    @staticmethod
    def from_cholesky(centre: Array, factor: Array) -> "Affine":
        """The map that standardises N(centre, factor @ factor.T), for a lower `factor`."""
        eye = jnp.eye(centre.size, dtype=factor.dtype)
        whiten = jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
        return Affine(centre, whiten, factor, -jnp.sum(jnp.log(jnp.abs(jnp.diag(factor)))))

    @property
    def dimension(self) -> int:
        return self.centre.shape[-1]

    def whitened(self, points: AnyArray) -> AnyArray:
        return matmul(self.whiten, points - self.centre[..., None])

    def _forward(self, points: Array) -> tuple[Array, Array]:
        references = self.whitened(points)
        return references, namespace(points).full_like(references[0], self.log_det)

    def _inverse(self, references: Array) -> tuple[Array, Array]:
        points = self.centre[:, None] + matmul(self.colour, references)
        return points, namespace(references).full_like(points[0], -self.log_det)
