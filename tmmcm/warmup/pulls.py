"""Pull one parameter far from the heaviest summit, let the others make up for it, and let go.

Most such hikes come back. But where a model has a second fit, as when two rates can trade places,
some have crossed the valley to it. That needs no knowledge of how the two fits are related. Hikers
from the hunches and the lobes, which do guess at it, set out beside those that are let go.
"""

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.types import AnyArray
from tmmcm.warmup.hikes import hike_to_summits
from tmmcm.warmup.hunches import hunches
from tmmcm.warmup.lobes import lobes
from tmmcm.warmup.newton import WIDTH, Hikers, Route, hike
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.summits import Summit, owners

_MOST_PULLS = 16
_DISTANCES = np.array([-1, -0.5, 0.5, 1])  # In standard deviations of the box or prior.
_LEAST_TIE = 1.3
_HELD_STEPS = 8
_LEAST_STEPS = 16  # In all, for which there must be room.
_BACK = 0.25  # Of its distance, within which a hike has come back.


def _shifts(key: AnyArray, base: Base, summits: Summit, scales: AnyArray) -> AnyArray:
    """Rows that each move one parameter, and then those that move none. Only tied parameters can
    make up for each other, so the more tightly tied tend to come first."""
    xp, top = namespace(key), entry(summits.gaussian, 0)
    shifts = np.kron(_DISTANCES[:, None], np.eye(len(scales))) * scales
    ties = xp.tile(top.ties, len(_DISTANCES))
    points = (top.mean + shifts).T
    is_worthy = (ties > _LEAST_TIE) & base.box.locate(points).is_inside
    is_worthy &= base.spans(points, top.mean) & ~owners(summits, points).any(axis=0)
    order = xp.shuffled(key, xp.where(is_worthy, xp.log(xp.log(ties)), -np.inf))
    return xp.where(is_worthy[:, None], shifts, 0)[order]


def pull(
    run: Runner, key: AnyArray, plan: Plan, base: Base, summits: Summit, record: Record
) -> tuple[Summit, AnyArray, Record]:
    """The `summits` and the new ones; and whether the density is wavy."""
    xp, mean, scales = namespace(key), summits.gaussian.mean[0], base.scales(key)
    shifts, factor = _shifts(key, base, summits, scales), WIDTH * xp.diag(scales)
    shifts = shifts[: min(plan.num_hikers, _MOST_PULLS)]
    cost = _LEAST_STEPS * shifts.any(axis=1).sum() * (1 + plan.dimension)
    is_due = shifts.any(axis=1) & (record.spent + cost <= plan.searching_limit)

    def route(ways: AnyArray) -> Route:
        def is_out(hikers: Hikers) -> AnyArray:
            gone, way = (hikers.point - mean) / scales, ways / scales
            is_far = (gone * way).sum(axis=1) > _BACK * (way**2).sum(axis=1)
            return is_far & ~owners(summits, hikers.point.T).any(axis=0)

        return Route("pulls", plan.searching_limit, summits.height[0], is_out)

    held = Hikers.near(key, mean + shifts, (shifts == 0)[:, None] * factor, is_due)
    held, record = hike(run, key, plan, base.box, route(shifts), held, _HELD_STEPS, record)
    guessed, is_worthy, record = hunches(run, key, plan, base, summits, record)
    crests, is_crest, record = lobes(run, key, plan, base, summits, record)
    guessed, is_worthy = xp.concatenate([guessed, crests]), xp.append(is_worthy, is_crest)
    points, ways = xp.concatenate([held.point, guessed]), xp.concatenate([shifts, guessed - mean])
    free = Hikers.near(key, points, xp.copies(factor, len(points)), xp.append(is_due, is_worthy))
    found, record = hike_to_summits(run, key, plan, base, route(ways), free, summits, record)
    return found, is_crest.any(), record
