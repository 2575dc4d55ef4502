"""A model with the analysis that has been done on it, and its reduction as a model again."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import errors
from ..equations.coefficients import CarriedSignal
from ..equations.model import Model
from ..equations.sources import Equations, Pencil, SparseEquations, read_longest
from ..equations.uncertainty import units_of
from ..errors import counted, listing
from ..linalg.limits import DENSE_LIMIT, SMALL, require_dense_size, require_memory
from ..linalg.matrices import Array, cut_or_hold, max_abs
from ..linalg.rank import RankTester
from ..linalg.thresholds import CLOSE_CALL, SUMMED_SPREAD
from .planning import dense_structural_plan, ranked_plan, sparse_structural_plan
from .recurrence import Plan
from .reduction import Reduced, level_bound, reduce_by_arrays, reduce_by_steps
from .rows import Rows, Window, stack

T = TypeVar("T")

_STACKS = 40  # about this many stacks of the size of A exist at once during an analysis


SPARE_STEPS = 4
"""Reductions go this far past the horizon if they can, so that a closed loop covers it too."""


class ReductionResult(NamedTuple):
    """A reduction, the window that it was made on, and its closest rank decision."""

    reduced: Reduced
    window: Window
    margin: float


class Problem:
    """A model with a cache: each piece of analysis is computed on first use, and kept."""

    def __init__(self, model: Model, labels: Collection[str] = ()) -> None:
        self.model = model
        self.labels = labels or [f"x[{index}]" for index in range(model.shape[1])]
        # Of reduced equations, the ones that they came from. Those have the same poles and
        # transfer function, and have lost no digits to row operations.
        self.unreduced: Problem | None = None
        self._cache: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the result kept under this key, which is computed if there is none yet."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def cached_last(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Do the same, but keep only the latest result under this name, since each may be large."""
        entry = self._cache.get(name)
        if entry is None or entry[0] != key:
            entry = self._cache[name] = (key, compute())
        return entry[1]

    def with_model(self, model: Model) -> "Problem":
        """Return the problem of another model, which is this one if it has the same equations."""
        is_same = model.f is self.model.f and model.source is self.model.source
        return self if is_same else Problem(model, self.labels)

    def as_dense(self) -> "Problem":
        """Return the problem with dense coefficients, and any factored gains multiplied out."""
        if not self.model.is_sparse:
            return self
        dense = replace(self.model, source=self.model.source.window(self.model.n0, 1))
        return self.cached("dense", lambda: Problem(dense, self.labels))

    def names(self, mask: Array) -> list[str]:
        """Return the labels of the unknowns in a mask, without auxiliary ones."""
        if self.model.written is not None:
            mask = mask[: self.model.written.unknowns]
        return [label for label, chosen in zip(self.labels, mask, strict=False) if chosen]

    @property
    def is_large(self) -> bool:
        """Whether the model is sparse, and large enough for sparse methods to be faster."""
        return self.model.is_sparse and max(self.model.shape[:2]) > SMALL

    def window(self, first: int = 0, least: int = 1, most: int = 1) -> Window:
        """Return the dense coefficients from step `first`: `most` steps, or at least `least`."""
        model, source, tol = self.model, self.model.source, self.model.tol

        def compute() -> Window:
            """Check the memory, then read and scale the coefficients."""
            size = _STACKS * 8.0 * source.shape[0] * source.shape[1]  # bytes for each step
            if source.constant and not self.model.is_sparse:
                require_memory(size, "The dense analysis", "Pass sparse matrices.")
            elif not source.constant:
                steps = most if source.end is None else min(most, source.end - first)
                require_memory(
                    steps * size,
                    f"The analysis of {source.shape[1]} unknowns over {steps} steps",
                    "Time-varying coefficients are dense: take fewer steps at a time.",
                )
            equations = read_longest(partial(source.window, first), least, most)
            units = units_of(equations.pencil, equations.D, tol, model.units, model.continuous)
            scaling = equations.scaling(units.fitted)
            return Window(equations, units, scaling, equations.scaled(scaling), tol)

        key = None if source.constant else (first, least, most)
        return self.cached_last("window", key, compute)

    def reduction(self, method: str, with_inputs: bool) -> ReductionResult:
        """Return the reduction over the horizon, by "steps" or "arrays". Warn of a close call."""
        with_inputs = with_inputs and self.model.shape[2] > 0
        outcome = self._reduction(method, with_inputs)
        RankTester(self.model.tol, outcome.margin).warn_if_close()
        return outcome

    def any_reduction(self, with_inputs: bool) -> ReductionResult:
        """Return the reduction by steps, or that by arrays if ranks change with time."""
        try:
            return self.reduction("steps", with_inputs)
        except errors.RankChangeError:
            return self.reduction("arrays", with_inputs)

    def plan(self, first: int = 0, samples: int = 0) -> Plan:
        """Return the plan for `samples` samples from step `first`, or else for the horizon.

        It comes from offsets where those apply, and otherwise from a reduction. See `planning`.
        """
        if self.model.source.constant:
            plan = self.cached("plan", self._constant_plan)
        elif samples:
            key = (first, samples)
            plan = self.cached_last("run", key, lambda: self._plan_for_run(first, samples))
        else:
            plan = self.cached("plan", self._plan_over_horizon)
        RankTester(self.model.tol, plan.margin).warn_if_close()
        return plan

    def covers(self, steps: int) -> range | None:
        """Return the steps that a verdict on so many steps holds for. None means all."""
        model = self.model
        if model.source.constant:
            return None
        return range(model.n0, model.n0 + min(steps, model.horizon or steps))

    def require_unique(self, plan: Plan) -> None:
        """Raise NotUniqueError if the plan leaves unknowns undetermined."""
        if plan.undetermined is None:
            return
        names = listing(self.names(plan.undetermined))
        advice = "Add the missing equations"
        if self.model.shape[2]:
            advice += ", or see with analyze() whether a feedback can supply them"
        cause = f"The solution is not unique: the equations leave {names} undetermined"
        if not self.model.source.constant:
            cause = (
                f"The system breaks down at step n = {plan.breakdown}: the equations leave {names} "
                "undetermined from x(n+2) on, so the solution is not unique"
            )
        raise errors.NotUniqueError(f"{cause}. {advice}.")

    def _constant_plan(self) -> Plan:
        """Try sparse offsets, dense offsets and ranks, in that order."""
        source, tol = self.model.source, self.model.tol
        if isinstance(source, SparseEquations) and self.is_large:
            size = max(source.shape[:2])
            plan = sparse_structural_plan(source, tol, self.model.continuous)
            if plan is not None and (plan.margin >= CLOSE_CALL or size > DENSE_LIMIT):
                return plan
            require_dense_size(
                size,
                "The sparse method does not apply: the system is not square, has redundant or "
                "missing equations, or hides constraints deeper than two shifts. Deciding by ranks",
                "Remove redundant constraints, so that each unknown has one equation.",
            )
        window = self.window()
        plan = dense_structural_plan(window.scaled, window.scaling, tol)
        return plan or ranked_plan(*self._reduction("steps", False))

    def _plan_over_horizon(self) -> Plan:
        """Try dense offsets and then ranks, for a time-varying system."""
        horizon, n0 = self.model.require_horizon("The analysis"), self.model.n0
        window = self.window(n0, horizon, horizon + 2)
        plan = dense_structural_plan(window.scaled, window.scaling, self.model.tol)
        if plan is not None:
            return plan
        reduced, window, margin = self.any_reduction(False)
        return ranked_plan(replace(reduced, covered=min(reduced.covered, horizon)), window, margin)

    def _plan_for_run(self, first: int, samples: int) -> Plan:
        """Do the same on no more steps than a run needs: later ones may be missing or ill posed.

        Difference arrays look ahead by an unknown number of steps. So the window grows until the
        run is determined, a breakdown is certain, or the data ends.
        """
        steps, tol = max(samples - 2, 1), self.model.tol
        window = self.window(first, 1, samples + 2)
        plan = dense_structural_plan(window.scaled, window.scaling, tol, samples)
        if plan is not None:
            return plan
        wanted = min(steps, window.scaled.steps)
        extra = 0
        while True:
            if steps + extra > samples + 2:
                window = self.window(first, 1, steps + extra)
            count = min(steps + extra, window.scaled.steps)
            outcome = _reduce_window(window.shortened(count), "arrays", False, lambda _: wanted)
            plan, level = ranked_plan(*outcome), outcome.reduced.level or 0
            if plan.breakdown is None and wanted == steps:
                return plan
            # A breakdown is real if the difference array at its step lies within the data.
            if plan.breakdown is not None and plan.breakdown - first + level + 3 <= count:
                return plan
            if count < steps + extra:
                # As many samples are lost at the end of the data as steps are missing.
                solved = wanted if plan.breakdown is None else plan.breakdown - first
                self.model.source.window(first, count + steps - solved)  # raises if they are
                return plan
            extra = max(2 * extra, 2)

    def _reduction(self, method: str, with_inputs: bool) -> ReductionResult:
        """Return the cached reduction, without a warning."""
        return self.cached((method, with_inputs), lambda: self._reduce(method, with_inputs))

    def _reduce(self, method: str, with_inputs: bool) -> ReductionResult:
        """Reduce over the horizon. Shifts use up steps, so the window grows to cover it."""
        model = self.model
        if model.source.constant:
            window = self.window()
            if method == "arrays":
                self._require_affordable_level(with_inputs)
            return _reduce_window(window, method, with_inputs, lambda _: 1)
        horizon = model.require_horizon("The analysis")
        most, may_grow = horizon + SPARE_STEPS + 4, True

        def wanted(level: int) -> int:
            """Count the steps of the horizon whose arrays of this level lie within the data."""
            return min(horizon, steps - level - 2)

        while True:
            window = self.window(model.n0, horizon, most)
            steps = window.scaled.steps
            try:
                outcome = _reduce_window(window, method, with_inputs, wanted)
            except errors.RankChangeError as error:
                if error.step < model.n0 + horizon:
                    raise
                most = min(error.step - model.n0, most - 1)  # stop short of the change
                may_grow = False
                continue
            level, covered = outcome.reduced.level, outcome.reduced.covered
            lacking = horizon + SPARE_STEPS - (covered if level is None else steps - level - 2)
            if lacking <= 0 or steps < most or not may_grow:
                break
            most += lacking
        if covered < 1:
            raise errors.MissingStepsError(
                f"The coefficients are too short: with {counted(steps, 'step')} the reduction "
                "covers none, because it shifts equations. It takes at least 1 more step.",
                1,
            )
        return outcome

    def _require_affordable_level(self, with_inputs: bool) -> None:
        """Raise TooLargeError if the cheaper passes show that the arrays would grow too large."""
        m, d, _ = self.model.shape
        bound = level_bound(m, d, 1)
        if bound < 2 * d + 2:
            passes = self._reduction("steps", with_inputs).reduced.passes or 0
            if passes > 2 * bound + 2:
                raise errors.TooLargeError(
                    f"The constraints are hidden {passes} shifts deep, and at this size the arrays "
                    f'stop at level {bound}. Use reduce("steps").'
                )


def _reduce_window(
    window: Window, method: str, with_inputs: bool, wanted: Callable[[int], int]
) -> ReductionResult:
    """Reduce the equations of one window. `wanted` is as in `reduce_by_arrays`."""
    rows, tester = window.rows(with_inputs), RankTester(window.tol)
    if method == "steps":
        reduced = reduce_by_steps(rows, window.equations.first, tester)
    else:
        reduced = reduce_by_arrays(rows, tester, wanted)
    return ReductionResult(reduced, window, tester.margin)


def reduced_model(problem: Problem, outcome: ReductionResult) -> Model:
    """Return the reduced equations as a model. `outcome` is a reduction with inputs."""
    method = "steps" if outcome.reduced.level is None else "arrays"
    return problem.cached(("reduced", method), lambda: _as_model(problem.model, outcome))


def _as_model(model: Model, outcome: ReductionResult) -> Model:
    """Stack the block rows, undo the scaling of the unknowns and inputs, and carry f along.

    Rows of zeros keep the number of equations, and hold the conditions on f.
    """
    blocks, level, scaling = outcome.reduced.blocks, outcome.reduced.level, outcome.window.scaling
    m, d, p = model.shape
    constant = model.source.constant
    parts = list(blocks[:5])
    if level is not None:
        # Arrays near the end of the data are incomplete.
        complete = max(outcome.window.equations.steps - level - 2, outcome.reduced.covered)
        blocks = blocks.part(slice(complete))
        parts = [stack(*blocks[:5]).packed()]
    steps = min(part.steps for part in (*parts, blocks.empty))
    parts = [part.part(slice(steps)) for part in parts]
    kept = sum(part.height for part in parts)
    height = max(m, kept)
    if model.f is not None and level is not None and blocks.empty.height:
        height = max(height, kept + 1)

    no_rows = np.zeros((steps, height - kept, 5 * d + p))
    data = np.concatenate([*(part["AD"] for part in parts), no_rows], axis=1)
    data /= np.concatenate([np.tile(scaling.columns, 5), scaling.inputs])
    is_summed = np.concatenate([*map(_is_summed, parts), no_rows[..., :d]], axis=1)
    A, B, C, rate, steady, D = np.split(data, d * np.arange(1, 6), axis=2)
    pencil = Pencil(A, B, C, rate, steady, is_summed)
    pencil = pencil._replace(summed=is_summed * pencil.sizes())

    f = None
    if model.f is not None:
        operators = stack(*parts, blocks.empty).operators.value
        factors = cut_or_hold(scaling.rows, 1 if constant else steps + operators.shape[2])
        f = CarriedSignal(model.f, operators, factors, kept, height, None if constant else model.n0)
    return replace(
        model,
        source=Equations(pencil, D, constant, 0 if constant else model.n0),
        f=f,
        horizon=model.horizon if constant else min(model.horizon or steps, steps),
        units=scaling.columns,
        memoryless=memoryless_unknowns(model, model.n0),
    )


def _is_summed(rows: Rows) -> Array:
    """Return a mask of the entries of `steady` that are known no better than A + B + C would be."""
    sizes = np.maximum(np.abs(rows.stochastic("B").value), np.abs(rows.stochastic("C").value))
    return rows.stochastic("S").spread() > SUMMED_SPREAD * sizes


def memoryless_unknowns(model: Model, step: int) -> Array:
    """Return a mask of the unknowns without memory, such as multipliers.

    They follow the others, and so are the first to give way when a start has to be chosen.
    """
    if model.memoryless is not None:
        return model.memoryless
    source = model.source
    if isinstance(source, SparseEquations):
        A, B, C = source.pencil[:3]
    else:
        A, B, C = (X[0] for X in source.window(step, 1).stacks[:3])
    in_A, in_B, in_C = (max_abs(matrix, 0) > 0 for matrix in (A, B, C))
    return ~in_A & ~(in_B & in_C)
