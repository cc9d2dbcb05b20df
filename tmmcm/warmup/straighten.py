"""Give walls, in place of the logit, to the parameters that lie on a ridge.

A logit suits a parameter that is free of the others, however it leans on its bounds. But it bends
a ridge, until a climb is confined to a sliver of it. The first climb shows which kind each is.
"""

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian, fit_gaussian
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Box, with_walls
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import climb
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base, Prior
from tmmcm.warmup.stage import Highest, Record, Runner
from tmmcm.warmup.summits import MAX_SUMMITS, Summit, tower, with_summit

# A parameter's standard deviation, over what is left of it given the others. Noise reaches 2.
_TIED = 2.5
_BENT = 0.3  # In those that are left: how far the logit bends a ridge over one of its own.
_PATIENCE, _MOST_STEPS = 10, 60  # Of the climb that follows. A thin ridge unfolds slowly.
_SECANT = 0.5  # Standard deviations to each side, over which a slope is taken.


def _on_ridges(box: Box, gaussian: Gaussian, scales: AnyArray) -> AnyArray:
    """Which parameters should have walls. None, if the logit bends no ridge enough to matter.
    The `gaussian` may be in any coordinates, but the `scales` are in those of `box`."""
    ties = gaussian.ties
    is_tied = (ties > _TIED) & box.has_logit
    return is_tied & (is_tied & (ties * scales / 2 > _BENT)).any()


def _carried(old: Box, new: Box, points: AnyArray) -> AnyArray:
    """The same positions in other coordinates, or zeros where rounding has left none."""
    xp, moved = namespace(points), new._forward(old._inverse(points)[0])[0]
    return xp.where(xp.isfinite(moved), moved, 0)


def _carried_walkers(new: Box, walkers: Walkers) -> Walkers:
    located = new.place(walkers.located.positions)
    shift = namespace(located.points).nan_to_num(located.log_dets - walkers.located.log_dets)
    return Walkers(located, walkers.log_targets + shift)


def _carried_gaussian(old: Box, new: Box, gaussian: Gaussian) -> Gaussian:
    xp, step = namespace(gaussian.mean), _SECANT * gaussian.scales
    around = gaussian.mean[:, None] + step[:, None] * np.array([-1, 0, 1], step.dtype)
    below, mean, above = _carried(old, new, around).T
    slopes = xp.where(above > below, (above - below) / (2 * step), 1)
    return Gaussian(mean, slopes[:, None] * gaussian.factor)


def _rebased(
    base: Base, is_walled: AnyArray, starts: Walkers, record: Record
) -> tuple[Base, Walkers, Record]:
    """The record begins again, but for its highest point."""
    old, prior = base.box, base.prior
    box = with_walls(old.lower, old.upper, is_walled)
    if prior:
        points = _carried(old, box, prior.points)
        prior = Prior(points, fit_gaussian(points))
    best = Walkers(old.locate(record.highest.point[:, None]), record.highest.log_target[None])
    best = entry(_carried_walkers(box, best), (..., 0))
    record = record._replace(
        count=0 * record.count, highest=Highest(best.located.points, best.log_targets)
    )
    return base._replace(box=box, prior=prior), _carried_walkers(box, starts), record


def straighten_by_draws(
    base: Base, starts: Walkers, draws: AnyArray, record: Record
) -> tuple[Base, Walkers, AnyArray, Record]:
    """By `draws` from a similar posterior, for the host alone."""
    # Unlike a climb's points they span the whole ridge, whose bend would hide how thin it is.
    box = base.box
    straight = _carried(box, with_walls(box.lower, box.upper, box.has_logit), draws)
    if not (is_walled := _on_ridges(box, fit_gaussian(straight), draws.std(axis=1))).any():
        return base, starts, draws, record
    new, starts, record = _rebased(base, is_walled, starts, record)
    return new, starts, _carried(base.box, new.box, draws), record


def straighten(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    starts: Walkers,
    summits: Summit,
    record: Record,
) -> tuple[Base, Walkers, Summit, Record]:
    """If the heaviest summit lies on a bent ridge, change the coordinates and climb on. So too for
    one that towers over it."""
    xp, tallest = namespace(key), tower(summits)
    top, tall = entry(summits.gaussian, 0), entry(summits.gaussian, tallest)
    of_top, of_tall = (_on_ridges(base.box, one, one.scales) for one in (top, tall))
    of_tall &= tallest > 0
    is_walled = of_top | of_tall

    def change(_: tuple) -> tuple[Box, Prior | None, Walkers, Summit, Record]:
        new, moved, seen = _rebased(base, is_walled, starts, record)
        gaussians = xp.tabulate(
            lambda i: _carried_gaussian(base.box, new.box, entry(summits.gaussian, i)), MAX_SUMMITS
        )

        def climb_on(number: AnyArray, sofar: tuple[Summit, Record]) -> tuple[Summit, Record]:
            found, seen = sofar
            start = entry(gaussians, xp.where(of_tall.any() & (number == 0), tallest, 0))
            limit = xp.minimum(plan.climbing_limit, seen.spent + _MOST_STEPS * plan.climb_size)
            stage = climb(plan, new.box, start, limit, patience=_PATIENCE)
            ascent, seen = run(*stage, xp.fold_in(key, number), seen)
            return with_summit(found, ascent.summit), seen

        count, carried = 1 * of_top.any() + of_tall.any(), summits._replace(gaussian=gaussians)
        found, seen = xp.repeat(count, climb_on, (carried, seen))
        return new.box, new.prior, moved, found, seen

    same = base.box, base.prior, starts, summits, record
    box, prior, moved, found, seen = xp.when(is_walled.any(), change, same)
    return base._replace(box=box, prior=prior), moved, found, seen
