"""Solutions of ill-conditioned systems to full accuracy.

A step matrix is used thousands of times, so its rounding errors add up in one direction. On
a stiff structure that would shift the low frequencies.
"""

import numpy as np

from .extended import Extended
from .matrices import Array
from .scaling import reciprocal_power_of_two
from .thresholds import LEAKAGE, WELL_CONDITIONED

_INVERSE_STEPS = 2


def refined_solution(matrix: Array, inverse: Array, right: Array) -> Array:
    """matrix⁻¹ right, corrected once with a residual of about 70 bits. Takes stacks."""
    solution = inverse @ right
    product = Extended.product(matrix, solution)
    return solution + inverse @ (right - product.high - product.low)


def polished_combinations(weights: Array, movable: Array, matrix: Array) -> Array:
    """The change of each row of weights that makes weights @ matrix least, beside its own terms.

    Elimination clears the pivot columns exactly, and so leaves all the rounding in the others.
    """
    terms = weights[:, None] * matrix.T
    scales = reciprocal_power_of_two(np.abs(terms).sum(axis=2, keepdims=True))
    # A sum in working precision would be no better than the error that it is to show.
    sums = Extended.product(weights, matrix).rounded()[..., None] * scales
    # A column whose terms do not cancel holds rounding in place of zeros.
    cancels = np.abs(sums) < LEAKAGE
    terms = terms * scales * cancels * movable[:, None]
    shares = (np.linalg.pinv(terms, 1 / WELL_CONDITIONED) @ (sums * cancels))[..., 0]
    return -weights * movable * shares


def entrywise_inverse(matrices: Array, inverses: Array) -> Array:
    """The inverses of a stack, with their small entries right too. The ends stand for all steps.

    Units that bring weak couplings near one make an entry tiny that is not so to the user.
    """
    unit, ends = np.eye(matrices.shape[-1]), np.s_[:: max(len(matrices) - 1, 1)]
    for _ in range(_INVERSE_STEPS):
        left, right = matrices[ends], inverses[ends]
        if (np.abs(unit - left @ right) <= LEAKAGE * (np.abs(left) @ np.abs(right))).all():
            break
        inverses = inverses + inverses @ (unit - matrices @ inverses)
    return inverses
