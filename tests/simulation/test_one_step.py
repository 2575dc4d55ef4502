"""`to_nlsys()` is one system: its equations do not depend on who evaluates them."""

import control as ct
import numpy as np
import pytest

import ctrl_side as cs

Z = 0.4 + 1.1j
METHODS = ["forward", "central", "backward", "trapezoidal", "newmark"]


def spring(K=4, **options):
    return cs.from_dae(1, 0.2, K, 1, Cp=1, dt=0.1, **options)


def turning_constraint(shift, n0=0):
    """A recurrence for x1, tied to x2 and the input by a constraint that changes with time."""
    return cs.DescriptorSystem2(
        [[1, 0], [0, 0]],
        [[-1.2, 0], [0, 0]],
        lambda n: [[0.5, 0.3], [np.sin(n), 2 + np.cos(n)]],
        [[1], [0.0 if shift else 0.7]],
        lambda n: [np.cos(n), 0.1 * n],
        input_shift=shift,
        n0=n0,
        horizon=12,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n0", [0, 7])
@pytest.mark.parametrize("K", [4, lambda t: 4])
def test_run_from_an_operating_point_stays_there(K, n0, method):
    system = spring(K, force=lambda t: 2, method=method, n0=n0, horizon=12).to_nlsys()
    point = ct.find_operating_point(system, 0, 1)
    assert point.outputs == pytest.approx([0.75])
    run = ct.input_output_response(system, 0.1 * (n0 + np.arange(10)), 1, point.states)
    assert run.outputs == pytest.approx(0.75)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("K", [4, lambda t: 4])
def test_every_step_has_the_linearization_of_to_ss(K, method):
    system = spring(K, force=np.sin, method=method, horizon=12).to_nlsys()
    for time in (0, 0.1, 0.2, 0.5):
        linear = system.linearize(np.zeros(system.nstates), [0], t=time)
        assert linear(Z) == pytest.approx(spring(method=method).to_ss()(Z), rel=1e-6)


@pytest.mark.parametrize("method", ["central", "trapezoidal"])
def test_constrained_mechanism_given_by_functions_equals_the_constant_one(method):
    M, G, K, B = np.diag([1, 2]), np.diag([0.3, 0]), np.diag([4.0, 1]), [[1], [0]]
    options = {"H": [1, -1], "dt": 0.1, "method": method}
    constant = cs.from_mechanical(M, G, K, B, **options).to_ss()
    varying = cs.from_mechanical(M, G, lambda t: K, B, horizon=12, **options).to_nlsys()
    time, u = 0.1 * np.arange(8), np.cos(np.arange(8))
    expected = ct.forced_response(constant, time, u).y
    assert ct.input_output_response(varying, time, u).y == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("shift", [0, 1, 2])
@pytest.mark.parametrize("n0", [0, 3])
def test_run_from_initial_state_equals_simulate(shift, n0):
    plant, u = turning_constraint(shift, n0), np.cos(np.arange(9))
    own = plant.simulate(9, u, [1, np.nan], [0.5, np.nan])
    state = plant.initial_state(*own.x.T[:2], u, form="nlsys")
    alone = plant.to_nlsys()
    wrapped = ct.interconnect([alone], inplist="u[0]", outlist=alone.output_labels)
    for system in (alone, wrapped):
        assert ct.input_output_response(system, own.time, u, state).y == pytest.approx(own.y)


@pytest.mark.parametrize("shift", [0, 1, 2])
def test_run_from_the_state_zero_meets_the_equations(shift):
    plant, n = turning_constraint(shift), np.arange(9)
    u = np.cos(n)
    x1, x2 = ct.input_output_response(plant.to_nlsys(), n, u).y
    dynamics = x1[2:] - 1.2 * x1[1:-1] + 0.5 * x1[:-2] + 0.3 * x2[:-2] + u[shift:][:7]
    constraint = np.sin(n) * x1 + (2 + np.cos(n)) * x2 + (0 if shift else 0.7) * u
    assert dynamics == pytest.approx(np.cos(n[:7]))
    assert constraint == pytest.approx(0.1 * n)


def test_run_that_begins_before_n0_is_refused():
    with pytest.raises(cs.DescriptorError, match="before step n0"):
        ct.input_output_response(turning_constraint(0, 3).to_nlsys(), np.arange(5), 1)


def test_sparse_system_and_system_without_inputs():
    chain = cs.models.mass_spring_chain(400)
    pushed = cs.DescriptorSystem2(*chain.coefficients(), lambda n: np.full(chain.nstates, n))
    free = cs.DescriptorSystem2(1, -1, 0.5, f=np.cos)
    for system in (pushed, free):
        own = system.simulate(6)
        assert ct.input_output_response(system.to_nlsys(), own.time).y == pytest.approx(own.y)


def test_the_first_inputs_keep_a_varying_constraint_from_the_state_zero():
    def C(n):
        return [[1.1, 0, 0], [0, 1, 0], [1, 1 + 0.3 * n, 0]]

    A, B = np.diag([1, 1, 0]), [[-2, 0, 1], [0, -2, 1], [0, 0, 0]]
    system = cs.DescriptorSystem2(A, B, C, [[1], [0], [0]], input_shift=1, horizon=12)
    n = np.arange(7)
    x = np.asarray(ct.input_output_response(system.to_nlsys(), n, np.cos(n)).outputs)
    assert abs(x[0]).max() > 0.1
    assert x[0] == pytest.approx(-(1 + 0.3 * n) * x[1], abs=1e-12)
