"""Local maps, cheap enough that a proposal can hold many, each for one part of a posterior."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace
from tmmcm.maps.affine import Affine
from tmmcm.maps.base import matmul
from tmmcm.types import AnyArray

_MAX_PARENTS = 10  # The terms grow as their square.
_REACH = 4.0  # Standard deviations. Past them, a bend is held where it was.


def num_parents(dimension: int) -> int:
    return min(dimension - 1, _MAX_PARENTS)


def num_terms(num_parents: AnyArray) -> AnyArray:
    return (num_parents + 1) * (num_parents + 2) // 2


def quadratic_terms(axes: AnyArray) -> AnyArray:
    """The monomials of the first axes, ordered so that those of fewer axes come first."""
    xp = namespace(axes)
    parents = xp.clip(axes[: num_parents(len(axes))], -_REACH, _REACH)
    padded = xp.concatenate([xp.ones_like(axes[:1]), parents])
    later, earlier = np.tril_indices(len(padded))
    return padded[later] * padded[earlier]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patch:
    """Turns to principal axes, the longest first, and then straightens each by a quadratic in
    the longer ones. Any thin, curved ridge looks like that from close by.

    Patches are stacked along a first axis.
    """

    frame: Affine
    bends: Array  # (dimension, terms), zero for the terms of an axis itself or of later ones.
    scales: Array

    @property
    def log_det(self) -> Array:
        return self.frame.log_det - jnp.sum(jnp.log(self.scales), axis=-1)

    def forward(self, points: Array) -> Array:
        """The references of columns under one patch."""
        axes = self.frame._forward(points)[0]
        return (axes - matmul(self.bends, quadratic_terms(axes))) / self.scales[:, None]

    def inverse(self, choices: Array, references: Array) -> Array:
        """The point of each column under its own choice among stacked patches."""
        residuals, parents = references.T * self.scales[choices], num_parents(len(references))

        def bend(axes: Array, bends: Array) -> Array:
            return jnp.sum(bends * quadratic_terms(axes.T).T[:, None], axis=-1)

        def settle(axis: Array, axes: Array) -> Array:
            return axes.at[:, axis].add(bend(axes, self.bends[choices, axis, None])[:, 0])

        axes = jax.lax.fori_loop(0, parents, settle, residuals)
        axes = axes.at[:, parents:].add(bend(axes, self.bends[:, parents:][choices]))
        return (
            self.frame.centre[choices] + jnp.sum(self.frame.colour[choices] * axes[:, None], -1)
        ).T
