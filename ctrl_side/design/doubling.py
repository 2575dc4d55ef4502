"""Riccati and Lyapunov equations by doubling, for F = I + delta.

Each round covers twice as many steps as the last. Carrying delta in place of F keeps the digits
of finely sampled plants, and products do not depend on how the state is scaled.
"""

import numpy as np

from ..linalg.matrices import Array, largest
from ..linalg.thresholds import SAFELY_NONZERO, UNDERFLOWING

_MOST_ROUNDS = 64  # a mode that needs more is on the unit circle, as far as rounding can tell


def riccati(delta: Array, reach: Array | None, Q: Array) -> Array | None:
    """X = Q + Fᵀ X (I + reach X)⁻¹ F, with reach = G R⁻¹ Gᵀ. None unless it stabilizes."""
    unit, X, delta = np.eye(len(delta)), Q.copy(), delta.copy()
    reach = None if reach is None else reach.copy()
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            for matrix in (delta, X, unit if reach is None else reach):
                matrix[np.abs(matrix) < UNDERFLOWING * largest(matrix)] = 0
            F = unit + delta
            size = largest(F)
            if not np.isfinite(size + largest(X)):
                break
            if size < SAFELY_NONZERO:
                return _symmetric(X)
            weighted, delta = X @ F, 2 * delta + delta @ delta
            if reach is None:
                X = X + F.T @ weighted
                continue
            try:
                damped = np.linalg.solve(unit + reach @ X, reach)
            except np.linalg.LinAlgError:
                break
            spread = F @ damped
            X = _symmetric(X + weighted.T @ (F - damped @ weighted))
            reach, delta = _symmetric(reach + spread @ F.T), delta - spread @ weighted
    return None


def lyapunov(delta: Array, Q: Array) -> Array | None:
    """X = Q + Fᵀ X F. None unless F is stable."""
    return riccati(delta, None, Q)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
