"""Runs of `tmmcm.sample`, which every table takes from one store, so that none is made twice."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import tmmcm
from benchmarks import machine, outcomes
from benchmarks.markdown import Row, median, median_and_worst
from benchmarks.options import Options
from benchmarks.targets import Target

NAME = "tmmcm"
KIND = "sample"
# The options of `sample`, by the name that a row's key gives them.
VARIANTS: dict[str, Callable[[Target], dict[str, Any]]] = {
    "default": lambda _: {},
    "no-explore": lambda _: {"explore": False},
    "nuts": lambda _: {"kernel": "nuts"},
    "target-ess": lambda _: {"target_ess": outcomes.ENOUGH_ESS},
    "target-ess-coarse": lambda target: {
        "target_ess": outcomes.ENOUGH_ESS,
        "coarse": target.coarse_logdensity_fn,
    },
}


def timed_sample(seed: int, *arguments: Any, **options: Any) -> tuple[tmmcm.Result, Row]:
    with warnings.catch_warnings(), machine.timed() as times:
        warnings.simplefilter("ignore", tmmcm.SamplingWarning)  # The rows keep them.
        result = tmmcm.sample(jax.random.key(seed), *arguments, progress=False, **options)
    return result, times


def sample(target: Target, budget: int, seed: int, variant: str) -> tuple[tmmcm.Result, Row]:
    return timed_sample(
        seed,
        target.logdensity_fn,
        target.initial_position,
        bounds=target.bounds,
        max_evaluations=budget,
        **VARIANTS[variant](target),
    )


def _budgets(target: Target) -> Row:
    return {"usual_budget": target.budget, "default_budget": target.default_budget}


def figures(target: Target, result: tmmcm.Result, times: Row) -> Row:
    row = times | _budgets(target)
    row |= outcomes.judge(target, np.asarray(result.samples), int(result.num_evaluations))
    row |= {
        "ess_per_second": row["ess"] / row["warm_seconds"],
        "converged": bool(result.converged),
        "caveat": result.caveat,
        "warnings": list(result.warnings),
        "kernel": result.kernel,
        "coarse_evaluations": result.num_coarse_evaluations,
        "model_seconds": float(result.model_seconds),
        "log_evidence": float(result.log_evidence),
        "log_evidence_error": float(result.log_evidence_error),
    }
    if target.reference is not None and target.reference.log_integral is not None:
        row["evidence_miss"] = abs(row["log_evidence"] - target.reference.log_integral)
    return row


def measure(target: Target, budget: int, seed: int, variant: str = "default") -> Row:
    """Time one run, and then score it off the clock."""
    try:
        result, times = sample(target, budget, seed, variant)
    except ValueError as error:
        if "max_evaluations" not in str(error):
            raise
        return _budgets(target) | {"refused": str(error), "converged": False, "caveat": None}
    return figures(target, result, times)


def key(name: str, budget: int, seed: int, variant: str = "default") -> Row:
    return {"problem": name, "budget": budget, "seed": seed, "options": variant}


def run(
    options: Options, name: str, seed: int, budget: int | None = None, variant: str = "default"
) -> None:
    """Make the run unless it is saved; by default, at the budget that the problem is judged at."""
    target = options.target(name)
    budget = options.evaluations or budget or target.budget
    options.store.fill(
        KIND, key(name, budget, seed, variant), lambda: measure(target, budget, seed, variant)
    )


def rows(options: Options, variant: str = "default") -> list[Row]:
    return [row for row in options.store.rows(KIND) if row["options"] == variant]


def usual_rows(options: Options, variant: str = "default") -> list[Row]:
    """Those at the budget that their problem is judged at, or at the one that was asked for."""
    saved = rows(options, variant)
    return [row for row in saved if row["budget"] in (row["usual_budget"], options.evaluations)]


def summary(runs: Sequence[Row]) -> Row:
    """The columns that describe seeds of one problem at one budget."""
    columns = {
        "problem": runs[0]["problem"],
        "evaluations": runs[0]["budget"],
        "seeds": outcomes.tally(runs),
        "converged": sum(run["converged"] for run in runs),
        "right and converged": sum(run["converged"] and run.get("right", False) for run in runs),
        "ESS": median_and_worst(runs, "ess"),
        "ESS per evaluation": median_and_worst(runs, "efficiency"),
        "ESS check": outcomes.ess_check(runs),
        "warm seconds": median(runs, "warm_seconds"),
        "longest, with compiling": max(run.get("seconds", 0.0) for run in runs),
    }
    if known := [run for run in runs if "evidence_miss" in run]:
        covered = sum(run["evidence_miss"] <= 2 * run["log_evidence_error"] for run in known)
        columns["log evidence error"] = median_and_worst(known, "evidence_miss", max)
        columns["within 2 standard errors"] = f"{covered} of {len(known)}"
    return columns
