"""Cut N steps into about √N pieces, and advance all pieces together by matrix products.

A first pass finds what the forcing adds over each piece. A power of the transition matrix then
carries the state from seam to seam, and a second pass fills the pieces in.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..linalg.matrices import Array
from ..linalg.thresholds import DEFAULT_TOL
from ..structure.recurrence import Recurrence
from .transition import increments_of, memory_of, transition_rows


@dataclass(frozen=True)
class _Transition:
    """The state (y(n), y(n+1) - memory y(n)) advances by `matrix`."""

    memory: Array  # a column: 1 for the entries that carry over, else 0
    matrix: Array
    power: Array  # over one piece
    pulses: Array | None  # the state at the end of a piece, for each sample and channel


def advance_in_pieces(
    recurrence: Recurrence, pair: Array, gain: Array | None, signal: Array
) -> Array | None:
    """None if the pieces do not meet at their seams to rounding, or if anything overflows."""
    size, (channels, traces, count) = recurrence.size, signal.shape
    doublings = round(np.log2(count) / 2 - 0.5)
    length = 2**doublings
    pieces = -(-(count + 2) // length)
    transition = _transition(recurrence, gain, doublings, count)
    if not np.isfinite(transition.power).all():
        return None
    update = (
        transition.matrix[size:] if gain is None else np.hstack([transition.matrix[size:], gain])
    )
    dtype = np.result_type(update, pair, signal)

    padded = np.zeros((channels, traces, pieces * length), dtype)
    padded[..., :count] = signal
    by_step = padded.reshape(channels, traces * pieces, length).transpose(2, 0, 1).copy()
    update = update.astype(dtype, copy=False)
    if transition.pulses is None:
        rest = np.zeros((2 * size, traces * pieces), dtype)
        forced = _sweep(update, transition.memory, rest, by_step)
    else:
        forced = transition.pulses @ by_step.reshape(length * channels, traces * pieces)

    seams = np.empty((pieces + 1, 2 * size, traces), dtype)
    seams[0] = increments_of(pair, transition.memory[:, 0])
    seams[1:] = forced.reshape(2 * size, traces, pieces).transpose(2, 0, 1)
    for earlier, later in pairwise(seams):
        later += transition.power @ earlier
    seams = seams.transpose(1, 2, 0)

    y = np.empty((size, length, traces * pieces), dtype)
    ends = _sweep(update, transition.memory, seams[..., :-1].reshape(2 * size, -1), by_step, y)
    units = np.tile(recurrence.units, 2)[:, None, None]
    mismatch = (np.abs(ends.reshape(2 * size, traces, pieces) - seams[..., 1:]) / units).max(axis=0)
    reached = np.maximum.accumulate((np.abs(seams) / units).max(axis=0), axis=1)[:, 1:]
    if not (np.isfinite(reached).all() and (mismatch <= DEFAULT_TOL * reached).all()):
        return None
    for entry in y:  # into time order, in place: fresh memory costs more than the copying
        entry.ravel()[:] = entry.T.flatten()
    result = y.reshape(size, traces, -1)[..., : count + 2]
    result[..., :2] = pair
    return result


def _sweep(
    update: Array, memory: Array, start: Array, by_step: Array, record: Array | None = None
) -> Array:
    """Advance every piece from its column of `start`, and return the final states."""
    size, through_gain = len(update), update.shape[1] > len(start)
    state, following = np.empty((2, update.shape[1], start.shape[1]), start.dtype)
    state[: 2 * size] = start
    forgetful = np.flatnonzero(memory == 0)
    for step, drive in enumerate(by_step):
        y, increment = state[:size], state[size : 2 * size]
        if record is not None:
            record[:, step] = y
        if through_gain:
            state[2 * size :] = drive
        np.matmul(update, state, out=following[size : 2 * size])
        if len(drive) and not through_gain:
            following[size:] += drive
        np.add(y, increment, out=following[:size])
        if len(forgetful):
            following[forgetful] = increment[forgetful]
        state, following = following, state
    return state[: 2 * size]


def _transition(
    recurrence: Recurrence, gain: Array | None, doublings: int, count: int
) -> _Transition:
    key = ("transition", doublings, gain is None)
    if key in recurrence.cache:
        return recurrence.cache[key]
    memory, size = memory_of(recurrence), recurrence.size
    carrying = np.hstack([np.diag(memory), np.eye(size)])
    matrix = np.vstack([carrying, transition_rows(recurrence, memory)[0]])
    gain = np.eye(size) if gain is None else gain
    worthwhile = size <= 16 or 2 ** (doublings + 1) * gain.shape[1] <= count
    power, pulses = matrix, np.vstack([np.zeros(gain.shape), gain]) if worthwhile else None
    for _ in range(doublings):
        if pulses is not None:
            pulses = np.hstack([power @ pulses, pulses])
        power = power @ power
    recurrence.cache[key] = _Transition(memory[:, None], matrix, power, pulses)
    return recurrence.cache[key]
