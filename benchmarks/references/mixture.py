"""A mixture of Student's t laws, as a proposal that owes nothing to the package's own."""

from typing import NamedTuple

import numpy as np
from scipy import special

DEGREES = 8
_CHUNK = 4096


class Mixture(NamedTuple):
    """`factors` are the Cholesky factors of the parts' scale matrices."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        dimension = points.shape[1]
        squares = np.array(
            [
                np.sum(((points - mean) @ inverse.T) ** 2, axis=1)
                for mean, inverse in zip(self.means, np.linalg.inv(self.factors), strict=True)
            ]
        )
        power = (DEGREES + dimension) / 2
        log_volumes = np.linalg.slogdet(np.sqrt(DEGREES * np.pi) * self.factors)[1]
        log_volumes += special.gammaln(DEGREES / 2) - special.gammaln(power)
        return (np.log(self.weights) - log_volumes)[:, None] - power * np.log1p(squares / DEGREES)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        chunks = np.array_split(points, 1 + len(points) // _CHUNK)
        return np.concatenate([special.logsumexp(self.log_terms(own), axis=0) for own in chunks])

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Centres, and offsets from them."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1]))
        noise /= np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
        return self.means[chosen], np.einsum("nij,nj->ni", self.factors[chosen], noise)


def fit_mixture(rng: np.random.Generator, points: np.ndarray, count: int) -> Mixture:
    """Expectation-maximisation, roughly: a part's scale matrix is its points' covariance, pulled
    slightly towards the overall one, so it is a little wider than they are."""
    overall = np.cov(points.T)
    means = points[rng.choice(len(points), count, replace=False)]
    mixture = Mixture(np.ones(count), means, np.array([np.linalg.cholesky(overall)] * count))
    for _ in range(20):
        shares = special.softmax(mixture.log_terms(points), axis=0) + 1e-12
        sizes = shares.sum(axis=1)
        means = shares @ points / sizes[:, None]
        scatter = [
            (own * (points - mean).T) @ (points - mean) + 0.1 * overall
            for own, mean in zip(shares, means, strict=True)
        ]
        factors = np.linalg.cholesky(np.array(scatter) / (sizes[:, None, None] + 0.1))
        mixture = Mixture(sizes / sizes.sum(), means, factors)
    return mixture
