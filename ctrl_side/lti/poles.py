"""The finite poles and the invariant zeros of a constant system.

Both are the roots of a matrix polynomial (see `roots`). A few poles of a large sparse system come
from an iteration instead (see `sparse`).
"""

import numpy as np

from ..equations.model import Model
from ..equations.sources import Pencil
from ..equations.uncertainty import stochastic_coefficients, units_of
from ..errors import DescriptorError, RankWarning, collected_warnings, warn
from ..linalg.limits import DENSE_LIMIT
from ..linalg.matrices import Array, dense
from ..structure.analysis import DENSE_WORK
from ..structure.problem import Problem
from .polynomial import Polynomial, balanced_pencil
from .realization import regular_plan
from .roots import Spectrum, finite_roots
from .sparse import nearest_roots, sparse_pencil

_CHEAP_UP_TO = 100  # unknowns, for poles that the user did not ask for
_UNKNOWNS_PER_POLE = 6  # with fewer, finding all poles is faster than an iteration


def all_poles(problem: Problem) -> Spectrum:
    """Return all finite poles. The outputs play no part, and may be time-varying."""
    problem = problem.unreduced or problem
    plan, tol = problem.plan(), problem.model.tol
    problem.require_unique(plan)
    poles = problem.cached("poles", lambda: finite_roots(balanced_pencil(problem)[0], tol))
    if len(poles) != plan.degrees_of_freedom:
        warn(
            f"The number of finite poles is a close call: it is {len(poles)} or "
            f"{plan.degrees_of_freedom}, since some are too large to tell from infinity. Pass a "
            "larger tol if the smallest terms are noise in the data, and a smaller one if not.",
            RankWarning,
        )
    return poles


def nearest_poles(problem: Problem, count: int, near: complex) -> Array:
    """Return the `count` poles nearest to a point, the nearest first.

    A large sparse system takes an iteration. If that fails, all poles are found where they can be.
    """
    model = problem.model
    model.require_constant("poles()")
    d = model.shape[1]
    if stays_sparse(model) and (_UNKNOWNS_PER_POLE * count < d or d > DENSE_LIMIT):
        try:
            poles = nearest_roots(sparse_pencil(problem), count, near, "pole").values
        except DescriptorError:  # the poles crowd together, or no point beside `near` is regular
            if d > DENSE_LIMIT:
                raise
        else:
            _require_enough(count, len(poles))
            return poles.astype(complex)
    plan = regular_plan(problem, "poles()", for_all_inputs=False)
    _require_enough(count, plan.degrees_of_freedom)
    every = all_poles(problem)
    nearest = every[np.argsort(np.abs(every.values - near), kind="stable")[:count]]
    return checked_values(nearest, model, "pole")


def _require_enough(count: int, total: int) -> None:
    """Raise if more poles are asked for than there are."""
    if count > total:
        raise DescriptorError(f"k is {count}; expected at most {total}, the number of poles.")


def checked_values(roots: Spectrum, model: Model, noun: str) -> Array:
    """Return poles or zeros for the user, with a warning if they are inaccurate."""
    (roots.about_origin() if model.continuous else roots).warn_if_inaccurate(noun)
    return roots.values.copy()


def stays_sparse(model: Model) -> bool:
    """Test whether poles and responses come from sparse factors, with no further analysis."""
    return model.is_sparse and model.shape[0] == model.shape[1] > DENSE_WORK


def count_outside(problem: Problem) -> int | None:
    """Count the poles outside the unit circle, or return None if that is costly or uncertain."""
    model = problem.model
    if not model.source.constant or max(model.shape[:2]) > _CHEAP_UP_TO:
        return None
    with collected_warnings() as warnings:
        try:
            poles = all_poles(problem)
            poles.warn_if_stability_is_unclear()
        except (DescriptorError, np.linalg.LinAlgError):
            return None
    return None if warnings else len(poles.growing())


def invariant_zeros(problem: Problem) -> Spectrum:
    """Return the finite points at which the system matrix loses rank."""
    problem = problem.unreduced or problem
    if problem.model.shape[2] == 0:
        return Spectrum.exact(0, 0)
    every, tol = slice(None), _zeros_tol(problem.model)
    return problem.cached("zeros", lambda: finite_roots(system_matrix(problem, every, every), tol))


def system_matrix(problem: Problem, outputs: Array | slice, inputs: Array | slice) -> Polynomial:
    """Return Rosenbrock's matrix [pencil, z^s D; reading, Du] for some outputs and inputs."""
    model, window = problem.model, problem.window()
    _, d, p = model.shape
    pencil = window.equations.pencil.map(lambda stack: stack[0])
    D = window.equations.D[0][:, inputs]
    reading = model.readout.pencil(d).map(lambda matrix: dense(matrix)[outputs])
    Du = model.readout.matrices(d, p)[2][outputs][:, inputs]
    blocks = [[pencil, Pencil.power(D, model.shift)], [reading, Pencil.power(Du, 0)]]
    stacks = Pencil.block(blocks, False).map(lambda matrix: matrix[None])

    # Outputs pull the scaling about, and weak couplings of the plant would then pass for rounding.
    scaling = window.equations.scaling(window.units.balanced)
    plant_units = np.concatenate([scaling.columns, scaling.inputs[inputs]])
    no_inputs, tol = stacks.A[..., :0], _zeros_tol(model)
    units = units_of(stacks, no_inputs, tol, continuous=model.continuous)
    columns = stochastic_coefficients(stacks, no_inputs, units, tol, plant_units)[0]
    whole = Polynomial.of_columns(columns, units.centre)
    return whole.scaled(whole.row_factors(units.balanced), units.balanced)


def _zeros_tol(model: Model) -> float:
    """Return the relative uncertainty of the system matrix's entries.

    Sampling mixes M/dt² with K, so only a continuous model's entries have the data's errors.
    """
    return model.data_tol if model.continuous else model.tol
