"""What all kernels share: moving between the two spaces, and the acceptance rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax import SamplingAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.checks import require_scalar
from tmmcm.maps.base import Map
from tmmcm.positions import is_list_of_numbers
from tmmcm.types import LogDensity, PyTree


class State(NamedTuple):
    """It holds nothing that depends on the map, so the map may change between steps."""

    position: PyTree
    logdensity: Array
    logdensity_grad: PyTree = None  # Only `mala` fills it.


class Info(NamedTuple):
    acceptance_rate: Array  # The probability of accepting the last proposal that was made.
    is_accepted: Array
    num_evaluations: Array  # A density and its gradient count as two.
    num_invalid: Array  # Proposals rejected for a log density of NaN or +inf, or a NaN gradient.
    tuning_rate: Array  # That probability for the proposal that `step_size` scales; NaN if unmade.


class Site(NamedTuple):
    """A state, seen from reference space."""

    state: State
    reference: Array
    log_target: Array  # The pullback's log density; -inf where the model's is not usable.
    is_invalid: Array


class Skippable(ABC):
    """A log density that can be told, chain by chain, that its value is not needed.

    Under vmap a `cond` runs both branches, which would call a black box for nothing.
    """

    @abstractmethod
    def evaluate_if(self, needed: Array, position: PyTree, *args: Any) -> Array: ...

    def __call__(self, position: PyTree, *args: Any) -> Array:
        return self.evaluate_if(jnp.asarray(True), position, *args)


def as_floats(position: PyTree) -> PyTree:
    """Integers become floats, and a list or tuple of plain numbers becomes one array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), position, is_leaf=is_list_of_numbers)


def initial_state(logdensity_fn: LogDensity, position: PyTree) -> State:
    position = as_floats(position)
    logdensity = jnp.asarray(logdensity_fn(position), float)
    require_scalar(logdensity.shape)
    return State(position, logdensity)


def locate(transport: Map, state: State) -> Site:
    reference, log_det = transport.forward(ravel_pytree(state.position)[0])
    return Site(state, reference, state.logdensity - log_det, jnp.asarray(False))


def as_site(state: State, reference: Array, log_det: Array) -> Site:
    is_invalid = ~(state.logdensity < jnp.inf)
    log_target = jnp.where(is_invalid, -jnp.inf, state.logdensity + log_det)
    return Site(state, reference, log_target, is_invalid)


def evaluate_if(
    logdensity_fn: LogDensity, needed: Array | None, position: PyTree, like: Array
) -> Array:
    """The log density, in the type of `like`; or -inf, with no call, if `needed` is false."""

    def evaluate() -> Array:
        return jnp.asarray(logdensity_fn(position), like.dtype)

    if needed is None:
        return evaluate()
    if isinstance(logdensity_fn, Skippable):
        return logdensity_fn.evaluate_if(needed, position)
    return jax.lax.cond(needed, evaluate, lambda: jnp.full_like(like, -jnp.inf))


def visit(
    logdensity_fn: LogDensity,
    transport: Map,
    like: State,
    reference: Array,
    needed: Array | None = None,
) -> Site:
    """Evaluate the model at the image of `reference`, unless `needed` is false."""
    point, log_det = transport.inverse(reference)
    position = ravel_pytree(like.position)[1](point)
    logdensity = evaluate_if(logdensity_fn, needed, position, like.logdensity)
    return as_site(State(position, logdensity), reference, log_det)


def log_acceptance(log_ratio: Array) -> Array:
    """The log of min(1, ratio), with NaN as a rejection."""
    return jnp.where(jnp.isnan(log_ratio), -jnp.inf, jnp.minimum(log_ratio, 0))


def accept(key: Array, current: State, proposed: Site, log_ratio: Array) -> tuple[State, Info]:
    rate = jnp.exp(log_acceptance(log_ratio))
    is_accepted = jax.random.uniform(key, dtype=rate.dtype) < rate
    state = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed.state, current)
    return state, Info(rate, is_accepted, jnp.int32(1), jnp.int32(proposed.is_invalid), rate)


def noise_like(key: Array, site: Site) -> Array:
    return jax.random.normal(key, site.reference.shape, site.reference.dtype)


def as_algorithm(
    logdensity_fn: LogDensity,
    step: Callable[[Array, State], tuple[State, Any]],
    start: Callable[[LogDensity, PyTree], State] = initial_state,
) -> SamplingAlgorithm:
    def init(position: PyTree, rng_key: Array | None = None) -> State:
        return start(logdensity_fn, position)

    return SamplingAlgorithm(init, step)  # type: ignore[arg-type]
