"""A climb from a guess at where more mass may lie, which gives up once it has no hope."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.maps.bounds import Box
from tmmcm.types import AnyArray
from tmmcm.warmup import valleys
from tmmcm.warmup.climb import Ascent, climb, has_reached
from tmmcm.warmup.plan import Plan
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Runner, Stage, Told, are_repeats, evaluate_once
from tmmcm.warmup.summits import Summit, nearest, owners, with_summit

_LIGHT, LIGHTEST = 7.0, 10.0  # Nats below the heaviest summit: worth a climb, and worth keeping.
LAG, _HOPE = 3, 3.0  # A climb goes on while so many times its gain in so many steps would do.


class _Trial(NamedTuple):
    ascent: Ascent
    log_masses: AnyArray  # Of its last steps, newest first.


def _trial(name: str, stage: Stage, start: Ascent, top_mass: AnyArray) -> tuple[Stage, _Trial]:
    xp = namespace(top_mass)

    def goes_on(state: _Trial, record: Record) -> AnyArray:
        newest, oldest = state.log_masses[0], state.log_masses[-1]
        hope = newest + _HOPE * xp.maximum(newest - oldest, 0)
        is_early = oldest == -np.inf
        is_hopeful = is_early | (hope > top_mass - _LIGHT)
        return stage.goes_on(state.ascent, record) & is_hopeful

    def tell(key: AnyArray, state: _Trial, told: Told) -> _Trial:
        ascent = stage.tell(key, state.ascent, told)
        return _Trial(ascent, xp.append(ascent.summit.log_mass, state.log_masses[:-1]))

    own = Stage(name, goes_on, lambda key, state: stage.ask(key, state.ascent), tell)
    return own, _Trial(start, xp.zeros(LAG + 1) - np.inf)


def try_out(
    run: Runner,
    key: AnyArray,
    name: str,
    plan: Plan,
    box: Box,
    guess: Summit,
    limit: AnyArray,
    known: Summit,
    record: Record,
    stops: Summit | None = None,
) -> tuple[Summit, AnyArray, Record]:
    """The `known` summits with what it has found, and whether that was worth the climb. A guess
    that has a mass stands as it is, if the limit allows no step. It ends on reaching one of the
    `stops`, which are all that are known unless given."""
    xp, stops = namespace(key), known if stops is None else stops
    stage = _trial(name, *climb(plan, box, guess.gaussian, limit, stops), known.log_mass[0])
    (ascent, _), record = run(*stage, xp.fold_in(key, record.spent), record)
    summit = xp.choose(ascent.summit.log_mass > -np.inf, ascent.summit, guess)
    depth = xp.where(has_reached(stops, ascent), np.inf, known.log_mass[0] - summit.log_mass)
    summits = xp.when(depth < LIGHTEST, lambda old: with_summit(old, summit), known)
    return summits, depth < _LIGHT, record


def worth_trying(base: Base, positions: AnyArray, origin: AnyArray, known: Summit) -> AnyArray:
    """Columns that were guessed from the point `origin`, as points; or NaN."""
    points = base.box.place(positions).points
    is_idle = owners(known, points).any(axis=0) | are_repeats(points) | ~base.spans(points, origin)
    return namespace(points).where(is_idle, np.nan, points)


def are_apart(
    run: Runner,
    key: AnyArray,
    name: str,
    plan: Plan,
    box: Box,
    guesses: tuple[AnyArray, AnyArray],
    known: Summit,
    record: Record,
) -> tuple[AnyArray, Record]:
    """For columns and their log targets, whether a valley parts each from the nearest summit. One
    at -inf is not tested."""
    (points, heights), others = guesses, nearest(known, guesses[0])
    between = valleys.between(points, others.gaussian.mean.T, heights > -np.inf)
    floors, record = evaluate_once(run, key, plan, name, between, box, record)
    is_apart = valleys.dips(floors, heights, others.height - plan.dimension / 2)
    return is_apart & (heights > -np.inf), record
