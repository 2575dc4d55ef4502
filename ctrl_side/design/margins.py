"""Stability margins at the plant's inputs, from the loop's sensitivity function.

`margins_of` takes a loop that is known to be stable. On a plant that the controller was not
designed for, that is settled first: by `dense_margins` from the poles, or for a large sparse plant
by `sparse_margins` from Nyquist's criterion.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_triangular
from scipy.optimize import brentq, minimize_scalar

from ..equations.law import DeltaModel
from ..errors import DescriptorError, NotCausalError
from ..linalg.matrices import Array, max_abs
from ..linalg.rates import balance_state_matrix
from ..linalg.scaling import osborne_ratios
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ACCURATE, AMPLY_ACCURATE, EPSILON, SENSITIVE
from ..lti.controllability import split_marginal, state_matrix_poles
from ..lti.realization import output_lookahead, realization, require_real_system
from ..lti.sparse import SparsePencil, nearest_roots, sparse_pencil
from ..lti.transfer import response_at, transfer
from ..structure.problem import Problem

# The frequencies between which crossings and peaks are sought.
_GRID = 300  # evenly on a logarithmic scale
_BELOW_SLOWEST = 1000  # the factor by which they start below the slowest pole
_AROUND_POLES = np.array([-4, -1.5, -0.5, 0, 0.5, 1.5, 4])  # and in half-widths of each resonance
_NEARLY_DELAY = 0.1  # a pole with a smaller |z| makes no resonance
_RIVAL_SHARE = 0.8  # the grid has at least this share of each peak's height
_REFINED_PEAKS = 8  # at most, since rounding gives a flat response many

_ANGLES_AT_ONCE = 128  # so that the arrays stay in the cache

# Nyquist's criterion for a sparse plant.
_POLE_COUNTS = (2, 8, 20, 48)  # of the plant, the nearest to z = 1
_WELL_DAMPED = 0.01  # a damping ratio whose resonance the sweep finds by itself
_LARGEST_BEND = 0.1  # how far log det(I + L) may be from the line through the two points before
_LARGEST_TURN = 1.0  # radians between neighbours
_MOST_POINTS = 20_000
_ARC_POINTS = 9
_SHRINKINGS = (1.0, 1e-2, 1e-4)  # of the arc round z = 1, while a closed-loop pole is inside it
_REFINED_CROSSINGS = 2  # of each kind, since every value takes a factorization


class Margins(NamedTuple):
    """Stability margins of a loop at the plant's inputs.

    With several inputs, the gain or the phase of one is changed at a time. An unstable loop has no
    margins: its `phase` and `stability` are 0, and its `gain` and `gain_range` are 1.

    Attributes
    ----------
    gain : float
        The factor on the loop gain, nearest to 1, that makes the loop unstable, or inf.
    phase : float
        The least lag or lead that does so, in degrees, or inf.
    stability : float
        The least distance of the loop's response L from -1, for all channels at once. With several
        inputs it is the least singular value of I + D⁻¹ L D, where the diagonal D rescales the
        inputs so that the loop is balanced. Independent errors in the inputs' gains and phases
        commute with D, so the margin holds for them in any units. It does not cover cross-talk.
    gain_range : (float, float)
        The loop is stable for all factors between these two.

    Examples
    --------
    >>> import ctrl_side as cs
    >>> plant = cs.MechanicalModel(M=1, G=0.2, K=4, B=1, Cp=1).sample(0.05, "zoh")
    >>> margins = plant.lqg(Qy=100, QN=1, RN=1e-3).margins()
    >>> print(margins)
    gain × 0 to 4.22, phase 49.3°, distance from -1 0.623
    >>> round(margins.phase)
    49
    """

    gain: float
    phase: float
    stability: float
    gain_range: tuple[float, float]

    def __str__(self) -> str:
        if self.stability == 0:
            return "none, since the loop is not stable"
        low, high = self.gain_range
        return (
            f"gain × {low:.3g} to {high:.3g}, phase {self.phase:.3g}°, "
            f"distance from -1 {self.stability:.3g}"
        )


UNSTABLE = Margins(1.0, 0.0, 0.0, (1.0, 1.0))


class RescaledMargins(Margins):
    """The margins of a loop with several inputs, whose `stability` is in rescaled inputs."""

    __slots__ = ()

    def __str__(self) -> str:
        return f"{super().__str__()} (in inputs rescaled to balance the loop)"


def sensitivity(plant: DeltaModel[Array], controller: DeltaModel[Array]) -> DeltaModel[Array]:
    """Return the input sensitivity: from a signal added to u = controller(y), to the sum."""
    unit = np.eye(plant.B.shape[1])
    algebraic_loop = unit - controller.D @ plant.D
    C = np.linalg.solve(algebraic_loop, np.hstack([controller.D @ plant.C, controller.C]))
    D = np.linalg.solve(algebraic_loop, unit)
    B = np.vstack([plant.B, controller.B @ plant.D])
    corner = np.zeros((len(plant.delta), len(controller.delta)))
    delta = np.block([[plant.delta, corner], [controller.B @ plant.C, controller.delta]])
    return DeltaModel(delta + B @ C, B @ D, C, D)


def sweep_angles(poles: Array, lowest: float | None = None) -> Array:
    """Return angles of z that resolve a response with these poles, which are given as z - 1."""
    rates = np.log(1 + poles[np.abs(poles + 1) > _NEARLY_DELAY] + 0j)
    resonances = rates[rates.imag > 0, None]
    if lowest is None:
        lowest = np.abs(rates[rates != 0]).min(initial=1.0) / _BELOW_SLOWEST
    angles = np.append(
        resonances.imag + resonances.real * _AROUND_POLES, np.geomspace(lowest, np.pi, _GRID)
    )
    return np.unique(np.clip(angles, lowest, np.pi))


def margins_of(loop: DeltaModel[Array], poles: Array) -> Margins:
    """Return the margins of a stable loop, from its `sensitivity` and its poles as z - 1."""
    angles = sweep_angles(poles)
    S, values = swept_response(loop, angles)
    return margins_from_sweep(S, angles, values)


def swept_response(
    loop: DeltaModel[Array], angles: Array
) -> tuple[Callable[[float], Array], Array]:
    """Return a square model's response as a function of the angle, and its values at some angles.

    The methods, in order, are the sum over the modes and the two of `frequency_response`. The sum
    is taken wherever its bound shows it to be amply accurate.
    """
    solver = cache(lambda: frequency_response(loop))
    try:
        modal = ModalResponse(loop) if len(loop.delta) else None
    except np.linalg.LinAlgError:
        modal = None
    if modal is None:
        return solver(), np.array([solver()(angle) for angle in angles])
    values, bounds = modal.at(angles)
    # Crossings need each channel's own value. The cross terms count only towards the peak.
    with np.errstate(invalid="ignore"):
        peaks = np.fmax.reduce(np.abs(values) - bounds, axis=0, initial=0.0)
    np.fill_diagonal(peaks, 0)

    def is_accurate(values: Array, bounds: Array) -> Array:
        """Test the sum at each of some angles."""
        allowed = AMPLY_ACCURATE * np.maximum(np.abs(values), peaks)
        return np.asarray((bounds < allowed).all(axis=(1, 2)))

    doubtful = np.flatnonzero(~is_accurate(values, bounds))
    for index in doubtful:
        values[index] = solver()(angles[index])
    if 2 * len(doubtful) > len(angles):
        return solver(), values

    @cache
    def response(angle: float) -> Array:
        """Return the response at z = exp(j angle)."""
        value, bound = modal.at(np.array([angle]))
        return value[0] if is_accurate(value, bound)[0] else solver()(angle)

    return response, values


def margins_from_sweep(
    S: Callable[[float], Array], angles: Array, values: Array, most: int | None = None
) -> Margins:
    """Return the margins of a stable loop, from its sensitivity S and its values at some angles.

    In each channel 1/S = 1 + L. So L is real where S is, and |L| = 1 where Re S = 1/2. The margins
    come from the outermost crossings of those two lines, and `most` at each end are refined.
    """
    channels = values.shape[1]

    def crossings(channel: int, part: Callable[[Array], Array]) -> list[complex]:
        """Return a channel's values of S at which part(S) changes its sign."""
        own = values[:, channel, channel]
        parts = part(own)
        known = dict(zip(angles, parts, strict=True))

        def at(angle: float) -> Array:
            """Return the part of the channel's response at an angle."""
            return known[angle] if angle in known else part(S(angle)[channel, channel])

        signs = np.sign(parts)
        brackets = np.flatnonzero(signs[1:] * signs[:-1] < 0)
        if most is not None and len(brackets) > 2 * most:
            shares = parts[brackets] / (parts[brackets] - parts[brackets + 1])
            estimates = own[brackets] + shares * (own[brackets + 1] - own[brackets])
            brackets = brackets[np.argsort(estimates.real + estimates.imag)]
            brackets = np.append(brackets[:most], brackets[-most:])
        roots = [brentq(at, angles[k], angles[k + 1], xtol=angles[0] * ACCURATE) for k in brackets]
        return [S(angle)[channel, channel] for angle in roots]

    factors, phases = [], [np.inf]
    for channel in range(channels):
        ends = [S(angle)[channel, channel] for angle in (0.0, np.pi)]
        real = np.real(crossings(channel, np.imag) + ends)
        factors += [value / (value - 1) for value in real if value != 1]  # -1/L
        crossovers = crossings(channel, lambda value: value.real - 0.5)
        phases += [abs(np.angle(1 - 1 / value, deg=True)) for value in crossovers]
    # An integrator or an undamped mode gives a factor of zero, up to rounding.
    low = round(max((factor for factor in factors if 0 < factor < 1), default=0.0), 9)
    high = min((factor for factor in factors if factor > 1), default=np.inf)
    gain = low if low > 0 and low * high > 1 else high
    ratios = osborne_ratios(max_abs(values, 0))
    stability = 1 / peak_gain(lambda angle: S(angle) * ratios, angles, values * ratios)
    kind = Margins if channels == 1 else RescaledMargins
    return kind(float(gain), float(min(phases)), stability, (float(low), float(high)))


def frequency_response(model: DeltaModel[Array]) -> Callable[[float], Array]:
    """Return a function from the angle of z on the unit circle to the model's response.

    It solves in the Schur form, which is quick. That can lose slow modes beside a delay, so an LU
    factorization takes over where one step of refinement shows an error.
    """
    delta, B, C, D = balanced = model.scaled(balance_state_matrix(model.delta))
    if not len(delta):
        return lambda angle: D + 0j
    delta = delta + 0j
    triangle, vectors = schur(delta, output="complex")
    shifted, inverse = np.asfortranarray(-triangle), vectors.conj().T

    def solve(right: Array) -> Array:
        """Solve with the Schur form, at the angle that was set last."""
        return vectors @ solve_triangular(shifted, inverse @ right, check_finite=False)

    def response(angle: float) -> Array:
        """Return the response at z = exp(j angle)."""
        offset = np.expm1(1j * angle)
        np.fill_diagonal(shifted, offset - triangle.diagonal())
        x = solve(B)
        value = D + C @ x
        error = C @ solve(B - offset * x + delta @ x)
        if (np.abs(error.diagonal()) <= ACCURATE * np.abs(value.diagonal())).all():
            return value + error
        return response_at(balanced, offset)

    return response


def peak_gain(
    response: Callable[[float], Array], angles: Array, values: Array | None = None
) -> float:
    """Return the H∞ norm of a response, by refining the highest peaks of its values at some angles.

    The grid meets some peaks nearer to their top than others, so its highest need not be the one.
    """
    if values is None:
        values = np.array([response(angle) for angle in angles])
    norms = np.linalg.norm(values, 2, axis=(1, 2))
    beside = np.pad(norms, 1)
    is_peak = norms >= np.maximum(beside[:-2], beside[2:])
    peaks = np.flatnonzero(is_peak & (norms >= _RIVAL_SHARE * norms.max()))

    def top(peak: int) -> float:
        """Return the largest norm between the neighbours of a point."""
        low, high = angles[max(peak - 1, 0)], angles[min(peak + 1, len(angles) - 1)]
        refined = minimize_scalar(
            lambda share: -np.linalg.norm(response(low + share * (high - low)), 2), bounds=(0, 1)
        )
        return float(max(norms[peak], -refined.fun))

    return max(map(top, peaks[np.argsort(norms[peaks])[-_REFINED_PEAKS:]]))


class ModalResponse:
    """A model in the coordinates of its eigenvectors. Raises `LinAlgError` if they are singular.

    With delta V = V Λ, the response at s = z - 1 is D + c R b, where c = C V, b = V⁻¹ B, and
    R = (s - Λ)⁻¹ is diagonal. The computed V leaves a residual E = V⁻¹ (delta V - V Λ), which
    changes that by c R E R b to first order. Repeated poles, as of a delay, make E large.
    """

    def __init__(self, model: DeltaModel[Array]) -> None:
        delta, B, C, self._D = model
        self._poles, vectors = np.linalg.eig(delta)
        with np.errstate(all="ignore"):
            inverse = np.linalg.inv(vectors)
            b = inverse @ B
            self._b, self._c = b + inverse @ (B - vectors @ b), C @ vectors
            self._residual = np.abs(inverse @ (delta @ vectors - vectors * self._poles))
            self._pole_errors = self._residual.sum(axis=1)
            self._b_sizes, self._c_sizes = np.abs(self._b), np.abs(self._c)
            self._b_errors = np.abs(inverse @ (B - vectors @ self._b)) + EPSILON * self._b_sizes
            self._c_errors = EPSILON * np.abs(C) @ np.abs(vectors)

    def at(self, angles: Array) -> tuple[Array, Array]:
        """Return the responses at z = exp(j angles), and bounds on the errors of their entries."""
        if len(angles) > _ANGLES_AT_ONCE:
            halves = [self.at(half) for half in np.array_split(angles, 2)]
            values, bounds = map(np.concatenate, zip(*halves, strict=True))
            return values, bounds
        with np.errstate(all="ignore"):
            R = 1 / (np.expm1(1j * angles)[:, None, None] - self._poles)  # (angle, 1, mode)
            sizes = np.abs(R)
            left = self._c_sizes * sizes
            mixed = (left.reshape(-1, len(self._poles)) @ self._residual).reshape(left.shape)
            bounds = ((mixed + self._c_errors) * sizes) @ self._b_sizes + left @ self._b_errors
            is_first_order = (sizes * self._pole_errors).max(axis=(1, 2)) <= SENSITIVE
            bounds[~is_first_order] = np.inf
            return self._D + (self._c * R) @ self._b, bounds


def dense_margins(law: DeltaModel[Array], problem: Problem, ignores_modes: bool) -> Margins:
    """Return the margins from a state-space model of the loop."""
    tol = problem.model.tol
    require_real_system(problem, "margins()")
    if output_lookahead(problem):
        raise NotCausalError("margins() needs a causal plant, and this one reads future inputs.")
    # The plant's modes on the unit circle that the loop does not touch are no matter of margins.
    plant = _observable_on_circle(realization(problem).model, tol)
    plant = _observable_on_circle(plant.dual(), tol).dual()
    controller = DeltaModel(*map(Stochastic.of, law))
    try:
        copies = [
            sensitivity(*(DeltaModel(*(X.copies[k] for X in part)) for part in (plant, controller)))
            for k in range(len(plant.D.copies))
        ]
    except np.linalg.LinAlgError:  # the two direct paths leave u undetermined
        return UNSTABLE
    loop = DeltaModel(*(Stochastic(np.stack(matrices)) for matrices in zip(*copies, strict=True)))
    if ignores_modes:
        loop = _observable_on_circle(loop, tol)
    poles = state_matrix_poles(loop.delta, tol)
    poles.warn_if_stability_is_unclear()
    if len(poles.not_decaying()):
        return UNSTABLE
    return margins_of(DeltaModel(*(X.value for X in loop)), poles.offsets)


def _observable_on_circle(model: DeltaModel[Stochastic], tol: float) -> DeltaModel[Stochastic]:
    """Remove the unobservable modes on the unit circle."""
    return split_marginal(model.delta.mT, model.C.mT, tol)[0].restrict_dual(model)


def sparse_margins(law: DeltaModel[Array], problem: Problem, designed: Array) -> Margins:
    """Return the margins from sparse solves on the unit circle.

    `designed` holds z - 1 for the poles of the loop that the law was designed for. The plant's
    poles beyond its `_slowest_poles` are taken not to grow.
    """
    loop = _SparseLoop(law, problem)
    lowest = sweep_angles(designed)[0]
    for share in _SHRINKINGS:
        arc = share * lowest * np.exp(0.5j * np.pi * np.linspace(0, 1, _ARC_POINTS))
        on_arc = loop.return_difference(arc)
        on_controller = _log_characteristic(arc, loop.controller_poles)
        if _turns(_log_determinant(on_arc) + on_controller).sum() < np.pi / 4:
            break
    else:
        return UNSTABLE
    seeds = sweep_angles(loop.poles, share * lowest)
    angles, on_circle = loop.resolved(seeds)

    # det(I + L), cleared of the known poles, has the closed loop's poles as its zeros. Each one
    # outside the contour turns it back by π over the upper half.
    path = np.append(arc, _beside_circle(angles))
    logarithms = _log_determinant(np.concatenate([on_arc, on_circle]))
    outside = -round(_turns(logarithms + _log_characteristic(path, loop.poles)).sum() / np.pi)
    if outside > 0:
        return UNSTABLE
    if outside < 0:
        raise DescriptorError(
            "margins() cannot tell whether this loop is stable: the plant has growing poles far "
            "from z = 1. Use a truncated model."
        )

    @cache
    def S(angle: float) -> Array:
        """Return the sensitivity. At z = 1, where the plant may have a pole, it is extrapolated."""
        if angle == 0:
            return (4 * S(angles[0]).real - S(2 * angles[0]).real) / 3
        return np.linalg.inv(loop.return_difference(_beside_circle(np.array([angle])))[0])

    return margins_from_sweep(S, angles, np.linalg.inv(on_circle), _REFINED_CROSSINGS)


class _SparseLoop:
    """A controller on a sparse plant, as a function of s = log z. Poles are held as z - 1."""

    def __init__(self, controller: DeltaModel[Array], problem: Problem) -> None:
        self.controller, self.problem = controller, problem
        self.controller_poles = np.linalg.eigvals(controller.delta)
        self.poles = np.append(self.controller_poles, _slowest_poles(sparse_pencil(problem)))

    def return_difference(self, s: Array) -> Array:
        """Return I + L at the plant's inputs, with the points first."""
        P = np.moveaxis(transfer(self.problem, np.exp(s), False), -1, 0)
        K = np.array([response_at(self.controller, offset) for offset in np.expm1(s)])
        return np.eye(K.shape[1]) - K @ P

    def resolved(self, angles: Array) -> tuple[Array, Array]:
        """Halve the steps until det(I + L) is smooth. Return the angles, and I + L at them."""
        values = self.return_difference(_beside_circle(angles))
        while len(rough := self._rough_steps(angles, values)):
            if len(angles) > _MOST_POINTS:
                raise DescriptorError(
                    "margins() cannot resolve this loop: too many barely damped modes act in it. "
                    "Give the model damping, or use a truncated one."
                )
            middles = np.sqrt(angles[rough] * angles[rough + 1])
            angles = np.insert(angles, rough + 1, middles)
            values = np.insert(
                values, rough + 1, self.return_difference(_beside_circle(middles)), 0
            )
        return angles, values

    def _rough_steps(self, angles: Array, values: Array) -> Array:
        """Return the steps at which det(I + L) bends, or the closed loop's poles turn its phase."""
        logarithms, widths = _log_determinant(values), np.diff(np.log(angles))
        slopes = (np.diff(logarithms.real) + 1j * _turns(logarithms)) / widths
        bends = np.pad(np.abs(np.diff(slopes)), 1)
        turns = _turns(logarithms + _log_characteristic(_beside_circle(angles), self.poles))
        is_rough = np.maximum(bends[:-1], bends[1:]) * widths > _LARGEST_BEND
        is_rough |= np.abs(turns) > _LARGEST_TURN
        return np.flatnonzero(is_rough & (widths > ACCURATE / 10))


def _slowest_poles(pencil: SparsePencil) -> Array:
    """Return poles near z = 1, as z - 1: more of them for as long as the last are lightly damped.

    Beyond those, damping often crowds the poles together, where no iteration can part them.
    """
    found = None
    for count in _POLE_COUNTS:
        try:
            found = nearest_roots(pencil, count, 1.0, "pole").values - 1
        except DescriptorError:
            if found is None:
                raise
            break
        last = found[count // 2 :]
        if count > _POLE_COUNTS[0] and (1 - np.abs(1 + last) > _WELL_DAMPED * np.abs(last)).all():
            break
    assert found is not None
    # The search may have ended between the two poles of a pair.
    is_last = np.abs(found) > (1 - ACCURATE) * np.abs(found).max(initial=0)
    is_last &= np.abs(found.imag) > ACCURATE * np.abs(found)
    upper = found[is_last & (found.imag > 0)]
    return np.concatenate([found[~is_last], upper, upper.conj()])


def _beside_circle(angles: Array) -> Array:
    """Return s just outside the unit circle, which leaves undamped modes inside the contour."""
    return angles * (1j + ACCURATE / 10)


def _log_determinant(matrices: Array) -> Array:
    """Return the complex logarithm of each determinant."""
    signs, sizes = np.linalg.slogdet(matrices)
    return sizes + 1j * np.angle(signs)


def _log_characteristic(s: Array, poles: Array) -> Array:
    """Return the logarithm of the product of (z - pole) / z, for poles given as z - 1."""
    return (np.log(np.expm1(s)[:, None] - poles) - s[:, None]).sum(axis=1)


def _turns(logarithms: Array) -> Array:
    """Return the changes of phase between neighbours, each within ±π."""
    return np.diff(np.unwrap(logarithms.imag))
