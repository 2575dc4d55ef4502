"""The coefficients of A x(n+2) + B x(n+1) + C x(n) + D u(n+s) = f(n), as frozen data."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ..errors import MissingStepsError
from ..linalg.limits import require_dense_size
from ..linalg.matrices import Array, Matrix, assemble, identity, largest, zeros
from ..linalg.scaling import equilibrate, reciprocal_power_of_two, row_factors_over_time


class Source(Protocol):
    """Where coefficients come from: stored arrays, functions, or another source."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of equations, unknowns and inputs."""

    @property
    def constant(self) -> bool: ...

    @property
    def end(self) -> int | None:
        """The first step past the data, or None if there is no end."""

    def window(self, first: int, count: int) -> "Equations":
        """The coefficients of `count` steps. Raises MissingStepsError past the end."""


@dataclass(frozen=True)
class Scaling:
    """Powers of two: equations are multiplied by `rows`, and x = columns * (scaled x)."""

    rows: Array  # (step, equation)
    columns: Array
    inputs: Array


@dataclass(frozen=True)
class Equations:
    """Dense stacks with time first, from step `first`. Constant ones have length one."""

    A: Array
    B: Array
    C: Array
    D: Array
    constant: bool = True
    first: int = 0

    @classmethod
    def broadcast(cls, stacks: tuple[Array, ...], constant: bool, first: int) -> "Equations":
        """Repeat the stacks of length one to the length of the others."""
        steps = max(len(stack) for stack in stacks)
        A, B, C, D = (np.broadcast_to(stack, (steps, *stack.shape[1:])) for stack in stacks)
        return cls(A, B, C, D, constant, first)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.A.shape[1], self.A.shape[2], self.D.shape[2]

    @property
    def steps(self) -> int:
        return len(self.A)

    @property
    def end(self) -> int | None:
        return None if self.constant else self.first + self.steps

    @property
    def stacks(self) -> tuple[Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D

    def window(self, first: int, count: int) -> "Equations":
        if self.constant:
            return self
        part = stack_slice("The coefficients", self.first, self.steps, first, count)
        return Equations(self.A[part], self.B[part], self.C[part], self.D[part], False, first)

    def sizes(self) -> Array:
        """The largest of |A|, |B| and |C|, entry by entry."""
        return np.maximum(np.maximum(np.abs(self.A), np.abs(self.B)), np.abs(self.C))

    def scaling(self, columns: Array | None = None) -> Scaling:
        """Equilibrate. Unknowns keep one scale over time; `columns` prescribes it."""
        sizes, input_sizes = self.sizes(), np.abs(self.D)
        if columns is None:
            columns = equilibrate(sizes.max(axis=0), input_sizes.max(axis=0))[1]
        row_sizes = (sizes * columns).max(axis=2)
        rows = row_factors_over_time(row_sizes)
        with_unknowns = rows * (row_sizes > 0)
        inputs = reciprocal_power_of_two(largest(input_sizes * with_unknowns[..., None], (0, 1)))
        if not row_sizes.all():
            input_rows = reciprocal_power_of_two(largest(input_sizes * inputs, 2))
            rows = np.where(row_sizes > 0, rows, input_rows)
            inputs = reciprocal_power_of_two(largest(input_sizes * rows[..., None], (0, 1)))
        return Scaling(rows, columns, inputs)

    def scaled(self, scaling: Scaling) -> "Equations":
        rows = scaling.rows[..., None]
        both = rows * scaling.columns
        D = self.D * rows * scaling.inputs
        return replace(self, A=self.A * both, B=self.B * both, C=self.C * both, D=D)


@dataclass(frozen=True)
class SparseEquations:
    """Constant sparse coefficients.

    With `gains` = (F1, F0), the true B and C are B + D F1 and C + D F0. They stay factored
    because the products would fill the matrices in.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    gains: tuple[Matrix, Matrix] | None = None
    constant: bool = True
    end: None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.A.shape[0], self.A.shape[1], self.D.shape[1]

    def window(self, first: int, count: int) -> Equations:
        require_dense_size(
            max(self.A.shape),
            "This call",
            "At this size use analyze(), simulate(), close_loop(), the frequency response and "
            "poles(k, near=...), or design on a reduced-order model.",
        )
        A, B, C, D = (matrix.toarray()[None] for matrix in (self.A, self.B, self.C, self.D))
        if self.gains is not None:
            B, C = B + D @ self.gains[0].toarray(), C + D @ self.gains[1].toarray()
        return Equations(A, B, C, D)

    def coefficients(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """(A, B, C, D), with linear operators where a product stays factored."""
        if self.gains is None:
            return self.A, self.B, self.C, self.D
        B, C = (
            aslinearoperator(matrix) + aslinearoperator(self.D) @ aslinearoperator(gain)
            for matrix, gain in zip((self.B, self.C), self.gains, strict=True)
        )
        return self.A, B, C, self.D

    def bordered(self) -> "SparseEquations":
        """The same system, with F1 x(n+1) + F0 x(n) as further unknowns after x."""
        if self.gains is None:
            return self
        m, d, p = self.shape
        beside, below, corner = zeros(m, p, True), zeros(p, d, True), identity(p, True)
        return SparseEquations(
            assemble([[self.A, beside], [below, None]], True),
            assemble([[self.B, beside], [-self.gains[0], None]], True),
            assemble([[self.C, self.D], [-self.gains[1], corner]], True),
            assemble([[self.D], [zeros(p, p, True)]], True),
        )

    def sizes(self) -> Matrix:
        return sparse.csr_array(abs(self.A).maximum(abs(self.B)).maximum(abs(self.C)))


def stack_slice(name: str, start: int, length: int, first: int, count: int) -> slice:
    """Where steps `first` onward lie in data that holds `length` steps from `start`."""
    missing = first + count - start - length
    if first < start:
        raise MissingStepsError(
            f"{name}: no value at step {first}. The data begins at step {start}.", count
        )
    if missing > 0:
        raise MissingStepsError(
            f"{name}: too short. The data ends at step {start + length - 1}, and this call takes "
            f"{missing} more step{'s' * (missing > 1)}.",
            missing,
        )
    return slice(first - start, first - start + count)


def longest_window(source: Source, first: int, least: int, most: int) -> Equations:
    """Up to `most` steps. Data that ends or fails after `least` steps is no error."""
    count = most
    while count > least:
        try:
            return source.window(first, count)
        except MissingStepsError as error:
            count -= max(error.missing, 1)
    return source.window(first, least)
