"""The nonzero eigenvalues of a product of matrices, in time that is linear in their number.

A product that is formed loses its small eigenvalues, and may overflow. So `_deflated` divides
out the zero ones by a rank decision on each factor, and `_log_eigenvalues` parts the others by
orthogonal iteration, until those that stay together are of like size. The factors are a stack,
whose first matrix acts first.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs, schur
from scipy.optimize import linear_sum_assignment

from ..errors import AccuracyWarning, warn
from .elimination import eliminate
from .matrices import Array, adjoint, max_abs
from .rank import RankTester
from .scaling import balance_similarity
from .stochastic import Stochastic
from .thresholds import CLOSE_CALL, EPSILON, SENSITIVE, WELL_CONDITIONED

_ROUNDED_ZERO = 0.1  # an eigenvalue that moves by this share in the perturbed copies is rounding
_MOST_SWEEPS = 50  # for one split; each must at least halve the coupling, so few are ever taken


def nonzero_eigenvalues(factors: Stochastic, tester: RankTester) -> tuple[Array, Array]:
    """Return the logarithms of the nonzero eigenvalues, and their spreads in the copies."""
    tol = tester.tol
    deflated, kept = _deflated(factors, tester)
    ranks = kept.sum(axis=1)
    if tester.margin < CLOSE_CALL:  # at one step, which matters only if it decides the least rank
        others = (RankTester(tol * CLOSE_CALL), RankTester(tol / CLOSE_CALL))
        if len({_deflated(factors, other)[1].sum(axis=1).min() for other in others}) > 1:
            tester.warn_if_close()

    sizes = np.abs(deflated.value).mean(axis=0)
    scales = balance_similarity(sizes - np.diag(np.diag(sizes)))
    balanced = deflated.copies * (scales / scales[:, None])
    if ranks.min() == ranks.max():
        rows = np.nonzero(kept)[1].reshape(len(kept), -1)
        steps, columns = np.arange(len(kept))[:, None, None], np.roll(rows, 1, axis=0)[:, None]
        return _with_spreads(balanced[:2, steps, rows[:, :, None], columns])

    # Factors that are far apart may together have further zeros, which only the product shows.
    logarithms, spreads = _with_spreads(_through_narrowest(Stochastic(balanced), kept))
    is_zero = spreads > _ROUNDED_ZERO
    if (logarithms.real[is_zero] > np.log(SENSITIVE)).any():
        warn(
            "A multiplier was taken as zero because rounding decides its value, but it may be as "
            f"large as 1e{logarithms.real[is_zero].max() / np.log(10):+.0f}.",
            AccuracyWarning,
        )
    return logarithms[~is_zero], spreads[~is_zero]


def _deflated(factors: Stochastic, tester: RankTester) -> tuple[Stochastic, Array]:
    """Return factors with the same nonzero eigenvalues, and a mask of the rows that each keeps.

    Where the rows of a factor are dependent, some entries of the next state follow from the others.
    They are put into the next factor, and dropped. A rank that is lost at a few steps only is not
    passed round the whole period, since errors would pile up until no rank could be decided.
    """
    count, size, _ = factors.shape
    kept = np.ones((count, size), bool)
    while True:
        # At a small dt, the stiffness is a tiny entry beside those of the constraints.
        found = eliminate(factors, tester, keep_small_multipliers=True)
        independent = found.independent
        before, ranks = kept.sum(axis=1), independent.sum(axis=1)
        if (ranks.min(), ranks.max()) == (before.min(), before.max()):
            return factors, kept
        weights = Stochastic.zeros((1, size, size)) if found.weights is None else found.weights
        follows = (kept & ~independent)[:, :, None] & independent[:, None]
        whole_state = np.eye(size) * independent[:, None] - weights.copies * follows
        factors = (factors * independent[:, :, None]) @ Stochastic(np.roll(whole_state, 1, axis=1))
        kept = independent


def _through_narrowest(factors: Stochastic, kept: Array) -> Array:
    """Return copies of square factors, on the states that pass the factor of least rank."""
    narrowest = int(np.argmin(kept.sum(axis=1)))
    basis = Stochastic.exact(np.eye(kept.shape[1])[:, kept[narrowest]])
    squares = []
    for place in np.roll(np.arange(len(kept)), -narrowest - 1)[:-1]:
        image = factors[place] @ basis
        order = np.argsort(-max_abs(image.value, 1))
        orthonormal, triangle = np.linalg.qr(image.copies[:, order])
        basis = Stochastic(orthonormal[:, np.argsort(order)])
        squares.append(triangle)
    squares.append((factors[narrowest] @ basis).copies[:, kept[narrowest]])
    return np.stack(squares, axis=1)


def _with_spreads(copies: Array) -> tuple[Array, Array]:
    """Return the finite logarithms for the first copy, and how far the others' are from them."""
    logarithms, *others = map(_log_eigenvalues, copies)
    logarithms = logarithms[np.isfinite(logarithms)]
    spreads = np.zeros(len(logarithms))
    for other in others:
        changes = logarithms[:, None] - other
        distances = np.hypot(changes.real, np.angle(np.exp(1j * changes.imag)))
        distances = np.minimum(distances, 1 / EPSILON)
        # The root keeps close pairs together, however far the others have moved.
        spreads = np.maximum(spreads, distances[linear_sum_assignment(np.sqrt(distances))])
    return logarithms, spreads


def _log_eigenvalues(factors: Array) -> Array:
    """Return the complex logarithms of the eigenvalues of a product of square factors."""
    found = [np.zeros(0, complex)]
    while size := factors.shape[1]:
        factors, turn = _swept(factors, np.eye(size))
        product, log_scale = _scaled_product(factors, turn)
        values = np.linalg.eigvals(product).astype(complex)
        values = values[np.argsort(-np.abs(values))]
        if values[0] == 0:
            return np.concatenate([*found, np.full(size, -np.inf)])
        moduli = np.maximum(np.abs(values), np.finfo(float).tiny)
        large = int(np.count_nonzero(moduli >= moduli[0] / WELL_CONDITIONED))
        if large < size:
            # Split at the widest gap, so that no cluster is cut.
            large = 1 + int(np.argmax(moduli[:large] / moduli[1 : large + 1]))
            border = moduli[large - 1] * np.sqrt(max(moduli[large] / moduli[large - 1], EPSILON))
            factors[-1] = turn @ factors[-1]
            factors = _split(factors, _dominant_first(product, border), large)
            found.append(_log_eigenvalues(factors[:, :large, :large]))
        else:
            found.append(np.log(moduli) + log_scale + 1j * np.angle(values))
        factors = factors[:, large:, large:]
    return np.concatenate(found)


def _swept(factors: Array, start: Array) -> tuple[Array, Array]:
    """Carry an orthonormal basis through the factors. Return them as triangles, and its end."""
    factorize, expand = get_lapack_funcs(("geqrf", "orgqr"), (factors, start))
    triangles, basis = np.empty_like(factors), start
    for place, factor in enumerate(factors):
        image = factor @ basis
        # With the largest rows first, reflections keep the digits of the small ones.
        order = np.argsort(-np.abs(image).max(axis=1))
        triangles[place], reflections = factorize(image[order])[:2]
        basis = np.empty_like(image)
        basis[order] = expand(triangles[place], reflections)[0]
    return np.triu(triangles), basis


def _scaled_product(factors: Array, last: Array) -> tuple[Array, float]:
    """Return the product with one more factor, scaled to size one, and the scale's logarithm."""
    factors, exponent = np.concatenate([factors, last[None]]), 0
    while True:
        exponents = np.frexp(max_abs(factors, (1, 2)))[1]
        factors = factors * np.exp2(-exponents.astype(float))[:, None, None]
        exponent += int(exponents.sum())
        if len(factors) == 1:
            return factors[0], exponent * np.log(2)
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])


def _dominant_first(matrix: Array, border: float) -> Array:
    """Return an orthonormal basis that starts with the modes whose moduli are above the border."""

    def is_above(real: complex, imaginary: float = 0.0) -> bool:
        """Tell whether an eigenvalue lies beyond the border."""
        return abs(real + 1j * imaginary) > border

    scales = balance_similarity(matrix)
    kind = "complex" if np.iscomplexobj(matrix) else "real"
    basis = schur(matrix * scales / scales[:, None], kind, sort=is_above)[1]
    return np.linalg.qr(scales[:, None] * basis)[0]


def _split(factors: Array, start: Array, large: int) -> Array:
    """Return block triangular factors, from a guess at the `large` dominant modes."""
    coupling = np.inf
    for _ in range(_MOST_SWEEPS):
        triangles, end = _swept(factors, start)
        turn = adjoint(start) @ end
        before, coupling = coupling, float(max_abs(turn[large:, :large]))
        if coupling <= EPSILON or coupling > before / 2:
            break
        start = end
    turn[large:, :large] = 0
    triangles[-1] = turn @ triangles[-1]
    return triangles
