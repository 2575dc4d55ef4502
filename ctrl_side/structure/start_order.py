"""Which unknowns give way first when a start has to be chosen."""

from ..equations.model import Model
from ..equations.sources import SparseEquations
from ..linalg.matrices import Array, largest


def passive_unknowns(model: Model, step: int) -> Array:
    """A mask of the unknowns without memory, such as multipliers: they follow the others."""
    if model.passive is not None:
        return model.passive
    source = model.source
    if isinstance(source, SparseEquations):
        A, B, C = source.pencil[:3]
    else:
        A, B, C = (stack[0] for stack in source.window(step, 1).stacks[:3])
    late, middle, early = (largest(matrix, 0) > 0 for matrix in (A, B, C))
    return ~late & ~(middle & early)
