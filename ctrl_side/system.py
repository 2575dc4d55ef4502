"""The system class. Its other methods are in `interface`, by topic."""

from dataclasses import replace
from typing import Any

import control

from .data.arguments import as_integer
from .data.coefficients import Gains, source_of
from .data.model import Model, Readout
from .data.settings import parse_dt, parse_horizon, parse_shift, parse_tol
from .data.signals import parse_signal
from .design.closed_loop import closed_model
from .errors import DescriptorError, MissingStepsError, counted
from .interface.connecting import Connecting
from .interface.converting import Converting
from .interface.designing import Designing
from .interface.feedback import Feedback
from .interface.guard import with_guarded_methods
from .interface.spectral import Spectral
from .interface.structural import Structural
from .simulation.request import Request, parse_request
from .simulation.response import as_response
from .simulation.run import run
from .structure.problem import Problem


@with_guarded_methods
class DescriptorSystem2(Structural, Designing, Spectral, Converting, Connecting):
    """A second-order descriptor system in discrete time::

        A(n) x(n+2) + B(n) x(n+1) + C(n) x(n) + D(n) u(n+s) = f(n),    n >= n0
        y(n) = Cp x(n) + Cv x(n+1) + Du u(n)

    It is a `control.LTI`. Systems are immutable, and keep their analysis once it is done.

    Parameters
    ----------
    A, B, C : coefficient
        m × d, of any rank. A coefficient is a matrix (dense or sparse), a stack with time first
        that starts at n0, or a function of n. A scalar 0 is a zero matrix of the right size.
    D : coefficient, optional
        m × p. By default there are no inputs.
    f : array_like or callable, optional
        One vector, an array with time last that starts at n0, or a function of n.
    dt : float or True
        The sampling time. Step n is at the time n * dt.
    n0 : int
        The first step.
    input_shift : {0, 1, 2}
        The s in u(n+s).
    horizon : int, optional
        The number of steps on which a time-varying system is analysed. Stacks imply it.
        Functions may be called a few steps past it.
    Cp, Cv, Du : coefficient, optional
        The output equation. By default y = x.
    tol : float, optional
        A quantity is zero if a relative change of the data by this much can make it so. The
        default is 1e-11.
    name : str, optional
    states, inputs, outputs : list of str, optional
        Labels for x, u and y.

    Examples
    --------
    >>> halving = DescriptorSystem2(4, -4, 1)
    >>> halving.simulate(4, x0=1, x1=1).states.tolist()
    [[1.0, 1.0, 0.75, 0.5]]
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        f: Any = None,
        *,
        dt: float | bool = True,
        n0: int = 0,
        input_shift: int = 0,
        horizon: int | None = None,
        Cp: Any = None,
        Cv: Any = None,
        Du: Any = None,
        tol: float | None = None,
        name: str | None = None,
        states: Any = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        n0 = as_integer(n0, "n0")
        source = source_of(A, B, C, D, n0)
        m, d, p = source.shape
        model = Model(
            source,
            parse_signal(f, "f", m, n0),
            Readout.parse(Cp, Cv, Du, d, p, n0),
            parse_dt(dt),
            n0,
            parse_shift(input_shift),
            parse_horizon(horizon, source, n0),
            parse_tol(tol),
        )
        self._setup(model, name, states, inputs, outputs)

    def simulate(
        self,
        timepts: Any,
        inputs: Any = 0,
        x0: Any = None,
        x1: Any = None,
        *,
        position: Any = None,
        velocity: Any = None,
        feedback: Any = None,
        project: bool = False,
        states: bool = True,
        progress: bool = False,
    ) -> control.TimeResponseData:
        """Solve the equations from a start.

        Parameters
        ----------
        timepts : int or array_like
            A number of samples from n0, or consecutive times on the grid.
        inputs : array_like
            u at the time points, as (p, samples) or (p, traces, samples), or one constant.
            A system with lookahead k needs k more samples. With `feedback` it is the reference r.
        x0, x1 : array_like, optional
            x at the first two time points, or one column for each trace. NaN entries are solved
            for. What the equations leave open is taken nearest to zero in x0, and then nearest
            to a given x0, or else to zero, in x1.
        position, velocity : array_like, optional
            In place of x0 and x1, for models from `from_dae` and `from_mechanical`.
        feedback : Feedback or (F1, F0), optional
            Close the loop. The result's `inputs` are then the applied u.
        project : bool
            Move an inconsistent start to the nearest consistent one, and raise no error.
        states : bool
            If False, keep only the outputs.
        progress : bool
            Show a progress bar.

        Returns
        -------
        control.TimeResponseData
            With `residual`, the largest scaled error in this system's own equations.

        Raises
        ------
        NoSolutionError, NotUniqueError, InconsistentStartError, NotCausalError
        """
        start = {"x0": x0, "x1": x1, "position": position, "velocity": velocity}
        request = parse_request(self._model, timepts, inputs, start, project)
        request = replace(request, keep_states=bool(states), progress=bool(progress))
        return as_response(
            run(self._problem, request, *self._loop(feedback, request)), request, self
        )

    def _loop(self, feedback: Any, request: Request) -> tuple[Problem | None, Gains | None]:
        """This plant's own equations under the gains, which may be designed for another."""
        if feedback is None:
            return None, None
        if isinstance(feedback, Feedback):
            gains = self._designed_gains(feedback, request)
        elif isinstance(feedback, tuple | list) and len(feedback) == 2:
            gains = self._parse_gains(*feedback)
        else:
            raise DescriptorError(
                f"feedback must be a Feedback or a pair (F1, F0); got a {type(feedback).__name__}."
            )
        if all(gain.is_zero for gain in gains):
            return None, None

        def close() -> Problem:
            return Problem(closed_model(self._model.without_readout(), gains), self.state_index)

        if isinstance(feedback, Feedback):
            return self._problem.cached_last("loop", feedback, close), gains
        return close(), gains

    def _designed_gains(self, feedback: Feedback, request: Request) -> Gains:
        shape, covers, shift = (
            feedback.F1.shape[-2:],
            feedback.covers,
            feedback.closed_loop.input_shift,
        )
        if shape != (self.ninputs, self.nstates) or shift != self.input_shift:
            raise DescriptorError(
                f"feedback has gains of shape {shape} for input_shift={shift}; expected shape "
                f"{(self.ninputs, self.nstates)} and input_shift={self.input_shift}."
            )
        if covers is None:
            return feedback._gains
        missing = request.first + request.samples - shift - covers.stop
        if missing > 0:
            raise MissingStepsError(
                f"feedback has gains up to step {covers[-1]}, and this call takes "
                f"{counted(missing, 'more step')}. Design it with a longer horizon.",
                missing,
            )
        # Deeply hidden constraints shift equations further than the gains reach, to no effect.
        F1, F0 = (gain.held_for(2 * self.nstates) for gain in feedback._gains)
        return F1, F0
