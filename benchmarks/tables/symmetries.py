"""Whether `sample` finds every mode of a model that other parameters give the same fit."""

from functools import partial
from itertools import permutations

import numpy as np

import tmmcm
from benchmarks import ambiguous, ours, scoring
from benchmarks.markdown import MEDIANS, Row, grouped, median_and_worst, table
from benchmarks.options import Options

KIND = "symmetries"
PROBLEMS = tuple(ambiguous.MODELS)
SEEDS = 10
_LEAST_SHARE = 0.1  # Of an equal share of the draws. The bounds cut each mode a little differently.


def mode_shares(model: ambiguous.Model, draws: np.ndarray) -> list[float]:
    orders = np.argsort(model.ranked(*draws.T), axis=0).T
    return [float((orders == one).all(axis=1).mean()) for one in permutations(range(len(orders.T)))]


def measure(name: str, seed: int, budget: int | None) -> Row:
    model = ambiguous.MODELS[name]
    log_likelihood, truth, bounds = ambiguous.simulate(model, seed)
    black_box = tmmcm.black_box(log_likelihood, vectorized=True)
    result, times = ours.timed_sample(seed, black_box, truth, bounds=bounds, max_evaluations=budget)
    return times | {
        "parameters": len(truth),
        "converged": bool(result.converged),
        "caveat": result.caveat,
        "warnings": list(result.warnings),
        "shares": mode_shares(model, result.samples.reshape(-1, len(truth))),
        "efficiency": float(scoring.effective_sizes(result.samples).min() / result.num_evaluations),
    }


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        key = {"problem": name, "budget": options.evaluations, "seed": seed}
        options.store.fill(KIND, key, partial(measure, name, seed, options.evaluations))


def _summary(runs: list[Row]) -> Row:
    num_modes = len(runs[0]["shares"])
    lacking = [run for run in runs if min(run["shares"]) < _LEAST_SHARE / num_modes]
    return {
        "problem": runs[0]["problem"],
        "parameters": runs[0]["parameters"],
        "modes": num_modes,
        "data sets": len(runs),
        "converged": sum(run["converged"] for run in runs),
        "lack a mode": len(lacking),
        "of those converged, no caveat": sum(r["converged"] and not r["caveat"] for r in lacking),
        "ESS per evaluation": median_and_worst(runs, "efficiency"),
    }


def report(options: Options) -> list[str]:
    groups = grouped(options.store.rows(KIND), "problem", "budget")
    return [table([_summary(runs) for runs in groups.values()]), MEDIANS]
