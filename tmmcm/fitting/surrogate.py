"""Fit the surrogate to values of the log density."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmmcm.arrays import namespace
from tmmcm.fitting.moments import Gaussian
from tmmcm.fitting.soap import soap
from tmmcm.fitting.weights import resample
from tmmcm.maps.blocks import call, runs_long
from tmmcm.proposals.surrogate import DEPTH, WIDTH, Network, Surrogate
from tmmcm.types import AnyArray

_NUM_POINTS = 2**15  # Drawn from the record for one fit, so that every fit has one shape.
_BATCH = 256  # Larger ones reach a lower loss sooner, and yet follow thin branches less far.
_MOST_SPREAD = 300.0  # Standard deviations. Farther points would swamp the gradients.
_FAR_WEIGHT = 0.25  # Of a point far below the posterior, which only has to stay there.
# A point is trained on in proportion to its error, within these. Else the bulk drowns a branch.
_LEAST_MISFIT, _MOST_MISFIT = 0.1, 3.0
_MOST_CHANGE = 10.0  # Times that this may grow in one fit. More makes the gradients noisy.
# Small weights make the network smooth, so that it follows a ridge beyond the last point seen.
# The penalty counts as so many points, within limits for each; the last layer bears a share of it.
# Without the lower limit, a ridge's false end would set hard over a long warm-up.
_DECAY, _DECAY_LIMITS, _LAST_SHARE = 20.0, (2.5e-3, 5e-3), 0.1
_TETHER, _DIRECT_SHARE = 40.0, 0.1  # The same, for the distance from an anchor.
_ADDED_LAYERS, _FAINT = 3, 1e-4  # When the network grows; and their weights.


class Training(NamedTuple):
    num_steps: AnyArray
    rate: AnyArray
    shortfall: AnyArray  # How much more it costs to be too low, which loses mass and not a draw.
    lowest: AnyArray = np.inf  # Errors count fully down to this log density, if it is the lower.


class _Data(NamedTuple):
    inputs: Array
    values: Array
    emphases: Array  # That each point was drawn in proportion to.
    depth: Array  # Nats below the offset, past which values are squashed.
    size: Array  # The number of points that these were drawn from.
    shortfall: Array
    lift: Array  # How far below the offset the values are measured from.
    anchor: Network | None


def blank_surrogate(key: AnyArray, gaussian: Gaussian) -> Surrogate:
    """The log density of `gaussian`, ready to be trained."""
    xp, dimension = namespace(key), len(gaussian.mean)
    first_key, hidden_key = xp.split_key(key)
    direct = xp.put(xp.eye(dimension + 6, dimension + 1, -2), (dimension + 2, -1), 0)
    network = Network(
        0.5 * xp.normal(first_key, (WIDTH, dimension + 1)) / (dimension + 1) ** 0.5,
        0.5 * xp.normal(hidden_key, (DEPTH - 1, WIDTH, WIDTH + 1)) / WIDTH**0.5,
        1e-3 * xp.normal(key, (dimension + 6, WIDTH + 1)),
        xp.put(direct, (1, -1), 3.0),
    )
    network = jax.tree.map(lambda matrix: matrix.astype(np.float32), network)
    return Surrogate(gaussian.as_map(), xp.zeros(()), network)


def grown(key: AnyArray, surrogate: Surrogate) -> Surrogate:
    """With more layers and with ramps, which as yet change next to nothing. For the host alone.

    No network starts so: it is slower, and from few points a ramp would cut a tail off.
    """
    network, dimension = surrogate.network, surrogate.frame.dimension
    added = _FAINT * namespace(key).normal(key, (_ADDED_LAYERS, WIDTH, WIDTH + 1))
    idle = np.full(2 * dimension, dimension)
    network = network._replace(
        first=np.insert(network.first, idle, 0, axis=1),
        hidden=np.concatenate([network.hidden, added], dtype=np.float32),
        direct=np.insert(network.direct, idle, 0, axis=1),
        ramps=np.zeros((4, dimension), np.float32),
    )
    return replace(surrogate, network=network)


def _reframed(surrogate: Surrogate, gaussian: Gaussian, offset: AnyArray) -> Surrogate:
    """The same shape, in coordinates in which `gaussian` is white."""
    xp, old, network = namespace(gaussian.mean), surrogate.frame, surrogate.network
    linear, shift = old.whiten @ gaussian.factor, old.whiten @ (gaussian.mean - old.centre)
    moved = Surrogate(gaussian.as_map(), offset, network)

    def absorb(matrix: AnyArray) -> AnyArray:
        on_white, on_ramps = matrix[:, : len(shift)], matrix[:, len(shift) : -1]
        biases = matrix[:, -1] + on_white @ shift
        return xp.column_stack([on_white @ linear, on_ramps, biases]).astype(np.float32)

    network = network._replace(first=absorb(network.first), direct=absorb(network.direct))
    if network.has_ramps:
        log_slopes = network.ramps[:2] + xp.log(moved.scales / surrogate.scales)
        steps = network.ramp_slopes * (gaussian.mean - old.centre) / surrogate.scales
        ramps = xp.concatenate([log_slopes, network.ramps[2:] + steps])
        network = network._replace(ramps=ramps.astype(np.float32))
    return replace(moved, network=network)


def _widened(gaussian: Gaussian, points: AnyArray, is_high: AnyArray) -> Gaussian:
    """Enough to span the high points too. A network learns badly what lies far out in its inputs,
    and a branch may run across the bulk's thinnest direction."""
    xp, white = namespace(points), is_high * gaussian.whiten(points)
    spread = (xp.eye(len(white)) + white @ white.T / (1 + is_high.sum())) / 2
    return Gaussian(gaussian.mean, gaussian.factor @ xp.linalg.cholesky(spread))


def _misfit(first: AnyArray, second: AnyArray) -> AnyArray:
    """How much two values differ, both measured from the posterior's usual log density. A
    difference matters less the farther below that they lie."""
    xp = namespace(first)
    depth = xp.maximum(-xp.maximum(first, second), 0)
    return xp.abs(xp.maximum(first, -30) - xp.maximum(second, -30)) / (1 + depth / 4)


def _emphasis(predicted: AnyArray, values: AnyArray) -> AnyArray:
    return _LEAST_MISFIT + namespace(values).fmin(_misfit(predicted, values), _MOST_MISFIT)


def _squashed(values: Array, depth: Array) -> Array:
    below = jnp.maximum(-values - depth, 0)
    return jnp.maximum(values, -depth) - 0.5 * depth * jnp.log1p(below / (0.5 * depth))


def _penalty(network: Network, data: _Data) -> Array:
    if data.anchor is None:
        first, hidden, last = (jnp.sum(matrix[..., :-1] ** 2) for matrix in network[:3])
        if network.has_ramps:
            last += jnp.sum(network.ramps**2)
            last += jnp.sum(network.direct[:, network.ramps.shape[1] : -1] ** 2)
        return jnp.clip(_DECAY / data.size, *_DECAY_LIMITS) * (first + hidden + _LAST_SHARE * last)
    first, hidden, last, direct, ramps = jax.tree.map(
        lambda own, its: jnp.sum((own - its) ** 2), network, data.anchor
    )
    return _TETHER / data.size * (first + hidden + last + ramps + _DIRECT_SHARE * direct)


def _loss(network: Network, data: _Data) -> Array:
    predicted, log_odds = network(data.inputs)
    predicted, is_finite = predicted + data.lift, jnp.isfinite(data.values)
    wanted = _squashed(jnp.where(is_finite, data.values, 0), data.depth)
    errors = _squashed(predicted, data.depth) - wanted
    # An error matters less the farther below the posterior both values lie.
    scales = 0.3 + jnp.maximum(-jax.lax.stop_gradient(wanted + jnp.maximum(errors, 0)), 0) / 8
    misfits = (jnp.sqrt(1 + (errors / scales) ** 2) - 1) * jnp.where(errors < 0, data.shortfall, 1)
    losses = jnp.where(is_finite, misfits + jax.nn.softplus(-log_odds), jax.nn.softplus(log_odds))
    # The errors move as it trains. By the old ones alone, each fit would undo the last.
    changes = _emphasis(jax.lax.stop_gradient(predicted), data.values) / data.emphases
    return (jnp.minimum(changes, _MOST_CHANGE) * losses).mean() + _penalty(network, data)


@runs_long
def _train(network: Network, data: _Data, num_steps: Array, rate: Array) -> Network:
    trained = {name: matrix for name, matrix in network._asdict().items() if matrix.size}

    def filled(matrices: tuple[Array, ...]) -> Network:
        return network._replace(**dict(zip(trained, matrices, strict=True)))

    def gradient(matrices: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        start = step % (_NUM_POINTS // _BATCH) * _BATCH
        inputs, values, emphases = (
            jax.lax.dynamic_slice_in_dim(rows, start, _BATCH, -1) for rows in data[:3]
        )
        batch = data._replace(inputs=inputs, values=values, emphases=emphases)
        return jax.grad(lambda matrices: _loss(filled(matrices), batch))(matrices)

    return filled(soap(gradient, tuple(trained.values()), num_steps, rate))


def fit_surrogate(
    key: AnyArray,
    previous: Surrogate,
    points: AnyArray,
    values: AnyArray,
    exists: AnyArray,
    gaussian: Gaussian,
    typical: AnyArray,
    training: Training,
    anchor: Surrogate | None = None,
) -> Surrogate:
    """Train on from `previous`. `gaussian` and `typical` are the posterior's rough shape and its
    usual log density, which say where the fit must be good. An `anchor` is the surrogate of a
    similar density, which the fit leaves only as far as the values demand."""
    xp, dimension = namespace(points), len(points)
    pick_key, shuffle_key = xp.split_key(key)
    points, values, exists = xp.among(exists, points, values, exists)
    depth = 6 + 2 * dimension**0.5
    exists = exists & (xp.abs(gaussian.whiten(points)).max(axis=0) < _MOST_SPREAD)
    lift = xp.maximum(typical - training.lowest, 0)
    values = xp.where(values > -np.inf, xp.maximum(values - typical + lift, -1e30), -np.inf)
    predicted = previous.predict(points) - previous.offset + lift
    emphases = _emphasis(predicted, values)
    weights = exists * xp.where(values > -2 * depth, 1, _FAR_WEIGHT) * emphases
    chosen = resample(pick_key, weights, _NUM_POINTS)
    chosen = chosen[xp.argsort(xp.uniform(shuffle_key, (_NUM_POINTS,)))]
    points, values = points[:, chosen], values[chosen]
    start = anchor or _reframed(previous, _widened(gaussian, points, values > -depth), typical)
    count = xp.asarray(1 + exists.sum())
    data = _Data(
        start.inputs(points),
        values,
        emphases[chosen],
        xp.asarray(depth),
        count,
        xp.asarray(training.shortfall),
        xp.asarray(lift),
        anchor.network if anchor else None,
    )
    data = jax.tree.map(lambda array: array.astype(np.float32), data)

    schedule = xp.asarray(training.num_steps, np.int32), xp.asarray(training.rate, np.float32)
    trained = call(_train, start.network, data, *schedule)
    return Surrogate(start.frame, typical, jax.tree.map(xp.asarray, trained))
