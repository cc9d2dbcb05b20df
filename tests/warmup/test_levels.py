"""The heights at which the mass lies, and how they steer the surrogate."""

from dataclasses import replace

import numpy as np
import pytest

from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.surrogate import Training, blank_surrogate, fit_surrogate
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Batch
from tmmcm.warmup.focus import focus
from tmmcm.warmup.levels import Levels, levels
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned

KEY, COUNT = np.array([0, 1], np.uint32), 2000
PLAN, UNIT = Plan(2, 32, total=20_000, most=14_000), Gaussian(np.zeros(2), np.eye(2))
ONE, TWO = Levels(np.True_, np.inf, 0.0), Levels(np.True_, -21.0, 20.0)


def levels_of(shifts, rival_height=-np.inf):
    heights = shifts - np.random.default_rng(0).chisquare(10, COUNT) / 2
    return levels(heights, np.zeros(COUNT), 10, rival_height)


def test_a_normal_has_one_level():
    assert levels_of(0.0) == (True, np.inf, 0)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_plain_is_a_second_level(share):
    found = levels_of(-30.0 * (np.arange(COUNT) < share * COUNT))
    assert found.are_few
    assert (found.lower, found.gap) == pytest.approx((-35, 30), abs=0.6)


def test_a_level_close_below_is_no_plain():
    """The two are too far apart to pass for one normal, and yet no funnel."""
    assert levels_of(-11.0 * (np.arange(COUNT) % 2)) == (True, np.inf, 0)


def test_a_better_fit_is_a_level_though_the_draws_all_miss_it():
    found = levels_of(-30.0, rival_height=0.0)
    assert (found.lower, found.gap) == pytest.approx((-35, 30), abs=0.6)
    assert levels_of(-5.0, rival_height=0.0) == (True, np.inf, 0)


def test_without_draws_there_is_no_plain_below_a_better_fit():
    nothing = np.full(COUNT, -np.inf)
    with np.errstate(invalid="ignore"):
        assert levels(nothing, nothing, 10, rival_height=100.0).gap == 0


@pytest.mark.parametrize("spread", [5.5, 8, 13.5])
@pytest.mark.parametrize("law", ["standard_normal", "standard_exponential"])
def test_a_funnel_has_many(law, spread):
    shifts = spread * getattr(np.random.default_rng(1), law)(COUNT)
    assert levels_of(shifts) == (False, np.inf, 0)


def focused(shifts, known):
    """By equally heavy draws about (5, 5), whose log densities are -1 on average, plus `shifts`."""
    points, zeros = np.random.default_rng(2).normal(size=(2, COUNT)), np.zeros(COUNT)
    heights = shifts - (points**2).sum(axis=0) / 2
    batch = Batch(Located(points + 5, points + 5, zeros, zeros, zeros == 0), heights, COUNT)
    learned = Learned(None, batch, heights, np.zeros(4), 1, 0, 0, 0)
    old = replace(blank_surrogate(KEY, UNIT), offset=np.float64(2))
    shape, typical = focus(PLAN, learned, known, old, np.False_)
    return *shape.mean, typical


@pytest.mark.parametrize(
    ("shifts", "known", "expected"),
    [
        (0.0, ONE, (5, 5, -1)),
        (-500.0 * (np.arange(COUNT) % 2), ONE, (5, 5, -1)),
        (-500.0, ONE, (0, 0, 2)),
        (-20.0 * (np.arange(COUNT) % 2), TWO, (5, 5, -1)),
        (-20.0, TWO, (0, 0, 2)),
    ],
    ids=["sound", "half astray", "all astray", "on both levels", "all on the plain"],
)
def test_the_focus_follows_only_draws_that_reach_the_top_level(shifts, known, expected):
    assert focused(shifts, known) == pytest.approx(expected, abs=0.1)


def test_the_surrogate_learns_a_plain_that_it_is_told_of():
    def rippled_plain(x):
        return np.logaddexp(-(x**2).sum(axis=0) * 8, -40 + 2 * np.sin(x[0]))

    points = np.random.default_rng(3).uniform(-6, 6, size=(2, COUNT))
    values, wide = rippled_plain(points), Gaussian(np.zeros(2), 3 * np.eye(2))

    def error(lowest):
        seen, training = (points, values, values < np.inf), Training(600, 6e-3, 2.0, lowest)
        fitted = fit_surrogate(KEY, blank_surrogate(KEY, wide), *seen, wide, np.zeros(()), training)
        return np.median(abs(fitted.predict(points) - values)[values < -37])

    told, untold = error(-40.0), error(np.inf)
    assert told < 0.5 and told < untold / 20  # A flat plain would be off by 1.4.
