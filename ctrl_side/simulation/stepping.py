"""Advance a recurrence. Signals are (entry, trace, step)."""

import numpy as np

from ..linalg.matrices import Array, Matrix, apply, held
from ..structure.plan import Recurrence
from .pieces import advance_in_pieces

_FEWEST_FOR_PIECES = 64


def advance(recurrence: Recurrence, pair: Array, gain: Matrix | None, signal: Array) -> Array:
    """y from `pair` = (y(0), y(1)), as (entry, trace, 2), under the drive gain @ signal."""
    if recurrence.solve is not None:
        return _by_solves(recurrence, pair, gain, signal)
    explicit = recurrence.constant and recurrence.unforced is None
    if explicit and signal.shape[2] >= max(_FEWEST_FOR_PIECES, 3 * recurrence.size):
        result = advance_in_pieces(recurrence, pair, gain, signal)
        if result is not None:
            return result
    return step_by_step(recurrence, pair, gain, signal)


def step_by_step(recurrence: Recurrence, pair: Array, gain: Array | None, signal: Array) -> Array:
    size, traces, count = recurrence.size, pair.shape[1], signal.shape[2]
    phi = np.concatenate([recurrence.phi0, recurrence.phi1], axis=2)
    drive = signal if gain is None else apply(gain, signal)
    y = np.empty((count + 2, size, traces), np.result_type(phi, pair, drive))
    y[:2], y[2:] = pair.transpose(2, 0, 1), drive.transpose(2, 0, 1)
    phi = phi.astype(y.dtype, copy=False)
    phi = np.broadcast_to(phi, (count, size, 2 * size)) if len(phi) == 1 else held(phi, count)
    flat = y.reshape(-1, traces)
    for step, (matrix, following) in enumerate(zip(phi, y[2:], strict=True)):
        both = flat[step * size : (step + 2) * size]
        following += matrix @ both if recurrence.unforced is None else recurrence.unforced(both)
    return np.ascontiguousarray(y.transpose(1, 2, 0))


def _by_solves(recurrence: Recurrence, pair: Array, gain: Matrix | None, signal: Array) -> Array:
    assert recurrence.solve is not None
    phi0, phi1, count = recurrence.phi0, recurrence.phi1, signal.shape[2]
    types = [phi0.dtype, pair, signal, *([] if gain is None else [gain.dtype])]
    y = np.empty((count + 2, *pair.shape[:2]), np.result_type(*types))
    y[:2] = pair.transpose(2, 0, 1)
    for step in range(count):
        drive = signal[..., step] if gain is None else gain @ signal[..., step]
        y[step + 2] = recurrence.solve(phi0 @ y[step] + phi1 @ y[step + 1] + drive)
    return np.ascontiguousarray(y.transpose(1, 2, 0))
