"""The modes of a mechanism under any damping: the lowest, or those near a frequency.

A mode has two poles. Of a complex pair the upper one stands for it, and of two real ones the
greater. A coordinate with damping and no mass has a single real pole, which counts as a mode. So
does each real pole of a model that rolls, such as a bicycle's capsize and castering modes.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import get_lapack_funcs
from scipy.optimize import linear_sum_assignment

from ..arguments.values import as_numbers
from ..errors import DescriptorError, DescriptorWarning, warn
from ..linalg.eigenpairs import Eigenpairs
from ..linalg.limits import DENSE_LIMIT, require_dense_size
from ..linalg.matrices import Array, Matrix, adjoint, dense, max_abs, probe
from ..linalg.null_space import left_null_space
from ..linalg.precision import asymmetry
from ..linalg.rank import cancelled
from ..linalg.scaling import equilibrate_rows
from ..linalg.thresholds import (
    ACCURATE,
    CLOSE_CALL,
    DEFAULT_TOL,
    EPSILON,
    LEAKAGE,
    SAFELY_NONZERO,
    SAME_SHAPE,
    SENSITIVE,
    ZERO_POLE_SCATTER,
)
from ..lti.poles import all_poles, checked_values, stays_sparse
from ..lti.roots import Spectrum
from ..lti.sparse import nearest_roots
from ..structure.problem import Problem
from .continuous import continuous_model
from .mechanism import Mechanism
from .mode_plot import MOST_DRAWN, Coordinates, Points, shapes_figure
from .scaled import ScaledMechanism, clean_columns, grounded, rigid_shapes
from .undamped_modes import on_lowest_modes, too_many, undamped_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALL_POLES_UP_TO = 100  # unknowns
_CLEAR_OF_AXIS = 0.9  # of a frequency: a search round it that reaches further may meet real poles


@dataclass(frozen=True, repr=False, eq=False)
class Modes:
    """Some modes of a mechanism, as `MechanicalModel.modes` returns them.

    Print them for a table. ``len(modes)`` is k.

    Attributes
    ----------
    frequencies : ndarray, shape (k,)
        The natural frequencies ``abs(s)`` in rad/s, ascending, one for each pair of poles s. A
        rigid-body mode has 0.
    damping : ndarray, shape (k,)
        The damping ratios ``-Re(s) / abs(s)``. That of a rigid-body mode is 0.
    shapes : ndarray, shape (coordinates, k)
        A column on q for each mode, of unit modal mass. They are real if the matrices are
        symmetric and G = α M + β K. An overdamped mode then has its undamped frequency.

    Examples
    --------
    >>> import ctrl_side as cs
    >>> modes = cs.MechanicalModel([[1, 0], [0, 1]], None, [[2, -2], [-2, 2]]).modes(2)
    >>> modes.frequencies.round(6).tolist()
    [0.0, 2.0]
    >>> modes.shapes[:, 0].round(4).tolist()
    [0.7071, 0.7071]
    """

    frequencies: Array
    damping: Array
    shapes: Array = field(repr=False)
    _mass: Matrix | None = None  # M on q
    _dofs: Array | None = None  # the node and the direction of each coordinate, if files gave them

    def __len__(self) -> int:
        return len(self.frequencies)

    def __repr__(self) -> str:
        rows = (
            f"{index:4d} {rate:14.7g} {rate / (2 * np.pi):14.7g} {ratio:10.3g}"
            for index, (rate, ratio) in enumerate(zip(self.frequencies, self.damping, strict=True))
        )
        return "\n".join([f"{'mode':>4} {'rad/s':>14} {'Hz':>14} {'damping':>10}", *rows])

    def participation(self, direction: ArrayLike) -> Array:
        """Compute how strongly a motion of the base excites each mode.

        The factor of a shape φ in the direction r is φᴴ M r. If the base accelerates by a, the
        mode's amplitude feels the force -a times its factor.

        Parameters
        ----------
        direction : array_like, shape (coordinates,), or int
            The q of a unit motion of the whole model as a rigid body, its supports included. For a
            model from files that name their nodes, 1, 2 or 3 is the translation along x, y or z.

        Returns
        -------
        ndarray, shape (k,)
            The participation factors. They have the signs of `shapes`, and are complex with them.

        Warns
        -----
        DescriptorWarning
            If the shapes are so far from orthogonal in M that their shares do not add up.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> modes = cs.MechanicalModel([[1, 0], [0, 1]], None, [[5, -2], [-2, 2]]).modes(2)
        >>> modes.participation([1, 1]).round(4).tolist()
        [1.3416, 0.4472]
        """
        return _participation_factors(self.shapes, self._mass, self._dofs, direction)

    def effective_mass(self, direction: ArrayLike) -> Array:
        """Compute the mass that each mode moves in a direction: its squared `participation`.

        Those of all real modes add up to the mass that is free to move. Modes of one frequency
        share theirs arbitrarily, and only their sum has a meaning.

        Parameters
        ----------
        direction : array_like, shape (coordinates,), or int
            As for `participation`. A rotation gives moments of inertia.

        Returns
        -------
        ndarray, shape (k,)
            The effective masses, in the units of M.

        Warns
        -----
        DescriptorWarning
            If the shapes are so far from orthogonal in M that their shares do not add up.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> modes = cs.MechanicalModel([[1, 0], [0, 1]], None, [[5, -2], [-2, 2]]).modes(2)
        >>> modes.effective_mass([1, 1]).round(4).tolist()
        [1.8, 0.2]
        """
        return np.abs(self.participation(direction)) ** 2

    def plot(
        self, points: Points = None, coordinates: Coordinates = None, edges: ArrayLike | None = None
    ) -> Figure:
        """Draw the shapes of up to twelve modes, each in a panel of its own.

        Parameters
        ----------
        points : array_like, shape (n,), (2, n) or (3, n), or dict, optional
            Where the drawn coordinates lie: one number each for curves, two rows (x, y) for colour
            maps, or three rows for a deformed body. By default the curves run over the index. A
            model from files takes a dict from node numbers to (x, y, z), and the nodes that its
            matrices leave out stay at rest.
        coordinates : array_like of int, or slice, optional
            The n entries of q to draw, such as the deflections alone. The default is all. A body
            needs three for each point: x, y and z in turn, or an array (3, n).
        edges : array_like of int, shape (2, m), optional
            The lines of a body's mesh, as pairs of columns of `points`, or of its node numbers.
            Without them, the points are drawn as dots.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure. It shows the real part of each shape, scaled to a peak of 1. A body
            is drawn over its grey shape at rest, and coloured by the size of the displacement.

        Examples
        --------
        >>> import ctrl_side as cs
        >>> modes = cs.MechanicalModel([[1, 0], [0, 1]], None, [[2, -1], [-1, 2]]).modes(2)
        >>> figure = modes.plot(points=[0.5, 1.0])
        >>> figure.axes[0].get_title()
        '1 rad/s, damping 0'
        """
        drawn = zip(self.frequencies[:MOST_DRAWN], self.damping, strict=False)
        titles = [f"{rate:.4g} rad/s, damping {ratio:.2g}" for rate, ratio in drawn]
        shapes = self.shapes[:, :MOST_DRAWN].real
        return shapes_figure(shapes, titles, self._dofs, points, coordinates, edges)


def lowest_modes(mechanism: Mechanism, most: int) -> Modes:
    """Return the `most` lowest modes, or all that there are if those are fewer."""
    return on_lowest_modes(lambda count: modes_near(mechanism, count, 0.0, None), most)


def modes_near(mechanism: Mechanism, count: int, near: float, dofs: Array | None) -> Modes:
    """Return the modes nearest to a frequency, which is 0 for the lowest.

    They are real if the model is symmetric with Rayleigh damping, and else complex.
    """
    scaled = ScaledMechanism(mechanism)
    mass = mechanism.at(0).M[: scaled.size, : scaled.size]
    rayleigh = scaled.rayleigh_damping() if scaled.is_symmetric else None
    if rayleigh is not None:
        modes = undamped_modes(scaled, count, near)
        squares, shapes = np.diag(modes.squares), modes.right
        rates, friction = np.sqrt(np.abs(squares)), rayleigh[0] + rayleigh[1] * squares
        ratios = np.divide(friction, 2 * rates, out=np.zeros(count), where=rates > 0)
        # A mode that buckles has two real poles, and the growing one counts.
        growth = np.sqrt(friction**2 / 4 + rates**2) - friction / 2
        rates = np.where(squares < 0, growth, rates)
        ratios = np.where(squares < 0, -1.0, ratios)
    else:
        poles, shapes = _complex_modes(scaled, count, near)
        shapes = _orthonormal_where_repeated(poles, shapes, scaled.units[: scaled.size], mass)
        rates = np.abs(poles)
        ratios = np.divide(-poles.real, rates, out=np.zeros(count), where=rates > 0)
    order = np.argsort(rates, kind="stable")
    # Scale each shape to unit modal mass, with its largest entry positive.
    x = shapes * scaled.units[:, None]
    inertia = np.abs((x.conj() * (scaled.M @ shapes) / scaled.rows[:, None]).sum(axis=0))
    q = x[: scaled.size]
    peaks = q[np.abs(q).argmax(axis=0), np.arange(count)]
    q = q * (np.abs(peaks) / peaks) / np.where(inertia > 0, np.sqrt(inertia), np.abs(peaks))
    return Modes(rates[order], ratios[order], q[:, order], mass, dofs)


def poles_near(mechanism: Mechanism, problem: Problem, count: int, near: complex) -> Array:
    """Return the `count` poles nearest to a point s, the nearest first.

    A large sparse model takes a search, if its rigid-body shapes tell how many poles are at zero.
    """
    unknowns = mechanism.shape[1]
    is_few = 6 * count < unknowns or unknowns > DENSE_LIMIT
    if stays_sparse(problem.model) and is_few and not mechanism.velocity_rows.any():
        scaled = ScaledMechanism(mechanism)
        rigid = _rigid_motion(scaled)
        if rigid.zeros is not None:
            poles = _searched_poles(scaled, rigid, rigid.zeros, count, near)
            return poles[_nearest(poles, count, near)]
    every = all_poles(problem)
    return checked_values(every[_nearest(every.values, count, near)], problem.model, "pole")


def _nearest(poles: Array, count: int, near: complex) -> Array:
    """Return the indices of the `count` poles nearest to a point."""
    if count > len(poles):
        raise DescriptorError(f"k is {count}; expected at most {len(poles)}, the number of poles.")
    return np.argsort(np.abs(poles - near), kind="stable")[:count]


def _searched_poles(
    scaled: ScaledMechanism, rigid: _Rigid, zeros: int, count: int, near: complex
) -> Array:
    """Return at least the `count` nearest poles, of which `zeros` are exact if they are there.

    Rounding scatters the poles at zero, and the slow ones that G gives to rigid-body shapes. Those
    are known better from the shapes themselves.
    """
    shapes, known = rigid.shapes, np.append(np.zeros(len(rigid.rates)), rigid.rates)
    known = known[np.argsort(np.abs(known))]
    known[:zeros] = 0
    # With this many more, the scattered poles are all there if one of them is wanted.
    poles = nearest_roots(scaled.pencil(), count + len(known), near, "pole").values.astype(complex)
    masses = np.abs((shapes.conj() * (scaled.M @ shapes)).sum(axis=0))
    rounding = max_abs(scaled.strain_rounding(shapes, shapes) / masses)
    # A double pole moves by the root of an error, be it that of K or that of the search.
    scatter = np.sqrt(CLOSE_CALL * (rounding + LEAKAGE * abs(near) ** 2))
    slow, known = np.flatnonzero(np.abs(poles) <= scatter), known[np.abs(known) <= scatter]
    found, matches = linear_sum_assignment(np.abs(poles[slow, None] - known) ** 2)
    poles[slow[found]] = known[matches]
    return poles


# Complex modes


class _Rigid(NamedTuple):
    """The null space of K, and what G does to it."""

    shapes: Array  # the least damped first
    zeros: int | None  # the number of poles at zero, or None if it takes all the poles to tell
    rates: Array  # roughly, the other poles that G gives to those shapes

    def whirling(self, above: float) -> int:
        """Count the pairs of shapes that a gyroscopic G joins into one oscillation."""
        least = max(above, ACCURATE * float(max_abs(self.rates)))
        return int(min((self.rates.imag > least).sum(), (self.rates.imag < -least).sum()))


def _complex_modes(scaled: ScaledMechanism, count: int, near: float) -> Eigenpairs:
    """Return the poles that stand for the modes nearest to a frequency, and shapes on the scaled x.

    Those far up in a large model take `_around_frequency`. The others are chosen from the lowest.
    """
    wanted, unknowns = count, scaled.K.shape[0]
    if near and (scaled.is_rolling or unknowns <= _ALL_POLES_UP_TO):
        wanted = max(count, 2 * unknowns)
    elif near and 6 * count <= unknowns and (found := _around_frequency(scaled, count, near)):
        return found
    while True:
        poles, shapes = _lowest_complex_modes(scaled, wanted)
        poles = poles[:wanted]
        if len(poles) < count:
            raise too_many(count, len(poles))
        gaps = np.abs(poles) - near
        chosen = np.sort(np.argsort(np.abs(gaps), kind="stable")[:count])
        if len(poles) < wanted or gaps.max() >= max_abs(gaps[chosen]):
            return Eigenpairs(poles[chosen], shapes[:, chosen])
        wanted = 2 * wanted + 4


def _lowest_complex_modes(scaled: ScaledMechanism, count: int) -> Eigenpairs:
    """Return the same for at least the `count` lowest modes, or for all that there are."""
    if scaled.is_rolling:
        return _rolling_modes(scaled, count)
    rigid, unknowns = _rigid_motion(scaled), scaled.K.shape[0]
    is_dense = rigid.zeros is None or 6 * (count + rigid.shapes.shape[1]) > unknowns
    if unknowns <= _ALL_POLES_UP_TO or (is_dense and unknowns <= DENSE_LIMIT):
        return _from_all_poles(scaled, rigid, count)
    return _from_nearest_poles(scaled, rigid, count)


def _around_frequency(scaled: ScaledMechanism, count: int, near: float) -> Eigenpairs | None:
    """Find the modes by a sparse search round s = j near. Return None if it nears the real axis.

    Damping moves a pole away from that point. So the search widens until it holds every mode of
    the band that is up to twice as damped as the most damped one chosen.
    """
    pencil, wanted = scaled.pencil(), count + 2
    while True:
        poles, shapes = nearest_roots(pencil, wanted, 1j * near, "mode")
        radius = max_abs(poles - 1j * near)
        if len(poles) < wanted or radius > _CLEAR_OF_AXIS * near:
            return None
        gaps = np.abs(np.abs(poles) - near)
        chosen = np.argsort(gaps, kind="stable")[:count]
        angle = 2 * max_abs(np.angle(poles[chosen] / 1j))
        corner = (near + gaps[chosen[-1]]) * np.exp(1j * angle)
        if abs(corner - near) > _CLEAR_OF_AXIS * near:
            return None
        if abs(corner - near) <= radius:
            return Eigenpairs(poles[chosen], shapes[:, chosen])
        wanted *= 2


def _rolling_modes(scaled: ScaledMechanism, count: int) -> Eigenpairs:
    """Find the lowest modes of a model that rolls, whose real poles do not come in pairs."""
    require_dense_size(scaled.K.shape[0], "modes() of a model that rolls", "Truncate it first.")
    spectrum = _spectrum(scaled)
    zeros = int(np.count_nonzero(spectrum.values == 0))
    still = dense(left_null_space(scaled.K.T.toarray(), DEFAULT_TOL).weights).T
    if zeros and not still.size:
        still = _shapes_at(scaled, np.zeros(1))
    at_zero = _rigid_modes(_Rigid(still, zeros, np.zeros(0)), zeros)[:, :count]
    spectrum = spectrum[_upper_half(spectrum.values)[: count - at_zero.shape[1]]]
    spectrum.warn_if_inaccurate("pole")
    poles = np.append(np.zeros(at_zero.shape[1]), spectrum.values)
    return Eigenpairs(poles, np.hstack([at_zero, _shapes_at(scaled, spectrum.values)]))


def _spectrum(scaled: ScaledMechanism) -> Spectrum:
    """Return all poles, as values of s."""
    mechanism = replace(scaled.mechanism.unforced(), sensors=None)
    return all_poles(Problem(continuous_model(mechanism))).about_origin()


def _rigid_motion(scaled: ScaledMechanism) -> _Rigid:
    """Find the rigid-body shapes, and count their poles at zero: two if undamped, else one."""
    shapes = rigid_shapes(scaled)
    if not shapes.right.size:
        return _Rigid(shapes.right, 0, np.zeros(0))
    right, left = map(clean_columns, grounded(scaled, shapes).shapes)
    mass = adjoint(left) @ (scaled.M @ right)
    terms = np.abs(left).T @ (abs(scaled.G) @ np.abs(right))
    friction = cancelled(adjoint(left) @ (scaled.G @ right), terms)
    _, values, axes = np.linalg.svd(friction)
    undamped = np.count_nonzero(values <= LEAKAGE * values[0])
    right = right @ adjoint(axes[::-1])
    # If a rigid shape has no mass, G alone does not tell the number of poles.
    mass_terms = np.abs(left).T @ (abs(scaled.M) @ np.abs(right))
    if np.linalg.svd(mass, compute_uv=False)[-1] <= SAFELY_NONZERO**1.5 * max_abs(mass_terms):
        return _Rigid(right, None, np.zeros(0))
    rates = np.linalg.eigvals(np.linalg.solve(mass, friction))
    return _Rigid(right, len(values) + int(undamped), -rates)


def _from_all_poles(scaled: ScaledMechanism, rigid: _Rigid, count: int) -> Eigenpairs:
    """Find the modes from all poles of the dense model, with shapes by inverse iteration."""
    spectrum = _spectrum(scaled)
    zeros = np.count_nonzero(spectrum.values == 0)
    spectrum = spectrum[_upper_half(spectrum.values)]
    # Only real poles can be passed over, so these suffice.
    is_real = _is_real(spectrum.values)
    needed = is_real | (np.cumsum(~is_real) <= count)
    spectrum[np.flatnonzero(needed)[:count]].warn_if_inaccurate("pole")
    poles = spectrum.values[needed]
    if zeros and not rigid.shapes.size:
        rigid = rigid._replace(shapes=_shapes_at(scaled, np.zeros((zeros + 1) // 2)))
    at_zero = _rigid_modes(rigid, int(zeros))
    surplus = at_zero.shape[1] + len(spectrum) - _moving_coordinates(scaled)
    pairs = Eigenpairs(poles, _shapes_at(scaled, poles))
    return _one_for_each_mode(scaled, at_zero, int(zeros), pairs, surplus)


def _from_nearest_poles(scaled: ScaledMechanism, rigid: _Rigid, count: int) -> Eigenpairs:
    """Find the modes by a sparse search for the poles nearest to zero, widened as needed."""
    zeros = 2 * rigid.shapes.shape[1] if rigid.zeros is None else rigid.zeros
    at_zero = _rigid_modes(rigid, zeros)
    if count <= at_zero.shape[1]:
        return Eigenpairs(np.zeros(at_zero.shape[1]), at_zero)
    # There are at most two poles for each mass, and one for each other equation with damping.
    most = scaled.has_mass.sum() + (scaled.has_mass | (max_abs(scaled.G, 1) > 0)).sum()
    pencil, wanted = scaled.pencil(), 2 * count
    while True:
        poles, shapes = nearest_roots(pencil, min(wanted, int(most)), 0.0, "mode")
        # Rounding scatters the poles at zero, whose number is known, and blurs those beside them.
        scatter = ZERO_POLE_SCATTER * float(max_abs(poles[:zeros]))
        blurred = max(zeros, len(rigid.rates) + int((np.abs(rigid.rates) <= scatter).sum()))
        at_zero = _rigid_modes(rigid, blurred, scatter)
        upper = blurred + _upper_half(poles[blurred:])
        pairs = Eigenpairs(poles[upper], shapes[:, upper])
        found = _one_for_each_mode(scaled, at_zero, blurred, pairs, None)
        if len(found.values) >= count or len(poles) < wanted:
            return found
        wanted += 2 * (count - len(found.values)) + 2


def _is_real(poles: Array) -> Array:
    """Return a mask of the poles that are real, within the accuracy of a result."""
    return np.abs(poles.imag) <= ACCURATE * np.abs(poles)


def _upper_half(poles: Array) -> Array:
    """Return the indices of the nonzero poles on and above the real axis, the slowest first."""
    order = np.argsort(np.abs(poles), kind="stable")
    return order[((poles != 0) & (_is_real(poles) | (poles.imag > 0)))[order]]


def _rigid_modes(rigid: _Rigid, zeros: int, scatter: float = 0.0) -> Array:
    """Return a shape for each mode at zero. Those of a Jordan chain share theirs."""
    available = rigid.shapes.shape[1]
    count = max((zeros + 1) // 2, min(available, zeros) - rigid.whirling(scatter))
    return rigid.shapes[:, np.arange(count) % max(available, 1)]


def _moving_coordinates(scaled: ScaledMechanism) -> int:
    """Count the independent coordinates that have mass or damping."""
    size, free = scaled.size, scaled.free_motions()
    moving = max_abs(scaled.M, 0)[:size] + max_abs(scaled.G, 0)[:size] > 0
    if not moving.any() or not free.size:
        return 0
    return int(np.linalg.matrix_rank(free[moving], SAFELY_NONZERO))


def _shapes_at(scaled: ScaledMechanism, poles: Array) -> Array:
    """Return a shape for each pole by inverse iteration, and independent ones where it repeats."""
    M, G, K = (X.toarray() for X in (scaled.M, scaled.G, scaled.K))
    shapes = np.zeros((len(K), len(poles)), complex)
    for index, pole in enumerate(poles):
        if shapes[:, index].any():
            continue
        same = np.flatnonzero(np.abs(poles - pole) <= SAFELY_NONZERO * abs(pole))
        sizes = np.abs(K) + abs(pole) * (np.abs(G) + abs(pole) * np.abs(M))
        rows = equilibrate_rows(sizes)
        matrix = rows * (K + pole * (G + pole * M))
        factor, solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        lu, order, _ = factor(matrix)
        pivots = lu.diagonal()
        np.fill_diagonal(lu, np.where(np.abs(pivots) < EPSILON**2, EPSILON**2, pivots))
        block = probe(len(K), len(same))
        for transposed in (0, 2, 0):  # solve with the matrix, its adjoint, and the matrix
            block = np.linalg.qr(solve(lu, order, block, trans=transposed)[0]).Q
        # A defective pole has fewer shapes than its multiplicity.
        _, misfits, axes = np.linalg.svd(matrix @ block, full_matrices=False)
        block = block @ adjoint(axes)
        shapes[:, same] = np.where(misfits <= ACCURATE, block, block[:, -1:])
    return shapes


def _one_for_each_mode(
    scaled: ScaledMechanism, at_zero: Array, zeros: int, pairs: Eigenpairs, surplus: int | None
) -> Eigenpairs:
    """Put the rigid-body modes first, and drop the lesser real pole of each mode that has two.

    The shapes `at_zero` account for `zeros` poles, and `pairs` has the others. `surplus` is the
    number of poles to drop, if all poles are known.
    """
    poles, shapes = pairs
    lesser = np.zeros(len(poles), bool)
    real = np.flatnonzero(_is_real(poles))
    if scaled.is_symmetric and asymmetry(scaled.G) <= LEAKAGE:
        # The energies of a shape make a quadratic, whose slope tells its two roots apart.
        mass, friction = ((shapes.conj() * (X @ shapes)).sum(axis=0) for X in (scaled.M, scaled.G))
        lesser[real] = ((2 * mass * poles + friction).real < 0)[real] & (poles[real].real < 0)
        # That slope is zero under critical damping, where every second pole goes.
        inertia = np.abs(mass) * np.abs(poles)
        is_critical = np.abs(inertia - np.abs(friction / 2)) <= ACCURATE * inertia
        critical = real[is_critical[real] & (poles[real].real < 0)]
        lesser[critical] = np.arange(len(critical)) % 2 == 1
    elif len(real):
        single = max(2 * at_zero.shape[1] - zeros, 0)
        real_pairs = Eigenpairs(poles[real].real, shapes[:, real])
        lesser[real[_lesser_by_shape(scaled, at_zero, single, real_pairs, surplus)]] = True
    values = np.append(np.zeros(at_zero.shape[1]), poles[~lesser])
    return Eigenpairs(values, np.hstack([at_zero, shapes[:, ~lesser]]))


def _lesser_by_shape(
    scaled: ScaledMechanism, at_zero: Array, single: int, pairs: Eigenpairs, surplus: int | None
) -> list[int]:
    """Pair real poles by the likeness of their shapes, and return the lesser of each pair.

    `single` rigid-body modes have only one pole at zero, and so seek a partner too.
    """
    roots = np.sqrt(np.abs(scaled.M.diagonal()))[:, None]
    poles, shapes = pairs.values, roots * pairs.vectors
    lengths = np.linalg.norm(shapes, axis=0)
    shapes = shapes / np.where(lengths > 0, lengths, 1.0)
    # Row i is the greater pole of a pair. The last rows are the poles at zero that lack a partner.
    on_rigid = np.linalg.norm(adjoint(np.linalg.qr(roots * at_zero).Q) @ shapes, axis=0)
    likeness = np.vstack([np.abs(adjoint(shapes) @ shapes), np.tile(on_rigid, (single, 1))])
    values = np.append(poles, np.zeros(single))
    rank = np.argsort(np.argsort(-values, kind="stable"))
    likeness[(rank[:, None] >= rank[: len(poles)]) | (poles > 0)] = -1
    # Among equal shapes, the slowest pole goes with the fastest.
    likeness += ACCURATE * (rank[: len(poles)] - rank[:, None]) / len(values)
    lesser: list[int] = []
    # Pair greedily. If the number of pairs is known, any likeness will do: -1 marks the forbidden.
    least = SAME_SHAPE if surplus is None else -0.5
    while likeness.max() > least and (surplus is None or len(lesser) < surplus):
        greater, other = np.unravel_index(likeness.argmax(), likeness.shape)
        lesser.append(int(other))
        likeness[[greater, other]] = -1
        likeness[:, [index for index in (greater, other) if index < len(poles)]] = -1
    return lesser


# How the mass that moves in a direction is shared among the modes


_MOST_OVERLAP = 0.02  # of the whole mass, that the effective masses may count twice or not at all


def _participation_factors(
    shapes: Array, mass: Matrix | None, dofs: Array | None, direction: object
) -> Array:
    """Return φᴴ M r for each shape φ of unit modal mass, and the direction r."""
    if mass is None:
        raise DescriptorError("These modes do not hold M. Compute them with the model's modes().")
    motion = _parse_direction(direction, len(shapes), dofs)
    if not _is_symmetric(mass):
        raise DescriptorError(
            "Participation factors need a symmetric M, and this model's is not. Write each "
            "equation as the balance of the forces on its own coordinate."
        )
    momentum = mass @ motion
    factors = adjoint(shapes) @ momentum
    # The mass that the shapes move together is the sum of their shares only if they are orthogonal.
    overlaps = adjoint(shapes) @ (mass @ shapes)
    together = np.vdot(factors, np.linalg.lstsq(overlaps, factors, SAFELY_NONZERO)[0]).real
    shares = np.vdot(factors, factors).real
    terms = np.abs(motion) @ (abs(mass) @ np.abs(motion))
    if abs(shares - together) > _MOST_OVERLAP * abs(np.vdot(motion, momentum)) + ACCURATE * terms:
        warn(
            f"These shapes are not orthogonal in M: their effective masses add up to {shares:.4g}, "
            f"and together they move {together:.4g}. If damping is the cause, take the modes of "
            "model.replace(G=None).",
            DescriptorWarning,
        )
    return factors


def _parse_direction(direction: object, size: int, dofs: Array | None) -> Array:
    """Return the argument `direction` as a vector on q."""
    given = dense(as_numbers(direction, "direction"))
    if given.ndim == 0 and dofs is not None:
        if isinstance(direction, bool) or given.item() not in (1, 2, 3):
            raise DescriptorError(
                f"direction must be 1, 2 or 3 for x, y or z, or a vector on q; got {direction!r}."
            )
        # Abaqus gives negative numbers to the unknowns inside elements, which are no translations.
        along = (dofs[:, 1] == given) & (dofs[:, 0] >= 0)
        if not along.any():
            raise DescriptorError(f"direction is {direction}, and no coordinate moves that way.")
        return along.astype(float)
    if given.ndim == 0 and size > 1:
        raise DescriptorError(
            f"direction is {direction!r}, and this model names no nodes and directions. Pass a "
            f"vector of {size} entries, with 1 for each coordinate that moves that way."
        )
    if given.shape not in ((), (size,), (size, 1), (1, size)):
        raise DescriptorError(
            f"direction has shape {given.shape}; expected ({size},), an entry for each coordinate."
        )
    return given.reshape(size)


def _is_symmetric(mass: Matrix) -> bool:
    """Tell whether M is symmetric, up to the digits that a file may have lost."""
    return bool(max_abs(mass - mass.conj().T) <= SENSITIVE * max_abs(mass))


def _orthonormal_where_repeated(poles: Array, shapes: Array, units: Array, mass: Matrix) -> Array:
    """Make the shapes of each repeated pole orthonormal in M, so that no mass counts twice.

    The first rows of the shapes, times `units`, are q. A defective pole keeps its equal shapes.
    """
    if not _is_symmetric(mass):
        return shapes
    shapes, is_done = shapes.copy(), np.zeros(len(poles), bool)
    for pole in poles:
        same = np.flatnonzero((np.abs(poles - pole) <= SAFELY_NONZERO * abs(pole)) & ~is_done)
        is_done[same] = True
        if len(same) < 2:
            continue
        q = shapes[: len(units), same] * units[:, None]
        overlaps = adjoint(q) @ (mass @ q)
        lengths = np.sqrt(np.abs(overlaps.diagonal()))
        if (
            lengths.all()
            and np.linalg.eigvalsh(overlaps / lengths / lengths[:, None])[0] > ACCURATE
        ):
            lower = np.linalg.cholesky(overlaps)
            shapes[:, same] = adjoint(solve_triangular(lower, adjoint(shapes[:, same]), lower=True))
    return shapes
