from dataclasses import replace

import numpy as np
import pytest

from benchmarks import outcomes, peers, targets
from benchmarks.peers import ladder
from benchmarks.peers.ladder import Answer, Limits


def funnel_draws(count, shift):
    z = np.random.default_rng(0).normal(size=(1, count, 2))
    return np.stack([3 * z[..., 0] + shift, z[..., 1] * np.exp(1.5 * z[..., 0])], axis=-1)


def climb_with_exact_draws(efficiency, limits, shift=0.0):
    def runner(seed, start, rungs):
        draws = funnel_draws(10**5, shift)
        for spent in range(100, 10**6, 100):
            rungs.offer(spent, lambda n=int(efficiency * spent): Answer(draws[:, :n]))

    target = targets.load("funnel-2")
    return ladder.climb(target, runner, 0, target.initial_position, limits)


def test_a_peer_gets_our_budget_and_then_more_until_it_is_right():
    quick = climb_with_exact_draws(0.5, Limits(4000, seconds=60))
    assert quick["evaluations"] == 4000
    assert next(filter(outcomes.is_enough, quick["rungs"]))["evaluations"] == 1000

    slow = climb_with_exact_draws(0.03, Limits(4000, seconds=60))
    assert slow["evaluations"] == 16_000
    assert outcomes.is_enough(slow)
    assert not outcomes.is_enough(ladder.at_our_budget(slow | {"budget": 4000}))


@pytest.mark.parametrize(("cut_off", "evaluations"), [(np.inf, 4000), (0.0, 100)])
def test_only_the_cut_off_stops_a_peer_short_of_our_budget(cut_off, evaluations):
    row = climb_with_exact_draws(0.5, Limits(4000, 0.0, cut_off), shift=2.0)
    assert (row["evaluations"], row["out_of_time"], row["right"]) == (evaluations, True, False)


@pytest.mark.parametrize(
    ("right_from", "seconds", "last"), [(1000, 60, 1000), (16_000, 60, 16_000), (16_000, 0, 4000)]
)
def test_a_peer_that_ends_wrong_begins_again_while_it_is_owed(right_from, seconds, last):
    def runner(seed, start, rungs):
        for size in 1000 * 2 ** np.arange(8):
            draws = funnel_draws(1000, shift=2.0 * (size < right_from))
            rungs.conclude(size, lambda draws=draws: Answer(draws))

    target = targets.load("funnel-2")
    row = ladder.climb(target, runner, 0, target.initial_position, Limits(4000, seconds))
    assert row["evaluations"] == last
    assert row["right"] == (last >= right_from) != row["out_of_time"]


@pytest.mark.parametrize("name", ["emcee-de", "pypesto", "nautilus", "pocomc"])
def test_a_peer_counts_every_call_to_a_black_box(name):
    if not peers.is_installed(name):
        pytest.skip(f"{name} is not installed")
    calls = []

    def host_fn(points):
        calls.append(len(points))
        return -np.sum(points**2, axis=1) / 2

    target = replace(targets.load("two-modes-2"), host_fn=host_fn)
    runner = peers.PEERS[name](target)
    row = ladder.climb(target, runner, 0, target.initial_position, Limits(1000, 0.0))
    assert 1000 <= row["evaluations"] == sum(calls) < 1300
    assert row["ess"] > 0
