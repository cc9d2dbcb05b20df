"""The points of recent rounds, each weighed against the mixture of all their proposals (the
multiple importance sampling of Cornuet et al., 2012)."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, log_sum, namespace
from tmmcm.proposals.mixture import Mixture
from tmmcm.types import AnyArray

_WINDOW = 10  # Rounds. Each is scored under every other's proposal.


class Pool(NamedTuple):
    mixtures: Mixture  # Stacked by round, like the rest.
    points: AnyArray  # (round, dimension, count)
    log_targets: AnyArray
    log_probs: AnyArray  # (round of the proposal, round of the points, count)
    num_drawn: AnyArray
    num_rounds: AnyArray

    @staticmethod
    def empty(mixture: Mixture, count: int) -> "Pool":
        xp = namespace(mixture.shares)
        return Pool(
            xp.copies(mixture, _WINDOW),
            xp.zeros((_WINDOW, mixture.dimension, count)),
            xp.zeros((_WINDOW, count)) - np.inf,
            xp.zeros((_WINDOW, _WINDOW, count)),
            xp.zeros(_WINDOW),
            xp.zeros((), int),
        )

    @property
    def newest(self) -> AnyArray:
        return (self.num_rounds - 1) % _WINDOW

    def extended(
        self, mixture: Mixture, points: AnyArray, log_targets: AnyArray, num_drawn: AnyArray
    ) -> "Pool":
        xp, slot = namespace(points), self.num_rounds % _WINDOW
        filled = xp.minimum(self.num_rounds + 1, _WINDOW)
        mixtures, every = (
            xp.put_entry(self.mixtures, slot, mixture),
            xp.put(self.points, slot, points),
        )

        def score(index: AnyArray, log_probs: AnyArray) -> AnyArray:
            other, is_old = (slot - (index + 1) // 2) % _WINDOW, index % 2 == 0
            pair = xp.where(is_old, other, slot), xp.where(is_old, slot, other)
            return xp.append_row(log_probs, pair, entry(mixtures, pair[0]).log_prob(every[pair[1]]))

        return Pool(
            mixtures,
            every,
            xp.put(self.log_targets, slot, log_targets),
            xp.repeat(2 * filled - 1, score, self.log_probs.copy()),
            xp.put(self.num_drawn, slot, num_drawn),
            self.num_rounds + 1,
        )

    def weighed(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The points as columns, their log targets and their log weights."""
        xp = namespace(self.points)
        log_shares = xp.log(self.num_drawn / self.num_drawn.sum())[:, None, None]
        log_targets = self.log_targets.ravel()
        log_weights = log_targets - log_sum(self.log_probs + log_shares).ravel()
        log_weights = xp.where(xp.isfinite(log_weights), log_weights, -np.inf)
        points = xp.where(log_weights > -np.inf, xp.concatenate(self.points, axis=1), 0)
        return points, log_targets, log_weights
