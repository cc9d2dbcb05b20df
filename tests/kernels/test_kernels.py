from dataclasses import replace

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from jax.flatten_util import ravel_pytree
from tmmcm.kernels.crank_nicolson import crank_nicolson

import tmmcm
from tests.known import assert_banana, banana, banana_draws
from tmmcm.kernels import delayed_rejection, metropolis
from tmmcm.kernels.batched import accept_in_turn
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


# An exact kernel passes this in any of the 70 statistics below about once in 2,000 keys.
LARGEST_Z = 4.5


def largest_imbalance(kernel, transport, count=250_000):
    """Take one step from each of many exact draws, and compare the moves with their reverses.

    Under detailed balance a step is as likely as its reverse, so any function that changes sign
    with its direction has mean 0. Returns the largest z-score of such a mean.
    """

    def features(position):
        reference, log_det = transport.forward(position)
        radius, log_target = jnp.sum(reference**2), banana(position) - log_det
        return jnp.array([*reference, radius, log_target, log_target + radius / 2])

    def move(key, position):
        state, _ = kernel.step(key, kernel.init(position))
        # The next step trusts what the state carries.
        fresh = kernel.init(state.position)
        stale = jnp.abs(ravel_pytree(state)[0] - ravel_pytree(fresh)[0]).max()
        return jax.vmap(features)(jnp.stack([position, state.position])), stale

    inputs = jax.random.split(jax.random.key(0), count), banana_draws(count, seed=2)
    in_parts = jax.jit(lambda *inputs: jax.lax.map(lambda x: move(*x), inputs, batch_size=1000))
    ends, stale = jax.device_get(in_parts(*inputs))
    assert stale.max() < 1e-6
    ends = ends[np.abs(ends[:, 1] - ends[:, 0]).max(axis=1) > 1e-6]  # Rounding is no move.
    assert len(ends) > 0.1 * count
    z_scores = []
    for before, after in ends.T:
        levels = [0.002, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998]
        crossings = [1.0 * (after > edge) - (before > edge) for edge in np.quantile(before, levels)]
        change = after - before
        for flux in (*crossings, change, np.sign(change), np.tanh(change)):
            z_scores.append(abs(flux.sum()) / np.sqrt(max(np.sum(flux**2), 1)))
    return max(z_scores)


@pytest.mark.parametrize("algorithm", [*PAPER_KERNELS, crank_nicolson, nuts])
def test_detailed_balance_holds_under_a_bad_map(algorithm, bad_map):
    parameters = {} if algorithm is tmmcm.independence else {"step_size": 0.5}
    size = {"count": 3000} if algorithm is nuts else {}
    assert largest_imbalance(algorithm(banana, bad_map, **parameters), bad_map, **size) < LARGEST_Z


def test_the_check_notices_proposals_wider_than_they_are_scored(bad_map, monkeypatch):
    wider = lambda key, site: 1.03 * metropolis.noise_like(key, site)  # noqa: E731
    monkeypatch.setattr(delayed_rejection, "noise_like", wider)
    assert largest_imbalance(tmmcm.drg(banana, bad_map), bad_map) > LARGEST_Z


def test_batched_acceptance_keeps_the_target():
    rng = np.random.default_rng(0)
    proposals = 2 * rng.normal(size=(3001, 4))  # The target is N(0, 1).
    log_weights = -0.5 * proposals**2 + proposals**2 / 8
    accepted = accept_in_turn(log_weights[0], log_weights[1:], rng)
    held = np.maximum.accumulate(accepted * np.arange(1, 3001)[:, None], axis=0)
    assert abs(np.take_along_axis(proposals, held, axis=0).var() - 1) < 0.08
    log_weights[10] = 1000  # No later proposal can displace this state, in any later batch.
    assert not accept_in_turn(log_weights[0], log_weights[1:], rng)[10:].any()


@pytest.mark.parametrize("algorithm", PAPER_KERNELS)
def test_kernels_run_in_blackjax_over_pytrees(algorithm):
    transport = tmmcm.fit_map(banana_draws(4000), degree=2)
    kernel = algorithm(lambda p: banana(jnp.array([p["a"], p["b"][0]])), transport)
    _, (states, info) = run_inference_algorithm(
        jax.random.key(0), kernel, 8000, initial_position={"a": 0, "b": np.zeros(1)}
    )
    assert_banana(np.c_[states.position["a"], states.position["b"]][None])
    assert np.all((info.acceptance_rate >= 0) & (info.acceptance_rate <= 1))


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
