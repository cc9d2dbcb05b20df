"""Points to start from and to test at, for problems that come with a box and at most a guess."""

from collections.abc import Callable

import numpy as np

from tmmcm.types import HostArray

_MARGIN = 1e-7  # Of the box's width: best fits often lie on a bound.
_MOST_TRIES = 100
# The way from the start to a draw from the prior. Near the start a fault shows beside a small
# misfit; far from it, so do parameters that have no effect at the start.
_AUDIT_SHARES = (0.0, 0.05, 0.3, 1.0)

Quantiles = Callable[[HostArray], HostArray]  # From the unit cube to the prior.


def move_inside(
    guess: HostArray, bounds: tuple[HostArray, HostArray], quantiles: Quantiles
) -> HostArray:
    """`guess` strictly within the bounds, with the prior's median in place of NaN."""
    (lower, upper), median = bounds, quantiles(np.full(guess.shape[-1], 0.5))
    margin = _MARGIN * np.minimum(upper - lower, 1 + abs(median))
    return np.clip(np.where(np.isfinite(guess), guess, median), lower + margin, upper - margin)


def find_start(
    log_density: Callable[[HostArray], float], point: HostArray, quantiles: Quantiles
) -> HostArray:
    """`point` or, if the density is not finite there, a draw from the prior. No seed changes it,
    so that a checkpoint finds it again."""
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(_MOST_TRIES):
        try:
            if np.isfinite(value := log_density(point)):
                return point
            outcomes.append(f"is {value}")
        except RuntimeError as error:  # How solvers give up.
            outcomes.append(f"failed with: {error}")
        point = quantiles(rng.random(len(point)))
    raise ValueError(
        f"The log density is not finite at any of {_MOST_TRIES} points within the bounds. At the "
        f"first it {outcomes[0]}. Check that noise scales, and predictions on a log scale, are "
        "positive, and give values at which the model can be simulated."
    )


def audit_points(start: HostArray, quantiles: Quantiles) -> list[HostArray]:
    rng = np.random.default_rng(0)
    return [start + share * (quantiles(rng.random(len(start))) - start) for share in _AUDIT_SHARES]
