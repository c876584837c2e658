"""Real spherical harmonics up to f."""

# ruff: noqa: E741

import numpy as np


def real_harmonics(l: int, vectors: np.ndarray) -> np.ndarray:
    """Orthonormal Y_lm, m = -l ... l, in the directions of the rows of `vectors`: (2l + 1, n)."""
    length = np.linalg.norm(vectors, axis=1)
    x, y, z = vectors.T / np.where(length > 0, length, 1)
    match l:
        case 0:
            terms = [(1.0, np.ones_like(x))]
        case 1:
            terms = [(3, y), (3, z), (3, x)]
        case 2:
            terms = [
                (15, x * y),
                (15, y * z),
                (5 / 4, 2 * z * z - x * x - y * y),
                (15, x * z),
                (15 / 4, x * x - y * y),
            ]
        case 3:
            axial = 4 * z * z - x * x - y * y
            terms = [
                (35 / 8, y * (3 * x * x - y * y)),
                (105, x * y * z),
                (21 / 8, y * axial),
                (7 / 4, z * (2 * z * z - 3 * x * x - 3 * y * y)),
                (21 / 8, x * axial),
                (105 / 4, z * (x * x - y * y)),
                (35 / 8, x * (x * x - 3 * y * y)),
            ]
        case _:
            raise ValueError(f"harmonics go up to l = 3, not {l}")
    return np.array([np.sqrt(norm / (4 * np.pi)) * polynomial for norm, polynomial in terms])
