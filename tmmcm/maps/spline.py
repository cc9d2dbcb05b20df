"""Increasing functions of one variable, given by their slopes on evenly spaced knots.

The slope is linear between knots and constant beyond them, so the function is piecewise
quadratic with linear tails, and its inverse has a closed form.

`values` and `slopes` have the knots along their first axis, and the others broadcast against the
points.
"""

from math import prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace


class Spline(NamedTuple):
    first_knot: Array | float
    spacing: Array | float
    values: Array
    slopes: Array

    @staticmethod
    def through(
        anchor: Array, value: Array, first_knot: Array, spacing: Array, slopes: Array
    ) -> "Spline":
        """The spline with these slopes that takes `value` at `anchor`."""
        rises = jnp.cumsum(0.5 * spacing * (slopes[1:] + slopes[:-1]), axis=0)
        values = jnp.concatenate([jnp.zeros_like(slopes[:1]), rises])
        at_anchor, _ = Spline(first_knot, spacing, values, slopes).evaluate(anchor)
        return Spline(first_knot, spacing, values + (value - at_anchor), slopes)

    def _piece(self, index: Array) -> tuple[Array, Array, Array]:
        """Value, slope and curvature at the left end of piece `index`."""
        xp, shape = namespace(index), self.slopes.shape[1:]
        places = index * prod(shape) + np.arange(prod(shape), dtype=index.dtype).reshape(shape)
        curvatures = (self.slopes[1:] - self.slopes[:-1]) / self.spacing
        tables = self.values, self.slopes, curvatures
        value, slope, curvature = (xp.take(table, places, mode="clip") for table in tables)
        return value, slope, curvature

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The function and its slope at `x`."""
        xp, offset = namespace(x), x - self.first_knot
        last = self.slopes.shape[0] - 2
        index = xp.floor(xp.fmin(xp.fmax(offset / self.spacing, 0), last))
        value, slope, curvature = self._piece(index.astype(int))
        step = offset - index * self.spacing
        inside = xp.clip(step, 0, self.spacing)
        end_slope = slope + curvature * inside
        return value + 0.5 * (slope + end_slope) * inside + end_slope * (step - inside), end_slope

    def invert(self, y: Array) -> tuple[Array, Array]:
        """The x at which the function is `y`, and the slope there."""
        xp = namespace(y)
        index = xp.sum(self.values[1:-1] <= y, axis=0, dtype=np.int16).astype(int)
        value, slope, curvature = self._piece(index)
        right_slope = slope + curvature * self.spacing
        rise = xp.clip(y - value, 0, 0.5 * (slope + right_slope) * self.spacing)
        # Rounding may take the square below what the piece can reach, even below zero.
        smallest = 0.25 * xp.minimum(slope, right_slope) ** 2
        end_slope = xp.sqrt(xp.maximum(slope**2 + 2 * curvature * rise, smallest))
        step = 2 * rise / (slope + end_slope) + (y - value - rise) / end_slope
        return self.first_knot + index * self.spacing + step, end_slope
