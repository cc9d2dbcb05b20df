"""A random walk in reference space: the paper's TM+RWM."""

import jax
from blackjax import SamplingAlgorithm
from jax import Array

from tmmcm.kernels.metropolis import Info, State, accept, as_algorithm, locate, noise_like, visit
from tmmcm.kernels.needs import declare
from tmmcm.maps.base import Map
from tmmcm.types import LogDensity


@declare()
def rwm(
    logdensity_fn: LogDensity, transport: Map, step_size: float | Array = 0.5
) -> SamplingAlgorithm:
    """Propose a normal step, with standard deviation `step_size`, in reference space."""

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        noise_key, accept_key = jax.random.split(rng_key)
        here = locate(transport, state)
        reference = here.reference + step_size * noise_like(noise_key, here)
        there = visit(logdensity_fn, transport, state, reference)
        return accept(accept_key, state, there, there.log_target - here.log_target)

    return as_algorithm(logdensity_fn, step)
