"""Whether runs agree with each other within Monte Carlo error, where there is no reference."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import special

from benchmarks import scoring
from benchmarks.markdown import Row
from tmmcm.problems.problem import QUANTILE_LEVELS

# The levels at which a run's quantiles are kept, so that its draws need not be.
LEVELS = special.expit(np.linspace(-8, 8, 161))


def marginals(draws: np.ndarray) -> Row:
    """What `compare` needs of (chain, draw, quantity) draws."""
    flat, ess = draws.reshape(-1, draws.shape[-1]), scoring.effective_sizes(draws)
    edges = np.quantile(flat, QUANTILE_LEVELS, axis=0)
    return {
        "ess": float(ess.min()),
        "ess_by_quantity": ess.tolist(),
        "mean": flat.mean(axis=0).tolist(),
        "sd": flat.std(axis=0).tolist(),
        "quantiles": np.quantile(flat, LEVELS, axis=0).T.tolist(),
        "share_sizes": [scoring.share_sizes(draws < edge, ess).tolist() for edge in edges],
    }


def _quantile_z(*pair: Row) -> float:
    """Between the two runs' shares of draws below the midpoint of their quantiles."""
    largest = 0.0
    for index, curves in enumerate(zip(*(run["quantiles"] for run in pair), strict=True)):
        edges = np.mean([np.interp(QUANTILE_LEVELS, LEVELS, curve) for curve in curves], axis=0)
        shares = np.array([np.interp(edges, curve, LEVELS, left=0, right=1) for curve in curves])
        sizes = np.array([run["share_sizes"] for run in pair])[..., index]
        pooled = np.average(shares, axis=0, weights=sizes)
        largest = max(largest, np.hypot(*scoring.share_z(shares, pooled, sizes)).max())
    return float(largest)


def _mean_z(*pair: Row) -> float:
    errors = [np.array(run["sd"]) / np.sqrt(np.maximum(run["ess_by_quantity"], 1)) for run in pair]
    return float(np.max(np.abs(np.subtract(*(run["mean"] for run in pair))) / np.hypot(*errors)))


def _evidence_z(first: Row, second: Row) -> float:
    error = np.hypot(first["log_evidence_error"], second["log_evidence_error"])
    return float(abs(first["log_evidence"] - second["log_evidence"]) / error)


def compare(runs: Sequence[Row]) -> Row:
    """The largest z-scores between any two runs, and whether chance explains them."""
    pairs = list(combinations(runs, 2))
    if not pairs:
        return {"agree": None}
    quantile, mean, evidence = (
        float(np.max([z_score(*pair) for pair in pairs]))
        for z_score in (_quantile_z, _mean_z, _evidence_z)
    )
    marginal_limit = scoring.threshold(len(pairs) * np.size(runs[0]["share_sizes"]))
    evidence_limit = scoring.threshold(len(pairs))
    agree = quantile <= marginal_limit and mean <= marginal_limit and evidence <= evidence_limit
    return {
        "quantile z": f"{quantile:.1f} [{marginal_limit:.1f}]",
        "mean z": f"{mean:.1f} [{marginal_limit:.1f}]",
        "evidence z": f"{evidence:.1f} [{evidence_limit:.1f}]",
        "agree": "yes" if agree else "**no**",
    }
