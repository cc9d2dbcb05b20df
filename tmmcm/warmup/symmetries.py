"""The usual ways in which other parameters give a model the same fit.

Each is only a guess, for the model to confirm. One that does not apply is NaN, and costs nothing.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import Box
from tmmcm.types import AnyArray

SAME = 0.01  # Nats, for rounding and a solver's noise.
_THOROUGH_UP_TO = 12  # Dimensions. Past it, trying the rarer layouts would cost too much.
_THIRDS = 3  # For each pair of parameters.
_INSIDE = 0.005  # Of an angle's range.
_TURNS, _ROUGHLY = np.array([2 * np.pi, 360]), 0.01


@cache
def swaps(dimension: int) -> NDArray[np.int32]:
    """(dimension, swap): orders in which two parts have changed places. Each part's parameters lie
    together, or each beside the other part's. Neighbours are enough, as the rest follow from them.
    """
    places = range(dimension)
    runs = [places[i::gap][:size] for i in places for gap in places[1:] for size in places[1:]]
    parts: set[tuple[Sequence[int], int]]  # Each with how far on the other lies.
    parts = {(run, len(run) if run.step == 1 else 1) for run in runs}
    parts |= {((one,), shift) for one in places for shift in places}
    if dimension <= _THOROUGH_UP_TO:  # Other parameters may lie in between.
        parts |= {(run, shift) for run in runs if run.step == 1 for shift in places}
        parts |= {(three, 1) for three in combinations(places, 3)}
    orders = set()
    for part, shift in parts:
        own, other = np.array(part), np.array(part) + shift
        if other[-1] < dimension and not set(own) & set(other):
            order = np.arange(dimension)
            order[own], order[other] = other, own
            orders.add(tuple(order))
    return np.array(sorted(orders), np.int32).T


def _swapped(box: Box, position: AnyArray) -> AnyArray:
    """Like parts that add up, as exponentials or peaks do; and with each weight w as 1 - w."""
    xp, orders = namespace(position), swaps(len(position))
    images, stays = position[orders], orders == np.arange(len(position))[:, None]
    is_weight = ((box.lower == 0) & (box.upper == 1))[:, None] & stays
    reweighted = xp.where(is_weight.any(axis=0), xp.where(is_weight, 1 - images, images), np.nan)
    return xp.concatenate([images, reweighted], axis=1)


def _are_angles(box: Box) -> AnyArray:
    return (abs((box.upper - box.lower)[:, None] / _TURNS - 1) < _ROUGHLY).any(axis=1)


def _reversed(box: Box, position: AnyArray) -> AnyArray:
    """One sign or two, where an angle goes half way round instead. And each parameter from the
    other end of its range, where an angle's mode goes on if a bound has cut it."""
    xp, rows, width = namespace(position), np.arange(len(position))[:, None], box.upper - box.lower
    turned = box.lower + (position - box.lower + width / 2) % width
    opposite = xp.where(_are_angles(box), turned, -position)
    across = box.lower + box.upper - position
    first, second = np.triu_indices(len(position))
    signs = xp.where((rows == first) | (rows == second), opposite[:, None], position[:, None])
    return xp.concatenate([signs, xp.where(rows == rows.T, across[:, None], position[:, None])], 1)


def _traded(box: Box, shape: Gaussian, position: AnyArray) -> AnyArray:
    """A chain of first-order steps gives the same curve whichever is the slow one: the flip-flop of
    pharmacokinetics. So two rates change places, and a third parameter makes up for it."""
    xp, rows = namespace(position), np.arange(len(position))[:, None]
    whiten = shape.as_map().whiten
    whiten = whiten / xp.linalg.norm(whiten, axis=0)
    ties, pairs = abs(whiten.T @ whiten), np.array(np.triu_indices(len(position), 1), np.int32)
    # The data fix the third only together with the rates, so it is among the most tightly tied.
    is_own, count = (rows == pairs[0]) | (rows == pairs[1]), min(_THIRDS, len(position) - 2)
    thirds = xp.argsort(xp.where(is_own.T, 1, -ties[pairs].max(axis=0)), axis=1)[:, :count]
    indices = xp.concatenate([xp.asarray(pairs.repeat(count, axis=1)), thirds.reshape(1, -1)])
    # Parameters that can be negative are taken for logarithms.
    are_plain = (box.lower >= 0)[indices].all(axis=0)
    one, other, third = xp.where(are_plain, xp.log(position[indices]), position[indices])

    def image(*values: AnyArray) -> AnyArray:
        columns = position[:, None]
        for index, value in zip(indices, values, strict=True):
            columns = xp.where(rows == index, xp.where(are_plain, xp.exp(value), value), columns)
        return columns

    scaled = [image(other, one, third + sign * (other - one)) for sign in (1, -1)]
    # Or the third is a clearance, and one of the rates is that over a volume.
    return xp.concatenate([*scaled, image(third - other, third - one, third)], axis=1)


def guesses(box: Box, shape: Gaussian, point: AnyArray) -> AnyArray:
    """Columns of positions that may fit as well as a `point` of a mode with this `shape`."""
    position = box.locate(point[:, None]).positions[:, 0]
    kinds = _swapped(box, position), _reversed(box, position), _traded(box, shape, position)
    return namespace(point).concatenate(kinds, axis=1)


def rebased(box: Box, position: AnyArray) -> list[AnyArray]:
    """Two parts change places, of which one is given by its offset from the other or its ratio to
    it; by the inverse of that; or by the total of both. Their sizes are left to a hike."""
    xp, rows = namespace(position), np.arange(len(position))[:, None]
    parts, links = np.nonzero(rows != rows.T)
    part, link, is_ratio = position[parts], position[links], box.lower[links] >= 0
    inverse = xp.where(is_ratio, 1 / link, -link)

    def image(new_part: AnyArray, new_link: AnyArray) -> AnyArray:
        others = xp.where(rows == links, new_link, position[:, None])
        return xp.where(rows == parts, new_part, others)

    moved = [xp.where(is_ratio, part * by, part + by) for by in (link, inverse)]
    return [*(image(own, inverse) for own in moved), image(link - part, link)]


def wrapped(box: Box, outermost: AnyArray) -> AnyArray:
    """A ridge that leaves by one bound of an angle comes back by the other. `outermost` holds the
    high position that is least in each parameter, and then the one that is greatest."""
    xp, inside = namespace(outermost), _INSIDE * (box.upper - box.lower)
    ends = xp.concatenate([box.upper - inside, box.lower + inside])
    images = xp.where(np.tile(np.eye(len(inside), dtype=bool), 2), ends, outermost)
    return xp.where(xp.tile(_are_angles(box), 2), images, np.nan)
