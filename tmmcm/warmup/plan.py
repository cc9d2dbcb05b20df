"""How warm-up shares out its evaluations. All of it is fixed before the first one."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray

# Evaluations for each parameter.
USUAL_PER_DIMENSION = 10_000
SEARCH_FROM = 3_000  # The default searches from here on.
SMALL_BELOW = 700  # Below it, the surrogate leads from the start.
CLIMB_POINTS = 12  # In one step of a climb.

MAX_SEARCHES = 2
# A search costs a fixed part and a part for each parameter: its population must be large enough
# to hold a small mode in any dimension. Easy posteriors lose all of it, and hard ones need it.
_SEARCH_COST = (1000, 520)
_MOST_FOR_SEARCH = 0.3  # Of a warm-up that may grow.
_FLOOD_SHARE = 0.3  # Of a search's cost.
_HIKE_STEPS = 30, 2  # At most: a fixed number, and so many for each dimension.
_USUAL_HIKE = 0.6  # Of those. At that rate, the hikers after a search cost as much as it does.
_HIKERS = 3, 24
_FINDING_SHARE = 0.85  # Of warm-up, at most: nothing can be learned until the mass is found.
_FIXED_SEARCH_SHARE = 0.5  # Of a warm-up that cannot grow to make up for what searching has cost.
_MOST_FOR_FIXED_SEARCH = 0.35 * _FIXED_SEARCH_SHARE  # Hikes and a flood must fit beside it.
_THOROUGH_SHARE = 0.65  # Of warm-up, for later searches. Hard shapes need the rest.
_ROUND_SHARE = 1 / 72  # Of the run. Small rounds use evaluations best, and large ones save refits.
_MOST_FOR_SURROGATE = 32  # Dimensions, past which it seldom learns more than the map.
_MOST_RECORDED = 200_000


def usual_budget(dimension: int) -> int:
    return USUAL_PER_DIMENSION * max(dimension, 2)


class Plan(NamedTuple):
    """In evaluations. Where a choice is None, counts decide it."""

    dimension: int
    batch_size: int  # What every request is a multiple of.
    total: float  # Of the whole run, as far as it is known.
    most: float  # For warm-up.
    is_fixed: bool = False  # Warm-up is to spend all of `most`.
    searches: bool = False
    surrogate: bool | None = None
    local_moves: bool | None = None
    target_ess: float = np.inf
    reserve: float = 0.0  # Beyond `most`, for a posterior that keeps branching or needs glides.

    @property
    def usual(self) -> int:
        return usual_budget(self.dimension)

    def whole_batches(self, count: float) -> int:
        return max(round(count / self.batch_size), 1) * self.batch_size

    def filled(self, columns: AnyArray) -> AnyArray:
        """To whole batches, with NaN, which costs nothing."""
        xp, (dimension, count) = namespace(columns), columns.shape
        filling = xp.zeros((dimension, -count % self.batch_size)) + np.nan
        return xp.concatenate([columns, filling], axis=1)

    def sparing(self, count: float) -> "Plan":
        """Which leaves so much of the reserve to a later stage."""
        return self._replace(reserve=max(self.reserve - count, 0))

    @property
    def climb_size(self) -> int:
        return self.whole_batches(CLIMB_POINTS * self.dimension + self.batch_size / 4)

    @property
    def search_allowance(self) -> float:
        wanted = _SEARCH_COST[0] + _SEARCH_COST[1] * self.dimension
        most = (_MOST_FOR_FIXED_SEARCH if self.is_fixed else _MOST_FOR_SEARCH) * self.most
        return self.searches * min(wanted * (self.total / self.usual) ** 0.25, most)

    @property
    def hike_steps(self) -> int:
        return _HIKE_STEPS[0] + _HIKE_STEPS[1] * self.dimension

    @property
    def num_hikers(self) -> int:
        each = _USUAL_HIKE * self.hike_steps * (1 + self.dimension)
        return int(np.clip(self.search_allowance / each, *_HIKERS))

    @property
    def flood_allowance(self) -> float:
        return _FLOOD_SHARE * self.search_allowance

    @property
    def zooms(self) -> bool:
        return self.searches or self.total >= SEARCH_FROM * self.dimension

    @property
    def finding_limit(self) -> float:
        return _FINDING_SHARE * self.most

    @property
    def climbing_limit(self) -> float:
        """For the climbs from the starts, which must leave room for a search."""
        return self.finding_limit - 2 * self.search_allowance

    @property
    def searching_limit(self) -> float:
        """For a second search, the first one's strays, the pulls and the arms."""
        return _FIXED_SEARCH_SHARE * self.most if self.is_fixed else self.finding_limit

    @property
    def thorough_limit(self) -> float:
        """For searches after the second, and for the strays of any but the first."""
        return min(_THOROUGH_SHARE * self.most, self.searching_limit)

    @property
    def seeks_arms(self) -> bool:
        return self.searches and self.dimension <= _MOST_FOR_SURROGATE

    @property
    def seeks_mirrors(self) -> bool:
        return self.seeks_arms and self.dimension > 1

    @property
    def pulls(self) -> bool:
        """In a plane the search loses little."""
        return self.seeks_arms and self.dimension > 2

    @property
    def round_size(self) -> int:
        scale = min(self.total, 3 * self.most)
        wanted = min(_ROUND_SHARE * scale, max(8192, 200 * self.dimension))
        return self.whole_batches(max(wanted, min(30 * self.dimension, scale / 24)))

    def wanted(self, efficiency: AnyArray) -> AnyArray:
        """For rounds. A poor proposal has much to gain from more, and a good one has little."""
        if self.is_fixed:
            return self.most + 0 * efficiency
        # What a map can learn levels off, so past the usual budget its share shrinks.
        shrinking = min(1, self.usual / self.total) ** (0.6 * (efficiency > 0.1))
        return (0.06 + 0.4 * (1 - efficiency) ** 2) * self.total * shrinking

    @property
    def is_small(self) -> bool:
        return self.total < SMALL_BELOW * self.dimension

    @property
    def has_surrogate(self) -> bool:
        return self.dimension <= _MOST_FOR_SURROGATE if self.surrogate is None else self.surrogate

    @property
    def surrogate_leads(self) -> bool:
        return self.has_surrogate and (self.is_small or bool(self.surrogate))

    @property
    def record_room(self) -> int:
        wanted = self.most + self.reserve + self.round_size
        return int(min(wanted, _MOST_RECORDED)) if self.has_surrogate or self.seeks_arms else 0
