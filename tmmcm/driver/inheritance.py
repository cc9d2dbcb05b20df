"""A warm-up that was saved under another method begins again, from the points that it paid for."""

from dataclasses import replace

import jax
import numpy as np
from scipy import stats

from tmmcm.arrays import entry
from tmmcm.driver.host import METHOD
from tmmcm.driver.options import Limits
from tmmcm.driver.run import Run
from tmmcm.kernels.batched import Walkers
from tmmcm.maps.bounds import Box
from tmmcm.types import HostArray
from tmmcm.warmup.stage import Record, log_targets_of

_NOTE = (
    "The checkpoint's warm-up was made by another version of tmmcm, so warm-up began again, from "
    "the {} points that it had evaluated."
)
_BULK = 0.999  # Of a normal's mass: points higher than its edge stand for the posterior.
_LEAST_BULK = 30  # Such points for each dimension, below which no map is fitted to them.


def under_this_method(run: Run, limits: Limits) -> Run:
    if run.progress is None or run.progress.method == METHOD or run.ledger is None:
        return run
    count = len(run.ledger.evaluations.values)
    spent = run.tally.num_evaluations + count - run.ledger.num_settled
    # Warm-up gets its usual share of what is left.
    plan, left = limits.plan, max(1 - spent / limits.ceiling, 0)
    return replace(
        run,
        plan=plan._replace(most=spent + left * plan.most, reserve=left * plan.reserve),
        batch_size=limits.batch_size,
        tally=replace(run.tally, num_evaluations=spent),
        ledger=run.ledger._replace(num_settled=count),
        progress=None,
        num_inherited=count,
        notes=(*run.notes, _NOTE.format(count)),
    )


def as_walkers(box: Box, positions: HostArray, values: HostArray) -> Walkers:
    located = box.place(positions)
    return Walkers(located, log_targets_of(located, np.where(values < np.inf, values, -np.inf)))


def with_inherited(
    run: Run, starts: Walkers, record: Record, earlier: HostArray | None
) -> tuple[Walkers, Record, HostArray | None]:
    """The best point becomes a start, the bulk shapes the first map, and all of them that there is
    room for train the surrogate."""
    if not run.num_inherited or run.ledger is None:
        return starts, record, earlier
    positions, values, _ = run.ledger.evaluations.take(slice(run.num_inherited))
    known = as_walkers(run.box, positions, values)
    known = entry(known, (..., np.argsort(-known.log_targets, kind="stable")))
    kept = entry(known, (..., slice(max(len(record.values) // 2, 1))))
    depth = stats.chi2.ppf(_BULK, len(positions)) / 2
    bulk = known.located.points[:, known.log_targets > known.log_targets[0] - depth]
    starts = jax.tree.map(lambda old, new: np.concatenate([old, new[..., :1]], -1), starts, known)
    is_ample = bulk.shape[1] >= _LEAST_BULK * len(positions)
    return starts, record.extended(*kept, 0), bulk if is_ample else earlier
