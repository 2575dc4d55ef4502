"""Converters from continuous second-order models."""

from dataclasses import replace
from typing import Any

import numpy as np

from .data.arguments import as_choice, as_integer, as_positive
from .data.coefficients import Coefficient, parse_alike
from .data.derived import beside
from .data.mechanics import VELOCITY_WEIGHTS, Mechanics
from .data.model import Model, Readout, converted_model
from .data.settings import parse_horizon, parse_tol
from .data.signals import parse_signal, stacked
from .errors import DescriptorError
from .interface.guard import guarded
from .linalg.matrices import zeros
from .step_size import check_step_size
from .system import DescriptorSystem2


@guarded
def from_mechanical(
    M: Any,
    G: Any,
    K: Any,
    B: Any = None,
    H: Any = None,
    *,
    dt: float,
    method: str = "central",
    Bh: Any = None,
    force: Any = None,
    offset: Any = None,
    Cp: Any = None,
    Cv: Any = None,
    Du: Any = None,
    n0: int = 0,
    horizon: int | None = None,
    tol: float | None = None,
    name: str | None = None,
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
) -> DescriptorSystem2:
    """Discretise a constrained mechanical model, with the unknowns x = (q, λ)::

        M q'' + G q' + K q + Hᵀ λ = B u + force(t)
        H q = Bh u + offset(t)

    Parameters
    ----------
    M, G, K, B, H, Bh : coefficient
        Each is a matrix, a function of t, or a stack of samples at the times (n0 + k) dt.
        M may be singular. None is a zero G, B or Bh, or no constraint.
    dt : float
        The time step.
    method : {"central", "forward", "backward", "newmark"}
        "central" and "newmark" are of second order. Only "newmark" is stable for every dt.
    force, offset : array_like or callable, optional
        One vector, a function of t, or samples at the same times, with time last.
    Cp, Cv, Du : array_like, optional
        y = Cp q + Cv q' + Du u, with q' read as (q(n+1) - q(n)) / dt. By default y = x.
    states : list of str, optional
        Labels for q, or for q and λ.
    n0, horizon, tol, name, inputs, outputs
        As in `DescriptorSystem2`.

    Warns
    -----
    StepSizeWarning
        If dt makes the scheme unstable, or is too small for a sparse or time-varying model with
        constraints.

    Examples
    --------
    Two masses, tied together, of which one has a spring:

    >>> pair = from_mechanical(np.eye(2), None, np.diag([2, 0]), H=[[1, -1]], dt=0.1)
    >>> pair.simulate(3, position=[1, 1]).states.round(3).tolist()
    [[1.0, 0.995, 0.98], [1.0, 0.995, 0.98], [-1.0, -0.995, -0.98]]
    """
    dt, n0 = as_positive(dt, "dt", "a positive time step"), as_integer(n0, "n0")
    as_choice(method, "method", VELOCITY_WEIGHTS)
    coefficients = _coefficients(M, G, K, B, H, Bh, n0, dt)
    (rows, size), count = coefficients[0].shape, coefficients[4].shape[0]
    if count == 0 and offset is not None:
        raise DescriptorError("offset belongs to the constraints, and H was not given.")
    load = stacked(
        (parse_signal(force, "force", rows, n0, dt), rows),
        (parse_signal(offset, "offset", count, n0, dt), count),
    )
    mechanics = Mechanics(coefficients, load, dt, method, parse_tol(tol))
    model = converted_model(mechanics, n0)
    model = replace(
        model,
        readout=_readout(Cp, Cv, Du, model, size),
        horizon=parse_horizon(horizon, model.source, n0),
    )
    states = _unknown_labels(states, size, count)
    system = DescriptorSystem2._from_model(
        model, name=name, states=states, inputs=inputs, outputs=outputs
    )
    check_step_size(mechanics, n0)
    return system


def from_dae(
    M: Any,
    G: Any,
    K: Any,
    B: Any = None,
    *,
    dt: float,
    method: str = "central",
    force: Any = None,
    Cp: Any = None,
    Cv: Any = None,
    Du: Any = None,
    n0: int = 0,
    horizon: int | None = None,
    tol: float | None = None,
    name: str | None = None,
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
) -> DescriptorSystem2:
    """Discretise M x'' + G x' + K x = B u + force(t), in which M may be singular or rectangular.

    The arguments are those of `from_mechanical`.
    """
    system = from_mechanical(
        M, G, K, B, dt=dt, method=method, force=force, Cp=Cp, Cv=Cv, Du=Du,
        n0=n0, horizon=horizon, tol=tol,
    )  # fmt: skip
    labels = {"name": name, "states": states, "inputs": inputs, "outputs": outputs}
    return DescriptorSystem2._from_model(system._model, **labels)


def _coefficients(
    M: Any, G: Any, K: Any, B: Any, H: Any, Bh: Any, n0: int, dt: float
) -> tuple[Coefficient, ...]:
    given = {"M": M, "G": 0 if G is None else G, "K": K}
    leading = parse_alike(given, n0, dt)
    (rows, size), as_sparse = leading[0].shape, any(c.is_sparse for c in leading)
    if H is None and Bh is not None:
        raise DescriptorError("Bh belongs to the constraints, and H was not given.")
    constraints = Coefficient.parse(
        np.zeros((0, size)) if H is None else H, "H", (None, size), n0, dt
    )
    count = constraints.shape[0]
    if count and rows != size:
        raise DescriptorError(f"M has shape {(rows, size)}; with constraints it must be square.")
    driving, p = {}, None
    for name, value, height in (("B", B, rows), ("Bh", Bh, count)):
        if value is not None:
            driving[name] = Coefficient.parse(value, name, (height, p), n0, dt)
            p = driving[name].shape[1]
    B, Bh = (
        driving.get(name) or Coefficient.of(name, zeros(height, p or 0, as_sparse))
        for name, height in (("B", rows), ("Bh", count))
    )
    return *leading, B, constraints, Bh


def _unknown_labels(given: Any, size: int, count: int) -> Any:
    """Labels for q alone get those of λ added. The system class checks the rest."""
    if given is None:
        given = [f"q[{index}]" for index in range(size)]
    if not np.iterable(given):
        return given
    labels = [given] if isinstance(given, str) else list(given)
    return labels + [f"lambda[{index}]" for index in range(count)] * (len(labels) == size)


def _readout(Cp: Any, Cv: Any, Du: Any, model: Model, size: int) -> Readout:
    """Outputs on position and velocity, as outputs on x(n) and x(n+1)."""
    _, d, p = model.shape
    if Cp is None and Cv is None:
        size = d
    given = Readout.parse(Cp, Cv, Du, size, p, model.n0)
    if not given.constant:
        raise DescriptorError("Cp, Cv and Du must be constant matrices in the converters.")
    if given.Cp is None:
        return given
    as_sparse = given.Cp.is_sparse or (given.Cv is not None and given.Cv.is_sparse)
    on_position, on_velocity, _ = given.matrices(size, p, as_sparse)
    nothing = zeros(given.size, d - size, as_sparse)
    now = Coefficient.of("Cp", beside(on_position - on_velocity / model.dt, nothing))
    later = given.Cv and Coefficient.of("Cv", beside(on_velocity / model.dt, nothing))
    steady = Coefficient.of("Cp", beside(on_position, nothing))
    return Readout(given.size, now, later, given.Du, steady)
