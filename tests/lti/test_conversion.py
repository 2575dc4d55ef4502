"""Conversions to python-control's types, against the system's own response."""

import warnings

import control
import numpy as np
import pytest

import ctrl_side as cs
from tests.support import exact
from tests.support.random_systems import integer_system, turning
from tests.support.seeds import SHARE, seeds


def causal_systems(seeds):
    for seed in seeds:
        matrices = integer_system(seed, square=True)
        if matrices[3].size and exact.determinant_degree(*matrices[:3]) >= 0:
            rng, d = np.random.default_rng(seed), len(matrices[0])
            options = {
                "input_shift": seed % 3,
                "dt": 0.5,
                "Cv": rng.normal(size=(2, d)) if seed % 2 else None,
            }
            plain = cs.DescriptorSystem2(*matrices, input_shift=seed % 3)
            if plain.analyze().causal:
                yield seed, matrices, options, rng


def test_state_space_reproduces_simulations():
    checked = 0
    for seed, matrices, options, rng in causal_systems(seeds(7000, 500)):
        system = cs.DescriptorSystem2(*matrices, **options)
        u = rng.normal(size=(system.ninputs, 6))
        try:
            own = system.simulate(6, u, *rng.normal(size=(2, system.nstates)), project=True)
        except cs.NotCausalError:
            with pytest.raises(cs.NotCausalError, match="1 step ahead"):
                system.to_ss()
            continue
        if len(system.poles()):
            other = control.forced_response(
                system.to_ss(), own.time, u, system.initial_state(*own.x.T[:2], u)
            )
            assert other.y == pytest.approx(own.y, abs=1e-8 * (1 + abs(own.y).max())), seed
            checked += 1
    assert checked > 50 * SHARE


@pytest.mark.parametrize("varying", [False, True])
def test_nlsys_reproduces_simulations(varying):
    checked = 0
    for seed, matrices, options, rng in causal_systems(seeds(7000, 300)):
        stacks = turning(seed, *matrices, 30)[0] if varying else matrices
        system = cs.DescriptorSystem2(
            *stacks, rng.normal(size=(len(matrices[0]), 30)), n0=2, horizon=8, **options
        )
        u = rng.normal(size=(system.ninputs, 7))
        try:
            own = system.simulate(7, u)
        except cs.NotCausalError:
            with pytest.raises(cs.NotCausalError):
                system.to_nlsys()
            continue
        moved = system.simulate(7, u, *rng.normal(size=(2, system.nstates)), project=True)
        for run, state in (
            (own, system.initial_state(inputs=u, form="nlsys")),
            (moved, system.initial_state(*moved.x.T[:2], u, form="nlsys")),
        ):
            other = control.input_output_response(system.to_nlsys(), own.time, u, state)
            assert other.y == pytest.approx(run.y, abs=1e-8 * (1 + abs(run.y).max())), seed
        checked += 1
    assert checked > 30 * SHARE


def test_nlsys_in_an_interconnection():
    plant = cs.from_mechanical(
        1, 0.5, lambda t: 2 + t, 1, dt=0.1, force=1, Cp=1, horizon=40, inputs="u", outputs="y"
    )
    controller = control.ss([], [], [], -3, 0.1, inputs="y", outputs="u")
    loop = control.interconnect([plant.to_nlsys(), controller], inplist=[], outlist="y")
    own = plant.simulate(40, feedback=(-3, 0))
    assert control.input_output_response(loop, own.time).y == pytest.approx(own.y)


@pytest.mark.parametrize("dt", [1e-1, 1e-2, 1e-4])
def test_arm_is_well_scaled_and_keeps_its_labels(dt):
    arm = cs.models.robot_arm(dt)
    full, small = arm.to_ss(), arm.to_ss(minimal=True)
    assert (full.nstates, small.nstates, full.dt) == (6, 2, dt)
    assert (small.input_labels, small.output_labels) == (arm.input_labels, arm.output_labels)
    for model in (full, small):
        assert abs(model.A).max() < 100
        assert abs(control.dlqr(model, np.eye(model.nstates), np.eye(3))[2]).max() < 1
        assert model(np.exp(0.2j * dt)) == pytest.approx(arm(np.exp(0.2j * dt)), rel=1e-5, abs=1e-6)


def test_minimal_model_takes_the_starts_that_it_can_hold():
    arm = np.eye(3, 5) * cs.models.robot_arm()
    own = arm.simulate(50, 1, position=[0, 1, 0])
    state = arm.initial_state(*own.x.T[:2], 1, form="minimal")
    other = control.forced_response(arm.to_ss(minimal=True), own.time, own.u, state)
    assert other.y == pytest.approx(own.y, abs=1e-10)
    partly = cs.from_first_order(np.eye(2), np.diag([0.7, 0.2]), [[0], [1]])
    with pytest.raises(cs.DescriptorError, match="cannot hold this start"):
        partly.initial_state([1, 0], form="minimal")


def test_refusals_and_warnings():
    with pytest.raises(cs.NotCausalError, match="2 steps ahead"):
        cs.models.non_causal().to_ss()
    with pytest.warns(cs.DescriptorWarning, match="leaves out the forcing"):
        cs.DescriptorSystem2(1, 0, 0.5, 1, f=1).to_ss()
    with pytest.raises(cs.DescriptorError, match="real"):
        cs.DescriptorSystem2(1, 0, 0.5j, 1).to_ss()
    with pytest.raises(cs.DescriptorError, match="continuous"):
        cs.from_ss(control.tf(1, [1, 1]))


def test_from_ss_round_trip():
    model = control.ss(
        [[0.5, 1], [0, 0.2]],
        [[0], [1]],
        [[1, 2]],
        3,
        0.1,
        states=["a", "b"],
        inputs="push",
        name="cart",
    )
    system = cs.from_ss(model)
    assert (system.state_labels, system.input_labels, system.dt) == (["a", "b"], ["push"], 0.1)
    time, u = np.arange(8) * 0.1, np.arange(8.0)
    expected = control.forced_response(model, time, u, [1, 2])
    assert system.simulate(time, u, [1, 2]).x == pytest.approx(expected.x)
    assert system.forced_response(time, u, [1, 2]).y == pytest.approx(expected.y)
    assert system.initial_response(time, X0=[1, 2]).y == pytest.approx(
        control.initial_response(model, time, [1, 2]).y
    )
    assert system.step_response(time).y == pytest.approx(control.step_response(model, time).y)
    assert cs.from_ss(control.ss([], [], [], [[1, 2]], 0.1)).dcgain().tolist() == [[1, 2]]


def test_system_without_inputs():
    system = cs.DescriptorSystem2(4, -4, 1)
    assert system.to_ss().ninputs == 0
    assert system.initial_response(np.arange(4), 1).y[0] == pytest.approx([1, 1, 0.75, 0.5])
    for call in (system.step_response, system.impulse_response, system.bode_plot, system.to_tf):
        with pytest.raises(cs.DescriptorError, match="needs inputs"):
            call()


def test_transfer_function_is_in_lowest_terms():
    force = cs.models.robot_arm(moving_wall=True)[3, 3].to_tf()
    assert (len(force.num[0][0]), len(force.den[0][0])) == (5, 4)


def test_impulse_has_height_one_over_dt():
    delay = cs.DescriptorSystem2(0, 1, 0, -1, dt=0.25)
    assert delay.impulse_response(np.arange(4) * 0.25).outputs == pytest.approx([0, 4, 0, 0])


@pytest.mark.filterwarnings("ignore:number of encirclements")  # on the improper system
@pytest.mark.parametrize("plot", ["bode_plot", "nichols_plot", "nyquist_plot"])
def test_frequency_plots(plot):
    A, B, C, D = cs.models.non_causal().coefficients()
    for system in (cs.from_dae(1, 0.3, 2, 1, dt=0.1), cs.DescriptorSystem2(A, B, C, D, Cp=[0, 1])):
        assert getattr(system, plot)().figure.axes[0].lines


def test_nyquist_counts_round_a_pole_on_the_circle():
    loop = control.tf(3, [1, -1], True)
    assert (
        control.nyquist_response(cs.from_ss(loop).to_ss()).count
        == control.nyquist_response(loop).count
        == 1
    )


def test_polynomials_that_lose_a_faint_value_say_so():
    arm = cs.models.robot_arm(moving_wall=True)
    with pytest.warns(cs.AccuracyWarning, match="polynomials"):
        fraction = arm.to_tf()
    assert abs(fraction.dcgain()[3, 4] / arm.dcgain()[3, 4] - 1) > 1e-6


def test_polynomials_are_right_at_resonances_or_say_so():
    """An error in a pole shows most at its peak. The reference is the scheme's own formula."""
    K, unit, silent = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), np.eye(4), 0
    for dt in np.geomspace(0.09, 0.2, 30):
        system = cs.from_dae(unit, 0.02 * unit, K, unit[:, :1], Cp=unit[-1], dt=dt)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fraction = system.to_tf()
        if not caught:
            silent += 1
            z = np.exp(2j * np.arcsin(dt * np.sqrt(np.linalg.eigvalsh(K)[0]) / 2))
            dynamic = (z - 2 + 1 / z) / dt**2 + 0.02 * (z - 1 / z) / (2 * dt)
            assert abs(fraction(z) / np.linalg.inv(dynamic * unit + K)[-1, 0] - 1) < 1e-6
    assert 0 < silent < 30


@pytest.mark.parametrize("shift", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_shifted_input_under_large_gains(seed, shift):
    """The response is that of the plant, closed by the formula for a scalar loop."""
    rng = np.random.default_rng(seed)
    A, K = np.diag(rng.uniform(1, 2, 3)), np.diag(rng.uniform(0.1, 0.4, 3))
    b, c = rng.standard_normal((3, 1)), rng.standard_normal((1, 3))
    gains = 1e6 * b @ c
    loop = cs.DescriptorSystem2(A, K - 2 * A + 2 * gains, A - gains, -b, Cp=c, input_shift=shift)
    exported = loop.to_ss()
    for z in np.exp([0.1j, 0.3j, 1j]):
        plant = (c @ np.linalg.solve((z - 1) ** 2 * A + z * K, b)).item()
        expected = z**shift * plant / (1 + 1e6 * (2 * z - 1) * plant)
        assert abs(exported(z) / expected - 1) < 1e-7
