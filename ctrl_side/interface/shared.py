"""What the discrete and the continuous system class do alike."""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import control
import numpy as np
from numpy.typing import ArrayLike

from ..data.arguments import as_numbers
from ..data.equations import SparseEquations
from ..data.kinds import Labels
from ..data.law import Linear
from ..errors import DescriptorError, counted, listing
from ..linalg.matrices import Array, largest
from ..linalg.thresholds import ACCURATE, ROUNDING, SAME_NUMBER, SENSITIVE
from ..lti.nearest_roots import nearest_roots
from ..lti.poles import stays_sparse
from ..lti.sparse_pencil import SparsePencil
from ..lti.transfer import transfer
from ..structure.problem import Problem

_PLOTTED_MODES = 15

CONSERVED = (
    "That is the reachable part. Each velocity constraint also keeps Hv q at its starting value,\n"
    "a pole at z = 1 that no input moves."
)


class Names(TypedDict, total=False):
    """python-control's keywords for the name of a system and the labels of its signals."""

    name: str | None
    inputs: Labels
    outputs: Labels
    states: Labels
    input_prefix: str
    output_prefix: str
    state_prefix: str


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


def own_frequencies(
    system: control.LTI, problem: Problem, count: int | None = None
) -> Array | None:
    """Round the slowest poles of a large sparse system. None where python-control can choose."""
    model = problem.model
    if not isinstance(model.source, SparseEquations) or not stays_sparse(model):
        return None
    pencil, wanted = SparsePencil(model.source, model.tol, model.continuous), 2 * _PLOTTED_MODES
    rates = nearest_roots(pencil, wanted, 1.0 - model.continuous, "pole").values
    if system.dt:
        rates = np.log(rates[np.abs(rates) > SENSITIVE] + 0j) / system.dt
    rates = rates[np.abs(rates) > SENSITIVE * largest(rates)]
    top = min(largest(rates) or np.inf, np.pi / system.dt if system.dt else np.inf)
    grid = np.geomspace(np.abs(rates).min(initial=top) / 10, top, count or 200)
    peaks = rates.imag[(rates.imag > 0) & (rates.real < -ACCURATE * np.abs(rates))]
    return grid if count else np.unique(np.append(grid, peaks))


def frequency_plot(
    system: control.LTI,
    problem: Problem,
    plot: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    if system.ninputs == 0:
        raise DescriptorError("A frequency plot needs inputs, and this system has none.")
    omega = args[0] if args and not isinstance(args[0], str) else kwargs.pop("omega", None)
    grid = {name: kwargs.pop(name) for name in ("omega_limits", "omega_num") if name in kwargs}
    if omega is None and "omega_limits" not in grid:
        omega = own_frequencies(system, problem, grid.get("omega_num"))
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


def linear_ss(linear: Linear, dt: float | bool, names: Names) -> control.StateSpace:
    delta, B, C, D = (matrix.copy() for matrix in linear)
    settings: dict[str, object] = dict(names)
    for kind, labels in (("inputs", names.get("inputs")), ("outputs", names.get("outputs"))):
        if isinstance(labels, list):  # python-control allows a dot in the label of a state only
            settings[kind] = [label.replace(".", "_") for label in labels]
    F = np.eye(len(delta)) + delta
    return control.StateSpace(F, B, C, D, dt, remove_useless_states=False, **settings)


def modulus_in_words(radius: float) -> str:
    """With enough digits to show on which side of 1 it is."""
    digits = 4 + int(-np.log10(np.clip(abs(radius - 1), 100 * ROUNDING, 1.0)))
    return f"modulus {radius:.{digits}g}"


def same_dt(first: float | bool | None, second: float | bool | None) -> bool:
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    return abs(float(first) - float(second)) <= SAME_NUMBER * float(first)


def require_partner(
    plant: control.LTI, dt: float | bool | None, reads: list[str], drives: list[str]
) -> None:
    """Check a controller's signals against a plant. Labels that were never chosen fit any."""
    if not same_dt(plant.dt, dt):
        raise DescriptorError(
            f"The controller has dt = {dt}; expected the plant's dt = {plant.dt}."
        )
    pairs = (
        ("reads", reads, "outputs", plant.output_labels),
        ("drives", drives, "inputs", plant.input_labels),
    )
    for verb, own, kind, theirs in pairs:
        named = all(
            not all(re.fullmatch(r"[uyx]\[\d+]", label) for label in X) for X in (own, theirs)
        )
        if len(own) != len(theirs) or (named and own != theirs):
            raise DescriptorError(
                f"The controller {verb} {counted(len(own), 'signal')} ({listing(own)}); expected "
                f"the plant's {kind} ({listing(theirs) or 'none'})."
            )
