"""The equilibrium or steady motion from which a linear model measures its deviations."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ..linalg.matrices import Array


@dataclass(frozen=True, repr=False, eq=False)
class OperatingPoint:
    """The equilibrium or steady motion about which a mechanism was linearized.

    The linear model's signals are deviations from it: the machine's input is `inputs` + u, and its
    output is `outputs` + y. The arrays are read-only.

    Attributes
    ----------
    position : ndarray, shape (nq,)
        The coordinates. In a steady motion they are those at t = 0.
    velocity : ndarray, shape (nq,)
        Their rates, which are zero at an equilibrium.
    inputs : ndarray, shape (p,)
        The inputs that hold the machine there.
    outputs : ndarray, shape (ny,)
        The outputs there.
    forces : ndarray, shape (nh + nv,)
        The constraint forces λ, and then μ.
    """

    position: Array
    velocity: Array
    inputs: Array
    outputs: Array
    forces: Array

    def __post_init__(self) -> None:
        """Keep read-only copies."""
        for field in fields(self):
            vector = np.array(getattr(self, field.name), float).ravel()
            vector.flags.writeable = False
            object.__setattr__(self, field.name, vector)

    def __reduce__(self) -> tuple[type, tuple[Array, ...]]:
        """Copy and pickle through the constructor, or else the arrays would become writable."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        """Say whether it moves, and give each vector that has entries."""
        is_moving = self.velocity.any()
        lines = [f"Operating point {'in steady motion' if is_moving else 'at rest'}"]
        for field in fields(OperatingPoint):
            vector = getattr(self, field.name)
            if len(vector) and (is_moving or field.name != "velocity"):
                start = f"{field.name + ':':<10}"
                text = np.array2string(
                    vector + 0.0,  # which turns -0 into 0
                    max_line_width=100,
                    separator=", ",
                    prefix=start,
                    formatter={"all": "{:.6g}".format},
                    threshold=60,
                )
                lines.append(start + text)
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class LimitedPoint(OperatingPoint):
    """The operating point of a machine that clips its own inputs, to between these values."""

    low: Array
    high: Array


def between(
    point: OperatingPoint | None, outputs: list[int], inputs: list[int]
) -> OperatingPoint | None:
    """Return the operating point of a model with only the chosen outputs and inputs."""
    if point is None:
        return None
    if isinstance(point, LimitedPoint):
        point = replace(point, low=point.low[inputs], high=point.high[inputs])
    return replace(point, outputs=point.outputs[outputs], inputs=point.inputs[inputs])
