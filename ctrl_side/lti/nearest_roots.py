"""The roots of a large sparse pencil that are nearest to a point."""

import numpy as np

from ..errors import DescriptorError, NotUniqueError
from ..linalg.eigenpairs import Eigenpairs, NotConverged, largest_eigenpairs, require_affordable
from ..linalg.matrices import Array, largest, probe
from ..linalg.thresholds import CANCELLED, SAFELY_NONZERO
from .sparse_pencil import Factors, SparsePencil

_CLEARANCE = 0.07  # of the distance to the farthest root that is wanted
_STEPS_ASIDE = (0.0, 1e-5, 1e-3)  # of the typical root, if the point is itself one


def nearest_roots(pencil: SparsePencil, count: int, near: complex, noun: str) -> Eigenpairs:
    """The nearest first, with vectors in the user's units. Fewer only if there are no more."""
    require_affordable(2 * len(pencil.units), count, f"Finding {count} {noun}s")
    point, lu = _beside(pencil, near)
    try:
        roots, is_accurate = _round_point(pencil, lu, point, count, near)
        # A root right at the point drowns the others, which is cured by keeping some distance.
        point = near + _CLEARANCE * float(largest(roots.values - near))
        if not is_accurate and (other := pencil.factors(complex(point))):
            roots, is_accurate = _round_point(pencil, other, point, count, near)
    except NotConverged:
        is_accurate = False
    if not is_accurate:
        raise _not_found(count, near, noun)
    return roots


def _round_point(
    pencil: SparsePencil, lu: Factors, point: complex, count: int, near: complex
) -> tuple[Eigenpairs, bool]:
    (low, middle, top), centre = pencil.series(near)
    size, shift = top.shape[0], (point if point.imag else point.real) - centre
    slope, scale = middle + 2 * shift * top, _distance(lu, middle + 2 * shift * top, top)

    def inverted(vector: Array) -> Array:
        """On (x, (z - point) x / scale). Infinite roots map to zero, and so come last."""
        x, rate = vector[:size], vector[size:]
        return np.concatenate([-lu.solve(slope @ x + scale * (top @ rate)) * scale, x])

    dtype, wanted = np.result_type(low.dtype, middle.dtype, top.dtype, shift), count
    while True:
        values, vectors = largest_eigenpairs(inverted, 2 * size, dtype, wanted)
        finite = np.abs(values) > 0
        steps, vectors = shift + scale / values[finite], vectors[:size, finite]
        gaps = np.abs(steps + centre - near)
        chosen = np.argsort(gaps, kind="stable")[:count]
        # The search was round the shifted point, and its circle must hold the one that is wanted.
        reach = np.abs(steps - shift).max(initial=0) - abs(shift + centre - near)
        if len(steps) < wanted or gaps[chosen].max() <= reach * (1 + SAFELY_NONZERO):
            break
        wanted = len(steps) + max(count // 2, 2)
    steps, x = steps[chosen], vectors[:, chosen]
    error = largest(low @ x + steps * (middle @ x + steps * (top @ x)), 0)
    terms = sum(largest(X) * np.abs(steps) ** k for k, X in enumerate((low, middle, top)))
    is_accurate = bool((error <= CANCELLED * terms * largest(x, 0)).all())
    return Eigenpairs(steps + centre, x * pencil.units[:, None]), is_accurate


def _beside(pencil: SparsePencil, near: complex) -> tuple[complex, Factors]:
    (low, middle, top), _ = pencil.series(near)
    low_sizes, middle_sizes, top_sizes = (largest(X, 1) for X in (low, middle, top))
    order, leading = (2, top_sizes) if top_sizes.any() else (1, middle_sizes)
    used = (leading > 0) & (low_sizes > 0)
    typical = np.median(low_sizes[used] / leading[used]) ** (1 / order) if used.any() else 1e-4
    for offset in _STEPS_ASIDE:
        point = near + offset * typical
        if lu := pencil.factors(complex(point)):
            return point, lu
    raise NotUniqueError(
        f"The equations are singular all round {near:g}. Either they leave an unknown undetermined "
        "(see analyze()), or that is a pole of high order: then choose a point beside it."
    )


def _distance(lu: Factors, slope: Array, top: Array) -> float:
    """Roughly, to the nearest root."""
    x, rate = probe(top.shape[0]), 0.0
    for _ in range(2):
        x = x / np.linalg.norm(x)
        first, x = lu.solve(slope @ x), lu.solve(top @ x)
        rate = max(float(np.linalg.norm(first)), float(np.linalg.norm(x)) ** 0.5)
        x = x if x.any() else first
        if not x.any():
            break
    return 1 / rate if rate else 1.0


def _not_found(count: int, near: complex, noun: str) -> DescriptorError:
    advice = ", or move `near` closer to the poles that you want" * (noun == "pole")
    return DescriptorError(
        f"The {count} {noun}s nearest to {near if near.imag else near.real:g} did not converge: "
        f"too many others are almost as near. Ask for fewer{advice}."
    )
