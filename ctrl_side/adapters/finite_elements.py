"""Makes the arguments of a `MechanicalModel` from the matrix files of a finite-element program."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..errors import DescriptorError, counted, listing, warn
from ..linalg.matrices import Array, max_abs
from ..linalg.precision import EntryErrors
from ..linalg.thresholds import DEFAULT_TOL, NOISE_CEILING, ROUNDING, SINGLE_ROUNDING
from .dofs import Coordinate, coordinate_row, dof_labels, dofs_of_rows, listed_coordinates
from .file_contents import FilePath
from .matrix_files import read_stored
from .stored_matrix import StoredMatrix, numbered_dofs

MatrixFile = FilePath | tuple[FilePath, str]
Coordinates = Iterable[Coordinate] | Mapping[str, Coordinate] | Coordinate

_PENALTY = 1e36  # what Abaqus puts on the diagonal of a fixed coordinate
_MANY_VALUES = 50  # so many different numbers do not all end at one digit by chance
_BALANCED = 1e-3  # a row of a stiffness printed to four digits adds up to less of its terms


class Mesh(NamedTuple):
    """The matrices of several files, on the same coordinates."""

    matrices: dict[str, sparse.csr_array]  # by the name of their argument
    dofs: Array | None
    source: str  # the file that numbers the rows

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.matrices["stiffness"].shape[0])

    def rows(self, given: Coordinates, name: str) -> list[int]:
        """Return the rows of the coordinates in an argument."""
        chosen = list(given.values()) if isinstance(given, Mapping) else given
        numbering = self.size, self.dofs, self.source
        return [coordinate_row(each, name, *numbering) for each in listed_coordinates(chosen)]

    def named(self, rows: Array) -> str:
        """Name some coordinates, for a message."""
        if self.dofs is None:
            return f"{'row' if len(rows) == 1 else 'rows'} {listing(rows)} (counted from 0)"
        return listing(map(tuple, self.dofs[rows].tolist()))


def read_files(given: Mapping[str, Any], unsymmetric: bool) -> dict[str, StoredMatrix]:
    """Read the mass, the stiffness and any damping."""
    files = {}
    for role, source in given.items():
        if source is None and role == "damping":
            continue
        is_named = isinstance(source, tuple | list) and len(source) == 2
        path, name = source if is_named else (source, None)
        if not isinstance(path, str | os.PathLike):
            raise DescriptorError(
                f"{role} must be a path, or (path, name); got {type(path).__name__}. Matrices in "
                "memory go to MechanicalModel."
            )
        stored = read_stored(path, name, unsymmetric)
        shape = stored.matrix.shape
        if shape[0] != shape[1] or not shape[0]:
            raise DescriptorError(f"{stored.path}: the {role} must be square; got {shape}.")
        # Nastran writes a single zero for a matrix that the model does not have.
        if role != "damping" or shape != (1, 1) or stored.matrix.count_nonzero():
            files[role] = stored
    return files


def model_arguments(
    files: Mapping[str, StoredMatrix],
    dofs: object,
    inputs: Coordinates | None,
    outputs: Coordinates | None,
    fixed: Coordinates | None,
    tol: float | None,
) -> tuple[dict[str, Any], Array | None]:
    """Return the keywords of `MechanicalModel`, and the node and direction of each coordinate."""
    has_nodes = any(stored.dofs is not None for stored in files.values())
    mesh = _joined_by_node(files, dofs) if has_nodes else _joined_by_row(files, dofs)
    is_held = _penalized(mesh, files["stiffness"].path)
    matrices = {role: _without_penalties(X, is_held) for role, X in mesh.matrices.items()}
    if fixed is not None:
        is_held[mesh.rows(fixed, "fixed")] = True
    _require_no_idle_coordinate(mesh, is_held)
    _warn_if_swapped(files, matrices)

    arguments = {"M": matrices["mass"], "G": matrices.get("damping"), "K": matrices["stiffness"]}
    arguments["tol"] = _tol_from_digits(files, matrices) if tol is None else tol
    unit = sparse.eye_array(mesh.size, format="csr")
    if is_held.any():
        arguments["H"] = unit[np.flatnonzero(is_held)]
    if mesh.dofs is not None:
        arguments["states"] = dof_labels(mesh.dofs)
    for name, given in (("inputs", inputs), ("outputs", outputs)):
        rows = np.array([] if given is None else mesh.rows(given, name), int)
        if is_held[rows].any():
            effect = "A force there moves nothing" if name == "inputs" else "It always reads zero"
            warn(f"{name} has {mesh.named(rows[is_held[rows]])}, at a support. {effect}.")
        if len(rows):
            arguments |= {"B": unit[rows].T} if name == "inputs" else {"Cp": unit[rows]}
            arguments[name] = list(given) if isinstance(given, Mapping) else None
    return arguments, mesh.dofs


# The same coordinates for all matrices


def _joined_by_node(files: Mapping[str, StoredMatrix], given: object) -> Mesh:
    """Put matrices whose files name their nodes on all the coordinates that any of them has."""
    labelled = next(stored for stored in files.values() if stored.dofs is not None)
    if given is not None:
        raise DescriptorError(f"{labelled.path} names its own nodes, so leave out dofs.")
    own = {}
    for role, stored in files.items():
        if stored.dofs is None:
            raise DescriptorError(
                f"{labelled.path} lists its entries by node, and {stored.path} by row. Export "
                "both in one format."
            )
        own[role] = stored.dofs
    dofs, places = numbered_dofs(*np.vstack(list(own.values())).T)
    matrices = {}
    for role, stored in files.items():
        rows, places = np.split(places, [len(own[role])])
        entries = sparse.coo_array(stored.matrix)
        moved = (entries.data, (rows[entries.row], rows[entries.col]))
        matrices[role] = sparse.csr_array(moved, (len(dofs), len(dofs)))
    attached = np.concatenate([own[role][:, 0] for role in own if role != "mass"])
    loose = np.setdiff1d(own["mass"][:, 0], attached)
    if len(loose):
        warn(
            f"{files['stiffness'].path} may be cut short: it has no entry for "
            f"{counted(len(loose), 'node')} with mass, namely {listing(loose)}."
        )
    return Mesh(matrices, dofs, files["stiffness"].path)


def _joined_by_row(files: Mapping[str, StoredMatrix], given: object) -> Mesh:
    """Check the sizes against each other. Files without a header may lack their last rows."""
    dofs, source = dofs_of_rows(given, files.values())
    sizes = {role: stored.matrix.shape[0] for role, stored in files.items()}
    stating = [role for role in files if files[role].states_size]
    if dofs is None:
        leader = stating[0] if stating else max(sizes, key=sizes.__getitem__)
        size, source = sizes[leader], files[leader].path
    else:
        size = len(dofs)
    # Only a mass or a damping can be absent from a coordinate, but CalculiX writes even zeros.
    is_calculix = dofs is not None and source.lower().removesuffix(".gz").endswith(".dof")
    for role, stored in files.items():
        is_complete = stored.states_size or is_calculix or role == "stiffness"
        if sizes[role] > size or (is_complete and sizes[role] < size):
            raise DescriptorError(
                f"The sizes disagree: {stored.path} has {counted(sizes[role], 'row')} of {role}, "
                f"and {source} has {size}. One is cut short, or they are of different models."
            )
        stored.matrix.resize(size, size)
    return Mesh({role: stored.matrix for role, stored in files.items()}, dofs, source)


def _require_no_idle_coordinate(mesh: Mesh, is_held: Array) -> None:
    """Refuse coordinates that no equation determines."""
    is_used = is_held.copy()
    for matrix in mesh.matrices.values():
        is_used[matrix.indices[matrix.data != 0]] = True
    if not is_used.all():
        idle = np.flatnonzero(~is_used)
        raise DescriptorError(
            f"{mesh.source} has {counted(len(idle), 'coordinate')} without mass, damping or "
            f"stiffness, beginning with {mesh.named(idle[:6])}. If so meant, list them in fixed."
        )


def _warn_if_swapped(
    files: Mapping[str, StoredMatrix], matrices: Mapping[str, sparse.csr_array]
) -> None:
    """Warn if the names or the entries show a stiffness in the place of the mass."""
    mass, stiffness = files["mass"].path, files["stiffness"].path
    is_named_stiffness = re.search(r"\.sti\b|stif", os.path.basename(mass).lower())
    is_named_mass = re.search(r"\.mas\b|mass", os.path.basename(stiffness).lower())
    if (is_named_stiffness and is_named_mass and mass != stiffness) or (
        _ignores_translation(matrices["mass"]) and not _ignores_translation(matrices["stiffness"])
    ):
        warn(
            f"The mass in {mass} looks like a stiffness, and the stiffness in {stiffness} like a "
            "mass. They are used as given, but from_files takes the mass first."
        )


def _ignores_translation(matrix: sparse.csr_array) -> bool:
    """Tell whether most rows add up to zero, as those of a solid's stiffness do."""
    return bool(np.mean(np.abs(matrix.sum(axis=1)) < _BALANCED * abs(matrix).sum(axis=1)) > 0.5)


# Supports


def _penalized(mesh: Mesh, path: str) -> Array:
    """Return a mask of the coordinates that a penalty holds to the ground."""
    K = mesh.matrices["stiffness"]
    is_held = _is_penalty(K.diagonal())
    rows = np.flatnonzero(is_held)
    couplings = K[rows] - sparse.diags_array(K.diagonal(), format="csr")[rows]
    ties = rows[max_abs(couplings, 1) > NOISE_CEILING * _PENALTY] if len(rows) else rows
    if len(ties):
        raise DescriptorError(
            f"{path}: a penalty of {_PENALTY:g} ties {mesh.named(ties)} to other coordinates, and "
            "has wiped out their own stiffness. Export the model with that constraint eliminated."
        )
    return np.asarray(is_held)


def _is_penalty(values: Array) -> Array:
    """Return a mask of the values that are a penalty, also after rounding to single precision."""
    return np.abs(values) >= (1 - NOISE_CEILING) * _PENALTY


def _without_penalties(matrix: sparse.csr_array, is_held: Array) -> sparse.csr_array:
    """Put an ordinary value in place of each penalty, and drop the explicit zeros.

    The true value is lost, but at a support it multiplies zero. This one suits its couplings, so
    that scaling works, and is a power of ten, so that it shows no digits.
    """
    matrix = matrix.copy()
    diagonal = np.abs(matrix.diagonal())
    rows = np.flatnonzero(is_held & _is_penalty(diagonal))
    if len(rows):
        diagonal[rows] = 0
        sizes = abs(matrix[rows]).power(2) @ (1 / np.where(diagonal > 0, diagonal, np.inf))
        sizes = np.where(sizes > NOISE_CEILING**4 * diagonal.max(), sizes, diagonal.max() or 1.0)
        matrix[rows, rows] = 10.0 ** np.ceil(np.log10(sizes))
    matrix.eliminate_zeros()
    return matrix


# Precision


def _tol_from_digits(
    files: Mapping[str, StoredMatrix], matrices: Mapping[str, sparse.csr_array]
) -> float | None:
    """Return the relative error of the entries, or None to let the model judge each matrix.

    One tol holds for all matrices. That of a coarser mass would turn soft modes of K into rigid
    ones, and a finer one would overstate the mass, so it is stated only if K is the coarsest.
    """
    errors = {role: _relative_error(matrices[role], files[role].rounding) for role in files}
    tol = errors["stiffness"]
    if tol is None or any(error is not None and error > tol for error in errors.values()):
        return None
    return tol


def _relative_error(matrix: sparse.csr_array, rounding: float | None) -> float | None:
    """Return the error of a matrix, given the `rounding` of its file. None is exact or unknown."""
    sample = matrix.data[:: matrix.nnz // (100 * _MANY_VALUES) + 1]
    sizes = np.unique(np.abs(sample))
    shown = EntryErrors.seen_in(matrix)
    printed = shown.relative if shown and shown.digits else rounding
    if printed and len(sizes) >= _MANY_VALUES and _is_printed_single(matrix, sizes, printed):
        return SINGLE_ROUNDING + printed
    if shown is None:
        return None
    # Zeros that pad a few numbers are digits like any other. If they pad a great many, or the
    # numbers are of single precision, the matrix was rounded before it came to this file.
    if not shown.digits or len(sizes) >= _MANY_VALUES:
        rounding = max(rounding or 0.0, shown.relative)
    return None if rounding is None else max(rounding, DEFAULT_TOL)


def _is_printed_single(matrix: sparse.csr_array, sizes: Array, printed: float) -> bool:
    """Tell whether the entries were of single precision before a finer error was `printed` in.

    `sizes` is a sample of them.
    """
    if printed > SINGLE_ROUNDING or np.iscomplexobj(matrix):
        return False
    allowed = printed * 10.0 ** np.floor(np.log10(sizes)) + ROUNDING * sizes
    fits_range = max_abs(matrix) <= np.finfo(np.float32).max
    if not fits_range or (np.abs(sizes.astype(np.float32) - sizes) > allowed).any():
        return False
    # Short exact numbers fit single precision too, but do not fill its bits.
    single = EntryErrors.seen_in(matrix.astype(np.float32).astype(float))
    return single is not None and single.relative == SINGLE_ROUNDING
