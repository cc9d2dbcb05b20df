"""The whole state of a call to `sample`, which is also what a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from tmmcm.adaptation.warmup import Budget, Sampler
from tmmcm.driver.chains import Draws, concatenated
from tmmcm.driver.input_checks import check_inputs
from tmmcm.driver.result import Result
from tmmcm.driver.verdict import judge
from tmmcm.maps.base import compose
from tmmcm.maps.bounds import Box
from tmmcm.model.embedding import Embedding
from tmmcm.model.ledger import StoredLedger
from tmmcm.model.model import Tally
from tmmcm.positions import Layout
from tmmcm.types import HostArray, PyTree


@dataclass(frozen=True)
class Run:
    identity: dict[str, Any]  # The arguments that must not change when the run is resumed.
    template: PyTree  # A position, in plain containers.
    names: tuple[str, ...]
    embedding: Embedding
    box: Box
    batch_size: int
    budget: Budget
    starts: HostArray
    start_logdensities: HostArray
    tally: Tally
    sampler: Sampler | None = None  # None until warm-up ends.
    stretches: list[Draws] = field(default_factory=list)
    num_stretches: int = 0
    num_steps: int = 0
    num_samples: int | None = None
    ledger: StoredLedger | None = None
    notes: tuple[str, ...] = ()  # Warnings from before the first draw.


def to_result(run: Run, layout: Layout) -> Result | None:
    """The draws so far, or None if there are none. The map's arrays are left on the host."""
    if run.sampler is None or not any(part.logdensities.size for part in run.stretches):
        return None
    draws = jax.tree.map(lambda array: array[:, : run.num_samples], concatenated(run.stretches))
    names = np.compress(run.embedding.is_free, run.names).tolist()
    bounds = np.asarray(run.box.lower), np.asarray(run.box.upper)
    findings = check_inputs(draws.positions, draws.logdensities, run.tally, bounds, names)
    converged, warnings = judge(draws, run.sampler, run.box, names)
    return Result(
        samples=layout.unravel(run.embedding.expand(draws.positions)),
        logdensity=draws.logdensities,
        is_accepted=draws.is_accepted,
        map=jax.device_get(compose(run.box, run.sampler.transport)),
        parameter_names=run.names,
        converged=converged and not findings.faults,
        warnings=(*run.notes, *findings.faults, *findings.notes, *warnings),
        log_evidence=run.sampler.evidence.estimate,
        log_evidence_error=run.sampler.evidence.error,
        num_evaluations=run.tally.num_evaluations,
        num_invalid=run.tally.num_invalid,
        model_seconds=run.tally.model_seconds,
        kernel=run.sampler.kernel,
        aux=draws.aux,
        _embedding=run.embedding,
    )
