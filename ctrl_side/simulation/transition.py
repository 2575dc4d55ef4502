"""A dense recurrence on the state (y(n), y(n+1) - memory y(n)).

An entry that carries over from step to step is paired with its increment, which keeps slow
motion accurate. Any other entry is paired with its next value.
"""

import numpy as np

from ..linalg.matrices import Array
from ..structure.recurrence import Recurrence


def memory_of(recurrence: Recurrence) -> Array:
    """One for the entries that carry over, and else zero."""
    return 1.0 * (np.abs(np.diag(recurrence.phi1[0])) > 0.5)


def increments_of(pair: Array, memory: Array) -> Array:
    return np.vstack([pair[..., 0], pair[..., 1] - memory[:, None] * pair[..., 0]])


def transition_rows(recurrence: Recurrence, memory: Array, steps: int = 1) -> Array:
    """The stack that gives the second half of the next state."""
    phi0, phi1, drift = (
        X[: max(steps, 1)] for X in (recurrence.phi0, recurrence.phi1, recurrence.drift)
    )
    return np.concatenate([np.where(memory, drift, phi0), phi1 - np.diag(memory)], axis=2)
