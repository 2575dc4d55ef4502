"""The corpus's own answers, against exact arithmetic on the data, and its way of judging."""

import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import ctrl_side as cs

from ..support.schemes import WEIGHTS, loop_polynomial
from . import precise
from .cases import Case, Result, classify
from .optimal import optimal_law
from .questions.question import Question
from .report import faults
from .tolerance import Exactly, Near, Roots

# The first seven models of a family have every dt.
MECHANISMS = [Case("mechanisms", 0, index) for index in range(7)]


@pytest.mark.parametrize("case", MECHANISMS, ids=str)
def test_poles_are_roots_of_the_exact_determinant(case):
    truth = case.truth()
    m = truth.model
    terms = loop_polynomial(m.M, m.G, m.K, m.B, m.H, m.dt, m.method)
    delays = 2 * len(m.H)
    assert not any(terms[-delays:])
    exact = precise.roots(precise.in_increments(terms[:-delays]))
    assert truth.poles.miss_increments(np.append(exact, [-1] * delays)).error < 1e-10


@pytest.mark.parametrize("case", MECHANISMS, ids=str)
def test_response_solves_the_difference_equations(case):
    truth = case.truth()
    m, count = truth.model, len(truth.model.H)
    with mpmath.workdps(60):
        z, h = mpmath.mpc(truth.points[1]), mpmath.mpf(m.dt)
        damping, stiffness = (a * z**2 + b * z + c for a, b, c in WEIGHTS[m.method])
        inner = m.M * ((z - 1) / h) ** 2 + m.G * (damping / h) + m.K * stiffness
        bordered = np.block([[inner, m.H.T], [m.H, np.zeros((count, count))]])
        inverse = np.array((mpmath.matrix(bordered.tolist()) ** -1 * z).tolist())
        exact = (m.C @ inverse[:-count, :-count] @ m.B).astype(complex)
    assert truth.response(truth.points[1:2]).miss(exact).error < 1e-10


@pytest.mark.parametrize("index", range(7))
def test_optimal_law_obeys_the_return_difference_identity(index):
    """|1 - K (z - A)⁻¹ B|² / (1 + |G(z)|²) is the same all round the circle."""
    truth = Case("lags", 0, index).truth()
    plant = truth.reference
    law = optimal_law(plant, plant.C.T @ plant.C)
    ratios = []
    for z in np.exp(1j * np.abs(truth.points - 1)):
        state = np.linalg.solve((z - 1) * np.eye(len(plant.B)) - plant.delta, plant.B)
        ratios.append(abs(1 - (law @ state).item()) ** 2 / (1 + abs((plant.C @ state).item()) ** 2))
    assert np.ptp(ratios) < 1e-8 * ratios[0]
    assert np.abs(1 + plant.closed(law).poles).max() < 1


def test_roots_keep_their_digits_near_one():
    gap = Fraction(1, 10**12)
    found = precise.roots(precise.in_increments([1, -2, 1 - gap**2]))
    assert np.sort(found.real) == pytest.approx([-1e-12, 1e-12], rel=1e-14, abs=0)


def test_a_root_is_judged_by_its_distance_from_one():
    expected = Roots([[-1e-7, -0.5]] * 2)
    assert expected.miss([0.5 + 1e-7, 1 - 1e-7]).right
    assert not expected.miss([0.5, 1 - 1.0001e-7]).right
    assert not expected.miss([0.5, 1 - 1e-7, 0]).right


def test_what_the_data_leaves_open_is_not_asked():
    assert Near([1.0, 1 + 1e-5], 1.0).sharp
    assert not Near([1.0, 1.01], 1.0).sharp


def _warns(_):
    warnings.warn("close", cs.RankWarning, stacklevel=1)
    return 1


def _refuses(_):
    raise cs.NotUniqueError("no")


@pytest.mark.parametrize(
    ("ask", "outcome"),
    [
        (lambda _: 1, "right"),
        (lambda _: 2, "wrong"),
        (lambda _: np.linalg.inv([[0.0]]), "wrong"),
        (_warns, "loud"),
        (_refuses, "loud"),
    ],
)
def test_classes_of_results(ask, outcome):
    assert classify(Question("order", Exactly(1), ask), lambda: None)[0] == outcome


@pytest.mark.parametrize(
    ("question", "outcome", "rival_right", "count", "passes"),
    [
        ("poles", "wrong", False, 1, False),
        ("to_tf", "wrong", False, 1, False),
        ("poles", "loud", False, 2, True),
        ("poles", "loud", False, 3, False),
        ("poles", "loud", True, 1, False),
        ("to_tf", "loud", False, 50, True),
    ],
)
def test_what_fails_a_run(question, outcome, rival_right, count, passes):
    case = MECHANISMS[0]
    found = [Result(case, "gain", "right", "")] * 100
    found += [Result(case, question, outcome, "", rival_right)] * count
    assert (not faults(found)) == passes
