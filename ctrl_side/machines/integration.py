"""A machine's motion from one sample to the next, by SciPy's integrators.

The accelerations come from the differentiated constraints, and the state is projected back on the
constraints at each sample and every few steps (Hairer and Wanner, Solving Ordinary Differential
Equations II, 1996, section VII.2). An explicit method starts. Where it needs many steps, an
implicit one gets a trial, and the one that covers more time for its work goes on.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853, OdeSolver, Radau
from scipy.optimize import brentq

from ..errors import DescriptorError, NoSolutionError, NotUniqueError, listing
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import main_entries
from ..linalg.thresholds import ACCURATE, EPSILON, LEAKAGE, ROUNDING
from .derivatives import OUTSIDE_DOMAIN, differentiate
from .equations import MachineEquations, Motion
from .expansion import Span
from .manifold import Manifold

_TOLERANCE = 1e-10  # relative, for each step
_STEPS_IN_STRETCH = 20  # between two projections
_MOST_STRETCHES = 10**6  # a sample that would take more, at the pace of late, is refused
_PATIENCE = 30  # stretches at that pace, since a jump or a fast transient also takes short steps
_NOISE_LINES = 1e-4 ** np.arange(6) / 8  # rounding is measured over these shares of a difference
_NOISE_MARGIN = 8  # an integrator's estimate of its error magnifies the rounding
_NEARLY_SINGULAR = 1e-3  # the fall of a singular value that is blamed for a failure


class _Balance(NamedTuple):
    """The solution of M a + Cᵀλ = f and C a = -C' v at one state."""

    acceleration: Array
    mass: Array
    force: Array
    C: Array
    span: Span  # of C, in weighted coordinates
    mobility: Array  # from a force to the acceleration that it adds


class IntegratedMotion(Motion):
    """The motion of a machine that is given by its equations."""

    expected_residual = ACCURATE
    advice = "The constraints may be noisy, not smooth, or nearly singular."

    def __init__(
        self, equations: MachineEquations, q: Array, v: Array, dt: float, labels: list[str]
    ) -> None:
        self.equations, self.dt, self.labels = equations, dt, labels
        self.manifold = Manifold(equations, q)
        self.q, self.v = self.manifold.start(q, v)
        self._methods = [DOP853, Radau]  # the one in use, and the other
        self._step = dt
        self._drift = 0.0  # the most that a projection has had to remove
        self._until_trial = self._trial_interval = 1  # in stretches that do not end a sample
        self._last: tuple[bytes, _Balance] | None = None
        self._force_rounding: tuple[Array, Array] | None = None
        self._first_values = self.manifold.span(self.manifold.matrix(self.q)).values

    def outputs(self, u: Array) -> Array:
        """Return y under the input u. Only MuJoCo's sensors read the acceleration."""
        return self.equations.output(self.q, self.v, u, np.zeros_like(self.v))

    def forces(self, u: Array) -> tuple[Array, float]:
        """Return λ and μ under the input u, and the relative error in the equations."""
        found = self._balance(self.q, self.v, u)
        forces, C, weights = self._reactions(found), found.C, self.manifold.weights
        inertia = found.mass @ found.acceleration
        terms = np.abs(inertia) + np.abs(forces) @ np.abs(C) + np.abs(found.force)
        errors = [
            _share((inertia + forces @ C - found.force) / weights, terms / weights),
            _share(C @ self.v / found.span.lengths, self.v * weights),
            self._drift,
        ]
        return forces, max(errors)

    def advance(self, u: Array, time: float) -> None:
        """Move on by one sample from `time`, with u held."""
        elapsed, slow, last_pace = 0.0, 0, 0.0
        while elapsed < self.dt:
            is_trial = self._until_trial == 0 and elapsed > 0
            if is_trial:
                self._methods.reverse()
            reached, work = self._stretch(u, time, elapsed)
            covered, elapsed = reached - elapsed, reached
            pace = covered / work
            if is_trial:
                self._trial_interval *= 2
                self._until_trial = self._trial_interval
                if pace < last_pace and elapsed < self.dt:
                    self._methods.reverse()
            elif elapsed < self.dt:
                self._until_trial = max(self._until_trial - 1, 0)
            last_pace = pace
            slow = slow + 1 if covered * _MOST_STRETCHES < self.dt else 0
            if slow > _PATIENCE:
                raise self._stuck(self.q, time + elapsed)

    def _stretch(self, u: Array, time: float, elapsed: float) -> tuple[float, int]:
        """Take some steps and project. Return the time into the sample, and the evaluations."""
        q, size, work = self.q, len(self.v), 1
        here = self._balance(q, self.v, u)
        if not (self.v.any() or here.acceleration.any()):
            return self.dt, work
        refusals: list[Exception] = []

        def rates(_: float, state: Array) -> Array:
            """Return the rates of the displacement and of v. NaN makes the solver step back."""
            nonlocal work
            work += 1
            if self.manifold.has_outgrown(q + state[:size]):
                return np.full(2 * size, np.nan)
            try:
                found = self._balance(q + state[:size], state[size:], u)
            except OUTSIDE_DOMAIN as error:
                if np.isfinite(state).all():
                    refusals.append(error)
                return np.full(2 * size, np.nan)
            return np.concatenate([state[size:], found.acceleration])

        solver = self._methods[0](
            rates,
            elapsed,
            np.concatenate([np.zeros(size), self.v]),
            self.dt,
            first_step=min(self._step, self.dt - elapsed),
            rtol=_TOLERANCE,
            atol=self._tolerances(here, u),
        )
        longest = 0.0
        for _ in range(_STEPS_IN_STRETCH):
            refusals.clear()
            try:
                has_failed = solver.step() is not None
            except ValueError:  # Radau's linear algebra refuses NaN
                has_failed = True
            if has_failed:
                cause = refusals[-1] if refusals else None
                raise self._stuck(q + solver.y[:size], time + solver.t, cause) from cause
            longest = max(longest, solver.step_size)
            if self.manifold.rank:
                after = self._balance(q + solver.y[:size], solver.y[size:], u)
                self._require_regular(solver, here.span, after.C, time)
                here = after
            if solver.status == "finished" or self.manifold.has_outgrown(q + solver.y[:size], 4):
                break
        self._step = 2 * longest
        end = q + solver.y[:size]
        self._drift = max(self._drift, float(max_abs(self.manifold.errors(end, here.C))))
        self.q, self.v = self.manifold.project(end, solver.y[size:], time + solver.t)
        return solver.t, work

    def _tolerances(self, here: _Balance, u: Array) -> Array:
        """Return absolute tolerances: a share of each motion, and what rounding causes."""
        equations, weights, q, v = self.equations, self.manifold.weights, self.q, self.v
        if self._force_rounding is None:
            self._force_rounding = _rounding_of_force(equations, q, v, u)
        noise, slopes = self._force_rounding
        noise = noise + EPSILON * (np.abs(here.force) + slopes @ np.abs(np.append(q, v)))
        in_jacobian = EPSILON if equations.has_exact_jacobian else LEAKAGE
        noise = noise + in_jacobian * np.abs(self._reactions(here)) @ np.abs(here.C)
        jitter = np.abs(here.mobility) @ noise * self.dt

        step = min(self._step, self.dt)
        speeds = np.abs(v) + ACCURATE * step * np.abs(here.acceleration)
        # A small vibration beside a fast motion is followed down to the rounding of the latter.
        floor = LEAKAGE if self.manifold.count else EPSILON
        on_velocity = _TOLERANCE * speeds + floor * max_abs(weights * speeds) / weights + jitter
        return np.concatenate([on_velocity * step, on_velocity]) + np.finfo(float).tiny

    def _balance(self, q: Array, v: Array, u: Array) -> _Balance:
        """Solve for the acceleration on the null space of C, where alone M must be regular."""
        key = np.concatenate([q, v, u]).tobytes()
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        manifold = self.manifold
        M, f = self.equations.mass(q), self.equations.force(q, v, u)
        C = manifold.matrix(q)
        span = manifold.span(C, manifold.rank)
        N = span.null_space / manifold.weights[:, None]
        reduced = N.T @ M @ N
        if self._last is None:
            self._require_mass(reduced, N)
        mobility = N @ np.linalg.solve(reduced, N.T)
        forced = -span.solution(manifold.curvature(q, v)) / manifold.weights
        found = _Balance(forced + mobility @ (f - M @ forced), M, f, C, span, mobility)
        self._last = key, found
        return found

    def _reactions(self, found: _Balance) -> Array:
        """Return λ and μ. Those of redundant constraints have the least norm."""
        load = found.force - found.mass @ found.acceleration
        return found.span.combination(load / self.manifold.weights)

    def _require_mass(self, reduced: Array, motions: Array) -> None:
        """Refuse a machine with a free motion that has no inertia."""
        _, values, right = np.linalg.svd(reduced)
        if len(values) and values[-1] <= ROUNDING:
            moving = main_entries(self.manifold.weights * (motions @ right[-1]))
            raise NotUniqueError(
                f"The constraints allow a motion of {listing(self.labels[k] for k in moving)} that "
                f"has no mass, at q = {self.q}. simulate() needs its acceleration: give it a small "
                "mass, or constrain it."
            )

    def _require_regular(self, solver: OdeSolver, before: Span, C: Array, time: float) -> None:
        """Refuse a step through a singular pose, where a determinant changes its sign."""
        rank = len(before.values)

        def scaled(C: Array) -> Array:
            return C / before.lengths[:, None] / self.manifold.weights

        def determinant(C: Array) -> float:
            minor = before.left[:, :rank].T @ scaled(C) @ before.right[:rank].T
            return float(np.linalg.det(minor / before.values))

        if determinant(C) >= 0:
            return
        path, matrix = solver.dense_output(), self.manifold.matrix

        def position(t: float) -> Array:
            return self.q + path(t)[: len(self.q)]

        ends = solver.t_old, solver.t
        root = brentq(
            lambda t: determinant(matrix(position(t))), *ends, xtol=ACCURATE * solver.step_size
        )
        # The sign also changes if the rows merely turn far, and then they keep their rank.
        values = np.linalg.svd(scaled(matrix(position(root))), compute_uv=False)
        if values[rank - 1] < _NEARLY_SINGULAR * before.values[rank - 1]:
            raise _singular_pose(position(root), time + root)

    def _stuck(self, q: Array, time: float, cause: Exception | None = None) -> DescriptorError:
        """Word the error for a run whose steps have shrunk to nothing."""
        start = f"The run cannot go on at t = {time:.6g}, where q = {q}."
        if cause is not None:
            return NoSolutionError(f"{start} The equations fail just beyond: {cause}")
        if rank := self.manifold.rank:
            values = self.manifold.span(self.manifold.matrix(q), rank).values
            if values[rank - 1] < _NEARLY_SINGULAR * self._first_values[rank - 1]:
                return _singular_pose(q, time)
        return NoSolutionError(
            f"{start} Either the motion diverges, or the mass vanishes, or a force keeps jumping, "
            "as dry friction does at rest. Smooth such a force, for example with tanh."
        )


def _singular_pose(q: Array, time: float) -> DescriptorError:
    """Word the error for a run that reaches a pose where the constraints lose rank."""
    return NotUniqueError(
        f"The machine reaches a singular pose at t = {time:.6g}, near q = {q}. Its constraints "
        "lose rank there, so they do not determine how it moves on."
    )


def _rounding_of_force(
    equations: MachineEquations, q: Array, v: Array, u: Array
) -> tuple[Array, Array]:
    """Return the rounding of terms that cancel inside f, and the moduli of its slopes in (q, v).

    A polynomial fitted on a short line leaves only that rounding (after Moré and Wild,
    Estimating computational noise, 2011). An integrator that chased it would never finish.
    """

    def force(step: Array) -> Array:
        return equations.force(q + step[: len(q)], v + step[len(q) :], u)

    found = differentiate(force, np.abs(np.append(q, v)))
    places = np.sqrt(np.arange(1, 25) / 25)  # uneven, since even steps can all round alike
    powers = np.vander(2 * places - 1, 6)
    noise, is_open = np.zeros(len(v)), np.ones(len(v), bool)
    with suppress(*OUTSIDE_DOMAIN):  # the start is at the end of the domain of f
        # In small units the line is long, and shows only the rounding of its own large values.
        for length in _NOISE_LINES:
            line = np.array([force(place * length * found.steps) for place in places])
            changes = line - line[0]
            misfit = max_abs(changes - powers @ np.linalg.lstsq(powers, changes)[0], 0)
            noise[is_open] = _NOISE_MARGIN * misfit[is_open]
            is_open &= misfit < ROUNDING * max_abs(changes, 0)
            if not is_open.any():
                break
    return noise, np.nan_to_num(np.abs(found.matrix.value), posinf=0)


def _share(errors: Array, terms: Array) -> float:
    """Return the largest error as a share of the largest term."""
    return float(max_abs(errors) / max_abs(terms)) if terms.any() else 0.0
