"""Pole placement on the controllable, nonzero poles.

Two methods are run, and the gain whose poles are the less sensitive is kept:

- Varga's Schur method (IEEE Trans. Automatic Control 26, 1981) places any poles, repeated ones too.
- The method of Tits and Yang (same journal, 41, 1996) needs several inputs, and uses that freedom
  to keep the eigenvectors apart.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import schur
from scipy.linalg.lapack import dtrexc
from scipy.optimize import linear_sum_assignment
from scipy.signal import place_poles

from ..arguments.values import as_numbers
from ..errors import AccuracyWarning, DescriptorError, counted, listing, warn
from ..linalg import thresholds
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, dense, max_abs
from ..linalg.rank import RankTester
from ..linalg.scaling import balance_similarity, reciprocal_power_of_two
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ACCURATE, REPEATED_POLES, ROUNDING, SENSITIVE
from ..lti.controllability import balanced, deflate_modes, split_controllable, state_matrix_poles
from ..lti.poles import all_poles
from ..lti.roots import Spectrum
from ..structure.problem import ReductionResult
from .plant import Stages, feedback_gains
from .problem import DesignProblem
from .state_feedback import StateFeedback, causal_feedback, real_reduction, reviewed

_GENERIC = -(0.5**0.5)  # a round gain would often put a pole at the origin, and change the count
_SWEEP_WORK = 8000  # sweeps × poles², for the method of Tits and Yang
_MOST_SWEEPS = 5  # all are run, since SciPy is given no tolerance
_NEWTON_STEPS = 2


def parse_poles(value: object) -> Array:
    """Return the real poles, and then each complex one followed by its conjugate."""
    poles = dense(as_numbers(value, "poles")).astype(complex)
    if poles.ndim > 1 and poles.size not in poles.shape:
        raise DescriptorError(f"poles has shape {poles.shape}; expected a list of numbers.")
    poles = poles.ravel()
    real = np.abs(poles.imag) <= 2 * thresholds.DATA_ROUNDING * np.abs(poles)
    upper, lower = poles[~real & (poles.imag > 0)], poles[~real & (poles.imag < 0)]
    gaps = np.abs(upper[:, None] - lower.conj())
    rows, columns = linear_sum_assignment(gaps)
    paired = gaps[rows, columns] <= thresholds.LEAKAGE * np.abs(upper[rows])
    unpaired = [*np.delete(upper, rows[paired]), *np.delete(lower, columns[paired])]
    if unpaired:
        raise DescriptorError(
            f"poles holds {listing(f'{pole:.6g}' for pole in unpaired)} without the complex "
            "conjugate. Real gains can only place conjugate pairs."
        )
    return np.concatenate([poles[real].real, np.column_stack([upper, upper.conj()]).ravel()])


def place(plant: DesignProblem, poles: ArrayLike) -> StateFeedback:
    """Move the controllable nonzero poles to `poles`."""
    plant.model.require_constant("place()")
    reduction = real_reduction(plant.problem, "place()")
    return reviewed(plant, reduction, partial(_placed, parse_poles(poles)))


def _placed(poles: Array, plant: DesignProblem, reduction: ReductionResult) -> StateFeedback:
    """Place the poles, and check that the loop has them and the uncontrollable ones."""
    stages = Stages(plant.model, reduction)
    stage, tol = stages.at(0), stages.tol
    open_delta, B = stage.dynamics
    # Close a regularizing loop first, so that the poles are those of a well-posed system.
    regularizing = _GENERIC * stage.regularizing_gain()
    law = stage.law_of(regularizing)
    delta, quotient = _without_delays(open_delta + B @ law, tol)
    if law.pattern().any():
        # Without that loop the poles are nearer to their targets. Use them if they are as many.
        natural = _without_delays(open_delta, tol)
        if len(natural[0]) == len(delta):
            delta, quotient = natural
            law = 0 * law
    B = quotient @ B
    part = split_controllable(delta, B, tol)
    fixed = state_matrix_poles(part.uncontrollable_delta, tol)
    if len(poles) != len(part.kept):
        message = (
            f"poles has {counted(len(poles), 'value')}; expected {len(part.kept)}, one for each "
            "controllable nonzero pole. Delays at the origin stay there."
        )
        if len(fixed):
            message += f" The inputs cannot move the mode at {listing(fixed.names())}."
        raise DescriptorError(message)
    if len(poles):
        law = law + _place(part.delta.value, B[part.kept], poles - 1, tol) @ quotient[part.kept]
    feedback = causal_feedback(plant, reduction, *feedback_gains(stages, stage, law, regularizing))
    _require_placed(all_poles(feedback.loop), np.concatenate([poles, fixed.values]))
    return feedback


def _without_delays(delta: Stochastic, tol: float) -> tuple[Stochastic, Stochastic]:
    """Return delta for a state η = quotient @ ξ that has no pole at z = 0, and the quotient."""
    delta, scale = balanced(delta)
    found = deflate_modes(delta, -1.0, RankTester.of_rounding(tol))
    return found.delta[: found.kept, : found.kept], found.to_new[: found.kept] / scale


def _place(delta: Array, inputs: Stochastic, targets: Array, tol: float) -> Array:
    """Return K with eig(delta + inputs K) = targets, for a controllable pair."""
    tester = RankTester.of_rounding(tol)
    # Balance the state, and take the time of the fastest pole as the unit.
    rate = float(max(max_abs(np.linalg.eigvals(delta)), max_abs(targets))) or 1.0
    scale = balance_similarity(np.abs(delta) + (max_abs(targets) or rate) * np.eye(len(delta)))
    A = delta * scale / scale[:, None] / rate
    B = inputs.cleaned_value(tester.tol) / scale[:, None]
    targets = targets / rate
    # Inputs that only load a constraint are left alone.
    rank = eliminate_one(inputs, tester).rank
    units = reciprocal_power_of_two(max_abs(B, 0))
    directions = units[:, None] * np.linalg.svd(B * units).Vh[:rank].T
    B = B @ directions
    with np.errstate(all="ignore"):  # the results are checked
        found = [schur_gain(A, B, targets), _tits_yang_gain(A, B, targets)]
    gains = [_refine(A, B, K, targets) for K in found if K is not None and np.isfinite(K).all()]
    if not gains:
        raise DescriptorError("These poles cannot be placed in floating point. Use lqr().")
    best = min(gains, key=lambda gain: _sensitivity(A, B, gain, targets))
    return directions @ best * rate / scale


def schur_gain(A: Array, B: Array, targets: Array) -> Array | None:
    """Return a real K with eig(A + B K) = targets, or None if rounding defeats Varga's method.

    Feedback on the last block of a Schur form changes the poles of that block alone. The block is
    then swapped to the top, and the next one follows. Slycot's sb01bd does the same, but warns
    whenever a gain is large, and a warning cannot be held back safely in threads.
    """
    size = len(A)
    T, Z = schur(A)
    gain = np.zeros(B.T.shape)
    reals = list(targets[targets.imag == 0].real)
    pairs = list(targets[targets.imag > 0])
    placed = 0
    while placed < size:
        width = 2 if size - placed > 1 and T[-1, -2] else 1
        if width == 1 and not reals:  # a complex pair takes the place of two real poles
            T, Z, failed = dtrexc(T, Z, _last_real_pole(T[:-1, :-1]) + 1, size - 1)
            if failed:
                return None
            width = 2
        last = np.s_[size - width :]
        drive = Z.T @ B
        step = _block_gain(T[last, last], drive[last], _take_nearest(T[last, last], reals, pairs))
        if not np.isfinite(step).all():
            return None
        gain += step @ Z[:, last].T
        T[:, last] += drive @ step
        block, rotation = schur(T[last, last])
        T[:, last] = T[:, last] @ rotation
        T[last, last] = block
        Z[:, last] = Z[:, last] @ rotation
        is_pair = width == 2 and block[1, 0] != 0
        for row in range(1 if is_pair else width):
            T, Z, failed = dtrexc(T, Z, size - width + row + 1, placed + row + 1)
            if failed:
                return None
        placed += width
    return gain


def _last_real_pole(T: Array) -> int:
    """Return the row of the last 1 × 1 block of a real Schur form."""
    row = len(T) - 1
    while row and T[row, row - 1]:
        row -= 2
    return row


def _take_nearest(block: Array, reals: list[float], pairs: list[complex]) -> Array:
    """Remove the targets nearest to a block's poles from the lists, and return them as a block."""
    pole = max(np.linalg.eigvals(block), key=np.imag)
    if len(block) == 2 and pairs:
        pair = pairs.pop(int(np.abs(np.array(pairs) - pole).argmin()))
        return np.array([[pair.real, pair.imag], [-pair.imag, pair.real]])
    return np.diag([reals.pop(int(np.abs(np.array(reals) - pole).argmin())) for _ in block])


def _block_gain(A: Array, B: Array, target: Array) -> Array:
    """Return a small K that gives A + B K the poles of the target. It has NaN if there is none."""
    left, values, right = np.linalg.svd(B, full_matrices=False)
    gains = [np.full(B.T.shape, np.nan)]
    if len(values) == len(A):
        gains.append((right.T / values) @ left.T @ (target - A))
    if len(A) == 2:  # Ackermann's formula, on the strongest combination of the inputs
        across = np.array([-left[1, 0], left[0, 0]])
        shifted = A - np.trace(target) / 2 * np.eye(2)
        discriminant = (target[0, 0] - target[1, 1]) ** 2 / 4 + target[0, 1] * target[1, 0]
        row = across @ (shifted @ shifted - discriminant * np.eye(2)) / (across @ A @ left[:, 0])
        gains.append(-np.outer(right[0], row) / values[0])
    return min(gains, key=lambda gain: np.nan_to_num(np.linalg.norm(gain), nan=np.inf))


def _tits_yang_gain(A: Array, B: Array, targets: Array) -> Array | None:
    """Return K from SciPy's robust placement, or None if that does not apply or is too slow."""
    sweeps = min(_SWEEP_WORK // len(targets) ** 2, _MOST_SWEEPS)
    if B.shape[1] == 1 or sweeps == 0:
        return None
    try:
        wanted = targets if targets.imag.any() else targets.real
        # With a tolerance, SciPy warns when the sweeps run out.
        return -place_poles(A, B, wanted, rtol=0, maxiter=sweeps).gain_matrix
    except ValueError:  # a pole is repeated more often than there are inputs
        return None


def _refine(A: Array, B: Array, gain: Array, targets: Array) -> Array:
    """Take Newton steps on the poles while they help, since slow poles come out less accurate."""
    best, least_error = gain, np.inf
    for _ in range(_NEWTON_STEPS + 1):
        values, vectors = np.linalg.eig(A + B @ gain)
        gaps, order = _match(targets, values)
        error = (gaps / _error_scales(targets)).max()
        if not error < least_error / 2:
            break
        best, least_error = gain, error
        vectors = vectors[:, order]
        if error <= thresholds.LEAKAGE or np.linalg.cond(vectors) * thresholds.SAFELY_NONZERO > 1:
            break
        # The derivative of each pole by each entry of the gain.
        slopes = np.einsum("ip,ni->ipn", np.linalg.solve(vectors, B), vectors).reshape(len(A), -1)
        sizes = np.linalg.norm(slopes, axis=1)
        step = np.linalg.lstsq(slopes / sizes[:, None], (targets - values[order]) / sizes)[0]
        gain = gain + step.real.reshape(gain.shape)
    return best


def _error_scales(offsets: Array) -> Array:
    """Return what each pole's error is measured against: its distance from 1, if it has one."""
    return np.where(offsets == 0, max_abs(offsets) or 1.0, np.abs(offsets))


def _sensitivity(A: Array, B: Array, gain: Array, targets: Array) -> float:
    """Return how far the poles are from their targets if the loop's entries change slightly."""
    closed = Stochastic.of(A + B @ gain, np.abs(A) + np.abs(B) @ np.abs(gain))
    found = np.linalg.eigvals(closed.at_level(thresholds.SAME_NUMBER).copies)
    return max(_match(targets, values)[0].max() for values in found)


def _match(wanted: Array, found: Array) -> tuple[Array, Array]:
    """Pair each wanted pole with one that was found. Return the distances and the indices."""
    gaps = np.abs(wanted[:, None] - found)
    rows, columns = linear_sum_assignment(gaps)
    return gaps[rows, columns], columns


def _require_placed(poles: Spectrum, wanted: Array) -> None:
    """Raise, or warn, unless the closed loop's poles are the wanted ones."""
    found = np.concatenate([poles.values, np.zeros(max(len(wanted) - len(poles), 0))])
    gaps, partners = _match(wanted, found)

    def complaint(scales: Array, allowed: float) -> str | None:
        """Describe the worst pole that is off by more than the allowed share of its scale."""
        # A k-fold pole splits by the k-th root of an error. Delays add to the multiplicity at 0.
        repeats = (np.abs(wanted[:, None] - wanted) <= REPEATED_POLES * scales[:, None]).sum(axis=1)
        repeats[np.abs(wanted) <= REPEATED_POLES] += len(found) - len(wanted)
        errors = np.maximum(gaps - ROUNDING, 0) / scales
        excess = errors - np.maximum(thresholds.SAME_NUMBER ** (1 / repeats), allowed)
        if not (excess > 0).any():
            return None
        worst = int(excess.argmax())
        return (
            f"The pole meant for {wanted[worst]:.9g} came out at {found[partners[worst]]:.9g}, "
            f"off by {errors[worst]:.1g}: this placement is too sensitive for floating point. "
            "Move the poles less, or use lqr()."
        )

    own = np.maximum(_error_scales(wanted - 1), ROUNDING / ACCURATE)
    if message := complaint(np.full(len(own), own.max(initial=0)), SENSITIVE):
        raise DescriptorError(message)
    # A slow pole that is off only by its own measure still leaves a useful loop.
    if message := complaint(own, ACCURATE):
        warn(message, AccuracyWarning)
