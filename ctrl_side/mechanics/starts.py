"""The start of a sampled mechanism, as the first two samples (entry, trace, 2)."""

import numpy as np

from ..equations.coefficients import Gains
from ..linalg.matrices import Array
from ..simulation.forcing import Forcing
from ..simulation.request import Start
from ..simulation.starts import start_from_samples
from .differences import Differences
from .hold import HeldStart
from .instant import Context, Instant
from .velocity_start import first_input, start_from_velocity


def start_of_differences(
    forcing: Forcing, context: Context, differences: Differences, applied: Gains | None
) -> tuple[Array, Array | None]:
    """Also returns what the `applied` feedback adds to the first input."""
    start, size = forcing.request.start, context.mechanism.shape[1]
    # A held input acts from the first sample on, so rest is a position and a velocity.
    at_rest = context.scheme.holds_input and start.x0 is None and start.x1 is None
    if start.is_mechanical or at_rest:
        instant = Instant(forcing, context)
        values, velocity = start_from_velocity(instant, differences)
        if applied is None:
            return values, None
        law = first_input(instant, applied, differences.copies)
        return values, law.at(values[:size, :, 0], velocity)
    # The difference equations impose constraints from the second sample on. Aim to meet them
    # on the first too, or the motion would begin with a jolt.
    target = np.full((forcing.model.shape[1], forcing.request.traces), np.nan)
    target = target if start.x0 is None else start.x0.copy()
    if np.isnan(target).any():
        placed = Instant(forcing, context).position(target[:size], project=False, strict=False)
        target = np.vstack([placed, np.nan_to_num(target[size:])])
        if differences.copies:
            target = target.astype(np.result_type(target, forcing.request.inputs))
            target[size : size + differences.copies] = forcing.inputs(0, 1)[..., 0]
    inertia = context.mechanism.at(forcing.request.first + 1)[:2]
    return start_from_samples(forcing, start, target, inertia), None


def held_start(forcing: Forcing, context: Context, held: HeldStart) -> Array:
    request, mechanism = forcing.request, context.mechanism
    if request.start.x0 is not None or request.start.x1 is not None:
        return start_from_samples(forcing, request.start, None)
    instant, size = Instant(forcing, context), mechanism.coordinates
    position, velocity = instant.motion()
    u, load = forcing.inputs(0, 1)[..., 0], mechanism.load
    x = held.on_motion @ np.vstack([position[:size], velocity[:size]])
    if load is not None:
        x = x + held.on_inputs[:, len(u) :] @ load.window(request.first, 1)[held.loaded_rows]
    direct = held.on_inputs[:, : len(u)]
    if context.gains is not None and direct[held.owners].any():
        F0 = context.gains[1].window(request.first, 1)[0]
        u = np.linalg.solve(np.eye(len(u)) - F0 @ direct, u + F0 @ x)
    x = x + direct @ u
    x0 = np.full(x.shape, np.nan, x.dtype)
    x0[held.owners] = x[held.owners]
    return start_from_samples(forcing, Start(x0=x0), None)
