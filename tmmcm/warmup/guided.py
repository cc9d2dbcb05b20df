"""Rounds that the surrogate leads. Every value seen trains it; the mixture is fitted to its
draws, which cost no evaluations; and it screens the next round's."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.surrogate import blank_surrogate, fit_surrogate
from tmmcm.fitting.weights import reduce, temper
from tmmcm.maps.affine import Affine
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Batch, Proposal, Screen
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import NUM_FITTED
from tmmcm.warmup.finds import MOST_GROWTH, share_grown, with_finds
from tmmcm.warmup.frontier import Terrain, num_surveyed, survey
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import COVER_SHARE, Sample, refit_maps, refit_patches, reshare
from tmmcm.warmup.rounds import Learned, prefers_local_moves
from tmmcm.warmup.stage import Record, Stage, Told

_FREE_DRAWS = (2560, 30_720)  # For each dimension, and at most: a fit's draws from the surrogate.
# A round here is smaller than the earlier stage's, since a branch is followed a step in each.
_DRAWN_SHARE = 0.25, 0.35  # Of that one, for draws: on a large budget, and on a small one.
_FRONTIER_SHARE = 0.35  # The same, for the frontier, which is what finds the corners.
_SCOUTED_SHARE = 0.5  # Of a fit's weight.
_MOVED_PATCHES = 4  # In each round. Else the bulk keeps them all, and a later find gets none.
_TRAINING_STEPS = 600  # In each round; three times as many in the first and the last.
_ASTRAY = 30.0  # Nats below the posterior.
_WILD_DRAWS = 30  # The heaviest are cut down, as they may be where the surrogate is wrong.
_MOST_WILD = 30.0  # Nats above those, for the screen's level.
_MAP_INTERVAL = 3  # Rounds between fits of the maps, unless the first has ...
_LEADING_SHARE = 0.5  # ... this share of the mixture.
_BRANCHED_INTERVAL = 6  # The patches are what follow a branch, and maps cost most of the seconds.
# How far the surrogate's tails are flattened. At first that explores, and in the end it guards
# tails that the surrogate underrates.
_FIRST_REACH, LAST_REACH = 0.68, 0.1
_REACH_PER_DIMENSION = 0.15  # At most: a few dimensions have few tails to explore.
_COVERED = 0.997  # Of the surrogate's mass, which the screen makes the kept draws follow.
_UNSCREENED_SHARE = 0.1  # Of kept draws, for what the surrogate has wrongly ruled out.
_LEAST_RATE = 0.04  # Of draws that pass the screen in a round. Lower costs seconds.
_MOST_CANDIDATES = 3e6  # For a whole run's kept draws, unless it is very long.
_GOOD = 0.72  # An efficiency that more of a small budget would hardly raise.
_SOUND = 0.5  # One that will do for a `target_ess`, unless warm-up has taken ...
_MOST_OVERRUN = 2  # ... so many times what was planned for the whole run.
_LEAST_ROUNDS = 3
_USUAL_DISCOVERIES, _PROMISE = 0.015, (0.6, 2.5)  # Boldness follows their ratio, within these.
_BRANCHED = 0.04  # A share of discoveries from which the survey ranges far.


class Guided(NamedTuple):
    learned: Learned
    began_at: AnyArray
    num_rounds: AnyArray
    frontier: AnyArray  # Points for the next round, beside its draws.
    scouted: AnyArray  # The points of the last survey; NaN where it has none.
    growth: AnyArray  # By the last fit. It counts from the next round, so that the last is known.


def _num_free(dimension: int) -> int:
    return min(_FREE_DRAWS[0] * dimension, _FREE_DRAWS[1])


def _free_draws(key: AnyArray, proposal: Proposal, screen: Screen) -> tuple[AnyArray, ...]:
    """Points, and their log targets and log weights by the surrogate."""
    xp, mixture = namespace(key), proposal.mixture
    located = proposal.box.locate(mixture.sample(key, _num_free(mixture.dimension)))
    is_used = located.is_inside & (located.wall_log_dets > -20)
    points, walls, is_used = xp.among(is_used, located.points, located.wall_log_dets, is_used)
    points = xp.where(is_used, points, 0)
    log_targets = screen.log_density(points) + walls
    log_weights = log_targets - mixture.log_prob(points)
    return points, log_targets, xp.where(is_used & xp.isfinite(log_weights), log_weights, -np.inf)


def _with_level(
    proposal: Proposal, screen: Screen, log_weights: AnyArray, least_rate: AnyArray
) -> Proposal:
    """A higher level follows the surrogate more closely, and keeps fewer draws."""
    xp, levels = namespace(log_weights), namespace(log_weights).sort(log_weights)
    # One mirage far above the rest would leave their weights no digits, and become the level.
    levels = xp.minimum(levels, xp.maximum(levels[-_WILD_DRAWS:][0], -1e30) + _MOST_WILD)
    weights = xp.maximum(xp.exp(levels - levels[-1]), 1e-30)
    below, above = xp.cumsum(weights), xp.arange(len(levels))[::-1]
    rates = (below / weights + above) / _num_free(proposal.mixture.dimension)
    is_high = ((below + weights * above) > _COVERED * below[-1]) | (rates < least_rate)
    is_high |= xp.roll(rates, -1) < least_rate / 2  # The next level may be far higher.
    index = xp.argmax(is_high & (weights > 1e-30))
    # The floor also bounds the seconds, should the rate have been overrated.
    log_floor = xp.log(_UNSCREENED_SHARE * xp.clip(rates[index], least_rate, 1))
    screen = replace(screen, level=levels[index], log_floor=log_floor)
    return replace(proposal, screen=screen, pass_rate=rates[index])


def _trained(
    key: AnyArray, state: Guided, record: Record, is_last: AnyArray, anchor: Surrogate | None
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
        seen = record.points.T, record.values, record.exists
        steps = _TRAINING_STEPS * xp.where((is_first | is_last) & (anchor is None), 3, 1)
        fit_key = xp.fold_in(key, 0)
        fitted = fit_surrogate(fit_key, previous, *seen, gaussian, typical, steps, anchor)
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


def _lead(
    key: AnyArray,
    plan: Plan,
    state: Guided,
    record: Record,
    least_reach: float,
    anchor: Surrogate | None,
) -> Guided:
    xp, learned, old = namespace(key), state.learned, state.learned.proposal
    is_last = ~_goes_on(plan, anchor, state._replace(num_rounds=state.num_rounds + 1), record)
    train_key, survey_key, fit_key, level_key = xp.split_key(key, 4)
    first_reach = min(_FIRST_REACH, _REACH_PER_DIMENSION * max(plan.dimension, 2))
    reach = xp.maximum(first_reach * _boldness(plan, state, record) * ~is_last, least_reach)
    screen, frame = _trained(train_key, state, record, is_last, anchor)
    screen = replace(screen, reach=reach)
    size = 0.05 * _num_free(plan.dimension)
    is_branched = (learned.discoveries > _BRANCHED) & (not plan.is_small)
    terrain = Terrain(learned.proposal, screen, frame, learned.evidence.estimate, is_branched)
    scouted, frontier = survey(survey_key, terrain, record, state.scouted, state.frontier.shape[1])
    scouted = scouted._replace(weights=_SCOUTED_SHARE * scouted.weights)

    def improve(proposal: Proposal) -> Proposal:
        keys, mixture = xp.split_key(fit_key, 4), proposal.mixture
        points, log_targets, log_weights = _free_draws(keys[0], proposal, screen)
        log_weights = xp.minimum(log_weights, xp.sort(log_weights)[-_WILD_DRAWS:][0])
        kept, weights = reduce(keys[1], temper(log_weights, size)[0], round(5 * size))
        drawn = Sample(points[:, kept], (1 - _SCOUTED_SHARE) * weights, log_targets[kept])
        sample = drawn.joined(scouted)
        shares = reshare(
            mixture, mixture.log_parts(sample.points)[0], sample.weights, 2 * COVER_SHARE
        )
        interval = xp.where(shares[0] > _LEADING_SHARE, 1, _MAP_INTERVAL)
        interval = xp.where(is_branched, _BRANCHED_INTERVAL, interval)
        is_due = (state.num_rounds % interval == 0) | (is_branched & is_last)
        mixture = xp.when(
            is_due,
            lambda mixture: refit_maps(keys[2], mixture, sample, size / 2)[0],
            replace(mixture, shares=shares),
        )
        mixture = refit_patches(keys[3], mixture, sample, size / 2, NUM_FITTED, _MOVED_PATCHES)
        return replace(proposal, mixture=mixture)

    def improved() -> tuple[AnyArray, ...]:
        proposal = improve(learned.proposal)
        least_rate = xp.where(is_last, min(plan.total / _MOST_CANDIDATES, 0.1), _LEAST_RATE)
        points, _, log_weights = _free_draws(level_key, proposal, screen)
        growth = share_grown(old.screen, screen, points, log_weights)
        proposal = _with_level(proposal, screen, log_weights, xp.maximum(least_rate, 0.01))
        return proposal.mixture, proposal.screen, proposal.pass_rate, growth

    unchanged = old.mixture, old.screen, old.pass_rate, state.growth
    (mixture, screen_, rate, growth), _ = xp.attempt(improved, unchanged)
    proposal = replace(old, mixture=mixture, screen=screen_, pass_rate=rate)
    learned = learned._replace(proposal=proposal)
    remembered = xp.where(scouted.weights > 0, scouted.points, np.nan)
    return Guided(learned, state.began_at, state.num_rounds + 1, frontier, remembered, growth)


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
    has_room = record.spent + _round_size(plan) <= plan.most
    is_late = record.spent > (state.began_at + plan.most) / 2
    is_wanted &= ~(is_late & prefers_local_moves(plan, state.learned))
    return (is_wanted & has_room) | ((state.num_rounds == 0) & plan.surrogate_leads)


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
        learned = with_finds(learned, *frontier, state.growth)
        return _lead(key, plan, state._replace(learned=learned), told.record, least_reach, anchor)

    stage = Stage("guide", partial(_goes_on, plan, anchor), ask, tell, True)
    key = xp.fold_in(xp.zeros(2, np.uint32), spent)
    frontier = learned.proposal.mixture.sample(key, _round_size(plan) - count)
    scouted = xp.zeros((plan.dimension, num_surveyed(plan.dimension))) + np.nan
    growth = xp.zeros(()) + MOST_GROWTH
    return stage, Guided(learned, spent, 0 * learned.num_rounds, frontier, scouted, growth)
