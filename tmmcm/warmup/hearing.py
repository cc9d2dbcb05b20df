"""Mirror images of the draws, as witnesses of modes that the proposal may lack."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.weights import normalise, resample
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.symmetries import SAME, swaps
from tmmcm.warmup.testimony import NUM_WITNESSES, Witnesses, no_witnesses

_HEARING_STEPS = 2  # One draw gets every swap; and then each draw gets one of those that held.


def _are_alike(box: Box, orders: AnyArray) -> AnyArray:
    bounds = namespace(orders).stack([box.lower, box.upper])
    return (bounds[:, orders] == bounds[..., None]).all(axis=(0, 1))


def _hearing_size(plan: Plan) -> int:
    count = max(swaps(plan.dimension).shape[1], NUM_WITNESSES)
    return count + -count % plan.batch_size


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
        is_same = abs(told.log_targets - log_targets[draw]) < SAME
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
