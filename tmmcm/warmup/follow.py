"""Fit the mixture, and the screen's level, to the surrogate. That costs no evaluations."""

from dataclasses import replace

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.weights import reduce, temper
from tmmcm.proposals.mixture import NUM_MAPS, Mixture
from tmmcm.proposals.screened import Proposal, Screen
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import NUM_FITTED
from tmmcm.warmup.refit import COVER_SHARE, Sample, refit_maps, refit_patches, reshare

_FREE_DRAWS = (2560, 30_720)  # For each dimension, and at most: a fit's draws from the surrogate.
_HEAVY_SHARE, _NEGLIGIBLE = 0.02, 9.0  # A draw so many nats lighter than that share is dropped.
_SCOUTED_SHARE = 0.5  # Of a fit's weight.
_MOVED_PATCHES = 4  # In each round. Else the bulk keeps them all, and a later find gets none.
_WILD_DRAWS = 30  # The heaviest are cut down, as they may be where the surrogate is wrong.
_MOST_WILD = 30.0  # Nats above those, for the screen's level.
_LEAP = 12.0  # Nats by which a fit that no round will test may raise a point, and be believed.
_COVERED = 0.997  # Of the surrogate's mass, which the screen makes the kept draws follow.
_UNSCREENED_SHARE = 0.1  # Of kept draws, for what the surrogate has wrongly ruled out.


def _num_free(dimension: int) -> int:
    return min(_FREE_DRAWS[0] * dimension, _FREE_DRAWS[1])


def is_believed(
    proposal: Proposal, points: AnyArray, values: AnyArray, is_wary: AnyArray
) -> AnyArray:
    """A fit may raise a mirage far from every point, which the next round's values remove. After
    the last round none do, so the surrogate that `proposal` has must roughly agree."""
    xp, earlier = namespace(points), proposal.screen
    assert earlier is not None
    return xp.when(
        is_wary,
        lambda _: values < earlier.surrogate.predict(points) + _LEAP,
        xp.ones(points.shape[1], bool),
    )


def free_draws(
    key: AnyArray, proposal: Proposal, screen: Screen, is_wary: AnyArray
) -> tuple[AnyArray, ...]:
    """Points, and their log targets and log weights by the surrogate."""
    xp, mixture = namespace(key), proposal.mixture
    points, bounds = mixture.sample_with_bounds(key, _num_free(mixture.dimension))
    located = proposal.box.locate(points)
    is_used = located.is_inside & (located.wall_log_dets > -20)
    points, walls, bounds, is_used = xp.among(
        is_used, points, located.wall_log_dets, bounds, is_used
    )
    points = xp.where(is_used, points, 0)
    values = screen.surrogate.predict(points)
    is_used &= is_believed(proposal, points, values, is_wary)
    log_targets = screen.flattened(values) + walls
    most = xp.where(is_used, xp.fmax(log_targets - bounds, -np.inf), -np.inf)
    is_used &= most >= xp.sort(most)[int((1 - _HEAVY_SHARE) * len(most))] - _NEGLIGIBLE
    points, log_targets, is_used = xp.among(is_used, points, log_targets, is_used)
    log_weights = log_targets - mixture.log_prob(points)
    return points, log_targets, xp.where(is_used & xp.isfinite(log_weights), log_weights, -np.inf)


def with_level(
    proposal: Proposal, screen: Screen, log_weights: AnyArray, least_rate: AnyArray
) -> Proposal:
    """A higher level follows the surrogate more closely, and keeps fewer draws."""
    xp, levels = namespace(log_weights), namespace(log_weights).sort(log_weights)
    # One mirage far above the rest would leave their weights no digits, and become the level.
    levels = xp.minimum(levels, xp.maximum(levels[-_WILD_DRAWS:][0], -1e30) + _MOST_WILD)
    weights = xp.maximum(xp.exp(levels - levels[-1]), 1e-30)
    below, above = xp.cumsum(weights), xp.arange(len(levels))[::-1]
    rates = (below / weights + above) / _num_free(proposal.mixture.dimension)
    is_high = ((below + weights * above) > _COVERED * below[-1]) | (rates < least_rate)
    is_high |= xp.roll(rates, -1) < least_rate / 2  # The next level may be far higher.
    index = xp.argmax(is_high & (weights > 1e-30))
    # The floor also bounds the seconds, should the rate have been overrated.
    log_floor = xp.log(_UNSCREENED_SHARE * xp.clip(rates[index], least_rate, 1))
    screen = replace(screen, level=levels[index], log_floor=log_floor)
    return replace(proposal, screen=screen, pass_rate=rates[index])


def refitted(
    key: AnyArray,
    proposal: Proposal,
    screen: Screen,
    scouted: Sample,
    with_maps: AnyArray,
    is_wary: AnyArray,
) -> Mixture:
    """The mixture, fitted to the surrogate's own draws and to the scouts' points."""
    xp, mixture = namespace(key), proposal.mixture
    keys, size = xp.split_key(key, 4), 0.05 * _num_free(mixture.dimension)
    points, log_targets, log_weights = free_draws(keys[0], proposal, screen, is_wary)
    log_weights = xp.minimum(log_weights, xp.sort(log_weights)[-_WILD_DRAWS:][0])
    kept, weights = reduce(keys[1], temper(log_weights, size)[0], round(5 * size))
    drawn = Sample(points[:, kept], (1 - _SCOUTED_SHARE) * weights, log_targets[kept])
    values = screen.surrogate.predict(scouted.points)
    weights = scouted.weights * is_believed(proposal, scouted.points, values, is_wary)
    sample = drawn.joined(scouted._replace(weights=_SCOUTED_SHARE * weights))
    log_parts = mixture.log_parts(sample.points)
    mixture = replace(mixture, shares=reshare(mixture, log_parts, sample.weights, 2 * COVER_SHARE))
    mixture, log_maps = xp.when(
        with_maps,
        lambda state: refit_maps(keys[2], state[0], sample, size / 2)[:2],
        (mixture, log_parts[:NUM_MAPS]),
    )
    log_parts = xp.concatenate([log_maps, log_parts[NUM_MAPS:]])
    return refit_patches(keys[3], mixture, sample, log_parts, size / 2, NUM_FITTED, _MOVED_PATCHES)
