"""The same equations with time running backward."""

from dataclasses import dataclass, replace

from ..linalg.matrices import Array
from .coefficients import Coefficient, Sampler
from .input_copy import with_input_copy
from .model import Model, Readout, constant_source
from .signals import ReversedSignal
from .sources import Equations, Source


def reversed_model(model: Model) -> Model:
    """With H equations, the new x(n0 + k) is the old x(n0 + H + 1 - k)."""
    if model.readout.Cv is not None and model.readout.Du is not None:
        model = with_input_copy(model)
    f, n0, readout, steps = model.f, model.n0, model.readout, model.horizon
    if not (model.source.constant and readout.constant and (f is None or f.constant)):
        if steps is None and model.source.constant and f is not None and f.end is not None:
            steps = f.end - n0
        steps = steps or model.require_horizon("reversed()")
        if f is not None and not f.constant:
            f.window(n0 + steps - 1, 1)
            f = ReversedSignal(f, n0, n0 + steps)
    source: Source
    if model.source.constant:
        pencil, D = model.matrices()
        source = constant_source(pencil.reversed(), D)
    else:
        forward = model.source.window(n0, steps or 1)
        pencil = forward.pencil.reversed().map(lambda stack: stack[::-1])
        source = Equations(pencil, forward.D[::-1], False, n0)

    # An output that reads two samples is dated by the one that now comes first.
    Cp, Cv = (readout.Cp, None) if readout.Cv is None else (readout.Cv, readout.Cp)
    mirror = 2 * n0 + (steps or 0) + (readout.Cv is None)
    readout = Readout(readout.size, *(_mirrored(c, mirror) for c in (Cp, Cv, readout.Du)))
    return replace(model, source=source, f=f, readout=readout, shift=2 - model.shift, origin=None)


@dataclass(frozen=True)
class _Mirror:
    coefficient: Coefficient
    centre: int

    def __call__(self, step: int) -> Array:
        return self.coefficient.window(self.centre - step, 1)[0]


def _mirrored(coefficient: Coefficient | None, centre: int) -> Coefficient | None:
    if coefficient is None or coefficient.constant:
        return coefficient
    return replace(coefficient, value=Sampler(coefficient.name, _Mirror(coefficient, centre)))
