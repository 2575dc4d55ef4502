"""Minimal parts and zeros of an equilibrated explicit model. Slycot does the staircases."""

import numpy as np
from scipy.linalg import eigvals
from slycot import ab08nd

from ..linalg.matrices import Array, largest
from ..linalg.rank import without_noise
from ..linalg.scaling import reciprocal_power_of_two
from .modes import balancing, even_scales, rate_of, split_reachable
from .realization import Explicit


def entry(model: Explicit, output: int, input: int) -> Explicit:
    rows, columns = slice(output, output + 1), slice(input, input + 1)
    return Explicit(model.delta, model.B[:, columns], model.C[rows], model.D[:, rows, columns])


def minimal(model: Explicit, tol: float) -> tuple[Explicit, Array, Array]:
    """The minimal model, the map to its state, and the map to what is seen but out of reach."""
    seen = split_reachable(model.delta.T, model.C.T, tol)
    to_seen = seen.basis.T
    B = without_noise(to_seen @ model.B, largest(to_seen * largest(model.B, 1)), tol / 100)
    part = split_reachable(seen.delta.T, B, tol)
    result = Explicit(part.delta, part.inputs, seen.inputs.T @ part.basis, model.D)
    lost = to_seen - part.basis @ part.coordinates @ to_seen
    return result, part.coordinates @ to_seen, without_noise(lost, largest(to_seen), tol)


def state_scaling(delta: Array, B: Array, C: Array) -> Array:
    """Powers of two for the state that even out delta, B and C together."""
    own = balancing(delta)
    into, out = largest(B, 1) / own, largest(C, 0) * own
    if into.any() and out.any():
        own = own / reciprocal_power_of_two(np.sqrt(into.max() / out.max()))
    whole = np.block(
        [
            [np.abs(delta) * own / own[:, None], (largest(B, 1) / own)[:, None]],
            [(largest(C, 0) * own)[None], np.zeros((1, 1))],
        ]
    )
    scale = even_scales(whole)
    return own * scale[:-1] / scale[-1]


def invariant_zeros(model: Explicit, tol: float) -> Array:
    delta, B, C, D = _proper(model)
    (size, inputs), outputs = B.shape, len(C)
    if size == 0 or inputs == 0:
        return np.zeros(0, complex)
    scale = balancing(delta)
    delta, B, C = delta * scale / scale[:, None], B / scale[:, None], C * scale
    rate = rate_of(delta)
    columns = reciprocal_power_of_two(largest(B / rate, 0))
    rows = reciprocal_power_of_two(largest(np.hstack([C, D * columns]), 1))[:, None]
    pencil = (delta / rate, B * columns / rate, C * rows, D * rows * columns)
    work = 4 * (size + inputs + outputs) + 3 * max(inputs, outputs)
    result = ab08nd(size, inputs, outputs, *pencil, tol=tol, ldwork=work)
    count, left, right = result[0], result[8], result[9]
    if count == 0:
        return np.zeros(0, complex)
    zeros = 1 + rate * eigvals(left[:count, :count], right[:count, :count])
    return without_noise(zeros, 1.0)


def _proper(model: Explicit) -> tuple[Array, Array, Array, Array]:
    """A model with the same zeros and no polynomial part: its input is the latest u(n+k)."""
    ahead, (size, p) = len(model.D) - 1, model.B.shape
    if ahead == 0:
        return model.delta, model.B, model.C, model.D[0]
    chain = ahead * p
    top = np.hstack([model.delta, model.B, np.zeros((size, chain))])
    shifting = np.eye(chain, size + chain + p, size + p) - np.eye(chain, size + chain + p, size)
    whole = np.vstack([top, shifting])
    return whole[:, :-p], whole[:, -p:], np.hstack([model.C, *model.D[:-1]]), model.D[-1]


def value_at(model: Explicit, point: complex) -> Array:
    state = np.linalg.solve((point - 1) * np.eye(len(model.delta)) - model.delta, model.B)
    return model.C @ state + np.polynomial.polynomial.polyval(point, model.D)
