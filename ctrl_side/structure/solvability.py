"""The conditions that redundant equations put on f and on the inputs."""

import numpy as np

from ..linalg.matrices import Array, apply_shifted, held, largest
from ..linalg.rank import main_entries, violated
from .plan import Plan


def first_violation(
    plan: Plan, g: Array, sizes: Array, offset: int, known: int, tol: float
) -> tuple[int, Array] | None:
    """The first index in g at which a condition fails, and the equations involved.

    g is (equation, trace, step), begins `offset` steps into the plan, and holds real data on its
    first `known` steps. `sizes` bounds the terms that it was summed from.
    """
    if not plan.conditions:
        return None
    constant, shifts = plan.recurrence.constant, len(plan.conditions)
    count = min(known, g.shape[2], g.shape[2] if constant else len(plan.conditions[0]) - offset)
    if count <= 0:
        return None
    part = slice(1) if constant else slice(offset, offset + count)
    operators = [P[part] for P in plan.conditions]
    known = min(known, g.shape[2])
    g, sizes = (held(signal, count + shifts - 1, 2) for signal in (g, sizes))
    values = apply_shifted(operators, g, count)
    terms = apply_shifted([P[part] for P in plan.condition_terms], sizes, count)
    factors = held(plan.row_factors[0 if constant else offset :], g.shape[2])
    used = np.any([P.any(axis=0) for P in operators], axis=(0, 1))
    nearby = largest((sizes * factors.T[:, None])[used], (0, 2))[:, None]
    reach = np.max([k * P.any(axis=2) for k, P in enumerate(operators)], axis=0)
    checkable = (np.arange(count)[:, None] + reach < known).T[:, None]
    failures = np.argwhere((violated(values, terms, nearby, tol) & checkable).transpose(2, 0, 1))
    if not len(failures):
        return None
    step, row, _ = failures[0]
    weights = [P[0 if constant else step, row] / factors[step + k] for k, P in enumerate(operators)]
    return int(step), main_entries(largest(np.array(weights), 0))


def equations_binding_inputs(plan: Plan, D: Array, tol: float) -> Array | None:
    """The equations of a condition that only some inputs satisfy, if there is one."""
    if not plan.conditions or not D.shape[2]:
        return None
    channels, steps = plan.input_channels(D), len(plan.conditions[0])
    constant = plan.recurrence.constant
    for shift, operator in enumerate(plan.conditions):
        present = channels if constant else held(channels, steps + shift)[shift:]
        terms = plan.condition_terms[shift] @ np.abs(present)
        hits = np.argwhere(violated(operator @ present, terms, 1.0, tol))
        if len(hits):
            step, row, _ = hits[0]
            weights = largest(np.array([P[step, row] for P in plan.conditions]), 0)
            return main_entries(weights / plan.row_factors[min(step, len(plan.row_factors) - 1)])
    return None
