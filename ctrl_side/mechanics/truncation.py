"""A small mechanism on the lowest modes, with the static deflection of the others.

This is modal truncation with static correction.

Modes move only the masses that are free. They miss a support that an input moves, and a first-order
coordinate, which has damping but no mass. Each of those gets a shape and a coordinate of its own,
like the constraint and attachment modes of component mode synthesis (Craig and Bampton, 1968).
Those shapes are on the scaled x = (q, λ, μ), with zeros for λ and μ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import block_diag

from ..arguments.values import as_columns
from ..errors import AccuracyWarning, DescriptorError, counted, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import (
    Array,
    Matrix,
    cut_or_hold,
    dense,
    identity,
    is_exactly_symmetric,
    max_abs,
    pivots,
    rescaled,
)
from ..linalg.rank import cancelled, clean_product
from ..linalg.thresholds import ACCURATE, CANCELLED, LEAKAGE, RIGID, SAFELY_NONZERO
from .mechanism import Mechanism, Sensors
from .parsing import MechanismArguments, mapped_sum
from .rolling import has_rolling_rows, without_velocity_constraints
from .scaled import ScaledLU, ScaledMechanism, Shapes, clean_columns
from .undamped_modes import Undamped, without_mass_or_stiffness

MOST_FIRST_ORDER = 20  # up to this many coordinates with damping and no mass are kept
_SUDDEN = 1e6  # times the largest K/M: a squared frequency at which no mode follows
_PURGES = 2  # each leaves 1/_SUDDEN of the modes' share

ModeFinder = Callable[[ScaledMechanism, int], Undamped]  # gives that many modes to keep


class Truncation(NamedTuple):
    """A truncated model, with the map from its coordinates η back to q."""

    arguments: MechanismArguments  # of the small model
    shapes: Array  # q = shapes @ η + static @ u
    static: Array
    labels: list[str] | None = None  # of η, unless they are all modes


def truncated(
    mechanism: Mechanism, damping: ArrayLike | None, count: int, find: ModeFinder, contacts: int = 0
) -> Truncation:
    """Project the mechanism on the modes that `find` gives, and on the shapes they cannot hold.

    The last `contacts` inputs get residual modes.
    """
    if has_rolling_rows(mechanism):
        return _truncated_rolling(mechanism, damping, count, find)
    scaled = ScaledMechanism(mechanism)
    _, d, p = mechanism.shape
    size = mechanism.coordinates
    require_memory(40.0 * d * (p + count), "truncate()", "Keep fewer modes or inputs.")
    ratios = None if damping is None else parse_ratios(damping, count, scaled)
    projection = _Projection(scaled, count, ratios, contacts, find)
    has_own_damping = ratios is None and projection.rayleigh is None
    warn_of_omissions(projection.modes, mechanism, projection.omits_first_order and has_own_damping)
    M, G, K, B = projection.equations()
    Cp, Cv, Ca, Du = projection.outputs()
    # A tied coordinate that nothing feels is left to the feedthrough.
    free = projection.left.shape[1]
    is_felt = max_abs(np.vstack([G, K, Cv, Ca]), 0)[free:] > 0
    kept = np.append(np.arange(free), free + np.flatnonzero(is_felt))
    ties, order = projection.ties[is_felt], len(kept)
    Du = Du + Cp[:, free:][:, ~is_felt] @ projection.ties[~is_felt]
    static = projection.static + projection.tied[:, ~is_felt] @ projection.ties[~is_felt]
    # Each tied coordinate that remains gets a constraint, and an empty row in M, G, K and B.
    below = ((0, order - free), (0, 0))
    equations = [np.pad(X, below) for X in (M[:, kept], G[:, kept], K[:, kept], B)]
    left = np.pad(projection.left.T * scaled.rows, below)
    sensors = Sensors(Cp[:, kept], Cv[:, kept], Ca[:, kept], Du)
    arguments = small_model(mechanism, equations, sensors, left, ties)
    units = scaled.units[:size, None]
    return Truncation(arguments, projection.right[:size, kept] * units, static[:size] * units)


def _truncated_rolling(
    mechanism: Mechanism, damping: ArrayLike | None, count: int, find: ModeFinder
) -> Truncation:
    """Truncate the body without its velocity constraints, and put those on the small model.

    Their forces μ are further inputs of that body, with residual modes. So are loads along the rows
    of Hq. By reciprocity, the static deflection that is left then does not enter the constraints.
    """
    own, p = mechanism.coefficients, mechanism.shape[2]
    body = without_velocity_constraints(mechanism)
    d, nv = body.shape[1], own.Hv.shape[0]
    Hv, Hq = dense(own.Hv.value), dense(own.Hq.value)
    loads = np.hstack([-Hv.T, Hq.T])
    is_massless = max_abs(own.M.value, 1) == 0
    if not ScaledMechanism(body).is_symmetric or loads[is_massless].any():
        raise DescriptorError(
            "A model that rolls has no undamped modes, so truncate() takes those without Hv. "
            "That needs a symmetric M and K, and a mass on each coordinate in Hv and Hq. Use "
            "control.balanced_reduction on to_ss() instead."
        )
    Cp, Cv, Ca, Du = mechanism.readings()
    direct = np.hstack([dense(Du), dense(Cp[:, d:]), np.zeros((Du.shape[0], nv))])
    body = replace(body.with_loads(loads), sensors=Sensors(Cp[:, :d], Cv[:, :d], Ca[:, :d], direct))
    small, shapes, static, _ = truncated(body, damping, count, find, contacts=2 * nv)
    B, Du = np.asarray(small.B), np.asarray(small.Du)
    ties = 0 if small.H is None else len(np.asarray(small.H))
    small = small._replace(
        B=B[:, :p] if p else None,
        Hv=clean_product(Hv, shapes, CANCELLED),
        Hq=clean_product(Hq, shapes, CANCELLED),
        Bh=np.asarray(small.Bh)[:, :p] if ties else None,
        Cl=np.pad(Du[:, p : p + nv], ((0, 0), (ties, 0))),
        Du=Du[:, :p] if p else None,
    )
    return Truncation(small, shapes, static[:, :p])


def small_model(
    full: Mechanism, equations: list[Array], sensors: Sensors, left: Array, ties: Array
) -> MechanismArguments:
    """Return the arguments of a model with the `equations` M, G, K and B.

    The rows of `left` have combined the full model's equations. The last coordinates are ties @ u.
    """
    (M, G, K, B), (Cp, Cv, Ca, Du), size = equations, sensors, full.coordinates
    offsets = left[:, size : size + full.coefficients.H.shape[0]]
    force = mapped_sum((left[:, :size], full.force), (offsets, full.offset))
    arguments = MechanismArguments(M, G, K, force=force, Cp=Cp, Cv=Cv, Ca=Ca, tol=full.stated_tol)
    if len(ties):
        arguments = arguments._replace(H=np.eye(len(M))[-len(ties) :], Bh=ties)
    return arguments._replace(B=B, Du=Du) if B.shape[1] else arguments


def projected(matrix: Matrix, right: Array, left: Array, *, level: float = RIGID) -> Array:
    """Return leftᵀ matrix right, with zeros where its terms cancel to `level`.

    It is exactly symmetric if the factors make it so.
    """
    result, terms = left.T @ (matrix @ right), np.abs(left).T @ (abs(matrix) @ np.abs(right))
    if np.array_equal(left, right) and is_exactly_symmetric(matrix):
        result, terms = (result + result.T) / 2, (terms + terms.T) / 2
    return cancelled(result, terms, level)


class _Projection:
    """A Petrov-Galerkin projection: x = right z + static u, with equations combined by `left`.

    The coordinates z are the modes, the residual modes, the first-order coordinates, and last those
    that are tied to an input: z = ties @ u takes the place of their equations. `ratios` are modal
    damping ratios that replace G. All arrays are on the scaled x.
    """

    def __init__(
        self,
        scaled: ScaledMechanism,
        count: int,
        ratios: Array | None,
        contacts: int,
        find: ModeFinder,
    ) -> None:
        self.ratios, self.size, self.contacts = ratios, scaled.size, contacts
        self.sensors = scaled.sensors()
        self.rayleigh = scaled.rayleigh_damping()
        first_order = scaled.first_order()
        self.omits_first_order = len(first_order) > MOST_FIRST_ORDER
        if self.omits_first_order or ratios is not None or self.rayleigh is not None:
            first_order = first_order[:0]
        # The springs make the undamped modes exist. `equations` takes them out again.
        self.springs = _holding_springs(scaled, first_order)
        self.scaled = scaled = scaled.stiffened(self.springs)
        self.modes = modes = find(scaled, count)
        self.sudden = _SuddenResponse(scaled)
        self.B = scaled.B.toarray()
        # The static deflection of the modes left out is split up: the tied and the extra shapes
        # take their shares, and the rest is the static correction.
        deflections = modes.residual_deflection(self.B)

        self.first_order = self._first_order_shapes(first_order)
        self.ties, self.tied = self._tied_shapes()
        deflections = deflections - self.tied @ self.ties
        self.residual_squares, residual = self._residual_modes(deflections)
        self.extra = Shapes(*(np.hstack([residual, shapes]) for shapes in self.first_order))
        self.static = self._without(self.extra, deflections)
        right, left = (
            np.where(modes.rigid, clean_columns(shapes, CANCELLED), shapes)
            for shapes in self._with_undamped_motions_apart(modes)
        )
        self.right = np.hstack([right, self.extra.right, self.tied])
        self.left = np.hstack([left, self.extra.left])

    def _with_undamped_motions_apart(self, modes: Undamped) -> Shapes:
        """Return the shapes, with the rigid ones turned so that G ignores as many as it can.

        A free rotor's G acts on its tilts and not on its translations. In mixtures of the two,
        rounding would hide the exact zero poles of the translations.
        """
        right, left, rigid = modes.right.copy(), modes.left.copy(), modes.rigid
        if self.scaled.is_symmetric and self.rayleigh is None and rigid.sum() > 1:
            G = left.T @ (self.scaled.G @ right)
            _, values, axes = np.linalg.svd(np.vstack([G[:, rigid], G[rigid].T]))
            if values[-1] < CANCELLED * values[0]:
                right[:, rigid], left[:, rigid] = right[:, rigid] @ axes.T, left[:, rigid] @ axes.T
        return Shapes(right, left)

    def _on_massless_rows(self, loads: Array) -> Array:
        """Return the loads that act on constraints and on coordinates without mass."""
        return loads * ~self.scaled.has_mass[:, None]

    def _first_order_shapes(self, first_order: Array) -> Shapes:
        """Return independent shapes for the given coordinates, which have damping and no mass."""
        loads = _unit_loads(self.scaled, first_order)
        if self.ratios is None and self.rayleigh is not None and self.rayleigh[1]:
            # Under G = β K, they all have one time constant, and only those that are pushed move.
            loads = self._on_massless_rows(self.B)
            loads[self.size :] = 0
        right, left = self.sudden(loads), self.sudden(loads, adjoint=True)
        if not right.any():
            return Shapes(right[:, :0], left[:, :0])
        on_left, values, on_right = np.linalg.svd(loads.T @ right)  # of the flexibility
        rank = np.count_nonzero(values > CANCELLED * values[0])
        return Shapes(right[:, pivots(on_right[:rank].T)], left[:, pivots(on_left[:, :rank])])

    def _tied_shapes(self) -> tuple[Array, Array]:
        """Return rows that select the inputs which move something at once, and those motions."""
        shapes = self.sudden(self.B * self._on_massless_rows(self.B).any(axis=0))
        shapes = cancelled(self._without(self.first_order, shapes), max_abs(shapes, 0), CANCELLED)
        moving = shapes.any(axis=0)
        return np.eye(shapes.shape[1])[moving], shapes[:, moving]

    def _residual_modes(self, deflections: Array) -> tuple[Array, Array]:
        """Return modes for the share of a support's motion that sensors of its rates would miss.

        The inputs that stand for contact forces get such modes too. This is modal truncation
        augmentation (Dickens, Nakagawa and Wittbrodt, 1997). The result is their squared
        frequencies, and their shapes of unit mass.
        """
        scaled = self.scaled
        supports = self.B[self.size :].any(axis=0) & self.ties.any(axis=0)
        Cp, Cv, Ca, _ = self.sensors
        reads_forces = scaled.mechanism.sensors is not None and max_abs(Cp[:, self.size :])
        if not (scaled.is_symmetric and (max_abs(Cv) or max_abs(Ca) or reads_forces)):
            supports[:] = False
        is_contact = np.arange(len(supports)) >= len(supports) - self.contacts
        is_contact &= self.B.any(axis=0)
        chosen = supports | is_contact
        scale = max_abs(np.where(is_contact, self.B, self.tied @ self.ties), 0)[chosen]
        deflections = self._without(self.first_order, deflections[:, chosen])
        # Without the sudden part, the deflection consists of modes alone.
        deflections = deflections - self.sudden(scaled.K @ self._of_q(deflections))
        # A deflection that is only rounding beside its scale gets no mode.
        shapes = self._of_q(deflections / scale)
        masses, axes = np.linalg.eigh(scaled.typical * shapes.T @ (scaled.M @ shapes))
        kept = masses > ACCURATE**2 * max(float(max_abs(masses)), 1.0)
        shapes = shapes @ (axes[:, kept] * np.sqrt(scaled.typical / masses[kept]))
        squares, axes = np.linalg.eigh(shapes.T @ (scaled.K @ shapes))
        return squares, shapes @ axes

    def _of_q(self, shapes: Array) -> Array:
        """Return the shapes with zeros in place of the constraint forces."""
        return shapes * (np.arange(len(shapes)) < self.size)[:, None]

    def _without(self, shapes: Shapes, deflections: Array) -> Array:
        """Return static deflections less the share that coordinates on the shapes take over."""
        weights = self._of_q(self.scaled.K.T @ shapes.left).T
        shares = np.linalg.solve(weights @ shapes.right, weights @ deflections)
        return deflections - shapes.right @ shares

    def equations(self) -> tuple[Array, Array, Array, Array]:
        """Return M, G, K and B, with a column for each coordinate and a row for each free one."""
        scaled = self.scaled
        right, left = self.first_order
        squares = block_diag(self.modes.squares, np.diag(self.residual_squares))
        count, free, order = len(squares), self.left.shape[1], self.right.shape[1]
        M = np.eye(free, order) * (np.arange(order) < count)
        K = block_diag(squares, left.T @ (scaled.K @ right), np.zeros((0, order - free)))
        K = cancelled(K - projected(self.springs, self.right, self.left), np.abs(K), LEAKAGE)
        B = self._input_matrix()
        G = projected(scaled.G, self.right, self.left)
        if self.ratios is not None:
            ratios = cut_or_hold(self.ratios, count)
            rates = np.sqrt(np.abs(np.diag(squares)))
            G = np.eye(free, order) * (2 * ratios * rates)[:, None]
            # The modes are damped in their motion relative to the static shape of the support.
            signed = 2 * ratios * np.sign(np.diag(squares))
            delays = np.divide(signed, rates, where=rates > 0, out=0 * rates)
            is_support = (self.B[self.size :] @ self.ties.T).any(axis=0)
            G[:, free:] = -delays[:, None] * (B @ self.ties.T) * is_support
        elif self.rayleigh is not None:
            G[:, :free] = self.rayleigh[0] * M[:, :free] + self.rayleigh[1] * K[:, :free]
            G[np.flatnonzero(self.modes.rigid), free:] = 0
        return M, G, K, B

    def _levels(self, count: int) -> Array:
        """Return for each coordinate the share of its terms below which a sum counts as zero.

        A balanced load must not move a rigid-body mode at all, nor a relative sensor see one.
        """
        return CANCELLED * np.pad(self.modes.rigid, (0, count - len(self.modes.rigid)))

    def _input_matrix(self) -> Array:
        """Return the projected B, less the forces that hold the tied shapes."""
        scaled, count = self.scaled, len(self.modes.rigid)
        # Redundant constraints share the load, so all their rows count.
        B, left = rescaled(scaled.mechanism.at(0).B, scaled.rows, 1.0), self.left
        values, terms = (B.T @ left).T, (abs(B.T) @ np.abs(left)).T
        values[count:] -= left[:, count:].T @ (scaled.K @ self.tied) @ self.ties
        return cancelled(values, terms, self._levels(len(values))[:, None])

    def outputs(self) -> Sensors:
        """Return the sensors on the coordinates, with what the modes left out add to positions."""
        scaled, size, free = self.scaled, self.size, self.left.shape[1]
        right, levels = self.right.copy(), self._levels(self.right.shape[1])
        # x = right z + lagging z' + inertial z'' + static u, and x' has at_once z'' in it.
        lagging, at_once = self._under_damping_forces()
        inertial = np.zeros(right.shape)
        count = len(self.modes.rigid)
        if len(right) > size and right.shape[1] > count:
            inertial[size:, count:] = -self._reactions(scaled.M @ right[:, count:])
            right[size:] += self._reactions(self.springs @ right)
            lagging[size:, free:] = clean_columns(lagging[:, free:], CANCELLED)[size:]
        own = self.sensors
        Cp, Cv, Ca = (cancelled(X @ right, abs(X) @ np.abs(right), levels) for X in own[:3])
        Cv = Cv + own.Cp @ lagging
        Ca = Ca + own.Cp @ inertial + own.Cv @ at_once
        return Sensors(Cp, Cv, Ca, own.Du + own.Cp @ self.static)

    def _under_damping_forces(self) -> tuple[Array, Array]:
        """Return how far the dampers deflect the constraints and the modes left out, per unit z'.

        Also return the part of that which follows at once.
        """
        scaled, size, free = self.scaled, self.size, self.left.shape[1]
        at_once = np.zeros(self.right.shape)
        if self.ratios is not None or not max_abs(scaled.G):
            return np.zeros(self.right.shape), at_once
        forces = clean_product(scaled.G, self.right)
        lagging = -self._without(self.extra, self.modes.residual_deflection(forces))
        if self.rayleigh is None and self._on_massless_rows(forces).any():
            at_once = -self.sudden(forces)
            rest = self._without(self.first_order, at_once)
            at_once = cancelled(rest, max_abs(at_once, 0), CANCELLED)
        # Only what follows at once may need the rate of an input. When a tied coordinate jumps,
        # the dampers drag the first-order coordinates along.
        dragged = slice(free - self.first_order.left.shape[1], free)
        friction = projected(scaled.G, self.right, self.left)[dragged]
        jumps = -np.linalg.lstsq(friction[:, dragged], friction[:, free:])[0]
        delayed = (lagging - at_once)[:size, dragged]
        lagging[:size, free:] = at_once[:size, free:] - delayed @ jumps
        return lagging, at_once

    def _reactions(self, loads: Array) -> Array:
        """Return the constraint forces that the loads cause through the modes left out."""
        return clean_columns(self.modes.residual_deflection(loads), CANCELLED)[self.size :]


def parse_ratios(damping: ArrayLike, count: int, scaled: ScaledMechanism) -> Array:
    """Check the argument `damping`, and return one ratio for each mode."""
    values = as_columns(damping, "damping", count)
    if values.shape[1] > 1 or np.iscomplexobj(values) or (values < 0).any():
        raise DescriptorError("damping must be one ratio, or one for each mode, and not negative.")
    if not scaled.is_symmetric:
        raise DescriptorError(
            "damping sets the ratios of real modes, so M and K must be symmetric."
        )
    return np.broadcast_to(values[:, 0], count)


def warn_of_omissions(modes: Undamped, mechanism: Mechanism, omits_first_order: bool) -> None:
    """Warn of what the small model lacks: unstable modes, an offset, slow first-order lags."""
    scaled = modes.scaled
    left_out = modes.unstable_left_out
    if left_out:
        warn(
            f"truncate({len(modes.squares)}) leaves out {counted(left_out, 'unstable mode')}, of "
            "negative stiffness, so the small model hides an instability. Keep more modes.",
            AccuracyWarning,
        )
    if mechanism.offset is not None:
        warn(
            "truncate() leaves the static share of offset out of the outputs. Make it an input "
            "with Bh, whose static gain is kept.",
            AccuracyWarning,
        )
    if omits_first_order:
        friction = np.abs(scaled.G.diagonal()) * ~scaled.has_mass
        if (friction * np.sqrt(max_abs(modes.squares)) > np.abs(scaled.K.diagonal())).any():
            warn(
                "truncate() takes coordinates without mass as static, but some have damping that "
                "makes them slower than the modes kept. Only the static gain is right for those.",
                AccuracyWarning,
            )


# The shapes that the modes cannot hold


@dataclass
class _SuddenResponse:
    """The motion that follows a load at once, before any mode has moved."""

    scaled: ScaledMechanism

    @cached_property
    def _shifted(self) -> tuple[float, ScaledLU]:
        """A huge squared frequency ω², with the factors of K + ω² M."""
        scaled = self.scaled
        mass, stiffness = max_abs(scaled.M, 1)[: scaled.size], max_abs(scaled.stiffness, 1)
        fastest = max_abs(stiffness[mass > 0] / mass[mass > 0])
        square = _SUDDEN * max(float(fastest), scaled.typical)
        solver = ScaledLU.of(scaled.K + square * scaled.M)
        if solver is None:
            raise without_mass_or_stiffness()
        return square, solver

    def __call__(self, loads: Array, adjoint: bool = False) -> Array:
        """Return the undamped response at an infinite frequency, or that of the adjoint model."""
        if not loads.any():
            return np.zeros(loads.shape)
        square, solver = self._shifted
        solve = solver.solve_adjoint if adjoint else solver.solve
        M, size = self.scaled.M.T if adjoint else self.scaled.M, self.scaled.size
        x = solve(loads)
        scale = np.maximum(max_abs(x[:size], 0), max_abs(loads, 0))
        for _ in range(_PURGES):
            x = x - solve(square * (M @ x))
        x[size:] = 0
        return cancelled(x, scale, CANCELLED)


def _unit_loads(scaled: ScaledMechanism, indices: Array) -> Array:
    """Return a column with a unit force for each of these coordinates."""
    return identity(scaled.K.shape[0], True)[:, indices].toarray()


def _holding_springs(scaled: ScaledMechanism, first_order: Array) -> sparse.csr_array:
    """Return a spring for each first-order motion that has none.

    Such are a sealed pressure, and the mean pressure of chambers that leak only into each other.
    The springs define the undamped modes, and the small model takes them out again.
    """
    stiffness = scaled.typical**0.5 * scaled.G.diagonal()[first_order]

    def springs_on(chosen: Array) -> sparse.csr_array:
        """Return a matrix with springs to the ground on the chosen first-order coordinates."""
        indices = first_order[chosen]
        return sparse.csr_array((stiffness[chosen], (indices, indices)), scaled.K.shape)

    is_loose = scaled.K.diagonal()[first_order] == 0
    if not is_loose.all():
        # With a spring on each, a motion is loose if those springs carry its whole load.
        others = np.flatnonzero(~is_loose)
        held = _SuddenResponse(scaled.stiffened(springs_on(np.arange(len(first_order)))))
        flexibility = held(_unit_loads(scaled, first_order[others]))[first_order[others]]
        _, values, axes = np.linalg.svd(np.eye(len(others)) - flexibility * stiffness[others])
        loose = axes[values <= SAFELY_NONZERO].T
        is_loose[others[pivots(loose)]] = True
    return springs_on(is_loose)
