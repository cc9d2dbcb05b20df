"""Apply a function to any number of host points, a block at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from tmmcm.arrays import working_dtype
from tmmcm.cores import map_tasks
from tmmcm.maps.base import Map
from tmmcm.types import AnyArray, HostArray

_BLOCK = 512
_CHUNK, _CHUNK_NUMBERS = 2048, 16_384  # Points; or more, if so many numbers still fit the cache.
_THREADED_FROM = 16_000  # Numbers. With fewer, the work is done before a thread has started.
# XLA's older CPU code generator compiles our programs twice as fast.
_QUICK_TO_COMPILE = "xla_cpu_use_fusion_emitters", False
# By default XLA passes a program's small steps from core to core, which makes it a third slower.
_IN_ORDER = "xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512  # Where the processor has them.
Function = TypeVar("Function", bound=Callable[..., Any])


def split_into_blocks(columns: HostArray, size: int) -> list[HostArray]:
    """The last block is filled up with copies of the last column."""
    blocks = []
    for start in range(0, columns.shape[1], size):
        part = columns[:, start : start + size]
        block = np.empty((len(columns), size), working_dtype())
        block[:, : part.shape[1]], block[:, part.shape[1] :] = part, part[:, -1:]
        blocks.append(block)
    return blocks


@cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    """XLA's options come and go."""
    options = {option: value}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def runs_long(function: Function) -> Function:
    """Marks a function that repays the slower compiler: a network runs up to twice as fast."""
    function.runs_long = True  # type: ignore[attr-defined]
    return function


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    pace = _WIDE_VECTORS if hasattr(function, "runs_long") else _QUICK_TO_COMPILE
    return jax.jit(function, compiler_options=_if_known(*_IN_ORDER) | _if_known(*pace))


def call(function: Callable[..., Any], *args: Any) -> Any:
    """A JAX function, compiled by itself unless it is part of a traced program."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
    return (jax.jit if is_traced else _compiled)(function)(*args)


def blockwise(function: Callable[[Any, Any], Any], parameters: Any, columns: AnyArray) -> Any:
    """A JAX `function(parameters, columns)`, whose outputs have the points along their last axis,
    compiled for one block size only. JAX columns go straight through."""
    if not isinstance(columns, np.ndarray):
        return call(function, parameters, columns)
    count, compiled = columns.shape[1], _compiled(function)
    blocks = split_into_blocks(columns if count else np.zeros((len(columns), 1)), _BLOCK)
    parameters = jax.device_put(parameters) if len(blocks) > 4 else parameters

    def apply(block: HostArray) -> Any:
        return jax.tree.map(np.asarray, compiled(parameters, block))

    return jax.tree.map(
        lambda *parts: np.concatenate(parts, axis=-1, dtype=float)[..., :count],
        *map_tasks(apply, blocks, threaded=columns.size >= _THREADED_FROM),
    )


def chunkwise(function: Callable[[Any, Any], Any], parameters: Any, columns: AnyArray) -> Any:
    """The same for a function that NumPy can run, which needs no compiling. Its steps are too
    short to share among threads."""
    if not isinstance(columns, np.ndarray):
        return call(function, parameters, columns)
    count = -(-columns.shape[1] // max(_CHUNK, _CHUNK_NUMBERS // len(columns)))
    if count <= 1:
        return function(parameters, columns)
    outputs = [function(parameters, chunk) for chunk in np.array_split(columns, count, axis=1)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *outputs)


def _forward(transport: Map, points: Array) -> tuple[Array, Array]:
    return transport._forward(points)


def _inverse(transport: Map, references: Array) -> tuple[Array, Array]:
    return transport._inverse(references)


def forward_all(transport: Map, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    return blockwise(_forward, transport, points)


def inverse_all(transport: Map, references: AnyArray) -> tuple[AnyArray, AnyArray]:
    return blockwise(_inverse, transport, references)
