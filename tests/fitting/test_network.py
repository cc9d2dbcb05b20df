import numpy as np

from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.surrogate import Training, blank_surrogate, fit_surrogate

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
