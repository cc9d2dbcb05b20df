"""From many rough guesses to the few summits that they lead to. A hike is cheap enough to follow
each guess, and only where one ends well does a climb weigh the mass."""

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.types import AnyArray
from tmmcm.warmup.newton import Hikers, Route, hike
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner
from tmmcm.warmup.summits import Summit, is_heavy, is_isolated, only, owners, remoteness, tops_all
from tmmcm.warmup.trials import LIGHTEST, are_apart, try_out

_REMOTE = 4.0  # Nats of height that an end may lack, for lying e times as far from known mass.
_WIDTHS = 1e-5, 0.5  # Of the box or prior, for a climb to begin with.
_CREDIT = 16  # Steps of a climb, and as many again for each isolated find: a ridge has many.


def _shape(end: Hikers, scales: AnyArray) -> Summit:
    """Along a level way a hiker's factor grows without limit, and at a kink it shrinks."""
    xp = namespace(scales)
    axes, widths, _ = xp.linalg.svd(end.factor / scales[:, None])
    return Summit.unweighed(Gaussian(end.point, scales[:, None] * axes * xp.clip(widths, *_WIDTHS)))


def hike_to_summits(
    run: Runner,
    key: AnyArray,
    plan: Plan,
    base: Base,
    route: Route,
    hikers: Hikers,
    known: Summit,
    record: Record,
) -> tuple[Summit, Record]:
    """The `known` summits, and the new ones."""
    xp, box, credit = namespace(key), base.box, _CREDIT * plan.climb_size
    ends, record = hike(run, key, plan, box, route, hikers, plan.hike_steps, record)
    usual = xp.where(is_heavy(known), known.height, np.inf).min() - plan.dimension / 2
    is_high = route.is_open(ends) & (ends.log_target > usual - LIGHTEST)
    is_high &= ~owners(known, ends.point.T).any(axis=0)
    high = ends.point.T, xp.where(is_high, ends.log_target, -np.inf)
    is_apart, record = are_apart(run, key, route.name, plan, box, high, known, record)
    is_lead = is_apart | tops_all(known, ends.log_target)
    # A bent ridge has valleys between its own points, so remote ends go first.
    promises = ends.log_target + _REMOTE * xp.log(remoteness(known, ends.point.T))
    order, scales = xp.argsort(-xp.where(is_lead, promises, -np.inf)), base.scales(key)

    def climb_next(rank: AnyArray, state: tuple) -> tuple[Summit, AnyArray, Record]:
        (before, allowed, record), end = state, entry(ends, order[rank])
        guess, limit = _shape(end, scales), xp.minimum(allowed, route.limit)
        stops = only(before, ~tops_all(before, end.log_target))
        summits, has_found, record = try_out(
            run, key, route.name, plan, box, guess, limit, before, record, stops
        )
        pays = has_found & (is_isolated(summits).sum() > is_isolated(before).sum())
        return summits, allowed + pays * credit, record

    return xp.repeat(is_lead.sum(), climb_next, (known, record.spent + credit, record))[::2]
