"""Names for modes in messages: their poles, and the user's coordinates that take part in them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import listing
from ..linalg.elimination import eliminate_one
from ..linalg.matrices import Array, max_abs
from ..linalg.rank import RankTester
from ..linalg.stochastic import Stochastic, exact_product
from ..linalg.thresholds import NAMED_SHARE
from ..lti.controllability import Decomposition, Modes
from ..lti.roots import Spectrum
from .plant import Stage, Stages
from .problem import DesignProblem


class Ignored(NamedTuple):
    """The modes on the unit circle that are unobservable from the cost. The law leaves them."""

    poles: Spectrum = Spectrum.exact(0, 0)
    words: str = ""

    def sentences(self) -> list[str]:
        """Return what a printed design says of them."""
        if not len(self.poles):
            return []
        return [f"The design ignores the mode at {self.words}, which no weight sees."]


class Naming(NamedTuple):
    """Functions from rows that are right or left eigenvectors of a state matrix to labels."""

    of_right: Callable[[Stochastic], list[str]] = lambda rows: []
    of_left: Callable[[Stochastic], list[str]] = lambda rows: []

    @classmethod
    def of(cls, plant: DesignProblem, stages: Stages, stage: Stage) -> "Naming":
        """Return the naming for the state of a stage."""
        meaning, labels = plant.physics.meaning_of(plant.model), plant.states
        tester = RankTester.of_rounding(stages.tol)

        def on_state(rows: Array) -> Stochastic:
            """Turn rows on (x(n), x(n+1) - x(n)) into rows of like size on the state."""
            on_omega = exact_product(rows, stages.to_user[: rows.shape[1]])
            return (on_omega / max_abs(on_omega.value, 1)[:, None]) @ stage.from_state

        def labels_of(find: Callable[..., Array], rows: Stochastic) -> list[str]:
            """Return the labels of the coordinates that `find` picks from some eigenvectors."""
            indices = find(rows, on_state(meaning.position), on_state(meaning.velocity), tester)
            return [labels[index] for index in indices]

        return cls(partial(labels_of, _moving_coordinates), partial(labels_of, _read_coordinates))

    def unobservable(self, modes: Modes) -> str:
        """Name modes whose rows are right eigenvectors."""
        poles, labels = listing(dict.fromkeys(modes.poles.names())), self.of_right(modes.rows)
        return f"{poles} (in {listing(labels)})" if labels else poles

    def uncontrollable(self, modes: Modes) -> str:
        """Name modes whose rows are left eigenvectors."""
        return self.dual().unobservable(modes)

    def dual(self) -> "Naming":
        """Return the naming for the transposed state matrix."""
        return Naming(self.of_left, self.of_right)

    def restricted(self, part: Decomposition) -> "Naming":
        """Return the naming for the state ξ[part.kept] of the controllable part."""
        selection = np.eye(len(part.basis))[part.kept]
        return Naming(
            lambda rows: self.of_right(rows @ part.basis.mT),
            lambda rows: self.of_left(exact_product(rows, selection)),
        )

    def leading(self, size: int) -> "Naming":
        """Return the naming for a state that has further entries after the first `size`."""
        return Naming(
            lambda rows: self.of_right(rows[:, :size]), lambda rows: self.of_left(rows[:, :size])
        )


def _moving_coordinates(
    shapes: Stochastic, positions: Stochastic, velocities: Stochastic, tester: RankTester
) -> Array:
    """Return the coordinates that move in some motions of the state, given as rows.

    A motion is judged by its velocities only if it has no displacement.
    """
    displacements, motions = positions @ shapes.mT, velocities @ shapes.mT
    displaced = displacements.is_significant(tester.tol).any(axis=0)
    motions[:, displaced] = displacements[:, displaced]
    return _main_rows(motions, tester)


def _read_coordinates(
    rows: Stochastic, positions: Stochastic, velocities: Stochastic, tester: RankTester
) -> Array:
    """Return the coordinates that rows on the state read, and those constrained to follow them."""
    count, size = positions.shape
    # Take a basis of the state from positions first, then velocities, then anything else.
    candidates = Stochastic.concatenate([positions, velocities, Stochastic.exact(np.eye(size))])
    preference = np.repeat([0, 1, 2], [count, count, size])
    chosen = np.flatnonzero(eliminate_one(candidates, tester, preference).independent)
    to_state = candidates[chosen].inverse()
    read = chosen[_main_rows((rows @ to_state).mT, tester)]
    read = np.unique(read[read < 2 * count] % count)
    return np.union1d(read, _main_rows(positions @ to_state[:, np.isin(chosen, read)], tester))


def _main_rows(columns: Stochastic, tester: RankTester) -> Array:
    """Return the indices of the rows that hold a notable share of some column."""
    sizes = np.abs(columns.cleaned_value(tester.tol))
    return np.flatnonzero((sizes > NAMED_SHARE * max_abs(sizes, 0)).any(axis=1))
