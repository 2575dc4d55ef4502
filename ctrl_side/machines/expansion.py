"""The equations of a nonlinear mechanism near one position: their derivatives and their ranks."""

from typing import Literal, NamedTuple

import numpy as np

from ..linalg import thresholds
from ..linalg.matrices import Array, max_abs
from .derivatives import Derivative, Estimate, differentiate
from .equations import MachineEquations, Point

Part = Literal["force", "velocity_constraint", "output"]
Variable = Literal["q", "v", "u"]


class Expansion:
    """The derivatives of Jᵀλ + Aᵀμ − f, of A v and of y, at points near one position."""

    def __init__(self, equations: MachineEquations, q: Array) -> None:
        """Find the steps for J."""
        self.equations, self._q = equations, q
        self.jacobian, self.J = equations.jacobian_near(q)
        self._exact: tuple[Point | None, Estimate | None] = (None, None)

    def constraint_rows(self, q: Array) -> Array:
        """Return [J; A]. At the position itself, J has exact zeros in place of noise."""
        J = self.J.value if q is self._q or not len(self.J.value) else self.jacobian(q)
        return np.vstack([J, self.equations.velocity_constraint(q)])

    def derivative(self, part: Part, variable: Variable, point: Point) -> Derivative:
        """Return one block. The part "force" stands for Jᵀλ + Aᵀμ − f, with λ and μ held fixed."""
        if self._exact[0] is not point:
            self._exact = (point, self.equations.exact_derivatives(point))
        if (exact := self._exact[1]) is None:
            return self._by_differences(part, variable, point)
        n = self.equations.coordinates
        end = n + len(point.forces) - len(self.J.value)
        rows = {"force": slice(n), "velocity_constraint": slice(n, end), "output": slice(end, None)}
        columns = {"q": slice(n), "v": slice(n, 2 * n), "u": slice(2 * n, None)}
        value, error = (X[rows[part], columns[variable]] for X in exact)
        steps, noise = np.zeros(value.shape[1]), np.zeros(len(value))
        return Derivative(
            Estimate(value, error).cleaned(), steps, noise, np.zeros_like(value, bool)
        )

    def _by_differences(self, part: Part, variable: Variable, point: Point) -> Derivative:
        """Return one block, from the values of its function."""
        equations = self.equations
        # The constraint forces give the geometric stiffness, and depend on nothing but q.
        has_reactions = part == "force" and variable == "q" and point.forces.any()

        def function(step: Array) -> Array:
            q = equations.moved(point.q, step) if variable == "q" else point.q
            v = point.v + step if variable == "v" else point.v
            u = point.u + step if variable == "u" else point.u
            if part == "output":
                return equations.output(q, v, u, np.zeros(len(v)))
            if part == "velocity_constraint":
                return equations.velocity_constraint(q) @ v
            reactions = point.forces @ self.constraint_rows(q) if has_reactions else 0.0
            return reactions - equations.force(q, v, u)

        terms: Array | float = 0.0
        if has_reactions:
            terms = np.abs(point.forces) @ np.abs(self.constraint_rows(point.q))
            terms += np.abs(point.forces[: len(self.J.error)]) @ self.J.error / thresholds.EPSILON
        elif part == "velocity_constraint":
            terms = np.abs(equations.velocity_constraint(point.q)) @ np.abs(point.v)
        elif part == "output":
            terms = equations.output_terms(point)
        if part == "force":
            terms = terms + equations.force_terms(point)
        sizes = {"q": equations.sizes(point.q), "v": np.abs(point.v), "u": np.abs(point.u)}
        return differentiate(function, sizes[variable], terms)


def coordinate_weights(mass: Array, rows: Array) -> Array:
    """Return factors that free the coordinates of their units: the roots of their masses.

    One that has no mass gets its weight from the constraint `rows` that tie it to the others.
    """
    weights = np.sqrt(np.abs(mass.diagonal()))
    weights[weights <= thresholds.EPSILON * weights.max()] = 0.0
    for _ in range(np.count_nonzero(weights == 0)):
        sizes = max_abs(rows / np.where(weights > 0, weights, np.inf), 1)
        tied = max_abs(rows[sizes > 0] / sizes[sizes > 0, None], 0)
        weights = np.where(weights > 0, weights, tied)
    return np.where(weights > 0, weights, weights.max() or 1.0)


class Span(NamedTuple):
    """Some rows, scaled to unit length and split by their singular values."""

    lengths: Array  # by which the rows were divided; infinite for one that counts as zero
    left: Array
    values: Array  # those that count as nonzero
    right: Array
    neglected: float  # the largest of the others

    @classmethod
    def of(cls, rows: Array, lengths: Array | None = None, rank: int | None = None) -> "Span":
        """Split the rows. Give `lengths` if they are parts of longer ones, and `rank` if known."""
        if lengths is None:
            lengths = np.linalg.norm(rows, axis=1)
            lengths[lengths <= thresholds.LEAKAGE * max_abs(lengths)] = np.inf
        left, values, right = np.linalg.svd(rows / lengths[:, None])
        is_kept = values > thresholds.WEAKEST_LEVER
        if rank is not None:
            is_kept = np.arange(len(values)) < rank
        return cls(lengths, left, values[is_kept], right, float(max_abs(values[~is_kept])))

    @property
    def null_space(self) -> Array:
        """Return an orthonormal basis, in columns, of what the rows map to zero."""
        return self.right[len(self.values) :].T

    def solution(self, right_side: Array) -> Array:
        """Return the shortest x that brings rows @ x nearest to the right side."""
        rank = len(self.values)
        return (right_side / self.lengths) @ self.left[:, :rank] / self.values @ self.right[:rank]

    def combination(self, vector: Array) -> Array:
        """Return the shortest x that brings x @ rows nearest to the vector."""
        rank = len(self.values)
        x = self.left[:, :rank] @ (self.right[:rank] @ vector / self.values) / self.lengths
        # Any combination of the rows that vanishes could be added to x, so take those out.
        lengths = np.where(np.isinf(self.lengths), 1.0, self.lengths)
        basis = np.linalg.qr(self.left[:, rank:] / lengths[:, None])[0]
        return x - basis @ (x @ basis)
