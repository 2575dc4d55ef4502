"""Sparse LU that knows how near to singular its matrix is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .matrices import Array, Matrix, probe


@dataclass(frozen=True)
class SparseLU:
    factors: Any
    is_complex: bool

    def solve(self, right: Array, trans: str = "N") -> Array:
        if np.iscomplexobj(right) and not self.is_complex:
            return self.solve(right.real, trans) + 1j * self.solve(right.imag, trans)
        return self.factors.solve(right, trans)

    def smallest_singular_value(self) -> float:
        """An estimate from above by inverse iteration. It is sharp when the value is tiny."""
        vector = probe(self.factors.shape[0])
        with np.errstate(all="ignore"):
            for trans in "NHN":
                vector = self.solve(vector / np.linalg.norm(vector), trans)
            growth = float(np.linalg.norm(vector))
        return 1 / growth if 0 < growth < np.inf else 0.0


def factorize(matrix: Matrix) -> SparseLU | None:
    """The factors of an equilibrated square matrix, or None if it is exactly singular."""
    matrix = sparse.csc_array(matrix)
    pattern = matrix.astype(bool)
    # On a symmetric pattern, a symmetric ordering that prefers diagonal pivots halves the fill.
    # Minimum degree is quadratic in the length of the longest row, though.
    short_rows = np.diff(matrix.indptr).max() ** 2 <= 100 * matrix.shape[0]
    few_off_diagonal = np.count_nonzero(matrix.diagonal()) >= 0.95 * matrix.shape[0]
    try:
        if short_rows and few_off_diagonal and (pattern != pattern.T).nnz == 0:
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True})
        else:
            factors = splu(matrix)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
    return SparseLU(factors, np.iscomplexobj(matrix))
