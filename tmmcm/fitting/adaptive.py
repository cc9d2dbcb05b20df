"""Grow a stack of layers for as long as each one improves the score of held-out points."""

from typing import NamedTuple

import numpy as np

from tmmcm.arrays import entry, namespace
from tmmcm.fitting.conditional import fit_conditional
from tmmcm.fitting.marginal import fit_marginal
from tmmcm.fitting.moments import Gaussian, fit_gaussian, log_normal_at
from tmmcm.fitting.structure import find_structure, num_parents
from tmmcm.maps.affine import Affine
from tmmcm.maps.base import Composition, Map
from tmmcm.maps.layers import (
    MARGINAL_KNOTS,
    MARGINAL_REACH,
    Conditional,
    Marginal,
    ShiftAndScale,
    Stack,
)
from tmmcm.types import AnyArray

MAX_LAYERS = 4
_FOLDS = 8
_THREADED_ABOVE = 4000  # Points. With fewer, NumPy holds the interpreter lock most of the time.
_MIN_GAIN = 0.02  # Nats per held-out point.
_WORST_SCORE = 30.0  # Nats below the median. One wild prediction must not decide a comparison.
_FOR_MEDIAN = 64  # Points.
_POINTS_FOR_DEPTH = 20  # For each dimension. With fewer, a further layer would pass only by luck.
_ROTATION_STEPS = 15


class _Layer(NamedTuple):
    transport: Map
    references: AnyArray
    log_density: AnyArray  # Of the input points, under the layer and a normal reference.


def _fit_layer(
    key: AnyArray, points: AnyArray, weights: AnyArray, frame: Affine, is_cautious: AnyArray
) -> _Layer:
    """Standardise by `frame`, then each variable given its parents, then each marginal."""
    xp, dimension, inputs = namespace(points), len(points), frame.whitened(points)
    order, parents = find_structure(key, inputs, weights, shuffle=is_cautious)
    steepest = xp.where(is_cautious, 1.3, 20.0)

    def fit_variable(place: AnyArray) -> tuple[Conditional, Marginal, AnyArray, AnyArray]:
        conditional, mean, log_scale = fit_conditional(
            inputs, weights, order[place], parents[place], place
        )
        residuals = (inputs[order[place]] - mean) * xp.exp(-log_scale)
        spline, reference, slope = fit_marginal(residuals, weights, steepest)
        return conditional, spline, reference, xp.log(slope) - log_scale

    threaded = dimension > 4 and len(weights) > _THREADED_ABOVE
    conditionals, splines, references, log_slopes = xp.tabulate(fit_variable, dimension, threaded)
    splines, references = entry((splines, references), xp.argsort(order))
    transport = Composition((frame, ShiftAndScale(conditionals), splines))
    log_det = log_slopes.sum(axis=0) + frame.log_det
    return _Layer(transport, references, log_det + log_normal_at(references))


def _skewed_axes(gaussian: Gaussian, points: AnyArray, weights: AnyArray) -> Gaussian:
    """Turn to the axes along which the points are most skewed (FastICA), so a spline can act."""
    xp, white = namespace(points), gaussian.whiten(points)

    def turn(_: AnyArray, rotation: AnyArray) -> AnyArray:
        left, _, right = xp.linalg.svd(((rotation @ white) ** 2 * weights) @ white.T)
        return left @ right

    rotation = xp.repeat(_ROTATION_STEPS, turn, xp.eye(len(points)))
    return Gaussian(gaussian.mean, gaussian.factor @ rotation.T)


def _best_layer(
    key: AnyArray, points: AnyArray, weights: AnyArray, depth: AnyArray, is_cautious: AnyArray
) -> tuple[_Layer, AnyArray]:
    """The layer in the frame that suits it best, and what it gains on held-out points."""
    xp, count = namespace(points), len(weights)
    sees_all_parents = num_parents(len(points)) >= len(points) - 1
    # Neighbours are held out together, or the repeated states of a chain would leak across.
    held_out = weights * (xp.arange(count) * (4 * _FOLDS) // count % _FOLDS == depth)
    # The first layer is always kept, so with one frame to try there is nothing to decide.
    is_certain = (depth == 0) & sees_all_parents
    training = xp.where(is_certain, weights, (weights - held_out) / (1 - held_out.sum()))
    gaussian = fit_gaussian(points, training)

    def score(log_density: AnyArray) -> AnyArray:
        log_density = xp.fmax(log_density, -1e30)
        some = xp.sort(log_density[:: -(-count // _FOR_MEDIAN)])
        return xp.maximum(log_density, some[len(some) // 2] - _WORST_SCORE) @ held_out

    def fit(index: AnyArray) -> tuple[_Layer, AnyArray]:
        # The user's own axes usually show the structure best, and are tried first.
        is_turned = depth > 0 if sees_all_parents else index > 0
        own_axes = Gaussian(gaussian.mean, xp.diag(gaussian.scales))
        frame = xp.when(is_turned, lambda _: _skewed_axes(gaussian, points, training), own_axes)
        layer = _fit_layer(key, points, training, frame.as_map(), is_cautious)
        return layer, score(layer.log_density)

    layers, scores = xp.tabulate(fit, 1 if sees_all_parents else 2)
    best = xp.argmax(scores)
    return entry(layers, best), (scores[best] - score(log_normal_at(points))) / held_out.sum()


def linear_stack(frame: Affine) -> Stack:
    """The map that only whitens, in the shape of those that `fit_stack` returns."""
    xp, dimension = namespace(frame.centre), frame.dimension
    width = num_parents(dimension)
    shapes = (width,), (width, width), (2, width), (width + 2, (width + 1) * (width + 2) // 2)
    conditionals = Conditional(
        xp.arange(dimension, dtype=np.int32),
        xp.zeros((dimension, width), np.int32),
        *(xp.zeros((dimension, *shape)) for shape in (*shapes, (width,), (2,))),
    )
    knots = xp.tile(xp.linspace(-MARGINAL_REACH, MARGINAL_REACH, MARGINAL_KNOTS), (dimension, 1))
    parts = frame, ShiftAndScale(conditionals), Marginal(knots, xp.ones_like(knots))
    layers = xp.copies(Composition(parts), MAX_LAYERS)
    return Stack(layers, xp.arange(MAX_LAYERS) < 1)


def fit_stack(
    key: AnyArray, points: AnyArray, weights: AnyArray, is_cautious: AnyArray = False
) -> Stack:
    """Fit to weighted columns; through `xp.attempt`, as it may fail.

    A cautious fit has one layer, cuts no tail short, and shuffles the order of variables where it
    hardly matters, so that its mistakes are not those of the other kind.
    """
    xp, dimension = namespace(points), len(points)
    points, weights = xp.among(weights > 0, points, weights / weights.sum())
    is_ample = 1 / (weights @ weights) > _POINTS_FOR_DEPTH * dimension
    max_layers = xp.where(is_ample & ~xp.asarray(is_cautious), MAX_LAYERS, 1)

    def deepen(state: tuple[AnyArray, AnyArray, Stack, AnyArray]) -> tuple[AnyArray, ...]:
        _, depth, stack, points = state
        layer, gain = _best_layer(key, points, weights, depth, is_cautious)
        is_kept = (depth == 0) | (gain > _MIN_GAIN)
        layers = xp.put_entry(stack.layers, depth, layer.transport)
        stack = xp.choose(is_kept, Stack(layers, xp.put(stack.active, depth, True)), stack)
        references = xp.clip(xp.nan_to_num(layer.references), -10, 10)
        return is_kept & (depth + 1 < max_layers), depth + 1, stack, references

    eye = xp.eye(dimension)
    empty = linear_stack(Affine(xp.zeros(dimension), eye, eye, xp.zeros(())))
    return xp.while_loop(lambda state: state[0], deepen, (True, 0, empty, points))[2]
