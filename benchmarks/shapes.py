"""Synthetic densities whose marginals are known in closed form or by quadrature."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from tmmcm.problems import Problem, Reference
from tmmcm.problems.problem import QUANTILE_LEVELS

# Mean, standard deviation and quantiles of one coordinate.
Marginal = tuple[float, float, list[float]]


def _normal_mixture(weights: ArrayLike, means: ArrayLike, sds: ArrayLike) -> Marginal:
    """Every marginal here is a mixture of normals, over a quadrature grid if need be."""
    weight, mean, sd = np.broadcast_arrays(*(np.atleast_1d(x) for x in (weights, means, sds)))
    weight = weight / weight.sum()
    center = weight @ mean
    spread = np.sqrt(weight @ (sd**2 + (mean - center) ** 2))

    def excess(point: float, level: float) -> float:
        return weight @ special.ndtr((point - mean) / sd) - level

    ends = center - 20 * spread, center + 20 * spread
    return center, spread, [optimize.brentq(excess, *ends, args=(q,)) for q in QUANTILE_LEVELS]


def _problem(
    name: str,
    logdensity_fn: Callable[[Array], Array],
    marginals: Sequence[Marginal],
    log_integral: float = 0.0,
    start: float = 0.0,
    bound: float = np.inf,
) -> Problem:
    dimension = len(marginals)
    mean, sd, quantiles = (np.array(column) for column in zip(*marginals, strict=True))
    return Problem(
        name=name,
        logdensity_fn=logdensity_fn,
        initial_position=np.full(dimension, start),
        bounds=(np.full(dimension, -bound), np.full(dimension, bound)),
        parameter_names=tuple(f"x{index}" for index in range(dimension)),
        reference=Reference(mean, sd, quantiles.T, log_integral, "closed form or quadrature"),
    )


_GRID = np.linspace(-10.0, 10.0, 20_001)
_STANDARD_NORMAL_WEIGHTS = np.exp(-(_GRID**2) / 2)


def rosenbrock(dimension: int) -> Problem:
    """Independent Rosenbrock pairs (a, b) under a N(0, 3^2) prior on every coordinate."""

    def logdensity_fn(position: Array) -> Array:
        a, b = position[0::2], position[1::2]
        valley = -jnp.sum(10 * (a**2 - b) ** 2 + (a - 1) ** 2)
        return valley + jnp.sum(norm.logpdf(position, 0.0, 3.0))

    # Given a, b is normal, so only a needs quadrature.
    a, spacing = _GRID, _GRID[1] - _GRID[0]
    valley_variance, prior_variance = 1 / 20, 9.0
    total = valley_variance + prior_variance
    over_b = np.sqrt(valley_variance / total) * np.exp(-(a**4) / (2 * total))
    density = over_b * np.exp(-((a - 1) ** 2) - a**2 / 18) / np.sqrt(18 * np.pi)
    shrinkage = prior_variance / total
    pair = [
        _normal_mixture(density, a, spacing / 2),
        _normal_mixture(density, shrinkage * a**2, np.sqrt(shrinkage * valley_variance)),
    ]
    pairs = dimension // 2
    log_integral = pairs * float(np.log(density.sum() * spacing))
    return _problem(f"rosenbrock-{dimension}", logdensity_fn, pair * pairs, log_integral)


def funnel(dimension: int) -> Problem:
    """Neal's funnel: v ~ N(0, 3^2), and the other coordinates have variance exp(v)."""

    def logdensity_fn(position: Array) -> Array:
        v, rest = position[0], position[1:]
        return norm.logpdf(v, 0.0, 3.0) + jnp.sum(norm.logpdf(rest, 0.0, jnp.exp(v / 2)))

    wide = _normal_mixture(_STANDARD_NORMAL_WEIGHTS, 0.0, np.exp(3 * _GRID / 2))
    marginals = [_normal_mixture(1.0, 0.0, 3.0)] + [wide] * (dimension - 1)
    return _problem(f"funnel-{dimension}", logdensity_fn, marginals)


def bananas(dimension: int) -> Problem:
    """An AR(1) chain, a noisy square of each of its links, and the coordinates shuffled."""
    half = dimension // 2
    shuffle = np.random.default_rng(0).permutation(dimension)
    unshuffle = np.argsort(shuffle)

    def logdensity_fn(position: Array) -> Array:
        chain, squares = position[unshuffle[:half]], position[unshuffle[half:]]
        return (
            norm.logpdf(chain[0])
            + jnp.sum(norm.logpdf(chain[1:], 0.8 * chain[:-1], 0.6))
            + jnp.sum(norm.logpdf(squares, chain**2, 0.5))
        )

    link = _normal_mixture(1.0, 0.0, 1.0)
    square = _normal_mixture(_STANDARD_NORMAL_WEIGHTS, _GRID**2, 0.5)
    marginals = [link if index < half else square for index in shuffle]
    return _problem(f"bananas-{dimension}", logdensity_fn, marginals)


def products(dimension: int) -> Problem:
    """Normal pairs (a, b), a noisy product of each, and the coordinates shuffled.

    A product is uncorrelated with both of its factors, so no pair of coordinates shows its mean.
    """
    shuffle = np.random.default_rng(0).permutation(dimension)
    unshuffle = np.argsort(shuffle)

    def logdensity_fn(position: Array) -> Array:
        a, b, product = position[unshuffle.reshape(3, -1)]
        return jnp.sum(norm.logpdf(a) + norm.logpdf(b) + norm.logpdf(product, a * b, 0.5))

    factor = _normal_mixture(1.0, 0.0, 1.0)
    product = _normal_mixture(_STANDARD_NORMAL_WEIGHTS, 0.0, np.hypot(_GRID, 0.5))  # Given a.
    marginals = [factor if index < 2 * dimension // 3 else product for index in shuffle]
    return _problem(f"products-{dimension}", logdensity_fn, marginals)


def shell(dimension: int) -> Problem:
    """A thin sphere, of radius 1 and thickness 0.03, which no triangular map flattens."""

    def logdensity_fn(position: Array) -> Array:
        return -0.5 * ((jnp.linalg.norm(position) - 1) / 0.03) ** 2

    radii, cosines = np.linspace(0.7, 1.3, 121), np.linspace(-1, 1, 1001)[1:-1]
    radial = radii ** (dimension - 1) * np.exp(-0.5 * ((radii - 1) / 0.03) ** 2)
    weights = np.outer(radial, (1 - cosines**2) ** ((dimension - 3) / 2))
    marginal = _normal_mixture(weights.ravel(), np.outer(radii, cosines).ravel(), 1e-3)
    area = 2 * np.pi ** (dimension / 2) / special.gamma(dimension / 2)
    log_integral = float(np.log(area * np.trapezoid(radial, radii)))
    marginals, start = [marginal] * dimension, dimension**-0.5
    return _problem(f"shell-{dimension}", logdensity_fn, marginals, log_integral, start)


def unrotate(positions: np.ndarray) -> np.ndarray:
    """The independent coordinates of `skewed`, which its reference describes."""
    return positions @ stats.ortho_group.rvs(positions.shape[-1], random_state=0)


def skewed(dimension: int) -> Problem:
    """Independent Gumbel variables under a random rotation: dense, and so beyond a sparse map."""

    def logdensity_fn(position: Array) -> Array:
        independent = unrotate(position)
        return -jnp.sum(independent + jnp.exp(-independent))

    law = stats.gumbel_r
    marginals = [(law.mean(), law.std(), law.ppf(QUANTILE_LEVELS).tolist())] * dimension
    return _problem(f"skewed-{dimension}", logdensity_fn, marginals)


def two_modes(dimension: int) -> Problem:
    """Two well separated normals, with the start in the lighter one."""

    def logdensity_fn(position: Array) -> Array:
        light = jnp.log(0.3) + jnp.sum(norm.logpdf(position, -3.0, 0.5))
        heavy = jnp.log(0.7) + jnp.sum(norm.logpdf(position, 3.0, 1.0))
        return jnp.logaddexp(light, heavy)

    # The box cuts off about 1e-12 of the mass for each coordinate, which is ignored.
    marginals = [_normal_mixture([0.3, 0.7], [-3.0, 3.0], [0.5, 1.0])] * dimension
    return _problem(f"two-modes-{dimension}", logdensity_fn, marginals, start=-3.0, bound=10.0)


def scattered(dimension: int) -> Problem:
    """Five small normals of unlike weights and widths, with the start in the first."""
    generator = np.random.default_rng(dimension)
    means = generator.uniform(-6, 6, (5, dimension))
    sds = 0.35 * np.exp(0.25 * generator.standard_normal(means.shape))
    weights = np.array([0.1, 0.35, 0.3, 0.2, 0.05])

    def logdensity_fn(position: Array) -> Array:
        return logsumexp(np.log(weights) + norm.logpdf(position, means, sds).sum(axis=1))

    marginals = [_normal_mixture(weights, *own) for own in zip(means.T, sds.T, strict=True)]
    problem = _problem(f"scattered-{dimension}", logdensity_fn, marginals, bound=10.0)
    return replace(problem, initial_position=means[0])


def peak(dimension: int, offset: float = 0.0) -> Problem:
    """A narrow normal on top of a broad one, or `offset` from its top in every coordinate."""

    def logdensity_fn(position: Array) -> Array:
        broad = jnp.log(0.6) + jnp.sum(norm.logpdf(position))
        narrow = jnp.log(0.4) + jnp.sum(norm.logpdf(position, offset, 0.1))
        return jnp.logaddexp(broad, narrow)

    marginals = [_normal_mixture([0.6, 0.4], [0.0, offset], [1.0, 0.1])] * dimension
    name = f"{'side-' if offset else ''}peak-{dimension}"
    return _problem(name, logdensity_fn, marginals, start=1.0, bound=8.0)


def ridges(dimension: int) -> Problem:
    """In a box: pairs of which only the sum is known, and others that are flat or well known."""
    pairs, bound, total, width = -(-3 * dimension // 10), 4.0, 2.0, 0.05

    def logdensity_fn(position: Array) -> Array:
        sums, known = position[:pairs] + position[pairs : 2 * pairs], position[2 * pairs :: 2]
        return jnp.sum(norm.logpdf(sums, total, width)) + jnp.sum(norm.logpdf(known, 0.0, 0.1))

    spacing = 1e-3
    a = np.arange(spacing / 2 - bound, bound, spacing)
    over_b = special.ndtr((a + bound - total) / width) - special.ndtr((a - bound - total) / width)
    summand, flat = (_normal_mixture(weights, a, spacing / 2) for weights in (over_b, 1.0))
    others = (dimension - 2 * pairs) // 2
    marginals = [summand] * 2 * pairs + [_normal_mixture(1.0, 0.0, 0.1), flat] * others
    log_integral = float(pairs * np.log(over_b.sum() * spacing) + others * np.log(2 * bound))
    return _problem(f"ridges-{dimension}", logdensity_fn, marginals, log_integral, bound=bound)


def plain(dimension: int) -> Problem:
    """In a box: a close fit, of bent ridges and well-known pairs by turns; and a plain of poor
    fits, on which only the last two coordinates matter."""
    bound, share, centre, width, spacing = 4.0, 0.2, 2.0, 0.1, 4e-3

    def bent(a: Array, b: Array) -> Array:
        return norm.logpdf(a, jnp.log10((1 + 10**b) / 2), 0.05)

    def known(a: Array, b: Array) -> Array:
        return norm.logpdf(a, 0.0, 0.05) + norm.logpdf(b, a / 2, 0.1)

    grid = np.arange(spacing / 2 - bound, bound, spacing)
    tables = [np.exp(np.asarray(pair(grid[:, None], grid), float)) for pair in (bent, known)]
    kinds = np.arange(dimension // 2) % 2
    log_mass = sum(np.log(tables[kind].sum() * spacing**2) for kind in kinds)

    def logdensity_fn(position: Array) -> Array:
        a, b = position[0::2], position[1::2]
        close = jnp.sum(jnp.where(kinds, known(a, b), bent(a, b))) - log_mass
        poor = jnp.sum(norm.logpdf(position[-2:], centre, width))
        poor -= (dimension - 2) * np.log(2 * bound)
        return jnp.logaddexp(np.log(1 - share) + close, np.log(share) + poor)

    of_close = [tables[kind].sum(axis=axis) for kind in kinds for axis in (1, 0)]
    of_poor = [np.ones(len(grid))] * (dimension - 2) + [stats.norm.pdf(grid, centre, width)] * 2
    marginals = [
        _normal_mixture(
            (1 - share) * one / one.sum() + share * other / other.sum(), grid, spacing / 2
        )
        for one, other in zip(of_close, of_poor, strict=True)
    ]
    return _problem(f"plain-{dimension}", logdensity_fn, marginals, bound=bound)
