"""The linear model of a nonlinear mechanism, about an equilibrium or a steady motion.

With r = Jᵀλ + Aᵀμ − f, and λ and μ held at their values there,

    K = ∂r/∂q,    G = ∂r/∂v,    B = −∂r/∂u,    H = J,    Hv = A,    Hq = ∂(A v)/∂q.
"""

from typing import Any

import numpy as np
from numpy.linalg import norm

from ..equations.operating_point import LimitedPoint, OperatingPoint
from ..errors import AccuracyWarning, DescriptorError, RankWarning, listing, warn
from ..linalg.matrices import Array, max_abs, probe
from ..linalg.rank import main_entries
from ..linalg.thresholds import (
    CLOSE_CALL,
    DEFAULT_TOL,
    EPSILON,
    NOISE_CEILING,
    RESOLVED,
    ROUNDING,
    SAFELY_NONZERO,
)
from .derivatives import OUTSIDE_DOMAIN, Estimate, differentiate
from .equations import MachineEquations, Point
from .equilibrium import find_equilibrium
from .expansion import Expansion, Part, Span, Variable, coordinate_weights

_NEARBY = 0.1  # a change of pose, in radians, that clearly undoes a gimbal lock
_BLOCKS: dict[str, tuple[Part, Variable]] = {
    "K": ("force", "q"),
    "G": ("force", "v"),
    "B": ("force", "u"),
    "Hq": ("velocity_constraint", "q"),
    "Cp": ("output", "q"),
    "Cv": ("output", "v"),
    "Du": ("output", "u"),
}


class _Pose:
    """An operating point, with the constraints there in coordinates that are free of units."""

    def __init__(
        self, equations: MachineEquations, point: Point, states: list[str], inputs: list[str]
    ) -> None:
        self.equations, self.point, self.states, self.inputs = equations, point, states, inputs
        self.near = Expansion(equations, point.q)
        self.rows = self.near.constraint_rows(point.q)
        self.weights = coordinate_weights(equations.mass(point.q), self.rows)
        self.span = Span.of(self.rows / self.weights)
        self.free = self.span.null_space / self.weights[:, None]  # the motions that are allowed


def linearized(
    equations: MachineEquations,
    guess: Array,
    v: Array,
    u: Array | None,
    fixed: list[int],
    labels: tuple[list[str], list[str]],
) -> tuple[dict[str, Any], OperatingPoint]:
    """Return the keywords of a `MechanicalModel`, and its point. `labels` are those of q and u."""
    guess = equations.moved(guess, np.zeros(len(v)))  # which makes quaternions of length one
    try:
        point = find_equilibrium(equations, guess, v, u, fixed, labels[0])
    except DescriptorError:
        equations.require_modelled(guess)  # a contact may be what holds the machine up
        raise
    equations.require_modelled(point.q)
    equations.require_unsaturated(point)
    pose = _Pose(equations, point, *labels)
    _require_regular_pose(pose, guess)
    _require_regular_coordinates(pose)
    matrices, steps = _matrices(pose, pose.near, point)
    if v.any():
        _require_steady(pose, matrices, steps)
    tol = _relative_error(pose, matrices)

    values = {name: matrix.value for name, matrix in matrices.items()}
    values["H"] = values["H"] * np.isfinite(pose.span.lengths[: len(values["H"]), None])
    if v.any() and len(point.q) != len(v):
        values = _in_turning_frames(values, equations, point)
    outputs = equations.output(point.q, v, point.u, np.zeros(len(v)))
    needed = {name: X for name, X in values.items() if X.size and (name != "Hq" or X.any())}
    vectors, own = (point.q, v, point.u, outputs, point.forces), equations.input_range
    found = OperatingPoint(*vectors) if own is None else LimitedPoint(*vectors, own.low, own.high)
    return needed | {"tol": tol}, found


def _matrices(pose: _Pose, near: Expansion, point: Point) -> tuple[dict[str, Estimate], Array]:
    """Return all matrices with their errors, and the steps that suited the coordinates."""
    equations, states, inputs = pose.equations, pose.states, pose.inputs
    names = {"q": states, "v": [f"the velocity of {label}" for label in states], "u": inputs}
    A = equations.velocity_constraint(point.q)
    matrices = {"M": Estimate.rounded(equations.mass(point.q)), "H": near.J}
    matrices["Hv"] = Estimate.rounded(A)
    for name, (part, variable) in _BLOCKS.items():
        if name == "Hq" and not point.v.any():
            matrices[name] = Estimate.rounded(np.zeros_like(A))
            continue
        found = near.derivative(part, variable, point)
        if found.kinks.any():
            row, column = np.argwhere(found.kinks)[0]
            subject = f"The force on {states[row]}" if part == "force" else f"Row {row} of {part}"
            raise DescriptorError(
                f"{subject} has no derivative with respect to {names[variable][column]} at the "
                "operating point: it has a kink or a jump there, as Coulomb friction has, or its "
                "domain ends. Leave that term out for the linear model, or make it smooth."
            )
        matrices[name] = found.matrix
        if name == "K":
            steps = found.steps
    matrices["B"] = Estimate(0.0 - matrices["B"].value, matrices["B"].error)
    if equations.reads_acceleration:
        at_rest = np.zeros(len(states))
        terms = equations.output_terms(point)
        found = differentiate(lambda a: equations.output(*point[:3], a), at_rest, terms)
        matrices["Ca"] = found.matrix
    return matrices, steps


def _relative_error(pose: _Pose, matrices: dict[str, Estimate]) -> float:
    """Return the largest error of an entry beside its row and column, free of units."""
    weights, errors = pose.weights, {}
    for name, (value, error) in matrices.items():
        sizes, error = np.abs(value), error * (value != 0)
        if name in ("M", "G", "K", "B"):
            sizes, error = sizes / weights[:, None], error / weights[:, None]
        if name not in ("B", "Du"):
            sizes, error = sizes / weights, error / weights
        rows, columns = max_abs(sizes, 1)[:, None], max_abs(sizes, 0)
        if name in ("M", "G", "K"):
            scales = np.sqrt(rows * columns)
        else:
            scales = {"B": columns, "Du": sizes}.get(name, rows)
        errors[name] = float(max_abs(error / np.where(scales > 0, scales, np.inf)))
    # Near a singular pose, the constraint forces magnify the errors of J, and pass them on to K.
    errors["K"] += errors["H"] / pose.span.values.min(initial=1.0)
    errors["H"] = max(errors["H"], CLOSE_CALL * pose.span.neglected)
    worst = max(errors, key=lambda name: errors[name])
    if errors[worst] > CLOSE_CALL * NOISE_CEILING:
        warn(
            f"{worst} is known only to a relative error of {errors[worst]:.0e}. The functions are "
            "noisy or not smooth near the operating point, as with single precision, a table or "
            "an inner iteration.",
            AccuracyWarning,
        )
    tol = max(_keeping_soft_modes(errors[worst], matrices["K"], pose.free), errors["H"])
    return float(np.clip(tol, DEFAULT_TOL, CLOSE_CALL * RESOLVED))


def _keeping_soft_modes(tol: float, K: Estimate, free: Array) -> float:
    """Lower `tol` to the error of a soft mode that it would blur beside a stiff spring.

    The model takes one error for all entries, but the large ones are often known far better.
    """
    left, values, right = np.linalg.svd(free.T @ K.value @ free)
    pushed, moved = np.abs(free @ left), np.abs(free @ right.T)
    terms, errors = ((pushed * (X @ moved)).sum(axis=0) for X in (np.abs(K.value), K.error))
    errors += EPSILON * max_abs(values)
    is_blurred = (values > CLOSE_CALL * errors) & (RESOLVED * values < tol * terms)
    return float((errors[is_blurred] / terms[is_blurred]).min(initial=tol))


def _require_regular_pose(pose: _Pose, guess: Array) -> None:
    """Refuse a pose at which the constraints lose rank. Rows that stay redundant are allowed."""
    near, q, weights, span, free = pose.near, pose.point.q, pose.weights, pose.span, pose.free
    equations, count = pose.equations, len(near.J.value)
    lengths = norm(near.J.value / weights, axis=1)
    before = Span.of(equations.jacobian_near(guess)[1].value / weights).lengths
    # A gradient vanishes if it shrank on the way here, or if it comes from the rounding of q.
    nudged = equations.moved(q, DEFAULT_TOL * equations.sizes(q) * probe(len(weights)))
    doubts = norm((near.constraint_rows(nudged)[:count] - near.J.value) / weights, axis=1)
    is_vanishing = (lengths <= NOISE_CEILING * before) | (lengths <= doubts)
    involved = np.flatnonzero(np.isfinite(before) & is_vanishing)
    if not len(involved):
        relations = span.left[:, len(span.values) :]
        if not relations.size or not free.size:
            return
        # A row of zeros is measured by the largest row, so that its rounding stays small.
        is_zero = np.isinf(span.lengths)
        scales = np.where(is_zero, max_abs(span.lengths[~is_zero]) or 1.0, span.lengths)[:, None]
        row_errors = np.vstack([near.J.error, np.zeros((len(scales) - count, len(weights)))])

        def rates(direction: Array) -> Estimate:
            """Return how fast the scaled rows change along a direction."""
            unit = direction / max_abs(direction)
            found = differentiate(
                lambda t: near.constraint_rows(equations.moved(q, t * unit)).ravel(),
                np.array([np.min(equations.sizes(q) / np.maximum(np.abs(unit), EPSILON))]),
                row_errors.ravel() / EPSILON,
            )
            factors = max_abs(direction) / scales / weights
            return Estimate(*(X.reshape(factors.shape) * factors for X in found.matrix))

        change, error = rates(free @ probe(free.shape[1]))
        broken = relations.T @ change @ span.null_space
        if norm(broken) <= RESOLVED * norm(change) + norm(error):
            return
        relation = relations @ np.linalg.svd(broken)[0][:, 0]
        involved = main_entries(relation)
        # This is the stiffness of constraint forces that balance each other.
        stiffness = np.array([relation @ rates(x).value @ span.null_space for x in free.T])
        values = np.linalg.eigvalsh(stiffness + stiffness.T)
        is_definite = min(-values[0], values[-1]) <= RESOLVED * max_abs(values)
        if is_definite and not is_zero[involved].any():
            warn(
                f"Constraints {listing(involved)} are redundant at this pose only, like taut rods "
                "in line. Their forces are not unique, and the stiffness depends on them. Those "
                "of least norm are taken, which leaves out any prestress.",
                RankWarning,
            )
            return
    raise DescriptorError(
        f"The pose is singular: the constraints lose rank there, in row {listing(involved)}, so no "
        "linear model describes the motions from it. Linearize at another pose, or write the "
        "constraints so that their gradients do not vanish."
    )


def _require_regular_coordinates(pose: _Pose) -> None:
    """Refuse a pose at which a motion has no mass, although it has some at the poses around."""
    equations, q, weights, free = pose.equations, pose.point.q, pose.weights, pose.free
    _, masses, motions = np.linalg.svd(free.T @ equations.mass(q) @ free)
    if (masses > ROUNDING * masses.max(initial=1.0)).all():
        return
    direction = free @ probe(len(masses))
    try:
        with np.errstate(all="ignore"):
            other = equations.mass(equations.moved(q, _NEARBY * direction / max_abs(direction)))
    except OUTSIDE_DOMAIN:
        return
    # M itself must gain rank: the free motions at the other pose are not the same ones.
    here, there = (
        np.linalg.svd(M / np.outer(weights, weights), compute_uv=False)
        for M in (equations.mass(q), other)
    )
    if np.sum(there > SAFELY_NONZERO * there[0]) > np.sum(here > ROUNDING * here[0]):
        involved = [pose.states[k] for k in main_entries(pose.span.null_space @ motions[-1])]
        raise DescriptorError(
            f"The pose is singular: a motion of {listing(involved)} has no mass there, but has at "
            "poses nearby, as with Euler angles in gimbal lock. Use coordinates that are regular "
            "at this pose."
        )


def _require_steady(pose: _Pose, matrices: dict[str, Estimate], steps: Array) -> None:
    """Refuse a motion that leaves the constraints, or along which the forces or matrices change."""
    equations, point, weights = pose.equations, pose.point, pose.weights
    v, rows, lengths = point.v, pose.rows, pose.span.lengths
    slips = np.abs(rows @ v) / lengths
    if max_abs(slips) > SAFELY_NONZERO * norm(weights * v):
        row, count = int(np.argmax(slips)), len(pose.near.J.value)
        name = f"constraint {row}" if row < count else f"velocity constraint {row - count}"
        raise DescriptorError(f"velocity breaks {name}, at the rate {rows[row] @ v:.4g}.")

    # Go on for long enough to move the fastest coordinate, and then the slowest, by its own scale.
    is_moving = weights * np.abs(v) > SAFELY_NONZERO * norm(weights * v)
    times = 100 * np.where(steps > 0, steps, RESOLVED)[is_moving] / np.abs(v[is_moving])
    for time in sorted({times.min(), min(times.max(), times.min() / RESOLVED)}):
        later = point._replace(q=equations.moved(point.q, time * v))
        start = f"The motion is not steady: after a time of {time:.3g},"
        drifts = equations.constraint(later.q) - equations.constraint(point.q)
        shares = np.abs(drifts) / lengths[: len(drifts)] / norm(weights * time * v)
        if max_abs(shares) > NOISE_CEILING:
            row = int(np.argmax(shares))
            raise DescriptorError(f"{start} constraint {row} is broken by {drifts[row]:.4g}.")
        there = Expansion(equations, later.q)
        force = equations.force(later.q, v, point.u)
        unbalanced = force - point.forces @ there.constraint_rows(later.q)
        terms = np.abs(force) + np.abs(point.forces) @ np.abs(rows)
        for name, values in (("K", equations.sizes(later.q)), ("G", v), ("B", point.u)):
            terms += np.abs(matrices[name].value) @ np.abs(values)
        if max_abs(unbalanced / weights) > SAFELY_NONZERO * max_abs(terms / weights) > 0:
            row = int(np.argmax(np.abs(unbalanced) / weights))
            finding = f"a force of {unbalanced[row]:.4g} on {pose.states[row]} is left unbalanced"
            raise DescriptorError(f"{start} {finding}.")
        # A stiffness of zero is measured by that which the gyroscopic terms stand for.
        rate = max_abs(matrices["G"].value / np.outer(weights, weights))
        changed = []
        for name, matrix in _matrices(pose, there, later)[0].items():
            least = rate**2 * weights[:, None] if name == "K" else 0.0
            if _differ(matrix, matrices[name], 1.0 if name in ("B", "Du") else weights, least):
                changed.append(name)
        if changed:
            raise DescriptorError(
                f"{start} {listing(changed)} would be different, so the linear model would vary in "
                "time. Use coordinates and outputs that move with the machine."
            )


def _differ(
    first: Estimate, second: Estimate, weights: Array | float, least: Array | float
) -> bool:
    """Tell whether two matrices differ by more than their errors.

    `weights` scale the columns, and `least` is a size that each row then counts as having.
    """
    gaps = (np.abs(first.value - second.value) - first.error - second.error) / weights
    sizes = np.maximum(np.abs(first.value), np.abs(second.value)) / weights
    allowed = SAFELY_NONZERO * max_abs(sizes, 1)[:, None] + DEFAULT_TOL * (max_abs(sizes) + least)
    return bool((gaps > allowed).any())


def _in_turning_frames(
    matrices: dict[str, Array], equations: MachineEquations, point: Point
) -> dict[str, Array]:
    """Rewrite the matrices for a spinning ball or free joint, whose deviations turn with it.

    There the deviations obey q' = v + W q, and not q' = v.
    """

    def carried(time: Array) -> Array:
        motion = time * point.v
        end = equations.moved(point.q, motion)
        starts = [equations.moved(point.q, unit) for unit in np.eye(len(motion))]
        return np.ravel([equations.difference(equations.moved(q, motion), end) for q in starts])

    size, X = len(point.v), matrices
    W = differentiate(carried, np.zeros(1), 1 + max_abs(point.q)).matrix.value.reshape(size, -1).T
    result = X | {"G": X["G"] - X["M"] @ W, "K": X["K"] - X["G"] @ W}
    result |= {"Hq": X["Hq"] - X["Hv"] @ W, "Cp": X["Cp"] - X["Cv"] @ W}
    if "Ca" in X:
        result["Cv"] = X["Cv"] - X["Ca"] @ W
    return result
