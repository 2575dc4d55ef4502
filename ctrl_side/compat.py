"""Every workaround for python-control and the numerical libraries, each with its reason.

In order: errors, building systems, operators, time responses, and plots.

Three choices that python-control prompts are part of an algorithm, and are explained there: the
order of exported states (`lti/conversion.py`), our own realization of a transfer function
(`lti/interconnect.py`), and the step that stands for t = 0 (`simulation/one_step.py`).
"""

from __future__ import annotations

import copy
import inspect
import math
import re
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike

from .arguments.labelled import Names, as_one_function, by_label
from .arguments.values import SignalLike
from .equations.law import DeltaModel
from .errors import AccuracyWarning, DescriptorError, TooLargeError, warn
from .linalg.limits import SMALL
from .linalg.matrices import Array

if TYPE_CHECKING:
    from pandas import DataFrame

Class = TypeVar("Class", bound=type)


# Errors


def with_guarded_methods(cls: Class) -> Class:
    """Make the public methods of a class raise our errors where a library breaks down.

    NumPy's and Slycot's own name a routine that the user never called, and give no advice.
    """
    for name, method in list(vars(cls).items()):
        is_public = name in ("__call__", "__init__", "__pow__") or not name.startswith("_")
        if is_public and inspect.isfunction(method):
            setattr(cls, name, _guarded(method))
    return cls


def _guarded(function: Callable[..., object]) -> Callable[..., object]:
    """Wrap a function so that a numerical breakdown or a lack of memory is a `DescriptorError`."""

    @wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        """Call the function, and translate its failures."""
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            raise TooLargeError(
                f"{function.__name__}() ran out of memory. Use sparse matrices, fewer steps or a "
                "smaller model."
            ) from error
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            if isinstance(error, ArithmeticError):
                from slycot.exceptions import SlycotArithmeticError

                if not isinstance(error, SlycotArithmeticError):
                    raise  # from a function of the user's, say
            raise DescriptorError(
                f"{function.__name__}() broke down in floating point ({error}). The system is too "
                "near to one of another structure, or its numbers overflow. Look at "
                "analyze().rank_margin, pass another tol, or change the units."
            ) from error

    return call


# Building systems


def set_up_signals(
    system: control.LTI, labels: Mapping[str, int | list[str]], name: object, dt: float | bool
) -> None:
    """Initialize a `control.LTI` with the labels or the number of its "input", "output", "state".

    python-control checks each label, which is slow on a mesh. So long lists without a dot, which is
    what it would refuse, are put in afterwards.
    """
    long = {
        kind: own
        for kind, own in labels.items()
        if isinstance(own, list) and len(own) > SMALL and "." not in "".join(own)
    }
    short = {f"{kind}s": 1 if kind in long else own for kind, own in labels.items()}
    try:
        control.LTI.__init__(system, name=name, dt=dt, **short)
    except (TypeError, ValueError) as error:
        raise DescriptorError(f"name or a label is not allowed: {error}") from None
    for kind, own in long.items():
        setattr(system, f"n{kind}s", len(own))
        setattr(system, f"{kind}_index", dict(zip(own, range(len(own)), strict=True)))


def state_space_of(
    matrices: tuple[Array, ...], dt: float | bool, names: Mapping[str, object]
) -> control.StateSpace:
    """Build a `control.StateSpace` from (A, B, C, D), which may have no inputs.

    Its constructor mistakes a 1 × 0 matrix for 0 × 0, so an input is lent and taken back.
    """
    A, B, C, D = (matrix.copy() for matrix in matrices)
    if B.shape[1]:
        return control.StateSpace(A, B, C, D, dt, remove_useless_states=False, **names)
    lent = (A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1)), dt)
    result = control.StateSpace(*lent, remove_useless_states=False, **{**names, "inputs": 1})
    result.B, result.D = B, D
    result.set_inputs(0)
    return result


def delta_model_to_ss(linear: DeltaModel, dt: float | bool, names: Names) -> control.StateSpace:
    """Convert a controller or an estimator, whose signals may bear the labels of unknowns.

    python-control allows a dot in the label of a state only, so in the others it becomes "_".
    """
    settings: dict[str, object] = dict(names)
    for kind in ("inputs", "outputs"):
        labels = settings.get(kind)
        if isinstance(labels, list):
            settings[kind] = [label.replace(".", "_") for label in labels]
    delta, B, C, D = linear
    return state_space_of((np.eye(len(delta)) + delta, B, C, D), dt, settings)


class PicklableStateSpace(control.StateSpace):
    """A `control.StateSpace` that pickles. python-control's own holds local functions."""

    @classmethod
    def of(cls, system: control.StateSpace) -> PicklableStateSpace:
        """Turn a system into one of this class, in place."""
        system.__class__ = cls
        return system

    def __reduce__(self) -> tuple[Callable[[], control.StateSpace], tuple[()]]:
        """Pickle the matrices and the names alone."""
        names: Names = {"name": self.name, "states": self.state_labels}
        names |= {"inputs": self.input_labels, "outputs": self.output_labels}
        return partial(_unpickled, (self.A, self.B, self.C, self.D), self.dt, names), ()


def _unpickled(matrices: tuple[Array, ...], dt: float | bool, names: Names) -> control.StateSpace:
    """Rebuild a `PicklableStateSpace`."""
    return PicklableStateSpace.of(state_space_of(matrices, dt, names))


# Operators


def let_divide(kind: type) -> None:
    """Make `TransferFunction / x` ask an x of this kind. It raises for one that it does not know.

    This is the only change that we make to python-control itself.
    """
    original = control.TransferFunction.__truediv__

    @wraps(original)
    def divide(self: control.TransferFunction, other: object) -> object:
        """Leave a division by our kind to that kind."""
        return NotImplemented if isinstance(other, kind) else original(self, other)

    control.TransferFunction.__truediv__ = divide


def positive_power(factor: control.LTI, count: int) -> control.LTI:
    """Raise a system to a power by squaring. python-control recurses once for each factor."""
    if count == 1:
        return factor
    half = positive_power(factor, count // 2)
    return half * half * factor if count % 2 else half * half


def without_common_integrators(system: control.TransferFunction) -> control.TransferFunction:
    """Cancel factors s. python-control leaves them in a product, whose static gain is then 0/0."""
    tops, bottoms = system.num_list, system.den_list
    for i, j in np.ndindex(system.shape):
        while len(tops[i][j]) > 1 and tops[i][j][-1] == bottoms[i][j][-1] == 0:
            tops[i][j], bottoms[i][j] = tops[i][j][:-1], bottoms[i][j][:-1]
    return control.tf(tops, bottoms, system.dt)


# Time responses

_ALIASES = {
    "T": "timepts",
    "U": "inputs",
    "u": "inputs",
    "X0": "initial_state",
    "x0": "initial_state",
    "input": "input_indices",
}
_PLOTS_IN_A_COLUMN = 6  # more than these are too flat to read
_MOST_PLOTS = 4 * _PLOTS_IN_A_COLUMN


class ResponseCall:
    """A pending call to one of python-control's time responses, whose arguments we must edit.

    Each may come by position or under any of several names. `arguments` has it under its main one.
    """

    def __init__(
        self, function: Callable[..., Any], args: tuple[object, ...], kwargs: Mapping[str, object]
    ) -> None:
        named = dict(kwargs)
        for alias, name in _ALIASES.items():
            if alias in named and name not in named:
                named[name] = named.pop(alias)
        self._function = function
        self._bound = inspect.signature(function).bind(None, *args, **named)
        self.arguments = self._bound.arguments

    def __call__(self, system: control.StateSpace) -> control.TimeResponseData:
        """Make the call for this system."""
        response = self._function(system, *self._bound.args[1:], **self._bound.kwargs)
        return ReadableResponse.of(response)

    def make_inputs_plain(self, labels: list[str]) -> SignalLike:
        """Replace a function or labelled inputs by an array. Return the inputs with time last."""
        given = as_one_function(self.arguments.get("inputs"))
        time = np.ravel(np.asarray(self.arguments.get("timepts")))
        turned = np.transpose if self.arguments.get("transpose") else np.asarray
        if callable(given):
            if self.arguments.get("timepts") is None:
                raise DescriptorError("inputs is a function, so timepts must be given.")
            rows = np.column_stack([np.ravel(by_label(given(t), "inputs", labels)) for t in time])
        else:
            rows = by_label(given, "inputs", labels)
            if rows is given:
                return 0.0 if given is None else turned(given)
        rows = rows if rows.ndim > 1 else np.tile(rows[:, None], len(time))
        self.arguments["inputs"] = turned(rows)
        return rows

    def first_step_input(self, count: int) -> SignalLike:
        """Return the input at the first sample if one input alone is stepped, and else zero."""
        chosen = np.ravel(np.asarray(self.arguments.get("input_indices")))[0]
        return 1.0 if count == 1 else np.where(np.arange(count) == chosen, 1.0, 0.0)


class ReadableResponse(control.TimeResponseData):
    """A `control.TimeResponseData` that copes with many signals and with shared labels.

    python-control stacks all plots in one column, and drops a frame's columns of the same name.
    """

    @staticmethod
    def of(response: control.TimeResponseData) -> control.TimeResponseData:
        """Give one of python-control's responses this `plot` and `to_pandas`, in place.

        Parameters
        ----------
        response : control.TimeResponseData
            The response to change.

        Returns
        -------
        control.TimeResponseData
            The same object.
        """
        response.__class__ = ReadableResponse
        response.title = plain_text(response.title)
        return response

    def to_pandas(self) -> DataFrame:
        """Convert to a data frame.

        Returns
        -------
        pandas.DataFrame
            A column for the time and for each signal. An input or unknown that shares another
            signal's label gets " (input)" or " (state)" added.
        """
        inputs = [f"{X} (input)" if X in self.output_labels else X for X in self.input_labels or ()]
        labels = {"input_labels": inputs} if inputs else {}
        if self.nstates and self.x is not None and self.x is not self.y:
            taken = {*self.output_labels, *inputs}
            labels["state_labels"] = [
                f"{X} (state)" if X in taken else X for X in self.state_labels
            ]
        return control.TimeResponseData.to_pandas(self(**labels))

    def plot(self, *fmt: str, **options: object) -> control.ControlPlot:
        """Plot the signals against time, with `control.time_response_plot`.

        More than 6 signals are laid out in columns, and more than 24 are overlaid.

        Parameters
        ----------
        *fmt : str
            A Matplotlib format string.
        **options : dict
            The options of that function, such as `plot_inputs` and `ax`.

        Returns
        -------
        control.ControlPlot
            The figure, its axes and its lines.
        """
        shown = copy.copy(self)
        shown.sysname = plain_text(self.sysname or "")
        draw = partial(control.TimeResponseData.plot, shown, *fmt)
        count = self.noutputs
        if options.get("plot_inputs", self.plot_inputs) is True:
            count += self.ninputs
        if count <= _PLOTS_IN_A_COLUMN or options.keys() & {"ax", "overlay_signals", "transpose"}:
            return draw(**options)
        if count > _MOST_PLOTS:
            return draw(overlay_signals=True, **{"show_legend": False, **options})
        if self.ntraces > 1:
            return draw(overlay_signals=True, **options)
        return _in_columns(partial(draw, **options), count)


def _in_columns(draw: Callable[..., control.ControlPlot], count: int) -> control.ControlPlot:
    """Draw `count` signals on a grid of axes, column by column."""
    import matplotlib.pyplot as plt

    columns = math.ceil(count / _PLOTS_IN_A_COLUMN)
    rows = math.ceil(count / columns)
    size = (4 * columns, 1 + 1.2 * rows)
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained")[1].T.ravel()
    for ax in axes[count:]:
        ax.remove()
    drawn = draw(ax=axes[:count, None])
    for ax in axes[rows - 1 : count : rows]:
        ax.set_xlabel(axes[count - 1].get_xlabel())
    return drawn


# Plots


def plain_text(text: str) -> str:
    """Escape the $ of python-control's suffixes, such as $sampled, for a title or a legend.

    Matplotlib reads a pair of them as mathematics.
    """
    return re.sub(r"(?<!\\)\$(?=[a-z]{4,}(?:\$|$))", r"\\$", text)


def frequency_plot(
    system: control.LTI,
    plot: Callable[..., control.ControlPlot],
    args: tuple[ArrayLike, ...],
    kwargs: dict[str, object],
    own_frequencies: Callable[..., Array | None],
) -> control.ControlPlot:
    """Draw a Bode or Nichols plot. python-control takes a foreign system only as response data.

    `own_frequencies` is given the number of points asked for, and may choose the frequencies.
    """
    if system.ninputs == 0:
        raise DescriptorError("A frequency plot needs inputs, and this system has none.")
    omega = args[0] if args and not isinstance(args[0], str) else kwargs.pop("omega", None)
    grid = {name: kwargs.pop(name) for name in ("omega_limits", "omega_num") if name in kwargs}
    if omega is None and "omega_limits" not in grid:
        omega = own_frequencies(grid.get("omega_num"))
    response = control.frequency_response(system, omega, Hz=kwargs.get("Hz", False), **grid)
    response.sysname = plain_text(system.name)
    return plot(response, None, *(item for item in args if isinstance(item, str)), **kwargs)


def nyquist_plot(
    system: control.LTI, args: tuple[ArrayLike, ...], kwargs: dict[str, object]
) -> control.ControlPlot:
    """Draw a Nyquist plot. python-control's takes no format string, so the curves are restyled."""
    styles = [item for item in args if isinstance(item, str)]
    system.name = plain_text(system.name)  # the callers pass a fresh conversion
    drawn = control.nyquist_plot(system, *(X for X in args if not isinstance(X, str)), **kwargs)
    for style in styles:
        (sample,) = drawn.axes[0, 0].plot([], [], style)
        lines = np.ravel(drawn.lines)[0]
        for line in lines:
            if line is not None:
                line.set_color(sample.get_color())
        lines[0].set(linestyle=sample.get_linestyle(), marker=sample.get_marker())
        sample.remove()
    return drawn


def warn_of_nyquist() -> None:
    """Warn if `control.nyquist_response` is the caller, since it may miscount for our systems.

    It does nothing but evaluate the system, so only the stack shows it. No value depends on this.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not control.nyquist_response.__code__:
        frame = frame.f_back
    if frame is not None:
        warn(
            "control.nyquist_response leads its contour round poles only for its own classes, so "
            "its count may be wrong. Give it to_ss(), or use the nyquist_plot method.",
            AccuracyWarning,
        )
