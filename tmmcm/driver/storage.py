"""Saved maps and results, and the stored types of the driver."""

from dataclasses import replace
from typing import Any

import jax

from tmmcm.driver import version_1
from tmmcm.driver.chains import Draws, Heaviest, Sampler
from tmmcm.driver.host import Progress
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run, to_result
from tmmcm.maps.base import Map
from tmmcm.positions import Layout, plain_containers
from tmmcm.proposals.screened import Proposal
from tmmcm.storage import archive, schema
from tmmcm.storage.archive import PathLike

# As in `tmmcm.storage.schema`, these names and the fields of these types are the stored format.
SCHEMA = archive.Schema(
    types={
        **schema.TYPES,
        "draws": Draws,
        "heaviest": Heaviest,
        "progress": Progress,
        "result": Result,
        "run": Run,
        "sampler": Sampler,
    },
    older={1: version_1.READERS},  # Later ones lack only what is optional.
)


def save(path: PathLike, value: Map | Proposal | Result) -> None:
    """Write a map, a proposal or a result to one file, atomically, replacing any file at `path`."""
    if not isinstance(value, Map | Proposal | Result):
        raise TypeError(
            f"`save(path, value)` takes a map, proposal or result, not a {type(value).__name__}."
        )
    if isinstance(value, Result):
        value = replace(value, samples=plain_containers(value.samples))
    archive.write(path, value, SCHEMA)


def load(path: PathLike) -> Any:
    """What `save` wrote, or the draws so far of a checkpoint as a result."""
    content = archive.read(path, SCHEMA)
    if isinstance(content, Result):
        return replace(content, map=jax.device_put(content.map))
    if isinstance(content, Map | Proposal):
        return jax.device_put(content)
    result = to_result(content, Layout.of(content.template, "position"))
    if result is None:
        raise ValueError(
            f"The run in {path} is still warming up, so it has no draws yet. Call `sample` with "
            "this checkpoint to go on from where it stopped."
        )
    return replace(result, map=jax.device_put(result.map))
