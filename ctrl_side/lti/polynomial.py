"""Quadratic matrix polynomials in stochastic arithmetic, and reductions that keep their roots.

A *series* holds the three coefficients of a polynomial about some point, with the shape
(power, row, column) and the lowest power first. `degrees` holds the degree of each row.

The reductions are the row operations of Kailath, Linear Systems (1980), section 6.3. They find
roots at 0, 1 and infinity from ranks. Those come in large multiples, which an eigenvalue routine
would scatter into a ring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.elimination import Elimination, eliminate_one, graded_rows
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import RankTester
from ..linalg.scaling import reciprocal_power_of_two, sinkhorn_scaling
from ..linalg.stochastic import Stochastic, perturbed
from ..linalg.thresholds import CLOSE_CALL, WELL_CONDITIONED
from ..structure.problem import Problem

# A point in polar form that is unlikely to be a root.
_GENERIC_RADIUS = 0.83
_GENERIC_ANGLE = 1.1


@dataclass(frozen=True)
class Polynomial:
    """z² A + z B + C, as one series in z and one in the delta operator z - 1.

    Each form is accurate near its own point. `centre` is the one of those points, 0 or 1, that
    tells the roots apart best.
    """

    z_form: Stochastic
    delta_form: Stochastic
    centre: float = 1.0

    @classmethod
    def of_columns(cls, columns: Stochastic, centre: float) -> "Polynomial":
        """Build it from the matrices of a `Pencil` side by side, [A B C rate steady]."""
        A, B, C, rate, steady = columns.split(5, axis=1)
        return cls(Stochastic.stack([C, B, A]), Stochastic.stack([steady, rate, A]), centre)

    @classmethod
    def of_state_matrix(cls, delta: Stochastic) -> "Polynomial":
        """Build z I - (I + delta)."""
        unit = Stochastic.exact(np.eye(len(delta)))
        z_form = Stochastic.stack([-(delta + unit), unit, 0 * unit])
        return cls(z_form, Stochastic.stack([-delta, unit, 0 * unit]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns."""
        return self.z_form.shape[1:]

    @property
    def series(self) -> Stochastic:
        """The series in powers of z - centre."""
        return self.delta_form if self.centre else self.z_form

    @property
    def pattern(self) -> Array:
        """A mask (power, row, column) of the entries that are nonzero in either form."""
        return (self.z_form.value != 0) | (self.delta_form.value != 0)

    @property
    def degrees(self) -> Array:
        """The degree of each row."""
        _, middle, top = np.logical_or.reduce(self.pattern, axis=2)
        return np.where(top, 2, middle)

    @property
    def column_degrees(self) -> Array:
        """The degree of each column."""
        return self.transposed().degrees

    def map(self, function: Callable[[Stochastic], Stochastic]) -> "Polynomial":
        """Apply a function to both series."""
        return Polynomial(function(self.z_form), function(self.delta_form), self.centre)

    def part(self, rows: Array, columns: Array) -> "Polynomial":
        """Return the rows and columns with the given indices."""
        return self.map(lambda series: series[:, rows[:, None], columns])

    def transposed(self) -> "Polynomial":
        """Return the transpose, which has the same roots."""
        return self.map(lambda series: series.mT)

    def combined(self, weights: Stochastic | Array) -> "Polynomial":
        """Return weights @ polynomial."""
        return self.map(lambda series: weights @ series)

    def row_factors(self, columns: Array) -> Array:
        """Return the factors that equilibrate the rows, once the columns have the given ones."""
        return reciprocal_power_of_two(max_abs(self.z_form.value * columns, (0, 2)))

    def scaled(self, rows: Array, columns: Array) -> "Polynomial":
        """Return diag(rows) @ polynomial @ diag(columns)."""
        return self.map(lambda series: series * (rows[:, None] * columns))

    def nearest_series(self, point: complex) -> tuple[Stochastic, complex]:
        """Return the form that is accurate at a point, and the value of its variable there."""
        z = point if point.imag else point.real
        return (self.delta_form, z - 1) if abs(z - 1) < abs(z) else (self.z_form, z)

    def about(self, point: complex) -> Stochastic:
        """Return the series in powers of z - point."""
        return shifted(*self.nearest_series(point))

    def normal_rank(self, tol: float) -> tuple[Elimination, Array, Array]:
        """Find the rows and columns that are independent for all but a few z.

        Also returns row and column factors that balance the polynomial where its roots lie.
        """
        sizes = max_abs(self.series.value, 2)
        order = np.where(sizes[2] > 0, 2, 1)
        top = sizes[order, np.arange(len(order))]
        dynamic = (top > 0) & (sizes[0] > 0)
        radii = (sizes[0, dynamic] / top[dynamic]) ** (1 / order[dynamic])
        trials = []
        for radius in (np.median(radii) if len(radii) else 1.0, _GENERIC_RADIUS):
            matrix = shifted(self.series, radius * np.exp(1j * _GENERIC_ANGLE))[0]
            rows, columns = sinkhorn_scaling(np.abs(matrix.value))
            trials.append((eliminate_one(matrix * columns, RankTester(tol)), rows, columns))
        return max(trials, key=lambda trial: trial[0].rank)


def balanced_pencil(
    problem: Problem, columns: Stochastic | None = None
) -> tuple[Polynomial, Stochastic]:
    """Return z² A + z B + C and D of a constant system, in balanced units for the unknowns.

    `columns` is [A B C rate steady D] in the window's units. By default it is the system's own.
    """
    window = problem.window()
    width = 5 * problem.model.shape[1]
    if columns is None:
        columns = window.stochastic[0]
    change = window.units.balanced / window.units.fitted
    pencil = Polynomial.of_columns(columns[:, :width], window.units.centre)
    rows = pencil.row_factors(change)
    return pencil.scaled(rows, change), columns[:, width:] * rows[:, None] / window.scaling.inputs


def shifted(series: Stochastic, offset: complex | Stochastic) -> Stochastic:
    """Return the series about a point at `offset` from its own, by Horner's scheme."""
    if not isinstance(offset, Stochastic) and offset == 0:
        return series
    low, middle, top = series
    slope = middle + top * offset
    return Stochastic.stack([low + slope * offset, slope + top * offset, top])


def reversal(series: Stochastic, degrees: Array) -> Stochastic:
    """Reverse the powers of each row, which exchanges the series' own point and infinity."""
    if (degrees == 2).all():
        return series[::-1]
    result = Stochastic.zeros(series.shape, series.dtype)
    for degree in np.unique(degrees):
        rows = slice(None) if (degrees == degree).all() else degrees == degree
        result.copies[:, : degree + 1, rows] = series.copies[:, degree::-1, rows]
    return result


class DivisionStep(NamedTuple):
    """Combinations of rows without a constant term, and the indices of the rows they replace."""

    rows: Array
    weights: Stochastic

    def apply(self, series: Stochastic) -> Stochastic:
        """Replace the rows by their combinations, divided by the variable."""
        combined = self.weights @ series[1:]
        result = series.astype(combined.dtype)
        result[:-1, self.rows] = combined
        result[-1, self.rows] = 0
        return result


class Division(NamedTuple):
    """A series with no root left at its own point, and the steps that led to it."""

    series: Stochastic
    degrees: Array
    steps: list[DivisionStep]

    @property
    def multiplicity(self) -> int:
        """The number of roots that were divided out."""
        return sum(len(step.rows) for step in self.steps)


def divide_out_root(
    series: Stochastic, degrees: Array, tester: RankTester, strict: bool = False
) -> Division | None:
    """Divide out the roots at the series' own point, or return None if it is singular everywhere.

    Each step shortens every Jordan chain by one, so none can find more rows than the one before.
    If one does, the roots are only near the point, and a `strict` division returns None too.
    """
    degrees = degrees.copy()
    steps: list[DivisionStep] = []
    while True:
        # Rows of low degree are the first pivots. But one that is barely more than its own error
        # would drown all the others, so it goes last, and what it has of those is dropped.
        groups, is_close_call = degrees, False
        if steps:
            moduli, bounds = np.abs(series.value[0]), tester.error_bounds(series[0])
            is_doubtful = (max_abs(moduli, 1) < CLOSE_CALL * max_abs(bounds, 1)) & (degrees > 0)
            groups = np.where(is_doubtful, len(series), degrees)  # above every degree
            is_close_call = bool((moduli > bounds)[is_doubtful].any())
        found = eliminate_one(series[0], tester, groups, keep_small_multipliers=is_close_call)
        rows = np.flatnonzero(~found.independent)
        if not len(rows):
            return Division(series, degrees, steps)
        if not degrees[rows].all() or (strict and steps and len(rows) > len(steps[-1].rows)):
            return None
        weights = found.left_null_space()
        if weights.value[:, found.independent].any():
            # Without its smallest weights, a combination leaves a residual that the next step
            # takes for real: G = β K would then damp a rigid-body mode.
            whole = eliminate_one(series[0], tester, groups, keep_small_multipliers=True)
            has_lower_rank = whole.rank < found.rank and np.ptp(degrees) == 0
            if has_lower_rank or (whole.independent == found.independent).all():
                rows = np.flatnonzero(~whole.independent)
                weights = whole.left_null_space()
            weights = weights * (degrees <= degrees[rows, None])
        sizes = max_abs(np.abs(weights.value) @ max_abs(series.value[1:], 0), 1)
        steps.append(DivisionStep(rows, weights * reciprocal_power_of_two(sizes)[:, None]))
        series = steps[-1].apply(series)
        degrees[rows] -= 1


def without_constant_parts(polynomial: Polynomial, tester: RankTester) -> tuple[Polynomial, bool]:
    """Eliminate the columns and rows of degree zero: multipliers, constraints and wiring.

    That changes no finite root. Also returns whether all of them were independent.
    """
    independent = True
    while not (polynomial.degrees.all() and polynomial.column_degrees.all()):
        for _side in ("columns", "rows"):
            constant = polynomial.column_degrees == 0
            if constant.any():
                found = eliminate_one(polynomial.series[0][:, constant], tester, polynomial.degrees)
                independent &= bool(found.pivot_columns.all())
                rest = polynomial.part(np.arange(polynomial.shape[0]), np.flatnonzero(~constant))
                polynomial = rest.combined(found.left_null_space())
            polynomial = polynomial.transposed()
    return polynomial, independent


def without_evident_delays(polynomial: Polynomial) -> tuple[Polynomial, int]:
    """Divide by z the rows and columns that have no constant term, and count those roots."""
    count = 0
    for _side in ("rows", "columns", "rows", "columns"):  # z² may divide a row
        rows = ~polynomial.z_form.value[0].any(axis=1) & (polynomial.degrees > 0)
        if rows.any():
            polynomial = polynomial.map(Stochastic.copy)
            polynomial.z_form[:, rows] = polynomial.z_form[:, rows][[1, 2, 0]]
            polynomial.delta_form[:, rows] = _over_z(polynomial.delta_form[:, rows])
            count += int(rows.sum())
        polynomial = polynomial.transposed()
    return polynomial, count


def without_delays(polynomial: Polynomial, tester: RankTester) -> tuple[Polynomial, int] | None:
    """Divide out and count all roots at z = 0, or return None if their number is unclear."""
    division = divide_out_root(polynomial.z_form, polynomial.degrees, tester, strict=True)
    if division is None:
        return None
    delta_form = polynomial.delta_form.copy()
    for rows, weights in division.steps:
        delta_form[:, rows] = _over_z(weights @ delta_form)
    return Polynomial(division.series, delta_form, polynomial.centre), division.multiplicity


def _over_z(delta_form: Stochastic) -> Stochastic:
    """Divide by z = 1 + δ a series in δ that is a multiple of it: (1 + δ)(low + δ top)."""
    low, _, top = delta_form
    return Stochastic.stack([low, top, 0 * top])


def conditioning_rows(leading: Array, degrees: Array) -> Array:
    """Return row operations that make the matrix of leading coefficients well conditioned.

    Otherwise one root far out would leave its rounding errors in all the others.
    """
    factors = reciprocal_power_of_two(max_abs(leading, 1))
    leading = leading * factors[:, None]
    if max_abs(np.linalg.inv(leading)) <= WELL_CONDITIONED:
        return np.diag(factors)
    return graded_rows(leading, degrees) * factors


def companion_matrix(lower: Stochastic, lowest: Stochastic, degrees: Array) -> Stochastic:
    """Return a matrix whose eigenvalues are the roots, from the `monic_coefficients`.

    It is the state matrix of `first_order_form`, without the work that the inputs take.
    """
    first, second = np.flatnonzero(degrees == 1), np.flatnonzero(degrees == 2)
    dynamic = np.flatnonzero(degrees)
    count, size = len(dynamic), int(degrees.sum())
    rates = -lower[first[:, None], dynamic]
    if not len(second):
        return rates
    forces = lowest[second[:, None], dynamic]
    if len(first):
        forces = forces.plus_product(lower[second[:, None], first], rates)
    companion = Stochastic.zeros((size, size), lower.dtype)
    companion[np.flatnonzero(degrees[dynamic] == 1), :count] = rates
    companion[np.flatnonzero(degrees[dynamic] == 2), np.arange(count, size)] = 1.0
    companion[count:, :count] = -forces
    companion[count:, count:] = -lower[second[:, None], second]
    return companion


def monic_coefficients(series: Stochastic, degrees: Array) -> tuple[Stochastic, Stochastic]:
    """Return each row's second and last coefficient, in unknowns that make the leading ones I.

    The series must have no root at infinity. The last coefficient serves rows of degree two only.
    """
    top_first, powers = reversal(series, degrees), slice(1, degrees.max() + 1)
    rows, columns = np.nonzero(top_first[0].pattern())
    if len(rows) == len(degrees):  # as for lumped masses or a state-space model: nothing to solve
        factors = reciprocal_power_of_two(np.abs(top_first.value[0, rows, columns]))
        monic = top_first[powers].copies.take(columns, axis=-1)
        monic /= (top_first[0][rows, columns] * factors).copies[:, None, None]
        monic *= factors[:, None]
        lower = Stochastic(perturbed(monic, np.abs(monic[0])))
    else:
        operations = conditioning_rows(top_first.value[0], degrees)
        top_first, factors = top_first[: powers.stop], operations.diagonal()
        is_scaling = np.array_equal(operations, np.diag(factors))
        top_first = top_first * factors[:, None] if is_scaling else operations @ top_first
        lower = top_first[powers] @ top_first[0].inverse()
    return lower[0], lower[-1]


def first_order_form(
    top_first: Stochastic, degrees: Array, right: Stochastic
) -> tuple[Stochastic, Stochastic, Stochastic]:
    """Write P(t) x = right(t) u in first order, for a P with nonsingular leading coefficients L.

    `top_first` is the `reversal` of P, and `right` has the shape (power, row, input). The state ξ
    is L x in the rows of degree one or two, and then L t x in those of degree two.
    Returns x, t x and t ξ, each as a matrix on (ξ, u, t u, t² u, ...).
    """
    leading, lower, lowest = top_first
    first, second = degrees == 1, degrees == 2
    dynamic = first | second
    count, size = int(dynamic.sum()), int(degrees.sum())
    on_state = Stochastic.zeros((len(leading), size))
    no_input = Stochastic.zeros(right.shape[1:])
    load = Stochastic.concatenate([on_state, *right, no_input], axis=1)
    load_rate = Stochastic.concatenate([on_state, no_input, *right], axis=1)
    state = np.eye(size, load.shape[1])

    # L x is the state in the dynamic rows, and the load in the algebraic ones.
    known = load.copy()
    known[dynamic] = state[:count]
    x = leading.solve(known)

    rates = load_rate.astype(x.dtype)
    rates[second] = state[count:]
    rates[first] = load[first].plus_product(-lower[first], x)
    x_rate = leading.solve(rates)

    lower_terms = Stochastic.concatenate([lower[second], lowest[second]], axis=1)
    accelerations = load[second].plus_product(-lower_terms, Stochastic.concatenate([x_rate, x]))
    return x, x_rate, Stochastic.concatenate([rates[dynamic], accelerations])
