"""Posteriors with too many bounded parameters for all to have walls, and starts on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import stats

import tmmcm
from tests.known import assert_evidence, assert_mean, assert_standard_normal
from tmmcm.maps import bounds

WIDTH = 0.02
START = np.array([0.0, 1, -4])
RIDGE_LOG_INTEGRAL = np.log(5 * WIDTH * (2 * np.pi) ** 0.5 * (1 - np.exp(-8)))


@pytest.fixture
def crowded(monkeypatch):
    """Three parameters stand for many."""
    monkeypatch.setattr(bounds, "_MAX_WALLED", 2)


def ridge(x):
    """It runs from wall to wall, and the last parameter leans on one."""
    return -0.5 * ((x[0] + x[1] - 1) / WIDTH) ** 2 - (x[2] + 5)


def run(model=ridge, **options):
    options = {"bounds": (-5, 3), "max_evaluations": 12_000, "surrogate": False} | options
    return tmmcm.sample(0, model, START, **options)


def assert_ridge(samples, logdensity):
    a, b, c = np.moveaxis(samples, -1, 0)
    assert_standard_normal((a + b - 1) / WIDTH)
    for level in (-1.8, 0, 2.8):
        assert_mean(a < level, (level + 2) / 5)
    assert_mean(c < -4, (1 - np.exp(-1)) / (1 - np.exp(-8)))
    np.testing.assert_allclose(logdensity, ridge(samples.T).T, atol=1e-3)


@pytest.mark.parametrize("source", ["climb", "prior", "initial_map"])
def test_the_parameters_of_a_ridge_get_walls(crowded, source):
    options = {
        "climb": lambda: {},
        "prior": lambda: {"prior": [stats.uniform(-5, 8)] * 3, "bounds": None},
        "initial_map": lambda: {"initial_map": run().map},
    }[source]()
    result = run(lambda x: ridge(jnp.asarray(x)) + 3 * np.log(8) * (source == "prior"), **options)
    assert result.converged and result.proposal.box.is_walled.tolist() == [True, True, False]
    assert_ridge(result.samples, result.logdensity)
    assert_evidence(result, RIDGE_LOG_INTEGRAL)


def test_free_parameters_keep_the_logit(crowded):
    assert not run(lambda x: -jnp.sum(x)).proposal.box.is_walled.any()


def test_a_run_resumes_in_the_coordinates_that_it_chose(crowded, tmp_path):
    calls, stops = [], (100, 900, 2500, 9000)

    def interrupted(x):
        calls.append(x)
        if len(calls) in stops:
            raise KeyboardInterrupt
        return ridge(x)

    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            run(tmmcm.black_box(interrupted), checkpoint=tmp_path / "run")
    resumed = run(tmmcm.black_box(interrupted), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.samples, run(tmmcm.black_box(ridge)).samples)
    assert_ridge(resumed.samples, resumed.logdensity)


@pytest.mark.parametrize("most_walled", [0, 12], ids=["logits", "walls"])
def test_a_narrow_mode_is_kept_when_the_start_lies_on_its_bounds(monkeypatch, most_walled):
    """It holds 90% of the mass, beside a broad one that the first climb prefers."""

    def fits(x):
        close = -0.5 * jnp.sum((x[2:] / 0.004) ** 2 + np.log(2 * np.pi * 0.004**2))
        loose = -0.5 * jnp.sum((x[2:] - 1) ** 2 / 0.09 + np.log(2 * np.pi * 0.09))
        return jnp.logaddexp(np.log(0.9) + close, np.log(0.1) + loose)

    monkeypatch.setattr(bounds, "_MAX_WALLED", most_walled)
    start = np.array([-5, 3, 0, 0, 0, 0]) + np.array([1e-12, -1e-12, 0, 0, 0, 0])
    result = tmmcm.sample(0, fits, start, bounds=(-5, 3), explore=False, surrogate=False)
    assert_mean(abs(result.samples[..., 2:]).max(axis=-1) < 0.05, 0.9)
    assert_evidence(result, np.log(64))


@pytest.mark.slow
def test_the_jitted_warm_up_gives_walls_too(crowded):
    def fit(key):
        warmup = tmmcm.auto_adaptation(ridge, bounds=(-5, 3), explore=False, surrogate=False)
        (state, parameters), info = warmup.run(key, START, 4000)
        kernel = tmmcm.auto(ridge, **parameters)
        states = run_inference_algorithm(key, kernel, 8000, initial_state=state)[1][0]
        return states, parameters["proposal"].box.is_walled, info

    with jax.enable_x64(False):
        states, is_walled, info = jax.device_get(jax.jit(fit)(jax.random.key(0)))
    assert info.succeeded and is_walled.tolist() == [True, True, False]
    assert_ridge(states.position[None], states.logdensity[None])
