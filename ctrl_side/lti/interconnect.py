"""Interconnections in descriptor form.

Each part keeps its equations, and its input becomes an unknown w. The wiring is a further set
of equations, so nothing is ever inverted and algebraic loops need no special care.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..data.coefficients import Coefficient
from ..data.model import Model, Readout, constant_source
from ..data.signals import stacked
from ..linalg.matrices import Array, Matrix, assemble, dense, identity, zeros
from ..structure.start_order import passive_unknowns


def constant_readout(Cp: Matrix, Cv: Matrix, Du: Matrix) -> Readout:
    parts = [Coefficient.of(name, X) for name, X in (("Cv", Cv), ("Du", Du))]
    return Readout(
        Cp.shape[0], Coefficient.of("Cp", Cp), *(None if c.is_zero else c for c in parts)
    )


def with_gains(model: Model, left: Matrix | None, right: Matrix | None, added: Matrix = 0) -> Model:
    """left @ system @ right + added, with the unknowns as they are."""
    _, d, p = model.shape
    as_sparse = model.is_sparse
    Cp, Cv, Du = model.readout.matrices(d, p, as_sparse)
    if left is not None:
        left = sparse.csr_array(left) if as_sparse else dense(left)
        Cp, Cv, Du = left @ Cp, left @ Cv, left @ Du
    if right is not None:
        A, B, C, D = model.matrices()
        right = sparse.csr_array(right) if as_sparse else dense(right)
        model, Du = (
            replace(model, source=constant_source(A, B, C, D @ right), mechanics=None),
            Du @ right,
        )
    return replace(model, readout=constant_readout(Cp, Cv, dense(Du) + added))


def wired(parts: Sequence[Model], wiring: Sequence[Array], outputs: Sequence[Array]) -> Model:
    """Join constant models, whose inputs are stacked as w and outputs as y.

    The new equations are wiring[0] w + wiring[1] y + wiring[2] u = 0, and the new output is
    outputs[0] w + outputs[1] y. The unknowns are each part's x in turn, and then w.
    """
    as_sparse = any(part.is_sparse for part in parts)

    def diagonal(blocks: Sequence[Matrix]) -> Matrix:
        matrix = sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
        return sparse.csr_array(matrix) if as_sparse else matrix.toarray()

    def kind(matrix: Array) -> Matrix:
        return sparse.csr_array(matrix) if as_sparse else matrix

    own = [part.matrices() for part in parts]
    reading = [part.readout.matrices(*part.shape[1:], part.is_sparse) for part in parts]
    Cp, Cv, Du = (diagonal(blocks) for blocks in zip(*reading, strict=True))
    size, count = Cp.shape[1], Du.shape[1]
    w = assemble([[zeros(count, size, as_sparse), identity(count, as_sparse)]], as_sparse)
    y_now, y_next = assemble([[Cp, Du]], as_sparse), assemble([[Cv, 0 * Du]], as_sparse)
    on_w, on_y, on_u = map(kind, wiring)
    joints = {2: 0 * (on_y @ y_next), 1: on_y @ y_next, 0: on_w @ w + on_y @ y_now}
    matrices = []
    for order, joint in joints.items():
        inputs = [X[3] * (part.shift == order) for X, part in zip(own, parts, strict=True)]
        plant = assemble([[diagonal([X[2 - order] for X in own]), diagonal(inputs)]], as_sparse)
        matrices.append(assemble([[plant], [joint]], as_sparse))
    D = assemble([[zeros(plant.shape[0], on_u.shape[1], as_sparse)], [on_u]], as_sparse)
    if as_sparse:
        for matrix in matrices:
            matrix.eliminate_zeros()

    from_w, from_y = map(kind, outputs)
    nothing = np.zeros((from_y.shape[0], on_u.shape[1]))
    forced = next((part for part in parts if part.f is not None), parts[0])
    return Model(
        constant_source(*matrices, D),
        stacked(*((part.f, part.shape[0]) for part in parts), (None, on_u.shape[0])),
        constant_readout(from_w @ w + from_y @ y_now, from_y @ y_next, nothing),
        next((part.dt for part in parts if part.dt is not True), True),
        forced.n0,
        shift=0,
        horizon=None,
        tol=max(part.tol for part in parts),
        passive=np.concatenate(
            [*(passive_unknowns(part, part.n0) for part in parts), np.ones(count, bool)]
        ),
    )


def series(first: Model, second: Model) -> Model:
    p, between, out = first.shape[2], first.readout.size, second.readout.size
    passing = np.block([[np.zeros((p, between + out))], [np.eye(between, between + out)]])
    wiring = (np.eye(p + between), -passing, -np.eye(p + between, p))
    return wired(
        [first, second], wiring, (np.zeros((out, p + between)), np.eye(out, between + out, between))
    )


def parallel(first: Model, second: Model) -> Model:
    p, out = first.shape[2], first.readout.size
    wiring = (np.eye(2 * p), np.zeros((2 * p, 2 * out)), -np.tile(np.eye(p), (2, 1)))
    return wired([first, second], wiring, (np.zeros((out, 2 * p)), np.tile(np.eye(out), 2)))


def loop(forward: Model, backward: Model | Array, sign: float) -> Model:
    """`backward` is a model or a gain."""
    p, out = forward.shape[2], forward.readout.size
    if not isinstance(backward, Model):
        wiring = (np.eye(p), -sign * backward, -np.eye(p))
        return wired([forward], wiring, (np.zeros((out, p)), np.eye(out)))
    crossing = np.block([[np.zeros((p, out)), sign * np.eye(p)], [np.eye(out, out + p)]])
    wiring = (np.eye(p + out), -crossing, -np.eye(p + out, p))
    return wired([forward, backward], wiring, (np.zeros((out, p + out)), np.eye(out, out + p)))


def inverse(model: Model) -> Model:
    unit = np.eye(model.shape[2])
    return wired([model], (0 * unit, unit, -unit), (unit, 0 * unit))
