"""What is wrong with a run, in words for its user."""

from collections.abc import Sequence

import numpy as np

from tmmcm.adaptation.warmup import Sampler
from tmmcm.diagnostics import mixing_problem
from tmmcm.driver.chains import Draws
from tmmcm.maps.bounds import Box
from tmmcm.model.model import Tally

_USE_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) before anything else in JAX'


def describe(position: Sequence[float], names: Sequence[str]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(names, position, strict=True))


def _rounding_problem(draws: Draws, names: Sequence[str]) -> str | None:
    dtype = draws.positions.dtype
    epsilon, size = np.finfo(dtype).eps, np.median(np.abs(draws.logdensities[:, ::16]))
    remedy = f"{_USE_FLOAT64}, or " if dtype == np.float32 else "To mend it, "
    if epsilon * size > 0.05:
        return (
            f"Lost precision: the log density is about {size:.3g} in size, which {dtype} resolves "
            f"only to {epsilon * size:.2g}. {remedy}leave its constant terms out."
        )
    rows = draws.positions[:, :: 1 + draws.positions.shape[1] // 500].reshape(-1, len(names))
    if len(np.unique(rows, axis=0)) < 4 * len(names) + 16:
        return None  # Stuck chains, which the mixing checks report.
    # The spread of each parameter given the earlier ones shows a thin ridge too.
    centred = rows - rows.mean(axis=0, dtype=float)
    spreads = np.abs(np.diag(np.linalg.qr(centred, "r"))) / np.sqrt(len(rows))
    for index in np.flatnonzero(spreads < 4 * epsilon * np.median(np.abs(rows), axis=0)).tolist():
        return (
            f"Lost precision: the posterior is narrower in {names[index]} than {dtype} can "
            f"resolve. {remedy}centre and rescale that parameter."
        )
    return None


def _runaway(draws: Draws, box: Box, names: Sequence[str]) -> str | None:
    """An improper density may look proper, cut off where the numbers overflow."""
    largest = float(np.finfo(draws.positions.dtype).max)
    rows = draws.positions.reshape(-1, len(names))[::8]
    gaps = np.minimum(rows - np.asarray(box.lower), np.asarray(box.upper) - rows)
    reach = np.where(np.isfinite(gaps), largest**0.9, largest**0.45)
    ran_off = ((np.abs(rows) > reach) | (gaps < largest**-0.9)).mean(axis=0) > 0.02
    if not ran_off.any():
        return None
    name = names[int(np.argmax(ran_off))]
    return f"{name} ran to the limit of floating point, as under an improper density"


def judge(
    draws: Draws, sampler: Sampler, tally: Tally, box: Box, names: Sequence[str]
) -> tuple[bool, tuple[str, ...]]:
    """Whether the run converged, and every warning about it."""
    notes, faults = [], []
    if tally.first_infinite is not None:
        faults.append(f"the log density is +inf at {describe(tally.first_infinite, names)}")
    elif tally.num_invalid:
        where = f", first at {describe(tally.first_invalid, names)}" if tally.first_invalid else ""
        notes.append(
            f"{tally.num_invalid} proposals were rejected because the model failed or gave NaN"
            f"{where}. The draws leave such points out; if that is meant, return -inf there."
            + (f"\nThe first failure:\n{tally.first_failure}" if tally.first_failure else "")
        )
    if sampler.num_failed_fits:
        notes.append(
            f"{sampler.num_failed_fits} refits of the map failed, and the previous map was kept. "
            "That costs efficiency, not exactness."
        )
    if not sampler.has_settled:
        faults.append(
            "warm-up ended while still on its way, as from a far start or an improper density"
        )
    with np.errstate(over="ignore"):  # Draws that ran away overflow when summed.
        rounding = _rounding_problem(draws, names)
    faults += filter(None, [_runaway(draws, box, names)])
    for index, name in enumerate(names):
        if problem := mixing_problem(draws.positions[..., index], name):
            faults.append(problem)
            break
    if faults:
        notes.append(
            f"The run has not converged: {'; '.join(faults)}. Do not rely on these draws. If the "
            "density is right and proper, raise `max_evaluations`."
        )
    return not faults and not rounding, (*filter(None, [rounding]), *notes)
