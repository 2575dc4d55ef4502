"""The discrete algebraic Riccati equation, in delta-operator form.

`optimal_gain` first completes the square, which leaves a `RiccatiEquation` without a cross term.
One of the `METHODS` gives a first solution of that. Newton's method then refines it, proves it
stabilizing and measures its error.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import ordqz

from ..equations.law import DeltaModel
from ..errors import AccuracyWarning, DescriptorError, NotRegularizableError, warn
from ..linalg import thresholds
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import RankTester
from ..linalg.rates import balance_state_matrix
from ..linalg.scaling import balance_similarity, jacobi_scaling, reciprocal_power_of_two
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ACCURATE, EPSILON, PURE_ROUNDING, ROUNDING, SENSITIVE
from ..lti import controllability
from .naming import Naming
from .problem import factor_of

MOST_DOUBLINGS = 64  # a mode that needs more is on the unit circle, as far as rounding can tell
_MOST_NEWTON_STEPS = 60
_LEAST_PROGRESS = 1.5  # Newton's method stops after two steps that divide the error by less
_ALWAYS_DIAGNOSED = 100  # states; larger plants are examined only if both doublings fail


class Failures(NamedTuple):
    """What it means to the user if there is no solution. {} stands for the modes."""

    unstabilizable: str
    without_cost: str
    ill_conditioned: str
    error: type[DescriptorError] = DescriptorError  # for unstabilizable modes
    naming: Naming = Naming()


UNSTABILIZABLE = (
    "No feedback stabilizes this system: the inputs cannot move {}. Add an actuator that "
    "reaches it."
)
OR_UNWEIGHTED = " A mode on the unit circle may also be left out of the weights."
REGULATOR = Failures(
    UNSTABILIZABLE.format("the mode at {}") + OR_UNWEIGHTED,
    "Q is not definite enough: the cheapest input leaves a mode at {} on the unit circle, at no "
    "cost. Weight that motion too, or raise R.",
    "Either Q is not definite enough, or a mode is barely controllable. Give every unknown some "
    "weight.",
    NotRegularizableError,
)


class CompletedSquare(NamedTuple):
    """With z = law @ ξ + directions @ v, a step costs |remaining @ ξ|² + |v[costed]|²."""

    law: Stochastic
    remaining: Stochastic
    directions: Array
    costed: Array


class RiccatiEquation(NamedTuple):
    """X = CᵀC + Fᵀ X F - Fᵀ X B (diag(R) + Bᵀ X B)⁻¹ Bᵀ X F, with F = I + delta."""

    delta: Array
    B: Array
    C: Array
    R: Array  # ones, and zeros for the inputs that cost only through the state

    def transformed(self, basis: Array, inverse: Array) -> "RiccatiEquation":
        """Return the equation in the state inverse @ ξ."""
        delta = inverse @ self.delta @ basis
        return RiccatiEquation(delta, inverse @ self.B, self.C @ basis, self.R)


class BestLaw(NamedTuple):
    """The best law v = law @ ξ of one step. Any other v costs |weight @ (v - law @ ξ)|² more."""

    law: Array
    weight: Array
    sizes: Array  # of the terms of the cost, for each entry of ξ


def optimal_gain(model: DeltaModel[Stochastic], tol: float, failures: Failures) -> Stochastic:
    """Return the stabilizing K in z = K ξ that minimises Σ |C ξ + D z|²."""
    law, C, directions, costed = complete_square(model.C, model.D, tol)
    if not len(model.delta):
        return law
    delta = model.delta + model.B @ law
    B = model.B @ directions
    equation = RiccatiEquation(
        delta.value, B.cleaned_value(PURE_ROUNDING), C.cleaned_value(PURE_ROUNDING), 1.0 * costed
    )
    diagnosed_before = 0 if len(delta) <= _ALWAYS_DIAGNOSED else 2
    gain, least_error = np.zeros(B.mT.shape), np.inf
    for index, (coordinates, solver) in enumerate(METHODS.values()):
        if index == diagnosed_before and least_error > SENSITIVE:
            _require_solvable(delta, B, C, tol, failures)
        basis, inverse = coordinates(equation)
        transformed = equation.transformed(basis, inverse)
        found, error = _refine(transformed, *solver(transformed))
        if error < least_error:
            gain, least_error = found @ inverse, error
        if least_error <= thresholds.AMPLY_ACCURATE:
            break
    require_accurate_gains(least_error, failures)
    return law + directions @ (gain @ (delta + np.eye(len(delta))))


def require_accurate_gains(error: float, failures: Failures) -> None:
    """Raise if optimal gains have too large a relative error, and warn of a notable one."""
    if error > thresholds.WORST_GAIN_ERROR:
        raise DescriptorError(
            "The Riccati equation has no stabilizing solution in floating point. "
            + failures.ill_conditioned
        )
    if error > ACCURATE:
        warn(
            f"The gains are optimal to about {error:.1g} of their size only: the Riccati "
            "equation is ill conditioned. Weights of more even size would help.",
            AccuracyWarning,
        )


def complete_square(C: Stochastic, D: Stochastic, tol: float) -> CompletedSquare:
    """Minimise |C ξ + D z|² over z, for a D of any rank."""
    tester = RankTester.of_rounding(tol)
    found = eliminate_one(D.mT, tester)
    costed = found.independent
    on_decisions = D.cleaned_value(tester.tol)
    directions = np.diag(reciprocal_power_of_two(max_abs(on_decisions, 0)))
    directions[:, ~costed] = found.left_null_space().value.T
    for _ in range(2):  # the second pass restores the orthogonality that the first loses
        triangle = np.linalg.qr(on_decisions @ directions[:, costed]).R
        directions[:, costed] = directions[:, costed] @ np.linalg.inv(triangle)
    orthonormal = on_decisions @ directions[:, costed]
    avoidable = orthonormal.T @ C
    law = -(directions[:, costed] @ avoidable)
    return CompletedSquare(law, C - orthonormal @ avoidable, directions, costed)


def _require_solvable(
    delta: Stochastic, B: Stochastic, C: Stochastic, tol: float, failures: Failures
) -> None:
    """Raise unless (delta, B) is stabilizable and C observes every mode on the unit circle."""
    modes = controllability.unstabilizable_modes(delta, B, tol)
    if len(modes.poles):
        raise failures.error(failures.unstabilizable.format(failures.naming.uncontrollable(modes)))
    modes = controllability.split_marginal(delta.mT, C.mT, tol)[1]
    if len(modes.poles):
        raise DescriptorError(failures.without_cost.format(failures.naming.unobservable(modes)))


def _balanced(equation: RiccatiEquation) -> tuple[Array, Array]:
    """Return the scaling of the state that balances the Hamiltonian (Benner), and its inverse.

    delta alone says nothing on the scale of a state that no other state feels, such as a level.
    """
    scale = balance_state_matrix(equation.delta)
    sizes = np.abs(equation.delta) * scale / scale[:, None]
    np.fill_diagonal(sizes, 0)
    B = np.abs(equation.B) / scale[:, None]
    C = np.abs(equation.C) * scale
    hamiltonian = np.block([[sizes, B @ B.T], [C.T @ C, sizes.T]])
    state, costate = np.split(balance_similarity(hamiltonian), 2)
    scale = scale / reciprocal_power_of_two(np.sqrt(state / costate))
    return np.diag(scale), np.diag(1 / scale)


def _modal(equation: RiccatiEquation) -> tuple[Array, Array]:
    """Return a basis of modes, scaled in the same way, and its inverse."""
    modal = controllability.modal_form(equation.delta)
    scaling, back = _balanced(equation.transformed(modal.basis, modal.inverse))
    return modal.basis @ scaling, back @ modal.inverse


def _by_doubling(equation: RiccatiEquation) -> tuple[Array | None, Array]:
    """Solve by the doubling algorithm, which needs an invertible R."""
    delta, B, C, R = equation
    return (riccati_by_doubling(delta, B @ B.T, C.T @ C) if R.all() else None), R


def _by_larger_weights(equation: RiccatiEquation) -> tuple[Array | None, Array]:
    """Solve by doubling with definite Q and R. Newton's method descends from that gain."""
    delta, B, C, R = equation
    Q, costed = C.T @ C, R > 0
    rate = min(float(max_abs(np.linalg.eigvals(delta))), 1.0) or 1.0
    strengths = max_abs(B, 0) / rate
    level = 1 / max_abs(strengths[costed]) ** 2 if strengths[costed].any() else max_abs(Q)
    Q = Q + (level or 1.0) * np.eye(len(Q))
    R = np.where(costed | (strengths == 0), 1.0, max_abs(Q) * strengths**2)
    return riccati_by_doubling(delta, (B / R) @ B.T, Q), R


def _by_schur_vectors(equation: RiccatiEquation) -> tuple[Array | None, Array]:
    """Solve by the stable subspace of Van Dooren's extended pencil (1981), in z - 1."""
    delta, B, C, R = equation
    size, count = B.shape
    unit = np.eye(size)
    on_states = np.block([[delta, 0 * unit], [C.T @ C, delta.T], [0 * B.T, B.T]])
    on_changes = np.block([[unit, 0 * unit], [0 * unit, -unit - delta.T], [0 * B.T, -B.T]])
    on_inputs = np.vstack([B, 0 * B, np.diag(R)])
    eliminating = np.linalg.qr(on_inputs, "complete").Q[:, count:].T

    def is_stable(alpha: Array, beta: Array) -> Array:
        """Test |1 + alpha / beta| < 1, without cancellation."""
        return 2 * alpha.real * beta + np.abs(alpha) ** 2 < 0

    try:
        vectors = ordqz(eliminating @ on_states, eliminating @ on_changes, is_stable)[5]
        X = np.linalg.solve(vectors[:size, :size].T, vectors[size:, :size].T)
    except (ValueError, np.linalg.LinAlgError):  # the eigenvalues could not be told apart
        return None, R
    return _symmetric(X), R


# Each is a choice of coordinates, and a solver that gives X, or None, and the R that it holds for.
# In order. Each is used if those before it do not apply, or leave an error above AMPLY_ACCURATE.
METHODS = {
    # The fastest, and enough for nearly every plant.
    "doubling": (_balanced, _by_doubling),
    # For stiff structures, whose lightly damped modes crowd near z = -1.
    "modal doubling": (_modal, _by_doubling),
    # For a singular R, and for unstable modes that the cost does not see.
    "larger weights": (_balanced, _by_larger_weights),
    # For many unstable modes on one input. Doubling then overflows, and X is
    # singular to rounding except in modal coordinates.
    "modal Schur": (_modal, _by_schur_vectors),
}


def _gain(B: Array, X: Array, R: Array) -> Array:
    """Return -(diag(R) + Bᵀ X B)⁺ Bᵀ X, with the pseudo-inverse taken at a unit diagonal."""
    curvature = np.diag(R) + B.T @ X @ B
    scale = jacobi_scaling(curvature)[:, None]
    return -scale * np.linalg.lstsq(scale * curvature * scale.T, scale * (B.T @ X), ROUNDING)[0]


def _refine(equation: RiccatiEquation, X: Array | None, first_R: Array) -> tuple[Array, float]:
    """Apply Newton's method (Hewer, 1971). Return the gain on the next state, and its error.

    Each step finds the cost X of the present law, and then the best law for that cost. The size of
    the last step is the error, which is inf unless the law stabilizes.
    """
    delta, B, C, R = equation
    if X is None or not np.isfinite(X).all():
        return 0 * B.T, np.inf
    gain = _gain(B, X, first_R)
    F, Q = np.eye(len(delta)) + delta, C.T @ C
    best, least_error, error, stalled = gain, np.inf, np.inf, 0
    for _ in range(_MOST_NEWTON_STEPS):
        law = gain @ F
        closed = delta + B @ law
        cost = Q + (law.T * R) @ law
        if error < SENSITIVE:
            # Near the end, solve for the correction, whose own rounding is then negligible.
            drift = X @ closed
            change = lyapunov_by_doubling(closed, cost + drift + drift.T + closed.T @ drift)
            found = None if change is None else X + change
        else:
            found = lyapunov_by_doubling(closed, cost)
        if found is None:
            break
        X = found
        improved = _gain(B, X, R)
        weight, sizes = factor_of(np.diag(R) + B.T @ X @ B), np.sqrt(np.abs(np.diag(X)))
        error = relative_step([BestLaw(improved @ F, weight, sizes)], [law])
        stalled = stalled + 1 if least_error / _LEAST_PROGRESS <= error <= SENSITIVE else 0
        if error < least_error:
            best, least_error = improved if error < SENSITIVE else gain, error
        if error < thresholds.CANCELLED or stalled == 2:
            break
        gain = improved
    return best, least_error


def relative_step(found: list[BestLaw], laws: list[Array]) -> float:
    """Return the relative change of the laws, in the units that the cost sets."""
    change = whole = 0.0
    for (law, weight, sizes), before in zip(found, laws, strict=True):
        used = sizes > EPSILON * max_abs(sizes)
        change += np.sum(((weight @ (law - before))[:, used] / sizes[used]) ** 2)
        whole += np.sum(((weight @ law)[:, used] / sizes[used]) ** 2)
    return float(np.sqrt(change / (whole + EPSILON)))


def riccati_by_doubling(delta: Array, G: Array | None, Q: Array) -> Array | None:
    """Solve X = Q + Fᵀ X (I + G X)⁻¹ F for the stabilizing X, or return None.

    F is I + delta, G is B R⁻¹ Bᵀ, and None stands for G = 0. Each round covers twice as many steps
    as the last (Anderson, 1978). Products do not depend on how the state is scaled.
    """
    unit = np.eye(len(delta))
    X, delta = Q.copy(), delta.copy()
    G = None if G is None else G.copy()
    with np.errstate(all="ignore"):
        for _ in range(MOST_DOUBLINGS):
            for matrix in (delta, X) if G is None else (delta, X, G):
                matrix[np.abs(matrix) < thresholds.UNDERFLOWING * max_abs(matrix)] = 0
            F = unit + delta
            size = max_abs(F)
            if not np.isfinite(size + max_abs(X)):
                break
            if size < thresholds.SAFELY_NONZERO:
                return _symmetric(X)
            XF = X @ F
            delta = 2 * delta + delta @ delta
            if G is None:
                X = X + F.T @ XF
                continue
            try:
                W = np.linalg.solve(unit + G @ X, G)
            except np.linalg.LinAlgError:
                break
            FW = F @ W
            X = _symmetric(X + XF.T @ (F - W @ XF))
            G = _symmetric(G + FW @ F.T)
            delta = delta - FW @ XF
    return None


def lyapunov_by_doubling(delta: Array, Q: Array) -> Array | None:
    """Solve X = Q + Fᵀ X F by Smith's iteration, or return None unless F = I + delta is stable."""
    return riccati_by_doubling(delta, None, Q)


def _symmetric(matrix: Array) -> Array:
    """Return the symmetric part of a matrix."""
    return (matrix + matrix.T) / 2
