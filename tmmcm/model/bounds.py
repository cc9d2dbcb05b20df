"""Read `bounds` in any of its spellings, and keep starts strictly inside."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tmmcm.positions import Layout, labels_of
from tmmcm.types import HostArray

# How far a start on a bound moves in, as a share of the parameter's scale. Less would leave it
# far down the logarithm that takes the bound away; more could lose a narrow peak.
_INSET = 1e-6
_ROUNDING = 4  # Units in the last place by which a start may miss a bound and still be on it.


class Bounds(NamedTuple):
    lower: HostArray
    upper: HostArray

    def hold(self, starts: HostArray | None, strictly: bool = False) -> bool:
        below = np.less if strictly else np.less_equal
        if starts is None:
            return bool(below(self.lower, self.upper).all())
        return bool((below(self.lower, starts) & below(starts, self.upper)).all())


def _is_side(node: Any) -> bool:
    return node is None or np.isscalar(node) or (hasattr(node, "shape") and not labels_of(node))


def _from_sides(bounds: Any, layout: Layout, names: Sequence[str]) -> Bounds:
    lower, upper = bounds
    return Bounds(layout.spread(lower, names, -np.inf), layout.spread(upper, names, np.inf))


def _from_pairs(bounds: Any, layout: Layout, names: Sequence[str]) -> Bounds:
    def is_pair(node: Any, part: Any) -> bool:
        if node is None:
            return True
        is_sequence = isinstance(node, list | tuple) or getattr(node, "shape", ()) != ()
        if not is_sequence or labels_of(node) or len(node) != 2:
            return False
        # Under a name, two arrays are that leaf's two sides.
        is_named = node is not bounds and isinstance(node, tuple)
        return all(
            (_is_side(side) and (is_named or np.ndim(side) == 0))
            or (is_named and isinstance(side, list))
            for side in node
        )

    read = Bounds(np.full(layout.dimension, -np.inf), np.full(layout.dimension, np.inf))
    for pair, places in layout.match(bounds, names, is_pair):
        for side, value in zip(read, (None, None) if pair is None else pair, strict=True):
            if value is not None:
                side[places] = np.broadcast_to(np.asarray(value, float), places.shape)
    return read


def _two_by_two(
    bounds: Any, layout: Layout, names: Sequence[str], starts: HostArray | None
) -> tuple[Bounds, list[str]]:
    """Two pairs for two parameters can be read either way, and the starts may tell which."""
    pairs = _from_pairs([list(pair) for pair in bounds], layout, names)
    sides = _from_sides([list(side) for side in bounds], layout, names)
    if not pairs.hold(starts) or np.array_equal(pairs, sides):
        return sides, []
    # None among numbers is SciPy's spelling, which the first release refused.
    if not sides.hold(starts) or any(entry is None for pair in bounds for entry in pair):
        return pairs, []
    # The first release took the sides, but only if they held the start strictly.
    read = sides if sides.hold(starts, strictly=True) else pairs
    ranges = " and ".join(
        f"{name} in ({low:g}, {high:g})" for name, low, high in zip(names, *read, strict=True)
    )
    return read, [
        f"`bounds` could be (all lower, all upper) or a pair for each parameter, and was read as "
        f"{ranges}. To leave no doubt, write it as a tuple of two lists, "
        "([lower, lower], [upper, upper]), or as a dict of pairs by name."
    ]


def _read(
    bounds: Any, layout: Layout, names: Sequence[str], starts: HostArray | None
) -> tuple[Bounds, list[str]]:
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    elif hasattr(bounds, "columns"):  # A table with a row for each parameter.
        rows = bounds.to_numpy().tolist()
        bounds = dict(zip(labels_of(bounds.T) or names, rows, strict=True))
    if isinstance(bounds, Mapping) or labels_of(bounds) or len(bounds) != 2:
        return _from_pairs(bounds, layout, names), []
    is_square = layout.dimension == 2 and all(
        (type(side) in (list, tuple) or (_is_side(side) and np.ndim(side) == 1))
        and len(side) == 2
        and all(_is_side(entry) and np.ndim(entry) == 0 for entry in side)
        for side in bounds
    )
    is_explicit = type(bounds) is tuple and not any(type(side) is tuple for side in bounds)
    if is_square and not is_explicit:
        return _two_by_two(bounds, layout, names, starts)
    return _from_sides(bounds, layout, names), []


def read_bounds(
    bounds: Any, layout: Layout, names: Sequence[str], starts: HostArray | None
) -> tuple[Bounds, list[str]]:
    """The bounds of every parameter, and any doubt about them. `starts` are rows."""
    try:
        read, notes = _read(bounds, layout, names, starts)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`bounds` must be (lower, upper), each a scalar or shaped like the position; or a "
            f"(lower, upper) pair for each parameter, in a list or a dict. Got {bounds!r}: {error}."
        ) from error
    is_usable = (read.lower <= read.upper) & (read.lower < np.inf) & (read.upper > -np.inf)
    for index in np.flatnonzero(~is_usable).tolist():
        raise ValueError(
            f"`bounds` for {names[index]} are ({read.lower[index]}, {read.upper[index]}), but the "
            "lower must be below the upper, or equal to it and finite to fix the parameter. A "
            "`bounds` of two entries is (all lower bounds, all upper bounds)."
        )
    return read, notes


def _slack(bound: HostArray, dtype: np.dtype[Any]) -> HostArray:
    return _ROUNDING * np.finfo(dtype).eps * np.abs(np.where(np.isfinite(bound), bound, 0))


def require_within(
    starts: HostArray, bounds: Bounds, names: Sequence[str], dtype: np.dtype[Any]
) -> None:
    lower, upper = bounds
    within = (starts >= lower - _slack(lower, dtype)) & (starts <= upper + _slack(upper, dtype))
    for chain, index in np.argwhere(~(within & np.isfinite(starts))):
        raise ValueError(
            f"The start of chain {chain} has {names[index]} = {starts[chain, index]}, which is not "
            f"inside its `bounds` ({lower[index]}, {upper[index]}). Move the start."
        )


def move_inside(rows: HostArray, bounds: Bounds, dtype: np.dtype[Any]) -> HostArray:
    """`rows` rounded to `dtype`, with whatever lies on a bound moved just inside it."""
    width, rows = bounds.upper - bounds.lower, rows.astype(dtype).astype(float)
    for bound, inwards in ((bounds.lower, 1), (bounds.upper, -1)):
        edge = np.where(np.isfinite(bound), bound, 0)
        inset = _INSET * np.minimum(width, np.where(edge == 0, 1, np.abs(edge)))
        inset = np.minimum(np.maximum(inset, _slack(edge, dtype)), width / 2)
        is_on = np.isfinite(bound) & (inwards * (rows - edge) < np.finfo(dtype).tiny)
        rows = np.where(is_on, edge + inwards * inset, rows)
    return rows.astype(dtype).astype(float)
