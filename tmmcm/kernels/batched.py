"""The steps of the chains of `sample`, whose model sees wide batches.

Fresh draws do not depend on the state, so any number can be evaluated at once, and a chain can
choose among them all. Local moves are proposed for every walker at once.
"""

from typing import NamedTuple

import jax
import numpy as np

from tmmcm.arrays import namespace
from tmmcm.kernels.moves import Move, propose
from tmmcm.kernels.wheel import visits
from tmmcm.maps.bounds import Located
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray


class Walkers(NamedTuple):
    located: Located
    log_targets: AnyArray


def independent_steps(
    key: AnyArray, proposal: Proposal, walkers: Walkers, drawn: Walkers, log_weights: AnyArray
) -> tuple[Walkers, AnyArray]:
    """Deal the draws out to the chains. Returns the states, as (..., step, chain), and which of
    them differ from the one before."""
    xp, num_chains = namespace(key), len(walkers.log_targets)
    current = walkers.log_targets - proposal.log_prob(walkers.located)
    rows = visits(key, current, log_weights.reshape(-1, num_chains))
    places = rows * num_chains + xp.arange(num_chains)
    path = jax.tree.map(lambda *both: xp.take(xp.concatenate(both, -1), places, -1), walkers, drawn)
    return path, xp.diff(rows, axis=0, prepend=0) != 0


def propose_moves(key: AnyArray, proposal: Proposal, walkers: Walkers) -> tuple[Located, Move]:
    """One for each walker."""
    move = propose(proposal, key, walkers.located)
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
