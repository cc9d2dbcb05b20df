"""Simulation-based calibration of the whole of `sample`."""

from benchmarks import simulated
from benchmarks.markdown import grouped, table
from benchmarks.options import Options

PROBLEMS = tuple(simulated.MODELS)
DATA_SETS = 200


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), DATA_SETS):
        simulated.replicate(options, name, seed)


def report(options: Options) -> list[str]:
    rows = [row for row in options.store.rows(simulated.KIND) if row["options"] == "default"]
    records = [
        {"model": name, "evaluations": budget} | simulated.summary(fits)
        for (name, budget), fits in grouped(rows, "problem", "budget").items()
    ]
    return [table(records)]
