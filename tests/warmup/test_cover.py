import numpy as np

from tmmcm.fitting.moments import Gaussian
from tmmcm.warmup import cover
from tmmcm.warmup.summits import MAX_SUMMITS, Summit, no_summits, with_summit


def summit_at(place, width, log_mass):
    return Summit(Gaussian(np.full(2, place), width * np.eye(2)), np.asarray(log_mass), np.True_)


def test_a_peak_displaces_no_summit():
    summits = no_summits(summit_at(0.0, 1, 0.0).gaussian)
    for index in range(MAX_SUMMITS):
        summits = with_summit(summits, summit_at(50.0 * index, 1, -float(index)))
    plain = cover.completed(cover.blank(summits), summits, np.full(2, np.nan))
    assert plain.shares[cover.PEAK] == 0
    top = summit_at(0.0, 1, 0.0)
    assert cover.with_peak(plain, summit_at(1.0, 0.01, -9.0), top).shares[cover.PEAK] == 0

    crowned = cover.with_peak(plain, summit_at(1.0, 0.01, 0.0), top)
    tops = summits.gaussian.mean.T
    np.testing.assert_allclose(crowned.log_prob(tops), plain.log_prob(tops), atol=0.2)
    assert crowned.log_prob(np.ones((2, 1))) > plain.log_prob(np.ones((2, 1))) + 5
