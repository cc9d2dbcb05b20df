"""One vmap of `auto` over many BOD data sets, beside a loop over `sample(explore=False)`."""

import time
from functools import partial

import jax
import numpy as np
from jax import Array

from benchmarks import simulated, traced
from benchmarks.markdown import Row, grouped, median, table
from benchmarks.options import Options

KIND = "vmapped"
PROBLEMS = ("bod",)
DATA_SETS = 256
LOOPED = 32  # The loop takes the first of them: its time for each does not depend on how many.


def measure(model: simulated.Model, budget: int) -> Row:
    cases = [model.simulate(np.random.default_rng(seed)) for seed in range(DATA_SETS)]

    def fit(key: Array, data: Array) -> traced.Fit:
        return traced.fit(
            key,
            lambda position: model.logdensity_fn(position, data),
            model.start,
            model.bounds,
            budget,
        )

    inputs = jax.random.split(jax.random.key(0), DATA_SETS), np.array([data for _, data in cases])
    began = time.perf_counter()
    compiled = jax.jit(jax.vmap(fit)).lower(*inputs).compile()
    ready = time.perf_counter()
    fits = jax.device_get(compiled(*inputs))
    return {
        "compile_seconds": ready - began,
        "seconds": time.perf_counter() - ready,
        "fits": [
            simulated.rank(model, *case, fits.draws[index])
            | {
                "converged": bool(fits.succeeded[index]),
                "evaluations": int(fits.evaluations[index]),
            }
            for index, case in enumerate(cases)
        ],
    }


def run(options: Options) -> None:
    for name in options.select(PROBLEMS):
        model = simulated.MODELS[name]
        budget = options.evaluations or model.budget
        options.store.fill(
            KIND, {"problem": name, "budget": budget}, partial(measure, model, budget)
        )
        for seed in range(options.seeds or LOOPED):
            simulated.replicate(options, name, seed, "no-explore")


def _record(method: str, fits: list[Row], each: float, compiling: float) -> Row:
    return (
        {"method": method, "evaluations": median(fits, "evaluations")}
        | simulated.summary(fits)
        | {"compile seconds": compiling, "warm seconds for each": each}
    )


def report(options: Options) -> list[str]:
    loops = grouped(options.store.rows(simulated.KIND), "problem", "budget", "options")
    records = []
    for row in options.store.rows(KIND):
        each = row["seconds"] / len(row["fits"])
        records.append(_record("one vmap", row["fits"], each, row["compile_seconds"]))
        if loop := loops.get((row["problem"], row["budget"], "no-explore")):
            looped = median(loop, "warm_seconds")
            records[-1]["times as fast"] = looped / each
            compiling = sum(run["compile_seconds"] for run in loop)
            records.append(_record("a loop over `sample`", loop, looped, compiling))
    return [table(records), "Under vmap, `converged` counts the warm-ups that succeeded."]
