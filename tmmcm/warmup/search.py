"""Look for mass with a population that fills a level set of the density, as in nested sampling.

It is used twice. The flood begins on the summits, and spreads over whatever joins them at a low
level. The search begins all over the box or prior, and is squeezed as the level rises; it knows
nothing of the start, so where it ends up is evidence about what a run has missed.
Levels, unlike temperatures, do not jump past a narrow peak that stands on a wide plain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, log_sum, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.weights import normalise, temper
from tmmcm.kernels.differential import jump
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Stage, Told
from tmmcm.warmup.summits import Summit

_STEPS_PER_DIMENSION = 9  # Of a search. More steps mix better, and leave fewer members.
_FLOOD_STEPS = (16, 4)  # A fixed number, and so many for each dimension.
_LAST_VOLUME = 2.5  # Nats above the posterior's, where the search hands over to the climbs.
_FLOOD_DEPTH = 8.0  # Nats below the posterior's usual density.
_SQUEEZE = (0.04, 0.4)  # Nats of volume lost in a step. Faster, the members cannot keep apart.
_TARGET_RATE = 0.25
_MOST_MEMBERS = 1024
_SCALE_DRAWS = 256
_VOLUMES = (1, 16)  # Times the posterior's: the scales at which a trail is handed on.
_LEAST_SIZE = 6  # Times the members: the effective points at one more scale.


class Prior(NamedTuple):
    """Draws from a prior, and a density that resembles it: any will do to begin from."""

    points: AnyArray
    gaussian: Gaussian


class Trail(NamedTuple):
    """The members at every step. Each stands for some of the base's mass at the step it left."""

    points: AnyArray  # (step, dimension, member)
    heights: AnyArray
    log_volumes: AnyArray

    @property
    def columns(self) -> AnyArray:
        return namespace(self.points).moveaxis(self.points, 0, 1).reshape(self.points.shape[1], -1)

    @property
    def log_weights(self) -> AnyArray:
        return (self.heights + self.log_volumes).ravel()

    @property
    def log_evidence(self) -> AnyArray:
        return log_sum(self.log_weights)

    @property
    def wide_weights(self) -> AnyArray:
        """Wider than the posterior's, since the members were too few to be sure of its parts."""
        _, dimension, members = self.points.shape
        log_volumes, heights = self.log_volumes.ravel(), self.heights.ravel()
        scales = [
            normalise(log_volumes + heights * ratio ** (-2 / dimension)) for ratio in _VOLUMES
        ]
        scales.append(temper(self.log_weights, _LEAST_SIZE * members)[0])
        return namespace(heights).nan_to_num(sum(scales) / len(scales))


class Population(NamedTuple):
    points: AnyArray
    heights: AnyArray  # Log target over base.
    log_bases: AnyArray
    level: AnyArray
    log_volume: AnyArray  # The base's mass above the level.
    step_size: AnyArray
    trail: Trail
    num_steps: AnyArray


class Base(NamedTuple):
    """The prior; or else the uniform law on the box, or on the coordinates without bounds."""

    box: Box
    prior: Prior | None
    is_box: bool
    may_change: bool = False  # The box has logits, for which warm-up may put walls.

    def log_prob(self, located: Located) -> AnyArray:
        if self.prior:
            return self.prior.gaussian.log_prob(located.points)
        if not self.is_box:
            return located.wall_log_dets
        widths = self.box.upper - self.box.lower
        return located.log_dets - namespace(located.points).log(widths).sum()

    def sample(self, key: AnyArray, count: int) -> AnyArray:
        xp, box = namespace(key), self.box
        if self.prior:
            return self.prior.points[:, xp.choice(key, xp.ones(self.prior.points.shape[1]), count)]
        shares = 1e-6 + (1 - 2e-6) * xp.uniform(key, (box.dimension, count))
        return box._forward(self.quantiles(shares))[0]

    def quantiles(self, shares: AnyArray) -> AnyArray:
        """(dimension, share): of each parameter by itself, within the bounds."""
        box = self.box
        if self.prior:
            positions = box.locate(self.prior.points).positions
            return namespace(shares).quantile(positions, shares, axis=1).T
        return box.lower[:, None] + (box.upper - box.lower)[:, None] * shares

    def scales(self, key: AnyArray) -> AnyArray:
        return self.sample(key, _SCALE_DRAWS).std(axis=1)

    def spans(self, points: AnyArray, start: AnyArray) -> AnyArray:
        """Whether each column lies within reach of a prior's draws or of `start`. Beyond them, a
        model may never have been run."""
        xp = namespace(points)
        if not self.prior:
            return xp.ones(points.shape[1], bool)
        span = xp.column_stack([self.prior.points, start])
        return ((span.min(axis=1) <= points.T) & (span.max(axis=1) >= points.T)).all(axis=1)

    def wrapped(self, points: AnyArray) -> AnyArray:
        """Between two walls, a jump that leaves by one comes back by the other: none is wasted."""
        xp, lower, upper = namespace(points), self.box.walls.lower, self.box.walls.upper
        within = lower[:, None] + (points - lower[:, None]) % (upper - lower)[:, None]
        return xp.where(xp.isfinite(upper - lower)[:, None], within, points)

    def log_volume(self, gaussian: Gaussian) -> AnyArray:
        """How much of the base a posterior like this one fills."""
        entropy = gaussian.log_volume + len(gaussian.mean) * float(1 + np.log(2 * np.pi)) / 2
        at_mean = self.log_prob(self.box.locate(gaussian.mean[:, None]))[0]
        return namespace(at_mean).nan_to_num(entropy + at_mean)


def _empty(
    plan: Plan, allowance: float, level: AnyArray, log_volume: AnyArray, wanted_steps: float
) -> Population:
    members = plan.whole_batches(np.clip(allowance / wanted_steps, 24, _MOST_MEMBERS))
    num_steps, xp = max(int(allowance / members), 2), namespace(log_volume)
    points, rows = xp.zeros((plan.dimension, members)), xp.zeros((num_steps, members)) - np.inf
    trail = Trail(xp.zeros((num_steps, *points.shape)), rows, rows + 0)
    half, zero = xp.zeros(()) + 0.5, xp.zeros((), int)
    return Population(points, points[0] - np.inf, points[0], level, log_volume, half, trail, zero)


def _move(
    key: AnyArray, state: Population, proposed: tuple[AnyArray, ...], is_scaled: AnyArray
) -> Population:
    xp, (points, heights, log_bases) = namespace(key), proposed
    moves = xp.log(xp.uniform(key, heights.shape)) < log_bases - state.log_bases
    moves = (moves & (heights > state.level)) | ~(state.heights > state.level)
    excess = (is_scaled * (moves - _TARGET_RATE)).mean()
    return state._replace(
        points=xp.where(moves, points, state.points),
        heights=xp.where(moves, heights, state.heights),
        log_bases=xp.where(moves, log_bases, state.log_bases),
        step_size=xp.minimum(state.step_size * xp.exp(2 * excess), 1),
    )


def _raise_level(key: AnyArray, state: Population, squeeze: AnyArray) -> Population:
    """Copies of the others replace the lowest members."""
    xp, members, step = namespace(key), len(state.heights), state.num_steps
    count = (members * -xp.expm1(-squeeze) + xp.uniform(key, ())).astype(int)
    level = xp.where(count > 0, xp.sort(state.heights)[count - 1], state.level)
    level = xp.where(level < state.heights.max(), xp.maximum(level, state.level), state.level)
    leaves = (state.heights <= level) & (state.heights.max() > level)
    copies = xp.choice(xp.fold_in(key, 0), 1.0 - leaves, members)
    chosen = xp.where(leaves, copies, xp.arange(members))
    shares = xp.log((leaves | (step == len(state.trail.heights) - 1)) / members)
    rows = state.points, state.heights, state.log_volume + shares
    return Population(
        state.points[:, chosen],
        state.heights[chosen],
        state.log_bases[chosen],
        level,
        state.log_volume + xp.log1p(-leaves.mean()),
        state.step_size,
        Trail(*(xp.append_row(old, step, row) for old, row in zip(state.trail, rows, strict=True))),
        step + 1,
    )


def _stage(
    name: str,
    base: Base,
    draw_afresh: Callable[[AnyArray, int], AnyArray],
    squeeze: AnyArray,
) -> Stage:
    def ask(key: AnyArray, state: Population) -> tuple[Located, AnyArray]:
        xp, members = namespace(key), len(state.heights)
        jumps, is_scaled = jump(key, state.points, members, state.step_size)
        is_lost = ~(state.heights > state.level).any()
        points = xp.when(is_lost, lambda _: draw_afresh(key, members), state.points + jumps)
        return base.box.locate(base.wrapped(points)), is_scaled & ~is_lost

    def tell(key: AnyArray, state: Population, told: Told) -> Population:
        located, is_scaled, log_targets, _ = told
        xp, log_bases = namespace(key), base.log_prob(located)
        move_key, level_key = xp.split_key(key)
        heights = xp.where(log_targets > -np.inf, log_targets - log_bases, -np.inf)
        state = _move(move_key, state, (located.points, heights, log_bases), is_scaled)
        return _raise_level(level_key, state, squeeze)

    return Stage(name, lambda state, _: state.num_steps < len(state.trail.heights), ask, tell)


def search(plan: Plan, base: Base, summits: Summit) -> tuple[Stage, Population]:
    """From all over the base. The best summit only shows how far to squeeze."""
    xp = namespace(summits.log_mass)
    to_lose = -_LAST_VOLUME - base.log_volume(entry(summits.gaussian, 0))
    state = _empty(
        plan,
        plan.search_allowance,
        xp.zeros(()) - np.inf,
        xp.zeros(()),
        _STEPS_PER_DIMENSION * plan.dimension,
    )
    squeeze = xp.clip(to_lose / len(state.trail.heights), *_SQUEEZE)
    return _stage("search", base, base.sample, squeeze), state


def flood(plan: Plan, base: Base, summits: Summit) -> tuple[Stage, Population]:
    xp, top, dimension = namespace(summits.log_mass), entry(summits, 0), plan.dimension
    depth, log_volume = _FLOOD_DEPTH + dimension**0.5, base.log_volume(top.gaussian)
    growth = dimension / 2 * float(np.log1p(2 * depth / dimension))

    def near_summits(key: AnyArray, count: int) -> AnyArray:
        num_summits = xp.maximum((summits.log_mass > -np.inf).sum(), 1)
        own = entry(summits.gaussian, xp.arange(count) % num_summits)
        return own.mean.T + xp.einsum("mij,jm->im", own.factor, xp.normal(key, (dimension, count)))

    level = top.log_mass - log_volume - depth
    state = _empty(
        plan,
        plan.flood_allowance,
        level,
        log_volume + growth,
        _FLOOD_STEPS[0] + _FLOOD_STEPS[1] * dimension,
    )
    return _stage("flood", base, near_summits, 0.0), state
