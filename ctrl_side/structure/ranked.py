"""Plans from a reduction of (A, B, C), which serve systems of any shape and rank."""

import numpy as np

from ..data.equations import Equations, Scaling
from ..linalg.graphs import components
from ..linalg.matrices import Array, adjoint, held, largest, probe
from ..linalg.rank import ROUNDING, clean_product, without_noise
from .plan import Plan, Recurrence, StartConditions
from .rows import Rows, stack
from .steps import Reduced


def ranked_plan(
    reduced: Reduced, scaled: Equations, scaling: Scaling, margin: float, tol: float
) -> Plan:
    blocks, constant, d = reduced.blocks, scaled.constant, scaled.shape[1]
    steps, units = 1 if constant else reduced.covered, scaling.columns
    upper = blocks.upper().part(slice(steps))

    def on_g(rows: Rows, operators: Array) -> tuple[Array, ...]:
        """Operators (step, row, shift, equation) on scaled g, as operators on g itself."""
        shifts = operators.shape[2]
        factors = held(scaling.rows, 1 if constant else rows.steps + shifts)
        return tuple(
            operators[:, :, k] * (factors if constant else factors[k : k + rows.steps])[:, None]
            for k in range(shifts)
        )

    left, values, right = np.linalg.svd(upper["A"])
    real = np.arange(values.shape[1]) < upper.count[:, None]
    inverse_values = np.divide(1.0, values, out=np.zeros_like(values), where=real)
    rank = values.shape[1]
    inverse = adjoint(right[:, :rank]) * inverse_values[:, None] @ adjoint(left[:, :, :rank])
    # Parts that share no equation have unrelated scales, so rounding must not join them.
    row_parts, parts = components(largest(scaled.sizes(), 0) > 0)
    together, fed = parts[:, None] == parts, parts[:, None] == row_parts
    phi0, phi1 = (clean_product(-inverse, upper[name], ROUNDING / 10) * together for name in "CB")
    operators = upper.operators
    side_by_side = operators.reshape(steps, upper.height, np.prod(operators.shape[2:]))
    gamma = clean_product(inverse, side_by_side, ROUNDING / 10)
    gamma = gamma.reshape(steps, d, *operators.shape[2:]) * fed[:, None]
    recurrence = Recurrence(
        phi0 * units[:, None] / units,
        phi1 * units[:, None] / units,
        on_g(upper, gamma * units[:, None, None]),
        np.zeros(d, int),
        units,
        constant,
    )

    start_rows = stack(blocks.first, blocks.algebraic, blocks.algebraic.advanced()).part(slice(1))
    matrix = without_noise(np.hstack([start_rows["C"][0], start_rows["B"][0]]), 1.0)
    used = matrix.any(axis=1)
    carried = on_g(start_rows, without_noise(start_rows.operators, 1.0))
    start = StartConditions(matrix[used], tuple(P[0, used] for P in carried))

    empty = blocks.empty.part(slice(steps + 2))
    conditions = empty.operators
    conditions = without_noise(
        conditions, largest(conditions, (2, 3))[..., None, None], 1e2 * ROUNDING
    )

    lacking = np.flatnonzero(upper.count < d)
    undetermined = None
    if len(lacking):
        step = int(lacking[0])
        undetermined = _reached(adjoint(right[step, upper.count[step] :]), phi0, phi1, step, tol)
    return Plan(
        recurrence,
        lambda _: start,
        np.zeros((2, d), bool),
        on_g(empty, conditions) if empty.height else (),
        scaling.rows,
        2 * d - len(start.matrix) - 2 * int(d - upper.count[0]),
        margin,
        scaled.first,
        steps,
        undetermined,
        scaled.first + int(lacking[0]) if len(lacking) else None,
    )


def _reached(free: Array, phi0: Array, phi1: Array, step: int, tol: float) -> Array:
    """The unknowns that move, now or later, when x(n+2) moves in the free directions."""
    earlier, later = np.zeros(len(free)), free @ probe(free.shape[1])
    reached = np.zeros(len(free), bool)
    for index in range(step + 1, step + min(2 * len(free), 40) + 2):
        reached |= np.abs(later) > 1e3 * tol
        if len(phi0) > 1 and index >= len(phi0):
            break
        index = min(index, len(phi0) - 1)
        earlier, later = later, phi0[index] @ earlier + phi1[index] @ later
        scale = max(float(largest(later)), 1.0)
        earlier, later = earlier / scale, later / scale
    return reached
