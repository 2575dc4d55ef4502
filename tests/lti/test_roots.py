"""Each further method for the roots of a block, on a system that needs it."""

import mpmath
import numpy as np
import pytest

import ctrl_side as cs
from ctrl_side.lti import roots

from ..support.plants import lags


def without(method, monkeypatch):
    others = {name: each for name, each in roots.METHODS.items() if name != method}
    monkeypatch.setattr(roots, "METHODS", others)


def test_one_solve_is_enough_for_an_ordinary_plant(monkeypatch):
    monkeypatch.setattr(roots, "METHODS", dict.fromkeys(roots.METHODS))  # any use would raise
    poles = cs.MechanicalModel(1, 0.2, 4, 1).sample(0.1, "zoh").poles()
    assert np.sort(poles) == pytest.approx(np.sort(np.exp(0.1 * np.roots([1, 0.2, 4]))))


def test_delays_kept_finds_the_tiny_sampling_zeros_of_many_lags(monkeypatch):
    size, dt = 10, 1e-3
    plant = lags(np.ones(size))
    F = plant.A + 0.5 * np.eye(size, k=size - 1)
    with mpmath.workdps(150):
        held = mpmath.expm(mpmath.matrix(np.pad(np.c_[F, plant.B], ((0, 1), (0, 0))).tolist()) * dt)
        A, B, C = held[:size, :size], held[:size, size], mpmath.matrix(plant.C.tolist())
        inverse = (mpmath.eye(size) - B * C / (C * B)[0]) * A
        expected = np.sort(np.array(mpmath.eig(inverse, right=False), complex).real)[:-1]

    def error():
        model = cs.MechanicalModel(0 * F, np.eye(size), -F, plant.B, Cp=plant.C)
        return np.abs(np.sort(model.sample(dt, "zoh").zeros()) / expected - 1).max()

    assert error() < 1e-6
    without("delays kept", monkeypatch)
    assert error() > 1e-3


def test_constants_kept_finds_slow_poles_beside_one_far_out(monkeypatch):
    L = np.array([[0, 2, -1], [2, 1, -2], [-1, 2, 0]])
    R = np.array([[-2, 1, 1], [2, -2, -2], [2, -2, 0]])
    pairs = np.array([[0.25, 0.75], [2.0**-7, -0.375], [0.5, 2.0**22]])
    diagonals = np.array([np.poly(pair) for pair in pairs]) / [[1], [1], [2.0**22]]

    def error():
        poles = cs.from_polynomial([L * diagonal @ R for diagonal in diagonals.T[::-1]]).poles()
        return np.abs(np.sort(poles) - np.sort(pairs, None))[:5].max()

    assert error() < 1e-12
    without("constants kept", monkeypatch)
    assert error() > 1e-11


def test_a_defective_pole_is_not_split_by_rounding():
    mixing, B = np.array([[1, 0.3], [0.7, 2]]), np.array([[-1, 1], [0, -1]])
    system = cs.DescriptorSystem2(*(mixing @ X @ mixing for X in (np.eye(2), B, np.eye(2) / 4)))
    assert system.poles() == pytest.approx([0.5] * 4, abs=1e-12)
