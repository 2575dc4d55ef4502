"""One simulation, from a checked request to a trajectory that is checked in the equations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..equations.coefficients import Gains
from ..equations.model import Model
from ..equations.sources import on_steps
from ..errors import NoSolutionError, OverflowWarning, listing, warn
from ..linalg.limits import require_memory
from ..linalg.matrices import Array, Matrix, apply, cut_or_hold
from ..linalg.thresholds import RESIDUAL_PER_TOL, WORST_RESIDUAL
from ..structure.problem import Problem
from ..structure.recurrence import Recurrence
from .forcing import Forcing, Readouts, coefficient_matrices
from .request import Known, Request
from .starts import start_of
from .stepping import advance_refined

# A run goes in chunks, so that its working memory does not grow with its length.
_VALUES_PER_CHUNK = 2**21
_FEWEST_STEPS_PER_CHUNK = 32
_VARYING_STEPS_PER_CHUNK = 10_000

# The residual is found in blocks that fit in the processor's cache.
_VALUES_PER_BLOCK = 2**16
_FEWEST_STEPS_PER_BLOCK = 512
_STEPS_PER_SLAB = 16  # the same for an x that is stored step by step
_FEW_EQUATIONS = 24  # up to here, a diagonal coefficient is not worth treating apart
_THIN = 24  # entries in an equation; up to here, a product for each step beats reordering x


@dataclass(frozen=True)
class Trajectory:
    """The result of a run. Signals are (entry, trace, sample), and `inputs` is the applied u."""

    states: Array | None
    outputs: Array
    inputs: Array
    residual: float


def run(
    plant: Problem, request: Request, loop: Problem | None = None, gains: Gains | None = None
) -> Trajectory:
    """Simulate the plant, or else `loop`, which is the plant closed by `gains`."""
    with progress_bar(request) as show_progress:
        forcing = checked_forcing(loop or plant, request, readouts_of(plant.model, request, gains))
        recorder = Recorder(plant, forcing, gains)
        start, added_input = start_of(forcing, gains)
        if added_input is not None:
            recorder.add_to_inputs(0, added_input[..., None])
        with np.errstate(all="ignore"):  # the recorder reports an overflow
            for offset, x in _chunks(forcing, start):
                recorder.record(offset, x)
                show_progress(offset + x.shape[2])
    return recorder.finish()


def _chunks(forcing: Forcing, start: Array) -> Iterator[tuple[int, Array]]:
    """Yield the offset and x of one chunk after another. They overlap by two samples."""
    delay = forcing.recurrence.delay
    length = chunk_length(forcing.recurrence, forcing.request)
    pair = staggered(start, delay)
    for offset in range(0, max(forcing.samples - 2, 1), length):
        count = min(forcing.samples - offset, length + 2)
        y = advance_refined(forcing, pair, offset, count + int(delay.max()) - 2)
        pair = y[..., count - 2 : count].copy()
        x = unstaggered(y, delay, count)[: forcing.model.shape[1]]
        if offset == 0 and not forcing.request.start.project:
            restore_known(x, forcing.request.start.known)
        yield offset, x


def checked_forcing(problem: Problem, request: Request, readouts: Readouts) -> Forcing:
    """Return the right-hand side of a run, or raise unless the run has exactly one solution."""
    samples = samples_to_solve(request.samples, readouts)
    plan = problem.plan(request.first, samples)
    forcing = Forcing(problem, plan, request, samples, readouts)
    if plan.undetermined is None:
        forcing.require_f()
    forcing.require_solvable()
    problem.require_unique(plan)
    forcing.require_enough_data()
    return forcing


def samples_to_solve(returned: int, readouts: Readouts) -> int:
    """Return how many samples of x a run needs: one more if a signal reads x(n+1), at least two."""
    return max(returned + 1 if readouts else returned, 2)


def readouts_of(model: Model, request: Request, gains: Gains | None) -> Readouts:
    """Return the matrices on x(n) and x(n+1) of each returned signal that reads x(n+1).

    The output does if it has a Cv, and the applied input does under gains with no input shift.
    """
    readout, span = model.readout, (request.first, request.samples)
    pairs = []
    if readout.Cp is not None and readout.Cv is not None:
        pairs.append((readout.Cp.over(*span), readout.Cv.over(*span)))
    if gains is not None and model.shift == 0:
        F1, F0 = gains
        pairs.append((F0.over(*span), F1.over(*span)))
    return pairs


def chunk_length(recurrence: Recurrence, request: Request) -> int:
    """Return the number of steps that are taken at once."""
    if not recurrence.constant:
        return _VARYING_STEPS_PER_CHUNK
    fewest = _FEWEST_STEPS_PER_CHUNK if recurrence.solve else 4 * recurrence.size
    return max(_VALUES_PER_CHUNK // (recurrence.size * request.traces), fewest)


@contextmanager
def progress_bar(request: Request) -> Iterator[Callable[[int], object]]:
    """Yield a function that shows the number of samples done, if the user asked for a bar."""
    if not request.progress:
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=request.samples, unit="step", desc="Simulating") as bar:
        yield lambda done: bar.update(min(done, request.samples) - bar.n)


def staggered(x: Array, delay: Array) -> Array:
    """Return the recurrence's y from the first samples of x: y_j(n + delay_j) = x_j(n).

    Zeros fill the places in front, which the recurrence never reads.
    """
    y = np.zeros_like(x)
    for steps in range(3):
        y[delay == steps, :, steps:] = x[delay == steps, :, : x.shape[2] - steps]
    return y


def unstaggered(y: Array, delay: Array, count: int) -> Array:
    """Return `count` samples of x from the recurrence's y, which is overwritten."""
    for steps in (1, 2):
        rows = np.flatnonzero(delay == steps)
        if len(rows):
            y[rows, :, :count] = y[rows, :, steps : steps + count]
    return y[..., :count]


def restore_known(x: Array, known: Known) -> None:
    """Put the user's values back into x. Entries that were recomputed differ by rounding."""
    for sample, values in known.items():
        x[..., sample] = np.where(np.isnan(values), x[..., sample], values)


class Recorder:
    """A trajectory that is being filled in, from chunks of x that overlap by two samples.

    For each chunk it finds the applied inputs (under `gains`, if any) and the outputs, and checks
    the residual in the plant's own equations. The chunk is then dropped, unless states are kept.
    """

    def __init__(self, plant: Problem, forcing: Forcing, gains: Gains | None) -> None:
        self.plant = plant
        self.forcing = forcing
        self.gains = gains
        request, readout = forcing.request, plant.model.readout
        self.samples = request.samples
        # If y = x, the outputs serve as the states too.
        self._keeps_own_states = request.keep_states and not readout.is_identity
        _, d, p = plant.model.shape
        channels = readout.size + p + (d if self._keeps_own_states else 0)
        require_memory(
            8.0 * channels * request.traces * self.samples,
            f"A result of {channels} signals × {request.traces * self.samples} samples",
            "Pass states=False and choose the outputs with Cp, or simulate fewer steps.",
        )
        self._residual = Residual(plant, forcing)
        self._inputs = forcing.inputs(0, self.samples + 2).copy()
        self._kept: dict[str, Array] = {}
        self._overflowed = False

    def add_to_inputs(self, offset: int, added: Array) -> None:
        """Record that the applied inputs from `offset` on are the reference plus `added`."""
        self.set_inputs(offset, self.forcing.inputs(offset, added.shape[2]) + added)

    def set_inputs(self, offset: int, values: Array) -> None:
        """Record the applied inputs from `offset` on."""
        self._inputs = _written(self._inputs, offset, values)

    def record(self, offset: int, x: Array) -> None:
        """Check and record the chunk of x that begins at `offset`."""
        model, step = self.plant.model, self.forcing.request.first + offset
        if self.gains is not None:
            F1, F0 = (gain.over(step, x.shape[2] - 1) for gain in self.gains)
            self.add_to_inputs(offset + model.shift, apply(F1, x[..., 1:]) + apply(F0, x[..., :-1]))
        self._check(offset, x)

        is_last = offset + x.shape[2] == self.forcing.samples
        count = self.samples - offset if is_last else x.shape[2] - 2
        states, readout = x[..., :count], model.readout
        outputs = states if readout.Cp is None else apply(readout.Cp.over(step, count), states)
        for matrix, signal in ((readout.Cv, x[..., 1:]), (readout.Du, self._inputs[..., offset:])):
            if matrix is not None:
                outputs = outputs + apply(matrix.over(step, count), signal[..., :count])
        self._keep("outputs", offset, outputs)
        if self._keeps_own_states:
            self._keep("states", offset, states)

    def finish(self) -> Trajectory:
        """Return the trajectory, once the last chunk is recorded."""
        outputs = self._kept["outputs"]
        states = self._kept.get("states", outputs) if self.forcing.request.keep_states else None
        return Trajectory(states, outputs, self._inputs[..., : self.samples], self._residual.value)

    def _keep(self, name: str, offset: int, signal: Array) -> None:
        """Store a chunk of a signal. One that covers the whole run is not copied."""
        if signal.shape[2] == self.samples:
            self._kept[name] = signal
            return
        if name not in self._kept:
            self._kept[name] = np.empty_like(signal, shape=(*signal.shape[:2], self.samples))
        self._kept[name] = _written(self._kept[name], offset, signal)

    def _check(self, offset: int, x: Array) -> None:
        """Warn of an overflow in a chunk, and check the residual of the samples before it."""
        peaks = _peaks(x)
        if not np.isfinite(peaks).all():
            finite = np.asarray(np.isfinite(x).all(axis=1))
            index = int(finite.all(axis=0).argmin())
            if not self._overflowed and offset + index < self.samples:
                self._overflowed = True
                warn(
                    "The trajectory overflows at step "
                    f"n = {self.forcing.request.first + offset + index}, in "
                    f"{listing(self.plant.names(~finite[:, index]))}. Values from there on are "
                    "infinite or NaN. The system is probably unstable.",
                    OverflowWarning,
                )
            x = x[..., :index]
            peaks = _peaks(x)
        self._residual.add(offset, x, peaks, self._inputs)


class Residual:
    """The largest error so far in A x(n+2) + B x(n+1) + C x(n) + D u(n+s) = f(n), as `value`.

    Equations and unknowns are equilibrated, and an error is relative to the largest value so far in
    its trace.
    """

    def __init__(self, plant: Problem, forcing: Forcing) -> None:
        self.model = plant.model
        self.forcing = forcing
        self.value = 0.0
        m, d, _ = self.model.shape
        self._matrices = coefficient_matrices(plant, forcing.request.first, forcing.span)
        self._joined = None
        if all(matrix.ndim == 3 and len(matrix) == 1 for matrix in self._matrices):
            # One wide product is faster than four narrow ones. Zero and diagonal ones need none.
            used = {k: X[0] for k, X in enumerate(self._matrices) if k == 3 or X.any()}
            self._diagonals = {k: np.diag(X) for k, X in used.items() if k < 3 and _is_diagonal(X)}
            self._full = [k for k in used if k not in self._diagonals]
            self._joined = np.hstack([used[k] for k in self._full])
        self._row_factors = forcing.plan.row_factors[:, :m, None]
        self._units = forcing.recurrence.units[:d, None]
        self._scale = self._scale_of_data()

    def add(self, offset: int, x: Array, peaks: Array, inputs: Array) -> None:
        """Check the equations that lie within a chunk of x, whose largest moduli are `peaks`.

        Raises NoSolutionError rather than let a trajectory pass that is not a solution.
        """
        count = x.shape[2] - 2
        if count < 1:
            return
        f = self.forcing.f(offset, count)
        u = inputs[..., offset + self.model.shift :]
        size_of_f = (self.forcing.f_peaks * self._row_factors[..., 0].min(axis=0)).max()
        self._scale = np.fmax(self._scale, np.fmax((peaks / self._units).max(axis=0), size_of_f))
        block = max(_VALUES_PER_BLOCK // x[..., 0].size, _FEWEST_STEPS_PER_BLOCK)
        if _is_stored_by_step(x):
            block = max(_VALUES_PER_BLOCK // x[..., 0].size, _STEPS_PER_SLAB)
        rows_vary = len(self._row_factors) > 1

        def block_errors(begin: int) -> Array:
            """Return the errors of one block, equilibrated already if the row factors vary."""
            steps = slice(begin, min(begin + block, count))
            errors = self._left_side(offset + begin, x[..., begin : steps.stop + 2], u[..., steps])
            if f is not None:
                errors = errors - f[..., steps]
            if rows_vary:
                factors = on_steps(self._row_factors, offset + begin, errors.shape[2])
                errors = errors * factors.transpose(1, 2, 0)
            return errors

        begins = range(0, count, block)
        worst = np.array([_peaks(block_errors(begin)) for begin in begins])
        for index in np.flatnonzero(~np.isfinite(worst.sum(axis=(1, 2)))):
            # Terms overflow a little before x does.
            worst[index] = _peaks(np.nan_to_num(block_errors(begins[index]), posinf=0, neginf=0))
        if not rows_vary:
            worst *= self._row_factors
        worst = np.fmax(worst / np.where(self._scale > 0, self._scale, 1.0), 0.0)  # NaN becomes 0
        self.value = max(self.value, float(worst.max()))
        if self.value > max(WORST_RESIDUAL, RESIDUAL_PER_TOL * self.model.tol):
            index, equation, trace = np.unravel_index(worst.argmax(), worst.shape)
            within = np.nanargmax(np.abs(block_errors(begins[index])[equation, trace]))
            step = self.forcing.request.first + offset + begins[index] + within
            raise NoSolutionError(
                f"No solution was found: at step n = {step}, equation {equation} is off by "
                f"{self.value:.2g} of its scale. Either later equations contradict this start, or "
                "the system is too near to one of another structure; see analyze() and tol."
            )

    def _left_side(self, offset: int, x: Array, u: Array) -> Array:
        """Return the left side of the equations for each sample of u(n+s). x has two more."""
        if _is_stored_by_step(x) and self._side_by_side is not None:
            return self._left_side_by_steps(self._side_by_side, x.transpose(2, 0, 1), u)
        signals = [x[..., 2:], x[..., 1:-1], x[..., :-2], u]
        if self._joined is not None:
            total = apply(self._joined, np.concatenate([signals[k] for k in self._full]))
            for k, diagonal in self._diagonals.items():
                total = total + diagonal[:, None, None] * signals[k]
            return total
        A, B, C, D = (on_steps(matrix, offset, signals[0].shape[2]) for matrix in self._matrices)
        total = apply(A, signals[0])
        total += apply(B, signals[1])
        total += apply(C, signals[2])
        return total + apply(D, signals[3])

    @cached_property
    def _side_by_side(self) -> Matrix | None:
        """[C B A], if the equations are sparse and have few entries."""
        A, B, C, _ = self._matrices
        if not all(map(sparse.issparse, (A, B, C))) or A.nnz + B.nnz + C.nnz > _THIN * A.shape[0]:
            return None
        return sparse.hstack([C, B, A], "csr")

    def _left_side_by_steps(self, matrix: Matrix, x: Array, u: Array) -> Array:
        """Return the same with the matrix [C B A], from an x that is (step, entry, trace)."""
        D, traces = sparse.csr_array(self._matrices[3]), x.shape[2]
        driven = np.flatnonzero(np.diff(D.indptr))
        pushes = apply(D[driven], u)
        total = np.empty((u.shape[2], D.shape[0], traces), np.result_type(matrix.dtype, x, pushes))
        for step, errors in enumerate(total):
            errors[:] = matrix @ x[step : step + 3].reshape(-1, traces)
        total = total.transpose(1, 2, 0)
        total[driven] += pushes
        return total

    def _scale_of_data(self) -> Array:
        """Return the equilibrated size of the start and the inputs, for each trace.

        A trajectory may be pure rounding, left over from data of ordinary size.
        """
        request, D = self.forcing.request, abs(self._matrices[3])
        if D.ndim == 3:
            D = (D * cut_or_hold(self._row_factors, len(D))).max(axis=0)
            sizes = [D @ _peaks(request.inputs)]
        else:
            sizes = [self._row_factors[0] * (D @ _peaks(request.inputs))]
        for part in (request.start.x0, request.start.x1, request.start.position):
            if part is not None:
                sizes.append(np.abs(part) / self._units[: len(part)])
        return np.fmax.reduce(np.vstack(sizes), axis=0)


def _is_diagonal(matrix: Array) -> bool:
    """Tell whether a matrix is diagonal, and large enough for that to save time."""
    is_large = len(matrix) == matrix.shape[1] > _FEW_EQUATIONS
    return is_large and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def _is_stored_by_step(x: Array) -> bool:
    """Tell whether each sample lies together in memory, as in the run of a large model."""
    return not x.flags.c_contiguous and x.transpose(2, 0, 1).flags.c_contiguous


def _peaks(signal: Array) -> Array:
    """Return the largest modulus over time, without a temporary copy if the signal is real."""
    if np.iscomplexobj(signal):
        return np.abs(signal).max(axis=2, initial=0.0)
    return np.maximum(signal.max(axis=2, initial=0.0), -signal.min(axis=2, initial=0.0))


def _written(signal: Array, offset: int, values: Array) -> Array:
    """Write values into a signal from `offset` on. Return it, or a complex copy if need be."""
    signal = signal.astype(np.result_type(signal, values), copy=False)
    signal[..., offset : offset + values.shape[2]] = values
    return signal
