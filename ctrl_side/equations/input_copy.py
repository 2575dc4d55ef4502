"""A model with its inputs repeated as unknowns, so that outputs can read them from x."""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.matrices import Matrix, assemble, identity, zeros
from .coefficients import Coefficient
from .derived import beside, combined
from .model import Model, Readout, constant_source
from .pencil import Pencil
from .signals import stacked
from .sources import Equations, Source


def with_input_copy(model: Model) -> Model:
    """The unknowns are (x, w) with w = u, and Du becomes part of Cp."""
    (m, d, p), readout = model.shape, model.readout
    source: Source = _CopyingSource(model.source, model.shift)
    if model.source.constant:
        source = constant_source(*_extended(*model.matrices(), model.shift, model.is_sparse))
    nothing = Coefficient.of("Du", zeros(readout.size, p, model.is_sparse))
    Cp = readout.Cp or Coefficient.of("Cp", identity(d, model.is_sparse))
    Cv = readout.Cv and combined("Cv", beside, readout.Cv, nothing)
    return replace(
        model,
        source=source,
        f=stacked((model.f, m), (None, p)),
        readout=Readout(readout.size, combined("Cp", beside, Cp, readout.Du or nothing), Cv),
        units=None,
        passive=None if model.passive is None else np.append(model.passive, np.ones(p, bool)),
    )


@dataclass(frozen=True)
class _CopyingSource:
    plant: Source
    shift: int
    constant: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        m, d, p = self.plant.shape
        return m + p, d + p, p

    @property
    def end(self) -> int | None:
        return self.plant.end

    @property
    def varying_rows(self) -> int:
        return self.shape[0]

    def window(self, first: int, count: int) -> Equations:
        plant = self.plant.window(first, count)
        return Equations(*_extended(plant.pencil, plant.D, self.shift, False), False, first)


def _extended(pencil: Pencil, D: Matrix, shift: int, as_sparse: bool) -> tuple[Pencil, Matrix]:
    unit = identity(D.shape[-1], as_sparse)
    blocks = [[pencil, None], [None, Pencil.power(unit, shift)]]
    return Pencil.block(blocks, as_sparse), assemble([[D], [-unit]], as_sparse)
