"""Truncation to a stated error, against dense sweeps of the full equations."""

import pickle
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag, eig, eigh, null_space

import ctrl_side as cs
from tests.mechanics.test_rolling import flexible_trailer
from tests.support import meshes, structures
from tests.support.seeds import SHARE


class Case(NamedTuple):
    """Dense matrices. Each output has one row in Cp, Cv, Ca or Cl."""

    M: np.ndarray
    G: np.ndarray
    K: np.ndarray
    B: np.ndarray
    H: np.ndarray
    Bh: np.ndarray
    Cp: np.ndarray
    Cv: np.ndarray
    Ca: np.ndarray
    Cl: np.ndarray

    def model(self, kind=np.array):
        given = {name: X for name, X in self._asdict().items() if X.any()}
        return cs.MechanicalModel(**given | {name: kind(getattr(self, name)) for name in "MGK"})

    def at(self, s):
        corner = np.zeros((len(self.H),) * 2)
        H = self.H * np.abs(self.K).max()
        matrix = np.block([[s * s * self.M + s * self.G + self.K, H.T], [H, corner]])
        x = np.linalg.solve(matrix, np.vstack([self.B, self.Bh * np.abs(self.K).max()]))
        reading = self.Cp + s * self.Cv + s * s * self.Ca
        return np.hstack([reading, self.Cl * np.abs(self.K).max()]) @ x

    def poles(self, band):
        """The upper poles in the band, and whether there are some at zero."""
        free = null_space(self.H) if len(self.H) else np.eye(len(self.M))
        M, G, K = (free.T @ X @ free for X in self[:3])
        shift, unit = 0.37 * band, np.eye(len(M))
        rest = np.linalg.solve(K + shift * G + shift**2 * M, np.hstack([G + 2 * shift * M, M]))
        values = eig(
            np.vstack([-rest * shift ** np.repeat([1, 2], len(M)), np.hstack([unit, 0 * unit])]),
            right=False,
        )
        poles = shift + shift / values[np.abs(values) > 0.1]
        return poles[(poles.imag > 1e-3 * band) & (poles.imag < 1.1 * band)]


def true_error(case, small, band, first_elastic=None):
    """The error as it is documented, on a grid of its own."""
    poles = case.poles(band)
    undamped = poles.imag[np.abs(poles.real) < 1e-6 * poles.imag]
    lowest = 0 if first_elastic is None else min(band, first_elastic) / 2
    grid = [np.linspace(max(lowest / 10, band / 1e4), band, 150), [lowest or band]]
    for pole in np.append(poles, small.poles()):
        width = abs(pole.real) if abs(pole.real) > 1e-6 * pole.imag else 0.01 * pole.imag
        grid.append(pole.imag + width * np.tan(np.linspace(-1.4, 1.4, 21)))
    grid = np.concatenate(grid)
    grid = grid[(grid >= grid[0]) & (grid <= band)]
    detours = np.sqrt(((0.01 * undamped) ** 2 - (grid[:, None] - undamped) ** 2).max(1, initial=0))
    points = detours + 1j * grid
    full = np.stack([case.at(s) for s in points], axis=-1)
    peaks = np.abs(full[..., grid >= lowest]).max(axis=-1, keepdims=True)
    return (np.abs(small(points, squeeze=False) - full) / np.maximum(peaks, np.abs(full))).max()


def rotor(generator, elements=10):
    """A shaft with two discs, in two planes, on bearings that may be anisotropic and coupled."""
    M, K = structures.beam(elements, ("free", "free"))
    polar = np.zeros(len(M))
    for node in generator.choice(elements + 1, 2, replace=False):
        M[2 * node, 2 * node] += generator.uniform(0.1, 0.5)
        polar[2 * node + 1] = generator.uniform(1e-3, 1e-2)
    M += np.diag(polar / 2)
    ends = np.diag(np.isin(np.arange(len(M)), [0, len(M) - 2]) * 1.0)
    bearings = np.diag([2000, generator.choice([2000, 3000])])
    bearings = bearings + generator.choice([0, 30]) * np.array([[0, 1], [-1, 0]])
    spin = generator.uniform(10, 150) * np.kron([[0, 1], [-1, 0]], np.diag(polar))
    return (
        block_diag(M, M),
        spin,
        block_diag(K, K) + np.kron(bearings, ends),
        block_diag(ends, ends),
    )


def seeded_case(seed):
    """A case, its band, and the first elastic frequency if it is free."""
    generator = np.random.default_rng(seed)
    kind, is_free, held = seed % 4, seed % 3 == 0 and seed % 4 != 3, []
    if kind == 0:
        M, K = structures.beam(20, ("free", "free"), lumped=seed % 8 == 4)
        if seed % 8 == 4:
            M[1::2, 1::2] = 0
        held, places = [0, 1], np.arange(4, 42, 2)
    elif kind == 1:
        ends = ("free", "free") if is_free else ("hinged", "hinged")
        M, K = structures.plate(3, ends, (1.0, generator.choice([1, 1.001, 1.4])))
        places = np.arange(len(M))
    elif kind == 2:
        M, K, H = (X.toarray() for X in meshes.solid((6, 1, 1), (1.0, 0.1, 0.1)))
        held = H.argmax(axis=1)
        places = np.setdiff1d(np.arange(len(M)), held)
    else:
        M, spin, K, bearings = rotor(generator)
        places = np.arange(0, len(M), 2)
    unit = np.eye(len(M))
    H = unit[held][: 0 if is_free else None]
    free = null_space(H) if len(H) else unit
    stiffness, mass = free.T @ (K + K.T) @ free / 2, free.T @ M @ free
    shift = 1e-4 * np.trace(K) / np.trace(M)
    squares = 1 / eigh(mass, stiffness + shift * mass, eigvals_only=True)[::-1][:16] - shift
    rates = np.sqrt(squares[squares > 1e-6 * squares[-1] * is_free])
    band = rates[generator.integers(3, 7)] * generator.uniform(1.02, 1.15)

    G = 0.01 * rates[0] * M + 0.01 / band * K
    damping = seed // 4 % 3
    if kind == 3:
        G = spin + damping * 3 * bearings
    elif damping == 0:
        G = 0 * G
    elif damping == 1:
        dashpot = unit[generator.choice(places)] - is_free * unit[generator.choice(places)]
        G = G + 0.3 * rates[0] * np.outer(dashpot, dashpot) * (dashpot @ M @ dashpot)

    inputs, outputs = generator.integers(1, 3), generator.integers(1, 4)
    B = unit[generator.choice(places, inputs)].T * 10.0 ** generator.integers(-4, 5, inputs)
    Bh = np.zeros((len(H), inputs))
    if len(H) and seed % 5 < 2:
        B[:, 0], Bh[:, 0] = 0, np.arange(len(H)) % 3 == 0
    sensors = [np.zeros((outputs, size)) for size in (len(M), len(M), len(M), len(H))]
    for row in range(outputs):
        which = generator.integers(4 if len(H) else 3)
        column = 0 if which == 3 else generator.choice(places)
        sensors[which][row, column] = 10.0 ** generator.integers(-4, 5)
    return Case(M, G, K, B, H, Bh, *sensors), band, rates[0] if is_free else None


@pytest.mark.parametrize("seed", range(50 if SHARE == 1 else 6))
def test_error_is_met_and_truly_reported(seed):
    case, band, first_elastic = seeded_case(seed)
    error = [0.05, 0.01, 0.002][seed % 7 % 3]
    model = case.model(sparse.csr_array if seed % 2 else np.array)
    small = model.truncate(band=band, error=error)
    found = true_error(case, small, band, first_elastic)
    assert found <= error
    assert small.error == pytest.approx(found, rel=0.05, abs=1e-7)
    lowest = model.truncate(8, band=band)
    assert lowest.error == pytest.approx(true_error(case, lowest, band, first_elastic), rel=0.05)


def modal(rates, reach, ratio=0.01, **options):
    """Modes that are given one by one, each with its share of a collocated force and sensor."""
    M, G, K = np.eye(len(rates)), np.diag(2 * ratio * np.array(rates)), np.diag(np.square(rates))
    return cs.MechanicalModel(M, G, K, reach, **{"Cp": reach} | options)


def test_modes_that_matter_are_kept_and_not_the_lowest():
    model = modal([1, 2, 3, 4, 5, 6], [1e-3, 1, 0, 1e-2, 3, 1e-3])
    small = model.truncate(band=7, error=0.01)
    assert small.modes(2).frequencies == pytest.approx([2, 5])
    assert small.shapes.shape == (6, 2)
    assert small.dcgain() == pytest.approx(model.dcgain(), rel=1e-12)
    assert small.expand([0, 0], 1)[3] == pytest.approx(1e-2 / 16)
    assert small.band == 7


def test_one_mode_serves_for_a_repeated_frequency():
    small = modal([1, 1, 1, 3, 3], [1, 2, 3, 4, 5]).truncate(band=4, error=1e-6)
    assert small.shapes.shape == (5, 2)


def test_a_weak_signal_counts_as_much_as_a_strong_one():
    model = modal([1, 2, 3], [1, 1, 1], Cp=[[1e9, 0, 0], [0, 0, 1e-9]])
    assert model.truncate(band=4, error=0.01).modes(2).frequencies == pytest.approx([1, 3])


def test_outputs_that_read_only_rounding_are_no_obstacle():
    M, K = structures.beam(8, ("hinged", "hinged"))
    middle = np.eye(len(M))[7:9]  # the deflection, and the slope, which is zero by symmetry
    model = cs.MechanicalModel(M, 1e-4 * K, K, middle[0], Cp=middle)
    # The third mode peaks at 0.14% of the first, and the second is not excited.
    assert model.truncate(band=100, error=0.001).shapes.shape == (len(M), 2)


def test_damping_is_given_to_the_full_model_too():
    M, K = structures.beam(20)
    squares, shapes = eigh(K, M)
    G = M @ shapes * (0.04 * np.sqrt(squares)) @ shapes.T @ M
    tip, none = np.eye(len(M))[[-2]], np.zeros((1, len(M)))
    case = Case(M, G, K, tip.T, none[:0], np.zeros((0, 1)), none, tip, none, none[:, :0])
    small = case._replace(G=0 * G).model().truncate(damping=0.02, band=150, error=0.01)
    assert small.error == pytest.approx(true_error(case, small, 150), rel=0.05)
    assert small.error <= 0.01


def test_error_of_the_lowest_modes_follows_the_model():
    model = modal([1, 2, 3], [1, 1, 1])
    small = pickle.loads(pickle.dumps(model.truncate(2)))
    assert small.band == pytest.approx(2)
    assert small.error == pytest.approx((1 / 5 - 1 / 9) / 50, rel=0.01)
    assert small.replace(G=2 * small.G).error == pytest.approx(0.5, rel=0.01)
    with pytest.raises(cs.DescriptorError, match="2 outputs and the full one has 1"):
        small.replace(Cp=np.eye(2), Cv=None, Ca=None, Du=None).plot_error()
    figure = small.plot_error()
    full, _ = figure.axes[0].lines
    assert full.get_ydata() == pytest.approx(np.abs(model(1j * full.get_xdata())))
    assert figure.axes[1].lines[0].get_ydata().max() == small.error
    plt.close(figure)


def test_unstable_modes_are_kept_or_warned_of():
    buckled = cs.MechanicalModel(np.eye(3), 0.1 * np.eye(3), np.diag([1, -4, 9]), [1, 0, 0])
    assert buckled.truncate(band=4, error=0.01).poles().real.max() > 1
    with pytest.warns(cs.AccuracyWarning, match="hides an instability"):
        modal([1, 2], [1, 0], np.array([0.01, -0.01])).truncate(band=4, error=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs k, or else both"),
        ({"band": 2}, "needs k, or else both"),
        ({"error": 0.1}, "needs k, or else both"),
        ({"k": 1, "band": 2, "error": 0.1}, "Pass one of them"),
        ({"band": 0, "error": 0.1}, "band must be a positive"),
        ({"band": (1, 2), "error": 0.1}, "band must be a positive"),
        ({"k": 1, "band": np.inf}, "band must be a positive"),
        ({"band": 2, "error": 5}, "between 0 and 1"),
        ({"band": 2, "error": 0.1, "damping": [0.1, 0.2]}, "one ratio"),
        ({"band": 2, "error": 0.1, "damping": -1}, "not negative"),
        ({"band": 4, "error": 1e-30}, "cannot be met .* least that was found is .* 3 modes"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(cs.DescriptorError, match=message):
        cs.MechanicalModel(
            np.eye(3), None, np.eye(3) + 0.3 * np.diag([1, 2, 3]) + 0.1, [1, 2, 3]
        ).truncate(**arguments)


def test_error_needs_an_input():
    with pytest.raises(cs.DescriptorError, match="Give it B"):
        cs.MechanicalModel(1, None, 1).truncate(band=2, error=0.1)


@pytest.mark.parametrize("seed", range(24 if SHARE == 1 else 2))
def test_error_with_kept_coordinates_covers_their_forces_and_positions(seed):
    case, band, first_elastic = seeded_case(seed)
    keep = [len(case.M) - 2, len(case.M) - 4]
    small = case.model().truncate(band=band, error=0.01, keep=keep)
    assert small.state_labels[:2] == [f"q[{index}]" for index in keep]

    def with_ports(model, ports):
        """The arguments that add forces and position sensors along the rows of `ports`."""
        below = {
            name: np.pad(getattr(model, name), ((0, 2), (0, 0))) for name in ("Cv", "Ca", "Cl")
        }
        B, Bh = np.hstack([model.B, ports.T]), np.pad(model.Bh, ((0, 0), (0, 2)))
        return below | {"B": B, "Bh": Bh, "Cp": np.vstack([model.Cp, ports])}

    case = case._replace(**with_ports(case, np.eye(len(case.M))[keep]))
    changes = with_ports(small, np.eye(2, len(small.M))) | {"Du": np.pad(small.Du, (0, 2))}
    ported = small.replace(**{name: X for name, X in changes.items() if X.size})
    found = true_error(case, ported, band, first_elastic)
    assert found <= 0.01
    assert small.error == pytest.approx(found, rel=0.05, abs=1e-7)


def test_a_model_that_rolls():
    model, grid = flexible_trailer(np.array), 1j * np.linspace(0.001, 3, 300)
    small, full = model.truncate(band=3, error=0.01), model(grid)
    errors = np.abs(small(grid) - full).max(axis=-1)
    peaks = np.abs(full).max(axis=-1)
    assert (errors <= 0.01 * peaks + 1e-12).all()
    assert small.error == pytest.approx((errors / (peaks + 1e-9)).max(), rel=0.05)


def test_keeping_the_coordinate_of_a_strong_damper_saves_modes():
    size = 40
    unit, none = np.eye(size), np.zeros((0, size))
    K = 2 * unit - np.eye(size, k=1) - np.eye(size, k=-1)
    G = 0.01 * K + 30 * np.outer(unit[14], unit[14])
    zero = 0 * unit[:1]
    case = Case(unit, G, K, unit[:, [5]], none, none[:, :1], unit[[30]], zero, zero, zero[:, :0])
    plain, kept = (case.model().truncate(band=0.3, error=0.01, keep=X) for X in (None, [14]))
    assert true_error(case, plain, 0.3) <= 0.01
    assert true_error(case, kept, 0.3) <= 0.01
    assert 2 * kept.shapes.shape[1] < plain.shapes.shape[1]
    with pytest.raises(cs.DescriptorError, match="put those in keep"):
        case.model().truncate(band=0.3, error=1e-17)


def test_an_unsymmetric_model_keeps_only_the_mode_that_its_input_drives():
    shapes = np.eye(8) + 0.3 * np.random.default_rng(1).normal(size=(8, 8))
    K = shapes @ np.diag(np.arange(1.0, 9) ** 2) @ np.linalg.inv(shapes)
    model = cs.MechanicalModel(np.eye(8), 0.1 * np.eye(8), K, shapes[:, 3], Cp=np.ones(8))
    assert model.truncate(band=6, error=0.01).K.item() == pytest.approx(16)
