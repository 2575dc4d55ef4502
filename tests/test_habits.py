"""What a python-control user expects to work, and the limits."""

import pickle
import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd
import pytest

import ctrl_side as cs
from ctrl_side.linalg import limits

PAIR = np.diag([1, 2]), np.diag([0.3, 0]), np.diag([4, 0]), np.eye(2), [1, -1]
LAG, Z = ct.tf(1, [1, -0.5], 0.1), 0.4 + 1.1j


def spring(**options):
    return cs.from_dae(1, 0.2, 4, 1, Cp=1, dt=0.1, **options)


def test_every_trace_of_a_single_channel_is_returned():
    run = spring().simulate(5, position=[[1, 2, 3]])
    assert np.allclose(run.outputs, spring().simulate(5, position=1).outputs * [[[1], [2], [3]]])


@pytest.mark.parametrize("method", ["central", "zoh", "trapezoidal"])
@pytest.mark.parametrize("force", [2, lambda t: 2 + t])
def test_linearization_and_operating_point_under_a_force(force, method):
    system = spring(force=force, method=method).to_nlsys()
    assert ct.linearize(system, 0, 0)(Z) == pytest.approx(spring(method=method)(Z), rel=1e-6)
    if force == 2:
        assert ct.find_operating_point(system, 0, 1).outputs == pytest.approx([0.75])


@pytest.mark.parametrize("method", ["central", "newmark", "trapezoidal"])
@pytest.mark.parametrize("n0", [0, 7])
@pytest.mark.parametrize("K", [4, lambda t: 4])
@pytest.mark.parametrize("force", [2, lambda t: 2, np.full((1, 20), 2)])
def test_operating_point_however_the_data_is_given(force, K, n0, method):
    given = {"force": force, "method": method, "n0": n0, "horizon": 9}
    system = cs.from_dae(1, 0.2, K, 1, Cp=1, dt=0.1, **given).to_nlsys()
    wrapped = ct.interconnect([system], inplist="u[0]", outlist="y[0]")
    for X in (system, wrapped):
        assert ct.find_operating_point(X, 0, 1).outputs == pytest.approx([0.75])
        assert ct.linearize(X, 0, 0)(Z) == pytest.approx(spring(method=method)(Z), rel=1e-6)


def test_step_of_one_input_from_a_start_that_feels_it():
    tank = cs.from_first_order([[1, 0], [0, 0]], [[0.5, 1], [0, -1]], [[0, 1], [1, 2]], dt=1)
    for step in (tank.step_response(range(3), [1, 2], 1), tank.step_response(2, [1, 2], input=1)):
        assert np.allclose(step.y[:, 0, :3], [[1, 3.5, 4.75], [2, 2, 2]])


def test_forced_response_from_a_start_that_feels_the_input():
    tank = cs.from_first_order([[1, 0], [0, 0]], [[0.5, 1], [0, -1]], [[0], [1]])
    u = np.array([2.0, 1, 0, 3])
    assert np.allclose(
        tank.forced_response(np.arange(4), u, [1, 2]).y, tank.simulate(4, u, [1, 2]).y
    )


def test_a_step_is_one_sample_ahead_of_a_unit_input_and_says_so():
    step = spring().step_response(np.arange(9) * 0.1).outputs
    assert np.allclose(step[:-1], spring().simulate(9, 1).outputs[1:])
    assert "one sample later" in spring().step_response.__doc__


def test_nyquist_response_is_loud():
    for system in (spring(), spring().continuous):
        with pytest.warns(cs.AccuracyWarning, match="to_ss"):
            ct.nyquist_response(system)


def test_labels_survive():
    plant = spring(states="angle", inputs="v", outputs="v")
    assert "second.angle" in (plant * LAG).state_labels
    (plant**1).set_inputs(["other"])
    assert plant.input_labels == ["v"]
    t = np.arange(3) * 0.1
    for system in (plant, plant.continuous):
        for run in (plant.simulate(3, 1), system.step_response(t), system.forced_response(t, 1)):
            frame = run.to_pandas()
            assert np.array_equal(frame[["v (input)", "v"]].T, [[1, 1, 1], run.outputs])
    both = plant.append(spring(inputs="w", outputs="z"))
    assert (both.input_labels, both.output_labels) == (["v", "w"], ["v", "z"])


@pytest.mark.parametrize("method", ["zoh", "trapezoidal", "central", None])
def test_indexing(method):
    whole = cs.MechanicalModel(*PAIR, inputs=["a", "b"])
    whole = whole.sample(0.1, method) if method else whole
    for system in (whole, whole * 1) if method else [whole]:
        assert system[2, 1](Z) == pytest.approx(whole(Z)[2, 1])
        assert np.allclose(system[[2, 0], :](Z), whole(Z)[[2, 0]])
    assert whole["lambda[0]", "b"].input_labels == ["b"]
    assert whole["q", 0].noutputs == 2
    assert ct.frequency_response(whole, [1, 2, 3]).complex.shape == (3, 2, 3)
    with pytest.raises(cs.DescriptorError, match="names 3"):
        whole[3, 0]


def test_indexing_a_time_varying_system():
    system = cs.DescriptorSystem2(np.eye(2), 0, lambda n: np.eye(2) / (2 + n), [[1, 2], [3, 4]])
    assert np.allclose(system[1, 1].simulate(6, 1).y, system.simulate(6, [0, 1]).y[1])


def test_append_division_and_single_channels_with_many():
    one, many = spring(), cs.from_mechanical(*PAIR, dt=0.1)
    assert np.allclose(ct.append(one, LAG, 3)(Z), np.diag([one(Z), LAG(Z), 3]))
    assert np.allclose(one.continuous.append(one.continuous)(Z), one.continuous(Z) * np.eye(2))
    assert (LAG / one)(Z) == pytest.approx(LAG(Z) / one(Z))
    assert (LAG / LAG)(Z) == pytest.approx(1)
    for single, several in ((one, many), (LAG, many), (one, many.to_ss())):
        for product in (single * several, several * single):
            assert np.allclose(product(Z), single(Z) * many(Z))
    assert np.allclose((many / one)(Z), many(Z) / one(Z))
    assert (one**20)(Z) == pytest.approx(one(Z) ** 20, rel=1e-9, abs=0)


def test_inputs_as_a_function_and_as_a_data_frame():
    plant, t = cs.from_mechanical(*PAIR, dt=0.1, inputs=["a", "b"]), np.arange(9) * 0.1
    expected = plant.simulate(t, [np.sin(t), t]).y
    assert np.allclose(plant.simulate(t, lambda t: [np.sin(t), t]).y, expected)
    assert np.allclose(
        plant.simulate(t, pd.DataFrame({"b": t, "t": t, "a": np.sin(t)})).y, expected
    )
    assert np.allclose(cs.models.non_causal().simulate(3, lambda n: n).x[1], [-3, -4, -5])
    with pytest.raises(cs.DescriptorError, match="no column a"):
        plant.simulate(t, pd.DataFrame({"b": t}))


LABELLED = {"b": 1.0, "other": 5.0, "a": 0.0}


@pytest.mark.parametrize(
    "inputs",
    [
        LABELLED,
        LABELLED | {"b": np.ones(3)},
        pd.Series(LABELLED),
        pd.DataFrame([LABELLED] * 3),
        pd.DataFrame([LABELLED] * 3).T,
        pd.DataFrame([LABELLED | {"b": 7, "b (input)": 1}] * 3),
        lambda t: pd.Series(LABELLED),
        lambda t: [0, 1],
        {"b": np.ones_like, "a": 0},
    ],
)
def test_labelled_inputs_are_never_read_by_position(inputs):
    lag, t = cs.from_first_order(1, 0.5, [[1, 10]], 1, dt=1, inputs=["a", "b"]), np.arange(3)
    for run in (
        lag.simulate(t, inputs),
        lag.solve(t, inputs, known={0: 0}),
        lag.forced_response(t, inputs),
        lag.forced_response(T=t, U=inputs, transpose=True),
    ):
        assert np.allclose(run.y, [[0, 10, 15]])
    mass = cs.MechanicalModel(1, None, None, [[1, 10]], Cp=1, inputs=["a", "b"])
    assert np.allclose(mass.forced_response(t, inputs).y, [[0, 5, 20]])


def test_labelled_starts_are_read_by_label_and_others_by_position():
    pair = cs.from_first_order(np.eye(2), np.eye(2), states=["p", "q"])
    for start in ({"q": 2, "p": 1}, pd.Series({"q": 2, "p": 1}), pd.Series({"z": 1, "y": 2})):
        for run in (
            pair.simulate(3, x0=start),
            pair.solve(3, known={-1: start}),
            pair.initial_response(range(3), start),
        ):
            assert np.allclose(run.y.T, [1, 2])
    masses = cs.from_dae(np.eye(2), 0, 0, dt=0.1, states=["p", "q"])
    assert np.allclose(masses.simulate(3, position=pd.Series({"q": 2, "p": 1})).x.T, [1, 2])
    with pytest.raises(cs.DescriptorError, match="x0 has no entry p"):
        pair.simulate(3, x0={"q": 2})


@pytest.mark.parametrize("plot", ["bode_plot", "nichols_plot", "nyquist_plot"])
def test_format_strings(plot):
    for system in (spring(), spring().continuous):
        line = np.ravel(getattr(system, plot)("r--").lines)[0][0]
        assert (line.get_color(), line.get_linestyle()) == ("r", "--")


def test_float32_dt_and_prefixes():
    assert (cs.from_dae(1, 0, 1, 1, dt=np.float32(0.1)) * LAG).dt == 0.1
    times = np.arange(100, dtype=np.float32) * np.float32(0.1)
    assert np.array_equal(spring().simulate(times, 1).y, spring().simulate(100, 1).y)
    prefixes = {"input_prefix": "f", "output_prefix": "z", "state_prefix": "s"}
    for system in (
        cs.DescriptorSystem2(1, 0, 1, 1, **prefixes),
        cs.from_first_order(1, 1, 1, **prefixes),
        cs.from_polynomial([1, 1], [1], **prefixes),
        spring(**prefixes),
        cs.from_ss(LAG, **prefixes),
        spring().feedback(1, **prefixes),
        spring().to_ss(**prefixes),
    ):
        labels = system.input_labels + system.output_labels + system.state_labels[:1]
        assert labels == ["f[0]", "z[0]", "s[0]"]


@pytest.mark.parametrize("force", [None, 2])
def test_nlsys_pickles(force):
    system, t = spring(force=force).to_nlsys(), np.arange(5) * 0.1
    runs = [
        ct.input_output_response(X, t, 1).y for X in (system, pickle.loads(pickle.dumps(system)))
    ]
    assert np.array_equal(*runs)


@pytest.mark.parametrize("method", ["simulate", "step_response", "forced_response"])
def test_plot_of_fifteen_unknowns_has_room_for_each(method):
    chain = cs.models.mass_spring_chain(14)
    figure = getattr(chain, method)(np.arange(20) * chain.dt).plot("k").figure
    figure.canvas.draw()
    assert len(figure.axes) >= 15
    assert min(ax.get_window_extent().height for ax in figure.axes) > 0.6 * figure.dpi


def test_start_error_gives_the_value_that_fits():
    plant = cs.from_mechanical(*PAIR, dt=0.1)
    with pytest.raises(cs.InconsistentStartError, match=r"q\[1] = 0.1 \(it is off by 0.2\)"):
        plant.simulate(5, position=[0.1, 0.3])
    with pytest.raises(cs.InconsistentStartError, match=r"q\[1] in x1 = 1 \(it is off by 4\)"):
        plant.simulate(5, x0=0, x1=[1, 5, np.nan])


def test_quiet_import_from_a_checkout():
    script = """
import importlib.metadata as metadata, sys, control
def missing(name, original=metadata.version):
    return original("no such package" if name == "ctrl_side" else name)
metadata.version = missing
import ctrl_side
assert ctrl_side.__version__ == "0+unknown" and "tqdm.autonotebook" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_memory_guard_sees_a_container(tmp_path, monkeypatch):
    for name, text in {"max": "900", "current": "500", "stat": "anon 1\ninactive_file 50"}.items():
        (tmp_path / f"memory.{name}").write_text(text)
    files = [(tmp_path, "memory.max", "memory.current", "inactive_file")]
    monkeypatch.setattr(limits, "_CONTAINER_FILES", files)
    assert limits.available_memory() == 450


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.parametrize("case", ["huge_coefficient", "billion_steps", "high_power", "long_design"])
def test_refused_by_name_within_a_small_address_space(case):
    command = [sys.executable, "-m", "tests.benchmarks.limits", case]
    assert b"TooLargeError" in subprocess.check_output(command, cwd=Path(__file__).parents[1])


def test_algebra_on_a_continuous_model_and_sums_with_a_single_channel():
    model, lag = spring().continuous, ct.tf(1, [1, 2])
    assert (2 * model - model * lag + lag * model)(Z) == pytest.approx(2 * model(Z))
    assert ct.feedback(model, 3)(Z) == pytest.approx(1 / (1 / model(Z) + 3))
    many = cs.from_mechanical(*PAIR, dt=0.1)
    for total in (many + spring(), spring() + many, many + spring().to_ss()):
        assert np.allclose(total(Z), many(Z) + spring()(Z))


def test_quotients_powers_and_polynomials_of_a_continuous_model():
    model, lag = spring().continuous, ct.tf(1, [1, 2])
    value = 1 / (Z**2 + 0.2 * Z + 4)
    fraction = model.to_tf()
    assert np.allclose([*fraction.num_list[0][0], *fraction.den_list[0][0]], [1, 1, 0.2, 4])
    for top, above in ((lag, lag(Z)), (ct.ss(lag), lag(Z)), (2, 2), (model, value)):
        assert (top / model)(Z) == pytest.approx(above / value)
        assert (model / top)(Z) == pytest.approx(value / above)
    light, heavy = (cs.MechanicalModel(mass, None, None, 1) for mass in (1, 1.1))
    assert (light / heavy).dcgain() == pytest.approx(1.1)
    for power in (-2, 0, 1, 5):
        assert (model**power)(Z) == pytest.approx(value**power)
    assert np.allclose(ct.append(model, lag)(Z), np.diag([value, lag(Z)]))
    square = cs.MechanicalModel(*PAIR[:4], Cp=np.eye(2), Du=[[1, 2], [0, 1]])
    assert np.allclose((square**-1)(Z), np.linalg.inv(square(Z)))
    assert np.allclose((square / model)(Z), square(Z) / value)
    with pytest.raises(cs.DescriptorError, match="no inverse"):
        model / 0
    with pytest.raises(cs.TooLargeError):
        model**10**6


def test_polynomials_of_a_free_body_and_of_a_force_that_needs_derivatives():
    wall = cs.MechanicalModel(2, 3, 5, 0, 1, Bh=1, Cl=1).to_tf()
    assert wall(Z) == pytest.approx(-(2 * Z**2 + 3 * Z + 5))
    free = cs.MechanicalModel(2, None, None, 1, Cp=1).to_tf()
    assert (list(free.num_list[0][0]), list(free.den_list[0][0])) == (
        [pytest.approx(0.5)],
        [1, 0, 0],
    )
