"""A run starts just before its first input, which then jumps from zero as at any later sample."""

import control
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import ctrl_side as cs
from tests.support.checks import observed_order
from tests.support.random_systems import orthogonal

HELD = ["zoh", "trapezoidal"]
S, s = np.array([[1.0, -1], [-1, 1]]), control.tf("s")
BASE = {"H": [[1, 0]], "Bh": 1, "Cp": [[0, 1]]}

# M, G, K, B, further arguments, and the transfer function to each output, derived by hand.
MACHINES = {
    "motor": (
        np.diag([1, 0]), [[0, 0], [2, 0]], [[0, -2], [0, 3]], [0, 1], {"Cp": np.eye(2)},
        [2 / (3 * s**2 + 4 * s), s / (3 * s + 4)],
    ),
    "motor with inductance": (
        np.diag([1, 0]), [[0, 0], [2, 0.5]], [[0, -2], [0, 3]], [0, 1], {"Cp": np.eye(2)},
        [2 / (s * (0.5 * s**2 + 3 * s + 4)), s / (0.5 * s**2 + 3 * s + 4)],
    ),
    "piston on incompressible oil": (
        np.diag([2, 0]), [[1, 0], [3, 0]], [[5, -3], [0, 0]], [0, 1], {"Cp": [[1, 0]]},
        [1 / (3 * s)],
    ),
    "floating capacitor": (
        np.zeros((2, 2)), S, np.diag([1, 3]), [1, 0], {"Cp": np.eye(2)},
        [(s + 3) / (4 * s + 3), s / (4 * s + 3)],
    ),
    "isolator": (
        np.diag([0, 1]), 4 * S, 10 * S, [0, 0], BASE, [(4 * s + 10) / (s**2 + 4 * s + 10)],
    ),
    "shaking table with consistent mass": (
        [[2, 1], [1, 2]], 3 * S, 10 * S, [0, 0], BASE,
        [(-(s**2) + 3 * s + 10) / (2 * s**2 + 3 * s + 10)],
    ),
    "position actuator": (
        np.diag([3, 1]), np.diag([2, 0]), np.diag([0, 5]), [0, 0],
        {"H": [[-1, 1]], "Bh": 1, "Cp": [[0, 1]]}, [(3 * s**2 + 2 * s) / (4 * s**2 + 2 * s + 5)],
    ),
    "damper tied to a mass": (
        np.diag([2, 0]), np.diag([0, 3]), np.diag([5, 0]), [1, 0],
        {"H": [[1, -1]], "Cp": [[1, 0], [0, 0]], "Cl": [[0], [1]]},
        [1 / (2 * s**2 + 3 * s + 5), 3 * s / (2 * s**2 + 3 * s + 5)],
    ),
    "tied masses": (
        np.diag([1, 2]), np.diag([3, 0]), np.diag([4, 0]), [0, 1],
        {"H": [[-1, 1]], "Cp": [[0, 0]] * 2, "Cl": [[1], [0]], "Cv": [[0, 0], [1, 0]]},
        [(s**2 + 3 * s + 4) / (3 * s**2 + 3 * s + 4), s / (3 * s**2 + 3 * s + 4)],
    ),
}  # fmt: skip
FORMS = ["plain", "mixed", "sparse", "large"]


def machine(name, form="plain"):
    """The large form has a hundred further oscillators, so that it is solved as a sparse one."""
    *matrices, options, _ = MACHINES[name]
    M, G, K, B = (np.array(X, float) for X in matrices)
    turn = np.eye(2)
    if form != "plain":
        turn = orthogonal(np.random.default_rng(0), 2) * [1e3, 1e-2]
    more = 100 if form == "large" else 0
    kind = sparse.csr_array if form in ("sparse", "large") else np.asarray
    M, G, K = (kind(block_diag(turn.T @ X @ turn, np.eye(more))) for X in (M, G, K))
    options = {
        key: np.pad(X @ turn, ((0, 0), (0, more))) if key in ("H", "Cp", "Cv") else X
        for key, X in options.items()
    }
    return cs.MechanicalModel(M, G, K, np.pad(turn.T @ B, (0, more)), **options)


def by_hand(name, dt, method, u):
    """The trapezoidal rule is Tustin's map for the state, under the held input."""
    rows = []
    for each in map(control.ss, MACHINES[name][-1]):
        if method == "zoh":
            sampled = each.sample(dt)
        else:
            mean = dt * np.linalg.inv(np.eye(each.nstates) - dt / 2 * each.A)
            A = np.eye(each.nstates) + mean @ each.A
            sampled = control.ss(A, mean @ each.B, each.C, each.D, dt)
        rows.append(control.forced_response(sampled, U=u).outputs)
    return np.array(rows)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", HELD)
@pytest.mark.parametrize("name", MACHINES)
def test_run_from_rest(name, method, form):
    plant, u = machine(name, form).sample(0.01, method), np.repeat([1.0, -2, 0.5], 5)
    run = plant.simulate(15, u).y
    expected = by_hand(name, 0.01, method, u)
    assert run == pytest.approx(expected, abs=1e-8 if method == "zoh" else 1e-3)
    assert run == pytest.approx(plant.simulate(16, np.append(0, u)).y[:, 1:], abs=1e-8)
    assert run == pytest.approx(plant.simulate(15, u, position=0, velocity=0).y, abs=1e-8)
    step = plant.step_response(0.01 * np.arange(5)).outputs
    assert run[:, :5] == pytest.approx(np.reshape(step, (-1, 5)), abs=1e-8)


@pytest.mark.parametrize("name", MACHINES)
def test_trapezoidal_is_of_second_order_after_a_step(name):
    errors = []
    for dt in (0.02, 0.01):
        u = np.ones(round(1 / dt))
        run = machine(name).sample(dt, "trapezoidal").simulate(len(u), 1)
        errors.append(abs(run.y - by_hand(name, dt, "zoh", u)).max())
    assert errors[1] < 1e-12 or observed_order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("form", ["plain", "mixed"])
@pytest.mark.parametrize("method", HELD)
@pytest.mark.parametrize("name", ["motor", "floating capacitor", "isolator", "tied masses"])
def test_loops_and_conversions_start_by_the_same_rule(name, method, form):
    plant, u = machine(name, form).sample(0.01, method), np.ones(12)
    gain = np.zeros((1, plant.nstates))
    gain[0, :2] = [-0.3, 0.2] if form == "plain" else [-300, 0.002]
    lag = control.ss(0.5, np.ones((1, plant.noutputs)), -0.2, 0.1 * np.ones(plant.noutputs), 0.01)
    gains = (gain, -gain / 2) if plant.input_shift else (0 * gain, gain)
    for loop in ({"feedback": gains}, {"feedback": lag}):
        for limits in (None, (-0.8, 0.8)):
            run = plant.simulate(12, u, limits=limits, **loop)
            earlier = plant.simulate(14, np.append([0, 0], u), limits=limits, **loop)
            assert run.y == pytest.approx(earlier.y[:, 2:], abs=1e-8)
            assert run.u == pytest.approx(earlier.u[:, 2:], abs=1e-8)
    assert plant.initial_state(inputs=1) == pytest.approx(0, abs=1e-8)
    converted = control.input_output_response(plant.to_nlsys(), 0.01 * np.arange(12), u)
    assert converted.y == pytest.approx(plant.simulate(12, u).y, abs=1e-8)


def test_motor_switched_on():
    motor = cs.MechanicalModel(
        np.diag([1e-4, 0]), [[0, 0], [0.05, 0]], [[0, -0.05], [0, 2]], [0, 1]
    )
    run = motor.sample(1e-3).simulate(3, 12)
    assert run.y[0] == pytest.approx([0, 0.00149, 0.00595], abs=5e-6)
    assert run.y[1] == pytest.approx(6 * np.exp(-12.5 * run.time))


def test_isolator_whose_base_steps():
    isolator = cs.MechanicalModel(np.diag([0, 1]), 4 * S, 100 * S, **BASE).sample(0.02)
    assert isolator.simulate(4, 1).outputs == pytest.approx([0, 0.0958, 0.2188, 0.3624], abs=5e-5)


@pytest.mark.parametrize("method", HELD)
@pytest.mark.parametrize("through", [{"Bh": 1}, {"offset": 0.01}])
def test_free_masses_keep_their_centre_of_mass(method, through):
    pair = cs.MechanicalModel(np.diag([20, 1]), None, 0, [0, 0], [-1, 1], Cp=np.eye(2), **through)
    run = pair.sample(0.01, method).simulate(3, 0.01)
    assert run.y == pytest.approx(np.outer([-0.01 / 21, 0.2 / 21], np.ones(3)))


@pytest.mark.parametrize("count", [1, 2000])
def test_sparse_floating_capacitors(count):
    G, unit = sparse.block_diag([1e-6 * S] * count), sparse.eye_array(2 * count)
    ends = np.eye(2, 2 * count)
    model = cs.MechanicalModel(0 * unit, G, unit / 1000, 1e-3 * ends[0], Cp=ends[1])
    run = model.sample(1e-5, "trapezoidal").simulate(3, 1)
    assert run.outputs == pytest.approx(0.5 * (0.9975 / 1.0025) ** np.arange(3))


def test_long_ladder_of_capacitors_that_touches_no_ground():
    size = 3500
    links = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(size - 1, size))
    unit, end = sparse.eye_array(size), np.eye(1, size)
    model = cs.MechanicalModel(0 * unit, links.T @ links, unit, end.T, Cp=end)
    plant = model.sample(0.01, "trapezoidal")
    run = plant.simulate(4, 1).outputs
    assert run[0] == pytest.approx(1 / size)  # no capacitor has any charge yet
    assert run == pytest.approx(plant.simulate(5, [0, 1, 1, 1, 1]).outputs[1:])


@pytest.mark.parametrize("method", HELD)
def test_position_right_after_the_jump_does_not_jump_again(method):
    plant = machine("isolator").sample(0.01, method)
    assert plant.simulate(5, 1, position=[1, 1]).outputs == pytest.approx(1)
    with pytest.raises(cs.InconsistentStartError):
        plant.simulate(5, 1, position=[0.5, 1])


def test_time_varying_motor_starts_as_it_goes_on():
    def stiffness(t):
        return [[0, -2], [0, 3 + t]]

    motor = cs.MechanicalModel(np.diag([1, 0]), [[0, 0], [2, 0]], stiffness, [0, 1])
    plant, time = motor.sample(0.01, "trapezoidal"), 0.01 * np.arange(8)
    assert plant.simulate(time[2:], 1).y == pytest.approx(
        plant.simulate(time, time > 0.015).y[:, 2:]
    )


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("second", [1e-9, 1, 1e5])
def test_which_equations_have_mass_depends_on_tol_alone(kind, second):
    def massless(M, tol):
        model = cs.MechanicalModel(kind(M * second**2), None, kind(1e9 * np.eye(2)), tol=tol)
        return len(model._mechanism.orders.massless.rows)

    rounded = np.array([[1, 0.333333], [0.333333, 0.111111]])
    assert massless(rounded, 1e-5) == 1
    assert massless(rounded, 1e-11) == 0
    assert massless(np.diag([1, 1e-9]), 1e-3) == 0


def test_initial_response_of_the_continuous_model():
    pair = cs.MechanicalModel(
        np.diag([1, 2]), None, np.diag([12, 0]), [0, 1], [1, -1], Cp=[1, 0], states=["a", "b"]
    )
    time = np.linspace(0, 2, 21)
    expected = np.cos(2 * time) + 2 * np.sin(2 * time)
    for run in (
        pair.initial_response(time, position=[1, np.nan], velocity={"b": 4, "a": 4}),
        pair.initial_response(time, [1, 1, 4, 4]),
        pair.initial_response(T=time, X0=[1, 1, 4, 4]),
    ):
        assert run.outputs == pytest.approx(expected)
    assert pair.initial_response(time, [1, 1]).outputs == pytest.approx(np.cos(2 * time))
    with pytest.raises(cs.InconsistentStartError):
        pair.initial_response(time, position=[1, 0])
    with pytest.raises(cs.DescriptorError, match="3 entries"):
        pair.initial_response(time, [1, 1, 0])
    coasting = machine("motor").initial_response(time, velocity=[3, 0])
    assert coasting.y[1] == pytest.approx(-2 * np.exp(-4 / 3 * time))
    assert cs.MechanicalModel(1, None, 4).initial_response(time, 1).y[0] == pytest.approx(
        np.cos(2 * time)
    )


@pytest.mark.parametrize("method", [*HELD, "central"])
@pytest.mark.parametrize("entry", [(0, 0), (1, 2), (2, 0)])
def test_start_is_judged_no_finer_than_redundant_constraints_agree(entry, method):
    H = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1]])
    H[entry] += 1e-8
    with pytest.warns(cs.DescriptorWarning):
        linkage = cs.MechanicalModel(np.diag([1, 2, 3]), None, np.diag([6, 0, 0]), H=H)
    plant = linkage.sample(1e-3, method)
    run = plant.simulate(50, position=[1, 1, 1], velocity=[1, 1, 1])
    shares = np.linalg.pinv(H.round().T) @ [-5, 2, 3]
    expected = np.outer([1, 1, 1, *shares], np.cos(run.time) + np.sin(run.time))
    assert run.y == pytest.approx(expected, abs=1e-5)
    with pytest.raises(cs.InconsistentStartError):
        plant.simulate(3, position=[1, 1, 1.001])


@pytest.mark.parametrize("friction", [0, 0.3])
def test_default_start_of_a_sparse_mesh_with_singular_mass_leaves_the_masses_at_rest(friction):
    size = 120
    shares = np.random.default_rng(0).uniform(0.3, 0.7, size // 2)
    # Each pair of nodes carries one point mass between them.
    points = sparse.block_diag([[[share, 1 - share]] for share in shares], format="csr")
    M = points.T @ points
    K = 1e3 * sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    runs = []
    for mass, stiffness in ((M, K), (M.toarray(), K.toarray())):
        model = cs.MechanicalModel(mass, friction * mass, stiffness, np.eye(size)[6])
        runs.append(model.sample(0.01, "newmark").simulate(20, inputs=1).outputs)
    assert runs[0] == pytest.approx(runs[1], abs=1e-14)
    assert points @ runs[0][:, :2] == pytest.approx(0, abs=1e-16)
