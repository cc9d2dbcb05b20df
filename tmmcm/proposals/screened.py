"""The whole proposal: draws from a mixture, of which only the promising reach the model.

A draw is kept with a known probability, so what is kept has a known density, up to a constant.
Metropolis-Hastings needs no more, and stays exact however wrong the surrogate is.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from tmmcm.arrays import entry, namespace, working_dtype
from tmmcm.maps.base import Map, compose
from tmmcm.maps.bounds import Box, Located
from tmmcm.proposals.mixture import Mixture
from tmmcm.proposals.surrogate import Surrogate
from tmmcm.types import AnyArray

_MOST_CANDIDATES = 5_000  # For each draw. Past it, a miss is returned as a draw of weight 0.
_LARGEST_BLOCK = 2**15  # Candidates drawn at once.
_LEAST_BLOCKS = 2, 4  # Without a screen and with one. Under vmap, all wait for any second block.
_WALL_POWER = 0.1  # Draws past a wall are kept far more often than a flat density would ask.
_MOST_REACH = 7.0  # Nats by which `reach` may favour a point.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Screen:
    """Keeps a draw in proportion to its weight under the surrogate, up to a `level`."""

    surrogate: Surrogate
    level: AnyArray
    log_floor: AnyArray  # No draw's chance is lower. At 0 the screen is off, and costs nothing.
    reach: AnyArray  # From 0 to 1: how much the surrogate's tails are flattened.

    def flattened(self, values: AnyArray) -> AnyArray:
        below = self.surrogate.offset - values
        return values + namespace(values).clip(self.reach * below, 0, _MOST_REACH)

    def log_density(self, points: AnyArray) -> AnyArray:
        return self.flattened(self.surrogate.predict(points))


class Moves(NamedTuple):
    """How a chain mixes turns through the map, differential jumps, draws that are fresh, and
    perhaps glides on the surrogate."""

    shares: AnyArray
    step_sizes: AnyArray  # Of all but the draws.
    population: AnyArray  # Posterior points, whose differences make the jumps.

    @property
    def has_glides(self) -> bool:
        return len(self.step_sizes) > 2

    def with_population(self, key: AnyArray, points: AnyArray, weights: AnyArray) -> "Moves":
        chosen = namespace(key).choice(key, weights, self.population.shape[1])
        return self._replace(population=points[:, chosen])


class Batch(NamedTuple):
    located: Located
    log_probs: AnyArray  # Of the mixture, plus the log chance of being kept.
    num_drawn: AnyArray  # With those that were not kept, which have weight 0 and cost nothing.

    @staticmethod
    def empty(xp: Any, dimension: int, count: int) -> "Batch":
        points, row = xp.zeros((dimension, count)), xp.zeros(count)
        return Batch(Located(points, points, row, row, row > 0), row, xp.zeros((), int))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proposal:
    """All that warm-up learns, as an immutable pytree: give it to `auto`, or to `save`."""

    box: Box
    mixture: Mixture
    screen: Screen | None
    pass_rate: AnyArray  # The share of draws that are kept, roughly.
    moves: Moves

    @property
    def transport(self) -> Map:
        """The one map that spans the posterior best."""
        return compose(self.box, entry(self.mixture.maps, 0))

    def _heights(self, points: AnyArray) -> AnyArray:
        """What the screen takes the log density to be, above its level."""
        xp, screen = namespace(points), self.screen
        if screen is None:
            return xp.zeros(points.shape[1])
        return xp.when(
            screen.log_floor < 0,
            lambda _: screen.log_density(points) - screen.level,
            xp.zeros(points.shape[1]),
        )

    def _log_keeps(self, located: Located, heights: AnyArray, log_probs: AnyArray) -> AnyArray:
        """The log chance of being kept. It never rises with `log_probs`."""
        xp, floor = namespace(heights), 0.0 if self.screen is None else self.screen.log_floor
        log_keeps = xp.minimum(_WALL_POWER * located.wall_log_dets + 0.3, 0)
        log_keeps += xp.clip(xp.fmax(heights - log_probs, -np.inf), floor, 0)
        return xp.where(located.is_inside, log_keeps, -np.inf)

    def _score(
        self, located: Located, heights: AnyArray, is_needed: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        xp = namespace(heights)
        log_probs = xp.apply_where(
            is_needed, self.mixture.log_prob, located.points, xp.zeros(len(heights))
        )
        log_keeps = self._log_keeps(located, heights, log_probs)
        return log_probs, xp.where(is_needed & (log_probs > -np.inf), log_keeps, -np.inf)

    def score(self, located: Located) -> tuple[AnyArray, AnyArray]:
        """The log density of the mixture, and the log chance of being kept."""
        return self._score(located, self._heights(located.points), located.is_inside)

    def log_prob(self, located: Located) -> AnyArray:
        """In the coordinates without bounds, and up to a constant: the pass rate."""
        return sum(self.score(located))

    def _candidates(
        self, key: AnyArray, count: int, is_scored: bool
    ) -> tuple[Located, AnyArray, AnyArray]:
        xp = namespace(key)
        draw_key, keep_key = xp.split_key(key)
        # Rounded first, so that the point that is scored is the point that is evaluated.
        points, bounds = self.mixture.sample_with_bounds(draw_key, count)
        located = self.box.locate(points.astype(working_dtype()).astype(points.dtype))
        log_uniforms = xp.log(xp.uniform(keep_key, (count,)))
        heights = self._heights(located.points)
        # The whole mixture is dear, and most draws are lost by the bound alone.
        may_pass = log_uniforms < self._log_keeps(located, heights, bounds)

        def scored(_: Any) -> tuple[AnyArray, AnyArray]:
            log_probs, log_keeps = self._score(located, heights, may_pass)
            return log_probs + log_keeps, log_uniforms < log_keeps

        # Without a screen at work, the chance of being kept does not depend on the density.
        outcome = bounds, may_pass & xp.isfinite(bounds)
        if is_scored:
            outcome = scored(outcome)
        elif self.screen is not None:
            outcome = xp.when(self.screen.log_floor < 0, scored, outcome)
        return located, *outcome

    def sample(self, key: AnyArray, count: int, is_scored: bool = True) -> Batch:
        """`count` independent draws that the screen has kept. Unless the batch `is_scored`, its
        log densities are not to be used."""
        xp, least = namespace(key), _LEAST_BLOCKS[self.screen is not None]

        def add_block(state: tuple[AnyArray, Batch]) -> tuple[AnyArray, Batch]:
            filled, batch = state
            wanted = xp.minimum(1.03 * (count - filled) / self.pass_rate + 16, _LARGEST_BLOCK)
            size = xp.size_hint(wanted, max(count // 4, least))
            located, log_probs, is_kept = self._candidates(
                xp.fold_in(key, batch.num_drawn), size, is_scored
            )
            has_given_up = batch.num_drawn > min(_MOST_CANDIDATES * count, 2**29)
            log_probs = xp.where(is_kept, log_probs, np.inf)
            located = located._replace(is_inside=is_kept)
            ranks = filled + xp.cumsum(is_kept | has_given_up)
            sources = xp.minimum(xp.searchsorted(ranks, xp.arange(count) + 1), size - 1)
            kept = jax.tree.map(
                lambda old, new: xp.where(xp.arange(count) < filled, old, new[..., sources]),
                batch[:2],
                (located, log_probs),
            )
            used = xp.where(ranks[-1] < count, size, sources[-1] + 1)
            return ranks[-1], Batch(kept[0], kept[1], batch.num_drawn + used)

        empty = Batch.empty(xp, self.mixture.dimension, count)
        return xp.while_loop(lambda s: s[0] < count, add_block, (xp.zeros((), int), empty))[1]
