"""The host loop: warm up and sample from wherever a run stands, saving on the way."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from tmmcm.arrays import namespace
from tmmcm.diagnostics import MIN_ESS_PER_CHAIN, least_ess
from tmmcm.driver.chains import advance, concatenated, kept_draws
from tmmcm.driver.host import HostRunner
from tmmcm.driver.inheritance import as_walkers, with_inherited
from tmmcm.driver.options import Limits
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run, empty_result, to_result, walkers_and_chains
from tmmcm.driver.starting_chains import start_chains
from tmmcm.driver.verdict import has_lasting_fault
from tmmcm.model.unbounded import UnboundedModel
from tmmcm.storage.checkpoint import Checkpoint
from tmmcm.types import AnyArray, HostArray
from tmmcm.warmup.coarse import learn_from_coarse
from tmmcm.warmup.conclude import conclude
from tmmcm.warmup.search import Base
from tmmcm.warmup.stage import Record, Stage
from tmmcm.warmup.warm_up import find_and_learn

_LONGEST_STRETCH = 16_384  # Evaluations.
_STRETCH_SHARE = 0.125  # Of a black box's calls so far. A pool waits for each stretch's slowest.
_HURRY = 0.6  # Of `max_seconds`, after which a warm-up that cannot be resumed makes do.
_ESS_GROWTH = 1.1  # Of the draws, between two looks at their ESS.


class _OutOfTime(BaseException):
    """`max_seconds`, on its way through the code that saves."""


class Loop:
    """It belongs to one call of `sample`. `run` is always a state that could be resumed from."""

    def __init__(
        self,
        run: Run,
        target: UnboundedModel,
        limits: Limits,
        store: Checkpoint | None,
        began: float,
        max_seconds: float | None,
        progress: bool | None,
    ) -> None:
        self.run, self.target, self.limits, self.store = run, target, limits, store
        self.model, self.layout = target.model, target.model.description.layout
        self._began, self._max_seconds = began, max_seconds or np.inf
        self._runner: HostRunner | None = None
        self._ess = (0, 0.0)  # The steps at the last look, and what it saw.
        total = None if limits.num_samples or limits.target_ess else limits.ceiling
        disable = None if progress is None else not progress
        self._bar = tqdm(total=total, unit=" evaluations", disable=disable)

    def _key(self, number: int) -> AnyArray:
        return np.random.SeedSequence([number, *self.run.identity["key"]]).generate_state(2)

    def _content(self) -> Run:
        run, ledger = self.run, self.model.ledger
        return replace(
            run,
            stretches=[concatenated(run.stretches)] if run.stretches else [],
            ledger=ledger.stored() if ledger else None,
            progress=self._runner.progress() if self._runner and not run.sampler else None,
        )

    def _save(self, force: bool = False) -> None:
        if self.store:
            self.store.write(self._content, force)

    def _commit(self, **changes: Any) -> None:
        self.run = replace(self.run, tally=replace(self.model.tally), **changes)
        if self.model.ledger:
            self.model.ledger.settle()
        self._save()

    def _time_used(self) -> float:
        return (time.monotonic() - self._began) / self._max_seconds

    def _on_count(self) -> None:
        self._bar.update(self.model.num_evaluations - self._bar.n)
        if self._time_used() > 1:
            raise _OutOfTime

    def _on_step(self, stage: Stage) -> None:
        self._bar.set_description(f"warm-up ({stage.name})", refresh=False)
        if self._runner:
            self._commit()
        self._on_count()

    def _warm_up(
        self, base: Base, earlier: HostArray | None, coarse: UnboundedModel | None
    ) -> None:
        run, plan, target, key = self.run, self.run.plan, self.target, self._key(0)
        starts = as_walkers(run.box, run.starts, run.start_logdensities)
        record = Record.empty(
            namespace(key), plan.record_room, plan.dimension, run.tally.num_evaluations
        )
        starts, record, earlier = with_inherited(run, starts, record, earlier)
        hooks: Any = {
            "on_step": self._on_step,
            "is_hurried": lambda: not self.store and self._time_used() > _HURRY,
        }
        runner, findings = HostRunner(target.evaluate, record, run.progress, **hooks), None
        learn_key, end_key, chain_key = namespace(key).split_key(key, 3)
        if coarse:  # It is cheap, so it is run again on resuming, and the ledger answers the rest.
            over = partial(HostRunner, first=record, **hooks)
            models = coarse.evaluate, target.evaluate
            findings, record = learn_from_coarse(
                over, learn_key, plan, base, starts, *models, record
            )
        else:
            self._runner, record = runner, runner.first
        if findings is None:
            findings, record = find_and_learn(
                runner, learn_key, plan, base, starts, record, earlier
            )
        outcome, _ = conclude(runner, end_key, plan, findings, run.identity["num_chains"], record)
        self.target = UnboundedModel(self.model, outcome.proposal.box, target.start)
        self._commit(
            box=self.target.box,
            sampler=start_chains(chain_key, self.target, outcome, run.identity["kernel"], plan),
            progress=None,
            num_coarse_evaluations=coarse.model.num_evaluations if coarse else 0,
        )
        self._runner = None

    def _ess_so_far(self) -> float:
        run, (steps, ess) = self.run, self._ess
        if run.has_draws and run.num_steps > steps * (1 if self.limits.target_ess else _ESS_GROWTH):
            self._ess = run.num_steps, (ess := least_ess(walkers_and_chains(run)[1].positions))
            self._bar.set_postfix_str(f"ESS {ess:.0f}", refresh=False)
        return ess

    def _steps_to_target(self, target_ess: float) -> float:
        """0 once the run has its target, and has converged or never will."""
        run, ess = self.run, self._ess_so_far()
        assert run.sampler is not None
        wanted = max(target_ess, MIN_ESS_PER_CHAIN * run.identity["num_chains"])
        result = to_result(run, self.layout) if ess >= target_ess else None
        if result and (result.converged or has_lasting_fault(run.sampler)):
            return 0
        if not run.has_draws:
            efficiency = max(run.sampler.efficiency, 0.3)
            return np.ceil(
                self.limits.thin * wanted / efficiency / len(run.sampler.states.logdensity)
            )
        return np.ceil(run.num_steps * np.clip(wanted / max(ess, 1) - 1, _ESS_GROWTH - 1, 1))

    def _steps_wanted(self) -> float:
        run, limits, wanted = self.run, self.limits, np.inf
        if limits.num_samples:
            wanted = -(-limits.num_samples // run.walkers_per_chain) * limits.thin - run.num_steps
        if limits.target_ess:
            return min(wanted, self._steps_to_target(limits.target_ess))
        if not self._bar.disable:
            self._ess_so_far()
        return wanted

    def _sample(self) -> None:
        self._bar.set_description("sampling")
        while self.run.sampler and (wanted := self._steps_wanted()) > 0:
            run, model, most = self.run, self.model, float(_LONGEST_STRETCH)
            if model.on_host:
                most = min(max(4 * model.batch_size, _STRETCH_SHARE * model.num_evaluations), most)
                most = most // model.batch_size * model.batch_size or model.batch_size
            wanted = int(min(wanted, max(most // len(self.run.sampler.states.logdensity), 1)))
            allowance, key = (
                self.limits.ceiling - model.num_evaluations,
                self._key(1 + run.num_stretches),
            )
            sampler, path = advance(self.target, self.run.sampler, wanted, allowance, key)
            if path is None:
                return
            self._commit(
                sampler=sampler,
                stretches=[
                    *run.stretches,
                    kept_draws(self.target, path, run.num_steps, self.limits.thin),
                ],
                num_stretches=run.num_stretches + 1,
                num_steps=run.num_steps + len(path.is_accepted),
            )

    def _shortfall(self, result: Result) -> str | None:
        limits, count = self.limits, result.logdensity.shape[1]
        if limits.target_ess:
            if (ess := self._ess_so_far()) < limits.target_ess:
                return f"The run reached its limit at an ESS of {ess:.0f}, short of `target_ess`."
            if self.run.sampler and has_lasting_fault(self.run.sampler):
                return (
                    "The run stopped at `target_ess`, since more draws would not make it converge. "
                    "A new run with a higher target, or none, has a longer warm-up."
                )
        elif limits.num_samples and count < limits.num_samples:
            return f"`max_evaluations` ran out after {count} draws in each chain."
        return None

    def finish(
        self, base: Base, earlier: HostArray | None, coarse: UnboundedModel | None
    ) -> Result:
        self.model.tally, self.model.on_count, note = replace(self.run.tally), self._on_count, None
        if self.model.ledger:
            self.model.ledger.on_entry = self._save
        if self.store:  # A path that cannot be written should fail now, not after hours.
            self.store.write(lambda: replace(self._content(), progress=self.run.progress), True)
        try:
            if self.run.sampler is None:
                self._warm_up(base, earlier, coarse)
            self._sample()
        except _OutOfTime:
            advice = "Repeat the call to go on." if self.store else "A `checkpoint` could go on."
            stage = "sampling" if self.run.has_draws else "warm-up, before the first draw"
            note = f"`max_seconds` ran out during {stage}. {advice}"
        except BaseException as error:
            self._save(force=True)
            error.partial_result = to_result(self.run, self.layout)  # type: ignore[attr-defined]
            raise
        finally:
            self._bar.close()
        self._save(force=True)
        run = replace(self.run, tally=self.model.tally)
        result = to_result(run, self.layout) or (note and empty_result(run, self.layout))
        if not isinstance(result, Result):
            raise ValueError("Warm-up left no room for a single draw. Raise `max_evaluations`.")
        notes = filter(None, [note or self._shortfall(result)])
        return replace(result, warnings=(*result.warnings, *notes))
