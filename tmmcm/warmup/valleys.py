"""Whether the density dips between two points: the hill-valley test of Ursem (1999)."""

import numpy as np

from tmmcm.arrays import namespace, squared_norms
from tmmcm.types import AnyArray

# Shares of the way. Any one of them may lie on a third mode. Just half way to a mirror image two
# rates are equal, and many a formula divides by their difference.
WAYS = np.array([0.3, 0.48, 0.7])
_DIP = 2.0  # Nats below the lower of a pair.


def squared_distances(points: AnyArray, others: AnyArray | None = None) -> AnyArray:
    """From every column to every column of `others`, or to each other."""
    others = points if others is None else others
    here, there = points - others[:, :1], others - others[:, :1]
    return squared_norms(there) + squared_norms(here)[:, None] - 2 * here.T @ there


def between(first: AnyArray, second: AnyArray, is_wanted: AnyArray) -> AnyArray:
    """The points to evaluate for pairs of columns; NaN, which costs nothing, for one not wanted."""
    ways = namespace(first).where(is_wanted, second - first, np.nan)
    return (first[:, None] + WAYS[:, None] * ways[:, None]).reshape(len(first), -1)


def dips(log_targets: AnyArray, first: AnyArray, second: AnyArray) -> AnyArray:
    """For each pair, from the log targets at the points between, and at the pairs themselves."""
    lowest = log_targets.reshape(len(WAYS), -1).min(axis=0)
    return ~(lowest > namespace(lowest).minimum(first, second) - _DIP)
