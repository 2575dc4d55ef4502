"""The arguments of `simulate`, checked: the time grid, the signals, the start and the limits."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.labelled import as_one_function, by_label, missing_labels
from ..arguments.values import SignalLike, as_columns, as_integer, as_numbers, require_real
from ..equations.coefficients import GivenSignal, Sampler
from ..equations.model import Model
from ..equations.sources import read_longest
from ..errors import DescriptorError, MissingStepsError, listing, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, cut_or_hold, dense
from ..linalg.thresholds import DEFAULT_TOL, SAME_GRID

_SAMPLED_AHEAD = 100  # samples of a function past the run, for a system that is not causal

Known = Mapping[int, Array]
"""For some samples, x as (entry, trace), with NaN where it is free."""


@dataclass(frozen=True)
class Start:
    """What the user gave of a start: the first two samples, or a position and a velocity.

    Each part is (entry, trace) with NaN for "solve for this one", or None if it was not given.
    With `project`, the given entries may move to make the start consistent. With `priority`, as
    (entry, 2), x0 and x1 are only aims: entries with a higher number give way to the others.
    """

    x0: Array | None = None
    x1: Array | None = None
    position: Array | None = None
    velocity: Array | None = None
    project: bool = False
    priority: Array | None = None

    @property
    def is_mechanical(self) -> bool:
        """Tell whether the start is given as a position or a velocity."""
        return self.position is not None or self.velocity is not None

    @property
    def known(self) -> Known:
        """Return those of x0 and x1 that are given, by sample."""
        return {sample: x for sample, x in enumerate((self.x0, self.x1)) if x is not None}


@dataclass(frozen=True)
class Request:
    """Everything that the user asked of one run, apart from the system and its feedback."""

    time: Array  # of the returned samples
    first: int  # the step n of the first sample
    inputs: Array  # (input, trace, sample); under feedback, the reference
    endless: bool  # the last sample of the inputs holds for ever, so they cannot run short
    start: Start
    multi_trace: bool  # the result keeps its trace axis, even for one trace
    known: Known = field(default_factory=dict)  # a history, or the values that `solve` takes
    bounded: bool = False
    limits: "Limits | None" = None
    keep_states: bool = True
    progress: bool = False

    @property
    def samples(self) -> int:
        """Return the number of returned samples."""
        return len(self.time)

    @property
    def traces(self) -> int:
        """Return the number of runs that advance together."""
        return self.inputs.shape[1]

    def require_inputs(self, needed: int) -> None:
        """Raise MissingStepsError if the inputs have fewer samples than needed."""
        given = self.inputs.shape[2]
        if given < needed and not self.endless:
            raise MissingStepsError(
                f"inputs has {given} samples; expected {needed}, one for each time point, with "
                "time as the last axis.",
                needed - given,
            )


class Limits(NamedTuple):
    """The lowest and the highest value of each input. They may be infinite."""

    low: Array
    high: Array

    def clip(self, inputs: Array) -> Array:
        """Saturate an array whose first axis is the input."""
        return np.minimum(np.maximum(inputs.T, self.low), self.high).T


def parse_request(
    model: Model,
    timepts: object,
    inputs: object,
    start: Mapping[str, object],
    project: bool,
    labels: list[str] | None = None,
    known: Known | None = None,
    **others: Array | None,
) -> Request:
    """Check the arguments of a run, and repeat those that have one trace for all traces.

    `start` maps the fields of `Start` to the user's values. `labels` name the signals in `inputs`,
    which need not be the system's own inputs. `others` are further signals, for their traces.
    """
    time, first = time_grid(timepts, model.dt, model.n0)
    record = parse_record(inputs, "inputs", labels or [], time, model.dt)
    parts = _parse_start(model, start)
    return as_request(time, first, record, parts, project, known or {}, **others)


def as_request(
    time: Array,
    first: int,
    record: tuple[Array, bool, bool],
    parts: dict[str, Array],
    project: bool,
    known: Known,
    **others: Array | None,
) -> Request:
    """Join what `parse_record` gave for the inputs and the parts of a start, for all traces."""
    u, endless, has_trace_axis = record
    arrays = {"inputs": u, **parts, **others} | {f"sample {k}": x for k, x in known.items()}
    counts = {name: X.shape[1] for name, X in arrays.items() if X is not None}
    traces = max(counts.values())
    if set(counts.values()) - {1, traces}:
        given = listing(f"{count} in {name}" for name, count in counts.items() if count > 1)
        raise DescriptorError(f"The numbers of traces differ: {given}; expected 1 or {traces}.")
    parts = {name: np.broadcast_to(part, (len(part), traces)) for name, part in parts.items()}
    known = {sample: np.broadcast_to(x, (len(x), traces)) for sample, x in known.items()}
    u = np.broadcast_to(u, (len(u), traces, u.shape[2]))
    start = Start(**parts, project=bool(project))
    return Request(time, first, u, endless, start, has_trace_axis or traces > 1, known)


def time_grid(timepts: object, dt: float, n0: int) -> tuple[Array, int]:
    """Return the times of a run and its first step, from a number of samples or a time vector."""
    dt = float(dt)
    if isinstance(timepts, numbers.Integral):
        count = as_integer(timepts, "timepts", 1)
        require_memory(24.0 * count, f"A run of {count} samples", "Simulate fewer steps.")
        return np.arange(n0, n0 + count) * dt, n0
    time = dense(as_numbers(timepts, "timepts"))
    if time.size == 0 or time.size not in time.shape or np.iscomplexobj(time):
        raise DescriptorError(
            f"timepts must be an integer number of samples or a real time vector; got {timepts!r}."
        )
    time = time.ravel()
    steps = time / dt
    first = round(steps[0])
    grid = first + np.arange(len(time))
    is_float32 = getattr(timepts, "dtype", None) == np.float32
    precision = 2 * np.finfo(np.float32).eps if is_float32 else DEFAULT_TOL
    off_grid = np.abs(steps - grid) > SAME_GRID + precision * np.abs(steps)
    if off_grid.any():
        index = int(off_grid.argmax())
        raise DescriptorError(
            f"timepts[{index}] = {time[index]:.12g} is off the grid; expected "
            f"{grid[index] * dt:.12g}. The times must be consecutive multiples of dt = {dt:g}."
        )
    if first < n0:
        raise DescriptorError(
            f"timepts begins at step {first}; expected n0 = {n0} or later, "
            f"which is the time {n0 * dt:g}."
        )
    return (grid * dt if is_float32 else time), first


def spacing(timepts: object) -> float:
    """Return the sample time of a run that has only its time vector to tell it."""
    time = dense(as_numbers(timepts, "timepts")).real.ravel()
    if len(time) < 2 or time[-1] <= time[0]:
        raise DescriptorError(
            "timepts must be two or more rising times, evenly spaced, unless a controller gives "
            f"the sample time; got {timepts!r}."
        )
    return float((time[-1] - time[0]) / (len(time) - 1))


def parse_record(
    value: object, name: str, labels: list[str], time: Array, dt: float
) -> tuple[Array, bool, bool]:
    """Check the user's inputs or noise: an array, a constant, a function of t or a labelled table.

    Returns the signal (channel, trace, sample), whether it is one constant sample, and whether it
    came with a trace axis.
    """
    samples, p = len(time), len(labels)
    kind = "input" if name == "inputs" else "output"
    value = as_one_function(value)
    if callable(value):  # sample it on the grid, and some way past it if it has values there
        function = value
        sampler = Sampler(name, lambda t: by_label(function(t), name, labels, kind), float(dt))
        read = partial(GivenSignal(name, sampler, p).window, round(time[0] / dt))
        value = read_longest(read, samples, samples + _SAMPLED_AHEAD)
    value = by_label(value, name, labels, kind)
    if any(isinstance(column, str) for column in getattr(value, "columns", ())):
        raise missing_labels(name, labels, value)
    array = dense(as_numbers(0 if value is None else value, name))
    if p == 0:
        if array.any():
            raise DescriptorError("inputs was given, but the system has no inputs (D is None).")
        return np.zeros((0, 1, 1)), True, False
    if array.ndim == 0 or array.shape in ((p,), (p, 1)):
        return np.broadcast_to(array.reshape(-1, 1, 1), (p, 1, 1)), True, False
    given_shape = array.shape
    if array.ndim == 1 and p == 1:
        array = array[None]
    if array.ndim not in (2, 3) or len(array) != p or array.size == 0:
        hint = " Time is the last axis: transpose it." if given_shape[-1] == p else ""
        raise DescriptorError(
            f"{name} has shape {given_shape}; expected ({p}, {samples}), or "
            f"({p}, traces, {samples}), or one constant vector.{hint}"
        )
    return (array if array.ndim == 3 else array[:, None]), False, array.ndim == 3


def held_window(signal: Array, offset: int, count: int) -> Array:
    """Return `count` samples of a signal from `offset` on, holding its last sample."""
    if offset >= signal.shape[2] - 1:
        return np.broadcast_to(signal[..., -1:], (*signal.shape[:2], count))
    return cut_or_hold(signal[..., offset:], count, 2)


def _parse_start(model: Model, start: Mapping[str, object]) -> dict[str, Array]:
    """Return the parts of a start that are not None, each as (entry, trace)."""
    given = {name: value for name, value in start.items() if value is not None}
    size = model.shape[1]
    if "position" in given or "velocity" in given:
        if model.origin is None:
            raise DescriptorError(
                "position and velocity are for models from from_dae, from_mechanical or sample(). "
                "Start this system from x0 and x1."
            )
        if "x0" in given or "x1" in given:
            raise DescriptorError("Give either x0 and x1, or position and velocity, not both.")
        size = model.origin.coordinates
    return {name: as_columns(value, name, size, allow_nan=True) for name, value in given.items()}


def parse_noise(
    noise: SignalLike | None, is_read: bool, time: Array, dt: float, outputs: list[str]
) -> Array | None:
    """Return any sensor noise as (outputs, traces, samples). `is_read`: a controller reads y."""
    if noise is None:
        return None
    if not is_read:
        raise DescriptorError("noise adds to the outputs, so feedback must be a controller on y.")
    values, endless, _ = parse_record(noise, "noise", outputs, time, dt)
    if not endless and values.shape[2] < len(time):
        raise DescriptorError(f"noise has {values.shape[2]} samples; expected {len(time)}.")
    return values


def parse_reference(model: Model, timepts: object, reference: object, labels: list[str]) -> Request:
    """Check the arguments of a move. The request's `inputs` are the reference of these outputs."""
    time, first = time_grid(timepts, model.dt, model.n0)
    values, endless, _ = record = parse_record(reference, "reference", labels, time, model.dt)
    require_real("trajectory()", values)
    is_sampled = callable(as_one_function(reference))  # and so goes on past the last time
    if not (endless or is_sampled) and values.shape[2] != len(time):
        raise DescriptorError(f"reference has {values.shape[2]} samples; expected {len(time)}.")
    return as_request(time, first, record, {}, False, {})


def parse_history(model: Model, own: int, start: dict[str, Any]) -> tuple[Known, dict[str, Any]]:
    """Return the first samples of the user's `own` unknowns, and what is left of `start`.

    A model of any order has further unknowns, so its x0 and x1 on x alone count as a history too.
    """
    history = start.pop("history")
    if history is None:
        given = {k: x for k, x in enumerate((start["x0"], start["x1"])) if x is not None}
        on_own = (np.shape(x)[:1] in ((), (own,)) for x in given.values())
        if model.written is None or not all(on_own):
            return {}, start
        return parse_known(given, model, 2, own), start | {"x0": None, "x1": None}
    if any(value is not None for value in start.values()):
        raise DescriptorError("Give history, or x0 and x1, or position and velocity: only one.")
    values = dense(as_numbers(history, "history", allow_nan=True))
    values = np.atleast_2d(values) if own == 1 or values.ndim > 1 else values.reshape(-1, 1)
    if len(values) not in (own, model.shape[1]) or values.ndim > 3 or not values.size:
        raise DescriptorError(f"history has shape {values.shape}; expected ({own}, samples).")
    samples = dict(enumerate(np.moveaxis(values, -1, 0)))
    return parse_known(samples, model, len(samples), own), start


def parse_known(
    known: Mapping[int, ArrayLike] | None, model: Model, samples: int, own: int
) -> Known:
    """Check the user's known values. They may be for all unknowns, or for the first `own` alone."""
    if not isinstance(known, Mapping | None):
        raise DescriptorError(
            f"known must be a dict from samples to x; got a {type(known).__name__}."
        )
    parsed: dict[int, Array] = {}
    d = model.shape[1]
    for key, value in (known or {}).items():
        sample = as_integer(key, "A key of known")
        if not -samples <= sample < samples or sample % samples in parsed:
            raise DescriptorError(
                f"known has the sample {key}; expected each of 0 to {samples - 1} once."
            )
        try:
            x = as_columns(value, f"known[{key}]", own, allow_nan=True)
        except DescriptorError:
            x = as_columns(value, f"known[{key}]", d, allow_nan=True)
        if (np.isnan(x) != np.isnan(x[:, :1])).any():
            raise DescriptorError(f"known[{key}] must have NaN in the same entries of every trace.")
        parsed[sample % samples] = np.pad(x, ((0, d - len(x)), (0, 0)), constant_values=np.nan)
    return parsed


def parse_limits(value: tuple[ArrayLike | None, ArrayLike | None], labels: list[str]) -> Limits:
    """Check the user's limits: a pair (low, high), or a dict or frame of a pair for each input."""
    is_by_position = not hasattr(value, "keys")
    if isinstance(value, tuple | list) and len(value) == 2:
        is_by_position = not any(hasattr(side, "keys") for side in value)
        value = (by_label(value[0], "limits", labels), by_label(value[1], "limits", labels))
    elif hasattr(value, "keys"):
        rows = by_label(value, "limits", labels)
        value = value if rows is value else rows.T
    try:
        given_low, given_high = value
        low = _bounds(given_low, -np.inf, len(labels))
        high = _bounds(given_high, np.inf, len(labels))
    except (TypeError, ValueError):
        raise DescriptorError(
            f"limits must be a pair (low, high), each None, a number or {len(labels)} numbers; "
            f"got {value!r}."
        ) from None
    for label, bottom, top in zip(labels, low, high, strict=True):
        if not (bottom <= top and bottom < np.inf and top > -np.inf):
            raise DescriptorError(
                f"limits gives {label} the low limit {bottom:g} and the high limit {top:g}; "
                f"expected low <= high.{_pair_advice(labels) if len(labels) > 1 else ''}"
            )
    # Two pairs whose ranges overlap, such as [(-3, 3), (-3, 3)], pass as (low, high) like this.
    if is_by_position and len(labels) == 2 and high[0] < low[1]:
        warn(
            f"limits keeps {labels[0]} in [{low[0]:g}, {high[0]:g}] and {labels[1]} in "
            f"[{low[1]:g}, {high[1]:g}].{_pair_advice(labels)}"
        )
    return Limits(low, high)


def _pair_advice(labels: list[str]) -> str:
    """Return advice for limits that may have been meant as one pair for each input."""
    return (
        " It is read as (all lows, all highs). To give a pair for each input, use a dictionary, "
        f"such as {{{labels[0]!r}: (-1, 1), ...}}."
    )


def _bounds(given: ArrayLike | None, default: float, count: int) -> Array:
    """Return `count` numbers, with `default` wherever there is None."""
    values = [np.asarray(entry).item() for entry in np.ravel(np.array(given, object))]
    return np.broadcast_to(np.array([default if X is None else X for X in values], float), count)
