"""What the two namespaces share."""

from typing import Any, TypeVar

import jax
import numpy as np

from tmmcm.types import AnyArray

Tree = TypeVar("Tree")


def working_dtype() -> np.dtype[Any]:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def entry(tree: Tree, index: Any) -> Tree:
    """One of several trees that are stacked along a first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def tiny(array: AnyArray) -> float:
    """A positive number whose square, and whose inverse's, still fit the array's type."""
    return float(np.finfo(array.dtype).tiny) ** 0.4


class Namespace:
    def __getattr__(self, name: str) -> Any:
        raise NotImplementedError

    def put_entry(self, tree: Tree, index: Any, value: Tree) -> Tree:
        """Replace one of several trees that are stacked along a first axis."""
        return jax.tree.map(lambda stacked, leaf: self.put(stacked, index, leaf), tree, value)

    def choice(self, key: AnyArray, weights: AnyArray, count: int) -> AnyArray:
        """Independent indices, each drawn in proportion to `weights`."""
        xp = self
        edges = xp.cumsum(weights)
        ticks = xp.uniform(key, (count,)) * edges[-1]
        return xp.minimum(xp.searchsorted(edges, ticks, side="right"), len(weights) - 1)

    def shuffled(self, key: AnyArray, log_weights: AnyArray) -> AnyArray:
        """All the indices, as drawn by weight without replacement."""
        xp = self
        return xp.argsort(xp.log(-xp.log(xp.uniform(key, log_weights.shape))) - log_weights)

    def each_where(self, mask: AnyArray, chosen: Tree, other: Tree) -> Tree:
        """Column by column, in every leaf."""
        return jax.tree.map(lambda *both: self.where(mask, *both), chosen, other)

    def copies(self, tree: Tree, count: int) -> Tree:
        return jax.tree.map(lambda leaf: self.full((count, *leaf.shape), leaf), tree)

    def all_finite(self, tree: Any) -> AnyArray:
        return self.array([self.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
