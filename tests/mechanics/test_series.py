"""A dead time, an actuator and a sensor in `sample`, against finely sampled state-space models."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp

import ctrl_side as cs

LAG = control.tf(1, [0.05, 1])
LEAD = control.tf([0.1, 2], [0.2, 1])
SECOND = control.tf(400, [1, 28, 400])
MIXER = control.ss([[-9, 2], [0, -14]], [[9, 0, 3], [1, 14, 0]], np.eye(2), [[0, 0, 0], [0, 1, 2]])
BLEND = control.ss(-12, [[12, 3, 1, 2, 1]], [[1], [2]], [[0, 0, 0, 0, 0], [1, 0, 0, 3, 0]])
PARTS = 10  # fine steps in a sample

# Three masses, of which the last two are tied: y = (q0, q1', q0'', λ, q2 + u1).
M, G = np.diag([1.0, 2.0, 3.0]), np.diag([0.5, 0.2, 0.1])
K = np.array([[30.0, -20, 0], [-20, 20, 0], [0, 0, 5]])
B, H = np.array([[1.0, 0], [0, 0], [0.5, 2]]), np.array([[0, 1.0, -1]])
Cp, Cv, Ca, Cl, Du = (np.zeros((5, columns)) for columns in (3, 3, 3, 1, 2))
Cp[0, 0] = Cv[1, 1] = Ca[2, 0] = Cl[3, 0] = Cp[4, 2] = Du[4, 1] = 1
POSITION, VELOCITY = np.array([0.02, -0.01, -0.01]), np.array([0.1, 0.2, 0.2])


def linkage(kind=np.asarray, **more):
    return cs.MechanicalModel(
        kind(M),
        kind(G),
        kind(K),
        B,
        H,
        Cp=Cp,
        Cv=Cv,
        Ca=Ca,
        Cl=Cl,
        Du=Du,
        inputs=["a", "b"],
        **more,
    )


def linkage_by_hand():
    """The same in the state (q0, q1, q0', q1')."""
    T = np.array([[1.0, 0], [0, 1], [0, 1]])
    rates = np.linalg.solve(T.T @ M @ T, T.T @ np.hstack([-K @ T, -G @ T, B]))
    q, v, u = T @ np.eye(2, 6), T @ np.eye(2, 6, 2), np.eye(2, 6, 4)
    force = (B @ u - K @ q - G @ v - M @ T @ rates)[1]
    y = np.array([q[0], v[1], rates[0], force, q[2] + u[1]])
    step = np.vstack([np.eye(2, 6, 2), rates])
    return control.ss(step[:, :4], step[:, 4:], y[:, :4], y[:, 4:])


def finely_sampled(plant, dt, u, start, delay=0, actuator=None, sensor=None):
    """Return y at the samples, from steps so short that each delay is a whole number of them."""
    before = 0
    if actuator is not None:
        actuator = control.ss(actuator)
        if actuator.issiso():
            actuator = control.append(*[actuator] * plant.ninputs)
        plant, before = plant * actuator, actuator.nstates
    if sensor is not None:
        sensor = control.ss(sensor)
        if sensor.issiso():
            sensor = control.append(*[sensor] * plant.noutputs)
        plant = sensor * plant
    steps = np.broadcast_to(np.round(np.asarray(delay) / dt * PARTS).astype(int), len(u))
    fine = np.repeat(u, PARTS, axis=1)
    fine = [np.pad(row, (count, 0))[: len(row)] for row, count in zip(fine, steps, strict=True)]
    state = np.pad(start, (before, plant.nstates - before - len(start)))
    run = control.forced_response(plant.sample(dt / PARTS), U=fine, X0=state, squeeze=False)
    return np.asarray(run.outputs)[:, ::PARTS]


def errors(plant, dt, u, parts, first=0):
    """Return the error of each output of the linkage from a sample on, over its peak."""
    start = np.concatenate([POSITION[:2], VELOCITY[:2]])
    expected = finely_sampled(linkage_by_hand(), dt, u, start, **parts)
    found = plant.simulate(u.shape[1], inputs=u, position=POSITION, velocity=VELOCITY).outputs
    return np.abs(np.asarray(found) - expected)[:, first:].max(axis=1) / np.abs(expected).max(
        axis=1
    )


CASES = [
    {"delay": 0.3},
    {"delay": 2},
    {"delay": [0, 1.7]},
    {"actuator": LAG},
    {"sensor": LEAD},
    {"delay": [0.4, 0], "actuator": LEAD, "sensor": SECOND},
    {"delay": [0.5, 1, 0], "actuator": MIXER, "sensor": BLEND},
]


def timed(case, dt):
    return case | {"delay": np.multiply(case.get("delay", 0), dt)}


def test_a_free_mass_with_a_fraction_of_a_sample():
    plant = cs.MechanicalModel(1, None, None, 1).sample(0.1, delay=0.03)
    assert_allclose(plant.simulate(4, inputs=1).outputs, [0, 0.00245, 0.01445, 0.03645], atol=1e-16)


@pytest.mark.parametrize("case", CASES)
def test_zoh_is_exact(case):
    parts = timed(case, 0.05)
    plant = pickle.loads(pickle.dumps(linkage().sample(0.05, **parts)))
    u = np.random.default_rng(0).normal(size=(plant.ninputs, 30))
    assert errors(plant, 0.05, u, parts).max() < 1e-11


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["dense", "sparse", "varying"])
def test_trapezoidal_is_of_second_order(case, kind):
    kinds = {"dense": np.asarray, "sparse": sparse.csr_array, "varying": lambda X: lambda t: X}
    found = []
    for dt in (0.01, 0.005):
        parts = timed(case, dt)
        plant = linkage(kinds[kind]).sample(dt, "trapezoidal", **parts)
        u = np.sin(np.outer(7 + np.arange(plant.ninputs), np.arange(0, 0.6, dt)))
        found.append(errors(plant, dt, u, parts, 1))  # the first acceleration is one-sided
    assert (found[1] < 2e-3).all()
    assert (found[1] < found[0] / 3.3).all()


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
def test_an_output_does_not_feel_a_command_before_it_arrives(method):
    plant = linkage().sample(0.01, method, delay=0.003)
    assert_allclose(plant.to_ss().D, 0, atol=1e-12)
    y = plant.simulate(2, inputs=[[1], [0]]).outputs
    assert_allclose(y[:, 0], 0, atol=1e-12)
    assert_allclose(y[2, 1], 1, rtol=0.02)


def test_a_delay_that_is_whole_but_for_rounding_adds_no_unknown():
    plant = linkage().sample(0.1, delay={"b": 0.1 + 0.2})
    assert plant.state_labels[-4:] == ["q[2]'", "b(n-1)", "b(n-2)", "b(n-3)"]


def moved_base(**parts):
    """A table with mass, which the input moves. It carries a mass, and a node without one."""
    K = np.array([[40.0, -40, 0], [-40, 70, -30], [0, -30, 30]])
    G = np.array([[1.0, 0, -1], [0, 0, 0], [-1, 0, 1]])
    return cs.MechanicalModel(
        np.diag([2.0, 0, 1]), G, K, np.zeros((3, 1)), [[1, 0, 0]], Bh=1, **parts
    )


def test_an_actuator_makes_the_force_on_a_moved_mass_finite():
    dt, u = 0.02, np.random.default_rng(1).normal(size=(1, 20))
    # The state is the table's position and velocity, and those of the mass.
    spring = 40 * 30 / 70
    pull = np.array([-spring, -1, spring, 1])
    A = np.array([[0, 1, 0, 0], [-400, -28, 0, 0], [0, 0, 0, 1], -pull])
    by_hand = control.ss(A, [[0], [400], [0], [0]], [[0, 0, 1, 0], pull - 2 * A[1]], [[0], [-800]])
    model = moved_base(Cp=[[0, 0, 1], [0, 0, 0]], Cl=[[0], [1]])
    for delay in (0, 0.026):
        found = model.sample(dt, delay=delay, actuator=SECOND).simulate(20, inputs=u).outputs
        assert_allclose(found, finely_sampled(by_hand, dt, u, np.zeros(4), delay), atol=1e-9)


@pytest.mark.parametrize(
    "parts",
    [
        {"delay": 0.4},
        {"delay": 1.3, "actuator": LEAD},
        {"sensor": LAG, "delay": 0.6},
        {"actuator": LAG},
    ],
)
@pytest.mark.parametrize("name", ["moved", "massless"])
def test_trapezoidal_is_of_second_order_where_coordinates_jump(name, parts):
    K = np.array([[50.0, -20, 0], [-20, 30, -10], [0, -10, 10]])
    model = moved_base(Cp=np.eye(3))
    if name == "massless":
        model = cs.MechanicalModel(
            np.diag([1.0, 0, 0]), np.diag([0, 2.0, 0]), K, [[0], [1], [1]], force=[1, 0, 2]
        )
    found = []
    for dt in (0.01, 0.005):
        u = np.cos(7 * np.arange(0, 0.6, dt))
        exact, rule = (
            np.asarray(model.sample(dt, method, **timed(parts, dt)).simulate(len(u), u).outputs)
            for method in ("zoh", "trapezoidal")
        )
        found.append(np.abs(exact - rule).max() / np.abs(exact).max())
    assert found[1] < min(2e-3, found[0] / 3.3)


def test_a_mass_that_changes_with_time():
    model = cs.MechanicalModel(lambda t: 1 + t, 0.3, 9, lambda t: 2 - t, Ca=1)
    found = []
    for dt in (0.02, 0.01):
        u, state, expected = np.sin(5 * np.arange(0, 1, dt)), np.zeros(4), []

        def rates(t, x, command):
            acceleration = ((2 - t) * x[2] - 0.3 * x[1] - 9 * x[0]) / (1 + t)
            return [x[1], acceleration, (command - x[2]) / 0.05, (acceleration - x[3]) / 0.05]

        for n, (old, new) in enumerate(zip([0, *u], u, strict=False)):
            expected.append(state[3])
            for span, command in (((n, n + 0.3), old), ((n + 0.3, n + 1), new)):
                run = solve_ivp(
                    rates, dt * np.array(span), state, args=(command,), rtol=1e-9, atol=1e-12
                )
                state = run.y[:, -1]
        plant = model.sample(dt, "trapezoidal", delay=0.3 * dt, actuator=LAG, sensor=LAG)
        found.append(np.abs(plant.simulate(len(u), u).outputs - expected).max())
    assert found[1] < min(2e-3, found[0] / 3.3)


def test_a_large_sparse_model_stays_sparse():
    size, dt = 4000, 0.01
    K = sparse.diags_array([-1e2, 2e2, -1e2], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    point = np.eye(size, 1)

    def run(count, method):
        own = K[:count, :count]
        model = cs.MechanicalModel(
            sparse.eye_array(count), 1e-3 * own, own, point[:count], Cv=point[:count].T
        )
        plant = model.sample(dt, method, delay=0.013, actuator=LAG, sensor=LAG)
        return plant.simulate(50, inputs=1).outputs

    # The wave does not get past the first twenty masses.
    assert_allclose(run(size, "trapezoidal"), run(20, "zoh"), atol=5e-4)


PARTS_OF_A_MASS = {"delay": 0.13, "actuator": LAG}


def mass_by_hand():
    """A unit mass behind those parts at dt = 0.1, on (q, v, force, u(n-1), u(n-2)), with a load."""
    system = control.ss(
        [[0, 1, 0], [0, 0, 1], [0, 0, -20]], [[0, 0], [0, 1], [20, 0]], np.eye(3), 0
    )
    whole, late = system.sample(0.1), system.sample(0.07).B[:, :1]
    A = np.vstack([np.hstack([whole.A, late, whole.B[:, :1] - late]), np.zeros(5), np.eye(5)[3]])
    return A, np.eye(5)[:, [3]], np.vstack([whole.B[:, 1:], [[0], [0]]])


def nonzero(poles):
    poles = np.asarray(poles)
    return np.sort_complex(poles[np.abs(poles) > 1e-4])


def test_the_weights_keep_their_meaning():
    A, B, _ = mass_by_hand()
    expected = control.dlqr(A, B, np.diag([50, 2, 0, 0, 0]), 1)[2]
    plant = cs.MechanicalModel(1, None, None, 1).sample(0.1, **PARTS_OF_A_MASS)
    found = plant.lqr(0, 1, Qp=50, Qv=2).closed_loop.poles()
    assert_allclose(nonzero(found), nonzero(expected), atol=1e-8)


def test_a_load_does_not_pass_the_delay_or_the_actuator():
    A, _, load = mass_by_hand()
    expected = control.dlqe(A, load, np.eye(1, 5), 1, 1e-4)[2]
    plant = cs.MechanicalModel(1, None, None, 1).sample(0.1, **PARTS_OF_A_MASS)
    assert_allclose(nonzero(plant.kalman(1, 1e-4, Bw=1).poles()), nonzero(expected), atol=1e-8)


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
@pytest.mark.parametrize("delay", [0, 0.003, 0.024])
def test_designs_and_runs_see_the_parts(method, delay):
    model = cs.MechanicalModel(M, G, K, B[:, :1], H, Cp=[[0, 1, 0]])
    plant = model.sample(0.01, method, delay=delay, actuator=LEAD, sensor=control.tf(30, [1, 30]))
    feedback = plant.lqr(0, 1, Qp=100, Qv=1)
    run = plant.simulate(60, position=POSITION, velocity=VELOCITY, feedback=feedback)
    again = plant.simulate(60, inputs=run.inputs, position=POSITION, velocity=VELOCITY)
    assert feedback.closed_loop.is_stable()
    assert_allclose(run.states[:3, 0], POSITION)
    assert_allclose(run.states, again.states, atol=1e-9)

    controller = plant.lqg(Qp=100, Qv=1, QN=1, RN=1e-4, Bw=[[0], [1], [0]], track=0)
    assert_allclose(controller.on(plant).dcgain(), 1)
    loop = control.feedback(plant.to_ss(), controller.to_ss()[:, :1], sign=1)
    assert np.abs(loop.poles()).max() < 1

    wanted = np.linspace(0.6, 0.95, len(nonzero(plant.poles())))
    placed = plant.place(wanted).closed_loop.poles()
    assert_allclose(np.sort(placed.real)[-len(wanted) :], wanted, atol=1e-4)


def test_spillover_has_the_parts_in_its_loop():
    model = cs.MechanicalModel(
        np.eye(2), np.diag([0.02, 0.5]), np.diag([1, 25]), [[1], [1]], Cp=[[1, 1]]
    )
    parts = {"delay": 0.12, "actuator": control.ss(-20, [[20, 5]], 1, [[0, 0.1]]), "sensor": LEAD}
    controller = model.truncate(1).sample(0.05, **parts).lqg(Qy=1, QN=1, RN=1)
    poles = np.log(nonzero(controller.on(model.sample(0.05, **parts)).poles())) / 0.05
    second = poles[np.abs(poles - 5j).argmin()]
    assert_allclose(controller.spillover(model).closed_damping[1], -second.real / abs(second))


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
@pytest.mark.parametrize("case", [CASES[2], CASES[-1]])
def test_a_subsystem_keeps_the_parts(case, method):
    plant = linkage().sample(0.05, method, **timed(case, 0.05))
    whole = plant.simulate(9, np.eye(plant.ninputs)[:, [1]], position=POSITION).outputs
    assert_allclose(plant[1, 1].simulate(9, 1, position=POSITION).outputs, whole[1], atol=1e-12)


def hanging_mass():
    return cs.NonlinearMechanism(1, lambda q, v, u: u - 9.81 - v - np.sin(q), states=1, inputs=1)


def test_the_operating_point_is_in_commands_and_readings():
    model = hanging_mass().linearize([0.5])
    point = model.sample(0.01, delay=0.02, actuator=LEAD, sensor=3 * LAG).operating_point
    assert_allclose(point.position, 0.5)
    assert_allclose(point.inputs, (9.81 + np.sin(0.5)) / 2)
    assert_allclose(point.outputs, 1.5)
    with pytest.raises(cs.DescriptorError, match="actuator has no steady state"):
        model.sample(0.01, actuator=control.tf([1, 0], [1, 1]))


def test_a_nonlinear_run_says_that_it_leaves_the_parts_out():
    machine = hanging_mass()
    controller = machine.linearize([0.5]).sample(0.01, delay=0.013).lqg(Qy=1, QN=1, RN=1)
    with pytest.warns(cs.DescriptorWarning, match="leaves those out"):
        machine.simulate(3, position=[0.5], feedback=controller)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delay": -0.1}, "delay is -0.1"),
        ({"delay": 1e4}, "delay is 200000 samples"),
        ({"delay": np.nan}, "delay"),
        ({"delay": 1j}, "delay"),
        ({"delay": "long"}, "delay"),
        ({"delay": [1, 2, 3]}, "delay has shape"),
        ({"delay": {"c": 1}}, "delay names 'c'"),
        ({"delay": 0.1, "method": "central"}, "need a held input"),
        ({"actuator": control.tf([1, 0], 1)}, "actuator is improper"),
        ({"sensor": control.tf([1, 0], 1)}, "sensor is improper"),
        ({"actuator": LAG.sample(0.1)}, "actuator is in discrete time"),
        ({"actuator": np.ones((3, 2))}, "actuator has shape .* expected 2 outputs"),
        ({"sensor": MIXER}, "sensor has shape .* expected 5 inputs"),
        ({"sensor": control.frd([1, 2], [1, 2])}, "sensor is a FrequencyResponseData"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cs.DescriptorError, match=message):
        linkage().sample(0.1, **arguments)


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
@pytest.mark.parametrize("case", [CASES[2], CASES[5]])
def test_a_loop_starts_as_an_open_run_does_where_outputs_jump(case, method):
    plant = linkage().sample(0.02, method, **timed(case, 0.02))
    start = {"position": POSITION, "velocity": VELOCITY}
    run = plant.simulate(20, inputs=1, feedback=plant.lqr(0, 1, Qp=100, Qv=1), **start)
    assert_allclose(run.outputs, plant.simulate(20, run.inputs, **start).outputs, atol=1e-9)


def test_the_slope_of_an_actuator_that_moves_a_support_kicks_a_coupled_mass():
    model = cs.MechanicalModel([[2, 1], [1, 2]], None, np.diag([0, 8]), H=[1, 0], Bh=1, Cp=[0, 1])
    lag = control.tf(1, [1, 1])
    run = model.sample(0.1, actuator=lag).simulate(10, inputs=1)
    expected = control.step_response(control.tf([-1, 0, 0], [2, 0, 8]) * lag, run.time)
    assert_allclose(run.outputs, expected.outputs, atol=1e-12)


def test_the_gain_of_a_sensor_counts_in_a_model_without_inputs():
    run = (
        cs.MechanicalModel(1, None, 4).sample(0.1, "trapezoidal", sensor=3).simulate(2, position=1)
    )
    assert np.ravel(run.outputs)[0] == pytest.approx(3)
