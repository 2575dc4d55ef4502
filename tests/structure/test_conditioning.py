"""Exact structures stay exact with z rescaled and in skewed bases, or else they are loud."""

import warnings

import numpy as np
import pytest

import ctrl_side as cs
from tests.support import exact
from tests.support.checks import equation_error
from tests.support.random_systems import integer_system, view
from tests.support.seeds import seeds

SEEDS = seeds(11_000, 250)


def exact_verdicts(A, B, C, D, shift):
    after, (unforced, hidden) = exact.reduced_sizes(A, B, C, D)[0], exact.reduced_sizes(A, B, C)
    verdicts = {
        "sizes": exact.sizes(A, B, C, D),
        "reduced": exact.invariants(after),
        "strangeness_free": not hidden,
        "unique": sum(unforced[:3]) == A.shape[1],
        "degrees_of_freedom": 2 * unforced[0] + unforced[1],
        "regularizable": sum(after[:5]) == A.shape[1],
    }
    if verdicts["unique"] and len(A) == A.shape[1]:
        verdicts["lookahead"] = int(exact.leads(A, B, C, D, shift).max())
        verdicts["poles"] = verdicts["degrees_of_freedom"]
        verdicts["delays"] = 2 * len(A) - exact.determinant_degree(C, B, A)
    return verdicts


def found_verdicts(system, names):
    report = system.analyze()
    found = {name: getattr(report, name, None) for name in names}
    found["reduced"] = exact.invariants(report.reduced_sizes)
    if "poles" in names:
        poles = system.poles()
        found |= {"poles": len(poles), "delays": (poles == 0).sum()}
    return found


def seen(kind, seed, decades):
    matrices = integer_system(seed)
    basis = view(kind, seed, *matrices[::3])
    A, B, C, D = basis(*matrices)
    c = 10.0 ** (decades * np.random.default_rng([seed, 3]).choice([-1, -0.6, 0.3, 1]))
    return matrices, basis, cs.DescriptorSystem2(c * c * A, c * B, C, D, input_shift=seed % 3)


@pytest.mark.parametrize(("kind", "decades"), [("units", 4), ("rotated", 4), ("skewed", 0)])
def test_verdicts_are_exact(kind, decades):
    for seed in SEEDS:
        matrices, _, system = seen(kind, seed, decades)
        expected = exact_verdicts(*matrices, seed % 3)
        assert found_verdicts(system, expected) == expected, seed


def test_verdicts_are_right_or_loud_in_bases_of_condition_10_000():
    right = 0
    for seed in SEEDS:
        matrices, _, system = seen("very skewed", seed, 0)
        expected = exact_verdicts(*matrices, seed % 3)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cs.DescriptorWarning)
            try:
                found = found_verdicts(system, expected)
            except cs.DescriptorError:
                continue
        assert caught or found == expected, seed
        right += found == expected
    assert right > 0.8 * len(SEEDS)


def test_loops_and_runs_in_skewed_bases():
    for seed in SEEDS:
        matrices, basis, system = seen("skewed", seed, 0)
        if sum(exact.reduced_sizes(*matrices)[0][:5]) != system.nstates:
            continue
        feedback = system.regularizing_feedback(("minimal", "svd")[seed % 2])
        assert feedback.closed_loop.is_strangeness_free(), seed
        references = np.random.default_rng(seed).normal(size=(system.ninputs, 12))
        response = system.simulate(8, references, feedback=feedback)
        u = basis.inputs @ response.u if system.ninputs else None
        assert equation_error(matrices, basis.right @ response.x, u, shift=seed % 3) < 1e-9, seed
