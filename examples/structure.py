"""Modes and a pulse response of a structure M q'' + G q' + K q = force, from a MATLAB file.

Without a file it takes the built-in chain of masses.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

import ctrl_side as cs


def read(path, names):
    """M, G and K. A missing mass is the identity, and a missing damping is zero."""
    try:
        data = {key: value for key, value in loadmat(path).items() if not key.startswith("__")}
    except (OSError, ValueError, NotImplementedError, MatReadError) as error:
        raise SystemExit(
            f"Cannot read {path} as a MATLAB file up to version 7.2: {error}"
        ) from None
    if names is None:
        damping = next((name for name in "GCD" if name in data), "-")
        names = ["M" if "M" in data else "-", damping, "K"] if "K" in data else "ABC"
    if missing := [name for name in names if name != "-" and name not in data]:
        raise SystemExit(f"{path} holds {list(data)}, but not {missing}. Choose with --names.")
    print("Mass, damping and stiffness are read from:", *names)
    M, G, K = (data.get(name) for name in names)
    return np.eye(K.shape[0]) if M is None else M, G, K


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a .mat file")
    parser.add_argument(
        "--names", nargs=3, metavar=("M", "G", "K"), help="its variables; - for none"
    )
    parser.add_argument("--dt", type=float, default=1e-3, help="the time step")
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--plot", default="structure.png")
    options = parser.parse_args()
    dt = options.dt

    if options.file is None:
        system, node = cs.models.mass_spring_chain(20, dt, "newmark"), 1
        system = np.eye(1, system.nstates, node) * system
    else:
        M, G, K = read(options.file, options.names)
        massive = np.flatnonzero(M.diagonal())
        node = massive[len(massive) // 2]
        at_node = np.eye(1, M.shape[0], node)
        system = cs.from_dae(M, G, K, at_node.T, Cp=at_node, dt=dt, method="newmark")
    print(system.analyze())

    # Newmark is the bilinear map, so this gives the continuous poles exactly.
    poles = system.poles(min(12, system.analyze().degrees_of_freedom))
    rates = 2 / dt * (poles - 1) / (poles + 1)
    print("Lowest frequencies (rad/s):", np.sort(rates.imag[rates.imag > 0]).round(6))

    pulse = np.zeros(options.steps)
    pulse[1] = 1 / dt
    response = system.simulate(options.steps, pulse, states=False, progress=True)
    print(f"Largest scaled error in the equations: {response.residual:.1e}")
    plt.plot(response.time, response.outputs, linewidth=0.8)
    plt.gca().set(title="Response to a unit impulse", xlabel="time (s)", ylabel=f"q[{node}]")
    plt.savefig(options.plot, bbox_inches="tight")
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    try:
        main()
    except cs.DescriptorError as error:
        raise SystemExit(str(error)) from None
