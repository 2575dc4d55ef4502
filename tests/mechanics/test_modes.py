"""Modes, truncation and coupling, against dense eigenvalue routines and closed forms."""

import re

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eig, eigh, null_space

import ctrl_side as cs
from tests.support import meshes, structures
from tests.support.checks import assert_same_roots
from tests.support.examples import real_model
from tests.support.matrix_files import calculix_bar
from tests.support.mechanisms import mechanism


def frequencies(M, K, H=None):
    M, K = (X.toarray() if sparse.issparse(X) else X for X in (M, K))
    free = np.eye(len(M)) if H is None else null_space(sparse.csr_array(H).toarray())
    return np.sqrt(np.abs(eigh(free.T @ K @ free, free.T @ M @ free, eigvals_only=True)))


@pytest.mark.parametrize("elements", [20, 400])
@pytest.mark.parametrize("held", [0, 2])
def test_beams_have_their_closed_form(elements, held):
    M, K = map(sparse.csr_array, structures.beam(elements, ("free", "free"), 175, 0.8, 2))
    model = cs.MechanicalModel(
        M, 0.5 * M + 1e-5 * K, K, H=np.eye(held, M.shape[0]) if held else None
    )
    roots = np.array([1.87510407, 4.69409113, 7.85475744] if held else [0, 0, 4.73004074])
    expected, modes = roots**2 * np.sqrt(175 / 0.8) / 4, model.modes(3)
    assert modes.frequencies == pytest.approx(expected, rel=3e-5, abs=0)
    assert modes.damping[2] == pytest.approx(0.25 / expected[2] + 5e-6 * expected[2], rel=1e-4)
    assert np.allclose(modes.shapes.T @ M @ modes.shapes, np.eye(3), atol=1e-7)


@pytest.mark.parametrize("kind", ["clamped", "free", "redundant", "tied"])
def test_solid_with_repeated_frequencies(kind):
    M, K, H = meshes.solid()
    ties = meshes.selecting([600, 601], M.shape[0]) - meshes.selecting([300, 301], M.shape[0])
    H = {
        "clamped": H,
        "free": None,
        "redundant": sparse.vstack([H, H[:5]]),
        "tied": sparse.vstack([H, ties]),
    }[kind]
    found, expected = cs.MechanicalModel(M, None, K, H=H).modes(14), frequencies(M, K, H)[:14]
    expected[: 6 * (H is None)] = 0
    assert found.frequencies == pytest.approx(expected, rel=1e-8, abs=0)


def test_identical_parts_and_few_masses_on_a_large_mesh():
    K = sparse.block_diag([meshes.line(300)] * 5, format="csr")
    expected = np.repeat(2 * np.sin(np.pi * np.array([1, 2, 3]) / 602), 5)[:12]
    M, G = sparse.eye_array(1500), sparse.diags_array(np.tile(np.arange(300.0), 5) * 1e-9)
    for damping in (None, G):
        assert cs.MechanicalModel(M, damping, K).modes(12).frequencies == pytest.approx(expected)
    poles = cs.from_dae(M, None, K, dt=0.1, method="trapezoidal").poles(12)
    assert np.sort(20 * np.tan(np.abs(np.angle(poles)) / 2)) == pytest.approx(
        np.repeat(expected[:6], 2)
    )
    lonely = cs.MechanicalModel(sparse.diags_array(np.eye(1, 999, 499)[0]), None, meshes.line(999))
    assert lonely.modes(1).frequencies == pytest.approx([np.sqrt(2 / 500)])
    with pytest.raises(cs.DescriptorError, match=r"k is 2.*1 mode"):
        lonely.modes(2)


@pytest.mark.parametrize("seed", range(30))
def test_any_damping_in_any_units(seed):
    case = mechanism(seed)
    poles = case.reference().poles()
    modes = case.model().modes(case.counts[0] - np.linalg.matrix_rank(case.H) if len(case.H) else 2)
    found = modes.frequencies * (1j * np.sqrt(1 - modes.damping**2) - modes.damping)
    assert np.abs(found[:, None] - poles).min(axis=1).max() < 1e-7
    passed = poles[(poles.imag > 1e-6) & (np.abs(poles) < modes.frequencies[-1])]
    assert np.abs(passed[:, None] - found).min(axis=1).max(initial=0) < 1e-7


def test_gyroscopic_and_unsymmetric_models():
    size = 260
    skew = sparse.eye_array(size, k=1) - sparse.eye_array(size, k=-1)
    M, G, K = sparse.eye_array(size), 0.02 * skew, meshes.line(size) + 1e-3 * skew
    rows = sparse.block_array([[None, M], [-K, -G]]).toarray()
    poles = eig(rows, right=False)
    model = cs.MechanicalModel(M, G, K, np.eye(size)[7], Cp=np.eye(size)[90])
    assert model.modes(6).frequencies == pytest.approx(np.sort(abs(poles[poles.imag > 0]))[:6])
    assert model.truncate(6).dcgain() == pytest.approx(np.linalg.inv(K.toarray())[90, 7], rel=1e-8)


def test_real_models():
    shaft = real_model("shaft.mat")
    modes = cs.MechanicalModel(shaft["M"], shaft["C"], shaft["K"]).modes(2)
    assert modes.frequencies == pytest.approx([56.292697, 355.411338], rel=1e-6)
    rail = real_model("railtrack.mat")
    poles = cs.DescriptorSystem2(rail["A"], rail["B"], rail["A"].T).poles(2)
    assert_same_roots(poles, [0.741114821 - 0.650775372j, 0.761868294 + 0.668999065j], 1e-8)
    room, s = real_model("utrecht1331.mat"), -1.01223727 - 279.740043j
    pole = cs.DescriptorSystem2(room["M"], room["D"], room["K"]).poles(3, near=-280j)[0]
    assert pole == pytest.approx(s, rel=1e-8)


@pytest.mark.parametrize("damping", [None, 0.02])
def test_truncation_keeps_static_gain_and_low_frequencies(damping):
    M, K, H = meshes.solid(sides=(1, 0.2, 0.12))
    B = meshes.selecting([M.shape[0] - 1, 400], M.shape[0]).T
    model = cs.MechanicalModel(M, 1e-6 * K, K, B, sparse.vstack([H, H[:1]]), inputs=["a", "b"])
    small = model.truncate(8, damping)
    assert (small.input_labels, small.output_labels) == (model.input_labels, model.output_labels)
    for rows in (np.s_[: M.shape[0]], np.s_[M.shape[0] :]):
        full = model.dcgain()[rows]
        assert np.abs(small.dcgain()[rows] - full).max() < 1e-8 * np.abs(full).max()
        if damping is None:
            full = model(600j)[rows]
            assert np.abs(small(600j)[rows] - full).max() < 2e-3 * np.abs(full).max()
    assert damping is None or small.modes(8).damping == pytest.approx(0.02)
    run = small.sample(1e-4).simulate(9, [1, 2])
    assert damping is None or np.allclose(
        small.expand(run.x, run.u), run.y[: M.shape[0]], atol=1e-20
    )


def test_truncation_of_a_free_body():
    M, K = structures.bar(600, clamped=False)
    ends = np.eye(601)[[0, -1]]
    B, Cp = np.transpose([ends[1], ends[1] - ends[0]]), [ends[1], ends[1] - ends[0]]
    small = cs.MechanicalModel(sparse.csr_array(M), None, sparse.csr_array(K), B, Cp=Cp).truncate(3)
    assert small.dcgain() == pytest.approx(np.array([[np.inf, 0.5], [0.5, 1]]), rel=1e-8)
    with pytest.raises(cs.DescriptorError, match="rigid-body"):
        cs.MechanicalModel(np.eye(3), None, None, [1, 1, 1]).truncate(2)


def test_two_coupled_halves_are_the_whole():
    M, K = structures.beam(12, length=2)
    tip = np.eye(14)[-2]
    root = cs.MechanicalModel(*np.insert(structures.beam(6), 1, 0, axis=0))
    end = cs.MechanicalModel(
        *np.insert(structures.beam(6, ("free", "free")), 1, 0, axis=0), tip, Cp=tip
    )
    whole = cs.couple(root, end, [(-2, "q[0]"), (-1, 1)], joint_forces=True)
    assert whole.modes(8).frequencies == pytest.approx(frequencies(M, K)[:8])
    assert whole.output_labels[-3:] == ["y[0]", "joint[0]", "joint[1]"]
    assert whole.dcgain()[-3:, 0] == pytest.approx([8 / 3, -1, -1])


def test_joints_with_springs_and_loads():
    first = cs.MechanicalModel(2, 0.1, 5, 1, force=lambda t: [np.sin(t)])
    second = cs.MechanicalModel(np.eye(2), None, None, H=[1, -1], force=[1, 0], offset=0.5)
    whole = cs.couple(first, second, [(0, 0)], stiffness=3, damping=0.2, joint_forces=True)
    link = np.outer([1, -1, 0], [1, -1, 0])
    by_hand = cs.MechanicalModel(
        np.diag([2, 1, 1]), np.diag([0.1, 0, 0]) + 0.2 * link, np.diag([5, 0, 0]) + 3 * link,
        [1, 0, 0], [0, 1, -1], force=lambda t: [np.sin(t), 1, 0], offset=0.5,
    )  # fmt: skip
    run, expected = (X.sample(0.1).simulate(30, 1, position=[0, 0.5, 0]) for X in (whole, by_hand))
    assert np.allclose(run.y[:4], expected.y)
    assert np.allclose(run.y[4], 3 * (run.x[0] - run.x[1]) + 0.2 * (run.x[4] - run.x[5]))
    with pytest.raises(cs.DescriptorError, match="A joint names 'hub'"):
        cs.couple(first, second, [(0, "hub")])
    with pytest.raises(cs.DescriptorError, match="A joint names 2"):
        cs.couple(first, second, [(0, 2)])


@pytest.mark.filterwarnings("ignore::ctrl_side.MarginWarning")
@pytest.mark.parametrize(("weight", "stable"), [(1, True), (1e4, False)])
def test_spillover_is_that_of_the_whole_loop(weight, stable):
    M, K = structures.beam(8)
    model = cs.MechanicalModel(M, 1e-5 * K, K, np.eye(16)[8], Cp=np.eye(16)[-2])
    controller = model.truncate(1).sample(0.002).lqg(Qy=weight, QN=1, RN=1e-2 / weight)
    found = controller.spillover(model, 16)
    poles = ct.feedback(model.to_ss().sample(0.002), controller.to_ss(), 1).poles()
    assert found.stable == stable == (np.abs(poles).max() < 1)
    growing = np.log(poles[(np.abs(poles) > 1) & (poles.imag >= 0)]) / 0.002
    assert found.growing == pytest.approx(np.sort(growing)[::-1])
    assert ("grows by" in repr(found)) != stable
    rates = np.log(poles[np.abs(np.angle(poles) / 0.002 - found.frequencies[2]).argmin()])
    assert found.closed_damping[2] == pytest.approx(-rates.real / abs(rates), rel=1e-5)


def test_sweep_agrees_with_a_solve_at_each_point():
    M, K, H = meshes.solid()
    tip = meshes.selecting([M.shape[0] - 1], M.shape[0])
    model = cs.MechanicalModel(M, 1e-7 * K, K, tip.T, H, Cp=tip)
    response = model.frequency_response()
    assert response.omega[0] < model.modes(1).frequencies[0] < response.omega[-1]
    free = null_space(H.toarray())
    squares, shapes = eigh(free.T @ K @ free, free.T @ M @ free)
    s = 1j * response.omega[:, None]
    expected = ((tip @ free @ shapes) ** 2 / (s**2 + (1 + 1e-7 * s) * squares)).sum(axis=1)
    assert response.complex == pytest.approx(expected, rel=1e-6, abs=0)
    assert model.sample(1e-5, "trapezoidal").bode_plot().figure.axes[0].lines


def test_solid_in_feedback_with_a_lag():
    M, K, H = meshes.solid((20, 4, 4))
    tip = meshes.selecting([M.shape[0] - 1], M.shape[0])
    plant = cs.from_mechanical(M, 1e-6 * K, K, tip.T, H, Cp=tip, dt=1e-4, method="trapezoidal")
    lag = ct.tf(1e5, [1, -0.5], 1e-4)
    r = np.arange(20) > 2
    assert np.allclose(
        plant.feedback(lag).simulate(20, r).y, plant.simulate(20, r, feedback=-lag).y, atol=0
    )


@pytest.mark.parametrize("method", ["central", "forward", "backward"])
def test_step_size_limit_of_a_large_model(method):
    M, K, H = meshes.solid((8, 2, 2))
    with pytest.warns(cs.StepSizeWarning, match="largest safe dt") as caught:
        cs.from_mechanical(M, 2e-6 * K, K, H=H, dt=1e-3, method=method)
    safe = float(str(caught[0].message).split("safe dt is ")[1].split(". ")[0])
    rates = frequencies(M, K, H)
    friction = {"central": 0, "forward": -1, "backward": 1}[method] * 2e-6 * rates**2
    assert safe == pytest.approx(
        ((np.sqrt(friction**2 + 4 * rates**2) - friction) / rates**2).min(), rel=0.03
    )


def test_bad_input():
    chain = cs.models.mass_spring_chain(100_000, method="newmark")
    assert "truncate" in str(chain.analyze())
    with pytest.raises(cs.TooLargeError):
        chain.continuous.modes(50_000)
    with pytest.raises(cs.DescriptorError, match="k is 2, and this model has 1 mode"):
        cs.MechanicalModel(np.eye(2), None, np.eye(2), H=[1, -1]).modes(2)
    with pytest.raises(cs.NotUniqueError, match="neither mass nor stiffness"):
        cs.MechanicalModel(np.diag([1, 0]), None, np.diag([1, 0])).modes(1)


@pytest.mark.parametrize("size", [3, 900])
def test_truncation_that_hides_an_instability_or_an_offset_is_loud(size):
    M, K = sparse.eye_array(size), meshes.line(size) - 100 * sparse.diags_array(np.eye(size)[1])
    with pytest.warns(cs.AccuracyWarning, match="1 unstable mode"):
        cs.MechanicalModel(M, None, K, H=np.eye(size)[0]).truncate(1)
    with pytest.warns(cs.AccuracyWarning, match="offset"):
        cs.MechanicalModel(M, None, M, H=np.eye(size)[0], offset=1).truncate(1)


# Participation factors and effective masses, against closed forms and CalculiX


@pytest.mark.parametrize("damper", [0, 0.01])
def test_a_cantilever_has_the_masses_of_the_textbook(damper):
    M, K = structures.beam(20, ("free", "free"), 175, 0.8, 2)
    G = 1e-5 * K + np.diag(damper * np.eye(len(M))[-2])
    modes = cs.MechanicalModel(M, G, K, H=np.eye(2, len(M))).modes(3)
    shares = modes.effective_mass(np.tile([1, 0], 21)) / (0.8 * 2)
    assert_allclose(shares, [0.6131, 0.1883, 0.0647], atol=5e-5)


def test_the_factors_give_the_deflection_under_gravity():
    M, K = structures.beam(4, ("free", "free"), 175, 0.8, 2)
    modes, down = cs.MechanicalModel(M, None, K, H=np.eye(2, 10)).modes(8), np.tile([1, 0], 5)
    sag = modes.shapes @ (modes.participation(down) / modes.frequencies**2)
    assert sag[-2] == pytest.approx(0.8 * 2**4 / (8 * 175))


@pytest.mark.parametrize("element", ["C3D8", "C3D8I", "S4"])
def test_calculix_has_the_same_table(tmp_path, element):
    calculix_bar(tmp_path, element, True)
    text = (tmp_path / "own.dat").read_text().split("E F F E C T I V E   M O D A L")[1]
    table = np.array(re.findall(r"^ +\d+ +(\S+) +(\S+) +(\S+)", text, re.MULTILINE)[:10], float)
    modes = cs.from_files(tmp_path / "job.mas", tmp_path / "job.sti").modes(10)
    found = np.column_stack([modes.effective_mass(direction) for direction in (1, 2, 3)])
    assert_allclose(found, table, rtol=1e-5, atol=1e-9)
    with pytest.raises(cs.DescriptorError, match="must be 1, 2 or 3"):
        modes.participation(4)


@pytest.mark.parametrize("is_free", [False, True])
def test_repeated_complex_modes_count_no_mass_twice(is_free):
    M, K, H = meshes.solid((6, 2, 2))
    G = 1e-12 * K @ sparse.diags_array(1 / M.diagonal()) @ K / 1e6
    along = np.tile([0, 1, 0], M.shape[0] // 3)
    model = cs.MechanicalModel(M, G, K, H=None if is_free else H)
    count = 6 if is_free else 2
    damped, undamped = (each.modes(count) for each in (model, model.replace(G=None)))
    expected = 7800 * 0.04 if is_free else undamped.effective_mass(along).sum()
    assert damped.effective_mass(along).sum() == pytest.approx(expected, rel=1e-6)


def test_the_two_whirls_of_a_rotor_share_its_mass():
    modes = cs.MechanicalModel(3 * np.eye(2), [[0, 2], [-2, 0]], 5 * np.eye(2)).modes(2)
    assert_allclose(modes.effective_mass([1, 0]), [1.5, 1.5])


def test_shapes_that_overlap_give_a_warning():
    # A damper in series with a spring adds a mode, which moves the same mass again.
    modes = cs.MechanicalModel(np.diag([1, 0]), np.diag([0, 1]), [[5, -1], [-1, 1]]).modes(2)
    with pytest.warns(cs.DescriptorWarning, match="add up to 2, and together they move 1"):
        modes.effective_mass([1, 1])


def test_bad_directions():
    modes = cs.MechanicalModel(np.eye(2), None, np.eye(2), H=[1, -1]).modes(1)
    for direction, message in (([1, 1, 0], r"expected \(2,\)"), (1, "names no nodes")):
        with pytest.raises(cs.DescriptorError, match=message):
            modes.effective_mass(direction)
    with pytest.raises(cs.DescriptorError, match="symmetric M"):
        cs.MechanicalModel([[1, 1], [0, 2]], None, np.eye(2)).modes(1).participation([1, 1])


def test_each_mode_of_two_equal_chains_stays_on_one_of_them():
    chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(250, 250))
    K = sparse.block_diag([chain, chain], "csr")
    shapes = cs.MechanicalModel(sparse.eye_array(500), None, K).modes(4).shapes
    assert (shapes[:250].any(axis=0) != shapes[250:].any(axis=0)).all()


def test_a_mesh_so_fine_that_rounding_moves_its_first_mode_gets_a_warning():
    M, K = structures.beam(1500, ("clamped", "free"), 1, 1, 1)
    with pytest.warns(cs.AccuracyWarning, match="Use a coarser mesh"):
        modes = cs.MechanicalModel(M, None, K, tol=1e-11).modes(1)
    assert_allclose(modes.frequencies, 1.8751041**2, rtol=1e-3)
