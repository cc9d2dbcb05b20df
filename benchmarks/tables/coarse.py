"""The fine solves that `sample` needs for an ESS of 400, with and without a coarse mesh."""

from benchmarks import ours, outcomes
from benchmarks.markdown import MEDIANS, grouped, median, median_and_worst, table
from benchmarks.options import Options

PROBLEMS = ("darcy",)
SEEDS = 5
LABELS = {"target-ess": "no", "target-ess-coarse": "yes"}


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        for variant in LABELS:
            ours.run(options, name, seed, variant=variant)


def report(options: Options) -> list[str]:
    records, alone = [], {}
    for variant, label in LABELS.items():
        for cell, runs in grouped(ours.rows(options, variant), "problem", "budget").items():
            solves = median(runs, "evaluations")
            if variant == "target-ess":
                alone[cell] = solves
            records.append(
                {
                    "problem": cell[0],
                    "ceiling": cell[1],
                    "`coarse=`": label,
                    "seeds": outcomes.tally(runs),
                    "converged": sum(run["converged"] for run in runs),
                    "ESS": median_and_worst(runs, "ess"),
                    "fine solves": median_and_worst(runs, "evaluations", max),
                    "coarse solves": median_and_worst(runs, "coarse_evaluations", max),
                    "fine solves, over without": (
                        solves / alone[cell] if solves and alone.get(cell) else None
                    ),
                    "warm seconds": median(runs, "warm_seconds"),
                }
            )
    return [table(records), f"Each run has `target_ess={outcomes.ENOUGH_ESS}`. {MEDIANS}"]
