"""The fewest modes whose model is within a stated error of the full one.

More and more of the lowest modes are computed, until all of them together meet the error. They are
ranked by what leaving out each one changes. Bisection finds how many of the ranking it takes, and
each of those is then dropped if the rest will do. The ranking is only a guide: every choice is
built, and compared with the full model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cdf2rdf

from ..arguments.values import as_columns, as_integer, as_positive, require_real
from ..errors import (
    AccuracyWarning,
    DescriptorError,
    TooLargeError,
    collected_warnings,
    counted,
    warn,
)
from ..linalg.graphs import connected_parts
from ..linalg.matrices import Array, max_abs
from ..linalg.thresholds import ACCURATE, SAFELY_NONZERO, WELL_CONDITIONED
from .mechanism import Mechanism
from .modes import Modes
from .scaled import ScaledMechanism
from .substructure import Substructure
from .truncation import ModeFinder, Truncation, truncated
from .truncation_error import (
    MOST_MODES,
    FrequencyResponse,
    Origin,
    Sweep,
    mechanism_of,
    modes_up_to,
    with_ports,
)
from .undamped_modes import TooFewModesError, Undamped, on_lowest_modes, undamped_modes

_MARGIN = 0.995  # of the error asked for: the rest covers what lies between the sweep's points
_NEEDED = 4.0  # times that error: a mode that changes the response by more is not tried without

Builder = Callable[[int, ModeFinder], Truncation]  # truncates to so many modes from a finder


def lowest_or_fewest(
    mechanism: Mechanism,
    labels: list[str],
    kept: list[int],
    k: int | None,
    damping: ArrayLike | None,
    band: float | None,
    error: float | None,
) -> tuple[Truncation, Origin]:
    """Check the arguments of `truncate`, and keep the k lowest modes or the fewest for `error`.

    The coordinates that are `kept` come first in the small model, with their `labels`. Since
    something will be joined there, their forces and positions count as inputs and outputs.
    """
    require_real("truncate()", *mechanism.at(0))
    build: Builder = partial(truncated, mechanism, damping)
    if kept:
        build = Substructure(mechanism, kept, labels, damping).truncated
    if band is not None:
        band = as_positive(band, "band", "a positive frequency in rad/s")
    if k is not None and error is not None:
        raise DescriptorError("k and error each decide how many modes are kept. Pass one of them.")
    ports, mechanism = len(kept), with_ports(mechanism, kept)
    if k is not None:
        count = as_integer(k, "k", 0 if ports else 1)
        truncation = build(count, undamped_modes)
        ratios = None if damping is None else as_columns(damping, "damping", max(count, 1))[:, 0]
        return truncation, Origin(mechanism, ports, ratios, count, band)
    if band is None or error is None:
        raise DescriptorError("truncate() needs k, or else both band (in rad/s) and error.")
    expected = "a share of the peak gain between 0 and 1, such as 0.01"
    share = as_positive(error, "error", expected)
    if share >= 1:
        raise DescriptorError(f"error must be {expected}; got {error!r}.")
    if np.size(0 if damping is None else damping) != 1:
        raise DescriptorError("With error, the modes are not known yet: damping must be one ratio.")
    ratios = None if damping is None else as_columns(damping, "damping", 1)[:, 0]
    try:
        sweep = Sweep(mechanism, band, ratios)
        search = _enough_modes(build, ports, sweep, share)
    except TooFewModesError as none:
        raise DescriptorError("No mass is free to move, so there are no modes to choose.") from none
    best = search.fewest()
    for warning in search.warnings + best.warnings:
        warn(str(warning), type(warning))
    _warn_of_hidden_growth(sweep, best.response.scaled.mechanism)
    measured = sweep.compare(best.response)
    return best.truncation, Origin(mechanism, ports, ratios, best.modes, band, measured)


@dataclass(frozen=True)
class _Chosen(Undamped):
    """Some of the modes of a pool."""

    pool: Undamped
    others: Array  # a mask of the pool's modes that are left out

    def residual_deflection(self, loads: Array) -> Array:
        """Return the static deflection of the modes left out, in the pool and beyond it."""
        modes, others = self.pool, self.others
        squares = modes.squares[np.ix_(others, others)]
        amplitudes = np.linalg.solve(squares, modes.left[:, others].T @ loads)
        return modes.residual_deflection(loads) + modes.right[:, others] @ amplitudes

    @property
    def unstable_left_out(self) -> int:
        """The number beyond the pool. The pool's own are always kept."""
        return self.pool.unstable_left_out


def _aligned(modes: Undamped) -> Undamped:
    """Rotate the shapes of each repeated frequency, so that few are driven or measured."""
    scaled, squares, shapes = modes.scaled, np.diag(modes.squares), modes.right.copy()
    reach = (scaled.B.T @ shapes).T
    if scaled.mechanism.sensors is not None and scaled.mechanism.outputs < len(reach.T):
        reach = np.vstack([X @ shapes for X in scaled.sensors()[:3]]).T
    reach = reach / np.where(reach.any(axis=0), max_abs(reach, 0), 1.0)
    is_apart = np.abs(np.diff(squares)) >= SAFELY_NONZERO * np.abs(squares[1:])
    for same in np.split(np.arange(len(squares)), np.flatnonzero(is_apart) + 1):
        if len(same) > 1:
            shapes[:, same] = shapes[:, same] @ np.linalg.svd(reach[same]).U
    return replace(modes, right=shapes, left=shapes)


def _decoupled(modes: Undamped) -> Undamped:
    """Turn bases of an unsymmetric model into single modes and complex pairs, the slowest first.

    Modes that are nearly defective cannot be parted, and stay as they are.
    """
    elastic = np.flatnonzero(~modes.rigid)
    if not len(elastic):
        return modes
    values, vectors = np.linalg.eig(modes.squares[np.ix_(elastic, elastic)])
    order = np.argsort(np.abs(values), kind="stable")
    blocks, basis = (X[..., order] for X in cdf2rdf(values, vectors))
    if np.linalg.cond(basis) > WELL_CONDITIONED**2:
        return modes
    squares, right, left = modes.squares.copy(), modes.right.copy(), modes.left.copy()
    squares[np.ix_(elastic, elastic)] = blocks[order]
    right[:, elastic] = right[:, elastic] @ basis
    left[:, elastic] = left[:, elastic] @ np.linalg.inv(basis).T
    return replace(modes, squares=squares, right=right, left=left)


class _Trial(NamedTuple):
    """A truncation to some number of modes, with the warnings that building it gave."""

    modes: int
    truncation: Truncation
    response: FrequencyResponse
    warnings: list[Warning]


def _enough_modes(build: Builder, ports: int, sweep: Sweep, error: float) -> "_Search":
    """Compute ever more modes, until all of them together meet the error."""
    count, least = len(sweep.modes), (np.inf, 0)
    while True:
        try:
            search = _Search(build, ports, sweep, _MARGIN * error, count)
        except TooLargeError:
            if not least[1]:
                raise
            break
        whole = search.whole
        found = sweep.compare(whole.response).error
        if found <= search.error:
            found = sweep.measure(whole.response).error
        if found <= search.error:
            return search
        least = min(least, (found, whole.modes))
        if whole.modes < count or count == MOST_MODES:
            break
        count = min(2 * count, MOST_MODES)
    has_rates = any(X.nnz for X in sweep.response.maps[1:])
    cause = " Velocities and accelerations converge slowly: they get no static correction."
    cause = cause if has_rates else ""
    if sweep.response.scaled.rayleigh_damping() is None:
        cause += " If a damper or a spinning disc acts on a few coordinates, put those in keep."
    raise DescriptorError(
        f"error = {error:g} cannot be met up to {sweep.band:g} rad/s. The least that was found is "
        f"{least[0]:.3g}, with {counted(least[1], 'mode')}, and the limit is {MOST_MODES} modes. "
        f"Allow more error, or narrow the band.{cause}"
    )


class _Search:
    """The search in a pool of the `count` lowest modes. A choice is a mask of those.

    `ports` is the number of physical coordinates before the modes.
    """

    def __init__(self, build: Builder, ports: int, sweep: Sweep, error: float, count: int) -> None:
        self.build, self.ports, self.sweep, self.error = build, ports, sweep, error
        self.whole = on_lowest_modes(partial(self._built, self._fill_pool), count)
        squares = self.pool.squares
        # The two modes of a complex pair go together.
        labels = connected_parts(squares)
        self.groups = labels == np.arange(labels.max() + 1)[:, None]
        self.is_needed = self.pool.rigid | (np.diag(squares) < 0)
        self.failed_at = np.zeros(0)  # choices tend to fail at the same few frequencies

    def _fill_pool(self, scaled: ScaledMechanism, count: int) -> Undamped:
        """Compute the modes, in a form in which they can be left out singly or in pairs."""
        with collected_warnings() as self.warnings:
            modes = undamped_modes(scaled, count)
        self.pool = _aligned(modes) if scaled.is_symmetric else _decoupled(modes)
        return self.pool

    def _built(self, find: ModeFinder, count: int) -> _Trial:
        """Truncate to the modes that `find` gives."""
        with collected_warnings() as warnings:
            truncation = self.build(count, find)
            small = with_ports(mechanism_of(truncation), range(self.ports))
        return _Trial(count, truncation, FrequencyResponse(small), warnings)

    def fewest(self) -> _Trial:
        """Return the smallest truncation that was found to meet the error, if the pool does."""
        modal = self.ports + np.arange(len(self.is_needed))
        effects = np.where(self.is_needed, np.inf, _effects(self.whole.response, self.sweep, modal))
        effects = np.array([effects[group].max() for group in self.groups])
        while True:
            orders = (np.argsort(-effects, kind="stable"), np.arange(len(self.groups)))
            chosen = min(map(self._fewest_leading, orders), key=np.count_nonzero)
            trial = self._trial(self._pruned(chosen, effects))
            # A choice that fails here has added the points that rule it out.
            if self.sweep.measure(trial.response).error <= self.error or trial is self.whole:
                return trial

    def _fewest_leading(self, order: Array) -> Array:
        """Return the fewest leading groups in `order` that meet the error, by bisection."""
        too_few, enough = 0, len(order)
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self._suffices(self.groups[order[:middle]].any(axis=0)):
                enough = middle
            else:
                too_few = middle
        return self.groups[order[:enough]].any(axis=0)

    def _pruned(self, chosen: Array, effects: Array) -> Array:
        """Drop each group that the others can do without, the least important first."""
        for index in np.argsort(effects):
            group = self.groups[index]
            is_candidate = chosen[group].any() and effects[index] <= _NEEDED * self.error
            if is_candidate and self._suffices(chosen & ~group):
                chosen = chosen & ~group
        return chosen

    def _suffices(self, chosen: Array) -> bool:
        """Tell whether these modes meet the error on the sweep's present grid."""
        if not (chosen.any() or self.ports) or (self.is_needed & ~chosen).any():
            return False
        response = self._trial(chosen).response
        if len(self.failed_at) and self.sweep.compare(response, self.failed_at).error > self.error:
            return False
        found = self.sweep.compare(response)
        if found.error > self.error:
            worst = found.frequencies[found.errors.max(axis=(1, 2)).argmax()]
            self.failed_at = np.append(self.failed_at, worst)
        return found.error <= self.error

    def _trial(self, chosen: Array) -> _Trial:
        """Return the truncation to these modes."""
        if chosen.all():
            return self.whole
        pool, rigid = self.pool, self.pool.rigid[chosen]
        own = pool.squares[np.ix_(chosen, chosen)], pool.right[:, chosen], pool.left[:, chosen]
        modes = _Chosen(pool.scaled, *own, rigid, pool.solver, pool.shift, pool, ~chosen)
        return self._built(lambda scaled, count: modes, int(chosen.sum()))


def _effects(whole: FrequencyResponse, sweep: Sweep, modal: Array) -> Array:
    """Return the error of making each `modal` coordinate static, at the resonances and `band`.

    With Z = s² M + s G + K, holding the coordinate i changes the response by
    (C Z⁻¹)ᵢ (Z⁻¹ B)ᵢ / (Z⁻¹)ᵢᵢ. The static correction gives Cpᵢ Bᵢ / Kᵢᵢ of that back.
    """
    frequencies = np.append(sweep.poles.imag, sweep.band)
    is_inside = (frequencies > sweep.start) & (frequencies <= sweep.band)
    Cp, Cv, Ca = (X.toarray() for X in whole.maps)
    B, stiffness, peaks = whole.loads[:, :-1], whole.scaled.K.diagonal()[modal], sweep.peaks()
    static = np.divide(Cp[:, modal], stiffness, out=0 * Cp[:, modal], where=stiffness != 0)
    weights = np.divide(1, peaks, out=0 * peaks, where=peaks > 0)[:, None]
    effects = np.zeros(len(modal))
    for s in sweep.points(frequencies[is_inside]):
        inverse = np.linalg.inv(whole.matrices(np.array([s]))[0])
        seen = (Cp + s * (Cv + s * Ca)) @ inverse[:, modal] / inverse.diagonal()[modal]
        changes = seen[..., None] * (inverse[modal] @ B) - static[..., None] * B[modal]
        effects = np.maximum(effects, np.abs(changes * weights).max(axis=(0, 2)))
    return effects


def _warn_of_hidden_growth(sweep: Sweep, small: Mechanism) -> None:
    """Warn if a mode in the band grows, as a rotor's whirl can, and the small model lacks it."""

    def growing(modes: Modes) -> int:
        """Count the unstable modes in the band."""
        return int(((modes.damping < -ACCURATE) & (modes.frequencies <= sweep.band)).sum())

    if growing(sweep.modes) and growing(modes_up_to(small, sweep.band)) < growing(sweep.modes):
        warn(
            "truncate() leaves out an unstable mode in the band, which the inputs and outputs "
            "hardly reach, so the small model hides an instability. See modes(k).",
            AccuracyWarning,
        )
