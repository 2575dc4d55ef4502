"""A large sparse system at one point z at a time."""

import numpy as np

from ..data.equations import SparseEquations
from ..linalg.matrices import Array, largest, rescaled
from ..linalg.rank import rounding_tol
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.sparse_lu import SparseLU, factorize
from ..linalg.thresholds import SUMMED_SHARE
from ..structure.plan import Plan


class SparsePencil:
    """Equilibrated. Factored gains add unknowns after x."""

    def __init__(self, source: SparseEquations, plan: Plan, tol: float) -> None:
        equations, self.units, self.tol = source.bordered(), plan.recurrence.units, tol
        sizes = rescaled(equations.pencil.sizes(), 1.0, self.units)
        rows = reciprocal_power_of_two(largest(sizes, 1))
        self.pencil = equations.pencil.map(lambda matrix: rescaled(matrix, rows, self.units))
        self.D = rescaled(equations.D, rows, 1.0)

    def factors(self, point: complex) -> "Factors | None":
        """None at a pole: where rounding the entries could make the matrix singular."""
        matrix = self.pencil.at(point)
        rows = reciprocal_power_of_two(largest(matrix, 1))
        lu = factorize(rescaled(matrix, rows, 1.0))
        if lu is None:
            return None
        value, left, right = lu.weakest_directions()
        terms = self.pencil.map(abs)
        if abs(point - 1) < abs(point):
            step = abs(point - 1)
            sizes = (
                terms.steady + SUMMED_SHARE * terms.summed + step * (terms.rate + step * terms.A)
            )
        else:
            sizes = terms.C + abs(point) * (terms.B + abs(point) * terms.A)
        doubt = np.linalg.norm(rescaled(sizes, np.abs(left) * rows, np.abs(right)).data)
        return Factors(lu, rows, value) if value > rounding_tol(self.tol) * doubt else None


class Factors:
    def __init__(self, lu: SparseLU, rows: Array, smallest: float) -> None:
        self._lu, self._rows = lu, rows
        self.smallest_singular_value = smallest / float(np.median(rows))

    def solve(self, right: Array) -> Array:
        return self._lu.solve((right.T * self._rows).T)
