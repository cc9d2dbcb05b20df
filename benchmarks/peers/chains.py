"""emcee, and our jitted baselines: adaptive Metropolis, DRAM and NUTS."""

from collections.abc import Callable

import emcee
import jax
import numpy as np

from benchmarks import baselines
from benchmarks.baselines import chain
from benchmarks.baselines.nuts import WARMUP_STEPS
from benchmarks.peers.density import BatchedDensity
from benchmarks.peers.ladder import Answer, Ladder, Runner
from benchmarks.targets import Target

BURN_IN_SHARE = 0.25
BALL_SIZE = 1e-3


def after_burn_in(steps: np.ndarray, burn_in: int | None = None) -> Answer:
    """The answer from (step, chain, dimension) positions."""
    first = int(BURN_IN_SHARE * len(steps)) if burn_in is None else burn_in
    return Answer(steps[first:].swapaxes(0, 1))


def ensemble(target: Target, move: str) -> Runner:
    """Vectorised emcee, started in a small ball as its documentation advises."""
    (lower, upper), dimension = target.bounds, len(target.initial_position)
    walkers = max(64, 4 * dimension)
    density = BatchedDensity(target, walkers // 2)  # A move updates half the ensemble at a time.

    def run(seed: int, start: np.ndarray, ladder: Ladder) -> None:
        density.evaluations, random = 0, np.random.RandomState(seed)
        offsets = BALL_SIZE * (np.abs(start) + (start == 0)) * random.randn(walkers, dimension)
        # A start may lie beside a wall.
        inside = (start + offsets > lower) & (start + offsets < upper)
        ball = emcee.State(
            start + np.where(inside, offsets, -offsets), random_state=random.get_state()
        )
        moves = getattr(emcee.moves, move)()
        sampler = emcee.EnsembleSampler(walkers, dimension, density, moves=moves, vectorize=True)
        steps = []
        for state in sampler.sample(ball, iterations=None, store=False):
            steps.append(state.coords.copy())
            ladder.offer(density.evaluations, lambda: after_burn_in(np.array(steps)))

    return run


def _single_chain(target: Target, sampler: chain.Sampler, burn_in: int | None) -> Runner:
    sampler = chain.compiled(sampler, target.initial_position)

    def run(seed: int, start: np.ndarray, ladder: Ladder) -> None:
        blocks = []
        for block, spent in chain.blocks(sampler, jax.random.key(seed), start):
            blocks.append(block)
            ladder.offer(spent, lambda: after_burn_in(np.concatenate(blocks)[:, None], burn_in))

    return run


def random_walk(target: Target, baseline: Callable[..., chain.Sampler]) -> Runner:
    return _single_chain(target, baseline(target.bounded_logdensity_fn), None)


def nuts(target: Target) -> Runner:
    return _single_chain(target, baselines.nuts(target.logdensity_fn, target.bounds), WARMUP_STEPS)
