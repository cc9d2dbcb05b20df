"""Second fits that the parameters hide: behind an offset, a ratio, a total or an angle's bound."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tmmcm
from tests.known import assert_mean
from tests.summits import laplace, summit_at
from tests.warmup.runners import staged, walled
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.warmup import lobes, pulls
from tmmcm.warmup.hunches import hunches
from tmmcm.warmup.summits import Summit

GRID = np.linspace(0, 10, 40)


def peaks(first, second, sizes):
    return jnp.exp(sizes) @ jnp.exp(-2 * (GRID - jnp.array([[first], [second]])) ** 2)


# Each with its bounds, and its two fits. The last two parameters are the sizes.
MODELS = {
    "offset": (lambda x: peaks(x[0], x[0] + x[1], x[2:]), (-6, 6), [[3, 4], [7, -4]]),
    "inverse": (lambda x: peaks(x[0], x[0] - x[1], x[2:]), (-6, 6), [[3, -4], [7, 4]]),
    "ratio": (lambda x: peaks(x[0], x[0] * x[1], x[2:]), (0, 5), [[3, 2.5], [7.5, 0.4]]),
    "total": (lambda x: peaks(x[0], x[1] - x[0], x[2:]), (0, 20), [[2, 9], [7, 9]]),
}


def problem(name):
    predict, (lower, upper), places = MODELS[name]
    fits = np.c_[places, [[0.5, 0], [0, 0.5]]]

    def logdensity(x):
        return -0.5 * jnp.sum(((predict(x) - predict(fits[0])) / 0.05) ** 2)

    return logdensity, np.array([[0.0, lower, -3, -3], [10, upper, 3, 3]]), fits


@pytest.mark.parametrize(("name", "is_traced"), [*((n, False) for n in MODELS), ("offset", True)])
def test_the_other_fit_is_found_with_no_parameter_pulled(name, is_traced, monkeypatch):
    monkeypatch.setattr(pulls, "_LEAST_TIE", np.inf)
    monkeypatch.setattr(lobes, "_LEAST_RISE", np.inf)  # A peak's place is wavy too.
    logdensity, bounds, fits = problem(name)
    box, summit = walled(bounds), laplace(logdensity, fits[0])
    (summits, _), spent = staged(pulls.pull, logdensity, box, summit, is_traced)
    means = box.locate(summits.gaussian.mean[summits.log_mass > -np.inf].T).positions.T
    np.testing.assert_allclose(means[np.argsort(means[:, 0])], fits, atol=0.05)
    assert spent < 2000


def test_with_no_valley_there_is_no_hike():
    logdensity, summit = lambda x: norm.logpdf(x, 1, 0.1).sum(), summit_at([1, 1, 1], sds=0.1)
    (_, is_worthy), spent = staged(hunches, logdensity, walled([3 * [-9], 3 * [9]]), summit)
    assert not is_worthy.any() and 0 < spent < 100


@pytest.mark.parametrize(("turn", "is_traced"), [(2 * np.pi, False), (2 * np.pi, True), (6, False)])
def test_a_ridge_is_taken_up_at_the_other_bound_only_if_that_is_an_angle(turn, is_traced):
    def logdensity(x):
        return 400 * (jnp.cos((x[0] - x[1] - 1.5) * 2 * np.pi / turn) - 1) - 50 * x[2] ** 2

    rng = np.random.default_rng(0)
    first = rng.uniform(1.7, turn, 500)
    seen = np.array([first, first - 1.5 + rng.normal(0, 0.05, 500), rng.normal(0, 0.1, 500)])
    gaussian, box = fit_gaussian(seen), walled([[0, 0, -1], [turn, turn, 1]])
    summit = Summit(gaussian, gaussian.log_volume + 1.5 * np.log(2 * np.pi), np.True_)
    (starts, is_worthy), _ = staged(hunches, logdensity, box, summit, is_traced, seen)
    first, second, _ = box.locate(starts.T).positions
    is_on_far_piece = abs(first - second - 1.5 + turn) < 0.3
    assert (is_worthy & is_on_far_piece).any() == (turn != 6)


@pytest.mark.filterwarnings("ignore:The search did not find")
def test_a_run_gives_half_of_its_draws_to_each_fit():
    """To change places is a shear, so the two modes have the same mass."""
    logdensity, bounds, fits = problem("offset")
    result = tmmcm.sample(0, logdensity, fits[0], bounds=tuple(bounds))
    assert result.converged
    assert_mean(result.samples[..., 1] > 0, 0.5)
