"""nautilus and pocoMC, which work inwards from a prior and return weighted points."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.peers.density import BatchedDensity
from benchmarks.peers.ladder import Answer, Ladder, Runner
from benchmarks.targets import Target

NAUTILUS_BATCH = 100  # Its default.
# Its default number of active particles, and its default ESS to stop at.
POCOMC_BATCH, POCOMC_ESS = 256, 4096


def starting_distribution(start: float, lower: float, upper: float) -> Any:
    """What stands for the prior of one coordinate. The likelihood is the density over it."""
    if np.isfinite(lower) and np.isfinite(upper):
        return stats.uniform(lower, upper - lower)
    if np.isfinite(lower):
        return stats.lognorm(1.0, loc=lower, scale=start - lower)
    return stats.norm(start, 3.0)


def nautilus(target: Target) -> Runner:
    """At its defaults, but with no ESS to stop at. It keeps the points of its exploration."""
    import nautilus as library

    density = BatchedDensity(target, NAUTILUS_BATCH)

    def run(seed: int, start: np.ndarray, ladder: Ladder) -> None:
        density.evaluations = 0
        laws = list(map(starting_distribution, start, *target.bounds))

        def from_cube(units: np.ndarray) -> np.ndarray:
            return np.column_stack([law.ppf(u) for law, u in zip(laws, units.T, strict=True)])

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            prior = sum(law.logpdf(x) for law, x in zip(laws, points.T, strict=True))
            return density(points) - prior

        def answer() -> Answer:
            points, log_weights, _ = sampler.posterior()
            if not np.isfinite(log_weights).any():
                return Answer(None)
            extras = {"log_evidence": float(sampler.log_z), "finished": bool(sampler.explored)}
            return Answer(points[None], np.exp(log_weights)[None], extras)

        sampler = library.Sampler(
            from_cube, log_likelihood, n_dim=len(start), vectorized=True, seed=seed
        )
        while True:
            sampler.run(n_eff=math.inf, n_like_max=sampler.n_like + 1)  # One more batch.
            ladder.offer(density.evaluations, answer)

    return run


def pocomc(target: Target) -> Runner:
    """At its defaults, and then with twice the particles each time that it ends wrong. Before it
    ends, its particles so far are weighted to the target."""
    import pocomc as library

    density = BatchedDensity(target, POCOMC_BATCH)

    def run(seed: int, start: np.ndarray, ladder: Ladder) -> None:
        prior = library.Prior(list(map(starting_distribution, start, *target.bounds)))

        def answer() -> Answer:
            if not sampler.particles.past["beta"]:
                return Answer(None)
            draws, weights, *_ = sampler.posterior()
            extras = {
                "log_evidence": float(sampler.particles.compute_logw_and_logz(1.0)[1]),
                "finished": bool(sampler.particles.get("beta", -1) == 1),
            }
            return Answer(draws[None], weights[None], extras)

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            if density.evaluations:
                ladder.offer(density.evaluations, answer)
            return density(points) - prior.logpdf(points)

        for doublings in itertools.count():
            density.evaluations = 0
            active = POCOMC_BATCH * 2**doublings
            sampler = library.Sampler(
                prior,
                log_likelihood,
                n_effective=2 * active,
                n_active=active,
                vectorize=True,
                random_state=seed,
            )
            # No evaluations go to the evidence.
            sampler.run(POCOMC_ESS * 2**doublings, n_evidence=0, progress=False)
            ladder.conclude(density.evaluations, answer)

    return run
