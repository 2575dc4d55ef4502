"""python-control's linear systems as models."""

from dataclasses import replace

import control
import numpy as np
from scipy.linalg import block_diag, companion

from ..arguments.values import plain_float
from ..equations.law import Linear
from ..equations.model import Model, constant_source
from ..equations.pencil import Pencil
from ..errors import DescriptorError, NotCausalError
from ..linalg.matrices import Array
from ..linalg.thresholds import DEFAULT_TOL
from .interconnect import constant_readout, parallel, with_gains


def foreign_model(system: control.StateSpace | control.TransferFunction) -> Model | Array:
    """A model for a StateSpace or TransferFunction, or the gain of one without dynamics."""
    ahead: list[Array] = []
    if isinstance(system, control.TransferFunction):
        F, G, C, D, ahead = _companion_forms(system)
    else:
        F, G, C, D = (np.array(X, float) for X in (system.A, system.B, system.C, system.D))
    if len(F) == 0 and not ahead:
        return D
    if not system.isdtime():
        raise DescriptorError(
            f"{system.name} is in continuous time (dt = 0); expected a discrete-time system. "
            "Convert it with its sample(dt) method."
        )
    dt = True if system.dt is None or system.dt is True else plain_float(system.dt)
    if not ahead:
        return _first_order(np.eye(len(F)), F, G, C, D, dt)
    # The unknowns u(n), u(n+1), ... form a chain, in which each is the shift of the one before.
    p, size = D.shape[1], D.shape[1] * (len(ahead) + 1)
    reading = np.hstack([0 * D, *ahead])
    chain = _first_order(np.eye(size, k=-p), np.eye(size), -np.eye(size, p), reading, 0 * D, dt)
    chain = replace(chain, passive=np.ones(size, bool))
    if len(F) == 0:
        return with_gains(chain, None, None, D)
    return parallel(_first_order(np.eye(len(F)), F, G, C, D, dt), chain)


def foreign_linear(system: control.StateSpace | control.TransferFunction, name: str) -> Linear:
    if isinstance(system, control.StateSpace):
        F, G, C, D = (np.array(X, float) for X in (system.A, system.B, system.C, system.D))
    else:
        F, G, C, D, ahead = _companion_forms(system)
        if ahead:
            raise NotCausalError(f"{name} is improper: it needs future values of its input.")
    return Linear(F - np.eye(len(F)), G, C, D)


def linear_model(linear: Linear, dt: float | bool) -> Model:
    delta, B, C, D = linear
    if not len(delta):
        return static_model(D, dt)
    unit = np.eye(len(delta))
    source = constant_source(Pencil.first_order(unit, -unit - delta, -delta), -B)
    return replace(_first_order(unit, unit, B, C, D, dt), source=source)


def static_model(gain: Array, dt: float | bool) -> Model:
    """The unknowns are the outputs."""
    unit = np.eye(len(gain))
    return replace(_first_order(0 * unit, -unit, gain, unit, 0 * gain, dt), passive=None)


def _first_order(E: Array, F: Array, G: Array, C: Array, D: Array, dt: float | bool) -> Model:
    source, readout = (
        constant_source(Pencil.plain(0 * E, E, -F), -G),
        constant_readout(Pencil.power(C, 0), D),
    )
    return Model(source, None, readout, dt, 0, 0, None, DEFAULT_TOL, passive=np.zeros(len(E), bool))


def _companion_forms(
    system: control.TransferFunction,
) -> tuple[Array, Array, Array, Array, list[Array]]:
    """(F, G, C, D) of the proper part, and the coefficients of z, z², ...

    The coefficients stay as they are: `control.ss` would merge close poles and drop small terms.
    Entries of one column share their state if they have the same denominator.
    """
    shape = (system.noutputs, system.ninputs)
    numerators, denominators = system.num_list, system.den_list
    excess = max(len(numerators[i][j]) - len(denominators[i][j]) for i, j in np.ndindex(shape))
    direct = np.zeros((max(excess, 0) + 1, *shape))
    readings: dict[tuple[int, tuple[float, ...]], Array] = {}
    for i, j in np.ndindex(shape):
        top, bottom = (np.array(X[i][j], float) for X in (numerators, denominators))
        top, bottom = top / bottom[0], bottom / bottom[0]
        for power in range(len(top) - len(bottom), -1, -1):
            direct[power, i, j] = top[0]
            top = (top - top[0] * np.pad(bottom, (0, power)))[1:]
        if top.any():
            order = len(bottom) - 1
            C = readings.setdefault((j, tuple(bottom[1:])), np.zeros((shape[0], order)))
            C[i, order - len(top) :] = top
    if not readings:
        nothing = np.zeros((0, 0)), np.zeros((0, shape[1])), np.zeros((shape[0], 0))
        return *nothing, direct[0], list(direct[1:])
    F = block_diag(*(companion([1, *tail]) for _, tail in readings))
    G = np.vstack([np.outer(np.eye(len(tail))[0], np.eye(shape[1])[j]) for j, tail in readings])
    return F, G, np.hstack(list(readings.values())), direct[0], list(direct[1:])
