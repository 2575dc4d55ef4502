"""Seeded integer systems, and the same systems in other units and bases."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm


def integer_system(seed, square=False):
    """(A, B, C, D): square, wide or tall, of any rank, often with hidden constraints."""
    rng = np.random.default_rng(seed)
    d, p = int(rng.integers(1, 6)), int(rng.integers(0, 4))
    m = d if square or rng.random() < 0.6 else max(1, d + int(rng.choice([-2, -1, 1, 2])))
    density = rng.choice([0.35, 0.6, 0.9])

    def entries(*shape):
        return rng.integers(-2, 3, shape) * (rng.random(shape) < density)

    orders = rng.integers(0, 3, m)
    by_power = np.stack([entries(m, d) * (orders >= power)[:, None] for power in range(3)])
    D = entries(m, p) * (rng.random((m, 1)) < 0.5)
    for _ in range(rng.integers(0, 2 * m)):
        # Adding a shifted equation to another one hides the other's true order.
        source, target = rng.integers(0, m, 2)
        if source != target and not by_power[2, source].any():
            if rng.random() < 0.15:
                by_power[:, target], D[target] = 0, 0
            by_power[1:, target] += rng.choice([-1, 1]) * by_power[:2, source]
    left, right = _unimodular(rng, m), _unimodular(rng, d)
    C, B, A = left @ by_power @ right
    return A, B, C, left @ D


def _unimodular(rng, size):
    matrix = np.eye(size, dtype=int)
    for _ in range(rng.integers(0, size + 1)):
        i, j = rng.integers(0, size, 2)
        if i != j:
            matrix[i] += rng.choice([-1, 1]) * matrix[j]
    return matrix


@dataclass
class View:
    """Equations times `left`, x = right @ (new x) and u = inputs @ (new u)."""

    left: np.ndarray
    right: np.ndarray
    inputs: np.ndarray

    def __call__(self, A, B, C, D):
        return *(self.left @ X @ self.right for X in (A, B, C)), self.left @ D @ self.inputs


def orthogonal(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def units(rng, size, decades=6):
    return np.diag(10.0 ** rng.uniform(-decades, decades, size))


VIEWS = {
    "plain": lambda rng, size: np.eye(size),
    "units": units,
    "rotated": orthogonal,
}


def unitary(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)))[0]


def skewed(condition):
    def basis(rng, size):
        values = np.geomspace(1, condition, size) / np.sqrt(condition)
        return orthogonal(rng, size) * values @ orthogonal(rng, size)

    return basis


OTHER_VIEWS = {"complex": unitary, "skewed": skewed(100), "very skewed": skewed(1e4)}


def view(kind, seed, A, D):
    rng = np.random.default_rng([seed, 1])
    return View(*((VIEWS | OTHER_VIEWS)[kind](rng, size) for size in (*A.shape, D.shape[1])))


def turning_basis(rng, size, steps, speed=0.3):
    """Orthogonal matrices that turn smoothly with time."""
    generator = rng.normal(size=(size, size))
    turn, bases = expm(speed * (generator - generator.T) / 2), [orthogonal(rng, size)]
    while len(bases) < steps:
        bases.append(bases[-1] @ turn)
    return np.array(bases)


def turning(seed, A, B, C, D, steps, speed=0.3):
    """Stacks of a constant system seen through turning bases, with x(n) = right[n] @ (new x)."""
    rng = np.random.default_rng([seed, 2])
    left = turning_basis(rng, A.shape[0], steps, speed)
    right = turning_basis(rng, A.shape[1], steps + 2, speed)
    return (left @ A @ right[2:], left @ B @ right[1:-1], left @ C @ right[:-2], left @ D), right
