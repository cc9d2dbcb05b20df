"""One way to hand tasks to any kind of pool, and to hear of each as it finishes."""

import operator
import queue
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from typing import Any

Task = Callable[[], tuple[str, Any]]
Report = Callable[[int, str, Any], None]  # A task's number, its status, and its value or traceback.

DIED = "died"  # Its worker did, and the pool goes on.
BROKEN = "broken"  # The pool has lost this task, and cannot say which task is to blame.
_POLL = 0.2  # Seconds between looks at whether a worker has died.


def is_pool(candidate: Any) -> bool:
    methods = ("submit", "apply_async", "map")
    return not isinstance(candidate, type) and any(hasattr(candidate, name) for name in methods)


def heals_itself(pool: Any) -> bool:
    """Whether the pool can be used again after it has lost tasks."""
    return not hasattr(pool, "submit") and hasattr(pool, "apply_async")


def _trouble(error: BaseException) -> tuple[str, str]:
    # A cluster replaces a dead worker and fails one task; any other trouble would fail all.
    status = DIED if type(error).__name__ == "KilledWorker" else BROKEN
    return status, "".join(traceback.format_exception(error))


def _collect(
    count: int,
    begin: Callable[[int, Callable[[Any], None]], None],
    has_lost_worker: Callable[[], bool],
    report: Report,
) -> None:
    """`begin` starts a task, and has its answer or its exception passed to a callback."""
    finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
    waiting = set(range(count))

    def put(number: int, answer: Any) -> None:
        finished.put((number, answer))

    try:
        for number in range(count):
            begin(number, partial(put, number))
        while waiting:
            try:
                number, answer = finished.get(timeout=_POLL)
            except queue.Empty:
                if not has_lost_worker():
                    continue
                for number in sorted(waiting):
                    report(number, BROKEN, "A worker process died.\n")
                return
            if isinstance(answer, KeyboardInterrupt):
                raise answer
            waiting.remove(number)
            report(number, *(_trouble(answer) if isinstance(answer, BaseException) else answer))
    except BaseException:
        # Whatever has been paid for is still reported.
        while not finished.empty():
            number, answer = finished.get()
            if not isinstance(answer, BaseException):
                with suppress(Exception):
                    report(number, *answer)
        raise


def _through_submit(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    futures = []

    def begin(number: int, put: Callable[[Any], None]) -> None:
        def pass_on(future: Any) -> None:
            try:
                put(future.result())
            except BaseException as error:
                put(error)

        try:
            futures.append(pool.submit(operator.call, tasks[number]))
        except BrokenExecutor as error:
            return put(error)
        futures[-1].add_done_callback(pass_on)

    try:
        _collect(len(tasks), begin, lambda: False, report)
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _through_apply(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    def begin(number: int, put: Callable[[Any], None]) -> None:
        pool.apply_async(operator.call, (tasks[number],), callback=put, error_callback=put)

    def live_workers() -> list[Any]:
        return [worker for worker in getattr(pool, "_pool", ()) if not worker.exitcode]

    def has_lost_worker() -> bool:
        # A multiprocessing.Pool replaces a dead worker, and waits for its task for ever.
        workers.update(live_workers())
        return any(worker.exitcode for worker in workers)

    workers = set(live_workers())
    _collect(len(tasks), begin, has_lost_worker, report)


def _through_map(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    for number, answer in enumerate(pool.map(operator.call, list(tasks))):
        report(number, *answer)


def run_tasks(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    """All tasks are handed over at once, so that a slow one holds up only its own worker."""
    if hasattr(pool, "get_executor"):  # A Dask client, which would otherwise cache results.
        pool = pool.get_executor(pure=False)
    if hasattr(pool, "submit"):
        _through_submit(pool, tasks, report)
    elif hasattr(pool, "apply_async"):
        _through_apply(pool, tasks, report)
    else:
        _through_map(pool, tasks, report)


def close_pool(pool: Any) -> None:
    """Without waiting for calls that are still running."""
    if hasattr(pool, "shutdown") and not hasattr(pool, "get_executor"):
        try:
            pool.shutdown(wait=False, cancel_futures=True)
        except TypeError:  # Dask's and loky's executors lack that argument.
            pool.shutdown(wait=False)
    elif hasattr(pool, "terminate"):
        pool.terminate()
    elif hasattr(pool, "close"):
        pool.close()
