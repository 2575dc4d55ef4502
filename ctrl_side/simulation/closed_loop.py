"""A run with a controller in the loop, or with limits on the input.

Constant gains without limits do not come here: they give a closed-loop model, which `run` solves.
Here each input is known only when its step is reached, so a step has three parts. `CausalPlant`
gives the measurement, `InputSolver` the input, and the control law its own next state. A constant
dense loop is linear apart from its limits. Its long runs go through `run_in_pieces` if it has none,
and otherwise through `LimitedLoop`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..equations.coefficients import Coefficient
from ..equations.law import ControlLaw
from ..equations.sources import at_step
from ..errors import NotCausalError, listing
from ..linalg.matrices import Array, Matrix, dense, max_abs
from ..linalg.rank import cancelled, clean_product, clean_sum
from ..linalg.thresholds import CANCELLED
from ..structure.problem import Problem
from . import run
from .forcing import Forcing, multiplied_out
from .request import Limits, Request, Start, held_window
from .saturation import LONGEST_PIECE, CutLoop, InputSolver, LimitedLoop, Stretch
from .starts import start_of
from .stepping import LinearStep, next_increment, run_in_pieces

_FEWEST_FOR_PIECES = 200  # steps; fewer do not repay finding the matrix of the loop
_ENTRIES_PER_STEP = 150  # under limits, the powers of an n × n matrix cost about n² / 150 steps


@dataclass(frozen=True)
class Loop:
    """A control law, and how it is wired to the plant.

    At step k the law measures Σ_j sensors[j](k + lag) x(k + j) + direct(k) u(k) + noise(k). A
    sensor of None is the identity. With a negative `lag`, the first `-lag` inputs come before any
    measurement, and are those of `guess`. `feedforward` adds to the law's command. The limits act
    on the sum, and the law takes the applied input less the feedforward for its own.
    """

    law: ControlLaw
    sensors: dict[int, Coefficient | None]
    direct: Coefficient | None = None
    lag: int = 0
    limits: Limits | None = None
    noise: Array | None = None  # (measurement, trace, sample)
    guess: Array | None = None  # of the first two inputs, which the start is checked against
    feedforward: Array | None = None  # (input, trace, sample)


def run_in_loop(plant: Problem, request: Request, loop: Loop) -> run.Trajectory:
    """Simulate the plant in a loop. `request.inputs` is the reference."""
    request.require_inputs(request.samples)
    guess = np.zeros((plant.model.shape[2], request.traces, 3))  # later inputs are guessed as zero
    if loop.guess is not None:
        guess = np.concatenate([loop.guess, guess[..., :1]], axis=2)
    readouts = run.readouts_of(plant.model, request, None)
    present, following = loop.sensors.get(0), loop.sensors.get(1)
    if present is not None and following is not None and not readouts:
        span = (request.first, request.samples)
        readouts = [(present.over(*span), following.over(*span))]

    with run.progress_bar(request) as show_progress, np.errstate(all="ignore"):
        forcing = run.checked_forcing(plant, replace(request, inputs=guess, endless=True), readouts)
        if forcing.lookahead():
            raise NotCausalError(
                "A loop with a controller or with limits needs a causal plant, and future inputs "
                f"affect {listing(forcing.anticipating()) or 'the output'}."
            )
        recorder = run.Recorder(plant, forcing, None)
        for end, x, u in _LoopStepper(forcing, loop, request.inputs).chunks():
            recorder.set_inputs(end - u.shape[2], u)
            recorder.record(end - x.shape[2], x)
            show_progress(end)
    return recorder.finish()


class _State(NamedTuple):
    """The state of a loop: the window of `CausalPlant`, and the controller's own state."""

    window: Array
    controller: Array

    def as_vector(self) -> Array:
        """Stack the state into one column for each trace."""
        return np.vstack([*self.window, self.controller])

    def from_vector(self, vector: Array) -> "_State":
        """Undo `as_vector`, for a state of this loop with any number of traces."""
        in_window = self.window[..., 0].size
        return _State(vector[:in_window].reshape(*self.window.shape[:2], -1), vector[in_window:])


_Progress = tuple[_State, Array, Array]
"""The state after one step or several, and x and u at those steps."""


class _LoopStepper:
    """The plant and the control law of one run, advancing together."""

    def __init__(self, forcing: Forcing, loop: Loop, reference: Array) -> None:
        self.forcing = forcing
        self.loop = loop
        self.reference = reference
        self.plant = CausalPlant(forcing, back=-min(*loop.sensors, 0), reads_next=1 in loop.sensors)
        self.controller = loop.law.with_limits()
        span = forcing.request.first, max(forcing.request.samples + loop.lag, 1)
        self.sensors = {
            later: None if sensor is None else sensor.over(*span)
            for later, sensor in loop.sensors.items()
        }
        self.direct = None if loop.direct is None else loop.direct.over(*span)
        matrices = [X for X in (*self.sensors.values(), self.direct) if X is not None]
        self.constant = forcing.recurrence.constant and all(X.ndim == 2 for X in matrices)
        self._limited: LimitedLoop | None = None
        self._last_effect: tuple[Array, Array, InputSolver] | None = None

    def chunks(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each chunk's end, x and applied u. Its x repeats two samples of the one before."""
        window, total = self.plant.start(), self.forcing.samples
        state = _State(window, np.zeros((self.loop.law.order, window.shape[2])))
        length = run.chunk_length(self.forcing.recurrence, self.forcing.request) + 2
        size, traces = window[..., 0].size, window.shape[2]
        fewest = max(_FEWEST_FOR_PIECES, size)  # steps of a chunk that goes in pieces
        is_dense = self.plant.recurrence.solve is None
        in_pieces = self.constant and is_dense and self.loop.law.inputs > 0
        if in_pieces and self.loop.limits is not None:
            in_pieces = total >= max(fewest, size**2 // (_ENTRIES_PER_STEP * traces))
            # Shorter chunks stay in the cache. Each is whole pieces and one further step.
            pieces = length // (4 * LONGEST_PIECE) + 1
            length = pieces * LONGEST_PIECE + 1
            fewest = LONGEST_PIECE + 1
        # The first two steps differ from the rest, so they cannot be part of a run in pieces.
        edges = [0, *range(2 if in_pieces else length, total, length), total]
        earlier = np.zeros((self.forcing.model.shape[1], traces, 0))
        for offset, end in pairwise(edges):
            found = None
            if in_pieces and end - offset >= fewest:
                found = self._in_pieces(state, offset, end - offset, earlier)
            if found is None:
                found = self._one_by_one(state, offset, end - offset, earlier)
            state, x, u = found
            earlier = x[..., -2:].copy()
            yield end, x, u

    def _step(
        self, state: _State, step: int, signals: list[Array], input_for: Callable[[Array], Array]
    ) -> _Progress:
        """Take one step of the loop. Return the next state, and x and u at this step.

        `signals` are the drive and those of `_signals`. `input_for` turns the command into u.
        """
        window, c = state
        drive, reference, noise, added = signals
        law, controller = self.loop.law, self.controller
        pulse, feedthrough, _ = self._effect_of_input(step)
        if step < 2:  # take out the input that was guessed for the start
            window = window - pulse @ self.forcing.inputs(step, 1)[..., 0]
        measured = self._measure(window, step) + noise  # still without the effect of u

        # The reference is either the law's set points, or else added to its command.
        set_points = reference if law.set_points else reference[:0]
        added = added if law.set_points else added + reference
        if step + self.loop.lag < 0:
            u = self.forcing.inputs(step, 1)[..., 0]
        else:
            w = np.concatenate([measured, set_points, -added])
            u = input_for(controller.C @ c + controller.D @ w + added)

        window = window + pulse @ u
        if law.order:
            w = np.concatenate([measured + feedthrough @ u, set_points, u - added])
            c = c + controller.delta @ c + controller.B @ w
        return _State(self.plant.next_window(window, step, drive), c), self.plant.x(window, 0), u

    def _one_by_one(self, state: _State, offset: int, count: int, earlier: Array) -> _Progress:
        """Take `count` steps singly. Return the state after them, `earlier` and their x, and u."""
        drives = multiplied_out(*self.plant.drive(offset + self.plant.ahead - 1, count))
        signals = [drives, *self._signals(offset, count)]
        xs, us = list(np.moveaxis(earlier, 2, 0)), []
        for k in range(count):
            samples, step = [signal[..., k] for signal in signals], offset + k
            state, x, u = self._step(state, step, samples, self._effect_of_input(step)[2].solve)
            xs.append(x)
            us.append(u)
        return state, np.stack(xs, axis=2), np.stack(us, axis=2)

    def _in_pieces(
        self, state: _State, offset: int, count: int, earlier: Array
    ) -> _Progress | None:
        """Do as `_one_by_one` for a constant dense loop, or return None if that fails."""
        gain, drive = self.plant.drive(offset + self.plant.ahead - 1, count)
        signals = [drive, *self._signals(offset, count)]
        start = state.as_vector()
        if self.loop.limits is None:
            loop = self._cut(state, gain, signals)
            found = _run_linear(loop, start, np.concatenate(signals), earlier)
        else:
            self._limited = self._limited or LimitedLoop(self._cut(state, gain, signals))
            if any(map(np.iscomplexobj, (*self._limited.loop[:3], start, *signals))):
                return None
            found = self._limited.run(start, [channel for X in signals for channel in X], earlier)
        return None if found is None else (state.from_vector(found[0]), found[1], found[2])

    def _cut(self, state: _State, gain: Matrix | None, signals: list[Array]) -> CutLoop:
        """Return the matrices of a step of a constant loop, cut open at the limits if it has any.

        With u given, the step is linear, so one step from each unit vector gives them.
        """
        step = 2  # the first that is like all later ones
        solver = self._effect_of_input(step)[2]
        edges = np.cumsum([len(state.as_vector()), *map(len, signals), self.loop.law.inputs])
        unit_state, *unit_signals, unit_u = np.split(np.eye(edges[-1]), edges[:-1])
        if gain is not None:
            unit_signals[0] = gain @ unit_signals[0]
        commands = []

        def input_for(command: Array) -> Array:
            """Close the loop if it has no limits, and otherwise cut it open here."""
            commands.append(command)
            return solver.solve(command) if self.loop.limits is None else unit_u

        after, x, _ = self._step(state.from_vector(unit_state), step, unit_signals, input_for)
        return CutLoop(after.as_vector(), x, commands[0], solver)

    def _signals(self, offset: int, count: int) -> list[Array]:
        """Return `count` samples of the reference, the sensor noise and the feedforward."""
        noise, feedforward = self.loop.noise, self.loop.feedforward
        if feedforward is None:
            feedforward = np.zeros((self.loop.law.inputs, 1, 1))
        if noise is None:
            noise = np.zeros((self.loop.law.measurements, 1, 1))
        shape = (self.forcing.request.traces, count)
        return [
            np.broadcast_to(held_window(signal, offset, count), (len(signal), *shape))
            for signal in (self.reference, noise, feedforward)
        ]

    def _effect_of_input(self, step: int) -> tuple[Array, Array, InputSolver]:
        """Return the gains from u to the window and to the measurement, and the solver for u."""
        if self._last_effect is None or step <= 2 or not self.constant:
            law, D = self.loop.law, self.controller.D
            # Rounding in place of a zero would pass for an algebraic loop, which is slow to solve.
            pulse = self.plant.pulse(step)
            pulse = cancelled(pulse, np.abs(pulse).max(axis=0))
            feedthrough = self._measure(pulse, step)
            if self.direct is not None:
                feedthrough = feedthrough + dense(at_step(self.direct, step))
            on_measured, on_applied = D[:, : law.measurements], D[:, -law.inputs :]
            terms = np.abs(on_measured) @ np.abs(feedthrough)
            loop_gain = clean_sum(on_applied, on_measured @ feedthrough, terms)
            if step + self.loop.lag < 0:  # the loop is not closed yet
                loop_gain = np.zeros_like(loop_gain)
            self._last_effect = pulse, feedthrough, InputSolver(loop_gain, self.loop.limits)
        return self._last_effect

    def _measure(self, window: Array, step: int) -> Array:
        """Return what the sensors read from a window."""
        readings = []
        for later, sensor in self.sensors.items():
            x = self.plant.x(window, later)
            readings.append(x if sensor is None else at_step(sensor, step + self.loop.lag) @ x)
        return np.sum(readings, axis=0)


def _run_linear(loop: CutLoop, start: Array, signal: Array, earlier: Array) -> Stretch | None:
    """Run a loop without limits by `run_in_pieces`, or return None if the pieces do not meet."""
    matrix, x, command = (X[:, : -len(loop.command)] for X in loop[:3])  # it is closed already
    size, reading = len(start), np.vstack([x, loop.solver.solve(command)])

    def take(current: Array, following: Array) -> Array:
        """Take a step of the whole loop, and return x and u."""
        np.matmul(matrix, current, out=following)
        return reading @ current

    step = LinearStep(matrix[:, :size], matrix[:, size:], len(reading), take)
    pieces = run_in_pieces(step, start, signal)
    if pieces is None:
        return None
    # A controller's state has no known units, so each gap is judged by the terms of its row.
    terms = np.abs(matrix) @ np.vstack([max_abs(pieces.seams, 2), max_abs(signal, 2)])
    if not (max_abs(pieces.gaps, 2) <= CANCELLED * terms).all():
        return None
    outputs = pieces.outputs[..., : signal.shape[2]]
    return pieces.final_state, np.concatenate([earlier, outputs[: len(x)]], 2), outputs[len(x) :]


class CausalPlant:
    """A plant that is advanced before its next input is known.

    The window of step k holds the recurrence's y(k - back) to y(k + ahead) and then the last
    increment, as (slot, entry, trace). It is what y would be if u(k) and all later inputs were as
    guessed in `forcing`. Once u(k) is known, `pulse(k)` times the difference is added to it.
    If the recurrence has a frame, y is in the frame's coordinates.
    """

    def __init__(self, forcing: Forcing, back: int, reads_next: bool) -> None:
        self.forcing = forcing
        self.frame = forcing.recurrence.frame
        self.delay = forcing.recurrence.delay
        self.recurrence = forcing.recurrence if self.frame is None else self.frame.recurrence
        self.back = back
        self.ahead = max(int(self.delay.max()) + int(reads_next), 2)
        self._unknowns = np.arange(forcing.model.shape[1])
        self._rest = np.zeros((2, self.recurrence.size, forcing.model.shape[2]))
        given, cache = forcing.request.start, forcing.recurrence.cache
        key = ("first pulses", back, self.ahead, given.is_mechanical, bool(given.known))
        if key not in cache:
            cache[key] = self._pulses_through_start()
        self._first_pulses: list[Array] = cache[key]

    def start(self) -> Array:
        """Return the window of step 0."""
        forcing, given = self.forcing, self.forcing.request.start
        if given.known or given.is_mechanical or forcing.model.f or forcing.request.inputs.any():
            pair = self._pair(start_of(forcing)[0])
        else:  # nothing moves it from rest
            pair = np.zeros((2, self.recurrence.size, forcing.request.traces))
        drives = multiplied_out(*self.drive(0, self.ahead - 1))
        return self._window(pair, 0, list(np.moveaxis(drives, 2, 0)))

    def next_window(self, window: Array, step: int, drive: Array) -> Array:
        """Return the window of the next step. `drive` is that of step + ahead - 1."""
        y = window[-2]
        increment = next_increment(self.recurrence, step + self.ahead - 1, y, window[-1], drive)
        return np.concatenate([window[1:-1], (y + increment)[None], increment[None]])

    def x(self, window: Array, later: int) -> Array:
        """Return x(k + later) from the window of step k."""
        if self.frame is not None:
            window = self.frame.to_user @ window
        return window[self.delay[: len(self._unknowns)] + self.back + later, self._unknowns]

    def pulse(self, step: int) -> Array:
        """Return what a unit change of each input at this step adds to its window."""
        return self._first_pulses[step] if step < 2 else self._pulse_from(self._rest, step)

    def drive(self, offset: int, count: int) -> tuple[Matrix | None, Array]:
        """Return the drive of f and of the guessed inputs, factored as by `Forcing.drive`."""
        gain, signal = self.forcing.drive(offset, count)
        if self.frame is not None:
            gain = self.frame.from_user if gain is None else self.frame.from_user @ gain
        return gain, signal

    def _window(self, pair: Array, step: int, drives: list[Array]) -> Array:
        """Advance from y(step) and y(step + 1) through the drives, and return the last window."""
        y = [np.zeros_like(pair[0])] * self.back + list(pair)
        increment = pair[1] - pair[0]
        for later, drive in enumerate(drives):
            increment = next_increment(self.recurrence, step + later, y[-1], increment, drive)
            y.append(y[-1] + increment)
        return np.array([*y[-(self.back + 1 + self.ahead) :], increment])

    def _pair(self, start: Array) -> Array:
        """Return y(0) and y(1) as (2, entry, trace), from x0 and x1 as (entry, trace, 2)."""
        pair = np.moveaxis(run.staggered(start, self.delay), 2, 0)
        return pair if self.frame is None else clean_product(self.frame.from_user, pair)

    def _pulse_from(self, pair: Array, sample: int) -> Array:
        """Return the window of step `sample` under a unit pulse in each input at that sample.

        `pair` is y two steps earlier, or at the start if that is later.
        """
        equation = sample - self.forcing.model.shift  # the step whose equations hold this input
        D, gamma = at_step(self.forcing.D, equation), self.recurrence.gamma
        first, drives = max(sample - 2, 0), []
        for step in range(first, sample + self.ahead - 1):
            if 0 <= equation - step < len(gamma):
                drives.append(-dense(at_step(gamma[equation - step], step) @ D))
            else:
                drives.append(np.zeros_like(pair[0]))
        return self._window(pair, first, drives)

    def _pulses_through_start(self) -> list[Array]:
        """Return `pulse` for the steps 0 and 1, whose inputs also move the start itself.

        It takes the start of the unforced plant with 2p traces, one for each input and sample.
        """
        forcing, given = self.forcing, self.forcing.request.start
        _, d, p = forcing.model.shape
        if given.is_mechanical:
            start = Start(velocity=np.full((1, 2 * p), np.nan))
        elif not given.known:
            start = Start()
        else:
            start = Start(x0=np.full((d, 2 * p), np.nan))
        inputs = np.zeros((p, 2 * p, 3))
        inputs[:, :p, 0] = inputs[:, p:, 1] = np.eye(p)
        request = replace(forcing.request, inputs=inputs, start=start)
        unforced = Problem(forcing.model.without_forcing(), forcing.problem.labels)
        pair = self._pair(start_of(forcing.with_data(unforced, request))[0])
        return [self._pulse_from(pair[..., :p], 0), self._pulse_from(pair[..., p:], 1)]
