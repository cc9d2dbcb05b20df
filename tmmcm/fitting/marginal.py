"""The spline that makes one standardised coordinate normal."""

import numpy as np

from tmmcm.arrays import namespace
from tmmcm.maps.layers import MARGINAL_KNOTS, MARGINAL_REACH, Marginal
from tmmcm.types import AnyArray

_ROUGHNESS = 3.0
_MIN_GAIN = 5.0  # Nats over the whole sample; noise alone gives about half this.
_MAX_STEPS = 20
_LENGTHS = 0.5 ** np.arange(6)  # Of a step, all tried at once.

_KNOTS = np.linspace(-MARGINAL_REACH, MARGINAL_REACH, MARGINAL_KNOTS)
_BINS = np.linspace(-4 * MARGINAL_REACH, 4 * MARGINAL_REACH, 401)  # Every knot is one of them.
_BIN_WIDTH = float(_BINS[1] - _BINS[0])
# What each knot's slope adds to the spline's slope, and to its value, at each bin.
_HATS = np.stack([np.interp(_BINS, _KNOTS, hat) for hat in np.eye(MARGINAL_KNOTS)])
_RAMPS = np.pad(np.cumsum(_HATS[:, 1:] + _HATS[:, :-1], 1), ((0, 0), (1, 0))) * _BIN_WIDTH / 2
# A hat overlaps only itself and its neighbours. `_BANDS` has each pair's row, or else -1.
_OVERLAPS = np.concatenate([_HATS**2, _HATS[1:] * _HATS[:-1]])
_ROW, _COLUMN = np.indices((MARGINAL_KNOTS, MARGINAL_KNOTS))
_BANDS = np.where(
    abs(_ROW - _COLUMN) > 1, -1, np.minimum(_ROW, _COLUMN) + MARGINAL_KNOTS * (_ROW != _COLUMN)
).astype(np.int32)  # JAX remembers a wider index as it first met it, with or without float64.
_DIFFERENCES = np.diff(np.eye(MARGINAL_KNOTS), axis=0)
_PENALTY = _ROUGHNESS * _DIFFERENCES.T @ _DIFFERENCES


def _fit_slopes(histogram: AnyArray) -> AnyArray:
    """Penalised likelihood by Gauss-Newton; ones if the identity does as well, within noise.

    The penalty is on ratios of neighbouring slopes, so a spline can steepen fast at an edge.
    """
    xp = namespace(histogram)
    tables = map(xp.asarray, (_HATS, _RAMPS, _OVERLAPS))
    counts, hats, ramps, overlaps = xp.among(histogram > 0, histogram, *tables)
    ramps = ramps - (ramps @ counts / counts.sum())[:, None]
    gram, penalty = (ramps * counts) @ ramps.T, xp.asarray(_PENALTY)

    def loss(logs: AnyArray) -> AnyArray:
        slopes = xp.exp(logs)
        squares = (slopes @ gram * slopes / 2 + logs @ penalty * logs).sum(axis=-1)
        return squares - xp.log(slopes @ hats) @ counts

    def improve(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        logs, _, steps = state
        slopes = xp.exp(logs)
        at_bins = slopes @ hats
        gradient = slopes * (gram @ slopes - hats @ (counts / at_bins)) + 2 * penalty @ logs
        bands = xp.append(overlaps @ (counts / at_bins**2), 0)
        hessian = slopes[:, None] * (gram + bands[_BANDS]) * slopes + 2 * penalty
        step = xp.linalg.solve(hessian, gradient)
        trials = logs - xp.asarray(_LENGTHS)[:, None] * step / xp.maximum(1, xp.abs(step).max())
        return trials[xp.argmin(loss(trials))], gradient @ step, steps + 1

    start = xp.zeros(MARGINAL_KNOTS), xp.ones(()), 0
    logs = xp.while_loop(lambda s: (s[1] > 0.2) & (s[2] < _MAX_STEPS), improve, start)[0]
    return xp.where(loss(0 * logs) - loss(logs) > _MIN_GAIN, xp.exp(logs), 1.0)


def fit_marginal(
    row: AnyArray, weights: AnyArray, steepest: AnyArray
) -> tuple[Marginal, AnyArray, AnyArray]:
    """The spline, and its value and slope at every point."""
    xp = namespace(row)
    inside = xp.clip(xp.nan_to_num(row), float(_BINS[0]), float(_BINS[-1]))
    nearest = xp.rint((inside - float(_BINS[0])) / _BIN_WIDTH).astype(np.int32)
    histogram = xp.bincount(nearest, weights / (weights @ weights), len(_BINS))
    slopes = xp.minimum(_fit_slopes(histogram), steepest)
    values = slopes @ xp.asarray(_RAMPS)
    values -= values @ histogram / histogram.sum()
    at_points = (slopes @ xp.asarray(_HATS))[nearest]
    images = values[nearest] + at_points * (row - xp.asarray(_BINS)[nearest])
    return Marginal(values[np.searchsorted(_BINS, _KNOTS - 1e-9)], slopes), images, at_points
