"""Rounds that the surrogate leads. Every value seen trains it; the mixture is fitted to its
draws, which cost no evaluations; and it screens the next round's."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.surrogate import Training, blank_surrogate, deepened, fit_surrogate
from tmmcm.fitting.weights import temper
from tmmcm.maps.affine import Affine
from tmmcm.maps.bounds import Located
from tmmcm.proposals.mixture import Mixture
from tmmcm.proposals.screened import Batch, Screen
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.finds import MOST_GROWTH, share_grown, with_finds
from tmmcm.warmup.follow import free_draws, refitted, with_level
from tmmcm.warmup.frontier import Terrain, num_surveyed, survey
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned, prefers_local_moves
from tmmcm.warmup.stage import Record, Stage, Told

# A round here is smaller than the earlier stage's, since a branch is followed a step in each.
_DRAWN_SHARE = 0.25, 0.35  # Of that one, for draws: on a large budget, and on a small one.
_FRONTIER_SHARE = 0.35  # The same, for the frontier, which is what finds the corners.
_TRAINING_STEPS = 600  # In each round; three times as many in the first and the last.
_LEARNING_RATE = 6e-3
_BRISK_ROUNDS = 6  # Later fits take more and shorter steps, as long ones would blur a thin ridge.
# How much more it costs to be too low than too high. The last fit leans further for each share of
# discoveries that still come. That widens a ridge where it is in doubt, and leaves the bulk alone.
_SHORTFALL, _CAUTION = (2.0, 30.0), 250.0
_PATIENCE, _BAFFLED, _MOST_HIDDEN = 10, 0.08, 5  # Rounds, a share of discoveries, and layers.
_ASTRAY = 30.0  # Nats below the posterior.
_MAP_INTERVAL = 3  # Rounds between fits of the maps, unless the first has ...
_LEADING_SHARE = 0.5  # ... this share of the mixture.
_FAR_MAP_INTERVAL = 8  # The patches are what follow a branch, and maps cost most of the seconds.
_SETTLING = 3  # Near surveys and fits in the last round: far ones leave patches where little is.
# How far the surrogate's tails are flattened. At first that explores, and in the end it guards
# tails that the surrogate underrates.
_FIRST_REACH, LAST_REACH = 0.68, 0.1
_GUARD = 3.5, 0.4  # The last reach, for each share of discoveries that still come, and at most.
_REACH_PER_DIMENSION = 0.15  # At most: a few dimensions have few tails to explore.
_LEAST_RATE = 0.04  # Of draws that pass the screen in a round. Lower costs seconds.
_MOST_CANDIDATES = 3e6  # For a whole run's kept draws, unless it is very long.
_GOOD = 0.72  # An efficiency that more of a small budget would hardly raise.
_SOUND = 0.5  # One that will do for a `target_ess`, unless warm-up has taken ...
_MOST_OVERRUN = 2  # ... so many times what was planned for the whole run.
_LEAST_ROUNDS = 3
_USUAL_DISCOVERIES, _PROMISE = 0.015, (0.6, 2.5)  # Boldness follows their ratio, within these.
_BRANCHED = 0.04  # A share of discoveries from which the survey ranges far.
_MUCH_GROWTH = 0.005  # A warm-up that ends above it may lack as much again, or more.
_WIDE_OPEN = 0.1  # Discoveries that count without growth, of which small rounds show little.


class Guided(NamedTuple):
    learned: Learned
    began_at: AnyArray
    num_rounds: AnyArray
    frontier: AnyArray  # Points for the next round, beside its draws.
    scouted: AnyArray  # The points of the last survey; NaN where it has none.
    growth: AnyArray  # By the last fit. It counts from the next round, so that the last is known.


def _is_branched(plan: Plan, learned: Learned) -> AnyArray:
    return (learned.discoveries > _BRANCHED) & (not plan.is_small)


def _layers_lacking(plan: Plan, state: Guided) -> AnyArray:
    """A network that is still often surprised after many rounds is too small. A traced one cannot
    grow."""
    learned = state.learned
    assert learned.proposal.screen is not None
    is_stuck = (state.num_rounds >= _PATIENCE) & (learned.discoveries > _BAFFLED)
    room = _MOST_HIDDEN - len(learned.proposal.screen.surrogate.network.hidden)
    return room * is_stuck * (not plan.is_small)


def _training(plan: Plan, state: Guided, is_last: AnyArray, is_anchored: bool) -> Training:
    xp, is_long = namespace(state.frontier), not plan.is_small
    steps = _TRAINING_STEPS * xp.where(
        ((state.num_rounds == 0) | is_last) & (not is_anchored), 3, 1
    )
    care = (1 + state.num_rounds / _BRISK_ROUNDS * is_long) ** 0.5
    doubt = xp.where(is_last & is_long, state.learned.discoveries, 0)
    shortfall = xp.clip(_CAUTION * doubt, *_SHORTFALL)
    return Training(steps * care**0.5, _LEARNING_RATE / care, shortfall)


def _trained(
    key: AnyArray,
    plan: Plan,
    state: Guided,
    record: Record,
    is_last: AnyArray,
    anchor: Surrogate | None,
) -> tuple[Screen, Affine]:
    """Also returns a frame in which the posterior is about white."""
    xp, learned, screen = namespace(key), state.learned, state.learned.proposal.screen
    assert screen is not None
    last, is_first = learned.last.located, state.num_rounds == 0
    old, values = screen.surrogate, learned.last_log_targets - last.wall_log_dets
    # Draws that a mirage has led astray would drag the frame after them.
    is_near = is_first | (values > old.offset - _ASTRAY)
    is_near |= is_near.sum() < 4 * len(last.points)
    log_weights = xp.where(is_near, learned.last_log_weights, -np.inf)
    weights = temper(log_weights, 0.25 * is_near.sum())[0]

    def fit() -> tuple[AnyArray, Affine]:
        gaussian = fit_gaussian(xp.where(weights > 0, last.points, 0), weights)
        typical = weights @ xp.where(weights > 0, values, 0)
        previous = xp.choose(is_first, anchor or blank_surrogate(key, gaussian), old)
        if anchor is None:
            previous = deepened(key, previous, xp.size_hint(_layers_lacking(plan, state), 0))
        seen = record.points.T, record.values, record.exists
        training = _training(plan, state, is_last, anchor is not None)
        fitted = fit_surrogate(
            xp.fold_in(key, 0), previous, *seen, gaussian, typical, training, anchor
        )
        return fitted, gaussian.as_map()

    (surrogate, frame), _ = xp.attempt(fit, (old, old.frame))
    return replace(screen, surrogate=surrogate), frame


def _boldness(plan: Plan, state: Guided, record: Record) -> AnyArray:
    """From 0 to 1: high while there is time, the proposal is poor, and exploring pays."""
    xp, learned = namespace(state.frontier), state.learned
    room = xp.maximum(min(plan.most, plan.total) - state.began_at, 1)
    time_left = 1 - (record.spent - state.began_at) / room
    promise = xp.clip(learned.discoveries / _USUAL_DISCOVERIES, *_PROMISE)
    promise = xp.maximum(promise, state.num_rounds < _LEAST_ROUNDS)
    return xp.clip(1.5 * time_left * (1 - learned.efficiencies[0]) * promise, 0, 1)


def _surveyed(
    key: AnyArray, state: Guided, terrain: Terrain, record: Record, num_fits: AnyArray
) -> tuple[Mixture, AnyArray, AnyArray]:
    """The mixture, refitted to what the scouts find; the next frontier; and the scouts' points."""
    xp, is_settling = namespace(key), num_fits > 1

    def improve(index: AnyArray, sofar: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        mixture, _, earlier = sofar
        survey_key, fit_key = xp.split_key(xp.fold_in(key, index))
        ground = terrain._replace(proposal=replace(terrain.proposal, mixture=mixture))
        scouted, frontier = survey(survey_key, ground, record, earlier, state.frontier.shape[1])
        interval = xp.where(mixture.shares[0] > _LEADING_SHARE, 1, _MAP_INTERVAL)
        is_due = state.num_rounds % xp.where(ground.is_branched, _FAR_MAP_INTERVAL, interval) == 0
        is_due = xp.where(is_settling, index == 1, is_due)
        refit = partial(
            refitted, fit_key, ground.proposal, ground.screen, scouted, is_due, is_settling
        )
        remembered = xp.where(scouted.weights > 0, scouted.points, np.nan)
        mixture = xp.when(num_fits > 0, lambda old: xp.attempt(refit, old)[0], mixture)
        return mixture, frontier, remembered

    start = terrain.proposal.mixture, state.frontier, state.scouted
    return xp.repeat(xp.maximum(num_fits, 1), improve, start)


def _lead(
    key: AnyArray,
    plan: Plan,
    state: Guided,
    record: Record,
    least_reach: float,
    anchor: Surrogate | None,
) -> Guided:
    xp, learned, old = namespace(key), state.learned, state.learned.proposal
    following = state._replace(num_rounds=state.num_rounds + 1)
    is_last = ~_goes_on(plan, anchor, following, record)
    train_key, fit_key, level_key = xp.split_key(key, 3)
    first_reach = min(_FIRST_REACH, _REACH_PER_DIMENSION * max(plan.dimension, 2))
    guard = xp.minimum(_GUARD[0] * learned.discoveries, _GUARD[1]) * (not plan.is_small)
    reach = xp.where(is_last, guard, first_reach * _boldness(plan, state, record))
    reach = xp.maximum(reach, least_reach)
    screen, frame = _trained(train_key, plan, state, record, is_last, anchor)
    screen = replace(screen, reach=reach)
    is_branched = _is_branched(plan, learned)
    terrain = Terrain(old, screen, frame, learned.evidence.estimate, is_branched & ~is_last)
    # Late on a long branch, the frontier makes the progress, and the mixture can rest by turns.
    rests = terrain.is_branched & (state.num_rounds > _PATIENCE) & (state.num_rounds % 2 == 1)
    num_fits = xp.where(is_branched & is_last, _SETTLING, xp.where(rests, 0, 1))
    mixture, frontier, scouted = _surveyed(fit_key, state, terrain, record, num_fits)

    def levelled() -> tuple[AnyArray, ...]:
        proposal = replace(old, mixture=mixture)
        affordable = xp.minimum((plan.total - record.spent) / _MOST_CANDIDATES, 0.1)
        least_rate = xp.where(is_last, affordable, _LEAST_RATE)
        points, _, log_weights = free_draws(level_key, proposal, screen, is_branched & is_last)
        growth = share_grown(old.screen, screen, points, log_weights)
        proposal = with_level(proposal, screen, log_weights, xp.maximum(least_rate, 0.01))
        return mixture, proposal.screen, proposal.pass_rate, growth

    unchanged = old.mixture, old.screen, old.pass_rate, state.growth
    kept, screen_, rate, growth = xp.when(
        ~rests,
        lambda _: xp.attempt(levelled, unchanged)[0],
        (mixture, screen, old.pass_rate, state.growth),
    )
    learned = learned._replace(proposal=replace(old, mixture=kept, screen=screen_, pass_rate=rate))
    return following._replace(learned=learned, frontier=frontier, scouted=scouted, growth=growth)


def _goes_on(plan: Plan, anchor: Surrogate | None, state: Guided, record: Record) -> AnyArray:
    own, efficiency = record.spent - state.began_at, state.learned.efficiency
    is_wanted = efficiency < _GOOD
    if not plan.is_small:
        is_wanted = (own < plan.wanted(efficiency)) | state.learned.is_discovering
    # Under a target, a better proposal soon cannot pay for itself. But a poor one has heavy tails,
    # and would fall far short of what its last rounds promise.
    is_sound = (efficiency > _SOUND) & ~state.learned.is_discovering
    is_sound |= own > _MOST_OVERRUN * plan.total
    is_wanted &= ~is_sound | (3 * own * efficiency < plan.target_ess)
    # A find shows mass that the anchor lacks, however good the proposal looks.
    is_wanted |= state.learned.is_discovering & (anchor is not None)
    is_wanted |= plan.is_fixed | (state.num_rounds < _LEAST_ROUNDS)
    is_late = record.spent > (state.began_at + plan.most) / 2
    is_wanted &= ~(is_late & prefers_local_moves(plan, state.learned))
    return (is_wanted & _has_room(plan, record)) | ((state.num_rounds == 0) & plan.surrogate_leads)


def _has_room(plan: Plan, record: Record) -> AnyArray:
    return record.spent + _round_size(plan) <= plan.most


def is_incomplete(plan: Plan, learned: Learned, record: Record) -> AnyArray:
    """Whether the stage, which has just ended, left mass to be found."""
    has_run_out = namespace(learned.growth).logical_not(_has_room(plan, record))
    is_cut_short = has_run_out & (learned.discoveries > _WIDE_OPEN)
    is_growing = learned.is_discovering & (learned.growth > _MUCH_GROWTH)
    return (is_cut_short | is_growing) & (not plan.is_small)


def _round_size(plan: Plan) -> int:
    share = _DRAWN_SHARE[plan.is_small] + _FRONTIER_SHARE
    return plan.whole_batches(share * plan.round_size)


def num_draws(plan: Plan) -> int:
    """In a round, beside the points of the frontier."""
    return _round_size(plan) - int(_FRONTIER_SHARE * plan.round_size)


def guide(
    plan: Plan,
    learned: Learned,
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
        learned = with_finds(learned, *frontier, state.growth, _is_branched(plan, learned))
        return _lead(key, plan, state._replace(learned=learned), told.record, least_reach, anchor)

    stage = Stage("guide", partial(_goes_on, plan, anchor), ask, tell, True)
    key = xp.fold_in(xp.zeros(2, np.uint32), spent)
    frontier = learned.proposal.mixture.sample(key, _round_size(plan) - count)
    scouted = xp.zeros((plan.dimension, num_surveyed(plan.dimension))) + np.nan
    growth = xp.zeros(()) + MOST_GROWTH
    return stage, Guided(learned, spent, 0 * learned.num_rounds, frontier, scouted, growth)
