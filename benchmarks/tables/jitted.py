"""`auto_adaptation` and `auto` under one jit, beside `sample(explore=False)`."""

import time
from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np
from jax import Array

from benchmarks import ours, outcomes, traced
from benchmarks.markdown import MEDIANS, Row, grouped, median, median_and_worst, table
from benchmarks.options import Options
from benchmarks.targets import Target

KIND = "jitted"
PROBLEMS = ("bod", "lynx-hare", "predator-prey", "funnel-10")
LARGER = ("bananas-20", "bananas-50", "bananas-100")  # To see how compiling grows.
SEEDS = 3


@cache
def _compiled(target: Target, budget: int) -> tuple[Callable[[Array], traced.Fit], float]:
    def fit(key: Array) -> traced.Fit:
        return traced.fit(key, target.logdensity_fn, target.initial_position, target.bounds, budget)

    began = time.perf_counter()
    return jax.jit(fit).lower(jax.random.key(0)).compile(), time.perf_counter() - began


def measure(target: Target, budget: int, seed: int) -> Row:
    compiled, compile_seconds = _compiled(target, budget)
    began = time.perf_counter()
    fit = jax.block_until_ready(compiled(jax.random.key(seed)))
    return {
        "seconds": time.perf_counter() - began,
        "compile_seconds": compile_seconds,
        "succeeded": bool(fit.succeeded),
        "log_evidence": float(fit.log_evidence),
    } | outcomes.judge(target, np.asarray(fit.draws), int(fit.evaluations))


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS, LARGER), SEEDS):
        target = options.target(name)
        budget = options.evaluations or target.budget
        key = {"problem": name, "budget": budget, "seed": seed}
        options.store.fill(KIND, key, partial(measure, target, budget, seed))
        ours.run(options, name, seed, variant="no-explore")


def _summary(runs: list[Row], hosted: list[Row]) -> Row:
    yardstick = median(hosted, "efficiency")
    return {
        "problem": runs[0]["problem"],
        "evaluations": median(runs, "evaluations"),
        "seeds": outcomes.tally(runs),
        "warm-up succeeded": sum(run["succeeded"] for run in runs),
        "ESS per evaluation": median_and_worst(runs, "efficiency"),
        "that of `sample`": median_and_worst(hosted, "efficiency"),
        "ratio": median(runs, "efficiency") / yardstick if yardstick else None,
        "compile seconds": median(runs, "compile_seconds"),
        "warm seconds": median(runs, "seconds"),
    }


def report(options: Options) -> list[str]:
    hosted = grouped(ours.rows(options, "no-explore"), "problem", "budget")
    groups = grouped(options.store.rows(KIND), "problem", "budget")
    return [
        table([_summary(runs, hosted.get(cell, [])) for cell, runs in groups.items()]),
        f"One chain, with {traced.WARMUP_SHARE:.0%} of the budget for warm-up. {MEDIANS}",
    ]
