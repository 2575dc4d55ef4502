"""The sweep of a loop by its modes, against a solve in many digits."""

import mpmath
import numpy as np
import pytest

from ctrl_side.design.margins import ModalResponse, swept_response
from ctrl_side.equations.law import DeltaModel

ANGLES = np.geomspace(1e-5, np.pi, 7)


def lags(gap, spread):
    """Five lags in series whose rates differ by `gap`, and a resonance, in mixed coordinates."""
    rng = np.random.default_rng(0)
    delta = np.diag(np.append(-0.01 * (1 + gap * np.arange(5)), [-1e-3, -1e-3]))
    delta += 0.01 * np.eye(7, k=1)
    delta[6, 5] = -0.01
    basis = np.linalg.qr(rng.normal(size=(7, 7))).Q * 10 ** rng.uniform(-spread, spread, (7, 1))
    inverse = np.linalg.inv(basis)
    B, C = basis @ rng.normal(size=(7, 2)), 0.01 * rng.normal(size=(2, 7)) @ inverse
    return DeltaModel(basis @ delta @ inverse, B, C, np.eye(2))


def exact_response(model):
    with mpmath.workdps(40):
        delta, B, C, D = (mpmath.matrix(X.tolist()) for X in model)
        shifts = (mpmath.expm1(1j * mpmath.mpf(angle)) * mpmath.eye(7) for angle in ANGLES)
        return np.array([(D + C * (shift - delta) ** -1 * B).tolist() for shift in shifts], complex)


@pytest.mark.parametrize("gap", [1, 0.1, 0.01, 0])
@pytest.mark.parametrize("spread", [0, 4])
def test_the_sweep_is_accurate_however_close_the_poles(gap, spread):
    model = lags(gap, spread)
    expected = exact_response(model)
    response, values = swept_response(model, ANGLES)
    assert np.allclose(values, expected, rtol=1e-8, atol=0)
    assert np.allclose([response(angle) for angle in ANGLES], expected, rtol=1e-8, atol=0)
    # The bound is itself computed with rounding, so it gives the size of the error only.
    by_modes, bounds = ModalResponse(model).at(ANGLES)
    assert (abs(by_modes - expected) <= 10 * bounds + 1e-15).all()
    assert (bounds < 1e-8 * abs(expected)).all() or gap < 1


def test_a_pure_delay_has_no_modes_to_sum():
    delay = DeltaModel(
        np.eye(30, k=-1) - np.eye(30), np.eye(30, 1), np.eye(30)[-1:], np.zeros((1, 1))
    )
    values = swept_response(delay, ANGLES)[1]
    assert np.allclose(values[:, 0, 0], np.exp(-30j * ANGLES), rtol=1e-12, atol=0)
