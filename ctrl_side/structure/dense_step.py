"""The recurrence of dense equations that have been shifted until each one reaches y(n+2)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ..linalg import shadows
from ..linalg.matrices import Array, adjoint, largest, pivots
from ..linalg.refinement import entrywise_inverse, refined_solution
from ..linalg.thresholds import FINE_SAMPLING, ROUNDING, WELL_CONDITIONED
from .recurrence import Frame, Recurrence

_CANCELLING = 100.0  # entries of a step's matrix beyond this cancel each other in use


class Staggered(NamedTuple):
    """late y(n+2) + middle y(n+1) + early y(n) = Σ_k selections[k] * g(n+k), equilibrated."""

    early: Array
    middle: Array
    late: Array
    steady: Array
    selections: tuple[Array, ...]
    delay: Array
    constant: bool


def dense_recurrence(step: Staggered, inverse: Array, units: Array) -> Recurrence:
    """`inverse` is that of `step.late`."""
    recurrence = _solved(step, inverse, units)
    frame = _frame(step, units) if step.constant else None
    return recurrence if frame is None else replace(recurrence, frame=frame)


def _solved(step: Staggered, inverse: Array, units: Array) -> Recurrence:
    parts, inverse = (step.early, step.middle, step.steady), entrywise_inverse(step.late, inverse)
    if largest(inverse) * len(units) > WELL_CONDITIONED:
        phi0, phi1, drift = (refined_solution(step.late, inverse, X) for X in parts)
    else:
        phi0, phi1, drift = (inverse @ X for X in parts)
    cancels = step.constant and max(largest(phi0), largest(phi1)) > _CANCELLING
    for matrix in (phi0, phi1, drift):
        matrix *= units[:, None] / -units
    gamma = tuple(inverse * units[:, None] * factors[:, None] for factors in step.selections)
    unforced = _by_factors(step, units) if cancels else None
    return Recurrence(phi0, phi1, drift, gamma, step.delay, units, step.constant, unforced=unforced)


def _by_factors(step: Staggered, units: Array) -> Callable[[Array, Array], Array]:
    """A step by LU, for step matrices whose large entries cancel, as with stiff massless nodes."""
    factors, early, steady = lu_factor(step.late[0]), step.early[0] / units, step.steady[0] / units
    return lambda y, v: (
        lu_solve(factors, early @ v - steady @ y, check_finite=False) * units[:, None]
    )


def _frame(step: Staggered, units: Array) -> Frame | None:
    """Needed where constraints tie finely sampled unknowns together.

    The step then holds a projector of size one, whose rounding would swamp the stiffness.
    """
    late, steady = step.late[0], step.steady[0]
    tying = ~(step.early[0].any(axis=1) | step.middle[0].any(axis=1))
    if not (np.count_nonzero(late[tying], axis=1) > 1).any():
        return None
    moving = step.early[0].any(axis=0)
    stiffness, inertia = (largest(X[~tying][:, moving], 1) for X in (steady, late))
    if not (stiffness < FINE_SAMPLING * inertia).any():
        return None
    # Unknowns without memory are the first to be replaced by a constraint.
    replaced = pivots(adjoint(late[tying] * np.where(moving, 1.0, WELL_CONDITIONED)))
    from_user = np.eye(len(units), dtype=late.dtype)
    from_user[replaced] = late[tying]
    to_user = shadows.settled(shadows.inverse(shadows.shadowed(from_user)), ROUNDING)
    early, middle, late, steady = (X @ to_user for X in step[:4])
    late[0, tying] = steady[0, tying] = np.eye(len(units))[replaced]
    inner = step._replace(early=early, middle=middle, late=late, steady=steady)
    recurrence = _solved(inner, np.linalg.inv(late), np.ones(len(units)))
    return Frame(to_user * units[:, None], from_user / units, recurrence)
