"""What lies in series with a sampled mechanism: a dead time, an actuator and a sensor.

    command u  →  hold  →  dead time  →  actuator  →  mechanism  →  sensor  →  output y

Here they are checked and kept as data. hold.py and differences.py sample them with the mechanism.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag

from ..arguments.labelled import by_label, numbered
from ..arguments.values import as_numbers, require_real
from ..equations.operating_point import OperatingPoint
from ..errors import DescriptorError, NotCausalError, TooLargeError, counted, listing
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, dense
from ..linalg.scaling import balance_similarity, equilibrate_rows
from ..linalg.thresholds import CANCELLED, ROUNDING
from ..lti.interconnect import matrices_of


class Filter(NamedTuple):
    """The continuous system a' = A a + B u, y = C a + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def gain(cls, D: Array) -> "Filter":
        """Build the filter without a state."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @classmethod
    def side_by_side(cls, filters: list["Filter"]) -> "Filter":
        """Build the filter that has the channels of all these."""
        return cls(*(block_diag(*matrices) for matrices in zip(*filters, strict=True)))


class DelayLine(NamedTuple):
    """The past commands. Each matrix acts on (past commands, u) at one sample."""

    shifted: Array  # gives the past commands of the next sample
    arrived: Array  # the commands that come out of the dead time at this sample
    arriving: Array  # those that take over within the step. A row is zero if none does
    share: Array  # the part of the step that is left for each of them


@dataclass(frozen=True)
class Series:
    """The parts in series. Without a sensor, the outputs are those of the mechanism."""

    delays: Array  # of each command, in samples
    actuator: Filter
    sensor: Filter | None

    @property
    def commands(self) -> int:
        """The length of u."""
        return len(self.delays)

    @property
    def lengths(self) -> Array:
        """How many past values of each command are kept."""
        return np.ceil(self.delays).astype(int)

    @property
    def sensor_order(self) -> int:
        """The number of the sensor's states."""
        return 0 if self.sensor is None else len(self.sensor.A)

    @property
    def order(self) -> int:
        """The number of states: the actuator's, the past commands, and the sensor's."""
        return len(self.actuator.A) + int(self.lengths.sum()) + self.sensor_order

    def line(self) -> DelayLine:
        """Return the delay line. It holds u(n-1), u(n-2), ... of each command in turn."""
        count = int(self.lengths.sum())
        unit = np.eye(count + self.commands)
        shifted, arrived, arriving = [], [], []
        for command, (length, end) in enumerate(
            zip(self.lengths, self.lengths.cumsum(), strict=True)
        ):
            by_age = [count + command, *range(end - length, end)]
            shifted += by_age[:-1]
            arrived.append(by_age[-1])
            arriving.append(by_age[max(length - 1, 0)])
        share = self.lengths - self.delays
        return DelayLine(unit[shifted], unit[arrived], unit[arriving] * (share > 0)[:, None], share)

    def labels(self, commands: list[str]) -> tuple[list[str], list[str], list[str]]:
        """Return labels for the actuator's states, the past commands, and the sensor's states."""
        pairs = zip(commands, self.lengths, strict=True)
        past = [f"{label}(n-{age + 1})" for label, length in pairs for age in range(length)]
        actuator = numbered("actuator", len(self.actuator.A))
        return actuator, past, numbered("sensor", self.sensor_order)

    def with_direct_inputs(self, count: int) -> "Series":
        """Return it with further inputs that reach the mechanism at once, as loads do."""
        actuator = Filter.side_by_side([self.actuator, Filter.gain(np.eye(count))])
        return Series(np.pad(self.delays, (0, count)), actuator, self.sensor)

    def between(self, outputs: list[int], commands: list[int]) -> "Series":
        """Return it with only the chosen commands, and the chosen outputs of any sensor."""
        actuator, sensor = self.actuator, self.sensor
        actuator = actuator._replace(B=actuator.B[:, commands], D=actuator.D[:, commands])
        if sensor is not None:
            sensor = sensor._replace(C=sensor.C[outputs], D=sensor.D[outputs])
        return Series(self.delays[commands], actuator, sensor)

    def operating_point(self, point: OperatingPoint | None) -> OperatingPoint | None:
        """Return the mechanism's point with the commands that hold it, and the sensor's reading."""
        if point is None:
            return None
        A, B, C, D = self.actuator
        forces = np.concatenate([np.zeros(len(A)), point.inputs])
        inputs = _steady(np.block([[A, B], [C, D]]), forces, "actuator")[len(A) :]
        gain = D - C @ np.linalg.pinv(A) @ B
        if not (len(gain) == len(gain.T) and np.allclose(gain, np.eye(len(gain)))):
            # The machine's own limits are then not those of the commands.
            point = OperatingPoint(
                point.position, point.velocity, inputs, point.outputs, point.forces
            )
        if self.sensor is None:
            return replace(point, inputs=inputs)
        A, B, C, D = self.sensor
        outputs = C @ _steady(A, -B @ point.outputs, "sensor") + D @ point.outputs
        return replace(point, inputs=inputs, outputs=outputs)


def _steady(matrix: Array, right: Array, name: str) -> Array:
    """Solve for a steady state of the filter `name`, or refuse it if it has none."""
    if not right.any():
        return np.zeros(matrix.shape[1])
    rows = equilibrate_rows(matrix)
    matrix, right = matrix * rows, right * rows[:, 0]
    columns = equilibrate_rows(matrix.T)[:, 0]
    scaled = np.linalg.lstsq(matrix * columns, right)[0]
    if np.abs(matrix @ (scaled * columns) - right).max() > CANCELLED * np.abs(right).max():
        raise DescriptorError(
            f"{name} has no steady state at the model's operating point. Change its static gain, "
            "or build a MechanicalModel from the matrices, which has no operating point."
        )
    return scaled * columns


class Signals(NamedTuple):
    """The labels of the inputs and the outputs."""

    inputs: list[str]
    outputs: list[str]


def parse_series(
    delay: object, actuator: object, sensor: object, dt: float, own: Signals
) -> tuple[Series | None, Signals]:
    """Check the arguments of `sample`. Return the parts, if any, and the labels of the whole.

    Signals keep the mechanism's `own` labels, unless a filter changes their number.
    """
    inputs, outputs = own
    driving, reading = Filter.gain(np.eye(len(inputs))), None
    if actuator is not None:
        driving = _parse_filter(actuator, "actuator", len(inputs))
        if driving.D.shape[1] != len(inputs):
            inputs = getattr(actuator, "input_labels", numbered("u", driving.D.shape[1]))
    if sensor is not None:
        reading = _parse_filter(sensor, "sensor", len(outputs))
        if len(reading.D) != len(outputs):
            outputs = getattr(sensor, "output_labels", numbered("y", len(reading.D)))
    delays = _parse_delay(delay, dt, inputs)
    if actuator is None and sensor is None and not delays.any():
        return None, own
    return Series(delays, driving, reading), Signals(inputs, outputs)


def _parse_delay(delay: object, dt: float, inputs: list[str]) -> Array:
    """Return the dead time of each input in samples."""
    if isinstance(delay, dict):
        unknown = [repr(key) for key in delay if key not in inputs]
        if unknown:
            raise DescriptorError(
                f"delay names {listing(unknown)}; expected the inputs {listing(inputs)}."
            )
        delay = [delay.get(label, 0.0) for label in inputs]
    times = dense(as_numbers(by_label(delay, "delay", inputs), "delay"))
    require_real("delay", times)
    if times.shape not in ((), (1,), (len(inputs),)):
        raise DescriptorError(
            f"delay has shape {times.shape}; expected one time, or one for each of the "
            f"{counted(len(inputs), 'input')}."
        )
    if (times < 0).any():
        raise DescriptorError(f"delay is {times.min():g}; expected a time that is not negative.")
    with np.errstate(over="ignore"):
        samples = np.broadcast_to(times / dt, len(inputs))
    if samples.sum() > DENSE_LIMIT:
        raise TooLargeError(
            f"delay is {samples.sum():.6g} samples over all inputs. Each is an unknown, and the "
            f"limit is {DENSE_LIMIT}. Use a larger dt, and check that delay is a time."
        )
    # 0.3 / 0.1 is three samples, although it is not quite 3 in floating point.
    whole = np.round(samples)
    return np.where(np.abs(samples - whole) <= ROUNDING * np.maximum(whole, 1), whole, samples)


def _parse_filter(system: object, name: str, channels: int) -> Filter:
    """Return an actuator or a sensor that meets the mechanism in this many channels."""
    if isinstance(system, control.StateSpace | control.TransferFunction):
        matrices, improper = matrices_of(system)
        if improper:
            raise NotCausalError(
                f"{name} is improper: it has more zeros than poles. Add a pole for each."
            )
        single = Filter(*(as_numbers(X, name) for X in matrices))
        if len(single.A) and system.isdtime(strict=True):
            raise DescriptorError(
                f"{name} is in discrete time; expected a continuous system. Put a discrete one in "
                "series with the sampled plant by *."
            )
    elif isinstance(system, control.InputOutputSystem):
        raise DescriptorError(
            f"{name} is a {type(system).__name__}; expected a continuous StateSpace or "
            "TransferFunction."
        )
    elif isinstance(system, list | tuple) and any(isinstance(X, control.LTI) for X in system):
        raise DescriptorError(
            f"{name} is a list of systems; expected one. Join one for each channel with "
            "control.append."
        )
    else:
        gain = dense(as_numbers(system, name))
        require_real(name, gain)
        single = Filter.gain(np.diag(gain) if gain.ndim == 1 else np.atleast_2d(gain))
    A, B, C, D = single
    if len(A):  # the canonical form of a fast filter spans many decades
        scale = balance_similarity(A)
        single = Filter(A * scale / scale[:, None], B / scale[:, None], C * scale, D)
    if D.shape == (1, 1) and channels:
        if channels * max(len(A), 1) > DENSE_LIMIT:
            raise TooLargeError(
                f"{name} on each of {channels} channels is too large: the limit is {DENSE_LIMIT} "
                "states. Choose fewer inputs and outputs."
            )
        return Filter.side_by_side([single] * channels)
    side, kind = (0, "output") if name == "actuator" else (1, "input")
    if D.ndim != 2 or D.shape[side] != channels or not D.size:
        raise DescriptorError(
            f"{name} has shape {D.shape}; expected {counted(channels, kind)} to fit the model, or "
            "a single input and output, which then serves every channel."
        )
    return single
