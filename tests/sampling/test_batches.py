"""What the model is asked at once, on the host and on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions

import tmmcm
from tests.known import BANANA_LOG_INTEGRAL, assert_banana, assert_evidence, assert_mean, banana
from tmmcm.driver import chains

START = np.zeros(2)


@pytest.mark.slow
def test_local_moves_keep_batches_wide():
    widths = []
    model = tmmcm.black_box(lambda x: widths.append(len(x)) or banana(x.T), vectorized=True)
    result = tmmcm.sample(0, model, START, kernel="local", max_evaluations=30_000)
    assert sum(widths) == result.num_evaluations and min(widths[-100:]) >= 32
    assert_banana(result.samples)


def test_a_large_batch_size_does_not_starve_the_warm_up():
    result = tmmcm.sample(0, banana, START, batch_size=8192, max_evaluations=40_000)
    assert result.converged and result.is_accepted.mean() > 0.6
    assert 38_000 < result.num_evaluations <= 40_000
    assert_banana(result.samples)


@pytest.fixture
def on_accelerator(monkeypatch):
    """The host may not draw proposals for the kept steps."""
    fresh_steps = chains._fresh_steps

    def only_traced(evaluate, count, key, *rest):
        assert isinstance(key, jax.core.Tracer)
        return fresh_steps(evaluate, count, key, *rest)

    monkeypatch.setattr(chains, "is_on_accelerator", lambda: True)
    monkeypatch.setattr(chains, "_fresh_steps", only_traced)


@pytest.mark.slow
def test_on_an_accelerator_in_float32(on_accelerator):
    with jax.enable_x64(False):
        result = tmmcm.sample(0, banana, START, bounds=(-9, 40))
    assert result.converged and 19_000 < result.num_evaluations <= 20_000
    assert_banana(result.samples)
    assert_evidence(result, BANANA_LOG_INTEGRAL)


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.slow
def test_on_an_accelerator_with_a_prior_aux_and_a_checkpoint(on_accelerator, tmp_path):
    def likelihood(x):
        return jnp.where(x[1] > 0, jnp.nan, -0.5 * (x[0] - 1) ** 2), 2 * x

    prior = distributions.Normal(jnp.zeros(2), 1.0)
    options = {"prior": prior, "has_aux": True, "checkpoint": tmp_path / "run"}
    result = tmmcm.sample(0, likelihood, np.array([0.0, -1]), num_samples=2048, **options)
    np.testing.assert_allclose(result.aux, 2 * result.samples)
    np.testing.assert_array_equal(tmmcm.load(tmp_path / "run").samples, result.samples)
    assert result.num_invalid > 0 and result.samples[..., 1].max() <= 0
    assert_mean(result.samples[..., 0], 0.5)
    assert_evidence(result, np.log(0.5 / np.sqrt(2)) - 0.25)
