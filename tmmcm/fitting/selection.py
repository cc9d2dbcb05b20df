"""Least squares on the few terms, out of many, that are worth their place."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmmcm.arrays import namespace, tiny
from tmmcm.maps.layers import pair_products, with_ones
from tmmcm.types import AnyArray

_MAX_TERMS = 96  # Chosen for one regression; the search costs their square.
_ROWS_PER_WHOLE = 1 / 16  # Of a Gram matrix's rows: so many, one at a time, cost about half of it.
_CHUNK = 512  # Points whose monomials fit the processor's cache.


@cache
def cubic_terms(num_parents: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Each monomial's row and column in `Conditional.coefficients`, and its degree. Those of
    row 0, up to degree 2, come first."""
    pairs = [(j, k) for k in range(num_parents + 1) for j in range(k + 1)]
    terms = [
        (i, column, (i > 0) + (j > 0) + (k > 0))
        for i in range(num_parents + 1)
        for column, (j, k) in enumerate(pairs)
        if i == 0 or 0 < j <= k <= i
    ]
    rows, columns, degrees = np.array(terms, np.int32).T
    return rows, columns, degrees


class Gram(NamedTuple):
    """The inner products of some terms. A search reads only the rows of those that it chooses."""

    diagonal: AnyArray
    row: Callable[[AnyArray], AnyArray]

    @staticmethod
    def whole(matrix: AnyArray) -> "Gram":
        return Gram(matrix.diagonal(), lambda term: matrix[term])

    @staticmethod
    def of(terms: AnyArray, weights: AnyArray) -> "Gram":
        scaled = terms * namespace(terms).sqrt(weights)
        return Gram.whole(scaled @ scaled.T)


class Cubics(NamedTuple):
    """The monomials up to degree 3 at many points, held as their two factors. Writing them all
    out would take longer than the rest of a fit."""

    linear: AnyArray
    quadratic: AnyArray

    @staticmethod
    def of(inputs: AnyArray) -> "Cubics":
        linear = with_ones(inputs)
        return Cubics(linear, pair_products(linear))

    @property
    def places(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return cubic_terms(len(self.linear) - 1)[:2]

    def squared(self) -> "Cubics":
        return Cubics(self.linear**2, self.quadratic**2)

    def moments(self, weights: AnyArray) -> AnyArray:
        return ((self.linear * weights) @ self.quadratic.T)[self.places]

    def combined(self, coefficients: AnyArray) -> AnyArray:
        xp = namespace(coefficients)
        table = xp.put(xp.zeros((len(self.linear), len(self.quadratic))), self.places, coefficients)
        return xp.einsum("ij,ij->j", table @ self.quadratic, self.linear)

    def _gram_row(self, weights: AnyArray, term: AnyArray) -> AnyArray:
        row, column = (namespace(weights).asarray(place)[term] for place in self.places)
        return self.moments(weights * self.linear[row] * self.quadratic[column])

    def gram(self, weights: AnyArray) -> Gram:
        xp, (rows, columns), count = namespace(weights), self.places, len(weights)
        scaled, size, total = self.linear * xp.sqrt(weights), xp.size_hint(_CHUNK, count), 0
        for start in range(0, count, size):
            terms = self.quadratic[columns, start : start + size]
            terms *= scaled[rows, start : start + size]
            total += terms @ terms.T
        return Gram.whole(total)

    def regress(
        self,
        squares: "Cubics",
        target: AnyArray,
        precisions: AnyArray,
        thresholds: AnyArray,
        before: AnyArray,
    ) -> AnyArray:
        """`forward_selection`, which mostly needs few rows of the Gram matrix; the coefficients of
        a similar regression `before` show if it will not."""
        xp, moments = namespace(target), self.moments(precisions * target)
        few = int(_ROWS_PER_WHOLE * len(moments))

        def by_rows(_: AnyArray) -> AnyArray:
            gram = Gram(squares.moments(precisions), partial(self._gram_row, precisions))
            return forward_selection(gram, moments, thresholds, few)

        def at_once(_: AnyArray) -> AnyArray:
            return forward_selection(self.gram(precisions), moments, thresholds)

        if few < 3:
            return at_once(before)
        chosen = xp.when((before != 0).sum() < few, by_rows, before)
        return xp.when((chosen != 0).sum() >= few, at_once, chosen)


def forward_selection(
    gram: Gram, moments: AnyArray, thresholds: AnyArray, most: int = _MAX_TERMS
) -> AnyArray:
    """Least-squares coefficients, zero but for the first term and those that a greedy search
    finds worth their thresholds. `gram` and `moments` are in units of the noise."""
    xp, size = namespace(moments), len(moments)
    floor = float(np.finfo(moments.dtype).eps) ** 0.63 * gram.diagonal + tiny(moments)
    most, terms = min(size, most), xp.arange(size)

    def add_term(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        _, count, term, rows, variances, residual = state
        done = xp.head(rows, count)
        # A row of a pivoted Cholesky factor, and beside it the same direction in coefficients.
        row = xp.concatenate([gram.row(term), terms == term]) - done[:, term] @ done
        row /= xp.sqrt(variances[term])
        residual = residual - row * (residual[term] / row[term])
        variances = variances - row[:size] ** 2
        excess = (variances > floor) * residual[:size] ** 2 / xp.maximum(variances, floor)
        excess -= thresholds
        term, rows = excess.argmax(), xp.append_row(rows, count, row)
        return (excess[term] > 0) & (count + 1 < most), count + 1, term, rows, variances, residual

    residual = xp.concatenate([moments, xp.zeros(size)])
    start = True, 0, xp.zeros((), int), xp.zeros((most, 2 * size)), gram.diagonal, residual
    return -xp.while_loop(lambda state: state[0], add_term, start)[-1][size:]
