"""Consistent starts, from samples or from a position and a velocity."""

import numpy as np
import pytest

import ctrl_side as cs
from tests.support.checks import observed_order
from tests.support.examples import ARM_G, ARM_H, ARM_K, ARM_M, SCHEMES, arm_closed_form
from tests.support.random_systems import orthogonal

nan = np.nan


def tied(scale=1.0):
    """x[0] is a damped oscillator, and x[0] + x[1] = 2."""
    C = [[0.5, 0], [scale, scale]]
    return cs.DescriptorSystem2([[1, 0], [0, 0]], [[-1, 0], [0, 0]], C, f=[0, 2 * scale])


@pytest.mark.parametrize("scale", [1e-10, 1, 1e10])
def test_the_scale_of_a_constraint_changes_no_verdict(scale):
    system = tied(scale)
    assert system.simulate(3, x0=[0.3, 1.7], x1=[1, 1]).x[:, 2] == pytest.approx([0.85, 1.15])
    for x0, x1 in (([0.3, 1.700001], [1, 1]), ([0.3, 1.7], [1, 1.000001])):
        with pytest.raises(cs.InconsistentStartError, match=r"equation 1\b.*x\[0\].*project=True"):
            system.simulate(3, x0=x0, x1=x1)


def test_open_entries_are_solved_for():
    system = tied()
    assert system.simulate(2, x0=[5, nan], x1=[nan, 0]).x.tolist() == [[5, 2], [-3, 0]]
    assert system.simulate(2, x0=[5, -3]).x[:, 1] == pytest.approx([5, -3])
    assert system.simulate(2, x0=[3, 1], x1=[0, 0], project=True).x == pytest.approx(
        np.array([[2, 1], [0, 1]])
    )


def test_default_start_is_nearest_to_zero():
    system = cs.DescriptorSystem2([[1, -1], [0, 0]], 0, [[0.5, 0], [1, 2]], f=[0, 5])
    assert system.simulate(2).x == pytest.approx(np.array([[1, 1], [2, 2]]))


@pytest.mark.parametrize(("method", "order"), SCHEMES.items())
def test_arm_converges_at_the_order_of_its_scheme(method, order):
    errors, force = [], [0.3, 1.0, -0.5]
    for dt in (0.02, 0.01):
        response = cs.models.robot_arm(dt, method).simulate(
            round(10 / dt), force, position=[0, 0.4, 0], velocity=[0, -0.2, 0]
        )
        q, multipliers = arm_closed_form(response.time, 0.4, -0.2, force)
        assert response.x[:3, 0].tolist() == [0, 0.4, 0]
        errors.append([abs(response.x[1] - q).max(), abs(response.x[3:] - multipliers).max()])
    assert observed_order(np.array(errors)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("method", SCHEMES)
def test_constraints_do_not_drift(method):
    turn = orthogonal(np.random.default_rng(0), 3)
    M, G, K = (turn.T @ X @ turn for X in (ARM_M, ARM_G, ARM_K))
    arm = cs.from_mechanical(M, G, K, turn.T, ARM_H @ turn, dt=0.01, method=method)
    inputs = np.sin(np.outer([1, 0.3, 2], np.arange(100_000) * 0.01))
    response = arm.simulate(100_000, inputs, position=turn[1])
    assert abs(ARM_H @ turn @ response.x[:3]).max() < 1e-13 * abs(response.x[:3]).max()
    assert response.residual < 1e-12


def test_position_and_velocity_must_respect_constraints():
    arm = cs.models.robot_arm()
    with pytest.raises(cs.InconsistentStartError, match=r"position.*equation 3.*q\[0\]"):
        arm.simulate(5, position=[1e-6, 1, 0])
    with pytest.raises(cs.InconsistentStartError, match=r"velocity.*equation 4.*q\[2\]"):
        arm.simulate(5, position=[0, 1, 0], velocity=[0, 0, 1e-3])
    moved = arm.simulate(5, position=[0.5, 1, 0], velocity=[0, 2, 1], project=True)
    assert moved.x == pytest.approx(arm.simulate(5, position=[0, 1, 0], velocity=[0, 2, 0]).x)


@pytest.mark.parametrize("method", ["central", "newmark"])
@pytest.mark.parametrize("mixed", [False, True])
def test_massless_coordinate(method, mixed):
    """The massless node sits halfway along two springs, which leaves q'' + 1.5 q = 0."""
    turn = orthogonal(np.random.default_rng(1), 2) if mixed else np.eye(2)
    M, K = turn.T @ np.diag([1, 0]) @ turn, turn.T @ [[2, -1], [-1, 2]] @ turn
    errors, omega = [], np.sqrt(1.5)
    for dt in (0.02, 0.01):
        system = cs.from_dae(M, None, K, dt=dt, method=method)
        response = system.simulate(
            round(5 / dt), position=turn.T @ [1, 0.5], velocity=turn.T @ [2, 1]
        )
        q = np.cos(omega * response.time) + 2 / omega * np.sin(omega * response.time)
        errors.append(abs(turn @ response.x - [q, q / 2]).max())
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    with pytest.raises(cs.InconsistentStartError):
        system.simulate(5, position=turn.T @ [1, 0])


@pytest.mark.parametrize("method", ["central", "newmark"])
def test_sudden_force_on_a_massless_coordinate(method):
    """From rest, q'' + 1.5 q = 0.5, and the massless node jumps to (q + 1) / 2."""
    errors = []
    for dt in (0.02, 0.01):
        system = cs.from_dae(
            np.diag([1, 0]), None, [[2, -1], [-1, 2]], [0, 1], dt=dt, method=method
        )
        response = system.simulate(round(5 / dt), 1, position=0, velocity=0)
        q = (1 - np.cos(np.sqrt(1.5) * response.time)) / 3
        assert not response.x[:, 0].any()
        errors.append(abs(response.x - [q, (q + 1) / 2])[:, 1:].max())
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    with pytest.raises(cs.InconsistentStartError):
        cs.models.robot_arm(moving_wall=True).simulate(5, 1, position=0)


@pytest.mark.parametrize("mixed", [False, True])
def test_multipliers_in_a_dae_are_filled_in(mixed):
    turn = orthogonal(np.random.default_rng(2), 3) if mixed else np.eye(3)
    M, K = np.diag([1.0, 1, 0]), np.array([[2, 0, 1], [0, 0, -1], [1, -1, 0]])
    errors = []
    for dt in (0.02, 0.01):
        system = cs.from_dae(turn.T @ M @ turn, None, turn.T @ K @ turn, dt=dt)
        response = system.simulate(round(5 / dt), position=turn.T @ [1, 1, 7], velocity=0)
        errors.append(
            abs(turn @ response.x - np.outer([1, 1, -1], np.cos(response.time)))[:, 1:].max()
        )
    assert observed_order(errors) == pytest.approx(2, abs=0.1)


def test_moving_constraint_converges_with_its_force():
    errors = []
    for dt in (0.02, 0.01):
        system = cs.from_mechanical(
            2, 0.5, 3, H=1, dt=dt, offset=lambda t: np.sin(t + 1), n0=round(1 / dt)
        )
        response = system.simulate(round(3 / dt), position=np.sin(2), velocity=np.cos(2))
        phase = response.time + 1
        errors.append(abs(response.x[1] + np.sin(phase) + 0.5 * np.cos(phase)).max())
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    with pytest.raises(cs.InconsistentStartError, match="velocity"):
        system.simulate(5, position=np.sin(2), velocity=0)


def test_default_start_of_a_converted_model_has_no_jolt():
    system = cs.from_mechanical(2, None, 3, H=1, offset=0.5, dt=0.01)
    assert system.simulate(4).x[:, 1:] == pytest.approx(np.outer([0.5, -1.5], np.ones(3)))


def test_start_options_that_do_not_go_together():
    with pytest.raises(cs.DescriptorError, match="not both"):
        cs.models.robot_arm().simulate(5, x0=0, position=0)
    with pytest.raises(cs.DescriptorError, match="from_dae"):
        tied().simulate(5, position=0)
    with pytest.raises(cs.DescriptorError, match=r"x0 has shape \(3,\); expected 2"):
        tied().simulate(5, x0=[1, 2, 3])


def test_the_error_corrects_several_entries_if_one_is_not_enough():
    system = cs.DescriptorSystem2(0, 0, np.eye(2), f=[3, 5], states=["a", "b"])
    with pytest.raises(cs.errors.InconsistentStartError, match=r"a in x0 = 3 .* b in x0 = 5 "):
        system.simulate(3, x0=[1, 2])
