"""The start (x0, x1) of a converted model, from a position and a velocity.

x1 comes from the equation of motion over half a step, with x'' = 2 (x1 - x0 - h v) / h². That
keeps the order of the scheme, and newmark's stability on stiff modes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..equations.coefficients import Gains
from ..linalg.matrices import Array, assemble, identity, largest, rescaled, zeros
from ..linalg.rank import clean_product
from ..linalg.scaling import reciprocal_power_of_two
from ..simulation.ordered import Conditions, Target, fill_in_order
from ..simulation.starts import StartSolver
from .differences import Differences
from .instant import Instant, padded
from .jumps import jumps
from .orders import multiplier_directions


class FirstInput(NamedTuple):
    """What u(k) = F1 x(k) + F0 x(k-1) adds at the start, read as a law on position and velocity."""

    on_position: Array
    on_velocity: Array
    bias: Array

    def at(self, position: Array, velocity: Array) -> Array:
        return self.on_position @ position + self.on_velocity @ velocity + self.bias


def first_input(instant: Instant, gains: Gains, copies: int) -> FirstInput:
    F1, F0 = (gain.window(instant.step, 1)[0] for gain in gains)
    size, reference = instant.size, instant.forcing.inputs(0, 1)[..., 0]
    law = FirstInput((F1 + F0)[:, :size], -instant.dt * F0[:, :size], 0 * reference)
    if not copies:
        return law
    # The input before the start is taken to be the first one.
    on_input = (F1 + F0)[:, size : size + copies]
    closing = np.linalg.inv(np.eye(copies) - on_input)
    return FirstInput(
        closing @ law.on_position, closing @ law.on_velocity, closing @ on_input @ reference
    )


def start_from_velocity(instant: Instant, differences: Differences) -> tuple[Array, Array]:
    """The start as (entry, trace, 2), and the velocity with its gaps filled."""
    forcing, size, copies = instant.forcing, instant.size, differences.copies
    traces, d = forcing.request.traces, forcing.model.shape[1]
    position, velocity = instant.motion()
    law = instant.gains and first_input(instant, instant.gains, copies)
    open_entries = instant.multipliers[:, None]
    if law is not None and not copies:
        unset = np.isnan(padded(forcing.request.start.position, size, traces))
        open_entries = open_entries | unset & instant.passive[:, None]
    held = np.zeros((0, traces))
    if instant.scheme.holds_input:
        # The unknowns are the values just after the sample.
        position, instant.jump = position + instant.jump, 0 * instant.jump
        held = forcing.inputs(0, 1)[..., 0] + (0 if law is None else law.at(position, velocity))
        if law is not None:
            position = instant.balanced_under(held, position)
    x0 = padded(np.vstack([np.where(open_entries, np.nan, position), held]), d, traces)
    solver = StartSolver(forcing, x0, np.full((d, traces), np.nan))
    z = _half_step(instant, differences, solver, velocity, law)
    x0, x1 = z[:size], z[solver.size : solver.size + size]
    x1[:] = instant.on_constraints(x1, 1)
    added = np.zeros((instant.B.shape[1], traces)) if law is None else law.at(x0, velocity)
    if len(rows := differences.rate_outputs):
        assert instant.mechanism.sensors is not None
        _, Cv, Ca, _ = instant.mechanism.sensors
        acceleration = 2 * (x1 - x0 - instant.dt * velocity) / instant.dt**2
        rates = Ca[rows] @ acceleration + instant.scheme.holds_input * (Cv[rows] @ velocity)
        z[size + copies : size + copies + len(rows)] = rates
    free = largest(solver.conditions.matrix, 0)[:size] == 0
    if instant.multipliers.any() and free[instant.multipliers].all():
        z[:size] = _with_exact_multipliers(instant, x0, velocity, added)
    return solver.samples(z), velocity


def _half_step(
    instant: Instant,
    differences: Differences,
    solver: StartSolver,
    velocity: Array,
    law: FirstInput | None,
) -> Array:
    """Meet the start's conditions exactly, and the half step as nearly as they allow."""
    (M, G, K, B), h = instant.matrices, instant.dt
    n, size, hard = instant.size, solver.size, solver.conditions
    as_sparse = bool(sparse.issparse(hard.matrix))
    spread = differences.spread(instant.matrices) / 2
    moving = 2 * M / h**2 + G / h
    on_x0, on_x1 = K - spread - moving, moving + spread
    right = instant.load(0)[0] + 2 * (M @ velocity) / h - K @ instant.jump
    if law is not None:
        # Known entries go to the right, since B times a dense gain would fill the matrix in.
        unknown = np.isnan(solver.given[:n].sum(axis=1))
        known = np.where(unknown[:, None], 0, solver.given[:n])
        right = right + B @ law.at(known, velocity)
        gain = law.on_position * unknown
        on_x0 = on_x0 - B @ (sparse.csr_array(gain) if sparse.issparse(B) else gain)

    m, width = K.shape[0], hard.matrix.shape[1]
    # The next input moves the massless coordinates only after this step.
    stepped = zeros(m, 0, as_sparse)
    if (averaged := differences.projectors[0]) is not None:
        stepped = spread @ jumps(
            instant.mechanism, instant.matrices, h, averaged, differences.redundancy
        )
    used = n + stepped.shape[1]
    blocks = [on_x0, stepped, zeros(m, size - used, as_sparse)]
    blocks += [on_x1, -stepped, zeros(m, width - size - used, as_sparse)]
    matrix = rescaled(assemble([blocks], as_sparse), 1.0, hard.units)
    factors = reciprocal_power_of_two(largest(matrix, 1))
    soft, right = rescaled(matrix, factors, 1.0), right * factors[:, None]
    extra = assemble([[identity(m, as_sparse), _reactions(instant, factors)]], as_sparse)
    beside = zeros(hard.matrix.shape[0], extra.shape[1], as_sparse)
    both = Conditions(
        assemble([[hard.matrix, beside], [soft, extra]], as_sparse),
        np.vstack([hard.right, right]),
        np.vstack([hard.terms, np.abs(right)]),
        np.concatenate([hard.units, np.ones(extra.shape[1])]),
    )
    dynamic = largest(moving, 1) > 0
    slack: list[tuple[Array, Target]] = [
        (width + np.flatnonzero(rows), None) for rows in (dynamic, ~dynamic)
    ]
    drift = np.nan_to_num(padded(h * velocity, len(solver.passive), velocity.shape[1]))
    given = padded(solver.given, len(both.units), velocity.shape[1])
    z, failed = fill_in_order(both, given, slack + solver.order(None, drift), instant.tol)
    solver.require_met(failed[: hard.matrix.shape[0]])
    return z[:width]


def _reactions(instant: Instant, row_factors: Array) -> Array:
    """Columns that stand in for multipliers which are mixed into other unknowns."""
    if not sparse.issparse(instant.K) and instant.rows[0].shape[0] > instant.passive.sum():
        directions = multiplier_directions(instant.matrices, instant.dt, instant.tol)
        if directions.shape[1] > instant.multipliers.sum():
            reactions = row_factors[:, None] * clean_product(instant.K, directions)
            return reactions * reciprocal_power_of_two(largest(reactions, 0))
    return np.zeros((len(row_factors), 0))


def _with_exact_multipliers(instant: Instant, x0: Array, velocity: Array, added: Array) -> Array:
    """Take λ from the continuous equation. The half step gives it to first order only."""
    M, G, K, h = instant.M, instant.G, instant.K, instant.dt
    massive, rows = largest(M, 1) > 0, instant.constraints
    if (largest(G, 1) > 0)[~massive].any() or rows.shape[0] < instant.rows[1].shape[0]:
        return x0
    gap0, gap1, gap2 = instant.gaps(x0, velocity)[0]
    # Inputs may jump, so commanded motion is taken over one step only.
    bend = np.where(
        instant.driven(rows)[:, None], 2 * (gap1 - gap0), 4 * gap1 - gap2 / 2 - 3.5 * gap0
    )
    load, terms = instant.load(0)
    imbalance = load + instant.B @ added - G @ velocity - K @ (x0 + instant.jump)
    # The unknowns are h² x'' and, in the multipliers' places, their corrections.
    matrix = M / h**2 + rescaled(K, 1.0, 1.0 * instant.multipliers)
    used, as_sparse = np.flatnonzero(massive), bool(sparse.issparse(K))
    matrix = assemble([[matrix[used]], [clean_product(rows, K)]], as_sparse)
    right = np.vstack([imbalance[used], bend])
    sizes = np.vstack([(terms + abs(K) @ np.abs(x0))[used], np.abs(bend)])
    conditions = Conditions.equilibrated(matrix, right, sizes, instant.units)
    order = [(np.flatnonzero(instant.multipliers), None)]
    values, failed = fill_in_order(conditions, np.full(x0.shape, np.nan), order, instant.tol)
    return x0 + values * (instant.multipliers[:, None] & ~failed.any(axis=0))
