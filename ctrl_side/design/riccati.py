"""The stabilizing law z = K ξ that minimises Σ |C ξ|² + |costed part of z|²."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are, solve_discrete_lyapunov

from ..errors import DescriptorError, listing
from ..linalg.matrices import Array, largest
from ..linalg.scaling import reciprocal_power_of_two
from ..lti.modes import balancing, fixed_poles, outside_or_on_circle, pole_names

_MOST_REFINEMENTS = 60


def optimal_law(F: Array, G: Array, C: Array, costed: Array, tol: float) -> Array:
    """(F, G) must be stabilizable. Decisions that are not `costed` cost only through ξ."""
    _require_cost_on_circle(F, C, tol)
    scale = balancing(F - np.eye(len(F)))
    F, G, C = F * scale / scale[:, None], G / scale[:, None], C * scale
    sizes = np.where(costed, 1.0, reciprocal_power_of_two(largest(C) * largest(G, 0)))
    G = G * sizes
    common = np.sqrt(largest(G) / largest(C)) if C.any() and G.any() else 1.0
    G, C, R = G / common, C * common, np.diag(1.0 * costed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)  # the result is checked
        law = _refined(F, G, C.T @ C, R, _stabilizing(F, G, C.T @ C, R))
    return sizes[:, None] * law / common / scale


def _require_cost_on_circle(F: Array, C: Array, tol: float) -> None:
    unseen = fixed_poles(F.T, (C * reciprocal_power_of_two(largest(C, 1))[:, None]).T, tol)
    unseen = unseen[(np.abs(np.abs(unseen) - 1) < 1e-11) | (np.abs(unseen - 1) < 1e-7)]
    if len(unseen):
        raise DescriptorError(
            f"Q is not definite enough: it gives no cost to the mode at "
            f"{listing(pole_names(unseen))}, on the unit circle. Weight that motion too."
        )


def _stabilizing(F: Array, G: Array, Q: Array, R: Array) -> Array:
    """SciPy's solution if it stabilizes. It can fail on a singular R, and any start will do."""
    plain = (np.eye(len(F)), np.diag(reciprocal_power_of_two(largest(G, 0)) ** -2))
    for weights, balanced in (((Q, R), True), ((Q, R), False), (plain, False)):
        try:
            with np.errstate(invalid="ignore"):
                X = solve_discrete_are(F, G, *weights, balanced=balanced)
            law = -np.linalg.solve(weights[1] + G.T @ X @ G, G.T @ X @ F)
            if _is_stable(F + G @ law):
                return law
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise _no_optimum()


def _refined(F: Array, G: Array, Q: Array, R: Array, law: Array) -> Array:
    """Newton's method on the Riccati equation (Hewer). It also proves the law optimal."""
    previous = np.inf
    for _ in range(_MOST_REFINEMENTS):
        closed = F + G @ law
        X = solve_discrete_lyapunov(closed.T, Q + law.T @ R @ law)
        curvature, slope = R + G.T @ X @ G, R @ law + G.T @ X @ closed
        evened = reciprocal_power_of_two(np.sqrt(np.abs(np.diag(curvature))))[:, None]
        step = evened * np.linalg.lstsq(evened * curvature * evened.T, evened * slope, 1e-14)[0]
        law = law - step
        if not _is_stable(F + G @ law):
            break
        change = largest(G @ step) / max(
            largest(G @ law), 1e-3 * largest(F - np.eye(len(F))), 1e-300
        )
        if change < 1e-8 or previous < change < 1e-4:  # converged, or down to rounding
            return law
        previous = change
    raise _no_optimum()


def _is_stable(F: Array) -> bool:
    return not len(outside_or_on_circle(np.linalg.eigvals(F)))


def _no_optimum() -> DescriptorError:
    return DescriptorError(
        "The Riccati equation has no stabilizing solution in floating point. Either Q is not "
        "definite enough, or a mode is barely within reach of the inputs. Give every unknown "
        "some weight."
    )
