"""What is wrong with a run, in words for its user."""

from collections.abc import Sequence

import numpy as np

from tmmcm.adaptation.warmup import Sampler
from tmmcm.diagnostics import mixing_problem
from tmmcm.driver.chains import Draws
from tmmcm.maps.bounds import Box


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
    draws: Draws, sampler: Sampler, box: Box, names: Sequence[str]
) -> tuple[bool, tuple[str, ...]]:
    """Whether the chains converged, and every warning about them."""
    notes, faults = [], []
    if sampler.num_failed_fits:
        notes.append(
            f"{sampler.num_failed_fits} refits of the map failed, and the previous map was kept. "
            "That costs efficiency, not exactness."
        )
    if not sampler.has_settled:
        faults.append(
            "warm-up ended while still on its way, as from a far start or an improper density"
        )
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
    return not faults, tuple(notes)
