"""Choose how a run is computed, from what the user asked for.

========================  ==========================================================
A controller on y         `run_in_loop`, one step at a time
A bounded solution        `run_bounded`, forward and backward at once
Gains with limits         `run_in_loop`, since a limit that is reached opens the loop
Anything else             `run`, on the closed loop if there are gains
========================  ==========================================================
"""

from dataclasses import replace

import numpy as np

from ..equations.coefficients import Gains
from ..equations.law import ControlLaw
from ..errors import DescriptorError, NotCausalError, NotUniqueError
from ..linalg.matrices import Array, cut_or_hold
from ..linalg.thresholds import CANCELLED
from ..lti.conversion import state_space
from ..lti.realization import realization
from ..structure.problem import Problem
from .boundary import run_bounded, start_from_history
from .closed_loop import Loop, run_in_loop
from .following import Move, reference_for_gains
from .request import Limits, Request
from .run import Trajectory, run


def run_under_controller(
    problem: Problem, request: Request, law: ControlLaw, noise: Array | None, move: Move | None
) -> Trajectory:
    """Simulate under a controller that reads the outputs."""
    readout = problem.model.readout
    sensors = {0: readout.Cp}
    if readout.Cv is not None:
        sensors[1] = readout.Cv
    loop = Loop(law, sensors, readout.Du, limits=request.limits, noise=noise)
    if move is not None:  # the law reads y less the move's outputs
        errors = -move.outputs[..., : request.samples]
        if noise is not None:
            errors = errors + cut_or_hold(noise, request.samples, 2)
        guess = cut_or_hold(move.inputs, 2, 2)
        guess = np.broadcast_to(guess, (len(guess), request.traces, 2))
        loop = replace(loop, noise=errors, feedforward=move.inputs, guess=guess)
    return run_in_loop(problem, request, loop)


def run_under_gains(
    problem: Problem,
    request: Request,
    closed: Problem | None,
    gains: Gains | None,
    move: Move | None,
    own: int,
) -> Trajectory:
    """Simulate under full-state gains and their `closed` loop. Both are None in open loop.

    A sampling scheme added all of the plant's unknowns but the first `own`.
    """
    if move is not None:
        request = reference_for_gains(move, request, problem, gains, own)
    if request.bounded:
        return run_bounded(problem, request, closed, gains)
    if request.known:
        request = replace(request, start=start_from_history(closed or problem, request))
    if (limits := request.limits) is not None:
        if closed is not None and gains is not None:
            return _run_limited(problem, request, closed, gains, limits)
        request = replace(request, inputs=limits.clip(request.inputs))
    return run(problem, request, closed, gains)


def _run_limited(
    problem: Problem, request: Request, closed: Problem, gains: Gains, limits: Limits
) -> Trajectory:
    """Simulate under full-state gains whose command is clipped."""
    s, p = problem.model.shift, problem.model.shape[2]
    first = replace(request, time=request.time[:2], progress=False)
    guess = limits.clip(cut_or_hold(run(problem, first, closed, gains).inputs, 2, 2))
    loop = Loop(ControlLaw.static(p), {-s: gains[1], 1 - s: gains[0]}, None, -s, limits)
    try:
        return run_in_loop(problem, request, replace(loop, guess=guess))
    except (NotCausalError, NotUniqueError) as error:
        # Only a limit that is reached opens the loop, and needs a plant that is well posed.
        free = run(problem, request, closed, gains)
        if (limits.clip(free.inputs) != free.inputs).any():
            raise type(error)(f"The input reaches a limit, which opens the loop. {error}") from None
        return free


def state_of_start(problem: Problem, request: Request, minimal: bool) -> Array:
    """Return the state of `to_ss(minimal)` for a start. A run of two samples fills the start in."""
    data = state_space(problem, "initial_state()", minimal)
    unforced = Problem(problem.model.without_forcing().without_readout(), problem.labels)
    x0, x1 = run(problem.cached("unforced", lambda: unforced), request).outputs[:, 0].T
    realized = realization(problem)
    pair = np.concatenate([x0, x1 - realized.centre * x0])
    early = cut_or_hold(request.inputs[:, 0], len(realized.from_inputs), 1)
    state = realized.from_start @ pair - np.einsum("kij,jk->i", realized.from_inputs, early)
    sizes = np.fmax(np.abs(realized.from_start) @ np.abs(pair), np.abs(state))
    if (np.abs(data.lost @ state) > CANCELLED * np.abs(data.lost) @ sizes).any():
        raise DescriptorError(
            "The minimal model cannot hold this start: it excites a mode that shows in the "
            'outputs but that the inputs do not reach. Use to_ss() and form="ss".'
        )
    return data.from_full @ state
