"""`sample` on published ODE calibration problems."""

from benchmarks import agreement, ours, targets
from benchmarks.markdown import MEDIANS, Row, grouped, median, median_and_worst, table
from benchmarks.options import Options

PROBLEMS = targets.CALIBRATIONS
SEEDS, SEEDS_WITHOUT_REFERENCE = 10, 5


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        if targets.has_reference(name) or seed < (options.seeds or SEEDS_WITHOUT_REFERENCE):
            ours.run(options, name, seed)


def _agreement(runs: list[Row]) -> Row:
    converged = [run for run in runs if run["converged"]]
    return {
        "problem": runs[0]["problem"],
        "evaluations": runs[0]["budget"],
        "seeds": len(runs),
        "converged": len(converged),
        "ESS per evaluation": median_and_worst(runs, "efficiency"),
        "log evidence": median(runs, "log_evidence"),
        "warm seconds": median(runs, "warm_seconds"),
    } | agreement.compare(converged)


def report(options: Options) -> list[str]:
    rows = [row for row in ours.usual_rows(options) if row["problem"] in PROBLEMS]
    rows.sort(key=lambda row: PROBLEMS.index(row["problem"]))
    groups = grouped(rows, "problem", "budget").items()
    return [
        "### Against a reference",
        table([ours.summary(runs) for (name, _), runs in groups if targets.has_reference(name)]),
        "### Seeds against each other",
        table([_agreement(runs) for (name, _), runs in groups if not targets.has_reference(name)]),
        f"{MEDIANS} A z-score is the largest between two seeds that say that they have converged, "
        "with its limit in square brackets.",
    ]
