"""Continuous first-order plants, as `control.StateSpace`."""

import control as ct
import numpy as np
from scipy.io import loadmat

from .examples import _DATA


def lags(time_constants):
    """Lags of gain one in series, with a state for each."""
    rates = 1 / np.asarray(time_constants, float)
    size = len(rates)
    A = np.diag(-rates) + np.diag(rates[1:], -1)
    return ct.ss(A, rates[0] * np.eye(size, 1), np.eye(1, size, size - 1), 0)


def heated_rod(cells, rate, sensor):
    """A rod whose temperature is set at one end, and whose other end is insulated."""
    A = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    A[-1, -1] = -1
    return ct.ss(rate * A, rate * np.eye(cells, 1), np.eye(cells)[[sensor]], 0)


def benchmark_plants():
    """The plants of plants.mat by name, or none if the file is absent."""
    if not (_DATA / "plants.mat").exists():
        return {}
    data = loadmat(_DATA / "plants.mat")
    return {
        name: ct.ss(*(data[f"{name}_{letter}"].astype(float) for letter in "ABC"), 0)
        for name in ("column", "engine", "reactor")
    }


def compartments(links, losses, rates):
    """Each follows those that it is linked to. The first two are fed, and the last two are read."""
    links = links - np.diag(np.diag(links))
    A = (links - np.diag(links.sum(axis=1) + losses)) * rates[:, None]
    unit = np.eye(len(A))
    return ct.ss(A, unit[:, :2] * rates[:, None], unit[-2:], 0)
