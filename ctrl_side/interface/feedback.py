"""The result of a feedback design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.coefficients import Gains
from ..errors import DescriptorError
from ..linalg.matrices import Array
from ..linalg.thresholds import ROUNDING
from ..lti.poles import all_poles
from ..structure.analysis import DENSE_WORK
from ..structure.report import steps_named

_CONSERVED = (
    "That is the reachable part. Each velocity constraint also keeps Hv q at its starting value,\n"
    "a pole at z = 1 that no input moves."
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Feedback:
    """The law u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s). Print it to see whether it stabilizes.

    Attributes
    ----------
    F1, F0 : ndarray
        Read-only gains of shape (p, d), or stacks with time first from n0.
    closed_loop : DescriptorSystem2
        The system with input r, in the reduced equations if the plant needs reducing.
    covers : range or None
        The steps that time-varying gains are for. None means all steps.
    """

    F1: Array
    F0: Array
    closed_loop: Any
    covers: range | None
    _gains: Gains  # time-varying ones go a few steps past `covers`, for the shifted equations
    _reachable_loop: Any = None  # without the poles that velocity constraints leave at z = 1

    def __repr__(self) -> str:
        shift = ("n", "n+1", "n+2")[self.closed_loop.input_shift]
        lines = [f"Feedback u({shift}) = F1 x(n+1) + F0 x(n) + r({shift})"]
        if not (self.F1.any() or self.F0.any()):
            lines.append("The gains are zero: the plant is well posed as it is.")
        elif self.covers is None:
            with np.printoptions(formatter={"all": "{:10.4g}".format}, threshold=60, linewidth=100):
                for name, gain in (("F1", self.F1), ("F0", self.F0)):
                    lines.append(f"{name} = " + np.array2string(gain, prefix="F1 = "))
        return "\n".join(
            [*lines, self._stability(), *[_CONSERVED] * (self._reachable_loop is not None)]
        )

    def _stability(self) -> str:
        loop = self.closed_loop if self._reachable_loop is None else self._reachable_loop
        if self.covers is not None:
            return f"The gains cover {steps_named(self.covers)}. Simulate to judge stability."
        if loop._model.is_sparse and loop.nstates > DENSE_WORK:
            return "Stability was not checked at this size: see closed_loop.poles(k, near=...)."
        try:
            poles = all_poles(loop._problem)
        except DescriptorError as error:
            return f"The closed loop has no poles to judge. {error}"
        radius = np.abs(poles.values).max(initial=0.0)
        digits = 4 + int(-np.log10(np.clip(abs(radius - 1), 100 * ROUNDING, 1.0)))
        largest = f"the largest pole has modulus {radius:.{digits}g}"
        if len(poles.not_decaying()):
            return f"The closed loop is not stable: {largest}. lqr() and place() can stabilize."
        return f"The closed loop is stable: {largest}."
