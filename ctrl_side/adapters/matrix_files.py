"""Tells the format of a matrix file, and reads those that are tables of numbers or named arrays.

Harwell-Boeing and Nastran files have modules of their own.
"""

import io
import math
import os
import re
import struct
from functools import partial
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from ..errors import DescriptorError
from ..linalg.matrices import Array
from . import harwell_boeing, nastran
from .file_contents import HEAD, Contents, FilePath, fields, printed_rounding, quoted
from .stored_matrix import FileEntries, StoredMatrix, numbered_dofs, require_dofs

MARKET_BANNER = re.compile(rb"^[ \t]*%%?MatrixMarket(.*)", re.IGNORECASE | re.MULTILINE)

_MARKET_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|complex) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_MATLAB_NUMBERS = re.compile(r"double|single|sparse|logical|u?int\d+")
# Codes from The MathWorks' "MAT-File Format".
_MAT_MATRIX, _MAT_SPARSE, _MAT_COMPLEX = 14, 5, 0x800
_MAT_NUMERIC_CLASSES = range(5, 16)
_MAT_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_SAMPLED_LINES = 200
_FORMATS = "Matrix Market, Harwell-Boeing, CalculiX, Abaqus, Nastran, MATLAB or NumPy"


def read_stored(path: FilePath, name: str | None, unsymmetric: bool) -> StoredMatrix:
    """Read a matrix from a file of any format."""
    if not isinstance(path, str | os.PathLike):
        raise DescriptorError(f"path must be the path of a file; got {type(path).__name__}.")
    if not isinstance(name, str | None):
        raise DescriptorError(f"name must be the name of a matrix in the file; got {name!r}.")
    file = Contents(path)
    if nastran.is_op4(file):
        return nastran.read_op4(file, name)
    if file.data.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY")):
        return _read_numpy(file, name)
    if not file.is_text or file.data.startswith(b"MATLAB 5.0 MAT-file"):
        return _read_matlab(file, name)
    if nastran.is_dmig(file):
        return nastran.read_dmig(file, name)
    _require_no_name(file, name)
    if banner := MARKET_BANNER.search(file.data[:HEAD]):
        return read_market(file, banner)
    if harwell_boeing.is_harwell_boeing(file):
        return harwell_boeing.read_harwell_boeing(file)
    return _read_entry_list(file, unsymmetric)


def _require_no_name(file: Contents, name: str | None) -> None:
    """Refuse a name where it could choose nothing."""
    if name is not None:
        raise file.error(f"the file holds one matrix without a name, so leave out {name!r}.")


def _rounding_in_table(file: Contents, after: int = 0) -> float | None:
    """Return the rounding that the last column of a table shows."""
    lines = islice(file.lines(after), _SAMPLED_LINES)
    return printed_rounding([fields(line)[-1] for _, line in lines])


# CalculiX and Abaqus: one entry on each line, and no header


def _read_entry_list(file: Contents, unsymmetric: bool) -> StoredMatrix:
    """Read lines of "row column value", or of "node direction node direction value"."""
    number, first = next(file.lines(), (0, b""))
    if not first:
        raise file.error("the file has no entries.")
    width = len(fields(first))
    if width not in (3, 5):
        cause = f"expected a matrix in the format of {_FORMATS}; got {quoted(first)}."
        raise file.error(cause, number)
    layout = "a row, a column and a value"
    if width == 5:
        layout = "a node, a direction, a node, a direction and a value"
    indices, (values,) = file.table(width - 1, 1, layout)
    file.require_whole_last_number()
    dofs = None
    if width == 5:
        require_dofs(file, indices, file.line_of)
        dofs, indices = numbered_dofs(indices[::2], indices[1::2])
    else:
        indices -= 1
    size = max(int(indices.max()) + 1, 1)
    try:
        file.require_room((size, size), len(values))
    except DescriptorError:  # only now is the line worth finding
        file.require_room((size, size), len(values), file.line_of(indices.max(axis=0).argmax()))
    entries = FileEntries(file, indices, values, (size, size), file.line_of)
    matrix = entries.matrix
    if not (unsymmetric and entries.has_both_triangles()):
        entries.require_last_diagonal()
        matrix = entries.filled(advice=" If that is meant, pass unsymmetric=True.")
    return StoredMatrix(file.path, matrix, _rounding_in_table(file), dofs, states_size=False)


# Matrix Market. SciPy's reader knows no D exponents, and adds up the triangles of a symmetric
# file that holds both.


def read_market(file: Contents, banner: re.Match[bytes]) -> StoredMatrix:
    """Read a Matrix Market file, dense or sparse, whose `MARKET_BANNER` has been found."""
    kind = _MARKET_KINDS.match(" ".join(banner[1].decode("latin-1").lower().split()))
    if kind is None:
        raise file.error(
            "expected a coordinate or array matrix with real, integer or complex values, and its "
            f"symmetry; got {quoted(banner[1])}.",
            file.data.count(b"\n", 0, banner.start()) + 1,
        )
    storage, field, symmetry = kind.groups()
    is_sparse = storage == "coordinate"
    start, line = next(file.lines(), (file.last_line, b""))
    words = fields(line)
    if len(words) != 2 + is_sparse or not all(w.isdigit() and len(w) < 30 for w in words):
        sizes = "rows, columns and entries" if is_sparse else "rows and columns"
        raise file.error(f"expected the numbers of {sizes}; got {quoted(line)}.", start)
    shape = int(words[0]), int(words[1])
    first_diagonal = int(symmetry == "skew-symmetric")
    if is_sparse:
        count = int(words[2])
    elif symmetry == "general":
        count = math.prod(shape)
    else:
        count = math.comb(shape[0] + 1 - first_diagonal, 2)
    file.require_room(shape, count, start)

    parts = 2 if field == "complex" else 1
    layout = "a real and an imaginary part" if field == "complex" else "a value"
    layout = f"a row, a column and {layout}" if is_sparse else layout
    indices, numbers = file.table(2 * is_sparse, parts, layout, start)
    values = numbers[0] + 1j * numbers[1] if field == "complex" else numbers[0]
    line_of = partial(file.line_of, after=start)
    if len(values) > count:
        raise file.error(f"line {start} announces only {count} entries.", line_of(count))
    if len(values) < count:
        cause = f"the file is cut short, after {len(values)} of its {count} entries."
        raise file.error(cause, file.last_line)
    file.require_whole_last_number()

    if is_sparse:
        rows, columns = indices - 1
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(count), max(shape[0], 1))
    else:
        columns, rows = np.triu_indices(shape[0], first_diagonal)
    # SciPy writes a matrix that is not yet assembled with repeated entries.
    entries = FileEntries(file, (rows, columns), values, shape, line_of, adds_repeats=True)
    return StoredMatrix(file.path, entries.filled(symmetry), _rounding_in_table(file, start))


# MATLAB and NumPy


def _read_matlab(file: Contents, name: str | None) -> StoredMatrix:
    """Read one variable of a MAT-file. Those of version 4 have no mark at their start."""
    if file.data.startswith(b"MATLAB 7.3"):
        raise file.error("MAT-files of version 7.3 cannot be read. Save it with the option -v7.")
    try:
        variables = whosmat(io.BytesIO(file.data))
    except Exception as error:
        if file.data.startswith(b"MATLAB"):
            raise file.error(f"this MATLAB file is damaged or cut short: {error}") from error
        raise file.error(f"this binary file is not in the format of {_FORMATS}.") from error
    matrices = {
        own: (tuple(map(int, shape)), kind)
        for own, shape, kind in variables
        if len(shape) == 2 and _MATLAB_NUMBERS.fullmatch(kind)
    }
    name = file.chosen_name(list(matrices), name)
    shape, kind = matrices[name]
    file.require_room(shape, 0 if kind in ("sparse", "logical") else math.prod(shape))
    with file.foreign_reader("MATLAB"):
        _require_sound_tags(file)
        matrix = loadmat(io.BytesIO(file.data), variable_names=[name], spmatrix=False)[name]
        return StoredMatrix(file.path, file.checked_matrix(matrix))


def _require_sound_tags(file: Contents) -> None:
    """Check the parts of each unpacked matrix of numbers. SciPy crashes on an unknown type."""
    if not file.data.startswith(b"MATLAB"):
        return
    pair = struct.Struct("<II" if file.data[126:128] == b"IM" else ">II").unpack_from
    end = 128  # of the header
    while end < len(file.data):
        kind, length = pair(file.data, end)
        start, end = end + 8, end + 8 + length
        flags = pair(file.data, start + 8)[0] if kind == _MAT_MATRIX and length else 0
        if flags % 256 not in _MAT_NUMERIC_CLASSES:
            continue
        # Flags, sizes, name and values; two arrays of indices if sparse; and imaginary parts.
        for _ in range(4 + 2 * (flags % 256 == _MAT_SPARSE) + bool(flags & _MAT_COMPLEX)):
            kind, length = pair(file.data, start) if start < end else (0, 0)
            if kind % 2**16 not in _MAT_TYPES:
                raise file.error(f"this MATLAB file is damaged at byte {start}.")
            is_inline = kind >= 2**16  # up to four bytes stand in the tag itself
            start += 8 if is_inline else 8 + 8 * math.ceil(length / 8)


def _read_numpy(file: Contents, name: str | None) -> StoredMatrix:
    """Read an array of numpy.save or numpy.savez, or the matrix of scipy.sparse.save_npz."""
    with file.foreign_reader("NumPy"):
        try:
            matrix = _numpy_array(file, name)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise file.error(
                "the array holds pickled objects, which are never loaded. Save a sparse matrix "
                "with scipy.sparse.save_npz."
            ) from None
        return StoredMatrix(file.path, file.checked_matrix(matrix))


def _numpy_array(file: Contents, name: str | None) -> Array:
    """Return the chosen array, unchecked."""
    loaded = np.load(io.BytesIO(file.data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        _require_no_name(file, name)
        return loaded
    if {"format", "shape", "data"} <= set(loaded.files):
        _require_no_name(file, name)
        file.require_room(loaded["shape"].tolist(), 0)
        return sparse.load_npz(io.BytesIO(file.data))  # which allows no pickles either
    return loaded[file.chosen_name(loaded.files, name)]
