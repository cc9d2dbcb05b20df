"""What a kernel needs of whoever drives it. Each says so itself, in its own file."""

import importlib
import pkgutil
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from blackjax import SamplingAlgorithm

Algorithm = Callable[..., SamplingAlgorithm]
Declared = TypeVar("Declared", bound=Algorithm)


class Needs(NamedTuple):
    gradient: bool = False
    keeps_gradient: bool = False  # In its state.
    step_size: bool = True
    target_rate: float = 0.3  # Of acceptance: near the optimum, where efficiency is flat.
    most_evaluations: int = 1  # In one step of one chain.
    may_diverge: bool = False  # Its info has `is_divergent`.
    varies_in_cost: bool = False  # Under vmap, every chain would pay for what any one needs.


def declare(**needs: Any) -> Callable[[Declared], Declared]:
    """Makes `kernel(logdensity_fn, transport, step_size)` a choice of `sample`, by its name."""

    def mark(algorithm: Declared) -> Declared:
        algorithm.needs = Needs(**needs)  # type: ignore[attr-defined]
        return algorithm

    return mark


def needs_of(algorithm: Algorithm) -> Needs:
    return getattr(algorithm, "needs", Needs())


@cache
def declared_kernels() -> dict[str, Algorithm]:
    """Each is the function that has the name of its file."""
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    found = {n: getattr(importlib.import_module(f"{__package__}.{n}"), n, None) for n in names}
    return {name: kernel for name, kernel in found.items() if kernel and hasattr(kernel, "needs")}
