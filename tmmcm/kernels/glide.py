"""Hamiltonian trajectories on the surrogate, of which only the last point costs an evaluation.

They are reversible under the surrogate, so a Metropolis rule on its error makes them exact under
the model (Liu's surrogate transitions). A walker bounces off a wall as light does off a mirror.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.arrays import namespace, squared_norms
from tmmcm.maps.base import matmul
from tmmcm.maps.blocks import runs_long
from tmmcm.maps.bounds import Walls
from tmmcm.proposals.surrogate import Surrogate

_TRAJECTORIES, _LEAPFROGS = 2, 48
_STEP_SPREAD = 0.7  # Of its logarithm. The short steps are for where a ridge is thinnest.
_MOST_BOUNCES = 8  # In one step. The way back has as many, so giving up on more is symmetric.


class _Site(NamedTuple):
    points: Array
    values: Array
    slopes: Array  # Along the axes.


def _drift(
    walls: Walls, axes: Array, points: Array, momenta: Array, times: Array
) -> tuple[Array, Array]:
    """The points are NaN where it gave up."""
    normals = (axes / jnp.linalg.norm(axes, axis=1, keepdims=True)).T

    def to_next_wall(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        points, momenta, left, count = state
        velocities = matmul(axes, momenta)
        ahead = jnp.where(velocities > 0, walls.upper[:, None], walls.lower[:, None])
        arrivals = jnp.abs((ahead - points) / velocities)
        time = jnp.minimum(arrivals.min(axis=0), left)
        normal = matmul(normals, (arrivals == time).astype(normals.dtype))
        momenta -= 2 * normal * (normal * momenta).sum(axis=0)
        return points + time * velocities, momenta, left - time, count + 1

    points, momenta, left, _ = jax.lax.while_loop(
        lambda state: (state[2] > 0).any() & (state[3] <= _MOST_BOUNCES),
        to_next_wall,
        (points, momenta, times, jnp.zeros((), int)),
    )
    return jnp.where(left > 0, jnp.nan, points), momenta


@runs_long
def glide(
    key: Array, surrogate: Surrogate, walls: Walls, step_size: Array, starts: Array
) -> tuple[Array, Array, Array]:
    """Where each column ends; the log density of the way back, over that of the way there; and
    the share of its trajectories that the surrogate accepted."""
    xp, axes = namespace(key), surrogate.frame.colour
    is_within = ((starts > walls.lower[:, None]) & (starts < walls.upper[:, None])).all(axis=0)

    def at(points: Array) -> _Site:
        values, pull = jax.vjp(surrogate.log_density, points)
        return _Site(points, values, matmul(axes.T, pull(jnp.ones_like(values))[0]))

    def trajectory(start: _Site, key: Array) -> tuple[_Site, Array]:
        normals = xp.normal(key, (1 + len(starts), starts.shape[1])).astype(starts.dtype)
        steps, first = step_size * jnp.exp(_STEP_SPREAD * normals[0]), normals[1:]

        def leapfrog(_: Array, state: tuple[_Site, Array]) -> tuple[_Site, Array]:
            (points, _, slopes), momenta = state
            points, momenta = _drift(walls, axes, points, momenta + steps / 2 * slopes, steps)
            there = at(points)
            return there, momenta + steps / 2 * there.slopes

        end, last = xp.repeat(_LEAPFROGS, leapfrog, (start, first))
        gain = end.values - start.values + (squared_norms(first) - squared_norms(last)) / 2
        moves = jnp.log(xp.uniform(xp.fold_in(key, 0), gain.shape)) < gain
        moves &= is_within & jnp.isfinite(end.points).all(axis=0)
        return xp.each_where(moves, end, start), moves

    start = at(starts)
    end, moves = jax.lax.scan(trajectory, start, xp.split_key(key, _TRAJECTORIES))
    return end.points, start.values - end.values, moves.mean(axis=0, dtype=starts.dtype)
