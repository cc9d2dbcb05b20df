"""Rounds that the surrogate leads. Every value seen trains it; the mixture is fitted to its
draws, which cost no evaluations; and it screens the next round's."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.surrogate import Training, blank_surrogate, fit_surrogate, grown
from tmmcm.fitting.weights import resample, temper
from tmmcm.maps.affine import Affine
from tmmcm.maps.bounds import Located
from tmmcm.proposals.mixture import Mixture
from tmmcm.proposals.screened import Batch, Screen
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.finds import MOST_GROWTH, share_grown, with_finds
from tmmcm.warmup.focus import focus
from tmmcm.warmup.follow import free_draws, refitted, with_level
from tmmcm.warmup.frontier import Terrain, num_surveyed, survey
from tmmcm.warmup.levels import Levels
from tmmcm.warmup.pace import (
    LEAST_ROUNDS,
    Pace,
    goes_on,
    has_grown,
    is_branched,
    keeps_branching,
    limit,
    num_draws,
    round_size,
)
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.reinforce import reinforced
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.stage import Record, Stage, Told

_TRAINING_STEPS = 600  # In each round; three times as many in the first and the last.
# It is the training, more than the points, that sets how fast thin branches are followed.
_BRANCH_STEPS, _LAST_BRANCH_STEPS = 2400, 4000
_RESTING = 1 / 3  # Of the steps and of the rate, which keeps what the longer fit has won.
_LEARNING_RATE = 6e-3
_LAST_BRANCH_RATE = 3e-3  # At less, a ridge that was learned a little off its place stays there.
_BRISK_ROUNDS = 6  # Later fits take more and shorter steps, as long ones would blur a thin ridge.
# How much more it costs to be too low than too high. The last fit leans further for each share of
# discoveries that still come. That widens a ridge where it is in doubt, and leaves the bulk alone.
_SHORTFALL, _CAUTION, _BRANCH_CAUTION = (2.0, 60.0), 250.0, 500.0
# A network that had to grow still cuts ridges short when the discoveries have died down. While they
# last, leaning this far would raise mirages.
_GROWN_SHORTFALL = 120.0
_PATIENCE, _BAFFLED = 10, 0.08  # Rounds, and a share of discoveries.
_MAP_INTERVAL = 3  # Rounds between fits of the maps, unless the first has ...
_LEADING_SHARE = 0.5  # ... this share of the mixture, and the budget is small or ...
_CHEAP_MAPS = 12  # ... there are at most so many dimensions.
_FAR_MAP_INTERVAL = 16  # The patches are what follow a branch, and maps cost most of the seconds.
_SETTLING = 5  # Near surveys and fits in the last round: far ones leave patches where little is.
# How far the surrogate's tails are flattened. At first that explores, and in the end it guards
# tails that the surrogate underrates.
_FIRST_REACH, LAST_REACH = 0.68, 0.1
_GUARD = 3.5, 0.4  # The last reach, for each share of discoveries that still come, and at most.
_REINFORCED_REACH = 0.55  # The mixture then has few gaps, so it is the surrogate that would fail.
# The mixture is fitted to tails at least this flat. Else it forgets the light branches that bolder
# rounds had covered, and the screen can only thin what is drawn.
_FITTED_REACH = 0.4
_REACH_PER_DIMENSION = 0.15  # At most: a few dimensions have few tails to explore.
_MOST_FAVOUR = 0.7  # Nats that flattening may give the lower of two levels.
_NUM_DRAWS = 4096  # From the surrogate, for the next survey to start at.
_LEAST_RATE = 0.04  # Of draws that pass the screen in a round. Lower costs seconds.
_LAST_RATES = 0.01, 0.004  # The same for the kept draws: at least, and on a branched posterior.
_MOST_CANDIDATES = 3e6  # For a whole run's kept draws, unless it is very long.
_USUAL_DISCOVERIES, _PROMISE = 0.015, (0.6, 2.5)  # Boldness follows their ratio, within these.


class Guided(NamedTuple):
    learned: Learned
    pace: Pace
    frontier: AnyArray  # Points for the next round, beside its draws.
    scouted: AnyArray  # The points of the last survey; NaN where it has none.
    draws: AnyArray  # From the last surrogate that the screen was levelled for.
    growth: AnyArray  # By the last fit. It counts from the next round, so that the last is known.


class _Round(NamedTuple):
    """What kind of round this is."""

    number: AnyArray
    is_last: AnyArray
    is_branched: AnyArray
    levels: Levels  # As they were when the stage began.

    @property
    def ranges_far(self) -> AnyArray:
        return self.is_branched & ~self.is_last

    @property
    def settles(self) -> AnyArray:
        return self.is_branched & self.is_last

    @property
    def rests(self) -> AnyArray:
        """Late on a long branch the frontier makes the progress, and the fits can rest by turns."""
        return self.ranges_far & (self.number > _PATIENCE) & (self.number % 2 == 1)


def _should_grow(plan: Plan, state: Guided, surrogate: Surrogate) -> bool:
    """A network that is still often surprised after many rounds is too small. A traced one cannot
    grow."""
    if plan.is_small or surrogate.network.has_ramps or isinstance(state.frontier, jax.Array):
        return False
    return bool(state.pace.num_rounds >= _PATIENCE and state.learned.discoveries > _BAFFLED)


def _shortfall(plan: Plan, learned: Learned, this: _Round, is_anchored: bool) -> AnyArray:
    """How much more it costs a fit to be too low than too high."""
    xp = namespace(learned.discoveries)
    doubt = xp.where(this.is_last & (not plan.is_small), learned.discoveries, 0)
    on_branches = xp.clip(_BRANCH_CAUTION * doubt, *_SHORTFALL)
    elsewhere = xp.clip(_CAUTION * doubt, *_SHORTFALL)
    if has_grown(learned) and not is_anchored:
        elsewhere = xp.where(this.is_last, _GROWN_SHORTFALL, elsewhere)
    return xp.where(this.is_branched, on_branches, elsewhere)


def _training(plan: Plan, learned: Learned, this: _Round, is_anchored: bool) -> Training:
    xp, is_long = namespace(learned.discoveries), not plan.is_small
    is_thorough = ((this.number == 0) | this.is_last) & (not is_anchored)
    care = (1 + this.number / _BRISK_ROUNDS * is_long) ** 0.5
    steps = _TRAINING_STEPS * xp.where(is_thorough, 3, 1) * care**0.5
    steps = xp.where(this.ranges_far, _BRANCH_STEPS, steps)
    steps = xp.where(this.settles, _LAST_BRANCH_STEPS, steps)
    effort = xp.where(this.rests, _RESTING, 1)
    shortfall = _shortfall(plan, learned, this, is_anchored)
    rate = xp.where(this.settles, _LAST_BRANCH_RATE, _LEARNING_RATE / care)
    return Training(effort * steps, effort * rate, shortfall, this.levels.lower)


def _trained(
    key: AnyArray,
    plan: Plan,
    state: Guided,
    record: Record,
    this: _Round,
    anchor: Surrogate | None,
) -> tuple[Screen, Affine]:
    """Also returns a frame in which the posterior is about white."""
    xp, learned, screen = namespace(key), state.learned, state.learned.proposal.screen
    assert screen is not None
    old, is_first = screen.surrogate, this.number == 0

    def fit() -> tuple[AnyArray, Affine]:
        gaussian, typical = focus(plan, learned, this.levels, old, is_first)
        previous = xp.choose(is_first, anchor or blank_surrogate(key, gaussian), old)
        if anchor is None and _should_grow(plan, state, previous):
            previous = grown(key, previous)
        seen = record.points.T, record.values, record.exists
        training = _training(plan, learned, this, anchor is not None)
        fitted = fit_surrogate(
            xp.fold_in(key, 0), previous, *seen, gaussian, typical, training, anchor
        )
        return fitted, gaussian.as_map()

    (surrogate, frame), _ = xp.attempt(fit, (old, old.frame))
    return replace(screen, surrogate=surrogate), frame


def _boldness(plan: Plan, state: Guided, record: Record) -> AnyArray:
    """From 0 to 1: high while there is time, the proposal is poor, and exploring pays."""
    xp, learned = namespace(state.frontier), state.learned
    end = xp.minimum(limit(plan, learned, state.pace, record.spent), plan.total)
    room = end - state.pace.began_at
    time_left = 1 - (record.spent - state.pace.began_at) / xp.maximum(room, 1)
    promise = xp.clip(learned.discoveries / _USUAL_DISCOVERIES, *_PROMISE)
    promise = xp.maximum(promise, state.pace.num_rounds < LEAST_ROUNDS)
    return xp.clip(1.5 * time_left * (1 - learned.efficiencies[0]) * promise, 0, 1)


def _surveyed(
    key: AnyArray, plan: Plan, state: Guided, terrain: Terrain, record: Record, this: _Round
) -> tuple[Mixture, AnyArray, AnyArray]:
    """The mixture, refitted to what the scouts find; the next frontier; and the scouts' points."""
    xp = namespace(key)

    def improve(index: AnyArray, sofar: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        mixture, _, earlier = sofar
        survey_key, fit_key = xp.split_key(xp.fold_in(key, index))
        ground = terrain._replace(proposal=replace(terrain.proposal, mixture=mixture))
        scouted, frontier = survey(survey_key, ground, record, earlier, state.frontier.shape[1])
        is_cheap = plan.is_small or plan.dimension <= _CHEAP_MAPS
        interval = xp.where((mixture.shares[0] > _LEADING_SHARE) & is_cheap, 1, _MAP_INTERVAL)
        is_due = this.number % xp.where(ground.is_branched, _FAR_MAP_INTERVAL, interval) == 0
        is_due = xp.where(this.settles, index == 1, is_due)
        refit = partial(
            refitted, fit_key, ground.proposal, ground.screen, scouted, is_due, this.settles
        )
        remembered = xp.where(scouted.weights > 0, scouted.points, np.nan)
        mixture = xp.when(~this.rests, lambda old: xp.attempt(refit, old)[0], mixture)
        return mixture, frontier, remembered

    start = terrain.proposal.mixture, state.frontier, state.scouted
    return xp.repeat(xp.where(this.settles, _SETTLING, 1), improve, start)


def _lead(
    key: AnyArray,
    plan: Plan,
    state: Guided,
    record: Record,
    levels: Levels,
    least_reach: float,
    anchor: Surrogate | None,
) -> Guided:
    xp, learned, old = namespace(key), state.learned, state.learned.proposal
    pace = state.pace.after(plan, learned, record.spent)
    is_last = ~goes_on(plan, learned, pace, record.spent, anchor is not None)
    this = _Round(state.pace.num_rounds, is_last, is_branched(plan, learned, record.spent), levels)
    train_key, fit_key, level_key = xp.split_key(key, 3)
    first_reach = min(_FIRST_REACH, _REACH_PER_DIMENSION * max(plan.dimension, 2))
    guard = xp.minimum(_GUARD[0] * learned.discoveries, _GUARD[1]) * (not plan.is_small)
    reach = xp.where(is_last, guard, first_reach * _boldness(plan, state, record))
    is_on_host = isinstance(key, np.ndarray)  # A traced mixture cannot grow.
    reinforces = is_on_host and is_last and keeps_branching(plan, learned, record.spent)
    reach = xp.maximum(reach, _REINFORCED_REACH if reinforces else least_reach)
    most_reach = _MOST_FAVOUR / xp.maximum(levels.gap, _MOST_FAVOUR)
    screen, frame = _trained(train_key, plan, state, record, this, anchor)
    screen = replace(screen, reach=xp.minimum(reach, most_reach))
    wider = replace(screen, reach=xp.minimum(xp.maximum(reach, _FITTED_REACH), most_reach))
    evidence = learned.evidence.estimate
    terrain = Terrain(old, wider, frame, evidence, this.ranges_far, state.draws, this.rests)
    mixture, frontier, scouted = _surveyed(fit_key, plan, state, terrain, record, this)
    if reinforces:
        ground = terrain._replace(proposal=replace(old, mixture=mixture))
        mixture = xp.attempt(partial(reinforced, xp.fold_in(key, 0), ground, record), mixture)[0]

    def levelled() -> tuple[AnyArray, ...]:
        proposal = replace(old, mixture=mixture)
        affordable = xp.minimum((plan.total - record.spent) / _MOST_CANDIDATES, 0.1)
        affordable = xp.maximum(affordable, xp.array(_LAST_RATES)[1 * this.settles])
        least_rate = xp.where(is_last, affordable, _LEAST_RATE)
        points, _, log_weights = free_draws(level_key, proposal, screen, this.settles)
        growth = share_grown(old.screen, screen, points, log_weights)
        proposal = with_level(proposal, screen, log_weights, least_rate)
        draws = points[:, resample(level_key, temper(log_weights, _NUM_DRAWS / 4)[0], _NUM_DRAWS)]
        return mixture, proposal.screen, proposal.pass_rate, draws, growth

    unchanged = old.mixture, old.screen, old.pass_rate, state.draws, state.growth
    kept, screen_, rate, draws, growth = xp.when(
        ~this.rests,
        lambda _: xp.attempt(levelled, unchanged)[0],
        (mixture, screen, old.pass_rate, state.draws, state.growth),
    )
    learned = learned._replace(proposal=replace(old, mixture=kept, screen=screen_, pass_rate=rate))
    return Guided(learned, pace, frontier, scouted, draws, growth)


def guide(
    plan: Plan,
    learned: Learned,
    levels: Levels,
    spent: AnyArray,
    least_reach: float = LAST_REACH,
    anchor: Surrogate | None = None,
) -> tuple[Stage, Guided]:
    """An `anchor` is the surrogate of a similar density, to be adjusted and not learned anew."""
    xp, count = namespace(learned.efficiencies), num_draws(plan)

    def ask(key: AnyArray, state: Guided) -> tuple[Located, Batch]:
        proposal = state.learned.proposal
        batch = proposal.sample(key, count)
        both = batch.located, proposal.box.locate(state.frontier)
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *both), batch

    def tell(key: AnyArray, state: Guided, told: Told) -> Guided:
        learned = state.learned.after(told.note, told.log_targets[:count])
        frontier = entry((told.located, told.log_targets), (..., slice(count, None)))
        was_far = is_branched(plan, learned, told.record.spent)
        learned = with_finds(learned, *frontier, state.growth, was_far)
        state = state._replace(learned=learned)
        return _lead(key, plan, state, told.record, levels, least_reach, anchor)

    def is_wanted(state: Guided, record: Record) -> AnyArray:
        return goes_on(plan, state.learned, state.pace, record.spent, anchor is not None)

    stage = Stage("guide", is_wanted, ask, tell, True)
    key = xp.fold_in(xp.zeros(2, np.uint32), spent)
    frontier = learned.proposal.mixture.sample(key, round_size(plan) - count)
    scouted = xp.zeros((plan.dimension, num_surveyed(plan.dimension))) + np.nan
    growth = xp.zeros(()) + MOST_GROWTH
    pace = Pace(spent, 0 * learned.num_rounds, xp.zeros((), bool))
    return stage, Guided(
        learned, pace, frontier, scouted, xp.zeros((plan.dimension, _NUM_DRAWS)), growth
    )
