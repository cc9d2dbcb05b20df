"""`auto` in BlackJAX's loops, with a proposal that was learned on another density."""

from dataclasses import replace
from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc import resampling
from blackjax.util import run_inference_algorithm

import tmmcm
from tests.kernels.balance import LARGEST_Z, largest_imbalance
from tests.known import BANANA_LOG_INTEGRAL, assert_banana, assert_standard_normal, banana
from tests.runs import rough_proposal

KEY = jax.random.key(0)


@pytest.mark.slow
def test_detailed_balance_holds_with_all_moves_mixed():
    proposal = rough_proposal()
    proposal = replace(proposal, moves=proposal.moves._replace(shares=np.ones(3) / 3))
    kernel = tmmcm.auto(banana, proposal)
    assert largest_imbalance(kernel, proposal.transport, 15_000) < LARGEST_Z


@pytest.mark.slow
@pytest.mark.parametrize("has_x64", [True, False])
def test_a_saved_proposal_runs_in_blackjax_over_a_pytree(tmp_path, has_x64):
    tmmcm.save(tmp_path / "proposal.npz", rough_proposal())
    with jax.enable_x64(has_x64):
        proposal = tmmcm.load(tmp_path / "proposal.npz")
        kernel = tmmcm.auto(lambda p: banana([p["a"], p["b"][0]]), proposal=proposal)
        start = {"a": 9, "b": np.array([81.0])} if has_x64 else {"a": 0, "b": np.zeros(1)}
        _, (states, info) = run_inference_algorithm(KEY, kernel, 8000, initial_position=start)
    draws = np.c_[states.position["a"], states.position["b"]]
    assert draws.dtype == (np.float64 if has_x64 else np.float32)
    assert_banana(draws[None, 1000:])
    assert np.abs(draws[1000:, 0]).max() < 9 and np.max(info.num_evaluations) == 1


def test_as_a_gibbs_block_whose_density_changes():
    """shift ~ N(0, 0.3^2), and x - (shift, 0) is the banana."""
    proposal, step = rough_proposal(), tmmcm.auto.build_kernel()

    def sweep(carry, key):
        (x, shift), keys = carry, jax.random.split(key, 3)
        given_shift = lambda x, shift=shift: banana([x[0] - shift, x[1]])  # noqa: E731
        x = step(keys[0], tmmcm.auto.init(x, given_shift), given_shift, proposal)[0].position
        other = 0.3 * jax.random.normal(keys[1])
        log_ratio = given_shift(x, other) - given_shift(x)
        shift = jnp.where(jnp.log(jax.random.uniform(keys[2])) < log_ratio, other, shift)
        return (x, shift), (x, shift)

    _, (xs, shifts) = jax.lax.scan(sweep, (jnp.zeros(2), 0.0), jax.random.split(KEY, 32_000))
    assert_standard_normal(shifts[None] / 0.3)
    assert_banana(np.c_[xs[:, 0] - shifts, xs[:, 1]][None])


def test_as_the_mutation_kernel_of_tempered_smc():
    count, scales = 1000, np.array([1.5, 3.0])

    def log_prior(x):
        return jax.scipy.stats.norm.logpdf(x, 0, scales).sum()

    smc = blackjax.tempered_smc(
        log_prior,
        lambda x: banana(x) - log_prior(x),
        partial(tmmcm.auto.build_kernel(), proposal=rough_proposal()),
        tmmcm.auto.init,
        {},
        resampling.systematic,
        num_mcmc_steps=4,
    )
    step, log_evidence = jax.jit(smc.step), 0
    state = smc.init(scales * jax.random.normal(KEY, (count, 2)))
    # The last step, with the density unchanged, leaves equal weights.
    for index, power in enumerate([0.01, 0.04, 0.1, 0.25, 0.5, 1.0, 1.0]):
        state, info = step(jax.random.fold_in(KEY, index), state, power)
        log_evidence += info.log_likelihood_increment
    assert_banana(state.particles[None])
    # Six steps, each with weights whose relative variance is below 1.
    assert abs(log_evidence - BANANA_LOG_INTEGRAL) < 4.5 * np.sqrt(6 / count)


def test_a_wrong_proposal_is_named():
    state = tmmcm.auto.init(np.zeros(3), banana)
    with pytest.raises(ValueError, match="3 parameters, but `proposal` is for 2"):
        tmmcm.auto(banana, rough_proposal()).step(KEY, state)
    with pytest.raises(TypeError, match=r"`result\.proposal`"):
        tmmcm.auto(banana, rough_proposal().transport).step(KEY, state)
