"""Converters from continuous second-order models."""

from typing import Any

from .data.arguments import as_integer, as_positive
from .mechanical import MechanicalModel
from .mechanics.parsing import Numbered
from .system import DescriptorSystem2


def from_mechanical(
    M: Any,
    G: Any,
    K: Any,
    B: Any = None,
    H: Any = None,
    *,
    dt: float,
    method: str = "central",
    Hv: Any = None,
    Bh: Any = None,
    force: Any = None,
    offset: Any = None,
    Cp: Any = None,
    Cv: Any = None,
    Ca: Any = None,
    Cl: Any = None,
    Du: Any = None,
    n0: int = 0,
    horizon: int | None = None,
    tol: float | None = None,
    name: str | None = None,
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
) -> DescriptorSystem2:
    """Build a `MechanicalModel` and sample it. The unknowns begin with (q, λ, μ)::

        M q'' + G q' + K q + Hᵀ λ + Hvᵀ μ = B u + force(t)
        H q = Bh u + offset(t),    Hv q' = 0

    Parameters
    ----------
    dt, method, n0, horizon
        As in `MechanicalModel.sample`. To design for a real machine, use method="zoh".
    M, G, K, B, H, Hv, Bh, force, offset, Cp, Cv, Ca, Cl, Du, tol, name, states, inputs, outputs
        As in `MechanicalModel`. Stacks and arrays hold samples at the times (n0 + k) dt.

    Warns
    -----
    StepSizeWarning
        If dt makes the scheme unstable, or is too small for a sparse or time-varying model with
        constraints.

    Examples
    --------
    Two masses, tied together, of which one has a spring:

    >>> import numpy as np
    >>> pair = from_mechanical(np.eye(2), None, np.diag([2, 0]), H=[[1, -1]], dt=0.1)
    >>> pair.simulate(3, position=[1, 1]).states.round(3).tolist()
    [[1.0, 0.995, 0.98], [1.0, 0.995, 0.98], [-1.0, -0.995, -0.98]]
    """
    dt, n0 = as_positive(dt, "dt", "a positive time step"), as_integer(n0, "n0")
    given = dict(M=M, G=G, K=K, B=B, H=H, Hv=Hv, Bh=Bh, force=force, offset=offset, tol=tol)  # noqa: C408
    given |= {"Cp": Cp, "Cv": Cv, "Ca": Ca, "Cl": Cl, "Du": Du, "name": name}
    given |= {"states": states, "inputs": inputs, "outputs": outputs}
    model = MechanicalModel._on_grid(given, n0, dt)
    return model.sample(dt, method, n0=n0, horizon=horizon, name=model.name)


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
    Ca: Any = None,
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
    return from_mechanical(
        M, G, K, B, dt=dt, method=method, force=force, Cp=Cp, Cv=Cv, Ca=Ca, Du=Du, n0=n0,
        horizon=horizon, tol=tol, name=name, states=Numbered("x") if states is None else states,
        inputs=inputs, outputs=outputs,
    )  # fmt: skip
