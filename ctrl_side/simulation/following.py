"""A move that a run follows: u is the move's inputs, plus the answer to the deviation from it."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import numpy as np

from ..equations.coefficients import Gains
from ..equations.operating_point import OperatingPoint
from ..errors import DescriptorError, warn
from ..linalg.matrices import Array, apply, cut_or_hold, max_abs
from ..linalg.thresholds import FOLLOWED, SAME_GRID
from ..structure.problem import Problem, memoryless_unknowns
from .request import Limits, Request, Start, held_window


@dataclass(frozen=True)
class Move:
    """The signals of a move, as (entry, trace, sample), from the first sample of the run on."""

    inputs: Array
    outputs: Array
    states: Array | None
    state_labels: list[str]
    point: OperatingPoint | None  # from which the signals are deviations
    series: Any  # the dead time, actuator and sensor of its plant, which `MoveRule` reads

    def rows(self, labels: list[str]) -> Array:
        """Return the move's unknowns that have these labels, for full-state feedback."""
        missing = [label for label in labels if label not in self.state_labels]
        if self.states is None or missing:
            raise DescriptorError(
                f"Full-state feedback needs the move's states, and follow has no {missing[0]}."
            )
        return self.states[[self.state_labels.index(label) for label in labels]]

    def first_samples(self, labels: list[str], added: int = 0) -> Array | None:
        """Return the unknowns but for the last `added`, as (entry, trace, 2), if they are these."""
        own = len(self.state_labels) - added
        if self.states is not None and self.state_labels[:own] == labels:
            return cut_or_hold(self.states[:own], 2, 2).copy()
        if self.outputs[..., 0].any():
            warn(
                "The move starts away from zero and does not have this plant's unknowns, so the "
                "run starts from zero. Give it a start, such as position."
            )
        return None

    def warn_if_beyond(self, limits: Limits | None, time: Array, labels: list[str]) -> None:
        """Warn if the move's own inputs exceed the limits, and name the worst sample."""
        if limits is None:
            return
        inputs = self.inputs[..., : len(time)]
        allowed = limits.clip(inputs)
        for label, wanted, clipped in zip(labels, inputs, allowed, strict=True):
            excess = np.abs(wanted - clipped)
            if excess.any():
                worst = np.unravel_index(excess.argmax(), excess.shape)
                warn(
                    f"The move exceeds the limits: it needs {label} = {wanted[worst]:.4g} at "
                    f"t = {time[worst[1]]:.6g}, and the limit is {clipped[worst]:.4g}. The run "
                    "falls behind it. Plan a slower move."
                )


class MoveRule(Protocol):
    """How a sampled mechanism starts on a move. Each `Model.origin` is one."""

    def has_sensor_states(self) -> bool:
        """Tell whether the outputs pass through a filter."""

    def start_of_move(self, move: Move, labels: list[str], inputs: list[str], traces: int) -> Start:
        """Return the start where the move begins. The lists label the unknowns and the inputs."""


def on_move(
    move: Move, request: Request, plant: Problem, inputs: list[str], reads_outputs: bool
) -> Request:
    """Return the request with the move's start, unless it has one. `inputs` are labels."""
    move.warn_if_beyond(request.limits, request.time, inputs)
    model, labels, start = plant.model, list(plant.labels), request.start
    rule = cast(MoveRule, model.origin)
    if start.is_mechanical and reads_outputs and rule.has_sensor_states():
        if (np.abs(move.outputs[..., 0]) > FOLLOWED * max_abs(move.outputs, 2)).any():
            warn(
                "The move starts away from zero, but a run from a position starts with the "
                "sensor's states at zero, so its first readings are far off. Leave out position "
                "and velocity to start where the move does, with the sensor settled."
            )
    elif not (start.is_mechanical or start.known or request.known or request.bounded):
        if model.origin is None:
            has_memory = ~memoryless_unknowns(model, model.n0)
            start = start_near(move.first_samples(labels), has_memory[:, None], request.traces)
        else:
            start = rule.start_of_move(move, labels, inputs, request.traces)
    return replace(request, start=start)


def start_near(samples: Array | None, kept: Array, traces: int) -> Start:
    """Return the start that is nearest to the first two `samples` of a move.

    The plant may differ from the one that the move was planned on. Then the entries that `kept`
    marks, as (entry, 2), stay as they are, and others, such as constraint forces, adapt to them.
    """
    if samples is None or not samples[..., 0].any():
        return Start()
    samples = np.broadcast_to(samples, (len(samples), traces, 2))
    priority = np.where(kept, [0, 1], [2, 3])
    return Start(samples[..., 0], samples[..., 1], project=True, priority=priority)


def offset_in(move_time: Array, time: Array, dt: float) -> int:
    """Return the sample of a move at which a run begins, or raise unless it covers the run."""
    offset = int(np.abs(move_time - time[0]).argmin())
    shared = move_time[offset : offset + len(time)]
    if len(shared) < len(time) or max(np.abs(shared - time)) > 2 * SAME_GRID * dt * len(time):
        raise DescriptorError(
            f"follow is on another time grid: it has {len(move_time)} samples from t = "
            f"{move_time[0]:g} to {move_time[-1]:g}; expected one at each of the run's "
            f"{len(time)} times, from {time[0]:g} to {time[-1]:g} in steps of {dt:g}."
        )
    return offset


def reference_for_gains(
    move: Move, request: Request, plant: Problem, gains: Gains | None, own: int
) -> Request:
    """Return the request whose reference r makes u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s) follow.

    A sampling scheme added all of the plant's unknowns but the first `own`.
    """
    count, shift = request.samples, plant.model.shift
    request.require_inputs(count)
    length = count + 1
    added = held_window(move.inputs, 0, length)
    if gains is not None:
        x = held_window(move.rows(list(plant.labels)), 0, length)
        steps = max(count - shift, 1)
        F1, F0 = (gain.over(request.first, steps) for gain in gains)
        answer = apply(F1, x[..., 1 : steps + 1]) + apply(F0, x[..., :steps])
        early = np.zeros_like(answer[..., :1])
        if request.start.is_mechanical:  # the law then acts at once, on a step back from the start
            before = 2 * x[..., :1] - x[..., 1:2]
            before[own:] = 0
            F1, F0 = (gain.over(request.first, 1) for gain in gains)
            early = apply(F1, x[..., :1]) + apply(F0, before)
        added = added - held_window(np.concatenate([early] * shift + [answer], 2), 0, length)
    return replace(request, inputs=held_window(request.inputs, 0, length) + added, endless=True)
