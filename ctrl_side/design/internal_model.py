"""The integrators and oscillators that a controller puts on its tracking errors.

By the internal model principle (Francis and Wonham, 1976), a stable loop that holds them has no
steady error under a constant load, or a sinusoidal one of their frequency, whatever the plant is.

The integrators are part of the regulator's Riccati equation. The oscillators are added to its loop
one frequency at a time, by feedback that moves no other pole. A weight on their states would not
do: far above the bandwidth it must be so large that it takes over the whole design.

Frequencies are held as angles per sample, ω dt. A depth is 1 - |z|, a pole's decay in a sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, cho_factor, cho_solve, solve_triangular

from ..arguments.values import as_numbers
from ..equations.law import DeltaModel
from ..errors import DescriptorError, NotRegularizableError
from ..linalg.matrices import Array, dense
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import AT_A_ZERO, LEAKAGE, ROUNDING, SAFELY_NONZERO
from ..lti.transfer import response_at
from .riccati import lyapunov_by_doubling

_INTEGRAL_SHARE = 0.5  # by default, of the rate of the slowest pole without integrators
# Beside the slowest pole. Faster, and a brief peak of the command would upset the integrators.
_ANTI_WINDUP_RATE = 10.0
_GAP_SHARE = 0.5  # an oscillator's greatest rate, beside the distance to the next frequency
_MARGIN_KEPT = 0.8  # of the stability margin without oscillators


def parse_frequencies(reject: ArrayLike | None, dt: float, tracked: int) -> tuple[float, ...]:
    """Return the frequencies to reject, in rad/s and ascending."""
    if reject is None:
        return ()
    values = dense(as_numbers(reject, "reject"))
    if values.ndim > 1 or np.iscomplexobj(values) or np.asarray(reject).dtype == bool:
        raise DescriptorError("reject must be a list of real frequencies, in rad/s.")
    values = np.sort(values.ravel())
    if not len(values):
        return ()
    if not tracked:
        raise DescriptorError("reject cancels loads on the tracked outputs, and track lists none.")
    if values[0] <= 0:
        raise DescriptorError(
            f"reject lists {values[0]:g}; expected positive frequencies, in rad/s. track alone "
            "cancels a constant load."
        )
    if values[-1] * dt >= np.pi * (1 - ROUNDING):
        raise DescriptorError(
            f"reject lists {values[-1]:g} rad/s, which is not below the Nyquist frequency "
            f"π/dt = {np.pi / dt:g} rad/s. Use a smaller dt."
        )
    repeated = values[1:][np.diff(values) <= SAFELY_NONZERO * values[1:]]
    if len(repeated):
        raise DescriptorError(f"reject lists {repeated[0]:g} rad/s twice.")
    return tuple(values.tolist())


class Block(NamedTuple):
    """An integrator for each tracked output, or an oscillator of one frequency for each.

    Both obey c(n+1) = exp(i angle) c(n) + dt (set points - tracked outputs). The oscillators'
    states are the real and then the imaginary parts of c.
    """

    angle: float
    outputs: int
    unwinding: float  # the depth of their poles while the input is at a limit

    @property
    def delta(self) -> Array:
        """Return the state matrix minus I."""
        if not self.angle:
            return np.zeros((self.outputs, self.outputs))
        offset = np.expm1(1j * self.angle)
        rotation = [[offset.real, -offset.imag], [offset.imag, offset.real]]
        return np.kron(rotation, np.eye(self.outputs))

    @property
    def on_errors(self) -> Array:
        """Return the input matrix, over dt."""
        return np.eye(len(self.delta), self.outputs)

    def damping_gain(self, C: Array, depth: float) -> Array:
        """Return the least L for which all poles of delta - L C have this depth.

        It is the Kalman gain without noise, which mirrors poles in the circle |z|² = 1 - depth.
        """
        unit, radius = np.eye(len(self.delta)), np.sqrt(1 - depth)
        shrunk = radius * self.delta.T - depth / (1 + radius) * unit
        gramian = lyapunov_by_doubling(shrunk, C.T @ C)
        assert gramian is not None
        return (unit + self.delta) @ cho_solve(cho_factor(gramian), C.T)


@dataclass(frozen=True)
class Loop:
    """A plant and then its internal model, under the state feedback u = gain @ state + v."""

    tracked: DeltaModel[Stochastic]  # from u to the tracked outputs, with the loop open
    gain: Stochastic
    input_cost: Array  # triangular: v raises the least cost by |input_cost @ v|²
    dt: float
    blocks: tuple[Block, ...] = ()

    @property
    def closed(self) -> Stochastic:
        """Return the closed loop's state matrix minus I."""
        return self.tracked.delta + self.tracked.B @ self.gain

    @property
    def slowest(self) -> float:
        """Return the least |z - 1| of the poles."""
        return float(np.abs(np.linalg.eigvals(self.closed.value)).min(initial=1.0))

    def default_integral_weight(self) -> Array:
        """Return a factor of Qi that settles integrators a little more slowly than this loop."""
        # The least cost of holding a unit output, times the rate, is that of a unit integral.
        effort = np.linalg.inv(self._reach(0.0)).T
        return _INTEGRAL_SHARE * self.slowest / self.dt * effort

    def with_integrators(self) -> "Loop":
        """Return the loop with its last states known as the integrators."""
        unwinding = min(_ANTI_WINDUP_RATE * self.slowest, 1.0)
        return replace(self, blocks=(Block(0.0, len(self.tracked.C), unwinding),))

    def rejecting(
        self, frequencies: tuple[float, ...], margin: Callable[["Loop"], float]
    ) -> "Loop":
        """Return the loop with oscillators, which settle as fast as its slowest pole if they may.

        They are slower where another frequency is near, and where haste would cost too much of the
        stability `margin`: near a zero, and far above the bandwidth.
        """
        if not frequencies:
            return self
        angles = np.array(frequencies) * self.dt
        # The integrators lie below the first, and its own alias above the last.
        gaps = np.diff(np.concatenate([[0.0], angles, 2 * np.pi - angles[-1:]]))
        loop, least_margin = self, margin(self)
        for index, angle in enumerate(angles):
            self._require_no_zero(angle)
            least_margin *= _MARGIN_KEPT ** (1 / len(angles))
            depth = -np.expm1(-min(self.slowest, _GAP_SHARE * gaps[index : index + 2].min()))
            while margin(trial := loop._with_oscillators(angle, depth)) < least_margin:
                depth /= 2
                if depth < LEAKAGE * angle:
                    raise NotRegularizableError(
                        f"reject lists {frequencies[index]:g} rad/s, where the inputs barely move "
                        "the tracked outputs. Leave it out, or raise the loop's bandwidth."
                    )
            loop = trial
        return loop

    def _with_oscillators(self, angle: float, depth: float) -> "Loop":
        """Append oscillators, and move their poles to this depth at the least cost."""
        delta, B, C, D = self.tracked
        # Unwinding at the loop's own rate adds no phase lag round the limit, so no limit cycle.
        block = Block(angle, len(C), depth)
        # The modal coordinates c + shapes @ state feel nothing but v.
        shifted = self.closed.value - np.expm1(1j * angle) * np.eye(len(delta))
        shapes = self.dt * np.linalg.solve(shifted.T, (C + D @ self.gain).value.T).T
        shapes = np.vstack([shapes.real, shapes.imag])
        on_errors = self.dt * block.on_errors
        per_cost = np.linalg.inv(self.input_cost)
        drive = (shapes @ B.value - on_errors @ D.value) @ per_cost
        # Transposed, an oscillator turns the other way.
        on_modes = -per_cost @ block._replace(angle=-angle).damping_gain(drive.T, depth).T
        tracked = DeltaModel(
            Stochastic.block([[delta, None], [-on_errors @ C, Stochastic.of(block.delta)]]),
            Stochastic.concatenate([B, -on_errors @ D]),
            C.pad(((0, 0), (0, len(shapes)))),
            D,
        )
        gain = Stochastic.block([[self.gain + on_modes @ shapes, Stochastic.of(on_modes)]])
        return replace(self, tracked=tracked, gain=gain, blocks=(*self.blocks, block))

    def _reach(self, angle: float) -> Array:
        """Return a triangular F, such that a unit of cost buys the outputs Fᴴ a with |a| = 1."""
        outputs = closed_response(self.tracked, self.gain, angle)
        return np.linalg.qr(solve_triangular(self.input_cost, outputs.conj().T, trans="T")).R

    def _require_no_zero(self, angle: float) -> None:
        """Raise if some output is over twice as costly at this angle as just beside it."""
        here = self._reach(angle).T
        for beside in (angle * (1 - AT_A_ZERO), angle * (1 + AT_A_ZERO)):
            ratio = solve_triangular(self._reach(beside), here, trans="T")
            if np.linalg.svd(ratio, compute_uv=False).min() < 0.5:
                raise NotRegularizableError(
                    f"reject lists {angle / self.dt:g} rad/s, where the plant has a zero: the "
                    "inputs cannot move the tracked outputs at that frequency, so they cannot "
                    "cancel a load. Leave it out, or track another output."
                )

    def internal_model(self) -> tuple[Array, Array]:
        """Return delta of the integrators and oscillators, and their matrix on the errors."""
        nothing = np.zeros((0, len(self.tracked.C)))
        delta = block_diag(np.zeros((0, 0)), *(block.delta for block in self.blocks))
        return delta, self.dt * np.vstack([nothing, *(block.on_errors for block in self.blocks)])

    def anti_windup_gain(self) -> Array:
        """Return L, which adds L (applied input - command) to the state of the internal model.

        At a limit that state follows delta - L gain. The poles of each block are moved in turn,
        along its eigenvectors, which leaves the others where they are.
        """
        delta = self.internal_model()[0]
        # Inputs are measured by their cost, so that their units do not matter.
        gain = self.input_cost @ self.gain.value[:, len(self.tracked.delta) - len(delta) :]
        L, done = np.zeros(gain.T.shape), 0
        for block in self.blocks:
            own = slice(done, done + len(block.delta))
            shapes = np.eye(own.stop, len(block.delta), -done)
            if done:
                limited = (delta - L @ gain)[:done]
                on_real, on_imaginary = np.hsplit(limited[:, own], 2)
                shifted = np.expm1(1j * block.angle) * np.eye(done) - limited[:, :done]
                earlier = np.linalg.solve(shifted, on_real - 1j * on_imaginary)
                shapes[:done] = np.hstack([earlier.real, -earlier.imag])
            done = own.stop
            L[:done] += shapes @ block.damping_gain(gain[:, :done] @ shapes, block.unwinding)
        return L @ self.input_cost


def closed_response(model: DeltaModel[Stochastic], gain: Stochastic, angle: float) -> Array:
    """Return the frequency response from v to a model's output, under u = gain @ state + v."""
    delta, B, C, D = (X.value for X in model)
    closed = DeltaModel(delta + B @ gain.value, B, C + D @ gain.value, D)
    return response_at(closed, np.expm1(1j * angle) if angle else 0.0)
