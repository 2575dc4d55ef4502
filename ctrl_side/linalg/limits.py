"""Size limits, checked before the work starts."""

import psutil

from ..errors import TooLargeError

DENSE_LIMIT = 3000
"""Sparse systems with up to this many equations and unknowns may be made dense."""

SMALL = 64
"""Up to this size dense matrices are the faster ones, so sparse input is made dense."""

_ALWAYS_FITS = 2**27


def require_dense_size(size: int, purpose: str, way_forward: str) -> None:
    if size > DENSE_LIMIT:
        raise TooLargeError(
            f"{purpose} needs dense matrices. This sparse system has {size} unknowns or "
            f"equations, and the limit for that is {DENSE_LIMIT}. {way_forward}"
        )


def require_memory(size_in_bytes: float, purpose: str, way_forward: str) -> None:
    if size_in_bytes <= _ALWAYS_FITS:
        return
    available = psutil.virtual_memory().available
    if size_in_bytes > available:
        raise TooLargeError(
            f"{purpose} would take {size_in_bytes / 2**30:.1f} GiB of memory, and "
            f"{available / 2**30:.1f} GiB is free. {way_forward}"
        )
