"""The difference equations of a mechanism, as schemes.py states them. Number n is centred at n+1.

Not every equation is of second order. Algebraic ones and the multipliers are never averaged. Under
a held input, those with damping but no mass take the trapezoidal rule over one step, and so does
Hv q' + Hq q = 0 under every scheme.

A dead time and an actuator are sampled exactly. They give the force w just after each sample, and
the excess e of its mean over the step. The mechanism moves as under that mean, but what follows the
force at once follows w. A sensor is exact for an input that is linear over each step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..equations.coefficients import Coefficient, MappedSignal, Signal, stacked
from ..equations.model import Model, Readout
from ..equations.sources import Equations, Pencil, constant_source
from ..linalg.limits import SMALL
from ..linalg.matrices import (
    Array,
    Matrix,
    assemble,
    cut_or_hold,
    dense,
    identity,
    max_abs,
    rescaled,
    zeros,
)
from ..linalg.rank import clean_product, clean_sum
from .hold import exponential, sampled_drive
from .jumps import Expansion, RefinedSolver
from .mechanism import Bordered, Mechanism, independent_offset, with_least_norm_rows
from .orders import Orders
from .rolling import require_agreeing_Hq
from .schemes import Scheme
from .series import Filter


class UnitStep(NamedTuple):
    """The response of x to a step of each input."""

    position: Matrix  # just after it
    velocity: Matrix
    drift: Matrix  # half of what the trapezoidal rule adds to `position` in the next step


@dataclass(frozen=True)
class Differences:
    """A mechanism under a difference scheme. If it varies in time, this is the `Source` too.

    The unknowns are x = (q, λ, μ), then a copy w of u if it is held, then the `rate_outputs`.
    Parts in series add a copy of u, the actuator's states, the past commands and the sensor's
    states. w is then the force that they apply.
    """

    mechanism: Mechanism
    dt: float
    scheme: Scheme
    constant: bool = False  # as a source; constant equations are stored

    @property
    def held_inputs(self) -> int:
        """The length of w."""
        return self.mechanism.shape[2] if self.scheme.holds_input else 0

    @cached_property
    def rate_outputs(self) -> Array:
        """The outputs that read x(n-1), and so need an unknown of their own."""
        sensors = self.mechanism.sensors
        if sensors is None:
            return np.zeros(0, int)
        reads_rate = max_abs(sensors.Ca, 1) > 0
        if self.scheme.holds_input:
            reads_rate |= max_abs(sensors.Cv, 1) > 0
        return np.flatnonzero(reads_rate)

    def rate_sensors(self) -> tuple[Matrix, Matrix]:
        """Return the rows of Cv and Ca for the `rate_outputs`."""
        _, Cv, Ca, _ = self.mechanism.readings()
        return Cv[self.rate_outputs], Ca[self.rate_outputs]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of equations, unknowns and inputs."""
        m, d, p = self.mechanism.shape
        more = self.held_inputs + len(self.rate_outputs)
        series = self.mechanism.series
        if series is not None:
            more, p = more + series.commands + series.order, series.commands
        return m + more, d + more, p

    @property
    def end(self) -> int | None:
        """The first equation for which a sampled coefficient is missing, if there is one."""
        end = self.mechanism.end
        return None if end is None else end - 1

    @property
    def varying_rows(self) -> int:
        """The number of leading equations that may vary in time."""
        fixed = self.mechanism.has_constant_constraints and self.mechanism.coefficients.Bh.is_zero
        if fixed and self.shape == self.mechanism.shape:
            return self.shape[0] - self.mechanism.constraints
        return self.shape[0]

    @cached_property
    def one_step(self) -> Array:
        """A mask of the equations of first order, which span one step."""
        if self.scheme.holds_input:
            return self.mechanism.orders.first_order.mask
        return self.mechanism.velocity_rows

    @cached_property
    def two_steps(self) -> Array:
        """A mask of the equations of second order, which average a held input."""
        return ~self.one_step & ~self.mechanism.orders.algebraic.mask

    @cached_property
    def combines_equations(self) -> bool:
        """Whether the equations are combined so that each shows its order.

        A held input needs that. So does the sparse method, if only sums of equations are algebraic,
        as in a mesh with a singular mass matrix: it reads the orders from the pattern.
        """
        mechanism = self.mechanism
        if self.scheme.holds_input:
            return True
        is_large = mechanism.is_sparse and mechanism.constant and mechanism.shape[0] > SMALL
        if not (is_large and self.scheme.averages_stiffness):
            return False
        rows, weights = mechanism.orders.algebraic
        return bool((weights != 0).sum() > len(rows))

    def model(self) -> Model:
        """Return the sampled system."""
        mechanism, n0 = self.mechanism, self.mechanism.n0
        m, d, _ = self.shape
        force: Signal | None = mechanism.force
        if self.combines_equations and force is not None:
            own = slice(mechanism.coefficients.M.shape[0])
            force = MappedSignal(force, mechanism.orders.combining()[own, own])
            if self.scheme.holds_input and not force.constant:
                two_steps, one_step = self.two_steps[own], self.one_step[own]
                force = _AveragedForce(force, two_steps / 4, two_steps / 4 + one_step / 2)
        load = mechanism.stacked_load(force, independent_offset(mechanism), m - mechanism.shape[0])
        source = (
            constant_source(*self._equations(mechanism.at(n0), n0)) if mechanism.constant else self
        )
        memoryless = np.append(mechanism.memoryless, np.ones(d - mechanism.shape[1], bool))
        if mechanism.series is not None:
            memoryless[d - mechanism.series.order :] = False
        f = stacked((load, m), lead=1)
        readout, tol = self._readout(), mechanism.tol
        return Model(source, f, readout, self.dt, n0, 1, None, tol, memoryless=memoryless)

    def _readout(self) -> Readout:
        """Return the outputs in terms of the unknowns."""
        mechanism, size = self.mechanism, self.mechanism.outputs
        if mechanism.sensors is None and mechanism.series is None and not self.held_inputs:
            return Readout(size)
        if self.scheme.holds_input:
            Cp, series = self._held_reading(), mechanism.series
            as_sparse = bool(sparse.issparse(Cp))
            if series is not None:
                unread = series.commands + series.order - series.sensor_order
                Cp = assemble([[Cp, zeros(size, unread, as_sparse)]], as_sparse)
                if series.sensor is not None:
                    Cp = assemble([[series.sensor.D @ Cp, series.sensor.C]], as_sparse)
            return Readout(Cp.shape[0], Coefficient.of("Cp", Cp))
        sensors = mechanism.readings()
        as_sparse = bool(sparse.issparse(sensors.Cp))
        rates = identity(size, as_sparse)[:, self.rate_outputs]
        Du = Coefficient.of("Du", sensors.Du) if max_abs(sensors.Du) else None
        steady = Coefficient.of("Cp", assemble([[sensors.Cp, rates]], as_sparse))
        if not max_abs(sensors.Cv):
            return Readout(size, steady, None, Du)
        # A velocity is the forward difference.
        later = Coefficient.of("Cv", assemble([[sensors.Cv / self.dt, 0 * rates]], as_sparse))
        now = Coefficient.of("Cp", steady.at(0) - later.at(0))
        return Readout(size, now, later, Du, steady)

    def _held_reading(self) -> Matrix:
        """Return the mechanism's outputs under a held input, on x, w and the rate outputs."""
        Cp, _, _, Du = self.mechanism.readings()
        as_sparse = bool(sparse.issparse(Cp))
        rates = identity(Cp.shape[0], as_sparse)[:, self.rate_outputs]
        return assemble([[Cp, Du, rates]], as_sparse)

    def window(self, first: int, count: int) -> Equations:
        """Return the equations with the numbers from `first` on."""
        matrices = self.centred(first + 1, count)
        require_agreeing_Hq(self.mechanism, first + 1, count, self.dt)
        return Equations.broadcast(*self._equations(matrices, first + 1), False, first)

    def centred(self, first: int, count: int) -> Bordered:
        """Return the matrices of some steps, half a step later in equations of first order."""
        mechanism, one_step = self.mechanism, self.one_step
        matrices = mechanism.stacks(first, count)
        if not one_step.any():
            return matrices
        known = count if mechanism.end is None else min(count, mechanism.end - first - 1)
        later = mechanism.stacks(first + 1, known) if known > 0 else mechanism.stacks(first, 1)
        projector = np.diag(1.0 * one_step)
        if self.scheme.holds_input:
            combining = mechanism.orders.combining()
            projector = np.linalg.solve(combining, projector @ combining)
        pairs = zip(matrices[1:], later[1:], strict=True)
        G, K, B = (X + projector @ (cut_or_hold(Y, len(X)) - X) / 2 for X, Y in pairs)
        return Bordered(matrices.M, G, K, B)

    def averaged_stiffness(self, matrices: Bordered) -> Matrix:
        """Return the part of K that is averaged over time."""
        M, G, K, _ = matrices
        if not self.scheme.averages_stiffness:
            return rescaled(K, 1.0 * self.mechanism.velocity_rows, 1.0)  # which is Hq
        orders = self.mechanism.orders
        if self.mechanism.constant or orders.hold_for(M, G, K):
            return orders.averaged_stiffness(K)
        if K.ndim == 2:
            return Orders.of(M, G, K, orders.forces, orders.tol).averaged_stiffness(K)
        return np.stack([self.averaged_stiffness(each) for each in _steps(matrices)])

    def _equations(self, matrices: Bordered, first: int) -> tuple[Pencil, Matrix]:
        """Return the pencil and D, from the matrices of one step or stacks that begin there."""
        M, G, K, B = matrices
        averaged_K = self.averaged_stiffness(matrices)
        as_sparse = bool(sparse.issparse(K))
        if self.combines_equations:
            M, G, K, B, averaged_K = self.mechanism.orders.combined(M, G, K, B, averaged_K)
        pencil = self._on_x(M, G, K, averaged_K)
        pencil, D = with_least_norm_rows(self.mechanism, pencil, -B, first, order=1)
        # Append the unknowns w and the rate outputs, each with equations of its own.
        blocks: list[list[Pencil | None]] = [[pencil]]
        drives, step = [D], None
        if self.scheme.holds_input:
            step = self._unit_step(matrices, first)
            half = rescaled(B, self.two_steps / 2, 1.0)
            unit = identity(self.held_inputs, as_sparse)
            on_held, on_excess = self._on_held(Bordered(M, G, K, B), averaged_K, step)
            blocks = [[pencil, on_held], [None, Pencil.power(unit, 1)]]
            drives = [D + half, -unit]
        if len(self.rate_outputs):
            own = Pencil.power(identity(len(self.rate_outputs), as_sparse), 1)
            blocks = [*([*row, None] for row in blocks), [*self._rates(as_sparse, step), own]]
            drives.append(zeros(len(self.rate_outputs), B.shape[-1], as_sparse))
        if len(blocks) == 1:
            return pencil, D
        pencil, D = Pencil.block(blocks, as_sparse), assemble([[X] for X in drives], as_sparse)
        if step is None or self.mechanism.series is None:
            return pencil, D
        return self._in_series(pencil, D, on_excess, step)

    def _in_series(
        self, pencil: Pencil, D: Matrix, on_excess: Pencil, step: UnitStep
    ) -> tuple[Pencil, Matrix]:
        """Return the equations with the parts in series. `on_excess` is from `_on_held`."""
        series, h, as_sparse = self.mechanism.series, self.dt, bool(sparse.issparse(D))
        assert series is not None
        step, p = UnitStep(*map(dense, step)), self.held_inputs
        jump, kink = self._rate_jumps(step)
        change = kink + clean_product(dense(self.rate_sensors()[0]), step.position) / h
        of_rates = Pencil.first_order(jump - change, change, jump)
        rows = [[on_excess], [Pencil.power(np.zeros((p, p)), 0)], [of_rates]]
        on_excess = Pencil.block(rows, as_sparse)

        # The dead time and the actuator come before the equations, in which D multiplies w(n+1).
        kind = sparse.csr_array if as_sparse else dense
        delta, B, C, direct = sampled_drive(series, h)
        force, excess = np.vsplit(np.hstack([direct, C]), 2)
        terms = zip(Pencil.power(D @ kind(force), 1), on_excess, strict=True)
        coupling = Pencil(*(of_force + of_excess @ kind(excess) for of_force, of_excess in terms))
        order, commands = B.shape
        unit = np.eye(commands + order)
        steady = np.vstack([unit[:commands], np.hstack([-B, -delta])])
        own = Pencil.first_order(unit, steady - unit, steady).map(kind)
        pencil = Pencil.block([[pencil, coupling], [None, own]], as_sparse)
        if series.sensor is not None and series.sensor_order:
            reading = dense(self._held_reading())
            feedthrough = reading @ assemble([[step.position], [np.eye(p)], [jump]], False)
            at_once = feedthrough @ force, feedthrough @ excess
            sensor = _sensor_rows(series.sensor, h, reading, *at_once)
            pencil = Pencil.block([[pencil, None], sensor], as_sparse)
        on_u = kind(-np.eye(pencil.C.shape[-2], commands, -D.shape[-2]))
        return pencil, on_u if as_sparse else np.tile(on_u, (*D.shape[:-2], 1, 1))

    def rate_feedthrough(self, matrices: Bordered, step: int) -> Array:
        """Return by how much the rate outputs jump under a unit step of each input."""
        return self._rate_jumps(UnitStep(*map(dense, self._unit_step(matrices, step))))[0]

    def _on_x(self, M: Matrix, G: Matrix, K: Matrix, averaged_K: Matrix) -> Pencil:
        """Return the coefficients of x(n+2), x(n+1) and x(n). `averaged_K` is a part of K."""
        inertia, damping, one_step = M / self.dt**2, G / self.dt, self.one_step
        rate = damping + K  # 2A + B, formed without the cancellation of the inertia
        ahead = None  # the coefficient of x(n+2) - x(n+1) in the equations of first order
        if one_step.any():
            half_K = rescaled(averaged_K, one_step / 2, 1.0)
            ahead = rescaled(damping, 1.0 * one_step, 1.0) + half_K
            rate = rate + half_K
            damping, averaged_K = (rescaled(X, 1.0 * ~one_step, 1.0) for X in (damping, averaged_K))
        late, middle, early = self.scheme.velocity_weights
        A, C = inertia + late * damping, inertia + early * damping
        centre = K - 2 * inertia + middle * damping
        if self.scheme.averages_stiffness:
            A, centre, C = A + averaged_K / 4, centre - averaged_K / 2, C + averaged_K / 4
        if ahead is not None:
            A, centre = A + ahead, centre - ahead
        exact = zeros(K.shape[-2], K.shape[-1], bool(sparse.issparse(K)))
        return Pencil(A, centre, C, rate, K, exact if K.ndim == 2 else exact[None])

    def _on_held(
        self, matrices: Bordered, averaged_K: Matrix, step: UnitStep
    ) -> tuple[Pencil, Pencil]:
        """Return the terms in w that treat whatever jumps with the input as the input is treated.

        The scheme is then the trapezoidal rule for x - step.position w, which is continuous. Also
        return the terms in the excess of the force's mean over w, for one that varies in a step.
        """
        M, G, K, B = matrices
        two_steps, one_step = self.two_steps, self.one_step
        stiffness = clean_product(averaged_K, step.position)
        half = rescaled(B, two_steps / 2, 1.0)
        # The coefficients of the second, the forward and the backward difference of w.
        damping = clean_product(G, step.position) / self.dt
        second = stiffness / 4 + damping / 2
        if not self.reads_multipliers:
            second = second + clean_product(M, step.position) / self.dt**2
        second = rescaled(second, -1.0 * two_steps, 1.0)
        forward = rescaled(stiffness, one_step / -2, 1.0)
        backward = clean_product(K - averaged_K, step.drift - step.position) - stiffness
        backward = rescaled(backward, two_steps / 2, 1.0)
        late, early = second + forward, second - backward - half
        on_w = Pencil(late, backward - second - late, early, forward + backward, -half, 0 * half)
        unbalanced = clean_sum(-B, K @ step.position, abs(K) @ abs(step.position))
        steady = rescaled(unbalanced, 1.0 * (two_steps | one_step), 1.0)
        change = rescaled(damping, 1.0 * two_steps, 1.0) + backward + half
        return on_w, Pencil.first_order(steady + change, -change, steady)

    @cached_property
    def reads_multipliers(self) -> bool:
        """Whether an output reads a multiplier.

        If none does, the multipliers leave out the force that moves a mass at once. That force
        begins a sample before the step, so with it the model is not causal.
        """
        sensors = self.mechanism.sensors
        directions = self.mechanism.orders.multipliers.weights.T
        return sensors is None or any(max_abs(clean_product(X, directions)) for X in sensors[:3])

    def _unit_step(self, matrices: Bordered, first: int) -> UnitStep:
        """Return the response to a step of each input, for one step or for each in a stack.

        It is zero if no equation needs it, or if the model does not determine it.
        """
        M, G, K, B = matrices
        _, d, p = self.mechanism.shape
        orders, as_sparse = self.mechanism.orders, bool(sparse.issparse(K))
        nothing = zeros(d, p, as_sparse)
        if p == 0 or (orders.is_ordinary and not len(self.rate_outputs)):
            return UnitStep(nothing, nothing, nothing)
        fits = self.mechanism.constant or orders.hold_for(M, G, K)
        if not fits and K.ndim == 2:
            orders, fits = Orders.of(M, G, K, orders.forces, orders.tol), True
        if K.ndim == 3:
            M, G, K = np.broadcast_arrays(M, G, K, np.zeros((len(B), 1, 1)))[:3]
        expansion = Expansion.of(self.mechanism, (M, G, K), orders, first) if fits else None
        if expansion is None:  # the orders may differ from step to step, so take each by itself
            if K.ndim == 2 or K.shape[1] != K.shape[2]:  # the model leaves it open
                return UnitStep(nothing, nothing, nothing)
            steps = [self._unit_step(each, n) for n, each in enumerate(_steps(matrices), first)]
            return UnitStep(*map(np.stack, zip(*steps, strict=True)))
        _, _, position, velocity = expansion.jump([dense(B)])
        drift = 0 * position
        if len(orders.multipliers.rows) or len(self.rate_outputs):
            drift = self._drift(Bordered(M, G, K, dense(B)), position, velocity, first)
        parts = (position, velocity, drift)
        return UnitStep(*(map(sparse.csr_array, parts) if as_sparse else parts))

    def _drift(self, matrices: Bordered, position: Array, velocity: Array, first: int) -> Array:
        """Return half of the move that the trapezoidal rule makes in the step after a jump.

        On the multipliers, it is twice what they differ by from their true values.
        """
        M, G, K, B = matrices
        s = 2 / self.dt
        matrix = s**2 * M + s * G + K
        right = B - K @ position + s * (M @ velocity)
        terms = abs(B) + abs(K) @ np.abs(position) + s * (abs(M) @ np.abs(velocity))
        pencil, right = with_least_norm_rows(self.mechanism, Pencil.power(matrix, 0), right, first)
        solver = RefinedSolver.of(pencil.C)
        return 0 * position if solver is None else solver(right, terms)

    def _rates(self, as_sparse: bool, step: UnitStep | None) -> list[Pencil]:
        """Return minus the central differences that the outputs read, on x and on w."""
        h, kind = self.dt, sparse.csr_array if as_sparse else dense
        Cv, Ca = map(kind, self.rate_sensors())
        if not self.scheme.holds_input:
            Cv = 0 * Cv  # the readout takes that from x(n) and x(n+1)
        second, first = Ca / h**2, Cv / (2 * h)
        on_x = Pencil(-second - first, 2 * second, first - second, -2 * first, 0 * first, 0 * first)
        if step is None:
            return [on_x]
        # The differences straddle the sample, and the outputs are the values just after it.
        # An impulse is averaged over the step that follows.
        kink = self._rate_jumps(step)[1]
        moved = clean_product(first, step.position)
        return [on_x, Pencil(moved, -2 * moved - kink, moved + kink, -kink, 0 * kink, 0 * kink)]

    def _rate_jumps(self, step: UnitStep) -> tuple[Matrix, Matrix]:
        """Return the jump of the rate outputs at a step, and the part that differences miss."""
        h, kind = self.dt, sparse.csr_array if sparse.issparse(step.drift) else dense
        Cv, Ca = map(kind, self.rate_sensors())
        acceleration = Ca @ ((step.drift - step.velocity * h / 2) * (2 / h) ** 2)
        kink = acceleration / 2 + Cv @ (step.velocity - step.drift / h)
        return acceleration + Cv @ step.velocity, kink


def _sensor_rows(
    sensor: Filter, dt: float, reading: Array, of_force: Array, of_excess: Array
) -> list[Pencil]:
    """Return the sensor's equations, on the unknowns before its states and on those.

    The mechanism's outputs are `reading` times its own unknowns. They are continuous, but for what
    follows w and e at once: `of_force` and `of_excess` times the unknowns of the actuator's side.
    """
    # The exponential gives the states that a unit step and a unit ramp leave after dt.
    order, count = sensor.B.shape
    F = np.pad(np.hstack([sensor.A, sensor.B]) * dt, ((0, count), (0, 0)))
    whole, ramp = exponential(F, np.eye(order + count, count, -order))
    delta, step, ramp = whole[:order, :order], whole[:order, order:], ramp[:order]
    late = assemble([[-ramp @ reading, ramp @ of_force]], False)
    total = -assemble([[step @ reading, step @ of_excess]], False)
    on_states = Pencil.first_order(np.eye(order), -np.eye(order) - delta, -delta)
    return [Pencil.first_order(late, total - late, total), on_states]


def _steps(stacks: Bordered) -> list[Bordered]:
    """Split stacks into the matrices of each step."""
    count = max(map(len, stacks))
    return [Bordered(*each) for each in zip(*(cut_or_hold(X, count) for X in stacks), strict=True)]


@dataclass(frozen=True)
class _AveragedForce:
    """A smooth force, averaged as the stiffness is, so that it does not ring the stiff modes."""

    force: Signal
    early: Array  # the weight of the sample before, in each equation
    late: Array
    constant: bool = False

    @property
    def end(self) -> int | None:
        """The first step for which the force is missing, if there is one."""
        return self.force.end

    def window(self, first: int, count: int) -> Array:
        """Return the weighted mean of three samples, with the last one held where they end."""
        end = self.force.end
        known = count + 2 if end is None or first + count < end else count + 1
        values = cut_or_hold(self.force.window(first - 1, known), count + 2, 1)
        before, now, after = (values[..., shift : shift + count] for shift in range(3))
        return now + self.early[:, None] * (before - now) + self.late[:, None] * (after - now)
