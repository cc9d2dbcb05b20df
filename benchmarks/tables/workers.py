"""How much executors speed up a slow black box."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import tmmcm
from benchmarks import ours, outcomes, slow_model, targets
from benchmarks.markdown import Row, grouped, median, table
from benchmarks.options import Options
from tmmcm.problems import bod
from tmmcm.problems.problem import read_data

KIND = "workers"
EVALUATIONS = 2_000


class Setting(NamedTuple):
    method: str  # Of the simulator.
    seconds: float  # That one call takes.
    megabytes: int
    make_executor: Callable[[int], Executor]
    workers: tuple[int, ...]


def _processes(count: int) -> Executor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


SETTINGS = {
    "sleeps-50ms-threads": Setting(
        "sleeps", slow_model.SLEEP_SECONDS, 0, ThreadPoolExecutor, (32, 16, 1)
    ),
    "works-5ms-50MB-processes": Setting("works", slow_model.WORK_SECONDS, 50, _processes, (2, 1)),
}
PROBLEMS = tuple(SETTINGS)


def measure(setting: Setting, workers: int, budget: int, seed: int) -> Row:
    data = read_data("bod")
    series = np.array(data["times"]), np.array(data["observations"])
    ballast = np.ones(setting.megabytes * 10**6 // 8)
    simulator = slow_model.Simulator(*series, bod.NOISE_VARIANCE, ballast)
    with setting.make_executor(workers) if workers > 1 else nullcontext() as executor:
        model = tmmcm.black_box(getattr(simulator, setting.method), executor=executor)
        row = ours.measure(replace(targets.load("bod"), logdensity_fn=model), budget, seed)
    if "refused" in row:
        return row
    useful = row["evaluations"] * setting.seconds / workers
    return row | {
        "busy": useful / row["warm_seconds"],
        "busy_waiting": useful / row["model_seconds"],
    }


def run(options: Options) -> None:
    budget = options.evaluations or EVALUATIONS
    for name, seed in options.each_seed(options.select(PROBLEMS), 1):
        for workers in SETTINGS[name].workers:
            key = {"problem": name, "budget": budget, "workers": workers, "seed": seed}
            options.store.fill(KIND, key, partial(measure, SETTINGS[name], workers, budget, seed))


def report(options: Options) -> list[str]:
    groups = grouped(options.store.rows(KIND), "problem", "budget", "workers")
    records = []
    for (name, budget, workers), runs in sorted(groups.items()):
        seconds = median(runs, "warm_seconds")
        serial = median(groups.get((name, budget, 1), []), "warm_seconds")
        records.append(
            {
                "model": name,
                "evaluations": budget,
                "workers": workers,
                "answer": outcomes.tally(runs),
                "warm seconds": seconds,
                "times as fast as one": serial / seconds if serial and seconds else None,
                "workers busy": median(runs, "busy"),
                "busy during batches": median(runs, "busy_waiting"),
            }
        )
    return [
        table(records),
        "Seconds include the start of the pool. The last column leaves out our own time between "
        "batches, so it is what a far slower model would see.",
    ]
