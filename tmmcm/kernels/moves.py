"""The moves of the default kernel, for many chains at once. Points are columns.

A fresh draw is best wherever the proposal is good. The local moves are for where it is not,
or where the density has changed since it was learned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace, squared_norms
from tmmcm.kernels.differential import jump
from tmmcm.kernels.glide import glide
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import call
from tmmcm.maps.bounds import Located
from tmmcm.maps.layers import one_of
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray

TURN, JUMP, DRAW, GLIDE = range(4)
_FREEDOM = 6
_ANGLE_SPREAD = 0.6  # Some turns are far smaller than the rest, for corners where the map is poor.


class Move(NamedTuple):
    points: Array
    log_corrections: Array  # The log density of the way back, over that of the way there.
    kinds: Array
    is_scaled: Array  # By the step size of its kind.
    ease: Array  # Of a glide: the share of its trajectories that the surrogate accepted.


def _turn(key: Array, transport: Map, angle: Array, points: Array) -> tuple[Array, Array]:
    """Crank-Nicolson for a Student t reference (Kamatani, 2018): turn towards a fresh draw. A
    normal reference would drag a chain in from every tail that the map makes too light."""
    dimension, count = points.shape
    normals = namespace(key).normal(key, (1 + _FREEDOM + 2 * dimension, count))
    angles = jnp.minimum(angle * jnp.exp(_ANGLE_SPREAD * normals[0]), jnp.pi / 2)
    here, log_det_here = transport._forward(points)
    radii = _FREEDOM + squared_norms(here)
    fresh = normals[-dimension:] * jnp.sqrt(radii / squared_norms(normals[1:-dimension]))
    there = jnp.cos(angles) * here + jnp.sin(angles) * fresh
    proposed, log_det_there = transport._inverse(there)
    correction = (_FREEDOM + dimension) / 2 * jnp.log((_FREEDOM + squared_norms(there)) / radii)
    return proposed, correction + log_det_here + log_det_there


def _plain_move(proposal: Proposal, key: Array, located: Located) -> Move:
    xp, points, moves = namespace(key), located.points, proposal.moves
    kind_key, turn_key, jump_key, draw_key = xp.split_key(key, 4)
    count = points.shape[1]
    kinds = xp.choice(kind_key, moves.shares[:GLIDE], count)
    jumps, is_scaled = jump(jump_key, moves.population, count, moves.step_sizes[JUMP])

    def turn() -> tuple[Array, Array]:
        return _turn(turn_key, one_of(proposal.mixture.maps, 0), moves.step_sizes[TURN], points)

    def draw() -> tuple[Array, Array]:
        drawn = proposal.sample(draw_key, count, is_scored=False).located
        both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), located, drawn)
        here, there = proposal.log_prob(both).reshape(2, count)
        # A draw without a density is one that the screen gave up on.
        return drawn.points, jnp.where(there > -jnp.inf, here - there, -jnp.inf)

    chosen = points + jumps, jnp.zeros(count, points.dtype)
    for kind, make in ((TURN, turn), (DRAW, draw)):
        made = jax.lax.cond((kinds == kind).any(), make, lambda same=chosen: same)
        chosen = xp.each_where(kinds == kind, made, chosen)
    return Move(*chosen, kinds, is_scaled | (kinds == TURN), jnp.zeros(count, points.dtype))


def propose(proposal: Proposal, key: AnyArray, located: Located) -> Move:
    """Either all the chains glide or none does, since a glide takes as long for one as for all."""
    xp, moves, points = namespace(key), proposal.moves, located.points
    if not moves.has_glides:
        return call(_plain_move, proposal, key, located)
    coin_key, key = xp.split_key(key)
    glides = xp.uniform(coin_key, ()) * moves.shares.sum() < moves.shares[GLIDE]
    zeros = xp.zeros_like(points[0])
    blank = Move(points, zeros, xp.full(len(zeros), GLIDE, np.int32), zeros == 0, zeros)

    def gliding(move: Move) -> Move:
        assert proposal.screen is not None
        ground = proposal.screen.surrogate, proposal.box.walls, moves.step_sizes[-1]
        ends, log_corrections, ease = map(xp.asarray, call(glide, key, *ground, points))
        # A chain that has not moved costs no evaluation.
        ends = xp.where(ease > 0, ends, np.nan)
        return move._replace(points=ends, log_corrections=log_corrections, ease=ease)

    move = xp.when(glides, gliding, blank)
    return xp.when(~glides, lambda _: call(_plain_move, proposal, key, located), move)
