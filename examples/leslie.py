"""Project a Leslie population model backward from a census. All figures are made up.

The oldest class has no offspring, so the Leslie matrix L(n) in x(n+1) = L(n) x(n) is singular
and cannot be inverted. The past follows all the same, by looking one year further back.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ctrl_side as cs

CLASSES, YEARS = ["young", "adult", "mature", "old"], 8


def leslie(year):
    matrix = np.diag([0.6, 0.8, 0.5], k=-1)
    matrix[0] = np.array([0, 0.5, 1.6, 0]) * (1 + 0.2 * np.sin(year))
    return matrix


def main(path="leslie.png"):
    population = cs.from_first_order(np.eye(4), leslie, horizon=YEARS, dt=1, states=CLASSES)
    history = population.simulate(YEARS + 1, x0=[100, 40, 50, 20]).states
    census = history[:, -1]

    # Reversed sample k is the year YEARS + 1 - k. The year after the census is in no equation.
    backward = population.reversed()
    print(backward.analyze())
    past = backward.simulate(YEARS + 1, x1=census).states[:, :0:-1]
    years = np.arange(1, YEARS + 1)
    error = np.abs(past - history[:, years]).max()
    print(f"Years 1 to {YEARS} are recovered from the census to within {error:.1e}")
    assert error < 1e-8

    lines = plt.plot(history.T, label=CLASSES)
    for line, values in zip(lines, past, strict=True):
        plt.plot(years, values, "o", color=line.get_color())
    plt.gca().set(title="Forward (lines) and backward (dots), made-up figures", xlabel="year")
    plt.legend()
    plt.savefig(path)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
