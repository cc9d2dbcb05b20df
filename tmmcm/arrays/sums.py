"""Sums of logarithms and of squares, in the form that is quickest in each namespace."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from tmmcm.arrays.choice import namespace
from tmmcm.arrays.traced import is_fused, sum_rows
from tmmcm.types import AnyArray


def log_sum(terms: AnyArray) -> AnyArray:
    """logsumexp over the first axis, at a fraction of SciPy's overhead."""
    xp = namespace(terms)
    largest = reduce(jnp.maximum, jnp.unstack(terms)) if is_fused(terms) else terms.max(axis=0)
    total = sum_rows(xp.exp(xp.maximum(terms - xp.maximum(largest, -1e37), -80)))
    return largest + xp.log(total)


def log_add(first: AnyArray, second: AnyArray) -> AnyArray:
    """logaddexp, but for the digits of a result near 0. Neither it nor log1p is vectorised."""
    xp = namespace(first)
    return xp.maximum(first, second) + xp.log(1 + xp.exp(xp.fmax(-xp.abs(first - second), -80)))


def softplus(values: AnyArray) -> AnyArray:
    if not isinstance(values, np.ndarray):
        return jax.nn.softplus(values)
    return np.maximum(values, 0) + np.log1p(np.exp(np.fmax(-np.abs(values), -80)))


def squared_norms(columns: AnyArray) -> AnyArray:
    if isinstance(columns, jax.Array):
        return sum_rows(columns * columns)
    return np.einsum("i...,i...->...", columns, columns)
