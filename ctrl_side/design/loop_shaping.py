"""Loop shaping by McFarlane and Glover's method (1992), in discrete time.

The shaped plant is G = post · plant · pre, from the control v to the shaped output. Its Kalman
filter for unit noise on both is its normalized coprime factorization, and the innovation is all the
disturbance there is. So the H∞ problem is one of full information, whose Riccati solution follows
from those of the filter and of the LQ regulator. Nothing inverts the state matrix or maps it to
continuous time, so delays and poles at z = -1 need no care.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import control
import numpy as np
from scipy.linalg import block_diag

from ..arguments.labelled import Axis, in_order, square_by_label
from ..arguments.values import MatrixLike, Selection, as_numbers, require_real
from ..equations.law import ControlLaw, DeltaModel
from ..errors import (
    AccuracyWarning,
    DescriptorError,
    MarginWarning,
    NotCausalError,
    NotRegularizableError,
    collected_warnings,
    counted,
    listing,
    warn,
)
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, dense
from ..linalg.rank import RankTester
from ..linalg.rates import balance_state_matrix
from ..linalg.scaling import jacobi_scaling
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ALMOST_NO_MARGIN, ROUNDING_SHARE, SAME_NUMBER, SENSITIVE
from ..lti.controllability import (
    balance_state_space,
    minimal_realization,
    state_matrix_poles,
    unstabilizable_modes,
)
from ..lti.interconnect import matrices_of
from ..lti.realization import require_real_system
from ..lti.roots import Spectrum
from ..lti.transfer import response_at
from .kalman import ESTIMATOR, conditioning_gain, explicit_plant
from .lqr import Weighted, weighted_part
from .margins import frequency_response, margins_of, peak_gain, sensitivity, sweep_angles
from .output_feedback import Estimate, OutputFeedback, parse_track, prune_and_balance
from .plant import require_inputs
from .problem import DesignProblem, factor_of
from .riccati import UNSTABILIZABLE, Failures, lyapunov_by_doubling, optimal_gain
from .state_feedback import require_stable

_LARGE_GAMMA = 4.0  # McFarlane and Glover's rule: beyond it, the shape and robustness conflict
_INTEGRAL_SHARE = 0.25  # of an output's bandwidth: the corner of an integrator that is added

_CANCELLED = (
    "No controller stabilizes the shaped plant: the mode at {}, which does not decay, is cancelled "
    "between the plant and pre or post. A weight may have no such pole at a zero of the plant, no "
    "zero at such a pole, and no more integrators than the plant has inputs or outputs."
)
_ILL_CONDITIONED = "A mode is barely controllable or barely observable through pre and post."
_SHAPED = Failures(_CANCELLED, _CANCELLED, _ILL_CONDITIONED, NotRegularizableError)

ChannelWeight: TypeAlias = float | control.LTI
WeightLike: TypeAlias = (
    MatrixLike | control.LTI | Sequence[ChannelWeight] | Mapping[str, ChannelWeight]
)
Linear: TypeAlias = DeltaModel[Stochastic]


def loop_shaping(
    plant: DesignProblem, pre: WeightLike, post: WeightLike, track: Selection | None, factor: float
) -> OutputFeedback:
    """Design the controller pre · K · post, where K robustly stabilizes the shaped plant."""
    model, physics, purpose = plant.model, plant.physics, "loop_shaping()"
    require_inputs(plant.problem, purpose)
    model.require_constant(purpose)
    if not (isinstance(factor, numbers.Real) and 1 < factor < np.inf):
        raise DescriptorError(f"factor is {factor!r}; expected a number above 1, such as 1.1.")
    W1 = as_weight(pre, "pre", Axis(plant.inputs, "input"), model.dt, model.tol)
    W2 = as_weight(post, "post", Axis(plant.outputs, "output"), model.dt, model.tol)
    tracked = parse_track(track, plant.outputs, W1.B.shape[1], "shaped plant")
    rows = list(tracked.values())

    locked = physics.with_locked_velocity_constraints(plant.problem)
    part = plant if locked is None else plant.with_model(locked)
    with physics.explained(model):
        explicit = explicit_plant(part, None, purpose)
        require_real_system(part.problem, purpose)
        seen = weighted_part(explicit.y, explicit.y.C, model.tol, explicit.naming)
        _require_stabilizable_and_detectable(seen, model.tol)
        design = _Design(W1, seen.model, W2, float(factor), model.tol)
        lacking = lacking_integral_action(W1, W2, rows, model.tol)
        if lacking:
            design = design.with_integrators(lacking, plant.outputs)
    gamma = design.checked_gamma()
    law, poles = design.law(rows), design.poles

    physics.review_design(part.model, law.on_measurements(), poles, seen.ignored.poles)
    margins = margins_of(sensitivity(_values(seen.model), law.on_measurements()), poles.offsets)
    if gamma > _LARGE_GAMMA:
        warn(
            f"γ is {gamma:.3g}, and above {_LARGE_GAMMA:g} the loop is not robust or does not have "
            f"the shape asked for. Its margins are: {margins}. Choose pre and post for a gentler "
            "slope at the crossover, and keep that below delays and unstable zeros, and above "
            "unstable poles.",
            MarginWarning,
        )
    elif margins.stability < ALMOST_NO_MARGIN:
        warn(
            f"This loop has almost no stability margin at the plant's inputs: {margins}. Choose a "
            "pre that mixes the inputs less.",
            MarginWarning,
        )
    return OutputFeedback(
        law=law,
        estimate=Estimate(design.estimator(explicit.x, seen), []),
        poles=poles,
        ignored=seen.ignored,
        margins=margins,
        inputs=plant.inputs,
        outputs=plant.outputs,
        tracked=tuple(tracked),
        conserving=locked is not None,
        gamma=gamma,
    )


def _require_stabilizable_and_detectable(plant: Weighted, tol: float) -> None:
    """Raise if the plant itself is at fault, whatever the weights."""
    delta, B, C, _ = plant.model
    modes = unstabilizable_modes(delta, B, tol)
    if len(modes.poles):
        words = f"the mode at {plant.naming.uncontrollable(modes)}"
        raise NotRegularizableError(UNSTABILIZABLE.format(words))
    modes = unstabilizable_modes(delta.mT, C.mT, tol)
    if len(modes.poles):
        raise DescriptorError(ESTIMATOR.unstabilizable.format(plant.naming.unobservable(modes)))


def _regulator(model: Linear, tol: float) -> tuple[Stochastic, Array]:
    """Return the gain that minimises Σ |y|² + |u|², and the matrix of that least cost."""
    inputs = model.B.shape[1]
    C = model.C.pad(((0, inputs), (0, 0)))
    D = Stochastic.concatenate([model.D, Stochastic.exact(np.eye(inputs))])
    with collected_warnings():  # the check of γ judges the accuracy
        gain = optimal_gain(model._replace(C=C, D=D), tol, _SHAPED)
    closed = (model.delta + model.B @ gain).value
    scale = balance_state_matrix(closed)
    cost = (C + D @ gain).value * scale
    X = lyapunov_by_doubling(closed * scale / scale[:, None], cost.T @ cost)
    if X is None:
        raise DescriptorError(f"The Riccati equation has no solution. {_ILL_CONDITIONED}")
    return gain, X / scale / scale[:, None]


def _values(model: Linear) -> DeltaModel[Array]:
    """Return a model in plain arrays."""
    return DeltaModel(*(X.value for X in model))


class _Design:
    """The central controller of a shaped plant, and its forms for the user's own signals.

    It meets `factor` times the least γ, which is √(1 + ρ(X Z)). It is an observer with the state ξ
    and the innovation e, and v = on_state ξ + on_innovation e. The shaped plant's state is that of
    pre, of the plant and of post, in this order.
    """

    def __init__(self, pre: Linear, plant: Linear, post: Linear, factor: float, tol: float) -> None:
        self.pre, self.plant, self.post = pre, plant, post
        self.factor, self.tol = factor, tol
        self._added: Callable[[float], Array] | None = None  # the shaped output's added factor
        shaped = in_series(in_series(pre, plant), post)
        root_X = factor_of(_regulator(shaped, tol)[1])
        # Z is the covariance of the observer's error under unit noise.
        dual_gain, self.Z = _regulator(shaped.dual(), tol)
        self.observer_gain = -dual_gain.value.T
        vectors, values, _ = np.linalg.svd(root_X @ factor_of(self.Z).T)
        values = np.pad(values, (0, len(vectors) - len(values)))
        self.gamma = gamma = float(factor * np.hypot(1, values.max(initial=0)))
        # The cost to go against the worst disturbance is γ² X ((γ² - 1) I - Z X)⁻¹ = rootᵀ root.
        root = (gamma / np.sqrt(gamma**2 - 1 - values**2))[:, None] * (vectors.T @ root_X)

        # v minimises |v|² + |shaped output|² + the cost of the next state, given ξ and e.
        delta, B, C, D = self.shaped = _values(shaped)
        size, controls = B.shape
        on_control = np.vstack([root @ B, D, np.eye(controls)])
        on_known = np.block([[root + root @ delta, root @ self.observer_gain], [C, np.eye(len(C))]])
        Q, R = np.linalg.qr(on_control)
        gains = -np.linalg.solve(R, Q[: len(on_known)].T @ on_known)
        self.on_state, self.on_innovation = np.hsplit(gains, [size])

        loops = shaped.delta + shaped.B @ self.on_state, shaped.delta + dual_gain.mT @ shaped.C
        self.poles = Spectrum.joined([state_matrix_poles(loop, tol) for loop in loops])
        require_stable(self.poles, _ILL_CONDITIONED)

    def central(self) -> DeltaModel[Array]:
        """Return the controller from the shaped output to v."""
        delta, B, C, D = self.shaped
        gain, direct = self.observer_gain, self.on_innovation
        observer = DeltaModel(
            delta - gain @ C,
            np.hstack([gain, B - gain @ D]),
            self.on_state - direct @ C,
            np.hstack([direct, -direct @ D]),
        )
        return ControlLaw(observer, np.zeros(B.shape), len(C), 0).unlimited()

    def with_integrators(self, rows: list[int], labels: list[str]) -> "_Design":
        """Design again, with integral action on some outputs, well below their bandwidths."""
        plant = _values(self.plant)
        S = frequency_response(sensitivity(self.law([]).on_measurements(), plant))
        angles = sweep_angles(self.poles.offsets)
        T = np.array([1 - S(angle).diagonal()[rows] for angle in angles])
        has_changed = np.abs(T - T[0]) > np.abs(T[0]) / 2
        has_changed[angles >= 1] = True
        corners = _INTEGRAL_SHARE * angles[has_changed.argmax(axis=0)]
        # The integrator's pole ends up near the corner times the root of the static T.
        corners /= np.sqrt(np.clip(np.abs(T[0]), _INTEGRAL_SHARE**2, 1))
        added = integral_weight(len(labels), rows, corners)
        try:
            design = _Design(
                self.pre, self.plant, in_series(added, self.post), self.factor, self.tol
            )
        except NotRegularizableError:
            raise NotRegularizableError(
                f"The output {listing(labels[row] for row in rows)} cannot follow a set point: the "
                "plant, pre or post has a zero at z = 1, so no constant input holds it at a value "
                "of its own. Track another output."
            ) from None
        post, integral = (frequency_response(_values(X)) for X in (self.post, added))

        def on_shaped_output(angle: float) -> Array:
            """Return Φ with Φ · post = post · added."""
            W = post(angle)
            change = W @ (integral(angle) - np.eye(len(labels)))
            columns = jacobi_scaling((W.conj().T @ W).real)
            return np.eye(len(W)) + (change * columns) @ np.linalg.pinv(W * columns)

        design._added = on_shaped_output
        return design

    def checked_gamma(self) -> float:
        """Return the bound on [I; K](I - G K)⁻¹[I, G], which a sweep of the loop must confirm."""
        G, K = self.shaped, self.central()
        outputs, controls = G.D.shape
        # Side by side and fed crosswise, they have the signals (v, shaped output).
        both = DeltaModel(*(block_diag(*pair) for pair in zip(G, K, strict=True)))
        swap = np.roll(np.eye(controls + outputs), controls, axis=0)
        crosswise = DeltaModel(swap[:0, :0], swap[:0], swap[:, :0], swap)
        loop = sensitivity(both, crosswise)
        response = frequency_response(
            loop._replace(D=loop.D - np.diag([1] * controls + [0] * outputs))
        )
        angles = sweep_angles(self.poles.offsets)
        gamma, found = self.gamma, peak_gain(response, angles)
        if found > gamma * (1 + SENSITIVE):
            warn(
                f"The controller was designed for γ = {gamma:.6g}, and reaches only {found:.6g}, "
                f"because of rounding. {_ILL_CONDITIONED} A larger factor may help.",
                AccuracyWarning,
            )
        added = self._added
        if added is None:
            return max(gamma, found)

        def for_given_weights(angle: float) -> Array:
            """Return the response with the added integrators counted as part of K."""
            change = block_diag(np.eye(controls), added(angle))
            return np.linalg.solve(change, response(angle) @ change)

        return max(gamma, found, peak_gain(for_given_weights, angles))

    def _observer(self, plant: Linear, gain: Array) -> tuple[DeltaModel[Array], Array]:
        """Return the observer from (y, u) to the innovation, and its rows for the plant's input.

        In place of each weight's state it has the estimate less the state of the real weight. That
        needs neither v nor the set points, and stays right while the input is at a limit.
        """
        delta, _, C, _ = _values(in_series(in_series(self.pre, plant), self.post))
        after, post, size = _values(in_series(plant, self.post)), _values(self.post), len(delta)
        from_y = np.pad(-post.B, ((size - len(post.B), 0), (0, 0)))
        from_u = np.pad(after.B, ((size - len(after.B), 0), (0, 0)))
        D = np.hstack([post.D, -after.D])
        observer = DeltaModel(delta - gain @ C, np.hstack([from_y, from_u]) + gain @ D, -C, D)
        load = np.pad(self.pre.C.value, ((0, 0), (0, size - len(self.pre.delta))))
        return observer, load

    def law(self, tracked: list[int]) -> ControlLaw:
        """Return the controller, whose state is the observer's, then that of pre and of post."""
        pre, post = _values(self.pre), _values(self.post)
        observer = self._observer(self.plant, self.observer_gain)[0]
        size, (outputs, inputs) = len(observer.delta), self.plant.D.shape
        set_points = np.eye(outputs)[:, tracked]
        F, direct = self.on_state, self.on_innovation
        on_pre, on_post = F[:, : len(pre.delta)], F[:, size - len(post.delta) :]

        # Each signal is a block of rows on (state, y, set points, applied input).
        widths = [size, len(pre.delta), len(post.delta), outputs, len(tracked), inputs]
        estimate, in_pre, in_post, y, r, u = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
        measured = np.vstack([y, u])
        v = (
            F @ estimate
            + on_pre @ in_pre
            + on_post @ in_post
            + self._set_point_gain(set_points) @ r
        )
        v += direct @ (observer.C @ estimate + observer.D @ measured)
        changes = [
            observer.delta @ estimate + observer.B @ measured,
            pre.delta @ in_pre + pre.B @ v,
            post.delta @ in_post + post.B @ (y - set_points @ r),
        ]
        order = sum(widths[:3])
        delta, B = np.hsplit(np.vstack(changes), [order])
        C, D = np.hsplit(pre.C @ in_pre + pre.D @ v, [order])
        anti_windup = self._anti_windup_gain(delta[size:, size:], C[:, size:])
        linear, kept, scale = prune_and_balance(DeltaModel(delta, B, C, D))
        anti_windup = np.pad(anti_windup, ((size, 0), (0, 0)))[kept] / scale[:, None]
        return ControlLaw(linear, anti_windup, outputs, len(tracked))

    def _set_point_gain(self, set_points: Array) -> Array:
        """Return the gain from set points to v that leaves the least v and shaped error at rest.

        So a new set point acts through the state feedback, and does not disturb the observer.
        """
        (delta, B, C, D), F = self.shaped, self.on_state
        post, controls, count = _values(self.post), B.shape[1], set_points.shape[1]
        if not count:
            return np.zeros((controls, 0))
        from_r = np.pad(-post.B @ set_points, ((len(delta) - len(post.B), 0), (0, 0)))
        loop = DeltaModel(
            delta + B @ F,
            np.hstack([B, from_r]),
            np.vstack([C + D @ F, F]),
            np.block([[D, -post.D @ set_points], [np.eye(controls, controls + count)]]),
        )
        from_v, from_set_points = np.hsplit(response_at(loop, 0.0), [controls])
        Q, R = np.linalg.qr(from_v)
        return -np.linalg.solve(R, Q.T @ from_set_points)

    def _anti_windup_gain(self, delta: Array, C: Array) -> Array:
        """Return the gain by which the weights' states follow the applied input.

        `delta` and C are the law's blocks on those states. The shortfall is put down to errors of
        unit size in v and in the shaped output.
        """
        if not len(delta):
            return C.T
        pre, post = _values(self.pre), _values(self.post)
        typical = float(np.median(np.minimum(np.abs(self.poles.offsets), 1)))
        sizes = np.linalg.norm(frequency_response(post)(typical), axis=0)
        B = block_diag(pre.B, post.B / np.where(sizes > 0, sizes, 1))
        D = np.pad(pre.D, ((0, 0), (0, len(sizes))))
        driven = np.abs(D).any(axis=1) | np.abs(C).any(axis=1)
        gain = np.zeros(C.T.shape)
        gain[:, driven] = conditioning_gain(Stochastic.of(delta), B, C[driven], D[driven], self.tol)
        return gain

    def estimator(self, x: Linear, seen: Weighted) -> DeltaModel[Array]:
        """Return the observer as an estimator of x. Unobservable modes follow by dead reckoning."""
        before = len(self.pre.delta)
        shaped, kept = self.shaped, seen.part.kept
        whole = x._replace(C=seen.on_whole_state(self.plant.C), D=self.plant.D)
        embedding = block_diag(
            np.eye(before), np.eye(len(x.delta))[:, kept], np.eye(len(self.post.delta))
        )
        observer, load = self._observer(whole, embedding @ self.observer_gain)
        _, _, C, D = _values(x)
        on_state = np.pad(C, ((0, 0), (before, len(self.post.delta)))) + D @ load
        # The present innovation corrects the estimate, as in a current Kalman filter.
        with_state = self.Z @ shaped.C.T
        variance = np.eye(len(shaped.C)) + shaped.C @ with_state + shaped.D @ shaped.D.T
        covariance = on_state @ embedding @ with_state + D @ self.pre.D.value @ shaped.D.T
        update = np.linalg.solve(variance, covariance.T).T
        direct = np.pad(D, ((0, 0), (len(whole.C), 0))) + update @ observer.D
        return prune_and_balance(observer._replace(C=on_state + update @ observer.C, D=direct))[0]


def as_weight(value: WeightLike, name: str, signals: Axis, dt: float | bool, tol: float) -> Linear:
    """Check the weight "pre" or "post", and return it in discrete time.

    One with a single channel acts on each of the plant's `signals`.
    """
    count = len(signals.labels)
    if isinstance(value, control.StateSpace | control.TransferFunction):
        weight = _from_system(value, name, dt, tol)
    elif isinstance(value, control.InputOutputSystem):
        raise DescriptorError(
            f"{name} is a {type(value).__name__}; expected a number, a matrix, a StateSpace or a "
            "TransferFunction."
        )
    elif _lists_systems(value):
        weight = _diagonal(in_order(value, name, signals), name, count, dt, tol)
    else:
        gain = dense(as_numbers(square_by_label(value, name, signals), name))
        require_real(f"The weight {name}", gain)
        if gain.ndim > 2:
            raise DescriptorError(f"{name} has shape {gain.shape}; expected a matrix.")
        weight = static(np.diag(gain) if gain.ndim == 1 else np.atleast_2d(gain))
    if weight.D.shape == (1, 1):
        weight = DeltaModel(*(Stochastic(np.kron(np.eye(count), X.copies)) for X in weight))
    side, axis = ("output", 0) if name == "pre" else ("input", 1)
    if weight.D.shape[axis] != count:
        raise DescriptorError(
            f"{name} has shape {weight.D.shape}; expected {counted(count, side)}, to fit the "
            "plant, or a single channel."
        )
    if not (weight.D.value.any() or weight.C.value.any()):
        raise DescriptorError(f"{name} is zero, which leaves no loop to shape.")
    return weight


def _lists_systems(value: object) -> bool:
    """Tell whether a list or a dictionary has a python-control system among its entries."""
    entries = list(value.values()) if isinstance(value, dict) else value
    return isinstance(entries, list | tuple) and any(
        isinstance(entry, control.InputOutputSystem) for entry in entries
    )


def _diagonal(
    entries: Sequence[ChannelWeight], name: str, count: int, dt: float | bool, tol: float
) -> Linear:
    """Return the weight that has a number or a system of its own on each signal."""
    if len(entries) != count:
        raise DescriptorError(
            f"{name} lists {counted(len(entries), 'weight')}; expected {count}, to fit the plant."
        )
    channels = []
    for index, entry in enumerate(entries):
        channel = as_weight(entry, f"{name}[{index}]", Axis([name], "signal"), dt, tol)
        if channel.D.shape != (1, 1):
            raise DescriptorError(
                f"{name}[{index}] has shape {channel.D.shape}; expected a single channel."
            )
        channels.append(channel)

    def joined(blocks: Sequence[Stochastic]) -> Stochastic:
        """Put one matrix of each channel on a diagonal."""
        copies = zip(*(block.copies for block in blocks), strict=True)
        return Stochastic(np.stack([block_diag(*copy) for copy in copies]))

    return DeltaModel(*map(joined, zip(*channels, strict=True)))


def _from_system(system: control.LTI, name: str, dt: float | bool, tol: float) -> Linear:
    """Return a minimal model of a python-control system. A continuous one is sampled."""
    is_discrete = system.isdtime(strict=True)
    matrices, improper = matrices_of(system)
    if improper:
        raise NotCausalError(f"{name} is improper: it has more zeros than poles. Add a pole.")
    A, B, C, D = (dense(as_numbers(matrix, name)) if matrix.size else matrix for matrix in matrices)
    require_real(f"The weight {name}", A, B, C, D)
    if not len(A):
        return static(D)
    if is_discrete:
        if dt is not True and system.dt is not True and abs(system.dt - dt) > SAME_NUMBER * dt:
            raise DescriptorError(f"{name} has dt = {system.dt:g}; expected the plant's {dt:g}.")
        delta = A - np.eye(len(A))
        # It was given as I + delta, and so carries the rounding of that sum.
        uncertain = Stochastic.of(delta, np.abs(delta) + ROUNDING_SHARE * np.eye(len(delta)))
        model = DeltaModel(uncertain, *map(Stochastic.of, (B, C, D)))
    elif dt is True:
        raise DescriptorError(f"{name} is in continuous time, so the plant needs a numerical dt.")
    else:
        balanced = DeltaModel(A, B, C, D).scaled(balance_state_space(A, B, C))
        model = _by_tustin(DeltaModel(*map(Stochastic.of, balanced)), dt, name)
    return minimal_realization(model, tol)[0]


def _by_tustin(continuous: Linear, dt: float, name: str) -> Linear:
    """Sample by the bilinear map, which adds no lag. The identity is never added to the result."""
    A, B, C, D = continuous
    try:
        inverse = (np.eye(len(A)) - A * (dt / 2)).inverse()
    except np.linalg.LinAlgError:
        raise DescriptorError(f"{name} has a pole at s = 2/dt, and cannot be sampled.") from None
    step = inverse @ B * dt
    return DeltaModel(inverse @ A * dt, step, C @ inverse, D + C @ step / 2)


def static(gain: Array) -> Linear:
    """Return a gain as a model without a state."""
    rows, columns = gain.shape
    shapes = (0, 0), (0, columns), (rows, 0)
    delta, B, C = (Stochastic.zeros(shape) for shape in shapes)
    return DeltaModel(delta, B, C, Stochastic.of(gain))


def in_series(first: Linear, second: Linear) -> Linear:
    """Feed the first model's output to the second. The first one's state comes first."""
    return DeltaModel(
        Stochastic.block([[first.delta, None], [second.B @ first.C, second.delta]]),
        Stochastic.concatenate([first.B, second.B @ first.D]),
        Stochastic.concatenate([second.D @ first.C, second.C], axis=1),
        second.D @ first.D,
    )


def integral_weight(outputs: int, rows: list[int], corners: Array) -> Linear:
    """Return the weight 1 + corner / (z - 1) on some outputs, and 1 on the others."""
    chosen = np.eye(outputs)[rows]
    matrices = np.zeros((len(rows),) * 2), corners[:, None] * chosen, chosen.T, np.eye(outputs)
    return DeltaModel(*map(Stochastic.exact, matrices))


def lacking_integral_action(pre: Linear, post: Linear, rows: list[int], tol: float) -> list[int]:
    """Return those of the outputs `rows` whose errors the weights let stay nonzero at rest."""
    controls = pre.B.shape[1]
    pre_at_rest, at_rest = (Stochastic.block([[X.delta, X.B]]) for X in (pre, post))
    pre_integrates = all(
        _forces_zero(pre_at_rest, len(pre.delta) + k, tol) for k in range(controls)
    )
    if pre_integrates and len(post.C) == controls:
        # The controller between the weights is square and gives zero, so it must be given zero.
        at_rest = Stochastic.block([[post.delta, post.B], [post.C, post.D]])
    return [row for row in rows if not _forces_zero(at_rest, len(post.delta) + row, tol)]


def _forces_zero(equations: Stochastic, unknown: int, tol: float) -> bool:
    """Test whether homogeneous linear equations force one of their unknowns to be zero."""
    if not len(equations):
        return False
    both = Stochastic.block([[equations], [Stochastic.of(np.eye(1, equations.shape[1], unknown))]])
    tester = RankTester.of_rounding(tol)
    return eliminate_one(both, tester).rank == eliminate_one(equations, tester).rank
