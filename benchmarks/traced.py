"""A whole run of `auto_adaptation` and `auto`, as a user would write it to go under jit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import tmmcm

WARMUP_SHARE = 0.2  # Of the budget. `sample` decides this as it goes, which jit cannot.


class Fit(NamedTuple):
    draws: Array  # (chain, draw, dimension)
    evaluations: Array
    log_evidence: Array
    succeeded: Array


def fit(
    key: Array,
    logdensity_fn: Callable[[Array], Array],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    budget: int,
) -> Fit:
    warmup_key, sampling_key = jax.random.split(key)
    for_warmup = int(WARMUP_SHARE * budget)
    warmup = tmmcm.auto_adaptation(logdensity_fn, bounds=bounds)
    (state, parameters), info = warmup.run(warmup_key, jnp.asarray(start), for_warmup)
    kernel = tmmcm.auto(logdensity_fn, **parameters)

    def step(state: object, key: Array) -> tuple[object, tuple[Array, Array]]:
        state, info = kernel.step(key, state)
        return state, (state.position, info.num_evaluations)

    keys = jax.random.split(sampling_key, budget - for_warmup)
    _, (positions, costs) = jax.lax.scan(step, state, keys)
    return Fit(
        positions[None], info.num_evaluations + costs.sum(), info.log_evidence, info.succeeded
    )
