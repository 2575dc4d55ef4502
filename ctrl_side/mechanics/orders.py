"""Which equations of M x'' + G x' + K x have mass, only damping, or neither."""

import numpy as np
from scipy import sparse

from ..linalg.matrices import Array, Matrix, adjoint, identity, largest, rescaled
from ..linalg.projectors import vanishing_projector, vanishing_rows
from ..linalg.rank import clean_product
from ..linalg.scaling import equilibrate, reciprocal_power_of_two
from .mechanism import Bordered


def averaged_stiffness(matrices: Bordered, dt: float, tol: float) -> Matrix:
    """The part of K that a scheme may spread over several steps.

    Algebraic equations and multipliers stay out: averaging them adds poles at -1.
    """
    M, G, K, _ = matrices
    if sparse.issparse(K):
        dynamic = largest(M, 1) + largest(G, 1) > 0
        used = largest(M, 0) + largest(G, 0) + largest(rescaled(K, 1.0 * ~dynamic, 1.0), 0)
        return rescaled(K, 1.0 * dynamic, 1.0 * (used > 0))
    M, G, K, rows, columns = _evened(matrices, dt)
    algebraic = vanishing_projector(np.concatenate([M, G], axis=-1), tol)
    static = _normalized(clean_product(algebraic, K))
    multipliers = vanishing_projector(adjoint(np.concatenate([M, G, static], -2)), tol)
    dynamic = K - algebraic @ K
    return rescaled(dynamic - dynamic @ multipliers, 1 / rows, 1 / columns)


def order_projectors(matrices: Bordered, dt: float, tol: float) -> tuple[Matrix, Matrix]:
    """Projectors on the equations with mass, and on those with damping but no mass."""
    if sparse.issparse(matrices.K):
        massive, damped = (largest(X, 1) > 0 for X in matrices[:2])
        second, first = (
            sparse.diags_array(1.0 * X, format="csr") for X in (massive, damped & ~massive)
        )
        return second, first
    M, G, _, rows, _ = _evened(matrices, dt)
    massless, algebraic = (vanishing_projector(X, tol) for X in (M, np.hstack([M, G])))
    first = np.where(np.isclose(np.trace(massless), np.trace(algebraic)), 0, massless - algebraic)
    return rescaled(np.eye(len(M)) - massless, 1 / rows, rows), rescaled(first, 1 / rows, rows)


def algebraic_rows(matrices: Bordered, dt: float, tol: float) -> tuple[Matrix, Matrix]:
    """Combinations of the equations without mass or damping, and the constraints among them.

    A constraint involves only directions that have mass or damping.
    """
    M, G, K, _ = matrices
    empty, static = (largest(M, axis) + largest(G, axis) == 0 for axis in (1, 0))
    if sparse.issparse(K):
        constraints = empty & (abs(K) @ static == 0)
        every = identity(K.shape[0], True)
        return every[np.flatnonzero(empty)], every[np.flatnonzero(constraints)]
    M, G, K, rows, _ = _evened(matrices, dt)
    algebraic = vanishing_rows(np.hstack([M, G]), tol)
    directions = adjoint(vanishing_rows(adjoint(np.vstack([M, G])), tol))
    algebraic = algebraic * reciprocal_power_of_two(largest(abs(algebraic) @ abs(K), 1))[:, None]
    return algebraic * rows, vanishing_rows(algebraic @ K @ directions, tol) @ algebraic * rows


def multiplier_directions(matrices: Bordered, dt: float, tol: float) -> Array:
    """Directions of x, in columns, without mass or damping and in no algebraic equation."""
    M, G, K, _, columns = _evened(matrices, dt)
    static = _normalized(clean_product(vanishing_rows(np.hstack([M, G]), tol), K))
    return adjoint(vanishing_rows(adjoint(np.vstack([M, G, static])), tol)) * columns[:, None]


def _evened(matrices: Bordered, dt: float) -> tuple[Array, ...]:
    """M, G and K equilibrated, and the factors. K counts only where M and G are absent."""
    mass, damping, stiffness = (largest(X.reshape(-1, *X.shape[-2:]), 0) for X in matrices[:3])
    moving = np.maximum(mass / dt**2, damping / dt)
    inside = moving.any(axis=1, keepdims=True) & moving.any(axis=0)
    rows, columns = equilibrate(np.where(inside, moving, stiffness), stiffness)
    M, G, K = np.broadcast_arrays(*(rescaled(X, rows, columns) for X in matrices[:3]))
    return _normalized(M), _normalized(G), K, rows, columns


def _normalized(matrices: Array) -> Array:
    return matrices * reciprocal_power_of_two(largest(matrices))
