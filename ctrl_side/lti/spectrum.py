"""Poles or zeros, each with its error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..errors import AccuracyWarning, RankWarning, warn
from ..linalg.matrices import Array
from ..linalg.thresholds import (
    ACCURATE,
    CLOSE_CALL,
    CLOSE_TO_ROUNDING,
    EPSILON,
    ROUNDING,
    SAME_NUMBER,
    SENSITIVE,
)


@dataclass(frozen=True)
class Spectrum:
    values: Array
    offsets: Array  # z - 1, which keeps the digits that z itself loses near 1
    errors: Array  # how far rounding moves each
    radial_errors: Array  # and how far it moves each modulus
    mismatch: float = 0.0  # the relative error that a check on the given matrices found
    margin: float = np.inf  # of the decisions on roots at 0 and 1
    continuous: bool = False

    @classmethod
    def exact(cls, value: float, count: int) -> "Spectrum":
        values, errors = np.full(count, value, complex), np.zeros(count)
        return cls(values, values - 1, errors, errors)

    @classmethod
    def joined(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        parts = [cls.exact(0, 0), *parts]
        values, offsets, errors, radial = map(np.concatenate, zip(*(p._arrays for p in parts)))  # noqa: B905
        mismatch, margin = max(p.mismatch for p in parts), min(p.margin for p in parts)
        return cls(values, offsets, errors, radial, mismatch, margin)

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.values, self.offsets, self.errors, self.radial_errors

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Array) -> "Spectrum":
        values, offsets, errors, radial = (array[chosen] for array in self._arrays)
        return Spectrum(
            values, offsets, errors, radial, self.mismatch, self.margin, self.continuous
        )

    def about_origin(self) -> "Spectrum":
        """Read as values of s, whose distance from 0 is what counts."""
        return replace(self, offsets=self.values, margin=np.inf, continuous=True)

    def nonzero(self) -> "Spectrum":
        return self[self.values != 0]

    @property
    def depths(self) -> Array:
        """1 - |z|."""
        return -(2 * self.offsets.real + np.abs(self.offsets) ** 2) / (1 + np.abs(self.values))

    @property
    def _circle_width(self) -> Array:
        widest = ACCURATE * np.abs(self.offsets) + CLOSE_CALL * ROUNDING
        own = np.maximum(np.minimum(CLOSE_CALL * self.radial_errors, widest), self.radial_errors)
        return own + ROUNDING / 2

    def on_circle(self) -> "Spectrum":
        return self[np.abs(self.depths) <= self._circle_width]

    def growing(self) -> "Spectrum":
        return self[self.depths < -self._circle_width]

    def not_decaying(self) -> "Spectrum":
        """Those outside the unit circle, or within their error of it."""
        return self[self.depths <= self._circle_width]

    def common(self, other: "Spectrum") -> tuple[Array, Array]:
        """The indices, here and in the other, of roots that agree to within their errors."""
        gaps = np.abs(self.offsets[:, None] - other.offsets)
        errors = self.errors[:, None] + other.errors + EPSILON * np.abs(self.offsets)[:, None]
        agree = gaps <= 3 * CLOSE_CALL * errors
        mine, theirs = linear_sum_assignment(np.where(agree, gaps / (1 + gaps), len(self) + 1.0))
        return mine[agree[mine, theirs]], theirs[agree[mine, theirs]]

    def sharpened(self, other: "Spectrum") -> "Spectrum":
        """With each root from whichever of two computations knows it far better, if all agree."""
        mine, theirs = self.common(other)
        if len(mine) < len(self):
            return self
        errors = other.errors[theirs]
        better = (errors > 0) & (CLOSE_CALL * errors < self.errors[mine])
        both = Spectrum.joined([self[mine[~better]], other[theirs[better]]])
        is_paired = np.array_equal(np.sort(both.values), np.sort(both.values.conj()))
        was_paired = np.array_equal(np.sort(self.values), np.sort(self.values.conj()))
        return replace(both, margin=self.margin) if is_paired or not was_paired else self

    @property
    def _measure(self) -> str:
        return "|s|" if self.continuous else "|z - 1|"

    def relative_errors(self) -> Array:
        """Relative to |z - 1|, without the rounding of z itself."""
        return np.maximum(self.errors - ROUNDING, 0) / (np.abs(self.offsets) + ROUNDING)

    def warn_if_inaccurate(self, noun: str) -> None:
        errors = self.relative_errors()
        if errors.max(initial=0) > SENSITIVE:
            name = self[np.argsort(-errors)[:1]].names(both_halves=True)[0]
            warn(
                f"The {noun} at {name} is uncertain by {errors.max():.1g} of {self._measure}, "
                "because rounding the coefficients moves it that much. Polynomials of high order "
                "do this: connect sections, or pass a state-space model.",
                AccuracyWarning,
            )
        elif self.mismatch > ACCURATE:
            warn(
                f"The {noun}s fail their check against the system's own matrices, by about "
                f"{self.mismatch:.1g} of {self._measure}.",
                AccuracyWarning,
            )
        self._warn_if_close(noun)

    def warn_if_stability_is_unclear(self) -> None:
        errors = np.maximum(self.relative_errors(), self.mismatch)
        unclear = (errors > SENSITIVE) & (np.abs(self.depths) < 3 * errors * np.abs(self.offsets))
        if unclear.any():
            warn(
                f"Whether the pole at {self[unclear].names(both_halves=True)[0]} decays is "
                f"uncertain: it is known to {errors[unclear].max():.1g} of its distance from 1.",
                AccuracyWarning,
            )
        self._warn_if_close("pole")

    def _warn_if_close(self, noun: str) -> None:
        if self.margin < CLOSE_TO_ROUNDING:
            warn(
                f"Whether there is a {noun} at z = 1 was a close call: A + B + C is singular to "
                f"within a factor of {self.margin:.3g} of its rounding errors. If the system is "
                "finely sampled, build it with from_dae or from_mechanical, which keep that sum.",
                RankWarning,
            )

    def names(self, both_halves: bool = False) -> list[str]:
        """One name for each real root or conjugate pair, the largest first."""
        values = self.values[np.argsort(-np.abs(self.values))]
        values = values if both_halves else values[values.imag >= -SAME_NUMBER]
        return [
            f"{'s' if self.continuous else 'z'} = {z.real:.6g}"
            + (f" ± {abs(z.imag):.6g}j" if abs(z.imag) > SAME_NUMBER else "")
            for z in values
        ]
