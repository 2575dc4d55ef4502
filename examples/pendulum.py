"""Balance a pendulum on a cart from two encoders, and run the controller on the nonlinear machine.

Usage: python examples/pendulum.py [picture.png]
"""

import sys

import control
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import ctrl_side as cs

CART, ROD, ARM, FRICTION, GRAVITY = 1.0, 0.3, 0.4, 0.2, 9.81  # ARM is from the hinge to the centre
INERTIA = ROD * ARM**2 / 3
DT, LIMIT, TILT = 0.01, 1.5, 0.05
TIME = np.arange(1600) * DT
SET_POINT = np.where(TIME < 4, 0.0, 1.0)


def push(t):
    return 1.0 * (t >= 10)


def linear_model():
    """The cart and the rod are free bodies, and a constraint joins them at the hinge."""
    return cs.MechanicalModel(
        M=np.diag([CART, ROD, INERTIA]),
        G=np.diag([FRICTION, 0, 0]),
        K=np.diag([0, 0, -ROD * GRAVITY * ARM]),
        B=[1, 0, 0],
        H=[-1, 1, -ARM],
        force=lambda t: [push(t), 0, 0],
        Cp=[[1, 0, 0], [0, 0, 1]],
        states=["cart", "centre", "angle", "rod_force"],
        inputs="motor",
        outputs=["cart", "angle"],
    )


def accelerations(state, force):
    """Of the cart and the angle, and the sideways force of the rod on the cart."""
    _, angle, speed, turning = state
    sine, cosine = np.sin(angle), np.cos(angle)
    mass = [[CART + ROD, ROD * ARM * cosine], [ROD * ARM * cosine, INERTIA + ROD * ARM**2]]
    loads = [force - FRICTION * speed + ROD * ARM * sine * turning**2, ROD * GRAVITY * ARM * sine]
    cart, rod = np.linalg.solve(mass, loads)
    return cart, rod, CART * cart + FRICTION * speed - force


def run_machine(law):
    """What a microcontroller does with the exported matrices. Returns y, u and the rod force."""
    state, memory, record = np.array([0, TILT, 0, 0]), np.zeros(law.nstates), []
    for t, wanted in zip(TIME, SET_POINT, strict=True):
        command = law.C @ memory + law.D @ [*state[:2], wanted, 0]
        u = np.clip(command.item(), -LIMIT, LIMIT)
        memory, force = law.A @ memory + law.B @ [*state[:2], wanted, u], u + push(t)
        record.append([*state[:2], u, accelerations(state, force)[2]])
        state = solve_ivp(
            lambda _, x, force: [*x[2:], *accelerations(x, force)[:2]],
            (0, DT), state, args=(force,), rtol=1e-8, atol=1e-10,
        ).y[:, -1]  # fmt: skip
    return np.transpose(record)


def main(path="pendulum.png"):
    plant = linear_model().sample(DT)
    controller = plant.lqg(Qy=np.diag([20, 100]), R=1, QN=1, RN=1e-7, track="cart", Qi=20)
    print(controller)
    start, limits = [0, ARM * TILT, TILT], (-LIMIT, LIMIT)
    linear = plant.simulate(TIME, SET_POINT, position=start, feedback=controller, limits=limits)
    real = run_machine(controller.to_ss(applied=True))
    estimate = control.forced_response(controller.estimator(), TIME, real[:3]).y[3]
    print(f"The real cart ends {abs(real[0, -1] - SET_POINT[-1]):.1e} m from its set point.")

    figure, axes = plt.subplots(2, 2, figsize=(11, 6), sharex=True, layout="constrained")
    names = ["cart (m)", "angle (rad)", "motor force (N)", "rod's force on the cart (N)"]
    predictions = [*linear.y, linear.u[0], linear.x[3]]
    for ax, name, actual, predicted in zip(axes.flat, names, real, predictions, strict=True):
        ax.plot(TIME, actual, label="nonlinear machine")
        ax.plot(TIME, predicted, "--", label="linear prediction")
        ax.set_ylabel(name)
    axes[0, 0].plot(TIME, SET_POINT, "k:", label="set point")
    axes[1, 1].plot(TIME, estimate, ":", label="estimate, unaware of the push")
    for ax in (axes[0, 0], axes[1, 1]):
        ax.legend()
    figure.supxlabel("time (s)")
    figure.suptitle(
        f"A tilted start, a new set point at 4 s and a push from 10 s, within ±{LIMIT:g} N"
    )
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
