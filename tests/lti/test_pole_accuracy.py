"""Poles and zeros of plain engineering models, against known answers."""

import control as ct
import mpmath
import numpy as np
import pytest
from scipy import signal

import ctrl_side as cs

from ..support.examples import real_model
from ..support.plants import lags
from ..support.structures import beam, chain, point

# Here the leading coefficient is within a few dozen times tol of singular, which may be close.
FARTHEST = pytest.param(2.0**27, marks=pytest.mark.filterwarnings("ignore::ctrl_side.RankWarning"))


def beam_system(M, K, G, dt, **options):
    """With a force at the far end."""
    return cs.from_mechanical(M, G, K, point(len(M), -2).T, dt=dt, method="newmark", **options)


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


@pytest.mark.parametrize("delays", [20, 31, 45])
def test_ring_of_poles_of_a_weak_loop_round_dead_time(delays):
    pole, gain = 1 - 1e-6, 1e-14
    plant = cs.from_ss(ct.tf(1, np.eye(1, delays + 1)[0], 1)) * cs.from_ss(ct.tf(1, [1, -pole], 1))
    poles = plant.feedback(gain).poles()
    ring = poles[np.abs(poles) < 0.9]
    assert len(ring) == delays
    # A relative error in a pole shows that many times over in its power.
    assert ring**delays * (ring - pole) == pytest.approx(-gain, rel=delays * 1e-6, abs=0)


def test_butterworth_sections_in_series():
    system = 1
    for row in signal.butter(10, 0.01, output="sos"):
        system = cs.from_ss(ct.tf(row[:3], row[3:], True)) * system
    assert np.abs(system.poles()).max() == pytest.approx(0.9950983, abs=1e-7)
    assert system.dcgain() == pytest.approx(1, rel=1e-8)


def test_cantilever_under_weak_feedback():
    M, K = beam(10)
    loop = beam_system(M, K, 1e-4 * K, 0.01).close_loop(np.full((1, 20), -1e-6), np.zeros((1, 20)))
    assert np.abs(loop.poles()).max() == pytest.approx(0.9999938, abs=1e-7)


def test_chain_has_all_its_zeros_at_the_origin():
    M, K = chain(np.ones(6), np.full(6, 100))
    system = cs.from_mechanical(M, None, K, point(6, 0).T, Cp=point(6, -1), dt=1e-3)
    assert system.zeros() == pytest.approx(np.zeros(6), abs=1e-9)


def test_one_huge_pole_does_not_spoil_the_others():
    left = np.array([[0, 2, -1], [2, 1, -2], [-1, 2, 0]])
    right = np.array([[-2, 1, 1], [2, -2, -2], [2, -2, 0]])
    factors = [np.poly([0.3, 0.8]), np.poly([0.1, -0.4]), np.poly([0.5, 1e8]) / 1e8]
    system = cs.DescriptorSystem2(*(left * terms @ right for terms in np.transpose(factors)))
    assert np.sort(system.poles()) == pytest.approx([-0.4, 0.1, 0.3, 0.5, 0.8, 1e8], rel=1e-6)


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


@pytest.mark.filterwarnings("ignore::ctrl_side.DescriptorWarning")
def test_intersection_has_four_finite_poles_or_is_refused():
    data = real_model("intersection.mat")
    try:
        count = len(cs.DescriptorSystem2(data["A"], data["B"], data["C"]).poles())
    except cs.DescriptorError:
        count = None
    assert count in (4, None)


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


@pytest.mark.parametrize("noise", [1e-14, 1e-13, 1e-12, 1e-11])
@pytest.mark.parametrize("seed", range(6))
def test_a_free_gyroscopic_model_whose_null_spaces_almost_agree(seed, noise):
    rng, rigid = np.random.default_rng(seed), 1 + seed % 3
    elastic = np.linalg.qr(rng.standard_normal((6, 6))).Q[:, rigid:]
    squares, spin = rng.uniform(1, 9, 6 - rigid), rng.standard_normal((6 - rigid, 6 - rigid))
    K, turned = elastic * squares @ elastic.T, elastic + noise * rng.standard_normal(elastic.shape)
    G = turned @ spin @ turned.T
    model = cs.MechanicalModel(np.eye(6), G - G.T, (K + K.T) / 2)
    poles = model.poles()
    first_order = np.block([[0 * spin, np.eye(6 - rigid)], [-np.diag(squares), spin.T - spin]])
    expected = 1j * np.sort(np.linalg.eigvals(first_order).imag)
    moving = poles[poles != 0]
    assert len(poles) == 12
    assert moving[np.argsort(moving.imag)] == pytest.approx(expected, rel=1e-7)
    if noise > 1e-12:  # below that, a pole at z = 1 can be a close call
        z = model.sample(0.01, "trapezoidal").poles()
        rates = 200 * ((z - 1) / (z + 1))[(z != 0) & (z != 1)]
        assert rates[np.argsort(rates.imag)] == pytest.approx(expected, rel=1e-7)
