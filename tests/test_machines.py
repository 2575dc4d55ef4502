"""Motors, vehicles and signal chains whose small terms are easily lost."""

import control as ct
import mpmath
import numpy as np
import pytest
from scipy import signal, sparse

import ctrl_side as cs

from .support.plants import lags
from .support.structures import beam, mechanism


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("start", [{}, {"x0": [0, 0]}])
@pytest.mark.parametrize("method", ["backward", "forward"])
def test_voltage_step_does_not_kick_the_rotor(method, start, kind):
    J, b, k, L, R = 3.2e-6, 3.5e-6, 0.0274, 2.75e-3, 4
    matrices = np.diag([J, 0]), np.array([[b, 0], [k, L]]), np.array([[0, -k], [0, R]])
    motor = cs.MechanicalModel(*map(kind, matrices), [0, 1], Cp=[1, 0]).sample(1e-6, method)
    exact = ct.tf(k, [J * L, J * R + b * L, b * R + k**2, 0])
    expected = ct.step_response(exact, np.linspace(0, 2e-3, 21)).outputs[-1]
    assert motor.simulate(2001, 1, **start).outputs[-1] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("dt", [1e-4, 1e-6])
@pytest.mark.parametrize(("Qy", "RN"), [(0.2, 0.5), (10, 0.01)])
def test_margins_of_a_rolling_car_do_not_depend_on_the_method(Qy, RN, dt):
    shaft = np.array([[0, 0, 0], [0, 1, -1], [0, -1, 1]])
    M, G, K = np.diag([1450, 2.4, 0.21]), np.diag([22, 0, 0]) + 12 * shaft, 9e3 * shaft
    car = cs.MechanicalModel(M, G, K, [0, 0, 1], Hv=[1, -0.31, 0], Cp=[1, 0, 0])
    controller = car.sample(dt, "trapezoidal").lqg(Qy=Qy, QN=1, RN=RN, track=[0])
    exact = car.sample(dt).lqg(Qy=Qy, QN=1, RN=RN, track=[0])
    found, expected = controller.margins(), exact.margins()
    assert (*found[1:3], *found.gain_range) == pytest.approx(
        (*expected[1:3], *expected.gain_range), rel=1e-4
    )
    damping = [X.spillover(car, 2) for X in (controller, exact)]
    assert damping[0].stable
    assert damping[0].closed_damping == pytest.approx(damping[1].closed_damping, rel=1e-4)


@pytest.mark.parametrize(("size", "gain"), [(14, 0.01), (8, 1e-4), (12, 1e-6), (6, 1e3)])
def test_first_samples_of_a_chain_of_small_gains(size, gain):
    unit, u = np.eye(size), np.cos(np.arange(size + 4))
    chain = cs.DescriptorSystem2(0, -gain * np.eye(size, k=1), unit, -unit[:, -1:])
    first = chain.simulate(5, u).states[0] / gain ** (size - 1)
    assert first == pytest.approx(u[size - 1 :], rel=1e-10)


@pytest.mark.parametrize(("order", "cutoff"), [(12, 0.01), (16, 0.01), (10, 0.001)])
@pytest.mark.parametrize("step", [1, -1])
def test_python_control_can_evaluate_the_state_space_form_of_a_cascade(order, cutoff, step):
    rows = signal.butter(order, cutoff, output="sos")[::step]
    cascade = ct.series(*(cs.from_ss(ct.tf(row[:3], row[3:], 1)) for row in rows))
    for explicit in (cascade.to_ss(), cascade.to_ss(minimal=True)):
        values = explicit(np.exp([0, 1j * np.pi * cutoff]))
        assert np.abs(values) == pytest.approx([1, 0.5**0.5])


# Here the leading coefficient is within a few dozen times tol of singular, which may be close.
FARTHEST = pytest.param(2.0**27, marks=pytest.mark.filterwarnings("ignore::ctrl_side.RankWarning"))


@pytest.mark.parametrize("small", [2.0**-7, 2.0**-12, 2.0**-20])
@pytest.mark.parametrize("large", [2.0**14, 2.0**22, FARTHEST])
def test_poles_far_apart_in_a_polynomial_of_any_order(small, large):
    L = np.array([[0, 2, -1], [2, 1, -2], [-1, 2, 0]])
    R = np.array([[-2, 1, 1], [2, -2, -2], [2, -2, 0]])
    roots = np.array([[0.25, 0.75], [small, -0.375], [0.5, large]])
    diagonals = np.array([np.poly(pair) for pair in roots]) / [[1], [1], [large]]
    poles = cs.from_polynomial([L * diagonal @ R for diagonal in diagonals.T[::-1]]).poles()
    assert np.sort(poles)[:5] == pytest.approx(np.sort(roots, None)[:5], abs=1e-9)


def test_sampling_zeros_of_lags_with_a_recycle():
    plant = lags(np.ones(8))
    joined = np.pad(np.hstack([plant.A + 0.5 * np.eye(8, k=7), plant.B]), ((0, 1), (0, 0)))
    with mpmath.workdps(150):
        held = np.array(mpmath.expm(mpmath.matrix(joined.tolist()) * 1e-6).tolist(), float)
        A, B, C = (mpmath.matrix(X.tolist()) for X in (held[:8, :8], held[:8, 8:], plant.C))
        inverse = (mpmath.eye(8) - B * C / (C * B)[0]) * A
        expected = np.sort(np.array(mpmath.eig(inverse, right=False), complex).real)[:-1]
    zeros = cs.from_ss(ct.ss(held[:8, :8], held[:8, 8:], plant.C, 0, 1e-6)).zeros()
    assert np.sort(zeros) == pytest.approx(expected)


def test_polynomials_that_cannot_be_evaluated_say_so():
    wheel, panel = np.outer(*[[1, -1, 0]] * 2), np.outer(*[[1, 0, -1]] * 2)
    M, G, K = np.diag([2100, 0.04, 340]), 2e-5 * wheel + 1.5 * panel, 820 * panel
    satellite = cs.MechanicalModel(M, G, K, [-1, 1, 0], Cp=[1, 0, 0]).sample(0.01, "forward")
    with pytest.warns(cs.AccuracyWarning, match="polynomials"):
        fraction = satellite.to_tf()
    assert abs(fraction(np.exp(2e-6j)) / satellite(np.exp(2e-6j)) - 1) > 1e-6


def test_first_step_of_a_finely_sampled_loop_in_any_units():
    dt, (M, K), B = 1e-7, beam(3), np.eye(6)[:, [4]]
    scale = np.diag(M) ** -0.5
    K = K * scale * scale[:, None] / 100
    for seed in range(20):
        rng = np.random.default_rng(seed)
        units, gain = np.exp(rng.uniform(-7, 7, 6)), 10 * rng.normal(size=(1, 6))
        matrices = (X / units / units[:, None] for X in (np.eye(6), 0.03 * K, K))
        plant = cs.from_mechanical(*matrices, B / units[:, None], dt=dt, method="forward")
        run = plant.close_loop(gain / units, 0 * gain).simulate(3, 1, np.zeros(6))
        expected = np.linalg.solve(np.eye(6) / dt**2 + 0.03 * K / dt, B[:, 0])
        assert np.abs(run.states[:, 2] / units - expected).max() < 1e-12 * expected.max()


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


@pytest.mark.parametrize("delays", [20, 31, 45])
def test_ring_of_poles_of_a_weak_loop_round_dead_time(delays):
    pole, gain = 1 - 1e-6, 1e-14
    plant = cs.from_ss(ct.tf(1, np.eye(1, delays + 1)[0], 1)) * cs.from_ss(ct.tf(1, [1, -pole], 1))
    poles = plant.feedback(gain).poles()
    ring = poles[np.abs(poles) < 0.9]
    assert len(ring) == delays
    # A relative error in a pole shows that many times over in its power.
    assert ring**delays * (ring - pole) == pytest.approx(-gain, rel=delays * 1e-6, abs=0)
