"""Particles that glide along the surrogate's ridges, into the tails that the mixture lacks.

Importance weights can only favour what has been drawn, so by them alone a mixture creeps along a
thin ridge. Hamiltonian steps on the surrogate cost no evaluations, and follow it at once. Their
target is the surrogate times its weight under the mixture, so they gather in missed regions in
proportion to the harm. They only feed a fit, so nothing here needs to be exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tmmcm.arrays import namespace, squared_norms
from tmmcm.maps.blocks import runs_long
from tmmcm.maps.bounds import Walls
from tmmcm.proposals.mixture import Mixture
from tmmcm.proposals.screened import Screen

_TRAJECTORIES = 16
_LEAPFROGS = 12
KEPT = 10  # The last trajectories, whose ends are returned.
_FIRST_STEP, _LONGEST_STEP, _INSET = 0.08, 0.3, 1e-3  # In a scout's own standard deviations.
_GROWTH, _SHRINKAGE = 1.2, 0.55  # Of each particle's own step.
NOVELTY = (1.0, 5.0)  # Nats. Below, a point is covered; above, one mirage would hold every scout.


class _Particles(NamedTuple):
    points: Array
    values: Array
    slopes: Array  # Along each scout's own axes.


@runs_long
def scout(
    screen: Screen,
    walls: Walls,
    mixture: Mixture,
    log_evidence: Array,
    key: Array,
    starts: Array,
    axes: Array,
    ranges: Array,
) -> tuple[Array, Array]:
    """Some points for each column of `starts`, and which of them are new. `axes` is (coordinate,
    axis, scout): the posterior's shape near each, since a branch may run across the bulk's.
    They stay within `ranges`, which is (2, axis, scout) in the surrogate's frame."""
    xp, lower, upper = namespace(key), walls.lower[:, None], walls.upper[:, None]
    scales = jnp.linalg.norm(axes, axis=1)

    def at(points: Array) -> _Particles:
        values, backward = jax.vjp(screen.log_density, points)
        slopes = jnp.sum(axes * backward(jnp.ones_like(values))[0][:, None], axis=0)
        return _Particles(points, values, slopes)

    def novelty(points: Array) -> Array:
        excess = screen.surrogate.log_density(points) - mixture.log_prob(points) - log_evidence
        return jnp.clip(excess, *NOVELTY)

    def trajectory(state: tuple[_Particles, Array, Array], key: Array) -> tuple[tuple, tuple]:
        start, steps, before = state
        momenta = xp.normal(key, start.points.shape)

        def leapfrog(_: Array, state: tuple[_Particles, Array]) -> tuple[_Particles, Array]:
            here, momenta = state
            momenta = momenta + steps / 2 * here.slopes
            ahead = here.points + steps * jnp.sum(axes * momenta, axis=1)
            is_past = (ahead < lower) | (ahead > upper)
            # A particle that would pass a wall stays where it is, and bounces off the first.
            is_hit = is_past & (jnp.cumsum(is_past, axis=0) == 1)
            normal = jnp.sum(axes * (is_hit / scales)[:, None], axis=0)
            there = at(jnp.where(is_past.any(axis=0), here.points, ahead))
            momenta -= 2 * normal * jnp.sum(normal * momenta, axis=0)
            return there, momenta + steps / 2 * there.slopes

        end, last = jax.lax.fori_loop(0, _LEAPFROGS, leapfrog, (start, momenta))
        gain = end.values - start.values + (squared_norms(momenta) - squared_norms(last)) / 2
        after, luck = novelty(end.points), jnp.log(xp.uniform(xp.fold_in(key, 0), gain.shape))
        moves = luck < gain + after - before
        white = screen.surrogate.frame._forward(end.points)[0]
        moves &= ((white > ranges[0]) & (white < ranges[1])).all(axis=0)
        end = xp.each_where(moves, end, start)
        steps = jnp.minimum(steps * jnp.where(luck < gain, _GROWTH, _SHRINKAGE), _LONGEST_STEP)
        return (end, steps, jnp.where(moves, after, before)), (end.points, moves)

    # From beyond a wall, a particle could only bounce.
    starts = jnp.clip(starts, lower + _INSET * scales, upper - _INSET * scales)
    steps = jnp.full(starts.shape[1], _FIRST_STEP, starts.dtype)
    start = at(starts), steps, novelty(starts)
    ends, moves = jax.lax.scan(trajectory, start, xp.split_key(key, _TRAJECTORIES))[1]
    return jnp.concatenate(ends[-KEPT:], axis=1), moves[-KEPT:].ravel()
