"""The paper's Algorithm 1: sample, and refit the map to the chain every so many steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.adaptation.step_size import tune
from tmmcm.checks import require_count
from tmmcm.fitting.triangular import identity_map, refit, split
from tmmcm.kernels.drg import drg
from tmmcm.kernels.metropolis import Info, State, as_floats
from tmmcm.kernels.needs import Algorithm, needs_of
from tmmcm.maps.base import Map
from tmmcm.maps.terms import Terms
from tmmcm.types import LogDensity, PyTree

# The step size moves freely for about this many steps, to leave a poor start quickly.
_FULL_GAIN_STEPS = 50
# Then its gain falls as this power: above 1/2 so that it settles, but low enough to follow the map.
_GAIN_DECAY = 0.6


class AdaptationInfo(NamedTuple):
    """Totals over all steps and chains."""

    num_evaluations: Array  # Those of the starting point too.
    num_invalid: Array
    num_failed_refits: Array  # Each left the previous map in place.


class Trace(NamedTuple):
    """Every step of an adaptive run, along a first axis."""

    position: PyTree
    logdensity: Array
    is_accepted: Array
    num_evaluations: Array


class _Settings(NamedTuple):
    algorithm: Algorithm
    logdensity_fn: LogDensity
    num_chains: int | None
    degree: int
    basis: str
    terms: Terms
    refit_interval: int
    regularization: float
    buffer_size: int
    initial_map: Map | None
    step_size: float


class _Carry(NamedTuple):
    states: State
    transport: Map
    step_size: Array
    buffer: Array  # (buffer_size, dimension)
    info: AdaptationInfo


def _remember(key: Array, buffer: Array, points: Array, num_before: Array) -> Array:
    """Reservoir sampling in which the k-th point weighs k, so the way in is forgotten."""
    size, numbers = len(buffer), num_before + jnp.arange(len(points))
    slot_key, keep_key = jax.random.split(key)
    slots = jnp.where(numbers < size, numbers, jax.random.randint(slot_key, numbers.shape, 0, size))
    kept = jax.random.uniform(keep_key, numbers.shape) * numbers < 2 * size
    slots = jnp.where(kept, slots, size)
    # Each slot fetches the last point that chose it. A scatter would leave ties to the device.
    order = jnp.argsort(slots, stable=True)
    last = order[jnp.searchsorted(slots[order], jnp.arange(size), side="right") - 1]
    return jnp.where((slots[last] == jnp.arange(size))[:, None], points[last], buffer)


def _stepper(settings: _Settings, keep_trace: bool) -> Algorithm:
    """The kernel that takes the steps, as a function of the density, the map and a step size."""
    if needs_of(settings.algorithm).step_size:
        return settings.algorithm
    if keep_trace and settings.initial_map is not None:
        return lambda logdensity_fn, transport, _=None: settings.algorithm(logdensity_fn, transport)
    # Under a first, poor map an independence chain would never move, and so never learn a better
    # one. DRG makes the same proposal, and a local one if that fails.
    return drg


def _run(
    settings: _Settings, key: Array, position: PyTree, num_steps: int, keep_trace: bool
) -> tuple[AdaptationResults, AdaptationInfo, Trace | None]:
    num_steps = require_count("num_steps", num_steps)
    chains, interval = settings.num_chains, settings.refit_interval
    algorithm = _stepper(settings, keep_trace)

    def over_chains(function: Callable[..., Any]) -> Callable[..., Any]:
        return function if chains is None else jax.vmap(function)

    position = as_floats(position)
    shapes = [leaf.shape for leaf in jax.tree.leaves(position)]
    if chains is not None and any(shape[:1] != (chains,) for shape in shapes):
        raise ValueError(
            f"With `num_chains={chains}`, every leaf of the position needs a first axis of that "
            f"length, but the shapes are {shapes}."
        )
    flatten = over_chains(lambda position: ravel_pytree(position)[0])
    dimension = flatten(position).shape[-1]
    transport = settings.initial_map or identity_map(
        dimension, settings.degree, settings.basis, settings.terms
    )
    split(transport)
    states = over_chains(algorithm(settings.logdensity_fn, transport).init)(position)

    def advance(carry: _Carry, first: Array, length: int) -> tuple[_Carry, Trace]:
        def step(chain: tuple[State, Array], number: Array) -> tuple[Any, tuple[State, Info]]:
            states, step_size = chain
            step_key = jax.random.fold_in(key, number)
            keys = step_key if chains is None else jax.random.split(step_key, chains)
            kernel = algorithm(settings.logdensity_fn, carry.transport, step_size)
            states, info = over_chains(kernel.step)(keys, states)
            gain = (1 + number / _FULL_GAIN_STEPS) ** -_GAIN_DECAY
            step_size = tune(step_size, info.tuning_rate, needs_of(algorithm).target_rate, gain)
            return (states, step_size), (states, info)

        start = (carry.states, carry.step_size)
        (states, step_size), (path, info) = jax.lax.scan(step, start, first + jnp.arange(length))
        totals = carry.info._replace(
            num_evaluations=carry.info.num_evaluations + info.num_evaluations.sum(),
            num_invalid=carry.info.num_invalid + info.num_invalid.sum(),
        )
        trace = Trace(path.position, path.logdensity, info.is_accepted, info.num_evaluations)
        return carry._replace(states=states, step_size=step_size, info=totals), trace

    def window(carry: _Carry, first: Array) -> tuple[_Carry, Trace | None]:
        carry, trace = advance(carry, first, interval)
        points = jax.vmap(flatten)(trace.position).reshape(-1, dimension)
        num_before = first * (chains or 1)
        buffer_key = jax.random.fold_in(key, num_steps + first)
        buffer = _remember(buffer_key, carry.buffer, points, num_before)
        weights = jnp.asarray(jnp.arange(len(buffer)) < num_before + len(points), float)
        # Accelerators round float32 products by default, which would stall Newton's method.
        with jax.default_matmul_precision("highest"):
            transport, fit = refit(carry.transport, buffer.T, weights, settings.regularization)
        # The first fit changes the units of reference space; keep the step's true length.
        units = (split(transport)[0].log_det - split(carry.transport)[0].log_det) / dimension
        failures = carry.info.num_failed_refits + ~fit.succeeded
        totals = carry.info._replace(num_failed_refits=failures)
        carry = _Carry(carry.states, transport, carry.step_size * jnp.exp(units), buffer, totals)
        return carry, trace if keep_trace else None

    at_start = (chains or 1) * (1 if states.logdensity_grad is None else 2)
    totals = AdaptationInfo(*jnp.array([at_start, 0, 0], int))
    buffer = jnp.zeros((settings.buffer_size, dimension))
    carry = _Carry(states, transport, jnp.asarray(settings.step_size, float), buffer, totals)
    # Windows are nested scans, not a `cond` in one: under vmap a cond would refit at every step.
    # The last steps follow the last refit, so that the step size suits the final map.
    num_windows = (num_steps - 1) // interval
    carry, windows = jax.lax.scan(window, carry, interval * jnp.arange(num_windows))
    done = num_windows * interval
    carry, trace = advance(carry, jnp.asarray(done), num_steps - done)

    parameters: dict[str, Any] = {"transport": carry.transport}
    if needs_of(settings.algorithm).step_size:
        parameters["step_size"] = carry.step_size
    results = AdaptationResults(carry.states, parameters)
    if not keep_trace:
        return results, carry.info, None
    join = lambda head, tail: jnp.concatenate([head.reshape(done, *tail.shape[1:]), tail])  # noqa: E731
    return results, carry.info, jax.tree.map(join, windows, trace)


def _settings(
    algorithm: Algorithm,
    logdensity_fn: LogDensity,
    *,
    num_chains: int | None = None,
    degree: int = 3,
    basis: str = "hermite",
    terms: Terms = "total",
    refit_interval: int = 500,
    regularization: float = 30.0,
    buffer_size: int = 4096,
    initial_map: Map | None = None,
    step_size: float = 0.1,
) -> _Settings:
    if not callable(algorithm):
        raise ValueError(f"`algorithm` must be a kernel such as tmmcm.drg, but got {algorithm!r}.")
    require_count("refit_interval", refit_interval)
    require_count("buffer_size", buffer_size)
    if num_chains is not None:
        require_count("num_chains", num_chains)
    if not (regularization >= 0 and step_size > 0):
        raise ValueError("`regularization` must be 0 or more, and `step_size` above 0.")
    return _Settings(
        algorithm,
        logdensity_fn,
        num_chains,
        degree,
        basis,
        terms,
        refit_interval,
        regularization,
        buffer_size,
        initial_map,
        step_size,
    )


def map_adaptation(
    algorithm: Algorithm, logdensity_fn: LogDensity, **options: Any
) -> AdaptationAlgorithm:
    """A BlackJAX warm-up that learns a map and a step size, in memory that does not grow.

    `run(key, position, num_steps)` returns `(state, parameters), info`, and
    `algorithm(logdensity_fn, **parameters)` is the tuned kernel. For a map per chain, vmap `run`.
    The map for `independence` is learned with steps of `drg`, which move however poor it is.

    Options:
        num_chains: positions have a first axis of this length, and the chains share one map.
        degree, basis, terms: as in `fit_map`; 3, "hermite" and "total" by default.
        refit_interval: steps between fits, the paper's K_U (500).
        regularization: the pull towards a plain whitening, the paper's k_R (30; there, 1e-4).
        buffer_size: how many past states a fit sees (4096). With room for every step of every
            chain, fits see them all and the penalty fades beside them, as in the paper.
        initial_map: a map from `fit_map` to start from; it sets the terms.
        step_size: where the tuning starts (0.1).
    """
    settings = _settings(algorithm, logdensity_fn, **options)

    def run(rng_key: Array, position: PyTree, num_steps: int = 10_000) -> Any:
        return _run(settings, rng_key, position, num_steps, keep_trace=False)[:2]

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]


def adaptive_mcmc(
    algorithm: Algorithm, logdensity_fn: LogDensity, **options: Any
) -> AdaptationAlgorithm:
    """As `map_adaptation`, but `run` returns `(state, parameters), trace` with every step.

    Each refit sees a smaller share of new points than the last, so the adaptation diminishes.
    `independence` needs an `initial_map`; without one it could not move, and `drg` runs instead.
    """
    settings = _settings(algorithm, logdensity_fn, **options)

    def run(rng_key: Array, position: PyTree, num_steps: int) -> Any:
        return _run(settings, rng_key, position, num_steps, keep_trace=True)[::2]

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]
