"""The heights of log density at which the mass lies. The surrogate is good only near those that
it is told of."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.weights import temper
from tmmcm.types import AnyArray
from tmmcm.warmup.summits import TOWERING

_MOST_SPREAD = 1.7  # Of the log density over a near-normal one's, within one level.
_FEW = 30  # Effective points, enough to measure that.
# The share of the variance that is left within two levels, at most. Cutting one broad range in
# two leaves a quarter or more.
_DISTINCT = 0.2


class Levels(NamedTuple):
    are_few: AnyArray  # One, or two as with a good fit beside a plain. A funnel spans many.
    lower: AnyArray  # Of two; or else infinite.
    gap: AnyArray  # Between two; or else 0.


def levels(
    log_targets: AnyArray, log_weights: AnyArray, dimension: int, rival_height: AnyArray = -np.inf
) -> Levels:
    """A rival is a far better fit that may hold mass. If it towers over draws of one
    level, they have only missed it, as a round on a plain often does."""
    xp, weights = namespace(log_targets), temper(log_weights, _FEW)[0]
    heights = xp.where(weights > 0, log_targets, 0)
    mean, most = weights @ heights, _MOST_SPREAD**2 * (4 + dimension / 2)
    variance, order = weights @ (heights - mean) ** 2, xp.argsort(heights)
    # For each place where they could be cut: the mass below, and how far apart the means lie.
    shares = xp.clip(xp.cumsum(weights[order]), 1e-3, 1 - 1e-3)
    gaps = -xp.cumsum((weights * (heights - mean))[order]) / (shares * (1 - shares))
    between = shares * (1 - shares) * gaps**2
    cut, within = xp.argmax(between), variance - between.max()
    is_one = variance < most
    are_two = ~is_one & (within < xp.minimum(most, _DISTINCT * variance))
    # The lower of two is taken for a plain, and is not surveyed. Nearer, it may have ridges too.
    are_apart = are_two & (gaps[cut] > TOWERING)
    lower = xp.where(are_apart, mean - (1 - shares[cut]) * gaps[cut], np.inf)
    seen = Levels(is_one | are_two, lower, xp.where(are_apart, gaps[cut], 0))
    rise = rival_height - dimension / 2 - mean
    return xp.choose(is_one & (rise > TOWERING), Levels(is_one, mean, rise), seen)
