"""Floquet multipliers, against planted systems, closed forms and products in many digits."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import ctrl_side as cs
from tests.support.periodic import planted, repeating
from tests.support.seeds import seeds

MATHIEU = [-1.2396754, -0.689403]


def error(found, expected):
    assert len(found) == len(expected)
    errors = np.abs(found[:, None] / np.asarray(expected) - 1)
    return errors[linear_sum_assignment(errors)].max()


def stiffness(t):
    return 4 + 1.5 * np.cos(4 * t)


def mathieu(steps, split=False):
    if split:
        model = cs.MechanicalModel(
            np.diag([0.3, 0.7]),
            np.diag([0.1, 0]),
            lambda t: np.diag([0, stiffness(t)]),
            [[1], [0]],
            H=[[1, -1]],
            Cp=[[1, 0]],
        )
    else:
        model = cs.MechanicalModel(1, 0.1, stiffness, 1, Cp=1)
    return model.sample(np.pi / 2 / steps, "central")


@pytest.mark.parametrize("seed", seeds(0, 200))
def test_planted_systems(seed):
    case = planted(seed, causal=seed % 2 == 0, complex_=seed % 5 == 0)
    found, expected = case.system.multipliers(case.period), case.multipliers()
    assert error(found, expected) < 1e-8
    assert (np.diff(np.abs(found)) <= 1e-12 * np.abs(found[1:])).all()


@pytest.mark.parametrize("split", [False, True])
def test_parametric_resonance_at_second_order(split):
    coarse, fine = (error(mathieu(N, split).multipliers(N), MATHIEU) for N in (50, 100))
    assert coarse / fine == pytest.approx(4, rel=0.02)
    assert not mathieu(50, split).is_stable(period=50)


@pytest.mark.parametrize("varying", [False, True])
def test_powers_of_poles_100_decades_apart(varying):
    poles = np.array([2, -0.9, 0.5, 0.02])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A, B, C = (turn @ np.diag(X) @ turn.T for X in ([1, 1, 1], [-2.02, 0.4, 0], [0.04, -0.45, 0]))
    system = cs.DescriptorSystem2(A, B, (lambda n: C) if varying else C)
    found = system.multipliers(51)
    assert error(found, poles**51) < 1e-10
    assert not found.imag.any()


def first_order(steps, seed=0):
    """Return x(n+1) = steps[n] x(n), in a basis that turns at random."""
    turns = np.linalg.qr(np.random.default_rng(seed).normal(size=np.shape(steps)))[0]
    turned = np.roll(turns, -1, axis=0) @ steps @ turns.mT
    return cs.DescriptorSystem2(0, np.eye(turned.shape[1]), repeating(-turned))


@pytest.mark.parametrize("seed", seeds(0, 15))
@pytest.mark.parametrize(
    ("stopped", "left"),
    [({}, [0, 1, 2]), ({7: 2}, [0, 1]), ({7: 0}, [1, 2]), ({7: 2, 30: 1}, [0])],
)
def test_modes_that_single_steps_stop(seed, stopped, left):
    rates = np.array([1.3, 0.9, 0.7])
    steps = np.tile(np.diag(rates), (50, 1, 1))
    for step, mode in stopped.items():
        steps[step, mode, mode] = 0
    assert error(first_order(steps, seed).multipliers(50), rates[left] ** 50) < 1e-9


def test_no_multipliers():
    swapping = [np.diag([1, 0]), np.eye(2), np.eye(2), np.diag([0, 1]), np.eye(2), np.eye(2)]
    for system in (
        cs.DescriptorSystem2(0, np.eye(2), repeating(swapping)),
        cs.DescriptorSystem2(0, 1, lambda n: np.cos(np.pi * n / 3 + np.pi / 2)),
        cs.DescriptorSystem2(0, 0, lambda n: 1 + n % 2),
    ):
        assert system.multipliers(6).shape == (0,)
        assert system.is_stable(period=6)


@pytest.mark.parametrize(("method", "steps"), [("trapezoidal", 500), ("central", 2000)])
def test_bead_on_a_turning_guide(method, steps):
    def normal(t):
        return [[-np.sin(t), np.cos(t)]]

    bead = cs.MechanicalModel(np.eye(2), 0.1 * np.eye(2), 3 * np.eye(2), H=normal)
    found = bead.sample(2 * np.pi / steps, method).multipliers(steps)
    # Along the guide, r'' + 0.1 r' + (3 - 1) r = 0.
    assert error(found, np.exp(2 * np.pi * np.roots([1, 0.1, 2]))) < 500 / steps**2


def test_fine_sampling_keeps_its_digits():
    model = cs.MechanicalModel(1, 0.1, lambda t: 4)
    found = model.sample(1e-6, "central").multipliers(1000)
    assert error(np.log(found), 1e-3 * np.roots([1, 0.1, 4])) < 1e-9


@pytest.mark.parametrize("dt", [1e-5, 3e-6, 1e-6])
def test_fine_sampling_keeps_the_stiffness_beside_a_constraint(dt):
    masses, damping = np.diag([0.3, 0.7]), np.diag([0.1, 0])
    lever = cs.MechanicalModel(masses, damping, lambda t: np.diag([0, 4]), H=[[1, -1.25]])
    poles = np.roots([0.3 + 0.7 * 0.8**2, 0.1, 4 * 0.8**2])
    assert error(lever.sample(dt, "central").multipliers(200), np.exp(200 * dt * poles)) < 1e-7


def test_undamped_and_free_motions_do_not_decay():
    assert not cs.MechanicalModel(1, 0, lambda t: 2).sample(0.01, "central").is_stable(period=100)
    assert not cs.DescriptorSystem2(1, -2, lambda n: 1).is_stable(period=100)
    assert cs.MechanicalModel(1, 1e-8, lambda t: 2).sample(0.01, "central").is_stable(period=100)


def test_multipliers_beyond_floating_point():
    system = cs.DescriptorSystem2(0, 1, lambda n: -0.1)
    assert system.is_stable(period=400)
    with pytest.warns(cs.OverflowWarning, match="1e-400"):
        system.multipliers(400)


def test_bad_input():
    with pytest.raises(cs.DescriptorError, match=r"period of 49 steps.* n = 49 .* n = 0"):
        mathieu(50).multipliers(49)
    with pytest.raises(cs.DescriptorError, match=r"A \+ B \+ C at n = "):
        cs.MechanicalModel(1, 0, lambda t: 1 + 1e4 * t).sample(1e-6, "central").multipliers(10)
    with pytest.raises(cs.DescriptorError, match=r"too short.*1 more step"):
        cs.DescriptorSystem2(1, 1, np.ones((3, 1, 1))).multipliers(4)
    with pytest.raises(cs.NotUniqueError, match="step n = 2"):
        cs.DescriptorSystem2(repeating([1, 1, 0, 1]), 0, 0).multipliers(4)
    for period in (0, 2.5, "2"):
        with pytest.raises(cs.DescriptorError, match="period"):
            mathieu(50).is_stable(period=period)
    with pytest.raises(cs.TimeVaryingError, match="pass period=") as refusal:
        mathieu(50).is_stable()
    assert "freeze" not in str(refusal.value)


def test_unstable_orbit_gets_a_warning():
    with pytest.warns(cs.DescriptorWarning, match=r"unstable.* 1\.2398"):
        mathieu(50).solve(50, 1, periodic=True)
    damped = cs.MechanicalModel(1, 1, stiffness, 1).sample(np.pi / 100, "central")
    assert damped.solve(50, 1, periodic=True).residual < 1e-10


@pytest.mark.parametrize("track", [None, "y[0]"])
def test_controller_on_a_periodic_plant(track):
    def plant(C, Cp):
        return cs.DescriptorSystem2(1, -1.5, C, -1, Cp=Cp, Cv=0.2, dt=0.1, outputs="y[0]")

    controller = plant(0.7, 1).lqg(Qy=1, QN=1, RN=5, track=track, estimator="delayed")
    varying = plant(repeating([0.5, 0.9, 0.7]), repeating([1, 1.2, 0.9]))
    loop = controller.on(varying)
    reference = np.sin(np.arange(30.0))
    expected = varying.simulate(30, reference, feedback=controller).outputs
    assert np.allclose(loop.simulate(30, reference).outputs, expected, atol=1e-10)
    assert loop.is_stable(period=3)
    steady = controller.on(plant(lambda n: 0.7, 1)).multipliers(3)
    assert error(steady, controller.on(plant(0.7, 1)).multipliers(3)) < 1e-8
    with pytest.raises(cs.TimeVaryingError, match="margins"):
        controller.margins(varying)


@pytest.mark.parametrize("factor", [1e-13, 1e-11, 1e11, 1e13])
@pytest.mark.parametrize("is_leading", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_a_mode_that_one_step_scales_by_many_decades(factor, is_leading, order):
    gains = np.array([0.9, factor, 1.1, 0.8])
    late, early = repeating(1 / gains), -1
    if not is_leading:
        late, early = 1, repeating(-gains)
    system = cs.DescriptorSystem2(*((0, late) if order == 1 else (late, 0)), early)
    expected = gains.reshape(-1, order).prod(axis=0)
    assert system.multipliers(4) == pytest.approx(np.sort(expected)[::-1], rel=1e-9, abs=0)
    assert system.is_stable(period=4) == (factor < 1)


def test_a_growth_that_may_be_rounding_gets_a_warning():
    scalar = cs.DescriptorSystem2(0, repeating(np.array([1, 1e-16, 2])), -1)
    with pytest.warns(cs.RankWarning, match="number of multipliers"):
        assert scalar.multipliers(3) == pytest.approx([5e15])
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    leading = [turn @ np.diag([small, 2]) @ turn.T for small in (1, 1e-13, 1)]
    with pytest.warns(cs.RankWarning, match="close call"):
        cs.DescriptorSystem2(0, repeating(leading), np.eye(2)).is_stable(period=3)
