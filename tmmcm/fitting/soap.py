"""Adam in the eigenbases of each matrix's gradient covariances (SOAP; Vyas et al., 2024).

On small regressions it reaches errors that plain Adam does not in many times the steps. optax
has no such optimiser.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.arrays import namespace

_MOMENTUM = 0.9
_MEMORY = 0.98
_STEPS_PER_BASIS = 40  # A decomposition costs as much as several steps.
_RAMP = 60  # Steps over which the learning rate rises.


class _Moments(NamedTuple):
    mean: Array  # In the eigenbases, like the next.
    squares: Array
    covariances: tuple[Array, Array]
    bases: tuple[Array, Array]


def _begin(gradient: Array) -> _Moments:
    covariances = gradient @ gradient.mT, gradient.mT @ gradient
    return _Moments(0 * gradient, 0 * gradient, covariances, covariances)


def _eigenvectors(matrix: Array) -> Array:
    if matrix.ndim > 2:
        return jax.lax.map(_eigenvectors, matrix)
    return namespace(matrix).linalg.eigh(matrix / (jnp.abs(matrix).max() + 1e-30))[1]


def _with_new_bases(moments: _Moments) -> _Moments:
    mean = moments.bases[0] @ moments.mean @ moments.bases[1].mT
    left, right = map(_eigenvectors, moments.covariances)
    return moments._replace(mean=left.mT @ mean @ right, bases=(left, right))


def _observe(moments: _Moments, gradient: Array) -> _Moments:
    turned = moments.bases[0].mT @ gradient @ moments.bases[1]
    return _Moments(
        moments.mean + (1 - _MOMENTUM) * (turned - moments.mean),
        moments.squares + (1 - _MEMORY) * (turned**2 - moments.squares),
        jax.tree.map(
            lambda old, new: old + (1 - _MEMORY) * (new - old),
            moments.covariances,
            _begin(gradient).covariances,
        ),
        moments.bases,
    )


def _direction(moments: _Moments) -> Array:
    left, right = moments.bases
    scaled = moments.mean / (jnp.sqrt(moments.squares) + 1e-9)
    return left @ jnp.clip(scaled, -2, 2) @ right.mT


def soap(gradient: Callable[[Any, Array], Any], start: Any, num_steps: Array, rate: Array) -> Any:
    """Minimise over a tuple of matrices, with a learning rate that falls to zero."""
    rounds = -(-num_steps // _STEPS_PER_BASIS)

    def step(number: Array, state: tuple[Any, list[_Moments]]) -> tuple[Any, list[_Moments]]:
        matrices, moments = state
        moments = list(map(_observe, moments, gradient(matrices, number)))
        share = jnp.minimum((number + 1) / _RAMP, 1 - number / (rounds * _STEPS_PER_BASIS))
        length = (rate * share).astype(jnp.float32)
        moved = (m - length * _direction(own) for m, own in zip(matrices, moments, strict=True))
        return tuple(moved), moments

    def steps_in_one_basis(number: Array, state: tuple[Any, list[_Moments]]) -> Any:
        first, state = number * _STEPS_PER_BASIS, (state[0], list(map(_with_new_bases, state[1])))
        return jax.lax.fori_loop(first, first + _STEPS_PER_BASIS, step, state)

    moments = [_begin(1e-3 * matrix) for matrix in start]
    return jax.lax.fori_loop(0, rounds, steps_in_one_basis, (start, moments))[0]
