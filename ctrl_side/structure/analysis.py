"""Gather the verdicts of `analyze()`."""

import numpy as np

from ..equations.sources import SparseEquations
from ..errors import RankChangeError, equations_named
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, Matrix
from .plan import Plan
from .problem import Problem
from .report import Analysis
from .solvability import equations_binding_inputs, first_violation
from .strangeness import sparse_verdict

DENSE_WORK = 500
"""Sparse systems up to this size get the block sizes and reduced equations of dense ones."""

_FORCING_STEPS = 100
_MOST_FORCING_STEPS = 100_000


def input_leads(problem: Problem, plan: Plan, D: Matrix) -> Array:
    """For each unknown j, the largest l ≥ 0 for which x_j(n) needs u(n + l), else less than 0."""
    model = problem.model
    leads = plan.recurrence.leads(plan.input_channels(D), -model.shift, model.tol)
    return leads[: model.shape[1]] + model.shift


def input_matrix(problem: Problem, plan: Plan) -> Matrix:
    """D as the plan's recurrence takes it, over the horizon."""
    model = problem.model
    if isinstance(model.source, SparseEquations) and plan.recurrence.solve is not None:
        return model.source.D
    return problem.window(model.n0, 1, plan.steps + len(plan.recurrence.gamma)).equations.D


def analyze(problem: Problem) -> Analysis:
    model, plan = problem.model, problem.plan()
    m, d, p = model.shape
    D, margin, unique = input_matrix(problem, plan), plan.margin, plan.undetermined is None
    leads = input_leads(problem, plan, D) if p else np.zeros(d, int)
    if plan.undetermined is not None:
        leads = leads * ~plan.undetermined
    contradiction, checked = _contradiction(problem, plan)
    binding = equations_binding_inputs(plan, D, model.tol)

    sizes = reduced_sizes = index = rank_change = None
    strangeness_free, regularizable, missing = sparse_verdict(problem), unique, 0
    steps = plan.steps
    if plan.recurrence.solve is None or max(m, d) <= DENSE_WORK:
        try:
            unforced = problem.reduction("steps", False)
            index, margin = unforced.reduced.passes, min(margin, unforced.margin)
            strangeness_free, steps = index == 0, min(steps, unforced.reduced.covered)
        except RankChangeError as error:
            rank_change = error.finding
        outcome = problem.any_reduction(True)
        reduced, margin = outcome.reduced, min(margin, outcome.margin)
        steps = min(steps, reduced.covered) if plan.breakdown is None else steps
        if rank_change is None:
            sizes, reduced_sizes = reduced.original_sizes, reduced.blocks.sizes()
        determined = reduced.blocks.determined()[: min(steps, reduced.covered)]
        regularizable = reduced.equivalent and bool((determined == d).all())
        missing = d - int(determined.min())
    elif strangeness_free is None and max(m, d) <= DENSE_LIMIT:
        strangeness_free = problem.reduction("steps", False).reduced.passes == 0

    lookahead = int(leads[: model.written.unknowns if model.written else d].max(initial=0))
    return Analysis(
        solvable=contradiction is None and binding is None,
        unique=unique,
        causal=lookahead == 0,
        lookahead=lookahead,
        degrees_of_freedom=plan.degrees_of_freedom,
        regularizable=regularizable and not (contradiction and binding is None),
        rank_margin=float(margin),
        strangeness_free=strangeness_free,
        strangeness_index=index,
        sizes=sizes,
        reduced_sizes=reduced_sizes,
        undetermined=() if unique else tuple(problem.names(np.asarray(plan.undetermined))),
        anticipating=tuple(problem.names(leads > 0)),
        covers=problem.covers(steps),
        breakdown=None if model.source.constant else plan.breakdown,
        redundant_constraints=model.origin.redundant_constraints() if model.origin else (),
        _further=model.origin.findings() if model.origin else (),
        _shape=model.shape if model.written is None else (*model.written[:2], p),
        _order=model.written.order if model.written else None,
        _contradiction=contradiction,
        _binding=None if binding is None else equations_named(binding),
        _forcing_checked=checked,
        _rank_change=rank_change,
        _missing=missing,
        _too_large_to_design=model.is_sparse and max(m, d) > DENSE_LIMIT,
    )


def _contradiction(problem: Problem, plan: Plan) -> tuple[str | None, range | None]:
    """Where f breaks a condition, and the steps checked if that was not all of them."""
    model = problem.model
    if model.f is None or not plan.conditions:
        return None, None
    settled = model.f.constant and model.source.constant
    count = len(plan.conditions) if settled else model.horizon or _FORCING_STEPS
    if model.f.end is None:
        count = min(count, _MOST_FORCING_STEPS)
    else:
        count = (
            model.f.end - model.n0 if model.horizon is None else min(count, model.f.end - model.n0)
        )
    f = model.f.window(model.n0, count)[:, None]
    failure = first_violation(plan, f, np.abs(f), 0, count, model.tol)
    if failure is None:
        return None, None if settled else range(model.n0, model.n0 + count)
    where = "" if settled else f" at step n = {model.n0 + failure[0]}"
    return equations_named(failure[1]) + where, None
