"""The whole job on a three-link arm: convert, analyse, regularize, stabilize and simulate.

Usage: python examples/robot_arm.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ctrl_side as cs

# M q'' + G q' + K q + Hᵀλ = u, with H q = 0. The figures are from the NLEVP collection.
M = [[18.7532, -7.94493, 7.94494], [-7.94493, 31.8182, -26.8182], [7.94494, -26.8182, 26.8182]]
G = [[-1.52143, -1.55168, 1.55168], [3.22064, 3.28467, -3.28467], [-3.22064, -3.28467, 3.28467]]
K = [[67.4894, 69.2393, -69.2393], [69.8124, 1.68624, -1.68617], [-69.8123, -1.68617, -68.2707]]
H = [[1, 0, 0], [0, 0, 1]]
DT, SAMPLES, START = 0.01, 1500, {"position": [0, 0.1, 0], "velocity": [0, 0, 0]}


def study(title, arm, regularized_samples, axes):
    print(f"\n=== {title} ===\n{arm.analyze()}\n\n{arm.reduce()}\n")

    regularizing = arm.regularizing_feedback()
    print(regularizing)
    print("The closed loop is strangeness-free:", regularizing.closed_loop.is_strangeness_free())
    regularized = arm.simulate(regularized_samples, feedback=regularizing, **START)

    # Forces are in newtons and motions in metres, so a wall command costs more than a force.
    R = np.diag([1, 1, 1, 1e4, 1e4][: arm.ninputs])
    controller = arm.lqr(np.diag([1e4, 1e4, 1e4, 0.1, 0.1]), R)
    print(f"\nLQR: {controller}")
    print("The closed loop is strangeness-free:", controller.closed_loop.is_strangeness_free())
    stabilized = arm.simulate(SAMPLES, feedback=controller, **START)
    print(f"Largest scaled error in the arm's own equations: {stabilized.residual:.1e}")

    panels = (
        (regularized, slice(3), "regularized only", "position"),
        (stabilized, slice(3), "with LQR", "position"),
        (stabilized, slice(3, 5), "with LQR", "contact force"),
    )
    for ax, (response, rows, stage, quantity) in zip(axes, panels, strict=True):
        ax.plot(response.time, response.states[rows].T, label=arm.state_labels[rows])
        ax.set(title=f"{title}, {stage}", xlabel="time (s)", ylabel=quantity)
        ax.legend()


def main(path="robot_arm.png"):
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")
    study("Fixed wall", cs.from_mechanical(M, G, K, np.eye(3), H, dt=DT), SAMPLES, axes[0])
    # Two more inputs command the wall: H q = (u[3], u[4]). Its regularized loop is unstable.
    moving = cs.from_mechanical(M, G, K, np.eye(3, 5), H, Bh=np.eye(2, 5, 3), dt=DT)
    study("Moving wall", moving, 6, axes[1])
    figure.savefig(path, dpi=90)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
