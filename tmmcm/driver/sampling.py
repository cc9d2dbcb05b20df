"""The one call."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm import tqdm

from tmmcm.adaptation.warmup import NEEDS_GRADIENT, Sampler, warm_up
from tmmcm.checks import SamplingWarning
from tmmcm.driver import options, starting
from tmmcm.driver.chains import advance, concatenated
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run, to_result
from tmmcm.driver.storage import SCHEMA
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import forward_all
from tmmcm.maps.bounds import make_box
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
    num_samples: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    kernel: str = "auto",
    explore: bool | Callable[[Array], PyTree] = False,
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
        max_evaluations: a hard ceiling, which is used up unless `num_samples` is given. With
            neither, it is 10,000 for each parameter, and 20,000 at least.
        num_samples: draws to keep in each chain.
        num_chains: 4, or the number of `initial_positions`.
        num_warmup: evaluations to spend on warm-up for each chain; by default the run decides.
        thin: keep every so-many-th step.
        kernel: "auto" picks "mixture" (batched independence proposals) or "local". Also "rwm",
            "drg", "drl", "independence", and with gradients "mala" and "nuts".
        explore: True to search all of finite `bounds` for modes; or a function that takes a key
            and returns a position drawn from the prior, to search that.
        initial_positions: a start for each chain, along a first axis of every leaf.
        initial_map: the `map` of a run on similar data, to shorten the warm-up.
        parameter_names: in a pytree like the position, or one for each entry of it, flattened.
        batch_size: how many points the model is given at once.
        mesh: devices to shard batches and chains over.
        checkpoint: a file to save to as the run goes, and to resume or extend from.
        progress: show a bar; by default, only on a terminal.

    If the run is cut short, the exception's `partial_result` holds the draws so far.
    """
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
    chains, on_host = description.num_chains, description.on_host
    options.check_kernel(kernel, description)
    mesh = options.read_mesh(mesh, on_host, chains, kernel)
    plan = options.make_plan(
        description.dimension,
        chains,
        mesh.size if mesh else 1,
        on_host,
        num_samples=num_samples,
        num_warmup=num_warmup,
        max_evaluations=max_evaluations,
        thin=thin,
        batch_size=batch_size,
    )
    _warn(description.notes)  # Now, before hours are spent on a misreading.
    with ExitStack() as stack:
        if store:
            stack.enter_context(saving_on_sigterm())
        stack.enter_context(description.precision())
        lower, upper = (x.astype(description.dtype) for x in (description.lower, description.upper))
        box = make_box(lower, upper, smooth=kernel in NEEDS_GRADIENT)
        base = starting.search_base(explore, description, box, words)
        earlier_draws = starting.draws_of_map(initial_map, description, box, words)
        method = {
            "key": words,
            "thin": plan.thin,
            "kernel": kernel,
            "explore": base is not None,
            "initial_map": initial_map is not None,
        }
        identities = [identity | method for identity in description.identities()]
        run = store.read(identities) if store else None
        width = run.batch_size if run else plan.batch_size
        model = stack.enter_context(closing(Model(description, width, mesh)))
        if store or has_aux:
            model.ledger = Ledger(description.dimension, run.ledger if run else None)
        if store and run:
            _check_model(store, run, model)
            if run.identity["precision"] != description.dtype.name:
                run = replace(run, box=box, sampler=jax.tree.map(_widened, run.sampler))
        else:
            starts, values, _ = evaluate_starts(model, plan.budget.most / 4)
            run = Run(
                identity=identities[0],
                template=plain_containers(description.expand(starts[:, 0])),
                names=description.names,
                embedding=description.embedding,
                box=box,
                batch_size=width,
                budget=plan.budget,
                starts=starts,
                start_logdensities=values,
                tally=model.tally,
                notes=description.notes,
            )
            if model.ledger:
                model.ledger.settle()
        target = UnboundedModel(model, box, run.starts[:, 0])
        points, log_dets = forward_all(box, run.starts)
        log_targets, budget = run.start_logdensities - log_dets, run.budget

        def warm(rng: np.random.Generator) -> Sampler:
            return warm_up(
                target, points, log_targets, chains, kernel, budget, base, earlier_draws, rng
            )

        run = replace(run, num_samples=plan.num_samples, names=description.names)
        result = _drive(run, target, warm, plan, store, progress)
    _warn(message for message in result.warnings if message not in description.notes)
    notes = (*result.warnings, *(store.notes if store else ()))
    return replace(result, map=jax.device_put(result.map), warnings=notes)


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
    is_compiled = not model.on_host and run.sampler and run.sampler.kernel != "mixture"
    if run.stretches and (is_compiled or not run.ledger):
        positions, values, *_ = concatenated(run.stretches)
        columns = positions.reshape(-1, positions.shape[-1]).T.astype(float)
        store.check_model(model, Evaluations(columns, values.ravel()), _DRAW_SLACK)


def _drive(
    run: Run,
    target: UnboundedModel,
    warm: Callable[[np.random.Generator], Sampler],
    plan: options.Plan,
    store: Checkpoint | None,
    progress: bool | None,
) -> Result:
    """Warm up and sample from wherever `run` stands, saving on the way."""
    wanted_steps = (plan.num_samples or np.inf) * plan.thin
    model = target.model
    layout, ledger = model.description.layout, model.ledger

    def content() -> Run:
        stretches = [concatenated(run.stretches)] if run.stretches else []
        return replace(run, stretches=stretches, ledger=ledger.stored() if ledger else None)

    def save(force: bool = False) -> None:
        if store:
            store.write(content, force)

    def commit(**changes: Any) -> None:
        nonlocal run
        run = replace(run, tally=replace(model.tally), **changes)
        if ledger:
            ledger.settle()
        save()

    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng([number, *run.identity["key"]])

    total = None if plan.num_samples else plan.ceiling
    bar = tqdm(total=total, unit=" evaluations", disable=None if progress is None else not progress)
    model.tally = replace(run.tally)
    if ledger:
        ledger.on_entry = save
    model.on_count = lambda: bar.update(model.num_evaluations - bar.n)
    save(force=True)  # A path that cannot be written should fail now, not after hours.
    try:
        if run.sampler is None:
            bar.set_description("warm-up")
            commit(sampler=warm(stream(0)))
        bar.set_description("sampling")
        while run.sampler and run.num_steps < wanted_steps:
            sampler, draws, steps = advance(
                target,
                run.sampler,
                run.num_steps,
                wanted_steps - run.num_steps,
                plan.ceiling - model.num_evaluations,
                plan.thin,
                stream(1 + run.num_stretches),
            )
            if steps == 0:
                break
            commit(
                sampler=sampler,
                stretches=[*run.stretches, draws],
                num_stretches=run.num_stretches + 1,
                num_steps=run.num_steps + steps,
            )
    except BaseException as error:
        save(force=True)
        error.partial_result = to_result(run, layout)  # type: ignore[attr-defined]
        raise
    finally:
        bar.close()
    save(force=True)
    result = to_result(run, layout)
    if result is None:
        raise ValueError("Warm-up left no room for a single draw. Raise `max_evaluations`.")
    if plan.num_samples and run.num_steps < wanted_steps:
        note = f"`max_evaluations` ran out after {run.num_steps // plan.thin} draws in each chain."
        result = replace(result, warnings=(*result.warnings, note))
    return result
