"""A small PEtab problem compiled to C, so that a benchmark run takes seconds. Needs `cc`."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy
import yaml

from benchmarks.petab import sbml, source

START_MARGIN = 1e-7  # A share of the box: some published values lie on its wall.
_COMPILER = ["cc", "-O3", "-fno-math-errno", "-shared", "-fPIC", "-xc", "-", "-lm", "-o"]
_SCALE = {"lin": float, "log": np.log, "log10": np.log10}
_UNSCALE = {"lin": lambda x: x, "log": sympy.exp, "log10": lambda x: 10**x}


class Calibration(NamedTuple):
    """Everything is on the parameters' own scales."""

    parameter_names: tuple[str, ...]
    log_likelihood: Callable[[np.ndarray], np.ndarray]  # Of (..., dimension); -inf if it fails.
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]


def _library(inputs: Iterable[Path], name: str, generate: Callable[[], str]) -> ctypes.CDLL:
    """Built once for each version of the `inputs` and of this package."""
    here = Path(__file__).parent
    inputs = sorted([*here.glob("*.py"), here / "rodas.c", *inputs])
    digest = hashlib.sha256(b"".join([name.encode(), *map(Path.read_bytes, inputs)])).hexdigest()
    built = Path(tempfile.gettempdir()) / f"tmmcm-petab-{os.getuid()}-{digest[:32]}.so"
    if not built.exists():
        draft = built.with_suffix(f".{os.getpid()}")  # Another process may be building it too.
        subprocess.run([*_COMPILER, str(draft)], input=generate(), text=True, check=True)
        draft.replace(built)
    return ctypes.CDLL(str(built))


def build(
    name: str, inputs: Iterable[Path], table: pd.DataFrame, read: Callable[[], tuple]
) -> Calibration:
    """`table` is PEtab's of the parameters. `read` gives the model and the other three tables, all
    of which follow from the files `inputs`."""
    free = table[table.estimate == 1].reset_index()
    parameters = {
        sympy.Symbol(row.parameterId): sympy.Float(row.nominalValue) for row in table.itertuples()
    }
    for row in free.itertuples():
        entry = sympy.Symbol(f"x[{row.Index}]")
        parameters[sympy.Symbol(row.parameterId)] = _UNSCALE[row.parameterScale](entry)
    many = _library(inputs, name, lambda: source.generate(*read(), parameters)).many
    many.argtypes = [ctypes.c_void_p, ctypes.c_long, ctypes.c_long, ctypes.c_void_p]
    dimension = len(free)

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, float)
        if points.shape[-1] != dimension:
            raise ValueError(f"Expected {dimension} parameters, not {points.shape[-1]}.")
        values = np.empty(points.shape[:-1])
        many(points.ctypes.data, values.size, dimension, values.ctypes.data)
        return values[()]

    lower, upper, published = (
        np.array([_SCALE[row.parameterScale](getattr(row, column)) for row in free.itertuples()])
        for column in ("lowerBound", "upperBound", "nominalValue")
    )
    margin = START_MARGIN * (upper - lower)
    start = np.clip(published, lower + margin, upper - margin)
    return Calibration(tuple(free.parameterId), log_likelihood, start, (lower, upper))


def load(folder: Path) -> Calibration:
    index = yaml.safe_load(next(folder.glob("*.yaml")).read_text())
    files = index["problems"][0]

    def read() -> tuple:
        kinds = "condition", "observable", "measurement"
        tables = (pd.read_csv(folder / files[f"{kind}_files"][0], sep="\t") for kind in kinds)
        return sbml.read(folder / files["sbml_files"][0]), *tables

    table = pd.read_csv(folder / index["parameter_file"], sep="\t")
    return build(folder.name, [*folder.glob("*.tsv"), *folder.glob("*.xml")], table, read)
