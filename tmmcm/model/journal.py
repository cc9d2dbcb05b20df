"""The model's answers since the last saved state, so that a resumed run need not ask again.

A run is a deterministic function of its key and these answers. To resume is to run again from
the saved state, reading them back for as long as the questions match.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmmcm.types import HostArray


class Entry(NamedTuple):
    digest: int  # Of the positions.
    values: HostArray


class Answers(NamedTuple):
    """Entries packed end to end, as they are stored."""

    digests: NDArray[np.uint32]
    lengths: NDArray[np.int64]
    values: HostArray


class Journal:
    def __init__(self, answers: Answers | None, on_entry: Callable[[], None]) -> None:
        self.entries, self.on_entry = list[Entry](), on_entry
        if answers is not None:
            parts = np.split(answers.values, np.cumsum(answers.lengths)[:-1])
            self.entries = list(map(Entry, answers.digests.tolist(), parts))
        self.position = 0
        self.num_abandoned = 0  # Evaluations that were paid for, but no longer match the run.

    def answer(self, positions: HostArray, ask: Callable[[HostArray], HostArray]) -> HostArray:
        digest = zlib.crc32(np.ascontiguousarray(positions).data)
        unread = self.entries[self.position : self.position + 1]
        if unread and unread[0].digest != digest:
            self.num_abandoned += sum(len(entry.values) for entry in self.entries[self.position :])
            del self.entries[self.position :]
        if self.position == len(self.entries):
            self.entries.append(Entry(digest, ask(positions)))
            self.on_entry()
        self.position += 1
        return self.entries[self.position - 1].values

    def answers(self) -> Answers:
        return Answers(
            np.array([entry.digest for entry in self.entries], np.uint32),
            np.array([len(entry.values) for entry in self.entries], np.int64),
            np.concatenate([np.zeros(0), *(entry.values for entry in self.entries)]),
        )

    def forget_read(self) -> None:
        """Call when the saved state has caught up with every answer read so far."""
        self.entries, self.position = self.entries[self.position :], 0
