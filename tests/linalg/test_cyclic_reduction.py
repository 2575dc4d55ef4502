"""Cyclic reduction solves what SuperLU solves, and declines what it cannot solve well."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ctrl_side as cs
from ctrl_side.linalg.sparse_lu import by_cyclic_reduction
from ctrl_side.simulation import run
from tests.benchmarks.cases import stepping
from tests.support import meshes

SIZE = 5001


def tridiagonal(below, diagonal, above):
    return sparse.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(SIZE, SIZE))


@pytest.mark.parametrize("kind", ["plain", "shuffled", "complex", "diagonal", "tied"])
def test_solves_with_the_matrix_and_its_transposes(kind):
    rng = np.random.default_rng(0)
    below, above = rng.uniform(-1, 1, (2, SIZE - 1)) * (kind != "diagonal")
    diagonal = rng.uniform(2, 3, SIZE) * (np.exp(1j * np.arange(SIZE)) if kind == "complex" else 1)
    matrix = tridiagonal(below, diagonal, above).tocsr()
    if kind == "shuffled":
        order = rng.permutation(SIZE)
        matrix = matrix[order][:, order]
    if kind == "tied":
        H = meshes.selecting([0, 70], SIZE) - meshes.selecting([SIZE - 1, 900], SIZE)
        matrix = sparse.block_array([[matrix, H.T], [H, None]], format="csr")
    lu, right = by_cyclic_reduction(matrix), rng.normal(size=(matrix.shape[0], 2)) @ [1, 1j]
    for trans, own in (("N", matrix), ("T", matrix.T), ("H", matrix.T.conj())):
        expected = spsolve(sparse.csc_array(own, dtype=complex), right)
        assert abs(lu.solve(right, trans) - expected).max() < 1e-13 * abs(expected).max()
        assert abs(lu.solve(np.outer(right, [1, 2]), trans)[:, 1] - 2 * expected).max() < 1e-12


def test_declines_weak_pivots_and_meshes_and_shows_a_singular_chain():
    assert by_cyclic_reduction(tridiagonal(1.0, 1e-9, 1.0).tocsr()) is None
    assert by_cyclic_reduction(sparse.csr_array(meshes.membrane(60)[1])) is None
    free = by_cyclic_reduction(tridiagonal(-1.0, np.r_[1, [2.0] * (SIZE - 2), 1], -1.0).tocsr())
    assert free is None or free.smallest_singular_value() < 1e-13


def test_a_long_chain_runs_like_a_plain_loop(monkeypatch):
    monkeypatch.setattr(run, "_VALUES_PER_CHUNK", 1)
    ours, by_hand, difference = stepping(lambda: meshes.long_chain(SIZE), steps=80)
    assert difference(ours(), by_hand()) < 1e-11


def test_the_residual_of_a_long_chain_sees_one_wrong_value(monkeypatch):
    M, K, H = meshes.long_chain(SIZE)
    system = cs.from_mechanical(M, 0.01 * K, K, np.eye(SIZE, 1, -9), H, dt=0.5, method="newmark")
    u = np.random.default_rng(0).normal(size=(1, 2, 40))
    both = system.simulate(40, u)
    assert both.residual < 1e-13
    assert np.allclose(both.x[:, 1], system.simulate(40, u[:, 1]).x, rtol=0, atol=1e-13)
    advance = run.advance_refined

    def spoiled(*arguments):
        y = advance(*arguments)
        y[4000, 1, 35] += 1e-3
        return y

    monkeypatch.setattr(run, "advance_refined", spoiled)
    with pytest.raises(cs.NoSolutionError, match=r"n = 3[345], equation 4000"):
        system.simulate(40, u)
