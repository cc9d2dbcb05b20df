"""Glides on a surrogate, which must be exact however wrong it is."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import tmmcm
from tests.kernels.balance import LARGEST_Z, imbalance
from tests.known import assert_banana, banana, banana_draws
from tests.runs import rough_proposal
from tmmcm.kernels.batched import Walkers, propose_moves, settle_moves
from tmmcm.maps.bounds import make_box
from tmmcm.warmup import rounds

KEY, OTHER_KEY = np.array([[0, 1], [2, 3]], np.uint32)


def gliding(proposal):
    moves = proposal.moves._replace(shares=np.eye(4)[3], step_sizes=np.full(3, 0.1))
    return replace(proposal, moves=moves)


def test_a_glide_between_close_walls_is_in_detailed_balance_unless_its_ratio_is_broken():
    rough, box = rough_proposal(), make_box(np.array([-1.2, -0.3]), np.array([0.8, 1.0]), False)
    # The surrogate was learned on the logarithm of the second parameter, so it is moved here.
    surrogate = rough.screen.surrogate
    frame = replace(surrogate.frame, centre=np.array([0.0, 0.5]), whiten=np.eye(2))
    frame = replace(frame, colour=np.array([[1.0, 0], [0.5, 0.8]]))
    screen = replace(rough.screen, surrogate=replace(surrogate, frame=frame))
    proposal = gliding(replace(rough, box=box, screen=screen))

    def evaluated(located):
        values = banana(located.positions) + located.log_dets
        return Walkers(located, np.where(located.is_inside, values, -np.inf))

    draws = banana_draws(60_000, seed=2)
    starts = draws[((draws > box.lower) & (draws < box.upper)).all(axis=1)][:20_000]
    walkers = evaluated(box.place(starts.T))
    with np.errstate(invalid="ignore"):
        located, move = propose_moves(KEY, proposal, walkers)
        broken = move._replace(log_corrections=0 * move.log_corrections)
        ends = [settle_moves(OTHER_KEY, walkers, evaluated(located), m)[0] for m in (move, broken)]
    assert np.array_equal(located.is_inside, move.ease > 0) and move.ease.mean() > 0.5
    exact, wrong = (imbalance(box, starts, end.located.positions.T) for end in ends)
    assert exact < LARGEST_Z < wrong


@pytest.mark.slow
@pytest.mark.parametrize("has_x64", [True, False], ids=["float64", "float32"])
def test_where_fresh_draws_do_not_pay_the_walkers_learn_to_glide(monkeypatch, has_x64):
    monkeypatch.setattr(rounds, "chain_efficiency", lambda _: np.float64(1e-5))
    monkeypatch.setattr(rounds, "needs_surrogate", lambda *_: np.False_)
    with jax.enable_x64(has_x64), pytest.warns(tmmcm.SamplingWarning, match="walkers moved on"):
        result = tmmcm.sample(0, banana, np.zeros(2), max_evaluations=12_000)
    moves, surrogate = result.proposal.moves, result.proposal.screen.surrogate
    assert result.kernel == "local" and moves.has_glides
    errors = surrogate.predict(np.asarray(result.samples[0]).T) - result.logdensity[0]
    assert np.median(np.abs(errors)) < 0.05
    assert_banana(result.samples)
