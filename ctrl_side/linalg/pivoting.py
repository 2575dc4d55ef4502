"""The choice of many pivots at once, on plain matrices."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from threading import Lock

import numpy as np
from scipy.linalg import lu, qr, solve_triangular
from threadpoolctl import ThreadpoolController

from .matrices import Array, largest, submatrix
from .thresholds import WELL_CONDITIONED

_MOST_WEIGHT = 20.0
_THREADED_FROM = 1000  # entries; below that the libraries use one thread anyway
_POOLS_IN_USE = Lock()
_thread_pools = cache(ThreadpoolController)


def pivots_by_group(matrix: Array, groups: Array) -> tuple[Array, Array]:
    """Up to the first group that has rows left over, which later ones must not touch."""
    rows, columns = np.zeros(0, int), np.zeros(0, int)
    waiting, free = np.arange(len(matrix)), np.arange(matrix.shape[1])
    while True:
        first = groups[waiting] == groups[waiting].min()
        members, later = first.nonzero()[0], (~first).nonzero()[0]
        with _one_thread() if matrix.size >= _THREADED_FROM else nullcontext():
            own, taken = _pivot_order(matrix[members] if len(later) else matrix)
        own, others = members[own], np.delete(np.arange(len(free)), taken)
        rows, columns = np.append(rows, waiting[own]), np.append(columns, free[taken])
        if len(own) < len(members) or not len(others) or not len(later):
            return rows, columns
        solved = np.linalg.solve(submatrix(matrix, own, taken), submatrix(matrix, own, others))
        matrix = submatrix(matrix, later, others) - submatrix(matrix, later, taken) @ solved
        waiting, free = waiting[later], free[others]


@contextmanager
def _one_thread() -> Iterator[None]:
    """SciPy and NumPy each have a pool of threads, which spin after a call and stall the other."""
    with _POOLS_IN_USE, _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _pivot_order(matrix: Array) -> tuple[Array, Array]:
    """Rows and columns whose leading blocks are as well conditioned as the matrix allows."""
    height, width = matrix.shape
    if height <= width and (columns := _safe_partial_pivots(matrix)) is not None:
        return np.arange(height), columns
    rows = _safe_partial_pivots(matrix.T) if height > width else None
    if rows is not None:
        return rows, np.arange(width)
    rows = _strongest_columns(matrix.T)
    if not len(rows):
        return rows, rows
    columns = np.arange(width) if len(rows) == width else _strongest_columns(matrix[rows])
    order = _partial_pivots(matrix[rows[: len(columns)]][:, columns])[0]
    return rows[: len(columns)], columns[order]


def _safe_partial_pivots(matrix: Array) -> Array | None:
    """Where there is a choice of columns, partial pivoting can pick some that are all but singular.

    The others are then large combinations of those.
    """
    columns, sizes, lower = _partial_pivots(matrix)
    if not sizes.min() * WELL_CONDITIONED > sizes.max():
        return None
    top, rest = np.split(lower, [len(columns)])
    weights = solve_triangular(top, rest.T, "T", lower=True, check_finite=False)
    return columns if largest(weights) <= _MOST_WEIGHT else None


def _strongest_columns(matrix: Array) -> Array:
    triangle, order = qr(matrix, mode="r", pivoting=True, check_finite=False)
    sizes = np.abs(np.diag(triangle))
    return order[: (sizes * WELL_CONDITIONED**2 > sizes[0]).sum()]


def _partial_pivots(matrix: Array) -> tuple[Array, Array, Array]:
    order, lower, upper = lu(matrix.T, p_indices=True, check_finite=False)
    return np.argsort(order)[: len(upper)], np.abs(np.diag(upper)), lower
