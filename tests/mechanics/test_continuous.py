import pickle

import control
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import eigh

import ctrl_side as cs
from tests.support.checks import root_distance
from tests.support.examples import ARM_G, ARM_H, ARM_K, ARM_M, ARM_POLE, real_model
from tests.support.mechanisms import mechanism
from tests.support.structures import beam


def test_poles_responses_and_state_space_agree_with_the_reduced_model():
    points = np.array([0.01j, 0.3 + 1j, 40j])
    for seed in range(60):
        case = mechanism(seed)
        model, reference = case.sensed(), case.reference()
        assert root_distance(model.poles(), reference.poles()) < 1e-10, seed
        assert (model.poles() == 0).sum() == (seed % 5 == 0), seed
        expected, explicit = reference(points, squeeze=False), model.to_ss()
        assert (explicit.nstates, explicit.dt) == (reference.nstates, 0), seed
        for form in (model, explicit):
            assert abs(form(points, squeeze=False) - expected).max() < 1e-9 * abs(expected).max(), (
                seed
            )
        single = case.model(Cp=np.eye(model.ninputs, case.size, case.size - model.ninputs))
        expected = reference[case.size - model.ninputs : case.size, :].zeros()
        assert root_distance(single.zeros(), expected) < 1e-7 * abs(expected).max(initial=1), seed


def test_arm_with_its_unsymmetric_matrices():
    arm = cs.MechanicalModel(ARM_M, ARM_G, ARM_K, np.eye(3), ARM_H, name="arm", inputs=list("abc"))
    assert root_distance(arm.poles(), [ARM_POLE, ARM_POLE.conjugate()]) < 1e-9
    assert arm.dcgain()[1, 1] == pytest.approx(1 / 1.68624)
    assert arm.to_ss().output_labels == ["q[0]", "q[1]", "q[2]", "lambda[0]", "lambda[1]"]
    assert repr(arm) == "<MechanicalModel arm: 3 coordinates, 2 constraints, 3 inputs, 5 outputs>"
    assert arm.sample(0.1).continuous is arm
    assert arm.sample(0.1).lqr(1, 1).closed_loop.continuous is None
    assert cs.models.robot_arm().continuous.poles() == pytest.approx(arm.poles())
    assert pickle.loads(pickle.dumps(arm.sample(0.1))).continuous(1j) == pytest.approx(arm(1j))
    assert control.damp(arm, doprint=False)[0] == pytest.approx([abs(ARM_POLE)] * 2)
    with pytest.raises(AttributeError):
        arm.dt = 0.1


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("ends", [("clamped", "free"), ("free", "free")])
def test_beam(ends, kind):
    M, K = beam(50, ends, EI=175)
    tip = np.eye(1, len(K), len(K) - 2)
    model, rigid = (
        cs.MechanicalModel(kind(M), None, kind(K), tip.T, Cp=tip),
        2 * (ends[0] == "free"),
    )
    poles = model.poles()
    assert (poles == 0).sum() == 2 * rigid
    expected = np.sqrt(eigh(K, M, eigvals_only=True)[rigid:])
    assert np.sort(poles.imag[poles.imag > 0]) == pytest.approx(expected, rel=1e-6)
    assert model.dcgain() == (np.inf if rigid else pytest.approx(1 / (3 * 175), rel=1e-7))
    assert model.to_ss()(30j) == pytest.approx(tip @ np.linalg.solve(K - 900 * M, tip[0]), rel=1e-6)


def test_shaft():
    data = real_model("shaft.mat")
    poles = cs.MechanicalModel(data["M"], data["C"], data["K"]).poles()
    assert len(poles) == 398
    assert np.sort(poles.imag[poles.imag > 0])[:2] == pytest.approx([56.292697, 355.411338])


def test_free_body_has_finite_gains_where_it_should():
    spring = [[0.7, -0.7], [-0.7, 0.7]]
    sensors = {"Cp": [[1, 0], [1, -1], [0, 0]], "Ca": [[0, 0], [0, 0], [0, 1]]}
    model = cs.MechanicalModel(np.diag([1, 3]), None, spring, [1, 0], **sensors)
    assert model.dcgain()[:, 0] == pytest.approx([np.inf, 0.75 / 0.7, 0.25])


def test_force_on_a_moving_wall_has_a_response_but_no_state_space():
    wall = cs.MechanicalModel(2, 0.5, 3, H=1, Bh=1, Cl=1)
    assert wall(2j) == pytest.approx(-(2 * -4 + 1j + 3))
    with pytest.raises(cs.NotCausalError, match="derivative of the input"):
        wall.to_ss()


@pytest.mark.parametrize("plot", ["bode_plot", "nichols_plot", "nyquist_plot"])
def test_frequency_plots(plot):
    assert getattr(cs.MechanicalModel(1, 0.3, 2, 1), plot)().figure.axes[0].lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Cl": 1}, "neither H nor Hv"),
        ({"Hv": [1, 2, 3]}, "Hv has shape"),
        ({"Ca": lambda t: np.eye(2)}, "must be constant"),
        ({"Cp": np.eye(2), "Ca": [1, 0]}, "Ca has shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cs.DescriptorError, match=message):
        cs.MechanicalModel(np.eye(2), None, np.eye(2), **options)


@pytest.mark.parametrize(
    ("args", "start"),
    [
        ((), {"position": 1, "velocity": 4}),
        (([1, 4],), {}),
        ((None,), {"position": 1, "velocity": 4}),
        ((), {"X0": None, "position": 1, "velocity": 4}),
    ],
)
def test_free_motion_from_a_position_and_a_velocity(args, start):
    time = np.linspace(0, 3, 31)
    response = cs.MechanicalModel(1, None, 4, 1).initial_response(time, *args, **start)
    assert response.outputs == pytest.approx(np.cos(2 * time) + 2 * np.sin(2 * time))


@pytest.mark.parametrize("name", ["lqr", "place", "kalman", "lqg", "loop_shaping", "simulate"])
def test_calls_of_a_sampled_system_point_to_sample(name):
    model = cs.MechanicalModel(1, 1, 1, 1)
    with pytest.raises(AttributeError, match=rf"model.sample\(dt\).{name}"):
        getattr(model, name)
    with pytest.raises(AttributeError, match="has no attribute"):
        getattr(model, f"{name}s")
