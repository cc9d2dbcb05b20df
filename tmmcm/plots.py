"""Figures of a result. Each function returns a Matplotlib figure. They need the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from tmmcm.driver.result import Result, free_parameters, map_inputs
from tmmcm.maps.blocks import forward_all
from tmmcm.types import HostArray

__all__ = ["corner", "reference", "trace"]

MISSING = "Plots need Matplotlib and corner: pip install matplotlib corner"
_MOST_PARAMETERS = 12
_MOST_POINTS = 20_000


def _figure(width: float, height: float, **options: Any) -> Any:
    try:
        import corner  # noqa: F401
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(MISSING) from error
    return pyplot.figure(figsize=(width, height), **options)


def _select(result: Result, parameters: Sequence[str] | None) -> tuple[list[int], list[str]]:
    known = result.parameter_names
    free = np.compress(free_parameters(result), known).tolist()
    names = (
        [parameters] if isinstance(parameters, str) else list(parameters or free[:_MOST_PARAMETERS])
    )
    if unknown := set(names) - set(known):
        raise ValueError(f"Unknown `parameters` {sorted(unknown)}. The result has {known}.")
    if fixed := set(names) - set(free):
        raise ValueError(f"`parameters` {sorted(fixed)} are fixed, so there is nothing to plot.")
    return [known.index(name) for name in names], names


def _rows(result: Result) -> HostArray:
    flat = result.flat_samples()
    return flat[:, :: 1 + flat[..., 0].size // _MOST_POINTS].reshape(-1, flat.shape[-1])


def _corner(rows: HostArray, names: list[str], **options: Any) -> Any:
    size = max(4.5, 1.5 * len(names) + 1.5)
    figure = _figure(size, size)
    import corner

    figure = corner.corner(rows, labels=names, fig=figure, bins=40, quiet=True, **options)
    figure.subplots_adjust(left=1.1 / size, bottom=1.1 / size)
    return figure


def corner(result: Result, parameters: Sequence[str] | None = None) -> Any:
    """Marginals and pairs of the named `parameters`; by default, of the first 12 free ones."""
    indices, names = _select(result, parameters)
    return _corner(_rows(result)[:, indices], names, range=[0.999] * len(names), smooth=1)


def trace(result: Result, parameters: Sequence[str] | None = None) -> Any:
    """Each chain against time. Where it is flat, it is stuck at a point that the map misses."""
    indices, names = _select(result, parameters)
    flat = result.flat_samples()
    draws = np.arange(0, flat.shape[1], 1 + flat.shape[1] // 5000)
    figure = _figure(9, 1.2 * len(names) + 0.6, layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axis, index, name in zip(axes, indices, names, strict=True):
        axis.plot(draws, flat[:, draws, index].T, linewidth=0.4, alpha=0.7)
        axis.set_ylabel(name)
    axes[-1].set_xlabel("draw")
    return figure


def reference(result: Result, parameters: Sequence[str] | None = None) -> Any:
    """The draws in reference space. Under a perfect map they would fill the red standard normal,
    with 39%, 86% and 99% inside the circles; whatever departs from it is what the map missed."""
    indices, names = _select(result, parameters)
    indices = (np.cumsum(free_parameters(result)) - 1)[indices].tolist()
    references = forward_all(result.map, map_inputs(result, _rows(result)).T)[0][indices].T
    count, radii = len(names), np.arange(1, 4)
    figure = _corner(
        references,
        [f"reference {index}" for index in indices],
        range=[(-5, 5)] * count,
        levels=1 - np.exp(-(radii**2) / 2),
        smooth=1,
    )
    axes, angles = np.reshape(figure.axes, (count, count)), np.linspace(0, 2 * np.pi, 100)
    edges = np.linspace(-5, 5, 41)
    for row in range(count):
        expected = len(references) * np.diff(special.ndtr(edges))
        axes[row, row].plot((edges[1:] + edges[:-1]) / 2, expected, "C3", linewidth=1)
        for axis in axes[row, :row]:
            axis.plot(
                np.outer(np.cos(angles), radii),
                np.outer(np.sin(angles), radii),
                "C3",
                linewidth=0.8,
            )
    return figure
