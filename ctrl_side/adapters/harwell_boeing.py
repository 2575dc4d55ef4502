"""Reads Harwell-Boeing files, which Ansys's HBMAT writes. SciPy refuses the symmetric ones.

The format is that of Duff, Grimes and Lewis, "Sparse matrix test problems" (1989).
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..linalg.matrices import Array
from .file_contents import HEAD, Contents, as_number, printed_rounding, quoted
from .stored_matrix import FileEntries, StoredMatrix

_TYPE_LINE = re.compile(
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


def is_harwell_boeing(file: Contents) -> bool:
    """Test for the header's line with the type of the matrix and its sizes."""
    return _TYPE_LINE.search(file.data[:HEAD]) is not None


def read_harwell_boeing(file: Contents) -> StoredMatrix:
    """Read an assembled matrix, and pass over any right sides."""
    lines = file.lines()
    counts_line = type_line = (0, b"")
    header = None
    for line in lines:  # the title may be blank
        counts_line, type_line = type_line, line
        if header := _TYPE_LINE.match(line[1]):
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
