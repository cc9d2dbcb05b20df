"""The warm-up as one JAX program. Compiling it is slow, so one test looks at it from many sides."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import tmmcm
from tests.known import assert_estimate, assert_mean, assert_standard_normal, banana

KEY = jax.random.key(0)


def two_modes(x, far_share):
    near, far = (jax.scipy.stats.norm.logpdf(x, *law).sum() for law in [(-6, 0.3), (5, 0.5)])
    return jnp.logaddexp(jnp.log(1 - far_share) + near, jnp.log(far_share) + far)


def fit(key, shift, far_share=0.7, **options):
    """Three chains, which all begin in the near mode."""

    def density(p):
        return two_modes(jnp.stack([p["a"] - shift, p["b"][0]]), far_share)

    start = {"a": jnp.full(3, -6.0), "b": jnp.full((3, 1), -6.0)}
    warmup = tmmcm.auto_adaptation(density, bounds=(-10, 10), num_chains=3, **options)
    (states, parameters), info = warmup.run(key, start, 8000)
    kernel = tmmcm.auto(density, **parameters)

    def chain(key, state):
        return run_inference_algorithm(key, kernel, 1500, initial_state=state)[1][0].position

    return jax.vmap(chain)(jax.random.split(key, 3), states), info


@pytest.mark.unoptimised
@pytest.mark.parametrize("explore", [pytest.param(None, marks=pytest.mark.slow), False])
def test_vmapped_over_keys_and_data_in_float32(explore):
    """Only a search of the bounds finds a far mode, and it is most of what there is to compile."""
    shifts, far_share = np.array([0.0, 1.5, np.nan]), 0.0 if explore is False else 0.7
    with jax.enable_x64(False):
        whole = jax.jit(jax.vmap(partial(fit, far_share=far_share, explore=explore)))
        draws, info = jax.device_get(whole(jax.random.split(KEY, 3), shifts))
    assert draws["a"].dtype == np.float32
    assert info.succeeded.tolist() == [True, True, False]
    assert info.num_evaluations.max() <= 8000
    for index, shift in enumerate(shifts[:-1]):
        a = draws["a"][index] - shift
        if far_share:
            assert_mean(a > 0, far_share, least_ess=1000)
        assert_standard_normal(np.where(a > 0, (a - 5) / 0.5, (a + 6) / 0.3))
        assert_estimate(info.log_evidence[index], info.log_evidence_error[index], 0)


@pytest.mark.parametrize("is_vmapped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_lowers_for_cuda_with_no_callback_no_rounded_product_and_no_racing_scatter(is_vmapped):
    whole, inputs = partial(fit, surrogate=True), (KEY, np.float32(0))
    if is_vmapped:
        whole, inputs = jax.vmap(whole), (jax.random.split(KEY), np.zeros(2, np.float32))
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(whole), platforms=["cuda"])(*inputs).mlir_module()
    assert "callback" not in re.sub(r"(?m)^#loc.*$", "", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    scatters = re.findall(r'"stablehlo\.scatter".*', text)
    assert scatters and all("unique_indices = true" in line for line in scatters)


@pytest.mark.slow
def test_past_two_parameters_it_traces_with_the_choice_of_a_surrogate_left_open():
    warmup = tmmcm.auto_adaptation(lambda x: -0.5 * x @ x)
    (_, parameters), info = jax.eval_shape(lambda key: warmup.run(key, jnp.zeros(3), 5000), KEY)
    assert parameters["proposal"].screen is not None and info.succeeded.shape == ()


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
