"""Look for a narrow peak that stands on the heaviest summit, as a close fit on a loose one.

The climbs settle over the mass that they can see, and take all that a summit covers for its own.
Draws would hardly ever hit such a peak, however much mass it holds, but an optimiser does.
"""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import Ascent, climb
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Highest, Record, Runner, Stage, Told
from tmmcm.warmup.summits import Summit, tops_all

# Of the summit's. If they shrink faster, the centre cannot keep up, and too few draws are wide
# enough to meet a peak that stands off to the side.
_WIDTHS = np.geomspace(0.5, 0.01, 14)
_SELECTED_SHARE = 0.2
_ASIDE_EVERY = 3  # One draw in so many is about the best point of all.
_LEAP = 1.0  # Nats. A step that gains so many is on the flank of something, and is taken again.
_MOST_LEAPS = 6
_FIRST_WIDTH = 0.5  # Of a round peak that would hold the summit's mass. A climb widens with ease.
_MOST_SHRINKING = 8.0  # Nats of that width.
_CLIMB_STEPS = 24
_WIDENING = 1.2  # A climb ends a little narrow, and nothing else covers the flanks.
_NARROWER = 3.0  # Nats of volume below the summit's, without which a climb has only gone back.


class _Zoom(NamedTuple):
    centre: AnyArray
    highest: Highest
    num_zooms: AnyArray
    num_steps: AnyArray


def _zoom(plan: Plan, box: Box, top: Gaussian, highest: Highest) -> tuple[Stage, _Zoom]:
    """Ever closer draws about the mean of the best ones, and some about the best point of all."""
    xp, count = namespace(highest.point), plan.climb_size
    is_aside = np.arange(count) % _ASIDE_EVERY == 0

    def ask(key: AnyArray, state: _Zoom) -> tuple[Located, None]:
        width = xp.asarray(_WIDTHS)[state.num_zooms]
        steps = width * top.factor @ xp.normal(key, (plan.dimension, count))
        centres = xp.where(is_aside, state.highest.point[:, None], state.centre[:, None])
        return box.locate(centres + steps), None

    def tell(_: AnyArray, state: _Zoom, told: Told) -> _Zoom:
        # Those aside may lie on another mode, and a mean of two lies on neither.
        heights = xp.where(is_aside, -np.inf, told.log_targets)
        is_chosen = heights > xp.sort(heights)[-1 - int(_SELECTED_SHARE * count)]
        centre = (told.located.points * is_chosen).sum(axis=1) / xp.maximum(is_chosen.sum(), 1)
        has_leapt = told.record.highest.log_target > state.highest.log_target + _LEAP
        centre = xp.where(is_chosen.any(), centre, state.centre)
        return _Zoom(centre, told.record.highest, state.num_zooms + ~has_leapt, state.num_steps + 1)

    def goes_on(state: _Zoom, record: Record) -> AnyArray:
        is_open = (state.num_zooms < len(_WIDTHS)) & (state.num_steps < len(_WIDTHS) + _MOST_LEAPS)
        return is_open & (record.spent + count <= plan.finding_limit)

    zero = xp.zeros((), int)
    return Stage("zoom", goes_on, ask, tell), _Zoom(top.mean, highest, zero, zero)


def find_peak(
    run: Runner, key: AnyArray, plan: Plan, box: Box, summits: Summit, record: Record
) -> tuple[Summit, Record]:
    """Where there is none, the summit that it returns has no mass."""
    xp, top = namespace(key), entry(summits.gaussian, 0)
    zoom_key, climb_key = xp.split_key(key)
    _, record = run(*_zoom(plan, box, top, record.highest), zoom_key, record)
    excess = record.highest.log_target - summits.height.max()
    is_higher = tops_all(summits, record.highest.log_target)
    width = _FIRST_WIDTH * xp.exp(-xp.clip(excess / plan.dimension, 0, _MOST_SHRINKING))
    limit = xp.minimum(record.spent + _CLIMB_STEPS * plan.climb_size, plan.finding_limit)
    stage, start = climb(plan, box, Gaussian(record.highest.point, width * top.factor), limit)

    def is_apart(ascent: Ascent) -> AnyArray:
        return is_higher & (ascent.summit.gaussian.log_volume < top.log_volume - _NARROWER)

    own = stage._replace(goes_on=lambda state, seen: stage.goes_on(state, seen) & is_apart(state))
    ascent, record = run(own, start, climb_key, record)
    peak = ascent.summit
    peak = peak._replace(gaussian=Gaussian(peak.gaussian.mean, _WIDENING * peak.gaussian.factor))
    return xp.choose(is_apart(ascent), peak, Summit.unweighed(top)), record
