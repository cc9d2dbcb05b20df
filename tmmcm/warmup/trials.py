"""A climb from a guess at where more mass may lie, which gives up once it has no hope."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.maps.bounds import Box
from tmmcm.types import AnyArray
from tmmcm.warmup.climb import Ascent, climb
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.stage import Record, Stage, Told
from tmmcm.warmup.summits import Summit

LIGHT, LIGHTEST = 7.0, 10.0  # Nats below the heaviest summit: worth a climb, and worth keeping.
LAG, _HOPE = 3, 3.0  # A climb goes on while so many times its gain in so many steps would do.


class Trial(NamedTuple):
    ascent: Ascent
    log_masses: AnyArray  # Of its last steps, newest first.


def trial(
    name: str, plan: Plan, box: Box, gaussian: Gaussian, limit: AnyArray, known: Summit
) -> tuple[Stage, Trial]:
    xp = namespace(gaussian.mean)
    stage, start = climb(plan, box, gaussian, limit, known)

    def goes_on(state: Trial, record: Record) -> AnyArray:
        newest, oldest = state.log_masses[0], state.log_masses[-1]
        hope = newest + _HOPE * xp.maximum(newest - oldest, 0)
        is_early = oldest == -np.inf
        return stage.goes_on(state.ascent, record) & (is_early | (hope > known.log_mass[0] - LIGHT))

    def tell(key: AnyArray, state: Trial, told: Told) -> Trial:
        ascent = stage.tell(key, state.ascent, told)
        return Trial(ascent, xp.append(ascent.summit.log_mass, state.log_masses[:-1]))

    own = Stage(name, goes_on, lambda key, state: stage.ask(key, state.ascent), tell)
    return own, Trial(start, xp.zeros(LAG + 1) - np.inf)
