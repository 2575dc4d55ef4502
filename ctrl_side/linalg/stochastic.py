"""Stochastic arithmetic: arrays that estimate their own error.

The method is CESTAC (Vignes, "A stochastic arithmetic for reliable scientific computation", 1993).
Every operation runs on the data and on two copies, in which the entries and each sum are perturbed
as rounding might perturb them. The spread of the copies is the sensitivity of each entry. Unlike a
norm, it does not depend on units.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .matrices import Array, assemble, probe
from .mostly_zero import product, solve
from .thresholds import PERTURBATION

COPIES = 3
"""The value and its two perturbed copies."""

_PERIOD = 65521  # of the noise; a prime, so that the pattern lines up with no matrix
_NOISE = np.tile(probe(_PERIOD) * PERTURBATION / 2, 2)
_BASIC_INDICES = (slice, type(None), type(Ellipsis))


class Stochastic:
    """An array together with two perturbed copies, whose spread estimates each entry's error.

    It has the shape of its `value`, and is indexed as that is. `+`, `-` and `@` add simulated
    rounding errors to the perturbed copies. `*` and `/` add none, so scalings and masks are exact.
    A plain array in any of these operations counts as exact.
    """

    __slots__ = ("copies",)
    __array_ufunc__ = None  # so that NumPy leaves `array @ stochastic` to this class

    def __init__(self, copies: Array) -> None:
        self.copies = copies  # (copy, ...), with the value first

    @classmethod
    def of(cls, values: Array, sizes: Array | None = None) -> "Stochastic":
        """Return data whose errors are in proportion to `sizes`, or else to the entries."""
        sizes = np.abs(values) if sizes is None else sizes
        return cls(perturbed(cls.exact(values).copies, sizes))

    @classmethod
    def exact(cls, values: Array) -> "Stochastic":
        """Return data without errors."""
        values = values.astype(np.result_type(values, float), copy=False)
        return cls(values[None].repeat(COPIES, 0))

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: DTypeLike = float) -> "Stochastic":
        """Return an array of exact zeros."""
        return cls(np.zeros((COPIES, *shape), dtype))

    @classmethod
    def concatenate(cls, parts: Sequence["Stochastic"], axis: int = 0) -> "Stochastic":
        """Join arrays along an axis, as `numpy.concatenate` does."""
        return cls(np.concatenate([part.copies for part in parts], _copies_axis(axis)))

    @classmethod
    def stack(cls, parts: Sequence["Stochastic"], axis: int = 0) -> "Stochastic":
        """Join arrays along a new axis, as `numpy.stack` does."""
        return cls(np.stack([part.copies for part in parts], _copies_axis(axis)))

    @classmethod
    def block(cls, blocks: Sequence[Sequence["Stochastic | Array | None"]]) -> "Stochastic":
        """Assemble a block matrix. None is a zero block, whose size the other blocks imply."""
        raw = [[X.copies if isinstance(X, Stochastic) else X for X in row] for row in blocks]
        return cls(assemble(raw, False))

    @property
    def value(self) -> Array:
        """The array as ordinary arithmetic gives it."""
        return self.copies[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return self.copies.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return self.copies.dtype

    @property
    def mT(self) -> "Stochastic":
        """The transpose of each matrix."""
        return Stochastic(self.copies.mT)

    def __len__(self) -> int:
        return self.copies.shape[1]

    def __iter__(self) -> Iterator["Stochastic"]:
        return map(Stochastic, self.copies.swapaxes(0, 1))

    def __getitem__(self, index: Any) -> "Stochastic":
        if not isinstance(index, tuple):
            return Stochastic(self.copies[:, index])
        if len(index) > 2 and _moves_axes(index):
            return Stochastic(np.stack([copy[index] for copy in self.copies]))
        return Stochastic(self.copies[:, *index])

    def __setitem__(self, index: Any, new: "Operand") -> None:
        for copy in range(COPIES):
            self.copies[copy][index] = new.copies[copy] if isinstance(new, Stochastic) else new

    def copy(self) -> "Stochastic":
        """Return an array that shares no memory with this one."""
        return Stochastic(self.copies.copy())

    def reshape(self, *shape: int) -> "Stochastic":
        """Return the same entries in another shape."""
        return Stochastic(self.copies.reshape(COPIES, *shape))

    def astype(self, dtype: np.dtype) -> "Stochastic":
        """Return a copy with entries of another type."""
        return Stochastic(self.copies.astype(dtype))

    def split(self, sections: int | Sequence[int], axis: int = 0) -> list["Stochastic"]:
        """Split the array along an axis, as `numpy.split` does."""
        return [Stochastic(part) for part in np.split(self.copies, sections, _copies_axis(axis))]

    def pad(self, widths: Sequence[tuple[int, int]]) -> "Stochastic":
        """Add exact zeros before and after the entries of each axis, as `numpy.pad` does."""
        # numpy.pad itself is slow on small arrays.
        axes = list(zip(self.shape, widths, strict=True))
        padded = np.zeros((COPIES, *(size + sum(width) for size, width in axes)), self.dtype)
        padded[:, *(slice(before, before + size) for size, (before, _) in axes)] = self.copies
        return Stochastic(padded)

    def pattern(self) -> Array:
        """Return a mask of the entries that are not exact zeros."""
        return np.asarray(self.copies.any(axis=0))

    def __neg__(self) -> "Stochastic":
        return Stochastic(-self.copies)

    def __mul__(self, factor: "Operand") -> "Stochastic":
        own, other = _aligned(self, factor)
        return Stochastic(own * other)

    __rmul__ = __mul__

    def __truediv__(self, divisor: "Operand") -> "Stochastic":
        own, other = _aligned(self, divisor)
        return Stochastic(own / other)

    def __add__(self, term: "Operand") -> "Stochastic":
        own, other = _aligned(self, term)
        # The rounding error of a sum is at most its smaller term.
        return Stochastic(perturbed(own + other, np.minimum(np.abs(own[0]), np.abs(other[0]))))

    __radd__ = __add__

    def __sub__(self, other: "Operand") -> "Stochastic":
        return self + -other

    def __rsub__(self, other: "Operand") -> "Stochastic":
        return -self + other

    def __matmul__(self, right: "Stochastic | Array") -> "Stochastic":
        return _product(*_aligned(self, right))

    def __rmatmul__(self, left: Array) -> "Stochastic":
        return _product(*_aligned(left, self))

    def plus_product(self, left: "Stochastic | Array", right: "Stochastic | Array") -> "Stochastic":
        """Return self + left @ right, with the simulated rounding added after any cancellation.

        Noise that is added before is rounded to whole units in the last place, and can cancel too.
        """
        own, X, Y = _aligned(self, left, right)
        return Stochastic(perturbed(own + product(X, Y), product(np.abs(X[0]), np.abs(Y[0]))))

    def solve(self, right: "Stochastic") -> "Stochastic":
        """Return self⁻¹ right, refined once so that small entries are accurate too."""
        if 0 in right.shape:
            return Stochastic.zeros(right.shape)
        solution = Stochastic(solve(self.copies, right.copies))
        residual = right.plus_product(self, -solution)
        return solution + Stochastic(solve(self.copies, residual.copies))

    def inverse(self) -> "Stochastic":
        """Return the inverse of each matrix."""
        return self.solve(Stochastic(np.broadcast_to(np.eye(self.shape[-1]), self.copies.shape)))

    def spread(self) -> Array:
        """Return how far each entry moves when the data changes by PERTURBATION."""
        changes = self.copies[1:] - self.copies[0]
        changes = np.abs(changes) if changes.dtype.kind == "c" else np.abs(changes, out=changes)
        return np.maximum(changes[0], changes[1])

    def at_level(self, level: float) -> "Stochastic":
        """Return the copies that a relative change of the data by `level` would have given."""
        return Stochastic(self.value + (self.copies - self.value) * (level / PERTURBATION))

    def is_significant(self, tol: float) -> Array:
        """Return a mask of the entries that no relative change of the data by `tol` cancels."""
        copies = self.copies
        if copies.size > 2 * _PERIOD and copies.ndim > 2 and copies.shape[-2] > 1:
            halves = np.array_split(copies, 2, axis=-2)  # until they stay in the cache
            return np.concatenate([Stochastic(X).is_significant(tol) for X in halves], axis=-2)
        return np.abs(copies[0]) > tol / PERTURBATION * self.spread()

    def cleaned(self, tol: float) -> "Stochastic":
        """Return the array with exact zeros for the entries that are not significant."""
        return Stochastic(self.copies * self.is_significant(tol))

    def cleaned_value(self, tol: float) -> Array:
        """Return the same as a plain array, for results that leave this arithmetic."""
        return np.where(self.is_significant(tol), self.copies[0], 0.0)


Operand: TypeAlias = Stochastic | Array | complex


def exact_sum(first: Operand, second: Operand) -> Stochastic:
    """Return first + second with no simulated rounding, for a sum that is known to be exact."""
    return Stochastic(np.add(*_aligned(first, second)))


def exact_product(left: Stochastic | Array, right: Stochastic | Array) -> Stochastic:
    """Return left @ right with no simulated rounding, for a change of units or a selection."""
    return Stochastic(np.matmul(*_aligned(left, right)))


def perturbed(copies: Array, sizes: Array) -> Array:
    """Add the rounding errors of terms of the given sizes to raw copies. It may overwrite them."""
    if not sizes.size:
        return copies
    # The data picks the noise, so that it is repeatable and yet new at each operation.
    offset = hash(np.add.reduce(copies[1], None).real) % _PERIOD
    if 2 * sizes.size <= _PERIOD:
        copies[1:] += _NOISE[offset : offset + 2 * sizes.size].reshape(2, *sizes.shape) * sizes
        return copies
    # A period at a time stays in the cache.
    copies = np.ascontiguousarray(copies)
    flat = copies.reshape(COPIES, -1)
    sizes = np.broadcast_to(sizes, copies.shape[1:]).ravel()
    for copy in (1, 2):
        noise = _NOISE[(offset + (copy - 1) * sizes.size) % _PERIOD :]
        for begin in range(0, sizes.size, _PERIOD):
            part = sizes[begin : begin + _PERIOD]
            flat[copy, begin : begin + _PERIOD] += noise[: len(part)] * part
    return copies


def _product(left: Array, right: Array) -> Stochastic:
    """Multiply raw copies, and add the rounding errors of the terms of each entry."""
    return Stochastic(perturbed(product(left, right), product(np.abs(left[0]), np.abs(right[0]))))


def _copies_axis(axis: int) -> int:
    """Return the axis of the copies that corresponds to one of the value."""
    return axis + 1 if axis >= 0 else axis


def _aligned(*operands: Operand) -> list[Array]:
    """Return arrays that broadcast as the operands would, after a first axis for the copies."""
    arrays = [X.copies if isinstance(X, Stochastic) else np.asarray(X)[None] for X in operands]
    ndim = max([X.ndim for X in arrays])
    return [X if X.ndim == ndim else X[:, *[None] * (ndim - X.ndim)] for X in arrays]


def _moves_axes(index: tuple[Any, ...]) -> bool:
    """Test for index arrays with a slice between them, whose axes NumPy puts before the copies."""
    places = [k for k, item in enumerate(index) if not isinstance(item, _BASIC_INDICES)]
    return len(places) > 1 and places[-1] - places[0] >= len(places)
