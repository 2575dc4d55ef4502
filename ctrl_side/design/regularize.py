"""Regularizing gains (Theorem 3.4 ii), on equilibrated reduced equations."""

import numpy as np

from ..linalg.matrices import Array, adjoint, held, kernel, polar_factor
from ..linalg.rank import cancelled
from ..linalg.thresholds import safely_nonzero
from ..structure.blocks import Blocks
from .completion import SAFE_MARGIN, lift
from .plant import block_at


def regularizing_gains(blocks: Blocks, steps: int, method: str, tol: float) -> tuple[Array, Array]:
    """Stacks F1 and F0. `steps` is the number of steps on which the upper stack is known."""
    _, d, p, constant = blocks.second.layout[:4]
    if blocks.driven_first.height + blocks.driven_algebraic.height == 0:
        return np.zeros((1, p, d)), np.zeros((1, p, d))
    if constant:
        upper = np.vstack([blocks.second["A"][0], blocks.lower()["A"][0]])
        F1, F0 = _repair(blocks, upper, 0, 0, np.zeros((2, p, d)), method, tol)
        F1, F0 = F1[None], F0[None]
    else:
        F1, F0 = _over_time(blocks, steps, method, tol)
    # The gains are made of orthonormal directions, whose zeros come out as rounding.
    return cancelled(F1, np.ones(1)), cancelled(F0, np.ones(1))


def _input_inverses(blocks: Blocks, first_step: int, algebraic_step: int) -> tuple[Array, Array]:
    """Right inverses of D4 and D5. The first is in the kernel of D5, or block 5 gains an order."""
    D4 = block_at(blocks.driven_first, first_step).D
    spare = kernel(block_at(blocks.driven_algebraic, first_step).D)
    D5 = block_at(blocks.driven_algebraic, algebraic_step).D
    return spare @ np.linalg.pinv(D4 @ spare), np.linalg.pinv(D5)


def _repair(
    blocks: Blocks,
    P: Array,
    first: int | None,
    algebraic: int,
    gains: Array,
    method: str,
    tol: float,
) -> tuple[Array, Array]:
    """Change F1 at step `first` and F0 at step `algebraic` so that their rows complete P."""
    fourth, fifth = (
        block_at(blocks.driven_first, first or 0),
        block_at(blocks.driven_algebraic, algebraic),
    )
    inverse4, inverse5 = _input_inverses(blocks, first or 0, algebraic)
    K1, K0 = fourth.D @ gains[0], fifth.D @ gains[1]
    count = 0 if first is None else len(K1)
    change = lift(P, np.vstack([(fourth.B + K1)[:count], fifth.C + K0]), method, tol)
    return inverse4[:, :count] @ (K1[:count] + change[:count]), inverse5 @ (K0 + change[count:])


def _over_time(blocks: Blocks, steps: int, method: str, tol: float) -> tuple[Array, Array]:
    _, d, p = blocks.second.layout[:3]
    steps = min(steps, len(blocks.determined()))
    gains = np.zeros((steps, 2 * p, d), blocks.second.data.dtype)
    if method == "svd" or _deficient(blocks, steps, tol):
        gains = _smooth_lifts(blocks, steps, method)
    F1 = np.concatenate([gains[:1, :p], gains[:, :p]])
    F0 = np.concatenate([gains[:1, p:], gains[:1, p:], gains[:, p:]])
    # The first gains are not fixed by the upper stack. They keep the start's conditions apart.
    start = np.vstack([block_at(blocks.first, 0).B, block_at(blocks.algebraic, 1).C])
    F1[0], F0[1] = _repair(blocks, start, 0, 1, np.array([F1[0], F0[1]]), "minimal", tol)
    start = block_at(blocks.algebraic, 0).C
    F0[0] = _repair(blocks, start, None, 0, np.array([F1[0], F0[1]]), "minimal", tol)[1]
    F1 = held(F1, len(F0))
    spare = kernel(block_at(blocks.driven_algebraic, len(F1) - 1).D)
    F1[-1] = spare @ adjoint(spare) @ F1[-1]
    return F1, F0


def _deficient(blocks: Blocks, steps: int, tol: float) -> bool:
    """Whether the step's matrix lacks rank somewhere without feedback."""
    parts = [
        blocks.upper()["A"][:steps],
        held(blocks.driven_first["B"][1 if blocks.driven_first.height else 0 :], steps),
        held(blocks.driven_algebraic["C"][2 if blocks.driven_algebraic.height else 0 :], steps),
    ]
    values = np.linalg.svd(np.concatenate(parts, axis=1), compute_uv=False)
    ranks = (values > safely_nonzero(tol)).sum(axis=1)
    return bool((ranks < blocks.determined()[:steps]).any())


def _smooth_lifts(blocks: Blocks, steps: int, method: str) -> Array:
    """[F1(n+1); F0(n+2)] for each n.

    Singular vectors have arbitrary signs, so one orientation is carried from step to step, and
    the block is lifted until it is positive definite in that orientation.
    """
    upper, (_, d, p) = blocks.upper(), blocks.second.layout[:3]
    carried, frames = None, []
    for step in range(steps):
        free = kernel(block_at(upper, step).A)
        inverse4, inverse5 = _input_inverses(blocks, step + 1, step + 2)
        # Rows that are solved for their inputs do not depend on how the reduction mixed them.
        solved = np.vstack(
            [
                inverse4 @ block_at(blocks.driven_first, step + 1).B,
                inverse5 @ block_at(blocks.driven_algebraic, step + 2).C,
            ]
        )
        reach = np.zeros((2 * p, inverse4.shape[1] + inverse5.shape[1]), solved.dtype)
        reach[:p, : inverse4.shape[1]], reach[p:, inverse4.shape[1] :] = inverse4, inverse5
        reach = np.linalg.qr(reach)[0]
        block = adjoint(reach) @ solved @ free
        turn = polar_factor(block if carried is None else adjoint(reach) @ carried @ free)
        carried = reach @ turn @ adjoint(free)
        oriented = block @ adjoint(turn)
        values, vectors = np.linalg.eigh((oriented + adjoint(oriented)) / 2)
        frames.append((reach @ vectors, values, carried))
    lowest = min(values.min(initial=0.0) for _, values, _ in frames)
    gains = np.zeros((steps, 2 * p, d), upper.data.dtype)
    for step, (vectors, values, orientation) in enumerate(frames):
        raised = 1 - lowest if method == "svd" else np.maximum(SAFE_MARGIN - values, 0)
        gains[step] = (vectors * raised) @ adjoint(vectors) @ orientation
    return gains
