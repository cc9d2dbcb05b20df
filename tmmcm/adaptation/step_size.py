"""Robbins-Monro tuning of a kernel's step size."""

import jax.numpy as jnp
from jax import Array


def tune(step_size: Array, rates: Array, target: float, gain: float | Array) -> Array:
    """Move the step size by the chains' mean excess acceptance. A NaN rate has no say."""
    excess = jnp.nan_to_num(jnp.nanmean(rates) - target)
    return jnp.clip(step_size * jnp.exp(gain * excess), 1e-15, 1e15)
