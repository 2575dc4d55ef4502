"""The rows of a dense or sparse matrix that follow from the others."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from . import shadows
from .elimination import eliminate_one
from .limits import require_dense_size
from .matrices import Array, Matrix, largest, rescaled
from .rank import Judge
from .scaling import balance, reciprocal_power_of_two
from .sparse_lu import factorize
from .thresholds import SAFELY_NONZERO


def dependent_rows(H: Matrix, groups: Array, tol: float) -> tuple[Array, Matrix] | None:
    """Their indices, and weights with weights @ H = 0. Rows of lower groups are kept first."""
    if not sparse.issparse(H):
        return _dependent_in_part(H, groups, tol) if len(H) > 1 or not H.any() else None
    evened = rescaled(H, reciprocal_power_of_two(largest(H, 1)), 1.0)
    gram = evened @ evened.conj().T
    if (lu := factorize(gram)) is not None and lu.smallest_singular_value() > SAFELY_NONZERO:
        return None
    labels, rows, blocks = csgraph.connected_components(abs(evened) @ abs(evened).T)[1], [], []
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        if len(members) == 1 and H.indptr[members[0]] < H.indptr[members[0] + 1]:
            continue
        require_dense_size(len(members), "Finding the redundant constraints", "Remove them from H.")
        part = H[members]
        found = _dependent_in_part(part[:, np.unique(part.indices)].toarray(), groups[members], tol)
        if found is not None:
            spread = sparse.eye_array(H.shape[0], format="csr")[members]
            rows.append(members[found[0]])
            blocks.append(sparse.csr_array(found[1]) @ spread)
    return (np.concatenate(rows), sparse.vstack(blocks, format="csr")) if rows else None


def _dependent_in_part(H: Array, groups: Array, tol: float) -> tuple[Array, Array] | None:
    rows, columns = balance(np.abs(H))
    scaled, judge = H * rows[:, None] * columns, Judge(tol)
    # Exported geometry has rounding in place of zeros, so each entry is known against its row.
    found = eliminate_one(shadows.shadowed(scaled, 1.0 * (H != 0)), judge, groups)
    judge.warn_if_close()
    dependent = np.flatnonzero(~found.rows[0])
    return (
        (dependent, found.vanishing()[0] * rows / rows[dependent, None]) if len(dependent) else None
    )
