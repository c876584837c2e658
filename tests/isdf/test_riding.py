"""Interpolation points that move with the atoms."""

import numpy as np
from ase.build import molecule
from scipy.spatial.transform import Rotation

from daskisdf.isdf.riding import carried_along


def test_points_follow_a_molecule_that_shifts_and_turns_across_the_boundary():
    rng, atoms, cell = np.random.default_rng(0), molecule("H2O").positions / 0.529, 12 * np.eye(3)
    points, turn = atoms[0] + rng.uniform(-0.5, 0.5, (20, 3)), Rotation.from_rotvec([0.01, 0.02, 0])
    images = np.array([[0, 0, 0], [1, 0, 0], [0, -2, 0]]) @ cell
    moved = carried_along(points, atoms + images, turn.apply(atoms) + 0.03 + images, cell)
    np.testing.assert_allclose(moved, turn.apply(points) + 0.03, atol=3e-4)
