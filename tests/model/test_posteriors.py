"""Priors, fixed and periodic parameters, aux and precision, through whole runs."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import tmmcm
from tests.known import assert_evidence, assert_mean, assert_standard_normal

pytestmark = pytest.mark.filterwarnings("error::tmmcm.SamplingWarning")


def test_a_prior_makes_the_evidence_the_marginal_likelihood():
    counts, shape = np.array([3, 5, 4, 6]), 2

    def log_likelihood(p):
        return np.sum(counts * np.log(p["rate"]) - p["rate"] - special.gammaln(counts + 1))

    box, prior = tmmcm.black_box(log_likelihood), {"rate": stats.gamma(shape)}
    result = tmmcm.sample(0, box, prior=prior, max_evaluations=4000)
    total, rate = shape + counts.sum(), 1 + len(counts)
    exact = special.gammaln(total) - special.gammaln([shape, *counts + 1]).sum()
    assert_mean(result.samples["rate"], total / rate)
    assert_evidence(result, exact - total * np.log(rate), 0.02)


@pytest.mark.parametrize("options", [{"periodic": True}, {"explore": True}])
def test_a_peak_on_the_seam_of_an_angle(options):
    box = tmmcm.black_box(lambda x: 400 * np.cos(x), vectorized=True)
    result = tmmcm.sample(0, box, 0.05, bounds=(0, 2 * np.pi), max_evaluations=8000, **options)
    assert 0 < result.samples.min() < result.samples.max() < 2 * np.pi
    assert_mean(result.samples > np.pi, 0.5)
    assert_evidence(result, 400 + np.log(2 * np.pi * special.i0e(400)), 0.02)


@pytest.mark.parametrize("wrap", [lambda f: f, tmmcm.black_box], ids=["jax", "black box"])
def test_fixed_parameters_and_aux_reach_every_output(wrap, tmp_path):
    calls = []

    def logdensity(p):
        calls.append(p)
        return -0.5 * (p["x"] - p["centre"]) ** 2, {"twice": 2 * p["x"], "x": [p["x"] > 0]}

    result = tmmcm.sample(
        0,
        wrap(logdensity),
        {"centre": 0, "x": 0},
        bounds={"centre": (3, 3)},
        has_aux=True,
        max_evaluations=3000,
        checkpoint=tmp_path / "run",
    )
    assert len(calls) == (result.num_evaluations if wrap is tmmcm.black_box else 1)
    assert result.converged and result.map.dimension == 1
    assert_standard_normal(result.samples["x"] - 3)
    tmmcm.save(tmp_path / "result", result)
    for copy in (result, tmmcm.load(tmp_path / "run"), tmmcm.load(tmp_path / "result")):
        np.testing.assert_array_equal(copy.aux["twice"], 2 * result.samples["x"])
        assert np.all(copy.samples["centre"] == 3) and "nan" not in str(copy.summary())
    posterior = result.to_arviz().posterior
    np.testing.assert_array_equal(posterior["twice"], 2 * posterior["x"])


def test_a_black_box_gets_float64_whatever_jax_is_set_to():
    settings = set()

    def logdensity(x):
        settings.add(jax.config.jax_enable_x64)
        return -0.5 * ((x - 2459000.3) / 1e-3) ** 2

    with jax.enable_x64(False):
        box = tmmcm.black_box(logdensity)
        result = tmmcm.sample(0, box, 2459000.301, max_evaluations=3000)
        assert not jax.config.jax_enable_x64
    assert settings == {False}
    assert_standard_normal((result.samples - 2459000.3) / 1e-3)


def test_a_start_on_a_plateau_finds_the_peak_or_says_so():
    box = tmmcm.black_box(lambda x: np.where(x > 9, -50 * (x - 9.5) ** 2, -1e10), vectorized=True)
    result = tmmcm.sample(0, box, -5, bounds=(-10, 10), max_evaluations=4000, explore=True)
    assert_mean(result.samples, 9.5)
    flat = tmmcm.black_box(lambda x: np.where(abs(x - 9) < 1e-9, 0, -1e10), vectorized=True)
    with pytest.warns(tmmcm.SamplingWarning) as caught:
        result = tmmcm.sample(0, flat, -5, bounds=(-10, 10), max_evaluations=3000)
    assert "flat at the start" in str(caught[0].message) and not result.converged
