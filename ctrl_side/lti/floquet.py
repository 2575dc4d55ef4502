"""The Floquet multipliers of a system whose coefficients repeat.

The reduction gives an explicit step, which sends whatever breaks a constraint to zero. So the
multipliers are the nonzero eigenvalues of the product of the steps (see `linalg.products`).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..equations.model import periodic_model
from ..errors import (
    AccuracyWarning,
    DescriptorError,
    OverflowWarning,
    RankWarning,
    collected_warnings,
    counted,
    warn,
)
from ..linalg import thresholds
from ..linalg.matrices import Array, max_abs
from ..linalg.products import nonzero_eigenvalues
from ..linalg.rank import RankTester
from ..linalg.stochastic import Stochastic
from ..structure.planning import ranked_plan
from ..structure.problem import Problem
from ..structure.recurrence import Recurrence
from ..structure.rows import Window
from .poles import all_poles


class Multipliers(NamedTuple):
    """Nonzero multipliers, the largest first. They are logarithms, which cannot overflow."""

    logarithms: Array
    spreads: Array  # how far a relative change of the data by PERTURBATION moves each logarithm

    def values(self) -> Array:
        """Return the multipliers, with a warning if one is inaccurate or out of range."""
        values = _exponentials(self.logarithms)
        # Rounding is smaller than the perturbation, but may add up where that averages out.
        if self.spreads.max(initial=0) > thresholds.ACCURATE:
            warn(
                f"The multiplier {values[np.argmax(self.spreads)]:.6g} is uncertain by "
                f"{self.spreads.max():.1g} of its size, because rounding moves it that much.",
                AccuracyWarning,
            )
        is_lost = np.isinf(values) | (np.abs(values) < np.finfo(float).tiny)
        if is_lost.any():
            decades = self.logarithms.real[is_lost][0] / np.log(10)
            warn(
                f"Floating point cannot hold {counted(int(is_lost.sum()), 'multiplier')}, the "
                f"first of size 1e{decades:+.0f}. The result has inf or 0 there. is_stable() is "
                "not affected.",
                OverflowWarning,
            )
        return values

    def all_decay(self) -> bool:
        """Tell whether all are inside the unit circle by more than their errors."""
        growth = self.logarithms.real
        is_unclear = (np.abs(growth) <= self.spreads) & (self.spreads > thresholds.SENSITIVE)
        if is_unclear.any() and not (growth > self.spreads).any():
            warn(
                "Whether every mode decays is uncertain: rounding could put a multiplier on "
                "either side of the unit circle.",
                AccuracyWarning,
            )
        return bool((growth < -self.spreads).all())


def multipliers(problem: Problem, period: int) -> Array:
    """Return the nonzero multipliers over `period` steps from n0, the largest first."""
    if not problem.model.source.constant:
        return _checked_multipliers(problem, period).values()
    poles = all_poles(problem).nonzero()
    poles.warn_if_inaccurate("pole")
    logarithms = poles.logarithms()
    angles = period * logarithms.imag
    angles = np.where(poles.values.imag == 0, (poles.values.real < 0) * period % 2 * np.pi, angles)
    return _in_order(period * logarithms.real + 1j * angles, np.zeros(len(poles))).values()


def is_stable(problem: Problem, period: int | None) -> bool:
    """Tell whether all poles, or all multipliers over `period` steps, decay."""
    if period is None:
        problem.model.require_constant(
            "is_stable()",
            "If its coefficients repeat, pass period=<number of steps>. The poles at single steps "
            "say nothing of its stability.",
        )
    elif not problem.model.source.constant:
        return _checked_multipliers(problem, period).all_decay()
    poles = all_poles(problem)
    poles.warn_if_stability_is_unclear()
    return not len(poles.not_decaying())


def warn_if_orbit_is_unstable(problem: Problem, steps: range) -> None:
    """Warn if a mode grows when the time-varying coefficients of `steps` repeat."""
    if problem.model.source.constant:
        return
    try:
        with collected_warnings():  # they are about multipliers, which the user did not ask for
            logarithms, spreads = multipliers_over(problem, steps)
    except (DescriptorError, np.linalg.LinAlgError) as error:
        warn(f"Whether this periodic solution is stable could not be found. {error}")
        return
    growing = logarithms[logarithms.real > spreads]
    if len(growing):
        warn(
            "This periodic solution is unstable: a deviation from it grows by a factor of "
            f"{abs(_exponentials(growing)[0]):.6g} in each period, so a run will not settle on it. "
            f"See multipliers({len(steps)})."
        )


def require_period(problem: Problem, period: int, with_inputs: bool = False) -> None:
    """Raise unless A, B and C repeat: over a second period and the horizon, where there is data.

    With `with_inputs`, D must repeat too.
    """
    model = problem.model
    steps, count = range(model.n0, model.n0 + period), max(2 * period, model.horizon or 0)
    if where := break_of_period(problem, steps, count, with_inputs):
        raise DescriptorError(
            f"The coefficients do not have a period of {counted(period, 'step')}: {where}. The "
            "period is a number of steps, so choose a dt that divides it."
        )


def break_of_period(problem: Problem, steps: range, count: int, with_inputs: bool) -> str | None:
    """Say where the coefficients of `count` steps first fail to repeat those of `steps`."""
    model, period = problem.model, len(steps)
    window = problem.window(steps.start, period, count)
    pencil = window.equations.pencil.map(lambda stack: stack * window.scaling.columns)
    row_sizes = max_abs(pencil.sizes()[:period], (0, 2))[:, None]
    places = np.arange(len(pencil.A)) % period
    # At a small dt, the stiffness shows only in the sum.
    stacks = {"A": pencil.A, "B": pencil.B, "C": pencil.C, "A + B + C": pencil.steady}
    if with_inputs:
        stacks["D"] = window.equations.D * window.scaling.inputs
    for name, stack in stacks.items():
        sizes = max_abs(stack[:period], 0)
        scale = max_abs(sizes, 1)[:, None] if stack is pencil.steady else row_sizes
        allowed = max(thresholds.SAME_NUMBER, model.data_tol) * sizes + model.tol * scale
        if stack is pencil.steady:
            allowed += thresholds.ROUNDING * row_sizes + model.tol * max_abs(pencil.summed, 0)
        differing = np.argwhere(np.abs(stack - stack[places]) > allowed)
        if len(differing):
            step, row, column = differing[0]
            return (
                f"entry [{row}, {column}] of {name} at n = {steps.start + step} differs from that "
                f"at n = {steps[places[step]]}"
            )
    return None


def _checked_multipliers(problem: Problem, period: int) -> Multipliers:
    """Return the multipliers of a time-varying system, which must have this period."""
    require_period(problem, period)
    return multipliers_over(problem, range(problem.model.n0, problem.model.n0 + period))


def multipliers_over(problem: Problem, steps: range) -> Multipliers:
    """Return the multipliers of the system in which the coefficients of `steps` repeat."""
    period = len(steps)
    model = replace(periodic_model(problem.model, steps), n0=steps.start, horizon=period)
    if model.data_tol > thresholds.DEFAULT_TOL:  # the user has said what is noise
        return _multipliers_of(Problem(model, problem.labels))[0]
    repeated = _AsGiven(model, problem.labels)
    found, margin = _multipliers_of(repeated)

    # Where the smallest terms can be read in another way, that must give the same modes.
    other = Problem(model, problem.labels)
    if not repeated.has_rounded_zeros:
        if margin * thresholds.ROUNDING >= model.tol:
            return found
        other = _AsGiven(replace(model, tol=thresholds.ROUNDING), problem.labels)
    try:
        with collected_warnings():
            rival = _multipliers_of(other)[0]
    except (DescriptorError, np.linalg.LinAlgError):
        return found
    if len(rival.logarithms) == len(found.logarithms):
        return found
    least = np.log(thresholds.SENSITIVE)
    if len({int((X.logarithms.real > least).sum()) for X in (found, rival)}) == 1:
        return rival if repeated.has_rounded_zeros else found
    warn(
        "The number of multipliers is a close call: at some step, a mode is scaled by a factor "
        "that is hard to tell from zero or from infinity. Set terms that are rounding to zero, "
        "or pass a smaller tol if they are real.",
        RankWarning,
    )
    return found


def _multipliers_of(repeated: Problem) -> tuple[Multipliers, float]:
    """Return the multipliers over the horizon, and the margin of the closest rank decision."""
    period, tester = repeated.model.require_horizon("multipliers()"), RankTester(repeated.model.tol)
    reduced, window, margin = repeated.any_reduction(False)
    plan = ranked_plan(replace(reduced, covered=period), window, margin)
    repeated.require_unique(plan)
    logarithms, spreads = nonzero_eigenvalues(_state_matrices(plan.recurrence), tester)
    return _in_order(logarithms, spreads + period * thresholds.ROUNDING), min(margin, tester.margin)


class _AsGiven(Problem):
    """A problem that takes a coefficient as real where it is tiny at some steps only.

    Other analyses count such a coefficient as zero. Here that could lose a multiplier, since the
    other steps of the period may enlarge the mode again.
    """

    has_rounded_zeros = False  # whether such a term is as small as sin(π)

    def window(self, first: int = 0, least: int = 1, most: int = 1) -> Window:
        """Return the coefficients, with smaller errors for those terms."""
        window = super().window(first, least, most)
        moduli = np.abs(window.equations.pencil[:3])
        shares = moduli / (moduli.max(axis=0) + np.finfo(float).tiny)
        is_tiny = (shares > 0) & (shares < thresholds.ACCURATE)
        is_tiny &= shares.max(axis=1, keepdims=True) * thresholds.WELL_CONDITIONED > 1
        if is_tiny.any():
            is_rounding = moduli < thresholds.DIP * moduli.max(axis=1, keepdims=True)
            self.has_rounded_zeros = bool((is_tiny & is_rounding).any())
            places = np.nonzero(np.concatenate(list(is_tiny), axis=2))
            window.stochastic[places] = Stochastic.of(window.stochastic.value[places])
        return window


def _state_matrices(recurrence: Recurrence) -> Stochastic:
    """Return the steps of the state (x(n+1), x(n+1) - x(n)), in balanced units.

    The difference keeps the digits of a finely sampled motion. An unknown that grows violently
    would drown its past in it, and has -x(n) there.
    """
    step, units = recurrence.stochastic, recurrence.units
    assert step is not None
    phi0, phi1, drift = (X * (units / units[:, None]) for X in (step.phi0, step.phi1, step.drift))
    is_slow = np.diag(max_abs(drift.value, 0)) < thresholds.WELL_CONDITIONED
    on_x = phi1 + phi0 * is_slow
    change = on_x * is_slow[:, None] - np.eye(len(units))
    change = Stochastic(np.where(is_slow[:, None] & is_slow, drift.copies, change.copies))
    return Stochastic.block([[on_x, -phi0], [change, -phi0 * is_slow[:, None]]])


def _in_order(logarithms: Array, spreads: Array) -> Multipliers:
    """Sort by modulus, with the upper one of a conjugate pair first."""
    order = np.lexsort((-np.sin(logarithms.imag), -logarithms.real))
    return Multipliers(logarithms[order], spreads[order])


def _exponentials(logarithms: Array) -> Array:
    """Return the numbers that have these logarithms. Real ones come out exactly real."""
    with np.errstate(over="ignore", under="ignore"):
        moduli = np.exp(logarithms.real)
    angles, values = logarithms.imag, np.zeros(len(logarithms), complex)
    values.real = moduli * np.cos(angles)
    is_complex = angles % np.pi != 0
    values.imag[is_complex] = moduli[is_complex] * np.sin(angles[is_complex])
    return values
