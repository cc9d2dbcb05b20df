"""How time, compilation and memory grow with the dimension and with the draws.

Each row runs in a process of its own, so that its caches are empty and its peak memory is its own.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import TypeVar

import jax
import numpy as np

import tmmcm
from benchmarks import machine, ours, outcomes, targets
from benchmarks.markdown import Row, table
from benchmarks.options import Options

KIND = "scaling"
BUDGETS = {
    "rosenbrock-8": (100_000, 1_000_000),
    "bananas-10": (100_000,),
    "bananas-20": (200_000,),
    "bananas-50": (500_000,),
    "bananas-100": (1_000_000,),
}
PROBLEMS = tuple(BUDGETS)
FIT_POINTS = 10_000
Value = TypeVar("Value")


def _warm(action: Callable[[], Value]) -> tuple[Value, float]:
    """The result of a second call, and its seconds."""
    jax.block_until_ready(action())
    began = time.perf_counter()
    return jax.block_until_ready(action()), time.perf_counter() - began


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # There, `ru_maxrss` would include the peak of the parent.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(name: str, budget: int, seed: int) -> Row:
    machine.configure_jax()
    target = targets.load(name)
    result, times = ours.sample(target, budget, seed, "default")
    draws = np.reshape(result.samples, (-1, len(target.initial_position)))
    row = {"megabytes": _peak_megabytes(), "draw_megabytes": draws.nbytes / 1e6}
    points = draws[np.linspace(0, len(draws) - 1, FIT_POINTS).astype(int)]
    transport, row["fit_seconds"] = _warm(lambda: tmmcm.fit_map(points, terms="adaptive"))
    round_trip = jax.jit(jax.vmap(lambda point: transport.inverse(transport.forward(point)[0])))
    row["step_microseconds"] = 1e6 * _warm(lambda: round_trip(points))[1] / FIT_POINTS
    return row | ours.figures(target, result, times)


def _measure_apart(options: Options, name: str, budget: int, seed: int) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row = pool.submit(measure, name, budget, seed).result()
    options.store.save(ours.KIND, ours.key(name, budget, seed), row)  # For the other tables.
    return row


def run(options: Options) -> None:
    for name in options.select(PROBLEMS):
        for budget in [options.evaluations] if options.evaluations else BUDGETS[name]:
            key = {"problem": name, "budget": budget, "seed": 0}
            options.store.fill(KIND, key, partial(_measure_apart, options, name, budget, 0))


def _summary(row: Row) -> Row:
    return {
        "problem": row["problem"],
        "evaluations": row["budget"],
        "answer": outcomes.outcome(row),
        "ESS per evaluation": row["efficiency"],
        "seconds": row["seconds"],
        "of which compiling": row["compile_seconds"],
        "peak MB": row["megabytes"],
        "MB of draws": row["draw_megabytes"],
        "one fit, s": row["fit_seconds"],
        "map and inverse, µs": row["step_microseconds"],
    }


def report(options: Options) -> list[str]:
    rows = sorted(options.store.rows(KIND), key=lambda row: PROBLEMS.index(row["problem"]))
    return [
        table([_summary(row) for row in rows]),
        f"Each row is one cold run. A fit is `fit_map` on {FIT_POINTS:,} of the run's draws. The "
        "map's time is for each point.",
    ]
