from dataclasses import replace

import numpy as np

from tmmcm.fitting import surrogate as fitting
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.surrogate import Training, blank_surrogate, fit_surrogate, grown

KEY = np.zeros(2, np.uint32)


def test_a_cautious_fit_errs_upwards_only_where_it_is_in_doubt():
    rng, gaussian = np.random.default_rng(0), Gaussian(np.zeros(2), np.eye(2))
    points = rng.normal(size=(2, 20_000))
    smooth, is_rough = -0.5 * (points**2).sum(axis=0), points[0] > 0.5
    values = smooth + is_rough * rng.normal(size=20_000)
    data = points, values, np.ones(20_000, bool), gaussian, np.zeros(())

    def excess(shortfall):
        training = Training(600, 6e-3, shortfall)
        fitted = fit_surrogate(KEY, blank_surrogate(KEY, gaussian), *data, training)
        errors = fitted.predict(points) - smooth
        return np.median(errors[points[0] > 1]), np.median(errors[points[0] < 0])

    (usual, _), (in_doubt, elsewhere) = excess(2.0), excess(30.0)
    assert in_doubt > usual + 0.7
    assert abs(elsewhere) < 0.3


def test_neither_growing_nor_a_new_frame_changes_what_a_network_says():
    rng = np.random.default_rng(0)
    points = 3 * rng.normal(size=(2, 200))
    small = blank_surrogate(KEY, Gaussian(np.ones(2), np.array([[2, 0], [1, 0.5]])))
    large = grown(KEY, small)
    np.testing.assert_allclose(large.predict(points), small.predict(points), rtol=1e-4, atol=1e-3)

    shaken = (m + 0.2 * rng.normal(size=m.shape).astype(np.float32) for m in large.network)
    large = replace(large, network=type(large.network)(*shaken))
    moved = fitting._reframed(large, Gaussian(np.array([-1, 2]), np.array([[1, 0], [-2, 3]])), 0.0)
    np.testing.assert_allclose(moved.predict(points), large.predict(points), rtol=1e-3, atol=1e-2)
