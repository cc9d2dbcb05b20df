"""`sample` beside other samplers: the evaluations to a right answer with an ESS of 400."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import ours, outcomes, peers, plots, targets
from benchmarks.markdown import MEDIANS, Row, cell, grouped, median, median_and_worst, table
from benchmarks.options import Options
from benchmarks.peers import starts
from benchmarks.peers.ladder import at_our_budget
from benchmarks.tables import verdict

_LARGE = ("skewed-40", "bananas-50", "products-60", "bananas-100", "shell-10")
PROBLEMS = tuple(name for name in verdict.PROBLEMS if name not in _LARGE)
SEEDS = 3
_TRACED = tuple(name for name in targets.NAMES if name not in targets.CALIBRATIONS)
_BOXES = ("bod", "predator-prey", *targets.CALIBRATIONS)
# The peers, and the problems that each gets unless it is named. The last four take minutes a run.
USUAL = {
    "emcee-stretch": targets.NAMES,
    "emcee-de": targets.NAMES,
    "dram": _TRACED,  # Its jitted chain would call back to a black box at every step.
    "nuts": _TRACED,
    "pypesto": _BOXES,
    "nautilus": _BOXES,
    "pocomc": _BOXES,
    "pyvbmc": tuple(targets.SMALL_BUDGETS),
}
_TAKE_NO_START = ("nautilus", "pocomc")
MAIN_FIGURE = f"evaluations to a right answer with ESS {outcomes.ENOUGH_ESS}"


def _peers_for(options: Options, name: str) -> Iterator[str]:
    for peer, usual in USUAL.items():
        is_named = peer in (options.samplers or ())
        is_wanted = (is_named and options.problems) or name in usual
        lacks_gradient = peer == "nuts" and name in targets.CALIBRATIONS
        if is_wanted and (is_named or not options.samplers) and not lacks_gradient:
            yield from filter(peers.is_installed, [peer])


def _deserves_optimum(options: Options, name: str, peer: str, row: Row | None) -> bool:
    if row is None:  # It raised, or another process is making it.
        raised = options.store.rows(peers.KIND, failed=True)
        has_failed = (name, peer) in grouped(raised, "problem", "sampler")
    else:
        has_failed = name in starts.KNOWN or not row.get("right", True)
    return has_failed and peer not in _TAKE_NO_START and starts.can_improve(options.target(name))


def run(options: Options) -> None:
    others = [name for name in targets.NAMES if name != targets.WIDE_BOX]
    for name, seed in options.each_seed(options.select(PROBLEMS, others), SEEDS):
        if ours.NAME in (options.samplers or [ours.NAME]):
            ours.run(options, name, seed)
            if targets.has_reference(name):
                verdict.run_budgets(options, name, seed)
        for peer in _peers_for(options, name):
            row = peers.run(options, name, peer, seed)
            if _deserves_optimum(options, name, peer, row):
                peers.run(options, name, peer, seed, start="optimum")


class Entry(NamedTuple):
    """One sampler on one problem."""

    sampler: str
    start: str
    ladders: list[list[Row]]  # For each seed, its figures at growing numbers of evaluations.
    at_budget: list[Row]
    at_end: list[Row]

    @property
    def label(self) -> str:
        return self.sampler + (", from the optimum" if self.start == "optimum" else "")

    @property
    def needed(self) -> float:
        """The median seed's fewest evaluations that gave enough; infinite if none did."""
        enough = [filter(outcomes.is_enough, ladder) for ladder in self.ladders]
        fewest = [min((r["evaluations"] for r in rungs), default=math.inf) for rungs in enough]
        return float(np.median(fewest))

    @property
    def needed_cell(self) -> str:
        if not any("right" in run for run in self.at_end):
            return "-"
        if math.isfinite(self.needed):
            return cell(self.needed)
        return f"not in {cell(median(self.at_end, 'evaluations'))}"


def _entries(options: Options) -> Iterator[tuple[str, list[Entry]]]:
    """For each problem and budget, ours first if we have run it."""
    own = [row for row in ours.rows(options) if "refused" not in row]
    # Other tables run peers on these, with no time beyond our budget.
    foreign = {targets.WIDE_BOX, *set(_LARGE).difference(options.problems or ())}
    rows = [
        row
        for row in options.store.rows(peers.KIND)
        if row["sampler"] in USUAL
        and row["problem"] not in foreign
        and row["budget"] in (row["usual_budget"], options.evaluations)
    ]
    rows.sort(
        key=lambda row: (targets.NAMES.index(row["problem"]), list(USUAL).index(row["sampler"]))
    )
    for (name, budget), runs in grouped(rows, "problem", "budget").items():
        mine = [row for row in own if row["problem"] == name]
        entries = []
        if full := [row for row in mine if row["budget"] == budget]:
            # A seed counts only if it has every budget, or its fewest would be overstated.
            seeds = list(grouped(mine, "seed").values())
            ladders = [ladder for ladder in seeds if len(ladder) == max(map(len, seeds))]
            entries.append(Entry(ours.NAME, "common", ladders, full, full))
        for (peer, start), ends in grouped(runs, "sampler", "start").items():
            ladders = [end["rungs"] for end in ends]
            entries.append(Entry(peer, start, ladders, list(map(at_our_budget, ends)), ends))
        yield f"{name}, {budget:,}", entries


def _main_figure(title: str, entries: list[Entry]) -> Row:
    """Each peer from whichever start suits it better."""
    ranked = sorted(entries, key=lambda entry: entry.needed, reverse=True)
    cells = {
        entry.sampler: entry.needed_cell + "*" * (entry.start == "optimum") for entry in ranked
    }
    return {"problem, our budget": title} | {
        entry.sampler: cells[entry.sampler] for entry in entries
    }


def _lead(title: str, mine: Entry, others: list[Entry]) -> Row:
    """Our rates over the best of any peer that is right, at our budget or at the end of its run."""
    right = [
        (entry.label, runs)
        for entry in others
        for runs in (entry.at_budget, entry.at_end)
        if np.mean([run.get("right", False) for run in runs]) >= 0.5
    ]

    def ratio(rate: str) -> str | None:
        if not right:
            return None
        label, runs = max(right, key=lambda rival: median(rival[1], rate))
        return f"{cell(median(mine.at_budget, rate) / median(runs, rate))} ({label})"

    return {
        "problem, our budget": title,
        "our seeds": outcomes.tally(mine.at_budget),
        "ESS per evaluation": ratio("efficiency"),
        "warm ESS per second": ratio("ess_per_second"),
    }


def _details(entry: Entry) -> Row:
    late = [run["seconds"] for run in entry.at_end if run.get("out_of_time")]
    notes = [f"{len(late)} out of time, at {max(late):.0f} s"] if late else []
    if any(run.get("weighted") for run in entry.at_end):
        notes.append("ESS from weights, not a chain")
    return {
        "sampler": entry.label,
        MAIN_FIGURE: entry.needed_cell,
        "at our budget": outcomes.tally(entry.at_budget),
        "its ESS per evaluation": median_and_worst(entry.at_budget, "efficiency"),
        "evaluations at the end": median(entry.at_end, "evaluations"),
        "at the end": outcomes.tally(entry.at_end),
        "mean error (sd)": median_and_worst(entry.at_end, "mean_error", max),
        "ESS per evaluation": median_and_worst(entry.at_end, "efficiency"),
        "warm ESS per second": median_and_worst(entry.at_end, "ess_per_second"),
        "ESS check": outcomes.ess_check(entry.at_end),
        "notes": "; ".join(notes),
    }


def _curves(title: str, entries: list[Entry]) -> Iterator[Row]:
    for entry in entries:
        if rungs := [rung for rung in entry.ladders[0] if "mean_error" in rung]:
            yield {
                "problem": title,
                "sampler": entry.sampler,
                "line": "--" if entry.start == "optimum" else "-",
                "x": [rung["evaluations"] for rung in rungs],
                "y": [rung["mean_error"] for rung in rungs],
            }


def report(options: Options) -> list[str]:
    problems = dict(_entries(options))
    plots.curve_plot(
        [curve for item in problems.items() for curve in _curves(*item)],
        "evaluations",
        "largest error of a mean, in sd",
        "The first seed of each sampler. Dashed: started at the optimum.",
        options.store.folder / "peers.png",
    )
    leads = [
        _lead(title, first, rest)
        for title, (first, *rest) in problems.items()
        if first.sampler == ours.NAME
    ]
    sections = [
        f"### {MAIN_FIGURE[0].upper()}{MAIN_FIGURE[1:]}",
        table([_main_figure(*item) for item in problems.items()]),
        "Medians over seeds. A star marks a peer that was started at the optimum.",
        "### tmmcm over the best peer that is right",
        table(leads),
        "Ratios of medians. Below 1 we lose; a dash means that no peer was right.",
    ]
    for title, entries in problems.items():
        sections += [f"### {title}", table([_details(entry) for entry in entries])]
    return [*sections, MEDIANS]
