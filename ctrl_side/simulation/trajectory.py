"""The inputs that make chosen outputs follow a reference: a stable inverse, by least squares.

The plant starts at rest, and the inputs minimise Σ |y - r|² + ρ² |u(n) - u(n-1)|² over the whole
record. That is linear-quadratic tracking with full preview (Anderson and Moore, Optimal Control,
1990, chapter 4). The weight ρ is as small as rounding allows, unless a zero near the unit circle
would make the inputs ring.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, schur
from scipy.linalg.lapack import dgeqrf

from ..equations.law import DeltaModel
from ..equations.model import subsystem, with_held_forcing, with_loads_and_unknowns
from ..errors import (
    AccuracyWarning,
    DescriptorError,
    NoSolutionError,
    NotCausalError,
    collected_warnings,
    counted,
    listing,
    warn,
)
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, cut_or_hold, max_abs
from ..linalg.thresholds import (
    ACCURATE,
    CANCELLED,
    DEFAULT_TOL,
    FOLLOWED,
    LEAST_INVERTED_GAIN,
    ROUNDING,
    SAFELY_NONZERO,
)
from ..lti.controllability import balance_state_space, split_controllable
from ..lti.poles import invariant_zeros
from ..lti.realization import Realization, output_lookahead, realization, require_real_system
from ..structure.problem import Problem
from . import run
from .request import Request

_NOTCH = 0.25  # the half width of the notch round a zero that would ring, over its frequency
# A zero would ring if the gain at its frequency is below this share of that at the notch's edge.
_RINGS_AT_NYQUIST = 0.5  # which takes in the zeros from about -0.55 to -1.8
_RINGS_BELOW_NYQUIST = 0.015  # which takes in antiresonances with less than about 0.5% of damping

_GENTLE_START = 10  # the bandwidth with which the inputs begin to act ahead, over the move's pace
_CATCHING_UP = (10, 3)  # the bandwidths that are tried to catch up with a load, over its pace
_KICK = 2  # the factor by which a gentle start must lower the inputs, to be worth its error
_SETTLING = 10  # time constants, for which the reference is continued past the record
_SHORTEST_CONTINUATION = 100  # samples
_SPARE_INPUT_RATE = 0.03  # the most, per sample, at which spare inputs return to their rest
_SWEEPS = 20  # of Sinkhorn's scaling


class _Task(NamedTuple):
    """A plant, and signals (entry, trace, sample) for it.

    The state's increment is delta ξ + B u + drive, and C ξ + D u should be the target.
    """

    plant: DeltaModel[Array]
    target: Array
    drive: Array


def planned_move(
    problem: Problem, request: Request, tracked: list[int], labels: list[str]
) -> tuple[run.Trajectory, Array]:
    """Return the run whose `tracked` outputs follow `request.inputs`. `labels` name those outputs.

    Also returns x for one sample more, which gains on x(n+1) read.
    """
    model, samples, p = problem.model, request.samples, problem.model.shape[2]
    require_real_system(problem, "trajectory()")
    channel = Problem(subsystem(model.without_forcing(), tracked, list(range(p))), problem.labels)
    if lookahead := output_lookahead(channel):
        raise NotCausalError(
            f"trajectory() needs causal outputs, and these look {counted(lookahead, 'step')} ahead."
        )
    directions, loads = _known_loads(problem, request)
    realized = realization(Problem(with_loads_and_unknowns(channel.model, directions), {}))
    reference = cut_or_hold(request.inputs, samples, 2)
    with collected_warnings():  # rough values will do
        zeros = invariant_zeros(channel).values
    x, u, sizes = _inverse(realized, reference, loads, zeros, model.data_tol)

    # The recorder finds the outputs, and checks the run, in the plant's own equations.
    applied = replace(request, inputs=u, endless=True)
    forcing = run.checked_forcing(problem, applied, run.readouts_of(model, applied, None))
    recorder = run.Recorder(problem, forcing, None)
    recorder.record(0, x[..., : forcing.samples])
    move = recorder.finish()
    _warn_if_missed(move.outputs[tracked] - reference, sizes, request.time, labels, p)
    return move, x[..., : samples + 1]


def _known_loads(problem: Problem, request: Request) -> tuple[Array, Array]:
    """Return E and g, as (entry, 1, sample), with f(n) = E g(n+s), so that g acts as an input."""
    model, first = problem.model, request.first
    count = request.samples + 2
    held = with_held_forcing(model, range(first, first + count)).f
    f = np.zeros((model.shape[0], 1)) if held is None else held.window(first, count)
    loaded = np.flatnonzero(f.any(axis=1))
    loads = np.pad(cut_or_hold(f[loaded], count, 1), ((0, 0), (model.shift, 0)), "edge")
    return np.eye(len(f))[:, loaded], loads[:, None]


def _inverse(
    realized: Realization, reference: Array, loads: Array, zeros: Array, tol: float
) -> tuple[Array, Array, Array]:
    """Return x and u, a little past the record, and the size of the move in each tracked output.

    The realization is from (u, loads) to (tracked outputs, x).
    """
    m, traces, samples = reference.shape
    p = realized.model.B.shape[1] - len(loads)
    # Modes that nothing excites stay at rest. If they are unstable, they must not meet rounding.
    with collected_warnings():  # a doubtful mode is kept, and the move is checked afterwards
        excited = split_controllable(realized.model.delta, realized.model.B, tol)
    whole = DeltaModel(*(X.cleaned_value(ROUNDING) for X in excited.restrict(realized.model)))
    pace = _pace(reference)
    to_outputs, to_inputs = _units(whole.select(slice(m), slice(p)), pace)
    B, C = whole.B[:, :p] * to_inputs, whole.C[:m] / to_outputs[:, None]
    if len(B):
        whole = whole.scaled(balance_state_space(whole.delta, B, C))
    delta, B, C, D = whole.select(slice(m), slice(p))
    rows = to_outputs[:, None]
    plant = DeltaModel(delta, B * to_inputs, C / rows, D * to_inputs / rows)

    length = samples + _continuation(len(realized.model.B), zeros, pace, samples)
    require_memory(
        8.0 * length * (len(delta) + p) * (p + 4 * traces),
        f"A move of {samples} samples for a plant of order {len(delta)}",
        "Plan it in parts, or truncate the model.",
    )
    loads = _continued(loads, length)
    passed = _passed_on(realized, slice(m), slice(p, None), loads)
    target = (_continued(reference, length) - passed) / rows[..., None]
    task = _Task(plant, target, np.tensordot(whole.B[:, p:], loads, 1))

    # Deviations from the rest keep their digits, however far from zero the move starts.
    state, drift, held = _rest(task, whole.C[m:])
    at_rest = plant.C @ state + plant.D @ held
    moving = _Task(plant, target - at_rest[..., None], task.drive - task.drive[..., :1])
    weights = _weights(moving, zeros, pace, samples)
    states, u = _least_squares(moving, weights, pace)
    fastest = max(pace, _pace(loads[..., :samples]))
    if np.diff(loads[..., : min(int(1 / fastest) + 2, samples)]).any():
        loaded = _Task(plant, (passed[..., :1] - passed) / rows[..., None], moving.drive)
        to_states, to_u = _softer_start(loaded, weights, pace, fastest, u[..., :samples])
        states, u = states + to_states, u + to_u
    work = np.maximum(np.abs(held), np.abs(u[..., :samples]).mean(axis=2))
    count = samples + 2 + len(realized.polynomial)
    states = states[..., :count] + state[..., None] + drift[..., None] * np.arange(count)
    u = (u[..., :count] + held[..., None]) * to_inputs[:, None, None]

    x = np.tensordot(whole.C[m:], states, 1) + _passed_on(realized, slice(m, None), slice(p), u)
    x += _passed_on(realized, slice(m, None), slice(p, None), loads[..., :count])
    sizes = np.ptp(reference, axis=2)
    others = max_abs(np.maximum(max_abs(target[..., :samples], 2), max_abs(work, 0)), 0)
    return x, u, np.where(sizes > 0, sizes, rows * others)


def _passed_on(realized: Realization, outputs: slice, inputs: slice, signal: Array) -> Array:
    """Return what some inputs add to some outputs directly, and through their future values."""
    total = 0.0
    for coefficient in realized.polynomial:
        total += np.tensordot(coefficient.cleaned_value(ROUNDING)[outputs, inputs], signal, 1)
        signal = cut_or_hold(signal[..., 1:], signal.shape[2], 2) - realized.centre * signal
    return np.asarray(total)


# The weights


def _pace(reference: Array) -> float:
    """Return the typical frequency of a reference in radians per sample, as for a sinusoid."""
    steepest, sizes = max_abs(np.diff(reference), 2), np.ptp(reference, axis=2)
    paces = 2 * steepest[sizes > 0] / sizes[sizes > 0]
    return float(min(paces.max(initial=1 / reference.shape[2]), 1.0))


def _response(plant: DeltaModel[Array], frequency: float) -> Array:
    """Return the frequency response, just outside the unit circle so that no pole is hit."""
    offset = np.expm1(frequency * (1j + SAFELY_NONZERO))
    return plant.C @ np.linalg.solve(offset * np.eye(len(plant.B)) - plant.delta, plant.B) + plant.D


def _units(plant: DeltaModel[Array], pace: float) -> tuple[Array, Array]:
    """Return units of the outputs and of the inputs in which the gains at `pace` are near one."""
    # The median is not misled by a resonance or an antiresonance at one of the frequencies.
    gains = np.median([np.abs(_response(plant, pace * k)) for k in (0.6, 1, 1.5)], axis=0)
    if not gains.any():
        raise DescriptorError("No input moves the outputs that are to follow the reference.")
    # A fit of the logarithms starts Sinkhorn's scaling from the same place in any units.
    m, p = gains.shape
    i, j = np.nonzero(gains)
    logarithms = np.linalg.lstsq(np.hstack([np.eye(m)[i], -np.eye(p)[j]]), np.log(gains[i, j]))[0]
    outputs, inputs = np.split(np.exp(logarithms), [m])
    for _ in range(_SWEEPS):
        inputs = np.divide(1, (1 / outputs) @ gains, out=inputs, where=gains.any(axis=0))
        outputs = np.where(gains.any(axis=1), gains @ inputs, outputs)
    return outputs, inputs


def _least_weight(plant: DeltaModel[Array], zeros: Array, pace: float) -> float:
    """Return ρ: the least weight on the change of u that keeps ringing and rounding out of it.

    Where ρ |z - 1| is above the plant's gain, the reference is not followed. So a weight that
    matches the gain beside a zero cuts a notch of that width round it.
    """
    angles = np.angle(zeros)
    is_near = np.abs(np.abs(zeros) - 1) < _NOTCH * angles
    notches = [(np.pi, _RINGS_AT_NYQUIST)] + [(a, _RINGS_BELOW_NYQUIST) for a in angles[is_near]]
    weight = LEAST_INVERTED_GAIN / pace
    for angle, share in notches:
        edge = (1 - _NOTCH) * angle
        at, beside = np.linalg.svdvals(_response(plant, angle)), _gains_near(plant, edge)
        gain = beside.max(where=at < share * beside, initial=0.0)
        weight = max(weight, gain / (2 * np.sin(edge / 2)))
    return weight


def _gains_near(plant: DeltaModel[Array], frequency: float) -> Array:
    """Return the singular values near a frequency, by a median that no resonance misleads."""
    responses = [_response(plant, frequency * k) for k in (0.9, 1, 1.1)]
    return np.median(np.linalg.svdvals(responses), axis=0)


def _weights(task: _Task, zeros: Array, pace: float, samples: int) -> Array:
    """Return the weight on the change of u at each step. It is higher near the two ends."""
    length = task.target.shape[2]
    least = _least_weight(task.plant, zeros, pace)
    weights = np.full(length, least)
    # A slow zero outside the circle asks for inputs from the infinite past. While the reference
    # waits, they make up for that gently, and not by a kick at the first sample.
    bandwidth = min(_GENTLE_START * pace, 1.0)
    outside = zeros[np.abs(zeros) > 1 + ACCURATE]
    if (np.abs(outside - 1) < bandwidth).any():
        moves = (task.target != task.target[..., :1]).any(axis=(0, 1)) | task.drive.any(axis=(0, 1))
        falling = min(int(moves.argmax()) // 2, int(1 / pace))
        gentle = _gains_near(task.plant, bandwidth)[-1] / bandwidth
        weights[:falling] = np.geomspace(max(gentle, least), least, falling)
    # Past the record the weight rises until running away with such a zero does not pay. It rises
    # no further, or the move would swing a slow antiresonance to prepare for what comes then.
    rising = (length - samples) * 2 // 3
    last = np.abs(outside).min(initial=np.inf) ** (samples - length) / pace
    weights[-rising:] = np.geomspace(least, max(least, last), rising)
    return weights


# The two ends of the record


def _softer_start(
    loaded: _Task, weights: Array, pace: float, fastest: float, u: Array
) -> list[Array]:
    """Return what to add to the state and the input, so that a varying load takes no first kick.

    A plant at rest is not ready for such a load if it must pass a delay or a spring to meet it.
    `loaded` is the task of holding still under the load alone. `fastest` is the pace of the load
    or of the reference, whichever is higher. A kick stays if the move `u` needs as much later.
    """
    sharp = best = _least_squares(loaded, weights, pace)
    for factor in _CATCHING_UP:
        bandwidth = min(factor * fastest, 1.0)
        span = min(int(_SETTLING / bandwidth), len(weights) // 4)
        gentle = max(_gains_near(loaded.plant, bandwidth)[-1] / bandwidth, weights.min())
        raised = np.zeros(len(weights))
        raised[:span], raised[span : 2 * span] = gentle, np.geomspace(gentle, weights.min(), span)
        soft = _least_squares(loaded, np.maximum(weights, raised), pace)
        needed = max(max_abs(soft[1][..., : 2 * span]), max_abs(u[..., span:]))
        if _KICK * needed < max_abs(best[1][..., :span]):
            best = soft
    return [after - before for after, before in zip(best, sharp, strict=True)]


def _rest(task: _Task, to_unknowns: Array) -> tuple[Array, Array, Array]:
    """Return the state, its increment and the least inputs that hold the first target.

    The increment is zero, unless the target is a speed that takes a steady motion. Of the unknowns
    that this leaves free, the first start at zero: unlike a least norm, that holds in any units.
    """
    delta, B, C, D = task.plant
    (n, p), m = B.shape, len(C)
    drive, target = task.drive[..., 0], task.target[..., 0]
    if not (drive.any() or target.any()):
        return np.zeros((n, target.shape[1])), np.zeros((n, 1)), np.zeros((p, target.shape[1]))
    still = np.vstack([delta, C])
    unseen = null_space(still / _nonzero(max_abs(still, 1))[:, None], DEFAULT_TOL)
    rate = max_abs(delta) or 1.0
    unseen *= rate
    best = None
    for drifts in (unseen[:, :0], unseen):
        dynamics = np.hstack([B, delta, -drifts])
        reading = np.hstack([D, C, np.zeros((m, drifts.shape[1]))])
        rows = _nonzero(max_abs(dynamics, 1))[:, None]
        dynamics, right = dynamics / rows, -drive / rows
        found = np.linalg.lstsq(dynamics, right, DEFAULT_TOL)[0] + np.zeros(target.shape[1])
        if max_abs(dynamics @ found - right) > ACCURATE * max_abs(right):
            continue
        # Each aim is met as well as it can be in the directions that those before it leave free.
        free = null_space(dynamics, DEFAULT_TOL)
        unit = np.eye(len(found))
        aims = [(X, y, DEFAULT_TOL * max_abs(X)) for X, y in ((reading, target), (unit[:p], 0.0))]
        for part in (unit[p : p + n], drifts @ unit[p + n :] / rate):
            aims += [(row[None] @ part, 0.0, ACCURATE * max_abs(row)) for row in to_unknowns]
        for aim, wanted, noise in [*aims, (unit, 0.0, DEFAULT_TOL)]:
            U, gains, Vt = np.linalg.svd(aim @ free)
            rank = np.count_nonzero(gains > noise)
            step = (Vt[:rank].T / gains[:rank]) @ U[:, :rank].T @ (wanted - aim @ found)
            found, free = found + free @ step, free @ Vt[rank:].T
        # Refining takes the rounding of large entries out of small ones, such as a slow drift.
        found = found + np.linalg.lstsq(dynamics, right - dynamics @ found, DEFAULT_TOL)[0]
        miss = np.linalg.norm(reading @ found - target)
        if best is None or miss < (1 - ACCURATE) * best[0] - CANCELLED * np.linalg.norm(target):
            best = miss, found[p : p + n], drifts @ found[p + n :], found[:p]
    if best is None:
        raise NoSolutionError("A move starts at rest, and no input holds this plant against f.")
    return best[1:]


def _nonzero(sizes: Array) -> Array:
    """Return sizes to divide by, with ones in place of zeros."""
    return np.where(sizes > 0, sizes, 1.0)


def _continuation(order: int, zeros: Array, pace: float, samples: int) -> int:
    """Return the number of samples past the record that keeps the end from disturbing it."""
    angles = np.abs(np.angle(zeros))
    rates = np.maximum(np.abs(np.abs(zeros) - 1), _NOTCH * angles / 2)
    slowest = max(rates.min(initial=_SETTLING * pace), 1 / samples)
    return _SHORTEST_CONTINUATION + 2 * order + min(int(_SETTLING / slowest), 2 * samples)


def _continued(signal: Array, length: int) -> Array:
    """Continue a signal at its last acceleration, so that the end of the record is no kink."""
    last = np.pad(signal[..., -3:], ((0, 0), (0, 0), (max(3 - signal.shape[2], 0), 0)), "edge")
    steps = np.arange(1, length - signal.shape[2] + 1)
    rise = np.diff(last)[..., 1:] * steps + np.diff(last, 2) * steps * (steps + 1) / 2
    return np.concatenate([signal, last[..., 2:] + rise], axis=2)


# The fit


def _least_squares(task: _Task, weights: Array, pace: float) -> tuple[Array, Array]:
    """Return the state and the input of least cost, from zero.

    With s(n) = (ξ(n), u(n-1)), the cost from step n on is |R s - b|². A sweep backward updates
    [R b] by one QR factorization a step, as a square-root information filter does. It never squares
    ρ, so that may be tiny. A sweep forward then applies the gains, which stabilize the plant.
    """
    delta, B, C, D = task.plant
    (n, p), (m, traces, length) = B.shape, task.target.shape
    size = n + p
    # Everything is a function of (u(n) - u(n-1), s(n)).
    increment = np.block([[B, delta, B], [np.eye(p), np.zeros((p, size))]])
    following = increment + np.eye(size, p + size, p)
    drive = np.pad(task.drive, ((0, p), (0, 0), (0, 0))).transpose(2, 0, 1)
    is_driven = drive.any()
    target = task.target.transpose(2, 0, 1)

    stack = np.zeros((size + m + 2 * p, p + size + traces), order="F")
    ahead, tracking, changing, holding = np.split(stack, np.cumsum([size, m, p]))
    tracking[:, : p + size] = np.hstack([D, C, D])
    if p > m:  # or else spare inputs could end up pushing against each other for ever
        rate = min(pace / 3, _SPARE_INPUT_RATE)
        holding[:, : p + size] = weights.min() * rate * following[n:]
    # A small weight at the end keeps unstable modes in hand that the target does not show.
    cost = np.zeros((size, size + traces))
    if n:
        _, modes, growing = schur(
            delta.T, sort=lambda re, im: np.hypot(1 + re, im) > 1 + 1 / length
        )
        cost[:growing, :n] = weights.min() * modes.T[:growing]
    upper, unit = np.triu(np.ones_like(cost)), np.eye(p)
    laws = np.empty((length, p, stack.shape[1]))
    for k in reversed(range(length)):
        R, b = cost[:, :size], cost[:, size:]
        ahead[:, : p + size] = R @ following
        ahead[:, p + size :] = b - R @ drive[k] if is_driven else b
        tracking[:, p + size :] = target[k]
        changing[:, :p] = weights[k] * unit
        triangle = dgeqrf(stack)[0]
        laws[k] = triangle[:p]
        cost = triangle[p : p + size, p:] * upper

    laws = np.linalg.solve(np.triu(laws[..., :p]), laws[..., p:])
    gains, offsets = laws[..., :size], laws[..., size:]
    on_change, on_state = increment[:, :p], increment[:, p:]
    s = np.zeros((length + 1, size, traces))
    for k in range(length):
        now = s[k]
        s[k + 1] = now + (on_state @ now + on_change @ (offsets[k] - gains[k] @ now) + drive[k])
    if not np.isfinite(s).all():
        raise NoSolutionError("No move stays bounded: f excites a mode that no input stabilizes.")
    return s[:-1, :n].transpose(1, 2, 0), s[1:, n:].transpose(1, 2, 0)


def _warn_if_missed(errors: Array, sizes: Array, time: Array, labels: list[str], p: int) -> None:
    """Say by how much the reference is missed, if that is more than a small share of the move."""
    shares = np.abs(errors) / _nonzero(sizes)[..., None]
    if shares.max() <= FOLLOWED:
        return
    worst = np.unravel_index(shares.argmax(), shares.shape)
    if len(labels) > p:
        cause = f"{counted(p, 'input')} cannot steer {listing(labels)} apart: choose fewer outputs."
    else:
        cause = (
            "The reference must be smooth, and slower than any undamped antiresonance. It must "
            "stay still at first, if a delay or a zero outside the unit circle makes the inputs "
            "act ahead of it. So must a load that the inputs cannot meet at once."
        )
    warn(
        f"The move misses the reference of {labels[worst[0]]} by up to {abs(errors[worst]):.3g}, "
        f"at t = {time[worst[2]]:.6g}, which is {100 * shares.max():.3g}% of its size. {cause}",
        AccuracyWarning,
    )
