"""Tells the format of a matrix file, and reads it. Each format has a section here."""

import io
import math
import os
import re
import struct
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from ..errors import DescriptorError
from ..linalg.matrices import Array
from ..linalg.thresholds import SINGLE_ROUNDING
from .file_contents import HEAD, Contents, FilePath, as_number, fields, printed_rounding, quoted
from .optional import imported
from .stored_matrix import FileEntries, StoredMatrix, numbered_dofs, require_dofs

MARKET_BANNER = re.compile(rb"^[ \t]*%%?MatrixMarket(.*)", re.IGNORECASE | re.MULTILINE)

_SAMPLED_LINES = 200
_FORMATS = "Matrix Market, Harwell-Boeing, CalculiX, Abaqus, Nastran, MATLAB or NumPy"


def read_stored(path: FilePath, name: str | None, unsymmetric: bool) -> StoredMatrix:
    """Read a matrix from a file of any format."""
    if not isinstance(path, str | os.PathLike):
        raise DescriptorError(f"path must be the path of a file; got {type(path).__name__}.")
    if not isinstance(name, str | None):
        raise DescriptorError(f"name must be the name of a matrix in the file; got {name!r}.")
    file = Contents(path)
    if _is_op4(file):
        return _read_op4(file, name)
    if file.data.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY")):
        return _read_numpy(file, name)
    if not file.is_text or file.data.startswith(b"MATLAB 5.0 MAT-file"):
        return _read_matlab(file, name)
    if _is_dmig(file):
        return _read_dmig(file, name)
    _require_no_name(file, name)
    if banner := MARKET_BANNER.search(file.data[:HEAD]):
        return read_market(file, banner)
    if _HARWELL_TYPE_LINE.search(file.data[:HEAD]):
        return _read_harwell_boeing(file)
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

_MARKET_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|complex) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)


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

_MATLAB_NUMBERS = re.compile(r"double|single|sparse|logical|u?int\d+")
# Codes from The MathWorks' "MAT-File Format".
_MAT_MATRIX, _MAT_SPARSE, _MAT_COMPLEX = 14, 5, 0x800
_MAT_NUMERIC_CLASSES = range(5, 16)
_MAT_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)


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


# Harwell-Boeing (Duff, Grimes and Lewis, "Sparse matrix test problems", 1989), which Ansys's HBMAT
# writes. SciPy refuses the symmetric ones.

_HARWELL_TYPE_LINE = re.compile(
    rb"^[ \t]*([RCPI][SUHZR][AE])[ \t]+(\d{1,30})[ \t]+(\d{1,30})[ \t]+(\d{1,30})\b",
    re.IGNORECASE | re.MULTILINE,
)
_FORTRAN_FORMAT = re.compile(rb"\(([^()]*?)(?:\d*\()?\d*(?:I|ES|E|D|F|G)([1-9]\d{0,2})[^()]*\)+")
_SYMMETRIES = {"S": "symmetric", "Z": "skew-symmetric", "H": "hermitian"}
_BATCH = 2000  # lines


class _Section(NamedTuple):
    """The numbers of the pointers, the indices or the values."""

    numbers: Array
    lines: Array  # the line of each
    sample: list[bytes]  # some of them, as they are written


def _read_harwell_boeing(file: Contents) -> StoredMatrix:
    """Read an assembled matrix, and pass over any right sides."""
    lines = file.lines()
    counts_line = type_line = (0, b"")
    header = None
    for line in lines:  # the title may be blank
        counts_line, type_line = type_line, line
        if header := _HARWELL_TYPE_LINE.match(line[1]):
            break
    formats_line = next(lines, None)
    if header is None or not counts_line[0] or formats_line is None:
        raise file.error("the Harwell-Boeing header is incomplete.", type_line[0])
    kind = header[1].decode().upper()
    height, width, count = map(int, header.groups()[1:])
    if kind[0] == "P" or kind[2] == "E":
        cause = f"the type {kind} has no values, or is not assembled; expected RSA or the like."
        raise file.error(cause, type_line[0])
    file.require_room((height, width), count, type_line[0])

    *lengths, right_sides = _section_lengths(file, *counts_line)
    widths = _field_widths(file, *formats_line)
    if right_sides:
        next(lines, None)  # they add a line to the header
    file.require_whole_last_number()
    counts = {"column pointers": width + 1, "row indices": count}
    counts["values"] = 2 * count if kind[0] == "C" else count
    pointers, indices, values = [
        _section(file, islice(lines, length), field, expected, what)
        for (what, expected), length, field in zip(counts.items(), lengths, widths, strict=True)
    ]
    left = sum(1 for _ in lines)
    if left != right_sides:
        cause = "is cut short" if left < right_sides else "is too long"
        raise file.error(
            f"the file {cause}: line {counts_line[0]} announces {right_sides} lines after the "
            f"values, and there are {left}.",
            file.last_line,
        )
    places = indices.numbers.astype(np.int64) - 1, _columns(file, pointers, count)
    numbers = values.numbers.view(complex) if kind[0] == "C" else values.numbers
    entries = FileEntries(file, places, numbers, (height, width), indices.lines.item)
    matrix = entries.filled(_SYMMETRIES.get(kind[1], "general"))
    return StoredMatrix(file.path, matrix, printed_rounding(values.sample))


def _section_lengths(file: Contents, number: int, line: bytes) -> list[int]:
    """Return the numbers of lines with pointers, indices, values and right sides."""
    words = line.split()
    if len(words) not in (4, 5) or not all(word.isdigit() and len(word) < 16 for word in words):
        raise file.error(f"expected four or five counts of lines; got {quoted(line)}.", number)
    return [*map(int, words[1:]), 0][:4]


def _field_widths(file: Contents, number: int, line: bytes) -> list[int]:
    """Return the width of a pointer, of an index and of a value."""
    formats = _FORTRAN_FORMAT.findall(line.upper().replace(b" ", b""))
    # A scale factor changes the value of a number that has no exponent.
    if len(formats) < 3 or re.search(rb"[1-9]P[, \d]*F", line.upper()):
        cause = f"expected three Fortran formats, such as (16I5) or (4E20.12); got {quoted(line)}."
        raise file.error(cause, number)
    return [int(width) for _, width in formats[:3]]


def _section(
    file: Contents, lines: Iterator[tuple[int, bytes]], width: int, count: int, what: str
) -> _Section:
    """Read the `count` numbers in some lines, a batch at a time to save memory."""
    parts = [_Section(np.zeros(0), np.zeros(0, int), [])]
    while batch := list(islice(lines, _BATCH)):
        rows = [_words(line, width) for _, line in batch]
        words = [word for row in rows for word in row]
        places = np.repeat([number for number, _ in batch], [len(row) for row in rows])
        try:
            numbers = np.array([float(word.upper().replace(b"D", b"E")) for word in words])
        except ValueError:
            numbers = np.array([as_number(word) for word in words], float)  # None becomes NaN
        is_wrong = ~np.isfinite(numbers)
        if what != "values":
            is_wrong |= (numbers != np.floor(numbers)) | (np.abs(numbers) > 2**53)
        if is_wrong.any():
            index = is_wrong.argmax()
            raise file.error(f"expected {what}; got {quoted(words[index])}.", places[index])
        parts.append(_Section(numbers, places, parts[-1].sample or words))
    numbers = np.concatenate([part.numbers for part in parts])
    places = np.concatenate([part.lines for part in parts])
    if len(numbers) != count:
        last = places[-1] if len(places) else file.last_line
        cause = "the file is cut short: " if len(numbers) < count and last == file.last_line else ""
        cause += f"the header announces {count} {what}, and there are {len(numbers)}."
        raise file.error(cause, last)
    return _Section(numbers, places, parts[-1].sample)


def _words(line: bytes, width: int) -> list[bytes]:
    """Split a line at its blanks, or into fields of one width if its numbers touch."""
    words = line.split()
    if len(line) > width and len(line) % width == 0 and max(map(len, words)) > width:
        return [line[start : start + width] for start in range(0, len(line), width)]
    return words


def _columns(file: Contents, pointers: _Section, count: int) -> Array:
    """Return the column of each of the `count` entries."""
    starts = pointers.numbers.astype(np.int64)
    is_wrong = np.diff(starts, prepend=1) < 0
    is_wrong[0] = starts[0] != 1
    is_wrong[-1] |= starts[-1] != count + 1
    if is_wrong.any():
        index = is_wrong.argmax()
        cause = f"the column pointers must rise from 1 to {count + 1}; got {starts[index]}."
        raise file.error(cause, pointers.lines[index])
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


# Nastran's OP4 files and DMIG cards, through pyYeti

# Columns, rows, form and type in fields of 8, or of 16 for the first two, and then the name.
_OP4_HEADER = re.compile(rb"(?:[ \d-]{16}){1,2}[ \d]{7}\d {7}[1-4] *[A-Za-z]")
_OP4_HEADER_BYTES = (24, 48)  # with integers of 32 and of 64 bits
_DMIG_CARD = re.compile(rb"^DMIG(?=[ *,\t])", re.IGNORECASE | re.MULTILINE)
_SINGLE_TYPES, _COMPLEX_TYPES = (1, 3), (3, 4)
_SQUARE, _SYMMETRIC = 1, 6  # forms


def _is_op4(file: Contents) -> bool:
    """Test for the header of a first matrix."""
    if file.is_text:
        return _OP4_HEADER.match(next(file.lines(), (0, b""))[1].expandtabs()) is not None
    return _byte_order(file) is not None


def _is_dmig(file: Contents) -> bool:
    """Test for a DMIG card, which may follow any amount of other bulk data."""
    first = next(file.lines(), (0, b""))[1]
    return first.lstrip()[:1].isalpha() and _DMIG_CARD.search(file.data) is not None


def _read_op4(file: Contents, name: str | None) -> StoredMatrix:
    """Read one matrix of an OP4 file, text or binary."""
    op4 = imported("pyyeti.nastran.op4", "nastran", f"Reading the Nastran file {file.path}")
    # pyYeti takes a blank line for the end.
    data = _without_comments(file) if file.is_text else _whole_records(file)
    with tempfile.TemporaryDirectory() as folder, file.foreign_reader("OP4"):
        copy = Path(folder, "matrices.op4")
        copy.write_bytes(data)
        names, matrices, _, types = op4.load(str(copy), into="list", sparse=True)
        index = names.index(file.chosen_name(names, name))
        matrix = file.checked_matrix(matrices[index])
    rounding = SINGLE_ROUNDING if types[index] in _SINGLE_TYPES else None
    return StoredMatrix(file.path, matrix, rounding)


def _without_comments(file: Contents) -> bytes:
    """Return the text without its comments, blank lines and tabs."""
    return b"".join(line.expandtabs() + b"\n" for _, line in file.lines())


def _byte_order(file: Contents) -> Any:
    """Return the byte order in which the file begins with the record of an OP4 header, or None."""
    for order in ("little", "big"):
        if int.from_bytes(file.data[:4], order) in _OP4_HEADER_BYTES:
            return order
    return None


def _whole_records(file: Contents) -> bytes:
    """Return the bytes, after checking that each Fortran record begins and ends with its length."""
    order, start = _byte_order(file), 0
    while start < len(file.data):
        mark = file.data[start : start + 4]
        end = start + 4 + int.from_bytes(mark, order)
        if file.data[end : end + 4] != mark:
            cause = f"this OP4 file is damaged or cut short, in the record at byte {start}."
            raise file.error(cause)
        start = end + 4
    return file.data


def _read_dmig(file: Contents, name: str | None) -> StoredMatrix:
    """Read one matrix of a punch file. pyYeti splits the cards, but would make the matrix dense."""
    bulk = imported("pyyeti.nastran.bulk", "nastran", f"Reading the Nastran file {file.path}")
    file.require_whole_last_number()
    text = io.StringIO(_without_comments(file).decode("latin-1"))
    with file.foreign_reader("DMIG"):
        cards = bulk.rdcards(text, "dmig", return_var="list", blank="", follow_includes=False)
    lines = [number for number, line in file.lines() if line[:4].upper() == b"DMIG"]
    named = [
        (str(card[0]), card[1:], line) for card, line in zip(cards, lines, strict=True) if card
    ]
    # A header has 0 where a column has its node.
    headers = [(own, card, line) for own, card, line in named if card[:1] == [0]]
    name = file.chosen_name([own for own, _, _ in headers], name)
    header, line = next((card, line) for own, card, line in headers if own == name)
    _, form, kind, _, polar = [*header, "", "", "", ""][:5]
    if form not in (1, 2, 6, 9) or kind not in (1, 2, 3, 4):
        raise file.error(f"DMIG {name} has the unknown form {form!r} or type {kind!r}.", line)
    columns = [(card, line) for own, card, line in named if own == name and card[:1] != [0]]
    terms, places = _dmig_terms(file, columns, kind in _COMPLEX_TYPES)
    if not len(terms):
        raise file.error(f"DMIG {name} has no entries.", line)

    values = terms[:, 4]
    if kind in _COMPLEX_TYPES and polar:
        values = values * np.exp(1j * np.radians(terms[:, 5]))
    elif kind in _COMPLEX_TYPES:
        values = values + 1j * terms[:, 5]
    labels = terms.T[:4]
    require_dofs(file, labels, places.item)
    if form in (_SQUARE, _SYMMETRIC):
        dofs, (rows, across) = numbered_dofs(labels[::2], labels[1::2])
        width = len(dofs)
    else:
        dofs, rows = numbered_dofs(*labels[:2])
        across = numbered_dofs(*labels[2:])[1]
        width = across.max() + 1
    entries = FileEntries(file, (rows, across), values, (len(dofs), width), places.item)
    if form == _SYMMETRIC and places[-1] == lines[-1]:  # no other matrix follows
        entries.require_last_diagonal()
    matrix = entries.filled("symmetric" if form == _SYMMETRIC else "general")
    return StoredMatrix(file.path, matrix, None, dofs, states_size=False)


def _dmig_terms(
    file: Contents, columns: list[tuple[list[Any], int]], is_complex: bool
) -> tuple[Array, Array]:
    """Return a table of the terms, and the line on which the card of each begins.

    A term is the row's node and direction, the column's, and the two parts of the value.
    """
    terms, places = [], []
    for card, line in columns:
        for start in range(3, len(card), 4):
            node, direction, first, second = [*card[start : start + 4], "", "", ""][:4]
            if node == direction == first == second == "":
                continue
            term = [node, direction or 0, card[0], card[1] or 0, first, second or 0]
            is_labelled = all(isinstance(label, int) and abs(label) < 2**53 for label in term[:4])
            has_value = all(isinstance(x, int | float) and abs(x) < 1e308 for x in term[4:])
            if not (is_labelled and has_value) or (second and not is_complex):
                raise file.error(
                    f"expected a node, a direction and a value in this DMIG card; got "
                    f"{card[start : start + 4]} in the column {card[:2]}.",
                    line,
                )
            terms.append(term)
            places.append(line)
    return np.array(terms, float).reshape(-1, 6), np.array(places, int)
