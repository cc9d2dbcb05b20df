"""Turn what the user knows beforehand (starts, a prior, an earlier map) into warm-up's terms."""

from typing import Any

import jax
import numpy as np

from tmmcm.adaptation.warmup import Base
from tmmcm.fitting.moments import fit_gaussian, log_normal_at, squared_norms
from tmmcm.maps.base import Map
from tmmcm.maps.blocks import forward_all, inverse_all
from tmmcm.maps.bounds import Box
from tmmcm.model.description import Description
from tmmcm.types import HostArray

_NUM_DRAWS = 4096


def _unbounded(box: Box, positions: HostArray, source: str) -> HostArray:
    points = forward_all(box, positions)[0]
    points = points[:, np.isfinite(points).all(axis=0)]
    if points.shape[1] < positions.shape[1] / 10:
        raise ValueError(f"Most draws from `{source}` lie outside `bounds` or are not finite.")
    return points


def _like_draws(points: HostArray) -> Base:
    # Any density that resembles the prior's will do to temper from.
    prior = fit_gaussian(points, np.full(points.shape[1], 1 / points.shape[1]))
    return Base(
        lambda rng, count: points[:, np.resize(rng.permutation(points.shape[1]), count)],
        lambda at: log_normal_at(squared_norms(prior.whiten(at)), len(at)),
    )


def search_base(explore: Any, description: Description, box: Box, words: list[int]) -> Base | None:
    if explore is False:
        return None
    if callable(explore):
        seed = np.random.default_rng(words).integers(2**31)
        drawn = jax.vmap(explore)(jax.random.split(jax.random.key(seed), _NUM_DRAWS))
        rows = description.embedding.restrict(
            description.layout.ravel(drawn, "explore", (_NUM_DRAWS,))
        )
        return _like_draws(_unbounded(box, rows.T, "explore"))
    if explore is True and description.prior_draws is not None:
        return _like_draws(_unbounded(box, description.prior_draws, "prior"))
    lower, upper = np.asarray(box.lower, float)[:, None], np.asarray(box.upper, float)[:, None]
    if explore is not True or not np.isfinite(upper - lower).all():
        raise ValueError(
            "`explore` must be True, with finite `bounds` on every parameter, or a function that "
            "takes a key and returns a position drawn from the prior."
        )

    def uniform(rng: np.random.Generator, count: int) -> HostArray:
        shares = rng.uniform(1e-6, 1 - 1e-6, (len(lower), count))
        return forward_all(box, lower + (upper - lower) * shares)[0]

    return Base(uniform, lambda at: inverse_all(box, at)[1])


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
