"""The solution that does not grow, with the signals held at their last values past the record."""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from ..equations.coefficients import Gains
from ..equations.repeating import with_held_forcing
from ..errors import DescriptorError, NoSolutionError, NotUniqueError, counted, listing
from ..linalg.matrices import Array, adjoint, apply_shifted
from ..lti.poles import all_poles
from ..structure.problem import Problem
from .marching import Affine, Condition, Contradiction, march
from .recorder import Trajectory
from .request import Request
from .run import prepared, readouts_of, start_of
from .two_way import Known, TwoWay, densified, recorded


def run_bounded(
    plant: Problem, request: Request, known: Known, loop: Problem | None, gains: Gains | None
) -> Trajectory:
    """`known` is the start. Without one, the signals are zero before the record."""
    problem = densified(loop or plant)
    problem.model.require_constant("bounded=True")
    length = max(request.samples, request.inputs.shape[2])
    if not request.endless and request.inputs.shape[2] < request.samples:
        raise DescriptorError(
            f"inputs has {request.inputs.shape[2]} samples; expected {request.samples}."
        )
    problem = problem.with_model(
        with_held_forcing(problem.model, range(request.first, request.first + length))
    )
    if (f := plant.model.f) is not None and f.end is not None:
        length = max(length, f.end - request.first)
    request = replace(request, endless=True)
    forcing = prepared(problem, request, readouts_of(plant.model, request, gains))
    steps, outside = TwoWay(forcing, length + 4), all_poles(problem).growing()
    if request.start.is_mechanical:
        samples = start_of(forcing, gains)[0]
        assert plant.model.origin is not None
        free = forcing.plan.computed.T | plant.model.origin.left_open(request.start, len(samples))
        samples = np.where(free[:, None], np.nan, samples)
        known = {sample: samples[..., sample] for sample in range(2)}
    delta = steps.steps.T[0] - np.eye(2 * steps.size)
    start = steps.consistent_starts() if known else _rest(steps, _growing(delta, outside.depths))
    conditions = steps.conditions(known)
    if len(outside):
        rows = adjoint(_growing(adjoint(delta), outside.depths))
        level = np.linalg.solve(rows @ delta @ adjoint(rows), -rows @ steps.steps.b[..., -1])
        conditions[steps.count] = Condition(rows, level, [""] * len(rows))

    def counts() -> str:
        with np.errstate(all="ignore"):
            first = replace(steps.steps, b=steps.steps.b[..., : max(known, default=0) + 2])
            free = march(first, start, steps.conditions(known), steps.judge).missing
        names = f" ({listing(outside.names())})" * bool(len(outside))
        text = f"the start leaves {counted(free, 'value')} free, and there "
        text += f"{'is' if len(outside) == 1 else 'are'} {counted(len(outside), 'pole')} outside "
        text += f"the unit circle{names}. "
        text += "Those values do not reach all those modes. " * (free == len(outside))
        return text + "A pole on the circle counts as inside."

    try:
        found = steps.solved(start, conditions, "the start")
    except Contradiction:
        raise NoSolutionError(f"No solution is bounded: {counts()} Put NaN in the start.") from None
    if found.missing:
        raise NotUniqueError(f"Many solutions are bounded: {counts()} Give more of the start.")
    return recorded(plant, forcing, steps.x(found, forcing.samples), known, gains)


def _growing(delta: Array, depths: Array) -> Array:
    """An orthonormal basis of the modes that have those depths, which are negative."""
    if not len(depths):
        return delta[:, :0]
    border = -depths.max() / 2

    def is_outside(real: complex, imaginary: float = 0.0) -> bool:
        return abs(1 + real + 1j * imaginary) - 1 > border

    kind = "complex" if np.iscomplexobj(delta) else "real"
    _, basis, count = schur(delta, kind, sort=is_outside)
    if count != len(depths):
        raise DescriptorError("The growing modes are too near the unit circle to set them apart.")
    return basis[:, :count]


def _rest(steps: TwoWay, growing: Array) -> Affine:
    """The states at the first sample, if the signals were zero before it."""
    gamma, T = steps.forcing.recurrence.gamma, steps.steps.T[0]
    early = len(gamma) - 1
    g = np.pad(steps.forcing.g(0, early + 1)[0], ((0, 0), (0, 0), (early, 0)))
    point = np.zeros((len(T), g.shape[1]))
    for push in np.moveaxis(steps.pushes(apply_shifted(gamma, g, early)), 2, 0):
        point = T @ point + push
    return Affine(point, growing)
