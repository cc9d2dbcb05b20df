"""One array namespace with two meanings, so that the warm-up is written once.

On NumPy arrays it runs at once, with Python's loops, and skips whatever a mask leaves out. On JAX
arrays every shape is fixed and every loop is JAX's, so that it can be traced. Compiling the fits
takes longer than most whole runs, which is why `sample` takes the first way.

A key is two uint32 words. The two ways draw different numbers from it.
"""

from collections.abc import Callable
from functools import partial, reduce
from math import isqrt
from types import SimpleNamespace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from tmmcm.cores import map_tasks
from tmmcm.types import AnyArray

Tree = TypeVar("Tree")
# Terms of a sum. Written out, XLA fuses so few with the steps around them; as a reduction or a
# product of matrices they are a call of their own, which is many times slower.
FUSED_UP_TO = 4
_COMPARED_UP_TO = 64  # Sorted numbers. It is quicker to look at so few than to loop over halves.
_COPIED_BELOW = 8000  # Numbers for each matrix, which take as long to copy as a pass of a loop.


def working_dtype() -> np.dtype[Any]:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def entry(tree: Tree, index: Any) -> Tree:
    """One of several trees that are stacked along a first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def all_finite(tree: Any) -> AnyArray:
    leaves = jax.tree.leaves(tree)
    xp = _TRACED if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else _HOST
    return xp.array([xp.isfinite(leaf).all() for leaf in leaves]).all()


class _Namespace:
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


class _Host(_Namespace):
    def __init__(self) -> None:
        vars(self).update({k: v for k, v in vars(np).items() if not hasattr(_Host, k)})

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
        return (fitted, np.True_) if all_finite(fitted) else (fallback, np.False_)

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


def _opened(function: Callable[..., Any], *args: Any) -> tuple[Callable[[list], Any], list]:
    """`function(*args)` as a function of all that it reads, by closure too; and those arrays."""
    traced, shapes = jax.make_jaxpr(partial(function, *args), return_shape=True)()
    structure, run = jax.tree.structure(shapes), partial(jax.core.eval_jaxpr, traced.jaxpr)
    return lambda inputs: jax.tree.unflatten(structure, run(inputs)), traced.consts


def in_turn_on_cpu(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which under vmap on a CPU takes one member of the batch after another."""
    run, inputs = _opened(function, *args)
    return jax.lax.platform_dependent(inputs, cpu=sequential_vmap(run), default=run)


def _unbatched(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """jaxlib shares a batch of matrices out among XLA's threads and waits for them, so as many
    batches at once as there are cores wait for ever."""

    def apply(*arrays: AnyArray, **options: Any) -> Any:
        return in_turn_on_cpu(partial(factorise, **options), *arrays)

    return jax.jit(apply, static_argnames="mode")


class _Traced(_Namespace):
    linalg = SimpleNamespace(
        norm=jnp.linalg.norm,
        **{
            name: _unbatched(getattr(jnp.linalg, name))
            for name in ("cholesky", "eigh", "inv", "qr", "slogdet", "solve", "svd")
        },
    )

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def while_loop(self, goes_on: Callable[[Tree], Any], step: Callable, state: Tree) -> Tree:
        return jax.lax.while_loop(goes_on, step, state)

    def repeat(self, count: Any, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        return jax.lax.fori_loop(0, count, step, state)

    def when(self, condition: Any, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        # Under vmap a `cond` always runs its branch; a loop runs only if some member needs it.
        def once(carry: tuple[AnyArray, Tree]) -> tuple[AnyArray, Tree]:
            run, inputs = _opened(step, carry[1])
            # Or else XLA lifts what does not read the state out of the loop, and always runs it.
            is_due, inputs = jax.lax.optimization_barrier((carry[0], inputs))
            return ~is_due, run(inputs)

        return jax.lax.while_loop(lambda carry: carry[0], once, (jnp.asarray(condition), state))[1]

    def scan(self, step: Callable, state: Any, stacked: Any) -> Any:
        return jax.lax.scan(lambda *both: (step(*both), None), state, stacked)[0]

    def choose(self, condition: Any, chosen: Tree, other: Tree) -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)

    def tabulate(self, function: Callable[[Any], Any], count: int, threaded: bool = False) -> Any:
        return jax.lax.map(function, jnp.arange(count))

    def put(self, array: AnyArray, index: Any, value: Any) -> AnyArray:
        array = jnp.asarray(array)
        return array.at[index].set(jnp.asarray(value, array.dtype), unique_indices=True)

    append_row = put

    def among(self, mask: AnyArray, *arrays: AnyArray) -> list[AnyArray]:
        return list(arrays)

    def head(self, array: AnyArray, count: Any) -> AnyArray:
        return array

    def size_hint(self, wanted: Any, fixed: int) -> int:
        return fixed

    def apply_where(
        self, mask: AnyArray, function: Callable, columns: AnyArray, others: AnyArray
    ) -> AnyArray:
        return jnp.where(mask, function(columns), others)

    def attempt(self, fit: Callable[[], Tree], fallback: Tree) -> tuple[Tree, Any]:
        fitted = fit()
        succeeded = all_finite(fitted)
        return self.choose(succeeded, fitted, fallback), succeeded

    def matmul_each(self, matrices: AnyArray, choices: AnyArray, columns: AnyArray) -> AnyArray:
        return sum_rows(matrices[choices].T * columns[:, None])

    def bincount(self, bins: AnyArray, weights: AnyArray, length: int) -> AnyArray:
        # A scatter with repeated indices is slow and irreproducible on a GPU. With the bins laid
        # out in a square, one product does the same.
        side = isqrt(length) + 1
        rows, columns = (digit == jnp.arange(side)[:, None] for digit in jnp.divmod(bins, side))
        square = jnp.matmul(rows * weights, columns.T.astype(weights.dtype), precision="highest")
        return square.ravel()[:length]

    def sort(self, numbers: AnyArray) -> AnyArray:
        """As integers of the same order, which a CPU sorts several times as fast."""
        bits = jnp.where(jnp.isnan(numbers), jnp.nan, numbers).view(f"i{numbers.itemsize}")
        ordered = jax.lax.sort(_in_order_of_floats(bits), is_stable=False)
        return _in_order_of_floats(ordered).view(numbers.dtype)

    def weighted_median(self, values: AnyArray, weights: AnyArray) -> AnyArray:
        ordered, num_bits = self.sort(values), len(values).bit_length()

        def refine(bit: AnyArray, below: AnyArray) -> AnyArray:
            trial = jnp.minimum(below + (2 ** (num_bits - 1) >> bit), len(values) - 1)
            return jnp.where(weights @ (values <= ordered[trial - 1]) < 0.5, trial, below)

        return ordered[self.repeat(num_bits, refine, jnp.zeros((), int))]

    def searchsorted(self, edges: AnyArray, places: AnyArray, side: str = "left") -> AnyArray:
        method = "compare_all" if len(edges) <= _COMPARED_UP_TO else "scan"
        return jnp.searchsorted(edges, places, side=side, method=method)

    def split_key(self, key: AnyArray, count: int = 2) -> AnyArray:
        return jax.random.key_data(jax.random.split(_typed(key), count))

    def fold_in(self, key: AnyArray, number: Any) -> AnyArray:
        return jax.random.key_data(jax.random.fold_in(_typed(key), number))

    def normal(self, key: AnyArray, shape: tuple[int, ...]) -> AnyArray:
        return jax.random.normal(_typed(key), shape)

    def uniform(self, key: AnyArray, shape: tuple[int, ...]) -> AnyArray:
        return jax.random.uniform(_typed(key), shape)


def _in_order_of_floats(bits: jax.Array) -> jax.Array:
    """Negative floats count down as integers, so they are turned round. It undoes itself."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _typed(key: AnyArray) -> jax.Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def as_words(key: jax.Array) -> jax.Array:
    """Two words from any kind of JAX key."""
    return jax.random.bits(key, (2,), jnp.uint32)


_HOST, _TRACED = _Host(), _Traced()
_ON_HOST = np.ndarray, np.generic, float, int


def namespace(array: Any) -> Any:
    return _HOST if isinstance(array, _ON_HOST) else _TRACED


def tiny(array: AnyArray) -> float:
    """A positive number whose square, and whose inverse's, still fit the array's type."""
    return float(np.finfo(array.dtype).tiny) ** 0.4


def log_sum(terms: AnyArray) -> AnyArray:
    """logsumexp over the first axis, at a fraction of SciPy's overhead."""
    xp = namespace(terms)
    largest = reduce(jnp.maximum, jnp.unstack(terms)) if _is_fused(terms) else terms.max(axis=0)
    total = sum_rows(xp.exp(xp.maximum(terms - xp.maximum(largest, -1e37), -80)))
    return largest + xp.log(total)


def log_add(first: AnyArray, second: AnyArray) -> AnyArray:
    """logaddexp, which NumPy does not vectorise."""
    xp = namespace(first)
    return xp.maximum(first, second) + xp.log1p(xp.exp(xp.fmax(-xp.abs(first - second), -80)))


def softplus(values: AnyArray) -> AnyArray:
    return log_add(values, 0) if isinstance(values, np.ndarray) else jax.nn.softplus(values)


def _is_fused(rows: AnyArray) -> bool:
    return isinstance(rows, jax.Array) and 0 < len(rows) <= FUSED_UP_TO


def sum_rows(rows: AnyArray) -> AnyArray:
    return reduce(jnp.add, jnp.unstack(rows)) if _is_fused(rows) else rows.sum(axis=0)


def squared_norms(columns: AnyArray) -> AnyArray:
    if isinstance(columns, jax.Array):
        return sum_rows(columns * columns)
    return np.einsum("i...,i...->...", columns, columns)
