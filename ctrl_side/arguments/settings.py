"""The scalar arguments that every constructor shares."""

import numpy as np

from ..equations.sources import Source
from ..errors import DescriptorError, MissingStepsError, counted
from ..linalg.thresholds import DEFAULT_TOL
from .values import as_integer, as_positive


def parse_dt(dt: object) -> float | bool:
    if dt is True or dt is np.True_:
        return True
    return as_positive(dt, "dt", "a positive sampling time, or True if it is unspecified")


def parse_tol(tol: object) -> float:
    value = DEFAULT_TOL if tol is None else as_positive(tol, "tol")
    if value >= 0.1:
        raise DescriptorError(f"tol is relative to 1, so it must be below 0.1; got {tol!r}.")
    return value


def parse_shift(shift: object) -> int:
    value = as_integer(shift, "input_shift")
    if value not in (0, 1, 2):
        raise DescriptorError(f"input_shift must be 0, 1 or 2; got {shift!r}.")
    return value


def parse_horizon(horizon: object, source: Source, n0: int) -> int | None:
    """The given horizon, or else the one that stacks imply."""
    steps = None if horizon is None else as_integer(horizon, "horizon", 1)
    if source.end is None:
        return steps
    missing = (steps or 1) - (source.end - n0)
    if missing > 0:
        raise MissingStepsError(
            f"The stacks are too short for a horizon of {steps or 1}: it takes "
            f"{counted(missing, 'more step')}.",
            missing,
        )
    return steps or source.end - n0
