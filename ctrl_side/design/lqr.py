"""Linear-quadratic gains. The cost of a step is |cost @ ω|², with ω as in `Stage`."""

from typing import NamedTuple

import numpy as np

from ..linalg import shadows
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, largest
from ..linalg.rank import Judge
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import PURE_ROUNDING
from .riccati import optimal_law
from .robust import robust_gains
from .stage import Stage, Stages
from .weights import Cost


class Reaction(NamedTuple):
    """The law that makes one step cheapest. What remains of the cost has no cross term."""

    law: Array  # shadowed
    remaining: Array  # shadowed: the cost left on ξ
    directions: Array  # of z, which cost one or nothing
    costed: Array  # a mask of the former


def infinite_horizon_gains(stages: Stages, cost: Cost) -> tuple[Array, Array]:
    stage = stages.at(0)
    delta, G = stage.dynamics
    law, remaining, directions, costed = cheapest(
        stage, _shadowed(cost.running, stages), stages.tol
    )
    if delta.size:
        delta = shadows.total(delta, shadows.product(G, law))
        G = shadows.product(G, directions[None])
        further = optimal_law(delta, G, remaining, costed, stages.tol)
        law = shadows.total(law, shadows.product(directions[None], further))
    return robust_gains(stages, stage, law, stage.stiffening())


def _shadowed(factor: Array, stages: Stages) -> Array:
    return shadows.product(_shadowed_rows(factor), stages.to_user)


def cheapest(stage: Stage, cost: Array, tol: float) -> Reaction:
    on_state, on_decision = (
        shadows.product(cost, X) for X in (stage.from_state, stage.from_decision)
    )
    judge = Judge.of_rounding(tol)
    found = eliminate_one(on_decision.mT, judge)
    costed, on_decision = found.rows[0], shadows.settled(on_decision, judge.tol)
    directions = np.diag(reciprocal_power_of_two(largest(on_decision, 0)))
    directions[:, ~costed] = found.vanishing()[0].T
    for _ in range(2):  # the second pass restores the orthogonality that the first loses
        triangle = np.linalg.qr(on_decision @ directions[:, costed]).R
        directions[:, costed] = directions[:, costed] @ np.linalg.inv(triangle)
    turned = (on_decision @ directions[:, costed])[None]
    along = shadows.product(turned.mT, on_state)
    law = -shadows.product(directions[None][..., costed], along)
    return Reaction(
        law, shadows.total(on_state, -shadows.product(turned, along)), directions, costed
    )


def finite_horizon_gains(
    stages: Stages, cost: Cost, horizon: int, steps: int
) -> tuple[Array, Array]:
    """Stacks over `steps` steps. Those past the horizon keep the loop well posed, and no more."""
    built = [stages.at(step) for step in range(steps)]
    running, final, on_inputs = (
        _shadowed(X, stages) for X in (cost.running, cost.final, cost.on_inputs)
    )
    laws, ahead = [], np.zeros((0, built[-1].advance.shape[1]))
    for stage in reversed(built):
        now = (
            [running] if stage.step < horizon else [on_inputs, final][: 1 + (stage.step == horizon)]
        )
        later = shadows.product(_shadowed_rows(ahead), stage.advance)
        reaction = cheapest(stage, np.concatenate([*now, later], axis=1), stages.tol)
        laws.append(reaction.law)
        ahead = np.linalg.qr(shadows.settled(reaction.remaining, PURE_ROUNDING)).R
    gains, stiffening = [], None
    for stage, law in zip(built, reversed(laws), strict=True):
        stiffening = stage.stiffening(stiffening)
        gains.append(robust_gains(stages, stage, law, stiffening))
    return np.array([F1 for F1, _ in gains]), np.array([F0 for _, F0 in gains])


def _shadowed_rows(factor: Array) -> Array:
    """A factor from orthogonal transformations is accurate column by column."""
    return shadows.shadowed(factor, (factor != 0) * largest(factor, 0))
