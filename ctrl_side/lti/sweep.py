"""The solution of a large sparse pencil at many points, from factors at a few of them.

The solutions are sought in a small basis, which grows by the corrections that one factorization
gives. A point counts as done only once its residual in the full equations allows it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import orth

from ..linalg.matrices import Array, adjoint, largest
from ..linalg.thresholds import ACCURATE, EPSILON, SAFELY_NONZERO
from .sparse_pencil import Factors, SparsePencil

_FEWEST_POINTS = 6  # that a factorization must settle, or else each point gets its own
_MOST_VECTORS = 300
_GROWTH_STEPS = 8
_TARGETS = 4
_CHEAP_FILL = 15  # entries in the factors for each unknown
_VALUES_AT_ONCE = 2**22


def solutions(
    pencil: SparsePencil,
    right: Array,
    points: Array,
    is_faint: Callable[[complex, Array, float], bool],
) -> Iterator[tuple[int, Array]]:
    """The index and solution of each point that is no pole.

    `is_faint` says whether an error of the given share of x would spoil what is read from x.
    """
    left = list(np.argsort(np.abs(points - 1 + pencil.continuous)))
    space, failures = None, 2 * (2 * _TARGETS * right.shape[1] > _MOST_VECTORS / 4)
    while left:
        index = left.pop(len(left) // 2)
        if (lu := pencil.factors(points[index])) is None:
            continue
        x = lu.solve(right)
        x = x + lu.solve(right - pencil.at(points[index]) @ x)
        yield index, x
        if failures >= 2 or len(left) < _FEWEST_POINTS or lu.entries < _CHEAP_FILL * len(x):
            continue
        if space is None or space.size > _MOST_VECTORS - 2 * _TARGETS * right.shape[1]:
            space = _Space(pencil, right)
        space.grow(lu, x, points[left])
        before, step = len(left), max(_VALUES_AT_ONCE // right.size, 1)
        for group in np.split(np.array(left), range(step, before, step)):
            for own, (x, _, error) in zip(group, space.solve(points[group]), strict=True):
                if error < ACCURATE / 100 and not is_faint(points[own], x, error):
                    left.remove(own)
                    yield own, x
        failures = failures + 1 if before - len(left) < _FEWEST_POINTS else 0


class _Space:
    """A real basis keeps real coefficients real, and serves conjugate points too."""

    def __init__(self, pencil: SparsePencil, right: Array) -> None:
        self.right, (self.series, self.centre) = right, pencil.series(1.0)
        self.basis = np.zeros((len(right), 0))
        self.projected = [np.zeros((0, 0))] * 3
        self.images = [self.basis] * 3
        self.terms = [abs(matrix) for matrix in self.series]

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def grow(self, lu: Factors, solution: Array, points: Array) -> None:
        self._add(solution)
        for step in range(_GROWTH_STEPS):
            places = (np.arange(_TARGETS) + (0.618 * step) % 1) * len(points) // _TARGETS
            open_ones = [r for _, r, error in self.solve(points[places.astype(int)]) if error > 0]
            if not open_ones or self.size >= _MOST_VECTORS:
                return
            self._add(lu.solve(np.hstack(open_ones)))

    def solve(self, points: Array) -> Iterator[tuple[Array, Array, float]]:
        """x, its residual, and by what share of the load that exceeds rounding."""
        steps, load = points - self.centre, adjoint(self.basis) @ self.right
        low, middle, top = self.projected
        small = np.hstack([_solved(low + t * (middle + t * top), load) for t in steps])
        x, t = _product(self.basis, small), np.repeat(steps, load.shape[1])
        residual = np.tile(self.right, len(steps)) - sum(
            _product(image, small * t**k) for k, image in enumerate(self.images)
        )
        sizes = np.abs(x)
        terms = sum(largest(X @ sizes, 0) * np.abs(t) ** k for k, X in enumerate(self.terms))
        excess = np.maximum(largest(residual, 0) - 50 * EPSILON * terms, 0)
        errors = excess / np.tile(largest(self.right, 0) + np.finfo(float).tiny, len(steps))
        parts = (np.split(X, len(steps), axis=-1) for X in (x, residual, errors))
        return ((x, r, float(error.max())) for x, r, error in zip(*parts, strict=True))

    def _add(self, vectors: Array) -> None:
        vectors = np.hstack([vectors.real, vectors.imag])
        for _ in range(2):
            vectors = vectors - self.basis @ (self.basis.T @ vectors)
            vectors = orth(vectors / (largest(vectors, 0) + np.finfo(float).tiny), SAFELY_NONZERO)
        self.basis = np.hstack([self.basis, vectors])
        for k, matrix in enumerate(self.series):
            fresh = matrix @ vectors
            below = vectors.T @ self.images[k]
            self.images[k] = np.hstack([self.images[k], fresh])
            self.projected[k] = np.hstack(
                [np.vstack([self.projected[k], below]), self.basis.T @ fresh]
            )


def _solved(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.zeros(right.shape, complex)


def _product(tall: Array, small: Array) -> Array:
    """Without a complex copy of a real matrix."""
    small = np.ascontiguousarray(small, complex)
    return tall @ small if np.iscomplexobj(tall) else (tall @ small.view(float)).view(complex)
