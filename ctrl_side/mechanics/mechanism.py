"""The continuous model, as frozen data.

    M q'' + G q' + K q + Hᵀλ + Hvᵀμ = B u + force,    H q = Bh u + offset,    Hv q' + Hq q = 0

The unknowns are x = (q, λ, μ): the coordinates, and the Lagrange multipliers of the constraints.

Constraints may follow from others, as in every closed linkage. They then fix the motion, but not
how the force is shared. Each dependent row gives its place to the equation that makes λ the split
of least norm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arguments.values import as_matrix
from ..equations.coefficients import (
    Coefficient,
    GivenSignal,
    PointwiseSignal,
    Sampler,
    Signal,
    columns_of,
    combined,
    earliest_end,
    stacked,
    windows,
)
from ..equations.sources import Pencil
from ..errors import NoSolutionError, RankChangeError, listing
from ..linalg.matrices import (
    Array,
    Matrix,
    adjoint,
    apply,
    assemble,
    dense,
    identity,
    max_abs,
    rescaled,
    zeros,
)
from ..linalg.null_space import LeftNullSpace
from ..linalg.precision import asymmetry
from ..linalg.rank import main_entries, violated
from ..linalg.thresholds import LEAKAGE
from .orders import Orders
from .series import Series


class Coefficients(NamedTuple):
    """The matrices of the equations above, each constant or time-varying."""

    M: Coefficient
    G: Coefficient
    K: Coefficient
    B: Coefficient
    H: Coefficient
    Hv: Coefficient
    Hq: Coefficient
    Bh: Coefficient


class Sensors(NamedTuple):
    """The outputs y = Cp x + Cv x' + Ca x'' + Du u."""

    Cp: Matrix
    Cv: Matrix
    Ca: Matrix
    Du: Matrix


class Bordered(NamedTuple):
    """All equations as M x'' + G x' + K x = B u + load, with the constraints as a border."""

    M: Matrix
    G: Matrix
    K: Matrix
    B: Matrix


@dataclass(frozen=True)
class Mechanism:
    """A mechanism with its loads and sensors. Samples are indexed by their step, from n0."""

    coefficients: Coefficients
    force: GivenSignal | None
    offset: GivenSignal | None
    sensors: Sensors | None  # None stands for y = x
    tol: float  # for rank decisions
    n0: int = 0
    stated_tol: float | None = None  # the user's `tol`: the relative error of the entries
    redundant: "RedundantRows | None" = None
    integrable: LeftNullSpace | None = None  # combinations of the rows of Hv; None is all of them
    reactions: Matrix | None = None  # [H; Hv] as λ and μ act through it, if `locked` changed those
    series: Series | None = None  # dead time, actuator and sensor, which only sampling reads

    @property
    def coordinates(self) -> int:
        """The length of q."""
        return self.coefficients.M.shape[1]

    @property
    def constraints(self) -> int:
        """The number of rows of H and Hv together."""
        return self.coefficients.H.shape[0] + self.coefficients.Hv.shape[0]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of equations, unknowns and inputs."""
        rows, p = self.coefficients.B.shape
        return rows + self.constraints, self.coordinates + self.constraints, p

    @property
    def outputs(self) -> int:
        """The length of y."""
        return self.shape[1] if self.sensors is None else self.sensors.Cp.shape[0]

    @property
    def independent_rows(self) -> Array:
        """A mask of the rows of [H; Hv] that are not redundant."""
        redundant = np.zeros(0, int) if self.redundant is None else self.redundant.rows
        return ~np.isin(np.arange(self.constraints), redundant)

    @property
    def is_square(self) -> bool:
        """Whether there are as many equations as unknowns."""
        return self.coefficients.M.shape[0] == self.coordinates

    @property
    def velocity_rows(self) -> Array:
        """A mask of the equations Hv q' + Hq q = 0."""
        return np.arange(self.shape[0]) >= self.shape[0] - self.coefficients.Hv.shape[0]

    @cached_property
    def constant(self) -> bool:
        """Whether no coefficient varies in time. The loads may."""
        return all(c.constant for c in self.coefficients)

    @property
    def has_constant_structure(self) -> bool:
        """Whether M, G and K are constant and square, with several coordinates to compare."""
        is_constant = all(c.constant for c in self.coefficients[:3])
        return is_constant and self.is_square and self.coordinates > 1

    @property
    def has_constant_constraints(self) -> bool:
        """Whether none of H, Hv and Hq varies in time."""
        own = self.coefficients
        return own.H.constant and own.Hv.constant and own.Hq.constant

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the bordered matrices are sparse. Time-varying ones never are."""
        return self.constant and any(c.is_sparse for c in self.coefficients[:3])

    @property
    def is_real(self) -> bool:
        """Whether no coefficient is complex at n0."""
        return not any(np.iscomplexobj(c.at(self.n0)) for c in self.coefficients)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether M and K are real and symmetric at n0, but for rounding."""
        M, _, K, _ = self.at(self.n0)
        on_q = np.s_[: self.coordinates, : self.coordinates]
        return self.is_square and all(asymmetry(X[on_q]) <= LEAKAGE for X in (M, K))

    @property
    def end(self) -> int | None:
        """The first step for which a sampled coefficient is missing, if there is one."""
        return earliest_end(*(c.end for c in self.coefficients))

    @property
    def load(self) -> Signal | None:
        """The right side that is no input: force, offset, and zeros for Hv."""
        return self.stacked_load(self.force, self.offset)

    def stacked_load(
        self, force: Signal | None, offset: Signal | None, more: int = 0
    ) -> Signal | None:
        """Stack a force, an offset, and zeros for Hv and for `more` further equations."""
        own = self.coefficients
        unloaded = own.Hv.shape[0] + more
        return stacked((force, own.M.shape[0]), (offset, own.H.shape[0]), (None, unloaded))

    @cached_property
    def memoryless(self) -> Array:
        """A mask of the unknowns without mass or damping."""
        M, G, _, _ = self.at(self.n0)
        return max_abs(M, 0) + max_abs(G, 0) == 0

    @cached_property
    def orders(self) -> Orders:
        """Which equations have mass, only damping, or neither, at n0."""
        M, G, K, _ = self.at(self.n0)
        return Orders.of(M, G, K, self.coefficients.M.shape[0], self.tol)

    @cached_property
    def coordinate_weights(self) -> Array:
        """The square root of each coordinate's inertia at n0, or zero if nothing tells it.

        Multiplied by these, coordinates are free of units. A massless one gets the inertia that
        its stiffness would have at a typical frequency.
        """
        if not self.is_square:
            return np.zeros(self.coordinates)
        inertia, damping, stiffness = (np.abs(X.diagonal()) for X in self.unbordered())
        for other in (stiffness, damping, stiffness):
            both = (inertia > 0) & (other > 0)
            if both.any():
                typical_ratio = np.median(inertia[both] / other[both])
                inertia = np.where(inertia > 0, inertia, other * typical_ratio)
            elif not inertia.any():
                inertia = other
        return np.sqrt(inertia)

    def unbordered(self) -> list[Matrix]:
        """Return M, G and K at n0, on q alone and stored as they were given."""
        return [c.at(self.n0) for c in self.coefficients[:3]]

    def at(self, step: int) -> Bordered:
        """Return the bordered matrices of one step."""
        if self.constant:
            return self._constant_matrices
        return Bordered(*(stack[0] for stack in self.stacks(step, 1)))

    def stacks(self, first: int, count: int) -> Bordered:
        """Return the bordered matrices of several steps, with time as the first axis."""
        return _bordered(windows(self.coefficients, first, count))

    @cached_property
    def _constant_matrices(self) -> Bordered:
        """The bordered matrices of a constant mechanism."""
        return _bordered([c.matrix(self.is_sparse) for c in self.coefficients], self.reactions)

    def readings(self) -> Sensors:
        """Return the sensors, written out also if y = x."""
        if self.sensors is not None:
            return self.sensors
        (_, d, p), as_sparse = self.shape, self.is_sparse
        unread = zeros(d, d, as_sparse)
        return Sensors(identity(d, as_sparse), unread, unread, zeros(d, p, as_sparse))

    def with_matrices(self, **matrices: Matrix) -> "Mechanism":
        """Replace constant coefficients by name. Each stays dense or sparse, as it was.

        If no entry changes, the result is this very mechanism, with all that it has cached.
        """
        changed = {}
        for name, matrix in matrices.items():
            old = getattr(self.coefficients, name)
            if matrix is not old.value:
                new = sparse.csr_array(matrix) if old.is_sparse else dense(matrix)
                if new.shape != old.shape or max_abs(new - old.value):
                    changed[name] = Coefficient.of(name, new, old.start)
        if not changed:
            return self
        return replace(self, coefficients=self.coefficients._replace(**changed))

    def with_loads(self, loads: Matrix) -> "Mechanism":
        """Return a constant mechanism with further inputs w, where loads @ w adds to the force."""
        own, count = self.coefficients, loads.shape[1]
        B = assemble([[own.B.value, loads]], own.B.is_sparse)
        wider = self.with_matrices(B=B, Bh=widened(own.Bh.value, count))
        sensors = self.sensors and self.sensors._replace(Du=widened(self.sensors.Du, count))
        series = self.series and self.series.with_direct_inputs(count)
        return replace(wider, sensors=sensors, series=series)

    def timed(self, n0: int, dt: float) -> "Mechanism":
        """Return it with functions called at the times n dt, and samples that begin at n0."""

        def value(item: Coefficient | GivenSignal) -> Matrix | Sampler:
            """Return the samples as they are, or the function with its new time step."""
            return replace(item.value, dt=dt) if isinstance(item.value, Sampler) else item.value

        own = Coefficients(*(replace(c, value=value(c), start=n0) for c in self.coefficients))
        force, offset = (
            None if signal is None else replace(signal, value=value(signal), start=n0)
            for signal in (self.force, self.offset)
        )
        return replace(self, coefficients=own, force=force, offset=offset, n0=n0)

    def between(self, outputs: list[int], inputs: list[int]) -> "Mechanism":
        """Return it with only the chosen outputs and inputs."""
        own = self.coefficients
        B, Bh = _with_columns(own.B, inputs), _with_columns(own.Bh, inputs)
        Cp, Cv, Ca, Du = (X[outputs] for X in self.readings())
        kind = sparse.csr_array if self.is_sparse else dense
        sensors = Sensors(*map(kind, (Cp, Cv, Ca, Du[:, inputs])))
        return replace(self, coefficients=own._replace(B=B, Bh=Bh), sensors=sensors)

    def unforced(self) -> "Mechanism":
        """Return it without force and offset."""
        return replace(self, force=None, offset=None)

    def frozen(self) -> "Mechanism":
        """Return it with the coefficients that it has at n0, and without loads or sensors."""
        own = Coefficients(*(Coefficient.of(c.name, c.at(self.n0)) for c in self.coefficients))
        return replace(self.unforced(), coefficients=own, sensors=None)


def widened(matrix: Matrix, count: int) -> Array:
    """Append zero columns for further inputs."""
    return np.pad(dense(matrix), ((0, 0), (0, count)))


def _with_columns(coefficient: Coefficient, chosen: list[int]) -> Coefficient:
    """Return some columns of a coefficient. A function stays one of t, since dt is yet to come."""
    name, value, shape = coefficient.name, coefficient.value, coefficient.shape
    if not isinstance(value, Sampler):
        return combined(name, partial(columns_of, chosen), coefficient)
    function = partial(_columns_at, value, shape, chosen)
    return replace(
        coefficient, value=replace(value, function=function), shape=(shape[0], len(chosen))
    )


def _columns_at(whole: Sampler, shape: tuple[int, int], chosen: list[int], time: float) -> Matrix:
    """Return some columns of a function's value."""
    return as_matrix(whole.function(time), whole.name, shape)[:, chosen]


def _above(top: Matrix, bottom: Matrix) -> Matrix:
    """Put one matrix, or stack of matrices, on top of another."""
    return assemble([[top], [bottom]], bool(sparse.issparse(top)))


def _bordered(matrices: Sequence[Matrix], both: Matrix | None = None) -> Bordered:
    """Append the constraints as rows, H and Hq to K and Hv to G, and their reactions to K."""
    M, G, K, B, H, Hv, Hq, Bh = matrices
    count, as_sparse = H.shape[-2] + Hv.shape[-2], bool(sparse.issparse(K))
    if count == 0:
        return Bordered(M, G, K, B)
    corner = zeros(count, count, as_sparse)
    both = _above(H, Hv) if both is None else both
    no_H = zeros(H.shape[-2], K.shape[-1], as_sparse)
    rates = _above(no_H, Hv) if Hv.shape[-2] else None
    reactions = both.conj().T if as_sparse else adjoint(both)
    return Bordered(
        assemble([[M, None], [None, corner]], as_sparse),
        assemble([[G, None], [rates, corner]], as_sparse),
        assemble([[K, reactions], [_above(H, Hq), None]], as_sparse),
        assemble([[B], [Bh], [zeros(Hv.shape[-2], B.shape[-1], as_sparse)]], as_sparse),
    )


# Redundant constraints


def constraints_named(mechanism: Mechanism, rows: Array) -> str:
    """Name rows of [H; Hv], as in "rows 0 and 2 of H"."""
    count = mechanism.coefficients.H.shape[0]
    parts = (("H", rows[rows < count]), ("Hv", rows[rows >= count] - count))
    return listing(
        f"{'row' if len(own) == 1 else 'rows'} {listing(own)} of {name}"
        for name, own in parts
        if len(own)
    )


class RedundantRows(NamedTuple):
    """The rows of [H; Hv] that follow from the others at n0."""

    rows: Array
    weights: Matrix  # weights @ [H; Hv] = 0, with the identity on those rows
    precision: float  # how well the right sides, and H at later times, must obey that relation

    def _violated(self, sums: Array, terms: Array, peak: Array) -> Array:
        """Return a mask of the sums (relation, column, step) that are not zero beside their terms.

        A relation of one row says that the row is noise, so its sum is compared with `peak`.
        """
        is_empty = np.asarray((self.weights != 0).sum(axis=1)) == 1
        terms = np.where(is_empty.reshape(-1, 1, 1), peak, terms)
        return violated(sums, terms, 0.0, self.precision)

    def weights_over(self, mechanism: Mechanism, first: int, count: int) -> Matrix:
        """Return the relations at some steps: a stack, unless H and Hv are constant.

        Refuse constraints whose rank grows.
        """
        own = mechanism.coefficients
        if mechanism.has_constant_constraints:
            return self.weights
        both = assemble([[stack] for stack in windows((own.H, own.Hv), first, count)], False)
        others = np.setdiff1d(np.arange(both.shape[1]), self.rows)
        weights = np.zeros((count, len(self.rows), both.shape[1]), both.dtype)
        weights[..., self.rows] = np.eye(len(self.rows))
        weights[..., others] = -both[:, self.rows] @ np.linalg.pinv(both[:, others])
        terms = max_abs(np.abs(weights) @ np.abs(both), 2)[..., None]
        sums, terms = (weights @ both).swapaxes(0, 1), terms.swapaxes(0, 1)
        broken = self._violated(sums, terms, max_abs(both, (1, 2))[:, None]).any(axis=(0, 2))
        if broken.any():
            step = first + int(broken.argmax())
            redundant = constraints_named(mechanism, self.rows)
            raise RankChangeError(
                f"The constraints change rank: {redundant} followed from the others at "
                f"the start, and no longer at step n = {step}. Start away from that configuration.",
                step,
                len(others) + 1,
            )
        return weights

    def require_agreement(self, mechanism: Mechanism, values: Array, first: int, name: str) -> None:
        """Refuse right sides of H, given as (row, column, step), that break the relations."""
        weights = self.weights_over(mechanism, first, values.shape[2])[..., : len(values)]
        terms = apply(abs(weights), np.abs(values))
        broken = self._violated(apply(weights, values), terms, max_abs(values, 0))
        # A constant offset has no velocity, so it cannot contradict a row of Hv.
        broken &= ((self.rows < len(values)) | (name == "Bh"))[:, None, None]
        if broken.any():
            row, _, step = np.argwhere(broken)[0]
            involved = constraints_named(mechanism, main_entries(dense(self.weights[[row]])[0]))
            redundant = constraints_named(mechanism, self.rows[[row]])
            raise NoSolutionError(
                f"The constraints contradict each other at step n = {first + step}: "
                f"{involved} are dependent, but their {name} does not follow the same "
                f"relation. Correct {name}, or remove {redundant}."
            )


def require_consistent_constraints(mechanism: Mechanism) -> None:
    """Refuse redundant constraints whose right sides contradict each other at n0."""
    redundant, Bh, n0 = mechanism.redundant, mechanism.coefficients.Bh, mechanism.n0
    if redundant is not None and Bh.constant:
        redundant.require_agreement(mechanism, dense(Bh.value)[..., None], n0, "Bh")
    if redundant is not None and mechanism.offset is not None:
        offset = mechanism.offset.window(n0, 1)[:, None]
        redundant.require_agreement(mechanism, offset, n0, "offset")


def with_least_norm_rows(
    mechanism: Mechanism, pencil: Pencil, right: Matrix, step: int, order: int = 0
) -> tuple[Pencil, Matrix]:
    """Replace any redundant constraints by weights @ λ z^order = 0, and clear their right side.

    The pencil holds the matrices of one step, or stacks that begin at that step.
    """
    if mechanism.redundant is None:
        return pencil, right
    m = mechanism.shape[0]
    is_stack, as_sparse = pencil.C.ndim == 3, bool(sparse.issparse(pencil.C))
    weights = mechanism.redundant.weights_over(mechanism, step, len(pencil.C) if is_stack else 1)
    if weights.ndim == 3 and not is_stack:
        weights = weights[0]
    rows = mechanism.redundant.rows + m - mechanism.constraints
    on_q = zeros(len(rows), mechanism.coordinates, as_sparse)
    place = identity(m, as_sparse)[:, rows]
    least_norm = Pencil.power(place @ assemble([[on_q, weights.conj()]], as_sparse), order)
    kept = np.ones(m)
    kept[rows] = 0
    parts = (rescaled(X, kept, 1.0) + new for X, new in zip(pencil, least_norm, strict=True))
    return Pencil(*parts), rescaled(right, kept, 1.0)


@dataclass(frozen=True)
class IndependentOffset(PointwiseSignal):
    """The offset, checked, with zeros in the rows that gave up their place."""

    mechanism: Mechanism
    redundant: RedundantRows

    def window(self, first: int, count: int) -> Array:
        """Return the checked offset at some steps."""
        values, rows = self.original.window(first, count).copy(), self.redundant.rows
        self.redundant.require_agreement(self.mechanism, values[:, None], first, "offset")
        values[rows[rows < len(values)]] = 0
        return values


def independent_offset(mechanism: Mechanism) -> Signal | None:
    """Return the offset that goes with the equations of `with_least_norm_rows`."""
    if mechanism.offset is None or mechanism.redundant is None:
        return mechanism.offset
    return IndependentOffset(mechanism.offset, mechanism, mechanism.redundant)
