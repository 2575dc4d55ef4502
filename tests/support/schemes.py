"""The schemes' difference equations in rational arithmetic, written without the package."""

from fractions import Fraction

import mpmath
import numpy as np

from .exact import determinant_polynomial, rational

# The weights of q(n+2), q(n+1) and q(n) in dt q', and in the q that K acts on.
WEIGHTS = {
    "central": ((0.5, 0, -0.5), (0, 1, 0)),
    "forward": ((1, -1, 0), (0, 1, 0)),
    "backward": ((0, 1, -1), (0, 1, 0)),
    "newmark": ((0.5, 0, -0.5), (0.25, 0.5, 0.25)),
}


def _fractions(matrix):
    return np.array(rational(matrix), object).reshape(np.shape(matrix))


def loop_polynomial(M, G, K, B, H, dt, method="central", Bh=None, gains=None):
    """The exact characteristic polynomial, under the gains (F1, F0) if there are any."""
    size, count = len(M), len(H)
    M, G, K = (_fractions(np.pad(X, (0, count))) for X in (M, G, K))
    border = np.pad(H, ((size, 0), (0, count)))
    h = Fraction(dt)
    late, middle, early = (
        M * inertia / h**2 + G * Fraction(damping) / h + K * Fraction(stiffness)
        for inertia, damping, stiffness in zip((1, -2, 1), *WEIGHTS[method], strict=True)
    )
    middle = middle + _fractions(border + border.T)
    if gains is not None:
        driving = _fractions(np.vstack([B, np.zeros((count, B.shape[1])) if Bh is None else Bh]))
        middle = middle - driving @ _fractions(gains[0])
        early = early - driving @ _fractions(gains[1])
    return determinant_polynomial(late, middle, early)


def is_schur(polynomial):
    """Whether all roots are strictly inside the unit circle, by the Schur-Cohn recursion."""
    with mpmath.workdps(400):
        terms = [mpmath.mpf(c.numerator) / c.denominator for c in polynomial]
        while len(terms) > 1:
            reflection = terms[-1] / terms[0]
            if abs(reflection) >= 1:
                return False
            terms = [a - reflection * b for a, b in zip(terms, terms[::-1], strict=True)][:-1]
    return bool(terms)
