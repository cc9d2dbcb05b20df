"""BlackJAX's NUTS with its window adaptation, in blocks so that a run can stop at a budget."""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jax import Array

from benchmarks.baselines.chain import Sampler

WARMUP_STEPS = 1000
STEPS_PER_BLOCK = 10
TARGET_ACCEPTANCE = 0.8
# Beyond this, the warm-up has too few draws to estimate a dense mass matrix.
LARGEST_DENSE_DIMENSION = 20


def _stan_transform(lower: np.ndarray, upper: np.ndarray) -> tuple[Callable, Callable]:
    """Logs and logits that open the bounds, and the way back with its log Jacobian."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    both, one = has_lower & has_upper, has_lower ^ has_upper
    edge = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
    width = np.where(both, upper - lower, np.where(has_upper, -1.0, 1.0))

    def unconstrain(position: Array) -> Array:
        scaled = (position - edge) / width
        return jnp.select([both, one], [jax.scipy.special.logit(scaled), jnp.log(scaled)], scaled)

    def constrain(free: Array) -> tuple[Array, Array]:
        scaled = jnp.select([both, one], [jax.nn.sigmoid(free), jnp.exp(one * free)], free)
        logistic = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return edge + width * scaled, jnp.sum(both * logistic + one * free)

    return unconstrain, constrain


def nuts(logdensity_fn: Callable[[Array], Array], bounds: tuple[np.ndarray, np.ndarray]) -> Sampler:
    """NUTS whose first `WARMUP_STEPS` draws tune it on Stan's schedule."""
    unconstrain, constrain = _stan_transform(*bounds)
    dimension = len(bounds[0])
    # `blackjax.window_adaptation` cannot be stopped part way, so its parts are used instead.
    start_mass, update_mass, finish_mass = mass_matrix_adaptation(
        dimension > LARGEST_DENSE_DIMENSION
    )
    start_size, update_size, finish_size = dual_averaging_adaptation(TARGET_ACCEPTANCE)
    schedule = build_schedule(WARMUP_STEPS)
    kernel = blackjax.nuts.build_kernel()

    def free_logdensity(free: Array) -> Array:
        position, log_jacobian = constrain(free)
        return logdensity_fn(position) + log_jacobian

    def init(position: Array) -> tuple[Any, ...]:
        chain = blackjax.nuts.init(unconstrain(position), free_logdensity)
        return chain, start_size(1.0), start_mass(dimension), jnp.zeros((), int)

    def tune(size: Any, mass: Any, index: Array, free: Array, rate: Array) -> tuple[Any, Any]:
        learns_mass, ends_window = schedule[index]
        size = update_size(size, rate)
        mass = jax.lax.cond(learns_mass, lambda: update_mass(mass, free), lambda: mass)
        return jax.lax.cond(
            ends_window,
            lambda: (start_size(finish_size(size)), finish_mass(mass)),
            lambda: (size, mass),
        )

    def step(state: tuple[Any, ...], key: Array) -> tuple[Any, Any]:
        chain, size, mass, index = state
        warming = index < WARMUP_STEPS
        step_size = jnp.where(warming, jnp.exp(size.log_step_size), finish_size(size))
        chain, info = kernel(key, chain, free_logdensity, step_size, mass.inverse_mass_matrix)
        size, mass = jax.lax.cond(
            warming,
            lambda: tune(size, mass, index, chain.position, info.acceptance_rate),
            lambda: (size, mass),
        )
        position = constrain(chain.position)[0]
        return (chain, size, mass, index + 1), (position, info.num_integration_steps)

    def advance(key: Array, state: Any) -> tuple[Any, Array, Array]:
        keys = jax.random.split(key, STEPS_PER_BLOCK)
        state, (positions, leapfrogs) = jax.lax.scan(step, state, keys)
        return state, positions, 2 * leapfrogs.sum()

    return Sampler(init, advance)
