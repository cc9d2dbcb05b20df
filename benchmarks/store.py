"""Finished rows, one file each, so that a stopped run resumes and processes can share the work."""

import fcntl
import json
import os
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from benchmarks.machine import hardware
from benchmarks.markdown import Row, cell

_SHOWN = ("seconds", "evaluations", "ess", "right", "converged", "refused", "failed")


class Store:
    """A row is identified by its `kind` and the fields of its `key`."""

    def __init__(self, folder: Path, redo: bool = False) -> None:
        self.folder = folder
        # Tables share rows, so a row that this command has made is not made again.
        self._stale_before = time.time() if redo else 0.0

    def _path(self, kind: str, key: Row) -> Path:
        name = ",".join(f"{field}={key[field]}" for field in sorted(key))
        return self.folder / "rows" / kind / f"{name}.json"

    def save(self, kind: str, key: Row, figures: Row) -> Row:
        row = figures | key | {"key": key, "saved": time.time(), "hardware": hardware()}
        path = self._path(kind, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(row))
        draft.replace(path)  # Atomic, so nobody reads half a row.
        return row

    def fill(self, kind: str, key: Row, measure: Callable[[], Row]) -> Row | None:
        """The row, measured now unless it is saved. None if it fails or another process has it."""
        path = self._path(kind, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return None
            if path.exists():
                row = json.loads(path.read_text())
                if "failed" not in row and row["saved"] >= self._stale_before:
                    return row
            try:
                figures = measure()
            except Exception as error:  # One broken row should not cost the hours after it.
                traceback.print_exc()
                figures = {"failed": repr(error)}
            row = self.save(kind, key, figures)
        shown = {name: row[name] for name in (*key, *_SHOWN) if name in row}
        print(kind, *(f"{name}={cell(value)}" for name, value in shown.items()), flush=True)
        return None if "failed" in row else row

    def rows(self, kind: str = "*", failed: bool = False) -> list[Row]:
        """The finished rows, or those that failed, by problem, budget and seed."""
        rows = [
            json.loads(path.read_text()) for path in sorted(self.folder.glob(f"rows/{kind}/*.json"))
        ]
        return sorted(
            (row for row in rows if ("failed" in row) == failed),
            key=lambda row: (row["problem"], row.get("budget", 0), row.get("seed", 0)),
        )
