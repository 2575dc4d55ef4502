"""The stationary Kalman filter, as the dual of the regulator."""

from typing import NamedTuple

import numpy as np

from ..equations.law import Linear
from ..errors import DescriptorError
from ..linalg import shadows
from ..linalg.matrices import Array, largest
from ..linalg.rank import Judge
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import PURE_ROUNDING, ROUNDING
from ..lti.coordinates import balancing, isolated
from ..lti.reach import split_reachable
from . import doubling
from .explicit import ExplicitPlant, Signal
from .optimum import Regulation, stabilizing_optimum
from .riccati import Failures

ESTIMATOR = Failures(
    "No estimator converges: the outputs do not show the mode at {}, which does not decay. Add a "
    "sensor that sees it.",
    "The noise does not excite the mode at {}, on the unit circle, so the filter would never "
    "correct it. Raise QN, or let noise enter elsewhere with Bw.",
    "Either a mode is barely seen by the outputs, or the noise barely excites it. Let noise enter "
    "in more places with Bw.",
)


class Noise(NamedTuple):
    """Factors of the covariances, which map unit noise to the plant's inputs and to y."""

    process: Array
    sensors: Array
    drift: Array | None = None  # further noise on the state


def predictor_gain(delta: Array, C: Array, on_state: Array, on_outputs: Array, tol: float) -> Array:
    """For shadowed data. The last two say where unit noise enters."""
    dual = Regulation(delta.mT, C.mT, on_state.mT, on_outputs.mT)
    return -stabilizing_optimum(dual, tol, ESTIMATOR).mT


def conserved_drift(plant: ExplicitPlant, sensors: Array, rate: float) -> Array:
    """Noise that lets a filter learn, at about that rate per step, what no input moves."""
    conserved = split_reachable(plant.delta, plant.G, plant.tol)
    rows = isolated(conserved.unreached.mT, 0.0, Judge.of_rounding(plant.tol))
    rows_at_one = rows.from_new[0, :, rows.kept :].T @ conserved.outside[0]
    both, scale = np.vstack([plant.delta[0], rows_at_one]), balancing(plant.delta[0])
    evened = reciprocal_power_of_two(largest(both * scale, 1))[:, None]
    right = np.eye(len(both), len(rows_at_one), -len(scale))
    resting = np.linalg.lstsq(both * scale * evened, right * evened)[0] * scale[:, None]
    return rate * resting @ np.linalg.pinv(plant.y.C[0] @ resting) @ sensors


class Filter:
    """Its state is the prediction of ξ(n) from the outputs before n. Its inputs are (y, u)."""

    def __init__(self, plant: ExplicitPlant, inputs: int, noise: Noise, current: bool) -> None:
        self.plant, self.inputs, self.noise, self.current = plant, inputs, noise, current
        C, D = plant.y
        self._on_outputs = self._noise_in(D, noise.sensors)
        on_state = self._noise_in(plant.G)
        if noise.drift is not None:
            self._on_outputs = np.pad(self._on_outputs, ((0, 0), (0, 0), (0, noise.drift.shape[1])))
            on_state = np.concatenate([on_state, shadows.shadowed(noise.drift)], axis=2)
        gain = predictor_gain(plant.delta, C, on_state, self._on_outputs, plant.tol)
        self._gain = gain
        self._error_delta = shadows.total(plant.delta, -shadows.product(gain, C))
        self._error_noise = (on_state - gain @ self._on_outputs)[0]

    @property
    def error_delta(self) -> Array:
        """Shadowed. Its poles are the estimator's."""
        return self._error_delta

    def estimate(self, signal: Signal) -> Linear:
        C, D = self.plant.y
        # The innovation y - C ξ - D u, on (ξ, y, u).
        parts = [-C, shadows.exact(np.eye(C.shape[1])), -D[..., : self.inputs]]
        innovation = np.concatenate(parts, axis=2)

        def corrected(own: Signal, gain: Array) -> list[Array]:
            nothing = np.zeros((shadows.COPIES, own.C.shape[1], C.shape[1]))
            rows = np.concatenate([own.C, nothing, own.D[..., : self.inputs]], axis=2)
            rows = shadows.total(rows, shadows.product(gain, innovation))
            return np.split(shadows.settled(rows, PURE_ROUNDING), [C.shape[2]], axis=1)

        gain = (
            self._update_gain(signal) if self.current else np.zeros((len(signal.C[0]), len(C[0])))
        )
        delta, B = corrected(Signal(self.plant.delta, self.plant.G), self._gain)
        return Linear(delta, B, *corrected(signal, gain[None]))

    def _noise_in(self, on_inputs: Array, on_sensors: Array | None = None) -> Array:
        process, sensors, _ = self.noise
        if on_sensors is None:
            on_sensors = np.zeros((on_inputs.shape[1], sensors.shape[1]))
        entering = shadows.product(on_inputs, shadows.shadowed(process))
        return np.concatenate([entering, shadows.shadowed(on_sensors)], axis=2)

    def _update_gain(self, signal: Signal) -> Array:
        """The covariance of the signal with the innovation, over that of the innovation."""
        scale = balancing(self._error_delta[0])
        noise = self._error_noise / scale[:, None]
        P = doubling.lyapunov((self._error_delta[0] * scale / scale[:, None]).T, noise @ noise.T)
        if P is None:
            raise DescriptorError(f"The estimator is not stable. {ESTIMATOR.ill_conditioned}")
        C, on_outputs = self.plant.y.C[0] * scale, self._on_outputs[0]
        direct = self._noise_in(signal.D)[0]
        variance = C @ P @ C.T + on_outputs @ on_outputs.T
        shared = (signal.C[0] * scale) @ P @ C.T + direct @ on_outputs[:, : direct.shape[1]].T
        evened = reciprocal_power_of_two(np.sqrt(np.abs(np.diag(variance))))
        inverse = np.linalg.pinv(variance * evened * evened[:, None], ROUNDING, hermitian=True)
        return (shared * evened) @ inverse * evened
