"""The steps that `sample` takes on the host."""

from dataclasses import replace

import numpy as np
import pytest

from tests.kernels.balance import LARGEST_Z, imbalance
from tests.known import banana, banana_draws
from tests.runs import rough_proposal, screened_run
from tmmcm.kernels import moves
from tmmcm.kernels.batched import Walkers, independent_steps, propose_moves, settle_moves

KEY, OTHER_KEY = np.array([[0, 1], [2, 3]], np.uint32)


def evaluated(located):
    values = banana(located.positions) + located.log_dets
    return Walkers(located, np.where(located.is_inside, values, -np.inf))


def exact_walkers(box, count):
    return evaluated(box.place(banana_draws(count, seed=2).T))


@pytest.mark.parametrize("kind", [moves.TURN, moves.JUMP, moves.DRAW])
def test_each_move_is_in_detailed_balance(kind):
    proposal = rough_proposal()
    proposal = replace(proposal, moves=proposal.moves._replace(shares=np.eye(3)[kind]))
    walkers = exact_walkers(proposal.box, 100_000)
    located, move = propose_moves(KEY, proposal, walkers)
    moved, _ = settle_moves(OTHER_KEY, walkers, evaluated(located), move)
    starts, ends = walkers.located.positions.T, moved.located.positions.T
    assert imbalance(proposal.transport, starts, ends) < LARGEST_Z


def test_dealt_draws_are_in_detailed_balance():
    proposal, num_chains, num_steps = rough_proposal(), 20_000, 3
    walkers = exact_walkers(proposal.box, num_chains)
    batch = proposal.sample(KEY, num_chains * num_steps)
    drawn = evaluated(batch.located)
    log_weights = drawn.log_targets - batch.log_probs
    path, _ = independent_steps(OTHER_KEY, proposal, walkers, drawn, log_weights)
    positions = np.concatenate([walkers.located.positions[:, None], path.located.positions], 1)
    starts, ends = (part.reshape(2, -1).T for part in (positions[:, :-1], positions[:, 1:]))
    assert imbalance(proposal.transport, starts, ends) < LARGEST_Z


@pytest.mark.slow
def test_a_chain_stays_where_it_was_unless_it_accepts():
    result = screened_run()
    has_moved = np.diff(result.samples, axis=1).any(axis=-1)
    np.testing.assert_array_equal(has_moved, result.is_accepted[:, 1:])
