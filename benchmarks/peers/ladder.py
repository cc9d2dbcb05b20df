"""One run of a peer, scored at a ladder of budgets on its way, so that it is not run for each."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from benchmarks import outcomes
from benchmarks.markdown import Row
from benchmarks.targets import Target

RUNGS_PER_DOUBLING = 2
MOST_VALUES = 4e7  # Evaluations times parameters. A longer chain would not fit in memory.
_BULKY = ("mean", "sd", "quantiles", "share_sizes")


class Limits(NamedTuple):
    budget: int  # Ours, which the peer gets in full.
    seconds: float  # Beyond the budget, it goes on until it is right or has run this long.
    cut_off: float = math.inf  # It stops at this time, even short of the budget.


class Answer(NamedTuple):
    draws: np.ndarray | None  # (chain, draw, dimension); None if there are none yet.
    weights: np.ndarray | None = None
    extras: Row | None = None


class Finished(BaseException):
    """Ends a peer's run from inside; not an `Exception`, which a peer might catch."""


class Ladder:
    def __init__(self, target: Target, limits: Limits) -> None:
        self.target, self.limits = target, limits
        self.rungs: list[Row] = []
        self.out_of_time = False
        self._began = time.perf_counter()
        self._next = outcomes.ENOUGH_ESS if target.reference else limits.budget

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _time_limit(self, evaluations: int) -> float:
        budget, seconds, cut_off = self.limits
        return min(seconds, cut_off) if evaluations >= budget else cut_off

    def _has_answer(self) -> bool:
        return self.target.reference is None or outcomes.is_enough(self.rungs[-1])

    def record(self, evaluations: int, answer: Callable[[], Answer]) -> None:
        """Score the peer's present answer, off the clock."""
        seconds = self._seconds()
        draws, weights, extras = answer()
        row = outcomes.judge(self.target, draws, evaluations, weights) | (extras or {})
        row = {name: value for name, value in row.items() if name not in _BULKY}
        row |= {"seconds": seconds, "ess_per_second": row["ess"] / seconds}
        self.rungs.append(row | {"weighted": weights is not None})
        self._began = time.perf_counter() - seconds

    def offer(self, evaluations: int, answer: Callable[[], Answer]) -> None:
        """A peer calls this as it goes. It raises `Finished` when the peer has had its due."""
        budget = self.limits.budget
        is_late = self._seconds() > self._time_limit(evaluations)
        if evaluations < self._next and not is_late:
            return
        self.record(evaluations, answer)
        is_full = evaluations * len(self.target.initial_position) >= MOST_VALUES
        if evaluations >= budget and (self._has_answer() or is_full):
            raise Finished
        if is_late:
            self.out_of_time = True
            raise Finished
        # The rungs are counted from our budget, so that it is one of them.
        rung = math.floor(RUNGS_PER_DOUBLING * math.log2(evaluations / budget)) + 1
        self._next = budget * 2 ** (rung / RUNGS_PER_DOUBLING)

    def conclude(self, evaluations: int, answer: Callable[[], Answer]) -> None:
        """A peer calls this when its own rule stops it. Unless that raises `Finished`, it begins
        again at twice the size, and is not charged for the run before."""
        self.record(evaluations, answer)
        if self._has_answer():
            raise Finished
        if 2 * self._seconds() > self._time_limit(evaluations):
            self.out_of_time = True
            raise Finished
        self._began = time.perf_counter()


# (seed, start, ladder). It offers as it goes, and records its answer if it stops by its own rule.
Runner = Callable[[int, np.ndarray, Ladder], None]


def climb(target: Target, runner: Runner, seed: int, start: np.ndarray, limits: Limits) -> Row:
    """The figures at the end of the run, and under `rungs` those on the way."""
    ladder = Ladder(target, limits)
    with suppress(Finished):
        runner(seed, start, ladder)
    return ladder.rungs[-1] | {"rungs": ladder.rungs, "out_of_time": ladder.out_of_time}


def at_our_budget(row: Row) -> Row:
    """The rung that first reached our budget, or the last if the peer stopped short of it."""
    return next((rung for rung in row["rungs"] if rung["evaluations"] >= row["budget"]), row)
