"""Constraints that follow from others, as in every closed linkage.

They fix the motion, but not how the force is shared. Each dependent row gives its place to the
equation that makes λ the split of least norm.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..equations.coefficients import windows
from ..equations.pencil import Pencil
from ..equations.signals import Signal
from ..errors import NoSolutionError, RankChangeError, listing
from ..linalg import shadows
from ..linalg.elimination import eliminate_one
from ..linalg.limits import require_dense_size
from ..linalg.matrices import Array, Matrix, apply, assemble, dense, largest, rescaled, zeros
from ..linalg.rank import Judge, main_entries, violated
from ..linalg.scaling import balance, reciprocal_power_of_two
from ..linalg.sparse_lu import factorize
from ..linalg.thresholds import SAFELY_NONZERO
from .mechanism import Mechanism


@dataclass(frozen=True)
class Redundancy:
    mechanism: Mechanism
    rows: Array  # the dependent ones, of [H; Hv]
    weights: Matrix  # at n0: weights @ [H; Hv] = 0, with the identity on those rows

    @classmethod
    def of(cls, mechanism: Mechanism) -> "Redundancy | None":
        if mechanism.constraints == 0:
            return None
        own, step = mechanism.coefficients, mechanism.n0
        parts = [c.value if c.constant else c.window(step, 1)[0] for c in (own.H, own.Hv)]
        both, count = assemble([[part] for part in parts], mechanism.is_sparse), own.H.shape[0]
        found = _dependent(both, 1 * (np.arange(mechanism.constraints) >= count), mechanism.tol)
        if found is None:
            return None
        redundancy = cls(mechanism, *found)
        if own.Bh.constant:
            redundancy.require_agreement(dense(own.Bh.value)[..., None], step, "Bh")
        if mechanism.offset is not None:
            redundancy.require_agreement(mechanism.offset.window(step, 1)[:, None], step, "offset")
        return redundancy

    def named(self, rows: Array) -> str:
        count = self.mechanism.coefficients.H.shape[0]
        parts = (("H", rows[rows < count]), ("Hv", rows[rows >= count] - count))
        return listing(
            f"row{'s' * (len(own) > 1)} {listing(own)} of {name}" for name, own in parts if len(own)
        )

    def weights_over(self, first: int, count: int) -> Matrix:
        own = self.mechanism.coefficients
        if own.H.constant and own.Hv.constant:
            return self.weights
        both = assemble([[stack] for stack in windows((own.H, own.Hv), first, count)], False)
        others = np.setdiff1d(np.arange(both.shape[1]), self.rows)
        weights = np.zeros((count, len(self.rows), both.shape[1]), both.dtype)
        weights[..., self.rows] = np.eye(len(self.rows))
        weights[..., others] = -both[:, self.rows] @ np.linalg.pinv(both[:, others])
        terms = largest(np.abs(weights) @ np.abs(both), 2)[..., None]
        broken = violated(weights @ both, terms, 0.0, self.mechanism.tol).any(axis=(1, 2))
        if broken.any():
            step = first + int(broken.argmax())
            raise RankChangeError(
                f"The constraints change rank: {self.named(self.rows)} followed from the others at "
                f"the start, and no longer at step n = {step}. Start away from that configuration.",
                step,
                len(others) + 1,
            )
        return weights

    def require_agreement(self, values: Array, first: int, name: str) -> None:
        """`values` are right sides of the rows of H, as (row, column, step)."""
        weights = self.weights_over(first, values.shape[2])[..., : len(values)]
        terms = apply(abs(weights), np.abs(values))
        broken = violated(apply(weights, values), terms, 0.0, self.mechanism.tol)
        # A constant offset has no velocity, so it cannot contradict a row of Hv.
        broken &= ((self.rows < len(values)) | (name == "Bh"))[:, None, None]
        if broken.any():
            row, _, step = np.argwhere(broken)[0]
            involved = main_entries(dense(self.weights[[row]])[0])
            raise NoSolutionError(
                f"The constraints contradict each other at step n = {first + step}: "
                f"{self.named(involved)} are dependent, but their {name} does not follow the same "
                f"relation. Correct {name}, or remove {self.named(self.rows[[row]])}."
            )

    def in_place_of_rows(
        self, pencil: Pencil, D: Matrix, weights: Matrix, order: int
    ) -> tuple[Pencil, Matrix]:
        """The dependent equations become weights @ λ z^order = 0."""
        (m, d, _), as_sparse = self.mechanism.shape, bool(sparse.issparse(D))
        rows, count = self.rows + m - self.mechanism.constraints, len(self.rows)
        kept = np.ones(m)
        kept[rows] = 0
        place = sparse.csr_array((np.ones(count), (rows, np.arange(count))), (m, count))
        left = zeros(count, d - self.mechanism.constraints, as_sparse)
        sharing = (place if as_sparse else place.toarray()) @ assemble(
            [[left, weights.conj()]], as_sparse
        )
        parts = zip(pencil, Pencil.power(sharing, order), strict=True)
        return Pencil(*(rescaled(X, kept, 1.0) + new for X, new in parts)), rescaled(D, kept, 1.0)


@dataclass(frozen=True)
class IndependentOffset:
    """The offset, checked, with zeros in the rows that gave up their place."""

    original: Signal
    redundancy: Redundancy

    @property
    def constant(self) -> bool:
        return self.original.constant

    @property
    def end(self) -> int | None:
        return self.original.end

    def window(self, first: int, count: int) -> Array:
        values, rows = self.original.window(first, count).copy(), self.redundancy.rows
        self.redundancy.require_agreement(values[:, None], first, "offset")
        values[rows[rows < len(values)]] = 0
        return values


def independent_offset(mechanism: Mechanism, redundancy: Redundancy | None) -> Signal | None:
    if mechanism.offset is None or redundancy is None:
        return mechanism.offset
    return IndependentOffset(mechanism.offset, redundancy)


def _dependent(H: Matrix, groups: Array, tol: float) -> tuple[Array, Matrix] | None:
    if not sparse.issparse(H):
        return _dependent_in_part(H, groups, tol) if len(H) > 1 or not H.any() else None
    evened = rescaled(H, reciprocal_power_of_two(largest(H, 1)), 1.0)
    gram = evened @ evened.conj().T
    if (lu := factorize(gram)) is not None and lu.smallest_singular_value() > SAFELY_NONZERO:
        return None
    labels, rows, blocks = csgraph.connected_components(abs(evened) @ abs(evened).T)[1], [], []
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        if len(members) == 1 and H.indptr[members[0]] < H.indptr[members[0] + 1]:
            continue
        require_dense_size(len(members), "Finding the redundant constraints", "Remove them from H.")
        part = H[members]
        found = _dependent_in_part(part[:, np.unique(part.indices)].toarray(), groups[members], tol)
        if found is not None:
            spread = sparse.eye_array(H.shape[0], format="csr")[members]
            rows.append(members[found[0]])
            blocks.append(sparse.csr_array(found[1]) @ spread)
    return (np.concatenate(rows), sparse.vstack(blocks, format="csr")) if rows else None


def _dependent_in_part(H: Array, groups: Array, tol: float) -> tuple[Array, Array] | None:
    rows, columns = balance(np.abs(H))
    scaled, judge = H * rows[:, None] * columns, Judge(tol)
    # Exported geometry has rounding in place of zeros, so each entry is known against its row.
    found = eliminate_one(shadows.shadowed(scaled, 1.0 * (H != 0)), judge, groups)
    judge.warn_if_close()
    dependent = np.flatnonzero(~found.rows[0])
    return (
        (dependent, found.vanishing()[0] * rows / rows[dependent, None]) if len(dependent) else None
    )
