import copy
import io
import pickle

import control
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, mmread, mmwrite, savemat

import ctrl_side as cs

I2 = np.eye(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"B": np.eye(3)}, r"B has shape \(3, 3\); expected shape \(2, 2\)"),
        ({"D": np.ones((3, 1))}, "D has shape"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A holds NaN at index \(0, 1\)"),
        ({"C": sparse.csr_array([[1, np.inf], [0, 1]])}, "C holds infinity"),
        ({"A": [[1, 2], [3]]}, "A must be a number or a rectangular array"),
        ({"A": "eye"}, "A must be"),
        ({"f": [1, 2, 3]}, "f has shape"),
        ({"f": np.ones((5, 2))}, "Transpose"),
        ({"dt": 0}, "dt must be"),
        ({"dt": None}, "dt must be"),
        ({"dt": -1}, "dt must be"),
        ({"n0": 0.5}, "n0 must be an integer"),
        ({"input_shift": 3}, "input_shift must be 0, 1 or 2"),
        ({"horizon": 0}, "horizon must be"),
        ({"A": np.ones((4, 2, 2)), "horizon": 7}, "3 more steps"),
        ({"tol": -1}, "tol must be"),
        ({"Cp": np.ones((1, 3))}, "Cp has shape"),
        ({"states": ["a", "a"]}, "states repeats a"),
        ({"inputs": ["a"]}, "inputs must be 0 labels"),
        ({"name": "a.b"}, "name"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(cs.DescriptorError, match=message):
        cs.DescriptorSystem2(**({"A": I2, "B": I2, "C": I2} | options))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: np.eye(3), "has shape"),
        (lambda: np.nan * I2, "holds NaN"),
    ],
)
def test_function_that_fails_at_one_step(bad, message):
    system = cs.DescriptorSystem2(I2, lambda n: bad() if n == 6 else I2, I2, horizon=10)
    for call in (system.analyze, system.reduce, lambda: system.simulate(10)):
        with pytest.raises(cs.DescriptorError, match=f"B at n = 6 {message}"):
            call()
    assert system.simulate(8, x0=1).residual < 1e-15
    with pytest.raises(cs.DescriptorError, match="needs a horizon"):
        cs.DescriptorSystem2(1, lambda n: n, 1).analyze()


def test_what_scipy_reads_is_ordinary_input():
    given = {
        "M": sparse.csc_matrix(np.diag([2.0, 1])),
        "K": np.array([[3, 1], [1, 2]], np.uint8),
        "B": np.array([1, 0], np.uint8),
        "q": np.array([1, 2], np.uint8),
        "dt": 0.1,
    }
    mat, market = io.BytesIO(), io.BytesIO()
    savemat(mat, given, oned_as="column")
    mmwrite(market, sparse.coo_matrix(np.eye(2, dtype=int)))
    data, G = loadmat(io.BytesIO(mat.getvalue())), mmread(io.BytesIO(market.getvalue()))
    plain = cs.from_dae(
        np.diag([2.0, 1]), I2, [[3.0, 1], [1, 2]], [[1.0], [0]], dt=0.1, force=[1, 2]
    )
    for M in (data["M"], data["M"].todense()):
        read = cs.from_dae(M, G, data["K"], data["B"], dt=data["dt"], force=data["q"])
        assert read.simulate(9, 1, position=data["q"]).x == pytest.approx(
            plain.simulate(9, 1, position=[1, 2]).x
        )
        assert pytest.approx(plain.lqr(given["K"] * 1.0, 1).F0) == read.lqr(data["K"], 1).F0
    assert cs.DescriptorSystem2(1, 1, 1, dt=np.float32(0.5)).dt == 0.5


def test_callers_arrays_are_neither_changed_nor_kept():
    arrays = [np.asfortranarray(X) for X in cs.models.robot_arm(moving_wall=True).coefficients()]
    arrays += [np.ones(5), np.ones((5, 12)), np.full(5, np.nan), np.eye(5)]
    before = copy.deepcopy(arrays)
    system = cs.DescriptorSystem2(*arrays[:5], input_shift=1)
    response = system.simulate(10, *arrays[5:7], feedback=system.lqr(arrays[7], arrays[7]))
    system.zeros()
    for array, original in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(array, original)
        assert not np.shares_memory(array, response.u)
    poles = system.poles()
    for array in (arrays[0], system.coefficients()[0], system.poles()):
        array[...] = 0
    np.testing.assert_array_equal(system.coefficients()[0], before[0])
    np.testing.assert_array_equal(system.poles(), poles)
    with pytest.raises(AttributeError):
        system.dt = 2


def test_pickle_and_copy():
    stacked = cs.DescriptorSystem2(
        np.ones((20, 1, 1)), 0.1, 0.2, 1, np.ones(20), Du=2, input_shift=1, horizon=12
    )
    wall, chain = cs.models.robot_arm(moving_wall=True), cs.models.mass_spring_chain(200)
    derived = [stacked.reversed(), stacked.lqr(1, 1).closed_loop, wall.lqr(1, 1).closed_loop]
    for system in (stacked, wall, chain, *derived):
        expected = system.simulate(10, 1).y
        for twin in (pickle.loads(pickle.dumps(system)), system.copy()):
            assert twin.simulate(10, 1).y == pytest.approx(expected)
            assert twin.state_labels == system.state_labels
    assert pytest.approx(wall.lqr(1, 1).F1) == pickle.loads(pickle.dumps(wall.lqr(1, 1))).F1


def test_labels_and_printout():
    system = cs.DescriptorSystem2([[1, 0]], 0, 0, 1, dt=0.5, name="tank", states=["a", "b"])
    assert isinstance(system, control.LTI)
    assert (
        repr(system)
        == "<DescriptorSystem2 tank: 1 equation, 2 unknowns, 1 input, 2 outputs, dt=0.5>"
    )
    assert "Unknowns: a and b" in str(system)
    assert system.analyze().undetermined == ("b",)
    system.update_names(states=["c", "d"])
    assert system.analyze().undetermined == ("d",)
    assert len(str(cs.models.mass_spring_chain(1000))) < 500


def test_analysis_is_cached():
    calls = []
    system = cs.DescriptorSystem2(1, lambda n: calls.append(n) or 1, 1, horizon=20)
    report = system.analyze()
    count = len(calls)
    assert system.analyze() is report
    assert system.is_strangeness_free()
    assert len(calls) == count
