"""The staircase form of a constant second-order system, and the part that its inputs excite.

Let P be a nonsingular combination of A, B and C. The *excited subspace* is the smallest that holds
the range of P⁻¹D and is invariant under P⁻¹A, P⁻¹B and P⁻¹C. It is the same for every such P, and
for the coefficients in powers of z - 1, which are the ones used if the sampling is fine.

Rounding grows from block to block, and would hide where a long staircase ends. So the subspace is
found first, by the methods of `controllability`, and then split into the diagonal blocks.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy.linalg import lu, qr
from scipy.linalg.lapack import dormqr

from ..arguments.values import require_real
from ..equations.model import Model
from ..equations.sources import Pencil, constant_source
from ..errors import AccuracyWarning, DescriptorError, TooLargeError, counted, warn
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, dense, max_abs, pivots
from ..linalg.rank import RankTester, clean_product, rounding_tol
from ..linalg.scaling import equilibrate_rows, reciprocal_power_of_two, sinkhorn_scaling
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import (
    ACCURATE,
    CLOSE_CALL,
    DEFAULT_TOL,
    FIT_SLACK,
    PERTURBATION,
    ROUNDING,
    SAFELY_NONZERO,
    WELL_CONDITIONED,
)
from ..structure.problem import Problem
from .controllability import split_controllable
from .conversion import Samples
from .interconnect import constant_readout
from .polynomial import Polynomial, shifted
from .realization import regular_plan, stochastic_equations
from .transfer import limit_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRIAL_POINTS = (0.83, -1.37, 2.9, 0.21)  # times the typical size of a pole
_EXCITED, _COUPLING, _REST = "#6baed6", "#deebf7", "#d9d9d9"


class Staircase(NamedTuple):
    """The form U (A, B, C) V and U D, and the excited part in some of the system's unknowns."""

    matrices: tuple[Array, ...]
    U: Array
    V: Array
    steps: tuple[int, ...]
    part: Model
    kept: Array  # the indices of the unknowns of `part`


def staircase(problem: Problem) -> Staircase:
    """Compute the staircase form, and check it against the system's own matrices."""
    _require_suitable(problem)
    model, equations = problem.model, stochastic_equations(problem)
    tol = model.data_tol
    P, others, change = _nonsingular_combination(equations.pencil)
    rows = equilibrate_rows(P.value)
    P, driven, others = P * rows, equations.D * rows, [X * rows for X in others]
    start, *maps = (_with_zeros_restored(P.solve(X)) for X in (driven, *others))
    basis, kept = _excited_subspace(maps, start, tol)
    basis, misfit = _with_exact_zeros(basis, P, others, driven)
    rotation, steps = _hessenberg_basis([T[kept] @ basis for T in maps], start[kept], tol)
    image = P.value @ basis.value

    # All that was in balanced units, and U and V are orthogonal in the user's.
    pencil, D = model.matrices()
    pencil, D = pencil.map(dense), dense(D)
    units = change / equations.from_user.diagonal()
    balanced_sizes = max_abs(equations.pencil.z_form.value * change * rows, (0, 2))
    row_units = max_abs(pencil.sizes() * units, 1) / balanced_sizes
    V = _orthogonal_completion(units[:, None] * (basis.value @ rotation))
    U = _orthogonal_completion(row_units[:, None] * (image @ rotation)).T
    matrices, steps, error = _transformed(pencil, D, U, V, steps, tol)
    error = max(error, misfit)  # large units could hide a wrong split of the small ones
    if error > max(ACCURATE, CLOSE_CALL * tol):
        warn(
            "The staircase form fails its check against the system's own matrices: its zero "
            f"blocks are off by {error:.1g} of the largest entry.",
            AccuracyWarning,
        )

    # Rotations would mix units, and constraints with forces. So the part keeps some of the given
    # unknowns and equations, from which the others follow.
    to_unknowns = basis.value * units[:, None] / units[kept]
    independent = np.sort(pivots(np.linalg.qr(image).Q))
    part = _restricted(model, pencil, D, independent, to_unknowns, kept)
    if len(kept) < len(V):
        _check_response(problem, part)
    return Staircase(matrices, U, V, steps, part, kept)


def _require_suitable(problem: Problem) -> None:
    """Raise unless the system is constant, square, small enough, regular, real and driven."""
    model, purpose = problem.model, "staircase_form()"
    model.require_constant(purpose)
    m, d, _ = model.shape
    if m != d:
        raise DescriptorError(
            f"{purpose} needs a square system, and this one has {counted(m, 'equation')} for "
            f"{counted(d, 'unknown')}. analyze() says which are redundant or missing."
        )
    if d > DENSE_LIMIT:
        raise TooLargeError(
            f"{purpose} needs dense matrices. This system has {d} unknowns, and the limit is "
            f"{DENSE_LIMIT}. Sample the smaller model from truncate(k)."
        )
    regular_plan(problem, purpose)
    equations = stochastic_equations(problem)
    require_real(purpose, equations.pencil.z_form.value, equations.D.value)
    if not equations.D.value.any():
        raise DescriptorError(f"{purpose} needs an input that acts on the system, and D is zero.")


def _nonsingular_combination(pencil: Polynomial) -> tuple[Stochastic, list[Stochastic], Array]:
    """Return a well-conditioned P, and coefficients that span all three together with it.

    Their columns are multiplied by the factors that balance P, which are returned too.
    """
    series = pencil.series
    powers = np.flatnonzero(series.value.any(axis=(1, 2)))
    sizes = max_abs(series.value[powers[[0, -1]]], 2)
    both = sizes.all(axis=0)
    ratio = np.median(sizes[0, both] / sizes[1, both]) if both.any() else 1.0
    radius = ratio ** (1 / max(int(np.ptp(powers)), 1))

    # The leading coefficient comes first, since its inverse keeps the exact zeros of a chain. It
    # is judged in the units of a typical pole: in its own, constraints would drown the stiffness.
    at_points = [shifted(series, radius * x)[0] for x in _TRIAL_POINTS]
    trials = [(series[powers[-1]], at_points[0]), *((P, P) for P in at_points)]
    # Under the trapezoidal rule it is the value at z = -1, the mass matrix, that keeps them.
    mass = shifted(series, -1.0 - pencil.centre)[0].cleaned(ROUNDING)
    if np.count_nonzero(mass.value) < np.count_nonzero(at_points[0].value):
        trials.insert(1, (mass, at_points[0]))
    found = []
    for P, typical in trials:
        rows, columns = sinkhorn_scaling(np.abs(typical.value))
        if P is mass:  # beside it, a first-order equation for the input is of any size
            rows = equilibrate_rows(P.value * columns)[:, 0]
        scaled = P * rows[:, None] * columns
        values = np.linalg.svd(scaled.value, compute_uv=False)
        # Scaling must not make rounding pass for an entry.
        largest = max(float(values[0]), _size(scaled))
        found.append((values[-1] / largest, P, columns))
        if found[-1][0] * WELL_CONDITIONED > 1:
            break
    _, P, columns = max(found, key=lambda trial: trial[0])
    others = powers if P in at_points else powers[:-1]
    return P * columns, [series[power] * columns for power in others], columns


def _excited_subspace(
    maps: list[Stochastic], start: Stochastic, tol: float
) -> tuple[Stochastic, Array]:
    """Return a basis of the least subspace that holds `start` and that each map leaves invariant.

    Also returns the indices of the rows in which that basis is the identity.
    """
    # Beside the mass matrix a delay has the eigenvalue -1, by which it is set apart from the slow
    # modes. So a map that has one keeps its scale.
    norms = [1.0 if -1 in T.value.diagonal() else 4 * np.linalg.norm(T.value, 1) for T in maps]
    maps = [
        T * factor for T, factor in zip(maps, reciprocal_power_of_two(np.array(norms)), strict=True)
    ]
    maps = maps or [Stochastic.zeros((len(start), len(start)))]
    best, settled, turn = split_controllable(maps[0], start, tol), 1, 1
    while settled < len(maps) and len(best.dropped):
        T = maps[turn % len(maps)]
        split = split_controllable(T, best.basis, tol)
        # Close modes magnify the errors of the basis, so the map itself must lead out of it.
        leads_out = (best.annihilator @ T @ best.basis).is_significant(rounding_tol(tol)).any()
        is_clearer = max_abs(split.basis.spread()) < max_abs(best.basis.spread())
        if len(split.kept) > len(best.kept) and leads_out:
            best, settled = split, 0
        elif len(split.kept) == len(best.kept) and is_clearer:
            best = split
        settled, turn = settled + 1, turn + 1
    return best.basis, best.kept


def _with_exact_zeros(
    basis: Stochastic, P: Stochastic, others: list[Stochastic], D: Stochastic
) -> tuple[Stochastic, float]:
    """Clear the rounding from a basis of the excited subspace. Also return its relative misfit."""
    d, size = basis.shape
    if size == d:
        return basis, 0.0

    def misfit_of(trial: Stochastic) -> float:
        """Return the share of the coefficients that leaves the equations of the subspace."""
        columns = np.linalg.qr(trial.value).Q
        rest = np.linalg.qr(P.value @ columns, mode="complete").Q[:, size:].T
        shares = [max_abs(rest @ X.value @ columns) / _size(X) for X in others]
        return float(np.max(shares + [max_abs(rest @ b.value) / _size(b) for b in D.mT]))

    misfit = misfit_of(basis)
    # Errors in place of zeros would give a multiplier a mass. But an entry can be uncertain and
    # yet needed, so the most are cleared that leave the subspace as good as it was.
    is_uncertain = ~basis.is_significant(rounding_tol(0.0))
    for limit in (np.inf, SAFELY_NONZERO, DEFAULT_TOL, ROUNDING):
        trial = basis * ~(is_uncertain & (np.abs(basis.value) < limit))
        if (cleared := misfit_of(trial)) <= max(FIT_SLACK * misfit, ROUNDING):
            return trial, cleared
    return basis, misfit


def _with_zeros_restored(X: Stochastic) -> Stochastic:
    """Restore exact zeros. Larger entries stay even if uncertain, since their errors cancel."""
    is_tiny = np.abs(X.value) < ROUNDING * max_abs(X.value, 0)
    return X * (~is_tiny | X.is_significant(PERTURBATION))


def _size(X: Stochastic) -> float:
    """Return the size of the largest entry, or of the terms that it was summed from."""
    return max(float(max_abs(X.value)), float(max_abs(X.spread())) / PERTURBATION) or 1.0


def _hessenberg_basis(
    maps: list[Stochastic], start: Stochastic, tol: float
) -> tuple[Array, tuple[int, ...]]:
    """Return an orthogonal matrix and the widths of its blocks, for maps that reach every vector.

    The first block spans `start`. Each further one spans what the maps add to the one before.
    """
    tester = RankTester.of_rounding(tol)

    def over_its_error(X: Stochastic) -> Array:
        """Scale a matrix so that singular values below one are within its error."""
        error = tol * np.linalg.norm(X.value) + np.linalg.norm(tester.error_bounds(X))
        return X.value / (error or 1.0)

    weighted = [over_its_error(T) for T in maps]
    new = np.column_stack([over_its_error(column) for column in start.mT])
    Q, done, steps = np.eye(len(start)), 0, []
    while done < len(Q):
        directions, values, _ = np.linalg.svd(Q[:, done:].T @ new, full_matrices=False)
        # The subspace is known to go on, however weak the link is.
        width = max(int(np.count_nonzero(values > 1)), 1)
        (reflectors, factors), _ = qr(directions[:, :width], mode="raw")
        Q[:, done:] = dormqr("R", "N", reflectors, factors, Q[:, done:], len(Q))[0]
        if weighted:
            new = np.hstack([T @ Q[:, done : done + width] for T in weighted])
        steps.append(width)
        done += width
    return Q, tuple(steps)


def _orthogonal_completion(columns: Array) -> Array:
    """Return an orthogonal matrix whose first j columns span the first j given ones, for each j."""
    # In mixed units the columns are almost parallel. Elimination parts them, and keeps the spans.
    return np.linalg.qr(lu(columns, permute_l=True)[0], mode="complete").Q


def _transformed(
    pencil: Pencil, D: Array, U: Array, V: Array, steps: tuple[int, ...], tol: float
) -> tuple[tuple[Array, ...], tuple[int, ...], float]:
    """Return U A V, U B V, U C V and U D with exact zeros, the blocks' sizes, and the zeros' error.

    A link that is negligible in balanced units may not be so in these. Its blocks are then joined.
    """
    A, B, C, rate, steady = (U @ X @ V for X in pencil[:5])
    D = U @ D
    # The form in z - 1 counts too, since at a small dt it is all that holds the stiffness.
    summed = float(max_abs(pencil.summed))
    sizes = [(A, 0.0), (B, 0.0), (C, 0.0), (rate, summed), (steady, summed)]
    shares = np.max([np.abs(X) / (max(float(max_abs(X)), low) or 1.0) for X, low in sizes], axis=0)
    below = max_abs(D / np.where(D.any(axis=0), max_abs(D, 0), 1.0), 1)

    ends, edges, error = np.cumsum(steps), [0], 0.0
    is_zero = np.zeros(A.shape, bool)
    of_split = max(float(max_abs(X[ends[-1] :])) for X in (shares[:, : ends[-1]], below))
    negligible = max(CLOSE_CALL * tol, of_split)
    while edges[-1] < ends[-1]:
        later = ends[ends > edges[-1]]
        end = next((e for e in later if max_abs(below[e:]) <= negligible), ends[-1])
        is_zero[end:, : edges[-1]] = True
        error = max(error, float(max_abs(below[end:])))
        below = max_abs(shares[:, :end], 1)
        edges.append(int(end))
    is_zero[ends[-1] :, : ends[-1]] = True
    error = max(error, float(max_abs(shares[is_zero])))
    D[edges[1] :] = 0
    A, B, C = (np.where(is_zero, 0.0, X) for X in (A, B, C))
    return (A, B, C, D), tuple(np.diff(edges).tolist()), error


def _restricted(
    model: Model, pencil: Pencil, D: Array, rows: Array, basis: Array, kept: Array
) -> Model:
    """Return the chosen equations without f, and the outputs, for x = basis @ x[kept]."""
    d = len(basis)
    if len(kept) == d:
        return model.without_forcing()

    def on_basis(X: Array) -> Array:
        """Return X @ basis, with exact zeros where its terms cancel."""
        return clean_product(X, basis, rounding_tol(0.0))

    summed = pencil.summed[rows] @ np.abs(basis)
    part = pencil.map(lambda X: on_basis(X[rows]))._replace(summed=summed)
    Du = model.readout.matrices(d, D.shape[1])[2]
    readout = constant_readout(model.readout.pencil(d).map(on_basis), Du)
    memoryless = None if model.memoryless is None else model.memoryless[kept]
    bare = replace(model, f=None, origin=None, written=None, units=None)
    return replace(
        bare, source=constant_source(part, D[rows]), readout=readout, memoryless=memoryless
    )


def _check_response(problem: Problem, part: Model) -> None:
    """Warn if the part misses the system's transfer function, as small misfits can make it do."""
    equations = stochastic_equations(Problem(part, ()))
    error = Samples(problem).error_of(
        lambda offset: limit_at(equations, complex(1 + offset), part.tol)[0].value
    )
    if error > max(ACCURATE, CLOSE_CALL * part.data_tol):
        warn(
            f"The excited part misses the system's transfer function by {error:.1g} of its size, "
            "because rounding mixes the modes of the two parts.",
            AccuracyWarning,
        )


def draw_staircase(steps: tuple[int, ...], d: int, p: int, ax: "Axes | None") -> "Figure":
    """Draw the blocks of [A B C D] that may be nonzero, for d unknowns and p inputs."""
    import matplotlib.pyplot as plt
    from matplotlib.patches import Patch, Rectangle

    axes = plt.subplots(figsize=(9, 3.4), layout="constrained")[1] if ax is None else ax

    def block(left: float, top: float, width: float, height: float, colour: str) -> None:
        """Draw one block, unless it is empty."""
        if width and height:
            outline = 0.6 if len(steps) <= 20 or colour != _EXCITED else 0.0
            axes.add_patch(Rectangle((left, top), width, height, fc=colour, ec="0.4", lw=outline))

    edges, size = np.cumsum([0, *steps]), sum(steps)
    lefts, inputs = 1.1 * d * np.arange(4), min(max(p, 0.08 * d), d)
    for left in lefts[:3]:
        block(left, 0, d, d, "white")
        for j, width in enumerate(steps):
            block(left + edges[j], 0, width, edges[min(j + 2, len(steps))], _EXCITED)
        block(left + size, 0, d - size, size, _COUPLING)
        block(left + size, size, d - size, d - size, _REST)
    block(lefts[3], 0, inputs, d, "white")
    block(lefts[3], 0, inputs, steps[0], _EXCITED)
    names = ["A: x(n+2)", "B: x(n+1)", "C: x(n)", "D: input"]
    axes.set_xticks([*(lefts[:3] + d / 2), lefts[3] + inputs / 2], names)
    axes.set_yticks(np.unique([0, size, d]))
    axes.tick_params(length=0)
    axes.set(xlim=(-0.02 * d, lefts[3] + inputs + 0.02 * d), ylim=(1.02 * d, -0.02 * d))
    axes.set(ylabel="equations", frame_on=False)
    axes.set_title(f"Staircase form: the inputs excite {size} of {counted(d, 'unknown')}")
    key = {"excited": _EXCITED, "coupling": _COUPLING, "not excited": _REST, "zero": "white"}
    patches = [Patch(fc=colour, ec="0.4", label=name) for name, colour in key.items()]
    axes.legend(
        handles=patches, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4, frameon=False
    )
    return cast("Figure", axes.figure)
