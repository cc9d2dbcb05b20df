"""Where fresh draws do not pay: tune the moves of many walkers, and refit to where they go."""

from dataclasses import replace
from typing import NamedTuple

from tmmcm.arrays import entry, namespace, squared_norms
from tmmcm.kernels.batched import Walkers, propose_moves, settle_moves
from tmmcm.kernels.moves import DRAW, Move
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import NUM_FITTED
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import Sample, refit_all
from tmmcm.warmup.stage import Stage, Told

_LEAST_WALKERS = 32  # More keep more workers busy, but each must forget its own start.
_NUM_REFITS = 12  # If the whole of warm-up were spent here.
_HISTORY = 8192  # Points.
_TARGET_RATE = 0.27
_GAIN = 0.3
_MEMORY = 0.99  # Of how far each kind of move carries a walker, for each step.
_LEAST_SHARE = 0.05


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
    is_kind = move.kinds == xp.arange(3)[:, None]
    is_tuning = is_kind[:DRAW] & move.is_scaled
    excess = (is_tuning * (is_accepted - _TARGET_RATE)).sum(axis=1) / (is_tuning.sum(axis=1) + 8)
    frame = entry(state.proposal.mixture.maps.layers.maps[0], (0, 0))  # type: ignore[attr-defined]
    steps = frame.whiten @ (moved.located.points - state.walkers.located.points)
    travel = _MEMORY * state.travel + xp.stack(
        [is_kind @ squared_norms(steps), is_kind.sum(axis=1)]
    )
    worth = (travel[0] / (travel[1] + 1)) ** 2 + 1e-20
    moves = moves._replace(
        shares=_LEAST_SHARE + worth / worth.sum(),
        step_sizes=xp.minimum(moves.step_sizes * xp.exp(_GAIN * excess), 1.5),
    )
    return state._replace(proposal=replace(state.proposal, moves=moves), travel=travel)


def _refitted(key: AnyArray, state: Walk, num_entries: AnyArray, stride: int) -> Walk:
    xp, proposal, (room, rows, count) = namespace(key), state.proposal, state.history.shape
    # A fit takes its points to be independent, so it gets them no closer than they nearly are.
    steps_to_forget = (rows - 1) * state.travel[1].sum() / (2 * state.travel[0].sum() + 1e-20)
    gap = xp.clip(steps_to_forget / stride, 1, xp.maximum(num_entries // 4, 1)).astype(int)
    is_used = (xp.arange(room) < num_entries) & (xp.arange(room) % gap == 0)
    columns = xp.moveaxis(state.history, 0, -1).reshape(rows, -1)
    columns, weights = xp.among(xp.tile(is_used, count), columns, 1.0 * xp.tile(is_used, count))
    sample = Sample(columns[:-1], weights / weights.sum(), columns[-1])
    is_ample, least = weights.sum() > 10 * rows, weights.sum() / 4

    def refit(old: Proposal) -> Proposal:
        mixture = refit_all(key, old.mixture, sample, least, NUM_FITTED // 2)[0]
        chosen = xp.choice(key, sample.weights, old.moves.population.shape[1])
        moves = old.moves._replace(population=sample.points[:, chosen])
        return replace(old, mixture=mixture, moves=moves)

    return state._replace(proposal=xp.when(is_ample, refit, proposal))


def walk(plan: Plan, proposal: Proposal, walkers: Walkers, limit: AnyArray) -> tuple[Stage, Walk]:
    xp, count = namespace(walkers.log_targets), len(walkers.log_targets)
    room = max(_HISTORY // count, 4)
    stride = max(int(plan.most / (2 * room * count)), 1)
    interval = max(int(plan.most / (_NUM_REFITS * count)), 4 * stride)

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
        # The last steps follow the last refit, so that the step sizes suit the final map.
        is_due = ((step + 1) % interval == 0) & (told.record.spent + 30 * count < limit)
        return xp.when(is_due, lambda s: _refitted(key, s, step // stride + 1, stride), state)

    def goes_on(state: Walk, record: AnyArray) -> AnyArray:
        return (record.spent + count <= limit) & (state.num_steps * count < 20 * plan.most)

    # The surrogate has not made fresh draws pay, so it is not worth its seconds.
    if proposal.screen is not None:
        proposal = replace(proposal, screen=replace(proposal.screen, log_floor=xp.zeros(())))
    proposal = replace(proposal, moves=proposal.moves._replace(shares=xp.ones(3) / 3))
    history = xp.zeros((room, plan.dimension + 1, count))
    start = Walk(proposal, walkers, history, xp.zeros((), int), xp.zeros((2, 3)))
    return Stage("walk", goes_on, ask, tell), start
