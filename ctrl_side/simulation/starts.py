"""Consistent starts: the first two samples x0 and x1, completed from what the user gave.

A descriptor system cannot start anywhere. Its constraints, hidden ones included, are linear
conditions on the vector z = (x0, x1, perhaps later samples). The user gives some entries of z, and
leaves the others as NaN. Three steps find those:

1. `StartSolver` writes the conditions down, with f and the inputs on the right-hand side.
2. `fill_in_order` solves them. Where they leave a choice, it takes one group of entries after
   another as near to its target as it can be. This is lexicographic least squares.
3. If a condition still fails, `StartSolver.require_met` names it, and values that would meet it.

A sampled mechanism has its own `StartRule`, which builds on the same three steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from ..equations.coefficients import Gains
from ..errors import InconsistentStartError, equations_named, listing
from ..linalg import thresholds
from ..linalg.graphs import components
from ..linalg.matrices import Array, Matrix, apply_shifted, assemble, max_abs, rescaled
from ..linalg.nearest import nearest_solver
from ..linalg.rank import cancelled, main_entries, violated
from ..linalg.scaling import reciprocal_power_of_two
from ..structure.problem import memoryless_unknowns
from .forcing import Forcing
from .request import Start

_TRIED_ALONE = 3  # entries that an error message tries to correct singly; each try is one solve

Target = Callable[[Array, Array], Array] | Array | None
"""What a group should be near: zero, an array, or a function of (values so far, traces)."""


class StartRule(Protocol):
    """How a sampled mechanism starts. Each `Model.origin` is one."""

    def start(self, forcing: Forcing, applied: Gains | None) -> tuple[Array, Array | None]:
        """Return x0 and x1 as (entry, trace, 2), and what feedback adds to the first input."""

    def left_open(self, start: Start, size: int) -> Array:
        """Return a mask (entry, 2) of x0 and x1, for the NaN in a position and a velocity."""


def start_of(forcing: Forcing, gains: Gains | None = None) -> tuple[Array, Array | None]:
    """Return x0 and x1 of a run as (entry, trace, 2), and what `gains` add to the first input."""
    if forcing.model.origin is None:
        return start_from_samples(forcing, forcing.request.start, None), None
    return cast(StartRule, forcing.model.origin).start(forcing, gains)


def start_from_samples(
    forcing: Forcing, start: Start, x0_target: Array | None, inertia: Sequence[Matrix] = ()
) -> Array:
    """Return the consistent start for the user's x0 and x1, as (entry, trace, 2).

    Open entries of x0 are taken nearest to `x0_target`, or to zero. Those of x1 are taken nearest
    to x0 if the user gave one, and else to zero. `inertia` holds a mechanism's M and G: what they
    act on stays at rest if it can.
    """
    tol = forcing.model.tol
    shape = (forcing.model.shape[1], forcing.request.traces)
    x0 = np.full(shape, np.nan) if start.x0 is None else start.x0
    x1 = np.full(shape, np.nan) if start.x1 is None else start.x1
    solver = StartSolver(forcing, x0, x1)
    with_mass = np.flatnonzero(max_abs(inertia[0], 0)) if inertia else None
    order = solver.order(x0_target, None if start.x0 is None else np.zeros(shape), with_mass)
    conditions, given = solver.conditions, solver.given
    if start.priority is not None:
        places = np.arange(shape[0])[:, None] + [0, solver.size]
        groups = [np.sort(places[start.priority == rank]) for rank in np.unique(start.priority)]
        order = [(group, given[group]) for group in groups]
        given = np.full_like(given, np.nan)
    z, failed = fill_in_order(conditions, given, order, tol, start.project, polish=True)

    if failed.any() and forcing.recurrence.solve is None:
        # A start that an earlier run computed may be pure rounding, left over from forcing of
        # ordinary size. Judge it again beside that size.
        sizes = np.tile(_response_to_forcing(forcing), (len(z) // solver.size, 1))
        lenient = replace(conditions, background=sizes * thresholds.ROUNDING / thresholds.LEAKAGE)
        z, failed = fill_in_order(lenient, given, order, tol, start.project)

    if failed.any() and not start.project:
        # A broken constraint spoils every equation near it, so name the constraint if it is one.
        basic = StartSolver(forcing, x0, x1, constraints_only=True)
        basic.require_met(fill_in_order(basic.conditions, basic.given, [], tol)[1])
    solver.require_met(failed)

    if inertia and start.x1 is None:
        z = solver.at_rest(z, inertia)
    return solver.samples(z)


def nearest_start(forcing: Forcing, x0: Array, x1: Array) -> Array:
    """Return the consistent start that is nearest to x0, and then to the step x1 - x0."""
    unknown = np.full(x0.shape, np.nan)
    solver = StartSolver(forcing, unknown, unknown)
    order = solver.order(x0, x1 - x0)
    z, _ = fill_in_order(solver.conditions, solver.given, order, forcing.model.tol)
    return solver.samples(z)


def _response_to_forcing(forcing: Forcing) -> Array:
    """Return for each unknown the most that one step of forcing moves any that is coupled to it.

    The result is (entry, trace), in equilibrated units.
    """
    recurrence = forcing.recurrence
    gamma = [np.abs(P[:1]) for P in recurrence.gamma]
    _, g_sizes = forcing.g(0, len(gamma))
    moves = apply_shifted(gamma, g_sizes, 1)[..., 0] / recurrence.units[:, None]
    coupling = np.abs(recurrence.phi0[0]) + np.abs(recurrence.phi1[0]) + np.eye(recurrence.size)
    component = components(np.hstack([coupling, *(P[0] for P in gamma)]) > 0)[0]
    largest = np.zeros((component.max() + 1, moves.shape[1]))
    np.maximum.at(largest, component, moves)
    return largest[component]


class StartSolver:
    """The conditions on the start of one run, and the user's values for it.

    z stacks x0, x1 and any later samples that the conditions need. Each sample has `size` entries:
    the unknowns, and then any auxiliary entries of the recurrence. `given` is z as (entry, trace),
    with NaN where it is to be solved for. `conditions` is what z must meet.
    """

    def __init__(
        self, forcing: Forcing, x0: Array, x1: Array, constraints_only: bool = False
    ) -> None:
        plan, d = forcing.plan, forcing.model.shape[1]
        self.forcing = forcing
        self.size = plan.recurrence.size
        self.memoryless = memoryless_unknowns(forcing.model, forcing.request.first)

        # The recurrence itself computes some entries of the start, such as multipliers. Their
        # equations cost a factorization, and matter only for entries that are given or have memory.
        matters = np.array([~np.isnan(x).all(axis=1) | ~self.memoryless for x in (x0, x1)])
        with_computed = bool((plan.computed[:, :d] & matters).any())
        matrix, operators = plan.start(with_computed and not constraints_only)
        self._operators = operators
        g, g_sizes = forcing.g(0, len(operators))
        self.conditions = Conditions(
            matrix,
            right=apply_shifted(operators, g, 1)[..., 0],
            terms=apply_shifted([abs(P) for P in operators], g_sizes, 1)[..., 0],
            units=np.tile(plan.recurrence.units, matrix.shape[1] // self.size),
        )
        self.given = np.full((matrix.shape[1], x0.shape[1]), np.nan, np.result_type(x0, x1))
        self.given[:d] = x0
        self.given[self.size : self.size + d] = x1

    def order(
        self, x0_target: Array | None, x1_from_x0: Array | None, with_mass: Array | None = None
    ) -> list[tuple[Array, Target]]:
        """Return the groups of entries of z and their targets, by priority, for `fill_in_order`.

        x0 comes before x1, and within each the unknowns with memory come before the memoryless
        ones. In x1, the indices `with_mass` come before both. x0 aims at `x0_target`, and x1 at
        x0 + `x1_from_x0`. Either aims at zero if its argument is None.
        """

        def x1_target(group: Array) -> Target:
            """Return the target in x1, which is known only once x0 is settled."""
            if x1_from_x0 is None:
                return None
            return lambda values, traces: values[group] + x1_from_x0[group][:, traces]

        groups = [np.flatnonzero(~self.memoryless), np.flatnonzero(self.memoryless)]
        order: list[tuple[Array, Target]] = []
        for group in groups:
            order.append((group, None if x0_target is None else x0_target[group]))
        for group in groups if with_mass is None else [with_mass, *groups]:
            order.append((self.size + group, x1_target(group)))
        return order

    def at_rest(self, z: Array, inertia: Sequence[Matrix]) -> Array:
        """Return z with x1 changed so that M (x1 - x0) = 0, and also G (x1 - x0) = 0 if possible.

        `inertia` is (M, G). A move that they feel would be a velocity that nobody asked for, or
        would excite the false pole of a scheme. Where the conditions forbid rest, z stays.
        """
        d, tol = inertia[0].shape[1], self.forcing.model.tol
        x1_entries = self.size + np.arange(d)
        for count, matrix in enumerate(inertia, 1):
            x0, x1 = z[:d], z[x1_entries]
            if not cancelled(matrix @ (x1 - x0), abs(matrix) @ (np.abs(x0) + np.abs(x1))).any():
                continue
            # Solve for x1 again, with the matrices so far holding their values at x1 = x0.
            resting = z.copy()
            resting[x1_entries] = x0
            rows = sparse.vstack([sparse.csr_array(X) for X in inertia[:count]], format="csr")
            on_x1 = rows @ sparse.eye_array(d, len(z), k=self.size)
            conditions = self.conditions.with_fixed(on_x1, resting)
            given = z.copy()
            given[self.size :] = np.nan
            values, failed = fill_in_order(conditions, given, [(x1_entries, x0)], tol)
            failed_traces = failed.any(axis=0)
            if failed_traces.all():
                break
            z = np.where(failed_traces, z, values)
        return z

    def samples(self, z: Array) -> Array:
        """Return x0 and x1 from z, as (entry, trace, 2)."""
        return np.stack([z[: self.size], z[self.size : 2 * self.size]], axis=2)

    def require_met(self, failed: Array) -> None:
        """Raise InconsistentStartError if `failed`, a mask (condition, trace), has any entry."""
        if not failed.any():
            return
        rows = np.flatnonzero(failed[:, failed.any(axis=0).argmax()])
        # How strongly the failed conditions draw on each of the user's equations.
        weights = np.max([max_abs(P[rows], 0) for P in self._operators], axis=0)
        equations = main_entries(weights / self.forcing.plan.row_factors[0])
        labels, tol = list(self.forcing.problem.labels), self.forcing.model.tol
        labels += [""] * (self.size - len(labels))  # auxiliary entries, which are never given
        labels = [f"{label} in x{sample}" for sample in (0, 1) for label in labels]
        raise start_error("The start", equations, labels, self.conditions, self.given, failed, tol)


@dataclass(frozen=True)
class Conditions:
    """Linear conditions matrix @ (z / units) = right, with equilibrated rows and columns.

    `right` has a column for each trace. `terms` is the sum of the moduli of what `right` was summed
    from, and so the scale of its rounding. `background` adds to the size of z / units when the
    rounding of a residual is judged.
    """

    matrix: Matrix
    right: Array
    terms: Array
    units: Array
    background: Array | float = 0.0

    @classmethod
    def equilibrated(cls, matrix: Matrix, right: Array, terms: Array, units: Array) -> Conditions:
        """Scale the conditions matrix @ z = right, which are in the user's units."""
        matrix = rescaled(matrix, 1.0, units)
        rows = reciprocal_power_of_two(max_abs(matrix, 1))
        return cls(rescaled(matrix, rows, 1.0), right * rows[:, None], terms * rows[:, None], units)

    def with_fixed(self, rows: Matrix, values: Array) -> Conditions:
        """Add the conditions rows @ z = rows @ values, which are in the user's units."""
        more = Conditions.equilibrated(rows, rows @ values, abs(rows) @ np.abs(values), self.units)
        as_sparse = bool(sparse.issparse(self.matrix))
        shape = (len(self.right), values.shape[1])
        return replace(
            self,
            matrix=assemble([[self.matrix], [more.matrix]], as_sparse),
            right=np.vstack([np.broadcast_to(self.right, shape), more.right]),
            terms=np.vstack([np.broadcast_to(self.terms, shape), more.terms]),
        )


def fill_in_order(
    conditions: Conditions,
    given: Array,
    order: Sequence[tuple[Array, Target]],
    tol: float,
    project: bool = False,
    polish: bool = False,
) -> tuple[Array, Array]:
    """Solve the conditions for the NaN entries of `given` (entry, trace).

    `order` lists groups of indices with their targets. Each group in turn is settled as near to its
    target as the conditions allow, while the later groups are still free. Entries in no group come
    last, and aim at zero. With `project`, the given entries come first and may move too. `polish`
    solves once more by elimination, which keeps the digits of entries that lie many decades apart.

    Returns z, and a mask (condition, trace) of the conditions that it fails.
    """
    matrix, units = conditions.matrix, conditions.units[:, None]
    solver = nearest_solver(matrix, conditions.units, tol)
    targets = [target for _, target in order if isinstance(target, np.ndarray)]
    scaled = np.zeros(given.shape, np.result_type(matrix.dtype, conditions.right, given, *targets))
    for traces in _traces_by_pattern(np.isnan(given)):
        free = np.isnan(given[:, traces[0]])
        known = (np.nan_to_num(given[:, traces]) / units).astype(scaled.dtype)
        solver.reset(conditions.right[:, traces], known, free | project)
        if project:
            solver.settle(np.flatnonzero(~free), known[~free])
            solver.values = cancelled(solver.values, np.abs(known), thresholds.PROJECTED_TO_ZERO)
        for group, target in order:
            if callable(target):
                goal = target(solver.values * units, traces)
            else:
                goal = np.zeros(1) if target is None else target[:, traces]
            solver.settle(group, goal / units[group])
        solver.settle(np.flatnonzero(solver.free))
        if polish:
            solver.polish(free)
        scaled[:, traces] = solver.values

    # A residual may hold rounding from its own terms, and from any entry that is coupled to them.
    # Projection starts from the given values, so their sizes count too.
    sizes = np.abs(scaled)
    terms = conditions.terms + abs(matrix) @ sizes
    coupled = solver.largest_nearby(np.fmax(sizes + conditions.background, np.abs(given) / units))
    return scaled * units, violated(conditions.right - matrix @ scaled, terms, coupled, tol)


def _traces_by_pattern(mask: Array) -> list[Array]:
    """Group the traces whose columns of `mask` are equal, so that each group takes one solve."""
    groups: dict[bytes, list[int]] = {}
    for trace, column in enumerate(mask.T):
        groups.setdefault(column.tobytes(), []).append(trace)
    return [np.array(traces) for traces in groups.values()]


def refined_to_rounding(conditions: Conditions, values: Array, tol: float) -> Array:
    """Move `values` the least, so that a condition met within `tol` is met to rounding."""
    scaled = values / conditions.units[:, None]
    residual = conditions.right - conditions.matrix @ scaled
    terms = conditions.terms + abs(conditions.matrix) @ np.abs(scaled)
    holds = ~violated(residual, terms, max_abs(scaled, 0), tol)
    inexact_traces = (holds & (cancelled(residual, terms, thresholds.EXACTLY_MET) != 0)).any(axis=0)
    if not inexact_traces.any():
        return values
    # Solving for the move alone keeps the digits of small entries.
    for_move = replace(conditions, right=np.where(holds & inexact_traces, residual, 0))
    move, _ = fill_in_order(for_move, np.zeros(values.shape), [], tol, project=True)
    return cancelled(values + move, np.abs(values))


def start_error(
    what: str,
    equations: Array,
    labels: list[str],
    conditions: Conditions,
    given: Array,
    failed: Array,
    tol: float,
) -> InconsistentStartError:
    """Word the error for `what`, whose `given` entries break a constraint from `equations`.

    `labels` name the entries. `failed` is a mask (condition, trace), and its first trace is shown.
    """
    trace = int(failed.any(axis=0).argmax())
    which = f" of trace {trace}" if failed.shape[1] > 1 else ""
    right, terms, given = (X[:, [trace]] for X in (conditions.right, conditions.terms, given))
    conditions = Conditions(conditions.matrix, right, terms, conditions.units)
    shares = max_abs(conditions.matrix[np.flatnonzero(failed[:, trace])], 0)
    involved = np.flatnonzero((shares > thresholds.NAMED_SHARE) & ~np.isnan(given[:, 0]))
    message = (
        f"{what}{which} breaks a constraint that follows from {equations_named(equations)}. It "
        f"involves {listing(labels[entry] for entry in involved) or 'the forcing'}. "
    )
    if fixes := _corrections(conditions, given, involved, tol):
        values = listing(
            f"{labels[entry]} = {value:.10g} (it is off by {abs(value - given[entry, 0]):.3g})"
            for entry, value in fixes.items()
        )
        message += f"It would hold with {values}. "
    return InconsistentStartError(
        f"{message}Put NaN in the entries to be solved for, "
        "or pass project=True to move to the nearest consistent start."
    )


def _corrections(
    conditions: Conditions, given: Array, involved: Array, tol: float
) -> dict[int, complex]:
    """Return values that would meet the conditions of one trace, by entry. There may be none.

    It is one of the `involved` entries if that is enough, and else those that a projection moves.
    """
    for entry in involved[::-1][:_TRIED_ALONE]:
        one_open = given.copy()
        one_open[entry] = np.nan
        values, failed = fill_in_order(conditions, one_open, [], tol)
        if not failed.any():
            return {entry: values[entry, 0]}

    if sparse.issparse(conditions.matrix):  # a projection can take far longer than the run
        return {}
    values, failed = fill_in_order(conditions, given, [], tol, project=True)
    if failed.any():
        return {}
    changes = np.nan_to_num(np.abs(values - given)[:, 0]) / conditions.units
    rounding = thresholds.CANCELLED * np.abs(given[:, 0]) / conditions.units
    moved = changes > rounding + thresholds.LEAKAGE * max_abs(changes)
    return {entry: values[entry, 0] for entry in np.flatnonzero(moved).tolist()}
