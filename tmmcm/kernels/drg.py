"""Delayed rejection, global then local: the paper's TM+DRG."""

import jax.numpy as jnp
from blackjax import SamplingAlgorithm
from jax import Array

from tmmcm.kernels.delayed_rejection import two_stage_step
from tmmcm.kernels.metropolis import as_algorithm
from tmmcm.kernels.needs import declare
from tmmcm.maps.base import Map
from tmmcm.types import LogDensity


@declare(most_evaluations=2, varies_in_cost=True)
def drg(
    logdensity_fn: LogDensity, transport: Map, step_size: float | Array = 0.5
) -> SamplingAlgorithm:
    """Propose a fresh standard normal; if that fails, a random-walk step of `step_size`."""
    step = two_stage_step(logdensity_fn, transport, jnp.zeros_like, 1.0, step_size)
    return as_algorithm(logdensity_fn, step)
