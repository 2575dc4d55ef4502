"""Margins on plants that a controller was not designed for."""

import control as ct
import numpy as np
import pytest
from scipy import sparse

import ctrl_side as cs


def oscillator(gain=1.0, dt=0.05):
    return cs.MechanicalModel(1, 0.4, 4, gain, Cp=1).sample(dt)


def rod(size, gain=1.0, damping=2e-3, grounded=True, method="trapezoidal"):
    """A rod of unit mass and length, pushed at its tip and read half-way."""
    ends = np.append(np.full(size - 1, 2.0), 1)
    ends[0] = 1 + grounded
    K = (
        100
        * size
        * sparse.diags_array([-np.ones(size - 1), ends, -np.ones(size - 1)], offsets=[-1, 0, 1])
    )
    B, Cp = gain * np.eye(size, 1, 1 - size), np.eye(1, size, size // 2)
    return cs.MechanicalModel(sparse.eye_array(size) / size, damping * K, K, B, Cp=Cp).sample(
        0.005, method
    )


def test_margins_agree_with_python_control():
    controller = oscillator().lqg(Qy=100, QN=1, RN=1e-4)
    plant = cs.MechanicalModel(1.5, 0.2, 3, 1, Cp=1).sample(0.05)
    loop = ct.frd(-controller.to_ss() * plant.to_ss(), np.linspace(0.01, 60, 4000), smooth=True)
    assert controller.margins(plant)[:3] == pytest.approx(ct.stability_margins(loop)[:3], rel=1e-3)


def test_an_unstable_loop_has_no_margins():
    controller = oscillator().lqg(Qy=100, QN=1, RN=1e-4, track=0)
    limit = controller.margins().gain_range[1]
    assert controller.margins(oscillator(0.99 * limit)).gain == pytest.approx(1 / 0.99)
    speed = cs.MechanicalModel(1, 0.4, 4, 0.01, Cv=1).sample(0.05)  # it cancels the integrator
    for plant in (oscillator(1.01 * limit), oscillator(-1e-4), speed):
        with pytest.warns(cs.MarginWarning, match="not stable"):
            margins = controller.margins(plant)
        assert (margins.gain, margins.phase, margins.stability) == (1, 0, 0)
        assert "not stable" in str(margins)


@pytest.mark.parametrize("grounded", [True, False])
def test_a_large_sparse_plant(grounded):
    controller = rod(6, grounded=grounded).lqg(Qy=100, QN=1, RN=1e-3, track=0)
    plant = rod(600, grounded=grounded)
    margins = controller.margins(plant)
    # A coarser mesh of the same rod is small enough for dense matrices.
    expected = controller.margins(rod(30, grounded=grounded))
    assert margins[:3] == pytest.approx(expected[:3], rel=0.1)
    limit = margins.gain_range[1]
    with pytest.warns(cs.MarginWarning, match="not stable"):
        assert controller.margins(1.001 * limit * plant).stability == 0


def test_a_plant_that_does_not_fit():
    controller = oscillator().loop_shaping(10)
    with pytest.raises(cs.DescriptorError, match="dt"):
        controller.margins(oscillator(dt=0.1))
    with pytest.raises(cs.DescriptorError, match=r"margins\(\) takes a DescriptorSystem2"):
        controller.margins(oscillator().continuous)


def test_the_sweep_resolves_the_many_resonances_of_a_barely_damped_sparse_plant():
    controller = rod(6).lqg(Qy=100, QN=1, RN=1e-3, track=0)
    expected = controller.margins(rod(100, damping=2e-5))
    assert controller.margins(rod(600, damping=2e-5))[:3] == pytest.approx(expected[:3], rel=0.1)
