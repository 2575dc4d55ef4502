"""The rank of a mechanism's constraints, within the precision of their entries.

Exact arithmetic on a rounded Jacobian locks a closed linkage: three rows that are dependent to
eight digits count as three constraints. So noise in place of zeros is cleared, and rows that are
nearly dependent are made exactly so.
"""

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..errors import RankWarning, TooLargeError, collected_warnings, listing, warn
from ..linalg.graphs import connected_parts
from ..linalg.matrices import Array, Matrix, assemble, dense, identity, max_abs, rescaled
from ..linalg.null_space import DependentRows, dependent_rows
from ..linalg.precision import (
    Entries,
    is_difference_noise,
    is_round,
    is_short,
    last_decimal,
    noise_floor,
    repeated_rounding,
)
from ..linalg.rank import main_entries
from ..linalg.thresholds import (
    AGREEMENT_MARGIN,
    CLOSE_CALL,
    DEFAULT_TOL,
    FIT_SLACK,
    NOISE_CEILING,
    ROUNDING,
    TYPED_PRECISION,
    WEAKEST_LEVER,
)
from .mechanism import Mechanism, RedundantRows, constraints_named

_MOST_PRINTED = 10_000  # entries; more than that are no printed Jacobian


def with_constraint_rank(mechanism: Mechanism) -> Mechanism:
    """Settle the rank of the constraints as the model is built.

    Time-varying ones get no warning yet, because `with_constraint_rank_at_start` decides again.
    """
    with nullcontext() if mechanism.has_constant_constraints else collected_warnings():
        return _with_redundancy(mechanism)


def with_constraint_rank_at_start(mechanism: Mechanism) -> Mechanism:
    """Settle the rank of time-varying constraints, once the time of the first sample is known."""
    return mechanism if mechanism.has_constant_constraints else _with_redundancy(mechanism)


def _with_redundancy(mechanism: Mechanism) -> Mechanism:
    """Clear the noise in [H; Hv], note its redundant rows, and make them exactly dependent.

    Time-varying constraints are left as they are. One warning tells of all doubtful decisions.
    """
    if mechanism.constraints == 0:
        return mechanism
    given = _constraint_matrix(mechanism)
    H, findings = _without_noise(mechanism, given)
    precision = entry_precision(mechanism, H)
    found = dependent_within(mechanism, H, precision)
    inexact = found.distances > DEFAULT_TOL
    if inexact.any() and mechanism.stated_tol is None:
        statement, larger, smaller = _described(mechanism, found, inexact)
        findings.append(
            f"{statement}, and are taken as redundant. Pass tol={larger:g} to say so, or "
            f"tol={smaller:g} to keep them all."
        )
    findings += _near_misses(mechanism, H, precision, found.rows)
    if findings:
        warn(" ".join(findings), RankWarning)

    if mechanism.has_constant_constraints:
        if (found.distances > ROUNDING).any():
            # Replace each redundant row by its fit to the others.
            H = H - identity(H.shape[0], True)[:, found.rows] @ (found.weights @ H)
        if H is not given:
            count = mechanism.coefficients.H.shape[0]
            mechanism = mechanism.with_matrices(H=H[:count], Hv=H[count:])
    if not len(found.rows):
        return replace(mechanism, redundant=None)
    # Right sides need obey the relations only as well as H did.
    is_exact = H is given and mechanism.has_constant_constraints
    agreement = mechanism.tol if is_exact else max(mechanism.tol, NOISE_CEILING, precision)
    redundant = RedundantRows(found.rows, found.weights, AGREEMENT_MARGIN * agreement)
    return replace(mechanism, redundant=redundant)


def _constraint_matrix(mechanism: Mechanism) -> Matrix:
    """Return [H; Hv] at n0."""
    H, Hv = mechanism.coefficients.H, mechanism.coefficients.Hv
    return assemble([[H.at(mechanism.n0)], [Hv.at(mechanism.n0)]], mechanism.is_sparse)


# Noise in place of zeros


def _without_noise(mechanism: Mechanism, H: Matrix) -> tuple[Matrix, list[str]]:
    """Clear the entries and rows that stand for zeros. Also return sentences for a warning."""
    entries = Entries.of(H)
    if entries.sizes.min(initial=np.inf) > NOISE_CEILING * max_abs(entries.sizes):
        return H, []
    floor, weights = noise_floor(H, mechanism.stated_tol), mechanism.coordinate_weights
    shares = entries.sizes / entries.row_scales(weights)
    is_noise = shares <= max(floor, min(mechanism.tol, DEFAULT_TOL))
    findings = []

    row_shares = _row_shares(entries, weights)
    empty = _noise_rows(mechanism, entries, row_shares, floor)
    is_noise |= np.isin(entries.rows, empty)
    if len(empty) and mechanism.stated_tol is None:
        findings.append(
            f"In {constraints_named(mechanism, empty)}, every entry is negligible beside the other "
            "constraints, so that is taken for noise in place of zeros, and constrains nothing. "
            f"Pass tol={tol_above(row_shares[empty].max()):g} to say so. If "
            "it is a constraint, multiply it by a factor that brings it to the size of the others."
        )

    if mechanism.stated_tol is None:
        levers = _only_links(mechanism, entries, ~is_noise, shares <= WEAKEST_LEVER)
        is_noise |= levers
        if levers.any():
            findings.append(
                f"In {constraints_named(mechanism, np.unique(entries.rows[levers]))}, only a "
                f"lever of {shares[levers].max():.0e} links coordinate "
                f"{listing(np.unique(entries.columns[levers]))} to the others, as at a dead "
                "centre, and it is taken for zero. "
                f"Pass tol={tol_above(shares[levers].max()):g} to say "
                f"so, or tol={tol_below(shares[levers].min()):g} to keep it."
            )
    return (entries.matrix(entries.values * ~is_noise) if is_noise.any() else H), findings


def _row_shares(entries: Entries, weights: Array) -> Array:
    """Return each row's size beside the largest row's, in whichever units make it more."""
    plain, weighted = entries.row_sizes(), entries.row_sizes(weights)
    is_weighed = np.ones(len(plain), bool)
    is_weighed[entries.rows[weights[entries.columns] == 0]] = False
    return np.maximum(plain / plain.max(), is_weighed * weighted / (weighted.max() or 1.0))


def _noise_rows(mechanism: Mechanism, entries: Entries, shares: Array, floor: float) -> Array:
    """Find the rows that are noise throughout, from their `_row_shares`.

    Above rounding, a small row may be a constraint in other units, so that takes more evidence.
    """
    small = np.flatnonzero((shares > 0) & (shares <= NOISE_CEILING))
    if mechanism.stated_tol is not None and mechanism.stated_tol < DEFAULT_TOL:
        return small[shares[small] <= floor]
    is_driven = not mechanism.coefficients.Bh.is_zero or mechanism.offset is not None
    # With as many constraints as coordinates, a row of noise would take the last freedom.
    may_lock = mechanism.constraints >= mechanism.coordinates and not is_driven
    dominant = max_abs(entries.like, 0)[entries.columns]
    # Entries that are tiny within their own rows show how large the noise of this matrix is.
    is_tiny = entries.sizes <= NOISE_CEILING * entries.row_scales(mechanism.coordinate_weights)
    known_noise = max_abs(entries.sizes[is_tiny])

    def is_typed_apart(values: Array) -> bool:
        """Tell whether noise would have more digits, were it printed as the large rows are."""
        large = entries.sizes[shares[entries.rows] > NOISE_CEILING]
        unit = last_decimal(large)
        has_same_place = unit and np.allclose(values / unit, np.round(values / unit))
        return not (is_short(large) or has_same_place)

    def is_noise(row: int) -> bool:
        """Tell whether a small row looks like noise, and not like a constraint in other units."""
        own = entries.rows == row
        values = entries.sizes[own]
        if shares[row] <= floor or values.max() <= AGREEMENT_MARGIN * known_noise:
            return True
        if is_round(values) or (is_short(values) and is_typed_apart(values)):
            return False
        is_dominated = values <= NOISE_CEILING * dominant[own]
        if may_lock and is_dominated.any():
            return True
        # A tie in other units has entries of one size. Noise is uneven, and lies under real rows.
        is_uneven = np.ptp(values) > NOISE_CEILING * values.min()
        if shares[row] <= WEAKEST_LEVER and is_uneven and is_dominated.mean() >= 0.5:
            return True
        return not is_short(values) and is_difference_noise(values)

    return np.array([row for row in small.tolist() if is_noise(row)], int)


def _only_links(mechanism: Mechanism, entries: Entries, is_real: Array, is_weak: Array) -> Array:
    """Return a mask of the weak entries that alone join two parts of the mechanism."""
    is_weak = is_weak & is_real
    if not is_weak.any() or not mechanism.constant:
        return np.zeros_like(is_weak)
    M, G, K = (abs(sparse.csr_array(X)) for X in mechanism.unbordered())
    strong = sparse.csr_array(entries.matrix(entries.sizes * (is_real & ~is_weak)))
    graph = sparse.block_array([[M + G + K, strong.T], [strong, None]])
    parts = connected_parts(graph)
    return is_weak & (parts[entries.columns] != parts[mechanism.coordinates + entries.rows])


# Dependent rows


def _is_exact(H: Matrix) -> bool:
    """Test for round numbers of like size, as in supports and ties."""
    sizes = Entries.of(H).sizes
    are_alike = max_abs(sizes) * TYPED_PRECISION <= sizes.min(initial=np.inf)
    return are_alike and is_round(sizes) and not last_decimal(H)


def entry_precision(mechanism: Mechanism, H: Matrix) -> float:
    """Return the relative error within which rows of H count as dependent."""
    if mechanism.stated_tol is not None:
        return FIT_SLACK * mechanism.stated_tol
    return DEFAULT_TOL if _is_exact(H) else max(NOISE_CEILING, repeated_rounding(H))


def dependent_within(
    mechanism: Mechanism, H: Matrix, precision: float, groups: Array | None = None
) -> DependentRows:
    """Find the rows of H that follow from the others, if entries have this relative error.

    Rows of lower `groups` are kept first. By default those are the rows of H, and then those of Hv.
    """
    entries = Entries.of(H)
    row_scales = entries.row_scales(mechanism.coordinate_weights)
    floor = noise_floor(H, mechanism.stated_tol) * max_abs(H, 0)[entries.columns]
    printing = _printing_errors(H, precision, (mechanism.stated_tol or 0) > DEFAULT_TOL)

    def errors(level: float) -> Matrix:
        """Return the error of each entry, if the data has the relative error `level`."""
        # Noise is on the scale of the row. Typed figures are right to their own digits, so a
        # large gear ratio never cancels.
        noise = min(level, FIT_SLACK * NOISE_CEILING) * row_scales
        digits = level * np.minimum(row_scales, CLOSE_CALL * entries.sizes)
        # A small row may be the difference of terms that are as large as the other rows.
        cancellation = np.minimum(floor, TYPED_PRECISION * row_scales)
        own = entries.matrix(np.maximum(np.maximum(noise, digits), cancellation))
        return own if printing is None else own + printing

    if groups is None:
        groups = 1 * mechanism.velocity_rows[-mechanism.constraints :]
    return dependent_rows(H, errors, precision, groups)


def _printing_errors(H: Matrix, precision: float, is_inexact: bool) -> Matrix | None:
    """Return the errors of entries printed to a fixed decimal place, the zeros among them too."""
    unit, is_used = last_decimal(H, is_inexact), max_abs(H, 0) > 0
    is_overruled = unit > CLOSE_CALL * precision * max_abs(H)  # by a tol that calls them exact
    if not unit or is_overruled or H.shape[0] * H.shape[1] > _MOST_PRINTED:
        return None
    errors = np.tile(unit * is_used, (H.shape[0], 1))
    return sparse.csr_array(errors) if sparse.issparse(H) else errors


def _near_misses(mechanism: Mechanism, H: Matrix, precision: float, redundant: Array) -> list[str]:
    """Describe the rows that are kept, though coarser data would make them redundant."""
    limit = TYPED_PRECISION if mechanism.stated_tol is None else CLOSE_CALL * mechanism.stated_tol
    limit = min(limit, CLOSE_CALL * TYPED_PRECISION)
    if limit <= precision or _is_exact(H):
        return []
    with suppress(TooLargeError):  # thousands of interlinked rows are no linkage
        found = dependent_within(mechanism, H, limit)
        close = found.distances > precision
        if len(found.rows) > len(redundant) and close.any():
            statement, larger, smaller = _described(mechanism, found, close)
            return [
                f"{statement}. They are all kept, which may lock the mechanism. Pass "
                f"tol={larger:g} if they are meant as redundant, or tol={smaller:g} if not."
            ]
    return []


def _described(
    mechanism: Mechanism, found: DependentRows, chosen: Array
) -> tuple[str, float, float]:
    """Name the rows in the chosen relations, for a warning.

    Also return a tol that makes them redundant, and one that keeps them.
    """
    sizes = max_abs(_constraint_matrix(mechanism), 1)
    terms = dense(rescaled(found.weights[np.flatnonzero(chosen)], 1.0, sizes))
    involved = np.unique(np.concatenate([main_entries(row) for row in terms]))
    distances = found.distances[chosen]
    names = constraints_named(mechanism, involved)
    statement = f"The constraints in {names} are dependent to {distances.max():.0e}"
    return statement, tol_above(distances.max()), tol_below(distances.min())


def tol_above(distance: float) -> float:
    """Return a power of ten that, as `tol`, takes a quantity of this size for zero."""
    return max(float(10 ** np.ceil(np.log10(FIT_SLACK * distance))), DEFAULT_TOL)


def tol_below(distance: float) -> float:
    """Return a power of ten that, as `tol`, clearly keeps a quantity of this size."""
    return float(10 ** np.floor(np.log10(distance / (FIT_SLACK * CLOSE_CALL))))
