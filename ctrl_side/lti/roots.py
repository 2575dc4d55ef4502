"""The finite points at which a quadratic matrix polynomial of any shape loses rank.

`finite_roots` makes the polynomial square, and splits it into irreducible blocks. In each block,
`_solve` divides out the roots at 0, 1 and infinity by rank decisions, finds the others as
eigenvalues, and checks them against the determinant. The few blocks whose roots come out
inaccurate are solved again by the `METHODS`.

The result is a `Spectrum`, which holds each root with an estimate of its error.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..errors import AccuracyWarning, DescriptorError, RankWarning, warn
from ..linalg import thresholds
from ..linalg.elimination import eliminate_one
from ..linalg.graphs import diagonal_blocks, linked_groups
from ..linalg.matrices import Array, max_abs, probe
from ..linalg.rank import RankTester
from ..linalg.scaling import balance_similarity_exactly, equilibrate_rows, sinkhorn_scaling
from ..linalg.stochastic import Stochastic, perturbed
from ..linalg.thresholds import ACCURATE, CLOSE_CALL, EPSILON, ERROR_BAR, ROUNDING, SENSITIVE
from . import polynomial
from .polynomial import Polynomial, divide_out_root, reversal, shifted

_BOTH_COPIES_UP_TO = 100  # roots; with more, one perturbed copy is a fair sample of their errors
_UNCOUPLED_ABOVE = 100  # roots; with fewer, the companion matrix takes no time
_MOST_CLUSTERS = 8  # that are tested for being a multiple root, since each takes an elimination
_CHECKED_ROOTS = 5  # from the slowest to the fastest
_BESIDE = 0.05  # of its distance from the centre: how near to a root the determinant is checked

_DAMPING_SHARE = 0.0137  # arbitrary; it parts modes that have the same stiffness


@dataclass(frozen=True)
class Spectrum:
    """Roots with their errors. It has a length, and is indexed by masks or arrays of indices."""

    values: Array
    offsets: Array  # z - 1, which keeps the digits that z itself loses near 1
    errors: Array  # how far rounding moves each
    radial_errors: Array  # and how far it moves each modulus
    mismatch: float = 0.0  # the relative error that a check on the given matrices found
    margin: float = np.inf  # of the rank decisions on roots at z = 1
    continuous: bool = False
    left_out: int = 0  # further hidden poles, if the data has errors as large as its tol

    @classmethod
    def exact(cls, value: float, count: int) -> "Spectrum":
        """Return a multiple root without error."""
        values, errors = np.full(count, value, complex), np.zeros(count)
        return cls(values, values - 1, errors, errors)

    @classmethod
    def joined(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        """Return the roots of all parts, with the worst mismatch and margin among them."""
        parts = parts or [cls.exact(0, 0)]
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            np.concatenate([part.errors for part in parts]),
            np.concatenate([part.radial_errors for part in parts]),
            max(part.mismatch for part in parts),
            min(part.margin for part in parts),
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Array) -> "Spectrum":
        arrays = (self.values, self.offsets, self.errors, self.radial_errors)
        values, offsets, errors, radial = (array[chosen] for array in arrays)
        return replace(self, values=values, offsets=offsets, errors=errors, radial_errors=radial)

    def about_origin(self) -> "Spectrum":
        """Read the roots as values of s, whose distance from 0 is what counts."""
        return replace(self, offsets=self.values, margin=np.inf, continuous=True)

    def nonzero(self) -> "Spectrum":
        """Return the roots that are not delays."""
        return self[self.values != 0]

    @property
    def depths(self) -> Array:
        """The distances 1 - |z| inside the unit circle, computed without cancellation."""
        return -(2 * self.offsets.real + np.abs(self.offsets) ** 2) / (1 + np.abs(self.values))

    def logarithms(self) -> Array:
        """Return log z, with the digits of modes near the unit circle. A delay gives 0."""
        logarithms = np.log(np.where(self.values == 0, 1, self.values).astype(complex))
        is_near_circle = np.abs(self.depths) < 0.5
        logarithms.real[is_near_circle] = np.log1p(-self.depths[is_near_circle])
        return logarithms

    @property
    def _circle_width(self) -> Array:
        """The depth up to which each root counts as on the unit circle."""
        widest = ACCURATE * np.abs(self.offsets) + CLOSE_CALL * ROUNDING
        own = np.maximum(np.minimum(CLOSE_CALL * self.radial_errors, widest), self.radial_errors)
        return own + ROUNDING / 2

    def on_circle(self) -> "Spectrum":
        """Return the roots that are within their error of the unit circle."""
        return self[np.abs(self.depths) <= self._circle_width]

    def growing(self) -> "Spectrum":
        """Return the roots that are outside the unit circle by more than their error."""
        return self[self.depths < -self._circle_width]

    def not_decaying(self) -> "Spectrum":
        """Return the roots outside the unit circle, or within their error of it."""
        return self[self.depths <= self._circle_width]

    def common(self, other: "Spectrum") -> tuple[Array, Array]:
        """Return the indices, here and in the other, of roots that agree to within their errors."""
        gaps = np.abs(self.offsets[:, None] - other.offsets)
        errors = self.errors[:, None] + other.errors + EPSILON * np.abs(self.offsets)[:, None]
        agree = gaps <= ERROR_BAR * CLOSE_CALL * errors
        # A pair that disagrees costs more than all others together, so the most pairs are made.
        mine, theirs = linear_sum_assignment(np.where(agree, gaps / (1 + gaps), len(self) + 1.0))
        paired = agree[mine, theirs]
        return mine[paired], theirs[paired]

    def relative_errors(self) -> Array:
        """Return the errors relative to |z - 1|, without the rounding of z itself."""
        return np.maximum(self.errors - ROUNDING, 0) / (np.abs(self.offsets) + ROUNDING)

    def warn_if_inaccurate(self, noun: str) -> None:
        """Warn if a root is sensitive, or failed its check. `noun` is "pole" or "zero"."""
        errors = self.relative_errors()
        measure = "|s|" if self.continuous else "|z - 1|"
        if errors.max(initial=0) > SENSITIVE:
            name = self[np.argsort(-errors)[:1]].names(both_halves=True)[0]
            warn(
                f"The {noun} at {name} is uncertain by {errors.max():.1g} of {measure}, "
                "because rounding the coefficients moves it that much. Polynomials of high order "
                "do this: connect sections, or pass a state-space model.",
                AccuracyWarning,
            )
        elif self.mismatch > ACCURATE:
            warn(
                f"The {noun}s fail their check against the system's own matrices, by about "
                f"{self.mismatch:.1g} of {measure}.",
                AccuracyWarning,
            )
        self._warn_if_close(noun)
        self.warn_if_incomplete()

    def warn_if_incomplete(self) -> None:
        """Warn if the number of uncontrollable or unobservable poles was a close call."""
        if self.left_out:
            warn(
                f"The number of hidden poles is a close call: it is {len(self)}, but at least "
                f"{len(self) + self.left_out} with a tol 100 times as large. Noise in the data "
                "that breaks a symmetry does this. If the smallest terms are noise, build the "
                "model with a larger tol, such as 1e-9.",
                RankWarning,
            )

    def warn_if_stability_is_unclear(self) -> None:
        """Warn if an inaccurate pole could lie on either side of the unit circle."""
        errors = np.maximum(self.relative_errors(), self.mismatch)
        near_circle = np.abs(self.depths) < ERROR_BAR * errors * np.abs(self.offsets)
        unclear = (errors > SENSITIVE) & near_circle
        if unclear.any():
            warn(
                f"Whether the pole at {self[unclear].names(both_halves=True)[0]} decays is "
                f"uncertain: it is known to {errors[unclear].max():.1g} of its distance from 1.",
                AccuracyWarning,
            )
        self._warn_if_close("pole")

    def _warn_if_close(self, noun: str) -> None:
        """Warn if the rank at z = 1 was a close call."""
        if self.margin < thresholds.CLOSE_TO_ROUNDING:
            warn(
                f"Whether there is a {noun} at z = 1 was a close call: A + B + C is singular to "
                f"within a factor of {self.margin:.3g} of its rounding errors. If the system is "
                "finely sampled, build it with from_dae or from_mechanical, which keep that sum.",
                RankWarning,
            )

    def names(self, both_halves: bool = False) -> list[str]:
        """Return a name for each real root or conjugate pair, the largest first.

        With `both_halves`, roots below the real axis are named too.
        """
        values = self.values[np.argsort(-np.abs(self.values))]
        values = values if both_halves else values[values.imag >= -thresholds.SAME_NUMBER]
        return [
            f"{'s' if self.continuous else 'z'} = {z.real:.6g}"
            + (f" ± {abs(z.imag):.6g}j" if abs(z.imag) > thresholds.SAME_NUMBER else "")
            for z in values
        ]


def finite_roots(pencil: Polynomial, tol: float) -> Spectrum:
    """Return the finite points at which the rank is below the normal rank, with multiplicity."""
    roots = _regular_roots(pencil, tol)
    return _singular_roots(pencil, tol) if roots is None else roots


def _regular_roots(pencil: Polynomial, tol: float) -> Spectrum | None:
    """Return the roots of the determinant, delays last, or None if it is undefined or zero."""
    blocks = diagonal_blocks(np.logical_or.reduce(pencil.pattern))
    if blocks is None:
        return None
    parts = []
    for rows, columns in blocks:
        roots = block_roots(pencil.part(rows, columns), tol)
        if roots is None:
            return None
        parts.append(roots)
    whole = Spectrum.joined(parts)
    return whole[np.argsort(whole.values == 0, kind="stable")]


def block_roots(block: Polynomial, tol: float) -> Spectrum | None:
    """Return the roots of an irreducible square block, or None if it is singular.

    One solve is enough for nearly every block. While a root's error is above ROOT_ACCURACY, each
    of the `METHODS` is tried once, in order:

    - "delays kept", if roots at z = 0 were divided out;
    - "ones kept", if roots at z = 1 were divided out with a pivot that has few digits;
    - "constants kept", if rows or columns of degree zero were eliminated.
    """
    roots = _solve(block, tol)
    if roots is None:  # the ranks at z = 0 may be unclear, as for a held beam's fastest modes
        roots = _solve(block, tol, keep_delays=True)
    if roots is None:
        return None
    for method in METHODS.values():
        if max(roots.mismatch, roots.relative_errors().max(initial=0)) <= thresholds.ROOT_ACCURACY:
            break
        with suppress(np.linalg.LinAlgError):  # roots exactly at z = 0 cannot always be left in
            roots = method(block, roots, tol)
    return roots


def _with_delays_kept(block: Polynomial, deflated: Spectrum, tol: float) -> Spectrum:
    """Solve with the roots at z = 0 left in, if any were found, and choose the better result."""
    whole = None if deflated.values.all() else _solve(block, tol, keep_delays=True)
    if whole is None or not whole.mismatch <= ACCURATE:
        return deflated
    if deflated.mismatch > ACCURATE:
        return whole
    if len(whole) != len(deflated):
        return deflated
    delays = len(deflated) - len(deflated.nonzero())
    others = whole[np.sort(np.argsort(np.abs(whole.values), kind="stable")[delays:])]
    gaps = np.abs(others.offsets[:, None] - deflated.nonzero().offsets).min(axis=1, initial=np.inf)
    moved = (gaps > CLOSE_CALL * others.errors + SENSITIVE * np.abs(others.offsets)).any()
    if moved and (CLOSE_CALL * whole.errors < np.abs(whole.values)).all():  # none is a delay
        return whole
    new, old = (roots.relative_errors().max(initial=0) for roots in (others, deflated))
    if CLOSE_CALL * new < old:
        return Spectrum.joined([others, Spectrum.exact(0, delays)])
    return deflated


def _with_ones_kept(block: Polynomial, deflated: Spectrum, tol: float) -> Spectrum:
    """Solve with the roots at z = 1 left in, and take the others if they are far more accurate."""
    ones = int(np.count_nonzero(deflated.offsets == 0))
    is_suspect = ones and deflated.margin < CLOSE_CALL**3
    whole = _solve(block, tol, keep_ones=True) if is_suspect else None
    if whole is None or not whole.mismatch <= ACCURATE or len(whole) != len(deflated):
        return deflated
    others = whole[np.sort(np.argsort(np.abs(whole.offsets), kind="stable")[ones:])]
    if CLOSE_CALL * others.relative_errors().max(initial=0) < deflated.relative_errors().max():
        return replace(Spectrum.joined([others, Spectrum.exact(1, ones)]), margin=deflated.margin)
    return deflated


def _with_constants_kept(block: Polynomial, roots: Spectrum, tol: float) -> Spectrum:
    """Solve without eliminating the rows and columns of degree zero, if there are any.

    The new roots are taken if one of them is far more accurate, and none far less.
    """
    if block.degrees.all() and block.column_degrees.all():
        return roots
    other = _solve(block, tol, keep_constants=True)
    if other is None or not other.mismatch <= ACCURATE or len(other) != len(roots):
        return roots
    count = len(roots.nonzero())
    new, old = (np.sort(X.relative_errors())[::-1][:count] + ROUNDING for X in (other, roots))
    is_better = (old > new / CLOSE_CALL).all() and (old > new * CLOSE_CALL).any()
    return other if is_better else roots


METHODS = {
    # For roots that are merely tiny and pass for delays, such as the sampling zeros of many lags.
    "delays kept": _with_delays_kept,
    # For rigid-body modes that G couples very weakly to the elastic ones.
    "ones kept": _with_ones_kept,
    # For nearly dependent constraints or wiring, whose elimination drowns the other equations.
    "constants kept": _with_constants_kept,
}


def _solve(
    block: Polynomial,
    tol: float,
    keep_constants: bool = False,
    keep_delays: bool = False,
    keep_ones: bool = False,
) -> Spectrum | None:
    """Find the roots of a square block once, or return None if ranks find it singular."""
    pencil, delays = polynomial.without_evident_delays(block)
    if block.shape == (1, 1) and not pencil.degrees[0]:
        is_nonzero = pencil.z_form[0].is_significant(tol).all()
        return Spectrum.exact(0, delays) if is_nonzero else None
    if not keep_constants:
        pencil, regular = polynomial.without_constant_parts(pencil, RankTester(tol))
        if not regular or pencil.shape[0] != pencil.shape[1]:
            return None
    if not keep_delays:
        deflated = polynomial.without_delays(pencil, RankTester.of_rounding(tol))
        if deflated is None:
            return None
        pencil, hidden = deflated
        delays += hidden

    # The roots at infinity are those that the reversal has at its own point.
    degrees, centre = pencil.degrees, pencil.centre
    finite = divide_out_root(reversal(pencil.series, degrees), degrees, RankTester(tol))
    if finite is None:
        return None
    series = reversal(finite.series, finite.degrees)
    tester = RankTester.of_rounding(tol)
    at_one: polynomial.Division | None = polynomial.Division(series, finite.degrees, [])
    if not keep_ones:
        at_one = divide_out_root(shifted(series, 1 - centre), finite.degrees, tester)
    if at_one is None:
        return None
    if at_one.steps:
        series, centre = at_one.series, 1.0

    computed = _eigenvalues(series, at_one.degrees, centre, tester.tol)
    exact = [Spectrum.exact(1, at_one.multiplicity), Spectrum.exact(0, delays)]
    roots = Spectrum.joined([computed, *exact])
    return replace(roots, mismatch=_mismatch(block, roots, tol), margin=tester.margin)


def _eigenvalues(series: Stochastic, degrees: Array, centre: float, tol: float) -> Spectrum:
    """Return the roots of a series in z - centre that has none at infinity or at the centre.

    There are two methods:

    - `uncoupled_roots`, for a large block with classical damping, if it passes its own check;
    - `_companion_roots`, for any other.
    """
    count = int(degrees.sum())
    if count == 0:
        return Spectrum.exact(0, 0)
    monic = polynomial.monic_coefficients(series, degrees)
    roots = uncoupled_roots(*monic) if count > _UNCOUPLED_ABOVE and (degrees == 2).all() else None
    if roots is None:
        roots = _companion_roots(polynomial.companion_matrix(*monic, degrees), series)
    _join_multiple_roots(roots, series, degrees, tol)

    values = roots.value + centre
    changes = roots.copies[1:] - roots.value
    # |z + change| - |z|, in a form that does not cancel.
    outward = (changes * (2 * values + changes).conj()).real
    radial = np.abs(outward) / (np.abs(values) + np.abs(values + changes) + EPSILON)
    offsets = roots.value if centre else values - 1
    return Spectrum(values, offsets, roots.spread(), radial.max(axis=0))


def _companion_roots(companion: Stochastic, series: Stochastic) -> Stochastic:
    """Return the eigenvalues of a series' companion matrix, each with its perturbed copies."""
    count = len(companion)
    roots = _sorted_eigenvalues(companion, count)
    if np.abs(roots.value[-1]) > thresholds.WIDE_RANGE * np.abs(roots.value[0]):
        with suppress(np.linalg.LinAlgError):  # a delay that was kept has no reciprocal
            reciprocals = _sorted_eigenvalues(_reciprocal_matrix(series), count)
            roots = _merge_small_and_large(roots, reciprocals[::-1][:count])
    for copy in roots.copies[1:]:  # pair each root with its perturbed self
        copy[:] = copy[linear_sum_assignment(np.abs(roots.value[:, None] - copy))[1]]
    return roots


def _reciprocal_matrix(series: Stochastic) -> Stochastic:
    """Return a companion matrix whose nonzero eigenvalues are the reciprocals of the roots."""
    # Its size grows with the columns that have degree two, so the transpose may give a smaller one.
    in_columns, in_rows = (series.value[2].any(axis=axis).sum() for axis in (0, 1))
    low, middle, top = series.mT if in_rows < in_columns else series
    used = np.flatnonzero(top.value.any(axis=0))
    upper = -low.solve(Stochastic.concatenate([middle, top[:, used]], axis=1))
    return Stochastic.concatenate([upper, Stochastic.exact(np.eye(len(low), upper.shape[1])[used])])


def _sorted_eigenvalues(matrix: Stochastic, count: int) -> Stochastic:
    """Return the eigenvalues by rising modulus, for a polynomial with `count` roots.

    Their copies are perturbed by DATA_ROUNDING, so that the spread is the error itself.
    """
    used = [0, 1, 2] if count <= _BOTH_COPIES_UP_TO else [0, 1, 1]
    copies = Stochastic(matrix.copies[: max(used) + 1]).at_level(thresholds.DATA_ROUNDING).copies
    roots = np.linalg.eigvals(copies).astype(complex)
    error = _unexplained_error(roots)
    if error > 0:  # LAPACK's own balancing may have stopped too early
        scale = balance_similarity_exactly(np.abs(copies).max(axis=0))
        balanced = np.linalg.eigvals(copies * (scale / scale[:, None])).astype(complex)
        if CLOSE_CALL * _unexplained_error(balanced) < error:
            roots = balanced
    return Stochastic(np.take_along_axis(roots, np.argsort(np.abs(roots), axis=1), axis=1)[used])


def _unexplained_error(roots: Array) -> float:
    """Return the largest error that matters and that the size of the matrix does not explain.

    The first row holds the eigenvalues, and the others those of perturbed matrices, in any order.
    """
    errors = np.abs(roots[1:, None] - roots[0, :, None]).min(axis=2).max(axis=0)
    sizes = np.abs(roots[0])
    harmless = np.maximum(thresholds.ROOT_ACCURACY * sizes, thresholds.LEAKAGE * sizes.max())
    return float(errors.max(where=errors > harmless, initial=0))


def _merge_small_and_large(roots: Stochastic, reciprocals: Stochastic) -> Stochastic:
    """Take the small roots from their reciprocals, since the largest eigenvalues are accurate.

    The two lists meet at the gap in the moduli that is nearest to the geometric mean.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        small = Stochastic(1 / reciprocals.copies)
    below, above = np.abs(small.value), np.abs(roots.value)
    middle = np.sqrt(below[0] * above[-1])
    is_gap = np.fmin(below[1:], above[1:]) > thresholds.DISTINCT_MODULI * below[:-1]
    cuts = 1 + np.flatnonzero(is_gap)
    cuts = cuts[above[cuts] > thresholds.DISTINCT_MODULI * above[cuts - 1]]
    if not len(cuts):
        return roots
    cut = cuts[np.maximum(below[cuts - 1] / middle, middle / above[cuts]).argmin()]
    return Stochastic.concatenate([small[:cut], roots[cut:]])


def _join_multiple_roots(roots: Stochastic, series: Stochastic, degrees: Array, tol: float) -> None:
    """Replace each cluster of roots by its mean, in place, if ranks confirm a multiple root there.

    Rounding splits a k-fold root by the k-th root of its size, but leaves the mean accurate.
    """
    errors = roots.spread()
    loose = np.flatnonzero(errors > thresholds.LEAKAGE * np.abs(roots.value))
    if len(loose) < 2:
        return
    gaps = np.abs(roots.value[loose, None] - roots.value[loose])
    are_close = gaps <= thresholds.CLUSTER_RADIUS * (errors[loose, None] + errors[loose])
    clusters = [loose[group] for group in linked_groups(are_close) if len(group) > 1]
    clusters = [members for members in clusters if _gains_by_joining(roots[members])]
    for members in sorted(clusters, key=lambda own: -errors[own].max())[:_MOST_CLUSTERS]:
        means = roots[members].copies.mean(axis=1, keepdims=True)
        if np.isrealobj(series.value) and abs(means[0, 0].imag) <= errors[members].max():
            means = means.real
        mean = Stochastic(means)
        # Ranks need copies that are perturbed by PERTURBATION, and the mean's own rounding too.
        point = mean.at_level(thresholds.PERTURBATION**2 / thresholds.DATA_ROUNDING)
        point = Stochastic(perturbed(point.copies, np.abs(mean.value)))
        division = divide_out_root(shifted(series, point), degrees, RankTester(tol), strict=True)
        if division is not None and division.multiplicity == len(members):
            roots[members] = mean


def _gains_by_joining(cluster: Stochastic) -> bool:
    """Test whether a cluster is inaccurate, or its mean is far more accurate than its members.

    Neither holds for equal or crowded modes that have a shape each, whose errors merely average.
    """
    error = cluster.spread().max()
    mean = Stochastic(cluster.copies.mean(axis=1, keepdims=True))
    is_inaccurate = error > ACCURATE * np.abs(mean.value[0])
    return bool(is_inaccurate or error > CLOSE_CALL * np.sqrt(len(cluster)) * mean.spread()[0])


def _mismatch(block: Polynomial, roots: Spectrum, tol: float) -> float:
    """Check roots against the block itself, and return the relative error that this shows.

    The determinant divided by the product of all z - root must be the same at every z. It is
    compared at points beside some of the roots, where a wrong root changes it most.
    """
    offsets = roots.offsets if block.centre else roots.values
    computed = np.unique(offsets[(roots.values != 0) & (roots.offsets != 0)])
    computed = computed[np.argsort(np.abs(computed))]
    chosen = np.linspace(0, len(computed) - 1, min(len(computed), _CHECKED_ROOTS))
    near = computed[np.unique(chosen.round().astype(int))]
    # The angles are arbitrary. They keep the points off the axes and off the other roots.
    further = near[:1] if len(near) else np.array([0.4j, 1.3])
    points = np.append(near + _BESIDE * np.abs(near) * np.exp(0.9j), further * np.exp(0.7j))

    logs = np.array([_log_determinants(block, point, slice(1)) for point in points])
    points, logs = points[np.isfinite(logs[:, 0])], logs[np.isfinite(logs[:, 0])]
    gaps = points[:, None] - offsets
    ratios = logs[:, 0] - np.log(gaps).sum(axis=1)
    bounds = CLOSE_CALL * (roots.errors / np.abs(gaps)).sum(axis=1)
    mismatch = _largest_change(ratios, bounds)
    if CLOSE_CALL * mismatch <= thresholds.ROOT_ACCURACY or not len(points):
        return mismatch

    # The determinants have errors of their own, which may explain the rest.
    changes = np.array([_log_determinants(block, point, slice(1, None)) for point in points]) - logs
    usable = np.isfinite(changes).all(axis=1)
    changes = Stochastic(np.pad(_wrapped(changes[usable]).T, ((1, 0), (0, 0))))
    own_bounds = RankTester.of_rounding(tol).error_bounds(changes)
    return _largest_change(ratios[usable], bounds[usable] + own_bounds)


def _log_determinants(block: Polynomial, offset: complex, copies: slice) -> Array:
    """Return log det at z = centre + offset for some of the copies, or -inf where singular."""
    series, t = block.nearest_series(offset + block.centre)
    if series is block.series:
        t = offset  # with all its digits
    low, middle, top = series.copies[copies].swapaxes(0, 1)
    matrices = low + t * (middle + t * top)
    rows = equilibrate_rows(matrices[0])
    signs, sizes = np.linalg.slogdet(matrices * rows)
    return sizes - np.log(rows).sum() + 1j * np.angle(signs)


def _wrapped(logs: Array) -> Array:
    """Return the logarithms with their angles between -π and π."""
    return logs.real + 1j * np.angle(np.exp(1j * logs.imag))


def _largest_change(logs: Array, bounds: Array) -> float:
    """Return the relative error of a root that shows in logarithms which should all be equal."""
    if not len(logs):
        return np.inf
    best = int(np.argmin(bounds))
    change = np.abs(_wrapped(logs - logs[best]))
    return _BESIDE * float(np.maximum(change - bounds - bounds[best], 0).max())


def _singular_roots(pencil: Polynomial, tol: float) -> Spectrum:
    """Return the roots of a polynomial that is not square, or that is singular everywhere.

    Any square combination of full rank has these roots, among others that depend on the choice.
    So two are solved, and their common roots are kept (Davison and Wang, Automatica 10, 1974).
    """
    core = polynomial.without_constant_parts(pencil, RankTester(tol))[0]
    if 0 in core.shape:
        return Spectrum.exact(0, 0)
    first, second = (_regular_roots(square, tol) for square in _squared_down(core, tol))
    if first is None or second is None:
        raise DescriptorError(
            "The rank of this system's matrices cannot be told in floating point. Look at "
            "analyze().rank_margin, or pass another tol."
        )
    mine, theirs = first.common(second)
    better = first.errors[mine] <= second.errors[theirs]
    common = Spectrum.joined([first[mine[better]], second[theirs[~better]]])
    # Far from where they were balanced, one channel can dominate both combinations.
    tall = pencil.transposed() if pencil.shape[0] < pencil.shape[1] else pencil
    rank = tall.normal_rank(tol)[0].rank
    confirmed = np.array([_rank_at(tall, common, k, tol) < rank for k in range(len(common))])
    return common[confirmed] if confirmed.any() else Spectrum.exact(0, 0)


def _squared_down(pencil: Polynomial, tol: float) -> list[Polynomial]:
    """Return two generic square combinations of the rows and columns, of the normal rank."""
    found, rows, columns = pencil.normal_rank(tol)
    balanced = pencil.scaled(rows, columns)

    def mixing(kept: Array, seed: int) -> Array:
        """Return the kept rows of the identity, plus generic shares of the others."""
        weights = np.eye(len(kept))[kept]
        weights[:, ~kept] = probe(kept.sum(), (~kept).sum(), seed=seed) / np.sqrt(len(kept))
        return weights

    squares = []
    for seed in (1, 3):
        wide = balanced.combined(mixing(found.independent, seed))
        square = wide.transposed().combined(mixing(found.pivot_columns, seed + 1))
        squares.append(square.transposed())
    return squares


def _rank_at(pencil: Polynomial, roots: Spectrum, index: int, tol: float) -> int:
    """Return the rank at one of the roots, allowing for its error."""
    z, delta = (complex(X[index].real, abs(X[index].imag)) for X in (roots.values, roots.offsets))
    series, offset = pencil.nearest_series(z)
    if series is pencil.delta_form:
        offset = delta  # with all its digits
    point = Stochastic.of(np.array([offset]), roots.errors[[index]] / EPSILON + abs(offset))
    matrix = shifted(series, point)[0]
    rows, columns = sinkhorn_scaling(np.abs(matrix.value) + matrix.spread())
    # With the outputs last, each is judged by its own size, however small it is beside another.
    groups = -pencil.degrees
    return eliminate_one(matrix * rows[:, None] * columns, RankTester.of_rounding(tol), groups).rank


def uncoupled_roots(damping: Stochastic, stiffness: Stochastic) -> Stochastic | None:
    """Return the roots of t² I + t damping + stiffness, or None unless accurate and uncoupled.

    One set of shapes uncouples the equations if the damping is classical, so that the two matrices
    commute (Caughey and O'Kelly, J. Appl. Mech. 32, 1965). That eigenvalue problem has half the
    size of the companion matrix, and the errors of the roots take no second one. The roots come
    by rising modulus, with copies that are perturbed by DATA_ROUNDING.
    """
    if not _commute(damping.value, stiffness.value):
        return None
    try:
        shapes = _shapes(damping.value, stiffness.value)
        left = np.linalg.inv(shapes)
    except np.linalg.LinAlgError:
        return None
    images = [stiffness @ shapes, damping @ shapes, Stochastic.exact(shapes)]
    diagonals = np.stack([(left.T * image.copies).sum(axis=1) for image in images], axis=1)
    modal = Stochastic(perturbed(diagonals, np.abs(diagonals[0])))
    with np.errstate(all="ignore"):  # defective modes overflow, and then fail the check
        low, middle, top = modal.value
        roots = _quadratic_roots(middle / top, low / top)
        slopes = middle + 2 * top * roots
        low, middle, top = (modal.copies - modal.value).swapaxes(0, 1)[:, :, None]
        changes = (
            -(low + roots * (middle + roots * top))
            / slopes
            * (thresholds.DATA_ROUNDING / thresholds.PERTURBATION)
        )
        errors = max_abs(changes, 0)
        projected = [left @ image.value for image in images]
        neglected = np.array([_coupling(projected, half) for half in roots]) / np.abs(slopes)
        is_uncoupled = neglected <= np.maximum(errors, ROUNDING * np.abs(roots))
        is_accurate = errors <= thresholds.CANCELLED * np.abs(roots)
    if not (is_uncoupled & is_accurate).all():
        return None
    return Stochastic(roots + changes).reshape(-1)[np.argsort(np.abs(roots), None, kind="stable")]


def _commute(damping: Array, stiffness: Array) -> bool:
    """Test it on one vector, which spares a model with general damping all further work."""
    vector = probe(len(damping))
    gap = damping @ (stiffness @ vector) - stiffness @ (damping @ vector)
    terms = np.abs(damping) @ (np.abs(stiffness) @ np.abs(vector))
    return bool(max_abs(gap) <= thresholds.CANCELLED * max_abs(terms))


def _shapes(damping: Array, stiffness: Array) -> Array:
    """Return the eigenvectors that the two matrices share. Those of real matrices are real."""
    share = _DAMPING_SHARE * max_abs(stiffness) / max_abs(damping) if damping.any() else 0.0
    mixture = stiffness + share * damping
    values, vectors = np.linalg.eig(mixture)
    if np.iscomplexobj(mixture):
        return vectors
    # Rounding may turn two equal frequencies into a complex pair.
    return np.where(values.imag < 0, vectors.imag, vectors.real)


def _quadratic_roots(b: Array, c: Array) -> Array:
    """Return the larger and the smaller roots of t² + b t + c, as two rows."""
    radical = np.sqrt((b * b - 4 * c).astype(complex))
    larger = -(b + np.where((b.conj() * radical).real < 0, -radical, radical)) / 2
    is_pair = np.isrealobj(b) & np.isrealobj(c) & (larger.imag != 0)
    return np.array([larger, np.where(is_pair, larger.conj(), c / larger)])


def _coupling(projected: list[Array], roots: Array) -> Array:
    """Return how much the other modes add to the equation of each mode, at a root of its own.

    Mode j adds P_ij P_ji / P_jj to mode i. If the two have the same root, it adds √(P_ij P_ji).
    """
    low, middle, top = projected
    t = roots[:, None]
    products = np.abs(low + t * (middle + t * top)) * np.abs(low.T + t * (middle.T + t * top.T))
    np.fill_diagonal(products, 0)
    others = np.abs(low.diagonal() + t * (middle.diagonal() + t * top.diagonal()))
    return np.fmin(products / others, np.sqrt(products)).sum(axis=1)
