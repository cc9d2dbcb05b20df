"""Set each parameter in turn far beyond the known mass, to see whether it ceases to matter there.

A way is a parameter and a direction: first every one down, and then every one up.
"""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, Stage, Told, are_repeats
from tmmcm.warmup.summits import Summit, is_heavy

_KNOWN, _DEPTH = 4096, 4.0  # Points; and nats below the posterior, besides the dimension's root.
_OUTERMOST, _OTHERS = 12, 12  # Of those, the ones that each way is tried from.
_EDGE = 3.0  # Standard deviations of a heavy summit.
_LEAST_ROOM = 0.1  # Between that edge and the end of the box or prior, as a share of the range.
_NEAR, _FAR = 0.5, 0.85  # Of that room.
_MOST_DROP = 8.0  # Nats for each dimension, at the near place, which a climb may make up.
_LEVEL = 1.0, 0.1  # Nats that the density may fall from there to the far one; and of that drop.


class _Tried(NamedTuple):
    """The best that was tried on each way."""

    located: Located
    log_targets: AnyArray
    is_done: AnyArray


def _signs(dimension: int) -> AnyArray:
    return np.repeat([-1, 1], dimension)


def _positions(box: Box, coordinates: AnyArray) -> AnyArray:
    """Of one coordinate for each way, without the bounds."""
    return box.locate(coordinates.reshape(2, -1).T).positions.T.ravel()


def beyond(base: Base, summits: Summit, share: float) -> AnyArray:
    """For each way, its parameter's value at this share of the room that the heavy summits leave.
    NaN where they leave too little."""
    xp, box, signs = namespace(summits.log_mass), base.box, _signs(base.box.dimension)
    means, scales = (xp.tile(rows, 2) for rows in (summits.gaussian.mean, summits.gaussian.scales))
    reaches = xp.where(is_heavy(summits)[:, None], signs * means + _EDGE * scales, -np.inf)
    edges = signs * reaches.max(axis=0)
    if base.prior:
        lower, upper = base.prior.points.min(axis=1), base.prior.points.max(axis=1)
    else:
        lower, upper, edges = box.lower, box.upper, _positions(box, edges)
    rooms = xp.concatenate([lower, upper]) - edges
    has_room = signs * rooms > _LEAST_ROOM * xp.tile(upper - lower, 2)
    places = xp.where(has_room, edges + share * rooms, np.nan)
    return _positions(box, places) if base.prior else places


def high_positions(key: AnyArray, box: Box, typical: AnyArray, record: Record) -> AnyArray:
    """(dimension, way, parent): the outermost come first. A corner lies at those."""
    xp, signs = namespace(key), _signs(box.dimension)
    is_high = record.exists & (record.values > typical - _DEPTH - box.dimension**0.5)
    rows = xp.shuffled(key, xp.where(is_high, 0.0, -np.inf))[:_KNOWN]
    places = xp.arange(len(rows))
    known = box.locate(record.points[rows[places % xp.maximum(is_high.sum(), 1)]].T).positions
    outwards = xp.where(places < is_high.sum(), signs[:, None] * xp.tile(known, (2, 1)), -np.inf)
    others = np.arange(len(signs) * _OTHERS).reshape(-1, _OTHERS) % len(rows)
    return known[:, xp.concatenate([xp.argsort(-outwards)[:, :_OUTERMOST], others], axis=1)]


def _try(plan: Plan, box: Box, parents: AnyArray, places: AnyArray) -> tuple[Stage, _Tried]:
    """Each way's parents, with its parameter at its place. A place of NaN costs nothing."""
    xp, (dimension, num_ways, count) = namespace(places), parents.shape
    is_own = np.tile(np.eye(dimension, dtype=bool), 2)[..., None]
    positions = xp.where(is_own, places[:, None], parents).reshape(dimension, -1)
    positions, size = xp.where(are_repeats(positions), np.nan, positions), num_ways * count

    def ask(*_: AnyArray) -> tuple[Located, None]:
        return box.place(plan.filled(positions)), None

    def tell(_: AnyArray, state: _Tried, told: Told) -> _Tried:
        best = told.log_targets[:size].reshape(-1, count).argmax(axis=1)
        chosen = entry((told.located, told.log_targets), (..., best + count * np.arange(num_ways)))
        return _Tried(*chosen, ~state.is_done)

    def goes_on(state: _Tried, record: Record) -> AnyArray:
        has_room = record.spent + size <= plan.searching_limit
        return ~state.is_done & xp.isfinite(places).any() & has_room

    untried = box.place(parents[..., 0]), xp.zeros(num_ways) - np.inf, xp.zeros((), bool)
    return Stage("arms", goes_on, ask, tell), _Tried(*untried)


def level_ways(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    summits: Summit,
    is_wanted: AnyArray,
    record: Record,
) -> tuple[AnyArray, AnyArray, Record]:
    """A point far along each way, and its log target if the density is level there and not too
    low; or else -inf."""
    xp, box, typical = namespace(key), base.box, entry(summits, 0).height - plan.dimension / 2
    places = xp.where(is_wanted, beyond(base, summits, _NEAR), np.nan)
    parents = high_positions(key, box, typical, record)
    near, record = run(*_try(plan, box, parents, places), key, record)
    drops = xp.maximum(typical - near.log_targets, 0)
    places = xp.where(drops < _MOST_DROP * plan.dimension, beyond(base, summits, _FAR), np.nan)
    far, record = run(*_try(plan, box, near.located.positions[..., None], places), key, record)

    def fall(log_measure: AnyArray) -> AnyArray:
        heights = [own.log_targets - log_measure(own.located) for own in (near, far)]
        return heights[0] - heights[1]

    # The base only resembles a prior, which may as well be uniform.
    falls = xp.fmin(fall(lambda located: located.log_dets), fall(base.log_prob))
    is_level = (far.log_targets > -np.inf) & (falls < _LEVEL[0] + _LEVEL[1] * drops)
    return near.located.points, xp.where(is_level, near.log_targets, -np.inf), record
