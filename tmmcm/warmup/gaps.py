"""Light branches that a good proposal lacks. Its own draws meet them too seldom to show that, but
the finders, which ranged wider, have left points there."""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.weights import normalise, quantile
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import GLIDES_FROM, Learned, Rounds
from tmmcm.warmup.stage import Record

_LOWEST = 1e-3  # The share of the mass that lies below the least height that counts.
_SELDOM = 30.0  # Times too seldom proposed: one draw of such a weight begins to alarm the verdict.
_MANY = 10  # Points. Smooth posteriors leave a few at most.
_WRECKED, _FAIR_TRIAL = 0.15, 6  # Of the efficiency before the surrogate led; after so many rounds.


def num_in_gaps(state: Rounds, record: Record) -> AnyArray:
    """Of the points seen, those that are as high as the posterior's draws, and seldom proposed."""
    xp, learned = namespace(record.values), state.learned
    _, heights, log_weights = state.pool.weighed()
    points, log_targets = record.points.T, record.log_targets(learned.proposal.box)
    is_high = log_targets >= quantile(heights, normalise(log_weights), _LOWEST)
    log_probs = xp.apply_where(is_high, learned.proposal.mixture.log_prob, points, log_targets)
    return (is_high & (log_targets - log_probs > learned.evidence.estimate + np.log(_SELDOM))).sum()


def fills_gaps(plan: Plan) -> bool:
    """In many dimensions the surrogate would lose more than it mends, and a warm-up of fixed length
    has nothing left for it."""
    return plan.searches and not plan.is_fixed and plan.dimension <= GLIDES_FROM


def has_gaps(state: Rounds, record: Record) -> AnyArray:
    return (num_in_gaps(state, record) >= _MANY) & state.learned.levels().are_few


def is_futile(before: Rounds, first: Record, led: Learned, record: Record) -> AnyArray:
    """Whether the surrogate has only done harm since the rounds `before`. It cannot resolve narrow
    modes that lie far apart. Finding mass lowers the efficiency too, but leaves points in gaps."""
    xp = namespace(record.values)
    is_wrecked = led.efficiencies.max() < _WRECKED * before.learned.efficiency
    return xp.when(
        is_wrecked & (led.num_rounds >= before.learned.num_rounds + _FAIR_TRIAL),
        lambda _: num_in_gaps(before, record) < num_in_gaps(before, first) + _MANY,
        xp.zeros((), bool),
    )
