import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tmmcm
from benchmarks import targets
from tests.known import assert_mean

KEY = jax.random.key(0)
STARTS = np.array([[-20.0, 0], [-20, 1], [20, 0], [20, 1]])


def two_modes(x):
    return (
        jnp.logaddexp(jnp.log(0.3) - (x[0] + 20) ** 2, jnp.log(0.7) - (x[0] - 20) ** 2) - x[1] ** 2
    )


@pytest.mark.slow
def test_explore_finds_the_heavier_mode_from_the_lighter():
    problem = targets.load("two-modes-8")
    result = tmmcm.sample(
        KEY, problem.logdensity_fn, problem.initial_position, bounds=problem.bounds, explore=True
    )
    assert_mean(result.samples[..., 0] > 0, 0.7)
    assert abs(result.log_evidence - problem.reference.log_integral) < 0.05


def test_explore_from_a_prior():
    result = tmmcm.sample(
        KEY, two_modes, STARTS[0], explore=lambda key: 20 * jax.random.normal(key, (2,))
    )
    assert_mean(result.samples[..., 0] > 0, 0.7)


def test_chains_from_different_modes_mix():
    result = tmmcm.sample(KEY, two_modes, initial_positions=STARTS)
    assert result.converged
    assert_mean(result.samples[..., 0] > 0, 0.7)


def test_every_narrow_mode_that_holds_a_start_is_learned():
    """The first climb from each start slides off to the broad, light mode."""
    centres, width = np.random.default_rng(0).normal(size=(4, 6)), 0.01

    def logdensity(x):
        narrow = norm.logpdf(x, centres, width).sum(axis=1)
        return jax.nn.logsumexp(jnp.append(narrow, norm.logpdf(x).sum() - 12))

    result = tmmcm.sample(KEY, logdensity, initial_positions=centres)
    assert result.converged
    for centre in centres:
        assert_mean(np.linalg.norm(result.samples - centre, axis=-1) < 10 * width, 0.25)


def test_local_moves_between_modes_do_not_pass_for_converged():
    """A map may join the modes, so that such moves cross; or else the run must own up."""
    with warnings.catch_warnings(action="ignore"):
        result = tmmcm.sample(KEY, two_modes, initial_positions=STARTS, kernel="rwm")
    is_right_of_zero = result.samples[..., 0] > 0
    assert result.converged == np.ptp(is_right_of_zero * 1, axis=1).all()
    if result.converged:
        assert_mean(is_right_of_zero, 0.7)
