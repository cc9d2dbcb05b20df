"""Whether `sample` gives one answer on a calibration, from the truth and from anywhere else."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import agreement, ours, targets
from benchmarks.markdown import MEDIANS, Row, grouped, median_and_worst, table
from benchmarks.options import Options

KIND = "poor-starts"
PROBLEMS = targets.MADE_UP
SEEDS = 3
_CANDIDATES = 100  # Points of the box, of which the first that the solver can handle is the start.


def started(target: targets.Target, seed: int) -> targets.Target:
    """Seed 0 keeps the true parameters, and any other begins at a random point of the box."""
    if seed == 0:
        return target
    shape = _CANDIDATES, len(target.initial_position)
    points = np.random.default_rng(seed).uniform(*target.bounds, shape)
    return replace(target, initial_position=points[np.isfinite(target.host_fn(points))][0])


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        target = started(options.target(name), seed)
        budget = options.evaluations or target.budget
        options.store.fill(
            KIND, ours.key(name, budget, seed), partial(ours.measure, target, budget, seed)
        )


def _summary(runs: list[Row]) -> Row:
    converged = [run for run in runs if run["converged"]]
    plain = [run for run in converged if not run["caveat"]]
    return {
        "problem": runs[0]["problem"],
        "evaluations": runs[0]["budget"],
        "seeds": len(runs),
        "converged": len(converged),
        "with no caveat": len(plain),
        "ESS per evaluation": median_and_worst(runs, "efficiency"),
        "seconds": median_and_worst(runs, "seconds", max),
        "log evidences": ", ".join(f"{run.get('log_evidence', np.nan):.2f}" for run in runs),
    } | agreement.compare(converged)


def report(options: Options) -> list[str]:
    groups = grouped(options.store.rows(KIND), "problem", "budget")
    return [
        table([_summary(runs) for runs in groups.values()]),
        f"{MEDIANS} The first seed starts at the true parameters. A z-score is the largest between "
        "two seeds that say that they have converged, with its limit in square brackets.",
    ]
