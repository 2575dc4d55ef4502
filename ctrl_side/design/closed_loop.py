"""A model under the feedback u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..equations.coefficients import Coefficient, Gains, earliest_end, windows
from ..equations.derived import beside, combined, plus_product
from ..equations.input_copy import with_input_copy
from ..equations.model import Model, Readout
from ..equations.sources import Equations, Source, SparseEquations
from ..linalg.matrices import identity, zeros


def closed_model(model: Model, gains: Gains) -> Model:
    if all(gain.is_zero for gain in gains):
        return model
    readout, (_, d, p) = model.readout, model.shape
    if readout.Du is not None and model.shift:
        # The output needs u(n), which the feedback computed from samples before x(n).
        nothing = Coefficient.of("", np.zeros((p, p)))
        F1, F0 = (combined(gain.name, beside, gain, nothing) for gain in gains)
        return closed_model(with_input_copy(model), (F1, F0))
    if readout.Du is not None:
        Cp = readout.Cp or Coefficient.of("Cp", identity(d, model.is_sparse))
        Cv = readout.Cv or Coefficient.of("Cv", zeros(readout.size, d, model.is_sparse))
        Cp = combined("Cp", plus_product, Cp, readout.Du, gains[1])
        Cv = combined("Cv", plus_product, Cv, readout.Du, gains[0])
        readout = Readout(readout.size, Cp, None if Cv.is_zero else Cv, readout.Du)
    source, horizon = _closed_source(model.source, gains), model.horizon
    if source.end is not None:
        horizon = min(horizon or source.end - model.n0, source.end - model.n0)
    origin = model.origin and model.origin.closed(gains)
    return replace(model, source=source, readout=readout, horizon=horizon, origin=origin)


def _closed_source(plant: Source, gains: Gains) -> Source:
    closed = _ClosedSource(plant, gains)
    if not (plant.constant and all(gain.constant for gain in gains)):
        return closed
    if not isinstance(plant, SparseEquations):
        return replace(closed.window(0, 1), constant=True)
    F1, F0 = (gain.matrix(True) for gain in gains)
    if plant.gains is not None:
        F1, F0 = F1 + plant.gains[0], F0 + plant.gains[1]
    reach = np.diff(sparse.csc_array(plant.D).indptr).astype(float)
    fill = reach @ (np.diff(F1.indptr) + np.diff(F0.indptr))
    if fill > 4 * plant.shape[1]:
        return replace(plant, gains=(F1, F0))
    return SparseEquations(plant.pencil.fed(plant.D, F1, F0), plant.D)


@dataclass(frozen=True)
class _ClosedSource:
    plant: Source
    gains: Gains
    constant: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.plant.shape

    @property
    def end(self) -> int | None:
        return earliest_end(self.plant.end, *(gain.end for gain in self.gains))

    @property
    def varying_rows(self) -> int:
        return self.plant.varying_rows

    def window(self, first: int, count: int) -> Equations:
        plant = self.plant.window(first, count)
        pencil = plant.pencil.fed(plant.D, *windows(self.gains, first, count))
        return Equations.broadcast(pencil, plant.D, False, first)
