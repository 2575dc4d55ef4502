"""Each case is (ours, the other side, a comparison of their results)."""

import control
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import ctrl_side as cs
from tests.support.examples import ARM_G, ARM_H, ARM_K, ARM_M


def difference(found, expected):
    return abs(found - expected).max() / abs(expected).max()


def constant(size, steps):
    """A damped structure with two inputs. Both sides return all of x."""
    rng, dt = np.random.default_rng(size), 0.01
    M, K = (X @ X.T / size + np.eye(size) for X in rng.normal(size=(2, size, size)))
    system = cs.from_dae(M, 0.05 * K, 20 * K, rng.normal(size=(size, 2)), dt=dt)
    A, B, C, D = system.coefficients()
    system = cs.DescriptorSystem2(A, B, C, D, dt=dt)
    rows = np.vstack([np.eye(size, 2 * size + 2, size), -np.linalg.solve(A, np.hstack([C, B, D]))])
    companion = control.ss(rows[:, :-2], rows[:, -2:], np.eye(size, 2 * size), 0, dt)
    time, u, x0 = np.arange(steps) * dt, rng.normal(size=(2, steps)), rng.normal(size=size)
    return (
        lambda: system.simulate(time, u, x0, x0).y,
        lambda: control.forced_response(companion, time, u, np.tile(x0, 2)).y,
        difference,
    )


def varying_arm(steps=20_000):
    dt = 0.01
    time = np.arange(steps) * dt
    K, u = ARM_K * (1 + 0.3 * np.sin(time))[:, None, None], np.sin(np.outer([1, 2, 3], time))
    late, early = (X[:, 1] for X in (ARM_M / dt**2 + sign * ARM_G / (2 * dt) for sign in (1, -1)))
    middle = K[:, :, 1] - 2 * ARM_M[:, 1] / dt**2

    def following(t, state, force):
        return (force[1] - middle[round(t / dt), 1] * state[1] - early[1] * state[0]) / late[1]

    def update(t, state, force, params):
        return [state[1], following(t, state, force)]

    def output(t, state, force, params):
        inner = (
            late * following(t, state, force) + middle[round(t / dt)] * state[1] + early * state[0]
        )
        return [0, state[1], 0, *ARM_H @ (force - inner)]

    def by_hand():
        reduced = control.nlsys(update, output, inputs=3, outputs=5, states=2, dt=dt)
        return control.input_output_response(reduced, time[1:], u[:, 1:], [1, 1]).y

    def ours():
        arm = cs.from_mechanical(ARM_M, ARM_G, K, np.eye(3), ARM_H, dt=dt)
        return arm.simulate(time, u, [0, 1, 0, 0, 0], [0, 1, 0, np.nan, np.nan]).y[:, 1:]

    return ours, by_hand, difference


def arm_from_nothing(steps=1000):
    time = np.arange(steps) * 0.01
    u = np.sin(np.outer([1, 2, 3], time))
    model, start = cs.models.robot_arm(), {"position": [0, 0.1, 0], "velocity": [0, 0, 0]}
    explicit, state = model.to_ss(), model.initial_state(*model.simulate(2, u, **start).x.T, u)

    def ours():
        arm = cs.from_mechanical(ARM_M, ARM_G, ARM_K, np.eye(3), ARM_H, dt=0.01)
        return arm.simulate(time, u, feedback=arm.regularizing_feedback(), **start).y

    return ours, lambda: control.forced_response(explicit, time, u, state).y, difference


def dense_reduction(size=500, constraints=50):
    rng, count = np.random.default_rng(0), size - constraints
    M, K = (X @ X.T / count + np.eye(count) for X in rng.normal(size=(2, count, count)))
    B, H = rng.normal(size=(count, 10)), rng.normal(size=(constraints, count))
    A, B, C, D = cs.from_mechanical(M, 0.05 * K, K, B, H, dt=0.01).coefficients()

    def ours():
        system = cs.DescriptorSystem2(A, B, C, D, dt=0.01, input_shift=1)
        sizes = system.reduce().sizes
        system.regularizing_feedback()
        return sizes

    def same_rank(sizes, values):
        return abs(sum(sizes[:5]) - (values > 1e-12 * values[0]).sum())

    return ours, lambda: np.linalg.svd(np.hstack([A, B, C]), full_matrices=False)[1], same_rank


def membrane(side=300, steps=200):
    """A square membrane, held along a diagonal and struck at one point."""
    size, dt = side * side, 0.5
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    M, K = sparse.eye_array(size, format="csr"), sparse.csr_array(sparse.kronsum(line, line))
    G, H = 0.01 * K, M[np.arange(side) * (side + 1)]
    B = sparse.csr_array(([1.0], ([size // 3 + side // 2], [0])), (size, 1))
    u = np.sin(0.3 * np.arange(steps))

    def ours():
        system = cs.from_mechanical(M, G, K, B, H, dt=dt, method="newmark")
        return system.simulate(steps, u).x[:size]

    def by_hand():
        late, early = (M / dt**2 + sign * G / (2 * dt) + K / 4 for sign in (1, -1))
        middle, push = K / 2 - 2 * M / dt**2, B.toarray()[:, 0]
        factors = splu(sparse.block_array([[late, H.T], [H, None]], format="csc"))
        q, right = np.zeros((steps, size)), np.zeros(size + side)
        for n in range(steps - 2):
            right[:size] = push * u[n + 1] - middle @ q[n + 1] - early @ q[n]
            q[n + 2] = factors.solve(right)[:size]
        return q.T

    return ours, by_hand, difference


def run_membrane():
    membrane()[0]()


def chain(masses, steps):
    def run():
        system = cs.models.mass_spring_chain(masses, method="newmark")
        return system.simulate(steps, 1).residual

    return run
