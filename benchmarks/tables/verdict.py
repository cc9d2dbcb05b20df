"""How often `sample` says that it has converged when its answer is wrong."""

from benchmarks import ours, targets
from benchmarks.markdown import Row, grouped, table
from benchmarks.options import Options

PROBLEMS = tuple(filter(targets.has_reference, targets.NAMES))
SEEDS = 5
DIVISORS = {"tenth": 10, "third": 3, "whole": 1}
BUDGETS = ("small", *DIVISORS)


def budgets(name: str, default: int) -> dict[str, int]:
    """A problem's budgets by name, given its `default`."""
    small = {"small": targets.SMALL_BUDGETS[name]} if name in targets.SMALL_BUDGETS else {}
    return small | {label: default // divisor for label, divisor in DIVISORS.items()}


def run_budgets(options: Options, name: str, seed: int) -> None:
    for label, budget in budgets(name, options.target(name).default_budget).items():
        if label in options.budgets:
            ours.run(options, name, seed, budget)


def run(options: Options) -> None:
    for name, seed in options.each_seed(options.select(PROBLEMS), SEEDS):
        run_budgets(options, name, seed)


def _label(row: Row) -> str:
    named = budgets(row["problem"], row["default_budget"])
    return next((label for label in named if named[label] == row["budget"]), "other")


def _counts(runs: list[Row]) -> Row:
    plain = [run for run in runs if run["converged"] and not run["caveat"]]
    hedged = [run for run in runs if run["converged"] and run["caveat"]]
    doubted = [run for run in runs if not run["converged"] and "refused" not in run]
    return {
        "runs": len(runs),
        "refused": sum("refused" in run for run in runs),
        "converged, no caveat": len(plain),
        "of those wrong": sum(not run["right"] for run in plain),
        "converged, with a caveat": len(hedged),
        "of these wrong": sum(not run["right"] for run in hedged),
        "not converged": len(doubted),
        "of them right": sum(run["right"] for run in doubted),
    }


def report(options: Options) -> list[str]:
    rows = [
        row | {"label": _label(row)}
        for row in ours.rows(options)
        if targets.has_reference(row["problem"])
    ]
    labels = grouped(rows, "label")
    order = [label for label in (*BUDGETS, "other") if (label,) in labels]
    by_budget = [{"budget": label} | _counts(labels[label,]) for label in order]
    by_problem = [
        {"problem": name} | _counts(runs) for (name,), runs in grouped(rows, "problem").items()
    ]
    fields = ("problem", "budget", "seed", "ess", "quantile_z", "mean_z", "threshold", "mean_error")
    misses = [
        {field.replace("_", " "): row[field] for field in fields}
        for row in rows
        if row["converged"] and not row["caveat"] and not row["right"]
    ]
    return [
        table([*by_budget, {"budget": "all"} | _counts(rows)]),
        "Every saved run with default settings and a reference counts; `other` holds those that "
        "other tables made at budgets of their own. A run too short to be judged counts as wrong.",
        table(by_problem),
        *(["### Converged with no caveat, and wrong", table(misses)] if misses else []),
    ]
