"""The mechanism in continuous time."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, Unpack

import control
import numpy as np
from numpy.typing import ArrayLike

from .arguments.kinds import CoefficientLike, Labels, MatrixLike, Selection, SignalLike
from .arguments.settings import parse_horizon
from .arguments.values import as_choice, as_integer, as_numbers, as_positive, require_real
from .errors import DescriptorError, counted, listing, warn
from .interface.base import checked_labels, set_up_signals
from .interface.explicit_algebra import ExplicitAlgebra
from .interface.guard import with_guarded_methods
from .interface.shared import (
    Names,
    Prefixes,
    frequency_plot,
    labelled_ss,
    nyquist_plot,
    own_frequencies,
    selected,
    values_at,
    with_prefixes,
)
from .linalg.matrices import Array, dense
from .lti.export import exported, require_real_system, warn_if_off
from .lti.poles import all_poles
from .lti.realization import Explicit
from .lti.zeros import invariant_zeros
from .mechanics.continuous import continuous_model, motion_of, require_constant, require_proper
from .mechanics.elastic import Elastic
from .mechanics.modes import Modes, lowest_modes
from .mechanics.parsing import parse_mechanism, unknown_labels
from .mechanics.redundancy import Redundancy
from .mechanics.sampled import sampled_model
from .mechanics.schemes import SCHEMES
from .mechanics.step_size import check_step_size
from .mechanics.truncation import truncated
from .structure.problem import Problem
from .system import DescriptorSystem2


@with_guarded_methods
class MechanicalModel(ExplicitAlgebra, control.LTI):
    """A constrained mechanism in continuous time::

        M q'' + G q' + K q + Hᵀ λ + Hvᵀ μ = B u + force(t)
        H q = Bh u + offset(t),    Hv q' = 0
        y = Cp q + Cv q' + Ca q'' + Cl (λ, μ) + Du u

    It is an immutable `control.LTI` with dt = 0. `sample` makes it a `DescriptorSystem2`.

    Parameters
    ----------
    M, G, K, B, H, Hv, Bh : coefficient
        Each is a matrix (dense or sparse), a function of t, or a stack of samples at the times of
        `sample`. M may be singular, and constraints redundant. None is zero, or no constraint.
    force, offset : array_like or callable, optional
        One vector, a function of t, or samples with time last.
    Cp, Cv, Ca, Cl, Du : array_like, optional
        Constant matrices. By default y = (q, λ, μ).
    states : list of str, optional
        Labels for q, or for (q, λ, μ).
    tol, name, inputs, outputs
        As in `DescriptorSystem2`.

    Examples
    --------
    Two masses, tied together, on one spring:

    >>> pair = MechanicalModel(np.diag([1, 2]), None, np.diag([12, 0]), [0, 1], [1, -1], Cp=[1, 0])
    >>> np.sort(pair.poles().imag).round(6).tolist()
    [-2.0, 2.0]
    >>> MechanicalModel(1, None, None, 1).sample(0.1).simulate(4, 1).outputs.round(6).tolist()
    [0.0, 0.005, 0.02, 0.045]
    """

    def __init__(
        self,
        M: CoefficientLike,
        G: CoefficientLike | None,
        K: CoefficientLike | None,
        B: CoefficientLike | None = None,
        H: CoefficientLike | None = None,
        *,
        Hv: CoefficientLike | None = None,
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
        given: dict[str, object] = {"M": M, "G": G, "K": K, "B": B, "H": H, "Hv": Hv, "Bh": Bh}
        given |= {"force": force, "offset": offset, "tol": tol}
        given |= {"Cp": Cp, "Cv": Cv, "Ca": Ca, "Cl": Cl, "Du": Du, "name": name}
        self._setup(
            given | {"states": states, "inputs": inputs, "outputs": outputs, "prefixes": prefixes},
            0,
            1.0,
        )
        Redundancy.of(self._mechanism)  # which refuses constraints that contradict each other

    @classmethod
    def _on_grid(cls, given: Mapping[str, Any], n0: int, dt: float) -> Self:
        """For functions that need not be defined before the time n0 dt."""
        model = cls.__new__(cls)
        model._setup(given, n0, dt)
        return model

    @classmethod
    def _of(cls, given: Mapping[str, object]) -> Self:
        """Arguments that are missing are None."""
        return cls._on_grid(defaultdict(_nothing, given), 0, 1.0)

    def _setup(self, given: Mapping[str, Any], n0: int, dt: float) -> None:
        mechanism = parse_mechanism(given, n0, dt)
        (_, d, p), sensors = mechanism.shape, mechanism.sensors
        prefixes, size = (
            dict(given["prefixes"] or {}),
            d if sensors is None else sensors.Cp.shape[0],
        )
        own = unknown_labels(given["states"], prefixes.pop("state_prefix", "q"), mechanism)
        names = {kind: given[kind] for kind in ("name", "inputs", "outputs")} | prefixes
        given, states = (
            with_prefixes(names, {"input": p, "output": size}),
            checked_labels(own, "states", d),
        )
        states = states if states != d else [f"x[{index}]" for index in range(d)]
        if sensors is None and given["outputs"] is None:
            outputs = states
        else:
            outputs = checked_labels(given["outputs"], "outputs", size)
        inputs = checked_labels(given["inputs"], "inputs", p)
        set_up_signals(self, (inputs, outputs, states), given["name"], 0)
        self._core: Problem | None = None
        self._mechanism = mechanism

    def __setattr__(self, name: str, value: object) -> None:
        if name == "dt" and "_mechanism" in vars(self):
            raise AttributeError("A MechanicalModel is in continuous time: use sample(dt).")
        super().__setattr__(name, value)

    @property
    def _problem(self) -> Problem:
        if self._core is None:
            self._core = Problem(continuous_model(self._mechanism))
        self._core.labels = self.state_index
        return self._core

    def __repr__(self) -> str:
        own = self._mechanism
        sizes = (own.coordinates, own.constraints, self.ninputs, self.noutputs)
        parts = [*map(counted, sizes, ("coordinate", "constraint", "input", "output"))]
        parts += ["time-varying"] * (not own.constant) + ["sparse"] * own.is_sparse
        return f"<{type(self).__name__} {self.name}: {', '.join(parts)}>"

    def __str__(self) -> str:
        signals = {
            "Unknowns": self.state_index,
            "Inputs": self.input_index,
            "Outputs": self.output_index,
        }
        lines = [f"{kind}: {listing(names, 12)}" for kind, names in signals.items() if names]
        return "\n".join([repr(self), *lines])

    def sample(
        self,
        dt: float,
        method: str = "zoh",
        *,
        n0: int = 0,
        horizon: int | None = None,
        name: str | None = None,
    ) -> DescriptorSystem2:
        """The mechanism at the times n dt. Its unknowns begin with (q, λ, μ).

        Parameters
        ----------
        dt : float
            The time step.
        method : {"zoh", "trapezoidal", "central", "forward", "backward", "newmark"}
            The first two hold each input until the next sample, as a digital controller does.
            "zoh" is exact, and adds the velocities to the unknowns. "trapezoidal" is of second
            order, and takes sparse and time-varying models. The others read the inputs as samples
            of a smooth force.
        n0, horizon
            As in `DescriptorSystem2`.
        name : str, optional
            By default this model's, with "$sampled" added.
        """
        dt, n0 = as_positive(dt, "dt", "a positive time step"), as_integer(n0, "n0")
        scheme, mechanism = (
            SCHEMES[as_choice(method, "method", SCHEMES)],
            self._mechanism.timed(n0, dt),
        )
        model, more = sampled_model(mechanism, dt, scheme, self.state_labels, self.output_labels)
        system = DescriptorSystem2._from_model(
            replace(model, horizon=parse_horizon(horizon, model.source, n0)),
            name=f"{self.name}$sampled" if name is None else name,
            states=self.state_labels + more,
            inputs=self.input_labels or None,
            outputs=self.output_labels,
        )
        system._continuous = self
        check_step_size(model)
        return system

    def __getitem__(self, key: tuple[Selection, Selection]) -> "MechanicalModel":
        """The model between some outputs and some inputs, chosen by index or label."""
        rows, columns = selected(self, key)
        part = MechanicalModel.__new__(MechanicalModel)
        outputs = np.array(self.output_labels)[rows].tolist()
        inputs = np.array(self.input_labels)[columns].tolist()
        control.LTI.__init__(part, inputs, outputs, self.state_labels, f"{self.name}$indexed", dt=0)
        part._core, part._mechanism = None, self._mechanism.between(rows, columns)
        return part

    def append(self, other: "MechanicalModel") -> "MechanicalModel":
        """Both side by side, which is `couple` without joints."""
        from .coupling import couple

        return couple(self, other, [])

    def modes(self, k: int) -> Modes:
        """The k lowest modes. Sparse models stay sparse, and Hv counts as a constraint on q.

        Examples
        --------
        >>> free = MechanicalModel(np.eye(2), None, [[2, -2], [-2, 2]])
        >>> free.modes(2).frequencies.round(6).tolist()
        [0.0, 2.0]
        """
        count = as_integer(k, "k", 1)
        require_constant(self._mechanism)
        return lowest_modes(Elastic(self._mechanism), count)

    def truncate(self, k: int, damping: ArrayLike | None = None) -> "TruncatedModel":
        """A small model on the k lowest undamped modes, with the same signals and static gain.

        The modes left out deflect statically, which adds to the feedthrough. k must cover the
        rigid-body modes. force and offset act on the modes kept.

        Parameters
        ----------
        damping : array_like, optional
            One damping ratio, or one for each mode, in place of G.
        """
        count = as_integer(k, "k", 1)
        require_constant(self._mechanism)
        arguments, shapes, static = truncated(self._mechanism, count, damping)
        arguments |= {"inputs": self.input_labels or None, "outputs": self.output_labels}
        arguments |= {"prefixes": {"state_prefix": "mode"}, "name": f"{self.name}$truncated"}
        small = TruncatedModel._of(arguments | {"tol": self._mechanism.tol})
        small._shapes, small._static = shapes, static
        return small

    def frequency_response(
        self, omega: ArrayLike | None = None, squeeze: bool | None = None
    ) -> control.FrequencyResponseData:
        """As in python-control. A large sparse model chooses frequencies round its lowest modes."""
        omega = own_frequencies(self, self._problem) if omega is None else omega
        return super().frequency_response(omega, squeeze)

    def __call__(
        self, x: ArrayLike, squeeze: bool | None = None, warn_infinite: bool = True
    ) -> Array:
        """The transfer function at a point s or a vector of points, as in python-control."""
        return values_at(self, self._problem, x, squeeze, warn_infinite)

    def dcgain(self, warn_infinite: bool = False) -> Array:
        """The transfer function at s = 0. It is infinite in entries that have a pole there."""
        gain = self(0, warn_infinite=warn_infinite)
        return gain.real if not np.nan_to_num(gain.imag).any() else gain

    def poles(self) -> Array:
        """The finite poles. Rigid-body modes and velocity constraints give exact zeros."""
        poles = all_poles(self._problem).about_origin()
        poles.warn_if_inaccurate("pole")
        return poles.values.copy()

    def zeros(self) -> Array:
        """The finite invariant zeros from u to y."""
        require_real_system(self._problem, "zeros()")
        zeros = invariant_zeros(self._problem).about_origin()
        zeros.warn_if_inaccurate("zero")
        return zeros.values.copy()

    def damp(self) -> tuple[Array, Array, Array]:
        """Natural frequencies, damping ratios and poles. A pole at zero has the ratio 1."""
        poles = self.poles()
        frequencies = np.abs(poles)
        ratios = np.divide(-poles.real, frequencies, out=np.ones(len(poles)), where=frequencies > 0)
        return frequencies, ratios, poles

    def to_ss(self, minimal: bool = False, **names: Unpack[Names]) -> control.StateSpace:
        """A continuous `control.StateSpace` with the constraints removed, and the same signals.

        Its order is the number of poles, or the least possible if `minimal` is set. force and
        offset are left out, with a warning.

        Raises
        ------
        NotCausalError
            If an output needs a derivative of the input.
        """
        mechanism = self._mechanism
        motion = motion_of(mechanism, self.state_labels, "to_ss()")
        outputs = motion.outputs(mechanism)
        require_real("to_ss()", motion.F, motion.E, outputs.C)
        why = "which a state-space model cannot hold"
        require_proper(outputs, self.output_labels, self.ninputs, mechanism.tol, why)
        if mechanism.load is not None:
            warn("to_ss() leaves out force and offset. sample() keeps them.")
        explicit = Explicit(motion.F, motion.E, outputs.C, outputs.D[0])
        data = exported(self._problem, explicit, bool(minimal))
        warn_if_off(data, "to_ss()", bool(minimal))
        return labelled_ss(self, data.matrices, names)

    def bode_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """`control.bode_plot`."""
        return frequency_plot(self, self._problem, control.bode_plot, args, kwargs)

    def nichols_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """`control.nichols_plot`."""
        return frequency_plot(self, self._problem, control.nichols_plot, args, kwargs)

    def nyquist_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """`control.nyquist_plot` of `to_ss()`."""
        return nyquist_plot(self.to_ss(), args, kwargs)

    def step_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """`control.step_response` of `to_ss()`."""
        return control.step_response(self.to_ss(), *args, **kwargs)

    def impulse_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """`control.impulse_response` of `to_ss()`."""
        return control.impulse_response(self.to_ss(), *args, **kwargs)

    def forced_response(self, *args: ArrayLike, **kwargs: ArrayLike) -> control.TimeResponseData:
        """`control.forced_response` of `to_ss()`. To start from a position, sample and simulate."""
        return control.forced_response(self.to_ss(), *args, **kwargs)


class TruncatedModel(MechanicalModel):
    """What `MechanicalModel.truncate` returns. Its coordinates are the amplitudes of the modes."""

    _shapes: Array
    _static: Array

    @property
    def shapes(self) -> Array:
        """A column on the full model's q for each coordinate."""
        return self._shapes.copy()

    def expand(self, states: ArrayLike, inputs: ArrayLike = 0) -> Array:
        """The full model's q, with the static deflection of the modes left out.

        Parameters
        ----------
        states, inputs : array_like
            One sample or a record, such as the `x` and `u` of a run. Unknowns past the
            coordinates are ignored.
        """
        count, p = self._shapes.shape[1], self.ninputs
        x, u = dense(as_numbers(states, "states")), dense(as_numbers(inputs, "inputs"))
        try:
            u = np.broadcast_to(u, (p, *x.shape[1:]))
            return np.tensordot(self._shapes, x[:count], 1) + np.tensordot(self._static, u, 1)
        except (ValueError, IndexError):
            raise DescriptorError(
                f"states and inputs have shapes {x.shape} and {u.shape}; expected at least {count} "
                f"rows, and {p} rows of the same length."
            ) from None


def _nothing() -> None:
    return None
