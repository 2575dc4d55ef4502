"""Move the tip of a flexible arm along a path, by stable inversion.

The motor is at the hub and the sensor at the tip, so the arm has zeros outside the unit circle.

Usage: python examples/flexible_arm.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ctrl_side as cs

ELEMENTS, LENGTH, RIGIDITY, LINE_MASS, HUB, PAYLOAD = 4, 1.0, 4.0, 0.4, 0.02, 0.1
TIME = np.arange(600) * 0.005


def arm():
    """Cubic beam elements, with a deflection and a slope at each node, hinged at the hub."""
    h, size = LENGTH / ELEMENTS, 2 * ELEMENTS + 2
    levers = np.outer([1, h, 1, h], [1, h, 1, h])
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    bend = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    M, K, unit = np.zeros((size, size)), np.zeros((size, size)), np.eye(size)
    for first in range(0, size - 2, 2):
        M[first : first + 4, first : first + 4] += LINE_MASS * h / 420 * mass * levers
        K[first : first + 4, first : first + 4] += RIGIDITY / h**3 * bend * levers
    M[1, 1], M[-2, -2] = M[1, 1] + HUB, M[-2, -2] + PAYLOAD
    return cs.MechanicalModel(
        M, 1e-4 * K, K, unit[1], unit[0], Cp=unit[-2], inputs="torque", outputs="tip"
    )


def main(path="flexible_arm.png"):
    plant = arm().sample(TIME[1])
    inverse = plant.inverse()
    print(f"{inverse.analyze().poles_outside} poles of the inverse lie outside the unit circle.")
    share = np.clip((TIME - 1) / 0.8, 0, 1)
    wanted = 0.3 * (share - np.sin(2 * np.pi * share) / (2 * np.pi))

    torque = inverse.simulate(TIME, wanted, bounded=True).outputs
    tip = plant.simulate(TIME, torque).outputs
    print(f"The tip stays within {np.abs(tip - wanted).max():.1e} m of the path.")
    plain = inverse.simulate(TIME[:260], wanted)

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    axes[0].plot(TIME, wanted, "k:", TIME, tip)
    axes[0].legend(["path", "tip"])
    axes[0].set(title="The tip under the bounded inverse", ylabel="position (m)")
    axes[1].plot(TIME, torque)
    axes[1].axvline(1, color="0.7")
    axes[1].set(title="Its torque begins before the path does", ylabel="torque (N m)")
    axes[2].semilogy(plain.time[201:], np.abs(plain.outputs[201:]))
    axes[2].set(title="The plain inverse blows up", ylabel="|torque| (N m)")
    figure.supxlabel("time (s)")
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
