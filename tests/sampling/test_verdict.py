from types import SimpleNamespace

import numpy as np
import pytest

from tmmcm.driver import verdict
from tmmcm.driver.chains import Heaviest
from tmmcm.fitting.weights import Evidence


@pytest.mark.parametrize(("share", "is_named"), [(0.001, False), (0.01, True), (0.2, True)])
def test_a_heavy_draw_is_named_however_much_it_lowers_the_effective_size(share, is_named):
    weights = np.random.default_rng(0).exponential(size=20_000)
    weights[0] = share / (1 - share) * weights[1:].sum()
    log_weights = np.log(weights)
    sampler = SimpleNamespace(
        heaviest=Heaviest.none(1).joined(log_weights, np.zeros((1, len(weights)))),
        evidence=Evidence.of(log_weights, len(weights)),
    )
    assert verdict._heavy_share(sampler) == pytest.approx(share * is_named)
