"""Samples a mechanism by a scheme, and keeps what the sampled system must remember of it.

`check_step_size` warns if dt is too large for the scheme, or too small for rounding.
"""

import operator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..equations.coefficients import Coefficient, Gains, beside, combined
from ..equations.model import Model
from ..errors import DescriptorError, StepSizeWarning, collected_warnings, counted, warn
from ..linalg import thresholds
from ..linalg.limits import SMALL
from ..linalg.matrices import Array, Matrix, max_abs, probe
from ..lti.poles import all_poles
from ..simulation.forcing import Forcing
from ..simulation.request import Start
from ..simulation.starts import start_from_samples
from ..simulation.stepping import advance
from ..structure.problem import Problem
from . import initial_conditions, move_start
from .differences import Differences
from .hold import HeldStart, held_model
from .initial_conditions import Instant
from .mechanism import Mechanism, constraints_named, require_consistent_constraints
from .rolling import integrable_rows, require_agreeing_Hq
from .schemes import SCHEMES, Scheme
from .series import Series

_POLES_UP_TO = 100  # unknowns; larger models are judged by running them
_RUN_STEPS = 100  # to let the transient pass, and as many again to measure the growth


def sampled_model(
    mechanism: Mechanism,
    dt: float,
    scheme: Scheme,
    states: list[str],
    outputs: list[str],
    commands: list[str],
) -> tuple[Model, list[str]]:
    """Return the sampled system, and labels for the unknowns that it has after (q, λ, μ).

    `states` and `outputs` are the labels of the mechanism, and `commands` those of the inputs.
    """
    series = mechanism.series
    if series is not None and not scheme.holds_input:
        raise DescriptorError(
            f'delay, actuator and sensor need a held input, and method="{scheme.name}" reads the '
            'input as samples of a smooth force. Use method="zoh" or "trapezoidal".'
        )
    actuator, past, sensor = ([], [], []) if series is None else series.labels(commands)
    require_consistent_constraints(mechanism)
    if not mechanism.has_constant_constraints:
        steps = 3 if mechanism.end is None else min(3, mechanism.end - mechanism.n0)
        require_agreeing_Hq(mechanism, mechanism.n0, steps, dt)
    method: Differences | HeldStart
    if scheme.is_exact:
        model, method = held_model(mechanism, dt, states, outputs)
        labels = [f"{label}'" for label in states[: mechanism.coordinates]]
        labels += actuator + sensor + past
    else:
        method = Differences(mechanism, dt, scheme)
        model = method.model()
        labels = [f"held[{index}]" for index in range(method.held_inputs)]
        labels += [f"{outputs[index]} (rate)" for index in method.rate_outputs]
        if series is not None:
            labels += [f"{label}(n)" for label in commands] + actuator + past + sensor
    return replace(model, origin=SampledMechanism(mechanism, dt, scheme, method)), labels


@dataclass(frozen=True)
class SampledMechanism:
    """The `Origin` of a system that was sampled from a mechanism."""

    mechanism: Mechanism
    dt: float
    scheme: Scheme
    method: Differences | HeldStart
    gains: Gains | None = None  # F1 and F0 of a closed loop

    @property
    def coordinates(self) -> int:
        """The length of a position."""
        return self.mechanism.coordinates

    @property
    def conserved(self) -> int:
        """The number of integrable velocity constraints, if the coefficients are constant."""
        return len(integrable_rows(self.mechanism).rows) if self.mechanism.constant else 0

    def unforced(self) -> "SampledMechanism":
        """Return it without force and offset."""
        return replace(self, mechanism=self.mechanism.unforced())

    def closed(self, gains: Gains) -> "SampledMechanism":
        """Return it with these gains added to the feedback."""
        if self.gains is not None:
            gains = _sum(self.gains[0], gains[0]), _sum(self.gains[1], gains[1])
        return replace(self, gains=gains)

    def start(self, forcing: Forcing, applied: Gains | None) -> tuple[Array, Array | None]:
        """Return x0 and x1 as (entry, trace, 2), and what `applied` adds to the first input.

        A position and a velocity follow the rule in initial_conditions.py. Given samples x0 and x1
        are completed as in any other system.
        """
        start = forcing.request.start
        instant = partial(Instant, forcing, self.mechanism, self.dt, self.scheme, self.gains)
        if isinstance(self.method, HeldStart):
            if start.x1 is None and (start.x0 is None or np.isnan(start.x0).all()):
                return initial_conditions.zoh_start(instant(), self.method), None
            return start_from_samples(forcing, start, None), None
        # A held input acts from the first sample on, so rest is a position and a velocity.
        is_at_rest = start.x0 is None and start.x1 is None
        if self.scheme.holds_input and (start.is_mechanical or is_at_rest):
            return initial_conditions.trapezoidal_start(instant(), self.method, applied)
        if start.is_mechanical:
            return initial_conditions.smooth_start(instant(), self.method, applied)
        target = start.x0
        if target is None or np.isnan(target).any():
            target = initial_conditions.x0_on_constraints(instant(), self.method)
        inertia = self.mechanism.at(forcing.request.first + 1)[:2]
        return start_from_samples(forcing, start, target, inertia), None

    start_of_move = move_start.start_of_move  # a method, kept with its helpers

    def has_sensor_states(self) -> bool:
        """Tell whether the outputs pass through a filter."""
        return self.mechanism.series is not None and self.mechanism.series.sensor_order > 0

    def left_open(self, start: Start, size: int) -> Array:
        """Return a mask (entry, 2) of x0 and x1, for the NaN entries of position and velocity."""
        position, velocity = (
            np.zeros(0, int) if X is None else np.flatnonzero(np.isnan(X[:, 0]))
            for X in (start.position, start.velocity)
        )
        mask = np.zeros((size, 2), bool)
        mask[position] = mask[velocity, 1] = True
        if self.scheme.is_exact:
            mask[self.mechanism.shape[1] + velocity] = True
        return mask

    def redundant_constraints(self) -> tuple[int, ...]:
        """Return the rows of [H; Hv] that follow from the others."""
        redundant = self.mechanism.redundant
        return () if redundant is None else tuple(sorted(redundant.rows.tolist()))

    def findings(self) -> tuple[tuple[str, str], ...]:
        """Return topics and sentences for the report of `analyze`."""
        findings = []
        if self.mechanism.redundant is not None:
            rows = constraints_named(self.mechanism, np.sort(self.mechanism.redundant.rows))
            text = "The motion is unique, and the forces are the split of least norm."
            findings.append(("Redundant", f"The other constraints imply {rows}. {text}"))
        if self.conserved and not self.mechanism.coefficients.Hq.is_zero:
            count = counted(self.conserved, "combination")
            text = f"No input changes {count} of the entries of Hv q. Each leaves a pole at z = 1."
            findings.append(("Conserved", text))
        elif self.conserved:
            text = "That leaves a pole at z = 1 which no input moves."
            findings.append(("Conserved", f"Hv q keeps its starting value. {text}"))
        return tuple(findings)


def _sum(old: Coefficient, new: Coefficient) -> Coefficient:
    """Add two gains, of which the new one may read further unknowns."""
    gap = Coefficient.of("", np.zeros((old.shape[0], new.shape[1] - old.shape[1])))
    return combined(new.name, operator.add, combined(old.name, beside, old, gap), new)


def open_loop_origin(model: Model) -> SampledMechanism | None:
    """Return the mechanism that the model was sampled from, unless a loop has been closed since."""
    origin = model.origin
    return origin if isinstance(origin, SampledMechanism) and origin.gains is None else None


def series_of(model: Model) -> Series | None:
    """Return the dead time, actuator and sensor that the model was sampled with, if any."""
    return model.origin.mechanism.series if isinstance(model.origin, SampledMechanism) else None


def false_pole_note(origin: SampledMechanism | None) -> str:
    """Return a sentence on the scheme's own pole at z = -1, or an empty one if it has none."""
    if origin is None or not origin.scheme.has_false_pole:
        return ""
    mechanism = origin.mechanism
    if len(mechanism.orders.first_order.rows) <= mechanism.velocity_rows.sum():
        return ""
    return (
        f'The pole at or near z = -1 belongs to the scheme "{origin.scheme.name}", which adds one '
        'for each equation with damping but no mass. The model has none: use method="zoh" or '
        '"trapezoidal".'
    )


# The step size


def check_step_size(model: Model) -> None:
    """Warn if the scheme makes a stable model unstable, or if rounding eats its stiffness.

    A time-varying model is judged as it is at n0.
    """
    origin = open_loop_origin(model)
    if origin is None or origin.scheme.is_exact or model.shape[0] != model.shape[1]:
        return
    mechanism, scheme = origin.mechanism, origin.scheme
    M, _, K, _ = mechanism.at(mechanism.n0)
    if (mechanism.is_sparse and M.shape[0] > SMALL) or not mechanism.constant:
        _check_rounding(M, K, origin.dt)
    if scheme.is_unconditionally_stable or _surely_stable(origin):
        return
    with collected_warnings():  # they would be about trial models, not the user's
        try:
            message = _instability(Differences(mechanism.frozen(), origin.dt, scheme))
        except DescriptorError:  # an ill-posed model, which analyze() explains
            return
    if message:
        warn(f"{message} {false_pole_note(origin)}".strip(), StepSizeWarning)


def _check_rounding(M: Matrix, K: Matrix, dt: float) -> None:
    """Warn if K is lost beside M/dt² in a constrained model.

    Sparse and time-varying runs constrain q itself, whose rounding acts as a force.
    """
    if max_abs(M, 1).all():
        return
    mass, stiffness = np.abs(M.diagonal()), np.abs(K.diagonal())
    both = (mass > 0) & (stiffness > 0)
    softest = (stiffness[both] / mass[both]).min(initial=np.inf)
    lost = thresholds.EPSILON / (softest * dt**2)
    if lost > thresholds.LOST_STIFFNESS:
        warn(
            f"dt = {dt:g} is so small that rounding eats the stiffness in a sparse or time-varying "
            "run with constraints: beside M/dt², about "
            f"{min(lost, 1):.0%} of it is lost on the softest coordinate. Use dt of at least "
            f"{np.sqrt(thresholds.EPSILON / softest / thresholds.LOST_STIFFNESS) * 1.05:.2g}.",
            StepSizeWarning,
        )


def _surely_stable(origin: SampledMechanism) -> bool:
    """Tell by cheap tests that the scheme adds no instability, as it is for most models.

    Symmetric models pass if the discrete energy is positive, and others if dt is tiny.
    """
    M, G, K, _ = origin.mechanism.at(origin.mechanism.n0)
    massive, h = np.flatnonzero(max_abs(M, 1)), origin.dt
    if np.count_nonzero(max_abs(M, 1) + max_abs(G, 1)) > len(massive):
        return False
    late, middle, early = origin.scheme.velocity_weights
    symmetric = all(max_abs(X - X.conj().T) <= thresholds.LEAKAGE * max_abs(X) for X in (M, G, K))
    M, G, K = (X[massive][:, massive] for X in (M, G, K))
    is_central, is_dense = origin.scheme.name == "central", not sparse.issparse(M)
    with suppress(np.linalg.LinAlgError):
        if symmetric:
            # A pole leaves the circle through -1, and the scheme's energy is positive until then.
            energy = 4 * M + (late - middle + early) * h * G - h**2 * K
            if (2 * energy.diagonal().real > abs(energy).sum(axis=1)).all():
                return True
            if is_dense:
                np.linalg.cholesky(energy)  # which raises unless it is positive definite
                return True
        elif is_central and is_dense and len(K) >= origin.coordinates:
            rates = np.linalg.solve(M, np.hstack([h * G, h**2 * K]))
            return bool(np.abs(rates).sum(axis=1).max(initial=0) < thresholds.NEGLIGIBLE_GROWTH)
    return False


def _instability(differences: Differences) -> str | None:
    """Return a message with the largest safe dt if only the scheme is unstable, and else None."""
    dt, name = differences.dt, differences.scheme.name

    def excess(dt: float, method: str = name) -> float:
        """Return a number that is above 1 if this method is unstable at this dt."""
        return _excess_growth(replace(differences, dt=dt, scheme=SCHEMES[method]))

    # Newmark maps the left half plane onto the unit disc, so it tells whether the model is stable.
    if excess(dt) <= 1 or excess(dt, "newmark") > 1:
        return None
    # Bracket the limit of stability, and bisect it.
    low, high = dt, dt
    for _ in range(10):
        low, high = low / 8, low
        if excess(low) <= 1:
            break
    for _ in range(12):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if excess(middle) <= 1 else (low, middle)
    message = f'The model is stable, but method="{name}" is unstable at dt = {dt:g}. '
    # At a true limit the growth sets in steeply. Otherwise it has only sunk below notice.
    if excess(low) <= 1 and excess(1.1 * low) > 3:
        unit = 10 ** (np.floor(np.log10(low)) - 2)
        message += f"The largest safe dt is {np.floor(0.999 * low / unit) * unit:.3g}. "
    else:
        message += "No smaller dt cures that. "
        if name != "backward" and excess(dt, "backward") <= 1:
            return message + 'Use method="backward".'
    return message + 'The methods "newmark", "trapezoidal" and "zoh" are stable at any dt.'


def _excess_growth(differences: Differences) -> float:
    """Return the growth per step of the fastest mode, in units of the least that can be noticed."""
    problem = Problem(differences.model())
    if differences.shape[1] <= _POLES_UP_TO:
        return float(-all_poles(problem).depths.min(initial=1.0)) / thresholds.SAFELY_NONZERO
    plan = problem.plan()
    problem.require_unique(plan)
    # The power method, ten steps at a time.
    recurrence, rate = plan.recurrence, 0.0
    units, idle = recurrence.units[:, None, None], np.zeros((recurrence.size, 1, 10))
    pair = probe(recurrence.size, 1, 2) * units
    for steps in range(0, 2 * _RUN_STEPS, 10):
        with np.errstate(all="ignore"):
            pair = advance(recurrence, pair, None, idle)[..., -2:]
            size = float(max_abs(pair / units))
        if not 0 < size < (thresholds.EVIDENT_GROWTH if steps > 10 else np.inf):
            return 0.0 if size == 0 else np.inf
        pair = pair / size
        if steps >= _RUN_STEPS:
            rate += np.log(size)
    return float(np.expm1(rate / _RUN_STEPS)) / thresholds.NEGLIGIBLE_GROWTH
