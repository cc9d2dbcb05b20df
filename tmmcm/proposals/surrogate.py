"""A network that stands in for the log density.

Its output is a free term minus half a squared norm, like a least-squares misfit. A thin ridge is
then just the place where a smooth function passes through zero.

It sees the point whitened. A grown network also sees each parameter alone, through two ramps. A
rate on a log scale has no effect until it nears another, and then an exponential one. That is the
shape of a ramp, which whitened inputs must piece together, and cannot continue past the points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace
from tmmcm.maps.affine import Affine
from tmmcm.maps.base import matmul
from tmmcm.maps.blocks import blockwise, runs_long
from tmmcm.types import AnyArray

WIDTH = 48
DEPTH = 3
# Untrained, a ramp rises from so many standard deviations out, on its own side of the mean.
_RAMP_KNEE, _RAMP_SLOPE, _RAMP_GAIN = 2.0, 2.0, 2.0
_SIDES = np.array([[1], [-1]], np.float32)
_VALID_MARGIN = 2.0  # Log odds added before a region is thought to have no density.


class Network(NamedTuple):
    """Matrices in float32. Each but the ramps has its biases in a last column."""

    first: AnyArray
    hidden: AnyArray
    last: AnyArray  # To the free term, the log odds of a finite density, and the residuals.
    direct: AnyArray  # The same, straight from the inputs: alone it makes a Gaussian.
    ramps: AnyArray = np.zeros((0, 0), np.float32)  # For each parameter: 2 log slopes, 2 shifts.

    @property
    def has_ramps(self) -> bool:
        return self.ramps.size > 0

    @property
    def ramp_slopes(self) -> AnyArray:
        return _RAMP_SLOPE * _SIDES * namespace(self.ramps).exp(self.ramps[:2])

    def _through_ramps(self, inputs: Array) -> Array:
        if not self.has_ramps:
            return inputs
        white, alone = jnp.split(inputs, 2)
        shifts = self.ramps[2:] - _RAMP_SLOPE * _RAMP_KNEE
        heights = jax.nn.softplus(self.ramp_slopes[..., None] * alone + shifts[..., None])
        return jnp.concatenate([white, *(_RAMP_GAIN * heights)])

    def _through_layers(self, columns: Array) -> Array:
        features = _activate(_affine(self.first, columns))
        for matrix in jnp.unstack(self.hidden):
            features = features + _activate(_affine(matrix, features))
        return features

    def features(self, inputs: Array) -> Array:
        return self._through_layers(self._through_ramps(inputs))

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The value where the density is finite, and the log odds that it is."""
        columns = self._through_ramps(inputs)
        outputs = _affine(self.last, self._through_layers(columns)) + _affine(self.direct, columns)
        (free,), (log_odds,), residuals = jnp.split(outputs, [1, 2])
        free /= jnp.sqrt(1 + (free / 20) ** 2)  # Bounded, so tails fall.
        return free - 0.5 * jnp.sum(residuals**2, axis=0), log_odds


def _affine(matrix: Array, columns: Array) -> Array:
    weights, biases = jnp.split(matrix, [len(columns)], axis=1)  # Slices have a slower gradient.
    return matmul(weights, columns) + biases


def _activate(x: Array) -> Array:
    return x * (0.5 + 0.5 * jnp.tanh(x))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surrogate:
    frame: Affine
    offset: Array
    network: Network

    @property
    def scales(self) -> AnyArray:
        """Each parameter's own standard deviation."""
        return namespace(self.frame.colour).linalg.norm(self.frame.colour, axis=1)

    def inputs(self, points: AnyArray) -> AnyArray:
        inputs = self.frame.whitened(points)
        if self.network.has_ramps:
            alone = (points - self.frame.centre[:, None]) / self.scales[:, None]
            inputs = namespace(points).concatenate([inputs, alone])
        return inputs.astype(np.float32)

    def features(self, points: Array) -> Array:
        """What the network has learned to look at."""
        return self.network.features(self.inputs(points)).astype(points.dtype)

    @runs_long
    def log_density(self, points: Array) -> Array:
        value, log_odds = self.network(self.inputs(points))
        value += jax.nn.log_sigmoid(log_odds + _VALID_MARGIN)
        return self.offset + jnp.fmax(value, -1e30).astype(points.dtype)

    def predict(self, points: AnyArray) -> AnyArray:
        """`log_density` of any number of columns, on the host too."""
        return blockwise(Surrogate.log_density, self, points)
