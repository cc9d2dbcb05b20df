"""The course of warm-up: find the mass, and learn a proposal for it."""

from dataclasses import replace

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian, fit_gaussian
from tmmcm.fitting.surrogate import blank_surrogate
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Box
from tmmcm.proposals.mixture import NUM_MAPS, Mixture
from tmmcm.proposals.screened import Moves, Proposal, Screen
from tmmcm.types import AnyArray
from tmmcm.warmup import audit, cover, rounds
from tmmcm.warmup.conclude import Findings
from tmmcm.warmup.find import find_mass
from tmmcm.warmup.gaps import fills_gaps, has_gaps, is_futile
from tmmcm.warmup.guided import Guided, guide
from tmmcm.warmup.hearing import mirrored_witnesses, witnesses_cost
from tmmcm.warmup.pace import is_incomplete, keeps_branching, least_limit, num_draws
from tmmcm.warmup.pieces import confirm, leaving_room
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.refit import Sample, refit_maps
from tmmcm.warmup.rounds import Learned, Rounds
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, Stage, Told
from tmmcm.warmup.starts import climb_from_starts
from tmmcm.warmup.straighten import straighten, straighten_by_draws
from tmmcm.warmup.summits import Summit, no_summits, with_summit
from tmmcm.warmup.testimony import Witnesses

_POPULATION = 256
_MOVE_SHARES = (0.07, 0.05, 0.88)  # Where fresh draws pay, local moves are only insurance.
_EARLIER_SUITS = 0.05  # The efficiency at which an earlier map is taken to fit the new density.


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


def _is_surrogate_due(plan: Plan, state: Rounds, record: Record) -> AnyArray:
    """To go on from these rounds."""
    if plan.surrogate_leads or not plan.has_surrogate:
        return plan.surrogate_leads
    xp, is_due = namespace(record.values), rounds.needs_surrogate(plan, state.learned, record.spent)
    has_room = record.spent + 2 * plan.round_size <= least_limit(plan, record.spent)
    if fills_gaps(plan):
        is_due = xp.when(has_room & ~is_due, lambda _: has_gaps(state, record), is_due)
    return has_room & is_due


def _learn(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    proposal: Proposal,
    witnesses: Witnesses,
    rival: Summit,
    record: Record,
) -> tuple[Learned, Learned | None, AnyArray, Record]:
    """Also returns how things stood before the surrogate led, and whether mass was still turning
    up at the end."""
    xp, learned, is_due, before = namespace(key), rounds.begin(plan, proposal), True, None
    learn_key, guide_key = xp.split_key(key)
    if not (plan.surrogate_leads and plan.is_small):
        before, record = run(
            *rounds.learn(plan, learned, witnesses, record.spent), learn_key, record
        )
        learned, is_due = before.learned, _is_surrogate_due(plan, before, record)
    if not plan.has_surrogate:
        return learned, None, xp.zeros((), bool), record

    def guided(state: tuple[Learned, AnyArray, Record]) -> tuple[Learned, AnyArray, Record]:
        learned, _, first = state
        stage, start = guide(plan, learned, learned.levels(rival.height), first.spent)

        def has_failed(led: Guided, record: Record) -> AnyArray:
            if before is None or not fills_gaps(plan):
                return np.False_
            return is_futile(before, first, led.learned, record)

        own = stage._replace(goes_on=lambda *both: stage.goes_on(*both) & ~has_failed(*both))
        led, record = run(own, start, guide_key, first)
        end = led.learned, is_incomplete(plan, led.learned, led.pace, record.spent)
        last, is_open = xp.choose(has_failed(led, record), state[:2], end)
        return last, is_open, record

    same = learned.resized(num_draws(plan)), xp.zeros((), bool), record
    last, is_open, record = xp.when(is_due, guided, same)
    return last, learned, is_open, record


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
    found, rival, record = find_mass(run, find_key, plan, base, summits, record)
    mixture, summits, testimony = found[:3]
    if suited is not None:
        shares = xp.put(0.2 * mixture.shares, slice(NUM_MAPS), 0.8 / NUM_MAPS)
        mixture = Mixture(suited.maps, mixture.patches, shares)
    top = entry(summits, 0)
    proposal = first_proposal(plan, base.box, mixture, top.gaussian)
    checks_mirrors = plan.seeks_mirrors and not plan.is_fixed  # A fixed length leaves no room.
    spared = plan.sparing(witnesses_cost(plan) if checks_mirrors else 0)
    learned, unguided, is_open, record = _learn(
        run, learn_key, leaving_room(spared), proposal, testimony.witnesses, rival, record
    )
    is_frayed = keeps_branching(plan, learned, record.spent)
    if plan.searches:
        testimony, record = confirm(run, xp.fold_in(key, 0), spared, learned, found, record)
    if checks_mirrors:
        images, record = mirrored_witnesses(run, xp.fold_in(key, 2), plan, learned, record)
        testimony = testimony.with_witnesses(images)
    better_fit = audit.better_fit(rival, top, learned.last_log_targets, learned.last_log_weights)
    testimony = testimony._replace(is_open=is_open, is_frayed=is_frayed, better_fit=better_fit)
    return Findings(learned, summits, testimony, starts, unguided), record
