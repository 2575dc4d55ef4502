"""Models of the other families under weak and strong feedback."""

from dataclasses import replace

import numpy as np

from ..loops import OutputLoop, StateLoop
from . import machines, sampled, structures


def _strength(draw):
    """Every nine models go from 1e-8 to 1e8."""
    return 10.0 ** (2 * (draw.index % 9) - 8)


def loops(draw):
    family = draw.among(
        sampled.lags, sampled.heat, sampled.dead_time, structures.beams, structures.bars,
        machines.chains, machines.mechanisms, machines.rings,
    )  # fmt: skip
    plant, strength = family(draw), _strength(draw)
    reference = plant.reference()
    slowest = min(reference.slowest, 1)
    gain = strength / np.abs(reference.response([np.exp(0.31j * slowest)])).max()
    kind = "output" if plant.wired else draw.among("output", "sensor", "dense")
    if kind == "output" and reference.D.size > 1:
        kind = "sensor"
    # Rigid-body modes that one sensor cannot see would stay at z = 1 only to rounding here.
    if (reference.poles == 0).any():
        return loops(draw)
    label = f"{kind} feedback of {strength:g} round {plant.label}"
    if kind == "output":
        return OutputLoop(plant=plant, gain=gain, label=label)
    rows = plant.weighted()
    if kind == "dense":
        size = len(plant.units)
        largest = np.abs(rows[:, :size] * plant.units).max()
        rows = rows.copy()
        rows[:, :size] = largest * draw.rng.uniform(0, 1, (len(rows), size)) / plant.units
    lead = reference.shift * draw.among(0, 0.3 / slowest)  # the derivative part of a PD law
    F1, F0 = -gain * rows * reference.shift * (1 + lead), gain * rows * (lead + reference.shift - 1)
    return StateLoop(plant=plant, F1=F1, F0=F0, label=label)


def weights(draw):
    """LQR with cheap and with dear control."""
    family = draw.among(sampled.lags, structures.beams, machines.drives, machines.mechanisms)
    model, weight = family(draw), _strength(draw)
    return replace(model, weight=weight, label=f"weight {weight:g} on {model.label}")
