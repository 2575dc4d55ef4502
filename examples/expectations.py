"""A small economy whose agents look ahead. All its figures are made up.

Output and inflation depend on their own expected future, and the interest rate follows a rule with
no lead at all, so the lead matrix is singular.

Usage: python examples/expectations.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ctrl_side as cs

DISCOUNT, SLOPE, ELASTICITY, PERSISTENCE, QUARTERS = 0.99, 0.1, 1.0, 0.7, 24
NAMES = ["demand", "output", "inflation", "interest"]


def economy(response_to_inflation):
    """E x(n+1) = A x(n) + B u(n), where the input is a rise in the interest rate."""
    E = [[1, 0, 0, 0], [0, 1, ELASTICITY, 0], [0, 0, DISCOUNT, 0], [0, 0, 0, 0]]
    A = [
        [PERSISTENCE, 0, 0, 0],
        [-1, 1, 0, ELASTICITY],
        [0, -SLOPE, 1, 0],
        [0, 0.125, response_to_inflation, -1],
    ]
    return cs.from_first_order(E, A, [0, 0, 0, 1], states=NAMES)


def main(path="expectations.png"):
    active, start = economy(1.5), np.array([1, np.nan, np.nan, np.nan])
    print(active.analyze())
    announced = 1.0 * np.isin(np.arange(QUARTERS), range(8, 12))
    runs = {
        "A boom in demand": active.simulate(QUARTERS, 0, start, bounded=True),
        "A rate rise, announced for quarters 8 to 11": active.simulate(
            QUARTERS, announced, 0 * start, bounded=True
        ),
    }
    try:
        economy(0.8).simulate(QUARTERS, 0, start, bounded=True)
    except cs.NotUniqueError as error:
        print(f"\nWith a timid central bank: {error}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, (title, run) in zip(axes, runs.items(), strict=True):
        ax.plot(run.time, run.states[1:].T, ".-", label=NAMES[1:])
        ax.set(title=title, xlabel="quarter", ylabel="deviation (%)")
    axes[0].legend()
    figure.suptitle("Bounded solutions of an economy with made-up figures")
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
