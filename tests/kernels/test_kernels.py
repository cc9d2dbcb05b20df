from dataclasses import replace

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import tmmcm
from tests.kernels.balance import LARGEST_Z, largest_imbalance
from tests.known import assert_banana, banana, banana_draws
from tmmcm.kernels import delayed_rejection, metropolis
from tmmcm.kernels.nuts import nuts

PAPER_KERNELS = [tmmcm.rwm, tmmcm.drg, tmmcm.drl, tmmcm.mala, tmmcm.independence]


@pytest.fixture(scope="module")
def bad_map():
    """Off centre, too wide, skewed and too little bent; but a worse one would refuse the moves
    that show a fault."""
    draws = banana_draws(500) * [1.2, 1.1] + [0.2, 0.1]
    draws[:, 1] += np.random.default_rng(1).normal(0, 0.4, 500)
    draws[:, 0] = 8 * np.expm1(draws[:, 0] / 8)
    whitening, triangular = tmmcm.fit_map(draws).maps
    noise = 0.03 * np.random.default_rng(0).normal(size=triangular.coefficients.shape)
    return tmmcm.compose(
        whitening, replace(triangular, coefficients=triangular.coefficients + noise)
    )


@pytest.mark.parametrize("algorithm", [*PAPER_KERNELS, nuts])
def test_detailed_balance_holds_under_a_bad_map(algorithm, bad_map):
    parameters = {} if algorithm is tmmcm.independence else {"step_size": 0.5}
    size = {"count": 3000} if algorithm is nuts else {}
    assert largest_imbalance(algorithm(banana, bad_map, **parameters), bad_map, **size) < LARGEST_Z


def test_the_check_notices_proposals_wider_than_they_are_scored(bad_map, monkeypatch):
    wider = lambda key, site: 1.03 * metropolis.noise_like(key, site)  # noqa: E731
    monkeypatch.setattr(delayed_rejection, "noise_like", wider)
    assert largest_imbalance(tmmcm.drg(banana, bad_map), bad_map) > LARGEST_Z


@pytest.mark.parametrize("algorithm", PAPER_KERNELS)
def test_kernels_run_in_blackjax_over_pytrees(algorithm):
    transport = tmmcm.fit_map(banana_draws(4000), degree=2)
    kernel = algorithm(lambda p: banana(jnp.array([p["a"], p["b"][0]])), transport)
    _, (states, info) = run_inference_algorithm(
        jax.random.key(0), kernel, 8000, initial_position={"a": 0, "b": np.zeros(1)}
    )
    assert_banana(np.c_[states.position["a"], states.position["b"]][None])
    assert np.all((info.acceptance_rate >= 0) & (info.acceptance_rate <= 1))


@pytest.mark.slow
def test_blackjax_nuts_runs_on_a_pullback():
    transport = tmmcm.fit_map(banana_draws(4000), degree=2)
    kernel = blackjax.nuts(tmmcm.pullback(banana, transport), 0.7, jnp.ones(2))
    _, (states, _) = run_inference_algorithm(
        jax.random.key(0), kernel, 3000, initial_position=jnp.zeros(2)
    )
    assert_banana(jax.vmap(transport.inverse)(states.position)[0][None])


class StepTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_nan_is_a_counted_rejection(self):
        transport = tmmcm.fit_map(banana_draws(4000), degree=2)
        kernel = tmmcm.drg(lambda x: jnp.where(jnp.all(x == 0), 0.0, jnp.nan), transport)
        state, info = self.variant(kernel.step)(jax.random.key(0), kernel.init(jnp.zeros(2)))
        assert not state.position.any()
        assert (info.is_accepted, info.num_evaluations, info.num_invalid) == (False, 2, 2)


def test_a_new_map_does_not_recompile():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(transport):
        kernel = tmmcm.rwm(banana, transport)
        return kernel.step(jax.random.key(1), kernel.init(jnp.zeros(2)))[1].acceptance_rate

    assert len({float(step(tmmcm.fit_map(banana_draws(500, seed)))) for seed in range(3)}) > 1


def test_mala_says_why_it_cannot_move(bad_map):
    kernel = tmmcm.mala(lambda x: banana(x) + jnp.sqrt(0 * x[0]), bad_map)
    with pytest.raises(ValueError, match="gradient"):
        kernel.init(jnp.ones(2))
    _, info = kernel.step(jax.random.key(0), jax.jit(kernel.init)(jnp.ones(2)))
    assert info.num_invalid == 1
