"""Poles of large blocks with classical damping, and of blocks that only nearly have it."""

import numpy as np
import pytest
from scipy.linalg import eigvals

import ctrl_side as cs
from ctrl_side.linalg.stochastic import Stochastic
from ctrl_side.lti.roots import uncoupled_roots

from ..support.checks import root_distance

SIZE = 60


def structure(rates, ratios, seed=0):
    """M, G and K with the given modes in random shapes, and the poles in closed form."""
    shapes = np.eye(SIZE) + 0.3 * np.random.default_rng(seed).normal(size=(SIZE, SIZE)) / SIZE**0.5
    M, G, K = (shapes.T * X @ shapes for X in (np.ones(SIZE), 2 * ratios * rates, rates**2))
    radical = np.sqrt(ratios**2 - 1 + 0j)
    return M, G, K, np.concatenate([rates * (radical - ratios), -rates * (radical + ratios)])


def by_modes(M, G, K):
    return uncoupled_roots(*(Stochastic.of(np.linalg.solve(M, X)) for X in (G, K)))


@pytest.mark.parametrize("rates", [np.linspace(1, 9, SIZE), np.arange(SIZE) // 2 / 4 + 1])
@pytest.mark.parametrize("ratios", [0.0, 0.02, np.linspace(-0.1, 3, SIZE)])
def test_classical_damping_in_closed_form(rates, ratios):
    M, G, K, expected = structure(rates, ratios)
    roots = by_modes(M, G, K)
    errors = np.abs(roots.value[:, None] - expected).min(axis=1)
    assert errors.max() < 30 * roots.spread().max() < 1e-10
    units = np.logspace(-4, 4, SIZE)
    poles = cs.MechanicalModel(*(units[:, None] * X * units for X in (M, G, K))).poles()
    assert root_distance(poles, expected) < 1e-11
    assert np.array_equal(np.sort(poles), np.sort(poles.conj()))


@pytest.mark.parametrize("damper", [1e-13, 1e-11, 1e-9, 1e-6, 1e-2])
def test_a_weak_damper_parts_equal_modes(damper):
    M, G, K, _ = structure(np.arange(SIZE) // 2 / 4 + 1, 0.02)
    G[0, 0] += damper
    expected = eigvals(
        np.vstack([np.eye(SIZE, 2 * SIZE, SIZE), -np.linalg.solve(M, np.hstack([K, G]))])
    )
    assert root_distance(cs.MechanicalModel(M, G, K).poles(), expected) < 1e-12


def test_what_is_not_uncoupled_or_not_accurate_is_declined():
    rates = np.linspace(1, 9, SIZE)
    M, G, K, _ = structure(rates, 0.02)
    skew = np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    assert by_modes(M, G + skew, K) is None
    assert by_modes(M, 0 * G, K + 9 * skew) is None  # flutter, whose shapes are complex
    assert by_modes(*structure(rates, 1.0)[:3]) is None  # critical damping
    assert by_modes(np.eye(SIZE), 0 * G, np.eye(SIZE) + np.eye(SIZE, k=1)) is None


@pytest.mark.parametrize("dt", [1e-6, 1e-2, 10])
def test_undamped_poles_stay_on_the_circle(dt):
    M, _, K, rates = structure(np.linspace(1, 9, SIZE), 0.0)
    system = cs.from_dae(M, None, K, dt=dt, method="newmark")
    assert root_distance(system.poles(), (2 + rates * dt) / (2 - rates * dt)) < 1e-11
    assert system.analyze().poles_outside == 0
    assert not system.is_stable()
