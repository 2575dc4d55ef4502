"""The stabilizing law z = K ξ that minimises Σ |C ξ|² + |costed part of z|²."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import AccuracyWarning, DescriptorError, NotRegularizableError, listing, warn
from ..linalg import shadows
from ..linalg.matrices import Array, largest
from ..linalg.scaling import reciprocal_power_of_two
from ..linalg.thresholds import ACCURATE, CANCELLED, EPSILON, PURE_ROUNDING, ROUNDING, SENSITIVE
from ..lti.coordinates import balancing, modal_form
from ..lti.reach import lasting_fixed_poles
from . import doubling

_MOST_REFINEMENTS = 60
_ALWAYS_DIAGNOSED = 100  # states; larger plants are examined only if doubling fails


class Failures(NamedTuple):
    """What it means to the user if there is no solution. {} stands for the modes."""

    out_of_reach: str
    without_cost: str
    ill_conditioned: str
    error: type[DescriptorError] = DescriptorError  # for modes out of reach


REGULATOR = Failures(
    "No feedback stabilizes this system: the inputs cannot move the mode at {}. Add an actuator "
    "that reaches it.",
    "Q is not definite enough: it gives no cost to the mode at {}, on the unit circle. Weight that "
    "motion too.",
    "Either Q is not definite enough, or a mode is barely within reach of the inputs. Give every "
    "unknown some weight.",
    NotRegularizableError,
)


class Optimum(NamedTuple):
    """K = reply @ (I + delta)."""

    reply: Array
    error: float


class Plant(NamedTuple):
    delta: Array
    G: Array
    C: Array
    costed: Array

    def turned(self, basis: Array, inverse: Array) -> "Plant":
        return Plant(inverse @ self.delta @ basis, inverse @ self.G, self.C @ basis, self.costed)


def optimal_law(
    delta: Array, G: Array, C: Array, costed: Array, tol: float, failures: Failures
) -> Array:
    """For shadowed data. Decisions that are not `costed` cost only through ξ."""
    drive, cost = (shadows.settled(X, PURE_ROUNDING) for X in (G, C))
    plant, best, diagnosed = Plant(delta[0], drive, cost, costed), None, False
    for optimum in _attempts(plant):
        if not diagnosed and (not optimum.direct or len(plant.delta) <= _ALWAYS_DIAGNOSED):
            diagnosed = _require_solvable(delta, G, C, tol, failures)
        if (found := optimum()) is not None and (best is None or found.error < best.error):
            best = found
        if best is not None and best.error <= ACCURATE / 100:
            break
    if best is None or best.error > 100 * SENSITIVE:
        raise DescriptorError(
            "The Riccati equation has no stabilizing solution in floating point. "
            + failures.ill_conditioned
        )
    if best.error > ACCURATE:
        warn(
            f"The gains are optimal to about {best.error:.1g} of their size only: the Riccati "
            "equation is ill conditioned. Weights of more even size would help.",
            AccuracyWarning,
        )
    F = shadows.total(delta, shadows.exact(np.eye(len(plant.delta))))
    return shadows.product(best.reply[None], F)


def _require_solvable(delta: Array, G: Array, C: Array, tol: float, failures: Failures) -> bool:
    if len(stuck := lasting_fixed_poles(delta, G, tol)):
        raise failures.error(failures.out_of_reach.format(listing(stuck.names())))
    if len(unseen := lasting_fixed_poles(delta.mT, C.mT, tol).on_circle()):
        raise DescriptorError(failures.without_cost.format(listing(unseen.names())))
    return True


def _attempts(plant: Plant) -> Iterator["_Attempt"]:
    """In balanced coordinates and then in modal ones, whose length is like the energy."""
    scale = balancing(plant.delta)
    balanced = np.diag(scale), np.diag(1 / scale)
    if plant.costed.all():
        yield _Attempt(plant, *balanced, direct=True)
    modal = modal_form(plant.delta)[:2]
    if plant.costed.all():
        yield _Attempt(plant, *modal, direct=True)
    yield _Attempt(plant, *balanced, direct=False)
    yield _Attempt(plant, *modal, direct=False)


class _Attempt:
    """Doubling needs every decision costed, and every unstable mode seen by C.

    Otherwise it solves a problem with larger weights, from which Newton's method descends.
    """

    def __init__(self, plant: Plant, basis: Array, inverse: Array, direct: bool) -> None:
        self.plant, self.basis, self.inverse, self.direct = plant, basis, inverse, direct

    def __call__(self) -> Optimum | None:
        plant = delta, G, C, costed = self.plant.turned(self.basis, self.inverse)
        Q, R = C.T @ C, 1.0 * costed
        if not self.direct:
            rate = min(float(largest(np.linalg.eigvals(delta))), 1.0) or 1.0
            strengths = largest(G, 0) / rate
            level = 1 / largest(strengths[costed]) ** 2 if strengths[costed].any() else largest(Q)
            Q = Q + (level or 1.0) * np.eye(len(Q))
            R = np.where(costed | (strengths == 0), 1.0, largest(Q) * strengths**2)
        X = doubling.riccati(delta, (G / R) @ G.T, Q)
        found = None if X is None else _refined(plant, X, _reply(G, X, R))
        return found and Optimum(found.reply @ self.inverse, found.error)


def _reply(G: Array, X: Array, R: Array) -> Array:
    curvature = np.diag(R) + G.T @ X @ G
    evened = reciprocal_power_of_two(np.sqrt(np.abs(np.diag(curvature))))[:, None]
    return -evened * np.linalg.lstsq(evened * curvature * evened.T, evened * (G.T @ X), ROUNDING)[0]


def _refined(plant: Plant, X: Array, reply: Array) -> Optimum | None:
    """Newton's method (Hewer). Its last step is the error, and it proves the law stabilizing."""
    delta, G, C, costed = plant
    F, Q, R = np.eye(len(delta)) + delta, C.T @ C, 1.0 * costed
    best, error, stalled = None, np.inf, 0
    for _ in range(_MOST_REFINEMENTS):
        law = reply @ F
        closed, cost = delta + G @ law, Q + (law.T * R) @ law
        if error < SENSITIVE:
            # Near the end, solve for the correction, whose own rounding is then negligible.
            drift = X @ closed
            change = doubling.lyapunov(closed, cost + drift + drift.T + closed.T @ drift)
            found = None if change is None else X + change
        else:
            found = doubling.lyapunov(closed, cost)
        if found is None:
            break
        X, improved = found, _reply(G, found, R)
        error = _relative_step(improved @ F - law, law, X, np.diag(R) + G.T @ X @ G)
        stalled = (
            0 if best is None or error < best.error / 1.5 or error > SENSITIVE else stalled + 1
        )
        if best is None or error < best.error:
            best = Optimum(improved if error < SENSITIVE else reply, error)
        if error < CANCELLED or stalled == 2:
            break
        reply = improved
    return best


def _relative_step(step: Array, law: Array, X: Array, curvature: Array) -> float:
    """In units that the cost sets for the state and for the decisions."""
    sizes = np.abs(np.diag(X))
    used = sizes > EPSILON**2 * largest(sizes)
    change, whole = (np.sum((K * (curvature @ K))[:, used] / sizes[used]) for K in (step, law))
    return float(np.sqrt(abs(change) / (abs(whole) + EPSILON)))
