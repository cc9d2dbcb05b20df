"""Which climbs to make from the user's starts."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, log_sum, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Box
from tmmcm.proposals.laws import Student
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import around, climb
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.summits import MAX_SUMMITS, TOWERING, Summit, no_summits, with_summit

STRANDED = 7.0  # A log weight this far above the mean marks mass that the proposal lacks.
_SCALES = (0.3, 1.0, 0.1)  # With the bounds taken away, the first is 30% of a positive parameter.
_CLOSER = 30  # How much the scale shrinks when a climb has left its start's mass behind.
_LEAST_SCALE = 1e-6
_BRIEF_STEPS = 40  # Of all the climbs, by the end of a second look, for each start climbed from.
_LONG_STEPS = 100  # Further ones, for a start that towers over every summit.
_INSET = 0.01  # Of a bound's size, or of the width if that is less.
_SPARE_SHARE = 0.1  # Of warm-up, for climbs that may well find nothing new.


class _Progress(NamedTuple):
    goes_on: AnyArray
    next: Gaussian
    limit: AnyArray
    summits: Summit
    scales: AnyArray  # The last that each start was tried at.
    is_done: AnyArray  # For each start.
    num_tried: AnyArray
    record: Record


def _spread(gaussian: Gaussian, points: AnyArray) -> AnyArray:
    return Student().log_prob(gaussian.whiten(points)) - gaussian.log_volume


def _expected(summits: Summit, points: AnyArray) -> AnyArray:
    """The log target that the summits lead one to expect."""
    xp = namespace(points)

    def log_prob(index: AnyArray) -> AnyArray:
        log_probs = _spread(entry(summits.gaussian, index), points)
        return xp.where(summits.log_mass[index] > -np.inf, log_probs, -np.inf)

    return log_sum(xp.tabulate(log_prob, MAX_SUMMITS)) + summits.log_mass[0]


def _off_bounds(box: Box, starts: Walkers) -> tuple[AnyArray, AnyArray]:
    """Points, and log targets without the walls' part. A best fit often lies on a bound, with so
    little volume that a climb would never get out, and the start would count for nothing."""
    located, log_targets = starts
    xp, width = namespace(log_targets), box.upper - box.lower
    above, below = (_INSET * xp.minimum(width, abs(bound)) for bound in (box.lower, box.upper))
    inset = xp.clip(located.positions.T, box.lower + above, box.upper - below)
    moves = (box.has_logit & (inset != located.positions.T)).T
    points = xp.where(moves, box._forward(inset.T)[0], located.points)
    gains = box.locate(points).log_dets - located.log_dets
    return points, log_targets + xp.where(moves.any(axis=0), gains, 0) - located.wall_log_dets


def climb_from_starts(
    run: Runner, key: AnyArray, plan: Plan, box: Box, given: Walkers, record: Record
) -> tuple[Summit, Record]:
    """From the best start, and from any that is left stranded. While there are evaluations to
    spare, from the others and at other scales too."""
    starts, log_targets = _off_bounds(box, given)
    xp, count = namespace(key), len(log_targets)
    starts, log_targets = entry((starts, log_targets), (..., xp.argsort(-log_targets)))
    limit = plan.climbing_limit
    spare = _SPARE_SHARE * min(plan.most, plan.usual) * (not plan.is_small)
    num_tries = count + (len(_SCALES) - 1) * (not plan.searches)

    def climb_next(state: _Progress) -> _Progress:
        own_key, tried = xp.fold_in(key, state.record.spent), state.num_tried
        ascent, record = run(*climb(plan, box, state.next, state.limit), own_key, state.record)
        summits = with_summit(state.summits, ascent.summit)
        excess = log_targets - _expected(summits, starts)
        # A start that a climb has stayed with needs no closer look, however light that summit is.
        own = _spread(ascent.summit.gaussian, starts) + ascent.summit.log_mass
        is_done = state.is_done | ((log_targets - own <= STRANDED) & (excess > STRANDED))
        excess = xp.where(is_done | (state.scales <= _LEAST_SCALE), -np.inf, excess)
        is_stranded = excess.max() > STRANDED
        has_spare = (2 * record.spent - state.record.spent <= spare) & (tried < num_tries)
        index = xp.where(is_stranded, xp.argmax(excess), xp.where(tried < count, tried, 0))
        other = xp.array(_SCALES)[xp.clip(tried - count + 1, 0, len(_SCALES) - 1)]
        scale = xp.where(is_stranded, state.scales[index] / _CLOSER, other)
        # On a thin, curved ridge a start always seems stranded, so a second look is kept brief.
        is_retry = state.scales[index] <= _SCALES[0]
        # But one that towers over every summit has been lost, and its mass takes long to unfold.
        is_lost = log_targets[index] > summits.height.max() + TOWERING
        num_climbed = xp.minimum((state.scales <= _SCALES[0]).sum(), MAX_SUMMITS)
        brief = xp.maximum(spare, _BRIEF_STEPS * plan.climb_size * num_climbed)
        own_limit = xp.where(is_lost, brief + _LONG_STEPS * plan.climb_size, brief)
        own_limit = xp.where(is_retry, xp.minimum(own_limit, limit), limit)
        return _Progress(
            (is_stranded | has_spare) & (record.spent + 8 * plan.climb_size <= own_limit),
            around(box, starts[:, index], scale),
            own_limit,
            summits,
            xp.put(state.scales, index, xp.minimum(scale, state.scales[index])),
            is_done,
            tried + ~is_stranded,
            record,
        )

    first = around(box, starts[:, 0], _SCALES[0])
    scales = xp.put(xp.full(count, _CLOSER * _SCALES[0], float), 0, _SCALES[0])
    one, limits = xp.ones((), int), xp.zeros(()) + limit
    start = _Progress(one > 0, first, limits, no_summits(first), scales, scales < 0, one, record)
    end = xp.while_loop(lambda state: state.goes_on, climb_next, start)
    return end.summits, end.record
