"""Turn what the user knows beforehand (starts, a prior, an earlier map) into warm-up's terms."""

from typing import Any

import jax
import numpy as np

from tmmcm.fitting.moments import fit_gaussian
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import inverse_all
from tmmcm.maps.bounds import Box
from tmmcm.model.description import Description
from tmmcm.types import AnyArray, HostArray
from tmmcm.warmup.search import Base, Prior

_NUM_DRAWS = 4096


def _unbounded(box: Box, positions: AnyArray, source: str) -> HostArray:
    with np.errstate(all="ignore"):
        points = np.asarray(box._forward(positions)[0])
    points = points[:, np.isfinite(points).all(axis=0)]
    if points.shape[1] < positions.shape[1] / 10:
        raise ValueError(f"Most draws from `{source}` lie outside `bounds` or are not finite.")
    return points


def can_search(explore: Any, description: Description) -> bool | None:
    """Whether to search; None where that is for the budget to decide."""
    is_possible = description.prior_draws is not None or _is_box(description)
    if callable(explore) or explore is None:
        return True if callable(explore) else None if is_possible else False
    if not isinstance(explore, bool | np.bool_) or (explore and not is_possible):
        raise ValueError(
            "`explore` must be None, False, True (with a `prior`, or finite `bounds` on every "
            "parameter), or a function that takes a key and returns a position from the prior."
        )
    return bool(explore)


def _is_box(description: Description) -> bool:
    return bool(np.isfinite(description.upper - description.lower).all())


def search_base(explore: Any, description: Description, box: Box, words: list[int]) -> Base:
    draws, source = description.prior_draws, "prior"
    if callable(explore):
        seed = np.random.default_rng(words).integers(2**31)
        drawn = jax.vmap(explore)(jax.random.split(jax.random.key(seed), _NUM_DRAWS))
        rows = description.layout.ravel(drawn, "explore", (_NUM_DRAWS,))
        draws, source = description.embedding.restrict(rows).T, "explore"
    if draws is None:
        return Base(box, None, _is_box(description))
    points = _unbounded(box, draws, source)
    return Base(box, Prior(points, fit_gaussian(points)), False)


def draws_of_map(
    transport: Map | None, description: Description, box: Box, words: list[int]
) -> HostArray | None:
    """An earlier map may have other bounds or another form, so it is carried over by its draws."""
    if transport is None:
        return None
    if not isinstance(transport, Map) or transport.dimension != box.dimension:
        raise ValueError(
            f"`initial_map` must be a map of dimension {box.dimension}, such as `result.map`."
        )
    count = max(_NUM_DRAWS, 50 * box.dimension)
    references = np.random.default_rng(words).standard_normal((box.dimension, count))
    # Another start gives a periodic parameter another period to be seen over.
    embedding, rows = description.embedding, inverse_all(transport, references)[0].T
    return _unbounded(box, embedding.restrict(embedding.expand(rows)).T, "initial_map")
