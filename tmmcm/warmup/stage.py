"""What a stage of warm-up is: it asks for points, and is told their log densities."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.maps.bounds import Box, Located
from tmmcm.types import AnyArray
from tmmcm.warmup.plan import Plan


class Highest(NamedTuple):
    point: AnyArray
    log_target: AnyArray

    def after(self, points: AnyArray, log_targets: AnyArray) -> "Highest":
        xp = namespace(log_targets)
        best, dtype = xp.argmax(log_targets), self.point.dtype
        new = Highest(points[:, best].astype(dtype), log_targets[best].astype(dtype))
        return xp.choose(new.log_target > self.log_target, new, self)


class Record(NamedTuple):
    """The points evaluated so far, as many as there is room for, and what they cost."""

    points: AnyArray  # (room, dimension)
    values: AnyArray  # Log targets, without the walls' part.
    count: AnyArray
    spent: AnyArray
    highest: Highest  # Of all, also those that there was no room for.

    @staticmethod
    def empty(xp: Any, room: int, dimension: int, spent: int) -> "Record":
        zero, highest = xp.zeros((), int), Highest(xp.zeros(dimension), xp.zeros(()) - np.inf)
        return Record(xp.zeros((room, dimension)), xp.zeros(room), zero, zero + spent, highest)

    @property
    def exists(self) -> AnyArray:
        is_written = namespace(self.values).arange(len(self.values)) < self.count
        return is_written & (self.values < np.inf)

    def log_targets(self, box: Box) -> AnyArray:
        """With the walls' part, and -inf where there is no point."""
        walls = box.locate(self.points.T).wall_log_dets
        return namespace(self.values).where(self.exists, self.values + walls, -np.inf)

    def extended(self, located: Located, log_targets: AnyArray, cost: AnyArray) -> "Record":
        xp, size = namespace(log_targets), len(log_targets)
        highest = self.highest.after(located.points, log_targets)
        record = self._replace(spent=self.spent + cost, highest=highest)
        if size > len(self.values):
            return record

        def write(record: Record) -> Record:
            rows = record.count + xp.arange(size)
            values = xp.where(located.is_inside, log_targets - located.wall_log_dets, np.inf)
            points = xp.where(located.is_inside, located.points, 0).T
            return record._replace(
                points=xp.append_row(record.points, rows, points),
                values=xp.append_row(record.values, rows, values),
                count=record.count + size,
            )

        return xp.when(record.count + size <= len(record.values), write, record)

    def without_points_since(self, earlier: "Record") -> "Record":
        """They still count as spent, and one of them may be the highest."""
        return self._replace(count=earlier.count)


class Told(NamedTuple):
    located: Located
    note: Any
    log_targets: AnyArray
    record: Record


class Stage(NamedTuple):
    """All three are pure. `ask` gives the points to evaluate and a note to `tell`."""

    name: str
    goes_on: Callable[[Any, Record], AnyArray]
    ask: Callable[[AnyArray, Any], tuple[Located, Any]]
    tell: Callable[[AnyArray, Any, Told], Any]
    is_optional: bool = False  # It may be cut short after any step.


# Log densities in the user's coordinates, -inf where unusable; and the evaluations that they took.
Evaluate = Callable[[Located], tuple[AnyArray, AnyArray]]


class Runner(Protocol):
    """Loops `take_step` for as long as the stage goes on: on the host, or as JAX's loop."""

    def __call__(
        self, stage: Stage, state: Any, key: AnyArray, record: Record
    ) -> tuple[Any, Record]: ...


def log_targets_of(located: Located, values: AnyArray) -> AnyArray:
    return namespace(values).where(values > -np.inf, values + located.log_dets, -np.inf)


def take_step(
    stage: Stage, evaluate: Evaluate, key: AnyArray, state: Any, record: Record
) -> tuple[AnyArray, Any, Record]:
    xp = namespace(key)
    key, ask_key, tell_key = xp.split_key(key, 3)
    located, note = stage.ask(ask_key, state)
    values, cost = evaluate(located)
    log_targets = log_targets_of(located, values)
    record = record.extended(located, log_targets, cost)
    return key, stage.tell(tell_key, state, Told(located, note, log_targets, record)), record


def are_repeats(columns: AnyArray) -> AnyArray:
    """No point is worth evaluating twice. Sorted along any line, equal columns are neighbours."""
    xp, line = namespace(columns), np.sqrt(2 + np.arange(len(columns)))[:, None]
    order = xp.argsort((xp.asarray(line, columns.dtype) * columns).sum(axis=0), stable=True)
    is_repeat = (columns[:, order[1:]] == columns[:, order[:-1]]).all(axis=0)
    return xp.append(False, is_repeat)[xp.argsort(order)]


def evaluate_once(
    run: Runner, key: AnyArray, plan: Plan, name: str, points: AnyArray, box: Box, record: Record
) -> tuple[AnyArray, Record]:
    """The log targets of these columns, of which NaN costs nothing; or all -inf, if they would
    leave warm-up no rounds."""
    xp, count = namespace(points), points.shape[1]
    located = box.locate(plan.filled(points))

    def goes_on(state: tuple[AnyArray, AnyArray], seen: Record) -> AnyArray:
        has_room = seen.spent + len(located.is_inside) + 2 * plan.round_size <= plan.most
        return ~state[0] & located.is_inside.any() & has_room

    def tell(_: AnyArray, state: tuple[AnyArray, AnyArray], told: Told) -> tuple[AnyArray, ...]:
        return ~state[0], told.log_targets[:count]

    start = xp.zeros((), bool), xp.zeros(count) - np.inf
    end, record = run(Stage(name, goes_on, lambda *_: (located, None), tell), start, key, record)
    return end[1], record
