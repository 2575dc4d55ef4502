"""Finite poles: all of them, or a few of a large sparse system."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..data.equations import SparseEquations
from ..errors import DescriptorError, RankWarning, warn
from ..linalg.matrices import Array, largest, probe
from ..linalg.thresholds import SAFELY_NONZERO
from ..structure.analysis import DENSE_WORK
from ..structure.problem import Problem
from .equations import regular_plan, shadowed_pencil
from .roots import finite_roots
from .sparse_pencil import SparsePencil
from .spectrum import Spectrum

_SPARE = 6  # more than asked for, so that both poles of a tie are found
_STEPS_ASIDE = (0.0, 1e-5, 1e-3)  # of the typical |z - 1|, if `near` is itself a pole


def all_poles(problem: Problem) -> Spectrum:
    """The outputs play no part, and may be time-varying."""
    plan, tol = problem.plan(), problem.model.tol
    problem.require_unique(plan)
    poles = problem.cached("poles", lambda: finite_roots(shadowed_pencil(problem)[0], tol))
    if len(poles) != plan.degrees_of_freedom:
        warn(
            f"The number of finite poles is a close call: it is {len(poles)} or "
            f"{plan.degrees_of_freedom}, since some are too large to tell from infinity. Pass a "
            "larger tol if the smallest terms are noise in the data, and a smaller one if not.",
            RankWarning,
        )
    return poles


def nearest_poles(problem: Problem, count: int, near: complex) -> Array:
    plan, source = regular_plan(problem, "poles()", for_all_inputs=False), problem.model.source
    total = plan.degrees_of_freedom
    if count > total:
        raise DescriptorError(f"k is {count}; expected at most {total}, the number of poles.")
    large = plan.recurrence.solve is not None and source.shape[1] > DENSE_WORK
    if large and isinstance(source, SparseEquations) and 2 * (count + _SPARE) < total:
        poles = _by_shift_and_invert(SparsePencil(source, plan, problem.model.tol), count, near)
        return poles[np.argsort(np.abs(poles - near), kind="stable")]
    every = all_poles(problem)
    nearest = every[np.argsort(np.abs(every.values - near), kind="stable")[:count]]
    nearest.warn_if_inaccurate("pole")
    return nearest.values


def _by_shift_and_invert(pencil: SparsePencil, count: int, near: complex) -> Array:
    """Arnoldi on (x, (z - 1) x / rate). Infinite eigenvalues map to zero, and so come last."""
    steady, slope, A = pencil.pencil.steady, pencil.pencil.rate, pencil.pencil.A
    size = A.shape[0]
    typical = np.sqrt(np.median(largest(steady, 1))) or np.sqrt(SAFELY_NONZERO)
    for offset in _STEPS_ASIDE:
        centre = near + offset * typical
        if lu := pencil.factors(centre):
            break
    else:
        raise DescriptorError(f"near = {near:g} is a pole of high order. Choose a point beside it.")
    shift = centre - 1 if centre.imag else centre.real - 1
    rate = max(abs(shift), np.sqrt(lu.smallest_singular_value))

    def inverted(vector: Array) -> Array:
        top, bottom = vector[:size], vector[size:]
        x = -lu.solve(A @ (rate * bottom + shift * top) + slope @ top)
        return np.concatenate([x, (top + shift * x) / rate])

    dtype = np.result_type(A.dtype, steady.dtype, shift)
    operator = LinearOperator((2 * size, 2 * size), inverted, dtype=dtype)
    start = inverted(inverted(inverted(probe(2 * size).astype(dtype))))
    basis = min(2 * (count + _SPARE) + 20, 2 * size)
    try:
        values, vectors = eigs(operator, count + _SPARE, v0=start, ncv=basis, maxiter=300)
    except ArpackError as error:
        raise _not_found(count, near) from error
    poles = 1 + shift + 1 / values
    chosen = np.argsort(np.abs(poles - near))[:count]
    for pole, x in zip(poles[chosen], vectors[:size, chosen].T, strict=True):
        step = pole - 1
        leftover = steady @ x + step * (slope @ x) + step**2 * (A @ x)
        if not largest(leftover) <= SAFELY_NONZERO * largest(x):
            raise _not_found(count, near)
    return poles[chosen]


def _not_found(count: int, near: complex) -> DescriptorError:
    return DescriptorError(
        f"The {count} poles nearest to {near:g} did not converge. Ask for fewer, or move `near` "
        "closer to the poles that you want."
    )
