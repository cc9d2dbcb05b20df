"""Metropolis-Hastings for the chains of `sample`, whose model sees wide batches.

Fresh draws do not depend on the state, so any number can be evaluated at once, and only the
accept decisions, which compare two numbers, run in sequence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace
from tmmcm.kernels.metropolis import log_acceptance
from tmmcm.kernels.moves import Move, propose
from tmmcm.maps.blocks import call
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray

_STEPS_PER_CALL = 1024


class Walkers(NamedTuple):
    located: Located
    log_targets: AnyArray


def _decide(current: Array, log_weights: Array, log_uniforms: Array) -> tuple[Array, Array]:
    def step(current: Array, proposal: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weight, log_uniform = proposal
        is_accepted = log_uniform < log_acceptance(log_weight - current)
        return jnp.where(is_accepted, log_weight, current), is_accepted

    return jax.lax.scan(step, current, (log_weights, log_uniforms))


def accept_in_turn(key: AnyArray, current: AnyArray, log_weights: AnyArray) -> AnyArray:
    """Which of the (steps, chains) proposals are accepted, given log(target / proposal) for each
    of them and for each chain's current state."""
    xp, steps = namespace(key), len(log_weights)
    offset = xp.clip(current.min(), -1e30, 1e30)  # Near 0, float32 can tell them apart.
    padding = ((0, -steps % _STEPS_PER_CALL), (0, 0))
    padded = xp.pad(log_weights - offset, padding, constant_values=-np.inf)
    log_uniforms = xp.pad(xp.log(xp.uniform(key, log_weights.shape)), padding)
    carry, decisions = current - offset, []
    for start in range(0, steps, _STEPS_PER_CALL):
        part = slice(start, start + _STEPS_PER_CALL)
        carry, decided = call(_decide, carry, padded[part], log_uniforms[part])
        decisions.append(decided)
    return xp.concatenate(decisions)[:steps]


def independent_steps(
    key: AnyArray, proposal: Proposal, walkers: Walkers, drawn: Walkers, log_weights: AnyArray
) -> tuple[Walkers, AnyArray]:
    """Deal the draws out to the chains. Returns the states, as (..., step, chain), and which of
    them were accepted."""
    xp, num_chains = namespace(key), len(walkers.log_targets)
    current = walkers.log_targets - proposal.log_prob(walkers.located)
    is_accepted = accept_in_turn(key, current, log_weights.reshape(-1, num_chains))
    # The current states go first, as step 0.
    places = xp.arange(num_chains, num_chains + len(log_weights)).reshape(-1, num_chains)
    held = xp.maximum.accumulate(xp.where(is_accepted, places, xp.arange(num_chains)), axis=0)
    path = jax.tree.map(lambda *both: xp.take(xp.concatenate(both, -1), held, -1), walkers, drawn)
    return path, is_accepted


def propose_moves(key: AnyArray, proposal: Proposal, walkers: Walkers) -> tuple[Located, Move]:
    """One for each walker."""
    move = call(propose, proposal, key, walkers.located)
    if isinstance(key, np.ndarray):
        move = jax.tree.map(np.asarray, move)
        move = move._replace(points=move.points.astype(float))
    return proposal.box.locate(move.points), move


def settle_moves(
    key: AnyArray, walkers: Walkers, proposed: Walkers, move: Move
) -> tuple[Walkers, AnyArray]:
    xp = namespace(key)
    log_ratios = proposed.log_targets - walkers.log_targets + move.log_corrections
    is_accepted = xp.log(xp.uniform(key, log_ratios.shape)) < log_ratios  # False for NaN.
    return xp.each_where(is_accepted, proposed, walkers), is_accepted
