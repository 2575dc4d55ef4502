"""The constrained mechanism in continuous time, and its truncation to a few modes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack, cast, overload

import control
import numpy as np
from numpy.typing import ArrayLike

from . import compat
from .adapters.dofs import kept_rows
from .arguments import values
from .arguments.coefficients import parse_horizon
from .arguments.labelled import Names, Prefixes, by_label, checked_labels, numbered, selected
from .arguments.values import CoefficientLike, Labels, MatrixLike, Selection, SignalLike
from .base import LinearModel
from .compat import ResponseCall
from .equations import operating_point
from .errors import DescriptorError, counted
from .linalg.limits import require_small_power
from .linalg.matrices import Array, dense
from .lti.poles import all_poles, checked_values
from .lti.roots import Spectrum
from .lti.transfer import frequencies_and_damping
from .mechanics import parsing, replacing
from .mechanics.constraint_rank import with_constraint_rank_at_start
from .mechanics.continuous import continuous_model, require_constant
from .mechanics.mechanism import Mechanism, require_consistent_constraints
from .mechanics.mode_selection import lowest_or_fewest
from .mechanics.modes import Modes, modes_near, poles_near
from .mechanics.parsing import MechanismArguments
from .mechanics.precision import with_exact_structure
from .mechanics.sampling import SampledMechanism, check_step_size, sampled_model
from .mechanics.schemes import SCHEMES, Scheme
from .mechanics.series import Series, Signals, parse_series
from .mechanics.state_space import continuous_matrices, continuous_state, hidden_poles
from .mechanics.truncation_error import Origin
from .structure.problem import Problem
from .system import DescriptorSystem2, Partner

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _argument(name: str, summary: str) -> property:
    """Return the property that gives one of a model's arguments back."""

    def read(self: MechanicalModel) -> object:
        """Return a read-only copy."""
        return replacing.read_only_argument(self._mechanism, name)

    read.__doc__ = summary
    return property(read)


@compat.with_guarded_methods
class MechanicalModel(LinearModel):
    """A constrained mechanism in continuous time.

    It has nq coordinates q, nh + nv constraint forces λ and μ, p inputs u and ny outputs y::

        M q'' + G q' + K q + Hᵀ λ + Hvᵀ μ = B u + force(t)
        H q = Bh u + offset(t),    Hv q' + Hq q = 0
        y = Cp q + Cv q' + Ca q'' + Cl (λ, μ) + Du u

    Each of M, G, K, B, H, Hv, Hq and Bh is a matrix (dense or sparse), a function of t, or a stack
    of samples with time first, at the times of `sample`. Data frames are read by label.

    Each argument comes back as a read-only attribute, such as `model.K`, with zeros for a matrix
    that was left out. They are the matrices that the model computes with: imprecise entries are
    corrected, within their errors, so that ranks and rigid-body modes are exact.

    It is an immutable `control.LTI` with dt = 0. The operators ``+``, ``-``, ``*``, ``/`` and
    ``**`` act on `to_ss()`. A quotient that may be improper is a `control.TransferFunction`.

    Parameters
    ----------
    M, G, K : array_like, sparse matrix, callable or None
        The mass, damping and stiffness matrices, nq × nq. G includes gyroscopic terms. M may be
        singular, and each may be unsymmetric. None is zero.
    B : array_like, sparse matrix or callable, optional
        The forces that the inputs apply, nq × p. By default there are none.
    H : array_like, sparse matrix or callable, optional
        The constraints on position, nh × nq. Rows may be redundant.
    Hv : array_like, sparse matrix or callable, optional
        The constraints on velocity, nv × nq.
    Hq : array_like, sparse matrix or callable, optional
        Their terms in the position, nv × nq. A wheel that rolls at speed has them.
    Bh : array_like, sparse matrix or callable, optional
        How the inputs move the position constraints, nh × p.
    force : array_like or callable, optional
        A known load: a vector of length nq, a function of t, or samples with time last.
    offset : array_like or callable, optional
        A known right side of the position constraints, of length nh, in the same forms.
    Cp, Cv, Ca : array_like or sparse matrix, optional
        Constant maps from position, velocity and acceleration to the outputs, ny × nq. If no
        output matrix is given, y = (q, λ, μ).
    Cl : array_like or sparse matrix, optional
        The map from the constraint forces to the outputs, ny × (nh + nv).
    Du : array_like or sparse matrix, optional
        The feedthrough, ny × p.
    tol : float, optional
        The relative error of the entries, such as 1e-5 for six digits. It decides ranks, redundant
        constraints and rigid-body modes. By default those go by the digits that the entries show.
    name : str, optional
        The name of the system.
    states : list of str, optional
        Labels for q, or for (q, λ, μ).
    inputs, outputs : list of str, optional
        Labels for u and y.
    **prefixes : str
        With `state_prefix`, `input_prefix` or `output_prefix`, those labels are prefix[0],
        prefix[1], and so on.

    Warns
    -----
    RankWarning
        If the data leaves a rank in doubt. The message names the `tol` that settles it.
    DescriptorWarning
        If a mass is negative, or if only one triangle of a symmetric matrix is given.

    See Also
    --------
    MechanicalModel.sample : Turn it into a discrete system, for simulation and design.
    MechanicalModel.replace : Copy it with some arguments changed.
    couple : Join two models.

    Examples
    --------
    Two masses, tied together, on one spring. A force pushes the second, and a sensor reads the
    first:

    >>> import numpy as np
    >>> import ctrl_side as cs
    >>> M, K = np.diag([1, 2]), np.diag([12, 0])
    >>> pair = cs.MechanicalModel(M, None, K, B=[0, 1], H=[1, -1], Cp=[1, 0], name="pair")
    >>> print(pair)
    <MechanicalModel pair: 2 coordinates, 1 constraint, 1 input, 1 output>
    Unknowns: q[0], q[1] and lambda[0]
    Inputs: u[0]
    Outputs: y[0]
    >>> np.sort(pair.poles().imag).round(6)
    array([-2.,  2.])
    """

    _mechanism: Mechanism
    _given: Mechanism  # before the decisions on imprecise data
    _core: Problem | None = None
    _dofs: Array | None = None  # the node and the direction of each coordinate, if files gave them

    def __init__(
        self,
        M: CoefficientLike | None,
        G: CoefficientLike | None,
        K: CoefficientLike | None,
        B: CoefficientLike | None = None,
        H: CoefficientLike | None = None,
        *,
        Hv: CoefficientLike | None = None,
        Hq: CoefficientLike | None = None,
        Bh: CoefficientLike | None = None,
        force: SignalLike | None = None,
        offset: SignalLike | None = None,
        Cp: MatrixLike | None = None,
        Cv: MatrixLike | None = None,
        Ca: MatrixLike | None = None,
        Cl: MatrixLike | None = None,
        Du: MatrixLike | None = None,
        tol: float | None = None,
        name: str | None = None,
        states: Labels = None,
        inputs: Labels = None,
        outputs: Labels = None,
        **prefixes: Unpack[Prefixes],
    ) -> None:
        """Check the arguments, and decide the model's ranks and rigid-body modes."""
        given = MechanismArguments(
            M, G, K, B, H, Hv, Hq, Bh, force, offset, Cp, Cv, Ca, Cl, Du, tol
        )
        names = Names(name=name, states=states, inputs=inputs, outputs=outputs, **prefixes)
        self._setup(given, names, 0, 1.0)
        require_consistent_constraints(self._mechanism)

    def __repr__(self) -> str:
        """Give the name and the sizes in one line."""
        own = self._mechanism
        sizes = (own.coordinates, own.constraints, self.ninputs, self.noutputs)
        parts = [*map(counted, sizes, ("coordinate", "constraint", "input", "output"))]
        if not own.constant:
            parts.append("time-varying")
        if own.is_sparse:
            parts.append("sparse")
        return f"<{type(self).__name__} {self.name}: {', '.join(parts)}>"

    def __str__(self) -> str:
        """Give the sizes and the labels."""
        return "\n".join([repr(self), *self._signal_lines()])

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse to change dt."""
        if name == "dt" and "_mechanism" in vars(self):
            raise AttributeError("A MechanicalModel is in continuous time: use sample(dt).")
        super().__setattr__(name, value)

    if not TYPE_CHECKING:  # or else a type checker would accept any attribute

        def __getattr__(self, name: str) -> object:
            """Point to `sample` for what only a discrete system has, such as the designs."""
            is_own = name.startswith("_") or hasattr(type(self), name)
            if is_own or not hasattr(DescriptorSystem2, name):
                return object.__getattribute__(self, name)
            raise AttributeError(
                f"A MechanicalModel is in continuous time, and only a sampled system has {name}: "
                f"use model.sample(dt).{name}."
            )

    # The arguments

    M = _argument("M", "Return the mass matrix, nq × nq.")
    G = _argument("G", "Return the damping matrix, nq × nq.")
    K = _argument("K", "Return the stiffness matrix, nq × nq.")
    B = _argument("B", "Return the forces that the inputs apply, nq × p.")
    H = _argument("H", "Return the constraints on position, nh × nq.")
    Hv = _argument("Hv", "Return the constraints on velocity, nv × nq.")
    Hq = _argument("Hq", "Return the velocity constraints' terms in the position, nv × nq.")
    Bh = _argument("Bh", "Return how the inputs move the position constraints, nh × p.")
    force = _argument("force", "Return the known load, or None.")
    offset = _argument("offset", "Return the known right side of the constraints, or None.")
    Cp = _argument("Cp", "Return the map from position to the outputs, ny × nq.")
    Cv = _argument("Cv", "Return the map from velocity to the outputs, ny × nq.")
    Ca = _argument("Ca", "Return the map from acceleration to the outputs, ny × nq.")
    Cl = _argument("Cl", "Return the map from constraint forces to the outputs, ny × (nh + nv).")
    Du = _argument("Du", "Return the feedthrough, ny × p.")

    @property
    def tol(self) -> float | None:
        """Return the stated relative error of the entries, or None if their digits decide."""
        return self._mechanism.stated_tol

    def replace(self, **changes: object) -> MechanicalModel:
        """Copy the model, with some of its arguments changed.

        The copy keeps the name, and the labels that still fit. It keeps the `operating_point`
        unless the coordinates, B, Bh, H, Hv or an output matrix change. A `TruncatedModel` stays
        one unless its coordinates, B or Bh change.

        The model's own K has exact rigid-body modes. Springs that you add to it are kept, down
        to about 1e-13 of its entries: the copy then takes those as exact, with tol=1e-11. Softer
        ones are lost in the rounding of K, with an `AccuracyWarning`.

        Parameters
        ----------
        **changes : dict
            Any arguments of `MechanicalModel`, by name. None removes a matrix. With a new `tol`,
            ranks and rigid-body modes are decided afresh, on the entries as they were given.

        Returns
        -------
        MechanicalModel
            The new model. This one does not change.

        Examples
        --------
        Add Rayleigh damping:

        >>> import ctrl_side as cs
        >>> model = cs.MechanicalModel(1, None, 4)
        >>> damped = model.replace(G=0.2 * model.M + 0.05 * model.K)
        >>> damped.modes(1).damping.round(6)
        array([0.1])
        """
        own = Names(states=self.state_labels, inputs=self.input_labels, outputs=self.output_labels)
        given, exact, names = replacing.replaced(self._given, self._mechanism, own, changes)
        return self._successor(given, exact, names, changes.keys())

    # Sampling and modes

    def sample(
        self,
        dt: float,
        method: str = "zoh",
        *,
        delay: ArrayLike | Mapping[str, float] = 0,
        actuator: control.LTI | ArrayLike | None = None,
        sensor: control.LTI | ArrayLike | None = None,
        n0: int = 0,
        horizon: int | None = None,
        name: str | None = None,
    ) -> DescriptorSystem2:
        """Sample the mechanism at the times n dt.

        Parameters
        ----------
        dt : float
            The time step.
        method : {"zoh", "trapezoidal", "central", "forward", "backward", "newmark"}, default "zoh"
            The first two hold each input until the next sample, as a digital controller does.
            "zoh" is exact, and needs constant coefficients. "trapezoidal" is of second order, and
            takes large sparse and time-varying models. The others are difference schemes that read
            the inputs as samples of a smooth force.
        delay : float, array_like or dict, default 0
            The dead time of the inputs, in the unit of `dt`: one for all, one for each, or a dict
            of those that have one. It need not be a whole number of samples.
        actuator, sensor : StateSpace, TransferFunction or array_like, optional
            Continuous, proper systems or gains in series, before the model's inputs and after its
            outputs. One with a single input and output acts on every channel. Like `delay`, they
            need "zoh" or "trapezoidal", and a run starts with their states at zero.
        n0 : int, default 0
            The first step.
        horizon : int, optional
            The number of steps on which a time-varying system is analysed. Stacks imply it.
        name : str, optional
            The name of the system. The default is this model's, with "$sampled" added.

        Returns
        -------
        DescriptorSystem2
            A system with the same inputs and outputs, whose unknowns begin with (q, λ, μ). "zoh"
            adds the velocities to them, and parts in series add their states. An actuator or a
            sensor that changes the number of signals gives them its own labels.

        Warns
        -----
        StepSizeWarning
            If dt makes the scheme unstable, or is too small for a sparse or time-varying model with
            constraints.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> mass = cs.MechanicalModel(1, None, None, 1, name="mass")
        >>> plant = mass.sample(0.1)
        >>> plant.state_labels
        ['q[0]', "q[0]'"]
        >>> plant.simulate(4, inputs=1).outputs.round(6)
        array([0.   , 0.005, 0.02 , 0.045])
        >>> mass.sample(0.1, delay=0.03).simulate(4, inputs=1).outputs.round(6)
        array([0.     , 0.00245, 0.01445, 0.03645])
        """
        dt, n0 = values.as_positive(dt, "dt", "a positive time step"), values.as_integer(n0, "n0")
        scheme = SCHEMES[values.as_choice(method, "method", SCHEMES)]
        own = Signals(self.input_labels, self.output_labels)
        series, signals = parse_series(delay, actuator, sensor, dt, own)
        return self._sampled(dt, scheme, series, signals, n0, horizon, name)

    def _sampled(
        self,
        dt: float,
        scheme: Scheme,
        series: Series | None,
        signals: Signals,
        n0: int,
        horizon: int | None,
        name: str | None,
    ) -> DescriptorSystem2:
        """Sample with checked arguments. `signals` label the result."""
        mechanism = replace(self._mechanism.timed(n0, dt), series=series)
        mechanism = with_constraint_rank_at_start(mechanism)
        labels = self.state_labels, self.output_labels, signals.inputs
        model, more = sampled_model(mechanism, dt, scheme, *labels)
        horizon = parse_horizon(horizon, model.source, n0)
        system = DescriptorSystem2._from_model(
            replace(model, horizon=horizon, stated_tol=mechanism.stated_tol or 0.0),
            name=f"{self.name}$sampled" if name is None else name,
            states=self.state_labels + more,
            inputs=signals.inputs or None,
            outputs=signals.outputs,
        )
        system._continuous = self
        point = self._operating_point
        system._operating_point = point if series is None else series.operating_point(point)
        check_step_size(model)
        return system

    def _sampled_part(
        self, system: DescriptorSystem2, rows: list[int], columns: list[int], signals: Signals
    ) -> DescriptorSystem2:
        """Sample as for `system`, but between the chosen outputs and inputs of that."""
        origin = cast(SampledMechanism, system._model.origin)
        series = origin.mechanism.series
        if series is None:
            part = self[rows, columns]
            part.set_inputs(signals.inputs)
            part.set_outputs(signals.outputs)
        else:  # the mechanism keeps the signals that its actuator and sensor use
            part = self[rows, :] if series.sensor is None else self[:, :]
            part._operating_point, series = None, series.between(rows, columns)
        n0, horizon, name = system.n0, system.horizon, f"{system.name}$indexed"
        return part._sampled(origin.dt, origin.scheme, series, signals, n0, horizon, name)

    def modes(self, k: int, near: float | None = None) -> Modes:
        """Compute the lowest modes of vibration, or those nearest to a frequency.

        Sparse models stay sparse, and an integrable velocity constraint counts as one on q. A model
        that rolls, with other rows of Hv and Hq, is made dense. Each real pole is then a mode.

        Parameters
        ----------
        k : int
            The number of modes, rigid-body modes included.
        near : float, optional
            A frequency in rad/s. The k modes whose natural frequencies are nearest to it are
            returned, in ascending order. In a large model whose G is not α M + β K, a mode that
            is more than twice as damped as all of those can be passed over.

        Returns
        -------
        Modes
            Their frequencies, damping ratios and shapes. Print it for a table.

        Raises
        ------
        TimeVaryingError
            If the coefficients are not constant.

        Examples
        --------
        Two free masses with a spring between them:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> free = cs.MechanicalModel(np.eye(2), None, [[2, -2], [-2, 2]])
        >>> free.modes(2).frequencies.round(6)
        array([0., 2.])
        >>> free.modes(1, near=1.5).frequencies.round(6)
        array([2.])
        """
        count = values.as_integer(k, "k", 1)
        frequency = values.as_point(0 if near is None else near, "near")
        if frequency.imag or frequency.real < 0:
            raise DescriptorError(f"near must be a frequency in rad/s, 0 or more; got {near!r}.")
        require_constant(self._mechanism)
        return modes_near(self._mechanism, count, frequency.real, self._dofs)

    def truncate(
        self,
        k: int | None = None,
        damping: ArrayLike | None = None,
        *,
        band: float | None = None,
        error: float | None = None,
        keep: Selection | Iterable[int | str | tuple[int, int]] | None = None,
    ) -> TruncatedModel:
        """Reduce the model to a few undamped modes, with the same static gain.

        Give k for the lowest modes. Or give `band` and `error` for the fewest modes that are
        found to meet that error, which need not be the lowest. Rigid-body modes are always kept.

        The modes left out deflect statically, which adds to the feedthrough. `force` and `offset`
        act on the modes kept. A support that an input moves, and a coordinate with damping but no
        mass, add coordinates after the modes. If the model rolls, with an Hq that is not
        integrable, the modes are those without Hv. The small model then keeps Hv and Hq, and has
        further coordinates for the deflection under their forces.

        Parameters
        ----------
        k : int, optional
            The number of modes to keep. It must cover the rigid-body modes.
        damping : float or array_like, optional
            One damping ratio, or one for each mode, in place of G. The error is then measured
            against the full model with that damping.
        band : float, optional
            The frequency in rad/s up to which the error counts. With k, it is only the band of
            `TruncatedModel.error`.
        error : float, optional
            The largest difference from the full model's frequency response, as a share of the peak
            gain, for each pair of an input and an output. `TruncatedModel.error` says what stands
            for the infinite peaks of an undamped model or a free body.
        keep : list, optional
            Coordinates that stay physical, so that `couple` can join the result there: indices,
            labels, or pairs (node, direction) for a model from files. They come first, with their
            labels. The k modes are then those with these coordinates held (Craig and Bampton's
            method), and k = 0 is Guyan's static condensation. Their forces and positions count
            as further inputs and outputs in the error.

        Returns
        -------
        TruncatedModel
            A small `MechanicalModel` with the same inputs and outputs.

        Raises
        ------
        DescriptorError
            If 200 modes do not meet `error`. The message gives the error that can be had.

        See Also
        --------
        Controller.spillover : Check a controller against the modes left out.

        Examples
        --------
        A chain of 50 masses between two walls, with a force and a sensor on the first:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> K = 2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)
        >>> chain = cs.MechanicalModel(np.eye(50), None, K, np.eye(50, 1), Cp=np.eye(1, 50))
        >>> small = chain.truncate(3, damping=0.02)
        >>> small.shapes.shape
        (50, 3)
        >>> print(small.dcgain().round(6), chain.dcgain().round(6))
        0.980392 0.980392
        >>> chain.truncate(damping=0.02, band=0.5, error=0.05).error < 0.05
        True
        """
        mechanism, labels = self._mechanism, self.state_labels
        kept = kept_rows(keep, labels[: mechanism.coordinates], self._dofs)
        require_constant(mechanism)
        found, origin = lowest_or_fewest(mechanism, labels, kept, k, damping, band, error)
        arguments, shapes, static, states = found
        names = Names(inputs=self.input_labels or None, outputs=self.output_labels, states=states)
        names |= {"state_prefix": "mode", "name": f"{self.name}$truncated"}
        small = TruncatedModel._from_arguments(arguments, names)
        small._shapes, small._static, small._origin = shapes, static, origin
        small._operating_point = self._operating_point
        return small

    # Poles and frequency response

    def poles(self, k: int | None = None, near: complex | None = None) -> Array:
        """Compute the finite poles.

        Parameters
        ----------
        k : int, optional
            Return only the k poles nearest to `near`, the nearest first. Large sparse models need
            it, and stay sparse unless they have Hv or a rigid-body mode without mass.
        near : complex, optional
            The point s to look at, such as ``100j`` for 100 rad/s. The default is 0.

        Returns
        -------
        ndarray
            A complex vector of values of s. Rigid-body modes and integrable velocity constraints
            give exact zeros.

        Warns
        -----
        AccuracyWarning
            If rounding leaves a pole uncertain.

        Examples
        --------
        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> np.sort(cs.MechanicalModel(1, 2, 5).poles().round(6))
        array([-1.-2.j, -1.+2.j])
        >>> cs.MechanicalModel(1, 2, 5).poles(1, near=3j).round(6)
        array([-1.+2.j])
        """
        if k is None:
            if near is not None:
                raise DescriptorError("near needs k, the number of poles to find near it.")
            return checked_values(all_poles(self._problem), self._problem.model, "pole")
        point = values.as_point(0 if near is None else near, "near")
        return poles_near(self._mechanism, self._problem, values.as_integer(k, "k", 1), point)

    def damp(self) -> tuple[Array, Array, Array]:
        """Compute the natural frequency and the damping ratio of each pole.

        Returns
        -------
        frequencies : ndarray
            The moduli of the poles, in rad/s.
        ratios : ndarray
            The damping ratios. A pole at zero has the ratio 1.
        poles : ndarray
            The poles s, in the same order.
        """
        poles = self.poles()
        return *frequencies_and_damping(poles), poles

    def nyquist_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """Draw the Nyquist plot with `control.nyquist_plot` on `to_ss()`.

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
        return compat.nyquist_plot(self.to_ss(), args, kwargs)

    # The state-space form, and time responses

    def to_ss(self, minimal: bool = False, **names: Unpack[Names]) -> control.StateSpace:
        """Convert to a continuous state-space model, with the constraints removed.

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
            A model with the same inputs and outputs.

        Raises
        ------
        NotCausalError
            If an output needs a derivative of the input. `to_tf` can hold that.

        Warns
        -----
        DescriptorWarning
            If the model has a `force` or an `offset`, which are left out.

        Examples
        --------
        Two masses that are tied together have one degree of freedom:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> cs.MechanicalModel(np.eye(2), None, np.eye(2), [0, 1], [1, -1]).to_ss().nstates
        2
        """
        outputs = self.output_labels
        matrices = continuous_matrices(self._mechanism, self._problem, outputs, bool(minimal))
        return self._labelled_ss(matrices, names)

    def step_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """Compute the response to a unit step, with `control.step_response` on `to_ss()`.

        Parameters
        ----------
        *args : array_like
            Optionally `timepts`, `initial_state` and `input_indices`. The initial state is that
            of `to_ss()`.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        return ResponseCall(control.step_response, args, kwargs)(self.to_ss())

    def impulse_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """Compute the response to an impulse, with `control.impulse_response` on `to_ss()`.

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
        return ResponseCall(control.impulse_response, args, kwargs)(self.to_ss())

    def initial_response(
        self,
        *args: ArrayLike,
        position: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        **kwargs: ArrayLike,
    ) -> control.TimeResponseData:
        """Compute the free motion, with `control.initial_response` on `to_ss()`.

        Parameters
        ----------
        *args : array_like
            Optionally `timepts` and `initial_state`. That may stand in for the next two: it is q,
            or q followed by q', or else the state of `to_ss()`.
        position, velocity : array_like, optional
            The start q and q', each of length nq, as `DescriptorSystem2.simulate` takes them.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        call = ResponseCall(control.initial_response, args, kwargs)
        system, size = self.to_ss(), self._mechanism.coordinates
        given = call.arguments.get("initial_state")
        if given is not None:
            if position is not None or velocity is not None:
                raise DescriptorError("Give an initial state, or position and velocity, not both.")
            given = by_label(given, "The initial state", self.state_labels[:size], "state")
            start = np.ravel(values.as_numbers(given, "The initial state", allow_nan=True))
            if len(start) == 2 * size:
                position, velocity = start[:size], start[size:]
            elif len(start) in (1, size):
                position = np.broadcast_to(start, size)
            elif len(start) == system.nstates:
                return call(system)
            else:
                raise DescriptorError(
                    f"The initial state has {len(start)} entries; expected {size} for q, or "
                    f"{2 * size} for q and q'."
                )
        state = continuous_state(self._mechanism, self._problem, position, velocity)
        call.arguments["initial_state"] = state
        return call(system)

    def forced_response(self, *args: SignalLike, **kwargs: SignalLike) -> control.TimeResponseData:
        """Compute the response to an input, with `control.forced_response` on `to_ss()`.

        To start from a position, use `sample` and then `DescriptorSystem2.simulate`.

        Parameters
        ----------
        *args : array_like or callable
            The `timepts`, the `inputs` and optionally an `initial_state` of `to_ss()`. The inputs
            are an array (p, samples), a function of t, or labelled columns.
        **kwargs : dict
            Those arguments by name, and that function's options, such as `squeeze`.

        Returns
        -------
        control.TimeResponseData
            The response. Its states are those of `to_ss()`.
        """
        call = ResponseCall(control.forced_response, args, kwargs)
        call.make_inputs_plain(self.input_labels)
        return call(self.to_ss())

    # Connection. All but indexing and `append` go through the state-space form.

    def __getitem__(self, key: tuple[Selection, Selection]) -> MechanicalModel:
        """Select some outputs and inputs, as ``model[outputs, inputs]``.

        Parameters
        ----------
        key : tuple
            The outputs and the inputs. Each is an index, a label, a slice, or a list of indices
            or labels.

        Returns
        -------
        MechanicalModel
            The model between those signals, with all its coordinates.
        """
        rows, columns = selected(self, key)
        part = MechanicalModel.__new__(MechanicalModel)
        outputs = np.array(self.output_labels)[rows].tolist()
        inputs = np.array(self.input_labels)[columns].tolist()
        control.LTI.__init__(part, inputs, outputs, self.state_labels, f"{self.name}$indexed", dt=0)
        part._given = self._given.between(rows, columns)
        part._mechanism = self._mechanism.between(rows, columns)
        part._dofs = self._dofs
        part._operating_point = operating_point.between(self._operating_point, rows, columns)
        return part

    @overload
    def append(self, other: MechanicalModel) -> MechanicalModel: ...

    @overload
    def append(self, other: Partner) -> control.StateSpace: ...

    def append(self, other: Partner) -> MechanicalModel | control.StateSpace:
        """Put another model beside this one, unconnected.

        Parameters
        ----------
        other : control.LTI or array_like
            A continuous system, or a static gain.

        Returns
        -------
        MechanicalModel or control.StateSpace
            Both, with this one's signals first. Two mechanical models give a third, as `couple`
            does without joints.
        """
        from .constructors import couple  # which imports this module

        if isinstance(other, MechanicalModel):
            return couple(self, other, [])
        return self.to_ss().append(other)

    def feedback(
        self, other: Partner = 1, sign: float = -1, **names: Unpack[Names]
    ) -> control.StateSpace:
        """Close the loop u = r + sign · other(y), with `control.feedback` on `to_ss()`.

        Parameters
        ----------
        other : control.LTI, array_like or float, default 1
            The system or gain in the return path, with ny inputs and p outputs.
        sign : float, default -1
            The sign of the feedback.
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.StateSpace
            The loop from r to y.
        """
        return control.feedback(self.to_ss(), _explicit(other), sign, **names)

    def __neg__(self) -> control.StateSpace:
        """Negate the outputs."""
        return -self.to_ss()

    def __add__(self, other: Partner) -> control.StateSpace:
        """Connect in parallel."""
        return self.to_ss() + _explicit(other)

    __radd__ = __add__

    def __sub__(self, other: Partner) -> control.StateSpace:
        """Subtract the outputs of `other`."""
        return self.to_ss() - _explicit(other)

    def __rsub__(self, other: Partner) -> control.StateSpace:
        """Subtract this model's outputs from those of `other`."""
        return -self.to_ss() + other

    def __mul__(self, other: Partner) -> control.StateSpace:
        """Connect in series: `other` first, and then this model."""
        return self.to_ss() * _explicit(other)

    def __rmul__(self, other: Partner) -> control.StateSpace:
        """Connect in series: this model first, and then `other`."""
        return self.to_ss().__rmul__(other)

    def __truediv__(self, other: Partner) -> control.LTI:
        """Multiply by the inverse of `other`."""
        return _quotient(self, other)

    def __rtruediv__(self, other: Partner) -> control.LTI:
        """Multiply `other` by this model's inverse."""
        return _quotient(other, self)

    def __pow__(self, power: int) -> control.LTI:
        """Connect copies in series. A negative power takes copies of the inverse."""
        count, system = values.as_integer(power, "The power"), self.to_ss()
        require_small_power(count, system.nstates + system.ninputs)
        if system.ninputs != system.noutputs:
            raise DescriptorError(f"A power needs as many outputs as inputs; got {system.shape}.")
        if count == 0:
            return control.ss([], [], [], np.eye(system.ninputs), 0)
        factor = system if count > 0 else _quotient(np.eye(system.ninputs), self)
        return compat.positive_power(factor, abs(count))

    # Building a model

    @classmethod
    def _from_arguments(
        cls, given: MechanismArguments, names: Names, n0: int = 0, dt: float = 1.0
    ) -> Self:
        """Build a model whose functions of t need not be defined before the time n0 dt."""
        model = cls.__new__(cls)
        model._setup(given, names, n0, dt)
        return model

    def _successor(
        self, given: Mechanism, exact: Mechanism, names: Mapping[str, Any], changed: Iterable[str]
    ) -> MechanicalModel:
        """Build the result of `replace`, with all that the `changed` arguments leave true."""
        is_alike = given.coordinates == self._given.coordinates
        has_same_inputs = replacing.INPUT_MAPS.isdisjoint(changed)
        kind = type(self) if is_alike and has_same_inputs else MechanicalModel
        model = kind.__new__(kind)
        model._set_up_names(given, {"name": self.name, **names})
        model._given, model._mechanism, model._core = given, exact, None
        if not replacing.SIGNAL_MAPS.isdisjoint(changed):
            model._operating_point = None
        if is_alike:  # what else is known of the coordinates stays true
            model.__dict__ = vars(self) | vars(model)
        if isinstance(model, TruncatedModel):
            model._origin = replace(model._origin, measured=None)
        return model

    def _setup(self, given: MechanismArguments, names: Names, n0: int, dt: float) -> None:
        """Check the matrices, and then the name and the labels against their sizes."""
        mechanism = parsing.parse_mechanism(parsing.in_labelled_order(given, names), n0, dt)
        self._set_up_names(mechanism, names)
        self._given, self._mechanism = mechanism, with_exact_structure(mechanism)

    def _set_up_names(self, mechanism: Mechanism, names: Mapping[str, Any]) -> None:
        """Check the name and the labels against the mechanism's sizes, and set them."""
        _, d, p = mechanism.shape
        size = None if mechanism.sensors is None else mechanism.outputs
        own = parsing.unknown_labels(names.get("states"), names.get("state_prefix", "q"), mechanism)
        states = checked_labels(own, "states", d)
        states = numbered("x", d) if states == d else states
        self._set_up_labels({**names, "states": states}, d, p, size, 0)

    @property
    def _problem(self) -> Problem:
        """Return the equations in s, with the analysis that has been done on them."""
        if self._core is None:
            self._core = Problem(continuous_model(self._mechanism))
        self._core.labels = self.state_index  # python-control lets users relabel
        return self._core

    def _hidden_poles(self, purpose: str, outputs: bool) -> Spectrum:
        """Return the finite poles that no feedback moves, or else that no output shows."""
        return hidden_poles(self._mechanism, self._problem, purpose, outputs)


class TruncatedModel(MechanicalModel):
    """A `MechanicalModel` whose first coordinates are the amplitudes of a larger one's modes.

    `MechanicalModel.truncate` returns it.
    """

    _shapes: Array
    _static: Array  # the deflection of the modes left out, for a unit of each input
    _origin: Origin

    @property
    def band(self) -> float:
        """Return the band of `error` in rad/s: as given, or else up to the highest mode kept."""
        return self._origin.band_of(self._mechanism)

    @property
    def error(self) -> float:
        """Return the largest difference from the full model in `band`, over the peak gain.

        Each pair of an input and an output is judged by its own peak, and the worst counts. An
        undamped resonance is passed on a semicircle of 1% of its frequency, so its peak is that
        of 1% damping. The peak of a free body is taken from half its first elastic frequency, or
        half the band, upward. After ``truncate(k)``, the sweep is made when you first ask.
        """
        return self._origin.measurement(self._mechanism).error

    def plot_error(self) -> Figure:
        """Draw the gains of this model and the full one in `band`, above their difference.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure. It shows the three pairs of an input and an output with most error.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> model = cs.MechanicalModel([[1, 0], [0, 1]], None, [[2, -1], [-1, 2]], [1, 0])
        >>> figure = model.truncate(1, damping=0.02, band=2).plot_error()
        >>> figure.axes[0].get_ylabel()
        'gain'
        """
        ports = self.state_labels[: self._origin.kept]
        inputs = self.input_labels + [f"force on {label}" for label in ports]
        return self._origin.measurement(self._mechanism).plot(self.output_labels + ports, inputs)

    @property
    def shapes(self) -> Array:
        """Return the shapes on the full model's q, with a column for each coordinate."""
        return self._shapes.copy()

    def expand(self, states: ArrayLike, inputs: ArrayLike = 0) -> Array:
        """Map this model's coordinates back to those of the full model.

        Parameters
        ----------
        states : array_like
            One sample, or a record with time last, such as the `x` of a run. Unknowns past the
            coordinates are ignored.
        inputs : array_like, default 0
            The p inputs at the same samples, such as the `u` of a run.

        Returns
        -------
        ndarray
            The full model's q, with a row for each of its coordinates. It includes the static
            deflection of the modes left out.
        """
        count, p = self._shapes.shape[1], self.ninputs
        x = dense(values.as_numbers(states, "states"))
        u = dense(values.as_numbers(inputs, "inputs"))
        try:
            u = np.broadcast_to(u, (p, *x.shape[1:]))
            return np.tensordot(self._shapes, x[:count], 1) + np.tensordot(self._static, u, 1)
        except (ValueError, IndexError):
            raise DescriptorError(
                f"states and inputs have shapes {x.shape} and {u.shape}; expected at least {count} "
                f"rows, and {p} rows of the same length."
            ) from None


def _explicit(other: Partner) -> Partner:
    """Convert a mechanical model to state space. Anything else is returned as it is."""
    return other.to_ss() if isinstance(other, MechanicalModel) else other


def _quotient(top: Partner, bottom: Partner) -> control.LTI:
    """Divide in state space, or as transfer functions if the quotient may be improper."""
    if not isinstance(bottom, control.LTI):
        gain = np.atleast_2d(dense(values.as_numbers(bottom, "The divisor")))
        bottom = control.ss([], [], [], gain, 0)
    in_polynomials = any(isinstance(X, control.TransferFunction) for X in (top, bottom))
    if bottom.issiso() and (in_polynomials or not control.ss(_explicit(bottom)).D.any()):
        divisor = bottom.to_tf()
        if divisor.num_list[0][0].any():
            top = top.to_tf() if isinstance(top, control.LTI) else top
            return compat.without_common_integrators(top * (1 / divisor))
    divisor = control.ss(_explicit(bottom))
    try:
        np.linalg.inv(divisor.D)
    except np.linalg.LinAlgError:
        raise DescriptorError(
            "The divisor, or its feedthrough, has no inverse. Sampled systems need no feedthrough."
        ) from None
    return _explicit(top) * divisor**-1


compat.let_divide(MechanicalModel)
