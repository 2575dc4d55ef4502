"""Operators and interconnections, with our systems, python-control's, arrays and numbers."""

import numbers
from dataclasses import replace
from typing import Any, Self

import control
import numpy as np
from scipy import sparse

from ..data.arguments import as_integer, as_numbers
from ..data.model import Model
from ..errors import DescriptorError, NotUniqueError, counted
from ..linalg.matrices import Array, dense
from ..linalg.thresholds import SAME_NUMBER
from ..lti import interconnect
from ..lti.foreign import foreign_model
from .base import Base
from .guard import with_guarded_methods

_GAINS = (numbers.Number, np.ndarray, list, tuple)
_SYSTEMS = (Base, control.StateSpace, control.TransferFunction)


@with_guarded_methods
class Connecting(Base):
    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> Self:
        """The loop u = r + sign · other(y). Algebraic loops are allowed."""
        if not _is_partner(other):
            raise DescriptorError(
                "feedback() takes a linear system, an array or a number; got a "
                f"{type(other).__name__}. For a designed Feedback, use its closed_loop."
            )
        backward = self._partner(other, (self.ninputs, self.noutputs), "feedback")
        model = interconnect.loop(self._model, backward, as_numbers(sign, "sign").item())
        parts = [self, other] if isinstance(backward, Model) else [self]
        return self._joined(model, parts, self, self, names)

    def inverse(self) -> Self:
        """The system from y to u. It is not causal if this one is strictly proper."""
        self._model.require_constant("inverse()")
        if self.ninputs != self.noutputs:
            raise DescriptorError(
                f"inverse() needs as many outputs as inputs; got shape {self.shape}."
            )
        names = {"inputs": self.output_labels, "outputs": self.input_labels}
        result = self._joined(interconnect.inverse(self._model), [self], None, None, names)
        if result._problem.plan().undetermined is not None:
            raise NotUniqueError(
                "This system has no inverse: its outputs do not determine its inputs."
            )
        return result

    def __neg__(self) -> Self:
        return self.__rmul__(-1)

    def __mul__(self, other: Any) -> Self:
        """`other` first, and then this system."""
        if not _is_partner(other):
            return NotImplemented
        first = self._partner(other, (self.ninputs, None), "a series connection")
        if isinstance(first, Model):
            return self._joined(interconnect.series(first, self._model), [other, self], other, self)
        return self._with_gains(interconnect.with_gains(self._model, None, first))

    def __rmul__(self, other: Any) -> Self:
        if not _is_partner(other):
            return NotImplemented
        second = self._partner(other, (None, self.noutputs), "a series connection")
        if isinstance(second, Model):
            return self._joined(
                interconnect.series(self._model, second), [self, other], self, other
            )
        return self._with_gains(interconnect.with_gains(self._model, second, None))

    def __add__(self, other: Any) -> Self:
        if not _is_partner(other):
            return NotImplemented
        if isinstance(other, numbers.Number) or getattr(other, "shape", None) == ():
            other = np.full(self.shape, other)  # python-control adds a number to every entry
        second = self._partner(other, self.shape, "a parallel connection")
        if isinstance(second, Model):
            return self._joined(
                interconnect.parallel(self._model, second), [self, other], self, None
            )
        return self._with_gains(interconnect.with_gains(self._model, None, None, second))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        if not _is_partner(other):
            return NotImplemented
        return self + -(other if isinstance(other, _SYSTEMS) else as_numbers(other, "The gain"))

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __truediv__(self, other: Any) -> Self:
        if not _is_partner(other):
            return NotImplemented
        divisor = self._partner(other, (self.ninputs, self.ninputs), "a division")
        if isinstance(divisor, Model):
            return self * self._from_model(divisor).inverse()
        try:
            return self * np.linalg.inv(divisor)
        except np.linalg.LinAlgError:
            raise DescriptorError("The divisor is singular.") from None

    def __rtruediv__(self, other: Any) -> Self:
        return self.inverse().__rmul__(other)

    def __pow__(self, power: Any) -> Self:
        count = as_integer(power, "The power")
        if count == 0:
            return self.__rmul__(0) + self._partner(1, self.shape, "a power")
        factor = result = self if count > 0 else self.inverse()
        for _ in range(abs(count) - 1):
            result = result * factor
        return result

    def _partner(
        self, other: Any, shape: tuple[int | None, int | None], purpose: str
    ) -> Model | Array:
        """`other` as a model or a gain, with `shape` = (outputs, inputs)."""
        self._model.require_constant(purpose.capitalize())
        if isinstance(other, Base):
            other._model.require_constant(purpose.capitalize())
            partner: Any = other._model
        elif isinstance(other, _SYSTEMS):
            partner = foreign_model(other)
        else:
            partner = dense(as_numbers(other, "The gain"))
            if partner.ndim == 0:
                partner = partner * np.eye(next(size for size in shape if size is not None))
            partner = np.atleast_2d(partner)
        if isinstance(partner, Model):
            own, theirs = self.dt, partner.dt
            if own is not True and theirs is not True and abs(own - theirs) > SAME_NUMBER * own:
                raise DescriptorError(f"The partner has dt = {theirs:g}; expected dt = {own:g}.")
            if partner.f is None:
                partner = replace(partner, n0=self.n0)
            elif self._model.f is not None and partner.n0 != self.n0:
                raise DescriptorError(f"The partner has n0 = {partner.n0}; expected {self.n0}.")
        found = (
            (partner.readout.size, partner.shape[2])
            if isinstance(partner, Model)
            else partner.shape
        )
        if len(found) != 2 or any(
            n not in (None, got) for n, got in zip(shape, found, strict=True)
        ):
            needs = [
                counted(n, kind)
                for n, kind in zip(shape, ("output", "input"), strict=True)
                if n is not None
            ]
            raise DescriptorError(
                f"The partner in {purpose} has shape {found}; expected {' and '.join(needs)}."
            )
        return partner

    def _with_gains(self, model: Model) -> Self:
        inputs = self.input_labels if model.source is self._model.source else None
        return self._from_model(model, states=self.state_labels, inputs=inputs)

    def _joined(
        self,
        model: Model,
        parts: list[Any],
        source: Any,
        sink: Any,
        names: dict[str, Any] | None = None,
    ) -> Self:
        """The unknowns are labelled by the part that they belong to."""
        labels = {
            "inputs": None if source is None else source.input_labels,
            "outputs": None if sink is None else sink.output_labels,
        }
        states = [
            f"{place}.{label}"
            for kind in ("state_labels", "input_labels")
            for place, part in zip(("first", "second"), parts, strict=False)
            for label in getattr(part, kind)
        ]
        if len(set(states)) == len(states) == model.shape[1]:
            labels["states"] = states
        unknown = (names or {}).keys() - {"name", "states", "inputs", "outputs"}
        if unknown:
            raise DescriptorError(f"Unknown keyword {min(unknown)!r}; expected a name or labels.")
        return self._from_model(model, **(labels | (names or {})))


def _is_partner(other: Any) -> bool:
    return isinstance(other, _GAINS + _SYSTEMS) or sparse.issparse(other)
