"""The transfer function at given points, by solving the second-order equations directly.

Each point takes one of three methods:

- sparse solves, for a sparse system;
- dense solves with iterative refinement, for any other;
- a Laurent expansion (`limit_at`), at z = 0, at z = 1, and wherever the solves meet a pole.

The frequencies of the poles, of the bandwidth and for plots are found here too.
"""

import numpy as np
from scipy.optimize import brentq

from ..equations.law import DeltaModel
from ..errors import AccuracyWarning, DescriptorError, TooLargeError, warn
from ..linalg.extended import Extended
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, dense, max_abs, probe, rescaled
from ..linalg.rank import RankTester, rounding_tol
from ..linalg.scaling import equilibrate_rows
from ..linalg.stochastic import Stochastic, exact_sum
from ..linalg.thresholds import ACCURATE, EPSILON, LEAKAGE, NEAR_POLE, PERTURBATION, SENSITIVE
from ..structure.analysis import DENSE_WORK
from ..structure.problem import Problem
from .poles import all_poles, invariant_zeros, stays_sparse
from .polynomial import Polynomial, divide_out_root
from .realization import StochasticEquations, regular_plan, square_equations
from .sparse import nearest_roots, solve_at_points, sparse_pencil

_VALUES_AT_ONCE = 2**21  # bounds the memory of a batch of dense solves
_FEW_OUTPUTS = 50  # more are a field, which is judged beside its largest value
AT_POLE = complex(np.inf, np.nan)

_PLOTTED_MODES = 15  # a plot of more resonances than this is hard to read
_PLOTTED_POINTS = 200
_SEARCH_POINTS = 900  # about 90 in each decade


def transfer(problem: Problem, points: Array, warn_infinite: bool) -> Array:
    """Return the transfer function as (output, input, point). At a pole it is inf + nan j."""
    problem = problem.unreduced or problem
    model, purpose = problem.model, "The transfer function"
    model.require_constant(purpose)
    as_sparse = stays_sparse(model) or regular_plan(problem, purpose).recurrence.solve is not None
    _, d, p = model.shape
    values = np.full((model.readout.size, p, len(points)), np.nan, complex)
    if p == 0:
        return values
    # Where it can be had, one decision on delays and rigid bodies serves the poles and the gains.
    by_limit = ((points == 0) | (points == 1)) & (not as_sparse or d <= DENSE_WORK)
    ordinary = np.flatnonzero(~by_limit)
    if as_sparse:
        values[..., ordinary] = _by_sparse_solves(problem, points[ordinary])
    else:
        batch = max(_VALUES_AT_ONCE // (d * (d + p)), 1)
        for begin in range(0, len(ordinary), batch):
            part = ordinary[begin : begin + batch]
            values[..., part] = _by_dense_solves(problem, points[part])
    for index in np.flatnonzero(np.isnan(values).any(axis=(0, 1))):
        regular_plan(problem, purpose)
        if model.is_sparse and d > DENSE_LIMIT:
            raise TooLargeError(
                f"There is a pole at {points[index]:.6g}, and finding the entries that stay finite "
                "needs dense matrices. Evaluate beside it, or use truncate(k)."
            )
        values[..., index] = _checked_limit(problem, complex(points[index]))
    if warn_infinite and np.isinf(values).any():
        warn("The transfer function was evaluated at a pole.", RuntimeWarning)
    return values


def _by_sparse_solves(problem: Problem, points: Array) -> Array:
    """Return the values from sparse factors, with NaN at a pole."""
    model, pencil = problem.model, sparse_pencil(problem)
    _, d, p = model.shape
    reading = model.readout.pencil(d, True).map(lambda X: rescaled(X, 1.0, pencil.units[:d]))
    Du = dense(model.readout.matrices(d, p, True)[2])

    def spoils_outputs(point: complex, x: Array, error: float) -> bool:
        """Test whether an error of this share of x would show in a small output."""
        if len(Du) > _FEW_OUTPUTS:
            return False
        rows = reading.at(point)
        bounds = np.outer(abs(rows).sum(axis=1), max_abs(x, 0)) * (error + LEAKAGE)
        return bool((bounds > ACCURATE / 10 * abs(rows @ x[:d])).any())

    values = np.full((*Du.shape, len(points)), np.nan, complex)
    for index, x in solve_at_points(pencil, -pencil.D.toarray(), points, spoils_outputs):
        values[..., index] = reading.at(points[index]) @ x[:d] * points[index] ** model.shift + Du
    return values


def _by_dense_solves(problem: Problem, points: Array) -> Array:
    """Return the values from dense inverses, with NaN where ranks must decide."""
    equations = square_equations(problem)
    pencil, reading = equations.pencil, equations.reading
    near_one = np.abs(points - 1) < np.abs(points)
    t = np.where(near_one, points - 1, points)[:, None, None]

    def at_points(z_form: Array, delta_form: Array, t: Array) -> Array:
        """Evaluate at each point the series that is accurate there."""
        low, middle, top = np.stack([z_form, delta_form], axis=1)[:, near_one.astype(int)]
        return low + t * (middle + t * top)

    matrices = at_points(pencil.z_form.value, pencil.delta_form.value, t)
    rows = equilibrate_rows(matrices)
    matrices = matrices * rows
    errors = at_points(pencil.z_form.spread(), pencil.delta_form.spread(), np.abs(t)) * rows
    right = -equations.D.value * points[:, None, None] ** equations.shift * rows
    # The response to a generic last column shows how near each matrix is to singular.
    right = np.concatenate([right, np.broadcast_to(probe(*rows.shape[1:]), rows.shape)], axis=2)
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices)[0] != 0
        inverses = np.full_like(matrices, np.nan)
        inverses[regular] = np.linalg.inv(matrices[regular])
    with np.errstate(all="ignore"):
        x = inverses @ right
        x += inverses @ (right - matrices @ x)
        conditions = max_abs(errors @ np.abs(x[..., -1:]), (1, 2)) / PERTURBATION
    x = x[..., :-1]
    x[~(conditions * rounding_tol(problem.model.tol) < NEAR_POLE)] = np.nan

    C = at_points(reading.z_form.value, reading.delta_form.value, t)
    values = C @ x + equations.Du.value
    cancelled = LEAKAGE * (np.abs(C) @ np.abs(x)) > ACCURATE * np.abs(values)
    for k in np.flatnonzero(cancelled.any(axis=(1, 2))):
        values[k] = _refined_value(equations, points[k], x[k], C[k] @ inverses[k] * rows[k].T)
    return values.transpose(1, 2, 0)


def _refined_value(
    equations: StochasticEquations, point: complex, x: Array, influence: Array
) -> Array:
    """Refine in extended precision outputs that are far below their terms, as in a stop band.

    `influence` maps a residual of the equations to the error that it causes in the outputs.
    """

    def times_x(polynomial: Polynomial) -> Extended:
        """Return polynomial(point) @ x in extended precision."""
        series, offset = polynomial.nearest_series(point)
        low, middle, top = (Extended.product(matrix, x) for matrix in series.value)
        return low + (middle + top * np.array(offset)) * np.array(offset)

    load = Extended.of(equations.D.value)
    for _ in range(equations.shift):
        load = load * np.array(point)
    value = times_x(equations.reading) + Extended.of(equations.Du.value)
    return value.rounded() - influence @ (times_x(equations.pencil) + load).rounded()


def _checked_limit(problem: Problem, point: complex) -> Array:
    """Return the limit at a point, and warn if it is sensitive to rounding."""
    tol = problem.model.tol
    limit, infinite, is_pole = limit_at(square_equations(problem), point, tol)
    if is_pole and point == 1 and not problem.model.continuous:
        all_poles(problem).warn_if_stability_is_unclear()
    finite = limit[limit.is_significant(rounding_tol(tol)) & ~infinite]
    error = max_abs(finite.spread() / finite.value) * EPSILON / PERTURBATION
    if error > SENSITIVE:
        warn(
            f"The value at z = {point if point.imag else point.real:.6g} is uncertain by "
            f"{error:.1g} of itself, because rounding the data changes it that much.",
            AccuracyWarning,
        )
    return np.where(infinite, AT_POLE, limit.value)


def limit_at(
    equations: StochasticEquations, point: complex, tol: float
) -> tuple[Stochastic, Array, bool]:
    """Return the value at a point, a mask of the infinite entries, and whether it is a pole.

    A pole of the system may be absent from some entries, and delays mostly are. So the solution
    is expanded in a Laurent series in z - point, from the most negative power on.
    """
    tester, pencil = RankTester.of_rounding(tol), equations.pencil
    division = divide_out_root(pencil.about(point), pencil.degrees, tester)
    if division is None:
        raise DescriptorError(
            f"The equations are singular to rounding all round z = {point:.6g}, so the transfer "
            "function cannot be found there."
        )
    order = len(division.steps)
    right = equations.right_side(point).pad(((order, 0), (0, 0), (0, 0)))
    for step in division.steps:
        right = step.apply(right)
    low, middle, top = division.series
    rows = equilibrate_rows(low.value)
    higher = Stochastic.concatenate([middle, top], axis=1)
    reading = Stochastic.concatenate(list(equations.reading.about(point)[:2]), axis=1)

    last_two = Stochastic.zeros((higher.shape[1], right.shape[2]))  # coefficients of x
    infinite = np.zeros(equations.Du.shape, bool)
    for power in range(order + 1):
        x = (low * rows).solve((right[power] - higher @ last_two) * rows)
        last_two = Stochastic.concatenate([x, last_two[: len(x)]])
        y = reading @ last_two
        if power < order:
            infinite |= y.is_significant(tester.tol)
    return exact_sum(y, equations.Du), infinite, order > 0


def response_at(model: DeltaModel[Array], offset: complex, extended: bool = False) -> Array:
    """Return the response of a state-space model at z = 1 + offset, with one refinement.

    Unless its residual is `extended`, that leaves errors like those of rounding the model.
    """
    delta, B, C, D = model
    matrix = offset * np.eye(len(delta)) - delta
    rows = equilibrate_rows(matrix)
    x = np.linalg.solve(matrix * rows, B * rows)
    residual = B - matrix @ x
    if extended:
        terms = Extended.product(delta, x) + Extended.of(x) * np.array(-offset) + Extended.of(B)
        residual = terms.rounded()
    return D + C @ (x + np.linalg.solve(matrix * rows, residual * rows))


def frequencies_and_damping(rates: Array) -> tuple[Array, Array]:
    """Return the natural frequencies and damping ratios of poles s. At s = 0 the ratio is 1."""
    frequencies = np.abs(rates)
    ratios = np.divide(-rates.real, frequencies, out=np.ones(len(rates)), where=frequencies > 0)
    return frequencies, ratios


def first_frequency_below(problem: Problem, level: float) -> float:
    """Return the first frequency at which a discrete SISO gain is below `level`, or else inf."""

    def excess(angle: Array) -> Array:
        """Return the gain at z = exp(j angle), less the level."""
        points = np.atleast_1d(np.exp(1j * angle))
        return np.abs(transfer(problem, points, False)).reshape(np.shape(angle)) - level

    # A notch can be narrower than any grid, so the frequency of each zero is tried too.
    notches = np.abs(np.angle(invariant_zeros(problem).values))
    grid = np.geomspace(np.sqrt(EPSILON) / 100, np.pi, _SEARCH_POINTS)
    angles = np.unique(np.concatenate([[0], grid, notches]))
    below = np.flatnonzero(excess(angles) < 0)
    if not len(below):
        return np.inf
    crossing = brentq(excess, angles[below[0] - 1], angles[below[0]], xtol=EPSILON**2)
    return crossing / problem.model.dt


def plot_frequencies(problem: Problem, dt: float, count: int | None = None) -> Array | None:
    """Choose frequencies round the slowest poles of a large sparse system.

    Return None for other systems: python-control chooses for those, from all poles and zeros.
    Without a `count`, the resonances themselves are added to the grid.
    """
    model = problem.model
    if not stays_sparse(model):
        return None
    at_rest = 0.0 if model.continuous else 1.0
    rates = nearest_roots(sparse_pencil(problem), 2 * _PLOTTED_MODES, at_rest, "pole").values
    if dt:
        rates = np.log(rates[np.abs(rates) > SENSITIVE] + 0j) / dt
    rates = rates[np.abs(rates) > SENSITIVE * max_abs(rates)]
    nyquist = np.pi / dt if dt else np.inf
    top = min(float(max_abs(rates)) or np.inf, nyquist)
    grid = np.geomspace(np.abs(rates).min(initial=top) / 10, top, count or _PLOTTED_POINTS)
    peaks = rates.imag[(rates.imag > 0) & (rates.real < -ACCURATE * np.abs(rates))]
    return grid if count else np.unique(np.append(grid, peaks))
