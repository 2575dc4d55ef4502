"""Unknowns in which each constraint of a finely sampled model is a coordinate of its own.

Elsewhere H x is zero only to rounding, and the mass matrix over dt² would turn that into a force.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import shadows
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, largest
from ..linalg.rank import Judge
from ..linalg.thresholds import PURE_ROUNDING, WELL_CONDITIONED


class Framed(NamedTuple):
    """The shadowed [A B C rate steady D] on new unknowns, with old = to_old @ new."""

    columns: Array
    to_old: Array
    to_new: Array


def framed(columns: Array, d: int, tol: float) -> Framed | None:
    """For the shadowed columns of one step. None if the unknowns are good as they are."""
    A, B, C, _, steady = np.split(columns[0, :, : 5 * d], 5, axis=1)
    outer = (A != 0) | (C != 0)
    tying, moving = ~outer.any(axis=1) & B.any(axis=1), A.any(axis=0)
    fine = WELL_CONDITIONED * largest(steady[:, moving], 1) < largest(A, 1)
    if not (fine.any() and (np.count_nonzero(B[tying], axis=1) > 1).any()):
        return None
    # Unknowns without mass are the first to be replaced by a constraint.
    found = eliminate_one(columns[:, tying, d : 2 * d].mT, Judge(tol), np.where(moving, 1, 0))
    replaced, rows = np.flatnonzero(found.rows[0]), np.flatnonzero(tying)[found.columns[0]]
    H, unit = columns[:, rows, d : 2 * d], np.eye(d)
    solved = shadows.decided(shadows.solve(H[..., replaced], H), PURE_ROUNDING)
    solved[..., replaced] = 0
    to_old, to_new = (shadows.exact(unit.astype(columns.dtype)) for _ in range(2))
    to_old[:, replaced] -= solved
    to_new[:, replaced] += solved
    result = columns.copy()
    for part in np.split(result[..., : 5 * d], 5, axis=2):
        part[:] = shadows.plus_product(part, part[..., replaced], -solved)
        part[:, rows] *= unit[replaced].any(axis=0)
    return Framed(result, to_old, to_new)
