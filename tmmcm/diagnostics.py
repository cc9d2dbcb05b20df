"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021), for (chain, draw).

In NumPy, and tested against ArviZ: BlackJAX's versions would compile for every new run length.
"""

import numpy as np
from scipy import fft, special

from tmmcm.types import HostArray

MAX_RHAT = 1.01
MIN_ESS_PER_CHAIN = 100
MIN_DRAWS = 8


def _split(draws: HostArray) -> HostArray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: HostArray) -> HostArray:
    _, group, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 0.375) / (draws.size + 0.25))[group].reshape(draws.shape)


def _rhat(draws: HostArray) -> float:
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    if within == 0:
        return np.inf
    return float(np.sqrt((length - 1) / length + draws.mean(axis=1).var(ddof=1) / within))


def _ess(draws: HostArray) -> float:
    length, means = draws.shape[1], draws.mean(axis=1)
    size = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(draws - means[:, None], size)) ** 2).mean(axis=0)
    covariances = fft.irfft(power, size)[:length] / length
    variance = covariances[0] + means.var(ddof=1)
    if variance == 0:
        return 0.0
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / variance
    correlations[0] = 1
    # Geyer's rule: sums of neighbouring lags count while positive, and may only fall.
    pairs = correlations[: (length - 2) // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


def diagnose(draws: HostArray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat; NaN if there are too few draws to tell."""
    if draws.shape[1] < MIN_DRAWS:
        return np.nan, np.nan, np.nan
    halves = _split(draws.astype(float))
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tail = min(_ess((halves <= edge).astype(float)) for edge in np.quantile(draws, [0.05, 0.95]))
    return _ess(scores), tail, max(_rhat(scores), _rhat(folded))


def least_ess(draws: HostArray) -> float:
    """Bulk or tail, of any parameter of (chain, draw, parameter)."""
    sizes = [diagnose(column)[:2] for column in np.moveaxis(draws, -1, 0)]
    return float(np.nan_to_num(np.min(sizes)))


def mixing_problem(
    draws: HostArray, name: str, max_rhat: float = MAX_RHAT, ess_per_chain: int = MIN_ESS_PER_CHAIN
) -> str | None:
    """Why one parameter's chains cannot be trusted, or None."""
    least = ess_per_chain * len(draws)
    # Thinning can only lose information, so a long run that passes when thinned has passed.
    stride = max(1, draws.shape[1] // 2_500)
    for step in dict.fromkeys([stride, 1]):
        bulk, tail, rhat = diagnose(draws[:, ::step])
        if rhat <= max_rhat and min(bulk, tail) >= least:
            return None
    return (
        f"{name} has R-hat {rhat:.3f} (at most {max_rhat} is wanted), bulk ESS {bulk:.0f} and tail "
        f"ESS {tail:.0f} (at least {least})"
    )
