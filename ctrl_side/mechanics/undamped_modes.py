"""The lowest modes of a mechanism without its damping, and the static deflection of the others.

A symmetric model takes Lanczos's method with shift and invert (Ericsson and Ruhe, 1980). Any other
takes Arnoldi's method on the flexibility, from the right and from the left. Both deflate the modes
that they have found, in the loop of `linalg.eigenpairs`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

from ..errors import AccuracyWarning, DescriptorError, NotUniqueError, counted, warn
from ..linalg import eigenpairs, thresholds
from ..linalg.eigenpairs import NotConverged, Operator
from ..linalg.graphs import connected_parts
from ..linalg.matrices import Array, Matrix, max_abs, probe
from ..linalg.rank import cancelled
from ..structure.analysis import DENSE_WORK
from .scaled import ScaledLU, ScaledMechanism, clean_columns, grounded, rigid_shapes

_SHIFTS = (1e-11, 1e-7, 1e-3)  # of a typical K/M: the first above the rounding of rigid-body modes
_RESTARTS = 20  # of Lanczos's method, before the shift moves nearer
_MOST_MOVES = 8  # each brings the shift a hundred times nearer to a cluster
_FAR_ABOVE = 100  # times a frequency: a search from there loses four digits of its shape
_MOST_SWEEPS = 200  # of the iteration that takes the shift out of a static deflection

_Result = TypeVar("_Result")


class TooFewModesError(DescriptorError):
    """The model has no more than `available` modes."""

    available = 0


def too_many(count: int, available: int, bound: str = "") -> TooFewModesError:
    """Return the error for a request of more modes than the model has."""
    message = f"k is {count}, and this model has {bound}{counted(available, 'mode')}."
    error = TooFewModesError(message)
    error.available = available
    return error


def on_lowest_modes(compute: Callable[[int], _Result], most: int) -> _Result:
    """Call `compute` for `most` modes, or for all that the model has if those are fewer."""
    try:
        return compute(most)
    except TooFewModesError as error:
        if not error.available:
            raise
        return on_lowest_modes(compute, error.available)


@dataclass(frozen=True)
class Undamped:
    """Some undamped modes: K right = M right squares and leftᵀ M right = I, on the scaled x."""

    scaled: ScaledMechanism
    squares: Array  # a matrix, which is diagonal if the model is symmetric
    right: Array
    left: Array
    rigid: Array  # a mask of the modes at zero
    solver: ScaledLU  # of K - shift M, for loads that leave the rigid-body modes alone
    shift: float

    def residual_deflection(self, loads: Array) -> Array:
        """Return the static deflection of the modes left out: for a free body, inertia relief."""
        M, right, left = self.scaled.M, self.right, self.left
        x, scale = np.zeros(loads.shape), max_abs(loads, 0)
        loads = loads - M @ (right @ (left.T @ loads))
        for _ in range(_MOST_SWEEPS):
            previous, x = x, self.solver.solve(loads - self.shift * (M @ x))
            scale = np.maximum(scale, max_abs(x, 0))
            x -= right @ (left.T @ (M @ x))
            if (max_abs(x - previous, 0) <= thresholds.CANCELLED / 100 * scale).all():
                return x
        raise _leaves_out_rigid_mode(right.shape[1])

    @cached_property
    def unstable_left_out(self) -> int:
        """The number of modes left out that have negative stiffness, by Sylvester's law of inertia.

        It is 0 if the model is unsymmetric, or if its sparse factors do not tell.
        """
        scaled = self.scaled
        matrix, size = scaled.K - self.shift * scaled.M, scaled.size
        if not scaled.is_symmetric:
            return 0
        if matrix.shape[0] > DENSE_WORK:
            count = None if matrix[size:, size:].nnz else self.solver.lu.negative_eigenvalues()
            if count is None:
                return 0
            count -= matrix.shape[0] - size  # each constraint adds one negative eigenvalue
        else:
            free = scaled.free_motions()
            values = np.linalg.eigvalsh(free.T @ (matrix[:size, :size] @ free))
            count = int((values < -thresholds.LEAKAGE * max_abs(values)).sum())
        return max(count - int((np.diag(self.squares) < 0).sum()), 0)


def undamped_modes(scaled: ScaledMechanism, count: int, near: float = 0.0) -> Undamped:
    """Return the `count` modes whose ω² is least in modulus, or whose ω is nearest to `near`.

    The latter needs a symmetric model. A mode that buckles then has the frequency -√|ω²|.
    """
    massive = int(scaled.has_mass.sum())
    if count > massive:
        raise too_many(count, massive, "at most ")
    eigenpairs.require_affordable(scaled.M.shape[0], count, f"Finding {count} modes")
    try:
        if scaled.is_symmetric:
            return _symmetric_modes(scaled, count, near)
        return _unsymmetric_modes(scaled, count)
    except NotConverged as error:
        if near:
            raise DescriptorError(
                f"The {count} modes nearest to {near:g} rad/s did not converge: too many others "
                "are almost as near. Move `near` closer to the modes that you want."
            ) from error
        raise DescriptorError(
            f"The {count} lowest modes did not converge. Check that M is positive semidefinite, "
            "or ask for fewer."
        ) from error


def _leaves_out_rigid_mode(count: int) -> DescriptorError:
    """Return the error for a static deflection that does not exist."""
    return DescriptorError(
        f"k = {count} leaves out a rigid-body mode, or one nearly as slow, so the rest has no "
        "static deflection. Keep more modes."
    )


def without_mass_or_stiffness() -> NotUniqueError:
    """Return the error for a model whose K - ω² M is singular at every frequency."""
    return NotUniqueError(
        "Some motion of this model has neither mass nor stiffness, so it has no undamped modes. "
        "Hold that coordinate with H, or give it one of the two."
    )


# Symmetric models


def _symmetric_modes(scaled: ScaledMechanism, count: int, near: float) -> Undamped:
    """Return real modes that are orthonormal in M, with exact zeros for the rigid-body ones."""
    try:
        search = _LanczosSearch(scaled, near**2)
    except NotUniqueError:
        _shifted_below(scaled, 0.0)  # raises the same error if the model is at fault
        raise DescriptorError(
            f"near = {near:g} rad/s is so high that K is lost in the rounding of ω² M. Move it "
            "closer to the modes that you want."
        ) from None
    wanted = count
    while True:
        eigenpairs.deflate_nearest(search, wanted)
        if len(search.distances) < count:
            raise too_many(count, len(search.distances))
        squares = _squares(scaled, search.shapes)
        gaps = np.abs(np.sign(squares) * np.sqrt(np.abs(squares)) - near)
        chosen = np.argsort(gaps, kind="stable")[:count]
        # The search measures in ω², and must reach the upper end of the band that is wanted in ω.
        reach = (near + gaps[chosen[-1]]) ** 2 - search.shift
        distances = np.sort(search.distances)
        if not near or len(distances) < wanted or distances[wanted - 1] >= reach:
            break
        wanted += wanted // 2 + 2
        eigenpairs.require_affordable(scaled.M.shape[0], wanted, f"Finding {wanted} modes")
    highest = float(np.sqrt(max_abs(squares[chosen])))
    if 0 < _FAR_ABOVE * highest < near:
        # From so far, the shapes blur together. No mode lies between, so look again from closer.
        return _symmetric_modes(scaled, count, 2 * highest)
    return _as_modes(search, chosen[np.argsort(np.abs(squares[chosen]))])


def _as_modes(search: "_LanczosSearch", chosen: Array) -> Undamped:
    """Return some of the modes that a search has found, which are `chosen` by rising |ω²|."""
    scaled, (shift, solver) = search.scaled, search.start
    shapes = _on_single_parts(scaled, search.shapes[:, chosen])
    squares = _squares(scaled, shapes)
    near = np.abs(squares) <= thresholds.CLOSE_CALL * scaled.strain_rounding(shapes, shapes)
    if squares[near].any():
        # A close call takes the gap to the other shapes into account.
        rigid = rigid_shapes(scaled).right.shape[1]
        squares[np.flatnonzero(near)[:rigid]] = 0
    _warn_if_rounded(scaled, shapes, squares)
    return Undamped(scaled, np.diag(squares), shapes, shapes, squares == 0, solver, shift)


def _shifted_below(scaled: ScaledMechanism, square: float) -> tuple[float, ScaledLU]:
    """Return a shift just below ω², with the factors of K - shift M: regular even at a mode."""
    for share in _SHIFTS:
        shift = square - share * (scaled.typical + square)
        solver = ScaledLU.of(scaled.K - shift * scaled.M)
        if solver is not None and solver.lu.smallest_singular_value() >= 2 * thresholds.EPSILON:
            return shift, solver
    raise without_mass_or_stiffness()


def _squares(scaled: ScaledMechanism, shapes: Array) -> Array:
    """Return ω² for shapes of unit mass, with exact zeros for rigid-body modes."""
    strain = scaled.strain_energies(shapes, shapes)
    return np.where(np.abs(strain) <= scaled.strain_rounding(shapes, shapes), 0.0, strain)


class _LanczosSearch:
    """Shift and invert for a symmetric model, with shapes that are orthonormal in M.

    It searches round ω² = `square`. Clustered frequencies look alike from afar, so a search round
    zero moves its shift up to them if need be.
    """

    def __init__(self, scaled: ScaledMechanism, square: float) -> None:
        self.shift, self.solver = self.start = _shifted_below(scaled, square)
        self.scaled, self.centre = scaled, self.shift if square else 0.0
        self.massive = np.flatnonzero(scaled.has_mass)
        self.shapes = self.momenta = np.zeros((scaled.M.shape[0], 0))
        self.distances = np.zeros(0)

    def next_distance(self, seed: int) -> float:
        """Return a cheap lower estimate of the least |ω²| that has not been found."""
        if len(self.distances) >= len(self.massive):
            return np.inf
        if self._is_small(1):
            return 0.0  # an estimate costs as much as the modes themselves
        gap = 1 / self._roughly_largest(seed)
        return float(self._distance(self.shift + gap) - 10 * eigenpairs.ROUGH * abs(gap))

    def deflate_next(self, count: int, within: float, seed: int) -> bool:
        """Find up to `count` more modes with |ω²| below `within`, and tell if there were any."""
        scaled = self.scaled
        count = min(count, min(len(self.massive), scaled.freedom) - len(self.distances))
        if count <= 0 or within == 0:
            return False
        if self._is_small(count):
            values, shapes = self._all_at_once(count + 2)
        else:
            values, shapes = self._with_moving_shift(count, seed)
        masses = (shapes * (scaled.M @ shapes)).sum(axis=0)
        trusted = (masses > 0) & (np.abs(values) > eigenpairs.TRUSTED_RANGE * max_abs(values))
        values, shapes = values[trusted], shapes[:, trusted] / np.sqrt(masses[trusted])
        # Once every mode is deflated, what remains is rounding, whose energy fits no eigenvalue.
        strain = scaled.strain_energies(shapes, shapes)
        rounding = scaled.strain_rounding(shapes, shapes)
        allowed = thresholds.GENUINE_MODE / np.abs(values) + thresholds.CLOSE_CALL * rounding
        genuine = np.abs(strain - (1 / values + self.shift)) <= allowed
        shapes = shapes[:, genuine & (self._distance(_squares(scaled, shapes)) < within)]
        if not shapes.size:
            return False
        shapes = self._orthonormal(shapes)
        self.shapes = np.hstack([self.shapes, shapes])
        self.momenta = scaled.M @ self.shapes
        self.distances = np.append(self.distances, self._distance(_squares(scaled, shapes)))
        return True

    def _distance(self, squares: Array | float) -> Array:
        """Return how far values of ω² are from the point that is searched round."""
        return np.abs(squares - self.centre)

    def _is_small(self, count: int) -> bool:
        """Tell whether so few modes remain that a dense eigenvalue routine is the better way."""
        remaining = len(self.massive) - len(self.distances)
        return len(self.massive) <= eigenpairs.ALL_AT_ONCE or remaining <= 3 * count + 30

    def _response(self, force: Array) -> Array:
        """Return the deflection under a force, without the share of the modes found."""
        x = self.solver.solve(force - self.momenta @ (self.shapes.T @ force))
        return x - self.shapes @ (self.momenta.T @ x)

    def _orthonormal(self, shapes: Array) -> Array:
        """Return the nearest shapes that are orthonormal in M, by Löwdin's method.

        The nearly singular solve leaves rigid-body shapes askew, and deflation would leak them.
        """
        shapes = shapes - self.shapes @ (self.momenta.T @ shapes)
        masses, axes = np.linalg.eigh(shapes.T @ (self.scaled.M @ shapes))
        independent = masses > thresholds.GENUINE_MODE
        if not independent.all():
            return shapes @ (axes[:, independent] / np.sqrt(masses[independent]))
        return shapes @ (axes / np.sqrt(masses) @ axes.T)

    def _all_at_once(self, count: int) -> tuple[Array, Array]:
        """Return the largest 1/(ω² - shift) with their shapes, from the dense flexibility."""
        mass = self.scaled.M[self.massive][:, self.massive].toarray()
        scales = np.sqrt(np.where(mass.diagonal() > 0, mass.diagonal(), 1.0))
        weights, axes = np.linalg.eigh(mass / scales / scales[:, None])
        root = np.zeros((len(self.shapes), len(self.massive)))
        weights = cancelled(weights, weights[-1]).clip(0)
        root[self.massive] = scales[:, None] * axes * np.sqrt(weights)
        values, mixing = np.linalg.eigh(root.T @ self._response(root))
        chosen = np.argsort(-np.abs(values))[:count]
        # One more solve clears the shapes of what the constraints and the modes found forbid.
        return values[chosen], self._response(root @ mixing[:, chosen])

    def _with_moving_shift(self, count: int, seed: int) -> tuple[Array, Array]:
        """Run Lanczos's method, and move the shift nearer to a cluster while nothing converges."""
        for _ in range(_MOST_MOVES):
            values, shapes = self._by_lanczos(count, seed, thresholds.CANCELLED)
            if len(values):
                return values, shapes
            if self.centre:  # a move toward the modes on one side would lose the others
                break
            shift = self.shift + (1 - 10 * eigenpairs.ROUGH) / self._roughly_largest(seed)
            solver = ScaledLU.of(self.scaled.K - shift * self.scaled.M)
            if solver is None:
                break
            self.shift, self.solver = shift, solver
        raise NotConverged

    def _roughly_largest(self, seed: int) -> float:
        """Return a rough value of the largest 1/(ω² - shift) that remains."""
        values = self._by_lanczos(1, seed, eigenpairs.ROUGH)[0]
        if not len(values):
            raise NotConverged
        return float(values[0])

    def _by_lanczos(self, count: int, seed: int, tol: float) -> tuple[Array, Array]:
        """Return the largest 1/(ω² - shift) that remain and converge, with their shapes."""
        K, M, size = self.scaled.K, self.scaled.M, len(self.shapes)
        # ARPACK's test of convergence is absolute for small eigenvalues, so it gets no units.
        unit = self.scaled.typical
        inverse = LinearOperator((size, size), self._response, dtype=float)
        start = self._response(M @ probe(size, seed=seed))
        width, restarts = 2 * count + 10, _RESTARTS if tol < eigenpairs.ROUGH else 10 * _RESTARTS
        try:
            gaps, shapes = eigsh(
                K, count, unit * M, 0, v0=start, OPinv=inverse, tol=tol, ncv=width, maxiter=restarts
            )
        except ArpackNoConvergence as error:
            gaps, shapes = error.eigenvalues, error.eigenvectors  # those that converged, if any
        except ArpackError as error:
            raise NotConverged from error
        return 1 / (unit * gaps), self._response(M @ shapes)


def _on_single_parts(scaled: ScaledMechanism, shapes: Array) -> Array:
    """Return the modes with each on one of the parts that do not touch, and exactly zero elsewhere.

    A mode's share on one part is itself a mode, so that of equal frequencies may be chosen freely.
    """
    parts = connected_parts(abs(scaled.K) + abs(scaled.M))
    if not parts.any():
        return shapes
    result = np.zeros_like(shapes)
    for index, shape in enumerate(shapes.T):
        shape = shape - result @ (result.T @ (scaled.M @ shape))
        masses = np.bincount(parts, shape * (scaled.M @ shape))
        if masses.max() < thresholds.ACCURATE:
            return shapes
        result[:, index] = np.where(parts == masses.argmax(), shape, 0.0) / np.sqrt(masses.max())
    return result


def _warn_if_rounded(scaled: ScaledMechanism, shapes: Array, squares: Array) -> None:
    """Warn if the rounding of K in double precision moves the lowest elastic frequencies."""
    is_elastic = squares != 0
    if not is_elastic.any():
        return
    elastic = np.abs(squares[is_elastic])
    error = (thresholds.EPSILON * scaled.strain_scatter(shapes, shapes)[is_elastic] / elastic).max()
    rigid = shapes[:, ~is_elastic]
    hidden = thresholds.RIGID * max_abs(scaled.strain_terms(rigid, rigid))
    if error > thresholds.SENSITIVE or hidden > elastic.min() / thresholds.CLOSE_CALL**2:
        warn(
            f"The lowest frequencies are uncertain by {error:.1g} of their size or more, and "
            "may pass for rigid-body modes: rounding K changes them. Use a coarser mesh.",
            AccuracyWarning,
        )


# Unsymmetric models


def _unsymmetric_modes(scaled: ScaledMechanism, count: int) -> Undamped:
    """Return bases of the right and left invariant subspaces, the modes at zero first."""
    M, size = scaled.M, scaled.size
    if count > scaled.freedom:
        raise too_many(count, scaled.freedom, "at most ")
    solver, rigid, _, _ = grounded(scaled, rigid_shapes(scaled))
    X, Y = map(clean_columns, rigid)
    at_zero, nilpotent = _zero_subspace(solver.solve, M, X, Y)
    left_at_zero = _zero_subspace(solver.solve_adjoint, M.T, Y, X)[0]
    if at_zero.shape != left_at_zero.shape:
        raise without_mass_or_stiffness()
    if count < len(nilpotent):
        raise _leaves_out_rigid_mode(count)
    left_at_zero = _dual(left_at_zero, M @ at_zero)
    sides = (
        partial(_lowest_basis, solver.solve, M[:, :size], at_zero, M.T @ left_at_zero),
        partial(_lowest_basis, solver.solve_adjoint, M.T[:, :size], left_at_zero, M @ at_zero),
    )
    wanted = count - len(nilpotent)
    right, left = (lowest(wanted) for lowest in sides)
    if right.shape != left.shape:  # rounding made a complex pair of a repeated mode on one side
        right, left = (lowest(wanted + 1) for lowest in sides)
    found = min(right.shape[1], left.shape[1])
    if found < wanted:
        raise too_many(count, len(nilpotent) + found)
    if right.shape != left.shape:
        raise NotConverged
    left = _dual(left, M @ right)
    squares = left.T @ (scaled.K @ right)
    # The constraint forces are what the other forces leave unbalanced.
    right[size:] = solver.solve(M @ right @ squares - scaled.K @ right)[size:]
    left[size:] = solver.solve_adjoint(M.T @ left @ squares.T - scaled.K.T @ left)[size:]
    right, left = np.hstack([at_zero, right]), np.hstack([left_at_zero, left])
    is_rigid = np.arange(right.shape[1]) < len(nilpotent)
    return Undamped(scaled, block_diag(nilpotent, squares), right, left, is_rigid, solver, 0.0)


def _lowest_basis(
    solve: Operator, mass: Matrix, at_zero: Array, momenta: Array, count: int
) -> Array:
    """Return a basis for the lowest modes beside those `at_zero`, with zeros for the forces.

    `mass` has the columns of M for q, and `momenta` is Mᵀ times the left shapes of `at_zero`.
    """
    unknowns, size = mass.shape

    def flexibility(q: Array) -> Array:
        """Return q under the forces M q, with the modes at zero projected out before and after."""
        x = solve(mass @ (q - at_zero[:size] @ (momenta[:size].T @ q)))
        return (x - at_zero @ (momenta.T @ x))[:size]

    basis = eigenpairs.dominant_subspace(flexibility, size, count) if count else np.zeros((size, 0))
    return np.pad(basis, ((0, unknowns - size), (0, 0)))


def _zero_subspace(solve: Operator, M: Matrix, right: Array, left: Array) -> tuple[Array, Array]:
    """Extend the null space of K by its Jordan chains. Return X and N with K X = M X N.

    A follower force makes such a chain: it turns with a free body, and so pushes it sideways.
    """
    basis, links = right, np.zeros((0, 0))
    while basis.size:
        # A chain goes on where the inertia forces are in equilibrium.
        terms = np.abs(left).T @ (abs(M) @ np.abs(basis))
        scales = 1 / np.where(terms.any(axis=0), max_abs(terms, 0), 1.0)
        _, values, axes = np.linalg.svd(left.T @ (M @ basis) * scales)
        balanced = clean_columns(axes[np.count_nonzero(values > thresholds.SAFELY_NONZERO) :].T)
        balanced = balanced * scales[:, None]
        if balanced.shape[1] == basis.shape[1] - right.shape[1]:
            links = balanced if not links.size else links
            break
        if right.shape[1] + balanced.shape[1] > len(basis):
            raise without_mass_or_stiffness()
        longer = np.hstack([right, clean_columns(solve(M @ (basis @ balanced)))])
        links = np.linalg.lstsq(longer, basis @ balanced)[0]
        basis = longer
    nilpotent = np.zeros((basis.shape[1],) * 2)
    if links.size:
        nilpotent[:, right.shape[1] :] = clean_columns(links, thresholds.SAFELY_NONZERO)
    return basis, nilpotent


def _dual(left: Array, momenta: Array) -> Array:
    """Return the combinations of the left shapes for which leftᵀ momenta = I."""
    try:
        return left @ np.linalg.inv(momenta.T @ left)
    except np.linalg.LinAlgError:
        raise without_mass_or_stiffness() from None
