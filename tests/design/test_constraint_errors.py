"""Gains tolerate a machine whose constraints are slightly off."""

import numpy as np
import pytest
from scipy.linalg import eigh, null_space

import ctrl_side as cs

from ..support.examples import ARM_G, ARM_H, ARM_K, ARM_M
from ..support.schemes import is_schur, loop_polynomial
from ..support.structures import mechanism


def damped_poles(M, K, H, dt):
    """Targets that keep each frequency on ker H, with a damping ratio of about 0.3."""
    basis = null_space(H)
    frequencies = np.sqrt(eigh(basis.T @ K @ basis, basis.T @ M @ basis, eigvals_only=True))
    return np.exp(dt * np.outer(frequencies, [-0.3 + 1j, -0.3 - 1j])).ravel()


def one_percent_off(rng, H):
    error = rng.normal(size=H.shape)
    return H + 0.01 * error * (np.linalg.norm(H, axis=1) / np.linalg.norm(error, axis=1))[:, None]


@pytest.mark.parametrize("seed", range(5))
def test_gains_tolerate_an_error_in_the_constraint_in_any_units(seed):
    rng, units = np.random.default_rng(seed), np.array([1e4, 1e4, 1, 1e-6])
    M, G, K, B, _ = mechanism(rng, 4, 1, 2)
    H = np.array([[1, -0.8, 1e-8, 1e-8]])

    def plant(H):
        matrices = (X / units / units[:, None] for X in (M, G, K))
        return cs.from_mechanical(*matrices, B / units[:, None], H / units, dt=1e-4)

    feedback = plant(H).lqr(Qp=np.diag(100 / units**2))
    assert np.abs((feedback.F1 + feedback.F0)[:, :4] * units).max() < 1e3
    assert plant(H * [1, 0.99, 1, 1]).close_loop(feedback.F1, feedback.F0).is_stable()


def test_two_masses_stay_stable_with_a_bar_that_is_off():
    M, K, B = np.diag([1.0, 2]), np.diag([4.0, 0]), np.array([[0.0], [1]])
    gains = cs.from_mechanical(M, None, K, B, [[1, -1]], dt=1e-4).lqr(np.diag([100, 100, 0]), 1)
    H = np.array([[1, -0.99]])
    assert is_schur(loop_polynomial(M, 0 * M, K, B, H, 1e-4, gains=(gains.F1, gains.F0)))


@pytest.mark.parametrize("design", ["lqr", "place"])
@pytest.mark.parametrize("seed", range(100))
def test_mechanism_stays_stable_with_constraints_that_are_off(seed, design):
    rng, dt = np.random.default_rng(seed), 10.0 ** -(2 + seed % 4)
    size = int(rng.integers(2, 6))
    count = int(rng.integers(1, min(size, 3)))
    M, G, K, _, H = mechanism(rng, size, count, 1)
    # With a force on each coordinate no mode is nearly out of reach, so the gains are moderate.
    B = np.eye(size)
    plant = cs.from_mechanical(M, G, K, B, H, dt=dt)
    if design == "lqr":
        gains = plant.lqr(np.diag([100.0] * size + [0] * count), 1)
    else:
        gains = plant.place(damped_poles(M, K, H, dt))
    for built in (H, one_percent_off(rng, H)):
        assert is_schur(loop_polynomial(M, G, K, B, built, dt, gains=(gains.F1, gains.F0)))


@pytest.mark.parametrize("design", ["lqr", "place"])
@pytest.mark.parametrize("dt", [1e-2, 1e-3, 1e-4])
def test_arm_stays_stable_against_a_moving_wall_that_is_off(dt, design):
    arm = cs.models.robot_arm(dt, moving_wall=True)
    if design == "lqr":
        # Contact forces without a cost would make the optimum deadbeat, which is not moderate.
        gains = arm.lqr(np.diag([100, 100, 100, 1e-4, 1e-4]), 1)
    else:
        gains = arm.place(np.exp(-dt * np.array([1, 1.5, 2, 2.5, 3, 3.5])))
    rng, B, Bh = np.random.default_rng(0), np.eye(3, 5), np.eye(2, 5, 3)
    for H in [ARM_H] + [one_percent_off(rng, ARM_H) for _ in range(5)]:
        loop = loop_polynomial(ARM_M, ARM_G, ARM_K, B, H, dt, Bh=Bh, gains=(gains.F1, gains.F0))
        assert is_schur(loop)


def test_a_centred_scheme_that_is_typed_in_gets_the_gains_of_the_sampled_one():
    M, K, Q = np.diag([1.0, 2]), np.diag([4.0, 0]), np.diag([100, 100, 0])
    sampled = cs.from_mechanical(M, None, K, [[0], [1]], [[1, -1]], dt=0.01)
    found = cs.DescriptorSystem2(*sampled.coefficients(), input_shift=1, dt=0.01).lqr(Q)
    expected = sampled.lqr(Q)
    np.testing.assert_allclose([found.F1, found.F0], [expected.F1, expected.F0], atol=1e-6)
