"""Gaussian fits. On the host they are in float64, whatever precision the map is applied in."""

from dataclasses import dataclass

import jax
import numpy as np

from tmmcm.arrays import namespace, squared_norms
from tmmcm.maps.affine import Affine
from tmmcm.types import AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussian:
    """The law of mean + factor @ z, for standard normal z."""

    mean: AnyArray
    factor: AnyArray

    @property
    def scales(self) -> AnyArray:
        return namespace(self.factor).linalg.norm(self.factor, axis=-1)

    @property
    def ties(self) -> AnyArray:
        """Each coordinate's spread, over what the others leave of it."""
        return self.scales * namespace(self.factor).linalg.norm(self._inverse_factor(), axis=0)

    @property
    def log_volume(self) -> AnyArray:
        return namespace(self.factor).linalg.slogdet(self.factor)[1]

    def _inverse_factor(self) -> AnyArray:
        return namespace(self.factor).linalg.inv(self.factor / self.scales[:, None]) / self.scales

    def whiten(self, points: AnyArray) -> AnyArray:
        return self._inverse_factor() @ (points - self.mean[:, None])

    def colour(self, references: AnyArray) -> AnyArray:
        return self.mean[:, None] + self.factor @ references

    def sample(self, key: AnyArray, count: int) -> AnyArray:
        return self.colour(namespace(key).normal(key, (len(self.mean), count)))

    def log_prob(self, points: AnyArray) -> AnyArray:
        return log_normal_at(self.whiten(points)) - self.log_volume

    def as_map(self) -> Affine:
        log_det = namespace(self.factor).asarray(-self.log_volume)
        return Affine(self.mean, self._inverse_factor(), self.factor, log_det)


def fit_gaussian(points: AnyArray, weights: AnyArray = None) -> Gaussian:
    """For columns whose weights sum to 1, or are equal. By QR, so that a thin ridge survives
    rounding."""
    xp, count = namespace(points), points.shape[1]
    weights = xp.ones(count) / count if weights is None else weights
    mean = points @ weights
    root = xp.linalg.qr(((points - mean[:, None]) * xp.sqrt(weights)).T, mode="r")
    if len(root) < len(points):
        raise np.linalg.LinAlgError("There are fewer points than dimensions.")
    return Gaussian(mean, root.T)


def log_normal_at(references: AnyArray) -> AnyArray:
    return -0.5 * (squared_norms(references) + len(references) * float(np.log(2 * np.pi)))
