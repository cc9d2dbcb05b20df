"""Steady groundwater flow: a permeability field from nine pressures, solved on two meshes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.problems.problem import Problem, constant, parse_reference, read_data

# The log permeability is a sum of cos(pi i x) cos(pi j y) over these (i, j).
MODES = tuple((i, total - i) for total in range(4) for i in range(total + 1))
AMPLITUDE = 3.0
FINE, COARSE = 12, 6  # Intervals along each side of the unit square.
SENSORS = np.array([1, 3, 5]) / 6  # Along each side; they are nodes of both meshes.
RECHARGE = 10.0
NOISE = 0.02


def log_permeability(position: Array, x: np.ndarray, y: np.ndarray) -> Array:
    """The field on the grid `x` by `y`. Faster waves weigh less, so it is smooth."""
    waves = [np.outer(np.cos(np.pi * i * x), np.cos(np.pi * j * y)) / (1 + i + j) for i, j in MODES]
    return AMPLITUDE * jnp.tensordot(position, constant(np.array(waves)), 1, precision="highest")


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan without pivoting, as the matrix is positive definite. A batch of these is
    elementwise arithmetic, where LAPACK would take one small matrix at a time."""

    def eliminate(index: Array, matrix: Array) -> Array:
        unit = jnp.arange(len(matrix)) == index
        pivot = matrix[index, index]
        row = jnp.where(unit, 1, matrix[index]) / pivot
        rest = jnp.where(unit, 0, matrix) - matrix[:, index, None] * row
        return jnp.where(unit[:, None], row, rest)

    return jax.lax.fori_loop(0, len(matrix), eliminate, matrix)


def solve(position: Array, intervals: int, source: float | Array = RECHARGE) -> Array:
    """The pressure u at the inner nodes, where -div(k grad u) = source and u = 0 on the edge.

    Five-point differences make a block tridiagonal system, with one block for each line of nodes.
    """
    nodes = np.arange(1, intervals) / intervals
    midpoints = (np.arange(intervals) + 0.5) / intervals
    across = jnp.exp(log_permeability(position, midpoints, nodes))  # Between lines.
    along = jnp.exp(log_permeability(position, nodes, midpoints))  # Within a line.
    diagonal = across[:-1] + across[1:] + along[:, :-1] + along[:, 1:]
    load = jnp.broadcast_to(source / intervals**2, diagonal.shape)

    def eliminate(previous: tuple[Array, Array], line: tuple[Array, ...]) -> tuple:
        (inverse, partial), (diagonal, along, link, load) = previous, line
        block = jnp.diag(diagonal) - jnp.diag(along[1:-1], 1) - jnp.diag(along[1:-1], -1)
        inverse = _inverse(block - link[:, None] * inverse * link)
        return ((inverse, jnp.sum(inverse * (load + link * partial), axis=1)),) * 2

    def substitute(following: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, partial, link = line
        pressure = partial + jnp.sum(inverse * link * following, axis=1)
        return pressure, pressure

    edge = jnp.zeros_like(diagonal[0])
    lines: tuple[Array, Array]
    _, lines = jax.lax.scan(eliminate, (jnp.diag(edge), edge), (diagonal, along, across[:-1], load))
    return jax.lax.scan(substitute, edge, (*lines, across[1:]), reverse=True)[1]


def predict(position: Array, intervals: int) -> Array:
    """The pressure at the 3 by 3 sensors. `intervals` is a multiple of 6."""
    at = np.rint(SENSORS * intervals).astype(int) - 1
    return solve(position, intervals)[np.ix_(at, at)]


def logdensity(intervals: int) -> Callable[[Array], Array]:
    observations = np.array(read_data("darcy")["observations"])

    def logdensity_fn(position: Array) -> Array:
        residuals = (predict(position, intervals) - constant(observations)) / NOISE
        return -(jnp.sum(residuals**2) + jnp.sum(position**2)) / 2

    return logdensity_fn


def problem() -> Problem:
    """The posterior on the fine mesh, under standard normal priors."""
    return Problem(
        name="darcy",
        logdensity_fn=logdensity(FINE),
        initial_position=np.zeros(len(MODES)),
        bounds=(np.full(len(MODES), -np.inf), np.full(len(MODES), np.inf)),
        parameter_names=tuple(f"c{i}{j}" for i, j in MODES),
        reference=parse_reference(read_data("darcy_reference")),
        coarse_logdensity_fn=logdensity(COARSE),
    )
