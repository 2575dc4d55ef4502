"""The continuous model M x'' + G x' + K x = B u + force(t) behind a converted system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.matrices import Array, Matrix, adjoint, assemble, identity, largest, rescaled, zeros
from ..linalg.projectors import vanishing_projector, vanishing_rows
from ..linalg.rank import clean_product
from ..linalg.scaling import equilibrate, reciprocal_power_of_two
from .coefficients import Coefficient, Gains, earliest_end, windows
from .equations import Equations
from .pencil import Pencil
from .signals import Signal

# The weights of x(n+2), x(n+1) and x(n) in h x'.
VELOCITY_WEIGHTS = {
    "central": (0.5, 0.0, -0.5),
    "forward": (1.0, -1.0, 0.0),
    "backward": (0.0, 1.0, -1.0),
    "newmark": (0.5, 0.0, -0.5),
}


@dataclass(frozen=True)
class Mechanics:
    """With constraints, x = (q, λ). Samples are indexed by the step of their time."""

    coefficients: tuple[Coefficient, ...]  # M, G, K, B, H and Bh
    load: Signal | None  # force on top of offset
    dt: float
    method: str
    tol: float
    gains: Gains | None = None  # F1 and F0 of a closed loop

    @property
    def coordinates(self) -> int:
        return self.coefficients[0].shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        constraints = self.coefficients[4].shape[0]
        rows, p = self.coefficients[3].shape
        return rows + constraints, self.coordinates + constraints, p

    @cached_property
    def constant(self) -> bool:
        return all(c.constant for c in self.coefficients)

    @cached_property
    def is_sparse(self) -> bool:
        return self.constant and any(c.is_sparse for c in self.coefficients[:3])

    @property
    def end(self) -> int | None:
        end = earliest_end(*(c.end for c in self.coefficients))
        return None if end is None else end - 1

    @property
    def varying_rows(self) -> int:
        H, Bh = self.coefficients[4:]
        return self.shape[0] - H.shape[0] * (H.constant and Bh.is_zero)

    def at(self, step: int) -> tuple[Matrix, ...]:
        """M, G, K and B on all of x."""
        if self.constant:
            return self._constant_matrices
        return tuple(stack[0] for stack in self._stacks(step, 1))

    def window(self, first: int, count: int) -> Equations:
        """The difference equations. Number n is centred at step n+1."""
        return Equations.broadcast(*self.discretized(*self._stacks(first + 1, count)), False, first)

    def discretized(self, M: Matrix, G: Matrix, K: Matrix, B: Matrix) -> tuple[Pencil, Matrix]:
        inertia, damping = M / self.dt**2, G / self.dt
        late, middle, early = VELOCITY_WEIGHTS[self.method]
        A, C = inertia + late * damping, inertia + early * damping
        centre = K - 2 * inertia + middle * damping
        if self.method == "newmark":
            spread = self.averaged_stiffness(M, G, K) / 4
            A, centre, C = A + spread, centre - 2 * spread, C + spread
        exact = zeros(K.shape[-2], K.shape[-1], sparse.issparse(K))
        return Pencil(A, centre, C, damping + K, K, exact if K.ndim == 2 else exact[None]), -B

    def as_pd_law(self, gains: Gains, step: int) -> tuple[Array, Array]:
        """u(k) = F1 x(k) + F0 x(k-1), read as gains on position and velocity."""
        F1, F0 = (gain.window(step, 1)[0][:, : self.shape[1]] for gain in gains)
        return F1 + F0, -self.dt * F0

    def averaged_stiffness(self, M: Matrix, G: Matrix, K: Matrix) -> Matrix:
        """The part of K that newmark spreads over three steps.

        Algebraic equations and multipliers stay out: averaging them adds poles at -1.
        """
        if self.method != "newmark":
            return 0 * K
        if sparse.issparse(K):
            dynamic = largest(M, 1) + largest(G, 1) > 0
            used = largest(M, 0) + largest(G, 0) + largest(rescaled(K, 1.0 * ~dynamic, 1.0), 0)
            return rescaled(K, 1.0 * dynamic, 1.0 * (used > 0))
        M, G, K, rows, columns = self._evened(M, G, K)
        algebraic = vanishing_projector(np.concatenate([M, G], axis=-1), self.tol)
        static = _normalized(clean_product(algebraic, K))
        multipliers = vanishing_projector(adjoint(np.concatenate([M, G, static], -2)), self.tol)
        dynamic = K - algebraic @ K
        return rescaled(dynamic - dynamic @ multipliers, 1 / rows, 1 / columns)

    def algebraic_rows(self, step: int) -> tuple[Matrix, Matrix]:
        """Combinations of the equations without mass or damping, and the constraints among them.

        A constraint involves only directions that have mass or damping.
        """
        M, G, K, _ = self.at(step)
        if sparse.issparse(K):
            algebraic = largest(M, 1) + largest(G, 1) == 0
            static = largest(M, 0) + largest(G, 0) == 0
            constraints = algebraic & (abs(K) @ static == 0)
            every = identity(K.shape[0], True)
            return every[np.flatnonzero(algebraic)], every[np.flatnonzero(constraints)]
        M, G, K, rows, _ = self._evened(M, G, K)
        algebraic = vanishing_rows(np.hstack([M, G]), self.tol)
        static = adjoint(vanishing_rows(adjoint(np.vstack([M, G])), self.tol))
        algebraic = (
            algebraic * reciprocal_power_of_two(largest(abs(algebraic) @ abs(K), 1))[:, None]
        )
        return algebraic * rows, vanishing_rows(algebraic @ K @ static, self.tol) @ algebraic * rows

    def multiplier_directions(self, step: int) -> Array:
        """Directions of x, in columns, without mass or damping and in no algebraic equation."""
        M, G, K, _, columns = self._evened(*self.at(step)[:3])
        algebraic = vanishing_rows(np.hstack([M, G]), self.tol)
        static = _normalized(clean_product(algebraic, K))
        directions = vanishing_rows(adjoint(np.vstack([M, G, static])), self.tol)
        return adjoint(directions) * columns[:, None]

    def _evened(self, M: Array, G: Array, K: Array) -> tuple[Array, ...]:
        """M, G and K equilibrated, and the factors. K counts only where M and G are absent."""
        mass, damping, stiffness = (largest(X.reshape(-1, *X.shape[-2:]), 0) for X in (M, G, K))
        moving = np.maximum(mass / self.dt**2, damping / self.dt)
        inside = moving.any(axis=1, keepdims=True) & moving.any(axis=0)
        rows, columns = equilibrate(np.where(inside, moving, stiffness), stiffness)
        M, G, K = np.broadcast_arrays(*(rescaled(X, rows, columns) for X in (M, G, K)))
        return _normalized(M), _normalized(G), K, rows, columns

    @cached_property
    def _constant_matrices(self) -> tuple[Matrix, ...]:
        return _bordered(*(c.matrix(self.is_sparse) for c in self.coefficients))

    def _stacks(self, first: int, count: int) -> tuple[Array, ...]:
        return _bordered(*windows(self.coefficients, first, count))


def _bordered(M: Matrix, G: Matrix, K: Matrix, B: Matrix, H: Matrix, Bh: Matrix) -> tuple:
    count, as_sparse = H.shape[-2], bool(sparse.issparse(K))
    if count == 0:
        return M, G, K, B
    corner = zeros(count, count, as_sparse)
    return (
        assemble([[M, None], [None, corner]], as_sparse),
        assemble([[G, None], [None, corner]], as_sparse),
        assemble([[K, H.conj().T if as_sparse else adjoint(H)], [H, None]], as_sparse),
        assemble([[B], [Bh]], as_sparse),
    )


def _normalized(matrices: Array) -> Array:
    return matrices * reciprocal_power_of_two(largest(matrices))
