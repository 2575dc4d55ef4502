"""What a mechanism's imprecise data means, decided once when the model is built.

Matrices are typed from a report, printed by a solver, or found by finite differences. Each step
here finds a structure that the data has within its precision, and changes the entries by no more
than their errors so that it holds exactly. Every later call then meets the same structure.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..errors import collected_warnings, listing, warn
from ..linalg.graphs import connected_parts
from ..linalg.limits import SMALL
from ..linalg.matrices import Array, Matrix, dense, is_exactly_symmetric, max_abs, rescaled
from ..linalg.precision import Entries, asymmetry, is_round, noise_floor, repeated_rounding
from ..linalg.rank import main_entries
from ..linalg.sparse_lu import is_positive_definite
from ..linalg.thresholds import (
    CLOSE_CALL,
    DEFAULT_TOL,
    LEAKAGE,
    NEARLY_SINGULAR,
    NOISE_CEILING,
    ROUNDING,
    TYPED_PRECISION,
)
from .constraint_rank import with_constraint_rank
from .mass_rank import with_mass_rank
from .mechanism import Mechanism, Sensors
from .rigid_modes import with_exact_rigid_modes
from .rolling import require_agreeing_Hq, with_integrable_rows

_FRAME = 6  # the coordinates that one change of frame mixes


def with_exact_structure(
    mechanism: Mechanism, unchanged: frozenset[str] = frozenset()
) -> Mechanism:
    """Return the mechanism with the structure that its data has within its precision.

    These are all the decisions, in order. Each takes the errors of the entries from the user's
    `tol`, or else from their digits, and leaves exact data alone. The user has been warned already
    about the matrices that are `unchanged` from an earlier model.
    """

    def warning_of(*names: str) -> AbstractContextManager[object]:
        """Hold back the warnings of a decision if the matrices that they are about are old."""
        return collected_warnings() if unchanged.issuperset(names) else nullcontext()

    # Is only one triangle of a symmetric matrix given? That gets a warning, and no change.
    _warn_of_one_triangle(mechanism, unchanged)
    # Does a coordinate have only rounding for its mass, damping or stiffness?
    mechanism = _without_noise_on_diagonals(mechanism)
    # Are M, G and K symmetric?
    mechanism = _symmetrized(mechanism)
    # Which directions have no mass, and which of those have no damping or stiffness?
    with warning_of("M", "G", "K"):
        mechanism = with_mass_rank(mechanism)
    # Is a mass negative? That gets a warning, and no change.
    if "M" not in unchanged:
        _warn_of_negative_mass(mechanism)
    # Which entries of B and of the sensors stand for zeros?
    mechanism = _without_noise_in_signals(mechanism)
    # Which entries of H and Hv stand for zeros, and which constraints are redundant?
    with warning_of("H", "Hv", "Hq"):
        mechanism = with_constraint_rank(mechanism)
        # Which entries of Hq stand for zeros, and which velocity constraints are integrable?
        mechanism = with_integrable_rows(mechanism)
    require_agreeing_Hq(mechanism, mechanism.n0, 1, None)
    # Which rows and columns of K stand for zeros?
    mechanism = _without_noise_in_stiffness(mechanism)
    # Which shapes are rigid-body modes?
    with warning_of("K", "H", "Hv", "Hq"):
        mechanism = with_exact_rigid_modes(mechanism)
    # Later rank decisions work on sums such as M/dt² + K, in which a coarse tol would blur real
    # terms. They need it only if coefficients vary, or if the equations are not square.
    if mechanism.tol > DEFAULT_TOL and mechanism.constant and mechanism.is_square:
        return replace(mechanism, tol=DEFAULT_TOL)
    return mechanism


def _symmetrized(mechanism: Mechanism) -> Mechanism:
    """Replace each of M, G and K by its symmetric part, if it differs from that by its errors."""
    changed = {
        c.name: _symmetric_part(c.at(0), mechanism.stated_tol)
        for c in mechanism.coefficients[:3]
        if c.constant and _is_symmetric_but_for_errors(c.value, mechanism)
    }
    return mechanism.with_matrices(**changed)


def _symmetric_part(matrix: Matrix, tol: float | None) -> Matrix:
    """Return (X + Xᵀ)/2, with zeros for the couplings that are only noise.

    The differences between mirror images are samples of the noise, and so show its level.
    """
    roots = np.sqrt(np.abs(matrix.diagonal()))
    scales = 1 / np.where(roots > 0, roots, np.inf)
    noise = max_abs(rescaled(matrix - matrix.T, scales, scales))
    level = min(CLOSE_CALL * noise, noise_floor(matrix, tol))
    entries = Entries.of((matrix + matrix.T) / 2)
    is_real = entries.sizes > level * roots[entries.rows] * roots[entries.columns]
    return entries.matrix(entries.values * is_real)


def _is_symmetric_but_for_errors(matrix: Matrix, mechanism: Mechanism) -> bool:
    """Tell whether each entry differs from its mirror image by no more than its error.

    A test on the norm would remove a weak coupling that acts one way only.
    """
    if not mechanism.is_square or not LEAKAGE < asymmetry(matrix) < 1:
        return False
    precision = mechanism.stated_tol or max(NOISE_CEILING, repeated_rounding(matrix))
    gaps, roots = Entries.of(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    scales = roots[gaps.rows] * roots[gaps.columns]
    pairs = np.abs(matrix[gaps.rows, gaps.columns] + matrix[gaps.columns, gaps.rows])
    allowed = precision * pairs + 2 * noise_floor(matrix, mechanism.stated_tol) * scales
    return bool((gaps.sizes <= allowed).all())


def _warn_of_one_triangle(mechanism: Mechanism, unchanged: frozenset[str]) -> None:
    """Warn of a symmetric matrix of which a solver has exported only one half."""
    own = mechanism.coefficients[:3]
    if not mechanism.has_constant_structure:
        return
    halved = [c.name for c in own if c.name not in unchanged and _is_halved(c.value, c is own[0])]
    if halved:
        name = halved[-1]
        warn(
            f"Only one triangle of {listing(halved)} is filled, and its mirror image would make it "
            f"the matrix of a structure. If a solver exported one half, pass {name} + {name}.T - "
            f"diag({name}), and likewise for the other matrices. It is used as it is."
        )


def _is_halved(matrix: Matrix, is_mass: bool) -> bool:
    """Test for one triangle of a semidefinite matrix.

    A cascade has a triangular G or K too, but mirrored it is indefinite, or far from singular.
    """
    diagonal = matrix.diagonal()
    if np.iscomplexobj(matrix) or (diagonal < 0).any():
        return False
    rows, columns = matrix.nonzero()
    above, below = np.count_nonzero(rows < columns), np.count_nonzero(rows > columns)
    if min(above, below) > 0 or max(above, below) < 2:  # no solver exports a single coupling
        return False
    whole = sparse.csr_array(matrix + matrix.T) - sparse.diags_array(diagonal)
    used = np.flatnonzero(max_abs(whole, 1))
    whole, diagonal = whole[used][:, used], diagonal[used]
    if not diagonal.all():
        return False
    has_balanced_row = bool((np.abs(whole.sum(axis=1)) <= TYPED_PRECISION * diagonal).any())
    whole = rescaled(whole, diagonal**-0.5, diagonal**-0.5)
    unit = sparse.eye_array(len(used))
    if not is_positive_definite(whole + TYPED_PRECISION * unit):
        return False
    return is_mass or has_balanced_row or not is_positive_definite(whole - NEARLY_SINGULAR * unit)


def _warn_of_negative_mass(mechanism: Mechanism) -> None:
    """Warn of a motion with negative mass, unless its whole equation has the other sign.

    In a large or constrained model, only the single coordinates that no constraint ties are tried.
    """
    if not mechanism.is_square or not mechanism.is_real:
        return
    matrices = mechanism.unbordered()
    M, own = matrices[0], mechanism.coefficients
    ties = sum(max_abs(c.at(mechanism.n0), 0) for c in (own.H, own.Hv))
    free = np.flatnonzero((ties == 0) & (M.diagonal() != 0))
    scales = np.abs(M.diagonal()[free]) ** -0.5
    if (M.diagonal()[free] < 0).any():
        mass, damping, stiffness = (X.diagonal()[free] for X in matrices)
        involved = free[(mass < 0) & (damping >= 0) & (stiffness >= 0)]
    elif 1 < len(free) <= SMALL:
        block = np.ix_(free, free)
        values, shapes = np.linalg.eigh(rescaled(dense(M[block]), scales, scales))
        if values[0] > -max(TYPED_PRECISION, mechanism.tol) * len(free):
            return
        shape = scales * shapes[:, 0]
        if any(shape @ (X[block] @ shape) < 0 for X in matrices[1:]):
            return
        involved = free[main_entries(shapes[:, 0])]
    else:
        return
    # Equations that were mixed have no masses of their own.
    if len(involved) and mechanism.is_symmetric:
        warn(
            f"M gives a negative mass to a motion of coordinate {listing(involved)}, which no body "
            "has. Check its signs, and its products of inertia. It is used as it is."
        )


# Noise in place of zeros in M, G, K, B and the sensors. That in H is in constraint_rank.py.
# A small entry may also be a real one in small units. So it is cleared only if it is negligible
# both as it is given and in units that the other matrices set.


def _without_noise_on_diagonals(mechanism: Mechanism) -> Mechanism:
    """Clear each coordinate of M, G or K whose row and column hold nothing but rounding.

    Later steps scale to a unit diagonal, which would blow that rounding up.
    """
    if not mechanism.has_constant_structure:
        return mechanism
    matrices = dict(zip("MGK", mechanism.unbordered(), strict=True))
    diagonals = {name: np.abs(matrix.diagonal()) for name, matrix in matrices.items()}
    for name, sizes in diagonals.items():
        if ((sizes > 0) & (sizes <= NOISE_CEILING * sizes.max())).any():
            matrix = matrices[name]
            others = [diagonals[other] for other in diagonals if other != name]
            # A negative stiffness or damping can be real, so only a mass gets the wider margin.
            floor = noise_floor(matrix, mechanism.stated_tol) if name == "M" else ROUNDING
            kept = 1.0 * ~_noisy_coordinates(matrix, others, floor)
            matrices[name] = rescaled(matrix, kept, kept)
    return mechanism.with_matrices(**matrices)


def _noisy_coordinates(matrix: Matrix, others: list[Array], floor: float) -> Array:
    """Return a mask of the coordinates whose negligible entries are indefinite or stand alone.

    Ordinary springs are just as small beside a penalty spring, but they join each other.
    `others` are the diagonals of the other two of M, G and K.
    """
    result = np.zeros(matrix.shape[0], bool)
    small = np.flatnonzero(_is_negligible(matrix, others, floor))
    if not len(small):
        return result
    is_rounding = _is_negligible(matrix, others, ROUNDING)
    matrix = sparse.csr_array(matrix)
    groups = connected_parts(matrix[small][:, small])
    for group in np.flatnonzero(np.bincount(groups) <= _FRAME):
        members = small[groups == group]
        block = matrix[members][:, members].toarray()
        values = np.linalg.eigvalsh(block + block.conj().T)
        if values[0] < -TYPED_PRECISION * values[-1]:
            result[members] = True
        elif is_rounding[members].all() and not is_round(block):
            is_alone = len(members) == 1 or not is_exactly_symmetric(block)
            is_spring = np.abs(matrix[members].sum(axis=1)).min() <= ROUNDING * values[-1]
            result[members] = is_alone and not is_spring
    return result


def _is_negligible(matrix: Matrix, others: list[Array], level: float) -> Array:
    """Return a mask of the coordinates whose row and column are below `level` in all units.

    Those are the given units, and the ones in which each of the `others` is a unit diagonal.
    """
    diagonal = np.abs(matrix.diagonal())
    is_small = np.maximum(max_abs(matrix, 0), max_abs(matrix, 1)) <= level * diagonal.max()
    result = is_small & (diagonal > 0)
    is_weighed = np.zeros(len(diagonal), bool)
    for other in others:
        is_known = other > 0
        beside = is_known & ~is_small & (diagonal > 0)
        if result.any() and beside.any():
            scales = np.where(is_known, other, np.inf) ** -0.5
            weighted = rescaled(matrix, scales, scales)
            sizes = np.maximum(max_abs(weighted, 0), max_abs(weighted, 1))
            result &= sizes <= level * np.median(diagonal[beside] / other[beside])
            is_weighed |= is_known
    return result & is_weighed


def _without_noise_in_signals(mechanism: Mechanism) -> Mechanism:
    """Clear what a rotated frame leaves in B and the sensors. It would pass for a weak path."""
    B, sensors = mechanism.coefficients.B, mechanism.sensors
    if B.constant:
        mechanism = mechanism.with_matrices(B=_without_negligible_entries(B.at(0).T, mechanism).T)
    if sensors is not None:
        Cp, Cv, Ca = (_without_negligible_entries(X, mechanism) for X in sensors[:3])
        mechanism = replace(mechanism, sensors=Sensors(Cp, Cv, Ca, sensors.Du))
    return mechanism


def _without_negligible_entries(matrix: Matrix, mechanism: Mechanism) -> Matrix:
    """Clear the entries that are rounding beside their row. The columns belong to q or to x."""
    entries = Entries.of(matrix)
    if entries.sizes.min(initial=np.inf) > ROUNDING * max_abs(entries.sizes):
        return matrix
    weights = np.zeros(matrix.shape[1])  # constraint forces have none
    weights[: mechanism.coordinates] = mechanism.coordinate_weights
    is_real = entries.sizes > ROUNDING / 10 * entries.row_scales(weights)
    return matrix if is_real.all() else entries.matrix(entries.values * is_real)


def _without_noise_in_stiffness(mechanism: Mechanism) -> Mechanism:
    """Clear each row or column of K that holds only noise, as finite differences leave it.

    It must be below the stated tol, and unlike any soft spring: unsymmetric, or with a coupling
    that exceeds its diagonal entry.
    """
    tol = mechanism.stated_tol
    if tol is None or tol <= DEFAULT_TOL or not mechanism.has_constant_structure:
        return mechanism
    weights, K = mechanism.coordinate_weights, mechanism.coefficients.K.at(0)
    if not (mechanism.constant and mechanism.is_real and weights.all()):
        return mechanism
    level, weighted = min(tol, NOISE_CEILING), rescaled(K, 1 / weights, 1 / weights)
    couplings = K - sparse.diags_array(K.diagonal())
    is_unsymmetric = max_abs(K - K.T, 0) > level * max_abs(K, 0)
    kept = []
    for axis in (1, 0):
        is_noise = (max_abs(K, axis) <= level * max_abs(K)) & (max_abs(couplings, axis) > 0)
        is_noise &= max_abs(weighted, axis) <= level * max_abs(weighted)
        is_noise &= is_unsymmetric | (max_abs(couplings, axis) > (1 + level) * K.diagonal())
        kept.append(1.0 * ~is_noise)
    return mechanism.with_matrices(K=rescaled(K, *kept))
