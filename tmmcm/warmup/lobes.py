"""Starts on the other lobes of a parameter along which the density is wavy, as of a frequency.

A lobe is narrow, and most of it fits worse than no signal at all, so a search is seldom drawn to
it. On a line through the known fit it may even be a trough, where the phase is opposite. So the
wavy parameter is scanned on many lines, each of which has one other parameter changed.
"""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.weights import resample
from tmmcm.maps.bounds import Box
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, evaluate_once
from tmmcm.warmup.summits import Summit

_GLANCE, _TICKS = 24, 64  # Points on a line: to see that it is wavy, and to hit a lobe.
_SHARE = 0.3  # Of a search's cost, for all the lines.
_TURNS = 4  # One crest alone is seldom a wave, and the first turn shows that.
_LINES = 2, 8  # In a turn: the fewest and the most.
_WAVY = 1.25  # Crests on the average line.
_FOLLOWED = 8  # Crests. Some are of the known lobe, and several may be of one other.
# A depth is the logarithm of the nats below the summit, and so many more. A change of the noise
# level then only shifts the depths of a line.
_SOFT = 20.0
_LEAST_RISE = 0.02  # In depth, from a trough to a crest.
_LEAST_WEIGHT = 0.01  # Of a partner; one that is wavy too, or tied fast, has 1.
_STAGGER = (5**0.5 - 1) / 2  # Of a tick, from line to line.


def _are_crests(depths: AnyArray, ticks: AnyArray, centres: AnyArray) -> AnyArray:
    """(line, tick): higher than both neighbours, with a trough on the way from the centre, and one
    beyond. Where a parameter ceases to matter, the line is level but for a solver's noise."""
    xp, others, own = namespace(depths), ticks[:, None], ticks[..., None]
    outwards = (others - own) * (own - centres[:, None, None])
    is_between = (others - own) * (others - centres[:, None, None]) < 0
    is_deeper = (depths[:, None] > depths[..., None] + _LEAST_RISE) & (depths < np.inf)[:, None]
    has_troughs = (is_deeper & is_between).any(axis=2) & (is_deeper & (outwards > 0)).any(axis=2)
    padded = xp.pad(depths, ((0, 0), (1, 1)), constant_values=-np.inf)
    return has_troughs & (depths < xp.minimum(padded[:, :-2], padded[:, 2:]))


class _Lines(NamedTuple):
    origins: AnyArray  # Columns, within the bounds.
    axes: AnyArray
    ticks: AnyArray  # (line, tick)

    @property
    def positions(self) -> AnyArray:
        xp, dimension = namespace(self.ticks), len(self.origins)
        is_along = xp.arange(dimension)[:, None] == self.axes
        return xp.where(is_along[..., None], self.ticks, self.origins[..., None])


def _scan(
    run: Runner, key: AnyArray, plan: Plan, box: Box, top: Summit, lines: _Lines, record: Record
) -> tuple[AnyArray, Record]:
    """(line, tick): how far each crest stands out from its line; or -inf."""
    xp, centre, ticks = namespace(key), box.locate(top.gaussian.mean[:, None]), lines.ticks
    has_room = record.spent + ticks.size <= plan.searching_limit
    located = box.place(xp.where(has_room, lines.positions, np.nan).reshape(plan.dimension, -1))
    heights, after = evaluate_once(run, key, plan, "pulls", located.points, box, record)
    gaps = top.height - centre.log_dets - (heights - located.log_dets)
    exists = (heights > -np.inf).reshape(ticks.shape)
    depths = xp.where(exists, xp.log(xp.maximum(gaps, 0) + _SOFT).reshape(ticks.shape), np.inf)
    usual = xp.where(exists, depths, 0).sum(axis=1) / xp.maximum(exists.sum(axis=1), 1)
    is_crest = _are_crests(depths, ticks, centre.positions[lines.axes, 0])
    # Nearly all of the points are far too low to be learned from.
    return xp.where(is_crest, usual[:, None] - depths, -np.inf), after.without_points_since(record)


def _parallels(
    key: AnyArray, base: Base, top: Gaussian, num_crests: AnyArray, count: int
) -> _Lines:
    """Along the waviest axis. Each changes one partner, whose values are spread over its range."""
    xp, rows, axis = namespace(key), top.factor / top.scales[:, None], num_crests.argmax()
    weights = xp.put((rows @ rows[axis]) ** 2 + (num_crests > 0) + _LEAST_WEIGHT, axis, 0)
    partners = resample(key, weights, count)
    is_same = partners[:, None] == partners
    ranks = (is_same & np.tri(count, dtype=bool)).sum(axis=1)
    values = base.quantiles((ranks - 0.5) / is_same.sum(axis=1))
    centre = base.box.locate(top.mean[:, None]).positions
    origins = xp.where(xp.arange(len(rows))[:, None] == partners, values, centre)
    shares = (np.arange(_TICKS) + (0.5 + _STAGGER * np.arange(count)[:, None]) % 1) / _TICKS
    ticks = base.quantiles(xp.asarray(shares.ravel()))[axis].reshape(shares.shape)
    return _Lines(origins, xp.full(count, axis), ticks)


def lobes(
    run: Runner, key: AnyArray, plan: Plan, base: Base, summits: Summit, record: Record
) -> tuple[AnyArray, AnyArray, Record]:
    """Rows, and whether each is worth a hike. None is, unless the density is wavy."""
    xp, box, top = namespace(key), base.box, entry(summits, 0)
    ticks = base.quantiles(xp.asarray((np.arange(_GLANCE) + 0.5) / _GLANCE))
    centre = box.locate(top.gaussian.mean[:, None]).positions
    glances = _Lines(centre, xp.arange(plan.dimension), ticks)
    scores, record = _scan(run, key, plan, box, top, glances, record)
    num_crests = (scores > -np.inf).sum(axis=1)
    size = int(np.clip(round(_SHARE * plan.search_allowance / _TICKS / _TURNS), *_LINES))
    lines = _parallels(key, base, top.gaussian, num_crests, _TURNS * size)

    def is_wavy(turns: AnyArray, scores: AnyArray) -> AnyArray:
        return num_crests.any() & ((scores > -np.inf).sum() >= _WAVY * size * turns)

    def goes_on(state: tuple[AnyArray, AnyArray, Record]) -> AnyArray:
        return (state[0] < _TURNS) & is_wavy(*state[:2])

    def take_turn(state: tuple[AnyArray, AnyArray, Record]) -> tuple[AnyArray, AnyArray, Record]:
        turn, scores, record = state
        own = turn + _TURNS * np.arange(size)
        some = _Lines(lines.origins[:, own], lines.axes[own], lines.ticks[own])
        new, record = _scan(run, key, plan, box, top, some, record)
        return turn + 1, xp.put(scores, own, new), record

    start = xp.zeros((), int), xp.zeros(lines.ticks.shape) - np.inf, record
    turns, scores, record = xp.while_loop(goes_on, take_turn, start)
    best = xp.argsort(-scores.ravel())[:_FOLLOWED]
    is_worthy = (scores.ravel()[best] > -np.inf) & is_wavy(turns, scores)
    points = box.place(lines.positions.reshape(plan.dimension, -1)[:, best]).points
    return xp.where(is_worthy[:, None], points.T, top.gaussian.mean), is_worthy, record
