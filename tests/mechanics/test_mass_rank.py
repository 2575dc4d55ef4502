"""Which equations have mass, when the entries are rounded."""

import numpy as np
import pytest
from scipy import linalg, sparse
from skfem import Basis, BilinearForm, ElementHex1, MeshHex

from ctrl_side import MechanicalModel, RankWarning
from tests.corpus.forms import printed

pytestmark = pytest.mark.filterwarnings("error")

STIFFNESS = np.array([[5, -2, 0], [-2, 4, -1], [0, -1, 3.0]])
PRECISIONS = [(6, 1e-5), (6, None), (10, 1e-9), (10, None), (12, None)]


def sizes_of_poles(*matrices, **options):
    return np.sort(np.abs(MechanicalModel(*matrices, **options).poles()))


def there_and_back(diagonal, angle):
    turn = linalg.expm(angle * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]]))
    return turn.T @ (turn @ np.diag(diagonal) @ turn.T) @ turn


@pytest.mark.parametrize(("digits", "tol"), PRECISIONS)
def test_a_rounded_singular_mass_matrix_has_only_its_true_modes(digits, tol):
    for seed in range(48):
        size = 3 + seed % 4
        rank = size - 1 - (seed // 4) % 2
        levers = np.random.default_rng(seed).normal(size=(rank, size))
        expected = np.sort(1 / linalg.svdvals(levers))
        spread = (expected[-1] / expected[0]) ** 2
        if spread * 10.0**-digits > 0.1:
            continue  # rounding has wiped out the least true mass
        M = printed(levers.T @ levers, digits)
        found = sizes_of_poles(sparse.csr_array(M) if seed % 3 else M, None, np.eye(size), tol=tol)
        np.testing.assert_allclose(found[::2], expected, rtol=50 * spread * 10.0**-digits + 1e-9)


@pytest.mark.parametrize(("digits", "tol"), PRECISIONS)
@pytest.mark.parametrize(
    ("M", "G", "K", "expected"),
    [
        ([1, 0, 0], [0, 2, 0], np.diag([4, 6, 5]), [2, 2, 3]),
        ([0, 0, 0], [1, 2, 0], np.diag([4, 6, 5]), [3, 4]),
        ([1, 1, 0], [0, 0, 0], [[3, 0, 1], [0, 5, -1], [1, -1, 0]], [2, 2]),
    ],
    ids=["damper", "floating capacitor", "hidden constraint"],
)
def test_damping_and_constraints_keep_their_rank_in_any_frame(M, G, K, expected, digits, tol):
    for seed in range(10):
        frame = linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
        matrices = (printed(frame.T @ X @ frame, digits) for X in (np.diag(M), np.diag(G), K))
        found = sizes_of_poles(*matrices, tol=tol)
        np.testing.assert_allclose(found, expected, rtol=10.0 ** (3 - digits))


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_an_ill_conditioned_pendulum_keeps_its_mass(tol):
    links = np.arange(10)
    arms = np.maximum(links[:, None] + 0.5 - links, 0) * 0.3  # from each joint to each centre
    turns = np.tril(np.ones((10, 10)))
    M = printed(0.4103 * (arms.T @ arms + 0.0092 * turns.T @ turns), 5)
    K = printed(0.4103 * 9.81 * arms.sum(axis=0)[np.maximum.outer(links, links)], 5)
    expected = np.sqrt(linalg.eigvalsh(K, M))
    np.testing.assert_allclose(sizes_of_poles(M, None, K, tol=tol)[::2], expected, rtol=1e-6)


def test_a_narrow_gap_keeps_the_mass_with_one_warning():
    frame = linalg.hadamard(4) / 2
    M = frame @ np.diag([2, 2, 0.01, 0.0005]) @ frame
    with pytest.warns(RankWarning, match="close call which equations have mass") as caught:
        poles = MechanicalModel(M, None, np.eye(4), tol=1e-3).poles()
    assert len(caught) == 1
    assert len(poles) == 8


@pytest.mark.parametrize("tol", [None, 1e-10])
@pytest.mark.parametrize("angle", np.arange(1, 15) / 10)
def test_rounding_on_the_diagonal_is_zero(angle, tol):
    noisy = there_and_back([2.0, 0, 1], angle)
    expected = np.sqrt(linalg.eigvalsh([[4, -0.5], [-0.5, 2.75]], np.diag([2, 1])))
    np.testing.assert_allclose(sizes_of_poles(noisy, None, STIFFNESS, tol=tol)[::2], expected)
    free = MechanicalModel(np.eye(3), np.eye(3), noisy, [1, 1, 0], Cp=[1, 1, 0], tol=tol)
    assert free.dcgain() == np.inf


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize(("mass", "unit"), [(np.pi * 1e-12, 1.0), (np.pi, 1e-9)])
def test_a_light_pin_and_mixed_units_keep_their_mass(mass, unit, tol):
    units = np.diag([1, unit, 1])
    M, K = units @ np.diag([2, mass, 1]) @ units, units @ STIFFNESS @ units
    expected = np.sqrt(linalg.eigvalsh(K, M)[-1])
    assert sizes_of_poles(M, None, K, tol=tol)[-1] == pytest.approx(expected)


def test_springs_beside_a_penalty_spring_are_real():
    K = np.pi * STIFFNESS + np.diag([1e20, 0, 0])
    model = MechanicalModel(np.eye(3), None, K, [0, 0, 1], Cp=[0, 0, 1])
    assert model.dcgain() == pytest.approx(4 / 11 / np.pi)


@pytest.mark.parametrize(("digits", "tol"), PRECISIONS)
def test_noise_puts_no_input_sensor_or_constraint_on_a_massless_direction(digits, tol):
    # The constraint joins the two unit masses, which leaves 2 q'' + 8 q = u.
    K = np.array([[6, -2, 0], [-2, 4, 0], [0, 0, 3]])
    first, expected = np.array([1, 0, 0]), np.sin(0.2 * np.arange(5)) / 4
    for seed in range(6):
        frame = linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
        M, stiffness = (printed(frame.T @ X @ frame, digits) for X in (np.diag([1, 0, 1]), K))
        B, H = (printed(X @ frame, digits) for X in (first, np.array([[1, 0, -1]])))
        model = MechanicalModel(M, None, stiffness, B, H=H, Cv=B, tol=tol)
        found = model.sample(0.1).simulate(5, 1).outputs
        np.testing.assert_allclose(found, expected, atol=10.0 ** (2 - digits))


def test_a_printed_velocity_sensor_on_a_mass_reads_nothing_of_what_has_none():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
    M, K = np.diag([1, 2, 3, 0]), 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    M, K, B, Cv = (printed(X, 7) for X in (Q.T @ M @ Q, Q.T @ K @ Q, Q[3:].T, Q[:1]))
    assert not MechanicalModel(M, None, K, B, Cv=Cv).to_ss().D.any()


def test_damping_in_proportion_to_a_singular_mass_adds_no_poles():
    """Each cell of a block has its mass at the centre, and the masses have few digits."""
    mesh = MeshHex.init_tensor(np.linspace(0, 1, 9), *2 * [np.linspace(0, 0.2, 3)])
    centres = Basis(mesh, ElementHex1(), quadrature=(np.full((3, 1), 0.5), np.ones(1)))
    M = BilinearForm(lambda u, v, _: 7800 * u * v).assemble(centres).toarray()
    model = MechanicalModel(M, 3 * M, np.eye(len(M)))
    assert model.poles().shape == (2 * mesh.nelements,)
    assert not model.M[M == 0].any()
