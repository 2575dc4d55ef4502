"""Redundant constraints and constraints on velocity, under every method."""

import numpy as np
import pytest

import ctrl_side as cs
from tests.support.checks import observed_order, root_distance
from tests.support.examples import METHODS

LOOP = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])


def linkage(**options):
    return cs.MechanicalModel(
        np.diag([1, 2, 3]), None, np.diag([6, 0, 0]), [1, 0, 0], LOOP, **options
    )


@pytest.mark.parametrize("method", METHODS)
def test_closed_linkage_shares_its_force_by_least_norm(method):
    plant = linkage().sample(1e-3, method)
    run = plant.simulate(2000, position=[1, 1, 1])
    shares = np.linalg.pinv(LOOP.T) @ [-5, 2, 3]
    assert run.y == pytest.approx(np.outer([1, 1, 1, *shares], np.cos(run.time)), abs=2e-6)
    report = plant.analyze()
    assert report.unique
    assert len(report.redundant_constraints) == 1
    assert f"imply row {report.redundant_constraints[0]} of H" in " ".join(str(report).split())
    assert plant.lqr(Qp=1).closed_loop.is_stable()


@pytest.mark.parametrize("method", ["central", "zoh", "trapezoidal"])
def test_offsets_of_redundant_constraints_must_agree(method):
    run = linkage(offset=[1, 2, 3]).sample(0.01, method).simulate(3, position=[0, -1, -3])
    assert run.y[:3] == pytest.approx(np.outer([0, -1, -3], np.ones(3)))
    with pytest.raises(cs.NoSolutionError, match=r"rows 0, 1 and 2 of H.*offset"):
        linkage(offset=[1, 2, 4])
    with pytest.raises(cs.NoSolutionError, match="Bh"):
        linkage(Bh=[1, 0, 0])
    with pytest.raises(cs.DescriptorError, match="contradict each other at step n = 6"):
        linkage(offset=lambda t: [0, 0, t > 0.055]).sample(0.01, "central").simulate(10)


def test_redundant_constraints_that_turn():
    def guide(t):
        return np.outer([1, 2], [-np.sin(t), np.cos(t)])

    plant = cs.from_mechanical(np.eye(2), None, 0, H=guide, dt=0.01, method="trapezoidal")
    run = plant.simulate(100, position=[1, 0], velocity=[0, 1])
    assert run.y[2:] == pytest.approx(np.outer([0.2, 0.4], -2 * np.sinh(run.time)), abs=1e-3)


def wheel():
    """A mass of 2 on a spring of 12 rolls a wheel of radius 0.5 and inertia 0.25."""
    return cs.MechanicalModel(np.diag([2, 0.25]), None, np.diag([12, 0]), [0, 1], Hv=[1, -0.5])


@pytest.mark.parametrize("method", METHODS)
def test_rolling_wheel_keeps_its_starting_angle(method):
    plant = wheel().sample(1e-3, method)
    run = plant.simulate(2000, position=[1, 5], velocity=[2, 4])
    q = np.cos(2 * run.time) + np.sin(2 * run.time)
    assert run.y[:2] == pytest.approx(np.array([q, 2 * q + 3]), abs=1e-5)
    assert run.y[2] == pytest.approx(-4 * q, abs=1e-2)
    poles = plant.poles()
    assert root_distance(poles[poles != 0], np.exp([0, 2e-3j, -2e-3j])) < 1e-8
    with pytest.raises(cs.InconsistentStartError, match=r"velocity.*equation 2"):
        plant.simulate(3, position=0, velocity=[1, 0])


@pytest.mark.parametrize("method", METHODS)
def test_designs_work_on_the_controllable_part_and_say_so(method):
    plant = wheel().sample(1e-3, method)
    for gains in (plant.lqr(Qp=np.diag([100, 0])), plant.place(np.exp([-2e-3, -3e-3]))):
        assert "is stable" in str(gains)
        assert "controllable part" in str(gains)
        assert (gains.closed_loop.poles() == 1).sum() == 1
        assert abs(plant.simulate(12_000, position=[1, 2], feedback=gains).y[0, -1]) < 1e-3


def test_skate_that_turns_converges_at_second_order():
    """A force across the velocity leaves the speed as it is."""
    errors = []
    for dt in (0.02, 0.01):
        skate = cs.from_mechanical(
            np.eye(2), None, 0, Hv=lambda t: [-np.sin(t), np.cos(t)], dt=dt, method="trapezoidal"
        )
        run = skate.simulate(round(2 / dt), position=0, velocity=[1, 0])
        errors.append(abs(run.y[:2] - [np.sin(run.time), 1 - np.cos(run.time)]).max())
    assert observed_order(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("large", "factor"),
    [([0.35, -1.86, 0.79], 1e-6), ([2, -1, 3], 1e-6), ([np.pi, -1, np.e], 1e-9)],
)
def test_typed_row_in_small_units_is_a_constraint(large, factor):
    row = np.array([0.69, -1.43, 0.01])
    K = np.diag([1.0, 2, 3])
    free = np.cross(large, row)
    model = cs.MechanicalModel(np.eye(3), None, K, H=[large, factor * row])
    assert model.poles() ** 2 == pytest.approx([-(free @ K @ free) / (free @ free)] * 2)


def test_short_noise_at_the_last_printed_decimal_is_no_constraint():
    H = [[0.351234567, -1.861234561, 0.791234563], [1.23e-7, -4.1e-8, 0]]
    with pytest.warns(cs.RankWarning, match="row 1 of H"):
        model = cs.MechanicalModel(np.eye(3), None, np.diag([1.0, 2, 3]), H=H)
    assert len(model.poles()) == 4
