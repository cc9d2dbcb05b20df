"""Several points go uphill side by side, each by BFGS on finite differences.

A step takes one evaluation for each parameter and one more, a tenth of what a climb's does. But a
hike leads only to the highest point, and says little of the mass there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record, Runner, Stage, Told

WIDTH = 0.08  # Of the box or prior: a first shape, where nothing is known of the scale.
_SOFT = 20.0  # Nats. Further from the ceiling, it is the logarithm of the gap that counts.
# Lengths, in the units of a hiker's own shape. A difference so wide hardly feels a solver's noise.
_DIFFERENCE, _NUDGE, _LONGEST, _SHORTEST = 0.05, 0.1, 2.0, 0.15
_LEAST_BEND = 0.3  # Of the curvature that was expected (Powell's damping).
_REBUFF = 10.0  # The same, after a step to where the density is zero.


class Hikers(NamedTuple):
    """Stacked. None moves along a column of its `factor` that is zero."""

    point: AnyArray
    factor: AnyArray  # Of the inverse curvature.
    log_target: AnyArray
    slope: AnyArray  # Along the factor's columns.
    is_active: AnyArray

    @staticmethod
    def near(key: AnyArray, points: AnyArray, factors: AnyArray, is_active: AnyArray) -> "Hikers":
        """Not quite at these rows, which may have been evaluated."""
        xp = namespace(key)
        points = points + _NUDGE * (factors @ xp.normal(key, (*points.shape, 1)))[..., 0]
        unknown = xp.zeros(len(points)) - np.inf
        return Hikers(points, factors, unknown, xp.zeros_like(points), is_active)


class Route(NamedTuple):
    """The terms of a hike."""

    name: str
    limit: AnyArray  # On the count of evaluations.
    ceiling: AnyArray  # About the highest log target that is known.
    is_open: Callable[[Hikers], AnyArray] = lambda _: True  # Which of them may go on.


def _stencils(hikers: Hikers, step: AnyArray) -> AnyArray:
    """(hiker, dimension, 1 + dimension): the next point and its neighbours; or NaN."""
    xp, factor = namespace(hikers.point), hikers.factor
    centre = hikers.point[..., None] + factor @ step[..., None]
    neighbours = xp.where(factor.any(axis=1)[:, None], centre + _DIFFERENCE * factor, np.nan)
    stencils = xp.concatenate([centre, neighbours], axis=2)
    return xp.where(hikers.is_active[:, None, None], stencils, np.nan)


def _after(hikers: Hikers, step: AnyArray, log_targets: AnyArray, ceiling: AnyArray) -> Hikers:
    """`log_targets` are (hiker, 1 + dimension)."""
    xp = namespace(log_targets)

    def softened(values: AnyArray) -> AnyArray:
        return _SOFT * xp.arcsinh((values - ceiling) / _SOFT)

    def dot(first: AnyArray, second: AnyArray) -> AnyArray:
        return (first * second).sum(axis=1, keepdims=True)

    heights = softened(log_targets)
    gain, slope = heights[:, :1] - softened(hikers.log_target)[:, None], heights[:, 1:]
    slope = xp.where(xp.isfinite(slope - heights[:, :1]), slope - heights[:, :1], 0) / _DIFFERENCE
    moves, has_stepped = (gain > 0) & hikers.is_active[:, None], dot(step, step) > 0
    length = xp.where(has_stepped, dot(step, step), 1)
    change = xp.where(gain > -np.inf, hikers.slope - slope, _REBUFF * step)
    # After a step too far, the values show how much shorter the next must be.
    least = xp.where(moves, _LEAST_BEND * length, 2 * (dot(hikers.slope, step) - gain))
    least = xp.where(has_stepped, xp.fmin(least, _REBUFF * length), 1)
    bend = xp.maximum(dot(change, step), least)
    change = change + (bend - dot(change, step)) / length * step
    # The product form of the update, which needs no new factorisation.
    turn = (xp.sqrt(bend / length) * step - change) / bend
    slope = xp.where(moves, slope, hikers.slope)
    slope, shift = slope + dot(slope, step) * turn, hikers.factor @ step[..., None]
    return Hikers(
        xp.where(moves, hikers.point + shift[..., 0], hikers.point),
        hikers.factor + xp.where(hikers.is_active[:, None, None], shift * turn[:, None], 0),
        xp.where(moves[:, 0], log_targets[:, 0], hikers.log_target),
        slope,
        hikers.is_active & (dot(slope, slope)[:, 0] > _SHORTEST**2),
    )


def hike(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    box: Box,
    route: Route,
    hikers: Hikers,
    num_steps: int,
    record: Record,
) -> tuple[Hikers, Record]:
    xp, (count, dimension) = namespace(key), hikers.point.shape
    size = count * (1 + dimension)

    def goes_on(state: tuple[Hikers, AnyArray], record: Record) -> AnyArray:
        cost = state[0].is_active.sum() * (1 + dimension)
        return (cost > 0) & (state[1] < num_steps) & (record.spent + cost <= route.limit)

    def ask(_: AnyArray, state: tuple[Hikers, AnyArray]) -> tuple[Located, AnyArray]:
        slope = state[0].slope
        step = slope / xp.maximum(xp.linalg.norm(slope, axis=1) / _LONGEST, 1)[:, None]
        columns = xp.moveaxis(_stencils(state[0], step), 0, 1).reshape(dimension, size)
        return box.locate(plan.filled(columns)), step

    def tell(_: AnyArray, state: tuple[Hikers, AnyArray], told: Told) -> tuple[Hikers, AnyArray]:
        log_targets = told.log_targets[:size].reshape(count, -1)
        hikers = _after(state[0], told.note, log_targets, route.ceiling)
        return hikers._replace(is_active=hikers.is_active & route.is_open(hikers)), state[1] + 1

    start = hikers, xp.zeros((), int)
    (hikers, _), after = run(Stage(route.name, goes_on, ask, tell), start, key, record)
    # Whatever counts known points, or learns from them, would take each stencil for many.
    return hikers, after.without_points_since(record)
