"""One step of a plant as a state-space model, whether or not the plant is well posed.

The variables of step n are ω = (x(n), x(n+1), u(n+s)). The past fixes a state ξ, and the
equations then leave exactly p decisions z:

    ω = from_state ξ + from_decision z,        ξ(n+1) = advance ω.

On a causal plant the decisions are the inputs. Otherwise some are unknowns, such as a contact
force, and the input follows from them. A law z = K ξ is always a first-order feedback.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.matrices import Array, adjoint, kernel, largest, pivots, polar_factor
from ..linalg.rank import Judge, safely_nonzero, without_noise
from ..structure.blocks import Blocks
from .plant import block_at

_PREFER_INPUTS = 1e4


@dataclass(frozen=True)
class Stage:
    """All in equilibrated units."""

    state: Array  # ξ = state @ (x(n), x(n+1))
    from_state: Array
    from_decision: Array
    advance: Array
    tol: float

    @cached_property
    def dynamics(self) -> tuple[Array, Array]:
        """(F, G) in ξ(n+1) = F ξ + G z."""
        F, G = (self.advance @ X for X in (self.from_state, self.from_decision))
        return without_noise(F, 1.0, 4e-16), without_noise(G, 1.0)

    def stiffening(self, previous: Array | None = None) -> Array:
        """A gain on (x(n), x(n+1)) that ties to the inputs those decisions that they miss."""
        width = self.state.shape[1]
        basis = np.linalg.qr(self.from_decision)[0]
        left, values, right = np.linalg.svd(basis[width:])
        missed = values <= safely_nonzero(self.tol)
        moved, inputs = basis[:width] @ adjoint(right[missed]), left[:, missed]
        guide = np.eye(missed.sum()) if previous is None else adjoint(inputs) @ previous @ moved
        return without_noise(inputs @ polar_factor(guide) @ adjoint(moved), 1.0)

    def gains(self, law: Array, stiffening: Array) -> tuple[Array, Array]:
        """F1 and F0 that enforce z = law @ ξ."""
        width = self.state.shape[1]
        chosen = (self.from_state + self.from_decision @ law) @ self.state
        both = chosen[width:] + stiffening @ (np.eye(width) - chosen[:width])
        return both[:, width // 2 :], both[:, : width // 2]


class Stages:
    """`keep_algebraic` lets unknowns that no earlier step needs be decided at their own step.

    Then they react at once to u(n+s), which is causal only if s = 0. `weighted` are rows on
    x(n+1) that a cost reads, and that therefore must be decided a step early.
    """

    def __init__(self, blocks: Blocks, keep_algebraic: bool, weighted: Array, tol: float) -> None:
        self.blocks, self.keep_algebraic, self.tol = blocks, keep_algebraic, tol
        self.weighted = weighted
        _, self.d, self.p, self.constant, _ = blocks.second.layout
        self._frames: dict[int, tuple[Array, Array]] = {}

    def at(self, step: int) -> Stage:
        blocks, d, p = self.blocks, self.d, self.p
        own, first, algebraic, fourth, fifth = (block_at(rows, step) for rows in blocks.all[:5])
        earlier = block_at(blocks.second, step - 1)
        (late, known), (late_next, known_next) = self._frame(step), self._frame(step + 1)
        early, early_next = (np.eye(d) - X @ adjoint(X) for X in (late, late_next))

        def rows(on_x: Array | None, on_next: Array | None, on_input: Array | None = None) -> Array:
            height = len(on_x if on_x is not None else np.asarray(on_next))
            parts = zip((on_x, on_next, on_input), (d, d, p), strict=True)
            return np.hstack([np.zeros((height, n)) if X is None else X for X, n in parts])

        # The second part of the state is an increment, which keeps small steps accurate.
        carried = earlier.B @ (np.eye(d) - early) - earlier.A @ early
        state = np.vstack([rows(known, None), rows(carried, earlier.A @ early_next)])
        equations = np.vstack(
            [
                state,
                rows(algebraic.C, None),
                rows(None, block_at(blocks.algebraic, step + 1).C),
                rows(None, adjoint(late_next)),
                *(rows(block.C, block.B, block.D) for block in (first, fourth, fifth)),
            ]
        )
        equations = without_noise(equations, 1.0, 4e-16)
        if step == 0 and not self.constant:
            # The blocks that stand in for those before the first step may be dependent.
            free = np.linalg.svd(equations)[2][-p:].T
            inverse = np.hstack([np.linalg.pinv(equations, self.tol), free])
        else:
            preference = np.repeat([1.0, _PREFER_INPUTS], [2 * d, p])[:, None]
            decisions = np.eye(2 * d + p)[pivots(kernel(equations) * preference)]
            inverse = np.linalg.inv(np.vstack([equations, decisions]))
        inverse = without_noise(inverse, 1.0, 4e-16)
        advance = np.vstack(
            [rows(None, known_next), -rows(own.C, (own.A + own.B) @ early_next, own.D)]
        )
        from_state, from_decision = inverse[:, : len(state)], inverse[:, len(equations) :]
        from_decision = without_noise(from_decision, largest(from_decision, 0), self.tol / 100)
        return Stage(
            state[:, : 2 * d], from_state, from_decision, without_noise(advance, 1.0), self.tol
        )

    def _frame(self, step: int) -> tuple[Array, Array]:
        """The directions of x(step) that are decided late, and coordinates for the others."""
        step = 0 if self.constant else step
        if step not in self._frames:
            blocks, judge = self.blocks, Judge(self.tol)
            first, algebraic = (
                block_at(blocks.first, step - 1).B,
                block_at(blocks.algebraic, step).C,
            )
            fifth, late = block_at(blocks.driven_algebraic, step).C, np.zeros((self.d, 0))
            if self.keep_algebraic and len(fifth):
                second = block_at(blocks.second, step - 2).A
                fourth = block_at(blocks.driven_first, step - 1).B
                needed = np.vstack([second, first, algebraic, fourth, self.weighted])
                _, values, right = np.linalg.svd(needed)
                late = adjoint(right[judge.ranks(values) :])
                late = late @ adjoint(np.linalg.svd(fifth @ late)[2][: len(fifth)])
                late = without_noise(late, 1.0)
            fixed = np.vstack([first, algebraic, adjoint(late)])
            rest = np.eye(self.d)[pivots(kernel(fixed))]
            self._frames[step] = late, np.vstack([first, rest - rest @ late @ adjoint(late)])
        return self._frames[step]
