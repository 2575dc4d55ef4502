"""Where a run starts if it follows a move, which may have been planned on another plant.

Positions and velocities are the move's. The states of a filter mean something only in that very
filter, so another actuator or sensor starts settled, and a longer dead time starts full.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space

from ..linalg.matrices import Array, cut_or_hold, max_abs
from ..simulation.following import Move, start_near
from ..simulation.request import Start
from .series import Filter, Series

if TYPE_CHECKING:
    from .sampling import SampledMechanism


def start_of_move(
    origin: SampledMechanism, move: Move, labels: list[str], commands: list[str], traces: int
) -> Start:
    """Return the start of a run. `labels` and `commands` name its unknowns and its inputs."""
    series, (_, size, forces) = origin.mechanism.series, origin.mechanism.shape
    has_mass = max_abs(origin.mechanism.at(origin.mechanism.n0).M, 0) > 0
    copies = 0 if origin.scheme.is_exact else len(commands)  # of u, before the parts in series
    added, added_to_move = (0 if X is None else copies + X.order for X in (series, move.series))
    own = len(labels) - added
    samples = move.first_samples(labels[:own], added_to_move)
    kept = np.zeros((len(labels), 2), bool)
    if samples is None:
        return Start()
    kept[:size, 0] = ~origin.mechanism.memoryless
    kept[own:, 0] = True
    if origin.scheme.is_exact:
        kept[size:own, 0] = has_mass[: origin.coordinates]
        velocity = samples[size:own, :, 0]
    else:
        kept[:size, 1] = has_mass
        velocity = np.diff(samples[: origin.coordinates])[..., 0] / origin.dt
    if series is None:
        if origin.scheme.holds_input and not origin.scheme.is_exact:
            kept[size : size + forces, 0] = True
            samples[size : size + forces] = cut_or_hold(move.inputs, 2, 2)
        return start_near(samples, kept, traces)

    values = _parts_in_series(move, origin, commands, samples[:size, :, 0], velocity)
    first = np.reshape([values[label] for label in labels[own:]], (-1, samples.shape[1], 1))
    return start_near(np.vstack([samples, first.repeat(2, axis=2)]), kept, traces)


def _parts_in_series(
    move: Move, origin: SampledMechanism, commands: list[str], x: Array, velocity: Array
) -> dict[str, Array]:
    """Return the first value of each unknown of the parts in series, by label."""
    series, planned = origin.mechanism.series, move.series
    assert series is not None
    assert move.states is not None
    known = dict(zip(move.state_labels, move.states[..., 0], strict=True))
    values = {}

    def known_state(labels: list[str]) -> Array:
        """Return the move's first values of these unknowns."""
        return np.reshape([known[label] for label in labels], (-1, x.shape[1]))

    def arriving(parts: Series) -> Array:
        """Fill the dead time, with its oldest known command where the move's is shorter."""
        arrived = move.inputs[..., 0].copy()
        for index, (label, length) in enumerate(zip(commands, parts.lengths, strict=True)):
            values[f"{label}(n)"] = move.inputs[index, :, 0]
            for past in (f"{label}(n-{age + 1})" for age in range(length)):
                arrived[index] = known.get(past, arrived[index])
                values[past] = arrived[index].copy()
        return arrived

    command = force = arriving(series)
    if planned is not None:
        _, _, C, D = planned.actuator
        force = C @ known_state(planned.labels(commands)[0]) + D @ arriving(planned)
    actuator, _, sensor = series.labels(commands)
    if planned is not None and _are_equal(series.actuator, planned.actuator):
        state = known_state(actuator)
    else:
        state = _settled(series.actuator, command, force)
    values.update(zip(actuator, state, strict=True))
    if series.sensor is None:
        return values

    if planned is not None and _are_equal(series.sensor, planned.sensor):
        state = known_state(sensor)
    else:
        Cp, Cv, _, Du = origin.mechanism.readings()
        force = series.actuator.C @ state + series.actuator.D @ command
        reading = Cp @ x + Cv[:, : len(velocity)] @ velocity + Du @ force
        state = _settled(series.sensor, reading, move.outputs[..., 0])
    return values | dict(zip(sensor, state, strict=True))


def _are_equal(one: Filter, other: Filter | None) -> bool:
    """Tell whether two filters have the same matrices, so that their states mean the same."""
    return other is not None and all(map(np.array_equal, one, other))


def _settled(part: Filter, signal: Array, output: Array) -> Array:
    """Return the state of a filter under a steady signal. Its integrators hold this output."""
    A, B, C, D = part
    state = np.linalg.lstsq(A, -B @ signal)[0]
    free = null_space(A)
    if free.size and len(output) == len(C):
        state += free @ np.linalg.lstsq(C @ free, output - C @ state - D @ signal)[0]
    return state
