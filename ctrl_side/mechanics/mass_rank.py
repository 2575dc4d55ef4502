"""Which equations of imprecise data have mass, decided once and then made exact.

The rank of M comes first, then that of G on what has no mass, then that of K on what has neither.
Each matrix is judged by itself, so the unit of time plays no part. The entries are corrected within
their errors, so that `Orders`, sampling and poles all find these ranks to rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import RankWarning, warn
from ..linalg import thresholds
from ..linalg.limits import SMALL
from ..linalg.matrices import Matrix, assemble, dense, is_exactly_symmetric, max_abs, rescaled
from ..linalg.null_space import Combinations, GapRank
from ..linalg.precision import EntryErrors, repeated_rounding
from .mechanism import Mechanism


class _Bounded(NamedTuple):
    """A sparse matrix with the moduli of its terms, and bounds on its errors."""

    matrix: Matrix
    terms: Matrix
    errors: Matrix

    @classmethod
    def of(cls, matrix: Matrix, errors: EntryErrors | None) -> "_Bounded":
        """Bound the errors of a given matrix: those of its entries, and rounding."""
        matrix = sparse.csr_array(matrix)
        bounds = thresholds.ROUNDING * abs(matrix)
        if errors is not None:
            bounds = bounds + errors.bounds(matrix)
        return cls(matrix, abs(matrix), bounds)

    def transposed(self) -> "_Bounded":
        """Return the transpose, with its terms and errors."""
        return _Bounded(*(sparse.csr_array(X.T) for X in self))

    def combined(self, found: Combinations) -> "_Bounded":
        """Return combinations of the rows, whose errors include those of the weights."""
        sizes = abs(found.weights)
        errors = sizes @ self.errors + found.errors @ self.terms
        return _Bounded(found.weights @ self.matrix, sizes @ self.terms, errors)


def with_mass_rank(mechanism: Mechanism) -> Mechanism:
    """Return the mechanism with exactly no mass, or damping, where errors hide that it has none."""
    own, tol = mechanism.coefficients, mechanism.stated_tol
    if not mechanism.has_constant_structure or _has_plain_orders(mechanism):
        return mechanism
    errors = {c.name: _errors_of(c.value, tol) for c in own[:7] if c.constant and all(c.shape)}
    if not any(errors.values()):
        return mechanism
    tester = GapRank(thresholds.UNSTATED_GAP, None)
    if tol is not None:
        tester = GapRank(thresholds.CLEAR_GAP, tol if tol > thresholds.DEFAULT_TOL else None)
    M, G, K = (_Bounded.of(c.value, errors[c.name]) for c in own[:3])

    # The left null spaces combine equations: `massless` for M, and `algebraic` for M and G.
    # The right ones, `directions` and `static`, are the same if the matrices are symmetric.
    massless = directions = tester.vanishing(*M)
    if len(massless.rows):
        if not is_exactly_symmetric(M.matrix):
            directions = tester.vanishing(*M.transposed())
        algebraic = static = massless.narrowed(tester.vanishing(*G.combined(massless)))
        if directions is not massless or not is_exactly_symmetric(G.matrix):
            static = directions.narrowed(tester.vanishing(*G.transposed().combined(directions)))
        stiffness, constraints = _with_hidden_constraints(K, algebraic, static, tester)
        changed = {
            "M": _annihilated(M.matrix, massless, directions),
            "G": _annihilated(G.matrix, algebraic, static),
            "K": stiffness,
        }
        # Noise would pass for a weak input or constraint on what has no mass.
        if "B" in errors:
            changed["B"] = _without_noise_on(own.B.value, tol, massless, algebraic, constraints)
        for c in (own.H, own.Hv, own.Hq):
            if c.name in errors:
                changed[c.name] = _without_noise_on(c.at(0).T, tol, directions, static).T
        mechanism = _with_clean_sensors(mechanism.with_matrices(**changed), directions, static)
    if tester.is_close:
        warn(
            "It is a close call which equations have mass or damping: M, or G or K on the "
            "directions without mass, is singular within the errors of its entries, but no clear "
            "gap shows its rank. The fastest poles may be false. Give the entries with more "
            "digits, use coordinates in which the massless rows are zero, or pass "
            f"tol={thresholds.DEFAULT_TOL:g} if the entries are exact.",
            RankWarning,
        )
    return mechanism


def _has_plain_orders(mechanism: Mechanism) -> bool:
    """Tell cheaply whether empty rows alone show the ranks, which settles most models."""
    rest = np.arange(mechanism.coordinates)
    for matrix in mechanism.unbordered():
        is_empty = (max_abs(matrix, 0) + max_abs(matrix, 1))[rest] == 0
        used, rest = rest[~is_empty], rest[is_empty]
        if len(used) < mechanism.coordinates:
            matrix = matrix[used][:, used]
        if len(used) and not _is_plainly_regular(matrix, mechanism.stated_tol):
            return False
        if not len(rest):
            return True
    return False


def _is_plainly_regular(M: Matrix, tol: float | None) -> bool:
    """Tell whether a matrix, scaled to a unit diagonal, is far from singular for its errors."""
    diagonal = np.abs(M.diagonal())
    if not diagonal.all():
        return False
    scales = diagonal**-0.5
    sums = np.maximum(scales * (abs(M) @ scales), scales * (scales @ abs(M))).max()
    level = max(tol or thresholds.TYPED_PRECISION, thresholds.ROUNDING) * sums
    if 2 - sums > level:  # Gershgorin's bound
        return True
    if len(diagonal) > SMALL:
        return False
    return bool(np.linalg.svd(rescaled(dense(M), scales, scales), compute_uv=False)[-1] > level)


def _errors_of(matrix: Matrix, tol: float | None) -> EntryErrors | None:
    """Return the stated errors, or those that several entries show. None stands for exact data."""
    if tol is not None:
        return EntryErrors(tol, 0, True)
    if matrix.shape[0] != matrix.shape[1]:
        rounding = repeated_rounding(matrix)
        return EntryErrors(rounding, 0, True) if rounding > thresholds.EPSILON else None
    errors = EntryErrors.seen_in(matrix)
    if errors is None or errors.is_certain or repeated_rounding(matrix) > thresholds.EPSILON:
        return errors
    return None


def _annihilated(matrix: Matrix, left: Combinations, right: Combinations) -> Matrix:
    """Correct the dependent rows and columns, so that those combinations of them vanish."""
    result = matrix - left.placed(_residual(left, matrix))
    result = result - right.placed(_residual(right, result.T)).T
    return (result + result.T) / 2 if is_exactly_symmetric(matrix) else result


def _residual(found: Combinations, matrix: Matrix) -> Matrix:
    """Return what the combinations of rows, which should vanish, leave of the matrix.

    The rounding of the weights must not fill a zero, where it would pass for a weak coupling.
    """
    sums, terms = found.weights @ matrix, abs(found.weights) @ abs(matrix)
    is_real = (abs(sums) > thresholds.LEAKAGE * terms) + (matrix[found.rows] != 0)
    return _above_rounding(sums.multiply(is_real), terms)


def _above_rounding(change: Matrix, terms: Matrix) -> Matrix:
    """Drop the changes that are only the rounding of their own sums."""
    return change.multiply(abs(change) > thresholds.SUM_ROUNDING * terms)


def _with_hidden_constraints(
    K: _Bounded, algebraic: Combinations, static: Combinations, tester: GapRank
) -> tuple[Matrix, Combinations]:
    """Correct K where algebraic equations do not fix the directions without mass or damping.

    Also return the combinations of the equations that are constraints for that reason.
    """
    if not len(algebraic.rows) or not len(static.rows):
        return K.matrix, algebraic
    block = K.transposed().combined(static).transposed().combined(algebraic)
    hidden = tester.vanishing(*block)
    change = hidden.placed(hidden.weights @ block.matrix)
    if algebraic is static and is_exactly_symmetric(K.matrix):
        change = change + hidden.placed(hidden.weights @ (block.matrix - change).T).T
        change = (change + change.T) / 2
    change = _above_rounding(change, block.terms)
    return K.matrix - algebraic.placed(static.placed(change.T).T), algebraic.narrowed(hidden)


def _without_noise_on(matrix: Matrix, tol: float | None, *combinations: Combinations) -> Matrix:
    """Correct the entries so that each combination of rows which is within its errors is zero."""
    data = _Bounded.of(matrix, _errors_of(matrix, tol))
    for found in combinations:
        sums, terms, errors = data.combined(found)
        noise = _above_rounding(sums - sums.multiply(abs(sums) > errors), terms)
        data = data._replace(matrix=data.matrix - found.placed(noise))
    return data.matrix


def _with_clean_sensors(mechanism: Mechanism, *directions: Combinations) -> Mechanism:
    """Correct the sensors so that they read nothing of the directions that they see only as noise.

    Such noise would read a rate of what follows the input at once.
    """
    if mechanism.sensors is None:
        return mechanism
    size, changed = mechanism.coordinates, {}
    for name in ("Cp", "Cv", "Ca"):
        given = getattr(mechanism.sensors, name)
        if max_abs(given):
            on_q = _without_noise_on(given[:, :size].T, mechanism.stated_tol, *directions).T
            changed[name] = assemble([[on_q, given[:, size:]]], sparse.issparse(given))
    return replace(mechanism, sensors=mechanism.sensors._replace(**changed))
