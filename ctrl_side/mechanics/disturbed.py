"""A plant with further inputs, through which noise enters."""

from dataclasses import replace

import numpy as np

from ..arguments.kinds import MatrixLike
from ..arguments.values import as_matrix
from ..equations.coefficients import Coefficient
from ..equations.model import Model, constant_source
from ..linalg.matrices import Array, Matrix, assemble, dense
from .review import open_origin
from .sampled import sampled_model


def with_noise_inputs(model: Model, Bw: MatrixLike) -> tuple[Model, Array]:
    """Bw w adds to a mechanism's force, or else to f. Also returns where the old unknowns are."""
    origin, (m, d, p) = open_origin(model), model.shape
    rows = m if origin is None else origin.mechanism.coefficients.M.shape[0]
    loads = dense(as_matrix(Bw, "Bw", (rows, None)))
    count = loads.shape[1]

    def widened(matrix: Matrix) -> Array:
        return np.pad(dense(matrix), ((0, 0), (0, count)))

    if origin is None:
        (pencil, D), readout = model.matrices(), model.readout
        source = constant_source(pencil, assemble([[D, -loads]], model.is_sparse))
        Du = readout.Du and Coefficient.of("Du", widened(readout.Du.value))
        return replace(
            model, source=source, readout=replace(readout, Du=Du), origin=None
        ), np.arange(d)
    mechanism = origin.mechanism.unforced()
    own, sensors, size = mechanism.coefficients, mechanism.sensors, mechanism.shape[1]
    B = Coefficient.of("B", np.hstack([dense(own.B.value), loads]))
    mechanism = replace(
        mechanism,
        coefficients=own._replace(B=B, Bh=Coefficient.of("Bh", widened(own.Bh.value))),
        sensors=sensors and sensors._replace(Du=widened(sensors.Du)),
    )
    states, outputs = ([f"{k}" for k in range(n)] for n in (size, model.readout.size))
    wider = sampled_model(mechanism, origin.dt, origin.scheme, states, outputs)[0]
    # A scheme that copies the inputs has copied the noise too.
    return wider, np.delete(np.arange(wider.shape[1]), size + p + np.arange(wider.shape[1] - d))
