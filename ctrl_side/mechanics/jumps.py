"""What changes at once when a held input steps: forces, massless coordinates and accelerations."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..equations.pencil import Pencil
from ..errors import DescriptorError
from ..linalg import shadows
from ..linalg.matrices import Matrix, largest, rescaled
from ..linalg.rank import cancelled
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.sparse_lu import factorize
from ..linalg.thresholds import EPSILON, ROUNDING
from .continuous import motion_of
from .mechanism import Bordered, Mechanism
from .redundancy import Redundancy


def jumps(
    mechanism: Mechanism,
    matrices: Bordered,
    dt: float,
    with_mass: Matrix,
    redundancy: Redundancy | None,
) -> Matrix:
    """The step of x for a unit step of each force input. Zero if the model leaves it open."""
    M, _, K, B = matrices
    (m, d, p), forces = (
        mechanism.shape,
        np.arange(mechanism.shape[0]) < mechanism.coefficients.M.shape[0],
    )
    none = sparse.csr_array((d, p)) if sparse.issparse(K) else np.zeros((*B.shape[:-2], d, p))
    if m != d or p == 0:
        return none
    if sparse.issparse(K) or np.count_nonzero(with_mass) == np.count_nonzero(np.diag(with_mass)):
        if not mechanism.passive.any():
            return none
        pushed = matrices._replace(B=rescaled(B, 1.0 * forces, 1.0))
        instant = _response(pushed, 1 / (EPSILON * dt), redundancy)
        return none if instant is None else rescaled(instant, 1.0 * mechanism.passive, 1.0)
    if M.ndim == 3 or not mechanism.coefficients.Bh.is_zero:
        return none
    try:  # the massless directions are combinations of coordinates, which takes rank decisions
        motion = motion_of(replace(mechanism.unforced(), sensors=None), [], "Sampling")
    except DescriptorError:
        return none
    return shadows.settled(motion.x.D[0], ROUNDING)


def acceleration_jumps(
    matrices: Bordered, dt: float, jump: Matrix, redundancy: Redundancy | None
) -> Matrix:
    """The step of x'' as the trapezoidal rule sees it, in which stiff modes do not follow."""
    response = _response(matrices, 2 / dt, redundancy)
    return 0 * jump if response is None else (response - jump) * (2 / dt) ** 2


def _response(matrices: Bordered, s: float, redundancy: Redundancy | None) -> Matrix | None:
    """(s²M + sG + K)⁻¹ B, or None if there is none."""
    M, G, K, B = matrices
    matrix = s**2 * M + s * G + K
    if matrix.shape[-2] != matrix.shape[-1]:
        return None
    if redundancy is not None:
        pencil, B = redundancy.in_place_of_rows(Pencil.power(matrix, 0), B, redundancy.weights, 0)
        matrix = pencil.C
    axes = (0,) if sparse.issparse(matrix) else tuple(range(matrix.ndim - 1))
    columns = reciprocal_power_of_two(largest(matrix, axes[0] if len(axes) == 1 else axes))
    matrix = rescaled(matrix, 1.0, columns)
    rows = reciprocal_power_of_two(largest(matrix, 1 if matrix.ndim == 2 else 2))
    matrix, B = rescaled(matrix, rows, 1.0), rescaled(B, rows, 1.0)
    if not sparse.issparse(matrix):
        solve = partial(np.linalg.solve, matrix)
    elif (lu := factorize(matrix)) is not None:
        solve, B = partial(lu.solve), B.toarray()
    else:
        return None
    try:
        x = solve(B)
        x = x + solve(B - matrix @ x)
    except np.linalg.LinAlgError:
        return None
    # What vanishes as s grows is left at rounding level, and would pass for a weak direct path.
    x = cancelled(x, largest(x, -2)[..., None, :]) * columns[:, None]
    return sparse.csr_array(x) if sparse.issparse(matrix) else x
