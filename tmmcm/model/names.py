"""A name for each parameter."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from tmmcm.positions import Layout, labels_of
from tmmcm.types import PyTree


def _is_reordered(tree: PyTree) -> bool:
    """Whether JAX, which sorts a dict's keys, flattens `tree` out of its written order."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict):
        if type(node) is dict and (list(node) != sorted(node) or _is_reordered([*node.values()])):
            return True
    return False


def _from_tree(given: PyTree, layout: Layout, own: tuple[str, ...]) -> tuple[str, ...]:
    names = list(own)
    try:
        entries = layout.match(given, own, lambda node, _: isinstance(node, str))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`parameter_names` does not fit the position: {error}.") from error
    for stem, places in entries:
        for index in np.ndindex(places.shape):
            names[places[index]] = stem + (str(list(index)) if index else "")
    return tuple(names)


def read_names(given: Any, layout: Layout, position: PyTree) -> tuple[tuple[str, ...], list[str]]:
    """The names in the order of the flat vector, and any doubt about that order."""
    own = tuple(labels_of(position) or layout.names())
    names, is_in_doubt = own, False
    # A dict of anything but text, such as the position itself, gives its keys.
    is_tree = isinstance(given, Mapping) and all(isinstance(x, str) for x in jax.tree.leaves(given))
    if isinstance(given, Iterable) and not is_tree and not isinstance(given, str):
        is_in_doubt = isinstance(given, set | frozenset) or _is_reordered(position)
        given = list(given)
    is_flat = isinstance(given, list) and len(given) == layout.dimension
    if is_flat and not any(isinstance(name, list | tuple | dict) for name in given):
        names = tuple(map(str, given))
    elif given is not None:
        names, is_in_doubt = _from_tree(given, layout, own), False
    if isinstance(given, str) or not len(set(names)) == len(names) == layout.dimension:
        raise ValueError(
            f"`parameter_names` must be {layout.dimension} different names, but got {given!r}."
        )
    if not is_in_doubt or names == own:
        return names, []
    pairs = ", ".join(f"{name} is {key}" for name, key in zip(names, own, strict=True))
    return names, [
        f"`parameter_names` follows the flattened position, in which a dict's keys are sorted: "
        f"{pairs}. To leave no doubt, give the names in a dict like the position."
    ]
