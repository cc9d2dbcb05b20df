"""The README's first example in a new process, beside an earlier revision if one is given."""

import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.markdown import MEDIANS, Row, grouped, median_and_worst, table
from benchmarks.options import Options

KIND = "cold-start"
PROBLEMS = ("readme",)
REPEATS = 3
ROOT = Path(__file__).parents[2]
HERE = "working tree"
_EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def _tree(revision: str, scratch: Path) -> Path:
    if revision == HERE:
        return ROOT
    archive = ["git", "-C", ROOT, "archive", revision, "tmmcm", "README.md"]
    files = subprocess.run(archive, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", scratch], input=files, check=True)
    # Bytecode, as any installed package has.
    subprocess.run([sys.executable, "-m", "compileall", "-q", scratch], check=True)
    return scratch


def measure(example: str, package: str) -> Row:
    """The README of one revision on the package of another, with JAX as a new user has it."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    with tempfile.TemporaryDirectory() as scratch:
        trees = {revision: _tree(revision, Path(scratch)) for revision in {example, package}}
        code = _EXAMPLE.search((trees[example] / "README.md").read_text())[1]
        environment |= {"PYTHONPATH": str(trees[package]), "MPLBACKEND": "agg"}
        command = [sys.executable, "-P", "-c", code]  # -P keeps the scratch folder off the path.
        began = time.perf_counter()
        subprocess.run(command, cwd=scratch, env=environment, check=True, stdout=subprocess.DEVNULL)
        return {"seconds": time.perf_counter() - began}


def run(options: Options) -> None:
    old = options.baseline
    pairs = [(HERE, HERE), *([(old, HERE), (old, old)] if old else [])]
    for name, repeat in options.each_seed(options.select(PROBLEMS), REPEATS):
        for example, package in pairs:
            key = {"problem": name, "example": example, "package": package, "seed": repeat}
            options.store.fill(KIND, key, partial(measure, example, package))


def report(options: Options) -> list[str]:
    records = [
        {
            "README of": example,
            "package of": package,
            "runs": len(runs),
            "seconds": median_and_worst(runs, "seconds", max),
        }
        for (example, package), runs in grouped(
            options.store.rows(KIND), "example", "package"
        ).items()
    ]
    return [table(records), f"From starting Python to its exit. {MEDIANS}"]
