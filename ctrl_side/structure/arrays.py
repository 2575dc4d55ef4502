"""Reduction by difference arrays: stack equations n … n+ℓ and keep what concerns step n."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.equations import Equations
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, largest
from ..linalg.rank import Judge
from .blocks import Blocks, condense
from .rows import Layout, Rows, eliminate, stack
from .steps import Reduced, lower_orders

_WORK_LIMIT = 3e10  # steps × (height of the array)³
_ALWAYS_TRIED = 4


def level_bound(equations: Equations) -> int:
    """The highest level tried. Each unknown can add two shifts; large arrays stop earlier."""
    m, d, _ = equations.shape
    affordable = int((_WORK_LIMIT / equations.steps) ** (1 / 3) / max(m, d)) - 1
    return min(2 * d + 2, max(affordable, _ALWAYS_TRIED))


def reduce_by_arrays(
    equations: Equations, with_inputs: bool, judge: Judge, wanted: Callable[[int], int]
) -> Reduced:
    """Raise the level ℓ until the kept rows imply the user's on the first `wanted(ℓ)` steps.

    That is stricter than counting rows, which stops too early when there are more equations
    than unknowns. It also ends the search on systems that no feedback makes well posed.
    Equations past the end of the data count as empty, so the last steps have fewer rows.
    """
    for level in range(level_bound(equations) + 1):
        level_judge = Judge(judge.tol)
        blocks = condense(_array_rows(equations, with_inputs, level, level_judge), level_judge)
        second, first, _ = lower_orders(blocks, level_judge)
        blocks = replace(blocks, second=second, first=first)
        leftover, implied = _leftover(Rows.of(equations, with_inputs), blocks, level_judge)
        covered = max(min(wanted(level), equations.steps), 0)
        if implied[:covered].all():
            break
    judge.margin = min(judge.margin, level_judge.margin)
    blocks = _with_conditions(blocks, leftover, implied)
    return Reduced(blocks, covered, level=level, equivalent=bool(implied[:covered].all()))


def _array_rows(equations: Equations, with_inputs: bool, level: int, judge: Judge) -> Rows:
    """The combinations of equations n … n+ℓ that are free of later x and u."""
    m, d, p = equations.shape
    p = p if with_inputs else 0
    # Shifted blocks cost two steps, and checking them two more.
    steps = 1 if equations.constant else equations.steps + 4
    height = (level + 1) * m
    require_memory(
        64 * steps * height * (height + (level + 3) * (d + p)),
        f"The difference array of level {level} over {steps} steps",
        "Use a shorter horizon, or simulate the record in parts.",
    )
    dtype = np.result_type(*equations.stacks)
    unknowns = np.zeros((steps, level + 1, m, level + 3, d), dtype)
    inputs = np.zeros((steps, level + 1, m, level + 1, p), dtype)
    for shift in range(level + 1):
        A, B, C, D = (s if equations.constant else s[shift:] for s in equations.stacks)
        for order, matrix in enumerate((C, B, A)):
            unknowns[: len(A), shift, :, shift + order] = matrix
        inputs[: len(A), shift, :, shift] = D[..., :p]

    def flat(array: Array) -> Array:
        return array.reshape(steps, height, array[0, 0, 0].size)

    carried = np.broadcast_to(np.eye(height), (steps, height, height))
    present = [flat(unknowns[:, :, :, 2::-1]), flat(inputs[:, :, :, :1]), carried]
    later = [flat(unknowns[:, :, :, 3:]), flat(inputs[:, :, :, 1:])]
    layout = Layout(m, d, p, equations.constant)
    rows = Rows(np.concatenate(present, axis=2), np.full(steps, height), layout)
    return rows.split(np.concatenate(later, axis=2), judge)[1]


def _leftover(original: Rows, blocks: Blocks, judge: Judge) -> tuple[Rows, Array]:
    """What the kept rows leave of the user's equations, and at which steps that is only f."""
    basis = stack(blocks.upper(), blocks.algebraic.advanced(), *blocks.all[1:5])
    leftover, multipliers = eliminate(original, basis, "ABCD")
    growth = np.maximum(largest(multipliers, 2), 1.0)[..., None]
    leftover = replace(leftover, data=leftover.data / growth)
    return leftover, judge.ranks(largest(leftover["ABCD"], 2)) == 0


def _with_conditions(blocks: Blocks, leftover: Rows, implied: Array) -> Blocks:
    """Put the conditions on f, which dropped rows may hide, in the empty block."""
    blocks = blocks.part(slice(leftover.steps + 2))
    conditions = leftover.cleared("ABCD").data * implied[:, None, None]
    conditions *= largest(conditions, 2)[..., None] > 1e-8
    conditions = conditions[:, conditions.any(axis=(0, 2))]
    if not leftover.layout.constant:
        conditions = np.pad(conditions, ((0, 2), (0, 0), (0, 0)))
    spare = leftover.layout.m - blocks.counts()[:, :5].sum(axis=1)
    return replace(blocks, empty=Rows(conditions, np.maximum(spare, 0), leftover.layout))
