"""Plans from offsets: one square solve per step, and no singular value decomposition.

Equation i is taken at step n + c_i and solved for x_j(n + d_j). If that matrix is safely
nonsingular the structure has not misled, and the result is what the ranks would give.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from ..equations.pencil import Pencil
from ..equations.sources import Equations, Scaling, SparseEquations
from ..linalg.matrices import Array, Matrix, assemble, held, rescaled, zeros
from ..linalg.scaling import equilibrate_sparse
from ..linalg.sparse_lu import factorize
from ..linalg.thresholds import safely_nonzero
from .dense_step import Staggered, dense_recurrence
from .offsets import dense_offsets, sparse_offsets
from .plan import Plan, StartConditions
from .recurrence import Recurrence


def dense_structural_plan(
    scaled: Equations, scaling: Scaling, tol: float, samples: int = 0
) -> Plan | None:
    """A plan for `samples` samples, or for all the data. None if the ranks must decide.

    Past the end of the data the last coefficients are held. Callers use the plan's leads to
    make sure that no result depends on them.
    """
    m, d, _ = scaled.shape
    offsets = dense_offsets(*scaled.stacks[:3]) if m == d else None
    if offsets is None:
        return None
    shifts, orders = offsets
    steps, span = 1, 1
    if not scaled.constant:
        steps = max(samples - orders.min(), 2) if samples else scaled.steps - shifts.max()
        steps, span = int(steps), int(steps + shifts.max())
        if steps < 1:
            return None
    pencil, factors = scaled.pencil, held(scaling.rows, span)
    by_order = [pencil.C, pencil.B, pencil.A]

    def at_shift(stack: Array, shift: int) -> Array:
        return stack if scaled.constant else held(stack[min(shift, len(stack) - 1) :], steps)

    staggered = np.zeros((3, steps, m, d), np.result_type(*by_order))
    steady = np.zeros_like(staggered[0])
    for shift in range(shifts.max() + 1):
        steady[:, shifts == shift] = at_shift(pencil.steady[:, shifts == shift], shift)
        for order, stack in enumerate(by_order):
            slots = order + shift + 2 - orders
            i, j = np.nonzero((shifts == shift)[:, None] & (slots <= 2))
            staggered[slots[j], :, i, j] = at_shift(stack[:, i, j], shift).T
    try:
        inverse = np.linalg.inv(staggered[2])
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):
        smallest = 1 / np.linalg.norm(inverse, axis=(1, 2)).max()
    if not smallest > safely_nonzero(tol):
        return None
    selections = tuple(
        at_shift(factors, shift) * (shifts == shift) for shift in range(shifts.max() + 1)
    )
    step = Staggered(
        staggered[0], staggered[1], staggered[2], steady, selections, 2 - orders, scaled.constant
    )
    recurrence = dense_recurrence(step, inverse, scaling.columns)

    def equations_at(step: int) -> tuple[list[Array], Array]:
        index = min(step, span - 1)
        return [stack[min(index, len(stack) - 1)] for stack in by_order], np.diag(factors[index])

    return _plan(recurrence, offsets, equations_at, factors, smallest / tol, scaled.first, steps)


def sparse_structural_plan(source: SparseEquations, tol: float, continuous: bool) -> Plan | None:
    """A plan on one sparse LU. None if the system is not square, or the structure misleads."""
    equations, (m, d, _) = source.bordered(), source.shape
    pencil = equations.pencil
    offsets = sparse_offsets(*pencil[:3]) if m == d else None
    if offsets is None:
        return None
    shifts, orders = offsets
    size = len(orders)
    factors, units = equilibrate_sparse(_leading(pencil, offsets) if continuous else pencil.sizes())
    by_order = [rescaled(X, factors, units) for X in (pencil.C, pencil.B, pencil.A)]
    entries = [sparse.coo_array(matrix) for matrix in by_order]
    slots = np.concatenate([k + shifts[X.row] + 2 - orders[X.col] for k, X in enumerate(entries)])
    data, rows, columns = (
        np.concatenate([getattr(X, part) for X in entries]) for part in ("data", "row", "col")
    )
    early, middle, late = (
        sparse.csr_array((data[here], (rows[here], columns[here])), (size, size))
        for here in ((slots == slot) & (data != 0) for slot in range(3))
    )
    lu = factorize(late)
    smallest = 0.0 if lu is None else lu.smallest_singular_value()
    if lu is None or not smallest > tol:
        return None

    def selection(weights: Array) -> Matrix:
        matrix = sparse.diags_array(weights[:m], shape=(size, m), format="csr")
        matrix.eliminate_zeros()
        return matrix

    recurrence = Recurrence(
        rescaled(early, -1.0, 1 / units),
        rescaled(middle, -1.0, 1 / units),
        rescaled(pencil.steady, -factors, 1.0),
        tuple(selection(factors * (shifts == shift)) for shift in range(shifts.max() + 1)),
        2 - orders,
        units,
        constant=True,
        solve=lambda right: lu.solve(right) * units[:, None],
    )
    every_step = (by_order, selection(factors))
    return _plan(recurrence, offsets, lambda _: every_step, factors[None, :m], smallest / tol)


def _leading(pencil: Pencil, offsets: tuple[Array, Array]) -> Matrix:
    """The moduli that are solved for. The unit of time can make them tiny beside the others."""
    rows, columns = offsets
    total = 0 * pencil.A
    for order, matrix in enumerate((pencil.C, pencil.B, pencil.A)):
        for shift in range(3 - order):
            total = total + rescaled(
                abs(matrix), 1.0 * (rows == shift), 1.0 * (columns == order + shift)
            )
    return total


def _plan(
    recurrence: Recurrence,
    offsets: tuple[Array, Array],
    equations_at: Callable[[int], tuple[list[Matrix], Matrix]],
    row_factors: Array,
    margin: float,
    first: int = 0,
    steps: int = 1,
) -> Plan:
    shifts, orders = offsets
    as_sparse, size = recurrence.solve is not None, len(orders)

    @cache
    def start(with_computed: bool) -> StartConditions:
        """The user's equations on the first steps, as far as they bind x(first) and the next."""
        stages = 2 - orders.min() if with_computed else 0
        depth = max(shifts.max() + stages, 1)
        rows, carried = [], []
        for step in range(depth):
            used = np.flatnonzero(step < shifts + stages)
            by_order, factors = equations_at(step)
            gap = zeros(len(used), size, as_sparse)
            nothing = zeros(len(used), factors.shape[1], as_sparse)
            row = [gap] * step + [matrix[used] for matrix in by_order] + [gap] * depth
            rows.append(row[: 2 + stages])
            carried.append([factors[used] if k == step else nothing for k in range(depth)])
        operators = (assemble([[row[k]] for row in carried], as_sparse) for k in range(depth))
        return StartConditions(assemble(rows, as_sparse), tuple(operators))

    computed = np.arange(2)[:, None] >= orders
    freedom = int(orders.sum() - shifts.sum())
    return Plan(
        recurrence, start, computed, (), row_factors, freedom, margin, first, steps, offsets=offsets
    )
