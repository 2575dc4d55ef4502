"""What can be taken out of a matrix polynomial before any eigenvalue is computed.

Roots at the origin come in large multiples, which an eigenvalue routine would scatter into a ring.
"""

import numpy as np

from ..linalg import shadows
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array
from ..linalg.rank import Judge
from .polynomial import Polynomial, divided


def without_constant_parts(polynomial: Polynomial, judge: Judge) -> tuple[Polynomial, bool]:
    """Eliminate constraints, multipliers and wiring, which changes no finite root.

    Also returns whether all of them were independent.
    """
    independent, idle, turned = True, 0, False
    while idle < 2 or turned:
        constant = polynomial.transposed().degrees == 0
        idle = 0 if constant.any() else idle + 1
        if constant.any():
            found = eliminate_one(polynomial.series[:, 0][..., constant], judge, polynomial.degrees)
            independent &= bool(found.columns.all())
            rest = polynomial.part(np.arange(polynomial.shape[0]), np.flatnonzero(~constant))
            polynomial = rest.combined(found.vanishing())
        polynomial, turned = polynomial.transposed(), not turned
    return polynomial, independent


def without_evident_delays(polynomial: Polynomial) -> tuple[Polynomial, int]:
    """Divide by z the rows and columns of a square polynomial that have no constant term."""
    count = 0
    for _ in range(4):
        rows = ~polynomial.plain[0, 0].any(axis=1) & (polynomial.degrees > 0)
        if rows.any():
            plain, increments = polynomial.plain.copy(), polynomial.increments.copy()
            plain[:, :, rows] = np.roll(plain[:, :, rows], -1, axis=1)
            increments[:, :, rows] = _over_z(increments[:, :, rows])
            polynomial, count = Polynomial(plain, increments, polynomial.centre), count + rows.sum()
        polynomial = polynomial.transposed()
    return polynomial, int(count)


def without_delays(polynomial: Polynomial, judge: Judge) -> tuple[Polynomial, int] | None:
    """Divide out all roots at the origin. None if it is singular, or they are unclear."""
    division = divided(polynomial.plain, polynomial.degrees, judge, strict=True)
    if division is None:
        return None
    increments = polynomial.increments.copy()
    for rows, weights in division.passes:
        increments[:, :, rows] = _over_z(shadows.product(weights[:, None], increments))
    return Polynomial(division.series, increments, polynomial.centre), division.multiplicity


def _over_z(increments: Array) -> Array:
    return np.stack([increments[:, 0], increments[:, 2], 0 * increments[:, 2]], axis=1)
