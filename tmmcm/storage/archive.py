"""One versioned file of nested values and arrays: a NumPy .npz with a JSON header, no pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

FORMAT_VERSION = 5
PathLike = str | os.PathLike[str]
Readers = Mapping[str, Callable[..., Any]]


class Schema(NamedTuple):
    types: Mapping[str, type]  # Dataclasses and named tuples, by their stored names.
    # For an older version, what reads a type that has changed since. It takes the old fields.
    older: Mapping[int, Readers]


def _encode(value: Any, types: Mapping[str, type], arrays: dict[str, Any]) -> Any:
    def encode(item: Any) -> Any:
        return _encode(item, types, arrays)

    if isinstance(value, np.ndarray | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (list, tuple):
        return {type(value).__name__: [encode(item) for item in value]}
    if type(value) is dict:
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    for name, kind in types.items():
        if type(value) is kind:
            names = getattr(kind, "_fields", None) or [field.name for field in fields(kind)]
            return {"type": name, "fields": {key: encode(getattr(value, key)) for key in names}}
    raise TypeError(f"tmmcm cannot store a {type(value).__name__}.")


def _decode(node: Any, types: Readers, arrays: Mapping[str, Any]) -> Any:
    def decode(item: Any) -> Any:
        return _decode(item, types, arrays)

    match node:
        case {"array": name}:
            return arrays[name]
        case {"float": text}:
            return float(text)
        case {"list": items}:
            return [decode(item) for item in items]
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": pairs}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"type": name, "fields": values}:
            return types[name](**{key: decode(item) for key, item in values.items()})
    return node


def write(path: PathLike, content: Any, schema: Schema) -> None:
    """Atomically: whenever the process dies, `path` holds the old content or the new."""
    arrays: dict[str, Any] = {}
    header = {
        "format": "tmmcm",
        "version": FORMAT_VERSION,
        "content": _encode(content, schema.types, arrays),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    partial = path.with_name(f"{path.name}.partial")  # One name, so kills leave no pile of them.
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike, schema: Schema) -> Any:
    damage = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, OSError)
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != "tmmcm":
                    raise ValueError("wrong header")
                if header["version"] <= FORMAT_VERSION:
                    readers: Readers = {**schema.types, **schema.older.get(header["version"], {})}
                    return _decode(header["content"], readers, arrays)
        except damage as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a tmmcm file ({error}). It was left as it "
                "is. Restore it from a copy, or use another path."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} that "
        "this tmmcm reads. It was left as it is. Upgrade tmmcm."
    )
