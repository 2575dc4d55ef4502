"""Regularizing feedback: gains under which every step of the loop has a unique solution.

In the reduced equations, the inputs enter a block of first order (block 4: B4 x(n+1) + ... + D4 u)
and an algebraic one (block 5: C5 x(n) + D5 u). The loop is regular if B4 + D4 F1 and C5 + D5 F0
complete the leading coefficients of the other blocks to a nonsingular matrix.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..arguments.values import MatrixLike, as_choice, as_matrix, as_positive
from ..errors import DescriptorError, NotRegularizableError
from ..linalg.matrices import Array, adjoint, cut_or_hold, dense, kernel, max_abs, polar_factor
from ..linalg.rank import RankTester, cancelled
from ..linalg.scaling import curtis_reid_scaling, equilibrate_rows, reciprocal_power_of_two
from ..linalg.thresholds import DEFAULT_TOL, SAFE_MARGIN, safely_nonzero
from ..structure.rows import Blocks, Rows
from .plant import regularizable_reduction, rows_at, zero_gains_suffice
from .problem import DesignProblem
from .state_feedback import StateFeedback, closed_feedback, require_well_posed

METHODS = ("minimal", "svd")


def complete_rank(
    P: MatrixLike,
    Q: MatrixLike,
    G: MatrixLike,
    method: str = "minimal",
    *,
    tol: float | None = None,
) -> Array:
    """Find a gain F such that the matrix [P; G + Q F] has full row rank.

    This is the step by which `regularizing_feedback` restores a missing rank: P holds the
    equations that no input enters, and G the others, which the inputs enter through Q.

    Parameters
    ----------
    P : (k, d) array_like
        The rows that F cannot change. They must be independent. There may be none.
    Q : (q, p) array_like
        How the p inputs enter the other rows. It must have full row rank, with k + q <= d.
    G : (q, d) array_like
        The other rows without feedback. They may have any rank.
    method : {"minimal", "svd"}, optional
        "minimal" (the default) raises only the singular values that are missing, and gives zero
        if none is. "svd" adds a multiple of a basis of the null space of P, large enough to be
        safe.
    tol : float, optional
        Singular values up to this count as zero, after equilibration. The default is 1e-11.

    Returns
    -------
    ndarray
        The gain F, of shape (p, d).

    Raises
    ------
    NotRegularizableError
        If k + q > d, so that no F exists.
    DescriptorError
        If P or Q lacks full row rank, or the shapes do not fit.

    Examples
    --------
    The row G repeats P, so feedback has to add the second direction:

    >>> import numpy as np
    >>> import ctrl_side as cs
    >>> P, Q, G = np.array([[1, 0]]), np.array([[1]]), np.array([[2, 0]])
    >>> F = cs.complete_rank(P, Q, G)
    >>> int(np.linalg.matrix_rank(np.vstack([P, G + Q @ F])))
    2

    If no rank is missing, the gain is zero:

    >>> bool(cs.complete_rank(P, Q, [[2, 1]]).any())
    False
    """
    as_choice(method, "method", METHODS)
    tester = RankTester(DEFAULT_TOL if tol is None else as_positive(tol, "tol"))
    G = dense(as_matrix(G, "G"))
    P = dense(as_matrix(P, "P", (None, G.shape[1])))
    Q = dense(as_matrix(Q, "Q", (len(G), None)))
    k, (q, d) = len(P), G.shape
    if k + q > d:
        raise NotRegularizableError(
            f"P and G have {k + q} rows together and only {d} columns; expected k + q <= d."
        )
    if q == 0:
        return np.zeros((Q.shape[1], d))
    both = np.abs(np.vstack([P, G]))
    rows, columns = curtis_reid_scaling(both, np.vstack([np.zeros((k, Q.shape[1])), np.abs(Q)]))
    rows[k:] = np.where(G.any(axis=1), rows[k:], reciprocal_power_of_two(max_abs(Q, 1)))
    P = P * rows[:k, None] * columns
    G = G * rows[k:, None] * columns
    Q = Q * rows[k:, None]
    inputs = reciprocal_power_of_two(max_abs(Q, 0))
    Q = Q * inputs
    Q_rows = equilibrate_rows(Q)
    for name, matrix in (("P", P), ("Q", Q * Q_rows)):
        rank = int(tester.ranks(np.linalg.svd(matrix, compute_uv=False)))
        if rank < len(matrix):
            raise DescriptorError(f"{name} has rank {rank}; expected full row rank {len(matrix)}.")
    tester.warn_if_close()
    change = _completion(P, G, method, tester.tol)
    return inputs[:, None] * (np.linalg.pinv(Q * Q_rows) @ (change * Q_rows)) / columns


def regularizing_feedback(plant: DesignProblem, method: str, require_unique: bool) -> StateFeedback:
    """Find gains that make the loop strangeness-free and uniquely solvable."""
    as_choice(method, "method", METHODS)
    if method == "minimal" and zero_gains_suffice(plant.problem):
        zero = np.zeros((1, len(plant.inputs), plant.model.shape[1]))
        return closed_feedback(plant, None, zero, zero)
    reduction = regularizable_reduction(plant.problem, require_unique)
    reduced = reduction.reduced
    F1, F0 = _regularizing_gains(reduced.blocks, reduced.covered, method, plant.model.tol)
    scaling = reduction.window.scaling  # of the equilibrated unknowns and inputs
    F1, F0 = (gain * scaling.inputs[:, None] / scaling.columns for gain in (F1, F0))
    feedback = closed_feedback(plant, reduction, F1, F0)
    if feedback.F1.any() or feedback.F0.any():
        require_well_posed(feedback.loop, reduction)
    return feedback


def _completion(P: Array, G: Array, method: str, tol: float) -> Array:
    """Return K for which [P; G + K] is safely of full row rank, for equilibrated data."""
    free = kernel(P)
    block = G @ free
    if method == "minimal":
        left, values, right = np.linalg.svd(block, full_matrices=False)
        missing = np.where(values <= safely_nonzero(tol), 1.0, 0.0)
        return (left * missing) @ right @ adjoint(free)
    size, pattern = 1.0, np.eye(*block.shape)
    while np.linalg.svd(block + size * pattern, compute_uv=False).min(initial=1) < SAFE_MARGIN:
        size *= 2
    return size * pattern @ adjoint(free)


def _regularizing_gains(blocks: Blocks, steps: int, method: str, tol: float) -> tuple[Array, Array]:
    """Return stacks of F1 and F0 in equilibrated units, with one entry if they are constant.

    `steps` is the number of steps on which the blocks without inputs are known.
    """
    _, d, p, constant = blocks.second.layout[:4]
    if blocks.driven_first.height + blocks.driven_algebraic.height == 0:
        return np.zeros((1, p, d)), np.zeros((1, p, d))
    if constant:
        upper = np.vstack([blocks.second["A"][0], blocks.lower()["A"][0]])
        F1, F0 = _complete_at(blocks, upper, 0, 0, np.zeros((2, p, d)), method, tol)
        F1, F0 = F1[None], F0[None]
    else:
        F1, F0 = _over_time(blocks, steps, method, tol)
    # The gains are made of orthonormal directions, whose zeros come out as rounding.
    return cancelled(F1, np.ones(1)), cancelled(F0, np.ones(1))


def _input_inverses(blocks: Blocks, first_step: int, algebraic_step: int) -> tuple[Array, Array]:
    """Return right inverses of D4 and D5, each at its own step.

    The first is in the null space of D5, or F1 would raise the order of block 5.
    """
    D4 = _matrix(blocks.driven_first, "D", first_step)
    spare = kernel(_matrix(blocks.driven_algebraic, "D", first_step))
    D5 = _matrix(blocks.driven_algebraic, "D", algebraic_step)
    return spare @ np.linalg.pinv(D4 @ spare), np.linalg.pinv(D5)


def _complete_at(
    blocks: Blocks, P: Array, step4: int | None, step5: int, gains: Array, method: str, tol: float
) -> tuple[Array, Array]:
    """Return F1 at step `step4` and F0 at step `step5`, so that their blocks complete P.

    `gains` holds the F1 and F0 to start from. If `step4` is None, block 4 is left out.
    """
    B4, D4 = (_matrix(blocks.driven_first, name, step4 or 0) for name in "BD")
    C5, D5 = (_matrix(blocks.driven_algebraic, name, step5) for name in "CD")
    inverse4, inverse5 = _input_inverses(blocks, step4 or 0, step5)
    K1, K0 = D4 @ gains[0], D5 @ gains[1]
    count = 0 if step4 is None else len(K1)
    change = _completion(P, np.vstack([(B4 + K1)[:count], C5 + K0]), method, tol)
    return inverse4[:, :count] @ (K1[:count] + change[:count]), inverse5 @ (K0 + change[count:])


def _over_time(blocks: Blocks, steps: int, method: str, tol: float) -> tuple[Array, Array]:
    """Return the stacks F1 and F0 for time-varying equations."""
    _, d, p = blocks.second.layout[:3]
    steps = min(steps, len(blocks.determined()))
    gains = np.zeros((steps, 2 * p, d), blocks.second.data.dtype)
    if method == "svd" or _deficient(blocks, steps, tol):
        gains = _smooth_completions(blocks, steps, method)
    F1 = np.concatenate([gains[:1, :p], gains[:, :p]])
    F0 = np.concatenate([gains[:1, p:], gains[:1, p:], gains[:, p:]])
    # The first gains are not fixed by the upper stack. They keep the start's conditions apart.
    start = np.vstack([_matrix(blocks.first, "B", 0), _matrix(blocks.algebraic, "C", 1)])
    F1[0], F0[1] = _complete_at(blocks, start, 0, 1, np.array([F1[0], F0[1]]), "minimal", tol)
    start = _matrix(blocks.algebraic, "C", 0)
    F0[0] = _complete_at(blocks, start, None, 0, np.array([F1[0], F0[1]]), "minimal", tol)[1]
    F1 = cut_or_hold(F1, len(F0))
    spare = kernel(_matrix(blocks.driven_algebraic, "D", len(F1) - 1))
    F1[-1] = spare @ adjoint(spare) @ F1[-1]
    return F1, F0


def _deficient(blocks: Blocks, steps: int, tol: float) -> bool:
    """Test whether the matrix of x(n+2) lacks rank at some step without feedback."""
    parts = [blocks.upper()["A"][:steps]]
    for block, name, shift in ((blocks.driven_first, "B", 1), (blocks.driven_algebraic, "C", 2)):
        if block.height:
            parts.append(cut_or_hold(block[name][shift:], steps))
    values = np.linalg.svd(np.concatenate(parts, axis=1), compute_uv=False)
    ranks = (values > safely_nonzero(tol)).sum(axis=1)
    return bool((ranks < blocks.determined()[:steps]).any())


def _smooth_completions(blocks: Blocks, steps: int, method: str) -> Array:
    """Return [F1(n+1); F0(n+2)] for each n, without jumps from one step to the next.

    Singular vectors have arbitrary signs, so one orientation is carried from step to step, and
    the block is raised until it is positive definite in that orientation.
    """
    upper, (_, d, p) = blocks.upper(), blocks.second.layout[:3]
    carried, frames = None, []
    for step in range(steps):
        free = kernel(_matrix(upper, "A", step))
        inverse4, inverse5 = _input_inverses(blocks, step + 1, step + 2)
        # Rows that are solved for their inputs do not depend on how the reduction mixed them.
        B4 = _matrix(blocks.driven_first, "B", step + 1)
        C5 = _matrix(blocks.driven_algebraic, "C", step + 2)
        solved = np.vstack([inverse4 @ B4, inverse5 @ C5])
        gain_basis = np.linalg.qr(block_diag(inverse4, inverse5)).Q
        block = adjoint(gain_basis) @ solved @ free
        rotation = polar_factor(block if carried is None else adjoint(gain_basis) @ carried @ free)
        carried = gain_basis @ rotation @ adjoint(free)
        oriented = block @ adjoint(rotation)
        values, vectors = np.linalg.eigh((oriented + adjoint(oriented)) / 2)
        frames.append((gain_basis @ vectors, values, carried))
    lowest = min(values.min(initial=0.0) for _, values, _ in frames)
    gains = np.zeros((steps, 2 * p, d), upper.data.dtype)
    for step, (vectors, values, orientation) in enumerate(frames):
        raised = 1 - lowest if method == "svd" else np.maximum(SAFE_MARGIN - values, 0)
        gains[step] = (vectors * raised) @ adjoint(vectors) @ orientation
    return gains


def _matrix(block: Rows, name: str, step: int) -> Array:
    """Return one coefficient of a block at one step."""
    return rows_at(block, step)[name][0]
