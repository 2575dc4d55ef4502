import numpy as np
import pytest

import ctrl_side as cs
from tests.support import exact
from tests.support.checks import equation_error
from tests.support.examples import varying_coefficients, varying_example
from tests.support.random_systems import integer_system, turning, view
from tests.support.seeds import seeds

STEPS = 26


@pytest.mark.parametrize(("alpha", "index", "sizes"), [(2, 1, (0, 2, 1)), (0, 2, (0, 1, 2))])
def test_worked_example(alpha, index, sizes):
    system = varying_example(alpha, horizon=1000)
    steps, arrays = system.reduce(), system.reduce("arrays")
    assert system.strangeness_index() == steps.steps == index
    assert steps.sizes[:3] == arrays.sizes[:3] == sizes
    assert (arrays.level, arrays.shift_index) == (2, 1)
    assert steps.covers == arrays.covers == system.analyze().covers == range(1000)
    assert "steps n = 0 to 999" in str(system.analyze())
    assert steps.system.is_strangeness_free()
    assert system.condensed_form(700).sizes == (1, 1, 1, 0, 0, 0)


@pytest.mark.parametrize("alpha", [0, 2])
def test_worked_example_agrees_with_rational_solution(alpha):
    def f(n):
        return [n % 3, 1 - n, n * n % 5]

    system = varying_example(alpha, f=f, horizon=30)
    free = [(0, 3), (1, -2)][: 1 + bool(alpha)]
    expected = exact.solve_window(lambda n: varying_coefficients(n, alpha), f, 3, 24, free)[:, :20]
    start = np.full(3, np.nan)
    start[: len(free)] = [value for _, value in free]
    for form in (system, system.reduce().system, system.reduce("arrays").system):
        found = form.simulate(20, x0=start).x
        assert (abs(found - expected).max(axis=0) < 1e-9 * abs(expected).max(axis=0)).all()


@pytest.mark.filterwarnings("ignore::ctrl_side.RankWarning")  # the verdicts are checked exactly
@pytest.mark.parametrize(
    ("kind", "turns"), [("plain", False), ("units", False), ("units", True), ("complex", True)]
)
def test_both_reductions_agree_with_the_reference(kind, turns):
    for seed in seeds(2000, 500):
        matrices = integer_system(seed)
        expected, seen = exact.reduced_sizes(*matrices)[0], view(kind, seed, *matrices[::3])
        stacks = turning(seed, *matrices, STEPS)[0] if turns else matrices
        system = cs.DescriptorSystem2(*seen(*stacks), horizon=6)
        assert exact.invariants(system.reduce().sizes) == exact.invariants(expected), seed
        if sum(expected[:5]) != system.nstates:
            with pytest.raises(cs.NotRegularizableError, match="bound of"):
                system.reduce("arrays")
            continue
        assert exact.invariants(system.reduce("arrays").sizes) == exact.invariants(expected), seed
        feedback = system.regularizing_feedback(("minimal", "svd")[seed % 2])
        report = feedback.closed_loop.analyze()
        assert report.strangeness_free, seed
        assert report.unique, seed
        assert report.covers == (range(6) if turns else None), seed
        p = system.ninputs
        references = np.linalg.solve(seen.inputs, np.random.default_rng(seed).normal(size=(p, 8)))
        response = system.simulate(6, references, feedback=feedback)
        x, u = seen.right @ response.x, seen.inputs @ response.u if p else None
        assert equation_error(stacks, x, u) < 1e-9, seed


def test_turning_bases_give_the_constant_systems_trajectory():
    for seed in seeds(3000, 200):
        A, B, C, D = integer_system(seed)
        if sum(exact.reduced_sizes(A, B, C)[0][:3]) < A.shape[1]:
            continue
        rng, stacks = np.random.default_rng(seed), turning(seed, A, B, C, D, STEPS)[0]
        x, u = rng.normal(size=(A.shape[1], STEPS + 2)), rng.normal(size=(D.shape[1], STEPS))
        signals = (x[:, 2:], x[:, 1:-1], x[:, :-2], u)
        f = sum(np.einsum("nij,jn->in", *pair) for pair in zip(stacks, signals, strict=True))
        system = cs.DescriptorSystem2(*stacks, f, n0=-3, horizon=10)
        for form in (system, system.reduce().system):
            found = form.simulate(np.arange(-1, 5), u[:, 2:], x[:, 2], x[:, 3]).x
            assert np.abs(found - x[:, 2:8]).max() < 1e-7, seed
        constant, report = cs.DescriptorSystem2(A, B, C, D).analyze(), system.analyze()
        assert report.degrees_of_freedom == constant.degrees_of_freedom, seed
        # Where equations restrict the inputs, future ones can stand in for present ones.
        if constant.solvable:
            assert report.lookahead == constant.lookahead, seed


@pytest.mark.parametrize(
    ("seed", "kind"),
    [*((seed, "plain") for seed in (3012, 3197, 4011, 4341, 4447, 5080)), (10258, "complex")],
)
def test_ranks_between_passes_do_not_depend_on_the_bases(seed, kind):
    """About one system in a thousand needs the passes that lower one block at a time."""
    matrices = integer_system(seed)
    stacks = view(kind, seed, *matrices[::3])(*turning(seed, *matrices, STEPS)[0])
    sizes = cs.DescriptorSystem2(*stacks, horizon=10).reduce().sizes
    assert exact.invariants(sizes) == exact.invariants(exact.reduced_sizes(*matrices)[0])


def changing_rank(**options):
    """Rank A alternates between 1 and 2. x[1] is always f[1], and x[0] obeys a recurrence."""
    return cs.DescriptorSystem2(
        lambda n: [[1, 0, 0], [0, 0, 0], [0, n % 2, 0]],
        [[-1, 0, 0], [0, 0, 0], [0, 0, 0]],
        [[0, 0, -1], [0, 1, 0], [0, 0, 1]],
        [[0], [0], [-1]],
        lambda n: [0, n * n, 0],
        **options,
    )


def test_changing_rank_stops_steps_and_nothing_else():
    system = changing_rank(horizon=12)
    with pytest.raises(cs.RankChangeError, match="n = 1, rank A changes from 1 to 2") as caught:
        system.reduce()
    assert (caught.value.step, caught.value.rank) == (1, 2)
    report = system.analyze()
    assert report.unique
    assert report.regularizable
    assert report.strangeness_free is None
    n = np.arange(12)
    last = 1 - n % 2 * (n + 2) ** 2
    expected = np.array([np.concatenate([[0, 0], np.cumsum(last)[:-2]]), n * n, last])
    feedback = system.regularizing_feedback()
    start = [0, np.nan, np.nan]
    for form in (system, system.reduce("arrays").system, feedback.closed_loop):
        assert form.simulate(12, 1, start, start).x == pytest.approx(expected, abs=1e-10)


def test_factorials():
    system = cs.DescriptorSystem2(1, lambda n: -(n + 2), 0)
    assert system.simulate(8, x0=1, x1=1).x[0].tolist() == [1, 1, 2, 6, 24, 120, 720, 5040]


def test_breakdown_is_reported_at_its_step():
    system = cs.DescriptorSystem2(lambda n: n - 3, 1, 1, horizon=10)
    with pytest.raises(cs.RankChangeError, match="n = 3"):
        system.reduce()
    for call in (lambda: system.simulate(10, x0=1, x1=1), system.regularizing_feedback):
        with pytest.raises(cs.DescriptorError, match="n = 3"):
            call()
    report = system.analyze()
    assert (report.unique, report.breakdown) == (False, 3)
    assert "n = 3" in str(report)
    assert system.simulate(4, x0=1, x1=1).x[0] == pytest.approx([1, 1, 2 / 3, 5 / 6])


def test_a_later_constraint_that_contradicts_the_start_is_an_error():
    # x(n+1) = x(n), and at n = 40 alone also x(n) = 0.
    system = cs.DescriptorSystem2([[0], [0]], [[1], [0]], lambda n: [[-1], [1.0 * (n == 40)]])
    assert system.simulate(30, x0=1).x == pytest.approx(1)
    with pytest.raises((cs.NoSolutionError, cs.InconsistentStartError)):
        system.simulate(50, x0=1)


def test_reversed_retraces_a_run():
    rng = np.random.default_rng(5)
    A, B, C = rng.normal(size=(3, 10, 2, 2)) / 4 + np.eye(2)
    D, f, u = rng.normal(size=(10, 2, 1)), rng.normal(size=(2, 10)), rng.normal(size=(1, 12))
    for shift in range(3):
        system = cs.DescriptorSystem2(A, B, C, D, f, n0=4, input_shift=shift)
        x = system.simulate(12, u, [1, 2], [3, 4]).x
        backward = system.reversed()
        assert backward.input_shift == 2 - shift
        assert backward.simulate(12, u[:, ::-1], x[:, -1], x[:, -2]).x[:, ::-1] == pytest.approx(x)
        assert backward.reversed().simulate(12, u, [1, 2], [3, 4]).x == pytest.approx(x)


@pytest.mark.parametrize("shift", range(3))
@pytest.mark.parametrize("feedthrough", [0, 1])
def test_reversed_outputs_that_read_two_samples(feedthrough, shift):
    rng = np.random.default_rng(6)
    A, B, C = rng.normal(size=(3, 2, 2)) / 4 + np.eye(2)
    D, f, u = rng.normal(size=(2, 1)), rng.normal(size=(2, 10)), rng.normal(size=(1, 12))
    Cp, Cv = rng.normal(size=(2, 1, 2))
    system = cs.DescriptorSystem2(A, B, C, D, f, Cp=Cp, Cv=Cv, Du=feedthrough, input_shift=shift)
    run = system.simulate(11, u, [1, 2], [3, 4])
    x = cs.DescriptorSystem2(A, B, C, D, f, input_shift=shift).simulate(12, u, [1, 2], [3, 4]).x
    if feedthrough:  # the input is then an unknown too
        x = np.vstack([x, u])
    backward = system.reversed().simulate(9, u[:, ::-1], x[:, -1], x[:, -2])
    assert backward.y == pytest.approx(run.y[:, :1:-1])


@pytest.mark.parametrize(
    "call",
    [
        "poles",
        "zeros",
        "dcgain",
        "to_ss",
        "to_tf",
        "is_stable",
        "is_controllable",
        "inverse",
        "damp",
        "step_response",
        "nyquist_plot",
        "bode_plot",
    ],
)
def test_constant_only_calls_refuse(call):
    with pytest.raises(cs.TimeVaryingError):
        getattr(cs.DescriptorSystem2(1, lambda n: n, 1, 1, horizon=5), call)()
