"""A mixture of maps: a few that each span the whole posterior, and many patches.

A chain sticks wherever the target is much denser than the proposal. So each map pulls back a
heavy-tailed law as well as the normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from tmmcm.arrays import Tree, entry, log_add, log_sum, namespace, squared_norms
from tmmcm.maps.blocks import blockwise, chunkwise
from tmmcm.maps.layers import Stack, one_of
from tmmcm.maps.patches import Patch
from tmmcm.proposals.laws import FewWide, Normal, Student
from tmmcm.types import AnyArray

# The share of each map's draws that are heavy-tailed. More guards tails, and wastes more draws.
MAP_HEAVY_SHARES = np.array([0.1, 0.4])
PATCH_HEAVY_SHARE = 0.3
NUM_MAPS = len(MAP_HEAVY_SHARES)
_SLACK = 0.5  # Nats, so that rounding breaks no bound.
# Parts times coordinates. XLA scores them faster than NumPy, but takes a second to compile.
_COMPILED_ABOVE = 4e6
_GROUP_NUMBERS = 100_000  # Patches are scored in groups, whose terms fit the cache.
_TRACED_GROUP = 4  # At most, since it is not known how many are in use.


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

        def through(invert: Callable, part: Any, is_own: AnyArray, columns: AnyArray) -> AnyArray:
            apply = partial(xp.apply_where, is_own, partial(chunkwise, invert, part))
            return xp.when(is_own.any(), lambda columns: apply(columns, columns), columns)

        def through_map(index: AnyArray, columns: AnyArray) -> AnyArray:
            return through(_invert_map, (self.maps, index), parts == index, columns)

        # The last row goes in as the number of a patch, and comes out as a log density.
        columns = xp.concatenate([points, (parts - NUM_MAPS)[None].astype(points.dtype)])
        columns = through(_invert_patches, self.patches, is_patch, columns)
        columns = xp.repeat(NUM_MAPS, through_map, columns)
        return columns[:-1], columns[-1] + xp.log(self.shares[parts] / edges[-1]) - _SLACK

    def log_map(self, index: AnyArray, points: AnyArray) -> AnyArray:
        return chunkwise(_score_map, (self.maps, index), points)[0]

    def log_patches(self, points: AnyArray) -> AnyArray:
        """(patch, point), with -inf for a patch that has no share."""
        return self._apply(_score_patches, points)[0]

    def log_parts(self, points: AnyArray) -> AnyArray:
        """The same for all the parts."""
        return self._apply(_score_parts, points)[0]

    def log_blend(self, log_parts: AnyArray) -> AnyArray:
        """The log density of the whole, from `log_parts`."""
        xp = namespace(log_parts)
        used, shares = xp.among(self.shares > 0, np.arange(len(log_parts)), self.shares)
        return log_sum(log_parts[used] + xp.log(shares / shares.sum())[:, None])

    def log_prob(self, points: AnyArray) -> AnyArray:
        return self._apply(_log_prob, points)

    def squared_radii(self, points: AnyArray) -> AnyArray:
        """In the reference space of the part that is nearest."""
        return chunkwise(_score_parts, self, points)[1]

    def _apply(self, function: Callable[["Mixture", AnyArray], Any], points: AnyArray) -> Any:
        xp = namespace(points)
        is_heavy = xp.size_hint((self.shares > 0).sum() * points.size > _COMPILED_ABOVE, False)
        return (blockwise if is_heavy else chunkwise)(function, self, points)


def _invert_map(choice: tuple[Stack, AnyArray], columns: AnyArray) -> AnyArray:
    points, log_dets = one_of(*choice)._inverse(columns[:-1])
    log_probs = _log_law_of_map(columns[:-1], choice[1]) - log_dets
    return namespace(columns).concatenate([points, log_probs[None]])


def _invert_patches(patches: Patch, columns: AnyArray) -> AnyArray:
    references, choices = columns[:-1], columns[-1].astype(int)
    log_probs = _log_law_of_patch(references) + patches.log_dets(choices)
    return namespace(columns).concatenate([patches.inverse(choices, references), log_probs[None]])


def _log_law(references: AnyArray, heavy: Student | FewWide, share: AnyArray) -> AnyArray:
    xp = namespace(references)
    return log_add(
        xp.log1p(-share) + Normal().log_prob(references), xp.log(share) + heavy.log_prob(references)
    )


def _log_law_of_map(references: AnyArray, index: AnyArray) -> AnyArray:
    share = namespace(references).asarray(MAP_HEAVY_SHARES, references.dtype)[index]
    return _log_law(references, FewWide(), share)


def _log_law_of_patch(references: AnyArray) -> AnyArray:
    return _log_law(references, Student(), PATCH_HEAVY_SHARE)


def _scores(references: AnyArray, log_probs: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(references)
    return xp.fmax(log_probs, -np.inf), xp.fmin(squared_norms(references), np.inf)


def _score_map(choice: tuple[Stack, AnyArray], points: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Log densities, and squared radii in reference space."""
    references, log_dets = one_of(*choice)._forward(points)
    return _scores(references, _log_law_of_map(references, choice[1]) + log_dets)


class _Group(NamedTuple):
    """Some patches, scored at the same points."""

    members: AnyArray
    shares: AnyArray  # 0 for a member that the last group had too.
    log_probs: AnyArray
    radii: AnyArray


def _over_groups(
    mixture: Mixture, points: AnyArray, add: Callable[[Tree, _Group], Tree], state: Tree
) -> Tree:
    """Every patch that has a share, and perhaps some that have none, a group at a time."""
    xp, patches, shares = namespace(points), mixture.patches, mixture.shares[NUM_MAPS:]
    order, count = xp.argsort(~(shares > 0), stable=True), (shares > 0).sum()
    most = xp.size_hint(xp.maximum(count, 1), min(_TRACED_GROUP, len(shares)))
    size = min(max(_GROUP_NUMBERS // (patches.bends.shape[-1] * max(points.shape[1], 1)), 1), most)

    def add_group(number: AnyArray, state: Tree) -> Tree:
        places = xp.minimum(number * size, xp.maximum(count - size, 0)) + np.arange(size)
        members = order[places]
        some, is_used = entry(patches, members), shares[members, None] > 0
        references = some.forward(points).swapaxes(0, 1)
        log_probs, radii = _scores(
            references, _log_law_of_patch(references) + some.log_dets()[:, None]
        )
        log_probs, radii = xp.where(is_used, log_probs, -np.inf), xp.where(is_used, radii, np.inf)
        new_shares = xp.where(places < number * size, 0, shares[members])
        return add(state, _Group(members, new_shares, log_probs, radii))

    return xp.repeat(-(-count // size), add_group, state)


def _score_patches(mixture: Mixture, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The log density of each patch, and the least squared radius."""
    xp = namespace(points)

    def add(state: tuple[AnyArray, AnyArray], group: _Group) -> tuple[AnyArray, AnyArray]:
        log_parts = xp.append_row(state[0], group.members, group.log_probs)
        return log_parts, xp.minimum(state[1], group.radii.min(axis=0))

    nothing = xp.full((len(mixture.shares) - NUM_MAPS, points.shape[1]), -np.inf, points.dtype)
    return _over_groups(mixture, points, add, (nothing, -nothing[0]))


def _score_maps(mixture: Mixture, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(points)
    far = xp.full(points.shape[1], np.inf, points.dtype)

    def of_map(index: AnyArray) -> tuple[AnyArray, AnyArray]:
        is_used = mixture.shares[index] > 0
        return xp.when(is_used, lambda _: _score_map((mixture.maps, index), points), (-far, far))

    return xp.tabulate(of_map, NUM_MAPS)


def _score_parts(mixture: Mixture, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp, (log_maps, radii) = namespace(points), _score_maps(mixture, points)
    log_patches, nearest = _score_patches(mixture, points)
    return xp.concatenate([log_maps, log_patches]), xp.minimum(radii.min(axis=0), nearest)


def _log_prob(mixture: Mixture, points: AnyArray) -> AnyArray:
    """As `log_blend` of `log_parts`, without a row for each of the many parts that are unused."""
    xp, total = namespace(points), mixture.shares.sum()

    def blended(shares: AnyArray, log_parts: AnyArray) -> AnyArray:
        log_shares = xp.where(shares > 0, xp.log(xp.where(shares > 0, shares, 1) / total), -np.inf)
        return log_sum(log_parts + log_shares[:, None])

    def add(log_probs: AnyArray, group: _Group) -> AnyArray:
        return log_add(log_probs, blended(group.shares, group.log_probs))

    of_maps = blended(mixture.shares[:NUM_MAPS], _score_maps(mixture, points)[0])
    return _over_groups(mixture, points, add, of_maps)
