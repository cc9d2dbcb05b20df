"""The whole state of a call to `sample`, which is also what a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from tmmcm.arrays import entry
from tmmcm.driver.chains import Draws, Sampler, concatenated
from tmmcm.driver.host import Progress
from tmmcm.driver.input_checks import check_inputs
from tmmcm.driver.result import Result
from tmmcm.driver.verdict import judge
from tmmcm.maps.bounds import Box
from tmmcm.model.embedding import Embedding
from tmmcm.model.ledger import StoredLedger
from tmmcm.model.model import Tally
from tmmcm.positions import Layout
from tmmcm.types import HostArray, PyTree
from tmmcm.warmup.plan import Plan


@dataclass(frozen=True)
class Run:
    identity: dict[str, Any]  # The arguments that must not change when the run is resumed.
    template: PyTree  # A position, in plain containers.
    names: tuple[str, ...]
    embedding: Embedding
    box: Box
    batch_size: int
    plan: Plan
    starts: HostArray
    start_logdensities: HostArray
    tally: Tally
    progress: Progress | None = None  # Until warm-up ends.
    sampler: Sampler | None = None  # From then on.
    stretches: list[Draws] = field(default_factory=list)
    num_stretches: int = 0
    num_steps: int = 0  # Of each walker.
    num_samples: int | None = None
    num_coarse_evaluations: int = 0
    num_inherited: int = 0  # The ledger's first points, from a warm-up by another method.
    ledger: StoredLedger | None = None
    notes: tuple[str, ...] = ()  # Warnings from before the first draw.
    caveat: str | None = None

    @property
    def walkers_per_chain(self) -> int:
        assert self.sampler is not None
        return len(self.sampler.states.logdensity) // self.identity["num_chains"]

    @property
    def has_draws(self) -> bool:
        return any(part.logdensities.size for part in self.stretches)


def walkers_and_chains(run: Run) -> tuple[Draws, Draws]:
    """A chain is its walkers' draws, one walker after another, so its autocorrelation is theirs."""
    steps = run.num_samples and -(-run.num_samples // run.walkers_per_chain)
    walkers = entry(concatenated(run.stretches), (slice(None), slice(steps)))
    shape = run.identity["num_chains"], run.walkers_per_chain * walkers.logdensities.shape[1]
    chains = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[2:])[:, : run.num_samples], walkers)
    return walkers, chains


def _result(run: Run, layout: Layout, draws: Draws, **fields: Any) -> Result:
    return Result(
        samples=layout.unravel(run.embedding.expand(draws.positions)),
        logdensity=draws.logdensities,
        is_accepted=draws.is_accepted,
        parameter_names=run.names,
        num_evaluations=run.tally.num_evaluations,
        num_invalid=run.tally.num_invalid,
        model_seconds=run.tally.model_seconds,
        aux=draws.aux,
        is_divergent=draws.is_divergent,
        num_coarse_evaluations=run.num_coarse_evaluations,
        _embedding=run.embedding,
        **fields,
    )


def empty_result(run: Run, layout: Layout) -> Result:
    """For a run that was stopped before its first draw."""
    nothing = np.zeros((run.identity["num_chains"], 0, run.box.dimension), run.box.lower.dtype)
    return _result(
        run,
        layout,
        Draws(nothing, nothing[..., 0], nothing[..., 0] > 0),
        map=run.box,
        converged=False,
        warnings=run.notes,
        log_evidence=np.nan,
        log_evidence_error=np.inf,
        kernel=run.identity["kernel"],
    )


def to_result(run: Run, layout: Layout) -> Result | None:
    """The draws so far, or None if there are none. The map's arrays are left on the host."""
    if run.sampler is None or not run.has_draws:
        return None
    walkers, chains = walkers_and_chains(run)
    names = np.compress(run.embedding.is_free, run.names).tolist()
    bounds = np.asarray(run.box.lower), np.asarray(run.box.upper)
    findings = check_inputs(chains.positions, chains.logdensities, run.tally, bounds, names)
    with np.errstate(all="ignore"), jax.enable_x64(run.box.lower.dtype == np.float64):
        verdict = judge(chains, walkers, run.sampler, names, run.caveat)
    return _result(
        run,
        layout,
        chains,
        map=run.sampler.proposal.transport,
        converged=verdict.converged and not findings.faults,
        warnings=(*run.notes, *findings.faults, *findings.notes, *verdict.warnings),
        log_evidence=float(run.sampler.evidence.estimate),
        log_evidence_error=verdict.log_evidence_error,
        kernel=run.sampler.kernel,
        proposal=run.sampler.proposal,
        caveat=verdict.caveat,
    )
