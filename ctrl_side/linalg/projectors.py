"""Orthonormal combinations of the rows of an equilibrated matrix that vanish."""

import numpy as np

from . import shadows
from .elimination import eliminate
from .matrices import Array, adjoint
from .rank import Judge, cancelled


def vanishing_rows(matrix: Array, tol: float) -> Array:
    basis = _vanishing(matrix[None], tol)[0]
    return basis[basis.any(axis=1)]


def vanishing_projector(matrices: Array, tol: float) -> Array:
    basis = _vanishing(matrices.reshape(-1, *matrices.shape[-2:]), tol)
    return (adjoint(basis) @ basis).reshape(*matrices.shape[:-1], basis.shape[1])


def _vanishing(stack: Array, tol: float) -> Array:
    """Square matrices, filled up with rows of zeros."""
    unit = np.eye(stack.shape[1])
    found = eliminate(shadows.shadowed(stack, 1.0 * (stack != 0)), Judge(tol), with_columns=False)
    if found.weights is None:
        return unit * ~found.rows[..., None]
    weights = found.weights[0] * ~found.rows[..., None]
    # Cholesky's factor keeps apart the combinations that share no row.
    factor = np.linalg.cholesky(weights @ adjoint(weights) + unit * found.rows[..., None])
    inverse = np.linalg.inv(factor)
    return cancelled(inverse @ weights, np.abs(inverse) @ np.abs(weights))
