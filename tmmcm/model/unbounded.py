"""A model as warm-up and the chains see it, with the bounds taken away."""

from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.arrays import working_dtype
from tmmcm.kernels.metropolis import State
from tmmcm.kernels.needs import Algorithm
from tmmcm.maps.base import Map
from tmmcm.maps.bounds import Box, Located
from tmmcm.model import compiled
from tmmcm.model.model import Model
from tmmcm.types import HostArray


class Walk(NamedTuple):
    """Some steps of every chain under a sequential kernel."""

    states: State
    step_size: float
    points: HostArray  # (dimension, steps, chains)
    log_targets: HostArray  # (steps, chains)
    is_accepted: NDArray[np.bool_]
    is_divergent: NDArray[np.bool_] | None


class UnboundedModel:
    """`start` is a position where the model is known to work."""

    def __init__(self, model: Model, box: Box, start: HostArray) -> None:
        self.model, self.box, self.start = model, box, start.astype(working_dtype())
        self._deferred: BaseException | None = None

    @cached_property
    def density(self) -> compiled.Unbounded:
        box, start = jax.device_put((self.box, self.start))
        if self.model.on_host:
            return compiled.Unbounded(box, start, None, self._from_kernel)
        return compiled.Unbounded(box, start, self.model.density, None)

    def evaluate(self, located: Located) -> tuple[HostArray, int]:
        """The user's log density, -inf where it is unusable; and the evaluations that it took."""
        inside, before = located.is_inside, self.model.num_evaluations
        values = np.full(len(inside), -np.inf)
        if inside.any():
            values[inside] = self.model.logdensities(np.compress(inside, located.positions, 1))[0]
        return np.where(values < np.inf, values, -np.inf), self.model.num_evaluations - before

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
        key: HostArray,
        algorithm: Algorithm,
        transport: Map,
        states: State,
        step_size: float,
        gain: float,
        allowance: float,
        max_steps: int = compiled.STEPS_PER_WALK,
    ) -> Walk:
        """A bounded number of steps, within `allowance` evaluations, tuned with this `gain`."""
        model, real = self.model, working_dtype().type
        limits = np.int32(min(max_steps, compiled.STEPS_PER_WALK)), np.int32(min(allowance, 2**30))
        arguments = algorithm, transport, states, (real(step_size), real(gain)), limits, key[0]
        with model.blas.lifted() if model.on_host else model.timed():
            steps = jax.device_get(compiled.take_steps(self.density, *arguments, model.mesh))
        if self._deferred is not None:
            raise self._deferred
        if not model.on_host:
            model.tally.num_evaluations += int(steps.num_evaluations)
            model.tally.num_invalid += int(steps.num_invalid)
            model.on_count()
        done = slice(int(steps.length))
        return Walk(
            steps.states,
            float(steps.step_size),
            np.moveaxis(steps.points[done], -1, 0).astype(float),
            steps.log_targets[done].astype(float),
            steps.is_accepted[done],
            None if steps.is_divergent is None else steps.is_divergent[done],
        )
