"""A unit mass slides on a straight guide that turns at one radian per second.

Left alone it is flung outward, with the radius cosh t. Time-varying LQR then holds it in place.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ctrl_side as cs

START = {"position": [1, 0], "velocity": [0, 1]}


def along(t):
    return np.array([np.cos(t), np.sin(t)])


def across(t):
    return np.array([-np.sin(t), np.cos(t)])


def guide(dt, duration):
    """The input pushes along the guide, and λ is the guide's reaction."""
    steps = round(duration / dt) + 1
    return cs.from_mechanical(np.eye(2), None, 0, along, across, dt=dt, horizon=steps)


def main(path="rotating_guide.png"):
    steps, errors = [0.04, 0.02, 0.01, 0.005], []
    for dt in steps:
        system = guide(dt, 2)
        free = system.simulate(system.horizon, **START)
        errors.append(np.abs(free.states[:2] - np.cosh(free.time) * along(free.time)).max())
    orders = -np.diff(np.log2(errors))
    print(system.analyze())
    print("Observed order of convergence:", orders.round(3))
    assert np.abs(orders - 2).max() < 0.1

    # Circling at radius 0.5 takes a steady pull of 0.5. The model is linear, so the deviation
    # from that motion obeys the same equations, and the controller drives it to zero.
    radius, system = 0.5, guide(0.02, 8)
    controller = system.lqr(np.diag([10, 10, 0]), 1, Qf=np.diag([1e3, 1e3, 0]))
    deviation = {name: (1 - radius) * np.array(value) for name, value in START.items()}
    held = system.simulate(system.horizon, feedback=controller, **deviation)
    q = held.states[:2] + radius * along(held.time)
    print(f"Radius after {held.time[-1]:g} s with LQR: {np.hypot(*q[:, -1]):.4f}")
    assert abs(np.hypot(*q[:, -1]) - radius) < 1e-3

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    axes[0].loglog(steps, errors, "o-")
    axes[0].set(title="Error against the closed form", xlabel="dt (s)", ylabel="largest error")
    axes[0].set_xticks(steps, map(str, steps))
    axes[0].set_xticks([], minor=True)
    axes[1].plot(*free.states[:2], label="free, 2 s")
    axes[1].plot(*q, label="with LQR, 8 s")
    axes[1].set(title="Path of the mass", xlabel="q[0]", ylabel="q[1]", aspect="equal")
    axes[1].legend()
    axes[2].plot(held.time, np.hypot(*q), label="radius")
    axes[2].plot(held.time, held.inputs[0] - radius, label="force along the guide")
    axes[2].set(title="Held at radius 0.5", xlabel="time (s)")
    axes[2].legend()
    figure.savefig(path)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
