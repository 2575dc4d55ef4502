"""`from_sympy` against closed forms, for each of SymPy's methods."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from sympy.physics import mechanics as me

import ctrl_side as cs
from tests.support.linkages import disc_functions, four_bar, pole_error

m, g, length = sympy.symbols("m g l")
x, y, vx, vy, push = me.dynamicsymbols("x y vx vy push")
TIME = x.args[0]
VALUES = {m: 2, g: 9.81, length: 0.7}
ROD = x**2 + y**2 - length**2


def lagrange_pendulum():
    L = m * (x.diff() ** 2 + y.diff() ** 2) / 2 - m * g * y + push * x
    return me.LagrangesMethod(L, [x, y], hol_coneqs=[ROD])


def bob(frame, velocity):
    point = me.Point("P")
    point.set_vel(frame, velocity)
    return me.Particle("bob", point, m), (point, push * frame.x - m * g * frame.y)


def kane_pendulum(auxiliary=False):
    """x is dependent, which is singular where the pendulum hangs."""
    N, (across, reaction) = me.ReferenceFrame("N"), me.dynamicsymbols("across reaction")
    body, load = bob(N, vx * N.x + vy * N.y + int(auxiliary) * across * N.z)
    method = me.KanesMethod(
        N,
        [y],
        [vy],
        [x.diff() - vx, y.diff() - vy],
        q_dependent=[x],
        configuration_constraints=[ROD],
        u_dependent=[vx],
        velocity_constraints=[x * vx + y * vy],
        u_auxiliary=[across] if auxiliary else None,
    )
    method.kanes_equations([body], [load, (body.point, reaction * N.z)])
    return method


def system_pendulum():
    system = me.System()
    body, load = bob(system.frame, vx * system.frame.x + vy * system.frame.y)
    system.add_coordinates(x, y, independent=[True, False])
    system.add_speeds(vx, vy, independent=[True, False])
    system.add_kdes(x.diff() - vx, y.diff() - vy)
    system.add_bodies(body)
    system.add_loads(load)
    system.add_holonomic_constraints(ROD)
    return system


@pytest.mark.parametrize(
    "build", [lagrange_pendulum, kane_pendulum, lambda: kane_pendulum(True), system_pendulum]
)
def test_pendulum_held_aside(build):
    machine = cs.from_sympy(build(), inputs=[push], parameters=VALUES)
    assert machine.input_labels == ["push"]
    for angle in (0, 0.6):
        model = machine.linearize({"x": 0.7 * np.sin(angle), "y": -1}, fixed="x")
        assert_allclose(model.poles() ** 2, [-9.81 / (0.7 * np.cos(angle))] * 2, rtol=1e-13)
        assert_allclose(model.operating_point.inputs, 2 * 9.81 * np.tan(angle), rtol=1e-13)
        assert_allclose(model.operating_point.forces, [9.81 / (0.7 * np.cos(angle))], rtol=1e-13)


def test_the_method_is_not_changed():
    method, system = lagrange_pendulum(), system_pendulum()
    for source in (method, system):
        cs.from_sympy(source, inputs=[push], parameters=VALUES)
    assert method.eom is None
    assert system.eom_method is None


def test_four_bar_with_a_redundant_constraint():
    q = me.dynamicsymbols("x1 y1 x2 y2")
    lengths, masses, angle = [0.4, 1.2, 1.0, 1.1], [1.5, 0.6], 2.0
    L = push * sympy.atan2(q[1], q[0])
    for mass, (a, b) in zip(masses, (q[:2], q[2:]), strict=True):
        L += mass * ((a.diff() ** 2 + b.diff() ** 2) / 2 - 9.81 * b)
    ends = [(q[0], q[1]), (q[2] - q[0], q[3] - q[1]), (q[2] - lengths[3], q[3])]
    rods = [a**2 + b**2 - size**2 for (a, b), size in zip(ends, lengths, strict=False)]
    method = me.LagrangesMethod(L, q, hol_coneqs=[*rods, rods[0] + q[3] * rods[1]])
    places, poles = four_bar()
    model = cs.from_sympy(method, inputs=push).linearize(places(angle, lengths))
    assert pole_error(model.poles(), poles([angle], lengths, masses, 0)) < 1e-12


@pytest.fixture(scope="module", params=["kane", "lagrange"])
def disc(request):
    """A thin disc of radius 0.3. Kane's speeds are its angular velocities in the leaning frame."""
    q, u, r = me.dynamicsymbols("x y yaw lean spin"), me.dynamicsymbols("u:5"), length
    N = me.ReferenceFrame("N")
    heading = N.orientnew("Y", "Axis", [q[2], N.z])
    leaning = heading.orientnew("L", "Axis", [q[3], heading.x])
    frame = leaning.orientnew("D", "Axis", [q[4], leaning.y])
    turning, centre = frame.ang_vel_in(N), me.Point("C")
    moving = (q[0] * N.x + q[1] * N.y + r * sympy.cos(q[3]) * N.z).dt(N)
    kinematics = [turning.dot(axis) - speed for axis, speed in zip(leaning, u, strict=False)]
    kinematics += [moving.dot(heading.x) - u[3], moving.dot(heading.y) - u[4]]
    if request.param == "kane":
        turning = u[0] * leaning.x + u[1] * leaning.y + u[2] * leaning.z
        moving = u[3] * heading.x + u[4] * heading.y - r * sympy.sin(q[3]) * u[0] * N.z
        frame.set_ang_vel(N, turning)
    centre.set_vel(N, moving)
    slip = [(moving - turning.cross(r * leaning.z)).dot(axis) for axis in (heading.x, heading.y)]
    inertia = me.inertia(leaning, 1, 2, 1) * m * r**2 / 4
    body, loads = (
        me.RigidBody("disc", centre, frame, m, (inertia, centre)),
        [(centre, -m * g * N.z)],
    )
    if request.param == "kane":
        method = me.KanesMethod(
            N, q, u[:3], kinematics, u_dependent=u[3:], velocity_constraints=slip
        )
        method.kanes_equations([body], loads)
    else:
        method = me.LagrangesMethod(me.Lagrangian(N, body), q, loads, frame=N, nonhol_coneqs=slip)
    return cs.from_sympy(method, parameters=VALUES | {length: 0.3})


@pytest.mark.parametrize(("speed", "yaw"), [(0, 0), (0.5, 1), (2, 0), (2, np.pi / 2)])
def test_rolling_disc(disc, speed, yaw):
    velocity = speed * np.array([np.cos(yaw), np.sin(yaw), 0, 0, 1 / 0.3])
    pole = np.sqrt(0.8 * 9.81 / 0.3 - 2.4 * speed**2 / 0.3**2 + 0j)
    assert pole_error(disc.linearize([0, 0, yaw, 0.05, 0], velocity).poles(), [pole, -pole]) < 1e-10


def test_the_disc_has_the_same_equations_as_by_hand(disc):
    q, v = np.random.default_rng(0).normal(size=(2, 5))
    mass, force, rolling = disc_functions(2, 0.3, 0.09, 0.045, 0)
    assert_allclose(disc._equations.mass(q), mass(q), atol=1e-13)
    assert_allclose(disc._equations.force(q, v, np.zeros(0)), force(q, v, [0]), atol=1e-13)
    assert_allclose(disc._equations.velocity_constraint(q), rolling(q), atol=1e-13)


def slider(force, **constraints):
    N = me.ReferenceFrame("N")
    body, _ = bob(N, x.diff() * N.x)
    loads = [(body.point, force * N.x)]
    return me.LagrangesMethod(x.diff() ** 2 / 2, [x], loads, frame=N, **constraints)


def test_outputs_of_speeds_and_inputs():
    outputs = {"height": y, "speed": vx, "mixed": x.diff() + push / m}
    machine = cs.from_sympy(kane_pendulum(), inputs=[push], parameters=VALUES, outputs=outputs)
    model = machine.linearize([-1, 0])
    speed = 1j / (2 * (9.81 / 0.7 - 1))
    assert model.output_labels == list(outputs)
    assert_allclose(model(1j)[:, 0], [0, speed, speed + 0.5], atol=1e-14)


def test_kinks():
    for friction in (sympy.sign(x.diff()), sympy.Abs(x.diff()), sympy.Max(x.diff(), 0)):
        with pytest.raises(cs.DescriptorError, match="no derivative"):
            cs.from_sympy(slider(-x - friction)).linearize(0)
    drag = cs.from_sympy(slider(push - x.diff() * sympy.Abs(x.diff())), inputs=[push])
    assert_allclose(drag.linearize(0, velocity=3).G, [[6]])
    assert drag.linearize(0).G == 0


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        (slider(-m * x), {}, "depends on m, which has no value"),
        (slider(push), {}, r"depends on push\(t\), which has no value"),
        (slider(sympy.sin(TIME)), {}, "time t explicitly"),
        (slider(0, hol_coneqs=[x - TIME]), {}, "constraint depends on the time"),
        (slider(0, nonhol_coneqs=[x.diff() - 1]), {}, "not of the form"),
        (slider(0, hol_coneqs=[x - m]), {"inputs": [m]}, "constraint depends on m"),
        (slider(push.diff()), {"inputs": [push]}, r"Derivative\(push"),
        (slider(-x), {"outputs": [x.diff(TIME, 2)]}, "output depends on Derivative"),
        (slider(-x), {"outputs": ["x"]}, "scalar SymPy expressions"),
        (slider(-x), {"inputs": [x]}, "already a coordinate"),
        (slider(-x), {"inputs": ["push"]}, "must hold SymPy symbols"),
        (slider(-m * x), {"parameters": {m: g}}, "expected a real number"),
        (slider(-m * x), {"parameters": {m: np.nan}}, "expected a real number"),
        (slider(-m * x), {"parameters": [1]}, "must map symbols"),
        (me.KanesMethod(me.ReferenceFrame("N"), [x], [vx], [x.diff() - vx]), {}, "no equations"),
        (me.KanesMethod(me.ReferenceFrame("N"), [x], [vx]), {}, "kd_eqs"),
        (x, {}, "must be a LagrangesMethod"),
    ],
)
def test_bad_input(method, arguments, message):
    with pytest.raises(cs.DescriptorError, match=message):
        cs.from_sympy(method, **arguments)


def heavy_top():
    """Euler angles, with moments of 0.00225 and 0.002 about the tip, and m g l = 0.24525."""
    turn, tilt, spin = angles = me.dynamicsymbols("turn tilt spin")
    L = 0.00225 * (tilt.diff() ** 2 + (turn.diff() * sympy.sin(tilt)) ** 2) / 2
    L += 0.001 * (spin.diff() + turn.diff() * sympy.cos(tilt)) ** 2 - 0.24525 * sympy.cos(tilt)
    return cs.from_sympy(me.LagrangesMethod(L, angles))


@pytest.mark.parametrize("tilt", [0.3, 0.5, 1.0])
@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_a_top_in_steady_precession_nutates(tilt, rate):
    spin = (0.24525 + 0.00025 * rate**2 * np.cos(tilt)) / (0.002 * rate)
    model = heavy_top().linearize([0, tilt, 0], [rate, 0, spin])
    nutation = np.sqrt(rate**2 - 218 * np.cos(tilt) + (109 / rate) ** 2)
    assert_allclose(model.poles().imag.max(), nutation, rtol=1e-8)


def test_gimbal_lock_is_refused():
    with pytest.raises(cs.DescriptorError, match="singular: a motion of turn and spin has no mass"):
        heavy_top().linearize([0, 0, 0], [0, 0, 100])


def in_potential(energy, **options):
    return cs.from_sympy(me.LagrangesMethod(x.diff() ** 2 / 2 - energy, [x]), **options)


@pytest.mark.parametrize(
    ("energy", "stiffness"), [(abs(x) ** 3, 3), (sympy.sqrt(10**20 + 1) * x**2, 2e10)]
)
def test_moduli_and_huge_integers_with_symbols_as_labels(energy, stiffness):
    model = in_potential(energy - push * x, inputs=[push]).linearize({x: 0.5}, fixed=x)
    assert_allclose(model.K, [[stiffness]], rtol=1e-8)


def test_what_cannot_be_compiled_is_named():
    with pytest.raises(cs.DescriptorError, match="undefined function V"):
        in_potential(sympy.Function("V")(x))
    with pytest.raises(cs.DescriptorError, match="DiracDelta"):
        in_potential(sympy.Heaviside(x))
    with pytest.raises(cs.DescriptorError, match="other assumptions"):
        in_potential(g * x**2, parameters={sympy.Symbol("g", positive=True): 1})


def test_a_stiffness_beside_a_huge_preload_is_exact():
    """Differences would lose it in the rounding of the preload."""
    L = x.diff() ** 2 / 2 + sympy.cos(x) + (push - 10**15) * x
    machine = cs.from_sympy(me.LagrangesMethod(L, [x]), inputs=[push])
    assert_allclose(machine.linearize([0.5], fixed=0).K, [[np.cos(0.5)]], rtol=1e-13)
