"""`sample` as a pyPESTO `Sampler`. That interface is stateful, so this class is too."""

import inspect
import math
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from pypesto import McmcPtResult, NoHistory, Problem
from pypesto.sample import Sampler

import tmmcm
from tmmcm.interop import pypesto_problem
from tmmcm.types import HostArray

_NUM_CHAINS = 4
_SETTLED_BY_PYPESTO = {
    *("key", "logdensity_fn", "initial_position", "initial_positions", "bounds", "prior", "args"),
    *("parameter_names", "num_samples", "vectorized", "has_aux"),
}


def _open_options(function: Any) -> set[str]:
    return set(inspect.signature(function).parameters) - _SETTLED_BY_PYPESTO


def _log_density(objective: Any, point: HostArray) -> float:
    return -objective(point)


def _verdict(result: tmmcm.Result, notes: tuple[str, ...]) -> str:
    headline = "Converged." if result.converged else "NOT CONVERGED."
    return "\n".join([headline, *result.warnings, *notes])


class TransportMapSampler(Sampler):
    """See `tmmcm.pypesto_sampler`. `result` is the latest run's `tmmcm.Result`."""

    def __init__(self, key: Array | None, options: dict[str, Any]) -> None:
        super().__init__()
        known = _open_options(tmmcm.sample) | _open_options(tmmcm.black_box)
        if unknown := sorted(options.keys() - known):
            raise ValueError(
                f"`pypesto_sampler` does not take {', '.join(unknown)}. The problem gives the "
                f"bounds, priors and names; the options are {', '.join(sorted(known))}."
            )
        self.key, self.options = key, {"on_error": "reject", **options}
        self.result: tmmcm.Result | None = None
        self._problem: Problem | None = None

    def initialize(self, problem: Problem, x0: Any = None) -> None:
        """`x0` is one start, or one for each chain, with or without the fixed parameters."""
        problem.objective.history = NoHistory()  # Or an optimiser's history would log every call.
        pypesto_problem.check_executor(problem, self.options.get("executor"))
        self._starts = pypesto_problem.checked_starts(problem, x0)
        self._notes = pypesto_problem.prior_notes(problem)
        for note in self._notes:
            warnings.warn(note, tmmcm.SamplingWarning, stacklevel=3)
        self._key = self.key
        if self._key is None:
            seed = 0 if self.options.get("checkpoint") else np.random.randint(2**31 - 1)
            self._key = jax.random.key(seed)
        self._problem, self._num_draws, self.result = problem, 0, None

    def sample(self, n_samples: int | None, beta: float = 1.0) -> None:
        """A further call makes a run of the total length, which a `checkpoint` only extends."""
        if (problem := self._problem) is None or self._key is None:
            raise ValueError("Call `initialize` before `sample`.")
        if beta != 1:
            raise ValueError("`beta` must be 1: this sampler does not run inside a tempering one.")
        if n_samples is not None and not (n_samples >= 1 and n_samples % 1 == 0):
            raise ValueError(f"`n_samples` must be a positive integer or None, but is {n_samples}.")
        for_box = _open_options(tmmcm.black_box)
        model = tmmcm.black_box(
            partial(_log_density, problem.objective),
            **{name: value for name, value in self.options.items() if name in for_box},
        )
        options = {name: value for name, value in self.options.items() if name not in for_box}
        if len(self._starts) > 1:
            options["initial_positions"] = self._starts
            options.setdefault("num_chains", len(self._starts))
        else:
            options["initial_position"] = self._starts[0]
            options.setdefault("num_chains", _NUM_CHAINS)
        num_draws = self._num_draws + int(n_samples) if n_samples else 0
        with jax.enable_x64(True):  # pyPESTO works in float64, whatever JAX's default.
            self.result = tmmcm.sample(
                self._key,
                model,
                bounds=(problem.lb, problem.ub),
                parameter_names=[problem.x_names[index] for index in problem.x_free_indices],
                num_samples=math.ceil(num_draws / options["num_chains"]) or None,
                **options,
            )
        self._num_draws = num_draws

    def get_samples(self) -> McmcPtResult:
        """pyPESTO takes further chains for hotter ones and reads only the first, so ours are laid
        end to end. The verdict goes in `message`: its HDF5 reader refuses any other field."""
        if (result := self.result) is None or (problem := self._problem) is None:
            raise ValueError("Call `sample` before `get_samples`.")
        kept = slice(self._num_draws or None)
        draws = result.flat_samples().reshape(-1, problem.dim)[kept]
        prior = problem.x_priors or (lambda point: 0.0)
        return McmcPtResult(
            trace_x=draws[None],
            trace_neglogpost=-result.logdensity.reshape(1, -1)[:, kept],
            trace_neglogprior=np.array([[prior(point) for point in draws]], float),
            betas=np.ones(1),
            # Warm-up is already gone. But a burn-in of 0 would pass for a test that was passed.
            burn_in=0 if result.converged else None,
            message=_verdict(result, self._notes),
        )
