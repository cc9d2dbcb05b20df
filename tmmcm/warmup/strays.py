"""Find the basins that a search once had members in, and lost to chance.

Each has left a head on the trail: a point that is higher than many of its nearest neighbours, with
a valley between it and the nearest that is higher still.
"""

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import Located
from tmmcm.types import AnyArray
from tmmcm.warmup import valleys
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base, Trail
from tmmcm.warmup.stage import Record, Runner, Stage, Told

NUM_HEADS = 16
_MOST_POINTS = 1536  # Every two are compared.
_NEIGHBOUR = 3  # The one whose distance shows the scale about a head.
_WIDTH = 0.5  # Of that scale, for a climb to begin with.


def _departures(key: AnyArray, trail: Trail) -> tuple[AnyArray, AnyArray]:
    """The distinct points at which members left, highest first; and their heights. Those that
    only fill the array have -inf."""
    xp = namespace(key)
    has_left = trail.log_weights > -np.inf
    chosen = xp.shuffled(key, xp.where(has_left, 0.0, -np.inf))[:_MOST_POINTS]
    heights = xp.where(has_left, trail.heights.ravel(), -np.inf)[chosen]
    order = xp.argsort(-heights)
    chosen, heights = chosen[order], heights[order]
    heights = xp.where(heights == xp.roll(heights, 1), -np.inf, heights)
    count = xp.size_hint(xp.maximum((heights > -np.inf).sum(), NUM_HEADS), len(heights))
    kept = xp.argsort(-heights, stable=True)[:count]
    return trail.columns[:, chosen[kept]], heights[kept]


def find_strays(
    run: Runner, key: AnyArray, plan: Plan, base: Base, trail: Trail, record: Record
) -> tuple[Gaussian, AnyArray, Record]:
    """Small Gaussians about the heads, stacked, and which are worth a climb."""
    xp, (points, heights) = namespace(key), _departures(key, trail)
    units, exists = trail.points[0].std(axis=1) + 1e-30, heights > -np.inf
    squares = xp.where(exists, valleys.squared_distances(points / units[:, None]), np.inf)
    to_higher = xp.where(xp.tri(len(heights), k=-1, dtype=bool), squares, np.inf)
    num_lower = (squares < to_higher.min(axis=1)[:, None]).sum(axis=1) * exists
    heads = xp.argsort(-num_lower)[np.arange(plan.whole_batches(NUM_HEADS)) % len(heights)]
    higher = xp.argmin(to_higher[heads], axis=1)
    log_targets = heights + base.log_prob(base.box.locate(points))

    def ask(*_: AnyArray) -> tuple[Located, None]:
        is_new = exists[heads] & (heads > 0) & (np.arange(len(heads)) < len(heights))
        return base.box.locate(valleys.between(points[:, heads], points[:, higher], is_new)), None

    def tell(_: AnyArray, __: AnyArray, told: Told) -> tuple[AnyArray, AnyArray]:
        is_apart = valleys.dips(told.log_targets, log_targets[heads], log_targets[higher])
        return xp.ones((), bool), is_apart

    def goes_on(state: tuple[AnyArray, AnyArray], seen: Record) -> AnyArray:
        return ~state[0] & (seen.spent + len(valleys.WAYS) * len(heads) <= plan.thorough_limit)

    untested = xp.zeros((), bool), xp.zeros(len(heads), bool)
    (_, is_apart), record = run(Stage("strays", goes_on, ask, tell), untested, key, record)
    # The highest point has none higher to be apart from.
    is_worthy = (is_apart | (heads == 0)) & exists[heads]
    scales = xp.sqrt(xp.sort(squares[heads])[:, _NEIGHBOUR] / plan.dimension)
    seeds = Gaussian(points[:, heads].T, _WIDTH * scales[:, None, None] * xp.diag(units))
    is_worthy &= xp.isfinite(scales) & (scales > 0)
    return *entry((seeds, is_worthy), slice(NUM_HEADS)), record
