"""Starts from which a hike may reach a second fit. They are too rough to be taken for images."""

from collections.abc import Sequence

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, evaluate_once
from tmmcm.warmup.summits import Summit
from tmmcm.warmup.symmetries import rebased, wrapped
from tmmcm.warmup.trials import are_apart, worth_trying
from tmmcm.warmup.ways import high_positions

# Of each kind: offsets, their inverses, totals and angles. The kinds do not compete, since a guess
# that merely loses a small part is higher than the right one.
_FOLLOWED = 3, 2, 1, 2
_TESTED = 4  # Times as many, for a valley. A guess without one is only a flank of the known mass.


def _best(scores: AnyArray, sizes: Sequence[int], counts: Sequence[int]) -> list[AnyArray]:
    """Indices of so many from each run of scores."""
    xp, ends = namespace(scores), np.cumsum(sizes).tolist()
    return [
        end - size + xp.argsort(-scores[end - size : end])[:count]
        for end, size, count in zip(ends, sizes, counts, strict=True)
    ]


def hunches(
    run: Runner, key: AnyArray, plan: Plan, base: Base, summits: Summit, record: Record
) -> tuple[AnyArray, AnyArray, Record]:
    """Rows, and whether each is worth a hike."""
    xp, box, top = namespace(key), base.box, entry(summits, 0)
    mean, typical = top.gaussian.mean, top.height - plan.dimension / 2
    kinds = [
        *rebased(box, box.locate(mean[:, None]).positions[:, 0]),
        wrapped(box, high_positions(key, box, typical, record)[..., 0]),
    ]
    points = worth_trying(base, xp.concatenate(kinds, axis=1), mean, summits)
    points = xp.where(record.spent + points.shape[1] <= plan.searching_limit, points, np.nan)
    heights, record = evaluate_once(run, key, plan, "pulls", points, box, record)
    best = _best(heights, [kind.shape[1] for kind in kinds], [_TESTED * own for own in _FOLLOWED])
    points, heights = entry((points, heights), (..., xp.concatenate(best)))
    is_apart, record = are_apart(run, key, "pulls", plan, box, (points, heights), summits, record)
    best = _best(xp.where(is_apart, heights, -np.inf), [len(own) for own in best], _FOLLOWED)
    points, is_apart = entry((points, is_apart), (..., xp.concatenate(best)))
    return xp.where(is_apart[:, None], points.T, mean), is_apart, record
