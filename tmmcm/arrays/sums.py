"""Sums of logarithms and of squares, in the form that is quickest in each namespace."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tmmcm.arrays.choice import namespace
from tmmcm.arrays.traced import is_fused, sum_rows
from tmmcm.types import AnyArray


def _largest(terms: AnyArray) -> AnyArray:
    return reduce(jnp.maximum, jnp.unstack(terms)) if is_fused(terms) else terms.max(axis=0)


def _over(terms: AnyArray, largest: AnyArray) -> AnyArray:
    xp = namespace(terms)
    return xp.exp(xp.maximum(terms - xp.maximum(largest, -1e37), -80))


class LogSum(NamedTuple):
    """A logsumexp over first axes that can go on. Logarithms are dear, and it takes only one."""

    largest: AnyArray
    total: AnyArray  # In units of the largest term.

    @staticmethod
    def of(terms: AnyArray) -> "LogSum":
        largest = _largest(terms)
        return LogSum(largest, sum_rows(_over(terms, largest)))

    def plus(self, *more: AnyArray) -> "LogSum":
        largest = reduce(namespace(self.total).maximum, map(_largest, more), self.largest)
        added = sum(sum_rows(_over(terms, largest)) for terms in more)
        return LogSum(largest, self.total * _over(self.largest, largest) + added)

    @property
    def value(self) -> AnyArray:
        return self.largest + namespace(self.total).log(self.total)


def log_sum(terms: AnyArray) -> AnyArray:
    """logsumexp over the first axis, at a fraction of SciPy's overhead."""
    return LogSum.of(terms).value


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
