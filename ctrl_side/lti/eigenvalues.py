"""The roots of a square polynomial that has none at infinity or at its centre."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..linalg import shadows
from ..linalg.graphs import linked_groups
from ..linalg.matrices import Array
from ..linalg.rank import Judge
from ..linalg.similarity import loop_scales
from ..linalg.thresholds import ACCURATE, CLOSE_CALL, EPSILON, LEAKAGE
from .companion import reciprocal_matrix, state_matrix
from .polynomial import divided, flipped, shifted
from .spectrum import Spectrum

_DATA_ERROR = 2 * EPSILON
_WIDE_RANGE = 100.0  # of the moduli, past which the small roots come from the reciprocal problem
_CLEAR_GAP = 1.01
_BOTH_SHADOWS_UP_TO = 100  # roots; more of them make a fair sample from one shadow
_MOST_CLUSTERS = 8


def eigenvalues(series: Array, degrees: Array, centre: float, judge: Judge) -> Spectrum:
    if not degrees.any():
        return Spectrum.exact(0, 0)
    roots = _of_copies(state_matrix(flipped(series, degrees), degrees))
    if np.abs(roots[0, -1]) > _WIDE_RANGE * np.abs(roots[0, 0]):
        reciprocals = _of_copies(reciprocal_matrix(series), roots.shape[1])
        roots = _merged(roots, reciprocals[:, ::-1][:, : roots.shape[1]])
    for copy in roots[1:]:
        copy[:] = copy[linear_sum_assignment(np.abs(roots[0, :, None] - copy))[1]]
    _join_multiple_roots(roots, series, degrees, judge)
    values, changes = roots[0] + centre, roots[1:] - roots[0]
    # The change of the modulus, in a form that does not cancel.
    outward = (changes * (2 * values + changes).conj()).real
    radial = np.abs(outward) / (np.abs(values) + np.abs(values + changes) + EPSILON)
    offsets = roots[0] if centre else values - 1
    return Spectrum(values, offsets, shadows.spread(roots), radial.max(axis=0))


def _of_copies(matrix: Array, count: int = 0) -> Array:
    """Eigenvalues by rising modulus, of the matrix and of two that differ from it by rounding."""
    copies = shadows.at_level(matrix, _DATA_ERROR)
    used = [0, 1, 2] if (count or matrix.shape[1]) <= _BOTH_SHADOWS_UP_TO else [0, 1, 1]
    copies = copies[: max(used) + 1]
    roots = np.linalg.eigvals(copies).astype(complex)
    if scatter := _scatter(roots):
        scale = loop_scales(np.abs(copies).max(axis=0))
        evened = np.linalg.eigvals(copies * (scale / scale[:, None])).astype(complex)
        roots = evened if CLOSE_CALL * _scatter(evened) < scatter else roots
    return np.take_along_axis(roots, np.argsort(np.abs(roots), axis=1), axis=1)[used]


def _scatter(roots: Array) -> float:
    """The largest error among those that matter, and that the matrix's size does not explain."""
    errors = np.abs(roots[1:, None] - roots[0, :, None]).min(axis=2).max(axis=0)
    sizes = np.abs(roots[0])
    harmless = np.maximum(ACCURATE / CLOSE_CALL * sizes, LEAKAGE * sizes.max())
    return float(errors.max(where=errors > harmless, initial=0))


def _merged(roots: Array, reciprocals: Array) -> Array:
    """Each method is accurate for its own largest values, so they meet in the middle."""
    with np.errstate(divide="ignore", invalid="ignore"):
        small = 1 / reciprocals
    below, above = np.abs(small[0]), np.abs(roots[0])
    middle = np.sqrt(below[0] * above[-1])
    cuts = 1 + np.flatnonzero(np.fmin(below[1:], above[1:]) > _CLEAR_GAP * below[:-1])
    cuts = cuts[above[cuts] > _CLEAR_GAP * above[cuts - 1]]
    if not len(cuts):
        return roots
    cut = cuts[np.maximum(below[cuts - 1] / middle, middle / above[cuts]).argmin()]
    return np.hstack([small[:, :cut], roots[:, cut:]])


def _join_multiple_roots(roots: Array, series: Array, degrees: Array, judge: Judge) -> None:
    """Rounding splits a k-fold root by its k-th root, but leaves the mean. Ranks confirm it."""
    errors = shadows.spread(roots)
    loose = np.flatnonzero(errors > LEAKAGE * np.abs(roots[0]))
    if len(loose) < 2:
        return
    gaps = np.abs(roots[0, loose, None] - roots[0, loose])
    groups = linked_groups(gaps <= CLOSE_CALL / 6 * (errors[loose, None] + errors[loose]))
    clusters = [loose[group] for group in groups if len(group) > 1]
    for members in sorted(clusters, key=lambda own: -errors[own].max())[:_MOST_CLUSTERS]:
        mean = roots[:, members].mean(axis=1)
        if np.isrealobj(series) and abs(mean[0].imag) <= errors[members].max():
            mean = mean.real
        point = mean[0] + (mean - mean[0]) * (shadows.SHADOW_LEVEL / _DATA_ERROR)
        about = shifted(series, shadows.disturbed(point, np.abs(mean[0])))
        division = divided(about, degrees, Judge(judge.tol), strict=True)
        if division is not None and division.multiplicity == len(members):
            roots[:, members] = mean[:, None]
