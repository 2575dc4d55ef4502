"""Sparse LU that knows how near to singular its matrix is.

`factorize` tries three methods in turn, and checks the first two on a generic right side:

1. Woodbury's formula, if a few rows are dense, as under state feedback.
2. Pivots on the diagonal, in a symmetric fill-reducing order. This suits meshes.
3. SuperLU with partial pivoting, for everything else.

For a long chain that is solved very often, `by_cyclic_reduction` is faster still.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, spilu, splu

from .limits import SMALL
from .matrices import Array, Matrix, adjoint, max_abs, probe, rescaled
from .thresholds import EPSILON, LEAKAGE, ROUNDING

_MOST_DENSE_ROWS = 100  # for Woodbury's formula; a row is dense with over 10 √n entries
_REFINEMENTS = 2
_PIVOT_SHARE = 0.01  # of its column: a diagonal entry above this is taken as the pivot
_MOST_WEAK = 0.4  # a larger share of weak diagonal entries would upset a symmetric order
_NARROW = 12  # a mean bandwidth that no other order improves on
_THIN = 6  # entries in a row, as in a membrane
_MOST_ORDERS = 8
_SHORTEST_CHAIN = 2000  # unknowns; a smaller rest of a cyclic reduction goes to SuperLU
_CHAIN_ENTRIES = 3  # in the row of an unknown that it eliminates, so that nothing fills in
_CHAIN_PIVOT_SHARE = 0.25  # of its row and its column, which such a pivot must exceed
_LEAST_ELIMINATED = 0.25  # the share of the unknowns that makes a level worth its products
_orders: dict[bytes, Array | None] = {}  # by pattern, since a sweep factors the same one often


@dataclass(frozen=True)
class SparseLU:
    """The factors of a square sparse matrix."""

    substitute: Callable[[Array, str], Array]  # as `solve`, for a right side of the same type
    size: int
    fill: int  # the number of entries in the factors
    is_complex: bool
    triangles: SuperLU | None = None  # of the matrix itself, up to a symmetric permutation

    def solve(self, right: Array, trans: str = "N") -> Array:
        """Solve with the matrix ("N"), its transpose ("T") or its adjoint ("H")."""
        if np.iscomplexobj(right) and not self.is_complex:
            return self.solve(right.real, trans) + 1j * self.solve(right.imag, trans)
        return self.substitute(right, trans)

    def negative_eigenvalues(self) -> int | None:
        """Count them by Sylvester's law, for a symmetric matrix. None after row exchanges."""
        lu = self.triangles
        if lu is None or (lu.perm_r != lu.perm_c).any():
            return None
        return int((lu.U.diagonal() < 0).sum())

    def smallest_singular_value(self) -> float:
        """Estimate it from above. The estimate is sharp if the value is tiny."""
        return self.weakest_directions()[0]

    def weakest_directions(self) -> tuple[float, Array, Array]:
        """Return that estimate with its left and right vectors, by inverse iteration."""
        right = left = probe(self.size)
        with np.errstate(all="ignore"):
            for trans in "NHN":
                left = right / np.linalg.norm(right)
                right = self.solve(left, trans)
            growth = float(np.linalg.norm(right))
            return 1 / growth if 0 < growth < np.inf else 0.0, left, right / growth


def factorize(matrix: Matrix) -> SparseLU | None:
    """Return the factors of an equilibrated square matrix, or None if it is exactly singular."""
    matrix = sparse.csr_array(matrix)
    return _by_woodbury(matrix) or _by_superlu(matrix)


def is_positive_definite(matrix: Matrix) -> bool:
    """Test a real, symmetric matrix by the signs of its diagonal pivots."""
    pivots = diagonal_pivots(matrix)
    return pivots is not None and bool((pivots > 0).all())


def diagonal_pivots(matrix: Matrix) -> Array | None:
    """Return each row's pivot in an elimination without row exchanges, or None if one is zero."""
    try:
        lu = _on_the_diagonal(matrix, "MMD_AT_PLUS_A", 0.0)
    except RuntimeError:
        return None
    return lu.U.diagonal()[lu.perm_c] if (lu.perm_r == lu.perm_c).all() else None


class _Woodbury:
    """A solver for a matrix with a few dense rows, such as gains, by Woodbury's formula.

    `plain` factors the matrix with unit rows in their place. Left in, they make LU quadratic.
    The formula is not backward stable, so a solution that fails its check is found by LU instead.
    """

    def __init__(self, matrix: Matrix, rows: Array, plain: SparseLU) -> None:
        self.matrix, self.plain = matrix, plain
        unit = np.zeros((matrix.shape[0], len(rows)))
        unit[rows, np.arange(len(rows))] = 1
        self.change = matrix[rows].toarray() - unit.T
        solved = plain.solve(unit)
        self.correction = solved @ np.linalg.inv(np.eye(len(rows)) + self.change @ solved)
        self.checks = {"N": _ResidualCheck(matrix), "H": _ResidualCheck(matrix.conj().T)}

    def solve(self, right: Array, trans: str) -> Array:
        """Solve by the formula if that is accurate, and otherwise by LU of the whole matrix."""
        if trans == "T":
            return self.solve(right.conj(), "H").conj()
        solution = self.refined(right, trans)
        return self._whole.solve(right, trans) if solution is None else solution

    def refined(self, right: Array, trans: str) -> Array | None:
        """Return the solution by the formula, or None if refinement cannot make it pass."""
        check, solution = self.checks[trans], self._once(right, trans)
        residual = right - check.matrix @ solution
        for _ in range(_REFINEMENTS):
            solution = solution + self._once(residual, trans)
            residual = right - check.matrix @ solution
            if check.passes(residual, solution, ROUNDING):
                return solution
        return None

    def _once(self, right: Array, trans: str) -> Array:
        """Apply the formula, without refinement."""
        if trans == "H":
            corrected = right - adjoint(self.change) @ (adjoint(self.correction) @ right)
            return self.plain.solve(corrected, "H")
        solution = self.plain.solve(right)
        return solution - self.correction @ (self.change @ solution)

    @cached_property
    def _whole(self) -> SparseLU:
        """The LU of the whole matrix, dense rows included."""
        lu = _by_superlu(self.matrix)
        if lu is None:
            raise np.linalg.LinAlgError("the matrix is singular")
        return lu


class _ResidualCheck:
    """A test of the backward error of a solution, equation by equation."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.row_sums = matrix, abs(matrix).sum(axis=1)

    def passes(self, residual: Array, solution: Array, level: float) -> bool:
        """Tell whether each residual is within `level` of its row's sum times the solution."""
        terms = np.multiply.outer(self.row_sums, max_abs(solution, 0))
        return not (np.abs(residual) > level * terms).any()  # an overflow is the caller's to report


def _by_woodbury(matrix: Matrix) -> SparseLU | None:
    """Factor the matrix without its dense rows. None if it has none, or accuracy would suffer."""
    is_dense = np.diff(matrix.indptr).astype(float) ** 2 > 100 * matrix.shape[0]
    if not 0 < is_dense.sum() <= _MOST_DENSE_ROWS:
        return None
    plain = _by_superlu(rescaled(matrix, 1.0 * ~is_dense, 1.0) + sparse.diags_array(1.0 * is_dense))
    if plain is None or not plain.smallest_singular_value() > 100 * EPSILON:
        return None
    try:
        factors = _Woodbury(matrix, np.flatnonzero(is_dense), plain)
    except np.linalg.LinAlgError:
        return None
    if any(factors.refined(probe(matrix.shape[0]), trans) is None for trans in "NH"):
        return None
    return SparseLU(factors.solve, plain.size, plain.fill, plain.is_complex)


def _on_the_diagonal(matrix: Matrix, ordering: str, pivot_share: float = _PIVOT_SHARE) -> SuperLU:
    """Call SuperLU with a preference for pivots on the diagonal."""
    return splu(sparse.csc_array(matrix), ordering, pivot_share, options={"SymmetricMode": True})


def _by_superlu(matrix: Matrix) -> SparseLU | None:
    """Factor with diagonal pivots if stable, and else with partial pivoting. None if singular."""
    matrix = sparse.csr_array(matrix)
    if lu := _with_diagonal_pivots(matrix):
        return lu
    try:
        factors = splu(sparse.csc_array(matrix))
    except RuntimeError as error:
        # SuperLU goes on past a zero pivot, and may then fail before it can report that.
        if not any(words in str(error) for words in ("singular", "failed to factorize")):
            raise
        return None
    return SparseLU(factors.solve, matrix.shape[0], factors.nnz, np.iscomplexobj(matrix), factors)


def _with_diagonal_pivots(matrix: Matrix) -> SparseLU | None:
    """Factor with diagonal pivots, which keep the factors sparse. None if the entries grow."""
    weak = np.abs(matrix.diagonal()) <= _PIVOT_SHARE * max_abs(matrix, 0)
    if matrix.shape[0] <= SMALL or weak.mean() > _MOST_WEAK:
        return None
    order = _elimination_order(matrix, weak)
    try:
        if order is None:
            factors = _on_the_diagonal(matrix, "MMD_AT_PLUS_A")
        else:
            factors, places = _on_the_diagonal(matrix[order][:, order], "NATURAL"), order.argsort()
    except RuntimeError:  # a zero pivot, which growth can cause too
        return None

    def substitute(right: Array, trans: str) -> Array:
        """Solve, with both sides in the original order."""
        if order is None:
            return factors.solve(right, trans)
        return factors.solve(right.take(order, axis=0), trans).take(places, axis=0)

    lu = SparseLU(substitute, len(weak), factors.nnz, np.iscomplexobj(matrix), factors)
    return lu if _is_stable(lu, matrix, LEAKAGE) else None


def _is_stable(lu: SparseLU, matrix: Matrix, level: float) -> bool:
    """Tell whether the factors solve a generic problem with a backward error below `level`."""
    right = probe(lu.size)
    with np.errstate(all="ignore"):
        solution = lu.solve(right)
        passes = _ResidualCheck(matrix).passes(right - matrix @ solution, solution, level)
    return passes and bool(np.isfinite(solution).all())


def _elimination_order(matrix: Matrix, weak: Array) -> Array | None:
    """Return `_fill_reducing_order` of a CSR matrix, from a small cache of patterns."""
    pattern = (matrix.indptr, matrix.indices, weak)
    key = hashlib.sha256(b"".join(X.tobytes() for X in pattern)).digest()
    known = _orders.copy()  # another thread may clear it
    if key in known:
        return known[key]
    if len(known) >= _MOST_ORDERS:
        _orders.clear()
    order = _orders[key] = _fill_reducing_order(matrix, weak)
    return order


def _fill_reducing_order(matrix: Matrix, weak: Array) -> Array | None:
    """Return an order of elimination that keeps the factors sparse, or None for minimum degree.

    A band matrix gets reverse Cuthill-McKee, a thin mesh without ties between its nodes minimum
    degree, and any other nested dissection. Rows with a `weak` diagonal, such as constraints,
    follow their unknowns, whose elimination gives them a pivot.
    """
    size, pattern = matrix.shape[0], sparse.csr_array(matrix, dtype=bool)
    graph = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size, dtype=bool))
    places = np.empty(size)
    places[csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    bandwidths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    if bandwidths.mean() > _NARROW:
        lengths = np.diff(graph.indptr)
        if lengths.max() <= _THIN and (lengths[weak] <= 2).all():
            return None
        graph.setdiag(False)
        graph.eliminate_zeros()
        places[:] = _nested_dissection(graph)
    tied = sparse.coo_array(graph[np.flatnonzero(weak)])
    np.maximum.at(places, np.flatnonzero(weak)[tied.row], places[tied.col] + 0.5)
    return np.argsort(places, kind="stable")


def _nested_dissection(graph: Matrix) -> Array:
    """Return the place of each node by METIS, or by SuperLU's minimum degree without pymetis."""
    try:
        from pymetis import CSRAdjacency, nested_dissection
    except ImportError:
        # SciPy shows that order only in a factorization. This incomplete one drops all it can.
        dominant = sparse.csc_array(sparse.eye_array(graph.shape[0]) + EPSILON * graph)
        options = {"SymmetricMode": True}
        return spilu(dominant, drop_tol=0.5, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    return np.asarray(nested_dissection(CSRAdjacency(graph.indptr, graph.indices))[1])


def by_cyclic_reduction(matrix: Matrix) -> SparseLU | None:
    """Factor an equilibrated CSR matrix. None if it is no long chain, or accuracy would suffer.

    Cyclic reduction (Hockney, 1965) eliminates every other unknown of a chain at once, which leaves
    a chain of half the length. A solve is then two sparse products for each halving, and an LU
    solve of the small rest. SuperLU takes the unknowns one by one, which is several times slower.
    """
    # On each level x = reciprocals * b + expansion @ y, where y is solved for restriction @ b.
    levels, rest, fill = [], matrix, 0
    while rest.shape[0] > _SHORTEST_CHAIN and (is_pivot := _independent_pivots(rest)) is not None:
        kept, unit = np.flatnonzero(~is_pivot), sparse.eye_array(len(is_pivot), format="csr")
        reciprocals = is_pivot / np.where(is_pivot, rest.diagonal(), 1)
        kept_rows = rest[kept]
        restriction = unit[kept] - rescaled(kept_rows, 1.0, reciprocals)
        expansion = unit[:, kept] - rescaled(rest[:, kept], reciprocals, 1.0)
        levels.append((reciprocals, restriction, expansion))
        rest, fill = kept_rows @ expansion, fill + restriction.nnz + expansion.nnz
    if not levels or (last := factorize(rest)) is None:
        return None

    def substitute(right: Array, trans: str) -> Array:
        """Restrict down the levels, solve the rest, and expand up again."""
        if trans == "H":
            return substitute(right.conj(), "T").conj()
        sides = [right]
        for _, restriction, expansion in levels:
            sides.append((restriction if trans == "N" else expansion.T) @ sides[-1])
        solution = last.solve(sides.pop(), trans)
        for reciprocals, restriction, expansion in reversed(levels):
            solution = (expansion if trans == "N" else restriction.T) @ solution
            solution += (sides.pop().T * reciprocals).T
        return solution

    lu = SparseLU(substitute, matrix.shape[0], fill + last.fill, last.is_complex)
    return lu if _is_stable(lu, matrix, ROUNDING) else None


def _independent_pivots(matrix: Matrix) -> Array | None:
    """Return a mask of unknowns to eliminate, no two of them coupled. None if there are too few."""
    size, lengths = matrix.shape[0], np.diff(matrix.indptr)
    is_pivot = lengths <= _CHAIN_ENTRIES
    if is_pivot.mean() < _LEAST_ELIMINATED:
        return None
    largest = np.maximum(max_abs(matrix, 0), max_abs(matrix, 1))
    is_pivot &= np.abs(matrix.diagonal()) > _CHAIN_PIVOT_SHARE * largest
    is_pivot[-1] = False  # so that a rest is left
    # Of two coupled candidates an odd one gives way to an even one, and otherwise the later one.
    ranks = np.arange(size) + size * (np.arange(size) % 2)
    rows, columns = np.repeat(np.arange(size), lengths), matrix.indices
    clashes = is_pivot[rows] & is_pivot[columns] & (rows != columns)
    is_pivot[np.where(ranks[rows] > ranks[columns], rows, columns)[clashes]] = False
    return is_pivot if is_pivot.mean() >= _LEAST_ELIMINATED else None
