"""Laws in reference space. Their heavy tails make up for a map that is too narrow somewhere."""

from math import lgamma, log, pi
from typing import NamedTuple

from tmmcm.arrays import namespace, squared_norms, sum_rows
from tmmcm.types import AnyArray

FREEDOM = 4  # Of every Student t here; the closed forms below hold for this value alone.
_WIDE_SCALE = 1.9
_WIDE_COORDINATES = 3.0


class Normal(NamedTuple):
    def sample(self, key: AnyArray, normals: AnyArray) -> AnyArray:
        """Each law makes its draws of standard normal ones."""
        return normals

    def log_prob(self, references: AnyArray) -> AnyArray:
        return self.at(squared_norms(references), len(references))

    def at(self, squared_radii: AnyArray, dimension: int) -> AnyArray:
        return -0.5 * (squared_radii + dimension * log(2 * pi))


class Student(NamedTuple):
    """Round, with all coordinates widened together."""

    def sample(self, key: AnyArray, normals: AnyArray) -> AnyArray:
        xp = namespace(normals)
        uniforms = 1 - xp.uniform(key, (FREEDOM // 2, normals.shape[1]))
        return normals / xp.sqrt(-2 * xp.log(uniforms.prod(axis=0)) / FREEDOM)

    def log_prob(self, references: AnyArray) -> AnyArray:
        return self.at(squared_norms(references), len(references))

    def at(self, squared_radii: AnyArray, dimension: int) -> AnyArray:
        half = (FREEDOM + dimension) / 2
        constant = lgamma(half) - lgamma(FREEDOM / 2) - dimension / 2 * log(FREEDOM * pi)
        return constant - half * namespace(squared_radii).log(1 + squared_radii / FREEDOM)


class FewWide(NamedTuple):
    """A few coordinates at a time come from a wide t. Widening all of them at once would waste
    nearly every draw, since a map is seldom wrong in more than one or two."""

    @staticmethod
    def _share(dimension: int) -> float:
        return min(_WIDE_COORDINATES / dimension, 0.7)

    def sample(self, key: AnyArray, normals: AnyArray) -> AnyArray:
        xp, share = namespace(normals), self._share(len(normals))
        uniforms = xp.uniform(key, (2, normals.size))

        def widen(columns: AnyArray) -> AnyArray:
            normal, first, second = columns
            chi_squared = -2 * xp.log((1 - first / share) * (1 - second))
            return _WIDE_SCALE * normal / xp.sqrt(chi_squared / FREEDOM)

        # Given that it is below the share, the first uniform is uniform there.
        columns = xp.concatenate([normals.reshape(1, -1), uniforms])
        flat = xp.apply_where(uniforms[0] < share, widen, columns, columns[0])
        return flat.reshape(normals.shape)

    def log_prob(self, references: AnyArray) -> AnyArray:
        xp, share, squares = namespace(references), self._share(len(references)), references**2
        base = 1 / (1 + squares / (FREEDOM * _WIDE_SCALE**2))
        wide = share * 3 / (8 * _WIDE_SCALE) * base * base * xp.sqrt(base)
        narrow = (1 - share) / (2 * pi) ** 0.5 * xp.exp(xp.maximum(-0.5 * squares, -80))
        return sum_rows(xp.log(wide + narrow))
