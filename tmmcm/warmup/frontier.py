"""Where to send the scouts, and which of their finds to spend evaluations on.

Where finds keep coming, the posterior has long, thin branches, and the survey ranges far. Elsewhere
that would spend the frontier on plateaus and light modes, so it stays near the known mass. Even
there a filament of no weight can hold every scout, so some surveys follow the mass instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace, squared_norms, tiny
from tmmcm.fitting.weights import resample, temper
from tmmcm.maps.affine import Affine
from tmmcm.maps.blocks import blockwise, call
from tmmcm.proposals.screened import Proposal, Screen
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import NUM_FITTED
from tmmcm.warmup.refit import Sample
from tmmcm.warmup.scouts import KEPT, scout
from tmmcm.warmup.stage import Record
from tmmcm.warmup.ventures import sidesteps, strides

_SCOUTS, _MOST_SCOUTS = 96, 1020  # For each dimension, and at most.
_PARTIES = 2  # Of scouts, side by side, since XLA runs each on one core.
_KNOWN = 4096  # Evaluated points that stand for all the high ones.
_FLANK = 30.0  # Nats below the posterior, like the next two.
_SEEN = 15.0  # Points above it say where the surrogate has been tried, so no mirage is tried twice.
_EDGE = 5.0  # Where the surrogate says this, a ridge that it has ended too soon is likeliest found.
_EDGE_WIDTH = 2.0
_DISTINCT, _LEADS = 1 / 8, 1 / 32  # Of the scouts: the effective number of starts, and of leads.
_MOST_REMOTE = 100  # Times that a far point may be favoured, lest it be lost among the bulk.
_STRETCH = 1.4  # Of the range of the known points. Beyond it, the surrogate is a mere guess.
_DOUBT_POWER = 3  # Of a leverage. More would spend the whole frontier in one corner.
_RIDGE = 1e-5  # Of the features' total variance, below which a direction is noise.
_SIDESTEP_SHARE, STRIDE_SHARE = 0.15, 0.3  # Of a far survey's frontier.
_REACH = 0.3, 0.7  # How much the surrogate's tails are flattened, in a near survey and a far one.


class Terrain(NamedTuple):
    proposal: Proposal
    screen: Screen
    frame: Affine  # In which the posterior is about white.
    log_evidence: AnyArray
    is_branched: AnyArray
    draws: AnyArray  # From the surrogate. Unlike the evaluated points, they show where the mass is.
    follows_mass: AnyArray


def num_scouts(dimension: int) -> int:
    return min(_SCOUTS * dimension, _MOST_SCOUTS)


def num_surveyed(dimension: int) -> int:
    return KEPT * num_scouts(dimension)


class _Familiar(NamedTuple):
    """The network's features at the points that were seen."""

    mean: AnyArray
    precision: AnyArray

    @staticmethod
    def of(surrogate: Surrogate, seen: AnyArray) -> "_Familiar":
        xp, features = namespace(seen), blockwise(Surrogate.features, surrogate, seen)
        mean = features.mean(axis=1, keepdims=True)
        spread = (features - mean) @ (features - mean).T / seen.shape[1]
        spread += (_RIDGE * xp.trace(spread) + tiny(spread)) * xp.eye(len(spread))
        return _Familiar(mean, xp.linalg.inv(spread))

    def log_doubts(self, surrogate: Surrogate, points: AnyArray) -> AnyArray:
        """By their leverage in a regression on the features. Unlike a distance from what was seen,
        that ignores the parameters that the density hardly depends on."""
        own = blockwise(Surrogate.features, surrogate, points) - self.mean
        return _DOUBT_POWER * namespace(points).log1p((own * (self.precision @ own)).sum(axis=0))


class _Starts(NamedTuple):
    scouts: AnyArray
    leads: AnyArray  # Points on a flank; in a far survey, a few that are much in doubt.
    ends: AnyArray  # High points that are much in doubt.
    known: AnyArray
    familiar: _Familiar


def _starts(key: AnyArray, terrain: Terrain, record: Record) -> _Starts:
    """Half of the scouts start where the mixture underrates a point, a quarter at high ones
    that are most in doubt, and the rest at the leads."""
    xp, mixture, frame = namespace(key), terrain.proposal.mixture, terrain.frame
    keys, count = xp.split_key(key, 7), num_scouts(mixture.dimension)
    remoteness = squared_norms(frame.whitened(record.points.T)) / mixture.dimension
    remoteness = xp.where(terrain.is_branched, xp.clip(remoteness, 1, _MOST_REMOTE), 1)

    def pick(key: AnyArray, depth: float, weights: AnyArray, size: int) -> tuple[AnyArray, ...]:
        is_high = record.exists & (record.values > terrain.screen.surrogate.offset - depth)
        size = min(size, len(record.values) // 2)
        rows = resample(key, is_high * weights + 1e-20 * record.exists, size)
        return record.points[rows].T, xp.fmax(record.values[rows], -1e30)

    def favour(key: AnyArray, points: AnyArray, log_masses: AnyArray, distinct: float) -> AnyArray:
        weights = temper(xp.fmax(log_masses, -np.inf), distinct * count)[0]
        return points[:, resample(key, weights, count // 4)]

    depth = 2 + mixture.dimension**0.5
    known, values = pick(keys[0], depth, remoteness, _KNOWN)
    flank, heights = pick(keys[1], _FLANK, remoteness, _KNOWN)
    drawn = terrain.draws[:, np.arange(len(values)) * terrain.draws.shape[1] // len(values)]
    known, values, flank, heights = xp.when(
        terrain.follows_mass,
        lambda _: 2 * (drawn, terrain.screen.surrogate.predict(drawn)),
        (known, values, flank, heights),
    )
    familiar = _Familiar.of(terrain.screen.surrogate, pick(keys[2], _SEEN, 1.0, 2 * _KNOWN)[0])
    both = xp.concatenate([known, flank], axis=1)
    of_known, of_flank = familiar.log_doubts(terrain.screen.surrogate, both).reshape(2, -1)
    promise = xp.where(terrain.is_branched, heights + of_flank, 0)
    leads = favour(keys[3], flank, promise, _LEADS)
    scouts = [
        xp.tile(favour(keys[4], known, values - mixture.log_prob(known), _DISTINCT), 2),
        favour(keys[5], known, values + of_known, _DISTINCT),
        leads,
    ]
    ends = favour(keys[6], known, of_known, _LEADS)
    return _Starts(xp.concatenate(scouts, axis=1), leads, ends, known, familiar)


def send_scouts(
    key: AnyArray, terrain: Terrain, scouts: AnyArray, known: AnyArray, num_patches: int
) -> tuple[AnyArray, AnyArray]:
    """Each moves along the axes of the nearest of the first patches, and not far past the `known`
    points. Returns where they went, and which of those points are new."""
    xp, mixture, frame = namespace(key), terrain.proposal.mixture, terrain.screen.surrogate.frame
    nearest = xp.argmax(mixture.log_patches(scouts)[:num_patches], axis=0)
    axes = xp.moveaxis(mixture.patches.frame.colour[nearest], 0, -1)
    white = frame.whitened(known)
    own = xp.where(terrain.is_branched, frame.whitened(scouts), 0)
    lowest = xp.minimum(white.min(axis=1, keepdims=True), own)
    highest = xp.maximum(white.max(axis=1, keepdims=True), own)
    ranges = _STRETCH * xp.stack([lowest - 1, highest + 1])
    ground = terrain.screen, terrain.proposal.box.walls, mixture, terrain.log_evidence
    size = scouts.shape[1] // _PARTIES

    def send(party: AnyArray) -> tuple[AnyArray, AnyArray]:
        own = entry((scouts, axes, ranges), (..., party * size + np.arange(size)))
        return call(scout, *ground, xp.fold_in(key, party), *own)

    points, is_new = xp.tabulate(send, _PARTIES, threaded=True)
    return xp.concatenate(points, axis=1), is_new.ravel()


def _ventures(key: AnyArray, terrain: Terrain, starts: _Starts, size: int) -> AnyArray:
    """What a far survey puts first in a frontier of this size."""
    xp, walls, surrogate = namespace(key), terrain.proposal.box.walls, terrain.screen.surrogate
    side_key, stride_key = xp.split_key(key)
    aside = sidesteps(side_key, walls, starts.leads, starts.known, int(_SIDESTEP_SHARE * size))
    ahead = strides(
        stride_key, walls, surrogate, starts.ends, starts.known, int(STRIDE_SHARE * size)
    )
    return xp.concatenate([aside, ahead], axis=1)


def survey(
    key: AnyArray, terrain: Terrain, record: Record, earlier: AnyArray, size: int
) -> tuple[Sample, AnyArray]:
    """The scouts' points, with weights that sum to 1; and `size` points that are worth evaluating.

    Those are the ones at the surrogate's edge where it is most in doubt. A region that the
    mixture has just taken in draws no scouts, and would be dropped again; so half
    the points are `earlier` ones, where those are finite.
    """
    xp, is_far = namespace(key), terrain.is_branched
    start_key, scout_key, keep_key, choice_key, venture_key = xp.split_key(key, 5)
    screen = replace(terrain.screen, reach=xp.array(_REACH)[1 * is_far])
    starts = _starts(start_key, terrain, record)
    ground = terrain._replace(screen=screen)
    points, is_new = send_scouts(scout_key, ground, starts.scouts, starts.known, NUM_FITTED)
    is_kept = (xp.uniform(keep_key, is_new.shape) < 0.5) | ~is_new
    is_kept &= xp.isfinite(earlier[0])
    is_real, is_fresh = is_kept | is_new, is_new & ~is_kept
    points = xp.where(is_kept, earlier, points)
    values = screen.surrogate.predict(points)
    log_targets = screen.flattened(values)
    heights = xp.minimum(log_targets - screen.surrogate.offset, 0)
    is_used = is_real & (heights > -3 - 2 * len(points) ** 0.5)
    from_edge = abs(screen.surrogate.offset - values - _EDGE) / _EDGE_WIDTH
    worth = starts.familiar.log_doubts(screen.surrogate, points) - from_edge
    order = xp.shuffled(choice_key, xp.where(is_used & is_fresh, worth, -np.inf))

    def with_ventures(scouted: AnyArray) -> AnyArray:
        return xp.concatenate([_ventures(venture_key, terrain, starts, size), scouted], 1)[:, :size]

    sample = Sample(points, is_used / (is_used.sum() + 1e-9), log_targets)
    return sample, xp.when(is_far, with_ventures, points[:, xp.resize(order, size)])
