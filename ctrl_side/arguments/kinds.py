"""The types of what users pass."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray


class SparseMatrix(Protocol):
    """A `scipy.sparse` array or matrix."""

    @property
    def nnz(self) -> int: ...

    def toarray(self) -> NDArray[np.generic]: ...


MatrixLike: TypeAlias = ArrayLike | SparseMatrix
CoefficientLike: TypeAlias = MatrixLike | Callable[..., MatrixLike]
"""A matrix, a stack of them with time first, or a function of the step or the time."""

SignalLike: TypeAlias = ArrayLike | Callable[..., ArrayLike]
"""One vector, an array with time last, or a function of the step or the time."""

Labels: TypeAlias = str | Sequence[str] | int | None
Selection: TypeAlias = int | str | slice | Sequence[int | str]
"""Signals by index or by label."""
