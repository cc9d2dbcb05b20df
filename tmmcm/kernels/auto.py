"""The default kernel, as a BlackJAX algorithm in the user's own coordinates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax import SamplingAlgorithm
from jax import Array
from jax.flatten_util import ravel_pytree

from tmmcm.arrays import as_words
from tmmcm.kernels.metropolis import (
    Info,
    State,
    accept,
    as_algorithm,
    as_site,
    evaluate_if,
    initial_state,
)
from tmmcm.kernels.moves import propose
from tmmcm.proposals.screened import Proposal
from tmmcm.types import LogDensity, PyTree


def _step(
    rng_key: Array, state: State, logdensity_fn: LogDensity, proposal: Proposal
) -> tuple[State, Info]:
    if not isinstance(proposal, Proposal):
        raise TypeError(
            "`proposal` must come from `auto_adaptation` or be a `result.proposal`, but got "
            f"{type(proposal).__name__}."
        )
    proposal, (position, unravel) = (
        jax.tree.map(jnp.asarray, proposal),
        ravel_pytree(state.position),
    )
    if position.size != proposal.box.dimension:
        raise ValueError(
            f"The position has {position.size} parameters, but `proposal` is for "
            f"{proposal.box.dimension}. Leave out any that were fixed when it was learned."
        )
    move_key, accept_key = jax.random.split(rng_key)
    with jax.default_matmul_precision("highest"):
        here = proposal.box.place(position[:, None])
        move = propose(proposal, as_words(move_key), here)
        there = proposal.box.locate(move.points)
    is_inside = there.is_inside[0]
    proposed = unravel(jnp.where(is_inside, there.positions[:, 0], position).astype(position.dtype))
    logdensity = evaluate_if(logdensity_fn, is_inside, proposed, state.logdensity)
    site = as_site(State(proposed, logdensity), move.points[:, 0], there.log_dets[0])
    log_ratio = site.log_target - state.logdensity - here.log_dets[0] + move.log_corrections[0]
    # A state on a bound has no image without the bounds. Such states have no mass; let it leave.
    is_stranded = ~jnp.isfinite(here.points).all() & (site.log_target > -jnp.inf)
    log_ratio = jnp.where(is_inside, jnp.where(is_stranded, 0, log_ratio), -jnp.inf)
    state, info = accept(accept_key, state, site, log_ratio)
    return state, info._replace(num_evaluations=jnp.int32(is_inside))


class _Auto:
    """The kernel that `auto_adaptation` tunes: `auto(logdensity_fn, proposal)`.

    It is exact for any density within the proposal's bounds, and efficient for one like that
    which the proposal was learned on. As with BlackJAX's own algorithms, `init` and
    `build_kernel` are the pieces that Gibbs sweeps and SMC take.
    """

    def __call__(self, logdensity_fn: LogDensity, proposal: Proposal) -> SamplingAlgorithm:
        return as_algorithm(
            logdensity_fn, lambda rng_key, state: _step(rng_key, state, logdensity_fn, proposal)
        )

    @staticmethod
    def init(position: PyTree, logdensity_fn: LogDensity) -> State:
        return initial_state(logdensity_fn, position)

    @staticmethod
    def build_kernel() -> Callable[..., tuple[State, Info]]:
        """`kernel(rng_key, state, logdensity_fn, proposal)`."""
        return _step


auto = _Auto()
