"""The choice of the interpolation points."""

import itertools

import numpy as np
import pytest
from ase.geometry.minkowski_reduction import minkowski_reduce
from numpy.testing import assert_allclose, assert_array_equal

from daskisdf.basis.grid import fractional_points
from daskisdf.isdf import clustering, kernels
from daskisdf.isdf.kmeans import kmeans_centres
from daskisdf.parallel.layouts import Layout

SHAPE = (12, 15, 10)
# Far from reduced: the nearest image is often not among the 26 neighbouring cells.
SKEWED = np.array([[5.0, 0, 0], [11.0, 4.0, 0], [-7.0, 9.0, 5.0]])
HEXAGONAL = np.array([[5.0, 0, 0], [-2.5, 4.33, 0], [0, 0, 4.0]])
FRACTIONS = fractional_points(SHAPE, np.arange(np.prod(SHAPE)))


def distances(positions, centres, cell, reach=7):
    shifts = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3))) @ cell
    gaps = positions[:, None, None] - centres[:, None] - shifts
    return np.linalg.norm(gaps, axis=-1).min(axis=-1)


def points(weights, count, cell=HEXAGONAL, seed=0, parts=1, start=None):
    start = None if start is None else FRACTIONS[start] @ cell
    centres = kmeans_centres(weights, SHAPE, cell, count, seed, Layout(2, 1e9, parts), start)
    return clustering.snap(centres, SHAPE, cell)


@pytest.mark.parametrize(("count", "spread"), [(1, 1.0), (9, 1.0), (12, 0.05)])
def test_the_nearest_centre_is_found_over_all_images(count, spread):
    rng = np.random.default_rng(count)
    positions, centres = rng.random((40, 3)) @ SKEWED, spread * rng.random((count, 3)) @ SKEWED
    owner, offsets = clustering.nearest(positions, centres, np.array(minkowski_reduce(SKEWED)[0]))
    expected = distances(positions, centres, SKEWED)
    assert_array_equal(owner, expected.argmin(axis=1))
    assert_allclose(np.linalg.norm(offsets, axis=1), expected.min(axis=1))


def test_a_cluster_across_the_corner_of_the_cell_has_its_centre_there():
    weights = np.exp(-(distances(FRACTIONS @ HEXAGONAL, np.zeros((1, 3)), HEXAGONAL, 1)[:, 0] ** 2))
    for seed in range(3):
        assert points(weights, 1, seed=seed).tolist() == [0]


def test_sweeps_bring_the_points_nearer_to_the_weight():
    weights = np.exp(3 * np.cos(2 * np.pi * FRACTIONS).sum(axis=1))

    def cost(chosen):
        gaps = distances(FRACTIONS @ HEXAGONAL, FRACTIONS[chosen] @ HEXAGONAL, HEXAGONAL, 1)
        return weights @ gaps.min(axis=1) ** 2

    rng = np.random.default_rng(0)
    draws = [rng.choice(len(weights), 10, False, weights / weights.sum()) for _ in range(5)]
    assert cost(points(weights, 10)) < min(map(cost, draws))
    assert cost(points(weights, 10, start=draws[0])) < cost(draws[0])


@pytest.mark.parametrize("count", [2, 60, 900, 1800])
@pytest.mark.parametrize("kind", ["even", "peaked", "three points"])
def test_points_are_distinct_however_many_are_wanted(kind, count):
    weights = {
        "even": np.ones(1800),
        "peaked": np.exp(20 * np.cos(2 * np.pi * FRACTIONS).sum(axis=1)),
        "three points": np.isin(np.arange(1800), [5, 6, 1000]) * 1.0,
    }[kind]
    chosen = points(weights, count, SKEWED)
    assert len(chosen) == count
    assert (np.diff(chosen) > 0).all()
    assert 0 <= chosen[0] <= chosen[-1] < 1800


def test_points_follow_the_seed_and_not_the_chunks():
    weights = np.random.default_rng(0).random(1800)
    assert_array_equal(points(weights, 40), points(weights, 40, parts=7))
    assert not np.array_equal(points(weights, 40), points(weights, 40, seed=1))


def test_the_weights_are_sums_and_products_of_moduli():
    values = np.random.default_rng(0).standard_normal((5, 8)) * np.exp(1j * np.arange(8))
    phi, psi, left = abs(values[:2]), abs(values[2:]), np.array([1.0, 1, 0, 0, 0])
    expected = {
        name: (phi**power).sum(axis=0) + (psi**power).sum(axis=0)
        for name, power in {"sm": 1, "ssm": 2, "scm": 3, "sqm": 4, 2.5: 2.5}.items()
    }
    expected["nao"] = phi.sum(axis=0) * psi.sum(axis=0)
    expected["psm"] = (phi**2).sum(axis=0) * (psi**2).sum(axis=0)
    for weight, wanted in expected.items():
        assert_allclose(kernels.point_weights(values, left, 1 - left, weight), wanted)
