"""The staircase form, and the poles that the inputs or the outputs miss."""

import warnings
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import ctrl_side as cs
from tests.mechanics.test_assembly_noise import hermite_beam
from tests.support.seeds import seeds

POINTS = np.array([0.3 + 0.9j, -1.2 + 0.4j, 1.1 + 0.05j])


def chain(k, time_unit=1.0, **sensors):
    """Return 2k + 1 masses between walls, driven at the middle, and its antisymmetric poles."""
    d = 2 * k + 1
    K = 2 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
    G = 0.02 * np.eye(d) + 0.01 * K
    model = cs.MechanicalModel(
        M=np.eye(d) * time_unit**2, G=G * time_unit, K=K, B=np.eye(d)[:, [k]], **sensors
    )
    squares = 4 * np.sin(np.arange(1, k + 1) * np.pi / (2 * k + 2)) ** 2
    poles = np.concatenate([np.roots([1, 0.02 + 0.01 * w2, w2]) for w2 in squares])
    return model, poles / time_unit


def planted(seed):
    """Return a system with a hidden split in mixed units, its excited part, and the other poles."""
    rng = np.random.default_rng(seed)
    size, rest, p = rng.integers([2, 1, 1], [8, 6, 3]).tolist()
    d = size + rest
    X = rng.standard_normal((3, d, d))
    X[:, size:, :size] = 0
    D = rng.standard_normal((d, p)) * (np.arange(d) < size)[:, None]
    if seed % 3 == 1:  # an equation of first order
        X[0, 0] = 0
    constrained = seed % 3 == 2 and size > 2  # which takes one direction from the excited part
    if constrained:
        X[:2, size - 1], X[:2, :, size - 1], X[2, size - 1, size - 1], D[size - 1] = 0, 0, 0, 0
    Cp, Cv = rng.standard_normal((2, 2, d))
    left, right = (np.linalg.qr(rng.standard_normal((d, d))).Q for _ in range(2))
    decades = 4 * (seed % 2)
    left = left * 10 ** rng.uniform(-decades, decades, (d, 1))
    right = right * 10 ** rng.uniform(-decades, decades, d)
    shift = int(rng.integers(3))
    system = cs.DescriptorSystem2(
        *(left @ X @ right), left @ D, Cp=Cp @ right, Cv=Cv @ right, input_shift=shift
    )

    def transfer(z):
        P = (z**2 * X[0] + z * X[1] + X[2])[:size, :size]
        return -(Cp + z * Cv)[:, :size] @ np.linalg.solve(P, D[:size]) * z**shift

    A, B, C = X[:, size:, size:]
    companion = np.block([[0 * A, np.eye(rest)], [-np.linalg.solve(A, np.hstack([C, B]))]])
    return system, size - constrained, transfer, np.linalg.eigvals(companion)


def mismatch(found, expected):
    assert len(found) == len(expected)
    gaps = np.abs(found[:, None] - expected) / np.abs(expected)
    return gaps[linear_sum_assignment(gaps)].max()


def form_error(system, form):
    """Check the pattern, and return how far the form is from orthogonal and from U X V."""
    edges, d = np.cumsum([0, *form.steps]), system.nstates
    for X in (form.A, form.B, form.C):
        assert not X[edges[-1] :, : edges[-1]].any()
        assert not any(X[low:, :right].any() for right, low in pairwise(edges[1:]))
    assert not form.D[edges[1] :].any()
    A, B, C, D = (sparse.csr_array(X).toarray() for X in system.coefficients())
    pairs = [(form.U @ X @ form.V, Y) for X, Y in ((A, form.A), (B, form.B), (C, form.C))]
    pairs += [(form.U @ D, form.D), (form.U @ form.U.T, np.eye(d)), (form.V @ form.V.T, np.eye(d))]
    return max(np.abs(X - Y).max() / (np.abs(X).max() or 1) for X, Y in pairs)


def response_error(system, part, omega=(0.05, 0.7, 1.9)):
    whole, own = (
        S.frequency_response(np.array(omega), squeeze=False).complex for S in (system, part)
    )
    return (np.abs(whole - own).max(axis=(0, 1)) / np.abs(whole).max(axis=(0, 1))).max()


@pytest.mark.parametrize("seed", seeds(0, 200))
def test_a_planted_split_is_found(seed):
    system, size, transfer, poles = planted(seed)
    form = system.staircase_form()
    assert sum(form.steps) == form.system.nstates == size
    assert form_error(system, form) < 1e-9
    for z in POINTS:
        assert np.abs(form.system(z) - transfer(z)).max() < 1e-8 * np.abs(transfer(z)).max()
    assert mismatch(system.uncontrollable_poles(), poles) < 1e-8
    assert not system.is_controllable()


@pytest.mark.parametrize("method", ["central", "trapezoidal", "zoh"])
@pytest.mark.parametrize(("k", "dt"), [(1, 0.5), (3, 1e-2), (3, 1e-8), (12, 1e-5)])
def test_a_symmetric_chain_splits_at_any_dt(k, dt, method):
    system = chain(k)[0].sample(dt, method)
    form = system.staircase_form()
    # "trapezoidal" has a further unknown for the input, and "zoh" has the velocities.
    steps = {"central": (1,) * (k + 1), "trapezoidal": (1,) * (k + 2)}
    assert form.steps == steps.get(method, (1,) * (2 * k + 2))
    assert form_error(system, form) < 1e-10
    assert response_error(system, form.system) < 1e-9
    assert form.system.output_labels == system.output_labels
    assert len(system.uncontrollable_poles()) == 2 * k
    assert form.system.is_controllable()


@pytest.mark.parametrize("time_unit", [1e-7, 1.0, 1e6])
def test_the_hidden_poles_of_a_chain_are_its_antisymmetric_modes(time_unit):
    model, poles = chain(4, time_unit, Cp=np.eye(9)[[4]])
    assert mismatch(model.uncontrollable_poles(), poles) < 1e-10
    assert mismatch(model.unobservable_poles(), poles) < 1e-10
    dt = 0.1 * time_unit
    system = model.sample(dt, "zoh")
    assert mismatch(system.uncontrollable_poles(), np.exp(poles * dt)) < 1e-12
    assert mismatch(system.unobservable_poles(), np.exp(poles * dt)) < 1e-12
    assert not system.is_observable()


def test_poles_at_s_zero_count_and_delays_do_not():
    pair = cs.MechanicalModel(M=np.eye(2), G=0, K=[[1, -1], [-1, 1]], B=[[1], [-1]], Ca=[[1, 0]])
    assert pair.uncontrollable_poles().tolist() == [0, 0]
    assert pair.unobservable_poles().tolist() == [0, 0]
    lagging = cs.MechanicalModel(M=1, G=3, K=2)
    assert mismatch(lagging.uncontrollable_poles(), np.array([-1, -2])) < 1e-12
    assert lagging.unobservable_poles().shape == (0,)
    delayed = cs.from_first_order(np.eye(2), np.diag([0.5, 0]), [[1], [0]])
    assert delayed.is_controllable()
    assert delayed.uncontrollable_poles().shape == (0,)


@pytest.mark.parametrize("dt", [0.1, 1e-6])
def test_a_constraint_takes_away_a_direction_and_adds_a_multiplier(dt):
    model = chain(3)[0].replace(H=[[1, 0, 0, -1, 0, 0, 1]])
    system = model.sample(dt, "trapezoidal")
    form = system.staircase_form()
    assert sum(form.steps) == 5
    assert form_error(system, form) < 1e-10
    assert response_error(system, form.system) < 1e-9
    assert np.count_nonzero(form.system.poles()) == 6
    assert mismatch(model.uncontrollable_poles(), chain(3)[1]) < 1e-10


def beam_driven_at_its_middle(elements, pinned):
    d, h = 2 * elements + 2, 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    M, K = np.zeros((2, d, d))
    for first in range(0, d - 2, 2):
        M[first : first + 4, first : first + 4] += units * mass * h / 420
        K[first : first + 4, first : first + 4] += units * stiffness / h**3
    H = np.eye(d)[[0, -2]] if pinned else None
    return cs.MechanicalModel(M, 1e-4 * K, K, B=np.eye(d)[:, [elements]], H=H)


def test_a_part_that_misses_the_transfer_function_is_pointed_out():
    system = beam_driven_at_its_middle(14, True).sample(0.01, "zoh")
    with pytest.warns(cs.AccuracyWarning) as warnings:
        part = system.staircase_form().system
    is_pointed_out = any("misses the system's transfer" in str(each.message) for each in warnings)
    assert is_pointed_out or response_error(system, part, (3, 30, 200)) < 1e-6


@pytest.mark.parametrize("dt", [1e-2, 1e-7])
@pytest.mark.parametrize("pinned", [False, True])
def test_a_beam_driven_at_its_middle_keeps_its_symmetric_half(pinned, dt):
    system = beam_driven_at_its_middle(20, pinned).sample(dt, "newmark")
    form = system.staircase_form()
    assert sum(form.steps) == 21
    assert form_error(system, form) < 1e-9
    assert response_error(system, form.system, (3, 30, 200)) < 1e-7


def test_the_excited_part_can_have_an_uncontrollable_pole():
    B, C = [[-0.5, 1], [0.3, -0.2]], [[0, -0.5], [0.2, 0.1]]
    form = cs.DescriptorSystem2(np.eye(2), B, C, [[0], [1]]).staircase_form()
    assert form.steps == (1, 1)
    assert form.system.uncontrollable_poles() == pytest.approx([0.5])


def test_a_static_system_and_a_repeated_input():
    form = cs.DescriptorSystem2(0, 0, np.diag([1, 2, 3]), [[1, 2], [1, 2], [0, 0]]).staircase_form()
    assert form.steps == (1,)
    assert form.system.dcgain() == pytest.approx(-np.array([[1, 2], [0.5, 1], [0, 0]]))


def test_the_plot_counts_the_excited_unknowns():
    figure = chain(3)[0].sample(0.1, "central").staircase_form().plot()
    assert "4 of 7 unknowns" in figure.axes[0].get_title()
    plt.close(figure)


@pytest.mark.parametrize(
    ("coefficients", "error", "words"),
    [
        ((1, lambda n: n, 1, 1), cs.TimeVaryingError, "constant coefficients"),
        (([[1, 0]], 0, [[0, 1]], 1), cs.DescriptorError, "1 equation for 2 unknowns"),
        ((np.ones((2, 2)), 0, 0, [[1], [1]]), cs.NotUniqueError, "undetermined"),
        ((1, 0, 1), cs.DescriptorError, "needs inputs"),
        ((1, 0, 1, [[0]]), cs.DescriptorError, "D is zero"),
        ((1, 0, 1j, 1), cs.DescriptorError, "real"),
        ((sparse.eye_array(3001), 0, 0, np.ones((3001, 1))), cs.TooLargeError, "3001 unknowns"),
    ],
)
def test_unsuitable_systems_are_refused(coefficients, error, words):
    with pytest.raises(error, match=words):
        cs.DescriptorSystem2(*coefficients).staircase_form()


@pytest.mark.parametrize("dt", [1e-2, 1e-7])
@pytest.mark.parametrize("seed", seeds(0, 3))
def test_a_long_chain_of_random_masses(seed, dt):
    """Its high modes are local, so the far ones are barely driven, and come in close pairs."""
    masses, springs = np.random.default_rng(seed).uniform(0.5, 2, (2, 21))
    M, springs = np.diag(np.r_[masses, masses[-2::-1]]), np.r_[springs, springs[::-1]]
    stretches = np.diff(np.eye(43)[:, 1:-1], axis=0)
    K = stretches.T @ (springs[:, None] * stretches)
    for driven, excited in ((20, 21), (0, 41)):
        model = cs.MechanicalModel(M, 0.02 * M + 0.01 * K, K, B=np.eye(41)[:, [driven]])
        assert sum(model.sample(dt, "trapezoidal").staircase_form().steps) == excited + 1


@pytest.mark.parametrize("elements", [6, 10])
def test_a_symmetry_that_assembly_noise_breaks_is_a_close_call(elements):
    M, K = (X.toarray() for X in hermite_beam(elements)[:2])
    free = np.delete(np.arange(len(M)), [0, 2 * elements])  # simply supported
    M, K, B = M[free][:, free], K[free][:, free], np.eye(len(M))[free][:, [elements]]
    noisy, stated = (
        cs.MechanicalModel(M, 1e-4 * K, K, B=B, Cp=B.T, **tol) for tol in ({}, {"tol": 1e-9})
    )
    for call in ("uncontrollable_poles", "unobservable_poles"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            count = len(getattr(noisy, call)())
        assert (count < 2 * elements) == any(w.category is cs.RankWarning for w in caught)
        assert len(getattr(stated, call)()) == 2 * elements


def test_a_verdict_gets_that_warning_only_if_it_could_change():
    def pair(*stiffnesses):
        K = np.diag(stiffnesses)
        return cs.MechanicalModel(np.eye(len(K)), 0, K, B=np.ones((len(K), 1))).sample(0.1)

    with pytest.warns(cs.RankWarning, match="number of hidden poles"):
        assert pair(1, 1 + 3e-12).is_controllable()
    assert not pair(1, 1 + 3e-12, 2, 2).is_controllable()
    assert pair(1, 1 + 1e-8).is_controllable()
