"""Matrices and polynomials for python-control's own types."""

from dataclasses import dataclass

import numpy as np

from ..data.arguments import require_real
from ..errors import DescriptorError, NotCausalError, counted
from ..linalg.matrices import Array, largest
from ..structure.problem import Problem
from .explicit import entry, invariant_zeros, minimal, state_scaling, value_at
from .modes import eigenvalues
from .realization import Explicit, Realization, realization, regular_plan

_AT_ORIGIN = 1e-10


def real_realization(problem: Problem, purpose: str) -> Realization:
    regular_plan(problem, purpose)
    realized = realization(problem)
    require_real(purpose, *vars(realized.model).values())
    return realized


def not_causal(purpose: str, lookahead: int) -> NotCausalError:
    return NotCausalError(
        f"{purpose} needs a causal system, and this one looks {counted(lookahead, 'step')} ahead "
        f"(lookahead {lookahead}). Use simulate() or to_tf(), or first close the loop with lqr()."
    )


@dataclass(frozen=True)
class StateSpaceData:
    matrices: tuple[Array, Array, Array, Array]
    from_full: Array  # the state, from that of the realization
    lost: Array  # the part of the realization's state that shows in y but was cut


def state_space(problem: Problem, purpose: str, cut: bool) -> StateSpaceData:
    realized = real_realization(problem, purpose)
    model, size = realized.model, len(realized.model.delta)
    if len(model.D) > 1:
        raise not_causal(purpose, len(model.D) - 1)
    from_full, lost = np.eye(size), np.zeros((0, size))
    if cut:
        model, from_full, lost = minimal(model, problem.model.tol)
    outputs = realized.outputs[:, None]
    B, C, D = model.B / realized.inputs, model.C * outputs, model.D[0] * outputs / realized.inputs
    scale = state_scaling(model.delta, B, C)
    F = np.eye(len(scale)) + model.delta * scale / scale[:, None]
    return StateSpaceData((F, B / scale[:, None], C * scale, D), from_full / scale[:, None], lost)


def polynomials(problem: Problem) -> tuple[list[list[Array]], list[list[Array]]]:
    """Numerators and denominators in lowest terms, by output and input."""
    realized, tol = real_realization(problem, "to_tf()"), problem.model.tol
    pairs = [
        [
            _fraction(minimal(entry(realized.model, row, column), tol)[0], output / input, tol)
            for column, input in enumerate(realized.inputs)
        ]
        for row, output in enumerate(realized.outputs)
    ]
    return [[n for n, _ in row] for row in pairs], [[d for _, d in row] for row in pairs]


def _fraction(model: Explicit, scale: float, tol: float) -> tuple[Array, Array]:
    if len(model.delta) == 0:
        return scale * model.D[::-1, 0, 0], np.ones(1)
    degree = np.flatnonzero(model.D[:, 0, 0]).max(initial=0)
    model = Explicit(model.delta, model.B, model.C, model.D[: degree + 1])
    poles, zeros = eigenvalues(model.delta, tol), invariant_zeros(model, tol)
    zeros = np.where(np.abs(zeros) < _AT_ORIGIN, 0, zeros)
    # Rounding can leave a delay in the minimal model, together with the zero that cancels it.
    common = min((poles == 0).sum(), (zeros == 0).sum())
    poles, zeros = (np.delete(r, np.flatnonzero(r == 0)[:common]) for r in (poles, zeros))
    gain = _gain(model, poles, zeros)
    return scale * gain * np.atleast_1d(np.poly(zeros)).real, np.atleast_1d(np.poly(poles)).real


def _gain(model: Explicit, poles: Array, zeros: Array) -> float:
    """Match the gain at points near and far. That they agree also proves the roots right."""
    radii = np.array([max(1.3 * largest(poles - 1), 1e-3), 0.13, 0.71, 1.9])
    points = (1 + np.outer(radii, np.exp([1.1j, 1.7j, 2.3j]))).ravel()
    factors = np.log(points[:, None] - poles).sum(axis=1) - np.log(points[:, None] - zeros).sum(
        axis=1
    )
    gains = np.array([value_at(model, point)[0, 0] for point in points]) * np.exp(factors)
    agreeing = (np.abs(gains[:, None] - gains) <= 1e-6 * np.abs(gains)).sum(axis=0)
    if agreeing.max() < 4:
        raise DescriptorError(
            "The roots of this transfer function are too sensitive for floating point. Use "
            "to_ss(), or evaluate the system itself."
        )
    return np.median(gains[agreeing == agreeing.max()].real)
