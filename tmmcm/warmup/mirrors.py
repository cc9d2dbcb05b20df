"""Find the mirror images of the summits: the modes to which a symmetry of the model leads.

A deep valley parts such modes, and a search's population drifts to one side of it long before its
level shows that. So it finds the others only by luck, and then takes each for a sign of more.
Images only join the summits, so nothing needs the symmetry to be exact.
"""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import Box
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import around
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, evaluate_once
from tmmcm.warmup.summits import MAX_SUMMITS, Summit, is_heavy, owners
from tmmcm.warmup.symmetries import SAME, guesses
from tmmcm.warmup.trials import are_apart, try_out, worth_trying

_MOST_DROP = 10.0, 2.0  # Nats, and more for each dimension, which a climb may make up.
_SLIGHT = 1.0  # Nats. An image that is so nearly as high needs no climb.
_LEADS = 16  # The highest images of a summit, which are tested for a valley.
_STEP = 0.1  # Standard deviations, by which a summit's shape is carried over.
_CREDIT = 16  # Steps of a climb, for a new heaviest summit and for each find.
_MOST_TRIED = 3 * MAX_SUMMITS


class Mirrors(NamedTuple):
    """What one look hands on to the next."""

    tried: AnyArray  # Columns: the means of the summits that have had their turn; or NaN.
    num_found: AnyArray
    credit: AnyArray  # Evaluations.

    @staticmethod
    def none(summits: Summit) -> "Mirrors":
        xp, dimension = namespace(summits.log_mass), summits.gaussian.mean.shape[1]
        zero = xp.zeros((), int)
        return Mirrors(xp.zeros((dimension, _MOST_TRIED)) + np.nan, zero, zero)

    @property
    def num_tried(self) -> AnyArray:
        return namespace(self.tried).isfinite(self.tried[0]).sum()


class _Leads(NamedTuple):
    """Among the guesses for a summit's mean."""

    indices: AnyArray
    drops: AnyArray  # Infinite for one that is too low, or that no valley parts from what is known.
    misfits: AnyArray  # From the mean's own log density, with the bounds or without them.


def _leads(
    run: Runner, key: AnyArray, plan: Plan, base: Base, own: Summit, known: Summit, record: Record
) -> tuple[_Leads, Record]:
    xp, box, mean = namespace(key), base.box, own.gaussian.mean
    images = worth_trying(base, guesses(box, own.gaussian, mean), mean, known)
    located = box.locate(xp.column_stack([images, mean]))
    # An image's mean has been evaluated before, as a guess.
    is_seen = (record.points == mean).all(axis=1) & record.exists
    seen = xp.max(xp.where(is_seen, record.values, -np.inf), initial=-np.inf)
    asked = xp.column_stack([images, xp.where(is_seen.any(), np.nan, mean)])
    heights, record = evaluate_once(run, key, plan, "mirrors", asked, box, record)
    heights = xp.put(heights, -1, xp.maximum(heights[-1], seen + located.wall_log_dets[-1]))
    best, log_dets = xp.argsort(-heights[:-1])[:_LEADS], located.log_dets
    drops = heights[-1] - heights[best]
    misfits = xp.minimum(abs(drops), abs(drops - log_dets[-1] + log_dets[best]))
    # The mean of a bent ridge may lie far below it.
    usual = xp.maximum(heights[-1], own.height - plan.dimension / 2)
    drops = xp.where(misfits < _SLIGHT, drops, xp.maximum(usual - heights[best], 0))
    is_high = drops < _MOST_DROP[0] + _MOST_DROP[1] * plan.dimension
    high = images[:, best], xp.where(is_high, heights[best], -np.inf)
    is_apart, record = are_apart(run, key, "mirrors", plan, box, high, known, record)
    return _Leads(best, xp.where(is_apart, drops, np.inf), misfits), record


def _image(box: Box, origin: Summit, lead: _Leads) -> Summit:
    xp, own, dimension = namespace(origin.log_mass), origin.gaussian, box.dimension
    points = own.colour(_STEP * xp.eye(dimension, dimension + 1))
    rows = xp.tabulate(lambda i: guesses(box, own, points[:, i])[:, lead.indices], dimension + 1)
    points = box.place(rows.T).points
    image = Gaussian(points[:, -1], (points[:, :-1] - points[:, -1:]) / _STEP)
    is_sound = xp.attempt(image.as_map, own.as_map())[1]  # A step may have passed a bound.
    image = xp.choose(is_sound, image, around(box, image.mean, own.scales.min()))
    gain = image.log_volume - own.log_volume - lead.drops
    is_exact = (lead.misfits < SAME) & (abs(gain) < _SLIGHT)
    return Summit(image, origin.log_mass + xp.where(is_exact, 0, gain), origin.has_settled)


def find_mirrors(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    summits: Summit,
    mirrors: Mirrors,
    record: Record,
) -> tuple[Summit, Mirrors, Record]:
    """The `summits`, and the images of the heavy ones that have not had their turn."""
    xp, box, credit = namespace(key), base.box, _CREDIT * plan.climb_size

    def follow(image: Summit, is_level: AnyArray, state: tuple) -> tuple[Summit, Mirrors, Record]:
        known, mirrors, before = state
        limit = ~is_level * xp.minimum(before.spent + mirrors.credit, plan.searching_limit)
        summits, has_found, record = try_out(
            run, key, "mirrors", plan, box, image, limit, known, before
        )
        mirrors = mirrors._replace(
            num_found=mirrors.num_found + has_found,
            credit=mirrors.credit + has_found * credit - (record.spent - before.spent),
        )
        return summits, mirrors, record

    def are_untried(summits: Summit, mirrors: Mirrors) -> AnyArray:
        has_had_turn = owners(summits, mirrors.tried).any(axis=1)
        return ~has_had_turn & is_heavy(summits)[: len(has_had_turn)]

    def take_turn(state: tuple) -> tuple[Summit, Mirrors, Record]:
        known, mirrors, before = state
        index = xp.argmax(are_untried(known, mirrors))
        origin = entry(known, index)
        leads, record = _leads(run, key, plan, base, origin, known, before)
        mirrors = mirrors._replace(
            tried=xp.put(mirrors.tried, (..., mirrors.num_tried), origin.gaussian.mean),
            credit=xp.maximum(mirrors.credit, (index == 0) * credit)
            - (record.spent - before.spent),
        )
        order = xp.argsort(leads.drops, stable=True)

        def follow_next(rank: AnyArray, state: tuple) -> tuple[Summit, Mirrors, Record]:
            lead = entry(leads, order[rank])
            return follow(_image(box, origin, lead), lead.misfits < _SLIGHT, state)

        return xp.repeat((leads.drops < np.inf).sum(), follow_next, (known, mirrors, record))

    def goes_on(state: tuple) -> AnyArray:
        summits, mirrors, _ = state
        is_untried = are_untried(summits, mirrors)
        is_due = is_untried[0] | (is_untried.any() & (mirrors.credit > 0))
        return is_due & (mirrors.num_tried < _MOST_TRIED)

    return xp.while_loop(goes_on, take_turn, (summits, mirrors, record))
