"""Pryce's offsets: which shift of each equation determines which shift of each unknown."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from ..linalg.graphs import overdetermined_part
from ..linalg.matrices import Array, Matrix


def dense_offsets(A: Array, B: Array, C: Array) -> tuple[Array, Array] | None:
    """The least offsets for stacks, or None if there are none up to two."""
    present = [stack.any(axis=0) for stack in (A, B, C)]
    orders = np.select(present, [2.0, 1.0, 0.0], -np.inf)
    try:
        _, partners = linear_sum_assignment(orders, maximize=True)
    except ValueError:  # no assignment avoids the missing entries
        return None
    matched = orders[np.arange(len(orders)), partners]
    equations = np.zeros(len(orders))
    while True:
        unknowns = (orders + equations[:, None]).max(axis=0)
        if unknowns.max() > 2:
            return None
        raised = unknowns[partners] - matched
        if (raised == equations).all():
            return equations.astype(int), unknowns.astype(int)
        equations = raised


def sparse_offsets(A: Matrix, B: Matrix, C: Matrix) -> tuple[Array, Array] | None:
    """The same by Pantelides' method: shift the equations that outnumber their unknowns."""
    ranked = [weight * X.astype(bool).astype(np.int8) for weight, X in ((3, A), (2, B), (1, C))]
    entries = sparse.coo_array(ranked[0].maximum(ranked[1]).maximum(ranked[2]))
    orders, equations = entries.data - 1, np.zeros(A.shape[0], int)
    while equations.max() <= 2:
        shifted = orders + equations[entries.row]
        unknowns = np.zeros(A.shape[1], int)
        np.maximum.at(unknowns, entries.col, shifted)
        if unknowns.max() > 2:
            break
        tight = shifted == unknowns[entries.col]
        where = (entries.row[tight], entries.col[tight])
        surplus = overdetermined_part(sparse.csr_array((np.ones(len(where[0])), where), A.shape))[0]
        if not surplus.any():
            return equations, unknowns
        equations = equations + surplus
    return None
