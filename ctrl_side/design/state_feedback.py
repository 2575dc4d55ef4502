"""Full-state feedback u(n+s) = F1 x(n+1) + F0 x(n) + r(n+s), from a plant to a checked loop.

Each design, in its own module, reduces the plant and computes gains. This one closes the loop and
checks it. A new design for constant plants is a function like `place`: it hands `reviewed` a
function that computes the gains and wraps them with `causal_feedback`.

A finished design is checked on its closed loop, and not on the design's own numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from ..arguments.values import require_real
from ..equations import coefficients
from ..equations.coefficients import Coefficient, Gains, combined, earliest_end, windows
from ..equations.model import Model, Readout, with_input_copy
from ..equations.sources import ComputedSource, Equations, Source, SparseEquations
from ..errors import DescriptorError, NotCausalError, NotRegularizableError, counted, listing, warn
from ..linalg.matrices import Array, cut_or_hold, identity, zeros
from ..lti.controllability import uncontrollable_poles, unstabilizable_modes
from ..lti.poles import all_poles
from ..lti.roots import Spectrum
from ..structure.analysis import input_leads, input_matrix
from ..structure.problem import SPARE_STEPS, Problem, ReductionResult, reduced_model
from .naming import Ignored
from .plant import Stages, regularizable_reduction, require_inputs
from .problem import DesignProblem

_MOST_FILL = 4  # new entries for each unknown, past which a sparse loop keeps its gains factored

_ADVICE = (
    "The plant is too near to one of another structure for floating point. Look at "
    "analyze().rank_margin, or pass another tol."
)


@dataclass(frozen=True)
class StateFeedback:
    """Designed gains with their closed loop."""

    F1: Array  # as the user sees them: matrices, or stacks over the horizon
    F0: Array
    gains: Gains  # time-varying ones go a few steps past `covers`, for the shifted equations
    covers: range | None
    loop: Problem
    ignored: Ignored = field(default_factory=Ignored)
    controllable_loop: Problem | None = None  # without the poles of velocity constraints
    period: int | None = None  # of gains that repeat, which F1 and F0 then hold once
    largest_multiplier: float = 0.0  # the modulus over that period, apart from ignored modes


def fixed_poles(problem: Problem, purpose: str, only_unstable: bool = False) -> Spectrum:
    """Return the nonzero finite poles that no feedback moves, or only those that do not decay."""
    model = problem.model
    model.require_constant(purpose)
    if model.shape[2] == 0:
        fixed = all_poles(problem).nonzero()
    else:
        delta, B = Stages(model, real_reduction(problem, purpose)).at(0).dynamics
        if only_unstable:
            fixed = unstabilizable_modes(delta, B, model.data_tol).poles
        else:
            fixed = uncontrollable_poles(delta, B, model.data_tol)
    return fixed.not_decaying() if only_unstable else fixed


def real_reduction(problem: Problem, purpose: str) -> ReductionResult:
    """Reduce a plant for a design. It must have inputs, be real, and be regularizable."""
    require_inputs(problem, purpose)
    reduction = regularizable_reduction(problem)
    require_real(purpose, *reduction.window.equations.stacks)
    return reduction


def reviewed(
    plant: DesignProblem,
    reduction: ReductionResult,
    design: Callable[[DesignProblem, ReductionResult], StateFeedback],
) -> StateFeedback:
    """Run a design for a constant plant, and check its gains against the real mechanism.

    Each integrable velocity constraint leaves a pole at z = 1 that no input moves. `design` is then
    given the rest, and its gains are put on the whole plant afterwards.
    """
    locked = plant.physics.with_locked_velocity_constraints(plant.problem)
    part = plant if locked is None else plant.with_model(locked)
    with plant.physics.explained(plant.model):
        feedback = design(part, real_reduction(part.problem, "The design"))
    ignored = feedback.ignored
    poles = designed_poles(feedback.loop, ignored.poles)
    plant.physics.review_design(part.model, feedback.gains, poles, ignored.poles)
    if locked is None:
        return feedback
    whole = causal_feedback(plant, reduction, feedback.F1, feedback.F0)
    return replace(whole, controllable_loop=feedback.loop, ignored=ignored)


def causal_feedback(
    plant: DesignProblem, reduction: ReductionResult, F1: Array, F0: Array
) -> StateFeedback:
    """Close the loop with gains or stacks of them, and refuse it unless well posed and causal."""
    stacks = (F1, F0) if F1.ndim == 3 else (F1[None], F0[None])
    feedback = closed_feedback(plant, reduction, *stacks)
    require_causal(feedback.loop)
    return feedback


def closed_feedback(
    plant: DesignProblem, reduction: ReductionResult | None, F1: Array, F0: Array
) -> StateFeedback:
    """Close the loop with stacks of gains, in the reduced equations if the plant needs reducing."""
    model = plant.model
    n0, horizon = model.n0, model.horizon
    if reduction is not None:
        steps = 1 if model.source.constant else (horizon or 0) + SPARE_STEPS
        steps = max(len(F1), len(F0), steps)
        F1, F0 = cut_or_hold(F1, steps), cut_or_hold(F0, steps)
        if reduction.reduced.passes != 0:
            model = reduced_model(plant.problem, reduction)
    if model.source.constant and len(F1) == 1:
        F1, F0 = F1[0], F0[0]
        covers, shown = None, (F1, F0)
    else:
        covers = range(n0, n0 + min(len(F1), horizon or len(F1)))
        shown = cut_or_hold(F1, horizon or 1), cut_or_hold(F0, horizon or 1)
    for gain in (F1, F0, *shown):
        gain.flags.writeable = False
    if not (F1.any() or F0.any()):
        F1 = F0 = np.zeros(F1.shape[-2:])
    gains = Coefficient.of("F1", F1, n0), Coefficient.of("F0", F0, n0)
    loop = plant.with_model(closed_model(model, gains)).problem
    is_square = plant.model.shape[0] == plant.model.shape[1]
    if reduction and reduction.reduced.passes and covers is None and is_square:
        loop.unreduced = Problem(closed_model(plant.model, gains), loop.labels)
    return StateFeedback(*shown, gains, covers, loop)


def closed_model(model: Model, gains: Gains) -> Model:
    """Return the closed loop with the input r, for the gains (F1, F0)."""
    if all(gain.is_zero for gain in gains):
        return model
    readout, (_, d, p) = model.readout, model.shape
    if readout.Du is not None and model.shift:
        # The output needs u(n), which the feedback computed from samples before x(n).
        nothing = Coefficient.of("", np.zeros((p, p)))
        F1, F0 = (combined(gain.name, coefficients.beside, gain, nothing) for gain in gains)
        return closed_model(with_input_copy(model), (F1, F0))
    if readout.Du is not None:
        Cp = readout.Cp or Coefficient.of("Cp", identity(d, model.is_sparse))
        Cv = readout.Cv or Coefficient.of("Cv", zeros(readout.size, d, model.is_sparse))
        Cp = combined("Cp", coefficients.plus_product, Cp, readout.Du, gains[1])
        Cv = combined("Cv", coefficients.plus_product, Cv, readout.Du, gains[0])
        readout = Readout(readout.size, Cp, None if Cv.is_zero else Cv, readout.Du)
    source = _closed_source(model.source, gains)
    horizon = model.horizon
    if source.end is not None:
        horizon = min(horizon or source.end - model.n0, source.end - model.n0)
    origin = None if model.origin is None else model.origin.closed(gains)
    return replace(model, source=source, readout=readout, horizon=horizon, origin=origin)


def _closed_source(plant: Source, gains: Gains) -> Source:
    """Return the coefficients of the closed loop, in the cheapest form that holds them."""
    window = partial(_closed_window, plant, gains)
    if not (plant.constant and all(gain.constant for gain in gains)):
        end = earliest_end(plant.end, *(gain.end for gain in gains))
        return ComputedSource(window, plant.shape, plant.varying_rows, end)
    if not isinstance(plant, SparseEquations):
        return replace(window(0, 1), constant=True)
    F1, F0 = (gain.matrix(True) for gain in gains)
    if plant.gains is not None:
        F1, F0 = F1 + plant.gains[0], F0 + plant.gains[1]
    rows_per_input = np.diff(sparse.csc_array(plant.D).indptr).astype(float)
    fill = rows_per_input @ (np.diff(F1.indptr) + np.diff(F0.indptr))
    if fill > _MOST_FILL * plant.shape[1]:
        return replace(plant, gains=(F1, F0))
    return SparseEquations(plant.pencil.with_feedback(plant.D, F1, F0), plant.D)


def _closed_window(plant: Source, gains: Gains, first: int, count: int) -> Equations:
    """Return the equations of the closed loop for `count` steps from step `first`."""
    equations = plant.window(first, count)
    pencil = equations.pencil.with_feedback(equations.D, *windows(gains, first, count))
    return Equations.broadcast(pencil, equations.D, False, first)


def require_well_posed(loop: Problem, plant: ReductionResult) -> None:
    """Raise unless the loop is strangeness-free, and determines as much as the plant can."""
    reduced = loop.any_reduction(False).reduced
    promised, found = plant.reduced.blocks.determined(), reduced.blocks.determined()
    steps = min(reduced.covered, plant.reduced.covered, loop.model.horizon or 1)
    needs_shifts = plant.reduced.level is None and bool(reduced.passes)
    if needs_shifts or (found[:steps] != promised[:steps]).any():
        raise NotRegularizableError(f"The closed loop failed its check for regularity. {_ADVICE}")


def require_causal(loop: Problem) -> None:
    """Raise unless the loop is uniquely solvable and causal. With input_shift=2, only warn."""
    plan = loop.plan()
    if plan.undetermined is not None:
        where = "" if loop.model.source.constant else f" at step n = {plan.breakdown}"
        raise NotRegularizableError(f"The closed loop is not uniquely solvable{where}. {_ADVICE}")
    lookahead = int(input_leads(loop, plan, input_matrix(loop, plan)).max(initial=0))
    if lookahead and loop.model.shift < 2:
        raise NotCausalError(f"The closed loop failed its check for causality. {_ADVICE}")
    if lookahead:
        warn(
            f"The closed loop looks {counted(lookahead, 'step')} ahead in the reference r. With "
            "input_shift=2 and inputs in equations of lower order, no such feedback avoids that."
        )


def other_poles(offsets: Array, ignored: Spectrum) -> Array:
    """Return the indices of a loop's poles, given as z - 1, apart from the ignored ones."""
    partners = linear_sum_assignment(np.abs(ignored.offsets[:, None] - offsets))[1]
    return np.delete(np.arange(len(offsets)), partners)


def designed_poles(loop: Problem, ignored: Spectrum) -> Spectrum:
    """Return the poles of a loop, apart from those that its design left on the unit circle."""
    poles = all_poles(loop)
    return poles[other_poles(poles.offsets, ignored)]


def require_stable(poles: Spectrum, cause: str) -> None:
    """Raise unless all the poles decay. `cause` is a sentence on the likely reason."""
    unstable = poles.not_decaying()
    if len(unstable):
        raise DescriptorError(
            f"The closed loop failed its check for stability, at {listing(unstable.names())}. "
            f"{cause}"
        )
