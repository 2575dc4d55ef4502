"""Estimators and output feedback, against python-control on models that are reduced by hand."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ctrl_side as cs
from tests.support.checks import assert_same_roots
from tests.support.examples import METHODS
from tests.support.mechanisms import mechanism
from tests.support.structures import beam

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_side.MarginWarning")

PAIR = np.diag([1, 2]), None, np.diag([4, 0]), [0, 1], [1, -1]
CONSTRAINED = [seed for seed in range(300) if len(mechanism(seed).H)][:100]


def sensed(seed, dt):
    """Our plant and the reference, which read the same one or two mixtures of the masses."""
    case, rng = mechanism(seed), np.random.default_rng(seed)
    Cp = np.pad(
        rng.normal(size=(1 + seed % 2, case.counts[0])), ((0, 0), (0, sum(case.counts[1:])))
    )
    whole = case.reference().sample(dt)
    reference = ct.ss(whole.A, whole.B, Cp @ whole.C[: case.size], 0, dt)
    return case, case.model(Cp=Cp * case.units).sample(dt), reference, whole


@pytest.mark.parametrize("seed", CONSTRAINED)
def test_exported_controller_on_the_independently_sampled_plant(seed):
    dt = (0.1, 0.02, 0.005)[seed % 3]
    case, plant, reference, _ = sensed(seed, dt)
    (A, B, C), p = (reference.A, reference.B, reference.C), plant.ninputs
    estimator = ("current", "delayed")[seed // 2 % 2]
    controller = plant.lqg(Qy=50, QN=1, RN=1e-3, estimator=estimator)
    loop = ct.feedback(reference, controller.to_ss(), sign=1)
    regulator = ct.dlqr(A, B, 50 * (C.T @ C), np.eye(p), method="scipy")[2]
    filtering = ct.dlqr(A.T, C.T, B @ B.T, 1e-3 * np.eye(len(C)), method="scipy")[2]
    assert_same_roots(loop.poles() - 1, np.append(regulator, filtering) - 1, 1e-6)

    rng, samples = np.random.default_rng(seed), (60, 400)[seed % 4 == 1]
    (state, start), r = case.start(rng), rng.normal(size=(p, samples))
    expected = ct.forced_response(loop, U=r, X0=np.pad(state, (0, controller.order)), squeeze=False)
    found = plant.simulate(samples, r, feedback=controller, **start)
    assert np.abs(found.y - expected.y).max() < 1e-8 * np.abs(expected.y).max()
    assert found.residual < 1e-11


def test_tied_masses_have_the_estimator_of_one_mass():
    found = cs.MechanicalModel(*PAIR, Cp=[1, 0]).sample(0.05).kalman(2, 0.01)
    single = ct.ss([[0, 1], [-4 / 3, 0]], [[0], [1 / 3]], [1, 0], 0).sample(0.05)
    assert_same_roots(found.poles(), ct.dlqe(single.A, single.B, single.C, 2, 0.01)[2], 1e-10)
    assert found.input_labels == ["y[0]", "u[0]"]
    assert found.output_labels[2] == "est_lambda[0]"


@pytest.mark.parametrize("estimator", ["current", "delayed"])
@pytest.mark.parametrize("method", METHODS)
def test_estimate_converges_to_every_unknown(method, estimator):
    plant = cs.MechanicalModel(PAIR[0], 0.1 * PAIR[0], *PAIR[2:], Cp=[1, 0]).sample(0.05, method)
    run = plant.simulate(600, np.sin(0.1 * np.arange(600)), position=[1, 1])
    for options in ({}, {"Bw": [1, 0]}):
        filtering = plant.kalman(1, 1e-4, estimator=estimator, **options)
        estimate = ct.forced_response(filtering, U=np.vstack([run.y, run.u])).y
        assert np.allclose(estimate[:, -50:], run.x[:, -50:], atol=1e-8)


def test_filter_gain_with_feedthrough_and_noise_elsewhere():
    rng = np.random.default_rng(0)
    A, B, C, D, Bw = (rng.normal(size=shape) for shape in [(4, 4), (4, 1), (2, 4), (2, 1), (4, 2)])
    plant = cs.from_ss(ct.ss(A, B, C, D, True))
    for options, G, direct in (({}, B, D), ({"Bw": Bw}, Bw, np.zeros((2, 2)))):
        RN = 0.3 * np.eye(2) + direct @ direct.T
        P = solve_discrete_are(A.T, C.T, G @ G.T, RN, s=G @ direct.T)
        update = P @ C.T @ np.linalg.inv(C @ P @ C.T + RN)
        assert np.allclose(plant.kalman(1, 0.3, **options).D, np.hstack([update, -update @ D]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0.02, 1e-5])
def test_loop_has_the_poles_of_lqr_and_kalman(method, dt):
    plant = cs.MechanicalModel(PAIR[0], 0.1 * PAIR[0], *PAIR[2:], Cp=[1, 0]).sample(dt, method)
    parts = plant.lqr(Qp=50, Qv=1).closed_loop.poles(), plant.kalman(1, 1e-3).poles()
    poles = plant.lqg(Qp=50, Qv=1, QN=1, RN=1e-3).closed_loop.poles()
    assert_same_roots(*(z[abs(z) > 0.1] - 1 for z in (poles, np.concatenate(parts))), 1e-6)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("method", ["zoh", "trapezoidal", "central"])
def test_set_point_is_met_under_a_steady_push_in_any_units(method, unit):
    model = cs.MechanicalModel(*PAIR, Cp=[1 / unit, 0], force=[0.5, 0], outputs="left")
    plant = model.sample(0.02, method)
    controller = plant.lqg(Qp=100, QN=1, RN=1e-4 / unit**2, track="left")
    assert plant.simulate(900, 0.3 / unit, feedback=controller).y[0, -1] * unit == pytest.approx(
        0.3
    )
    assert controller.closed_loop.dcgain() == pytest.approx(1)


def test_wiring_by_name_and_another_plant():
    names = {"Cp": [1, 0], "inputs": "push", "outputs": "left"}
    controller = (
        cs.MechanicalModel(*PAIR, **names).sample(0.02).lqg(100, 1, 1, 1e-4, track=[0], Qi=9)
    )
    heavier = cs.MechanicalModel(1.3 * PAIR[0], *PAIR[1:], **names).sample(0.02, "trapezoidal")
    wired = ct.interconnect(
        [heavier.to_ss(), controller.to_ss()], inputs="ref_left", outputs="left"
    )
    z = np.exp(1j * np.array([0.01, 0.1, 1]))
    assert np.allclose(controller.on(heavier)(z), wired(z))
    for part in ("order 3", "slowest closed-loop pole", "Margins"):
        assert part in str(controller)


def test_margins_agree_with_python_control():
    plant = cs.MechanicalModel(1, 0.2, -3, 1, Cp=1).sample(0.02)
    controller = plant.lqg(Qp=10, QN=1, RN=1e-5)
    loop, margins = -controller.to_ss() * plant.to_ss(), controller.margins()
    _, phase, distance, *_ = ct.stability_margins(ct.frd(loop, np.geomspace(0.01, 157, 4000)))
    assert margins.phase == pytest.approx(abs(phase), rel=1e-4)
    assert margins.stability == pytest.approx(distance, rel=1e-4)
    for limit, inward in zip(margins.gain_range, (1.001, 0.999), strict=True):
        radii = [abs(ct.feedback(limit * k * loop).poles()).max() for k in (inward, 2 - inward)]
        assert radii[0] < 1 < radii[1]


def test_doyles_loop_has_almost_no_margin():
    doyle = ct.ss([[1, 1], [0, 1]], [[0], [1]], [1, 0], 0).sample(1e-3)
    with pytest.warns(cs.MarginWarning, match="almost no"):
        found = cs.from_ss(doyle).lqg(1e3 * np.ones((2, 2)), 1, 1e3, 1, Bw=[1e-3, 1e-3])
    assert found.margins().gain_range[1] < 1.1


def test_velocity_constraint_and_a_design_that_the_hold_spoils():
    rolling = cs.MechanicalModel(np.eye(2), None, None, [1, 0], Hv=[1, -2], Cp=[1, 0]).sample(0.05)
    controller = rolling.lqg(Qy=10, QN=1, RN=1e-3, track=0)
    assert rolling.simulate(900, 1, feedback=controller).x[:2, -1] == pytest.approx([1, 0.5])
    with pytest.warns(cs.StepSizeWarning, match="real mechanism"):
        cs.from_mechanical(1, None, 0, 1, Cp=1, dt=0.02).lqg(Qp=1e9, QN=1e9, RN=1)


def test_margin_of_several_inputs_says_that_they_are_rescaled():
    def margins(B, QN):
        plant = cs.MechanicalModel(np.eye(2), None, [[2, -1], [-1, 1]], B, Cp=np.eye(2)).sample(0.1)
        return plant.lqg(Qp=1, R=np.linalg.inv(QN), QN=QN, RN=0.01).margins()

    even, uneven = margins(np.eye(2), np.eye(2)), margins(np.diag([1, 1e3]), np.diag([1, 1e-6]))
    assert uneven.stability == pytest.approx(even.stability, rel=1e-6)
    assert "in inputs rescaled" in str(uneven)
    assert "rescaled" not in str(margins([1, 0], np.eye(1)))


def test_bad_input():
    plant, noise = cs.MechanicalModel(*PAIR, Cp=np.eye(2)).sample(0.1), {"QN": 1, "RN": 1}
    blind = cs.from_ss(ct.ss(np.diag([1.5, 0.5]), [[1], [1]], [0, 1], 0, True))
    speed = cs.MechanicalModel(*PAIR, Cv=[1, 0], outputs="speed")
    controller = plant.lqg(1, **noise)
    for call, message in [
        (lambda: blind.kalman(1, 1), "do not show the mode at z = 1.5"),
        (lambda: plant.kalman(0, 1), "does not excite the mode at z = 0.99"),
        (lambda: plant.lqg(1, track=[0, 1], **noise), "2 outputs.*1 input"),
        (lambda: plant.lqg(1, track="tip", **noise), "track names 'tip'"),
        (lambda: speed.sample(0.1).lqg(1, track=0, **noise), "speed.*zero at z = 1"),
        (lambda: speed.sample(0.1, "central").kalman(1, 1), "speed reads the future"),
        (lambda: cs.models.non_causal().kalman(1, 1), "causal plant"),
        (lambda: plant.kalman(np.eye(2), 1), "QN has shape"),
        (lambda: plant.kalman(1, -1), "RN is not positive semidefinite"),
        (lambda: plant.lqg(1), "QN and RN"),
        (lambda: controller.on(plant.continuous.sample(0.2)), "dt = 0.1"),
        (lambda: speed.sample(0.1).simulate(5, feedback=controller), "reads 2 signals"),
        (lambda: plant.simulate(5, feedback=controller, limits=(1, -1)), "low limit 1"),
    ]:
        with pytest.raises(cs.DescriptorError, match=message):
            call()
    assert speed.sample(0.1, "central").lqg(1, estimator="delayed", **noise).closed_loop.is_stable()


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
def test_filter_learns_what_a_velocity_constraint_conserves(method):
    gears = cs.MechanicalModel(PAIR[0], PAIR[0], np.eye(2), [0, 1], Hv=[1, -1], Cp=np.eye(2))
    plant = gears.sample(0.05, method)
    run = plant.simulate(1500, 1, position=[0, 0.2])
    estimate = ct.forced_response(plant.kalman(1, 1e-3), U=np.vstack([run.y, run.u])).y
    assert np.allclose(estimate[:, -1], run.x[:, -1], atol=1e-6)


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
@pytest.mark.parametrize("elements", [10, 20])
def test_stiff_beam_whose_high_modes_die_within_a_step(elements, method):
    M, K = beam(elements, ("free", "free"), 175, 0.8)
    tip, clamp = np.eye(len(M))[-2], np.eye(2, len(M))
    plant = cs.MechanicalModel(M, 0.4 * M + 3e-5 * K, K, tip, clamp, Cp=tip).sample(0.01, method)
    controller = plant.lqg(Qy=1e6, QN=1, RN=1e-8, track=0)
    assert plant.simulate(1500, 0.01, feedback=controller).y[0, -1] == pytest.approx(0.01, rel=1e-4)


def test_a_conserved_quantity_that_the_outputs_miss_is_pointed_out():
    pair = cs.MechanicalModel(np.eye(2), np.eye(2), 0, [[1], [0]], Hv=[[1, -1]], Cp=[[1, 0]])
    with pytest.warns(UserWarning, match="do not show all of Hv q"):
        pair.sample(0.05).kalman(1, 1)


def test_a_larger_weight_on_the_integral_makes_the_slowest_pole_faster():
    plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1).sample(0.05)
    loops = [plant.lqg(Qy=100, QN=1, RN=1e-4, track=0, Qi=Qi).closed_loop for Qi in (1e-4, 1e-2)]
    slow, fast = (1 - np.abs(loop.poles()).max() for loop in loops)
    assert fast / slow == pytest.approx(10, rel=0.01)  # a slow integrator's rate goes with √Qi


def test_a_controller_has_no_state_for_the_delays_of_a_constraint():
    plant = cs.MechanicalModel(*PAIR, Cp=[[1, 0]]).sample(0.02, "newmark")
    assert plant.lqg(100, 1, 1, 1e-4).to_ss().nstates == 2  # one degree of freedom
