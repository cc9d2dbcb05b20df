"""Whether the data that a JAX density reads survive being rounded to 32 bits."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jax.sharding import Mesh

from tmmcm.checks import USE_FLOAT64
from tmmcm.model.description import Description
from tmmcm.model.tracing import Traced, trace_jaxpr
from tmmcm.positions import is_list_of_numbers

_MOST_ROUNDING = 2e-3  # As a share of the data's own spread.
_NOISE = 1e-12  # A spread below this share of their size is float64's own rounding.
_FLOAT32 = np.finfo(np.float32)


def _numeric(leaves: Any) -> Iterator[np.ndarray[Any, Any]]:
    for leaf in leaves:
        is_number = isinstance(leaf, float | np.number | np.ndarray | jax.Array)
        if (is_number or is_list_of_numbers(leaf)) and not np.ma.isMaskedArray(leaf):
            with suppress(TypeError, ValueError):  # A random key, or a ragged list.
                if (array := np.asarray(leaf)).dtype.kind in "iuf" and array.size:
                    yield array


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Those held by jitted functions within it."""
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            yield from value.consts if isinstance(value, ClosedJaxpr) else ()
        for inner in jaxprs_in_params(equation.params):
            yield from _constants(inner)


def _series(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Rows along the longest axis, so that each column of a table is judged alone."""
    array = np.atleast_1d(array).astype(float)
    rows = np.moveaxis(array, np.argmax(array.shape), -1).reshape(-1, max(array.shape))
    first = np.take_along_axis(rows, np.argmax(np.isfinite(rows), axis=1)[:, None], axis=1)
    return np.nan_to_num(np.where(np.isfinite(rows), rows, first), posinf=0, neginf=0)


def _is_crowded(array: np.ndarray[Any, Any]) -> bool:
    rows = _series(array)
    limit = _FLOAT32.eps * np.abs(rows).max(axis=1)
    return array.size > 1 and bool((limit > _MOST_ROUNDING * rows.std(axis=1)).any())


def _loss(array: np.ndarray[Any, Any]) -> str | None:
    rows = _series(array)
    size, spread = np.abs(rows).max(axis=1), rows.std(axis=1)
    if array.dtype == np.int64 and size.max() > np.iinfo(np.int32).max:
        return f"whole numbers up to {size.max():.3g} overflow 32 bits"
    if size.max() > _FLOAT32.max or 0 < size.max() < _FLOAT32.tiny:
        return f"a value of size {size.max():.3g} is out of its range"
    error = np.abs(rows - rows.astype(np.float32)).max(axis=1)
    if array.dtype == np.float32:
        # Rounded before they came here; only whole numbers may have been exact.
        is_exact = (rows % 1 == 0).all(axis=1) & (size < 2 / _FLOAT32.eps)
        is_noise = (spread < 2 * _FLOAT32.eps * size) & (size < 1e3)
        error = np.where(is_exact | is_noise, 0, np.spacing(size.astype(np.float32)) / 2)
    for row in np.flatnonzero((error > _MOST_ROUNDING * spread) & (spread > _NOISE * size)):
        return (
            f"values near {size[row]:.10g} that vary by {spread[row]:.2g} are rounded by up to "
            f"{error[row]:.2g}"
        )
    return None


def data_problem(description: Description, traced: Traced, mesh: Mesh | None) -> str | None:
    if description.dtype != np.float32:
        return None
    # Only what was traced has been rounded. NumPy may have dealt with the rest in float64.
    rounded = set(map(id, traced.inputs))
    given = [
        leaf
        for leaf in jax.tree.leaves(description.args, is_leaf=is_list_of_numbers)
        if any(id(entry) in rounded for entry in jax.tree.leaves(leaf))
    ]
    held = list(_numeric([*traced.constants, *_constants(traced.program.jaxpr)]))
    if any(map(_is_crowded, held)):
        # Closures and globals arrive rounded. A trace in float64 shows what they were.
        with suppress(Exception), jax.enable_x64(True):
            jaxpr = trace_jaxpr(description, mesh)[0]
            held = list(_numeric([*jaxpr.consts, *_constants(jaxpr.jaxpr)]))
    with np.errstate(all="ignore"):
        losses = map(_loss, [*_numeric(given), *filter(_is_crowded, held)])
        loss = next(filter(None, losses), None)
    return loss and (
        f"Lost precision: the data do not fit in float32, as {loss}. {USE_FLOAT64}, or centre and "
        "rescale the data in NumPy first."
    )
