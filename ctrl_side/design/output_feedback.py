"""Designs from the outputs alone: the Kalman filter, and the LQG controller that is built on it.

Both start from the plant as an explicit state-space model (`explicit_plant`). The controller joins
a `Regulator`, with its integrators and oscillators, to a `Filter`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..arguments.labelled import Axis, column_labels, matrix_by_label, square_by_label
from ..arguments.values import MatrixLike, Selection, as_choice, as_indices, require_real
from ..equations.law import ControlLaw, DeltaModel
from ..equations.model import Model
from ..errors import (
    DescriptorError,
    MarginWarning,
    NotRegularizableError,
    counted,
    listing,
    warn,
)
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array
from ..linalg.rank import RankTester
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ALMOST_NO_MARGIN, PURE_ROUNDING
from ..lti import controllability
from ..lti.controllability import Decomposition, Modes, state_matrix_poles
from ..lti.roots import Spectrum
from ..structure.problem import Problem
from .internal_model import Loop, closed_response, parse_frequencies
from .kalman import ESTIMATOR, ExplicitPlant, Filter, explicit_plant, require_present
from .lqr import optimal_regulator, weighted_part
from .margins import Margins, margins_of, sensitivity
from .naming import Ignored
from .plant import require_inputs
from .problem import Cost, DesignProblem, Weights, weight_factor
from .riccati import OR_UNWEIGHTED
from .state_feedback import require_stable

Estimator = Literal["current", "delayed"]


class FilterArguments(NamedTuple):
    """What the user passes to define a Kalman filter."""

    QN: MatrixLike | None
    RN: MatrixLike | None
    Bw: MatrixLike | None
    density: MatrixLike | None
    estimator: Estimator


class Estimate(NamedTuple):
    """An estimator from (y, u) to x. Its last states are the unobservable modes."""

    linear: DeltaModel
    unobserved: list[list[str]]  # for each of those states, the coordinates that it moves


@dataclass(frozen=True)
class OutputFeedback:
    """A designed controller with the findings on its loop."""

    law: ControlLaw
    estimate: Estimate
    poles: Spectrum  # of the loop, apart from the ignored ones
    ignored: Ignored
    margins: Margins
    inputs: list[str]  # the plant's labels at the time of the design
    outputs: list[str]
    tracked: tuple[str, ...]
    conserving: bool  # velocity constraints leave poles at z = 1
    rejected: tuple[float, ...] = ()  # the frequencies of the oscillators, in rad/s
    gamma: float | None = None  # the bound that loop shaping achieved


def kalman(plant: DesignProblem, given: FilterArguments) -> Estimate:
    """Design the stationary Kalman filter, as an estimator of x."""
    with plant.physics.explained(plant.model):
        found, places = _filter(plant, plant.model, given, None, "kalman()")
    if plant.physics.misses_conserved(plant.model, found.plant.x.C @ found.unobserved.rows.mT):
        warn("The outputs do not show all of Hv q that is conserved, so it is estimated as zero.")
    return _estimate_of_x(found, places)


def lqg(
    plant: DesignProblem,
    weights: Weights,
    given: FilterArguments,
    track: Selection | None,
    Qi: MatrixLike | None,
    reject: ArrayLike | None,
) -> OutputFeedback:
    """Design the regulator and the filter apart, by the separation principle, and join them."""
    model, physics = plant.model, plant.physics
    dt = float(model.dt)
    require_inputs(plant.problem, "lqg()")
    model.require_constant("lqg()")
    tracked = parse_track(track, plant.outputs, len(plant.inputs), "plant")
    on_integrals = None if Qi is None else _integral_weight(Qi, list(tracked))
    rejected = parse_frequencies(reject, dt, len(tracked))
    cost = plant.cost(weights)

    locked = physics.with_locked_velocity_constraints(plant.problem)
    with physics.explained(model):
        found, places = _filter(plant, locked or model, given, cost, "lqg()")
        regulator = Regulator(found.plant, len(plant.inputs), cost, tracked, dt)
        regulator.require_observed(found)
        join = partial(_join, found, regulator)
        loop = regulator.solved(on_integrals)
        loop = loop.rejecting(rejected, lambda trial: join(trial)[-1].stability)
        law, poles, margins = join(loop)

    # LQG guarantees no margins, so the loop is checked.
    ignored = regulator.weighted.ignored
    physics.review_design(locked or model, law.on_measurements(), poles, ignored.poles)
    if margins.stability < ALMOST_NO_MARGIN:
        warn(
            f"This loop has almost no stability margin: {margins}. Raise R or the process noise, "
            "or add a sensor. Or design with loop_shaping(), which guarantees a margin.",
            MarginWarning,
        )
    estimate, labels = _estimate_of_x(found, places), (plant.inputs, plant.outputs, tuple(tracked))
    conserving = locked is not None
    return OutputFeedback(law, estimate, poles, ignored, margins, *labels, conserving, rejected)


def _join(
    estimator: Filter, regulator: "Regulator", loop: Loop
) -> tuple[ControlLaw, Spectrum, Margins]:
    """Put the state feedback of `loop` on the estimate, and raise unless the result is stable.

    Return that controller, with the poles and the margins of its loop.
    """
    # The poles are those of the regulator and those of the estimation error.
    parts = loop.closed, estimator.error_delta
    poles = Spectrum.joined([state_matrix_poles(delta, regulator.tol) for delta in parts])
    require_stable(poles, "That mode is barely controllable or barely observable.")
    law, to_state = assemble_controller(estimator, regulator, loop)
    without_noise = estimator.plant.y.select(inputs=slice(estimator.inputs))
    closed = sensitivity(DeltaModel(*(X.value for X in without_noise)), law.on_measurements())
    closed = without_ignored(closed, regulator.weighted.part, to_state)
    return law, poles, margins_of(closed, poles.offsets)


def parse_track(
    track: Selection | None, outputs: list[str], inputs: int, noun: str
) -> dict[str, int]:
    """Return the row of each tracked output by its label. `noun` names what has the inputs."""
    index = {label: row for row, label in enumerate(outputs)}
    rows = [] if track is None else as_indices(track, "track", index)
    tracked = {outputs[row]: row for row in rows}
    if len(tracked) < len(rows):
        raise DescriptorError("track lists an output twice.")
    if len(rows) > inputs:
        raise DescriptorError(
            f"track lists {counted(len(rows), 'output')} ({listing(tracked)}), and the {noun} "
            f"has {counted(inputs, 'input')}. Each set point needs an input of its own."
        )
    return tracked


def _integral_weight(Qi: MatrixLike, labels: list[str]) -> Array:
    """Check Qi, which weights the outputs with these labels, and return a factor of it."""
    if not labels:
        raise DescriptorError("Qi weights the errors of tracked outputs, and track lists none.")
    factor = weight_factor(square_by_label(Qi, "Qi", Axis(labels, "output")), "Qi", len(labels))
    if len(factor) < len(labels):
        raise DescriptorError("Qi is not positive definite: every integrator must have a cost.")
    return factor


def _filter(
    plant: DesignProblem, model: Model, given: FilterArguments, cost: Cost | None, purpose: str
) -> tuple[Filter, Array]:
    """Design the filter for `model`, which is the plant's own or its controllable part.

    Inputs for the noise may add unknowns, so this also returns where the plant's own unknowns are.
    """
    model.require_constant(purpose)
    _, d, p = model.shape
    require_real(purpose, *plant.problem.window().equations.stacks, *model.readout.matrices(d, p))
    sources = plant.inputs if given.Bw is None else column_labels(given.Bw)
    coordinates = plant.states[: len(plant.physics.meaning_of(plant.model).position)]
    QN = square_by_label(given.QN, "QN", Axis(sources, "input"))
    density = square_by_label(given.density, "density", Axis(sources, "input"))
    RN = square_by_label(given.RN, "RN", Axis(plant.outputs, "output"))
    Bw = matrix_by_label(given.Bw, "Bw", Axis(coordinates, "state"), Axis([], "input"))
    current = as_choice(given.estimator, "estimator", ("current", "delayed")) == "current"
    if QN is not None and density is not None:
        raise DescriptorError("QN and density both give the process noise. Pass only one of them.")
    if (QN is None and density is None) or RN is None:
        raise DescriptorError(
            f"{purpose} needs the noise covariances QN and RN. density may take the place of QN."
        )
    if current and model.readout.Cv is not None:
        why = 'needs x(n+1), which is not there yet at n. Use estimator="delayed"'
        why += ', or sample with method="zoh".' if model.origin else "."
        require_present(model.readout.Cv.matrix(False), plant.outputs, why)
    places = np.arange(d)
    if density is not None:
        model, places, process = plant.physics.with_white_force(model, Bw, density, plant.outputs)
    elif Bw is not None:
        model, places = plant.physics.with_noise_inputs(model, Bw)
    elif p == 0:
        raise DescriptorError("This system has no inputs, so say with Bw where noise enters.")
    adds_to_u = Bw is None and density is None
    if cost is not None and not adds_to_u:
        cost = _widened(cost, places, *model.shape[1:])
    if model is not plant.model:
        labels = np.full(model.shape[1], "the noise", object)
        labels[places] = plant.states
        plant = replace(plant, problem=Problem(model, list(labels)))
    first_noisy = 0 if adds_to_u else p
    if QN is not None:
        process = weight_factor(QN, "QN", model.shape[2] - first_noisy)
    sensors = weight_factor(RN, "RN", len(plant.outputs))
    process = np.pad(process, ((0, 0), (first_noisy, 0)))
    return Filter(explicit_plant(plant, cost, purpose), p, process.T, sensors.T, current), places


def _widened(cost: Cost, places: Array, d: int, p: int) -> Cost:
    """Return the cost for d unknowns and p inputs, of which the added ones cost nothing."""
    own_inputs = cost.running.shape[1] - 2 * len(places)
    columns = np.concatenate([places, d + places, 2 * d + np.arange(own_inputs)])
    running = np.zeros((len(cost.running), 2 * d + p))
    running[:, columns] = cost.running
    reads_next = np.zeros(d, bool)
    reads_next[places] = cost.reads_next
    return replace(cost, running=running, reads_next=reads_next)


def _estimate_of_x(found: Filter, places: Array) -> Estimate:
    """Return the filter with the unknowns at `places` as its outputs."""
    x = found.plant.x.select(places)
    linear, kept, _ = prune_and_balance(found.whole_estimate(x.C, x.D))
    first = len(found.observed.kept)
    shapes = found.observed.annihilator
    naming = found.plant.naming
    return Estimate(linear, [naming.of_right(shapes[[k - first]]) for k in kept if k >= first])


class Regulator:
    """The law u = gain @ (ξ, i), with i(n+1) = i(n) + dt (set points - tracked outputs).

    It is designed on the `weighted` part: what shows in the cost or in a tracked output. The
    plant's first `inputs` inputs are u, and `tracked` maps the labels of outputs to their indices.
    """

    def __init__(
        self, plant: ExplicitPlant, inputs: int, cost: Cost, tracked: dict[str, int], dt: float
    ) -> None:
        assert plant.cost is not None
        self.cost = cost
        self.dt = dt
        self.tol = tol = plant.tol
        whole = plant.cost.select(inputs=slice(inputs))
        self.tracked_rows = list(tracked.values())
        y = plant.y.select(self.tracked_rows, slice(inputs))
        self.weighted = weighted_part(whole, whole.C, tol, plant.naming)
        # A tracked output mostly repeats the cost a sample later, and a staircase on two such
        # nearly equal rows is unreliable. So it joins them only if it shows an unweighted mode.
        if (y.C @ self.weighted.part.annihilator.mT).is_significant(tol).any():
            both = Stochastic.concatenate([whole.C, y.C])
            self.weighted = weighted_part(whole, both, tol, plant.naming)
        self._tracked = self.weighted.model._replace(C=y.C[:, self.weighted.part.kept], D=y.D)
        if tracked:
            self._require_trackable(list(tracked))

    def solved(self, on_integrals: Array | None) -> Loop:
        """Return the optimal loop of the weighted part and the integrators, for a factor of Qi."""
        model, tracked = self.weighted.model, self._tracked
        count = len(tracked.C)
        if not count:
            return self._optimal_loop(model)
        if on_integrals is None:
            try:
                on_integrals = self._optimal_loop(model).default_integral_weight()
            except DescriptorError:  # the integrals alone give some mode its cost
                on_integrals = np.eye(count)
        integrators = [-self.dt * tracked.C, Stochastic.zeros((count, count))]
        model = DeltaModel(
            Stochastic.block([[model.delta, None], integrators]),
            Stochastic.concatenate([model.B, -self.dt * tracked.D]),
            Stochastic.block([[model.C, None], [None, Stochastic.of(on_integrals)]]),
            model.D.pad(((0, len(on_integrals)), (0, 0))),
        )
        return self._optimal_loop(model).with_integrators()

    def _optimal_loop(self, model: DeltaModel[Stochastic]) -> Loop:
        """Solve the Riccati equation of the weighted part, which further states may follow."""
        naming = self.weighted.naming.leading(len(self.weighted.model.delta))
        gain = optimal_regulator(model, self.cost, self.tol, naming)
        C = self._tracked.C.pad(((0, 0), (0, len(model.delta) - len(self._tracked.delta))))
        # At the optimum, a signal that is added to u costs the same at every frequency.
        input_cost = np.linalg.qr(closed_response(model, gain, 0.0)).R
        return Loop(model._replace(C=C, D=self._tracked.D), gain, input_cost, self.dt)

    def require_observed(self, estimator: Filter) -> None:
        """Raise if the law needs a mode that the estimator cannot follow."""
        if not len(estimator.unobserved.poles):
            return
        shapes = estimator.unobserved.rows @ self.weighted.part.basis
        shapes = shapes[eliminate_one(shapes, RankTester.of_rounding(self.tol)).independent]
        if not len(shapes):
            return
        part = controllability.split_along(self.weighted.model.delta.mT, shapes)
        modes = Modes(state_matrix_poles(part.uncontrollable_delta, self.tol), shapes)
        words = self.weighted.naming.unobservable(modes)
        raise DescriptorError(ESTIMATOR.unstabilizable.format(words) + OR_UNWEIGHTED)

    def _require_trackable(self, labels: list[str]) -> None:
        """Raise unless the system matrix to the tracked outputs has full row rank at z = 1."""
        delta, B, C, D = self._tracked
        outputs_last = np.repeat([0, 1], [len(delta), len(labels)])
        tester = RankTester.of_rounding(self.tol)
        found = eliminate_one(Stochastic.block([[delta, B], [C, D]]), tester, outputs_last)
        dependent = np.flatnonzero(~found.independent[len(delta) :])
        if len(dependent):
            raise NotRegularizableError(
                f"The output {listing(labels[k] for k in dependent)} cannot follow a set point: "
                "there is a zero at z = 1, so no constant input holds it at a value of its own. "
                "Track another output."
            )


def assemble_controller(
    estimator: Filter, regulator: Regulator, loop: Loop
) -> tuple[ControlLaw, Array]:
    """Return the controller, and the map from the plant's ξ to the state that estimates it."""
    weighted, tracked = regulator.weighted, regulator.tracked_rows
    inputs, count = len(loop.gain), len(tracked)
    on_plant, on_internal = loop.gain.split([len(weighted.model.delta)], axis=1)
    no_feedthrough = Stochastic.zeros((inputs, estimator.plant.y.B.shape[1]))
    delta, B, C, D = estimator.estimate(weighted.on_whole_state(on_plant), no_feedthrough)
    # The set points come between y and u, and the internal model after the estimate.
    outputs = B.shape[1] - inputs
    B, D = (np.insert(X, [outputs] * count, 0, axis=1) for X in (B, D))
    errors = np.eye(count, B.shape[1], outputs) - np.eye(B.shape[1])[tracked]
    internal, on_errors = loop.internal_model()
    linear = DeltaModel(
        block_diag(delta, internal),
        np.vstack([B, on_errors @ errors]),
        np.hstack([C, on_internal.cleaned_value(PURE_ROUNDING)]),
        D,
    )
    # Back-calculation: a shortfall of the input unwinds the internal model alone.
    anti_windup = loop.anti_windup_gain()
    linear, kept, scale = prune_and_balance(linear)
    anti_windup = np.pad(anti_windup, ((len(delta), 0), (0, 0)))[kept] / scale[:, None]
    to_state = np.pad(estimator.observed.basis.value.T, ((0, len(internal)), (0, 0)))
    return ControlLaw(linear, anti_windup, outputs, count), to_state[kept] / scale[:, None]


def without_ignored(
    loop: DeltaModel[Array], part: Decomposition, to_state: Array
) -> DeltaModel[Array]:
    """Remove the ignored modes from a loop whose state is the plant's, then the controller's.

    In such a motion the estimate is right and the input is zero, so no response changes.
    """
    if not len(part.dropped):
        return loop
    shapes = part.annihilator.value.T
    shapes = np.vstack([shapes, to_state @ shapes])
    kept = np.delete(np.arange(len(shapes)), part.dropped)
    delta, B = (X[kept] - shapes[kept] @ X[part.dropped] for X in (loop.delta, loop.B))
    return DeltaModel(delta[:, kept], B, loop.C[:, kept], loop.D)


def prune_and_balance(model: DeltaModel[Array]) -> tuple[DeltaModel[Array], Array, Array]:
    """Remove the delays that nothing feeds or reads, and balance the other states.

    Also returns the indices of the states that are kept, and their scales.
    """
    delta, B, C, D = model
    kept = np.arange(len(delta))
    while True:
        F = (delta + np.eye(len(delta)))[np.ix_(kept, kept)]
        is_fed = F.any(axis=1) | B[kept].any(axis=1)
        is_read = F.any(axis=0) | C[:, kept].any(axis=0)
        if (is_fed & is_read).all():
            break
        kept = kept[is_fed & is_read]
    model = DeltaModel(delta[np.ix_(kept, kept)], B[kept], C[:, kept], D)
    scale = controllability.balance_state_space(model.delta, model.B, model.C)
    return model.scaled(scale), kept, scale
