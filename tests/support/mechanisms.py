"""Seeded mechanisms of every kind, each reduced by hand to a python-control model."""

from dataclasses import dataclass

import control
import numpy as np
from scipy.linalg import block_diag, null_space

import ctrl_side as cs


@dataclass
class Mechanism:
    """The coordinates have mass, then only damping, then neither. The user's are q / units."""

    M: np.ndarray
    G: np.ndarray
    K: np.ndarray
    B: np.ndarray
    H: np.ndarray
    counts: tuple
    units: np.ndarray

    @property
    def size(self):
        return len(self.M)

    def model(self, **options):
        M, G, K = (X * np.outer(self.units, self.units) for X in (self.M, self.G, self.K))
        H = self.H * self.units if len(self.H) else None
        return cs.MechanicalModel(M, G, K, self.B * self.units[:, None], H, **options)

    def sensed(self, **options):
        """With the outputs of `reference`."""
        n, c = self.size, len(self.H)
        on_q, on_forces, on_v, on_a = np.split(
            np.eye(n + c + 2 * self.counts[0]), [n, n + c, n + c + self.counts[0]], axis=1
        )
        massive = np.eye(self.counts[0], n) * self.units
        rows = {"Cp": on_q * self.units, "Cv": on_v @ massive, "Ca": on_a @ massive}
        return self.model(**rows, Cl=on_forces if c else None, **options)

    def reference(self):
        """Outputs q, λ, and q' and q'' of the masses. The state is on the kernel of H."""
        (massive, damped, _), p = self.counts, self.B.shape[1]
        free = null_space(self.H[:, :massive]) if len(self.H) else np.eye(massive)
        r = free.shape[1]
        position, rate, creep, u = np.split(np.eye(2 * r + damped + p), [r, 2 * r, 2 * r + damped])
        m, f, s = np.split(np.arange(self.size), [massive, massive + damped])
        q, v = np.zeros((2, self.size, len(u.T)))
        q[m], q[f], v[m] = free @ position, creep, free @ rate
        q[s] = np.linalg.solve(self.K[np.ix_(s, s)], (self.B @ u - self.K @ q)[s])
        v[f] = np.linalg.solve(self.G[np.ix_(f, f)], (self.B @ u - self.K @ q - self.G @ v)[f])
        load, M = (self.B @ u - self.K @ q - self.G @ v)[m], self.M[np.ix_(m, m)]
        change = np.linalg.solve(free.T @ M @ free, free.T @ load)
        forces = np.linalg.pinv(self.H[:, m].T, rcond=1e-10) @ (load - M @ free @ change)
        dynamics, outputs = (
            np.vstack([rate, change, v[f]]),
            np.vstack([q, forces, v[m], free @ change]),
        )
        return control.ss(dynamics[:, :-p], dynamics[:, -p:], outputs[:, :-p], outputs[:, -p:])

    def start(self, rng):
        """A state of the reference, and the user's position and velocity for it."""
        reference, n, c = self.reference(), self.size, len(self.H)
        state = rng.normal(size=reference.nstates)
        y, (massive, damped, _) = reference.C @ state, self.counts
        position, velocity = np.full(n, np.nan), np.zeros(n)
        position[: massive + damped], velocity[:massive] = (
            y[: massive + damped],
            y[n + c :][:massive],
        )
        return state, {"position": position / self.units, "velocity": velocity / self.units}


def mechanism(seed):
    rng = np.random.default_rng([seed, 9])
    massive, p = int(rng.integers(2, 6)), int(rng.integers(1, 3))
    damped, static = (int(rng.integers(1, 3)) * (rng.random() < 0.35) for _ in range(2))
    size, count = massive + damped + static, int(rng.integers(0, massive)) * (seed % 3 > 0)

    def definite(n):
        X = rng.normal(size=(n, n))
        return X @ X.T / max(n, 1) + 0.5 * np.eye(n)

    M = block_diag(definite(massive), np.zeros((damped + static,) * 2))
    G = block_diag(0.3 * definite(massive + damped), np.zeros((static, static)))
    K, H = 4 * definite(size), np.zeros((count, size))
    H[:, :massive] = rng.normal(size=(count, massive))
    if seed % 5 == 0:  # a free body, whose rigid motion the constraints allow
        away = np.eye(size) - 1 / size
        K, H[:, :massive] = away @ K @ away, H[:, :massive] @ (np.eye(massive) - 1 / massive)
    if count > 1 and seed % 4 == 0:
        H = np.vstack([H, H[0] - 2 * H[1]])
    units = 10.0 ** rng.uniform(-3, 3, size) if seed % 2 else np.ones(size)
    return Mechanism(M, G, K, rng.normal(size=(size, p)), H, (massive, damped, static), units)
