"""Where a peer starts when it fails from the common start."""

from functools import cache

import numpy as np
from scipy import optimize

from benchmarks.peers.density import BatchedDensity
from benchmarks.targets import Target

# Near the best fit. From the common start an optimiser, like NUTS, sticks in a poor mode.
KNOWN = {"lynx-hare": (0.5, 0.025, 0.8, 0.025, 30, 4, 0.5, 0.5)}
LEAST_GAIN = 1.0  # In log density. A start within this of the optimum is as good.


@cache
def optimum(target: Target) -> np.ndarray:
    if target.name in KNOWN:
        return np.array(KNOWN[target.name], float)
    density = BatchedDensity(target, 1)
    start = target.initial_position
    return optimize.minimize(lambda x: -density(x[None])[0], start, method="Nelder-Mead").x


def can_improve(target: Target) -> bool:
    common, best = BatchedDensity(target, 2)(np.array([target.initial_position, optimum(target)]))
    return bool(best > common + LEAST_GAIN)
