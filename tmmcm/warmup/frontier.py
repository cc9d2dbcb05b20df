"""Where to send the scouts, and which of their finds to spend evaluations on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace, squared_norms
from tmmcm.fitting.weights import resample, temper
from tmmcm.maps.affine import Affine
from tmmcm.maps.blocks import blockwise, call
from tmmcm.maps.bounds import Walls
from tmmcm.proposals.screened import Proposal, Screen
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import FITTED
from tmmcm.warmup.refit import Sample
from tmmcm.warmup.scouts import KEPT, scout
from tmmcm.warmup.stage import Record

_SCOUTS, _MOST_SCOUTS = 96, 1020  # For each dimension, and at most.
_KNOWN = 4096  # Evaluated points that stand for all the high ones.
_FLANK = 30.0  # Nats below the posterior.
_DISTINCT = 1 / 8  # Of the scouts: the effective number of starts in each group.
_STRETCH = 1.4  # Of the range of the known points. Beyond it, the surrogate is a mere guess.
_GROUPS = 4  # Equal ones, by where their scouts start.
_CROWD = 256  # High points, from which a lead's distance is measured.
_LEADS = 1 / 32  # Like `_DISTINCT`, for the leads.
_SHORTEST_SIDESTEP = 0.1  # Of a parameter's spread, which is the longest.
_HEIGHT_POWER = 0.5  # Below 1, the frontier also tests where the surrogate says that a ridge ends.
_MOST_POWER = 6  # Of a gap, to make a volume. More would follow chance alone.


def _num_scouts(dimension: int) -> int:
    return min(_SCOUTS * dimension, _MOST_SCOUTS)


def num_surveyed(dimension: int) -> int:
    return KEPT * _num_scouts(dimension)


def _whiten(frame: Affine, points: AnyArray) -> AnyArray:
    return frame.whiten @ (points - frame.centre[:, None])


def _squared_gaps(others: Array, points: Array) -> Array:
    others, points = others.astype(np.float32), points.astype(np.float32)
    squares = sum((own[:, None] - other) ** 2 for own, other in zip(points, others, strict=True))
    return jnp.where(squares > 1e-3, squares, 1e6).min(axis=1)


def _log_volumes(frame: Affine, points: AnyArray, known: AnyArray) -> AnyArray:
    """Roughly, of the ball around each point that holds no other known one."""
    gaps = blockwise(_squared_gaps, _whiten(frame, known), _whiten(frame, points))
    return min(len(points), _MOST_POWER) / 2 * namespace(points).log(gaps)


class _Starts(NamedTuple):
    scouts: AnyArray
    leads: AnyArray  # A few points, perhaps well down a flank, that lie far from most high ones.
    known: AnyArray


def _starts(
    key: AnyArray, proposal: Proposal, frame: Affine, height: AnyArray, record: Record
) -> _Starts:
    """Half of the scouts start where the mixture underrates a point, a quarter where one stands
    alone for much mass, and the rest at the leads."""
    xp, dimension = namespace(key), proposal.mixture.dimension
    keys, count = xp.split_key(key, 6), _num_scouts(dimension)
    # A few far points must not be lost among the many of the bulk.
    remoteness = xp.clip(squared_norms(_whiten(frame, record.points.T)) / dimension, 1, 100)

    def pick(key: AnyArray, depth: float, weights: AnyArray, size: int) -> tuple[AnyArray, ...]:
        is_high = record.exists & (record.values > height - depth)
        size = min(size, len(record.values) // 2)
        rows = resample(key, is_high * weights + 1e-20 * record.exists, size)
        return record.points[rows].T, xp.fmax(record.values[rows], -1e30)

    def favour(key: AnyArray, points: AnyArray, log_masses: AnyArray, distinct: float) -> AnyArray:
        weights = temper(xp.fmax(log_masses, -np.inf), distinct * count)[0]
        return points[:, resample(key, weights, count // _GROUPS)]

    depth = 2 + dimension**0.5
    known, values = pick(keys[0], depth, remoteness, _KNOWN)
    flank, heights = pick(keys[1], _FLANK, remoteness, _KNOWN)
    crowd = pick(keys[2], depth, 1.0, _CROWD)[0]
    underrated = values - proposal.mixture.log_prob(known)
    leads = favour(keys[3], flank, heights + _log_volumes(frame, flank, crowd), _LEADS)
    scouts = [
        xp.tile(favour(keys[4], known, underrated, _DISTINCT), 2),
        favour(keys[5], known, values + _log_volumes(frame, known, known), _DISTINCT),
        leads,
    ]
    return _Starts(xp.concatenate(scouts, axis=1), leads, known)


def _sidesteps(
    key: AnyArray, walls: Walls, parents: AnyArray, spreads: AnyArray, count: int
) -> AnyArray:
    """Some of `parents`, each with one parameter moved far. A branch often sets a parameter free,
    and the surrogate cannot foresee that from the trunk."""
    xp, (dimension, size) = namespace(key), parents.shape
    uniform_key, normal_key = xp.split_key(key)
    for_parent, for_axis, for_length = xp.uniform(uniform_key, (3, count))
    points = parents[:, (for_parent * size).astype(int) % size]
    is_moved = xp.arange(dimension)[:, None] == (for_axis * dimension).astype(int)
    steps = (
        is_moved
        * spreads[:, None]
        * _SHORTEST_SIDESTEP**for_length
        * xp.normal(normal_key, (count,))
    )
    is_past = (points + steps < walls.lower[:, None]) | (points + steps > walls.upper[:, None])
    return points + xp.where(is_past, -steps, steps)


def _best_of_each_group(scores: AnyArray) -> AnyArray:
    """An order in which the groups of scouts take turns, so that none spends all on a mirage."""
    xp = namespace(scores)
    columns = np.arange(len(scores)).reshape(KEPT, _GROUPS, -1).swapaxes(0, 1).reshape(_GROUPS, -1)
    ranks = xp.argsort(-scores[columns], axis=1)
    return xp.take_along_axis(xp.asarray(columns), ranks, axis=1).T.ravel()


def survey(
    key: AnyArray,
    proposal: Proposal,
    screen: Screen,
    frame: Affine,
    log_evidence: AnyArray,
    record: Record,
    earlier: AnyArray,
    size: int,
    num_sidesteps: int,
) -> tuple[Sample, AnyArray]:
    """The scouts' points, for a fit; and `size` of them to evaluate, which are those with most
    mass between them and any point that the surrogate has seen.

    Scouts leave a region once it is covered, and the next fit would then forget it. So half of
    the points are `earlier` ones, where those are finite.
    """
    xp, mixture, surrogate = namespace(key), proposal.mixture, screen.surrogate
    start_key, scout_key, keep_key, choice_key, side_key = xp.split_key(key, 5)
    starts, leads, known = _starts(start_key, proposal, frame, surrogate.offset, record)
    nearest = xp.argmax(mixture.log_parts(starts)[0][FITTED], axis=0)
    axes = xp.moveaxis(mixture.patches.frame.colour[nearest], 0, -1)
    white = _whiten(surrogate.frame, known)
    own = _whiten(surrogate.frame, starts)
    lowest = xp.minimum(white.min(axis=1, keepdims=True), own)
    highest = xp.maximum(white.max(axis=1, keepdims=True), own)
    ranges = _STRETCH * xp.stack([lowest - 1, highest + 1])
    terrain = screen, proposal.box.walls, mixture, log_evidence
    points, is_new = call(scout, *terrain, scout_key, starts, axes, ranges)
    is_kept = (xp.uniform(keep_key, is_new.shape) < 0.5) | ~xp.asarray(is_new)
    is_kept &= xp.isfinite(earlier[0])
    points, is_fresh = xp.where(is_kept, earlier, xp.asarray(points, float)), ~is_kept
    is_real = xp.asarray(is_new) | is_kept
    log_targets = screen.log_density(points)
    is_used = is_real & (log_targets > surrogate.offset - 3 - 2 * len(points) ** 0.5)
    log_masses = _HEIGHT_POWER * xp.minimum(log_targets - surrogate.offset, 0)
    log_masses += _log_volumes(frame, points, known)
    luck = -xp.log(-xp.log(xp.uniform(choice_key, log_masses.shape)))
    order = _best_of_each_group(xp.where(is_used & is_fresh, log_masses + luck, -np.inf))
    sample = Sample(points, is_used / (is_used.sum() + 1e-9), log_targets)
    sidesteps = _sidesteps(side_key, proposal.box.walls, leads, known.std(axis=1), num_sidesteps)
    return sample, xp.concatenate(
        [points[:, xp.resize(order, size - num_sidesteps)], sidesteps], axis=1
    )
