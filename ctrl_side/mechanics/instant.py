"""A converted model at its first instant, which its difference equations do not cover."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..equations.coefficients import Gains
from ..errors import equations_named, warn
from ..linalg.matrices import Array, Matrix, apply, assemble, identity, largest, rescaled
from ..linalg.rank import cancelled, clean_product, main_entries
from ..linalg.thresholds import CANCELLED, ROUNDING
from ..simulation.forcing import Forcing, read_held
from ..simulation.ordered import Conditions, fill_in_order, repair, snapped
from ..simulation.starts import inconsistent
from .mechanism import Mechanism
from .orders import algebraic_rows
from .schemes import Scheme


class Context(NamedTuple):
    mechanism: Mechanism
    dt: float
    scheme: Scheme
    gains: Gains | None


def padded(part: Array | None, size: int, traces: int) -> Array:
    """Filled up with NaN, which stands for "solve for this"."""
    part = np.zeros((0, traces)) if part is None else part
    return np.vstack([part, np.full((size - len(part), traces), np.nan)])


class Instant:
    """Vectors are (entry, trace), over all the unknowns of the continuous model."""

    def __init__(self, forcing: Forcing, context: Context) -> None:
        self.mechanism, self.dt, self.scheme, self.gains = context
        self.forcing, self.step = forcing, forcing.request.first
        self.matrices = self.M, self.G, self.K, self.B = self.mechanism.at(self.step)
        self.size, self.tol = self.mechanism.shape[1], self.mechanism.tol
        self.units, self.passive = (
            forcing.plan.recurrence.units[: self.size],
            self.mechanism.passive,
        )
        self.jump = np.zeros((self.size, 1))  # of massless coordinates, as `position` finds it

    @cached_property
    def rows(self) -> tuple[Matrix, Matrix]:
        return algebraic_rows(self.matrices, self.dt, self.tol)

    def motion(self) -> tuple[Array, Array]:
        """The request's position and velocity, checked and filled in."""
        start, traces = self.forcing.request.start, self.forcing.request.traces
        position = self.position(padded(start.position, self.size, traces), start.project, True)
        position = self.on_constraints(position, 0)
        velocity = padded(start.velocity, self.size, traces)
        velocity[self.passive] = 0
        return position, self.velocity(velocity, position, start.project)

    def on_constraints(self, position: Array, later: int) -> Array:
        """Without gaps too small to refuse, which the mass over dt² would turn into a force."""
        if not self.constraints.shape[0]:
            return position
        conditions = Conditions.equilibrated(*self._sampled_constraints[later], self.units)
        return snapped(conditions, position, self.tol)

    def driven(self, rows: Matrix) -> Array:
        return largest(clean_product(rows, self.B), 1) > 0

    def binding(self, rows: Matrix) -> Matrix:
        """Under feedback, rows with input bind the input and not the start."""
        return rows if self.gains is None else rows[np.flatnonzero(~self.driven(rows))]

    @cached_property
    def multipliers(self) -> Array:
        """A mask of the unknowns that only hidden constraints determine."""
        return self.passive & (largest(clean_product(self.rows[0], self.K), 0) == 0)

    def load(self, later: int) -> tuple[Array, Array]:
        """force + B u, `later` steps on, and the sum of the moduli of its terms."""
        B, u = self.mechanism.at(self.step + later).B, self.forcing.inputs(later, 1)
        load, terms = apply(B, u)[..., 0], apply(abs(B), np.abs(u))[..., 0]
        if self.mechanism.load is None:
            return load, terms
        rows = slice(0, B.shape[0])
        force = read_held(self.mechanism.load, self.step, later + 1, lambda _: 1, rows)[0][:, -1:]
        return load + force, terms + np.abs(force)

    def position(self, given: Array, project: bool, strict: bool) -> Array:
        """Fill in NaN entries so that the equations without derivatives hold."""
        load, terms = self.load(0)
        if not (load.any() or np.nan_to_num(given).any()):
            return np.nan_to_num(given)
        rows = self.binding(self.rows[0])
        matrix, order = clean_product(rows, self.K), [(np.flatnonzero(~self.passive), None)]

        def conditions(acting: Array) -> Conditions:
            return Conditions.equilibrated(matrix, rows @ acting, abs(rows) @ terms, self.units)

        def balanced(start: Array, acting: Array) -> tuple[Array, Array]:
            return fill_in_order(conditions(acting), start, order, self.tol, project)

        forces = (np.arange(len(load)) < self.mechanism.coefficients.M.shape[0])[:, None]
        values, failed = balanced(given, load)
        if self._is_mixed and np.isnan(given).any():  # forces move what has no memory, if they can
            kept = self._keeping_memory(conditions(load), balanced(given, load * ~forces)[0])
            gentle, broken = fill_in_order(kept, given, order, self.tol)
            values = np.where(broken.any(axis=0), values, gentle)
        if not strict or not failed.any():
            return values
        # A load that sets in at the start makes massless coordinates jump right after it.
        for sudden in (apply(self.B, self.forcing.inputs(0, 1))[..., 0], load):
            before, unbalanced = balanced(given, load - sudden * forces)
            after, broken = self._jumped(conditions(load), before, project)
            cured = failed.any(axis=0) & ~(unbalanced | broken).any(axis=0)
            values, failed = np.where(cured, before, values), failed & ~cured
            self.jump = self.jump + (after - before) * cured * ~self.multipliers[:, None]
        self._require_met("position", failed, rows, conditions(load), given)
        return values

    @cached_property
    def _is_mixed(self) -> bool:
        """Whether some direction without mass or damping is a combination of coordinates."""
        return bool(self.rows[0].shape[0] > self.passive.sum()) and not sparse.issparse(self.K)

    def _keeping_memory(self, conditions: Conditions, position: Array) -> Conditions:
        return conditions.keeping(np.vstack([self.M, self.G]), position)

    def _jumped(
        self, conditions: Conditions, position: Array, project: bool
    ) -> tuple[Array, Array]:
        """Moved, only where there is neither mass nor damping, to meet the conditions."""
        if not self._is_mixed:
            start = np.where(self.passive[:, None], np.nan, position)
            return fill_in_order(conditions, start, [], self.tol, project)
        kept = self._keeping_memory(conditions, position)
        values, failed = fill_in_order(kept, np.full(position.shape, np.nan), [], self.tol)
        return values, failed[: len(conditions.right)] | failed.any(axis=0)

    def balanced_under(self, inputs: Array, position: Array) -> Array:
        """With the massless coordinates where these first inputs put them."""
        rows = self.rows[0]
        if not self.driven(rows).any():
            return position
        load, terms = self.load(0)
        change = self.B @ (inputs - self.forcing.inputs(0, 1)[..., 0])
        sizes = abs(rows) @ (terms + np.abs(change))
        matrix = clean_product(rows, self.K)
        conditions = Conditions.equilibrated(matrix, rows @ (load + change), sizes, self.units)
        return self._jumped(conditions, position, False)[0]

    def velocity(self, given: Array, position: Array, project: bool) -> Array:
        """Fill in NaN entries so that the motion stays on the constraints, and check the rest."""
        rows, h = self.constraints, self.dt
        rolling = np.flatnonzero(self.mechanism.velocity_rows)
        if rows.shape[0] + len(rolling) == 0:
            return np.nan_to_num(given)
        _, H1, H2 = (sample[0] for sample in self._sampled_constraints)
        matrix, (gaps, terms) = h * (4 * H1 - 2 * H2), self.gaps(position, 0 * position)
        right = 4 * gaps[1] - gaps[2] - 3 * gaps[0]
        right = cancelled(right, terms, 10 * ROUNDING)
        below, as_sparse = ((0, len(rolling)), (0, 0)), bool(sparse.issparse(matrix))
        if len(rolling):
            matrix, right = assemble([[matrix], [self.G[rolling]]], as_sparse), np.pad(right, below)
            rows = assemble([[rows], [identity(rows.shape[1], as_sparse)[rolling]]], as_sparse)
        conditions = Conditions.equilibrated(matrix, right, np.abs(right), self.units)
        values, failed = fill_in_order(conditions, given, [], self.tol, project)
        # The slope of the gap comes from three samples, so it is only as good as their curvature.
        gaps, _ = self.gaps(position, values)
        allowed = 2 * np.abs(gaps[2] - 2 * gaps[1] + gaps[0]) + 10 * ROUNDING * terms
        error = np.abs(matrix @ values - right)
        failed &= error > np.pad(allowed, below) + CANCELLED * (abs(matrix) @ np.abs(values))
        driven = self.driven(rows)[:, None]
        self._require_met("velocity", failed & ~driven, rows, conditions, given)
        if failed.any():
            warn(
                f"velocity does not match the motion that the inputs command in "
                f"{equations_named(self._equations(rows, failed.sum(axis=1) > 0))}. The constraint "
                "prevails, with an impulse in the first step."
            )
        return values

    @cached_property
    def constraints(self) -> Matrix:
        """The constraints that keep their form over the first three samples."""
        rows = self.binding(self.rows[1])
        if self.scheme.is_exact:  # a held command has no velocity to match
            rows = rows[np.flatnonzero(~self.driven(rows))]
        if not self.mechanism.constant:
            for later in (1, 2):
                M, G = self.mechanism.at(self.step + later)[:2]
                rows = rows[
                    largest(clean_product(rows, M), 1) + largest(clean_product(rows, G), 1) == 0
                ]
        return rows

    @cached_property
    def _sampled_constraints(self) -> list[tuple[Matrix, Array, Array]]:
        """H x = right on three samples, and the size of the terms of `right`."""
        rows, samples = self.constraints, []
        for later in range(3):
            H = clean_product(rows, self.mechanism.at(self.step + later).K)
            load, sizes = self.load(later)
            samples.append((H, rows @ load, abs(rows) @ sizes))
        return samples

    def gaps(self, position: Array, velocity: Array) -> tuple[list[Array], Array]:
        """By how much uniform motion misses the constraints on three samples, and on what scale."""
        gaps, terms = [], np.zeros(1)
        for later, (H, right, sizes) in enumerate(self._sampled_constraints):
            moved = position + later * self.dt * velocity
            own = sizes + abs(H) @ np.abs(moved)
            gaps.append(cancelled(right - H @ moved, own))
            terms = terms + own
        return gaps, terms

    def _equations(self, rows: Matrix, chosen: Array) -> Array:
        sizes = largest(rescaled(self.K, 1.0, self.units), 1)
        return main_entries(largest(rows[np.flatnonzero(chosen)], 0) * np.where(sizes, sizes, 1.0))

    def _require_met(
        self, what: str, failed: Array, rows: Matrix, conditions: Conditions, given: Array
    ) -> None:
        if failed.any():
            trace = int(failed.any(axis=0).argmax())
            involved = largest(conditions.matrix[np.flatnonzero(failed[:, trace])], 0) > 0
            names = self.forcing.problem.names(involved & ~np.isnan(given[:, trace]))
            equations = self._equations(rows, failed[:, trace])
            labels, found = (
                list(self.forcing.problem.labels),
                repair(conditions, given, failed, self.tol),
            )
            fixes = {labels[entry]: values for entry, values in found.items()}
            raise inconsistent(what, equations, names, fixes, failed)
