"""The warm-up of `sample` as one JAX program."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.arrays import as_words, entry, in_turn_on_cpu, namespace, working_dtype
from tmmcm.checks import SamplingWarning, require_count, require_dimension, require_flag
from tmmcm.kernels.batched import Walkers
from tmmcm.kernels.metropolis import State, as_floats, evaluate_if, initial_state
from tmmcm.maps.bounds import Box, Located, make_box
from tmmcm.model.bounds import read_bounds
from tmmcm.positions import Layout
from tmmcm.types import LogDensity, PyTree
from tmmcm.warmup import audit
from tmmcm.warmup.conclude import conclude
from tmmcm.warmup.plan import CLIMB_POINTS, SEARCH_FROM, Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Evaluate, Record, Stage, take_step
from tmmcm.warmup.warm_up import find_and_learn

_BATCH_SIZE = 16
_LEAST_STEPS = 8  # Of a climb, which is the least that can learn anything.
_RUN_PER_WARMUP = 3  # The run that a warm-up is planned for, as a multiple of its own length.
_LEAST_EFFICIENCY = 0.02  # Of fresh draws, below which warm-up has not succeeded.
_INSET = 1e-6  # Of the way between the bounds, by which a start on one is moved inside.


class WarmupInfo(NamedTuple):
    num_evaluations: Array
    log_evidence: Array
    log_evidence_error: Array
    succeeded: Array  # The mass was found, nothing that was seen is missed, and fresh draws pay.


def _run_in_jax(
    evaluate: Evaluate, stage: Stage, state: Any, key: Array, record: Record
) -> tuple[Any, Record]:
    return jax.lax.while_loop(
        lambda carry: stage.goes_on(*carry[1:]),
        lambda carry: take_step(stage, evaluate, *carry),
        (key, state, record),
    )[1:]


def _read_box(bounds: Any, position: PyTree) -> Box:
    layout = Layout.of(jax.tree.map(lambda leaf: np.zeros(leaf.shape), position), "position")
    require_dimension("position", layout.dimension)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bounds)):
        raise ValueError(
            "`bounds` must be known outside jit: give them as numbers or NumPy arrays."
        )
    (lower, upper), notes = read_bounds(bounds, layout, layout.names(), None)
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=4)
    if (lower == upper).any():
        raise ValueError("`bounds` fix a parameter. Under jit, leave it out of the position.")
    return make_box(lower.astype(working_dtype()), upper.astype(working_dtype()), smooth=False)


def _make_plan(box: Box, num_steps: int, explore: bool | None, surrogate: bool | None) -> Plan:
    dimension, is_box = box.dimension, bool(np.isfinite(box.upper - box.lower).all())
    if explore and not is_box:
        raise ValueError("`explore=True` needs finite `bounds` on every parameter.")
    least = _LEAST_STEPS * max(CLIMB_POINTS * dimension, 2 * _BATCH_SIZE)
    total = _RUN_PER_WARMUP * require_count("num_steps", num_steps, least)
    searches = is_box and total >= SEARCH_FROM * dimension if explore is None else explore
    # In two dimensions the patches cover any shape, and under vmap all would wait for one.
    surrogate = False if surrogate is None and dimension <= 2 else surrogate
    # Tuning local moves would take a quarter of the compiling, for the rare run that needs them.
    return Plan(dimension, _BATCH_SIZE, total, int(num_steps), True, searches, surrogate, False)


def _evaluate(
    density: Callable[..., Array], fallback: Array, located: Located
) -> tuple[Array, int]:
    positions = jnp.where(located.is_inside, located.positions, fallback[:, None])
    values = jax.vmap(density, in_axes=(0, 1))(located.is_inside, positions)
    return jnp.where(located.is_inside & (values < jnp.inf), values, -jnp.inf), len(values)


def auto_adaptation(
    logdensity_fn: LogDensity,
    *,
    bounds: Any = None,
    num_chains: int | None = None,
    explore: bool | None = None,
    surrogate: bool | None = None,
) -> AdaptationAlgorithm:
    """The untuned warm-up of `sample`, as a BlackJAX algorithm that runs under jit and vmap.

    `run(key, position, num_steps)` spends at most `num_steps` evaluations, and returns
    `(state, parameters), info`. Then `auto(logdensity_fn, **parameters)` is the kernel.

    Args:
        bounds, explore, surrogate: as in `sample`.
        num_chains: positions and states have a first axis of this length, and share a proposal.
    """
    require_flag("explore", explore)
    require_flag("surrogate", surrogate)
    count = 1 if num_chains is None else require_count("num_chains", num_chains)

    @partial(jax.jit, static_argnums=(0, 1))
    def adapt(plan: Plan, has_logits: bool, *args: Any) -> Any:
        # In step with each other, all members would wait in every loop for the slowest.
        return in_turn_on_cpu(jax.jit(partial(_adapt, logdensity_fn, plan, has_logits)), *args)

    def run(rng_key: Array, position: PyTree, num_steps: int = 10_000) -> Any:
        positions = as_floats(position)
        if num_chains is None:
            positions = jax.tree.map(lambda leaf: leaf[None], positions)
        elif any(leaf.shape[:1] != (count,) for leaf in jax.tree.leaves(positions)):
            raise ValueError(
                f"With `num_chains={count}`, every leaf of the position needs a first axis of "
                "that length."
            )
        box = _read_box(bounds, entry(positions, 0))
        plan = _make_plan(box, num_steps, explore, surrogate)
        states, *rest = adapt(plan, bool(box.has_logit.any()), box, rng_key, positions)
        states = entry(states, 0) if num_chains is None else states
        return AdaptationResults(states, {"proposal": rest[0]}), rest[1]

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]


def _adapt(
    logdensity_fn: LogDensity, plan: Plan, has_logits: bool, box: Box, key: Array, positions: PyTree
) -> Any:
    key, unravel = as_words(key), ravel_pytree(entry(positions, 0))[1]
    columns = jax.vmap(lambda position: ravel_pytree(position)[0], out_axes=1)(positions)
    # Given a start that is a constant, XLA's simplifier goes round in circles, and logs an error.
    columns = jax.lax.optimization_barrier(columns)
    inset = _INSET * jnp.minimum(box.upper - box.lower, 1 + jnp.abs(columns.T))
    columns = jnp.where(box.lower == columns.T, box.lower + inset, columns.T)
    columns = jnp.where(columns == box.upper, box.upper - inset, columns).T
    like = jax.eval_shape(partial(initial_state, logdensity_fn), entry(positions, 0)).logdensity
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]

    def density(needed: Array, column: Array) -> Array:
        with jax.default_matmul_precision(precision):
            return evaluate_if(logdensity_fn, needed, unravel(column), jnp.zeros((), like.dtype))

    evaluate = partial(_evaluate, density, columns[:, 0])
    with jax.default_matmul_precision("highest"):
        located = box.place(columns)
        values, count = evaluate(located)
        starts = Walkers(located, values + located.log_dets)
        record = Record.empty(namespace(key), plan.record_room, plan.dimension, count)
        runner = partial(_run_in_jax, evaluate)
        learn_key, end_key = namespace(key).split_key(key)
        base = Base(box, None, plan.searches, has_logits)
        findings, record = find_and_learn(runner, learn_key, plan, base, starts, record)
        outcome, record = conclude(runner, end_key, plan, findings, count, record)
        doubts = audit.doubts(
            outcome.proposal, outcome.testimony, outcome.evidence.estimate, plan.total
        )
    located, log_targets = entry(outcome.walkers, (..., slice(count)))
    states = State(jax.vmap(unravel, in_axes=1)(located.positions), log_targets - located.log_dets)
    succeeded = outcome.has_settled & (outcome.efficiency > _LEAST_EFFICIENCY) & ~doubts.is_grave
    succeeded &= jnp.isfinite(states.logdensity).all() & ~outcome.testimony.is_open
    error = jnp.hypot(outcome.evidence.error, doubts.evidence_error)
    return (
        states,
        outcome.proposal,
        WarmupInfo(record.spent, outcome.evidence.estimate, error, succeeded),
    )
