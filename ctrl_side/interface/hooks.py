"""The places where python-control gives a foreign system no say."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from types import FunctionType

import control

from ..errors import AccuracyWarning, warn
from ..linalg.matrices import Array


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
    """An update or output function whose first two steps belong to the start.

    `control.linearize` and `find_operating_point` evaluate at t = 0, and want an ordinary step.
    """

    function: Callable[[float, Array, Array, bool], Array]
    first: int
    dt: float

    def __call__(self, time: float, state: Array, u: Array, params: object = None) -> Array:
        ordinary = round(time / self.dt) < self.first + 2 and _called_from(
            control.NonlinearIOSystem.linearize, control.find_operating_point
        )
        time = max(time, self.first * self.dt) if ordinary else time
        return self.function(time, state, u, ordinary)


def _called_from(*functions: FunctionType) -> bool:
    frame = inspect.currentframe()
    while frame is not None and all(frame.f_code is not X.__code__ for X in functions):
        frame = frame.f_back
    return frame is not None
