"""Interconnections of a continuous model, which go through its state-space form."""

from abc import ABC, abstractmethod
from typing import TypeAlias, Unpack

import control

from ..arguments.kinds import MatrixLike
from .shared import Names

Operand: TypeAlias = control.LTI | MatrixLike


class ExplicitAlgebra(ABC):
    """Each result is a `control.StateSpace`."""

    @abstractmethod
    def to_ss(self) -> control.StateSpace: ...

    def feedback(
        self, other: Operand = 1, sign: float = -1, **names: Unpack[Names]
    ) -> control.StateSpace:
        """`control.feedback` of `to_ss()`. So too for +, -, * and /."""
        return control.feedback(self.to_ss(), _explicit(other), sign, **names)

    def __neg__(self) -> control.StateSpace:
        return -self.to_ss()

    def __add__(self, other: Operand) -> control.StateSpace:
        return self.to_ss() + _explicit(other)

    __radd__ = __add__

    def __sub__(self, other: Operand) -> control.StateSpace:
        return self.to_ss() - _explicit(other)

    def __rsub__(self, other: Operand) -> control.StateSpace:
        return -self.to_ss() + other

    def __mul__(self, other: Operand) -> control.StateSpace:
        return self.to_ss() * _explicit(other)

    def __rmul__(self, other: Operand) -> control.StateSpace:
        return self.to_ss().__rmul__(other)

    def __truediv__(self, other: Operand) -> control.StateSpace:
        return self.to_ss() / _explicit(other)


def _explicit(other: Operand) -> Operand:
    return other.to_ss() if isinstance(other, ExplicitAlgebra) else other
