"""The two programs that hold the user's density: a batch of evaluations, and a run of steps.

Whatever may change between calls (data, bounds, the map) is an argument and not a constant, so
each is compiled once for a density.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tmmcm.adaptation.step_size import tune
from tmmcm.kernels.metropolis import Info, Skippable, State
from tmmcm.kernels.needs import Algorithm, needs_of
from tmmcm.maps.base import Map
from tmmcm.maps.bounds import Box
from tmmcm.model.black_box import call_host
from tmmcm.model.tracing import Traced
from tmmcm.types import HostArray, PyTree

STEPS_PER_WALK = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """A JAX density of the free parameters, which returns (value, aux)."""

    likelihood: Traced
    prior: Traced | None = None

    def __call__(self, position: Array) -> tuple[Array, PyTree]:
        value, aux = self.likelihood(position)
        return value if self.prior is None else value + self.prior(position), aux


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unbounded(Skippable):
    """The density as a kernel sees it: of a point with the bounds transformed away."""

    box: Box
    fallback: Array  # A position where the model is known to work.
    density: Density | None
    host: Callable[[HostArray], HostArray] | None = field(metadata={"static": True})

    @property
    def on_host(self) -> bool:
        return self.host is not None

    def evaluate_if(self, needed: Array, position: Array, *args: Any) -> Array:
        mapped, log_det = self.box.inverse(position)
        inside = self.box.contains(mapped)
        if self.host is not None:
            return call_host(self.host, needed & inside, mapped) + log_det
        safe, density = jnp.where(inside, mapped, self.fallback), cast(Density, self.density)
        value = jax.lax.cond(needed, lambda x: density(x)[0], lambda x: jnp.zeros_like(x[0]), safe)
        return jnp.where(needed & inside, value + log_det, -jnp.inf)


def _sharded(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Split the first axis of all arguments but the first over the mesh; every device, and so
    every process, gets the whole result."""
    if mesh is None:
        return function
    names = mesh.axis_names

    def gathered(shared: Any, parts: Any) -> Any:
        return jax.lax.all_gather(function(shared, *parts), names, tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(names)
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return lambda shared, *parts: mapped(shared, parts)


def _replicated(tree: Any, mesh: Mesh | None) -> Any:
    """Left to itself, the compiler may split a result, and no one process could then read it."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


@partial(jax.jit, static_argnames="mesh")
def evaluate_batch(density: Density, positions: Array, mesh: Mesh | None) -> tuple[Array, PyTree]:
    """The log density at each column, and the aux with a first axis of points."""
    evaluate = _sharded(lambda d, rows: jax.vmap(d.__call__)(rows), mesh)
    return _replicated(evaluate(density, positions.T), mesh)


@jax.jit
def gradients(density: Unbounded, points: Array) -> Array:
    return jax.vmap(jax.grad(density.__call__))(points)


class Steps(NamedTuple):
    length: Array  # The rows of the arrays below that are filled.
    states: State
    step_size: Array
    points: Array
    log_targets: Array
    is_accepted: Array
    is_divergent: Array | None
    num_evaluations: Array
    num_invalid: Array


@partial(jax.jit, static_argnames=("algorithm", "mesh"))
def take_steps(
    density: Unbounded,
    algorithm: Algorithm,
    transport: Map,
    states: State,
    tuning: tuple[Array, Array],
    limits: tuple[Array, Array],
    seed: Array,
    mesh: Mesh | None,
) -> Steps:
    """Step all chains, up to `limits` on steps and on evaluations. `tuning` is the step size and
    the gain with which it is adapted."""
    num_chains, (step_size, gain), (max_steps, allowance) = len(states.logdensity), tuning, limits
    key, needs = jax.random.key(seed), needs_of(algorithm)

    def step_chains(shared: Any, keys: Array, states: State) -> tuple[State, Info]:
        density, transport, step_size = shared
        parameters = (step_size,) if needs.step_size else ()
        step = algorithm(density, transport, *parameters).step
        if needs.varies_in_cost and not density.on_host:
            return jax.lax.map(lambda pair: step(*pair), (keys, states))
        return jax.vmap(step)(keys, states)  # type: ignore[return-value]

    def advance(steps: Steps) -> Steps:
        keys = jax.random.split(jax.random.fold_in(key, steps.length), num_chains)
        shared = (density, transport, steps.step_size)
        states, info = _sharded(step_chains, mesh)(shared, keys, steps.states)
        return Steps(
            steps.length + 1,
            states,
            tune(steps.step_size, info.tuning_rate, needs.target_rate, gain),
            steps.points.at[steps.length].set(states.position),
            steps.log_targets.at[steps.length].set(states.logdensity),
            steps.is_accepted.at[steps.length].set(info.is_accepted),
            steps.is_divergent.at[steps.length].set(info.is_divergent)
            if steps.is_divergent is not None
            else None,
            steps.num_evaluations + info.num_evaluations.sum(dtype=jnp.int32),
            steps.num_invalid + info.num_invalid.sum(dtype=jnp.int32),
        )

    def has_room(steps: Steps) -> Array:
        at_worst = steps.num_evaluations + num_chains * needs.most_evaluations
        return (steps.length < max_steps) & (at_worst <= allowance)

    shape, zero = (STEPS_PER_WALK, num_chains), jnp.int32(0)
    empty = jnp.zeros((*shape, transport.dimension)), jnp.zeros(shape), jnp.zeros(shape, bool)
    steps = jax.lax.while_loop(
        has_room,
        advance,
        Steps(
            zero, states, step_size, *empty, empty[-1] if needs.may_diverge else None, zero, zero
        ),
    )
    return _replicated(steps, mesh)
