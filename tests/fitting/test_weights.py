import numpy as np

from tmmcm.fitting.weights import (
    Evidence,
    chain_efficiency,
    effective_size,
    quantile,
    reduce,
    temper,
)


def test_tempering_meets_the_size_asked_for():
    weights, power = temper(1e9 * np.random.default_rng(0).normal(size=1000), 200)
    assert 0 < power < 1e-8
    assert 200 <= effective_size(np.log(weights)) < 220


def test_reduction_keeps_weighted_means():
    values = np.random.default_rng(0).normal(size=50_000)
    weights = np.exp(1.5 * values) / np.exp(1.5 * values).sum()
    kept, reduced = reduce(np.array([0, 1], np.uint32), weights, 5000)
    assert len(kept) <= 5000
    assert abs(reduced @ values[kept] - weights @ values) < 0.04


def test_efficiency_of_a_proposal_that_is_right_half_the_time():
    log_weights = np.tile([0.0, -np.inf], 500)
    np.testing.assert_allclose(chain_efficiency(log_weights), 1 / 3)


def test_evidence_is_the_mean_weight_with_its_standard_error():
    weights = np.random.default_rng(0).exponential(size=300)
    every = np.concatenate([weights, np.zeros(100)])
    first, second = np.split(np.log(weights), [120])
    evidence = Evidence.of(first, 220).joined(Evidence.of(second, 180))
    np.testing.assert_allclose(evidence.estimate, np.log(every.mean()))
    np.testing.assert_allclose(evidence.error, every.std() / every.mean() / 20)


def test_a_quantile_goes_by_weight_and_passes_over_points_that_have_none():
    values, weights = np.array([3, -np.inf, 1, 2]), np.array([0.7, 0, 0.1, 0.2])
    found = [quantile(values, weights, share) for share in (0, 0.05, 0.2, 0.5)]
    assert found == [1, 1, 2, 3]
