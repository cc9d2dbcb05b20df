"""Sparse regression of one variable's mean and scale on its parents."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tmmcm.arrays import namespace, tiny
from tmmcm.maps.layers import Conditional
from tmmcm.types import AnyArray

# A term enters when its squared t statistic passes the threshold for its degree.
_THRESHOLDS = np.array([0.0, 2, 4, 9])
_MAX_TERMS = 96  # Chosen for one regression; the search costs their square.
_MAX_SWEEPS = 4
_SCALE_STEPS = 3
_LENGTHS = np.array([1, 0.3, 0.1, 0])  # Of a step in the scale; the first that does no harm.
# In standard deviations: polynomials are trusted this far past the data, and never past the reach.
_MARGIN, _REACH = 1.5, 5.5


def forward_selection(gram: AnyArray, moments: AnyArray, thresholds: AnyArray) -> AnyArray:
    """Least-squares coefficients, zero but for the first term and those that a greedy search
    finds worth their thresholds. `gram` and `moments` are in units of the noise."""
    xp, size = namespace(gram), len(gram)
    floor = float(np.finfo(gram.dtype).eps) ** 0.63 * xp.diag(gram) + tiny(gram)
    # A row of a pivoted Cholesky factor, and beside it the same direction in coefficients.
    both, most = xp.concatenate([gram, xp.eye(size)], axis=1), min(size, _MAX_TERMS)

    def add_term(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        _, count, term, rows, variances, residual = state
        done = xp.head(rows, count)
        row = (both[term] - done[:, term] @ done) / xp.sqrt(variances[term])
        residual = residual - row * (residual[term] / row[term])
        variances = variances - row[:size] ** 2
        excess = (variances > floor) * residual[:size] ** 2 / xp.maximum(variances, floor)
        excess -= thresholds
        term, rows = excess.argmax(), xp.append_row(rows, count, row)
        return (excess[term] > 0) & (count + 1 < most), count + 1, term, rows, variances, residual

    residual = xp.concatenate([moments, xp.zeros(size)])
    start = True, 0, xp.zeros((), int), xp.zeros((most, 2 * size)), xp.diag(gram), residual
    return -xp.while_loop(lambda state: state[0], add_term, start)[-1][size:]


@cache
def _cubic_terms(num_parents: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Each monomial's row and column in `Conditional.coefficients`, and its degree. Those of
    row 0, up to degree 2, come first."""
    pairs = [(j, k) for k in range(num_parents + 1) for j in range(k + 1)]
    terms = [
        (i, column, (i > 0) + (j > 0) + (k > 0))
        for i in range(num_parents + 1)
        for column, (j, k) in enumerate(pairs)
        if i == 0 or 0 < j <= k <= i
    ]
    rows, columns, degrees = np.array(terms).T
    return rows, columns, degrees


def _monomials(inputs: AnyArray) -> AnyArray:
    xp = namespace(inputs)
    padded = xp.concatenate([xp.ones((1, inputs.shape[1])), inputs])
    later, earlier = np.tril_indices(len(padded))
    rows, columns, _ = _cubic_terms(len(inputs))
    terms = (padded[later] * padded[earlier])[columns]
    terms *= padded[rows]
    return terms


def _gram(terms: AnyArray, weights: AnyArray) -> AnyArray:
    scaled = terms * namespace(terms).sqrt(weights)
    return scaled @ scaled.T


def _scepticism(squares: AnyArray, counts: AnyArray, precisions: AnyArray) -> AnyArray:
    """How much to raise each term's threshold, given its squares at every point. A term that
    lives on a few points, or on heavy ones, is noisier than the sample's overall size suggests."""
    xp, precisions = namespace(squares), precisions / precisions.max()
    information = squares @ precisions + tiny(squares)
    heaviness = squares @ (precisions * counts) / information
    concentration = xp.einsum("ij,ij,j->i", squares, squares, precisions**2) / information**2
    return xp.maximum(heaviness, 1) * (1 + 3 * concentration)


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
    order, counts = xp.argsort(target), weights / (weights @ weights)
    median = target[order[xp.argmax(xp.cumsum(weights[order]) >= 0.5)]]
    gram = _gram(linear, counts)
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
    target: AnyArray, terms: AnyArray, weights: AnyArray, degrees: NDArray[Any]
) -> tuple[AnyArray, AnyArray]:
    """Weighted maximum likelihood, by turns for a cubic mean and a quadratic log scale."""
    xp = namespace(target)
    counts = weights / (weights @ weights)  # They sum to the effective number of points.
    thresholds, squares, size = xp.array(_THRESHOLDS[degrees]), terms**2, np.sum(degrees <= 2)
    scale_terms, scale_gram = terms[:size], 2 * _gram(terms[:size], counts)
    scale_thresholds = 1.5 * thresholds[:size] * _scepticism(squares[:size], counts, counts)
    log_scale = _first_log_scale(target, terms[degrees <= 1], weights)
    thresholds = thresholds * _scepticism(squares, counts, counts * xp.exp(-2 * log_scale))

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
        _, scale, before, _, sweeps = state
        precisions = counts * xp.exp(-2 * before)
        moments = terms @ (precisions * target)
        mean = forward_selection(_gram(terms, precisions), moments, thresholds)
        residual = target - mean @ terms
        scale, *_ = xp.while_loop(
            lambda state: (state[1] > 0.002) & (state[2] < _SCALE_STEPS),
            lambda state: improve_scale(residual, state),
            (scale, xp.ones(()), 0),
        )
        log_scale = scale @ scale_terms
        level = _log_rms(residual * xp.exp(-log_scale), weights)
        change = weights @ (log_scale + level - before) ** 2
        return mean, xp.put(scale, 0, scale[0] + level), log_scale + level, change, sweeps + 1

    start = xp.zeros(len(terms)), regress(log_scale), log_scale, xp.ones(()), 0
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
    terms = _monomials(clipped)
    rows, columns, degrees = _cubic_terms(len(parents))
    mean, scale = _fit_mean_and_scale(points[variable], terms, weights, degrees)

    slope, log_scale = mean[degrees == 1], scale @ terms[: len(scale)]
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
    predicted = mean @ terms + slope @ (inputs - clipped)
    return conditional, predicted, xp.clip(log_scale, *scale_range)
