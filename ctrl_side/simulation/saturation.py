"""Inputs with limits: the algebraic loop of one step, and long runs of an otherwise linear loop.

Cut open at the limits, such a loop is linear. Over a piece of a few dozen steps, its commands are
then one matrix times the first state, the signals and the earlier inputs of that piece. This is
the lifted, or condensed, form of predictive control. Only the inputs are found step by step, and
only in pieces that reach a limit. The states follow afterwards, for all pieces at once.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import NotUniqueError
from ..linalg.graphs import upper_triangular_order
from ..linalg.matrices import Array
from ..linalg.thresholds import CANCELLED, ROUNDING
from .request import Limits

LONGEST_PIECE = 64
"""The most steps in a piece. A plant that grows fast without its feedback gets fewer."""

_PART_LENGTH = 16  # steps whose outputs come from one product, whose cost grows with its square
_FEW_VALUES = 400  # so many samples of signals and inputs in a piece are always cheap


class InputSolver:
    """The algebraic loop u = clip(command + loop_gain @ u) of one step."""

    def __init__(self, loop_gain: Array, limits: Limits | None) -> None:
        self.loop_gain = loop_gain
        self.limits = limits
        self._identity = np.eye(len(loop_gain))
        self.inverse: Array = self._identity  # of I - loop_gain
        self.clipping_suffices = True  # whether u is the solution without limits, clipped
        if loop_gain.any():
            if np.abs(1 - np.linalg.eigvals(loop_gain)).min() <= CANCELLED:
                raise NotUniqueError(
                    "The input is not determined: feedback and the plant both pass it on at once, "
                    "with a gain of one round that algebraic loop."
                )
            self.inverse = np.linalg.inv(self._identity - loop_gain)
            own = np.diag(loop_gain)
            self.clipping_suffices = bool((own < 1).all() and (loop_gain == np.diag(own)).all())

    def solve(self, command: Array) -> Array:
        """Return u for a command. Both are (input, trace)."""
        unlimited = self.inverse @ command if self.loop_gain.any() else command
        if self.limits is None:
            return unlimited
        if self.clipping_suffices:
            return self.limits.clip(unlimited)
        return self._coupled(command.T, unlimited.T, self.limits).T

    def _coupled(self, command: Array, unlimited: Array, limits: Limits) -> Array:
        """Return u if an input at its limit changes the others. All are (trace, input).

        This is a linear complementarity problem, solved by Murty's least-index method (1974): guess
        which inputs saturate, solve for the others, and change the first guess that is wrong.
        """
        low, high = limits
        held = np.minimum(np.maximum(unlimited, low), high)
        free = held == unlimited
        if free.all():
            return held
        gain = self.loop_gain
        for _ in range(10 + 3 ** min(len(gain), 6)):  # each input is low, high or free
            matrices = self._identity - gain * free[..., None]
            u = np.linalg.solve(matrices, np.where(free, command, held)[..., None])[..., 0]
            allowed = np.minimum(np.maximum(command + u @ gain.T, low), high)
            rounding = CANCELLED * (np.abs(command) + np.abs(u) @ np.abs(gain.T))
            wrong = np.abs(allowed - u) > rounding
            if not wrong.any():
                return np.where(free, np.minimum(np.maximum(u, low), high), held)
            first_wrong = wrong & (wrong.cumsum(axis=1) == 1)
            held = np.where(first_wrong, allowed, held)
            free = free ^ first_wrong
        raise NotUniqueError(
            "The limits leave no single input that fits, because the command depends strongly on "
            'the input itself. Use estimator="delayed", or do not feed back what jumps with it.'
        )


class CutLoop(NamedTuple):
    """A loop that is cut open at the limits. Each matrix acts on the stacked (state, signal, u).

    `command` does not depend on u: the algebraic loop is in `solver`.
    """

    next_state: Array
    output: Array
    command: Array
    solver: InputSolver


Stretch = tuple[Array, Array, Array]
"""The state (entry, trace) after some steps, and the outputs and u as (entry, trace, step)."""


class LimitedLoop:
    """Runs a loop with limits, one chunk after another, and keeps its matrices between chunks."""

    def __init__(self, loop: CutLoop) -> None:
        self.loop = loop
        size = len(loop.next_state)
        # Outputs without feedthrough can be computed a step early. The states that only store
        # them for that step are then not needed in the pieces.
        self.lead = int(not loop.output[:, size:].any())
        self.output = loop.output[:, :size] @ loop.next_state if self.lead else loop.output
        self.is_read = _entries_affecting(loop, np.vstack([self.output, loop.command]))[:size]
        self._x = np.empty(0)  # used again for each stretch, since fresh memory is slow
        self._lifted: dict[tuple[int, bytes], _Lifted] = {}

    def run(self, start: Array, signal: list[Array], earlier: Array) -> Stretch | None:
        """Run from `start` under a signal, which has an array (trace, step) for each channel.

        The outputs follow two `earlier` samples, in an array that the next run overwrites.
        Return None if anything overflows, or if no length of the pieces is accurate.
        """
        loop, (size, traces), count = self.loop, start.shape, signal[0].shape[1]
        is_given = np.array([X[:, -1].any() or X.any() for X in signal])  # the first test is quick
        given = list(compress(signal, is_given))
        if self._x.shape[-1] < count + 3:
            self._x = np.empty((len(loop.output), traces, count + 3))
        x = self._x
        u = np.empty((len(loop.command), traces, count))
        x[..., :2], x[..., 2] = earlier, loop.output[:, :size] @ start
        outputs = x[..., 2 + self.lead :][..., :count]
        for lifted in self._candidates(is_given, count):
            whole = (count - 1) // lifted.length * lifted.length
            end = lifted.run(start[self.is_read], given, outputs[..., :whole], u[..., :whole])
            if end is not None:
                break
        else:
            return None

        # The last steps are single ones, which also fill in the states that were left out.
        state = np.zeros(start.shape)
        state[self.is_read] = end
        stacked = np.zeros((count - whole, loop.command.shape[1], traces))
        stacked[:, size : -len(u)] = np.array([X[:, whole:] for X in signal]).transpose(2, 0, 1)
        for current in stacked:
            current[:size] = state
            current[-len(u) :] = loop.solver.solve(loop.command @ current)
            state = loop.next_state @ current
        u[..., whole:] = stacked[:, -len(u) :].transpose(1, 2, 0)
        outputs[..., whole:] = (self.output @ stacked).transpose(1, 2, 0)
        return (state, x[..., : count + 2], u) if np.isfinite(state).all() else None

    def _candidates(self, is_given: Array, count: int) -> Iterator["_Lifted"]:
        """Yield the loop over pieces of each affordable length, without the zero signals."""
        loop, size, inputs = self.loop, int(self.is_read.sum()), len(self.loop.command)
        longest = min(max(_FEW_VALUES, size) // (int(is_given.sum()) + inputs), count - 1)
        columns = np.concatenate([self.is_read, is_given, np.ones(inputs, bool)])
        length = min(LONGEST_PIECE, 2 ** max(longest.bit_length() - 1, 1))
        while length > 1:
            key = (length, is_given.tobytes())
            if key not in self._lifted:
                matrices = loop.next_state[self.is_read], self.output, loop.command
                reduced = [matrix.compress(columns, axis=1) for matrix in matrices]
                self._lifted[key] = _Lifted(CutLoop._make([*reduced, loop.solver]), length)
            yield self._lifted[key]
            length //= 2


class _Lifted:
    """A cut loop over a piece of `length` steps.

    Its matrices act on a piece's data: the first state, then all steps of each signal, and then
    all steps of each input. Data are kept as rows, one for each trace. The state between two
    pieces is called a seam. Outputs are computed in shorter parts of a piece, which costs less.
    """

    def __init__(self, loop: CutLoop, length: int) -> None:
        self.loop, self.length = loop, length
        self.size, self.inputs = size, inputs = len(loop.next_state), len(loop.command)
        powers = _Powers(loop.next_state, length)
        to_last_step, to_commands = powers.to_last_step(), powers.at_each_step(loop.command)
        self.given = given = to_last_step.shape[1] - inputs * length  # the data known beforehand
        self.to_next_piece = loop.next_state @ to_last_step
        self.to_end = np.vstack([to_last_step, to_commands[..., -1]]).T

        # With the loop cut open, the outputs do not depend on the controller's states.
        used = _entries_affecting(loop, loop.output)
        self.plant_states, self.plant_channels = map(np.flatnonzero, np.split(used, [size]))
        plant = loop.next_state[self.plant_states][:, used]
        self.part_length = min(length, _PART_LENGTH)
        powers = _Powers(plant, self.part_length)
        to_outputs = powers.at_each_step(loop.output[:, used]).swapaxes(0, 1)
        to_next_part = plant @ powers.to_last_step()
        self.over_part = np.hstack([to_next_part.T, to_outputs.reshape(len(to_outputs), -1)])

        # Inputs are found step by step, so in these matrices those of a step lie together.
        self.from_given = to_commands[:, :given].transpose(2, 0, 1).reshape(inputs * length, given)
        on_u = to_commands[:, given:].reshape(inputs, inputs, length, length).transpose(3, 0, 2, 1)
        # With the identity added, a step's rows read its own command and the inputs before it.
        rows = (on_u + np.eye(inputs * length).reshape(on_u.shape)).reshape(length, inputs, -1)
        solved = loop.solver.inverse @ rows  # for the algebraic loop, without limits
        self.from_earlier = solved if loop.solver.clipping_suffices else rows

        # Close the loop without limits, by forward substitution.
        closing = np.eye(inputs * length)
        for block, own in zip(closing.reshape(rows.shape), solved, strict=True):
            block[:] = own @ closing
        free = closing.reshape(rows.shape).swapaxes(0, 1).reshape(closing.shape) @ self.from_given
        end = self.to_next_piece[:, :given] + self.to_next_piece[:, given:] @ free
        self.without_limits = np.vstack([free, end]).T.copy()  # to u and the next piece's state

        self.moduli = [np.abs(matrix) for matrix in (*loop[:3], loop.solver.inverse)]
        self.copies = _copies(self.moduli[0][:, :size])
        self.delayed = np.unique(self.copies[:, 0])

    def run(self, start: Array, signal: list[Array], outputs: Array, u: Array) -> Array | None:
        """Fill in `outputs` and `u`, and return the state after them.

        Return None unless the pieces meet to rounding.
        """
        _, traces, count = u.shape
        shape = (traces, count // self.length, self.length)
        data = np.empty((shape[1], traces, self.to_next_piece.shape[1]))
        by_channel = data[..., self.size :].reshape(shape[1], traces, -1, self.length)
        by_channel = by_channel.transpose(2, 1, 0, 3)
        for place, channel in zip(by_channel, signal, strict=False):
            place[:] = channel[:, :count].reshape(shape)
        seams = self._find_inputs(start, data)

        u.reshape(-1, *shape)[:] = by_channel[len(signal) :]  # splitting an axis gives a view
        self._find_outputs(data, outputs)
        last = outputs[..., self.length - 1 :: self.length].mT.reshape(len(outputs), -1)
        return seams[-1].T if self._pieces_meet(data, seams, last) else None

    def _find_outputs(self, data: Array, outputs: Array) -> None:
        """Fill in the outputs, for the same part of all pieces at once."""
        pieces, traces, _ = data.shape
        rows, size = data.reshape(pieces * traces, -1), len(self.plant_states)
        parts = (self.length // self.part_length, self.part_length)
        drives = rows[:, self.size :].reshape(len(rows), -1, *parts)
        places = outputs.reshape(-1, traces, pieces, *parts).transpose(3, 2, 1, 0, 4)
        current = np.empty((len(rows), len(self.over_part)))
        current[:, :size] = rows[:, self.plant_states]
        slots = current[:, size:].reshape(len(rows), -1, self.part_length).swapaxes(0, 1)
        found = np.empty((len(rows), self.over_part.shape[1]))
        for part, place in enumerate(places):
            for slot, channel in zip(slots, self.plant_channels, strict=True):
                slot[:] = drives[:, channel, part]
            np.matmul(current, self.over_part, out=found)
            current[:, :size] = found[:, :size]
            place[:] = found[:, size:].reshape(place.shape)

    def _find_inputs(self, start: Array, data: Array) -> Array:
        """Fill in the first state and the inputs of each piece, and return the states after."""
        on_state, on_signal = np.vsplit(self.without_limits, [self.size])
        rows, count = data.reshape(-1, data.shape[2]), self.inputs * self.length
        found = (rows[:, self.size : self.given] @ on_signal).reshape(*data.shape[:2], -1)
        inputs, seams = found[..., :count], found[..., count:]
        # Whole rows, with no limits on the state, compare faster than parts of them.
        low, high = np.full(found.shape[1:], -np.inf), np.full(found.shape[1:], np.inf)
        assert self.loop.solver.limits is not None
        low[:, :count], high[:, :count] = np.repeat(self.loop.solver.limits, self.length, axis=1)
        state = start.T
        for piece, (both, end) in enumerate(zip(found, seams, strict=True)):
            both += state @ on_state
            is_beyond = (both < low) | (both > high)
            if np.count_nonzero(is_beyond):
                traces = is_beyond.any(axis=1).nonzero()[0]
                clipped = data[piece, traces]
                clipped[:, : self.size] = state[traces]
                clipped[:, self.given :] = inputs[piece, traces]
                self._saturate(clipped, int((is_beyond.nonzero()[1] % self.length).min()))
                inputs[piece, traces] = clipped[:, self.given :]
                end[traces] = clipped @ self.to_next_piece.T
            state = end
        data[0, :, : self.size], data[1:, :, : self.size] = start.T, seams[:-1]
        data[..., self.given :] = inputs
        return seams

    def _saturate(self, data: Array, first: int) -> None:
        """Correct the inputs in a piece's data, from the `first` step that reaches a limit."""
        solver, traces = self.loop.solver, len(data)
        assert solver.limits is not None
        low, high = solver.limits
        # These commands lack the effect of the piece's inputs, and turn into inputs in place.
        work = self.from_given @ data[:, : self.given].T
        inputs = data[:, self.given :].reshape(traces, self.inputs, -1).T  # a view
        by_step = work.reshape(inputs.shape)
        by_step[:first] = inputs[:first]
        steps = zip(self.from_earlier[first:], by_step[first:], strict=True)
        if not solver.clipping_suffices:
            for rows, u in steps:
                u[:] = solver.solve(rows.dot(work))
        elif self.inputs == traces == 1:  # Python compares single numbers faster than NumPy
            values, lowest, highest = work[:, 0], low[0], high[0]
            for step, row in enumerate(self.from_earlier[first:, 0], first):
                command = row.dot(values)
                if command > highest:
                    command = highest
                elif command < lowest:
                    command = lowest
                values[step] = command
        else:
            low, high = (limit[:, None].repeat(traces, axis=1) for limit in (low, high))
            for rows, u in steps:
                np.minimum(np.maximum(rows.dot(work), low), high, out=u)
        inputs[:] = by_step

    def _pieces_meet(self, data: Array, seams: Array, last_outputs: Array) -> bool:
        """Return whether the last step of each piece is a step of the loop itself, to rounding.

        That step is the furthest from the piece's first state, so its terms cancel the most.
        """
        loop, size, columns = self.loop, self.size, data.reshape(-1, data.shape[2]).T
        at_end = np.ascontiguousarray((columns.T @ self.to_end).T)
        last, last_command = at_end[: -self.inputs], at_end[-self.inputs :]
        command = loop.command @ last
        found = [seams.reshape(last.shape[1], size).T, last_outputs]
        found += [last_command, last[-self.inputs :]]
        expected = [loop.next_state @ last, loop.output @ last, command, loop.solver.solve(command)]

        # A controller's state has no known units, so each gap is judged by the terms of its row,
        # at their largest so far.
        sizes = np.abs(last)
        sizes[:size] = np.maximum(sizes[:size], np.abs(columns[:size]))
        sizes = np.maximum.accumulate(sizes.reshape(-1, *data.shape[:2]), 1).reshape(last.shape)
        to_state, to_output, to_command, to_u = self.moduli
        # The next state and u come from separate sums, so a state that stores u has its rounding.
        terms = to_state @ sizes + to_state[:, -self.inputs :] @ (to_u @ to_command @ sizes)
        # A delay line passes rounding errors along, and on to the states that read it.
        for copy, source in self.copies:
            terms[copy] = np.maximum(terms[copy], to_state[copy, source] * terms[source])
        sizes[:size] = np.maximum(sizes[:size], terms)
        terms = np.maximum(terms, to_state[:, self.delayed] @ sizes[self.delayed])
        scales = [terms, to_output @ sizes, to_command @ sizes, to_u @ to_command @ sizes]
        allowed = ROUNDING * max(size, 1)  # longer sums round more
        return all(
            (np.abs(ours - theirs) <= allowed * scale).all()
            for ours, theirs, scale in zip(found, expected, scales, strict=True)
        )


def _copies(moduli: Array) -> Array:
    """Return the pairs (state, source) in which the state stores the source, as in a delay line.

    A source comes before the states that copy it.
    """
    links = (moduli == 1) | ((moduli > 0) & (np.count_nonzero(moduli, axis=1) == 1)[:, None])
    np.fill_diagonal(links, False)
    if not links.any():
        return np.zeros((0, 2), int)
    order = upper_triangular_order(links)[::-1]
    return order[np.argwhere(links[np.ix_(order, order)])]


def _entries_affecting(loop: CutLoop, reading: Array) -> Array:
    """Return a mask of the entries of (state, signal, u) that affect a reading, now or later."""
    used, reads = np.asarray(reading.any(axis=0)), loop.next_state != 0
    while (further := reads[used[: len(reads)]].any(axis=0) & ~used).any():
        used |= further
    return used


class _Powers:
    """The step s(n+1) = T s(n) + G w(n), given as [T G], over a length that is a power of two."""

    def __init__(self, step: Array, length: int) -> None:
        T, self.G = np.hsplit(step, [len(step)])
        self.length = length
        self.squares = [T]  # T, T², T⁴, ...
        while 2 ** len(self.squares) < length:
            self.squares.append(self.squares[-1] @ self.squares[-1])

    def to_last_step(self) -> Array:
        """Return the matrix from the first s and all w to the stacked (s, w) of the last step."""
        size, driven = self.G.shape
        on_steps = np.zeros((size + driven, driven, self.length))
        on_steps[size:, :, -1] = np.eye(driven)
        on_steps[:size, :, :-1] = _times_powers(self.G.T, [X.T for X in self.squares])[-2::-1].T
        on_state = np.vstack([reduce(np.matmul, self.squares), np.zeros((driven, size))])
        return np.hstack([on_state, on_steps.reshape(size + driven, driven * self.length)])

    def at_each_step(self, reading: Array) -> Array:
        """Return a reading of (s, w) at each step, as (row, the first s and all w, step)."""
        (size, driven), length = self.G.shape, self.length
        on_state = _times_powers(reading[:, :size], self.squares)
        pulses = np.zeros((len(reading), driven, 2 * length - 1))  # by age, from 1 - length
        pulses[..., length - 1] = reading[:, size:]
        pulses[..., length:] = (on_state[:-1] @ self.G).transpose(1, 2, 0)
        toeplitz = sliding_window_view(pulses, length, axis=2)[:, :, ::-1]
        on_steps = toeplitz.reshape(len(reading), driven * length, length)
        return np.concatenate([on_state.transpose(1, 2, 0), on_steps], axis=1)


def _times_powers(rows: Array, squares: list[Array]) -> Array:
    """Return the stack of rows @ T^k for k = 0, 1, ..., from the matrices T, T², T⁴, ..."""
    products = rows
    for square in squares:
        products = np.vstack([products, products @ square])
    return products.reshape(2 ** len(squares), *rows.shape)
