"""Points for a far survey's frontier that no scout would reach.

Scouts follow the surrogate, so they stop where it has wrongly ended a ridge. These steps are
taken from the evaluated points alone.
"""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.maps.bounds import Walls
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray
from tmmcm.warmup.valleys import squared_distances

_SHORTEST_SIDESTEP = 0.1  # Of a parameter's spread, which is the longest.
_NEIGHBOURS = 16  # Of each parent: the nearest in each of so many parts of the known points.
_STRIDE, _STRIDE_SPREAD = 0.5, 0.5  # Of the way from a neighbour, and in its logarithm.
# Nats below the posterior, by the surrogate. Nearer, the scouts would go there anyway; and far
# deeper, a stride has mostly left the ridge.
_VETO, _VETO_WIDTH = 15.0, 0.5


def sidesteps(
    key: AnyArray, walls: Walls, parents: AnyArray, known: AnyArray, count: int
) -> AnyArray:
    """Some of `parents`, each with one parameter moved far. A branch often sets a parameter free,
    and the surrogate cannot foresee that from the trunk."""
    xp, (dimension, size) = namespace(key), parents.shape
    uniform_key, normal_key = xp.split_key(key)
    for_parent, for_axis, for_length = xp.uniform(uniform_key, (3, count))
    points = parents[:, (for_parent * size).astype(int) % size]
    is_moved = xp.arange(dimension)[:, None] == (for_axis * dimension).astype(int)
    lengths = _SHORTEST_SIDESTEP**for_length * xp.normal(normal_key, (count,))
    steps = is_moved * known.std(axis=1)[:, None] * lengths
    is_past = (points + steps < walls.lower[:, None]) | (points + steps > walls.upper[:, None])
    return points + xp.where(is_past, -steps, steps)


def strides(
    key: AnyArray,
    walls: Walls,
    surrogate: Surrogate,
    parents: AnyArray,
    known: AnyArray,
    count: int,
) -> AnyArray:
    """Some of `parents`, each carried on along the line from a neighbour among the `known` high
    points. At the end of a branch the neighbours all lie behind, so that leads further along."""
    xp, parts = namespace(key), min(_NEIGHBOURS, known.shape[1])
    length_key, choice_key = xp.split_key(key)
    known = known[:, : known.shape[1] // parts * parts]
    units = known.std(axis=1)[:, None] + 1e-30
    squares = squared_distances(parents / units, known / units)
    squares = xp.where(squares > 1e-4, squares, np.inf)  # A parent is not its own neighbour.
    nearest = squares.reshape(len(squares), -1, parts).argmin(axis=1) * parts + np.arange(parts)
    lengths = _STRIDE * xp.exp(_STRIDE_SPREAD * xp.normal(length_key, nearest.shape))
    points = parents[..., None] + lengths * (parents[..., None] - known[:, nearest])
    points = points.reshape(len(points), -1)

    depths = xp.maximum(surrogate.offset - surrogate.predict(points), 1)
    is_within = ((points > walls.lower[:, None]) & (points < walls.upper[:, None])).all(axis=0)
    worth = xp.where(is_within, -abs(xp.log(depths / _VETO)) / _VETO_WIDTH, -np.inf)
    return points[:, xp.resize(xp.shuffled(choice_key, worth), count)]
