"""pyPESTO's adaptive parallel tempering."""

import sys

import numpy as np

from benchmarks.peers.chains import after_burn_in
from benchmarks.peers.density import BatchedDensity
from benchmarks.peers.ladder import Ladder, Runner
from benchmarks.targets import Target

TEMPERATURES = 10


def adaptive_parallel_tempering(target: Target) -> Runner:
    import pypesto.sample

    density = BatchedDensity(target, 1)

    def run(seed: int, start: np.ndarray, ladder: Ladder) -> None:
        density.evaluations = 0
        np.random.seed(seed)  # pyPESTO has no generator of its own.
        quiet = {"show_progress": False}
        sampler = pypesto.sample.AdaptiveParallelTemperingSampler(
            pypesto.sample.AdaptiveMetropolisSampler(quiet), n_chains=TEMPERATURES, options=quiet
        )

        # A second call to `sample` would restart the tuning of the temperatures, so the one call
        # is watched from inside.
        def objective(position: np.ndarray) -> float:
            if cold := sampler.samplers[0].trace_x:
                ladder.offer(density.evaluations, lambda: after_burn_in(np.array(cold)[:, None]))
            return -density(position[None])[0]

        problem = pypesto.Problem(pypesto.Objective(fun=objective), *target.bounds)
        sampler.initialize(problem, [start] * TEMPERATURES)
        sampler.sample(sys.maxsize)

    return run
