"""Plain engineering models with known answers. A warning from the package fails a test."""

import warnings

import control as ct
import numpy as np
import pytest
from scipy import signal
from scipy.linalg import eigh, null_space, solve_discrete_lyapunov

import ctrl_side as cs

from .corpus.mechanical import Mechanical
from .corpus.optimal import optimal_law
from .corpus.precise import tf_response
from .support.checks import root_distance
from .support.examples import ARM_G, ARM_H, ARM_K, ARM_M, SCHEMES, real_model
from .support.plants import lags
from .support.schemes import WEIGHTS, is_schur, loop_polynomial
from .support.structures import beam, chain, mechanism, point

EPS = np.finfo(float).eps


def beam_system(M, K, G, dt, **options):
    """With a force at the far end."""
    return cs.from_mechanical(M, G, K, point(len(M), -2).T, dt=dt, method="newmark", **options)


def loop_radius(M, G, K, B, dt, F1, F0):
    """The largest pole of an unconstrained newmark loop, from its companion matrix."""
    late, early = (M / dt**2 + sign * G / (2 * dt) + K / 4 for sign in (1, -1))
    middle = K / 2 - 2 * M / dt**2
    lower = -np.linalg.solve(late, np.hstack([early - B @ F0, middle - B @ F1]))
    return np.abs(np.linalg.eigvals(np.vstack([np.eye(*lower.shape, len(M)), lower]))).max()


def test_lqr_of_five_sampled_lags():
    plant = lags(np.ones(5)).sample(0.01)
    gains = cs.from_ss(plant).lqr(plant.C.T @ plant.C, 1)
    # A gain on x(n+1) is one on x(n) and u(n).
    law = (gains.F0 + gains.F1 @ plant.A) / (1 - gains.F1 @ plant.B)
    assert -law[0] == pytest.approx([0.10573, 0.11123, 0.09949, 0.06872, 0.02829], abs=1e-5)


def test_lqr_of_five_finely_sampled_lags():
    plant = lags(np.ones(5)).sample(1e-3)
    Q = plant.C.T @ plant.C
    gains = cs.from_ss(plant).lqr(Q, 1)
    law = (gains.F0 + gains.F1 @ plant.A) / (1 - gains.F1 @ plant.B)
    # Newton's method from python-control's gain, which is itself off by 3e-6.
    expected, F, G = ct.dlqr(plant, Q, 1)[0], plant.A, plant.B
    for _ in range(3):
        X = solve_discrete_lyapunov((F - G @ expected).T, Q + expected.T @ expected)
        expected = G.T @ X @ F / (1 + G.T @ X @ G)
    assert -law == pytest.approx(expected, rel=1e-9)


def test_butterworth_sections_in_series():
    system = 1
    for row in signal.butter(10, 0.01, output="sos"):
        system = cs.from_ss(ct.tf(row[:3], row[3:], True)) * system
    assert np.abs(system.poles()).max() == pytest.approx(0.9950983, abs=1e-7)
    assert system.dcgain() == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("dt", [1e-3, 2e-3, 5e-3])
def test_gain_of_the_sampled_column(dt):
    data = real_model("plants.mat")
    plant = ct.ss(*(data[f"column_{letter}"] for letter in "ABC"), 0)
    assert cs.from_ss(plant.sample(dt)).dcgain() == pytest.approx(plant.dcgain(), rel=1e-6)


def test_cantilever_under_weak_feedback():
    M, K = beam(10)
    loop = beam_system(M, K, 1e-4 * K, 0.01).close_loop(np.full((1, 20), -1e-6), np.zeros((1, 20)))
    assert np.abs(loop.poles()).max() == pytest.approx(0.9999938, abs=1e-7)


def test_inner_torque_cannot_hold_a_drive_train():
    M, K = chain([0.01, 0.03], [12.3])
    train = cs.from_mechanical(M, 0.1 * M, K, [[1], [-1]], dt=1e-3)
    assert not train.is_stable()
    assert not train.is_stabilizable()


def test_one_force_cannot_hold_a_free_beam():
    M, K = beam(8, ("free", "free"), EI=100)
    assert not beam_system(M, K, 1e-4 * K, 0.01).is_stabilizable()


def test_fine_free_beam_has_infinite_gain():
    M, K = beam(150, ("free", "free"), EI=175, rhoA=0.785)
    assert beam_system(M, K, None, 1e-4, Cp=point(len(M), -2)).dcgain() == np.inf


def test_gain_of_a_finely_stepped_oscillator():
    assert cs.from_mechanical(1, 0.1, 1, 1, dt=1e-7).dcgain() == pytest.approx(1, rel=1e-12)


def test_chain_has_all_its_zeros_at_the_origin():
    M, K = chain(np.ones(6), np.full(6, 100))
    system = cs.from_mechanical(M, None, K, point(6, 0).T, Cp=point(6, -1), dt=1e-3)
    assert system.zeros() == pytest.approx(np.zeros(6), abs=1e-9)


def test_to_tf_keeps_the_gain_or_warns():
    M, K = chain(np.ones(5), np.ones(5))
    system = cs.from_mechanical(M, 0.02 * K, K, point(5, 0).T, Cp=point(5, 0), dt=0.002)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tf = system.to_tf()
    warned = any(issubclass(warning.category, cs.DescriptorWarning) for warning in caught)
    assert warned or tf_response(tf, [1]).item() == pytest.approx(1, rel=1e-6)


def test_one_huge_pole_does_not_spoil_the_others():
    left = np.array([[0, 2, -1], [2, 1, -2], [-1, 2, 0]])
    right = np.array([[-2, 1, 1], [2, -2, -2], [2, -2, 0]])
    factors = [np.poly([0.3, 0.8]), np.poly([0.1, -0.4]), np.poly([0.5, 1e8]) / 1e8]
    system = cs.DescriptorSystem2(*(left * terms @ right for terms in np.transpose(factors)))
    assert np.sort(system.poles()) == pytest.approx([-0.4, 0.1, 0.3, 0.5, 0.8, 1e8], rel=1e-6)


def test_lqr_of_a_stiff_cantilever():
    M, K = beam(20, EI=175, rhoA=0.8)
    G, tip = 0.4 * M + 3e-5 * K, point(40, -2)
    gains = beam_system(M, K, G, 0.01).lqr(1e6 * tip.T @ tip, 1)
    assert loop_radius(M, G, K, tip.T, 0.01, gains.F1, gains.F0) < 1

    # Kalman's identity: |1 - L|² / (1 + Q |G|²) is the same all round the circle.
    ratios = []
    for z in np.exp(1j * np.array([0.01, 0.3, 0.6, 2])):
        s = 2 / 0.01 * (z - 1) / (z + 1)
        q = np.linalg.solve((M * s**2 + G * s + K) * (z + 1) ** 2 / 4, tip[0])
        loop = (z * gains.F1[0] + gains.F0[0]) @ q
        ratios.append(abs(1 - loop) ** 2 / (1 + 1e6 * abs(q[-2]) ** 2))
    assert ratios == pytest.approx([ratios[0]] * 4, rel=1e-6)


def test_two_masses_stay_stable_with_a_bar_that_is_off():
    M, K, B = np.diag([1.0, 2]), np.diag([4.0, 0]), np.array([[0.0], [1]])
    gains = cs.from_mechanical(M, None, K, B, [[1, -1]], dt=1e-4).lqr(np.diag([100, 100, 0]), 1)
    H = np.array([[1, -0.99]])
    assert is_schur(loop_polynomial(M, 0 * M, K, B, H, 1e-4, gains=(gains.F1, gains.F0)))


def test_lookahead_through_thirteen_small_gains():
    system = cs.from_first_order(0.01 * np.eye(14, k=1), np.eye(14), -point(14, -1).T)
    assert system.analyze().lookahead == 13


def test_unknown_in_no_equation_is_not_unique():
    A = 1e6 * np.array([[0, 0, 2], [0, 0, -2], [0, 0, -1]])
    C = [[0, 0, 0], [0, 0, 1], [0, 2, 0]]
    assert not cs.DescriptorSystem2(A, np.zeros((3, 3)), C).analyze().unique


def test_loop_round_a_long_dead_time():
    loop = ct.feedback(ct.tf(0.05, np.append([1, -0.9], np.zeros(40)), True))
    system, points = cs.from_ss(loop), np.exp(1j * np.array([0, 0.03, 0.5, 3]))
    assert system(points) == pytest.approx(loop(points), rel=1e-9)
    expected = signal.lfilter(np.append(np.zeros(41), 0.05), loop.den[0][0], np.ones(300))
    assert np.ravel(system.simulate(300, 1).outputs) == pytest.approx(expected, abs=1e-9)


def test_column_of_two_slow_lags():
    sampled = [ct.tf(1, [time, 1]).sample(1e-3) for time in (100, 1000)]
    column = ct.tf([[lag.num[0][0]] for lag in sampled], [[lag.den[0][0]] for lag in sampled], 1e-3)
    assert np.ravel(cs.from_ss(column).dcgain()) == pytest.approx([1, 1], rel=1e-6)


def test_chain_divided_by_itself_has_no_states():
    M, K = chain(np.ones(2), np.ones(2))
    system = cs.from_mechanical(M, 0.1 * K, K, point(2, 0).T, Cp=point(2, -1), dt=0.01)
    ratio = (system / system).to_ss(minimal=True)
    assert ratio.nstates == 0
    assert ratio.D.item() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::ctrl_side.DescriptorWarning")
def test_intersection_has_four_finite_poles_or_is_refused():
    data = real_model("intersection.mat")
    try:
        count = len(cs.DescriptorSystem2(data["A"], data["B"], data["C"]).poles())
    except cs.DescriptorError:
        count = None
    assert count in (4, None)


@pytest.mark.parametrize("dt", [1e-2, 1e-4, 1e-6, 1e-7, 1e-9, 1e-11])
@pytest.mark.parametrize("method", SCHEMES)
def test_no_accuracy_is_lost_as_dt_shrinks(method, dt):
    M, K = chain([1, 2, 0.5], [3, 1, 2])
    system = cs.from_mechanical(
        M, 0.1 * M + 0.02 * K, K, point(3, -1).T, Cp=point(3, -1), dt=dt, method=method
    )
    assert system.dcgain() == pytest.approx(1 / 3 + 1 + 1 / 2, rel=1e-12)
    (late, _, _), (spread, _, _) = WEIGHTS[method]
    rates = []  # each mode's equation in (z - 1) / dt
    for square in eigh(K, M, eigvals_only=True):
        damping = 0.1 + 0.02 * square
        inertia = 1 + late * dt * damping + spread * dt**2 * square
        rates.extend(np.roots([inertia, damping + dt * square, square]))
    assert root_distance(system.poles() - 1, dt * np.array(rates)) <= 1e-11 * dt + 2 * EPS


def damped_poles(M, K, H, dt):
    """Targets that keep each frequency on ker H, with a damping ratio of about 0.3."""
    basis = null_space(H)
    frequencies = np.sqrt(eigh(basis.T @ K @ basis, basis.T @ M @ basis, eigvals_only=True))
    return np.exp(dt * np.outer(frequencies, [-0.3 + 1j, -0.3 - 1j])).ravel()


def one_percent_off(rng, H):
    error = rng.normal(size=H.shape)
    return H + 0.01 * error * (np.linalg.norm(H, axis=1) / np.linalg.norm(error, axis=1))[:, None]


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


@pytest.mark.parametrize("kind", ["outputs", "projector", "product"])
@pytest.mark.parametrize("seed", range(10))
def test_weights_that_are_semidefinite_only_to_rounding(seed, kind):
    rng = np.random.default_rng(seed)
    M, G, K, B, H = mechanism(rng, 4, 2, 2)
    if seed % 2:  # a clamp leaves a diagonal entry of the projector that is pure rounding
        H[0] = 0.7 * point(4, 0) + 0.3 * H[1]
    C, factor = rng.normal(size=(2, 4)), rng.normal(size=(2, 2))
    Q = {
        "outputs": C.T @ C,
        "projector": np.eye(4) - np.linalg.pinv(H) @ H,
        "product": C.T @ (factor @ factor.T) @ C,
    }[kind]
    gains = cs.from_mechanical(M, G, K, B, H, dt=0.01).lqr(np.pad(Q, (0, 2)), 1)

    plant = Mechanical.of(M, K, B, C, H=H, dampers=G, dt=0.01, method="central", label=kind)
    plant = plant.reference()
    law = optimal_law(plant, plant.unknowns[:4].T @ Q @ plant.unknowns[:4])
    expected = 1 + plant.closed(law).motion.poles
    poles = gains.closed_loop.poles()
    assert root_distance(poles[np.abs(poles) > 0.5], expected) < 1e-7


@pytest.mark.filterwarnings("ignore:Convergence was not reached")
@pytest.mark.parametrize("seed", range(10))
def test_placement_with_several_inputs_is_about_as_robust_as_scipys(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(10, 10)) / 3, rng.normal(size=(10, 3))
    upper = np.linspace(0.4, 0.8, 4) * np.exp(1j * np.linspace(0.3, 1.5, 4))
    wanted = np.concatenate([[0.3, 0.7], upper, upper.conj()])
    gains = cs.from_first_order(np.eye(10), A, B).place(wanted)
    poles, vectors = np.linalg.eig(np.linalg.solve(np.eye(10) - B @ gains.F1, A + B @ gains.F0))
    theirs = np.linalg.eig(A - B @ signal.place_poles(A, B, wanted).gain_matrix).eigenvectors
    assert root_distance(poles, wanted) < 1e-8
    assert np.linalg.cond(vectors) < 5 * np.linalg.cond(theirs)


@pytest.mark.parametrize("dt", [1e-4, 1e-6])
def test_beam_that_is_clamped_by_constraints(dt):
    M, K = beam(20, ("free", "free"), EI=900)
    tip, clamp = np.eye(1, len(K), len(K) - 2), np.eye(2, len(K))
    plant = cs.from_mechanical(M, 1e-4 * K, K, tip.T, clamp, Cp=tip, dt=dt, method="newmark")
    assert plant.is_stabilizable()
    assert plant.to_ss().dcgain() == pytest.approx(1 / 2700, rel=1e-6)
    assert plant.lqr(Qy=1e6).closed_loop.is_stable()


@pytest.mark.parametrize("dt", [1e-2, 1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("cells", [8, 12])
def test_sampling_zeros_of_one_sensor_are_not_zeros_of_two(cells, dt):
    flow = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    rod = ct.ss(flow, np.eye(cells, 1), np.eye(cells)[[3, -1]], 0).sample(dt)
    assert len(cs.from_ss(rod).zeros()) == 0


@pytest.mark.parametrize("seed", range(3))
def test_interconnected_copies_of_a_finely_sampled_constrained_chain(seed):
    rng, K = np.random.default_rng(seed), 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    B, H, Cp = (rng.normal(size=shape) for shape in ((5, 1), (2, 5), (1, 5)))
    chain = cs.from_mechanical(np.eye(5), 0.1 * K, K, B, H, Cp=Cp, dt=1e-7)
    assert (chain + chain).to_ss(minimal=True).nstates == 6
    assert (chain / chain).to_ss(minimal=True).nstates == 0


@pytest.mark.parametrize("bits", [0, 14, 30, -30])
def test_slow_pole_of_a_motor_in_any_units(bits):
    A = [[-2e3, -50, 0, 0], [500, -0.1, 0, 0], [3, 0, -0.01, 0.01], [0, 0, 1e-3, -1.5e-3]]
    motor = ct.ss(A, [[0], [0], [0], [1e-3]], [[0, 0, 1, 0]], 0)
    sampled, t = motor.sample(1e-6), 2.0 ** np.array([0, 0, bits, -bits])
    A, B, C = sampled.A * t[:, None] / t, sampled.B * t[:, None], sampled.C / t
    system = cs.from_ss(ct.ss(A, B, C, 0, 1e-6))
    assert system.is_stable()
    assert system.dcgain() == pytest.approx(2, rel=1e-6)
    assert (system.poles().real.max() - 1) / 1e-6 == pytest.approx(max(motor.poles().real), 1e-6)
