"""The warm-up as one JAX program. Each test compiles it once, and looks at it from many sides."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import tmmcm
from tests.known import BANANA_LOG_INTEGRAL, assert_banana, assert_mean, banana

KEY = jax.random.key(0)


def test_vmapped_over_keys_and_data_with_chains_a_pytree_and_bounds_in_float32():
    """Each data set shifts the banana, and a start of the last is impossible."""
    shifts, num_chains = np.array([0.0, 1.5, -2, np.nan]), 3
    bounds = {"a": -12, "b": -3}, {"a": 12, "b": None}

    def fit(key, shift):
        def density(p):
            return banana([p["a"] - shift, p["b"][0]])

        start = {"a": jnp.zeros(num_chains), "b": jnp.ones((num_chains, 1))}
        warmup = tmmcm.auto_adaptation(density, bounds=bounds, num_chains=num_chains)
        (states, parameters), info = warmup.run(key, start, 3000)
        kernel = tmmcm.auto(density, **parameters)

        def chain(key, state):
            return run_inference_algorithm(key, kernel, 1500, initial_state=state)[1][0].position

        return jax.vmap(chain)(jax.random.split(key, num_chains), states), info

    with jax.enable_x64(False):
        draws, info = jax.jit(jax.vmap(fit))(jax.random.split(KEY, len(shifts)), shifts)
    assert draws["a"].dtype == np.float32
    assert info.succeeded.tolist() == [True, True, True, False]
    assert info.num_evaluations.max() <= 3000
    for index, shift in enumerate(shifts[:-1]):
        assert_banana(np.stack([draws["a"][index] - shift, draws["b"][index, ..., 0]], axis=-1))
        error = info.log_evidence_error[index]
        assert abs(info.log_evidence[index] - BANANA_LOG_INTEGRAL) < 4.5 * error < 0.45


def two_modes(x):
    near, far = (jax.scipy.stats.norm.logpdf(x, *law).sum() for law in [(-6, 0.3), (5, 0.5)])
    return jnp.logaddexp(np.log(0.3) + near, np.log(0.7) + far)


def searching_fit(key, **options):
    warmup = tmmcm.auto_adaptation(two_modes, bounds=(-10, 10), **options)
    (state, parameters), info = warmup.run(key, jnp.full(2, -6.0), 8000)
    kernel = tmmcm.auto(two_modes, **parameters)
    return run_inference_algorithm(key, kernel, 4000, initial_state=state)[1][0].position, info


def test_jitted_it_searches_the_bounds():
    draws, info = jax.jit(searching_fit)(KEY)
    assert info.succeeded and 6000 < info.num_evaluations <= 8000
    assert_mean(draws[None, :, 0] > 0, 0.7, least_ess=1000)
    assert abs(info.log_evidence) < 4.5 * info.log_evidence_error < 0.45


def test_it_lowers_for_cuda_with_no_callback_no_rounded_product_and_no_racing_scatter():
    with jax.enable_x64(False):
        fit = jax.jit(lambda key: searching_fit(key, surrogate=True))
        text = jax.export.export(fit, platforms=["cuda"])(KEY).mlir_module()
    assert "callback" not in re.sub(r"(?m)^#loc.*$", "", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    scatters = re.findall(r'"stablehlo\.scatter".*', text)
    assert scatters and all("unique_indices = true" in line for line in scatters)


@pytest.mark.parametrize(
    ("options", "num_steps", "message"),
    [
        ({}, 10, "`num_steps`"),
        ({"num_chains": 3}, 1000, "first axis"),
        ({"explore": True}, 1000, "finite `bounds`"),
        ({"bounds": ([0, -1], [0, 1])}, 1000, "leave it out"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_traced(options, num_steps, message):
    with pytest.raises(ValueError, match=message):
        tmmcm.auto_adaptation(banana, **options).run(KEY, jnp.zeros(2), num_steps)
