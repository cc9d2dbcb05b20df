import numpy as np
from tmmcm.adaptation.mixture import Component, draw, log_density
from tmmcm.adaptation.weights import chain_efficiency, effective_size, reduce, temper

from tests.known import banana, banana_draws
from tmmcm.fitting.adaptive import fit_stack
from tmmcm.fitting.moments import Gaussian


def test_mixture_draws_follow_its_density():
    points, weights = banana_draws(500).T, np.full(500, 1 / 500)
    mixture = (
        Component(
            fit_stack(points, weights), Gaussian(np.ones(2), np.eye(2)), np.array([0.1, 0.3, 0.2])
        ),
        Component(
            None, Gaussian(np.zeros(2), np.array([[1, 0], [1, 2.0]])), np.array([0.1, 0.2, 0.1])
        ),
    )
    drawn = draw(mixture, np.random.default_rng(0), 200_000)
    # Any normalised density, weighed against the mixture, must integrate to 1.
    for log_other in (banana(drawn) - np.log(np.pi), -(drawn**2).sum(0) / 32 - np.log(32 * np.pi)):
        ratios = np.exp(log_other - log_density(mixture, drawn))
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(200_000) < 0.05


def test_tempering_meets_the_size_asked_for():
    weights, power = temper(1e9 * np.random.default_rng(0).normal(size=1000), 200)
    assert 0 < power < 1e-8
    assert 200 <= effective_size(np.log(weights)) < 220


def test_reduction_keeps_weighted_means():
    values = np.random.default_rng(0).normal(size=50_000)
    weights = np.exp(1.5 * values) / np.exp(1.5 * values).sum()
    kept, reduced = reduce(weights, 5000, np.random.default_rng(1))
    assert len(kept) <= 5000
    assert abs(reduced @ values[kept] - weights @ values) < 0.04


def test_efficiency_of_a_proposal_that_is_right_half_the_time():
    log_weights = np.tile([0.0, -np.inf], 500)
    np.testing.assert_allclose(chain_efficiency(log_weights), 1 / 3)
