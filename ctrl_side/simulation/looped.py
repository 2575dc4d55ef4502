"""A run with a controller in the loop, or with limits on the input."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..equations.coefficients import Coefficient
from ..equations.law import Law
from ..errors import MissingStepsError, NotCausalError, listing
from ..linalg.matrices import Array, Matrix, dense, held
from ..structure.problem import Problem
from .first_order import states_in_pieces
from .forcing import Forcing
from .pending import PendingPlant
from .recorder import Recorder, Trajectory
from .request import Request
from .run import chunk_length, prepared, progress_bar, readouts_of
from .saturation import InputSolver, Limits

_FEWEST_FOR_PIECES = 200


@dataclass(frozen=True)
class Loop:
    """The law measures Σ_j sensors[j](k + lag) x(k + j) + direct(k) u(k) + noise(k).

    None is the identity in `sensors`. The first `-lag` inputs are those of `guess`.
    """

    law: Law
    sensors: dict[int, Coefficient | None]
    direct: Coefficient | None = None
    lag: int = 0
    limits: Limits | None = None
    noise: Array | None = None  # (measurement, trace, sample)
    guess: Array | None = None  # of the first two inputs, which the start is checked against


class _State(NamedTuple):
    window: Array
    controller: Array


def run_in_loop(plant: Problem, request: Request, loop: Loop) -> Trajectory:
    """`request.inputs` is the reference."""
    if not request.endless and request.inputs.shape[2] < request.samples:
        raise MissingStepsError(
            f"inputs has {request.inputs.shape[2]} samples; expected {request.samples}, one for "
            "each time point, with time as the last axis.",
            request.samples - request.inputs.shape[2],
        )
    guess = np.zeros((plant.model.shape[2], request.traces, 3))
    if loop.guess is not None:
        guess = np.concatenate([loop.guess, guess[..., :1]], axis=2)
    own = replace(request, inputs=guess, endless=True)
    readouts = readouts_of(plant.model, own, None)
    if 1 in loop.sensors and not readouts:
        span = (request.first, request.samples)
        readouts = [(loop.sensors[0].over(*span), loop.sensors[1].over(*span))]  # type: ignore[union-attr]
    with progress_bar(request) as bar, np.errstate(all="ignore"):
        forcing = prepared(plant, own, readouts)
        if forcing.lookahead():
            raise NotCausalError(
                "A loop with a controller or with limits needs a causal plant, and future inputs "
                f"affect {listing(forcing.anticipating()) or 'the output'}."
            )
        recorder = Recorder(plant, forcing, None)
        stepper, done, kept = _Stepper(forcing, loop, request.inputs), 0, None
        for x, u in stepper.chunks(chunk_length(forcing.recurrence, request) + 2):
            recorder.set_inputs(done, u)
            done += x.shape[2]
            x = x if kept is None else np.concatenate([kept, x], axis=2)
            recorder.record(done - x.shape[2], x, done == forcing.samples)
            kept = x[..., -2:]
            bar.update(min(done, request.samples) - bar.n)
    return recorder.finish()


class _Stepper:
    def __init__(self, forcing: Forcing, loop: Loop, reference: Array) -> None:
        self.forcing, self.loop, self.reference = forcing, loop, reference
        self.plant = PendingPlant(forcing, -min(*loop.sensors, 0), 1 in loop.sensors)
        self.linear, law = loop.law.with_limits(), loop.law
        self.on_measured, self.on_applied = (
            self.linear.D[:, part] for part in (slice(law.measurements), slice(-law.inputs, None))
        )
        span = forcing.request.first, max(forcing.request.samples + loop.lag, 1)
        self.sensors: dict[int, Matrix] = {j: c and c.over(*span) for j, c in loop.sensors.items()}
        self.direct: Matrix = loop.direct and loop.direct.over(*span)
        matrices: list[Matrix] = [X for X in [*self.sensors.values(), self.direct] if X is not None]
        self.constant = forcing.recurrence.constant and all(X.ndim == 2 for X in matrices)
        self._latest: tuple[Array, Array, InputSolver] | None = None

    def chunks(self, length: int) -> Iterator[tuple[Array, Array]]:
        """x and the applied u."""
        window, total = self.plant.start(), self.forcing.samples
        state = _State(window, np.zeros((self.loop.law.order, window.shape[2])))
        linear = self.constant and self.loop.limits is None and self.plant.core.solve is None
        # The first two steps differ from the rest.
        edges = [0, *range(2 if linear else length, total, length), total]
        for first, count in zip(edges, np.diff(edges), strict=False):
            found = None
            if linear and count >= max(_FEWEST_FOR_PIECES, window[..., 0].size):
                found = self._in_pieces(state, first, count)
            state, x, u = found or self._one_by_one(state, first, count)
            yield x, u

    def _signals(self, first: int, count: int) -> list[Array]:
        noise = self.loop.noise
        noise = np.zeros((self.loop.law.measurements, 1, 1)) if noise is None else noise
        return [
            np.broadcast_to(
                held(X[..., min(first, X.shape[2] - 1) :], count, 2),
                (len(X), self.forcing.request.traces, count),
            )
            for X in (self.reference, noise)
        ]

    def _one_by_one(self, state: _State, first: int, count: int) -> tuple[_State, Array, Array]:
        drives = self.plant.drives(first + self.plant.ahead - 1, count)
        signals = (np.moveaxis(X, 2, 0) for X in (drives, *self._signals(first, count)))
        x, u = [], []
        for step, now in enumerate(zip(*signals, strict=True), first):
            state, sample, applied = self._step(state, step, *now)
            x.append(sample)
            u.append(applied)
        return state, np.stack(x, axis=2), np.stack(u, axis=2)

    def _in_pieces(
        self, state: _State, first: int, count: int
    ) -> tuple[_State, Array, Array] | None:
        """The step is linear, so one step from each unit vector gives its matrix."""
        gain, drive = self.plant.drive_parts(first + self.plant.ahead - 1, count)
        signals, shape = [drive, *self._signals(first, count)], state.window.shape[:2]
        edges = np.cumsum([np.prod(shape), len(state.controller), *map(len, signals)])

        def unpacked(vector: Array) -> _State:
            return _State(vector[: edges[0]].reshape(*shape, -1), vector[edges[0] : edges[1]])

        def packed(state: _State) -> Array:
            return np.vstack([state.window.reshape(edges[0], -1), state.controller])

        unit = np.eye(edges[-1])
        drive, *others = np.split(unit, edges[1:-1])[1:]
        drive = drive if gain is None else gain @ drive
        following, x, u = self._step(unpacked(unit), first, drive, *others)
        found = states_in_pieces(
            packed(following), np.vstack([x, u]), packed(state), np.concatenate(signals)
        )
        return found and (unpacked(found[0]), found[1][: len(x)], found[1][len(x) :])

    def _step(
        self, state: _State, step: int, drive: Array, reference: Array, noise: Array
    ) -> tuple[_State, Array, Array]:
        (window, c), law, (delta, B, C, D) = state, self.loop.law, self.linear
        pulse, through, solve = self._input_at(step)
        if step < 2:
            window = window - pulse @ self.forcing.inputs(step, 1)[..., 0]
        added, set_points = (0, reference) if law.set_points else (reference, reference[:0])
        measured = self._measured(window, step) + noise
        if step + self.loop.lag < 0:
            u = self.forcing.inputs(step, 1)[..., 0]
        else:
            w = np.concatenate([measured, set_points, np.zeros((law.inputs, c.shape[1])) - added])
            u = solve(C @ c + D @ w + added)
        window = window + pulse @ u
        if law.order:
            c = c + delta @ c + B @ np.concatenate([measured + through @ u, set_points, u - added])
        return _State(self.plant.advanced(window, step, drive), c), self.plant.x(window, 0), u

    def _input_at(self, step: int) -> tuple[Array, Array, InputSolver]:
        """What the input adds to the window and to the measurement, and the solver for it."""
        if self._latest is None or step <= 2 or not self.constant:
            pulse = self.plant.pulse(step)
            through = self._measured(pulse, step)
            if self.direct is not None:
                through = through + dense(_at(self.direct, step))
            loop = (self.on_measured @ through + self.on_applied) * (step + self.loop.lag >= 0)
            self._latest = pulse, through, InputSolver(loop, self.loop.limits)
        return self._latest

    def _measured(self, window: Array, step: int) -> Array:
        parts = ((self.plant.x(window, later), matrix) for later, matrix in self.sensors.items())
        return np.sum([x if X is None else _at(X, step + self.loop.lag) @ x for x, X in parts], 0)


def _at(matrix: Matrix, step: int) -> Matrix:
    return matrix if matrix.ndim == 2 else matrix[min(max(step, 0), len(matrix) - 1)]
