"""A run of a nonlinear machine under held inputs, with a linear control law in the loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..equations.law import ControlLaw, DeltaModel
from ..equations.operating_point import OperatingPoint
from ..errors import (
    AccuracyWarning,
    DescriptorError,
    NoSolutionError,
    NotUniqueError,
    listing,
    warn,
)
from ..linalg.matrices import Array
from ..linalg.thresholds import CANCELLED, UNDERFLOWING
from ..simulation.following import Move
from ..simulation.request import Limits, Request, held_window
from ..simulation.run import Trajectory
from ..simulation.saturation import InputSolver
from .equations import MachineEquations, Motion

_LOOP_PASSES = 30  # of Newton's method on an algebraic loop. An affine output takes one


class Wiring(NamedTuple):
    """A control law, and the operating point from which its signals are deviations.

    A law that `reads_state` measures (q, v), and any other one measures y.
    """

    law: ControlLaw
    point: OperatingPoint | None = None
    tracked: tuple[int, ...] = ()  # the outputs that the set points are for, if those are absolute
    reads_state: bool = False
    waits: bool = False  # the law needs two samples, so it has no command for the first

    @classmethod
    def open(cls, inputs: int) -> "Wiring":
        """Return the wiring of an open loop, whose law measures nothing."""
        shapes = (0, 0), (0, inputs), (inputs, 0), (inputs, inputs)
        linear = DeltaModel(*map(np.zeros, shapes))
        return cls(ControlLaw(linear, np.zeros((0, inputs)), 0, 0))


def state_law(F1: Array, F0: Array, shift: int, labels: list[str], size: int) -> ControlLaw:
    """Return full-state gains as a law on (q, v). `labels` name the sampled model's unknowns.

    Under a hold (shift 0) the gains are on q and v. Under a difference scheme they are on two
    samples of q, and of the held input if the scheme keeps that as an unknown.
    """
    p = len(F0)
    if shift == 0:
        names = labels[:size] + [f"{label}'" for label in labels[:size]] + [""] * p
    else:
        names = labels[:size] + [""] * size + [f"held[{index}]" for index in range(p)]
    reading = np.array([[label == name for name in names] for label in labels], float)
    is_unknown = ~reading.any(axis=1) & (F0.any(axis=0) | F1.any(axis=0))
    if shift == 0:
        is_unknown |= F1.any(axis=0)
    if is_unknown.any():
        raise DescriptorError(
            f"feedback has gains on {listing(np.array(labels)[is_unknown])}, which the machine "
            "cannot give before the input is applied. Use lqg(), which estimates them."
        )
    if shift == 0:
        linear = DeltaModel(np.zeros((0, 0)), reading[:0], np.zeros((p, 0)), F0 @ reading)
    else:
        linear = DeltaModel(-np.eye(p), F0 @ reading, np.eye(p), F1 @ reading)
    return ControlLaw(linear, np.zeros((len(linear.delta), p)), 2 * size, 0)


def nominal_run(
    equations: MachineEquations, wiring: Wiring, move: Move | None, time: Array, labels: list[str]
) -> Move:
    """Return the absolute values from which the law's signals are deviations, at each sample.

    They are those of the move, or else of the operating point, or else zeros. The outputs are what
    the law measures, which may be (q, v). `labels` name the coordinates.
    """
    count, rates = len(time), [f"{label}'" for label in labels]
    positions = equations.position_labels or labels
    if move is None:
        sizes = equations.inputs, wiring.law.measurements, 2 * len(labels)
        inputs, outputs, states = (np.zeros((size, 1, count)) for size in sizes)
        move = Move(inputs, outputs, states, labels + rates, wiring.point, series=None)
    point, inputs, measured = move.point, move.inputs[..., :count], move.outputs[..., :count]
    if point is not None:
        inputs = inputs + point.inputs[:, None, None]
    if wiring.reads_state:
        # A run of the machine holds whole positions, and a linear one holds steps from a position.
        is_whole = point is None and set(positions) <= set(move.state_labels)
        q = move.rows(positions if is_whole else labels)[..., :count]
        # Gains of a difference scheme read no velocity, and its moves have none.
        v = np.zeros((len(labels), *q.shape[1:])) if wiring.waits else move.rows(rates)[..., :count]
        origin = np.zeros(len(positions))  # in which a ball or free joint is not turned
        if point is not None:
            origin, steady = point.position, point.velocity[:, None, None]
            q, v = q + steady * time, v + steady
        if not is_whole:
            q = np.apply_along_axis(lambda step: equations.moved(origin, step), 0, q)
        measured = np.concatenate([q, v])
    elif point is not None:
        measured = measured + _steady_outputs(equations, point, time)[:, None]
    return replace(move, inputs=inputs, outputs=measured, states=None, point=None)


def _steady_outputs(equations: MachineEquations, point: OperatingPoint, time: Array) -> Array:
    """Return the outputs at the operating point, as columns. In a steady motion they advance."""
    v = point.velocity
    if not v.any():
        return point.outputs[:, None]
    positions = (equations.moved(point.position, t * v) for t in [0.0, *time])
    y = np.transpose([equations.output(q, v, point.inputs, 0 * v) for q in positions])
    return point.outputs[:, None] + y[:, 1:] - y[:, :1]


def run_machine(
    start: Callable[[Array, Array], Motion],
    request: Request,
    wiring: Wiring,
    nominal: Move,
    limits: Limits | None,
    noise: Array,
) -> Trajectory:
    """Run each trace, from the motion that `start` makes of (q, v)."""
    request.require_inputs(request.samples)
    positions, velocities = np.asarray(request.start.position), np.asarray(request.start.velocity)
    traces, residual = [], 0.0
    for trace in range(request.traces):
        reference, errors, feedforward, targets = (
            held_window(signal, 0, request.samples)[:, trace % signal.shape[1]].T
            for signal in (request.inputs, noise, nominal.inputs, nominal.outputs)
        )
        # The reference is either the law's set points, or else added to its command.
        holding, set_points = feedforward[0], reference
        if not wiring.law.set_points:
            set_points, feedforward = reference[:, :0], feedforward + reference
        elif wiring.tracked:
            set_points = reference - targets[:, wiring.tracked]
        samples = []
        with np.errstate(all="ignore"):
            motion = start(positions[:, trace].copy(), velocities[:, trace].copy())
            loop = _Loop(motion, wiring, limits, holding)
            for k, time in enumerate(request.time):
                u, y = loop.step(time, targets[k], set_points[k], feedforward[k], errors[k])
                forces, error = motion.forces(u)
                samples.append((np.concatenate([motion.q, forces, motion.v]), y, u))
                residual = max(residual, error)
                if not np.abs(np.concatenate(samples[-1])).max() < 1 / UNDERFLOWING:
                    raise NoSolutionError(f"The run diverges: it overflows at t = {time:.6g}.")
                if k + 1 < request.samples:
                    motion.advance(u, time)
        traces.append([np.transpose(signal) for signal in zip(*samples, strict=True)])
    if residual > motion.expected_residual:
        warn(
            f"The run misses its equations by a relative error of {residual:.0e}. {motion.advice}",
            AccuracyWarning,
        )
    x, y, u = (np.stack(signal, axis=1) for signal in zip(*traces, strict=True))
    return Trajectory(x, y, u, residual)


class _Loop:
    """The control law of one trace. It works in deviations, and takes and gives absolute values."""

    def __init__(self, motion: Motion, wiring: Wiring, limits: Limits | None, u: Array) -> None:
        """Start from the input u that holds the machine."""
        self.motion, self.wiring, self.limits = motion, wiring, limits
        self.controller = wiring.law.with_limits()
        self.state = np.zeros(wiring.law.order)
        self.u = self._clipped(u)
        self.is_waiting = wiring.waits
        self.on_applied = self.controller.D[:, wiring.law.measurements + wiring.law.set_points :]
        self.solver = InputSolver(self.on_applied, limits)

    def step(
        self, time: float, target: Array, set_points: Array, feedforward: Array, noise: Array
    ) -> tuple[Array, Array]:
        """Return u and y at this sample, and advance the law's own state."""
        law, controller, motion = self.wiring.law, self.controller, self.motion

        def signals(y: Array, u: Array) -> Array:
            """Return what the law reads."""
            if self.wiring.reads_state:
                q, v = np.split(target, [len(motion.q)])
                measured = np.append(motion.equations.difference(motion.q, q), motion.v - v)
            else:
                measured = (y + noise)[: law.measurements] - target[: law.measurements]
            return np.concatenate([measured, set_points, u - feedforward])

        def command(y: Array) -> Array:
            """Return the command, without the part that the applied input adds to it."""
            return controller.C @ self.state + controller.D @ signals(y, 0 * self.u) + feedforward

        if self.is_waiting or not law.measurements:
            self.u, self.is_waiting = self._clipped(feedforward), False
            y = motion.outputs(self.u)
        else:
            self.u, y = self._solved(command, time)
        self.state = self.state + controller.delta @ self.state + controller.B @ signals(y, self.u)
        return self.u, y

    def _solved(self, command: Callable[[Array], Array], time: float) -> tuple[Array, Array]:
        """Return u and y, which depend on each other if an output feels the input at once."""
        outputs = self.motion.outputs
        wanted = command(outputs(self.u))
        u = self.solver.solve(wanted[:, None])[:, 0]
        y = outputs(u)
        if np.array_equal(command(y), wanted) or not np.isfinite(y).all():
            return u, y
        steps = np.abs(u) + np.abs(self.u)
        steps[steps == 0] = steps.max()
        for _ in range(_LOOP_PASSES):
            wanted = command(y)
            gain = np.transpose([command(outputs(u + step)) - wanted for step in np.diag(steps)])
            gain /= steps
            solver = InputSolver(self.on_applied + gain, self.limits)
            u = solver.solve((wanted - gain @ u)[:, None])[:, 0]
            y = outputs(u)
            miss = np.abs(self.solver.solve(command(y)[:, None])[:, 0] - u)
            terms = steps + np.abs(self.controller.D[:, : len(y)]) @ np.abs(y)
            if (miss <= CANCELLED * terms).all():
                return u, y
            steps = np.where(miss > 0, np.minimum(steps, np.sqrt(miss * steps)), steps)
        raise NotUniqueError(
            f"No input fits at t = {time:.6g}: an output feels the input at once, and the "
            'controller passes it back at once. Use estimator="delayed".'
        )

    def _clipped(self, u: Array) -> Array:
        """Return the input within its limits."""
        return u if self.limits is None else self.limits.clip(u)
