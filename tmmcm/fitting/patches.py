"""Fit a mixture of patches to weighted points, by EM that splits the patches that fit worst."""

import jax
import numpy as np

from tmmcm.arrays import entry, namespace, tiny
from tmmcm.fitting.moments import fit_gaussian
from tmmcm.maps.affine import Affine
from tmmcm.maps.patches import Patch, num_parents, num_terms, quadratic_terms
from tmmcm.types import AnyArray

_LEAST_CLAIM = 0.02  # A point that a patch has less of is left out of its fit.
_NO_CLAIM = -80.0  # Nats. Exponentials that underflow are slow.
_TERM_EVIDENCE = 5.0  # The squared t statistic below which a term of a bend is dropped.
_CAUTION = 1.0  # How much a patch is widened for each parameter that it has for each point.


def least_points(dimension: int) -> int:
    """Effective points, below which a patch is not worth fitting."""
    return 5 * dimension + 20


def straight_patch(frame: Affine) -> Patch:
    xp, dimension = namespace(frame.centre), frame.dimension
    bends = xp.zeros((dimension, num_terms(num_parents(dimension))))
    return Patch(frame, bends, xp.ones(dimension))


def _principal_axes(points: AnyArray, weights: AnyArray, units: AnyArray) -> Affine:
    xp, gaussian = namespace(points), fit_gaussian(points, weights)
    left, lengths, _ = xp.linalg.svd(gaussian.factor / units[:, None])
    log_det = -xp.log(lengths * units).sum()
    return Affine(
        gaussian.mean, (left / lengths).T / units, units[:, None] * left * lengths, log_det
    )


def _fit_patch(points: AnyArray, weights: AnyArray, units: AnyArray, may_bend: bool) -> Patch:
    xp, dimension, size = namespace(points), len(points), 1 / (weights @ weights)
    frame = _principal_axes(points, weights, units)
    if not may_bend:
        return straight_patch(frame)
    axes = frame.whitened(points)
    terms = quadratic_terms(axes)
    # The terms are nested, so one factorisation serves the regressions of all the axes.
    scaled, ridge = terms * xp.sqrt(weights), float(np.finfo(points.dtype).eps) ** 0.6
    inverse_root = xp.linalg.inv(xp.linalg.cholesky(scaled @ scaled.T + ridge * xp.eye(len(terms))))
    counts = num_terms(xp.minimum(xp.arange(dimension), num_parents(dimension)))
    is_allowed = xp.arange(len(terms)) < xp.minimum(counts, size / 4)[:, None]
    gains = is_allowed * ((axes * weights) @ terms.T @ inverse_root.T)
    noise = xp.maximum(1 - (gains**2).sum(axis=1), ridge)[:, None] / (0.75 * size)
    gains *= xp.maximum(1 - _TERM_EVIDENCE * noise / (gains**2 + tiny(gains)), 0)
    bends = gains @ inverse_root
    variances = (axes - bends @ terms) ** 2 @ weights
    num_fitted = dimension + (gains != 0).sum(axis=1)
    return Patch(frame, bends, xp.sqrt(variances * (1 + 2 * _CAUTION * num_fitted / size)))


def _sizes(claimed: AnyArray) -> AnyArray:
    return claimed.sum(axis=-1) ** 2 / ((claimed**2).sum(axis=-1) + tiny(claimed) ** 2)


def claims_of(log_parts: AnyArray, shares: AnyArray) -> AnyArray:
    """(part, count): each part's share of each point."""
    xp = namespace(log_parts)
    terms = log_parts + xp.log(shares)[:, None]
    densities = xp.exp(xp.fmax(terms - terms.max(axis=0), _NO_CLAIM)) * (terms > -np.inf)
    return densities / xp.maximum(densities.sum(axis=0), 1)


def split(
    key: AnyArray,
    points: AnyArray,
    weights: AnyArray,
    claims: AnyArray,
    misfits: AnyArray,
    most: AnyArray,
    num_spare: AnyArray = 0,
) -> AnyArray:
    """Claims in which patches with too few points have gone, and those whose points have the
    greatest `misfits` are cut in two, until there are `most`. No patch is cut twice. Those that
    would be missed least make room for `num_spare` cuts."""
    xp, least = namespace(points), least_points(len(points))
    sizes, units = _sizes(claims * weights), _units(points, weights)
    alive = (sizes >= least) | (sizes == sizes.max())
    worth = xp.where(alive, -xp.log1p(-0.99 * claims) @ weights, -1)
    alive &= xp.argsort(xp.argsort(-worth)) < most - num_spare + (num_spare == 0) * len(claims)
    # Points that have lost their patch go to the next best.
    claims = (claims + tiny(claims)) * alive[:, None]
    claims /= claims.sum(axis=0)
    needs = (sizes > 3 * least) * (claims @ (weights * misfits))
    worst, free = xp.argsort(-needs), xp.argsort(alive, stable=True)

    def cut(rank: AnyArray, claims: AnyArray) -> AnyArray:
        claim = claims[worst[rank]]
        own, shares = xp.among(claim > _LEAST_CLAIM, points, claim * weights)
        frame = _principal_axes(own, shares / shares.sum(), units)
        axes = frame.whitened(own)
        # Across the axis that most of the skew and curvature lie along, more or less.
        bend = xp.abs(axes**2 @ (axes * shares).T).sum(axis=1) / shares.sum()
        noise = xp.normal(xp.fold_in(key, rank), bend.shape)
        axis = xp.argmax(bend * xp.exp(0.3 * noise) + 0.3 / (1 + xp.arange(len(bend))))
        side = frame.whiten[axis] @ (points - frame.centre[:, None]) > 0
        return xp.put(xp.put(claims, free[rank], claim * side), worst[rank], claim * ~side)

    def try_to_cut(rank: AnyArray, claims: AnyArray) -> AnyArray:
        # A patch with a faint claim on many points may have too few of its own to fit.
        return xp.attempt(lambda: cut(rank, claims), claims)[0]

    return xp.repeat(xp.clip(most - alive.sum(), 0, (needs > 0).sum()), try_to_cut, claims)


def _units(points: AnyArray, weights: AnyArray) -> AnyArray:
    return namespace(points).sqrt((points - (points @ weights)[:, None]) ** 2 @ weights)


def fit_patches(
    previous: Patch, points: AnyArray, weights: AnyArray, claims: AnyArray, may_bend: bool = True
) -> tuple[Patch, AnyArray]:
    """Each patch fitted to its claim on the points, and its mass: 0 if the fit has failed."""
    xp, units = namespace(points), _units(points, weights)
    claimed = weights * claims * (claims > _LEAST_CLAIM)
    is_fitted = _sizes(claimed) > len(points) + 2
    masses, order = claimed.sum(axis=1), xp.argsort(~is_fitted, stable=True)

    def refit(rank: AnyArray, state: tuple[Patch, AnyArray]) -> tuple[Patch, AnyArray]:
        (patches, have_worked), index = state, order[rank]
        own, shares = xp.among(claimed[index] > 0, points, claimed[index] / masses[index])
        patch, worked = xp.attempt(
            lambda: _fit_patch(own, shares, units, may_bend), entry(patches, index)
        )
        return xp.put_entry(patches, index, patch), xp.put(have_worked, index, worked)

    patches, have_worked = xp.repeat(is_fitted.sum(), refit, (previous, is_fitted))
    return patches, have_worked * masses


def joined(*patches: Patch) -> Patch:
    return jax.tree.map(lambda *leaves: namespace(leaves[0]).concatenate(leaves), *patches)
