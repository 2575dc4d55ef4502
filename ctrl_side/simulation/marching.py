"""s(n+1) = T(n) s(n) + b(n) under conditions at any steps, in time that is linear in the steps.

The states that the conditions so far allow are carried forward as a point and an orthonormal basis
(Godunov's method). Each condition uses up some directions. A pass backward then fixes the point in
the directions that were open, so growing modes run backward and nothing overflows needlessly.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..linalg.matrices import Array, adjoint, apply, held, largest
from ..linalg.rank import Judge, main_entries
from ..linalg.thresholds import SAFELY_NONZERO


class Affine(NamedTuple):
    """point + basis @ c for any c. The point has a column for each trace."""

    point: Array
    basis: Array


class Condition(NamedTuple):
    """rows @ s = values."""

    rows: Array
    values: Array
    names: list[str]


class Contradiction(ArithmeticError):
    def __init__(self, step: int, names: list[str]) -> None:
        self.step, self.names = step, names


@dataclass(frozen=True)
class Steps:
    T: Array  # a stack, of length one if constant
    b: Array  # (entry, trace, step)
    stride: int = 1  # over so many steps of a constant T, no mode drowns another


class Marched(NamedTuple):
    states: Array  # (entry, trace, step). The directions left open are taken as zero
    missing: int
    open_at: int  # a step at which the first of those directions shows
    open_entries: Array


class _Move(NamedTuple):
    """c before = offset + gain @ c after."""

    offset: Array
    gain: Array


def restricted(
    states: Affine, condition: Condition, judge: Judge, step: int, scale: Array | float = 0.0
) -> tuple[Affine, _Move]:
    """`scale` is the size of the forcing, beside which rounding is no contradiction."""
    (point, basis), (rows, values, names) = states, condition
    left, sizes, right = np.linalg.svd(rows @ basis)
    rank, gaps = int(judge.ranks(sizes)), adjoint(left) @ (values - rows @ point)
    offset, gain = adjoint(right[:rank]) @ (gaps[:rank] / sizes[:rank, None]), adjoint(right[rank:])
    point = point + basis @ offset
    allowed = SAFELY_NONZERO * (largest(point, 0) + largest(values, 0) + scale)
    if (np.abs(gaps[rank:]) > allowed).any():
        misses = largest(left[:, rank:] @ gaps[rank:], 1)
        raise Contradiction(step, [names[row] for row in main_entries(misses)])
    return Affine(point, basis @ gain), _Move(offset, gain)


def march(
    steps: Steps, start: Affine | None, conditions: Mapping[int, Condition], judge: Judge
) -> Marched:
    """Without a `start`, the last state is the first."""
    found = _march(steps, start, conditions, judge, largest(steps.b, (0, 2)))
    if start is not None or found.missing:
        return found
    # Over a short period slow modes barely move, which magnifies rounding. So refine once.
    s = found.states.copy()
    s[..., -1], count = s[..., 0], steps.b.shape[2]
    T = steps.T if len(steps.T) == 1 else held(steps.T, count)
    error = apply(T - np.eye(len(s)), s[..., :-1]) + steps.b - np.diff(s)
    gaps = {k: c._replace(values=c.values - c.rows @ s[..., k]) for k, c in conditions.items()}
    change = _march(replace(steps, b=error), None, gaps, judge, np.full(s.shape[1], np.inf))
    return found._replace(states=s + change.states)


def _march(
    steps: Steps,
    start: Affine | None,
    conditions: Mapping[int, Condition],
    judge: Judge,
    scale: Array,
) -> Marched:
    size, traces, count = steps.b.shape
    nodes = np.union1d(np.arange(0, count, steps.stride), [*conditions, count]).astype(int)
    pushes = _filled(steps, nodes, np.zeros((len(nodes), size, traces)))
    extra = size if start is None else 0  # the first state rides along
    states = start or Affine(np.zeros((2 * size, traces)), np.tile(np.eye(size), (2, 1)) / 2**0.5)
    powers: dict[int, Array] = {}
    # Each record is the states at a node, and the moves that led there from the one before.
    records: list[tuple[Affine, list[_Move]]] = []
    missing, opening = 0, (0, np.zeros(size))
    for index, (before, step) in enumerate(pairwise([0, *nodes.tolist()])):
        moves = []
        if index:
            if len(steps.T) > 1 or step - before not in powers:
                power = np.linalg.matrix_power(
                    steps.T[min(before, len(steps.T) - 1)], step - before
                )
                powers[step - before] = block_diag(power, np.eye(extra)) if extra else power
            states, move, lost = _carried(states, powers[step - before], pushes[index], judge)
            moves.append(move)
            if lost.size:
                opening = opening if missing else (before, largest(lost, 1))
                missing += lost.shape[1]
        own = [conditions[step]] if step in conditions else []
        own = [c._replace(rows=np.pad(c.rows, ((0, 0), (0, extra)))) for c in own]
        if extra and step == count:
            closing = np.hstack([np.eye(size), -np.eye(size)])
            own.append(Condition(closing, np.zeros((size, traces)), [""] * size))
        for condition in own:
            states, move = restricted(states, condition, judge, step, scale)
            moves.append(move)
        records.append((states, moves))
    c = np.zeros((states.basis.shape[1], traces))
    if len(c) and not missing:
        opening = (0, _at_the_start(records)[:size])
    missing, at_nodes = missing + len(c), []
    while records:
        (point, basis), moves = records.pop()
        at_nodes.append((point + basis @ c)[:size])
        for offset, gain in reversed(moves):
            c = offset + gain @ c
    found = np.array(at_nodes[::-1])
    record = np.empty((count + 1, size, traces), np.result_type(found, steps.T, steps.b))
    _filled(steps, nodes, found, record)
    record[nodes] = found
    return Marched(record.transpose(1, 2, 0), missing, *opening)


def _at_the_start(records: list[tuple[Affine, list[_Move]]]) -> Array:
    """How much each entry of the first state has of the directions that are open at the end."""
    c = np.eye(records[-1][0].basis.shape[1])
    for _, moves in records[:0:-1]:
        for _, gain in reversed(moves):
            c = gain @ c
            c = c / largest(c)
    return largest(records[0][0].basis @ c, 1)


def _carried(states: Affine, T: Array, push: Array, judge: Judge) -> tuple[Affine, _Move, Array]:
    """Also returns the directions that die out on the way, which nothing later can fix."""
    point = T @ states.point
    point = point.astype(np.result_type(point, push))
    point[: len(push)] += push
    if not states.basis.size:
        return Affine(point, states.basis), _Move(point[:0], states.basis[:0]), states.basis
    left, sizes, right = np.linalg.svd(T @ states.basis, full_matrices=False)
    rank = int((sizes > judge.tol * np.abs(T).max()).sum())
    basis, gain = left[:, :rank], adjoint(right[:rank]) / sizes[:rank]
    along = adjoint(basis) @ point
    lost = states.basis @ adjoint(right[rank:])
    return Affine(point - basis @ along, basis), _Move(-gain @ along, gain), lost


def _filled(steps: Steps, nodes: Array, starts: Array, record: Array | None = None) -> Array:
    """Run from every node to the next, all at once. Returns the state on arrival at each."""
    lengths = np.diff(nodes)
    ends = np.roll(starts, 1, axis=0).astype(np.result_type(starts, steps.T, steps.b))
    for within in range(lengths.max(initial=0)):
        going = np.flatnonzero(lengths > within)
        where = nodes[going] + within
        T = steps.T[np.minimum(where, len(steps.T) - 1)] if len(steps.T) > 1 else steps.T[0]
        ends[going + 1] = T @ ends[going + 1] + steps.b[..., where].transpose(2, 0, 1)
        if record is not None:
            record[where + 1] = ends[going + 1]
    return ends
