"""What warm-up has seen that bears on the verdict. It is stored with the run."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import MAX_SEARCHES

NUM_WITNESSES = 128


class Witnesses(NamedTuple):
    """Posterior points by a population that moved on its own, with no proposal's help."""

    points: AnyArray
    log_targets: AnyArray
    log_evidence: AnyArray  # The population's own rough estimate.


class Testimony(NamedTuple):
    witnesses: Witnesses  # Stacked: the searches, the flood, and perhaps mirror images of draws.
    # The log mass of each search's own summit, or of the heaviest if it found a new mode. NaN if
    # it was not made, or is no sign of many modes.
    search_masses: AnyArray
    # A search has reached, by itself, mass that was already known, and nothing far heavier has
    # turned up since; and the last of two or more found no new mode.
    is_confirmed: AnyArray
    num_modes: AnyArray
    is_open: AnyArray  # Warm-up ended while it was still finding mass at the posterior's edge.
    is_frayed: AnyArray = np.False_  # Or points that it had not foreseen, of however little mass.
    # A point of a far better fit than the draws, whose mass is in doubt; or NaN.
    better_fit: AnyArray = np.float64(np.nan)

    def as_one_search(self, is_due: AnyArray) -> "Testimony":
        xp, masses = namespace(self.search_masses), self.search_masses
        return self._replace(search_masses=xp.where(is_due, xp.put(masses, 1, np.nan), masses))

    def with_modes(self, at_least: AnyArray) -> "Testimony":
        return self._replace(num_modes=namespace(self.num_modes).maximum(self.num_modes, at_least))

    def with_witnesses(self, more: Witnesses) -> "Testimony":
        xp = namespace(self.search_masses)
        both = (
            xp.concatenate([old, xp.asarray(new)[None]])
            for old, new in zip(self.witnesses, more, strict=True)
        )
        return self._replace(witnesses=Witnesses(*both))


def no_witnesses(xp: AnyArray, dimension: int) -> Witnesses:
    points, nothing = xp.zeros((dimension, NUM_WITNESSES)), xp.zeros(()) - np.inf
    return Witnesses(points, points[0] + nothing, nothing)


def no_testimony(xp: AnyArray, dimension: int) -> Testimony:
    own = no_witnesses(xp, dimension)
    masses = xp.zeros(MAX_SEARCHES) + np.nan
    no, one, nowhere = xp.zeros((), bool), xp.ones((), int), xp.zeros(dimension) + np.nan
    return Testimony(xp.copies(own, MAX_SEARCHES + 1), masses, no, one, no, no, nowhere)
