"""Independent draws from the reference."""

import jax
from blackjax import SamplingAlgorithm
from jax import Array

from tmmcm.kernels.metropolis import Info, State, accept, as_algorithm, locate, noise_like, visit
from tmmcm.kernels.needs import declare
from tmmcm.maps.base import Map, log_normal
from tmmcm.types import LogDensity


@declare(step_size=False)
def independence(logdensity_fn: LogDensity, transport: Map) -> SamplingAlgorithm:
    """Propose the image of a fresh standard normal. With an exact map, draws are independent."""

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        noise_key, accept_key = jax.random.split(rng_key)
        here = locate(transport, state)
        there = visit(logdensity_fn, transport, state, noise_like(noise_key, here))
        correction = log_normal(here.reference) - log_normal(there.reference)
        return accept(accept_key, state, there, there.log_target - here.log_target + correction)

    return as_algorithm(logdensity_fn, step)
