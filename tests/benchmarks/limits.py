"""Calls that must finish, or be refused by name, within ten seconds and 4 GiB of address space.

Run `python -m tests.benchmarks.limits` on Linux.
"""

import resource
import subprocess
import sys
import time

import numpy as np

import ctrl_side as cs
from tests.support.structures import ring


def free_ring():
    M, K = ring(300, 1.0, 0.0)
    return cs.from_dae(M, 0.1 * K, K, np.eye(300, 1), dt=0.01).dcgain()


def nilpotent_chain():
    return cs.from_first_order(np.eye(300, k=1), np.eye(300), np.eye(300)[-1]).analyze()


def many_poles():
    return cs.models.mass_spring_chain(100_000, method="newmark").poles(50_000)


def huge_coefficient():
    return cs.DescriptorSystem2(np.broadcast_to(1.0, (30_000, 30_000)), 0, 0)


def billion_steps():
    return cs.DescriptorSystem2(1, -1, 0.5, 1).simulate(10**9, 1)


def long_horizon():
    return cs.DescriptorSystem2([[1], [1]], 0, 0, f=lambda n: [n, n], horizon=10**9).analyze()


def kronecker_block():
    return cs.from_first_order(np.eye(81, 80), np.eye(81, 80, -1)).reduce("arrays")


def high_power():
    return cs.from_dae(1, 0.2, 4, 1, dt=0.1) ** 10**6


def long_design():
    return cs.DescriptorSystem2(1, 0, 0.5, 1, horizon=10**9).lqr(1, 1, Qf=1)


CASES = {
    case.__name__: case
    for case in (
        free_ring, nilpotent_chain, many_poles, huge_coefficient, billion_steps, long_horizon,
        kronecker_block, high_power, long_design,
    )
}  # fmt: skip


def outcome(name):
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
    begin, result = time.perf_counter(), "finished"
    try:
        CASES[name]()
    except cs.DescriptorError as error:
        result = type(error).__name__
    return f"| {name.replace('_', ' ')} | {result} | {time.perf_counter() - begin:.1f} s |"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(outcome(sys.argv[1]))
    else:
        for name in CASES:
            subprocess.run([sys.executable, "-m", __spec__.name, name], check=True, timeout=60)
