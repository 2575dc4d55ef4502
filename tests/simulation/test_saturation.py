"""Long runs with limits, against plain loops and against the run that takes one step at a time."""

from functools import partial
from itertools import product

import control as ct
import numpy as np
import pytest

import ctrl_side as cs
from ctrl_side.simulation import closed_loop, run, saturation
from ctrl_side.simulation.request import Limits
from tests.support import limited_loops
from tests.support.mechanisms import mechanism
from tests.support.seeds import seeds
from tests.support.servo import DT, servo_model, smooth_move

LOOPS = {
    "servo": limited_loops.servo,
    "fine sampling": partial(limited_loops.servo, dt=1e-5),
    "two inputs": partial(limited_loops.chain, masses=4),
    "trapezoidal": partial(limited_loops.chain, masses=4, method="trapezoidal"),
    "algebraic loop": limited_loops.algebraic_loop,
    "unstable under gains": limited_loops.pendulums,
}


@pytest.fixture
def pieces(monkeypatch):
    """The lengths of the pieces that met, so that a test cannot pass on the slow path alone."""
    lengths, original = [], saturation._Lifted.run

    def watched(self, *arguments):
        stretch = original(self, *arguments)
        if stretch is not None:
            lengths.append(self.length)
        return stretch

    monkeypatch.setattr(saturation._Lifted, "run", watched)
    return lengths


def one_step_at_a_time(simulate):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(closed_loop, "_FEWEST_FOR_PIECES", 10**9)
        return simulate()


def assert_close(found, expected, tol=1e-9):
    assert abs(found.reshape(expected.shape) - expected).max() <= tol * abs(expected).max()


@pytest.mark.parametrize(("share", "traces"), [(0.3, 1), (0.3, 3), (0.005, 1), (0.005, 3)])
@pytest.mark.parametrize("name", LOOPS)
def test_run_is_that_of_a_plain_loop(name, share, traces, pieces):
    ours, plain = LOOPS[name](share, steps=1000, traces=traces)
    found, (y, u) = ours(), plain()
    assert_close(found.y, y)
    assert_close(found.u, u)
    assert abs(found.u).max() == abs(u).max()  # the limit itself, to the last bit
    assert 0 < found.residual < 1e-12
    assert min(pieces) > 30


@pytest.mark.parametrize("dt", [0.2, 1e-3])
@pytest.mark.parametrize("seed", range(8))
def test_constrained_mechanisms_from_a_start(seed, dt, pieces):
    case, rng = mechanism(seed), np.random.default_rng(seed)
    plant = case.sensed().sample(dt, ("zoh", "trapezoidal")[seed % 2])
    p, q = plant.ninputs, plant.noutputs
    B, C, D = (0.1 * rng.normal(size=shape) for shape in ((2, q), (p, 2), (p, q)))
    simulate = partial(
        plant.simulate,
        300,
        rng.normal(size=(p, 300)),
        feedback=ct.ss(np.diag([0.5, -0.3]), B, C, 0.2 * D, dt),
        noise=rng.normal(size=(q, 300)),
        limits=(-rng.uniform(0.2, 1, p), None if seed % 3 else 0.5),
        **case.start(rng)[1],
    )
    found, expected = simulate(), one_step_at_a_time(simulate)
    assert_close(found.x, expected.x)
    assert_close(found.u, expected.u)
    assert pieces


@pytest.mark.parametrize("pole", [1.05, 2, 30, 1e5])
def test_plant_that_grows_fast_without_its_feedback(pole):
    """A deadbeat controller holds it, and the limit clips only pushes away from zero."""
    r, high = np.random.default_rng(0).uniform(0, 1, 500) / pole, 0.5
    r[::7] = 1
    plant, gain = cs.from_first_order(1, pole, 1, 1), ct.ss([], [], [], -pole, True)
    found = plant.simulate(500, r, feedback=gain, limits=(None, high))
    x, expected = 0.0, []
    for push in r:
        expected.append(x)
        x = pole * x + min(push - pole * x, high)
    assert (found.u == high).any()
    assert_close(found.y, np.array(expected), 1e-15 * pole + 1e-11)  # each step cancels pole × x


def test_plant_that_escapes_overflows_at_the_same_step():
    plant, gain = cs.from_first_order(1, 3, 1, 1), ct.ss([], [], [], -3, True)
    simulate = partial(plant.simulate, 900, 5, feedback=gain, limits=(-1, 1))
    with pytest.warns(cs.OverflowWarning) as caught:
        found, expected = simulate(), one_step_at_a_time(simulate)
    assert str(caught[0].message) == str(caught[1].message)
    assert np.allclose(found.y, expected.y, rtol=1e-12, equal_nan=True)


def test_move_beyond_the_limits_in_several_chunks(monkeypatch, pieces):
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", 2000)
    plant, time = servo_model().sample(DT), np.arange(2000) * DT
    move = plant.trajectory(time, smooth_move(time, start=0.02))
    controller = plant.lqg(Qy=1e10, QN=1, RN=1e-12, track=0, Qi=1e13)
    simulate = partial(plant.simulate, time, feedback=controller, follow=move, limits=(-30, 30))
    with pytest.warns(UserWarning, match="limit"):
        found, expected = simulate(), one_step_at_a_time(simulate)
    assert_close(found.x, expected.x)
    assert_close(found.u, expected.u, 1e-8)
    assert len(pieces) > 2


def test_dead_time_in_the_estimator_keeps_the_pieces_long(monkeypatch, pieces):
    """Its delay line holds u less the reference, which cancels, and hands the rounding on."""
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", 20_000)
    rng, dt = np.random.default_rng(0), 1e-5
    plant = cs.MechanicalModel(1, 0.3, -20, 1).sample(dt, delay=2.3 * dt)
    controller = plant.lqg(Qy=1e4, QN=1, RN=1e-6)
    r = rng.normal(size=(1, 5, 1)).repeat(2000, axis=2)
    simulate = partial(plant.simulate, 2000, r, feedback=controller, limits=(-1, 1))
    found, expected = simulate(), one_step_at_a_time(simulate)
    assert_close(found.y, expected.y)
    assert_close(found.u, expected.u)
    assert len(pieces) > 5
    assert min(pieces) > 30


def test_wrong_run_is_caught_by_the_residual(monkeypatch):
    original = saturation.LimitedLoop.run

    def spoiled(*arguments):
        state, x, u = original(*arguments)
        x[..., 500] *= 1.001
        return state, x, u

    monkeypatch.setattr(saturation.LimitedLoop, "run", spoiled)
    with pytest.raises(cs.NoSolutionError, match="is off by"):
        limited_loops.servo(0.3, steps=1000)[0]()


@pytest.mark.parametrize("seed", range(10))
def test_algebraic_loop_against_every_choice_of_saturated_inputs(seed):
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(2, 3, 3))
    gain, commands = -X @ X.T + 2 * (Y - Y.T), 4 * rng.normal(size=(3, 20))  # strong, yet unique
    found = saturation.InputSolver(gain, Limits(-np.ones(3), np.ones(3))).solve(commands)
    for command, u in zip(commands.T, found.T, strict=True):
        for sides in map(np.array, product((-1, 0, 1), repeat=3)):
            free = sides == 0
            trial = np.linalg.solve(
                np.eye(3) - gain * free[:, None], np.where(free, command, sides)
            )
            if np.allclose(trial, np.clip(command + gain @ trial, -1, 1), rtol=0, atol=1e-12):
                break
        assert np.allclose(u, trial, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", seeds(0, 150))
def test_random_loops_in_any_units_and_chunks(seed, monkeypatch):
    """Static plants, feedthrough, loads, signals that are zero for a while, and unused states."""
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", rng.choice([3000, 2**21]))
    d, p, q, order, traces = rng.integers([1, 1, 1, 0, 1], [5, 3, 3, 4, 4])
    steps, units = rng.integers(210, 500), 10.0 ** rng.uniform(-4, 4, d)
    A, B, C = rng.normal(size=(3, d, d)) * (rng.random((3, 1, d)) < 0.5) / (4 * d)
    leading = rng.integers(0, 3, d)  # the order of each equation
    A, B = A * (leading == 2)[:, None], B * (leading >= 1)[:, None]
    A, B, C = ((X + np.diag(leading == 2 - k)) * units for k, X in enumerate((A, B, C)))
    D, f = rng.normal(size=(d, p)), rng.normal(size=(d, steps + 4)) if seed % 2 else None
    plant = cs.DescriptorSystem2(A, B, C, D, f, Cp=rng.normal(size=(q, d)) * units)
    shapes = ((order, order), (order, q), (p, order), (p, q))
    *dynamics, direct = (0.1 * rng.normal(size=shape) for shape in shapes)
    controller = ct.ss(*dynamics, direct / 5, True)  # a strong algebraic loop has no unique input
    r = rng.normal(size=(p, traces, steps)) * (np.arange(steps) > rng.choice([-1, steps // 2]))
    limit = rng.choice([0.5, 3])
    simulate = partial(plant.simulate, steps, r, feedback=controller, limits=(-limit, limit))
    found, expected = simulate(), one_step_at_a_time(simulate)
    assert_close(found.x.T * units, expected.x.T * units)
    assert_close(found.u, expected.u)
    assert abs(found.u).max() <= limit
