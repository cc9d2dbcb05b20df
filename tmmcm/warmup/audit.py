"""What the finders say against a proposal. Chains that share it cannot see what it misses; the
populations moved without it, so they can."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.weights import normalise
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray
from tmmcm.warmup.summits import MAX_SUMMITS, SAME_MASS, Summit
from tmmcm.warmup.testimony import Testimony, Witnesses

_LEAST_VISITS = 5  # Expected in a whole run, for each share of the mass that a region holds.
_MOST_MISSED = 0.02  # Of the mass. A population's weights are too rough for a finer bar.
_FAR_BELOW = 6.0  # Nats under the evidence, from which a search has found nothing that counts.


class Doubts(NamedTuple):
    missed_mass: AnyArray  # As a share of what the proposal covers.
    missed_point: AnyArray  # One of those that stand for it.
    is_rugged: AnyArray  # No two finders agree, or there are more modes than room for them.
    is_unconfirmed: AnyArray  # No search has reached, by itself, where the mass was found.
    has_better_fit: AnyArray

    @property
    def is_missing_mass(self) -> AnyArray:
        return self.missed_mass > _MOST_MISSED

    @property
    def is_grave(self) -> AnyArray:
        return self.is_missing_mass | self.is_rugged | self.has_better_fit

    @property
    def evidence_error(self) -> AnyArray:
        xp = namespace(self.missed_mass)
        return xp.where(self.is_rugged | self.has_better_fit, np.inf, xp.log1p(self.missed_mass))


def missed_masses(
    witnesses: Witnesses, log_probs: AnyArray, log_evidence: AnyArray, num_draws: AnyArray
) -> AnyArray:
    """(population, witness): the mass that each stands for, if a proposal with these `log_probs`
    would hardly visit it in a run; or else 0."""
    xp, shape = namespace(log_probs), witnesses.log_targets.shape
    excess = witnesses.log_targets - log_probs.reshape(shape) - log_evidence
    # Where the target is w times denser than the proposal, a region with mass m gets n m / w draws.
    is_missed = excess > xp.log(_MOST_MISSED * num_draws / _LEAST_VISITS + 20)
    # A population's own evidence is too rough to be believed where it claims more than ours.
    masses = xp.exp(xp.minimum(witnesses.log_evidence - log_evidence, 0))
    return xp.nan_to_num(is_missed * masses[:, None] / shape[1])


def better_fit(
    rival: Summit, top: Summit, log_targets: AnyArray, log_weights: AnyArray
) -> AnyArray:
    """The mean of the `top` summit's `rival`, if it has one and these draws do not show that it
    has weight; or else NaN. The proposal may have only a sliver of it, and then none alarms."""
    xp, dimension = namespace(log_targets), len(top.gaussian.mean)
    bar = xp.maximum((rival.height + top.height - dimension) / 2, top.height)
    weights = normalise(log_weights) * (log_targets > bar)
    # Less two standard errors, since a few heavy draws are just what a sliver gives.
    is_unweighed = weights.sum() - 2 * xp.sqrt(weights @ weights) < _MOST_MISSED
    return xp.where((rival.log_mass > -np.inf) & is_unweighed, rival.gaussian.mean, np.nan)


def doubts(
    proposal: Proposal, testimony: Testimony, log_evidence: AnyArray, num_draws: AnyArray
) -> Doubts:
    xp, witnesses = namespace(testimony.search_masses), testimony.witnesses
    points = xp.concatenate(witnesses.points, axis=1)
    log_probs = proposal.log_prob(proposal.box.locate(points)) - xp.log(proposal.pass_rate)
    excess = xp.fmax(witnesses.log_targets.ravel() - log_probs, -np.inf)
    missed = missed_masses(witnesses, log_probs, log_evidence, num_draws).sum(axis=1)
    is_worst = xp.arange(len(excess)) // witnesses.log_targets.shape[1] == xp.argmax(missed)

    first, second = testimony.search_masses
    is_unconfirmed = ~(xp.isnan(first) | testimony.is_confirmed)
    # Two searches that end alike, on a plain or in a light mode with a wide basin, have only
    # failed. Two that end apart have been lucky or unlucky among many modes, and so has the run.
    is_light = xp.maximum(first, second) < log_evidence - _FAR_BELOW
    only_failed = (xp.abs(first - second) < SAME_MASS) & is_light
    is_rugged = is_unconfirmed & ~xp.isnan(second) & ~only_failed
    return Doubts(
        missed.max(),
        points[:, xp.argmax(xp.where(is_worst, excess, -np.inf))],
        is_rugged | (testimony.num_modes >= MAX_SUMMITS),
        is_unconfirmed,
        xp.isfinite(testimony.better_fit).all(),
    )
