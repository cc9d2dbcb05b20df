"""Send every member of a population uphill on its own, climb from where they gather, and hike from
where the search lost others.

Selection soon loses a narrow mode to chance, since its few members look no better than the rest
until they are near its top. Here there is none, so one member is enough.
"""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.kernels.differential import jump
from tmmcm.maps.bounds import Located
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import climb, has_reached
from tmmcm.warmup.hikes import hike_to_summits
from tmmcm.warmup.newton import Route
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base, Population
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.strays import find_strays
from tmmcm.warmup.summits import Summit, is_heavy, is_original, with_summit
from tmmcm.warmup.valleys import squared_distances

_GROWTH, _SHRINKAGE = 1.5, 0.87  # Of a member's steps, so that a quarter of them succeed.
_NUM_SEEDS = 16
_CLIMB_STEPS = 20  # In all, for each heavy summit.
_SEED_WIDTH = 0.5  # Of its member's steps.
# Nats below the best member, and half a nat more for each dimension. A member on the flank of a
# narrow mode is still far below it, while those on a plateau have already reached their top.
_LEAST_HEIGHT = 12.0


class _Members(NamedTuple):
    points: AnyArray
    heights: AnyArray
    step_sizes: AnyArray
    num_steps: AnyArray


def _scatter(
    plan: Plan, base: Base, population: Population, is_due: AnyArray
) -> tuple[Stage, _Members]:
    xp, count = namespace(population.points), len(population.heights)
    num_steps = max(int(plan.probe_allowance / count), 1)

    def ask(key: AnyArray, state: _Members) -> tuple[Located, None]:
        jumps = state.step_sizes * jump(key, population.points, count, 1.0)[0]
        return base.box.locate(base.wrapped(state.points + jumps)), None

    def tell(_: AnyArray, state: _Members, told: Told) -> _Members:
        heights = told.log_targets - base.log_prob(told.located)
        moves = heights > state.heights
        return _Members(
            xp.where(moves, told.located.points, state.points),
            xp.where(moves, heights, state.heights),
            xp.minimum(state.step_sizes * xp.where(moves, _GROWTH, _SHRINKAGE), 1),
            state.num_steps + 1,
        )

    step_sizes = xp.zeros(count) + 0.5 * population.step_size
    start = _Members(population.points, population.heights, step_sizes, xp.zeros((), int))
    return Stage("probe", lambda state, _: is_due & (state.num_steps < num_steps), ask, tell), start


def _seeds(members: _Members, units: AnyArray) -> tuple[Gaussian, AnyArray]:
    """Small Gaussians, stacked, and which are worth a climb. A member that is far from every
    better one heads a basin of its own (nearest-better clustering; Preuss, 2010)."""
    xp, (dimension, count) = namespace(units), members.points.shape
    points, heights, step_sizes = entry(members[:3], (..., xp.argsort(-members.heights)))
    squares = squared_distances(points / units[:, None])
    to_better = xp.where(xp.tri(count, k=-1, dtype=bool), squares, np.inf).min(axis=1)
    is_high = heights > heights[0] - _LEAST_HEIGHT - dimension / 2
    chosen = xp.argsort(-xp.where(is_high, to_better, -1))[:_NUM_SEEDS]
    widths = _SEED_WIDTH * step_sizes[chosen, None, None] * xp.diag(units)
    return Gaussian(points[:, chosen].T, widths), is_high[chosen]


def probe(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    population: Population,
    scatters: AnyArray,
    is_first: AnyArray,
    summits: Summit,
    record: Record,
) -> tuple[Summit, Record]:
    """The members go only if it `scatters` them. Each new summit pays for more climbs, as there may
    be yet others."""
    xp, stray_key = namespace(key), namespace(key).fold_in(key, _NUM_SEEDS)
    members, record = run(*_scatter(plan, base, population, scatters), key, record)
    seeds, is_high = _seeds(members, population.points.std(axis=1) + 1e-30)
    began_at, most = record.spent, xp.where(is_first, plan.searching_limit, plan.thorough_limit)

    def climb_next(index: AnyArray, state: tuple[Summit, Record]) -> tuple[Summit, Record]:
        found, record = state
        steps = _CLIMB_STEPS * (is_original(found) & is_heavy(found)).sum()
        limit = xp.minimum(began_at + steps * plan.climb_size, most)
        stage = climb(plan, base.box, entry(seeds, index), limit, found)
        ascent, record = run(*stage, xp.fold_in(key, index), record)
        is_new = ~has_reached(found, ascent) & (ascent.summit.log_mass > -np.inf)
        return xp.when(is_new, lambda old: with_summit(old, ascent.summit), found), record

    summits, record = xp.repeat((is_high & scatters).sum(), climb_next, (summits, record))
    strays = find_strays(stray_key, population.trail)
    route = Route("strays", plan.thorough_limit, summits.height[0])
    return hike_to_summits(run, stray_key, plan, base, route, strays, summits, record)
