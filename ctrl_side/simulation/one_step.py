"""A causal system as update and output functions of (t, state, u), for `control.nlsys`."""

from dataclasses import replace

import numpy as np

from ..arguments.values import require_real
from ..equations.sources import SparseEquations, at_step
from ..errors import DescriptorError, MissingStepsError, NoSolutionError, NotCausalError, counted
from ..linalg.matrices import Array, cut_or_hold
from ..structure.analysis import analyze
from ..structure.problem import Problem
from .forcing import Forcing
from .request import Request, Start
from .run import readouts_of, run, samples_to_solve, staggered
from .starts import nearest_start
from .stepping import next_increment


class OneStep:
    """A state-space form of a causal system, which keeps f and time-varying coefficients.

    The state at step n is the pair (y(n), y(n+1)) of the recurrence, as it would be if u(n) and
    all later inputs were zero. It is measured from the default start of the run without inputs, so
    zero is a consistent state at n0.

    The first inputs act as all later ones do, as though the system had been running before n0.
    python-control looks for operating points and linearizes at t = 0, and needs a typical step.
    """

    def __init__(self, problem: Problem) -> None:
        source = problem.model.source
        if isinstance(source, SparseEquations) and source.gains is not None:
            # Factored gains bring auxiliary entries, which a state must not depend on.
            problem = problem.as_dense()
        self.problem = problem
        self.model = model = problem.model
        self.steps = None if model.source.constant else model.require_horizon("to_nlsys()")
        self._readouts = readouts_of(model, self._request(self.steps or 1), None)
        self._samples = samples_to_solve(self.steps or 1, self._readouts)
        self.plan = problem.plan(model.n0, self._samples)
        self._require_causal_and_solvable()
        self.recurrence = self.plan.recurrence
        self.size = self.recurrence.size
        self._D = self._forcing(1).D
        self._without_readout = Problem(model.without_readout(), problem.labels)
        self._default_pair = self._first_pair(self._request(2))
        self._start_gains = [self._start_gain(sample) for sample in (0, 1)]
        at_rest = model.n0 * model.dt, np.zeros(2 * self.size), np.zeros(model.shape[2])
        require_real("to_nlsys()", self.update(*at_rest), self.output(*at_rest))

    def __reduce__(self) -> tuple[type["OneStep"], tuple[Problem]]:
        """Pickle the problem alone, since the plan may hold factorizations."""
        return OneStep, (self.problem,)

    def update(self, time: float, state: Array, u: Array, params: object = None) -> Array:
        """Return the state at the next step."""
        y = self._samples_from(self._offset(time), state, u, 1)
        return (y[1:] - self._default_pair).ravel()

    def output(self, time: float, state: Array, u: Array, params: object = None) -> Array:
        """Return the output Cp x(n) + Cv x(n+1) + Du u(n)."""
        offset = self._offset(time)
        readout = self.model.readout
        y = self._samples_from(offset, state, u, int(self.recurrence.delay.max()))
        x, x_next = self._unknowns(y, 0), self._unknowns(y, 1)
        total = x if readout.Cp is None else 0
        for matrix, vector in ((readout.Cp, x), (readout.Cv, x_next), (readout.Du, u)):
            if matrix is not None:
                total = total + matrix.window(self.model.n0 + offset, 1)[0] @ vector
        return np.asarray(total)

    def state_of(self, request: Request) -> Array:
        """Return the state at n0 for the start and the first inputs of a run with one trace."""
        state = self._first_pair(request) - self._default_pair
        first_inputs = cut_or_hold(request.inputs[:, 0], 2, 1)
        for gain, u in zip(self._start_gains, first_inputs.T, strict=True):
            state = state - gain @ u
        return state.ravel()

    def _require_causal_and_solvable(self) -> None:
        """Raise unless each input record gives one solution, which needs no future input."""
        self.problem.require_unique(self.plan)
        lookahead = self._forcing(1).lookahead() if self.model.shape[2] else 0
        if lookahead:
            raise NotCausalError(
                f"to_nlsys() needs a causal system, and this one looks "
                f"{counted(lookahead, 'step')} ahead. Use simulate(), or first close the loop."
            )
        if self.plan.conditions and not analyze(self.problem).solvable:
            raise NoSolutionError(
                "to_nlsys() needs a solution for this f and for every input. See analyze()."
            )

    def _offset(self, time: float) -> int:
        """Return the number of steps from n0 to a time."""
        step = round(time / self.model.dt)
        if step == 0 and self.model.n0 > 0:
            return 0  # python-control linearizes at t = 0, whenever the system starts
        offset = step - self.model.n0
        if offset < 0:
            raise DescriptorError(f"The time {time:g} is before step n0 = {self.model.n0}.")
        if self.steps is not None and offset >= self.steps:
            raise MissingStepsError(f"The time {time:g} is past the horizon of {self.steps} steps.")
        return offset

    def _samples_from(self, offset: int, state: Array, u: Array, count: int) -> Array:
        """Return y(n), y(n+1) and `count` more samples, with u(n) acting and later inputs zero."""
        forcing = self._forcing(offset + 1)
        forcing.require_enough_data()
        g = self._pulse(np.reshape(u, (-1, 1)), offset, count)

        # Bring the effect of u(n) up to the pair (y(n), y(n+1)).
        if offset == 0:
            effect = (self._start_gains[0] @ u)[..., None]
        elif offset == 1:
            effect = self._advance((self._start_gains[1] @ u)[..., None], 0, g[1:], 1)[1:]
        else:
            effect = self._advance(np.zeros((2, self.size, 1)), offset - 2, g, 2)[2:]

        pair = (np.reshape(state, (2, self.size)) + self._default_pair)[..., None] + effect
        g = g[2:]
        f = forcing.f(offset, len(g))
        if f is not None:
            g = g + f.transpose(2, 0, 1)
        return self._advance(pair, offset, g, count)[..., 0]

    def _start_gain(self, sample: int) -> Array:
        """Return the gain (2, entry, input) from u(n0 + sample) to the pair (y(n0), y(n0+1)).

        It comes from the pulse response of the recurrence, begun two steps before the pulse.
        """
        p = self.model.shape[2]
        if p == 0:
            return np.zeros((2, self.size, 0))
        rest = np.zeros((2, self.size, p))
        y = self._advance(rest, -2, self._pulse(np.eye(p), 0, 2), 4)[2 - sample :]
        if self.recurrence.constant:
            return y[:2]
        # There are no coefficients before n0, and those of n0 stood in for them. So this response
        # may break the constraints at n0, and the nearest start that meets them takes its place.
        inputs = np.zeros((p, p, 3))
        inputs[..., sample] = np.eye(p)
        request = replace(self._request(2), inputs=inputs)
        unforced = Problem(self.model.without_forcing())
        forcing = Forcing(unforced, self.plan, request, self._samples, [])
        x0 = self._unknowns(y, 0) if sample == 0 else rest[0]
        start = nearest_start(forcing, x0, self._unknowns(y, 1))
        return staggered(start, self.recurrence.delay).transpose(2, 0, 1)

    def _pulse(self, u: Array, offset: int, count: int) -> Array:
        """Return g = -D u for the input u(n) alone, as (step, equation, trace) from step n - 2.

        It is long enough to advance to step n, and then `count` more steps.
        """
        shift = self.model.shift
        Du = at_step(self._D, offset - shift) @ u
        g = np.zeros((2 + count + len(self.recurrence.gamma), *Du.shape), Du.dtype)
        g[2 - shift] = -Du
        return g

    def _advance(self, pair: Array, offset: int, g: Array, count: int) -> Array:
        """Return `pair` and the next `count` samples of y. All arrays are (step, entry, trace)."""
        recurrence, y = self.recurrence, list(pair)
        for k in range(count):
            terms = [at_step(P, offset + k) @ g[k + j] for j, P in enumerate(recurrence.gamma)]
            drive = np.sum(terms, axis=0)
            y.append(y[-1] + next_increment(recurrence, offset + k, y[-1], y[-1] - y[-2], drive))
        return np.array(y)

    def _unknowns(self, y: Array, sample: int) -> Array:
        """Return x at one sample, from y with time first: x_j(n) = y_j(n + delay_j)."""
        d = self.model.shape[1]
        return y[self.recurrence.delay[:d] + sample, np.arange(d)]

    def _first_pair(self, request: Request) -> Array:
        """Return (y(n0), y(n0+1)) for the start and the inputs of a request."""
        x = run(self._without_readout, request).outputs
        return staggered(x, self.recurrence.delay)[:, 0].T

    def _request(self, samples: int) -> Request:
        """Return the request for a run from the default start, with zero inputs."""
        inputs = np.zeros((self.model.shape[2], 1, 1))
        return Request(np.broadcast_to(0.0, samples), self.model.n0, inputs, True, Start(), False)

    def _forcing(self, samples: int) -> Forcing:
        """Return the right-hand side of a run that returns this many samples."""
        request = self._request(samples)
        return Forcing(self.problem, self.plan, request, self._samples, self._readouts)
