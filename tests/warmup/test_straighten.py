"""Which summits decide on the walls."""

import numpy as np
import pytest

from tests.summits import summit_at
from tests.warmup.runners import on_host
from tmmcm.fitting.moments import Gaussian
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import with_walls
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record
from tmmcm.warmup.straighten import straighten
from tmmcm.warmup.summits import Summit, no_summits, with_summit

KEY, PLAN = np.array([0, 1], np.uint32), Plan(3, 32, total=30_000, most=21_000)
BOX = with_walls(np.full(3, -4.0), np.full(3, 4.0), np.zeros(3, bool))


def straightened(width):
    """From a sliver of a ridge of mass 1, and a plain that seems heavier."""

    def logdensity(columns):
        a, b, c = columns
        return -((a + b) ** 2 + c**2) / (2 * width**2) - np.log(8 * 2 * np.pi * width**2)

    plain = summit_at((0, 0, 8), -2.0)
    factor = np.array([[0.05, 0, 0], [-0.05, width / 2, 0], [0, 0, width / 2]])
    sliver = Summit(Gaussian(np.zeros(3), factor), np.float64(-3), np.True_)
    summits = with_summit(with_summit(no_summits(plain.gaussian), plain), sliver)
    record, starts = Record.empty(np, 0, 3, 0), Walkers(BOX.locate(np.zeros((3, 1))), np.zeros(1))
    base = Base(BOX, None, True, True)
    return straighten(on_host(logdensity, record), KEY, PLAN, base, starts, summits, record)


def test_a_ridge_that_towers_over_a_plain_gets_walls_and_shows_its_mass():
    base, _, summits, _ = straightened(1e-3)
    assert base.box.is_walled.tolist() == [True, True, False]
    assert summits.log_mass[0] == pytest.approx(0, abs=0.7)


def test_a_lighter_ridge_that_does_not_tower_costs_no_climb():
    base, _, _, record = straightened(0.012)
    assert not base.box.is_walled.any() and record.spent == 0
