"""A model as warm-up and the chains see it, with the bounds transformed away."""

import time
from functools import cached_property

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.adaptation.step_size import Algorithm
from tmmcm.adaptation.target import Walk
from tmmcm.kernels.metropolis import State
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import inverse_all, working_dtype
from tmmcm.maps.bounds import Box
from tmmcm.model import compiled
from tmmcm.model.model import Model
from tmmcm.types import HostArray


class UnboundedModel:
    """A `Target`. `start` is a position where the model is known to work."""

    def __init__(self, model: Model, box: Box, start: HostArray) -> None:
        self.model, self.box, self.start = model, box, start.astype(working_dtype())
        self.batch_size, self.on_host, self.units = model.batch_size, model.on_host, box.units()
        self._lower, self._upper = (np.asarray(side)[:, None] for side in (box.lower, box.upper))
        self._is_bounded = np.isfinite(self._lower).any() or np.isfinite(self._upper).any()
        self._deferred: BaseException | None = None

    @property
    def num_evaluations(self) -> int:
        return self.model.num_evaluations

    @cached_property
    def density(self) -> compiled.Unbounded:
        if self.on_host:
            return compiled.Unbounded(self.box, jax.device_put(self.start), None, self._from_kernel)
        return compiled.Unbounded(self.box, jax.device_put(self.start), self.model.density, None)

    def to_positions(self, points: HostArray) -> tuple[HostArray, HostArray]:
        if not self._is_bounded:
            return points, np.zeros(points.shape[1])
        return inverse_all(self.box, points)

    def _within(self, positions: HostArray) -> NDArray[np.bool_]:
        return np.all((positions > self._lower) & (positions < self._upper), axis=0)

    def inside(self, points: HostArray) -> NDArray[np.bool_]:
        return self._within(self.to_positions(points)[0])

    def evaluate(self, points: HostArray) -> HostArray:
        positions, log_dets = self.to_positions(points)
        inside, log_targets = self._within(positions), np.full(points.shape[1], -np.inf)
        if inside.any():
            values = self.model.logdensities(np.compress(inside, positions, axis=1))[0]
            log_targets[inside] = np.where(values < np.inf, values + log_dets[inside], -np.inf)
        return log_targets

    def _from_kernel(self, positions: HostArray) -> HostArray:
        """To raise inside a JAX callback is undefined, so an error waits for the walk to end."""
        if self._deferred is None:
            try:
                return self.model.logdensities(positions.T)[0]
            except BaseException as error:
                self._deferred = error
        return np.full(len(positions), -np.inf)

    def with_gradients(self, states: State) -> State:
        self.model.tally.num_evaluations += 2 * len(states.logdensity)
        return states._replace(logdensity_grad=compiled.gradients(self.density, states.position))

    def walk(
        self,
        algorithm: Algorithm,
        transport: Map,
        states: State,
        step_size: float,
        gain: float,
        allowance: int,
        rng: np.random.Generator,
        max_steps: int = compiled.STEPS_PER_WALK,
    ) -> Walk:
        real = working_dtype().type
        limits = np.int32(min(max_steps, compiled.STEPS_PER_WALK)), np.int32(min(allowance, 2**30))
        seed, began = rng.integers(2**32, dtype=np.uint32), time.perf_counter()
        tuning = real(step_size), real(gain)
        with self.model.blas.lifted():
            steps = jax.device_get(
                compiled.take_steps(
                    self.density,
                    algorithm,
                    transport,
                    states,
                    tuning,
                    limits,
                    seed,
                    self.model.mesh,
                )
            )
        if self._deferred is not None:
            raise self._deferred
        if not self.on_host:
            self.model.tally.num_evaluations += int(steps.num_evaluations)
            self.model.tally.num_invalid += int(steps.num_invalid)
            self.model.tally.model_seconds += time.perf_counter() - began
            self.model.on_count()
        done = slice(int(steps.length))
        points = np.moveaxis(steps.points[done], -1, 0).astype(float)
        log_targets = steps.log_targets[done].astype(float)
        return Walk(
            steps.states, float(steps.step_size), points, log_targets, steps.is_accepted[done]
        )
