"""Sums and products with about 70 bits, on any platform, for results whose terms cancel."""

from dataclasses import dataclass

import numpy as np

from .matrices import Array, largest
from .scaling import reciprocal_power_of_two

_BITS = 20  # products of such numbers add up exactly, over thousands of terms


def _leading_bits(values: Array, axis: int | None = None) -> Array:
    """Rounded to a few bits of each entry, or of the largest along an axis."""
    sizes = np.abs(values) if axis is None else np.expand_dims(largest(values, axis), axis)
    scale = reciprocal_power_of_two(sizes) * 2.0**_BITS
    return np.round(values * scale) / scale


@dataclass(frozen=True)
class Extended:
    """The sum of two arrays, of which only the small one carries rounding."""

    high: Array
    low: Array

    @classmethod
    def of(cls, values: Array) -> "Extended":
        return cls(values, np.zeros_like(values))

    @classmethod
    def product(cls, left: Array, right: Array) -> "Extended":
        coarse_left, coarse_right = _leading_bits(left, -1), _leading_bits(right, -2)
        rest = coarse_left @ (right - coarse_right) + (left - coarse_left) @ right
        return cls(coarse_left @ coarse_right, rest)

    def __add__(self, other: "Extended") -> "Extended":
        high = self.high + other.high
        taken = high - self.high
        lost = (self.high - (high - taken)) + (other.high - taken)
        return Extended(high, self.low + other.low + lost)

    def __mul__(self, factor: Array) -> "Extended":
        coarse, coarse_factor = _leading_bits(self.high), _leading_bits(factor)
        rest = coarse * (factor - coarse_factor) + (self.high - coarse + self.low) * factor
        return Extended(coarse * coarse_factor, rest)

    def rounded(self) -> Array:
        return self.high + self.low
