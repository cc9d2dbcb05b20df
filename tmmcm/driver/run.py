"""The whole state of a call to `sample`, which is also what a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Any

import jax

from tmmcm.adaptation.warmup import Budget, Sampler
from tmmcm.driver.chains import Draws, concatenated
from tmmcm.driver.result import Result
from tmmcm.driver.verdict import judge
from tmmcm.maps.base import compose
from tmmcm.maps.bounds import Box
from tmmcm.model.journal import Answers
from tmmcm.model.model import Tally
from tmmcm.positions import Layout
from tmmcm.types import HostArray, PyTree


@dataclass(frozen=True)
class Run:
    identity: dict[str, Any]  # The arguments that must not change when the run is resumed.
    template: PyTree  # A position, in plain containers.
    names: tuple[str, ...]
    box: Box
    batch_size: int
    budget: Budget
    start_logdensities: HostArray
    tally: Tally
    sampler: Sampler | None = None  # None until warm-up ends.
    stretches: list[Draws] = field(default_factory=list)
    num_stretches: int = 0
    num_steps: int = 0
    num_samples: int | None = None
    journal: Answers | None = None


def to_result(run: Run, layout: Layout) -> Result | None:
    """The draws so far, or None if there are none."""
    if run.sampler is None or not any(part.logdensities.size for part in run.stretches):
        return None
    draws = Draws._make(array[:, : run.num_samples] for array in concatenated(run.stretches))
    converged, warnings = judge(draws, run.sampler, run.tally, run.box, run.names)
    return Result(
        samples=layout.unravel(draws.positions),
        logdensity=draws.logdensities,
        is_accepted=draws.is_accepted,
        map=jax.device_put(compose(run.box, run.sampler.transport)),
        parameter_names=run.names,
        converged=converged,
        warnings=warnings,
        log_evidence=run.sampler.evidence.estimate,
        log_evidence_error=run.sampler.evidence.error,
        num_evaluations=run.tally.num_evaluations,
        num_invalid=run.tally.num_invalid,
        model_seconds=run.tally.model_seconds,
        kernel=run.sampler.kernel,
    )
