from types import SimpleNamespace

import numpy as np
import pytest

from tmmcm.arrays import namespace
from tmmcm.driver.host import HostRunner
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import make_box
from tmmcm.warmup.find import Found
from tmmcm.warmup.pieces import confirm
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record
from tmmcm.warmup.summits import Summit
from tmmcm.warmup.testimony import no_testimony

KEY = np.array([0, 1], np.uint32)
BOX = make_box(np.full(2, -np.inf), np.full(2, np.inf), smooth=False)
ANGLES = np.pi / 2 * np.array([0, 1, 2])  # Of the start's summit, and of the two searches'.


def ring(points, depth):
    """A thin ring, with valleys of this depth that part it into quarters."""
    radii, angles = np.hypot(*points), np.arctan2(*points[::-1])
    return -0.5 * ((radii - 1) / 0.02) ** 2 - depth * np.sin(2 * angles) ** 2


def confirmed_and_cost(depth, log_masses=(0, 0, 0), most=10_000):
    generator, xp = np.random.default_rng(0), namespace(KEY)
    turns = np.exp(2j * np.pi * generator.random(2000)) * generator.normal(1, 0.02, 2000)
    points = np.stack([turns.real, turns.imag])
    learned = SimpleNamespace(
        proposal=SimpleNamespace(box=BOX),
        last=SimpleNamespace(located=BOX.locate(points)),
        last_log_targets=ring(points, depth),
        last_log_weights=ring(points, depth) - ring(points, 0),
    )
    means = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)
    gaussians = Gaussian(means, np.tile(0.04 * np.eye(2), (3, 1, 1)))
    ends = Summit(gaussians, np.array(log_masses, float), np.ones(3, bool))
    found, record = (
        Found(None, None, no_testimony(xp, 2), ends, np.False_),
        Record.empty(xp, 0, 2, 0),
    )
    run = HostRunner(lambda at: (ring(at.points, depth), len(at.is_inside)), record)
    is_confirmed, record = confirm(run, KEY, Plan(2, 16, 20_000, most), learned, found, record)
    return is_confirmed, record.spent


@pytest.mark.parametrize(("depth", "is_one_piece"), [(0, True), (2, True), (20, False)])
def test_summits_on_one_ridge_are_told_from_modes(depth, is_one_piece):
    assert confirmed_and_cost(depth)[0] == is_one_piece


def test_searches_that_end_far_below_the_posterior_confirm_nothing():
    assert confirmed_and_cost(0, log_masses=(0, -8, -9)) == (False, 0)


def test_it_keeps_to_the_budget():
    assert 0 < confirmed_and_cost(20, most=500)[1] <= 500
