"""Log densities that JAX cannot trace."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.checks import require_count, require_scalar
from tmmcm.kernels.metropolis import Skippable, as_floats
from tmmcm.model.workers import Workers
from tmmcm.positions import Layout
from tmmcm.types import HostArray, LogDensity, PyTree


class ModelError(RuntimeError):
    """A black box raised or its worker died, at `position`. From `sample`, `partial_result`
    holds the draws so far, or None during warm-up."""

    position: PyTree = None
    partial_result: Any = None


def _call(function: LogDensity, args: tuple[Any, ...], position: PyTree) -> Any:
    return function(position, *args)


def call_host(host: Callable[[HostArray], HostArray], needed: Array, point: Array) -> Array:
    """`host`, which takes (count, dimension) points, from traced code. Under vmap it gets the
    needed points of the whole batch in one call."""

    def callback(needed: Any, points: Any) -> Any:
        needed, points = np.asarray(needed), np.asarray(points)
        values = np.full(needed.shape, -np.inf, points.dtype)
        if needed.any():
            values[needed] = host(points[needed].astype(float))
        return values

    result = jax.ShapeDtypeStruct((), point.dtype)
    return jax.pure_callback(callback, result, needed, point, vmap_method="broadcast_all")


@dataclass(frozen=True, eq=False)
class BlackBox(Skippable):
    function: LogDensity
    executor: Executor | Callable[[], Executor] | None
    vectorized: bool | int
    on_error: str

    def evaluate_if(self, needed: Array, position: PyTree, *args: Any) -> Array:
        position = as_floats(position)
        layout = Layout(
            jax.tree.structure(position), tuple(map(jnp.shape, jax.tree.leaves(position)))
        )
        return call_host(Caller(self, layout, args), needed, ravel_pytree(position)[0])


class Caller:
    """The calls of one run to a black box."""

    def __init__(self, box: BlackBox, layout: Layout, args: tuple[Any, ...]) -> None:
        self.box, self.layout = box, layout
        self.workers = Workers(partial(_call, box.function, args), box.executor)
        self.first_failure: str | None = None

    def _position(self, points: HostArray) -> PyTree:
        # A copy, in case the model writes to it; and scalars as scalars, not 0-d arrays.
        return jax.tree.map(lambda leaf: leaf[()], self.layout.unravel(points.copy()))

    def __call__(self, points: HostArray) -> HostArray:
        """Log densities of (count, dimension) points; NaN for a failure that is to be rejected."""
        groups = list(points)
        if self.box.vectorized:
            size = len(points) if self.box.vectorized is True else self.box.vectorized
            groups = [points[start : start + size] for start in range(0, len(points), size)]
        stops = self.box.on_error == "raise"
        outcomes = self.workers.map([self._position(group) for group in groups], stops)
        values = []
        for group, outcome in zip(groups, outcomes, strict=False):
            if outcome.failure and (stops or outcome.is_fatal):
                raise self._error(group, outcome.failure, outcome.is_fatal)
            self.first_failure = self.first_failure or outcome.failure
            shape = group.shape[:-1]
            values.append(
                np.full(shape, np.nan) if outcome.failure else self._checked(outcome.value, shape)
            )
        return np.hstack(values)

    def _checked(self, value: Any, shape: tuple[int, ...]) -> HostArray:
        if value is None:
            raise ValueError("`logdensity_fn` returned None. It must return the log density.")
        if not shape:
            require_scalar(np.shape(value))
        elif np.shape(value) != shape:
            raise ValueError(
                f"With `vectorized`, `logdensity_fn` must return one value for each of the "
                f"{shape[0]} positions, but returned shape {np.shape(value)}."
            )
        return np.asarray(value, float)

    def _error(self, group: HostArray, failure: str, is_fatal: bool) -> ModelError:
        position = self._position(group)
        advice = (
            "The executor failed, at this point or at one running beside it. To survive a worker's "
            "death, give `executor` a function that makes the pool, and set on_error='reject'."
            if is_fatal
            else "To reject such points instead, pass on_error='reject' to `black_box`."
        )
        error = ModelError(f"The model failed at {position!r}:\n\n{failure}\n{advice}")
        error.position = position
        return error


def black_box(
    logdensity_fn: LogDensity,
    *,
    executor: Executor | Callable[[], Executor] | None = None,
    vectorized: bool | int = False,
    on_error: str = "raise",
) -> LogDensity:
    """Make any Python log density usable with `sample` and the gradient-free kernels.

    Args:
        logdensity_fn: takes NumPy float64 values shaped like the position, then any `args`.
        executor: a `concurrent.futures` executor that shares out the calls; or a function that
            makes one, so that a pool can be replaced when a worker dies.
        vectorized: True to receive a whole batch along a new first axis, or a number to receive
            it in parts of at most that size, which an executor can run side by side.
        on_error: "raise" stops with a `ModelError`; "reject" rejects the point and counts it.
    """
    if not callable(logdensity_fn):
        raise ValueError(f"`logdensity_fn` must be a function, but got {logdensity_fn!r}.")
    if on_error not in ("raise", "reject"):
        raise ValueError(f"`on_error` must be 'raise' or 'reject', but got {on_error!r}.")
    if hasattr(executor, "get_executor") or not (
        executor is None or hasattr(executor, "submit") or callable(executor)
    ):
        raise ValueError(
            f"`executor` must be a concurrent.futures executor, but got {executor!r}. For Dask, "
            "pass client.get_executor(pure=False)."
        )
    if not isinstance(vectorized, bool):
        vectorized = require_count("vectorized", vectorized)
    return BlackBox(logdensity_fn, executor, vectorized, on_error)
