"""Noise in all the digits of K gets a warning only where it moves the frequencies."""

import numpy as np
import pytest
from scipy import sparse
from skfem import Basis, BilinearForm, ElementLineHermite, MeshLine
from skfem.helpers import dd, ddot

import ctrl_side as cs

LOWEST = 1.875104068711961**2  # of a cantilever of unit length, mass and stiffness


def hermite_beam(elements):
    basis = Basis(MeshLine(np.linspace(0, 1, elements + 1)), ElementLineHermite())
    K = BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    return BilinearForm(lambda u, v, _: u * v).assemble(basis), K, np.eye(2, basis.N)


@pytest.mark.filterwarnings("error")
def test_noise_that_cancels_gets_no_warning():
    M, K, H = hermite_beam(300)
    modes = cs.MechanicalModel(M, None, K, H=H).modes(1)
    assert modes.frequencies[0] == pytest.approx(LOWEST, rel=1e-6)


def test_independent_noise_of_that_size_gets_one():
    M, K, H = hermite_beam(300)
    noise = sparse.triu(K, format="csr")
    noise.data *= 3e-11 * np.random.default_rng(0).standard_normal(noise.nnz)
    with pytest.warns(cs.AccuracyWarning, match="lowest frequencies"):
        cs.MechanicalModel(M, None, K + noise + noise.T, H=H)


@pytest.mark.parametrize("elements", [300, 1000])
@pytest.mark.parametrize(("held", "root"), [(0, 4.730040744862704), (1, 3.926602312047919)])
def test_nor_does_it_in_a_free_or_pinned_beam(elements, held, root):
    M, K, H = hermite_beam(elements)
    found = cs.MechanicalModel(M, None, K, H=H[:held]).modes(3 - held).frequencies
    assert found == pytest.approx([0] * (2 - held) + [root**2], rel=1e-6, abs=0)


def test_independent_noise_in_a_free_beam_gets_one():
    M, K, _ = hermite_beam(500)
    noise = sparse.triu(K, format="csr")
    noise.data *= 1e-10 * np.random.default_rng(0).standard_normal(noise.nnz)
    with pytest.warns(cs.AccuracyWarning, match="lowest frequencies"):
        cs.MechanicalModel(M, None, K + noise + noise.T)
