"""A small mechanism on which some coordinates stay physical (Craig and Bampton, 1968).

The coordinates that are kept form the boundary. Each has a static shape: the deflection when it
moves by one and the others are held. The rest of the motion consists of the modes with the boundary
held, and of the static deflection of those that are left out. The static shapes are exact, so the
static gain is too, whatever is joined to the boundary later.

All arrays are in the user's units, with a row for each unknown of x = (q, λ, μ).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..arguments.labelled import numbered
from ..errors import DescriptorError, collected_warnings, counted, listing
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, Matrix, cut_or_hold, dense, identity, max_abs, pivots
from ..linalg.rank import cancelled, clean_product, main_entries
from ..linalg.thresholds import (
    ACCURATE,
    CANCELLED,
    DEFAULT_TOL,
    NOISE_CEILING,
    RIGID,
    ROUNDING,
    SAFELY_NONZERO,
)
from .constraint_rank import with_constraint_rank
from .mechanism import Mechanism, Sensors
from .parsing import MechanismArguments, parse_mechanism
from .rolling import has_rolling_rows
from .scaled import ScaledMechanism, Shapes, clean_columns, grounded, rigid_shapes
from .truncation import (
    MOST_FIRST_ORDER,
    ModeFinder,
    Truncation,
    parse_ratios,
    projected,
    small_model,
    warn_of_omissions,
)
from .undamped_modes import TooFewModesError, Undamped, on_lowest_modes, undamped_modes


class Substructure:
    """A mechanism with its boundary held: all that does not depend on the choice of modes.

    `kept` are the user's coordinates, and `labels` name all unknowns. Coordinates with damping and
    no mass are no part of any mode, so they join the `boundary` too, unless `damping` replaces G.
    """

    def __init__(
        self, mechanism: Mechanism, kept: list[int], labels: list[str], damping: ArrayLike | None
    ) -> None:
        if has_rolling_rows(mechanism):
            raise DescriptorError(
                "keep needs the modes with those coordinates held, and a model that rolls has "
                "none. Reduce the body without Hv, keeping the coordinates in Hv and Hq too, and "
                "put those constraints on the result."
            )
        self.mechanism, self.labels, self.damping = mechanism, labels, damping
        self.size, self.kept = mechanism.coordinates, np.array(kept, int)
        columns = len(kept) + mechanism.shape[2]
        advice = "Keep fewer coordinates or inputs."
        require_memory(80.0 * mechanism.shape[1] * columns, "truncate()", advice)
        self.whole = whole = ScaledMechanism(mechanism)
        body = whole.mechanism  # with the integrable rows of Hv locked
        _require_independent(body, self.kept, labels)
        self.rayleigh = whole.rayleigh_damping()
        first_order = np.setdiff1d(whole.first_order(), self.kept)
        if damping is not None:
            first_order = first_order[:0]
        elif self.rayleigh is not None:  # under G = β K, only those that are pushed lag their loads
            first_order = first_order[max_abs(whole.B, 1)[first_order] > 0]
        self.omits_first_order = len(first_order) > MOST_FIRST_ORDER
        self.boundary = self.kept
        if len(first_order) and not self.omits_first_order:
            self.boundary = _with_independent(body, self.kept, first_order)
        self.held = ScaledMechanism(_holding(body, self.boundary))
        self.solver, loose, _, _ = grounded(self.held, rigid_shapes(self.held))
        self.loose = loose.right.shape[1]  # the rigid-body modes that the boundary does not hold
        self.rigid = rigid_shapes(whole)

    def truncated(self, count: int, find: ModeFinder) -> Truncation:
        """Return the small model on the boundary and on `count` modes."""
        ratios = None
        if self.damping is not None:
            ratios = parse_ratios(self.damping, max(count, 1), self.whole)
        if count < self.loose:
            raise DescriptorError(
                f"With the coordinates in keep held, the model still has "
                f"{counted(self.loose, 'rigid-body mode')}, and k is {count}. Keep more modes, or "
                "more coordinates."
            )
        none = np.zeros((self.held.K.shape[0], 0))
        no_modes = Undamped(self.held, none[:0], none, none, np.zeros(0, bool), self.solver, 0.0)
        try:
            modes = find(self.held, count) if count else no_modes
        except TooFewModesError as error:
            error.args = (f"With the coordinates in keep held: {error}",)
            raise
        warn_of_omissions(modes, self.mechanism, self.omits_first_order and self.rayleigh is None)
        return _CraigBampton(self, modes).truncation(ratios)


# The boundary, as further constraints


def _holding(body: Mechanism, coordinates: Array) -> Mechanism:
    """Return the mechanism with a last row of H for each of these coordinates."""
    own = body.coefficients
    H = sparse.vstack([sparse.csr_array(own.H.value), identity(own.H.shape[1], True)[coordinates]])
    still = sparse.csr_array((len(coordinates), own.Bh.shape[1]))
    Bh = sparse.vstack([sparse.csr_array(own.Bh.value), still])
    held = replace(body.unforced(), sensors=None, redundant=None, stated_tol=DEFAULT_TOL)
    held = held.with_matrices(H=H, Bh=Bh)
    if not body.constraints:
        return held
    with collected_warnings():  # those about H were given when the model was built
        return with_constraint_rank(held)


def _relations(body: Mechanism, coordinates: Array) -> Array:
    """Return independent combinations of these coordinates that the constraints fix, as rows."""
    redundant = _holding(body, coordinates).redundant
    known = 0 if body.redundant is None else len(body.redundant.rows)
    if redundant is None or len(redundant.rows) <= known:
        return np.zeros((0, len(coordinates)))
    weights = dense(redundant.weights[:, body.constraints :])
    return weights[pivots(np.linalg.svd(weights)[0][:, : len(redundant.rows) - known])]


def _require_independent(body: Mechanism, kept: Array, labels: Sequence[str]) -> None:
    """Refuse coordinates that the constraints hold, or tie to each other."""
    for relation in _relations(body, kept):
        names = [labels[index] for index in kept[main_entries(relation)]]
        if len(names) == 1:
            raise DescriptorError(
                f"keep has {names[0]}, which is constrained, so nothing can move it. Leave it out "
                "of keep, or remove its constraint."
            )
        raise DescriptorError(
            f"keep has {listing(names)}, which are constrained to move together. Leave one of "
            "them out of keep."
        )


def _with_independent(body: Mechanism, kept: Array, more: Array) -> Array:
    """Return the kept coordinates, and those of `more` that the constraints leave free."""
    relations = _relations(body, np.append(kept, more))
    return np.append(kept, np.delete(more, pivots(relations[:, len(kept) :].T)))


# The projection


class _CraigBampton:
    """The projection x = right z + static u, with the equations combined by `left`.

    The coordinates z are the kept ones, the modes, the rest of the boundary, and last one for each
    input that moves a support. A constraint ties those to their inputs.
    """

    def __init__(self, part: Substructure, modes: Undamped) -> None:
        self.part, self.modes = part, modes
        held, size, d = part.held, part.size, part.mechanism.shape[1]
        self.M, self.G, self.K = part.mechanism.unbordered()
        self.B = dense(part.mechanism.coefficients.B.value)
        moves = held.B[size:].toarray()
        self.ties = np.eye(moves.shape[1])[moves.any(axis=0)]
        # The right sides of the constraints that move each coordinate of the boundary, or support.
        steps = identity(len(held.rows), True)[:, d:].toarray() * held.rows[:, None]
        steps = np.hstack([steps, np.pad(moves @ self.ties.T, ((size, 0), (0, 0)))])
        right = left = self._static_shapes(steps, adjoint=False)
        if not held.is_symmetric:
            left = self._static_shapes(steps * (held.units / held.rows)[:, None], adjoint=True)

        first, count = len(part.kept), len(modes.rigid)
        self.modal = np.arange(first, first + count)
        self.physical = np.delete(np.arange(len(part.boundary) + count), self.modal)

        def basis(static: Array, modal: Array, units: Array) -> Array:
            """Return all shapes in the order of z, with exact zeros and ones on the boundary."""
            modal = np.where(modes.rigid, clean_columns(modal, CANCELLED), modal)
            shapes = np.hstack([static[:, :first], modal, static[:, first:]])[:d] * units[:d, None]
            shapes[part.boundary] = np.eye(shapes.shape[1])[self.physical]
            return shapes

        self.right = basis(right, modes.right, held.units)
        self.left = basis(left, modes.left, held.rows)
        self.order = self.right.shape[1]
        self.free = self.order - len(self.ties)

    def _static_shapes(self, loads: Array, adjoint: bool = False) -> Array:
        """Return scaled deflections with the boundary held, and inertia relief if it can move."""
        modes, solver = self.modes, self.part.solver
        M, solve = modes.scaled.M, solver.solve
        right, left = modes.right[:, modes.rigid], modes.left[:, modes.rigid]
        if adjoint:
            M, solve, right, left = M.T, solver.solve_adjoint, left, right
        if not loads.any():
            return np.zeros(loads.shape)
        x = solve(loads - M @ (right @ (left.T @ loads)))
        return clean_columns(x - right @ (left.T @ (M @ x)), RIGID)

    def _residual(self, forces: Array) -> Array:
        """Return the static deflection of the modes left out, under forces on q."""
        held, modes, size = self.part.held, self.modes, self.part.size
        loads = np.zeros((len(held.rows), forces.shape[1]))
        loads[:size] = forces * held.rows[:size, None]
        loads[self.part.boundary] = 0
        x, elastic = self._static_shapes(loads), ~modes.rigid
        shares = np.linalg.solve(modes.squares[elastic][:, elastic], modes.left.T[elastic] @ loads)
        x = cancelled(x - modes.right[:, elastic] @ shares, max_abs(x, 0), CANCELLED)
        x[self.part.boundary] = 0
        return (x * held.units[:, None])[: len(self.right)]

    def _rigid_motions(self) -> Shapes:
        """Return the rigid-body modes of the whole part, as values of z."""
        part, size = self.part, self.part.size
        loose = self.modal[self.modes.rigid]

        def on_z(scaled: Array, units: Array, momenta: Array) -> Array:
            """Return the motions' values on the boundary, and their shares of the loose modes."""
            q = clean_columns(scaled, CANCELLED)[:size] * units[:size, None]
            z = np.zeros((self.order, q.shape[1]))
            z[self.physical], z[loose] = q[part.boundary], momenta.T @ q
            return z

        return Shapes(
            on_z(part.rigid.right, part.whole.units, self.M.T @ self.left[:size, loose]),
            on_z(part.rigid.left, part.whole.rows, self.M @ self.right[:size, loose]),
        )

    def _undamped(self, motions: Shapes, G: Matrix) -> Shapes:
        """Return the combinations of the rigid-body modes on which a scaled G has no force."""
        rigid = self.part.rigid

        def hardly_resisted(G: Matrix, shapes: Array) -> Array:
            """Return the weights of the combinations that meet only small forces."""
            _, values, axes = np.linalg.svd(G @ shapes, full_matrices=False)
            return axes[values <= NOISE_CEILING * np.linalg.norm(abs(G) @ np.abs(shapes))].T

        # A shape that rounding has bent meets small forces too, but those do no work.
        weights = Shapes(hardly_resisted(G, rigid.right), hardly_resisted(G.T, rigid.left))
        right, left = rigid.right @ weights.right, rigid.left @ weights.left
        on_left, work, on_right = np.linalg.svd(left.T @ (G @ right))
        terms = np.linalg.norm(np.abs(rigid.left).T @ (abs(G) @ np.abs(rigid.right)))
        damped = np.count_nonzero(work > RIGID * terms)
        right, left = weights.right @ on_right[damped:].T, weights.left @ on_left[:, damped:]
        if self.part.whole.is_symmetric and max_abs(right @ right.T - left @ left.T) < ACCURATE:
            left = right  # they differ by rounding, which would make K unsymmetric
        return Shapes(motions.right @ right, motions.left @ left)

    def _equations(self, ratios: Array | None) -> tuple[Array, Array, Array]:
        """Return M, G and K."""
        part, modal, is_loose = self.part, self.modal, self.modes.rigid
        shapes = self.right[: part.size], self.left[: part.size]
        M, K = projected(self.M, *shapes), projected(self.K, *shapes)
        # The static shapes do no work on the elastic modes.
        K[modal[~is_loose]] = K[:, modal[~is_loose]] = 0
        M[np.ix_(modal, modal)] = np.eye(len(modal))
        K[np.ix_(modal, modal)] = self.modes.squares
        rigid = self._rigid_motions()
        is_projected = ratios is None and part.rayleigh is None
        undamped = self._undamped(rigid, part.whole.G) if is_projected else rigid
        sides = (self.right, part.held.units), (self.left, part.held.rows)
        lengths = (max_abs(X[: part.size] / units[: part.size, None], 0) for X, units in sides)
        strains, rates = zip(*map(_relative_motions, rigid, undamped, lengths), strict=True)
        K = projected(K, *strains, level=ROUNDING)
        if ratios is not None:
            G = projected(_modal_damping(M, K, self.free, ratios), *rates, level=ROUNDING)
        elif part.rayleigh is not None:
            G = part.rayleigh[0] * M + part.rayleigh[1] * K
        else:
            # The dampers of a rotor may ignore a tilt that its gyroscopic terms do not.
            ignored = self._undamped(rigid, part.whole.G + part.whole.G.T).right
            is_internal = part.whole.is_symmetric and ignored.shape == rigid.right.shape
            dampers = (self.G + self.G.T) / 2 * is_internal
            G = projected(projected(dampers, *shapes), *strains, level=ROUNDING)
            G += projected(projected(self.G - dampers, *shapes), *rates, level=ROUNDING)
        return M, G, K

    def _outputs(self, static: Array, with_G: bool) -> Sensors:
        """Return the sensors on z, with what the modes left out add."""
        size, own = self.part.size, self.part.mechanism.readings()
        q = self.right[:size]
        # x = right z + lagging z' + inertial z'' + static u. Those two terms act at once on the
        # constraint forces and on coordinates without mass. Elsewhere they spoil the roll-off.
        lagging, inertial = np.zeros(self.right.shape), np.zeros(self.right.shape)
        forces = clean_product(self.G, q) * with_G
        if max_abs(own.Cp[:, size:]):
            lagging[size:] = -self._residual(forces)[size:]
            inertial[size:] = -self._residual(self.M @ q)[size:]
        if self.part.rayleigh is None:
            lagging[:size] = -self._residual(forces * (max_abs(self.M, 1) == 0)[:, None])[:size]
        Cp, Cv, Ca = (clean_product(X, self.right, CANCELLED / 100) for X in own[:3])
        Cv = Cv + own.Cp @ lagging
        Ca = Ca + own.Cp @ inertial + own.Cv @ lagging
        return Sensors(Cp, Cv, Ca, dense(own.Du) + own.Cp @ static)

    def truncation(self, ratios: Array | None) -> Truncation:
        """Return the small model, with modal damping `ratios` in place of G if they are given."""
        size, static = self.part.size, self._residual(self.B)
        B = clean_product(self.left[:size].T, self.B, CANCELLED / 100)
        equations = [*self._equations(ratios), B]
        sensors = self._outputs(static, with_G=ratios is None)
        arguments = small_model(self.part.mechanism, equations, sensors, self.left.T, self.ties)
        # What the digits of the mesh left in doubt has been decided.
        arguments = arguments._replace(tol=DEFAULT_TOL)
        return Truncation(arguments, self.right[:size], static[:size], self._labels())

    def _labels(self) -> list[str]:
        """Return the boundary's own labels, and mode[0], mode[1] and so on for the rest of z."""
        boundary = [self.part.labels[index] for index in self.part.boundary]
        modes = [label for label in numbered("mode", self.order) if label not in boundary]
        first, count = len(self.part.kept), len(self.modal)
        labels = boundary[:first] + modes[:count] + boundary[first:] + modes[count:]
        return labels[: self.order]


# Exact rigid-body modes. The projection leaves the rounding of the mesh in K and G, which is far
# above their own. So they are made to act only on the motion relative to a rigid one.


def _relative_motions(rigid: Array, undamped: Array, lengths: Array) -> tuple[Array, Array]:
    """Return the maps from z to what is left of it without its rigid, or its undamped, motion.

    That motion is the one that agrees with z on some reference coordinates. `lengths` weigh z.
    """

    def normalized(motions: Array, level: float) -> tuple[Array, Array]:
        """Return motions that each move one reference coordinate by one, and those coordinates."""
        references = pivots(motions)
        motions = clean_columns(motions @ np.linalg.inv(motions[references]), level)
        motions[references] = np.eye(len(references))
        return motions, references

    def relative_to(motions: Array) -> Array:
        """Return the map for some motions."""
        motions, references = normalized(motions, ROUNDING)
        unit = np.eye(len(lengths))
        return unit - (motions * lengths[references] / lengths[:, None]) @ unit[references]

    rigid, references = normalized(rigid * lengths[:, None], SAFELY_NONZERO)
    undamped = normalized(undamped * lengths[:, None], SAFELY_NONZERO)[0]
    rigid[:, pivots(undamped[references])] = undamped  # so that K and G agree on those
    return relative_to(rigid), relative_to(undamped)


def _modal_damping(M: Array, K: Array, free: int, ratios: Array) -> Array:
    """Return the G that gives the small model's own modes these ratios. The last one repeats.

    Coordinates past `free` are supports. The modes are damped in their motion relative to the
    static shapes of those.
    """
    own = MechanismArguments(M[:free, :free], None, K[:free, :free])
    scaled = ScaledMechanism(parse_mechanism(own, 0, 1.0))
    try:
        modes = on_lowest_modes(partial(undamped_modes, scaled), free)  # M may be singular
    except TooFewModesError:
        return np.zeros(M.shape)
    shapes, squares = modes.right * scaled.units[:, None], np.diag(modes.squares)
    ratios = cut_or_hold(ratios, len(squares))
    amplitudes = shapes.T @ M[:free]
    amplitudes[:, free:] = shapes.T @ K[:free, free:] / np.where(squares, squares, np.inf)[:, None]
    G = amplitudes.T * (2 * ratios * np.sqrt(np.abs(squares))) @ amplitudes
    return (G + G.T) / 2
