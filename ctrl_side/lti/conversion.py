"""State-space matrices and polynomials for python-control, each checked against the equations."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from ..equations.law import DeltaModel
from ..errors import AccuracyWarning, DescriptorError, NotCausalError, counted, warn
from ..linalg.graphs import upper_triangular_order
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import RankTester
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ACCURATE, PEAK_BETWEEN_CHECKS, ROUNDING, SENSITIVE, STOP_BAND
from ..structure.problem import Problem
from .controllability import balance_state_space, deflate_modes, minimal_realization
from .poles import all_poles, system_matrix
from .realization import output_lookahead, realization, require_real_system, square_equations
from .roots import Spectrum, finite_roots
from .transfer import limit_at, response_at

_CHECKED_MODES = 8  # from the slowest to the fastest
_LEAST_DAMPING = 0.02  # a sharper resonance is checked as if it had this damping ratio
_BESIDE = 0.1  # of its distance from 1: how near to a mode a conversion is checked


@dataclass(frozen=True)
class Export:
    """The matrices (A, B, C, D) of a `control.StateSpace`, and how they relate to a realization."""

    matrices: tuple[Array, Array, Array, Array]
    from_full: Array  # the state, from that of the realization
    lost: Array  # the part of the realization's state that shows in y but was removed
    error: float  # the relative error of the frequency response


def state_space(problem: Problem, purpose: str, minimal: bool) -> Export:
    """Return the state-space form of a causal discrete-time system. Warn if it is inaccurate."""
    require_real_system(problem, purpose)
    model = realization(problem).model
    if lookahead := output_lookahead(problem):
        raise NotCausalError(
            f"{purpose} needs a causal system, and this one looks {counted(lookahead, 'step')} "
            f"ahead (lookahead {lookahead}). Use simulate() or to_tf(), or first close the loop "
            "with lqr()."
        )
    export = problem.cached(
        ("state space", minimal), lambda: export_state_space(problem, model, minimal)
    )
    warn_if_export_is_inaccurate(export, purpose, minimal)
    return export


def warn_if_export_is_inaccurate(export: Export, purpose: str, minimal: bool) -> None:
    """Warn if the exported model failed its check."""
    if export.error > ACCURATE:
        advice = "Leave out minimal=True" if minimal else "Use the system itself where you can"
        warn(
            f"The state-space model from {purpose} differs from the system's own response by "
            f"{export.error:.1g} of its size. {advice}.",
            AccuracyWarning,
        )


def export_state_space(problem: Problem, model: DeltaModel[Stochastic], minimal: bool) -> Export:
    """Turn a realization of the system into balanced plain matrices, and measure their error.

    In continuous time, `model.delta` is the state matrix itself.
    """
    from_full = np.eye(len(model.delta))
    lost = from_full[:0]
    if minimal:
        model, from_full, lost = minimal_realization(model, problem.model.data_tol)
    if not _poles(problem).offsets.all():  # make the integrators exact
        new = deflate_modes(model.delta, 0.0, RankTester.of_rounding(problem.model.tol))
        model = DeltaModel(new.delta, new.to_new @ model.B, model.C @ new.from_new, model.D)
        from_full = new.to_new.value @ from_full
    delta, B, C, D = (X.cleaned_value(ROUNDING) for X in model)
    # python-control evaluates on the Hessenberg form, which in any other order mixes the sections.
    order = upper_triangular_order(delta != 0)
    delta, B, C = delta[np.ix_(order, order)], B[order], C[:, order]
    scale = balance_state_space(delta, B, C)
    delta, B, C, D = DeltaModel(delta, B, C, D).scaled(scale)
    shift = np.eye(len(scale)) * (0 if problem.model.continuous else 1)
    A = shift + delta
    exported = DeltaModel(A - shift, B, C, D)  # without the digits that A has lost
    response = partial(response_at, exported, extended=True)
    error = Samples(problem).error_of(response) if B.shape[1] else 0.0
    return Export((A, B, C, D), from_full[order] / scale[:, None], lost, error)


def polynomials(problem: Problem) -> tuple[list[list[Array]], list[list[Array]]]:
    """Return numerators and denominators in lowest terms, by output and input."""
    require_real_system(problem, "to_tf()")
    samples = Samples(problem, thorough=True)
    _, outputs, inputs = samples.values.shape
    entries = [[_fraction(problem, samples, i, j) for j in range(inputs)] for i in range(outputs)]

    def response(polyval: Callable, offset: complex) -> Array:
        """Evaluate all the fractions at z = centre + offset."""
        z = samples.centre + offset
        return np.array([[polyval(n, z) / polyval(d, z) for n, d in row] for row in entries])

    # Rounding in Horner's scheme is what users meet, but it can also hide that of the coefficients.
    rounded = samples.error_of(partial(response, np.polyval))
    error = max(rounded, samples.error_of(partial(response, _exact_polyval)))
    roots = np.concatenate([np.roots(d) for row in entries for _, d in row])
    if problem.model.continuous:
        unstable = _all_decay(samples.poles.values) and not _all_decay(roots)
    else:
        unstable = not len(samples.poles.not_decaying()) and float(max_abs(roots)) > 1 + ROUNDING
    if PEAK_BETWEEN_CHECKS * error > ACCURATE or unstable:
        warn(
            f"The polynomials from to_tf() differ from the system's own response by {error:.1g} of "
            f"its size{', and are unstable' if unstable else ''}. Coefficients cannot hold many "
            "poles close together. Use to_ss(), or evaluate the system itself.",
            AccuracyWarning,
        )
    return [[n for n, _ in row] for row in entries], [[d for _, d in row] for row in entries]


def _poles(problem: Problem) -> Spectrum:
    """Return the poles, with their offsets taken from z = 1 or from s = 0."""
    poles = all_poles(problem)
    return poles.about_origin() if problem.model.continuous else poles


class Samples:
    """The system's own response near some of its modes, against which a conversion is checked.

    `values` has the shape (point, output, input), and `offsets` holds z - centre for each point.
    Polynomials lose a stop band first, so a `thorough` check judges each value by its own size.
    """

    def __init__(self, problem: Problem, thorough: bool = False) -> None:
        continuous, tol = problem.model.continuous, problem.model.tol
        self.thorough = thorough
        self.centre = 0 if continuous else 1
        self.poles = _poles(problem)
        every = self.poles.offsets
        modes = np.unique(every[(every != 0) & (every.imag >= 0)])
        modes = modes[np.argsort(np.abs(modes))] if len(modes) else np.array([0.5j])
        chosen = np.unique(np.geomspace(1, len(modes), _CHECKED_MODES).round().astype(int)) - 1
        slowest = abs(modes[0])
        offsets = modes[chosen] + _BESIDE * np.abs(modes[chosen]) * np.exp(0.4j)
        if thorough:
            offsets = np.concatenate([offsets, [slowest * 0.3j], _peaks(modes[chosen], continuous)])
        if not continuous:  # near the origin a chain of delays would drown everything else
            offsets[np.abs(1 + offsets) < 0.5] = np.exp(2j) - 1
        if every.all():  # there is a static gain
            offsets = np.append(offsets, 0)

        points = np.unique(self.centre + offsets)
        limits = [limit_at(square_equations(problem), complex(point), tol) for point in points]
        regular = np.array([not is_pole for _, _, is_pole in limits])
        values = Stochastic.stack([value for value, _, _ in limits])[regular]
        self.offsets = points[regular] - self.centre
        self.values = values.value
        # A model in powers of z holds z - 1 to rounding only.
        self.unavoidable = np.abs(self.values) * self.centre * ROUNDING / (_BESIDE * slowest)
        self.bounds = RankTester.of_rounding(tol).error_bounds(values) + self.unavoidable

    def error_of(self, response: Callable[[complex], Array]) -> float:
        """Return the largest relative error of a function of z - centre."""
        with np.errstate(all="ignore"):
            try:
                found = np.reshape([response(t) for t in self.offsets], self.values.shape)
            except (np.linalg.LinAlgError, OverflowError, DescriptorError):
                return np.inf
            moduli = np.abs(self.values)
            known = moduli > self.bounds
            sizes = np.maximum(moduli, STOP_BAND * max_abs(moduli, 0))
            sizes = np.where(known & self.thorough, moduli, sizes)
            allowed = np.where(known, np.minimum(self.unavoidable, SENSITIVE * sizes), self.bounds)
            errors = ((np.abs(found - self.values) - allowed) / sizes)[:, known.any(axis=0)]
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(initial=0.0))


def _peaks(modes: Array, continuous: bool) -> Array:
    """Return the offsets of the resonance peaks, where an error in a pole shows most."""
    modes = modes[np.abs(modes.imag) > np.abs(modes.real)]
    outward = np.ones(len(modes)) if continuous else np.exp(1j * np.angle(1 + modes))
    depths = -modes.real if continuous else 1 - np.abs(1 + modes)
    is_sharp = np.abs(depths) < _BESIDE * np.abs(modes)
    return (modes + outward * np.maximum(depths, _LEAST_DAMPING * np.abs(modes)))[is_sharp]


def _fraction(problem: Problem, samples: Samples, output: int, input: int) -> tuple[Array, Array]:
    """Return one entry's numerator and denominator, from its zeros, its poles and one sample."""
    values, bounds = samples.values[:, output, input], samples.bounds[:, output, input]
    known = np.abs(values) > bounds
    if not known.any():
        return np.zeros(1), np.ones(1)
    matrix = system_matrix(problem, np.array([output]), np.array([input]))
    poles, zeros = samples.poles, finite_roots(matrix, problem.model.tol)
    if poles.continuous:
        zeros = zeros.about_origin()
    cancelled_poles, cancelled_zeros = poles.common(zeros)
    poles = poles[np.delete(np.arange(len(poles)), cancelled_poles)]
    zeros = zeros[np.delete(np.arange(len(zeros)), cancelled_zeros)]
    best = int(np.argmax(np.abs(values) / (bounds + np.finfo(float).tiny) * known))
    # In logarithms, since the products may overflow.
    below, above = (np.log(samples.offsets[best] - X.offsets).sum() for X in (poles, zeros))
    gain = (values[best] * np.exp(below - above)).real
    numerator, denominator = (np.atleast_1d(np.poly(X.values)).real for X in (zeros, poles))
    return gain * numerator, denominator


def _all_decay(poles: Array) -> bool:
    """Test whether continuous-time poles are all clearly in the left half-plane."""
    return bool((poles.real < -ACCURATE * np.abs(poles)).all())


def _exact_polyval(coefficients: Array, point: complex) -> complex:
    """Evaluate a real polynomial in rational arithmetic, and round the result once."""
    if not np.isfinite(coefficients).all():
        return np.complex128(np.nan)
    x, y = Fraction(point.real), Fraction(point.imag)
    real = imaginary = Fraction()
    for coefficient in coefficients:
        real, imaginary = real * x - imaginary * y + Fraction(coefficient), real * y + imaginary * x
    return np.complex128(complex(real, imaginary))
