"""A control law in the form that keeps its accuracy on a processor with few digits.

Far from zero, the law's own state holds large numbers, and the command is their small difference.
Here the state x, the measurements dy and the set points dr are counted from an origin: the rest of
the loop that is nearest to the measurements y. So all three vanish at a set point r, and none grows
large if limits keep the machine from it. With du the input, less its feedforward, one sample is

    origin = nearest y
    x     += shift (the last origin - origin)
    dy     = y - at_rest origin
    dr     = r - origin
    du     = command (x, dy, dr, origin) + coupling cut
    x     += change (x, dy, dr, origin, du, cut)

`cut` is what the limits take from the command. It is zero for an input within its limits.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..design.margins import frequency_response, sensitivity
from ..equations.law import ControlLaw, DeltaModel
from ..errors import DescriptorError, NotUniqueError
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import clean_product
from ..linalg.rates import balance_state_matrix
from ..linalg.scaling import equilibrate_rows
from ..linalg.thresholds import ROUNDING, SAFELY_NONZERO, SPOILED_LOOP
from ..lti.roots import Spectrum

_MOST_COUPLED = 16  # inputs in an algebraic loop, of which every subset is checked
_GRID = 100  # frequencies at which rounding is judged, beside those of the loop's poles
_BELOW_SLOWEST = 100  # the factor by which they start below the slowest pole


class EmbeddedLaw(NamedTuple):
    """The matrices of the equations above. At a start, x = start (dy, dr, origin, du)."""

    nearest: Array
    shift: Array
    at_rest: Array
    command: Array
    coupling: Array
    change: Array
    start: Array

    def rounded(self, dtype: str) -> "EmbeddedLaw":
        """Return the law with the coefficients that a C type can hold."""
        return EmbeddedLaw(*(rounded(matrix, dtype) for matrix in self))

    def on_measurements(self) -> DeltaModel[Array]:
        """Return the model from y to du, within the limits and with the set points at zero."""
        order, inputs = len(self.change), len(self.command)
        # In the state x + shift origin, this is what y adds to (x, dy, dr, origin).
        per_origin = np.vstack(
            [-self.shift, -self.at_rest, np.kron([[-1], [1]], np.eye(len(self.nearest)))]
        )
        from_y = per_origin @ self.nearest + np.eye(len(per_origin), len(self.at_rest), -order)
        on_signals, on_input, _ = np.split(self.change, [len(from_y), len(from_y) + inputs], axis=1)
        delta, B = on_signals[:, :order], on_signals @ from_y
        C, D = self.command[:, :order], self.command @ from_y
        return DeltaModel(delta + on_input @ C, B + on_input @ D, C, D)


def number_format(dtype: str) -> "np.finfo[np.floating]":
    """Return the range and the precision of "float" or "double"."""
    return np.finfo(np.float32 if dtype == "float" else np.float64)


def rounded(values: Array, dtype: str) -> Array:
    """Round to a C type. Subnormal numbers become zero, as they do on many processors."""
    numbers = number_format(dtype)
    largest = np.abs(values).max(initial=0.0)
    if not largest <= float(numbers.max):
        raise DescriptorError(
            f"dtype={dtype!r} cannot hold the coefficient {largest:.3g}. Choose other units for "
            'the signals, or use dtype="double".'
        )
    normal = np.where(np.abs(values) < float(numbers.tiny), 0, values)
    return normal.astype(numbers.dtype).astype(float)


def embedded_law(
    law: ControlLaw, plant: DeltaModel[Array], tracked: list[int], poles: Spectrum
) -> EmbeddedLaw:
    """Rewrite a law. `tracked` indexes the measurements, and `poles` are those of its loop."""
    law, rest = _with_bumpless_start(law, tracked, np.abs(poles.offsets).min(initial=1.0))
    # Any shift gives the same controller. The loop's own rest makes its numbers small.
    at_rest, holding = _rest_of_loop(law, plant)
    at_rest[tracked] = np.eye(law.set_points)
    shift = rest @ np.vstack([at_rest, np.eye(law.set_points), holding])
    own = law.measurements + law.set_points  # the later signals are the applied input

    def shifted(on_state: Array, on_signals: Array) -> Array:
        """Return gains on (x, dy, dr, origin, ...), from those on the law's state and signals."""
        first = np.hstack([on_state, on_signals[:, :own]])
        on_origin = clean_product(first, np.vstack([shift, at_rest, np.eye(law.set_points)]))
        return np.hstack([first, on_origin, on_signals[:, own:]])

    delta, B, _, D = law.linear
    solved = law.unlimited()
    coupling = np.linalg.inv(np.eye(law.inputs) - D[:, own:])
    change = np.hstack([shifted(delta, B), law.anti_windup_gain])
    start = shifted(-np.eye(law.order), rest)[:, law.order :]
    nearest = _nearest_rest(at_rest, max_abs(B[:, : law.measurements], 0))
    command = shifted(solved.C, solved.D)
    return EmbeddedLaw(nearest, shift, at_rest, command, coupling, change, start)


def _nearest_rest(at_rest: Array, weights: Array) -> Array:
    """Return the map from y to the set points whose rest fits it best, by least squares."""
    if at_rest.shape[1] in (0, len(at_rest)):  # no output is tracked, or every one
        return at_rest.T
    weighted = weights[:, None] * at_rest
    scale = equilibrate_rows(weighted.T)
    return scale * np.linalg.pinv(weighted * scale.T) * weights


def _with_bumpless_start(
    law: ControlLaw, tracked: list[int], fading: float
) -> tuple[ControlLaw, Array]:
    """Return the law, and its state after a long rest as a matrix on (y, set points, u).

    Integrators then hold the command at u. If there are too few of them, states are added that make
    up the difference, and lose the share `fading` of it in each sample.
    """
    limited = law.with_limits()
    rest = _equilibrium(limited.delta, limited.B)
    # At rest, the set points equal the tracked outputs.
    signals = block_diag(np.eye(law.measurements), np.eye(law.inputs))
    signals = np.insert(signals, [law.measurements] * law.set_points, signals[tracked], axis=0)
    applied = np.eye(len(signals))[-law.inputs :]
    bump = applied - limited.D - limited.C @ rest
    terms = applied + np.abs(limited.D) + np.abs(limited.C) @ np.abs(rest)
    jumps = (np.abs(bump @ signals) > SAFELY_NONZERO * terms @ signals).any(axis=1)
    count = int(jumps.sum())
    delta, B, C, D = law.linear
    below = ((0, count), (0, 0))
    delta = block_diag(delta, -fading * np.eye(count))
    linear = DeltaModel(delta, np.pad(B, below), np.hstack([C, np.eye(law.inputs)[:, jumps]]), D)
    law = law._replace(linear=linear, anti_windup_gain=np.pad(law.anti_windup_gain, below))
    return law, np.vstack([rest, bump[jumps]])


def _rest_of_loop(law: ControlLaw, plant: DeltaModel[Array]) -> tuple[Array, Array]:
    """Return the steady y and u of the closed loop, for each unit set point."""
    own = law.unlimited()
    loop = sensitivity(plant, law.on_measurements())
    direct = own.D[:, law.measurements :]  # this adds to u, as the input of the sensitivity does
    drive = loop.B @ direct
    drive[len(plant.delta) :] += own.B[:, law.measurements :]
    state = _equilibrium(loop.delta, drive)
    u = loop.C @ state + loop.D @ direct
    y = clean_product(np.hstack([plant.C, plant.D]), np.vstack([state[: len(plant.delta)], u]))
    return y, u


def _equilibrium(delta: Array, B: Array) -> Array:
    """Return X with delta X + B = 0, or the nearest to it if there is a pole at z = 1."""
    if not B.size:
        return np.zeros(B.shape)
    scale = balance_state_matrix(delta)
    rows = equilibrate_rows(delta * scale)
    scale = scale * equilibrate_rows((rows * delta * scale).T)[:, 0]
    inverse = scale[:, None] * np.linalg.pinv(rows * delta * scale, ROUNDING) * rows.T
    X = -inverse @ B
    return X - inverse @ (delta @ X + B)  # refined once


def coupled_by_limits(coupling: Array, limited: Array) -> bool:
    """Tell whether a limit on one input changes another one within the same sample.

    Raises unless the limits always leave exactly one input. That is so if all principal minors for
    the limited inputs are positive (Samelson, Thrall and Wesler, 1958).
    """
    crosses = (coupling != np.diag(coupling.diagonal())) & limited
    in_loop = np.flatnonzero(limited & crosses.any(axis=0))
    sizes = range(2, len(in_loop) + 1)
    subsets = (np.ix_(some, some) for size in sizes for some in combinations(in_loop, size))
    if (
        len(in_loop) > _MOST_COUPLED
        or (coupling.diagonal()[limited] <= 0).any()
        or any(np.linalg.slogdet(coupling[subset]).sign <= 0 for subset in subsets)
    ):
        raise NotUniqueError(
            "With limits, more than one input may fit a measurement, because the command depends "
            'strongly on the input itself. Use estimator="delayed".'
        )
    return bool(crosses.any())


def effect_of_rounding(
    exact: EmbeddedLaw, dtype: str, plant: DeltaModel[Array], poles: Spectrum
) -> float:
    """Return the share by which rounded coefficients change the sensitivity, or inf if unstable."""
    laws = exact.on_measurements(), exact.rounded(dtype).on_measurements()
    if all(map(np.array_equal, *laws)):
        return 0.0
    loops = [sensitivity(plant, law) for law in laws]
    before, after = (_growth(loop.delta) for loop in loops)
    # Modes that the design ignores are on the circle already, so growth is judged by the others.
    if after > max(before, 0.0) + SPOILED_LOOP * poles.depths.min(initial=1.0):
        return np.inf
    lowest = np.abs(poles.offsets).min(initial=1.0) / _BELOW_SLOWEST
    resonances = np.angle(poles.values[poles.values.imag > 0])
    angles = np.append(np.geomspace(lowest, np.pi, _GRID), resonances)
    S, S_rounded = (np.array([*map(frequency_response(loop), angles)]) for loop in loops)
    # Unlike a norm, the largest eigenvalue does not depend on the units of the inputs.
    size, error = (np.abs(np.linalg.eigvals(X)).max(axis=1) for X in (S, S_rounded - S))
    return float((error / np.maximum(size, 1)).max())


def _growth(delta: Array) -> float:
    """Return the largest |z| - 1 of a state matrix, without cancellation."""
    offsets = np.linalg.eigvals(delta)
    growth = (2 * offsets.real + np.abs(offsets) ** 2) / (1 + np.abs(1 + offsets))
    return float(growth.max(initial=-1.0))
