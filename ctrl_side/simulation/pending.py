"""A causal plant that waits for each input.

The *window* of step k holds the recurrence's y around k, as it would be if u(k) and all later
inputs were as first guessed. Once u(k) is known, the response to the difference is added.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..linalg.matrices import Array, Matrix, apply, dense
from ..linalg.rank import clean_product
from ..structure.problem import Problem
from .forcing import Forcing
from .request import Start
from .run import staggered, start_of


class PendingPlant:
    """A window is (slot, entry, trace): y(k - back) to y(k + ahead), then the last increment."""

    def __init__(self, forcing: Forcing, back: int, reads_next: bool) -> None:
        self.forcing, self.back, recurrence = forcing, back, forcing.recurrence
        self.frame, self.delay = recurrence.frame, recurrence.delay
        self.core = recurrence if self.frame is None else self.frame.recurrence
        self.ahead = max(int(self.delay.max()) + reads_next, 2)
        self.slots, self.d = back + self.ahead + 2, forcing.model.shape[1]
        self._entries = np.arange(self.d)
        self._first_pulses = self._start_pulses()
        self._pulse = self._pulse_at(2, self._resting()) if self.core.constant else None

    def start(self) -> Array:
        """The window of step 0."""
        pair = self._pair(start_of(self.forcing)[0])
        drives = self.drives(0, self.ahead - 1)
        return self._window([*[0 * pair[0]] * self.back, *pair], 0, list(np.moveaxis(drives, 2, 0)))

    def drives(self, first: int, count: int) -> Array:
        """Of f and of the guessed inputs, for those steps of the recurrence."""
        gain, signal = self.drive_parts(first, count)
        return signal if gain is None else apply(gain, signal)

    def drive_parts(self, first: int, count: int) -> tuple[Matrix | None, Array]:
        gain, signal = self.forcing.drive(first, count)
        if self.frame is not None:
            gain = self.frame.from_user if gain is None else self.frame.from_user @ gain
        return gain, signal

    def x(self, window: Array, later: int) -> Array:
        """x(k + later)."""
        window = window if self.frame is None else self.frame.to_user @ window
        return window[self.delay[: self.d] + self.back + later, self._entries]

    def pulse(self, step: int) -> Array:
        """What a unit change of each input at this step adds to its window."""
        if step < 2:
            return self._first_pulses[step]
        return self._pulse_at(step, self._resting()) if self._pulse is None else self._pulse

    def advanced(self, window: Array, step: int, drive: Array | float) -> Array:
        """The next window. `drive` is that of the recurrence's step `step` + `ahead` - 1."""
        increment = self._increment(window[-2], window[-1], step + self.ahead - 1, drive)
        return np.concatenate([window[1:-1], (window[-2] + increment)[None], increment[None]])

    def _increment(self, y: Array, increment: Array, step: int, drive: Array | float) -> Array:
        core = self.core
        if core.solve is not None:
            return core.solve(core.drift @ y - core.phi0 @ increment + drive)
        if core.unforced is not None:
            return core.unforced(y, increment) + drive
        step = min(step, len(core.drift) - 1)
        return core.drift[step] @ y - core.phi0[step] @ increment + drive

    def _window(self, y: list[Array], step: int, drives: list[Array]) -> Array:
        """From samples that end with y(step) and y(step + 1), and the drives from there on."""
        increment = y[-1] - y[-2]
        for later, drive in enumerate(drives):
            increment = self._increment(y[-1], increment, step + later, drive)
            y = [*y, y[-1] + increment]
        return np.array([*y[1 - self.slots :], increment])

    def _pair(self, samples: Array) -> list[Array]:
        y = np.moveaxis(staggered(samples, self.delay), 2, 0)
        return [X if self.frame is None else clean_product(self.frame.from_user, X) for X in y]

    def _resting(self) -> list[Array]:
        return [np.zeros((self.core.size, self.forcing.model.shape[2]))] * 2

    def _pulse_at(self, sample: int, pair: list[Array]) -> Array:
        core, D, equation = self.core, self.forcing.D, sample - self.forcing.model.shift
        if D.ndim == 3:
            D = D[min(max(equation, 0), len(D) - 1)]
        first, drives = max(sample - 2, 0), []
        for step in range(first, sample + self.ahead - 1):
            drives.append(0 * pair[0])
            if 0 <= equation - step < len(core.gamma):
                P = core.gamma[equation - step]
                drives[-1] = -dense((P if sparse.issparse(P) else P[min(step, len(P) - 1)]) @ D)
        return self._window([*[0 * pair[0]] * self.back, *pair], first, drives)

    def _start_pulses(self) -> list[Array]:
        """The first two inputs act through the start too, on the unknowns that give way."""
        forcing, model = self.forcing, self.forcing.model
        p, given = model.shape[2], forcing.request.start
        if given.is_mechanical:
            start = Start(velocity=np.full((1, 2 * p), np.nan))
        else:
            open_start = np.full((self.d, 2 * p), np.nan)
            start = Start() if given.x0 is None and given.x1 is None else Start(x0=open_start)
        inputs = np.pad(
            np.eye(2 * p).reshape(2, p, 2 * p).transpose(1, 2, 0), ((0, 0), (0, 0), (0, 1))
        )
        request = replace(forcing.request, inputs=inputs, start=start)
        unforced = Problem(model.without_forcing(), forcing.problem.labels)
        pair = self._pair(start_of(forcing.with_data(unforced, request))[0])
        return [self._pulse_at(k, [y[:, k * p : (k + 1) * p] for y in pair]) for k in range(2)]
