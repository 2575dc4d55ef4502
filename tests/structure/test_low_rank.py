"""Ranks of dense float data, in which thousands of entries cancel at once."""

import numpy as np
import pytest

import ctrl_side as cs


@pytest.mark.parametrize("rank", [1, 2])
def test_rounding_is_never_taken_for_a_rank(rank):
    rng, size = np.random.default_rng(0), 40
    for trial in range(150):
        A = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))
        system = cs.DescriptorSystem2(A, np.zeros((size, size)), np.eye(size))
        assert system.condensed_form().sizes.r2 == rank, trial
