"""Gives a mechanism's arguments back, and builds another with some of them changed."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arguments.labelled import Names
from ..equations.coefficients import Coefficient, GivenSignal, Sampler
from ..errors import AccuracyWarning, DescriptorError, listing, warn
from ..linalg.matrices import Array, max_abs, rescaled
from ..linalg.thresholds import DEFAULT_TOL, EPSILON, NOISE_CEILING, ROUNDING
from .mechanism import Coefficients, Mechanism, require_consistent_constraints
from .parsing import MechanismArguments, in_labelled_order, parse_mechanism
from .precision import with_exact_structure
from .scaled import ScaledMechanism, rigid_shapes

_SENSORS = ("Cp", "Cv", "Ca", "Cl", "Du")
_REFITS = 4  # each leaves out the half of the entries that the last one fitted worst
INPUT_MAPS = frozenset({"B", "Bh"})
SIGNAL_MAPS = INPUT_MAPS | {"H", "Hv", *_SENSORS}  # they define u, y, λ and μ


def read_only_argument(mechanism: Mechanism, name: str) -> Any:
    """Return a read-only copy of one argument. A function is returned as it is."""
    value = _argument(mechanism, name)
    if value is None or callable(value):
        return value
    value = value.copy()
    if sparse.issparse(value):
        value.sum_duplicates()  # or else SciPy would do that later, in place
    (value.data if sparse.issparse(value) else value).flags.writeable = False
    return value


def _argument(mechanism: Mechanism, name: str) -> Any:
    """Return one matrix or load, in a form that `MechanicalModel` takes."""
    if name in _SENSORS:
        size, (on_x, Cv, Ca, Du) = mechanism.coordinates, mechanism.readings()
        matrix = {"Cp": on_x, "Cv": Cv, "Ca": Ca, "Cl": on_x, "Du": Du}[name]
        if name != "Du":
            matrix = matrix[:, size:] if name == "Cl" else matrix[:, :size]
        return matrix
    item = getattr(mechanism.coefficients if name in Coefficients._fields else mechanism, name)
    if item is None:
        return None
    if isinstance(item.value, Sampler):
        return item.value.function
    return item.value[:, 0] if isinstance(item, GivenSignal) and item.constant else item.value


def _arguments(mechanism: Mechanism, changes: dict[str, Any]) -> MechanismArguments:
    """Return the mechanism's arguments with the changes.

    Matrices of zeros are left out, so that they take their sizes from the changed ones.
    """
    own = {name: _argument(mechanism, name) for name in MechanismArguments._fields if name != "tol"}
    used = {name: X for name, X in own.items() if callable(X) or (X is not None and max_abs(X))}
    if mechanism.sensors is None:
        used = {name: X for name, X in used.items() if name not in _SENSORS}
    # Something must still tell the numbers of coordinates, inputs, outputs and constraints.
    groups = [("M", "G", "K"), ("B", "Bh"), ("H",), ("Hv",)]
    if mechanism.sensors is not None:
        groups.append(_SENSORS[:-1])
    for names in groups:
        if not (used.keys() | changes.keys()) & set(names) and 0 not in own[names[0]].shape:
            used[names[0]] = own[names[0]]
    if mechanism.is_sparse and not {"M", "G", "K"} & changes.keys():
        used |= {name: own[name] for name in "MGK"}  # a zero may be the only sparse one
    return MechanismArguments(None, None, None, tol=mechanism.stated_tol)._replace(**used | changes)


def replaced(
    given: Mechanism, exact: Mechanism, labels: Mapping[str, Any], changes: dict[str, Any]
) -> tuple[Mechanism, Mechanism, dict[str, Any]]:
    """Return the changed mechanism as it is given, with its exact structure, and its names.

    `given` and `exact` are the same pair before the change, and `labels` are theirs.
    """
    known = [*MechanismArguments._fields, *Names.__annotations__]
    if unknown := [name for name in changes if name not in known]:
        raise DescriptorError(
            f"replace() cannot change {listing(unknown)}. It takes {listing(known, 30)}."
        )
    asked = {key: X for key, X in changes.items() if key in Names.__annotations__}
    changes = {key: X for key, X in changes.items() if key not in asked}
    items: list[Coefficient | GivenSignal | None] = [*given.coefficients, given.force, given.offset]
    steps = [X.value.dt for X in items if X and isinstance(X.value, Sampler)]

    def parsed(old: Mechanism, changes: dict[str, Any]) -> Mechanism:
        """Check the old arguments with the changes."""
        arguments = in_labelled_order(_arguments(old, changes), {**labels, **asked})
        return parse_mechanism(arguments, given.n0, next(filter(None, steps), 1.0))

    new = start = parsed(given, changes)
    unchanged = frozenset(Coefficients._fields) - changes.keys()
    if new.stated_tol != given.stated_tol or new.coefficients.M.shape != given.coefficients.M.shape:
        unchanged = frozenset()
    elif "K" in changes and "tol" not in changes and _adds_to_corrected(new, given, exact):
        # The errors are out of that K already. Allowing for them again would erase soft springs.
        new = start = parsed(exact, changes | {"tol": DEFAULT_TOL})
    elif "G" not in changes or "K" in changes or not _damps_as_given(new, exact):
        # The user has computed the changes from the corrected M, G and K, so those are kept.
        corrected = {name: getattr(exact.coefficients, name) for name in unchanged & set("MGK")}
        start = replace(new, coefficients=new.coefficients._replace(**corrected))
    result = with_exact_structure(start, unchanged)
    require_consistent_constraints(result)
    if "K" in changes:
        _warn_of_lost_springs(new, given, exact, result)
    fitting = _fitting_labels(given, new, labels)
    names = {kind: X for kind, X in fitting.items() if f"{kind[:-1]}_prefix" not in asked}
    return new, result, names | asked


def _adds_to_corrected(new: Mechanism, given: Mechanism, exact: Mechanism) -> bool:
    """Tell whether the new K is a multiple of the corrected one, plus springs or a part of M."""
    if not all(each.constant and each.is_real and each.is_square for each in (new, given)):
        return False
    matrices = [sparse.csr_array(each.coefficients.K.at(0)) for each in (new, given, exact)]
    matrices.append(sparse.csr_array(exact.coefficients.M.at(0)))
    if not max_abs(matrices[1] - matrices[2]) or not max_abs(matrices[2]):
        return False
    places = matrices[2].nonzero()
    changed, rounded, corrected, mass = (X[places] for X in matrices)
    is_corrected = ~_agree(rounded, corrected)
    if not is_corrected.any():
        return False
    factor, shift = _usual_factors(changed, np.column_stack([corrected, mass]))
    is_kept = _agree(changed, factor * corrected + shift * mass)
    has_errors = _agree(changed, factor * rounded + shift * mass)[is_corrected]
    is_multiple = _agree(changed, factor * corrected).all() and matrices[0].nnz <= len(changed)
    return bool(factor and is_kept.mean() > 0.5 and has_errors.mean() < 0.5 and not is_multiple)


def _warn_of_lost_springs(
    new: Mechanism, given: Mechanism, old: Mechanism, result: Mechanism
) -> None:
    """Warn if what was added to the old K resists a shape that the result takes as rigid."""
    are_plain = all(each.constant and each.is_real and each.is_square for each in (new, old))
    if not are_plain or new.coordinates != old.coordinates:
        return
    changed, rounded, K = (sparse.csr_array(X.coefficients.K.at(0)) for X in (new, given, old))
    added = changed - K
    if (added.diagonal() < 0).any() or not max_abs(changed - rounded):
        return  # these are the errors of the entries, and no springs
    terms = abs(K).multiply(added != 0)
    if not (abs(added) < NOISE_CEILING * terms).nnz:
        return
    with suppress(DescriptorError):  # the call that needs its modes reports what is wrong
        scaled = ScaledMechanism(result)
        right, left = (X[: scaled.size] for X in rigid_shapes(scaled))
        rows, units = scaled.rows[: scaled.size], scaled.units[: scaled.size]
        energies = left.T @ (rescaled(added, rows, units) @ right)
        # The entries that changed were rounded again.
        rounding = EPSILON * rescaled(terms + abs(added), rows, units).sum()
        if max_abs(energies) > rounding * max_abs(left) * max_abs(right):
            warn(
                "Springs that were added to K are lost in the rounding of its entries, so the "
                "model still has a rigid-body mode that they should hold. Make them stiffer, or "
                "add them to a truncated model, whose coordinates are the modes.",
                AccuracyWarning,
            )


def _agree(first: Array, second: Array) -> Array:
    """Return a mask of the entries that are equal but for double precision."""
    return np.isclose(first, second, rtol=ROUNDING, atol=0)


def _usual_factors(target: Array, terms: Array) -> Array:
    """Return the factors of the columns of `terms` that give most entries of the target."""
    sizes = np.abs(target) + np.abs(terms[:, 0])
    target, terms = target / sizes, terms / sizes[:, None]
    is_usual = np.ones(len(target), bool)
    for _ in range(_REFITS):
        units = np.linalg.norm(terms[is_usual], axis=0)
        units[units == 0] = 1
        factors = np.linalg.lstsq(terms[is_usual] / units, target[is_usual])[0] / units
        misfit = np.abs(terms @ factors - target)
        is_usual = misfit <= max(np.median(misfit), ROUNDING)
    return np.asarray(factors)


def _damps_as_given(new: Mechanism, exact: Mechanism) -> bool:
    """Tell whether G is α M + β K for the K with its errors, and so must be corrected with it."""
    if not (new.constant and exact.constant and new.is_square):
        return False
    if not max_abs(new.coefficients.K.at(0) - exact.coefficients.K.at(0)):
        return False
    free = parse_mechanism(MechanismArguments(*new.unbordered()), new.n0, 1.0)
    return ScaledMechanism(free).rayleigh_damping() is not None


def _fitting_labels(old: Mechanism, new: Mechanism, labels: Mapping[str, Any]) -> Names:
    """Return those of the old mechanism's states, inputs and outputs that fit the new one."""
    size, names, before, after = old.coordinates, Names(), old.coefficients, new.coefficients
    has_same_unknowns = before.H.shape == after.H.shape and before.Hv.shape == after.Hv.shape
    if new.coordinates == size:
        names["states"] = labels["states"] if has_same_unknowns else labels["states"][:size]
    if new.shape[2] == old.shape[2] > 0:
        names["inputs"] = labels["inputs"]
    if old.sensors is None and new.sensors is None:
        if has_same_unknowns and labels["outputs"] != labels["states"]:
            names["outputs"] = labels["outputs"]
    elif old.sensors and new.sensors and old.outputs == new.outputs:
        names["outputs"] = labels["outputs"]
    return names
