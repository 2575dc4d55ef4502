"""What the discrete and the continuous system class do alike."""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import control
import numpy as np
from numpy.typing import ArrayLike

from ..arguments.kinds import Labels
from ..arguments.values import as_indices, as_numbers, plain_float
from ..equations.law import Linear
from ..equations.sources import SparseEquations
from ..errors import DescriptorError, counted, listing
from ..linalg.matrices import Array, largest
from ..linalg.thresholds import ACCURATE, ROUNDING, SAME_NUMBER, SENSITIVE
from ..lti.nearest_roots import nearest_roots
from ..lti.poles import stays_sparse
from ..lti.sparse_pencil import SparsePencil
from ..lti.transfer import transfer
from ..structure.problem import Problem
from .hooks import warn_of_nyquist

_PLOTTED_MODES = 15

CONSERVED = (
    "That is the reachable part. Each velocity constraint also keeps Hv q at its starting value,\n"
    "a pole at z = 1 that no input moves."
)


class Prefixes(TypedDict, total=False):
    """For labels prefix[0], prefix[1], ..., as in python-control."""

    input_prefix: str
    output_prefix: str
    state_prefix: str


class Names(Prefixes, total=False):
    """python-control's keywords for the name of a system and the labels of its signals."""

    name: str | None
    inputs: Labels
    outputs: Labels
    states: Labels


def values_at(
    system: control.LTI, problem: Problem, x: ArrayLike, squeeze: bool | None, warn_infinite: bool
) -> Any:
    name = "z" if system.dt else "s"
    points = as_numbers(x, name).astype(complex)
    if points.ndim > 1:
        raise DescriptorError(f"{name} has shape {points.shape}; expected a number or a vector.")
    warn_of_nyquist()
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
    top = min(float(largest(rates)) or np.inf, np.pi / system.dt if system.dt else np.inf)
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
    return plot(response, None, *(item for item in args if isinstance(item, str)), **kwargs)


def nyquist_plot(
    system: control.LTI, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> control.ControlPlot:
    """python-control's takes no format string, so the curves are restyled."""
    styles = [item for item in args if isinstance(item, str)]
    drawn = control.nyquist_plot(system, *(X for X in args if not isinstance(X, str)), **kwargs)
    for style in styles:
        (sample,) = drawn.axes[0, 0].plot([], [], style)
        for line in np.ravel(drawn.lines)[0]:
            if line is not None:
                line.set_color(sample.get_color())
        np.ravel(drawn.lines)[0][0].set(
            linestyle=sample.get_linestyle(), marker=sample.get_marker()
        )
        sample.remove()
    return drawn


def signal_names(system: control.LTI, overrides: Mapping[str, object]) -> dict[str, Any]:
    """A prefix asks for new labels."""
    own = {"name": system.name}
    for kind in ("input", "output"):
        labels = getattr(system, f"{kind}_labels")
        own[f"{kind}s"] = len(labels) if f"{kind}_prefix" in overrides else labels
    return own | dict(overrides)


def labelled_ss(
    system: control.LTI, matrices: tuple[Array, ...], names: Mapping[str, object] | None = None
) -> control.StateSpace:
    return state_space_of(
        matrices, system.dt, signal_names(system, {"state_prefix": "xi", **(names or {})})
    )


def state_space_of(
    matrices: tuple[Array, ...], dt: float | bool, names: Mapping[str, object]
) -> control.StateSpace:
    F, G, C, D = (matrix.copy() for matrix in matrices)
    if G.shape[1]:
        return control.StateSpace(F, G, C, D, dt, remove_useless_states=False, **names)
    # The constructor mistakes a 1 × 0 matrix for 0 × 0, so an input is lent and taken back.
    lent = (F, np.zeros((len(F), 1)), C, np.zeros((len(C), 1)), dt)
    result = control.StateSpace(*lent, remove_useless_states=False, **{**names, "inputs": 1})
    result.B, result.D = G, D
    result.set_inputs(0)
    return result


def with_prefixes(labels: Mapping[str, object], counts: Mapping[str, int]) -> dict[str, Any]:
    """The labels, with prefix[0], prefix[1], ... for each kind that has a prefix and no labels."""
    result = dict(labels)
    for kind, count in counts.items():
        prefix = result.pop(f"{kind}_prefix", None)
        if prefix is not None and not np.iterable(result.get(f"{kind}s")):
            result[f"{kind}s"] = [f"{prefix}[{index}]" for index in range(count)]
    if unknown := result.keys() - {"name", "states", "inputs", "outputs"}:
        raise DescriptorError(
            f"Unknown keyword {min(unknown)!r}; expected a name, labels or a prefix."
        )
    return result


def selected(system: control.LTI, key: object) -> tuple[list[int], list[int]]:
    """The outputs and inputs of system[key]."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise DescriptorError(f"A system takes two indices, [outputs, inputs]; got {key!r}.")
    rows = as_indices(key[0], "The first index", system.output_index)
    columns = as_indices(key[1], "The second index", system.input_index)
    if not rows or len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise DescriptorError(
            f"The indices must choose some output, and no signal twice; got {key!r}."
        )
    return rows, columns


def linear_ss(linear: Linear, dt: float | bool, names: Names) -> control.StateSpace:
    delta, B, C, D = linear
    settings: dict[str, object] = dict(names)
    for kind, labels in (("inputs", names.get("inputs")), ("outputs", names.get("outputs"))):
        if isinstance(labels, list):  # python-control allows a dot in the label of a state only
            settings[kind] = [label.replace(".", "_") for label in labels]
    F = np.eye(len(delta)) + delta
    return state_space_of((F, B, C, D), dt, settings)


def modulus_in_words(radius: float) -> str:
    """With enough digits to show on which side of 1 it is."""
    digits = 4 + int(-np.log10(np.clip(abs(radius - 1), 100 * ROUNDING, 1.0)))
    return f"modulus {radius:.{digits}g}"


def same_dt(first: float | bool | None, second: float | bool | None) -> bool:
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    return abs(plain_float(first) - plain_float(second)) <= SAME_NUMBER * float(first)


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
