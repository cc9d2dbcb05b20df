import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import tmmcm
from benchmarks import targets
from tests.known import banana, banana_draws, misfit
from tmmcm.fitting.triangular import component_objective, identity_map, refit

pytestmark = pytest.mark.unoptimised
DRAWS = banana_draws(4000)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 0.03),
        ({"basis": "legendre"}, 0.03),
        ({"basis": "monomial", "terms": "no-mixed"}, 0.03),
        ({"basis": "rbf", "terms": "no-mixed"}, 0.1),
        ({"terms": "adaptive"}, 0.03),
    ],
)
def test_banana_is_learned(options, most):
    assert misfit(tmmcm.fit_map(DRAWS, **options)) < most


def test_map_variance_sees_a_poor_map():
    assert misfit(tmmcm.fit_map(DRAWS, degree=1)) > 0.5


def test_weights_move_the_fit_to_the_weighted_law():
    wide = np.random.default_rng(0).normal(size=(4000, 2)) * [2, 4] + [0, 2]
    weights = np.exp(banana(wide.T) + 0.5 * (((wide - [0, 2]) / [2, 4]) ** 2).sum(1))
    assert misfit(tmmcm.fit_map(wide, weights=weights, degree=2)) < 0.1
    assert misfit(tmmcm.fit_map(wide, degree=2)) > 0.5


def test_closed_form_hessian_is_the_autodiff_one():
    _, triangular = identity_map(2, 3, "hermite", "total").maps
    points, weights = jnp.asarray(DRAWS[:100].T / 2), jnp.linspace(0, 2, 100)
    objective = component_objective(triangular, 1, points, weights, 0.3)
    coefficients = triangular.coefficients[1] + 0.01 * jnp.arange(10) / 10
    expected = jax.hessian(objective)(coefficients)
    np.testing.assert_allclose(objective.hessian(coefficients), expected, atol=1e-9)


def test_newton_takes_about_ten_iterations_cold_and_two_warm():
    identity, weights = identity_map(2, 3, "hermite", "total"), jnp.ones(4000)
    first, cold = refit(identity, DRAWS.T, weights.at[3900:].set(0), 1e-4)
    _, warm = refit(first, DRAWS.T, weights, 1e-4)
    assert cold.succeeded and warm.succeeded
    assert 2 < cold.num_iterations.max() <= 12
    assert warm.num_iterations.max() <= 2


def test_failed_refit_keeps_the_previous_map():
    previous = tmmcm.fit_map(DRAWS)
    kept, info = refit(previous, jnp.ones((2, 4000)), jnp.ones(4000), 1e-4)
    assert not info.succeeded
    assert misfit(kept) == misfit(previous)


def test_fit_runs_under_jit_and_vmap():
    maps = jax.jit(jax.vmap(lambda x: tmmcm.fit_map(x, degree=2)))(DRAWS.reshape(2, 2000, 2))
    assert np.all(jax.vmap(misfit)(maps) < 0.03)


def test_stochastic_updates_approach_the_target():
    transport = tmmcm.fit_map(DRAWS, degree=2, regularization=1e6)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 600))
    update = jax.jit(lambda t, batch, state: tmmcm.update_map(t, batch, optimizer, state))
    before, state = misfit(transport), None
    for seed in range(600):
        transport, state = update(transport, banana_draws(128, seed), state)
    assert misfit(transport) < 0.05 < 0.5 < before


def test_adaptive_terms_find_hidden_sparse_structure():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(6000, 15))
    draws = np.c_[roots**2 + 0.5 * rng.normal(size=roots.shape), roots]  # The wrong way round.
    logdensities = -0.5 * (roots**2).sum(1) - 2 * ((draws[:, :15] - roots**2) ** 2).sum(1)
    transport = tmmcm.fit_map(draws[:4000], terms="adaptive")
    assert tmmcm.map_variance(transport, draws[4000:], logdensities[4000:]) < 0.3
    assert np.count_nonzero(transport.layers.maps[1].conditionals.coefficients[0]) < 300


def test_adaptive_terms_follow_a_funnel():
    rng = np.random.default_rng(0)
    v = 3 * rng.normal(size=(4000, 1))
    draws = np.c_[v, np.exp(v / 2) * rng.normal(size=(4000, 9))]
    logdensities = jax.vmap(targets.load("funnel-10").logdensity_fn)(draws[2000:])
    transport = tmmcm.fit_map(draws[:2000], terms="adaptive")
    assert tmmcm.map_variance(transport, draws[2000:], logdensities) < 0.3


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (DRAWS[:, 0], {}, "count, dimension"),
        (np.r_[DRAWS[:9], [[np.nan, 0]]], {}, "Row 9"),
        (np.c_[DRAWS, DRAWS[:, 0]], {}, "every direction"),
        (DRAWS, {"weights": -np.ones(4000)}, "`weights`"),
        (DRAWS, {"basis": "fourier"}, "`basis`"),
        (DRAWS, {"terms": "all"}, "`terms`"),
        (DRAWS, {"degree": 0}, "`degree`"),
        (np.random.default_rng(0).normal(size=(200, 100)), {}, "Lower `degree`"),
    ],
)
def test_bad_input_is_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        tmmcm.fit_map(samples, **options)
