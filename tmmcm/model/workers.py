"""Run a Python function on many inputs through any `concurrent.futures` executor."""

import traceback
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle

_SMALL_PAYLOAD = 50_000  # Bytes. Anything larger is sent only to workers that ask for it.


class Outcome(NamedTuple):
    value: Any = None
    failure: str | None = None  # The traceback.
    is_fatal: bool = False  # No further call can be made.
    needs_payload: bool = False


def _attempt(function: Callable[[Any], Any], item: Any) -> Outcome:
    try:
        return Outcome(function(item))
    except Exception:
        return Outcome(failure=traceback.format_exc())


@lru_cache(maxsize=2)
def _worker_slot(token: str) -> list[Callable[[Any], Any]]:
    """Where a worker process keeps a function between tasks."""
    return []


def _attempt_remotely(token: str, payload: bytes | None, item: Any) -> Outcome:
    slot = _worker_slot(token)
    if not slot:
        if payload is None:
            return Outcome(needs_payload=True)
        slot.append(cloudpickle.loads(payload))
    return _attempt(slot[0], item)


def _wait(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        # A cluster replaces a dead worker and fails one task; any other trouble would fail all.
        is_fatal = isinstance(error, BrokenExecutor) or type(error).__name__ != "KilledWorker"
        return Outcome(failure=traceback.format_exc(), is_fatal=is_fatal)


class Workers:
    """`executor` is None, an executor, or a function that makes one. Only in the last case can a
    pool that a dying worker has broken be replaced."""

    def __init__(
        self, function: Callable[[Any], Any], executor: Executor | Callable[[], Executor] | None
    ) -> None:
        self.function, self.token = function, uuid.uuid4().hex
        self.factory = (
            executor if isinstance(executor, type) or not hasattr(executor, "submit") else None
        )
        self.executor: Any = None if self.factory else executor
        self.payload: bytes | None = None

    def close(self) -> None:
        if self.factory and self.executor is not None:
            self.executor.shutdown(wait=False, cancel_futures=True)
            self.executor = None

    def _pickled(self) -> bytes:
        if self.payload is None:
            try:
                self.payload = cloudpickle.dumps(self.function)
            except Exception as error:
                raise TypeError(
                    f"The model or `args` cannot be sent to another process ({error}). Open files "
                    "and connections inside the function, or use a ThreadPoolExecutor."
                ) from error
        return self.payload

    def _submit(self, item: Any, with_payload: bool) -> Future[Outcome]:
        try:
            if isinstance(self.executor, ThreadPoolExecutor):
                return self.executor.submit(_attempt, self.function, item)
            payload = self._pickled()
            send = with_payload or len(payload) < _SMALL_PAYLOAD
            return self.executor.submit(
                _attempt_remotely, self.token, payload if send else None, item
            )
        except BrokenExecutor as error:
            failed: Future[Outcome] = Future()
            failed.set_exception(error)
            return failed

    def _run_all(self, items: Sequence[Any]) -> list[Outcome]:
        if self.executor is None and callable(self.factory):
            self.executor = self.factory()
        outcomes = [Outcome(needs_payload=True)] * len(items)
        num_payloads = 0
        while pending := [i for i, outcome in enumerate(outcomes) if outcome.needs_payload]:
            futures = [
                self._submit(items[i], rank < num_payloads) for rank, i in enumerate(pending)
            ]
            try:
                for index, future in zip(pending, futures, strict=True):
                    outcomes[index] = _wait(future)
            except BaseException:
                for future in futures:
                    future.cancel()
                raise
            num_payloads = max(2, 2 * num_payloads)
        return outcomes

    def map(self, items: Sequence[Any], stop_at_failure: bool) -> list[Outcome]:
        if self.executor is None and self.factory is None:
            outcomes = []
            for item in items:
                outcomes.append(_attempt(self.function, item))
                if stop_at_failure and outcomes[-1].failure:
                    break
            return outcomes
        outcomes = self._run_all(items)
        unfinished = [i for i, outcome in enumerate(outcomes) if outcome.is_fatal]
        if unfinished and self.factory:
            # A broken pool does not say which task broke it, so these run again one at a time.
            self.close()
            for index in unfinished:
                (outcome,) = self._run_all([items[index]])
                if outcome.is_fatal:
                    self.close()
                outcomes[index] = outcome._replace(is_fatal=False)
        return outcomes
