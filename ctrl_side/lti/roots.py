"""The finite points at which a matrix polynomial of any shape loses rank."""

import numpy as np

from ..errors import DescriptorError
from ..linalg import shadows
from ..linalg.elimination import eliminate_one
from ..linalg.graphs import diagonal_blocks
from ..linalg.matrices import Array, probe
from ..linalg.rank import Judge
from ..linalg.scaling import balance
from ..linalg.thresholds import EPSILON
from .block_roots import block_roots
from .deflation import without_constant_parts
from .polynomial import Polynomial, shifted
from .spectrum import Spectrum


def finite_roots(polynomial: Polynomial, tol: float) -> Spectrum:
    found = regular_roots(polynomial, tol)
    if found is not None:
        return found
    core = without_constant_parts(polynomial, Judge(tol))[0]
    if 0 in core.shape:
        return Spectrum.exact(0, 0)
    # Any square combination of full rank has these roots, among others that depend on the choice.
    first, second = (regular_roots(square, tol) for square in _squared(core, tol))
    if first is None or second is None:
        raise DescriptorError(
            "The rank of this system's matrices cannot be told in floating point. Look at "
            "analyze().rank_margin, or pass another tol."
        )
    mine, theirs = first.common(second)
    better = first.errors[mine] <= second.errors[theirs]
    common = Spectrum.joined([first[mine[better]], second[theirs[~better]]])
    if not len(common):
        return Spectrum.exact(0, 0)
    polynomial = polynomial.transposed() if np.less(*polynomial.shape) else polynomial
    rank = polynomial.independent_part(tol)[0].rows.sum()
    # Far from where they were balanced, one channel can dominate both combinations.
    lost = np.array(
        [_rank_at(polynomial, common[np.array([k])], tol) < rank for k in range(len(common))], bool
    )
    return common[lost] if lost.any() else Spectrum.exact(0, 0)


def _rank_at(polynomial: Polynomial, root: Spectrum, tol: float) -> int:
    series, offset = polynomial.nearest_series(
        complex(root.values[0].real, abs(root.values[0].imag))
    )
    if series is polynomial.increments:
        offset = complex(root.offsets[0].real, abs(root.offsets[0].imag))
    point = shadows.shadowed(np.array([offset]), root.errors / EPSILON + abs(offset))
    value = shifted(series, point)[:, 0]
    rows, columns = balance(np.abs(value[0]) + shadows.spread(value))
    # With the outputs last, each is judged by its own size, however faint it is beside another.
    value, groups = value * rows[:, None] * columns, -polynomial.degrees
    return int(eliminate_one(value, Judge.of_rounding(tol), groups).rows.sum())


def regular_roots(polynomial: Polynomial, tol: float) -> Spectrum | None:
    """The roots of the determinant, block by block. None if there is none, or it vanishes."""
    blocks = diagonal_blocks(polynomial.pattern)
    if blocks is None:
        return None
    parts = []
    for rows, columns in blocks:
        if (found := block_roots(polynomial.part(rows, columns), tol)) is None:
            return None
        parts.append(found)
    whole = Spectrum.joined(parts)
    return whole[np.argsort(whole.values == 0, kind="stable")]


def _squared(polynomial: Polynomial, tol: float) -> list[Polynomial]:
    found, rows, columns = polynomial.independent_part(tol)
    balanced = polynomial.scaled(rows, columns)

    def mixing(kept: Array, seed: int) -> Array:
        weights = np.eye(len(kept))[kept]
        weights[:, ~kept] = probe(kept.sum(), (~kept).sum(), seed=seed) / np.sqrt(len(kept))
        return weights[None]

    return [
        balanced.combined(mixing(found.rows[0], seed))
        .transposed()
        .combined(mixing(found.columns[0], seed + 1))
        .transposed()
        for seed in (1, 3)
    ]
