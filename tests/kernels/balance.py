"""Take one step from each of many exact draws, and compare the moves with their reverses.

Under detailed balance a step is as likely as its reverse, so any function that changes sign with
its direction has mean 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from tests.known import banana, banana_draws

# An exact kernel passes this in any of the 70 statistics below about once in 2,000 keys.
LARGEST_Z = 4.5
_LEVELS = [0.002, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998]


def imbalance(transport, starts, ends):
    """The largest z-score of such a mean, for steps between rows under the banana."""

    def features(position):
        reference, log_det = transport.forward(position)
        radius, log_target = jnp.sum(reference**2), banana(position) - log_det
        return jnp.array([*reference, radius, log_target, log_target + radius / 2])

    has_moved = np.abs(ends - starts).max(axis=1) > 1e-6  # Rounding is no move.
    assert has_moved.mean() > 0.1
    of_rows, z_scores = jax.jit(jax.vmap(features)), []
    pairs = (np.asarray(of_rows(rows))[has_moved].T for rows in (starts, ends))
    for before, after in zip(*pairs, strict=True):
        edges = np.quantile(before, _LEVELS)
        crossings = [1.0 * (after > edge) - (before > edge) for edge in edges]
        change = after - before
        for flux in (*crossings, change, np.sign(change), np.tanh(change)):
            z_scores.append(abs(flux.sum()) / np.sqrt(max(np.sum(flux**2), 1)))
    return max(z_scores)


def largest_imbalance(kernel, transport, count=250_000):
    def move(key, position):
        state, _ = kernel.step(key, kernel.init(position))
        # The next step trusts what the state carries.
        fresh = kernel.init(state.position)
        return state.position, jnp.abs(ravel_pytree(state)[0] - ravel_pytree(fresh)[0]).max()

    keys, starts = jax.random.split(jax.random.key(0), count), banana_draws(count, seed=2)
    in_parts = jax.jit(lambda *inputs: jax.lax.map(lambda x: move(*x), inputs, batch_size=1000))
    ends, stale = jax.device_get(in_parts(keys, starts))
    assert stale.max() < 1e-6
    return imbalance(transport, starts, ends)
