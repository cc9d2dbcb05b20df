"""ESS per evaluation of `sample` over many seeds, and the error of its evidence."""

from benchmarks import ours, targets
from benchmarks.markdown import MEDIANS, grouped, table
from benchmarks.options import Options

PROBLEMS = tuple(targets.BUDGETS)
SEEDS = 10
TITLES = {"default": "### Default settings", "no-explore": "### With `explore=False`"}


def _belongs(name: str) -> bool:
    """Shapes of any dimension do; the rest have tables of their own."""
    elsewhere = *targets.CALIBRATIONS, *targets.MADE_UP, targets.WIDE_BOX
    return targets.is_known(name) and name not in elsewhere


def run(options: Options) -> None:
    # Staying near the start is not meant for a problem with two modes.
    usual = [name for name in PROBLEMS if not (options.no_explore and name == "two-modes-8")]
    names = options.select(usual, list(filter(_belongs, options.problems or [])))
    for name, seed in options.each_seed(names, SEEDS):
        ours.run(options, name, seed, variant="no-explore" if options.no_explore else "default")


def report(options: Options) -> list[str]:
    sections = []
    for variant, title in TITLES.items():
        rows = [row for row in ours.usual_rows(options, variant) if _belongs(row["problem"])]
        rows.sort(key=lambda row: (*PROBLEMS, row["problem"]).index(row["problem"]))
        if groups := grouped(rows, "problem", "budget"):
            sections += [title, table([ours.summary(runs) for runs in groups.values()])]
    return [*sections, MEDIANS]
