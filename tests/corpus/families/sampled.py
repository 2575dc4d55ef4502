"""Sampled plants, digital filters and dead time."""

from dataclasses import replace

import numpy as np
from scipy import signal

from ...support import plants
from ..first_order import Sampled, Sections

_MOST_STATES_FOR_ZEROS = 7


def _sampled(draw, plant, label):
    return Sampled(
        plant=plant.sample(draw.dt),
        units=draw.units(plant.nstates),
        ask_zeros=plant.issiso() and plant.nstates <= _MOST_STATES_FOR_ZEROS,
        weight=draw.between(0.1, 100),
        label=label,
    )


def lags(draw):
    order, spread = draw.size(2, 8), draw.among(1, 3, 30)
    times = draw.between(1 / spread, 1, order) / draw.rate()
    return _sampled(draw, plants.lags(times), f"{order} lags within a factor of {spread}")


def heat(draw):
    cells = draw.size(3, 20)
    sensor, rate = draw.among(0, cells // 2, cells - 1), min(draw.rate() * cells**2, 1 / draw.dt)
    return _sampled(
        draw, plants.heated_rod(cells, rate, sensor), f"{cells} cells, read at {sensor}"
    )


def benchmark(draw):
    found = plants.benchmark_plants()
    if not found:
        return None
    name = list(found)[draw.index % len(found)]
    return _sampled(draw, found[name], name)


def filters(draw):
    order, cutoff = draw.size(2, 10), draw.between(1e-3, 0.4)
    kind, band = draw.among("butter", "cheby1", "cheby2", "ellip"), draw.among("low", "low", "high")
    rows = signal.iirfilter(order, cutoff, 1, 60, band + "pass", ftype=kind, output="sos")
    # An odd order is padded with a pole and a zero at the origin, maybe in different sections.
    sections = [(row[:3], row[3:]) for row in rows]
    sections = [(b[:2], a[:2]) if b[2] == a[2] == 0 else (b, a) for b, a in sections]
    return Sections(
        sections=sections,
        dt=draw.dt,
        joined_here=draw.among(True, False),
        # The others have all their zeros in one place, where rounding scatters them.
        ask_zeros=kind in ("cheby2", "ellip"),
        label=f"{kind} {band}pass of order {order} at {cutoff:.3g}",
    )


def dead_time(draw):
    delay, pole = draw.size(1, 40), np.exp(-draw.rate() * draw.dt)
    lag = (np.array([1 - pole]), np.array([1, -pole]))
    return Sections(
        sections=[(np.ones(1), np.eye(1, delay + 1)[0]), lag],
        dt=draw.dt,
        joined_here=draw.among(True, False),
        facts={"order": delay + 1, "is_controllable": True, "is_observable": True},
        label=f"a lag behind {delay} delays",
    )


def networks(draw):
    """Time constants over five decades, and states in units as unlike as pascals and microns."""
    order = draw.size(3, 7)
    links = draw.rng.uniform(0.1, 1, (order, order)) * (draw.rng.random((order, order)) < 0.25)
    links += np.diag(draw.rng.uniform(0.2, 1, order - 1), -1)
    losses, rates = draw.rng.uniform(0.05, 1, order), draw.between(1e-3, 1e2, order)
    plant = plants.compartments(links, losses, np.minimum(rates, 1 / draw.dt))
    model = _sampled(draw, plant, f"a network of {order} compartments")
    return replace(model, units=draw.between(1e-7, 1e7, order))
