"""Truncated models against solves of the full equations."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import ctrl_side as cs
from tests.support import meshes, structures

S = np.array([[1.0, -1], [-1, 1]])


def solved(M, G, K, B, H, Bh, s):
    """(q, λ) at one frequency."""
    matrix = np.block([[s * s * M + s * G + K, H.T], [H, np.zeros((len(H), len(H)))]])
    return np.linalg.solve(matrix, np.vstack([B, Bh]))


def test_isolator_on_a_moving_base():
    model = cs.MechanicalModel(np.diag([0, 1]), 4 * S, 100 * S, H=[1, 0], Bh=1, Cp=[0, 1])
    for small in (model.truncate(1), model.truncate(1, damping=0.2)):
        assert small(10j) == pytest.approx(1 - 2.5j)
        run = small.sample(0.02).simulate(4, 1)
        assert small.expand(run.x, run.u) == pytest.approx(np.vstack([run.u, run.y]))


@pytest.mark.parametrize("seed", range(24))
def test_every_mode_kept_is_the_model(seed):
    generator = np.random.default_rng(seed)
    massless, unit = 2 * (seed % 2), [1, 1e-9, 86400][seed % 3]
    M, G, K, B, H, Bh = structures.with_moving_support(generator, 6, massless, seed)
    Cp, Cv, Ca = generator.normal(size=(3, 6))
    place, kind = np.eye(4)[:, :, None], sparse.csr_array if seed > 12 else np.array
    model = cs.MechanicalModel(
        kind(M / unit**2), kind(G / unit), kind(K), B, H, Bh=Bh,
        Cp=place[0] * Cp, Cv=place[1] * Cv / unit, Ca=place[2] * Ca * M.any(axis=0) / unit**2,
        Cl=place[3] * [1, 2],
    )  # fmt: skip
    small = model.truncate(4 - massless)
    for s in (0.3j, 1 + 2j, 20j):
        q, forces = np.split(solved(M, G, K, B, H, Bh, s), [6])
        expected = [Cp @ q, s * Cv @ q, s * s * (Ca * M.any(axis=0)) @ q, [1, 2] @ forces]
        assert small(s * unit) == pytest.approx(np.array(expected), rel=1e-7)


def test_accelerometer_on_a_shaking_table():
    size = 40
    stretch = np.diff(np.eye(size), axis=0)
    M, K, unit = np.diag(np.arange(size) > 0) * 1.0, 1e4 * stretch.T @ stretch, np.eye(size)
    small = cs.MechanicalModel(M, 0.01 * M, K, H=unit[0], Bh=1, Ca=unit[-1]).truncate(2)
    for s in (0.1j, 2j, 4j):  # up to the first mode
        q = solved(M, 0.01 * M, K, np.zeros((size, 1)), unit[:1], [[1]], s)
        assert small(s) == pytest.approx(s * s * q[size - 1, 0], rel=1e-2)
    assert small.to_ss().nstates == 6


@pytest.mark.parametrize("count", [1, 3, 22])
def test_piston_on_a_closed_column_of_water(count):
    area, density, step = 0.01, 1000, 1 / 20
    stretch = np.diff(np.eye(21), axis=0)
    M = block_diag(5, area * step / 6 / 1500**2 * (6 * np.abs(stretch.T) @ np.abs(stretch)) / 4)
    K = block_diag(2e6, area / step * stretch.T @ stretch)
    M[1:, 1:] += area * step / 12 / 1500**2 * stretch.T @ stretch
    K[0, 1], M[1, 0] = area, -density * area
    piston = np.eye(22)[0]
    small = cs.MechanicalModel(M, None, K, piston, Cp=piston).truncate(count)
    assert small.dcgain() == pytest.approx(1 / (2e6 + density * 1500**2 * area), rel=1e-8)
    expected = np.linalg.solve(K - 500**2 * M, piston)[0]
    assert small(500j) == pytest.approx(expected, rel={1: 0.1, 3: 1e-3, 22: 1e-8}[count])


def test_free_rocket_under_a_follower_force():
    M, K = structures.beam(4, ("free", "free"))
    # The thrust turns with the tail, and two moments cancel its own about the centre.
    K[0, 1] += 3
    K[[1, -1], 1] += 3 / 4
    push = np.eye(10)[0]
    model = cs.MechanicalModel(M, None, K, push, Cp=push)
    assert model.truncate(10)(3j) == pytest.approx(np.linalg.solve(K - 9 * M, push)[0], rel=1e-7)
    assert np.count_nonzero(model.truncate(4).poles() == 0) == 4
    assert model.modes(2).frequencies.tolist() == [0, 0]


@pytest.mark.parametrize("leak", [0, 1e-12])
def test_hydraulic_cylinder_keeps_its_pressure(leak):
    M, G = np.diag([50, 0]), np.array([[100, 0], [1e-3, 1e-12]])
    K, B = np.array([[0, -1e-3], [0, leak]]), np.array([0, 1e-4])
    small = cs.MechanicalModel(M, G, K, B).truncate(1)
    for s in (1j, 140j):
        assert small(s)[:, 0] == pytest.approx(np.linalg.solve(s * s * M + s * G + K, B), rel=1e-7)
    assert small.dcgain()[0, 0] == np.inf


def test_part_that_no_force_touches_stays_out_of_reach():
    stretch = np.diff(np.eye(5), axis=0)
    K = block_diag(3 * stretch.T @ stretch, meshes.line(5).toarray())
    order = np.random.default_rng(0).permutation(10)
    M, K = np.diag(np.linspace(1, 2, 10)), K[order][:, order]
    small = cs.MechanicalModel(M, 0.1 * K, K, 1.0 * (order == 9)).truncate(4)
    assert not small.sample(0.1).is_stabilizable()


def test_spillover_takes_a_small_model_whole():
    K, unit = meshes.line(4).toarray(), np.eye(4)
    model = cs.MechanicalModel(unit, 0.05 * K, K, unit[1], unit[0], Cp=unit[1])
    found = model.sample(0.1).lqg(Qy=1, QN=1, RN=1).spillover(model)
    assert found.frequencies == pytest.approx(np.sqrt(np.linalg.eigvalsh(K[1:, 1:])))
    assert found.stable


@pytest.mark.parametrize("size", [3, 8])
def test_support_that_drags_a_massless_node_can_be_sampled(size):
    generator, stretch = np.random.default_rng(size), np.diff(np.eye(size), axis=0)
    K = stretch.T * generator.uniform(80, 100, size - 1) @ stretch
    G = stretch.T * generator.uniform(2, 4, size - 1) @ stretch
    M, unit = np.diag([0, 0] + [1.3] * (size - 2)), np.eye(size)
    model = cs.MechanicalModel(M, G, K, H=unit[0], Bh=1, Cp=unit[1:])
    expected = model.sample(0.02).simulate(100, 1).outputs
    whole = model.truncate(size - 2).sample(0.02).simulate(100, 1).outputs
    assert whole == pytest.approx(expected, abs=1e-9)
    small = model.truncate(size // 2)
    assert small.sample(0.02).simulate(100, 1).outputs[:, -1] == pytest.approx(
        expected[:, -1], abs=0.02
    )
    assert small.dcgain() == pytest.approx(np.ones((size - 1, 1)))


@pytest.mark.parametrize("spring", [0, 3e4])
@pytest.mark.parametrize("leak", [1e-14, 1e-11, 1e-8])
def test_cylinder_whose_chambers_leak_into_each_other(leak, spring):
    area, capacity = 2e-3, 1e-3 / 1.4e9
    M, B = np.diag([50.0, 0, 0]), np.array([0, 1e-4, -0.7e-4])
    G = np.array([[200, 0, 0], [area, capacity, 0], [-area, 0, 2 * capacity]])
    K = np.array([[spring, -area, area], [0, leak, -leak], [0, -leak, leak]])
    small = cs.MechanicalModel(M, G, K, B, Cp=np.eye(3)).truncate(1)
    for s in (1j, 100j):
        assert small(s).ravel() == pytest.approx(np.linalg.solve(s * s * M + s * G + K, B))


@pytest.mark.parametrize("seed", range(3))
def test_rigid_modes_that_the_controller_leaves_alone_do_not_grow(seed):
    rng = np.random.default_rng(seed)
    strains, place = rng.normal(size=(10, 14)), rng.normal(size=14)
    K = 1e6 * strains.T @ strains
    free = cs.MechanicalModel(np.diag(rng.uniform(1, 3, 14)), 1e-5 * K, K, place, Cp=place)
    controller = free.truncate(7).sample(2e-4).lqg(Qy=1e3, QN=1, RN=1e-6)
    assert controller.spillover(free, 12).stable


@pytest.mark.parametrize("damping", [0, 1e-4])
@pytest.mark.parametrize("node", [1, 4, 8])
def test_free_rotor_keeps_its_zero_poles_and_its_nutation(node, damping):
    M, K = structures.beam(10, ("free", "free"))
    polar = 0.005 * np.diag(np.arange(len(M)) == 2 * node + 1)
    M, K = block_diag(M + polar / 2, M + polar / 2), block_diag(K, K)
    G = 80 * np.kron([[0, 1], [-1, 0]], polar) + damping * K
    companion = np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, np.hstack([K, G]))]])
    expected = np.sort(np.abs(np.linalg.eigvals(companion)))
    rotor = cs.MechanicalModel(M, G, K, np.eye(len(M), 1), Cp=np.eye(1, len(M)))
    found = np.sort(np.abs(rotor.truncate(24).poles()))
    assert not found[:6].any()
    assert found[6:10] == pytest.approx(expected[6:10], rel=1e-3)


def test_many_slow_coordinates_without_mass_get_a_warning():
    K = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    M, G = np.diag([1] + [0] * 29), np.diag([0] + [10] * 29)
    with pytest.warns(cs.AccuracyWarning, match="without mass as static"):
        cs.MechanicalModel(M, G, K, np.eye(30, 1)).truncate(1)
