"""The error of a small model, measured against the full one in a sweep over a band.

The error is the largest difference of the two responses, as a share of the full model's peak gain.
Each pair of an input and an output has its own peak, so their units do not matter. The sweep has
points on every resonance of both models, and closes in on the highest maxima.

Two kinds of peak are infinite:

- The sweep steps round an undamped resonance on a semicircle, as Nyquist's contour does. Its peak
  then counts as if the mode had 1% damping.
- The gain of a free body grows without bound towards zero. Its peak is taken from half the first
  elastic frequency upward. Below that, the error is relative to the gain itself where it is higher.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigvals

from ..errors import DescriptorError, TooLargeError, collected_warnings
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, assemble, cut_or_hold, identity, max_abs, probe, zeros
from ..linalg.scaling import equilibrate_rows
from ..linalg.thresholds import ACCURATE, LEAKAGE, ROUNDING, SENSITIVE
from ..lti.sparse import solve_at_points
from .mechanism import Mechanism, Sensors
from .modes import Modes, lowest_modes
from .parsing import parse_mechanism
from .precision import with_exact_structure
from .rolling import has_rolling_rows
from .scaled import ScaledMechanism
from .truncation import Truncation, truncated
from .undamped_modes import undamped_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_MODES = 200
_FIRST_MODES = 12
_DETOUR = 0.01  # the radius of the semicircle round an undamped pole, as a share of its frequency
_BEYOND = 1.25  # times the band: resonances up to here shape the response at its edge
_DAMPED_UP_TO = 4.0  # times the band: the full model's modes that get the ratio `damping`
_ASIDE = 1e-3  # of s: keeps a difference of two undamped models clear of their common poles
_AROUND_A_POLE = np.array([-9, -3, -1, -0.4, 0, 0.4, 1, 3, 9])  # in half-widths of the resonance
_EVEN, _SPREAD = 100, 20  # points of an even grid, and of a logarithmic one
_ZOOMS, _RIVALS = 3, 0.8  # how often to refine, and the share of the highest maximum to refine too
_MOST_RIVALS = 6
_DENSE_UP_TO = 120  # unknowns
_VALUES_AT_ONCE = 2**21
_MOST_DRAWN = 3


class FrequencyResponse:
    """The gains of a mechanism at many values of s.

    One more input and output, a generic inertia load, tell how large a gain is to be expected. A
    last output is the largest unknown, which tells how large rounding is.
    """

    def __init__(self, mechanism: Mechanism) -> None:
        self.scaled = scaled = ScaledMechanism(mechanism)
        *self.maps, self.Du = scaled.sensors()
        self.generic = scaled.M @ probe(scaled.M.shape[0])
        self.loads = np.column_stack([scaled.B.toarray(), self.generic])

    def __call__(self, points: Array) -> Array:
        """Return the gains as (point, output, input), without the further signals."""
        return self.extended(points)[:, :-2, :-1]

    def extended(self, points: Array) -> Array:
        """Return the gains with the further signals. They are NaN at a pole."""
        shape = (len(points), len(self.Du) + 2, self.loads.shape[1])
        require_memory(100.0 * np.prod(shape), "The error of a truncation", "Use fewer outputs.")
        gains = np.full(shape, np.nan, complex)
        if len(self.loads) <= _DENSE_UP_TO:
            batch = _VALUES_AT_ONCE // len(self.loads) ** 2
            for begin in range(0, len(points), batch):
                part = points[begin : begin + batch]
                gains[begin : begin + batch] = self._read(part, self._solved(part))
        else:
            pencil = self.scaled.pencil(self.loads, ROUNDING)
            for index, x in solve_at_points(pencil, pencil.D.toarray(), points, lambda *_: False):
                gains[index] = self._read(points[[index]], pencil.units[None, :, None] * x)[0]
        gains[:, :-2, :-1] += self.Du
        return gains

    def resonances(self, frequency: float) -> Array:
        """Return the upper poles up to a frequency. They only place points, so QZ will do."""
        M, G, K = (X.toarray() for X in (self.scaled.M, self.scaled.G, self.scaled.K))
        sizes = np.abs(K) + frequency * (np.abs(G) + frequency * np.abs(M))
        rows, unit = equilibrate_rows(sizes), np.eye(len(M))
        A = np.block([[0 * unit, unit], [-rows * K, -rows * frequency * G]])
        top, bottom = eigvals(
            A, block_diag(unit, rows * frequency**2 * M), homogeneous_eigvals=True
        )
        is_slow = np.abs(top) < np.abs(bottom)
        poles = frequency * top[is_slow] / bottom[is_slow]
        return poles[poles.imag > 0]

    def matrices(self, points: Array) -> Array:
        """Return the dense s² M + s G + K at each point."""
        s, scaled = points[:, None, None], self.scaled
        return scaled.K.toarray() + s * (scaled.G.toarray() + s * scaled.M.toarray())

    def _solved(self, points: Array) -> Array:
        """Return the unknowns as (point, unknown, input), by dense solves."""
        try:
            return np.linalg.solve(self.matrices(points), self.loads[None])
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return np.full((1, *self.loads.shape), np.nan)
            return np.concatenate([self._solved(part) for part in np.array_split(points, 2)])

    def _read(self, points: Array, x: Array) -> Array:
        """Return the outputs for unknowns that are given as (point, unknown, input)."""
        columns = x.transpose(1, 0, 2).reshape(x.shape[1], -1)
        s = np.repeat(points, x.shape[2])
        Cp, Cv, Ca = self.maps
        outputs = Cp @ columns + s * (Cv @ columns + s * (Ca @ columns))
        outputs = np.vstack([outputs, self.generic @ columns, max_abs(columns, 0)])
        return outputs.reshape(-1, len(points), x.shape[2]).transpose(1, 0, 2)


class Measurement(NamedTuple):
    """The responses of both models as (frequency, output, input), and the error between them."""

    frequencies: Array
    full: Array
    small: Array
    errors: Array  # as shares of the peak gain

    @property
    def error(self) -> float:
        """The largest of the errors."""
        return float(self.errors.max())

    def plot(self, outputs: list[str], inputs: list[str]) -> "Figure":
        """Draw both gains above their difference, for the pairs of signals with most error."""
        import matplotlib.pyplot as plt

        worst = self.errors.max(axis=0)
        pairs = np.sort(np.argsort(-worst, axis=None)[:_MOST_DRAWN])
        figure, axes = plt.subplots(
            2, len(pairs), figsize=(4 + 3.5 * len(pairs), 5), sharex=True, squeeze=False,
            layout="constrained", height_ratios=(2, 1),
        )  # fmt: skip
        for (top, bottom), pair in zip(axes.T, pairs, strict=True):
            row, column = divmod(int(pair), len(inputs))
            full, small, errors = (np.abs(X[:, row, column]) for X in self[1:])
            top.semilogy(self.frequencies, full, color="0.6", linewidth=2.5, label="full")
            top.semilogy(self.frequencies, small, linewidth=1, label="truncated")
            top.set_title(f"{inputs[column]} to {outputs[row]}: error {worst[row, column]:.2g}")
            bottom.plot(self.frequencies, errors, color="C3", linewidth=1)
            bottom.set(xlabel="frequency (rad/s)", xlim=(0, self.frequencies[-1]), ylim=(0, None))
        axes[0, 0].set_ylabel("gain")
        axes[0, 0].legend()
        axes[1, 0].set_ylabel("difference / peak gain")
        return figure


class Sweep:
    """The full model's response up to `band`, on a grid that grows as small models are measured.

    With `ratios`, the full model has those modal damping ratios in place of its G.
    """

    def __init__(self, mechanism: Mechanism, band: float, ratios: Array | None) -> None:
        require_inputs(mechanism)
        self.band = band
        if ratios is None:
            self.response = FrequencyResponse(mechanism)
            self._gains: Callable[[Array], Array] = self.response.extended
            modes = modes_up_to(mechanism, _BEYOND * band)
        else:
            damped = _ModallyDamped(mechanism, band, ratios)
            self.response, self._gains, modes = damped.full, damped, damped.modes
        self.modes = modes
        self.poles = _poles(modes)
        is_undamped = np.abs(self.poles.real) <= ACCURATE * self.poles.imag
        self.undamped = self.poles.imag[is_undamped]
        slowest = np.abs(self.poles).min(initial=band)
        self.peaks_from, self.start = 0.0, slowest / 100
        if (modes.frequencies == 0).any():
            self.peaks_from = min(band, _first_elastic(mechanism, modes)) / 2
            self.start = self.peaks_from / 10  # further down, the rounding of K would show
        self.frequencies = np.zeros(0)
        self.gains = self._gains(self.frequencies)
        even = np.linspace(self.start, band, _EVEN)
        spread = np.geomspace(self.start, band, _SPREAD)
        self._add(np.concatenate([even, spread, [self.peaks_from], self._around(self.poles)]))

    def points(self, frequencies: Array) -> Array:
        """Return s for each frequency: jω, or to the right of it near an undamped pole."""
        squares = (_DETOUR * self.undamped) ** 2 - (frequencies[:, None] - self.undamped) ** 2
        return np.sqrt(squares.max(axis=1, initial=0.0)) + 1j * frequencies

    def compare(self, small: FrequencyResponse, among: Array | None = None) -> Measurement:
        """Compare a small model on the grid as it is, which gives a lower bound of its error.

        With `among`, only those frequencies of the grid count.
        """
        rows = slice(None) if among is None else np.isin(self.frequencies, among)
        frequencies = self.frequencies[rows]
        full, gains = self.gains[rows, :-2, :-1], small(self.points(frequencies))
        levels = np.maximum(self.peaks(), np.abs(full))
        errors = np.nan_to_num(np.abs(gains - full), nan=np.inf, posinf=np.inf)
        np.divide(errors, levels, out=errors, where=levels > 0)
        errors[errors > 1 / ACCURATE] = np.inf  # on an undamped pole that the full model lacks
        return Measurement(frequencies, full, gains, errors)

    def measure(self, small: FrequencyResponse) -> Measurement:
        """Compare a small model also at its own resonances, and close in on the largest errors."""
        poles = small.resonances(_BEYOND * self.band)
        shifts = np.abs(poles[:, None] - self.poles).min(axis=1, initial=np.inf)
        self._add(self._around(poles[shifts > self._widths(poles) / 10]))
        for _ in range(_ZOOMS):
            errors = self.compare(small).errors.max(axis=(1, 2))
            is_top = (errors >= np.append(errors[1:], 0)) & (errors >= np.append(0, errors[:-1]))
            tops = np.flatnonzero(is_top & (errors >= _RIVALS * errors.max()))
            tops = tops[np.argsort(-errors[tops])[:_MOST_RIVALS]]
            beside = self.frequencies[np.clip([tops - 1, tops + 1], 0, len(errors) - 1)]
            self._add(np.linspace(self.frequencies[tops], beside, 4)[1:-1].ravel())
        return self.compare(small)

    def peaks(self) -> Array:
        """Return the peak gain of each pair of signals, or a floor where that is next to nothing.

        A sensor on a line of symmetry may read only rounding, which no model can follow.
        """
        peaks = np.abs(self.gains[self.frequencies >= self.peaks_from]).max(axis=0)
        expected = np.outer(peaks[:-2, -1], peaks[-2, :-1]) / (peaks[-2, -1] or np.inf)
        terms = sum(abs(X).sum(axis=1) * self.band**k for k, X in enumerate(self.response.maps))
        floor = SENSITIVE * expected + LEAKAGE * np.outer(terms, peaks[-1, :-1])
        return np.maximum(peaks[:-2, :-1], floor)

    def _widths(self, poles: Array) -> Array:
        """Return the half-width of each resonance, as it is seen from the points of the sweep."""
        widths = np.abs(self.points(poles.imag).real - poles.real)
        return np.maximum(widths, ACCURATE * poles.imag)

    def _around(self, poles: Array) -> Array:
        """Return frequencies on and beside each resonance."""
        return (poles.imag[:, None] + self._widths(poles)[:, None] * _AROUND_A_POLE).ravel()

    def _add(self, frequencies: Array) -> None:
        """Solve the full model at those of the frequencies that are new and in the band."""
        new = np.unique(frequencies)
        lowest = min(self.start, np.abs(self.poles).min(initial=np.inf) / 2)
        new = new[(new >= lowest) & (new <= self.band)]
        # Near twins, as repeated poles give, would hide a maximum's true neighbours.
        gaps = np.abs(new[:, None] - self.frequencies).min(axis=1, initial=np.inf)
        new = new[np.minimum(gaps, np.diff(new, prepend=0)) > ACCURATE / 100 * new]
        gains = self._gains(self.points(new))
        is_solved = np.asarray(np.isfinite(gains).all(axis=(1, 2)))
        if not is_solved[new >= self.peaks_from].all():
            raise DescriptorError(
                f"The full model is singular to rounding at {new[~is_solved][-1]:.6g} rad/s, so "
                "no error can be measured against it. Use a coarser mesh, or truncate(k)."
            )
        every = np.append(self.frequencies, new[is_solved])
        order = np.argsort(every)
        self.frequencies = every[order]
        self.gains = np.concatenate([self.gains, gains[is_solved]])[order]


class _ModallyDamped:
    """The response of a full model whose G is replaced by modal ratios.

    It is that of the damped modes up to well above the band, and of all others without damping.
    The last of the ratios holds for all further modes. `modes` reach just beyond the band.
    """

    def __init__(self, mechanism: Mechanism, band: float, ratios: Array) -> None:
        bare = mechanism.with_matrices(G=0 * mechanism.unbordered()[1])
        modes = modes_up_to(bare, band, _DAMPED_UP_TO)
        below = int(np.count_nonzero(modes.frequencies <= _DAMPED_UP_TO * band))
        count = max(min(below + 1, len(modes)), len(ratios))
        ratios = cut_or_hold(ratios, count)
        with collected_warnings():
            small = (truncated(bare, X, count, undamped_modes) for X in (ratios, 0))
            damped, undamped = map(mechanism_of, small)
        if has_rolling_rows(mechanism):  # the ratios are those of the body without Hv
            self.modes = modes_up_to(damped, _BEYOND * band)
        else:
            near = min(np.count_nonzero(modes.frequencies <= _BEYOND * band) + 1, len(modes))
            damping = np.where(modes.damping < 0, modes.damping, np.resize(ratios, len(modes)))
            self.modes = Modes(modes.frequencies[:near], damping[:near], modes.shapes[:, :near])
        self.full, self.damped, self.undamped = map(FrequencyResponse, (bare, damped, undamped))

    def __call__(self, points: Array) -> Array:
        """Return the gains with the further signals."""
        aside = points + _ASIDE * np.abs(points)
        gains = self.full.extended(aside)
        gains[:, :-2, :-1] += self.damped(points) - self.undamped(aside)
        return gains


def mechanism_of(truncation: Truncation) -> Mechanism:
    """Return the small mechanism, just as a `TruncatedModel` would hold it."""
    return with_exact_structure(parse_mechanism(truncation.arguments, 0, 1.0))


def with_ports(mechanism: Mechanism, coordinates: Sequence[int]) -> Mechanism:
    """Add a force on each of the coordinates as an input, and its position as an output."""
    if not len(coordinates):
        return mechanism
    positions = identity(mechanism.shape[1], True)[list(coordinates)]
    mechanism = mechanism.with_loads(positions[:, : mechanism.coordinates].T)
    direct = zeros(len(coordinates), mechanism.shape[2], True)
    rows = zip(mechanism.readings(), (positions, 0 * positions, 0 * positions, direct), strict=True)
    return replace(mechanism, sensors=Sensors(*(assemble([[X], [Y]], True) for X, Y in rows)))


def require_inputs(mechanism: Mechanism) -> None:
    """Refuse a model that has no response to compare."""
    if not mechanism.shape[2] or not mechanism.outputs:
        raise DescriptorError(
            "The error is that of the response from the inputs to the outputs, and this model "
            "lacks one of the two. Give it B or Bh, and a sensor."
        )


def modes_up_to(mechanism: Mechanism, frequency: float, wish: float = 1.0) -> Modes:
    """Return the lowest modes, to beyond a frequency, and if possible `wish` times as far."""
    count = _FIRST_MODES
    while True:
        modes = lowest_modes(mechanism, count)
        reached = modes.frequencies[-1]
        if len(modes) < count or reached > wish * frequency:
            return modes
        if count == MOST_MODES:
            if reached > frequency:
                return modes
            raise TooLargeError(
                f"band is too wide: the lowest {MOST_MODES} modes, which are the limit, reach "
                f"{reached:.4g} rad/s. Keep band below {reached / _BEYOND:.4g}."
            )
        count = min(2 * count, MOST_MODES)


def _poles(modes: Modes) -> Array:
    """Return the upper pole of each elastic mode, or the slower one if it is overdamped."""
    rates, ratios = (X[modes.frequencies > 0] for X in (modes.frequencies, modes.damping))
    underdamped = rates * (-ratios + 1j * np.sqrt(np.abs(1 - ratios**2)))
    overdamped = -rates * np.sign(ratios) / (np.abs(ratios) + np.sqrt(np.abs(1 - ratios**2)))
    return np.where(np.abs(ratios) < 1, underdamped, overdamped)


def _first_elastic(mechanism: Mechanism, modes: Modes) -> float:
    """Return the first elastic frequency of a free body. The nutation of a rotor is not one."""
    scaled, frequencies = ScaledMechanism(mechanism), modes.frequencies
    if scaled.is_symmetric and not np.isrealobj(modes.shapes):
        with suppress(DescriptorError):  # first-order coordinates can rule out undamped modes
            frequencies = np.sqrt(np.abs(np.diag(undamped_modes(scaled, len(modes)).squares)))
    return float(frequencies[frequencies > 0].min(initial=np.inf))


@dataclass
class Origin:
    """What a truncated model was made from, and its measurement against that."""

    mechanism: Mechanism  # with ports at the coordinates that were kept
    kept: int  # their number: they are the small model's first
    ratios: Array | None
    count: int  # of the modes kept
    band: float | None
    measured: Measurement | None = None

    def band_of(self, small: Mechanism) -> float:
        """Return the band that was given, or else the frequency of the highest mode kept."""
        if self.band is None:
            with collected_warnings():
                own = lowest_modes(small, max(self.count, 1))
            if not own.frequencies[-1]:
                raise DescriptorError(
                    "The lowest k modes are rigid, and give no band to measure the error "
                    "in. Pass one: truncate(k, band=...)."
                )
            self.band = float(own.frequencies[-1])
        return self.band

    def measurement(self, small: Mechanism) -> Measurement:
        """Compare the small model with the full one, unless that has been done."""
        if self.measured is None:
            small = with_ports(small, range(self.kept))
            sizes = [X.outputs - self.kept for X in (small, self.mechanism)]
            if sizes[0] != sizes[1]:
                raise DescriptorError(
                    f"This model has {sizes[0]} outputs and the full one has {sizes[1]}, so they "
                    "cannot be compared. Change the sensors first, and truncate after."
                )
            require_inputs(self.mechanism)
            sweep = Sweep(self.mechanism, self.band_of(small), self.ratios)
            self.measured = sweep.measure(FrequencyResponse(small))
        return self.measured
