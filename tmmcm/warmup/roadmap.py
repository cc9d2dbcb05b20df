"""Chains of links between a few ends, of which only the shortest are tested: the lazy roadmap of
Bohlin and Kavraki (2000)."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray


class Roadmap(NamedTuple):
    gaps: AnyArray  # (node, node): squared distances; once tested, 0 if level and else infinite.
    homes: AnyArray  # (end, node): the one node that stands for each end, if it has one.
    num_steps: AnyArray
    lengths: AnyArray  # (end, node): the sum of the gaps on the shortest chain from its home.
    parents: AnyArray  # (end, node): the node before it on that chain.

    @staticmethod
    def of(gaps: AnyArray, homes: AnyArray, num_steps: AnyArray) -> "Roadmap":
        xp = namespace(gaps)

        def lengthen(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
            lengths, parents, _ = state
            through = lengths[:, None] + gaps
            best = xp.argmin(through, axis=2)
            least = xp.take_along_axis(through, best[..., None], 2)[..., 0]
            gains = least < lengths
            return xp.minimum(least, lengths), xp.where(gains, best, parents), gains.any()

        themselves = 0 * homes + xp.arange(len(gaps))
        start = xp.where(homes, 0 * gaps[:1, :1], np.inf), themselves, xp.ones((), bool)
        return Roadmap(gaps, homes, num_steps, *xp.while_loop(lambda s: s[2], lengthen, start)[:2])

    @property
    def to_others(self) -> AnyArray:
        """(end, node): the shortest chain to any other end."""
        xp, is_other = namespace(self.gaps), ~np.eye(len(self.homes), dtype=bool)
        return xp.where(is_other[..., None], self.lengths, np.inf).min(axis=1)

    @property
    def shortest(self) -> AnyArray:
        """Between any two ends. It is 0 if they are in one piece."""
        return (self.lengths + self.to_others).min()

    def next_links(self, count: int) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The nodes of untested links on the shortest chains, and which of them exist."""
        xp, size = namespace(self.gaps), len(self.gaps)
        # A link is tested from the end that is nearer to its parent, which spares most repeats.
        is_open = xp.take_along_axis(self.lengths <= self.to_others, self.parents, 1)
        is_open &= self.gaps[np.arange(size), self.parents] > 0
        chains = xp.where(is_open, self.lengths + self.to_others, np.inf).ravel()
        chosen = xp.argsort(chains)[np.arange(count) % len(chains)]
        is_new = (chains[chosen] < np.inf) & (np.arange(count) < len(chains))
        return chosen % size, self.parents.ravel()[chosen], is_new

    def after(
        self, first: AnyArray, second: AnyArray, is_new: AnyArray, is_level: AnyArray
    ) -> "Roadmap":
        xp, nodes = namespace(self.gaps), np.arange(len(self.gaps))

        def links(mask: AnyArray) -> AnyArray:
            own = (mask * (first == nodes[:, None]) * 1.0) @ (second[:, None] == nodes) > 0
            return own | own.T

        gaps = xp.where(links(is_new & is_level), 0, xp.where(links(is_new), np.inf, self.gaps))
        return Roadmap.of(gaps, self.homes, self.num_steps + 1)
