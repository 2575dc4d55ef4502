"""The results of simulations, reductions and designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import control
import numpy as np
from numpy.typing import ArrayLike

from . import errors
from .adapters.c_code import Interface, write_c
from .adapters.file_contents import FilePath
from .arguments.labelled import Names, numbered, require_matching_signals, require_signals_of
from .compat import ReadableResponse, delta_model_to_ss, plain_text
from .design.margins import UNSTABLE, Margins, dense_margins, sparse_margins
from .design.output_feedback import Estimate, OutputFeedback
from .design.state_feedback import StateFeedback, designed_poles
from .equations.coefficients import Gains
from .equations.law import ControlLaw, DeltaModel
from .equations.operating_point import OperatingPoint
from .errors import DescriptorError, counted, listing
from .linalg.matrices import Array, probe
from .linalg.thresholds import ROUNDING
from .lti import interconnect
from .lti.poles import stays_sparse
from .lti.staircase import draw_staircase
from .machines.runs import state_law
from .mechanics.design_support import Spillover, advancing_outputs, spillover_of
from .mechanics.sampling import series_of
from .mechanics.series import Series
from .mechanics.undamped_modes import on_lowest_modes
from .simulation.following import Move, offset_in
from .simulation.request import Request, parse_limits
from .simulation.run import Trajectory
from .structure.analysis import DENSE_WORK, steps_named
from .structure.condensed import draw_forms
from .structure.rows import Sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .mechanical import MechanicalModel
    from .system import DescriptorSystem2

SET_POINT = "ref_"  # in front of an output's label, it labels that output's set point

_TRIAL_SAMPLES = 400
_DIVERGENCE = 1e6  # between the halves of a trial run. No power of time grows that much.

_CONSERVED = (
    "That is the controllable part. Each integrable velocity constraint also leaves a pole at\n"
    "z = 1 that no input moves: its part of Hv q keeps what the start gave it."
)


class Response(ReadableResponse):
    """The result of `DescriptorSystem2.simulate`, `solve` and `trajectory`.

    It is a `control.TimeResponseData`, with its `time`, `outputs`, `states` and `inputs`. Signals
    have time last, and can be indexed by label.

    Attributes
    ----------
    residual : float
        The largest error in the system's own equations. Equations and unknowns are equilibrated,
        and the error is relative to the largest value in the trajectory.
    """

    residual: float
    _operating_point: OperatingPoint | None = None  # from which the signals are deviations
    _is_absolute = False  # it is the run of a nonlinear machine
    _longer_states: Array | None = None  # of a move, with one more sample
    _series: Series | None = None  # the dead time, actuator and sensor of its plant

    @property
    def states(self) -> Array | None:
        """Return the unknowns x, with time last, or None if they were not kept."""
        return None if self.x is None else super().states


def as_response(trajectory: Trajectory, request: Request, system: control.LTI) -> Response:
    """Wrap a trajectory with the labels of its system, without copying the signals."""

    def shaped(signal: Array | None) -> Array | None:
        """Drop the axis of a single trace. An empty signal becomes None."""
        if signal is None or len(signal) == 0:
            return None
        return signal if request.multi_trace else signal[:, 0]

    outputs, inputs = shaped(trajectory.outputs), shaped(trajectory.inputs)
    states = outputs if trajectory.states is trajectory.outputs else shaped(trajectory.states)
    # The constructor copies, so it gets one sample, and the whole signals are put in after. So are
    # the labels of x and y, since it checks each of them, which is slow on a mesh.
    response = Response(
        request.time[:1],
        *(None if signal is None else signal[..., :1] for signal in (outputs, states, inputs)),
        issiso=system.issiso() and request.traces == 1,  # or else only the first trace would show
        input_labels=None if inputs is None else system.input_labels,
        trace_labels=[f"trace {k}" for k in range(request.traces)] if request.multi_trace else None,
        trace_types=["forced"] * request.traces if request.multi_trace else None,
        multi_trace=request.multi_trace,
        sysname=system.name,
        title=f"Response of {plain_text(system.name)}",
    )
    if inputs is None:
        response.plot_inputs = False
    response.output_labels = system.output_labels or None
    response.state_labels = None if states is None else system.state_labels
    response.t = request.time
    response.y, response.x, response.u = outputs, states, inputs
    response.residual = trajectory.residual
    response._operating_point = getattr(system, "operating_point", None)
    response._is_absolute = not isinstance(system, control.LTI)
    if (model := getattr(system, "_model", None)) is not None:
        response._series = series_of(model)
    return response


def as_move(follow: object, time: Array, system: control.InputOutputSystem) -> Move:
    """Check the argument `follow` of a run of `system` at these times."""
    if not isinstance(follow, Response) or follow.u is None:
        raise DescriptorError(
            "follow must be a Response with inputs, as trajectory() returns it; "
            f"got a {type(follow).__name__}."
        )
    require_signals_of(system, follow.output_labels, follow.input_labels, "follow")
    offset = offset_in(follow.t, time, float(system.dt))

    def from_start(signal: Array) -> Array:
        """Return a signal with its trace axis, from the run's first sample on."""
        return signal.reshape(len(signal), -1, signal.shape[-1])[..., offset:]

    x = follow.x if follow._longer_states is None else follow._longer_states
    inputs, outputs = from_start(follow.u), from_start(follow.y)
    states = None if x is None else from_start(x)
    point = getattr(system, "operating_point", None)
    if follow._is_absolute and point is not None:
        if point.velocity.any():
            raise DescriptorError(
                "follow is in absolute values, and this plant is in deviations from a steady "
                "motion. Plan the move with its own trajectory()."
            )
        inputs = inputs - point.inputs[:, None, None]
        outputs, states = outputs - point.outputs[:, None, None], None
    labels = [] if states is None else follow.state_labels
    return Move(inputs, outputs, states, labels, follow._operating_point, follow._series)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Reduction:
    """A system rewritten so that no constraint is hidden in its input-free equations.

    `DescriptorSystem2.reduce` returns it.

    Attributes
    ----------
    system : DescriptorSystem2
        It has the same solutions for every input. f is carried along, and no input is shifted.
    sizes : Sizes
        The block sizes, at n0 if ranks change with time.
    steps : int or None
        The number of passes, for the method "steps".
    level, shift_index : int or None
        For the method "arrays": the level ℓ of the array of shifted equations, and ν = ⌈ℓ/2⌉.
    covers : range or None
        The steps on which the result was checked. None means all steps.
    """

    system: DescriptorSystem2
    sizes: Sizes
    steps: int | None
    level: int | None
    shift_index: int | None
    covers: range | None
    _original: DescriptorSystem2

    def plot(self, axes: Sequence[Axes] | None = None) -> Figure:
        """Draw the blocks of the condensed form before and after the reduction.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Two axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        forms = {"As written": self._original.condensed_form().sizes, "After reduction": self.sizes}
        return draw_forms(forms, self.system.nstates, self.system.ninputs, axes)

    def __repr__(self) -> str:
        """Give the method's counts and the block sizes in one line."""
        how = f"steps={self.steps}"
        if self.level is not None:
            how = f"level={self.level}, shift_index={self.shift_index}"
        where = "" if self.covers is None else f", on {steps_named(self.covers)}"
        return f"<Reduction {how}: {self.sizes}{where}>"


@dataclass(frozen=True, repr=False, eq=False)
class StaircaseForm:
    """A system in staircase form, which separates the unknowns that the inputs excite.

    With x = V w, and the equations multiplied by U, each X of A, B and C has the blocks::

        U X V = [ X11  X12 ]        U D = [ D1 ]
                [ 0    X22 ]              [ 0  ]

    X11 has ``sum(steps)`` rows and is block upper Hessenberg. D1 is zero below its first block.
    `DescriptorSystem2.staircase_form` returns this class.

    Attributes
    ----------
    A, B, C : ndarray, shape (d, d)
        U A V, U B V and U C V, for d unknowns. Zero blocks are exact.
    D : ndarray, shape (d, p)
        U D, for p inputs.
    U, V : ndarray, shape (d, d)
        The orthogonal transformations of the equations and of the unknowns.
    steps : tuple of int
        The sizes of the diagonal blocks of X11.
    system : DescriptorSystem2
        The excited part, with the same inputs, outputs and transfer function, and without f. It is
        equivalent to (A11, B11, C11, D1), but keeps ``sum(steps)`` of the given unknowns and
        equations, so that units are not mixed.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    U: Array
    V: Array
    steps: tuple[int, ...]
    system: DescriptorSystem2

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the blocks that may be nonzero.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the drawing.
        """
        return draw_staircase(self.steps, len(self.D), self.D.shape[1], ax)

    def __repr__(self) -> str:
        """Give the block sizes, and how many unknowns the inputs excite."""
        excited = f"{sum(self.steps)} of {counted(len(self.V), 'unknown')}"
        return f"<StaircaseForm steps={self.steps}: the inputs excite {excited}>"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Feedback:
    """The full-state law u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s).

    The methods `lqr`, `place` and `regularizing_feedback` of a system return it. Print it to see
    whether it stabilizes, and pass it to `DescriptorSystem2.simulate` as `feedback`.

    Attributes
    ----------
    F1, F0 : ndarray
        Read-only gains of shape (p, d), or stacks of them with time first from n0. Periodic
        gains are stacks of one period.
    closed_loop : DescriptorSystem2
        The system with the input r. It is in the reduced equations if the plant needs reducing,
        unless the gains are periodic.
    covers : range or None
        The steps that time-varying gains are for. None means all steps.
    """

    F1: Array
    F0: Array
    closed_loop: DescriptorSystem2
    covers: range | None
    _design: StateFeedback

    @property
    def period(self) -> int | None:
        """Return the number of steps after which periodic gains repeat, or None for others."""
        return self._design.period

    @property
    def operating_point(self) -> OperatingPoint | None:
        """Return the plant's operating point, or None. The law is in deviations from it."""
        return self.closed_loop.operating_point

    def to_ss(self, **names: Unpack[Names]) -> control.StateSpace:
        """Convert the law to a state-space model from x to u. With s = 1 it is F1 + F0/z.

        Parameters
        ----------
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.StateSpace
            A model with d inputs and p outputs, which have the labels of x and u.

        Raises
        ------
        NotCausalError
            If s = 0 and F1 is not zero, so that the law reads x(n+1).
        TimeVaryingError
            If the gains are not constant.
        """
        loop = self.closed_loop
        if self.F1.ndim > 2:
            raise errors.TimeVaryingError(
                "to_ss() needs constant gains. These are stacks: see F1 and F0."
            )
        if loop.input_shift == 0 and self.F1.any():
            raise errors.NotCausalError(
                "to_ss() cannot hold this law: with input_shift=0, u(n) needs F1 x(n+1). Use "
                "lqg(), whose estimator predicts that."
            )
        # The gains on x(n), x(n-1), ..., of which the later ones pass through a chain of delays.
        gains = [0 * self.F1, self.F1, self.F0][2 - loop.input_shift :]
        p, d = self.F1.shape
        size = p * loop.input_shift
        B = np.vstack([np.zeros((0, d)), *gains[1:]])
        linear = DeltaModel(np.eye(size, k=p) - np.eye(size), B, np.eye(p, size), gains[0])
        own: Names = {"inputs": loop.state_labels[:d], "outputs": loop.input_labels}
        return delta_model_to_ss(linear, loop.dt, own | names)

    def __repr__(self) -> str:
        """Give the law, its gains, and whether it stabilizes."""
        shift = ("n", "n+1", "n+2")[self.closed_loop.input_shift]
        lines = [f"Feedback u({shift}) = F1 x(n+1) + F0 x(n) + r({shift})"]
        if not (self.F1.any() or self.F0.any()):
            lines.append("The gains are zero: the plant is well posed as it is.")
        elif self.period is not None:
            lines.append(f"The gains repeat with a period of {counted(self.period, 'step')}.")
        elif self.covers is None:
            lines += [f"F1 = {_printed(self.F1)}", f"F0 = {_printed(self.F0)}"]
        lines += self._design.ignored.sentences()
        lines.append(self._stability())
        if self._design.controllable_loop is not None:
            lines.append(_CONSERVED)
        return "\n".join(lines)

    def _stability(self) -> str:
        """Say in a sentence whether the closed loop is stable."""
        loop = self._design.controllable_loop or self._design.loop
        ignored = self._design.ignored.poles
        if self.period is not None:
            part = "rest of the closed loop" if len(ignored) else "closed loop"
            largest = _modulus(self._design.largest_multiplier)
            return f"The {part} is stable: the largest multiplier has {largest}."
        if self.covers is not None:
            return f"The gains cover {steps_named(self.covers)}. Simulate to judge stability."
        if loop.model.is_sparse and loop.model.shape[1] > DENSE_WORK:
            return "Stability was not checked at this size: see closed_loop.poles(k, near=...)."
        try:
            poles = designed_poles(loop, ignored)
        except DescriptorError as error:
            return f"The closed loop has no poles to judge. {error}"
        largest = f"the largest pole has {_modulus(np.abs(poles.values).max(initial=0.0))}"
        if len(poles.not_decaying()):
            return f"The closed loop is not stable: {largest}. lqr() and place() can stabilize."
        if len(ignored):
            return f"The rest of the closed loop is stable: {largest}."
        return f"The closed loop is stable: {largest}."

    def _law_for(self, machine: control.InputOutputSystem, coordinates: list[str]) -> ControlLaw:
        """Return the gains as a law on a machine's q and q', after checking that they fit it."""
        loop = self.closed_loop
        if self.F1.ndim > 2:
            raise errors.TimeVaryingError(
                "feedback has gains that vary in time. A nonlinear run needs constant ones."
            )
        require_matching_signals(machine, loop.dt, machine.output_labels, loop.input_labels)
        labels = loop.state_labels[: self.F0.shape[1]]
        if labels[: len(coordinates)] != coordinates or loop.input_shift > 1:
            raise DescriptorError(
                f"feedback has gains on {listing(labels)}; expected those of a sampled model of "
                f"this machine, with the coordinates {listing(coordinates)}."
            )
        return state_law(self.F1, self.F0, loop.input_shift, labels, len(coordinates))

    def _gains_for(self, plant: DescriptorSystem2, request: Request) -> Gains:
        """Return the gains for a run, after checking that they fit the plant and last that long."""
        shape, shift = self.F1.shape[-2:], self.closed_loop.input_shift
        if shape != (plant.ninputs, plant.nstates) or shift != plant.input_shift:
            raise DescriptorError(
                f"feedback has gains of shape {shape} for input_shift={shift}; expected shape "
                f"{(plant.ninputs, plant.nstates)} and input_shift={plant.input_shift}."
            )
        if self.covers is None:
            return self._design.gains
        missing = request.first + request.samples - shift - self.covers.stop
        if missing > 0:
            raise errors.MissingStepsError(
                f"feedback has gains up to step {self.covers[-1]}, and this call takes "
                f"{counted(missing, 'more step')}. Design it with a longer horizon.",
                missing,
            )
        # Deeply hidden constraints shift equations further than the gains go, to no effect.
        F1, F0 = (gain.held_for(2 * plant.nstates) for gain in self._design.gains)
        return F1, F0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Controller:
    """A controller from the outputs y, and set points if it tracks, to the inputs u.

    `DescriptorSystem2.lqg` and `DescriptorSystem2.loop_shaping` return it. Print it for its order,
    its slowest closed-loop pole and its margins, and pass it to `DescriptorSystem2.simulate` as
    `feedback`.

    Attributes
    ----------
    plant : DescriptorSystem2
        The system that it was designed for.
    tracked : tuple of str
        The labels of the outputs that follow set points.
    """

    plant: DescriptorSystem2
    tracked: tuple[str, ...]
    _design: OutputFeedback

    @property
    def operating_point(self) -> OperatingPoint | None:
        """Return the plant's operating point, or None. The law is in deviations from it."""
        return self.plant.operating_point

    @property
    def order(self) -> int:
        """Return the number of the controller's states."""
        return self._design.law.order

    @property
    def closed_loop(self) -> DescriptorSystem2:
        """Return the closed loop on the plant that it was designed for, which is ``on(plant)``."""
        return self.on(self.plant)

    @property
    def gamma(self) -> float | None:
        """Return the bound γ that `loop_shaping` achieved, or None for another design."""
        return self._design.gamma

    def margins(self, plant: DescriptorSystem2 | None = None) -> Margins:
        """Return the stability margins of the loop, at the plant's inputs.

        Parameters
        ----------
        plant : DescriptorSystem2, optional
            A constant system with the same inputs, outputs and dt. It may be large and sparse. By
            default it is the one that the controller was designed for. Its modes on the unit circle
            that the inputs or the outputs miss do not count.

        Returns
        -------
        Margins
            The gain, phase and stability margins. With several inputs, `stability` is in inputs
            that are rescaled to balance the loop. It is 0 if the loop is not stable.

        Warns
        -----
        MarginWarning
            If the loop on `plant` is not stable.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> controller = plant.lqg(Qy=100, QN=1, RN=1e-4)
        >>> print(controller.margins())
        gain × 0 to 4.91, phase 54.6°, distance from -1 0.692
        >>> lighter = cs.MechanicalModel(0.5, 0.2, 2, 1, Cp=1).sample(0.1)
        >>> round(controller.margins(lighter).gain, 2)
        2.46
        """
        if plant is None:
            return self._design.margins
        self._require_other_plant(plant, "margins()")
        plant._model.require_constant("margins()")
        law = self._design.law.on_measurements()
        if not stays_sparse(plant._model):
            margins = dense_margins(law, plant._problem, bool(self._design.ignored.poles))
        elif self._diverges_on(plant):
            margins = UNSTABLE
        else:
            margins = sparse_margins(law, plant._problem, self._design.poles.offsets)
        if margins.stability == 0:
            errors.warn(
                f"The loop on {plant.name} is not stable, so it has no margins.",
                errors.MarginWarning,
            )
        return margins

    def estimator(self, **names: Unpack[Names]) -> control.StateSpace:
        """Return the Kalman filter inside the controller.

        After `loop_shaping` it is the filter for unit white noise that reaches u through `pre`, and
        for unit white noise on the outputs of `post`.

        Parameters
        ----------
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.StateSpace
            The filter from (y, u) to an estimate of x, as `DescriptorSystem2.kalman` returns it.
        """
        return estimator_to_ss(self._design.estimate, self.plant, names)

    def to_ss(self, applied: bool = False, **names: Unpack[Names]) -> control.StateSpace:
        """Convert to a state-space model from (y, set points) to u, with the sign in it: u = +K y.

        Parameters
        ----------
        applied : bool, default False
            For an amplifier that saturates. The model then has further inputs "applied_" + label,
            for what the plant really got, and does not wind up.
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.StateSpace
            Its signals have the plant's labels, so `control.interconnect` wires it by name. A set
            point has the label of its output, with "ref_" in front.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> law = plant.lqg(Qy=100, QN=1, RN=1e-4, track="y").to_ss()
        >>> law.input_labels, law.output_labels
        (['y', 'ref_y'], ['force'])
        """
        law, drives = self._design.law, self._design.inputs
        reads = list(self._design.outputs)
        if self.tracked:
            reads += self._references()
        if applied:
            reads += [f"applied_{label}" for label in drives]
        linear = law.with_limits() if applied else law.unlimited()
        own: Names = {"name": f"{self.plant.name}$controller", "inputs": reads, "outputs": drives}
        return delta_model_to_ss(linear, self.plant.dt, own | names)

    def to_c(
        self,
        folder: FilePath,
        name: str = "controller",
        *,
        dtype: str = "float",
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    ) -> tuple[Path, Path]:
        """Write the controller as C99 that allocates nothing and calls no library.

        The header documents each signal, and declares these functions, where T is `dtype`::

            void name_init(name_state *state, const T *y, const T *u);
            void name_step(name_state *state, const T *y, const T *set_points,
                           const T *feedforward, T *u);

        The first starts without a bump from rest at y under the input u, or from the state zero if
        both are NULL. The second takes one sample. Its `set_points` and `feedforward` may be NULL.
        With an operating point, y, u, set points and limits are absolute values.

        Parameters
        ----------
        folder : str or os.PathLike
            Where to write name.h and name.c. It is made if need be. Files of these names are
            replaced, or both left as they were if writing fails.
        name : str, default "controller"
            A C identifier that is not reserved. It starts every name in the header.
        dtype : {"float", "double"}, default "float"
            The C type of all signals and arithmetic.
        limits : tuple, optional
            The pair (low, high) for the inputs, as in `DescriptorSystem2.simulate`. The limits and
            the anti-windup act on the sum of the command and the feedforward. The code has no
            others, so give a MuJoCo model's ctrlrange here.

        Returns
        -------
        header : pathlib.Path
            The path of name.h.
        source : pathlib.Path
            The path of name.c.

        Raises
        ------
        NotUniqueError
            If an algebraic loop is so strong that the limits could leave more than one input.

        Warns
        -----
        AccuracyWarning
            If errors of the size of the rounding in `dtype` change the loop by more than 0.1%.
        DescriptorWarning
            If `limits` allows more than the ctrlrange of a MuJoCo model.

        Examples
        --------
        >>> import tempfile
        >>> import ctrl_side as cs
        >>> plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, inputs="force", outputs="y").sample(0.1)
        >>> controller = plant.lqg(Qy=100, QN=1, RN=1e-4, track="y")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in controller.to_c(folder, "axis", limits=(-5, 5))]
        ['axis.h', 'axis.c']
        """
        design, point = self._design, self.operating_point
        signals = Interface(
            plant=self.plant.name,
            dt=self.plant.dt,
            outputs=design.outputs,
            inputs=design.inputs,
            tracked=[design.outputs.index(label) for label in self.tracked],
            y0=np.zeros(len(design.outputs)) if point is None else point.outputs,
            u0=np.zeros(len(design.inputs)) if point is None else point.inputs,
            advancing=[design.outputs[k] for k in advancing_outputs(self.plant._model, point)],
            limits=parse_limits((None, None) if limits is None else limits, design.inputs),
            point=point,
        )
        with errors.collected_warnings():  # this model only guides the scaling and the check
            plant = self.plant.to_ss(minimal=True)
        return write_c(folder, name, dtype, design, plant, signals)

    def on(self, plant: DescriptorSystem2) -> DescriptorSystem2:
        """Close the loop on another model of the same machine.

        Parameters
        ----------
        plant : DescriptorSystem2
            A system with the same inputs, outputs and dt. It may be sparse or time-varying. If it
            is periodic, ask the loop for `DescriptorSystem2.multipliers`.

        Returns
        -------
        DescriptorSystem2
            The closed loop. Its inputs are the set points, or else r in u = K y + r. Its outputs
            are y.

        Examples
        --------
        A controller that still works if the mass is half as large again:

        >>> import ctrl_side as cs
        >>> nominal = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1).sample(0.1)
        >>> heavier = cs.MechanicalModel(1.5, 0.4, 4, 1, Cp=1).sample(0.1)
        >>> nominal.lqg(Qy=100, QN=1, RN=1e-4).on(heavier).is_stable()
        True
        """
        self._require_other_plant(plant, "on()")
        own = interconnect.linear_model(self._design.law.unlimited(), self.plant.dt)
        states = plant.state_labels + numbered("controller", own.shape[1])
        states += [f"applied {label}" for label in plant.input_labels]
        states += numbered("sensed", own.shape[2])
        return plant._from_model(
            interconnect.controlled(plant._model, own),
            name=f"{plant.name}$closed",
            states=states if len(set(states)) == len(states) else None,
            inputs=self._references(),
            outputs=plant.output_labels,
        )

    def spillover(self, model: MechanicalModel, k: int = 40) -> Spillover:
        """Compare the damping of a full model's lowest modes, without and with this controller.

        Use it for a controller that was designed on ``model.truncate(...)``. The loop is closed on
        k modes with their static correction, sampled exactly, so nothing large becomes dense.
        It has the dead time, the actuator and the sensor that the plant was sampled with.

        Parameters
        ----------
        model : MechanicalModel
            The full model, with the same inputs and outputs as the plant.
        k : int, default 40
            The number of modes to look at. A model with fewer is taken whole.

        Returns
        -------
        Spillover
            The damping ratios, and any poles that grow. Print it for a table.
        """
        if not hasattr(model, "truncate") or self.plant.dt is True:
            raise DescriptorError("spillover() takes a MechanicalModel, and needs a numerical dt.")
        original = self.plant._continuous
        if series_of(self.plant._model) is None or original is None:
            self._require_fits(model, None)
        else:  # an actuator or a sensor may have changed the signals
            require_matching_signals(model, None, original.output_labels, original.input_labels)
        modal = on_lowest_modes(model.truncate, k)
        law = self._design.law.on_measurements()
        return spillover_of(modal._mechanism, modal.poles(), law, self.plant._model)

    def __repr__(self) -> str:
        """Give the order, the slowest closed-loop pole and the margins."""
        design, poles = self._design, self._design.poles
        signals = f"from {listing(design.outputs)} to {listing(design.inputs)}"
        lines = [f"Controller of order {self.order}, {signals}"]
        if self.tracked:
            number = counted(len(self.tracked), "integrator")
            lines.append(f"It has {number}, for set points on {listing(self.tracked)}.")
        if design.rejected:
            number = counted(len(self.tracked) * len(design.rejected), "oscillator")
            frequencies = listing(f"{frequency:.6g}" for frequency in design.rejected)
            lines.append(f"It has {number}, for loads at {frequencies} rad/s.")
        lines += design.ignored.sentences()
        if len(poles):
            other = "other " if len(design.ignored.poles) else ""
            slowest = poles[np.argsort(poles.depths)[:1]]
            lines.append(
                f"The slowest {other}closed-loop pole is {slowest.names(both_halves=True)[0]}, "
                f"of {_modulus(abs(slowest.values[0]))}."
            )
        if design.gamma is not None:
            lines.append(f"The shaped loop has γ = {design.gamma:.4g}.")
        lines.append(f"Margins: {design.margins}.")
        if design.conserving:
            lines.append(_CONSERVED)
        return "\n".join(lines)

    def _references(self) -> list[str]:
        """Return the labels of the closed loop's inputs: the set points, or else those of u."""
        return [SET_POINT + label for label in self.tracked] or self._design.inputs

    def _require_other_plant(self, plant: DescriptorSystem2, purpose: str) -> None:
        """Refuse anything but a system that the controller fits."""
        if not isinstance(plant, type(self.plant)):
            raise DescriptorError(
                f"{purpose} takes a DescriptorSystem2; got a {type(plant).__name__}. Convert it "
                "with sample(dt) or from_ss()."
            )
        self._require_fits(plant, self.plant.dt)

    def _diverges_on(self, plant: DescriptorSystem2) -> bool:
        """Test by a short run for fast growth, from poles that a search near z = 1 would miss."""
        noise = probe(plant.noutputs, _TRIAL_SAMPLES)
        with errors.collected_warnings():
            run = plant.simulate(_TRIAL_SAMPLES, feedback=self, noise=noise)
        early, late = (np.abs(half).max() for half in np.split(run.x, 2, axis=-1))
        return not (np.isfinite(late) and late / _DIVERGENCE <= early)

    def _require_fits(self, plant: control.LTI, dt: float | bool | None) -> None:
        """Refuse a plant with other signals, or another dt unless that is None."""
        require_matching_signals(plant, dt, self._design.outputs, self._design.inputs)


def estimator_to_ss(estimate: Estimate, plant: control.LTI, names: Names) -> control.StateSpace:
    """Convert an estimator, with labels that are made from the plant's."""
    outputs = plant.output_labels
    inputs = [f"applied_{label}" if label in outputs else label for label in plant.input_labels]
    own: Names = {
        "name": f"{plant.name}$estimator",
        "inputs": outputs + inputs,
        "outputs": [f"est_{label}" for label in plant.state_labels],
    }
    if estimate.unobserved and "state_prefix" not in names:
        states = numbered("x", len(estimate.linear.delta) - len(estimate.unobserved))
        for index, labels in enumerate(estimate.unobserved):
            states.append(f"unobserved[{index}] in {listing(labels)}")
        own["states"] = states
    return delta_model_to_ss(estimate.linear, plant.dt, own | names)


def _printed(gain: Array) -> str:
    """Format a gain to four digits, aligned behind "F1 = "."""
    formatter = "{:10.4g}".format
    return np.array2string(
        gain, max_line_width=100, prefix="F1 = ", formatter={"all": formatter}, threshold=60
    )


def _modulus(radius: float) -> str:
    """Write a pole's modulus with enough digits to show on which side of 1 it is."""
    digits = 4 + int(-np.log10(np.clip(abs(radius - 1), 100 * ROUNDING, 1.0)))
    return f"modulus {radius:.{digits}g}"
