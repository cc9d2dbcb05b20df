"""One improvement of the mixture, from weighted points."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, log_sum, namespace
from tmmcm.fitting.adaptive import fit_stack
from tmmcm.fitting.patches import claims_of, fit_patches, joined, split
from tmmcm.fitting.weights import normalise, temper
from tmmcm.proposals.mixture import NUM_MAPS, Mixture
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import COVER, FITTED, NUM_FITTED, PEAK

EM_STEPS = 2
_MOST_LEANING = 3.0  # Nats by which a missed point may gain weight.
_TAIL_MAP_SHARE = 0.3  # Of the maps' share.
_LEAST_MAP_SHARE = 0.05
_LEAST_PATCH_SHARE = 0.05
COVER_SHARE = 0.02  # The price of never forgetting a find.
# A share of the mixture. No cut parts a peak from what it stands on, so it always gets a patch.
_ADOPTED_FROM = 0.03
_SHARE_POWER = 0.85  # Below 1, light patches get more than their mass, in case it is underrated.


class Sample(NamedTuple):
    points: AnyArray
    weights: AnyArray
    log_targets: AnyArray

    def joined(self, *others: "Sample") -> "Sample":
        xp = namespace(self.weights)
        return Sample(*(xp.concatenate(all_, axis=-1) for all_ in zip(self, *others, strict=True)))


def excess_of(sample: Sample, log_probs: AnyArray) -> AnyArray:
    """Nats by which a density misses each point more than it does the median one, within limits."""
    xp, is_used = namespace(log_probs), sample.weights > 0
    excess = xp.where(is_used, xp.minimum(sample.log_targets - log_probs, 1e30), 0)
    centre = xp.sort(xp.where(is_used, excess, np.inf))[is_used.sum() // 2]
    return xp.clip(excess - centre, -9, _MOST_LEANING)


def _leaning(sample: Sample, log_probs: AnyArray, least: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Weights that favour what a density misses, and by how much it does. Likelihood hardly
    notices a thin tail that a fit lacks, but that is where a chain sticks."""
    xp, weights, excess = namespace(log_probs), sample.weights, excess_of(sample, log_probs)
    return temper(excess, xp.maximum(0.4 / (weights @ weights), least), xp.log(weights))[0], excess


def refit_maps(
    key: AnyArray, mixture: Mixture, sample: Sample, least: AnyArray
) -> tuple[Mixture, AnyArray, AnyArray]:
    """Also returns the new maps' log densities at the sample; and how many fits failed, each of
    which leaves the previous map in place."""
    xp = namespace(key)

    def refit(index: AnyArray, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        mixture, log_maps, failures = state
        weights = xp.when(
            index > 0, lambda _: _leaning(sample, log_maps[0], least)[0], sample.weights
        )
        fitted, worked = xp.attempt(
            lambda: fit_stack(key, sample.points, weights, is_cautious=index > 0),
            entry(mixture.maps, index),
        )
        mixture = replace(mixture, maps=xp.put_entry(mixture.maps, index, fitted))
        return (
            mixture,
            xp.put(log_maps, index, mixture.log_map(index, sample.points)),
            failures + ~worked,
        )

    start = mixture, xp.zeros((NUM_MAPS, len(sample.weights))), xp.zeros((), int)
    return xp.repeat(NUM_MAPS, refit, start)


def _with_cover_adopted(
    claims: AnyArray, shares: AnyArray, log_patches: AnyArray, weights: AnyArray, room: AnyArray
) -> AnyArray:
    """A part of the cover that has points to itself, as at first, becomes a patch of its own."""
    xp = namespace(claims)
    from_cover = claims_of(log_patches, shares[NUM_MAPS:])[NUM_FITTED:]
    from_cover = from_cover[xp.argsort(-(from_cover @ weights))[:NUM_FITTED]]
    free = xp.argsort(claims @ weights, stable=True)[: len(from_cover)]
    from_cover *= ((shares[FITTED][free] == 0) & (xp.arange(len(free)) < room))[:, None]
    return claims * (1 - from_cover.sum(axis=0)) + xp.put(0 * claims, free, from_cover)


def refit_patches(
    key: AnyArray,
    mixture: Mixture,
    sample: Sample,
    log_parts: AnyArray,
    least: AnyArray,
    most: AnyArray,
    num_spare: AnyArray = 0,
) -> Mixture:
    """Some steps of EM, from the mixture's `log_parts` at the sample. The patches keep their share
    of the whole, and grow to `most`."""
    xp, points, shares = namespace(key), sample.points, mixture.shares
    weights, excess = _leaning(sample, mixture.log_blend(log_parts), least)
    total = xp.maximum(shares[FITTED].sum(), _LEAST_PATCH_SHARE)
    room = most - (shares[FITTED] > 0).sum()
    room = xp.maximum(room, shares[PEAK] > _ADOPTED_FROM)
    claims = xp.when(
        room > 0,
        lambda claims: _with_cover_adopted(claims, shares, log_parts[NUM_MAPS:], weights, room),
        claims_of(log_parts[FITTED], shares[FITTED]),
    )
    claims = split(key, points, weights, claims, xp.exp(excess), most, num_spare)

    def step(index: AnyArray, state: tuple[Mixture, AnyArray]) -> tuple[Mixture, AnyArray]:
        old, claims = state

        def expect(_: AnyArray) -> AnyArray:
            alone = replace(old, shares=xp.put(0 * old.shares, FITTED, old.shares[FITTED]))
            return claims_of(alone.log_patches(points)[:NUM_FITTED], old.shares[FITTED])

        claims = xp.when(index > 0, expect, claims)
        patches, masses = fit_patches(
            entry(old.patches, slice(NUM_FITTED)), points, weights, claims
        )
        masses = masses**_SHARE_POWER
        patches = joined(patches, entry(old.patches, slice(NUM_FITTED, None)))
        new = Mixture(old.maps, patches, xp.put(old.shares, FITTED, total * masses / masses.sum()))
        return xp.choose(masses.sum() > 0, new, old), claims

    return xp.repeat(EM_STEPS, step, (mixture, claims))[0]


def refit_all(
    key: AnyArray, mixture: Mixture, sample: Sample, least: AnyArray, most: AnyArray
) -> tuple[Mixture, AnyArray]:
    """The maps and then the patches; and how many fits failed."""
    xp = namespace(key)
    map_key, patch_key = xp.split_key(key)
    mixture, log_maps, failures = refit_maps(map_key, mixture, sample, least)
    log_parts = xp.concatenate([log_maps, mixture.log_patches(sample.points)])
    return refit_patches(patch_key, mixture, sample, log_parts, least, most), failures


def reshare(
    mixture: Mixture, log_parts: AnyArray, weights: AnyArray, cover_share: AnyArray
) -> AnyArray:
    """The shares of the maps, of the patches and of each part of the cover that suit these
    points best. They should be points that the mixture was not fitted to."""
    xp, shares = namespace(weights), mixture.shares
    within_maps = xp.array([1 - _TAIL_MAP_SHARE, _TAIL_MAP_SHARE])
    within_patches = xp.nan_to_num(shares[FITTED] / shares[FITTED].sum())
    groups = xp.stack(
        [
            log_sum(log_parts[:NUM_MAPS] + xp.log(within_maps)[:, None]),
            log_sum(log_parts[FITTED] + xp.log(within_patches)[:, None]),
        ]
    )
    densities = xp.concatenate([groups, log_parts[COVER]])
    densities = xp.nan_to_num(xp.exp(densities - densities.max(axis=0)))

    def step(_: AnyArray, masses: AnyArray) -> AnyArray:
        return masses * (densities @ (weights / (masses @ densities + 1e-30)))

    exists = shares[COVER] > 0
    masses = xp.repeat(12, step, xp.concatenate([xp.ones(2), 0.1 * exists / exists.sum()]))
    cover = masses[2:] + cover_share * exists / exists.sum()
    of_maps = (masses[0] + _LEAST_MAP_SHARE) * within_maps
    new = xp.concatenate([of_maps, (masses[1] + _LEAST_PATCH_SHARE) * within_patches, cover])
    is_first = shares[0] == 0
    first = xp.put((0.1 + cover_share) * shares, slice(NUM_MAPS), 0.4 * within_maps)
    return xp.where(is_first, first, new / new.sum())


def with_peak_share(mixture: Mixture, log_parts: AnyArray, log_weights: AnyArray) -> AnyArray:
    """Shares in which a narrow peak has what it claims of the true weights. Tempered or heated
    ones give it less, and with fewer draws in each round it would fade away."""
    xp = namespace(log_weights)

    def raised(shares: AnyArray) -> AnyArray:
        claimed = claims_of(log_parts, shares)[PEAK] @ normalise(log_weights)
        shares = xp.put(shares, PEAK, xp.fmax(shares[PEAK], claimed))
        return shares / shares.sum()

    return xp.when(mixture.shares[PEAK] > 0, raised, mixture.shares)
