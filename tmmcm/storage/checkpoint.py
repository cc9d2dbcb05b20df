"""A file that a run saves itself to as it goes, and the checks before it is resumed."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tmmcm.checks import SamplingWarning
from tmmcm.model.ledger import Evaluations, aux_form
from tmmcm.model.model import Model
from tmmcm.positions import Indices
from tmmcm.storage import archive

_LEAST_INTERVAL = 1.0  # Seconds between saves.
_MOST_SAVING = 0.05  # Of a run's time.
_MOST_EXTREMES = 16  # Calls spent on the edges of the posterior, when the model is checked.
_BULK_DEPTH = 10.0  # Plus the dimension: how far below the best value a point still has mass.
# A change of the log density that could move no posterior, and so passes as a solver's noise:
# in all, as a share of its size, and as a share of its depth below the best.
_NOISE, _NOISE_OF_SIZE, _NOISE_OF_DEPTH = 1e-3, 1e-7, 1e-4
_ROUNDING = 100  # Units in the last place, by which two compilations of a sum may differ.


def telling_points(known: Evaluations) -> Indices:
    """A few rows at which a changed model would show: the first, the best, some between, the
    extremes of the bulk, and the impossible point nearest to the best."""
    positions, values, _ = known
    finite = np.flatnonzero(np.isfinite(values))
    if not len(finite):
        return finite
    best = finite[np.argmax(values[finite])]
    bulk = finite[values[finite] > values[best] - _BULK_DEPTH - len(positions)]
    ends = np.stack([positions[:, bulk].argmax(axis=1), positions[:, bulk].argmin(axis=1)], axis=1)
    spaced = finite[np.linspace(0, len(finite) - 1, 4).astype(int)]
    rows = [best, *spaced, *bulk[ends.ravel()[:_MOST_EXTREMES]]]
    if len(impossible := np.flatnonzero(values == -np.inf)):
        scales = positions[:, finite].std(axis=1, keepdims=True) + np.finfo(float).eps
        offsets = (positions[:, impossible] - positions[:, [best]]) / scales
        rows.append(impossible[np.argmin(np.abs(offsets).max(axis=0))])
    return np.unique(rows)


class Checkpoint:
    """The content is any stored type with an `identity`, a dict of what must not change."""

    def __init__(self, path: archive.PathLike, schema: archive.Schema) -> None:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise ValueError(f"`checkpoint` must be a path, but got {path!r}.")
        # Resolved now, as a model may change the working directory.
        self.path, self.schema = Path(path).expanduser().resolve(), schema
        self.notes: tuple[str, ...] = ()  # Warnings that have been issued.
        self._due, self._has_saved = 0.0, False

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is from another run: {reason}. It was left as it is. "
            "Repeat the original call, or give `checkpoint` a new path."
        )

    def read(self, identities: Sequence[Mapping[str, Any]]) -> Any:
        """The content, which must have one of `identities`; or None if there is no file yet."""
        if not self.path.exists():
            return None
        content = archive.read(self.path, self.schema)
        if not hasattr(content, "identity"):
            raise self.refusal("it is a saved map or result")
        differences = [
            [name for name, old in content.identity.items() if not np.array_equal(old, now[name])]
            for now in identities
        ]
        for name in min(differences, key=len):
            raise self.refusal(f"its `{name}` differs")
        return content

    def check_model(self, model: Model, known: Evaluations, slack: float = _NOISE) -> None:
        """Refuse a model that no longer gives the `known` values. The calls are not counted."""
        then = known.take(telling_points(known))
        if not len(then.values):
            return
        now = model.probe(then.positions)
        dtype = np.dtype(np.float32) if model.tally.returns_float32 else model.description.dtype
        rounding = _ROUNDING * np.finfo(dtype).eps
        is_possible = np.isfinite(then.values)
        values = then.values[is_possible]
        tolerance = slack + max(_NOISE_OF_SIZE, float(rounding)) * np.abs(values)
        tolerance += _NOISE_OF_DEPTH * (values.max() - values)
        agrees = np.abs(now.values[is_possible] - values) <= tolerance
        if not agrees.all() or np.isfinite(now.values[~is_possible]).any():
            raise self.refusal("the log density at a saved point differs, so the model or data do")
        if then.aux is not None and aux_form(then.aux) != aux_form(now.aux):
            raise self.refusal("its aux has another structure or shape")

    def write(self, content: Callable[[], Any], force: bool = False) -> None:
        """Save if it is due. The first save raises if it fails; later ones only warn, as by then
        the run is worth more than its file."""
        began = time.monotonic()
        if (began < self._due and not force) or jax.process_index() != 0:
            return
        try:
            archive.write(self.path, content(), self.schema)
            self._has_saved = True
        except OSError as error:
            if not self._has_saved:
                raise
            self._warn(error)
        self._due = began + max(_LEAST_INTERVAL, (time.monotonic() - began) / _MOST_SAVING)

    def _warn(self, error: OSError) -> None:
        if self.notes:
            return
        self.notes = (
            f"The checkpoint {self.path} could not be saved ({error}). The run goes on and keeps "
            "trying, but the file may be out of date: keep the result with `tmmcm.save`.",
        )
        try:
            warnings.warn(self.notes[0], SamplingWarning, stacklevel=2)
        except SamplingWarning:  # Even where warnings are errors, this one must not end the run.
            return


class Terminated(BaseException):
    """SIGTERM, on its way through the code that saves."""


@contextmanager
def saving_on_sigterm() -> Iterator[None]:
    """Within this, SIGTERM first unwinds the stack as Ctrl-C does, and then ends the process as it
    would have. A handler of the user's own is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    owner, received = os.getpid(), False

    def die() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)

    def unwind(*_: Any) -> None:
        nonlocal received
        if os.getpid() != owner:  # A forked worker inherits the handler.
            die()
        if not received:  # A job queue may signal twice, and the second must not cut the save.
            received = True
            raise Terminated

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            die()
