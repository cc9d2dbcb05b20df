import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import stats

import tmmcm
from tests.known import assert_banana, banana, banana_draws, misfit, normal
from tmmcm.adaptation.algorithm_one import _remember

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "algorithm",
    [
        tmmcm.drg,
        *(pytest.param(one, marks=pytest.mark.slow) for one in (tmmcm.mala, tmmcm.independence)),
    ],
)
def test_warm_up_hands_over_a_working_kernel(algorithm):
    warmup = tmmcm.map_adaptation(algorithm, banana)
    (state, parameters), info = jax.jit(warmup.run, static_argnums=2)(KEY, jnp.zeros(2), 12_000)
    assert 12_000 < info.num_evaluations <= 24_002
    assert misfit(parameters["transport"]) < 0.5
    kernel = algorithm(banana, **parameters)
    _, (states, steps) = run_inference_algorithm(KEY, kernel, 6000, initial_state=state)
    assert_banana(states.position[None])
    assert steps.is_accepted.mean() > 0.4


@pytest.mark.slow
def test_a_map_for_each_chain_under_vmap():
    run = tmmcm.adaptive_mcmc(tmmcm.drl, banana).run
    keys, starts = jax.random.split(KEY, 3), jnp.zeros((3, 2))
    (_, parameters), trace = jax.jit(jax.vmap(lambda k, x: run(k, x, 10_100)))(keys, starts)
    assert trace.position.shape == (3, 10_100, 2)
    assert len(set(jax.vmap(misfit)(parameters["transport"]).tolist())) == 3
    assert_banana(trace.position[:, 3000:])


@pytest.mark.slow
def test_chains_from_one_point_share_a_map_and_tune_their_step():
    run = tmmcm.adaptive_mcmc(tmmcm.rwm, banana, num_chains=8, step_size=1e3).run
    (_, parameters), trace = run(KEY, jnp.zeros((8, 2)), 5000)
    assert misfit(parameters["transport"]) < 0.3
    assert 0.2 < trace.is_accepted[2000:].mean() < 0.4
    assert_banana(trace.position[2000:].swapaxes(0, 1))


@pytest.mark.slow
def test_two_random_walks_keep_a_useful_step_in_many_dimensions():
    (_, parameters), _ = tmmcm.map_adaptation(tmmcm.drl, normal, degree=1).run(KEY, jnp.zeros(12))
    assert 0.15 < parameters["step_size"] < 0.6


@pytest.mark.slow
def test_a_chain_that_never_moves_reports_its_failed_refits():
    warmup = tmmcm.map_adaptation(tmmcm.rwm, lambda x: jnp.where(x[0] == 1, 0.0, -jnp.inf))
    (_, parameters), info = warmup.run(KEY, jnp.ones(2), 501)
    assert info.num_failed_refits == 1
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(parameters))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_warm_up():
    run = jax.jit(tmmcm.map_adaptation(tmmcm.rwm, normal, degree=1).run, static_argnums=2)
    short, long = (
        run.lower(KEY, jnp.zeros(20), steps).compile().memory_analysis().temp_size_in_bytes
        for steps in (10**4, 10**5)
    )
    assert long < 1.05 * short


@pytest.mark.slow
def test_independence_runs_as_asked_from_an_initial_map():
    start = tmmcm.fit_map(banana_draws(2000), degree=2)
    _, trace = tmmcm.adaptive_mcmc(tmmcm.independence, banana, initial_map=start).run(
        KEY, jnp.zeros(2), 3000
    )
    assert np.all(trace.num_evaluations == 1)
    assert not trace.is_accepted.all()
    assert_banana(trace.position[None])


@pytest.mark.slow
def test_the_papers_settings_fit_every_state_with_its_penalty():
    run = tmmcm.adaptive_mcmc(tmmcm.drg, banana, regularization=1e-4, buffer_size=2001).run
    (_, parameters), trace = run(KEY, jnp.zeros(2), 2001)
    direct = tmmcm.fit_map(trace.position[:2000], regularization=1e-4)
    points = trace.position[::100]
    images = [jax.vmap(fit.forward)(points)[0] for fit in (parameters["transport"], direct)]
    np.testing.assert_allclose(*images, atol=0.01)


def test_the_buffer_weighs_each_state_by_its_number_without_a_scatter():
    count = 50_000
    inputs = KEY, jnp.zeros((1000, 1)), jnp.arange(count, dtype=float)[:, None], 0
    remember = jax.jit(_remember).lower(*inputs)
    assert "stablehlo.scatter" not in remember.as_text()
    kept = np.asarray(remember.compile()(*inputs))[:, 0] / count
    assert len(set(kept)) == len(kept)
    assert stats.kstest(kept**2, "uniform").pvalue > 1e-3


def test_every_product_asks_for_full_precision():
    run = jax.jit(tmmcm.map_adaptation(tmmcm.mala, banana).run, static_argnums=2)
    lines = run.lower(KEY, jnp.zeros(2), 1000).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
