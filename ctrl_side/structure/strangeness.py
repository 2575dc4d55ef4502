"""Whether (A, B, C) is strangeness-free, for dense and for large sparse systems."""

import numpy as np
from scipy import sparse

from ..equations.sources import SparseEquations
from ..linalg.matrices import Matrix, largest, rescaled
from ..linalg.sparse_lu import factorize
from ..linalg.thresholds import CLOSE_CALL
from .problem import Problem

_AUGMENTATION = 1e-4


def is_strangeness_free(problem: Problem) -> bool:
    verdict = sparse_verdict(problem)
    return problem.reduction("steps", False).reduced.passes == 0 if verdict is None else verdict


def sparse_verdict(problem: Problem) -> bool | None:
    """The verdict without dense matrices, or None if it cannot be had that way."""
    source = problem.model.source
    if not isinstance(source, SparseEquations) or not problem.is_large:
        return None
    return problem.cached("sparse verdict", lambda: _by_counting(problem, source))


def _by_counting(problem: Problem, source: SparseEquations) -> bool | None:
    """A uniquely solvable system is strangeness-free iff it has 2 r2 + r1 degrees of freedom."""
    plan, tol = problem.plan(), problem.model.tol
    if plan.recurrence.solve is None:
        return None
    second = largest(source.pencil.A, 1) > 0
    rest = np.flatnonzero(~second)
    B = source.pencil.B[rest]
    if source.gains is not None:
        B = B + source.D[rest] @ source.gains[0]
    first = largest(B, 1) > 0
    # The counts of nonzero rows bound the ranks from above.
    if 2 * second.sum() + first.sum() == plan.degrees_of_freedom:
        return True
    factors, units = plan.row_factors[0], plan.recurrence.units[: source.shape[1]]
    tops = (
        rescaled(source.pencil.A[np.flatnonzero(second)], factors[second], units),
        rescaled(B[np.flatnonzero(first)], factors[rest][first], units),
    )
    return False if all(_has_full_row_rank(top, tol) for top in tops) else None


def _has_full_row_rank(matrix: Matrix, tol: float) -> bool:
    matrix = matrix[:, np.flatnonzero(largest(matrix, 0))]
    height, width = matrix.shape
    if height == 0 or height > width:
        return height == 0
    if height < width:
        corner = _AUGMENTATION * sparse.eye_array(width)
        matrix = sparse.block_array([[corner, matrix.conj().T], [matrix, None]])
    factors = factorize(matrix)
    return factors is not None and factors.smallest_singular_value() > CLOSE_CALL * tol
