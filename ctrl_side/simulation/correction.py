"""Iterative refinement of a run whose step came from rank decisions.

Each decision drops a little rounding, and deeply hidden constraints magnify it.
"""

import numpy as np

from ..linalg.matrices import Array, apply, apply_shifted
from .forcing import Forcing
from .stepping import advance


def advanced(forcing: Forcing, pair: Array, offset: int, count: int) -> Array:
    """`pair` and `count` more samples, plus the response to their own error in the equations."""
    recurrence = forcing.recurrence
    if recurrence.shadowed is None or not recurrence.constant:
        return advance(recurrence.from_step(offset), pair, *forcing.drive(offset, count))
    steps, window = count + len(recurrence.gamma) - 1, forcing.problem.window()
    x, pencil = advance(recurrence, pair, *forcing.drive(offset, steps)), window.equations.pencil
    terms = [(pencil.C, x), (pencil.B, x[..., 1:]), (pencil.A, x[..., 2:])]
    if window.units.centre:
        terms = [(pencil.steady, x), (pencil.rate, np.diff(x)), (pencil.A, np.diff(x, 2))]
    error = forcing.g(offset, steps)[0] - sum(apply(X, signal[..., :steps]) for X, signal in terms)
    x = x[..., : count + 2]
    if not np.isfinite(error).all() or not error.any():
        return x
    return x + advance(recurrence, 0 * pair, None, apply_shifted(recurrence.gamma, error, count))
