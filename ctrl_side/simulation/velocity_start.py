"""The start (x0, x1) of a converted model, from a position and a velocity.

x1 comes from the equation of motion over half a step, with x'' = 2 (x1 - x0 - h v) / h². That
keeps the order of the scheme, and newmark's stability on stiff modes.
"""

import numpy as np
from scipy import sparse

from ..data.mechanics import Mechanics
from ..linalg.matrices import Array, assemble, identity, largest, rescaled, zeros
from ..linalg.rank import clean_product
from ..linalg.scaling import reciprocal_power_of_two
from .forcing import Forcing
from .instant import Instant
from .ordered import Conditions, Target, fill_in_order
from .starts import StartSolver


def start_from_velocity(forcing: Forcing, mechanics: Mechanics) -> tuple[Array, Array]:
    """The start as (entry, trace, 2), and the velocity with its gaps filled."""
    start, instant = forcing.request.start, Instant(forcing, mechanics)
    traces, d = forcing.request.traces, forcing.model.shape[1]
    given = _padded(start.position, instant.size, traces)
    position = instant.position(given, start.project, strict=True)
    velocity = _padded(start.velocity, instant.size, traces)
    velocity[instant.passive] = 0
    velocity = instant.velocity(velocity, position, start.project)

    open_entries = instant.multipliers[:, None]
    if mechanics.gains is not None:
        open_entries = open_entries | np.isnan(given) & instant.passive[:, None]
    x0 = _padded(np.where(open_entries, np.nan, position), d, traces)
    solver = StartSolver(forcing, x0, np.full((d, traces), np.nan))
    z = _half_step(instant, solver, velocity)
    x0, added = z[: instant.size], np.zeros((mechanics.shape[2], traces))
    if mechanics.gains is not None:
        on_position, on_velocity = mechanics.as_pd_law(mechanics.gains, instant.step)
        added = on_position @ x0 + on_velocity @ velocity
    free = largest(solver.conditions.matrix, 0)[: instant.size] == 0
    if instant.multipliers.any() and free[instant.multipliers].all():
        z[: instant.size] = _with_exact_multipliers(instant, x0, velocity, added)
    return solver.samples(z), velocity


def _padded(part: Array | None, size: int, traces: int) -> Array:
    part = np.zeros((0, traces)) if part is None else part
    return np.vstack([part, np.full((size - len(part), traces), np.nan)])


def _half_step(instant: Instant, solver: StartSolver, velocity: Array) -> Array:
    """Meet the start's conditions exactly, and the half step as nearly as they allow."""
    M, G, K, B, h = instant.M, instant.G, instant.K, instant.B, instant.mechanics.dt
    n, size, hard = instant.size, solver.size, solver.conditions
    as_sparse = bool(sparse.issparse(hard.matrix))
    spread = instant.mechanics.averaged_stiffness(M, G, K) / 2
    moving = 2 * M / h**2 + G / h
    on_x0, on_x1 = K - spread - moving, moving + spread
    right = instant.load(0)[0] + 2 * (M @ velocity) / h - K @ instant.jump
    if instant.mechanics.gains is not None:
        on_position, on_velocity = instant.mechanics.as_pd_law(
            instant.mechanics.gains, instant.step
        )
        # Known entries go to the right, since B times a dense gain would fill the matrix in.
        unknown = np.isnan(solver.given[:n].sum(axis=1))
        known = np.where(unknown[:, None], 0, solver.given[:n])
        right = right + B @ (on_position @ known + on_velocity @ velocity)
        gain = on_position * unknown
        on_x0 = on_x0 - B @ (sparse.csr_array(gain) if sparse.issparse(B) else gain)

    m, width = K.shape[0], hard.matrix.shape[1]
    blocks = [on_x0, zeros(m, size - n, as_sparse), on_x1, zeros(m, width - size - n, as_sparse)]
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
    drift = np.nan_to_num(_padded(h * velocity, len(solver.passive), velocity.shape[1]))
    given = _padded(solver.given, len(both.units), velocity.shape[1])
    z, failed = fill_in_order(both, given, slack + solver.order(None, drift), instant.tol)
    solver.require_met(failed[: hard.matrix.shape[0]])
    return z[:width]


def _reactions(instant: Instant, row_factors: Array) -> Array:
    """Columns that stand in for multipliers which are mixed into other unknowns."""
    if not sparse.issparse(instant.K) and instant.rows[0].shape[0] > instant.passive.sum():
        directions = instant.mechanics.multiplier_directions(instant.step)
        if directions.shape[1] > instant.multipliers.sum():
            reactions = row_factors[:, None] * clean_product(instant.K, directions)
            return reactions * reciprocal_power_of_two(largest(reactions, 0))
    return np.zeros((len(row_factors), 0))


def _with_exact_multipliers(instant: Instant, x0: Array, velocity: Array, added: Array) -> Array:
    """Take λ from the continuous equation. The half step gives it to first order only."""
    M, G, K, h = instant.M, instant.G, instant.K, instant.mechanics.dt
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
