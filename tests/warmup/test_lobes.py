"""The aliases of a frequency, and what a density without any pays for the scans."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import tmmcm
from benchmarks import ambiguous
from tests.known import assert_mean
from tests.summits import laplace, summit_at
from tests.warmup.runners import staged, walled
from tmmcm.warmup import pulls
from tmmcm.warmup.lobes import lobes

TIMES = np.arange(30.0)
BOX = walled([3 * [-9], 3 * [9]])
GLANCES = 3 * 24
NYQUIST = 1.2  # Cycles in a unit of time, for the models of `ambiguous`.


def wave(x):
    return jnp.exp(x[0] - TIMES / 20) * jnp.sin(x[1] * TIMES + x[2])


def fitted_to(truth):
    return lambda x: -0.5 * jnp.sum(((wave(x) - wave(truth)) / 0.05) ** 2)


# With the first phase, the line through the fit has a trough at the alias.
@pytest.mark.parametrize(("phase", "is_traced"), [(0.0, False), (1.5, False), (0.0, True)])
def test_an_alias_is_found_with_no_parameter_pulled(phase, is_traced, monkeypatch):
    monkeypatch.setattr(pulls, "_LEAST_TIE", np.inf)
    fits = np.array([[0, 1, phase], [0, 2 * np.pi - 1, np.pi - phase]])
    box = walled([[-5, 0, -1], [5, 2 * np.pi, 2 * np.pi - 1]])
    logdensity = fitted_to(fits[0])
    summit = laplace(logdensity, fits[0])
    (summits, is_wavy), spent = staged(pulls.pull, logdensity, box, summit, is_traced)
    means = box.locate(summits.gaussian.mean[summits.log_mass > -np.inf].T).positions.T
    np.testing.assert_allclose(means[np.argsort(means[:, 1])], fits, atol=0.05)
    assert is_wavy and spent < 2500


def normal(x):
    return norm.logpdf(x, 1, 0.1).sum()


@pytest.mark.parametrize(
    "logdensity",
    [
        normal,
        lambda x: jnp.logaddexp(normal(x), -300) + 0.1 * jnp.sin(1e4 * x.sum()),
        lambda x: jnp.where(jnp.sin(3 * x[0]) > -0.5, normal(x), jnp.nan),
    ],
    ids=["normal", "a noisy plain", "a solver that fails in bands"],
)
def test_a_density_with_no_crest_costs_a_glance_along_each_axis(logdensity):
    (_, is_worthy), spent = staged(lobes, logdensity, BOX, summit_at([1, 1, 1], sds=0.1))
    assert not is_worthy.any() and spent == GLANCES


def test_one_crest_costs_one_turn_and_no_hike():
    def logdensity(x):
        return jnp.logaddexp(normal(x), normal(x + jnp.array([6, 0, 0])) - 50)

    (_, is_worthy), spent = staged(lobes, logdensity, BOX, summit_at([1, 1, 1], sds=0.1))
    assert not is_worthy.any() and GLANCES < spent <= GLANCES + 4 * 64


def sampled(model, seed, has_prior=False):
    log_likelihood, truth, (lower, upper) = ambiguous.simulate(model, seed)
    prior = list(map(stats.uniform, lower, upper - lower))
    options = {"prior": prior} if has_prior else {"bounds": (lower, upper)}
    return tmmcm.sample(seed, tmmcm.black_box(log_likelihood, vectorized=True), truth, **options)


@pytest.mark.filterwarnings("ignore:The search did not find")
@pytest.mark.parametrize(("seed", "has_prior"), [(1, False), (4, True)])
def test_a_run_weighs_an_alias_that_the_search_misses(seed, has_prior):
    """It is a reflection in the frequency, so under a prior uniform in that it would have half."""
    result = sampled(ambiguous.MODELS["pulsed"], seed, has_prior)
    frequencies = 10 ** -result.samples[..., 1]
    assert result.converged
    assert_mean(frequencies * np.sign(frequencies - NYQUIST), 0)


@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_three_aliases_are_a_sign_of_more(seed):
    model = ambiguous.MODELS["aliased"]
    size, _, *others = model.bounds
    wider = [size, (0, np.log10(3 * 2 * np.pi * NYQUIST)), *others]
    assert "only for the region" in sampled(model._replace(bounds=wider), seed).caveat
