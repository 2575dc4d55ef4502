"""Poles of ξ(n+1) = (I + delta) ξ + inputs u: at the origin, within reach, or fixed.

Working with delta = F - I keeps the poles of finely sampled models, which cluster at 1, apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig, matrix_balance, orth, qr, solve_triangular
from slycot import ab01nd

from ..linalg.matrices import EPSILON, Array, kernel, largest
from ..linalg.rank import without_noise
from ..linalg.scaling import reciprocal_power_of_two

_SLOWEST_RATE = 1e-7  # rounding alone splits a double pole at 1 by less


def balancing(delta: Array) -> Array:
    """Scales for the state. None is pushed past the slowest mode, or rounding would set it."""
    rates = np.abs(np.linalg.eigvals(delta))
    floor = rates.min(where=rates > _SLOWEST_RATE, initial=1.0)
    return even_scales(np.abs(delta) + floor * np.eye(len(delta)))


def rate_of(balanced: Array) -> float:
    """The factor that brings a balanced delta to size one, unless it is all rounding."""
    size = float(largest(balanced))
    return size if size > _SLOWEST_RATE else 1.0


def even_scales(matrix: Array) -> Array:
    """Powers of two s for which matrix * s / s[:, None] has rows and columns of like size."""
    if not len(matrix):
        return np.ones(0)
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, and then drops them
        return matrix_balance(matrix, permute=False, separate=True)[1][0]


def split_origin(delta: Array, tol: float) -> tuple[Array, Array]:
    """Divide out the poles at the origin. Returns delta for η = quotient @ ξ, and the quotient.

    They come in chains, which an eigenvalue routine would scatter into a ring of false poles.
    """
    quotient = np.eye(len(delta))
    threshold = max(tol, 100 * EPSILON * largest(delta))
    while len(delta):
        triangle, order = qr(delta + np.eye(len(delta)), mode="r", pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > threshold).sum())
        if rank == len(delta):
            break
        step = np.zeros((rank, len(delta)), delta.dtype)
        step[:, order[:rank]] = np.eye(rank)
        if rank:
            mixing = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
            step[:, order[rank:]] = without_noise(mixing, 1.0, 2 * EPSILON)
        delta, quotient = step @ delta[:, order[:rank]], step @ quotient
    return delta, quotient


def eigenvalues(delta: Array, tol: float) -> Array:
    """The poles, with those at the origin exactly zero."""
    nonzero = 1 + np.linalg.eigvals(split_origin(delta, tol)[0])
    return np.concatenate([nonzero, np.zeros(len(delta) - len(nonzero))]).astype(complex)


@dataclass(frozen=True)
class Reachable:
    """The part of a model within reach of the inputs: ξ = basis @ η and η = coordinates @ ξ."""

    delta: Array
    inputs: Array
    basis: Array
    coordinates: Array
    unreached: Array  # the other eigenvalues of delta


def split_reachable(delta: Array, inputs: Array, tol: float) -> Reachable:
    """For real, equilibrated data. Entries of `inputs` at rounding level must be zero."""
    size, scale = len(delta), balancing(delta)
    balanced, drive = delta * scale / scale[:, None], inputs / scale[:, None]
    drive = (drive * reciprocal_power_of_two(largest(drive, 0)))[:, inputs.any(axis=0)]
    rate, inside, turn = rate_of(balanced), 0, np.eye(size)
    if drive.size:
        staircase = ab01nd(size, drive.shape[1], balanced / rate, drive.copy(), "I", tol)
        inside, turn = staircase[2], staircase[5]
    basis, outside = turn[:, :inside], turn[:, inside:]
    unreached = np.linalg.eigvals(outside.T @ balanced @ outside)
    if inside:
        # Over many stairs rounding can make a fixed mode look reachable. Its eigenvector tells.
        values, left = eig(basis.T @ balanced @ basis, left=True, right=False)
        fixed = largest(left.conj().T @ basis.T @ drive, 1) <= tol / 10
        span = (
            orth(np.hstack([left[:, fixed].real, left[:, fixed].imag]), 1e-8)
            if fixed.any()
            else left[:, :0]
        )
        if fixed.any() and span.shape[1] == fixed.sum():
            basis, unreached = basis @ kernel(span.T), np.concatenate([unreached, values[fixed]])
    if basis.shape[1] == size:
        basis = np.eye(size)
    coordinates = basis.T / scale
    part = basis.T @ balanced @ basis
    return Reachable(part, coordinates @ inputs, scale[:, None] * basis, coordinates, unreached)


def fixed_poles(F: Array, G: Array, tol: float) -> Array:
    """The nonzero poles of F that no feedback through G moves."""
    delta, quotient = split_origin(F - np.eye(len(F)), tol)
    return 1 + split_reachable(delta, driving(quotient, G, tol), tol).unreached.astype(complex)


def driving(quotient: Array, G: Array, tol: float) -> Array:
    """How inputs act on the quotient, with exact zeros for those that only feed delays."""
    return without_noise(quotient @ G, np.maximum(largest(G, 0), 1.0), tol / 100)


def outside_or_on_circle(poles: Array) -> Array:
    """The poles that do not decay, allowing for rounding."""
    return poles[np.abs(poles) >= 1 - 1000 * EPSILON]


def pole_names(poles: Array) -> list[str]:
    """One name for each real pole or conjugate pair, the largest first."""
    poles = poles[np.argsort(-np.abs(poles))]
    return [
        f"z = {pole.real:.6g}" + (f" ± {pole.imag:.6g}j" if pole.imag > 1e-9 else "")
        for pole in poles[poles.imag >= -1e-9]
    ]
