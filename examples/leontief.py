"""A dynamic Leontief economy. All figures are made up.

Output x covers the inputs of production, investment and final demand d:

    x(n) = A x(n) + B (x(n+1) - x(n)) + d(n)

Services supply no capital goods, so the capital matrix B is singular.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ctrl_side as cs

SECTORS = ["farming", "industry", "services"]
A = np.array([[0.20, 0.10, 0.05], [0.25, 0.30, 0.15], [0.10, 0.20, 0.20]])
B = np.array([[0.30, 0.05, 0.02], [0.90, 1.20, 0.60], [0.00, 0.00, 0.00]])
DEMAND, YEARS = np.array([20.0, 40.0, 60.0]), 15


def main(path="leontief.png"):
    # x and d are deviations from the steady state.
    economy = cs.from_first_order(B, np.eye(3) - A + B, -np.eye(3), dt=1, states=SECTORS)
    steady = economy.dcgain() @ DEMAND
    print(economy.analyze())
    print("Steady output:", steady.round(1))
    print("Growth factors without a policy:", economy.poles().real.round(3))

    policy = economy.lqr(np.eye(3), 10 * np.eye(3))
    print(policy)
    # Farming and industry start in a slump. The output of services follows from the balance.
    response = economy.simulate(YEARS, x0=[-5, -15, np.nan], feedback=policy)

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, signal, level, title in (
        (axes[0], response.states, steady, "Output"),
        (axes[1], response.inputs, DEMAND, "Final demand under the policy"),
    ):
        ax.plot(response.time, signal.T + level, ".-", label=SECTORS)
        ax.set(title=f"{title} (made-up figures)", xlabel="year")
        ax.legend()
    figure.savefig(path)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
