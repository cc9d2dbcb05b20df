"""`python -m tmmcm problem.yaml`, as a user runs it, scored against the same references."""

import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks import outcomes, petab, targets
from benchmarks.markdown import MEDIANS, Row, grouped, median, median_and_worst, table
from benchmarks.options import Options

KIND = "petab-command"
FLAGS = {"boehm": ("--target-ess", str(outcomes.ENOUGH_ESS))}
PROBLEMS = ("boehm", "rahman")
SEEDS = 1
_SCALED_NAME = re.compile(r"^log(?:10)?\((.*)\)$")


def measure(options: Options, name: str, seed: int, flags: tuple[str, ...]) -> Row:
    import arviz

    target = options.target(name)
    [index] = petab.find(name, options.petab).resolve().glob("*.yaml")
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "draws.nc"
        command = [sys.executable, "-m", "tmmcm", index, "--output", output, f"--seed={seed}"]
        began = time.perf_counter()
        finished = subprocess.run([*command, *flags], capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if not output.exists():
            raise RuntimeError(finished.stderr[-1000:])
        posterior = arviz.from_netcdf(output).posterior
        columns = {_SCALED_NAME.sub(r"\1", key): posterior[key].values for key in posterior}
    draws = np.stack([columns[parameter] for parameter in target.parameter_names], axis=-1)
    row = outcomes.judge(target, draws, int(posterior.attrs["num_evaluations"]))
    return row | {"seconds": seconds, "converged": finished.returncode == 0}


def run(options: Options) -> None:
    names = options.select(PROBLEMS, targets.CALIBRATIONS) if find_spec("roadrunner") else []
    budget = ("--max-evaluations", str(options.evaluations)) if options.evaluations else None
    for name, seed in options.each_seed(names, SEEDS):
        flags = budget or FLAGS.get(name, ())
        key = {"problem": name, "flags": " ".join(flags), "seed": seed}
        options.store.fill(KIND, key, partial(measure, options, name, seed, flags))


def report(options: Options) -> list[str]:
    records = [
        {
            "problem": name,
            "option": f"`{flags}`" if flags else None,
            "evaluations": median(runs, "evaluations"),
            "seeds": outcomes.tally(runs),
            "converged": sum(run["converged"] for run in runs),
            "ESS": median_and_worst(runs, "ess"),
            "mean error (sd)": median_and_worst(runs, "mean_error", max),
            "seconds": median(runs, "seconds"),
        }
        for (name, flags), runs in grouped(options.store.rows(KIND), "problem", "flags").items()
    ]
    return [table(records), MEDIANS]
