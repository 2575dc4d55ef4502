"""A reference in rational arithmetic that shares no code with the package."""

from fractions import Fraction
from itertools import dropwhile, pairwise

import numpy as np


def rational(matrix):
    return [[Fraction(entry) for entry in row] for row in np.asarray(matrix).tolist()]


def echelon(rows, columns):
    """Gauss-Jordan elimination on the given columns. Returns the pivot rows and the rest."""
    pivots, rest = [], [list(row) for row in rows]
    for column in columns:
        index = next((i for i, row in enumerate(rest) if row[column]), None)
        if index is None:
            continue
        pivot = rest.pop(index)
        pivot = [entry / pivot[column] for entry in pivot]
        for row in pivots + rest:
            if factor := row[column]:
                row[:] = [a - factor * b if b else a for a, b in zip(row, pivot, strict=True)]
        pivots.append(pivot)
    return pivots, rest


def rank(rows, *column_ranges):
    return len(echelon(rows, [column for part in column_ranges for column in part])[0])


def _ranges(d, p):
    return range(d), range(d, 2 * d), range(2 * d, 3 * d), range(3 * d, 3 * d + p)


def _sizes(rows, d, p):
    a, b, c, u = _ranges(d, p)
    r2, with_input = rank(rows, a), rank(rows, a, u)
    all_but_c, full = rank(rows, a, b, u), rank(rows, a, b, c, u)
    r1 = all_but_c - with_input
    phi1 = rank(rows, a, b) - r2 - r1
    return r2, r1, full - all_but_c, phi1, with_input - r2 - phi1, len(rows) - full


def _rows(A, B, C, D):
    D = np.zeros((len(A), 0), int) if D is None else D
    return rational(np.hstack([A, B, C, D])), np.shape(A)[1], np.shape(D)[1]


def sizes(A, B, C, D=None):
    """(r2, r1, r0, phi1, phi0, v) from the rank formulas."""
    return _sizes(*_rows(A, B, C, D))


def reduced_sizes(A, B, C, D=None):
    """The sizes after lowering one equation at a time, and whether any had to be lowered."""
    rows, d, p = _rows(A, B, C, D)
    a, b, c, u = _ranges(d, p)
    changed = False
    while True:
        second, rest = echelon(rows, a)
        driven, rest = echelon(rest, u)
        first, rest = echelon(rest, b)
        algebraic, empty = echelon(rest, c)
        blocks = [
            (row, order) for order, block in enumerate([algebraic, first, second]) for row in block
        ]
        tops = [row[(2 - order) * d : (3 - order) * d] for row, order in blocks]
        labelled = [top + rational(np.eye(len(tops), dtype=int))[i] for i, top in enumerate(tops)]
        dependent = echelon(labelled, a)[1]
        if not dependent:
            return _sizes(rows, d, p), changed
        weights = dependent[0][d:]
        victim = max(i for i, weight in enumerate(weights) if weight)
        lowered = [Fraction(0)] * (3 * d + p)
        for weight, (row, order) in zip(weights, blocks, strict=True):
            if weight:
                shift = (blocks[victim][1] - order) * d
                moved = row[shift : 3 * d] + [0] * shift + row[3 * d :]
                lowered = [x + weight * y for x, y in zip(lowered, moved, strict=True)]
        rows = [lowered if i == victim else row for i, (row, _) in enumerate(blocks)]
        rows += driven + empty
        changed = True


def invariants(block_sizes):
    r2, r1, r0, phi1, phi0, v = block_sizes
    return r2, r1, r0, phi1 + phi0, v


def determinant_degree(A, B, C):
    """The degree of det(z²A + zB + C) by finite differences, or -1 if it vanishes."""
    values = [_determinant(rational(z * z * A + z * B + C)) for z in range(2 * len(A) + 1)]
    degree = -1
    while any(values):
        values, degree = [b - a for a, b in pairwise(values)], degree + 1
    return degree


def leads(A, B, C, D, shift):
    """How far ahead each unknown reads the inputs: the excess degree in Cramer's rule."""
    degree, found = determinant_degree(A, B, C), np.zeros(len(A), int)
    for unknown, column in np.ndindex(D.shape):
        replaced = np.array([A, B, C])
        replaced[:, :, unknown] = np.outer([0, 0, 1], D[:, column])
        if (top := determinant_degree(*replaced)) >= 0:
            found[unknown] = max(found[unknown], top - degree + shift)
    return found


def determinant_polynomial(A, B, C):
    """The coefficients of det(z²A + zB + C), highest first, by interpolation."""
    size = 2 * len(A) + 1
    rows = [
        [Fraction(z**k) for k in reversed(range(size))]
        + [_determinant(rational(z * z * A + z * B + C))]
        for z in range(size)
    ]
    return _trimmed([row[-1] for row in echelon(rows, range(size))[0]])


def common_divisor(first, second):
    while second:
        while len(first) >= len(second):
            factor, padded = first[0] / second[0], second + [0] * (len(first) - len(second))
            first = _trimmed([a - factor * b for a, b in zip(first, padded, strict=True)])
        first, second = second, first
    return first


def fixed_polynomial(A, B, C, D):
    """The common divisor of the largest minors of [z²A + zB + C, D], without roots at zero."""
    rng, divisor = np.random.default_rng(0), []
    for _ in range(4):
        mixing = rng.integers(-20, 20, (D.shape[1], len(A)))
        divisor = common_divisor(divisor, determinant_polynomial(A, B, C + D @ mixing))
    return _trimmed(divisor[::-1])[::-1]


def _trimmed(coefficients):
    return list(dropwhile(lambda value: value == 0, coefficients))


def _determinant(rows):
    result = Fraction(1)
    while rows:
        index = next((i for i, row in enumerate(rows) if row[0]), None)
        if index is None:
            return Fraction(0)
        pivot = rows.pop(index)
        result *= pivot[0] * (-1) ** index
        rows = [
            [a - row[0] / pivot[0] * b for a, b in zip(row[1:], pivot[1:], strict=True)]
            for row in rows
        ]
    return result


def solve_window(coefficients, f, d, steps, known=()):
    """x(0), x(1), ... from `steps` equations, as far as they and the known samples fix them."""
    width = (steps + 2) * d
    rows = []
    for n in range(steps):
        A, B, C = (rational(matrix) for matrix in coefficients(n))
        for i, value in enumerate(f(n)):
            before, after = [0] * (n * d), [0] * (width - (n + 3) * d)
            rows.append([*before, *C[i], *B[i], *A[i], *after, Fraction(value)])
    for index, value in known:
        rows.append([Fraction(int(j == index)) for j in range(width)] + [Fraction(value)])
    pivots, rest = echelon(rows, range(width))
    assert not any(row[-1] for row in rest), "the reference equations contradict each other"
    solution = np.full(width, np.nan)
    for row in pivots:
        support = [j for j in range(width) if row[j]]
        if len(support) == 1:
            solution[support[0]] = row[-1]
    return solution.reshape(-1, d).T
