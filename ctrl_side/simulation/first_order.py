"""A long run of s(n+1) = step @ (s, w), cut into pieces as in `pieces`."""

import numpy as np

from ..linalg.matrices import Array, largest
from ..linalg.thresholds import CANCELLED


def states_in_pieces(
    step: Array, reading: Array, start: Array, signal: Array
) -> tuple[Array, Array] | None:
    """The last state, and reading @ (s, w) at each step. None unless the pieces meet."""
    size, (channels, traces, count) = len(step), signal.shape
    length = 2 ** round(np.log2(count) / 2 - 0.5)
    pieces, dtype = count // length + 1, np.result_type(step, start, signal)
    w = np.pad(signal, ((0, 0), (0, 0), (0, pieces * length - count)))
    w = np.ascontiguousarray(w.reshape(channels, traces * pieces, length).transpose(2, 0, 1))

    power, pulses = step[:, :size], step[:, size:]
    while pulses.shape[1] < length * channels:
        power, pulses = power @ power, np.hstack([power @ pulses, pulses])
    seams = np.empty((size, traces, pieces + 1), dtype)
    seams[..., 0], seams[..., 1:] = (
        start,
        (pulses @ w.reshape(-1, w.shape[2])).reshape(size, traces, -1),
    )
    for piece in range(pieces):
        seams[..., piece + 1] += power @ seams[..., piece]

    state = np.empty((size + channels, traces * pieces), dtype)
    state[:size], both = seams[..., :-1].reshape(size, -1), np.vstack([step, reading])
    values = np.empty((length, len(reading), traces * pieces), dtype)
    for within, drive in enumerate(w):
        if within == count % length:
            last = state[:size, pieces - 1 :: pieces].copy()
        state[size:] = drive
        state[:size], values[within] = np.split(both @ state, [size])
    ends = state[:size].reshape(size, traces, pieces)
    terms = np.abs(step) @ np.vstack([largest(seams, 2), largest(signal, 2)])
    if not (largest(ends - seams[..., 1:], 2) <= CANCELLED * terms).all():
        return None
    return last, values.transpose(1, 2, 0).reshape(len(reading), traces, -1)[..., :count]
