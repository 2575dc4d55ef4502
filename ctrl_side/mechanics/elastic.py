"""A mechanism without its damping: the lowest modes, and the static deflection beyond them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..equations.pencil import Pencil
from ..errors import AccuracyWarning, DescriptorError, NotUniqueError, counted, warn
from ..linalg.eigenpairs import ALL_AT_ONCE, TRUSTED_RANGE, require_affordable
from ..linalg.matrices import Array, Matrix, largest, probe, rescaled
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.sparse_lu import SparseLU, factorize
from ..linalg.thresholds import (
    CANCELLED,
    CLOSE_CALL,
    EPSILON,
    LEAKAGE,
    RIGID,
    SAME_NUMBER,
    SENSITIVE,
)
from ..structure.analysis import DENSE_WORK
from .mechanism import Mechanism
from .redundancy import Redundancy

_SHIFT = 1e-11  # of a typical K/M: far above the rounding of a rigid-body mode
_GENUINE = 0.01  # a mode's energy ratio agrees with its eigenvalue at least this well
_MOST_SWEEPS = 200


class Undamped(NamedTuple):
    """K right + (constraint forces) = M right squares, and left.T M right = I, on x = (q, λ, μ)."""

    squares: Array  # a matrix, which is diagonal if the model is symmetric
    right: Array
    left: Array


class Elastic:
    """Sparse M, G and K on x, scaled alike in rows and columns. x = units * (scaled x)."""

    def __init__(self, mechanism: Mechanism) -> None:
        if mechanism.shape[0] != mechanism.shape[1]:
            raise DescriptorError(
                f"Modes need a square M; got shape {mechanism.coefficients.M.shape}."
            )
        mechanism = mechanism.locked() if mechanism.velocity_rows.any() else mechanism
        self.size = size = mechanism.coordinates
        M, G, K, B = (sparse.csr_array(X) for X in mechanism.at(0))
        self.is_symmetric = all(_is_symmetric(X[:size, :size]) for X in (M, K))
        self.is_symmetric &= bool(np.isrealobj(K) and (M.diagonal().real >= 0).all())
        if (redundancy := Redundancy.of(mechanism)) is not None:
            weights = sparse.csr_array(redundancy.weights)
            pencil, B = redundancy.in_place_of_rows(Pencil.power(K, 0), B, weights, 0)
            K = sparse.csr_array(pencil.C)
        mass, stiffness = np.abs(M.diagonal()), np.abs(K.diagonal())
        both = (mass > 0) & (stiffness > 0)
        self.typical = float(np.median(stiffness[both] / mass[both])) if both.any() else 1.0
        self.units = reciprocal_power_of_two(np.sqrt(stiffness + self.typical * mass))
        ties = largest(rescaled(K[:size, size:], self.units[:size], 1.0), 0)
        self.units[size:] = reciprocal_power_of_two(ties)
        self.M, self.G, self.K = (rescaled(X, self.units, self.units) for X in (M, G, K))
        self.B, self.shift = rescaled(B, self.units, 1.0), -_SHIFT * self.typical
        self.stiffness = self.K[:size, :size]

    @cached_property
    def _factors(self) -> tuple[Array, SparseLU]:
        matrix = self.K - self.shift * self.M
        rows = reciprocal_power_of_two(largest(matrix, 1))
        lu = factorize(rescaled(matrix, rows, 1.0))
        if lu is None or lu.smallest_singular_value() < 2 * EPSILON:
            raise NotUniqueError(
                "Some motion of this model has neither mass nor stiffness, so it has no modes. "
                "Hold that coordinate with H, or give it one of the two."
            )
        return rows, lu

    def solve(self, right: Array, trans: str = "N") -> Array:
        """With K - shift M, which is regular for a free body too."""
        rows, lu = self._factors
        if trans == "N":
            return lu.solve((right.T * rows).T)
        return (lu.solve(right, trans).T * rows).T

    def buckling_modes(self) -> int | None:
        """The number of modes with negative stiffness, if it can be had."""
        if not self.is_symmetric:
            return None
        matrix, size = self.K - self.shift * self.M, self.size
        if matrix.shape[0] > DENSE_WORK:
            # Each constraint adds one negative eigenvalue.
            count = None if matrix[size:, size:].nnz else self._factors[1].negative_eigenvalues()
            return None if count is None else count - (matrix.shape[0] - size)
        free = (
            null_space(matrix[size:, :size].toarray()) if matrix.shape[0] > size else np.eye(size)
        )
        values = np.linalg.eigvalsh(free.T @ (matrix[:size, :size] @ free))
        return int((values < -LEAKAGE * largest(values)).sum())

    def energies(self, shapes: Array) -> tuple[Array, Array]:
        """Of strain, and the sum of the moduli of its terms."""
        q = shapes[: self.size]
        terms = (np.abs(q) * (abs(self.stiffness) @ np.abs(q))).sum(axis=0)
        return (q.conj() * (self.stiffness @ q)).sum(axis=0), terms

    def is_rigid(self, shapes: Array) -> Array:
        strain, terms = self.energies(shapes)
        inertia = np.abs((shapes.conj() * (self.M @ shapes)).sum(axis=0))
        return np.abs(strain) <= RIGID * (terms + EPSILON**0.5 * self.typical * inertia)

    def rayleigh_damping(self) -> tuple[float, float] | None:
        """α and β, if G = α M + β K."""
        own = np.s_[: self.size, : self.size]
        G, parts = self.G[own], [self.typical * self.M[own], self.stiffness]
        if np.iscomplexobj(G):
            return None
        gram = np.array([[X.multiply(Y).sum() for Y in parts] for X in parts])
        weights, rest = np.zeros(2), G
        for _ in range(2):  # the normal equations lose digits, and the second pass restores them
            weights += np.linalg.lstsq(gram, np.array([X.multiply(rest).sum() for X in parts]))[0]
            rest = G - weights[0] * parts[0] - weights[1] * parts[1]
        if largest(rest) > LEAKAGE * largest(G):
            return None
        # A term that is lost in the rounding of the other was never there.
        alpha, beta = weights * (np.abs(weights) * [*map(largest, parts)] > RIGID * largest(G))
        return float(alpha * self.typical), float(beta)

    def symmetric_modes(self, count: int) -> Undamped:
        """Deflates what it has found and looks again, as `largest_eigenpairs` does."""
        massive = np.flatnonzero(largest(self.M, 1))
        if count > len(massive):
            raise too_many(count, len(massive), "at most ")
        require_affordable(self.M.shape[0], count, f"Finding {count} modes")
        shapes, squares = np.zeros((self.M.shape[0], 0)), np.zeros(0)
        for seed in range(count + 10):
            wanted = min(max(count - len(squares), 1), len(massive) - len(squares))
            values, fresh = (
                self._leading(shapes, massive, wanted, seed)
                if wanted
                else (squares[:0], shapes[:, :0])
            )
            strain, terms = self.energies(fresh)
            found = 1 / values + self.shift
            genuine = (
                np.abs(strain - found) <= _GENUINE / np.abs(values) + CLOSE_CALL * RIGID * terms
            )
            genuine &= np.abs(values) >= TRUSTED_RANGE * largest(values)
            if len(squares) >= count:
                genuine &= np.abs(strain) < np.sort(np.abs(squares))[count - 1] * (1 - SAME_NUMBER)
            if not genuine.any():
                break
            shapes = np.hstack([shapes, fresh[:, genuine]])
            squares = np.append(squares, (strain * ~self.is_rigid(fresh))[genuine])
        if len(squares) < count:
            raise too_many(count, len(squares))
        order = np.argsort(np.abs(squares), kind="stable")[:count]
        shapes, squares = shapes[:, order], squares[order]
        self._warn_if_rounded(shapes, squares)
        return Undamped(np.diag(squares), shapes, shapes)

    def _leading(self, known: Array, massive: Array, count: int, seed: int) -> tuple[Array, Array]:
        """The largest 1/(ω² - shift) beside the known modes, with shapes of unit mass."""
        size, loads = self.M.shape[0], self.M @ known

        def response(force: Array) -> Array:
            x = self.solve(force - loads @ (known.T @ force))
            return x - known @ (loads.T @ x)

        if len(massive) <= max(ALL_AT_ONCE, 3 * count + 30):
            weights, axes = np.linalg.eigh(self.M[massive][:, massive].toarray())
            root = np.zeros((size, len(massive)))
            root[massive] = axes * np.sqrt(np.maximum(weights, 0))
            values, mixing = np.linalg.eigh(root.T @ (responses := response(root)))
            chosen = np.argsort(-np.abs(values))[:count]
            values, shapes = values[chosen], responses @ mixing[:, chosen]
        else:
            start, inverse = (
                response(self.M @ probe(size, seed=seed)),
                LinearOperator((size, size), response, dtype=float),
            )
            try:
                squares, shapes = eigsh(
                    self.K, count, self.M, 0, v0=start, OPinv=inverse, maxiter=100, tol=CANCELLED,
                    ncv=2 * count + 10,
                )  # fmt: skip
            except ArpackError as error:
                raise DescriptorError(
                    f"The {count} lowest modes did not converge. Check that M is positive "
                    "semidefinite, or ask for fewer."
                ) from error
            values, shapes = 1 / squares, response(self.M @ shapes)
        norms = np.sqrt(np.abs((shapes * (self.M @ shapes)).sum(axis=0)))
        used = (norms > 0) & (values != 0)
        return values[used], shapes[:, used] / norms[used]

    def _warn_if_rounded(self, shapes: Array, squares: Array) -> None:
        q, flexible = shapes[: self.size], squares != 0
        if not flexible.any():
            return
        spread = np.sqrt((q**2 * (self.stiffness.power(2) @ q**2)).sum(axis=0))
        error = (EPSILON * spread[flexible] / np.abs(squares[flexible])).max()
        hidden = RIGID * largest(self.energies(shapes[:, ~flexible])[1])
        if error > SENSITIVE or hidden > np.abs(squares[flexible]).min() / CLOSE_CALL**2:
            warn(
                f"The lowest frequencies are uncertain by {error:.1g} of their size or more, and "
                "may pass for rigid-body modes: rounding K changes them. Use a coarser mesh.",
                AccuracyWarning,
            )

    def beyond(self, modes: Undamped, loads: Array) -> Array:
        """The static deflection of the other modes. For a free body, that is inertia relief."""
        _, right, left = modes
        x = np.zeros(loads.shape, np.result_type(loads, self.K.dtype))
        loads = loads - self.M @ (right @ (left.T @ loads))
        scale = largest(self.solve(loads), 0)
        for _ in range(_MOST_SWEEPS):
            previous, x = x, self.solve(loads - self.shift * (self.M @ x))
            x -= right @ (left.T @ (self.M @ x))
            if (largest(x - previous, 0) <= CANCELLED / 100 * scale).all():
                return x
        raise DescriptorError(
            f"k = {right.shape[1]} leaves out a rigid-body mode, or one nearly as slow, so the "
            "rest has no static deflection. Keep more modes."
        )


def too_many(count: int, found: int, bound: str = "") -> DescriptorError:
    return DescriptorError(f"k is {count}, and this model has {bound}{counted(found, 'mode')}.")


def _is_symmetric(matrix: Matrix) -> bool:
    units = reciprocal_power_of_two(np.sqrt(np.abs(matrix.diagonal())))
    matrix = rescaled(matrix, units, units)
    return bool(np.isrealobj(matrix) and largest(matrix - matrix.T) <= LEAKAGE * largest(matrix))
