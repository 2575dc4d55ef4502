"""A system's recurrence as first-order steps, for conditions that are not all at the start."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..equations.coefficients import Gains
from ..errors import AccuracyWarning, NoSolutionError, listing, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, apply, apply_shifted, largest
from ..linalg.rank import Judge
from ..linalg.thresholds import ACCURATE, LEAKAGE, ROUNDING, WELL_CONDITIONED
from ..lti.poles import all_poles
from ..structure.problem import Problem
from .forcing import Forcing
from .marching import Affine, Condition, Contradiction, Marched, Steps, march, restricted
from .recorder import Recorder, Trajectory

Known = Mapping[int, Array]
"""For some samples, x as (entry, trace), with NaN where it is free."""


def densified(problem: Problem) -> Problem:
    model = problem.model
    if not model.is_sparse:
        return problem
    dense = replace(model, source=model.source.window(model.n0, 1))
    return problem.cached("dense", lambda: Problem(dense, problem.labels))


class TwoWay:
    """The state is (y(n), y(n+1) - y(n)) of the recurrence, in its own units."""

    def __init__(self, forcing: Forcing, count: int) -> None:
        self.forcing, self.count, recurrence = forcing, count, forcing.recurrence
        self.delay, self.units, self.size = recurrence.delay, recurrence.units, recurrence.size
        size, traces, self.judge = self.size, forcing.request.traces, Judge(forcing.model.tol)
        stride = self._stride() if recurrence.constant else 1
        per_step = 64.0 * size * traces + (1000 + 100.0 * size**2) / stride
        require_memory(per_step * count, f"Solving {count} steps at once", "Take fewer steps.")
        drift, phi0 = (
            X * self.units / self.units[:, None] for X in (recurrence.drift, recurrence.phi0)
        )
        unit = np.broadcast_to(np.eye(size), drift.shape)
        gain, signal = forcing.drive(0, count)
        self.steps = Steps(
            np.block([[unit, unit], [drift, drift - phi0]]),
            self.pushes(signal if gain is None else apply(gain, signal)),
            stride,
        )

    def pushes(self, drive: Array) -> Array:
        return np.concatenate([0 * drive, drive / self.units[:, None, None]])

    def _stride(self) -> int:
        longest = max(int(np.sqrt(self.count) / 4), 1)
        if longest < 4:
            return 1
        rates = np.log(np.abs(all_poles(self.forcing.problem).nonzero().values))
        spread = np.ptp(np.append(rates, 0))
        return int(np.clip(np.log(WELL_CONDITIONED) / (spread or 1 / longest), 1, longest))

    def consistent_starts(self) -> Affine:
        forcing, size, entries = self.forcing, self.size, np.arange(self.size)
        conditions = forcing.plan.start(False)
        values = apply_shifted(conditions.operators, forcing.g(0, len(conditions.operators))[0], 1)
        samples = np.kron([[1, 0], [1, 1], [0, 0], [0, 0]], np.eye(size))
        given = np.vstack([samples[(self.delay + k) * size + entries] for k in range(2)])
        unread = samples[: 2 * size][np.concatenate([self.delay > 0, self.delay > 1])]
        rows = np.vstack([conditions.matrix @ given, unread])
        values = np.pad(values[..., 0], ((0, len(unread)), (0, 0)))
        everything = Affine(np.zeros((2 * size, values.shape[1])), np.eye(2 * size))
        return restricted(everything, Condition(rows, values, [""] * len(rows)), self.judge, 0)[0]

    def conditions(self, known: Known, period: int | None = None) -> dict[int, Condition]:
        labels = list(self.forcing.problem.labels)
        found: dict[int, list[tuple[int, Array, str]]] = {}
        for sample, values in known.items():
            for entry in np.flatnonzero(~np.isnan(values[:, 0])).tolist():
                step = sample + int(self.delay[entry])
                item = (
                    entry,
                    values[entry] / self.units[entry],
                    f"{labels[entry]} at sample {sample}",
                )
                found.setdefault(step % period if period else step, []).append(item)
        unit = np.eye(self.size, 2 * self.size)
        return {
            step: Condition(unit[list(entries)], np.array(values), list(names))
            for step, items in found.items()
            for entries, values, names in [zip(*items, strict=True)]
        }

    def solved(
        self, start: Affine | None, conditions: Mapping[int, Condition], name: str
    ) -> Marched:
        """A contradiction in conditions without names is left to the caller."""
        try:
            with np.errstate(all="ignore"):
                found = march(self.steps, start, conditions, self.judge)
        except Contradiction as error:
            if not all(error.names):
                raise
            raise self._contradiction(start, conditions, error, name) from None
        self.judge.warn_if_close()
        return found

    def _contradiction(
        self,
        start: Affine | None,
        conditions: Mapping[int, Condition],
        error: Contradiction,
        name: str,
    ) -> NoSolutionError:
        """Leaves out one earlier group of conditions after another, to find those that matter."""
        needed = {step: own for step, own in conditions.items() if step <= error.step}
        for step in sorted(needed)[:-1][:20]:
            try:
                march(
                    self.steps,
                    start,
                    {k: own for k, own in needed.items() if k != step},
                    self.judge,
                )
            except Contradiction:
                del needed[step]
        others = [
            label for step, own in needed.items() if step != error.step for label in own.names
        ]
        why = f"contradicts {listing(others)}" if others else "breaks a constraint of the equations"
        return NoSolutionError(
            f"No solution: in {name}, {listing(error.names)} {why}. Put NaN in the entries that "
            "are to be solved for."
        )

    def open_unknowns(self, found: Marched) -> str:
        """Where a direction that no condition fixes shows."""
        weights = np.maximum(*np.split(found.open_entries, 2))
        return listing(self.forcing.problem.names(weights > largest(weights) / WELL_CONDITIONED))

    def x(self, found: Marched, samples: int, period: int | None = None) -> Array:
        y = found.states[: self.size] * self.units[:, None, None]
        x = np.empty((*y.shape[:2], samples), y.dtype)
        for delay in np.unique(self.delay):
            steps = np.arange(delay, delay + samples)
            x[self.delay == delay] = y[self.delay == delay][
                ..., steps % period if period else steps
            ]
        return x


def recorded(
    plant: Problem, forcing: Forcing, x: Array, known: Known, gains: Gains | None = None
) -> Trajectory:
    for sample, values in known.items():
        x[..., sample] = np.where(np.isnan(values), x[..., sample], values)
    if forcing.recurrence.frame is not None:
        _warn_if_rounded(plant, forcing.recurrence.units, largest(x, (1, 2)))
    recorder = Recorder(plant, forcing, gains)
    with np.errstate(all="ignore"):
        recorder.record(0, x, True)
    return recorder.finish()


def _warn_if_rounded(plant: Problem, units: Array, peaks: Array) -> None:
    """The rounding of q acts as a force M/dt² on the constraints, which a forward run avoids."""
    errors = ROUNDING * largest(peaks / units) * units
    rough = (errors > ACCURATE * peaks) & (peaks > LEAKAGE * errors)
    if rough.any():
        warn(
            f"At this small dt, rounding may put {listing(plant.names(rough))} off by "
            f'{largest(errors[rough] / peaks[rough]):.1g} of its size. Sample with method="zoh".',
            AccuracyWarning,
        )
