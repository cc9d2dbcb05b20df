"""Make the benchmark tables: all of them, or those that are named."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from benchmarks import machine, ours, peers, references, targets
from benchmarks.options import Options
from benchmarks.store import Store
from benchmarks.tables import TABLES, paper, verdict

RESULTS = Path(__file__).parent / "results"


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    add("--posteriordb", type=Path, metavar="PATH", help="a checkout of posteriordb")
    add("--petab", type=Path, metavar="PATH", help="a checkout of the PEtab benchmark collection")
    add("--problems", nargs="+", metavar="NAME", help="run only these")
    add("--skip", nargs="+", metavar="NAME", default=(), help="problems to leave out")
    add("--samplers", nargs="+", choices=[ours.NAME, *peers.PEERS, *paper.METHODS])
    add("--seeds", type=_positive, help="seeds, chains or data sets for each row")
    add("--evaluations", type=_positive, help="one budget for every run")
    add("--no-explore", action="store_true", help="efficiency: run with explore=False")
    add("--budgets", nargs="+", choices=verdict.BUDGETS, default=verdict.BUDGETS)
    add("--seconds", type=float, default=600.0, help="how long a peer may go on to be right")
    add("--cut-off", type=float, default=math.inf, help="seconds that end any run of a peer")
    add("--steps", type=_positive, help="paper: steps in every chain")
    add("--baseline", metavar="COMMIT", help="cold-start: an earlier commit to time as well")
    add("--redo", action="store_true", help="run saved rows of the selection again")
    add("--report", action="store_true", help="run nothing; rewrite the tables")
    add("--reference", choices=references.MAKERS, help="make this reference, and no table")
    add("--output", type=Path, default=RESULTS, help="the folder for results")
    return parser


def _complaint(chosen: argparse.Namespace) -> str | None:
    for name in set(chosen.tables) - set(TABLES):
        return f"Unknown table {name!r}; choose from {', '.join(TABLES)}."
    known = [name for table in TABLES.values() for name in table.PROBLEMS]
    for name in [*(chosen.problems or ()), *chosen.skip]:
        if name not in known and not targets.is_known(name):
            return f"Unknown problem {name!r}; choose from {', '.join(dict.fromkeys(known))}."
    for name in chosen.problems or ():
        if reason := targets.missing_checkout(name, chosen.posteriordb, chosen.petab):
            return reason
    for path in filter(None, (chosen.posteriordb, chosen.petab)):
        if not path.is_dir():
            return f"{path} is not a folder."
    for name in chosen.samplers or ():
        if not peers.is_installed(name):
            return f"{name} is not installed."
    return None


def _publish(name: str, options: Options) -> None:
    machines = "; ".join(sorted({row["hardware"] for row in options.store.rows()}))
    text = "\n\n".join([f"## {name}", *TABLES[name].report(options), f"Hardware: {machines}."])
    (options.store.folder / f"{name}.md").write_text(f"{text}\n")
    print(f"\n{text}\n", flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    chosen = parser.parse_args(arguments)
    if complaint := _complaint(chosen):
        parser.error(complaint)
    chosen.output.mkdir(parents=True, exist_ok=True)
    if chosen.reference:
        print(references.write(chosen.reference, chosen.output))
        return 0
    chosen.store = Store(chosen.output, chosen.redo)
    options = Options(**{field.name: getattr(chosen, field.name) for field in fields(Options)})
    for name in chosen.tables or TABLES:
        if not chosen.report:
            TABLES[name].run(options)
        _publish(name, options)
    failures = options.store.rows(failed=True)
    for row in failures:
        print(f"In no table, because it failed: {row['key']}: {row['failed']}")
    return 1 if failures else 0


if __name__ == "__main__":
    machine.configure_jax()
    raise SystemExit(main())
