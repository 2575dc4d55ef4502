"""The periodic solution of a constant recurrence, one harmonic at a time.

The FFT turns the recurrence into one linear system for each frequency. All of them share the Schur
form of the step, in which each is triangular (after Laub, "Efficient multivariable frequency
response computations", 1981).
"""

import numpy as np
from scipy import fft
from scipy.linalg import schur

from ..linalg.limits import require_memory
from ..linalg.matrices import Array, adjoint, apply, max_abs, probe
from ..linalg.scaling import balance_similarity
from ..linalg.thresholds import ACCURATE, safely_nonzero
from ..structure.recurrence import Recurrence
from .forcing import Forcing, multiplied_out

_VALUES_PER_BLOCK = 2**13  # harmonics are solved in blocks, to bound the memory
_FEWEST_PER_BLOCK = 16


@np.errstate(all="ignore")  # a resonance divides by zero
def periodic_by_harmonics(forcing: Forcing, period: int, tol: float) -> Array | None:
    """Return one period of the recurrence's y, as (entry, trace, sample).

    None means that the period may resonate, within `tol`, or that refinement does not confirm the
    result. Ranks must then decide.
    """
    size, traces = forcing.recurrence.size, forcing.request.traces
    needed = 32.0 * size * traces * period + 400.0 * size**2
    require_memory(needed, f"Solving {period} steps at once", "Take fewer steps.")
    gain, signal = forcing.drive(0, period)
    step = _TriangularStep(forcing.recurrence)
    data = (step.drift, step.phi0, gain, signal)
    is_real = all(np.isrealobj(X) for X in data if X is not None)
    spectrum = fft.rfft(signal) if is_real else fft.fft(signal)
    frequencies = fft.rfftfreq(period) if is_real else fft.fftfreq(period)
    offsets = np.expm1(2j * np.pi * frequencies)

    units = forcing.recurrence.units[:, None, None]
    y = np.empty((size, *spectrum.shape[1:]), complex)
    peaks, corrections, pulse_response = np.zeros(traces), np.zeros(traces), 0.0
    length = max(_VALUES_PER_BLOCK // (size * traces), _FEWEST_PER_BLOCK)
    for begin in range(0, len(offsets), length):
        block = slice(begin, begin + length)
        drive = multiplied_out(gain, spectrum[..., block]) / units
        found, gains = step.solve_with_gains(offsets[block], drive)
        correction = step.solve(offsets[block], step.residual(offsets[block], found, drive))
        y[..., block] = (found + correction) * units
        peaks = np.maximum(peaks, max_abs(found, (0, 2)))
        corrections = np.maximum(corrections, max_abs(correction, (0, 2)))
        # The mean gain bounds the periodic response to a pulse, which a resonance makes infinite.
        pulse_response += gains.sum() / len(offsets)
    if not (pulse_response * safely_nonzero(tol) < 1 and (corrections <= ACCURATE * peaks).all()):
        return None
    return np.asarray(fft.irfft(y, period) if is_real else fft.ifft(y))


class _TriangularStep:
    """The increment of the state (y(n), y(n+1) - y(n)) / units, in its complex Schur form.

    A harmonic z^n is given by its offset z - 1, which keeps its digits at low frequencies. Signals
    are (entry, trace, harmonic).
    """

    def __init__(self, recurrence: Recurrence) -> None:
        size, ratios = recurrence.size, recurrence.units / recurrence.units[:, None]
        self.drift, self.phi0 = recurrence.drift[0] * ratios, recurrence.phi0[0] * ratios
        unit = np.eye(size)
        delta = np.block([[0 * unit, unit], [self.drift, self.drift - self.phi0 - unit]])
        scales = balance_similarity(delta)
        delta *= scales / scales[:, None]
        triangle, basis = _complex_schur(delta)
        self._triangle = triangle
        self._to_state = basis * scales[:, None]
        self._from_drive = adjoint(basis[size:]) / scales[size:]
        self._pulse = adjoint(basis) @ (probe(2 * size) / scales)

    def solve(self, offsets: Array, drive: Array) -> Array:
        """Return the harmonics of y under those of the drive."""
        solved = self._substitute(offsets, apply(self._from_drive, drive))
        return apply(self._to_state[: len(drive)], solved)

    def solve_with_gains(self, offsets: Array, drive: Array) -> tuple[Array, Array]:
        """Return the same, and for each harmonic the size of the state under a generic drive."""
        pulse = np.tile(self._pulse[:, None, None], len(offsets))
        solved = self._substitute(offsets, np.hstack([apply(self._from_drive, drive), pulse]))
        gains = np.linalg.norm(self._to_state @ solved[:, -1], axis=0)
        return apply(self._to_state[: len(drive)], solved[:, :-1]), gains

    def residual(self, offsets: Array, y: Array, drive: Array) -> Array:
        """Return the part of the drive that y does not account for, in the recurrence itself."""
        following = apply(self.drift, y) - offsets * y
        return drive + (1 + offsets) * following - offsets * apply(self.phi0, y)

    def _substitute(self, offsets: Array, right: Array) -> Array:
        """Solve (offset - triangle) s = right for all harmonics at once. `right` is overwritten."""
        rows = right.reshape(len(right), -1)
        offsets = np.tile(offsets, right.shape[1])
        for k in reversed(range(len(rows))):
            rows[k] += self._triangle[k, k + 1 :] @ rows[k + 1 :]
            rows[k] /= offsets - self._triangle[k, k]
        return rows.reshape(right.shape)


def _complex_schur(matrix: Array) -> tuple[Array, Array]:
    """Return the triangle and the basis, from the real Schur form if the matrix is real.

    An eigenvector of each 2 × 2 block gives the rotation that makes it triangular. SciPy's
    `rsf2csf` takes the blocks one by one, which costs more than the Schur form.
    """
    triangle, basis = (np.ascontiguousarray(X, complex) for X in schur(matrix))
    first = np.flatnonzero(triangle.diagonal(-1))
    second = first + 1
    # LAPACK's blocks are [[a, b], [c, a]] with b c < 0, so (√b, √c) is an eigenvector.
    upper, lower = np.sqrt(triangle[first, second]), np.sqrt(triangle[second, first])
    length = np.hypot(np.abs(upper), np.abs(lower))
    cosine, sine = upper / length, lower / length
    for X, c, s in (
        (basis, cosine, sine),
        (triangle, cosine, sine),
        (triangle.T, cosine.conj(), sine.conj()),
    ):
        left, right = X[:, first], X[:, second]
        X[:, first], X[:, second] = left * c + right * s, right * c.conj() - left * s.conj()
    return triangle, basis
