"""What runs in a worker. It is sent there as source, so that a worker need not import tmmcm and
JAX; it may therefore use only the standard library, and return only plain values."""

import copy
import ctypes
import faulthandler
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from functools import lru_cache
from typing import Any

DONE, FAILED, NEEDS_PAYLOAD = "done", "failed", "needs payload"
_REMINDER = 0.5  # Seconds between interruptions, for a model that swallows the first.
_GRACE = 5.0  # Seconds past twice the timeout, after which a worker process ends itself.


class _Expired(BaseException):
    """Not an Exception, which a model may catch."""


def _under_alarm(call: Callable[[], Any], timeout: float) -> Any:
    is_running = True

    def expire(*_: Any) -> None:
        if is_running:
            raise _Expired

    previous = signal.signal(signal.SIGALRM, expire)
    try:
        signal.setitimer(signal.ITIMER_REAL, timeout, _REMINDER)
        return call()
    finally:
        is_running = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous or signal.SIG_DFL)


def _in_spare_thread(call: Callable[[], Any], timeout: float) -> Any:
    """A thread cannot be killed, so the call gets one that the pool can do without."""
    values, errors = [], []

    def run() -> None:
        try:
            values.append(call())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(timeout)
    if thread.is_alive():
        # This ends it as soon as it next runs Python code.
        identity = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(_Expired))
        raise _Expired
    if errors:
        raise errors[0]
    return values[0]


def _can_use_alarm() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and hasattr(signal, "setitimer") and not signal.getitimer(signal.ITIMER_REAL)[0]


def attempt(function: Callable[[Any], Any], item: Any, timeout: float | None) -> tuple[str, Any]:
    def call() -> Any:
        value = function(item)
        # The model may fill the same buffer again at its next call.
        return value if isinstance(value, float) else copy.deepcopy(value)

    try:
        if timeout is None:
            return DONE, call()
        return DONE, (_under_alarm if _can_use_alarm() else _in_spare_thread)(call, timeout)
    except _Expired:
        return FAILED, f"TimeoutError: the call took longer than `timeout`, {timeout:g} s.\n"
    except Exception:
        return FAILED, traceback.format_exc()


@lru_cache(maxsize=4)
def _slot(token: str) -> list[Callable[[Any], Any]]:
    """Where a worker process keeps a function between tasks."""
    return []


def run(
    token: str, payload: bytes | None, item: Any, timeout: float | None, caller: int
) -> tuple[str, Any]:
    slot = _slot(token)
    if not slot:
        if payload is None:
            return NEEDS_PAYLOAD, None
        slot.append(pickle.loads(payload))
    if timeout is None or os.getpid() == caller or not _can_use_alarm():
        return attempt(slot[0], item, timeout)
    # Compiled code may never let the alarm's handler run. This watchdog needs no interpreter.
    faulthandler.dump_traceback_later(2 * timeout + _GRACE, exit=True, file=2)
    try:
        return attempt(slot[0], item, timeout)
    finally:
        faulthandler.cancel_dump_traceback_later()
