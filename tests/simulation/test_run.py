"""Plain runs: time grids, missing data, overflow, long runs and many traces."""

import control
import numpy as np
import pytest

import ctrl_side as cs
from ctrl_side.simulation import run
from tests.support.checks import equation_error
from tests.support.examples import ARM_G, ARM_H, ARM_K, ARM_M


def test_integers_are_not_truncated():
    for kind in (int, np.int8, np.uint8):
        system = cs.DescriptorSystem2(kind(4), -4, kind(1))
        assert system.simulate(4, x0=kind(1), x1=1).x[0].tolist() == [1, 1, 0.75, 0.5]


def test_time_vectors():
    system = cs.DescriptorSystem2(0, 0, 1, f=lambda n: n, dt=0.7)
    assert system.simulate([0, 0.7, 1.4, 2.1]).x[0].tolist() == [0, 1, 2, 3]
    later = system.simulate(np.array([[2.1], [2.8]]))
    assert (later.time.tolist(), later.x[0].tolist()) == ([2.1, 2.8], [3, 4])
    assert system.simulate(1).x.tolist() == [[0]]
    for times in ([0, 0.7, 1.5], [0, 1.4], [0.1, 0.8], [-0.7, 0], [], 0, 2.0, [[0, 1], [2, 3]]):
        with pytest.raises(cs.DescriptorError, match="timepts"):
            system.simulate(times)


def test_ill_posed_scalars():
    with pytest.raises(cs.NotUniqueError, match=r"x\[0\] undetermined"):
        cs.DescriptorSystem2(0, 0, 0).simulate(3)
    for samples in (1, 2, 5):
        with pytest.raises(cs.NoSolutionError, match="equation 0"):
            cs.DescriptorSystem2(0, 0, 0, f=1).simulate(samples)


def test_redundant_equations_must_agree_at_every_step():
    f = np.array([np.arange(9.0), 2 * np.arange(9.0)])
    assert cs.DescriptorSystem2(0, 0, [[1], [2]], f=f).simulate(9).x[0] == pytest.approx(f[0])
    f[1, 8] += 1e-6
    with pytest.raises(cs.NoSolutionError, match=r"n = 8.*equations 0 and 1"):
        cs.DescriptorSystem2(0, 0, [[1], [2]], f=f).simulate(9)
    restricted = cs.DescriptorSystem2(0, 0, [[1], [1]], np.eye(2))
    assert restricted.simulate(3, [2, 2]).x == pytest.approx(-2)
    with pytest.raises(cs.NoSolutionError):
        restricted.simulate(3, [2, 1])


def test_no_sample_is_invented():
    with pytest.raises(cs.NotCausalError, match=r"expected 7.*x\[1\].*1 more sample"):
        cs.models.non_causal().simulate(5, np.ones(6))
    arm = cs.models.robot_arm()
    with pytest.raises(cs.DescriptorError, match="4 samples; expected 5"):
        arm.simulate(5, np.ones((3, 4)))
    with pytest.raises(cs.DescriptorError, match=r"inputs has shape \(5, 3\).*transpose"):
        arm.simulate(5, np.ones((5, 3)))
    A, B, C, _ = cs.models.non_causal().coefficients()
    with pytest.raises(cs.DescriptorError, match=r"f: too short.*2 more steps"):
        cs.DescriptorSystem2(A, B, C, f=np.ones((2, 5))).simulate(5)
    with pytest.raises(cs.DescriptorError, match=r"A: too short.*3 more steps"):
        cs.DescriptorSystem2(np.ones((5, 1, 1)), 1, 1).simulate(10)
    assert cs.DescriptorSystem2(np.ones((5, 1, 1)), 1, 1, f=np.ones(5)).simulate(7).residual < 1e-15


def test_outputs_that_read_the_next_sample():
    system = cs.DescriptorSystem2(0, 0, 1, -1, Cp=2, Cv=3, Du=5)
    u = np.arange(5.0) ** 2
    assert system.simulate(4, u).outputs == pytest.approx(7 * u[:4] + 3 * u[1:])
    with pytest.raises(cs.NotCausalError):
        system.simulate(5, u)
    mass = cs.from_mechanical(1, None, 0, 1, dt=0.5, Cv=1)
    assert mass.simulate(4, np.ones(4), position=0).outputs == pytest.approx(
        [0.25, 0.75, 1.25, 1.75]
    )


def test_overflow_warns_at_its_step():
    with pytest.warns(cs.OverflowWarning, match="n = 1024"):
        response = cs.DescriptorSystem2(0, 1, -2).simulate(3000, x0=1)
    assert response.x[0, 1023] == 2.0**1023


def test_unstable_mode_that_is_not_excited_stays_at_rest():
    separate = cs.DescriptorSystem2(0, np.eye(2), -np.diag([0.999, 50]))
    assert separate.simulate(200_000, x0=[1, 0]).x[0] == pytest.approx(0.999 ** np.arange(200_000))
    # The roots are 1 and 3, and in exact arithmetic x stays at 1.
    assert (cs.DescriptorSystem2(1, -4, 3).simulate(10_000, x0=1, x1=1).x == 1).all()


@pytest.mark.parametrize("dt", [1e-1, 1e-3, 1e-5])
def test_long_runs_are_as_accurate_as_the_plain_recurrence(dt):
    system = cs.from_dae(1, 0.02, 4, 1, dt=dt)
    A, B, C, D = (np.longdouble(X.item()) for X in system.coefficients())
    u = np.sin(np.arange(50_000) * dt)
    precise, plain = [np.longdouble(1), np.longdouble(1)], [1.0, 1.0]
    for value in u[1:-1]:
        precise.append(-(B * precise[-1] + C * precise[-2] + D * value) / A)
        plain.append(float(-B / A) * plain[-1] + float(-C / A) * plain[-2] + float(-D / A) * value)
    found = system.simulate(len(u), u, 1, 1).x[0]
    rounding = 1e-16 / dt**2
    assert abs(found - precise).max() <= 10 * abs(np.array(plain) - precise).max() + rounding


@pytest.mark.parametrize("chunk", [40, 900, 2**21])
@pytest.mark.parametrize("size", [3, 24])
def test_chunks_and_pieces_agree_with_python_control(monkeypatch, chunk, size):
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", chunk)
    rng = np.random.default_rng(size)
    B, C = rng.normal(size=(2, size, size)) / (4 * np.sqrt(size))
    D, u, f = rng.normal(size=(size, 2)), rng.normal(size=(2, 700)), rng.normal(size=(size, 700))
    Cp, Cv = rng.normal(size=(2, 2, size))
    F = np.block([[0 * B, np.eye(size)], [-C, -B]])
    G = np.block([[0 * D, 0 * B], [-D, np.eye(size)]])
    start = rng.normal(size=2 * size)
    model = control.ss(F, G, np.hstack([Cp, Cv]), 0, True)
    expected = control.forced_response(model, np.arange(700), np.vstack([u, f]), start)
    system = cs.DescriptorSystem2(np.eye(size), B, C, D, f, Cp=Cp, Cv=Cv)
    found = system.simulate(700, u, start[:size], start[size:])
    assert found.y == pytest.approx(expected.y, abs=1e-11)
    assert found.x == pytest.approx(expected.x[:size], abs=1e-11)
    lean = system.simulate(700, u, start[:size], start[size:], states=False)
    assert lean.states is None
    assert lean.y == pytest.approx(found.y)


def test_chunks_under_feedback(monkeypatch):
    wall = cs.models.robot_arm(moving_wall=True)
    feedback, references = wall.lqr(1, 1), 1e-6 * np.random.default_rng(0).normal(size=(5, 300))
    whole = wall.simulate(300, references, position=[0, 1, 0], feedback=feedback)
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", 100)
    parts = wall.simulate(300, references, position=[0, 1, 0], feedback=feedback)
    assert parts.x == pytest.approx(whole.x, abs=1e-7)
    x = parts.x
    law = feedback.F1 @ x[:, 1:] + feedback.F0 @ x[:, :-1] + references[:, 1:]
    assert parts.u[:, 1:] == pytest.approx(law)
    assert equation_error(wall.coefficients(), x, parts.u, shift=1) < 1e-14


def test_many_traces_equal_single_runs():
    arm, rng = cs.models.robot_arm(), np.random.default_rng(0)
    inputs, positions = rng.normal(size=(3, 4, 200)), np.outer([0, 1, 0], np.arange(4.0))
    positions[0, 2] = np.nan
    response = arm.simulate(200, inputs, position=positions)
    assert response.outputs.shape == (5, 4, 200)
    for trace in range(4):
        single = arm.simulate(200, inputs[:, trace], position=positions[:, trace])
        assert response.x[:, trace] == pytest.approx(single.x, abs=1e-9)
    assert len(response.to_pandas()) == 800
    assert response.plot().axes.shape[1] == 4
    positions[0, 3] = 1
    with pytest.raises(cs.InconsistentStartError, match="trace 3"):
        arm.simulate(200, inputs, position=positions)
    with pytest.raises(cs.DescriptorError, match="traces differ"):
        arm.simulate(200, inputs, position=positions[:, :2])


def test_responses_plot_and_tabulate():
    for system in (
        cs.models.robot_arm(),
        cs.DescriptorSystem2(4, -4, 1),
        cs.DescriptorSystem2(4, -4, 1, 1),
    ):
        response = system.simulate(10)
        assert isinstance(response, control.TimeResponseData)
        assert response.plot().axes.size >= system.noutputs
        assert set(system.state_labels) <= set(response.to_pandas())
    doubled = cs.DescriptorSystem2(0, 0, 1, f=3, Cp=2, states="level", outputs="level")
    table = doubled.simulate(2).to_pandas()
    assert (table["level"][0], table["level (state)"][0]) == (6, 3)


def test_complex_signals_and_coefficients():
    turning = cs.DescriptorSystem2(0, 1, -0.999j)
    assert turning.simulate(500, x0=1).x[0] == pytest.approx((0.999j) ** np.arange(500))
    arm, u = cs.models.robot_arm(), np.random.default_rng(0).normal(size=(2, 3, 100))
    both = arm.simulate(100, u[0] + 1j * u[1], position=[0, 1j, 0]).x
    assert both.real == pytest.approx(arm.simulate(100, u[0], position=0).x)
    assert both.imag == pytest.approx(arm.simulate(100, u[1], position=[0, 1, 0]).x)


def test_chunks_of_a_time_varying_run(monkeypatch):
    arm = cs.from_mechanical(ARM_M, ARM_G, lambda t: ARM_K * (1 + t), np.eye(3), ARM_H, dt=0.01)
    u = np.random.default_rng(0).normal(size=(3, 100))
    whole = arm.simulate(100, u).x
    monkeypatch.setattr(run, "_VARYING_STEPS_PER_CHUNK", 7)
    assert arm.simulate(100, u).x == pytest.approx(whole)


def test_progress_bar(capsys):
    cs.models.robot_arm().simulate(500, progress=True)
    assert "500/500" in capsys.readouterr().err
    cs.DescriptorSystem2(1, lambda n: 0.1, 0.1).simulate(500, progress=True)
    assert "500/500" in capsys.readouterr().err
    cs.models.robot_arm().simulate(500)
    assert not capsys.readouterr().err


def test_result_too_large_for_memory_is_refused():
    with pytest.raises(cs.TooLargeError, match=r"GiB.*states=False"):
        cs.models.mass_spring_chain(20_000).simulate(10_000_000)
    with pytest.raises(cs.TooLargeError, match="GiB"):
        cs.models.robot_arm().simulate(10**12)


def test_suffixes_of_names_are_not_drawn_as_mathematics():
    for name in ("first", "second_"):
        plant = cs.MechanicalModel(1, 1, 1, 1, name=name).sample(0.1)
        drawn = plant.lqr(Qp=1).closed_loop.simulate(5, 1).plot()
    assert drawn.figure.get_suptitle() == (
        r"Response of first\$sampled\$closed, second_\$sampled\$closed"
    )
    assert plant.name == "second_$sampled"


def test_a_force_need_not_reach_as_far_ahead_as_an_offset():
    def run(force):
        unit, offset = np.eye(2), lambda t: [t**2]
        system = cs.from_mechanical(unit, 0, unit, H=[[1, -1]], force=force, offset=offset, dt=0.1)
        return np.asarray(system.simulate(10).states)

    assert run(np.ones((2, 10))) == pytest.approx(run([1, 1]), abs=1e-12)
