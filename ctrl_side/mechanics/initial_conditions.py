"""The position and velocity from which a run of a mechanism starts.

There is one rule. The user states the position and velocity just before the first input is applied.
The load then jumps from zero as it would at any later sample: momentum is conserved, and what has
no mass or damping follows at once. The rule takes three steps:

1. `stated_state` fills in what the user left open, and checks the rest against the constraints.
2. `Instant.after_jump` applies the load, by the initial value theorem (jumps.py).
3. `zoh_start`, `trapezoidal_start` or `smooth_start` turns the result into the samples x0 and x1 of
   the scheme, as (entry, trace, 2).

Under a difference scheme, x1 comes from the equation of motion over half a step, with
x'' = 2 (x1 - x0 - h v) / h². That keeps the order of the scheme, and newmark's stability on stiff
modes. `applied` are the gains of a feedback that this run adds; `instant.gains` includes them.

Vectors are (entry, trace), over all the unknowns x = (q, λ, μ). NaN stands for "solve for this".
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..equations.coefficients import Gains
from ..errors import DescriptorError, equations_named, warn
from ..linalg.matrices import Array, Matrix, assemble, dense, identity, max_abs, rescaled, zeros
from ..linalg.null_space import LeftNullSpace
from ..linalg.rank import cancelled, clean_product, main_entries
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import CANCELLED, ROUNDING
from ..simulation import starts
from ..simulation.forcing import Forcing, read_held
from ..simulation.request import Start
from ..simulation.starts import Conditions, StartSolver
from .differences import Differences
from .hold import HeldStart, sampled_drive
from .jumps import Expansion, Jump
from .mechanism import Bordered, Mechanism
from .orders import Orders
from .schemes import Scheme


class State(NamedTuple):
    """The unknowns x and their rates."""

    position: Array
    velocity: Array


class Residuals(NamedTuple):
    """By how much uniform motion misses some equations, on the first three samples."""

    now: Array
    next: Array
    last: Array
    terms: Array  # the sum of the moduli of their terms

    @property
    def slope(self) -> Array:
        """2 dt times their rate at the first sample, by a one-sided difference."""
        return 4 * self.next - self.last - 3 * self.now

    @property
    def curvature(self) -> Array:
        """dt² times their second derivative."""
        return self.last - 2 * self.next + self.now


class Instant:
    """A mechanism at the first sample of a run. `gains` are those of a closed loop, if any.

    Its methods take `rows`, a matrix whose rows are combinations of the equations.
    """

    def __init__(
        self, forcing: Forcing, mechanism: Mechanism, dt: float, scheme: Scheme, gains: Gains | None
    ) -> None:
        self.forcing, self.mechanism = forcing, mechanism
        self.dt, self.scheme, self.gains = dt, scheme, gains
        self.step, self.size = forcing.request.first, mechanism.shape[1]
        self.matrices = mechanism.at(self.step)
        self.units = forcing.plan.recurrence.units[: self.size]
        self.commands = forcing.inputs(0, 1)[..., 0]
        self.inputs = self.applied(0)
        self.orders = mechanism.orders
        if not mechanism.constant and self.step != mechanism.n0:
            self.orders = Orders.of(*self.matrices[:3], self.orders.forces, mechanism.tol)
        self.multipliers = self.orders.multipliers.mask & mechanism.memoryless
        # A start need not meet redundant constraints, nor the others better than they agree.
        forces = np.ones(self.orders.forces, bool)
        self.is_independent = np.append(forces, mechanism.independent_rows)
        self.precision = mechanism.stated_tol or mechanism.tol
        if mechanism.redundant is not None:
            self.precision = max(self.precision, mechanism.redundant.precision)

    def applied(self, later: int) -> Array:
        """Return what the inputs apply to the mechanism, `later` steps on, without feedback."""
        series = self.mechanism.series
        if series is None:
            return self.forcing.inputs(later, 1)[..., 0]
        drive = sampled_drive(series, self.dt)
        state = np.zeros((len(drive.delta), 1))
        for step in range(later + 1):
            u = self.forcing.inputs(step, 1)[..., 0]
            force = drive.C @ state + drive.D @ u
            state = state + drive.delta @ state + drive.B @ u
        return force[: self.mechanism.shape[2]]

    # The jump

    def after_jump(self, state: State, inputs: Array) -> State:
        """Return the state once the load and these inputs have set in, with its multipliers."""
        if self.expansion is None:
            return state
        # The second pass sees how time-varying coefficients act on what has jumped in the first.
        for _ in range(1 if self.mechanism.constant else 2):
            jump = self.expansion.jump(self._unbalanced_load(state, inputs))
            position = cancelled(state.position + jump.position, np.abs(state.position))
            state = State(position, state.velocity + jump.velocity)
        return state

    def unit_jump(self) -> Jump:
        """Return what a unit step of each input changes at once."""
        if self.expansion is None:
            return Jump(*np.zeros((4, self.size, len(self.inputs))))
        return self.expansion.jump([dense(self.matrices.B)])

    @cached_property
    def expansion(self) -> Expansion | None:
        """What gives the jumps. None if nothing jumps, or only feedback determines the motion."""
        expand = partial(Expansion.of, self.mechanism, self.matrices[:3], self.orders, self.step)
        if self.orders.is_ordinary:
            return None
        return self.forcing.problem.cached("jumps", expand) if self.mechanism.constant else expand()

    def _unbalanced_load(self, state: State, inputs: Array) -> list[Array]:
        """Return the load that uniform motion leaves unbalanced, and its first two derivatives."""
        h, mechanism = self.dt, self.mechanism
        residuals = self.residuals(identity(mechanism.shape[0], mechanism.is_sparse), state, inputs)
        has_steady_load = self.scheme.is_exact or mechanism.load is None
        if mechanism.constant and self.scheme.holds_input and has_steady_load:
            return [residuals.now, -clean_product(self.matrices.K, state.velocity)]
        first = cancelled(residuals.slope, residuals.terms) / (2 * h)
        second = cancelled(residuals.curvature, residuals.terms) / h**2
        # A velocity that is tangent to a constraint leaves no slope there. What the differences
        # show is then their own error, which also tells that of the curvature.
        places, rows = self.orders.constraints
        error, curvature = rows @ first, rows @ second
        is_tangent = np.abs(error) <= h * np.abs(curvature)
        change = np.where(is_tangent, 3 * error / h, 0.0)
        if not self.scheme.holds_input:  # inputs may jump, so take them over one step only
            is_driven = self.has_input(rows)[:, None]
            over_one_step = 2 * (rows @ (residuals.next - residuals.now)) / h**2
            change = np.where(is_driven, over_one_step - curvature, change)
            is_tangent = is_tangent | is_driven
        first[places] -= error * is_tangent
        second[places] += change
        return [residuals.now, first, second]

    # The equations on the first samples

    def load(self, later: int, inputs: Array | None = None) -> tuple[Array, Array]:
        """Return force + B u, `later` steps on, and the sum of the moduli of its terms."""
        B = self.mechanism.at(self.step + later).B
        u = self.applied(later) if inputs is None else inputs
        load, terms = B @ u, abs(B) @ np.abs(u)
        if self.mechanism.load is None:
            return load, terms
        rows, count = slice(0, B.shape[0]), 1 if self.scheme.is_exact else later + 1
        force = read_held(self.mechanism.load, self.step, count, lambda _: 1, rows)[0][:, -1:]
        return load + force, terms + np.abs(force)

    def offsets_in(self, load: Array) -> Array:
        """Return the part of a load that moves the constraints, with zeros for the forces."""
        return load * (np.arange(len(load)) >= self.orders.forces)[:, None]

    def residuals(self, rows: Matrix, state: State, inputs: Array) -> Residuals:
        """Return by how much motion at a constant velocity misses these equations."""
        values, total = [], np.zeros(1)
        for later in range(3):
            _, G, K, _ = self.mechanism.at(self.step + later)
            is_held = self.scheme.holds_input or later == 0
            load, terms = self.load(later, inputs if is_held else None)
            moved = state.position + later * self.dt * state.velocity
            terms = abs(rows) @ (terms + abs(G) @ np.abs(state.velocity) + abs(K) @ np.abs(moved))
            values.append(cancelled(rows @ (load - G @ state.velocity - K @ moved), terms))
            total = total + terms
        return Residuals(values[0], values[1], values[2], total)

    def has_input(self, rows: Matrix) -> Array:
        """Return a mask of the rows in which an input occurs."""
        return max_abs(clean_product(rows, self.matrices.B), 1) > 0

    def independent(self, equations: LeftNullSpace) -> Matrix:
        """Return the rows for one group of `Orders`, without the redundant constraints."""
        return equations.weights[np.flatnonzero(self.is_independent[equations.rows])]

    def binding(self, rows: Matrix) -> Matrix:
        """Return the rows that bind the start. Under feedback, those with an input bind that."""
        return rows if self.gains is None else rows[np.flatnonzero(~self.has_input(rows))]

    @cached_property
    def constraints(self) -> Matrix:
        """The rows of the constraints on position that keep their form over three samples."""
        rows = self.binding(self.independent(self.orders.constraints))
        if not self.mechanism.constant:
            for later in (1, 2):
                M_and_G = np.hstack(self.mechanism.at(self.step + later)[:2])
                rows = rows[max_abs(clean_product(rows, M_and_G), 1) == 0]
        return rows

    def equilibrium(self, rows: Matrix, load: Array, terms: Array, later: int = 0) -> Conditions:
        """Return the conditions rows @ (K x - load) = 0, with K as it is `later` steps on."""
        matrix = clean_product(rows, self.mechanism.at(self.step + later).K)
        return Conditions.equilibrated(matrix, rows @ load, abs(rows) @ terms, self.units)

    def fill(self, conditions: Conditions, x: Array, project: bool = False) -> tuple[Array, Array]:
        """Solve for the NaN entries, and also return a mask of the conditions that fail.

        Where there is a choice, the unknowns with mass or damping stay nearest to zero.
        """
        order = [(np.flatnonzero(~self.mechanism.memoryless), None)]
        return starts.fill_in_order(conditions, x, order, self.precision, project)

    def on_constraints(self, position: Array, later: int) -> Array:
        """Close gaps too small to refuse, which the mass over dt² would turn into a force."""
        if not self.constraints.shape[0]:
            return position
        conditions = self.equilibrium(self.constraints, *self.load(later), later)
        return starts.refined_to_rounding(conditions, position, self.precision)


def stated_state(instant: Instant) -> tuple[State, Array]:
    """Return the user's position and velocity, checked and with their NaN entries filled in.

    Also return a mask of the traces whose position is that before the jump, as the rule has it.
    """
    request = instant.forcing.request
    position = padded(request.start.position, instant.size, request.traces)
    position, is_before = _stated_position(instant, position)
    if request.start.velocity is None and instant.expansion is not None:
        return State(position, np.zeros(position.shape)), is_before
    velocity = padded(request.start.velocity, instant.size, request.traces)
    velocity[instant.mechanism.memoryless] = 0
    return State(position, _stated_velocity(instant, velocity, position)), is_before


def padded(part: Array | None, size: int, traces: int) -> Array:
    """Extend the leading entries of a vector to its full size, with NaN."""
    part = np.zeros((0, traces)) if part is None else part
    return np.vstack([part, np.full((size - len(part), traces), np.nan)])


def _stated_position(instant: Instant, given: Array) -> tuple[Array, Array]:
    """Fill in and check a position, and tell for each trace whether it is that before the jump.

    It must meet the algebraic equations under the load that acts before the jump, or else under
    that after it. Each trace takes the first of the `candidates` that it fits.
    """
    algebraic = instant.independent(instant.orders.algebraic)
    binding = instant.binding(algebraic)
    load, terms = instant.load(0)
    without_input = instant.load(0, 0 * instant.inputs)[0]
    values, is_before = np.nan_to_num(given), np.ones(given.shape[1], bool)
    if not algebraic.shape[0] or not (load.any() or values.any()):
        return values, is_before

    # A candidate is: the equations, the load on them, and whether that is before the jump.
    is_given = ~np.isnan(given).all(axis=0)
    if instant.scheme.holds_input and instant.expansion is not None:
        is_pending = is_given  # the other traces are at rest, and the jump moves them
        candidates = [
            (algebraic, instant.offsets_in(without_input), True),  # only the offset is there
            (algebraic, without_input, True),  # the force too
            (binding, load, False),  # the input too
            (algebraic, 0 * load, True),  # none of them
        ]
    else:  # a smooth input has moved the constraints already
        is_pending = np.ones(given.shape[1], bool)
        given = np.where(is_given, given, in_equilibrium(instant, given))
        offsets = instant.offsets_in(load)
        forces = without_input - instant.offsets_in(without_input)
        candidates = [
            (binding, load, False),
            (binding, offsets + forces, True),
            (binding, offsets, True),
        ]
    for rows, acting, before in candidates:
        if is_pending.any():
            found, failed = instant.fill(instant.equilibrium(rows, acting, terms), given)
            fits = is_pending & ~failed.any(axis=0)
            values = np.where(fits, found, values)
            is_before[fits] = before
            is_pending = is_pending & ~fits
    if is_pending.any():  # project them if that was asked for, and else refuse
        conditions = instant.equilibrium(binding, load, terms)
        found, failed = instant.fill(conditions, given, instant.forcing.request.start.project)
        _require_met(instant, "position", failed & is_pending, binding, conditions, given)
        values = np.where(is_pending, found, values)
    return instant.on_constraints(values, 0), is_before & ~is_pending


def in_equilibrium(instant: Instant, given: Array) -> Array:
    """Fill in NaN entries so that the algebraic equations hold under the load, where they can."""
    rows = instant.binding(instant.independent(instant.orders.algebraic))
    load, terms = instant.load(0)
    if not (load.any() or np.nan_to_num(given).any()):
        return np.nan_to_num(given)
    conditions = instant.equilibrium(rows, load, terms)
    values = instant.fill(conditions, given)[0]
    if len(instant.orders.static.rows) == instant.mechanism.memoryless.sum():
        return values
    # In mixed coordinates too, forces move only what has no mass or damping.
    unforced = instant.fill(instant.equilibrium(rows, instant.offsets_in(load), terms), given)[0]
    M_and_G = assemble([[instant.matrices.M], [instant.matrices.G]], instant.mechanism.is_sparse)
    preferred, failed = instant.fill(conditions.with_fixed(M_and_G, unforced), given)
    return np.where(failed.any(axis=0), values, preferred)


def _stated_velocity(instant: Instant, given: Array, position: Array) -> Array:
    """Fill in NaN entries so that the motion stays on the constraints, and check the rest."""
    mechanism, rows, as_sparse = instant.mechanism, instant.constraints, instant.mechanism.is_sparse
    of_Hv = np.flatnonzero(mechanism.velocity_rows & instant.is_independent)
    if rows.shape[0] + len(of_Hv) == 0:
        return np.nan_to_num(given)
    # The conditions are that the residuals of the constraints have no slope, and that
    # Hv q' = -Hq q.
    H1, H2 = (clean_product(rows, mechanism.at(instant.step + later).K) for later in (1, 2))
    matrix = assemble([[instant.dt * (4 * H1 - 2 * H2)], [instant.matrices.G[of_Hv]]], as_sparse)
    at_rest = instant.residuals(rows, State(position, 0 * position), instant.inputs)
    for_Hv = ((0, len(of_Hv)), (0, 0))
    Hq, slopes = instant.matrices.K[of_Hv], cancelled(at_rest.slope, at_rest.terms, 10 * ROUNDING)
    right = np.vstack([slopes, -clean_product(Hq, position)])
    terms = np.vstack([np.abs(slopes), abs(Hq) @ np.abs(position)])
    conditions = Conditions.equilibrated(matrix, right, terms, instant.units)
    project = instant.forcing.request.start.project
    values, failed = starts.fill_in_order(conditions, given, [], instant.precision, project)

    # A slope from three samples is only as good as their curvature.
    curvature = instant.residuals(rows, State(position, values), instant.inputs).curvature
    allowed = np.pad(2 * np.abs(curvature) + 10 * ROUNDING * at_rest.terms, for_Hv)
    failed &= np.abs(matrix @ values - right) > allowed + CANCELLED * (abs(matrix) @ np.abs(values))
    rows = assemble([[rows], [identity(rows.shape[1], as_sparse)[of_Hv]]], as_sparse)
    is_undriven = ~instant.has_input(rows)[:, None]
    _require_met(instant, "velocity", failed & is_undriven, rows, conditions, given)
    if failed.any() and not instant.scheme.holds_input:
        equations = _main_equations(instant, rows, failed.sum(axis=1) > 0)
        warn(
            f"velocity does not match the motion that the inputs command in "
            f"{equations_named(equations)}. The constraint prevails, with an impulse in the first "
            "step."
        )
    return values


def _main_equations(instant: Instant, rows: Matrix, chosen: Array) -> Array:
    """Return the equations that carry the chosen rows, for a message."""
    sizes = max_abs(rescaled(instant.matrices.K, 1.0, instant.units), 1)
    return main_entries(max_abs(rows[np.flatnonzero(chosen)], 0) * np.where(sizes, sizes, 1.0))


def _require_met(
    instant: Instant, what: str, failed: Array, rows: Matrix, conditions: Conditions, given: Array
) -> None:
    """Refuse a position or velocity if a condition has failed, and name values that would fit."""
    if not failed.any():
        return
    equations = _main_equations(instant, rows, failed[:, failed.any(axis=0).argmax()])
    labels, tol = list(instant.forcing.problem.labels), instant.mechanism.tol
    raise starts.start_error(what, equations, labels, conditions, given, failed, tol)


# The first two samples


def zoh_start(instant: Instant, held: HeldStart) -> Array:
    """Return the start under "zoh", whose unknowns are x and q' just after the jump."""
    if instant.expansion is None and not instant.orders.is_ordinary:
        raise DescriptorError(
            "The state just after the first input cannot be found in floating point. Start from "
            "x0, or pass another tol."
        )
    position, velocity = instant.after_jump(stated_state(instant)[0], instant.inputs)
    series = instant.mechanism.series
    if series is not None and instant.expansion is not None:
        # The slope and the curvature of the actuator's first output cause jumps too.
        A, B, C, _ = series.actuator
        rate = B @ (instant.commands * (series.delays == 0)[:, None])
        slope, curvature = (instant.matrices.B @ (C @ X) for X in (rate, A @ rate))
        jump = instant.expansion.jump([0 * slope, slope, curvature])
        position, velocity = position + jump.position, velocity + jump.velocity
    x = np.vstack([position, velocity[: instant.mechanism.coordinates]])
    x0 = np.zeros((instant.forcing.model.shape[1], x.shape[1]), x.dtype)
    x0[: len(x)] = x  # the parts in series start from zero
    x = x0[: held.continuous.shape[1]].copy()
    x0[: len(x)][~held.continuous.any(axis=0)] = np.nan
    if instant.gains is None or not held.jumping.any():
        return starts.start_from_samples(instant.forcing, Start(x0=x0), None)
    # Feedback changes the first input. The equations then tell what jumps with it.
    x0[np.flatnonzero(held.jumping)] = np.nan
    solver = _start_solver(instant, x0)
    count, width = solver.conditions.matrix.shape
    rows = held.continuous[held.continuous[:, held.jumping].any(axis=1)]
    rows = np.pad(rows, ((0, 0), (0, width - len(x))))
    conditions = solver.conditions.with_fixed(rows, np.nan_to_num(padded(x, width, x.shape[1])))
    order = solver.order(None, None)
    z, failed = starts.fill_in_order(conditions, solver.given, order, instant.mechanism.tol)
    solver.require_met(failed[:count])
    return solver.samples(z)


def trapezoidal_start(
    instant: Instant, differences: Differences, applied: Gains | None
) -> tuple[Array, Array | None]:
    """Return the start under a held input, and what the `applied` gains add to the first input.

    The unknowns are x just after the jump, the copy of u, and the outputs that are rates. With
    parts in series, the half step is taken under the mean of the force, as every step is.
    """
    h, size, unit = instant.dt, instant.size, instant.unit_jump()
    stated, is_before = stated_state(instant)
    Cv, Ca = differences.rate_sensors()
    command, added = _first_held_input(instant, stated, unit, Cv, applied)
    force, excess = (X @ command for X in _first_force(instant))
    u, series = force + excess, instant.mechanism.series
    after = instant.after_jump(stated, u)
    stepped = u * is_before  # by how much the input steps at this sample
    x0 = after.position + unit.impulse @ stepped / h  # an impulse is spread over the first step
    is_open = instant.multipliers & (instant.expansion is None)
    x0 = np.vstack([np.where(is_open[:, None], np.nan, x0 - unit.position @ excess), force])
    rates = slice(len(x0), len(x0) + Cv.shape[0])
    x0 = padded(x0, rates.stop, x0.shape[1])
    if series is not None:
        x0 = np.vstack([x0, command, np.zeros((series.order, x0.shape[1]))])

    matrices, on_x1 = _half_step_matrices(instant, differences)
    M, _, K, B = matrices
    load = instant.load(0, u)[0] + (B - instant.matrices.B) @ u
    if instant.mechanism.force is not None and not instant.mechanism.force.constant:
        change = instant.load(1, 0 * u)[0] - instant.load(0, 0 * u)[0]
        places, rows = instant.orders.first_order  # these equations are centred half a step on
        load = load.astype(np.result_type(load, change))
        load[places] += rows @ change / 2
    # The half step ends just before the next input jumps, at x1 - unit.position (u1 - u).
    on_u1 = -(on_x1 @ unit.position)
    right = load - K @ after.position + 2 * (M @ after.velocity) / h
    right = right + on_x1 @ after.position + on_u1 @ u
    ahead = 0.0  # by how much the rate outputs under the mean force exceed those at the sample
    if excess.any() and Cv.shape[0]:
        ahead = differences.rate_feedthrough(matrices, instant.step) @ excess

    def half_step(x0: Array) -> Array:
        """Return the first two samples, for these entries of the first."""
        solver = _start_solver(instant, x0)
        z = _half_step(instant, solver, 0 * K, [on_x1, on_u1], right, after.velocity, is_open)
        first, second = z[: solver.size], z[solver.size :]  # views of z
        second[:size] = instant.on_constraints(second[:size], 1)
        next_step = second[size : size + len(u)] - u
        bend = next_step - stepped + 2 * excess  # the second difference of the force
        if differences.reads_multipliers:
            first[:size] += unit.doublet @ bend / h**2
        drift = second[:size] - unit.position @ next_step - after.position - h * after.velocity
        velocity = after.velocity + unit.position @ stepped / h
        acceleration = (2 * drift + unit.position @ bend) / h**2 + unit.velocity @ stepped / h
        first[rates] = Cv @ velocity + Ca @ acceleration - ahead
        return solver.samples(z)

    samples = half_step(x0)
    if series is not None and series.sensor_order and Cv.shape[0]:
        x0[rates] = samples[rates, :, 0]  # which the sensor's first step reads
        samples = half_step(x0)
    return samples, added


def _first_force(instant: Instant) -> list[Array]:
    """Return the maps from the first input to the force at once, and to its mean's excess."""
    series = instant.mechanism.series
    if series is None:
        unit = np.eye(len(instant.inputs))
        return [unit, 0 * unit]
    return np.vsplit(sampled_drive(series, instant.dt).D, 2)


def _first_held_input(
    instant: Instant, stated: State, unit: Jump, Cv: Matrix, applied: Gains | None
) -> tuple[Array, Array | None]:
    """Return the first input with its feedback, and the share of the `applied` gains in it.

    In u = F1 x(0) + F0 x(-1) + r, x(0) jumps with u, and x(-1) is without input.
    """
    r, force = instant.commands, _first_force(instant)[0]
    if instant.gains is None:
        return r, None
    undriven = instant.after_jump(stated, 0 * instant.inputs)
    position = np.where(instant.mechanism.memoryless[:, None], undriven.position, stated.position)
    earlier = position - instant.dt * stated.velocity
    # The first sample is free + jump @ u.
    free = np.vstack([undriven.position, 0 * instant.inputs, Cv @ undriven.velocity])
    jump = np.vstack([unit.position, np.eye(len(force)), Cv @ unit.velocity]) @ force
    if instant.mechanism.series is not None:
        free, jump = np.vstack([free, 0 * r]), np.vstack([jump, np.eye(len(r))])

    def feedback(gains: Gains, u: Array) -> tuple[Array, Array]:
        """Return the feedback under the input u, and its gain on u."""
        F1, F0 = (gain.window(instant.step, 1)[0] for gain in gains)
        F1 = F1[:, : len(free)]
        return F1 @ (free + jump @ u) + F0[:, : instant.size] @ earlier, F1 @ jump

    command, loop = feedback(instant.gains, 0 * r)
    u = np.linalg.lstsq(np.eye(len(r)) - loop, r + command)[0] if loop.any() else r + command
    return u, None if applied is None else feedback(applied, u)[0]


def smooth_start(
    instant: Instant, differences: Differences, applied: Gains | None
) -> tuple[Array, Array | None]:
    """Return the start under a smooth input, and what the `applied` gains add to the first input.

    The unknowns are x, and the outputs that read accelerations.
    """
    M, _, K, B = instant.matrices
    h, size, multipliers = instant.dt, instant.size, instant.multipliers
    (position, velocity), is_before = stated_state(instant)
    is_open = multipliers[:, None]  # the entries of x0 that the half step solves for
    if instant.gains is not None:
        given = padded(instant.forcing.request.start.position, size, len(is_before))
        is_open = is_open | (instant.mechanism.memoryless[:, None] & np.isnan(given))
    # The first sample keeps the stated position, but the forces are those after the jump.
    jump = np.zeros(position.shape)
    if len(instant.orders.algebraic.rows) and is_before.any():
        jump = instant.after_jump(State(position, velocity), instant.inputs).position - position
        jump = jump * is_before * ~is_open
    if instant.scheme.averages_stiffness and len(instant.orders.first_order.rows):
        position, jump = position + jump, 0 * jump  # or else it would excite the false pole at -1
    solver = _start_solver(instant, np.where(is_open, np.nan, position))

    def feedback(gains: Gains, x: Array) -> Array:
        """Return F1 x(0) + F0 x(-1), with x(-1) from the velocity."""
        F1, F0 = (gain.window(instant.step, 1)[0][:, :size] for gain in gains)
        return F1 @ x + F0 @ (x - h * velocity)

    matrices, on_x1 = _half_step_matrices(instant, differences)
    on_x0 = matrices.K - on_x1
    right = instant.load(0)[0] + 2 * (M @ velocity) / h - K @ jump
    if instant.gains is not None:
        # Known entries go to the right, since B times a dense gain would fill the matrix in.
        unknown = is_open.sum(axis=1) > 0
        right = right + B @ feedback(instant.gains, position * ~unknown[:, None])
        gain = sum(X.window(instant.step, 1)[0][:, :size] for X in instant.gains) * unknown
        on_x0 = on_x0 - B @ (sparse.csr_array(gain) if sparse.issparse(B) else gain)
    z = _half_step(instant, solver, on_x0, [on_x1], right, velocity, multipliers)

    x0, x1 = z[:size], z[solver.size :][:size]  # views of z
    x1[:] = instant.on_constraints(x1, 1)
    added = None if applied is None else feedback(applied, x0)
    u = instant.inputs if instant.gains is None else instant.inputs + feedback(instant.gains, x0)
    after = instant.after_jump(State(x0, velocity), u)
    Ca = differences.rate_sensors()[1]
    z[size:][: Ca.shape[0]] = Ca @ (2 * (x1 - x0 - h * after.velocity) / h**2)
    # The half step gives the multipliers to first order only, so take those of the jump if free to.
    is_bound = max_abs(solver.conditions.matrix, 0)[:size][multipliers].any()
    if instant.gains is not None:
        is_bound |= instant.has_input(instant.orders.constraints.weights).any()
    if not is_bound:
        x0[multipliers] = after.position[multipliers]
    return solver.samples(z), added


def x0_on_constraints(instant: Instant, differences: Differences) -> Array:
    """Return values to aim at for the entries of x0 that the user left open.

    The difference equations impose the constraints from the second sample on. Unless they hold on
    the first too, the motion begins with a jolt.
    """
    size, request = instant.size, instant.forcing.request
    x0 = padded(request.start.x0, instant.forcing.model.shape[1], request.traces)
    x0 = np.vstack([in_equilibrium(instant, x0[:size]), np.nan_to_num(x0[size:])])
    if differences.held_inputs:
        x0 = x0.astype(np.result_type(x0, request.inputs))
        x0[size : size + differences.held_inputs] = instant.inputs
    series = instant.mechanism.series
    if series is not None:
        end = len(x0) - series.order
        x0[end - series.commands : end] = instant.commands
    return x0


def _start_solver(instant: Instant, x0: Array) -> StartSolver:
    """Return the sampled system's own conditions on its start, for these leading entries of x0."""
    shape = (instant.forcing.model.shape[1], instant.forcing.request.traces)
    return StartSolver(instant.forcing, padded(x0, *shape), padded(None, *shape))


def _half_step_matrices(instant: Instant, differences: Differences) -> tuple[Bordered, Matrix]:
    """Return the matrices of the first half step, and its coefficient of x1 - x0.

    Those of the equations of first order are taken half a step later.
    """
    matrices, h = instant.matrices, instant.dt
    if not instant.mechanism.constant:
        matrices = Bordered(*(X[0] for X in differences.centred(instant.step, 1)))
    stiffness = differences.averaged_stiffness(matrices)
    return matrices, 2 * matrices.M / h**2 + matrices.G / h + stiffness / 2


def _half_step(
    instant: Instant,
    solver: StartSolver,
    on_x0: Matrix,
    on_x1: list[Matrix],
    right: Array,
    velocity: Array,
    is_open: Array,
) -> Array:
    """Meet the solver's conditions exactly, and on_x0 x0 + on_x1 x1 = right as well as they allow.

    Return the solver's vector z, which begins with x0 and x1. `on_x1` lists the blocks for the
    leading parts of x1. Each equation gets a slack unknown, and those of the equations with mass or
    damping are made least first. The constraints add their reactions: through the multipliers that
    `is_open` marks in x0, or else through further unknowns.
    """
    M, G, K, _ = instant.matrices
    exact, m, traces = solver.conditions, K.shape[0], velocity.shape[1]
    as_sparse = bool(sparse.issparse(exact.matrix))
    count, width = exact.matrix.shape
    rest_of_x0 = zeros(m, solver.size - instant.size, as_sparse)
    rest_of_z = zeros(m, width - solver.size - sum(X.shape[1] for X in on_x1), as_sparse)
    on_z = rescaled(assemble([[on_x0, rest_of_x0, *on_x1, rest_of_z]], as_sparse), 1.0, exact.units)
    factors = reciprocal_power_of_two(max_abs(on_z, 1))
    right = right * factors[:, None]

    reactions = instant.orders.reactions(K)
    if max_abs(on_x0):
        reactions = reactions[:, np.flatnonzero(~is_open[instant.orders.multipliers.rows])]
    reactions = rescaled(reactions, factors, 1.0)
    reactions = rescaled(reactions, 1.0, reciprocal_power_of_two(max_abs(reactions, 0)))
    on_extra = assemble([[identity(m, as_sparse), reactions]], as_sparse)
    extra = on_extra.shape[1]
    blocks = [
        [exact.matrix, zeros(count, extra, as_sparse)],
        [rescaled(on_z, factors, 1.0), on_extra],
    ]
    both = Conditions(
        assemble(blocks, as_sparse),
        np.vstack([exact.right, right]),
        np.vstack([exact.terms, np.abs(right)]),
        np.concatenate([exact.units, np.ones(extra)]),
    )
    is_dynamic = max_abs(M, 1) + max_abs(G, 1) > 0
    order: list[tuple[Array, starts.Target]] = [
        (width + np.flatnonzero(is_dynamic), None),
        (width + np.flatnonzero(~is_dynamic), None),
        (width + np.arange(m, extra), None),
    ]
    drift = np.nan_to_num(padded(instant.dt * velocity, len(solver.memoryless), traces))
    order += solver.order(None, drift)
    given = padded(solver.given, width + extra, traces)
    z, failed = starts.fill_in_order(both, given, order, instant.mechanism.tol)
    solver.require_met(failed[:count])
    return z[:width]
