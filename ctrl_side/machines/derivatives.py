"""Derivatives of functions whose scales are unknown, by extrapolated central differences.

Each variable gets a ladder of steps, a factor of four apart. Four adjacent steps make a window,
from which Richardson's extrapolation gives a derivative. The window's misfit is how far its values
are from a smooth curve: rounding if the steps are small, and truncation if they are large. The
ladder grows until it has both kinds, and each entry takes the window with the least error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg import thresholds
from ..linalg.matrices import Array, max_abs, probe
from ..linalg.thresholds import EPSILON

Function = Callable[[Array], Array]
"""A vector as a function of the deviation of its variables from a point."""

OUTSIDE_DOMAIN = (ValueError, ArithmeticError)
"""What a user's function may raise at a point where it is not defined."""

_RATIO = 4.0
_WINDOW = 4
# The least step of the first window suits a variable of size one. With 20 bits it is added to the
# variable exactly, and yet does not hide the function's rounding as a power of two would.
_FIRST_STEP = 927_869 * 2.0**-30
_LEAST_STEP = 2.0**-60
_MOST_RAISES = 14
_PROBE = _RATIO**-6  # a step this far below the first window looks for detail that it passes over
_DEEP_PROBES = _RATIO ** -np.arange(9.0, 19, 3)  # these are first tried on all variables at once
_SCATTERED = np.sin(np.arange(12.0)) / 4  # uneven, so that they keep in step with no staircase
_STEADY = 1.2  # the spread of factors that count as the same
_SAFETY = 4.0  # a misfit is one sample of the rounding, and may be small by chance


class Estimate(NamedTuple):
    """An array, and a bound on the error of each entry."""

    value: Array
    error: Array

    @classmethod
    def rounded(cls, value: Array) -> "Estimate":
        """Return an array that is exact but for rounding."""
        return cls(value, EPSILON * np.abs(value))

    def cleaned(self) -> "Estimate":
        """Return it with exact zeros for the entries that are zero within their errors."""
        return Estimate(np.where(np.abs(self.value) > self.error, self.value, 0.0), self.error)


class Derivative(NamedTuple):
    """A Jacobian matrix, with what was learnt about the function on the way."""

    matrix: Estimate
    steps: Array  # for each variable, the least step of the window that suits all rows
    noise: Array  # the rounding in each row of the function
    kinks: Array  # a mask of the entries that have no derivative


def differentiate(function: Function, sizes: Array, terms: Array | float = 0.0) -> Derivative:
    """Return the Jacobian of a function at zero deviation.

    `sizes` are the moduli of the variables at the point, which set their rounding. `terms` adds up
    the moduli of any terms that are known to cancel in each row.
    """
    centre = function(np.zeros(len(sizes)))
    shape = (len(centre), len(sizes))
    value, error, noise = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    steps, kinks = np.full(len(sizes), _FIRST_STEP), np.zeros(shape, bool)
    if 0 in shape:
        return Derivative(Estimate(value, error), steps, np.zeros(len(centre)), kinks)
    with np.errstate(all="ignore"):  # a step may leave the function's domain
        ladders = [_Ladder(function, centre, sizes, index) for index in range(len(sizes))]
        slopes = np.transpose([ladder.rough_slopes() for ladder in ladders])
        # A row may hide terms that cancel. They are about as large as its changes.
        changes = max_abs(slopes * [ladder.steps[-1] for ladder in ladders], 1)
        rounding = EPSILON * (np.abs(centre) + terms + slopes @ sizes)
        row_sizes = rounding / EPSILON + changes
        probes = [_PROBE, *_telling_probes(function, ladders, row_sizes)]
        for ladder in ladders:
            ladder.extend(rounding, row_sizes, probes)
        slopes = np.transpose([ladder.lowest_slopes() for ladder in ladders])
        rounding = np.maximum(rounding, EPSILON * slopes @ sizes)
        row_sizes = rounding / EPSILON + changes
        for index, ladder in enumerate(ladders):
            found = ladder.best(rounding)
            value[:, index], error[:, index], noise[:, index], steps[index] = found
            kinks[:, index] = ladder.kinks(row_sizes) | ~np.isfinite(error[:, index])
    return Derivative(Estimate(value, error).cleaned(), steps, max_abs(noise, 1), kinks)


def _telling_probes(function: Function, ladders: list["_Ladder"], row_sizes: Array) -> list[float]:
    """Return the deep probes that show detail which the first windows have passed over."""
    slopes, doubts = np.transpose([ladder.first_slopes() for ladder in ladders], (1, 2, 0))
    direction = probe(len(ladders)) * [ladder.steps[0] for ladder in ladders]

    def is_telling(step: Array) -> bool:
        try:
            pair = np.array([function(step), function(-step)])
        except OUTSIDE_DOMAIN:
            return True
        return bool(_contradicts(pair, slopes @ step, doubts @ np.abs(step), row_sizes).any())

    return [share for share in _DEEP_PROBES if is_telling(share * direction)]


def _contradicts(pair: Array, expected: Array, doubt: Array, row_sizes: Array) -> Array:
    """Return a mask of the rows whose values ahead and behind miss the expected change."""
    rounding = thresholds.ROUNDING * np.maximum(row_sizes, thresholds.RESOLVED * row_sizes.max())
    return ~(np.abs((pair[0] - pair[1]) / 2 - expected) <= rounding + doubt)


def differentiate_with(function: Function, steps: Array) -> Array:
    """Return the Jacobian from one window for each variable, with steps found at a point nearby."""
    columns = []
    for unit, least in zip(np.eye(len(steps)), steps, strict=True):
        window = least * _RATIO ** np.arange(_WINDOW)
        slopes = [(function(h * unit) - function(-h * unit)) / (2 * h) for h in window]
        columns.append(extrapolated(np.array(slopes))[0][0])
    return np.transpose(columns)


def extrapolated(values: Array, ratio: float = _RATIO) -> tuple[Array, Array]:
    """Return the limit in each window of a series in step², and the last change on the way."""
    for order in range(1, _WINDOW):
        change = values[:-1] - values[1:]
        values = values[:-1] + change / (ratio ** (2 * order) - 1)
    return values, np.abs(change)


class _Windows(NamedTuple):
    """What each window (the first axis, smallest steps first) says of each row."""

    steps: Array  # its least step, as a column
    derivatives: Array
    misfits: Array  # in the units of the function; infinite outside its domain
    changes: Array  # how far the function moves over the least step


class _Ladder:
    """The changes of a function on both sides of a point, along one variable."""

    def __init__(self, function: Function, centre: Array, sizes: Array, index: int) -> None:
        """Evaluate the first window."""
        self._function, self._centre = function, centre
        self._unit = np.eye(1, len(sizes), index)[0]
        self._size = sizes[index]
        self._least = max(_LEAST_STEP, 16 * EPSILON * sizes[index])
        first = _FIRST_STEP * 2.0 ** np.ceil(np.log2(max(1, self._least / _PROBE / _FIRST_STEP)))
        self._bottoms = np.zeros(len(centre))  # for each row, the step below which is only rounding
        self._quanta = np.zeros(len(centre))  # the rounding of hidden terms, where it was measured
        self.steps = [first * _RATIO**level for level in range(_WINDOW)]
        self._pairs = [self._pair(step) for step in self.steps]
        self._windows = self._fitted()

    def _pair(self, step: float) -> Array:
        """Return the changes ahead and behind, or NaN if either is outside the domain."""
        try:
            pair = [self._function(step * self._unit), self._function(-step * self._unit)]
        except OUTSIDE_DOMAIN:
            return np.full((2, len(self._centre)), np.nan)
        return np.array(pair) - self._centre

    def _fitted(self) -> _Windows:
        """Extrapolate the odd part for the derivative, and the even part to see a kink."""
        steps, pairs = np.array(self.steps)[:, None], np.array(self._pairs)
        derivatives, odd = extrapolated((pairs[:, 0] - pairs[:, 1]) / (2 * steps))
        _, even = extrapolated((pairs[:, 0] + pairs[:, 1]) / (2 * steps**2))
        least = steps[: len(odd)]
        misfits = odd * least + even * least**2
        misfits[np.isnan(misfits)] = np.inf
        return _Windows(least, derivatives, misfits, np.abs(pairs[: len(odd)]).max(axis=1))

    def _add(self, place: int, step: float) -> None:
        """Add a step at one end of the ladder."""
        self.steps.insert(place, step)
        self._pairs.insert(place, self._pair(step))
        self._windows = self._fitted()

    def rough_slopes(self) -> Array:
        """Return the size of each slope over the first window, or zero where it blows up."""
        slopes = np.abs(self._pairs).max(axis=1) / np.array(self.steps)[:, None]
        is_resolved = self._windows.misfits[0] < thresholds.RESOLVED * self._windows.changes[0]
        return np.where(is_resolved | (slopes[-1] < _RATIO * slopes[0]), slopes.min(axis=0), 0.0)

    def lowest_slopes(self) -> Array:
        """Return the moduli of the derivatives that the lowest window resolves, and else zero."""
        _, derivatives, misfits, changes = self._windows
        return np.where(misfits[0] < thresholds.RESOLVED * changes[0], np.abs(derivatives[0]), 0.0)

    def _is_rounding(self, rounding: Array, row_sizes: Array) -> Array:
        """Return a mask of the rows whose lowest window has no misfit but rounding."""
        misfits, changes = self._windows.misfits, self._windows.changes[0]
        own = EPSILON * (changes + self.lowest_slopes() * self._size)
        is_known = misfits[0] <= _SAFETY * (rounding + own)
        # Truncation falls steeply with the step, and the rounding of hidden terms does not.
        has_stalled = len(misfits) > 1 and misfits[0] * _RATIO**3 >= misfits[1]
        is_hidden = has_stalled & (misfits[0] <= thresholds.ROUNDING * (row_sizes + changes))
        # A row may be nothing but the rounding of the others, as in a planar loop.
        is_noise = misfits[0] > thresholds.RESOLVED * changes
        is_noise &= np.maximum(misfits[0], row_sizes) < EPSILON * row_sizes.max()
        return np.isfinite(misfits[0]) & (is_known | is_hidden | is_noise)

    def first_slopes(self) -> Estimate:
        """Return the derivatives from the first window, with the change that extrapolation made."""
        plain = (self._pairs[0][0] - self._pairs[0][1]) / (2 * self.steps[0])
        return Estimate(self._windows.derivatives[0], np.abs(plain - self._windows.derivatives[0]))

    def extend(self, rounding: Array, row_sizes: Array, probes: list[float]) -> None:
        """Add smaller steps until truncation is gone, and larger ones while they help.

        `probes` are shares of the first step. A row goes down to the first that contradicts it.
        """
        reach, (slopes, doubts) = np.full(len(rounding), np.inf), self.first_slopes()
        for step in self.steps[0] * np.array(probes):
            is_missed = _contradicts(self._pair(step), step * slopes, step * doubts, row_sizes)
            reach[is_missed & np.isinf(reach)] = step
        while self.steps[0] > self._least:
            is_done = self._is_rounding(rounding, row_sizes) & (self._bottoms == 0)
            self._bottoms[is_done & (self.steps[0] <= reach)] = self.steps[0]
            if self._bottoms.all():
                break
            self._add(0, self.steps[0] / _RATIO)
        self._discard_absorbed_steps()
        # In very small units, the first steps may be too short to change anything.
        is_hidden = not np.any(self._pairs) and (np.abs(self._pair(self.steps[-1] / _PROBE**2)) > 0)
        is_hidden = is_hidden | (self._quanta > 0)
        for _ in range(_MOST_RAISES):
            misfits, changes = self._windows.misfits, self._windows.changes[-1]
            widest = max_abs(self._pairs[-1], 0)
            lower = np.maximum(max_abs(misfits[:-1], 0), self._quanta)
            noise = np.maximum(_SAFETY * lower, thresholds.ROUNDING * (row_sizes + changes))
            error = misfits[-1] + rounding
            is_coarse = (is_hidden | (widest > _SAFETY * error)) & (
                error > thresholds.LEAKAGE * changes
            )
            if not is_coarse.any() or not (misfits[-1] <= noise).all() or np.isinf(noise).any():
                break
            self._add(len(self.steps), self.steps[-1] * _RATIO)

    def _discard_absorbed_steps(self) -> None:
        """Raise the bottom of each row above the steps that a large hidden term has absorbed.

        They fit perfectly, with a part of the slope missing. Above them the misfit leaps, as it
        does at the end of a dead zone, or at the next point of a table. But only rounding makes a
        staircase: further out it is still rough, and its treads still lack that part of the slope.
        """
        steps, derivatives, misfits, changes = self._windows
        leaps = thresholds.NOISE_CEILING * misfits[1:] > misfits[:-1] + EPSILON * changes[:-1]
        for level in np.flatnonzero(leaps.any(axis=1)):
            edge, short = self.steps[level + _WINDOW], self.steps[level]  # the leap is below `edge`
            points = _RATIO**2 * edge * (1 + _SCATTERED)
            pairs = np.array([self._pair(point) for point in points])  # (point, side, row)
            beside = np.array([self._pair(point + short) for point in points])
            inner = np.array([derivatives[level], -derivatives[level]])
            treads = np.median(np.abs((beside - pairs) / short - inner), axis=(0, 1))
            chords = np.median(np.abs(pairs / points[:, None, None] - inner), axis=(0, 1))
            smooth = np.linalg.qr(np.vander(_SCATTERED, _WINDOW + 1)).Q
            roughness = max_abs(pairs - np.tensordot(smooth @ smooth.T, pairs, 1), 0).min(axis=0)
            is_absorbed = leaps[level] & (thresholds.CLOSE_CALL * treads < chords)
            is_absorbed &= roughness > thresholds.RESOLVED * chords * edge
            self._bottoms = np.maximum(self._bottoms, is_absorbed * min(edge, steps[-1, 0]))
            self._quanta = np.maximum(self._quanta, np.where(is_absorbed, roughness, 0.0))

    def best(self, rounding: Array) -> tuple[Array, Array, Array, float]:
        """Return the derivatives, their errors, the rounding in the rows, and one step for all."""
        steps, derivatives, misfits, changes = self._windows
        rows = np.arange(len(rounding))
        noise = rounding + self._quanta
        # Large steps can fit well by passing over detail, so a misfit counts for all above it.
        misfits = np.maximum.accumulate(misfits, axis=0)
        errors = _SAFETY * (misfits + noise + EPSILON * changes) / steps
        errors[np.isnan(errors)] = np.inf
        shares = np.nan_to_num(errors * steps / changes, nan=np.inf, posinf=np.inf)
        is_outside = np.isinf(errors).any(axis=1)
        errors[steps < self._bottoms] = np.inf
        # Nor may they contradict smaller steps, as they do beyond a stop or a dead zone.
        slack = errors / thresholds.RESOLVED
        is_above = derivatives - errors > np.fmin.accumulate(derivatives + slack, axis=0)
        is_below = derivatives + errors < np.fmax.accumulate(derivatives - slack, axis=0)
        errors[is_above | is_below] = np.inf
        best = np.argmin(errors, axis=0)

        is_resolved = shares.min(axis=0) < thresholds.RESOLVED
        worst = shares[:, is_resolved].max(axis=1, initial=thresholds.LEAKAGE)
        worst[is_outside | (is_above | is_below).any(axis=1)] = np.inf
        common = np.flatnonzero(worst == worst.min())[-1]
        noise = np.fmax(noise, np.nan_to_num(misfits[best, rows], posinf=0.0))
        error = np.where(np.any(self._pairs, axis=(0, 1)), errors[best, rows], 0.0)
        return derivatives[best, rows], error, noise, float(steps[common, 0])

    def kinks(self, row_sizes: Array) -> Array:
        """Return a mask of the rows with a kink or a jump at the point.

        Down to the rounding, their misfit falls by a steady factor, and no faster than the step.
        """
        misfits = self._windows.misfits
        result = np.zeros(len(row_sizes), bool)
        rounding = thresholds.ROUNDING * row_sizes.max() + thresholds.CLOSE_CALL * self._quanta
        # Hidden terms may round the kink away early, so look from a higher floor as well.
        for share in (thresholds.DEFAULT_TOL, thresholds.BALANCED):
            is_clear = misfits > share * row_sizes + rounding
            for row in np.flatnonzero(is_clear.sum(axis=0) >= _WINDOW):
                lowest = misfits[np.argmax(is_clear[:, row]) :, row][:_WINDOW]
                factors = lowest[1:] / lowest[:-1]
                result[row] |= factors.max() < _STEADY * min(factors.min(), _RATIO)
        return result
