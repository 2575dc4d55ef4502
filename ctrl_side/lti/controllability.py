"""The controllability decomposition of ξ(n+1) = ξ + delta ξ + B u, and minimal realizations.

Pass transposes for observability. A mode is controllable if any of these methods shows it to be:

- The staircase reduction (Van Dooren, 1981) comes first. It keeps exact zeros, so it follows long
  chains of weak couplings, but its errors grow with every step.
- If it leaves modes over and the plant has delays, those are split off and reduced apart.
- Otherwise each group of modes gets a short staircase of its own, whose errors do not build up.

Where only the modes that do not decay matter, Hautus's test spares most plants all of this.

The changes of state that these methods use come first: balancing, modal form and deflation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, schur
from scipy.linalg.lapack import dtrsyl

from ..equations.law import DeltaModel
from ..errors import AccuracyWarning, DescriptorError, collected_warnings, warn
from ..linalg import thresholds
from ..linalg.elimination import eliminate_one
from ..linalg.graphs import linked_groups
from ..linalg.matrices import Array, max_abs, pivots
from ..linalg.rank import RankTester, rounding_tol
from ..linalg.rates import balance_state_matrix
from ..linalg.scaling import balance_similarity, reciprocal_power_of_two
from ..linalg.stochastic import Stochastic, exact_sum
from ..linalg.thresholds import ACCURATE, CLOSE_CALL, DEFAULT_TOL, ROUNDING, SENSITIVE
from .polynomial import Polynomial
from .roots import Spectrum, finite_roots


def balanced(delta: Stochastic) -> tuple[Stochastic, Array]:
    """Return delta in the balanced state ξ / scale, and those scales."""
    scale = balance_state_matrix(delta.value)
    return delta * scale / scale[:, None], scale


def balance_state_space(delta: Array, B: Array, C: Array) -> Array:
    """Return scales of the state that balance the whole matrix [delta B; C 0]."""
    first = balance_state_matrix(delta)
    into, out = max_abs(B, 1), max_abs(C, 0)
    if into.any() and out.any():
        first = first / reciprocal_power_of_two(np.sqrt((into / first).max() / (out * first).max()))
    whole = np.block(
        [[np.abs(delta) * first / first[:, None], (into / first)[:, None]], [out * first, 0]]
    )
    scale = balance_similarity(whole)
    return first * scale[:-1] / scale[-1]


class ModalForm(NamedTuple):
    """Coordinates η = inverse @ ξ and ξ = basis @ η in which delta is block diagonal."""

    basis: Array
    inverse: Array
    blocks: Array  # delta on η, with each block in real Schur form
    labels: Array  # the block of each coordinate


def modal_form(delta: Array, condition: float = thresholds.MODAL_CONDITION) -> ModalForm:
    """Block-diagonalize a real matrix by the method of Bavely and Stewart (SLICOT's MB03RD).

    Modes stay in one block if parting them takes a transformation with entries above `condition`.
    """
    from slycot import mb03rd

    scale = balance_state_matrix(delta)
    triangle, vectors = schur(delta * scale / scale[:, None])
    blocks, basis, sizes, _ = mb03rd(len(delta), triangle, vectors, pmax=condition)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return ModalForm(basis * scale[:, None], np.linalg.inv(basis) / scale, blocks, labels)


class Deflation(NamedTuple):
    """Coordinates η = to_new @ ξ, whose first `kept` entries do not depend on the others."""

    delta: Stochastic  # on η
    to_new: Stochastic
    from_new: Stochastic
    kept: int


def deflate_modes(delta: Stochastic, offset: float, tester: RankTester) -> Deflation:
    """Move the modes at z = 1 + offset last, into a triangular block with that value exactly.

    This is Kublanovskaya's staircase: each step splits off the null space of delta - offset I.
    """
    kept = size = len(delta)
    to_new = from_new = Stochastic.exact(np.eye(size))
    while kept:
        found = eliminate_one((delta[:kept, :kept] - offset * np.eye(kept)).mT, tester)
        if found.rank == kept:
            break
        stays = np.flatnonzero(found.independent)
        order = np.concatenate([stays, np.flatnonzero(~found.independent), np.arange(kept, size)])
        delta = delta[order][:, order]
        to_new = to_new[order]
        from_new = from_new[:, order]
        # The null vectors become the last coordinates of the leading block.
        top, last = slice(found.rank), slice(found.rank, kept)
        mixing = found.left_null_space()[:, stays].mT
        for matrix in (delta, to_new):
            matrix[top] = matrix[top].plus_product(-mixing, matrix[last])
        for matrix in (delta, from_new):
            matrix[:, last] = matrix[:, last].plus_product(matrix[:, top], mixing)
        delta[:kept, last] = offset * np.eye(kept)[:, last]
        kept = found.rank
    return Deflation(delta, to_new, from_new, kept)


class Decomposition(NamedTuple):
    """A split of the state into the controllable subspace and the rest (Kalman's decomposition)."""

    kept: Array  # the indices of the entries of ξ that are coordinates of the subspace
    dropped: Array  # the other indices
    basis: Stochastic  # ξ = basis @ ξ[kept] on the subspace
    annihilator: Stochastic  # rows that are zero on it, and the identity in the dropped columns
    delta: Stochastic  # the dynamics of ξ[kept] on it
    uncontrollable_delta: Stochastic  # the dynamics of annihilator @ ξ

    def restrict(self, model: DeltaModel[Stochastic]) -> DeltaModel[Stochastic]:
        """Return the model that was split, on its controllable subspace."""
        if not len(self.dropped):
            return model
        return DeltaModel(self.delta, model.B[self.kept], model.C @ self.basis, model.D)

    def restrict_dual(self, model: DeltaModel[Stochastic]) -> DeltaModel[Stochastic]:
        """Return the observable part of a model whose dual was split. Its state is basis.mT @ ξ."""
        return self.restrict(model.dual()).dual()


class Modes(NamedTuple):
    """Some modes of a plant, and rows that span their left invariant subspace."""

    poles: Spectrum
    rows: Stochastic


def split_controllable(
    delta: Stochastic, B: Stochastic, tol: float, radius: float = 0.0
) -> Decomposition:
    """Split off the uncontrollable modes.

    Modes for which that cannot be decided are kept, with a warning unless |z| is below `radius`.
    """
    scaled, scale = balanced(delta)
    rows = _uncontrollable_rows(scaled, B / scale[:, None], RankTester.of_rounding(tol), radius)
    return _decomposition(delta, rows, scale)


def split_along(delta: Stochastic, rows: Stochastic) -> Decomposition:
    """Split off the modes whose left invariant subspace the rows span."""
    scale = balance_state_matrix(delta.value) if len(rows) else np.ones(len(delta))
    return _decomposition(delta, rows * scale, scale)


def state_matrix_poles(delta: Stochastic, tol: float) -> Spectrum:
    """Return the eigenvalues of I + delta."""
    return finite_roots(Polynomial.of_state_matrix(balanced(delta)[0]), tol)


def uncontrollable_poles(delta: Stochastic, B: Stochastic, tol: float) -> Spectrum:
    """Return the nonzero poles that no feedback moves, and note if errors of `tol` make more.

    The split allows for rounding alone, and the noise of an assembly is enough to break a symmetry.
    """
    part = split_controllable(delta, B, tol)
    poles = state_matrix_poles(part.uncontrollable_delta, tol).nonzero()
    with collected_warnings():
        wider = split_controllable(delta, B, max(tol, DEFAULT_TOL) / thresholds.ROUNDING_SHARE)
        if len(wider.dropped) <= len(part.dropped):
            return poles
        most = len(state_matrix_poles(wider.uncontrollable_delta, tol).nonzero())
    return replace(poles, left_out=max(most - len(poles), 0))


def are_none(hidden: Spectrum) -> bool:
    """Tell whether there is no uncontrollable pole, with a warning if that is a close call."""
    if not len(hidden):
        hidden.warn_if_incomplete()
    return not len(hidden)


def continuous_uncontrollable_poles(F: Stochastic, B: Stochastic, tol: float) -> Spectrum:
    """Return the poles s of ξ' = F ξ + B u that no feedback moves, with those at s = 0."""
    # The state matrix of a short Euler step has the same modes, in any unit of time.
    step = reciprocal_power_of_two(4 * max_abs(np.abs(balanced(F)[0].value).sum(axis=1)))
    poles = uncontrollable_poles(F * step, B, tol)
    return replace(poles, values=poles.offsets / step, margin=np.inf, continuous=True)


def minimal_realization(
    model: DeltaModel[Stochastic], tol: float
) -> tuple[DeltaModel[Stochastic], Array, Array]:
    """Remove the unobservable modes, and then the uncontrollable ones.

    Also returns the maps from the old state to the new, and to its observable but uncontrollable
    part.
    """
    observable = split_controllable(model.delta.mT, model.C.mT, tol)
    model = observable.restrict_dual(model)
    part = split_controllable(model.delta, model.B, tol)
    to_observable = observable.basis.mT
    lost = (part.annihilator @ to_observable).cleaned_value(tol)
    return part.restrict(model), to_observable.value[part.kept], lost


def _decomposition(delta: Stochastic, rows: Stochastic, scale: Array) -> Decomposition:
    """Build the decomposition from rows on ξ / scale that span the uncontrollable part."""
    annihilator, dropped = _echelon_form(rows)
    annihilator = annihilator * scale[dropped, None] / scale
    kept = np.delete(np.arange(len(delta)), dropped)
    basis = Stochastic.exact(np.eye(len(delta))[:, kept])
    basis[dropped] = -annihilator[:, kept]
    own = delta[kept] @ basis if len(dropped) else delta
    return Decomposition(kept, dropped, basis, annihilator, own, annihilator @ delta[:, dropped])


def _echelon_form(rows: Stochastic) -> tuple[Stochastic, Array]:
    """Return the same row space with the identity in some columns, and those columns."""
    columns = pivots((rows.value / max_abs(rows.value, 1)[:, None]).T)
    return rows[:, columns].solve(rows), columns


def _subspace_error(rows: Stochastic) -> float:
    """Return how far the perturbations turn a row space."""
    try:
        return float(max_abs(_echelon_form(rows)[0].spread()))
    except np.linalg.LinAlgError:
        return np.inf


def _uncontrollable_rows(
    delta: Stochastic, B: Stochastic, tester: RankTester, radius: float
) -> Stochastic:
    """Return rows that span the combinations of ξ which no method shows to be controllable."""
    connected = _connected_to_inputs(delta, B)
    if not connected.all():
        # Modal coordinates would blur these exact zeros, and make their modes seem controllable.
        inner = _uncontrollable_rows(delta[connected][:, connected], B[connected], tester, radius)
        rows = Stochastic.exact(np.eye(len(delta))[~connected]).pad(((len(inner), 0), (0, 0)))
        rows[: len(inner), connected] = inner
        return rows
    left_over = _by_staircase(delta, B, tester)
    if left_over is not None and len(left_over) in (0, len(delta)):
        return left_over
    found = [] if left_over is None else [left_over]
    apart = _apart_from_delays(delta, B, tester, radius)
    if apart is not None:
        return min([apart, *found], key=len)
    for condition in (thresholds.MODAL_CONDITION, thresholds.CROWDED_MODAL_CONDITION):
        rows, undecided = _by_modes(delta, B, modal_form(delta.value, condition), tester)
        if not (np.abs(1 + undecided) >= radius).any():
            found.append(rows)
            break
    if not found:
        warn(
            "Some modes lie too close together to tell which of them are controllable or "
            "observable. They were all kept.",
            AccuracyWarning,
        )
        return rows
    return min(found, key=lambda rows: (len(rows), _subspace_error(rows)))


def _connected_to_inputs(delta: Stochastic, B: Stochastic) -> Array:
    """Return a mask of the states to which a path of nonzero entries leads from an input."""
    pattern = delta.pattern()
    connected = latest = np.asarray(B.pattern().any(axis=1))
    while latest.any():
        latest = pattern[:, latest].any(axis=1) & ~connected
        connected = connected | latest
    return connected


def _by_staircase(delta: Stochastic, B: Stochastic, tester: RankTester) -> Stochastic | None:
    """Return rows that span the uncontrollable part, or None if rounding hides the rank.

    Each step removes the states that B drives, and those become the inputs of the rest.
    """
    rows = Stochastic.exact(np.eye(len(delta)))
    while True:
        found = eliminate_one(B, tester)
        if found.rank == 0:
            return rows if _subspace_error(rows) <= SENSITIVE else None
        if found.rank == len(delta):
            return rows[:0]
        driven, rest = found.independent, ~found.independent
        # No small multiplier is dropped, since the perturbed copies would not see that error.
        used = B[:, found.pivot_columns]
        mixing = -used[driven].mT.solve(used[rest].mT).mT
        below, rows_below = delta[rest], rows[rest]
        if mixing.pattern().any():
            below = below.plus_product(mixing, delta[driven])
            rows_below = rows_below.plus_product(mixing, rows[driven])
        delta, rows = below[:, rest], rows_below
        B = below[:, driven].plus_product(delta, -mixing)


def _apart_from_delays(
    delta: Stochastic, B: Stochastic, tester: RankTester, radius: float
) -> Stochastic | None:
    """Return the uncontrollable rows of the delays and of the other modes, each found apart.

    Beside a delay, the modes of a finely sampled plant are all alike. Returns None if there is
    only one of the two kinds, or if rounding hides a rank.
    """
    primal = deflate_modes(delta, -1.0, tester)
    kept = primal.kept
    if kept in (0, len(delta)):
        return None
    dual = deflate_modes(delta.mT, -1.0, tester)
    if dual.kept != kept:
        return None
    nilpotent = exact_sum(dual.delta[kept:, kept:].mT, np.eye(len(delta) - kept))
    to_delays = dual.from_new[:, kept:].mT
    delays = _by_staircase(nilpotent, to_delays @ B, tester)
    if delays is None:
        return None
    slow, scale = balanced(primal.delta[:kept, :kept])
    to_slow = primal.to_new[:kept] / scale[:, None]
    others = _uncontrollable_rows(slow, to_slow @ B, tester, radius)
    return Stochastic.concatenate([others @ to_slow, delays @ to_delays])


def _by_modes(
    delta: Stochastic, B: Stochastic, modal: ModalForm, tester: RankTester
) -> tuple[Stochastic, Array]:
    """Return the uncontrollable rows from a staircase for each group of modes.

    Also returns z - 1 for the groups in which rounding hides the rank.
    """
    inverse = Stochastic.exact(modal.basis).inverse()
    modal_delta = inverse @ (delta @ modal.basis)
    modal_B = inverse @ B
    found, undecided = [inverse[:0]], np.zeros(0)
    for group, subspace in _separable_groups(modal, modal_delta, tester.tol):
        rows = _by_staircase(subspace @ modal_delta[:, group], subspace @ modal_B, tester)
        if rows is None:
            undecided = np.append(undecided, np.linalg.eigvals(modal.blocks[np.ix_(group, group)]))
        else:
            found.append(rows @ subspace)
    return Stochastic.concatenate(found) @ inverse, undecided


def _separable_groups(
    modal: ModalForm, modal_delta: Stochastic, tol: float
) -> list[tuple[Array, Stochastic]]:
    """Return groups of modes that errors do not mix, each with its left invariant subspace."""
    errors = max_abs(modal_delta.copies - modal.blocks, 0) * tol / rounding_tol(0.0)
    values, own_errors = np.zeros(len(errors), complex), np.zeros(len(errors))
    for label in np.unique(modal.labels):
        members = modal.labels == label
        block = np.ix_(members, members)
        values[members] = np.linalg.eigvals(modal.blocks[block])
        own_errors[members] = errors[block].max()
    # Two modes stay together if they share a block, or if their errors overlap.
    bounds = own_errors[:, None] + own_errors + np.sqrt(errors * errors.T)
    overlap = np.abs(values[:, None] - values) <= CLOSE_CALL**2 * bounds
    links = overlap | (modal.labels[:, None] == modal.labels)
    groups = linked_groups(links)
    while True:
        parts = [(group, _left_subspace(modal.blocks, modal_delta, group)) for group in groups]
        for group, subspace in parts:
            links[group[0]] |= ~(max_abs(subspace.copies, (0, 1)) * CLOSE_CALL**2 < 1)
        groups = linked_groups(links)
        if len(groups) == len(parts):
            return parts


def _left_subspace(schur_form: Array, matrix: Stochastic, group: Array) -> Stochastic:
    """Return the left invariant subspace of a group of modes, for a matrix near a Schur form.

    A Sylvester equation gives it to first order, in each perturbed copy.
    """
    rest = np.delete(np.arange(len(matrix)), group)
    rows = Stochastic.exact(1.0 * (group[:, None] == np.arange(len(matrix))))
    if len(rest):
        inner, outer = schur_form[np.ix_(group, group)], schur_form[np.ix_(rest, rest)]
        for copy, coupling in zip(rows.copies, matrix[np.ix_(group, rest)].copies, strict=True):
            solution, factor, _ = dtrsyl(inner, outer, coupling, isgn=-1)
            copy[:, rest] = solution / factor
    return rows


def unstabilizable_modes(delta: Stochastic, B: Stochastic, tol: float) -> Modes:
    """Return the uncontrollable modes on or outside the unit circle."""
    return _uncontrollable_modes(delta, B, tol, Spectrum.not_decaying)


def split_marginal(delta: Stochastic, B: Stochastic, tol: float) -> tuple[Decomposition, Modes]:
    """Split off the uncontrollable modes on the unit circle, and keep all the others."""
    marginal = _uncontrollable_modes(delta, B, tol, Spectrum.on_circle)
    if len(marginal.poles):
        # A design will drop these modes, so check on the given matrices that no input acts on them.
        rows, inputs = marginal.rows.value, B.cleaned_value(tol)
        scale = balance_state_matrix(delta.value)
        sizes = np.outer(max_abs(rows * scale, 1), max_abs(inputs / scale[:, None], 0))
        # A column of B may be little more than its own rounding, which shows nothing of the modes.
        errors = RankTester.of_rounding(tol).error_bounds(B) + np.abs(B.value - inputs)
        if (np.abs(rows @ inputs) > SENSITIVE * sizes + np.abs(rows) @ errors).any():
            raise DescriptorError(
                "Rounding hides which modes on the unit circle the weights, the outputs or the "
                'noise act on. Sample with method="zoh", or with a larger dt.'
            )
    return split_along(delta, marginal.rows), marginal


def _uncontrollable_modes(
    delta: Stochastic, B: Stochastic, tol: float, choose: Callable[[Spectrum], Spectrum]
) -> Modes:
    """Return the uncontrollable modes that `choose` picks from those which do not decay."""
    no_modes = Modes(Spectrum.exact(0, 0), Stochastic.zeros((0, len(delta))))
    if _passes_hautus_test(delta, B, tol) or not len(state_matrix_poles(delta, tol).not_decaying()):
        return no_modes
    part = split_controllable(delta, B, tol, 1 - SENSITIVE)
    poles = state_matrix_poles(part.uncontrollable_delta, tol)
    chosen = choose(poles)
    if len(chosen) == 0:
        return no_modes
    if len(chosen) == len(poles):
        return Modes(poles, part.annihilator)
    is_chosen = np.isin(poles.offsets, chosen.offsets)

    def comes_first(real: float, imaginary: float) -> bool:
        """Test whether the pole nearest to an eigenvalue is not among the chosen ones."""
        return not is_chosen[np.abs(poles.offsets - complex(real, imaginary)).argmin()]

    # An ordered Schur form puts the chosen modes last.
    block, scale = balanced(part.uncontrollable_delta)
    triangle, vectors, first = schur(block.value, sort=comes_first)
    inverse = Stochastic.exact(vectors).inverse()
    rows = _left_subspace(triangle, inverse @ (block @ vectors), np.arange(first, len(poles)))
    return Modes(chosen, (rows @ inverse / scale) @ part.annihilator)


def _passes_hautus_test(delta: Stochastic, B: Stochastic, tol: float) -> bool:
    """Test whether every mode clearly decays, or has a left eigenvector that B clearly drives.

    The error bounds are of first order. Repeated poles have no such bounds, and fail the test.
    """
    if not len(delta):
        return True
    tester = RankTester.of_rounding(tol)
    delta, scale = balanced(delta)
    B = B / scale[:, None]
    offsets, left, right = eig(delta.value, left=True)
    error = np.linalg.norm(tester.error_bounds(delta)) + tester.tol * np.linalg.norm(delta.value)
    # LAPACK balances further, and its vectors can then be poor in these coordinates.
    error += np.linalg.norm(delta.value.T @ left - left * offsets.conj())
    input_errors = np.linalg.norm(tester.error_bounds(B) + tester.tol * np.abs(B.value), axis=0)
    drive = np.abs(left.conj().T @ B.value)
    gaps = np.abs(offsets[:, None] - offsets)
    np.fill_diagonal(gaps, np.inf)
    with np.errstate(all="ignore"):
        pole_errors = error / np.abs(np.sum(left.conj() * right, axis=0))
        drive_errors = (pole_errors / gaps) @ drive + input_errors
        is_simple = (gaps > CLOSE_CALL * pole_errors[:, None]).all(axis=1)
        is_driven = is_simple & (drive > CLOSE_CALL * drive_errors).any(axis=1)
        safe_depths = CLOSE_CALL * (pole_errors + ROUNDING) + ACCURATE * np.abs(offsets)
    return bool((is_driven | (1 - np.abs(1 + offsets) > safe_depths)).all())
