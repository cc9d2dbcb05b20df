"""What `sample` gives for the few evaluations that the user of a costly model can pay for."""

from benchmarks import ours, outcomes
from benchmarks.markdown import MEDIANS, Row, grouped, median_and_worst, table
from benchmarks.options import Options
from benchmarks.targets import SMALL_BUDGETS

PROBLEMS = tuple(SMALL_BUDGETS)
SEEDS = 10


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        ours.run(options, name, seed, SMALL_BUDGETS[name])


def _summary(runs: list[Row]) -> Row:
    own = [
        {"ms": 1000 * (run["seconds"] - run["model_seconds"]) / run["evaluations"]}
        for run in runs
        if "refused" not in run
    ]
    return {
        "problem": runs[0]["problem"],
        "evaluations": runs[0]["budget"],
        "seeds": outcomes.tally(runs),
        f"right with ESS {outcomes.ENOUGH_ESS}": sum(map(outcomes.is_enough, runs)),
        "converged": sum(run["converged"] for run in runs),
        "ESS": median_and_worst(runs, "ess"),
        "mean error (sd)": median_and_worst(runs, "mean_error", max),
        "own ms per evaluation": median_and_worst(own, "ms", max),
    }


def report(options: Options) -> list[str]:
    groups = grouped(ours.rows(options), "problem", "budget")
    cells = [(name, options.evaluations or budget) for name, budget in SMALL_BUDGETS.items()]
    return [
        table([_summary(groups[cell]) for cell in cells if cell in groups]),
        f"{MEDIANS} Our own time is all but the model's, and includes compiling.",
    ]
