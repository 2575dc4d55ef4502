"""The largest eigenvalues of an operator, each as often as it is repeated.

An iteration sees one vector of a repeated eigenvalue, and loses small eigenvalues beside large
ones. So what has been found is deflated, and the search goes on until nothing larger is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from ..errors import TooLargeError
from .limits import require_memory
from .matrices import Array, adjoint, probe
from .thresholds import LEAKAGE, SAFELY_NONZERO, SAME_NUMBER

ALL_AT_ONCE = 400
"""Up to this size, the whole matrix of an operator is cheaper than an iteration."""

TRUSTED_RANGE = 1e-4
"""Eigenvalues below this share of the largest are found again once that is deflated."""

_MOST_WORK = 2e10  # size × vectors²
_RESTARTS = 30
_ROUGH = 1e-3  # the tolerance of the search that shows nothing to be left


class NotConverged(ArithmeticError):
    pass


class Eigenpairs(NamedTuple):
    values: Array  # by falling modulus
    vectors: Array


def require_affordable(size: int, count: int, purpose: str) -> None:
    vectors, advice = min(2 * count + 20, size), "Ask for fewer."
    require_memory(48.0 * size * vectors, purpose, advice)
    if size * vectors**2 > _MOST_WORK * 10:
        most = int((np.sqrt(10 * _MOST_WORK / size) - 20) / 2)
        raise TooLargeError(f"{purpose} would take hours. At this size the limit is {most}.")


def largest_eigenpairs(
    operator: Callable[[Array], Array], size: int, dtype: np.dtype, count: int
) -> Eigenpairs:
    """At least `count`, unless the others are zero. The operator takes vectors and matrices."""
    basis, images, found = np.zeros((size, 0), dtype), np.zeros((size, 0), dtype), np.zeros(0)

    def deflated(vector: Array) -> Array:
        image = operator(vector - basis @ (vector.conj().T @ basis).conj().T)
        return image - basis @ (image.conj().T @ basis).conj().T

    for seed in range(count + 10):
        if len(found) >= count:
            values = _leading(deflated, size, dtype, 1, seed, _ROUGH).values
            if np.abs(values[0]) < np.sort(found)[-count] * (1 - 10 * _ROUGH):
                break
        wanted = max(count - len(found), 0) + 2
        values, vectors = _leading(deflated, size, dtype, wanted, seed, LEAKAGE)
        sizes = np.abs(values)
        if len(found) and sizes[0] <= max(
            np.sort(found)[-count] * (1 + SAME_NUMBER) if len(found) >= count else 0,
            SAFELY_NONZERO * found.min(),
        ):
            break
        vectors = vectors[:, sizes >= TRUSTED_RANGE * sizes[0]]
        vectors = vectors if dtype.kind == "c" else np.hstack([vectors.real, vectors.imag])
        fresh = orth(vectors - basis @ (adjoint(basis) @ vectors), SAFELY_NONZERO)
        fresh = np.linalg.qr(fresh - basis @ (adjoint(basis) @ fresh)).Q
        basis, images = np.hstack([basis, fresh]), np.hstack([images, operator(fresh)])
        found = np.abs(np.linalg.eigvals(adjoint(basis) @ images))
        if len(found) == size:
            break
    values, mixing = np.linalg.eig(adjoint(basis) @ images)
    order = np.argsort(-np.abs(values), kind="stable")
    return Eigenpairs(values[order], basis @ mixing[:, order])


def _leading(
    operator: Callable[[Array], Array],
    size: int,
    dtype: np.dtype,
    count: int,
    seed: int,
    tol: float,
) -> Eigenpairs:
    if size <= max(ALL_AT_ONCE, 3 * count):
        values, vectors = np.linalg.eig(operator(np.eye(size, dtype=dtype)))
    else:
        # A few products remove what belongs to infinite eigenvalues of the pencil.
        start = operator(operator(operator(probe(size, seed=seed).astype(dtype))))
        values, vectors = _iterated(
            LinearOperator((size, size), operator, dtype=dtype), start, count, tol
        )
    order = np.argsort(-np.abs(values), kind="stable")[: count + 1]
    return Eigenpairs(values[order], vectors[:, order])


def _iterated(
    operator: LinearOperator, start: Array, count: int, tol: float
) -> tuple[Array, Array]:
    """Crowded eigenvalues need a wider basis."""
    if not start.any():
        return np.zeros(1), start[:, None]
    width, size = 2 * count + 12, len(start)
    while True:
        try:
            return eigs(operator, count, v0=start, ncv=min(width, size), maxiter=_RESTARTS, tol=tol)
        except ArpackNoConvergence as error:
            width *= 3
            if width > 3 * size or size * width**2 > _MOST_WORK / _RESTARTS:
                raise NotConverged from error
        except ArpackError as error:
            raise NotConverged from error
