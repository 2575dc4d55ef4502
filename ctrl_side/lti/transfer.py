"""The transfer function at given points, by solving the second-order equations directly."""

import numpy as np

from ..data.equations import SparseEquations
from ..errors import warn
from ..linalg.matrices import EPSILON, Array, Matrix, dense, largest, probe, rescaled
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.sparse_lu import SparseLU, factorize
from ..structure.plan import Plan
from ..structure.problem import Problem
from .explicit import entry, minimal, value_at
from .realization import realization, regular_plan, square_equations

_SINGULAR_GROWTH = 1 / (16 * EPSILON)
_AT_POLE = 1e-7  # a double pole is only known to the square root of rounding
_VALUES_AT_ONCE = 2**21


class SparsePencil:
    """z²A + zB + C in powers of z - 1, equilibrated. Factored gains add unknowns after x."""

    def __init__(self, source: SparseEquations, plan: Plan) -> None:
        equations, self.units = source.bordered(), plan.recurrence.units
        rows = reciprocal_power_of_two(largest(rescaled(equations.sizes(), 1.0, self.units), 1))
        A, B, C = (rescaled(X, rows, self.units) for X in (equations.A, equations.B, equations.C))
        self.by_power, self.D = (A + B + C, 2 * A + B, A), rescaled(equations.D, rows, 1.0)

    def at(self, point: complex) -> Matrix:
        step = point - 1 if point.imag else point.real - 1
        return self.by_power[0] + step * self.by_power[1] + step**2 * self.by_power[2]

    def factors(self, point: complex) -> SparseLU | None:
        """None at a pole."""
        lu = factorize(self.at(point))
        return lu if lu and lu.smallest_singular_value() > 1 / _SINGULAR_GROWTH else None


def transfer(problem: Problem, points: Array, warn_infinite: bool) -> Array:
    """The values as (output, input, point). At a pole they are inf + nan j."""
    plan, model = regular_plan(problem, "The transfer function"), problem.model
    _, d, p = model.shape
    Cp, Cv, Du = model.readout.matrices(d, p, model.is_sparse)
    Du = dense(Du)
    values = np.empty((model.readout.size, p, len(points)), complex)
    if p == 0:
        return values
    solve = _sparse_states if plan.recurrence.solve else _dense_states
    chunk = max(_VALUES_AT_ONCE // (d * (p if plan.recurrence.solve else d + p)), 1)
    for begin in range(0, len(points), chunk):
        part = points[begin : begin + chunk]
        for index, (point, x) in enumerate(zip(part, solve(problem, plan, part), strict=True)):
            if x is None:
                values[..., begin + index] = _at_singular_point(problem, point)
            else:
                values[..., begin + index] = Cp @ x + point * (Cv @ x) + Du
    if warn_infinite and np.isinf(values).any():
        warn("The transfer function was evaluated at a pole.", RuntimeWarning)
    return values


def _sparse_states(problem: Problem, plan: Plan, points: Array) -> list[Array | None]:
    model = problem.model
    assert isinstance(model.source, SparseEquations)
    pencil, states = SparsePencil(model.source, plan), list[Array | None]()
    for point in points:
        lu = pencil.factors(point)
        x = None if lu is None else lu.solve(-pencil.D.toarray()) * pencil.units[:, None]
        states.append(None if x is None else x[: model.shape[1]] * point**model.shift)
    return states


def _dense_states(problem: Problem, plan: Plan, points: Array) -> list[Array | None]:
    model, window = problem.model, problem.window()
    m, d, _ = model.shape
    if m == d:
        A, B, C, D = (stack[0] for stack in window.scaled.stacks)
        driving = np.concatenate([np.zeros((model.shift, *D.shape)), -D[None]])
    else:
        A, B, C, driving, _ = square_equations(problem)
    step = (points - 1)[:, None, None]
    pencil = A + B + C + step * (2 * A + B) + step**2 * A
    # Far from 1 the plain powers are the accurate ones, and at 0 they are exact.
    far = np.abs(points - 1) > 0.5
    z = points[far, None, None]
    pencil[far] = C + z * B + z**2 * A
    right = np.polynomial.polynomial.polyval(points, driving).transpose(2, 0, 1)
    right = np.concatenate([right, np.broadcast_to(probe(d, 1), (len(points), d, 1))], axis=2)
    regular = np.linalg.slogdet(pencil)[0] != 0
    x = np.zeros(right.shape, complex)
    x[regular] = np.linalg.solve(pencil[regular], right[regular])
    regular &= (largest(x[..., -1], 1) < _SINGULAR_GROWTH) | (np.abs(points) > 1e3)
    x = x[..., :-1] * window.scaling.columns[:, None] / window.scaling.inputs
    return [state if usable else None for state, usable in zip(x, regular, strict=True)]


def _at_singular_point(problem: Problem, point: complex) -> Array:
    """A pole of the system may be absent from some entries, and delays mostly are."""
    model, realized = problem.model, realization(problem)
    values = np.empty((model.readout.size, model.shape[2]), complex)
    real = not any(np.iscomplexobj(matrix) for matrix in vars(realized.model).values())
    for row, column in np.ndindex(values.shape):
        part = entry(realized.model, row, column)
        part = minimal(part, model.tol)[0] if real else part
        shifted = part.delta - (point - 1) * np.eye(len(part.delta))
        near = np.abs(np.linalg.eigvals(shifted)).min(initial=np.inf) < _AT_POLE
        if near or (len(shifted) and np.linalg.cond(shifted) > _SINGULAR_GROWTH):
            values[row, column] = complex(np.inf, np.nan)
        else:
            scale = realized.outputs[row] / realized.inputs[column]
            values[row, column] = value_at(part, point)[0, 0] * scale
    return values
