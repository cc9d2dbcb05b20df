"""Where the next fit of the surrogate must be good."""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian, fit_gaussian
from tmmcm.fitting.weights import temper
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.levels import Levels
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.rounds import Learned

_ASTRAY = 30.0  # Nats below the posterior.
_LEAST_DRAWS = 4  # For each dimension.
_EFFECTIVE_SHARE = 0.25


def focus(
    plan: Plan, learned: Learned, levels: Levels, old: Surrogate, is_first: AnyArray
) -> tuple[Gaussian, AnyArray]:
    """The posterior's rough shape, and its usual log density; of two levels, the upper one's.

    Draws that a mirage has led astray must not drag these after them, or the next fit neglects the
    posterior, and every round is worse than the last. On a small budget, few draws must do.
    """
    xp, last = namespace(learned.efficiencies), learned.last.located
    values, least = learned.last_log_targets - last.wall_log_dets, _LEAST_DRAWS * plan.dimension

    def weighed(is_used: AnyArray) -> AnyArray:
        log_weights = xp.where(is_used, learned.last_log_weights, -np.inf)
        return temper(log_weights, _EFFECTIVE_SHARE * is_used.sum())[0]

    is_near = is_first | (values > xp.minimum(old.offset, levels.lower) - _ASTRAY)
    is_upper = is_near & ((levels.gap == 0) | (values > levels.lower + levels.gap / 2))
    is_lost = (is_upper.sum() < least) & ~is_first & (not plan.is_small)
    weights = weighed(is_near | (is_near.sum() < least))
    shape = fit_gaussian(xp.where(weights > 0, last.points, 0), weights)
    weights = xp.when((levels.gap > 0) & is_upper.any(), lambda _: weighed(is_upper), weights)
    typical = weights @ xp.where(weights > 0, values, 0)
    before = Gaussian(old.frame.centre, old.frame.colour), old.offset
    return xp.choose(is_lost, before, (shape, typical))
