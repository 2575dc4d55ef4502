"""Closed loops and regularizing feedback."""

import numpy as np
import pytest
from scipy.linalg import expm

import ctrl_side as cs
from ctrl_side.lti.roots import finite_roots
from tests.support.checks import equation_error


def test_printout_tells_stability():
    wall = cs.models.robot_arm(moving_wall=True)
    assert "is not stable" in str(wall.regularizing_feedback())
    assert "is stable" in str(wall.lqr(1, 1))
    assert "steps n = 0 to 4" in str(
        cs.DescriptorSystem2(0, 0, lambda n: 0, 1, horizon=5).regularizing_feedback()
    )


def test_too_few_equations():
    system = cs.DescriptorSystem2([[1, 0, 0], [0, 0, 0]], 0, 0, [[0], [1]])
    with pytest.raises(cs.NotRegularizableError, match=r"2 independent equations for 3.*x\[2\]"):
        system.regularizing_feedback()
    loop = system.regularizing_feedback(require_unique=False).closed_loop
    assert loop.is_strangeness_free()
    assert sum(loop.condensed_form().sizes[:5]) == 2


@pytest.mark.parametrize("shift", [0, 1, 2])
@pytest.mark.parametrize("varying", [False, True])
def test_closed_loop_equals_simulation_with_feedback(shift, varying):
    rng = np.random.default_rng(shift)
    B, C = rng.normal(size=(2, 2, 2)) / 3
    D, Cp, Du, r = (
        rng.normal(size=(2, 1)),
        rng.normal(size=(1, 2)),
        [[0.7]],
        rng.normal(size=(1, 12)),
    )
    plant = cs.DescriptorSystem2(np.eye(2), B, C, D, [1, 2], input_shift=shift, Cp=Cp, Du=Du)
    stacks = rng.normal(size=(2, 14, 1, 2)) / 3
    gains = (stacks[0], lambda n: stacks[1, n]) if varying else tuple(stacks[:, 0])
    direct = plant.simulate(12, r, [1, 0], [0, 1], feedback=gains)
    x, u = direct.x, direct.u
    assert (
        equation_error(
            plant.coefficients(), x, u, np.array([1, 2]).repeat(10).reshape(2, 10), shift
        )
        < 1e-14
    )
    for n in range(10):
        F1, F0 = stacks[:, n * varying]
        assert u[:, n + shift] == pytest.approx(F1 @ x[:, n + 1] + F0 @ x[:, n] + r[:, n + shift])
    assert direct.y == pytest.approx(Cp @ x + 0.7 * u)
    loop = plant.close_loop(*gains)
    x0, x1 = ([*x[:, k], *u[:, k]][: loop.nstates] for k in (0, 1))
    assert loop.simulate(12, r, x0, x1).y == pytest.approx(direct.y)


def test_feedback_designed_on_one_plant_runs_on_another():
    feedback = cs.from_dae(1, None, 1, 1, dt=0.1).lqr(1, 1)
    heavier = cs.from_dae(3, None, 1, 1, dt=0.1)
    response = heavier.simulate(50, position=1, feedback=feedback)
    assert equation_error(heavier.coefficients(), response.x, response.u, shift=1) < 1e-14
    with pytest.raises(cs.DescriptorError, match="gains of shape"):
        cs.models.robot_arm().simulate(5, feedback=feedback)


@pytest.mark.parametrize("method", ["minimal", "svd"])
@pytest.mark.parametrize(
    "plant", [cs.models.non_causal(), cs.models.robot_arm(0.5, "newmark", True)]
)
def test_gains_do_not_jump_where_coefficients_are_smooth(plant, method):
    rng, (A, B, C, D) = np.random.default_rng(0), plant.coefficients()
    left, right = (X - X.T for X in rng.normal(size=(2, len(A), len(A))))
    jumps = []
    for steps in (100, 400):
        turns = [
            np.array([expm(X * 3 * n / steps) for n in range(steps + 10)]) for X in (left, right)
        ]
        U, W = turns[0][:-2], turns[1]
        system = cs.DescriptorSystem2(
            U @ A @ W[2:], U @ B @ W[1:-1], U @ C @ W[:-2], U @ D, horizon=steps
        )
        feedback = system.regularizing_feedback(method)
        gains = np.concatenate([feedback.F1, feedback.F0], axis=2)
        assert gains.shape == (steps, plant.ninputs, 2 * plant.nstates)
        jumps.append(abs(np.diff(gains, axis=0)).max() / abs(gains).max())
    assert jumps[1] < min(0.4 * jumps[0], 0.1)


def test_gains_end_with_the_horizon():
    system = cs.DescriptorSystem2(0, 0, lambda n: 0, 1, horizon=5)
    feedback = system.regularizing_feedback()
    assert system.simulate(5, 1, feedback=feedback).u == pytest.approx(0)
    with pytest.raises(cs.DescriptorError, match="2 more steps"):
        system.simulate(7, feedback=feedback)


def test_complex_plant():
    A, B, C, D = cs.models.non_causal().coefficients()
    turn = np.array([[1, 1j], [2j, 1]])
    plant = cs.DescriptorSystem2(*(turn @ X @ turn.T for X in (A, B, C)), turn @ D * 1j)
    assert plant.analyze().lookahead == 2
    feedback = plant.regularizing_feedback()
    assert feedback.closed_loop.is_strangeness_free()
    response = plant.simulate(8, 1, feedback=feedback)
    assert equation_error(plant.coefficients(), response.x, response.u) < 1e-14
    for call in (lambda: plant.lqr(1, 1), lambda: plant.place([0.5]), plant.zeros, plant.to_tf):
        with pytest.raises(cs.DescriptorError, match="real"):
            call()


@pytest.mark.parametrize("design", [lambda plant: plant.lqr(1, 1), lambda p: p.place([0.5, 0.6])])
def test_a_design_analyses_its_loop_once(design, monkeypatch):
    found = []

    def counted(*arguments):
        found.append(finite_roots(*arguments))
        return found[-1]

    plant = cs.from_dae(1, 0.2, 4, 1, dt=0.1, method="zoh")
    monkeypatch.setattr("ctrl_side.lti.poles.finite_roots", counted)
    feedback = design(plant)
    assert "is stable" in str(feedback)
    assert feedback.closed_loop.is_stable()
    assert len(found) == 1


def test_a_regular_time_varying_plant_needs_no_regularizing_gain():
    def C(n):
        return np.array([[1, 0], [1, 0.01 * (2 + np.sin(n))]])

    plant = cs.DescriptorSystem2(np.diag([1, 0]), np.zeros((2, 2)), C, [[0], [1]], horizon=6)
    feedback = plant.regularizing_feedback()
    assert not np.any([feedback.F1, feedback.F0])
