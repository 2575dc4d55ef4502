"""Planned moves, against closed forms, python-control's simulation and the equations."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

import ctrl_side as cs
from tests.support.seeds import seeds
from tests.support.servo import servo_model, smooth_move

DT = 0.01
TIME = np.arange(500) * DT
MOVE = smooth_move(TIME, 1, 1, start=2)
RAMP = np.clip(TIME - 2, 0, 1)
SHAFT = np.array([[1.0, -1], [-1, 1]])
CART = cs.MechanicalModel([[1.5, 0.25], [0.25, 0.125]], None, np.diag([0, -2.45]), [1, 0])


def acceleration(time, start=2):
    s = np.clip(time - start, 0, 1)
    return 60 * s - 180 * s**2 + 120 * s**3


def mass(stiffness=0.0, **options):
    return cs.MechanicalModel(2, None, stiffness, 1, **options)


@pytest.mark.parametrize("stiffness", [0, 4, -400])
@pytest.mark.parametrize("start", [0, 1e3])
def test_force_is_newtons_from_rest_at_the_first_value(stiffness, start):
    move = mass(stiffness).sample(DT, "central").trajectory(TIME, start + MOVE)
    # The central difference of the reference is the exact inverse.
    exact = 2 * np.diff(MOVE, 2, prepend=0, append=1) / DT**2 + stiffness * (start + MOVE)
    assert_allclose(move.inputs, exact, atol=1e-5)
    assert_allclose(move.outputs, start + MOVE, rtol=0, atol=1e-9)


@pytest.mark.parametrize("dt", [1e-2, 1e-3, 1e-4])
def test_held_force_is_that_of_the_middle_of_the_step(dt):
    time = np.arange(round(1.2 / dt)) * dt
    move = mass().sample(dt).trajectory(time, lambda t: smooth_move(t, 1, 1, 0.1))
    assert_allclose(
        move.inputs, 2 * acceleration(time + dt / 2, 0.1), atol=0.2 * 120 * max(dt, 1e-3)
    )


def test_fine_sampling_puts_no_rounding_into_the_force():
    time = np.arange(12_000) * 1e-5
    reference = 0.5 + smooth_move(time, 0.01, 0.1, 0.01)
    move = servo_model().sample(1e-5).trajectory(time, reference)
    assert_allclose(move.outputs, reference, rtol=0, atol=1e-8)
    assert np.abs(np.diff(move.inputs[3000:9000], 4)).max() < 1e-6  # it is a cubic there


@pytest.mark.parametrize("zero", [-1, -0.95, -1.05])
def test_kink_does_not_ring_at_a_zero_near_minus_one(zero):
    plant = ct.tf([1, -zero], [1, -1, 0], DT)
    move = cs.from_ss(ct.ss(plant)).trajectory(TIME, RAMP)
    assert_allclose(move.inputs[220:280], DT / (1 - zero), rtol=1e-5)
    assert_allclose(move.inputs[320:], 0, atol=1e-8)
    assert_allclose(ct.forced_response(plant, TIME, move.inputs).outputs, move.outputs, atol=1e-12)


def test_undamped_antiresonance_does_not_keep_swinging():
    plant = cs.MechanicalModel(np.eye(2), None, 900 * SHAFT, [1, 0]).sample(DT)
    move = plant.trajectory(TIME, MOVE, 0)
    assert_allclose(move.outputs[:, 420:], 1, atol=1e-6)
    assert np.abs(move.inputs[:, 420:]).max() < 1e-4 * np.abs(move.inputs).max()


def test_zero_outside_the_circle_acts_ahead_at_its_own_rate_and_without_a_kick():
    move = CART.sample(DT).trajectory(TIME, MOVE, 0)
    force = move.inputs[0]
    assert_allclose(force[190] / force[170], np.exp(0.2 * np.sqrt(2.45 / 0.125)), rtol=1e-3)
    assert np.abs(force[:50]).max() < 0.01 * np.abs(force).max()
    assert_allclose(move.outputs[0], MOVE, atol=1e-4)
    assert abs(move.outputs[1, -1]) < 1e-4


def test_dead_time_shifts_the_inputs():
    prompt = mass(3).sample(DT).trajectory(TIME, 1 + MOVE)
    late = mass(3).sample(DT, delay=0.2).trajectory(TIME, 1 + MOVE)
    assert_allclose(late.inputs[:-20], prompt.inputs[20:], atol=1e-6)


@pytest.mark.parametrize("method", ["zoh", "central", "newmark", "trapezoidal"])
def test_known_loads_and_constraints_are_allowed_for(method):
    model = cs.MechanicalModel(
        np.diag([1, 2]), None, np.diag([4, 0]), [0, 1], [1, -1], force=lambda t: [np.cos(t), -9]
    )
    plant = model.sample(DT, method)
    move = plant.trajectory(TIME, 1 + MOVE, "q[1]")
    exact = 3 * acceleration(TIME) + 4 * (1 + MOVE) - np.cos(TIME) + 9
    assert_allclose(move.inputs[0, :190], exact[:190], atol=0.01)
    assert_allclose(plant.simulate(TIME, follow=move).outputs[0], 1 + MOVE, atol=2e-6)


def test_speed_that_starts_away_from_zero_is_a_steady_motion():
    move = cs.MechanicalModel(2, 0.5, None, 1, Cv=1).sample(DT).trajectory(TIME, 3 + MOVE)
    assert_allclose(move.inputs[:190], 1.5)
    assert_allclose(np.diff(move.states[0, :190]), 3 * DT)


def test_record_may_end_in_motion():
    # The last input continues the acceleration of a sample and a half before.
    move = mass().sample(DT).trajectory(TIME, np.cos(3 * TIME))
    assert_allclose(
        move.inputs[20:], -18 * np.cos(3 * (TIME[20:] + DT / 2)), atol=18 * 3 * 1.5 * DT
    )


def test_spare_inputs_share_the_work_in_any_units():
    shared = cs.MechanicalModel(2, None, 3, [[1, 1e-6]]).sample(DT).trajectory(TIME, 1 + MOVE)
    alone = mass(3).sample(DT).trajectory(TIME, 1 + MOVE).inputs
    assert_allclose(shared.inputs * np.array([[1], [1e-6]]), [alone / 2] * 2, atol=1e-3)


def test_spare_inputs_leave_other_bodies_at_rest():
    plant = cs.MechanicalModel(np.eye(2), None, np.diag([0, -1e4]), np.eye(2)).sample(DT)
    assert_allclose(plant.trajectory(TIME, 1 + MOVE, 0).outputs[1], 0, atol=1e-10)


def test_unstable_mode_that_no_input_reaches_stays_at_rest():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    K = turn.T @ np.diag([1, -1e4]) @ turn
    plant = cs.MechanicalModel(np.eye(2), None, K, turn[0], Cp=turn).sample(DT, "central")
    assert_allclose(plant.trajectory(TIME, MOVE, 0).outputs, [MOVE, 0 * MOVE], atol=1e-8)


@pytest.mark.parametrize("seed", seeds(0, 40))
def test_random_mechanisms_follow_alike_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    p = rng.integers(1, n + 1)
    m = rng.integers(1, p + 1)
    root = rng.normal(size=(n, n - seed % 2))  # every other one has a free motion
    M, K, B = np.diag(rng.uniform(1, 3, n)), 400 * root @ root.T, rng.normal(size=(n, p))
    reference = rng.normal(size=(m, 1)) + rng.normal(size=(m, 1)) * MOVE
    method = ["zoh", "zoh", "central", "trapezoidal"][seed // 2 % 4]

    def planned(q, u, y):
        matrices = [X * q * q[:, None] for X in (M, 0.01 * K + 0.5 * M, K)]
        model = cs.MechanicalModel(*matrices, B * u * q[:, None], Cp=B.T[:m] * q / y[:, None])
        plant = model.sample(DT, method)
        move = plant.trajectory(TIME, reference / y[:, None])
        outputs = plant.simulate(TIME, follow=move).y * y[:, None]
        assert_allclose(outputs, move.y * y[:, None], atol=1e-8)
        assert (np.abs(outputs - reference).max(axis=1) < 1e-3 * np.ptp(reference, axis=1)).all()
        return move.u * u[:, None]

    plain = planned(np.ones(n), np.ones(p), np.ones(m))
    scaled = planned(*(10 ** rng.uniform(-5, 5, size) for size in (n, p, m)))
    assert_allclose(scaled, plain, atol=1e-5 * np.abs(plain).max())


def test_traces_labels_and_sparse_plants():
    K = sparse.csr_array(900 * SHAFT)
    model = cs.MechanicalModel(sparse.eye_array(2), 0.01 * K, K, [1, 0], states=["a", "b"])
    plant = model.sample(DT, "newmark")
    one = plant.trajectory(500, {"b": MOVE}, "b")
    both = plant.trajectory(500, [[MOVE, 1 - 2 * MOVE]], "b")
    assert_allclose(both.inputs[0], [one.inputs[0], -2 * one.inputs[0]], atol=1e-5)
    assert_allclose(plant.simulate(500, follow=both).outputs, both.outputs, atol=1e-9)


def test_constant_reference_and_a_single_sample():
    assert_allclose(mass(4).sample(DT).trajectory(50, 2).inputs, 8)
    assert_allclose(mass(4).sample(DT).trajectory(1, 2).inputs, 8)


@pytest.mark.parametrize(
    ("reference", "outputs", "cause"),
    [
        ([MOVE, 0 * MOVE], None, "1 input cannot steer"),
        ([smooth_move(TIME, 1, 1, 0.1)], 0, "act ahead"),
    ],
)
def test_missed_reference_is_reported_with_its_size(reference, outputs, cause):
    with pytest.warns(cs.AccuracyWarning, match=cause) as caught:
        move = CART.sample(DT).trajectory(TIME, reference, outputs)
    misses = np.abs(move.y[: len(reference)] - reference).max(axis=1)
    assert any(f"by up to {miss:.3g}," in str(caught[0].message) for miss in misses)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TIME, MOVE[:-1], 0), "reference has 499 samples"),
        ((TIME, MOVE), "reference has shape"),
        ((TIME, MOVE * np.nan, 0), "reference"),
        ((TIME, MOVE * 1j, 0), "real"),
        ((TIME, MOVE, "angle"), "outputs names 'angle'"),
        ((TIME, MOVE, []), "outputs must name"),
        ((TIME, [MOVE, MOVE], [0, 0]), "none twice"),
        ((TIME * 1.5, MOVE, 0), "timepts"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cs.DescriptorError, match=message):
        CART.sample(DT).trajectory(*arguments)


def test_plants_that_are_refused():
    with pytest.raises(cs.TimeVaryingError, match="trajectory"):
        cs.DescriptorSystem2(1, 0, lambda n: 0.1 * n, 1, horizon=9).trajectory(5, 1)
    with pytest.raises(cs.NotCausalError, match="1 step ahead"):
        cs.DescriptorSystem2(0, 0, 1, 1, input_shift=1).trajectory(5, 1)
    apart = cs.MechanicalModel(np.eye(2), None, None, [1, 0], force=[0, -9.81]).sample(DT)
    with pytest.raises(cs.DescriptorError, match="No input moves"):
        apart.trajectory(TIME, MOVE, 1)
    with pytest.raises(cs.NoSolutionError, match="no input holds"):
        apart.trajectory(TIME, MOVE, 0)


def two_masses(load, at, output):
    """A motor of 2 and a load of 3 on a shaft, with an antiresonance at 24 rad/s."""
    options = {"Cp": np.eye(2)[output], "force": lambda t: np.eye(2)[at] * load(t)}
    return cs.MechanicalModel(np.diag([2, 3]), 1.8 * SHAFT, 1728 * SHAFT, [1, 0], **options)


def test_motor_that_holds_still_takes_the_force_of_the_shaft():
    time = np.arange(1000) * 5e-4
    move = two_masses(lambda t: 5 * np.sin(75 * t), 1, 0).sample(5e-4).trajectory(time, 0)
    shaft = ct.c2d(ct.tf([1.8, 1728], [3, 1.8, 1728]), 5e-4)
    exact = -ct.forced_response(shaft, time, 5 * np.sin(75 * time)).outputs
    assert_allclose(move.inputs[:-1], (exact[1:] + exact[:-1]) / 2, atol=0.01)


def test_record_that_ends_in_motion_does_not_swing_an_antiresonance_beforehand():
    reference = MOVE * np.cos(3 * TIME)
    move = two_masses(np.zeros_like, 1, 0).sample(DT).trajectory(TIME, reference)
    assert np.abs(move.inputs[:150]).max() < 1e-3 * np.abs(move.inputs).max()
    assert_allclose(move.outputs, reference, atol=1e-5)


@pytest.mark.parametrize("dt", [1e-3, 2.5e-4])
def test_load_that_varies_behind_a_dead_time_is_caught_up_with_gently(dt):
    time = np.arange(round(1 / dt)) * dt
    plant = mass(force=lambda t: [5 * np.sin(12 * t)]).sample(dt, delay=0.01)
    reference = smooth_move(time, 0.1, 0.4, 0.5)
    move = plant.trajectory(time, reference)
    assert np.abs(move.inputs[time < 0.45]).max() < 5.1
    settled = (time > 0.25) & (time < 0.45)
    exact = -5 * np.sin(12 * (time[settled] + 0.01))
    assert_allclose(move.inputs[settled], exact, atol=1e-3)
    assert_allclose(plant.simulate(time, follow=move).outputs, reference, atol=1e-4)


@pytest.mark.parametrize("method", ["zoh", "central", "trapezoidal"])
@pytest.mark.parametrize("units", [[1, 1], [1e3, 1], [1e-2, 7]])
def test_free_body_whose_speed_is_followed_starts_at_zero_in_any_units(method, units):
    q = np.array(units)
    M, G, K = (X * q * q[:, None] for X in (np.diag([2, 3]), np.diag([0, 5]), 900 * SHAFT))
    model = cs.MechanicalModel(M, G + 0.01 * K, K, [q[0], 0], Cv=[0, q[1]])
    move = model.sample(DT, method).trajectory(TIME, 3 + MOVE)
    # The shaft is wound up by the drag on the load.
    assert_allclose(move.states[:2, 0] * q, [0, -5 * 3 / 900], atol=1e-9)


@pytest.mark.parametrize("seed", seeds(0, 6))
def test_spare_inputs_for_a_speed_do_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    root, B = rng.normal(size=(2, 3, 3))
    M, K, C = np.diag(rng.uniform(1, 3, 3)), 400 * root @ root.T, rng.normal(size=(2, 3))

    def planned(q, u):
        matrices = [X * q * q[:, None] for X in (M, 0.01 * K + 0.5 * M, K)]
        model = cs.MechanicalModel(*matrices, B * u * q[:, None], Cv=C * q)
        return model.sample(DT, "central").trajectory(TIME, [MOVE, -MOVE]).u * u[:, None]

    plain, scaled = planned(*np.ones((2, 3))), planned(*10 ** rng.uniform(-4, 4, (2, 3)))
    assert_allclose(scaled, plain, atol=1e-6 * np.abs(plain).max())


def test_slow_steady_motion_beside_a_far_position():
    model = cs.MechanicalModel(
        np.eye(2), np.eye(2), None, np.eye(2), Cp=np.diag([1, 0]), Cv=np.diag([0, 1])
    )
    assert_allclose(model.sample(1e-4).trajectory(50, [100, 0.003]).inputs[1], 0.003, rtol=1e-6)


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
def test_of_two_stiff_free_bodies_with_a_relative_speed_the_first_stays_still(method):
    K = block_diag(4, 1e8 * SHAFT, 1e8 * SHAFT)
    unit, none = np.eye(5), np.zeros(5)
    readings = {"Cp": [unit[0], none], "Cv": [none, unit[4] - unit[2]]}
    model = cs.MechanicalModel(
        np.diag([1, 2, 3, 1, 2]), 1e-4 * K, K, unit[:, [0, 1, 3]], **readings
    )
    move = model.sample(1e-5, method).trajectory(50, [2, 3])
    exact = 2 * unit[:, :1] + np.outer([0, 0, 0, 3, 3], move.time)
    assert_allclose(move.states[:5], exact, atol=1e-8)
