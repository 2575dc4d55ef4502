"""Matrices as other programs and people hand them over: rounded, noisy, or halved."""

import re
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

import ctrl_side as cs
from tests.support.checks import root_distance
from tests.support.mechanisms import mechanism

KINDS = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
GEARS = [[1, -3.14286, 0, 0], [0, 1, 0, -2.33333], [1, 0, -1.85714, 0], [0, 0, 1, -3.94872]]
CHAIN = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])


def linkage(error, kind=np.asarray, **options):
    H = np.array([[1, -1, 0], [0, 1, -1], [1, 0, error - 1]])
    M, K = kind(np.diag([1.0, 2, 3])), np.diag([6, 0, 0])
    return cs.MechanicalModel(M, None, K, [1, 0, 0], H, **options)


def with_one_warning(build, match):
    with pytest.warns(cs.RankWarning, match=match) as caught:
        model = build()
    assert len(caught) == 1
    return model, [float(tol) for tol in re.findall(r"tol=([\d.e-]+\d)", str(caught[0].message))]


@KINDS
def test_a_row_of_rounding_constrains_nothing(kind):
    def build(**options):
        H = [[1, -1], [1e-17, 2e-17]]
        return cs.MechanicalModel(kind(np.eye(2)), None, np.eye(2), H=H, **options)

    model, (tol,) = with_one_warning(build, "row 1 of H")
    for each in (model, build(tol=tol)):
        assert root_distance(each.poles(), [1j, -1j]) < 1e-12
        assert each.sample(0.1).analyze().redundant_constraints == (1,)


@KINDS
@pytest.mark.parametrize("error", [1e-9, 1e-8, 1e-6])
def test_nearly_redundant_rows_are_redundant_and_tol_settles_it_either_way(kind, error):
    model, (loose, tight) = with_one_warning(lambda: linkage(error, kind), "rows 0, 1 and 2 of H")
    for each in (model, linkage(error, kind, tol=loose)):
        assert root_distance(each.poles(), [1j, -1j]) < 3 * error
        assert each.modes(1).frequencies == pytest.approx([1], abs=3 * error)
        for method in ("zoh", "trapezoidal", "central"):
            run = each.sample(1e-3, method).simulate(1000, position=[1, np.nan, np.nan])
            assert run.y[0] == pytest.approx(np.cos(run.time), abs=1e-5)
    assert len(linkage(error, kind, tol=tight).poles()) == 0


def test_rows_that_are_dependent_to_four_digits_are_kept_with_a_warning():
    model, (loose, tight) = with_one_warning(lambda: linkage(1e-3), "may lock")
    assert len(model.poles()) == len(linkage(1e-3, tol=tight).poles()) == 0
    assert root_distance(linkage(1e-3, tol=loose).poles(), [1j, -1j]) < 1e-3


@KINDS
def test_typed_gear_ratios_turn(kind):
    model, _ = with_one_warning(
        lambda: cs.MechanicalModel(kind(np.eye(4)), None, np.diag([0, 0, 0, 1]), H=GEARS),
        "rows 0, 1, 2 and 3",
    )
    rate = 1 / np.linalg.norm([22 / 3, 7 / 3, 154 / 39, 1])
    assert root_distance(model.poles(), [1j * rate, -1j * rate]) < 1e-6


def four_bar(rng):
    """The tip of a planar chain of four links is pinned in space, in a turned frame."""
    lengths, angles = rng.uniform(0.2, 1, 4), rng.uniform(-3, 3, 4)
    axis = rng.normal(size=3) if rng.random() < 0.5 else np.eye(3)[rng.integers(3)] * np.pi / 2

    def tip(q):
        point = [lengths @ np.cos(np.cumsum(q)), lengths @ np.sin(np.cumsum(q)), 0.3]
        return Rotation.from_rotvec(axis).apply(point)

    arms = lengths * [-np.sin(np.cumsum(angles)), np.cos(np.cumsum(angles))]
    planar = np.cumsum(arms[:, ::-1], axis=1)[:, ::-1]
    turned = Rotation.from_rotvec(axis).as_matrix()[:, :2] @ planar
    differences = [(tip(angles + step) - tip(angles - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    return planar, turned, np.transpose(differences)


HANDED_OVER = {
    "analytic": (lambda H, _: H, 1e-12, None),
    "differences": (lambda _, H: H, 1e-8, None),
    "differences with tol": (lambda _, H: H, 1e-8, 1e-8),
    "single": (lambda H, _: H.astype(np.float32), 1e-5, None),
    "six decimals": (lambda H, _: H.round(6), 1e-4, 1e-5),
    "eight digits": (np.vectorize(lambda X, _: float(f"{X:.7e}")), 1e-6, None),
}


@pytest.mark.parametrize("source", HANDED_OVER)
def test_a_linkage_moves_in_every_mounting(source):
    change, accuracy, tol = HANDED_OVER[source]
    for seed in range(40):
        rng = np.random.default_rng(seed)
        planar, *jacobians = four_bar(rng)
        M, K = np.diag(rng.uniform(1, 2, 4)), np.diag(rng.uniform(1, 9, 4))
        free = np.linalg.svd(planar)[2][2:]
        squares = np.linalg.eigvals(np.linalg.solve(free @ M @ free.T, free @ K @ free.T))
        with warnings.catch_warnings():
            warnings.simplefilter("error" if tol else "ignore", cs.RankWarning)
            model = cs.MechanicalModel(M, None, K, H=change(*jacobians), tol=tol)
        rates = 1j * np.sqrt(squares)
        assert root_distance(model.poles(), np.append(rates, -rates)) < accuracy, seed


@KINDS
def test_gear_trains_light_pins_and_mixed_units_are_not_noise(kind):
    gears = np.eye(4, 5) - 97.3 * np.eye(4, 5, 1)
    train = cs.MechanicalModel(kind(np.eye(5)), None, np.diag([0, 0, 0, 0, 1]), H=gears)
    assert train.poles().imag.max() == pytest.approx(1 / np.linalg.norm(97.3 ** np.arange(5)))

    ties = np.eye(2, 3) - np.eye(2, 3, 1)
    pinned = cs.MechanicalModel(
        kind(np.diag([1e4, 1e-12, 3e4])), None, np.diag([4e4, 0, 0]), H=ties
    )
    assert pinned.poles().imag.max() == pytest.approx(1)

    units, rows = np.array([1e-7, 1, 1e7]), np.array([[1e-9], [1]])
    for H in (ties * units, ties * rows):
        scale = np.outer(units, units) if H[1, 2] < -1 else 1
        M, K = np.diag([1, 2, 3]) * scale, np.diag([6, 0, 0]) * scale
        assert cs.MechanicalModel(kind(M), None, K, H=H).poles().imag.max() == pytest.approx(1)


@pytest.mark.parametrize("lever", [1.2e-17, 1e-10])
def test_a_slider_at_dead_centre_does_not_move(lever):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        M, G = np.diag([0.007, 1]), np.diag([0, 2])
        crank = cs.MechanicalModel(M, G, None, [1, 0], [lever, -1], Cp=[0, 1])
    assert len(caught) == (lever > 1e-16)
    assert crank(1j) == 0
    with pytest.raises(cs.DescriptorError):
        crank.sample(0.01).lqg(Qy=1, QN=1, RN=1e-4, track=0)


def test_an_actuator_in_a_turned_frame_does_not_reach_the_other_axis():
    B = [np.sin(np.pi / 2), np.cos(np.pi / 2)]
    assert not cs.MechanicalModel(np.eye(2), None, np.diag([1, 4]), B).sample(0.1).is_controllable()


@pytest.mark.parametrize(
    ("M", "G", "K", "tol"), [(10, 10, 1e6, 1e-3), (1e-6, 0, 1e9, None), (1e9, 0, 1e-9, 1e-2)]
)
def test_no_tol_makes_a_mass_negligible_beside_a_stiffness(M, G, K, tol):
    model, roots = cs.MechanicalModel(M, G, K, 1, tol=tol), np.roots([M, G, K])
    scale = abs(roots[0])
    assert root_distance(model.poles() / scale, roots / scale) < 1e-12
    assert root_distance(model.sample(0.1 / scale).poles(), np.exp(0.1 * roots / scale)) < 1e-12


@KINDS
@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_one_triangle_of_a_stiffness_matrix_gets_a_warning(kind, half):
    beam = np.array([[24, 0, -12, 6], [0, 8, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    for K in (CHAIN, beam):
        with pytest.warns(cs.DescriptorWarning, match="one triangle of K"):
            cs.MechanicalModel(np.eye(len(K)), None, kind(half(K)))


def test_a_cascade_is_triangular_and_gets_no_warning():
    for K in (
        np.eye(4) - np.eye(4, k=-1),
        np.array([[4, 0], [-1, 9]]),
        np.array([[1, 0], [-1, 1]]),
    ):
        assert cs.MechanicalModel(None, np.eye(len(K)), K).poles().real.max() == -K[0, 0]


def test_a_stiffness_from_differences_is_symmetric_and_a_one_way_coupling_is_not():
    noisy = CHAIN * (1 + 1e-8 * np.random.default_rng(0).normal(size=(3, 3)))
    modes = cs.MechanicalModel(np.eye(3), None, noisy).truncate(3, damping=0.02).modes(3)
    assert modes.frequencies**2 == pytest.approx(np.linalg.eigvalsh(CHAIN), rel=1e-6)

    one_way = cs.MechanicalModel(np.eye(2), None, [[1, 0], [1e-8, 2]], np.eye(2))
    assert one_way.dcgain() == pytest.approx(np.array([[1, 0], [-5e-9, 0.5]]), abs=1e-20)


def test_a_moving_linkage_with_a_noisy_jacobian_keeps_moving():
    def guide(t):
        normal = np.array([-np.sin(t), np.cos(t)])
        return np.array([normal, 2 * normal + 1e-9 * np.cos([40 * t, 70 * t]), [1e-17, t * 1e-17]])

    with pytest.warns(cs.RankWarning) as caught:
        plant = cs.from_mechanical(np.eye(2), None, 0, H=guide, dt=0.01, method="trapezoidal")
    assert len(caught) == 1
    run = plant.simulate(100, position=[1, 0], velocity=[0, 1])
    assert np.hypot(*run.y[:2]) == pytest.approx(np.cosh(run.time), abs=1e-3)


@pytest.mark.parametrize("method", ["zoh", "trapezoidal"])
def test_a_coarse_tol_blurs_no_term_of_a_model_that_is_clear_at_that_precision(method):
    for seed in (4, 16):
        case = mechanism(seed)
        exact, typed = (case.model(tol=tol).sample(1e-4, method) for tol in (None, 1e-3))
        assert typed.tol == 1e-3
        assert root_distance(typed.poles(), exact.poles()) < 1e-13
        assert typed.simulate(50, 1).y == pytest.approx(exact.simulate(50, 1).y)
        assert typed.lqr(Qp=1).closed_loop.is_stable()


def test_tol_decides_whether_twins_are_alike():
    def twins(tol):
        model = cs.MechanicalModel(np.eye(2), None, np.diag([1, 1 + 1e-9]), [1, 1], tol=tol)
        return model.sample(0.1).is_controllable(), model.to_ss(minimal=True).nstates

    assert twins(None) == (True, 4)
    assert twins(1e-5) == (False, 2)


def test_a_start_on_the_true_constraints_fits_the_rounded_ones():
    run = linkage(1e-8, tol=1e-8).sample(0.1).simulate(20, position=[1, 1, 1])
    assert run.y[0] == pytest.approx(np.cos(run.time), abs=1e-7)


def test_one_triangle_of_a_consistent_mass_matrix_gets_a_warning():
    M = 4 * np.eye(3) + np.eye(3, k=1)
    with pytest.warns(cs.DescriptorWarning, match="one triangle of M"):
        cs.MechanicalModel(M, None, CHAIN)


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_one_entry_of_difference_noise_constrains_nothing(tol):
    noise = (np.nextafter(0.7, 1) - 0.7) * 5 / 2e-6
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = cs.MechanicalModel(
            np.eye(3), None, np.eye(3), H=[[0, 0.4, 0.35], [noise, 0, 0]], tol=tol
        )
    assert len(caught) == (tol is None)
    assert root_distance(model.poles(), [1j, -1j] * 2) < 1e-12


@pytest.mark.parametrize("tilt", [2e-6, 2e-5, 1e-3])
def test_a_tilted_linkage_printed_to_six_decimals_moves(tilt):
    for seed in range(10):
        planar = four_bar(np.random.default_rng(seed))[0]
        H = (Rotation.from_rotvec([tilt, 0.7 * tilt, 0.3]).as_matrix()[:, :2] @ planar).round(6)
        K, free = np.diag([1.0, 2, 3, 4]), np.linalg.svd(planar)[2][2:]
        stated = cs.MechanicalModel(np.eye(4), None, K, H=H, tol=1e-5)
        with warnings.catch_warnings(action="ignore", category=cs.RankWarning):
            guessed = cs.MechanicalModel(np.eye(4), None, K, H=H)
        rates = 1j * np.sqrt(np.linalg.eigvalsh(free @ K @ free.T))
        for model in (stated, guessed):
            assert root_distance(model.poles(), np.append(rates, -rates)) < 1e-5


@KINDS
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
def test_the_rows_kept_do_not_magnify_their_errors(kind, order):
    """Two of the three rows are nearly parallel, and would give the motion to two digits only."""
    motion = np.array([0.31, -0.77, 1])
    across = np.array([[1.234, 0.567], [1.251, 0.551], [-0.456, 0.891]])
    H = np.c_[across, -across @ motion[:2]][order]
    H *= 1 + 4e-4 * np.array([[1, -1, 1], [-1, 1, -1], [1, 1, -1]])[order]
    model = cs.MechanicalModel(kind(np.eye(3)), None, np.diag([1, 0, 0]), H=H, tol=1e-3)
    assert abs(model.poles()) == pytest.approx(motion[0] / np.linalg.norm(motion), rel=3e-3)


@KINDS
@pytest.mark.parametrize(("tilt", "decimals"), [(1, 4), (0.3, 4), (0.05, 6), (25, 3)])
def test_a_jacobian_printed_to_a_fixed_place_with_round_link_lengths(kind, tilt, decimals):
    """A tilted planar loop has three rows of rank two. Here no entry has more than three digits."""
    planar = np.array([[0.35, 0.15, -0.35, -0.17], [-0.15, -0.2, -0.15, -0.22]])
    turn = Rotation.from_euler("x", tilt, degrees=True).as_matrix()
    H = (turn[:, [0, 2]] @ planar).round(decimals)
    M, K = kind(np.eye(4)), np.diag([1, 2, 3, 4])
    free = null_space(planar)
    expected = np.sqrt(np.linalg.eigvalsh(free.T @ K @ free))
    model = cs.MechanicalModel(M, None, K, H=H, tol=10.0**-decimals)
    assert np.sort(abs(model.poles()))[::2] == pytest.approx(expected, rel=3e-3)
    if tilt != 0.3:  # there the small row is 0.0008, 0.001, 0.0008, 0.0012, which may be meant
        with pytest.warns(cs.RankWarning, match="are dependent to"):
            cs.MechanicalModel(M, None, K, H=H)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize("M", [[[1.0, 0], [0, -2]], [[1.0, 3], [3, 2]]])
def test_negative_mass_is_reported_and_used_as_it_is(M, kind):
    with pytest.warns(cs.DescriptorWarning, match="negative mass"):
        model = cs.MechanicalModel(kind(M), None, kind(np.eye(2)))
    assert model.poles().real.max() == pytest.approx((-np.linalg.eigvalsh(M)[0]) ** -0.5)
    model.replace(G=np.eye(2))  # without a second warning


def test_negated_equations_and_a_mass_that_is_taken_off_are_not_reported():
    negated = cs.MechanicalModel(np.diag([1, -1]), None, np.diag([4, -4]))
    taken_off = cs.MechanicalModel(np.diag([3, -2]), None, np.diag([4, 0]), H=[1, -1])
    exchanged = cs.MechanicalModel([[0, 1], [1, 0]], None, [[0, 4], [4, 0]])
    for model in (negated, taken_off, exchanged):
        assert model.poles() ** 2 == pytest.approx(-4)
