"""Reads Nastran's OP4 files and DMIG cards, through pyYeti."""

import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..linalg.matrices import Array
from ..linalg.thresholds import SINGLE_ROUNDING
from .file_contents import Contents
from .optional import imported
from .stored_matrix import FileEntries, StoredMatrix, numbered_dofs, require_dofs

# Columns, rows, form and type in fields of 8, or of 16 for the first two, and then the name.
_OP4_HEADER = re.compile(rb"(?:[ \d-]{16}){1,2}[ \d]{7}\d {7}[1-4] *[A-Za-z]")
_OP4_HEADER_BYTES = (24, 48)  # with integers of 32 and of 64 bits
_DMIG_CARD = re.compile(rb"^DMIG(?=[ *,\t])", re.IGNORECASE | re.MULTILINE)
_SINGLE_TYPES, _COMPLEX_TYPES = (1, 3), (3, 4)
_SQUARE, _SYMMETRIC = 1, 6  # forms


def is_op4(file: Contents) -> bool:
    """Test for the header of a first matrix."""
    if file.is_text:
        return _OP4_HEADER.match(next(file.lines(), (0, b""))[1].expandtabs()) is not None
    return _byte_order(file) is not None


def is_dmig(file: Contents) -> bool:
    """Test for a DMIG card, which may follow any amount of other bulk data."""
    first = next(file.lines(), (0, b""))[1]
    return first.lstrip()[:1].isalpha() and _DMIG_CARD.search(file.data) is not None


def read_op4(file: Contents, name: str | None) -> StoredMatrix:
    """Read one matrix of an OP4 file, text or binary."""
    op4 = imported("pyyeti.nastran.op4", "nastran", f"Reading the Nastran file {file.path}")
    if file.is_text:
        data = _without_comments(file)  # pyYeti takes a blank line for the end
    else:
        data = file.data
        _require_whole_records(file)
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


def _require_whole_records(file: Contents) -> None:
    """Check that each Fortran record begins and ends with its length."""
    order, start = _byte_order(file), 0
    while start < len(file.data):
        mark = file.data[start : start + 4]
        end = start + 4 + int.from_bytes(mark, order)
        if file.data[end : end + 4] != mark:
            raise file.error(
                f"this OP4 file is damaged or cut short, in the record at byte {start}."
            )
        start = end + 4


def read_dmig(file: Contents, name: str | None) -> StoredMatrix:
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
