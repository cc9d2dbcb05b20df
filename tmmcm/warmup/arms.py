"""Find the arms of the posterior, along each of which a parameter has ceased to matter.

Of two rates that add up, either may be negligible, which makes an L on log scales. Its corner
holds next to no mass, so neither a population nor the rounds get from one arm to the other. Here
a climb starts far along each level way, and lets the other parameters make up for that one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import Box
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import around
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.summits import Summit
from tmmcm.warmup.trials import LAG, try_out
from tmmcm.warmup.ways import beyond, level_ways

_FENCE = 0.2  # Of a way's room. Without one, a climb slides off a light arm and back to the summit.
_WIDTH, _MOST_WIDTH = 1.5, 0.3  # Of a parameter's spread given the others; and as for a start.
_CLIMB_STEPS = 40  # In all, and as many again for each arm that was worth them.


class _Hunt(NamedTuple):
    summits: Summit
    points: AnyArray  # One far along each way.
    promises: AnyArray  # Their log targets; -inf for a way that is not level, or has been climbed.
    is_untried: AnyArray
    has_found: AnyArray  # With the last climb. An arm may have arms of its own.
    limit: AnyArray
    record: Record


def _behind_fence(
    plan: Plan, base: Base, summits: Summit, way: AnyArray, point: AnyArray
) -> tuple[Box, Summit]:
    xp, box, top = namespace(point), base.box, entry(summits, 0)
    is_own, is_up = xp.arange(plan.dimension) == way % plan.dimension, way >= plan.dimension
    fence = beyond(base, summits, _FENCE)[way]
    fenced = replace(
        box,
        lower=xp.where(is_own & is_up, fence, box.lower),
        upper=xp.where(is_own & ~is_up, fence, box.upper),
    )
    to_fence = abs(point - box.place(xp.zeros((plan.dimension, 1)) + fence).points[:, 0])
    given_others = top.gaussian.scales / top.gaussian.ties
    widths = xp.minimum(_WIDTH * given_others, around(box, point, _MOST_WIDTH).scales)
    widths = xp.where(is_own, xp.fmax(to_fence / 2, widths), widths)
    return fenced, Summit.unweighed(Gaussian(point, xp.diag(widths)))


def find_arms(
    run: Runner, key: AnyArray, plan: Plan, base: Base, summits: Summit, record: Record
) -> tuple[Summit, Record]:
    """The `summits`, and one more on each arm."""
    xp, allowance = namespace(key), _CLIMB_STEPS * plan.climb_size

    def try_ways(state: _Hunt) -> _Hunt:
        own_key = xp.fold_in(key, state.record.spent)
        points, promises, record = level_ways(
            run, own_key, plan, base, state.summits, state.is_untried, state.record
        )
        return state._replace(points=points, promises=promises, record=record)

    def climb_best(state: _Hunt) -> _Hunt:
        state = xp.when(state.has_found, try_ways, state)
        way, known = xp.argmax(state.promises), state.summits
        is_worthy = state.promises[way] > -np.inf
        point = xp.where(is_worthy, state.points[:, way], known.gaussian.mean[0])
        start, limit = _behind_fence(plan, base, known, way, point), is_worthy * state.limit
        summits, has_found, record = try_out(
            run, xp.fold_in(key, 0), "arms", plan, *start, limit, known, state.record
        )
        return _Hunt(
            summits,
            state.points,
            xp.put(state.promises, way, -np.inf),
            xp.put(state.is_untried, way, False),
            has_found,
            xp.minimum(state.limit + has_found * allowance, plan.searching_limit),
            record,
        )

    def goes_on(state: _Hunt) -> AnyArray:
        has_room = state.record.spent + 2 * LAG * plan.climb_size <= state.limit
        return has_room & (state.has_found | (state.promises > -np.inf).any())

    points = xp.zeros((plan.dimension, 2 * plan.dimension))
    limit = xp.minimum(record.spent + allowance, plan.searching_limit)
    start = _Hunt(summits, points, points[0], points[0] == 0, xp.ones((), bool), limit, record)
    end = xp.while_loop(goes_on, climb_best, start)
    return end.summits, end.record
