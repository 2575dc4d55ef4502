"""The node and the direction of each coordinate: their files, their labels, and choosing by them.

`dofs` is always an array of integers with a row (node, direction) for each coordinate.
"""

import numbers
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.values import as_indices
from ..errors import DescriptorError, listing
from ..linalg.matrices import Array, Matrix
from .file_contents import HEAD, Contents, FilePath, quoted
from .matrix_files import MARKET_BANNER, read_market
from .stored_matrix import StoredMatrix

Coordinate = int | tuple[int, int]

_CALCULIX_LINE = re.compile(rb"\s*(\d{1,15})\.(\d{1,2})")
_ANSYS_LINE = re.compile(rb"\s*(\d{1,15})[\s,]+(\d{1,15})[\s,]+([A-Z]\w*)")
_ANSYS_DIRECTIONS = {b"UX": 1, b"UY": 2, b"UZ": 3, b"ROTX": 4, b"ROTY": 5, b"ROTZ": 6}


def _dof_file_beside(stored: StoredMatrix) -> Path | None:
    """Return CalculiX's job.dof or Ansys's name.mapping, if it lies beside the matrix."""
    path = Path(stored.path)
    if path.suffix.lower() in (".gz", ".bz2"):
        path = path.with_suffix("")
    suffix = ".mapping" if stored.states_size else ".dof"
    candidates = (path.with_suffix(each) for each in (suffix, suffix.upper(), f"{suffix}.gz"))
    return next((each for each in candidates if each.is_file()), None)


def read_dofs(path: FilePath) -> Array:
    """Read CalculiX's job.dof, or a mapping of Ansys in either of its forms."""
    file = Contents(path)
    if banner := MARKET_BANNER.search(file.data[:HEAD]):
        return _from_node_list(file, read_market(file, banner).matrix)
    lines = list(file.lines())
    if not lines:
        raise file.error("the file numbers no rows.")
    if not _CALCULIX_LINE.fullmatch(lines[0][1]):
        return _from_equation_list(file, lines)
    dofs = []
    for number, line in lines:
        found = _CALCULIX_LINE.fullmatch(line)
        if found is None:
            raise file.error(f"expected node.direction; got {quoted(line)}.", number)
        dofs.append((int(found[1]), int(found[2])))
    return np.array(dofs, np.int64)


def _from_node_list(file: Contents, matrix: Matrix) -> Array:
    """Read a Matrix Market vector with one node for every three rows."""
    nodes = matrix.toarray().ravel() if 1 in matrix.shape else np.zeros(1)
    if np.iscomplexobj(nodes) or ((nodes % 1 != 0) | (nodes < 1) | (nodes > 2**53)).any():
        raise file.error("expected one column of node numbers.")
    return np.column_stack([np.repeat(nodes, 3), np.tile([1, 2, 3], len(nodes))]).astype(np.int64)


def _from_equation_list(file: Contents, lines: list[tuple[int, bytes]]) -> Array:
    """Read lines such as "7 3 UX", after a header. Other unknowns than motions get direction 0."""
    has_header = len(lines) > 1 and not lines[0][1].lstrip()[:1].isdigit()
    lines = lines[has_header:]
    dofs = np.full((len(lines), 2), -1, np.int64)
    for number, line in lines:
        found = _ANSYS_LINE.fullmatch(line.upper())
        # A word that only begins a direction's name is what a cut leaves of it.
        if found is None or found[3] in (b"U", b"R", b"RO", b"ROT"):
            cause = f"expected node.direction, or an equation, a node and UX; got {quoted(line)}."
            raise file.error(cause, number)
        row = int(found[1]) - 1
        if not 0 <= row < len(lines) or dofs[row, 0] >= 0:
            cause = f"equation {row + 1} is repeated, or outside 1 to {len(lines)}."
            raise file.error(cause, number)
        dofs[row] = int(found[2]), _ANSYS_DIRECTIONS.get(found[3], 0)
    return dofs


def dofs_of_rows(given: object, files: Iterable[StoredMatrix]) -> tuple[Array | None, str]:
    """Return the dofs in a file or in a list of pairs, and what to call their source.

    If none are `given`, they are in a file of the same name as a matrix, or else unknown.
    """
    if given is None:
        paths = sorted({str(path) for path in map(_dof_file_beside, files) if path})
        if not paths:
            return None, ""
        dofs = read_dofs(paths[0])
        for other in paths[1:]:
            if not np.array_equal(read_dofs(other), dofs):
                raise DescriptorError(f"{paths[0]} and {other} number the rows differently.")
        return dofs, paths[0]
    if isinstance(given, str | os.PathLike):
        return read_dofs(given), os.fsdecode(given)
    pairs = list(given) if isinstance(given, Iterable) else []
    if not pairs or not all(map(_is_pair, pairs)):
        raise DescriptorError("dofs must be a path, or a pair (node, direction) for each row.")
    return np.array(pairs, np.int64), "dofs"


def dof_labels(dofs: Array) -> list[str]:
    """Return labels such as node12_3. Those that would repeat end with their row."""
    labels = [f"node{node}_{direction}" for node, direction in dofs.tolist()]
    times = Counter(labels)
    return [f"{label}_row{row}" if times[label] > 1 else label for row, label in enumerate(labels)]


def listed_coordinates(given: Any, has_pairs: bool = True) -> list[Any]:
    """Return one coordinate or several as a list. If it `has_pairs`, a lone tuple is one."""
    is_lone_pair = has_pairs and isinstance(given, tuple) and _is_pair(given)
    is_one = is_lone_pair or isinstance(given, str) or not np.iterable(given)
    return [given] if is_one else list(given)


def kept_rows(keep: Any, labels: Sequence[str], dofs: Array | None) -> list[int]:
    """Return the coordinates in `keep`: by index, by their `labels`, or as (node, direction)."""
    if keep is None:
        return []
    index = {label: row for row, label in enumerate(labels)}
    rows: list[int] = []
    for each in listed_coordinates(keep, dofs is not None):
        if not _is_pair(each):
            rows += as_indices(each, "keep", index)
        elif dofs is None:
            raise DescriptorError(
                f"keep has the pair {each!r}, and only a model from files knows its nodes. Give a "
                "flat list of indices or labels."
            )
        else:
            rows.append(coordinate_row(each, "keep", len(labels), dofs, "the model"))
    repeated = [labels[row] for row, times in Counter(rows).items() if times > 1]
    if repeated:
        raise DescriptorError(f"keep has {listing(repeated)} more than once.")
    return rows


def coordinate_row(coordinate: Any, name: str, size: int, dofs: Array | None, source: str) -> int:
    """Return the row of a coordinate in the argument `name`. `source` numbers the rows."""
    if _is_integer(coordinate):
        if not -size <= coordinate < size:
            raise DescriptorError(
                f"{name} has row {coordinate}, and {source} has {size} rows, counted from 0."
            )
        return int(coordinate) % size
    if not _is_pair(coordinate):
        raise DescriptorError(
            f"{name} must list rows or pairs (node, direction) of integers; got {coordinate!r}."
        )
    node, direction = map(int, coordinate)
    chosen = f"{name} has (node, direction) = ({node}, {direction})"
    if dofs is None:
        raise DescriptorError(
            f"{chosen}, and {source} names no nodes. Pass the file that numbers the rows as dofs, "
            "or give a list of rows."
        )
    at_node = np.flatnonzero(dofs[:, 0] == node)
    rows = at_node[dofs[at_node, 1] == direction]
    if len(rows) == 1:
        return int(rows[0])
    if len(rows):
        raise DescriptorError(
            f"{chosen}, which is ambiguous: {source} gives it to the rows {listing(rows)}, counted "
            "from 0, as for the faces of a shell or a beam. Choose by row."
        )
    there = "There is no such node."
    if len(at_node):
        there = f"That node has the directions {listing(np.unique(dofs[at_node, 1]))}."
    raise DescriptorError(
        f"{chosen}, which is not in {source}. {there} Most programs leave out what is fixed."
    )


def _is_integer(value: object) -> bool:
    """Test for an integer that is no truth value."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_pair(value: object) -> bool:
    """Test for two integers."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return isinstance(value, Sequence) and len(value) == 2 and all(map(_is_integer, value))
