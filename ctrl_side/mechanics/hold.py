"""A mechanism sampled exactly under a zero-order hold, in the unknowns (q, λ, μ, q').

Each unknown is its value just after the sample, so constraint forces feel the new input.
Parts in series add the actuator's states, the sensor's, and the past commands, in that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from ..equations.coefficients import MappedSignal
from ..equations.law import DeltaModel
from ..equations.model import Model
from ..equations.sources import Pencil, constant_source
from ..errors import DescriptorError, NotCausalError, TimeVaryingError, TooLargeError, listing
from ..linalg.elimination import eliminate_one
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, dense, max_abs, probe
from ..linalg.mostly_zero import product
from ..linalg.rank import RankTester, cancelled, rounding_tol
from ..linalg.rates import balance_state_matrix, fastest_rate
from ..linalg.scaling import balance_similarity, equilibrate_rows
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import PURE_ROUNDING, SUMMED_SHARE, UNDERFLOWING
from ..lti.controllability import deflate_modes
from ..lti.interconnect import constant_readout
from .continuous import Motion, Response, motion_of, require_proper
from .mechanism import Mechanism, independent_offset
from .series import DelayLine, Series

_TAYLOR_TERMS = 14  # enough for double precision at the norm below
_TAYLOR_NORM = 0.25
_NODES = 8  # of Gauss's rule, which is then exact to rounding over a short step
_LONGEST_CHAIN = 64  # of links, for which the exponential takes further squarings


class HeldStart(NamedTuple):
    """What a start must fix of the unknowns. The equations give the rest."""

    continuous: Array  # the combinations that do not jump with the input
    jumping: Array  # a mask of the unknowns in them that do


def held_model(
    mechanism: Mechanism, dt: float, states: list[str], outputs: list[str]
) -> tuple[Model, HeldStart]:
    """Return the sampled system, and what its start needs. The labels are for error messages."""
    _require_dense_and_constant(mechanism)
    m, _, p = mechanism.shape
    tol, series = mechanism.tol, mechanism.series
    load = mechanism.stacked_load(mechanism.force, independent_offset(mechanism))
    loaded: Array = np.zeros(0, int)  # the equations on which the load can be nonzero
    if load is not None:
        may_vary = (np.arange(m) < mechanism.coefficients.M.shape[0]) & (not load.constant)
        loaded = np.flatnonzero(may_vary | (load.window(mechanism.n0, 1)[:, 0] != 0))
    motion = motion_of(mechanism, states, 'method="zoh"', loaded)
    why = 'which is an impulse under method="zoh" (method="trapezoidal" spreads it over a step)'
    own_states, shares = len(motion.F), np.zeros(p + len(loaded))
    motion, _ = _in_series(motion, mechanism, outputs, why)
    unknowns = _unknowns_of(motion, mechanism, own_states)
    if series is not None:
        p, shares = series.commands, np.pad(series.line().share, (0, len(loaded)))
    count = len(unknowns.C)
    on_state = unknowns.C.cleaned(rounding_tol(tol))
    on_inputs = unknowns.D[0].cleaned(rounding_tol(tol))

    # As many unknowns as the state has entries carry the dynamics. The others are tied to them.
    continuous, carriers = _continuous_combinations(on_state, on_inputs, mechanism)
    from_state = continuous @ on_state
    to_state = from_state.inverse()
    F, E = from_state @ (motion.F @ to_state), from_state @ motion.E
    dynamics, drive, later = _dynamics(F, E, continuous, dt, tol, shares)
    is_tied = ~np.isin(np.arange(count), carriers)

    def on_unknowns(C: Stochastic) -> Array:
        """Express C ξ in the unknowns."""
        return (C @ to_state @ continuous).cleaned_value(PURE_ROUNDING)

    ties = np.eye(count)[is_tied] - on_unknowns(on_state[is_tied])
    pencil = Pencil.block([[dynamics], [Pencil.power(ties, 0)]], False)
    drive = np.vstack([drive, on_inputs.value[is_tied]])
    drive, on_load = drive[:, :p], drive[:, p:] @ np.eye(m)[loaded]
    C, Du = _readout(mechanism, motion, on_unknowns, count)
    jumps = on_inputs.value
    if series is not None:
        line, past = series.line(), int(series.lengths.sum())
        later = np.pad(later[:, :p], ((0, is_tied.sum()), (0, 0)))
        drive, Du = drive @ line.arrived + later @ line.arriving, Du @ line.arrived
        unit = np.eye(past)
        shift = line.shifted[:, :past]
        on_past = Pencil.power(-drive[:, :past], 0), Pencil.first_order(unit, -shift, unit - shift)
        pencil = Pencil.block([[pencil, on_past[0]], [None, on_past[1]]], False)
        drive = np.vstack([drive[:, past:], line.shifted[:, past:]])
        C, Du = np.hstack([C, Du[:, :past]]), Du[:, past:]
        on_load, is_tied = np.pad(on_load, ((0, past), (0, 0))), np.pad(is_tied, (0, past))
        jumps = jumps * np.pad(series.delays == 0, (0, len(loaded)), constant_values=True)
    f = None if load is None else MappedSignal(load, on_load)
    source, readout = constant_source(pencil, -drive), constant_readout(Pencil.power(C, 0), Du)
    model = Model(source, f, readout, dt, mechanism.n0, 0, None, tol, memoryless=is_tied)
    jumping = (max_abs(continuous.value, 0) > 0) & (max_abs(jumps, 1) > 0)
    return model, HeldStart(continuous.value, jumping)


def held_linear(mechanism: Mechanism, dt: float) -> DeltaModel[Array]:
    """Return the mechanism under a zero-order hold as a state-space model from u to y."""
    motion = motion_of(mechanism, [], "A hold")
    labels = [f"{row}" for row in range(mechanism.outputs)]
    motion, outputs = _in_series(motion, mechanism, labels, "which is an impulse")
    continuous = DeltaModel(motion.F.value, motion.E.value, outputs.C.value, outputs.D[0].value)
    F, E, C, D = continuous.scaled(balance_similarity(motion.F.value))
    if mechanism.series is None:
        return DeltaModel(*exponential(F * dt, E * dt), C, D)
    return _delayed_hold(F * dt, E * dt, C, D, mechanism.series.line())


def _delayed_hold(F: Array, E: Array, C: Array, D: Array, line: DelayLine) -> DeltaModel[Array]:
    """Sample ξ' = F ξ + E u, y = C ξ + D u at a step of 1, behind a delay line.

    The state is ξ and then the past commands.
    """
    delta, drive, later = _split_step(F, E, line.share)
    B, D = np.vstack([drive @ line.arrived + later @ line.arriving, line.shifted]), D @ line.arrived
    past = len(line.shifted)
    on_past = B[:, :past] - np.eye(len(B), past, -len(F))
    delta = np.hstack([np.pad(delta, ((0, past), (0, 0))), on_past])
    return DeltaModel(delta, B[:, past:], np.hstack([C, D[:, :past]]), D[:, past:])


def sampled_drive(series: Series, dt: float) -> DeltaModel[Array]:
    """Sample the dead time and the actuator alone, exactly.

    The outputs are the force just after the sample, and then by how much its mean over the step
    exceeds that. The state is the actuator's, and then the past commands.
    """
    A, B, C, D = series.actuator
    order, p = len(A), len(C)
    # Further states integrate the force over a step.
    F = np.pad(np.vstack([A * dt, C]), ((0, 0), (0, p)))
    whole = _delayed_hold(F, np.vstack([B * dt, D]), F[order:], D, series.line())
    integrals = np.arange(order, order + p)
    kept = np.delete(np.arange(len(whole.delta)), integrals)
    now = np.hstack([whole.C[:, kept], whole.D])
    mean = np.hstack([whole.delta[integrals][:, kept], whole.B[integrals]])
    both = np.vstack([now, cancelled(mean - now, np.abs(now))])
    on_state, on_commands = np.hsplit(both, [len(kept)])
    return DeltaModel(whole.delta[kept][:, kept], whole.B[kept], on_state, on_commands)


def _in_series(
    motion: Motion, mechanism: Mechanism, labels: list[str], why: str
) -> tuple[Motion, Response]:
    """Return the motion with any actuator and sensor, and its outputs, which must be proper.

    Inputs past the mechanism's own are loads. `labels` and `why` are for `require_proper`.
    """
    series, (_, _, p), tol = mechanism.series, mechanism.shape, mechanism.tol
    if series is None:
        outputs = motion.outputs(mechanism)
        require_proper(outputs, labels, p, tol, why)
        return motion, outputs
    motion, force = motion.driven_by(series.with_direct_inputs(motion.E.shape[1] - p).actuator)
    Cp, Cv, Ca, Du = mechanism.readings()
    direct = force.mapped(dense(Du) @ np.eye(p, len(force.C)))
    outputs = motion.read(Cp, Cv, Ca, Du[:, :0]).plus(direct)
    require_proper(outputs, labels, series.commands, tol, why)
    return (motion, outputs) if series.sensor is None else motion.read_by(series.sensor, outputs)


def _unknowns_of(motion: Motion, mechanism: Mechanism, own_states: int) -> Response:
    """Return (q, λ, μ, q'), and then the states of the parts in series, which follow its own."""
    position = motion.x.mapped(np.eye(mechanism.coordinates, mechanism.shape[1]))
    unknowns = motion.x.above(motion.rate(position))
    if mechanism.series is None:
        return unknowns
    return unknowns.above(Response(Stochastic.of(np.eye(len(motion.F))[own_states:]), ()))


def _require_dense_and_constant(mechanism: Mechanism) -> None:
    """Refuse a mechanism that varies in time, is too large, or has a moving offset."""
    if not mechanism.constant:
        raise TimeVaryingError(
            'method="zoh" needs constant coefficients, and this model is time-varying. Use '
            'method="trapezoidal", which holds the input too.'
        )
    unknowns = mechanism.shape[1] + mechanism.coordinates
    if mechanism.is_sparse and unknowns > DENSE_LIMIT:
        raise TooLargeError(
            f'method="zoh" makes dense matrices on {unknowns} unknowns, velocities included, and '
            f'the limit for that is {DENSE_LIMIT}. Use truncate(k) first, or method="trapezoidal".'
        )
    if mechanism.offset is not None and not mechanism.offset.constant:
        raise NotCausalError(
            'A moving offset would jump at each sample under method="zoh", and its force would be '
            'an impulse. Use method="trapezoidal".'
        )


def _continuous_combinations(
    on_state: Stochastic, on_inputs: Stochastic, mechanism: Mechanism
) -> tuple[Stochastic, Array]:
    """Choose combinations of the unknowns that do not jump with the input, and that fix the state.

    The unknowns are on_state ξ + on_inputs u. Also return the one that each combination stands for.
    """
    size, d, tester = mechanism.coordinates, mechanism.shape[1], RankTester(mechanism.tol)
    massive = max_abs(mechanism.at(0).M, 0)[:size] > 0
    # Positions are preferred, then velocities, then whatever has no memory, and then multipliers.
    groups = np.concatenate([2 * mechanism.memoryless, np.where(massive, 1, 2)])
    groups[size:d] = 3
    groups = np.pad(groups, (0, len(on_state) - len(groups)))  # the states of parts in series
    groups[~on_state.value.any(axis=1)] = 4
    rows = equilibrate_rows(on_state.value)
    jumping = eliminate_one(on_inputs * rows, tester, -groups)
    combinations = jumping.left_null_space() * rows.T
    candidates = np.flatnonzero(~jumping.independent)
    groups = groups[candidates]
    if np.count_nonzero(combinations.value) > len(candidates):
        # Cancelling a tiny jump adds a trace of another unknown, which would be a tiny pivot.
        # So unknowns that fix the state without such a trace come first.
        alone = eliminate_one((on_state * rows)[candidates], tester, groups).independent
        groups = np.where(alone, groups, groups + groups.max() + 1)
    chosen = eliminate_one(combinations @ on_state, tester, groups).independent
    if chosen.sum() != on_state.shape[1]:
        raise DescriptorError(
            'method="zoh" cannot tell the state of this model from its unknowns in floating point. '
            'Use method="trapezoidal".'
        )
    return combinations[chosen] / rows[candidates[chosen]], candidates[chosen]


def _dynamics(
    F: Stochastic, E: Stochastic, continuous: Stochastic, dt: float, tol: float, shares: Array
) -> tuple[Pencil, Array, Array]:
    """Return the exact step of η' = F η + E u as a pencil on the unknowns, and two drives.

    η is continuous @ unknowns. `_split_step` explains the drives and the `shares`.
    """
    rates, drives, to_new = _deflated_step(F, E, dt, tol)
    delta, drive, later = _split_step(rates, drives, shares)
    if not np.isfinite(delta).all():
        raise DescriptorError(f"An unstable mode overflows within dt = {dt:g}. Use a smaller dt.")
    late = (to_new @ continuous).cleaned_value(PURE_ROUNDING)
    steady = -product(delta, late)
    pencil = Pencil.first_order(late, steady - late, steady)
    # Each squaring of the exponential doubles its errors, and rank decisions must know of them.
    fastest = fastest_rate(rates)
    growth = fastest if fastest > 1 else 0.0
    return pencil._replace(summed=np.abs(steady) * growth / SUMMED_SHARE), drive, later


def _deflated_step(
    F: Stochastic, E: Stochastic, dt: float, tol: float
) -> tuple[Array, Array, Stochastic]:
    """Return F dt and E dt in coordinates that suit the exponential, and the map to those."""
    scale = balance_state_matrix(F.value * dt)
    # With the rigid-body modes deflated, the exponential keeps them exactly at z = 1.
    deflated = deflate_modes(F * scale / scale[:, None] * dt, 0.0, RankTester.of_rounding(tol))
    to_new = deflated.to_new / scale
    F, E = deflated.delta, to_new @ E * dt
    if deflated.kept < len(F):
        F, E, to_new = _conserving(F, E, to_new, deflated.kept, tol)
    return F.cleaned_value(PURE_ROUNDING), E.cleaned_value(PURE_ROUNDING), to_new


def _conserving(
    F: Stochastic, E: Stochastic, to_new: Stochastic, kept: int, tol: float
) -> tuple[Stochastic, Stochastic, Stochastic]:
    """Return F, E and to_new with no input to what η' = F η + E u conserves.

    The entries of η from `kept` on are rigid-body modes. In a stiff model, rounding drives those
    that no input should, and the sampled model would then have an infinite gain.
    """
    dual = deflate_modes(F.mT, 0.0, RankTester.of_rounding(tol))
    conserved = dual.from_new[:, dual.kept :].mT
    leak = conserved @ E
    real = leak.cleaned_value(rounding_tol(tol))
    if np.array_equal(real, leak.value):
        return F, E, to_new
    if real.any() or dual.kept != kept:
        return F, E - dual.to_new.value[dual.kept :].T @ (leak.value - real), to_new
    # No input drives any of them. As coordinates, they then have exact zeros in F and E.
    F, E, to_new = F.copy(), E.copy(), to_new.copy()
    to_new[kept:] = conserved[:, kept:].solve(conserved) @ to_new
    F[kept:, :kept] = 0
    E[kept:] = 0
    return F, E, to_new


def _split_step(F: Array, E: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Return exp(F) - I, and the drives of the inputs before and after they change within a step.

    Each new value acts for its share of the step (Åström and Wittenmark, Computer-Controlled
    Systems, 1997, section 2.3).
    """
    delta, drive = exponential(F, E)
    later = np.zeros_like(drive)
    for share in np.unique(shares[shares > 0]):
        chosen = shares == share
        rest, later[:, chosen] = exponential(F * share, E[:, chosen] * share)
        early = exponential(F * (1 - share), E[:, chosen] * (1 - share))[1]
        drive[:, chosen] = early + rest @ early
    return delta, drive, later


def _halvings_of(F: Array) -> int:
    """Return how often a step of 1 must be halved for a short series to give exp(F t)."""
    norm = np.abs(F).sum(axis=1).max(initial=0.0)
    # The series follows a path for as many links as it has terms. The far end of a longer chain
    # gets its digits from the squarings, so there must be a part for every link or two.
    links = min(len(F), _LONGEST_CHAIN) if len(F) > _TAYLOR_TERMS // 2 else 1
    return int(np.ceil(np.log2(max(norm / _TAYLOR_NORM, links))))


def exponential(F: Array, E: Array) -> tuple[Array, Array]:
    """Return exp(F) - I and ∫₀¹ exp(F t) dt E, by scaling and squaring of Van Loan's block.

    Unlike `scipy.linalg.expm`, it never adds I, and so keeps the digits of a small step.
    """
    halvings = _halvings_of(F)
    term = total = np.hstack([F, E]) / 2.0**halvings
    step = total[:, : len(F)]
    for order in range(2, _TAYLOR_TERMS + 1):
        term = product(step, term) / order
        total = total + term
    with np.errstate(all="ignore"):
        for _ in range(halvings):
            total = 2 * total + product(total[:, : len(F)], total)
            total[np.abs(total) < UNDERFLOWING] = 0
    return total[:, : len(F)], total[:, len(F) :]


def _readout(
    mechanism: Mechanism, motion: Motion, on_unknowns: Callable[[Stochastic], Array], count: int
) -> tuple[Array, Array]:
    """Return the outputs in terms of the `count` unknowns, and of the inputs after any dead time.

    `on_unknowns` does the first for a part of ξ.
    """
    size, series = mechanism.coordinates, mechanism.series
    Cp, Cv, Ca, Du = map(dense, mechanism.readings())
    on_x = np.hstack([Cp, Cv[:, :size]])
    if series is not None:
        on_x, Du = np.hstack([on_x, Du @ series.actuator.C]), Du @ series.actuator.D
        on_x = np.pad(on_x, ((0, 0), (0, series.sensor_order)))
    if Ca.any():
        if mechanism.force is not None:
            raise DescriptorError(
                'Under method="zoh" an output cannot read the acceleration that force causes. '
                'Pass that force as a further input, or use method="trapezoidal".'
            )
        acceleration = motion.read(0 * Cp, 0 * Cv, Ca, 0 * Du)
        on_x = on_x + on_unknowns(acceleration.C)
        Du = Du + acceleration.D[0].cleaned_value(PURE_ROUNDING)[:, : Du.shape[1]]
    if series is None or series.sensor is None:
        return on_x, Du
    _, _, C, D = series.sensor
    return D @ on_x + np.pad(C, ((0, 0), (count - C.shape[1], 0))), D @ Du


# What a continuous white force does within one step. For ξ' = F ξ + E w and a w of unit density,
# the step adds to ξ a random vector with the covariance ∫ exp(F t) E Eᵀ exp(Fᵀ t) dt. Only a factor
# of that is formed, which keeps its small directions.


def white_force_step(mechanism: Mechanism, count: int, dt: float, outputs: list[str]) -> Stochastic:
    """Return a factor of the covariance that a step adds to the unknowns of `held_model`.

    The mechanism's last `count` inputs are white, of unit density. Past commands have no rows.
    """
    own = motion_of(mechanism, [], "density")
    why = "which is infinite for the white force of density"
    motion, readings = _in_series(own, mechanism, outputs, why)
    is_white = readings.D[0].is_significant(rounding_tol(mechanism.tol))[:, -count:].any(axis=1)
    if is_white.any():
        raise DescriptorError(
            f"The output {listing(np.array(outputs)[is_white])} feels the white force of density "
            "at once, so its samples have no finite variance. Give it a low-pass filter with "
            "sample(sensor=...), or use QN."
        )
    F, E, to_new = _deflated_step(motion.F, motion.E[:, -count:], dt, mechanism.tol)
    # Time is now counted in steps, in which the density is 1 / dt.
    factor = _covariance_factor(F, E / np.sqrt(dt))
    return _unknowns_of(motion, mechanism, len(own.F)).C @ to_new.solve(Stochastic.of(factor))


def _covariance_factor(F: Array, E: Array) -> Array:
    """Return L with L Lᵀ = ∫₀¹ exp(F t) E Eᵀ exp(Fᵀ t) dt, by doubling up from a short step.

    Van Loan's block exponential holds exp(-F), which overflows on a stiff model.
    """
    if not max_abs(E):
        return E
    halvings = _halvings_of(F)
    step = 0.5**halvings
    parts = [
        np.sqrt(weight * step) * (E + exponential(F * (node * step), E)[0] @ E)
        for node, weight in zip(*roots_sh_legendre(_NODES), strict=True)
    ]
    L, delta = np.hstack(parts), exponential(F * step, E)[0]
    for _ in range(halvings):
        L = np.linalg.qr(np.hstack([L, L + delta @ L]).T).R.T
        delta = 2 * delta + delta @ delta
    # A column of the triangle may be mere rounding, and would pass for noise on a mode that has
    # none. Once the columns are mixed, each entry's error is in proportion to its size.
    return L @ np.linalg.qr(probe(L.shape[1], L.shape[1])).Q
