"""Finite poles: all of them, or a few of a large sparse system."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..data.equations import SparseEquations
from ..errors import DescriptorError
from ..linalg.matrices import Array, largest, probe
from ..structure.analysis import DENSE_WORK
from ..structure.problem import Problem
from .modes import eigenvalues
from .realization import realization, regular_plan
from .transfer import SparsePencil

_SPARE = 6  # more than asked for, so that both poles of a tie are found
_BACKWARD_ERROR = 1e-8


def all_poles(problem: Problem) -> Array:
    regular_plan(problem, "poles()", for_all_inputs=False)
    tol = problem.model.tol
    return problem.cached("poles", lambda: eigenvalues(realization(problem).model.delta, tol))


def nearest_poles(problem: Problem, count: int, near: complex) -> Array:
    plan, source = regular_plan(problem, "poles()", for_all_inputs=False), problem.model.source
    total = plan.degrees_of_freedom
    if count > total:
        raise DescriptorError(f"k is {count}; expected at most {total}, the number of poles.")
    large = plan.recurrence.solve is not None and source.shape[1] > DENSE_WORK
    if large and isinstance(source, SparseEquations) and 2 * (count + _SPARE) < total:
        poles = _by_shift_and_invert(SparsePencil(source, plan), count, near)
    else:
        poles = all_poles(problem)
    return poles[np.argsort(np.abs(poles - near), kind="stable")[:count]]


def _by_shift_and_invert(pencil: SparsePencil, count: int, near: complex) -> Array:
    """Arnoldi on (x, (z - 1) x / rate). Infinite eigenvalues map to zero, and so come last."""
    steady, slope, A = pencil.by_power
    size = A.shape[0]
    typical = np.sqrt(np.median(largest(steady, 1))) or 1e-4
    for offset in (0.0, 1e-5, 1e-3):
        centre = near + offset * typical
        if lu := pencil.factors(centre):
            break
    else:
        raise DescriptorError(f"near = {near:g} is a pole of high order. Choose a point beside it.")
    shift = centre - 1 if centre.imag else centre.real - 1
    rate = max(abs(shift), np.sqrt(lu.smallest_singular_value()))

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
        if not largest(leftover) <= _BACKWARD_ERROR * largest(x):
            raise _not_found(count, near)
    return poles[chosen]


def _not_found(count: int, near: complex) -> DescriptorError:
    return DescriptorError(
        f"The {count} poles nearest to {near:g} did not converge. Ask for fewer, or move `near` "
        "closer to the poles that you want."
    )
