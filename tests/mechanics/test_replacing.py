"""A model gives its arguments back, and `replace` changes some of them."""

import pickle
import warnings

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import ctrl_side as cs
from ctrl_side.linalg.matrices import dense
from tests.corpus.forms import printed
from tests.support import structures

SHAPES = {"M": (4, 4), "G": (4, 4), "K": (4, 4), "B": (4, 2), "H": (1, 4), "Hv": (1, 4)}
SHAPES |= {"Hq": (1, 4), "Bh": (1, 2), "Cp": (3, 4), "Cv": (3, 4), "Ca": (3, 4), "Cl": (3, 2)}
SHAPES |= {"Du": (3, 2)}


def rounded_free_beam(elements=12):
    """M and K of a free beam with uneven elements, printed to seven digits."""
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for k, h in enumerate(np.random.default_rng(0).uniform(0.05, 0.1, elements)):
        at, scale = np.s_[2 * k : 2 * k + 4], np.outer([1, h, 1, h], [1, h, 1, h])
        bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
        inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
        K[at, at] += scale * bending / h**3
        M[at, at] += scale * inertia * h / 420
    return [np.vectorize(lambda x: float(f"{x:.6e}"))(X) for X in (M, K)]


@pytest.fixture
def pair():
    labels = {"states": ["a", "b"], "inputs": "push", "outputs": "gap", "name": "pair"}
    model = cs.MechanicalModel(np.eye(2), None, [[2, -1], [-1, 1]], [0, 1], Cp=[1, -1], **labels)
    model._operating_point = cs.OperatingPoint([1, 2], [0, 0], [3], [-1], [])
    return model


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_arguments_come_back_and_cannot_be_changed(kind):
    rng = np.random.default_rng(1)
    given = {name: kind(rng.normal(size=shape)) for name, shape in SHAPES.items()}
    model = cs.MechanicalModel(**given, force=[1, 2, 3, 4], offset=5, tol=1e-9)
    for each in (model, model.replace(), pickle.loads(pickle.dumps(model.replace()))):
        assert (each.force.tolist(), each.offset.tolist(), each.tol) == ([1, 2, 3, 4], [5], 1e-9)
        for name, matrix in given.items():
            back = getattr(each, name)
            assert type(back) is type(matrix)
            entries = back.data if sparse.issparse(back) else back
            assert not entries.flags.writeable
            entries.flags.writeable = True
            entries[:] = 0
            assert_array_equal(dense(getattr(each, name)), dense(matrix))
    with pytest.raises(AttributeError):
        model.K = given["M"]


def test_what_was_left_out_is_zero():
    model = cs.MechanicalModel(np.eye(2), None, np.eye(2), H=[1, -1])
    assert (model.force, model.offset, model.tol) == (None, None, None)
    assert (model.G.tolist(), model.B.shape, model.Hq.shape) == ([[0, 0], [0, 0]], (2, 0), (0, 2))
    assert_array_equal(np.hstack([model.Cp, model.Cl]), np.eye(3))


def test_time_varying_arguments():
    stack = np.linspace(1, 2, 9).reshape(9, 1, 1)
    model = cs.MechanicalModel(stack, None, np.exp, np.cos, force=np.sin)
    assert (model.K, model.force) == (np.exp, np.sin)
    assert_array_equal(model.M, stack)
    direct = cs.MechanicalModel(stack, 0.3, np.exp, np.cos, force=np.sin)
    changed = model.replace(G=0.3), model[0, 0].replace(G=0.3)
    runs = [each.sample(0.1, "newmark").simulate(6, 1).outputs for each in (direct, *changed)]
    assert_allclose(runs[1:], [runs[0]] * 2, rtol=1e-13)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("from_model", [True, False])
def test_rayleigh_damping_keeps_rigid_modes_exact(kind, tol, from_model):
    M, K = map(kind, rounded_free_beam())
    with warnings.catch_warnings(action="ignore"):
        model = cs.MechanicalModel(M, None, K, tol=tol)
    rates = model.modes(5).frequencies
    M, K = (model.M, model.K) if from_model else (M, K)
    for alpha, zeros in ((0.0, 4), (0.3, 2)):
        damped = model.replace(G=alpha * M + 1e-4 * K)  # a warning would fail the test
        assert np.count_nonzero(damped.poles() == 0) == zeros
        modes = damped.modes(5)
        assert np.isrealobj(modes.shapes)
        assert_allclose(modes.frequencies, rates, rtol=1e-8)
        assert_allclose(modes.damping[2:], (alpha / rates[2:] + 1e-4 * rates[2:]) / 2, rtol=1e-6)


def test_a_new_tol_decides_on_the_given_entries():
    H = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1 + 1e-8]])
    with pytest.warns(cs.RankWarning):
        model = cs.MechanicalModel(np.eye(3), None, np.eye(3), H=H)
    damped = model.replace(G=np.eye(3))
    assert len(damped.poles()) == 2
    assert_array_equal(damped.replace(tol=1e-11).H, H)
    with pytest.warns(cs.RankWarning):
        model.replace(H=2 * H)


def test_labels_and_the_operating_point_stay_where_they_fit(pair):
    pair._dofs = "nodes"
    same = pair.replace(K=2 * pair.K)
    assert (str(same), same.operating_point, same._dofs) == (
        str(pair),
        pair.operating_point,
        "nodes",
    )
    assert_allclose(same.dcgain(), pair.dcgain() / 2)
    wider = pair.replace(B=np.eye(2), H=[1, 0])
    assert (wider.state_labels, wider.input_labels) == (["a", "b", "lambda[0]"], ["u[0]", "u[1]"])
    assert (wider.output_labels, wider.operating_point) == (["gap"], None)
    assert pair.replace(Cp=[1, 0]).operating_point is None
    assert pair.replace(Cp=None).output_labels == ["a", "b"]
    renamed = pair.replace(name="other", input_prefix="f")
    assert (renamed.name, renamed.input_labels) == ("other", ["f[0]"])
    single = pair.replace(M=1, K=1, B=1, Cp=1)
    assert (single.state_labels, getattr(single, "_dofs", None)) == (["q[0]"], None)


def test_frames_are_read_by_the_labels(pair):
    G = pd.DataFrame([[5, 0], [0, 7]], ["b", "a"], ["b", "a"])
    assert pair.replace(G=G).G.diagonal().tolist() == [7, 5]


def test_truncated_models(pair):
    small = pair.truncate(1)
    assert_array_equal(small.replace(G=0.1 * small.K).expand([1], 2), small.expand([1], 2))
    assert not isinstance(small.replace(B=2 * small.B), cs.TruncatedModel)


def test_bad_changes_are_named(pair):
    with pytest.raises(cs.DescriptorError, match=r"cannot change D\. It takes M, G"):
        pair.replace(D=1)
    with pytest.raises(cs.DescriptorError, match="G has shape"):
        pair.replace(G=np.eye(3))


def test_python_control_does_not_take_B_for_its_own(pair):
    assert_allclose(control.dcgain(control.series(pair, control.tf(1, [1, 1]))), -1)


def test_damping_in_proportion_to_the_printed_stiffness_is_corrected_with_it():
    M, K = map(dense, structures.beam(10, ("free", "free"), 175.3, 0.81, 2.07))
    K = printed(K, 8)
    model = cs.MechanicalModel(M, None, K).replace(G=1e-4 * np.pi * K)
    assert np.count_nonzero(model.poles() == 0) == 4
    assert np.isrealobj(model.modes(4).shapes)


@pytest.mark.parametrize("digits", [17, 8])
def test_springs_that_double_precision_cannot_hold_are_reported(digits):
    M, K = map(dense, structures.beam(7, ("free", "free"), 175 / 3, 0.8, 1.7))
    model = cs.MechanicalModel(M, None, printed(K, digits))
    spring = np.diag(K[0, 0] * np.eye(16)[0])
    with pytest.warns(cs.AccuracyWarning, match="Springs that were added to K are lost"):
        model.replace(K=model.K + 1e-14 * spring)
    # A rigid rod has a quarter of its mass at one end. It still turns about that end.
    found = model.replace(K=model.K + 1e-9 * spring).modes(2).frequencies
    assert found == pytest.approx([0, np.sqrt(4e-9 * K[0, 0] / (0.8 * 1.7))], rel=1e-4, abs=0)
    for same in (printed(K, digits), model.K * (1 + 1e-9)):
        assert not model.replace(K=same).modes(2).frequencies.any()
