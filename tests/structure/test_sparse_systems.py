"""Sparse systems stay sparse, and agree with the dense path."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import ctrl_side as cs

from ..support.examples import SCHEMES, real_model
from ..support.meshes import chain_matrices


def both_paths(*matrices, **options):
    dense = [X.toarray() if sparse.issparse(X) else X for X in matrices]
    return cs.from_mechanical(*matrices, **options), cs.from_mechanical(*dense, **options)


def assert_close(found, expected, tol=1e-9):
    assert abs(found - expected).max() <= tol * abs(expected).max()


@pytest.mark.parametrize("method", SCHEMES)
def test_chain_agrees_with_the_dense_path(method):
    rng, options = np.random.default_rng(0), {"offset": lambda t: [t * t, 0], "force": np.ones(90)}
    systems = both_paths(*chain_matrices(90), dt=0.05, method=method, **options)
    assert sparse.issparse(systems[0].coefficients()[0])
    u, position, x0 = rng.normal(size=(2, 120)), rng.normal(size=90), rng.normal(size=92)
    gains = tuple(rng.normal(size=(2, 2, 92)) * (np.arange(92) < 90) / 20)
    for start in (
        {},
        {"x0": x0},
        {"x0": x0, "x1": x0, "project": True},
        {"position": position, "velocity": position, "project": True},
        {"position": position, "project": True, "feedback": gains},
    ):
        assert_close(*(system.simulate(120, u, **start).x for system in systems), 1e-8)
    assert_close(*(system.close_loop(*gains).simulate(120, u, x0).x for system in systems))
    assert_close(*(system.close_loop(*gains)([1, 0.9 + 0.1j]) for system in systems))
    for system in systems:
        with pytest.raises(cs.InconsistentStartError, match="equations 90 and 91"):
            system.simulate(5, position=position)
        with pytest.raises(cs.InconsistentStartError, match="equations 90 and 91"):
            system.simulate(5, x0=x0, x1=x0)


@pytest.mark.parametrize("method", ["central", "newmark"])
def test_gains_on_a_distributed_force_stay_factored(method):
    """The product of D and the gains would be a full matrix."""
    rng, size = np.random.default_rng(1), 300
    M, G, K, _, H = chain_matrices(size)
    systems = both_paths(M, G, K, rng.normal(size=(size, 2)), H, dt=0.05, method=method)
    gains = tuple(rng.normal(size=(2, 2, size + 2)) * (np.arange(size + 2) < size) / 200)
    loops = [system.close_loop(*gains).close_loop(*gains) for system in systems]
    assert isinstance(loops[0].coefficients()[1], LinearOperator)
    u = rng.normal(size=(2, 40))
    assert_close(*(loop.simulate(40, u, position=0).x for loop in loops), 1e-8)
    assert_close(*(loop([1.1, 0.9 + 0.1j]) for loop in loops))
    assert_close(*(np.sort(abs(loop.poles(4, near=1.05))) for loop in loops))
    assert loops[0].is_strangeness_free() == loops[1].is_strangeness_free()


def test_shaft_is_stable_with_newmark_on_both_paths():
    data = real_model("shaft.mat")
    M, G, K = data["M"], data["C"], data["K"]
    node = np.flatnonzero(M.diagonal())[100]
    systems = both_paths(M, G, K, np.eye(400, 1, -node), dt=1e-3, method="newmark")
    static = systems[0].dcgain()[:, 0]
    assert static == pytest.approx(
        np.linalg.solve(K.toarray(), np.eye(400)[node]), rel=1e-5, abs=1e-12
    )
    runs = [system.simulate(3000, position=static, velocity=0).x for system in systems]
    assert_close(*runs, 1e-6)
    energy = np.einsum("in,in->n", runs[0], K @ runs[0])
    assert energy[-500:].max() <= energy[0] * (1 + 1e-6)
    with pytest.warns(cs.StepSizeWarning, match="newmark"):
        cs.from_dae(M, G, K, dt=1e-3)


def test_large_chain_never_becomes_dense():
    size = 20_000
    tracemalloc.start()
    system = cs.from_mechanical(
        *chain_matrices(size), dt=0.05, method="newmark", Cp=np.eye(1, size, 1)
    )
    report = system.analyze()
    assert (report.unique, report.causal, report.strangeness_free) == (True, True, False)
    assert report.degrees_of_freedom == 2 * size
    assert not system.is_strangeness_free()
    feedback = system.regularizing_feedback()
    assert not feedback.F1.any()
    assert "not checked" in str(feedback)
    gain = np.full((2, size + 2), -1e-4)
    loop = system.close_loop(gain, gain)
    assert loop.analyze().causal
    response = loop.simulate(1000, 1, states=False)
    assert response.residual < 1e-12
    assert_close(system.simulate(1000, 1, feedback=(gain, gain), states=False).y, response.y)
    assert np.isfinite(loop.frequency_response([0.1, 1]).magnitude).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size * 1000  # the whole trajectory; a dense matrix is 20 times that


def test_redundant_equations_fall_back_on_ranks_or_refuse():
    M, G, K, B, H = chain_matrices(80)
    A, B, C, D = cs.from_mechanical(M, G, K, B, H, dt=0.05).coefficients()
    tall = cs.DescriptorSystem2(*(sparse.vstack([X, X[[80]]]) for X in (A, B, C, D)))
    assert_close(tall.simulate(50, 1).x, cs.DescriptorSystem2(A, B, C, D).simulate(50, 1).x)

    M, G, K, B, H = chain_matrices(5000)
    plain, doubled = (
        cs.from_mechanical(M, G, K, B, X, dt=0.05) for X in (H, sparse.vstack([H, H[[0]]]))
    )
    expected, found = (system.simulate(20, 1).x for system in (plain, doubled))
    assert_close(found[:5000], expected[:5000])
    assert_close(found[[5000, 5002]], expected[[5000, 5000]] / 2)
    redundant = cs.DescriptorSystem2(*(sparse.vstack([X, X[[5000]]]) for X in plain.coefficients()))
    with pytest.raises(cs.TooLargeError, match=r"5003.*3000.*Remove redundant"):
        redundant.simulate(5)
    large = cs.models.mass_spring_chain(5000)
    for call in (large.poles, large.reduce, large.to_ss, lambda: large.lqr(1, 1)):
        with pytest.raises(cs.TooLargeError, match="5001"):
            call()


def test_first_order_and_complex_sparse_systems():
    size = 4000
    shift = sparse.eye_array(size, k=-1, format="csr")
    line = cs.from_first_order(
        sparse.eye_array(size), 1j * shift, np.eye(size, 1), np.eye(1, size, 2)
    )
    assert line.is_strangeness_free()
    assert line.simulate(6, np.arange(1, 7)).outputs == pytest.approx([0, 0, 0, -1, -2, -3])
