"""Coefficients computed from other coefficients, when their steps are asked for."""

from collections.abc import Callable
from dataclasses import dataclass

from ..linalg.matrices import Array, Matrix, assemble
from .coefficients import Coefficient, Sampler, earliest_end, windows


@dataclass(frozen=True)
class _AtStep:
    function: Callable[..., Array]
    arguments: tuple[Coefficient, ...]

    def __call__(self, step: int) -> Array:
        return self.function(*windows(self.arguments, step, 1))[0]


def combined(name: str, function: Callable[..., Matrix], *arguments: Coefficient) -> Coefficient:
    """function(*arguments) at each step. It must take stacks, and be picklable."""
    if all(c.constant for c in arguments):
        as_sparse = any(c.is_sparse for c in arguments)
        return Coefficient.of(name, function(*(c.matrix(as_sparse) for c in arguments)))
    start = max(c.start for c in arguments if not c.constant)
    end = earliest_end(*(c.end for c in arguments))
    if end is not None and not any(isinstance(c.value, Sampler) for c in arguments):
        return Coefficient.of(name, function(*windows(arguments, start, end - start)), start)
    at_step = _AtStep(function, arguments)
    rows, columns = at_step(start).shape
    return Coefficient(name, Sampler(name, at_step), (rows, columns), start)


def beside(left: Matrix, right: Matrix) -> Matrix:
    return assemble([[left, right]], hasattr(left, "nnz"))


def plus_product(matrix: Matrix, left: Matrix, right: Matrix) -> Matrix:
    return matrix + left @ right


def columns_of(chosen: list[int], matrix: Matrix) -> Matrix:
    return matrix[:, chosen] if matrix.ndim == 2 else matrix[..., chosen]


def rows_of(chosen: list[int], matrix: Matrix) -> Matrix:
    return matrix[chosen] if matrix.ndim == 2 else matrix[:, chosen]
