"""The equilibrium of a nonlinear mechanism that is nearest to a guess, by Newton's method.

Every iterate lies on the constraints. The constraint forces and the inputs take up as much of the
load as they can, and the position moves only for the rest, by the shortest step in the metric of
the masses. Steps are cut until the linear prediction holds along them, so the search does not
leap to another equilibrium, and finds unstable ones as readily as stable ones.

Newton's method can stall where the stiffness changes sign, as when a guess compresses a cable.
The machine is then left to settle, by steps that go with the forces, to a stable equilibrium.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.linalg import norm

from ..errors import DescriptorError
from ..linalg.matrices import Array, max_abs
from ..linalg.thresholds import BALANCED, DEFAULT_TOL, EPSILON, LEAKAGE, RESOLVED, ROUNDING
from .derivatives import OUTSIDE_DOMAIN, Derivative
from .equations import MachineEquations, Point
from .expansion import Expansion, Span, coordinate_weights

_MOST_STEPS = 200
_MOST_HALVINGS = 30
_MARGIN = ROUNDING / EPSILON  # on an estimate of rounding, before a force counts as unbalanced
_FAST = 0.03  # after a step that leaves this share of the residual, the derivatives serve again

_State = TypeVar("_State")


class _Balance(NamedTuple):
    """The forces at a point on the constraints, each divided by its coordinate's weight."""

    point: Point
    constraints: Span
    unbalanced: Array  # what the constraint forces cannot take up
    terms: Array  # the sum of the moduli of the applied and the constraint forces


class _Step(NamedTuple):
    """One step of Newton's method."""

    q: Array
    u: Array
    change: Array  # of the unbalanced force, as predicted
    measure: Array  # maps a force to the motion that it calls for, as in Deuflhard's test
    drag: Array  # the force of the springs that hold back a settling machine


def find_equilibrium(
    equations: MachineEquations,
    guess: Array,
    velocity: Array,
    inputs: Array | None,
    fixed: list[int],
    labels: list[str],
) -> Point:
    """Return the point without acceleration that is nearest to the guess.

    The coordinates in `fixed` keep their values. Inputs that are None are solved for.
    """
    search = _Search(equations, guess, velocity, inputs, fixed)
    # Distance is weighted by mass, so what has none, such as a coil's current, moves first.
    massive = np.flatnonzero(equations.mass(guess).diagonal() != 0).tolist()
    if not {*massive} <= {*fixed} and len({*massive, *fixed}) < equations.coordinates:
        with suppress(DescriptorError):  # the constraints may need the masses to move
            held = _Search(equations, guess, velocity, inputs, massive + fixed)
            if held.has_found(balance := held.run()):
                return held.without_rounding(balance)
    if search.has_found(balance := search.run()):
        return search.without_rounding(balance)
    settling = _Search(equations, guess, velocity, inputs, fixed, settles=True)
    if settling.has_found(settled := settling.run()):
        return settling.without_rounding(settled)

    excess = search.excess(balance)
    worst = int(np.argmax(np.abs(balance.unbalanced) * (excess >= min(1, excess.max()))))
    force = balance.unbalanced[worst] * search.weights[worst]
    finding = f"a force of {force:.4g} on {labels[worst]} is left unbalanced"
    if search.runs_away:
        finding = f"the force on {labels[worst]} only fades as the position runs away"
    advice = ["Give a better guess"]
    if fixed:
        advice.append("fix fewer coordinates")
    if inputs is not None and len(inputs):
        advice.append("leave out inputs to have them solved for")
    kind = "steady motion" if velocity.any() else "equilibrium"
    raise DescriptorError(
        f"There is no {kind} near this position: {finding}. {', or '.join(advice)}."
    )


def _followed(
    trial: Callable[[float], tuple[_State, Array]], residual: Array, change: Array, halvings: int
) -> _State | None:
    """Return the state after the longest share of a step along which the residual is as predicted.

    `trial` gives the state and the residual for a share. The whole step should add `change`.
    """

    def tried(share: float) -> tuple[_State | None, float]:
        with suppress(*OUTSIDE_DOMAIN), np.errstate(all="ignore"):
            state, found = trial(share)
            return state, float(norm(found - residual - share * change) / norm(share * change))
        return None, np.inf

    for share in 0.5 ** np.arange(halvings + 1):
        state, miss = tried(share)
        # A long step can end well by chance, a whole turn further on, so look along it too.
        if miss <= RESOLVED:
            return state
        if miss <= 0.5 and all(tried(part * share)[1] <= 0.5 for part in (0.1, 0.4)):
            return state
    return None


class _Search:
    """One search, with the derivatives that it last took."""

    def __init__(
        self,
        equations: MachineEquations,
        guess: Array,
        velocity: Array,
        inputs: Array | None,
        fixed: list[int],
        settles: bool = False,
    ) -> None:
        """Set the weights, and put the guess on the constraints."""
        self.equations, self.guess, self.velocity = equations, guess, velocity
        self.solves_inputs = inputs is None and equations.inputs > 0
        self.is_free = ~np.isin(np.arange(equations.coordinates), fixed)
        self.near = Expansion(equations, guess)
        self.weights = coordinate_weights(equations.mass(guess), self.near.constraint_rows(guess))
        self.violation = np.abs(equations.constraint(guess))
        q = self._assembled(guess)
        self.near = Expansion(equations, q)
        self.start = self._balance(q, self._first_inputs(q) if inputs is None else inputs)
        self.settles, self.runs_away = settles, False
        self.terms = self.start.terms  # of the weighted forces, where K was last taken
        self.rounding = EPSILON * self.terms
        self.reach = np.inf  # the longest weighted step of a settling machine
        self.input_terms = np.zeros(equations.coordinates)
        self.B: Array | None = None
        self.K: Derivative | None = None

    # The constraints

    def _tangents(self, q: Array) -> Span:
        """Return the weighted J, split for the coordinates that may move."""
        J = self.near.constraint_rows(q)[: len(self.violation)] / self.weights
        return Span.of(J[:, self.is_free], Span.of(J).lengths)

    def _step(self, weighted: Array) -> Array:
        """Return the step in all coordinates for a weighted step in the free ones."""
        step = np.zeros(len(self.weights))
        step[self.is_free] = weighted
        return step / self.weights

    def _assembled(self, q: Array) -> Array:
        """Return the position on the constraints that the method of Gauss and Newton finds."""
        equations = self.equations
        if not len(self.violation):
            return q

        def trial(q: Array, step: Array, lengths: Array, share: float) -> tuple[Array, Array]:
            moved = equations.moved(q, share * step)
            return moved, equations.constraint(moved) / lengths

        for _ in range(_MOST_STEPS):
            g, tangents = equations.constraint(q), self._tangents(q)
            # An angle of zero is rounded like any other, so the scale is no less than RESOLVED.
            reach = norm(self.weights * (equations.sizes(q) + RESOLVED))
            lengths = np.where(np.isinf(tangents.lengths), 0.0, tangents.lengths)
            lengths[lengths == 0] = lengths.max()
            terms = np.abs(self.near.J.value) @ equations.sizes(q) + self.violation
            is_met = np.abs(g) <= BALANCED * terms + LEAKAGE * lengths * reach
            basis = tangents.left[:, : len(tangents.values)]
            residual = g / tangents.lengths
            change = -basis @ (residual @ basis)
            if not change.any() or (np.abs(g) <= EPSILON * terms).all():
                break
            along = partial(trial, q, self._step(-tangents.solution(g)), tangents.lengths)
            moved = _followed(along, residual, change, 0 if is_met.all() else _MOST_HALVINGS)
            if moved is None:
                break
            q = moved
        if not is_met.all():
            row = int(np.argmax(~is_met))
            advice = "" if self.is_free.all() else ", or fix fewer coordinates"
            raise DescriptorError(
                f"The constraints cannot be met near this position: constraint {row} stays at "
                f"{g[row]:.4g}. Give a better guess, away from any singular pose{advice}."
            )
        return q

    # The forces

    def _first_inputs(self, q: Array) -> Array:
        """Return zeros, and ones for inputs that act only away from zero, as rotor speeds do."""
        u = np.zeros(self.equations.inputs)
        force = partial(self.equations.force, q, self.velocity)
        at_zero = force(u)

        def change(inputs: Array) -> float:
            with suppress(*OUTSIDE_DOMAIN), np.errstate(all="ignore"):
                return float(norm(force(inputs) - at_zero))
            return np.nan

        for index, unit in enumerate(np.eye(len(u))):
            whole = change(unit)
            # A square gives a quarter of the force for half the input. A root has no left side.
            is_flat = whole > max(3 * change(unit / 2), BALANCED * norm(at_zero))
            u[index] = is_flat or (whole > 0 and np.isnan(change(-EPSILON * unit)))
        return u

    def _balance(self, q: Array, u: Array) -> _Balance:
        """Return the forces, with the constraint forces of least norm."""
        rows = self.near.constraint_rows(q) / self.weights
        force = self.equations.force(q, self.velocity, u) / self.weights
        span = Span.of(rows)
        reactions, free = span.combination(force), span.null_space
        terms = np.abs(force) + np.abs(reactions) @ np.abs(rows)
        return _Balance(Point(q, self.velocity, u, reactions), span, free @ (force @ free), terms)

    def excess(self, balance: _Balance, strictly: bool = False) -> Array:
        """Return each unbalanced force over what is allowed: rounding, and a share of its terms.

        The measured noise is only a bound, so a search judges `strictly` while it makes progress.
        """
        free = balance.constraints.null_space
        share = ROUNDING if strictly else BALANCED
        allowed = share * (balance.terms + self.input_terms)
        allowed += EPSILON * self.terms if strictly else _MARGIN * self.rounding
        allowed = np.abs(free @ free.T) @ allowed + RESOLVED * allowed.max()
        return np.abs(balance.unbalanced) / np.where(allowed > 0, allowed, np.inf)

    def has_found(self, balance: _Balance) -> bool:
        """Tell whether a run has ended at an equilibrium."""
        # A machine may settle into a pole of the force, where rounding seems to explain any force.
        if self.settles and norm(balance.unbalanced) > RESOLVED * norm(self.start.unbalanced):
            return False
        return bool(self.excess(balance).max() <= 1 and not self.runs_away)

    def _input_matrix(self, point: Point) -> Array:
        """Return the weighted B, with no columns if the inputs are given."""
        if not self.solves_inputs:
            return np.zeros((len(self.weights), 0))
        if self.B is None:
            self.B = -self.near.derivative("force", "u", point).matrix.value / self.weights[:, None]
        self.input_terms = np.abs(self.B) @ np.abs(point.u)
        return self.B

    def _stiffness(self, balance: _Balance) -> tuple[Array, float]:
        """Return the weighted K, and the size below which its singular values mean nothing."""
        point = balance.point
        if self.K is None:
            self.near = Expansion(self.equations, point.q)
            self.K = self.near.derivative("force", "q", point)
            # Terms that cancel inside the force, as in a spinning top, show in its derivatives.
            self.hidden_terms = np.zeros(len(self.weights))
            for name in ("v", "u"):
                if (values := getattr(point, name)).any():
                    slopes = self.near.derivative("force", name, point).matrix.value
                    self.hidden_terms += np.abs(slopes) @ np.abs(values)
        value, error = self.K.matrix
        # The forces at the guess are no measure: a hardening spring makes them far too large.
        way = np.abs(self.equations.difference(point.q, self.guess))
        terms = np.abs(value) @ (self.equations.sizes(point.q) + way) + self.hidden_terms
        self.terms = balance.terms + terms / self.weights
        self.rounding = EPSILON * self.terms + self.K.noise / self.weights
        scales = np.outer(self.weights, self.weights)
        return value / scales, float(norm((error * (value != 0) + ROUNDING * abs(value)) / scales))

    def _newton_step(self, balance: _Balance) -> _Step:
        """Return the step that would balance the forces if the equations were linear."""
        point, free = balance.point, balance.constraints.null_space
        B = self._input_matrix(point)
        strengths = norm(B, axis=0)
        driven = Span.of(B.T @ free, np.where(strengths > 0, strengths, np.inf))
        undriven = free @ driven.null_space
        step, change = np.zeros(len(self.weights)), np.zeros(len(self.weights))
        measure, drag = free.T, np.zeros(len(self.weights))
        # The inputs go first, since the stiffness depends on the load that they carry.
        if norm(balance.unbalanced @ undriven) > 0.9 * norm(balance.unbalanced):
            K, least = self._stiffness(balance)
            tangents = self._tangents(point.q).null_space
            springs = 0.0
            if self.settles:  # tie each mass to where it is, for a stable step within reach
                springs = -np.linalg.eigvalsh(free.T @ (K + K.T) @ free).min(initial=0.0)
                springs += norm(balance.unbalanced @ undriven) / self.reach
                K = K + springs * np.eye(len(K))
            left, values, right = np.linalg.svd(undriven.T @ K[:, self.is_free] @ tangents, False)
            gains = 1 / np.where(values > least, values, np.inf)
            step = self._step(tangents @ (balance.unbalanced @ undriven @ left * gains @ right))
            change = -K @ (self.weights * step)
            drag = springs * free @ (self.weights * step @ free)
            if step.any():  # or a stiff spring would hide the progress along the soft directions
                measure = (undriven @ left * gains).T
                if self.settles:  # only the force along the step does work
                    measure = (self.weights * step)[None]
        more = np.zeros(len(point.u))
        if self.solves_inputs:
            more = driven.combination((B @ point.u - balance.unbalanced - change) @ free) - point.u
            change += B @ more
        return _Step(step, more, free @ (change @ free), measure, drag)

    def _trial(self, balance: _Balance, step: _Step, share: float) -> tuple[_Balance, Array]:
        """Return the forces after a share of a step, and the measure of the unbalanced one."""
        q = balance.point.q
        if step.q.any():
            q = self._assembled(self.equations.moved(q, share * step.q))
        found = self._balance(q, balance.point.u + share * step.u)
        return found, step.measure @ (found.unbalanced - share * step.drag)

    def run(self) -> _Balance:
        """Return the point at which the unbalanced force is rounding, or cannot be made smaller."""
        balance, lengths = self.start, []
        for _ in range(_MOST_STEPS):
            if self.excess(balance, strictly=True).max() <= 1:
                break
            is_fresh = self.B is None and self.K is None
            step = self._newton_step(balance)
            is_near = self.excess(balance).max() <= 1
            found = None
            if norm(step.change) > DEFAULT_TOL * norm(balance.unbalanced):
                halvings = _MOST_HALVINGS if is_fresh and not is_near else 0
                along = partial(self._trial, balance, step)
                residual, change = step.measure @ balance.unbalanced, step.measure @ step.change
                found = _followed(along, residual, change, halvings)
            if found is None and (is_fresh or is_near):
                break
            if found is None or norm(found.unbalanced) > _FAST * norm(balance.unbalanced):
                self.B = self.K = None
            if found is not None:
                moved = self.equations.difference(found.point.q, balance.point.q)
                lengths.append(norm(moved))
                if taken := float(norm(self.weights * moved)):
                    is_cut = taken < 0.75 * norm(self.weights * step.q)
                    is_known = np.isfinite(self.reach) and not is_cut
                    self.reach = max(2 * taken, self.reach if is_known else 0.0)
                balance = found
        last = np.array([length for length in lengths if length > 0][-6:])
        has_faded = norm(balance.unbalanced) <= BALANCED * norm(self.start.unbalanced)
        keeps_going = len(last) == 6 and (last[1:] > 0.95 * last[:-1]).all()
        self.runs_away = bool(keeps_going and (has_faded or self.excess(balance).max() <= 1))
        return balance

    def without_rounding(self, balance: _Balance) -> Point:
        """Return the point with exact zeros for the values that are only rounding."""
        q, v, u, _ = balance.point
        if len(q) == len(v):
            distance = norm(self.weights * (q - self.guess))
            q = np.where(self.is_free & (self.weights * np.abs(q) <= LEAKAGE * distance), 0.0, q)
        noise = LEAKAGE * max_abs(
            balance.terms + self.input_terms + np.minimum(self.start.terms, self.terms)
        )
        if self.solves_inputs and u.any():
            effects = norm(self._input_matrix(balance.point), axis=0) * np.abs(u)
            u = np.where((effects > 0) & (effects <= noise), 0.0, u)
        self.near = Expansion(self.equations, q)
        balance = self._balance(q, u)
        forces = balance.point.forces
        is_rounding = np.abs(forces) <= noise / balance.constraints.lengths
        return Point(q, v, u, np.where(is_rounding, 0.0, forces))
