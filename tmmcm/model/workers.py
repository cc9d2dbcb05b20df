"""Run a Python function on many inputs, here or on a pool, and survive what can be survived."""

import inspect
import os
import pickle
import uuid
import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import cloudpickle

from tmmcm.model import pools, remote

_SMALL_PAYLOAD = 50_000  # Bytes. Anything larger is sent only to workers that ask for it.
_MOST_SUSPECTS = 16  # Calls to make one at a time after a death, before the pool is tried again.


class Outcome(NamedTuple):
    value: Any = None
    failure: str | None = None  # The traceback.
    is_fatal: bool = False  # No further call can be made.


@cache
def _pickled_runner() -> bytes:
    source = inspect.getsource(remote)
    name = f"_transport_worker_{zlib.crc32(source.encode())}"

    # A nested function is pickled by value, so it names no module of ours.
    def run(*arguments: Any) -> Any:
        import sys
        import types

        if name not in sys.modules:
            module = types.ModuleType(name)
            exec(source, vars(module))
            sys.modules.setdefault(name, module)
        return sys.modules[name].run(*arguments)

    return cloudpickle.dumps(run)


class _Runner:
    """Arrives in a worker as `remote.run`."""

    __call__ = staticmethod(remote.run)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_pickled_runner(),)


class _Task:
    """One call. Only a pool that pickles it makes the model be pickled, so threads need not."""

    def __init__(self, workers: "Workers", item: Any, with_payload: bool) -> None:
        self.workers, self.item, self.with_payload = workers, item, with_payload

    def __call__(self) -> tuple[str, Any]:
        return remote.attempt(self.workers.function, self.item, self.workers.timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        workers, payload = self.workers, self.workers.pickled()
        sent = payload if self.with_payload or len(payload) < _SMALL_PAYLOAD else None
        return partial, (_Runner(), workers.token, sent, self.item, workers.timeout, os.getpid())


class Workers:
    """`executor` is None, a pool, or a function that makes one. Only in the last case is the pool
    ours, to close and to replace when a dying worker has broken it."""

    def __init__(
        self, function: Callable[[Any], Any], executor: Any, timeout: float | None
    ) -> None:
        self.function, self.timeout, self.token = function, timeout, uuid.uuid4().hex
        self.factory = None if pools.is_pool(executor) else executor
        self.pool = executor if self.factory is None else None
        self._payload: bytes | None = None
        self._unpicklable: Exception | None = None

    def close(self) -> None:
        if self.factory is not None and self.pool is not None:
            pool, self.pool = self.pool, None
            pools.close_pool(pool)

    def pickled(self) -> bytes:
        """Pools pickle in threads of their own, so an error waits to be raised in the caller's."""
        if self._payload is None:
            try:
                self._payload = cloudpickle.dumps(self.function)
            except Exception as error:
                self._payload, self._unpicklable = b"", error
        return self._payload

    def _require_pickled(self) -> None:
        if self._unpicklable:
            raise TypeError(
                f"The model or `args` cannot be sent to another process ({self._unpicklable}). "
                "Open files and connections inside the function, or use a ThreadPoolExecutor."
            ) from self._unpicklable

    def _open(self) -> Any:
        if self.pool is None:
            pool = self.factory()  # type: ignore[misc]
            if not pools.is_pool(pool):
                raise ValueError(f"`executor` must make a pool, but returned {pool!r}.")
            self.pool = pool
        return self.pool

    def _on_pool(
        self, items: dict[int, Any], report: Callable[[int, Outcome], None]
    ) -> dict[int, str]:
        """Returns the traceback for each item that the pool lost."""
        lost: dict[int, str] = {}
        pending, num_payloads = list(items), 0

        def hear(numbers: list[int], rank: int, status: str, content: Any) -> None:
            self._require_pickled()
            if status == remote.NEEDS_PAYLOAD:
                pending.append(numbers[rank])
            elif status == pools.BROKEN:
                lost[numbers[rank]] = content
            else:
                is_done = status == remote.DONE
                report(numbers[rank], Outcome(content) if is_done else Outcome(failure=content))

        while pending:
            numbers, pending = pending, []
            tasks = [_Task(self, items[n], rank < num_payloads) for rank, n in enumerate(numbers)]
            try:
                pools.run_tasks(self._open(), tasks, partial(hear, numbers))
            finally:
                self._require_pickled()
            num_payloads = max(2, 2 * num_payloads)
        return lost

    def run(self, items: Sequence[Any], report: Callable[[int, Outcome], None]) -> None:
        """Report on each item as it finishes. `report` may raise to stop the rest."""
        if self.pool is None and self.factory is None:
            for number, item in enumerate(items):
                status, content = remote.attempt(self.function, item, self.timeout)
                report(
                    number, Outcome(content) if status == remote.DONE else Outcome(None, content)
                )
            return
        lost = self._on_pool(dict(enumerate(items)), report)
        if self.factory is None and not pools.heals_itself(self.pool):
            for number, failure in sorted(lost.items()):
                report(number, Outcome(failure=failure, is_fatal=True))
            return
        while lost:
            self.close()
            # A broken pool does not say which task broke it, so the earliest run again singly.
            for number in sorted(lost)[:_MOST_SUSPECTS]:
                del lost[number]
                if again := self._on_pool({number: items[number]}, report):
                    self.close()
                    report(number, Outcome(failure=again[number]))
                    break
            lost = self._on_pool({number: items[number] for number in sorted(lost)}, report)
