"""The C of a controller: compiled strictly, and run against the simulation."""

import os
import shutil
import subprocess
from pathlib import Path

import control as ct
import numpy as np
import pytest

import ctrl_side as cs
from tests.support.compiled import Compiled, closed_through, needs_compiler, run_compiler
from tests.support.seeds import seeds
from tests.support.servo import DT, FORCE_LAG, servo_model, smooth_move


def oscillator(dt=0.05, **names):
    return cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, **names).sample(dt)


def tracking(**names):
    return oscillator(**names).lqg(Qy=100, QN=1, RN=1e-4, track=0)


def three_masses(**sensors):
    K = 4 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    sensors = sensors or {"Cp": np.eye(3)}
    B = [[1, 0], [0.3, 0.2], [0, 1]]
    return cs.MechanicalModel(np.diag([1, 2, 1.5]), 0.05 * K, K, B, **sensors).sample(0.05)


def gauged(seed, inputs=3):
    """A mechanism whose sensors all feel all inputs at once."""
    rng = np.random.default_rng(seed)
    root, B, Du = rng.normal(size=(3, inputs, inputs))
    K, unit = root @ root.T + np.eye(inputs), np.eye(inputs)
    return cs.MechanicalModel(unit, 0.1 * K, K, B + 2 * unit, Cp=unit, Du=0.01 * Du).sample(0.05)


def delayed():
    return cs.MechanicalModel(1, 0.4, 4, 1, Cp=1).sample(0.05, delay=0.17, actuator=FORCE_LAG)


def speed_loop():
    plant = cs.MechanicalModel(2, 0.5, None, 1, Cv=1).sample(0.02)
    return plant.lqg(Qy=10, QN=1, RN=1e-3, track=0)


def servo(dt):
    return servo_model().sample(dt).lqg(Qy=1e10, QN=100, RN=1e-14, track="position")


NOISE = {"QN": 1, "RN": 1e-4}
DESIGNS = {
    "regulator": lambda: oscillator().lqg(Qy=100, **NOISE),
    "tracking": tracking,
    "delayed": lambda: oscillator().lqg(Qy=100, **NOISE, track=0, estimator="delayed"),
    "two set points": lambda: three_masses().lqg(Qy=100, **NOISE, track=[2, 0]),
    "one set point of two": lambda: three_masses().lqg(Qy=100, **NOISE, track=1),
    "two inputs": lambda: three_masses().lqg(Qy=100, **NOISE),
    "speed loop": speed_loop,
    "shaped": lambda: oscillator().loop_shaping(10),
    "shaped, tracking": lambda: oscillator().loop_shaping(ct.tf([10, 10], [1, 0]), track=0),
    "shaped, two inputs": lambda: three_masses().loop_shaping(10, track=[2, 0]),
    "reject": lambda: oscillator().lqg(Qy=100, **NOISE, track=0, reject=[3.0, 7.0]),
    "dead time": lambda: delayed().lqg(Qy=100, **NOISE, track=0),
}


def relative_error(found, expected):
    expected = np.reshape(expected, np.shape(found))
    return (np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


def square_waves(count, samples):
    time = np.arange(samples)
    return np.array([np.sign(np.sin(time / (45 + 13 * k) + 1)) / (1 + k) for k in range(count)])


def binding_limits(controller, reference):
    """Limits that each input reaches often, and leaves often."""
    free = controller.plant.simulate(reference.shape[1], reference, feedback=controller)
    return np.quantile(np.atleast_2d(free.inputs), [0.15, 0.8], axis=1).tolist()


@needs_compiler
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_loop_through_double_matches_simulate(design, limited, tmp_path):
    controller = DESIGNS[design]()
    plant = controller.plant
    reference = square_waves(len(controller.tracked) or plant.ninputs, 400)
    limits = binding_limits(controller, reference) if limited else None
    run = plant.simulate(400, reference, feedback=controller, limits=limits)
    code = Compiled(controller, tmp_path, "double", limits)
    name = "set_points" if controller.tracked else "feedforward"
    y, u = closed_through(lambda n, y: code.step(y, **{name: reference[:, n]}), plant, 400)
    assert relative_error(y, run.outputs) < 1e-9
    assert relative_error(u, run.inputs) < 1e-9
    if limited:
        assert 0.02 < np.isin(u, limits).mean() < 0.98


@needs_compiler
def test_a_move_is_followed_as_the_header_says(tmp_path):
    controller, time, limits = servo(DT), np.arange(1600) * DT, (-33, 33)
    move = controller.plant.trajectory(time, smooth_move(time, start=0.02))
    softer = servo_model(55).sample(DT)
    with pytest.warns(cs.DescriptorWarning, match="exceeds the limits"):
        run = softer.simulate(time, feedback=controller, follow=move, limits=limits)
    code = Compiled(controller, tmp_path, "double", limits)
    y, u = closed_through(
        lambda n, y: code.step(y - move.y[:, n], None, move.u[:, n]), softer, 1600
    )
    assert relative_error(y, run.outputs) < 1e-9
    assert relative_error(u, run.inputs) < 1e-9
    assert u.max() == 33


@needs_compiler
@pytest.mark.parametrize("inputs", [1, 3])
@pytest.mark.parametrize("seed", seeds(0, 10))
def test_an_algebraic_loop_under_limits_is_solved(seed, inputs, tmp_path):
    controller = gauged(seed, inputs).lqg(Qy=100, **NOISE, track=range(inputs))
    reference = square_waves(inputs, 300)
    low, high = binding_limits(controller, reference)
    limits = low, [*high[:-1], None if seed % 2 else high[-1]]
    run = controller.plant.simulate(300, reference, feedback=controller, limits=limits)
    for dtype, tol in [("double", 1e-9), ("float", 1e-3)]:
        code = Compiled(controller, tmp_path, dtype, limits)
        assert ("saturate" in code.source) == (inputs > 1)
        assert 'estimator="delayed"' in code.header
        y = np.atleast_2d(run.outputs)
        u = np.transpose([code.step(y[:, n], reference[:, n]) for n in range(300)])
        assert relative_error(u, run.inputs) < tol


def test_an_algebraic_loop_with_several_solutions_is_refused(tmp_path):
    plant = cs.MechanicalModel(1, 0.4, 4, 1, Cp=1, Du=0.01).sample(0.05)
    controller = plant.lqg(Qp=1e7, QN=1, RN=1e-6)
    assert controller.to_ss(applied=True).D[0, -1] > 1
    with pytest.raises(cs.NotUniqueError, match="delayed"):
        controller.to_c(tmp_path, limits=(-1, 1))
    assert not list(tmp_path.iterdir())
    controller.to_c(tmp_path)


@needs_compiler
def test_a_controller_without_a_state(tmp_path):
    plant = cs.DescriptorSystem2(0, 0, 1, -2, dt=0.1)  # y = 2 u
    controller = plant.lqg(Qy=1, QN=1, RN=1)
    assert controller.order == 0
    code = Compiled(controller, tmp_path, "float", (-1, 2))
    assert [code.step([0], None, [r])[0] for r in (-3, 0.5, 3)] == [-1, 0.5, 2]


@needs_compiler
@pytest.mark.parametrize("options", [(), ("-O3", "-ffast-math")])
@pytest.mark.parametrize("design", [lambda: tracking(dt=1e-4), lambda: servo(1e-4)])
def test_float_keeps_its_accuracy_at_fine_sampling(design, options, tmp_path):
    controller = design()
    is_servo = controller.plant.input_labels == ["force"]
    samples, limits = (6000, (-400, 400)) if is_servo else (20000, (-2.5, 2.5))
    reference = 0.5 * np.minimum(np.arange(samples) / 3000, 1) ** 2
    run = controller.plant.simulate(samples, reference, feedback=controller, limits=limits)
    code = Compiled(controller, tmp_path, "float", limits, options)
    y, u = closed_through(lambda n, y: code.step(y, reference[n]), controller.plant, samples)
    assert relative_error(y, run.outputs) < 1e-5
    if not is_servo:  # whose gain shows the rounding of y itself in u
        assert relative_error(u, run.inputs) < 1e-5


@needs_compiler
@pytest.mark.parametrize("options", [(), ("-O3", "-ffast-math")])
def test_float_keeps_a_slow_model_beside_the_gains_of_a_fast_estimator(options, tmp_path):
    K = 1.3 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    model = cs.MechanicalModel(np.diag([1, 2, 1.5]), 0.3 * np.eye(3), K, [1, 0, 0], Cp=[3, -2, 1.7])
    controller = model.sample(1e-4).lqg(Qy=1e3, QN=1, RN=1e-14, track=0)
    run = controller.plant.simulate(30000, 0.5, feedback=controller)
    code = Compiled(controller, tmp_path, "float", options=options)
    y, _ = closed_through(lambda n, y: code.step(y, 0.5), controller.plant, 30000)
    assert relative_error(y, run.outputs) < 1e-5


@needs_compiler
def test_float_holds_a_distant_set_point_to_its_last_digit(tmp_path):
    controller = servo(1e-4)
    code = Compiled(controller, tmp_path, "float")
    code.init([0.5], [0])
    y, _ = closed_through(lambda n, y: code.step(y + 0.5, [0.5]), controller.plant, 8000, load=5)
    assert np.abs(y).max() > 1e-6
    assert np.abs(y[:, -1000:]).max() < np.spacing(np.float32(0.5))


@needs_compiler
@pytest.mark.parametrize("dtype", ["float", "double"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_start_has_no_bump(design, dtype, tmp_path):
    controller = DESIGNS[design]()
    plant = controller.plant
    y, u = np.linspace(0.5, 0.9, plant.noutputs), np.linspace(-3, 7, plant.ninputs)
    set_points = y[[plant.output_labels.index(label) for label in controller.tracked]]
    code = Compiled(controller, tmp_path, dtype, (-10, 10))
    code.init(y, u)
    # Integrators on every input hold it for good, whatever load the model does not know of.
    for _ in range(100 if len(set_points) == len(u) else 1):
        found = code.step(y, set_points)
        np.testing.assert_allclose(found, u, rtol=1e-4 if dtype == "float" else 1e-10)


@needs_compiler
def test_a_regulator_takes_over_gradually(tmp_path):
    controller = oscillator(0.01).lqg(Qy=100, **NOISE)
    code = Compiled(controller, tmp_path)
    code.init([0.5], [2.0])  # which holds the spring there
    y, u = closed_through(lambda n, y: code.step(y + 0.5) - 2, controller.plant, 1000)
    assert np.abs(np.diff(u, prepend=0)).max() < 0.2  # the law's own command is 6 away
    np.testing.assert_allclose([y[0, -1] + 0.5, u[0, -1] + 2], 0, atol=1e-6)


@needs_compiler
@pytest.mark.parametrize("track", [None, 0])
def test_values_are_absolute_at_an_operating_point(track, tmp_path):
    arm = cs.NonlinearMechanism(
        [[1.0]],
        lambda q, v, u: [u[0] - 0.3 * v[0] - 9 * np.sin(q[0])],
        states=["angle"],
        inputs=["torque"],
        output=lambda q, v: q,
    )
    controller = arm.linearize([1.0], fixed=[0]).sample(0.02).lqg(Qy=100, **NOISE, track=track)
    point, limits = controller.operating_point, (6.5, 8.5)
    assert point.inputs[0] == pytest.approx(9 * np.sin(1))
    reference = 1.1 if controller.tracked else 0.4
    run = arm.simulate(
        np.arange(100) * 0.02, reference, position=[0.8], feedback=controller, limits=limits
    )
    code = Compiled(controller, tmp_path, "double", limits)
    name = "set_points" if controller.tracked else "feedforward"
    u = np.transpose([code.step(y, **{name: reference}) for y in run.y.T])
    assert relative_error(u, run.u) < 1e-9
    assert u.max() == 8.5
    code.init()
    assert code.step(point.outputs) == pytest.approx(point.inputs, rel=1e-12)
    code.init([1.2], [8.0])
    assert code.step([1.2], [1.2]) == pytest.approx([8.0], rel=1e-12)
    assert "operating point 7.5732" in code.header
    with pytest.warns(cs.DescriptorWarning, match=r"torque in \[-1, 1\], but .* needs 7.573"):
        controller.to_c(tmp_path, limits=(-1, 1))


def test_a_measurement_that_grows_in_a_steady_motion_is_pointed_out(tmp_path):
    def design(output):
        rotor = cs.NonlinearMechanism(
            [[2.0]],
            lambda q, v, u: [u[0] - 0.1 * v[0] ** 2],
            output=output,
            states=["angle"],
            inputs=["torque"],
            outputs=["sensor"],
        )
        return rotor.linearize([0.0], [3.0]).sample(0.02).lqg(Qy=10, **NOISE, track=0)

    with pytest.warns(cs.DescriptorWarning, match="sensor keeps growing"):
        header, _ = design(lambda q, v: q).to_c(tmp_path)
    assert "steady motion" in header.read_text()
    header, _ = design(lambda q, v: v).to_c(tmp_path)
    assert "steady motion" not in header.read_text()


@needs_compiler
@pytest.mark.parametrize("options", [(), ("-O3", "-ffast-math")])
@pytest.mark.parametrize("dtype", ["float", "double"])
def test_a_sample_that_is_not_finite_is_skipped(dtype, options, tmp_path):
    code, undisturbed = (Compiled(tracking(), tmp_path, dtype, (-5, 5), options) for _ in "ab")
    last = code.step([0.01], [0.2])
    assert last == undisturbed.step([0.01], [0.2])
    huge = np.finfo(np.float32 if dtype == "float" else float).max
    faults = [(np.nan, 0.3), (np.inf, 0.3), (0, np.nan), (0, 0.3, -np.inf), (huge, 0.3)]
    for count, arguments in enumerate(faults, 1):
        assert code.step(*arguments) == last
        assert code.skipped == count
    assert code.step([0.02], [0.2]) == undisturbed.step([0.02], [0.2])
    assert code.skipped == 0
    code.init([np.nan], [1.0])
    assert code.skipped == 1
    assert code.step([0.0]) == 0


@needs_compiler
def test_float_limits_are_never_outside_the_given_ones(tmp_path):
    code = Compiled(DESIGNS["two inputs"](), tmp_path, "float", ([-0.1, -1e300], [0.1, None]))
    high, low = (code.step(np.zeros(3), None, [size, size]) for size in (1e6, -1e6))
    assert 0.1 - 1e-8 < high[0] <= 0.1
    assert -0.1 <= low[0] < -0.1 + 1e-8
    assert high[1] == 1e6


@needs_compiler
@pytest.mark.parametrize("dtype", ["float", "double"])
def test_the_code_needs_no_library_and_suits_strict_builds(dtype, tmp_path):
    controller = gauged(0).lqg(Qy=100, **NOISE, track=[0, 1])
    _, source = controller.to_c(tmp_path, "first", dtype=dtype, limits=(-1, 1))
    more = ["-Wconversion", "-Wdouble-promotion", "-Wshadow", "-Wvla", "-Wmissing-prototypes"]
    bare = ["-O2", "-ffreestanding", "-fno-stack-protector"]
    run_compiler(*more, *bare, "-c", source, "-o", tmp_path / "first.o")
    if shutil.which("nm"):
        assert not subprocess.check_output(["nm", "-u", tmp_path / "first.o"]).strip()

    tracking().to_c(tmp_path, "second", dtype=dtype)
    (tmp_path / "use.c").write_text(
        '#include "first.h"\n#include "second.h"\n#include "first.h"\n'
        f"void (*init)(second_state *, const {dtype} *, const {dtype} *) = second_init;\n"
        f"void (*step)(first_state *, const {dtype} *, const {dtype} *, const {dtype} *,\n"
        f"             {dtype} *) = first_step;\n"
        "int main(void) { return FIRST_SET_POINTS + SECOND_INPUTS - 3; }\n"
    )
    run_compiler(*tmp_path.glob("*.c"), "-o", tmp_path / "use")
    subprocess.run([tmp_path / "use"], check=True)


def fragile(stiffness):
    """Two unstable modes that are nearly alike take huge gains, which cancel each other."""
    plant = cs.MechanicalModel(np.eye(2), None, -np.diag([1, stiffness]), [1, 1], Cp=[1, 1])
    with pytest.warns(cs.MarginWarning):
        return plant.sample(0.01).lqg(Qy=1, **NOISE)


def test_rounding_that_changes_the_loop_is_reported(tmp_path):
    with pytest.warns(cs.AccuracyWarning, match="to float changes the closed loop's response"):
        fragile(1.5).to_c(tmp_path)
    fragile(1.5).to_c(tmp_path, dtype="double")


@needs_compiler
def test_a_loop_that_rounding_makes_unstable_is_reported_and_does_grow(tmp_path):
    controller = fragile(1.03)
    with pytest.warns(cs.AccuracyWarning, match="to float makes the closed loop unstable"):
        single = Compiled(controller, tmp_path, "float")
    double = Compiled(controller, tmp_path, "double")
    spoiled, _ = closed_through(lambda n, y: single.step(y), controller.plant, 3000, load=1e-6)
    sound, _ = closed_through(lambda n, y: double.step(y), controller.plant, 3000, load=1e-6)
    assert np.abs(spoiled).max() > 100 * np.abs(sound).max()


def test_a_coefficient_beyond_the_range_of_float_is_refused(tmp_path):
    plant = cs.MechanicalModel(1, 0.4, 4, 1e-25, Cp=1e-25).sample(0.05)
    controller = plant.lqg(Qy=1e52, R=1e-50, QN=1e50, RN=1e-54)
    with pytest.raises(cs.DescriptorError, match="dtype='float' cannot hold"):
        controller.to_c(tmp_path)
    controller.to_c(tmp_path, dtype="double")


def test_the_header_documents_each_signal(tmp_path):
    controller = tracking(inputs="force [N]", outputs="speed [m/s]", name="cart")
    header, source = controller.to_c(str(tmp_path / "new" / "folder"), limits=(-3, None))
    assert (header.name, source.name) == ("controller.h", "controller.c")
    text = " ".join(header.read_text().split())
    assert 'y[0] measurement of "speed [m/s]"' in text
    assert 'set_points[0] set point for "speed [m/s]"' in text
    assert 'u[0] input "force [N]", limited to [-3, inf]' in text
    assert "#define CONTROLLER_DT 5.0e-02f" in text
    assert "move.inputs[n]" in text


AWKWARD_LABELS = [
    "*/ int label; /*",
    "/* open",
    "/",
    "ends in \\",
    "*\\\n/ int label;",
    "*??/\n/ int label;",
    "two\n#error lines\r#error",
    "θ in °, \u202e, \U0001f600 and \0",
    "{name} %s",
    "long" * 2000,
]


@needs_compiler
@pytest.mark.parametrize("label", AWKWARD_LABELS, ids=range(len(AWKWARD_LABELS)))
def test_labels_never_become_code(label, tmp_path):
    def code_of(folder, **names):
        header, source = tracking(**names).to_c(folder)
        assert header.read_bytes().isascii()
        assert max(map(len, header.read_text().splitlines())) < 4095
        run_compiler("-E", "-P", source, "-o", folder / "code.i")
        return (folder / "code.i").read_text().split()

    awkward = code_of(tmp_path / "a", inputs=[label], outputs=["y" + label], name=label)
    assert awkward == code_of(tmp_path / "b")


@pytest.mark.parametrize(
    "name",
    [
        *["", "2nd", "my axis", "a-b", "../up", "axis\n", "größe", "x٣", None, 3, "a" * 59],
        *["int", "restrict", "bool", "_Bool", "_axis", "a__b", "axis_", "main"],
        *["stdint", "Math", "con", "COM1"],
    ],
)
def test_bad_names_are_refused(name, tmp_path):
    with pytest.raises(cs.DescriptorError, match=r"^name "):
        tracking().to_c(tmp_path / "new", name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "argument",
    [{"dtype": "half"}, {"dtype": float}, {"limits": (1, -1)}, {"limits": 3}, {"folder": None}],
)
def test_other_bad_arguments_are_named(argument, tmp_path):
    with pytest.raises(cs.DescriptorError, match=f"^{next(iter(argument))} "):
        tracking().to_c(**{"folder": tmp_path} | argument)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("old", [[], ["controller.h"], ["controller.c", "controller.h"]])
@pytest.mark.parametrize("failing_call", [1, 2])
@pytest.mark.parametrize(("owner", "function"), [(Path, "write_text"), (os, "replace")])
def test_a_failure_leaves_the_folder_as_it_was(
    owner, function, failing_call, old, tmp_path, monkeypatch
):
    for name in old:
        (tmp_path / name).write_text(name)
    original, calls = getattr(owner, function), []

    def failing(path, *arguments, **options):
        calls.append(path)
        if len(calls) != failing_call:
            return original(path, *arguments, **options)
        if function == "write_text":
            original(path, "half")
        raise OSError("The disk is full.")

    monkeypatch.setattr(owner, function, failing)
    with pytest.raises(OSError, match="full"):
        tracking().to_c(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {n: n for n in old}
    paths = tracking().to_c(tmp_path)
    assert set(tmp_path.iterdir()) == set(paths)
    assert all("controller_step" in path.read_text() for path in paths)


def test_a_folder_in_the_place_of_the_source_leaves_the_old_header(tmp_path):
    (tmp_path / "controller.c").mkdir()
    (tmp_path / "controller.h").write_text("old")
    with pytest.raises(OSError, match=r"controller\.c"):
        tracking().to_c(tmp_path)
    assert (tmp_path / "controller.h").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2
