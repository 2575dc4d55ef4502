"""Join mechanical models."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .errors import DescriptorError
from .interface.shared import Names
from .mechanical import MechanicalModel
from .mechanics.coupling import coupled, parse_joints, places


def couple(
    first: MechanicalModel,
    second: MechanicalModel,
    joints: Iterable[Sequence[int | str]],
    *,
    stiffness: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    joint_forces: bool = False,
    name: str | None = None,
) -> MechanicalModel:
    """Two models as one, with the coordinates, inputs and outputs of the first and then the second.

    Where labels clash, all of that kind get "first_" or "second_" in front. A rigid joint is a
    constraint, whose force is the unknown "joint[k]". If neither part chose its outputs, they are
    all the unknowns, those forces included.

    Parameters
    ----------
    joints : list of pairs
        A coordinate of the first and one of the second, by index or label.
    stiffness, damping : array_like, optional
        One number, or one for each joint, for a spring and a damper in place of a rigid joint. A
        stiffness of inf is rigid.
    joint_forces : bool
        Add the outputs "joint[k]": the force that each joint puts on the second part.

    Examples
    --------
    >>> heavy, light = MechanicalModel(3, None, 16), MechanicalModel(1, None, None)
    >>> couple(heavy, light, [(0, 0)]).modes(1).frequencies.round(6).tolist()
    [2.0]
    """
    parts = first, second
    if not all(isinstance(part, MechanicalModel) for part in parts):
        raise DescriptorError("couple() takes two MechanicalModels. Sample them after coupling.")
    mechanisms = [part._mechanism for part in parts]
    coordinates = [
        {label: k for label, k in part.state_index.items() if k < part._mechanism.coordinates}
        for part in parts
    ]
    links = parse_joints(joints, coordinates, stiffness, damping)
    forces = np.array([f"joint[{k}]" for k in range(len(links.rigid))], object)
    taken = {label for part in parts for label in (*part.state_labels, *part.output_labels)}
    arguments = coupled(mechanisms, links, bool(joint_forces))

    def labels(kind: str) -> list[list[str]]:
        own = [getattr(part, kind) for part in parts]
        if set(own[0]).isdisjoint(own[1]) and taken.isdisjoint(forces):
            return own
        return [
            [f"{prefix}_{label}" for label in X]
            for prefix, X in zip(("first", "second"), own, strict=True)
        ]

    states = np.full(first.nstates + second.nstates + links.rigid.sum(), "", object)
    for where, own in zip(
        places(mechanisms, links.rigid.sum()), labels("state_labels"), strict=True
    ):
        states[where] = own
    states[states == ""] = forces[links.rigid]
    inputs, outputs = ([*X[0], *X[1]] for X in map(labels, ("input_labels", "output_labels")))
    outputs += list(forces) * bool(joint_forces)
    names: Names = {"states": list(states), "inputs": inputs or None, "name": name}
    names["outputs"] = None if arguments.Cp is None else outputs
    return MechanicalModel._of(arguments, names)
