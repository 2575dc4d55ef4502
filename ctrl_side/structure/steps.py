"""Reduction by steps: subtract shifted equations until the upper stack has full row rank."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import RankChangeError, TooLargeError
from ..linalg.rank import Judge
from .blocks import Blocks, Sizes, condense, rank_change
from .rows import Rows, separate, stack

_ALWAYS_TRIED = 12  # passes
_WORK_LIMIT = 1.6e8  # entries of all passes, each of which carries one more shift of f


@dataclass(frozen=True)
class Reduced:
    """Equilibrated equations in reduced form, by either method."""

    blocks: Blocks
    covered: int  # the number of steps on which the upper stack was checked
    passes: int | None = None
    level: int | None = None
    equivalent: bool = True  # False if the array method stopped at its bound
    original_sizes: Sizes | None = None


def reduce_by_steps(rows: Rows, first_step: int, judge: Judge) -> Reduced:
    """Reduce equilibrated equations. Too few steps of data give `covered` = 0."""
    blocks = condense(rows, judge)
    blocks.require_constant_sizes(first_step, "")
    trial = replace(judge)
    try:
        reduced = _passes(blocks, first_step, trial, regrouped=False)
    except RankChangeError as error:
        # Between two passes a rank can depend on the bases chosen, and so vary with time.
        trial = replace(judge)
        try:
            reduced = _passes(blocks, first_step, trial, regrouped=True)
        except RankChangeError as second_error:
            raise max(error, second_error, key=lambda caught: caught.step) from None
    judge.margin = trial.margin
    return reduced


def _passes(blocks: Blocks, first_step: int, judge: Judge, regrouped: bool) -> Reduced:
    """If `regrouped`, a pass lowers one block only, and as far as the known rows allow."""
    original_sizes, passes, work = blocks.sizes(), 0, 0
    while True:
        stage = f" after pass {passes} of the reduction" if passes else ""
        blocks.require_constant_sizes(first_step, stage)
        second, first, lowered = lower_orders(blocks, judge, one_block=regrouped)
        for kept in (first, second):
            changes = np.flatnonzero(kept.count != kept.count[:1])
            if len(changes):
                what = "the number of independent equations of one order" + stage
                raise rank_change(what, kept.count, first_step, changes[0])
        if lowered.height == 0 or lowered.steps == 0:
            return Reduced(blocks, lowered.steps, passes, original_sizes=original_sizes)
        lowered = stack(lowered, blocks.driven_first)
        if regrouped:
            lowered = stack(
                *_separate(lowered, stack(first, blocks.algebraic.raised(1)), "B", judge)
            )
        rest = stack(first, lowered, blocks.algebraic, blocks.driven_algebraic, blocks.empty)
        blocks = replace(condense(rest, judge), second=second.part(slice(rest.steps)))
        passes, work = passes + 1, work + rest.data[:, :1].size
        if passes > _ALWAYS_TRIED and work > _WORK_LIMIT:
            raise TooLargeError(
                f"Constraints are hidden more than {passes} shifts deep, which is the limit for "
                f"{rest.layout.d} unknowns. Write a long lead as a shift of the input record."
            )


def lower_orders(blocks: Blocks, judge: Judge, one_block: bool = False) -> tuple[Rows, Rows, Rows]:
    """What stays of blocks 1 and 2, and their combinations that shifted equations lower."""
    first, from_first = _separate(blocks.first, blocks.algebraic.raised(1), "B", judge)
    lower = stack(first.raised(1), blocks.algebraic.raised(2))
    if one_block and from_first.height:
        lower = lower.without_rows()
    second, from_second = _separate(blocks.second, lower, "A", judge)
    return second, first, stack(from_second, from_first, lower.without_rows())


def _separate(rows: Rows, basis: Rows, name: str, judge: Judge) -> tuple[Rows, Rows]:
    if rows.height == 0 or basis.height == 0:
        return rows, rows.without_rows()
    return separate(rows, basis, name, judge)
