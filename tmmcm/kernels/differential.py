"""Differential evolution: a symmetric jump by the difference of two members of a population.

Differences take the population's shape, at scales large and small, and carry a point from one
mode to another.
"""

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray

_SUBSET_SHARE = 0.3  # Of jumps, which move a few parameters far: that crosses a slab at once.
_LEAP_SHARE = 0.05  # Of jumps, which take the whole difference: that changes modes.
_SCALE_SPREAD = 0.6
_JITTER = 0.01  # Of the population's spread, so that it cannot be caught in a plane.


def jump(
    key: AnyArray, population: AnyArray, count: int, step_size: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Some jumps, and which of them `step_size` scales."""
    xp, (dimension, members) = namespace(key), population.shape
    uniform_key, normal_key = xp.split_key(key)
    uniforms = xp.uniform(uniform_key, (4 + dimension, count))
    normals = xp.normal(normal_key, (1 + dimension, count))
    first = (uniforms[0] * members).astype(int) % members
    second = (first + 1 + (uniforms[1] * (members - 1)).astype(int)) % members
    difference = population[:, first] - population[:, second]

    is_leap, is_subset = uniforms[2] < _LEAP_SHARE, uniforms[2] > 1 - _SUBSET_SHARE
    scale = xp.where(is_leap, 1, step_size * xp.exp(_SCALE_SPREAD * normals[0]))
    ranks = uniforms[4:]
    is_moved = (ranks == ranks.min(axis=0)) | (ranks < uniforms[3] ** 3 / 2)
    scales = xp.where(is_subset, is_moved * uniforms[3] ** 0.5, scale)
    jitter = _JITTER * step_size * population.std(axis=1)[:, None] * normals[1:]
    return scales * (difference + jitter), ~is_leap & ~is_subset
