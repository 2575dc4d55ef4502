"""Solutions that are periodic, or that have known values at any samples."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import as_columns, as_integer
from ..equations.model import Model
from ..equations.repeating import periodic_model
from ..errors import DescriptorError, NoSolutionError, NotUniqueError, counted, listing
from ..linalg.thresholds import ACCURATE, LEAKAGE
from ..lti.poles import all_poles
from ..structure.problem import Problem
from .marching import Contradiction
from .recorder import Trajectory
from .request import Request, Start
from .run import prepared, readouts_of
from .two_way import Known, TwoWay, densified, recorded


def parse_known(
    known: Mapping[int, ArrayLike] | None, model: Model, samples: int, own: int
) -> Known:
    """Values may be for the first `own` unknowns alone."""
    if not isinstance(known, Mapping | None):
        raise DescriptorError(
            f"known must be a dict from samples to x; got a {type(known).__name__}."
        )
    parsed: dict[int, np.ndarray] = {}
    d = model.shape[1]
    for key, value in (known or {}).items():
        sample = as_integer(key, "A key of known")
        if not -samples <= sample < samples or sample % samples in parsed:
            raise DescriptorError(
                f"known has the sample {key}; expected each of 0 to {samples - 1} once."
            )
        try:
            values = as_columns(value, f"known[{key}]", own, allow_nan=True)
        except DescriptorError:
            values = as_columns(value, f"known[{key}]", d, allow_nan=True)
        if (np.isnan(values) != np.isnan(values[:, :1])).any():
            raise DescriptorError(f"known[{key}] must have NaN in the same entries of every trace.")
        parsed[sample % samples] = np.pad(
            values, ((0, d - len(values)), (0, 0)), constant_values=np.nan
        )
    return parsed


def for_all_traces(known: Known, traces: int) -> Known:
    if any(values.shape[1] not in (1, traces) for values in known.values()):
        raise DescriptorError(
            f"The numbers of traces differ; expected 1 or {traces} in each sample."
        )
    return {sample: np.broadcast_to(X, (len(X), traces)) for sample, X in known.items()}


def solve_known(problem: Problem, request: Request, known: Known) -> Trajectory:
    problem = densified(problem)
    forcing = prepared(problem, request, readouts_of(problem.model, request, None))
    steps = TwoWay(forcing, forcing.samples - 1 + int(forcing.recurrence.delay.max()))
    found = steps.solved(steps.consistent_starts(), steps.conditions(known), "known")
    if found.missing:
        raise NotUniqueError(
            f"The solution is not unique: {counted(found.missing, 'more condition')} needed, of "
            f"{forcing.plan.degrees_of_freedom} in all. Still open is {steps.open_unknowns(found)} "
            f"near sample {found.open_at}. Add values to known."
        )
    return recorded(problem, forcing, steps.x(found, forcing.samples), known)


def solve_periodic(problem: Problem, request: Request, known: Known) -> Trajectory:
    period, given, problem = request.samples, request.inputs.shape[2], densified(problem)
    if not request.endless:
        if given < period:
            raise DescriptorError(f"inputs has {given} samples; expected {period}, one period.")
        beyond = 2 * problem.model.shape[1] + 8  # more than any lookahead
        request = replace(request, inputs=request.inputs[..., np.arange(period + beyond) % period])
    model = periodic_model(problem.model, range(request.first, request.first + period))
    problem = problem.with_model(model)
    # Two more samples bring the equations that wrap round into every check.
    longer = replace(request, time=np.arange(period + 2))
    forcing = prepared(problem, longer, [])
    forcing = forcing.with_data(problem, request)
    steps = TwoWay(forcing, period)
    steps.judge.tol = max(steps.judge.tol, period * LEAKAGE / 100)
    try:
        found = steps.solved(None, steps.conditions(known, period), "known")
    except Contradiction:
        why = "known contradicts it" if known else "the forcing makes some mode grow without end"
        raise NoSolutionError(
            f"No solution has a period of {period} samples{_resonance(problem, period)}: {why}. "
            "Change the period, add damping, or put NaN in known."
        ) from None
    if found.missing:
        raise NotUniqueError(
            f"The solution with a period of {period} samples is not unique"
            f"{_resonance(problem, period)}: {counted(found.missing, 'more condition')} needed, on "
            f"{steps.open_unknowns(found)}. Add values to known."
        )
    return recorded(problem, forcing, steps.x(found, period + 2, period), known)


def _resonance(problem: Problem, period: int) -> str:
    if not problem.model.source.constant:
        return ""
    poles = all_poles(problem).on_circle()
    names = poles[np.abs(poles.values**period - 1) < ACCURATE].names()
    return f", which resonates with the pole at {listing(dict.fromkeys(names))}" * bool(names)


def start_from_history(problem: Problem, request: Request, history: Known) -> Start:
    """What the history leaves open is taken as small as it can be."""
    short = replace(request, time=np.arange(max(len(history), 2)), endless=True)
    forcing = prepared(densified(problem), short, [])
    steps = TwoWay(forcing, forcing.samples + 1)
    x = steps.x(steps.solved(steps.consistent_starts(), steps.conditions(history), "history"), 2)
    return Start(x[..., 0], x[..., 1], project=True)
