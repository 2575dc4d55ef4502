"""Fill in the unknown entries of a vector under linear conditions, one group after another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..linalg.matrices import Array, Matrix, assemble, dense, largest, rescaled
from ..linalg.nearest import nearest_solver
from ..linalg.rank import cancelled, violated
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import CANCELLED, LEAKAGE, NAMED_SHARE, ROUNDING

_TRIED_ALONE = 3

Target = Callable[[Array, Array], Array] | Array | None
"""What a group should be near: zero, an array, or a function of (values so far, traces)."""


@dataclass(frozen=True)
class Conditions:
    """matrix @ (z / units) = right, equilibrated. `terms` bounds what `right` was summed from."""

    matrix: Matrix
    right: Array
    terms: Array
    units: Array
    context: Array | float = 0.0  # equilibrated sizes of z beside which rounding is no error

    @classmethod
    def equilibrated(cls, matrix: Matrix, right: Array, terms: Array, units: Array) -> "Conditions":
        """From conditions matrix @ z = right in the user's units."""
        matrix = rescaled(matrix, 1.0, units)
        rows = reciprocal_power_of_two(largest(matrix, 1))
        return cls(rescaled(matrix, rows, 1.0), right * rows[:, None], terms * rows[:, None], units)

    def keeping(self, rows: Matrix, values: Array) -> "Conditions":
        """With the further conditions rows @ z = rows @ values, in the user's units."""
        as_sparse = bool(sparse.issparse(self.matrix))
        more = Conditions.equilibrated(rows, rows @ values, abs(rows) @ np.abs(values), self.units)
        right, terms = (
            np.vstack([np.broadcast_to(X, (len(X), values.shape[1])) for X in pair])
            for pair in ((self.right, more.right), (self.terms, more.terms))
        )
        added = sparse.csr_array(more.matrix) if as_sparse else dense(more.matrix)
        matrix = assemble([[self.matrix], [added]], as_sparse)
        return replace(self, matrix=matrix, right=right, terms=terms)


def fill_in_order(
    conditions: Conditions,
    given: Array,
    order: Sequence[tuple[Array, Target]],
    tol: float,
    project: bool = False,
    polish: bool = False,
) -> tuple[Array, Array]:
    """Replace the NaN entries of `given` (entry, trace). Also returns the rows that fail.

    With `project`, the other entries move too, as little as they can. `polish` is for entries
    that may lie many decades apart.
    """
    matrix, units = conditions.matrix, conditions.units[:, None]
    solver = nearest_solver(matrix, conditions.units, tol)
    targets = [target for _, target in order if isinstance(target, np.ndarray)]
    values = np.zeros(given.shape, np.result_type(matrix.dtype, conditions.right, given, *targets))
    unknown = np.isnan(given)
    alike: dict[bytes, list[int]] = {}
    for trace in range(given.shape[1]):
        alike.setdefault(unknown[:, trace].tobytes(), []).append(trace)
    for traces in map(np.array, alike.values()):
        free = unknown[:, traces[0]]
        known = (np.nan_to_num(given[:, traces]) / units).astype(values.dtype)
        solver.reset(conditions.right[:, traces], known, free | project)
        if project:
            solver.settle(np.flatnonzero(~free), known[~free])
            solver.values = cancelled(solver.values, np.abs(known), 10 * ROUNDING)
        for group, target in order:
            if callable(target):
                goal = target(solver.values * units, traces)
            else:
                goal = np.zeros(1) if target is None else target[:, traces]
            solver.settle(group, goal / units[group])
        solver.settle(np.flatnonzero(solver.free))
        if polish:
            solver.polish(free)
        values[:, traces] = solver.values
    sizes = np.abs(values)
    # Projection starts from the given values, so its rounding is on their scale.
    reach = solver.largest_nearby(np.fmax(sizes + conditions.context, np.abs(given) / units))
    terms = conditions.terms + abs(matrix) @ sizes
    return values * units, violated(conditions.right - matrix @ values, terms, reach, tol)


def snapped(conditions: Conditions, values: Array, tol: float) -> Array:
    """Moved the least, so that each condition which passes its check holds to its own rounding."""
    matrix, scaled = conditions.matrix, values / conditions.units[:, None]
    gaps = conditions.right - matrix @ scaled
    terms = conditions.terms + abs(matrix) @ np.abs(scaled)
    passing = ~violated(gaps, terms, largest(scaled, 0), tol)
    loose = (passing & (cancelled(gaps, terms, ROUNDING / 4) != 0)).any(axis=0)
    if not loose.any():
        return values
    # Solving for the move alone keeps the digits of small entries.
    closing = replace(conditions, right=gaps * passing * loose)
    moves = fill_in_order(closing, np.zeros(values.shape), [], tol, project=True)[0]
    return cancelled(values + moves, np.abs(values))


def repair(
    conditions: Conditions, given: Array, failed: Array, tol: float
) -> dict[int, tuple[complex, complex]]:
    """Given and fitting values for the first trace that fails: one entry if that is enough."""
    trace = failed.any(axis=0).argmax()
    right, terms, given = (X[:, [trace]] for X in (conditions.right, conditions.terms, given))
    own, stated = replace(conditions, right=right, terms=terms, context=0.0), ~np.isnan(given[:, 0])
    involved = largest(own.matrix[np.flatnonzero(failed[:, trace])], 0) > NAMED_SHARE
    for entry in np.flatnonzero(involved & stated)[::-1][:_TRIED_ALONE]:
        freed = np.where(np.arange(len(given))[:, None] == entry, np.nan, given)
        values, broken = fill_in_order(own, freed, [], tol)
        if not broken.any():
            return {int(entry): (given[entry, 0], values[entry, 0])}
    if sparse.issparse(own.matrix):  # a projection can take far longer than the run
        return {}
    values, broken = fill_in_order(own, given, [], tol, project=True)
    changes, sizes = (np.abs(X[:, 0]) / own.units for X in (values - given, given))
    moved = (
        stated & (changes > CANCELLED * sizes + LEAKAGE * largest(changes[stated])) & ~broken.any()
    )
    return {int(entry): (given[entry, 0], values[entry, 0]) for entry in np.flatnonzero(moved)}
