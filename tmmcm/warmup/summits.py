"""The places that climbs have ended at: a fixed number of Gaussians, stacked, heaviest first."""

from typing import NamedTuple

import jax
import numpy as np

from tmmcm.arrays import entry, namespace, squared_norms
from tmmcm.fitting.moments import Gaussian, log_normal_at
from tmmcm.types import AnyArray

MAX_SUMMITS = 8
SEVERAL_MODES = 3
SAME_MASS = 5.0  # Nats by which two rough masses may differ and yet be of the same region.
HEAVY = 4.0  # Nats below the heaviest summit, within which one counts as a mode.
TOWERING = 12.0  # Nats of density above a summit, from which a point may belong to a better fit.
_HIGHER = 5.0  # The same, above all. A lower peak that has mass is wide enough to be drawn.
_APART = 4.5  # Standard deviations of each of two summits. Those on one ridge are mostly closer.
_NEGLIGIBLE = 12.0  # Nats below the heaviest summit.
_HIDDEN = 1.0  # Nats of mass for each dimension, which a climb on bent ridges may fail to see.


class Summit(NamedTuple):
    gaussian: Gaussian
    log_mass: AnyArray  # Rough: the weighted mean of the log weights.
    has_settled: AnyArray

    @staticmethod
    def unweighed(gaussian: Gaussian) -> "Summit":
        xp = namespace(gaussian.mean)
        return Summit(gaussian, xp.zeros(()) - np.inf, xp.zeros((), bool))

    @property
    def height(self) -> AnyArray:
        """The log density at its mean, if it is normal; of each, if they are stacked."""
        peak = log_normal_at(0 * self.gaussian.mean.T) - self.gaussian.log_volume
        return namespace(self.log_mass).fmax(self.log_mass + peak, -np.inf)

    def towers_over(self, other: "Summit") -> AnyArray:
        return self.height > other.height + TOWERING

    def rivals(self, other: "Summit") -> AnyArray:
        """Whether it is a far better fit, which may hold as much mass."""
        hidden = _HIDDEN * len(self.gaussian.mean)
        return self.towers_over(other) & (self.log_mass > other.log_mass - hidden)


def outweighs(log_mass: AnyArray, rough_mass: AnyArray, dimension: int) -> AnyArray:
    """By more than a climb could have underrated the same region."""
    return log_mass > rough_mass + max(SAME_MASS, _HIDDEN * dimension)


def covered_radius(dimension: int) -> int:
    """The squared radius that holds nearly all of a standard normal."""
    return 12 + 2 * dimension


def covers(gaussian: Gaussian, points: AnyArray) -> AnyArray:
    return squared_norms(gaussian.whiten(points)) < covered_radius(len(points))


def with_summit(summits: Summit, new: Summit) -> Summit:
    """Heaviest first, without any that is negligible or that a heavier one covers."""
    xp = namespace(new.gaussian.mean)
    new = new._replace(log_mass=xp.maximum(new.log_mass, -1e30))
    both = jax.tree.map(lambda old, one: xp.concatenate([old, xp.asarray(one)[None]]), summits, new)
    both = entry(both, xp.argsort(-both.log_mass, stable=True))

    def covered_by(index: AnyArray) -> AnyArray:
        is_covered = covers(entry(both.gaussian, index), both.gaussian.mean.T)
        return is_covered & (xp.arange(MAX_SUMMITS + 1) > index)

    is_dropped = xp.tabulate(covered_by, MAX_SUMMITS).any(axis=0)
    is_dropped |= both.log_mass < both.log_mass[0] - _NEGLIGIBLE
    both = only(both, ~is_dropped)
    both = entry(both, xp.argsort(-both.log_mass, stable=True))
    # If there is no room, one of the many on a ridge makes way for a mode.
    places, is_alone = xp.arange(MAX_SUMMITS + 1), is_isolated(both)
    makes_way = is_heavy(both)[-1] & ~is_alone.all()
    spare = xp.where(makes_way, (places * ~is_alone).max(), MAX_SUMMITS)
    return entry(both, places[:-1] + (places[:-1] >= spare))


def no_summits(like: Gaussian, count: int = MAX_SUMMITS) -> Summit:
    return namespace(like.mean).copies(Summit.unweighed(like), count)


def tower(summits: Summit) -> AnyArray:
    """The index of the tallest, if it towers over the heaviest; or else 0. A climb sees only a
    sliver of a thin, bent ridge, so such a summit may well hold most of the mass."""
    tallest = namespace(summits.log_mass).argmax(summits.height)
    return tallest * entry(summits, tallest).towers_over(entry(summits, 0))


def tops_all(summits: Summit, log_targets: AnyArray) -> AnyArray:
    """By so much as to show a better fit, with no valley needed."""
    return log_targets > summits.height.max() + _HIGHER


def only(summits: Summit, is_kept: AnyArray) -> Summit:
    return summits._replace(log_mass=namespace(is_kept).where(is_kept, summits.log_mass, -np.inf))


def is_heavy(summits: Summit) -> AnyArray:
    return summits.log_mass > summits.log_mass[0] - HEAVY


def is_original(summits: Summit) -> AnyArray:
    """Whether each is no mirror image, which has the very mass of the one before it."""
    xp, masses = namespace(summits.log_mass), summits.log_mass
    return (masses != xp.roll(masses, 1)) | (masses <= -1e30) | (np.arange(len(masses)) == 0)


def _gaps(summits: Summit, means: AnyArray, scales: AnyArray) -> AnyArray:
    """(row, summit): how far the most telling parameter sets the two apart."""
    own = summits.gaussian
    return (abs(means[:, None] - own.mean) / (scales[:, None] + own.scales)).max(axis=-1)


def remoteness(summits: Summit, points: AnyArray) -> AnyArray:
    """For each column, its gap from the nearest heavy summit."""
    gaps = _gaps(summits, points.T, 0 * points.T)
    return namespace(gaps).where(is_heavy(summits), gaps, np.inf).min(axis=1)


def _is_near(summits: Summit, others: Summit) -> AnyArray:
    """(summit, other): whether the other exists, and no parameter sets the two far apart."""
    gaps = _gaps(others, summits.gaussian.mean, summits.gaussian.scales)
    return (gaps < _APART) & (others.log_mass > -np.inf)


def is_isolated(summits: Summit) -> AnyArray:
    """Whether each is near no heavier one."""
    is_near = _is_near(summits, summits) & np.tri(len(summits.log_mass), k=-1, dtype=bool)
    return ~is_near.any(axis=1) & (summits.log_mass > -np.inf)


def num_modes(summits: Summit) -> AnyArray:
    """The heavy, isolated ones; or `MAX_SUMMITS`, if there are several and no room for more. Mirror
    images are no sign of more modes, and count only if they have left no room to tell."""
    xp, masses = namespace(summits.log_mass), summits.log_mass
    count = (is_heavy(summits) & is_isolated(summits) & is_original(summits)).sum()
    num_copies = 1 + (~is_original(summits) & (masses == masses[0])).sum()
    if_full = xp.where(count >= SEVERAL_MODES, MAX_SUMMITS, count)
    if_full = xp.where(num_copies > 1, xp.minimum(count * num_copies, MAX_SUMMITS), if_full)
    count = xp.where(is_heavy(summits).all(), if_full, count)
    return xp.where(is_isolated(summits).all(), MAX_SUMMITS, count)


def has_new_mode(summits: Summit, earlier: Summit) -> AnyArray:
    is_known = (_is_near(summits, earlier) & is_heavy(earlier)).any(axis=1)
    return (is_heavy(summits) & ~is_known).any()


def squared_radii(summits: Summit, points: AnyArray, count: int | None = None) -> AnyArray:
    """(summit, point), for all summits or the first `count`."""
    return namespace(points).tabulate(
        lambda index: squared_norms(entry(summits.gaussian, index).whiten(points)),
        count or len(summits.log_mass),
    )


def nearest(summits: Summit, points: AnyArray) -> Summit:
    """The heavy summit, for each column."""
    xp, radii = namespace(points), squared_radii(summits, points)
    return entry(summits, xp.argmin(xp.where(is_heavy(summits)[:, None], radii, np.inf), axis=0))


def owners(summits: Summit, points: AnyArray) -> AnyArray:
    """(summit, point): whether the summit is a heavy one that covers the point. The rows of the
    others, which come last, may be left out."""
    xp, counts = namespace(points), is_heavy(summits)
    size = xp.size_hint(xp.maximum(counts.sum(), 1), MAX_SUMMITS)
    is_covered = squared_radii(summits, points, size) < covered_radius(len(points))
    return is_covered & counts[:size, None]
