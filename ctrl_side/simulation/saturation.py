"""Inputs with limits: the algebraic loop of one step, and long runs of a loop that is else linear.

Cut open at the limits, such a loop is linear. Over a piece of a few dozen steps, its commands are
then one matrix times the first state, the signals and the earlier inputs of that piece. This is
the lifted, or condensed, form of predictive control. Only the inputs are found step by step, and
only in pieces that reach a limit. The states follow afterwards, for all pieces at once.
"""

from collections.abc import Iterator
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import NotUniqueError
from ..linalg.matrices import Array
from ..linalg.thresholds import CANCELLED, ROUNDING
from .request import Limits

# Steps in a piece, tried in this order. A plant that grows fast without feedback needs short ones.
_PIECE_LENGTHS = (64, 32, 16, 8, 4, 2)
_MOST_ENTRIES = 2**22  # of the matrix from a piece's first state to its outputs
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
    """Long runs of a cut loop. What is prepared for one stretch serves the later ones too."""

    def __init__(self, loop: CutLoop) -> None:
        self.loop = loop
        size = len(loop.next_state)
        # An output that reads only the state is known a step early. The states that merely hold
        # it until then are so left out of the pieces.
        self.is_early = ~loop.output[:, size:].any(axis=1)
        early = loop.output[:, :size] @ loop.next_state
        self.output = np.where(self.is_early[:, None], early, loop.output)
        self.is_read = _sources(loop, np.vstack([self.output, loop.command]))[:size]
        self._lifted: dict[tuple[int, bytes], _Lifted] = {}

    def run(self, start: Array, signal: list[Array]) -> Stretch | None:
        """Run from `start` under a signal, which has an array (trace, step) for each channel.

        Return None if anything overflows, or if no length of the pieces is accurate.
        """
        loop, (size, traces), count = self.loop, start.shape, signal[0].shape[1]
        is_given = np.array([channel.any() for channel in signal])
        given = list(compress(signal, is_given))
        x = np.empty((len(loop.output), traces, count + 1))
        u = np.empty((len(loop.command), traces, count))
        x[..., 0] = loop.output[:, :size] @ start
        outputs = [X[:, int(is_early) :] for X, is_early in zip(x, self.is_early, strict=True)]
        for lifted in self._candidates(is_given, count):
            whole = (count - 1) // lifted.length * lifted.length
            end = lifted.run(start[self.is_read], given, outputs, u[..., :whole])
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
        for output, last in zip(outputs, (self.output @ stacked).transpose(1, 2, 0), strict=True):
            output[:, whole:count] = last
        return (state, x[..., :count], u) if np.isfinite(state).all() else None

    def _candidates(self, is_given: Array, count: int) -> Iterator["_Lifted"]:
        """Yield the loop over pieces of each affordable length, without the zero signals."""
        loop, size, inputs = self.loop, int(self.is_read.sum()), len(self.loop.command)
        longest = min(
            max(_FEW_VALUES, size) // (int(is_given.sum()) + inputs),
            _MOST_ENTRIES // max(len(loop.output) * size, 1),
            count - 1,
        )
        columns = np.concatenate([self.is_read, is_given, np.ones(inputs, bool)])
        for length in _PIECE_LENGTHS:
            if length <= max(longest, _PIECE_LENGTHS[-1]):
                key = (length, is_given.tobytes())
                if key not in self._lifted:
                    matrices = loop.next_state[self.is_read], self.output, loop.command
                    reduced = CutLoop._make([*(X[:, columns] for X in matrices), loop.solver])
                    self._lifted[key] = _Lifted(reduced, length)
                yield self._lifted[key]


class _Lifted:
    """A cut loop over a piece of `length` steps.

    Its matrices act on a piece's data: the first state, then all steps of each signal, and then
    all steps of each input. Data are kept as rows, one for each trace.
    """

    def __init__(self, loop: CutLoop, length: int) -> None:
        self.loop, self.length = loop, length
        self.size, self.inputs = size, inputs = len(loop.next_state), len(loop.command)
        T, G = np.hsplit(loop.next_state, [size])
        self.given = given = size + length * (G.shape[1] - inputs)  # data known beforehand
        self.to_last_step = _to_last_step(T, G, length)
        self.to_next_piece = loop.next_state @ self.to_last_step
        self.to_commands = _at_each_step(loop.command, T, G, length)

        used = _sources(loop, loop.output)  # a plant that is cut off reads nothing of its controller
        plant = np.hsplit(loop.next_state[used[:size]][:, used], [used[:size].sum()])
        self.to_outputs = _at_each_step(loop.output[:, used], plant[0], plant[1], length)
        self.shown = np.flatnonzero(np.append(used[:size], used[size:].repeat(length)))

        # Close the loop without limits, by forward substitution.
        free = np.zeros((inputs * length, given))
        by_step = self.to_commands.transpose(2, 0, 1)  # (step, input, data)
        for step, command in enumerate(loop.solver.inverse @ by_step):
            free[step::length] = command[:, :given] + command[:, given:] @ free
        end = self.to_next_piece[:, :given] + self.to_next_piece[:, given:] @ free
        self.without_limits = np.hstack([free.T, end.T])  # gives u and the next piece's state

        self.from_given = self.to_commands[:, :given].mT.reshape(-1, given)
        # With the identity added, a step's rows read its own command and the inputs before it.
        own = np.eye(inputs * length).reshape(inputs, length, -1).swapaxes(0, 1)
        rows = np.ascontiguousarray(by_step[..., given:] + own)
        self.from_earlier = loop.solver.inverse @ rows if loop.solver.clipping_suffices else rows

    def run(
        self, start: Array, signal: list[Array], outputs: list[Array], u: Array
    ) -> Array | None:
        """Fill in `u` and as many steps of the `outputs`, and return the state after them.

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

        # Splitting the time axis gives a view, so the results arrive in their places.
        u.reshape(-1, *shape)[:] = by_channel[len(signal) :]
        shown = data.take(self.shown, axis=2).swapaxes(0, 1)
        for output, matrix in zip(outputs, self.to_outputs, strict=True):
            np.matmul(shown, matrix, out=output[:, :count].reshape(shape))
        last = np.array([X[:, self.length - 1 : count : self.length].T.ravel() for X in outputs])
        return seams[-1].T if self._pieces_meet(data, seams, last) else None

    def _find_inputs(self, start: Array, data: Array) -> Array:
        """Fill in the first state and the inputs of each piece, and return the states after."""
        assert self.loop.solver.limits is not None
        low, high = (limit.repeat(self.length) for limit in self.loop.solver.limits)
        on_state, on_signal = np.vsplit(self.without_limits, [self.size])
        rows = data.reshape(-1, data.shape[2])
        found = (rows[:, self.size : self.given] @ on_signal).reshape(*data.shape[:2], -1)
        inputs, seams = found[..., : len(low)], found[..., len(low) :]
        state = start.T
        for piece, both, u, end in zip(data, found, inputs, seams, strict=True):
            piece[:, : self.size] = state
            both += state @ on_state
            is_beyond = (u < low) | (u > high)
            if np.count_nonzero(is_beyond):
                traces = np.flatnonzero(is_beyond.any(axis=1))
                first = int(is_beyond.reshape(-1, self.length).any(axis=0).argmax())
                clipped = piece[traces]
                u[traces] = clipped[:, self.given :] = self._saturate(clipped, u[traces], first)
                end[traces] = clipped @ self.to_next_piece.T
            state = end
        data[..., self.given :] = inputs
        return seams

    def _saturate(self, data: Array, unlimited: Array, first: int) -> Array:
        """Return the inputs of a piece whose `unlimited` ones hold until the step `first`."""
        solver, traces = self.loop.solver, len(data)
        assert solver.limits is not None
        low, high = solver.limits
        # These commands still lack the effect of the piece's inputs. They turn into inputs in place.
        work = self.from_given @ data[:, : self.given].T
        by_step = work.reshape(self.inputs, -1, traces).swapaxes(0, 1)
        by_step[:first] = unlimited.reshape(traces, self.inputs, -1).T[:first]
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
        return work.T

    def _pieces_meet(self, data: Array, seams: Array, last_outputs: Array) -> bool:
        """Return whether the last step of each piece is a step of the loop itself, to rounding.

        That step is the furthest from the piece's first state, so its terms cancel the most.
        """
        loop, size, columns = self.loop, self.size, data.reshape(-1, data.shape[2]).T
        last = self.to_last_step @ columns
        command = loop.command @ last
        found = [seams.reshape(last.shape[1], size).T, last_outputs]
        found += [self.to_commands[..., -1] @ columns, last[-self.inputs :]]
        expected = [loop.next_state @ last, loop.output @ last, command, loop.solver.solve(command)]

        # A controller's state has no known units, so each gap is judged by the terms of its row,
        # at their largest so far.
        sizes = np.abs(last)
        sizes[:size] = np.maximum(sizes[:size], np.abs(columns[:size]))
        sizes = np.maximum.accumulate(sizes.reshape(-1, *data.shape[:2]), 1).reshape(last.shape)
        terms = np.abs(loop.next_state) @ sizes
        copies, sources = np.nonzero(loop.next_state[:, :size] == 1)
        for copy, source in zip(copies[::-1], sources[::-1], strict=True):
            terms[copy] = np.maximum(terms[copy], terms[source])  # it inherits rounding
        sizes[:size] = np.maximum(sizes[:size], terms)
        of_command = np.abs(loop.command) @ sizes
        of_u = np.abs(loop.solver.inverse) @ of_command
        scales = [terms, np.abs(loop.output) @ sizes, of_command, of_u]
        allowed = ROUNDING * max(size, 1)  # longer sums round more
        return all(
            (np.abs(ours - theirs) <= allowed * scale).all()
            for ours, theirs, scale in zip(found, expected, scales, strict=True)
        )


def _sources(loop: CutLoop, reading: Array) -> Array:
    """Return a mask of the entries of (state, signal, u) that affect a reading, now or later."""
    used = reading.any(axis=0)
    while (further := loop.next_state[used[: len(loop.next_state)]].any(axis=0) & ~used).any():
        used |= further
    return used


def _to_last_step(T: Array, G: Array, length: int) -> Array:
    """Return the matrix from a piece's data to the stacked (state, signal, u) of its last step."""
    size, driven = G.shape
    on_steps = np.zeros((size + driven, driven, length))
    on_steps[size:, :, -1] = np.eye(driven)
    on_steps[:size, :, :-1] = _times_powers(G.T, T.T, length - 1)[::-1].T
    on_state = np.vstack([np.linalg.matrix_power(T, length - 1), np.zeros((driven, size))])
    return np.hstack([on_state, on_steps.reshape(size + driven, -1)])


def _at_each_step(reading: Array, T: Array, G: Array, length: int) -> Array:
    """Return a reading of (state, signal, u) at each step of a piece, as (row, data, step)."""
    size, driven = G.shape
    on_state = _times_powers(reading[:, :size], T, length)
    pulses = np.zeros((len(reading), driven, 2 * length - 1))  # by age, from 1 - length
    pulses[..., length - 1] = reading[:, size:]
    pulses[..., length:] = (on_state[:-1] @ G).transpose(1, 2, 0)
    toeplitz = sliding_window_view(pulses, length, axis=2)[:, :, ::-1]
    result = np.empty((len(reading), size + driven * length, length))
    result[:, :size] = on_state.transpose(1, 2, 0)
    result[:, size:].reshape(toeplitz.shape)[:] = toeplitz
    return result


def _times_powers(rows: Array, T: Array, count: int) -> Array:
    """Return the stack of rows @ T^k, for k from 0 to count - 1."""
    products = np.empty((count, *rows.shape))
    products[0] = rows
    for earlier, later in pairwise(products):
        np.dot(earlier, T, out=later)
    return products
