"""Runs of nonlinear machines, against closed forms, energy and the linear runs."""

import itertools

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import ellipj, ellipk

import ctrl_side as cs
from tests.support.linkages import seeded_case
from tests.support.seeds import seeds

G = 9.81


def pendulum(length=1.0, units=(1.0, 1.0), copies=1):
    """In Cartesian coordinates, each in its own unit. The rod may be written several times."""
    unit = np.array(units)
    return cs.NonlinearMechanism(
        np.diag(2 * unit**2),
        lambda q, v, u: unit * [u[0], -2 * G],
        lambda q: (np.hypot(*(unit * q)) - length) * np.arange(1, copies + 1),
        states=["x", "y"],
        inputs=["push"],
    )


def single(force, **options):
    return cs.NonlinearMechanism(1, force, states=1, inputs=1, **options)


@pytest.mark.parametrize(
    ("units", "copies"), [((1, 1), 1), ((1e-3, 1e-3), 1), ((1e3, 1e-6), 1), ((1, 1e3), 2)]
)
def test_wide_swing_is_the_elliptic_function(units, copies):
    time, top = np.linspace(0, 3, 13), 2.5
    m = np.sin(top / 2) ** 2
    angle = 2 * np.arcsin(np.sqrt(m) * ellipj(ellipk(m) - np.sqrt(G) * time, m)[0])
    exact = np.array([np.sin(angle), -np.cos(angle)])
    run = pendulum(1, units, copies).simulate(time, position=exact[:, 0] / units)
    assert_allclose(run.outputs * np.array(units)[:, None], exact, atol=1e-7)
    tension = np.arange(1, copies + 1) @ run.states[2:-2]
    assert_allclose(tension, 2 * G * (3 * np.cos(angle) - 2 * np.cos(top)), atol=1e-5)
    assert run.residual < 1e-9


def test_one_long_sample_keeps_the_energy_and_the_constraint():
    run = pendulum().simulate([0, 10], position=[1, 0], velocity=[0, 6])
    x, y, _, *velocity = run.states[:, -1]
    assert np.hypot(x, y) == pytest.approx(1, abs=1e-13)
    assert np.hypot(*velocity) ** 2 / 2 + G * y == pytest.approx(18, rel=1e-7)
    assert run.state_labels == ["x", "y", "lambda[0]", "x'", "y'"]


def test_skate_on_a_slope_follows_its_cycloid():
    skate = cs.NonlinearMechanism(
        np.diag([1, 1, 0.1]),
        lambda q, v, u: [3, 0, 0],
        velocity_constraint=lambda q: [-np.sin(q[2]), np.cos(q[2]), 0],
        states=3,
        inputs=0,
    )
    t = np.linspace(0, 4, 9)
    run = skate.simulate(t, position=0, velocity=[0, 0, 2])
    exact = [3 / 8 * np.sin(2 * t) ** 2, 3 / 8 * (2 * t - np.sin(4 * t) / 2), 2 * t]
    assert_allclose(run.outputs, exact, atol=1e-8)


def test_coordinate_without_mass_follows_its_constraint():
    geared = cs.NonlinearMechanism(
        np.diag([0, 2.0]),
        lambda q, v, u: [u[0], 0],
        lambda q: q[0] - 1e6 * q[1],
        states=2,
        inputs=1,
    )
    time = np.linspace(0, 1, 5)
    assert_allclose(geared.simulate(time, 1e-6, position=0).outputs[1], time**2 / 4, atol=1e-10)
    loose = cs.NonlinearMechanism(np.diag([0, 1]), lambda q, v, u: -q, states=["a", "b"], inputs=0)
    with pytest.raises(cs.NotUniqueError, match="motion of a that has no mass"):
        loose.simulate(time, position=1)


def test_stiff_machine_takes_few_evaluations():
    K, D, calls = np.array([[1e8 + 1, -1e8], [-1e8, 1e8]]), np.array([[1e6, -1e6], [-1e6, 1e6]]), []

    def force(q, v, u):
        calls.append(1)
        return -K @ q - D @ v

    stiff = cs.NonlinearMechanism(np.eye(2), force, states=2, inputs=0)
    run = stiff.simulate(np.linspace(0, 2, 11), position=[1, 1.001])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-K, -D]])
    assert_allclose(run.states[:, -1], expm(2 * A) @ [1, 1.001, 0, 0], atol=1e-6)
    assert len(calls) < 20_000  # an explicit method needs some millions


@pytest.mark.parametrize("size", [0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-9])
def test_motion_near_the_rounding_of_a_preload_is_not_chased(size):
    calls = []

    def force(q, v, u):
        calls.append(1)
        return G - 30 * (q + G / 30)

    time = np.linspace(0, 2, 21)
    run = single(force).simulate(time, position=size)
    assert_allclose(run.outputs, size * np.cos(np.sqrt(30) * time), atol=1e-14)
    assert len(calls) < 3000


def linear_pair():
    """A linear machine, and its model. The two runs must agree to the integrator's accuracy."""
    M, D, K = np.diag([1.0, 2]), 0.1 * np.eye(2), np.array([[5.0, -4], [-4, 4]])
    names = {"states": ["a", "b"], "inputs": ["f"], "outputs": ["y"]}
    machine = cs.NonlinearMechanism(
        M, lambda q, v, u: [u[0], 0] - D @ v - K @ q, output=lambda q, v: q[1], **names
    )
    return machine, cs.MechanicalModel(M, D, K, [1, 0], Cp=[0, 1], **names)


LAWS = {
    "open": lambda plant: None,
    "lqg": lambda plant: plant.lqg(Qy=10, QN=1, RN=1e-3),
    "servo": lambda plant: plant.lqg(Qy=10, QN=1, RN=1e-3, track="y"),
    "lqr": lambda plant: plant.lqr(10, 1),
    "integrator": lambda plant: control.tf([-0.02, 0], [1, -1], 0.1),
}


@pytest.mark.parametrize("law", LAWS)
def test_linear_machine_has_the_linear_run_with_limits_noise_and_traces(law):
    machine, model = linear_pair()
    plant, rng = model.sample(0.1), np.random.default_rng(0)
    options = {"position": [[1, 0], [0.5, -1]], "velocity": [0, 1], "limits": (-0.8, 0.6)}
    options["feedback"] = LAWS[law](plant)
    if law not in ("open", "lqr"):
        options["noise"] = 0.01 * rng.normal(size=40)
    time, reference = np.arange(40) * 0.1, rng.normal(size=40)
    found, exact = (system.simulate(time, reference, **options) for system in (machine, plant))
    assert exact.inputs.max() == 0.6
    assert_allclose(found.inputs, exact.inputs, atol=1e-8)
    assert_allclose(found.outputs, exact.outputs, atol=1e-8)
    assert_allclose(found.states, exact.states, atol=1e-8)


@pytest.mark.parametrize("method", ["trapezoidal", "newmark"])
def test_gains_of_a_difference_scheme_act_on_two_samples(method):
    machine, model = linear_pair()
    gains = model.sample(0.05, method).lqr(10, 1)
    run = machine.simulate(30, position=[1, 0], feedback=gains)
    x = np.vstack([run.x[:2], run.u])[: gains.F0.shape[1]]
    assert_allclose(run.u[:, 1:], gains.F1 @ x[:, 1:] + gains.F0 @ x[:, :-1], atol=1e-10)


@pytest.mark.parametrize("design", ["lqr", "lqg"])
def test_law_about_a_steady_motion_follows_the_moving_point(design):
    """A car against quadratic drag falls behind, and catches up with where it should be."""
    car = single(lambda q, v, u: u - 0.1 * v**2)
    plant = car.linearize(5, velocity=10).sample(0.1)
    law = plant.lqr(10, 1) if design == "lqr" else plant.lqg(Qy=10, QN=1, RN=1e-3)
    run = car.simulate(150, position=4, velocity=9, feedback=law)
    assert run.outputs[-1] == pytest.approx(5 + 10 * run.time[-1], abs=1e-4)
    assert run.inputs[-1] == pytest.approx(10, abs=1e-4)


def test_set_points_and_limits_are_absolute():
    arm = single(lambda q, v, u: u - G * np.sin(q))
    plant = arm.linearize(2.5, fixed=0).sample(0.02)
    servo = plant.lqg(Qy=300, QN=1, RN=1e-6, track=0, Qi=1e3)
    run = arm.simulate(600, 2.0, position=2.5, feedback=servo, limits=(5.5, 10))
    assert run.inputs[0] == pytest.approx(G * np.sin(2.5))
    assert run.inputs.min() == 5.5
    assert run.outputs[-1] == pytest.approx(2, abs=1e-4)
    assert run.inputs[-1] == pytest.approx(G * np.sin(2), abs=1e-3)


def test_third_crank_of_a_parallelogram_is_redundant_only_on_the_constraints():
    def cranks(q):
        pins = q[0] + 1j * q[1] + np.arange(3) * (np.exp(1j * q[2]) - 1)
        return np.abs(pins) - 1

    bar = cs.NonlinearMechanism(np.eye(3), lambda q, v, u: [0, -G, 0], cranks, states=3, inputs=0)
    time, start = np.linspace(0, 2, 6), [0.8, -0.6, 0]
    alone = pendulum().simulate(time, position=start[:2])
    assert_allclose(bar.simulate(time, position=start).outputs[:2], alone.outputs, atol=1e-7)


def test_row_of_rounding_is_no_constraint():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    noisy = cs.NonlinearMechanism(
        2 * np.eye(2),
        lambda q, v, u: [0, -2 * G],
        lambda q: [np.hypot(*q) - 1, (turn.T @ (turn @ q) - q)[0]],
        states=2,
        inputs=0,
    )
    found, exact = (X.simulate([0, 0.5, 1], position=[0.8, -0.6]) for X in (noisy, pendulum()))
    assert_allclose(found.outputs, exact.outputs, atol=1e-7)


def test_start_is_projected_and_a_far_one_is_reported():
    run = pendulum().simulate([0, 0.1], position={"y": -0.81, "x": 0.6}, velocity=[0.8, 0.61])
    assert_allclose(run.states[:2, 0], np.array([0.6, -0.81]) / np.hypot(0.6, 0.81))
    assert run.states[:2, 0] @ run.states[3:, 0] == pytest.approx(0, abs=1e-11)
    with pytest.warns(cs.DescriptorWarning, match=r"position is far.*0\.6, -0\.8"):
        pendulum().simulate([0, 0.1], position=[3, -4])
    with pytest.warns(cs.DescriptorWarning, match="velocity is far"):
        pendulum().simulate([0, 0.1], position=[0, -1], velocity=[1, 1])
    with pytest.raises(cs.InconsistentStartError, match="constraint 0 stays at 1"):
        single(lambda q, v, u: 0, constraint=lambda q: q**2 + 1).simulate([0, 1], position=2)


def slider_crank():
    """Crank and rod are equally long, so two branches meet where the slider passes the pivot."""
    return cs.NonlinearMechanism(
        np.eye(2),
        lambda q, v, u: [0, 0],
        lambda q: np.sin(q[0]) - np.sin(q[1]),
        states=2,
        inputs=0,
    )


def test_singular_pose_is_reported_with_its_time():
    with pytest.raises(cs.NotUniqueError, match=r"singular pose at t = 0\.57"):
        slider_crank().simulate(np.linspace(0, 1, 11), position=[1, 1], velocity=[1, 1])
    taut = cs.NonlinearMechanism(
        np.eye(2),
        lambda q, v, u: [0, -G],
        lambda q: [np.hypot(q[0] - 1, q[1]) - 1, np.hypot(q[0] + 1, q[1]) - 1],
        states=2,
        inputs=0,
    )
    with pytest.raises(cs.NotUniqueError, match="singular pose"):
        taut.simulate([0, 0.1], position=[0, 0])


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda q, v, u: q**3, r"t = 1\.85.*diverges"),
        (lambda q, v, u: 1e4 * q, "diverges"),
        (lambda q, v, u: -np.sqrt(q), "holds NaN"),
        (lambda q, v, u: 0.1 - 0.3 * q - 0.15 * np.sign(v), "dry friction"),
    ],
)
def test_run_that_cannot_go_on_says_why(force, message):
    with pytest.raises(cs.NoSolutionError, match=message):
        single(force).simulate(np.arange(8.0), position=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"timepts": 10}, "unless a controller gives the sample time"),
        ({"timepts": [0, 0.1, 0.3]}, "off the grid"),
        ({"position": [1, 2, 3]}, "position has shape"),
        ({"velocity": [np.nan, 0]}, "velocity holds NaN"),
        ({"inputs": [1, 2]}, "inputs has 2 samples"),
        ({"inputs": 1j}, "real"),
        ({"noise": 1}, "controller on y"),
        ({"feedback": "pid"}, "feedback must be"),
        ({"feedback": control.tf(1, [1, 1])}, "dt = 0"),
        ({"feedback": control.tf(1, [1, 1], 0.25)}, "off the grid"),
        ({"feedback": cs.MechanicalModel(1, 1, 1, 1).sample(0.1).lqr(1, 1)}, "coordinates a and b"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cs.DescriptorError, match=message):
        linear_pair()[0].simulate(**{"timepts": [0, 0.1, 0.2], "position": 0} | arguments)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("seed", seeds(0, 15))
def test_run_approaches_the_linear_one_at_second_order(seed, closed):
    case = seeded_case(seed)
    model, rng = case.linearize(), np.random.default_rng(seed)
    point, size = model.operating_point, len(case.position)
    rate = np.abs(case.poles).max()
    plant, time = model.sample(0.3 / rate), np.arange(8) * 0.3 / rate
    # Weights that are free of units: the kinetic energy, and the acceleration that an input gives.
    first = plant.simulate(2, np.eye(plant.ninputs)[:, :, None] * [1, 1]).x[-size:, :, 1]
    strength = np.sqrt(np.einsum("ik,ij,jk->k", first, model.M, first))
    feedback = None
    if closed:
        damping = -0.3 * (first.T @ model.M) / strength[:, None] ** 2
        difference = control.tf([1, -1], [plant.dt, 0], plant.dt)
        feedback = control.append(*[control.ss(difference)] * plant.ninputs) * damping
    push = rng.normal(size=(plant.ninputs, 8)) / strength[:, None]
    gaps = []
    for amplitude in (1e-2, 1e-3):
        linear = plant.simulate(time, amplitude * push, feedback=feedback)
        nominal = point.position[:, None] + np.outer(point.velocity, time)
        holding = point.inputs[:, None] + amplitude * push
        if closed:  # a plain system reads absolute values
            holding = holding - control.forced_response(feedback, time, nominal).y
        start = {"position": point.position, "velocity": point.velocity}
        run = case.machine.simulate(time, holding, feedback=feedback, **start)
        gap = run.y - nominal - linear.y
        gaps.append(np.sqrt(np.einsum("ik,ij,jk->", gap, model.M, gap)))
    assert gaps[0] / gaps[1] > 80


@pytest.mark.parametrize("size", [1, 1e-12, 1e-18])
def test_a_step_response_is_as_accurate_in_small_units(size):
    time = np.arange(20.0)
    run = single(lambda q, v, u: u - q).simulate(time, size, position=[0])
    assert_allclose(run.outputs / size, 1 - np.cos(time), atol=1e-8)


def test_a_small_vibration_beside_a_large_motion():
    time = np.linspace(0, 1, 11)
    machine = cs.NonlinearMechanism(np.eye(2), lambda q, v, u: -q * [1, 1e4], states=2, inputs=0)
    run = machine.simulate(time, position=[1, 1e-9])
    assert_allclose(run.outputs[1] / 1e-9, np.cos(100 * time), atol=1e-6)


def test_a_pendulum_swings_alike_on_a_fast_cart():
    """Far from the start, short differences of the constraint would be mostly rounding."""
    calls = itertools.count()

    def rod(q):
        assert next(calls) < 100_000
        return np.hypot(q[1] - q[0], q[2]) - 1

    machine = cs.NonlinearMechanism(np.eye(3), lambda q, v, u: [0, 0, -G], rod, states=3, inputs=0)
    still, fast = (
        machine.simulate([0, 0.5, 1], position=[0, 0.6, -0.8], velocity=[speed, speed, 0])
        for speed in (0, 100)
    )
    assert_allclose(fast.outputs[2], still.outputs[2], atol=1e-7)
