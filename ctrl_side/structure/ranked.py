"""Plans from a reduction of (A, B, C), which serve systems of any shape and rank."""

import numpy as np

from ..linalg import shadows
from ..linalg.elimination import eliminate
from ..linalg.matrices import Array, held, largest, probe
from ..linalg.rank import Judge, rounding_tol
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import ROUNDING_SHARE, SHADOW_LEVEL
from .plan import Plan, StartConditions
from .recurrence import Recurrence, Shadowed
from .rows import Rows, stack
from .steps import Reduced
from .window import Window


def ranked_plan(reduced: Reduced, window: Window, margin: float) -> Plan:
    blocks, scaled, scaling, tol = reduced.blocks, window.scaled, window.scaling, window.tol
    constant, d = scaled.constant, scaled.shape[1]
    steps, units = 1 if constant else reduced.covered, scaling.columns
    upper = blocks.upper().part(slice(steps)).packed()

    def on_g(operators: Array) -> tuple[Array, ...]:
        """Operators (..., step, row, shift, equation) on scaled g, as operators on g itself."""
        count, _, shifts, _ = operators.shape[-4:]
        factors = held(scaling.rows, 1 if constant else count + shifts)
        return tuple(
            operators[..., k, :] * (factors if constant else factors[k : k + count])[:, None]
            for k in range(shifts)
        )

    inverse = shadows.inverse(_completed(upper, Judge(tol))) * units[:, None]
    solving = inverse[..., : upper.height]
    phi0, phi1, drift = (shadows.product(-solving, upper.shadowed(name)) / units for name in "CBS")
    operators = upper.operators
    side_by_side = operators.reshape(*operators.shape[:3], np.prod(operators.shape[3:]))
    gamma = on_g(shadows.product(solving, side_by_side).reshape(-1, steps, d, *operators.shape[3:]))
    plain = [shadows.settled(X, rounding_tol(tol)) for X in (phi0, phi1, drift, *gamma)]
    copies = Shadowed(phi0, phi1, gamma)
    recurrence = Recurrence(
        plain[0], plain[1], plain[2], tuple(plain[3:]), np.zeros(d, int), units, constant,
        shadowed=copies,
    )  # fmt: skip

    start_rows = stack(blocks.first, blocks.algebraic, blocks.algebraic.advanced()).part(slice(1))
    matrix = np.hstack([start_rows["C"][0], start_rows["B"][0]])
    used = matrix.any(axis=1)
    start = StartConditions(matrix[used], tuple(P[0, used] for P in on_g(start_rows.operators[0])))

    empty = blocks.empty.part(slice(steps + 2))
    conditions = empty.operators
    doubts = np.abs(conditions[0]) + shadows.spread(conditions) * (ROUNDING_SHARE / SHADOW_LEVEL)

    lacking = np.flatnonzero(upper.count < d)
    undetermined = None
    if len(lacking):
        step = int(lacking[0])
        undetermined = _reached(inverse[:, step, :, upper.count[step] :], copies, step, tol)
    return Plan(
        recurrence,
        lambda _: start,
        np.zeros((2, d), bool),
        on_g(conditions[0]) if empty.height else (),
        scaling.rows,
        2 * d - len(start.matrix) - 2 * int(d - upper.count[0]),
        margin,
        scaled.first,
        steps,
        undetermined,
        scaled.first + int(lacking[0]) if len(lacking) else None,
        condition_terms=on_g(doubts) if empty.height else (),
    )


def _completed(upper: Rows, judge: Judge) -> Array:
    """The upper stack made square, by rows that fix the unknowns which it leaves free."""
    leading, d = upper.shadowed("A"), upper.layout.d
    if upper.height > d:
        raise np.linalg.LinAlgError("two rank decisions contradict each other")
    square = np.pad(leading, ((0, 0), (0, 0), (0, d - upper.height), (0, 0)))
    if (upper.count < d).any():
        free_last = np.argsort(~eliminate(leading, judge).columns, axis=1, kind="stable")
        step, row = np.nonzero(np.arange(d) >= upper.count[:, None])
        square[:, step, row, free_last[step, row]] = 1
    return square


def _reached(free: Array, copies: Shadowed, step: int, tol: float) -> Array:
    """The unknowns that move, now or later, when x(n+2) moves in the free directions."""
    later = shadows.product(free, probe(1, free.shape[2], 1))
    earlier, reached, idle = 0 * later, np.zeros(free.shape[1], bool), 0
    steps = copies.phi0.shape[1]
    while idle < 4:
        later = shadows.decided(later, tol)
        idle = 0 if later[0, ~reached].any() else idle + 1
        reached |= later[0, :, 0] != 0
        step += 1
        if 1 < steps <= step:
            break
        phi = np.concatenate([X[:, min(step, steps - 1)] for X in copies[:2]], axis=2)
        earlier, later = later, shadows.product(phi, np.concatenate([earlier, later], axis=1))
        scale = reciprocal_power_of_two(largest(later[0]))
        earlier, later = earlier * scale, later * scale
    return reached
