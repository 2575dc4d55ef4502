"""Comparisons that use nothing from the package."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def equation_error(matrices, x, u=None, f=0, shift=0):
    """The largest error in A x(n+2) + B x(n+1) + C x(n) + D u(n+s) = f, relative to the data."""
    x = np.asarray(x)
    count = x.shape[1] - 2
    u = np.zeros((0, count + 2)) if u is None else np.asarray(u)
    signals = (x[:, 2:], x[:, 1:-1], x[:, :-2], u[:, shift : shift + count])
    error, scale = -(f[:, :count] if np.ndim(f) == 2 else f), np.max(np.abs(f))
    for matrix, signal in zip(matrices, signals, strict=False):
        stack = matrix[:count] if np.ndim(matrix) == 3 else np.array([matrix] * count)
        error = error + np.einsum("nij,jn->in", stack, signal)
        scale = max(scale, np.abs(stack).max(initial=1) * np.abs(signal).max(initial=0))
    return np.abs(error).max() / (scale or 1)


def root_distance(found, expected):
    """The largest distance between two sets of numbers, paired as well as they can be."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert len(found) == len(expected)
    gaps = np.abs(found[:, None] - expected)
    return gaps[linear_sum_assignment(gaps)].max(initial=0)


def observed_order(errors):
    """The order of convergence from errors at dt and at dt / 2."""
    return np.log2(errors[0] / errors[1])


def assert_same_roots(found, expected, tolerance):
    """Paired one to one, each to that share of its own size."""
    assert len(found) == len(expected)
    gaps = np.abs(np.subtract.outer(found, expected))
    rows, columns = linear_sum_assignment(gaps)
    assert (gaps[rows, columns] <= tolerance * np.abs(expected)[columns]).all(), (found, expected)
