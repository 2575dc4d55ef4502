"""A constant system's equations as matrix polynomials, and their state-space realization.

The pencil is brought to row-reduced form, from which a state can be read off (Wolovich's structure
theorem; Kailath, Linear Systems, 1980, section 6.4). Inputs that enter shifted are absorbed into
the state. What cannot be absorbed is a polynomial from the input to the output.
"""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ..arguments.values import require_real
from ..equations.law import DeltaModel
from ..errors import DescriptorError, NoSolutionError, equations_named
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, dense, max_abs
from ..linalg.rank import RankTester
from ..linalg.stochastic import Stochastic, exact_sum
from ..linalg.thresholds import WELL_CONDITIONED
from ..structure.analysis import equations_binding_inputs, input_matrix
from ..structure.problem import Problem
from ..structure.recurrence import Plan
from . import polynomial
from .polynomial import DivisionStep, Polynomial


@dataclass(frozen=True)
class StochasticEquations:
    """The equations pencil(z) x + z^shift D u = 0 and y = reading(z) x + Du u.

    x = from_user @ (the user's x) is balanced for arithmetic. u and y are the user's own.
    """

    pencil: Polynomial
    D: Stochastic
    shift: int
    reading: Polynomial
    Du: Stochastic
    from_user: Array

    def right_side(self, point: complex) -> Stochastic:
        """Return the series of -z^shift D in powers of z - point."""
        z = point if point.imag else point.real
        factors = [comb(self.shift, k) * z ** max(self.shift - k, 0) for k in range(3)]
        return -self.D * np.array(factors)[:, None, None]


def stochastic_equations(problem: Problem) -> StochasticEquations:
    """Return the equations of a constant system, with each entry's uncertainty."""

    def build() -> StochasticEquations:
        """Convert the model's matrices."""
        model = problem.model
        _, d, p = model.shape
        units = problem.window().units.balanced
        pencil, D = polynomial.balanced_pencil(problem)
        on_x = np.hstack([dense(X) * units for X in model.readout.pencil(d)[:5]])
        reading = Polynomial.of_columns(Stochastic.of(on_x), pencil.centre)
        Du = Stochastic.of(model.readout.matrices(d, p)[2])
        return StochasticEquations(pencil, D, model.shift, reading, Du, np.diag(1 / units))

    return problem.cached("stochastic equations", build)


def framed_equations(problem: Problem) -> StochasticEquations:
    """Return the equations with constraints as coordinates, where that is more accurate."""
    equations = stochastic_equations(problem)
    window = problem.window()
    if window.framed is None:
        return equations
    columns, to_old, to_new = window.framed
    pencil, D = polynomial.balanced_pencil(problem, columns)
    change = window.units.balanced / window.units.fitted
    to_old = to_old * change / change[:, None]
    reading = equations.reading.map(lambda series: series @ to_old)
    from_user = to_new.value / change[:, None] / window.units.fitted
    return replace(equations, pencil=pencil, D=D, reading=reading, from_user=from_user)


def square_equations(problem: Problem) -> StochasticEquations:
    """Return the equations without redundant rows. They agree at all but a few values of z."""
    equations = stochastic_equations(problem)

    def independent() -> StochasticEquations:
        """Keep the rows that are independent at a generic point."""
        rows = equations.pencil.normal_rank(problem.model.tol)[0].independent
        pencil = equations.pencil.map(lambda series: series[:, rows])
        return replace(equations, pencil=pencil, D=equations.D[rows])

    m, d = equations.pencil.shape
    return equations if m == d else problem.cached("square equations", independent)


def regular_plan(problem: Problem, purpose: str, for_all_inputs: bool = True) -> Plan:
    """Return the solution plan, or raise unless the system is constant and uniquely solvable."""
    problem.model.require_constant(purpose)
    plan = problem.plan()
    problem.require_unique(plan)
    if for_all_inputs and plan.conditions:
        binding = equations_binding_inputs(plan, input_matrix(problem, plan), problem.model.tol)
        if binding is not None:
            raise NoSolutionError(
                f"{purpose} needs a solution for every input, but the inputs are restricted by "
                f"{equations_named(binding)}."
            )
    return plan


def require_real_system(problem: Problem, purpose: str) -> None:
    """Raise unless the system is constant, uniquely solvable and real."""
    regular_plan(problem, purpose)
    equations = stochastic_equations(problem)
    matrices = (equations.pencil.z_form, equations.D, equations.reading.z_form, equations.Du)
    require_real(purpose, *(X.value for X in matrices))


def output_lookahead(problem: Problem) -> int:
    """Return the least k for which y(n) needs u only up to n+k, in a constant system."""
    model, plan = problem.model, problem.plan()
    _, d, p = model.shape
    if p == 0:
        return 0
    Cp, Cv, _ = model.readout.matrices(d, p, model.is_sparse)
    channels = plan.input_channels(input_matrix(problem, plan))
    return max(plan.recurrence.readout_lead(channels, Cp, Cv, model.tol) + model.shift, 0)


@dataclass(frozen=True)
class Realization:
    """A `DeltaModel` of a system, with the map from the system's unknowns to its state.

    With t = z - centre, the state is ξ(n) = from_start @ (x, t x) - Σ_k from_inputs[k] u(n+k).
    """

    model: DeltaModel[Stochastic]
    from_start: Array
    from_inputs: Array
    centre: float
    matrix: Stochastic  # t ξ = matrix ξ + B u
    polynomial: tuple[Stochastic, ...]  # the coefficients of u, t u, ... in y; the first is D


def realization(problem: Problem) -> Realization:
    """Return the realization of a system, which is computed once."""
    tol = problem.model.tol
    return problem.cached("realization", lambda: realize(framed_equations(problem), tol))


def realize(equations: StochasticEquations, tol: float) -> Realization:
    """Compute a realization with one state for each finite pole."""
    centre = equations.pencil.centre
    top_first, degrees, right = _row_reduced(equations, RankTester(tol))
    x, x_rate, state_rate = polynomial.first_order_form(top_first, degrees, right)
    on_x, on_rate, _ = equations.reading.series
    y = Stochastic.concatenate([on_x, on_rate], axis=1) @ Stochastic.concatenate([x, x_rate])
    size, powers = len(state_rate), len(right) + 1
    dynamic = top_first.value[0, degrees > 0] @ equations.from_user
    second = top_first.value[0, degrees == 2] @ equations.from_user
    from_start = np.block([[dynamic, 0 * dynamic], [0 * second, second]])

    # Below, a shifted input is multiplied by the damping, and a large one would drown it. With
    # the momentum t x + damping x as the state (the observer form), that product does not arise.
    positions, rates = np.flatnonzero(degrees[degrees > 0] == 2), np.arange(len(dynamic), size)
    damping = -state_rate[np.ix_(rates, rates)]
    is_large = max_abs(damping.value) > WELL_CONDITIONED
    if equations.shift and is_large and not y.value[:, rates].any():
        state_rate[np.ix_(rates, rates)] = 0
        state_rate[np.ix_(positions, positions)] = -damping
        from_start[rates] += damping.value @ from_start[positions]
    matrix, C = state_rate[:, :size], y[:, :size]

    # Subtracting B[k] t^(k-1) u from the state turns a term in t^k u into terms of lower order.
    B = state_rate[:, size:].split(powers, axis=1)
    D = y[:, size:].split(powers, axis=1)
    from_inputs = np.zeros((powers - 1, *B[0].shape), matrix.dtype)
    for k in reversed(range(1, powers)):
        B[k - 1] = B[k - 1] + matrix @ B[k]
        D[k - 1] = D[k - 1] + C @ B[k]
        in_powers_of_z = np.polynomial.polynomial.polypow([-centre, 1], k - 1)
        from_inputs[:k] += in_powers_of_z[:, None, None] * B[k].value
    D[0] = exact_sum(D[0], equations.Du)
    delta = matrix if centre else matrix - np.eye(size)
    model = DeltaModel(delta, B[0], C, D[0])
    return Realization(model, from_start, from_inputs, centre, matrix, tuple(D))


def _row_reduced(
    equations: StochasticEquations, tester: RankTester
) -> tuple[Stochastic, Array, Stochastic]:
    """Combine the equations until their leading coefficients are independent.

    Returns the `reversal` of the new pencil, its row degrees, and the series of its right side.
    """
    pencil = equations.pencil
    degrees = pencil.degrees
    top_first = polynomial.reversal(pencil.series, degrees)
    right = equations.right_side(pencil.centre)
    while True:
        found = eliminate_one(top_first[0], tester, degrees)
        if found.independent.all():
            break
        step = DivisionStep(np.flatnonzero(~found.independent), found.left_null_space())
        top_first = step.apply(top_first)
        right = _combine_right_sides(right, step, degrees)
        degrees = degrees - ~found.independent
        kept = degrees >= 0  # the others were redundant
        top_first, right, degrees = top_first[:, kept], right[:, kept], degrees[kept]
    if len(degrees) != pencil.shape[1]:
        raise DescriptorError(
            "This system is too near to one that is not uniquely solvable. Look at "
            "analyze().rank_margin, or pass another tol."
        )
    weights = Stochastic.exact(polynomial.conditioning_rows(top_first.value[0], degrees))
    step = DivisionStep(np.arange(len(degrees)), weights)
    return weights @ top_first, degrees, _combine_right_sides(right, step, degrees)


def _combine_right_sides(right: Stochastic, step: DivisionStep, degrees: Array) -> Stochastic:
    """Combine the right sides as a step does the rows.

    A row that is added to one of higher degree is first multiplied by t to the difference.
    """
    differences = degrees[step.rows, None] - degrees
    dtype = np.result_type(right.dtype, step.weights.dtype)
    result = right.astype(dtype).pad(((0, 2), (0, 0), (0, 0)))
    result[:, step.rows] = 0
    for power in range(3):
        part = np.s_[power : power + len(right), step.rows]
        result[part] = result[part].plus_product(step.weights * (differences == power), right)
    highest = np.flatnonzero(result.value.any(axis=(1, 2))).max(initial=0)
    return result[: highest + 1]
