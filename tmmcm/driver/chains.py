"""The kept part of a run: Metropolis-Hastings under a fixed proposal, a stretch at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.arrays import entry, namespace, working_dtype
from tmmcm.fitting.weights import Evidence
from tmmcm.kernels.batched import Walkers, independent_steps, propose_moves, settle_moves
from tmmcm.kernels.metropolis import State
from tmmcm.kernels.needs import declared_kernels
from tmmcm.model.compiled import Density, evaluate_batch
from tmmcm.model.unbounded import UnboundedModel
from tmmcm.proposals.screened import Proposal
from tmmcm.types import AnyArray, HostArray, PyTree
from tmmcm.warmup.stage import log_targets_of
from tmmcm.warmup.testimony import Testimony

NUM_HEAVIEST = 64


class Heaviest(NamedTuple):
    """The draws of greatest weight so far, heaviest first: where the proposal is thinnest."""

    log_weights: HostArray
    positions: HostArray

    @staticmethod
    def none(dimension: int) -> "Heaviest":
        return Heaviest(np.zeros(0), np.zeros((dimension, 0)))

    def joined(self, *more: HostArray) -> "Heaviest":
        both = [np.concatenate(pair, axis=-1) for pair in zip(self, more, strict=True)]
        order = np.argpartition(-both[0], min(NUM_HEAVIEST, len(both[0]) - 1))[:NUM_HEAVIEST]
        return Heaviest(*entry(both, (..., order[np.argsort(-both[0][order])])))


class Sampler(NamedTuple):
    """All that warm-up hands on. From then on only `states`, and what they have seen, change."""

    kernel: str
    proposal: Proposal
    states: State  # Without the bounds. Local moves have several walkers for each chain.
    step_size: float  # Of a kernel of the paper's.
    efficiency: float  # Effective draws for each step, as warm-up expects.
    evidence: Evidence
    heaviest: Heaviest
    testimony: Testimony
    num_failed_fits: int
    has_settled: bool


class Draws(NamedTuple):
    positions: HostArray  # (walkers, draws, dimension)
    logdensities: HostArray  # (walkers, draws)
    is_accepted: NDArray[np.bool_]
    aux: PyTree = None  # Leaves (walkers, draws, ...)
    is_divergent: NDArray[np.bool_] | None = None


class _Path(NamedTuple):
    states: Walkers  # (..., steps, walkers)
    is_accepted: NDArray[np.bool_]
    is_divergent: NDArray[np.bool_] | None = None


def _fresh_steps(
    evaluate: Any, count: int, key: AnyArray, proposal: Proposal, walkers: Walkers
) -> tuple[_Path, Any, AnyArray, Any]:
    """Also returns the batch of draws, their log weights, and the model's answers."""
    xp = namespace(key)
    draw_key, accept_key = xp.split_key(key)
    batch = proposal.sample(draw_key, count)
    values, answers = evaluate(batch.located)
    drawn = Walkers(batch.located, log_targets_of(batch.located, values))
    log_weights = xp.fmax(drawn.log_targets - batch.log_probs, -np.inf)
    path = _Path(*independent_steps(accept_key, proposal, walkers, drawn, log_weights))
    return path, batch, log_weights, answers


@partial(jax.jit, static_argnames=("count", "width", "mesh"))
def _fresh_steps_on_device(density: Density, count: int, width: int, mesh: Any, *args: Any) -> Any:
    """The same as one program, so that nothing leaves the device until the stretch ends."""

    def evaluate(located: Any) -> tuple[AnyArray, Any]:
        xp, safe = namespace(located.points), args[-1].located.positions[:, :1]
        columns = xp.where(located.is_inside, located.positions, safe)
        blocks = xp.moveaxis(columns.reshape(len(safe), -1, width), 1, 0)
        answers = jax.lax.map(lambda block: evaluate_batch(density, block, mesh), blocks)
        values, aux = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), answers)
        return xp.where(located.is_inside & (values < np.inf), values, -np.inf), (
            columns,
            values,
            aux,
        )

    return _fresh_steps(evaluate, count, *args)


def is_on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _draw(
    target: UnboundedModel, sampler: Sampler, walkers: Walkers, count: int, key: AnyArray
) -> tuple[Sampler, _Path]:
    model, arguments = target.model, (key, sampler.proposal, walkers)
    prior = model.description.prior
    if is_on_accelerator() and not model.on_host and (prior is None or prior.is_traceable):
        with model.timed(), jax.default_matmul_precision("highest"):
            sizes = count, model.width_for(count), model.mesh
            outputs = jax.device_get(_fresh_steps_on_device(model.density, *sizes, *arguments))
        path, batch, log_weights, (columns, values, aux) = outputs
        model.logdensities(columns, known=(values.astype(float), aux))
    else:
        path, batch, log_weights, _ = _fresh_steps(target.evaluate, count, *arguments)
    log_weights = log_weights.astype(float)
    sampler = sampler._replace(
        evidence=sampler.evidence.joined(Evidence.of(log_weights, int(batch.num_drawn))),
        heaviest=sampler.heaviest.joined(log_weights, batch.located.positions),
    )
    return sampler, path


def _move(
    target: UnboundedModel, sampler: Sampler, walkers: Walkers, num_steps: int, key: AnyArray
) -> _Path:
    steps = []
    for propose_key, accept_key in namespace(key).split_key(key, 2 * num_steps).reshape(-1, 2, 2):
        located, move = propose_moves(propose_key, sampler.proposal, walkers)
        proposed = Walkers(located, log_targets_of(located, target.evaluate(located)[0]))
        walkers, is_accepted = settle_moves(accept_key, walkers, proposed, move)
        steps.append(_Path(walkers, is_accepted))
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=-2), *steps)


def _walk(
    target: UnboundedModel, sampler: Sampler, num_steps: int, allowance: float, key: AnyArray
) -> tuple[Sampler, _Path]:
    algorithm, transport = (
        declared_kernels()[sampler.kernel],
        entry(sampler.proposal.mixture.maps, 0),
    )
    walk = target.walk(
        key, algorithm, transport, sampler.states, sampler.step_size, 0.0, allowance, num_steps
    )
    located = target.box.locate(walk.points.reshape(len(walk.points), -1))
    located = jax.tree.map(
        lambda leaf: leaf.reshape(*leaf.shape[:-1], *walk.log_targets.shape), located
    )
    path = _Path(Walkers(located, walk.log_targets), walk.is_accepted, walk.is_divergent)
    return sampler._replace(states=walk.states), path


def advance(
    target: UnboundedModel, sampler: Sampler, wanted: int, allowance: float, key: AnyArray
) -> tuple[Sampler, _Path | None]:
    """About `wanted` steps of every walker, within `allowance` evaluations; or None if no step
    is affordable."""
    model, count = target.model, len(sampler.states.logdensity)
    if sampler.kernel in declared_kernels():
        sampler, path = _walk(target, sampler, wanted, allowance, key)
        return sampler, path if len(path.is_accepted) else None
    points = np.asarray(sampler.states.position, float).T
    walkers = Walkers(target.box.locate(points), np.asarray(sampler.states.logdensity, float))
    if sampler.kernel == "local":
        if (num_steps := int(min(wanted, allowance // model.cost_of(count)))) <= 0:
            return sampler, None
        path = _move(target, sampler, walkers, num_steps, key)
    else:
        units = [count] if model.on_host else [model.batch_size, model.narrow_size]
        sizes = (
            min(-(-wanted * count // u), allowance // u) * u
            for u in units
            if u <= 1.1 * wanted * count or u == units[-1]
        )
        if (size := int(next(filter(None, sizes), 0))) <= 0:
            return sampler, None
        sampler, path = _draw(target, sampler, walkers, size, key)
    located, log_targets = entry(path.states, (..., -1, slice(None)))
    return sampler._replace(states=State(located.points.T.copy(), log_targets.copy())), path


def kept_draws(target: UnboundedModel, path: _Path, num_steps_done: int, thin: int) -> Draws:
    kept = slice((thin - 1 - num_steps_done) % thin, None, thin)
    (located, log_targets), is_accepted, is_divergent = entry(path, (..., kept, slice(None)))
    draws = Draws(
        located.positions.T.astype(working_dtype(), order="C"),
        (log_targets - located.log_dets).T.astype(working_dtype(), order="C"),
        is_accepted.T.copy(),
        is_divergent=None if is_divergent is None else is_divergent.T.copy(),
    )
    if not (target.model.description.has_aux and draws.logdensities.size):
        return draws
    aux = target.model.aux_at(draws.positions.reshape(-1, len(located.positions)).T)
    size = draws.logdensities.shape
    return draws._replace(aux=jax.tree.map(lambda x: x.reshape(*size, *x.shape[1:]), aux))


def concatenated(stretches: list[Draws]) -> Draws:
    filled = [part for part in stretches if part.logdensities.size] or stretches[:1]
    if len({part.is_divergent is None for part in filled}) > 1:  # Format 1 kept no divergences.
        none = [np.zeros_like(part.is_accepted) for part in filled]
        filled = [
            p._replace(is_divergent=n) if p.is_divergent is None else p
            for p, n in zip(filled, none, strict=True)
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *filled)
