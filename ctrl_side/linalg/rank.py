"""What counts as zero. Every threshold here applies to equilibrated data."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..errors import RankWarning, warn
from .matrices import EPSILON, Array, Matrix, adjoint, largest

DEFAULT_TOL = 1e-11
"""Singular values up to this are zero, in equations whose largest coefficient is about one."""

CLOSE_CALL = 30.0
"""A singular value within this factor of the tolerance is reported."""

ROUNDING = 1e-14
"""Computed entries this far below their scale are rounding in place of an exact zero."""

CANCELLED = 1e-10
"""A sum this far below the sum of its terms' moduli satisfies a condition."""

LEAKAGE = 1e-12
"""The share of the largest signal that rounding may carry into any other condition."""

_VALUES_FIRST = 40
_TINY_THROUGHOUT = 1e-5


@dataclass
class Judge:
    """Decides ranks, and keeps the factor by which the closest decision cleared the tolerance."""

    tol: float = DEFAULT_TOL
    margin: float = np.inf

    def ranks(self, singular_values: Array) -> Array:
        """The number of nonzero values along the last axis."""
        nonzero = singular_values > self.tol
        smallest_kept = singular_values.min(where=nonzero, initial=np.inf)
        largest_dropped = singular_values.max(where=~nonzero, initial=0.0)
        self.margin = min(self.margin, float(smallest_kept) / self.tol)
        if largest_dropped > 0:
            self.margin = min(self.margin, self.tol / float(largest_dropped))
        return nonzero.sum(axis=-1)

    def compress(self, matrices: Array) -> tuple[Array, Array]:
        """Unitary row operations that bring independent rows to the top, and the ranks.

        Zero rows, and rows that are independent already, are only reordered. That is faster,
        and it keeps the user's equations apart wherever no mixing is needed.
        """
        steps, height, _ = matrices.shape
        occupied = (matrices != 0).any(axis=0)
        rows = occupied.any(axis=1)
        order = np.argsort(~rows, kind="stable")
        count = int(rows.sum())
        core = matrices[:, order[:count]][:, :, occupied.any(axis=0)]
        if count == 0:
            return order, np.zeros(steps, int)
        if _VALUES_FIRST < count <= core.shape[2]:
            ranks = self.ranks(np.linalg.svd(core, compute_uv=False))
            if (ranks == count).all():
                return order, ranks
        left, values, _ = np.linalg.svd(core, full_matrices=count > core.shape[2])
        ranks = self.ranks(values)
        if (ranks == count).all() or not ranks.any():
            return order, ranks
        operations = np.zeros((steps, height, height), left.dtype)
        operations[:, :count, order[:count]] = adjoint(left)
        operations[:, np.arange(count, height), order[count:]] = 1.0
        return operations, ranks

    def magnification(self, size: float) -> float:
        """The factor by which to judge A, if its largest entry is `size`.

        A stiff model's A can be tiny throughout. Unless the user has set a tolerance, it is then
        judged against itself, down to where rounding begins.
        """
        if self.tol != DEFAULT_TOL or not 0 < size < _TINY_THROUGHOUT:
            return 1.0
        return min(1 / size, self.tol / (5 * EPSILON))

    def warn_if_close(self) -> None:
        if self.margin < CLOSE_CALL:
            warn(
                f"A rank decision was a close call: a singular value lies within a factor of "
                f"{self.margin:.3g} of tol={self.tol:g}. A slightly different model has another "
                "structure. Pass a larger tol if such small terms are noise in the data, and a "
                "smaller one if they are real.",
                RankWarning,
            )


def safely_nonzero(tol: float) -> float:
    """The size above which a singular value needs no closer look."""
    return max(1e-8, CLOSE_CALL * tol)


def without_noise(values: Array, scale: Array | float, level: float = ROUNDING) -> Array:
    """Set to zero what is negligible against `scale`."""
    return np.where(np.abs(values) <= level * scale, 0.0, values)


def clean_product(left: Matrix, right: Matrix, level: float = ROUNDING) -> Matrix:
    """left @ right, with exact zeros where the terms of a dense product cancel."""
    product = left @ right
    if sparse.issparse(product):
        return product
    return without_noise(product, abs(left) @ abs(right), level)


def violated(value: Array, terms: Array, largest_signal: Array | float, tol: float) -> Array:
    """Where a condition `value = 0`, a sum of terms whose moduli add up to `terms`, fails."""
    return np.abs(value) > max(CANCELLED, tol) * terms + LEAKAGE * largest_signal


def main_entries(weights: Array) -> Array:
    """The indices that carry a vector, for naming a cause in a message."""
    return np.flatnonzero(np.abs(weights) > 1e-6 * largest(weights))
