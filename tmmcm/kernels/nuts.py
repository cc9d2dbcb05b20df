"""BlackJAX's No-U-Turn sampler on the pullback."""

from typing import NamedTuple

import blackjax
import jax.numpy as jnp
from blackjax import SamplingAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.kernels.metropolis import State, as_algorithm, locate
from tmmcm.kernels.needs import declare
from tmmcm.maps.base import Map, pullback
from tmmcm.types import LogDensity

_MAX_DOUBLINGS = 7
# A density and a gradient for each leapfrog step, and for the start of the trajectory.
_MOST_EVALUATIONS = 2 * 2**_MAX_DOUBLINGS


class NutsInfo(NamedTuple):
    acceptance_rate: Array
    is_accepted: Array
    num_evaluations: Array
    num_invalid: Array
    tuning_rate: Array
    is_divergent: Array


@declare(
    gradient=True,
    target_rate=0.8,
    most_evaluations=_MOST_EVALUATIONS,
    may_diverge=True,
    varies_in_cost=True,
)
def nuts(logdensity_fn: LogDensity, transport: Map, step_size: float | Array) -> SamplingAlgorithm:
    """The map takes the place of a mass matrix."""

    def step(rng_key: Array, state: State) -> tuple[State, NutsInfo]:
        unravel = ravel_pytree(state.position)[1]
        kernel = blackjax.nuts(
            pullback(lambda point: logdensity_fn(unravel(point)), transport),
            step_size,
            jnp.ones(transport.dimension),
            max_num_doublings=_MAX_DOUBLINGS,
        )
        start = kernel.init(locate(transport, state).reference)
        end, info = kernel.step(rng_key, start)
        point, log_det = transport.inverse(end.position)
        return State(unravel(point), end.logdensity - log_det), NutsInfo(
            acceptance_rate=info.acceptance_rate,
            is_accepted=jnp.any(end.position != start.position),
            num_evaluations=jnp.int32(2 * (info.num_integration_steps + 1)),
            num_invalid=jnp.int32(~jnp.all(jnp.isfinite(start.logdensity_grad))),
            tuning_rate=info.acceptance_rate,
            is_divergent=info.is_divergent,
        )

    return as_algorithm(logdensity_fn, step)
