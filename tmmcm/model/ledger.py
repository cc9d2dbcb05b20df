"""Every point that the model was asked about, with its answer.

A run is a deterministic function of its key and these answers. To resume is to run again from
the saved state, and to look up whatever was answered after it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tmmcm.positions import Indices
from tmmcm.types import HostArray, PyTree


class Evaluations(NamedTuple):
    positions: HostArray  # (free dimension, count)
    values: HostArray  # With the prior; NaN for a rejected failure.
    aux: PyTree = None  # Leaves (count, ...), which mean nothing where the value is not finite.

    def take(self, rows: Any) -> "Evaluations":
        aux = jax.tree.map(lambda leaf: leaf[rows], self.aux)
        return Evaluations(self.positions[:, rows], self.values[rows], aux)


def aux_form(aux: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: str(leaf.shape[1:]), aux)


def blank_aux(like: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), like)


def join(parts: Sequence[Evaluations]) -> Evaluations:
    if len(parts) == 1:
        return parts[0]
    aux = next((part.aux for part in parts if part.aux is not None), None)
    if aux is not None:
        filled = [blank_aux(aux, len(p.values)) if p.aux is None else p.aux for p in parts]
        aux = jax.tree.map(lambda *leaves: np.concatenate(leaves), *filled)
    positions = np.concatenate([part.positions for part in parts], axis=1)
    return Evaluations(positions, np.concatenate([part.values for part in parts]), aux)


def _keys(positions: HostArray) -> list[bytes]:
    rows = np.ascontiguousarray(positions.T, float)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()


class StoredLedger(NamedTuple):
    evaluations: Evaluations
    num_settled: int  # The saved state knows of the points before this one.


class Ledger:
    def __init__(self, dimension: int, stored: StoredLedger | None = None) -> None:
        first, self._num_settled = stored or (Evaluations(np.zeros((dimension, 0)), np.zeros(0)), 0)
        self.on_entry: Callable[[], None] = lambda: None
        self._parts = [first]
        self._unclaimed: dict[bytes, list[int]] = {}
        for row, key in enumerate(
            _keys(first.positions[:, self._num_settled :]), self._num_settled
        ):
            self._unclaimed.setdefault(key, []).append(row)
        self._rows: dict[bytes, int] = {}
        self._num_indexed = 0

    def add(self, part: Evaluations) -> None:
        self._parts.append(part)
        self.on_entry()

    def evaluations(self) -> Evaluations:
        count = len(self._parts)  # A callback's thread may be adding more.
        self._parts[:count] = [join(self._parts[:count])]
        return self._parts[0]

    def claim(self, positions: HostArray) -> tuple[Indices, Evaluations] | None:
        """Which columns were answered after the saved state, and how. An answer serves once."""
        if not self._unclaimed:
            return None
        found = {}
        for column, key in enumerate(_keys(positions)):
            if key in self._unclaimed:
                found[column] = self._unclaimed[key].pop(0)
                if not self._unclaimed[key]:
                    del self._unclaimed[key]
        return (np.array([*found]), self._parts[0].take([*found.values()])) if found else None

    def find(self, positions: HostArray) -> Indices:
        """The row of each column among all evaluations, or -1. Only this builds a full index."""
        known = self.evaluations().positions
        new = _keys(known[:, self._num_indexed :])
        self._rows.update(zip(new, range(self._num_indexed, known.shape[1]), strict=True))
        self._num_indexed = known.shape[1]
        return np.array([self._rows.get(key, -1) for key in _keys(positions)], np.intp)

    def settle(self) -> None:
        """Call when the state to be saved has caught up with every answer given so far."""
        size = sum(len(part.values) for part in self._parts)
        self._num_settled = min((rows[0] for rows in self._unclaimed.values()), default=size)

    def stored(self) -> StoredLedger:
        return StoredLedger(self.evaluations(), self._num_settled)
