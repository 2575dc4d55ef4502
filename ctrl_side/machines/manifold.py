"""The constraints along a run: their rank, their curvature, and the projection onto them."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..errors import InconsistentStartError, NotUniqueError, warn
from ..linalg.matrices import Array, max_abs
from ..linalg.thresholds import ACCURATE, EPSILON, LEAKAGE, SAFELY_NONZERO
from .derivatives import OUTSIDE_DOMAIN, differentiate, differentiate_with, extrapolated
from .equations import MachineEquations
from .expansion import Span, coordinate_weights

_NEWTON_STEPS = 60
_REACH = 64  # steps that were found at one position serve for so many of their lengths around it
_OUTGROWN = 16  # the terms of g may grow by this factor before longer steps are needed
_LARGE_MOVE = 0.1  # a start that must move by this share of its size gets a warning


class Manifold:
    """The positions and velocities that a machine's constraints allow, near its present position.

    Distances are weighted by the roots of the masses, so that units do not matter.
    """

    def __init__(self, equations: MachineEquations, q: Array) -> None:
        self.equations = equations
        self.holonomic = len(equations.constraint(q))
        self.count = self.holonomic + len(equations.velocity_constraint(q))
        self.rank: int | None = None  # of (J; A), known once the start is on the constraints
        self._survey(q)
        self.weights = coordinate_weights(equations.mass(q), self.matrix(q))

    def _survey(self, q: Array) -> None:
        """Find the steps that suit differences of the constraints near q."""
        equations = self.equations

        def stacked(step: Array) -> Array:
            there = equations.moved(q, step)
            return np.append(equations.constraint(there), equations.velocity_constraint(there))

        found = differentiate(stacked, equations.sizes(q))
        self._centre, self._steps = q, found.steps
        self._noise = found.noise[: self.holonomic]
        self._slopes = np.nan_to_num(np.abs(found.matrix.value[: self.holonomic]), posinf=0)
        self._terms = self._slopes @ (equations.sizes(q) + _REACH * self._steps)

    def follow(self, q: Array) -> None:
        """Find new steps if the machine has left the region of the old ones."""
        distance = np.abs(self.equations.difference(q, self._centre))
        if self.count and (distance > _REACH * self._steps).any():
            self._survey(q)

    def has_outgrown(self, q: Array, factor: float = _OUTGROWN) -> bool:
        """Tell whether the terms of g at q are so large that rounding spoils the differences."""
        if self.equations.has_exact_jacobian:
            return False
        return bool((self._slopes @ np.abs(q) > factor * self._terms).any())

    def matrix(self, q: Array) -> Array:
        """Return C = (J; A)."""
        equations = self.equations
        if equations.has_exact_jacobian or not self.holonomic:
            J = equations.jacobian(q)
        else:
            J = differentiate_with(
                lambda step: equations.constraint(equations.moved(q, step)), self._steps
            )
            # A row of nothing but rounding would be scaled up to a false constraint.
            J[max_abs(J * self._steps, 1) <= self._noise] = 0
        return np.vstack([J, equations.velocity_constraint(q)])

    def span(self, C: Array, rank: int | None = None) -> Span:
        """Split rows of C in the weighted coordinates. By default their values decide the rank."""
        return Span.of(C / self.weights, rank=rank)

    def curvature(self, q: Array, v: Array) -> Array:
        """Return C' v, which is what the constraints ask of the acceleration: C v' = -C' v."""
        if not (self.count and v.any()):
            return np.zeros(self.count)
        equations, time = self.equations, 2 / float(max_abs(v / self._steps))

        def rate(matrix: Callable[[Array], Array]) -> Array:
            times = time * 2.0 ** np.arange(4)
            return _limit([(matrix(q + t * v) - matrix(q - t * v)) @ v / (2 * t) for t in times])

        if equations.has_exact_jacobian or not self.holonomic:
            return rate(self.matrix)
        bend = self._second_derivative(q, v, time)
        if self.count == self.holonomic:
            return bend
        return np.append(bend, rate(equations.velocity_constraint))

    def _second_derivative(self, q: Array, v: Array, time: float) -> Array:
        """Return that of g along v. The least step, `time`, doubles while rounding limits it."""
        g, here = self.equations.constraint, self.equations.constraint(q)

        def quotient(t: float) -> Array:
            return (g(q + t * v) - 2 * here + g(q - t * v)) / t**2

        values = [quotient(time * 2**level) for level in range(4)]
        best = _limit(values)
        terms, speeds = self._slopes @ np.abs(q), self._slopes @ np.abs(v)
        rounding = 8 * (self._noise + EPSILON * terms)
        with suppress(*OUTSIDE_DOMAIN):  # a longer step may leave the domain of g
            while 0 < _REACH * time * max_abs(speeds[terms > 0] / terms[terms > 0]) < 1:
                values = [*values[1:], quotient(16 * time)]
                wider = _limit(values)
                if not (np.abs(wider - best) <= rounding / time**2).all():
                    break
                best, time = wider, 2 * time
        return best

    def start(self, q: Array, v: Array) -> tuple[Array, Array]:
        """Return the nearest position and velocity on the constraints, and fix their rank."""
        position = self._nearest(q)
        C = self.matrix(position)
        span = self.span(C)
        self.rank = len(span.values)
        self._holonomic_rank = len(self.span(C[: self.holonomic]).values)
        velocity = v - span.solution(C @ v) / self.weights

        step = self.equations.difference(position, q)
        if (np.abs(step) > ACCURATE * _REACH * self._steps).any():
            self._warn_if_far("position", self.equations.sizes(q), step, position)
        self._warn_if_far("velocity", v, velocity - v, velocity)
        return position, velocity

    def _warn_if_far(self, name: str, given: Array, change: Array, result: Array) -> None:
        """Tell of a start that was far from the constraints. Zero only asks for the nearest one."""
        size = np.linalg.norm(self.weights * given)
        if 0 < _LARGE_MOVE * size < np.linalg.norm(self.weights * change):
            warn(
                f"{name} is far from satisfying the constraints, so the run starts from the "
                f"nearest that does: {np.array2string(result, precision=6, separator=', ')}."
            )

    def _nearest(self, q: Array) -> Array:
        """Return a position near q on the constraints, by Newton's method with a line search."""
        equations, given = self.equations, q
        for _ in range(_NEWTON_STEPS):
            g = equations.constraint(q)
            span = self.span(self.matrix(q)[: self.holonomic])
            step, gap = -span.solution(g) / self.weights, np.linalg.norm(g / span.lengths)
            for share in 0.5 ** np.arange(_NEWTON_STEPS // 2):
                trial = equations.moved(q, share * step)
                if np.linalg.norm(equations.constraint(trial) / span.lengths) < gap:
                    break
            else:
                break  # at the rounding, or at the least gap that there is
            q = trial
            self.follow(q)
        self._survey(q)
        errors = self.errors(q, self.matrix(q))
        if max_abs(errors) > SAFELY_NONZERO:
            row = int(errors.argmax())
            raise InconsistentStartError(
                f"No position near {given} satisfies the constraints: constraint {row} stays at "
                f"{equations.constraint(q)[row]:.3g}. Give a position at which the machine is "
                "assembled."
            )
        return q

    def errors(self, q: Array, C: Array) -> Array:
        """Return by how much q misses each constraint, as a share of the size of its terms."""
        lengths = self.equations.sizes(q) + _REACH * self._steps
        terms = np.abs(C[: self.holonomic]) @ lengths + self._noise / LEAKAGE
        gaps = np.abs(self.equations.constraint(q))
        # A row that is nothing but the rounding of the others is measured by their terms.
        terms[np.isinf(self.span(C).lengths[: self.holonomic])] = max_abs(terms)
        return np.divide(gaps, terms, out=np.sign(gaps), where=terms > 0)

    def project(self, q: Array, v: Array, time: float) -> tuple[Array, Array]:
        """Remove a small drift. Refuse a pose at which the constraints have gained rank."""
        if not self.count:
            return q, v
        self.follow(q)
        C = self.matrix(q)
        span = self.span(C, self.rank)
        if span.neglected > np.sqrt(SAFELY_NONZERO):
            raise NotUniqueError(
                f"The start is a singular pose: its constraints have rank {self.rank}, and a "
                f"higher one at t = {time:.6g}. Start a little away from that pose."
            )
        tangents = self.span(C[: self.holonomic], self._holonomic_rank)
        step = tangents.solution(self.equations.constraint(q))
        return q - step / self.weights, v - span.solution(C @ v) / self.weights


def _limit(quotients: list[Array]) -> Array:
    """Extrapolate a central difference to the step zero, from four steps a factor of two apart."""
    return extrapolated(np.array(quotients), 2.0)[0][0]
