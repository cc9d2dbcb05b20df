"""The two programs that hold the user's density: a batch of evaluations, and a run of steps.

Whatever may change between calls (`args`, bounds, the map) is an argument and not a constant, so
each is compiled once for a density.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tmmcm.adaptation.step_size import Algorithm, target_rate, tune
from tmmcm.checks import require_scalar
from tmmcm.kernels.drg import drg
from tmmcm.kernels.drl import drl
from tmmcm.kernels.independence import independence
from tmmcm.kernels.mala import mala
from tmmcm.kernels.metropolis import Info, Skippable, State
from tmmcm.kernels.nuts import MAX_EVALUATIONS_PER_STEP, nuts
from tmmcm.maps.base import Map
from tmmcm.maps.bounds import Box
from tmmcm.model.black_box import call_host
from tmmcm.positions import Layout
from tmmcm.types import LogDensity

STEPS_PER_WALK = 128


@dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets jit key its cache on a callable that has no hash."""

    function: Any

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density(Skippable):
    """The user's density. Called, it takes a point with the bounds transformed away."""

    box: Box
    arrays: list[Any]  # The numeric leaves of `args`, with None for each of the others.
    fallback: Array  # A position where the model is known to work.
    function: LogDensity = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    other_args: tuple[Any, ...] = field(metadata={"static": True})
    on_host: bool = field(metadata={"static": True})

    @staticmethod
    def of(
        function: LogDensity, args: Any, layout: Layout, box: Box, start: Any, on_host: bool
    ) -> "Density":
        try:
            hash(function)
        except TypeError:
            function = _ByIdentity(function)
        leaves, structure = jax.tree.flatten(args)
        numeric = [
            isinstance(leaf, int | float | np.number | np.ndarray | Array) for leaf in leaves
        ]
        arrays = [leaf if is_so else None for leaf, is_so in zip(leaves, numeric, strict=True)]
        others = tuple(None if is_so else leaf for leaf, is_so in zip(leaves, numeric, strict=True))
        arrays, start = jax.device_put((arrays, start))
        return Density(box, arrays, start, function, layout, (structure, others), on_host)

    def at_position(self, position: Array) -> Array:
        structure, others = self.other_args
        args = [b if a is None else a for a, b in zip(self.arrays, others, strict=True)]
        value = self.function(self.layout.unravel(position), *structure.unflatten(args))
        if value is None or isinstance(value, tuple | dict):
            raise ValueError(f"`logdensity_fn` must return one scalar, but returned {type(value)}.")
        require_scalar(jnp.shape(value))
        return jnp.asarray(value, position.dtype)

    def evaluate_if(self, needed: Array, position: Array, *args: Any) -> Array:
        mapped, log_det = self.box.inverse(position)
        inside = self.box.contains(mapped)
        if self.on_host:
            return call_host(self.function, needed & inside, mapped) + log_det
        safe = jnp.where(inside, mapped, self.fallback)
        value = jax.lax.cond(needed, self.at_position, lambda x: jnp.zeros_like(x[0]), safe)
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
def evaluate_batch(density: Density, positions: Array, mesh: Mesh | None) -> Array:
    """The user's log density at each column."""
    evaluate = _sharded(lambda d, rows: jax.vmap(d.at_position)(rows), mesh)
    return _replicated(evaluate(density, positions.T), mesh)


@jax.jit
def gradients(density: Density, points: Array) -> Array:
    return jax.vmap(jax.grad(density))(points)


def most_evaluations(algorithm: Algorithm) -> int:
    """What one step of one chain can cost."""
    return (
        MAX_EVALUATIONS_PER_STEP if algorithm is nuts else 2 if algorithm in (drg, drl, mala) else 1
    )


class Steps(NamedTuple):
    length: Array  # The rows of the arrays below that are filled.
    states: State
    step_size: Array
    points: Array
    log_targets: Array
    is_accepted: Array
    num_evaluations: Array
    num_invalid: Array


@partial(jax.jit, static_argnames=("algorithm", "mesh"))
def take_steps(
    density: Density,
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
    key = jax.random.key(seed)

    def step_chains(shared: Any, keys: Array, states: State) -> tuple[State, Info]:
        density, transport, step_size = shared
        parameters = () if algorithm is independence else (step_size,)
        step = algorithm(density, transport, *parameters).step
        # vmap would make every chain pay for the stages or leapfrog steps that any one needs.
        if algorithm in (drg, drl, nuts) and not density.on_host:
            return jax.lax.map(lambda pair: step(*pair), (keys, states))
        return jax.vmap(step)(keys, states)  # type: ignore[return-value]

    def advance(steps: Steps) -> Steps:
        keys = jax.random.split(jax.random.fold_in(key, steps.length), num_chains)
        shared = (density, transport, steps.step_size)
        states, info = _sharded(step_chains, mesh)(shared, keys, steps.states)
        return Steps(
            steps.length + 1,
            states,
            tune(steps.step_size, info.tuning_rate, target_rate(algorithm), gain),
            steps.points.at[steps.length].set(states.position),
            steps.log_targets.at[steps.length].set(states.logdensity),
            steps.is_accepted.at[steps.length].set(info.is_accepted),
            steps.num_evaluations + info.num_evaluations.sum(dtype=jnp.int32),
            steps.num_invalid + info.num_invalid.sum(dtype=jnp.int32),
        )

    def has_room(steps: Steps) -> Array:
        at_worst = steps.num_evaluations + num_chains * most_evaluations(algorithm)
        return (steps.length < max_steps) & (at_worst <= allowance)

    shape, zero = (STEPS_PER_WALK, num_chains), jnp.int32(0)
    empty = jnp.zeros((*shape, transport.dimension)), jnp.zeros(shape), jnp.zeros(shape, bool)
    steps = jax.lax.while_loop(
        has_room, advance, Steps(zero, states, step_size, *empty, zero, zero)
    )
    return _replicated(steps, mesh)


def _is_foreign(equation: Any) -> bool:
    if "callback" not in equation.primitive.name and "ffi" not in equation.primitive.name:
        return False
    # Every diffrax solve holds Equinox's callbacks, which only raise errors.
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return not str(getattr(function, "__module__", "")).startswith("equinox.")


def calls_back(jaxpr: Any) -> bool:
    """Whether a traced program calls host code, which may not be safe to run in two threads."""
    inner = [
        getattr(item, "jaxpr", item)
        for equation in jaxpr.eqns
        for value in equation.params.values()
        for item in (value if isinstance(value, tuple) else (value,))
    ]
    return any(map(_is_foreign, jaxpr.eqns)) or any(
        calls_back(item) for item in inner if hasattr(item, "eqns")
    )
