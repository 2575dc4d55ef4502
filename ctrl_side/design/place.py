"""Pole placement on the nonzero poles that the inputs reach."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from slycot import sb01bd
from slycot.exceptions import SlycotArithmeticError, SlycotResultWarning

from ..data.arguments import as_numbers
from ..errors import DescriptorError, counted, listing
from ..linalg.matrices import EPSILON, Array, dense, largest
from ..lti.modes import driving, pole_names, split_origin, split_reachable
from .stage import Stage

_GENERIC = -(0.5**0.5)  # a round gain would often put a pole at the origin, and change the count


def parse_poles(value: Any) -> Array:
    """The real poles, then each complex one followed by its conjugate."""
    poles = dense(as_numbers(value, "poles")).astype(complex)
    if poles.ndim > 1 and poles.size not in poles.shape:
        raise DescriptorError(f"poles has shape {poles.shape}; expected a list of numbers.")
    poles = poles.ravel()
    real = np.abs(poles.imag) <= 4 * EPSILON * np.abs(poles)
    upper, lower = poles[~real & (poles.imag > 0)], poles[~real & (poles.imag < 0)]
    gaps = np.abs(upper[:, None] - lower.conj())
    rows, columns = linear_sum_assignment(gaps)
    paired = gaps[rows, columns] <= 1e-12 * np.abs(upper[rows])
    lonely = [*np.delete(upper, rows[paired]), *np.delete(lower, columns[paired])]
    if lonely:
        raise DescriptorError(
            f"poles holds {listing(f'{pole:.6g}' for pole in lonely)} without the complex "
            "conjugate. Real gains can only place conjugate pairs."
        )
    return np.concatenate([poles[real].real, np.column_stack([upper, upper.conj()]).ravel()])


def placing_gains(stage: Stage, poles: Array) -> tuple[Array, Array, Array]:
    """F1, F0, and the nonzero poles that stay where they are."""
    (F, G), width = stage.dynamics, stage.state.shape[1]
    stiffening = _GENERIC * stage.stiffening()
    # Close u = stiffening @ x + r first, so that the poles are those of a well-posed loop.
    on_state, on_decision = (
        X[width:] - stiffening @ X[:width] for X in (stage.from_state, stage.from_decision)
    )
    law = -np.linalg.solve(on_decision, on_state)
    delta, quotient = split_origin(F + G @ law - np.eye(len(F)), stage.tol)
    # Without that loop the poles are nearer to their targets. Use them if they are as many.
    natural = split_origin(F - np.eye(len(F)), stage.tol)
    if len(natural[0]) == len(delta):
        law, (delta, quotient) = 0 * law, natural
    part = split_reachable(delta, driving(quotient, G, stage.tol), stage.tol)
    if len(poles) != len(part.delta):
        raise DescriptorError(_wrong_count(len(poles), len(part.delta), 1 + part.unreached))
    if len(poles):
        gain = _placed(part.delta, part.inputs, poles - 1)
        law = law + gain @ part.coordinates @ quotient
    return *stage.gains(law, stiffening), 1 + part.unreached


def _wrong_count(given: int, movable: int, fixed: Array) -> str:
    message = (
        f"poles has {counted(given, 'value')}; expected {movable}, one for each nonzero pole "
        "that the inputs reach. Delays at the origin stay there."
    )
    if len(fixed):
        message += f" The inputs cannot move the mode at {listing(pole_names(fixed))}."
    return message


def _placed(delta: Array, inputs: Array, targets: Array) -> Array:
    """K with eig(delta + inputs K) = targets. Repeated targets are allowed."""
    rate, strength = max(largest(delta), largest(targets)) or 1.0, largest(inputs)
    size, count = inputs.shape
    # In continuous mode sb01bd moves every pole to the right of its fourth argument.
    arguments = (delta / rate, inputs / strength, targets / rate)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SlycotResultWarning)  # large gains; the result is checked
        try:
            gain = sb01bd(size, count, size, -2.0 * size - 1, *arguments, "C")[5]
        except SlycotArithmeticError as error:
            raise DescriptorError(f"Slycot could not place these poles: {error}") from error
    return gain * rate / strength


def require_placed(found: Array, wanted: Array, fixed: Array) -> None:
    """Compare with the closed loop's poles. A k-fold pole splits by the k-th root of rounding."""
    wanted = np.concatenate([wanted, fixed])
    found = np.concatenate([found, np.zeros(max(len(wanted) - len(found), 0))])
    gaps = np.abs(wanted[:, None] - found)
    rows, columns = linear_sum_assignment(gaps)
    reach = largest(wanted - 1)
    repeats = (np.abs(wanted[:, None] - wanted) <= 1e-3 * reach).sum(axis=1)
    repeats = repeats + (np.abs(wanted) <= 1e-3) * (len(found) - len(wanted))
    excess = gaps[rows, columns] - np.maximum(1e-9 ** (1 / repeats), 1e-4) * reach - 1e-7
    if (excess > 0).any():
        worst = int(excess.argmax())
        raise DescriptorError(
            f"The pole meant for {wanted[worst]:.6g} came out at {found[columns[worst]]:.6g}: this "
            "placement is too sensitive for floating point. Move the poles less, or use lqr()."
        )
