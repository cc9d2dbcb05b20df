"""A second set of patches, for the kept draws of a posterior with thin branches.

The rounds fit a few patches to the scouts of one survey. That leaves many small gaps along the
ridges, and a single draw in one of them is heavy enough to spoil a run. These patches are more,
and are fitted to many surveys at once. Their gaps are fewer, and are not those of the first set.
"""

from dataclasses import replace

import numpy as np

from tmmcm.arrays import entry, log_sum, namespace
from tmmcm.fitting.patches import claims_of, fit_patches, joined, split
from tmmcm.fitting.weights import normalise, resample
from tmmcm.proposals.mixture import NUM_MAPS, Mixture
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import COVER, NUM_FITTED, NUM_PATCHES
from tmmcm.warmup.follow import is_believed
from tmmcm.warmup.frontier import Terrain, num_scouts, send_scouts
from tmmcm.warmup.refit import EM_STEPS, Sample, excess_of
from tmmcm.warmup.scouts import NOVELTY
from tmmcm.warmup.stage import Record

_SURVEYS, _POOLED = 14, 10  # In all; and the last ones, which a fit sees.
_ADDED = 3  # Patches after each survey.
_REACH = 0.4  # How much the surrogate's tails are flattened.
_DEPTH, _KNOWN = 5.0, 4096  # Nats below the posterior; and so many evaluated points above that.
_LEANING = 0.4  # The power of a point's excess that it is weighed by.
_SHARE_POWER = 0.7
_MAP_SHARE = 0.2  # Of the mixture whose gaps the scouts seek.
_SHARE = 0.55  # Of the whole, in the end.


def _scouted(key: AnyArray, terrain: Terrain, record: Record) -> Sample:
    """The scouts start all over the posterior, since a gap may be anywhere."""
    xp, screen, mixture = namespace(key), terrain.screen, terrain.proposal.mixture
    known_key, start_key, scout_key = xp.split_key(key, 3)
    is_high = record.exists & (record.values > screen.surrogate.offset - _DEPTH)
    seen = record.points[resample(known_key, is_high + 1e-20 * record.exists, _KNOWN)].T
    known = xp.concatenate([seen, terrain.draws[:, ::2]], axis=1)
    excess = screen.log_density(known) - mixture.log_prob(known) - terrain.log_evidence
    weights = normalise(xp.clip(xp.nan_to_num(excess), *NOVELTY))
    starts = known[:, resample(start_key, weights, num_scouts(mixture.dimension))]
    points, is_new = send_scouts(scout_key, terrain, starts, known, NUM_PATCHES)
    values = screen.surrogate.predict(points)
    is_new &= is_believed(terrain.proposal, points, values, True)
    return Sample(*xp.among(is_new, points, 1.0 * is_new, screen.flattened(values)))


def _refitted(key: AnyArray, mixture: Mixture, sample: Sample, most: int) -> Mixture:
    xp, points = namespace(key), sample.points
    of_maps = _MAP_SHARE * mixture.shares[:NUM_MAPS] / mixture.shares[:NUM_MAPS].sum()
    for step in range(EM_STEPS):
        shares, log_patches = mixture.shares[NUM_MAPS:], mixture.log_patches(points)
        claims = claims_of(log_patches, shares)
        if step == 0:
            excess = excess_of(sample, log_sum(log_patches + xp.log(shares)[:, None]))
            weights = normalise(_LEANING * excess)
            claims = split(key, points, weights, claims, xp.exp(excess), most)
        patches, masses = fit_patches(mixture.patches, points, weights, claims)
        masses = masses**_SHARE_POWER
        shares = xp.append(of_maps, (1 - _MAP_SHARE) * masses / masses.sum())
        mixture = Mixture(mixture.maps, patches, shares)
    return mixture


def reinforced(key: AnyArray, terrain: Terrain, record: Record) -> Mixture:
    """The terrain's mixture with twice the patches, so for the host alone. Its proposal must
    still have the screen of the round before."""
    xp, given = namespace(key), terrain.proposal.mixture
    # A fit to a coarse model may have left a second set, which this one replaces.
    patches = entry(given.patches, slice(NUM_PATCHES))
    shares = given.shares[: NUM_MAPS + NUM_PATCHES]
    terrain = terrain._replace(screen=replace(terrain.screen, reach=np.asarray(_REACH)))
    # Of the usual shape, for which the scouts are already compiled.
    second, pool = Mixture(given.maps, patches, xp.put(shares, COVER, 0)), []
    for number in range(_SURVEYS):
        scout_key, fit_key = xp.split_key(xp.fold_in(key, number))
        ground = terrain._replace(proposal=replace(terrain.proposal, mixture=second))
        pool.append(_scouted(scout_key, ground, record))
        sample = pool[-1].joined(*pool[-_POOLED:-1])
        if not len(sample.weights):  # The scouts are stuck, or all in a mirage.
            return given
        most = min(NUM_FITTED + _ADDED * (number + 1), NUM_PATCHES)
        second = _refitted(fit_key, second, sample, most)
    added = second.shares[NUM_MAPS:]
    both = xp.append((1 - _SHARE) * shares / shares.sum(), _SHARE * added / added.sum())
    return Mixture(given.maps, joined(patches, second.patches), both)
