"""The kept part of a run: Metropolis-Hastings under a fixed proposal, a stretch at a time."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.adaptation.mixture import draw, log_density
from tmmcm.adaptation.target import draw_and_evaluate, whole_batches
from tmmcm.adaptation.warmup import KERNELS, Sampler
from tmmcm.adaptation.weights import Evidence
from tmmcm.kernels.batched import accept_in_turn
from tmmcm.kernels.metropolis import State
from tmmcm.maps.blocks import working_dtype
from tmmcm.model.unbounded import UnboundedModel
from tmmcm.types import HostArray, PyTree

_MAX_PROPOSALS = 16_000


class Draws(NamedTuple):
    positions: HostArray  # (chains, draws, dimension)
    logdensities: HostArray  # (chains, draws)
    is_accepted: NDArray[np.bool_]
    aux: PyTree = None  # Leaves (chains, draws, ...)


def _independent_steps(
    model: UnboundedModel, sampler: Sampler, count: int, rng: np.random.Generator
) -> tuple[Sampler, HostArray, HostArray, NDArray[np.bool_]]:
    num_chains = len(sampler.states.logdensity)
    batch = draw_and_evaluate(model, lambda size: draw(sampler.mixture, rng, size), count)
    # The current states go first, as step 0.
    points = np.hstack([np.asarray(sampler.states.position).T, batch.points])
    log_targets = np.hstack([sampler.states.logdensity, batch.log_targets])
    log_weights = (log_targets - log_density(sampler.mixture, points)).reshape(-1, num_chains)
    is_accepted = accept_in_turn(log_weights[0], log_weights[1:], rng)

    indices = np.arange(count + num_chains).reshape(-1, num_chains)
    indices[1:] *= is_accepted
    held = np.maximum.accumulate(indices, axis=0)[1:]
    points, log_targets = np.take(points, held, axis=1), log_targets[held]
    states = State(points[:, -1].T.copy(), log_targets[-1].copy())
    evidence = sampler.evidence.joined(Evidence.of(log_weights[1:].ravel(), batch.num_drawn))
    return sampler._replace(states=states, evidence=evidence), points, log_targets, is_accepted


def advance(
    model: UnboundedModel,
    sampler: Sampler,
    num_steps_done: int,
    max_steps: float,
    allowance: float,
    thin: int,
    rng: np.random.Generator,
) -> tuple[Sampler, Draws, int]:
    """One stretch of steps, the draws to keep from it, and its length: 0 if none is affordable."""
    algorithm, num_chains = KERNELS[sampler.kernel], len(sampler.states.logdensity)
    if algorithm is None:
        most = 4 * model.batch_size if model.on_host else _MAX_PROPOSALS
        unit = num_chains if model.on_host else model.batch_size
        count = int(
            min(whole_batches(model, min(most, max_steps * num_chains)), allowance) // unit * unit
        )
        if count <= 0:
            return sampler, no_draws(num_chains, sampler.transport.dimension), 0
        sampler, points, log_targets, is_accepted = _independent_steps(model, sampler, count, rng)
    else:
        states, _, points, log_targets, is_accepted = model.walk(
            algorithm,
            sampler.transport,
            sampler.states,
            sampler.step_size,
            0.0,
            int(min(allowance, 2**30)),
            rng,
            int(min(max_steps, 2**30)),
        )
        sampler = sampler._replace(states=states)

    kept = slice((thin - 1 - num_steps_done) % thin, None, thin)
    points, shape = points[:, kept], log_targets[kept].shape
    positions, log_dets = model.to_positions(points.reshape(len(points), -1))
    draws = Draws(
        positions.reshape(points.shape).T.astype(working_dtype(), order="C"),
        (log_targets[kept] - log_dets.reshape(shape)).T.astype(working_dtype(), order="C"),
        is_accepted[kept].T.copy(),
    )
    if model.model.description.has_aux and draws.logdensities.size:
        aux = model.model.aux_at(draws.positions.reshape(-1, len(points)).T)
        size = draws.logdensities.shape
        draws = draws._replace(aux=jax.tree.map(lambda x: x.reshape(*size, *x.shape[1:]), aux))
    return sampler, draws, len(log_targets)


def no_draws(num_chains: int, dimension: int) -> Draws:
    empty = np.zeros((num_chains, 0, dimension), working_dtype())
    return Draws(empty, empty[..., 0], empty[..., 0].astype(bool))


def concatenated(stretches: list[Draws]) -> Draws:
    filled = [part for part in stretches if part.logdensities.size] or stretches[:1]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *filled)
