"""A mixture of maps: a few that each span the whole posterior, and many patches.

A chain sticks wherever the target is much denser than the proposal. So each map pulls back a
heavy-tailed law as well as the normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import entry, namespace, squared_norms
from tmmcm.maps.blocks import blockwise
from tmmcm.maps.layers import Stack
from tmmcm.maps.patches import Patch
from tmmcm.proposals.laws import FewWide, Normal, Student
from tmmcm.types import AnyArray

# The share of each map's draws that are heavy-tailed. More guards tails, and wastes more draws.
MAP_HEAVY_SHARES = np.array([0.1, 0.4])
PATCH_HEAVY_SHARE = 0.3
NUM_MAPS = len(MAP_HEAVY_SHARES)
_SLACK = 0.5  # Nats, so that rounding breaks no bound.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
    maps: Stack  # Stacked: one of the bulk, and one that leans towards what the first misses.
    patches: Patch
    shares: AnyArray  # Of the maps and then the patches. A part with share 0 costs nothing.

    @property
    def dimension(self) -> int:
        return self.patches.scales.shape[-1]

    def sample(self, key: AnyArray, count: int) -> AnyArray:
        return self.sample_with_bounds(key, count)[0]

    def sample_with_bounds(self, key: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
        """Draws, and a lower bound on `log_prob` at each: that of its own part, which is free."""
        xp = namespace(key)
        choice_key, normal_key, wide_key, student_key = xp.split_key(key, 4)
        for_part, for_law = xp.uniform(choice_key, (2, count))
        edges = xp.cumsum(self.shares)
        parts = xp.searchsorted(edges, for_part * edges[-1], side="right")
        heavy_shares = xp.array([*MAP_HEAVY_SHARES, PATCH_HEAVY_SHARE])
        is_heavy = for_law < heavy_shares[xp.minimum(parts, NUM_MAPS)]
        is_patch = parts >= NUM_MAPS

        points = xp.normal(normal_key, (self.dimension, count))
        for mask, law, law_key in (
            (~is_patch, FewWide(), wide_key),
            (is_patch, Student(), student_key),
        ):
            widen = lambda normals, law=law, law_key=law_key: law.sample(law_key, normals)  # noqa: E731
            points = xp.apply_where(is_heavy & mask, widen, points, points)

        def through_map(index: AnyArray, columns: AnyArray) -> AnyArray:
            invert = partial(blockwise, _invert_map, (self.maps, index))
            return xp.apply_where(parts == index, invert, columns, columns)

        # The last row goes in as the number of a patch, and comes out as a log density.
        columns = xp.concatenate([points, (parts - NUM_MAPS)[None].astype(points.dtype)])
        through_patches = partial(blockwise, _invert_patches, self.patches)
        columns = xp.apply_where(is_patch, through_patches, columns, columns)
        columns = xp.repeat(NUM_MAPS, through_map, columns)
        return columns[:-1], columns[-1] + xp.log(self.shares[parts] / edges[-1]) - _SLACK

    def log_parts(self, points: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The log density of each part, that of the whole, and the squared radius in the
        reference space of the part that is nearest."""
        return blockwise(_log_parts, self, points)

    def log_prob(self, points: AnyArray) -> AnyArray:
        return blockwise(_log_parts, self, points, lambda outputs: outputs[1])


def _invert_map(choice: tuple[Stack, Array], columns: Array) -> Array:
    points, log_dets = entry(*choice)._inverse(columns[:-1])
    return jnp.vstack([points, _log_law_of_map(columns[:-1], choice[1]) - log_dets])


def _invert_patches(patches: Patch, columns: Array) -> Array:
    references, choices = columns[:-1], columns[-1].astype(jnp.int32)
    log_probs = _log_law_of_patch(references) + patches.log_det[choices]
    return jnp.vstack([patches.inverse(choices, references), log_probs])


def _log_blend(references: Array, heavy: Student | FewWide, share: Array | float) -> Array:
    return jnp.logaddexp(
        jnp.log1p(-share) + Normal().log_prob(references),
        jnp.log(share) + heavy.log_prob(references),
    )


def _log_law_of_map(references: Array, index: Array) -> Array:
    return _log_blend(references, FewWide(), jnp.array(MAP_HEAVY_SHARES)[index])


def _log_law_of_patch(references: Array) -> Array:
    return _log_blend(references, Student(), PATCH_HEAVY_SHARE)


def _log_parts(mixture: Mixture, points: Array) -> tuple[Array, Array, Array]:
    shares = mixture.shares / jnp.sum(mixture.shares)
    order = jnp.argsort(~(shares > 0), stable=True)

    def of_map(part: Array) -> tuple[Array, Array]:
        references, log_det = entry(mixture.maps, part)._forward(points)
        return references, _log_law_of_map(references, part) + log_det

    def of_patch(part: Array) -> tuple[Array, Array]:
        patch = entry(mixture.patches, part - NUM_MAPS)
        references = patch.forward(points)
        return references, _log_law_of_patch(references) + patch.log_det

    def add(score: Callable, rank: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (log_parts, total, radii), part = state, order[rank]
        references, log_probs = score(part)
        log_probs = jnp.fmax(log_probs, -jnp.inf)
        return (
            log_parts.at[part].set(log_probs),
            jnp.logaddexp(total, log_probs + jnp.log(shares[part])),
            jnp.fmin(radii, squared_norms(references)),
        )

    nothing = jnp.full((len(shares), points.shape[1]), -jnp.inf, points.dtype)
    num_maps, num_parts = jnp.sum(shares[:NUM_MAPS] > 0), jnp.sum(shares > 0)
    state = jax.lax.fori_loop(0, num_maps, partial(add, of_map), (nothing, nothing[0], -nothing[0]))
    return jax.lax.fori_loop(num_maps, num_parts, partial(add, of_patch), state)
