"""From the summit on a standard normal hill, which has a narrow peak with 40% of the mass."""

import numpy as np
import pytest
from scipy import stats

from tests.summits import summit_at
from tests.warmup.runners import on_host
from tmmcm.maps.bounds import with_walls
from tmmcm.warmup.peak import find_peak
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record
from tmmcm.warmup.summits import no_summits, with_summit


def zoomed(dimension, offset, width, seed):
    def logdensity(columns):
        hill = stats.norm.logpdf(columns).sum(axis=0)
        peak = stats.norm.logpdf(columns, offset, width).sum(axis=0)
        return np.logaddexp(np.log(0.6) + hill, np.log(0.4) + peak)

    plan = Plan(dimension, 32, total=10_000 * dimension, most=7_000 * dimension)
    unbounded = np.full(dimension, np.inf)
    box = with_walls(-unbounded, unbounded, np.zeros(dimension, bool))
    # A climb ends only roughly over the mass.
    mean = np.random.default_rng(seed).normal(0, 0.15, dimension)
    hill = summit_at(mean, np.log(0.6), 1.0)
    summits = with_summit(no_summits(hill.gaussian), hill)
    key, record = np.array([0, seed], np.uint32), Record.empty(np, 0, dimension, 0)
    peak, record = find_peak(on_host(logdensity, record), key, plan, box, summits, record)
    return peak, record.spent / plan.total


@pytest.mark.parametrize(
    ("dimension", "offset", "width"), [(8, 0.3, 0.1), (8, 0.0, 0.003), (16, 0.0, 0.01)]
)
def test_the_peak_is_found_and_roughly_weighed(dimension, offset, width):
    peaks = [zoomed(dimension, offset, width, seed)[0] for seed in range(20)]
    found = [peak for peak in peaks if peak.log_mass > np.log(0.4) - 3]
    assert len(found) >= 19
    for peak in found:
        np.testing.assert_allclose(peak.gaussian.mean, offset, atol=2 * width)


def test_a_bare_hill_has_no_peak_and_costs_little():
    peak, share = zoomed(8, 0.0, 1.0, 0)
    assert peak.log_mass == -np.inf
    assert 0 < share < 0.025
