"""An order of elimination that keeps the factors of a sparse matrix sparse."""

import hashlib

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse import csgraph

from .matrices import Array, Matrix

_NARROW = 12  # a mean reach below the diagonal that no other order improves on
_THIN = 6  # entries in a row, as in a membrane
_MOST_KEPT = 8
_kept: dict[bytes, Array | None] = {}  # by pattern, since a sweep factors the same one often


def elimination_order(matrix: Matrix, weak: Array) -> Array | None:
    """For a CSR matrix. Rows with a `weak` diagonal, such as constraints, follow their unknowns.

    None means that minimum degree does as well, as on a thin mesh without ties between nodes.
    """
    parts = (matrix.indptr, matrix.indices, weak)
    key = hashlib.sha256(b"".join(X.tobytes() for X in parts)).digest()
    if key in (kept := _kept.copy()):
        return kept[key]
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
    order = _kept[key] = _fresh_order(matrix, weak)
    return order


def _fresh_order(matrix: Matrix, weak: Array) -> Array | None:
    size, pattern = matrix.shape[0], sparse.csr_array(matrix, dtype=bool)
    graph = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size, dtype=bool))
    places = np.empty(size)
    places[csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    reach = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    if reach.mean() > _NARROW:
        lengths = np.diff(graph.indptr)
        if lengths.max() <= _THIN and (lengths[weak] <= 2).all():
            return None
        graph.setdiag(False)
        graph.eliminate_zeros()
        places[:] = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[1]
    tied = sparse.coo_array(graph[np.flatnonzero(weak)])
    np.maximum.at(places, np.flatnonzero(weak)[tied.row], places[tied.col] + 0.5)
    return np.argsort(places, kind="stable")
