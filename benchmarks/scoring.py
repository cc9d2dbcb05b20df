"""How many effective draws a run gave, and whether they describe the right distribution."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from tmmcm.diagnostics import MIN_DRAWS, _ess, _normal_scores, _split
from tmmcm.problems import Reference
from tmmcm.problems.problem import QUANTILE_LEVELS

# The chance that an exact sampler is called wrong, over all comparisons of one run.
FALSE_ALARM_RATE = 1e-3
# Below this, a mean could be off by a third of a standard deviation without the test noticing.
SMALLEST_USEFUL_ESS = 100.0


class Score(NamedTuple):
    ess: float  # The smallest bulk ESS of any quantity; Kish's ESS for weighted draws.
    mean_error: float  # The largest error of a mean, in reference standard deviations.
    quantile_z: float  # The largest z-score of the share of draws below a reference quantile.
    mean_z: float  # The largest z-score of a mean, which a few far-off draws can spoil.
    threshold: float  # The largest z-score that passes.
    right: bool
    mean_errors: list[float]  # Signed, for each quantity.
    ess_by_quantity: list[float]


class Referenced(Protocol):
    reference: Reference
    report: Callable[[np.ndarray], np.ndarray]  # From draws to what the reference describes.


def effective_sizes(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """ArviZ's "bulk" or "mean" ESS for each column of (chain, draw, quantity), but quicker; zero
    for a column that never moves or is too short to tell."""

    def size(column: np.ndarray) -> float:
        if column.shape[1] < MIN_DRAWS:
            return 0.0
        halves = _split(column.astype(float))
        if not np.ptp(halves) > 0:
            return 0.0
        return _ess(_normal_scores(halves) if method == "bulk" else halves)

    return np.nan_to_num([size(column) for column in np.moveaxis(draws, -1, 0)])


def share_sizes(below: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """The ESS of (chain, draw, quantity) indicators, given the bulk `ess` of the quantities."""
    size = effective_sizes(below, "mean")
    # A tail that was never visited has no autocorrelation to measure.
    return np.maximum(np.where(size > 0, size, ess), 1.0)


def threshold(comparisons: int) -> float:
    """The z-score that chance passes, in any of so many comparisons, at `FALSE_ALARM_RATE`."""
    return float(stats.norm.isf(FALSE_ALARM_RATE / (2 * comparisons)))


def summarize(draws: np.ndarray, method: str) -> Reference:
    """A reference made from trusted draws of shape (chain, draw, quantity)."""
    flat = draws.reshape(-1, draws.shape[-1])
    return Reference(
        mean=flat.mean(axis=0),
        sd=flat.std(axis=0),
        quantiles=np.quantile(flat, QUANTILE_LEVELS, axis=0),
        log_integral=None,
        method=method,
        ess=float(effective_sizes(draws).min()),
    )


def share_z(share: np.ndarray, level: float | np.ndarray, size: np.ndarray) -> np.ndarray:
    """The z-score of a binomial share, from its deviance: accurate for rare events too."""
    share = np.clip(share, 0.0, 1.0)
    divergence = special.rel_entr(share, level) + special.rel_entr(1 - share, 1 - level)
    return np.sqrt(2 * size * np.maximum(divergence, 0.0))


def compare(reference: Reference, draws: np.ndarray, weights: np.ndarray | None = None) -> Score:
    """Score (chain, draw, quantity) draws, with optional (chain, draw) importance weights."""
    # Each quantity is read many times over, which is far quicker where it lies together.
    draws = np.moveaxis(np.ascontiguousarray(np.moveaxis(draws, -1, 0), float), 0, -1)
    mass = np.ones(draws.shape[:2]) if weights is None else np.reshape(weights, draws.shape[:2])
    mass = mass / mass.sum()
    kish = np.full(draws.shape[-1], 1 / np.sum(mass**2))
    ess = effective_sizes(draws) if weights is None else kish

    def average(values: np.ndarray) -> np.ndarray:
        return np.einsum("cd,cdq->q", mass, values)

    z_scores = []
    for level, quantiles in zip(reference.levels, reference.quantiles, strict=True):
        below = draws < quantiles
        size = share_sizes(below, ess) if weights is None else kish
        combined_size = 1 / (1 / size + 1 / reference.ess)
        z_scores.append(share_z(average(below), level, combined_size))

    largest = threshold(reference.quantiles.size)
    mean_errors = (average(draws) - reference.mean) / reference.sd
    quantile_z = float(np.max(z_scores))
    mean_z = float(np.max(np.abs(mean_errors) / np.sqrt(1 / ess.clip(1) + 1 / reference.ess)))
    enough = np.isfinite(draws).all() and ess.min() >= SMALLEST_USEFUL_ESS
    return Score(
        ess=float(ess.min()),
        mean_error=float(np.abs(mean_errors).max()),
        quantile_z=quantile_z,
        mean_z=mean_z,
        threshold=largest,
        right=bool(enough and max(quantile_z, mean_z) <= largest),
        mean_errors=mean_errors.tolist(),
        ess_by_quantity=ess.tolist(),
    )


def score(target: Referenced, draws: np.ndarray, weights: np.ndarray | None = None) -> Score:
    """Score (chain, draw, dimension) draws of `target` against its reference."""
    return compare(target.reference, target.report(np.asarray(draws)), weights)
