"""The shape that every baseline has, and the loop that runs one."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array


class Sampler(NamedTuple):
    """`advance(key, state)` takes a block of steps and returns (state, positions, evaluations).

    A density counts as one evaluation and a gradient as another, as in the paper.
    """

    init: Callable[[Any], Any]
    advance: Callable[[Array, Any], tuple[Any, Array, Array]]


def compiled(sampler: Sampler, position: np.ndarray) -> Sampler:
    """Compile ahead of time, so that compiling and sampling can be timed apart."""

    def advance(key: Array, state: Any) -> tuple[Any, Array, Array]:
        inner, block = state
        inner, positions, evaluations = sampler.advance(jax.random.fold_in(key, block), inner)
        return (inner, block + 1), positions, evaluations

    init = jax.jit(lambda start: (sampler.init(start), 0)).lower(position).compile()
    return Sampler(init, jax.jit(advance).lower(jax.random.key(0), init(position)).compile())


def blocks(sampler: Sampler, key: Array, position: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """A `compiled` sampler's blocks of draws without end, each with the evaluations so far."""
    state, spent = sampler.init(position), 1
    while True:
        state, positions, cost = sampler.advance(key, state)
        spent += int(cost)
        yield np.array(positions), spent


def run(sampler: Sampler, key: Array, position: np.ndarray, steps: int) -> tuple[np.ndarray, int]:
    """At least `steps` draws of a `compiled` sampler, and the evaluations made."""
    stream, draws, taken = blocks(sampler, key, position), [], 0
    while taken < steps:
        block, spent = next(stream)
        draws.append(block)
        taken += len(block)
    return np.concatenate(draws), spent
