"""Where the walkers begin when fresh draws do not pay."""

from dataclasses import replace

import numpy as np
import pytest

from tests.known import banana
from tests.runs import screened_run
from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.kernels.batched import Walkers
from tmmcm.warmup import rounds
from tmmcm.warmup.conclude import Findings, conclude
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record
from tmmcm.warmup.summits import no_summits
from tmmcm.warmup.testimony import no_testimony

KEY, PLAN = np.array([0, 1], np.uint32), Plan(2, 32, total=20_000, most=14_000)
LOG_INTEGRAL = np.log(np.pi)


def hopeless_round(shift, luck=0.0):
    """With its draws moved off the banana by `shift`, and one of them made heavier by `luck`."""
    proposal = screened_run().proposal
    batch = proposal.sample(KEY, 512)
    located = proposal.box.locate(batch.located.points + np.array([[0], [shift]]))
    log_targets = banana(located.positions) + located.log_dets
    log_targets[0] += luck
    learned = rounds.begin(PLAN, proposal).after(batch._replace(located=located), log_targets)
    return learned._replace(efficiencies=np.full(4, 1e-5))


@pytest.mark.parametrize(
    ("before", "after", "luck"),
    [(0, 6, 0), (0, 6, 100), (6, 0, 0)],
    ids=["led astray", "astray but for one lucky draw", "led to the mass"],
)
def test_walkers_begin_from_the_rounds_that_reached_the_mass(before, after, luck):
    unguided, learned = hopeless_round(before), hopeless_round(after, luck)
    unguided = unguided._replace(proposal=replace(unguided.proposal, screen=None))
    starts = Walkers(learned.last.located, np.full(512, -np.inf))
    summits = no_summits(Gaussian(np.zeros(2), np.eye(2)))
    findings = Findings(learned, summits, no_testimony(namespace(KEY), 2), starts, unguided)

    def stand_still(stage, state, key, record):
        return state, record

    outcome, _ = conclude(stand_still, KEY, PLAN, findings, 4, Record.empty(np, 0, 2, 0))
    assert outcome.is_local and outcome.proposal.moves.has_glides
    population = outcome.proposal.box.locate(outcome.proposal.moves.population)
    for located in (outcome.walkers.located, population):
        assert np.median(banana(located.positions)) > -3
    assert abs(outcome.evidence.estimate - LOG_INTEGRAL) < 4 * outcome.evidence.error < 0.3
