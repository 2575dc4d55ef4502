"""python-control's own `StateSpace` holds local functions, which pickle refuses."""

from collections.abc import Callable
from functools import partial

import control

from ..linalg.matrices import Array
from .shared import Names, state_space_of


class PicklableStateSpace(control.StateSpace):
    @classmethod
    def of(cls, system: control.StateSpace) -> "PicklableStateSpace":
        system.__class__ = cls
        return system

    def __reduce__(self) -> tuple[Callable[[], control.StateSpace], tuple[()]]:
        names: Names = {"name": self.name, "states": self.state_labels}
        names |= {"inputs": self.input_labels, "outputs": self.output_labels}
        return partial(_restored, (self.A, self.B, self.C, self.D), self.dt, names), ()


def _restored(matrices: tuple[Array, ...], dt: float | bool, names: Names) -> control.StateSpace:
    return PicklableStateSpace.of(state_space_of(matrices, dt, names))
