"""Langevin proposals in reference space: the paper's TM+LA."""

import jax
import jax.numpy as jnp
from blackjax import SamplingAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.kernels.metropolis import (
    Info,
    Site,
    State,
    accept,
    as_algorithm,
    as_floats,
    as_site,
    locate,
    noise_like,
)
from tmmcm.kernels.needs import declare
from tmmcm.maps.base import Map, log_normal
from tmmcm.types import LogDensity, PyTree

NAN_GRADIENT = (
    "The gradient of `logdensity_fn` is not finite where the chain starts, so a gradient-based "
    "kernel cannot move. A common cause is sqrt, log or a division in the unused branch of "
    "jnp.where. Mend that, or use a gradient-free kernel such as drg or 'auto'."
)


def _with_gradient(logdensity_fn: LogDensity, position: PyTree) -> State:
    logdensity, gradient = jax.value_and_grad(logdensity_fn)(position)
    return State(position, jnp.asarray(logdensity, float), gradient)


def _start(logdensity_fn: LogDensity, position: PyTree) -> State:
    state = _with_gradient(logdensity_fn, as_floats(position))
    usable = jnp.all(jnp.isfinite(ravel_pytree(state.logdensity_grad)[0]))
    if not isinstance(usable, jax.core.Tracer) and not usable:
        raise ValueError(NAN_GRADIENT)
    return state


@declare(gradient=True, keeps_gradient=True, target_rate=0.574, most_evaluations=2)
def mala(
    logdensity_fn: LogDensity, transport: Map, step_size: float | Array = 0.5
) -> SamplingAlgorithm:
    """Propose N(r + step_size^2 / 2 * gradient, step_size^2) for the pullback's gradient at r.

    Under jit a NaN gradient cannot raise; every step it spoils shows in `info.num_invalid`.
    """

    def drifted(site: Site) -> Array:
        # The chain rule through the map alone, so that the model's gradient is reused.
        (_, log_det), backward = jax.vjp(transport.inverse, site.reference)
        (gradient,) = backward(
            (ravel_pytree(site.state.logdensity_grad)[0], jnp.ones_like(log_det))
        )
        return site.reference + step_size**2 / 2 * gradient

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        noise_key, accept_key = jax.random.split(rng_key)
        here = locate(transport, state)
        noise = noise_like(noise_key, here)
        reference = drifted(here) + step_size * noise
        point, log_det = transport.inverse(reference)
        proposed = _with_gradient(logdensity_fn, ravel_pytree(state.position)[1](point))
        there = as_site(proposed, reference, log_det)
        correction = log_normal((here.reference - drifted(there)) / step_size) - log_normal(noise)
        spoiled = jnp.isnan(correction) & (proposed.logdensity != -jnp.inf)
        there = there._replace(is_invalid=there.is_invalid | spoiled)
        log_ratio = there.log_target - here.log_target + correction
        state, info = accept(accept_key, state, there, log_ratio)
        return state, info._replace(num_evaluations=jnp.int32(2))

    return as_algorithm(logdensity_fn, step, _start)
