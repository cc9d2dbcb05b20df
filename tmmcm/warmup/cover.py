"""The first proposal: patches over all that the climbs, the searches and the flood have found.

These patches stay in the proposal, unchanged, to the end. Whatever later fits forget is then
still drawn from, and shows as a large weight.
"""

from dataclasses import replace

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.adaptive import linear_stack
from tmmcm.fitting.patches import claims_of, fit_patches, split, straight_patch
from tmmcm.fitting.weights import reduce
from tmmcm.proposals.mixture import NUM_MAPS, Mixture
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import MAX_SEARCHES
from tmmcm.warmup.search import Trail
from tmmcm.warmup.summits import MAX_SUMMITS, Summit

NUM_FITTED = 24  # Patches that the rounds refit.
_PER_TRAIL = 7  # Patches, of which the last lies on the summit that the trail led to.
# The parts of a mixture, in order: maps, fitted patches, summits, searches, flood, peak.
FITTED = slice(NUM_MAPS, NUM_MAPS + NUM_FITTED)
COVER = slice(FITTED.stop, None)
_SUMMITS = slice(COVER.start, COVER.start + MAX_SUMMITS)
_NUM_PARTS = _SUMMITS.stop + (MAX_SEARCHES + 1) * _PER_TRAIL
NUM_PATCHES = _NUM_PARTS - NUM_MAPS
PEAK = _NUM_PARTS - 1  # The flood leads to no summit, which leaves its last patch free.

_MOST_POINTS = 2048
_EM_STEPS = 5
_LIGHTEST_PEAK = 8.0  # Nats of mass below the best summit.
HOPELESS = 20.0  # Nats below the best summit, from which a search's patches get little share.


def of_trail(index: AnyArray) -> AnyArray:
    """The parts over one search, or after those, over the flood."""
    return _SUMMITS.stop + index * _PER_TRAIL + np.arange(_PER_TRAIL)


def blank(summits: Summit) -> Mixture:
    xp, top = namespace(summits.log_mass), entry(summits.gaussian, 0).as_map()
    patches = xp.copies(straight_patch(top), NUM_PATCHES)
    return Mixture(xp.copies(linear_stack(top), NUM_MAPS), patches, xp.zeros(_NUM_PARTS))


def with_trail(
    key: AnyArray, mixture: Mixture, index: AnyArray, trail: Trail, summit: Summit
) -> Mixture:
    xp, parts, count = namespace(key), of_trail(index), _PER_TRAIL - 1
    kept, weights = reduce(key, trail.wide_weights, _MOST_POINTS)
    points, slots = trail.columns[:, kept], parts[:count] - NUM_MAPS

    def improve(step: AnyArray, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        patches, _, claims = state
        claims = split(xp.fold_in(key, step), points, weights, claims, 1.0, count)
        patches, masses = fit_patches(patches, points, weights, claims, may_bend=False)
        shares = xp.put(0 * mixture.shares, parts[:count], masses)
        alone = Mixture(mixture.maps, xp.put_entry(mixture.patches, slots, patches), shares)
        return patches, masses, claims_of(alone.log_patches(points)[slots], masses)

    claims = xp.put(xp.zeros((count, len(weights))), 0, 1)
    start = entry(mixture.patches, slots), xp.zeros(count), claims
    (patches, masses), _ = xp.attempt(lambda: xp.repeat(_EM_STEPS, improve, start)[:2], start[:2])
    patches = xp.put_entry(mixture.patches, slots, patches)
    patches = xp.put_entry(patches, parts[-1] - NUM_MAPS, straight_patch(summit.gaussian.as_map()))
    shares = xp.put(mixture.shares, parts, xp.append(masses, 0.1 * (index < MAX_SEARCHES)))
    return Mixture(mixture.maps, patches, shares)


def completed(mixture: Mixture, summits: Summit, search_masses: AnyArray) -> Mixture:
    xp, shares = namespace(mixture.shares), mixture.shares
    over_summits = xp.tabulate(
        lambda i: straight_patch(entry(summits.gaussian, i).as_map()), MAX_SUMMITS
    )
    slots = np.arange(_SUMMITS.start, _SUMMITS.stop) - NUM_MAPS
    is_found = (summits.log_mass > -np.inf) | (xp.arange(MAX_SUMMITS) == 0)
    shares = xp.put(shares, _SUMMITS, 0.3 * is_found / is_found.sum() ** 0.5)
    for index in range(MAX_SEARCHES):
        is_hopeless = search_masses[index] < summits.log_mass[0] - HOPELESS
        parts = of_trail(index)
        shares = xp.put(shares, parts, shares[parts] * xp.where(is_hopeless, 0.05, 1))
    patches = xp.put_entry(mixture.patches, slots, over_summits)
    return replace(blank(summits), patches=patches, shares=shares / shares.sum())


def with_peak(mixture: Mixture, peak: Summit, top: Summit) -> Mixture:
    """It begins with the share of the `top` summit, unless it is far lighter."""
    xp, shares = namespace(mixture.shares), mixture.shares
    shares = xp.put(shares, PEAK, shares[_SUMMITS.start])
    patches = xp.put_entry(mixture.patches, PEAK - NUM_MAPS, straight_patch(peak.gaussian.as_map()))
    crowned = Mixture(mixture.maps, patches, shares / shares.sum())
    return xp.choose(peak.log_mass > top.log_mass - _LIGHTEST_PEAK, crowned, mixture)
