from itertools import combinations_with_replacement

import jax
import numpy as np
import pytest

from tmmcm.fitting.selection import Cubics, cubic_terms

PARENTS, COUNT, NOISE = 6, 1500, 0.01


def every_monomial(inputs):
    return np.array(
        [
            inputs[list(factors)].prod(axis=0)
            for degree in range(4)
            for factors in combinations_with_replacement(range(len(inputs)), degree)
        ]
    )


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["numpy", "jax"])
@pytest.mark.parametrize("size", [3, 30], ids=["by rows", "at once"])
def test_a_sparse_cubic_is_found_and_fitted_by_least_squares(size, run):
    rng = np.random.default_rng(0)
    inputs, precisions = rng.normal(size=(PARENTS, COUNT)), rng.uniform(1, 4, COUNT) / NOISE**2
    terms = every_monomial(inputs)
    terms = terms[[0, *rng.choice(np.arange(1, len(terms)), size - 1, replace=False)]]
    target = rng.uniform(1, 2, size) @ terms + rng.normal(size=COUNT) / precisions**0.5
    thresholds = np.full(len(cubic_terms(PARENTS)[2]), 25.0)

    def fit(inputs, target, precisions):
        cubics = Cubics.of(inputs)
        coefficients = cubics.regress(
            cubics.squared(), target, precisions, thresholds, 0 * thresholds
        )
        return coefficients, cubics.combined(coefficients)

    coefficients, fitted = run(fit)(inputs, target, precisions)
    best = np.linalg.lstsq((terms * precisions**0.5).T, target * precisions**0.5)[0] @ terms
    # A greedy search may take in a few terms on its way, which fit only noise.
    assert size <= np.count_nonzero(coefficients) <= 1.4 * size
    assert np.mean(precisions * (fitted - best) ** 2) < size / COUNT
