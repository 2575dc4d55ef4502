"""Scales s of the state, for which matrix * s / s[:, None] has rows and columns of like size."""

import numpy as np
from scipy.linalg import matrix_balance

from .matrices import Array
from .thresholds import ROUNDING

_NEWTON_STEPS = 30
_HALVINGS = 20
_WIDEST = 300.0  # the logarithm of a scale, so that the ratio of two cannot overflow


def even_scales(matrix: Array) -> Array:
    """Powers of two, from LAPACK."""
    if not len(matrix):
        return np.ones(0)
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, and then drops them
        return matrix_balance(matrix, permute=False, separate=True)[1][0]


def loop_scales(sizes: Array) -> Array:
    """Powers of two that give the moduli off the diagonal their least sum, by Newton's method.

    LAPACK moves one scale at a time, and stops once each row is near its column. Round a long
    loop, such as dead time under feedback, the small differences that it leaves multiply up.
    """
    sizes = sizes * ~np.eye(len(sizes), dtype=bool)

    def scaled(logs: Array) -> Array:
        return sizes * np.exp(logs - logs[:, None])

    logs = np.log(even_scales(sizes))
    logs = np.clip(logs - logs.mean(), -_WIDEST, _WIDEST)
    for _ in range(_NEWTON_STEPS if sizes.any() else 0):
        current = scaled(logs)
        into, out = current.sum(axis=1), current.sum(axis=0)
        curvature = np.diag(into + out + ROUNDING * current.sum()) - current - current.T
        step = np.linalg.solve(curvature, into - out)
        if np.ptp(step) < 1:
            break
        trials = (np.clip(logs + step / 2**k, -_WIDEST, _WIDEST) for k in range(_HALVINGS))
        with np.errstate(over="ignore"):
            lower = next((trial for trial in trials if scaled(trial).sum() < current.sum()), None)
        if lower is None:
            break
        logs = lower
    return np.exp2(np.rint(logs / np.log(2)))
