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

from tmmcm.arrays import namespace, squared_norms, sum_rows
from tmmcm.maps.blocks import runs_long
from tmmcm.maps.bounds import Walls
from tmmcm.proposals.mixture import Mixture
from tmmcm.proposals.screened import Screen

_TRAJECTORIES = 16
_LEAPFROGS = 12
KEPT = 10  # The last trajectories, whose ends are returned.
_FIRST_STEP, _LONGEST_STEP, _INSET = 0.08, 0.3, 1e-3  # In a scout's own standard deviations.
_GROWTH, _SHRINKAGE = 1.2, 0.55  # Of each particle's own step.
_FUSED_UP_TO = 16  # More than elsewhere: these sums run so often that they repay the compiling.
NOVELTY = (1.0, 5.0)  # Nats. Below, a point is covered; above, one mirage would hold every scout.


class _Particles(NamedTuple):
    points: Array
    values: Array  # Of the surrogate, before its tails are flattened.
    slopes: Array  # Along each scout's own axes.


def _along(axes: Array, vectors: Array) -> Array:
    """Each column's products with its own axes."""
    return sum_rows(axes * vectors[:, None], _FUSED_UP_TO)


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
    scales, coordinates = jnp.linalg.norm(axes, axis=1), jnp.arange(len(starts))[:, None]

    def at(points: Array) -> _Particles:
        def height(points: Array) -> tuple[Array, Array]:
            values = screen.surrogate.log_density(points)
            return screen.flattened(values).sum(), values

        gradients, values = jax.grad(height, has_aux=True)(points)
        return _Particles(points, values, _along(axes, gradients))

    def trajectory(state: tuple[_Particles, Array, Array], number: Array) -> tuple[tuple, tuple]:
        # The first goes nowhere, and only scores the starts. Done apart, that is compiled twice.
        (start, sizes, before), is_first, own_key = state, number == 0, xp.fold_in(key, number)
        momenta, steps = xp.normal(own_key, start.points.shape), sizes * ~is_first

        def leapfrog(_: Array, state: tuple[_Particles, Array]) -> tuple[_Particles, Array]:
            here, momenta = state
            momenta = momenta + steps / 2 * here.slopes
            ahead = here.points + steps * _along(axes.swapaxes(0, 1), momenta)
            is_past = (ahead < lower) | (ahead > upper)
            # A particle that would pass a wall stays where it is, and bounces off the first.
            # Finding that by a cumulative sum can take a third of the time on a CPU.
            first = jnp.where(is_past, coordinates, len(ahead)).min(axis=0)
            normal = _along(axes, (coordinates == first) / scales)
            there = at(jnp.where(first < len(ahead), here.points, ahead))
            momenta -= 2 * normal * sum_rows(normal * momenta)
            return there, momenta + steps / 2 * there.slopes

        end, last = xp.repeat(jnp.where(is_first, 1, _LEAPFROGS), leapfrog, (start, momenta))
        gain = screen.flattened(end.values) - screen.flattened(start.values)
        gain += (squared_norms(momenta) - squared_norms(last)) / 2
        after = jnp.clip(end.values - mixture.log_prob(end.points) - log_evidence, *NOVELTY)
        luck = jnp.log(xp.uniform(xp.fold_in(own_key, 0), gain.shape))
        moves = luck < gain + after - before
        white = screen.surrogate.frame._forward(end.points)[0]
        moves &= ((white > ranges[0]) & (white < ranges[1])).all(axis=0)
        end, after = xp.each_where(moves | is_first, (end, after), (start, before))
        steps = jnp.minimum(steps * jnp.where(luck < gain, _GROWTH, _SHRINKAGE), _LONGEST_STEP)
        return (end, jnp.where(is_first, sizes, steps), after), (end.points, moves)

    # From beyond a wall, a particle could only bounce.
    starts = jnp.clip(starts, lower + _INSET * scales, upper - _INSET * scales)
    zeros = jnp.zeros_like(starts[0])
    start = _Particles(starts, zeros, jnp.zeros_like(starts)), zeros + _FIRST_STEP, zeros
    ends, moves = jax.lax.scan(trajectory, start, jnp.arange(1 + _TRAJECTORIES))[1]
    return jnp.concatenate(ends[-KEPT:], axis=1), moves[-KEPT:].ravel()
