"""The end of warm-up: where the chains begin, and how they move."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.weights import Evidence, temper
from tmmcm.kernels.batched import Walkers
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray
from tmmcm.warmup import rounds
from tmmcm.warmup.local import num_walkers, walk
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.starts import STRANDED
from tmmcm.warmup.summits import Summit
from tmmcm.warmup.testimony import Testimony

_SETTLED = 0.02  # The efficiency that shows the mass to be found, however the climb ended.
_HEAVIEST = 3, 4.0  # So many draws, and all within so many nats of them.
_LUCKY = 8  # Draws.
_GLIDING_SHARE = 0.2  # Of the run, for which a surrogate's lessons may draw on the reserve.
_TUNING_SHARE = 0.1  # Of the run, for local moves that were asked for though fresh draws pay.


class Findings(NamedTuple):
    learned: Learned
    summits: Summit
    testimony: Testimony
    starts: Walkers  # In the proposal's coordinates.
    unguided: Learned | None = None  # Before the surrogate led.


class Outcome(NamedTuple):
    proposal: Proposal
    walkers: Walkers  # In equilibrium, as far as can be told; at least as many as were asked for.
    is_local: AnyArray  # Fresh draws do not pay, so local moves were tuned.
    evidence: Evidence  # By the last round.
    efficiency: AnyArray
    has_settled: AnyArray
    num_failed_fits: AnyArray
    testimony: Testimony


def _choose_walkers(key: AnyArray, learned: Learned, starts: Walkers, count: int) -> Walkers:
    """Points of the last round, drawn by weight, so that the chains begin in equilibrium."""
    xp, log_weights = namespace(key), learned.last_log_weights
    order = xp.shuffled(key, log_weights)
    num_usable = xp.isfinite(log_weights).sum()
    chosen = order[xp.arange(count) % xp.maximum(num_usable, 1)]
    drawn = entry(Walkers(learned.last.located, learned.last_log_targets), (..., chosen))
    # A start with mass that the proposal lacks keeps its chain, so that the verdict sees it.
    own = entry(starts, (..., np.arange(count) % len(starts.log_targets)))
    expected = learned.proposal.mixture.log_prob(own.located.points) + learned.evidence.estimate
    is_kept = own.log_targets > expected + 2 * STRANDED
    is_kept &= np.arange(count) < len(starts.log_targets)
    return xp.each_where(is_kept | (num_usable == 0), own, drawn)


def _heaviest(learned: Learned) -> Learned:
    """Without the last round's light draws. Where a few hold all the weight, the rest may lie on
    some plain that is easy to propose, and walkers that began there would stay."""
    xp, log_weights = namespace(learned.efficiencies), learned.last_log_weights
    is_heavy = log_weights > xp.sort(log_weights)[-_HEAVIEST[0] :][0] - _HEAVIEST[1]
    return learned._replace(last_log_targets=xp.where(is_heavy, learned.last_log_targets, -np.inf))


def _sounder(learned: Learned, unguided: Learned | None) -> Learned:
    """A mirage can lead the surrogate's rounds away from mass that the earlier ones had reached.
    One lucky draw would sway the evidence, so the heaviest few are left out of it."""

    def reached(one: Learned) -> AnyArray:
        rest = np.append(np.sort(one.last_log_weights)[:-_LUCKY], -np.inf)
        return Evidence.of(rest, one.last.num_drawn).estimate

    if unguided is None or not unguided.num_rounds or reached(unguided) <= reached(learned):
        return learned
    proposal = replace(unguided.proposal, screen=learned.proposal.screen)
    return unguided._replace(proposal=proposal)


def _with_population(key: AnyArray, learned: Learned) -> Proposal:
    xp, old = namespace(key), learned.proposal.moves
    weights = temper(learned.last_log_weights, old.population.shape[1])[0]
    moves = old.with_population(key, learned.last.located.points, weights)
    moves = xp.choose(xp.isfinite(moves.population).all(), moves, old)
    return replace(learned.proposal, moves=moves)


def conclude(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    findings: Findings,
    num_chains: int,
    record: Record,
) -> tuple[Outcome, Record]:
    """Start the chains, and tune local moves if fresh draws do not pay."""
    xp, count = namespace(key), max(num_walkers(plan), num_chains)
    learned, summits, testimony, starts, unguided = findings
    choice_key, population_key, walk_key = xp.split_key(key, 3)
    has_room = bool(plan.local_moves) | (record.spent + 50 * count <= plan.most)
    is_local = rounds.prefers_local_moves(plan, learned) & has_room
    walks = plan.local_moves is not False and bool(is_local)
    is_needed = walks and bool(rounds.is_hopeless(plan, learned))
    source = _sounder(learned, unguided) if is_needed else learned
    walkers = _choose_walkers(choice_key, _heaviest(source) if is_needed else source, starts, count)
    proposal = _with_population(population_key, source)
    if walks:
        limit, glides = plan.most, is_needed and plan.has_surrogate
        if glides:
            limit = np.clip(record.spent + _GLIDING_SHARE * plan.total, limit, limit + plan.reserve)
        if not is_needed and learned.efficiency > _SETTLED:
            limit = min(record.spent + _TUNING_SHARE * plan.total, limit)
        end, record = run(*walk(plan, proposal, walkers, limit, glides), walk_key, record)
        proposal, walkers = end.proposal, end.walkers
    has_settled = summits.has_settled[0] | (learned.efficiency > _SETTLED)
    quality = source.evidence, learned.efficiency, has_settled, learned.num_failed_fits
    return Outcome(proposal, walkers, is_local, *quality, testimony), record
