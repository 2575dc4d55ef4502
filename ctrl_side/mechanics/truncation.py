"""A small mechanism on the lowest modes, with the static deflection of the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import as_columns, require_real
from ..equations.coefficients import Sampler
from ..equations.signals import GivenSignal
from ..errors import AccuracyWarning, DescriptorError, counted, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, dense, largest
from ..linalg.rank import cancelled
from ..linalg.thresholds import CANCELLED, RIGID
from .elastic import Elastic, Undamped
from .mechanism import Mechanism
from .modes import undamped_modes
from .parsing import Given


class Truncation(NamedTuple):
    arguments: Given  # of the small model
    shapes: Array  # q = shapes @ η + static @ u
    static: Array


@dataclass(frozen=True)
class MappedSum:
    """Σ matrix @ signal, as a function of t."""

    terms: tuple[tuple[Array, Array | Callable[[float], ArrayLike]], ...]

    def __call__(self, time: float) -> Array:
        parts = (
            X @ np.ravel(signal(time) if callable(signal) else signal) for X, signal in self.terms
        )
        return np.sum(list(parts), axis=0)


def mapped_sum(*terms: tuple[Array, GivenSignal | None]) -> Array | MappedSum | None:
    """Σ matrix @ signal, in a form that the constructor takes."""
    given = [(matrix, signal.value) for matrix, signal in terms if signal is not None]
    lengths = {value.shape[1] for _, value in given if not isinstance(value, Sampler)} - {1}
    if any(isinstance(value, Sampler) for _, value in given):
        if lengths:
            raise DescriptorError("One load is a function and another samples; expected one kind.")
        return MappedSum(tuple((X, v.function if isinstance(v, Sampler) else v) for X, v in given))
    steps = min(lengths, default=1)
    parts = [X @ np.asarray(value)[:, :steps] for X, value in given]
    return sum(parts[1:], parts[0]) if parts else None


def truncated(mechanism: Mechanism, count: int, damping: ArrayLike | None) -> Truncation:
    require_real("truncate()", *mechanism.at(0))
    elastic, (_, d, p), size = Elastic(mechanism), mechanism.shape, mechanism.coordinates
    require_memory(40.0 * d * (p + count), "truncate()", "Keep fewer modes or inputs.")
    modes, units = undamped_modes(elastic, count), elastic.units[:, None]
    squares, right, left = modes
    if (left_out := (elastic.buckling_modes() or 0) - (np.diag(squares) < 0).sum()) > 0:
        warn(
            f"truncate({count}) leaves out {counted(left_out, 'unstable mode')}, of negative "
            "stiffness, so the small model hides an instability. Keep more modes.",
            AccuracyWarning,
        )
    if mechanism.offset is not None:
        warn(
            "truncate() leaves the static share of offset out of the outputs. Make it an input "
            "with Bh, whose static gain is kept.",
            AccuracyWarning,
        )
    friction = _modal_damping(elastic, modes, damping)
    static, lagging = elastic.beyond(modes, elastic.B.toarray()) * units, np.zeros((d, count))
    if damping is None and largest(elastic.G):
        # Dampers load the constraints and the other modes too.
        lagging = -elastic.beyond(modes, elastic.G @ right) * units
    right, left = right * units, left * units
    # What a rigid-body mode does not show, or a balanced load does not move, is exactly nothing.
    level = CANCELLED * ~squares.any(axis=0)
    B, sensors = mechanism.at(0).B, mechanism.readings()
    if mechanism.sensors is None:
        right[size:, level > 0] = 0
    Cp, Cv, Ca = (cancelled(X @ right, abs(X) @ np.abs(right), level) for X in sensors[:3])
    rows = mechanism.coefficients.H.shape[0]
    loads = (left[:size].T, mechanism.force), (left[size : size + rows].T, mechanism.offset)
    arguments = Given(
        M=np.eye(count),
        G=friction,
        K=squares,
        B=cancelled(B.T @ left, abs(B.T) @ np.abs(left), level).T if p else None,
        force=mapped_sum(*loads),
        Cp=Cp,
        Cv=Cv + sensors.Cp @ lagging,
        Ca=Ca,
        Du=dense(sensors.Du) + sensors.Cp @ static if p else None,
        tol=mechanism.tol,
    )
    return Truncation(arguments, right[:size], static[:size])


def _modal_damping(elastic: Elastic, modes: Undamped, ratios: ArrayLike | None) -> Array:
    squares, right, left = modes
    if ratios is not None:
        values = as_columns(ratios, "damping", len(squares))
        if values.shape[1] > 1 or np.iscomplexobj(values) or (values < 0).any():
            raise DescriptorError(
                "damping must be one ratio, or one for each mode, and not negative."
            )
        if not elastic.is_symmetric:
            raise DescriptorError(
                "damping sets the ratios of real modes, so M and K must be symmetric."
            )
        return 2 * values * np.sqrt(np.abs(squares))
    if (rayleigh := elastic.rayleigh_damping()) is not None:
        return rayleigh[0] * np.eye(len(squares)) + rayleigh[1] * squares
    creeping = np.abs(elastic.G.diagonal()) * (largest(elastic.M, 1) == 0)
    if (creeping * np.sqrt(largest(squares)) > np.abs(elastic.K.diagonal())).any():
        warn(
            "truncate() takes coordinates without mass as static, but some have damping that makes "
            "them slower than the modes kept. Only the static gain is right for those.",
            AccuracyWarning,
        )
    terms = np.abs(left).T @ (abs(elastic.G) @ np.abs(right))
    return cancelled(left.T @ (elastic.G @ right), terms, RIGID)
