from types import SimpleNamespace

import numpy as np

from tmmcm.maps.bounds import Walls
from tmmcm.warmup.ventures import strides

KEY, WIDTH = np.zeros(2, np.uint32), 0.05


def off_the_ridge(points):
    return (points[1] - points[0] ** 2) / WIDTH


def test_strides_follow_a_ridge_past_where_the_surrogate_ends_it():
    rng = np.random.default_rng(0)
    along = rng.uniform(-1, 1, 320)
    known = np.stack([along, along**2 + WIDTH * rng.normal(size=320)])
    ends = known[:, np.argsort(-along)[:16]]

    def predict(points):
        return -0.5 * off_the_ridge(points) ** 2 - 200 * np.maximum(points[0] - 1, 0)

    walls = Walls(np.array([-2.0, -2]), np.array([1.2, 9]), np.ones(2))
    points = strides(KEY, walls, SimpleNamespace(predict=predict, offset=0.0), ends, known, 40)
    assert points.shape == (2, 40) and points[0].max() < 1.2
    is_new = (points[0] > 1.03) & (np.abs(off_the_ridge(points)) < 3)
    assert is_new.mean() > 0.4
