"""A network that stands in for the log density.

Its output is a free term minus half a squared norm, like a least-squares misfit. A thin ridge is
then just the place where a smooth function passes through zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.maps.affine import Affine
from tmmcm.maps.base import matmul
from tmmcm.maps.blocks import blockwise, runs_long
from tmmcm.types import AnyArray

WIDTH = 48
DEPTH = 3
_VALID_MARGIN = 2.0  # Log odds added before a region is thought to have no density.


class Network(NamedTuple):
    """Matrices in float32, each with its biases in a last column."""

    first: Array
    hidden: Array
    last: Array  # To the free term, the log odds of a finite density, and the residuals.
    direct: Array  # The same, straight from the inputs: alone it makes a Gaussian.

    def features(self, inputs: Array) -> Array:
        features = _activate(_affine(self.first, inputs))
        for matrix in self.hidden:
            features = features + _activate(_affine(matrix, features))
        return features

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The value where the density is finite, and the log odds that it is."""
        outputs = _affine(self.last, self.features(inputs)) + _affine(self.direct, inputs)
        free = outputs[0] / jnp.sqrt(1 + (outputs[0] / 20) ** 2)  # Bounded, so tails fall.
        return free - 0.5 * jnp.sum(outputs[2:] ** 2, axis=0), outputs[1]


def _affine(matrix: Array, columns: Array) -> Array:
    return matmul(matrix[:, :-1], columns) + matrix[:, -1:]


def _activate(x: Array) -> Array:
    return x * (0.5 + 0.5 * jnp.tanh(x))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surrogate:
    frame: Affine
    offset: Array
    network: Network

    def _inputs(self, points: Array) -> Array:
        return self.frame._forward(points)[0].astype(jnp.float32)

    def features(self, points: Array) -> Array:
        """What the network has learned to look at."""
        return self.network.features(self._inputs(points)).astype(points.dtype)

    @runs_long
    def log_density(self, points: Array) -> Array:
        value, log_odds = self.network(self._inputs(points))
        value += jax.nn.log_sigmoid(log_odds + _VALID_MARGIN)
        return self.offset + jnp.fmax(value, -1e30).astype(points.dtype)

    def predict(self, points: AnyArray) -> AnyArray:
        """`log_density` of any number of columns, on the host too."""
        return blockwise(Surrogate.log_density, self, points)
