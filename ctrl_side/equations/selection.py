"""A model between some of its outputs and some of its inputs."""

from dataclasses import dataclass, replace
from functools import partial

from ..linalg.matrices import identity
from .coefficients import Coefficient
from .derived import columns_of, combined, rows_of
from .model import Model, Readout, constant_source
from .sources import Equations, Source


def between(model: Model, outputs: list[int], inputs: list[int]) -> Model:
    readout, (_, d, p) = model.readout, model.shape
    Cp = readout.Cp or Coefficient.of("Cp", identity(d, model.is_sparse))
    Du = readout.Du and combined("Du", partial(columns_of, inputs), readout.Du)
    parts = (
        c and combined(c.name, partial(rows_of, outputs), c)
        for c in (Cp, readout.Cv, Du, readout.steady)
    )
    model = replace(model, readout=Readout(len(outputs), *parts))
    if inputs == list(range(p)):
        return model
    source: Source = _FewerInputs(model.source, inputs)
    if model.source.constant:
        pencil, D = model.matrices()
        source = constant_source(pencil, columns_of(inputs, D))
    return replace(model, source=source, origin=None)


@dataclass(frozen=True)
class _FewerInputs:
    plant: Source
    inputs: list[int]
    constant: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.plant.shape[:2], len(self.inputs)

    @property
    def end(self) -> int | None:
        return self.plant.end

    @property
    def varying_rows(self) -> int:
        return self.plant.varying_rows

    def window(self, first: int, count: int) -> Equations:
        plant = self.plant.window(first, count)
        return replace(plant, D=columns_of(self.inputs, plant.D))
