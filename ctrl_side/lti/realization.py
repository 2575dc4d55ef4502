"""An explicit model of a constant, uniquely solvable system, from its reduction.

The state is a = A1 x(n), its increment w = A1 (x(n+1) - x(n)), and c = B2 x(n). Inputs that
enter shifted are absorbed into the state. What cannot be is a polynomial in z on the output.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import NoSolutionError, equations_named
from ..linalg.matrices import EPSILON, Array, largest
from ..linalg.rank import ROUNDING, without_noise
from ..linalg.scaling import reciprocal_power_of_two
from ..structure.analysis import input_matrix
from ..structure.plan import Plan
from ..structure.problem import Problem
from ..structure.rows import stack
from ..structure.solvability import equations_binding_inputs


@dataclass(frozen=True)
class Explicit:
    """ξ(n+1) = ξ + delta ξ + B u(n), and y(n) = C ξ + Σ_k D[k] u(n+k)."""

    delta: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True)
class Realization:
    """`model` is equilibrated: its u times `inputs` and its y times `outputs` are the user's."""

    model: Explicit
    inputs: Array
    outputs: Array
    from_start: Array  # ξ(n) = from_start @ (x(n), x(n+1)) - Σ_k from_inputs[k] u(n+k),
    from_inputs: Array  # with x and u in the user's units


def regular_plan(problem: Problem, purpose: str, for_all_inputs: bool = True) -> Plan:
    """The plan of a constant system that has one solution for each start."""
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


def square_equations(problem: Problem) -> tuple[Array, Array, Array, Array, tuple[int, int]]:
    """Reduced, equilibrated A, B, C; the coefficient of each u(n+k) on the right; (r2, r1)."""
    outcome = problem.reduction("steps", False)
    blocks, D = outcome.reduced.blocks, outcome.window.scaled.D[0]
    rows = stack(*blocks.all[:3])
    driving = without_noise(-rows.operators[0].transpose(1, 0, 2) @ D, 1.0)
    driving = np.concatenate([np.zeros((problem.model.shift, *driving.shape[1:])), driving])
    return rows["A"][0], rows["B"][0], rows["C"][0], driving, blocks.sizes()[:2]


def realization(problem: Problem) -> Realization:
    return problem.cached("realization", lambda: _realize(problem))


def _realize(problem: Problem) -> Realization:
    model, scaling = problem.model, problem.window().scaling
    A, B, C, driving, (r2, r1) = square_equations(problem)
    _, d, p = model.shape
    size, top = 2 * r2 + r1, r2 + r1
    steady = without_noise(A + B + C, np.abs(A) + np.abs(B) + np.abs(C), 2 * EPSILON)
    rate = without_noise(2 * A + B, np.abs(B), 2 * EPSILON)
    leading = np.vstack([A[:r2], B[r2:top], C[top:]])
    inverse = np.linalg.inv(leading)
    inverse = without_noise(inverse, largest(inverse, 0), ROUNDING / 10)

    # Each quantity is a matrix on (a, c, w, u(n), u(n+1), ...).
    shifts = len(driving) + 1
    g = np.hstack([np.zeros((d, size)), *driving, np.zeros((d, p))])
    later_g = np.hstack([np.zeros((d, size + p)), *driving])
    unit = np.eye(size, g.shape[1])
    x = inverse @ np.vstack([unit[:top], g[top:]])
    change_c = g[r2:top] - steady[r2:top] @ x
    change_x = inverse @ np.vstack([unit[top:], change_c, (later_g - g)[top:]])
    change_w = g[:r2] - rate[:r2] @ change_x - steady[:r2] @ x
    change = np.vstack([unit[top:], change_c, change_w])

    Cp, Cv, Du = model.readout.matrices(d, p)
    Cp, Cv, Du = Cp * scaling.columns, Cv * scaling.columns, Du * scaling.inputs
    outputs = 1 / reciprocal_power_of_two(largest(np.hstack([Cp, Cv, Du]), 1))
    Cp, Cv, Du = (matrix / outputs[:, None] for matrix in (Cp, Cv, Du))
    y = (Cp + Cv) @ x + Cv @ change_x

    def by_shift(matrix: Array) -> Array:
        return matrix[:, size:].reshape(len(matrix), shifts, p).transpose(1, 0, 2).copy()

    delta, on_state, on_change, feedthrough = (
        change[:, :size],
        y[:, :size],
        by_shift(change),
        by_shift(y),
    )
    feedthrough = feedthrough.astype(np.result_type(feedthrough, Du))
    for shift in range(shifts - 1, 0, -1):
        on_change[shift - 1] += on_change[shift] + delta @ on_change[shift]
        feedthrough[shift - 1] += on_state @ on_change[shift]
    scale = np.max([largest(on_change), largest(feedthrough), 1.0])
    feedthrough = without_noise(feedthrough, scale)
    feedthrough[0] += Du
    explicit = Explicit(
        without_noise(delta, 1.0, 4 * EPSILON),
        without_noise(on_change[0], scale),
        without_noise(on_state, 1.0, 2 * EPSILON),
        feedthrough[: 1 + output_lookahead(problem)],
    )
    from_start = np.block([[leading[:top], np.zeros((top, d))], [-A[:r2], A[:r2]]])
    from_start = from_start / np.tile(scaling.columns, 2)
    return Realization(
        explicit, scaling.inputs, outputs, from_start, on_change[1:] / scaling.inputs
    )


def output_lookahead(problem: Problem) -> int:
    """The least k for which y(n) needs u only up to n+k, in a constant system."""
    model, plan = problem.model, problem.plan()
    _, d, p = model.shape
    if p == 0:
        return 0
    Cp, Cv, _ = model.readout.matrices(d, p, model.is_sparse)
    channels = plan.input_channels(input_matrix(problem, plan))
    return max(plan.recurrence.readout_lead(channels, Cp, Cv, model.tol) + model.shift, 0)
