"""Warm up on a cheap approximation, and spend the true model only on learning its error.

The error of a log density is far from smooth, but that of the residuals behind it is. The
surrogate is built of residuals, so a few true values adjust one that has learned the cheap model.
"""

from collections.abc import Callable

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Box
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import HostArray
from tmmcm.warmup.conclude import Findings
from tmmcm.warmup.guided import LAST_REACH, guide
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Evaluate, Record, Runner, log_targets_of
from tmmcm.warmup.testimony import Testimony
from tmmcm.warmup.warm_up import find_and_learn

# For each dimension: the run that is planned for, and the most that warm-up may take.
_COARSE_BUDGET, _FINE_BUDGET = (3000, 2000), (300, 150)
# The true posterior reaches where the approximate one does not, so the surrogate learns beyond it.
_WIDE_REACH, _WIDE_ROUNDS = 0.55, 4
# So few true values leave the tails in doubt, and they stay flattened. Over the root of the
# dimension, that costs the same share of the draws in any.
_LASTING_REACH = 0.5
_USELESS = 0.2  # An efficiency below which the approximation has misled, and warm-up begins again.
_CHANCE_FINDS = 0.7  # In a round, of late. These rounds are so small that one is a large share.
_KNOWN_WITHIN = 2.0  # Nats by which the surrogate may miss a point, and yet tell the error there.


def _surrogate_of(learned: Learned) -> Surrogate:
    assert learned.proposal.screen is not None
    return learned.proposal.screen.surrogate


def _corrected(testimony: Testimony, box: Box, coarse: Learned, fine: Learned) -> Testimony:
    """What the finders would have seen of the true model."""
    witnesses, shift = testimony.witnesses, fine.evidence.estimate - coarse.evidence.estimate
    points, log_targets = np.concatenate(witnesses.points, axis=1), witnesses.log_targets
    before, after = (_surrogate_of(learned).predict(points) for learned in (coarse, fine))
    misses = log_targets.ravel() - box.locate(points).wall_log_dets - before
    errors = np.where(np.abs(misses) < _KNOWN_WITHIN, after - before, shift)
    witnesses = witnesses._replace(
        log_targets=log_targets + errors.reshape(log_targets.shape),
        log_evidence=witnesses.log_evidence + shift,
    )
    return testimony._replace(witnesses=witnesses, search_masses=testimony.search_masses + shift)


def _learn_widely(run: Runner, key: HostArray, plan: Plan, base: Base, starts: Walkers) -> Findings:
    xp, dimension = namespace(key), plan.dimension
    find_key, widen_key = xp.split_key(key)
    total, most = (size * max(dimension, 2) for size in _COARSE_BUDGET)
    own = Plan(dimension, plan.batch_size, total, most, False, plan.searches, True, False)
    seen = Record.empty(xp, 2 * own.record_room, dimension, 0)
    findings, seen = find_and_learn(run, find_key, own, base, starts, seen)
    own = own._replace(most=seen.spent + _WIDE_ROUNDS * own.round_size, is_fixed=True)
    stage = guide(own, findings.learned, findings.learned.levels(), seen.spent, _WIDE_REACH)
    state, _ = run(*stage, widen_key, seen)
    # Wide draws estimate the evidence badly, so the last narrow ones are kept for that.
    return findings._replace(learned=findings.learned._replace(proposal=state.learned.proposal))


def learn_from_coarse(
    runner: Callable[[Evaluate], Runner],
    key: HostArray,
    plan: Plan,
    base: Base,
    starts: Walkers,
    coarse: Evaluate,
    fine: Evaluate,
    record: Record,
) -> tuple[Findings | None, Record]:
    """`plan` and `record` count the true model. None if the approximation is of no use."""
    xp, dimension = namespace(key), plan.dimension
    coarse_key, fine_key = xp.split_key(key)
    walkers = starts._replace(log_targets=log_targets_of(starts.located, coarse(starts.located)[0]))
    if not np.isfinite(walkers.log_targets).any():
        raise ValueError(
            "`coarse` is not finite at the start. It must approximate the log density."
        )
    base = base._replace(may_change=False)  # The two models' records must share their coordinates.
    rough, summits, testimony, _, _ = _learn_widely(runner(coarse), coarse_key, plan, base, walkers)

    total, most = (size * max(dimension, 2) for size in _FINE_BUDGET)
    most = record.spent + min(most, plan.most / 2)
    own = Plan(dimension, plan.batch_size, total, most, False, False, True, False, plan.target_ess)
    if not plan.has_surrogate:
        record = Record.empty(xp, own.record_room, dimension, record.spent)
    reach = max(_LASTING_REACH / max(dimension, 2) ** 0.5, LAST_REACH)
    stage, state = guide(own, rough, rough.levels(), record.spent, reach, _surrogate_of(rough))
    state, record = runner(fine)(stage, state, fine_key, record)
    learned = state.learned
    if learned.discoveries * state.frontier.shape[1] < _CHANCE_FINDS:
        learned = learned._replace(discoveries=0 * learned.discoveries)
    if learned.efficiencies[0] < _USELESS or learned.is_discovering:
        return None, record
    # The true model has had the last word on the edge.
    testimony = testimony._replace(is_open=np.False_, is_frayed=np.False_)
    testimony = _corrected(testimony, base.box, rough, learned)
    return Findings(learned, summits, testimony, starts), record
