"""Solutions whose conditions are not all at the first two samples.

They have known values at any samples (`solve_known`), are periodic (`solve_periodic`), or do not
grow (`run_bounded`). `start_from_history` turns more than two first samples into a start. All four
set up a `BoundaryProblem`, and explain to the user why it has no solution or many. A constant
system whose period is clearly no resonance takes the faster way of `harmonics`.

`BoundaryProblem` writes the recurrence as s(n+1) = T(n) s(n) + b(n). `march` solves that by the
stabilized march (Godunov, 1961; Ascher, Mattheij and Russell, Numerical Solution of Boundary Value
Problems for ODEs, section 4.4), in time and memory that are linear in the number of steps.

The states that the conditions so far allow are carried forward, as a point and an orthonormal
basis. Each condition uses up some directions of the basis. A pass backward then fixes the point in
the directions that were open. So growing modes run backward, and nothing overflows needlessly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import block_diag, schur

from .. import errors
from ..equations.coefficients import Gains
from ..equations.model import Model, periodic_model, with_held_forcing
from ..equations.sources import at_step, on_steps, read_longest
from ..errors import DescriptorError, NoSolutionError, NotUniqueError, counted, listing
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, adjoint, apply, apply_shifted, max_abs
from ..linalg.rank import RankTester, main_entries
from ..linalg.thresholds import ACCURATE, LEAKAGE, ROUNDING, SAFELY_NONZERO, WELL_CONDITIONED
from ..lti.floquet import break_of_period, warn_if_orbit_is_unstable
from ..lti.poles import all_poles
from ..lti.roots import Spectrum
from ..structure.problem import Problem
from .forcing import Forcing, multiplied_out
from .harmonics import periodic_by_harmonics
from .request import Known, Request, Start
from .run import Recorder, Trajectory, checked_forcing, readouts_of, restore_known, unstaggered
from .starts import StartRule, start_of

_TRIED_WITHOUT = 20  # samples that an error message tries to leave out; each try is one march


def solve_known(problem: Problem, request: Request) -> Trajectory:
    """Return the one solution that has the known values."""
    problem, known = problem.as_dense(), request.known
    forcing = checked_forcing(problem, request, readouts_of(problem.model, request, None))
    boundary = BoundaryProblem(forcing, forcing.samples - 1 + int(forcing.recurrence.delay.max()))
    solution = boundary.solve(boundary.consistent_starts(), boundary.conditions(known), "known")
    if solution.missing:
        raise NotUniqueError(
            f"The solution is not unique: {counted(solution.missing, 'more condition')} needed, of "
            f"{forcing.plan.degrees_of_freedom} in all. Still open is "
            f"{boundary.open_unknowns(solution)} near sample {solution.open_at}. Add values to "
            "known."
        )
    return _trajectory(problem, forcing, boundary.x(solution, forcing.samples), known)


def solve_periodic(problem: Problem, request: Request) -> Trajectory:
    """Return the one solution that has the length of the run as its period."""
    problem, known = problem.as_dense(), request.known
    period = request.samples
    request.require_inputs(period)
    if not request.endless:
        beyond = 2 * problem.model.shape[1] + 8  # more than any lookahead
        request = replace(request, inputs=request.inputs[..., np.arange(period + beyond) % period])
    steps = range(request.first, request.first + period)
    _warn_unless_repeating(problem, steps)
    model = periodic_model(problem.model, steps)
    problem = problem.with_model(model)
    # Two more samples bring the equations that wrap round into every check.
    longer = replace(request, time=np.arange(period + 2))
    forcing = checked_forcing(problem, longer, []).with_data(problem, request)
    tol = max(model.tol, period * ROUNDING)  # each step adds its own
    y = None
    if forcing.recurrence.constant and not known:
        y = periodic_by_harmonics(forcing, period, tol)
    if y is None:
        y = _periodic_by_march(forcing, period, tol, known)
    y = y.take(np.arange(period + 4) % period, axis=2)
    y = np.ascontiguousarray(unstaggered(y, forcing.recurrence.delay, period + 2))
    orbit = _trajectory(problem, forcing, y, known)
    warn_if_orbit_is_unstable(problem, steps)
    return orbit


def _warn_unless_repeating(problem: Problem, steps: range) -> None:
    """Warn if a function for f or for a coefficient goes on otherwise than it is on `steps`."""
    source, f, period = problem.model.source, problem.model.f, len(steps)
    where = None
    if not source.constant and source.end is None:
        where = break_of_period(problem, steps, 2 * period, with_inputs=True)
    if where is None and f is not None and not f.constant and f.end is None:
        values = read_longest(partial(f.window, steps.start), period, 2 * period)
        changes = np.abs(values[:, period:] - values[:, : values.shape[1] - period])
        allowed = ACCURATE * max_abs(values, 1)[:, None] + ROUNDING * max_abs(values)
        for step, row in np.argwhere((changes > allowed).T)[:1]:
            n = steps[step]
            where = f"entry {row} of f at n = {n + period} differs from that at n = {n}"
    if where is not None:
        errors.warn(
            f"The record of {counted(period, 'sample')} is not a period of this system: {where}. "
            "The solution is that of the record repeated for ever. Take a whole number of periods, "
            "without the sample that begins the next."
        )


def _periodic_by_march(forcing: Forcing, period: int, tol: float, known: Known) -> Array:
    """Return one period of the recurrence's y, or explain why there is none or many."""
    problem, boundary = forcing.problem, BoundaryProblem(forcing, period)
    boundary.tester.tol = tol
    try:
        solution = boundary.solve(None, boundary.conditions(known, period), "known")
    except Contradiction:
        why = "known contradicts it" if known else "the forcing makes some mode grow without end"
        raise NoSolutionError(
            f"No solution has a period of {period} samples{_resonance(problem, period)}: {why}. "
            "Change the period, add damping, or put NaN in known."
        ) from None
    if solution.missing:
        raise NotUniqueError(
            f"The solution with a period of {period} samples is not unique"
            f"{_resonance(problem, period)}: {counted(solution.missing, 'more condition')} needed, "
            f"on {boundary.open_unknowns(solution)}. Add values to known."
        )
    return boundary.y(solution)


def _resonance(problem: Problem, period: int) -> str:
    """Return a clause that names the poles z with z^period = 1, or nothing if there is none."""
    if not problem.model.source.constant:
        return ""
    poles = all_poles(problem).on_circle()
    names = poles[np.abs(poles.values**period - 1) < ACCURATE].names()
    return f", which resonates with the pole at {listing(dict.fromkeys(names))}" if names else ""


def start_from_history(problem: Problem, request: Request) -> Start:
    """Return x0 and x1 that lead to the known first samples. What is open is kept small."""
    history = request.known
    short = replace(request, time=np.arange(max(len(history), 2)), endless=True)
    forcing = checked_forcing(problem.as_dense(), short, [])
    boundary = BoundaryProblem(forcing, forcing.samples + 1)
    solution = boundary.solve(boundary.consistent_starts(), boundary.conditions(history), "history")
    x = boundary.x(solution, 2)
    return Start(x[..., 0], x[..., 1], project=True)


def run_bounded(
    plant: Problem, request: Request, loop: Problem | None, gains: Gains | None
) -> Trajectory:
    """Return the solution that does not grow, with u and f held past their record.

    It is that of the plant, or else of `loop`, which is the plant closed by `gains`. Without a
    start, the signals are zero before the record. The condition at the far end is that each
    unstable mode is at its equilibrium under the held signals.
    """
    problem = (loop or plant).as_dense()
    problem.model.require_constant("bounded=True")
    request.require_inputs(request.samples)
    length = max(request.samples, request.inputs.shape[2])
    record = range(request.first, request.first + length)
    problem = problem.with_model(with_held_forcing(problem.model, record))
    f = plant.model.f
    if f is not None and f.end is not None:
        length = max(length, f.end - request.first)
    request = replace(request, endless=True)
    forcing = checked_forcing(problem, request, readouts_of(plant.model, request, gains))
    boundary = BoundaryProblem(forcing, length + 4)  # by then the drive is constant
    unstable = all_poles(problem).growing()
    delta = boundary.steps.T[0] - np.eye(2 * boundary.size)

    known = request.known or request.start.known
    if request.start.is_mechanical:
        known = _known_from_mechanical_start(plant.model, forcing, gains)
    if known:
        start = boundary.consistent_starts()
    else:
        start = AffineSet(_state_from_rest(boundary), _unstable_subspace(delta, unstable))
    conditions = boundary.conditions(known)
    if len(unstable):
        rows = adjoint(_unstable_subspace(adjoint(delta), unstable))
        held_b = boundary.steps.b[..., -1]
        equilibrium = np.linalg.solve(rows @ delta @ adjoint(rows), -rows @ held_b)
        conditions[boundary.count] = Condition(rows, equilibrium)

    try:
        solution = boundary.solve(start, conditions, "the start")
    except Contradiction:
        counts = _free_values_and_poles(boundary, start, known, unstable)
        raise NoSolutionError(f"No solution is bounded: {counts} Put NaN in the start.") from None
    if solution.missing:
        counts = _free_values_and_poles(boundary, start, known, unstable)
        raise NotUniqueError(f"Many solutions are bounded: {counts} Give more of the start.")
    return _trajectory(plant, forcing, boundary.x(solution, forcing.samples), known, gains)


def _known_from_mechanical_start(model: Model, forcing: Forcing, gains: Gains | None) -> Known:
    """Return x0 and x1 for a position and a velocity, with NaN in what those leave open."""
    samples, _ = start_of(forcing, gains)
    left_open = cast(StartRule, model.origin).left_open(forcing.request.start, len(samples))
    free = forcing.plan.computed.T | left_open
    samples = np.where(free[:, None], np.nan, samples)
    return {0: samples[..., 0], 1: samples[..., 1]}


def _state_from_rest(boundary: BoundaryProblem) -> Array:
    """Return the state at the first sample, if the system rested and g was zero before it.

    It need not be zero, since the recurrence reads g some steps ahead.
    """
    gamma, T = boundary.forcing.recurrence.gamma, boundary.steps.T[0]
    early = len(gamma) - 1
    g = np.pad(boundary.forcing.g(0, early + 1)[0], ((0, 0), (0, 0), (early, 0)))
    b = boundary.b_of(apply_shifted(gamma, g, early))
    state = np.zeros((len(T), g.shape[1]))
    for step in range(early):
        state = T @ state + b[..., step]
    return state


def _unstable_subspace(delta: Array, unstable: Spectrum) -> Array:
    """Return an orthonormal basis of the modes of I + delta that have the `unstable` poles."""
    if not len(unstable):
        return delta[:, :0]
    border = -unstable.depths.max() / 2  # halfway from the circle to the nearest of them

    def is_outside(real: complex, imaginary: float = 0.0) -> bool:
        """Tell whether an eigenvalue of delta lies beyond the border."""
        return abs(1 + real + 1j * imaginary) - 1 > border

    _, basis, count = schur(delta, "complex" if np.iscomplexobj(delta) else "real", sort=is_outside)
    if count != len(unstable):
        raise DescriptorError("The growing modes are too near the unit circle to set them apart.")
    return basis[:, :count]


def _free_values_and_poles(
    boundary: BoundaryProblem, start: AffineSet, known: Known, unstable: Spectrum
) -> str:
    """Compare in words the values that a start leaves free with the poles that must use them."""
    first_steps = replace(boundary.steps, b=boundary.steps.b[..., : max(known, default=0) + 2])
    free = march(first_steps, start, boundary.conditions(known)).missing
    poles = len(unstable)
    names = f" ({listing(unstable.names())})" if poles else ""
    text = (
        f"the start leaves {counted(free, 'value')} free, and there "
        f"{'is' if poles == 1 else 'are'} {counted(poles, 'pole')} outside the unit circle{names}. "
    )
    if free == poles:
        text += "Those values do not reach all those modes. "
    return text + "A pole on the circle counts as inside."


def _trajectory(
    plant: Problem, forcing: Forcing, x: Array, known: Known, gains: Gains | None = None
) -> Trajectory:
    """Put the known values into x exactly, check it, and add the outputs."""
    restore_known(x, known)
    if forcing.recurrence.frame is not None:
        _warn_if_rounded(plant, forcing.recurrence.units, max_abs(x, (1, 2)))
    recorder = Recorder(plant, forcing, gains)
    with np.errstate(all="ignore"):
        recorder.record(0, x)
    return recorder.finish()


def _warn_if_rounded(plant: Problem, units: Array, peaks: Array) -> None:
    """Warn if the rounding of q, which acts as a force M q / dt², spoils the multipliers.

    A forward run avoids that, by stepping in the recurrence's frame.
    """
    rounding = ROUNDING * max_abs(peaks / units) * units
    inaccurate = (rounding > ACCURATE * peaks) & (peaks > LEAKAGE * rounding)
    if inaccurate.any():
        errors.warn(
            f"At this small dt, rounding may put {listing(plant.names(inaccurate))} off by "
            f"{max_abs(rounding[inaccurate] / peaks[inaccurate]):.1g} of its size. Sample with "
            'method="zoh".',
            errors.AccuracyWarning,
        )


class AffineSet(NamedTuple):
    """The vectors point + basis @ c, for any c. The point has a column for each trace."""

    point: Array
    basis: Array


class Condition(NamedTuple):
    """rows @ s = values at one step. `names` describes each row, if it is the user's."""

    rows: Array
    values: Array
    names: tuple[str, ...] = ()


StepConditions = dict[int, Condition]


class Contradiction(ArithmeticError):
    """No state meets the condition at `step`. `names` are those of the rows that fail."""

    def __init__(self, step: int, names: list[str]) -> None:
        self.step = step
        self.names = names


@dataclass(frozen=True)
class Steps:
    """The steps s(n+1) = T(n) s(n) + b(n), and how the march takes them."""

    T: Array  # a stack, of length one if constant
    b: Array  # (entry, trace, step)
    stride: int  # the basis is made orthonormal again after so many steps of a constant T
    tester: RankTester


class Solution(NamedTuple):
    """The result of `march`. It is unique if no condition is missing."""

    states: Array  # (entry, trace, step). The directions left open are taken as zero
    missing: int  # the number of those directions
    open_at: int  # a step at which the first of them shows
    open_entries: Array  # how much it shows in each entry of the state


class BoundaryProblem:
    """`count` steps of a run's recurrence, on the state (y(n), y(n+1) - y(n)) / units."""

    def __init__(self, forcing: Forcing, count: int) -> None:
        recurrence = forcing.recurrence
        self.forcing = forcing
        self.count = count
        self.delay = recurrence.delay
        self.units = recurrence.units
        self.size = recurrence.size
        self.tester = RankTester(forcing.model.tol)
        stride = self._stride() if recurrence.constant else 1
        per_step = 64.0 * self.size * forcing.request.traces + (1000 + 100 * self.size**2) / stride
        require_memory(per_step * count, f"Solving {count} steps at once", "Take fewer steps.")
        drift = recurrence.drift * self.units / self.units[:, None]
        phi0 = recurrence.phi0 * self.units / self.units[:, None]
        unit = np.broadcast_to(np.eye(self.size), drift.shape)
        b = self.b_of(multiplied_out(*forcing.drive(0, count)))
        self.steps = Steps(np.block([[unit, unit], [drift, drift - phi0]]), b, stride, self.tester)

    def b_of(self, drive: Array) -> Array:
        """Return b for a drive of the recurrence, which acts on the increment."""
        return np.concatenate([np.zeros_like(drive), drive / self.units[:, None, None]])

    def _stride(self) -> int:
        """Return a number of steps over which the fastest mode does not drown the slowest."""
        longest = max(int(np.sqrt(self.count) / 4), 1)
        if longest < 4:  # not worth finding the poles
            return 1
        growth_rates = np.log(np.abs(all_poles(self.forcing.problem).nonzero().values))
        spread = np.ptp(np.append(growth_rates, 0))
        return int(np.clip(np.log(WELL_CONDITIONED) / (spread or 1 / longest), 1, longest))

    def consistent_starts(self) -> AffineSet:
        """Return all the states at step 0 that meet the constraints."""
        size, (matrix, operators) = self.size, self.forcing.plan.start(False)
        values = apply_shifted(operators, self.forcing.g(0, len(operators))[0], 1)[..., 0]
        # These rows give y(0) to y(3) from the state. No constraint involves the last two.
        to_y = np.kron([[1, 0], [1, 1], [0, 0], [0, 0]], np.eye(size))
        to_x = np.vstack([to_y[(self.delay + k) * size + np.arange(size)] for k in range(2)])
        # Entries of y from before x(0) are never read. Set them to zero, or they would stay open.
        unread = to_y[: 2 * size][np.concatenate([self.delay > 0, self.delay > 1])]
        rows = np.vstack([matrix @ to_x, unread])
        values = np.pad(values, ((0, len(unread)), (0, 0)))
        all_states = AffineSet(np.zeros((2 * size, values.shape[1])), np.eye(2 * size))
        return _restrict(all_states, Condition(rows, values), self.tester, 0, 0.0)[0]

    def conditions(self, known: Known, period: int | None = None) -> StepConditions:
        """Turn known entries of x into a condition for each step. Steps wrap round a `period`."""
        labels = list(self.forcing.problem.labels)
        by_step: dict[int, list[tuple[int, Array, str]]] = {}
        for sample, x in known.items():
            for entry in np.flatnonzero(~np.isnan(x[:, 0])).tolist():
                step = sample + int(self.delay[entry])
                name = f"{labels[entry]} at sample {sample}"
                item = (entry, x[entry] / self.units[entry], name)
                by_step.setdefault(step % period if period else step, []).append(item)
        to_y = np.eye(self.size, 2 * self.size)
        conditions = {}
        for step, items in by_step.items():
            entries, values, names = zip(*items, strict=True)
            conditions[step] = Condition(to_y[list(entries)], np.array(values), names)
        return conditions

    def solve(self, start: AffineSet | None, conditions: StepConditions, argument: str) -> Solution:
        """Call `march`. If values from the user's `argument` fail, raise NoSolutionError.

        A Contradiction in a condition without names is left for the caller to explain.
        """
        try:
            solution = march(self.steps, start, conditions)
        except Contradiction as error:
            if not error.names:
                raise
            others = self._contradicted(start, conditions, error.step)
            why = "breaks a constraint of the equations"
            if others:
                why = f"contradicts {listing(others)}"
            raise NoSolutionError(
                f"No solution: in {argument}, {listing(error.names)} {why}. Put NaN in the entries "
                "that are to be solved for."
            ) from None
        self.tester.warn_if_close()
        return solution

    def _contradicted(
        self, start: AffineSet | None, conditions: StepConditions, failing: int
    ) -> list[str]:
        """Name the earlier conditions without which the one at step `failing` could be met."""
        needed = {step: own for step, own in conditions.items() if step <= failing}
        for tried in sorted(needed)[:-1][:_TRIED_WITHOUT]:
            others = {step: own for step, own in needed.items() if step != tried}
            try:
                march(self.steps, start, others)
            except Contradiction:
                needed = others
        return [name for step, own in needed.items() if step != failing for name in own.names]

    def open_unknowns(self, solution: Solution) -> str:
        """List the unknowns in which a direction shows that no condition fixes."""
        weights = np.maximum(*np.split(solution.open_entries, 2))
        return listing(self.forcing.problem.names(weights > max_abs(weights) / WELL_CONDITIONED))

    def y(self, solution: Solution) -> Array:
        """Return the recurrence's y in the user's units."""
        return solution.states[: self.size] * self.units[:, None, None]

    def x(self, solution: Solution, samples: int) -> Array:
        """Return the first samples of x in the user's units."""
        return np.ascontiguousarray(unstaggered(self.y(solution), self.delay, samples))


@np.errstate(all="ignore")
def march(steps: Steps, start: AffineSet | None, conditions: StepConditions) -> Solution:
    """Find the states that begin in `start` and meet the conditions, or raise Contradiction.

    Without a `start` the solution is periodic: the last state is the first.
    """
    solution = _march_once(steps, start, conditions, max_abs(steps.b, (0, 2)))
    if start is not None or solution.missing:
        return solution
    # Over a short period slow modes barely move, which magnifies rounding. So refine once.
    s = solution.states.copy()
    s[..., -1] = s[..., 0]
    delta = on_steps(steps.T, 0, steps.b.shape[2]) - np.eye(len(s))
    residual = apply(delta, s[..., :-1]) + steps.b - np.diff(s)
    gaps = {k: c._replace(values=c.values - c.rows @ s[..., k]) for k, c in conditions.items()}
    correction = _march_once(replace(steps, b=residual), None, gaps, np.inf)
    return solution._replace(states=s + correction.states)


_Node = tuple[AffineSet, list[AffineSet]]
"""The states allowed at one step, and the substitutions that lead back to the node before.

A substitution is c before = point + basis @ c after, for the coordinates c of two sets of states.
"""


def _march_once(
    steps: Steps, start: AffineSet | None, conditions: StepConditions, scale: Array | float
) -> Solution:
    """Do the forward and the backward pass of `march`. `scale` is as in `_restrict`.

    They stop only at nodes: every `stride` steps, and where there is a condition.
    """
    size, traces, count = steps.b.shape
    tester = steps.tester
    node_steps = np.union1d(np.arange(0, count, steps.stride), [*conditions, count]).astype(int)
    forced = _run_between_nodes(steps, node_steps, np.zeros((len(node_steps), size, traces)))
    by_step = {step: [condition] for step, condition in conditions.items()}
    states = start
    if states is None:
        # A copy of the first state rides along, and must equal the last one.
        states = AffineSet(np.zeros((2 * size, traces)), np.tile(np.eye(size), (2, 1)) / 2**0.5)
        for step, condition in conditions.items():
            by_step[step] = [condition._replace(rows=np.pad(condition.rows, ((0, 0), (0, size))))]
        closing = Condition(np.hstack([np.eye(size), -np.eye(size)]), np.zeros((size, traces)))
        by_step.setdefault(count, []).append(closing)

    # Forward: carry the allowed states from node to node, and restrict them by each condition.
    nodes: list[_Node] = []
    powers: dict[int, Array] = {}
    missing, open_at, open_entries = 0, 0, np.zeros(size)
    for index, (before, step) in enumerate(pairwise([0, *node_steps.tolist()])):
        substitutions = []
        if index:
            length = step - before
            if len(steps.T) > 1 or length not in powers:
                power = np.linalg.matrix_power(at_step(steps.T, before), length)
                powers[length] = block_diag(power, np.eye(size)) if start is None else power
            states, substitution, lost = _propagate(states, powers[length], forced[index], tester)
            substitutions.append(substitution)
            if lost.size and not missing:
                open_at, open_entries = before, max_abs(lost, 1)
            missing += lost.shape[1]
        for condition in by_step.get(step, ()):
            states, substitution = _restrict(states, condition, tester, step, scale)
            substitutions.append(substitution)
        nodes.append((states, substitutions))

    # Backward: take the directions that are still open as zero, and substitute.
    c = np.zeros((states.basis.shape[1], traces))
    if len(c) and not missing:
        open_entries = _open_at_first_node(nodes, len(c))[:size]
    missing += len(c)
    backward = []
    while nodes:
        (point, basis), substitutions = nodes.pop()
        backward.append((point + basis @ c)[:size])
        for offset, gain in reversed(substitutions):
            c = offset + gain @ c

    at_nodes = np.array(backward[::-1])
    record = np.empty((count + 1, size, traces), np.result_type(at_nodes, steps.T, steps.b))
    _run_between_nodes(steps, node_steps, at_nodes, record)
    record[node_steps] = at_nodes
    return Solution(record.transpose(1, 2, 0), missing, open_at, open_entries)


def _restrict(
    states: AffineSet, condition: Condition, tester: RankTester, step: int, scale: Array | float
) -> tuple[AffineSet, AffineSet]:
    """Return those of the states that meet a condition, or raise Contradiction if none does.

    `scale` is the size of the forcing, beside which rounding is no contradiction.
    """
    U, sigma, Vh = np.linalg.svd(condition.rows @ states.basis)
    rank = int(tester.ranks(sigma))
    gaps = adjoint(U) @ (condition.values - condition.rows @ states.point)
    offset = adjoint(Vh[:rank]) @ (gaps[:rank] / sigma[:rank, None])
    null_space = adjoint(Vh[rank:])
    point = states.point + states.basis @ offset
    allowed = SAFELY_NONZERO * (max_abs(point, 0) + max_abs(condition.values, 0) + scale)
    if (np.abs(gaps[rank:]) > allowed).any():
        failing = main_entries(max_abs(U[:, rank:] @ gaps[rank:], 1))
        raise Contradiction(step, [condition.names[row] for row in failing if condition.names])
    return AffineSet(point, states.basis @ null_space), AffineSet(offset, null_space)


def _propagate(
    states: AffineSet, T: Array, forced: Array, tester: RankTester
) -> tuple[AffineSet, AffineSet, Array]:
    """Return the states T s + forced, with an orthonormal basis and a point orthogonal to it.

    Also returns the directions that T maps to zero, which no later condition can fix.
    """
    point = T @ states.point
    point = point.astype(np.result_type(point, forced))
    point[: len(forced)] += forced
    if not states.basis.size:
        nothing = AffineSet(point[:0], states.basis[:0])
        return AffineSet(point, states.basis), nothing, states.basis
    U, sigma, Vh = np.linalg.svd(T @ states.basis, full_matrices=False)
    rank = int((sigma > tester.tol * np.abs(T).max()).sum())
    basis, gain = U[:, :rank], adjoint(Vh[:rank]) / sigma[:rank]
    along_basis = adjoint(basis) @ point
    lost = states.basis @ adjoint(Vh[rank:])
    moved = AffineSet(point - basis @ along_basis, basis)
    return moved, AffineSet(-gain @ along_basis, gain), lost


def _open_at_first_node(nodes: list[_Node], count: int) -> Array:
    """Return how much each entry of the first state has of the `count` directions still open."""
    c = np.eye(count)
    for _, substitutions in reversed(nodes[1:]):
        for substitution in reversed(substitutions):
            c = substitution.basis @ c
            c = c / max_abs(c)
    first_states, _ = nodes[0]
    return max_abs(first_states.basis @ c, 1)


def _run_between_nodes(
    steps: Steps, node_steps: Array, starts: Array, record: Array | None = None
) -> Array:
    """Run from the state in `starts` at each node to the next node, all at once.

    Returns the state on arrival at each node, and writes every state on the way into `record`.
    """
    lengths = np.diff(node_steps)
    ends = np.roll(starts, 1, axis=0).astype(np.result_type(starts, steps.T, steps.b))
    for within in range(lengths.max(initial=0)):
        running = np.flatnonzero(lengths > within)
        now = node_steps[running] + within
        T = steps.T[np.minimum(now, len(steps.T) - 1)] if len(steps.T) > 1 else steps.T[0]
        ends[running + 1] = T @ ends[running + 1] + steps.b[..., now].transpose(2, 0, 1)
        if record is not None:
            record[now + 1] = ends[running + 1]
    return ends
