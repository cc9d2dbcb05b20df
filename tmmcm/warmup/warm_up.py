"""The whole warm-up: find the mass, learn a proposal for it, and choose how chains move."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, log_sum, namespace
from tmmcm.fitting.moments import Gaussian, fit_gaussian
from tmmcm.fitting.surrogate import blank_surrogate
from tmmcm.fitting.weights import Evidence, temper
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Box
from tmmcm.proposals.mixture import NUM_MAPS, Mixture
from tmmcm.proposals.screened import Moves, Proposal, Screen
from tmmcm.types import AnyArray
from tmmcm.warmup import cover, rounds
from tmmcm.warmup.find import find_mass
from tmmcm.warmup.guided import guide
from tmmcm.warmup.local import num_walkers, walk
from tmmcm.warmup.pace import is_incomplete, keeps_branching, num_draws
from tmmcm.warmup.pieces import confirm
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import Sample, refit_maps
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.starts import STRANDED, climb_from_starts
from tmmcm.warmup.straighten import straighten, straighten_by_draws
from tmmcm.warmup.summits import Summit, no_summits, with_summit
from tmmcm.warmup.testimony import Testimony, Witnesses

_POPULATION = 256
_MOVE_SHARES = (0.07, 0.05, 0.88)  # Where fresh draws pay, local moves are only insurance.
_EARLIER_SUITS = 0.05  # The efficiency at which an earlier map is taken to fit the new density.
_SETTLED = 0.02  # The efficiency that shows the mass to be found, however the climb ended.
_HEAVIEST = 3, 4.0  # So many draws, and all within so many nats of them.
_GLIDING_SHARE = 0.2  # Of the run, for which a surrogate's lessons may draw on the reserve.
_TUNING_SHARE = 0.1  # Of the run, for local moves that were asked for though fresh draws pay.


class Findings(NamedTuple):
    learned: Learned
    summits: Summit
    testimony: Testimony
    starts: Walkers  # In the proposal's coordinates.


class Outcome(NamedTuple):
    proposal: Proposal
    walkers: Walkers  # In equilibrium, as far as can be told; at least as many as were asked for.
    is_local: AnyArray  # Fresh draws do not pay, so local moves were tuned.
    evidence: Evidence  # By the last round.
    efficiency: AnyArray
    has_settled: AnyArray
    num_failed_fits: AnyArray
    testimony: Testimony


def first_proposal(plan: Plan, box: Box, mixture: Mixture, top: Gaussian) -> Proposal:
    xp = namespace(mixture.shares)
    zero, key = xp.zeros(()), xp.zeros(2, np.uint32)
    screen = Screen(blank_surrogate(key, top), zero, zero, zero) if plan.has_surrogate else None
    step_sizes = xp.zeros(2) + min(1.5 / plan.dimension**0.5, 0.8)
    moves = Moves(xp.array(_MOVE_SHARES), step_sizes, top.sample(key, _POPULATION))
    return Proposal(box, mixture, screen, zero + 1, moves)


def proposal_like(key: AnyArray, plan: Plan, box: Box, points: AnyArray) -> tuple[Proposal, Summit]:
    """A proposal fitted to draws from elsewhere, and their Gaussian as its one summit."""
    xp = namespace(key)
    weights = xp.ones(points.shape[1]) / points.shape[1]
    gaussian = fit_gaussian(points)
    summits = with_summit(no_summits(gaussian), Summit(gaussian, xp.zeros(()), xp.ones((), bool)))
    mixture = cover.completed(cover.blank(summits), summits, xp.zeros(2) + np.nan)
    mixture = refit_maps(key, mixture, Sample(points, weights, 0 * weights), len(weights))[0]
    shares = xp.put(0.1 * mixture.shares, slice(NUM_MAPS), 0.9 / NUM_MAPS)
    return first_proposal(plan, box, replace(mixture, shares=shares), gaussian), summits


def _try_out(
    run: Runner, key: AnyArray, plan: Plan, proposal: Proposal, record: Record
) -> tuple[Learned, Record]:
    def ask(key: AnyArray, state: Learned) -> tuple[AnyArray, AnyArray]:
        batch = state.proposal.sample(key, plan.round_size)
        return batch.located, batch

    def tell(_: AnyArray, state: Learned, told: Told) -> Learned:
        return state.after(told.note, told.log_targets)

    stage = Stage("trial", lambda state, _: state.num_rounds == 0, ask, tell)
    return run(stage, rounds.begin(plan, proposal), key, record)


def choose_walkers(key: AnyArray, learned: Learned, starts: Walkers, count: int) -> Walkers:
    """Points of the last round, drawn by weight, so that the chains begin in equilibrium."""
    xp, log_weights = namespace(key), learned.last_log_weights
    order = xp.shuffled(key, log_weights)
    num_usable = xp.isfinite(log_weights).sum()
    chosen = order[xp.arange(count) % xp.maximum(num_usable, 1)]
    drawn = entry(Walkers(learned.last.located, learned.last_log_targets), (..., chosen))
    # A start with mass that the proposal lacks keeps its chain, so that the verdict sees it.
    own = entry(starts, (..., np.arange(count) % len(starts.log_targets)))
    level = log_sum(log_weights) - xp.log(learned.last.num_drawn)
    excess = own.log_targets - learned.proposal.mixture.log_prob(own.located.points) - level
    is_kept = (excess > 2 * STRANDED) & (np.arange(count) < len(starts.log_targets))
    return xp.each_where(is_kept | (num_usable == 0), own, drawn)


def _heaviest(learned: Learned) -> Learned:
    """Without the last round's light draws. Where a few hold all the weight, the rest may lie on
    some plain that is easy to propose, and walkers that began there would stay."""
    xp, log_weights = namespace(learned.efficiencies), learned.last_log_weights
    is_heavy = log_weights > xp.sort(log_weights)[-_HEAVIEST[0] :][0] - _HEAVIEST[1]
    return learned._replace(last_log_targets=xp.where(is_heavy, learned.last_log_targets, -np.inf))


def _learn(
    run: Runner, key: AnyArray, plan: Plan, proposal: Proposal, witnesses: Witnesses, record: Record
) -> tuple[Learned, AnyArray, Record]:
    """Also returns whether mass was still turning up at the end."""
    xp, learned = namespace(key), rounds.begin(plan, proposal)
    learn_key, guide_key = xp.split_key(key)
    if not (plan.surrogate_leads and plan.is_small):
        state, record = run(
            *rounds.learn(plan, learned, witnesses, record.spent), learn_key, record
        )
        learned = state.learned
    if not plan.has_surrogate:
        return learned, xp.zeros((), bool), record

    def guided(state: tuple[Learned, AnyArray, Record]) -> tuple[Learned, AnyArray, Record]:
        led, record = run(*guide(plan, state[0], state[2].spent), guide_key, state[2])
        return led.learned, is_incomplete(plan, led.learned, led.pace, record.spent), record

    has_room = record.spent + 2 * plan.round_size <= plan.most
    is_due = plan.surrogate_leads | (rounds.needs_surrogate(plan, learned) & has_room)
    return xp.when(is_due, guided, (learned.resized(num_draws(plan)), xp.zeros((), bool), record))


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
    learned, summits, testimony, starts = findings
    choice_key, population_key, walk_key = xp.split_key(key, 3)
    walkers = choose_walkers(choice_key, learned, starts, count)
    weights = temper(learned.last_log_weights, _POPULATION)[0]
    old = learned.proposal.moves
    moves = old.with_population(population_key, learned.last.located.points, weights)
    moves = xp.choose(xp.isfinite(moves.population).all(), moves, old)
    proposal = replace(learned.proposal, moves=moves)

    def tune(state: tuple[Proposal, Walkers, Record]) -> tuple[Proposal, Walkers, Record]:
        proposal, walkers, record = state
        is_needed = rounds.is_hopeless(plan, learned)
        limit, glides = plan.most, bool(is_needed) and plan.has_surrogate
        if glides:
            limit = np.clip(record.spent + _GLIDING_SHARE * plan.total, limit, limit + plan.reserve)
        if is_needed:
            walkers = choose_walkers(choice_key, _heaviest(learned), starts, count)
        elif learned.efficiency > _SETTLED:
            limit = min(record.spent + _TUNING_SHARE * plan.total, limit)
        end, record = run(*walk(plan, proposal, walkers, limit, glides), walk_key, record)
        return end.proposal, end.walkers, record

    has_room = bool(plan.local_moves) | (record.spent + 50 * count <= plan.most)
    is_local = rounds.prefers_local_moves(plan, learned) & has_room
    if plan.local_moves is not False:
        proposal, walkers, record = xp.when(is_local, tune, (proposal, walkers, record))
    has_settled = summits.has_settled[0] | (learned.efficiency > _SETTLED)
    quality = learned.evidence, learned.efficiency, has_settled, learned.num_failed_fits
    return Outcome(proposal, walkers, is_local, *quality, testimony), record


def find_and_learn(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    starts: Walkers,
    record: Record,
    earlier: AnyArray = None,
) -> tuple[Findings, Record]:
    """`earlier` are draws from a similar posterior, for the host alone."""
    xp, suited = namespace(key), None
    may_change = base.may_change and not plan.is_small
    earlier_key, climb_key, find_key, learn_key = xp.split_key(key, 4)
    if earlier is not None:
        if may_change:
            base, starts, earlier, record = straighten_by_draws(base, starts, earlier, record)
        proposal, summits = proposal_like(earlier_key, plan, base.box, earlier)
        trial, record = _try_out(run, earlier_key, plan, proposal, record)
        suited = proposal.mixture if trial.efficiencies[0] > _EARLIER_SUITS else None
        summits = summits._replace(log_mass=summits.log_mass + trial.evidence.estimate)
    if suited is None:
        summits, record = climb_from_starts(run, climb_key, plan, base.box, starts, record)
        if may_change:
            base, starts, summits, record = straighten(
                run, xp.fold_in(key, 1), plan, base, starts, summits, record
            )
    found, record = find_mass(run, find_key, plan, base, summits, record)
    mixture, summits, testimony = found[:3]
    if suited is not None:
        shares = xp.put(0.2 * mixture.shares, slice(NUM_MAPS), 0.8 / NUM_MAPS)
        mixture = Mixture(suited.maps, mixture.patches, shares)
    proposal = first_proposal(plan, base.box, mixture, entry(summits.gaussian, 0))
    learned, is_open, record = _learn(run, learn_key, plan, proposal, testimony.witnesses, record)
    is_frayed = keeps_branching(plan, learned, record.spent)
    testimony = testimony._replace(is_open=is_open, is_frayed=is_frayed)
    if plan.searches:
        is_confirmed, record = confirm(run, xp.fold_in(key, 0), plan, learned, found, record)
        testimony = testimony._replace(is_confirmed=is_confirmed)
    return Findings(learned, summits, testimony, starts), record
