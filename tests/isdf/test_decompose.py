"""The decomposition on its own."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from daskisdf import InputError
from daskisdf.isdf import decompose

GRID = (10, 12, 9)
CELL = np.array([[5.0, 0, 0], [2.0, 5.5, 0], [-1.0, 1.0, 4.5]])
each_type = pytest.mark.parametrize("dtype", [float, complex])
each_method = pytest.mark.parametrize("points", ["kmeans", "qrcp"])


def smooth(count, dtype=float, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *GRID, count))
    squares = sum(m**2 for m in np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in GRID)))
    values = np.fft.ifftn(
        (real + 1j * imaginary) * np.exp(-1.5 * squares)[..., None], axes=(0, 1, 2)
    )
    values = values.reshape(-1, count)
    return values if dtype is complex else values.real.copy()


def fitted(phi, psi, **options):
    return decompose(phi, psi, **{"cell": CELL, "grid": GRID, "rank": 4} | options)


def products(phi, psi):
    return (phi[:, :, None] * psi[:, None].conj()).reshape(len(phi), -1)


def true_error(fit, phi, psi):
    pairs = products(phi, psi)
    return np.linalg.norm(pairs - fit.vectors.compute() @ pairs[fit.points]) / np.linalg.norm(pairs)


def least_error(points, phi, psi):
    pairs = products(phi, psi).T
    residual = pairs - pairs[:, points] @ np.linalg.lstsq(pairs[:, points], pairs)[0]
    return np.linalg.norm(residual) / np.linalg.norm(pairs)


@each_method
@pytest.mark.parametrize("same", [True, False], ids=["one set", "two sets"])
@each_type
def test_the_fit_is_the_best_at_its_points_and_knows_its_error(dtype, same, points):
    phi = smooth(16, dtype)
    psi = phi if same else smooth(9, dtype, seed=1)
    fit = fitted(phi, psi, points=points)
    assert isinstance(fit.vectors, da.Array)
    assert fit.vectors.shape == (len(phi), 64 if same else 48) == (len(phi), len(set(fit.points)))
    assert fit.vectors.dtype == fit.vectors.compute().dtype == (float if same else dtype)
    assert_allclose(fit.vectors[fit.points].compute(), np.eye(len(fit.points)), atol=1e-5)
    assert fit.error == pytest.approx(true_error(fit, phi, psi), rel=1e-6)
    assert fit.error == pytest.approx(least_error(fit.points, phi, psi), rel=1e-6)


@each_method
def test_a_real_set_with_a_complex_one(points):
    for phi, psi in [(smooth(6), smooth(7, complex, 1)), (smooth(7, complex, 1), smooth(6))]:
        fit = fitted(phi, psi, points=points)
        assert fit.error == pytest.approx(true_error(fit, phi, psi), rel=1e-6)
        assert fit.error == pytest.approx(least_error(fit.points, phi, psi), rel=1e-6)


@each_method
def test_the_error_falls_with_the_rank_and_stays_true(points):
    phi = smooth(24)
    fits = [fitted(phi, phi, rank=rank, points=points) for rank in (2, 5, 9, 12)]
    errors = [true_error(fit, phi, phi) for fit in fits]
    assert [fit.error for fit in fits] == pytest.approx(errors, rel=1e-3, abs=1e-7)
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-4


@each_method
@each_type
@pytest.mark.parametrize("sizes", [(1, 0), (4, 0), (1, 5), (4, 3)], ids=str)
def test_at_full_rank_the_fit_is_exact(sizes, dtype, points):
    phi = smooth(sizes[0], dtype)
    psi = smooth(sizes[1], dtype, seed=1) if sizes[1] else phi
    fit = fitted(phi, psi, rank=100, points=points)
    assert len(fit.points) == np.linalg.matrix_rank(products(phi, psi))
    assert max(fit.error, true_error(fit, phi, psi)) < 1e-7


@each_method
@pytest.mark.parametrize("rank", [3, 100])
def test_dependent_and_vanishing_functions_are_fitted(points, rank):
    phi = smooth(2) @ np.random.default_rng(0).standard_normal((2, 8))
    phi[:, 0] = phi[200:] = 0
    fit = fitted(phi, phi, rank=rank, points=points)
    assert max(fit.error, true_error(fit, phi, phi)) < 1e-6


@pytest.mark.parametrize("weight", ["ssm", "SM", "scm", "sqm", "psm", "nao", 1.5])
def test_every_weight_puts_the_points_where_the_functions_are(weight):
    ridge = np.exp(3 * np.cos(2 * np.pi * np.arange(GRID[0]) / GRID[0])).repeat(GRID[1] * GRID[2])
    phi = smooth(16) * ridge[:, None]
    fit = fitted(phi, phi, weight=weight)
    assert np.mean(ridge[fit.points] > 1) > 0.75  # which is half of the cell
    assert fit.error < least_error(np.arange(64) * 17, phi, phi)  # evenly spread points


def test_random_pivoting_is_nearly_as_good_as_full_pivoting():
    phi, psi = smooth(20), smooth(20, seed=1)
    pivots = scipy.linalg.qr(products(phi, psi).T, mode="r", pivoting=True)[1][:80]
    assert fitted(phi, psi, points="qrcp").error < 1.3 * least_error(pivots, phi, psi)


@each_method
def test_dask_arrays_chunks_and_tiles_change_nothing(points):
    phi, psi = smooth(8, complex), smooth(10, complex, seed=1)
    plain = fitted(phi, psi, points=points)
    with dask.config.set({"daskisdf.parts": 3, "daskisdf.tile": 10}):
        cut = fitted(da.from_array(phi, (100, 3)), da.from_array(psi, (333, 4)), points=points)
    assert_array_equal(cut.points, plain.points)
    assert_allclose(cut.vectors.compute(), plain.vectors.compute(), atol=1e-9)
    assert cut.error == pytest.approx(plain.error)
    assert not np.array_equal(fitted(phi, psi, points=points, seed=1).points, plain.points)


@each_method
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_functions_does_not_matter(scale, points):
    phi, psi = smooth(8), smooth(10, seed=1)
    plain = fitted(phi, psi, points=points, weight="sqm")
    scaled = fitted(scale * phi, scale * psi, points=points, weight="sqm")
    assert_array_equal(scaled.points, plain.points)
    assert_allclose(scaled.vectors.compute(), plain.vectors.compute(), atol=1e-8)


def test_a_copy_counts_as_the_same_set_and_single_precision_is_taken():
    phi = smooth(5, complex).astype(np.complex64)
    fit = fitted(phi, phi.copy(), rank=3)
    assert fit.error == pytest.approx(true_error(fit, phi, phi), rel=1e-4)
    assert fitted(phi.real, phi.real.copy(), rank=3).error < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi": smooth(3).T}, "shape"),
        ({"psi": smooth(3)[:, 0]}, "shape"),
        ({"psi": smooth(3)[:, :0]}, "shape"),
        ({"psi": [[1.0], [2.0, 3.0]]}, "shape"),
        ({"phi": 0 * smooth(3)}, "zero"),
        ({"phi": np.nan * smooth(3)}, "finite"),
        ({"grid": (10, 108)}, "three positive integers"),
        ({"cell": np.ones((3, 3))}, "independent"),
        ({"cell": "cubic"}, "three lengths"),
        ({"rank": 0}, "positive"),
        ({"rank": np.nan}, "positive"),
        ({"points": "random"}, "qrcp"),
        ({"weight": "sum"}, "ssm"),
        ({"weight": -2}, "exponent"),
        ({"weight": 1e3}, "exponent"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        fitted(**{"phi": smooth(3), "psi": smooth(3)} | change)
