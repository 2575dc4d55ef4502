"""The linear-quadratic regulator, over an infinite or a finite horizon.

A step costs |factor @ ω|², with ω as in `plant` and the factor from `problem.Cost`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..equations.law import DeltaModel
from ..equations.model import Model
from ..errors import DescriptorError, listing
from ..linalg.elimination import eliminate_one
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import RankTester, main_entries
from ..linalg.stochastic import Stochastic, exact_sum
from ..linalg.thresholds import PURE_ROUNDING
from ..lti.controllability import Decomposition, split_marginal
from ..lti.poles import all_poles
from ..structure.problem import SPARE_STEPS, ReductionResult
from .naming import Ignored, Naming
from .plant import Stage, Stages, feedback_gains
from .problem import Cost, DesignProblem, Weights
from .riccati import REGULATOR, complete_square, optimal_gain
from .state_feedback import (
    StateFeedback,
    causal_feedback,
    designed_poles,
    real_reduction,
    require_stable,
    reviewed,
)

_BYTES_OF_A_STEP = 1000  # in Python's own objects
_LARGE_PLANT = 250  # states
_GENERIC_OFFSET = 0.31 + 0.83j  # a value of z - 1 that is no pole or zero


class Weighted(NamedTuple):
    """A plant without its ignored modes, in the state η = part.basis.mT @ ξ."""

    model: DeltaModel[Stochastic]  # its output is the signal whose square is the cost
    part: Decomposition  # of the dual plant
    naming: Naming
    ignored: Ignored

    def on_whole_state(self, rows: Stochastic) -> Stochastic:
        """Turn rows on η into rows on ξ."""
        return rows @ self.part.basis.mT if len(self.part.dropped) else rows


def lqr(plant: DesignProblem, weights: Weights) -> StateFeedback:
    """Design the linear-quadratic regulator.

    The sum is infinite for constant coefficients and no final weight, and else over the horizon.
    """
    model = plant.model
    if not model.source.constant:
        model.require_horizon("lqr()", "If they repeat, pass period=<number of steps> instead.")
    reduction = real_reduction(plant.problem, "lqr()")
    cost = plant.cost(weights)
    if model.source.constant and weights.Qf is None:
        return reviewed(plant, reduction, partial(_infinite_horizon, cost))
    if model.source.constant and model.horizon is None:
        raise DescriptorError(
            "Qf weights the step after the horizon, and this system has none. Pass "
            "horizon=<number of steps> when you build it."
        )
    stages = Stages(model, reduction, cost.reads_next)
    return causal_feedback(plant, reduction, *_finite_horizon_gains(stages, cost))


def _infinite_horizon(
    cost: Cost, plant: DesignProblem, reduction: ReductionResult
) -> StateFeedback:
    """Solve the Riccati equation, and check that the loop is stable."""
    problem, stages = plant.problem, Stages(plant.model, reduction, cost.reads_next)
    stage = stages.at(0)
    model = stage.model(cost_rows(cost.running, stages))
    naming = Naming.of(plant, stages, stage)
    # A large plant's own poles show more accurately than its state matrix that there is nothing to
    # ignore. Stiff modes crowd near z = -1, where that matrix cannot tell them from the circle.
    by_poles = len(model.delta) > _LARGE_PLANT and not cost.has_free_inputs
    if by_poles and problem.plan().undetermined is None and not len(all_poles(problem).on_circle()):
        law, ignored = optimal_regulator(model, cost, stages.tol, naming), Ignored()
    else:
        weighted = weighted_part(model, model.C, stages.tol, naming)
        law = optimal_regulator(weighted.model, cost, stages.tol, weighted.naming)
        law, ignored = weighted.on_whole_state(law), weighted.ignored
    feedback = causal_feedback(plant, reduction, *gains_along(stages, [stage], [law]))
    poles = designed_poles(feedback.loop, ignored.poles)
    require_stable(poles, "That mode is barely controllable, or Q gives it almost no cost.")
    return replace(feedback, ignored=ignored)


def weighted_part(
    model: DeltaModel[Stochastic], C: Stochastic, tol: float, naming: Naming
) -> Weighted:
    """Split off the modes on the unit circle that are unobservable from the rows C."""
    part, modes = split_marginal(model.delta.mT, C.mT, tol)
    if not len(modes.poles):
        return Weighted(model, part, naming, Ignored())
    ignored = Ignored(modes.poles, naming.unobservable(modes))
    return Weighted(part.restrict_dual(model), part, naming.dual().restricted(part).dual(), ignored)


def optimal_regulator(
    model: DeltaModel[Stochastic], cost: Cost, tol: float, naming: Naming
) -> Stochastic:
    """Return the stabilizing K in z = K ξ that minimises Σ |C ξ + D z|², if it is unique."""
    if cost.has_free_inputs:
        # It is unique if the transfer function to the cost has full column rank.
        delta, B, C, D = model
        response = C @ exact_sum(_GENERIC_OFFSET * np.eye(len(delta)), -delta).solve(B) + D
        free = eliminate_one(response.mT, RankTester.of_rounding(tol)).left_null_space().value
        if len(free):
            raise DescriptorError(
                "R is not positive definite, and the other weights do not make up for it: some use "
                f"of input {listing(main_entries(free[0]))} costs nothing, so no gain is the best "
                "one. Give it a weight in R."
            )
    return optimal_gain(model, tol, REGULATOR._replace(naming=naming))


def _finite_horizon_gains(stages: Stages, cost: Cost) -> tuple[Array, Array]:
    """Return stacks of F1 and F0 by the square-root Riccati recursion.

    The gains past the horizon keep the loop well posed, and no more.
    """
    horizon = stages.model.require_horizon("lqr()")
    steps = horizon + SPARE_STEPS
    advice = "Take a shorter horizon. With constant coefficients and no Qf, it is infinite."
    require_memory_for(steps, stages.model, f"lqr() over {horizon} steps", advice)
    same = stages.at(0) if stages.constant else None
    every = [stages.at(step) if same is None else replace(same, step=step) for step in range(steps)]
    running = cost_rows(cost.running, stages)
    on_inputs = cost_rows(cost.on_inputs, stages)
    final = Stochastic.concatenate([on_inputs, cost_rows(cost.final, stages)])

    laws = []
    cost_to_go = np.zeros((0, len(every[-1].advance)))  # a factor, on the next state
    for stage in reversed(every):
        now = running
        if stage.step >= horizon:
            now = final if stage.step == horizon else on_inputs
        later = stochastic_factor(cost_to_go) @ stage.advance
        square = complete_square(*stage.reading(Stochastic.concatenate([now, later])), stages.tol)
        laws.append(square.law)
        cost_to_go = np.linalg.qr(square.remaining.cleaned_value(PURE_ROUNDING)).R
    return gains_along(stages, every, laws[::-1])


def gains_along(stages: Stages, every: list[Stage], laws: list[Stochastic]) -> tuple[Array, Array]:
    """Return the stacks of F1 and F0 that enforce the laws of successive stages."""
    gains, regularizing = [], None
    for stage, law in zip(every, laws, strict=True):
        regularizing = stage.regularizing_gain(regularizing)
        gains.append(feedback_gains(stages, stage, law, regularizing))
    return np.array([F1 for F1, _ in gains]), np.array([F0 for _, F0 in gains])


def require_memory_for(steps: int, model: Model, purpose: str, advice: str) -> None:
    """Raise TooLargeError unless the stages of so many steps fit in memory."""
    _, d, p = model.shape
    require_memory(steps * (_BYTES_OF_A_STEP + 24.0 * (2 * d + p) ** 2), purpose, advice)


def cost_rows(factor: Array, stages: Stages) -> Stochastic:
    """Turn the factor of a weight on the user's ω into rows on the ω of the stages."""
    return stochastic_factor(factor) @ stages.to_user


def stochastic_factor(factor: Array) -> Stochastic:
    """Give a factor the errors of orthogonal transformations, which go column by column."""
    return Stochastic.of(factor, (factor != 0) * max_abs(factor, 0))
