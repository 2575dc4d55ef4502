"""Small operations that dense and sparse matrices share."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import qr

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an Array or a scipy.sparse array; SciPy ships no type for the latter

# NumPy is slow at reducing many short rows, as the stacks of a small system have them.
_MANY, _SHORT = 10_000, 12
_LONG = 256  # samples, from which a product for each trace is as fast as one for all


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.swapaxes(-1, -2).conj()


def dense(matrix: Matrix) -> Array:
    """Return a dense or sparse matrix as a dense one."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def max_abs(matrix: Matrix, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the largest modulus along an axis, and zero where there are no entries."""
    if not sparse.issparse(matrix):
        sizes = np.abs(matrix)
        if sizes.size > _MANY and axis == sizes.ndim - 1 and 0 < sizes.shape[-1] <= _SHORT:
            return reduce(np.maximum, np.moveaxis(sizes, -1, 0))
        return np.maximum.reduce(sizes, axis, initial=0.0)
    if matrix.format != "csr":
        matrix = matrix.tocsr()
    if axis is None:
        return np.abs(matrix.data).max(initial=0.0)
    result = np.zeros(matrix.shape[0 if axis == 1 else 1])
    if axis == 1:
        filled = np.flatnonzero(np.diff(matrix.indptr))
        result[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[filled])
    else:
        np.maximum.at(result, matrix.indices, np.abs(matrix.data))
    return result


def identity(size: int, as_sparse: bool) -> Matrix:
    """Return an identity matrix, sparse or dense."""
    return sparse.eye_array(size, format="csr") if as_sparse else np.eye(size)


def zeros(rows: int, columns: int, as_sparse: bool) -> Matrix:
    """Return a zero matrix, sparse or dense."""
    return sparse.csr_array((rows, columns)) if as_sparse else np.zeros((rows, columns))


def assemble(blocks: Sequence[Sequence[Matrix]], as_sparse: bool) -> Matrix:
    """Assemble a block matrix, or a stack of them. None is a zero block of the implied size."""
    if as_sparse:
        rows = [[None if b is None else sparse.csr_array(b) for b in row] for row in blocks]
        return sparse.csr_array(sparse.block_array(rows))
    heights = [next(b.shape[-2] for b in row if b is not None) for row in blocks]
    widths = [next(b.shape[-1] for b in col if b is not None) for col in zip(*blocks, strict=True)]
    given = [dense(b) for row in blocks for b in row if b is not None]
    leading = max(b.shape[:-2] for b in given)
    result = np.zeros((*leading, sum(heights), sum(widths)), np.result_type(float, *given))
    top = 0
    for row, height in zip(blocks, heights, strict=True):
        left = 0
        for block, width in zip(row, widths, strict=True):
            if block is not None:
                result[..., top : top + height, left : left + width] = dense(block)
            left += width
        top += height
    return result


def rescaled(matrix: Matrix, rows: Array | float, columns: Array | float) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if not sparse.issparse(matrix):
        return matrix * np.asarray(rows)[..., None] * columns
    result = sparse.csr_array(matrix, copy=True)
    if np.ndim(rows):
        rows = np.repeat(np.broadcast_to(rows, result.shape[0]), np.diff(result.indptr))
    if np.ndim(columns):
        columns = np.broadcast_to(columns, result.shape[1]).take(result.indices)
    result.data = result.data * np.asarray(rows) * np.asarray(columns)
    return result


def apply(matrix: Matrix, signal: Array) -> Array:
    """Multiply a signal (channel, trace, time) by one matrix, or by a stack with time first."""
    if matrix.ndim == 3:
        if len(matrix) != 1:
            return np.einsum("nij,jkn->ikn", matrix, signal)
        matrix = matrix[0]
    channels, traces, samples = signal.shape
    is_cut = traces > 1 and not signal.flags.c_contiguous  # so that reshaping would copy it
    if is_cut and samples > _LONG and isinstance(matrix, np.ndarray):
        result = np.empty((matrix.shape[0], traces, samples), np.result_type(matrix, signal))
        return np.matmul(matrix, signal.swapaxes(0, 1), out=result.swapaxes(0, 1)).swapaxes(0, 1)
    product = matrix @ signal.reshape(channels, traces * samples)
    return product.reshape(matrix.shape[0], traces, samples)


def apply_shifted(operators: Sequence[Matrix], signal: Array, count: int) -> Array:
    """Return Σ_k operators[k] @ signal(n+k), for the first `count` steps n."""
    total = apply(operators[0], signal[..., :count])
    for shift, operator in enumerate(operators[1:], 1):
        total = total + apply(operator, signal[..., shift : shift + count])
    return total


def cut_or_hold(array: Array, length: int, axis: int = 0) -> Array:
    """Cut to a length, or extend to it by repeating the last entry."""
    if array.shape[axis] >= length:
        return array[(slice(None),) * axis + (slice(length),)]
    return np.take(array, np.minimum(np.arange(length), array.shape[axis] - 1), axis=axis)


def submatrix(matrices: Array, rows: Array, columns: Array) -> Array:
    """Select rows and columns of each matrix in a stack. Adjacent ones give a view."""
    for axis, indices in ((-2, rows), (-1, columns)):
        if len(indices) and (indices[1:] - indices[:-1] == 1).all():
            part = slice(indices[0], indices[-1] + 1)
            matrices = matrices[..., part] if axis == -1 else matrices[..., part, :]
        else:
            matrices = matrices.take(indices, axis)
    return matrices


def pivots(columns: Array) -> Array:
    """Return the rows on which independent columns are best conditioned, by pivoted QR."""
    if columns.shape[1] == 0:
        return np.zeros(0, int)
    return np.sort(qr(adjoint(columns), mode="r", pivoting=True)[1][: columns.shape[1]])


def polar_factor(matrix: Array) -> Array:
    """Return the matrix with orthonormal rows or columns that is nearest to the given one."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def kernel(full_row_rank: Array) -> Array:
    """Return an orthonormal basis, in columns, of the null space of independent rows."""
    basis = np.linalg.qr(adjoint(full_row_rank), mode="complete")[0]
    return basis[..., full_row_rank.shape[-2] :]


def probe(*shape: int, seed: int = 0) -> Array:
    """Return generic numbers of size one for testing a linear map, the same on every call."""
    generator = np.random.default_rng(seed)
    return generator.uniform(0.5, 1.5, shape) * generator.choice([-1.0, 1.0], shape)


def is_exactly_symmetric(matrix: Matrix) -> bool:
    """Tell whether a matrix equals its transpose, entry for entry."""
    return matrix.shape[0] == matrix.shape[1] and bool(max_abs(matrix - matrix.T) == 0)
