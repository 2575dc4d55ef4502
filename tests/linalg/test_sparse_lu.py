"""Sparse factors against LAPACK, on matrices that defeat the fast methods."""

import sys

import numpy as np
import pytest
from scipy import sparse

from ctrl_side.linalg import sparse_lu
from ctrl_side.linalg.sparse_lu import factorize, is_positive_definite


@pytest.mark.parametrize("trans", ["N", "T", "H"])
@pytest.mark.parametrize("decades", [0, 6, 10, 12])
def test_a_dense_row_below_a_ladder_that_attenuates(decades, trans):
    """Without that row the matrix is all but singular, which Woodbury's formula cannot bear."""
    size, rng = 980, np.random.default_rng(0)
    ladder = np.eye(size, k=1) - 10 ** (-decades / size) * np.eye(size)
    ladder[-1] = rng.uniform(0.5, 1, size)
    right = rng.normal(size=(size, 2))
    expected = np.linalg.solve(ladder if trans == "N" else ladder.T, right)
    found = factorize(sparse.csr_array(ladder)).solve(right, trans)
    assert np.abs(found - expected).max() < 1e-10 * np.abs(expected).max()


@pytest.mark.parametrize("size", [90, 1000])
def test_diagonal_pivots_that_let_the_entries_grow_are_given_up(size):
    matrix = 0.02 * np.eye(size) - np.eye(size, k=1)
    matrix[:, 0] = 1
    right = np.random.default_rng(0).normal(size=size)
    found = factorize(sparse.csr_array(matrix)).solve(right)
    assert found == pytest.approx(np.linalg.solve(matrix, right), rel=1e-9)


@pytest.mark.parametrize(("shift", "expected"), [(1e-6, True), (-1e-6, False)])
def test_definiteness_of_a_shifted_free_chain(shift, expected):
    stretch = sparse.eye_array(99, 100, k=1) - sparse.eye_array(99, 100)
    assert is_positive_definite(stretch.T @ stretch + shift * sparse.eye_array(100)) == expected


@pytest.mark.parametrize("hidden", [False, True])
def test_a_constrained_solid_with_and_without_pymetis(hidden, monkeypatch):
    if hidden:
        monkeypatch.setitem(sys.modules, "pymetis", None)  # its import now fails
    monkeypatch.setattr(sparse_lu, "_orders", {})
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(9, 9))
    K = sparse.kronsum(sparse.kronsum(line, line), line) / 6
    H = sparse.eye_array(20, 729) - sparse.eye_array(20, 729, k=700)
    matrix = sparse.block_array([[K, H.T], [H, None]], format="csr")
    lu, right = factorize(matrix), np.random.default_rng(0).normal(size=749)
    assert lu.solve(right) == pytest.approx(np.linalg.solve(matrix.toarray(), right), rel=1e-9)
    assert lu.negative_eigenvalues() == 20
    assert lu.fill < 2 * 729 * 81 * 0.6  # well below the band of the natural order


def test_the_weakest_directions_of_a_nearly_free_chain():
    stretch = sparse.eye_array(99, 100, k=1) - sparse.eye_array(99, 100)
    lu = factorize(stretch.T @ stretch + 1e-9 * sparse.eye_array(100))
    smallest, left, right = lu.weakest_directions()
    assert smallest == pytest.approx(1e-9, rel=1e-4)
    assert np.abs([left, right]) == pytest.approx(np.full((2, 100), 0.1), rel=1e-4)
