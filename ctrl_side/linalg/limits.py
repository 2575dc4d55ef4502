"""Size limits, checked before the work starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from ..errors import TooLargeError

DENSE_LIMIT = 3000
"""Sparse systems with up to this many equations and unknowns may be made dense."""

SMALL = 64
"""Up to this size dense matrices are the faster ones, so sparse input is made dense."""

_ALWAYS_FITS = 2**27
# A container's limit, its use, and the entry of memory.stat for the cache that it can drop.
_CONTAINER_FILES = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def require_dense_size(size: int, purpose: str, way_forward: str) -> None:
    if size > DENSE_LIMIT:
        raise TooLargeError(
            f"{purpose} needs dense matrices. This sparse system has {size} unknowns or "
            f"equations, and the limit for that is {DENSE_LIMIT}. {way_forward}"
        )


def require_small_power(power: int, size: int, is_sparse: bool = False) -> None:
    if abs(power) * size > DENSE_LIMIT * (1 + 100 * is_sparse):
        raise TooLargeError(
            f"The power {power} would have about {abs(power) * size} unknowns. Take the power of "
            "its frequency response instead."
        )


def require_memory(size_in_bytes: float, purpose: str, way_forward: str) -> None:
    if size_in_bytes <= _ALWAYS_FITS:
        return
    available = available_memory()
    if size_in_bytes > available:
        raise TooLargeError(
            f"{purpose} would take {size_in_bytes / 2**30:.1f} GiB of memory, and "
            f"{available / 2**30:.1f} GiB is free. {way_forward}"
        )


def available_memory() -> float:
    """The least that the machine, the limit on the address space and a container leave."""
    bounds, process = [psutil.virtual_memory().available], psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        bounds.append(cap - process.memory_info().vms)
    for folder, limit, usage, cache in _CONTAINER_FILES:
        with suppress(OSError, ValueError):  # no such file, or "max" for no limit
            total, used = (int(Path(folder, name).read_text()) for name in (limit, usage))
            entries = dict(map(str.split, Path(folder, "memory.stat").read_text().splitlines()))
            bounds.append(total - used + int(entries.get(cache, 0)))
    return max(min(bounds), 0)
