"""What the discrete system and the continuous mechanical model share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Unpack

import control
import numpy as np
from numpy.typing import ArrayLike

from . import compat
from .arguments.labelled import Names, checked_labels, numbered, with_prefixes
from .arguments.values import as_numbers
from .design.plant import require_inputs
from .equations.operating_point import OperatingPoint
from .errors import DescriptorError, listing
from .linalg.matrices import Array
from .lti.conversion import polynomials
from .lti.poles import checked_values, invariant_zeros
from .lti.realization import require_real_system
from .lti.roots import Spectrum
from .lti.transfer import plot_frequencies, transfer
from .structure.problem import Problem

_LISTED_LABELS = 12


@compat.with_guarded_methods
class LinearModel(control.LTI, ABC):
    """A linear model with labelled signals, and its transfer function in z or in s."""

    _operating_point: OperatingPoint | None = None

    @property
    def operating_point(self) -> OperatingPoint | None:
        """Return the point that this model was linearized about, or None.

        The model's own signals, in `simulate` too, are deviations from it.
        """
        return self._operating_point

    @property
    @abstractmethod
    def _problem(self) -> Problem:
        """The equations, with the analysis that has been done on them."""

    @abstractmethod
    def _hidden_poles(self, purpose: str, outputs: bool) -> Spectrum:
        """Return the uncontrollable poles, or with `outputs` the unobservable ones.

        Errors name the call `purpose`.
        """

    def __call__(
        self, x: ArrayLike, squeeze: bool | None = None, warn_infinite: bool = True
    ) -> Array:
        """Evaluate the transfer function.

        Parameters
        ----------
        x : complex or array_like
            A point or a vector of points: z in discrete time, and s in continuous time.
        squeeze : bool, optional
            If True, drop all axes of length one, and if False none. By default the first two are
            dropped for a system with one input and one output.
        warn_infinite : bool, default True
            Warn if a point is a pole.

        Returns
        -------
        complex or ndarray
            The values, of shape (ny, p) or (ny, p, points) before squeezing.
        """
        name = "z" if self.dt else "s"
        points = as_numbers(x, name).astype(complex)
        if points.ndim > 1:
            raise DescriptorError(
                f"{name} has shape {points.shape}; expected a number or a vector."
            )
        compat.warn_of_nyquist()
        values = transfer(self._problem, np.atleast_1d(points), warn_infinite)
        values = values if points.ndim else values[..., 0]
        if squeeze is None:
            squeeze = control.config.defaults["control.squeeze_frequency_response"]
        if squeeze is None and self.issiso():
            return values[0, 0]
        return np.squeeze(values) if squeeze else values

    def frequency_response(
        self, omega: ArrayLike | None = None, squeeze: bool | None = None
    ) -> control.FrequencyResponseData:
        """Evaluate the transfer function at real frequencies.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies in rad/s. By default they cover the poles and zeros, or the lowest modes
            of a large sparse model.
        squeeze : bool, optional
            If True, drop all axes of length one from the response, and if False none.

        Returns
        -------
        control.FrequencyResponseData
            The response, with `magnitude`, `phase`, `omega` and a `plot` method.
        """
        omega = self._plot_frequencies() if omega is None else omega
        return super().frequency_response(omega, squeeze)

    def dcgain(self, warn_infinite: bool = False) -> Array:
        """Compute the static gain, at z = 1 or at s = 0.

        Parameters
        ----------
        warn_infinite : bool, default False
            Warn if there is a pole at that point.

        Returns
        -------
        float or ndarray
            The gain, ny × p, or a number for one input and one output. It is infinite in entries
            that have a pole there.
        """
        gain = self(1 if self.dt else 0, warn_infinite=warn_infinite)
        return gain if np.nan_to_num(gain.imag).any() else gain.real

    def zeros(self) -> Array:
        """Compute the finite invariant zeros from u to y, as for a `control.StateSpace`.

        Returns
        -------
        ndarray
            A complex vector of values of z, or of s in continuous time. A multiple zero is
            repeated.
        """
        require_real_system(self._problem, "zeros()")
        return checked_values(invariant_zeros(self._problem), self._problem.model, "zero")

    def uncontrollable_poles(self) -> Array:
        """Compute the finite poles that no feedback to the inputs can move.

        In discrete time, delays (z = 0) do not count, and the result is empty exactly when
        `is_controllable` is true. In continuous time, poles at s = 0 count.

        Returns
        -------
        ndarray
            A complex vector of values of z, or of s in continuous time. A multiple pole comes as
            often as it is uncontrollable.

        Warns
        -----
        AccuracyWarning
            If rounding leaves a pole uncertain, or hides whether it is controllable.
        RankWarning
            If errors of `tol` in the data would make more poles uncontrollable.

        Examples
        --------
        Equal forces on two equal masses cannot stretch the spring between them:

        >>> import numpy as np
        >>> import ctrl_side as cs
        >>> pair = cs.MechanicalModel(M=np.eye(2), G=0, K=[[2, -2], [-2, 2]], B=[[1], [1]])
        >>> np.sort(pair.uncontrollable_poles().imag).round(6)
        array([-2.,  2.])
        """
        poles = self._hidden_poles("uncontrollable_poles()", outputs=False)
        poles.warn_if_inaccurate("pole")
        return poles.values.copy()

    def unobservable_poles(self) -> Array:
        """Compute the finite poles whose modes do not show in the outputs.

        In discrete time, delays (z = 0) do not count, and the result is empty exactly when
        `is_observable` is true. In continuous time, poles at s = 0 count.

        Returns
        -------
        ndarray
            A complex vector of values of z, or of s in continuous time. A multiple pole comes as
            often as it is unobservable.

        Warns
        -----
        AccuracyWarning
            If rounding leaves a pole uncertain, or hides whether it is observable.
        RankWarning
            If errors of `tol` in the data would make more poles unobservable.

        Examples
        --------
        A tachometer does not show where a rotor stands:

        >>> import ctrl_side as cs
        >>> cs.MechanicalModel(M=1, G=0.5, K=0, B=1, Cv=1).unobservable_poles()
        array([0.+0.j])
        """
        poles = self._hidden_poles("unobservable_poles()", outputs=True)
        poles.warn_if_inaccurate("pole")
        return poles.values.copy()

    def to_tf(self, **names: Unpack[Names]) -> control.TransferFunction:
        """Convert to a transfer function in lowest terms.

        Parameters
        ----------
        **names : str or list of str
            The result's `name`, and its labels `inputs`, `outputs` and `states` or their prefixes,
            as in python-control.

        Returns
        -------
        control.TransferFunction
            It has the same inputs, outputs and dt. It is improper if an output needs future inputs,
            or their derivatives in continuous time.

        Warns
        -----
        AccuracyWarning
            If polynomials cannot hold the poles accurately.
        """
        require_inputs(self._problem, "to_tf()")
        return control.tf(*polynomials(self._problem), self.dt, **self._signal_names(names))

    def bode_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """Draw the Bode plot with `control.bode_plot`.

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
        return compat.frequency_plot(self, control.bode_plot, args, kwargs, self._plot_frequencies)

    def nichols_plot(self, *args: ArrayLike, **kwargs: object) -> control.ControlPlot:
        """Draw the Nichols chart with `control.nichols_plot`.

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
        return compat.frequency_plot(
            self, control.nichols_plot, args, kwargs, self._plot_frequencies
        )

    def _plot_frequencies(self, count: int | None = None) -> Array | None:
        """Choose frequencies for a large sparse model. None leaves that to python-control."""
        return plot_frequencies(self._problem, self.dt, count)

    def _set_up_labels(
        self, names: Mapping[str, object], d: int, p: int, ny: int | None, dt: float | bool
    ) -> None:
        """Check the name and the labels against the sizes, and set them. ny is None for y = x."""
        size = d if ny is None else ny
        names = with_prefixes(names, {"state": d, "input": p, "output": size})
        states = checked_labels(names.get("states"), "states", d)
        if ny is None and names.get("outputs") is None:
            outputs = numbered("x", d) if states == d else states
        else:
            outputs = checked_labels(names.get("outputs"), "outputs", size)
        inputs = checked_labels(names.get("inputs"), "inputs", p)
        labels = {"input": inputs, "output": outputs, "state": states}
        compat.set_up_signals(self, labels, names.get("name"), dt)

    def _signal_names(self, overrides: Mapping[str, object]) -> dict[str, object]:
        """Return the name and labels for a converted model. A prefix asks for new labels."""
        own = {"name": self.name}
        for kind, labels in (("input", self.input_labels), ("output", self.output_labels)):
            own[f"{kind}s"] = len(labels) if f"{kind}_prefix" in overrides else labels
        return own | dict(overrides)

    def _labelled_ss(
        self, matrices: tuple[Array, ...], names: Mapping[str, object]
    ) -> control.StateSpace:
        """Build a `control.StateSpace` with this model's dt, inputs and outputs."""
        names = self._signal_names({"state_prefix": "xi", **names})
        return compat.state_space_of(matrices, self.dt, names)

    def _signal_lines(self) -> list[str]:
        """Return a line of labels for each kind of signal that the model has."""
        signals = {
            "Unknowns": self.state_index,
            "Inputs": self.input_index,
            "Outputs": self.output_index,
        }
        return [f"{kind}: {listing(own, _LISTED_LABELS)}" for kind, own in signals.items() if own]
