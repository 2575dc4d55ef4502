"""Velocity constraints Hv q' + Hq q = 0: which are integrable, and which redundant rows agree.

A combination w of the rows is integrable if w Hq q is zero by the position constraints. Then w Hv q
keeps its starting value. From a start at zero it is one more position constraint, which may make
further rows integrable. Without Hq, all rows are. The others are called rolling rows, like that of
a wheel whose sideways speed is its heading times its forward speed. Inputs do move their Hv q.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..equations.coefficients import Coefficient, Sampler, windows
from ..errors import NoSolutionError, RankWarning, warn
from ..linalg.matrices import Array, Matrix, assemble, dense, identity, max_abs, rescaled, zeros
from ..linalg.null_space import LeftNullSpace
from ..linalg.precision import Entries, noise_floor
from ..linalg.rank import clean_product, main_entries
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import DEFAULT_TOL, NOISE_CEILING, ROUNDING
from .constraint_rank import dependent_within, entry_precision, tol_above, tol_below
from .mechanism import Mechanism, constraints_named

_SLOPE_ERROR = 0.05  # of a difference quotient, at a dozen samples in a period


def with_integrable_rows(mechanism: Mechanism) -> Mechanism:
    """Note the integrable combinations, and correct Hq within its errors so that they are exact."""
    own = mechanism.coefficients
    if own.Hq.is_zero or not mechanism.has_constant_constraints:
        return mechanism
    H, Hv, Hq = (sparse.csr_array(c.value) for c in (own.H, own.Hv, own.Hq))
    Hq = _without_noise_in_Hq(mechanism, Hv, Hq)
    is_independent, count = mechanism.independent_rows, H.shape[0]
    held = H[np.flatnonzero(is_independent[:count] & _fixed_rows(mechanism, mechanism.n0))]
    unit = identity(Hv.shape[0], True)
    is_plain = is_independent[count:] & (max_abs(Hq, 1) == 0)
    rows = np.flatnonzero(is_plain)
    weights, rolling = unit[rows], np.flatnonzero(is_independent[count:] & ~is_plain)
    distance = 0.0
    while len(rolling):
        stack = sparse.vstack([held, clean_product(weights, Hv), Hq[rolling]], "csr")
        first = stack.shape[0] - len(rolling)
        stack = stack if mechanism.is_sparse else stack.toarray()
        groups = 1 * (np.arange(stack.shape[0]) >= first)
        found = dependent_within(mechanism, stack, entry_precision(mechanism, stack), groups)
        chosen = np.flatnonzero(found.rows >= first)
        if not len(chosen):
            break
        new = rolling[found.rows[chosen] - first]
        relations = sparse.csr_array(found.weights[chosen])
        if (found.distances[chosen] > ROUNDING).any():
            Hq = Hq - unit[:, new] @ sparse.csr_array(relations @ stack)
            distance = max(distance, float(found.distances[chosen].max()))
        weights = sparse.vstack([weights, relations[:, first:] @ unit[rolling]], "csr")
        rows, rolling = np.append(rows, new), np.setdiff1d(rolling, new)
    if distance > DEFAULT_TOL and mechanism.stated_tol is None:
        warn(
            f"The rows of Hq depend on each other or on H to {distance:.0e}, so a combination of "
            f"the velocity constraints is taken as integrable. Pass tol={tol_above(distance):g} to "
            f"say so, or tol={tol_below(distance):g} if the entries are exact.",
            RankWarning,
        )
    return replace(mechanism.with_matrices(Hq=Hq), integrable=LeftNullSpace(rows, weights))


def _fixed_rows(mechanism: Mechanism, step: int) -> Array:
    """Return a mask of the rows of H q that are zero: no input or offset moves them."""
    is_fixed, offset = max_abs(mechanism.coefficients.Bh.at(step), 1) == 0, mechanism.offset
    if offset is None:
        return is_fixed
    return is_fixed & (not isinstance(offset.value, Sampler) and max_abs(offset.value, 1) == 0)


def _without_noise_in_Hq(mechanism: Mechanism, Hv: Matrix, Hq: Matrix) -> Matrix:
    """Clear the entries of Hq that stand for zeros. They would move poles away from zero.

    An entry over the size of its row of Hv is a rate. It is noise if it is negligible beside the
    largest rate, or is rounding beside the model's frequencies, both in the given units and in
    those that the masses set.
    """
    mass, _, stiffness = (np.abs(X.diagonal()) for X in mechanism.unbordered())
    is_sprung = (mass > 0) & (stiffness > 0)
    frequency = np.sqrt(np.min(stiffness[is_sprung] / mass[is_sprung])) if is_sprung.any() else 0.0
    entries, floor = Entries.of(Hq), noise_floor(Hq, mechanism.stated_tol)
    is_noise = np.ones(len(entries.rows), bool)
    for weights in (np.ones(Hq.shape[1]), mechanism.coordinate_weights):
        scales = Entries.of(Hv).row_sizes(weights)[entries.rows] * weights[entries.columns]
        rates = entries.sizes / np.where(scales > 0, scales, np.nan)
        is_noise &= rates <= max(floor * float(max_abs(np.nan_to_num(rates))), ROUNDING * frequency)
    # A row of Hv that was cleared as noise takes the noise in Hq with it.
    is_empty = max_abs(Hv, 1)[entries.rows] == 0
    is_noise |= is_empty & (entries.sizes <= max(floor, NOISE_CEILING) * max_abs(Hq))
    return entries.matrix(entries.values * ~is_noise)


def integrable_rows(mechanism: Mechanism) -> LeftNullSpace:
    """Return the integrable combinations of the rows of Hv, for constant constraints."""
    if mechanism.integrable is not None:
        return mechanism.integrable
    rows = np.flatnonzero(mechanism.independent_rows[mechanism.coefficients.H.shape[0] :])
    return LeftNullSpace(rows, identity(mechanism.coefficients.Hv.shape[0], True)[rows])


def has_rolling_rows(mechanism: Mechanism) -> bool:
    """Tell whether some of the constant velocity constraints are not integrable."""
    independent = mechanism.independent_rows[mechanism.coefficients.H.shape[0] :]
    return bool(len(integrable_rows(mechanism).rows) < independent.sum())


def conserved_rows(mechanism: Mechanism) -> Matrix:
    """Return w Hv for each integrable combination w. No input changes w Hv q."""
    Hv = sparse.csr_array(mechanism.coefficients.Hv.value)
    return clean_product(integrable_rows(mechanism).weights, Hv)


def locked(mechanism: Mechanism) -> Mechanism:
    """Return a constant mechanism unforced, with w Hv q = 0 for each integrable combination.

    The unknowns keep their order and their meaning.
    """
    own, as_sparse = mechanism.coefficients, mechanism.is_sparse
    H, Hv, Hq, Bh = (c.matrix(as_sparse) for c in (own.H, own.Hv, own.Hq, own.Bh))
    count, both = H.shape[0], assemble([[H], [Hv]], as_sparse)
    result = replace(mechanism.unforced(), integrable=None)
    held, kept = both, np.zeros(0, int)
    if has_rolling_rows(mechanism):
        moved = integrable_rows(mechanism)
        held = assemble([[H], [conserved_rows(mechanism)]], as_sparse)
        kept = np.flatnonzero(~moved.mask)
        nothing = LeftNullSpace(moved.rows[:0], identity(len(kept), True)[:0])
        result = replace(result, integrable=nothing, reactions=both)
        if mechanism.redundant is not None:
            order = np.concatenate([np.arange(count), count + moved.rows, count + kept])
            rows = np.argsort(order)[mechanism.redundant.rows]
            result = replace(result, redundant=mechanism.redundant._replace(rows=rows))
    Bh = assemble([[Bh], [zeros(held.shape[0] - count, Bh.shape[1], as_sparse)]], as_sparse)
    return result.with_matrices(H=held, Hv=Hv[kept], Hq=Hq[kept], Bh=Bh)


def without_velocity_constraints(mechanism: Mechanism) -> Mechanism:
    """Return the mechanism with the constraints of H alone, and with y = x."""
    own, redundant = mechanism.coefficients, mechanism.redundant
    count = own.H.shape[0]
    if redundant is not None:  # rows of H follow from other rows of H only
        of_H = np.flatnonzero(redundant.rows < count)
        rows, weights = redundant.rows[of_H], redundant.weights[of_H][:, :count]
        redundant = redundant._replace(rows=rows, weights=weights) if len(rows) else None
    Hv, Hq = (Coefficient.of(name, np.zeros((0, mechanism.coordinates))) for name in ("Hv", "Hq"))
    own = own._replace(Hv=Hv, Hq=Hq)
    return replace(mechanism, coefficients=own, redundant=redundant, integrable=None, sensors=None)


# Redundant rows


def require_agreeing_Hq(mechanism: Mechanism, first: int, count: int, dt: float | None) -> None:
    """Refuse an Hq that breaks the relation between dependent rows of [H; Hv], at some steps.

    If a H + w Hv = 0, then (a H' + w Hq) q = 0. Unless H q = 0 implies that, it is a further
    constraint on q that has no force of its own. A time-varying H needs dt and three steps.
    """
    own, redundant = mechanism.coefficients, mechanism.redundant
    size = own.H.shape[0]
    if redundant is None or own.Hq.is_zero or (redundant.rows < size).all():
        return
    if not own.H.constant and (dt is None or count < 3):
        return
    chosen = np.flatnonzero(redundant.rows >= size)
    if mechanism.has_constant_constraints:
        relations = dense(redundant.weights[chosen])[None]
        steps = [(own.H.value, own.Hv.value, own.Hq.value)]
    else:
        relations = redundant.weights_over(mechanism, first, count)[:, chosen]
        stacks = windows((own.H, own.Hv, own.Hq), first, count)
        stacks = tuple(np.broadcast_to(X, (count, *X.shape[1:])) for X in stacks)
        steps = list(zip(*stacks, strict=True))
    slopes = errors = np.zeros((len(steps), len(chosen), 1))
    if dt is not None and not own.H.constant:
        a, slope = relations[..., :size], np.gradient(stacks[0], dt, axis=0, edge_order=2)
        curvature = np.pad(np.diff(stacks[0], 2, axis=0), ((1, 1), (0, 0), (0, 0)), "edge") / dt
        slopes, errors = a @ slope, abs(a) @ (abs(curvature) + _SLOPE_ERROR * abs(slope))
    for k, (H, Hv, Hq) in enumerate(steps):
        rest = _unexplained(mechanism, first + k, relations[k], (H, Hv, Hq), slopes[k], errors[k])
        if rest.any():
            row = rest.argmax()
            involved = constraints_named(mechanism, main_entries(relations[k, row]))
            when = "" if mechanism.has_constant_constraints else f" at step n = {first + k}"
            raise NoSolutionError(
                f"Hq breaks the relation between dependent constraints{when}: in {involved} the "
                "velocities cancel, but the terms of Hq do not. That leaves a constraint on "
                "position with no force of its own. Correct Hq, or move that constraint to H."
            )


def _unexplained(
    mechanism: Mechanism,
    step: int,
    relations: Array,
    matrices: tuple[Matrix, Matrix, Matrix],
    slopes: Array,
    slope_errors: Array,
) -> Array:
    """Return a mask of the relations (a, w) whose a H' + w Hq is not spanned by `_fixed_rows`."""
    assert mechanism.redundant is not None
    weights = mechanism.coordinate_weights
    units = 1 / weights if weights.all() else np.ones(len(weights))
    H, Hv, Hq = (rescaled(X, 1.0, units) for X in matrices)
    w = relations[:, H.shape[0] :]
    rest = w @ Hq + slopes * units
    # The errors of w and of Hq go by the largest rate Hq/Hv, and not by each row's own.
    sizes, terms = max_abs(Hv, 1), max_abs(Hq, 1)
    rate = max_abs(terms[sizes > 0] / sizes[sizes > 0])
    scales = np.abs(w) @ np.maximum(terms, rate * sizes)
    allowed = max(mechanism.redundant.precision, NOISE_CEILING) * scales
    allowed = allowed + np.linalg.norm(slope_errors * units, axis=1)
    is_fixed = _fixed_rows(mechanism, step)
    if is_fixed.any() and (max_abs(rest, 1) > allowed).any():
        fixed = dense(H[np.flatnonzero(is_fixed)])
        fixed = fixed * reciprocal_power_of_two(max_abs(fixed, 1))[:, None]
        rest = rest - rest @ np.linalg.pinv(fixed, mechanism.redundant.precision) @ fixed
    return max_abs(rest, 1) > allowed
