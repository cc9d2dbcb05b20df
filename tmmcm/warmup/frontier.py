"""Where to send the scouts, and which of their finds to spend evaluations on."""

import numpy as np

from tmmcm.arrays import namespace, squared_norms
from tmmcm.fitting.weights import resample, temper
from tmmcm.maps.affine import Affine
from tmmcm.maps.blocks import call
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
_MOST_POWER = 6  # Of a gap, to make a volume. More would follow chance alone.


def _num_scouts(dimension: int) -> int:
    return min(_SCOUTS * dimension, _MOST_SCOUTS)


def num_surveyed(dimension: int) -> int:
    return KEPT * _num_scouts(dimension)


def _whiten(frame: Affine, points: AnyArray) -> AnyArray:
    return frame.whiten @ (points - frame.centre[:, None])


def _log_volumes(frame: Affine, points: AnyArray, known: AnyArray) -> AnyArray:
    """Roughly, of the ball around each point that holds no other known one."""
    xp = namespace(points)
    own, others = (_whiten(frame, columns).astype(np.float32) for columns in (points, known))
    squares = squared_norms(own)[:, None] + squared_norms(others) - 2 * own.T @ others
    gaps = xp.where(squares > 1e-3, squares, 1e6).min(axis=1)
    return min(len(points), _MOST_POWER) / 2 * xp.log(gaps)


def _starts(
    key: AnyArray, proposal: Proposal, screen: Screen, record: Record
) -> tuple[AnyArray, AnyArray]:
    """Half are points that the mixture underrates, a third stand alone for much mass, and the
    rest lie on any flank. Also returns the known points."""
    xp, dimension = namespace(key), proposal.mixture.dimension
    keys, count = xp.split_key(key, 5), _num_scouts(dimension)

    def pick(key: AnyArray, depth: float, count: int) -> AnyArray:
        is_high = record.exists & (record.values > screen.surrogate.offset - depth)
        return resample(key, is_high + 1e-20 * record.exists, count)

    high = pick(keys[0], 2 + dimension**0.5, min(_KNOWN, len(record.values) // 2))
    known, values = record.points[high].T, record.values[high]

    def favour(key: AnyArray, log_volumes: AnyArray, size: int) -> AnyArray:
        log_masses = xp.fmax(values + log_volumes, -np.inf)
        return high[resample(key, temper(log_masses, _DISTINCT * count)[0], size)]

    flank = pick(keys[1], _FLANK, 8 * count)
    chosen = [
        favour(keys[2], -proposal.mixture.log_prob(known), count // 2),
        favour(keys[3], _log_volumes(screen.surrogate.frame, known, known), count // 3),
        flank[xp.choice(keys[4], 1 / (1 + xp.arange(8 * count) / count), count // 6)],
    ]
    return record.points[xp.concatenate(chosen)].T, known


def survey(
    key: AnyArray,
    proposal: Proposal,
    screen: Screen,
    log_evidence: AnyArray,
    record: Record,
    earlier: AnyArray,
    size: int,
) -> tuple[Sample, AnyArray]:
    """The scouts' points, for a fit; and `size` of them to evaluate, which are those with most
    mass between them and any point that the surrogate has seen.

    Scouts leave a region once it is covered, and the next fit would then forget it. So half of
    the points are `earlier` ones, where those are finite.
    """
    xp, mixture, surrogate = namespace(key), proposal.mixture, screen.surrogate
    start_key, scout_key, keep_key, choice_key = xp.split_key(key, 4)
    starts, known = _starts(start_key, proposal, screen, record)
    nearest = xp.argmax(mixture.log_parts(starts)[0][FITTED], axis=0)
    axes = xp.moveaxis(mixture.patches.frame.colour[nearest], 0, -1)
    white = _whiten(surrogate.frame, known)
    ranges = _STRETCH * xp.stack([white.min(axis=1) - 1, white.max(axis=1) + 1])
    terrain = screen, proposal.box.walls, mixture, log_evidence
    points, is_new = call(scout, *terrain, scout_key, starts, axes, ranges)
    is_kept = (xp.uniform(keep_key, is_new.shape) < 0.5) | ~xp.asarray(is_new)
    is_kept &= xp.isfinite(earlier[0])
    points, is_fresh = xp.where(is_kept, earlier, xp.asarray(points, float)), ~is_kept
    is_real = xp.asarray(is_new) | is_kept
    log_targets = screen.log_density(points)
    is_used = is_real & (log_targets > surrogate.offset - 3 - 2 * len(points) ** 0.5)
    log_masses = xp.minimum(log_targets, surrogate.offset)
    log_masses += _log_volumes(surrogate.frame, points, known)
    luck = -xp.log(-xp.log(xp.uniform(choice_key, log_masses.shape)))
    order = xp.argsort(-xp.where(is_used & is_fresh, log_masses + luck, -np.inf))
    sample = Sample(points, is_used / (is_used.sum() + 1e-9), log_targets)
    return sample, points[:, xp.resize(order, size)]
