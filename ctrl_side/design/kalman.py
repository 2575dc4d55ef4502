"""The stationary Kalman filter, as the dual of the regulator, and anti-windup by an observer.

It works on an `ExplicitPlant`: a causal plant as a state-space model in the time of its input.

Two kinds of modes on the unit circle leave the Riccati equation without a stabilizing solution,
and are split off. The unobservable ones are estimated by dead reckoning. Those that are observable
but that no noise excites are learned by a second stage, as in Friedland's filter for a bias (1969).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_sylvester

from ..equations.law import ControlLaw, DeltaModel
from ..errors import DescriptorError, NotCausalError, collected_warnings, listing
from ..linalg.matrices import Array, dense, max_abs
from ..linalg.rates import balance_state_matrix
from ..linalg.scaling import jacobi_scaling
from ..linalg.stochastic import Stochastic, exact_product, exact_sum
from ..linalg.thresholds import PURE_ROUNDING, ROUNDING, ROUNDING_SHARE
from ..lti.controllability import split_marginal, state_matrix_poles
from ..structure.analysis import input_leads, input_matrix
from .lqr import cost_rows
from .naming import Naming
from .plant import Stages, regularizable_reduction
from .problem import Cost, DesignProblem
from .riccati import Failures, lyapunov_by_doubling, optimal_gain

_LEARNING_SHARE = 0.5  # of the rate of the filter's slowest pole, for modes without noise

ESTIMATOR = Failures(
    "No estimator converges: the outputs do not show the mode at {}, which does not decay. Add a "
    "sensor that sees it.",
    "The noise does not excite the mode at {}, on the unit circle, so the filter would never "
    "correct it. Raise QN or density, or let noise enter elsewhere with Bw.",
    "Either a mode is barely seen by the outputs, or the noise barely excites it. Let noise enter "
    "in more places with Bw.",
)


@dataclass(frozen=True)
class ExplicitPlant:
    """Models from u to the unknowns x, the outputs y, and the signal whose square is the cost.

    They share their state, and are in the user's units. Noise that does not enter with u comes as
    further inputs.
    """

    x: DeltaModel[Stochastic]
    y: DeltaModel[Stochastic]
    cost: DeltaModel[Stochastic] | None
    tol: float
    naming: Naming


def explicit_plant(plant: DesignProblem, cost: Cost | None, purpose: str) -> ExplicitPlant:
    """Return the state-space form of a constant plant, or raise if it is not causal."""
    problem, model, plan = plant.problem, plant.model, plant.problem.plan()
    _, d, p = model.shape
    problem.require_unique(plan)
    ahead = input_leads(problem, plan, input_matrix(problem, plan)) > 0
    if ahead.any():
        raise NotCausalError(
            f"{purpose} needs a causal plant, and future inputs affect "
            f"{listing(problem.names(ahead))}. Let the input act through a spring or a lag."
        )
    stages = Stages(model, regularizable_reduction(problem), cost.reads_next if cost else None)
    stage = stages.at(0)
    if stage.non_inputs.any():
        raise NotCausalError(
            f"{purpose} cannot weight, at the next sample, an unknown that feels the input at once."
        )
    input_units = np.diag(stages.from_user.value)[2 * d :]

    def model_of(rows: Stochastic) -> DeltaModel[Stochastic]:
        """Return the model from the user's u to the signal rows @ ω."""
        delta, B, C, D = stage.model(rows)
        return DeltaModel(delta, B * input_units, C, D * input_units)

    x = model_of(stages.to_user[:d])
    for _ in range(model.shift):  # causality has ruled out a share of the next input
        x = _plus_change(x, x)
    # y = steady x(n) + rate (x(n+1) - x(n)) + Du u
    reading, Du = model.readout.pencil(d), model.readout.matrices(d, p)[2]
    later = _mapped(reading.rate, x)
    require_present(later.D.is_significant(model.tol), plant.outputs, "depends on the next input.")
    y = _plus_change(_mapped(reading.steady, x), later)
    y = y._replace(D=y.D + Stochastic.of(Du))
    weighted = model_of(cost_rows(cost.running, stages)) if cost else None
    return ExplicitPlant(x, y, weighted, model.tol, Naming.of(plant, stages, stage))


def _mapped(matrix: Array, model: DeltaModel[Stochastic]) -> DeltaModel[Stochastic]:
    """Multiply the output of a model by a matrix of the user's data."""
    data = Stochastic.of(dense(matrix))
    return model._replace(C=data @ model.C, D=data @ model.D)


def _plus_change(
    model: DeltaModel[Stochastic], other: DeltaModel[Stochastic]
) -> DeltaModel[Stochastic]:
    """Add to a model's output the change of the other's over a step, without the next input."""
    delta, B, C, D = other
    return model._replace(C=model.C + C @ delta, D=model.D + (-D).plus_product(C, B))


def require_present(reading: Array, outputs: list[str], why: str) -> None:
    """Raise if a row of `reading`, which holds the outputs' terms in the future, is not zero."""
    rows = np.flatnonzero(max_abs(reading, 1))
    if len(rows):
        raise NotCausalError(
            f"The output {listing(outputs[row] for row in rows)} reads the future: it {why}"
        )


def predictor_gain(model: DeltaModel[Stochastic], tol: float, naming: Naming) -> Stochastic:
    """Return the steady-state Kalman predictor gain, for a model from unit white noise to y."""
    return -optimal_gain(model.dual(), tol, ESTIMATOR._replace(naming=naming.dual())).mT


class Filter:
    """A Kalman filter with the inputs (y, u), whose state predicts (η, ζ) from the y before n.

    ζ holds the `unobserved` modes, which neither η nor y depends on. Mostly there are none, and η
    is the plant's ξ. The plant's first `inputs` inputs are u. A `current` filter corrects its
    output by y(n) too. `process` and `sensors` are factors of the covariances, which map unit noise
    to the plant's inputs and to y.

    Attributes
    ----------
    unobserved : Modes
        The unobservable modes on the unit circle, as rows of right eigenvectors.
    observed : Decomposition
        Their split from the dual plant: η = observed.basis.mT @ ξ, and ζ = ξ[observed.dropped].
    error_delta : Stochastic
        The dynamics of the error in η. Its poles are the estimator's.
    """

    def __init__(
        self, plant: ExplicitPlant, inputs: int, process: Array, sensors: Array, current: bool
    ) -> None:
        self.plant, self.inputs, self.current = plant, inputs, current
        self._process, self._sensors = process, sensors
        self.observed, self.unobserved = split_marginal(plant.y.delta.mT, plant.y.C.mT, plant.tol)
        naming = plant.naming.dual().restricted(self.observed).dual()
        self._y = y = self.observed.restrict_dual(plant.y)

        from_noise = y._replace(B=self._from_noise(y.B), D=self._from_noise(y.D, sensors))
        self._excited, unexcited = split_marginal(y.delta, from_noise.B, plant.tol)
        if len(unexcited.poles) and not from_noise.B.is_significant(plant.tol).any():
            raise DescriptorError(ESTIMATOR.without_cost.format(naming.uncontrollable(unexcited)))
        delta, B, C, D = from_noise = self._excited.restrict(from_noise)
        gain = predictor_gain(from_noise, plant.tol, naming.restricted(self._excited))
        self.error_delta = delta - gain @ C
        into_error = B.value - gain.value @ D.value
        self._error = _Error(DeltaModel(self.error_delta.value, into_error, C.value, D.value))
        if len(unexcited.poles):
            gain = self._excited.basis @ gain
            gain = gain + self._second_stage_gain(gain.value, naming)
            self.error_delta = y.delta - gain @ y.C
        self._gain = gain

    def _second_stage_gain(self, first_gain: Array, naming: Naming) -> Stochastic:
        """Return a gain that moves the modes without noise inside the circle, and no others."""
        part, error = self._excited, self._error
        count = len(part.dropped)
        first_stage = self._y.delta.value - first_gain @ self._y.C.value
        coupling = first_stage[np.ix_(part.kept, part.dropped)]
        shapes = part.basis.value @ error.steady_response(part.uncontrollable_delta.value, coupling)
        shapes[part.dropped] += np.eye(count)
        # Without noise, the Kalman gain mirrors poles in a circle. This one has radius 1 - depth.
        slowest = np.abs(np.linalg.eigvals(error.model.delta)).min(initial=1.0)
        depth = _LEARNING_SHARE * slowest / 2
        delta = exact_sum(part.uncontrollable_delta, depth * np.eye(count)) / (1 - depth)
        # The second stage measures the innovation of the first.
        variance, scale = error.scaled_variance()
        values, vectors = np.linalg.eigh(variance)
        D = Stochastic.exact(vectors * np.sqrt(np.maximum(values, ROUNDING)))
        B = Stochastic.zeros((count, len(D)))
        C = (self._y.C @ shapes) * scale[:, None]
        own_naming = Naming(lambda rows: naming.of_right(exact_product(rows, shapes.T)))
        gain = predictor_gain(DeltaModel(delta, B, C, D), self.plant.tol, own_naming)
        return (shapes @ gain) * scale * (1 - depth)

    def estimate(self, C: Stochastic, D: Stochastic) -> DeltaModel[Array]:
        """Return the estimator, with the state η, of a signal C ξ + D u that does not involve ζ."""
        C = C[:, self.observed.kept]
        return self._estimator(self._y._replace(C=C, D=D), self._gain, self._covariance(C, D))

    def whole_estimate(self, C: Stochastic, D: Stochastic) -> DeltaModel[Array]:
        """Return the estimator, with the state (η, ζ), of any signal C ξ + D u."""
        part, plant, error = self.observed, self.plant.y, self._error
        if not len(part.dropped):
            return self.estimate(C, D)
        # ζ(n+1) = ζ + own ζ + coupling η + drive u
        own = part.uncontrollable_delta.mT
        coupling = plant.delta[part.dropped][:, part.kept]
        drive = plant.B[part.dropped]
        # The covariance of ζ with the error in η settles, although that of ζ itself grows.
        on_error = coupling.value @ self._excited.basis.value
        with_error = error.covariance_with(own.value, on_error, self._from_noise(drive).value)
        with_innovation = with_error @ error.model.C.T
        next_with_innovation = (
            self._covariance(coupling, drive) + with_innovation + own.value @ with_innovation
        )
        gain = Stochastic.concatenate([self._gain, Stochastic.of(error.gain(next_with_innovation))])
        on_observed, on_unobserved = C[:, part.kept], C @ part.annihilator.mT
        model = DeltaModel(
            Stochastic.block([[self._y.delta, None], [coupling, own]]),
            Stochastic.concatenate([self._y.B, drive]),
            Stochastic.concatenate([on_observed, on_unobserved], axis=1),
            D,
        )
        covariance = self._covariance(on_observed, D) + on_unobserved.value @ with_innovation
        return self._estimator(model, gain, covariance)

    def _estimator(
        self, model: DeltaModel[Stochastic], gain: Stochastic, covariance: Array
    ) -> DeltaModel[Array]:
        """Correct a model by the innovation, with which its output has the given covariance."""
        size, outputs = len(model.delta), len(self._y.C)
        # The innovation y - C η - D u, on (state, y, u).
        on_state = -self._y.C.pad(((0, 0), (0, size - len(self._y.delta))))
        innovation = Stochastic.block([[on_state, np.eye(outputs), -self._y.D[:, : self.inputs]]])

        def corrected(C: Stochastic, D: Stochastic, gain: Stochastic | Array) -> list[Array]:
            """Return C state + D u + gain innovation, as matrices on the state and on (y, u)."""
            rows = Stochastic.block([[C, np.zeros((len(C), outputs)), D[:, : self.inputs]]])
            return np.hsplit((rows + gain @ innovation).cleaned_value(PURE_ROUNDING), [size])

        update = self._error.gain(covariance) if self.current else 0 * covariance
        delta, B = corrected(model.delta, model.B, gain)
        return DeltaModel(delta, B, *corrected(model.C, model.D, update))

    def _covariance(self, C: Stochastic, D: Stochastic) -> Array:
        """Return the covariance of the signal C η + D u with the innovation."""
        on_error = C.value @ self._excited.basis.value
        return self._error.with_innovation(on_error, self._from_noise(D).value)

    def _from_noise(self, on_inputs: Stochastic, on_sensors: Array | None = None) -> Stochastic:
        """Turn a matrix on the plant's inputs into one on unit process noise and sensor noise."""
        if on_sensors is None:
            on_sensors = np.zeros((len(on_inputs), self._sensors.shape[1]))
        on_process = on_inputs @ Stochastic.of(self._process)
        return Stochastic.concatenate([on_process, Stochastic.of(on_sensors)], axis=1)


class _Error:
    """The stationary estimation error e, with covariance P.

    `model` leads from unit noise w to the innovation, and has e as its state.
    """

    def __init__(self, model: DeltaModel[Array]) -> None:
        self.model = model
        self._scale = balance_state_matrix(model.delta)
        self._balanced = balanced = model.scaled(self._scale)
        P = lyapunov_by_doubling(balanced.delta.T, balanced.B @ balanced.B.T)
        if P is None:
            raise DescriptorError(f"The estimator is not stable. {ESTIMATOR.ill_conditioned}")
        self.P = P * self._scale * self._scale[:, None]

    def with_innovation(self, on_error: Array, on_noise: Array) -> Array:
        """Return the covariance of on_error @ e + on_noise @ w with the innovation."""
        return on_error @ self.P @ self.model.C.T + on_noise @ self.model.D.T

    def scaled_variance(self) -> tuple[Array, Array]:
        """Return the innovation's covariance, scaled to a diagonal near 1, and the factors."""
        variance = self.with_innovation(self.model.C, self.model.D)
        scale = jacobi_scaling(variance)
        return variance * scale * scale[:, None], scale

    def gain(self, covariance: Array) -> Array:
        """Return the best gain from the innovation to a signal that has this covariance with it."""
        variance, scale = self.scaled_variance()
        return (covariance * scale) @ np.linalg.pinv(variance, ROUNDING, hermitian=True) * scale

    def steady_response(self, delta: Array, coupling: Array) -> Array:
        """Return Z in the steady state e = Z b, where b has the dynamics delta and drives e."""
        if not len(self.P):
            return coupling
        rows, columns = self._scale[:, None], balance_state_matrix(delta)
        driver = delta * columns / columns[:, None]
        Z = solve_sylvester(self._balanced.delta, -driver, -coupling * columns / rows)
        return Z * rows / columns

    def covariance_with(self, delta: Array, on_error: Array, on_noise: Array) -> Array:
        """Return the covariance of ζ with e, for ζ(n+1) = ζ + delta ζ + on_error e + on_noise w.

        The modes of ζ are on the unit circle, so their step can be inverted. That turns the Stein
        equation into a Sylvester equation.
        """
        source = on_error @ (self.P + self.P @ self.model.delta.T) + on_noise @ self.model.B.T
        back = np.linalg.inv(np.eye(len(delta)) + delta)
        return self.steady_response(-(back @ delta).T, (back @ source).T).T


def anti_windup_law(
    controller: DeltaModel[Array], measurements: int, limited: bool, tol: float
) -> ControlLaw:
    """Return any linear controller as a law that does not wind up if its output is `limited`.

    The controller's inputs past the measurements are set points.
    """
    delta, B, C, D = controller
    gain = np.zeros(C.T.shape)
    if limited and len(delta):
        # It was given as I + delta, and so carries the rounding of that sum.
        uncertain = Stochastic.of(delta, np.abs(delta) + ROUNDING_SHARE * np.eye(len(delta)))
        if len(state_matrix_poles(uncertain, tol).not_decaying()):
            gain = conditioning_gain(uncertain, B, C, D, tol)
    set_points = B.shape[1] - measurements
    B, D = (np.pad(X, ((0, 0), (0, len(C)))) for X in (B, D))
    return ControlLaw(DeltaModel(delta, B, C, D), gain, measurements, set_points)


def conditioning_gain(delta: Stochastic, B: Array, C: Array, D: Array, tol: float) -> Array:
    """Return the gain by which the state follows the applied input (Hanus's conditioning, 1987).

    It is the Kalman gain for noise at the controller's input, so its poles are the controller's
    zeros, mirrored into the unit circle. If a zero is on the circle, noise at the output is added.
    """
    output_noise = np.diag(max_abs(np.hstack([C @ B, D]), 1))
    with collected_warnings():  # any stabilizing gain serves
        for extra in (output_noise[:, :0], output_noise):
            matrices = np.pad(B, ((0, 0), (0, extra.shape[1]))), C, np.hstack([D, extra])
            model = DeltaModel(delta, *map(Stochastic.of, matrices))
            try:
                return predictor_gain(model, tol, Naming()).value
            except DescriptorError:
                continue
    raise DescriptorError(
        "feedback has a mode that does not decay and that its own input or output misses, so it "
        "cannot be kept from winding up. Pass a minimal controller: see control.minreal."
    )
