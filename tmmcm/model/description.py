"""The one place where the user's density, data, start, bounds and prior come in."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tmmcm.checks import USE_FLOAT64, require_count, require_dimension
from tmmcm.model.black_box import BlackBox
from tmmcm.model.bounds import Bounds, move_inside, read_bounds, require_within
from tmmcm.model.embedding import Embedding
from tmmcm.model.names import read_names
from tmmcm.model.prior import Prior, position_like, read_prior
from tmmcm.positions import Layout, labels_of
from tmmcm.types import HostArray, LogDensity, PyTree

_NUM_CHAINS = 4
_NUM_PRIOR_DRAWS = 4096


@dataclass(frozen=True, eq=False)
class Description:
    """A sampler needs only the first group of fields, which speak of the free parameters alone.
    Points are columns."""

    lower: HostArray
    upper: HostArray
    starts: HostArray  # Strictly inside; one for all chains, or one for each.
    has_start: bool  # If not, `starts` is merely a draw from the prior: see `evaluate_starts`.
    prior_draws: HostArray | None
    free_names: tuple[str, ...]
    num_chains: int
    dtype: np.dtype[Any]  # The sampler's. The bounds and points above are rounded to it.
    notes: tuple[str, ...]  # Warnings about how the arguments were read.

    function: LogDensity
    args: tuple[Any, ...]
    has_aux: bool
    prior: Prior | None
    layout: Layout
    embedding: Embedding
    names: tuple[str, ...]
    user_has_x64: bool

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def on_host(self) -> bool:
        return isinstance(self.function, BlackBox)

    def precision(self) -> AbstractContextManager[Any]:
        """The context to sample in: a black box is sampled in float64 whatever JAX's setting."""
        return jax.enable_x64(self.dtype == np.float64)

    def expand(self, rows: Any) -> PyTree:
        """From (..., free parameters) to the user's pytree."""
        return self.layout.unravel(self.embedding.expand(rows))

    def log_prior(self, positions: HostArray) -> HostArray:
        """Zero without a prior."""
        if self.prior is None:
            return np.zeros(positions.shape[1])
        return self.prior.log_density(self.embedding.expand(positions.T))

    def identities(self) -> list[dict[str, Any]]:
        """What must not change when a run is resumed, and cannot be told from the density. The
        first is this run's; the first release also sampled black boxes in float32."""
        dtypes = [self.dtype, np.dtype(np.float32)] if self.on_host else [self.dtype]
        with np.errstate(over="ignore"):
            return list(map(self._identity, dtypes))

    def _identity(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        return {
            "precision": dtype.name,
            "initial_position": self.starts.astype(dtype) if self.has_start else None,
            "parameter_names": list(self.layout.names()),
            "bounds": np.array([self.lower, self.upper], dtype),
            "num_chains": self.num_chains,
            "fixed parameters": np.where(self.embedding.is_free, np.inf, self.embedding.lower),
            "periodic": self.embedding.is_periodic,
            "prior": self.prior is not None,
            "has_aux": self.has_aux,
        }


def _read_starts(
    position: PyTree, positions: PyTree, prior: PyTree, num_chains: int | None
) -> tuple[Layout, HostArray | None]:
    """The layout, and the starts as rows."""
    if positions is None and position is None:
        if prior is None:
            raise ValueError("Give an `initial_position`, or a `prior` to draw one from.")
        return Layout.of(position_like(prior), "prior"), None
    if positions is None:
        layout = Layout.of(position, "initial_position")
        if layout.dimension == 0:
            raise ValueError("`initial_position` holds no parameters.")
        return layout, layout.ravel(position, "initial_position")[None]
    shapes = Layout.of(positions, "initial_positions").shapes
    if not shapes or not all(shape and shape[0] for shape in shapes):
        raise ValueError("Each leaf of `initial_positions` needs a first axis, one row a chain.")
    layout = Layout.of(positions, "initial_positions", batch_axes=1)
    if position is not None:
        layout = Layout.of(position, "initial_position")
    rows = layout.ravel(positions, "initial_positions", (num_chains or shapes[0][0],))
    order, columns = labels_of(position), labels_of(positions)
    if order and columns and set(order) == set(columns):
        rows = rows[:, [columns.index(label) for label in order]]
    return layout, rows


def _read_periodic(
    periodic: PyTree, layout: Layout, names: Sequence[str], bounds: Bounds
) -> NDArray[np.bool_]:
    try:
        if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(periodic)):
            raise ValueError("it holds something else")  # Such as the indices that pocoMC takes.
        flags = layout.spread(periodic, names, 0.0).astype(bool)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`periodic` must hold True or False for each part of the position, but {error}."
        ) from error
    for index in np.flatnonzero(flags & ~np.isfinite(bounds.upper - bounds.lower)).tolist():
        raise ValueError(
            f"{names[index]} is `periodic`, so give it finite `bounds`, a period apart."
        )
    return flags & (bounds.lower < bounds.upper)


def _embed(bounds: Bounds, is_periodic: NDArray[np.bool_], starts: HostArray | None) -> Embedding:
    origin = bounds.lower.copy()
    if starts is not None:
        lower, upper = (side[is_periodic] for side in bounds)
        origin[is_periodic] = starts[0, is_periodic] - (upper - lower) / 2
    if not (bounds.lower < bounds.upper).any():
        raise ValueError("Every parameter is fixed, by equal `bounds` or by a number as its prior.")
    return Embedding(bounds.lower < bounds.upper, is_periodic, *bounds, origin)


def _rounded_bounds(embedding: Embedding, names: Sequence[str], dtype: np.dtype[Any]) -> Bounds:
    with np.errstate(over="ignore"):
        lower, upper = (side.astype(dtype) for side in embedding.free_bounds())
    for index in np.flatnonzero(~(np.nextafter(lower, upper) < upper)).tolist():
        raise ValueError(
            f"{dtype} has no number between the `bounds` of {names[index]}. "
            + (f"{USE_FLOAT64}, or c" if dtype == np.float32 else "C")
            + "entre that parameter; or make its bounds equal to fix it."
        )
    return Bounds(lower.astype(float), upper.astype(float))


def read_description(
    logdensity_fn: LogDensity,
    initial_position: PyTree = None,
    *,
    args: Any = (),
    initial_positions: PyTree = None,
    num_chains: int | None = None,
    bounds: Any = None,
    prior: PyTree = None,
    periodic: PyTree = None,
    parameter_names: Any = None,
    has_aux: bool = False,
    seed: Sequence[int] = (0,),
) -> Description:
    """Check the arguments of `sample` that describe the posterior. The model is not called."""
    if not callable(logdensity_fn):
        raise ValueError(f"`logdensity_fn` must be a function, but got {logdensity_fn!r}.")
    if not isinstance(has_aux, bool | np.bool_):
        raise ValueError(f"`has_aux` must be True or False, but got {has_aux!r}.")
    user_has_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    dtype = np.dtype(float if user_has_x64 or isinstance(logdensity_fn, BlackBox) else np.float32)
    num_chains = None if num_chains is None else require_count("num_chains", num_chains)

    layout, starts = _read_starts(initial_position, initial_positions, prior, num_chains)
    require_dimension("prior" if starts is None else "initial_position", layout.dimension)
    written = next(x for x in (initial_position, initial_positions, prior) if x is not None)
    names, name_notes = read_names(parameter_names, layout, written)
    limits, bound_notes = read_bounds(bounds, layout, names, starts)
    with jax.enable_x64(dtype == np.float64):
        if prior is not None:
            prior = read_prior(prior, layout, names, limits)
            limits = prior.bounds
        drawn = prior and prior.draw(np.random.default_rng(list(seed)), _NUM_PRIOR_DRAWS)
    embedding = _embed(limits, _read_periodic(periodic, layout, names, limits), starts)

    free_names = tuple(name for name, free in zip(names, embedding.is_free, strict=True) if free)
    free_bounds = _rounded_bounds(embedding, free_names, dtype)
    if prior is not None:
        drawn = move_inside(embedding.restrict(drawn), free_bounds, dtype)
        drawn = drawn[np.isfinite(drawn).all(axis=1)]
    if starts is None:
        inside = drawn[:1]
    else:
        require_within(embedding.restrict(starts), free_bounds, free_names, dtype)
        inside = move_inside(embedding.restrict(starts), free_bounds, dtype)
    return Description(
        lower=free_bounds.lower,
        upper=free_bounds.upper,
        starts=inside.T,
        has_start=starts is not None,
        prior_draws=None if prior is None else drawn.T,
        free_names=free_names,
        num_chains=num_chains or (_NUM_CHAINS if initial_positions is None else len(inside)),
        dtype=dtype,
        notes=(*name_notes, *bound_notes),
        function=logdensity_fn,
        args=args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,),
        has_aux=bool(has_aux),
        prior=prior,
        layout=layout,
        embedding=embedding,
        names=names,
        user_has_x64=user_has_x64,
    )
