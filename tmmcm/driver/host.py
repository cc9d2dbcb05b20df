"""Warm-up's stages as loops on the host, where a run can be saved and resumed at any step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from tmmcm.types import AnyArray, HostArray
from tmmcm.warmup.stage import Evaluate, Highest, Record, Stage, take_step

# Raise it with any change to the stages or their states. A warm-up that was saved under another
# number begins again, from the points in its ledger.
METHOD = 30


class Progress(NamedTuple):
    """An unfinished warm-up, in plain arrays, so that a file opens whatever the method becomes."""

    method: int
    first_spent: int
    stages: list[list[HostArray]]  # The leaves of each stage so far.
    points: HostArray  # Those of the record.
    values: HostArray


class _Saved(NamedTuple):
    """Where a stage stands. The record's points are saved once for all of them."""

    key: AnyArray
    state: Any
    highest: Highest
    count: AnyArray
    spent: AnyArray

    @staticmethod
    def of(key: AnyArray, state: Any, record: Record) -> "_Saved":
        return _Saved(key, state, record.highest, record.count, record.spent)


class HostRunner:
    """Stages are told apart by their order, which the key and the stored states decide."""

    def __init__(
        self,
        evaluate: Evaluate,
        first: Record,
        stored: Progress | None = None,
        on_step: Callable[[Stage], None] = lambda _: None,
        is_hurried: Callable[[], bool] = lambda: False,
    ) -> None:
        self._evaluate, self._on_step, self._is_hurried = evaluate, on_step, is_hurried
        self._stored = stored.stages if stored else []
        self._stages: list[_Saved] = []
        if stored:
            first.points[: len(stored.values)] = stored.points
            first.values[: len(stored.values)] = stored.values
            first = first._replace(spent=np.asarray(stored.first_spent))
        self.first = first

    def __call__(
        self, stage: Stage, state: Any, key: AnyArray, record: Record
    ) -> tuple[Any, Record]:
        index = len(self._stages)
        self._stages.append(_Saved.of(key, state, record))
        if index < len(self._stored):
            leaves = [leaf[()] for leaf in self._stored[index]]
            self._stages[index] = jax.tree.unflatten(
                jax.tree.structure(self._stages[index]), leaves
            )
            key, state, highest, count, spent = self._stages[index]
            record = record._replace(highest=highest, count=count, spent=spent)
        num_steps = 0
        while stage.goes_on(state, record):
            if stage.is_optional and num_steps and self._is_hurried():
                break
            key, state, record = take_step(stage, self._evaluate, key, state, record)
            self._stages[index] = _Saved.of(key, state, record)
            num_steps += 1
            self._on_step(stage)
        return state, record

    def progress(self) -> Progress:
        stages = [list(map(np.asarray, jax.tree.leaves(stage))) for stage in self._stages]
        if len(stages) < len(self._stored):  # Still on the way back to where it was.
            stages = self._stored
        written = slice(int(stages[-1][-2]) if stages else 0)
        points, values = self.first.points[written], self.first.values[written]
        return Progress(METHOD, int(self.first.spent), stages, points, values)
