"""Saved maps, results and checkpoints."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tmmcm.adaptation.mixture import Component
from tmmcm.adaptation.warmup import Budget, Sampler
from tmmcm.adaptation.weights import Evidence
from tmmcm.driver.chains import Draws, concatenated
from tmmcm.driver.result import Result
from tmmcm.driver.run import Run, to_result
from tmmcm.fitting.moments import Gaussian
from tmmcm.kernels.metropolis import State
from tmmcm.maps.affine import Affine
from tmmcm.maps.base import Composition, Map
from tmmcm.maps.blocks import working_dtype
from tmmcm.maps.bounds import Box, Unbounding, Walls
from tmmcm.maps.layers import Conditional, Marginal, ShiftAndScale, Stack
from tmmcm.maps.triangular import Triangular
from tmmcm.model.journal import Answers, Journal
from tmmcm.model.model import Model, Tally
from tmmcm.positions import Layout, leaf_names
from tmmcm.storage import archive
from tmmcm.storage.archive import PathLike
from tmmcm.types import HostArray, PyTree

# These names, and the fields of these types, are the stored format. To change one takes a new
# format version and a migration.
_TYPES: dict[str, type] = {
    "affine": Affine,
    "answers": Answers,
    "box": Box,
    "budget": Budget,
    "component": Component,
    "composition": Composition,
    "conditional": Conditional,
    "draws": Draws,
    "evidence": Evidence,
    "gaussian": Gaussian,
    "marginal": Marginal,
    "result": Result,
    "run": Run,
    "sampler": Sampler,
    "shift_and_scale": ShiftAndScale,
    "stack": Stack,
    "state": State,
    "tally": Tally,
    "triangular": Triangular,
    "unbounding": Unbounding,
    "walls": Walls,
}
_LEAST_INTERVAL = 1.0  # Seconds between saves.
_MOST_SAVING = 0.05  # Of a run's time.


def plain_containers(tree: PyTree) -> PyTree:
    """The same leaves in the same order. A class of the user's cannot be stored without pickle,
    so it becomes a dict of its leaves; or a list, where sorted keys would reorder them."""
    if type(tree) in (list, tuple):
        return type(tree)(plain_containers(item) for item in tree)
    if type(tree) is dict:
        return {key: plain_containers(item) for key, item in tree.items()}
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree
    names, leaves = leaf_names(tree), jax.tree.leaves(tree)
    return dict(zip(names, leaves, strict=True)) if names == sorted(set(names)) else leaves


def save(path: PathLike, value: Map | Result) -> None:
    """Write a map or a result to one file, atomically, replacing any file at `path`."""
    if not isinstance(value, Map | Result):
        raise TypeError(
            f"`save(path, value)` takes a map or a result, not a {type(value).__name__}."
        )
    if isinstance(value, Result):
        value = replace(value, samples=plain_containers(value.samples))
    archive.write(path, value, _TYPES)


def load(path: PathLike) -> Any:
    """The map or result that `save` wrote, or the draws so far of a checkpoint as a result."""
    content = archive.read(path, _TYPES)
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
    return result


class Checkpoint:
    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise ValueError(f"`checkpoint` must be a path, but got {path!r}.")
        self.path = Path(path).expanduser()
        self._due = 0.0

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is from another run: {reason}. It was left as it is. "
            "Repeat the original call, or give `checkpoint` a new path."
        )

    def read(self, identity: Mapping[str, Any]) -> Run | None:
        if not self.path.exists():
            return None
        run: Any = archive.read(self.path, _TYPES)
        if not isinstance(run, Run):
            raise self.refusal("it is a saved map or result")
        for name, stored in run.identity.items():
            if not np.array_equal(stored, identity[name]):
                raise self.refusal(f"its `{name}` differs")
        return run

    def check_model(self, run: Run, model: Model, start: HostArray) -> None:
        """Tell a changed density or changed data by the start, and by a draw if there is one:
        at a start such as zero, different models often agree."""
        positions, stored = [start], [run.start_logdensities[0]]
        if run.stretches and run.stretches[0].logdensities.size:
            positions.append(run.stretches[0].positions[0, -1])
            stored.append(run.stretches[0].logdensities[0, -1])
        now = model.logdensities(np.array(positions, float).T)
        # A draw's value may come from another compiled program, where a solver steps otherwise.
        slack = np.array([0, 0.02])[: len(now)]
        if not np.isclose(now, stored, 100 * np.finfo(working_dtype()).eps, slack).all():
            raise self.refusal("the log density at a saved point differs, so the model or data do")

    def write(self, run: Run, journal: Journal, force: bool = False) -> None:
        began = time.monotonic()
        if (began < self._due and not force) or jax.process_index() != 0:
            return
        stretches = [concatenated(run.stretches)] if run.stretches else []
        whole = replace(run, stretches=stretches, journal=journal.answers())
        archive.write(self.path, whole, _TYPES)
        self._due = began + max(_LEAST_INTERVAL, (time.monotonic() - began) / _MOST_SAVING)
