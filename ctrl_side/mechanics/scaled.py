"""A constant mechanism, sparse and scaled for eigenvalue problems, and its rigid-body shapes."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import norm

from ..equations.sources import Pencil, SparseEquations
from ..errors import DescriptorError, NotUniqueError
from ..linalg import thresholds
from ..linalg.matrices import Array, Matrix, adjoint, dense, max_abs, pivots, probe, rescaled
from ..linalg.rank import rounding_tol
from ..linalg.scaling import curtis_reid_scaling_sparse, reciprocal_power_of_two
from ..linalg.sparse_lu import SparseLU, factorize
from ..lti.sparse import SparsePencil
from .mechanism import Mechanism, Sensors, with_least_norm_rows
from .rolling import locked

_SHIFT = 1e-13  # of the scaled K: just enough to make it regular
_SWEEPS = 3  # rigid-body modes lie behind a wide gap, so inverse iteration finds them at once
_FIRST_WIDTH = 12  # twice the rigid-body modes of a free solid


class ScaledLU(NamedTuple):
    """The LU factors of a matrix whose rows were equilibrated first."""

    rows: Array
    lu: SparseLU

    @classmethod
    def of(cls, matrix: Matrix) -> "ScaledLU | None":
        """Factor the matrix. Return None if it is exactly singular."""
        rows = reciprocal_power_of_two(max_abs(matrix, 1))
        lu = factorize(rescaled(matrix, rows, 1.0))
        return None if lu is None else cls(rows, lu)

    def solve(self, loads: Array) -> Array:
        """Return matrix⁻¹ loads."""
        return self.lu.solve((loads.T * self.rows).T)

    def solve_adjoint(self, loads: Array) -> Array:
        """Return matrix⁻ᴴ loads."""
        return (self.lu.solve(loads, "H").T * self.rows).T


class ScaledMechanism:
    """Sparse, equilibrated M, G, K and B on x = (q, λ, μ), with integrable rows of Hv locked.

    x = units * (scaled x), and the equations are multiplied by `rows`. The two are the same for a
    symmetric model. `size` is the length of q, `stiffness` is the block of K on q, and `typical` is
    a typical squared frequency. `has_mass` is a mask of the equations. Shapes are columns on the
    scaled x.
    """

    def __init__(self, mechanism: Mechanism) -> None:
        if not mechanism.is_square:
            shape = mechanism.coefficients.M.shape
            raise DescriptorError(f"Modes need a square M; got shape {shape}.")
        mechanism = locked(mechanism) if mechanism.velocity_rows.any() else mechanism
        self.mechanism = mechanism
        self.size = size = mechanism.coordinates
        M, G, K, B = (sparse.csr_array(X) for X in mechanism.at(0))
        self.is_real = not any(map(np.iscomplexobj, (M, G, K)))
        has_negative_mass = (M.diagonal().real < 0).any()
        self.is_rolling = bool(mechanism.velocity_rows.any())
        self.is_symmetric = mechanism.is_symmetric and np.isrealobj(K) and not has_negative_mass
        self.is_symmetric &= not self.is_rolling
        self.freedom = size - mechanism.constraints  # the number of independent coordinates
        if mechanism.redundant is not None:
            pencil, B = with_least_norm_rows(mechanism, Pencil.power(K, 0), B, 0)
            K = sparse.csr_array(pencil.C)
            self.freedom += len(mechanism.redundant.rows)
        self.typical = _typical_square(M, G, K[:size, :size])
        sizes = abs(K) + self.typical * abs(M)
        if self.is_symmetric:  # scale to a unit diagonal, and the constraints to match
            diagonal = sizes.diagonal()
            diagonal = np.where(diagonal > 0, diagonal, self.typical**0.5 * abs(G.diagonal()))
            self.units = reciprocal_power_of_two(np.sqrt(diagonal))
            ties = max_abs(rescaled(K[:size, size:], self.units[:size], 1.0), 0)
            self.units[size:] = reciprocal_power_of_two(ties)
            self.rows = self.units
        else:
            self.rows, self.units = curtis_reid_scaling_sparse(sizes + self.typical**0.5 * abs(G))
        self.M, self.G, self.K = (rescaled(X, self.rows, self.units) for X in (M, G, K))
        self.B = rescaled(B, self.rows, 1.0)
        self.stiffness = self.K[:size, :size]
        self.has_mass = max_abs(M, 1) > 0

    def stiffened(self, springs: Matrix) -> "ScaledMechanism":
        """Return the same model with scaled springs added to K."""
        other = copy(self)
        other.K = self.K + springs
        other.stiffness = other.K[: self.size, : self.size]
        return other

    def pencil(
        self, loads: Array | None = None, tol: float = thresholds.DEFAULT_TOL
    ) -> SparsePencil:
        """Return s² M + s G + K with these loads, for a search of its roots or a sweep."""
        D = self.K[:, :0] if loads is None else sparse.csr_array(loads)
        return SparsePencil(SparseEquations(Pencil.plain(self.M, self.G, self.K), D), tol, True)

    def sensors(self) -> Sensors:
        """Return the sensors on the scaled x, with a dense Du."""
        Cp, Cv, Ca, Du = self.mechanism.readings()
        Cp, Cv, Ca = (rescaled(sparse.csr_array(X), 1.0, self.units) for X in (Cp, Cv, Ca))
        return Sensors(Cp, Cv, Ca, dense(Du))

    def first_order(self) -> Array:
        """Return the coordinates that have damping and no mass."""
        return np.flatnonzero((max_abs(self.M, 0) == 0) & (max_abs(self.G, 0) > 0))

    def free_motions(self) -> Array:
        """Return a dense orthonormal basis of the q that satisfy the constraints."""
        if self.K.shape[0] == self.size:
            return np.eye(self.size)
        return null_space(self.K[self.size :, : self.size].toarray())

    def strain_terms(self, right: Array, left: Array) -> Array:
        """Return the sum of the moduli of the terms in each of the `strain_energies`."""
        x, y = np.abs(right[: self.size]), np.abs(left[: self.size])
        return (y * (abs(self.stiffness) @ x)).sum(axis=0)

    def strain_scatter(self, right: Array, left: Array) -> Array:
        """Return the root of the sum of their squares, by which independent errors add up."""
        x, y = np.abs(right[: self.size]), np.abs(left[: self.size])
        return np.sqrt((y**2 * (abs(self.stiffness).power(2) @ x**2)).sum(axis=0))

    def strain_energies(self, right: Array, left: Array) -> Array:
        """Return leftᴴ K right for each pair of shapes that satisfy the constraints."""
        return (left[: self.size].conj() * (self.stiffness @ right[: self.size])).sum(axis=0)

    def strain_rounding(self, right: Array, left: Array) -> Array:
        """Return the strain energies that cannot be told from zero in double precision.

        The second term is the test that the poles apply. The third is for a coordinate without
        any stiffness, whose shape holds only rounding in the other coordinates.
        """
        terms, scatter = self.strain_terms(right, left), self.strain_scatter(right, left)
        x, y = right[: self.size], left[: self.size]
        lengths = np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0)
        level = np.maximum(thresholds.RIGID * terms, rounding_tol(0.0) / 2 * scatter)
        return level + thresholds.RIGID * thresholds.EPSILON**0.5 * lengths

    def rayleigh_damping(self, precision: float = 0.0) -> tuple[float, float] | None:
        """Return α and β, if G = α M + β K within the relative precision of its entries."""
        if not self.is_real:
            return None
        if not max_abs(self.G):
            return 0.0, 0.0
        own = np.s_[: self.size, : self.size]
        G = self.G[own]
        parts = [self.typical * self.M[own], self.stiffness]
        weights, rest = _least_squares(G, parts)
        if precision:
            # Errors in the entries make up a small α, which would damp the rigid-body modes.
            beta, other_rest = _least_squares(G, parts[1:])
            if norm(other_rest) <= thresholds.BETTER_FIT * norm(rest):
                weights, rest = np.append(0.0, beta), other_rest
            roots = np.sqrt(np.abs(G.diagonal()))
            rest = (abs(rest) - precision * rescaled(1.0 * (rest != 0), roots, roots)).maximum(0)
        if max_abs(rest) > thresholds.LEAKAGE * max_abs(G):
            return None
        # A term that is lost in the rounding of the other was never there.
        sizes = np.abs(weights) * [max_abs(part) for part in parts]
        alpha, beta = np.where(sizes > thresholds.RIGID * max_abs(G), weights, 0.0)
        return float(alpha * self.typical), float(beta)


def _least_squares(matrix: Matrix, parts: list[Matrix]) -> tuple[Array, Matrix]:
    """Return the weights of the parts whose sum is nearest to the matrix, and what remains."""
    gram = np.array([[X.multiply(Y).sum() for Y in parts] for X in parts])
    weights, rest = np.zeros(len(parts)), matrix
    for _ in range(2):  # the normal equations lose digits, and the second pass restores them
        weights += np.linalg.lstsq(gram, np.array([X.multiply(rest).sum() for X in parts]))[0]
        rest = matrix - sum(weight * part for weight, part in zip(weights, parts, strict=True))
    return weights, rest


def _typical_square(M: Matrix, G: Matrix, K: Matrix) -> float:
    """Return a typical squared frequency of one coordinate with the others held.

    It is the median of K/M, or else of (G/M)² or (K/G)²: on the diagonals, or else on whole rows.
    """
    size = K.shape[0]
    for sizes in (lambda X: np.abs(X.diagonal()[:size]), lambda X: max_abs(X, 1)[:size]):
        mass, damping, stiffness = map(sizes, (M, G, K))
        for low, high, power in ((stiffness, mass, 1), (damping, mass, 2), (stiffness, damping, 2)):
            both = (low > 0) & (high > 0)
            if both.any():
                return float(np.median(low[both] / high[both]) ** power)
    return 1.0


# The null spaces of K on the constraints: the shapes that take no strain energy


class Shapes(NamedTuple):
    """Right and left vectors, as columns on the scaled x. The left ones combine equations."""

    right: Array
    left: Array

    def chosen(self, columns: Array) -> "Shapes":
        """Return some of the shapes."""
        return Shapes(self.right[:, columns], self.left[:, columns])


def rigid_shapes(scaled: ScaledMechanism) -> Shapes:
    """Return the shapes whose strain energy is only the rounding of double precision."""
    for shapes in softest_shapes(scaled):
        strain, rounding = scaled.strain_energies(*shapes), scaled.strain_rounding(*shapes)
        is_rigid = rigid_by_rounding(strain, rounding)
        if not is_rigid.all():
            break
    return shapes.chosen(is_rigid)


def rigid_by_rounding(strain: Array, rounding: Array) -> Array:
    """Return a mask of the softest shapes whose strain energy is only rounding.

    Assembly can leave several roundings in an entry. Shapes just above the level are rigid too if
    a wide gap follows, and if one of them is within it or negative.
    """
    excess = np.abs(strain) / rounding
    near = excess <= thresholds.CLOSE_CALL
    is_apart = not near.all() and excess[~near].min() > thresholds.WIDE_GAP * thresholds.CLOSE_CALL
    if is_apart and (strain.real <= rounding)[near].any():
        return near
    return excess <= 1


def softest_shapes(scaled: ScaledMechanism, floor: Array | float = 0.0) -> Iterator[Shapes]:
    """Yield ever more of the least singular vectors of K on the constraints, until all are there.

    The method is block inverse iteration with a Rayleigh-Ritz step. Each coordinate is weighed by
    its own stiffness, but by no less than `floor`. M plays no part, so neither do light coordinates
    or the unit of time.
    """
    K, size = scaled.stiffness, scaled.size
    diagonal = np.maximum(np.abs(K.diagonal()) if scaled.is_symmetric else np.zeros(size), floor)
    weights = np.zeros(scaled.K.shape[0])
    weights[:size] = np.where(diagonal > 0, diagonal, 1.0)
    # The shifts are made uneven, since an unsymmetric K may be nilpotent in even ones.
    solver = _factors(scaled.K + sparse.diags_array(_SHIFT * weights * np.abs(probe(len(weights)))))
    roots = np.sqrt(weights[:size, None])

    def orthonormal(shapes: Array) -> Array:
        """Return the q of the shapes, orthonormal in the weights, with zeros for the forces."""
        result = np.zeros_like(shapes)
        result[:size] = np.linalg.qr(roots * shapes[:size]).Q / roots
        return result

    def iterated(right: Array) -> Shapes:
        """Turn a block of trial vectors into as many softest shapes."""
        left = right
        if not right.size:
            return Shapes(right, left)
        for _ in range(_SWEEPS):
            right = left = orthonormal(solver.solve(weights[:, None] * left))
            if not scaled.is_symmetric:
                left = orthonormal(solver.solve_adjoint(weights[:, None] * right))
        projected = adjoint(left[:size]) @ (K @ right[:size])
        if scaled.is_symmetric:
            right = right @ np.linalg.eigh(projected).eigenvectors
            return Shapes(right, right)
        on_left, _, on_right = np.linalg.svd(projected)
        return Shapes(right @ adjoint(on_right), left @ on_left)

    width = _FIRST_WIDTH
    while width < scaled.freedom:
        yield iterated(probe(len(weights), width))
        width *= 4
    yield iterated(probe(len(weights), scaled.freedom))


class Grounded(NamedTuple):
    """K with one spring to the ground for each rigid-body mode, which makes it regular.

    Under a load in equilibrium the springs carry nothing, so `solver` solves K x = load.
    """

    solver: ScaledLU
    shapes: Shapes  # each moves one grounded coordinate by 1, and none of the others
    rows: Array  # where the springs are in K
    columns: Array


def grounded(scaled: ScaledMechanism, rigid: Shapes) -> Grounded:
    """Ground the coordinates on which the given shapes are most independent."""
    rows, columns = _reference_coordinates(rigid.left[: scaled.size], rigid.right[: scaled.size])
    springs = sparse.csr_array((np.ones(len(rows)), (rows, columns)), scaled.K.shape)
    solver = _factors(scaled.K + springs)
    if not len(rows):
        return Grounded(solver, rigid, rows, columns)
    right = solver.solve(springs[:, columns].toarray())
    right = left = right @ np.linalg.inv(right[columns])
    if not scaled.is_symmetric:
        left = solver.solve_adjoint(springs[rows].toarray().T)
        left = left @ np.linalg.inv(left[rows])
    return Grounded(solver, Shapes(right, left), rows, columns)


def _reference_coordinates(left: Array, right: Array) -> tuple[Array, Array]:
    """Choose the rows and columns to ground, and the same ones if they serve both sides.

    A spring off the diagonal could fill a zero of K, such as that between a fluid and a structure.
    """
    rows, columns = pivots(left), pivots(right)
    if np.array_equal(rows, columns):
        return rows, columns
    shared = pivots(right * max_abs(left, 1)[:, None])

    def serves(shapes: Array, best: Array) -> bool:
        """Tell whether the shapes are nearly as independent on the shared rows as on the best."""
        own, most = (np.linalg.svd(shapes[X], compute_uv=False)[-1] for X in (shared, best))
        return bool(own * thresholds.WELL_CONDITIONED > most)

    return (shared, shared) if serves(left, rows) and serves(right, columns) else (rows, columns)


def clean_columns(shapes: Array, level: float = thresholds.LEAKAGE) -> Array:
    """Return scaled shapes with exact zeros for the entries below `level` of their largest."""
    return np.where(np.abs(shapes) <= level * max_abs(shapes, 0), 0.0, shapes)


def _factors(matrix: Matrix) -> ScaledLU:
    """Factor a stiffness matrix that should be regular, and refuse the model if it is not."""
    solver = ScaledLU.of(matrix)
    if solver is None:
        raise NotUniqueError(
            "The stiffness and the constraints of this model leave a force undetermined, so it has "
            'no modes. Look at sample(dt, "trapezoidal").analyze().'
        )
    return solver
