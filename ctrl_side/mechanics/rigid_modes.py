"""Which shapes are rigid-body modes, although rounding has left them a little stiffness.

A shape is rigid if the errors of K's entries can account for its strain energy, and if a gap sets
it apart from the other shapes. K is then corrected within those errors, so that it is singular in
double precision and every later call finds the same modes at zero.

`with_exact_rigid_modes` has three methods:

- A network of springs has a known rigid shape, so the row sums of K decide: `_with_balanced_rows`.
- Otherwise the softest shapes are compared with the errors of the entries: `_count_within_errors`.
- A condensed K has all its digits, but the rounding of a larger model: `_count_in_condensed`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import AccuracyWarning, DescriptorError, RankWarning, counted, warn
from ..linalg import thresholds
from ..linalg.graphs import connected_parts
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, Matrix, dense, max_abs, rescaled
from ..linalg.precision import EntryErrors, is_spring_network, may_hide_rounding
from ..linalg.rank import cancelled, rounding_tol
from ..linalg.scaling import equilibrate_rows
from ..structure.analysis import DENSE_WORK
from .mechanism import Mechanism
from .rolling import has_rolling_rows, without_velocity_constraints
from .scaled import ScaledMechanism, Shapes, grounded, rigid_by_rounding, softest_shapes

_MOST_SHAPES = 200  # the search for soft shapes stops widening here
_MOST_SPREAD = 24  # rigid shapes; `_least_change` solves for their number squared
_FREE_SOLID = 6  # rigid-body modes


def with_exact_rigid_modes(mechanism: Mechanism) -> Mechanism:
    """Return the mechanism with K and G exactly singular on its rigid-body modes."""
    if not (mechanism.constant and mechanism.has_constant_structure and mechanism.is_real):
        return mechanism
    if has_rolling_rows(mechanism):  # they let the body turn and drift, so it is judged as free
        _, G, K = with_exact_rigid_modes(without_velocity_constraints(mechanism)).unbordered()
        return mechanism.with_matrices(G=G, K=K)
    M, _, K = mechanism.unbordered()
    is_condensed = _looks_condensed(K)
    # Modal coordinates take no part in a translation.
    has_modes = is_condensed and _modal_floor(M, K).any()
    errors = _entry_errors(K, mechanism.stated_tol, by_balance=not has_modes)
    if mechanism.stated_tol is None:
        errors = _errors_behind_factor(mechanism, errors, is_condensed) or errors
    if errors is None and not is_condensed:
        return mechanism
    if is_condensed and not mechanism.is_symmetric:
        mechanism = _symmetrized_condensed(mechanism)
    if _is_plainly_supported(mechanism, errors, is_condensed):
        return mechanism
    if is_condensed and mechanism.is_symmetric:
        # A skew part far below the test of symmetry still couples the rigid-body modes.
        mechanism = _symmetrized_condensed(mechanism)
    if errors is not None and not errors.is_guess and is_spring_network(K):
        mechanism, is_settled = _with_balanced_rows(mechanism, errors)
        if is_settled:
            return mechanism
    try:
        return _with_corrected_shapes(mechanism, errors, is_condensed)
    except DescriptorError:
        return mechanism  # the call that needs its modes reports what is wrong with the model


def _errors_behind_factor(
    mechanism: Mechanism, shown: EntryErrors | None, is_condensed: bool
) -> EntryErrors | None:
    """Return the rounding that a change of units has hidden, if forces or soft shapes show it."""
    K = mechanism.coefficients.K.value
    if not may_hide_rounding(K):
        return None
    if _is_plainly_supported(
        mechanism, EntryErrors(thresholds.NOISE_CEILING, 0, True), is_condensed
    ):
        return None
    errors = EntryErrors.behind_factor(K)
    if errors is None or (shown and not shown.is_guess and shown.relative >= errors.relative):
        return None
    if errors.show_in_forces(K):
        return errors._replace(is_certain=True)
    try:
        found = _energies(ScaledMechanism(mechanism), errors, is_condensed, most=0)
    except DescriptorError:
        return None
    soft, exact = found.within(found.errors), rigid_by_rounding(found.strain, found.rounding)
    is_negative = (found.strain < -found.rounding) & ~exact
    has_more = found.before_last_gap(soft, thresholds.RIGID_GAP) > exact.sum()
    return errors if has_more or is_negative[:soft].any() else None


def _is_plainly_supported(
    mechanism: Mechanism, errors: EntryErrors | None, condensed: bool
) -> bool:
    """Tell cheaply whether a small K is far from singular, which settles most models."""
    M, _, K = mechanism.unbordered()
    if K.shape[0] > DENSE_WORK:
        return False
    weights = np.abs(K.diagonal())
    if condensed:
        weights = np.maximum(weights, _modal_floor(M, K))
    scales = np.where(weights > 0, weights, 1.0) ** -0.5
    K = rescaled(dense(K), scales, scales)
    if mechanism.is_symmetric:
        values = np.linalg.eigvalsh(K)
        # Constraints only raise the least energy of a positive K.
        values = values if mechanism.constraints else np.abs(values)
    elif (free := _free_directions(mechanism, scales)) is not None:
        values = np.linalg.svd(free.T @ K @ free, compute_uv=False)
    else:
        return False
    level = thresholds.SAFELY_NONZERO
    if errors is not None:
        level = max(level, errors.relative / _harmless_uncertainty(errors), errors.relative)
    return bool(values.min() > level * max_abs(np.abs(K).sum(axis=1)))


def _free_directions(mechanism: Mechanism, scales: Array) -> Array | None:
    """Return an orthonormal basis of the scaled null space of H, or None unless that is clear."""
    if not mechanism.constraints:
        return np.eye(len(scales))
    H = dense(mechanism.coefficients.H.value) * scales
    if len(H) != mechanism.constraints or len(H) >= len(scales):
        return None
    _, values, axes = np.linalg.svd(H * equilibrate_rows(H))
    return axes[len(H) :].T if values[-1] * thresholds.WELL_CONDITIONED > values[0] else None


# Networks of springs, whose rigid shape is known: every coordinate of a free part moves alike.


def _with_balanced_rows(mechanism: Mechanism, errors: EntryErrors) -> tuple[Mechanism, bool]:
    """Make the rows of K and G add up to zero on each free part. Also tell if no doubt is left."""
    _, G, K = mechanism.unbordered()
    K, changed, is_settled = _balanced(K, errors)
    # Other levers than 1 leave rows that are far from balanced, and a shape yet to be found.
    is_settled &= bool((_row_sums(K, errors)[0] >= 0).all())
    if max_abs(G) and is_spring_network(G):
        G_errors = _entry_errors(G, mechanism.stated_tol)
        if G_errors is None and changed:
            # G = β K has all its digits, and yet the errors of K.
            G_errors = errors._replace(digits=0, parts=())
        if G_errors is not None:
            G = _balanced(G, G_errors)[0]
    if changed:
        _warn_if_typed(errors, changed)
    return mechanism.with_matrices(G=G, K=K), is_settled


def _balanced(matrix: Matrix, errors: EntryErrors) -> tuple[Matrix, int, bool]:
    """Make the rows of each free part add up to zero, by a change of the diagonal.

    Also return the number of parts that this changed, and whether no row is left in doubt.
    """
    sums, is_small = _row_sums(matrix, errors)
    parts = connected_parts(matrix)
    is_free = np.bincount(parts, ~is_small)[parts] == 0
    changed = len(np.unique(parts[is_free & (sums != 0)]))
    is_settled = not (is_small & ~is_free & (sums != 0)).any()
    return matrix - sparse.diags_array(sums * is_free), changed, is_settled


def _row_sums(matrix: Matrix, errors: EntryErrors) -> tuple[Array, Array]:
    """Return the sums of the rows, and a mask of those that the errors can account for."""
    ones = np.ones(matrix.shape[0])
    terms = abs(matrix) @ ones
    sums = cancelled(matrix @ ones, terms)
    allowed = errors.bounds(matrix) @ ones - thresholds.ROUNDING * terms
    return sums, (sums == 0) | (np.abs(sums) < allowed)


# Any other K


class _Energies(NamedTuple):
    """The softest shapes, by rising ratio of their strain energy to its terms."""

    shapes: Shapes
    strain: Array
    terms: Array  # the sum of the moduli of the terms of the strain energy
    errors: Array  # what the errors of the entries can account for
    rounding: Array  # and what double precision can

    @property
    def ratios(self) -> Array:
        """The strain energies as shares of their terms, but not far below rounding."""
        return np.maximum(np.abs(self.strain), self.rounding / thresholds.CLOSE_CALL) / self.terms

    def gap_after(self, count: int) -> float:
        """Return by what factor the ratios rise after the first `count` shapes."""
        ratios = self.ratios
        return float(ratios[count] / ratios[count - 1]) if count < len(ratios) else 0.0

    def before_last_gap(self, most: int, gap: float) -> int:
        """Return the largest count, up to `most`, that so wide a gap follows, or else zero."""
        return max((k for k in range(1, most + 1) if self.gap_after(k) > gap), default=0)

    def within(self, bounds: Array) -> int:
        """Count the leading shapes whose strain energy is below its bound."""
        return int(np.cumprod(np.abs(self.strain) <= np.maximum(bounds, self.rounding)).sum())


def _with_corrected_shapes(
    mechanism: Mechanism, errors: EntryErrors | None, is_condensed: bool
) -> Mechanism:
    """Find the softest shapes, count the rigid ones among them, and make K and G singular there."""
    scaled = ScaledMechanism(mechanism)
    found = _energies(scaled, errors, is_condensed)
    count = _rigid_count(mechanism, found, errors, is_condensed)
    if errors is not None and errors.is_certain:
        _warn_if_uncertain(scaled, found, errors, count)
    if not count:
        return mechanism
    level = float(found.ratios[:count].max())  # the relative error that the rigid shapes show
    if errors is not None and not errors.is_guess:
        level = max(level, errors.relative)
    rigid = found.shapes.chosen(np.arange(count))
    if is_condensed and scaled.is_symmetric:
        cleared = _without_projection_noise(mechanism, scaled, thresholds.CLOSE_CALL * level)
        if cleared is not mechanism:
            anew = ScaledMechanism(cleared)
            shapes = rigid.right * (scaled.units / anew.units)[:, None]
            return _singular_on(cleared, anew, Shapes(shapes, shapes), level)
    is_singular = (np.abs(found.strain[:count]) <= thresholds.EPSILON * found.terms[:count]).all()
    if is_singular and _entry_errors(mechanism.coefficients.G.value, mechanism.stated_tol) is None:
        return mechanism
    return _singular_on(mechanism, scaled, rigid, level, errors)


def _energies(
    scaled: ScaledMechanism,
    errors: EntryErrors | None,
    is_condensed: bool,
    most: int = _MOST_SHAPES,
) -> _Energies:
    """Return the energies of enough soft shapes to include a few that are clearly elastic."""
    size = scaled.size
    M, _, K = scaled.mechanism.unbordered()
    rows, units = scaled.rows[:size], scaled.units[:size]
    floor = np.zeros(size)
    if is_condensed and scaled.is_symmetric:
        floor = _modal_floor(M, K) * rows * units
    bounds = 0 * scaled.stiffness if errors is None else rescaled(errors.bounds(K), rows, units)
    least_error = thresholds.DEFAULT_TOL if is_condensed else 0.0
    for shapes in softest_shapes(scaled, floor):
        x, y = np.abs(shapes.right[:size]), np.abs(shapes.left[:size])
        strain, rounding = scaled.strain_energies(*shapes), scaled.strain_rounding(*shapes)
        least = np.maximum(floor @ (x * y), rounding / thresholds.RIGID)
        terms = np.maximum(scaled.strain_terms(*shapes), least)
        found = _Energies(shapes, strain, terms, (y * (bounds @ x)).sum(axis=0), rounding)
        order = np.argsort(found.ratios, kind="stable")
        found = _Energies(shapes.chosen(order), *(values[order] for values in found[1:]))
        soft = found.within(np.maximum(found.errors, least_error * found.terms))
        if soft < len(order) - 2 or len(order) >= most:
            break
    return found


def _rigid_count(
    mechanism: Mechanism, found: _Energies, errors: EntryErrors | None, is_condensed: bool
) -> int:
    """Decide how many of the softest shapes are rigid, and warn where that is in doubt."""
    K = mechanism.coefficients.K.value
    exact = int(rigid_by_rounding(found.strain, found.rounding).sum())
    within_errors = 0
    if errors is not None:
        is_free = not mechanism.constraints and bool(_row_sums(K, errors)[1].all())
        within_errors = _count_within_errors(found, is_free)
        if within_errors > exact and not errors.is_guess:
            _warn_if_typed(errors, within_errors)
            _warn_if_too_many(K, found, within_errors)
            return within_errors
    count = max(exact, _count_in_condensed(found, mechanism)) if is_condensed else exact
    if errors is not None and within_errors > count:  # but those errors are only a guess
        warn(
            f"K has {counted(within_errors - count, 'mode')} whose tiny stiffness may come from "
            "soft springs, or from rounding that a change of units has hidden. They are taken as "
            f"elastic. Pass tol={10 * max(errors.relative, thresholds.DEFAULT_TOL):.0e} if they "
            f"are rigid-body modes, or tol={thresholds.DEFAULT_TOL:g} if the entries are exact.",
            RankWarning,
        )
    return count


def _count_within_errors(found: _Energies, is_free: bool) -> int:
    """Count the shapes that are within the errors of the entries, and behind a gap.

    `is_free` says that the rows of K add up to zero within those errors.
    """
    soft = found.within(found.errors)
    if soft == len(found.strain) == 1:
        return 1  # the constraints leave no other shape to compare it with
    count = found.before_last_gap(soft, thresholds.RIGID_GAP)
    # A negative energy, or rows that balance, show a free body even behind a narrow gap.
    is_free = is_free or (soft > 1 and bool((found.strain < -found.rounding)[:soft].any()))
    is_whole = count > 0 and count % _FREE_SOLID == 0
    if soft and is_free and not is_whole and found.gap_after(soft) > thresholds.NARROW_GAP:
        return soft
    return count


def _warn_if_typed(errors: EntryErrors, count: int) -> None:
    """Warn of rigid-body modes in a K with so few digits that a soft spring may be meant."""
    if 0 < errors.digits <= thresholds.TYPED_DIGITS and not errors.is_confirmed:
        warn(
            f"K is singular to the {errors.digits} digits that it has, so the model is taken to "
            f"have {counted(count, 'rigid-body mode')}. Pass tol={errors.relative:g} to confirm "
            f"that, or tol={thresholds.DEFAULT_TOL:g} if the entries are exact.",
            RankWarning,
        )


def _warn_if_too_many(K: Matrix, found: _Energies, count: int) -> None:
    """Warn of more than six rigid shapes in a part: hinges, or elastic modes lost in the errors."""
    most = _FREE_SOLID * (connected_parts(K).max() + 1)
    if count <= most or found.gap_after(count) > thresholds.WIDE_GAP**2:
        return
    warn(
        f"K has {count} modes whose stiffness is within the errors of its entries, and all are "
        f"taken as rigid. Free solids account for only {most}. Unless the model has hinges, the "
        "others are elastic modes whose frequencies are wholly lost. Export K with more digits.",
        AccuracyWarning,
    )


def _harmless_uncertainty(errors: EntryErrors) -> float:
    """Return the relative error of a frequency up to which it gets no warning."""
    return max(thresholds.UNCERTAIN_FREQUENCY, thresholds.ERROR_AMPLIFICATION * errors.relative)


def _warn_if_uncertain(
    scaled: ScaledMechanism, found: _Energies, errors: EntryErrors, rigid: int
) -> None:
    """Warn if the errors of K move the lowest elastic frequencies by far more than an entry."""
    size = scaled.size
    right, left = found.shapes.chosen(np.arange(rigid, len(found.strain)))
    right = right[:size] * scaled.units[:size, None]
    left = left[:size] * scaled.rows[:size, None]
    K = scaled.mechanism.coefficients.K.value
    spread = errors.spread(K, right, left)
    energies = 2 * np.maximum(np.abs(found.strain), found.rounding)[rigid:]
    is_as_computed = not (errors.digits or errors.is_confirmed) and scaled.is_symmetric
    if is_as_computed and max_abs(spread / energies) > _harmless_uncertainty(errors):
        # The errors of an assembly may cancel, as when they only rescale its shape functions.
        # Taking out the rigid shapes' energy changes that of the others by about as much.
        correction = np.abs(found.strain[:rigid]).sum()
        spread = np.minimum(spread, errors.measured_spread(K, right) + correction)
    error = max_abs(spread / energies)
    if error > _harmless_uncertainty(errors):
        hidden = " A far slower elastic mode would pass for a rigid-body mode." if rigid else ""
        warn(
            f"The lowest frequencies and the static gain are uncertain by about {error:.1g} of "
            f"their size, because the entries of K are known only to {errors.relative:.0e} of "
            f"theirs.{hidden} Export K with more digits, or use a coarser mesh. If the entries "
            f"are exact, pass tol={thresholds.DEFAULT_TOL:g}.",
            AccuracyWarning,
        )


# Stiffness matrices that a projection has made, such as Guyan's or Craig and Bampton's. Their
# entries are what remains of far larger terms, whose rounding they carry in all their digits.


def _looks_condensed(K: Matrix) -> bool:
    """Tell whether K consists of full blocks, as a projection leaves it and assembly does not."""
    if K.shape[0] > DENSE_WORK:
        return False
    present = dense(K) != 0
    np.fill_diagonal(present, True)
    # In a full block, the rows that an entry joins have the same length.
    lengths = present.sum(axis=1)
    if lengths.max() < 3:
        return False
    block = np.flatnonzero(present[lengths.argmax()])
    inside = present[np.ix_(block, block)].sum()
    return bool(inside >= thresholds.FULL_BLOCK * max(len(block) ** 2, lengths[block].sum()))


def _modal_floor(M: Matrix, K: Matrix) -> Array:
    """Return the stiffness that each boundary coordinate would have at the top modal frequency.

    A condensed model's boundary may have only rounding for its stiffness, and nothing but the
    modal coordinates beside it shows that. The result is zero on those, and if there are none.
    """
    K, mass = np.abs(dense(K)), np.abs(M.diagonal())
    stiffness = K.diagonal()
    is_modal = (max_abs(K - np.diag(stiffness), 1) < thresholds.ACCURATE * stiffness) & (mass > 0)
    return max_abs(stiffness[is_modal] / mass[is_modal]) * mass * ~is_modal


def _symmetrized_condensed(mechanism: Mechanism) -> Mechanism:
    """Symmetrize a condensed K, and its G, if only their rounding is unsymmetric."""
    M, G, K = mechanism.unbordered()

    def symmetric_part(matrix: Matrix) -> Matrix:
        """Return the symmetric part if the rest is rounding, and else the matrix itself."""
        roots = np.sqrt(np.maximum(np.abs(matrix.diagonal()), _modal_floor(M, matrix)))
        gaps = np.abs(dense(matrix - matrix.T))
        if not gaps.any() or (gaps > thresholds.SAFELY_NONZERO * np.outer(roots, roots)).any():
            return matrix
        return (matrix + matrix.T) / 2

    return mechanism.with_matrices(G=symmetric_part(G), K=symmetric_part(K))


def _without_projection_noise(
    mechanism: Mechanism, scaled: ScaledMechanism, level: float
) -> Mechanism:
    """Clear the entries, and the whole rows, of a condensed K and G that hold only rounding."""
    M, G, K = mechanism.unbordered()

    def noise_in(matrix: Matrix) -> Array:
        """Return the entries that are rounding at this `level`, and zeros elsewhere."""
        entries, floor = dense(matrix), _modal_floor(M, matrix)
        is_unsprung = np.abs(entries.diagonal()) < level * floor
        roots = np.sqrt(np.abs(entries.diagonal()))
        # A mode is orthogonal to the other shapes, so all its couplings are rounding.
        is_modal = (floor == 0) & floor.any()
        usual = np.clip(level, thresholds.DEFAULT_TOL, thresholds.PROJECTION_ROUNDING)
        levels = np.where(is_modal, thresholds.SAFELY_NONZERO, usual)
        is_noise = np.abs(entries) < np.maximum.outer(levels, levels) * np.outer(roots, roots)
        return entries * (is_noise | is_unsprung | is_unsprung[:, None])

    noise = noise_in(K)
    if not noise.any():
        return mechanism
    K = K - noise
    rayleigh = scaled.rayleigh_damping()
    if rayleigh is not None:
        return mechanism.with_matrices(G=rayleigh[0] * M + rayleigh[1] * K, K=K)
    return mechanism.with_matrices(G=G - noise_in(G) * (noise != 0), K=K)


def _count_in_condensed(found: _Energies, mechanism: Mechanism) -> int:
    """Count the rigid shapes of a condensed K, and warn of those that stay in doubt.

    A wide gap alone could come from soft mounts. So it takes a further sign: a negative energy,
    exactly six shapes, the pattern of a Craig-Bampton model, or a stated tol.
    """
    M, _, K = map(dense, mechanism.unbordered())
    tol, is_boundary = mechanism.stated_tol or 0.0, _modal_floor(M, K) > 0
    is_negative = found.strain < -found.rounding
    if found.gap_after(_FREE_SOLID) > thresholds.WIDE_GAP and is_negative[:_FREE_SOLID].any():
        return _FREE_SOLID
    # Modal coordinates show that there was a mesh, whose rounding may be larger.
    level = thresholds.PROJECTION_ROUNDING if is_boundary.any() else thresholds.DEFAULT_TOL
    soft = found.within(max(tol, level) * found.terms)
    count = found.before_last_gap(soft, thresholds.WIDE_GAP)
    if not count or count == found.within(found.rounding):
        return count
    ratio = found.ratios[count - 1]
    is_noise = is_negative[:count].any() or count == _FREE_SOLID or ratio <= rounding_tol(0.0)
    # Modes that meet the boundary through M alone are the mark of Craig and Bampton's method.
    has_modes = M[np.ix_(is_boundary, ~is_boundary)].any()
    is_craig_bampton = has_modes and found.gap_after(count) > thresholds.WIDE_GAP**2
    if is_noise or is_craig_bampton or tol > thresholds.DEFAULT_TOL:
        return count
    warn(
        f"K has {counted(count, 'mode')} with at most {ratio:.0e} of its stiffness, and is not "
        "clearly singular. A rigid-body mode that a projection has left at that level can pass for "
        "an elastic one, and spoil static gains and verdicts. If these are rigid-body modes, pass "
        "a larger tol, such as 1e-8.",
        RankWarning,
    )
    return 0


# The correction of K and G within their errors, so that the rigid shapes meet exactly no force.
# Coarse errors are first spread over all entries. After that, only the rows and columns of one
# reference coordinate for each shape change. So a sparse K stays sparse.


def _entry_errors(
    matrix: Matrix, stated_tol: float | None, by_balance: bool = False
) -> EntryErrors | None:
    """Return the errors of K or G: the user's, or else those that the entries show.

    None stands for exact data. A tol as fine as the default overrules what the entries show.
    """
    if stated_tol is not None and stated_tol > thresholds.DEFAULT_TOL:
        shown = EntryErrors.seen_in(matrix)
        if shown is not None and shown.digits and math.isclose(shown.relative, stated_tol):
            # Half a unit in the last place is a closer bound than tol times the entry.
            return EntryErrors(stated_tol, shown.digits, True, is_confirmed=True)
        return EntryErrors(stated_tol, 0, True)
    errors = EntryErrors.seen_in(matrix, by_balance)
    if errors is None or stated_tol is None:
        return errors
    return None if errors.relative > stated_tol or errors.is_guess else errors


def _least_change(scaled: ScaledMechanism, rigid: Shapes, errors: EntryErrors) -> Matrix:
    """Return the least part of K, measured in its errors, that holds the shapes' strain energy.

    On one coordinate alone, that energy would exceed the entry's error, and bend the shapes.
    """
    size, K = scaled.size, scaled.mechanism.coefficients.K.value
    rows, units = scaled.rows[:size], scaled.units[:size]
    printed = EntryErrors.seen_in(K)
    bounds = (printed if printed and printed.digits else errors).bounds(K)
    variances = rescaled(bounds, rows, units).power(2)
    right, left = rigid.right[:size], rigid.left[:size]
    count = right.shape[1]
    # The change is variances * (left @ multipliers @ rightᵀ), entry by entry.
    on_left, on_right = ((X[:, :, None] * X[:, None]).reshape(size, -1) for X in (left, right))
    normal = (on_left.T @ (variances @ on_right)).reshape((count,) * 4).transpose(0, 2, 1, 3)
    energy = left.T @ (scaled.stiffness @ right)
    multipliers = np.linalg.lstsq(normal.reshape(count**2, -1), energy.ravel())[0]
    pairs = zip((left @ multipliers.reshape(count, count)).T, right.T, strict=True)
    change = rescaled(sum(rescaled(variances, x, y) for x, y in pairs), 1 / rows, 1 / units)
    if (abs(change) > errors.bounds(K)).nnz:
        return 0 * change  # the shapes hardly touch K, so their energy is the solver's rounding
    return (change + change.T) / 2 if scaled.is_symmetric else change


def _singular_on(
    mechanism: Mechanism,
    scaled: ScaledMechanism,
    rigid: Shapes,
    level: float,
    errors: EntryErrors | None = None,
) -> Mechanism:
    """Subtract from K its Schur complement on the reference coordinates, and correct G to match.

    `level` is the relative error of K. Rayleigh damping stays Rayleigh damping. Any other G loses
    only as much damping of the rigid shapes as such errors account for.
    """
    size = scaled.size
    M, G, K = mechanism.unbordered()
    G_errors = _entry_errors(G, mechanism.stated_tol)
    precision = 2 * (level + G_errors.relative) if G_errors else 0.0
    rayleigh = scaled.rayleigh_damping(precision)
    is_coarse = errors is not None and errors.relative > thresholds.SAFELY_NONZERO
    if errors and is_coarse and rigid.right.shape[1] <= _MOST_SPREAD:
        change = _least_change(scaled, rigid, errors)
        K = K - change
        springs = rescaled(change, scaled.rows[:size], scaled.units[:size])
        springs.resize(scaled.K.shape)
        scaled = scaled.stiffened(-springs)
    _, shapes, rows, columns = grounded(scaled, rigid)
    right, left = shapes.right[:size], shapes.left[:size]

    def on_references(block: Array) -> Matrix:
        """Place a scaled block on the reference coordinates of a matrix in the user's units."""
        block = rescaled(block, 1 / scaled.rows[rows], 1 / scaled.units[columns])
        i, j = np.nonzero(block)
        return sparse.csr_array((block[i, j], (rows[i], columns[j])), (size, size))

    complement = left.T @ (scaled.stiffness @ right)
    if scaled.is_symmetric:
        complement = (complement + complement.T) / 2
    K = K - on_references(complement)
    if rayleigh is not None:
        return mechanism.with_matrices(G=rayleigh[0] * M + rayleigh[1] * K, K=K)

    terms = np.abs(left).T @ (abs(scaled.stiffness) @ np.abs(right))
    if terms.any():
        level = max(
            level, min(float(max_abs(complement) / max_abs(terms)), thresholds.SAFELY_NONZERO)
        )
    level = max(thresholds.CLOSE_CALL * level, precision)
    damping = scaled.G[:size, :size]
    straight_right = _straightened(damping, right, columns, level)
    straight = Shapes(straight_right, _straightened(damping.T, left, rows, level))
    if straight.right is not right or straight.left is not left:
        K = K - _forces_on(K, scaled, straight, rows, columns)
    return mechanism.with_matrices(G=G - on_references(_rounding_in(damping, straight, level)), K=K)


def _straightened(G: Matrix, shapes: Array, reference: Array, level: float) -> Array:
    """Return the rigid shapes with exact zeros on the dampers, in the motions that G ignores.

    The errors of K bend such a motion slightly, as that of a spinning body along its axis. The
    search for all poles would take the tiny forces for real. Larger models are spared the fill.
    """
    forces, terms = G @ shapes, np.linalg.norm(abs(G) @ np.abs(shapes))
    _, values, axes = np.linalg.svd(forces, full_matrices=False)
    level = max(level, thresholds.SAFELY_NONZERO)
    axes = axes[(values > thresholds.EPSILON * terms) & (values <= level * terms)]
    motions = shapes @ axes.T
    bends = motions * (max_abs(G, 0) > 0)[:, None]
    is_bent = max_abs(bends, 0) <= min(level, thresholds.NOISE_CEILING) * max_abs(motions, 0)
    if len(shapes) > DENSE_LIMIT or not is_bent.any():
        return shapes
    shapes = shapes - bends[:, is_bent] @ axes[is_bent]
    return shapes @ np.linalg.inv(shapes[reference])


def _forces_on(
    K: Matrix, scaled: ScaledMechanism, rigid: Shapes, rows: Array, columns: Array
) -> Matrix:
    """Return the part of K, in its reference rows and columns, that resists the given shapes."""
    factors, units = scaled.rows[: scaled.size], scaled.units[: scaled.size]
    unit = sparse.eye_array(scaled.size, format="csr")
    K = rescaled(sparse.csr_array(K), factors, units)
    part = sparse.csr_array(K @ rigid.right) @ unit[columns]
    part += unit[rows].T @ sparse.csr_array(rigid.left.T @ (K - part))
    return rescaled(part, 1 / factors, 1 / units)


def _rounding_in(G: Matrix, rigid: Shapes, level: float) -> Array:
    """Return the part of the rigid shapes' damping that relative errors of `level` account for."""
    right, left = rigid
    friction = left.T @ (G @ right)
    terms = np.abs(left).T @ (abs(G) @ np.abs(right))
    largest = max_abs(terms, 1), max_abs(terms, 0)
    rows, columns = (np.sqrt(np.where(X > 0, X, 1.0)) for X in largest)
    on_left, values, on_right = np.linalg.svd(friction / rows[:, None] / columns)
    is_error = (values > thresholds.RIGID) & (values <= level)
    return rescaled((on_left * (values * is_error)) @ on_right, rows, columns)
