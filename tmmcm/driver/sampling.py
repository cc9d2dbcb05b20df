"""The one call."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm import tqdm

from tmmcm.adaptation.warmup import Sampler, warm_up
from tmmcm.checks import SamplingWarning, require_dimension
from tmmcm.driver import options, starting
from tmmcm.driver.chains import advance
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run, to_result
from tmmcm.driver.storage import Checkpoint, plain_containers
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import forward_all, working_dtype
from tmmcm.model.black_box import BlackBox
from tmmcm.model.journal import Journal
from tmmcm.model.model import Model
from tmmcm.positions import Layout
from tmmcm.storage.archive import PathLike
from tmmcm.types import LogDensity, PyTree


def sample(
    key: Array,
    logdensity_fn: LogDensity,
    initial_position: PyTree = None,
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    args: Any = (),
    max_evaluations: int | None = None,
    num_samples: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thin: int = 1,
    kernel: str = "auto",
    explore: bool | Callable[[Array], PyTree] = False,
    initial_positions: PyTree = None,
    initial_map: Map | None = None,
    parameter_names: Sequence[str] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Draw from the density exp(`logdensity_fn(position, *args)`), with no tuning or gradient.

    Args:
        key: the same key gives the same draws.
        logdensity_fn: a JAX function of one position, or a `black_box`.
        initial_position: any pytree of numbers at which the density is finite.
        bounds: (lower, upper), each a scalar or like the position, and possibly infinite. The
            density needs no Jacobian term, and is never called outside them.
        args: data for the density, as a tuple. New values of the same shapes compile nothing.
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
        parameter_names: one for each entry of the flattened position.
        batch_size: how many points the model is given at once.
        mesh: devices to shard batches and chains over.
        checkpoint: a file to save to as the run goes, and to resume or extend from.
        progress: show a bar; by default, only on a terminal.

    If the run is cut short, the exception's `partial_result` holds the draws so far.
    """
    words, on_host = options.key_words(key), isinstance(logdensity_fn, BlackBox)
    if not callable(logdensity_fn):
        raise ValueError(f"`logdensity_fn` must be a function, but got {logdensity_fn!r}.")
    options.check_kernel(kernel, on_host)
    layout, starts, chains = options.read_starts(initial_position, initial_positions, num_chains)
    require_dimension("initial_position", layout.dimension)
    names = options.read_names(parameter_names, layout)
    box = options.read_bounds(bounds, layout, names, kernel)
    options.check_starts(starts, box, names)
    mesh = options.read_mesh(mesh, on_host, chains, kernel)
    plan = options.make_plan(
        layout.dimension,
        chains,
        mesh.size if mesh else 1,
        on_host,
        num_samples=num_samples,
        num_warmup=num_warmup,
        max_evaluations=max_evaluations,
        thin=thin,
        batch_size=batch_size,
    )
    base = starting.search_base(explore, layout, box, words)
    earlier_draws = starting.draws_of_map(initial_map, box, words)

    starts = starts.astype(working_dtype()).astype(float)
    identity = {
        "precision": working_dtype().name,
        "key": words,
        "initial_position": starts,
        "parameter_names": list(layout.names()),
        "bounds": np.array([box.lower, box.upper]),
        "num_chains": chains,
        "thin": plan.thin,
        "kernel": kernel,
        "explore": base is not None,
        "initial_map": initial_map is not None,
    }
    store = None if checkpoint is None else Checkpoint(checkpoint)
    run = store.read(identity) if store else None
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    width = run.batch_size if run else plan.batch_size
    with closing(Model(logdensity_fn, args, layout, box, starts[:, 0], width, mesh)) as model:
        if store and run:
            store.check_model(run, model, starts[:, 0])
        else:
            values = starting.evaluate_starts(model, starts, names)
            template = plain_containers(layout.unravel(starts[:, 0]))
            run = Run(identity, template, names, box, width, plan.budget, values, model.tally)
        points, log_dets = forward_all(box, starts)
        log_targets, budget = run.start_logdensities - log_dets, run.budget

        def warm(rng: np.random.Generator) -> Sampler:
            return warm_up(
                model, points, log_targets, chains, kernel, budget, base, earlier_draws, rng
            )

        run = replace(run, num_samples=plan.num_samples, names=names)
        result = _drive(run, model, warm, plan, layout, store, progress)
    for message in result.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return result


def _drive(
    run: Run,
    model: Model,
    warm: Callable[[np.random.Generator], Sampler],
    plan: options.Plan,
    layout: Layout,
    store: Checkpoint | None,
    progress: bool | None,
) -> Result:
    """Warm up and sample from wherever `run` stands, saving on the way."""
    wanted_steps = (plan.num_samples or np.inf) * plan.thin
    journal = Journal(run.journal, lambda: save())

    def save(force: bool = False) -> None:
        if store:
            store.write(run, journal, force)

    def commit(**changes: Any) -> None:
        nonlocal run
        model.tally.num_evaluations += journal.num_abandoned
        journal.num_abandoned = 0
        run = replace(run, tally=replace(model.tally), **changes)
        journal.forget_read()
        save()

    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng([number, *run.identity["key"]])

    total = None if plan.num_samples else plan.ceiling
    bar = tqdm(total=total, unit=" evaluations", disable=None if progress is None else not progress)
    model.tally, model.journal = replace(run.tally), journal if store else None
    model.on_count = lambda: bar.update(model.num_evaluations - bar.n)
    save(force=True)  # A path that cannot be written should fail now, not after hours.
    try:
        if run.sampler is None:
            bar.set_description("warm-up")
            commit(sampler=warm(stream(0)))
        bar.set_description("sampling")
        while run.sampler and run.num_steps < wanted_steps:
            sampler, draws, steps = advance(
                model,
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
