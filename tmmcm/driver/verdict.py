"""What is wrong with a run, in words for its user."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tmmcm.checks import describe
from tmmcm.diagnostics import MAX_RHAT, mixing_problem
from tmmcm.driver.chains import Draws, Sampler
from tmmcm.fitting.weights import effective_size
from tmmcm.maps.bounds import Box
from tmmcm.types import HostArray
from tmmcm.warmup import audit
from tmmcm.warmup.summits import SEVERAL_MODES

SHORT_CAVEAT = (
    "The run was too short for a search, so it speaks only for the region that it reached from "
    "the start. Allow 3,000 evaluations for each parameter, or pass `explore=False` to accept that."
)
_UNCONFIRMED_CAVEAT = (
    "The search did not find this posterior by itself, or did so only once, so the run speaks only "
    "for the region that it reached. Narrower bounds or more evaluations make the search stronger."
)
_MODES_CAVEAT = (
    "The posterior has {} separate modes or more, and a narrow one can escape every search, so the "
    "run speaks only for the region that it reached. Compare `log_evidence` between keys."
)
_FRAYED_CAVEAT = (
    "Warm-up was still coming upon light, thin branches when it ended, so the run speaks only for "
    "the region that it reached, and the 1% and 99% quantiles may be off. A new run with "
    "more evaluations follows them further."
)
_GLIDING_CAVEAT = (
    "Fresh draws did not pay, so walkers moved on from the heaviest ones, and the run speaks only "
    "for the region that it reached. Compare the draws between keys."
)
_IN_A_NEW_RUN = " in a new run: one that is extended from a checkpoint keeps its warm-up"
_MOST_NAMED = 3
_MAX_WALKER_RHAT = 1.05  # Walkers are many and short. At this, each holds some ten effective draws.
_HEAVY_TAIL = 0.7  # A tail index of the weights past which their mean converges too slowly.
_HEAVY_SHARE = 0.15  # Of the mean's standard error, below which one draw's weight is harmless.
# A draw worth so many effective ones, and this much of that error, is alarming in any tail.
_OUTLIER, _OUTLIER_SHARE = 20, 0.28
_MOST_OUTLIERS = 8  # The heaviest draws, each of which is tested for that.
# The densest draws, as a share of all, are in doubt if they rest on fewer points than this, and
# on less than this part of what the same share of the others does.
_PEAK_SHARE, _PEAK_POINTS, _PEAK_RATIO = 0.02, 25, 0.5
_MOST_DIVERGENT = 0.01


class Verdict(NamedTuple):
    converged: bool
    warnings: tuple[str, ...]
    caveat: str | None
    log_evidence_error: float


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


def _mixing(chains: Draws, walkers: Draws, names: Sequence[str]) -> list[str]:
    problems: list[str] = []
    for index, name in enumerate(names):
        problem = mixing_problem(chains.positions[..., index], name, MAX_RHAT)
        if not problem and len(walkers.positions) > len(chains.positions):
            problem = mixing_problem(walkers.positions[..., index], name, _MAX_WALKER_RHAT, 0)
        problems += filter(None, [problem])
        if len(problems) == _MOST_NAMED:
            break
    return problems


def _region(
    position: HostArray, draws: Draws, names: Sequence[str], most: int = _MOST_NAMED
) -> str:
    """The parameters in which a position is most unlike the draws, the oddest first."""
    rows = draws.positions.reshape(-1, len(names))
    rows = rows[:: 1 + len(rows) // 4000]
    oddness = np.abs(position - np.median(rows, axis=0)) / (rows.std(axis=0) + 1e-300)
    odd = np.argsort(-oddness)[:most]
    return describe(position[odd].tolist(), [names[index] for index in odd])


def _heavy_share(sampler: Sampler) -> float:
    """The heaviest draw's share of all weight, if the weights have a tail that may hide more."""
    log_weights, evidence = sampler.heaviest.log_weights, sampler.evidence
    if len(log_weights) < 2 or not np.isfinite(log_weights).all():
        return 0.0
    tail_index = np.mean(log_weights[:-1] - log_weights[-1])  # Hill's estimate.
    shares, size = np.exp(log_weights[:_MOST_OUTLIERS] - evidence.log_total), evidence.size
    share = float(shares[0])
    is_heavy_tail = tail_index > _HEAVY_TAIL and share * size**0.5 > _HEAVY_SHARE
    # Each against the lighter draws alone, since heavy ones drag the size down with them.
    sizes_of_rest = (1 - shares.cumsum()) ** 2 / np.maximum(1 / size - (shares**2).cumsum(), 1e-12)
    is_outlier = (shares * sizes_of_rest > _OUTLIER).any() and share * size**0.5 > _OUTLIER_SHARE
    return share if is_heavy_tail or is_outlier else 0.0


def _percentage(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _num_points(rows: HostArray) -> float:
    """The effective number of distinct ones."""
    return float(effective_size(np.log(np.unique(rows, axis=0, return_counts=True)[1])))


def _thin_peak(draws: Draws) -> HostArray | None:
    """The densest draw, if the densest ones are few points with many repeats. A proposal usually
    covers them best. But a funnel's neck fades out of it, with no one weight that would alarm."""
    rows, heights = draws.positions.reshape(draws.logdensities.size, -1), draws.logdensities.ravel()
    count = 1 + int(_PEAK_SHARE * len(rows))
    size = _num_points(rows[np.argpartition(-heights, count - 1)[:count]])
    is_thin = size < _PEAK_POINTS and size < _PEAK_RATIO * _PEAK_SHARE * _num_points(rows)
    return rows[np.argmax(heights)] if is_thin else None


def _coverage(
    sampler: Sampler, draws: Draws, doubts: audit.Doubts, names: Sequence[str]
) -> list[str]:
    def in_full(point: HostArray) -> str:
        """It is not among the draws, so the user can start from it only if it is all here."""
        position = sampler.proposal.box.locate(point[:, None]).positions[:, 0]
        return _region(position, draws, names, len(names))

    faults = []
    if doubts.is_rugged:
        faults.append(
            "the density has many modes, and the start and the searches led to different ones, "
            "so there may be heavier ones still (narrow the bounds or the prior to one family; if "
            "parts of the model can change places, allow only one order of them)"
        )
    if doubts.is_missing_mass:
        faults.append(
            f"the search saw some {float(doubts.missed_mass):.0%} of the mass where the chains "
            f"hardly go, as at {in_full(doubts.missed_point)} (add that as a start)"
        )
    if doubts.has_better_fit:
        where = in_full(sampler.testimony.better_fit)
        faults.append(
            f"a far better fit than the draws lies at {where}, and may hold more mass than was "
            "found (sample in bounds about it, and compare `log_evidence`)"
        )
    if sampler.testimony.is_open:
        faults.append(
            "warm-up was still finding thin branches when it had to end, so the tails may lack some"
        )
    if share := _heavy_share(sampler):
        where = _region(sampler.heaviest.positions[:, 0], draws, names)
        faults.append(
            f"the posterior has a tail that is seldom proposed, towards {where}, where one point "
            f"has {_percentage(share)} of the weight"
        )
    elif sampler.kernel == "mixture" and (peak := _thin_peak(draws)) is not None:
        where = _region(peak, draws, names)
        faults.append(f"the posterior has a narrow peak that is seldom proposed, towards {where}")
    return faults


def has_lasting_fault(sampler: Sampler) -> bool:
    """One that warm-up left, and that no number of draws would mend."""
    doubts = audit.doubts(sampler.proposal, sampler.testimony, sampler.evidence.estimate, 0)
    is_in_doubt = doubts.is_rugged or doubts.has_better_fit or sampler.testimony.is_open
    return bool(is_in_doubt or not sampler.has_settled)


def judge(
    chains: Draws, walkers: Draws, sampler: Sampler, names: Sequence[str], caveat: str | None
) -> Verdict:
    """`chains` are the same draws as `walkers`, with several walkers joined into each."""
    notes, faults = [], []
    if sampler.num_failed_fits:
        notes.append(
            f"{sampler.num_failed_fits} refits of the map failed, and the previous map was kept. "
            "That costs efficiency, not exactness."
        )
    if chains.is_divergent is not None and chains.is_divergent.any():
        notes.append(
            f"{chains.is_divergent.sum()} trajectories of NUTS diverged, so the draws may lack a "
            "sharply curved region. Reparametrise it, or compare with `kernel='auto'`."
        )
        if chains.is_divergent.mean() > _MOST_DIVERGENT:
            faults.append(f"more than {_MOST_DIVERGENT:.0%} of the trajectories diverged")
    if not sampler.has_settled:
        faults.append(
            "warm-up ended while still on its way, as from a far start or an improper density"
        )
    evidence, size = sampler.evidence, chains.logdensities.size
    doubts = audit.doubts(sampler.proposal, sampler.testimony, evidence.estimate, size)
    if sampler.kernel != "mixture":  # Local moves go where fresh draws do not.
        doubts = doubts._replace(missed_mass=np.zeros(()))
    faults += filter(None, [_runaway(chains, sampler.proposal.box, names)])
    gaps = _coverage(sampler, chains, doubts, names)
    faults += gaps + _mixing(chains, walkers, names)
    if faults:
        how = _IN_A_NEW_RUN if gaps or not sampler.has_settled else ""
        notes.append(
            f"The run has not converged: {'; '.join(faults)}. Do not rely on these draws. If the "
            f"density is right and proper, raise `max_evaluations`{how}."
        )
    has_searched = not np.isnan(sampler.testimony.search_masses[0])
    if doubts.is_unconfirmed and not doubts.is_rugged:
        caveat = _UNCONFIRMED_CAVEAT
    elif has_searched and not doubts.is_rugged and sampler.testimony.num_modes >= SEVERAL_MODES:
        caveat = _MODES_CAVEAT.format(int(sampler.testimony.num_modes))
    if sampler.proposal.moves.has_glides:
        caveat = caveat or _GLIDING_CAVEAT
    if sampler.testimony.is_frayed and not sampler.testimony.is_open:
        caveat = " ".join(filter(None, [caveat, _FRAYED_CAVEAT]))
    errors = float(evidence.error), float(doubts.evidence_error), 2 * _heavy_share(sampler)
    return Verdict(
        not faults, (*notes, *filter(None, [caveat])), caveat, float(np.linalg.norm(errors))
    )
