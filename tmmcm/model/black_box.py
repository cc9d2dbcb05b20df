"""Log densities that JAX cannot trace."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.checks import require_count
from tmmcm.kernels.metropolis import Skippable, as_floats
from tmmcm.model.pools import is_pool
from tmmcm.model.returns import host_aux, host_values, split_aux
from tmmcm.model.workers import Outcome, Workers
from tmmcm.positions import Indices, Layout
from tmmcm.types import HostArray, LogDensity, PyTree


class ModelError(RuntimeError):
    """A black box raised, timed out or lost its worker, at `position`. From `sample`,
    `partial_result` holds the draws so far, or None during warm-up."""

    position: PyTree = None
    partial_result: Any = None


def _with_args(function: LogDensity, args: tuple[Any, ...]) -> Callable[[Any], Any]:
    # A lambda is pickled by value, so a worker need not import this module for it.
    return lambda position: function(position, *args)


@jax.custom_jvp
def _without_gradient(point: Array) -> Array:
    return point


@_without_gradient.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise ValueError("A black box has no gradient. Use a gradient-free kernel.")


def call_host(host: Callable[[HostArray], HostArray], needed: Array, point: Array) -> Array:
    """`host`, which takes (count, dimension) points, from traced code. Under vmap it gets the
    needed points of the whole batch in one call."""
    dtype = point.dtype

    def callback(needed: Any, words: Any) -> Any:
        needed, points = np.asarray(needed), np.array(words).view(dtype)[..., 0]
        values = np.full(needed.shape, -np.inf, dtype)
        if needed.any():
            values[needed] = host(points[needed].astype(float))
        return values[..., None].view(np.uint32)

    # Floats cross as raw words: the callback's thread may lack float64, and JAX would round them.
    count = dtype.itemsize // 4
    words = jax.lax.bitcast_convert_type(_without_gradient(point), np.uint32).reshape(-1, count)
    result = jax.ShapeDtypeStruct((count,), np.uint32)
    answer = jax.pure_callback(callback, result, needed, words, vmap_method="broadcast_all")
    return jax.lax.bitcast_convert_type(answer, dtype).reshape(())


@dataclass(frozen=True, eq=False)
class BlackBox(Skippable):
    function: LogDensity
    executor: Any
    vectorized: bool | int
    on_error: str
    timeout: float | None

    def evaluate_if(self, needed: Array, position: PyTree, *args: Any) -> Array:
        position = as_floats(position)
        layout = Layout(
            jax.tree.structure(position), tuple(map(jnp.shape, jax.tree.leaves(position)))
        )
        caller = Caller(self, layout, args)
        weakref.finalize(caller, caller.workers.close)  # No run is there to close its pool.
        return call_host(caller.values, needed, ravel_pytree(position)[0])


class Caller:
    """The calls of one run to a black box. Points are rows of all parameters."""

    def __init__(
        self, box: BlackBox, layout: Layout, args: tuple[Any, ...], has_aux: bool = False
    ) -> None:
        self.box, self.layout, self.has_aux = box, layout, has_aux
        self.workers = Workers(_with_args(box.function, args), box.executor, box.timeout)
        self.first_failure: str | None = None
        self.returns_float32 = False

    def _position(self, points: HostArray) -> PyTree:
        # A copy, in case the model writes to it; and scalars as scalars, not 0-d arrays.
        return jax.tree.map(lambda leaf: leaf[()], self.layout.unravel(points.copy()))

    def values(self, points: HostArray) -> HostArray:
        values = np.empty(len(points))
        self.run(points, lambda rows, answers, _: np.put(values, rows, answers))
        return values

    def run(self, points: HostArray, record: Callable[[Indices, HostArray, PyTree], None]) -> None:
        """Pass on the rows, values and aux of each call as it finishes. A failure that is to be
        rejected has the value NaN."""
        vectorized, rows = self.box.vectorized, np.arange(len(points))
        size = len(points) if vectorized is True else vectorized or 1
        groups = [rows[start : start + size] for start in range(0, len(points), size)]

        def given(group: Indices) -> HostArray:
            return points[group if vectorized else group[0]]

        def hear(asked: list[Indices], number: int, outcome: Outcome) -> None:
            group = asked[number]
            if outcome.failure is None:
                record(group, *self._checked(outcome.value, group.shape if vectorized else ()))
            elif self.box.on_error == "raise" or outcome.is_fatal:
                raise self._error(given(group), outcome.failure, outcome.is_fatal)
            elif len(group) > 1:
                # To reject its neighbours too would bias the posterior, so the culprit is sought.
                groups.extend(np.array_split(group, 2))
            else:
                self.first_failure = self.first_failure or outcome.failure
                record(group, np.full(1, np.nan), None)

        while groups:
            asked, groups = groups, []
            self.workers.run([self._position(given(g)) for g in asked], partial(hear, asked))

    def _checked(self, returned: Any, shape: tuple[int, ...]) -> tuple[HostArray, PyTree]:
        value, aux = split_aux(returned, self.has_aux, is_batch=bool(shape))
        values = host_values(value, shape)
        if getattr(value, "dtype", None) == np.float32:
            self.returns_float32 = True
        return values, host_aux(aux, shape) if self.has_aux and np.isfinite(values).any() else None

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
    executor: Any = None,
    vectorized: bool | int = False,
    on_error: str = "raise",
    timeout: float | None = None,
) -> LogDensity:
    """Make any Python log density usable with `sample` and the gradient-free kernels.

    Args:
        logdensity_fn: takes NumPy float64 values shaped like the position, then any `args`.
        executor: a pool that shares out the calls: anything with `submit`, `apply_async` or
            `map`. Or a function that makes one, so that it can be replaced when a worker dies.
        vectorized: True to receive a whole batch along a new first axis, or a number to receive
            it in parts of at most that size, which an executor can run side by side.
        on_error: "raise" stops with a `ModelError`; "reject" rejects the point and counts it.
        timeout: seconds after which a call has failed, with the effect that `on_error` says.
    """
    if not callable(logdensity_fn):
        raise ValueError(f"`logdensity_fn` must be a function, but got {logdensity_fn!r}.")
    if on_error not in ("raise", "reject"):
        raise ValueError(f"`on_error` must be 'raise' or 'reject', but got {on_error!r}.")
    if not (executor is None or is_pool(executor) or callable(executor)):
        raise ValueError(
            "`executor` must be a pool, with `submit` or `map`, or a function that makes one, but "
            f"got {executor!r}."
        )
    if timeout is not None:
        is_number = isinstance(timeout, int | float | np.number) and not isinstance(timeout, bool)
        if not is_number or not timeout > 0:
            raise ValueError(f"`timeout` must be a positive number of seconds, not {timeout!r}.")
        timeout = float(timeout) if timeout < np.inf else None
    if not isinstance(vectorized, bool):
        vectorized = require_count("vectorized", vectorized)
    return BlackBox(logdensity_fn, executor, vectorized, on_error, timeout)
