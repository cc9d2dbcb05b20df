"""A run's draws as a row of figures, and what several such rows say together."""

from collections.abc import Sequence

import numpy as np

from benchmarks import agreement, scoring
from benchmarks.markdown import Row
from benchmarks.targets import Target

ENOUGH_ESS = 400


def judge(
    target: Target, draws: np.ndarray | None, evaluations: int, weights: np.ndarray | None = None
) -> Row:
    """The figures of (chain, draw, dimension) draws; None if the sampler has none yet."""
    if draws is None or draws.size == 0:
        return {"evaluations": evaluations, "ess": 0.0, "efficiency": 0.0, "right": False}
    if target.reference is not None:
        row = scoring.score(target, draws, weights)._asdict()
    elif weights is None:
        row = agreement.marginals(draws)
    else:
        row = {"ess": float(weights.sum() ** 2 / np.sum(weights**2))}
    if target.describe:
        row |= target.describe(draws, weights)
    return row | {"evaluations": evaluations, "efficiency": row["ess"] / evaluations}


def is_enough(row: Row) -> bool:
    return row.get("right", False) and row["ess"] >= ENOUGH_ESS


def outcome(row: Row) -> str:
    if "refused" in row:
        return "refused"
    if "right" not in row:
        return "unjudged"
    if "quantile_z" not in row:
        return "no draws"
    if max(row["quantile_z"], row["mean_z"]) > row["threshold"]:
        return "**wrong**"
    return "right" if row["right"] else "too short"


def tally(rows: Sequence[Row]) -> str:
    """How many runs had each outcome."""
    outcomes = [outcome(row) for row in rows]
    return ", ".join(f"{outcomes.count(name)} {name}" for name in dict.fromkeys(outcomes))


def ess_check(rows: Sequence[Row]) -> float | None:
    """The variance of the means over seeds, over what the ESS predicts: near 1 if it is honest."""
    scored = [row for row in rows if "mean_errors" in row and row["ess"] > 0]
    if len(scored) < 2:
        return None
    observed = np.var([row["mean_errors"] for row in scored], axis=0, ddof=1)
    predicted = np.mean([1 / np.array(row["ess_by_quantity"]) for row in scored], axis=0)
    return float(np.mean(observed / predicted))
