"""Argument checks and limits that several entry points share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

MAX_DIMENSION = 1_000
MAX_STORED_VALUES = 10**9  # 8 GB in float64.
USE_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) before anything else in JAX'


class SamplingWarning(UserWarning):
    """Something about a run that may make its answer wrong."""


def require_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int. A float such as 1e5 will do."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if isinstance(value, bool) or not is_number or not least <= value < np.inf or value % 1:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but got {value!r}.")
    return int(value)


def require_positive(name: str, value: Any) -> float | None:
    """`value` as a float, or None for None."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if value is not None and (isinstance(value, bool) or not is_number or not 0 < value < np.inf):
        raise ValueError(f"`{name}` must be a number above 0, but got {value!r}.")
    return None if value is None else float(value)


def require_flag(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True, False or None, but got {value!r}.")


def require_dimension(name: str, dimension: int) -> None:
    if not 1 <= dimension <= MAX_DIMENSION:
        raise ValueError(
            f"`{name}` has {dimension} parameters, and tmmcm takes 1 to {MAX_DIMENSION}. "
            "For more, use a gradient-based sampler such as NUTS."
        )


def require_scalar(shape: tuple[int, ...]) -> None:
    if shape != ():
        raise ValueError(
            f"`logdensity_fn` must return a scalar, but returned shape {shape}. If these are "
            "terms of the log density, sum them. If some are derived quantities, return "
            "(log density, the rest) and pass `has_aux=True` to `sample`."
        )


def describe(position: Sequence[float], names: Sequence[str]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(names, position, strict=True))
