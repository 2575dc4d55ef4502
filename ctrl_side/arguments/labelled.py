"""Data frames, series and dictionaries, read by label and not by position."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import DescriptorError, listing


def by_label(value: Any, name: str, labels: Iterable[str], kind: str = "input") -> Any:
    """A row for each label. A value that names none of them is returned as it is.

    `to_pandas` marks a signal that shares its name with its `kind`, so that name comes first.
    """
    if not hasattr(value, "keys"):
        return value
    labels = list(labels)
    for table in (value, value.T) if hasattr(value, "columns") else (value,):
        keys = {key for key in table.keys() if isinstance(key, str)}  # noqa: SIM118
        wanted = [marked if (marked := f"{X} ({kind})") in keys else X for X in labels]
        if keys.isdisjoint(wanted) and not (keys and isinstance(value, dict)):
            continue
        if missing := [label for label in wanted if label not in keys]:
            raise missing_labels(name, missing, table)
        try:
            return np.array(np.broadcast_arrays(*(table[label] for label in wanted)))
        except ValueError:
            raise DescriptorError(f"The entries of {name} differ in length.") from None
    return value


def as_one_function(value: Any) -> Any:
    """A dictionary with functions of t among its entries, as a function that returns one."""
    if isinstance(value, dict) and any(map(callable, value.values())):
        return lambda t: {label: X(t) if callable(X) else X for label, X in value.items()}
    return value


def missing_labels(name: str, missing: Iterable[str], table: Any) -> DescriptorError:
    noun = "column" if hasattr(table, "columns") else "entry"
    return DescriptorError(f"{name} has no {noun} {listing(missing)}; got {listing(table.keys())}.")
