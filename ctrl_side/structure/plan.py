"""How to solve a system: conditions on the start, conditions on g = f - D u, and the step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.matrices import Array, Matrix, held, largest, probe, rescaled
from ..linalg.scaling import reciprocal_power_of_two
from .recurrence import Recurrence


@dataclass(frozen=True)
class StartConditions:
    """matrix @ z = Σ_k operators[k] g(first+k), in equilibrated rows and unknowns.

    z holds x(first), x(first+1) and perhaps later samples, each of the recurrence's size.
    """

    matrix: Matrix
    operators: tuple[Matrix, ...]

    def equations_in(self, rows: Array, row_factors: Array) -> Array:
        """How strongly the given conditions draw on each of the user's equations."""
        return np.max([largest(P[rows], 0) for P in self.operators], axis=0) / row_factors


@dataclass(frozen=True)
class Plan:
    """For a time-varying system, the plan holds from step `first` for `steps` steps."""

    recurrence: Recurrence
    start: Callable[[bool], StartConditions]  # the flag includes the entries in `computed`
    computed: Array  # (2, size): the entries of the start that the recurrence itself finds
    conditions: tuple[Array, ...]  # Σ_k conditions[k] g(n+k) = 0, as (step, row, equation)
    row_factors: Array  # (step, equation)
    degrees_of_freedom: int
    margin: float
    first: int = 0
    steps: int = 1
    undetermined: Array | None = None  # a mask of unknowns, if the solution is not unique
    breakdown: int | None = None  # the first step n at which x(n+2) is not determined
    offsets: tuple[Array, Array] | None = None  # of equations and unknowns, if structural
    condition_terms: tuple[Array, ...] = ()  # bounds on the conditions and on their errors

    def input_channels(self, D: Matrix) -> Array:
        """D with columns of equilibrated size. Many sparse columns become one generic mixture."""
        if D.ndim == 2:
            sizes = largest(rescaled(D, self.row_factors[0], 1.0), 0)
            mixture = np.eye(len(sizes)) if len(sizes) <= 4 else probe(len(sizes), 1)
            return (rescaled(D, 1.0, reciprocal_power_of_two(sizes)) @ mixture)[None]
        D, factors = held(D, self._span), held(self.row_factors, self._span)
        return D * reciprocal_power_of_two(largest(D * factors[..., None], (0, 1)))

    def equation_channels(self, rows: slice) -> Array:
        """A generic signal of equilibrated size in the given equations."""
        factors = held(self.row_factors, self._span)
        channels = np.zeros((*factors.shape, 1))
        channels[:, rows, 0] = (probe(factors.shape[1]) / factors)[:, rows]
        return channels

    @property
    def _span(self) -> int:
        return 1 if self.recurrence.constant else self.steps + len(self.recurrence.gamma)
