"""PyVBMC, which fits a mixture of normals to a Gaussian process of the log density."""

import numpy as np

from benchmarks.peers.density import BatchedDensity
from benchmarks.peers.ladder import Answer, Ladder, Runner
from benchmarks.peers.weighted import starting_distribution
from benchmarks.targets import Target

# Its draws are free but approximate. So few are judged as strictly as a chain that just passes.
DRAWS = 500
PLAUSIBLE_LEVELS = (0.16, 0.84)
# It takes no infinite value, so it is told that such a point lies this far below the start.
EXCLUDED_DEPTH = 1000.0


def pyvbmc(target: Target) -> Runner:
    """At its defaults, so it stops by its own rule or at 50 (dimension + 2) evaluations."""
    import pyvbmc as library

    density = BatchedDensity(target, 1)
    lower, upper = target.bounds
    logged = np.isfinite(lower) & ~np.isfinite(upper)  # It takes two bounds or none.

    def to_own(points: np.ndarray) -> np.ndarray:
        return np.where(logged, np.log(np.where(logged, points - lower, 1)), points)

    def from_own(points: np.ndarray) -> np.ndarray:
        return np.where(logged, lower + np.exp(logged * points), points)

    def run(seed: int, start: np.ndarray, ladder: Ladder) -> None:
        floor = density(start[None])[0] - EXCLUDED_DEPTH
        density.evaluations = 0

        def logdensity(point: np.ndarray) -> float:
            if density.evaluations:
                ladder.offer(density.evaluations, lambda: Answer(None))
            value = density(from_own(point.reshape(1, -1)))[0] + np.sum(logged * point)
            return float(value if np.isfinite(value) else floor)

        laws = map(starting_distribution, start, lower, upper)
        plausible = to_own(np.array([law.ppf(PLAUSIBLE_LEVELS) for law in laws]).T)
        most = min(50 * (len(start) + 2), ladder.limits.budget)
        fit, results = library.VBMC(
            logdensity,
            to_own(start)[None],
            np.where(logged, -np.inf, lower)[None],
            upper[None],
            *plausible[:, None],
            options={"display": "off", "max_fun_evals": most},
            seed=seed,
        ).optimize()
        extras = {"log_evidence": float(results["elbo"]), "finished": bool(results["success_flag"])}
        answer = Answer(from_own(fit.sample(DRAWS)[0])[None], np.ones((1, DRAWS)), extras)
        ladder.record(density.evaluations, lambda: answer)

    return run
