"""Collect states, outputs and applied inputs."""

from dataclasses import dataclass

import numpy as np

from ..equations.coefficients import Gains
from ..errors import OverflowWarning, listing, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, apply
from ..structure.problem import Problem
from .forcing import Forcing
from .residual import Residual, peaks_of


@dataclass(frozen=True)
class Trajectory:
    """Signals are (entry, trace, sample)."""

    states: Array | None
    outputs: Array
    inputs: Array
    residual: float


class Recorder:
    """Takes x in chunks that overlap by two samples."""

    def __init__(self, plant: Problem, forcing: Forcing, gains: Gains | None) -> None:
        self.plant, self.forcing, self.gains = plant, forcing, gains
        request, readout = forcing.request, plant.model.readout
        self.first, self.samples = request.first, request.samples
        _, d, p = plant.model.shape
        self._plain = readout.is_identity
        shared = self._plain and request.keep_states
        channels = d * request.keep_states + readout.size * (not shared) + p
        require_memory(
            8.0 * channels * request.traces * self.samples,
            f"A result of {channels} signals × {request.traces * self.samples} samples",
            "Pass states=False and choose the outputs with Cp, or simulate fewer steps.",
        )
        self._residual = Residual(plant, forcing)
        self.inputs = forcing.inputs(0, self.samples + 2).copy()
        self._kept: dict[str, Array] = {}
        self._overflowed = False

    def add_to_inputs(self, sample: int, added: Array) -> None:
        self.set_inputs(sample, self.forcing.inputs(sample, added.shape[2]) + added)

    def set_inputs(self, sample: int, values: Array) -> None:
        self.inputs = self.inputs.astype(np.result_type(self.inputs, values), copy=False)
        self.inputs[..., sample : sample + values.shape[2]] = values

    def record(self, offset: int, x: Array, last: bool) -> None:
        count = self.samples - offset if last else x.shape[2] - 2
        model, step = self.plant.model, self.first + offset
        if self.gains is not None:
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
        outputs = self._kept["outputs"]
        states = self._kept.get("states", outputs) if self.forcing.request.keep_states else None
        return Trajectory(states, outputs, self.inputs[..., : self.samples], self._residual.value)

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
        peaks = peaks_of(x)
        if not np.isfinite(peaks).all():
            x = x[..., : self._report_overflow(offset, x)]
            peaks = peaks_of(x)
        self._residual.add(offset, x, peaks, self.inputs)

    def _report_overflow(self, offset: int, x: Array) -> int:
        finite = np.asarray(np.isfinite(x).all(axis=1))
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
