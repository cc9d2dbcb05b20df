"""Which variable comes first, and which few earlier ones each depends on."""

from typing import NamedTuple

from tmmcm.arrays import namespace
from tmmcm.types import AnyArray

_SHUFFLE = 0.02  # Nats per point. Differences below this do not decide the order.
_PRODUCT_EVIDENCE = 40.0  # A squared t statistic that chance does not reach in 100^3 triples.
_PRODUCT_POINTS = 3000  # The search for products costs this times the cube of the dimension.


class Structure(NamedTuple):
    order: AnyArray
    parents: AnyArray  # (place in the order, slot); only the first `place` slots are in use.


def num_parents(dimension: int) -> int:
    """All earlier variables while a full cubic is affordable, and then only a few."""
    return max(dimension - 1, 1) if dimension <= 10 else 6 if dimension <= 20 else 4


def _standardise(rows: AnyArray, weights: AnyArray) -> AnyArray:
    centred = rows - (rows @ weights)[:, None]
    return centred / namespace(rows).sqrt(centred**2 @ weights + 1e-30)[:, None]


def _gain(correlation: AnyArray) -> AnyArray:
    """Nats per point gained by a regression with this correlation."""
    xp = namespace(correlation)
    return -0.5 * xp.log(xp.maximum(1 - correlation**2, 1e-12))


def _product_gains(linear: AnyArray, weights: AnyArray) -> AnyArray:
    """Entry (j, i) is what variable j tells of variable i as a factor of its best product. No
    look at pairs can see that: each factor alone is uncorrelated with it."""
    xp, dimension = namespace(linear), len(linear)
    stride = -(-len(weights) // _PRODUCT_POINTS)
    linear, weights = linear[:, ::stride], weights[::stride] / weights[::stride].sum()
    correlation, squares = (linear * weights) @ linear.T, linear**2
    sizes = xp.sqrt(xp.maximum((squares * weights) @ squares.T - correlation**2, 1e-6))
    index = xp.arange(dimension)

    def best_product(variable: AnyArray) -> AnyArray:
        others = index != variable
        distinct = others & others[:, None] & (index != index[:, None])
        moments = (linear * (weights * linear[variable])) @ linear.T
        scores = xp.where(distinct, xp.abs(moments) / sizes, 0)
        first = xp.argmax(scores.max(axis=1))
        second = xp.argmax(scores[first])
        noise = xp.sum((weights * linear[variable] * linear[first] * linear[second]) ** 2)
        is_real = moments[first, second] ** 2 > _PRODUCT_EVIDENCE * noise
        is_factor = (index == first) | (index == second)
        return is_real * is_factor * _gain(xp.minimum(scores[first, second], 0.999))

    return xp.tabulate(best_product, dimension).T


def find_structure(key: AnyArray, points: AnyArray, weights: AnyArray, shuffle: bool) -> Structure:
    """Put a variable early when it explains others' curvature and spread better than they do
    its own. Then give each variable the parents that explain most of it. `weights` sum to 1."""
    xp, dimension = namespace(points), len(points)
    linear = _standardise(points, weights)
    squares = linear**2
    curved = _standardise(squares - linear * ((squares * linear) @ weights)[:, None], weights)
    # The floor stops the few residuals near zero from ruling the logarithm.
    typical = xp.exp(xp.log(squares + 1e-30) @ weights)[:, None]
    spread = _standardise(xp.log(squares + 0.1 * typical), weights)

    features = xp.concatenate([linear, curved])
    gram = (features * weights) @ features.T
    correlation, curvature = gram[:dimension, :dimension], gram[dimension:, :dimension]
    # Entry (j, i) is what variable j tells of variable i beyond a straight line.
    curve_gain = _gain(curvature / xp.sqrt(xp.maximum(1 - correlation**2, 1e-12)))
    other_gain = _gain((linear * weights) @ spread.T) * (1 - correlation**2)
    if dimension > 2:
        other_gain += _product_gains(linear, weights)
    gain = (curve_gain + other_gain) * (1 - xp.eye(dimension))
    noise = shuffle * _SHUFFLE * xp.normal(key, (dimension,))
    order = xp.argsort(gain.sum(axis=0) - gain.sum(axis=1) + noise)
    places = xp.argsort(order)

    def parents_at(place: AnyArray) -> AnyArray:
        if num_parents(dimension) >= dimension - 1:
            return order[: num_parents(dimension)]
        return _choose_parents(gram, other_gain[:, order[place]], order[place], places < place)

    return Structure(order, xp.tabulate(parents_at, dimension))


def _choose_parents(
    gram: AnyArray, other_gain: AnyArray, variable: AnyArray, is_candidate: AnyArray
) -> AnyArray:
    """Greedily, by what each candidate and its square add to the parents chosen so far."""
    xp, dimension = namespace(gram), len(other_gain)
    width = num_parents(dimension)

    def add_parent(slot: AnyArray, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        chosen, is_candidate, basis = state
        variances = xp.diag(gram) - (basis**2).sum(axis=0)
        covariances = gram[variable] - basis[:, variable] @ basis
        gains = _gain(covariances / xp.sqrt(xp.maximum(variances * variances[variable], 1e-20)))
        gains = gains[:dimension] + gains[dimension:] + other_gain
        parent = xp.argmax(xp.where(is_candidate, gains, -1))
        for half in range(2):
            feature = parent + half * dimension
            direction = gram[feature] - basis[:, feature] @ basis
            direction /= xp.sqrt(xp.maximum(direction[feature], 1e-10))
            basis = xp.put(basis, 2 * slot + half, direction)
        return xp.put(chosen, slot, parent), xp.put(is_candidate, parent, False), basis

    start = xp.zeros(width, int), is_candidate, xp.zeros((2 * width, len(gram)))
    return xp.repeat(width, add_parent, start)[0]
