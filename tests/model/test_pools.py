"""Any pool, timeouts, and interruptions."""

import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from types import SimpleNamespace

import numpy as np
import pytest

import tmmcm
from tests.model.batches import evaluate
from tmmcm.model.ledger import Ledger

POINTS, SPAWN = np.arange(8.0), multiprocessing.get_context("spawn")
WITHOUT_THREE = np.where(POINTS == 3, np.nan, -POINTS)


def values(function, **options):
    return evaluate(tmmcm.black_box(function, **options), POINTS)[0]


def hangs_at_three():
    def model(x):
        while x == 3:
            try:
                time.sleep(0.01)
            except Exception:
                continue
        return -x

    return model


@pytest.mark.parametrize(
    "make", [lambda: SPAWN.Pool(1), lambda: ProcessPoolExecutor(1, SPAWN)], ids=["Pool", "futures"]
)
def test_process_pools_import_nothing_of_ours_and_time_out(make):
    with make() as pool:
        imported = values(lambda x: len({"jax", "tmmcm"} & set(sys.modules)), executor=pool)
        assert not imported.any()
        timed = values(hangs_at_three(), executor=pool, timeout=0.5, on_error="reject")
        np.testing.assert_array_equal(timed, WITHOUT_THREE)


def test_a_multiprocessing_pool_whose_worker_dies_does_not_hang():
    with SPAWN.Pool(1) as pool:
        found = values(lambda x: os._exit(1) if x == 3 else -x, executor=pool, on_error="reject")
    np.testing.assert_array_equal(found, WITHOUT_THREE)


def test_a_broken_pool_that_never_answers_does_not_hang():
    """As a ProcessPoolExecutor is left when a task arrives just as a worker dies."""
    ended = []
    worker = SimpleNamespace(terminate=lambda: ended.append(1))
    pool = SimpleNamespace(submit=lambda *_: Future(), _broken="died", _processes={0: worker})
    with pytest.raises(tmmcm.ModelError, match="worker process died"):
        values(np.negative, executor=pool)
    assert ended


def test_pools_that_we_make_are_closed_and_the_users_are_not():
    closed = []
    only_map = SimpleNamespace(map=lambda f, xs: [f(x) for x in xs], close=lambda: closed.append(1))
    np.testing.assert_array_equal(values(np.negative, executor=only_map), -POINTS)
    assert not closed
    values(np.negative, executor=lambda: only_map)

    class WithoutCancelling(ThreadPoolExecutor):
        def shutdown(self, wait=True):
            closed.append(2)

    values(np.negative, executor=WithoutCancelling)
    assert closed == [1, 2]


@pytest.mark.parametrize("executor", [None, lambda: ThreadPoolExecutor(1), lambda: ThreadPool(1)])
def test_a_call_that_hangs_fails_as_on_error_says(executor):
    options = {"executor": executor, "timeout": 0.3}
    timed = values(hangs_at_three(), on_error="reject", **options)
    np.testing.assert_array_equal(timed, WITHOUT_THREE)
    with pytest.raises(tmmcm.ModelError, match="longer than `timeout`") as caught:
        values(hangs_at_three(), **options)
    assert caught.value.position == 3


def test_a_slow_point_holds_up_no_other():
    """The first point waits for the last, which lies several batches on."""
    last_is_done = threading.Event()

    def model(x):
        if x == 39:
            last_is_done.set()
        return float(last_is_done.wait(20)) if x == 0 else 1.0

    box = tmmcm.black_box(model, executor=lambda: ThreadPoolExecutor(2))
    assert evaluate(box, np.arange(40.0))[0].all()


def test_an_interruption_loses_only_the_calls_in_flight():
    finished, release, ledger = [], threading.Event(), Ledger(1)

    def model(x):
        if x == 0:
            release.wait(20)
        elif x >= 6 and not release.is_set():
            raise KeyboardInterrupt
        finished.append(x)
        return -x, 2 * x

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            evaluate(tmmcm.black_box(model, executor=pool), POINTS, ledger, has_aux=True)
        assert ledger.evaluations().positions[0].tolist() == finished == [1, 2, 3, 4, 5]
        release.set()
    finished.clear()
    again, aux = evaluate(tmmcm.black_box(model), POINTS, Ledger(1, ledger.stored()), has_aux=True)
    assert finished == [0, 6, 7]
    np.testing.assert_array_equal([again, aux], [-POINTS, 2 * POINTS])
