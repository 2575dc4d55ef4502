"""Linear-quadratic gains. The cost of a step is |cost @ ω|², with ω as in `Stage`."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..errors import NotRegularizableError, listing
from ..linalg.matrices import Array, largest
from ..linalg.rank import clean_product, without_noise
from ..linalg.scaling import reciprocal_power_of_two
from ..lti.modes import fixed_poles, outside_or_on_circle, pole_names
from ..structure.problem import Outcome
from .riccati import optimal_law
from .stage import Stage, Stages
from .weights import weight_factor

_NEGLIGIBLE_COST = 1e-10


def cost_factor(outcome: Outcome, Q: Any, R: Any) -> Array:
    scaling = outcome.window.scaling
    on_inputs = weight_factor(R, "R", (len(scaling.inputs),), definite=True) * scaling.inputs
    return block_diag(pair_factor(outcome, Q, "Q"), on_inputs)


def pair_factor(outcome: Outcome, weight: Any, name: str) -> Array:
    """The factor of a weight on x(n) or on (x(n), x(n+1)), as one on the pair."""
    units = outcome.window.scaling.columns
    factor = weight_factor(weight, name, (len(units), 2 * len(units)))
    return np.pad(factor, ((0, 0), (0, 2 * len(units) - factor.shape[1]))) * np.tile(units, 2)


def stages_for(outcome: Outcome, cost: Array, shift: int, tol: float) -> Stages:
    d = len(outcome.window.scaling.columns)
    read = np.eye(d)[cost[:, d : 2 * d].any(axis=0)]
    return Stages(outcome.reduced.blocks, shift == 0, read, tol)


def infinite_horizon_gains(stage: Stage, cost: Array) -> tuple[Array, Array]:
    F, G = stage.dynamics
    stuck = outside_or_on_circle(fixed_poles(F, G, stage.tol))
    if len(stuck):
        raise NotRegularizableError(
            f"No feedback stabilizes this system: the inputs cannot move the mode at "
            f"{listing(pole_names(stuck))}. Add an actuator that reaches it."
        )
    # Take out the cheapest immediate reaction. What remains has no cross term to cancel.
    reaction, remaining, directions, costed = _cheapest(stage, cost)
    law = reaction
    if len(F):
        F, G = F + G @ reaction, G @ directions
        law = law + directions @ optimal_law(F, G, remaining, costed, stage.tol)
    return stage.gains(law, stage.stiffening())


def _cheapest(stage: Stage, cost: Array) -> tuple[Array, Array, Array, Array]:
    """The law of least cost, the cost left on ξ, and directions of z that cost one or nothing."""
    on_state, on_decision = (
        clean_product(cost, X) for X in (stage.from_state, stage.from_decision)
    )
    sizes = reciprocal_power_of_two(largest(on_decision, 0))
    left, values, right = np.linalg.svd(on_decision * sizes, full_matrices=False)
    costed = values > _NEGLIGIBLE_COST
    directions = sizes[:, None] * right.T / np.where(costed, values, 1.0)
    law = -directions[:, costed] @ (left[:, costed].T @ on_state)
    terms = np.abs(on_state) + np.abs(on_decision) @ np.abs(law)
    return law, without_noise(on_state + on_decision @ law, terms), directions, costed


def finite_horizon_gains(
    stages: Stages, cost: Array, final: Array, horizon: int, steps: int
) -> tuple[Array, Array]:
    """Stacks over `steps` steps. Those past the horizon keep the loop well posed, and no more."""
    built = [stages.at(step) for step in range(steps)]
    laws, ahead = [], np.zeros((0, len(built[-1].advance)))
    for step in reversed(range(steps)):
        stage, now = built[step], cost
        if step >= horizon:
            now = cost[-stages.p :] if step > horizon else np.vstack([cost[-stages.p :], final])
        law, remaining, _, _ = _cheapest(stage, np.vstack([now, ahead @ stage.advance]))
        laws.append(law)
        ahead = np.linalg.qr(remaining).R
    gains, stiffening = [], None
    for stage, law in zip(built, reversed(laws), strict=True):
        stiffening = stage.stiffening(stiffening)
        gains.append(stage.gains(law, stiffening))
    return np.array([F1 for F1, _ in gains]), np.array([F0 for _, F0 in gains])
