"""The second-order descriptor system in discrete time.

Each method checks its arguments, calls the layer that does the work, and wraps the result. They are
grouped by task: properties, structure, poles, simulation, design, conversion and connection.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import TYPE_CHECKING, Literal, Self, TypeAlias, TypeVar, Unpack, cast

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from . import compat, results
from .arguments import coefficients, labelled, values
from .arguments.labelled import Axis, Names, Prefixes
from .arguments.values import CoefficientLike, Labels, MatrixLike, Selection, SignalLike
from .base import LinearModel
from .compat import ResponseCall
from .design import kalman, output_feedback, state_feedback
from .design.loop_shaping import WeightLike, loop_shaping
from .design.lqr import lqr
from .design.output_feedback import Estimator, FilterArguments
from .design.periodic_lqr import periodic_lqr
from .design.place import place
from .design.plant import require_inputs, require_regularizable
from .design.problem import DesignProblem, Weights
from .design.regularize import regularizing_feedback
from .design.state_feedback import closed_model
from .equations import operating_point
from .equations.coefficients import Coefficient, Gains
from .equations.law import ControlLaw
from .equations.model import Model, reversed_model, subsystem
from .equations.sources import SparseEquations
from .errors import DescriptorError, InconsistentStartError, NotUniqueError, counted, warn
from .linalg.limits import require_small_power
from .linalg.matrices import Array, dense
from .lti import controllability, conversion, floquet, interconnect
from .lti.interconnect import Block
from .lti.poles import all_poles, checked_values, count_outside, nearest_poles
from .lti.realization import output_lookahead, realization, regular_plan, require_real_system
from .lti.roots import Spectrum
from .lti.staircase import staircase
from .lti.transfer import first_frequency_below, frequencies_and_damping
from .mechanics import design_support
from .mechanics.design_support import own_unknowns
from .mechanics.series import Signals
from .results import Controller, Feedback, Reduction, Response, StaircaseForm
from .simulation import boundary, dispatch, following, request
from .simulation.one_step import OneStep
from .simulation.trajectory import planned_move
from .structure.analysis import Analysis, analyze, is_strangeness_free
from .structure.condensed import CondensedForm, condensed_form
from .structure.problem import Problem, reduced_model

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from .mechanical import MechanicalModel

Partner: TypeAlias = control.LTI | MatrixLike
FeedbackLike: TypeAlias = (
    Feedback | Controller | control.LTI | tuple[CoefficientLike, CoefficientLike]
)
Value = TypeVar("Value")

_FEW_FACTORS = 8  # a power up to this is built one factor at a time, which keeps the labels flat


@compat.with_guarded_methods
class DescriptorSystem2(LinearModel):
    """A second-order descriptor system in discrete time.

    It has m equations, d unknowns x, p inputs u and ny outputs y::

        A(n) x(n+2) + B(n) x(n+1) + C(n) x(n) + D(n) u(n+s) = f(n),    n >= n0
        y(n) = Cp x(n) + Cv x(n+1) + Du u(n)

    Each coefficient is a matrix (dense or sparse), a stack of matrices with time first that starts
    at n0, or a function of n. A scalar 0 is a zero matrix of the right size. Data frames are read
    by label.

    It is an immutable `control.LTI`, whose `nstates` is d. The operators ``+``, ``-``, ``*``, ``/``
    and ``**`` connect it with other systems and gains as in python-control. They invert nothing, so
    algebraic loops and improper results are allowed.

    Parameters
    ----------
    A, B, C : array_like, sparse matrix or callable
        The coefficients of x(n+2), x(n+1) and x(n), each m × d and of any rank.
    D : array_like, sparse matrix or callable, optional
        The coefficient of the inputs, m × p. By default there are none.
    f : array_like or callable, optional
        The right side: a vector of length m, an array with time last from n0, or a function of n.
    dt : float or True, default True
        The sampling time. Step n is at the time n dt. True leaves it unspecified.
    n0 : int, default 0
        The first step.
    input_shift : {0, 1, 2}, default 0
        The s in u(n+s).
    horizon : int, optional
        The number of steps on which a time-varying system is analysed. Stacks imply it.
        Functions may be called a few steps past it.
    Cp, Cv : array_like, sparse matrix or callable, optional
        The maps from x(n) and x(n+1) to the outputs, ny × d. By default y = x.
    Du : array_like, sparse matrix or callable, optional
        The feedthrough, ny × p.
    tol : float, optional
        The relative precision of the data: a quantity is zero if a relative change by this much
        can make it so. The default is 1e-11.
    name : str, optional
        The name of the system.
    states, inputs, outputs : list of str, optional
        Labels for x, u and y.
    **prefixes : str
        With `state_prefix`, `input_prefix` or `output_prefix`, those labels are prefix[0],
        prefix[1], and so on.

    See Also
    --------
    MechanicalModel : A mechanism in continuous time, which `sample` turns into such a system.
    from_first_order : Build one from E x(n+1) = A x(n) + B u(n).
    from_polynomial : Build one from a difference equation of any order.

    Examples
    --------
    >>> import ctrl_side as cs
    >>> system = cs.DescriptorSystem2(4, -4, 1, name="halving")
    >>> print(system)
    <DescriptorSystem2 halving: 1 equation, 1 unknown, 0 inputs, 1 output, dt=True>
    A x(n+2) + B x(n+1) + C x(n) = 0
    Unknowns: x[0]
    Outputs: x[0]
    >>> system.simulate(4, x0=1, x1=1).states.round(6)
    array([[1.  , 1.  , 0.75, 0.5 ]])
    """

    _core: Problem
    _continuous: MechanicalModel | None = None

    def __init__(
        self,
        A: CoefficientLike,
        B: CoefficientLike,
        C: CoefficientLike,
        D: CoefficientLike | None = None,
        f: SignalLike | None = None,
        *,
        dt: float | bool = True,
        n0: int = 0,
        input_shift: int = 0,
        horizon: int | None = None,
        Cp: CoefficientLike | None = None,
        Cv: CoefficientLike | None = None,
        Du: CoefficientLike | None = None,
        tol: float | None = None,
        name: str | None = None,
        states: Labels = None,
        inputs: Labels = None,
        outputs: Labels = None,
        **prefixes: Unpack[Prefixes],
    ) -> None:
        """Check the arguments, and keep copies of them."""
        n0 = values.as_integer(n0, "n0")
        rows = labelled.row_labels(A, B, C)
        x = labelled.signal_labels(states, A, B, C)
        u = labelled.signal_labels(inputs, D)
        y = labelled.signal_labels(outputs)
        A = labelled.coefficient_by_label(A, "A", rows, x)
        B = labelled.coefficient_by_label(B, "B", rows, x)
        C = labelled.coefficient_by_label(C, "C", rows, x)
        D = labelled.coefficient_by_label(D, "D", rows, u)
        f = labelled.coefficient_by_label(f, "f", rows, [])
        Cp = labelled.coefficient_by_label(Cp, "Cp", y, x)
        Cv = labelled.coefficient_by_label(Cv, "Cv", y, x)
        Du = labelled.coefficient_by_label(Du, "Du", y, u)
        source = coefficients.source_of(A, B, C, D, n0)
        m, d, p = source.shape
        forcing = coefficients.parse_signal(f, "f", m, n0)
        readout = coefficients.parse_readout(Cp, Cv, Du, d, p, n0)
        dt, shift = coefficients.parse_dt(dt), coefficients.parse_shift(input_shift)
        horizon = coefficients.parse_horizon(horizon, source, n0)
        model = Model(source, forcing, readout, dt, n0, shift, horizon, coefficients.parse_tol(tol))
        self._setup(model, name=name, states=states, inputs=inputs, outputs=outputs, **prefixes)

    # Properties

    @property
    def continuous(self) -> MechanicalModel | None:
        """Return the `MechanicalModel` that this system was sampled from, or None."""
        return self._continuous

    @property
    def nequations(self) -> int:
        """Return the number of equations, m. `nstates` is the number of unknowns, d."""
        return self._model.shape[0]

    @property
    def n0(self) -> int:
        """Return the first step."""
        return self._model.n0

    @property
    def input_shift(self) -> int:
        """Return the s in D u(n+s)."""
        return self._model.shift

    @property
    def horizon(self) -> int | None:
        """Return the number of steps from n0 on which a time-varying system is analysed."""
        return self._model.horizon

    @property
    def tol(self) -> float:
        """Return the relative precision of the data, which decides what counts as zero."""
        return self._model.data_tol

    def is_time_varying(self) -> bool:
        """Tell whether the coefficients change with time.

        Returns
        -------
        bool
            True if any coefficient is a stack or a function. The forcing f does not count.
        """
        return not (self._model.source.constant and self._model.readout.constant)

    def coefficients(
        self, n: int | None = None
    ) -> tuple[Array | sparse.csr_array | LinearOperator, ...]:
        """Return copies of the coefficients at one step.

        Parameters
        ----------
        n : int, optional
            The step. The default is n0.

        Returns
        -------
        A, B, C : ndarray or sparse array
            Each m × d, and sparse if the system is. If a dense gain closes a sparse loop, B and C
            are `scipy.sparse.linalg.LinearOperator` objects, since the sums would be dense.
        D : ndarray or sparse array
            The coefficient of the inputs, m × p.
        """
        source, step = self._model.source, self._step(n)
        if isinstance(source, SparseEquations):
            return copy.deepcopy(source.coefficients())
        return tuple(stack[0].copy() for stack in source.window(step, 1).stacks)

    def forcing(self, n: int | None = None) -> Array:
        """Return the right side f at one step.

        Parameters
        ----------
        n : int, optional
            The step. The default is n0.

        Returns
        -------
        ndarray
            A vector of length m. It is zero if the system has no f.
        """
        f, step = self._model.f, self._step(n)
        return np.zeros(self.nequations) if f is None else f.window(step, 1)[:, 0].copy()

    def __repr__(self) -> str:
        """Give the name, the sizes and dt in one line."""
        sizes = (self.nequations, self.nstates, self.ninputs, self.noutputs)
        parts = [*map(counted, sizes, ("equation", "unknown", "input", "output")), f"dt={self.dt}"]
        if self.is_time_varying():
            parts.append("time-varying")
        if self._model.is_sparse:
            parts.append("sparse")
        return f"<{type(self).__name__} {self.name}: {', '.join(parts)}>"

    def __str__(self) -> str:
        """Give the sizes, the form of the equations, and the labels."""
        driven = f" + D u({('n', 'n+1', 'n+2')[self.input_shift]})" if self.ninputs else ""
        right = "0" if self._model.f is None else "f(n)"
        equations = f"A x(n+2) + B x(n+1) + C x(n){driven} = {right}"
        return "\n".join([repr(self), equations, *self._signal_lines()])

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse to change dt, which the equations and their analysis depend on."""
        if name == "dt" and "_core" in vars(self):
            raise AttributeError("Systems are immutable: build a new one to change dt.")
        super().__setattr__(name, value)

    # Structure

    def analyze(self) -> Analysis:
        """Find whether the system is solvable, unique and causal.

        An ill-posed system is reported, and raises no error.

        Returns
        -------
        Analysis
            The findings, as attributes. Print it for a report that says what to do next.

        See Also
        --------
        reduce : Bring the hidden constraints into the open.

        Examples
        --------
        In this system ``x[1](n)`` = u(n) - u(n+1) - u(n+2):

        >>> import ctrl_side as cs
        >>> report = cs.models.non_causal().analyze()
        >>> report.causal, report.lookahead
        (False, 2)
        >>> print(report)  # doctest: +NORMALIZE_WHITESPACE
        2 equations, 2 unknowns, 1 input
        Solutions:  Each consistent start gives exactly one.
        Causality:  Not causal. Future inputs, up to 2 steps ahead, affect x[1].
        Start:      Of the 4 values in x(n0) and x(n0+1), you may choose 0. The equations fix the
                    rest.
        Poles:      There are 0 poles outside the unit circle.
        Structure:  Some constraints are hidden: they show only when equations are shifted
                    (strangeness index 2). As written: 1 second-order and 1 algebraic with input.
        Next:       simulate() works if given 2 extra input samples. regularizing_feedback() makes
                    the loop well posed, and lqr() designs a stabilizing feedback.
        """
        problem = self._problem

        def report() -> Analysis:
            """Analyse the system, and leave its poles to be counted on demand."""
            return replace(analyze(problem), _count_outside=partial(count_outside, problem))

        return problem.cached_last("analysis", tuple(problem.labels), report)

    def condensed_form(self, n: int | None = None) -> CondensedForm:
        """Compute the condensed form of [A B C | D] at one step.

        It sorts the equations into blocks, by their order and by whether inputs act on them.

        Parameters
        ----------
        n : int, optional
            The step. The default is n0.

        Returns
        -------
        CondensedForm
            The transformed coefficients, the transformations and the block sizes.
        """
        return condensed_form(self._problem, self._step(n))

    def is_strangeness_free(self) -> bool:
        """Tell whether (A, B, C) hides no constraint, with u taken as known.

        Returns
        -------
        bool
            True if shifting and combining equations gives no further constraint. For a
            time-varying system the verdict holds on `analyze().covers`.
        """
        return is_strangeness_free(self._problem)

    def strangeness_index(self) -> int:
        """Count the passes of reduction that make (A, B, C) strangeness-free.

        Returns
        -------
        int
            The number of passes, with u taken as known. It is 0 if no constraint is hidden.

        Raises
        ------
        RankChangeError
            If a rank that the reduction needs changes with time.
        """
        return self._problem.reduction("steps", False).reduced.passes or 0

    def reduce(self, method: str = "steps") -> Reduction:
        """Bring hidden constraints into the open, without shifting any input.

        Parameters
        ----------
        method : {"steps", "arrays"}, default "steps"
            "steps" subtracts shifted equations, and needs ranks that are constant in time.
            "arrays" stacks the equations of several steps, and needs a system that some feedback
            makes uniquely solvable.

        Returns
        -------
        Reduction
            An equivalent system, with its block sizes.

        Raises
        ------
        RankChangeError
            If a rank that must be constant changes with time.
        NotRegularizableError
            If the method is "arrays", and no feedback makes the system uniquely solvable.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> cs.models.robot_arm().reduce()
        <Reduction steps=1: Sizes(r2=1, r1=2, r0=0, phi1=2, phi0=0, v=0)>
        """
        problem = self._problem
        outcome = problem.reduction(values.as_choice(method, "method", ("steps", "arrays")), True)
        reduced = outcome.reduced
        if method == "arrays":
            require_regularizable(problem, outcome)
        return Reduction(
            system=self._derived(reduced_model(problem, outcome), "reduced"),
            sizes=reduced.blocks.sizes(),
            steps=reduced.passes,
            level=reduced.level,
            shift_index=None if reduced.level is None else (reduced.level + 1) // 2,
            covers=problem.covers(reduced.covered),
            _original=self,
        )

    # Poles and frequency response

    def poles(self, k: int | None = None, near: complex | None = None) -> Array:
        """Compute the finite poles, which are the roots of det(z² A + z B + C).

        Those at the origin are delays.

        Parameters
        ----------
        k : int, optional
            Return only the k poles nearest to `near`, the nearest first. Large sparse systems
            need it.
        near : complex, optional
            The point to look at. The default is 1, where the slowest modes are.

        Returns
        -------
        ndarray
            A complex vector, in which a multiple pole is repeated.

        Raises
        ------
        TimeVaryingError
            If the coefficients are not constant.

        Warns
        -----
        AccuracyWarning
            If rounding leaves a pole uncertain.

        Examples
        --------
        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> system = cs.DescriptorSystem2(1, -1.4, 0.45)
        >>> np.sort(system.poles().real).round(6)
        array([0.5, 0.9])
        >>> system.poles(1, near=0.4).real.round(6)
        array([0.5])
        """
        if k is None:
            if near is not None:
                raise DescriptorError("near needs k, the number of poles to find near it.")
            self._model.require_constant("poles()", "If they repeat, ask multipliers(period).")
            return checked_values(all_poles(self._problem), self._model, "pole")
        point = values.as_point(1 if near is None else near, "near")
        return nearest_poles(self._problem, values.as_integer(k, "k", 1), point)

    def damp(self) -> tuple[Array, Array, Array]:
        """Compute the natural frequency and the damping ratio of each pole.

        Returns
        -------
        frequencies : ndarray
            The modulus of s = log(z) / dt, in rad/s. It is inf for a delay.
        ratios : ndarray
            The damping ratios. A delay, and a pole at z = 1, have the ratio 1.
        poles : ndarray
            The poles z, in the same order.
        """
        poles = self.poles()
        rates = all_poles(self._problem).logarithms() / self.dt
        frequencies, ratios = frequencies_and_damping(rates)
        return np.where(poles == 0, np.inf, frequencies), ratios, poles

    def bandwidth(self, dbdrop: float = -3) -> float:
        """Find the first frequency at which the gain has dropped from its static value.

        The system must have one input and one output.

        Parameters
        ----------
        dbdrop : float, default -3
            The drop, as a negative number of decibels.

        Returns
        -------
        float
            The frequency in rad/s. It is inf if the gain stays above that level up to the Nyquist
            frequency, and nan if the static gain is infinite.
        """
        if not self.issiso():
            raise DescriptorError(
                "bandwidth() needs one input and one output; choose them with Cp."
            )
        if not isinstance(dbdrop, numbers.Real) or not float(dbdrop) < 0:
            raise DescriptorError(f"dbdrop must be a negative number of decibels; got {dbdrop!r}.")
        level = abs(self.dcgain()) * 10 ** (float(dbdrop) / 20)
        return first_frequency_below(self._problem, level.item()) if np.isfinite(level) else np.nan

    def multipliers(self, period: int) -> Array:
        """Compute the Floquet multipliers of a system whose coefficients repeat.

        Each is the factor by which a free motion grows in one period. Those of a constant system
        are its nonzero poles to the power of the period. They are not Lagrange multipliers.

        Parameters
        ----------
        period : int
            The number of steps after which A, B and C repeat. Stacks need hold only one period.
            Any further data is checked against it, and functions over two periods or the horizon.

        Returns
        -------
        ndarray
            The nonzero multipliers as a complex vector, the largest first.

        Raises
        ------
        DescriptorError
            If the coefficients do not have this period, or end before it does.
        NotUniqueError
            If the equations leave an unknown undetermined at some step.

        Warns
        -----
        AccuracyWarning
            If rounding leaves a multiplier uncertain.
        OverflowWarning
            If one is beyond the range of floating point.

        See Also
        --------
        is_stable : Tell whether they are all inside the unit circle.

        Examples
        --------
        A stock that triples in one season and halves in the next:

        >>> import ctrl_side as cs
        >>> stock = cs.DescriptorSystem2(0, 1, lambda n: -0.5 if n % 2 else -3)
        >>> stock.multipliers(2).real.round(6)
        array([1.5])
        """
        return floquet.multipliers(self._problem, values.as_integer(period, "period", 1))

    def is_stable(self, period: int | None = None) -> bool:
        """Tell whether every finite pole, or Floquet multiplier, is inside the unit circle.

        Parameters
        ----------
        period : int, optional
            The number of steps after which the coefficients repeat, as in `multipliers`. A
            time-varying system needs it.

        Returns
        -------
        bool
            True if every mode decays, which one on the circle does not. That says nothing of
            causality: see `analyze`.

        Raises
        ------
        TimeVaryingError
            If the coefficients are not constant, and no period is given.
        """
        steps = None if period is None else values.as_integer(period, "period", 1)
        return floquet.is_stable(self._problem, steps)

    def is_controllable(self) -> bool:
        """Tell whether feedback can move every nonzero finite pole.

        Returns
        -------
        bool
            True if each consistent state can be driven to rest. Delays and the structure at
            infinity do not count.
        """
        return controllability.are_none(self._hidden_poles("is_controllable()", outputs=False))

    def is_stabilizable(self) -> bool:
        """Tell whether feedback can move every finite pole on or outside the unit circle.

        The coefficients must be constant.

        Returns
        -------
        bool
            True if every uncontrollable mode decays.
        """
        fixed = state_feedback.fixed_poles(self._problem, "is_stabilizable()", only_unstable=True)
        return not len(fixed)

    def is_observable(self) -> bool:
        """Tell whether the outputs show the mode of every nonzero finite pole.

        Returns
        -------
        bool
            True if the present state can be found from past inputs and outputs.
        """
        return controllability.are_none(self._hidden_poles("is_observable()", outputs=True))

    def _hidden_poles(self, purpose: str, outputs: bool) -> Spectrum:
        """Return the nonzero finite poles that no feedback moves, or else that no output shows."""
        if not outputs:
            return state_feedback.fixed_poles(self._problem, purpose)
        require_real_system(self._problem, purpose)
        model = realization(self._problem).model
        return controllability.uncontrollable_poles(model.delta.mT, model.C.mT, self.tol)

    def staircase_form(self) -> StaircaseForm:
        """Split off the unknowns that no input excites, by orthogonal transformations.

        The system must be constant, real, square and uniquely solvable.

        Returns
        -------
        StaircaseForm
            The transformed coefficients, the transformations, the block sizes, and the
            excited part as a system with the same transfer function.

        Raises
        ------
        TimeVaryingError
            If the coefficients are not constant.
        TooLargeError
            If there are over 3,000 unknowns.

        Warns
        -----
        AccuracyWarning
            If the form or its part fails the check against the system's own matrices.

        See Also
        --------
        uncontrollable_poles : All the poles that no input moves. The excited part may have some.

        Examples
        --------
        A force on the middle one of three masses moves the outer two alike:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> K = [[2, -1, 0], [-1, 2, -1], [0, -1, 2]]
        >>> chain = cs.MechanicalModel(M=np.eye(3), G=0, K=K, B=[[0], [1], [0]])
        >>> chain.sample(0.01, "central").staircase_form()
        <StaircaseForm steps=(1, 1): the inputs excite 2 of 3 unknowns>
        """
        require_inputs(self._problem, "staircase_form()")
        form = staircase(self._problem)
        part = self._from_model(
            form.part,
            name=f"{self.name}$excited",
            states=[self.state_labels[index] for index in form.kept],
            inputs=self.input_labels,
            outputs=self.output_labels,
        )
        A, B, C, D = form.matrices
        return StaircaseForm(A, B, C, D, form.U, form.V, form.steps, part)

    def ispassive(self) -> bool:
        """Tell whether the system is passive. This needs the cvxopt package.

        Returns
        -------
        bool
            The verdict of `control.ispassive` on the minimal state-space model.
        """
        if find_spec("cvxopt") is None:
            raise DescriptorError("ispassive() needs the cvxopt package: pip install cvxopt.")
        return control.ispassive(self._state_space("ispassive()", True, {}))

    def nyquist_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """Draw the Nyquist plot with `control.nyquist_plot`.

        The contour is led round poles on the unit circle.

        Parameters
        ----------
        *args : array_like or str
            The frequencies in rad/s, and a Matplotlib format string. Both are optional.
        **kwargs : dict
            The options of that function, such as `omega_limits` and `ax`.

        Returns
        -------
        control.ControlPlot
            The figure, its axes and its lines.
        """
        purpose = "nyquist_plot()"
        require_inputs(self._problem, purpose)
        regular_plan(self._problem, purpose)
        if output_lookahead(self._problem):
            return compat.nyquist_plot(self.to_tf(), args, kwargs)
        return compat.nyquist_plot(self._state_space(purpose, False, {}), args, kwargs)

    # Simulation

    def simulate(
        self,
        timepts: int | ArrayLike,
        inputs: SignalLike = 0,
        x0: ArrayLike | None = None,
        x1: ArrayLike | None = None,
        *,
        position: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        history: ArrayLike | None = None,
        bounded: bool = False,
        feedback: FeedbackLike | None = None,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        noise: SignalLike | None = None,
        follow: Response | None = None,
        project: bool = False,
        states: bool = True,
        progress: bool = False,
    ) -> Response:
        """Solve the equations from a start, in open or closed loop.

        Give at most one kind of start: `x0` and `x1`, or `position` and `velocity`, or `history`.
        Without one, the run starts as near to zero as the equations allow. Starts and inputs may be
        data frames, series or dictionaries, which are read by label.

        Parameters
        ----------
        timepts : int or array_like
            A number of samples from n0, or consecutive times on the grid.
        inputs : array_like or callable, default 0
            The input u at the time points: an array (p, samples) or (p, traces, samples), a
            constant, or a function of t. With `feedback` it is the reference r, or the set points
            of a controller that tracks. A system with lookahead k needs k more samples. Under a
            difference scheme the first sample has no effect, unless the run starts from a
            `position`. So a unit input lags `step_response` by one.
        x0, x1 : array_like, optional
            The unknowns at the first two time points, of shape (d,) or (d, traces). NaN entries
            are solved for. What the equations leave open is taken nearest to zero in x0, and then
            nearest to a given x0, or else to zero, in x1.
        position, velocity : array_like, optional
            The start q and q' of a sampled mechanism, of shape (nq,) or (nq, traces). Under a hold
            they are the state just before the first input, which then jumps from zero.
        history : array_like, optional
            The first samples of x, with time last, as a system from `from_polynomial` needs.
        bounded : bool, default False
            Find the solution that does not grow, with u and f held past the record. The start must
            leave one value free for each pole outside the unit circle. A pole on it counts as
            inside. With no start, the other modes begin at rest, which is stable inversion.
        feedback : Feedback, Controller, control.LTI or tuple, optional
            Close the loop. A tuple is the gains (F1, F0). A linear system K gives u = +K y + r,
            and starts from the state zero.
        limits : tuple, optional
            Clip u to (low, high). Each is None, a number, or one for each input, in order or by
            label. A dictionary or frame may also give a pair for each label. A controller does not
            wind up.
        noise : array_like or callable, optional
            Added to the ny outputs that a controller reads, in the same forms as `inputs`.
        follow : Response, optional
            A move from `trajectory`, on the same time grid. Then u is its inputs, plus the response
            of `feedback` to the deviation from its outputs or states. Limits act on the sum, with a
            warning if the move alone exceeds them. Set points are offsets from the move.
            If no start is given, the run starts where the move does.
        project : bool, default False
            Move an inconsistent start to the nearest consistent one, and raise no error.
        states : bool, default True
            If False, do not keep the unknowns, which saves memory.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        Response
            The `time`, `outputs`, `states` and applied `inputs`, and the `residual` in this
            system's own equations.

        Raises
        ------
        InconsistentStartError
            If the start breaks a constraint. The message gives a value that would fit.
        NoSolutionError
            If the equations contradict each other for this forcing and input.
        NotUniqueError
            If they leave an unknown undetermined.
        NotCausalError
            If the solution needs future inputs that were not given.

        See Also
        --------
        solve : Find the solution with values at both ends, or a periodic one.

        Examples
        --------
        A unit mass, pushed by a unit force from rest, and then coasting from a start:

        >>> import ctrl_side as cs
        >>> mass = cs.MechanicalModel(1, None, None, 1).sample(0.1)
        >>> mass.simulate(4, inputs=1).outputs.round(6)
        array([0.   , 0.005, 0.02 , 0.045])
        >>> mass.simulate(4, position=2, velocity=-1).outputs.round(6)
        array([2. , 1.9, 1.8, 1.7])
        """
        model, problem, own = self._model, self._problem, own_unknowns(self._model)
        given = {"x0": x0, "x1": x1, "position": position, "velocity": velocity, "history": history}
        given = {name: self._in_order(value, name) for name, value in given.items()}
        known, start = request.parse_history(model, own, given)
        law, labels = output_law(feedback, self, limits is not None, model.tol)
        if (known or bounded) and (law or limits is not None):
            raise DescriptorError("history and bounded do not go with a controller or with limits.")
        bounds = None if limits is None else request.parse_limits(limits, self.input_labels)
        time = request.time_grid(timepts, model.dt, model.n0)[0]
        move = None if follow is None else results.as_move(follow, time, self)
        errors = request.parse_noise(noise, law is not None, time, model.dt, self.output_labels)
        more = {"noise": errors, "follow": None if move is None else move.inputs}
        asked = request.parse_request(model, timepts, inputs, start, project, labels, known, **more)
        asked = replace(asked, bounded=bounded, limits=bounds)
        asked = replace(asked, keep_states=bool(states), progress=bool(progress))
        if move is not None:
            asked = following.on_move(move, asked, problem, self.input_labels, law is not None)
        if law is not None:
            run = dispatch.run_under_controller(problem, asked, law, errors, move)
        else:
            closed, gains = self._state_loop(feedback, asked)
            run = dispatch.run_under_gains(problem, asked, closed, gains, move, own)
        return results.as_response(run, asked, self)

    def trajectory(
        self, timepts: int | ArrayLike, reference: SignalLike, outputs: Selection | None = None
    ) -> Response:
        """Find the inputs that make chosen outputs follow a reference: the feedforward of a move.

        The plant starts at rest at the reference's first value, under the inputs that hold it
        there. It may be unstable, and f is allowed for. A delay, or a zero outside the unit circle,
        makes the inputs act ahead of the reference, so let that stay still for a while at first.
        What would make the inputs ring at a zero on the circle is left out of the move.

        Parameters
        ----------
        timepts : int or array_like
            A number of samples from n0, or consecutive times on the grid.
        reference : array_like or callable
            The wanted values of the chosen outputs: an array (outputs, samples) or
            (outputs, traces, samples), a function of t, or labelled columns. Like all signals of
            this system, they are deviations from its operating point if it has one.
        outputs : int, str or list, optional
            The outputs that follow it, by index or label. By default all do. If they are fewer than
            the inputs, those share the work. If they are more, the fit is by least squares.

        Returns
        -------
        Response
            The `inputs`, and all `outputs` and `states` along the way. Pass it to `simulate` as
            `follow`.

        Raises
        ------
        TimeVaryingError
            If the coefficients are not constant.
        NotCausalError
            If a chosen output depends on future inputs.

        Warns
        -----
        AccuracyWarning
            If the reference is missed by over 0.1% of its size. The message says by how much.

        Examples
        --------
        A mass of 2 kg that is to speed up at 3 m/s², and then to slow down, takes ±6 N:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> mass = cs.MechanicalModel(2, None, None, 1).sample(0.01)
        >>> t = np.arange(300) * 0.01
        >>> rise, fall, rest = (np.maximum(t - start, 0) ** 2 for start in (0.5, 1.5, 2.5))
        >>> move = mass.trajectory(t, 1.5 * (rise - 2 * fall + rest))
        >>> move.inputs[[100, 200]].round(6)
        array([ 6., -6.])
        >>> mass.simulate(t, follow=move).outputs[-1].round(6).item()
        3.0
        """
        require_inputs(self._problem, "trajectory()")
        chosen = slice(None) if outputs is None else outputs
        tracked = values.as_indices(chosen, "outputs", self.output_index)
        if not tracked or len(set(tracked)) < len(tracked):
            raise DescriptorError(
                f"outputs must name some output, and none twice; got {outputs!r}."
            )
        labels = [self.output_labels[index] for index in tracked]
        asked = request.parse_reference(self._model, timepts, reference, labels)
        found, longer_states = planned_move(self._problem, asked, tracked, labels)
        move = results.as_response(found, asked, self)
        move._longer_states = longer_states
        return move

    def solve(
        self,
        timepts: int | ArrayLike,
        inputs: SignalLike = 0,
        *,
        known: Mapping[int, ArrayLike] | None = None,
        periodic: bool = False,
    ) -> Response:
        """Find the solution that has known values at any samples, or that is periodic.

        Modes may grow and decay together. Time and memory are linear in the number of samples.

        Parameters
        ----------
        timepts : int or array_like
            A number of samples from n0, or consecutive times on the grid.
        inputs : array_like or callable, default 0
            The input u at the time points: an array (p, samples) or (p, traces, samples), a
            constant, or a function of t.
        known : dict, optional
            From sample numbers, negative from the end, to x there. NaN entries are free. It takes
            `analyze().degrees_of_freedom` independent values, and any further ones must agree.
        periodic : bool, default False
            If True, the record is one period of x, u, f and the coefficients.

        Returns
        -------
        Response
            The solution, as `simulate` returns it.

        Raises
        ------
        NotUniqueError
            If conditions are missing. The message says how many.
        NoSolutionError
            If they contradict each other or a constraint, or if the period resonates.

        Warns
        -----
        DescriptorWarning
            If the coefficients vary, and the periodic solution is unstable: see `multipliers`.
            If f or a coefficient is a function that does not repeat with the record.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> straight = cs.DescriptorSystem2(1, -2, 1)
        >>> straight.solve(4, known={0: 1, -1: 7}).states.round(6)
        array([[1., 3., 5., 7.]])
        """
        model = self._model
        if isinstance(known, Mapping):
            known = {key: self._in_order(x, f"known[{key}]") for key, x in known.items()}
        samples = len(request.time_grid(timepts, model.dt, model.n0)[0])
        fixed = request.parse_known(known, model, samples, own_unknowns(model))
        asked = request.parse_request(model, timepts, inputs, {}, False, self.input_labels, fixed)
        solver = boundary.solve_periodic if periodic else boundary.solve_known
        return results.as_response(solver(self._problem, asked), asked, self)

    def reversed(self) -> Self:
        """Let time run backward, for solving from final values.

        Returns
        -------
        DescriptorSystem2
            The same equations with A and C exchanged, and `input_shift` 2 - s. With a horizon of H
            equations, the new x(n0 + k) is the old x(n0 + H + 1 - k), and likewise for u.
            If the outputs have both Cv and Du, a copy of u follows x among the unknowns.
        """
        system = self._derived(reversed_model(self._model), "reversed")
        system._operating_point = None  # a steady motion would run the other way
        return system

    def step_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """Compute the response to a unit step, with `control.step_response` on `to_ss()`.

        The system rests until the step, which then acts at once. `simulate` with a unit input takes
        its first two samples as given, so under a difference scheme it is one sample later.

        Parameters
        ----------
        *args : array_like
            Optionally `timepts`, `initial_state` and `input_indices`. The initial state is this
            system's own x0, of length d.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        require_inputs(self._problem, "step_response()")
        call = ResponseCall(control.step_response, args, kwargs)
        return self._response_from_x0(call, call.first_step_input(self.ninputs))

    def impulse_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """Compute the response to an impulse, with `control.impulse_response` on `to_ss()`.

        The impulse has the height 1/dt.

        Parameters
        ----------
        *args : array_like
            Optionally `timepts`, the time points or the final time.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        require_inputs(self._problem, "impulse_response()")
        return ResponseCall(control.impulse_response, args, kwargs)(self.to_ss())

    def initial_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """Compute the free response, with `control.initial_response` on `to_ss()`.

        Parameters
        ----------
        *args : array_like
            Optionally `timepts` and `initial_state`. That is this system's own x0, of length d.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        call = ResponseCall(control.initial_response, args, kwargs)
        return self._response_from_x0(call, 0.0)

    def forced_response(self, *args: SignalLike, **kwargs: SignalLike) -> control.TimeResponseData:
        """Compute the response to an input, with `control.forced_response` on `to_ss()`.

        Parameters
        ----------
        *args : array_like or callable
            The `timepts`, the `inputs` and optionally an `initial_state`. The inputs are an array
            (p, samples), a function of t, or labelled columns. The initial state is this system's
            own x0, of length d.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        call = ResponseCall(control.forced_response, args, kwargs)
        return self._response_from_x0(call, call.make_inputs_plain(self.input_labels))

    # Design

    def lqr(
        self,
        Q: MatrixLike = 0,
        R: MatrixLike = 1,
        *,
        Qp: MatrixLike | None = None,
        Qv: MatrixLike | None = None,
        Qy: MatrixLike | None = None,
        N: MatrixLike | None = None,
        Qf: MatrixLike | None = None,
        period: int | None = None,
    ) -> Feedback:
        """Design the full-state feedback that minimises Σ xᵀ Q x + uᵀ R u + 2 xᵀ N u.

        The closed loop is uniquely solvable and causal. With a `period`, or for constant
        coefficients and no `Qf`, the sum is infinite and the loop is stable. Otherwise it runs over
        the horizon. f is ignored.
        Modes on the unit circle that no weight sees, such as the angle in a speed loop, are left
        where they are, and the printed result names them.

        A scalar weight is that multiple of the identity. A data frame, or a series or a dictionary
        for a diagonal, is read by label.

        Parameters
        ----------
        Q : array_like, default 0
            The weight on the unknowns, positive semidefinite: d × d on x(n), or 2d × 2d on
            (x(n), x(n+1)). For a sampled mechanism it may also be on (q, λ, μ) alone.
        R : array_like, default 1
            The weight on the inputs, p × p and positive semidefinite. It may be singular if every
            input shows in the other weights.
        Qp, Qv : array_like, optional
            Weights on position and velocity, nq × nq for a mechanism and else d × d. They add to Q,
            and mean the same under every sampling method.
        Qy : array_like, optional
            A weight on the outputs, ny × ny. It adds to the others.
        N : array_like, optional
            The cross weight between x and u of the same sample, d × p. The whole weight must be
            positive semidefinite.
        Qf : array_like, optional
            A weight like Q on the step after the system's `horizon`.
        period : int, optional
            The number of steps after which the coefficients repeat. The gains then repeat too, for
            as long as a run lasts. The system needs no `horizon`.

        Returns
        -------
        Feedback
            The gains of u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s), and the closed loop.

        Raises
        ------
        NotRegularizableError
            If no feedback makes the loop well posed, or the inputs cannot move a mode that grows,
            or a weighted one on the unit circle.

        Warns
        -----
        StepSizeWarning
            If the gains stabilize a difference scheme, but not the real mechanism.

        See Also
        --------
        lqg : The same regulator from the outputs alone.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> feedback = plant.lqr(Qp=100, Qv=1)
        >>> feedback.F0.round(3)
        array([[-5.077, -3.112]])
        >>> feedback.closed_loop.is_stable()
        True
        """
        weights = Weights(Q, R, Qp, Qv, Qy, N, Qf)
        if period is None:
            return self._as_feedback(lqr(self._plant, weights))
        steps = values.as_integer(period, "period", 1)
        return self._as_feedback(periodic_lqr(self._plant, weights, steps))

    def place(self, poles: ArrayLike) -> Feedback:
        """Design a full-state feedback that puts the poles where you ask.

        It moves the controllable nonzero poles. Delays at the origin stay there, and uncontrollable
        poles stay too. The coefficients must be constant.

        Parameters
        ----------
        poles : array_like
            One value of z for each pole that can be moved, with complex ones in conjugate pairs.
            If the count is wrong, the error gives the right one.

        Returns
        -------
        Feedback
            The gains of u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s), and the closed loop.

        Raises
        ------
        NotRegularizableError
            If no feedback makes the loop well posed.

        Examples
        --------
        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> loop = plant.place([0.5, 0.6]).closed_loop
        >>> np.sort(loop.poles().real).round(6)
        array([0.5, 0.6])
        """
        return self._as_feedback(place(self._plant, poles))

    def regularizing_feedback(
        self, method: str = "minimal", *, require_unique: bool = True
    ) -> Feedback:
        """Design a feedback whose closed loop is strangeness-free and uniquely solvable.

        The loop need not be stable. `lqr` and `place` regularize and stabilize at once.

        Parameters
        ----------
        method : {"minimal", "svd"}, default "minimal"
            "minimal" acts only where rank is missing, and is zero if none is. "svd" acts on every
            equation with an input.
        require_unique : bool, default True
            If False, a system with too few equations gets a loop that is only strangeness-free.

        Returns
        -------
        Feedback
            The gains of u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s), and the closed loop.

        Raises
        ------
        NotRegularizableError
            If there is no such feedback.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> plant = cs.models.non_causal()
        >>> plant.regularizing_feedback().closed_loop.is_strangeness_free()
        True
        """
        design = regularizing_feedback(self._plant, method, require_unique)
        return self._as_feedback(design)

    def close_loop(self, F1: CoefficientLike, F0: CoefficientLike) -> Self:
        """Close the loop u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s) with gains of your own.

        Parameters
        ----------
        F1, F0 : array_like, sparse matrix or callable
            The gains, p × d. Each is a matrix, a stack with time first from n0, or a function
            of n.

        Returns
        -------
        DescriptorSystem2
            The plant's own equations under that law, with the input r. It is not checked.
        """
        return self._derived(closed_model(self._model, self._parse_gains(F1, F0)), "closed")

    def kalman(
        self,
        QN: MatrixLike | None = None,
        RN: MatrixLike | None = None,
        *,
        Bw: MatrixLike | None = None,
        density: MatrixLike | None = None,
        estimator: Estimator = "current",
        **names: Unpack[Names],
    ) -> control.StateSpace:
        """Design the stationary Kalman filter, which estimates all of x from y and u.

        A mode on the unit circle that no output shows, such as the angle if only the speed is
        measured, is estimated by dead reckoning from zero: an error in its start stays. The labels
        of the states "unobserved ..." name its coordinates. A mode on the circle that shows, but
        that no noise excites, is learned half as fast as the slowest other pole. f is left out.

        A scalar covariance is that multiple of the identity. Labelled ones are read by label. `RN`
        is required, and so is `QN` or `density`.

        Parameters
        ----------
        QN : array_like
            The covariance, per sample, of the process noise w. That adds to u, so QN is p × p,
            unless `Bw` is given.
        RN : array_like
            The covariance of the noise on y, ny × ny. It may be singular.
        Bw : array_like, optional
            Where w enters instead, with a column for each entry of w. Bw w adds to the force on a
            mechanism, and otherwise to f.
        density : array_like, optional
            In place of `QN`, on a sampled mechanism: the spectral density of a continuous white
            force w, which means the same at any dt. It acts through `Bw`, or else the model's B,
            and passes no dead time or actuator. It is sampled exactly under "zoh". The other
            methods take its mean over a step, whose covariance is density / dt.
        estimator : {"current", "delayed"}, default "current"
            "current" uses y up to the present sample. "delayed" uses y up to the one before, which
            leaves a sample for computing.
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.StateSpace
            The filter, with the inputs (y, u). Its d outputs have the labels of the unknowns, with
            "est_" in front.

        Raises
        ------
        NotCausalError
            If the plant is not causal, or a sensor reads the future.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> estimator = plant.kalman(QN=1, RN=1e-4)
        >>> estimator.input_labels, estimator.output_labels
        (['y', 'force'], ['est_q[0]', "est_q[0]'"])
        >>> abs(estimator.poles()).round(3)
        array([0.507, 0.507])
        """
        given = FilterArguments(QN, RN, Bw, density, estimator)
        return results.estimator_to_ss(output_feedback.kalman(self._plant, given), self, names)

    def lqg(
        self,
        Q: MatrixLike = 0,
        R: MatrixLike = 1,
        QN: MatrixLike | None = None,
        RN: MatrixLike | None = None,
        *,
        Qp: MatrixLike | None = None,
        Qv: MatrixLike | None = None,
        Qy: MatrixLike | None = None,
        N: MatrixLike | None = None,
        Bw: MatrixLike | None = None,
        density: MatrixLike | None = None,
        track: Selection | None = None,
        Qi: MatrixLike | None = None,
        reject: ArrayLike | None = None,
        estimator: Estimator = "current",
    ) -> Controller:
        """Design a controller from y to u: the regulator of `lqr` on the estimate of `kalman`.

        Modes on the unit circle that are neither weighted nor tracked are left where they are, and
        no output need show them. The printed result names them.

        A scalar weight or covariance is that multiple of the identity. Labelled ones are read by
        label. `RN` is required, and so is `QN` or `density`.

        Parameters
        ----------
        Q : array_like, default 0
            The weight on the unknowns, positive semidefinite: d × d on x(n), or 2d × 2d on
            (x(n), x(n+1)). For a sampled mechanism it may also be on (q, λ, μ) alone.
        R : array_like, default 1
            The weight on the inputs, p × p and positive semidefinite. It may be singular if every
            input shows in the other weights.
        QN : array_like
            The covariance, per sample, of the process noise w. That adds to u, so QN is p × p,
            unless `Bw` is given.
        RN : array_like
            The covariance of the noise on y, ny × ny. It may be singular.
        Qp, Qv : array_like, optional
            Weights on position and velocity, nq × nq for a mechanism and else d × d. They add to Q,
            and mean the same under every sampling method.
        Qy : array_like, optional
            A weight on the outputs, ny × ny. It adds to the others.
        N : array_like, optional
            The cross weight between x and u of the same sample, d × p. The whole weight must be
            positive semidefinite.
        Bw : array_like, optional
            Where w enters instead, with a column for each entry of w. Bw w adds to the force on a
            mechanism, and otherwise to f.
        density : array_like, optional
            In place of `QN`, on a sampled mechanism: the spectral density of a continuous white
            force w, which means the same at any dt. It acts through `Bw`, or else the model's B,
            and passes no dead time or actuator. It is sampled exactly under "zoh". The other
            methods take its mean over a step, whose covariance is density / dt.
        track : int, str or list, optional
            The outputs that follow set points, with integral action, by index or label.
        Qi : array_like, optional
            The weight on the integrals of their errors, positive definite. By default the
            integrators settle about half as fast as the slowest pole without them.
        reject : float or list of float, optional
            Frequencies in rad/s, below π/dt. Sinusoidal loads of these frequencies leave no steady
            error in the tracked outputs. They die away about as fast as the slowest pole without
            `reject`, or more slowly where that would cost over a fifth of the stability margin.
        estimator : {"current", "delayed"}, default "current"
            "current" uses y up to the present sample. "delayed" uses y up to the one before, which
            leaves a sample for computing.

        Returns
        -------
        Controller
            Pass it to `simulate` as `feedback`, or export it with its `to_ss`.

        Raises
        ------
        NotRegularizableError
            If the inputs cannot stabilize the plant, a tracked output cannot follow a set point, or
            `reject` lists a zero of the plant.
        NotCausalError
            If the plant is not causal, or a sensor reads the future.

        Warns
        -----
        MarginWarning
            If the loop's response comes within 0.1 of -1. `loop_shaping` guarantees a margin.
        StepSizeWarning
            If the controller stabilizes a difference scheme, but not the real mechanism.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> controller = plant.lqg(Qy=100, QN=1, RN=1e-4, track="y")
        >>> print(controller)
        Controller of order 3, from y to force
        It has 1 integrator, for set points on y.
        The slowest closed-loop pole is z = 0.870636, of modulus 0.8706.
        Margins: gain × 0 to 3.64, phase 40.7°, distance from -1 0.594.
        >>> print(plant.simulate(200, 0.5, feedback=controller).outputs[-1].round(6))
        0.5
        """
        weights = Weights(Q, R, Qp, Qv, Qy, N)
        given = FilterArguments(QN, RN, Bw, density, estimator)
        design = output_feedback.lqg(self._plant, weights, given, track, Qi, reject)
        return Controller(plant=self, tracked=design.tracked, _design=design)

    def loop_shaping(
        self,
        pre: WeightLike = 1,
        post: WeightLike = 1,
        *,
        track: Selection | None = None,
        factor: float = 1.1,
    ) -> Controller:
        """Design a robust controller from y to u, by McFarlane and Glover's H∞ loop shaping.

        Choose the weights so that G = post · plant · pre has the gain that you want of the loop.
        The design finds a K that keeps the norm of [I; K](I - G K)⁻¹[I, G] below γ, and returns
        pre · K · post. Modes on the unit circle that no output shows are left where they are.

        Parameters
        ----------
        pre, post : array_like or control.LTI, default 1
            The weights before the inputs and after the outputs: numbers, matrices, diagonals or
            proper python-control systems. One with a single channel acts on every signal.
            A list, or a dictionary by label, may have a number or a system for each signal.
            Continuous ones are sampled by Tustin's rule.
        track : int, str or list, optional
            The outputs that follow set points without steady error, by index or label. Where the
            weights lack the integrator for that, one is added well below the crossover.
        factor : float, default 1.1
            The ratio of γ to the least possible one, above 1.

        Returns
        -------
        Controller
            Its `gamma` is the bound achieved, which a frequency sweep has confirmed.

        Raises
        ------
        NotRegularizableError
            If the inputs cannot stabilize the plant, a weight cancels a mode that does not decay,
            or a tracked output cannot follow a set point.
        NotCausalError
            If the plant is not causal, or a weight is improper.

        Warns
        -----
        MarginWarning
            If γ is above 4, so that this shape cannot be had robustly.
        AccuracyWarning
            If rounding keeps the controller from the γ that it was designed for.

        Examples
        --------
        A free mass, with the crossover near 10 rad/s:

        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0, 0, 1, Cp=1).sample(0.01)
        >>> controller = plant.loop_shaping(100)
        >>> round(controller.gamma / 1.1, 7)
        2.6946088
        """
        design = loop_shaping(self._plant, pre, post, track, factor)
        return Controller(plant=self, tracked=design.tracked, _design=design)

    # Conversion

    def to_ss(self, minimal: bool = False, **names: Unpack[Names]) -> control.StateSpace:
        """Convert to a well scaled state-space model with the same inputs, outputs and dt.

        Parameters
        ----------
        minimal : bool, default False
            If True, remove the uncontrollable and unobservable modes. Otherwise the order is the
            number of poles.
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.StateSpace
            The model. Its state is not x: `initial_state` gives it for a start (x0, x1).

        Raises
        ------
        NotCausalError
            If the outputs depend on future inputs. `to_tf` can hold those.
        TimeVaryingError
            If the coefficients are not constant. `to_nlsys` can hold those.

        Warns
        -----
        DescriptorWarning
            If the system has a forcing f, which is left out.

        Examples
        --------
        Two constraints leave the arm's three coordinates one degree of freedom:

        >>> import ctrl_side as cs
        >>> model = cs.models.robot_arm().to_ss(minimal=True)
        >>> model.nstates, model.ninputs, model.noutputs, model.dt
        (2, 3, 5, 0.01)
        """
        system = self._state_space("to_ss()", bool(minimal), names)
        if self._model.f is not None:
            warn("to_ss() leaves out the forcing f. simulate() and to_nlsys() keep it.")
        return system

    def to_nlsys(self, **names: Unpack[Names]) -> control.NonlinearIOSystem:
        """Convert a causal system for `control.interconnect` and `control.input_output_response`.

        f and time-varying coefficients are kept. Start it at step n0. From the state
        ``initial_state(x0, x1, inputs, form="nlsys")`` it repeats `simulate`. The state zero is the
        default start of `simulate` with no input. From there the first input acts at once, as it
        does in `to_ss()`.

        Parameters
        ----------
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.NonlinearIOSystem
            A system with the same inputs, outputs and dt. It can be pickled.

        Raises
        ------
        NotCausalError
            If the system depends on future inputs.
        """
        if self._is_plain():
            return compat.PicklableStateSpace.of(self._state_space("to_nlsys()", False, names))
        stepper = self._stepper()
        settings = self._signal_names({"states": 2 * stepper.size, "state_prefix": "xi"} | names)
        return control.nlsys(stepper.update, stepper.output, dt=self.dt, **settings)

    def initial_state(
        self,
        x0: ArrayLike | None = None,
        x1: ArrayLike | None = None,
        inputs: SignalLike = 0,
        *,
        form: Literal["ss", "minimal", "nlsys"] = "ss",
    ) -> Array:
        """Find the state of a converted system that corresponds to a start.

        Parameters
        ----------
        x0, x1 : array_like, optional
            The unknowns at the first two time points, each of length d, as in `simulate`.
        inputs : array_like or callable, default 0
            The inputs from n0 on, as in `simulate`. Only the first few samples matter.
        form : {"ss", "minimal", "nlsys"}, default "ss"
            Whether the state is for `to_ss()`, ``to_ss(minimal=True)`` or `to_nlsys()`.

        Returns
        -------
        ndarray
            The state vector, for python-control's `initial_state` arguments.

        Raises
        ------
        InconsistentStartError
            If the start breaks a constraint.
        """
        values.as_choice(form, "form", ("ss", "minimal", "nlsys"))
        given = {"x0": self._in_order(x0, "x0"), "x1": self._in_order(x1, "x1")}
        asked = request.parse_request(self._model, 2, inputs, given, False, self.input_labels)
        if asked.traces > 1:
            raise DescriptorError("initial_state() takes one start and one input record.")
        if form == "nlsys" and not self._is_plain():
            return self._stepper().state_of(asked)
        return dispatch.state_of_start(self._problem, asked, form == "minimal")

    # Connection

    def feedback(self, other: Partner = 1, sign: float = -1, **names: Unpack[Names]) -> Self:
        """Close the loop u = r + sign · other(y). Algebraic loops are allowed.

        Parameters
        ----------
        other : control.LTI, array_like or float, default 1
            The system or gain in the return path, with ny inputs and p outputs. A number is that
            multiple of the identity.
        sign : float, default -1
            The sign of the feedback.
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        DescriptorSystem2
            The loop from r to y.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> integrator = cs.from_first_order(1, 1, 1)
        >>> print(integrator.feedback(0.25).dcgain().round(6))
        4.0
        """
        if not _is_partner(other):
            raise DescriptorError(
                "feedback() takes a linear system, an array or a number; got a "
                f"{type(other).__name__}. For a designed Feedback, use its closed_loop."
            )
        sign = values.as_numbers(sign, "sign").item()
        return self._from_block(interconnect.feedback(self._block, _operand(other), sign), **names)

    def append(self, other: Partner) -> Self:
        """Put another system beside this one, unconnected.

        Parameters
        ----------
        other : control.LTI or array_like
            A system with the same dt, or a static gain.

        Returns
        -------
        DescriptorSystem2
            Both systems, with this one's inputs and outputs first.
        """
        if not _is_partner(other):
            raise DescriptorError(
                f"append() takes a linear system or an array; got a {type(other).__name__}."
            )
        return self._from_block(interconnect.appended(self._block, _operand(other)))

    def inverse(self) -> Self:
        """Exchange the inputs and the outputs, of which there must be equally many.

        Returns
        -------
        DescriptorSystem2
            The system from y to u. It is not causal if this one is strictly proper.

        Raises
        ------
        NotUniqueError
            If the outputs do not determine the inputs.
        """
        result = self._from_block(interconnect.inverse(self._block))
        if result._problem.plan().undetermined is not None:
            raise NotUniqueError(
                "This system has no inverse: its outputs do not determine its inputs."
            )
        return result

    def __getitem__(self, key: tuple[Selection, Selection]) -> Self:
        """Select some outputs and inputs, as ``system[outputs, inputs]``.

        Parameters
        ----------
        key : tuple
            The outputs and the inputs. Each is an index, a label, a slice, or a list of indices
            or labels.

        Returns
        -------
        DescriptorSystem2
            The system between those signals, with all its unknowns.
        """
        rows, columns = labelled.selected(self, key)
        inputs = np.array(self.input_labels)[columns].tolist()
        outputs = np.array(self.output_labels)[rows].tolist()
        if self._continuous is None:
            model = subsystem(self._model, rows, columns)
            labels = {"states": self.state_labels, "inputs": inputs or None, "outputs": outputs}
            system = self._from_model(model, name=f"{self.name}$indexed", **labels)
        else:  # sampling again keeps the starts from a position
            signals = Signals(inputs, outputs)
            system = cast(Self, self._continuous._sampled_part(self, rows, columns, signals))
        system._operating_point = operating_point.between(self._operating_point, rows, columns)
        return system

    def __neg__(self) -> Self:
        """Negate the outputs."""
        return self.__rmul__(-1)

    def __mul__(self, other: Partner) -> Self:
        """Connect in series: `other` first, and then this system."""
        return self._in_series(other, other_first=True)

    def __rmul__(self, other: Partner) -> Self:
        """Connect in series: this system first, and then `other`."""
        return self._in_series(other, other_first=False)

    def _in_series(self, other: Partner, other_first: bool) -> Self:
        """Connect in series, in either order."""
        if not _is_partner(other):
            return NotImplemented
        return self._from_block(interconnect.series(self._block, _operand(other), other_first))

    def __add__(self, other: Partner) -> Self:
        """Connect in parallel. A number or a single channel adds to every entry."""
        if not _is_partner(other):
            return NotImplemented
        if isinstance(other, numbers.Number) or getattr(other, "shape", None) == ():
            other = np.full(self.shape, other)
        if isinstance(other, _SYSTEMS) and other.issiso() != self.issiso():
            single, several = (other, self) if other.issiso() else (self, other)
            rows, columns = several.shape
            return cast(Self, several + np.ones((rows, 1)) * single * np.ones((1, columns)))
        return self._from_block(interconnect.parallel(self._block, _operand(other)))

    __radd__ = __add__

    def __sub__(self, other: Partner) -> Self:
        """Subtract the outputs of `other`."""
        if not _is_partner(other):
            return NotImplemented
        other = other if isinstance(other, _SYSTEMS) else values.as_numbers(other, "The gain")
        return self + -other

    def __rsub__(self, other: Partner) -> Self:
        """Subtract this system's outputs from those of `other`."""
        return (-self).__add__(other)

    def __truediv__(self, other: Partner) -> Self:
        """Multiply by the inverse of `other`."""
        if not _is_partner(other):
            return NotImplemented
        size = 1 if isinstance(other, _SYSTEMS) and other.issiso() else self.ninputs
        given = _operand(other).value
        divisor = interconnect.fitted(self._model, given, (size, size), "a division")
        if isinstance(divisor, Model):
            return self * self._from_model(divisor).inverse()
        try:
            return self * np.linalg.inv(divisor)
        except np.linalg.LinAlgError:
            raise DescriptorError("The divisor is singular.") from None

    def __rtruediv__(self, other: Partner) -> Self:
        """Multiply `other` by this system's inverse."""
        return self.inverse().__rmul__(other)

    def __pow__(self, power: int) -> Self:
        """Connect copies in series. A negative power takes copies of the inverse."""
        count = values.as_integer(power, "The power")
        if count == 0:
            zero = self.__rmul__(0)
            return zero + interconnect.fitted(self._model, np.ones(()), self.shape, "a power")
        require_small_power(count, self.nstates + self.ninputs, self._model.is_sparse)
        factor = self if count > 0 else self.inverse()
        count = abs(count)
        if count == 1:
            return factor._derived(factor._model, "power")
        part = 1 if count <= _FEW_FACTORS else count // 2
        return factor ** (count - part) * factor**part

    # Building a system, and the views of it that the layers below take

    def _setup(self, model: Model, **names: object) -> None:
        """Take on a model, and check the name and the labels against its sizes."""
        _, d, p = model.shape
        size = None if model.readout.is_identity else model.readout.size
        self._set_up_labels(names, d, p, size, model.dt)
        self._core = Problem(model, self.state_index)

    @classmethod
    def _from_model(cls, model: Model, **names: object) -> Self:
        """Build a system from a model that is already checked."""
        system = cls.__new__(cls)
        system._setup(model, **names)
        return system

    @classmethod
    def _from_block(cls, block: interconnect.System, **names: object) -> Self:
        """Build a system with a block's labels, except where `names` has labels or a prefix."""
        own = {"state": block.states, "input": block.inputs, "output": block.outputs}
        for kind, labels in own.items():
            if labels and f"{kind}_prefix" not in names:
                names.setdefault(f"{kind}s", labels)
        return cls._from_model(block.value, **names)

    def _derived(self, model: Model, suffix: str) -> Self:
        """Build a system with the same signals. Further unknowns are the applied inputs."""
        states = self.state_labels + [f"applied {label}" for label in self.input_labels]
        system = self._from_model(
            model,
            name=f"{self.name}${suffix}",
            states=states[: model.shape[1]],
            inputs=self.input_labels,
            outputs=self.output_labels,
        )
        system._operating_point = self._operating_point
        return system

    @property
    def _model(self) -> Model:
        """Return the equations, as frozen data."""
        return self._core.model

    @property
    def _problem(self) -> Problem:
        """Return the equations, with the analysis that has been done on them."""
        self._core.labels = self.state_index  # python-control lets users relabel
        return self._core

    @property
    def _plant(self) -> DesignProblem:
        """Return this system as the plant of a design."""
        return DesignProblem(self._problem, self.input_labels, self.output_labels, design_support)

    @property
    def _block(self) -> interconnect.System:
        """Return this system as an operand of a connection."""
        return Block(self._model, self.state_labels, self.input_labels, self.output_labels)

    # Arguments and results

    def _step(self, n: int | None) -> int:
        """Check the number of a step. None is the first."""
        return self.n0 if n is None else values.as_integer(n, "n")

    def _in_order(self, value: Value, name: str) -> Value:
        """Put labelled values of the unknowns in order. Others are returned as they are."""
        model = self._model
        count = model.shape[1] if model.written is None else model.written.unknowns
        if name in ("position", "velocity") and model.origin is not None:
            count = model.origin.coordinates
        return labelled.by_label(value, name, islice(self.state_index, count), "state")

    def _parse_gains(self, F1: CoefficientLike, F0: CoefficientLike) -> Gains:
        """Check a pair of gains. Labelled ones are read by label."""
        inputs, unknowns = Axis(self.input_labels, "input"), Axis(self.state_labels, "state")

        def parsed(gain: CoefficientLike, name: str) -> Coefficient:
            """Check one gain."""
            gain = labelled.gain_by_label(gain, name, inputs, unknowns)
            return coefficients.parse_coefficient(gain, name, (self.ninputs, self.nstates), self.n0)

        return parsed(F1, "F1"), parsed(F0, "F0")

    def _as_feedback(self, design: state_feedback.StateFeedback) -> Feedback:
        """Wrap a full-state design."""
        loop = self._derived(design.loop.model, "closed")
        loop._core = design.loop  # which has been analysed already
        return Feedback(
            F1=design.F1, F0=design.F0, closed_loop=loop, covers=design.covers, _design=design
        )

    def _state_loop(
        self, feedback: object, asked: request.Request
    ) -> tuple[Problem | None, Gains | None]:
        """Return this plant's own equations under a `feedback` that reads x, and the gains."""
        if feedback is None:
            return None, None
        if isinstance(feedback, Feedback):
            gains = feedback._gains_for(self, asked)
        elif isinstance(feedback, tuple | list) and len(feedback) == 2:
            gains = self._parse_gains(*feedback)
        else:
            raise DescriptorError(
                "feedback must be a Feedback, a pair (F1, F0), a Controller or a linear system; "
                f"got a {type(feedback).__name__}."
            )
        if all(gain.is_zero for gain in gains):
            return None, None

        def close() -> Problem:
            """Close the loop on the equations alone."""
            return Problem(closed_model(self._model.without_readout(), gains), self.state_index)

        if isinstance(feedback, Feedback):
            return self._problem.cached_last("loop", feedback, close), gains
        return close(), gains

    def _state_space(
        self, purpose: str, minimal: bool, names: Mapping[str, object]
    ) -> control.StateSpace:
        """Convert to a `control.StateSpace`. Errors name the `purpose`."""
        export = conversion.state_space(self._problem, purpose, minimal)
        return self._labelled_ss(export.matrices, names)

    def _response_from_x0(self, call: ResponseCall, inputs: SignalLike) -> control.TimeResponseData:
        """Make a call whose initial state is our x0. `inputs` are those that act on that start."""
        system = self.to_ss()
        given = self._in_order(call.arguments.get("initial_state"), "x0")
        if given is not None:
            x0 = dense(values.as_numbers(given, "The initial state", allow_nan=True))
            call.arguments["initial_state"] = self._state_at(x0, inputs) if x0.any() else 0.0
        return call(system)

    def _state_at(self, x0: Array, inputs: SignalLike) -> Array:
        """Return the state of `to_ss()` for an x0 with the inputs on, or else just before that."""
        try:
            return self.initial_state(x0, None, inputs)
        except InconsistentStartError as error:
            with suppress(InconsistentStartError):
                return self.initial_state(x0)
            raise error from None

    def _is_plain(self) -> bool:
        """Tell whether a `control.StateSpace` can hold this system: it is constant, with no f."""
        return self._model.f is None and not self.is_time_varying()

    def _stepper(self) -> OneStep:
        """Return the update and output functions of `to_nlsys()`."""
        return self._problem.cached("stepper", lambda: OneStep(self._problem))


_SYSTEMS = (DescriptorSystem2, control.StateSpace, control.TransferFunction)


def output_law(
    feedback: object, plant: control.InputOutputSystem, limited: bool, tol: float
) -> tuple[ControlLaw | None, list[str]]:
    """Return the law of a `feedback` that reads y, or None, and the labels of the reference."""
    if isinstance(feedback, Controller):
        feedback._require_fits(plant, feedback.plant.dt)
        references = feedback._references() if feedback.tracked else plant.input_labels
        return feedback._design.law, references
    if isinstance(feedback, DescriptorSystem2):
        feedback = feedback.to_ss()
    if not isinstance(feedback, control.StateSpace | control.TransferFunction):
        return None, plant.input_labels
    labels = feedback.input_labels
    reads = [label for label in labels if not label.startswith(results.SET_POINT)]
    if labels[: len(reads)] != reads:  # set points come last, so these are none
        reads = labels
    linear = interconnect.delta_model_of(feedback, "feedback")
    dt = feedback.dt if len(linear.delta) else None
    labelled.require_matching_signals(plant, dt, reads, feedback.output_labels)
    law = kalman.anti_windup_law(linear, plant.noutputs, limited, tol)
    return law, labels[law.measurements :] if law.set_points else plant.input_labels


def _is_partner(other: object) -> bool:
    """Tell whether a system can be connected with this: another system, or a static gain."""
    is_gain = isinstance(other, numbers.Number | np.ndarray | list | tuple)
    return is_gain or sparse.issparse(other) or isinstance(other, _SYSTEMS)


def _operand(other: Partner) -> interconnect.Operand:
    """Turn a system or a static gain into a block."""
    if isinstance(other, DescriptorSystem2):
        return other._block
    if isinstance(other, _SYSTEMS):
        labels = other.state_labels, other.input_labels, other.output_labels
        return Block(interconnect.foreign_model(other), *labels)
    return Block(dense(values.as_numbers(other, "The gain")))


compat.let_divide(DescriptorSystem2)
