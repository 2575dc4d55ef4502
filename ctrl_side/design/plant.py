"""The reduced equations of a plant, as the designs take them."""

from dataclasses import dataclass

import numpy as np

from ..errors import DescriptorError, NotRegularizableError, counted, listing
from ..linalg.matrices import Array, largest
from ..structure.analysis import DENSE_WORK, input_matrix
from ..structure.arrays import level_bound
from ..structure.problem import Outcome, Problem
from ..structure.rows import Rows


@dataclass(frozen=True)
class Block:
    """One block row at one step, without padding."""

    A: Array
    B: Array
    C: Array
    D: Array


def block_at(rows: Rows, step: int) -> Block:
    rows = rows_at(rows, step)
    values = rows["AD"][0]
    return Block(*(values[:, rows.columns(name)] for name in "ABCD"))


def rows_at(rows: Rows, step: int) -> Rows:
    """Before the first step and past the last, the nearest one stands in."""
    step = min(max(step, 0), rows.steps - 1)
    return rows.part(slice(step, step + 1)).packed()


def regularizable_reduction(problem: Problem, require_unique: bool = True) -> Outcome:
    outcome = problem.any_reduction(True)
    require_regularizable(problem, outcome, require_unique)
    return outcome


def require_regularizable(problem: Problem, outcome: Outcome, require_unique: bool = True) -> None:
    model, reduced = problem.model, outcome.reduced
    d = model.shape[1]
    determined = reduced.blocks.determined()[: min(reduced.covered, model.horizon or 1)]
    wrong = np.flatnonzero((determined != d) if require_unique else (determined > d))
    if reduced.equivalent and not len(wrong):
        return
    message = "No feedback makes this system uniquely solvable"
    if len(wrong):
        count = int(determined[wrong[0]])
        if not model.source.constant:
            message += f": it breaks down at step n = {model.n0 + wrong[0]}"
        message += f". It has {counted(count, 'independent equation')} for {d} unknowns"
        if count > d:
            message += ", so some of them restrict the inputs. Remove one, or add an unknown."
        else:
            undetermined = problem.plan().undetermined
            names = "" if undetermined is None else listing(problem.names(undetermined))
            message += f", which leaves {names or 'some'} undetermined. Add the missing equations."
    else:
        message += " by conditions on a few steps at a time."
    if reduced.level is not None:
        bound = level_bound(*model.shape[:2], outcome.window.scaled.steps)
        reason = "more levels add no equation" if reduced.equivalent else "it went no further"
        message += (
            f" The array method stopped at level {reduced.level}, of a bound of {bound}: {reason}."
        )
    raise NotRegularizableError(message)


def zero_gains_suffice(problem: Problem) -> bool:
    """Whether a large sparse plant is regular and no equation with input needs shifting.

    Its reduced equations would be dense, so its loop stays in the plant's own.
    """
    model = problem.model
    if not model.is_sparse or max(model.shape[:2]) <= DENSE_WORK:
        return False
    plan = problem.plan()
    if plan.recurrence.solve is None or plan.offsets is None:
        return False
    D = input_matrix(problem, plan)
    if not plan.offsets[0][: D.shape[0]][largest(D, 1) > 0].any():
        return True
    # Inputs that reach x only through x(n+2) are in second-order equations after reduction.
    return bool((plan.recurrence.leads(plan.input_channels(D), -1, model.tol) < -1).all())


def require_inputs(problem: Problem, purpose: str) -> None:
    if problem.model.shape[2] == 0:
        raise DescriptorError(f"{purpose} needs inputs, and this system has none (D is None).")


def in_user_units(outcome: Outcome, gain: Array) -> Array:
    """A gain between the equilibrated unknowns and inputs, as one between the user's."""
    scaling = outcome.window.scaling
    return gain * scaling.inputs[:, None] / scaling.columns
