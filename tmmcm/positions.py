"""Between the user's pytrees and the flat vectors that maps work on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.types import HostArray, PyTree

Indices = NDArray[np.intp]


def is_list_of_numbers(node: Any) -> bool:
    """Such a list means one array to its author, not a tree of scalars."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(
        isinstance(item, int | float | np.number) or is_list_of_numbers(item) for item in node
    )


def _flatten(tree: PyTree, name: str) -> tuple[list[HostArray], Any]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_list_of_numbers)
    try:
        if any(np.asarray(leaf).dtype.kind in "cSUO" for leaf in leaves):
            raise TypeError("found text, complex numbers or other objects")
        if any(np.ma.is_masked(leaf) for leaf in leaves if isinstance(leaf, np.ndarray)):
            raise TypeError("found masked entries")
        return [np.asarray(leaf, float) for leaf in leaves], structure
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "`sample` loops on the host, so it cannot run under jit or vmap. There, use "
            "`auto_adaptation` and `auto`."
        ) from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must hold real numbers or arrays of them: {error}") from error


def leaf_names(tree: PyTree) -> list[str]:
    """A name for each leaf, such as "rates.birth"; a bare array is "x"."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    return [f"x{name}" if not name or name[0].isdigit() else name for name in names]


def plain_containers(tree: PyTree, keep_order: bool = True) -> PyTree:
    """The same leaves in dicts, lists and tuples. A class of the user's cannot be stored without
    pickle, so it becomes a dict of its leaves; or a list, if sorted keys would break an order
    that is to be kept."""
    if type(tree) in (list, tuple):
        return type(tree)(plain_containers(item, keep_order) for item in tree)
    if type(tree) is dict:
        return {key: plain_containers(item, keep_order) for key, item in tree.items()}
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree
    names, leaves = leaf_names(tree), jax.tree.leaves(tree)
    fits_dict = names == sorted(set(names)) if keep_order else len(set(names)) == len(names)
    return dict(zip(names, leaves, strict=True)) if fits_dict else leaves


def labels_of(node: Any) -> list[str] | None:
    """The index of a pandas Series or the columns of a DataFrame, unless they only count."""
    if not hasattr(node, "iloc") or all(isinstance(key, int | np.integer) for key in node.keys()):  # noqa: SIM118
        return None
    return [str(key) for key in node.keys()]  # noqa: SIM118


def _children(node: Any) -> dict[str, Any]:
    """One level of a container, by name or by number."""
    if isinstance(node, Mapping) or labels_of(node):
        return {str(key): child for key, child in node.items()}
    if np.ndim(node) if hasattr(node, "shape") else type(node) in (list, tuple):
        return {str(number): child for number, child in enumerate(node)}
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if pairs and not pairs[0][0]:
        raise ValueError(f"it cannot hold {node!r}")
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


@dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(position: PyTree, name: str, batch_axes: int = 0) -> "Layout":
        leaves, structure = _flatten(position, name)
        return Layout(structure, tuple(leaf.shape[batch_axes:] for leaf in leaves))

    @property
    def dimension(self) -> int:
        return sum(prod(shape) for shape in self.shapes)

    def names(self) -> tuple[str, ...]:
        stems = leaf_names(self.structure.unflatten(range(len(self.shapes))))
        return tuple(
            stem + (str(list(index)) if shape else "")
            for stem, shape in zip(stems, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def unravel(self, flat: Any) -> PyTree:
        """From (..., dimension), for NumPy and JAX arrays alike."""
        ends = np.cumsum([prod(shape) for shape in self.shapes])
        return self.structure.unflatten(
            flat[..., end - prod(shape) : end].reshape((*flat.shape[:-1], *shape))
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def ravel(self, tree: PyTree, name: str, batch: tuple[int, ...] = ()) -> HostArray:
        """To (*batch, dimension)."""
        leaves, structure = _flatten(tree, name)
        expected = [(*batch, *shape) for shape in self.shapes]
        if structure != self.structure or [leaf.shape for leaf in leaves] != expected:
            raise ValueError(
                f"`{name}` must have the structure {self.structure} and shapes {expected}, but "
                f"has {structure} and {[leaf.shape for leaf in leaves]}."
            )
        sizes = [prod(shape) for shape in self.shapes]
        return np.concatenate(
            [leaf.reshape(*batch, size) for leaf, size in zip(leaves, sizes, strict=True)], axis=-1
        )

    def match(
        self, tree: PyTree, names: Sequence[str], is_entry: Callable[[Any, Any], bool]
    ) -> list[tuple[Any, Indices]]:
        """Each entry of an option that is shaped like the position, with the places in the flat
        vector that it speaks for. An entry may stand for a subtree, and a dict may leave
        parameters out or call them by their `names`. `is_entry` sees a node and its subtree."""

        def walk(node: Any, part: Any) -> list[tuple[Any, Indices]]:
            if is_entry(node, part):
                return [(node, np.asarray(leaf)) for leaf in jax.tree.leaves(part)]
            given = _children(node)
            parts = {"0": part} if getattr(part, "shape", None) == () else _children(part)
            if isinstance(node, Mapping) or labels_of(node):
                places = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(part)])
                known = {names[place]: place for place in places} | parts
                if set(given) <= set(known):
                    return [pair for key in given for pair in walk(given[key], known[key])]
                if isinstance(node, Mapping) or isinstance(part, Mapping):
                    unknown = sorted(set(given) - set(known))
                    raise ValueError(f"it names {unknown}, which the position lacks")
            elif isinstance(part, Mapping):
                raise ValueError(f"it needs a dict for {list(parts)}, which have no order")
            if len(given) != len(parts):
                raise ValueError(f"it has {len(given)} entries for the position's {len(parts)}")
            both = zip(given.values(), parts.values(), strict=True)
            return [pair for child, subtree in both for pair in walk(child, subtree)]

        return walk(tree, self.unravel(np.arange(self.dimension)))

    def spread(self, tree: PyTree, names: Sequence[str], default: float) -> HostArray:
        """An option's number for each parameter; `default` for None and for those left out."""

        def is_entry(node: Any, part: Any) -> bool:
            if node is None or np.isscalar(node) or getattr(node, "shape", None) == ():
                return True
            is_array = is_list_of_numbers(node) or (hasattr(node, "shape") and not labels_of(node))
            return is_array and isinstance(part, np.ndarray)

        flat = np.full(self.dimension, default)
        for value, places in self.match(tree, names, is_entry):
            entries = np.broadcast_to(np.asarray(value), places.shape)
            if entries.dtype == object:
                entries = np.where(np.equal(entries, None), default, entries)  # type: ignore[call-overload]
            flat[places] = entries
        return flat
