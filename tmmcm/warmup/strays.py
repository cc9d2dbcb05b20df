"""Hike to the basins that a search once had members in, and lost to chance.

Selection soon loses a narrow mode, since its few members look no better than the rest until they
are near its top. A hike has no selection, so one member is enough. A third of the hikers are heads
of the trail: points that are higher than many of their nearest neighbours (Preuss, 2010). A basin
that was lost early has left no such sign, so a third are early members, and the rest later ones.
"""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray
from tmmcm.warmup.hikes import hike_to_summits
from tmmcm.warmup.newton import WIDTH, Hikers, Route
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base, Trail
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.summits import Summit
from tmmcm.warmup.valleys import squared_distances

_EARLY = 0.1  # Of the search's steps. Before that, most members fit nothing at all.
_MOST_POINTS = 1536  # Every two are compared.
_NEIGHBOUR = 3  # The one whose distance shows the scale about a head.
_HEAD_WIDTH = 0.3  # Of that scale.


def _departures(key: AnyArray, trail: Trail, least: int) -> tuple[AnyArray, AnyArray]:
    """The distinct points at which members left, highest first; and their heights. Those that
    only fill the array have -inf."""
    xp = namespace(key)
    has_left = trail.log_weights > -np.inf
    chosen = xp.shuffled(key, xp.where(has_left, 0.0, -np.inf))[:_MOST_POINTS]
    heights = xp.where(has_left, trail.heights.ravel(), -np.inf)[chosen]
    order = xp.argsort(-heights)
    chosen, heights = chosen[order], heights[order]
    heights = xp.where(heights == xp.roll(heights, 1), -np.inf, heights)
    count = xp.size_hint(xp.maximum((heights > -np.inf).sum(), least), len(heights))
    kept = xp.argsort(-heights, stable=True)[:count]
    return trail.columns[:, chosen[kept]], heights[kept]


def _heads(key: AnyArray, trail: Trail, units: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """Columns, and the scale about each in these `units`: 0 for one that only fills the array."""
    xp, (points, heights) = namespace(key), _departures(key, trail, count + _NEIGHBOUR)
    exists = heights > -np.inf
    squares = xp.where(exists, squared_distances(points / units[:, None]), np.inf)
    to_higher = xp.where(xp.tri(len(heights), k=-1, dtype=bool), squares, np.inf)
    num_lower = (squares < to_higher.min(axis=1)[:, None]).sum(axis=1) * exists
    heads = xp.argsort(-num_lower)[:count]
    scales = xp.sqrt(xp.sort(squares[heads])[:, _NEIGHBOUR] / len(points))
    return points[:, heads], xp.where(exists[heads] & xp.isfinite(scales), scales, 0)


def _strays(key: AnyArray, trail: Trail, units: AnyArray, count: int) -> Hikers:
    xp, (num_steps, _, members), third = namespace(key), trail.points.shape, count // 3
    heads, scales = _heads(key, trail, units, count - 2 * third)
    shares = np.append(np.full(third, _EARLY), np.linspace(1, _EARLY, third, endpoint=False))
    others = trail.points[(shares * (num_steps - 1)).astype(int), :, np.arange(2 * third) % members]
    widths = xp.append(_HEAD_WIDTH * scales, xp.zeros(2 * third) + WIDTH)
    points = xp.concatenate([heads.T, others])
    return Hikers.near(key, points, widths[:, None, None] * xp.diag(units), widths > 0)


def follow_strays(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    trail: Trail,
    limit: AnyArray,
    summits: Summit,
    record: Record,
) -> tuple[Summit, Record]:
    """The `summits`, and those that the strays lead to."""
    route = Route("strays", limit, summits.height[0])
    strays = _strays(key, trail, base.scales(key), plan.num_hikers)
    return hike_to_summits(run, key, plan, base, route, strays, summits, record)
