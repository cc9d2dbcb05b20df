"""What the command samples, as arguments of `sample`."""

import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import tmmcm
from tmmcm import problems


def example(name: str) -> dict[str, Any]:
    problem = problems.load(name)
    return {
        "logdensity_fn": problem.logdensity_fn,
        "initial_position": problem.initial_position,
        "bounds": problem.bounds,
        "parameter_names": problem.parameter_names,
    }


def _quieten_solver() -> None:
    """A search of the box meets many points where it gives up. The run counts and reports them."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which saves first.
    _quieten_solver()


def petab_problem(path: Path, workers: int) -> dict[str, Any]:
    _quieten_solver()
    from tmmcm.interop.petab.posterior import load

    posterior, start = load(path)
    # A maker of pools, so that a point that crashes the solver costs only itself.
    pool = partial(
        ProcessPoolExecutor, workers, multiprocessing.get_context("spawn"), _start_worker
    )
    executor = pool if workers > 1 else None
    model = tmmcm.black_box(posterior.log_density, executor=executor, on_error="reject")
    return {
        "logdensity_fn": model,
        "initial_position": start,
        "bounds": posterior.bounds,
        "parameter_names": posterior.names,
    }
