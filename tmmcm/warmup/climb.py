"""From a point to the mass near it, by a Gaussian that moves and reshapes itself.

It is an evolution strategy in the manner of CMA-ES, but the points are ranked by importance
weight, not by density. So the Gaussian settles over the mass, where an optimiser would shrink
onto a peak or dive down the neck of a funnel.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace, working_dtype
from tmmcm.fitting.moments import Gaussian, log_normal_at
from tmmcm.fitting.weights import temper
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record, Stage, Told
from tmmcm.warmup.summits import Summit, owners

_SELECTED_SHARE = 0.25
_PATIENCE = 4  # Steps without a gain of `_PROGRESS` nats; more while it is drifting.
_PROGRESS = 0.3


class Ascent(NamedTuple):
    summit: Summit  # As far as it has come.
    path: AnyArray
    best: AnyArray
    num_stalled: AnyArray
    has_ended: AnyArray


def _ascent(gaussian: Gaussian) -> Ascent:
    start, zero = Summit.unweighed(gaussian), namespace(gaussian.mean).zeros((), int)
    return Ascent(start, 0 * gaussian.mean, start.log_mass, zero, start.has_settled)


def around(box: Box, point: AnyArray, scale: AnyArray) -> Gaussian:
    """A round Gaussian, narrower between close walls, whose steps rounding does not swallow."""
    xp = namespace(point)
    units = xp.minimum((box.walls.upper - box.walls.lower) / 4, 1)
    resolution = 1e3 * float(np.finfo(working_dtype()).eps) * xp.abs(point)
    return Gaussian(point, xp.diag(xp.maximum(scale * units, resolution)))


def _ascend(
    plan: Plan, patience: int, ascent: Ascent, points: AnyArray, log_targets: AnyArray
) -> Ascent:
    xp, gaussian, (dimension, count) = namespace(points), ascent.summit.gaussian, points.shape
    is_finite, reach = xp.isfinite(log_targets), float(np.finfo(working_dtype()).max) ** 0.45
    steps = xp.where(is_finite, gaussian.whiten(points), 0)
    log_weights = log_targets - log_normal_at(steps) + gaussian.log_volume
    weights, power = temper(log_weights, _SELECTED_SHARE * count)

    size, shift = 1 / (weights @ weights), steps @ weights
    rate = size / (size + dimension)
    # Spread about the old mean stretches the Gaussian along the way that it is going.
    spread = (steps * weights) @ steps.T - (power == 1) * xp.outer(shift, shift)
    # A path longer than noise would make widens it all round. To stretch it along the path
    # alone would make a needle, which then cannot turn.
    path = 0.65 * ascent.path + shift
    drift = xp.maximum(0, 1 - (1 + 2 * dimension / size) / (path @ path + 1e-9))
    blend = xp.nan_to_num((1 - rate) * xp.eye(dimension) + rate * spread)
    level = weights @ xp.where(is_finite, log_weights, 0)
    # On a small budget, the surrogate makes more of the last few nats than a climb would.
    is_hasty = plan.is_small and plan.has_surrogate
    has_gained = level > ascent.best + (dimension / 2 if is_hasty else _PROGRESS)
    num_stalled = xp.where(has_gained, 0, ascent.num_stalled + 1)
    has_settled = num_stalled >= patience / (1 + is_hasty) * xp.where(drift > 0.3 * is_hasty, 3, 1)

    def move(_: Ascent) -> Ascent:
        root = xp.linalg.cholesky(blend) * xp.exp(drift)
        moved = Gaussian(gaussian.colour(shift[:, None])[:, 0], gaussian.factor @ root)
        summit, best = Summit(moved, level, has_settled), xp.where(has_gained, level, ascent.best)
        onward = Ascent(summit, xp.linalg.solve(root, path), best, num_stalled, has_settled)
        ran_off = ascent._replace(has_ended=xp.ones((), bool))
        return xp.choose(moved.scales.max() < reach, onward, ran_off)

    # With hardly any finite values, the support is narrower than the Gaussian.
    shrunk = ascent._replace(
        summit=ascent.summit._replace(gaussian=Gaussian(gaussian.mean, 0.3 * gaussian.factor)),
        has_ended=gaussian.scales.max() < 1 / reach,
    )
    return xp.when(is_finite.sum() >= 4, move, shrunk)


def _ask(plan: Plan, box: Box, key: AnyArray, ascent: Ascent) -> tuple[Located, None]:
    # Draws outside the bounds cost nothing, so others take their place.
    located = box.locate(ascent.summit.gaussian.sample(key, 4 * plan.climb_size))
    chosen = namespace(key).argsort(~located.is_inside, stable=True)[: plan.climb_size]
    return entry(located, (..., chosen)), None


def has_reached(summits: Summit, ascent: Ascent) -> AnyArray:
    return owners(summits, ascent.summit.gaussian.mean[:, None]).any()


def climb(
    plan: Plan,
    box: Box,
    gaussian: Gaussian,
    limit: AnyArray,
    known: Summit | None = None,
    patience: int = _PATIENCE,
) -> tuple[Stage, Ascent]:
    """It stops before the count of evaluations passes `limit`, or on reaching a `known` summit."""

    def goes_on(ascent: Ascent, record: Record) -> AnyArray:
        is_open = ~ascent.has_ended & (record.spent + plan.climb_size <= limit)
        if known is None:
            return is_open
        return is_open & ~has_reached(known, ascent)

    def tell(_: AnyArray, ascent: Ascent, told: Told) -> Ascent:
        return _ascend(plan, patience, ascent, told.located.points, told.log_targets)

    return Stage("climb", goes_on, partial(_ask, plan, box), tell), _ascent(gaussian)
