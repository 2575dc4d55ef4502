"""What the entries of a matrix tell of their own precision.

Data from other programs was often printed to a few digits, or held in single precision. The
functions here read that from the digits of any matrix. `EntryErrors` does it for a stiffness or
damping matrix, where the balance of forces is further evidence, and bounds each entry's error.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .common_factor import common_denominator
from .graphs import connected_parts
from .limits import SMALL
from .matrices import Array, Matrix, max_abs, rescaled
from .scaling import jacobi_scaling
from .thresholds import (
    EPSILON,
    HIDDEN_ROUNDING,
    NOISE_CEILING,
    ROUNDING,
    ROW_AVERAGE,
    SINGLE_ROUNDING,
    TYPED_PRECISION,
)

_SAMPLE = 500  # entries whose digits are counted
_ROUND_DIGITS = 3  # a number as short as 2.5 or 125 is meant exactly
_FULL_DIGITS = 15  # any number of up to so many digits survives in double precision
_SAME_UNITS_DIGITS = 8  # entries that end so far below the largest may be in other units
_SINGLE_DIGITS = 9  # more than this, and still a float32, is no coincidence
_SINGLE_BITS = 24
_SPARE_BITS = 4  # a rounded number may end in a few zero bits by chance
_NOISE_BITS = 8  # of the difference between two numbers that are equal but for rounding
_SEVERAL = 3  # fewer long numbers may be meant, and fewer rows out of balance are mounts

# For `EntryErrors`
_SAMPLED_ENTRIES = 200
_MANY = 50  # of so many computed numbers, some need a 17th digit
_TELLING_DIGITS = 12  # so many digits past the third, in all, are not typed round numbers
_CONVERTED = 13  # up to so many digits can be seen behind the rounding of a product
_NODE_SIZES = (1, 2, 3, 4, 6)  # coordinates for each node; 1 serves solids in any order
_MANY_ROWS = 12  # so many rows out of balance, of both signs, are not mounts
_MANY_NETWORK_ROWS = 5  # the same for a network of springs
_MOUNTED = 0.25  # the largest share of the rows that mounts hold
_MOST_PARTS = 20
_BEAM_ENTRIES = 8  # distinct sizes in the K of a beam of equal elements


def rounding_of(matrix: Matrix) -> float:
    """Return the relative error that printing, or single precision, may have left in the entries.

    This is a bound and no proof: exact data can have few digits too.
    """
    values = _sample(matrix)
    return _rounding(values, _digits(values).max(initial=0))


def repeated_rounding(matrix: Matrix) -> float:
    """Return the same bound, if several different entries show it. One long number may be meant."""
    values = _sample(matrix)
    digits = _digits(values)
    most = digits.max(initial=0)
    is_long = (digits >= most - 1) & (digits > _ROUND_DIGITS)
    return _rounding(values, most) if np.count_nonzero(is_long) >= _SEVERAL else EPSILON


def noise_floor(matrix: Matrix, tol: float | None) -> float:
    """Return the size of noise in place of a zero, as a share of the entries beside it.

    Without a stated `tol`, only data in single precision has more noise than rounding.
    """
    if tol is not None:
        return max(min(tol, NOISE_CEILING), ROUNDING)
    values = _sample(matrix)
    is_single = _fits_bits(values, _SINGLE_BITS).all() and not _fits_bits(values, 16).all()
    return NOISE_CEILING if is_single and _digits(values).max() > _SINGLE_DIGITS else ROUNDING


def last_decimal(matrix: Matrix, is_inexact: bool = False) -> float:
    """Return one unit of the last decimal place, if several entries were printed to it, or zero.

    Small entries have few digits at a fixed place. They are evidence too, unless they are so far
    below the largest that they may be in other units. Those of one digit count only if the matrix
    `is_inexact` by the user's word.
    """
    values = _sample(matrix)
    values = values[values > 0]
    places = np.array([Decimal(repr(X)).normalize().as_tuple().exponent for X in values.tolist()])
    digits = _digits(values)
    last = int(min(places, default=0))
    digits_of_largest = np.log10(values.max(initial=10.0**last)) - last + 1
    fewest = _ROUND_DIGITS + 1
    if _ROUND_DIGITS < digits_of_largest < _SAME_UNITS_DIGITS:
        fewest = 1 if is_inexact else 2
    is_printed = (places <= last + 1) & (digits >= fewest) & (digits <= _FULL_DIGITS)
    return 10.0**last if np.count_nonzero(is_printed) >= _SEVERAL else 0.0


def is_difference_noise(values: Array) -> bool:
    """Test for what finite differences of a constant leave: few roundings, divided by the step."""
    # With a decimal step, they are a power of ten times a number of few bits.
    mantissas = np.frexp(np.outer(10.0 ** -np.arange(3, 10), values))[0] * 2**_NOISE_BITS
    if (np.abs(mantissas - mantissas.round()) < NOISE_CEILING).all(axis=1).any():
        return True
    # With any step, they are small multiples of each other.
    multiples = 12 * values / values.min()
    is_quantized = np.allclose(multiples, multiples.round(), rtol=0, atol=NOISE_CEILING)
    return bool(is_quantized and np.ptp(values) > NOISE_CEILING * values.min())


def is_round(values: Array) -> bool:
    """Test whether all are numbers such as 1, 2.5 or 1e-9, which a person wrote."""
    return all(_length(repr(value)) < _ROUND_DIGITS for value in _sample(values).tolist())


def is_short(values: Array) -> bool:
    """Test whether all have at most three digits, but for the rounding of a product."""
    return all(_length(f"{value:.14e}") <= _ROUND_DIGITS for value in _sample(values).tolist())


def asymmetry(matrix: Matrix) -> float:
    """Return the size of X - Xᵀ relative to X, scaled to a unit diagonal. Complex data has inf."""
    if np.iscomplexobj(matrix):
        return np.inf
    units = jacobi_scaling(matrix)
    matrix = rescaled(matrix, units, units)
    return float(max_abs(matrix - matrix.T) / (max_abs(matrix) or 1.0))


class Entries(NamedTuple):
    """The nonzero entries of a dense or sparse matrix, whose columns belong to coordinates."""

    rows: Array
    columns: Array
    values: Array
    like: Matrix  # the matrix itself, for its shape and kind

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        """Return the nonzero entries of a matrix."""
        if not sparse.issparse(matrix):
            rows, columns = np.nonzero(matrix)
            return cls(rows, columns, matrix[rows, columns], matrix)
        stored = sparse.coo_array(sparse.csr_array(matrix))  # sparse.find would sort them
        is_nonzero = stored.data != 0
        return cls(stored.row[is_nonzero], stored.col[is_nonzero], stored.data[is_nonzero], matrix)

    @property
    def sizes(self) -> Array:
        """The moduli of the entries."""
        return np.abs(self.values)

    def matrix(self, values: Array) -> Matrix:
        """Return a matrix of the same kind, with other values in these places."""
        if sparse.issparse(self.like):
            result = sparse.csr_array((values, (self.rows, self.columns)), self.like.shape)
            result.eliminate_zeros()
            return result
        result = np.zeros(self.like.shape, values.dtype)
        result[self.rows, self.columns] = values
        return result

    def row_sizes(self, weights: Array | None = None) -> Array:
        """Return the largest entry of each row, with each column divided by its weight.

        Columns of weight zero are left out.
        """
        sizes, result = self.sizes, np.zeros(self.like.shape[0])
        if weights is not None:
            sizes = sizes / np.where(weights > 0, weights, np.inf)[self.columns]
        np.maximum.at(result, self.rows, sizes)
        return result

    def row_scales(self, weights: Array) -> Array:
        """Return the size of each entry's row, in the given or the weighted units: the lesser.

        An entry is negligible only if it is so in both. Mixed units make one small in the first,
        and a light pin between heavy bodies in the second.
        """
        weighted = self.row_sizes(weights)[self.rows] * weights[self.columns]
        weighted = np.where(weighted > 0, weighted, self.sizes)
        return np.maximum(np.minimum(self.row_sizes()[self.rows], weighted), self.sizes)


class EntryErrors(NamedTuple):
    """The rounding that a matrix shows."""

    relative: float  # the largest relative error
    digits: int  # 0 if the digits are not what shows the error
    is_certain: bool  # few short numbers, or few rows out of balance, may just as well be exact
    parts: tuple[tuple[Array, "EntryErrors"], ...] = ()  # masks of rows, if their errors differ
    is_confirmed: bool = False  # by a tol
    factor: float = 1.0  # by which the entries were multiplied after they got their digits

    @classmethod
    def seen_in(cls, matrix: Matrix, by_balance: bool = False) -> "EntryErrors | None":
        """Return the errors of a stiffness or damping matrix, or None for exact data.

        Parts that do not touch may come from different programs, so each is judged by itself.
        `by_balance` also looks at the forces of a translation, which suits an assembled K.
        """
        if np.iscomplexobj(matrix):
            return None
        if matrix.shape[0] < _SEVERAL and rounding_of(matrix) <= EPSILON:
            return None
        if matrix.shape[0] <= SMALL and is_round(matrix):
            return None

        def errors_of(block: Matrix) -> EntryErrors | None:
            """Return the errors of one part, from its digits or else from its balance."""
            printed = cls._in_digits(block)
            unbalanced = cls._in_balance(block) if by_balance else None
            if by_balance and printed and not printed.is_certain:
                printed = printed._replace(is_certain=printed.show_in_forces(block))
            if printed is None or unbalanced is None:
                return printed or unbalanced
            # A product with a typed factor has more digits than it has precision, but not all.
            is_product = printed.digits > _CONVERTED
            is_coarser = unbalanced.relative > ROW_AVERAGE * printed.relative
            return unbalanced if is_product and is_coarser else printed

        whole = errors_of(matrix)
        parts = []
        for rows in _parts(matrix):
            own = errors_of(sparse.csr_array(matrix)[rows][:, rows])
            if own is not None and own.is_certain and own != whole:
                parts.append((rows, own))
        if not parts:
            return whole
        rest = ~np.any([rows for rows, _ in parts], axis=0)
        if whole is not None and rest.any():
            parts.append((rest, whole))
        coarsest = max((errors for _, errors in parts), key=lambda errors: errors.relative)
        return coarsest._replace(parts=tuple(parts))

    @classmethod
    def behind_factor(cls, matrix: Matrix) -> "EntryErrors | None":
        """Return the rounding that a real matrix had before a change of units filled its digits.

        Exact elements of rational size can look the same, so this takes further evidence.
        """
        sizes = np.unique(Entries.of(matrix).sizes)
        found = []
        for base in (10, 2):
            denominator = common_denominator(sizes, base)
            for multiple in range(1, base) if denominator else ():
                # The shift makes fractions of whole numbers, which would be short in any base.
                factor = sizes[0] / (multiple * denominator) * float(base) ** _SINGLE_BITS
                if errors := cls._in_digits(_without_factor(matrix, factor, base)):
                    found.append(errors._replace(factor=float(factor)))
        return max(found, key=lambda errors: errors.relative, default=None)

    @property
    def is_guess(self) -> bool:
        """Whether soft springs explain the matrix as well as errors do."""
        return not (self.digits or self.is_certain)

    @classmethod
    def _in_balance(cls, matrix: Matrix) -> "EntryErrors | None":
        """Return the errors that the forces of a translation show, whatever the digits.

        A translation strains nothing. Mounts resist it in a few rows, and a foundation in every
        row with one sign. Rounding leaves tiny forces of either sign all over the mesh.
        """
        translations, imbalance = _imbalance(matrix)
        is_noise = (np.abs(imbalance) > ROUNDING) & (np.abs(imbalance) < NOISE_CEILING)
        moved = translations.sum(axis=0)
        least, many = np.maximum(moved / 3, _SEVERAL), _MANY_ROWS
        found = []
        is_network = is_noise.any() and is_spring_network(matrix)
        if is_network:
            # Its short rows often balance by chance, and its mounts have one sign.
            least, many = np.ones(len(moved)), _MANY_NETWORK_ROWS
        for index in np.flatnonzero(is_noise.sum(axis=0) >= least):
            noise = imbalance[is_noise[:, index], index]
            level = ROW_AVERAGE * float(np.quantile(np.abs(noise), 0.9))
            if noise.min() < 0 < noise.max():
                found.append(cls(level, 0, len(noise) >= many))
            elif is_network and noise.max() < 0 and len(noise) < moved[index]:
                found.append(cls(level, 0, False))
            elif 1 < len(noise) == moved[index] - 2 and np.ptp(noise) <= ROUNDING:
                # A line of equal elements has one error in all its inner rows.
                found.append(cls(level, 0, False))
        if not is_noise.any() and _is_uniform_beam(matrix, imbalance):
            # Its entries may round alike, and then only its rotation shows the errors.
            return cls(HIDDEN_ROUNDING, 0, False)
        return max(found, key=lambda errors: errors.is_certain, default=None)

    @classmethod
    def _in_digits(cls, matrix: Matrix) -> "EntryErrors | None":
        """Return the rounding of printed or single-precision data, or None for exact data.

        Rounding fills the digits of most entries. A soft spring beside a round, stiff one makes
        long numbers too, but only on the diagonal, so the other entries decide.
        """
        entries = Entries.of(matrix)
        step = len(entries.values) // _SAMPLED_ENTRIES + 1
        values, is_coupling = entries.sizes, entries.rows != entries.columns
        couplings = np.unique(values[is_coupling][::step])
        if not len(couplings):
            return None
        values = np.union1d(couplings, values[::step])
        lengths = _digits_before_conversion(values)
        digits = int(lengths.max())
        is_single = _fits_bits(values, _SINGLE_BITS).all()
        is_filled = ~_fits_bits(couplings, _SINGLE_BITS - _SPARE_BITS)
        if is_single and is_filled.mean() >= 0.5 and 5 * 10.0**-digits < SINGLE_ROUNDING:
            return cls(SINGLE_ROUNDING, 0, True)
        if digits > _FULL_DIGITS + 1 or (digits > _FULL_DIGITS and len(values) < _MANY):
            return None
        usual = np.median(_digits_before_conversion(couplings))
        if usual <= _ROUND_DIGITS or usual < digits - 1:
            return None
        surplus = np.maximum(lengths - _ROUND_DIGITS, 0).sum()
        return cls(5 * 10.0**-digits, digits, bool(surplus >= _TELLING_DIGITS))

    def show_in_forces(self, matrix: Matrix) -> bool:
        """Tell whether a translation leaves forces as small as these errors all over the mesh."""
        translations, imbalance = _imbalance(matrix)
        is_noise = (np.abs(imbalance) > ROUNDING) & (np.abs(imbalance) <= self.relative)
        least = np.maximum(translations.sum(axis=0) / 3, _MANY_ROWS)
        # Beside an exact translation, the others only show that some coordinates have small units.
        is_any_exact = _is_exact(translations, imbalance).any()
        return bool((is_noise.sum(axis=0) >= least).any() and not is_any_exact)

    def bounds(self, matrix: Matrix) -> sparse.csr_array:
        """Return the largest error of each entry: half a unit in its last place."""
        if self.parts:
            own = [errors.bounds(rescaled(matrix, 1.0 * rows, 1.0)) for rows, errors in self.parts]
            return sum(own[1:], own[0])
        result = sparse.csr_array(abs(matrix), copy=True)
        result.eliminate_zeros()
        if self.digits:
            decades = np.floor(np.log10(result.data / self.factor) + ROUNDING)
            result.data = self.factor * 10.0**decades
        return self.relative * result

    def spread(self, matrix: Matrix, right: Array, left: Array) -> Array:
        """Return the likely error of leftᵀ matrix right, for each pair of columns.

        Equal entries have equal errors, so those of a regular mesh do not average out.
        """
        if self.parts:
            own = [part.spread(matrix, right, left * rows[:, None]) for rows, part in self.parts]
            return np.linalg.norm(own, axis=0)
        entries = Entries.of(matrix)
        likely, pairs = self._likely_error(entries), zip(right.T, left.T, strict=True)
        return np.array([likely(x[entries.columns] * y[entries.rows]) for x, y in pairs])

    def _likely_error(self, entries: Entries) -> Callable[[Array], float]:
        """Return the likely error of a weighted sum of the entries, given the weights."""
        sizes, groups = np.unique(entries.sizes, return_inverse=True)
        errors = max_abs(self._replace(parts=()).bounds(sizes[:, None]), 1)
        signs = np.sign(entries.values)
        return lambda weights: float(np.linalg.norm(errors * np.bincount(groups, signs * weights)))

    def measured_spread(self, matrix: Matrix, shapes: Array) -> Array:
        """Return the `spread` of φᵀ matrix φ, given the forces that a translation leaves.

        Locally a smooth shape is nearly a translation, whose errors those forces measure. Only
        the rest needs the bounds of the entries. The matrix must be symmetric.
        """
        index, bounds, entries = np.arange(matrix.shape[0]), self.bounds(matrix), Entries.of(matrix)
        i, j, likely = entries.rows, entries.columns, self._likely_error(entries)
        result = np.full(shapes.shape[1], np.inf)
        for node_size in _NODE_SIZES:
            moved = 1.0 * (index % node_size == 0)
            forces, noise = matrix @ moved, bounds @ moved
            is_mount = np.abs(forces) > ROW_AVERAGE * noise  # its force is meant, and hides errors
            for column, shape in enumerate(shapes.T):
                local = shape[index - index % node_size]  # the translation of each node
                weights = local * (2 * shape - moved * local)
                rest = (shape[j] - moved[j] * local[i]) * (shape[i] - moved[i] * local[j])
                rest += moved[i] * moved[j] * (local[i] - local[j]) ** 2 / 2
                measured = abs(forces[~is_mount] @ weights[~is_mount])
                unknown = noise[is_mount] @ np.abs(weights[is_mount]) + likely(rest)
                result[column] = min(result[column], measured + unknown)
        return result


def may_hide_rounding(matrix: Matrix) -> bool:
    """Tell cheaply whether K has long entries, and rows that do not add up to exactly zero."""
    return not is_round(matrix) and not _is_exact(*_imbalance(matrix))[0]


def is_spring_network(matrix: Matrix) -> bool:
    """Tell whether no entry off the diagonal is positive."""
    entries = Entries.of(matrix)
    return bool((entries.values[entries.rows != entries.columns] <= 0).all())


def _imbalance(matrix: Matrix) -> tuple[Array, Array]:
    """Return some translations, and the forces that they leave as shares of their terms."""
    # Each column moves the first coordinate of every node, for one size of the nodes.
    translations = 1.0 * (np.arange(matrix.shape[0])[:, None] % _NODE_SIZES == 0)
    terms = abs(matrix) @ translations
    return translations, (matrix @ translations) / np.where(terms > 0, terms, 1.0)


def _is_exact(translations: Array, imbalance: Array) -> Array:
    """Return a mask of the translations that leave no force on what they move, but at mounts."""
    forces = np.abs(imbalance) * translations
    has_noise = ((forces > ROUNDING) & (forces < TYPED_PRECISION)).any(axis=0)
    return ~has_noise & ((forces > ROUNDING).sum(axis=0) <= _MOUNTED * translations.sum(axis=0))


def _is_uniform_beam(matrix: Matrix, imbalance: Array) -> bool:
    """Tell whether K has few distinct entries, and is free in a translation of some coordinates."""
    is_free = max_abs(imbalance, 0) <= ROUNDING
    if is_free[0] or not is_free.any():
        return False
    sizes = np.unique(Entries.of(matrix).sizes)
    return len(sizes) <= _BEAM_ENTRIES and not is_round(sizes)


def _without_factor(matrix: Matrix, factor: float, base: int) -> Matrix:
    """Divide by the factor, and round off the last digits or bits, which hold only its rounding."""
    entries = Entries.of(matrix)
    values = entries.values / factor
    if base == 2:
        mantissas, exponents = np.frexp(values)
        return entries.matrix(np.ldexp(np.round(mantissas * 2.0**40), exponents - 40))
    distinct, places = np.unique(values, return_inverse=True)
    return entries.matrix(np.array([float(f"{X:.13e}") for X in distinct.tolist()])[places])


def _parts(matrix: Matrix) -> list[Array]:
    """Return masks of the sizeable parts that do not touch, or none if the matrix is one part."""
    if matrix.shape[0] <= _SEVERAL or matrix.diagonal(1).all():
        return []
    labels = connected_parts(matrix)
    sizeable = np.flatnonzero(np.bincount(labels) >= _SEVERAL)
    if not labels.any() or len(sizeable) > _MOST_PARTS:
        return []
    return [labels == label for label in sizeable]


def _sample(matrix: Matrix) -> Array:
    """Return the distinct moduli of the real and imaginary parts, in a sample of the entries."""
    values = matrix.data if sparse.issparse(matrix) else matrix[matrix != 0]
    values = values[:: len(values) // _SAMPLE + 1]
    return np.unique(np.abs([values.real, values.imag]))


def _rounding(values: Array, digits: int) -> float:
    """Return the relative rounding error of values, the longest of which has so many digits."""
    if digits <= _ROUND_DIGITS:
        return EPSILON
    printed = 5 * 10.0 ** -int(digits) if digits <= _FULL_DIGITS else EPSILON
    return max(printed, SINGLE_ROUNDING) if _fits_bits(values, _SINGLE_BITS).all() else printed


def _fits_bits(values: Array, bits: int) -> Array:
    """Return a mask of the values whose mantissa needs no more than so many bits."""
    return np.ldexp(np.frexp(values)[0], bits) % 1 == 0


def _digits(values: Array) -> Array:
    """Count the significant digits of each value, in the shortest decimal that gives it."""
    return np.array([_length(repr(value)) for value in values.tolist()], int)


def _digits_before_conversion(values: Array) -> Array:
    """Count them also for numbers that were multiplied by a power of ten, and so rounded again."""
    lengths = np.array([_length(f"{value:.14e}") for value in values.tolist()])
    is_converted = lengths.max() <= _CONVERTED and np.median(lengths) > _ROUND_DIGITS
    return lengths if is_converted else _digits(values)


def _length(number: str) -> int:
    """Count the significant digits of a printed number that has no sign."""
    return len(number.partition("e")[0].replace(".", "").strip("0"))
