"""Rank completion: make [P; G + Q F] of full row rank (Lemma 3.2)."""

import numpy as np

from ..arguments.kinds import MatrixLike
from ..arguments.values import as_choice, as_matrix, as_positive
from ..errors import DescriptorError, NotRegularizableError
from ..linalg.matrices import Array, adjoint, dense, kernel, largest
from ..linalg.rank import Judge
from ..linalg.scaling import equilibrate, reciprocal_power_of_two
from ..linalg.thresholds import DEFAULT_TOL, safely_nonzero

METHODS = ("minimal", "svd")

SAFE_MARGIN = 0.5
"""The least singular value that a lifted block aims for, in equilibrated equations."""


def complete_rank(
    P: MatrixLike,
    Q: MatrixLike,
    G: MatrixLike,
    method: str = "minimal",
    *,
    tol: float | None = None,
) -> Array:
    """Find F such that [P; G + Q F] has full row rank.

    Parameters
    ----------
    P : (k, d) array_like
        Of full row rank. It may have no rows.
    Q : (q, p) array_like
        Of full row rank, with k + q <= d.
    G : (q, d) array_like
    method : {"minimal", "svd"}
        "minimal" lifts only the deficient singular values, and gives zero if there are none.
        "svd" adds a multiple of a basis of the kernel of P, large enough to be safe.
    tol : float, optional
        Singular values up to this are zero, after equilibration.

    Returns
    -------
    F : (p, d) ndarray

    Examples
    --------
    >>> F = complete_rank([[1, 0]], [[1]], [[2, 0]])
    >>> int(np.linalg.matrix_rank(np.vstack([[1, 0], [2, 0] + F])))
    2
    """
    as_choice(method, "method", METHODS)
    judge = Judge(DEFAULT_TOL if tol is None else as_positive(tol, "tol"))
    lower = dense(as_matrix(G, "G"))
    upper, reach = as_matrix(P, "P", (None, lower.shape[1])), as_matrix(Q, "Q", (len(lower), None))
    return _completing_gain(dense(upper), dense(reach), lower, method, judge)


def _completing_gain(P: Array, Q: Array, G: Array, method: str, judge: Judge) -> Array:
    k, (q, d) = len(P), G.shape
    if k + q > d:
        raise NotRegularizableError(
            f"P and G have {k + q} rows together and only {d} columns; expected k + q <= d."
        )
    if q == 0:
        return np.zeros((Q.shape[1], d))
    both = np.abs(np.vstack([P, G]))
    rows, columns = equilibrate(both, np.vstack([np.zeros((k, Q.shape[1])), np.abs(Q)]))
    rows[k:] = np.where(G.any(axis=1), rows[k:], reciprocal_power_of_two(largest(Q, 1)))
    P, G, Q = P * rows[:k, None] * columns, G * rows[k:, None] * columns, Q * rows[k:, None]
    inputs = reciprocal_power_of_two(largest(Q, 0))
    Q = Q * inputs
    evened = reciprocal_power_of_two(largest(Q, 1))[:, None]
    for name, matrix in (("P", P), ("Q", Q * evened)):
        rank = int(judge.ranks(np.linalg.svd(matrix, compute_uv=False)))
        if rank < len(matrix):
            raise DescriptorError(f"{name} has rank {rank}; expected full row rank {len(matrix)}.")
    judge.warn_if_close()
    change = lift(P, G, method, judge.tol)
    return inputs[:, None] * (np.linalg.pinv(Q * evened) @ (change * evened)) / columns


def lift(P: Array, G: Array, method: str, tol: float) -> Array:
    """K for which [P; G + K] is safely of full row rank. The data must be equilibrated."""
    free = kernel(P)
    block = G @ free
    if method == "minimal":
        left, values, right = np.linalg.svd(block, full_matrices=False)
        missing = np.where(values <= safely_nonzero(tol), 1.0, 0.0)
        return (left * missing) @ right @ adjoint(free)
    size, pattern = 1.0, np.eye(*block.shape)
    while np.linalg.svd(block + size * pattern, compute_uv=False).min(initial=1) < SAFE_MARGIN:
        size *= 2
    return size * pattern @ adjoint(free)
