"""The user's model as a run sees it: batched, counted, and remembered."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from tmmcm.cores import MAX_THREADS, QuietBlas, map_tasks
from tmmcm.maps.blocks import split_into_blocks
from tmmcm.model.black_box import BlackBox, Caller
from tmmcm.model.compiled import Density, evaluate_batch
from tmmcm.model.description import Description
from tmmcm.model.ledger import Evaluations, Ledger, aux_form, blank_aux, join
from tmmcm.model.precision import data_problem
from tmmcm.model.programs import must_run_alone
from tmmcm.model.tracing import trace_density, trace_prior
from tmmcm.positions import Indices
from tmmcm.types import HostArray, PyTree

_THREADED_ABOVE = 5e-4  # Seconds for one batch. Below it, threads cost more than they save.
Record = Callable[[Indices, Evaluations], None]  # Takes some columns, and their evaluations.


@dataclass
class Tally:
    num_evaluations: int = 0
    num_invalid: int = 0  # NaN, +inf, or a rejected failure.
    first_invalid: list[float] | None = None
    first_infinite: list[float] | None = None
    first_failure: str | None = None
    model_seconds: float = 0.0
    data_problem: str | None = None  # Data that the precision in use cannot hold.
    returns_float32: bool = False  # A black box that computes in it.
    highest: float = -np.inf  # Of the finite values, without the prior.
    num_highest: int = 0  # How many values were exactly that.
    num_finite: int = 0

    def note_levels(self, values: HostArray) -> None:
        finite = values[np.isfinite(values)]
        if (highest := float(finite.max(initial=-np.inf))) > self.highest:
            self.highest, self.num_highest = highest, 0
        self.num_highest += int(np.count_nonzero(finite == self.highest))
        self.num_finite += len(finite)


class Model:
    """It belongs to one call of `sample`, which makes and uses it within `description.precision()`
    and closes it. Positions are columns of the free parameters, within the bounds."""

    def __init__(
        self,
        description: Description,
        batch_size: int,
        mesh: Mesh | None = None,
        narrow_size: int | None = None,
    ) -> None:
        self.description, self.batch_size, self.mesh = description, batch_size, mesh
        self.narrow_size = narrow_size or batch_size
        self.tally = Tally()
        self.ledger: Ledger | None = None
        self.on_count: Callable[[], Any] = lambda: None
        self._caller = None
        if isinstance(box := description.function, BlackBox):
            self._caller = Caller(box, description.layout, description.args, description.has_aux)
        else:
            traced = trace_density(description, mesh)
            self.tally.data_problem = data_problem(description, traced, mesh)
            self._likelihood = Density(jax.device_put(traced))
        self._aux_like: PyTree = None
        self._threaded: bool | None = None  # Decided by the first call with several batches.
        self._user_errors: Any = np.geterr()
        self.blas = QuietBlas()

    @property
    def on_host(self) -> bool:
        return self._caller is not None

    @property
    def num_evaluations(self) -> int:
        return self.tally.num_evaluations

    @cached_property
    def density(self) -> Density:
        """Of a JAX model, with the prior. What is evaluated through it is not counted or kept."""
        return Density(self._likelihood.likelihood, jax.device_put(trace_prior(self.description)))

    def width_for(self, count: int) -> int:
        """Of the compiled batches. There are two, as each takes a compilation."""
        return self.narrow_size if count % self.batch_size else self.batch_size

    def cost_of(self, count: int) -> int:
        """What fills up a compiled batch is evaluated too."""
        return count if self.on_host else count + -count % self.width_for(count)

    @contextmanager
    def timed(self) -> Iterator[None]:
        began = time.perf_counter()
        with self.blas.lifted(), np.errstate(**self._user_errors):
            yield
        self.tally.model_seconds += time.perf_counter() - began

    def close(self) -> None:
        self.blas.close()
        if self._caller:
            self._caller.workers.close()

    def logdensities(
        self, positions: HostArray, known: tuple[HostArray, PyTree] | None = None
    ) -> tuple[HostArray, PyTree]:
        """The values, NaN and +inf included, and the aux with a first axis of points. The aux is
        None without `has_aux`, and for a black box that has never yet had a finite value.

        A pool gets all the points at once, and they are waited for; so ask for many. Answers that
        are `known`, from a program that held `density`, are only counted and kept."""
        positions = self._rounded(positions)
        count, tally, ledger = positions.shape[1], self.tally, self.ledger
        places: list[Indices] = []
        parts: list[Evaluations] = []

        def note(columns: Indices, part: Evaluations) -> None:
            places.append(columns)
            parts.append(part)
            tally.num_evaluations += len(columns)
            self.on_count()

        def record(columns: Indices, part: Evaluations) -> None:
            if ledger:
                ledger.add(part)
            note(missing[columns], part)

        missing = np.arange(count)
        if known:
            tally.note_levels(known[0])
            record(missing, Evaluations(positions, *known))
            missing = missing[:0]
        elif ledger and (claimed := ledger.claim(positions)):
            note(*claimed)
            missing = np.delete(missing, claimed[0])
        if len(missing):
            self._ask(positions[:, missing] if parts else positions, record)
        tally.num_evaluations += self.cost_of(count) - count
        _, values, aux = self._in_order(places, parts)
        invalid, infinite = ~(values < np.inf), values == np.inf
        tally.num_invalid += int(invalid.sum())
        if invalid.any() and tally.first_invalid is None:
            tally.first_invalid = positions[:, np.argmax(invalid)].tolist()
        if infinite.any() and tally.first_infinite is None:
            tally.first_infinite = positions[:, np.argmax(infinite)].tolist()
        return values.copy(), aux

    def probe(self, positions: HostArray) -> Evaluations:
        """Evaluations outside the run: not counted, looked up or kept."""
        answers: list[tuple[Indices, Evaluations]] = []
        self._ask(self._rounded(positions), lambda *answer: answers.append(answer))
        return self._in_order(*map(list, zip(*answers, strict=True)))  # type: ignore[arg-type]

    def aux_at(self, positions: HostArray) -> PyTree:
        """The aux of points that were evaluated before: from the ledger, or else by `probe`."""
        positions = self._rounded(positions)
        rows = self.ledger.find(positions) if self.ledger else np.full(positions.shape[1], -1)
        known, missing = np.flatnonzero(rows >= 0), np.flatnonzero(rows < 0)
        parts = [self.ledger.evaluations().take(rows[known])] if self.ledger else []
        if len(missing):
            distinct, copies = np.unique(positions[:, missing], axis=1, return_inverse=True)
            parts.append(self.probe(distinct).take(copies.ravel()))
        return self._in_order([known, missing], parts).aux

    def _rounded(self, positions: HostArray) -> HostArray:
        """What the model will see, as a copy that the ledger may keep."""
        return positions.astype(self.description.dtype, copy=False).astype(float)

    def _in_order(self, places: list[Indices], parts: list[Evaluations]) -> Evaluations:
        whole = join(parts or [Evaluations(np.zeros((self.description.dimension, 0)), np.zeros(0))])
        if len(parts) > 1:
            whole = whole.take(np.argsort(np.concatenate(places)))
        if whole.aux is not None or not self.description.has_aux:
            return whole
        like = self.ledger.evaluations().aux if self._aux_like is None and self.ledger else None
        like = self._aux_like if like is None else like
        return whole._replace(aux=blank_aux(like, len(whole.values)))

    def _require_steady(self, aux: PyTree) -> None:
        self._aux_like = aux if self._aux_like is None else self._aux_like
        if aux is not None and aux_form(aux) != aux_form(self._aux_like):
            raise ValueError(
                "The aux must have one structure and shape wherever the log density is finite, "
                f"but changed from {aux_form(self._aux_like)} to {aux_form(aux)}."
            )

    def _ask(self, positions: HostArray, record: Record) -> None:
        description = self.description
        log_priors = description.log_prior(positions)

        def answer(columns: Indices, values: HostArray, aux: PyTree) -> None:
            self.tally.note_levels(values)
            if description.has_aux:
                self._require_steady(aux)
            if description.prior is not None:
                with np.errstate(invalid="ignore"):
                    priors = log_priors[columns]
                    values = np.where(priors == -np.inf, -np.inf, values + priors)
            asked = positions if len(columns) == len(log_priors) else positions[:, columns]
            record(columns, Evaluations(asked, values, aux))

        with self.timed():
            if self._caller:
                with jax.enable_x64(description.user_has_x64):
                    self._caller.run(description.embedding.expand(positions.T), answer)
                self.tally.first_failure = self.tally.first_failure or self._caller.first_failure
                self.tally.returns_float32 |= self._caller.returns_float32
            else:
                self._run_batches(positions, answer)

    def _run_batches(
        self, positions: HostArray, answer: Callable[[Indices, HostArray, PyTree], None]
    ) -> None:
        def run(block: HostArray) -> tuple[HostArray, PyTree]:
            return jax.tree.map(np.asarray, evaluate_batch(self._likelihood, block, self.mesh))

        size, began = self.width_for(positions.shape[1]), time.perf_counter()
        blocks = split_into_blocks(positions, size)
        # With a ledger, an interruption should lose only the batches that are running.
        step = (MAX_THREADS if self._threaded else 1) if self.ledger else len(blocks)
        for first in range(0, len(blocks), step):
            columns = np.arange(first * size, min((first + step) * size, positions.shape[1]))
            answers = map_tasks(run, blocks[first : first + step], bool(self._threaded))
            joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *answers)
            values, aux = jax.tree.map(itemgetter(slice(len(columns))), joined)
            answer(columns, values.astype(float, copy=False), aux)
        if len(blocks) > 1 and self._threaded is None:
            self._threaded = self._threads_pay((time.perf_counter() - began) / len(blocks))

    def _threads_pay(self, seconds: float) -> bool:
        """XLA runs a loop, such as an ODE solve, on one core; so batches go side by side."""
        if self.mesh or jax.default_backend() != "cpu" or seconds < _THREADED_ABOVE:
            return False
        return not must_run_alone(self._likelihood.likelihood.program.jaxpr)
