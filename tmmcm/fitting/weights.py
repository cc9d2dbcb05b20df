"""Importance weights."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import log_sum, namespace, tiny
from tmmcm.types import AnyArray

_LEAST_LOG_POWER = -80.0  # A far start needs a tiny power.
_BISECTIONS = 13
_LEAST_SIZE = 20  # Effective weights, below which their spread is unknown.
# A fit's seconds follow its points, and its errors the effective ones. So many for each of those
# lose very few of them; and so few are quick to fit in any case.
_PER_EFFECTIVE, _FEW_ENOUGH = 6, 2000


def normalise(log_weights: AnyArray) -> AnyArray:
    xp = namespace(log_weights)
    weights = xp.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: AnyArray) -> AnyArray:
    weights = normalise(log_weights)
    return 1 / (weights @ weights)


def quantile(values: AnyArray, weights: AnyArray, share: float) -> AnyArray:
    """The least value at which the weights, which sum to 1, have passed that share."""
    xp = namespace(weights)
    order = xp.argsort(values)
    return values[order[xp.argmax(xp.cumsum(weights[order]) > share)]]


def temper(
    log_weights: AnyArray, size: AnyArray, log_base: AnyArray = 0.0
) -> tuple[AnyArray, AnyArray]:
    """The base weights times the largest power, up to 1, of the weights that leaves the product
    worth `size` points; and that power."""
    xp = namespace(log_weights)
    size = xp.minimum(size, 0.7 * xp.isfinite(log_weights).sum())
    log_weights = log_weights - log_weights.max()

    def is_enough(log_power: AnyArray) -> AnyArray:
        return effective_size(log_base + xp.exp(log_power) * log_weights) >= size

    def bisect(index: AnyArray, low: AnyArray) -> AnyArray:
        middle = low - _LEAST_LOG_POWER * 0.5 ** (index + 1)
        return xp.where(is_enough(middle), middle, low)

    def search(zero: AnyArray) -> AnyArray:
        return xp.repeat(_BISECTIONS, bisect, zero + _LEAST_LOG_POWER)

    power = xp.exp(xp.when(~is_enough(0.0), search, xp.zeros(())))
    return normalise(log_base + power * log_weights), power


def chain_efficiency(log_weights: AnyArray) -> AnyArray:
    """The effective draws per step that an independence chain would make of these proposals.

    A state is held for a geometric number of steps, whose mean is one over its chance of moving.
    """
    xp, count = namespace(log_weights), len(log_weights)
    weights = xp.maximum(xp.sort(normalise(log_weights)), tiny(log_weights))
    moving = (xp.cumsum(weights) / weights + xp.arange(count)[::-1]) / count
    return xp.nan_to_num(1 / xp.sum(weights * (2 / moving - 1)))


def resample(key: AnyArray, weights: AnyArray, count: int) -> AnyArray:
    """Indices, in order, each of which appears in proportion to its weight, to within one."""
    xp = namespace(key)
    edges = xp.cumsum(weights)
    ticks = (xp.arange(count) + xp.uniform(key, ())) / count * edges[-1]
    return xp.minimum(xp.searchsorted(edges, ticks, side="right"), len(weights) - 1)


def reduce(key: AnyArray, weights: AnyArray, size: int) -> tuple[AnyArray, AnyArray]:
    """Indices and weights of at most `size` points that stand for all of them, without bias.

    Heavy points are kept as they are and light ones are thinned (Fearnhead and Clifford, 2003).
    """
    xp, size = namespace(key), min(size, len(weights))
    descending = xp.sort(weights)[::-1]
    levels = xp.cumsum(descending[::-1])[::-1][:size] / (size - xp.arange(size))
    level = xp.maximum(levels[xp.argmax(descending[:size] <= levels)], 0.02 / size)
    level = xp.maximum(level, xp.minimum(weights @ weights / _PER_EFFECTIVE, 1 / _FEW_ENOUGH))
    edges = xp.cumsum(xp.minimum(weights / level, 1))
    kept = xp.searchsorted(edges, xp.arange(size) + xp.uniform(key, ()), side="right")
    is_used, kept = kept < len(weights), xp.minimum(kept, len(weights) - 1)
    kept, weights = xp.among(is_used, kept, is_used * xp.maximum(weights[kept], level))
    return kept, weights / weights.sum()


class Evidence(NamedTuple):
    """Running sums of the weights of draws from one proposal, whose mean is the integral."""

    log_total: AnyArray = -np.inf
    log_total_of_squares: AnyArray = -np.inf
    num_drawn: AnyArray = 0

    @staticmethod
    def of(log_weights: AnyArray, num_drawn: AnyArray) -> "Evidence":
        """`num_drawn` includes draws of weight zero that `log_weights` leaves out."""
        return Evidence(log_sum(log_weights), log_sum(2 * log_weights), num_drawn)

    def joined(self, other: "Evidence") -> "Evidence":
        xp = namespace(other.log_total)
        totals = (xp.logaddexp(*pair) for pair in zip(self[:2], other[:2], strict=True))
        return Evidence(*totals, self.num_drawn + other.num_drawn)  # type: ignore[call-arg, arg-type]

    @property
    def estimate(self) -> AnyArray:
        xp = namespace(self.log_total)
        return self.log_total - xp.log(xp.maximum(self.num_drawn, 1))

    @property
    def size(self) -> AnyArray:
        """Kish's effective number of draws."""
        xp = namespace(self.log_total)
        return xp.exp(2 * self.log_total - xp.maximum(self.log_total_of_squares, -1e37))

    @property
    def error(self) -> AnyArray:
        """By the delta method. Infinite if so few weights count that their spread is unknown."""
        xp, size = namespace(self.log_total), self.size
        variance = 1 / xp.maximum(size, 1) - 1 / xp.maximum(self.num_drawn, 1)
        return xp.where(size > _LEAST_SIZE, xp.sqrt(xp.maximum(variance, 0)), np.inf)
