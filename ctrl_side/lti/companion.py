"""First-order forms of a matrix polynomial in t, whose rows have independent leading terms."""

from typing import NamedTuple

import numpy as np

from ..linalg import shadows
from ..linalg.elimination import graded_rows
from ..linalg.matrices import Array, largest
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import WELL_CONDITIONED


class FirstOrder(NamedTuple):
    """Each is a shadowed matrix on (ξ, u, t u, t² u, ...)."""

    x: Array
    x_rate: Array  # t x
    state_rate: Array  # t ξ


def evening_rows(leading: Array, degrees: Array) -> Array:
    """Row operations that make plain leading terms well conditioned.

    Otherwise one root far out would leave its rounding errors in all the others.
    """
    factors = reciprocal_power_of_two(largest(leading, 1))
    leading = leading * factors[:, None]
    if largest(np.linalg.inv(leading)) <= WELL_CONDITIONED:
        return np.diag(factors)
    return graded_rows(leading, degrees) * factors


def first_order(top_first: Array, degrees: Array, right: Array) -> FirstOrder:
    """For P(t) x = right @ (u, t u, ...) as (copy, power, row, input), with P `flipped`.

    With L the leading terms, ξ is L x in the rows of degree one or two, and then L t x in those
    of degree two.
    """
    leading, lower, lowest = top_first.swapaxes(0, 1)
    second, moving = degrees == 2, degrees > 0
    size, count = int(degrees.sum()), int(moving.sum())
    state, nothing = np.zeros((*leading.shape[:2], size)), np.zeros(right[:, 0].shape)
    g = np.concatenate([state, *right.swapaxes(0, 1), nothing], axis=2)
    g_rate = np.concatenate([state, nothing, *right.swapaxes(0, 1)], axis=2)
    unit = np.eye(size, g.shape[2])

    known = g.copy()
    known[:, moving] = unit[:count]
    x = shadows.solve(leading, known)
    rates = g_rate.astype(x.dtype)
    rates[:, second] = unit[count:]
    first = moving & ~second
    rates[:, first] = shadows.plus_product(g[:, first], -lower[:, first], x)
    x_rate = shadows.solve(leading, rates)
    acting = np.concatenate([lower[:, second], lowest[:, second]], axis=2)
    change = shadows.plus_product(g[:, second], -acting, np.concatenate([x_rate, x], axis=1))
    return FirstOrder(x, x_rate, np.concatenate([rates[:, moving], change], axis=1))


def state_matrix(top_first: Array, degrees: Array) -> Array:
    """A shadowed matrix whose eigenvalues are the roots."""
    evened = shadows.product(evening_rows(top_first[0, 0], degrees)[None, None], top_first)
    return first_order(evened, degrees, evened[:, :1, :, :0]).state_rate


def reciprocal_matrix(series: Array) -> Array:
    """A shadowed matrix whose nonzero eigenvalues are the reciprocals of the roots."""
    size, used = series.shape[2], np.flatnonzero(series[0, 2].any(axis=0))
    higher = np.concatenate([series[:, 1], series[:, 2][..., used]], axis=2)
    below = shadows.exact(np.eye(size, size + len(used))[used])
    return np.concatenate([-shadows.solve(series[:, 0], higher), below], axis=1)
