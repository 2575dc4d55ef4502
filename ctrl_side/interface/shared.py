"""What the discrete and the continuous system class do alike."""

from collections.abc import Callable, Mapping
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ..data.arguments import as_numbers
from ..errors import DescriptorError
from ..linalg.matrices import Array
from ..lti.transfer import transfer
from ..structure.problem import Problem


def values_at(
    system: control.LTI, problem: Problem, x: ArrayLike, squeeze: bool | None, warn_infinite: bool
) -> Any:
    name = "z" if system.dt else "s"
    points = as_numbers(x, name).astype(complex)
    if points.ndim > 1:
        raise DescriptorError(f"{name} has shape {points.shape}; expected a number or a vector.")
    values = transfer(problem, np.atleast_1d(points), warn_infinite)
    values = values if points.ndim else values[..., 0]
    if squeeze is None:
        squeeze = control.config.defaults["control.squeeze_frequency_response"]
    if squeeze is None and system.issiso():
        return values[0, 0]
    return np.squeeze(values) if squeeze else values


def frequency_plot(
    system: control.LTI, plot: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    if system.ninputs == 0:
        raise DescriptorError("A frequency plot needs inputs, and this system has none.")
    omega = args[0] if args and not isinstance(args[0], str) else kwargs.pop("omega", None)
    grid = {name: kwargs.pop(name) for name in ("omega_limits", "omega_num") if name in kwargs}
    response = control.frequency_response(system, omega, Hz=kwargs.get("Hz", False), **grid)
    return plot(response, *(item for item in args if isinstance(item, str)), **kwargs)


def signal_names(system: control.LTI, overrides: Mapping[str, Any]) -> dict[str, Any]:
    own = {"name": system.name, "inputs": system.input_labels, "outputs": system.output_labels}
    return own | dict(overrides)


def labelled_ss(
    system: control.LTI, matrices: tuple[Array, ...], names: Mapping[str, Any] | None = None
) -> control.StateSpace:
    F, G, C, D = (matrix.copy() for matrix in matrices)
    settings = signal_names(system, {"state_prefix": "xi", **(names or {})})
    if system.ninputs:
        return control.StateSpace(F, G, C, D, system.dt, remove_useless_states=False, **settings)
    # The constructor mistakes a 1 × 0 matrix for 0 × 0, so an input is lent and taken back.
    lent = (F, np.zeros((len(F), 1)), C, np.zeros((len(C), 1)), system.dt)
    result = control.StateSpace(*lent, remove_useless_states=False, **settings | {"inputs": 1})
    result.B, result.D = G, D
    result.set_inputs(0)
    return result
