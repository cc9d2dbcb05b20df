"""Sparse regression of one variable's mean and scale on its parents."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tmmcm.arrays import namespace, tiny
from tmmcm.fitting.selection import Cubics, Gram, cubic_terms, forward_selection
from tmmcm.maps.layers import Conditional
from tmmcm.types import AnyArray

# A term enters when its squared t statistic passes the threshold for its degree.
_THRESHOLDS = np.array([0.0, 2, 4, 9])
_MAX_SWEEPS = 4
_SCALE_STEPS = 3
_LENGTHS = np.array([1, 0.3, 0.1, 0])  # Of a step in the scale; the first that does no harm.
# In standard deviations: polynomials are trusted this far past the data, and never past the reach.
_MARGIN, _REACH = 1.5, 5.5


def _scepticism(moments: Sequence[Callable], counts: AnyArray, precisions: AnyArray) -> AnyArray:
    """How much to raise each term's threshold, given the weighted sums of its second and fourth
    powers. A term that lives on a few points, or on heavy ones, is noisier than the sample's
    overall size suggests."""
    (second, fourth), precisions = moments, precisions / precisions.max()
    information = second(precisions) + tiny(counts)
    heaviness = second(precisions * counts) / information
    concentration = fourth(precisions**2) / information**2
    return namespace(counts).maximum(heaviness, 1) * (1 + 3 * concentration)


def _log_rms(values: AnyArray, weights: AnyArray) -> AnyArray:
    return 0.5 * namespace(values).log(weights @ values**2 + tiny(values))


def _scale_loss(residual: AnyArray, log_scale: AnyArray, weights: AnyArray) -> AnyArray:
    """Minus the Laplace log likelihood at the best level. One wild residual does not rule it."""
    xp = namespace(residual)
    return log_scale @ weights + xp.log(xp.exp(-log_scale) @ (xp.abs(residual) * weights))


def _first_log_scale(target: AnyArray, linear: AnyArray, weights: AnyArray) -> AnyArray:
    """A line through log residuals, about the linear regression or about the median: in a funnel
    the regression's noise is wider than the neck."""
    xp = namespace(target)
    median, counts = xp.weighted_median(target, weights), weights / (weights @ weights)
    gram = Gram.of(linear, counts)
    # The inputs are white, so their moments are the linear regression.
    residuals = xp.stack([target - linear @ (weights * target) @ linear, target - median])

    def fit(index: AnyArray) -> tuple[AnyArray, AnyArray]:
        residual = residuals[index]
        log_sizes = xp.log(xp.abs(residual) + tiny(residual))
        moments = linear @ (counts * xp.maximum(log_sizes, weights @ log_sizes - 5))
        log_scale = forward_selection(gram, moments, xp.full(len(linear), 16.0)) @ linear
        level = _log_rms(residual * xp.exp(-log_scale), weights)
        return _scale_loss(residual, log_scale, weights), log_scale + level

    losses, log_scales = xp.tabulate(fit, 2)
    return log_scales[xp.argmin(losses)]


def _fit_mean_and_scale(
    target: AnyArray, terms: Cubics, weights: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Weighted maximum likelihood, by turns for a cubic mean and a quadratic log scale."""
    xp, scale_terms, squares = namespace(target), terms.quadratic, terms.squared()
    counts = weights / (weights @ weights)  # They sum to the effective number of points.
    thresholds = xp.array(_THRESHOLDS[cubic_terms(len(terms.linear) - 1)[2]])
    scale_gram, powers = Gram.of(scale_terms, 2 * counts), (squares, squares.squared())
    of_scale = [partial(xp.matmul, power.quadratic) for power in powers]
    scale_thresholds = 1.5 * thresholds[: len(scale_terms)] * _scepticism(of_scale, counts, counts)
    log_scale = _first_log_scale(target, terms.linear, weights)
    of_mean = [power.moments for power in powers]
    thresholds = thresholds * _scepticism(of_mean, counts, counts * xp.exp(-2 * log_scale))

    def regress(log_scale: AnyArray) -> AnyArray:
        moments = scale_terms @ (2 * counts * log_scale)
        return forward_selection(scale_gram, moments, scale_thresholds)

    def improve_scale(residual: AnyArray, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        # Fisher scoring, with a score that grows slowly far out.
        scale, _, steps = state
        log_scale = scale @ scale_terms
        z = residual * xp.exp(-log_scale)
        score = xp.log1p(z**2 * xp.exp(-2 * _log_rms(z, weights)) / 8) + tiny(z)
        step = regress(log_scale + 0.63 * (score / (weights @ score) - 1)) - scale
        change, lengths = step @ scale_terms, xp.array(_LENGTHS)
        losses = _scale_loss(residual, log_scale + lengths[:, None] * change, weights)
        # Dropping a term may cost a little; a step that costs more has overshot.
        length = lengths[xp.argmax(losses < losses[-1] + 10 / counts.sum())]
        moved = weights @ change**2 - (weights @ change) ** 2
        return scale + length * step, length**2 * moved, steps + 1

    def sweep(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        mean, scale, before, _, sweeps = state
        mean = terms.regress(squares, target, counts * xp.exp(-2 * before), thresholds, mean)
        residual = target - terms.combined(mean)
        scale, *_ = xp.while_loop(
            lambda state: (state[1] > 0.002) & (state[2] < _SCALE_STEPS),
            lambda state: improve_scale(residual, state),
            (scale, xp.ones(()), 0),
        )
        log_scale = scale @ scale_terms
        level = _log_rms(residual * xp.exp(-log_scale), weights)
        change = weights @ (log_scale + level - before) ** 2
        return mean, xp.put(scale, 0, scale[0] + level), log_scale + level, change, sweeps + 1

    start = xp.zeros(len(thresholds)), regress(log_scale), log_scale, xp.ones(()), 0
    mean, scale, *_ = xp.while_loop(lambda s: (s[3] > 0.01) & (s[4] < _MAX_SWEEPS), sweep, start)
    # A fit to few points is off somewhere, and too narrow costs a chain more than too wide.
    return mean, xp.put(scale, 0, scale[0] + 1.5 / xp.sqrt(counts.sum()))


def _extremes(values: AnyArray, used: AnyArray) -> AnyArray:
    xp = namespace(values)
    least, most = xp.where(used, values, np.inf), xp.where(used, values, -np.inf)
    return xp.stack([least.min(axis=-1), most.max(axis=-1)])


def fit_conditional(
    points: AnyArray, weights: AnyArray, variable: AnyArray, parents: AnyArray, count: AnyArray
) -> tuple[Conditional, AnyArray, AnyArray]:
    """The conditional on the first `count` of `parents`, and its mean and log scale at every point.

    `weights` sum to 1. Points of weight zero are predicted but play no part in the fit.
    """
    xp, width = namespace(points), len(parents)
    parents = xp.head(parents, count)
    exists, used = xp.arange(len(parents)) < count, weights > 0
    centre = points[parents] @ weights
    centred = (points[parents] - centre[:, None]) * exists[:, None]
    # By QR, so that a thin ridge survives rounding.
    rows = xp.concatenate([(centred * xp.sqrt(weights)).T, xp.diag(1.0 - exists)])
    whiten = xp.linalg.inv(xp.linalg.qr(rows, mode="r").T) * exists
    inputs = whiten @ centred
    margins = xp.array([[-_MARGIN], [_MARGIN]])
    input_range = xp.clip(_extremes(inputs, used) + margins, -_REACH, _REACH)
    clipped = xp.clip(inputs, *input_range[..., None])
    terms = Cubics.of(clipped)
    rows, columns, degrees = cubic_terms(len(parents))
    mean, scale = _fit_mean_and_scale(points[variable], terms, weights)

    slope, log_scale = mean[degrees == 1], scale @ terms.quadratic
    scale_range = _extremes(log_scale, used)
    scale_range += xp.clip(0.3 * (scale_range - scale_range[::-1]), -2, 2)
    coefficients = xp.zeros((width + 2, (width + 1) * (width + 2) // 2))
    coefficients = xp.put(coefficients, (rows, columns), mean)
    coefficients = xp.put(coefficients, (-1, slice(len(scale))), scale)
    filled = slice(len(parents))
    conditional = Conditional(
        xp.asarray(variable, np.int32),
        xp.put(xp.zeros(width, np.int32), filled, parents),
        xp.put(xp.zeros(width), filled, centre),
        xp.put(xp.zeros((width, width)), (filled, filled), whiten),
        xp.put(xp.zeros((2, width)), (slice(2), filled), input_range),
        coefficients,
        xp.put(xp.zeros(width), filled, slope),
        scale_range,
    )
    predicted = terms.combined(mean) + slope @ (inputs - clipped)
    return conditional, predicted, xp.clip(log_scale, *scale_range)
