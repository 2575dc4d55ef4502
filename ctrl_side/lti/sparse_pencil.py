"""A large sparse system at one point z at a time."""

import numpy as np

from ..equations.sources import SparseEquations
from ..linalg.matrices import Array, Matrix, largest, rescaled
from ..linalg.rank import rounding_tol
from ..linalg.scaling import equilibrate_sparse, reciprocal_power_of_two
from ..linalg.sparse_lu import SparseLU, factorize
from ..linalg.thresholds import SUMMED_SHARE


class SparsePencil:
    """Equilibrated. Factored gains add unknowns after x."""

    def __init__(self, source: SparseEquations, tol: float, continuous: bool = False) -> None:
        equations, self.tol, self.continuous = source.bordered(), tol, continuous
        pencil = equations.pencil
        rows, self.units = equilibrate_sparse(abs(pencil.C) if continuous else pencil.sizes())
        self.pencil = pencil.map(lambda matrix: rescaled(matrix, rows, self.units))
        self.D = rescaled(equations.D, rows, 1.0)

    def series(self, point: complex) -> tuple[tuple[Matrix, Matrix, Matrix], float]:
        """The coefficients in powers of z - centre, and the centre that is accurate at a point."""
        A, B, C, rate, steady, _ = self.pencil
        if not self.continuous and abs(point - 1) < abs(point):
            return (steady, rate, A), 1.0
        return (C, B, A), 0.0

    def at(self, point: complex) -> Matrix:
        (low, middle, top), centre = self.series(point)
        step = (point if point.imag else point.real) - centre
        return low + step * middle + step**2 * top

    def factors(self, point: complex) -> "Factors | None":
        """None at a pole: where rounding the entries could make the matrix singular."""
        matrix = self.at(point)
        rows = reciprocal_power_of_two(largest(matrix, 1))
        lu = factorize(rescaled(matrix, rows, 1.0))
        if lu is None:
            return None
        value, left, right = lu.weakest_directions()
        (low, middle, top), centre = self.series(point)
        step = abs(point - centre)
        sizes = abs(low) + step * (abs(middle) + step * abs(top))
        sizes = sizes + SUMMED_SHARE * self.pencil.summed if centre else sizes
        doubt = np.linalg.norm(rescaled(sizes, np.abs(left) * rows, np.abs(right)).data)
        return Factors(lu, rows) if value > rounding_tol(self.tol) * doubt else None


class Factors:
    def __init__(self, lu: SparseLU, rows: Array) -> None:
        self._lu, self._rows = lu, rows
        self.entries: int = lu.factors.nnz

    def solve(self, right: Array) -> Array:
        return self._lu.solve((right.T * self._rows).T)
