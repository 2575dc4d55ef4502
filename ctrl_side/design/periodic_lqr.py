"""The linear-quadratic regulator of the infinite sum, for a plant whose coefficients repeat.

The `Stage` of each step of a period makes a periodic state-space model, whose Riccati equation
is solved in time that is proportional to the period. A backward sweep of the square-root recursion
gives the best laws for a given cost after the period. Under those laws, the whole period is one
step of a constant plant: it is *lifted* (Bittanti and Colaneri, Periodic Systems, 2009). Doubling
then covers any number of periods with no more sweeps, and Newton's method refines the result. The
open loop's steps are never multiplied out, since their product can overflow.

Which modes the weights see and the inputs move is asked of a lifted plant too, by the same tests as
for a constant one.
"""

from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from ..equations.coefficients import Coefficient, Sampler
from ..equations.law import Entries
from ..equations.model import periodic_model
from ..errors import DescriptorError, NotRegularizableError, listing
from ..linalg.matrices import Array, max_abs, pivots
from ..linalg.rank import main_entries, rounding_tol
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.stochastic import Stochastic, exact_product
from ..linalg.thresholds import (
    ACCURATE,
    AMPLY_ACCURATE,
    CANCELLED,
    EPSILON,
    PURE_ROUNDING,
    SENSITIVE,
    UNDERFLOWING,
    WEAK_INPUT,
)
from ..lti import floquet
from ..lti.controllability import split_marginal, unstabilizable_modes
from ..structure.problem import Problem
from .lqr import cost_rows, gains_along, lqr, require_memory_for, stochastic_factor
from .naming import Ignored, Naming
from .plant import Stage, Stages
from .problem import Cost, DesignProblem, Weights, factor_of
from .riccati import (
    MOST_DOUBLINGS,
    OR_UNWEIGHTED,
    REGULATOR,
    UNSTABILIZABLE,
    BestLaw,
    complete_square,
    relative_step,
    require_accurate_gains,
    riccati_by_doubling,
)
from .state_feedback import (
    StateFeedback,
    closed_model,
    designed_poles,
    other_poles,
    real_reduction,
    require_causal,
)

_MOST_NEWTON_STEPS = 200  # far from the solution, each only halves the cost
_PATIENCE = 3  # steps near the solution that may fail to improve on the best


class Step(NamedTuple, Generic[Entries]):
    """The step ξ(n+1) = F ξ + B v, which costs |C ξ + D v|². The size of ξ may change with n."""

    F: Entries
    B: Entries
    C: Entries
    D: Entries


def periodic_lqr(plant: DesignProblem, weights: Weights, period: int) -> StateFeedback:
    """Design the periodic regulator, and check that its loop is causal and stable."""
    model = plant.model
    if weights.Qf is not None:
        raise DescriptorError(
            "Qf weights the step after a horizon, and with a period the sum has no end. Pass only "
            "one of Qf and period."
        )
    if model.source.constant:
        return _repeated(lqr(plant, weights), period)
    require_memory_for(period, model, f"lqr() over a period of {period} steps", "Use a larger dt.")
    floquet.require_period(plant.problem, period, with_inputs=True)
    steps = range(model.n0, model.n0 + period)
    repeating = replace(periodic_model(model.without_forcing(), steps), horizon=period)
    reduction = real_reduction(Problem(repeating, plant.states), "lqr()")
    cost = plant.cost(weights)
    stages = Stages(repeating, reduction, cost.reads_next, period)
    every = [stages.at(step) for step in range(period)]
    naming = Naming.of(plant, stages, every[0])
    laws, ignored = _optimal_laws(stages, every, cost, naming)
    F1, F0 = gains_along(stages, every, laws)
    F1.flags.writeable = F0.flags.writeable = False
    gains = _repeating("F1", F1, model.n0), _repeating("F0", F0, model.n0)

    checked = Problem(closed_model(repeating.without_readout(), gains), plant.states)
    require_causal(checked)
    largest = _largest_multiplier(floquet.multipliers_over(checked, steps), ignored)
    loop = plant.with_model(closed_model(model, gains)).problem
    return StateFeedback(
        F1, F0, gains, None, loop, ignored, period=period, largest_multiplier=largest
    )


def _repeated(feedback: StateFeedback, period: int) -> StateFeedback:
    """Return the design for a constant plant as a periodic one."""
    loop = feedback.controllable_loop or feedback.loop
    poles = designed_poles(loop, feedback.ignored.poles)
    F1, F0 = (np.broadcast_to(F, (period, *F.shape)) for F in (feedback.F1, feedback.F0))
    largest = float(max_abs(poles.values)) ** period
    return replace(feedback, F1=F1, F0=F0, period=period, largest_multiplier=largest)


def _optimal_laws(
    stages: Stages, every: list[Stage], cost: Cost, naming: Naming
) -> tuple[list[Stochastic], Ignored]:
    """Return the K in z = K ξ of each stage, and the modes that those laws leave alone."""
    running, tol = cost_rows(cost.running, stages), stages.tol
    squares = [complete_square(*stage.reading(running), tol) for stage in every]
    steps = []
    for stage, square in zip(every, squares, strict=True):
        F, B = stage.reading(stage.advance)
        # The cost |remaining @ ξ|² + |v[costed]|², with one row for each term.
        C = square.remaining.pad(((0, stages.p), (0, 0)))
        D = Stochastic.exact(np.diag(square.costed)).pad(((len(square.remaining), 0), (0, 0)))
        steps.append(Step(F + B @ square.law, B @ square.directions, C, D))
    if not all(square.costed.all() for square in squares):
        _require_unique_optimum(stages, every, running)

    steps, to_weighted, ignored = _weighted_part(steps, tol, naming)
    on_weighted = Naming(of_left=lambda rows: naming.of_left(rows @ to_weighted[0]))
    _require_stabilizable(steps, tol, on_weighted)
    plain = [Step(F.value, *(X.cleaned_value(PURE_ROUNDING) for X in rest)) for F, *rest in steps]
    laws = [
        square.law + square.directions @ (stochastic_factor(law) @ rows)
        for square, law, rows in zip(squares, _solve_riccati(plain), to_weighted, strict=True)
    ]
    return laws, ignored


def _require_unique_optimum(stages: Stages, every: list[Stage], running: Stochastic) -> None:
    """Raise unless each input shows in the cost, at its own step or a later one."""
    cost_to_go = np.zeros((0, len(every[0].state)))
    # An effect that has not shown after a period for each state never will.
    for _ in range(len(every[0].state) + 2):
        free = None
        for stage in reversed(every):
            rows = Stochastic.concatenate([running, stochastic_factor(cost_to_go) @ stage.advance])
            square = complete_square(*stage.reading(rows), stages.tol)
            remaining = square.remaining.cleaned_value(rounding_tol(stages.tol))
            cost_to_go = np.linalg.qr(remaining).R
            if not square.costed.all():
                free = stage.step, square.directions[:, ~square.costed][:, 0]
        if free is None:
            return
    assert free is not None
    raise DescriptorError(
        "R is not positive definite, and the other weights do not make up for it: at step "
        f"n = {stages.model.n0 + free[0]}, some use of input {listing(main_entries(free[1]))} "
        "costs nothing, so no gain is the best one. Give it a weight in R."
    )


def _weighted_part(
    steps: list[Step[Stochastic]], tol: float, naming: Naming
) -> tuple[list[Step[Stochastic]], list[Stochastic], Ignored]:
    """Split off the modes on the unit circle that the cost does not observe.

    Return the steps of the rest, the maps from each step's ξ to its state, and those modes.
    """
    # Observability is the controllability of the transposed steps, in the opposite order.
    readings = [step.C.mT for step in reversed(steps)]
    dual, lifted = _lifted_pair([step.F.mT for step in reversed(steps)], readings, tol)
    modes = None
    # In the rounding of a huge multiplier, any other would pass for one on the circle.
    if lifted and max_abs(np.linalg.eigvals(lifted[0].value)) * rounding_tol(tol) < ACCURATE:
        modes = split_marginal(*lifted, tol)[1]
    if modes is None or not len(modes.poles):
        return steps, [Stochastic.exact(np.eye(step.F.shape[1])) for step in steps], Ignored()

    shapes, kept, to_weighted = modes.rows.mT, [], []
    for transposed in reversed(dual):
        dropped = pivots(shapes.value / max_abs(shapes.value, 0))
        kept.append(np.delete(np.arange(len(shapes)), dropped))
        shapes = shapes @ shapes[dropped].inverse()
        unit = np.eye(len(shapes))
        to_weighted.append(unit[kept[-1]] - exact_product(shapes[kept[-1]], unit[dropped]))
        shapes = transposed.mT @ shapes
    following = [*to_weighted[1:], to_weighted[0]]
    steps = [
        Step(rows @ F[:, own], rows @ B, C[:, own], D)
        for (F, B, C, D), own, rows in zip(steps, kept, following, strict=True)
    ]
    return steps, to_weighted, Ignored(modes.poles, naming.unobservable(modes))


def _require_stabilizable(steps: list[Step[Stochastic]], tol: float, naming: Naming) -> None:
    """Raise if a multiplier that no input moves is on or outside the unit circle."""
    lifted = _lifted_pair([step.F for step in steps], [step.B for step in steps], tol)[1]
    words = "a multiplier that is too large for floating point"
    if lifted is not None:
        modes = unstabilizable_modes(*lifted, tol)
        if not len(modes.poles):
            return
        # Beside a huge multiplier, the others are lost in its rounding.
        moduli = np.abs(modes.poles.values)
        known = modes.poles[moduli * SENSITIVE >= PURE_ROUNDING * moduli.max()]
        noun = "multiplier" if len(known) == 1 else "multipliers"
        words = f"the {noun} {naming.uncontrollable(modes._replace(poles=known))}"
    raise NotRegularizableError(UNSTABILIZABLE.format(words) + OR_UNWEIGHTED)


def _largest_multiplier(multipliers: floquet.Multipliers, ignored: Ignored) -> float:
    """Return the largest modulus apart from the ignored modes, or raise unless it is below one."""
    logarithms, spreads = multipliers
    with np.errstate(over="ignore", under="ignore"):
        moduli = np.nan_to_num(np.exp(logarithms.real))
    designed = other_poles(moduli * np.exp(1j * logarithms.imag) - 1, ignored.poles)
    largest = float(max_abs(moduli[designed]))
    if not floquet.Multipliers(logarithms[designed], spreads[designed]).all_decay():
        raise DescriptorError(
            "The closed loop failed its check for stability, with a multiplier of modulus "
            f"{largest:.6g}. That mode is barely controllable, or Q gives it almost no cost."
        )
    return largest


def _repeating(name: str, stack: Array, first: int) -> Coefficient:
    """Return the gain that repeats a stack from step `first` for ever."""
    if not stack.any():
        return Coefficient.of(name, stack[0])
    return Coefficient(name, Sampler(name, partial(_in_period, stack, first)), stack.shape[1:])


def _in_period(stack: Array, first: int, step: int) -> Array:
    """Return the matrix at a step's place in the period."""
    return stack[(step - first) % len(stack)]


def _solve_riccati(steps: list[Step[Array]]) -> list[Array]:
    """Return the stabilizing laws v = K ξ of least cost, for steps that repeat for ever."""
    best: list[Array] = []
    least_error = np.inf
    with np.errstate(all="ignore"):
        # The second is for a singular R, and for unstable modes that the cost does not see.
        for start in (_by_doubling, _by_unit_weights):
            laws = start(steps)
            if laws is not None:
                laws, error = _refine(steps, laws)
                if error < least_error:
                    best, least_error = laws, error
            if least_error <= AMPLY_ACCURATE:
                break
    require_accurate_gains(least_error, REGULATOR)
    return best


def _by_doubling(steps: list[Step[Array]]) -> list[Array] | None:
    """Solve the lifted equation by doubling, which needs a cost on every input."""
    if not all(step.D.any(axis=0).all() for step in steps):
        return None
    found, cost = _sweep(steps, np.zeros((0, len(steps[-1].F))))
    # With v = law @ ξ + weight⁻¹ w, a period costs |cost @ ξ|² + Σ |w|².
    closed = [step.F + step.B @ best.law for step, best in zip(steps, found, strict=True)]
    inputs = [step.B @ np.linalg.inv(best.weight) for step, best in zip(steps, found, strict=True)]
    F, columns = _lifted(closed, inputs)
    B = np.hstack(columns)
    X = riccati_by_doubling(F - np.eye(len(F)), B @ B.T, cost.T @ cost)
    return None if X is None else [best.law for best in _sweep(steps, factor_of(X))[0]]


def _by_unit_weights(steps: list[Step[Array]]) -> list[Array] | None:
    """Find laws that only stabilize. Newton's method descends from them."""
    scale = _input_scales([step.B for step in steps])
    laws = _by_doubling([_with_unit_weights(step.F, step.B * scale) for step in steps])
    return None if laws is None else [scale[:, None] * law for law in laws]


def _refine(steps: list[Step[Array]], laws: list[Array]) -> tuple[list[Array], float]:
    """Apply Newton's method. Return the best laws and their error, which is inf unless they decay.

    Each step finds the cost of the present laws, and then the best laws for a period before it.
    """
    best, least_error, stalled = laws, np.inf, 0
    for _ in range(_MOST_NEWTON_STEPS):
        cost = _cost_of(steps, laws)
        if cost is None:
            break
        found = _sweep(steps, cost)[0]
        error = relative_step(found, laws)
        if error < least_error:
            best, least_error = laws, error
        elif least_error < SENSITIVE:
            stalled += 1
        if error < CANCELLED or stalled == _PATIENCE:
            break
        laws = [step.law for step in found]
    return best, least_error


def _sweep(steps: list[Step[Array]], cost: Array) -> tuple[list[BestLaw], Array]:
    """Return the best laws if the state after the period costs |cost @ ξ|², and the cost before."""
    found = []
    for F, B, C, D in reversed(steps):
        count = B.shape[1]
        sizes = max_abs(np.vstack([C, np.abs(cost) @ np.abs(F)]), 0)
        rows = np.vstack([np.hstack([D, C]), cost @ np.hstack([B, F])])
        # With the heavy rows first, Householder's method does not drown the light ones.
        triangle = np.linalg.qr(rows[np.argsort(-max_abs(rows[:, :count], 1))]).R
        weight, cost = triangle[:count, :count], triangle[count:, count:]
        if not np.diag(weight).all():
            raise DescriptorError(f"The cost does not fix the gains. {REGULATOR.ill_conditioned}")
        found.append(BestLaw(-np.linalg.solve(weight, triangle[:count, count:]), weight, sizes))
    return found[::-1], cost


def _cost_of(steps: list[Step[Array]], laws: list[Array]) -> Array | None:
    """Return a factor of the infinite sum under some laws, or None unless they stabilize."""
    transition, rows = np.eye(len(steps[-1].F)), []
    for (F, B, C, D), law in zip(steps, laws, strict=True):
        rows.append((C + D @ law) @ transition)
        transition = (F + B @ law) @ transition
    cost = np.vstack(rows)
    for _ in range(MOST_DOUBLINGS):
        cost = np.linalg.qr(np.vstack([cost, cost @ transition])).R
        if not np.isfinite(cost).all():
            break
        if max_abs(transition) < EPSILON:
            return cost
        transition = transition @ transition
    return None


def _with_unit_weights(F: Array, B: Array) -> Step[Array]:
    """Return the step that costs |ξ|² + |v|²."""
    size = F.shape[1]
    C, D = np.hsplit(np.eye(size + B.shape[1]), [size])
    return Step(F, B, C, D)


def _input_scales(inputs: list[Array]) -> Array:
    """Return the factors that bring each column to a largest entry near one over the period."""
    return reciprocal_power_of_two(max_abs(np.vstack(inputs), 0))


def _lifted(F: list[Entries], B: list[Entries]) -> tuple[Entries, list[Entries]]:
    """Return the transition over the period, and the effect at its end of each step's inputs."""
    transition, columns = F[-1], [B[-1]]
    for own, inputs in zip(F[-2::-1], B[-2::-1], strict=True):
        columns.append(transition @ inputs)
        transition = transition @ own
    return transition, columns


def _lifted_pair(
    F: list[Stochastic], B: list[Stochastic], tol: float
) -> tuple[list[Stochastic], tuple[Stochastic, Stochastic] | None]:
    """Return the steps F + B K, and their (delta, B) over a period unless its square overflows.

    Under the laws K, only uncontrollable modes grow much in a period. They assume a weak further
    input on every state, and so spend no gain on the rounding by which B may seem to reach one.
    """
    inputs = [matrix.cleaned_value(rounding_tol(tol)) for matrix in B]
    scale, steps = _input_scales(inputs), []
    for own, given in zip(F, inputs, strict=True):
        weak = WEAK_INPUT * np.eye(len(own))
        steps.append(_with_unit_weights(own.value, np.hstack([given * scale, weak])))
    found = _sweep(steps, np.zeros((0, len(F[-1]))))[0]
    laws = [scale[:, None] * best.law[: len(scale)] for best in found]
    closed = [own.plus_product(given, law) for own, given, law in zip(F, B, laws, strict=True)]
    with np.errstate(all="ignore"):
        transition, columns = _lifted(closed, B)
    if not max_abs(transition.copies) < 1 / UNDERFLOWING:
        return closed, None
    return closed, (transition - np.eye(len(transition)), Stochastic.concatenate(columns, axis=1))
