"""Pole placement."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import control
import mpmath
import numpy as np
import pytest

import ctrl_side as cs
from ctrl_side.design.place import schur_gain
from tests.support import exact
from tests.support.checks import root_distance
from tests.support.plants import compartments
from tests.support.random_systems import VIEWS, integer_system, view
from tests.support.seeds import SHARE, seeds


def nonzero(poles):
    return poles[abs(poles) > 1e-3]


@pytest.mark.parametrize("dt", [1e-1, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize(
    ("moving_wall", "rates"),
    [(False, [-1 + 1j, -1 - 1j]), (True, [-1, -2, -3, -4, -1 + 1j, -1 - 1j])],
)
def test_arm(dt, moving_wall, rates):
    arm = cs.models.robot_arm(dt, moving_wall=moving_wall)
    feedback = arm.place(np.exp(np.array(rates) * dt))
    loop = arm.close_loop(feedback.F1, feedback.F0)
    assert root_distance(np.log(nonzero(loop.poles())) / dt, rates) < 1e-3
    assert loop.analyze().causal


def test_single_input_gain_agrees_with_python_control():
    F, G = np.array([[1.1, 1, 0], [0, 0.5, 1], [0.2, 0, -0.4]]), np.array([[0], [0], [1.0]])
    for poles in ([0.1, 0.2 + 0.1j, 0.2 - 0.1j], [0.5] * 3, [0] * 3):
        plant = cs.from_ss(control.ss(F, G, np.eye(3), 0, True))
        response = plant.simulate(5, x0=[1, 2, 3], feedback=plant.place(poles))
        assert response.u[0] == pytest.approx(-np.ravel(control.acker(F, G, poles)) @ response.x)


def test_non_causal_example():
    poles = cs.models.non_causal().place([0.5, -0.25]).closed_loop.poles()
    assert root_distance(nonzero(poles), [0.5, -0.25]) < 1e-10


@pytest.mark.parametrize("kind", VIEWS)
def test_random_plants(kind):
    placed = 0
    for seed in seeds(5000, 400):
        matrices = integer_system(seed)
        if (
            not matrices[3].size
            or sum(exact.reduced_sizes(*matrices)[0][:5]) != matrices[0].shape[1]
        ):
            continue
        plant = cs.DescriptorSystem2(
            *view(kind, seed, *matrices[::3])(*matrices), input_shift=seed % 2
        )
        with pytest.raises(cs.DescriptorError, match="expected") as caught:
            plant.place(np.ones(99))
        wanted = np.linspace(-0.9, 0.8, int(re.search(r"expected (\d+)", str(caught.value))[1]))
        feedback = plant.place(wanted)
        A, B, C, D = plant.coefficients()
        found = (
            cs.DescriptorSystem2(A, B + D @ feedback.F1, C + D @ feedback.F0, tol=1e-10).poles()
            if kind == "plain"
            else feedback.closed_loop.poles()
        )
        assert all(abs(found - pole).min() < 1e-5 for pole in wanted), seed
        placed += len(wanted)
    assert placed > 200 * SHARE


def test_threads_leave_the_warning_filters_alone_and_large_gains_warn_of_nothing():
    K = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    poles = np.exp(-0.01 * np.arange(2, 14, 2))

    def placed(job):
        plant = cs.MechanicalModel(np.eye(3), None, K, np.eye(3, 1 + job % 2)).sample(0.01)
        return plant.place(poles).closed_loop.poles(), list(warnings.filters)

    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for found, filters in pool.map(placed, range(12)):
            assert root_distance(found[found != 0], poles) < 1e-5
            assert filters == before
    assert warnings.filters == before


def test_schur_method_gives_the_characteristic_polynomial():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size = rng.integers(1, 7)
        A, B = rng.normal(size=(size, size)), rng.normal(size=(size, rng.integers(1, 4)))
        pairs = rng.choice([-1 + 1j, -2 + 0.5j], rng.integers(size // 2 + 1))
        targets = np.concatenate([pairs, pairs.conj(), rng.choice([-1, -3], size - 2 * len(pairs))])
        assert np.poly(A + B @ schur_gain(A, B, targets)) == pytest.approx(np.poly(targets)), seed


def test_bad_poles():
    arm = cs.models.robot_arm()
    with pytest.raises(cs.DescriptorError, match="3 values; expected 2"):
        arm.place([0.1, 0.2, 0.3])
    with pytest.raises(cs.DescriptorError, match="conjugate"):
        arm.place([0.5 + 0.1j, 0.5 - 0.2j])
    partly = cs.from_first_order(np.eye(2), np.diag([0.7, 2]), [[0], [1]])
    with pytest.raises(cs.DescriptorError, match=r"expected 1.*cannot move the mode at z = 0\.7"):
        partly.place([0.1, 0.2])
    assert root_distance(partly.place([0.1]).closed_loop.poles(), [0.1, 0.7]) < 1e-12


@pytest.mark.parametrize("kind", VIEWS)
def test_properties_of_systems_built_in_kalman_form(kind):
    for seed in seeds(0, 100):
        rng = np.random.default_rng(seed)
        hidden, radius = seed % 2, (0.6, 1.4)[seed // 2 % 2]
        F, G = rng.normal(size=(4, 4)), rng.normal(size=(4, 1))
        if hidden:
            F[3], G[3] = [0, 0, 0, radius], 0
        seen = view(kind, seed, F, G)
        _, E, A, B = seen(F, np.eye(4), F, G)
        plant = cs.from_first_order(E, A, B)
        assert plant.is_controllable() == (not hidden), seed
        assert plant.is_stabilizable() == (not hidden or radius < 1), seed
        assert plant.is_stable() == (abs(np.linalg.eigvals(F)).max() < 1), seed
        assert cs.from_first_order(E.T, A.T, None, B.T).is_observable() == (not hidden), seed


def test_marginal_poles_are_not_stable():
    for method in ("central", "newmark"):
        assert not cs.from_dae(2, None, 3, dt=0.01, method=method).is_stable()
    assert not cs.from_dae(np.eye(2), np.eye(2), [[1, -1], [-1, 1]], dt=0.01).is_stable()
    assert cs.models.robot_arm(1e-6).is_stable()


@pytest.mark.parametrize("seed", range(12))
def test_slow_poles_of_a_stiff_plant_are_placed_to_their_own_size(seed):
    rng = np.random.default_rng(seed)
    links = rng.uniform(0.1, 1, (6, 6)) * (rng.random((6, 6)) < 0.3) + np.eye(6, k=-1)
    rates = rng.permutation(np.geomspace(1e-3, 10, 6))
    plant = compartments(links, rng.uniform(0.05, 1, 6), rates).sample(0.1)
    wanted = np.exp(-0.2 * np.sort(rates))
    feedback = cs.from_ss(plant).place(wanted)
    assert not feedback.F1.any()
    with mpmath.workdps(40):
        A, B, F = (mpmath.matrix(X.tolist()) for X in (plant.A, plant.B, feedback.F0))
        found = np.array(mpmath.eig(A + B * F, right=False), complex)
    assert np.sort(1 - found) == pytest.approx(1 - wanted, rel=1e-9, abs=0)


def test_a_placement_that_rounding_defeats_is_refused():
    poles = np.linspace(0.1, 0.9, 12)
    plant = cs.from_first_order(np.eye(12), np.diag(poles), np.ones((12, 1)))
    with pytest.raises(cs.DescriptorError, match="too sensitive for floating point"):
        plant.place(-poles)
