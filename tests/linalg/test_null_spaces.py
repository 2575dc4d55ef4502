"""The three ways to find dependent rows, on matrices whose null spaces are known."""

import numpy as np
import pytest
from scipy import sparse

from ctrl_side.linalg.matrices import dense
from ctrl_side.linalg.null_space import GapRank, dependent_rows, left_null_space

KINDS = [np.asarray, sparse.csr_array]


def free_chain(size):
    stretch = np.diff(np.eye(size), axis=0)
    return stretch.T * np.random.default_rng(size).uniform(1, 9, size - 1) @ stretch


def in_single_precision(matrix):
    return matrix.astype(np.float32).astype(float)


@pytest.mark.parametrize("kind", KINDS)
def test_each_free_body_gives_its_translation_in_any_units(kind):
    """The long chain takes the sparse LU, and the chain on a foundation conjugate gradients."""
    bodies = [free_chain(3), free_chain(3), [[0]], free_chain(80), free_chain(70) + np.eye(70)]
    units = 10.0 ** np.random.default_rng(0).uniform(-6, 6, 157)
    matrix = sparse.block_diag(bodies).toarray() * units * units[:, None]
    rows, weights = left_null_space(kind(matrix), 1e-11)
    body = np.repeat(np.arange(5), [3, 3, 1, 80, 70])
    assert body[rows].tolist() == [0, 1, 2, 3]
    translations = dense(weights) * units / units[rows, None]
    assert translations == pytest.approx(1.0 * (body == body[rows, None]), abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("precision", "expected"), [(1e-6, [2]), (1e-11, [])])
def test_a_rounded_sum_of_rows_is_dependent_within_its_errors(precision, expected, kind):
    H = np.zeros((4, 6))
    H[:2, :4] = np.random.default_rng(0).normal(size=(2, 4))
    H[2], H[3, 4:] = H[0] - 2 * H[1], 1
    H = kind(in_single_precision(H))
    found = dependent_rows(H, lambda level: level * abs(H), precision, np.arange(4))
    assert found.rows.tolist() == expected
    for weights in dense(found.weights):
        assert weights == pytest.approx([-1, 2, 1, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("masses", "count"), [([2, 1, 1, 0, 0], 2), ([2, 1, 1, 1e-3, 0], 1), ([2, 1, 1, 1, 1e-4], 0)]
)
def test_only_masses_within_the_errors_are_zero(masses, count):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5))).Q
    M = sparse.csr_array(in_single_precision(rotation * masses @ rotation.T))
    found = GapRank(30.0, None).vanishing(M, abs(M), 2.0**-24 * abs(M))
    assert len(found.rows) == count
    assert np.abs(found.weights @ rotation[:, : 5 - count]).max(initial=0) < 1e-3


def test_many_null_vectors_of_a_mass_matrix_past_the_dense_limit(capfd):
    # Each element of a bar has three inner coordinates, which move its mass in the same way.
    count, rng = 1000, np.random.default_rng(0)
    inner = sparse.kron(sparse.eye_array(count), np.ones((1, 3)))
    left, right = (sparse.eye_array(count, count + 1, k=k) for k in (0, 1))
    points = sparse.block_array([[left, None], [right, None], [left + right, inner]], format="csr")
    points = points @ sparse.diags_array(10 ** rng.uniform(-3, 3, points.shape[1]))
    M = sparse.csr_array(points.T @ sparse.diags_array(rng.uniform(1, 2, 3 * count)) @ points)
    found = left_null_space(M, 1e-11)
    assert len(found.rows) == 2 * count
    assert found.weights.nnz == 4 * count
    assert (abs(found.weights @ M) > 1e-13 * (abs(found.weights) @ abs(M))).nnz == 0
    assert capfd.readouterr() == ("", "")


def large_singular_mass(size, is_symmetric):
    """A connected band matrix, of which three rows are combinations of their neighbours."""
    rng = np.random.default_rng(size)
    own = [size // 5, size // 2, size - 9]
    T = sparse.lil_array(sparse.eye_array(size))
    for row in own:
        T[row, row - 1 : row + 2] = [rng.uniform(0.3, 0.7), 0, rng.uniform(0.3, 0.7)]
    band = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    return sparse.csr_array(T @ band @ T.T if is_symmetric else T @ band)


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_dependent_rows_of_a_part_too_large_to_be_dense(is_symmetric):
    matrix = large_singular_mass(4000, is_symmetric)
    found = left_null_space(matrix, 1e-11)
    assert len(found.rows) == 3
    assert abs(found.weights @ matrix).max() < 1e-12


def test_gap_in_a_rounded_part_too_large_for_an_svd():
    matrix = large_singular_mass(600, True)
    matrix.data = np.array([float(f"{entry:.7e}") for entry in matrix.data])
    found = GapRank(30.0, 1e-7).vanishing(matrix, abs(matrix), 1e-7 * abs(matrix))
    assert len(found.rows) == 3
    assert abs(found.weights @ matrix).max() < 1e-6
