"""Targets with known answers, and checks whose tolerance is the Monte Carlo error."""

import jax.numpy as jnp
import numpy as np

import tmmcm
from tmmcm.diagnostics import diagnose

BANANA_LOG_INTEGRAL = np.log(np.pi)


def banana(x):
    """x1 ~ N(0, 1) and x2 ~ N(x1^2, 0.5^2). It takes NumPy and JAX arrays alike."""
    return -0.5 * x[0] ** 2 - 2 * (x[1] - x[0] ** 2) ** 2


def normal(x):
    return -0.5 * jnp.sum(x**2)


def banana_draws(count, seed=0):
    z = np.random.default_rng(seed).normal(size=(count, 2))
    return np.stack([z[:, 0], z[:, 0] ** 2 + 0.5 * z[:, 1]], axis=1)


def misfit(transport):
    """The map variance on fresh draws, short of the far tail, which no fit has seen."""
    draws = banana_draws(2000, seed=1)
    draws = draws[np.abs(draws[:, 0]) < 2.5]
    return tmmcm.map_variance(transport, draws, banana(draws.T))


def assert_mean(values, expected, least_ess=100):
    """The mean of (chain, draw) values is within 4.5 standard errors of `expected`."""
    values = np.asarray(values, float)
    ess = diagnose(values)[0]
    assert ess > least_ess
    error = values.std() / np.sqrt(ess)
    assert abs(values.mean() - expected) < 4.5 * error, (values.mean(), expected, error)


def assert_standard_normal(z):
    assert_mean(z, 0)
    assert_mean(z**2, 1)


def assert_banana(samples):
    x1, x2 = np.moveaxis(np.asarray(samples), -1, 0)
    assert_standard_normal(x1)
    assert_standard_normal(2 * (x2 - x1**2))


def assert_estimate(estimate, error, expected, largest_error=0.1):
    """The stated error is honest, and small enough to mean something."""
    assert abs(estimate - expected) < 4.5 * error and error < largest_error, (estimate, error)


def assert_evidence(result, log_integral, largest_error=0.1):
    assert_estimate(result.log_evidence, result.log_evidence_error, log_integral, largest_error)
