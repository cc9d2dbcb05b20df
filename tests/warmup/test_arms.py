"""From the summit on one arm of an L, in a box."""

import numpy as np
import pytest
from scipy import stats

from tests.summits import summit_at
from tests.warmup.runners import on_host
from tmmcm.maps.bounds import with_walls
from tmmcm.warmup.arms import find_arms
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, log_targets_of
from tmmcm.warmup.summits import no_summits, with_summit

PLAN = Plan(3, 32, total=30_000, most=21_000, searches=True)
BOX = with_walls(np.full(3, -8.0), np.full(3, 8.0), np.ones(3, bool))
WIDTH, SHIFT = 0.05, 0.3


def sum_of_two_rates(a, b, c):
    """Each arm is 13 long, which is its mass. The third parameter differs between them."""
    log_sum = np.logaddexp(3 * a, 3 * b) / 3
    return stats.norm.logpdf(log_sum, 5, WIDTH) + stats.norm.logpdf(c, SHIFT * np.tanh(b - a), 0.1)


def one_rate(a, b, c):
    return stats.norm.logpdf(a, 5, WIDTH) + stats.norm.logpdf(c, -SHIFT, 0.1) - np.exp(3 * (b - 5))


def hunted(logdensity, seed):
    rng = np.random.default_rng(seed)
    # The known half of the L, up to its corner.
    log_sums, gaps = rng.normal(5, WIDTH, 500), rng.uniform(-12.5, 0, 500)
    a = log_sums - np.logaddexp(0, 3 * gaps) / 3
    known = BOX.place(np.array([a, a + gaps, rng.normal(SHIFT * np.tanh(gaps), 0.1)]))
    record = Record.empty(np, 20_000, 3, 0)
    record = record.extended(known, log_targets_of(known, logdensity(*known.positions)), 0)
    arm = summit_at(known.points.mean(axis=1), np.log(13.0), known.points.std(axis=1))
    summits = with_summit(no_summits(arm.gaussian), arm)
    key, base = np.array([0, seed], np.uint32), Base(BOX, None, True, True)
    with np.errstate(invalid="ignore"):
        run = on_host(lambda columns: logdensity(*columns), record)
        return find_arms(run, key, PLAN, base, summits, record)


@pytest.mark.parametrize("seed", range(3))
def test_the_other_arm_gets_a_summit(seed):
    summits, _ = hunted(sum_of_two_rates, seed)
    a, b, c = BOX.locate(summits.gaussian.mean.T).positions
    is_on_other_arm = (a < 3) & (abs(b - 5) < 2 * WIDTH) & (abs(c - SHIFT) < 0.1)
    assert (summits.log_mass[is_on_other_arm] > np.log(13) - 2).any()


def test_where_no_parameter_makes_up_for_another_no_summit_is_added():
    summits, record = hunted(one_rate, 0)
    assert np.isfinite(summits.log_mass).sum() == 1
    assert 0 < record.spent < 0.01 * PLAN.total
