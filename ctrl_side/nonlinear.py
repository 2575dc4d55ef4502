"""The constrained mechanism with nonlinear equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import control
import numpy as np
from numpy.typing import ArrayLike

from .arguments.labelled import Names, by_label, checked_labels, numbered
from .arguments.values import (
    Labels,
    MatrixLike,
    Selection,
    SignalLike,
    as_columns,
    as_indices,
    as_integer,
    require_real,
)
from .errors import DescriptorError, counted, warn
from .linalg.matrices import Array
from .linalg.thresholds import DEFAULT_TOL
from .machines import runs
from .machines.equations import FunctionEquations, MachineEquations, Motion
from .machines.integration import IntegratedMotion
from .machines.linearization import linearized
from .mechanical import MechanicalModel
from .mechanics.sampling import series_of
from .results import Controller, Feedback, Response, as_move, as_response
from .simulation import request
from .system import DescriptorSystem2, output_law


class NonlinearMechanism:
    """A constrained mechanism with nonlinear equations.

    It has coordinates q, velocities v = q', constraint forces λ and μ, inputs u and outputs y::

        mass(q) q'' + J(q)ᵀ λ + A(q)ᵀ μ = force(q, v, u)
        constraint(q) = 0,    A(q) v = 0
        y = output(q, v)

    J is the Jacobian of `constraint`, and A is `velocity_constraint(q)`. The functions take and
    return NumPy arrays, in any units.

    Parameters
    ----------
    mass : array_like or callable
        The mass matrix, or a function of q that returns it.
    force : callable
        All forces but those of the constraints, with gravity and the Coriolis terms.
    constraint : callable, optional
        The constraints on position. They may be redundant.
    velocity_constraint : callable, optional
        The matrix A of the constraints on velocity, such as those of rolling.
    output : callable, optional
        What the sensors read. By default y = q.
    states, inputs : int or list of str
        The numbers of coordinates and of inputs, or their labels.
    outputs : int or list of str, optional
        The number of outputs, or their labels.
    name : str, optional
        The name of the mechanism, which its linear models take.

    Attributes
    ----------
    name : str
        The name.
    state_labels, input_labels : list of str
        The labels of q and of u.
    output_labels : list of str or None
        The labels of y. None if `output` was given without `outputs`, so that only a call tells
        their number. They are then y[0], y[1], and so on.

    Examples
    --------
    A mass of 2 kg on a rod of 0.5 m, in Cartesian coordinates, with a force that pushes sideways:

    >>> import numpy as np
    >>> import ctrl_side as cs
    >>> cs.NonlinearMechanism(
    ...     2 * np.eye(2),
    ...     lambda q, v, u: [u[0], -2 * 9.81],
    ...     lambda q: np.hypot(*q) - 0.5,
    ...     states=["x", "y"],
    ...     inputs=["push"],
    ...     name="pendulum",
    ... )
    <NonlinearMechanism pendulum: 2 coordinates, 1 input, 2 outputs>
    """

    name: str
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str] | None
    _equations: MachineEquations

    def __init__(
        self,
        mass: MatrixLike | Callable[..., MatrixLike],
        force: Callable[..., ArrayLike],
        constraint: Callable[..., ArrayLike] | None = None,
        *,
        velocity_constraint: Callable[..., MatrixLike] | None = None,
        output: Callable[..., ArrayLike] | None = None,
        states: int | str | Sequence[str],
        inputs: int | str | Sequence[str],
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        """Check the arguments. The functions are first called when a position is known."""
        states = _labels(states, "states", "q", least=1)
        if output is None and outputs is None:
            outputs = states
        elif output is None:
            outputs = checked_labels(outputs, "outputs", len(states))
        self._set_names(Names(name=name, states=states, inputs=inputs, outputs=outputs))
        count = None if self.output_labels is None else len(self.output_labels)
        sizes = (len(states), len(self.input_labels), count)
        self._equations = FunctionEquations(
            mass, force, constraint, velocity_constraint, output, sizes
        )

    @classmethod
    def _from_equations(cls, equations: MachineEquations, names: Names) -> Self:
        """Return the mechanism with these equations. `states` labels the velocities' entries."""
        machine = cls.__new__(cls)
        machine._set_names(names)
        machine._equations = equations
        return machine

    def _set_names(self, names: Names) -> None:
        """Check and keep the name and the labels."""
        name, outputs = names.get("name"), names.get("outputs")
        if name is not None and (not isinstance(name, str) or "." in name):
            raise DescriptorError(f"name must be a string without a dot; got {name!r}.")
        self.name = name or "machine"
        self.state_labels = _labels(names.get("states"), "states", "q", least=1)
        self.input_labels = _labels(names.get("inputs"), "inputs", "u", least=0)
        self.output_labels = None if outputs is None else _labels(outputs, "outputs", "y", least=1)

    def simulate(
        self,
        timepts: int | ArrayLike,
        inputs: SignalLike = 0,
        *,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        feedback: Feedback | Controller | control.LTI | None = None,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        noise: SignalLike | None = None,
        follow: Response | None = None,
    ) -> Response:
        """Solve the nonlinear equations under held inputs, in open or closed loop.

        Set points, limits and results are absolute values. A `Controller` or a `Feedback` works in
        deviations from its operating point, and the inputs that hold the machine there are added
        to its command. The state is kept on the constraints, so that it does not drift.

        Parameters
        ----------
        timepts : int or array_like
            The sample times, which are consecutive multiples of one step. If `feedback` has a
            sample time, a number of samples will do.
        inputs : array_like or callable, default 0
            The input u, which is held from each sample to the next: an array (p, samples) or
            (p, traces, samples), a constant, or a function of t. With `feedback` it is the set
            points of a controller that tracks, and else it is added to the command.
        position, velocity : array_like
            The start q and q', as vectors, by label, or with a column for each trace. The velocity
            is zero by default. Both are moved to the nearest that satisfy the constraints, with
            each coordinate weighted by its mass.
        feedback : Controller, Feedback or control.LTI, optional
            Close the loop. A discrete linear system K has no operating point: it gives
            u = +K y + r in absolute values, and starts from the state zero.
        limits : tuple, optional
            Clip u to (low, high), as in a linear run. A controller does not wind up.
        noise : array_like or callable, optional
            Added to the outputs that a controller reads, in the same forms as `inputs`.
        follow : Response, optional
            A move from `DescriptorSystem2.trajectory`. Then u is its inputs, plus the answer
            of `feedback` to the deviation from its outputs or states. Limits act on the sum, with a
            warning if the move alone exceeds them. Set points are offsets from the move.
            The operating point of the plant that it was planned on is added to it.

        Returns
        -------
        Response
            The `outputs`, the applied `inputs`, and the `states` q, λ, μ and q'. The `residual` is
            the largest relative error in the balance of forces, and in the constraints before the
            state is put back on them.

        Raises
        ------
        InconsistentStartError
            If no position near the given one satisfies the constraints.
        NotUniqueError
            If the machine reaches a singular pose, or has a free motion without mass.
        NoSolutionError
            If the run diverges, or leaves the domain of a function.

        Warns
        -----
        DescriptorWarning
            If the start had to move by more than a tenth of its size.
        AccuracyWarning
            If the residual is large.

        Examples
        --------
        A pendulum of 1 m falls from the horizontal. After a quarter period it hangs straight down,
        and the rod pulls with three times the weight:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> weight, rod = lambda q, v, u: [0, -9.81], lambda q: np.hypot(*q) - 1
        >>> pendulum = cs.NonlinearMechanism(np.eye(2), weight, rod, states=2, inputs=0)
        >>> run = pendulum.simulate([0, 0.59196], position=[1, 0])
        >>> run.states[:3, -1].round(3)
        array([ 0.  , -1.  , 29.43])
        """
        start = {
            name: as_columns(by_label(value, name, labels, "state"), name, len(labels))
            for name, value, labels in [
                ("position", position, self._position_labels),
                ("velocity", 0 if velocity is None else velocity, self.state_labels),
            ]
        }
        require_real("simulate()", *start.values())
        dt = _sample_time(feedback) or request.spacing(timepts)
        time, first = request.time_grid(timepts, dt, 0)
        signals = self._signals(start["position"][:, 0], dt)
        bounds = None if limits is None else request.parse_limits(limits, self.input_labels)
        if own := self._equations.input_range:
            bounds = own if bounds is None else request.Limits(*map(own.clip, bounds))
        wiring, references = self._wiring(feedback, signals, bounds is not None)
        reads_outputs = feedback is not None and not wiring.reads_state
        errors = request.parse_noise(noise, reads_outputs, time, dt, signals.output_labels)
        errors = np.zeros((1, 1, 1)) if errors is None else errors
        record = request.parse_record(inputs, "inputs", references, time, dt)
        require_real("simulate()", record[0], errors)
        move = None if follow is None else as_move(follow, time, signals)
        if follow is not None and follow._series is not None:
            _warn_of_parts_left_out("follow was planned")
        nominal = runs.nominal_run(self._equations, wiring, move, time, self.state_labels)
        if move is not None:
            nominal.warn_if_beyond(bounds, time, self.input_labels)
            wiring = wiring._replace(tracked=())  # the set points are offsets from the move
        others = {"noise": errors} if move is None else {"noise": errors, "follow": move.inputs}
        asked = request.as_request(time, first, record, start, False, {}, **others)
        run = runs.run_machine(partial(self._motion, dt=dt), asked, wiring, nominal, bounds, errors)
        return as_response(run, asked, signals)

    @property
    def _position_labels(self) -> list[str]:
        """Return the labels of the entries of a position."""
        return self._equations.position_labels or self.state_labels

    def _motion(self, q: Array, v: Array, dt: float) -> Motion:
        """Start a run."""
        own = self._equations.own_motion(q, v, dt)
        return own or IntegratedMotion(self._equations, q, v, dt, self.state_labels)

    def _signals(self, q: Array, dt: float) -> control.InputOutputSystem:
        """Return the labels and the sample time of a run."""
        equations, rest = self._equations, np.zeros(len(self.state_labels))
        states = self._position_labels + numbered("lambda", len(equations.constraint(q)))
        states += numbered("mu", len(equations.velocity_constraint(q)))
        states += [f"{label}'" for label in self.state_labels]
        outputs = self.output_labels or len(
            equations.output(q, rest, np.zeros(equations.inputs), rest)
        )
        return control.InputOutputSystem(
            self.name, inputs=self.input_labels, outputs=outputs, states=states, dt=dt
        )

    def _wiring(
        self, feedback: object, signals: control.InputOutputSystem, limited: bool
    ) -> tuple[runs.Wiring, list[str]]:
        """Return the law of `feedback` with its operating point, and the reference's labels."""
        if feedback is None:
            return runs.Wiring.open(signals.ninputs), self.input_labels
        if (plant := _designed_for(feedback)) is not None and series_of(plant._model) is not None:
            _warn_of_parts_left_out("feedback was designed")
        if isinstance(feedback, Feedback):
            law = feedback._law_for(signals, self.state_labels)
            waits = feedback.closed_loop.input_shift > 0
            wiring = runs.Wiring(law, feedback.operating_point, reads_state=True, waits=waits)
            return wiring, self.input_labels
        found, references = output_law(feedback, signals, limited, DEFAULT_TOL)
        if found is None:
            raise DescriptorError(
                "feedback must be a Controller, a Feedback or a discrete linear system; "
                f"got a {type(feedback).__name__}."
            )
        if not isinstance(feedback, Controller):
            return runs.Wiring(found), references
        tracked = tuple(feedback.plant.output_index[label] for label in feedback.tracked)
        return runs.Wiring(found, feedback.operating_point, tracked), references

    def __repr__(self) -> str:
        """Give the name and the sizes in one line."""
        parts = [
            counted(len(self.state_labels), "coordinate"),
            counted(len(self.input_labels), "input"),
        ]
        if self.output_labels is not None:
            parts.append(counted(len(self.output_labels), "output"))
        return f"<{type(self).__name__} {self.name}: {', '.join(parts)}>"

    def linearize(
        self,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        *,
        fixed: Selection | None = None,
    ) -> MechanicalModel:
        """Find the nearest equilibrium, stable or not, and return the linear model about it.

        The model keeps all coordinates and constraints. Its K includes the geometric stiffness,
        which the constraint forces give, and its `tol` is the estimated error of the derivatives.

        Parameters
        ----------
        position : array_like or dict
            A guess of q, which need not meet the constraints. It moves only as far as the
            constraints and the balance of forces demand.
        velocity : array_like or dict, optional
            The constant q' of a steady motion, such as rolling straight ahead.
        inputs : array_like or dict, optional
            The constant inputs. By default they are solved for, so that they hold the machine as
            near to `position` as they can. Of several solutions, that of least norm is taken.
        fixed : int, str or list, optional
            The coordinates that keep their values in `position`, by index or label.

        Returns
        -------
        MechanicalModel
            The model in deviations from its `operating_point`, which has the position, the inputs,
            the outputs and the constraint forces.

        Raises
        ------
        DescriptorError
            If there is no equilibrium near the guess, the pose is singular, the motion is not
            steady, or a function has a kink there, as Coulomb friction has at rest.

        Warns
        -----
        RankWarning
            If the stiffness depends on how redundant constraints share their forces.
        AccuracyWarning
            If the functions are too noisy for accurate derivatives.

        Examples
        --------
        A mass on a rod, held 0.3 m to the side:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> pendulum = cs.NonlinearMechanism(
        ...     2 * np.eye(2),
        ...     lambda q, v, u: [u[0], -2 * 9.81],
        ...     lambda q: np.hypot(*q) - 0.5,
        ...     states=["x", "y"],
        ...     inputs=["push"],
        ... )
        >>> model = pendulum.linearize([0.3, -0.5], fixed="x")
        >>> model.operating_point
        Operating point at rest
        position: [0.3, -0.4]
        inputs:   [14.715]
        outputs:  [0.3, -0.4]
        forces:   [24.525]
        >>> np.sort(model.poles().imag).round(4)
        array([-4.9523,  4.9523])
        """
        states, labels = self.state_labels, (self.state_labels, self.input_labels)
        guess = _vector(position, "position", self._position_labels, "state")
        v = _vector(0 if velocity is None else velocity, "velocity", states, "state")
        u = None if inputs is None else _vector(inputs, "inputs", self.input_labels, "input")
        keywords, point = linearized(self._equations, guess, v, u, _held(fixed, states), labels)
        model = MechanicalModel(
            **keywords,
            name=self.name,
            states=states,
            inputs=self.input_labels or None,
            outputs=self.output_labels,
        )
        model._operating_point = point
        return model


def _vector(value: object, name: str, labels: list[str], kind: str) -> Array:
    """Return one real vector, which may be given by label. A number fills it."""
    columns = as_columns(by_label(value, name, labels, kind), name, len(labels))
    if columns.shape[1] != 1 or np.iscomplexobj(columns):
        expected = counted(len(labels), "real number")
        raise DescriptorError(f"{name} must be one vector of {expected}.")
    return columns[:, 0]


def _held(fixed: object, labels: list[str]) -> list[int]:
    """Return the indices of the coordinates in `fixed`. A SymPy symbol stands for its name."""
    if isinstance(fixed, list | tuple):
        fixed = [getattr(entry, "name", entry) for entry in fixed]
    elif not np.iterable(fixed):
        fixed = getattr(fixed, "name", fixed)
    indices = {label: index for index, label in enumerate(labels)}
    return [] if fixed is None else as_indices(fixed, "fixed", indices)


def _designed_for(feedback: object) -> DescriptorSystem2 | None:
    """Return the sampled model behind a `Controller` or a `Feedback`."""
    if isinstance(feedback, Feedback):
        return feedback.closed_loop
    return feedback.plant if isinstance(feedback, Controller) else None


def _warn_of_parts_left_out(subject: str) -> None:
    """Warn that a machine runs without the parts in series that `subject` allows for."""
    warn(
        f"{subject} on a plant with a delay, an actuator or a sensor, and this run leaves those "
        "out: the commands act on the machine at once, and its outputs are read as they are. To "
        "see their effect, simulate the sampled plant."
    )


def _sample_time(feedback: object) -> float | None:
    """Return the sample time that `feedback` was made for, if it has one."""
    dt = getattr(_designed_for(feedback) or feedback, "dt", None)
    return None if dt is True or not dt else float(dt)


def _labels(given: object, name: str, prefix: str, least: int) -> list[str]:
    """Return the labels that were given, or numbered ones for a count."""
    if not np.iterable(given):
        return numbered(prefix, as_integer(given, name, least))
    labels = [given] if isinstance(given, str) else list(given)
    checked_labels(labels, name, max(len(labels), least))
    return labels
