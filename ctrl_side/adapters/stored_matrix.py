"""What every reader of a matrix file returns, and how it gets there from a list of entries."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg.matrices import Array
from ..linalg.precision import rounding_of
from ..linalg.thresholds import DEFAULT_TOL
from .file_contents import Contents

_DIRECTIONS = 100  # more than any program has at a node
_LARGEST_NODE = 10**15


class StoredMatrix(NamedTuple):
    """A matrix, and what else its file tells."""

    path: str
    matrix: sparse.csr_array
    rounding: float | None = None  # the relative error that the layout of the numbers implies
    dofs: Array | None = None  # the node and the direction of each row
    states_size: bool = True  # or else the last rows may be missing, if they are empty


class FileEntries:
    """Entries in the order of their file. Rows and columns count from 0.

    `line_of` gives the line of the entry with an index. `matrix` has the entries as they stand,
    with their explicit zeros.
    """

    def __init__(
        self,
        file: Contents,
        places: Sequence[Array] | Array,
        values: Array,
        shape: tuple[int, int],
        line_of: Callable[[int], int],
        adds_repeats: bool = False,
    ) -> None:
        """Check the rows and the columns in `places`, and assemble the matrix."""
        self.file, self.values, self.line_of = file, values, line_of
        for indices, size, kind in zip(places, shape, ("row", "column"), strict=True):
            is_outside = (indices < 0) | (indices >= size)
            if is_outside.any():
                index = int(is_outside.argmax())
                cause = f"{kind} {indices[index] + 1} is outside 1 to {size}."
                raise file.error(cause, line_of(index))
        integer: type[np.signedinteger] = np.int32 if max(shape) < 2**31 else np.int64
        self.rows, self.columns = rows, columns = [np.asarray(each, integer) for each in places]
        self.matrix = sparse.csr_array((values, (rows, columns)), shape)
        if self.matrix.nnz < len(values) and not adds_repeats:
            order = np.lexsort((rows, columns))
            is_repeat = (np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)
            repeat = order[1:][is_repeat].min()
            first = line_of(self._at(rows[repeat], columns[repeat])[0])
            raise file.error(f"this entry was already given on line {first}.", line_of(repeat))

    def filled(self, symmetry: str = "symmetric", advice: str = "") -> sparse.csr_array:
        """Return the whole of a general, symmetric, skew-symmetric or hermitian matrix.

        The file holds each pair of mirror images once, in either triangle, or else all of them.
        """
        matrix = self.matrix
        if symmetry == "general":
            return matrix
        if matrix.shape[0] != matrix.shape[1]:
            raise self.file.error(f"a {symmetry} matrix must be square; got {matrix.shape}.")
        mirror = sparse.csr_array(matrix.T)
        if symmetry != "symmetric":
            mirror = mirror.conj() if symmetry == "hermitian" else -mirror
        if self.has_both_triangles():
            self._require_agreement(mirror, advice)
            return matrix
        diagonal = np.flatnonzero(mirror.diagonal())
        mirror[diagonal, diagonal] = 0
        return matrix + mirror

    def has_both_triangles(self) -> bool:
        """Tell whether some entry and its mirror image are both in the file."""
        if (self.rows <= self.columns).all() or (self.rows >= self.columns).all():
            return False
        matrix, is_given = self.matrix, np.ones(self.matrix.nnz, bool)
        pattern = sparse.csr_array((is_given, matrix.indices, matrix.indptr), matrix.shape)
        return pattern.multiply(pattern.T).nnz > np.count_nonzero(pattern.diagonal())

    def require_last_diagonal(self) -> None:
        """Refuse a symmetric matrix without a header whose last row has no diagonal entry.

        Programs write that entry last, in any order of the others.
        """
        last = self.matrix.shape[0] - 1
        if not len(self._at(last, last)):
            cause = "its last row has no diagonal entry. If that entry is zero, add it."
            raise self.file.error(f"the file is cut short: {cause}", self.file.last_line)

    def _require_agreement(self, mirror: sparse.csr_array, advice: str) -> None:
        """Refuse mirror images that differ by more than printing and assembly can explain."""
        matrix = self.matrix
        gaps = sparse.coo_array(matrix - mirror)
        if not gaps.nnz:
            return
        roots = np.sqrt(np.abs(matrix.diagonal()))
        allowed = DEFAULT_TOL * roots[gaps.row] * roots[gaps.col]
        allowed += 2 * rounding_of(matrix) * np.abs(matrix[gaps.row, gaps.col])
        is_wrong = np.abs(gaps.data) > allowed
        if not is_wrong.any():
            return
        row, column = gaps.row[is_wrong][0], gaps.col[is_wrong][0]
        *others, index = np.union1d(self._at(row, column), self._at(column, row))
        other = "missing"
        if others:
            other = f"{self.values[others[0]]}, on line {self.line_of(others[0])}"
        cause = f"This entry is {self.values[index]}, and its mirror image is {other}.{advice}"
        raise self.file.error(f"the triangles contradict each other. {cause}", self.line_of(index))

    def _at(self, row: int, column: int) -> Array:
        """Return the indices of the entries in one place."""
        return np.flatnonzero((self.rows == row) & (self.columns == column))


def numbered_dofs(nodes: Array, directions: Array) -> tuple[Array, Array]:
    """Return the distinct pairs of node and direction, sorted, and the row of each given pair."""
    first, width = int(nodes.min()), int(directions.max()) + 1
    span = (int(nodes.max()) - first + 1) * width
    keys: Array = np.asarray(nodes, np.int32 if max(span, abs(first)) < 2**30 else np.int64) - first
    keys *= width
    np.add(keys, directions, out=keys, casting="unsafe")
    if span <= keys.size:  # a table is then faster than sorting
        is_used = np.zeros(span, bool)
        is_used[keys] = True
        distinct, rows = np.flatnonzero(is_used), (np.cumsum(is_used, dtype=keys.dtype) - 1)[keys]
    else:
        distinct = np.unique(keys).astype(np.int64)
        rows = np.searchsorted(distinct, keys)
    return np.column_stack([distinct // width + first, distinct % width]), rows


def require_dofs(file: Contents, labels: Array, line_of: Callable[[int], int]) -> None:
    """Refuse numbers that are no node and direction. The rows of `labels` are these by turns."""
    for nodes, directions in (labels[:2], labels[2:]):
        is_wrong = (directions < 0) | (directions >= _DIRECTIONS) | (np.abs(nodes) > _LARGEST_NODE)
        if is_wrong.any():
            index = int(is_wrong.argmax())
            cause = f"({nodes[index]:.0f}, {directions[index]:.0f}) is no node and direction."
            raise file.error(cause, line_of(index))
