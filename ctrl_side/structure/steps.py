"""Reduction by steps: subtract shifted equations until the upper stack has full row rank."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.equations import Equations
from ..errors import RankChangeError
from ..linalg.matrices import largest
from ..linalg.rank import Judge
from .blocks import Blocks, Sizes, condense, rank_change
from .rows import Rows, separate, stack

# Each pass may shrink a row by a modest factor without any real cancellation.
_RESTORE_AT_MOST = 2.0


@dataclass(frozen=True)
class Reduced:
    """Equilibrated equations in reduced form, by either method."""

    blocks: Blocks
    covered: int  # the number of steps on which the upper stack was checked
    passes: int | None = None
    level: int | None = None
    equivalent: bool = True  # False if the array method stopped at its bound
    original_sizes: Sizes | None = None


def reduce_by_steps(equations: Equations, with_inputs: bool, judge: Judge) -> Reduced:
    """Reduce equilibrated equations. Too few steps of data give `covered` = 0."""
    blocks = condense(Rows.of(equations, with_inputs), judge)
    blocks.require_constant_sizes(equations.first, "")
    trial = replace(judge)
    try:
        reduced = _passes(blocks, equations.first, trial, regrouped=False)
    except RankChangeError as error:
        # Between two passes a rank can depend on the bases chosen, and so vary with time.
        trial = replace(judge)
        try:
            reduced = _passes(blocks, equations.first, trial, regrouped=True)
        except RankChangeError as second_error:
            raise max(error, second_error, key=lambda caught: caught.step) from None
    judge.margin = trial.margin
    return reduced


def _passes(blocks: Blocks, first_step: int, judge: Judge, regrouped: bool) -> Reduced:
    """If `regrouped`, a pass lowers one block only, and as far as the known rows allow."""
    original_sizes, passes = blocks.sizes(), 0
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
        lowered = stack(_restored(lowered), blocks.driven_first)
        if regrouped:
            lowered = stack(
                *_separate(lowered, stack(first, blocks.algebraic.advanced()), "B", judge)
            )
        rest = stack(first, lowered, blocks.algebraic, blocks.driven_algebraic, blocks.empty)
        blocks = replace(condense(rest, judge), second=second.part(slice(rest.steps)))
        passes += 1


def lower_orders(blocks: Blocks, judge: Judge, one_block: bool = False) -> tuple[Rows, Rows, Rows]:
    """What stays of blocks 1 and 2, and their combinations that shifted equations lower."""
    first, from_first = _separate(blocks.first, blocks.algebraic.advanced(), "B", judge)
    lower = replace(blocks, first=first).lower()
    if one_block and from_first.height:
        lower = _no_rows(lower)
    second, from_second = _separate(blocks.second, lower, "A", judge)
    return second, first, stack(from_second, from_first, _no_rows(lower))


def _no_rows(like: Rows) -> Rows:
    return Rows(like.data[:, :0], np.zeros_like(like.count), like.layout)


def _separate(rows: Rows, basis: Rows, name: str, judge: Judge) -> tuple[Rows, Rows]:
    if rows.height == 0 or basis.height == 0:
        return rows, _no_rows(rows)
    return separate(rows, basis, name, judge)


def _restored(rows: Rows) -> Rows:
    sizes = np.maximum(largest(rows["ABCD"], 2), 1 / _RESTORE_AT_MOST)
    return replace(rows, data=rows.data / sizes[..., None])
