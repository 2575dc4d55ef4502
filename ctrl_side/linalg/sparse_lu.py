"""Sparse LU that knows how near to singular its matrix is."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .limits import SMALL
from .matrices import Array, Matrix, adjoint, largest, probe, rescaled
from .ordering import elimination_order
from .thresholds import EPSILON

_MOST_DENSE_ROWS = 100
_PIVOT_SHARE = 0.01  # of its column: a diagonal entry above this is taken as the pivot
_MOST_WEAK = 0.4  # a larger share of weak diagonal entries would upset a symmetric order


class _Factors(Protocol):
    shape: tuple[int, int]
    nnz: int

    def solve(self, right: Array, trans: str, /) -> Array: ...


@dataclass(frozen=True)
class SparseLU:
    factors: _Factors
    is_complex: bool
    triangles: SuperLU | None = None  # of the matrix itself, up to a symmetric permutation

    def solve(self, right: Array, trans: str = "N") -> Array:
        if np.iscomplexobj(right) and not self.is_complex:
            return self.solve(right.real, trans) + 1j * self.solve(right.imag, trans)
        return self.factors.solve(right, trans)

    def negative_eigenvalues(self) -> int | None:
        """Of a symmetric matrix, by Sylvester's law. None unless all pivots were diagonal."""
        lu = self.triangles
        if lu is None or (lu.perm_r != lu.perm_c).any():
            return None
        return int((lu.U.diagonal() < 0).sum())

    def smallest_singular_value(self) -> float:
        return self.weakest_directions()[0]

    def weakest_directions(self) -> tuple[float, Array, Array]:
        """The least singular value, from above and sharp if tiny, and its two vectors."""
        right = left = probe(self.factors.shape[0])
        with np.errstate(all="ignore"):
            for trans in "NHN":
                left = right / np.linalg.norm(right)
                right = self.solve(left, trans)
            growth = float(np.linalg.norm(right))
            return 1 / growth if 0 < growth < np.inf else 0.0, left, right / growth


class _Bordered:
    """Solves with a few dense rows, such as gains, by Woodbury's formula.

    `plain` factors the matrix with unit rows in their place. Left in, they make LU quadratic.
    """

    def __init__(self, matrix: Matrix, rows: Array, plain: SparseLU) -> None:
        self.matrix, self.plain, self.shape, self.nnz = (
            matrix,
            plain,
            matrix.shape,
            plain.factors.nnz,
        )
        unit = np.zeros((matrix.shape[0], len(rows)))
        unit[rows, np.arange(len(rows))] = 1
        self.change = matrix[rows].toarray() - unit.T
        reach = plain.solve(unit)
        self.reach = reach @ np.linalg.inv(np.eye(len(rows)) + self.change @ reach)

    def solve(self, right: Array, trans: str) -> Array:
        if trans != "N":
            return self.plain.solve(
                right - adjoint(self.change) @ (adjoint(self.reach) @ right), trans
            )
        solution = self._once(right)
        return solution + self._once(right - self.matrix @ solution)

    def _once(self, right: Array) -> Array:
        solution = self.plain.solve(right)
        return solution - self.reach @ (self.change @ solution)


def factorize(matrix: Matrix) -> SparseLU | None:
    """The factors of an equilibrated square matrix, or None if it is exactly singular."""
    matrix = sparse.csr_array(matrix)
    long = np.diff(matrix.indptr).astype(float) ** 2 > 100 * matrix.shape[0]
    if 0 < long.sum() <= _MOST_DENSE_ROWS:
        plain = _by_superlu(rescaled(matrix, 1.0 * ~long, 1.0) + sparse.diags_array(1.0 * long))
        if plain is not None and plain.smallest_singular_value() > 100 * EPSILON:
            try:
                return SparseLU(_Bordered(matrix, np.flatnonzero(long), plain), plain.is_complex)
            except np.linalg.LinAlgError:
                return None
    return _by_superlu(matrix)


class _Reordered:
    """SuperLU on a symmetric permutation of our own."""

    def __init__(self, matrix: Matrix, order: Array) -> None:
        self.order, self.places, self.shape = order, np.argsort(order), matrix.shape
        self.factors = _on_the_diagonal(matrix[order][:, order], "NATURAL")
        self.nnz = self.factors.nnz

    def solve(self, right: Array, trans: str) -> Array:
        return self.factors.solve(right.take(self.order, axis=0), trans).take(self.places, axis=0)


def _on_the_diagonal(matrix: Matrix, ordering: str) -> SuperLU:
    return splu(sparse.csc_array(matrix), ordering, _PIVOT_SHARE, options={"SymmetricMode": True})


def _by_superlu(matrix: Matrix) -> SparseLU | None:
    matrix = sparse.csr_array(matrix)
    weak = np.abs(matrix.diagonal()) <= _PIVOT_SHARE * largest(matrix, 0)
    try:
        if matrix.shape[0] <= SMALL or weak.mean() > _MOST_WEAK:
            factors = triangles = splu(sparse.csc_array(matrix))
        elif (order := elimination_order(matrix, weak)) is None:
            factors = triangles = _on_the_diagonal(matrix, "MMD_AT_PLUS_A")
        else:
            factors = _Reordered(matrix, order)
            triangles = factors.factors
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
    return SparseLU(factors, np.iscomplexobj(matrix), triangles)
