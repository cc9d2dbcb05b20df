"""The namespace of NumPy arrays, which runs at once and skips what a mask leaves out."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tmmcm.arrays.base import Namespace, Tree
from tmmcm.cores import map_tasks
from tmmcm.types import AnyArray

_COPIED_BELOW = 8000  # Numbers for each matrix, which take as long to copy as a pass of a loop.


class Host(Namespace):
    def __init__(self) -> None:
        vars(self).update({k: v for k, v in vars(np).items() if not hasattr(Host, k)})

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def while_loop(self, goes_on: Callable[[Tree], Any], step: Callable, state: Tree) -> Tree:
        while goes_on(state):
            state = step(state)
        return state

    def repeat(self, count: Any, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        for index in range(count):
            state = step(index, state)
        return state

    def when(self, condition: Any, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        return step(state) if condition else state

    def scan(self, step: Callable, state: Any, stacked: Any) -> Any:
        """As `jax.lax.scan`, but only the last state is returned."""
        leaves, structure = jax.tree.flatten(stacked)
        for own in zip(*leaves, strict=True):
            state = step(state, jax.tree.unflatten(structure, own))
        return state

    def choose(self, condition: Any, chosen: Tree, other: Tree) -> Tree:
        return chosen if condition else other

    def tabulate(self, function: Callable[[Any], Any], count: int, threaded: bool = False) -> Any:
        """`function` of 0, 1, ..., stacked along a first axis."""
        rows = map_tasks(function, range(count), threaded)
        return jax.tree.map(lambda *leaves: np.array(leaves), *rows)

    def put(self, array: AnyArray, index: Any, value: Any) -> AnyArray:
        array = array.copy()
        array[index] = value
        return array

    def append_row(self, rows: AnyArray, count: Any, row: AnyArray) -> AnyArray:
        """As `put`, without a copy: for a buffer whose old rows nothing reads again."""
        rows[count] = row
        return rows

    def among(self, mask: AnyArray, *arrays: AnyArray) -> list[AnyArray]:
        """The columns that `mask` picks, or all: the others must make no difference."""
        return [array.compress(mask, axis=-1) for array in arrays]

    def head(self, array: AnyArray, count: Any) -> AnyArray:
        """The first `count` rows, or all: the others must make no difference."""
        return array[:count]

    def size_hint(self, wanted: Any, fixed: int) -> int:
        """The size that suits the data, or a fixed one."""
        return int(wanted)

    def apply_where(
        self, mask: AnyArray, function: Callable, columns: AnyArray, others: AnyArray
    ) -> AnyArray:
        """`function` of the columns that `mask` picks, and `others` elsewhere."""
        if not mask.any():
            return others
        return self.put(others, (..., mask), function(np.compress(mask, columns, axis=-1)))

    def attempt(self, fit: Callable[[], Tree], fallback: Tree) -> tuple[Tree, Any]:
        """What `fit` returns if all of it is finite, or else `fallback`; and which it is."""
        try:
            fitted = fit()
        except np.linalg.LinAlgError:
            return fallback, np.False_
        return (fitted, np.True_) if self.all_finite(fitted) else (fallback, np.False_)

    def matmul_each(self, matrices: AnyArray, choices: AnyArray, columns: AnyArray) -> AnyArray:
        """Each column times its own choice among stacked matrices."""
        if matrices[0].size * len(choices) < _COPIED_BELOW * len(matrices):
            return np.einsum("ijn,jn->in", matrices.transpose(1, 2, 0).take(choices, -1), columns)
        products = np.empty((matrices.shape[1], len(choices)))
        for choice in np.flatnonzero(np.bincount(choices)):
            own = np.flatnonzero(choices == choice)
            products[:, own] = matrices[choice] @ columns.take(own, 1)
        return products

    def bincount(self, bins: AnyArray, weights: AnyArray, length: int) -> AnyArray:
        return np.bincount(bins, weights, length)

    def weighted_median(self, values: AnyArray, weights: AnyArray) -> AnyArray:
        """`weights` sum to 1."""
        order = np.argsort(values)
        return values[order[np.argmax(np.cumsum(weights[order]) >= 0.5)]]

    def split_key(self, key: AnyArray, count: int = 2) -> AnyArray:
        return np.random.SeedSequence(key, spawn_key=(0,)).generate_state(2 * count).reshape(-1, 2)

    def fold_in(self, key: AnyArray, number: Any) -> AnyArray:
        return np.random.SeedSequence(key, spawn_key=(1, int(number))).generate_state(2)

    def normal(self, key: AnyArray, shape: tuple[int, ...]) -> AnyArray:
        return np.random.default_rng(key).standard_normal(shape)

    def uniform(self, key: AnyArray, shape: tuple[int, ...]) -> AnyArray:
        return np.random.default_rng(key).random(shape)
