"""Particles that glide along the surrogate's ridges, into the tails that the mixture lacks.

Importance weights can only favour what has been drawn, so by them alone a mixture creeps along a
thin ridge. Hamiltonian steps on the surrogate cost no evaluations, and follow it at once. They
only feed a fit, so nothing here needs to be exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.arrays import namespace, squared_norms
from tmmcm.maps.bounds import Walls
from tmmcm.proposals.screened import Screen

_TRAJECTORIES = 16
_LEAPFROGS = 12
_KEPT = 4  # The last trajectories, whose ends are returned.
_FIRST_STEP = 0.08  # In the posterior's standard deviations.
_GROWTH, _SHRINKAGE = 1.2, 0.55  # Of each particle's own step.
_FARTHEST = 12.0  # Standard deviations. Beyond, the surrogate is no more than a guess.


class _Particles(NamedTuple):
    axes: Array  # In the surrogate's frame.
    values: Array
    slopes: Array


def scout(screen: Screen, walls: Walls, key: Array, starts: Array) -> Array:
    """Some points for each column of `starts`."""
    xp, frame = namespace(key), screen.surrogate.frame
    normals = frame.colour / jnp.linalg.norm(frame.colour, axis=1, keepdims=True)

    def points_of(axes: Array) -> Array:
        return frame._inverse(axes)[0]

    def at(axes: Array) -> _Particles:
        values, backward = jax.vjp(lambda axes: screen.log_density(points_of(axes)), axes)
        return _Particles(axes, values, backward(jnp.ones_like(values))[0])

    def trajectory(state: tuple[_Particles, Array], key: Array) -> tuple[tuple, Array]:
        start, steps = state
        momenta = xp.normal(key, start.axes.shape)

        def leapfrog(_: Array, state: tuple[_Particles, Array]) -> tuple[_Particles, Array]:
            here, momenta = state
            momenta = momenta + steps / 2 * here.slopes
            ahead = points_of(here.axes + steps * momenta)
            is_past = (ahead < walls.lower[:, None]) | (ahead > walls.upper[:, None])
            # A particle that would pass a wall stays where it is, and bounces.
            normal = normals.T[:, jnp.argmax(is_past, axis=0)] * is_past.any(axis=0)
            there = at(here.axes + steps * momenta * ~is_past.any(axis=0))
            momenta -= 2 * normal * jnp.sum(normal * momenta, axis=0)
            return there, momenta + steps / 2 * there.slopes

        end, last = jax.lax.fori_loop(0, _LEAPFROGS, leapfrog, (start, momenta))
        gain = end.values - start.values + (squared_norms(momenta) - squared_norms(last)) / 2
        moves = jnp.log(xp.uniform(xp.fold_in(key, 0), gain.shape)) < gain
        moves &= jnp.abs(end.axes).max(axis=0) < _FARTHEST
        end = xp.each_where(moves, end, start)
        return (end, jnp.minimum(steps * jnp.where(moves, _GROWTH, _SHRINKAGE), 0.3)), end.axes

    start = at(frame._forward(starts)[0]), jnp.full(starts.shape[1], _FIRST_STEP, starts.dtype)
    ends = jax.lax.scan(trajectory, start, xp.split_key(key, _TRAJECTORIES))[1]
    return points_of(jnp.concatenate(ends[-_KEPT:], axis=1))
