"""A target's density for the peers that run on the host."""

import jax
import numpy as np

from benchmarks.targets import Target


class BatchedDensity:
    """Takes batches of any size, and counts the points within the bounds: the rest are free."""

    def __init__(self, target: Target, size: int) -> None:
        self.evaluations = 0
        self._target = target
        self._filler = np.tile(target.initial_position, (size, 1))
        if target.host_fn is None:
            self._compiled = jax.jit(jax.vmap(target.logdensity_fn)).lower(self._filler).compile()

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        if self._target.host_fn:
            return self._target.host_fn(points)
        size, values = len(self._filler), [np.empty(0)]
        for start in range(0, len(points), size):
            part = points[start : start + size]
            padded = np.concatenate([part, self._filler[len(part) :]])
            values.append(np.asarray(self._compiled(padded))[: len(part)])
        return np.concatenate(values)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        lower, upper = self._target.bounds
        inside = np.all((points > lower) & (points < upper), axis=1)
        self.evaluations += int(inside.sum())
        values = np.full(len(points), -np.inf)
        values[inside] = self._evaluate(points[inside])
        return np.where(np.isnan(values), -np.inf, values)
