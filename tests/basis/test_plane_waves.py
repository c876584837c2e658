"""Spheres, grids, transforms and meshes, against brute force and NumPy's FFT."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskisdf.basis import fft
from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.grid import fast_grid, reciprocal, smallest_grid
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.parallel.layouts import split
from daskisdf.structure import Structure

CELL = np.array([[6.0, 0.4, -0.3], [3.5, 5.0, 0.2], [-2.0, 1.0, 7.0]])
CUTOFF = 4.0
TIGHT = smallest_grid(CELL, CUTOFF)
SPHERES = {
    "real": plane_waves_of(CELL, CUTOFF, (12, 9, 10), real=True),
    "real-tight": plane_waves_of(CELL, CUTOFF, TIGHT, real=True),
    "complex-tight": plane_waves_of(CELL, CUTOFF, TIGHT, real=False),
    "k-point": plane_waves_of(
        CELL, CUTOFF, fast_grid(CELL, CUTOFF, True), False, (0.25, -0.5, 0.4)
    ),
    "extreme-on-axis": plane_waves_of(10.26 * np.eye(3), 4.8, (24, 24, 24), real=True),
    "flat": plane_waves_of(np.diag([9.0, 9.0, 1.0]), CUTOFF, (9, 10, 1), real=True),
}
each_sphere = pytest.mark.parametrize("pw", SPHERES.values(), ids=SPHERES)


def waves_within(cell, cutoff, kpoint=(0, 0, 0)):
    miller = np.array(list(itertools.product(range(-9, 10), repeat=3)))
    return miller[(((miller + kpoint) @ reciprocal(cell)) ** 2).sum(axis=1) <= 2 * cutoff]


def packed(pw, plain):
    return pw.from_complex(plain * pw.scale.astype(complex))


def functions(pw, count, single=False):
    """Stored functions, and their values by NumPy."""
    rng = np.random.default_rng(0)
    real, imaginary = rng.standard_normal((2, count, len(pw.miller)))
    coefficients = real + 1j * imaginary * (pw.miller.any(axis=1) | (not pw.real))
    box = np.zeros((count, *pw.shape), complex)
    if pw.real:
        box[:, *-pw.miller.T] = coefficients.conj()
    box[:, *pw.miller.T] = coefficients
    values = np.fft.ifftn(box, axes=(1, 2, 3), norm="forward").reshape(count, -1)
    return packed(pw, coefficients).astype(pw.dtype(single)), values


@each_sphere
def test_a_sphere_holds_each_wave_within_the_cutoff_once(pw):
    held = pw.miller.tolist()
    if pw.real:
        held += (-pw.miller[pw.miller.any(axis=1)]).tolist()
    assert sorted(held) == waves_within(pw.cell, pw.cutoff, pw.kpoint).tolist()
    assert pickle.loads(pickle.dumps(pw)) == pw


@pytest.mark.parametrize("seed", range(5))
def test_the_grid_is_the_smallest_that_keeps_the_waves_apart(seed):
    cell = CELL + np.random.default_rng(seed).uniform(-2, 2, (3, 3))
    least = np.ptp(waves_within(cell, CUTOFF), axis=0) + 1
    assert smallest_grid(cell, CUTOFF) == tuple(least)
    smooth = [1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 15, 16]
    assert list(fast_grid(cell, CUTOFF)) == [min(n for n in smooth if n >= m) for m in least]
    off_centre = np.ptp(waves_within(cell, CUTOFF, (0.5, -0.3, 0.5)), axis=0) + 1
    assert (fast_grid(cell, CUTOFF, any_centre=True) >= off_centre).all()


@each_sphere
@pytest.mark.parametrize("single", [False, True], ids=["double", "single"])
def test_transforms_are_those_of_numpy(pw, single, monkeypatch):
    monkeypatch.setattr(fft, "BATCH_POINTS", 2 * pw.points)  # the last batch is short
    held, values = functions(pw, 5, single)
    close = {"atol": 1e-4 if single else 1e-12, "rtol": 1e-5 if single else 1e-12}
    on_grid = pw.to_grid(held)
    assert on_grid.dtype == held.dtype
    assert_allclose(on_grid, values, **close)
    assert_allclose(pw.from_grid(on_grid), held, **close)

    factor = np.random.default_rng(1).standard_normal(pw.points)
    box = np.fft.fftn((values * factor).reshape(5, *pw.shape), axes=(1, 2, 3), norm="forward")
    product = packed(pw, np.ascontiguousarray(box[:, *pw.miller.T]))
    assert_allclose(pw.multiply(held, factor), product, **close)
    weights = np.array([2, 0, 0.5, 1, 0])
    squares = pw.summed_squares(held, weights)
    assert_allclose(squares, weights @ abs(values) ** 2, rtol=close["rtol"], atol=close["atol"])


@pytest.mark.parametrize("real", [True, False])
def test_no_line_that_holds_a_wave_is_skipped_in_any_cell(real):
    rng = np.random.default_rng(0)
    for _ in range(40):
        cell, cutoff = 6 * np.eye(3) + rng.uniform(-2, 2, (3, 3)), rng.uniform(0.5, 4)
        pw = plane_waves_of(cell, cutoff, fast_grid(cell, 4 * cutoff), real)
        held, values = functions(pw, 1)
        assert_allclose(pw.to_grid(held), values, atol=1e-12)


@each_sphere
def test_the_dot_product_of_coefficients_is_their_mean_product(pw):
    held, values = functions(pw, 3)
    assert_allclose(held.conj() @ held.T, values.conj() @ values.T / pw.points, atol=1e-10)


def test_a_sum_over_atoms_has_the_structure_factor():
    pw, positions = SPHERES["real"], np.random.default_rng(0).uniform(-20, 20, (131, 3))
    structure = Structure(("H",) * 130 + ("O",), CELL, positions, np.zeros(131))
    forms = {"H": lambda q: np.exp(-q), "O": lambda q: 1 / (1 + q**2)}
    expected = sum(
        forms[symbol](pw.lengths) * np.exp(-1j * pw.vectors @ position)
        for symbol, position in zip(structure.symbols, positions, strict=True)
    )
    found = AtomicSum(pw, forms).at(structure)
    assert_allclose(found, packed(pw, expected) / pw.volume, atol=1e-12)


@pytest.mark.parametrize("shift", [(0, 0, 0), (1, 0, 1)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2), (3, 4, 1)])
def test_kept_k_points_and_their_opposites_are_the_whole_mesh(shape, shift):
    mesh = KPoints(shape, shift)
    whole = np.vstack([mesh.kpoints, -mesh.kpoints[mesh.paired]])
    steps = (whole * shape - np.array(shift) / 2).round(9) % shape
    assert sorted(map(tuple, steps)) == list(np.ndindex(shape))
    assert mesh.weights.sum() == pytest.approx(1)


def test_noise_follows_the_seed_and_not_the_chunks():
    pw = SPHERES["real"]

    def drawn(parts, seed):
        return OrbitalBasis(pw, split(pw.size, parts, 2)).noise(5, (seed,)).compute()

    assert_array_equal(drawn(1, 0), drawn(3, 0))
    assert not np.allclose(drawn(1, 0), drawn(1, 1))
    assert_allclose(np.linalg.norm(drawn(2, 0), axis=1), 1, rtol=1e-6)
