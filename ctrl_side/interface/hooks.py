"""The places where python-control gives a foreign system no say."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from types import FunctionType

import control

from ..errors import AccuracyWarning, warn
from ..linalg.matrices import Array

_CALLS_BETWEEN = 12


def let_divide(kind: type) -> None:
    """`TransferFunction / x` raises for an x that it does not know, and never asks x."""
    original = control.TransferFunction.__truediv__

    @wraps(original)
    def divide(self: control.TransferFunction, other: object) -> object:
        return NotImplemented if isinstance(other, kind) else original(self, other)

    control.TransferFunction.__truediv__ = divide


def warn_of_nyquist() -> None:
    """`control.nyquist_response` only ever evaluates us, so this is where it can be caught."""
    if _called_from(control.nyquist_response):
        warn(
            "control.nyquist_response leads its contour round poles only for its own classes, so "
            "its count may be wrong. Give it to_ss(), or use the nyquist_plot method.",
            AccuracyWarning,
        )


@dataclass(frozen=True)
class PastTheStart:
    """An update or output function whose first steps belong to the start.

    `control.linearize` evaluates at t = 0, and wants an ordinary step.
    """

    function: Callable[[float, Array, Array], Array]
    ordinary_from: float

    def __call__(self, time: float, state: Array, u: Array, params: object = None) -> Array:
        if time < self.ordinary_from and _called_from(control.NonlinearIOSystem.linearize):
            time = self.ordinary_from
        return self.function(time, state, u)


def _called_from(function: FunctionType) -> bool:
    frame = inspect.currentframe()
    for _ in range(_CALLS_BETWEEN):
        if frame is None or frame.f_code is function.__code__:
            return frame is not None
        frame = frame.f_back
    return False
