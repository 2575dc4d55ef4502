"""The difference equations of a mechanism. Number n is centred at step n+1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..equations.coefficients import Coefficient
from ..equations.model import Model, Readout, constant_source
from ..equations.pencil import Pencil
from ..equations.signals import Signal, stacked
from ..equations.sources import Equations
from ..linalg.matrices import Array, Matrix, apply, assemble, dense, held, identity, largest, zeros
from .jumps import acceleration_jumps, jumps
from .mechanism import Bordered, Mechanism
from .orders import averaged_stiffness, order_projectors
from .redundancy import Redundancy, independent_offset
from .schemes import Scheme


@dataclass(frozen=True)
class Differences:
    """The unknowns are x = (q, λ, μ), then w = u if it is held, then outputs that are rates."""

    mechanism: Mechanism
    dt: float
    scheme: Scheme
    constant: bool = False  # as a source; constant equations are stored

    @cached_property
    def redundancy(self) -> Redundancy | None:
        return Redundancy.of(self.mechanism)

    @property
    def copies(self) -> int:
        return self.mechanism.shape[2] * self.scheme.holds_input

    @cached_property
    def rate_outputs(self) -> Array:
        """The outputs that read x(n-1), and so need an unknown of their own."""
        sensors = self.mechanism.sensors
        if sensors is None:
            return np.zeros(0, int)
        return np.flatnonzero(
            largest(sensors.Ca, 1) + self.scheme.holds_input * largest(sensors.Cv, 1)
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        (m, d, p), more = self.mechanism.shape, self.copies + len(self.rate_outputs)
        return m + more, d + more, p

    @property
    def end(self) -> int | None:
        end = self.mechanism.end
        return None if end is None else end - 1

    @property
    def varying_rows(self) -> int:
        own = self.mechanism.coefficients
        settled = own.H.constant and own.Hv.constant and own.Bh.is_zero
        is_last = self.shape == self.mechanism.shape
        return self.shape[0] - self.mechanism.constraints * (settled and is_last)

    @cached_property
    def projectors(self) -> tuple[Matrix | None, Matrix | None]:
        """On the equations that average the input, and on those that span one step only."""
        mechanism = self.mechanism
        if self.scheme.holds_input:
            second, first = order_projectors(mechanism.at(mechanism.n0), self.dt, mechanism.tol)
            return second, first if largest(first) else None
        rows = (
            sparse.diags_array(1.0 * mechanism.velocity_rows, format="csr")
            if mechanism.velocity_rows.any()
            else None
        )
        return None, rows if rows is None or mechanism.is_sparse else rows.toarray()

    def window(self, first: int, count: int) -> Equations:
        mechanism, one_step = self.mechanism, self.projectors[1]
        matrices = mechanism.stacks(first + 1, count)
        if one_step is not None:
            # Those equations are centred half a step later.
            known = count if mechanism.end is None else min(count, mechanism.end - first - 2)
            later = mechanism.stacks(first + 1 + (known > 0), max(known, 1))
            pairs = zip(matrices[1:], later[1:], strict=True)
            matrices = Bordered(
                matrices.M, *(X + one_step @ (held(Y, len(X)) - X) / 2 for X, Y in pairs)
            )
        return Equations.broadcast(*self.equations(matrices, first + 1, count), False, first)

    def spread(self, matrices: Bordered) -> Matrix:
        if self.scheme.averages_stiffness:
            return averaged_stiffness(matrices, self.dt, self.mechanism.tol)
        return 0 * matrices.K

    def equations(self, matrices: Bordered, first: int, count: int) -> tuple[Pencil, Matrix]:
        (M, G, K, B), h, (averaged, one_step) = matrices, self.dt, self.projectors
        as_sparse, spread = bool(sparse.issparse(K)), None
        inertia, damping = M / h**2, G / h
        rate, late_spread = damping + K, 0 * K if self.scheme.holds_input else None
        if self.scheme.averages_stiffness:
            spread = self.spread(matrices)
        ahead = None  # the coefficient of x(n+2) - x(n+1)
        if one_step is not None:
            ahead = one_step @ damping
            damping = damping - ahead
            if spread is not None:
                late_spread = one_step @ spread
                spread, ahead, rate = (
                    spread - late_spread,
                    ahead + late_spread / 2,
                    rate + late_spread / 2,
                )
        late, middle, early = self.scheme.velocity_weights
        A, C = inertia + late * damping, inertia + early * damping
        centre = K - 2 * inertia + middle * damping
        if spread is not None:
            A, centre, C = A + spread / 4, centre - spread / 2, C + spread / 4
        if ahead is not None:
            A, centre = A + ahead, centre - ahead
        exact = zeros(K.shape[-2], K.shape[-1], as_sparse)
        pencil, D = Pencil(A, centre, C, rate, K, exact if K.ndim == 2 else exact[None]), -B
        if self.redundancy is not None:
            weights = self.redundancy.weights_over(first, count)
            pencil, D = self.redundancy.in_place_of_rows(pencil, D, weights, 1)
        blocks: list[list[Pencil | None]] = [[pencil]]
        drives, jump = [D], None
        if averaged is not None:
            jump, half = (
                jumps(self.mechanism, matrices, h, averaged, self.redundancy),
                averaged @ B / 2,
            )
            # What jumps with the input must be averaged as the input is, and not over three steps.
            wide, narrow = spread @ jump / 4, late_spread @ jump / 2
            forces = (averaged @ K - spread) @ jump / 2
            early_part, step_part = wide + forces - half, narrow - forces
            blocks[0].append(
                Pencil(
                    -wide - narrow,
                    step_part,
                    early_part,
                    -2 * wide - narrow - forces,
                    -half,
                    0 * half,
                )
            )
            unit = identity(self.copies, as_sparse)
            blocks.append([None, Pencil.power(unit, 1)])
            drives = [D + half, -unit]
        if len(self.rate_outputs):
            own = Pencil.power(identity(len(self.rate_outputs), as_sparse), 1)
            blocks = [*([*row, None] for row in blocks), [*self._rates(matrices, jump), own]]
            drives.append(zeros(len(self.rate_outputs), B.shape[-1], as_sparse))
        if len(blocks) == 1:
            return pencil, D
        return Pencil.block(blocks, as_sparse), assemble([[X] for X in drives], as_sparse)

    def _rates(self, matrices: Bordered, jump: Matrix | None) -> list[Pencil]:
        """Minus the central differences that the outputs read, on x and on w."""
        assert self.mechanism.sensors is not None
        h, sensors = self.dt, self.mechanism.sensors
        kind = sparse.csr_array if sparse.issparse(matrices.K) else dense
        Ca, Cv = (
            kind(X[self.rate_outputs]) for X in (sensors.Ca, sensors.Cv * self.scheme.holds_input)
        )
        second, first = Ca / h**2, Cv / (2 * h)
        on_x = Pencil(-second - first, 2 * second, first - second, -2 * first, 0 * first, 0 * first)
        if jump is None:
            return [on_x]
        # The differences straddle the sample, and the outputs are the values just after it.
        kink = (Ca / 2 - Cv * h / 4) @ acceleration_jumps(matrices, h, jump, self.redundancy)
        A, B, C, rate, steady, summed = on_x.map(lambda X: -X @ jump)
        return [on_x, Pencil(A, B - kink, C + kink, rate - kink, steady, summed)]

    def model(self) -> Model:
        mechanism, (m, d, _) = self.mechanism, self.shape
        force, offset = mechanism.force, independent_offset(mechanism, self.redundancy)
        averaged, one_step = self.projectors
        load = mechanism.loads(force, offset, m - mechanism.shape[0])
        if averaged is not None and force is not None and not force.constant:
            rows = slice(mechanism.coefficients.M.shape[0])
            late = averaged / 4 if one_step is None else averaged / 4 + one_step / 2
            smooth = _AveragedForce(force, averaged[rows, rows] / 4, late[rows, rows])
            load = mechanism.loads(smooth, offset, m - mechanism.shape[0])
        n0 = mechanism.n0
        source = (
            constant_source(*self.equations(mechanism.at(n0), n0, 1))
            if mechanism.constant
            else self
        )
        passive = np.append(mechanism.passive, np.ones(d - mechanism.shape[1], bool))
        f = stacked((load, m), lead=1)
        return Model(
            source, f, self._readout(), self.dt, n0, 1, None, mechanism.tol, passive=passive
        )

    def _readout(self) -> Readout:
        sensors, own, d = self.mechanism.sensors, self.mechanism.shape[1], self.shape[1]
        if sensors is None:
            picked = (
                None
                if own == d
                else Coefficient.of("Cp", identity(d, self.mechanism.is_sparse)[:own])
            )
            return Readout(own, picked)
        as_sparse, size = bool(sparse.issparse(sensors.Cp)), sensors.Cp.shape[0]
        rates = identity(size, as_sparse)[:, self.rate_outputs]
        Du = Coefficient.of("Du", sensors.Du) if largest(sensors.Du) else None
        if self.scheme.holds_input:
            return Readout(
                size, Coefficient.of("Cp", assemble([[sensors.Cp, sensors.Du, rates]], as_sparse))
            )
        steady = Coefficient.of("Cp", assemble([[sensors.Cp, rates]], as_sparse))
        if not largest(sensors.Cv):
            return Readout(size, steady, None, Du)
        later = Coefficient.of("Cv", assemble([[sensors.Cv / self.dt, 0 * rates]], as_sparse))
        return Readout(
            size,
            Coefficient.of("Cp", steady.matrix(as_sparse) - later.matrix(as_sparse)),
            later,
            Du,
            steady,
        )


@dataclass(frozen=True)
class _AveragedForce:
    """A smooth force, averaged as the stiffness is, so that it does not ring the stiff modes."""

    force: Signal
    early: Matrix
    late: Matrix
    constant: bool = False

    @property
    def end(self) -> int | None:
        return self.force.end

    def window(self, first: int, count: int) -> Array:
        end = self.force.end
        known = count + 2 - (end is not None and first + count >= end)
        values = held(self.force.window(first - 1, known), count + 2, 1)[:, None]
        before, now, after = (values[..., shift : shift + count] for shift in range(3))
        return (now + apply(self.early, before - now) + apply(self.late, after - now))[:, 0]
