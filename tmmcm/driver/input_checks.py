"""What a run shows to be wrong with the model or its precision, whatever method made the draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tmmcm.checks import USE_FLOAT64, describe
from tmmcm.model.model import Tally
from tmmcm.types import HostArray

_MOST_ROWS = 2000  # Of each chain, that a check looks at.
_AT_BOUND = 16  # Units in the last place.
# The share of draws there, past which the mass that no float can reach shifts a mean noticeably.
_MOST_AT_BOUND = 0.002
# A flat density above this may be a uniform one, normalised; below it, it stands for "impossible".
_SENTINEL_BELOW = -90.0
_LEAST_ON_PLATEAU = 32  # Evaluations.


class Findings(NamedTuple):
    faults: tuple[str, ...]  # Any of these means that the run has not converged.
    notes: tuple[str, ...]


def _remedy(dtype: np.dtype[np.floating]) -> str:
    return f"{USE_FLOAT64}, or " if dtype == np.float32 else "To mend it, "


def _coarse_values(values: HostArray, tally: Tally) -> str | None:
    dtype = np.dtype(np.float32) if tally.returns_float32 else values.dtype
    epsilon, size = np.finfo(dtype).eps, np.median(np.abs(values))
    if not epsilon * size > 0.05:
        return None
    return (
        f"Lost precision: the log density is about {size:.3g} in size, which {dtype} resolves "
        f"only to {epsilon * size:.2g}. {_remedy(dtype)}leave its constant terms out."
    )


def _coarse_positions(rows: HostArray, names: Sequence[str]) -> str | None:
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    if len(np.unique(rows, axis=0)) < 4 * len(names) + 16:
        return None  # Stuck chains, which the mixing checks report.
    # The spread of each parameter given the earlier ones shows a thin ridge too.
    centred = rows - rows.mean(axis=0, dtype=float)
    spreads = np.abs(np.diag(np.linalg.qr(centred, "r"))) / np.sqrt(len(rows))
    resolved = 4 * np.finfo(rows.dtype).eps * np.median(np.abs(rows), axis=0)
    for index in np.flatnonzero(spreads < resolved).tolist():
        return (
            f"Lost precision: the posterior is narrower in {names[index]} than {rows.dtype} can "
            f"resolve. {_remedy(rows.dtype)}centre and rescale that parameter."
        )
    return None


def _crowded_bound(
    rows: HostArray, lower: HostArray, upper: HostArray, names: Sequence[str]
) -> str | None:
    for bound in (lower, upper):
        reach = _AT_BOUND * np.spacing(np.abs(bound).astype(rows.dtype))  # NaN for no bound.
        shares = (np.abs(rows - bound) <= reach).mean(axis=0)
        for index in np.flatnonzero(shares > _MOST_AT_BOUND).tolist():
            return (
                f"Lost precision: {names[index]} piles up closer to its bound {bound[index]:g} "
                f"than {rows.dtype} can resolve, so mass there is missing. {_remedy(rows.dtype)}"
                "sample the logarithm of its distance from that bound."
            )
    return None


def _plateau(tally: Tally) -> str | None:
    is_flat = tally.num_highest >= max(_LEAST_ON_PLATEAU, tally.num_finite / 2)
    if not is_flat or tally.highest > _SENTINEL_BELOW:
        return None
    return (
        f"The log density is flat at the start, and nothing above that plateau, "
        f"{tally.highest:.6g}, was found. If that value stands for an impossible point, return "
        "-inf instead, and start where the model is valid."
    )


def _invalid_points(tally: Tally, names: Sequence[str]) -> str | None:
    if not tally.num_invalid or tally.first_infinite is not None:
        return None
    where = f", first at {describe(tally.first_invalid, names)}" if tally.first_invalid else ""
    return (
        f"{tally.num_invalid} proposals were rejected because the model failed or gave NaN or a "
        f"masked value{where}. The draws leave such points out; if that is meant, return -inf "
        "there." + (f"\nThe first failure:\n{tally.first_failure}" if tally.first_failure else "")
    )


def check_inputs(
    positions: HostArray,
    logdensities: HostArray,
    tally: Tally,
    bounds: tuple[HostArray, HostArray],
    names: Sequence[str],
) -> Findings:
    """`positions` are (chain, draw, free parameter), in the dtype that was sampled in."""
    stride = 1 + positions.shape[1] // _MOST_ROWS
    rows, values = positions[:, ::stride].reshape(-1, len(names)), logdensities[:, ::stride].ravel()
    with np.errstate(over="ignore", invalid="ignore"):  # Draws that ran away overflow when summed.
        rounding = (
            tally.data_problem
            or _coarse_values(values, tally)
            or _coarse_positions(rows, names)
            or _crowded_bound(rows, *bounds, names)
        )
    pole = tally.first_infinite and (
        f"The run has not converged: the log density is +inf at "
        f"{describe(tally.first_infinite, names)}. Such points were rejected; mend the model there."
    )
    faults = [rounding, _plateau(tally), pole or None]
    return Findings(
        tuple(filter(None, faults)), tuple(filter(None, [_invalid_points(tally, names)]))
    )
