"""A controller with a state c, which reads measurements m and a reference r."""

from typing import NamedTuple

import numpy as np

from ..errors import DescriptorError
from ..linalg.matrices import Array


class Linear(NamedTuple):
    """c(n+1) = c + delta c + B w and the output C c + D w."""

    delta: Array
    B: Array
    C: Array
    D: Array


class Law(NamedTuple):
    """The command is a `Linear` function of w = (m, set points, applied input).

    What is applied may fall short of the command, and `pull_back` times the difference is then
    added to the state. Without set points, r adds to the command, and the law is not told of it.
    """

    linear: Linear
    pull_back: Array
    measurements: int
    set_points: int

    @classmethod
    def static(cls, size: int) -> "Law":
        """The command is the measurement."""
        none = np.zeros((0, size))
        linear = Linear(none[:, :0], np.hstack([none, none]), none.T, np.eye(size, 2 * size))
        return cls(linear, none, size, 0)

    @property
    def order(self) -> int:
        return len(self.pull_back)

    @property
    def inputs(self) -> int:
        """Of the plant."""
        return self.pull_back.shape[1]

    def with_limits(self) -> Linear:
        """From w, with the pull-back built in."""
        delta, B, C, D = self.linear
        shortfall = np.eye(len(D), D.shape[1], D.shape[1] - len(D)) - D
        return Linear(delta - self.pull_back @ C, B + self.pull_back @ shortfall, C, D)

    def unlimited(self) -> Linear:
        """From (m, set points), if the command is what is applied."""
        (delta, B, C, D), own = self.linear, self.measurements + self.set_points
        try:
            C, D = (np.linalg.solve(np.eye(self.inputs) - D[:, own:], X) for X in (C, D[:, :own]))
        except np.linalg.LinAlgError:
            raise DescriptorError(
                "The estimate and the input cannot be solved for each other, because an output "
                'feels the input at once. Use estimator="delayed".'
            ) from None
        return Linear(delta + B[:, own:] @ C, B[:, :own] + B[:, own:] @ D, C, D)

    def on_measurements(self) -> Linear:
        """The same from m alone."""
        delta, B, C, D = self.unlimited()
        return Linear(delta, B[:, : self.measurements], C, D[:, : self.measurements])
