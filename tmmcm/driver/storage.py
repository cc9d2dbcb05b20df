"""Saved maps and results, and the stored types of the driver."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from tmmcm.adaptation.mixture import Component
from tmmcm.adaptation.warmup import Budget, Sampler
from tmmcm.adaptation.weights import Evidence
from tmmcm.driver.chains import Draws
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run, to_result
from tmmcm.fitting.moments import Gaussian
from tmmcm.kernels.metropolis import State
from tmmcm.maps.base import Map
from tmmcm.model.embedding import Embedding
from tmmcm.positions import Layout, plain_containers
from tmmcm.storage import archive, schema
from tmmcm.storage.archive import PathLike


def _run_of_version_1(journal: None, identity: dict[str, Any], **fields: Any) -> Run:
    """Its journal held checksums in place of points, so it cannot become a ledger."""
    lower, upper = np.asarray(identity["bounds"], float)
    every = np.ones(len(lower), bool)
    embedding = Embedding(every, ~every, lower, upper, lower)
    identity = {**identity, "prior": False, "has_aux": False, "periodic": ~every}
    notes: tuple[str, ...] = ()
    if fields["sampler"] is None:
        notes = ("The checkpoint has format 1, which kept no points, so warm-up began afresh.",)
    starts = identity["initial_position"]
    return Run(identity=identity, embedding=embedding, starts=starts, notes=notes, **fields)


# As in `tmmcm.storage.schema`, these names and the fields of these types are the stored format.
SCHEMA = archive.Schema(
    types={
        **schema.TYPES,
        "budget": Budget,
        "component": Component,
        "draws": Draws,
        "evidence": Evidence,
        "gaussian": Gaussian,
        "result": Result,
        "run": Run,
        "sampler": Sampler,
        "state": State,
    },
    older={1: {"answers": lambda **_: None, "run": _run_of_version_1}},
)


def save(path: PathLike, value: Map | Result) -> None:
    """Write a map or a result to one file, atomically, replacing any file at `path`."""
    if not isinstance(value, Map | Result):
        raise TypeError(
            f"`save(path, value)` takes a map or a result, not a {type(value).__name__}."
        )
    if isinstance(value, Result):
        value = replace(value, samples=plain_containers(value.samples))
    archive.write(path, value, SCHEMA)


def load(path: PathLike) -> Any:
    """The map or result that `save` wrote, or the draws so far of a checkpoint as a result."""
    content = archive.read(path, SCHEMA)
    if isinstance(content, Result):
        return replace(content, map=jax.device_put(content.map))
    if isinstance(content, Map):
        return jax.device_put(content)
    result = to_result(content, Layout.of(content.template, "position"))
    if result is None:
        raise ValueError(
            f"The run in {path} is still warming up, so it has no draws yet. Call `sample` with "
            "this checkpoint to go on from where it stopped."
        )
    return replace(result, map=jax.device_put(result.map))
