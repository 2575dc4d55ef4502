"""Conditions at any samples, bounded solutions, and equations of any order."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from scipy.signal import butter, lfilter

import ctrl_side as cs
from tests.support import exact
from tests.support.checks import assert_same_roots, equation_error
from tests.support.random_systems import integer_system, turning
from tests.support.seeds import SHARE

NAN = np.nan
SADDLE = cs.DescriptorSystem2(1, -2.5, 1)
PAIR = np.diag([1, 2]), np.diag([0.3, 0]), np.diag([4, 0]), [0, 1], [1, -1]


def rational_solution(matrices, f, known, kept):
    """The first `kept` unknowns, or the number of them that are free, or None if there are none."""
    (A, B, C), (d, steps) = matrices, f.shape
    rows = []
    for step in range(steps):
        for row, right in zip(np.hstack([C, B, A]), f[:, step], strict=True):
            rows.append(
                {step * d + k: Fraction(int(v)) for k, v in enumerate(row) if v}
                | {-1: Fraction(int(right))}
            )
    rows += [{index: Fraction(1), -1: Fraction(int(value))} for index, value in known]
    pivots = {}
    for row in rows:  # each row is solved for its latest unknown
        while (top := max((k for k, v in row.items() if v and k >= 0), default=None)) in pivots:
            factor = row[top] / pivots[top][top]
            for k, v in pivots[top].items():
                row[k] = row.get(k, 0) - factor * v
        if top is not None:
            pivots[top] = row
        elif row[-1]:
            return None
    if free := sum(k not in pivots for k in range(kept)):
        return free
    x = []
    for k in range(kept):
        x.append(
            (pivots[k][-1] - sum(v * x[j] for j, v in pivots[k].items() if 0 <= j < k))
            / pivots[k][k]
        )
    return np.array(x, float)


def hidden_systems(count):
    for seed in range(20_000, 22_000):
        A, B, C, _ = integer_system(seed, square=True)
        degree = exact.determinant_degree(A, B, C)
        if degree >= 0 and exact.reduced_sizes(A, B, C)[1]:
            yield seed, (A, B, C), degree
            if (count := count - 1) == 0:
                return


def test_solutions_and_verdicts_are_the_rational_ones():
    outcomes, samples = [], 7
    for seed, matrices, degree in hidden_systems(round(300 * SHARE)):
        d, rng = len(matrices[0]), np.random.default_rng(seed)
        f = rng.integers(-3, 4, (d, samples + 2 * d + 2))
        count = np.clip(degree + rng.choice([-1, 0, 0, 0, 1]), 0, samples * d)
        early = np.repeat(np.array([6, 3, 1, 1, 1, 2, 4]) / 18 / d, d)
        given = [(k, rng.integers(-3, 4)) for k in rng.choice(samples * d, count, False, early)]
        values = np.full(samples * d, NAN)
        values[[k for k, _ in given]] = [value for _, value in given]
        known = dict(enumerate(values.reshape(samples, d)))
        expected = rational_solution(matrices, f, given, samples * d)
        system = cs.DescriptorSystem2(*matrices, f=f)
        outcomes.append(type(expected))
        if expected is None:
            with pytest.raises(cs.NoSolutionError, match="at sample"):
                system.solve(samples, known=known)
        elif isinstance(expected, int):
            with pytest.raises(cs.NotUniqueError, match=f": {expected} more"):
                system.solve(samples, known=known)
        else:
            found = system.solve(samples, known=known).x.T.ravel()
            assert np.abs(found - expected).max() <= 1e-8 * np.abs(expected).max(), seed
    assert min(map(outcomes.count, (int, type(None), np.ndarray))) > 30 * SHARE


def test_modes_that_grow_and_decay_together():
    n = np.arange(5001)
    assert np.allclose(SADDLE.simulate(5001, x0=1, bounded=True).x, 0.5**n, rtol=0, atol=1e-13)
    both = SADDLE.solve(5001, known={0: 1, -1: 1})
    assert np.allclose(both.x, 0.5**n + 0.5 ** (5000 - n), rtol=0, atol=1e-12)
    assert both.residual < 1e-12
    assert SADDLE.solve(200, known={0: 1, 1: 2}).x[0, -1] == pytest.approx(2.0**199)
    assert SADDLE.analyze().poles_outside == 1


def test_time_varying_systems():
    for seed, matrices, degree in hidden_systems(15):
        d, rng = len(matrices[0]), np.random.default_rng(seed)
        A, B, C, _ = turning(seed, *matrices, np.zeros((d, 0)), 24)[0]
        x = rng.normal(size=(d, 26))
        f = sum(np.einsum("nij,jn->in", X, x[:, k : k + 24]) for k, X in enumerate((C, B, A)))
        found = cs.DescriptorSystem2(A, B, C, f=f).solve(6, known={k: x[:, k] for k in (0, 1, 5)})
        assert np.allclose(found.x, x[:, :6], atol=1e-7), (seed, degree)
    stiffness = 1 + 0.3 * np.cos(np.arange(50) * np.pi / 25)
    stacks = (np.ones((50, 1, 1)), -(1 + stiffness)[:, None, None], np.ones((50, 1, 1)))
    with pytest.warns(cs.DescriptorWarning, match="unstable"):
        x = cs.DescriptorSystem2(*stacks, f=1).solve(50, periodic=True).x
    assert equation_error(stacks, np.hstack([x, x[:, :2]]), f=1) < 1e-12


@pytest.mark.parametrize("method", ["zoh", "trapezoidal", "central"])
@pytest.mark.parametrize("period", [1, 7, 2000])
def test_periodic_force_gives_the_frequency_response(method, period):
    plant, z = (
        cs.MechanicalModel(*PAIR).sample(3 / (period + 9), method),
        np.exp(2j * np.pi / period),
    )
    wave = z ** np.arange(period)
    found = plant.solve(period, wave.real[None], periodic=True)
    assert np.allclose(found.y, (plant(z) * wave).real, rtol=0, atol=1e-7)


def test_move_from_rest_to_rest():
    plant = cs.MechanicalModel(*PAIR).sample(0.01)
    run = plant.solve(101, known={0: [0, NAN, NAN], -1: [1, 1, NAN]})
    again = plant.simulate(101, position=0, velocity=run.x[3:, 0])
    assert np.allclose(again.x, run.x)
    assert again.x[0, -1] == pytest.approx(1)


def test_stable_inversion():
    plant = cs.from_ss(ct.tf(np.poly([1.6, 0.3]), np.poly([0.5, 0.7, -0.2, 0.1]), True))
    path = np.clip((np.arange(200) - 90) / 20, 0, 1) ** 2
    u = plant.inverse().simulate(200, path, bounded=True).outputs
    assert np.abs(u).max() < 5
    assert np.allclose(plant.simulate(200, u).outputs, path, atol=1e-10)


def test_bad_conditions():
    tied, spring = cs.MechanicalModel(*PAIR).sample(0.1), cs.DescriptorSystem2(1, -1, 1, 1)
    for call, error, message in [
        (lambda: SADDLE.solve(9, known={3: 1}), cs.NotUniqueError, "1 more condition"),
        (
            lambda: SADDLE.solve(9, known={0: 1, 4: 1, 8: 1}),
            cs.NoSolutionError,
            "sample 8 contradicts.*sample 0.*sample 4",
        ),
        (
            lambda: tied.solve(9, known={0: [1, 1, NAN], 5: [1, 2, NAN]}),
            cs.NoSolutionError,
            "sample 5",
        ),
        (lambda: SADDLE.solve(9, known={9: 1}), cs.DescriptorError, "sample 9"),
        (
            lambda: spring.solve(6, np.eye(6)[0], periodic=True),
            cs.NoSolutionError,
            "z = 0.5 ± 0.866",
        ),
        (lambda: spring.solve(12, 1, periodic=True), cs.NotUniqueError, "z = 0.5 ± 0.866"),
        (lambda: SADDLE.simulate(9, 0, 1, 1, bounded=True), cs.NoSolutionError, "0 values.*1 pole"),
        (lambda: SADDLE.simulate(9, 0, NAN, bounded=True), cs.NotUniqueError, "2 values.*1 pole"),
        (lambda: spring.simulate(9, 0, 1, bounded=True), cs.NotUniqueError, "counts as inside"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_order_six_agrees_with_lfilter():
    (b, a), u = butter(6, 0.3), np.random.default_rng(0).normal(size=80)
    system, expected = cs.from_polynomial(a[::-1], -b[::-1]), lfilter(b, a, u)
    assert np.allclose(system.simulate(80, u).outputs, expected)
    assert np.allclose(system.simulate(60, u[20:], history=expected[20:26]).outputs, expected[20:])
    assert_same_roots(system.poles(), np.roots(a), 1e-9)
    assert system.analyze().causal
    assert "Of the 6 values in the first 6 samples" in str(system.analyze())
    assert cs.from_polynomial([-0.5, 1], [0, 0, 0, 0, -1]).analyze().lookahead == 3
    explicit = ct.ss(ct.tf(b, a, True))
    weights = explicit.C.T @ explicit.C, 1 + explicit.D**2, explicit.C.T @ explicit.D
    poles = system.lqr(1, 1).closed_loop.poles()
    assert_same_roots(poles[poles != 0], ct.dlqr(explicit, *weights)[2], 1e-7)


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_poles_are_those_of_the_exact_determinant(order):
    for seed in range(round(75 * SHARE)):
        rng = np.random.default_rng([order, seed])
        P = rng.integers(-2, 3, (order + 1, 3, 3)) * (rng.random((order + 1, 3, 1)) < 0.6)
        P[1:, 0] += P[:-1, 1] * (not P[-1, 1].any())
        entries = [[np.polynomial.Polynomial(P[:, i, j]) for j in range(3)] for i in range(3)]
        determinant = sum(
            entries[0][j]
            * (entries[1][j - 2] * entries[2][j - 1] - entries[1][j - 1] * entries[2][j - 2])
            for j in range(3)
        )
        coefficients, system = np.trim_zeros(determinant.coef), cs.from_polynomial(P)
        assert system.analyze().unique == bool(len(coefficients)), seed
        if len(coefficients):
            poles = system.poles()
            assert np.count_nonzero(poles) == len(coefficients) - 1, seed
            assert np.allclose(
                np.poly(poles[poles != 0]), coefficients[::-1] / coefficients[-1], atol=1e-6
            )


def test_constraint_forces_at_a_tiny_step_are_right_or_loud():
    model, wave = cs.MechanicalModel(*PAIR), np.exp(2j * np.pi * np.arange(5000) / 5000)
    exact = model.sample(1e-5)
    assert np.allclose(exact.solve(5000, wave.real, periodic=True).y, (exact(wave[1]) * wave).real)
    with pytest.warns(cs.AccuracyWarning, match="lambda"):
        model.sample(1e-6, "central").solve(5000, wave.real + 1, periodic=True)


def test_short_period_at_a_tiny_step():
    plant, wave = (
        cs.MechanicalModel(*PAIR, Cp=[1, 0]).sample(1e-6),
        np.exp(np.arange(400) * np.pi / 200 * 1j),
    )
    gain = plant(wave[1])
    found = plant.solve(400, wave.real, periodic=True).outputs
    assert np.abs(found - (gain * wave).real).max() < 1e-6 * abs(gain)


@pytest.mark.parametrize("method", ["zoh", "trapezoidal", "central"])
def test_bounded_run_finds_the_velocity(method):
    run = cs.from_dae(1, None, -4, 1, dt=0.01, method=method).simulate(
        50, position=1, velocity=NAN, bounded=True
    )
    assert np.allclose(run.y[0], np.exp(-2 * run.time), rtol=1e-4)


def test_errors_name_only_the_values_and_unknowns_at_fault():
    unit = np.eye(2)
    lines = cs.DescriptorSystem2(unit, -2 * unit, unit, states=["a", "b"])
    with pytest.raises(cs.errors.NoSolutionError, match=r"a at sample 0 and a at sample 4\."):
        lines.solve(9, known={0: [0, NAN], 2: [NAN, 1], 4: [1, NAN], 6: [5, NAN]})
    with pytest.raises(cs.errors.NotUniqueError, match="Still open is b near sample 0"):
        lines.solve(9, known={0: [0, 1], 8: [1, NAN]})


def test_a_short_period_at_a_fine_step_keeps_its_digits_with_known_values():
    spring = cs.from_dae(1, 0.2, 4, 1, dt=1e-5, method="zoh")
    u = 1 + np.cos(2 * np.pi * np.arange(8) / 8)
    by_harmonics = np.asarray(spring.solve(8, u, periodic=True).states)
    by_march = np.asarray(spring.solve(8, u, known={0: [NAN, NAN]}, periodic=True).states)
    assert (abs(by_march - by_harmonics).max(axis=1) < 1e-12 * abs(by_harmonics).max(axis=1)).all()


@pytest.mark.parametrize("name", ["C", "D", "f"])
def test_a_function_must_have_the_period_of_the_record(name):
    def wave(n):
        return 0.3 + 0.1 * np.sin(2 * np.pi * n / 10)

    given = {"A": 1, "B": -0.5, "C": 0.3, "D": 1, "f": 1} | {name: wave}
    system = cs.DescriptorSystem2(**given)
    once, twice = (system.solve(samples, 1, periodic=True).states for samples in (10, 20))
    assert twice == pytest.approx(np.tile(once, 2))
    with pytest.warns(cs.DescriptorWarning, match=f"not a period .* of {name} at n = 11 differs"):
        system.solve(11, 1, periodic=True)
