"""A few poles of a large sparse system."""

import numpy as np
import pytest
from scipy import sparse

import ctrl_side as cs

from ..support.checks import root_distance
from ..support.meshes import chain_matrices, line
from ..support.structures import beam


def both_paths(*matrices, **options):
    dense = [X.toarray() if sparse.issparse(X) else X for X in matrices]
    return cs.from_mechanical(*matrices, **options), cs.from_mechanical(*dense, **options)


@pytest.mark.parametrize("near", [1, np.exp(0.1j)])
def test_a_few_poles(near):
    system, dense = both_paths(*chain_matrices(520), dt=0.05, method="newmark")
    found, expected = system.poles(6, near=near), dense.poles(6, near=near)
    assert root_distance(found, expected) < 1e-9


def test_poles_of_a_long_chain_in_closed_form():
    K = chain_matrices(30_000)[2]
    poles = cs.from_dae(sparse.eye_array(30_000), None, K, dt=1.0, method="newmark").poles(4)
    rates = np.sort(abs(2 * (poles - 1) / (poles + 1)))
    assert rates == pytest.approx(2 * np.sqrt(10) * np.sin(np.array([1, 1, 2, 2]) * np.pi / 60_002))


def test_poles_that_crowd_too_closely_for_the_iteration():
    """A step of many periods puts every elastic pole of a free chain beside z = -1."""
    size, dt = 510, 1e4
    K = sparse.lil_array(line(size))
    K[0, 0] = K[-1, -1] = 1
    system = cs.from_dae(sparse.eye_array(size), None, 100 * K.tocsr(), dt=dt, method="newmark")
    half_turn = 10j * np.sin(np.pi / (2 * size)) * dt
    slowest = (1 + half_turn) / (1 - half_turn)
    assert root_distance(system.poles(4), [1, 1, slowest, slowest.conjugate()]) < 1e-9


@pytest.mark.parametrize("method", ["trapezoidal", "newmark"])
@pytest.mark.parametrize("alpha", [0, 1e-3, 0.1])
def test_the_rigid_body_poles_of_a_sampled_beam_are_exact(alpha, method):
    M, K = map(sparse.csr_array, beam(300, ("free", "free")))
    dt, G = 0.01, alpha * M + (0 if alpha else 1e-5) * K
    poles = cs.MechanicalModel(M, G, K).sample(dt, method).poles(6)
    slowed = (2 - alpha * dt) / (2 + alpha * dt)
    assert list(poles[:2]) == [1, 1]
    assert poles[2:4] - 1 == pytest.approx([slowed - 1] * 2, rel=1e-4, abs=0)
    assert abs(poles[4:] - 1) == pytest.approx([22.3733 * dt] * 2, rel=0.01)


def test_the_slowest_mode_of_a_fine_mesh_is_not_taken_for_rigid():
    M, K = map(sparse.csr_array, beam(1000))
    poles = cs.MechanicalModel(M, None, K).sample(1e-4, "trapezoidal").poles(2)
    assert abs(poles - 1) == pytest.approx([3.51602e-4] * 2, rel=1e-3)
