"""Rounding shows behind a factor, and unrelated numbers show none."""

import numpy as np
import pytest

from ctrl_side.linalg.common_factor import common_denominator


@pytest.mark.parametrize("digits", [4, 8, 12])
def test_digits_of_the_first_value_are_found(digits):
    generator = np.random.default_rng(digits)
    whole = generator.integers(10 ** (digits - 1), 10**digits, 30)
    values = np.pi * whole * 10.0 ** generator.integers(-9, 9, 30)
    assert common_denominator(values, 10) == whole[0]


@pytest.mark.parametrize("count", [2, 3, 30])
def test_unrelated_numbers_and_their_sums_have_none(count):
    generator = np.random.default_rng(count)
    for _ in range(10):
        values = generator.uniform(1, 5, count)
        assert not common_denominator(np.append(values, values[1:] + values[:-1]), 10)
