"""python-control's linear systems as models."""

from dataclasses import replace
from typing import Any

import control
import numpy as np

from ..data.model import Model, constant_source
from ..errors import DescriptorError
from ..linalg.matrices import Array
from ..linalg.rank import DEFAULT_TOL
from .interconnect import constant_readout, parallel, with_gains


def foreign_model(system: Any) -> Model | Array:
    """A model for a StateSpace or TransferFunction, or the gain of one without dynamics."""
    ahead: list[Array] = []
    if isinstance(system, control.TransferFunction):
        system, ahead = _split_improper(system)
    F, G, C, D = (np.array(X, float) for X in (system.A, system.B, system.C, system.D))
    if system.nstates == 0 and not ahead:
        return D
    if not system.isdtime():
        raise DescriptorError(
            f"{system.name} is in continuous time (dt = 0); expected a discrete-time system. "
            "Convert it with its sample(dt) method."
        )
    dt = True if system.dt is None or system.dt is True else float(system.dt)
    if not ahead:
        return _first_order(np.eye(len(F)), F, G, C, D, dt)
    # The unknowns u(n), u(n+1), ... form a chain, in which each is the shift of the one before.
    p, size = D.shape[1], D.shape[1] * (len(ahead) + 1)
    reading = np.hstack([0 * D, *ahead])
    chain = _first_order(np.eye(size, k=-p), np.eye(size), -np.eye(size, p), reading, 0 * D, dt)
    chain = replace(chain, passive=np.ones(size, bool))
    if system.nstates == 0:
        return with_gains(chain, None, None, D)
    return parallel(_first_order(np.eye(len(F)), F, G, C, D, dt), chain)


def static_model(gain: Array, dt: float | bool) -> Model:
    """The unknowns are the outputs."""
    unit = np.eye(len(gain))
    return replace(_first_order(0 * unit, -unit, gain, unit, 0 * gain, dt), passive=None)


def _first_order(E: Array, F: Array, G: Array, C: Array, D: Array, dt: float | bool) -> Model:
    source, readout = constant_source(0 * E, E, -F, -G), constant_readout(C, 0 * C, D)
    return Model(source, None, readout, dt, 0, 0, None, DEFAULT_TOL, passive=np.zeros(len(E), bool))


def _split_improper(system: Any) -> tuple[Any, list[Array]]:
    """The proper part as a StateSpace, and the coefficients of z, z², ..."""
    shape = (system.noutputs, system.ninputs)
    numerators, denominators = system.num_list, system.den_list
    excess = max(len(numerators[i][j]) - len(denominators[i][j]) for i, j in np.ndindex(shape))
    if excess <= 0:
        return control.ss(system), []
    ahead, rests = np.zeros((excess, *shape)), [list(row) for row in numerators]
    for i, j in np.ndindex(shape):
        top, bottom = np.array(numerators[i][j], float), denominators[i][j]
        for power in range(len(top) - len(bottom), 0, -1):
            ahead[power - 1, i, j] = top[0] / bottom[0]
            top = (top - ahead[power - 1, i, j] * np.pad(bottom, (0, power)))[1:]
        rests[i][j] = top
    return control.ss(control.tf(rests, denominators, system.dt)), list(ahead)
