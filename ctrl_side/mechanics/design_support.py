"""What a control design must know of the real mechanism behind its sampled plant.

That is: which unknowns are positions and velocities, where noise enters, whether the gains also
stabilize the mechanism under a held input, and what they do to the modes that were left out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..arguments.values import MatrixLike, as_matrix, require_real
from ..design.margins import sensitivity
from ..design.problem import Meaning, weight_factor
from ..design.state_feedback import other_poles
from ..equations.coefficients import Coefficient, Gains
from ..equations.law import DeltaModel
from ..equations.model import Model
from ..equations.operating_point import OperatingPoint
from ..equations.sources import constant_source
from ..errors import DescriptorError, StepSizeWarning, collected_warnings, listing, warn
from ..linalg.matrices import Array, assemble, dense, max_abs
from ..linalg.rank import clean_product
from ..linalg.stochastic import Stochastic
from ..linalg.thresholds import ACCURATE, NEAR_MINUS_ONE, PURE_ROUNDING, ROUNDING
from ..lti.controllability import state_matrix_poles
from ..lti.roots import Spectrum
from ..structure.analysis import DENSE_WORK
from ..structure.problem import Problem
from . import rolling
from .hold import held_linear, white_force_step
from .mechanism import Mechanism, widened
from .sampling import SampledMechanism, false_pole_note, open_loop_origin, sampled_model, series_of


def with_locked_velocity_constraints(problem: Problem) -> Model | None:
    """Return the plant with its integrable velocity constraints as ones on q, or None if none is.

    It has the same unknowns, and lacks the uncontrollable poles at z = 1.
    """
    model, origin = problem.model, open_loop_origin(problem.model)
    if origin is None or not (model.source.constant and origin.conserved):
        return None
    locked = problem.cached(
        "locked velocity constraints", lambda: _resampled(origin, rolling.locked(origin.mechanism))
    )
    return replace(locked, readout=model.readout)


def advancing_outputs(model: Model, point: OperatingPoint | None) -> list[int]:
    """Return the outputs that grow with time in a steady motion, or all if that cannot be told."""
    if point is None or not point.velocity.any():
        return []
    origin, size = open_loop_origin(model), len(point.velocity)
    sensors = None if origin is None or origin.coordinates != size else origin.mechanism.sensors
    if sensors is None or sensors.Cp.shape[0] != len(point.outputs):
        return list(range(len(point.outputs)))
    rates = clean_product(dense(sensors.Cp)[:, :size], point.velocity)
    series = series_of(model)
    if series is not None and series.sensor is not None and rates.any():
        return list(range(len(point.outputs)))  # the sensor may mix them
    return np.flatnonzero(rates).tolist()


def _resampled(origin: SampledMechanism, mechanism: Mechanism) -> Model:
    """Sample another mechanism in the same way, with numbers for its labels."""
    states = [f"{index}" for index in range(mechanism.shape[1])]
    outputs = [f"{index}" for index in range(mechanism.outputs)]
    commands = [f"{index}" for index in range(mechanism.series.commands if mechanism.series else 0)]
    return sampled_model(mechanism, origin.dt, origin.scheme, states, outputs, commands)[0]


def misses_conserved(model: Model, unobserved: Stochastic) -> bool:
    """Tell whether a conserved part of Hv q changes along motions of x, given as columns."""
    origin = open_loop_origin(model)
    if origin is None or not (origin.conserved and unobserved.shape[1]):
        return False
    Hv = Stochastic.of(dense(rolling.conserved_rows(origin.mechanism)))
    return bool((Hv @ unobserved[: Hv.shape[1]]).is_significant(model.tol).any())


@contextmanager
def explained(model: Model) -> Iterator[None]:
    """Add to a design's refusal that it may be the scheme's fault."""
    try:
        yield
    except DescriptorError as error:
        note = false_pole_note(open_loop_origin(model))
        if note:
            error.args = (f"{error} {note}",)
        raise


def review_design(
    model: Model, law: Gains | DeltaModel, poles: Spectrum, ignored: Spectrum
) -> None:
    """Warn if a law that was designed on a difference scheme misleads about the real loop.

    `poles` are those of the sampled closed loop, and `ignored` those that the design left alone.
    """
    origin = open_loop_origin(model)
    if origin is None or origin.scheme.holds_input:
        return
    is_false = np.abs(poles.values + 1) < NEAR_MINUS_ONE
    if is_false.any() and false_pole_note(origin):
        pole = poles[is_false].names()[0]
        warn(f"The closed loop has a pole at {pole}. {false_pole_note(origin)}", StepSizeWarning)
    if len(poles.not_decaying()):
        return
    growth = _growth_under_a_hold(origin, law, ignored)
    if growth > 1:
        warn(
            f'These gains stabilize the model from method="{origin.scheme.name}", but not the real '
            "mechanism, whose input is held between samples: that loop is unstable, with a pole of "
            f'modulus {growth:.6g}. Design on method="zoh", or use a smaller dt.',
            StepSizeWarning,
        )


def _growth_under_a_hold(
    origin: SampledMechanism, law: Gains | DeltaModel, ignored: Spectrum
) -> float:
    """Return the largest modulus of an unstable pole of the real loop, whose input is held.

    The law is a controller on y, or gains for u(k) = F1 x(k) + F0 x(k-1). The result is zero if the
    loop is stable, or if it cannot be formed.
    """
    mechanism = origin.mechanism.frozen()
    _, d, p = mechanism.shape
    if isinstance(law, DeltaModel):
        mechanism = replace(mechanism, sensors=origin.mechanism.sensors)
    else:
        F1, F0 = (gain.matrix(False) for gain in law)
        if F1[:, d:].any() or F0[:, d:].any():
            return 0.0
        law = DeltaModel(-np.eye(p), F0[:, :d], np.eye(p), F1[:, :d])
    if d > DENSE_WORK:
        return 0.0
    with collected_warnings():
        try:
            offsets = np.linalg.eigvals(sensitivity(held_linear(mechanism, origin.dt), law).delta)
        except (DescriptorError, np.linalg.LinAlgError):
            return 0.0
    offsets = offsets[other_poles(offsets, ignored)]
    outside = np.abs(1 + offsets) - 1 > ACCURATE * np.abs(offsets) + ROUNDING
    return float(max_abs(1 + offsets[outside]))


def own_unknowns(model: Model) -> int:
    """Count the leading unknowns that the user wrote down. Sampling may have added others."""
    if isinstance(model.origin, SampledMechanism):
        return model.origin.mechanism.shape[1]
    return model.written.unknowns if model.written else model.shape[1]


def meaning_of(model: Model) -> Meaning:
    """Return the maps from the design's state to positions and to velocities, for the weights."""
    d, origin = model.shape[1], model.origin
    own = own_unknowns(model)
    size = origin.coordinates if origin else own
    if isinstance(origin, SampledMechanism) and origin.scheme.is_exact:
        return Meaning(np.eye(size, 2 * d), np.eye(size, 2 * d, own), own)
    return Meaning(np.eye(size, 2 * d), np.eye(size, 2 * d, d) / model.dt, own)


def with_noise_inputs(model: Model, Bw: MatrixLike) -> tuple[Model, Array]:
    """Return the plant with further inputs w, and the indices of the old unknowns in it.

    Bw w adds to a mechanism's force, or else to f.
    """
    origin = open_loop_origin(model)
    m, d, _ = model.shape
    rows = m if origin is None else origin.mechanism.coefficients.M.shape[0]
    loads = dense(as_matrix(Bw, "Bw", (rows, None)))
    if origin is None:
        return replace(_with_inputs(model, loads), origin=None), np.arange(d)
    mechanism = origin.mechanism.unforced().with_loads(loads)
    wider = _resampled(origin, mechanism)
    if wider.shape[1] == d:
        return wider, np.arange(d)
    # A scheme that copies the inputs has copied the noise too.
    count = loads.shape[1]
    firsts = [mechanism.shape[1] + origin.mechanism.shape[2]]
    if mechanism.series is not None:  # both as a force and as a command
        firsts.append(wider.shape[1] - mechanism.series.order - count)
    noise_copies = np.add.outer(firsts, np.arange(count)).ravel()
    return wider, np.delete(np.arange(wider.shape[1]), noise_copies)


def with_white_force(
    model: Model, Bw: MatrixLike | None, density: MatrixLike, outputs: list[str]
) -> tuple[Model, Array, Array]:
    """Return what `with_noise_inputs` does for the force Bw w, and W with the covariance Wᵀ W.

    w is continuous white noise of this density. Bw is the mechanism's own B by default.
    """
    origin = open_loop_origin(model)
    if origin is None:
        raise DescriptorError(
            "density needs the motion between the samples, which only a plant straight from "
            "MechanicalModel.sample has. Use QN = density / dt, which is close for a small dt."
        )
    own = origin.mechanism.coefficients
    loads = dense(own.B.value if Bw is None else as_matrix(Bw, "Bw", (own.M.shape[0], None)))
    require_real("Bw", loads)
    if Bw is None and not loads.any():
        raise DescriptorError("No input is a force, so say with Bw where that of density acts.")
    factor = weight_factor(density, "density", loads.shape[1])
    if not origin.scheme.is_exact:
        # A difference scheme takes the force's mean over a step, whose variance is density / dt.
        return *with_noise_inputs(model, loads), factor / np.sqrt(origin.dt)
    loads = loads @ factor.T if len(factor) else np.zeros((len(loads), 1))
    loaded = origin.mechanism.unforced().with_loads(loads)
    step = white_force_step(loaded, loads.shape[1], origin.dt, outputs)
    on_next = Stochastic.of(dense(model.matrices()[0].B)[:, : len(step)])
    drive = (on_next @ step).cleaned_value(PURE_ROUNDING)
    # The columns of `drive` are nearly dependent, and would upset the decisions on ranks. So each
    # equation that it reaches gets an input of its own.
    reached = drive.any(axis=1)
    noisy = _with_inputs(model, np.eye(len(drive))[:, reached])
    return noisy, np.arange(model.shape[1]), drive[reached].T


def _with_inputs(model: Model, drive: Array) -> Model:
    """Return the sampled model with further inputs w, where drive @ w adds to f."""
    pencil, D = model.matrices()
    source = constant_source(pencil, assemble([[D, -drive]], model.is_sparse))
    readout = model.readout
    if readout.Du is not None:
        Du = widened(readout.Du.value, drive.shape[1])
        readout = replace(readout, Du=Coefficient.of("Du", Du))
    return replace(model, source=source, readout=readout)


# Spillover


@dataclass(frozen=True, repr=False, eq=False)
class Spillover:
    """The damping of a structure's modes with and without a controller.

    `Controller.spillover` returns it. Print it for a table and a verdict.

    Attributes
    ----------
    frequencies : ndarray, shape (n,)
        The natural frequency in rad/s of each of the n modes that vibrate, ascending.
    open_damping : ndarray, shape (n,)
        Their damping ratios without the controller.
    closed_damping : ndarray, shape (n,)
        The damping ratio of the closed-loop pole that is nearest to each. A negative one grows.
    stable : bool
        Whether no pole of the closed loop grows, the controller's own included.
    growing : ndarray of complex
        The poles that do, as values of s below the Nyquist frequency: one of each pair, and the
        fastest first.

    Examples
    --------
    Design on the first of two modes, and check the second:

    >>> import ctrl_side as cs
    >>> M, G, K = [[1, 0], [0, 1]], [[0.02, 0], [0, 0.5]], [[1, 0], [0, 25]]
    >>> model = cs.MechanicalModel(M, G, K, [[1], [1]], Cp=[[1, 1]])
    >>> controller = model.truncate(1).sample(0.05).lqg(1, 1, 1, 1)
    >>> result = controller.spillover(model)
    >>> result.frequencies.round(6).tolist(), result.stable
    ([1.0, 5.0], True)
    """

    frequencies: Array
    open_damping: Array
    closed_damping: Array
    stable: bool
    growing: Array

    def __repr__(self) -> str:
        columns = zip(self.frequencies, self.open_damping, self.closed_damping, strict=True)
        rows = [f"{rate:12.6g} {before:12.3g} {after:12.3g}" for rate, before, after in columns]
        growing = listing(f"{rate:.6g}" for rate in self.frequencies[self.closed_damping < 0])
        verdict = "No pole grows." if self.stable else "The loop is unstable."
        if not self.stable:
            pole = self.growing[0]
            verdict += f" Its fastest pole grows by {pole.real:.3g}/s, at {pole.imag:.6g} rad/s."
            if growing:
                verdict += f" The modes at {growing} rad/s grow."
        return "\n".join([f"{'rad/s':>12} {'open loop':>12} {'closed loop':>12}", *rows, verdict])


def spillover_of(modal: Mechanism, poles: Array, controller: DeltaModel, plant: Model) -> Spillover:
    """Close the loop on a truncated model under a held input, and compare each mode's damping.

    `poles` are those of `modal`, in continuous time. The loop has the dt of the `plant` that the
    controller was designed on, and its dead time, actuator and sensor.
    """
    modal, dt = replace(modal, series=series_of(plant)), plant.dt
    # The closed loop's poles as z - 1, each of which is matched with one open-loop pole.
    loop = sensitivity(held_linear(modal, dt), controller)
    spectrum = state_matrix_poles(Stochastic.of(loop.delta), modal.tol)
    offsets = spectrum.offsets
    poles = poles[poles.imag > 0]
    poles = poles[np.argsort(np.abs(poles))]
    partners = linear_sum_assignment(np.abs(np.expm1(poles * dt)[:, None] - offsets))[1]
    with np.errstate(divide="ignore"):
        growth = np.log(np.abs(1 + offsets))
    # Modes above the Nyquist frequency keep their own frequency, which the samples cannot show.
    rates = poles.imag + np.angle((1 + offsets[partners]) * np.exp(-1j * poles.imag * dt)) / dt
    closed = -np.cos(np.arctan2(np.abs(rates), growth[partners] / dt))
    outside = spectrum.growing().values
    growing = np.sort(np.log(outside[outside.imag >= 0] + 0j))[::-1] / dt
    return Spillover(np.abs(poles), -poles.real / np.abs(poles), closed, not len(growing), growing)
