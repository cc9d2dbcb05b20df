"""Adam in the eigenbases of each matrix's gradient covariances (SOAP; Vyas et al., 2024).

On small regressions it reaches errors that plain Adam does not in many times the steps. optax
has no such optimiser. Its products cost nearly as much as a gradient, so a step makes only the
four that turn the gradient in and the update out; the rest wait for the next change of basis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.arrays import namespace

_MOMENTUM = 0.9
_MEMORY = 0.98
_STEPS_PER_BASIS = 60  # A decomposition costs as much as several steps.
_THINNING = 4  # One gradient in so many goes into the covariances.
_COVARIANCE_MEMORY = 0.65  # From one basis to the next.
_RAMP = 60  # Steps over which the learning rate rises.

_Sides = tuple[Array, Array]


class _Moments(NamedTuple):
    mean: Array  # In the eigenbases, like the squares.
    squares: Array
    recent: Array  # Gradients, stacked along a first axis.
    covariances: _Sides
    # Both ways are kept, since XLA multiplies more slowly by a transpose.
    inwards: _Sides
    outwards: _Sides


def _turned(sides: _Sides, matrix: Array) -> Array:
    return sides[0] @ matrix @ sides[1]


def _covariances(gradients: Array) -> _Sides:
    return (
        jnp.einsum("s...ij,s...kj->...ik", gradients, gradients),
        jnp.einsum("s...ji,s...jk->...ik", gradients, gradients),
    )


def _begin(matrix: Array) -> _Moments:
    """Until there are gradients, the matrix itself gives the bases."""
    recent = jnp.repeat(1e-3 * matrix[None], _STEPS_PER_BASIS // _THINNING, axis=0)
    zeros = jax.tree.map(jnp.zeros_like, _covariances(recent))
    return _Moments(0 * matrix, 0 * matrix, recent, zeros, zeros, zeros)


def _eigenvectors(matrix: Array) -> Array:
    if matrix.ndim > 2:
        return jax.lax.map(_eigenvectors, matrix)
    return namespace(matrix).linalg.eigh(matrix / (jnp.abs(matrix).max() + 1e-30))[1]


def _with_new_bases(moments: _Moments) -> _Moments:
    covariances = jax.tree.map(
        lambda old, new: _COVARIANCE_MEMORY * old + new,
        moments.covariances,
        _covariances(moments.recent),
    )
    left, right = map(_eigenvectors, covariances)
    inwards, outwards = (left.mT, right), (left, right.mT)
    mean = _turned(inwards, _turned(moments.outwards, moments.mean))
    return _Moments(mean, moments.squares, moments.recent, covariances, inwards, outwards)


def _observe(moments: _Moments, gradient: Array, number: Array) -> _Moments:
    turned, row = _turned(moments.inwards, gradient), number % _STEPS_PER_BASIS // _THINNING
    return moments._replace(
        mean=moments.mean + (1 - _MOMENTUM) * (turned - moments.mean),
        squares=moments.squares + (1 - _MEMORY) * (turned**2 - moments.squares),
        recent=jax.lax.dynamic_update_index_in_dim(moments.recent, gradient, row, 0),
    )


def _direction(moments: _Moments) -> Array:
    scaled = moments.mean / (jnp.sqrt(moments.squares) + 1e-9)
    return _turned(moments.outwards, jnp.clip(scaled, -2, 2))


def soap(gradient: Callable[[Any, Array], Any], start: Any, num_steps: Array, rate: Array) -> Any:
    """Minimise over a tuple of matrices, with a learning rate that falls to zero."""
    rounds = -(-num_steps // _STEPS_PER_BASIS)

    def step(number: Array, state: tuple[Any, list[_Moments]]) -> tuple[Any, list[_Moments]]:
        matrices, moments = state
        slopes = gradient(matrices, number)
        moments = [_observe(*both, number) for both in zip(moments, slopes, strict=True)]
        share = jnp.minimum((number + 1) / _RAMP, 1 - number / (rounds * _STEPS_PER_BASIS))
        length = (rate * share).astype(jnp.float32)
        moved = (m - length * _direction(own) for m, own in zip(matrices, moments, strict=True))
        return tuple(moved), moments

    def steps_in_one_basis(number: Array, state: tuple[Any, list[_Moments]]) -> Any:
        first, state = number * _STEPS_PER_BASIS, (state[0], list(map(_with_new_bases, state[1])))
        return jax.lax.fori_loop(first, first + _STEPS_PER_BASIS, step, state)

    return jax.lax.fori_loop(0, rounds, steps_in_one_basis, (start, list(map(_begin, start))))[0]
