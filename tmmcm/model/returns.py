"""Check what a density returns. Nothing is turned into a number that it does not mean."""

from typing import Any

import jax
import numpy as np

from tmmcm.checks import require_scalar
from tmmcm.positions import is_list_of_numbers, plain_containers
from tmmcm.types import HostArray, PyTree


def split_aux(returned: Any, has_aux: bool, is_batch: bool = False) -> tuple[Any, PyTree]:
    """The value and the aux. As in emcee, several extras may follow the value in one tuple."""
    if has_aux:
        if isinstance(returned, tuple | list) and len(returned) >= 2:
            return returned[0], returned[1] if len(returned) == 2 else tuple(returned[1:])
        if isinstance(returned, float) and not np.isfinite(returned):
            return returned, None  # A rejected point needs none.
        raise ValueError(
            "With `has_aux=True`, `logdensity_fn` must return (log density, aux), but returned a "
            f"{type(returned).__name__}."
        )
    is_sequence = isinstance(returned, tuple | list)
    if is_batch and is_sequence:  # One number for each row is what is wanted.
        is_sequence = any(isinstance(x, tuple | list | dict) or np.ndim(x) for x in returned)
    if is_sequence or isinstance(returned, dict):
        raise ValueError(
            f"`logdensity_fn` must return one scalar, but returned a {type(returned).__name__}. To "
            "keep derived quantities, return (log density, aux) and pass `has_aux=True`."
        )
    return returned, None


def require_real(value: Any, dtype: Any) -> None:
    if value is None:
        raise ValueError("`logdensity_fn` returned None. It must return the log density.")
    if not any(jax.dtypes.issubdtype(dtype, kind) for kind in (np.floating, np.integer)):
        raise ValueError(
            f"`logdensity_fn` must return a real number, but returned {value!r} of type {dtype}. "
            "For an impossible point, return -inf."
        )


def _as_array(value: Any) -> np.ndarray[Any, Any]:
    """A masked entry has no value, whatever number lies under the mask."""
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(entry) for entry in value):
        return np.array([_as_array(entry) for entry in value])
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    array = np.array(value)
    # Decimals, fractions and the like.
    if array.dtype == object and all(hasattr(entry, "__float__") for entry in array.flat):
        return array.astype(float)
    return array


def host_values(value: Any, shape: tuple[int, ...]) -> HostArray:
    if isinstance(value, float) and not shape:
        return np.array([value])
    array = _as_array(value)
    require_real(value, array.dtype)
    if not shape:
        require_scalar(array.shape)
    elif array.shape != shape:
        raise ValueError(
            f"With `vectorized`, `logdensity_fn` must return one value for each of the "
            f"{shape[0]} positions, but returned shape {array.shape}."
        )
    return array.astype(float).reshape(-1)


def is_array_as_list(node: Any) -> bool:
    return type(node) is list and is_list_of_numbers(node)


def host_aux(aux: PyTree, shape: tuple[int, ...]) -> PyTree:
    """In plain containers, with a first axis of points on every leaf."""

    def checked(leaf: Any) -> Any:
        array = _as_array(leaf)
        if array.dtype.kind not in "biufc" or array.shape[: len(shape)] != shape:
            rows = f", each with a first axis of {shape[0]}" if shape else ""
            raise ValueError(f"The aux must hold numbers or arrays{rows}, but holds {leaf!r}.")
        return array if shape else array[None]

    return plain_containers(jax.tree.map(checked, aux, is_leaf=is_array_as_list), keep_order=False)
