"""Reduction by difference arrays: stack equations n … n+ℓ and keep what concerns step n."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..linalg import shadows
from ..linalg.limits import require_memory
from ..linalg.matrices import Array
from ..linalg.rank import Judge
from .blocks import Blocks, condense
from .rows import Rows, separate, separate_by, stack
from .steps import Reduced, lower_orders

_WORK_LIMIT = 1e10  # steps × (height of the array)³
_ALWAYS_TRIED = 4


def level_bound(m: int, d: int, steps: int) -> int:
    """The highest level tried. Each unknown can add two shifts; large arrays stop earlier."""
    affordable = int((_WORK_LIMIT / steps) ** (1 / 3) / max(m, d)) - 1
    return min(2 * d + 2, max(affordable, _ALWAYS_TRIED))


def reduce_by_arrays(rows: Rows, judge: Judge, wanted: Callable[[int], int]) -> Reduced:
    """Raise the level ℓ until the kept rows imply the user's on the first `wanted(ℓ)` steps.

    That is stricter than counting rows, which stops too early when there are more equations
    than unknowns. It also ends the search on systems that no feedback makes well posed.
    Equations past the end of the data count as empty, so the last steps have fewer rows.
    """
    for level in range(level_bound(*rows.layout[:2], rows.steps) + 1):
        level_judge = Judge(judge.tol)
        blocks = condense(_array_rows(rows, level, level_judge), level_judge)
        second, first, _ = lower_orders(blocks, level_judge)
        blocks = replace(blocks, second=second, first=first)
        leftover, implied = _leftover(rows, blocks, level_judge)
        covered = max(min(wanted(level), rows.steps), 0)
        if implied[:covered].all():
            break
    judge.margin = min(judge.margin, level_judge.margin)
    blocks = _with_conditions(blocks, leftover, implied)
    return Reduced(blocks, covered, level=level, equivalent=bool(implied[:covered].all()))


def _array_rows(rows: Rows, level: int, judge: Judge) -> Rows:
    """The combinations of equations n … n+ℓ that are free of later x and u."""
    m, d, p, constant = rows.layout[:4]
    # Shifted blocks cost two steps, and checking them two more.
    copies, steps = len(rows.data), 1 if constant else rows.steps + 4
    height = (level + 1) * m
    require_memory(
        64 * copies * steps * height * (height + (level + 5) * (d + p)),
        f"The difference array of level {level} over {steps} steps",
        "Use a shorter horizon, or simulate the record in parts.",
    )
    unknowns, increments, inputs = (
        np.zeros((copies, steps, level + 1, m, count, width), rows.data.dtype)
        for count, width in ((level + 3, d), (2, d), (level + 1, p))
    )
    for shift in range(level + 1):
        A, B, C, rate, steady, D = map(rows.part(slice(shift, None)).shadowed, "ABCRSD")
        known = slice(D.shape[1])
        for order, matrix in enumerate((C, B, A)):
            unknowns[:, known, shift, :, shift + order] = matrix
        increments[:, known, shift] = np.stack([rate + shift * steady, steady], axis=3)
        inputs[:, known, shift, :, shift] = D

    def flat(array: Array) -> Array:
        return array.reshape(copies, steps, height, array[0, 0, 0, 0].size)

    carried = np.broadcast_to(np.eye(height), (copies, steps, height, height))
    present = [flat(unknowns[..., 2::-1, :]), flat(increments), flat(inputs[..., :1, :]), carried]
    later = np.concatenate([flat(unknowns[..., 3:, :]), flat(inputs[..., 1:, :])], axis=3)
    array = Rows(np.concatenate(present, axis=3), np.full(steps, height), rows.layout)
    return separate_by(later, array, array.without_rows(), judge)[1]


def _leftover(original: Rows, blocks: Blocks, judge: Judge) -> tuple[Rows, Array]:
    """What the kept rows leave of the user's equations, and at which steps that is only f."""
    basis = stack(blocks.upper(), blocks.algebraic.advanced(), *blocks.all[1:5])
    independent, leftover = separate(original, basis, "ABCD", judge)
    return leftover, independent.count == 0


def _with_conditions(blocks: Blocks, leftover: Rows, implied: Array) -> Blocks:
    """Put the conditions on f, which dropped rows may hide, in the empty block."""
    blocks = blocks.part(slice(leftover.steps + 2))
    conditions = shadows.decided(leftover.data, leftover.layout.tol) * implied[:, None, None]
    conditions = conditions[:, :, conditions[0].any(axis=(0, 2))]
    if not leftover.layout.constant:
        conditions = np.pad(conditions, ((0, 0), (0, 2), (0, 0), (0, 0)))
    spare = leftover.layout.m - blocks.counts()[:, :5].sum(axis=1)
    return replace(blocks, empty=Rows(conditions, np.maximum(spare, 0), leftover.layout))
