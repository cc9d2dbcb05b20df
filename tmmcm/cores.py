"""Use the host's cores for whole tasks, side by side. No result depends on how many there are."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

MAX_THREADS = 8
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def num_cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def map_tasks(
    function: Callable[[Item], Outcome], items: Sequence[Item], threaded: bool
) -> list[Outcome]:
    """`function` of each item. Threads pay only for tasks that take a millisecond or so."""
    count = min(num_cores(), len(items), MAX_THREADS)
    if not threaded or count < 2:
        return list(map(function, items))
    # JAX's settings and NumPy's error state may have been set for this thread alone.
    context, x64, device = (
        contextvars.copy_context(),
        jax.config.jax_enable_x64,  # type: ignore[attr-defined]
        jax.config.jax_default_device,  # type: ignore[attr-defined]
    )

    def run(item: Item) -> Outcome:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, item)

    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(run, items))


class QuietBlas:
    """Holds BLAS to one thread until closed. Our products are small, and its idle threads spin:
    that takes a core from the model, and slows a run severalfold on a busy machine."""

    def __init__(self) -> None:
        libraries: Any = ThreadpoolController().select(user_api="blas").lib_controllers
        # One that is already at 1 may be held by a run in another thread, which will restore it.
        self._held = [(blas, blas.num_threads) for blas in libraries if (blas.num_threads or 0) > 1]
        self._hold()

    def _hold(self) -> None:
        for blas, _ in self._held:
            blas.set_num_threads(1)

    def close(self) -> None:
        for blas, count in self._held:
            blas.set_num_threads(count)

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """The user's own setting, for their model."""
        self.close()
        try:
            yield
        finally:
            self._hold()
