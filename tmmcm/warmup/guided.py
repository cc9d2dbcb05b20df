"""Rounds that the surrogate leads. Every value seen trains it; the mixture is fitted to its
draws, which cost no evaluations; and it screens the next round's."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.fitting.surrogate import blank_surrogate, fit_surrogate
from tmmcm.fitting.weights import reduce, resample, temper
from tmmcm.maps.blocks import call
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Batch, Proposal, Screen
from tmmcm.types import AnyArray
from tmmcm.warmup.cover import NUM_FITTED
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import COVER_SHARE, Sample, refit_maps, refit_patches, reshare
from tmmcm.warmup.rounds import Learned, prefers_local_moves
from tmmcm.warmup.scouts import scout
from tmmcm.warmup.stage import Record, Stage, Told

_FREE_DRAWS = (2560, 30_720)  # For each dimension, and at most: a fit's draws from the surrogate.
_SCOUTS, _MOST_SCOUTS = 96, 1024  # For each dimension, and at most.
_FLANK = 30.0  # Nats below the posterior.
_FRONTIER_SHARE = (0.4, 0.25)  # Of a round; less on a small budget.
_SCOUTED_SHARE = 0.35  # Of a fit's weight.
_FREE_FITS = 2  # In each round.
_MOVED_PATCHES = 4  # In each round. Else the bulk keeps them all, and a later find gets none.
_TRAINING_STEPS = 600  # In each round; three times as many in the first and the last.
_WILD_DRAWS = 30  # The heaviest are cut down, as they may be where the surrogate is wrong.
_MAP_INTERVAL = 4  # Rounds between fits of the maps, while the patches serve better.
# How far the surrogate's tails are flattened, at first and in the end. Early on that explores,
# and in the end it guards tails that the surrogate underrates.
_REACH = (0.6, 0.1)
_COVERED = 0.97  # Of the surrogate's mass, which the screen makes the kept draws follow.
_UNSCREENED_SHARE = 0.1  # Of kept draws, for what the surrogate has wrongly ruled out.
_LEAST_RATE = 0.04  # Of draws that pass the screen in a round. Lower costs seconds.
_MOST_CANDIDATES = 3e6  # For a whole run's kept draws, unless it is very long.
_GOOD = 0.72  # An efficiency that more of a small budget would hardly raise.
_LEAST_ROUNDS = 3
_W = 0.8
_MOST_NOVELTY = 6.0  # Nats. Past it all are alike, or one mirage would take a whole round.


class Guided(NamedTuple):
    learned: Learned
    began_at: AnyArray
    num_rounds: AnyArray
    frontier: AnyArray  # Points for the next round, beside its draws.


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
    weights = xp.maximum(xp.exp(levels - levels[-1]), 1e-30)
    below, above = xp.cumsum(weights), xp.arange(len(levels))[::-1]
    rates = (below / weights + above) / _num_free(proposal.mixture.dimension)
    is_high = ((below + weights * above) > _COVERED * below[-1]) | (rates < least_rate)
    index = xp.argmax(is_high & (weights > 1e-30))
    # The floor also bounds the seconds, should the rate have been overrated.
    log_floor = xp.log(_UNSCREENED_SHARE * xp.clip(rates[index], least_rate, 1))
    screen = replace(screen, level=levels[index], log_floor=log_floor)
    return replace(proposal, screen=screen, pass_rate=rates[index])


def _trained(key: AnyArray, state: Guided, record: Record, is_last: AnyArray) -> Screen:
    xp, learned, screen = namespace(key), state.learned, state.learned.proposal.screen
    assert screen is not None
    last, is_first = learned.last.located, state.num_rounds == 0
    weights = temper(learned.last_log_weights, 0.25 * len(last.log_dets))[0]

    def fit() -> AnyArray:
        gaussian = fit_gaussian(xp.where(weights > 0, last.points, 0), weights)
        typical = weights @ xp.where(weights > 0, learned.last_log_targets - last.wall_log_dets, 0)
        previous = xp.choose(is_first, blank_surrogate(key, gaussian), screen.surrogate)
        seen = record.points.T, record.values, record.exists
        steps = _TRAINING_STEPS * xp.where(is_first | is_last, 3, 1)
        return fit_surrogate(xp.fold_in(key, 0), previous, *seen, gaussian, typical, steps)

    return replace(screen, surrogate=xp.attempt(fit, screen.surrogate)[0])


def _scouted(key: AnyArray, proposal: Proposal, screen: Screen, record: Record) -> Sample:
    """Most scouts set out from the evaluated points that the mixture underrates. The rest start
    on any flank, and so search the surrogate."""
    xp, dimension = namespace(key), proposal.mixture.dimension
    keys, count = xp.split_key(key, 4), min(_SCOUTS * dimension, _MOST_SCOUTS)

    def pick(key: AnyArray, depth: float, count: int) -> AnyArray:
        is_high = record.exists & (record.values > screen.surrogate.offset - depth)
        return resample(key, is_high + 1e-20 * record.exists, count)

    def underrated(key: AnyArray, depth: float, power: float, count: int) -> AnyArray:
        seen = pick(key, depth, _num_free(dimension) // 4)
        log_probs = proposal.mixture.log_prob(record.points[seen].T)
        excess = xp.fmax(power * record.values[seen] - log_probs, -np.inf)
        return seen[resample(key, temper(excess, count / 3)[0], count)]

    near = underrated(keys[0], 2 + dimension**0.5, 1, count - count // 3)
    far = pick(keys[1], _FLANK, 8 * count)
    far = far[xp.choice(keys[2], 1 / (1 + xp.arange(8 * count) / count), count // 3)]
    starts = record.points[xp.concatenate([near, far])].T
    points = xp.asarray(call(scout, screen, proposal.box.walls, keys[3], starts), float)
    log_targets = screen.log_density(points)
    weights = 1.0 * (log_targets > screen.surrogate.offset - 3 - 2 * dimension**0.5)
    return Sample(points, weights / (weights.sum() + 1e-9), log_targets)


def _frontier(key: AnyArray, learned: Learned, scouted: Sample, count: int) -> AnyArray:
    """The scouts' points that the mixture knew least of: the surrogate is least sure there."""
    xp, log_evidence = namespace(key), learned.evidence.estimate
    novelty = scouted.log_targets - learned.proposal.mixture.log_prob(scouted.points)
    novelty = xp.clip(xp.fmax(novelty - log_evidence, -1e30), max=_MOST_NOVELTY)
    novelty = xp.where(scouted.weights > 0, novelty, -np.inf)
    luck = -xp.log(-xp.log(xp.uniform(key, novelty.shape)))
    return scouted.points[:, xp.resize(xp.argsort(-novelty - luck), count)]


def _lead(key: AnyArray, plan: Plan, state: Guided, record: Record) -> Guided:
    xp, learned = namespace(key), state.learned
    is_last = ~_goes_on(plan, state._replace(num_rounds=state.num_rounds + 1), record)
    train_key, fit_key, level_key = xp.split_key(key, 3)
    progress = (record.spent - state.began_at) / (plan.most - state.began_at + 1)
    boldness = xp.clip(1.5 * (1 - progress) * (1 - learned.efficiencies[0]), 0, 1) * ~is_last
    reach = xp.maximum(_REACH[0] * boldness, _REACH[1])
    screen = replace(_trained(train_key, state, record, is_last), reach=reach)
    size = 0.05 * _num_free(plan.dimension)
    scouted = _scouted(xp.fold_in(level_key, 0), learned.proposal, screen, record)
    scouted = scouted._replace(weights=_SCOUTED_SHARE * scouted.weights)

    def improve(index: AnyArray, proposal: Proposal) -> Proposal:
        keys, mixture = xp.split_key(xp.fold_in(fit_key, index), 4), proposal.mixture
        points, log_targets, log_weights = _free_draws(keys[0], proposal, screen)
        log_weights = xp.minimum(log_weights, xp.sort(log_weights)[-_WILD_DRAWS:][0])
        kept, weights = reduce(keys[1], temper(log_weights, size)[0], round(5 * size))
        drawn = Sample(points[:, kept], (1 - _SCOUTED_SHARE) * weights, log_targets[kept])
        sample = jax.tree.map(lambda *both: xp.concatenate(both, axis=-1), drawn, scouted)
        shares = reshare(
            mixture, mixture.log_parts(sample.points)[0], sample.weights, 2 * COVER_SHARE
        )
        is_due = (index == 0) & ((shares[0] > 0.2) | (state.num_rounds % _MAP_INTERVAL == 0))
        mixture = xp.when(
            is_due,
            lambda mixture: refit_maps(keys[2], mixture, sample, size / 2)[0],
            replace(mixture, shares=shares),
        )
        num_spare = _MOVED_PATCHES * (index == 0)
        mixture = refit_patches(keys[3], mixture, sample, size / 2, NUM_FITTED, num_spare)
        return replace(proposal, mixture=mixture)

    def improved() -> tuple[AnyArray, ...]:
        proposal = xp.repeat(_FREE_FITS, improve, learned.proposal)
        least_rate = xp.where(is_last, min(plan.total / _MOST_CANDIDATES, 0.1), _LEAST_RATE)
        log_weights = _free_draws(level_key, proposal, screen)[2]
        proposal = _with_level(proposal, screen, log_weights, xp.maximum(least_rate, 0.01))
        return proposal.mixture, proposal.screen, proposal.pass_rate

    old = learned.proposal
    (mixture, screen_, rate), _ = xp.attempt(improved, (old.mixture, old.screen, old.pass_rate))
    proposal = replace(old, mixture=mixture, screen=screen_, pass_rate=rate)
    frontier = _frontier(fit_key, learned, scouted, state.frontier.shape[1])
    learned = learned._replace(proposal=proposal)
    return Guided(learned, state.began_at, state.num_rounds + 1, frontier)


def _goes_on(plan: Plan, state: Guided, record: Record) -> AnyArray:
    own, efficiency = record.spent - state.began_at, state.learned.efficiency
    is_wanted = (efficiency < _GOOD) if plan.is_small else (own < _W * plan.wanted(efficiency))
    # Once a round's worth of draws would meet the target, no better proposal can pay for itself.
    is_wanted &= 3 * own * efficiency < plan.target_ess
    is_wanted |= plan.is_fixed | (state.num_rounds < _LEAST_ROUNDS)
    has_room = record.spent + plan.round_size <= plan.most
    is_late = record.spent > (state.began_at + plan.most) / 2
    is_wanted &= ~(is_late & prefers_local_moves(plan, state.learned))
    return (is_wanted & has_room) | ((state.num_rounds == 0) & plan.surrogate_leads)


def num_draws(plan: Plan) -> int:
    """In a round, beside the points of the frontier."""
    return plan.round_size - int(_FRONTIER_SHARE[plan.is_small] * plan.round_size)


def guide(plan: Plan, learned: Learned, spent: AnyArray) -> tuple[Stage, Guided]:
    xp, count = namespace(learned.efficiencies), num_draws(plan)

    def ask(key: AnyArray, state: Guided) -> tuple[Located, Batch]:
        proposal = state.learned.proposal
        batch = proposal.sample(key, count)
        both = batch.located, proposal.box.locate(state.frontier)
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *both), batch

    def tell(key: AnyArray, state: Guided, told: Told) -> Guided:
        learned = state.learned.after(told.note, told.log_targets[:count])
        return _lead(key, plan, state._replace(learned=learned), told.record)

    stage = Stage("guide", lambda state, record: _goes_on(plan, state, record), ask, tell, True)
    key = xp.fold_in(xp.zeros(2, np.uint32), spent)
    frontier = learned.proposal.mixture.sample(key, plan.round_size - count)
    return stage, Guided(learned, spent, 0 * learned.num_rounds, frontier)
