"""Batches of equations that remember which combination of the user's equations they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.equations import Equations
from ..linalg.matrices import Array, adjoint, largest
from ..linalg.rank import ROUNDING, Judge


class Layout(NamedTuple):
    m: int
    d: int
    p: int
    constant: bool
    leading_size: float = 1.0  # of the user's A, equilibrated


@dataclass(frozen=True)
class Rows:
    """Equations A x(n+2) + B x(n+1) + C x(n) + D u = Σ_k P_k f(n+k), at each step n.

    `data` is (step, row, column), with the columns [A B C D P_0 P_1 ...]. `count` is the number
    of real rows at each step. Where ranks change with n, rows of zeros fill up the rest.
    """

    data: Array
    count: Array
    layout: Layout

    @classmethod
    def of(cls, equations: Equations, with_inputs: bool) -> "Rows":
        m, d, p = equations.shape
        size = float(largest(equations.A))
        layout = Layout(m, d, p if with_inputs else 0, equations.constant, size)
        carried = np.broadcast_to(np.eye(m), (equations.steps, m, m))
        parts = [*equations.stacks[:3], equations.D[..., : layout.p], carried]
        return cls(np.concatenate(parts, axis=2), np.full(equations.steps, m), layout)

    def columns(self, name: str) -> slice:
        d, p = self.layout.d, self.layout.p
        edges = [0, d, 2 * d, 3 * d, 3 * d + p, None]
        return slice(edges["ABCDP".index(name[0])], edges["ABCDP".index(name[-1]) + 1])

    def __getitem__(self, name: str) -> Array:
        """One coefficient, such as "B", or several neighbours, such as "ABC"."""
        return self.data[..., self.columns(name)]

    def judged(self, name: str, judge: Judge) -> Array:
        """A coefficient on the scale at which its rank is decided."""
        factor = judge.magnification(self.layout.leading_size) if name == "A" else 1.0
        return self[name] if factor == 1 else self[name] * factor

    @property
    def steps(self) -> int:
        return self.data.shape[0]

    @property
    def height(self) -> int:
        return self.data.shape[1]

    @property
    def operators(self) -> Array:
        """The P_k as (step, row, k, equation), without trailing ones that are zero."""
        carried = self["P"]
        shifts = carried.shape[2] // self.layout.m
        operators = carried.reshape(self.steps, self.height, shifts, self.layout.m)
        used = np.flatnonzero(largest(operators, (0, 1, 3)) > ROUNDING)
        return operators[:, :, : used.max(initial=0) + 1]

    def part(self, steps: slice) -> "Rows":
        if self.layout.constant:
            return self
        return Rows(self.data[steps], self.count[steps], self.layout)

    def cleared(self, name: str) -> "Rows":
        """With exact zeros where a rank decision has found nothing."""
        data = self.data.copy()
        data[..., self.columns(name)] = 0
        return Rows(data, self.count, self.layout)

    def advanced(self) -> "Rows":
        """The equations of step n+1, seen from step n. They must have no A and no input."""
        later = self.part(slice(1, None)) if self.height else self
        m, d, p = self.layout[:3]
        gap = np.zeros((later.steps, later.height, d + p + m))
        data = np.concatenate([later["BC"], gap, later["P"]], axis=2)
        return Rows(data, later.count, self.layout)

    def packed(self) -> "Rows":
        """With the real rows first, and no more rows than the fullest step needs."""
        height = int(self.count.max(initial=0))
        if (self.count == self.height).all():
            return self
        order = np.argsort(-largest(self["ABCD"], 2), axis=1, kind="stable")[:, :height]
        return replace(self, data=np.take_along_axis(self.data, order[..., None], axis=1))

    def split(self, matrices: Array, judge: Judge) -> tuple["Rows", "Rows"]:
        """The combinations on which `matrices` has full row rank, and those where it vanishes."""
        operations, ranks = judge.compress(matrices)
        return self.divided(operations, ranks)

    def divided(self, operations: Array, ranks: Array) -> tuple["Rows", "Rows"]:
        data = self.data[:, operations] if operations.ndim == 1 else operations @ self.data
        most = int(ranks.max(initial=0))
        least = int(ranks.min(initial=most))
        top, rest = data[:, :most], data[:, least:]
        if least < most:
            independent = (np.arange(self.height) < ranks[:, None])[..., None]
            top, rest = top * independent[:, :most], rest * ~independent[:, least:]
        return Rows(top, ranks, self.layout), Rows(rest, self.count - ranks, self.layout)


def aligned(blocks: Sequence[Rows]) -> list[Rows]:
    """Cut to the steps that all have, and widen to the shifts that any has."""
    steps = min(block.steps for block in blocks)
    width = max(block.data.shape[2] for block in blocks)
    result = []
    for block in blocks:
        data = block.data[:steps]
        if data.shape[2] < width:
            gap = np.zeros((steps, block.height, width - data.shape[2]))
            data = np.concatenate([data, gap], axis=2)
        result.append(Rows(data, block.count[:steps], block.layout))
    return result


def stack(*blocks: Rows) -> Rows:
    parts = aligned(blocks)
    data = np.concatenate([part.data for part in parts], axis=1)
    return Rows(data, np.sum([part.count for part in parts], axis=0), blocks[0].layout)


def eliminate(rows: Rows, basis: Rows, name: str) -> tuple[Rows, Array]:
    """Subtract the multiples of `basis` that leave the least of coefficient `name`.

    The basis must have full row rank there. Also returns the multipliers.
    """
    rows, basis = aligned([rows, basis])
    left, values, right = np.linalg.svd(basis[name], full_matrices=False)
    real = np.arange(values.shape[1]) < basis.count[:, None]
    inverse_values = np.divide(1.0, values, out=np.zeros_like(values), where=real)
    along = rows[name] @ adjoint(right) * real[:, None]
    multipliers = (along * inverse_values[:, None]) @ adjoint(left)
    data = rows.data - multipliers @ basis.data
    data[..., rows.columns(name)] = rows[name] - along @ right
    return Rows(data, rows.count, rows.layout), multipliers


def separate(rows: Rows, basis: Rows, name: str, judge: Judge) -> tuple[Rows, Rows]:
    """Split off the combinations whose coefficient `name` lies in the row space of the basis.

    The rows must have full row rank in `name`, or the basis must not be empty. The combinations
    come back second, with the basis subtracted, so that they have lost that coefficient.
    """
    if rows.height == 0 or basis.height == 0:
        independent, lowered = rows.split(rows[name], judge)
        return independent, lowered.cleared(name)
    reduced, multipliers = eliminate(rows, basis, name)
    operations, ranks = judge.compress(reduced.judged(name, judge))
    independent = rows.part(slice(reduced.steps)).divided(operations, ranks)[0]
    lowered = reduced.divided(operations, ranks)[1].cleared(name)
    used = replace(reduced, data=multipliers).divided(operations, ranks)[1].data
    # Large multipliers magnify rounding. Scaling back keeps it at the level that `tol` assumes.
    growth = np.maximum(largest(used, 2), 1.0)[..., None]
    return independent, replace(lowered, data=lowered.data / growth)
