"""Warm up on a cheap approximation, and spend the true model only on learning its error."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian, fit_gaussian
from tmmcm.fitting.weights import temper
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Located
from tmmcm.types import HostArray
from tmmcm.warmup.guided import guide
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Evaluate, Record, Runner, log_targets_of
from tmmcm.warmup.warm_up import Findings, find_and_learn

_COARSE_BUDGET = (3000, 2000)  # For each dimension: the run that is planned for, and the most.
_POINTS_PER_DIMENSION = 6  # Of the true model, for each correction.
_MAX_CORRECTIONS = 6
_ROUNDS_PER_CORRECTION = 2
_GOOD = 0.55  # An efficiency under the true model that ends the corrections.
_USELESS = 0.2  # One below which the approximation has misled, and warm-up begins again.
_REACH = 5.0  # Standard deviations, past which the error is held where it was.
_MOST_CURVED = 20  # Dimensions, past which the error has no products, as they are too many.
_RIDGES = np.geomspace(1e-3, 1e3, 13)


class Correction(NamedTuple):
    """The true log density less the approximate one, as a quadratic."""

    frame: Gaussian
    coefficients: HostArray

    @staticmethod
    def _terms(frame: Gaussian, points: HostArray) -> HostArray:
        axes = np.clip(frame.whiten(points), -_REACH, _REACH)
        pairs = (
            np.tril_indices(len(axes)) if len(axes) <= _MOST_CURVED else np.diag_indices(len(axes))
        )
        # The scales are the terms' prior sizes: the level is unknown, and curvature is slight.
        level = np.full((1, axes.shape[1]), 100.0)
        return np.concatenate([level, axes, 0.2 * axes[pairs[0]] * axes[pairs[1]]])

    @staticmethod
    def fit(
        frame: Gaussian, points: HostArray, errors: HostArray, weights: HostArray
    ) -> "Correction":
        """Ridge regression, with the penalty that predicts each point best from the others."""
        level, roots = np.median(errors), np.sqrt(weights)
        left, sizes, right = np.linalg.svd((Correction._terms(frame, points) * roots).T, False)
        wanted = roots * (errors - level)
        kept = sizes**2 / (sizes**2 + _RIDGES[:, None])
        misses = (wanted - kept * (wanted @ left) @ left.T) / (1 - kept @ left.T**2 + 1e-12)
        best = kept[np.argmin(np.abs(misses).mean(axis=1))]
        coefficients = best * (wanted @ left) / np.maximum(sizes, 1e-300) @ right
        return Correction(frame, coefficients + np.eye(1, len(coefficients))[0] * level / 100)

    def __call__(self, points: HostArray) -> HostArray:
        return self.coefficients @ self._terms(self.frame, points)


def _corrected(coarse: Evaluate, correction: Correction, located: Located) -> tuple[HostArray, int]:
    values, cost = coarse(located)
    return values + correction(located.points), cost


def learn_from_coarse(
    runner: Callable[[Evaluate], Runner],
    key: HostArray,
    plan: Plan,
    base: Base,
    starts: Located,
    coarse: Evaluate,
    fine: Evaluate,
    record: Record,
) -> tuple[Findings | None, Record]:
    """`plan` and `record` count the true model. None if the approximation is of no use."""
    xp, dimension = namespace(key), plan.dimension
    total, most = (size * max(dimension, 2) for size in _COARSE_BUDGET)
    own = Plan(dimension, plan.batch_size, total, most, False, plan.searches, True, False)
    walkers = Walkers(starts, log_targets_of(starts, coarse(starts)[0]))
    if not np.isfinite(walkers.log_targets).any():
        raise ValueError(
            "`coarse` is not finite at the start. It must approximate the log density."
        )
    seen = Record.empty(xp, 2 * own.record_room, dimension, 0)
    (learned, summits, testimony), seen = find_and_learn(
        runner(coarse), key, own, base, walkers, seen
    )
    raw = seen.values[: seen.count].copy()
    count = plan.whole_batches(_POINTS_PER_DIMENSION * dimension)
    pairs, correction = np.zeros((dimension + 2, 0)), None

    for number in range(_MAX_CORRECTIONS):
        draw_key, guide_key = xp.split_key(xp.fold_in(key, number))
        batch = learned.proposal.sample(draw_key, count)
        (values, cost), points = fine(batch.located), batch.located.points
        log_targets = log_targets_of(batch.located, values)
        record, learned = (
            record.extended(batch.located, log_targets, cost),
            learned.after(batch, log_targets),
        )
        pairs = np.hstack([pairs, np.vstack([points, values, values - coarse(batch.located)[0]])])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] < 2 * dimension or np.isfinite(values).sum() < 2 * dimension:
            return None, record
        weights = temper(learned.last_log_weights, count)[0]
        frame = fit_gaussian(np.where(weights > 0, points, 0), weights)
        depths = np.maximum(np.median(pairs[-2]) - pairs[-2], 0)
        correction = Correction.fit(
            frame, pairs[:-2], pairs[-1], 1 / (1 + depths / dimension**0.5) ** 2
        )

        seen.values[: len(raw)] = raw + correction(seen.points[: len(raw)].T)
        most = seen.spent + _ROUNDS_PER_CORRECTION * own.round_size
        stage, state = guide(own._replace(most=most, is_fixed=True), learned, seen.spent)
        run, efficiency = runner(partial(_corrected, coarse, correction)), learned.efficiencies[0]
        state, seen = run(stage, state._replace(num_rounds=1), guide_key, seen)
        raw = seen.values[: seen.count] - correction(seen.points[: seen.count].T)
        learned = state.learned._replace(efficiencies=learned.efficiencies)
        if efficiency > _GOOD or record.spent + 2 * count > plan.most:
            break
    assert correction is not None
    batch = learned.proposal.sample(xp.fold_in(key, _MAX_CORRECTIONS), plan.batch_size)
    values, cost = fine(batch.located)
    learned = learned.after(batch, log_targets_of(batch.located, values))
    record = record._replace(spent=record.spent + cost)
    if learned.efficiency < _USELESS + 2 / count:
        return None, record
    witnesses, shift = testimony.witnesses, correction(correction.frame.mean[:, None])[0]
    witnesses = witnesses._replace(
        log_targets=witnesses.log_targets + np.stack([correction(x) for x in witnesses.points]),
        log_evidence=witnesses.log_evidence + shift,
    )
    testimony = testimony._replace(
        witnesses=witnesses, search_masses=testimony.search_masses + shift
    )
    return Findings(learned, summits, testimony), record
