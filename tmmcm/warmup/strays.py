"""Where to set out for the basins that a search once had members in, and lost to chance.

One that it held for a while has left a head on the trail: a point that is higher than many of its
nearest neighbours. One that it lost early has left no sign, so early members go too.
"""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray
from tmmcm.warmup.newton import WIDTH, Hikers
from tmmcm.warmup.search import Trail
from tmmcm.warmup.valleys import squared_distances

_NUM_HEADS = _NUM_EARLY = 8
_EARLY = 0.1  # Of the search's steps. Before that, most members fit nothing at all.
_MOST_POINTS = 1536  # Every two are compared.
_NEIGHBOUR = 3  # The one whose distance shows the scale about a head.
_HEAD_WIDTH = 0.3  # Of that scale.


def _departures(key: AnyArray, trail: Trail) -> tuple[AnyArray, AnyArray]:
    """The distinct points at which members left, highest first; and their heights. Those that
    only fill the array have -inf."""
    xp = namespace(key)
    has_left = trail.log_weights > -np.inf
    chosen = xp.shuffled(key, xp.where(has_left, 0.0, -np.inf))[:_MOST_POINTS]
    heights = xp.where(has_left, trail.heights.ravel(), -np.inf)[chosen]
    order = xp.argsort(-heights)
    chosen, heights = chosen[order], heights[order]
    heights = xp.where(heights == xp.roll(heights, 1), -np.inf, heights)
    count = xp.size_hint(xp.maximum((heights > -np.inf).sum(), _NUM_HEADS), len(heights))
    kept = xp.argsort(-heights, stable=True)[:count]
    return trail.columns[:, chosen[kept]], heights[kept]


def _heads(key: AnyArray, trail: Trail, units: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Columns, and the scale about each in these `units`: 0 for one that only fills the array."""
    xp, (points, heights) = namespace(key), _departures(key, trail)
    exists = heights > -np.inf
    squares = xp.where(exists, squared_distances(points / units[:, None]), np.inf)
    to_higher = xp.where(xp.tri(len(heights), k=-1, dtype=bool), squares, np.inf)
    num_lower = (squares < to_higher.min(axis=1)[:, None]).sum(axis=1) * exists
    heads = xp.argsort(-num_lower)[:_NUM_HEADS]
    scales = xp.sqrt(xp.sort(squares[heads])[:, _NEIGHBOUR] / len(points))
    return points[:, heads], xp.where(exists[heads] & xp.isfinite(scales), scales, 0)


def find_strays(key: AnyArray, trail: Trail) -> Hikers:
    xp, units = namespace(key), trail.points[0].std(axis=1) + 1e-30
    heads, scales = _heads(key, trail, units)
    early = trail.points[int(_EARLY * len(trail.points)), :, :_NUM_EARLY]
    widths = xp.append(_HEAD_WIDTH * scales, xp.zeros(early.shape[1]) + WIDTH)
    points = xp.concatenate([heads, early], axis=1).T
    return Hikers.near(key, points, widths[:, None, None] * xp.diag(units), widths > 0)
