"""Models from MuJoCo, against formulas in minimal coordinates and against MuJoCo's own runs."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import ctrl_side as cs
from tests.support.seeds import seeds

mujoco = pytest.importorskip("mujoco")

G = 9.81
ACCURATE = '<option integrator="RK4" timestep="0.001"/>'


def machine_of(bodies, rest=""):
    text = f"<mujoco><worldbody>{bodies}</worldbody>{rest}</mujoco>"
    return cs.from_mujoco(mujoco.MjModel.from_xml_string(text))


def words(values):
    return " ".join(repr(float(value)) for value in values)


def pendulum(joint="", rest="", inside="", beside=""):
    """A mass of 2 at the distance 0.5, with the inertia 0.6 about the hinge."""
    bodies = f"""<body name="arm"><joint name="swing" axis="0 1 0" {joint}/>{inside}
        <inertial pos="0 0 -0.5" mass="2" diaginertia=".1 .1 .1"/><site name="tip" pos="0 0 -1"/>
        </body>{beside}"""
    return machine_of(bodies, rest)


# A four-bar in the plane (x, z): the pivots A and D are fixed, and each link has a point mass.
CORNERS = np.array([[0, 0], [0.1, -0.3], [0.55, -0.45], [0.5, 0]])
MASSES, INERTIA = np.array([1.0, 2.0, 0.7]), 1e-3


def four_bar(turn, shift=(0, 0, 0), sideways=0, rest=""):
    """Gravity is the same in the linkage's plane, and has the part `sideways` across it."""
    links = np.insert(np.diff(CORNERS, axis=0), 1, 0, axis=1)
    bodies = ""
    for k, start in enumerate([np.zeros(3), *links[:2]]):
        bodies += f"""<body name="link{k}" pos="{words(start)}"><joint name="j{k}" axis="0 -1 0"/>
            <inertial pos="{words(links[k] / 2)}" mass="{MASSES[k]}"
                diaginertia="{words([INERTIA] * 3)}"/>"""
    quaternion = np.roll(turn.as_quat(), 1)
    return machine_of(
        f'<body pos="{words(shift)}" quat="{words(quaternion)}">{bodies}{"</body>" * 4}',
        f"""<option gravity="{words(turn.apply([0, sideways, -G]))}"/>{rest}
        <equality><connect body1="link2" anchor="{words(links[2])}"/></equality>
        <actuator><motor name="motor" joint="j0"/></actuator>""",
    )


def four_bar_by_hand(crank):
    """Return the holding torque and s², from the energies in the crank's angle alone."""
    A, B0, C0, D = CORNERS @ [1, 1j]

    def links(angle):
        B = B0 * np.exp(1j * angle)
        b, c, gap = abs(C0 - B0), abs(D - C0), abs(D - B)
        C = B + b * (D - B) / gap * np.exp(-1j * np.arccos((b**2 + gap**2 - c**2) / (2 * b * gap)))
        corners = np.array([A, B, C, D])
        centres = (corners[1:] + corners[:-1]) / 2
        return np.concatenate([centres.real, centres.imag, np.angle(np.diff(corners))])

    offsets = np.linspace(-0.05, 0.05, 11)
    series = np.polynomial.polynomial.polyfit(offsets, [links(crank + h) for h in offsets], 8)
    inertia = np.concatenate([MASSES, MASSES, [INERTIA] * 3]) @ series[1] ** 2
    return G * MASSES @ series[1, 3:6], -2 * G * MASSES @ series[2, 3:6] / inertia


def mounting(seed):
    """Any rotation, or one about the vertical, or one that is nearly along the axes."""
    rng = np.random.default_rng(seed)
    square = Rotation.from_euler("xyz", 90 * rng.integers(4, size=3), degrees=True)
    nudge = Rotation.from_rotvec(rng.normal(size=3) * 10.0 ** rng.uniform(-17, -1))
    upright = Rotation.from_euler("z", rng.uniform(0, 7))
    turn = [Rotation.random(rng=rng), upright, square, nudge * square, nudge * upright][seed % 5]
    return turn, rng.normal(size=3) * rng.choice([0, 1, 30]), rng.choice([0, 7])


@pytest.mark.parametrize("seed", seeds(0, 100))
def test_four_bar_has_the_same_poles_in_every_mounting(seed):
    machine = four_bar(*mounting(seed))
    held = machine.linearize([0.3, 0, 0], fixed="j0")
    torque, square = four_bar_by_hand(0.3)
    assert held.operating_point.inputs == pytest.approx([torque], rel=1e-8)
    assert_allclose(held.poles() ** 2, [square] * 2, rtol=1e-7)
    resting = brentq(lambda angle: four_bar_by_hand(angle)[0], -0.6, 0.3)
    hanging = machine.linearize(0, inputs=0)
    assert_allclose(hanging.poles() ** 2, [four_bar_by_hand(resting)[1]] * 2, rtol=1e-7)


def test_loop_on_a_turntable_keeps_its_rank_as_its_plane_turns():
    links = """<body name="a"><joint name="table" axis="0 0 1" stiffness="9"/><geom size=".3"/>
        <body><joint axis="0 1 0"/><geom size=".05" pos="0 0 -1" mass="1"/>
        <body pos="0 0 -1"><joint axis="0 1 0"/><geom size=".05" pos=".5 0 0" mass="1"/>
        <body name="b" pos="1 0 0"><joint axis="0 1 0"/><geom size=".05" mass="1"/>
        </body></body></body></body>"""
    rest = """<option><flag contact="disable"/></option>
        <equality><connect body1="b" body2="a" anchor="0 0 1"/></equality>
        <actuator><motor joint="table"/></actuator>"""
    machine = machine_of(links, rest)
    for angle in (0, 1e-9, 1e-2, 0.7, np.pi / 2):
        squares = np.sort((machine.linearize([angle, 0, 0, 0], fixed=0).poles() ** 2).real)
        assert len(squares) == 4
        assert_allclose(squares[:2], -3 * G / 3.002, rtol=1e-8)


def test_spin_about_the_middle_axis_is_unstable():
    body = """<body><joint name="j" type="ball"/>
        <inertial pos="0 0 0" mass="1" diaginertia="2 3 4"/></body>"""
    gyro = '<sensor><ballangvel joint="j"/></sensor>'
    poles = machine_of(body, gyro).linearize([1, 0, 0, 0], velocity=[0, 5, 0]).poles()
    assert poles.real.max() == pytest.approx(5 / np.sqrt(8))


def test_controller_moves_the_four_bar_in_mujoco():
    sensor = '<sensor><jointpos name="crank" joint="j0"/></sensor>'
    machine = four_bar(*mounting(0), rest=sensor)
    plant = machine.linearize([0.3, 0, 0], fixed="j0").sample(0.01)
    controller = plant.lqg(Qy=1e3, QN=1, RN=1e-7, track="crank", Qi=1e4)
    run = machine.simulate(400, 0.5, position=plant.operating_point.position, feedback=controller)
    assert run.outputs[-1] == pytest.approx(0.5, abs=1e-4)
    assert run.inputs[-1] == pytest.approx(four_bar_by_hand(0.5)[0], rel=0.01)
    assert 0 < run.residual < 1e-2  # the equalities are soft


def test_springs_dampers_armature_tendons_fluid_and_servos():
    rest = """<option viscosity="0.5"/>
        <tendon><fixed stiffness="3" damping=".1"><joint joint="swing" coef="2"/></fixed></tendon>
        <actuator>
            <position name="p" joint="swing" kp="7" kv=".3"/><velocity joint="swing" kv=".6"/>
        </actuator>
        <sensor><jointpos joint="swing"/><actuatorfrc name="servo.force" actuator="p"/></sensor>"""
    machine = pendulum('stiffness="5" damping=".2" armature=".4"', rest)
    assert machine.input_labels == ["p", "actuator1"]
    assert machine.output_labels == ["sensor0", "servo_force"]
    model = machine.linearize(0, inputs=0)
    side = np.sqrt(0.1 * 6 / 2)  # of the cube with this inertia, which MuJoCo's drag goes by
    drag = 0.5 * (np.pi * side**3 + 3 * np.pi * side * 0.5**2)
    s = 2j
    angle = np.array([7, 0.6]) / (s**2 + (0.2 + 0.4 + 0.3 + 0.6 + drag) * s + G + 5 + 12 + 7)
    assert_allclose(model(s), [angle, [7, 0] - (7 + 0.3 * s) * angle], rtol=1e-8)


def test_gravity_compensation():
    bob = '<body gravcomp=".75"><joint axis="0 1 0"/><geom size=".1" pos="0 0 -1"/></body>'
    assert_allclose(machine_of(bob).linearize(0).poles() ** 2, [-G / 4 / 1.004] * 2)


@pytest.mark.parametrize("joint", ['<joint name="a" type="ball"/>', '<freejoint name="a"/>'])
def test_ball_joint_and_tied_free_body_swing_alike(joint):
    machine = machine_of(
        f'<body name="b" euler="0 0 40">{joint}'
        '<inertial pos="0 0 -1" mass="2" diaginertia=".3 .2 .2"/></body>',
        '<equality><connect body1="b" anchor="0 0 0"/></equality>' * ("free" in joint),
    )
    assert machine.state_labels[-3:] == ["a_rx", "a_ry", "a_rz"]
    tilted = Rotation.from_euler("xyz", [0.1, -0.2, 0.7]).as_quat()
    guess = np.append(np.zeros(3 * ("free" in joint)), np.roll(tilted, 1))
    squares = np.sort((machine.linearize(guess).poles() ** 2).real)
    assert_allclose(squares, np.repeat([-2 * G / 2.2, -2 * G / 2.3, 0], 2), atol=1e-7)


def test_weld_joint_and_tendon_equalities():
    def slider(name, mass):
        return f"""<body><joint name="{name}" type="slide" axis="1 0 0" stiffness="10"/>
            <inertial pos="0 0 0" mass="{mass}" diaginertia="1 1 1"/></body>"""

    load = '<body name="load" pos="0 0 -1"><freejoint/><geom size=".1" mass="3"/></body>'
    rest = """<tendon><fixed name="t"><joint joint="a" coef="3"/><joint joint="b" coef="-1"/>
        </fixed></tendon><equality><weld body1="arm" body2="load"/><tendon tendon1="t"/>
        <joint joint1="a" joint2="swing" polycoef="0 2 0 0 0"/>
        <joint joint1="b" active="false"/></equality>"""
    machine = pendulum(rest=rest, beside=load + slider("a", 1) + slider("b", 0.5))
    model = machine.linearize([0, 0, 0, -1, 1, 0, 0, 0, 0, 0])
    inertia, stiffness = 0.6 + 3 * 1.004 + 4 + 36 * 0.5, 4 * G + 10 * (4 + 36)
    assert_allclose(model.poles() ** 2, [-stiffness / inertia] * 2, rtol=1e-8)


IMU = f"""{ACCURATE}<actuator><motor name="torque" joint="swing" ctrlrange="-9 9"/></actuator>
    <sensor><jointpos name="angle" joint="swing"/><accelerometer name="imu" site="tip"/></sensor>"""


@pytest.mark.parametrize("law", ["open", "lqr", "lqg"])
def test_mujoco_run_approaches_the_linear_one_at_second_order(law):
    """The accelerometer feels the input at once, so the controller closes an algebraic loop."""
    machine = pendulum('damping=".1"', IMU)
    plant = machine.linearize(0.6, fixed="swing").sample(0.0125)
    point, time = plant.operating_point, np.arange(60) * 0.0125
    designs = {"lqr": lambda: plant.lqr(10, 1), "lqg": lambda: plant.lqg(Qy=1, QN=1, RN=1e-2)}
    feedback = designs[law]() if law in designs else None
    gaps = []
    for size in (1e-2, 1e-3):
        u = size * np.cos(5 * time)
        linear = plant.simulate(time, u, position=size, feedback=feedback)
        held = point.inputs * (feedback is None)
        run = machine.simulate(time, u + held, position=0.6 + size, feedback=feedback)
        gaps.append(abs(run.y - point.outputs[:, None] - linear.y).max())
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.05)


def test_run_is_mujocos_own_with_its_stops_and_leaves_the_model_alone(tmp_path):
    path = tmp_path / "bras é.mjcf.xml"
    path.write_text(
        """<mujoco><worldbody><body><joint name="j" range="-10 10" axis="0 1 0"/>
        <geom size=".1" pos="0 0 -1" mass="1"/></body></worldbody>
        <actuator><motor joint="j" ctrlrange="-1 4"/></actuator></mujoco>"""
    )
    model = mujoco.MjModel.from_xml_string(path.read_text())
    before, data = model.__getstate__(), mujoco.MjData(model)
    data.ctrl = 6
    mujoco.mj_step(model, data, 500)
    for source in (model, path):
        machine = cs.from_mujoco(source)
        machine.linearize(0)
        run = machine.simulate(np.linspace(0, 1, 11), 6, position=0)
        assert run.outputs[-1] == pytest.approx(data.qpos[0], rel=1e-12)
        assert (run.inputs == 4).all()
    assert model.__getstate__() == before


def test_divergence_is_an_error_and_leaves_no_log(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    machine = pendulum(rest='<actuator><motor joint="swing"/></actuator>')
    with pytest.raises(cs.NoSolutionError, match="huge value"):
        machine.simulate(300, position=0.1, feedback=control.tf(1e4, 1, 0.01))
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def actuator(text):
    return {"rest": f"<actuator><{text} name='m' joint='swing'/></actuator>"}


def sensor(text):
    return {"rest": f"<sensor><{text} name='s'/></sensor>"}


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"joint": 'frictionloss=".1"'}, "frictionloss in the joint 'swing'"),
        (actuator("general dyntype='filter'"), "activation dynamics in the actuator 'm'"),
        (actuator("position timeconst='.1'"), "activation dynamics"),
        (actuator("motor delay='.01' nsample='9'"), "a delay in the actuator 'm'"),
        (actuator("general gaintype='user'"), "callback"),
        (sensor("touch site='tip'"), "the type touch in the sensor 's'"),
        (sensor("jointpos joint='swing' delay='.01' nsample='9'"), "a delay in the sensor 's'"),
        ({"beside": '<body name="hand" mocap="true"/>'}, "mocap in the body 'hand'"),
        (
            {"beside": '<flexcomp name="r" dim="1" count="3 1 1"><edge damping="1"/></flexcomp>'},
            "flex 'r'",
        ),
    ],
)
def test_unsupported_feature_is_named(parts, message):
    with pytest.raises(cs.DescriptorError, match=message):
        pendulum(**parts)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"joint": 'range="0 90"'}, "the limit of the joint 'swing'"),
        ({"joint": 'range="10 90"'}, "the limit of the joint 'swing'"),
        (
            {
                "inside": '<geom name="bob" size=".1" pos="0 0 -1"/>',
                "beside": '<geom name="floor" type="plane" size="1 1 1" pos="0 0 -1.09"/>',
            },
            "contact between the geoms 'floor' and 'bob'",
        ),
    ],
)
def test_active_stop_is_named(parts, message):
    with pytest.raises(cs.DescriptorError, match=message):
        pendulum(**parts).linearize(0)


def test_floor_stops_a_run_and_is_named_where_it_just_touches():
    ball = machine_of('<geom type="plane" size="1 1 1"/><body><freejoint/><geom size=".1"/></body>')
    run = ball.simulate([0, 2], position=[0, 0, 1, 1, 0, 0, 0])
    assert run.outputs["joint0_z"][-1] == pytest.approx(0.1, abs=1e-3)
    with pytest.raises(cs.DescriptorError, match="contact"):
        ball.linearize([0, 0, 0.1, 1, 0, 0, 0])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (actuator("motor ctrlrange='-1 1'"), "ctrlrange in the actuator 'm'"),
        (actuator("motor forcerange='-1 1'"), "forcerange in the actuator 'm'"),
        (actuator("motor") | {"joint": "actuatorfrcrange='-1 1'"}, "range in the joint 'swing'"),
        (
            {
                "rest": actuator("motor")["rest"]
                + sensor("jointpos joint='swing' cutoff='.2'")["rest"]
            },
            "cutoff in the sensor 's'",
        ),
    ],
)
def test_saturation_is_named_only_where_it_acts(parts, message):
    machine = pendulum(**parts)
    assert machine.linearize(0.05, fixed=0).operating_point.inputs == pytest.approx(
        G * np.sin(0.05)
    )
    with pytest.raises(cs.DescriptorError, match=message):
        machine.linearize(0.5, fixed=0)


def test_bad_models(tmp_path):
    (tmp_path / "cut.xml").write_text("<mujoco><worldbody>")
    cases = {3: "got a int", "<mujoco/>": "from_xml_string", tmp_path / "cut.xml": "cannot load"}
    for model, message in cases.items():
        with pytest.raises(cs.DescriptorError, match=message):
            cs.from_mujoco(model)
    with pytest.raises(FileNotFoundError):
        cs.from_mujoco(tmp_path / "absent.xml")
    with pytest.raises(cs.DescriptorError, match="no joints"):
        machine_of("")


def test_a_torque_sensor_whose_static_load_cancels():
    bodies = """<body><joint type="ball"/><geom type="box" size=".1 .05 .2" pos="0 .02 -.3"/>
        <body pos="0 0 -.5"><joint name="knee" axis="1 1 0"/><site name="cell" pos=".1 0 0"/>
        <inertial pos=".1 0 -.1" mass=".5" diaginertia="5e-4 5e-4 5e-4"/></body></body>"""
    motors = "".join(f'<motor joint="hip" gear="{words(axis)}"/>' for axis in np.eye(3))
    rest = f'<actuator>{motors}<motor joint="knee"/></actuator>'
    rest += '<sensor><torque site="cell"/></sensor>'
    machine = machine_of(bodies.replace('type="ball"', 'name="hip" type="ball"'), rest)
    for knee in np.linspace(0.1, 1, 4):
        model = machine.linearize([0.8, 0.3, 0.4, 0.2, knee])
        # The mass lies on the sensor's z axis, so only its own inertia turns about that.
        z = Rotation.from_rotvec(knee * np.array([1, 1, 0]) / np.sqrt(2)).apply([0, 0, 1])
        assert_allclose(model.Ca[2], 5e-4 * np.append(z, 0), atol=1e-12)


def test_a_gyro_on_a_spinning_body_reads_its_rates():
    bodies = '<body><joint type="ball"/><geom size=".1" pos="0 0 .05"/><site name="imu"/></body>'
    machine = machine_of(bodies, '<sensor><gyro site="imu"/></sensor>')
    model = machine.linearize([1, 0, 0, 0], velocity=[0, 0, 100])
    assert_allclose(model.Cp, [[0, -100, 0], [100, 0, 0], [0, 0, 0]], atol=1e-8)


@pytest.mark.parametrize("w", [0, 2])
def test_a_quaternion_is_given_by_label_and_comes_back_with_length_one(w):
    machine = machine_of('<body><joint name="b" type="ball"/><geom size=".1"/></body>')
    model = machine.linearize({"b_qx": 0, "b_qy": 0, "b_qz": 0, "b_qw": w})
    assert_allclose(model.operating_point.position, [1, 0, 0, 0])


@pytest.mark.parametrize("follows", [False, True])
def test_gains_without_an_operating_point_count_from_a_ball_joint_that_is_not_turned(follows):
    motors = "".join(f'<motor joint="b" gear="{words(axis)}"/>' for axis in np.eye(3))
    body = '<body><joint name="b" type="ball"/><inertial pos="0 0 0" mass="1" diaginertia="2 2 2"/>'
    rest = f'{ACCURATE}<actuator>{motors}</actuator><sensor><ballangvel joint="b"/></sensor>'
    machine = machine_of(body + "</body>", rest)
    names = {"states": machine.state_labels, "inputs": machine.input_labels}
    plant = cs.MechanicalModel(2 * np.eye(3), None, None, np.eye(3), Cv=np.eye(3), **names).sample(
        0.01
    )
    loop = {"feedback": plant.lqr(Qp=1e4)}
    if follows:
        loop["follow"] = plant.simulate(100, [0, 0, 1])
    run = machine.simulate(100, position=[np.cos(0.2), 0, 0, np.sin(0.2)], **loop)
    # A turn about one axis is linear.
    assert_allclose(run.inputs, plant.simulate(100, position=[0, 0, 0.4], **loop).inputs, atol=1e-6)


@pytest.mark.parametrize("parts", [{}, {"delay": 0.02, "actuator": control.tf(1, [0.01, 1])}])
def test_c_code_that_may_exceed_the_ctrlrange_gets_a_warning(parts, tmp_path):
    rest = """<actuator><motor name="spare" joint="swing"/>
        <motor name="torque" joint="swing" ctrlrange="-1 4"/></actuator>"""
    model = pendulum(rest=rest).linearize(0)
    controller = model.sample(0.01, **parts).lqg(Qy=100, QN=1, RN=1e-4)
    for limits in (None, (-4, 4)):
        with pytest.warns(cs.DescriptorWarning, match=r"ctrlrange keeps torque in \[-1.0, 4.0\],"):
            controller.to_c(tmp_path, limits=limits)
    controller.to_c(tmp_path, limits={"spare": (None, None), "torque": (-1, 4)})
    model[:, "spare"].sample(0.01, **parts).lqg(Qy=100, QN=1, RN=1e-4).to_c(tmp_path)
    geared = model.sample(0.01, actuator=0.1).lqg(Qy=100, QN=1, RN=1e-4)
    geared.to_c(tmp_path, limits=(-10, 40))
