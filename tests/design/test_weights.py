"""Cross weights, inputs without a cost, finite horizons, and the law as a model."""

import control as ct
import numpy as np
import pytest

import ctrl_side as cs
from tests.support.checks import assert_same_roots


def random_plant(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(7, 6))
    return rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), factor.T @ factor


@pytest.mark.parametrize("seed", range(5))
def test_cross_weight(seed):
    A, B, W = random_plant(seed)
    Q, R, N = W[:4, :4], W[4:, 4:], W[:4, 4:]
    found = cs.from_first_order(np.eye(4), A, B).lqr(Q, R, N=N)
    assert np.allclose(found.F0 + found.F1 @ (A + B @ found.F0), -ct.dlqr(A, B, Q, R, N)[0])


@pytest.mark.parametrize("method", ["zoh", "trapezoidal", "central"])
def test_cross_weight_means_the_same_under_every_method(method):
    poles = cs.from_dae(2, 0.3, 5, 1, dt=1e-4, method=method).lqr(Qp=9, N=2).closed_loop.poles()
    expected = ct.lqr([[0, 1], [-2.5, -0.15]], [[0], [0.5]], np.diag([9, 0]), 1, [[2], [0]])[2]
    assert_same_roots(np.log(poles[abs(poles) > 0.5]) / 1e-4, expected, 1e-3)


def test_inputs_without_a_cost():
    assert cs.from_first_order(1, 2, 1).lqr(1, 0).F0.item() == pytest.approx(-2)
    A, B, _ = random_plant(0)
    plant, R = cs.from_first_order(np.eye(4), A, B), np.diag([1.0, 0])
    assert np.allclose(plant.lqr(1, R).F0, -ct.dlqr(A, B, np.eye(4), R + 1e-12 * np.eye(2))[0])
    with pytest.raises(cs.DescriptorError, match="costs nothing"):
        cs.from_first_order(1, 2, [[1, 1]]).lqr(1, 0)
    with pytest.raises(cs.DescriptorError, match="With N"):
        cs.from_first_order(1, 2, 1).lqr(1, 1, N=2)


def test_finite_horizon_on_a_constant_plant():
    A, B, W = random_plant(1)
    plant = cs.from_first_order(np.eye(4), A, B, horizon=6)
    feedback, X = plant.lqr(W[:4, :4], 2, Qf=5), 5 * np.eye(4)
    for found in feedback.F0[::-1]:
        gain = -np.linalg.solve(2 * np.eye(2) + B.T @ X @ B, B.T @ X @ A)
        X = W[:4, :4] + A.T @ X @ (A + B @ gain)
        assert np.allclose(found, gain)
    run = plant.simulate(6, x0=1, feedback=feedback)
    assert np.sum(run.u[:, 0] - gain @ run.x[:, 0]) == pytest.approx(0, abs=1e-10)
    assert feedback.covers == range(6)
    assert plant.lqr(1).covers is None


@pytest.mark.parametrize("method", ["zoh", "trapezoidal", "newmark"])
def test_law_as_a_state_space_model(method):
    plant = cs.models.robot_arm(method=method)
    feedback, z = plant.lqr(Qp=1e4), 0.3 + 0.9j
    law = (z * feedback.F1 + feedback.F0) / z**plant.input_shift
    assert np.allclose(feedback.to_ss()(z), law)
    assert feedback.to_ss().input_labels == plant.state_labels
