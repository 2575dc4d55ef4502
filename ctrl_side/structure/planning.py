"""The three ways to turn equations into a `Plan`. `Problem.plan` chooses among them.

`dense_structural_plan` and `sparse_structural_plan` come first. They use Pryce's offsets ("A simple
structural analysis method for DAEs", 2001): equation i is taken at step n + c_i and solved for
x_j(n + d_j). That takes one square solve per step. If its matrix is safely nonsingular, the pattern
has not misled, and the result is what ranks would give.

`ranked_plan` builds on a reduction, and serves all other systems, of any shape and rank.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import linear_sum_assignment

from ..equations.sources import Equations, Scaling, SparseEquations, at_step, on_steps
from ..linalg import matrices, thresholds
from ..linalg.elimination import eliminate
from ..linalg.extended import refine_inverse, refined_solution
from ..linalg.graphs import overdetermined_part
from ..linalg.matrices import Array, Matrix, assemble, cut_or_hold, max_abs, rescaled, zeros
from ..linalg.rank import RankTester, rounding_tol
from ..linalg.scaling import curtis_reid_scaling_sparse, reciprocal_power_of_two
from ..linalg.sparse_lu import by_cyclic_reduction, factorize
from ..linalg.stochastic import Stochastic
from .recurrence import Frame, Plan, Recurrence, StartConditions, StochasticStep
from .reduction import Reduced
from .rows import Rows, Window, stack

Operators = TypeVar("Operators", Array, Stochastic)

_QUIET_STEPS = 4  # a free motion that has moved no further unknown for so long never will


def dense_offsets(A: Array, B: Array, C: Array) -> tuple[Array, Array] | None:
    """Return the least offsets c of the equations and d of the unknowns, by Pryce's Σ-method.

    A, B and C are square stacks. None means that there are no offsets up to two.
    """
    present = [stack.any(axis=0) for stack in (A, B, C)]
    signature = np.select(present, [2.0, 1.0, 0.0], -np.inf)
    try:
        _, partners = linear_sum_assignment(signature, maximize=True)
    except ValueError:  # no assignment avoids the missing entries
        return None
    matched = signature[np.arange(len(signature)), partners]
    shifts = np.zeros(len(signature))
    while True:
        orders = (signature + shifts[:, None]).max(axis=0)
        if orders.max() > 2:
            return None
        raised = orders[partners] - matched
        if (raised == shifts).all():
            return shifts.astype(int), orders.astype(int)
        shifts = raised


def sparse_offsets(A: Matrix, B: Matrix, C: Matrix) -> tuple[Array, Array] | None:
    """Return the same offsets for sparse matrices, by Pantelides' method.

    It shifts the equations that outnumber their leading unknowns, until none do.
    """
    # The entries are one more than the orders, since a sparse matrix drops zeros.
    a, b, c = (weight * X.astype(bool).astype(np.int8) for weight, X in ((3, A), (2, B), (1, C)))
    signature = sparse.csr_array(a.maximum(b).maximum(c))
    lengths, columns = np.diff(signature.indptr), signature.indices
    shifts = np.zeros(A.shape[0], np.int8)
    while shifts.max() <= 2:
        shifted = signature.data - 1 + np.repeat(shifts, lengths)
        orders = np.zeros(A.shape[1], np.int8)
        np.maximum.at(orders, columns, shifted)
        if orders.max() > 2:
            break
        is_leading = shifted == orders[columns]
        leading = sparse.csr_array((is_leading, columns, signature.indptr), A.shape, copy=True)
        leading.eliminate_zeros()
        surplus, _ = overdetermined_part(leading)
        if not surplus.any():
            return shifts.astype(int), orders.astype(int)
        shifts = shifts + surplus
    return None


class _ShiftedEquations(NamedTuple):
    """late y(n+2) + middle y(n+1) + early y(n) = Σ_k selections[k] * g(n+k), equilibrated.

    These are stacks of the equations at their offsets, on the unknowns y of `Recurrence`.
    """

    early: Array
    middle: Array
    late: Array
    steady: Array  # the sum of those three
    selections: list[Array]
    delay: Array
    constant: bool


def dense_structural_plan(
    scaled: Equations, scaling: Scaling, tol: float, samples: int = 0
) -> Plan | None:
    """Return a plan for `samples` samples, or for all the data. None if ranks must decide.

    Past the end of the data the last coefficients are held. Callers use the plan's leads to
    make sure that no result depends on them.
    """
    m, d, _ = scaled.shape
    offsets = dense_offsets(*scaled.stacks[:3]) if m == d else None
    if offsets is None:
        return None
    shifts, orders = offsets
    steps = span = 1
    if not scaled.constant:
        steps = int(max(samples - orders.min(), 2) if samples else scaled.steps - shifts.max())
        span = steps + int(shifts.max())
        if steps < 1:
            return None
    factors = cut_or_hold(scaling.rows, span)
    shifted = _at_offsets(scaled, factors, offsets, steps)
    try:
        inverse = np.linalg.inv(shifted.late)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):
        smallest = 1 / np.linalg.norm(inverse, axis=(1, 2)).max()
    if not smallest > thresholds.safely_nonzero(tol):
        return None
    recurrence = _explicit_recurrence(shifted, inverse, scaling.columns)
    if scaled.constant:
        recurrence = replace(recurrence, frame=_constraint_frame(shifted, scaling.columns))

    def equations_at(step: int) -> tuple[list[Array], Array]:
        """Return the scaled [C, B, A] of a step, and the matrix that scales its g."""
        step = min(step, span - 1)
        return [at_step(X, step) for X in reversed(scaled.stacks[:3])], np.diag(factors[step])

    margin = smallest / tol
    return _structural_plan(recurrence, offsets, equations_at, factors, margin, steps)


def _at_offsets(
    scaled: Equations, row_factors: Array, offsets: tuple[Array, Array], steps: int
) -> _ShiftedEquations:
    """Shift each equation and each unknown by its offset, for the given number of steps."""
    shifts, orders = offsets
    pencil = scaled.pencil
    by_order = (pencil.C, pencil.B, pencil.A)
    shifted = np.zeros((3, steps, len(shifts), len(orders)), np.result_type(*by_order))
    steady = np.zeros_like(shifted[0])
    selections = []
    for shift in range(shifts.max() + 1):
        rows = shifts == shift
        steady[:, rows] = on_steps(pencil.steady[:, rows], shift, steps)
        selections.append((row_factors if scaled.constant else row_factors[shift:][:steps]) * rows)
        for order, coefficient in enumerate(by_order):
            new_orders = order + shift + 2 - orders  # x_j(n + order + shift) is y_j(n + this)
            i, j = np.nonzero(rows[:, None] & (new_orders <= 2))
            shifted[new_orders[j], :, i, j] = on_steps(coefficient, shift, steps)[:, i, j].T
    early, middle, late = shifted
    return _ShiftedEquations(early, middle, late, steady, selections, 2 - orders, scaled.constant)


def _explicit_recurrence(shifted: _ShiftedEquations, inverse: Array, units: Array) -> Recurrence:
    """Solve for y(n+2), and return to the user's units. `inverse` is that of `shifted.late`."""
    inverse = refine_inverse(shifted.late, inverse)
    parts = (shifted.early, shifted.middle, shifted.steady)
    if max_abs(inverse) * len(units) > thresholds.WELL_CONDITIONED:
        phi0, phi1, drift = (refined_solution(shifted.late, inverse, X) for X in parts)
    else:
        phi0, phi1, drift = (inverse @ X for X in parts)
    unforced = None
    if shifted.constant and max(max_abs(phi0), max_abs(phi1)) > thresholds.CANCELLING_STEP:
        unforced = _step_by_lu(shifted, units)
    for matrix in (phi0, phi1, drift):
        matrix *= units[:, None] / -units
    gamma = tuple(inverse * units[:, None] * factors[:, None] for factors in shifted.selections)
    delay, constant = shifted.delay, shifted.constant
    return Recurrence(phi0, phi1, drift, gamma, delay, units, constant, unforced=unforced)


def _step_by_lu(shifted: _ShiftedEquations, units: Array) -> Callable[[Array, Array], Array]:
    """Return `Recurrence.unforced` as an LU solve, which suits stiff nodes without mass."""
    factors = lu_factor(shifted.late[0])
    early, steady = shifted.early[0] / units, shifted.steady[0] / units
    return lambda y, v: (
        lu_solve(factors, early @ v - steady @ y, check_finite=False) * units[:, None]
    )


def _constraint_frame(shifted: _ShiftedEquations, units: Array) -> Frame | None:
    """Replace one unknown by each constraint, if constraints join finely sampled unknowns.

    Otherwise the step holds a projector of size one, whose rounding would swamp the stiffness.
    """
    early, middle, late, steady = (X[0] for X in shifted[:4])
    is_constraint = ~(early.any(axis=1) | middle.any(axis=1))
    H = late[is_constraint]
    if not (np.count_nonzero(H, axis=1) > 1).any():
        return None
    has_memory = early.any(axis=0)
    stiffness, inertia = (max_abs(X[~is_constraint][:, has_memory], 1) for X in (steady, late))
    if not (stiffness < thresholds.FINE_SAMPLING * inertia).any():
        return None
    # Unknowns without memory are the first to be replaced.
    preferred = H * np.where(has_memory, 1.0, thresholds.WELL_CONDITIONED)
    replaced = matrices.pivots(matrices.adjoint(preferred))
    from_user = np.eye(len(units), dtype=late.dtype)
    from_user[replaced] = H
    to_user = Stochastic.of(from_user).inverse().cleaned_value(thresholds.ROUNDING)
    early, middle, late, steady = (X @ to_user for X in shifted[:4])
    late[0, is_constraint] = steady[0, is_constraint] = np.eye(len(units))[replaced]
    inner = shifted._replace(early=early, middle=middle, late=late, steady=steady)
    recurrence = _explicit_recurrence(inner, np.linalg.inv(late), np.ones(len(units)))
    return Frame(to_user * units[:, None], from_user / units, recurrence)


def sparse_structural_plan(source: SparseEquations, tol: float, continuous: bool) -> Plan | None:
    """Return a plan on one sparse LU. None if the system is not square, or the pattern misleads."""
    m, d, _ = source.shape
    pencil = source.bordered().pencil
    offsets = sparse_offsets(pencil.A, pencil.B, pencil.C) if m == d else None
    if offsets is None:
        return None
    shifts, orders = offsets
    size = len(orders)
    # The unit of time can make the entries that are solved for tiny beside the others.
    by_order = [pencil.C, pencil.B, pencil.A]
    sizes = abs(_sparse_at_offsets(by_order, offsets)[2]) if continuous else pencil.sizes()
    factors, units = curtis_reid_scaling_sparse(sizes)
    by_order = [rescaled(X, factors, units) for X in by_order]

    early, middle, late = _sparse_at_offsets(by_order, offsets)
    lu = by_cyclic_reduction(late) or factorize(late)
    smallest = 0.0 if lu is None else lu.smallest_singular_value()
    if lu is None or not smallest > tol:
        return None

    def on_g(weights: Array) -> Matrix:
        """Return diag(weights) without the columns of a feedback's border, which has no g."""
        matrix = sparse.diags_array(weights[:m], shape=(size, m), format="csr")
        matrix.eliminate_zeros()
        return matrix

    recurrence = Recurrence(
        phi0=rescaled(early, -1.0, 1 / units),
        phi1=rescaled(middle, -1.0, 1 / units),
        drift=rescaled(pencil.steady, -factors, 1.0),
        gamma=tuple(on_g(factors * (shifts == shift)) for shift in range(shifts.max() + 1)),
        delay=2 - orders,
        units=units,
        constant=True,
        solve=lambda right: lu.solve(right) * units[:, None],
    )
    equations = (by_order, on_g(factors))
    margin = smallest / tol
    return _structural_plan(recurrence, offsets, lambda _: equations, factors[None, :m], margin)


def _sparse_at_offsets(by_order: list[Matrix], offsets: tuple[Array, Array]) -> list[Matrix]:
    """Return the coefficients of y(n), y(n+1) and y(n+2), from the CSR matrices [C, B, A]."""
    shifts, orders = (X.astype(np.int8) for X in offsets)
    dtypes = [matrix.dtype for matrix in by_order]
    shifted = [sparse.csr_array(by_order[0].shape, dtype=np.result_type(*dtypes))] * 3
    for order, matrix in enumerate(by_order):
        of_rows = np.repeat(order + shifts, np.diff(matrix.indptr))
        new_orders = of_rows + (2 - orders)[matrix.indices]
        for new in range(order, 3):
            if (is_chosen := new_orders == new).any():
                part = (matrix.data * is_chosen, matrix.indices, matrix.indptr)
                shifted[new] = shifted[new] + sparse.csr_array(part, matrix.shape)  # drops zeros
    return shifted


def _structural_plan(
    recurrence: Recurrence,
    offsets: tuple[Array, Array],
    equations_at: Callable[[int], tuple[list[Matrix], Matrix]],
    row_factors: Array,
    margin: float,
    steps: int = 1,
) -> Plan:
    """Add the conditions on the start, which are the equations that the shifts have skipped.

    `equations_at(k)` gives the scaled [C, B, A] of the k-th step, and the matrix that scales g.
    """
    shifts, orders = offsets
    as_sparse = recurrence.solve is not None

    @cache
    def start(with_computed: bool) -> StartConditions:
        """Return the user's equations on the first steps, as far as they bind the start."""
        further = 2 - orders.min() if with_computed else 0  # samples after the first two
        depth = max(shifts.max() + further, 1)
        on_x, on_g = [], []
        for step in range(depth):
            used = np.flatnonzero(step < shifts + further)
            by_order, factors = equations_at(step)
            no_x = zeros(len(used), len(orders), as_sparse)
            no_g = zeros(len(used), factors.shape[1], as_sparse)
            row = [no_x] * step + [matrix[used] for matrix in by_order] + [no_x] * depth
            on_x.append(row[: 2 + further])
            on_g.append([factors[used] if k == step else no_g for k in range(depth)])
        operators = (assemble([[row[k]] for row in on_g], as_sparse) for k in range(depth))
        return assemble(on_x, as_sparse), tuple(operators)

    computed = np.arange(2)[:, None] >= orders
    freedom = int(orders.sum() - shifts.sum())
    return Plan(recurrence, start, computed, row_factors, freedom, margin, steps, offsets)


def ranked_plan(reduced: Reduced, window: Window, margin: float) -> Plan:
    """Return the plan from a reduction of (A, B, C) in which the inputs count as known.

    The upper stack gives the step, the first-order and algebraic blocks give the conditions on
    the start, and the empty block those on g.
    """
    blocks, tol, units = reduced.blocks, window.tol, window.scaling.columns
    constant, first, d = window.scaled.constant, window.scaled.first, len(units)
    steps = 1 if constant else reduced.covered

    upper = blocks.upper().part(slice(steps)).packed()
    inverse = _completed(upper, RankTester(tol)).inverse() * units[:, None]
    solving = inverse[..., : upper.height]
    on_C, on_B, on_S = (-solving @ upper.stochastic(name) / units for name in "CBS")
    operators = upper.operators
    _, height, shifts, m = operators.shape
    solved = solving @ operators.reshape(len(operators), height, shifts * m)
    on_signals = _on_unscaled_g(solved.reshape(steps, d, shifts, m), window)
    step = StochasticStep(on_C, on_B, on_S, on_signals)
    level = rounding_tol(tol)
    phi0, phi1, drift = (X.cleaned_value(level) for X in (on_C, on_B, on_S))
    gamma, delay = tuple(X.cleaned_value(level) for X in step.gamma), np.zeros(d, int)
    recurrence = Recurrence(phi0, phi1, drift, gamma, delay, units, constant, stochastic=step)

    start_rows = stack(blocks.first, blocks.algebraic, blocks.algebraic.advanced()).part(slice(1))
    matrix = np.hstack([start_rows["C"][0], start_rows["B"][0]])
    used = matrix.any(axis=1)
    on_g = _on_unscaled_g(start_rows.operators.value, window)
    start = matrix[used], tuple(P[0, used] for P in on_g)

    freedom = 2 * int(upper.count[0]) - int(used.sum())
    computed = np.zeros((2, d), bool)
    plan = Plan(recurrence, lambda _: start, computed, window.scaling.rows, freedom, margin, steps)

    if blocks.empty.height:
        operators = blocks.empty.part(slice(steps + 2)).operators
        rounding = operators.spread() * (thresholds.ROUNDING_SHARE / thresholds.PERTURBATION)
        bounds = np.abs(operators.value) + rounding
        conditions, terms = (_on_unscaled_g(X, window) for X in (operators.value, bounds))
        plan = replace(plan, conditions=conditions, condition_terms=terms)
    if (upper.count < d).any():
        index = int(np.argmax(upper.count < d))
        undetermined = _undetermined(inverse[index, :, upper.count[index] :], step, index, tol)
        plan = replace(plan, undetermined=undetermined, breakdown=first + index)
    return plan


def _on_unscaled_g(operators: Operators, window: Window) -> tuple[Operators, ...]:
    """Turn operators (step, row, shift, equation) on the scaled g into one for each shift of g."""
    steps, _, shifts, _ = operators.shape
    factors = cut_or_hold(window.scaling.rows, steps + shifts)
    return tuple(operators[:, :, k] * factors[k : k + steps, None] for k in range(shifts))


def _completed(upper: Rows, tester: RankTester) -> Stochastic:
    """Make the upper stack square, by unit rows that fix the unknowns which it leaves free."""
    leading, d = upper.stochastic("A"), upper.layout.d
    if upper.height > d:
        raise np.linalg.LinAlgError("two rank decisions contradict each other")
    square = leading.pad([(0, 0), (0, d - upper.height), (0, 0)])
    if (upper.count < d).any():
        free_last = np.argsort(~eliminate(leading, tester).pivot_columns, axis=1, kind="stable")
        step, row = np.nonzero(np.arange(d) >= upper.count[:, None])
        square[step, row, free_last[step, row]] = 1
    return square


def _undetermined(free: Stochastic, step: StochasticStep, index: int, tol: float) -> Array:
    """Return a mask of the unknowns that move, now or later, when x(n+2) moves freely.

    The columns of `free` are the directions that the equations leave open at step `index`.
    """
    later = free @ matrices.probe(free.shape[1], 1)
    earlier = 0 * later
    has_moved = np.zeros(len(free), bool)
    steps, quiet = len(step.phi0), 0
    while quiet < _QUIET_STEPS:
        later = later.cleaned(tol)
        quiet = 0 if later.value[~has_moved].any() else quiet + 1
        has_moved |= later.value[:, 0] != 0
        index += 1
        if 1 < steps <= index:
            break
        now = min(index, steps - 1)
        phi = Stochastic.concatenate([step.phi0[now], step.phi1[now]], axis=1)
        earlier, later = later, phi @ Stochastic.concatenate([earlier, later])
        scale = reciprocal_power_of_two(max_abs(later.value))
        earlier, later = earlier * scale, later * scale
    return has_moved
