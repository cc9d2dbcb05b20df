"""From warm-up's outcome to the sampler that makes the kept draws."""

import numpy as np

from tmmcm.arrays import entry, namespace, working_dtype
from tmmcm.driver.chains import Heaviest, Sampler
from tmmcm.driver.options import TUNING_SHARE
from tmmcm.fitting.weights import Evidence
from tmmcm.kernels.mala import NAN_GRADIENT
from tmmcm.kernels.metropolis import State
from tmmcm.kernels.needs import declared_kernels, needs_of
from tmmcm.model.unbounded import UnboundedModel
from tmmcm.types import HostArray
from tmmcm.warmup.conclude import Outcome
from tmmcm.warmup.plan import Plan

_GAIN = 0.05
_BRIEF_TUNING = 0.03  # Of the run: enough for a step size.


def _far_apart(points: HostArray, count: int) -> list[int]:
    """Local steps do not cross between modes. With chains in each, R-hat shows it."""
    scaled, chosen = points / (points.std(axis=1, keepdims=True) + 1e-300), [0]
    while len(chosen) < count:
        distances = np.linalg.norm(scaled[:, :, None] - scaled[:, None, chosen], axis=0)
        chosen.append(int(np.argmax(distances.min(axis=1))))
    return chosen


def _tuned(key: HostArray, target: UnboundedModel, sampler: Sampler, plan: Plan) -> Sampler:
    algorithm, states, model = declared_kernels()[sampler.kernel], sampler.states, target.model
    if needs_of(algorithm).gradient:
        with_gradients = target.with_gradients(states)
        if not np.isfinite(with_gradients.logdensity_grad).all():
            raise ValueError(NAN_GRADIENT)
        states = with_gradients if needs_of(algorithm).keeps_gradient else states
    limit, step_size = plan.most / (1 - TUNING_SHARE), sampler.step_size
    if not plan.is_fixed:
        limit = min(limit, model.num_evaluations + _BRIEF_TUNING * min(plan.total, plan.usual))
    transport = entry(sampler.proposal.mixture.maps, 0)
    while True:
        key, allowance = namespace(key).fold_in(key, 0), limit - model.num_evaluations
        walk = target.walk(key, algorithm, transport, states, step_size, _GAIN, allowance)
        if not len(walk.log_targets):
            return sampler._replace(states=states, step_size=step_size)
        states, step_size = walk.states, walk.step_size


def start_chains(
    key: HostArray, target: UnboundedModel, outcome: Outcome, kernel: str, plan: Plan
) -> Sampler:
    num_chains, (located, log_targets) = target.model.description.num_chains, outcome.walkers
    if kernel in declared_kernels():
        chosen = _far_apart(located.points, num_chains)
    else:
        kernel = "local" if outcome.is_local else "mixture"
        chosen = list(range(len(log_targets) if outcome.is_local else num_chains))
    sampler = Sampler(
        kernel,
        outcome.proposal,
        State(
            *(x.astype(working_dtype()) for x in (located.points.T[chosen], log_targets[chosen]))
        ),
        float(outcome.proposal.moves.step_sizes[0]),
        float(outcome.efficiency),
        # Fresh draws bring evidence of their own, from a better proposal than the last round's.
        Evidence() if kernel == "mixture" else outcome.evidence,
        Heaviest.none(plan.dimension),
        outcome.testimony,
        int(outcome.num_failed_fits),
        bool(outcome.has_settled),
    )
    return _tuned(key, target, sampler, plan) if kernel in declared_kernels() else sampler
