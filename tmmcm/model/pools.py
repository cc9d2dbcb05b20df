"""One way to hand tasks to any kind of pool, and to hear of each as it finishes."""

import operator
import queue
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from typing import Any

Task = Callable[[], tuple[str, Any]]
Report = Callable[[int, str, Any], None]  # A task's number, its status, and its value or traceback.

DIED = "died"  # Its worker did, and the pool goes on.
BROKEN = "broken"  # The pool has lost this task, and cannot say which task is to blame.
_QUEUED_PER_WORKER = 2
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
    window: int,
    begin: Callable[[int, Callable[[Any], None]], None],
    has_lost_worker: Callable[[], bool],
    report: Report,
) -> None:
    """`begin` starts a task, and has its answer or its exception passed to a callback. At most
    `window` tasks are with the pool at once."""
    finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
    unbegun, waiting = deque(range(count)), set[int]()

    def put(number: int, answer: Any) -> None:
        finished.put((number, answer))

    try:
        while waiting or unbegun:
            while unbegun and len(waiting) < window:
                waiting.add(number := unbegun.popleft())
                begin(number, partial(put, number))
            try:
                number, answer = finished.get(timeout=_POLL)
            except queue.Empty:
                if has_lost_worker():
                    while waiting:
                        report(waiting.pop(), BROKEN, "A worker process died.\n")
                continue
            if isinstance(answer, KeyboardInterrupt):
                raise answer
            if number in waiting:
                waiting.remove(number)
                is_error = isinstance(answer, BaseException)
                report(number, *(_trouble(answer) if is_error else answer))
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
                # Tasks may share one exception, whose traceback would grow with each raise.
                put(future.exception() or future.result())
            except BaseException as error:
                put(error)

        try:
            futures.append(pool.submit(operator.call, tasks[number]))
        except Exception as error:
            if isinstance(error, BrokenExecutor) or is_broken():
                return put(error)
            raise
        futures[-1].add_done_callback(pass_on)

    def is_broken() -> bool:
        return bool(getattr(pool, "_broken", False))

    def has_lost_worker() -> bool:
        # Before Python 3.12, a task that is submitted as a worker dies can crash the pool's own
        # thread. Nothing then fails the other tasks, or ends the other workers.
        if is_broken():
            for worker in list((getattr(pool, "_processes", None) or {}).values()):
                worker.terminate()
        return is_broken()

    try:
        _collect(len(tasks), len(tasks), begin, has_lost_worker, report)
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _through_apply(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    def begin(number: int, put: Callable[[Any], None]) -> None:
        workers.update(live_workers())
        pool.apply_async(operator.call, (tasks[number],), callback=put, error_callback=put)

    def live_workers() -> list[Any]:
        return [worker for worker in getattr(pool, "_pool", ()) if not worker.exitcode]

    def has_lost_worker() -> bool:
        # A multiprocessing.Pool replaces a dead worker, and waits for its task for ever.
        dead = {worker for worker in workers if worker.exitcode}
        workers.difference_update(dead)
        workers.update(live_workers())
        return bool(dead)

    workers = set(live_workers())
    # Its tasks cannot be cancelled, so it gets only enough to stay busy.
    _collect(
        len(tasks), _QUEUED_PER_WORKER * len(workers) or len(tasks), begin, has_lost_worker, report
    )


def _through_map(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    for number, answer in enumerate(pool.map(operator.call, list(tasks))):
        report(number, *answer)


def run_tasks(pool: Any, tasks: Sequence[Task], report: Report) -> None:
    """Tasks go singly to whichever worker is free, so that a slow one holds up no other."""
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
