"""Large sparse systems: factors at a point, the roots nearest to it, and solves at many points."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from ..equations.sources import SparseEquations
from ..errors import DescriptorError, NotUniqueError
from ..linalg import thresholds
from ..linalg.eigenpairs import Eigenpairs, NotConverged, largest_eigenpairs, require_affordable
from ..linalg.matrices import Array, Matrix, adjoint, max_abs, probe, rescaled
from ..linalg.rank import rounding_tol
from ..linalg.scaling import curtis_reid_scaling_sparse, reciprocal_power_of_two
from ..linalg.sparse_lu import SparseLU, factorize
from ..structure.problem import Problem

_CLEARANCE = 0.07  # a second shift keeps this share of the farthest root's distance from the point
_STEPS_ASIDE = (0.0, 1e-5, 1e-3)  # of the typical root, if the point is itself one

# When a reduced basis is cheaper than a factorization at each point.
_FEWEST_POINTS = 6  # that a factorization must settle
_MOST_FAILURES = 2  # factorizations in a row that settle fewer
_CHEAP_FILL = 15  # entries in the factors for each unknown
_MOST_VECTORS = 300
_GROWTH_STEPS = 8  # for each factorization
_TARGETS = 4  # points whose residuals each step adds
_VALUES_AT_ONCE = 2**22  # bounds the memory of a batch of solutions


class Factors(NamedTuple):
    """The LU factors of a matrix whose rows were first multiplied by `rows`."""

    lu: SparseLU
    rows: Array

    def solve(self, right: Array) -> Array:
        """Return matrix⁻¹ right, for a vector or a matrix."""
        return self.lu.solve((right.T * self.rows).T)


class SparsePencil:
    """An equilibrated sparse z² A + z B + C, with its D. The user's x is `units` times its own.

    Gains that are kept in factored form add unknowns after x.
    """

    def __init__(self, source: SparseEquations, tol: float, continuous: bool = False) -> None:
        self.tol = tol
        self.continuous = continuous
        equations = source.bordered()
        sizes = abs(equations.pencil.C) if continuous else equations.pencil.sizes()
        rows, self.units = curtis_reid_scaling_sparse(sizes)
        self.pencil = equations.pencil.map(lambda matrix: rescaled(matrix, rows, self.units))
        self.D = rescaled(equations.D, rows, 1.0)
        self.rows = rows

    def series(self, point: complex) -> tuple[tuple[Matrix, Matrix, Matrix], float]:
        """Return the coefficients in powers of z - centre, and the centre nearest to a point."""
        pencil = self.pencil
        if not self.continuous and abs(point - 1) < abs(point):
            return (pencil.steady, pencil.rate, pencil.A), 1.0
        return (pencil.C, pencil.B, pencil.A), 0.0

    def at(self, point: complex) -> Matrix:
        """Return the matrix at a point."""
        (low, middle, top), centre = self.series(point)
        step = (point if point.imag else point.real) - centre
        return low + step * middle + step**2 * top

    def factors(self, point: complex) -> Factors | None:
        """Factor the matrix at a point, or return None if rounding could make it singular."""
        matrix = self.at(point)
        rows = reciprocal_power_of_two(max_abs(matrix, 1))
        lu = factorize(rescaled(matrix, rows, 1.0))
        if lu is None:
            return None
        smallest, left, right = lu.weakest_directions()
        (low, middle, top), centre = self.series(point)
        step = abs(point - centre)
        terms = abs(low) + step * (abs(middle) + step * abs(top))
        if centre:
            terms = terms + thresholds.SUMMED_SHARE * self.pencil.summed
        # How far independent relative errors in the terms move the smallest singular value.
        sensitivity = np.linalg.norm(rescaled(terms, np.abs(left) * rows, np.abs(right)).data)
        return Factors(lu, rows) if smallest > rounding_tol(self.tol) * sensitivity else None


def sparse_pencil(problem: Problem) -> SparsePencil:
    """Return the pencil of a sparse system, which is scaled once."""
    model, source = problem.model, problem.model.source
    assert isinstance(source, SparseEquations)
    return problem.cached("sparse", lambda: SparsePencil(source, model.tol, model.continuous))


def nearest_roots(pencil: SparsePencil, count: int, near: complex, noun: str) -> Eigenpairs:
    """Return the `count` roots nearest to a point, in that order, or all if there are fewer.

    The method is Arnoldi's with shift and invert. The vectors are in the user's units.
    """
    require_affordable(2 * len(pencil.units), count, f"Finding {count} {noun}s")
    shift, factors = _factors_near(pencil, near)
    try:
        roots, is_accurate = _shift_and_invert(pencil, factors, shift, count, near)
        if len(roots.values) < count:
            # Beside a root that is almost at the shift, the others pass for infinite ones.
            aside, others = _factors_near(pencil, near, _STEPS_ASIDE[1:])
            if max_abs(roots.values - near) < abs(aside - near):
                roots, is_accurate = _shift_and_invert(pencil, others, aside, count, near)
        if not is_accurate:
            # A root right at the shift drowns the others, which is cured by keeping some distance.
            shift = near + _CLEARANCE * float(max_abs(roots.values - near))
            clear = pencil.factors(complex(shift))
            if clear is not None:
                roots, is_accurate = _shift_and_invert(pencil, clear, shift, count, near)
    except NotConverged:
        is_accurate = False
    if not is_accurate:
        advice = ", or move `near` closer to the poles that you want" if noun == "pole" else ""
        raise DescriptorError(
            f"The {count} {noun}s nearest to {near if near.imag else near.real:g} did not "
            f"converge: too many others are almost as near. Ask for fewer{advice}."
        )
    return roots


def _factors_near(
    pencil: SparsePencil, near: complex, steps: tuple[float, ...] = _STEPS_ASIDE
) -> tuple[complex, Factors]:
    """Return a point that is no root, at or just beside `near`, and the factors there."""
    low, middle, top = (max_abs(X, 1) for X in pencil.series(near)[0])
    order, leading = (2, top) if top.any() else (1, middle)
    used = (leading > 0) & (low > 0)
    typical = np.median(low[used] / leading[used]) ** (1 / order) if used.any() else 1e-4
    for offset in steps:
        point = near + offset * typical
        factors = pencil.factors(complex(point))
        if factors is not None:
            return point, factors
    raise NotUniqueError(
        f"The equations are singular all round {near:g}. Either they leave an unknown undetermined "
        "(see analyze()), or that is a pole of high order: then choose a point beside it."
    )


def _shift_and_invert(
    pencil: SparsePencil, factors: Factors, shift: complex, count: int, near: complex
) -> tuple[Eigenpairs, bool]:
    """Return the roots nearest to `near` from factors at `shift`, and whether they are accurate."""
    (low, middle, top), centre = pencil.series(near)
    size = top.shape[0]
    offset = (shift if shift.imag else shift.real) - centre
    slope = middle + 2 * offset * top
    scale = _distance_to_root(factors, slope, top)

    def inverted(vector: Array) -> Array:
        """Apply scale / (z - shift) to (x, (z - shift) x / scale). Infinite roots map to zero."""
        x, rate = vector[:size], vector[size:]
        return np.concatenate([-factors.solve(slope @ x + scale * (top @ rate)) * scale, x])

    dtype = np.result_type(low.dtype, middle.dtype, top.dtype, offset)
    wanted = count
    while True:
        values, vectors = largest_eigenpairs(inverted, 2 * size, dtype, wanted)
        finite = np.abs(values) > 0
        roots = offset + scale / values[finite]  # as z - centre
        gaps = np.abs(roots + centre - near)
        chosen = np.argsort(gaps, kind="stable")[:count]
        # The search was round the shift, and its circle must hold the one that is wanted.
        radius = np.abs(roots - offset).max(initial=0) - abs(offset + centre - near)
        if len(roots) < wanted or gaps[chosen].max() <= radius * (1 + thresholds.SAFELY_NONZERO):
            break
        wanted = len(roots) + max(count // 2, 2)
    roots, x = roots[chosen], vectors[:size, finite][:, chosen]
    residuals = max_abs(low @ x + roots * (middle @ x + roots * (top @ x)), 0)
    terms = sum(max_abs(X) * np.abs(roots) ** k for k, X in enumerate((low, middle, top)))
    is_accurate = bool((residuals <= thresholds.CANCELLED * terms * max_abs(x, 0)).all())
    if centre:
        roots = _with_exact_rigid_roots(pencil, roots, x)
    order = np.argsort(np.abs(roots + centre - near), kind="stable")
    return Eigenpairs(roots[order] + centre, x[:, order] * pencil.units[:, None]), is_accurate


def _with_exact_rigid_roots(pencil: SparsePencil, offsets: Array, x: Array) -> Array:
    """Return the roots t = z - 1 with the shapes x, without the rounding of A + B + C.

    A rigid-body shape has t (t + decay) = 0, and rounding moves such roots by its square root.
    """
    A, _, _, rate, steady, summed = pencil.pencil
    inertia, damping, sizes = A @ x, rate @ x, np.abs(x)
    rounding = ((thresholds.RIGID * abs(steady) + thresholds.EPSILON * summed) @ sizes).sum(axis=0)
    # The forces that strain the shape. As steady @ x, they would carry the errors of x.
    is_rigid = np.abs(offsets * (damping + offsets * inertia)).sum(axis=0) <= rounding
    offsets = offsets.astype(complex)
    for k in np.flatnonzero(is_rigid):
        t, motion = offsets[k], x[:, k].conj() * pencil.units / pencil.rows
        # In the work that the forces do on the shape, the errors of x cancel.
        mass, loss = motion @ inertia[:, k], motion @ damping[:, k]
        is_damped = abs(loss) > thresholds.RIGID * (np.abs(motion) @ (abs(rate) @ sizes[:, k]))
        other = -loss / mass if is_damped and mass else 0j
        is_pair = abs(other.imag) < thresholds.SENSITIVE * abs(other) < abs(t.imag)
        if is_pair and np.isrealobj(rate.data):  # the two real roots have met and left the axis
            new = other.real * (t.imag > 0)
        else:
            new = other * (abs(t - other) < abs(t))
        if abs(t - new) ** 2 * np.abs(inertia[:, k]).sum() <= thresholds.CLOSE_CALL * rounding[k]:
            offsets[k] = new
    return offsets


def _distance_to_root(factors: Factors, slope: Matrix, top: Matrix) -> float:
    """Estimate the distance from the factored point to the nearest root, by two power steps."""
    x, rate = probe(top.shape[0]), 0.0
    for _ in range(2):
        x = x / np.linalg.norm(x)
        first, second = factors.solve(slope @ x), factors.solve(top @ x)
        rate = max(float(np.linalg.norm(first)), float(np.linalg.norm(second)) ** 0.5)
        x = second if second.any() else first
        if not x.any():
            break
    return 1 / rate if rate else 1.0


def solve_at_points(
    pencil: SparsePencil,
    right: Array,
    points: Array,
    spoils_outputs: Callable[[complex, Array, float], bool],
) -> Iterator[tuple[int, Array]]:
    """Yield the index of each point that is no pole, and the solution x of pencil x = right there.

    Where factorizations are costly, each one also extends a reduced basis, which settles the
    points whose residual in the full equations is small. `spoils_outputs(point, x, error)` says
    whether an error of that share of x is too large for what is read from x.
    """
    slow_end = 0 if pencil.continuous else 1
    waiting = list(np.argsort(np.abs(points - slow_end)))
    vectors_per_step = 2 * _TARGETS * right.shape[1]
    basis = None
    failures = 0 if vectors_per_step <= _MOST_VECTORS / 4 else _MOST_FAILURES
    while waiting:
        index = waiting.pop(len(waiting) // 2)
        factors = pencil.factors(points[index])
        if factors is None:
            continue
        x = factors.solve(right)
        x = x + factors.solve(right - pencil.at(points[index]) @ x)
        yield index, x
        is_cheap = factors.lu.fill < _CHEAP_FILL * len(x)
        if is_cheap or failures >= _MOST_FAILURES or len(waiting) < _FEWEST_POINTS:
            continue
        if basis is None or basis.vectors.shape[1] > _MOST_VECTORS - vectors_per_step:
            basis = _ReducedBasis(pencil, right)
        basis.grow(factors, x, points[waiting])
        before, batch = len(waiting), max(_VALUES_AT_ONCE // right.size, 1)
        for group in np.split(np.array(waiting), range(batch, before, batch)):
            for index, (x, _, error) in zip(group, basis.solve(points[group]), strict=True):
                is_accurate = error < thresholds.AMPLY_ACCURATE
                if is_accurate and not spoils_outputs(points[index], x, error):
                    waiting.remove(index)
                    yield index, x
        failures = failures + 1 if before - len(waiting) < _FEWEST_POINTS else 0


class _ReducedBasis:
    """A Galerkin projection of pencil x = right on a small orthonormal basis.

    The basis is real, which keeps real coefficients real and serves conjugate points too.
    """

    def __init__(self, pencil: SparsePencil, right: Array) -> None:
        self.right = right
        self.series, self.centre = pencil.series(1.0)
        self.moduli = [abs(matrix) for matrix in self.series]
        self.vectors = np.zeros((len(right), 0))
        self.images = [self.vectors] * 3  # each coefficient times the vectors
        self.projected = [np.zeros((0, 0))] * 3

    def grow(self, factors: Factors, solution: Array, points: Array) -> None:
        """Add a solution, and the corrections that the factors give at some of the points."""
        self._add(solution)
        for step in range(_GROWTH_STEPS):
            # Steps of the golden ratio spread the targets evenly.
            places = (np.arange(_TARGETS) + (0.618 * step) % 1) * len(points) // _TARGETS
            residuals = [r for _, r, error in self.solve(points[places.astype(int)]) if error > 0]
            if not residuals or self.vectors.shape[1] >= _MOST_VECTORS:
                return
            self._add(factors.solve(np.hstack(residuals)))

    def solve(self, points: Array) -> Iterator[tuple[Array, Array, float]]:
        """Yield for each point x, its residual, and that beyond rounding as a share of `right`."""
        steps, load = points - self.centre, adjoint(self.vectors) @ self.right
        low, middle, top = self.projected
        small = np.hstack([_solve_or_zero(low + t * (middle + t * top), load) for t in steps])
        x, t = _real_times_complex(self.vectors, small), np.repeat(steps, load.shape[1])
        residual = np.tile(self.right, len(steps)) - sum(
            _real_times_complex(image, small * t**k) for k, image in enumerate(self.images)
        )
        sizes = np.abs(x)
        terms = sum(max_abs(X @ sizes, 0) * np.abs(t) ** k for k, X in enumerate(self.moduli))
        excess = np.maximum(max_abs(residual, 0) - thresholds.RESIDUAL_ROUNDING * terms, 0)
        errors = excess / np.tile(max_abs(self.right, 0) + np.finfo(float).tiny, len(steps))
        for columns in np.arange(len(t)).reshape(len(steps), -1):
            yield x[:, columns], residual[:, columns], float(errors[columns].max())

    def _add(self, new: Array) -> None:
        """Extend the basis by Gram-Schmidt with reorthogonalization, and update the projections."""
        new = np.hstack([new.real, new.imag])
        for _ in range(2):
            new = new - self.vectors @ (self.vectors.T @ new)
            new = orth(new / (max_abs(new, 0) + np.finfo(float).tiny), thresholds.SAFELY_NONZERO)
        self.vectors = np.hstack([self.vectors, new])
        for k, matrix in enumerate(self.series):
            image = matrix @ new
            old_columns = np.vstack([self.projected[k], new.T @ self.images[k]])
            self.projected[k] = np.hstack([old_columns, self.vectors.T @ image])
            self.images[k] = np.hstack([self.images[k], image])


def _solve_or_zero(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right, or zeros if the matrix is singular. The residual then rejects them."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.zeros(right.shape, complex)


def _real_times_complex(tall: Array, small: Array) -> Array:
    """Return tall @ small, without a complex copy of `tall` if that is real."""
    small = np.ascontiguousarray(small, complex)
    return tall @ small if np.iscomplexobj(tall) else (tall @ small.view(float)).view(complex)
