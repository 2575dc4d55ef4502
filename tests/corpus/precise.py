"""Polynomials and eigenvalues in many digits."""

from fractions import Fraction

import mpmath
import numpy as np

_DIGITS = 60


def roots(coefficients):
    """The roots of a polynomial with rational coefficients, highest first."""
    terms = list(np.trim_zeros(np.array([Fraction(c) for c in coefficients], object), "f"))
    nonzero = np.trim_zeros(terms, "b")
    at_zero, degree = [0j] * (len(terms) - len(nonzero)), len(nonzero) - 1
    if not degree:
        return np.array(at_zero, complex)
    with mpmath.workdps(_DIGITS):
        terms = [mpmath.mpf(c.numerator) / c.denominator for c in nonzero]
        unit = abs(terms[-1] / terms[0]) ** (mpmath.mpf(1) / degree)
        terms = [c / terms[0] / unit**k for k, c in enumerate(terms)]
        companion = mpmath.matrix(np.eye(degree, k=-1).tolist())
        for k in range(degree):
            companion[0, k] = -terms[k + 1]
        found = mpmath.eig(companion, right=False) if degree > 1 else [companion[0, 0]]
        return np.array([complex(root * unit) for root in found] + at_zero)


def eigenvalues(matrix):
    with mpmath.workdps(_DIGITS):
        found = mpmath.eig(mpmath.matrix(matrix.tolist()), right=False)
    return np.array([complex(value) for value in found])


def in_increments(polynomial):
    """The exact coefficients in z - 1."""
    terms = []
    for coefficient in polynomial:
        terms = [a + b for a, b in zip([*terms, Fraction(coefficient)], [0, *terms], strict=True)]
    return terms


def numerator(reference):
    """det [δI - delta, -B; C, D] for one input and output, exactly, by Faddeev's recursion."""
    parts = (reference.delta, reference.B, reference.C, reference.D)
    # Integers are much faster than fractions.
    unit = max(Fraction(entry).denominator for part in parts for entry in part.flat)
    as_integers = np.frompyfunc(lambda entry: int(Fraction(entry) * unit), 1, 1)
    delta, B, C, D = map(as_integers, parts)
    identity = np.eye(len(delta), dtype=object)
    adjugate, terms = identity, [Fraction(D.item())]
    for k in range(1, len(delta) + 1):
        product = delta @ adjugate
        coefficient = -product.trace() // k
        terms.append(Fraction((C @ adjugate @ B + D * coefficient).item(), unit**k))
        adjugate = product + coefficient * identity
    return terms


def tf_response(tf, points):
    """What a transfer function's stored coefficients amount to, as (output, input, point)."""

    def value(terms, z):
        return mpmath.fsum(float(c) * mpmath.mpc(z) ** k for k, c in enumerate(terms[::-1]))

    def ratio(i, j, z):
        below = value(tf.den[i][j], z)
        return complex(value(tf.num[i][j], z) / below) if below else np.inf

    with mpmath.workdps(4 * _DIGITS):
        values = [[ratio(i, j, z) for z in points] for i, j in np.ndindex(tf.shape)]
    return np.reshape(values, (*tf.shape, -1))
