"""Coefficients and signals beyond their record: repeated with a period, or held."""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.matrices import Array
from .model import Model
from .signals import Signal
from .sources import Equations, Source


@dataclass(frozen=True)
class ExtendedSignal:
    original: Signal
    steps: range
    periodic: bool
    constant: bool = False
    end: None = None

    def window(self, first: int, count: int) -> Array:
        places, length = np.arange(count) + first - self.steps.start, len(self.steps)
        places = places % length if self.periodic else np.minimum(places, length - 1)
        begin, last = int(places.min()), int(places.max())
        return self.original.window(self.steps.start + begin, last - begin + 1)[:, places - begin]


@dataclass(frozen=True)
class _PeriodicSource:
    original: Source
    steps: range
    constant: bool = False
    end: None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.original.shape

    @property
    def varying_rows(self) -> int:
        return self.shape[0]

    def window(self, first: int, count: int) -> Equations:
        period = self.original.window(self.steps.start, len(self.steps))
        places = (np.arange(count) + first - self.steps.start) % len(self.steps)
        return Equations(period.pencil.map(lambda X: X[places]), period.D[places], False, first)


def periodic_model(model: Model, steps: range) -> Model:
    source = model.source if model.source.constant else _PeriodicSource(model.source, steps)
    f = model.f if model.f is None or model.f.constant else ExtendedSignal(model.f, steps, True)
    return replace(model, source=source, f=f)


def with_held_forcing(model: Model, steps: range) -> Model:
    """f keeps its last value past its own end, or else past these steps."""
    if model.f is None or model.f.constant:
        return model
    steps = steps if model.f.end is None else range(steps.start, max(model.f.end, steps.start + 1))
    return replace(model, f=ExtendedSignal(model.f, steps, False))
