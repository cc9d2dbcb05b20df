"""Find the mirror images of the summits, and in the end of the draws.

A model that adds up like parts, such as exponentials or peaks, has the same density when two of
them change places. A search finds those modes only by luck, and takes each for a sign of more.
Images only join the summits and the witnesses, so nothing needs the symmetry to be exact.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.weights import normalise, resample
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.summits import Summit, covers, is_heavy, with_summit
from tmmcm.warmup.testimony import NUM_WITNESSES, Witnesses, no_witnesses

_SAME = 0.01  # Nats, for rounding and a solver's noise.
_THOROUGH_UP_TO = 12  # Dimensions. Past it, trying the rarer layouts would cost too much.
_HEARING_STEPS = 2  # One draw gets every swap; and then each draw gets one of those that held.


@cache
def swaps(dimension: int) -> NDArray[np.int32]:
    """(dimension, swap): orders in which two parts have changed places. Each part's parameters lie
    together, or each beside the other part's. Neighbours are enough, as the rest follow from them.
    """
    places = range(dimension)
    runs = [places[i::gap][:size] for i in places for gap in places[1:] for size in places[1:]]
    parts: set[tuple[Sequence[int], int]]  # Each with how far on the other lies.
    parts = {(run, len(run) if run.step == 1 else 1) for run in runs}
    if dimension <= _THOROUGH_UP_TO:  # Other parameters may lie in between.
        parts |= {(run, shift) for run in runs if run.step == 1 for shift in places}
        parts |= {(three, 1) for three in combinations(places, 3)}
    orders = set()
    for part, shift in parts:
        own, other = np.array(part), np.array(part) + shift
        if other[-1] < dimension and not set(own) & set(other):
            order = np.arange(dimension)
            order[own], order[other] = other, own
            orders.add(tuple(order))
    return np.array(sorted(orders), np.int32).T


def _are_alike(box: Box, orders: AnyArray) -> AnyArray:
    bounds = namespace(orders).stack([box.lower, box.upper])
    return (bounds[:, orders] == bounds[..., None]).all(axis=(0, 1))


def _lead_away(gaussian: Gaussian, orders: AnyArray) -> AnyArray:
    return ~covers(gaussian, gaussian.mean[orders])


def _whole(plan: Plan, count: int) -> int:
    """Rounded up to whole batches."""
    return count + -count % plan.batch_size


class _Mirrors(NamedTuple):
    summits: Summit
    index: AnyArray  # Of the summit whose turn it is. Its images come after it.
    may_hold: AnyArray  # For each swap.


def find_mirrors(
    run: Runner, key: AnyArray, plan: Plan, box: Box, summits: Summit, record: Record
) -> tuple[Summit, Record]:
    """The `summits`, and the images of the heavy ones."""
    xp = namespace(key)
    orders = xp.asarray(swaps(plan.dimension))
    count = orders.shape[1]
    size = _whole(plan, 1 + count)

    def ask(_: AnyArray, state: _Mirrors) -> tuple[Located, None]:
        mean = state.summits.gaussian.mean[state.index]
        images = xp.where(state.may_hold, mean[orders], np.nan)
        filling = xp.zeros((plan.dimension, size - 1 - count)) + np.nan
        return box.locate(xp.column_stack([mean, images, filling])), None

    def tell(_: AnyArray, state: _Mirrors, told: Told) -> _Mirrors:
        own = entry(state.summits, state.index)
        holds = abs(told.log_targets[1 : 1 + count] - told.log_targets[0]) < _SAME
        is_new = holds & _lead_away(own.gaussian, orders)
        new_orders = orders[:, xp.argsort(~is_new, stable=True)]

        def add(number: AnyArray, summits: Summit) -> Summit:
            image = entry(own.gaussian, new_orders[:, number])
            return with_summit(summits, own._replace(gaussian=image))

        return _Mirrors(xp.repeat(is_new.sum(), add, state.summits), state.index + 1, holds)

    def goes_on(state: _Mirrors, record: Record) -> AnyArray:
        has_room = record.spent + size + 2 * plan.round_size <= plan.most
        return has_room & state.may_hold.any() & (state.index < is_heavy(state.summits).sum())

    is_alike = _are_alike(box, orders)
    is_worthy = (is_alike & _lead_away(entry(summits.gaussian, 0), orders)).any()
    start = _Mirrors(summits, xp.zeros((), int), is_alike & is_worthy)
    end, record = run(Stage("mirrors", goes_on, ask, tell), start, key, record)
    return end.summits, record


def _hearing_size(plan: Plan) -> int:
    return _whole(plan, max(swaps(plan.dimension).shape[1], NUM_WITNESSES))


def witnesses_cost(plan: Plan) -> int:
    """At most."""
    return _HEARING_STEPS * _hearing_size(plan)


class _Hearing(NamedTuple):
    holds: AnyArray  # For each swap.
    witnesses: Witnesses
    num_steps: AnyArray


def mirrored_witnesses(
    run: Runner, key: AnyArray, plan: Plan, learned: Learned, record: Record
) -> tuple[Witnesses, Record]:
    """Images of the last round's draws, since the rounds may have found mass that no summit has.
    Each stands for as much as its draw if the density is the same there, and else for none."""
    xp, box = namespace(key), learned.proposal.box
    orders = xp.asarray(swaps(plan.dimension))
    chosen = resample(key, normalise(learned.last_log_weights), NUM_WITNESSES)
    points, log_targets = learned.last.located.points[:, chosen], learned.last_log_targets[chosen]
    size, best = _hearing_size(plan), xp.argmax(log_targets)
    columns = np.arange(size)

    def ask(_: AnyArray, state: _Hearing) -> tuple[Located, AnyArray]:
        is_first, num_held = state.num_steps == 0, xp.maximum(state.holds.sum(), 1)
        swap = xp.argsort(~state.holds, stable=True)[columns % num_held]
        draw = xp.where(is_first, best, columns % NUM_WITNESSES)
        is_used = columns < xp.where(is_first, num_held, NUM_WITNESSES)
        return box.locate(xp.where(is_used, points[orders[:, swap], draw], np.nan)), (swap, draw)

    def tell(_: AnyArray, state: _Hearing, told: Told) -> _Hearing:
        swap, draw = told.note
        is_same = abs(told.log_targets - log_targets[draw]) < _SAME
        holds = (is_same & (swap == xp.arange(len(state.holds))[:, None])).any(axis=1)
        seen = Witnesses(
            xp.where(is_same, told.located.points, 0)[:, :NUM_WITNESSES],
            xp.where(is_same, told.log_targets, -np.inf)[:NUM_WITNESSES],
            learned.evidence.estimate,
        )
        witnesses = xp.choose(state.num_steps > 0, seen, state.witnesses)
        return _Hearing(holds, witnesses, state.num_steps + 1)

    def goes_on(state: _Hearing, record: Record) -> AnyArray:
        has_room = record.spent + size <= plan.most + plan.reserve
        return has_room & state.holds.any() & (state.num_steps < _HEARING_STEPS)

    start = _Hearing(_are_alike(box, orders), no_witnesses(xp, plan.dimension), xp.zeros((), int))
    end, record = run(Stage("mirrors", goes_on, ask, tell), start, key, record)
    return end.witnesses, record
