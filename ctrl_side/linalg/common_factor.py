"""The factor by which rounded numbers were multiplied, as in a change of units.

The products fill all their digits. But their ratios are still fractions with one short denominator,
which the lattice reduction of Lenstra, Lenstra and Lovász (1982) finds.
"""

import numpy as np

from .matrices import Array
from .thresholds import CLEAR_GAP, EPSILON, SUM_ROUNDING

_RATIOS = 7  # enough to show twelve digits
_CHANCE = 1e-4  # the most that unrelated numbers may have of fitting a denominator so short
_LOVASZ = 0.75


def common_denominator(values: Array, base: int) -> int:
    """Return the whole number that the first of the positive values was before the product.

    That number may lack a small factor. The values were rounded to equally many digits in this
    `base`. Zero says that they show no such rounding.
    """
    # Beside the first, each is a whole number if it is shifted to between 1 and `base` times that.
    ratios = values / values[0]
    ratios = ratios / float(base) ** np.floor(np.log(ratios) / np.log(base) + SUM_ROUNDING)
    distinct = np.unique(ratios)[1:]
    chosen = distinct[:: len(distinct) // (2 * _RATIOS) + 1][:_RATIOS]
    if not len(chosen):
        return 0
    # The lattice holds q and the distances of q ratios from whole numbers, in roundings.
    scale = round(1 / EPSILON)
    first = [1, *(int(ratio * scale) for ratio in chosen.tolist())]
    rows, squares = _reduced([first, *(scale * np.eye(len(first), dtype=int)[1:]).tolist()])
    denominator = abs(rows[0][0])
    # A value that is a sum of others is no evidence. It leaves a row far longer than the rest.
    lengths = np.sqrt(squares[1:])
    chance = np.minimum(squares[0] ** 0.5 / lengths[lengths < CLEAR_GAP * lengths.min()], 1).prod()
    whole = denominator * ratios
    fits = np.abs(whole - whole.round()) <= SUM_ROUNDING * whole
    return denominator if denominator and chance < _CHANCE and fits.all() else 0


def _reduced(rows: list[list[int]]) -> tuple[list[list[int]], list[float]]:
    """Return a basis of short rows for the same lattice, and their squared Gram-Schmidt lengths."""
    axes, squares = np.zeros((len(rows), len(rows))), [0.0] * len(rows)
    k = 0
    while k < len(rows):
        for j in reversed(range(k)):
            if multiple := round(axes[j].dot(np.array(rows[k], float)) / squares[j]):
                rows[k] = [x - multiple * y for x, y in zip(rows[k], rows[j], strict=True)]
        row = np.array(rows[k], float)
        shares = axes[:k] @ row / squares[:k]
        axes[k] = row - shares @ axes[:k]
        squares[k] = float(axes[k] @ axes[k])
        if k and squares[k] < (_LOVASZ - min(shares[-1] ** 2, 0.25)) * squares[k - 1]:
            rows[k - 1], rows[k] = rows[k], rows[k - 1]
            k -= 1
        else:
            k += 1
    return rows, squares
