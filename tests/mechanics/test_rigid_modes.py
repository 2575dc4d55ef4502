"""Rigid-body modes of imprecise data, and none for exact data that only looks so."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread
from scipy.linalg import block_diag, eigh

import ctrl_side as cs
from tests.support import meshes, structures
from tests.support.examples import real_file, real_model


def printed(matrix, digits):
    """With that many significant digits, or in single precision for None."""
    matrix = sparse.csr_array(matrix, copy=True)
    if digits is None:
        matrix.data = matrix.data.astype(np.float32).astype(float)
    else:
        matrix.data = np.array([float(f"{value:.{digits - 1}e}") for value in matrix.data])
    return matrix


def free_chain(size=30):
    generator = np.random.default_rng(0)
    stretch = np.diff(np.eye(size), axis=0)
    springs = generator.uniform(500, 5000, size - 1)
    return np.diag(generator.uniform(1, 3, size)), stretch.T * springs @ stretch


def frequencies(M, K):
    M, K = (sparse.csr_array(X).toarray() for X in (M, K))
    return np.sqrt(np.abs(eigh(K, M, eigvals_only=True)))


@pytest.mark.parametrize("as_sparse", [False, True])
@pytest.mark.parametrize(("digits", "tol"), [(10, 1e-8), (10, None), (None, None), (5, 1e-4)])
def test_rounded_chain_is_free_in_every_call(digits, tol, as_sparse):
    M, K = free_chain()
    rounded = printed(K, digits) if as_sparse else printed(K, digits).toarray()
    ends = np.eye(30)[[0, -1]]
    B = np.transpose([ends[0], ends[1] - ends[0]])
    model = cs.MechanicalModel(M, 1e-3 * rounded, rounded, B, Cp=B.T, tol=tol)
    assert model.modes(3).frequencies == pytest.approx([0, *frequencies(M, K)[1:3]], 1e-4, 0)
    assert np.count_nonzero(model.poles() == 0) == 2
    for gain in (model.dcgain(), model.truncate(3).dcgain()):
        assert gain[0, 0] == np.inf
        assert gain[1, 1] == pytest.approx(-(1 / np.diag(K, 1)).sum(), rel=1e-4)


def test_typed_chain_is_taken_as_free_with_a_warning():
    M, K = free_chain()
    with pytest.warns(cs.RankWarning, match="5 digits.*1 rigid-body mode"):
        model = cs.MechanicalModel(M, None, printed(K, 5))
    assert model.modes(1).frequencies[0] == 0


@pytest.mark.parametrize("cells", [(3, 1, 1), (12, 3, 3)])
@pytest.mark.parametrize("digits", [17, 14, 10, 8, None])
def test_free_solid_as_a_solver_prints_it(cells, digits):
    M, K, _ = meshes.solid(cells, (1.0, 0.23, 0.17))
    expected, tip = frequencies(M, K)[:9], np.eye(M.shape[0])[-1]
    expected[:6] = 0
    G = printed(1e-6 * K, digits) if cells[1] == 1 else None
    model = cs.MechanicalModel(M, G, printed(K, digits), tip, Cp=tip)
    assert model.modes(9).frequencies == pytest.approx(expected, rel=1e-3, abs=0)
    assert model.truncate(9).dcgain() == np.inf
    if cells[1] == 1:
        assert np.count_nonzero(model.poles() == 0) == 12


def test_pinned_beam_with_rounded_stiffness_turns_freely():
    M, K = structures.beam(10, ("free", "free"), 175 / 3, 0.8, np.pi)
    model = cs.MechanicalModel(M, None, printed(K, 10), H=np.eye(22)[0])
    expected = [0, 3.92660231**2 * np.sqrt(175 / 3 / 0.8) / np.pi**2]
    assert model.modes(2).frequencies == pytest.approx(expected, rel=1e-4, abs=0)
    assert np.count_nonzero(model.poles() == 0) == 2


def test_clamped_mesh_with_too_few_digits_is_reported_and_not_freed():
    M, K, H = meshes.solid((40, 1, 1), (1.0, 0.03, 0.01))
    with pytest.warns(cs.AccuracyWarning, match="uncertain.*more digits"):
        model = cs.MechanicalModel(M, None, printed(K, 8), H=H)
    assert model.modes(1).frequencies[0] > 0
    exact = cs.MechanicalModel(M, None, K, H=H).modes(1).frequencies
    fine = cs.MechanicalModel(M, None, printed(K, 14), H=H)
    assert fine.modes(1).frequencies == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("link", [1e6, 123456.0, 1e9, np.pi * 1e10])
def test_soft_mount_under_a_stiff_body_stays_elastic(link):
    model = cs.MechanicalModel(np.eye(2), None, [[link + 1, -link], [-link, link]])
    assert model.modes(1).frequencies == pytest.approx([np.sqrt(0.5)], rel=1e-4)


@pytest.mark.parametrize("spring", [1234, 1234.56, 1234.5678])
def test_long_chain_of_typed_springs_is_exact(spring):
    model = cs.MechanicalModel(sparse.eye_array(3000), None, spring * meshes.line(3000))
    assert model.modes(1).frequencies == pytest.approx([2 * spring**0.5 * np.sin(np.pi / 6002)])


@pytest.mark.parametrize(
    ("name", "elastic"),
    [("inboard.npz", [301.13711, 301.51431]), ("outboard.npz", [11.0437189, 11.2649257])],
)
def test_craig_bampton_models_from_nastran(name, elastic):
    data = real_model(name)
    M, K = data["M"], data["K"]
    first = np.eye(len(M))[0]
    model = cs.MechanicalModel(M, 1e-4 * K, K, first, Cp=first)
    assert model.modes(8).frequencies == pytest.approx([0] * 6 + elastic, rel=1e-7, abs=0)
    assert np.count_nonzero(model.poles() == 0) == 12
    assert model.dcgain() == model.truncate(8).dcgain() == np.inf


def test_craig_bampton_model_whose_boundary_stiffness_is_only_rounding():
    noise = np.random.default_rng(0).normal(size=(6, 6)) * 1e-5
    M = np.eye(9) + 0.1 * (np.eye(9, k=5) + np.eye(9, k=-5))
    elastic = np.diag([1e3, 4e3, 9e4])
    model = cs.MechanicalModel(M, None, block_diag(noise + noise.T, elastic))
    expected = frequencies(M, block_diag(0 * noise, elastic))[6:]
    assert model.modes(9).frequencies == pytest.approx([0] * 6 + [*expected], rel=1e-7, abs=0)
    assert np.count_nonzero(model.poles() == 0) == 12


def test_doubtful_modes_of_a_projection_are_reported_and_settled_by_tol():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
    K = turn * [5e-12, 1, 4, 9] @ turn.T
    with pytest.warns(cs.RankWarning, match="1 mode.*larger tol"):
        cs.MechanicalModel(np.eye(4), None, K)
    assert cs.MechanicalModel(np.eye(4), None, K, tol=1e-8).modes(1).frequencies[0] == 0


@pytest.mark.parametrize("factor", [1, np.pi])
def test_free_rotor_from_ansys(factor):
    """The factor fills all the digits, so that only the gap shows the rigid-body modes."""
    M, K = (
        factor * sparse.csr_array(mmread(real_file(f"exports/rotorAnsys{name}MatrixSparse.txt")))
        for name in ("Mass", "Stiffness")
    )
    expected = pytest.approx([0] * 6 + [657.453727, 657.453727], rel=1e-8, abs=0)
    damper = sparse.diags_array(np.eye(345)[5])
    for G in (None, damper):
        assert cs.MechanicalModel(M, G, K).modes(8).frequencies == expected


def test_noise_in_place_of_zeros_is_cleared_under_tol_and_a_soft_spring_is_not():
    M, G = [[1.2, 0.06], [0.06, 0.025]], np.diag([0.1, 0.001])
    cart = cs.MechanicalModel(M, G, [[-1.3e-8, -1.4e-8], [1.5e-8, -0.6]], [1, 0], tol=1e-7)
    assert cart.modes(2).frequencies == pytest.approx([0, 5.194087], rel=1e-6, abs=0)
    assert cart.dcgain()[0, 0] == np.inf
    soft = cs.MechanicalModel(np.eye(2), None, [[1e-8, -1e-8], [-1e-8, 1]], tol=1e-7)
    assert soft.modes(1).frequencies == pytest.approx([1e-4])


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_rounded_rayleigh_damping_keeps_its_real_modes(alpha):
    M, K, _ = meshes.solid((1, 1, 1), (1.0, 0.23, 0.17))
    model = cs.MechanicalModel(M, printed(alpha * M + 1e-6 * K, 9), printed(K, 9))
    assert np.isrealobj(model.modes(8).shapes)
    assert np.count_nonzero(model.poles() == 0) == (6 if alpha else 12)


def craig_bampton(M, K, boundary, count):
    M, K = (sparse.csr_array(X).toarray() for X in (M, K))
    inner, size = np.setdiff1d(np.arange(len(M)), boundary), len(boundary)
    held, basis = np.ix_(inner, inner), np.zeros((len(M), size + count))
    basis[boundary, :size] = np.eye(size)
    basis[inner, :size] = -np.linalg.solve(K[held], K[np.ix_(inner, boundary)])
    basis[inner, size:] = eigh(K[held], M[held])[1][:, :count]
    return basis.T @ M @ basis, basis.T @ K @ basis


@pytest.mark.parametrize("beta", [0, 1e-5])
@pytest.mark.parametrize("kind", [10, 16, 24, 76, 150, "solid"])
def test_craig_bampton_models_as_numpy_projects_them(kind, beta):
    if kind != "solid":
        elements = kind
        M, K = structures.beam(elements, ("free", "free"), 175, 0.8, 2.1)
        boundary, rigid = [0, 1, 2 * elements, 2 * elements + 1], 2
    else:
        M, K, H = meshes.solid((12, 2, 2), (1, 0.1, 0.07))
        boundary, rigid = H.indices, 6
    M, K = craig_bampton(M, K, boundary, 6)
    first = np.eye(len(M))[0]
    model = cs.MechanicalModel(M, beta * K, K, first, Cp=first)
    expected = [0] * rigid + [frequencies(M, K)[rigid]]
    assert model.modes(rigid + 1).frequencies == pytest.approx(expected, rel=1e-7, abs=0)
    assert np.count_nonzero(model.poles() == 0) == 2 * rigid
    assert model.dcgain() == np.inf
    modal = np.diag(1.0 * (np.arange(len(M)) >= len(boundary)))
    assert np.count_nonzero(cs.MechanicalModel(M, beta * K + modal, K).poles() == 0) == 2 * rigid


@pytest.mark.parametrize("factor", [1e-3, 175.1268])
@pytest.mark.parametrize("digits", [7, 8, 9, 12, None])
@pytest.mark.parametrize("kind", ["solid", "chain"])
def test_change_of_units_after_rounding_keeps_the_body_free(kind, digits, factor):
    M, K = meshes.solid((4, 2, 1), (0.31, 0.23, 0.17))[:2] if kind == "solid" else free_chain()
    rigid = 6 if kind == "solid" else 1
    model = cs.MechanicalModel(factor * M, None, factor * printed(K, digits))
    expected = [0] * rigid + [frequencies(M, K)[rigid]]
    assert model.modes(rigid + 1).frequencies == pytest.approx(expected, rel=1e-4, abs=0)


def uneven_beam():
    nodes = [(0, 0), (0.3217, 0), (0.5903, 0)]
    M, K = structures.frame(nodes, [(0, 1), (1, 2)], 1, 175 / 3, 0.8)
    bending = np.ix_(*2 * [np.flatnonzero(np.arange(9) % 3)])
    return M[bending], K[bending]


SMALL_BODIES = {
    "chain": (free_chain(5), 1),
    "beam": (uneven_beam(), 2),
    "plate": (structures.plate(3, ("free", "free"), (1.3, 0.7)), 3),
}


@pytest.mark.parametrize("factor", [6894.757, 1 / 0.0254])
@pytest.mark.parametrize("digits", [6, 8, 10, None])
@pytest.mark.parametrize("kind", SMALL_BODIES)
def test_rounding_is_seen_behind_any_factor(kind, digits, factor):
    (M, K), rigid = SMALL_BODIES[kind]
    with pytest.warns(cs.RankWarning, match="6 digits") if digits == 6 else nullcontext():
        model = cs.MechanicalModel(factor * M, None, factor * printed(K, digits))
    expected = [0] * rigid + [frequencies(M, K)[rigid]]
    assert model.modes(rigid + 1).frequencies == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize("factor", [1, 175.1268])
@pytest.mark.parametrize("digits", [5, 6])
def test_beam_whose_modes_are_lost_in_its_digits_is_reported(digits, factor):
    M, K = structures.beam(20, ("free", "free"), 175 / 3, 0.8, 1.7)
    with pytest.warns(cs.DescriptorWarning):
        cs.MechanicalModel(M, None, factor * printed(K, digits))


@pytest.mark.parametrize("length", [2.07, 0.913, 12.35])
@pytest.mark.parametrize("elements", [13, 71])
def test_exact_elements_of_rational_size_are_not_taken_for_rounded(elements, length):
    for ends, rigid, root in (("free", 2, 4.73004074), ("clamped", 0, 1.87510407)):
        M, K = structures.beam(elements, (ends, "free"), np.pi, np.pi, length)
        found = cs.MechanicalModel(M, None, K).modes(rigid + 1).frequencies
        assert found == pytest.approx([0] * rigid + [(root / length) ** 2], rel=1e-4, abs=0)


@pytest.mark.parametrize("mounts", ["corners", "foundation", "magnets"])
def test_exact_solid_on_soft_mounts_keeps_them(mounts):
    M, K, _ = meshes.solid((4, 2, 1), (0.31, 0.23, 0.17))
    springs = np.zeros((M.shape[0] // 3, 3))
    springs[slice(None) if mounts == "foundation" else [0, 7, 20, -1]] = 1e-8 * K.diagonal().max()
    if mounts == "magnets":
        springs[:, 0] *= -2
    K = K + sparse.diags_array(springs.ravel())
    found = cs.MechanicalModel(M, None, K).modes(6).frequencies
    assert found == pytest.approx(np.sort(frequencies(M, K))[:6], rel=1e-4)


def test_few_rows_out_of_balance_are_reported_and_settled_by_tol():
    M, K = free_chain(8)
    K = K + np.diag([0, 1e-5, 0, 0, -2e-5, 0, 0, 0])
    with pytest.warns(cs.RankWarning, match="soft springs, or from rounding"):
        cs.MechanicalModel(M, None, K)
    assert cs.MechanicalModel(M, None, K, tol=1e-8).modes(1).frequencies[0] == 0


@pytest.mark.parametrize("digits", [(17, 12), (13, 9), (None, 11)])
def test_free_parts_of_different_precision(digits):
    M, K, _ = meshes.solid((4, 1, 1), (1.0, 0.23, 0.17))
    parts = sparse.block_diag([printed(K, own) for own in digits])
    found = cs.MechanicalModel(sparse.block_diag([M, M]), None, parts).modes(13).frequencies
    assert found == pytest.approx([0] * 12 + [frequencies(M, K)[6]], rel=1e-4, abs=0)


def test_elastic_mode_that_the_errors_bury_is_reported():
    M, K, _ = meshes.solid((4, 3, 1), (0.3, 0.2, 0.002))
    with pytest.warns(cs.AccuracyWarning) as caught:
        cs.MechanicalModel(M, None, printed(K, None))
    assert any("wholly lost" in str(each.message) for each in caught)


@pytest.mark.parametrize("cells", [(4, 2, 1), (2, 1, 1)])
@pytest.mark.parametrize("digits", [14, 12, 10, 9, None])
def test_spinning_solid_with_rounded_stiffness_keeps_its_poles_at_zero(digits, cells):
    """Motion along and about the axis has two each, and so have the drift and the precession."""
    M, K, _ = meshes.solid(cells, (0.31, 0.13, 0.07))
    G = 200 * M @ np.kron(np.eye(M.shape[0] // 3), [[0, -1, 0], [1, 0, 0], [0, 0, 0]])
    poles = np.sort(np.abs(cs.MechanicalModel(M, G, printed(K, digits)).poles()))
    exact = np.sort(np.abs(cs.MechanicalModel(M, G, K).poles()))
    assert np.count_nonzero(poles == 0) == 8
    assert poles == pytest.approx(exact, rel=1e-4, abs=0)


@pytest.mark.parametrize("digits", [12, 9])
def test_weak_damper_beside_a_strong_one_survives_a_rounded_stiffness(digits):
    M, K, _ = meshes.solid((2, 1, 1), (0.31, 0.13, 0.07))
    G = np.diag([1e3 * np.pi, 1e-2 * np.e] + [0] * (M.shape[0] - 2))
    poles = np.sort(np.abs(cs.MechanicalModel(M, G, printed(K, digits)).poles()))
    assert np.count_nonzero(poles == 0) == 10
    assert poles == pytest.approx(np.sort(np.abs(cs.MechanicalModel(M, G, K).poles())), rel=1e-4)


@pytest.mark.parametrize("length", [1.3, 1.7, 2.1, 2.9])
def test_uniform_beam_with_hidden_rounding_is_reported_and_settled_by_tol(length):
    M, K = structures.beam(7, ("free", "free"), 175 / 3, 0.8, length)
    hidden = 175.1268 * printed(K, 9)  # too few distinct entries to tell the factor
    with pytest.warns(cs.RankWarning, match="soft springs, or from rounding"):
        cs.MechanicalModel(M, None, hidden)
    for model in (cs.MechanicalModel(M, None, hidden, tol=1e-8), cs.MechanicalModel(M, None, K)):
        assert not model.modes(2).frequencies.any()
