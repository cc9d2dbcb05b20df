"""Delayed rejection with two random walks: the paper's TM+DRL."""

from blackjax import SamplingAlgorithm
from jax import Array

from tmmcm.kernels.delayed_rejection import two_stage_step
from tmmcm.kernels.metropolis import as_algorithm
from tmmcm.kernels.needs import declare
from tmmcm.maps.base import Map
from tmmcm.types import LogDensity

_FIRST_STEP_FACTOR = 2.0


@declare(most_evaluations=2, varies_in_cost=True)
def drl(
    logdensity_fn: LogDensity, transport: Map, step_size: float | Array = 0.5
) -> SamplingAlgorithm:
    """Propose a random-walk step of twice `step_size`; if that fails, one of `step_size`."""
    first_scale = _FIRST_STEP_FACTOR * step_size
    # In many dimensions the second stage accepts seldom at any size, so it cannot guide tuning.
    step = two_stage_step(
        logdensity_fn, transport, lambda here: here, first_scale, step_size, tune_first=True
    )
    return as_algorithm(logdensity_fn, step)
