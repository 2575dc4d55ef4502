"""What a design must know of the real mechanism behind its plant."""

import warnings
from dataclasses import replace

import numpy as np

from ..data.model import Model, constant_source
from ..data.pencil import Pencil
from ..errors import DescriptorError, DescriptorWarning, StepSizeWarning, warn
from ..linalg.matrices import Array, largest
from ..lti.interconnect import constant_readout, loop
from ..lti.poles import all_poles
from ..lti.spectrum import Spectrum
from ..structure.analysis import DENSE_WORK
from ..structure.problem import Problem
from .hold import held_model
from .orders import order_projectors
from .sampled import Sampled, sampled_model

_NEAR_MINUS_ONE = 0.5  # the poles nearer than this are counted for the scheme


def open_origin(model: Model) -> Sampled | None:
    """The mechanism that the model was sampled from, unless a loop has been closed since."""
    origin = model.origin
    return origin if isinstance(origin, Sampled) and origin.gains is None else None


def reachable_twin(model: Model) -> Model | None:
    """The same unknowns with Hv q = 0, if velocity constraints leave poles that nothing moves."""
    origin = open_origin(model)
    if origin is None or not (model.source.constant and origin.mechanism.velocity_rows.any()):
        return None
    states, outputs = (
        [f"{k}" for k in range(n)] for n in (origin.mechanism.shape[1], model.readout.size)
    )
    twin = sampled_model(origin.mechanism.locked(), origin.dt, origin.scheme, states, outputs)[0]
    return replace(twin, readout=model.readout)


def false_pole_note(origin: Sampled | None) -> str:
    """A sentence on the scheme's own pole at -1, or none."""
    if origin is None or not origin.scheme.mirrors_first_order:
        return ""
    mechanism = origin.mechanism
    first = order_projectors(mechanism.at(mechanism.n0), origin.dt, mechanism.tol)[1]
    if round(first.diagonal().real.sum()) <= mechanism.velocity_rows.sum():
        return ""
    return (
        f'The pole at or near z = -1 belongs to the scheme "{origin.scheme.name}", which adds one '
        'for each equation with damping but no mass. The model has none: use method="zoh" or '
        '"trapezoidal".'
    )


def review_design(model: Model, F1: Array, F0: Array, poles: Spectrum) -> None:
    """Warn if the gains, which give the sampled loop these poles, mislead about the real one."""
    origin = open_origin(model)
    if origin is None or origin.scheme.holds_input:
        return
    mirrored = np.abs(poles.values + 1) < _NEAR_MINUS_ONE
    if mirrored.any() and (note := false_pole_note(origin)):
        warn(f"The closed loop has a pole at {poles[mirrored].names()[0]}. {note}", StepSizeWarning)
    if len(poles.not_decaying()):
        return
    real = _poles_under_a_hold(origin, F1, F0)
    if real is not None and len(lasting := real.not_decaying()):
        warn(
            f'These gains stabilize the model from method="{origin.scheme.name}", but not the real '
            "mechanism, whose input is held between samples: that loop is unstable, with a pole of "
            f'modulus {largest(lasting.values):.6g}. Design on method="zoh", or use a smaller dt.',
            StepSizeWarning,
        )


def _poles_under_a_hold(origin: Sampled, F1: Array, F0: Array) -> Spectrum | None:
    """Of u(k) = F1 x(k) + F0 x(k-1). None where the held plant cannot be had."""
    mechanism = origin.mechanism.frozen()
    _, d, p = mechanism.shape
    if d > DENSE_WORK or F1[:, d:].any() or F0[:, d:].any():
        return None
    F1, F0, unit, names = F1[:, :d], F0[:, :d], np.eye(p), [f"{k}" for k in range(d)]
    # The state is F0 x(k-1).
    source = constant_source(Pencil.power(unit, 1), -F0)
    law = Model(
        source, None, constant_readout(Pencil.power(unit, 0), F1), True, 0, 0, None, mechanism.tol
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DescriptorWarning)
        try:
            return all_poles(
                Problem(loop(held_model(mechanism, origin.dt, names, names)[0], law, 1))
            )
        except DescriptorError:
            return None


def motion_rows(model: Model) -> tuple[Array, Array]:
    """Position and velocity, as rows on (x(n), x(n+1) - x(n))."""
    d, origin = model.shape[1], model.origin
    size = d if origin is None else origin.coordinates
    if isinstance(origin, Sampled) and origin.scheme.is_exact:
        return np.eye(size, 2 * d), np.eye(size, 2 * d, origin.mechanism.shape[1])
    return np.eye(size, 2 * d), np.eye(size, 2 * d, d) / model.dt


def own_unknowns(model: Model) -> int:
    """How many of the unknowns are the mechanism's own (q, λ, μ)."""
    return model.origin.mechanism.shape[1] if isinstance(model.origin, Sampled) else model.shape[1]
