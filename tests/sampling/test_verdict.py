from types import SimpleNamespace

import numpy as np
import pytest

from tmmcm.driver import verdict
from tmmcm.driver.chains import Heaviest
from tmmcm.fitting.weights import Evidence


@pytest.mark.parametrize(
    ("count", "share", "is_named"),
    [(1, 0.001, False), (1, 0.01, True), (1, 0.2, True), (2, 0.2, True), (6, 0.011, True)],
)
def test_heavy_draws_are_named_however_much_they_lower_the_effective_size(count, share, is_named):
    weights = np.random.default_rng(0).exponential(size=20_000)
    weights[:count] = share / (1 - count * share) * weights[count:].sum()
    log_weights = np.log(weights)
    sampler = SimpleNamespace(
        heaviest=Heaviest.none(1).joined(log_weights, np.zeros((1, len(weights)))),
        evidence=Evidence.of(log_weights, len(weights)),
    )
    assert verdict._heavy_share(sampler) == pytest.approx(share * is_named)


@pytest.mark.parametrize(("share", "text"), [(0.00724, "0.72%"), (0.25, "25%"), (0.999, "100%")])
def test_a_share_of_the_weight_is_written_without_an_exponent(share, text):
    assert verdict._percentage(share) == text
