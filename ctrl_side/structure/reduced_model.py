"""A reduction, written out as a model in the user's units."""

from dataclasses import replace

import numpy as np

from ..data.equations import Equations
from ..data.model import Model
from ..data.signals import CarriedSignal
from ..linalg.matrices import held
from ..linalg.rank import without_noise
from .problem import Outcome, Problem
from .rows import stack
from .start_order import passive_unknowns


def reduced_model(problem: Problem, outcome: Outcome) -> Model:
    """`outcome` is one of the problem's reductions with inputs."""
    method = "steps" if outcome.reduced.level is None else "arrays"
    return problem.cached(("reduced", method), lambda: _written_out(problem.model, outcome))


def _written_out(model: Model, outcome: Outcome) -> Model:
    blocks, scaling = outcome.reduced.blocks, outcome.window.scaling
    equations, constant = outcome.window.equations, model.source.constant
    level = outcome.reduced.level
    if level is not None:
        # Arrays near the end of the data are incomplete.
        blocks = blocks.part(slice(max(equations.steps - level - 2, outcome.reduced.covered)))
    kept = stack(*blocks.all[:5]).packed()
    rows = stack(kept, blocks.empty)
    height = max(model.shape[0], kept.height)
    if model.f is not None and level is not None and blocks.empty.height:
        height = max(height, kept.height + 1)
    padding = ((0, 0), (0, height - kept.height), (0, 0))
    scales = dict.fromkeys("BCD", 1.0) | {"A": min(rows.layout.leading_size, 1.0)}
    A, B, C, D = (
        np.pad(without_noise(rows[name][:, : kept.height], scales[name]) / units, padding)
        for name, units in zip("ABCD", [scaling.columns] * 3 + [scaling.inputs], strict=True)
    )
    f = None
    if model.f is not None:
        operators = without_noise(rows.operators, 1.0)
        factors = held(scaling.rows, 1 if constant else rows.steps + operators.shape[2])
        start = None if constant else model.n0
        f = CarriedSignal(model.f, operators, factors, kept.height, height, start)
    return replace(
        model,
        source=Equations(A, B, C, D, constant, 0 if constant else model.n0),
        f=f,
        horizon=model.horizon if constant else min(model.horizon or rows.steps, rows.steps),
        units=scaling.columns,
        passive=passive_unknowns(model, model.n0),
    )
