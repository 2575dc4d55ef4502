"""The bytes of a data file, its lines and its tables, and checks whose errors give the place."""

import bz2
import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
from scipy import sparse

from ..errors import DescriptorError, TooLargeError, listing
from ..linalg.limits import require_memory
from ..linalg.matrices import Array

FilePath = str | os.PathLike[str]

HEAD = 2**16
"""So many bytes at the start of a file tell its format."""

_WORKING_COPIES = 8  # the memory that reading takes, as a multiple of the size of the file
_BYTES_PER_ROW = 100  # of the index arrays of a sparse matrix and its working copies
_BYTES_PER_ENTRY = 16
_PIECE = 2**17  # bytes
_SMALL_INDEX, _LARGEST_INDEX = 2**31 - 1, 2**53
_COMMENT = re.compile(rb"[#%$!]|\*\*")
_NUMBER = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_BARE_EXPONENT = re.compile(rb"(\.\d+)([+-]\d{3})")  # Fortran drops the E before three digits
_SCIENTIFIC = re.compile(rb"\d*\.\d+[eEdD][+-]\d+")
# Fortran's exponents, other separators and other marks of a comment, as NumPy wants them.
_MARKS = b"dD,;%$!"
_PLAIN = bytes.maketrans(_MARKS, b"ee  ###")
_LAYOUT = bytes.maketrans(b"123456789-", b"000000000+")


class Contents:
    """A file in memory, unpacked. Text has plain line ends and no byte-order mark."""

    def __init__(self, path: FilePath) -> None:
        self.path = os.fsdecode(path)
        data = _unpacked(self.path)
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16", "replace").encode()
        self.is_text = b"\0" not in data[:256]
        if self.is_text:
            data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS's end of file
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self.data = data

    def error(self, cause: str, line: int | None = None) -> DescriptorError:
        """Return the error to raise for a fault in this file."""
        place = self.path if line is None else f"{self.path}, line {line}"
        return DescriptorError(f"{place}: {cause}")

    @property
    def last_line(self) -> int:
        """The number of the last line that is not blank."""
        return self.data.rstrip().count(b"\n") + 1

    def lines(self, after: int = 0) -> Iterator[tuple[int, bytes]]:
        """Yield each line that holds more than a comment, and its number, past the line `after`."""
        for number, line in enumerate(islice(io.BytesIO(self.data), after, None), after + 1):
            content = _COMMENT.split(line, maxsplit=1)[0].rstrip()
            if content.translate(_PLAIN).strip():
                yield number, content

    def line_of(self, row: int, after: int = 0) -> int:
        """Return the number of the line that holds a row of a table."""
        return next(islice(self.lines(after), int(row), None))[0]

    def table(self, indices: int, values: int, layout: str, after: int = 0) -> tuple[Array, Array]:
        """Return the columns of whole numbers past the line `after`, and the values beside them.

        Both arrays have a row for each column of the file. `layout` names those, for errors.
        """
        most, count = self.data.count(b"\n") + 1, 0
        whole, real = np.empty((indices, most), np.int32), np.empty((values, most))
        stream = io.BytesIO(self.data)
        for _ in range(after):
            stream.readline()
        # Pieces that fit the cache are faster, and need no second copy of the file.
        while piece := stream.read(_PIECE) + stream.readline():
            part = _usual_columns(piece, indices, values)
            if part is None:
                table = _any_columns(piece, indices + values)
                if table is None:
                    raise self._first_fault(indices + values, layout, after)
                part = given, _ = table[:indices], table[indices:]
                is_wrong = (given != np.floor(given)) | (np.abs(given) > _LARGEST_INDEX)
                if is_wrong.any():
                    row, column = np.argwhere(is_wrong.T)[0]
                    cause = f"{given[column, row]:g} is no index; expected {layout}."
                    raise self.error(cause, self.line_of(count + row, after))
                if (np.abs(given) > _SMALL_INDEX).any():
                    whole = whole.astype(np.int64, copy=False)
            end = count + part[1].shape[1]
            whole[:, count:end], real[:, count:end] = part
            count = end
        return whole[:, :count], real[:, :count]

    def _first_fault(self, columns: int, layout: str, after: int) -> DescriptorError:
        """Return the error for the first line that is not a row of the table."""
        for number, line in self.lines(after):
            words = fields(line)
            if len(words) != columns or any(as_number(word) is None for word in words):
                is_cut = len(words) <= columns and number == self.last_line
                hint = " The file may be cut short." if is_cut else ""
                return self.error(f"expected {layout}; got {quoted(line)}.{hint}", number)
        return self.error(f"expected {layout} on each line, in plain text.")

    def require_whole_last_number(self) -> None:
        """Refuse a text that ends within a number, as the layout of the numbers before it shows."""
        tail = self.data[-400:]
        *earlier, last = tail.split(b"\n")
        if not last or last[-1:].isspace() or _COMMENT.search(last):
            return
        numbers = _SCIENTIFIC.findall(b" ".join(earlier[1:] or earlier))
        layouts = {number.translate(_LAYOUT) for number in numbers}
        ending = re.split(rb"[\s,;]", last)[-1].lstrip(b"+-").translate(_LAYOUT)
        if len(layouts) == 1 and ending not in layouts and layouts.pop().startswith(ending):
            cause = f"the file is cut short within a number, in {quoted(last)}."
            raise self.error(cause, self.last_line)

    def require_room(self, shape: Sequence[int], entries: int, line: int | None = None) -> None:
        """Refuse a size that memory cannot hold, before anything is allocated."""
        size = _BYTES_PER_ROW * max(shape) + _BYTES_PER_ENTRY * entries
        subject = self.error(f"a matrix of {shape[0]} × {shape[1]} with {entries} entries", line)
        require_memory(size, str(subject), "Check that the file is not damaged.")

    def chosen_name(self, names: Sequence[str], name: str | None) -> str:
        """Return the name of the matrix to read, among `names`. Case matters only in a tie."""
        if not names:
            raise self.error("the file holds no matrix.")
        if name is None and len(names) == 1:
            return names[0]
        matches = [own for own in names if own == name]
        matches = matches or [own for own in names if name and own.lower() == name.lower()]
        if len(matches) == 1:
            return matches[0]
        held = f"the file holds {listing(names, 40)}"
        if name is None:
            raise self.error(f"{held}. Choose one by its name.")
        raise self.error(f"{held}, so {name!r} is {'ambiguous' if matches else 'unknown'}.")

    def checked_matrix(self, matrix: Array | sparse.sparray) -> sparse.csr_array:
        """Check a matrix that another package has read, and return it in double precision."""
        if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
            raise self.error(f"expected a matrix of numbers; got {matrix.dtype} of {matrix.shape}.")
        self.require_room(matrix.shape, matrix.size)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # SciPy trusts the indices, and could crash
        with np.errstate(invalid="ignore", over="ignore"):
            result = sparse.csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float))
        if not np.isfinite(result.data).all():
            raise self.error("the matrix has entries that are NaN or infinite.")
        return result

    @contextmanager
    def foreign_reader(self, kind: str) -> Iterator[None]:
        """Give the file's name to whatever another package raises on a damaged file."""
        try:
            yield
        except DescriptorError:
            raise
        except MemoryError:
            raise TooLargeError(f"{self.path}: the file claims more than memory holds.") from None
        except Exception as error:
            end = f", which ends on line {self.last_line}," if self.is_text else ""
            raise self.error(f"this {kind} file{end} is damaged or cut short: {error}") from error


def fields(line: bytes) -> list[bytes]:
    """Split a line at blanks, commas and semicolons."""
    return line.translate(_PLAIN).split()


def as_number(word: bytes) -> float | None:
    """Return the finite number that C or Fortran writes so, or else None."""
    word = _BARE_EXPONENT.sub(rb"\1e\2", word.strip().translate(_PLAIN))
    if _NUMBER.fullmatch(word) and np.isfinite(float(word)):
        return float(word)
    return None


def quoted(line: bytes) -> str:
    """Return the start of a line, for an error."""
    return repr(line.strip()[:70].decode(errors="replace"))


def printed_rounding(words: list[bytes]) -> float | None:
    """Return the relative error of numbers that were printed so, or None if that does not show.

    Integers are exact. In one scientific layout every digit counts, trailing zeros too. A free
    layout drops those zeros, so that 2.5 may stand for any number of digits.
    """
    words = [word.strip().lstrip(b"+-") for word in words if as_number(word)]
    if all(word.isdigit() for word in words):
        return 0.0
    if not all(map(_SCIENTIFIC.fullmatch, words)):
        return None
    mantissas = (re.split(rb"[eEdD]", word)[0] for word in words)
    digits = {len(mantissa.replace(b".", b"").lstrip(b"0")) for mantissa in mantissas}
    return 5 * 10.0 ** -digits.pop() if len(digits) == 1 else None


def _usual_columns(piece: bytes, indices: int, values: int) -> tuple[Array, Array] | None:
    """Return the columns of some lines quickly, or None unless the indices are small integers."""
    if np.lib.NumpyVersion(np.__version__) < "2.4.0":  # which may read 2.5 as the integer 2
        return None
    layout = [("indices", np.int32, (indices,)), ("values", float, (values,))]
    try:
        table = np.loadtxt(_plain_lines(piece, indices + values), layout, ndmin=1)[1:]
    except ValueError:
        return None
    return (table["indices"].T, table["values"].T) if np.isfinite(table["values"]).all() else None


def _any_columns(piece: bytes, count: int) -> Array | None:
    """Return the `count` columns of finite numbers in some lines, or None if that fails."""
    try:
        table = np.loadtxt(_plain_lines(piece, count), ndmin=2)
    except ValueError:
        repaired, repairs = _BARE_EXPONENT.subn(rb"\1e\2", piece)
        return _any_columns(repaired, count) if repairs else None
    return table[1:].T if np.isfinite(table).all() else None


def _plain_lines(piece: bytes, count: int) -> list[str]:
    """Return lines that NumPy can read, after a row of `count` zeros.

    That row sets the width, and spares NumPy a piece without numbers.
    """
    if any(mark in piece for mark in _MARKS):
        piece = piece.translate(_PLAIN)
    if b"*" in piece:
        piece = piece.replace(b"**", b"##")
    return ("0 " * count + "\n" + piece.decode("latin-1")).split("\n")


def _unpacked(path: str) -> bytes:
    """Return the bytes of a file, which may be packed by gzip or bzip2."""
    purpose, advice = f"Reading {path}", "Export a coarser mesh."
    with open(path, "rb") as file:
        require_memory(_WORKING_COPIES * os.fstat(file.fileno()).st_size, purpose, advice)
        data = file.read()
    if not re.match(rb"\x1f\x8b|BZh\d1AY", data):
        return data
    packed = io.BytesIO(data)
    stream = bz2.BZ2File(packed) if data.startswith(b"BZh") else gzip.GzipFile(fileobj=packed)
    unpacked = io.BytesIO()
    try:
        while part := stream.read(2**24):
            unpacked.write(part)
            require_memory(_WORKING_COPIES * unpacked.tell(), purpose, advice)
    except (OSError, EOFError, zlib.error) as error:
        raise DescriptorError(f"{path}: the archive is damaged or cut short: {error}") from None
    return unpacked.getvalue()
