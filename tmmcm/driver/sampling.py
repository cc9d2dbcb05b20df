"""The one call."""

import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from tmmcm.checks import SamplingWarning, require_positive
from tmmcm.driver import options, starting
from tmmcm.driver.chains import concatenated
from tmmcm.driver.inheritance import under_this_method
from tmmcm.driver.loop import Loop
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run
from tmmcm.driver.storage import SCHEMA
from tmmcm.driver.verdict import SHORT_CAVEAT
from tmmcm.kernels.needs import declared_kernels
from tmmcm.maps.base import Map
from tmmcm.maps.bounds import Box, make_box, with_walls
from tmmcm.model.description import read_description
from tmmcm.model.ledger import Evaluations, Ledger
from tmmcm.model.model import Model
from tmmcm.model.starts import evaluate_starts
from tmmcm.model.unbounded import UnboundedModel
from tmmcm.positions import plain_containers
from tmmcm.storage.archive import PathLike
from tmmcm.storage.checkpoint import Checkpoint, saving_on_sigterm
from tmmcm.types import LogDensity, PyTree

_DRAW_SLACK = 0.02  # A draw's value may come from another program, where a solver steps otherwise.


def sample(
    key: Array | int,
    logdensity_fn: LogDensity,
    initial_position: PyTree = None,
    *,
    bounds: Any = None,
    prior: PyTree = None,
    periodic: PyTree = None,
    args: Any = (),
    has_aux: bool = False,
    max_evaluations: int | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    kernel: str = "auto",
    explore: bool | Callable[[Array], PyTree] | None = None,
    surrogate: bool | None = None,
    coarse: LogDensity | None = None,
    initial_positions: PyTree = None,
    initial_map: Map | None = None,
    parameter_names: PyTree = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw from the density exp(`logdensity_fn(position, *args)`), with no tuning or gradient.

    Args:
        key: a JAX key or an integer. The same key gives the same draws.
        logdensity_fn: a JAX function of one position, or a `black_box`.
        initial_position: any pytree of numbers at which the density is finite. With a `prior`
            it may be left out.
        bounds: (lower, upper), each a scalar or like the position, and possibly infinite; or a
            pair for each parameter. The density needs no Jacobian term, and is never called
            outside them. Equal bounds fix a parameter.
        prior: SciPy or NumPyro distributions, in a pytree like the position. `logdensity_fn` is
            then the log likelihood, and `log_evidence` the marginal likelihood.
        periodic: flags in a pytree like the position. The bounds give the period.
        args: data for the density, as a tuple. New values of the same shapes compile nothing.
        has_aux: the density returns (value, aux), and `result.aux` holds the aux of each draw.
        max_evaluations: a hard ceiling, which is used up unless `num_samples` or `target_ess` is
            given. By default it is 10,000 for each parameter, and 20,000 at least.
        target_ess: stop once the run has converged with this bulk and tail ESS.
        max_seconds: stop in good order after this long, with the checkpoint saved.
        num_samples: draws to keep in each chain.
        num_chains: 4, or the number of `initial_positions`.
        num_warmup: evaluations to spend on warm-up for each chain; by default the run decides.
        thin: keep every so-many-th step.
        kernel: "auto" picks "mixture" (batched independence proposals) or "local". Also "rwm",
            "drg", "drl", "independence", and with gradients "mala" and "nuts".
        explore: by default, search finite `bounds` or the `prior`, given 3,000 evaluations for
            each parameter. True always searches, and False stays near the start. A function that
            takes a key and returns a position drawn from a prior searches that.
        surrogate: whether a model of the log density screens proposals. By default it does when
            the budget is small, or the maps alone are poor or lack light branches.
        coarse: a cheap approximation of `logdensity_fn`, with the same arguments and no aux.
        initial_positions: a start for each chain, along a first axis of every leaf.
        initial_map: the `map` of a run on similar data, to shorten the warm-up.
        parameter_names: in a pytree like the position, or one for each entry of it, flattened.
        batch_size: how many points the model is given at once.
        mesh: devices to shard batches and chains over.
        checkpoint: a file to save to as the run goes, and to resume or extend from.
        progress: show a bar; by default, only on a terminal.

    If the run is cut short, the exception's `partial_result` holds the draws so far.
    """
    began, max_seconds = time.monotonic(), require_positive("max_seconds", max_seconds)
    words = options.key_words(key)
    store = None if checkpoint is None else Checkpoint(checkpoint, SCHEMA)
    description = read_description(
        logdensity_fn,
        initial_position,
        args=args,
        initial_positions=initial_positions,
        num_chains=num_chains,
        bounds=bounds,
        prior=prior,
        periodic=periodic,
        parameter_names=parameter_names,
        has_aux=has_aux,
        seed=words,
    )
    options.check_kernel(kernel, description)
    mesh = options.read_mesh(mesh, description.on_host, description.num_chains, kernel)
    searches = starting.can_search(explore, description)
    limits = options.make_limits(
        description,
        mesh.size if mesh else 1,
        num_samples=num_samples,
        num_warmup=num_warmup,
        max_evaluations=max_evaluations,
        target_ess=target_ess,
        thin=thin,
        batch_size=batch_size,
        kernel=kernel,
        # A coarse model can pay for a search on any budget.
        explore=True if coarse is not None and searches is None else searches,
        surrogate=surrogate,
    )
    if coarse is not None and not callable(coarse):
        raise ValueError(f"`coarse` must be a function like `logdensity_fn`, but got {coarse!r}.")
    _warn(description.notes)  # Now, before hours are spent on a misreading.
    method = {
        "key": words,
        "thin": limits.thin,
        "kernel": kernel,
        "explore": searches is True,
        "initial_map": initial_map is not None,
        "coarse": coarse is not None,
    }
    with ExitStack() as stack:
        if store:
            stack.enter_context(saving_on_sigterm())
        stack.enter_context(description.precision())
        lower, upper = (x.astype(description.dtype) for x in (description.lower, description.upper))
        smooth = options.needs_gradient(kernel)
        box = make_box(lower, upper, smooth)
        base = starting.search_base(explore, description, box, words)
        earlier_draws = starting.draws_of_map(initial_map, description, box, words)
        identities = [identity | method for identity in description.identities()]
        run = store.read(identities) if store else None
        run = run and under_this_method(run, limits)
        model = Model(description, limits.batch_size, mesh, limits.narrow_size)
        stack.callback(model.close)
        if store or has_aux:
            model.ledger = Ledger(description.dimension, run.ledger if run else None)
        if store and run:
            box = with_walls(lower, upper, run.box.is_walled)
            run = _resumed(store, run, model, box, limits)
        else:
            run = _begun(model, identities[0], box, limits)
        if searches is None and not run.plan.searches and run.sampler is None:
            run = replace(run, caveat=SHORT_CAVEAT)
        run = replace(run, num_samples=limits.num_samples, names=description.names)
        # Inherited points are recorded in the coordinates that the run began with.
        base = base._replace(may_change=box.has_logit.any() and not (smooth or run.num_inherited))
        rough = None
        if coarse is not None and run.sampler is None:
            rough = _coarse_model(stack, coarse, model, run)
        loop = Loop(
            run,
            UnboundedModel(model, box, run.starts[:, 0]),
            limits,
            store,
            began,
            max_seconds,
            progress,
        )
        # Infinities and NaNs are values here, as they are in JAX. The model keeps its own setting.
        with np.errstate(all="ignore"):
            result = loop.finish(base, earlier_draws, rough)
    _warn(message for message in result.warnings if message not in description.notes)
    notes = (*result.warnings, *(store.notes if store else ()))
    return replace(result, map=jax.device_put(result.map), warnings=notes)


def _begun(model: Model, identity: dict[str, Any], box: Box, limits: options.Limits) -> Run:
    description = model.description
    starts, values, _ = evaluate_starts(model, limits.plan.most / 4, limits.plan.batch_size)
    if model.ledger:
        model.ledger.settle()
    return Run(
        identity=identity,
        template=plain_containers(description.expand(starts[:, 0])),
        names=description.names,
        embedding=description.embedding,
        box=box,
        batch_size=limits.batch_size,
        plan=limits.plan,
        starts=starts,
        start_logdensities=values,
        tally=model.tally,
        notes=description.notes,
    )


def _resumed(store: Checkpoint, run: Run, model: Model, box: Box, limits: options.Limits) -> Run:
    if run.sampler is None and run.ledger is None:  # Of format 1, and so planned by other rules.
        run = replace(run, plan=limits.plan, batch_size=limits.batch_size)
    if (run.batch_size, run.plan.batch_size) != (limits.batch_size, limits.plan.batch_size):
        model.batch_size, model.narrow_size = run.batch_size, run.plan.batch_size
    _check_model(store, run, model)
    if run.identity["precision"] == model.description.dtype.name:
        return run
    sampler = jax.tree.map(_widened, run.sampler)
    sampler = sampler and sampler._replace(proposal=replace(sampler.proposal, box=box))
    return replace(run, box=box, sampler=sampler)


def _coarse_model(stack: ExitStack, coarse: LogDensity, fine: Model, run: Run) -> UnboundedModel:
    description = replace(fine.description, function=coarse, has_aux=False)
    model = stack.enter_context(closing(Model(description, run.plan.batch_size)))
    model.blas = fine.blas
    return UnboundedModel(model, run.box, run.starts[:, 0])


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=3)


def _widened(leaf: Any) -> Any:
    return leaf.astype(float) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _check_model(store: Checkpoint, run: Run, model: Model) -> None:
    known = (
        run.ledger.evaluations if run.ledger else Evaluations(run.starts, run.start_logdensities)
    )
    store.check_model(model, known)
    # The ledger lacks the draws of format 1, and those that were made within compiled steps.
    is_compiled = not model.on_host and run.sampler and run.sampler.kernel in declared_kernels()
    if run.stretches and (is_compiled or not run.ledger):
        positions, values, *_ = concatenated(run.stretches)
        columns = positions.reshape(-1, positions.shape[-1]).T.astype(float)
        store.check_model(model, Evaluations(columns, values.ravel()), _DRAW_SLACK)
