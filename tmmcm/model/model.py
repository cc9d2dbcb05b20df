"""The user's model as a run sees it: batched, kept within the bounds, and counted."""

import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from tmmcm.adaptation.step_size import Algorithm
from tmmcm.adaptation.target import Walk
from tmmcm.cores import QuietBlas, map_tasks
from tmmcm.kernels.metropolis import State
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import inverse_all, split_into_blocks, working_dtype
from tmmcm.maps.bounds import Box
from tmmcm.model import compiled
from tmmcm.model.black_box import BlackBox, Caller
from tmmcm.model.journal import Journal
from tmmcm.positions import Layout
from tmmcm.types import HostArray, LogDensity

_THREADED_ABOVE = 5e-4  # Seconds for one batch. Below it, threads cost more than they save.
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass
class Tally:
    num_evaluations: int = 0
    num_invalid: int = 0  # NaN, +inf, or a rejected failure.
    first_invalid: list[float] | None = None
    first_infinite: list[float] | None = None
    first_failure: str | None = None
    model_seconds: float = 0.0


class Model:
    """A `Target`. It belongs to one call of `sample`, which closes it."""

    def __init__(
        self,
        logdensity_fn: LogDensity,
        args: tuple[Any, ...],
        layout: Layout,
        box: Box,
        start: HostArray,
        batch_size: int,
        mesh: Mesh | None,
    ) -> None:
        self.box, self.batch_size, self.mesh = box, batch_size, mesh
        self.units = box.units()
        self.tally = Tally()
        self.journal: Journal | None = None
        self.on_count = lambda: None
        self._lower, self._upper = (np.asarray(side)[:, None] for side in (box.lower, box.upper))
        self._is_bounded = np.isfinite(self._lower).any() or np.isfinite(self._upper).any()
        self._caller = None
        if isinstance(logdensity_fn, BlackBox):
            self._caller = Caller(logdensity_fn, layout, args)
            logdensity_fn, args = self._from_kernel, ()
        start = start.astype(working_dtype())
        self.density = compiled.Density.of(logdensity_fn, args, layout, box, start, self.on_host)
        self._threaded: bool | None = None  # Decided by the first call with several batches.
        self._blas = QuietBlas()
        self._deferred: BaseException | None = None

    @property
    def on_host(self) -> bool:
        return self._caller is not None

    @property
    def num_evaluations(self) -> int:
        return self.tally.num_evaluations

    def close(self) -> None:
        self._blas.close()
        if self._caller:
            self._caller.workers.close()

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
            values = self.logdensities(np.compress(inside, positions, axis=1))
            log_targets[inside] = np.where(values < np.inf, values + log_dets[inside], -np.inf)
        return log_targets

    def logdensities(self, positions: HostArray) -> HostArray:
        """The model's own values at columns that lie within the bounds."""
        count, tally = positions.shape[1], self.tally
        parts, size = [], self.batch_size if self.on_host else count
        for start in range(0, count, size):
            part = positions[:, start : start + size]
            parts.append(self.journal.answer(part, self._ask) if self.journal else self._ask(part))
            # A compiled batch has one size, and what fills it up is evaluated too.
            padding = 0 if self.on_host else -count % self.batch_size
            tally.num_evaluations += part.shape[1] + padding
            self.on_count()
        values = np.concatenate(parts)
        invalid, infinite = ~(values < np.inf), values == np.inf
        tally.num_invalid += int(invalid.sum())
        if invalid.any() and tally.first_invalid is None:
            tally.first_invalid = positions[:, np.argmax(invalid)].tolist()
        if infinite.any() and tally.first_infinite is None:
            tally.first_infinite = positions[:, np.argmax(infinite)].tolist()
        return values

    def _ask(self, positions: HostArray) -> HostArray:
        began = time.perf_counter()
        with self._blas.lifted():
            if self._caller:
                values = self._caller(positions.T)
                self.tally.first_failure = self.tally.first_failure or self._caller.first_failure
            else:
                blocks = split_into_blocks(positions, self.batch_size)
                parts = map_tasks(self._run_batch, blocks, bool(self._threaded))
                values = np.concatenate(parts, dtype=float)
                if len(blocks) > 1 and self._threaded is None:
                    seconds = (time.perf_counter() - began) / len(blocks)
                    self._threaded = self._threads_pay(blocks[0], seconds)
        self.tally.model_seconds += time.perf_counter() - began
        return values[: positions.shape[1]]

    def _run_batch(self, block: HostArray) -> HostArray:
        try:
            return np.asarray(compiled.evaluate_batch(self.density, block, self.mesh))
        except _UNTRACEABLE as error:
            raise TypeError(
                "JAX cannot trace `logdensity_fn` (the cause is shown above). Write it with "
                "jax.numpy, or wrap it: tmmcm.black_box(logdensity_fn)."
            ) from error

    def _threads_pay(self, block: HostArray, seconds: float) -> bool:
        """XLA runs a loop, such as an ODE solve, on one core; so batches go side by side."""
        if self.mesh or jax.default_backend() != "cpu" or seconds < _THREADED_ABOVE:
            return False
        return not compiled.calls_back(
            compiled.evaluate_batch.trace(self.density, block, None).jaxpr
        )

    def _from_kernel(self, positions: HostArray) -> HostArray:
        """To raise inside a JAX callback is undefined, so an error waits for the walk to end."""
        if self._deferred is None:
            try:
                return self.logdensities(positions.T)
            except BaseException as error:
                self._deferred = error
        return np.full(len(positions), -np.inf)

    def with_gradients(self, states: State) -> State:
        self.tally.num_evaluations += 2 * len(states.logdensity)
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
        with self._blas.lifted():
            steps = jax.device_get(
                compiled.take_steps(
                    self.density, algorithm, transport, states, tuning, limits, seed, self.mesh
                )
            )
        if self._deferred is not None:
            raise self._deferred
        if not self.on_host:
            self.tally.num_evaluations += int(steps.num_evaluations)
            self.tally.num_invalid += int(steps.num_invalid)
            self.tally.model_seconds += time.perf_counter() - began
            self.on_count()
        done = slice(int(steps.length))
        points = np.moveaxis(steps.points[done], -1, 0).astype(float)
        log_targets = steps.log_targets[done].astype(float)
        return Walk(
            steps.states, float(steps.step_size), points, log_targets, steps.is_accepted[done]
        )
