"""Collect states, outputs and applied inputs, and check them in the user's own equations."""

from dataclasses import dataclass

import numpy as np

from ..data.coefficients import Coefficient
from ..errors import NoSolutionError, OverflowWarning, listing, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, Matrix, apply, held
from ..structure.problem import Problem
from .forcing import Forcing, coefficient_matrices

_WORST_RESIDUAL = 1e-7

Gains = tuple[Coefficient, Coefficient]


@dataclass(frozen=True)
class Trajectory:
    """Signals are (entry, trace, sample)."""

    states: Array | None
    outputs: Array
    inputs: Array
    residual: float


def _peaks(signal: Array) -> Array:
    """The largest modulus over time, without a temporary copy if the signal is real."""
    if np.iscomplexobj(signal):
        return np.abs(signal).max(axis=2, initial=0.0)
    return np.maximum(signal.max(axis=2, initial=0.0), -signal.min(axis=2, initial=0.0))


class Recorder:
    """Takes x in chunks that overlap by two samples."""

    def __init__(self, plant: Problem, forcing: Forcing, gains: Gains | None) -> None:
        self.plant, self.forcing, self.gains = plant, forcing, gains
        request, readout = forcing.request, plant.model.readout
        self.first, self.samples = request.first, request.samples
        _, d, p = plant.model.shape
        self._plain = readout.Cp is None and readout.Cv is None and readout.Du is None
        shared = self._plain and request.keep_states
        channels = d * request.keep_states + readout.size * (not shared) + p
        require_memory(
            8.0 * channels * request.traces * self.samples,
            f"A result of {channels} signals × {request.traces * self.samples} samples",
            "Pass states=False and choose the outputs with Cp, or simulate fewer steps.",
        )
        self._matrices = coefficient_matrices(plant, self.first, forcing.span)
        self.inputs = forcing.inputs(0, self.samples + 2).copy()
        self._kept: dict[str, Array] = {}
        self._scale = self._scale_of_data()
        self._worst = (0.0, 0, 0)
        self._overflowed = False

    def add_to_inputs(self, sample: int, added: Array) -> None:
        self.inputs = self.inputs.astype(np.result_type(self.inputs, added), copy=False)
        part = slice(sample, sample + added.shape[2])
        self.inputs[..., part] = self.forcing.inputs(sample, added.shape[2]) + added

    def record(self, offset: int, x: Array, last: bool) -> None:
        count = self.samples - offset if last else x.shape[2] - 2
        model, step = self.plant.model, self.first + offset
        if self.gains is not None and x.shape[2] > 1:
            F1, F0 = (gain.over(step, x.shape[2] - 1) for gain in self.gains)
            self.add_to_inputs(offset + model.shift, apply(F1, x[..., 1:]) + apply(F0, x[..., :-1]))
        self._check(offset, x)
        states, readout = x[..., :count], model.readout
        outputs = states if readout.Cp is None else apply(readout.Cp.over(step, count), states)
        for matrix, signal in ((readout.Cv, x[..., 1:]), (readout.Du, self.inputs[..., offset:])):
            if matrix is not None:
                outputs = outputs + apply(matrix.over(step, count), signal[..., :count])
        self._keep("outputs", offset, outputs)
        if self.forcing.request.keep_states and not self._plain:
            self._keep("states", offset, states)

    def finish(self) -> Trajectory:
        residual, equation, step = self._worst
        if residual > max(_WORST_RESIDUAL, 100 * self.plant.model.tol):
            raise NoSolutionError(
                f"No solution was found: at step n = {step}, equation {equation} is off by "
                f"{residual:.2g} of its scale. Either later equations contradict this start, or "
                "the system is too near to one of another structure; see analyze() and tol."
            )
        outputs = self._kept["outputs"]
        states = self._kept.get("states", outputs) if self.forcing.request.keep_states else None
        return Trajectory(states, outputs, self.inputs[..., : self.samples], residual)

    def _scale_of_data(self) -> Array:
        """A trajectory may be pure rounding, left over from a start or inputs of ordinary size."""
        request, plan, D = self.forcing.request, self.forcing.plan, abs(self._matrices[3])
        factors = plan.row_factors[:, : D.shape[-2]]
        if D.ndim == 3:
            D, factors = (D * held(factors, len(D))[..., None]).max(axis=0), np.ones((1, 1))
        sizes = [factors.T * (D @ _peaks(request.inputs))]
        for part in (request.start.x0, request.start.x1, request.start.position):
            if part is not None:
                sizes.append(np.abs(part) / plan.recurrence.units[: len(part), None])
        return np.fmax.reduce(np.vstack(sizes), axis=0)

    def _keep(self, name: str, offset: int, signal: Array) -> None:
        if signal.shape[2] == self.samples:
            self._kept[name] = signal
            return
        if name not in self._kept:
            self._kept[name] = np.empty((*signal.shape[:2], self.samples), signal.dtype)
        kept = self._kept[name]
        self._kept[name] = kept = kept.astype(np.result_type(kept, signal), copy=False)
        kept[..., offset : offset + signal.shape[2]] = signal

    def _check(self, offset: int, x: Array) -> None:
        """The residual is relative to the largest equilibrated value in its trace so far."""
        peaks = _peaks(x)
        overflow = not np.isfinite(peaks).all()
        if overflow:
            x = x[..., : self._report_overflow(offset, x)]
            peaks = _peaks(x)
        count, plan = x.shape[2] - 2, self.forcing.plan
        if count < 1:
            return
        m, d, _ = self.plant.model.shape

        def part(matrix: Matrix) -> Matrix:
            if matrix.ndim == 2 or len(matrix) == 1:
                return matrix
            return held(matrix, max(len(matrix), offset + count))[offset : offset + count]

        factors = part(plan.row_factors[:, :m, None])[..., 0].T[:, None]

        def scaled_peaks(signal: Array) -> Array:
            if factors.shape[2] == 1:
                return _peaks(signal) * factors[..., 0]
            return _peaks(signal * factors)

        A, B, C, D = map(part, self._matrices)
        errors = apply(D, self.inputs[..., offset + self.plant.model.shift :][..., :count])
        f = self.forcing.f(offset, count)
        if f is not None:
            errors = errors - f[:m]
        sizes = peaks / plan.recurrence.units[:d, None]
        self._scale = np.fmax(self._scale, (self.forcing.f_peaks[:m] * factors.min(axis=(1, 2))).max())
        self._scale = np.fmax(self._scale, np.fmax.reduce(sizes, axis=0))
        errors = errors.astype(np.result_type(errors, x), copy=False)
        for shift, matrix in enumerate((C, B, A)):
            errors += apply(matrix, x[..., shift : shift + count])
        if overflow or not np.isfinite(errors.sum()):
            errors[~np.isfinite(errors)] = 0
        relative = scaled_peaks(errors) / np.where(self._scale > 0, self._scale, 1.0)
        equation, trace = np.unravel_index(np.nan_to_num(relative).argmax(), relative.shape)
        if relative[equation, trace] > self._worst[0]:
            index = np.abs(errors[equation, trace] * factors[equation, 0]).argmax()
            step = self.first + offset + int(index)
            self._worst = (float(relative[equation, trace]), int(equation), step)

    def _report_overflow(self, offset: int, x: Array) -> int:
        finite = np.isfinite(x).all(axis=1)
        index = int(finite.all(axis=0).argmin())
        if not self._overflowed and offset + index < self.samples:
            self._overflowed = True
            warn(
                f"The trajectory overflows at step n = {self.first + offset + index}, in "
                f"{listing(self.plant.names(~finite[:, index]))}. Values from there on are "
                "infinite or NaN. The system is probably unstable.",
                OverflowWarning,
            )
        return index
