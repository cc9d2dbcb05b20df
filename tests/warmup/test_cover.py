import numpy as np

from tests.summits import summit_at
from tmmcm.warmup import cover
from tmmcm.warmup.summits import MAX_SUMMITS, no_summits, with_summit


def test_a_peak_displaces_no_summit():
    summits = no_summits(summit_at((0, 0)).gaussian)
    for index in range(MAX_SUMMITS):
        summits = with_summit(summits, summit_at(np.full(2, 50 * index), -index))
    plain = cover.completed(cover.blank(summits), summits, np.full(2, np.nan))
    assert plain.shares[cover.PEAK] == 0
    top = summit_at((0, 0))
    assert cover.with_peak(plain, summit_at((1, 1), -9.0, 0.01), top).shares[cover.PEAK] == 0

    crowned = cover.with_peak(plain, summit_at((1, 1), 0.0, 0.01), top)
    tops = summits.gaussian.mean.T
    np.testing.assert_allclose(crowned.log_prob(tops), plain.log_prob(tops), atol=0.2)
    assert crowned.log_prob(np.ones((2, 1))) > plain.log_prob(np.ones((2, 1))) + 5
