"""The weights of a quadratic cost, checked and factored."""

from typing import Any

import numpy as np

from ..data.arguments import as_numbers, require_real
from ..errors import DescriptorError
from ..linalg.matrices import EPSILON, Array, dense

_ASYMMETRY = 1e-10


def weight_factor(value: Any, name: str, sizes: tuple[int, ...], definite: bool = False) -> Array:
    """W with Wᵀ W = the weight. A scalar stands for that multiple of the identity."""
    weight = dense(as_numbers(value, name))
    require_real(f"The weight {name}", weight)
    if weight.ndim == 0 or weight.shape == (1,):
        weight = weight * np.eye(sizes[0] if weight.ndim == 0 else 1)
    if weight.shape not in [(size, size) for size in sizes]:
        expected = " or ".join(f"({size}, {size})" for size in sizes)
        raise DescriptorError(f"{name} has shape {weight.shape}; expected shape {expected}.")
    # With a unit diagonal the tests below do not depend on units.
    scale = np.sqrt(np.abs(np.diag(weight)))
    used = scale > 0
    evened = weight[used][:, used] / scale[used] / scale[used, None]
    if (
        np.abs(evened - evened.T).max(initial=0) > _ASYMMETRY
        or (weight[~used] != weight.T[~used]).any()
    ):
        raise DescriptorError(f"{name} is not symmetric; expected {name} equal to its transpose.")
    values, vectors = np.linalg.eigh((evened + evened.T) / 2)
    kept = values > 4 * EPSILON * values.max(initial=0)
    if definite and kept.sum() < len(weight):
        raise DescriptorError(f"{name} is not positive definite: every input must have a cost.")
    if values.min(initial=0) < -_ASYMMETRY or weight[~used].any():
        raise DescriptorError(f"{name} is not positive semidefinite: some x has a negative cost.")
    factor = np.zeros((kept.sum(), len(weight)))
    factor[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T * scale[used]
    return factor
