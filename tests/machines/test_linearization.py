"""`linearize` against closed forms, in any units, and what it must refuse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrl_side as cs

GRAVITY = 9.81
RODS = {
    "distance": lambda q, length: np.hypot(*q) - length,
    "square": lambda q, length: q @ q - length**2,
    "root": lambda q, length: q[1] + np.sqrt(length**2 - q[0] ** 2),
}


def pendulum(unit=1.0, rod="distance", pivot=0.0):
    """2 kg on a rod of 0.7 m, pushed sideways. A metre is `unit` units of length."""
    return cs.NonlinearMechanism(
        2 * np.eye(2),
        lambda q, v, u: [u[0], -2 * GRAVITY * unit],
        lambda q: RODS[rod](q - pivot, 0.7 * unit),
        states=["x", "y"],
        inputs="push",
    )


def one_mass(force, inputs=0):
    return cs.NonlinearMechanism(1, force, states="x", inputs=inputs)


def squares(model):
    return np.sort((model.poles() ** 2).real)


@pytest.mark.parametrize("rod", RODS)
@pytest.mark.parametrize("unit", [1, 1e3, 1e-3, 1e6, 1e-6])
@pytest.mark.parametrize("angle", [0, 0.4, 1.3])
def test_pendulum_held_aside(angle, unit, rod):
    guess = 0.7 * unit * np.array([np.sin(angle), -0.8])
    model = pendulum(unit, rod).linearize(guess, fixed="x")
    exact = -GRAVITY / (0.7 * np.cos(angle))
    assert_allclose(squares(model), exact, rtol=1e-7)
    assert_allclose(model.operating_point.inputs, 2 * GRAVITY * unit * np.tan(angle), rtol=1e-9)
    assert abs(squares(model)[0] / exact - 1) <= model.tol < 1e-5


@pytest.mark.parametrize("degrees", [5, 45, 70, 80, 88, 92, 100, 135, 175])
@pytest.mark.parametrize("pivot", [0, 1e3])
def test_the_nearest_equilibrium_is_found_even_if_unstable(degrees, pivot):
    angle, side = np.radians(degrees), np.sign(degrees - 90)
    guess = pivot + 0.9 * np.array([np.sin(angle), -np.cos(angle)])
    model = pendulum(pivot=pivot).linearize(guess, inputs=0)
    assert_allclose(model.operating_point.position - pivot, [0, 0.7 * side], atol=1e-8)
    assert_allclose(squares(model), side * GRAVITY / 0.7, rtol=1e-6)
    model = one_mass(lambda q, v, u: -np.sin(q)).linearize(angle)
    assert_allclose(model.operating_point.position, np.pi * (side > 0), rtol=1e-12)


def test_a_cart_keeps_its_place_and_its_exact_rigid_mode():
    machine = cs.NonlinearMechanism(
        np.diag([3.0, 1, 1]),
        lambda q, v, u: [u[0], 0, -GRAVITY],
        lambda q: np.hypot(q[1] - q[0], q[2]) - 0.5,
        states=["cart", "x", "y"],
        inputs=1,
    )
    model = machine.linearize({"cart": 2, "x": 2.1, "y": 0.4}, fixed=["cart"])
    assert_allclose(model.operating_point.position, [2, 2, 0.5], rtol=1e-10)
    assert model.operating_point.inputs == 0
    assert_allclose(squares(model), [0, 0, *[GRAVITY / 0.5 * 4 / 3] * 2], rtol=1e-8)


def test_a_bead_on_a_level_ring_has_no_stiffness():
    machine = cs.NonlinearMechanism(
        np.eye(3),
        lambda q, v, u: [0, 0, -GRAVITY],
        lambda q: [np.linalg.norm(q) - 1, q[2] + 0.6],
        states=3,
        inputs=0,
    )
    assert list(machine.linearize([0.5, 0.7, -0.5]).poles()) == [0, 0]


def test_inputs_of_least_norm_and_inputs_that_act_by_their_square():
    shared = one_mass(lambda q, v, u: u[0] + 2 * u[1] - 10, inputs=2).linearize(0.3)
    assert_allclose(shared.operating_point.inputs, [2, 4])
    magnet = one_mass(lambda q, v, u: GRAVITY - 1e-4 * (u / q) ** 2, inputs=1).linearize(0.005)
    assert_allclose(magnet.operating_point.inputs, 0.5 * np.sqrt(GRAVITY))
    assert_allclose(squares(magnet), 2 * GRAVITY / 0.005, rtol=1e-9)


def test_an_input_under_a_root():
    model = one_mass(lambda q, v, u: np.sqrt(u) - 2, inputs=1).linearize(0)
    assert_allclose(model.operating_point.inputs, 4)


def test_a_balanced_lever_stays_where_it_is():
    lever = one_mass(lambda q, v, u: 0.3 * GRAVITY * np.cos(q) - 0.1 * np.cos(q) * 3 * GRAVITY)
    model = lever.linearize(0.4)
    assert (model.operating_point.position, model.K) == (0.4, 0)


def test_a_stiff_spring_does_not_hide_a_soft_motion():
    machine = cs.NonlinearMechanism(
        np.eye(3),
        lambda q, v, u: [1e6 * (q[2] - q[0]), -GRAVITY, 1e6 * (q[0] - q[2])],
        lambda q: np.hypot(q[0], q[1]) - 1,
        states=3,
        inputs=0,
    )
    exact = np.linalg.eigvalsh([[-1e6 - GRAVITY, 1e6], [1e6, -1e6]])
    assert_allclose(squares(machine.linearize([0.3, -1, 0]))[::2], exact, rtol=1e-6)


def test_a_soft_mode_beside_a_stiff_spring_is_not_taken_for_rigid():
    machine = cs.NonlinearMechanism(
        np.eye(3),
        lambda q, v, u: [u[0] + 1e9 * (q[2] - q[0]), -GRAVITY, 1e9 * (q[0] - q[2])],
        lambda q: np.hypot(q[0], q[1]) - 1,
        states=3,
        inputs=1,
    )
    model = machine.linearize([0.6, -0.8, 0.6], fixed=0)
    assert_allclose(squares(model)[-1], -GRAVITY / 0.8 / (1 + 0.8**2), rtol=1e-5)


def test_redundant_constraints_share_the_load():
    """Three equal cranks carry one bar. They are redundant only where the constraints are met."""

    def cranks(q):
        along = np.array([np.cos(q[2]), np.sin(q[2])])
        return [np.linalg.norm(q[:2] + at * along - [at, 0]) - 0.5 for at in (-1, 0, 1)]

    machine = cs.NonlinearMechanism(
        np.diag([3, 3, 0.4]), lambda q, v, u: [0, -3 * GRAVITY, 0], cranks, states=3, inputs=0
    )
    model = machine.linearize([0.1, -0.4, 0.05])
    assert_allclose(model.operating_point.forces, GRAVITY, rtol=1e-8)
    assert_allclose(squares(model), [-GRAVITY / 0.5] * 2, rtol=1e-7)


def test_taut_rods_in_line_get_a_warning():
    machine = cs.NonlinearMechanism(
        np.eye(2),
        lambda q, v, u: [0, -GRAVITY],
        lambda q: [np.hypot(q[0], q[1] - 1) - 1, np.hypot(q[0], q[1] + 2) - 2],
        states=2,
        inputs=0,
    )
    with pytest.warns(cs.RankWarning, match="stiffness depends on them"):
        model = machine.linearize([0, 0])
    assert_allclose(model.operating_point.forces, [GRAVITY / 2, -GRAVITY / 2])


@pytest.mark.parametrize(
    ("constraint", "guess"),
    [
        (
            lambda q: [np.cos(q) @ [1, 2, -1] - 2, np.sin(q) @ [1, 2, -1]],
            [0, 0, 0],
        ),  # flat four-bar
        (lambda q: (q @ q - 1) ** 2, [0, 0, 1]),
        (lambda q: (q @ q - 1) ** 2, [0.1, 0.2, 1.1]),
        (lambda q: q[0] * q[1], [0, 0, 0]),
    ],
)
def test_singular_poses_are_refused(constraint, guess):
    machine = cs.NonlinearMechanism(
        np.eye(3), lambda q, v, u: 0 * q, constraint, states=3, inputs=0
    )
    with pytest.raises(cs.DescriptorError, match="singular"):
        machine.linearize(guess)


def test_no_equilibrium():
    with pytest.raises(cs.DescriptorError, match=r"force of -9.81 on x is left unbalanced"):
        one_mass(lambda q, v, u: -GRAVITY).linearize(0)
    with pytest.raises(cs.DescriptorError, match=r"force of 1 on x is left unbalanced"):
        one_mass(lambda q, v, u: 2 - np.sin(q)).linearize(0.3)
    with pytest.raises(cs.DescriptorError, match="runs away"):
        one_mass(lambda q, v, u: -1 / q**2).linearize(1)
    with pytest.raises(cs.DescriptorError, match=r"on x is left unbalanced.*fix fewer"):
        pendulum().linearize([0.3, -0.6], inputs=0, fixed=0)
    with pytest.raises(cs.DescriptorError, match=r"constraint 0 stays at 0.1"):
        pendulum().linearize([0.8, -0.6], fixed=0)


@pytest.mark.parametrize("unit", [1, 1e3, 1e-3])
@pytest.mark.parametrize(
    "kink", [np.sign, np.abs, lambda v: np.maximum(v, 0), lambda v: 1e-4 * np.sign(v), np.sqrt]
)
def test_kinks_are_refused(kink, unit):
    machine = one_mass(lambda q, v, u: unit * (GRAVITY - kink(v / unit)) - 4 * q - v)
    with pytest.raises(cs.DescriptorError, match="no derivative with respect to the velocity of x"):
        machine.linearize(0)


@pytest.mark.parametrize("unit", [1, 1e3, 1e-3])
@pytest.mark.parametrize(
    ("drag", "slope"),
    [
        (lambda v: v * abs(v), 0),
        (lambda v: v + v * abs(v), 1),
        (lambda v: v**3, 0),
        (lambda v: np.tanh(v / 1e-4), 1e4),
        (lambda v: v + v * np.exp(-((v / 1e-2) ** 2)), 2),
        (lambda v: v - np.clip(v, -0.01, 0.01), 0),
        (lambda v: np.clip(v, -0.01, 0.01), 1),
    ],
)
def test_sharp_features_near_the_point(drag, slope, unit):
    model = one_mass(lambda q, v, u: unit * (GRAVITY - drag(v / unit)) - 4 * q).linearize(0)
    assert_allclose(model.G, [[slope]], rtol=max(model.tol, 1e-9))
    assert model.tol < 1e-5


def test_single_precision_shows_in_tol():
    machine = one_mass(lambda q, v, u: np.float32(0.5) - np.sin(q.astype(np.float32)) + u, inputs=1)
    with pytest.warns(cs.AccuracyWarning, match="single precision"):
        model = machine.linearize(0.7)
    assert abs(model.K[0, 0] / np.cos(0.7) - 1) <= model.tol < 1e-3


def test_steady_motion_must_be_steady():
    cruise = one_mass(lambda q, v, u: u - 0.3 * v * abs(v), inputs=1).linearize(5, velocity=20)
    assert_allclose(cruise.operating_point.inputs, 120)
    assert_allclose(np.sort(cruise.poles().real), [-12, 0], rtol=1e-10)
    with pytest.raises(cs.DescriptorError, match=r"not steady.*on x is left unbalanced"):
        one_mass(lambda q, v, u: -q).linearize(0, velocity=1)
    with pytest.raises(cs.DescriptorError, match=r"not steady.*B would be different"):
        one_mass(lambda q, v, u: u * np.cos(q), inputs=1).linearize(0, velocity=1)
    with pytest.raises(cs.DescriptorError, match=r"not steady.*constraint 0 is broken"):
        pendulum().linearize([0, -0.7], velocity=[1, 0])
    with pytest.raises(cs.DescriptorError, match="velocity breaks constraint 0"):
        pendulum().linearize([0, -0.7], velocity=[0, 1])


def test_outputs_and_labels():
    def force(q, v, u):
        result = u - np.sin(q)
        q[:] = v[:] = u[:] = np.nan  # the functions get copies
        return result

    def sensors(q, v):
        return [np.sin(q[0]), 3 * v[0]]

    machine = cs.NonlinearMechanism(2, force, output=sensors, states="a", inputs="b", name="arm")
    model = machine.linearize(0.5)
    assert (model.name, model.input_labels, model.noutputs) == ("arm", ["b"], 2)
    assert_allclose(model.operating_point.outputs, [np.sin(0.5), 0])
    assert_allclose(model(1j)[:, 0], np.array([np.cos(0.5), 3j]) / (np.cos(0.5) - 2))


@pytest.mark.parametrize(
    ("changes", "call", "message"),
    [
        ({"force": lambda q, v, u: [0, 0, 0]}, {}, r"force\(q, v, u\) has shape \(3,\)"),
        ({"force": lambda q, v, u: [0, np.nan]}, {}, r"force\(q, v, u\) holds NaN at index \(1,\)"),
        ({"force": lambda q, v, u: None}, {}, r"force\(q, v, u\) must be a number"),
        ({"force": lambda q, v, u: 1j * q}, {}, "complex"),
        ({"force": [0, 0]}, {}, "force must be a function"),
        ({"mass": np.eye(3)}, {}, "mass has shape"),
        ({"mass": lambda q: q}, {}, r"mass\(q\) has shape"),
        ({"constraint": lambda q: np.eye(2)}, {}, r"constraint\(q\) has shape"),
        ({"velocity_constraint": lambda q: np.eye(3)}, {}, r"velocity_constraint\(q\) has shape"),
        ({"output": lambda q, v: q, "outputs": 3}, {}, r"output\(q, v\) has shape"),
        ({"states": ["a", "a"]}, {}, "states repeats a"),
        ({}, {"position": [1, 2, 3]}, "position has shape"),
        ({}, {"position": [1, np.nan]}, "position holds NaN"),
        ({}, {"inputs": [1, 2]}, "inputs has shape"),
        ({}, {"fixed": "z"}, "fixed names 'z'"),
    ],
)
def test_bad_input(changes, call, message):
    arguments = {"mass": np.eye(2), "force": lambda q, v, u: -q, "states": 2, "inputs": 1}
    with pytest.raises(cs.DescriptorError, match=message):
        cs.NonlinearMechanism(**arguments | changes).linearize(**{"position": [0, 0]} | call)


@pytest.mark.parametrize("preload", [1e3, 3e4, 1e5, 7e5, 1e7, 1e8])
def test_a_preload_that_cancels_does_not_absorb_a_stiffness(preload):
    def force(q, v, u):
        return (preload - 1.3 * q) - preload - 0.7 * q + u

    model = cs.NonlinearMechanism(1, force, states=1, inputs=1).linearize([0])
    assert_allclose(model.K, [[2]], rtol=1e-6)


def stiffness_of(spring):
    machine = cs.NonlinearMechanism(
        mass=np.eye(1), force=lambda q, v, u: u - spring(q), states=["x"], inputs=["push"]
    )
    return machine.linearize([0], fixed="x").K[0, 0]


@pytest.mark.parametrize("preload", 1.37 * 10.0 ** np.arange(8, 14))
@pytest.mark.parametrize("beside", [0, 0.4])
def test_stiffness_under_a_preload_that_cancels(preload, beside):
    found = stiffness_of(lambda q: (preload + 1.3 * q) - preload + beside * q)
    assert found == pytest.approx(1.3 + beside, rel=1e-6)


@pytest.mark.parametrize("width", [3e-8, 3e-10, 3e-12])
def test_narrow_detent_that_leaves_no_trace_further_out(width):
    found = stiffness_of(lambda q: 1.3 * q + 3 * q * np.exp(-((q / width) ** 2)))
    assert found == pytest.approx(4.3, rel=1e-5)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-7])
def test_end_of_a_gap_is_not_taken_for_rounding(gap):
    assert stiffness_of(lambda q: 1.3 * q + 50 * (q - np.clip(q, -gap, gap))) == pytest.approx(1.3)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_backlash_under_a_weight_has_no_stiffness(gap):
    assert stiffness_of(lambda q: 9.81 + 50 * (q - np.clip(q, -gap, gap))) == 0


@pytest.mark.parametrize("spacing", [1e-2, 1e-3, 1e-4])
def test_uneven_table_is_not_taken_for_rounding(spacing):
    x = spacing * (np.arange(-300, 300) + 0.4)
    y = x * (1 + 0.2 * np.sin(np.arange(600.0) ** 2))
    found = stiffness_of(lambda q: 9.81 + np.interp(q, x, y))
    assert found == pytest.approx((y[300] - y[299]) / spacing, rel=1e-6)
