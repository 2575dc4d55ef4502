"""Advance a recurrence. Signals are (entry, trace, step)."""

from collections.abc import Callable

import numpy as np

from ..linalg.matrices import Array, Matrix, apply, held
from ..linalg.rank import clean_product
from ..structure.recurrence import Recurrence
from .pieces import advance_in_pieces
from .transition import increments_of, memory_of, transition_rows

_FEWEST_FOR_PIECES = 64


def advance(recurrence: Recurrence, pair: Array, gain: Matrix | None, signal: Array) -> Array:
    """y from `pair` = (y(0), y(1)), as (entry, trace, 2), under the drive gain @ signal."""
    if recurrence.solve is not None:
        return _by_solves(recurrence, pair, gain, signal)
    if recurrence.frame is not None:
        return _in_frame(recurrence, pair, gain, signal)
    explicit = recurrence.constant and recurrence.unforced is None
    if explicit and signal.shape[2] >= max(_FEWEST_FOR_PIECES, 3 * recurrence.size):
        result = advance_in_pieces(recurrence, pair, gain, signal)
        if result is not None:
            return result
    return step_by_step(recurrence, pair, gain, signal)


def _in_frame(recurrence: Recurrence, pair: Array, gain: Array | None, signal: Array) -> Array:
    assert recurrence.frame is not None
    to_user, from_user, inner = recurrence.frame
    start = clean_product(from_user, pair.reshape(len(pair), -1)).reshape(pair.shape)
    y = apply(
        to_user, advance(inner, start, from_user if gain is None else from_user @ gain, signal)
    )
    y[..., :2] = pair
    return y


def step_by_step(recurrence: Recurrence, pair: Array, gain: Array | None, signal: Array) -> Array:
    size, traces, count = recurrence.size, pair.shape[1], signal.shape[2]
    drive = signal if gain is None else apply(gain, signal)
    if recurrence.unforced is not None:
        unforced = recurrence.unforced
        dtype = np.result_type(recurrence.phi0, pair, drive)
        return _in_increments(pair, count, dtype, lambda y, v, k: unforced(y, v) + drive[..., k])
    memory = memory_of(recurrence)
    rows = transition_rows(recurrence, memory, count)
    state = np.zeros((count + 2, 2 * size, traces), np.result_type(rows, pair, drive))
    state[0], state[1:-1, size:] = increments_of(pair, memory), drive.transpose(2, 0, 1)
    matrices = np.empty((len(rows), 2 * size, 2 * size), state.dtype)
    matrices[:, :size], matrices[:, size:] = np.hstack([np.diag(memory), np.eye(size)]), rows
    if len(rows) == 1:
        matrices = np.broadcast_to(matrices, (count, 2 * size, 2 * size))
    for matrix, now, following in zip(held(matrices, count), state, state[1:], strict=False):
        following += matrix @ now
    state[-1, :size] = memory[:, None] * state[-2, :size] + state[-2, size:]
    state[1, :size] = pair[..., 1]
    return np.ascontiguousarray(state[:, :size].transpose(1, 2, 0))


def _by_solves(recurrence: Recurrence, pair: Array, gain: Matrix | None, signal: Array) -> Array:
    solve, phi0, drift = recurrence.solve, recurrence.phi0, recurrence.drift
    assert solve is not None

    def following(y: Array, v: Array, step: int) -> Array:
        drive = signal[..., step] if gain is None else gain @ signal[..., step]
        return solve(drift @ y - phi0 @ v + drive)

    types = [phi0.dtype, pair, signal, *([] if gain is None else [gain.dtype])]
    return _in_increments(pair, signal.shape[2], np.result_type(*types), following)


def _in_increments(
    pair: Array, count: int, dtype: np.dtype, following: Callable[[Array, Array, int], Array]
) -> Array:
    y = np.empty((count + 2, *pair.shape[:2]), dtype)
    y[:2] = pair.transpose(2, 0, 1)
    increment = y[1] - y[0]
    for step in range(count):
        increment = following(y[step + 1], increment, step)
        np.add(y[step + 1], increment, out=y[step + 2])
    return np.ascontiguousarray(y.transpose(1, 2, 0))
