"""Hikes: from a search's strays, and from a summit with one parameter pulled far."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tmmcm
from tests.known import assert_mean
from tests.summits import laplace, summit_at
from tests.warmup.curves import rise_and_fall
from tests.warmup.runners import on_host_or_traced, staged
from tmmcm.arrays import namespace
from tmmcm.maps.bounds import make_box
from tmmcm.warmup.hikes import hike_to_summits
from tmmcm.warmup.newton import Hikers, Route, hike
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.pulls import pull
from tmmcm.warmup.search import Trail
from tmmcm.warmup.strays import follow_strays

PLAN = Plan(3, 16, 1e5, 7e4, searches=True)
BOX = make_box(np.full(3, -9.0), np.full(3, 9.0), smooth=False)
STARTS = np.array([[-1.5, 1, 3], [2, -2, -4], [0, 3, 0]])


def hikers_at(key, starts, widths=(0.4, 0.4, 0.4)):
    xp = namespace(key)
    factors = xp.copies(xp.diag(xp.array(widths)), len(starts))
    return Hikers.near(key, xp.asarray(starts, float), factors, xp.ones(len(starts), bool))


def hiked(logdensity, is_traced=False, widths=(0.4, 0.4, 0.4), limit=np.inf):
    def go(run, key, record):
        route = Route("hike", limit, 0.0)
        return hike(run, key, PLAN, BOX, route, hikers_at(key, STARTS, widths), 100, record)

    return on_host_or_traced(go, logdensity, 3, is_traced)


def bent_ridge(x):
    return -0.5 * (((x[0] - 1) / 0.3) ** 2 + ((x[1] - x[0] ** 2) / 0.02) ** 2 + (x[2] - x[1]) ** 2)


@pytest.mark.parametrize("is_traced", [False, True])
def test_hikers_follow_a_thin_bent_ridge_to_its_top(is_traced):
    ends, spent = hiked(bent_ridge, is_traced)
    assert (ends.log_target > -0.2).all() and not ends.is_active.any() and spent < 800
    np.testing.assert_allclose(ends.log_target, jax.vmap(bent_ridge)(ends.point), atol=1e-4)


def test_a_solvers_noise_does_not_stop_them():
    ends, _ = hiked(lambda x: bent_ridge(x) + 1e-4 * jnp.sin(1e7 * x.sum()))
    assert (ends.log_target > -1.5).all()  # As high as the average draw; a climb does the rest.


def test_a_held_parameter_stays_and_the_others_make_up_for_it():
    ends, _ = hiked(bent_ridge, widths=(0, 0.4, 0.4))
    np.testing.assert_array_equal(ends.point[:, 0], STARTS[:, 0])
    np.testing.assert_allclose(ends.point[:, 1], STARTS[:, 0] ** 2, atol=0.02)


def test_they_keep_out_of_where_the_density_is_zero():
    ends, _ = hiked(lambda x: jnp.where(x[2] < 1.5, norm.logpdf(x, 1, 0.1).sum(), -np.inf))
    assert ends.log_target[0] == -np.inf and not ends.is_active.any()
    np.testing.assert_allclose(ends.point[1:], 1, atol=0.05)


def test_they_stop_at_the_limit():
    assert 50 - 12 < hiked(bent_ridge, limit=50)[1] <= 50


def summits_after(logdensity, summit, go, is_traced=False):
    (summits, *_), spent = staged(go, logdensity, BOX, summit, is_traced)
    exists = summits.log_mass > -np.inf
    return summits.gaussian.mean[exists], summits.log_mass[exists], spent


def from_starts(run, key, plan, base, known, record):
    route = Route("hike", np.inf, known.height[0])
    return hike_to_summits(run, key, plan, base, route, hikers_at(key, STARTS), known, record)


def test_ends_on_known_mass_cost_no_climb():
    logdensity, summit = lambda x: norm.logpdf(x, 1, 0.1).sum(), summit_at([1, 1, 1], sds=0.1)
    means, _, spent = summits_after(logdensity, summit, from_starts)
    assert len(means) == 1 and 0 < spent < hiked(logdensity)[1] + PLAN.climb_size


def test_a_better_fit_counts_though_a_plain_covers_it_and_no_valley_parts_them():
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 3).sum() - 40, norm.logpdf(x, 1, 0.4).sum())

    means, masses, _ = summits_after(logdensity, summit_at([0, 0, 0], -40, 3), from_starts)
    np.testing.assert_allclose(means, [[1, 1, 1]], atol=0.3)
    np.testing.assert_allclose(masses, 0, atol=0.5)


def test_an_early_member_leads_to_a_mode_that_the_search_lost():
    modes, rng = np.array([[-4.0, 0, 0], [4, 0, 0]]), np.random.default_rng(0)
    points = modes[0, :, None] + 0.1 * rng.normal(size=(30, 3, 40))
    points[:5] = rng.uniform(-9, 9, (5, 3, 40))

    def logdensity(x):
        return jax.nn.logsumexp(norm.logpdf(x, modes, 0.1).sum(axis=1))

    heights = np.asarray(jax.vmap(jax.vmap(logdensity, 1))(points))
    trail = Trail(points, heights, np.where(np.arange(30)[:, None] > 5, 0 * heights, -np.inf))

    def go(run, key, plan, base, known, record):
        return follow_strays(run, key, plan, base, trail, np.inf, known, record)

    means, _, _ = summits_after(logdensity, summit_at(modes[0], sds=0.1), go)
    np.testing.assert_allclose(means[np.argsort(means[:, 0])], modes, atol=0.1)


# A rate trades with the inverse of a lifetime, which no guessed symmetry tries.
FITS = np.array([[1.0, 1.5, 0.5], [-1.5, -1, 3]])


def curve(x):
    return rise_and_fall(jnp.exp(x[0]), jnp.exp(-x[1]), jnp.exp(-x[2]))


def two_fits(x):
    return -0.5 * jnp.sum(((curve(x) - curve(FITS[0])) / 0.03) ** 2)


@pytest.mark.parametrize(("own", "is_traced"), [(0, False), (1, False), (0, True)])
def test_pulls_lead_from_either_fit_to_the_other(own, is_traced):
    summit = laplace(two_fits, FITS[own])
    means, masses, spent = summits_after(two_fits, summit, pull, is_traced)
    np.testing.assert_allclose(means[np.argsort(-means[:, 0])], FITS, atol=0.05)
    np.testing.assert_allclose(masses, summit.log_mass, atol=1)
    assert spent < 2000


def test_parameters_that_are_not_tied_are_not_pulled():
    logdensity, summit = lambda x: norm.logpdf(x, 1, 0.1).sum(), summit_at([1, 1, 1], sds=0.1)
    assert summits_after(logdensity, summit, pull)[2] < 150


@pytest.mark.filterwarnings("ignore:The search did not find")
def test_a_run_gives_half_of_its_draws_to_each_fit():
    """The trade is a shear, so the two modes have the same mass."""
    result = tmmcm.sample(0, two_fits, FITS[0], bounds=(-9, 9))
    assert result.converged
    assert_mean(result.samples[..., 0] > 0, 0.5)
