"""Finite-element beams, bars and plates."""

import numpy as np

from ...support import structures
from ..mechanical import Mechanical

# For each pair of ends: the rigid-body modes of a beam and of a plate, and the last deflection.
_ENDS = {
    ("clamped", "free"): (0, 0, -2),
    ("hinged", "hinged"): (0, 0, -3),
    ("clamped", "clamped"): (0, 0, -2),
    ("hinged", "free"): (1, 0, -2),  # a plate on two hinged edges resists twisting
    ("free", "free"): (2, 3, -2),
}


def _structure(draw, M, K, forced, read, rigid, label):
    force, sensor = structures.point(len(M), forced), structures.point(len(M), read)
    facts = {"gain": np.inf} if rigid else {}
    if rigid > 1:  # one force and one sensor cannot serve two modes at the same pole
        facts |= dict.fromkeys(["is_controllable", "is_stabilizable", "is_observable"], False)
    held = sensor if forced == read else None
    model = Mechanical.of(
        M, K, force.T, sensor, dt=draw.dt, rigid=rigid, held=held, facts=facts, label=label,
        weight=draw.between(0.1, 100),
    )  # fmt: skip
    return draw.in_units(draw.tuned(model))


def _mass(lumped):
    return "lumped" if lumped else "consistent"


def beams(draw):
    elements = draw.among(draw.size(3, 6), draw.size(6, 24))
    ends, lumped = draw.among(("clamped", "free"), *_ENDS), draw.among(False, False, True)
    M, K = structures.beam(elements, ends, length=draw.between(0.1, 30), lumped=lumped)
    rigid, _, last = _ENDS[ends]
    label = f"{'-'.join(ends)} beam of {elements} {_mass(lumped)} elements"
    return _structure(draw, M, K, last, draw.among(last, last, last - 2), rigid, label)


def bars(draw):
    elements, clamped, lumped = draw.size(2, 24), draw.among(True, False), draw.among(True, False)
    M, K = structures.bar(elements, clamped, lumped=lumped)
    label = f"{'clamped' if clamped else 'free'} bar of {elements} {_mass(lumped)} elements"
    return _structure(draw, M, K, -1, draw.among(-1, 0), int(not clamped), label)


def plates(draw):
    elements, ends = draw.among(2, 3) + draw.larger, draw.among(*_ENDS)
    lumped = draw.among(True, False)
    M, K = structures.plate(elements, ends, (1, draw.between(1.1, 2)), lumped)
    (_, rigid, last), side = _ENDS[ends], round(len(M) ** 0.5)
    corner = (side + last) * (side + 1)
    label = f"{'-'.join(ends)} plate of {elements}² {_mass(lumped)} elements"
    return _structure(draw, M, K, corner, corner, rigid, label)
