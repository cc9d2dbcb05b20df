"""Where fresh draws do not pay: tune the moves of many walkers, and refit to where they go."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace, squared_norms
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.surrogate import Training, fit_surrogate, grown
from tmmcm.kernels.batched import Walkers, propose_moves, settle_moves
from tmmcm.kernels.moves import DRAW, GLIDE, Move
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Proposal
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import NUM_FITTED
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import Sample, refit_all
from tmmcm.warmup.stage import Record, Stage, Told

_LEAST_WALKERS = 32  # More keep more workers busy, but each must forget its own start.
_NUM_REFITS = 12  # If the whole of warm-up were spent here.
_HISTORY = 8192  # Points.
_TARGET_RATE = 0.27
_GAIN = 0.3
_MEMORY = 0.99  # Of how far each kind of move carries a walker, for each step.
# For each kind. Glides get better with every lesson, so their past says little.
_LEAST_SHARES = np.array([0.05, 0.05, 0.05, 0.3])
_WORTHS = np.array([1, 1, 1, 3.0])  # Of its travel. A glide's is also along the thin ridges.
_FIRST_GLIDE, _TARGET_EASE = 0.05, 0.65  # A step size; and the trajectories to be accepted.
_NUM_LESSONS = 48  # Fits of the surrogate, if the whole of warm-up were spent here.
_LESSON = Training(2000, 4e-3, 2.0)
_RECENT = 2048  # Points of the history, at most, that give a lesson its frame.
_LAST_STEPS = 30  # They follow the last fit, so that the step sizes suit it.


class Walk(NamedTuple):
    proposal: Proposal
    walkers: Walkers
    history: AnyArray  # (entry, dimension + 1, walker): points over their log targets.
    num_steps: AnyArray
    travel: AnyArray  # (2, kind): squared distances moved, and moves tried.


def num_walkers(plan: Plan) -> int:
    return max(-(-_LEAST_WALKERS // plan.batch_size), 1) * plan.batch_size


def _tuned(state: Walk, move: Move, moved: Walkers, is_accepted: AnyArray) -> Walk:
    xp, moves = namespace(move.points), state.proposal.moves
    kinds = np.arange(len(moves.shares))
    is_kind = move.kinds == kinds[:, None]
    is_tuning = is_kind[:DRAW] & move.is_scaled
    excess = (is_tuning * (is_accepted - _TARGET_RATE)).sum(axis=1) / (is_tuning.sum(axis=1) + 8)
    if moves.has_glides:
        excess = xp.append(excess, (is_kind[GLIDE] * (move.ease - _TARGET_EASE)).mean())
    frame = entry(state.proposal.mixture.maps.layers.maps[0], (0, 0))  # type: ignore[attr-defined]
    steps = frame.whiten @ (moved.located.points - state.walkers.located.points)
    travel = _MEMORY * state.travel + xp.stack(
        [is_kind @ squared_norms(steps), is_kind.sum(axis=1)]
    )
    worth = (_WORTHS[kinds] * travel[0] / (travel[1] + 1)) ** 2 + 1e-20
    moves = moves._replace(
        shares=_LEAST_SHARES[kinds] + worth / worth.sum(),
        step_sizes=xp.minimum(moves.step_sizes * xp.exp(_GAIN * excess), 1.5),
    )
    return state._replace(proposal=replace(state.proposal, moves=moves), travel=travel)


def _columns(entries: AnyArray) -> AnyArray:
    """Those of the history, walker after walker."""
    return namespace(entries).moveaxis(entries, 0, -1).reshape(entries.shape[1], -1)


def _refitted(key: AnyArray, state: Walk, num_entries: AnyArray, stride: int) -> Walk:
    xp, proposal, (room, rows, count) = namespace(key), state.proposal, state.history.shape
    # A fit takes its points to be independent, so it gets them no closer than they nearly are.
    steps_to_forget = (rows - 1) * state.travel[1].sum() / (2 * state.travel[0].sum() + 1e-20)
    gap = xp.clip(steps_to_forget / stride, 1, xp.maximum(num_entries // 4, 1)).astype(int)
    is_used = (xp.arange(room) < num_entries) & (xp.arange(room) % gap == 0)
    is_used = xp.tile(is_used, count)
    columns, weights = xp.among(is_used, _columns(state.history), 1.0 * is_used)
    sample = Sample(columns[:-1], weights / weights.sum(), columns[-1])
    is_ample, least = weights.sum() > 10 * rows, weights.sum() / 4

    def refit(old: Proposal) -> Proposal:
        mixture = refit_all(key, old.mixture, sample, least, NUM_FITTED // 2)[0]
        moves = old.moves.with_population(key, sample.points, sample.weights)
        return replace(old, mixture=mixture, moves=moves)

    return state._replace(proposal=xp.when(is_ample, refit, proposal))


def _taught(key: AnyArray, state: Walk, num_entries: AnyArray, record: Record) -> Walk:
    """The surrogate learns the places that the walkers have reached, so that they glide on."""
    xp, proposal, (room, _, count) = namespace(key), state.proposal, state.history.shape
    ages = xp.arange(min((num_entries + 1) // 2, max(_RECENT // count, 1)))
    recent = _columns(state.history[(num_entries - 1 - ages) % room])
    points, weights = recent[:-1], xp.ones(recent.shape[1]) / recent.shape[1]
    assert proposal.screen is not None
    old, seen = proposal.screen.surrogate, (record.points.T, record.values, record.exists)

    def teach() -> Surrogate:
        shape, typical = fit_gaussian(points), xp.median(recent[-1])
        return fit_surrogate(key, old, *seen, shape, typical, _LESSON)

    screen = replace(proposal.screen, surrogate=xp.attempt(teach, old)[0])
    moves = proposal.moves.with_population(key, points, weights)
    return state._replace(proposal=replace(proposal, screen=screen, moves=moves))


def _for_walking(proposal: Proposal, glides: bool) -> Proposal:
    xp, screen, moves = namespace(proposal.moves.shares), proposal.screen, proposal.moves
    moves = moves._replace(shares=xp.ones(GLIDE + glides) / (GLIDE + glides))
    if screen is None:
        return replace(proposal, moves=moves)
    # It has not made fresh draws pay, so screening them is not worth its seconds.
    screen = replace(screen, log_floor=xp.zeros(()))
    if glides:
        moves = moves._replace(step_sizes=xp.append(moves.step_sizes, _FIRST_GLIDE))
        if not screen.surrogate.network.has_ramps:
            screen = replace(screen, surrogate=grown(xp.zeros(2, np.uint32), screen.surrogate))
    return replace(proposal, screen=screen, moves=moves)


def walk(
    plan: Plan, proposal: Proposal, walkers: Walkers, limit: AnyArray, glides: bool
) -> tuple[Stage, Walk]:
    """For the host alone."""
    xp, count = namespace(walkers.log_targets), len(walkers.log_targets)
    room = max(_HISTORY // count, 4)
    stride = max(int(plan.most / (2 * room * count)), 1)
    interval = max(int(plan.most / (_NUM_REFITS * count)), 4 * stride)
    between_lessons = max(int(plan.most / (_NUM_LESSONS * count)), 4 * stride, _LAST_STEPS)

    def ask(key: AnyArray, state: Walk) -> tuple[Located, Move]:
        return propose_moves(key, state.proposal, state.walkers)

    def tell(key: AnyArray, state: Walk, told: Told) -> Walk:
        proposed, step = Walkers(told.located, told.log_targets), state.num_steps
        moved, is_accepted = settle_moves(key, state.walkers, proposed, told.note)
        state = _tuned(state, told.note, moved, is_accepted)
        rows = xp.concatenate([moved.located.points, moved.log_targets[None]])
        history = xp.when(
            step % stride == 0, lambda old: xp.put(old, step // stride % room, rows), state.history
        )
        state = state._replace(walkers=moved, history=history, num_steps=step + 1)
        num_entries, has_time = step // stride + 1, told.record.spent + _LAST_STEPS * count < limit
        if glides and has_time and step % between_lessons == between_lessons // 2:
            state = _taught(key, state, num_entries, told.record)
        is_due = ((step + 1) % interval == 0) & has_time
        return xp.when(is_due, lambda s: _refitted(key, s, num_entries, stride), state)

    def goes_on(state: Walk, record: AnyArray) -> AnyArray:
        return (record.spent + count <= limit) & (state.num_steps * count < 20 * plan.most)

    proposal, history = _for_walking(proposal, glides), xp.zeros((room, plan.dimension + 1, count))
    travel = xp.zeros((2, len(proposal.moves.shares)))
    start = Walk(proposal, walkers, history, xp.zeros((), int), travel)
    return Stage("walk", goes_on, ask, tell), start
