"""Local maps, cheap enough that a proposal can hold many, each for one part of a posterior."""

from dataclasses import dataclass

import jax
from jax import Array

from tmmcm.arrays import namespace, sum_rows
from tmmcm.maps.affine import Affine
from tmmcm.maps.layers import pair_products, quadratics, with_ones
from tmmcm.types import AnyArray

_MAX_PARENTS = 10  # The terms grow as their square.
_REACH = 4.0  # Standard deviations. Past them, a bend is held where it was.


def num_parents(dimension: int) -> int:
    return min(dimension - 1, _MAX_PARENTS)


def num_terms(num_parents: AnyArray) -> AnyArray:
    return (num_parents + 1) * (num_parents + 2) // 2


def _parents(axes: AnyArray, count: AnyArray) -> AnyArray:
    return with_ones(namespace(axes).clip(axes[..., :count, :], -_REACH, _REACH))


def quadratic_terms(axes: AnyArray) -> AnyArray:
    """The monomials of the first axes, ordered so that those of fewer axes come first."""
    return pair_products(_parents(axes, num_parents(len(axes))))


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

    def log_dets(self, choices: AnyArray = ...) -> Array:
        scales = self.scales[choices]
        return self.frame.log_det[choices] - sum_rows(namespace(scales).log(scales).T)

    def forward(self, points: Array) -> Array:
        """(patch, dimension, point): the references of the same columns under every patch."""
        axes = self.frame.whitened(points)
        bends = quadratics(self.bends, _parents(axes, num_parents(len(points))))
        return (axes - bends) / self.scales[..., None]

    def inverse(self, choices: Array, references: Array) -> Array:
        """The point of each column under its own choice of patch."""
        xp, count = namespace(references), num_parents(len(references))

        def settle(axis: AnyArray, axes: Array) -> Array:
            terms = pair_products(_parents(axes, xp.size_hint(axis, count)))
            bend = xp.matmul_each(self.bends[:, axis, None, : len(terms)], choices, terms)[0]
            return xp.append_row(axes, axis, axes[axis] + bend)

        axes = xp.repeat(count, settle, references * self.scales.T[:, choices])
        later = axes[count:] + xp.matmul_each(self.bends[:, count:], choices, quadratic_terms(axes))
        axes = xp.concatenate([axes[:count], later])
        return self.frame.centre.T[:, choices] + xp.matmul_each(self.frame.colour, choices, axes)
