"""Keeps the failures of numerical libraries from reaching the caller bare."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
from slycot.exceptions import SlycotArithmeticError

from ..errors import DescriptorError, TooLargeError

_SPECIAL = {"__call__", "__init__", "__pow__"}

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except (np.linalg.LinAlgError, SlycotArithmeticError) as error:
            raise DescriptorError(
                f"{function.__name__}() broke down in floating point ({error}). The system is too "
                "near to one of another structure, or its numbers overflow. Look at "
                "analyze().rank_margin, pass another tol, or change the units."
            ) from error
        except MemoryError as error:
            raise TooLargeError(
                f"{function.__name__}() ran out of memory. Use sparse matrices, fewer steps or a "
                "smaller model."
            ) from error

    return call


def with_guarded_methods(cls: Class) -> Class:
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and (name in _SPECIAL or not name.startswith("_")):
            setattr(cls, name, guarded(method))
    return cls
