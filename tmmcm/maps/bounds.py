"""Maps from a box onto all of R^n. Any bound may be infinite."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tmmcm.arrays import namespace, softplus, sum_rows, working_dtype
from tmmcm.maps.base import Composition, Map
from tmmcm.maps.blocks import chunkwise
from tmmcm.types import AnyArray, HostArray

_WALL_RATE = 2000.0  # A wall's thickness is one over this, as a share of the box's width.
_MAX_WALLED = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unbounding(Map):
    """Coordinate by coordinate: the identity, a logarithm, or a logit."""

    lower: Array
    upper: Array

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    def _cases(self, xp: Any) -> tuple[Array, Array, Array, Array]:
        # Infinite bounds are replaced, to keep the unused branches and so the gradients finite.
        has_lower, has_upper = xp.isfinite(self.lower[:, None]), xp.isfinite(self.upper[:, None])
        lower = xp.where(has_lower, self.lower[:, None], 0)
        return has_lower, has_upper, lower, xp.where(has_upper, self.upper[:, None], 0)

    def _forward(self, points: Array) -> tuple[Array, Array]:
        xp = namespace(points)
        has_lower, has_upper, lower, upper = self._cases(xp)
        log_above = xp.log(xp.where(has_lower, points - lower, 1))
        log_below = xp.log(xp.where(has_upper, upper - points, 1))
        log_width = xp.log(xp.where(has_lower & has_upper, upper - lower, 1))
        references = xp.where(has_lower | has_upper, log_above - log_below, points)
        return references, sum_rows(log_width - log_above - log_below)

    def _inverse(self, references: Array) -> tuple[Array, Array]:
        xp = namespace(references)
        has_lower, has_upper, lower, upper = self._cases(xp)
        both = has_lower & has_upper
        # Measure from the nearer bound, which keeps the precision beside either.
        from_lower = xp.where(both, references < 0, has_lower)
        exponent = xp.where(has_lower | has_upper, xp.where(from_lower, 1, -1) * references, 0)
        growth, width = xp.exp(exponent), xp.where(both, upper - lower, 1)
        damping = 1 + xp.where(both, growth, 0)
        distance = width * growth / damping
        points = xp.where(from_lower, lower + distance, upper - distance)
        log_slopes = exponent + xp.log(width / damping**2)
        return xp.where(has_lower | has_upper, points, references), sum_rows(log_slopes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walls(Map):
    """The identity, but for a sliver of thickness 1 / `rate` inside each bound, which is
    stretched out to infinity. Rate times width must be large."""

    lower: Array
    upper: Array
    rate: Array

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    def _forward(self, points: Array) -> tuple[Array, Array]:
        xp = namespace(points)
        rate = self.rate[:, None]
        above, below = (
            xp.log(-xp.expm1(-xp.minimum(rate * gap, 50)))
            for gap in (points - self.lower[:, None], self.upper[:, None] - points)
        )
        return points + (above - below) / rate, -sum_rows(above + below)

    def _inverse(self, references: Array) -> tuple[Array, Array]:
        xp = namespace(references)
        lower, upper, rate = self.lower[:, None], self.upper[:, None], self.rate[:, None]
        near_lower = references - lower < upper - references
        depth = rate * xp.where(near_lower, references - lower, upper - references)
        depth = xp.minimum(depth, 50)
        gap = softplus(depth)
        at_wall = xp.where(near_lower, lower + gap / rate, upper - gap / rate)
        return xp.where(depth < 50, at_wall, references), sum_rows(depth - gap)


class Located(NamedTuple):
    """Columns both without the bounds and within them."""

    points: AnyArray
    positions: AnyArray
    log_dets: AnyArray  # From points to positions.
    wall_log_dets: AnyArray  # The part of that which is due to walls: 0 but in their slivers.
    is_inside: AnyArray  # Strictly: rounding can put an image on a bound.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Box(Map):
    """The bounds of a run, with the map that takes them away."""

    lower: Array
    upper: Array
    transport: Map

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    @property
    def walls(self) -> Walls:
        return cast(Walls, cast(Composition, self.transport).maps[1])

    @property
    def is_walled(self) -> AnyArray:
        return self.walls.upper < np.inf

    @property
    def has_logit(self) -> AnyArray:
        return (self.lower > -np.inf) & (self.upper < np.inf) & ~self.is_walled

    def locate(self, points: AnyArray) -> Located:
        positions, log_dets, wall_log_dets = chunkwise(_locate, self, points)
        within = (positions > self.lower[:, None]) & (positions < self.upper[:, None])
        return Located(points, positions, log_dets, wall_log_dets, within.all(axis=0))

    def place(self, positions: AnyArray) -> Located:
        """The same, from columns within the bounds."""
        return self.locate(self._forward(positions)[0])

    def contains(self, point: Array) -> Array:
        """Strictly: rounding can put an image on a bound."""
        return jnp.all((point > self.lower) & (point < self.upper))

    def _forward(self, points: Array) -> tuple[Array, Array]:
        return self.transport._forward(points)

    def _inverse(self, references: Array) -> tuple[Array, Array]:
        return self.transport._inverse(references)


def _locate(box: Box, points: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    xp, unbounding, walls = namespace(points), cast(Composition, box.transport).maps[0], box.walls

    def through(bounded: Any, columns: AnyArray) -> tuple[AnyArray, AnyArray]:
        has_bounds = (xp.isfinite(bounded.lower) | xp.isfinite(bounded.upper)).any()
        if xp.size_hint(has_bounds, True):
            return bounded._inverse(columns)
        return columns, xp.zeros_like(columns[0])

    walled, wall_log_dets = through(walls, points)
    positions, log_dets = through(unbounding, walled)
    # exp(log(bound)) may round to within the bound, and all space past that wall would follow it.
    positions = xp.where(walled >= walls.upper[:, None], box.upper[:, None], positions)
    positions = xp.where(walled <= walls.lower[:, None], box.lower[:, None], positions)
    # Rounded as the model will see them, which may put them on a bound.
    positions = positions.astype(working_dtype()).astype(points.dtype)
    return positions, log_dets + wall_log_dets, wall_log_dets


def with_walls(lower: AnyArray, upper: AnyArray, walled: AnyArray) -> Box:
    """A `walled` parameter keeps its own scale (or, if it is positive, its logarithm) up to a
    wall; a proposal past that is dropped at no cost. Any other between two bounds gets the logit.
    """
    xp = namespace(walled)
    is_linear = walled & ~((lower >= 0) & (lower < 0.1 * upper))
    width = xp.where(walled, upper - lower, 1)
    first = xp.where(is_linear, -np.inf, lower), xp.where(walled, np.inf, upper)
    ceiling = xp.where(is_linear, upper, xp.where(walled, xp.log(width), np.inf))
    span = xp.where(is_linear, width, 1)
    walls = xp.where(is_linear, lower, -np.inf), ceiling, _WALL_RATE / span
    return Box(lower, upper, Composition((Unbounding(*first), Walls(*walls))))


def make_box(lower: HostArray, upper: HostArray, smooth: bool) -> Box:
    """A logit bends every ridge that runs towards a bound, past what a map can follow. So there
    are walls, unless the map must be `smooth`, or so many that few proposals would land inside."""
    walled = np.isfinite(lower) & np.isfinite(upper)
    return with_walls(lower, upper, walled & (walled.sum() <= _MAX_WALLED and not smooth))


def unbounding_map(lower: ArrayLike, upper: ArrayLike) -> Map:
    """The map from the box between two vectors onto R^n, by logarithms and logits."""
    low, high = jnp.asarray(lower, float), jnp.asarray(upper, float)
    if low.ndim != 1 or low.shape != high.shape:
        raise ValueError(
            f"`lower` and `upper` must be vectors of one length, not {low.shape} and {high.shape}."
        )
    ordered = low < high
    if not isinstance(ordered, jax.core.Tracer) and not np.all(ordered):
        raise ValueError(f"`lower` must be below `upper` in every entry, but got {low} and {high}.")
    return Unbounding(low, high)
